"""Each participant's sessions.tsv, and the copy that serves once the source has been archived."""

from collections.abc import Collection, Iterable, Sequence

from dkiscale.cohort.ledger.documents import RECORDS, encode, read_document
from dkiscale.cohort.ledger.records import RETIRED, Recorded, read_departure
from dkiscale.cohort.ledger.remembered import Origin
from dkiscale.cohort.names import entities_of, subject_of
from dkiscale.cohort.participants import Cells, overlaid, read_sessions
from dkiscale.io.files.access import allowed_mode
from dkiscale.io.files.location import Location, each

_KEPT = f"{RECORDS}/sessions"
Sessions = dict[str, Cells]  # by label


def _file(folder: Location, subject: str) -> Location:
    return folder / f"{subject}/{subject}_sessions.tsv"


def _at_source(origins: Sequence[Origin], subject: str) -> tuple[Sessions, Location] | None:
    """With the file that they are no more readable than. None if no source has the participant."""
    for origin in origins:
        file = _file(origin.folder, subject)
        try:
            if origin.is_cohort:
                guide = file if file.exists() else origin.place / f"{_KEPT}/{subject}.json"
                return _current(origin.place, origin.origins, subject), guide
            if (found := read_sessions(file)) or file.parent.exists():
                return found, file
        except PermissionError:
            continue
    return None


def _current(out: Location, origins: Sequence[Origin], subject: str) -> Sessions:
    """A file that the user has put in the output wins over the source's."""
    if found := _at_source(origins, subject):
        given = found[0]
    else:
        given = (read_document(out / f"{_KEPT}/{subject}.json") or {}).get("sessions", {})
    own = read_sessions(_file(out, subject))
    return {label: overlaid(given.get(label, {}), own.get(label, {})) for label in given | own}


def _with_sessions(stems: Iterable[str]) -> list[str]:
    return sorted({subject_of(stem) for stem in stems if "_ses-" in stem})


def current_sessions(
    out: Location, origins: Sequence[Origin], stems: Sequence[str]
) -> dict[str, Cells]:
    """By stem, the row of each scan's session."""
    subjects = _with_sessions(stems)
    where = next((origin.place for origin in origins if not origin.place.local), out)
    rows = each(lambda subject: _current(out, origins, subject), subjects, where)
    found = dict(zip(subjects, rows, strict=True))
    return {
        stem: found.get(subject_of(stem), {}).get(entities_of(stem).get("ses", ""), {})
        for stem in stems
    }


def kept_sessions(out: Location) -> list[Location]:
    return [out / _KEPT / name for name in (out / _KEPT).names()]


def keep_sessions(out: Location, origin: Origin, stems: Collection[str]) -> None:
    """Bring the copy up to date for these scans' participants, and drop the retired ones'."""
    present = {file.name for file in kept_sessions(out)}

    def keep(subject: str) -> None:
        copy, found = out / f"{_KEPT}/{subject}.json", _at_source([origin], subject)
        if found and found[0]:
            content = encode({"sessions": found[0]})
            if copy.name not in present or copy.read_bytes() != content:
                copy.write_bytes(content, mode=allowed_mode([found[1]], out))
        elif found and copy.name in present:
            copy.unlink()

    list(each(keep, _with_sessions(stems), out if origin.place.local else origin.place))
    if present:
        _forget_retired(out, present - {f"{subject_of(stem)}.json" for stem in stems})


def _forget_retired(out: Location, present: Collection[str]) -> None:
    recorded = Recorded(out)
    retired = {stem for stem in recorded.left if read_departure(out, stem).fate == RETIRED}
    for subject in {*map(subject_of, retired)} - {*map(subject_of, recorded.done - retired)}:
        if f"{subject}.json" in present:
            (out / f"{_KEPT}/{subject}.json").unlink()
