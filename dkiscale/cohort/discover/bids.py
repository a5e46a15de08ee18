"""Finding the scans of a BIDS dataset, raw or derived. Only names and b-values are read."""

import json
from collections import defaultdict
from collections.abc import Iterator

from dkiscale.base.errors import Finding, InputError
from dkiscale.cohort.discover.matching import (
    Found,
    Level,
    find_mask,
    find_series,
    find_witnesses,
    level_of,
)
from dkiscale.cohort.discover.protocols import protocol_of
from dkiscale.cohort.discover.scans import Cohort, Scan
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.names import stem_of
from dkiscale.io.files.location import Location, Memo, each
from dkiscale.io.files.paths import locate, recall
from dkiscale.io.nifti.header import read_header

# A series this short, with one shell at most, was acquired to correct distortion.
_SHORT_VOLUMES = 15
# Fewer weighted volumes than a diffusion tensor needs do not make a shell worth joining.
_LEAST_JOINED = 6


def _names(folder: str, memo: Memo) -> list[str]:
    try:
        return recall(folder, memo).names()
    except PermissionError as error:
        cause = f"cannot be listed ({error.strerror})."
        raise InputError("unreadable-folder", folder, cause, "Check its permissions.") from error


def _skip(image: Found, reason: str) -> Scan:
    name = stem_of(image.name.entities)
    name += "" if image.name.suffix == "dwi" else f"_{image.name.suffix}"
    return Scan(name, name, skipped=reason)


def _why_not_signal(image: Found) -> str:
    part = image.name.entities.get("part", "mag")
    if image.name.suffix == "sbref":
        return "A single-band reference image."
    return "" if part == "mag" else f"Holds the {part} part of a complex image, not its magnitude."


def _why_too_short(images: list[Found], levels: list[Level], selection: Selection) -> list[str]:
    """For each of a folder's series, why it is no scan or part of one; empty if it is."""
    try:
        protocols = [protocol_of(find_series(image, levels)) for image in images]
    except InputError:
        return [""] * len(images)
    longest = max((protocol.volumes for protocol in protocols if protocol), default=0)
    reasons = []
    for image, protocol in zip(images, protocols, strict=True):
        reason = ""
        if protocol is None:
            if longest and "dir" in image.name.entities and _is_short_image(image.path):
                reason = "A short series without b-values, as for correcting distortion."
        elif protocol.volumes <= _SHORT_VOLUMES < longest and protocol.shells < 3:
            worth_joining = selection.joined and protocol.weighted >= _LEAST_JOINED
            if not worth_joining:
                reason = (
                    f"A short series ({protocol.volumes} volumes, {protocol.weighted} weighted), "
                    "as for correcting distortion."
                )
        reasons.append(reason)
    return reasons


def _is_short_image(path: str) -> bool:
    try:
        shape = read_header(locate(path)).get_data_shape()
    except (InputError, OSError):
        return False
    return len(shape) < 4 or shape[3] <= _SHORT_VOLUMES


def _order(image: Found) -> list[tuple[str, str]]:
    """Run 2 comes before run 10."""
    return [(k, v.zfill(9) if v.isdigit() else v) for k, v in image.name.entities.items()]


def _scan(stem: str, images: list[Found], levels: list[Level], memo: Memo) -> Scan:
    images = sorted(images, key=_order)
    seen: dict[str, str] = {}
    try:
        for image in images:
            other = seen.setdefault(stem_of(image.name.entities), image.path)
            if other != image.path:
                raise InputError(
                    "same-outputs",
                    "",
                    f"{other} and {image.path} would have the same outputs.",
                    "Remove one, or choose between them with --bids-filter-file.",
                )
        if len({image.name.entities.get("desc") for image in images}) > 1:
            raise InputError(
                "mixed-processing",
                images[0].path,
                "would be joined with series that were processed differently.",
                "Choose one kind with --bids-filter-file.",
            )
        series = tuple(
            find_series(image, levels)._replace(
                witnesses=find_witnesses(recall(image.path, memo), memo)
            )
            for image in images
        )
        return Scan(stem, stem, series, find_mask(images, levels[-1]))
    except InputError as error:
        return Scan(stem, stem, problem=error.findings[0])


def _misnamed(folder: str, name: str) -> Scan:
    """A file that was meant as a scan must not vanish from the plan."""
    cause = "its name is not BIDS, or disagrees with its folder."
    problem = Finding(
        "misnamed", f"{folder}/{name}", cause, "Rename it, or name the scans in a table."
    )
    stem = "_".join([*(p for p in folder.split("/")[-3:] if p[:4] in ("sub-", "ses-")), name])
    return Scan(stem, stem, problem=problem)


def _dwi_folder(
    folder: str, place: dict[str, str], above: list[Level], memo: Memo, selection: Selection
) -> Iterator[Scan]:
    names = _names(folder, memo)
    levels = [*above, level_of(folder, names)]
    images, understood = [], set()
    for image in levels[-1]:
        entities = image.name.entities
        placed = all(entities.get(key) == place.get(key) for key in ("sub", "ses"))
        if placed and image.name.is_image and image.name.suffix in ("dwi", "sbref"):
            understood.add(image.path)
            if not (reason := _why_not_signal(image)):
                images.append(image)
            elif selection.takes(entities):
                yield _skip(image, reason)
    for name in names:
        meant = name.endswith(("dwi.nii", "dwi.nii.gz")) and not name.startswith(".")
        if meant and f"{folder}/{name}" not in understood and selection.takes(place):
            yield _misnamed(folder, name)

    reasons = _why_too_short(images, levels, selection) if len(images) > 1 else [""] * len(images)
    groups = defaultdict(list)
    short = []
    for image, reason in zip(images, reasons, strict=True):
        if selection.takes(image.name.entities):
            if reason:
                short.append(_skip(image, reason))
            else:
                groups[stem_of(image.name.entities, selection.joined)].append(image)
    for scan in short:
        name = scan.name + "_dwi" * (scan.name in groups)  # Joining may have taken its name.
        yield Scan(name, name, skipped=scan.skipped)
    for stem, members in groups.items():
        yield _scan(stem, members, levels, memo)


def _visit(
    folder: str, place: dict[str, str], above: list[Level], memo: Memo, selection: Selection
) -> Iterator[Scan]:
    """The scans of a subject's or a session's folder."""
    names = _names(folder, memo)
    levels = [*above, level_of(folder, names)]
    for name in names:
        if name == "dwi":
            yield from _dwi_folder(f"{folder}/dwi", place, levels, memo, selection)
        elif name == "fmap":
            for image in level_of(f"{folder}/fmap", _names(f"{folder}/fmap", memo)):
                is_series = image.name.is_image and image.name.suffix == "epi"
                if is_series and selection.takes(image.name.entities):
                    yield _skip(image, "A field map.")
        elif name.startswith("ses-") and "ses" not in place:
            session = {**place, "ses": name[4:]}
            yield from _visit(f"{folder}/{name}", session, levels, memo, selection)


def _subject(root: str, name: str, top: Level, memo: Memo, selection: Selection) -> list[Scan]:
    try:
        scans = list(_visit(f"{root}/{name}", {"sub": name[4:]}, [top], memo, selection))
    except InputError as error:
        return [Scan(name, name, problem=error.findings[0])]
    narrowed = selection.sessions or selection.query
    if not narrowed and all(scan.skipped for scan in scans) and name not in (s.name for s in scans):
        scans.append(Scan(name, name, skipped="The subject has no diffusion scan."))
    return scans


def _is_raw(root: Location, scans: list[Scan]) -> bool:
    try:
        description = json.loads((root / "dataset_description.json").read_bytes())
        if description.get("DatasetType") == "derivative" or "PipelineDescription" in description:
            return False
    except (OSError, ValueError, AttributeError):
        pass
    return any("_desc-" not in s.dwi.rpartition("/")[2] for scan in scans for s in scan.series)


def find_in_bids(root: Location, selection: Selection, memo: Memo) -> Cohort:
    if selection.subjects and root.local is None:
        for label in selection.subjects:
            (root / f"sub-{label}").walk()
    elif root.local is None:
        root.walk()  # One request for each 1,000 objects, which the memo keeps.
    names = _names(str(root), memo)
    subjects = [name for name in names if name.startswith("sub-") and "." not in name]
    if not subjects:
        raise InputError(
            "not-bids",
            root,
            "has no sub-* folder, so it is not a BIDS dataset.",
            "Give the folder that holds the subjects, or a table with the columns scan and dwi.",
        )
    top = level_of(str(root), [name for name in names if "dwi." in name])
    chosen = [name for name in subjects if selection.takes_subject(name[4:])]
    found = each(lambda n: _subject(str(root), n, top, memo, selection), chosen, root)
    scans = [scan for of_subject in found for scan in of_subject]
    cause = (
        f"{root} holds raw scans: motion and eddy currents are uncorrected, and will bias the maps."
    )
    raw = Finding(
        "raw-scans", "", cause, "Preprocess them first, with QSIPrep for example.", "warning"
    )
    return Cohort(str(root), scans, (raw,) if _is_raw(root, scans) else ())
