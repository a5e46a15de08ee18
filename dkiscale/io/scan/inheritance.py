"""The files that apply to an image in a BIDS dataset, from its own folder and those above."""

import itertools
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import TypeVar

from dkiscale.base.errors import InputError
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import image_stem

File = TypeVar("File")

_STEM = re.compile(r"sub-[^_]+(_[a-zA-Z0-9]+-[^_]+){0,11}_dwi")


def _folders(image: Location) -> list[Location]:
    """From the dataset's root down to the image's folder; only the last if it is not in BIDS."""
    folder = image.parent.absolute()  # A relative path may start inside the dataset.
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


def inherited(image: Location, extension: str) -> list[Location]:
    """The files that apply, from the most general to the image's own."""
    stem, folders = image_stem(image), _folders(image)
    in_bids = len(folders) > 1 and _STEM.fullmatch(stem)
    names = [f"{one}.{extension}" for one in (_general_stems(stem) if in_bids else [stem])]
    found = []
    for folder in folders if in_bids else [image.parent]:
        # A server is asked once for each folder. The root may list 50,000 subjects, so there
        # only the names without a subject are tried, one by one.
        at_root = in_bids and folder == folders[0]
        if folder.local is None and not at_root:
            folder.children()
        tried = (
            name for name in names if folder.local or not (at_root and name.startswith("sub-"))
        )
        found += [folder / name for name in tried if (folder / name).exists()]
    return found


def nearest_file(image: Location, extension: str) -> Location | None:
    found = inherited(image, extension)
    candidates = [
        (path, dict(re.findall(r"([^_-]+)-([^_]+)", path.name)))
        for path in found
        if path.parent == found[-1].parent
    ]
    return most_specific(candidates, image, f".{extension} file")


def description_of(image: Location) -> Location:
    """Where the image's dataset would describe itself."""
    return _folders(image)[0] / "dataset_description.json"


def made_by_qsiprep(description: Location) -> bool:
    """BIDS lists the latest program first; before version 1.4 it named only one."""
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        fields = json.loads(description.read_bytes())
        makers = fields.get("GeneratedBy") or fields["PipelineDescription"]
        name = (makers[0] if isinstance(makers, list) else makers)["Name"]
        return bool(re.match("qsiprep|qsirecon", name, re.IGNORECASE))
    return False
