"""The files that make an output folder a BIDS derivatives dataset."""

import itertools
import json
from typing import Any

from dkiscale.base.errors import InputError
from dkiscale.base.version import VERSION
from dkiscale.cohort.sidecars import DESCRIPTION, LINKS, link_to
from dkiscale.io.files.location import Location

# The names of diffusion models' outputs follow BEP016, a draft that the validator lacks.
_IGNORED = """\
*_dwimap.*
*.html
/logs
/records
/status.tsv
/index.tsv
/summary.tsv
/exclusions.tsv
/suggested-exclusions.tsv
/methods.txt
"""
_README = """\
Diffusion maps made by dkiscale.

sub-*/       Each scan's maps, with a JSON sidecar for each, and its Zarr store.
status.tsv   Whether each scan is done, failed, excluded, skipped or pending, and why.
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


def _is_bare_path(entry: Any) -> bool:
    return list(entry) == ["URL"] and str(entry["URL"]).startswith(("/", "file:"))


def start_derivative(out: Location, source: Location) -> None:
    """Users add authors and a licence to these files, so later runs change only the links."""
    file = out / DESCRIPTION
    before = json.loads(file.read_bytes()) if file.exists() else {}
    description: dict[str, Any] = dict(before) or {
        "Name": "Diffusion maps",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "dkiscale", "Version": VERSION}],
        "SourceDatasets": [{"URL": link_to(source, out)}],
    }
    if LINKS not in description:
        # The first release named its source by an absolute path.
        description["SourceDatasets"] = [
            {"URL": link_to(source, out)} if _is_bare_path(entry) else entry
            for entry in description.get("SourceDatasets", ())
        ]
    links = description.get(LINKS, {})
    link = link_to(source if source.is_dir() else source.parent, out)
    if isinstance(links, dict) and link not in links.values():
        names = (f"source{number if number > 1 else ''}" for number in itertools.count(1))
        description[LINKS] = {**links, next(name for name in names if name not in links): link}
    if description != before:
        file.write_bytes(f"{json.dumps(description, indent=2, ensure_ascii=False)}\n".encode())
    if not (out / "README").exists():
        (out / "README").write_bytes(_README.encode())
    write_bidsignore(out)


def write_bidsignore(out: Location) -> None:
    """An earlier release's list is the start of this one. A list that the user changed stays."""
    file, content = out / ".bidsignore", _IGNORED.encode()
    if not file.exists() or file.read_bytes() == content[: content.index(b"/exclusions")]:
        file.write_bytes(content)
