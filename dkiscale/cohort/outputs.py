"""The files that a scan's finished store gives, and the record that describes them."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dkiscale.base.json_text import to_json
from dkiscale.base.version import VERSION
from dkiscale.cohort import names
from dkiscale.cohort.protocols import describe_protocol
from dkiscale.cohort.records import Input, Record, fingerprint
from dkiscale.cohort.settings import NIFTI, REPORT, ZARR
from dkiscale.cohort.sidecars import sidecar, source_uris
from dkiscale.dataset.grid import SPACE
from dkiscale.io.location import Location
from dkiscale.io.nifti_output import export_images
from dkiscale.io.store_reader import find_store
from dkiscale.io.store_zip import write_zip
from dkiscale.report.quality import quality_measures
from dkiscale.report.stored import StoredScan


def make_outputs(
    store: Path,
    stored: StoredScan,
    record: Record,
    kinds: Iterable[str],
    variables: Sequence[str],
    folder: Path,
    out: Location,
) -> dict[str, Path]:
    """Write these kinds of output in a local folder, on their way to `out`.

    `variables` are those wanted as NIfTI.
    """
    made: dict[str, Path] = {}

    def path_for(ending: str) -> Path:
        return made.setdefault(names.output_name(record.stem, ending), folder / ending)

    if NIFTI in kinds:
        paths = {variable: path_for(names.map_ending(variable)) for variable in variables}
        export_images(stored.storage, stored.manifest, stored.grid, paths)
        sources = source_uris(out, record)
        for variable in variables:
            text = to_json(sidecar(stored, variable, record.stem, sources), indent=2)
            path_for(names.map_ending(variable, "json")).write_text(text + "\n")
    if REPORT in kinds:
        from dkiscale.report.scan_page import scan_page

        path_for(names.REPORT).write_text(scan_page(store, record.scan), encoding="utf-8")
    if ZARR in kinds:
        write_zip(find_store(store), path_for(names.STORE))
    return made


def describe_scan(
    stored: StoredScan, name: str, stem: str, options: dict[str, Any], inputs: Mapping[str, Input]
) -> Record:
    """A record that lists no output yet."""
    arrays = stored.manifest.arrays
    return Record(
        scan=name,
        stem=stem,
        fingerprint=fingerprint(options, inputs),
        options=options,
        inputs=dict(inputs),
        kinds=[],
        files={},
        shape=list(stored.grid.shape),
        affine=stored.grid.affine.tolist(),
        images=[variable for variable, array in arrays.items() if array.dims[:3] == SPACE],
        protocol=describe_protocol(stored.scheme) if stored.scheme else "",
        warnings=list(stored.manifest.attrs.get("warnings", [])),
        summary=quality_measures(stored),
        seconds=0,
        version=VERSION,
    )
