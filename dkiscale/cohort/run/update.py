"""Bringing one scan's outputs up to date. This runs in a worker's child process."""

import contextlib
from abc import abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from dkiscale.base.errors import warn
from dkiscale.base.json_text import to_json
from dkiscale.cohort import names
from dkiscale.cohort.discover.protocols import describe_protocol
from dkiscale.cohort.ledger import records
from dkiscale.cohort.ledger.records import Input, Record
from dkiscale.cohort.ledger.usage import Meter
from dkiscale.cohort.run.job import Bench, Job, Task
from dkiscale.cohort.sidecars import sidecar, source_uris
from dkiscale.dataset.provenance import findings_of
from dkiscale.io.files.archive import write_zip
from dkiscale.io.files.checksum import Seen, is_damaged, is_unchanged
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import readable_file, recall
from dkiscale.io.nifti.checksum import file_checksum
from dkiscale.io.nifti.output import export_images
from dkiscale.io.store.stored import StoredScan, open_stored
from dkiscale.options.cohort import NIFTI, REPORT, ZARR
from dkiscale.options.estimators import model_of
from dkiscale.pipeline.receipts import Receipt
from dkiscale.pipeline.save import Saving, save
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

    def holds(self, job: Job, bench: Bench, record: Record, changed: Collection[str]) -> bool:
        """Whether a result still holds, given the roles of the inputs that have changed."""
        return not changed and record.options == self.options(job.scan)

    def extend(self, job: Job, saving: Saving, stored: StoredScan) -> StoredScan | None:
        """A store that `holds`, with whatever is now asked of it. None if it must be made anew."""
        return stored

    def sources(self, job: Job) -> list[Location]:
        """Files than which the outputs must be no more readable."""
        return []

    def describe(self, job: Job, stored: StoredScan, checksums: Mapping[str, str]) -> Record:
        """`checksums` are the inputs', by role."""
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
            protocol=describe_protocol(stored.scheme) if stored.scheme else "",
            findings=findings_of(stored.attrs),
            **assessed(stored),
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


def _same_values(one: StoredScan, other: StoredScan) -> bool:
    names = ["grid", *one.images]
    return set(names) <= other.arrays.keys() and all(
        np.array_equal(one.read(name), other.read(name), equal_nan=name != "grid") for name in names
    )


class _Update:
    """`record` is the scan's record, and then what it is to become."""

    def __init__(self, task: StoredTask, job: Job, bench: Bench) -> None:
        self.task, self.job, self.bench = task, job, bench
        self.folder = task.out / names.folder_of(job.stem)
        self.record: Record | None = None

    def _store(self, record: Record) -> StoredScan:
        key = names.output_key(self.job.stem, names.STORE, record.files)
        return open_stored((self.task.out / key).remembering(self.bench.memo))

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

    def _outputs_now(self, record: Record) -> dict[str, Seen] | None:
        """None if one is missing or damaged. An image or page that a user has edited is theirs."""
        present, files = self.folder.children(), dict(record.files)
        for name in record.touched(present):
            if name not in present:
                return None
            file, status, seen = (
                (self.folder / name).remembering(self.bench.memo),
                present[name],
                files[name],
            )
            if is_unchanged(file, status, seen):
                files[name] = Seen.of(status, seen.checksum)
            elif name.endswith(names.STORE) or is_damaged(file, status, seen):
                return None
            else:
                warn("edited-output", file, "has been edited, so it is left as it is.")
                files[name] = Seen.of(status)
        return files

    def _still_valid(self, record: Record) -> Record | None:
        inputs, changed = self._inputs_now(record)
        if not self.task.holds(self.job, self.bench, record, changed):
            return None
        files = self._outputs_now(record)
        now = replace(record, fingerprint=self.job.fingerprint, inputs=inputs, outdated=False)
        return None if files is None else replace(now, files=files)

    def _stage(self, saving: Saving, stored: StoredScan, kinds: Collection[str]) -> list[str]:
        """Write these kinds of output, and return their names."""
        assert self.record is not None
        made: list[str] = []
        model = model_of(stored.attrs.get("options", {}))

        def path_for(ending: str) -> Any:
            made.append(names.output_name(self.job.stem, model, ending))
            return saving.stage / made[-1]

        if NIFTI in kinds:
            variables = self.task.images(self.job, stored)
            export_images(stored, {name: path_for(names.map_ending(name)) for name in variables})
            sources = source_uris(self.task.out, self.task.source, self.record)
            for name in variables:
                text = to_json(sidecar(stored, name, self.job.stem, sources), indent=2)
                path_for(names.map_ending(name, "json")).write_text(text + "\n")
        if REPORT in kinds:
            from dkiscale.report.scan_page import scan_page

            path_for(names.REPORT).write_text(scan_page(stored, self.job.name), encoding="utf-8")
        if ZARR in kinds:
            write_zip(stored.place, path_for(names.STORE))
        return made

    def _is_as_before(
        self, saving: Saving, stored: StoredScan, made: list[str], old: Record
    ) -> bool:
        if ZARR in old.kinds:
            return _same_values(self._store(old), stored)
        images = [name for name in old.files if name.endswith(".nii.gz")]
        return all(n in made and saving.staged(n).checksum == old.files[n].checksum for n in images)

    def _update(self, saving: Saving, overwrite: bool) -> list[str]:
        """Returns the names of the files to publish."""
        task, job, before, meter = self.task, self.job, self.record, Meter()
        valid = None if overwrite or before is None else self._still_valid(before)
        kinds, options = (
            sorted({*task.kinds, *(before.kinds if before else ())}),
            task.options(job.scan),
        )
        doubtful = False
        if valid and valid.result_version < task.RESULT_VERSION:
            valid, doubtful = task.reviewed(job, self.bench, valid)
            valid = replace(valid, result_version=task.RESULT_VERSION)
        complete = valid and valid.kinds == kinds and valid.options == options
        if complete and not doubtful:
            self.record = valid
            return []
        if valid and not doubtful and ZARR in valid.kinds:
            stored = self._store(valid)
            if extended := task.extend(job, saving, stored):
                self.bench.say("Making the missing outputs from the finished store.")
                self.record = replace(valid, kinds=kinds, options=options, images=extended.images)
                if extended is not stored:
                    self.record = replace(self.record, **assessed(extended))
                lacking = kinds if extended is not stored else {*kinds} - {*valid.kinds}
                saving.keep = True
                theirs = {name for name, seen in valid.files.items() if not seen.checksum}
                made = [n for n in self._stage(saving, extended, lacking) if n not in theirs]
                old = {name: seen.checksum for name, seen in valid.files.items()}
                return [name for name in made if saving.staged(name).checksum != old.get(name)]
        stored, record = task.make(job, self.bench, saving)
        self.record = replace(record, kinds=kinds)
        made = self._stage(saving, stored, kinds)
        self.record = replace(self.record, **meter.read())
        if valid and complete and self._is_as_before(saving, stored, made, valid):
            self.record = valid
            return []
        return made

    def run(self, overwrite: bool) -> int:
        out, stem = self.task.out, self.job.stem

        def listed() -> Mapping[str, Seen]:
            self.record = records.read_record(out, stem)
            return self.record.files if self.record else {}

        def describe(files: Mapping[str, Seen]) -> bytes:
            assert self.record is not None
            kept = {name: seen for name, seen in self.record.files.items() if name not in made}
            return replace(self.record, files={**files, **kept}).encoded()

        receipt = Receipt(records.record_file(out, stem), listed, describe)
        with save(
            self.folder, [], True, scratch=self.bench.scratch, lead=stem, receipt=receipt
        ) as saving:
            before = saving.listed and self.record
            saving.sources = self.task.sources(self.job)
            made = self._update(saving, overwrite)
            saving.claim(made, True)
            if not made and self.record and self.record != before:
                self.record.write(out)
            return sum((saving.stage / name).stat().st_size for name in made)
