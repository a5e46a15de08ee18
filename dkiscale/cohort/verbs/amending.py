"""Adding maps or a page to each finished scan. Neither the source nor a raw image is needed."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

from dkiscale.base.errors import InputError
from dkiscale.checks.accepting import Codes
from dkiscale.cohort.fitting.extending import lacks_noise, with_maps
from dkiscale.cohort.fitting.options import merged
from dkiscale.cohort.fitting.task import differing
from dkiscale.cohort.ledger.pooling import finished_scans
from dkiscale.cohort.ledger.records import Record
from dkiscale.cohort.ledger.remembered import Remembered, origins_of, read_remembered
from dkiscale.cohort.run.job import Bench, Job, Task
from dkiscale.cohort.run.outputs import Outputs
from dkiscale.cohort.verbs.running import Tally, do_jobs, in_shard, job_for, require_tensors
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import locate
from dkiscale.io.store.stored import StoredScan
from dkiscale.maps.registry import MAPS
from dkiscale.options.cohort import NIFTI, REPORT
from dkiscale.options.maps import MAPPING
from dkiscale.options.option import Options
from dkiscale.pipeline.recipe import Recipe

_TABLES = (".tsv", ".csv", ".txt")
_MAPPING = [option.name for option in MAPPING]


@dataclass(frozen=True)
class Amendment(Task):
    """A change to a finished scan that leaves its fit as it is."""

    out: Location
    sources: tuple[str, ...]  # the folders from which sidecars may name a scan's inputs

    @abstractmethod
    def amend(self, outputs: Outputs, record: Record, stored: StoredScan) -> None:
        """End with `outputs.add`."""

    def run(self, job: Job, bench: Bench) -> int:
        outputs = Outputs(self.out, "", job, bench)
        with outputs.changing():
            record = outputs.record
            if record is None or (files := outputs.files_now(record)) is None:
                cause, remedy = "has files missing or damaged.", "Repair it with `dkiscale run`."
                raise InputError("damaged-output", outputs.folder, cause, remedy)
            path = next(iter(record.inputs.values())).path
            inside = (source for source in self.sources if path.startswith(f"{source}/"))
            outputs.source = next(inside, self.sources[0])
            if "dwi" in record.images:  # A signal is no more readable than it was.
                outputs.saving.sources = [outputs.store_file(record)]
            self.amend(outputs, replace(record, files=files), outputs.store(record))
        return outputs.written


def source_folders(out: Location, before: Remembered) -> tuple[str, ...]:
    """Each source, or the folder of one that is a table. An archived one is known by its name."""
    tables = {o.source: o.folder != o.place for o in origins_of(out, before.sources)}
    places = ((locate(source), tables.get(source)) for source in before.sources)
    return tuple(
        str(place.parent if table or (table is None and place.suffix in _TABLES) else place)
        for place, table in places
    ) or (str(out),)


@dataclass(frozen=True)
class AddMaps(Amendment):
    label = "Maps"

    mapping: Options
    deciding: dict[str, Any]  # the maps and the integrator, as a record spells them
    accept: Codes

    def amend(self, outputs: Outputs, record: Record, stored: StoredScan) -> None:
        maps = self.deciding["maps"]
        if lacks_noise(stored, maps):
            cause = "was fitted by the first release, which kept too little for standard errors."
            raise InputError("no-errors", "", f"It {cause}", "`dkiscale run --se` fits it again.")
        exported = NIFTI in record.kinds
        extended = with_maps(stored, maps, self.mapping, self.accept, exported, outputs.saving)
        options = record.options | self.deciding
        options["maps"] = sorted({*record.options["maps"], *maps})
        images = [*(MAPS[name].variable for name in maps), "fit_flags"]
        images = [name for name in images if name in extended]
        outputs.add(replace(record, options=options), stored, extended, record.kinds, images)


@dataclass(frozen=True)
class AddPage(Amendment):
    label = "Pages"

    def amend(self, outputs: Outputs, record: Record, stored: StoredScan) -> None:
        without = replace(record, kinds=[kind for kind in record.kinds if kind != REPORT])
        outputs.add(without, stored, stored, {*record.kinds, REPORT}, [])


def _remember(out: Location, before: Remembered, **options: Any) -> None:
    """So that later scans get the same. The first release's options are read from the records."""
    if not before.inferred:
        before._replace(options=before.options | options).write(out)


def add_maps(out: Location, mapping: Options, accept: Codes, running: Options) -> Tally:
    """Give every counted scan these maps beside the cohort's own."""
    states, before = in_shard(finished_scans(out)[0], running), read_remembered(out)
    require_tensors(out, states)
    options = merged(before, mapping, overwrite=False)
    if mapping.se and mapping.maps is None:
        options = merged(before, mapping.replace(maps=before.options["maps"]), overwrite=False)
    deciding = {n: v for n, v in Recipe(options).deciding().items() if n in _MAPPING}
    task = AddMaps(out, source_folders(out, before), options.only(MAPPING), deciding, accept)
    jobs = []
    for state in states:
        held = state.record.options if state.record else {}
        if other := sorted(differing({n: v for n, v in held.items() if n in _MAPPING}, deciding)):
            flags = ", ".join(mapping.declared[name].flag for name in other)
            cause = f"{state.entry.name}'s maps were made with another {flags}."
            remedy = "Leave that out, or keep both kinds by giving --out another folder."
            raise InputError("options-differ", out, cause, remedy)
        if not {*deciding["maps"]} <= {*held["maps"]}:
            jobs.append(job_for(task, state, None))
    tally = do_jobs(jobs, len(states), running, out, out)
    if tally.written or not tally.failures:
        _remember(out, before, **deciding)
    return tally.checked(out)


def add_pages(out: Location, running: Options, overwrite: bool) -> Tally:
    """Give every counted scan its page, or with `overwrite` a new one."""
    states, before = in_shard(finished_scans(out)[0], running), read_remembered(out)
    task = AddPage(out, source_folders(out, before))
    lacking = (s for s in states if overwrite or (s.record and REPORT not in s.record.kinds))
    tally = do_jobs([job_for(task, s, None) for s in lacking], len(states), running, out, out)
    if "template" not in before.options:
        _remember(out, before, report=True)
    return tally
