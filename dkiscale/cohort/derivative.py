"""The files that make an output folder a BIDS derivatives dataset."""

import json
from collections.abc import Iterable

from dkiscale.base.errors import InputError
from dkiscale.base.version import VERSION
from dkiscale.cohort.sidecars import DESCRIPTION, LINKS, uri_of, with_links
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import locate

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
Diffusion maps made by dkiscale.

sub-*/       Each scan's maps, with a JSON sidecar for each, and its Zarr store.
status.tsv   Whether each scan is done, failed, skipped or pending, and why.
logs/        A log for each scan.
records/     How each scan was made. Without its record, a scan is fitted again.
"""


def check_derivative(out: Location) -> None:
    out.check_service()
    description = out / DESCRIPTION
    try:
        ours = json.loads(description.read_bytes())["GeneratedBy"][0]["Name"] == "dkiscale"
    except (FileNotFoundError, NotADirectoryError):
        return
    except (ValueError, LookupError, RecursionError, TypeError):
        ours = False
    if not ours:
        raise InputError(
            "foreign-output",
            description.parent,
            "holds a dataset that dkiscale did not make.",
            f"Choose another output, such as {description.parent / 'derivatives/dkiscale'}.",
        )


def start_derivative(out: Location, source: str, files: Iterable[str]) -> None:
    """`files` are those that the sidecars will name."""
    file, place = out / DESCRIPTION, locate(source)
    # Users add authors and a licence to these, so they are written once. Only links are added.
    description: dict[str, object] = {
        "Name": "Diffusion maps",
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
