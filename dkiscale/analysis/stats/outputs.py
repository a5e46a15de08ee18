"""A test's results as files, and as a Dataset."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import dask
import numpy as np
import pandas as pd
import xarray as xr

from dkiscale.analysis.stats.clusters import as_image
from dkiscale.analysis.stats.voxels import MapResult
from dkiscale.analysis.stats.words import Paragraph
from dkiscale.base.errors import InputError
from dkiscale.cohort.ledger.status import is_cohort
from dkiscale.dataset.grid import SPACE, Grid
from dkiscale.io.files.location import Location
from dkiscale.io.nifti.output import DESCRIP
from dkiscale.io.store.reader import STORE_NAME
from dkiscale.io.tables import format_table
from dkiscale.pipeline.names import REPORT_NAME
from dkiscale.pipeline.save import Saving, save

CLUSTERS, RESULTS, _METHODS = "clusters.tsv", "results.tsv", "methods.txt"
_DESCRIPTIONS = {
    "effect": "Effect",
    "se": "Standard error",
    "t": "t",
    "df": "Degrees of freedom",
    "p": "Uncorrected p",
    "p_fdr": "False discovery rate",
    "p_fwe": "Family-wise p",
    "count": "Scans with a value",
    "cluster": "Cluster's number",
}
_FILES = {name: f"{name.replace('_', '-')}.nii.gz" for name in _DESCRIPTIONS}
_LEAD = _FILES["effect"]


def result_dataset(result: MapResult, grid: Grid, contrast: str) -> xr.Dataset:
    """`mask` marks the tested voxels. Elsewhere a p is 1, and the other statistics are NaN."""
    images = {"count": result.coverage, "cluster": as_image(result.labels, result.chosen, 0)}
    for name, values in result.values.items():
        if is_p := name.startswith("p"):
            values = np.maximum(values, np.finfo(np.float32).tiny)
        images[name] = as_image(values.astype(np.float32), result.chosen, 1 if is_p else np.nan)
    variables = {
        name: (SPACE, images[name], {"long_name": words, DESCRIP: f"{name}: {contrast}"})
        for name, words in _DESCRIPTIONS.items()
    }
    tested = SPACE, np.isfinite(images["effect"])
    return xr.Dataset({**variables, "mask": tested}, grid.coordinates())


class Outputs(NamedTuple):
    """The claims on a result's folder, and on the folder of each map."""

    top: Saving
    maps: Mapping[str, Saving]

    def write_map(self, name: str, dataset: xr.Dataset) -> None:
        with dask.config.set(scheduler="synchronous"):  # The images are here, and in memory.
            self.maps[name].write(dataset, _FILES)

    def write_summary(self, file: str, rows: pd.DataFrame, methods: Paragraph, page: str) -> None:
        numbers = rows.select_dtypes(float).map(lambda number: float(f"{number:.7g}"))
        table = format_table(rows.assign(**numbers).to_dict("records"), list(rows))
        (self.top.stage / file).write_bytes(table)
        (self.top.stage / _METHODS).write_text(str(methods), "utf-8", "replace")
        (self.top.stage / REPORT_NAME).write_text(page, "utf-8")


def _check_folder(out: Location, maps: Sequence[str]) -> None:
    out.check_service()
    if is_cohort(out) or (out / STORE_NAME).exists():
        remedy = "Give the results a folder of their own."
        raise InputError("foreign-output", out, "holds fitted scans.", remedy)
    for name in out.names():
        if name not in maps and (out / name / _LEAD).exists():
            raise InputError(
                "foreign-output",
                out / name,
                "holds an earlier test, which the new page would not describe.",
                f"Choose another --out, add {name} to --maps, or remove that folder.",
            )


@contextmanager
def claimed(
    out: Location,
    table: str,
    maps: Sequence[str],
    sources: Sequence[Location],
    overwrite: bool,
) -> Iterator[Outputs]:
    """Nothing is published until all is written, and the page goes last."""
    _check_folder(out, maps)
    with ExitStack() as stack:
        top = stack.enter_context(save(out, [table, _METHODS, REPORT_NAME], overwrite))
        top.sources = sources  # The page shows each scan's group.
        folders = {
            name: stack.enter_context(save(out / name, [*_FILES.values()], overwrite, lead=_LEAD))
            for name in maps
        }
        yield Outputs(top, folders)
