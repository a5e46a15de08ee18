"""What `dkiscale run` does with each scan."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from warnings import catch_warnings

import numpy as np

from dkiscale.base.errors import Finding, InputError, InputWarning
from dkiscale.checks.fitted import require_fitted
from dkiscale.cohort import names
from dkiscale.cohort.discover.protocols import describe_protocol
from dkiscale.cohort.discover.scans import Scan
from dkiscale.cohort.fitting.corrections import first_release_may_be_wrong
from dkiscale.cohort.fitting.extending import lacks_noise, with_maps
from dkiscale.cohort.ledger.documents import digest
from dkiscale.cohort.ledger.records import Record
from dkiscale.cohort.run.job import Bench, Job
from dkiscale.cohort.run.update import StoredTask, checksum_of
from dkiscale.dataset.provenance import shareable
from dkiscale.io.files.location import Location, Memo
from dkiscale.io.files.paths import locate
from dkiscale.io.scan.files import ScanFiles, SeriesFiles
from dkiscale.io.scan.sidecars import SLICE_KEY
from dkiscale.io.store.reader import STORE_NAME
from dkiscale.io.store.stored import StoredScan, open_stored
from dkiscale.options.cohort import NIFTI, REPORT, ZARR
from dkiscale.options.denoisers import DENOISERS
from dkiscale.options.estimators import ESTIMATORS
from dkiscale.options.maps import MAPPING
from dkiscale.options.method import Method
from dkiscale.options.option import Options
from dkiscale.options.reading import AUTO_MASK, READING
from dkiscale.pipeline.recipe import Recipe
from dkiscale.pipeline.save import Saving
from dkiscale.pipeline.source import NiftiSource
from dkiscale.pipeline.workspace import Workspace
from dkiscale.report.assessment import assessed

# The roles of files that only tell how to read others.
_WITNESS = re.compile(r"(sidecar|b|description)(_\d+)?\+*")


def _for_a_cohort(finding: Finding) -> Finding:
    """`run` has no options for one scan's gradient table, which the readers' remedies name."""
    if not re.search(r"--(bval|bvec|grad)(?![-\w])", finding.remedy):
        return finding
    instead = "In a cohort, put the file beside the image, or name it in a table of scans."
    return finding._replace(remedy=f"{finding.remedy} {instead}")


def open_scan(scan: Scan, options: Options, memo: Memo) -> tuple[NiftiSource, Recipe]:
    """Check all that can be checked without reading the signal."""
    dwi, bval, bvec, grad = (
        [getattr(s, role) for s in scan.series] for role in SeriesFiles._fields
    )
    reading, inherited = options.only(READING), scan.series[0].inherited
    if scan.excluded:
        reading = reading.replace(exclude=sorted({*scan.excluded, *(reading.exclude or ())}))
    try:
        source = NiftiSource(ScanFiles(dwi, bval, bvec, scan.mask, reading, grad, inherited, memo))
    except InputError as error:
        error.findings = list(map(_for_a_cohort, error.findings))
        raise
    recipe = Recipe(options.replace(grad_dev=scan.grad_dev or options.grad_dev))
    recipe.check(source)
    return source, recipe


def _lost_volumes(record: Record) -> bool:
    """By accident, unlike trace images and volumes of noise, which are no part of a protocol."""
    codes = {finding.code for finding in record.findings}
    by_design = codes & {"noise-volume", "trace-volume"}
    return bool(codes & {"blank-volume", "odd-baseline"}) and not by_design


def _acquired_protocol(scan: Scan, options: Options, memo: Memo, fitted: str) -> str:
    """A few spoilt volumes do not give a scan a protocol of its own, but a lost shell does."""
    with suppress(InputError), catch_warnings(action="ignore", category=InputWarning):
        source, _ = open_scan(replace(scan, excluded=()), options, memo)
        if len((whole := describe_protocol(source.checked.scheme)).split()) == len(fitted.split()):
            return whole
    return fitted


def _reading_of(source: NiftiSource) -> str:
    """All that the files around the images have decided."""
    scheme = source.checked.scheme
    axis = source.attrs.get("acquisition", {}).get(SLICE_KEY)
    table = np.round(np.column_stack([scheme.bvals, scheme.directions]), 6) + 0.0
    return digest([table.tolist(), axis])


@dataclass(frozen=True)
class FitTask(StoredTask):
    RESULT_VERSION = 2
    label = "Scans"

    settings: Options  # those of `cohort_options`
    methods: Sequence[Method] = ()  # so that a worker knows any that the user's program declared

    @cached_property
    def recipe(self) -> Recipe:
        return Recipe(self.settings)

    @cached_property
    def deciding(self) -> dict[str, Any]:
        reading = self.settings.only(READING).chosen()
        reading.pop("accept", None)  # It changes no result, so outdates none. Nor is it remembered.
        if reading["gain"] == "off":  # As in the first release, whose records do not say so.
            del reading["gain"]
        return {**self.recipe.deciding(), **reading}

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in self.__dataclass_fields__ if name in vars(self)
        }

    def run(self, job: Job, bench: Bench) -> int:
        for method in self.methods:
            known = DENOISERS if "dwi" in method.variables else ESTIMATORS
            if method.name not in known:
                method.function("kernel")  # Importing its module may declare it.
                known.setdefault(method.name, method)
        for path in (path for series in job.scan.series for path in series.sidecars):
            bench.say(f"sidecar: {path}")
        return StoredTask.run(self, job, bench)

    def keeping(self, record: Record | None) -> "FitTask":
        """One scan may have more maps, or the signal."""
        if record is None or self.overwrite or record.outdated:
            return self
        held, now = record.options, self.deciding
        if differing(held, now) - {"keep_dwi", "mask"}:
            return self
        more = {n: held[n] for n in ("keep_dwi", *(o.name for o in MAPPING)) if n in held}
        maps = [*now["maps"], *(name for name in held["maps"] if name not in now["maps"])]
        if len(maps) == len(now["maps"]) and more.keys() <= now.keys():
            return self
        return replace(self, settings=self.settings.replace(**{**more, "maps": maps}))

    def options(self, scan: Scan) -> dict[str, Any]:
        return {**self.deciding, "mask": AUTO_MASK} if scan.mask == AUTO_MASK else self.deciding

    def images(self, job: Job, stored: StoredScan) -> list[str]:
        made = [name for name in self.recipe.images() if name in stored]
        return [*made, *["mask"] * (job.scan.mask == AUTO_MASK)]

    def sources(self, job: Job) -> list[Location]:
        return [locate(s.dwi) for s in job.scan.series] if self.settings.keep_dwi else []

    def make(self, job: Job, bench: Bench, saving: Saving) -> tuple[StoredScan, Record]:
        source, recipe = open_scan(job.scan, self.settings, bench.memo)
        # The signal's checksum is taken as it is read. Others are taken first, so that a file that
        # changes during the fit counts as changed.
        paths = {role: path for role, (path, _) in job.inputs.items()}
        checksums = {r: checksum_of(p, bench) for r, p in paths.items() if not r.startswith("dwi")}
        space = Workspace(bench.scratch, bench.chunk_bytes)
        with space.open(source, recipe.needs_whole_signal()) as scan:
            result = recipe.apply(scan, source, NIFTI in self.kinds)
            read = {file["path"]: file.get("checksum") for file in result.attrs["inputs"].values()}
            result.attrs = shareable(result.attrs, self.source)
            stored = saving.write(result, {}, STORE_NAME, space, "Fitting")
            if REPORT in self.kinds:
                from dkiscale.report.scan.suspects import with_suspects

                stored = with_suspects(stored, scan["dwi"])
        require_fitted(stored, source.name)
        for role in paths.keys() - checksums.keys():
            checksums[role] = read.get(paths[role]) or checksum_of(paths[role], bench)
        record = replace(self.describe(job, stored, checksums), reading=_reading_of(source))
        if job.scan.excluded or _lost_volumes(record):
            protocol = _acquired_protocol(job.scan, self.settings, bench.memo, record.protocol)
            record = replace(record, protocol=protocol, excluded=[*job.scan.excluded])
        return stored, record

    def holds(self, job: Job, bench: Bench, record: Record, changed: Collection[str]) -> bool:
        """More maps, or the signal, may be asked of it. A sidecar counts by what it decides."""
        options = self.options(job.scan)
        if differing(record.options, options) or not {*record.options["maps"]} <= {
            *options["maps"]
        }:
            return False
        if record.excluded != [*job.scan.excluded] or not all(map(_WITNESS.fullmatch, changed)):
            return False
        if not changed or record.result_version == 1:  # That is for `reviewed` to judge.
            return True
        return _reading_of(open_scan(job.scan, self.settings, bench.memo)[0]) == record.reading

    def extend(self, job: Job, saving: Saving, stored: StoredScan) -> StoredScan | None:
        if self.settings.keep_dwi and "dwi" not in stored:
            return None
        maps, exported = [entry.name for entry in self.recipe.chosen_maps()], NIFTI in self.kinds
        if lacks_noise(stored, maps):
            return None
        return with_maps(stored, maps, self.settings, self.settings.accept, exported, saving)

    def reviewed(self, job: Job, bench: Bench, record: Record) -> tuple[Record, bool]:
        source, _ = open_scan(job.scan, self.settings, bench.memo)
        store = self.out / names.output_key(job.stem, names.STORE, record.files)
        stored = open_stored(store.remembering(bench.memo)) if ZARR in record.kinds else None
        quality = assessed(stored) if stored else {}
        doubtful = first_release_may_be_wrong(record, source, stored)
        return replace(record, **quality, reading=_reading_of(source)), doubtful


def differing(before: Mapping[str, Any], now: Mapping[str, Any]) -> set[str]:
    """The options that outdate a result. Maps and the signal are added to it instead."""
    added = {"maps"} | ({"keep_dwi"} - before.keys())
    if "integrator" not in before.keys() & now.keys():  # One side has no map that needs it.
        added |= {option.name for option in MAPPING}
    return {name for name in {*before, *now} - added if before.get(name) != now.get(name)}
