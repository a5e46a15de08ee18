"""The job behind `dkiscale resample`: a scan's or a cohort's maps, moved to a template."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr

from dkiscale.analysis.members import Member, members_of
from dkiscale.analysis.resample.direction import check_direction
from dkiscale.analysis.resample.memory import within_memory
from dkiscale.analysis.resample.transforms import spelt, split_inverse, transforms_of
from dkiscale.analysis.resample.verb import resample
from dkiscale.base.errors import Findings, InputError
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import allocate
from dkiscale.cohort import names
from dkiscale.cohort.derivative import check_derivative
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.ledger.plans import Entry
from dkiscale.cohort.ledger.records import KEPT, Input, Record, Recorded, fingerprint
from dkiscale.cohort.ledger.remembered import first_record, read_remembered
from dkiscale.cohort.ledger.status import State, is_cohort
from dkiscale.cohort.run.cohort import Run, run_scans
from dkiscale.cohort.run.departures import Planned
from dkiscale.cohort.run.job import Bench, Job
from dkiscale.cohort.run.runner import allocate_scans
from dkiscale.cohort.run.update import StoredTask, checksum_of
from dkiscale.io.files.checksum import Seen
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import as_given, locate, reached
from dkiscale.io.nifti.checksum import file_checksum
from dkiscale.io.nifti.header import open_image
from dkiscale.io.store.reader import STORE_NAME, open_store
from dkiscale.io.store.stored import StoredScan, open_stored
from dkiscale.options.cohort import NIFTI, RESAMPLING, ZARR
from dkiscale.options.option import Options
from dkiscale.pipeline.names import file_name, made_from_a_fit
from dkiscale.pipeline.save import Saving, save
from dkiscale.report.verdict import judge_store

_OWN_FOLDER = "Give resampled maps a folder of their own."


def _label(options: Options) -> str:
    """The template's, in the names of files."""
    named = re.search(r"(?:tpl|space)-([a-zA-Z0-9]+)", locate(options.template).name)
    return options.space or (named[1] if named else "template")


def _moved(member: Member, transforms: Sequence[tuple[str, bool]], options: Options) -> xr.Dataset:
    """Quality is judged before interpolation, which would hide noise, so the verdict goes along."""
    maps, fitted = member.open(), member.state and member.state.record
    verdict = fitted.judged if fitted else judge_store(open_stored(maps.encoding["source"]))
    return resample(
        maps.assign_attrs(verdict=verdict.encoded()),
        options.template,
        spelt(transforms),
        names=options.maps,
        interpolation=options.interpolation,
    )


def _resample_scan(member: Member, options: Options, out: Location, overwrite: bool) -> None:
    if is_cohort(out):
        raise InputError("foreign-output", out, "holds a cohort.", _OWN_FOLDER)
    if (out / STORE_NAME).exists() and "template" not in open_store(out).attrs.get("options", {}):
        raise InputError("foreign-output", out, "holds a fit.", _OWN_FOLDER)
    moved = _moved(member, transforms_of(member, options.transform), options)
    images = {str(name): file_name(str(name)) for name in moved}
    with save(out, [*images.values(), STORE_NAME], overwrite, store=True) as saving:
        saving.outdated = made_from_a_fit()
        saving.write(moved, images, STORE_NAME, None, "Resampling")


@dataclass(frozen=True)
class ResampleTask(StoredTask):
    """A job's scan is a `Member` with its transforms."""

    RESULT_VERSION = 2
    label = "Resampling"

    settings: Options

    def options(self, scan: Any) -> dict[str, Any]:
        """Files count by their content."""
        inverses = [inverse for _, inverse in map(split_inverse, self.settings.transform or ())]
        maps = self.settings.maps and sorted(self.settings.maps)
        return {"inverses": inverses, "maps": maps, "interpolation": self.settings.interpolation}

    def images(self, job: Job, stored: StoredScan) -> list[str]:
        return list(filter(stored.is_scalar_image, stored.arrays))

    def make(self, job: Job, bench: Bench, saving: Saving) -> tuple[StoredScan, Record]:
        member, transforms = job.scan
        checksums = {role: checksum_of(path, bench) for role, (path, _) in job.inputs.items()}
        stored = saving.write(_moved(member, transforms, self.settings), {}, STORE_NAME)
        return stored, self.describe(job, stored, checksums, member.state.record)

    def reviewed(self, job: Job, bench: Bench, record: Record) -> tuple[Record, bool]:
        """The first release misread some fields, composites and units, and some names."""
        member, transforms = job.scan
        check_direction(transforms, member.name, self.settings.template)
        fields = any(not path.endswith((".mat", ".txt", ".tfm")) for path, _ in transforms)
        converted = open_image(locate(self.settings.template), Findings()).converted
        return replace(record, summary=member.state.record.summary), fields or converted


def _planned(member: Member, task: ResampleTask) -> Planned:
    assert member.state is not None
    options, origin = task.settings, member.state.entry
    entities = names.entities_of(origin.stem) | {"space": _label(options)}
    entities.pop("res", None)
    # A scan's own labels lie where the scan was.
    columns = {
        n: cell for n, cell in origin.columns.items() if n != "labels" or not options.transform
    }
    entry = Entry(origin.name, names.stem_of(entities), kinds=task.kinds, columns=columns)
    try:
        transforms = transforms_of(member, options.transform)
    except InputError as error:
        return Planned(entry._replace(problem=error.findings[0]))
    paths = {"dwimap": str(member.state.store), "template": options.template}
    paths |= {f"transform_{number}": path for number, (path, _) in enumerate(transforms, 1)}
    inputs = {role: Input(path, Seen.of(locate(path).stat())) for role, path in paths.items()}
    mark = fingerprint(task.RESULT_VERSION, task.options(None), inputs)
    return Planned(entry._replace(fingerprint=mark), (member, transforms), inputs)


def _check_folder(out: Location, source: Location, label: str) -> None:
    """A folder stands for one scan or one cohort, with each of its scans in it once."""
    check_derivative(out)
    if (out / STORE_NAME).exists():
        raise InputError("foreign-output", out, "holds one scan's maps.", _OWN_FOLDER)
    first = first_record(out, Recorded(out).done)
    if out == source or (first and "template" not in first.inputs):
        raise InputError("foreign-output", out, "holds fitted scans.", _OWN_FOLDER)
    if first and (space := names.entities_of(first.stem).get("space")) != label:
        raise InputError(
            "foreign-output",
            out,
            f"holds maps in the space {space}, so with {label} each scan would count twice.",
            f"Give each space a folder of its own, or replace these maps with --space {space}.",
        )


def _merged(held: dict[str, Any], given: Options, overwrite: bool) -> Options:
    """Options that are left out are the folder's own, and maps are added to its own."""
    options = Options(RESAMPLING, {o.name: held.get(o.name) for o in RESAMPLING}).replace(
        **given.given
    )
    if held and given.maps and not overwrite:
        options = options.replace(maps=held.get("maps") and sorted({*held["maps"], *given.maps}))
    return options.replace(template=str(locate(options.template)))


def _differences(
    held: dict[str, Any], now: dict[str, Any], record: Record
) -> dict[str, tuple[Any, Any]]:
    # The first release did not keep its patterns. Other transforms then count as other inputs.
    names = ["interpolation", *["transform"] * ("template" in held)]
    found = {name: (held.get(name), now.get(name)) for name in names}
    template = record.inputs["template"]
    if template.path != now["template"] and template.seen.checksum not in (
        "",
        file_checksum(locate(now["template"])),
    ):
        found["template"] = template.path, now["template"]
    return {f"--{name}": (old, new) for name, (old, new) in found.items() if old != new}


def resample_files(
    source: str,
    given: Options,
    destination: str,
    running: Options,
    shard: str | None,
    overwrite: bool,
) -> list[State]:
    """Returns the states of a cohort's scans."""
    if not given.template:
        raise InputError("bad-option", "", "No template was given.", "Name one with --template.")
    template = open_image(reached(given.template), Findings()).grid
    members = members_of(source, shard)
    if members[0].state is None:
        with use_cluster(allocate(within_memory(running.replace(cluster="threads"), template))):
            _resample_scan(members[0], given, as_given(destination), overwrite)
        return []
    out, origin = locate(destination), locate(source)
    before = read_remembered(out)
    held = before.options if Recorded(out).done else {}
    options = _merged(held, given, overwrite)
    _check_folder(out, origin, _label(options))
    task = ResampleTask(out, str(origin), (NIFTI, ZARR), overwrite, options)
    planned = [_planned(member, task) for member in members]
    stem, count = Counter(item.entry.stem for item in planned).most_common(1)[0]
    if count > 1:
        cause = f"{count} scans would all be named {stem}, as they differ only in their space."
        remedy = "Fit one space into a folder of its own, and resample that."
        raise InputError("same-outputs", origin, cause, remedy)
    now = options.chosen()
    differ = any(
        held.get(name) != now.get(name) for name in ("transform", "interpolation", "template")
    )
    differences = partial(_differences, held, now) if held and differ else None
    # Whether a scan that is not in this plan still counts is for the source cohort to say.
    run = Run(task, str(origin), planned, Selection(shard=shard), before, now, differences, KEPT)
    return run_scans(
        run, allocate_scans(within_memory(running, template, cohort=True)), running.timeout
    )
