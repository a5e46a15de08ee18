"""The job behind `dkiscale resample`: a scan's or a cohort's maps, moved to a template."""

import os
import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from dkiscale.analysis.members import Member, for_each, members_of
from dkiscale.analysis.roi.statistics import scalar_maps
from dkiscale.analysis.resample.verb import resample
from dkiscale.analysis.resample.transforms import split_inverse
from dkiscale.base.errors import InputError
from dkiscale.cohort import names, records
from dkiscale.cohort.derivative import start_derivative
from dkiscale.cohort.outputs import describe_scan, make_outputs
from dkiscale.cohort.participants import copy_participants
from dkiscale.cohort.ledger.plans import Entry, write_plan
from dkiscale.cohort.publish import publish
from dkiscale.cohort.ledger.records import Failure, Input, Seen
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.fitting.task import NIFTI, ZARR
from dkiscale.cohort.ledger.status import is_cohort, recorded_names, refresh_status
from dkiscale.cohort.ledger.summary import cause_of
from dkiscale.io.files.location import Location, locate
from dkiscale.io.nifti.voxels import open_image
from dkiscale.io.nifti.output import export_images, file_name
from dkiscale.io.files.paths import disk_path
from dkiscale.io.publish import staged_output
from dkiscale.io.files.scratch import scratch_folder
from dkiscale.io.storage import Folder
from dkiscale.io.store.reader import open_store
from dkiscale.pipeline.store_writer import write_dataset
from dkiscale.pipeline.jobs.fit import STORE_NAME, maps_of_earlier_fit
from dkiscale.io.store.stored import StoredScan

_KINDS = [NIFTI, ZARR]
_OWN_FOLDER = "Give resampled maps a folder of their own."


@dataclass(frozen=True)
class Resampling:
    """`transforms` are patterns. `space` is the template's label in the names of files."""

    template: str
    transforms: tuple[str, ...] = ()
    maps: str | None = None
    interpolation: str = "linear"
    space: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "template", os.path.expanduser(self.template))

    def label(self) -> str:
        named = re.search(r"(?:tpl|space)-([a-zA-Z0-9]+)", Path(self.template).name)
        label = self.space or (named[1] if named else "template")
        if not re.fullmatch("[a-zA-Z0-9]+", label):
            raise InputError(f"--space {label}: a BIDS label has only letters and digits.")
        return label

    def files(self, member: Member) -> list[str]:
        found = [
            (member.file(name), inverse) for name, inverse in map(split_inverse, self.transforms)
        ]
        return [f"[{path},1]" if inverse else str(path) for path, inverse in found]

    def store(self, member: Member, folder: Path) -> StoredScan:
        moved = resample(
            member.open(),
            self.template,
            self.files(member),
            names=self.maps,
            interpolation=self.interpolation,
        )
        folder.mkdir()
        return StoredScan(Folder(folder), write_dataset(moved, Folder(folder), "Resampling"))


def _images(stored: StoredScan) -> list[str]:
    return list(filter(stored.is_scalar_image, stored.arrays))


def _resample_scan(member: Member, resampling: Resampling, out: Path, overwrite: bool) -> None:
    if is_cohort(out):
        raise InputError(f"{out}: holds a cohort. {_OWN_FOLDER}")
    replacing = (out / STORE_NAME).exists()
    if replacing and "template" not in open_store(out).attrs.get("options", {}):
        raise InputError(f"{out}: holds a fit. {_OWN_FOLDER}")
    scan = member.open()
    images = [*scalar_maps(scan, resampling.maps, member.name), *{"mask", "fit_flags"} & {*scan}]
    paths = {str(name): file_name(str(name)) for name in images}
    outdated = maps_of_earlier_fit(out)
    with staged_output(out.resolve(), [*paths.values(), STORE_NAME], overwrite, outdated) as stage:
        stored = resampling.store(member, stage / STORE_NAME)
        staged = {name: stage / path for name, path in paths.items()}
        export_images(stored.storage, stored.manifest, stored.grid, staged)


@dataclass(frozen=True)
class _CohortJob:
    resampling: Resampling
    source: Location
    out: Location
    overwrite: bool

    def entry(self, member: Member) -> Entry:
        assert member.state is not None
        entry = member.state.entry
        entities = names.entities_of(entry.stem) | {"space": self.resampling.label()}
        entities.pop("res", None)
        # A scan's own labels lie where the scan was.
        left = ("labels",) if self.resampling.transforms else ()
        columns = {name: cell for name, cell in entry.columns.items() if name not in left}
        return Entry(entry.name, names.stem_of(entities), columns=columns)

    def _inputs(self, member: Member) -> dict[str, Input]:
        assert member.state is not None
        store = self.source / names.output_key(member.state.entry.stem, names.STORE)
        paths = {"dwimap": str(store), "template": self.resampling.template}
        for number, transform in enumerate(self.resampling.files(member), 1):
            paths[f"transform_{number}"] = split_inverse(transform)[0]
        places = {role: locate(path) for role, path in paths.items()}
        return {role: Input(str(place), Seen.of(place.stat())) for role, place in places.items()}

    def _update(self, member: Member) -> None:
        assert member.state is not None and member.state.record is not None
        stem, inputs, fitted = self.entry(member).stem, self._inputs(member), member.state.record
        options = {
            **fitted.options,
            "template": os.path.abspath(self.resampling.template),
            "transforms": list(self.resampling.transforms),
            "resampled_maps": self.resampling.maps,
            "interpolation": self.resampling.interpolation,
        }
        done = None if self.overwrite else records.read_record(self.out, stem)
        same = done and done.fingerprint == records.fingerprint(options, inputs)
        if done and same and done.is_whole(records.outputs_present(self.out, stem)):
            return
        with scratch_folder(None) as scratch:
            stored = self.resampling.store(member, scratch / STORE_NAME)
            record = describe_scan(stored, member.name, stem, options, inputs)
            made = make_outputs(
                scratch / STORE_NAME, stored, record, _KINDS, _images(stored), scratch, self.out
            )
            # Quality is judged before interpolation, which would hide noise.
            record = replace(record, kinds=_KINDS, protocol=fitted.protocol, summary=fitted.summary)
            publish(self.out, record, made)

    def __call__(self, member: Member) -> None:
        stem = self.entry(member).stem
        try:
            self._update(member)
        except InputError as error:
            cause = cause_of(str(error), [self.resampling.template])
            Failure("", cause, str(error)).write(self.out, stem)
            raise
        records.record_file(self.out, stem, records.FAILED).unlink()


def _check_folder(job: _CohortJob) -> None:
    """A folder stands for one scan or one cohort, with each of its scans in it once."""
    out = job.out
    if (out / STORE_NAME).exists():
        raise InputError(f"{out}: holds one scan's maps. {_OWN_FOLDER}")
    stems = (name.removesuffix(records.DONE) for name in recorded_names(out))
    first = next(filter(None, (records.read_record(out, stem) for stem in stems)), None)
    if str(out) == str(job.source) or (first and "template" not in first.options):
        raise InputError(f"{out}: holds fitted scans. {_OWN_FOLDER}")
    if first and (space := names.entities_of(first.stem).get("space")) != job.resampling.label():
        raise InputError(
            f"{out}: holds maps in the space {space}, so with {job.resampling.label()} each scan "
            f"would count twice. Give each space a folder of its own, or replace these maps with "
            f"--space {space}."
        )


def _resample_cohort(members: list[Member], job: _CohortJob, shard: str | None) -> list[str]:
    share, entries = Selection(shard=shard).take_shard(members), list(map(job.entry, members))
    stem, count = Counter(entry.stem for entry in entries).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"{job.source}: {count} scans would all be named {stem}, as they differ only in their "
            "space. Fit one space into a folder of its own, and resample that."
        )
    _check_folder(job)
    # The template and the transforms may lie anywhere on this machine.
    start_derivative(job.out, str(job.source), ["/"])
    subjects = {entry.stem.split("_")[0] for entry in entries}
    copy_participants(job.out, job.source, subjects)
    write_plan(job.out, str(job.source), [], entries)
    left_out: list[str] = []
    try:
        list(for_each(share, job, "Resampling", left_out))
    finally:
        refresh_status(job.out)
    return left_out


def resample_files(
    source: str, resampling: Resampling, out: Path, shard: str | None, overwrite: bool
) -> list[str]:
    """Returns the names of any scans that were left out."""
    open_image(Path(resampling.template), [])
    members = members_of(source)
    if members[0].state is None:
        if shard:
            raise InputError(f"{source}: is one scan, and --shard shares a cohort. Leave it out.")
        _resample_scan(members[0], resampling, disk_path(out), overwrite)
        return []
    job = _CohortJob(resampling, locate(source), locate(out), overwrite)
    return _resample_cohort(members, job, shard)
