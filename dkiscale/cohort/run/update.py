"""Bringing one scan's outputs up to date. This runs in a worker's child process."""

import contextlib
from abc import abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from dkiscale.base.errors import warn
from dkiscale.cohort import names
from dkiscale.cohort.discover.protocols import describe_protocol
from dkiscale.cohort.ledger import records
from dkiscale.cohort.ledger.records import Input, Record
from dkiscale.cohort.ledger.usage import Meter
from dkiscale.cohort.run.job import Bench, Job, Task
from dkiscale.cohort.run.outputs import Outputs
from dkiscale.dataset.provenance import findings_of
from dkiscale.io.files.checksum import Seen
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import readable_file, recall
from dkiscale.io.nifti.checksum import file_checksum
from dkiscale.io.store.stored import StoredScan
from dkiscale.options.cohort import ZARR
from dkiscale.pipeline.save import Saving
from dkiscale.report.assessment import assessed


def checksum_of(path: str, bench: Bench) -> str:
    return file_checksum(readable_file(recall(path, bench.memo)))


@dataclass(frozen=True)
class StoredTask(Task):
    """A task whose result is a store, from which a scan's files in `out` are made."""

    # Raise this with any change that alters the task's results, and say in `reviewed` whose.
    RESULT_VERSION: ClassVar[int]

    out: Location
    source: str  # the folder from which a store names its inputs
    kinds: tuple[str, ...]  # of output
    overwrite: bool

    @abstractmethod
    def options(self, scan: Any) -> dict[str, Any]:
        """All that decides a scan's results, apart from the content of files."""

    @abstractmethod
    def make(self, job: Job, bench: Bench, saving: Saving) -> tuple[StoredScan, Record]:
        """Write the store in the stage. The record lists no output yet."""

    @abstractmethod
    def images(self, job: Job, stored: StoredScan) -> list[str]:
        """The variables that are wanted as NIfTI."""

    @abstractmethod
    def reviewed(self, job: Job, bench: Bench, record: Record) -> tuple[Record, bool]:
        """An earlier result version's record as it would be now, and whether it may be wrong.

        Such a result is made again, and replaced if it comes out otherwise.
        """

    def keeping(self, record: Record | None) -> "StoredTask":
        """This task, but also for whatever one scan has beyond the rest of its cohort."""
        return self

    def holds(self, job: Job, bench: Bench, record: Record, changed: Collection[str]) -> bool:
        """Whether a result still holds, given the roles of the inputs that have changed."""
        return not changed and record.options == self.options(job.scan)

    def extend(self, job: Job, saving: Saving, stored: StoredScan) -> StoredScan | None:
        """A store that `holds`, with whatever is now asked of it. None if it must be made anew."""
        return stored

    def sources(self, job: Job) -> list[Location]:
        """Files than which the outputs must be no more readable."""
        return []

    def describe(
        self,
        job: Job,
        stored: StoredScan,
        checksums: Mapping[str, str],
        origin: Record | None = None,
    ) -> Record:
        """`checksums` are the inputs', by role. A scan keeps the protocol and the quality of any
        `origin` that it was made from.
        """
        protocol = describe_protocol(stored.scheme) if stored.scheme else ""
        inputs = {
            r: Input(p, s._replace(checksum=checksums[r])) for r, (p, s) in job.inputs.items()
        }
        return Record(
            job.name,
            job.stem,
            job.fingerprint,
            self.options(job.scan),
            inputs,
            list(stored.grid.shape),
            stored.grid.affine.tolist(),
            stored.images,
            self.RESULT_VERSION,
            protocol=origin.protocol if origin else protocol,
            findings=findings_of(stored.attrs),
            **assessed(stored, origin.summary if origin else None),
        )

    def marker(self, job: Job) -> Location:
        return records.running_file(self.out, job.stem)

    def run(self, job: Job, bench: Bench) -> int:
        """Returns the bytes written."""
        for role, (path, _) in job.inputs.items():
            bench.say(f"{role}: {path}")
        bench.say(f"options: {self.options(job.scan)}")
        try:
            written = _Update(self, job, bench).run(self.overwrite)
        except FileNotFoundError:
            # In an object store, a second run that saves the scan clears this one's files away.
            written = _Update(self, job, bench).run(False)
        if written or job.failed_before:
            bench.say("Done." if written else "Its earlier results still hold.")
            with contextlib.suppress(OSError):  # The scan is done, with or without its log.
                log = "".join(bench.log).encode(errors="replace")
                (self.out / names.log_key(job.stem)).write_bytes(log)
                if job.failed_before:
                    records.record_file(self.out, job.stem, records.FAILED).unlink()
        return written


def _same_values(one: StoredScan, other: StoredScan, saved: Collection[str]) -> bool:
    names = ["grid", *(name for name in one.images if name not in saved)]
    return set(names) <= other.arrays.keys() and all(
        np.array_equal(one.read(name), other.read(name), equal_nan=name != "grid") for name in names
    )


class _Update(Outputs):
    def __init__(self, task: StoredTask, job: Job, bench: Bench) -> None:
        super().__init__(task.out, task.source, job, bench)
        self.task = task

    def _inputs_now(self, record: Record) -> tuple[dict[str, Input], list[str]]:
        """With the roles that have changed. Only files whose place or time has changed are read."""
        inputs, changed = {}, list(record.inputs.keys() - self.job.inputs.keys())
        for role, (path, seen) in self.job.inputs.items():
            before = record.inputs.get(role, Input("", Seen(-1, "")))
            same = (path, *seen[:2]) == (before.path, *before.seen[:2])
            checksum = before.seen.checksum if same else checksum_of(path, self.bench)
            inputs[role] = Input(path, seen._replace(checksum=checksum))
            changed += [role] * (checksum != before.seen.checksum)
        return inputs, changed

    def _still_valid(self, record: Record) -> Record | None:
        inputs, changed = self._inputs_now(record)
        if not self.task.holds(self.job, self.bench, record, changed):
            return None
        files = self.files_now(record)
        now = replace(record, fingerprint=self.job.fingerprint, inputs=inputs, outdated=False)
        return None if files is None else replace(now, files=files)

    def _is_as_before(self, stored: StoredScan, made: list[str], old: Record) -> bool:
        if ZARR in old.kinds:
            return _same_values(self.store(old), stored, old.saved)
        images, staged = [n for n in old.files if n.endswith(".nii.gz")], self.saving.staged
        return all(n in made and staged(n).checksum == old.files[n].checksum for n in images)

    def _extended(self, valid: Record, kinds: list[str]) -> bool:
        """Whether the finished store could give all that is asked."""
        task, job, stored = self.task, self.job, self.store(valid)
        if extended := task.extend(job, self.saving, stored):
            self.bench.say("Making the missing outputs from the finished store.")
            record = replace(valid, options=task.options(job.scan))
            self.add(record, stored, extended, kinds, [*task.images(job, extended), *valid.saved])
        return extended is not None

    def _update(self, overwrite: bool) -> None:
        task, job, before, meter = self.task, self.job, self.record, Meter()
        valid = None if overwrite or before is None else self._still_valid(before)
        kinds = sorted({*task.kinds, *(before.kinds if before else ())})
        doubtful = False
        if valid and valid.result_version < task.RESULT_VERSION:
            valid, doubtful = task.reviewed(job, self.bench, valid)
            valid = replace(valid, result_version=task.RESULT_VERSION)
        complete = valid and valid.kinds == kinds and valid.options == task.options(job.scan)
        if complete and not doubtful:
            self.record = valid
            return
        if valid and not doubtful and ZARR in valid.kinds and self._extended(valid, kinds):
            return
        stored, record = task.make(job, self.bench, self.saving)
        self.record = replace(record, kinds=kinds)
        made = self.stage(stored, kinds, task.images(job, stored))
        if valid and complete and self._is_as_before(stored, made, valid):
            self.record = valid
            return
        self.record, self.made = replace(self.record, **meter.read()), made
        if before and before.saved:
            cause = f"loses {', '.join(before.saved)}, which came from its earlier result."
            warn("saved-map-lost", job.name, cause, "Save it again with `write_cohort_map`.")
        self.saving.outdated = names.exported_from_a_fit(job.stem, self.saving.listed)

    def run(self, overwrite: bool) -> int:
        with self.changing():
            self.task = self.task.keeping(self.record)
            self.saving.sources = self.task.sources(self.job)
            self._update(overwrite)
        return self.written
