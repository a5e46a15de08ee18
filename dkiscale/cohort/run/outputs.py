"""One scan's files in a cohort's folder, and their record. This runs in a worker's child."""

import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from dkiscale.base.errors import warn
from dkiscale.base.json_text import to_json
from dkiscale.cohort import names
from dkiscale.cohort.ledger import records
from dkiscale.cohort.ledger.records import MADE_FROM, Record
from dkiscale.cohort.run.job import Bench, Job
from dkiscale.cohort.sidecars import sidecar, source_uris
from dkiscale.io.files.archive import write_zip
from dkiscale.io.files.checksum import Seen, is_damaged, is_unchanged
from dkiscale.io.files.location import Location
from dkiscale.io.nifti.output import export_images
from dkiscale.io.store.stored import StoredScan, open_stored
from dkiscale.options.cohort import NIFTI, REPORT, ZARR
from dkiscale.options.estimators import model_of
from dkiscale.pipeline.names import REPORT_NAME
from dkiscale.pipeline.receipts import Receipt
from dkiscale.pipeline.save import Saving, save
from dkiscale.report.assessment import assessed
from dkiscale.report.quality import MEASURES


class Outputs:
    """`record` is the scan's record, and then what it is to become. `made` is to be published."""

    saving: Saving

    def __init__(self, out: Location, source: str, job: Job, bench: Bench) -> None:
        """`source` is the folder from which sidecars name the scan's inputs."""
        self.out, self.source, self.job, self.bench = out, source, job, bench
        self.folder = out / names.folder_of(job.stem)
        self.record: Record | None = None
        self.made: list[str] = []
        self.written = 0  # bytes

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """Read the record once nobody else can write it, and publish if the block succeeds."""
        out, stem = self.out, self.job.stem

        def listed() -> Mapping[str, Seen]:
            self.record = records.read_record(out, stem)
            return self.record.files if self.record else {}

        def describe(files: Mapping[str, Seen]) -> bytes:
            assert self.record is not None
            kept = {n: seen for n, seen in self.record.files.items() if n not in self.made}
            return replace(self.record, files={**files, **kept}).encoded()

        receipt = Receipt(records.record_file(out, stem), listed, describe)
        scratch = self.bench.scratch
        with save(self.folder, [], True, scratch=scratch, lead=stem, receipt=receipt) as saving:
            self.saving, before = saving, saving.listed and self.record
            yield
            saving.claim(self.made, True)
            if not self.made and self.record and self.record != before:
                self.record.write(out)
            self.written = sum((saving.stage / name).stat().st_size for name in self.made)

    def store_file(self, record: Record) -> Location:
        return self.out / names.output_key(self.job.stem, names.STORE, record.files)

    def store(self, record: Record) -> StoredScan:
        return open_stored(self.store_file(record).remembering(self.bench.memo))

    def files_now(self, record: Record) -> dict[str, Seen] | None:
        """None if one is missing or damaged. An image or page that a user has edited is theirs."""
        present, files = self.folder.children(), dict(record.files)
        for name in record.touched(present):
            if name not in present:
                return None
            file = (self.folder / name).remembering(self.bench.memo)
            status, seen = present[name], files[name]
            if is_unchanged(file, status, seen):
                files[name] = Seen.of(status, seen.checksum)
            elif name.endswith(names.STORE) or is_damaged(file, status, seen):
                return None
            else:
                warn("edited-output", file, "has been edited, so it is left as it is.")
                files[name] = Seen.of(status)
        return files

    def stage(self, stored: StoredScan, kinds: Collection[str], images: Sequence[str]) -> list[str]:
        """Write these kinds of output, and return their names. `images` are wanted as NIfTI."""
        assert self.record is not None
        made: list[str] = []
        stem, model = self.job.stem, model_of(stored.attrs.get("options", {}))

        def path_for(ending: str) -> Path:
            made.append(names.output_name(stem, model, ending))
            return self.saving.stage / made[-1]

        if NIFTI in kinds and images:
            export_images(stored, {name: path_for(names.map_ending(name)) for name in images})
            sources = source_uris(self.out, self.source, self.record)
            for name in images:
                text = to_json(sidecar(stored, name, stem, sources), indent=2)
                path_for(names.map_ending(name, "json")).write_text(text + "\n")
        if REPORT in kinds:
            from dkiscale.report.scan_page import scan_page

            back = "../" * len(names.folder_of(self.job.stem).split("/")) + REPORT_NAME
            page = scan_page(stored, self.job.name, back)
            path_for(names.REPORT).write_text(page, encoding="utf-8")
        if ZARR in kinds:
            write_zip(stored.place, path_for(names.STORE))
        return made

    def add(
        self,
        record: Record,
        stored: StoredScan,
        extended: StoredScan,
        kinds: Collection[str],
        images: Sequence[str],
    ) -> None:
        """Stage only what a sound result lacks, of these `kinds` and from its `extended` store."""
        old, sums = record.files, stored.manifest.checksums
        changed = {
            name for name, now in extended.manifest.checksums.items() if now != sums.get(name)
        }
        self.record = replace(record, kinds=sorted(kinds), images=extended.images)
        if extended is not stored:
            replaced = changed & sums.keys() - {"fit_flags"}
            self.record = replace(self.record, earlier_stores=[] if replaced else record.stores())
        measured = {name for measure in MEASURES.values() for name in measure.needs}
        # A resampled scan keeps the quality of its fit.
        if MADE_FROM not in record.inputs and (changed & measured or not record.verdict):
            self.record = replace(self.record, **assessed(extended))
        there = {name.partition("_model-")[2].partition("_")[2] for name in old}
        images = [name for name in images if name in changed or names.map_ending(name) not in there]
        lacking = kinds if extended is not stored else {*kinds} - {*record.kinds}
        self.saving.keep = True
        for name in self.stage(extended, lacking, images):
            if name not in old or old[name].checksum not in ("", self.saving.staged(name).checksum):
                self.made.append(name)
