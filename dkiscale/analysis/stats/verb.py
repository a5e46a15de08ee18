"""`dk.stats`, and the job behind `dkiscale stats`."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, TypeAlias

import pandas as pd
import xarray as xr

from dkiscale.analysis.stats.clusters import CLUSTER_COLUMNS
from dkiscale.analysis.stats.cohorts import Cohort, cohort_in_dataset, cohort_in_folder
from dkiscale.analysis.stats.formula import Model
from dkiscale.analysis.stats.outputs import CLUSTERS, RESULTS, Outputs, claimed, result_dataset
from dkiscale.analysis.stats.page import region_section, stats_page, voxel_section
from dkiscale.analysis.stats.regions import compare_regions, read_region_table, regions_in
from dkiscale.analysis.stats.study import Study, plan_study
from dkiscale.analysis.stats.voxels import VoxelTest, least_task_bytes
from dkiscale.analysis.stats.words import methods_of
from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array, PathLike
from dkiscale.clusters.resources import allocate
from dkiscale.cohort.ledger.status import find_output
from dkiscale.dataset.compute import current_client
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import as_given, locate, reached
from dkiscale.io.files.scratch import scratch_folder
from dkiscale.io.files.storage import StorageOptions, with_storage_options
from dkiscale.io.nifti.mask import read_mask
from dkiscale.maps.registry import MAPS
from dkiscale.options.option import Options, takes
from dkiscale.options.resources import CHUNK_BYTES, RESOURCES
from dkiscale.options.stats import STATS
from dkiscale.pipeline.workspace import workspace

Source: TypeAlias = xr.Dataset | pd.DataFrame | PathLike
# `allocate` gives a worker room for this many chunks.
_CHUNKS = 6


class Request(NamedTuple):
    model: Model
    test: str
    options: Options
    out: Location | None
    overwrite: bool

    def refuse_unused(self, names: Sequence[str], kind: str) -> None:
        if unused := [self.options.declared[n].flag for n in names if n in self.options.given]:
            cause = f"{unused[0]} has no use in a test by {kind}."
            raise InputError("unused-option", "", cause, "Leave it out.")

    @contextmanager
    def outputs(
        self, table: str, maps: Sequence[str], private: Location | None
    ) -> Iterator[Outputs | None]:
        """`private` is the file that the covariates came from."""
        if self.out is None:
            yield None
            return
        given = self.options.covariates and locate(self.options.covariates)
        sources = list(filter(None, [private, given]))
        with claimed(self.out, table, maps, sources, self.overwrite) as outputs:
            yield outputs


class Answer(NamedTuple):
    """`table` is of clusters or regions. `images` gives each map's Dataset, if they were kept."""

    study: Study
    findings: list[str]
    methods: str
    table: pd.DataFrame
    images: dict[str, xr.Dataset]


def _by_region(source: pd.DataFrame | Location, request: Request) -> Answer:
    request.refuse_unused(["fwhm", "mask"], "region")
    file = source if isinstance(source, Location) else None
    name, options = str(file or "The table"), request.options
    rows = source if file is None else read_region_table(file)
    regions = regions_in(rows, name, options, request.model.columns)
    study = plan_study(regions.scans, name, request.model, request.test, options, {})
    with request.outputs(RESULTS, [], file) as outputs:
        table = compare_regions(regions, study)
        by_map = table.groupby("map", sort=False)
        sections = [region_section(key, own, study, regions) for key, own in by_map]
        methods = methods_of(study, [section.name for section in sections], "region")
        if outputs:
            page = stats_page(study, sections, methods, "region")
            outputs.write_summary(RESULTS, table, methods, page)
    return Answer(study, [section.finding for section in sections], str(methods), table, {})


@contextmanager
def _at_work(
    cohort: Cohort, study: Study, mask: Array | None, outputs: Outputs | None, out: Location | None
) -> Iterator[VoxelTest]:
    options = study.options
    least = least_task_bytes(math.prod(cohort.grid.shape)) // _CHUNKS
    allocation = allocate(options.replace(chunk_size=max(least, options.chunk_size or CHUNK_BYTES)))
    client = None if "cluster" in options.given else current_client()
    with ExitStack() as stack:
        stage = outputs.top.stage if outputs else stack.enter_context(scratch_folder(None))
        where = workspace(allocation, stage, out or OnDisk(stage), options.draws // 100, client)
        space = stack.enter_context(where)
        cluster = space.cluster
        first = cohort.scan(study.table.index[0]).images
        cluster.require_access(read=[first] if isinstance(first, Location) else [])
        scratch = space.shared or OnDisk(stack.enter_context(scratch_folder(space.local)))
        cores = sum(cluster.client.nthreads().values()) if cluster.client else 0
        workers = max(cores, allocation.most_cores or allocation.workers)
        task_bytes = _CHUNKS * allocation.chunk_bytes
        yield VoxelTest(cohort, study, mask, scratch, cluster, workers, task_bytes)


def _shown(variable: str) -> str:
    return name if (name := variable.replace("_", "-")) in MAPS else variable


def _by_voxel(source: xr.Dataset | Location, request: Request, keep: bool) -> Answer:
    request.refuse_unused(["value"], "voxel")
    options, private = request.options, None
    if isinstance(source, Location):
        name, private = str(source), source / "participants.tsv"
        cohort = cohort_in_folder(find_output(str(source)), options.maps)
    else:
        name, cohort = "The Dataset", cohort_in_dataset(source, options.maps)
    study = plan_study(cohort.scans, name, request.model, request.test, options, cohort.excluded)
    grid, maps = cohort.grid, {_shown(variable): variable for variable in cohort.maps}
    mask = read_mask(reached(options.mask), grid, name, Findings()) if options.mask else None
    methods = methods_of(study, list(maps), "voxel")
    with request.outputs(CLUSTERS, list(maps), private) as outputs:
        with _at_work(cohort, study, mask, outputs, request.out) as test:
            results = {key: test.of_map(variable) for key, variable in maps.items()}
            under = "fa" if cohort.has_fa else cohort.maps[0]
            anatomy = _shown(under), test.tally(under)[1]
        sections = [voxel_section(key, own, study, grid, anatomy) for key, own in results.items()]
        tables = (own.clusters.assign(map=key) for key, own in results.items())
        table = pd.concat(tables, ignore_index=True).assign(contrast=study.contrast)
        table, images = table[list(CLUSTER_COLUMNS)], {}
        for key, result in results.items():
            dataset = result_dataset(result, grid, study.short_contrast)
            if outputs:
                outputs.write_map(key, dataset)
            if keep:
                images[key] = dataset
        if outputs:
            page = stats_page(study, sections, methods, "voxel")
            outputs.write_summary(CLUSTERS, table, methods, page)
    return Answer(study, [section.finding for section in sections], str(methods), table, images)


def answer(
    source: Source,
    model: str,
    test: str,
    options: Options,
    out: PathLike | None,
    overwrite: bool,
    keep: bool = False,
) -> Answer:
    """Run a test. Unless `keep`, only one map's images are in memory at a time."""
    if not isinstance(source, xr.Dataset | pd.DataFrame | str | os.PathLike):
        remedy = "Give a cohort's folder or Dataset, or a table of regions or its file."
        raise InputError("bad-argument", "", f"`source` is a {type(source).__name__}.", remedy)
    if not (isinstance(model, str) and isinstance(test, str)):
        remedy = 'Give them as in model="group + age", test="group".'
        raise InputError("bad-argument", "", "`model` and `test` must be text.", remedy)
    folder = None if out is None else as_given(out)
    request = Request(Model.parse(model), test, options, folder, overwrite)
    given = source if isinstance(source, xr.Dataset | pd.DataFrame) else reached(source)
    if isinstance(given, xr.Dataset) or (isinstance(given, Location) and given.is_dir()):
        return _by_voxel(given, request, keep)
    return _by_region(given, request)


@with_storage_options
@takes(*STATS, *RESOURCES)
def stats(
    source: Source,
    model: str,
    test: str,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    **options: Any,
) -> xr.Dataset | pd.DataFrame:
    """Test one term of a linear model in every voxel of a cohort, or every region of a table.

    By default the test allows for unequal variances and repeat visits. It runs on the current
    Dask client, if there is one. Scans that lack a covariate are left out, with a warning.

    Args:
        source: By voxel, the folder of a cohort on one grid, or its Dataset from `open_cohort`.
            By region, a table from `roi_table`, or the file from `dkiscale roi`.
        model: The right side of an R formula, such as "group + age + site".
        test: A numeric or two-level term, such as "group"; two levels of a term, such as
            "group=patient-control"; or an interaction, such as "group:age". Two levels that are
            not named give the later in alphabetical order minus the earlier.
        out: A folder for the images, table and page that `dkiscale stats` writes.
        overwrite: Replace an earlier result there.

    Returns:
        By voxel, a Dataset over `map`, i, j and k, with `effect`, `se`, `t`, `df`, `p`, `p_fdr`,
        `p_fwe`, `count`, `cluster` and `mask` (the tested voxels); its attribute `clusters` has
        the rows of clusters.tsv. By region, the DataFrame of results.tsv. Either has the
        attributes `contrast`, which says what the effect is, and `methods`.
    """
    found = answer(
        source, model, test, Options((*STATS, *RESOURCES), options), out, overwrite, True
    )
    attrs = {"contrast": found.study.contrast, "methods": found.methods}
    if not found.images:
        found.table.attrs = attrs
        return found.table
    maps = pd.Index(list(found.images), name="map", dtype=object)
    images = xr.concat(list(found.images.values()), maps, coords="minimal", compat="override")
    return images.assign_attrs(attrs, clusters=found.table.to_dict("records"))
