"""The files that apply to an image in a BIDS dataset, from its own folder and those above."""

import itertools
import json
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from dkiscale.base.errors import InputError
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import image_stem

Place = TypeVar("Place", Path, Location)
File = TypeVar("File")

_STEM = re.compile(r"sub-[^_]+(_[a-zA-Z0-9]+-[^_]+){0,11}_dwi")


def _folders(image: Place) -> list[Place]:
    """From the dataset's root down to the image's folder; only the last if it is not in BIDS."""
    folder = image.parent
    if isinstance(folder, Path):  # A relative path may start inside the dataset.
        folder = Path(os.path.abspath(folder))
    above = folder.parent
    subject = above.parent if above.name.startswith("ses-") else above
    if folder.name == "dwi" and subject.name.startswith("sub-"):
        return list(dict.fromkeys([subject.parent, subject, above, folder]))
    return [image.parent]


def most_specific(
    candidates: Sequence[tuple[File, dict[str, str]]], image: object, what: str
) -> File | None:
    """Of one folder's files, each with its entities, that whose entities include the others'."""
    if not candidates:
        return None
    best, entities = max(candidates, key=lambda candidate: len(candidate[1]))
    for other, others in candidates:
        if other != best and not others.items() < entities.items():
            raise InputError(
                "ambiguous-files",
                image,
                f"both {best} and {other} could be its {what}.",
                "Remove one, or name each scan's files in a table.",
            )
    return best


def _general_stems(stem: str) -> list[str]:
    """The stem with each subset of its entities, the fewest first."""
    pairs = stem.split("_")[:-1]
    subsets = (s for n in range(len(pairs) + 1) for s in itertools.combinations(pairs, n))
    return ["_".join([*subset, "dwi"]) for subset in subsets]


def inherited(image: Place, extension: str, exists: Callable[[Place], bool]) -> list[Place]:
    """The files that apply, from the most general to the image's own."""
    stem, folders = image_stem(Path(image.name)), _folders(image)
    in_bids = len(folders) > 1 and _STEM.fullmatch(stem)
    names = [f"{one}.{extension}" for one in (_general_stems(stem) if in_bids else [stem])]
    paths = (folder / name for folder in (folders if in_bids else [image.parent]) for name in names)
    return [path for path in paths if exists(path)]


def nearest(image: Path, extension: str) -> Path | None:
    found = inherited(image, extension, Path.exists)
    candidates = [
        (path, dict(re.findall(r"([^_-]+)-([^_]+)", path.name)))
        for path in found
        if path.parent == found[-1].parent
    ]
    return most_specific(candidates, image, f".{extension} file")


def description_of(image: Place) -> Place:
    """Where the image's dataset would describe itself."""
    return _folders(image)[0] / "dataset_description.json"


def made_by_qsiprep(description: Path | Location) -> bool:
    """BIDS lists the latest program first; before version 1.4 it named only one."""
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        fields = json.loads(description.read_bytes())
        makers = fields.get("GeneratedBy") or fields["PipelineDescription"]
        name = (makers[0] if isinstance(makers, list) else makers)["Name"]
        return bool(re.match("qsiprep|qsirecon", name, re.IGNORECASE))
    return False
