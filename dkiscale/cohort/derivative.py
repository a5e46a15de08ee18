"""The files that make an output folder a BIDS derivatives dataset."""

import json
from collections.abc import Iterable

from dkiscale.base.errors import InputError
from dkiscale.base.version import VERSION
from dkiscale.cohort.names import stem_from_text
from dkiscale.cohort.sidecars import DESCRIPTION, LINKS, uri_of, with_links
from dkiscale.io.location import Location, locate
from dkiscale.io.tables import format_table, read_table

PARTICIPANT = "participant_id"
# The names of diffusion models' outputs follow BEP016, a draft that the validator lacks.
_IGNORED = """\
*_dwimap.*
*.html
/logs
/records
/status.tsv
/index.tsv
/summary.tsv
"""
_README = """\
Diffusion kurtosis maps made by dkiscale.

sub-*/       Each scan's maps, with a JSON sidecar for each, and its Zarr store.
status.tsv   Whether each scan is done, failed, skipped or pending, and why.
logs/        A log for each scan.
records/     How each scan was made. Without its record, a scan is fitted again.
"""


def _write_if_changed(file: Location, content: bytes) -> None:
    if not file.exists() or file.read_bytes() != content:
        file.write_bytes(content)


def _check_ours(description: Location) -> None:
    try:
        ours = json.loads(description.read_bytes())["GeneratedBy"][0]["Name"] == "dkiscale"
    except FileNotFoundError:
        return
    except (ValueError, LookupError, TypeError):
        ours = False
    if not ours:
        raise InputError(
            f"{description.parent}: holds a dataset that dkiscale did not make. Choose another "
            f"output, such as {description.parent / 'derivatives/dkiscale'}."
        )


def start_derivative(out: Location, source: str, files: Iterable[str]) -> None:
    """`files` are those that the sidecars will name."""
    file, place = out / DESCRIPTION, locate(source)
    _check_ours(file)
    # Users add authors and a licence to these, so they are written once. Only links are added.
    description: dict[str, object] = {
        "Name": "Diffusion kurtosis maps",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "dkiscale", "Version": VERSION}],
        "SourceDatasets": [{"URL": uri_of(place)}],
    }
    if file.exists():
        description = json.loads(file.read_bytes())
    if (status := place.stat()) is not None and not status.is_dir:
        place = place.parent  # of a table
    known = description.get(LINKS)
    links = with_links(known if isinstance(known, dict) else {}, place, files)
    if links != known:
        text = json.dumps({**description, LINKS: links}, indent=2, ensure_ascii=False)
        file.write_bytes(f"{text}\n".encode())
    for target, content in ((out / "README", _README), (out / ".bidsignore", _IGNORED)):
        if not target.exists():
            target.write_bytes(content.encode())


def read_participants(file: Location, of_table: bool = False) -> dict[str, dict[str, str]]:
    """Each participant's columns, by `sub-` label. Empty if there is no such file.

    Beside a table of scans, names become labels as the scans' do.
    """
    try:
        rows = read_table(file.read_bytes(), str(file), [PARTICIPANT])
    except FileNotFoundError:
        return {}
    found: dict[str, dict[str, str]] = {}
    for line, cells in rows:
        label = cells.pop(PARTICIPANT).removeprefix("sub-")
        if of_table:
            label = stem_from_text(f"sub-{label}").removeprefix("sub-")
        if label and found.setdefault(f"sub-{label}", cells) != cells:
            raise InputError(
                f"{file}, line {line}: sub-{label} is listed again, with other values. Give "
                "each participant one row."
            )
    return found


def copy_participants(out: Location, dataset: Location, subjects: Iterable[str]) -> None:
    """Bring along the participants.tsv in a dataset's folder or beside its table, if there is one.

    Rows and columns that the user added to the copy stay.
    """
    of_table = (status := dataset.stat()) is not None and not status.is_dir
    source = (dataset.parent if of_table else dataset) / "participants.tsv"
    copy = out / source.name
    if str(copy) == str(source) or not source.exists():  # The user's own is never rewritten.
        return
    rows = read_participants(copy)
    for subject, cells in read_participants(source, of_table).items():
        rows[subject] = {**rows.get(subject, {}), **cells}
    rows |= {subject: {} for subject in subjects if subject not in rows}
    table = [{PARTICIPANT: subject, **rows[subject]} for subject in sorted(rows)]
    _write_if_changed(copy, format_table(table, [PARTICIPANT]))
    if (sidecar := source.parent / "participants.json").exists():
        _write_if_changed(out / sidecar.name, sidecar.read_bytes())
