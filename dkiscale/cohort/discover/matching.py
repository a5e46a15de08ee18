"""Which gradient tables, sidecars and mask belong to a BIDS image."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from dkiscale.base.errors import InputError
from dkiscale.cohort.discover.scans import SeriesPaths
from dkiscale.cohort.names import BidsName, Entities, parse_name
from dkiscale.io.files.location import Location, Memo
from dkiscale.io.files.paths import image_stem
from dkiscale.io.gradients.reading import GRAD_EXTENSIONS
from dkiscale.io.scan.inheritance import description_of, made_by_qsiprep, most_specific

# A mask that lacks one of these is on another grid than an image that has it.
_GRID_ENTITIES = ("space", "res", "cohort")
# How pipelines spell a brain mask, and the scan's own space, outside BIDS.
_MASK_ENDING = re.compile(r"(^|_)((dwi|nodif|b0|bet)_)*(brain[_-]?)?mask(?=\.)", re.IGNORECASE)
_BRAIN = ("brain", "brainmask", "bet", "dwi", "nodif", "b0")
_OWN_SPACE = ("dwi", "diff", "b0", "native", "orig", "individual")


class Found(NamedTuple):
    path: str
    name: BidsName


Level = Sequence[Found]  # the files of one folder


def level_of(folder: str, names: Sequence[str]) -> Level:
    """A brain mask whose name does not end as BIDS would have it gets the suffix `brainmask`."""
    found = []
    for name in names:
        if "." in name[1:] and name[0] != ".":
            parts = parse_name(name)
            if not parts or parts.suffix not in ("dwi", "mask"):
                parts = parse_name(_MASK_ENDING.sub(r"\1brainmask", name))
            if parts:
                found.append(Found(f"{folder}/{name}", parts))
    return found


def _applies(entities: Entities, image: Entities) -> bool:
    return entities.items() <= image.items()


def _inherited(image: Found, level: Level, extension: str) -> list[tuple[str, Entities]]:
    return [
        (path, name.entities)
        for path, name in level
        if name.extension == extension
        and name.suffix == "dwi"
        and _applies(name.entities, image.name.entities)
    ]


def _nearest(image: Found, levels: Sequence[Level], extension: str) -> str | None:
    for level in reversed(levels):
        if candidates := _inherited(image, level, extension):
            return most_specific(candidates, image.path, f".{extension} file")
    return None


def find_series(image: Found, levels: Sequence[Level]) -> SeriesPaths:
    """Apply BIDS inheritance. `levels` go from the dataset's root down to the image's folder."""
    if _inherited(image, levels[-1], "eddy_rotated_bvecs"):
        rotated, plain = (_nearest(image, levels, kind) for kind in ("eddy_rotated_bvecs", "bvec"))
        raise InputError(
            "ambiguous-files",
            image.path,
            f"both {rotated} and {plain or 'a .bvec file'} could hold its vectors.",
            "Keep the right one as the .bvec file, or name each scan's files in a table.",
        )
    bval, bvec = _nearest(image, levels, "bval"), _nearest(image, levels, "bvec")
    grad = None
    if not bvec or bvec.rpartition("/")[0] != image.path.rpartition("/")[0]:
        searched = levels[-1:] if bvec else levels
        grad = next(filter(None, (_nearest(image, searched, e) for e in GRAD_EXTENSIONS)), None)
    if grad:
        bval = bvec = None
    sidecars = [
        path
        for level in levels
        for path, _ in sorted(_inherited(image, level, "json"), key=lambda found: len(found[1]))
    ]
    return SeriesPaths(image.path, bval, bvec, grad, tuple(sidecars), inherited=True)


@lru_cache(maxsize=16)
def _is_qsiprep(description: Location, memo: Memo) -> bool:
    """Read once for each plan."""
    return description.exists() and made_by_qsiprep(description)


def find_witnesses(image: Location, memo: Memo) -> tuple[str, ...]:
    """The files from which reading learns that a .bvec file is in other axes than FSL's."""
    grad, description = image.with_name(f"{image_stem(image)}.b"), description_of(image)
    return (str(grad),) * grad.exists() + (str(description),) * _is_qsiprep(description, memo)


def _as_bids(mask: Entities, image: Entities) -> Entities:
    """A mask's entities, without those that only say that it is this scan's brain."""
    own = dict(mask)
    for key in ("desc", "label"):
        if own.get(key, "").lower() in _BRAIN or own.get(key) == image.get(key):
            own.pop(key, None)
    if "space" not in image and own.get("space", "").lower() in _OWN_SPACE:
        del own["space"]
    return own


def _mask_of(entities: Entities, image: str, folder: Level, strict: bool) -> str | None:
    candidates = []
    for path, name in folder:
        if name.is_image and name.suffix in (("mask",) if strict else ("mask", "brainmask")):
            own = dict(name.entities) if strict else _as_bids(name.entities, entities)
            of_brain = own.pop("desc", "brain") == own.pop("label", "brain") == "brain"
            same_grid = all(own.get(key) == entities.get(key) for key in _GRID_ENTITIES)
            if of_brain and same_grid and _applies(own, entities):
                candidates.append((path, own))
    return most_specific(candidates, image, "mask")


def _find_mask(images: Sequence[Found], folder: Level, strict: bool) -> str | None:
    shared = set.intersection(*(set(image.name.entities.items()) for image in images))
    mask = _mask_of(dict(shared), images[0].path, folder, strict)
    if mask or len(images) == 1:
        return mask
    own = {_mask_of(image.name.entities, image.path, folder, strict) for image in images}
    masks: list[tuple[str, Entities]] = [(path, {}) for path in sorted(filter(None, own))]
    return most_specific(masks, images[0].path, "mask, once joined")


def find_mask(images: Sequence[Found], folder: Level) -> str | None:
    """The brain mask beside these series.

    One that suits them all wins over each one's own, and BIDS's spelling wins over the others.
    """
    return _find_mask(images, folder, strict=True) or _find_mask(images, folder, strict=False)
