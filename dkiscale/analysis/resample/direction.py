"""Telling from BIDS names that transforms do not lead from a scan to a template, or back.

A name counts against a transform only if nothing in the other names speaks for it.
"""

import itertools
import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import NamedTuple

from dkiscale.base.errors import InputError
from dkiscale.cohort.names import entities_of

_SHARED = re.compile("mni|icbm|ixi|talairach|oasis|fsaverage|uncinfant|fmrib|.*(template|atlas)")
_DIFFUSION = ("dwi", "dwiref", "b0")
_SUBJECT = ("t1w", "t2w", "acpc", "anat", "orig", "native", "fsnative", "individual", *_DIFFUSION)


class _Link(NamedTuple):
    """The spaces between which a file moves images, as it is used. Empty if it does not say."""

    start: str
    end: str
    file: str


def _link(file: str, inverse: bool) -> _Link:
    name = PurePath(file).name.lower()
    entities = entities_of(name)
    # ANTs gives a field and its inverse one prefix, so the entities may describe either.
    if "inverse" in name or not {"from", "to"} <= entities.keys():
        return _Link("", "", file)
    if inverse != (entities.get("mode") == "points"):  # Points move against images.
        return _Link(entities["to"], entities["from"], file)
    return _Link(entities["from"], entities["to"], file)


def _space(image: str) -> str:
    entities = entities_of(PurePath(image).name.lower())
    return entities.get("space", entities.get("tpl", ""))


def _own_space(image: str) -> str:
    """A subject's image without a `space-` defines the space that its suffix names."""
    words = PurePath(image).name.lower().split(".")[0].split("_")
    is_subjects = len(words) == 1 or words[0].startswith("sub-")
    return words[-1] if is_subjects and not _space(image) else ""


def _runs_back(link: _Link, before: str, after: str) -> bool:
    start, end, _ = link
    if start in (end, before) or end == after:
        return False
    if end == before or start == after:
        return True
    return end in _DIFFUSION or (end in _SUBJECT and bool(_SHARED.match(start)))


def _joined(links: Sequence[_Link]) -> bool:
    return all(one.end and one.end == other.start for one, other in itertools.pairwise(links))


def check_direction(
    transforms: Sequence[tuple[str, bool]], scan: str, template: str, to_scan: bool = False
) -> None:
    """`transforms` are files, each with whether it is inverted, the one applied last first.

    `scan` is the image in whose space the maps lie. A chain that brings an atlas `to_scan` is
    judged as its inverse would be.
    """
    outward = transforms if to_scan else transforms[::-1]
    applied = (_link(file, inverse != to_scan) for file, inverse in outward)
    # An affine and a field may share the entities of the one registration that they make up.
    links = [next(same) for _, same in itertools.groupby(applied, lambda link: link[:2])]
    befores = [_space(scan), *(link.end for link in links)]
    afters = [*(link.start for link in links[1:]), _space(template)]
    for link, before, after in zip(links, befores, afters, strict=False):
        arrives = link is links[-1] and link.end == _own_space(template)
        if not arrives and _runs_back(link, before, after):
            start, end = (link.end, link.start) if to_scan else (link.start, link.end)
            wanted = "the atlas must move from the template towards the scan"
            raise InputError(
                "transform-runs-backwards",
                link.file,
                f"by its name, as it is given this moves images from {start} to {end}, but "
                f"{wanted if to_scan else 'maps must move from the scan towards the template'}.",
                f"Give the transform from {end} to {start}; [FILE,1] inverts an affine. "
                "If this one is right, give it a name without from- and to-.",
            )
    if not _joined(links) and _joined(links[::-1]):
        raise InputError(
            "transforms-out-of-order",
            ", ".join(file for file, _ in transforms),
            "by their names, these are in the reverse order.",
            f"Give the one nearest the {'scan' if to_scan else 'template'} first.",
        )
