"""Bringing one scan up to date. This runs in a worker's child process."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from dkiscale.base.progress import advance
from dkiscale.cohort import names, records
from dkiscale.cohort.run.job import Job
from dkiscale.cohort.outputs import describe_scan, make_outputs
from dkiscale.cohort.publish import output_checksum, publish
from dkiscale.cohort.ledger.records import Input, Record, Seen
from dkiscale.cohort.discover.scans import Scan
from dkiscale.cohort.fitting.task import ZARR, Settings
from dkiscale.io.scan.checksum import file_checksum
from dkiscale.checks.fitted import require_fitted
from dkiscale.io.files.location import Location, locate
from dkiscale.io.files.paths import readable_file
from dkiscale.io.scan.files import AUTO_MASK, ScanFiles
from dkiscale.io.storage import Folder
from dkiscale.io.store.format import read_manifest
from dkiscale.io.store.reader import find_store
from dkiscale.pipeline.store_writer import write_dataset
from dkiscale.pipeline.fetch import Mirror
from dkiscale.pipeline.recipe import Recipe
from dkiscale.pipeline.source import NiftiSource
from dkiscale.io.store.stored import StoredScan


def _checksum(path: str, mirror: Mirror) -> str:
    advance()
    return file_checksum(readable_file(mirror.path_of(path)))


def _still_valid(job: Job, out: Location, mirror: Mirror) -> tuple[Record | None, bool]:
    """The scan's record, if its results still hold, and whether the record needed no change.

    Only files whose place or time has changed are compared by checksum.
    """
    record = records.read_record(out, job.scan.stem)
    if record is None or record.options != job.settings.options(job.scan):
        return None, False
    present = records.outputs_present(out, record.stem)
    if record.inputs.keys() != job.inputs.keys() or not record.is_whole(present):
        return None, False
    inputs, files = {}, dict(record.files)
    for role, (path, seen) in job.inputs.items():
        before = record.inputs[role]
        inputs[role] = Input(path, seen._replace(checksum=before.seen.checksum))
        if inputs[role] != before and _checksum(path, mirror) != before.seen.checksum:
            return None, False
    for name in record.touched(present):
        advance()
        output = mirror.path_of(out / names.folder_of(record.stem) / name)
        if output_checksum(output) != files[name].checksum:
            return None, False
        files[name] = Seen.of(present[name], files[name].checksum)
    now = replace(record, fingerprint=job.fingerprint, inputs=inputs, files=files)
    return now, now == record


def open_scan(scan: Scan, settings: Settings, mirror: Mirror) -> tuple[NiftiSource, Recipe]:
    """Check all that can be checked without reading the signal."""
    local = {role: mirror.path_of(path) for role, path in settings.inputs(scan).items()}
    bval, bvec, grad = (
        tuple(path and mirror.path_of(path) for path in paths) if any(paths) else None
        for paths in ([getattr(s, role) for s in scan.series] for role in ("bval", "bvec", "grad"))
    )
    images = tuple(mirror.path_of(series.dwi) for series in scan.series)
    for series in scan.series:  # Reading looks for them around the image.
        for path in series.sidecars:
            mirror.path_of(path)
    mask, inherited = local.get("mask", scan.mask), scan.series[0].inherited
    source = NiftiSource(ScanFiles(images, bval, bvec, mask, settings.reading, grad, inherited))
    recipe = settings.recipe.with_files({role: str(path) for role, path in local.items()})
    recipe.check(source)
    return source, recipe


def _fit(job: Job, store: Path, mirror: Mirror) -> tuple[StoredScan, Record]:
    source, recipe = open_scan(job.scan, job.settings, mirror)
    # The signal's checksum is taken as it is read. Others are taken first, so that a file that
    # changes during the fit counts as changed.
    others = (path for role, (path, _) in job.inputs.items() if not role.startswith("dwi"))
    checksums = {path: _checksum(path, mirror) for path in others}
    store.mkdir()
    with source.open(store.parent, job.chunk_bytes, recipe.needs_whole_signal) as scan:
        result = recipe.apply(scan)
        result.attrs = mirror.with_urls(result.attrs)
        stored = StoredScan(Folder(store), write_dataset(result, Folder(store), "Fitting"))
    require_fitted(stored.storage, stored.manifest, job.scan.series[0].dwi)
    read = result.attrs["inputs"].values()
    checksums |= {file["path"]: file["checksum"] for file in read if "checksum" in file}
    inputs = {
        role: Input(path, seen._replace(checksum=checksums.get(path) or _checksum(path, mirror)))
        for role, (path, seen) in job.inputs.items()
    }
    options = job.settings.options(job.scan)
    return stored, describe_scan(stored, job.scan.name, job.scan.stem, options, inputs)


def is_done(job: Job, mirror: Mirror) -> bool:
    record, unchanged = _still_valid(job, locate(job.out), mirror)
    return record is not None and unchanged and set(job.settings.kinds) <= set(record.kinds)


def update_scan(job: Job, scratch: Path, mirror: Mirror, say: Callable[[str], None]) -> int:
    """Do what the scan still needs, and return the bytes written."""
    started, out, stem = time.monotonic(), locate(job.out), job.scan.stem
    record, unchanged = (None, False) if job.overwrite else _still_valid(job, out, mirror)
    wanted = set(job.settings.kinds)
    if record and wanted <= set(record.kinds):
        if not unchanged:
            record.write(out)
        return 0

    if record and ZARR in record.kinds:
        say("Making the missing outputs from the finished store.")
        store = mirror.path_of(out / names.output_key(stem, names.STORE))
        storage = find_store(store)
        stored = StoredScan(storage, read_manifest(storage))
        wanted -= set(record.kinds)
    else:
        wanted |= set(record.kinds if record else ())
        store = scratch / "scan.zarr"
        stored, record = _fit(job, store, mirror)
        record = replace(record, seconds=round(time.monotonic() - started, 2))
    variables = [*job.settings.recipe.image_variables(), *["mask"] * (job.scan.mask == AUTO_MASK)]
    made = make_outputs(store, stored, record, wanted, variables, scratch, out)
    # A second run may have finished this scan meanwhile. That is rare, and costs a request.
    if out.local is not None and not job.overwrite and is_done(job, mirror):
        return 0
    publish(out, replace(record, kinds=sorted({*record.kinds, *wanted})), made)
    return sum(path.stat().st_size for path in made.values())
