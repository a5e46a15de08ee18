"""Images for other tools, made from each scan's store and named as the cohort's own are.

A scan's sidecar says which fit and options its images came from, so a rerun does what is left.
"""

import json
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.json_text import to_json
from dkiscale.checks.accepting import Codes, accepting
from dkiscale.checks.axes import require_sound_axes
from dkiscale.cohort import names
from dkiscale.cohort.covariates import covariate_files, describe_scans, with_whole_numbers
from dkiscale.cohort.ledger.pooling import finished_among
from dkiscale.cohort.ledger.records import read_record
from dkiscale.cohort.ledger.status import State, Survey, is_cohort
from dkiscale.cohort.run.job import Bench, Job, Task
from dkiscale.cohort.verbs.leftovers import INDEX, clear_leftovers, origin_of, survey_exports
from dkiscale.cohort.verbs.running import Tally, do_jobs, in_shard, job_for, require_tensors
from dkiscale.dataset.variables import require
from dkiscale.io.files.location import Location, each
from dkiscale.io.store.reader import open_store
from dkiscale.io.tables import format_table
from dkiscale.maps.registry import BOTH_TENSORS, MAPS
from dkiscale.ops.peaks import NEEDS_TENSORS, find_peaks
from dkiscale.options.option import Options
from dkiscale.options.tools import TOOLS
from dkiscale.pipeline.jobs.peaks import mrtrix_peaks
from dkiscale.pipeline.receipts import hidden_receipt
from dkiscale.pipeline.recipe import mapped
from dkiscale.pipeline.save import made_if_needed, save, save_file
from dkiscale.pipeline.writers import tensors_for

# The images, and by variable the ending of each one's file.
Images = tuple[xr.Dataset, dict[str, str]]


@dataclass(frozen=True)
class Export(Task):
    """A job's scan is its store, the start of its files' names, and its sidecar's marks."""

    label = "Exporting"

    out: Location
    options: Options
    accept: Codes
    overwrite: bool

    @property
    @abstractmethod
    def sidecar(self) -> str:
        """The ending of its name."""

    @abstractmethod
    def images(self, fit: xr.Dataset) -> Images: ...

    def parameters(self) -> dict[str, Any]:
        return dict(json.loads(to_json(self.options.chosen())))

    def run(self, job: Job, bench: Bench) -> int:
        store, prefix, marks = job.scan
        folder, lead = self.out / names.folder_of(job.stem), prefix + self.sidecar
        result, endings = self.images(
            accepting(open_store(store.remembering(bench.memo)), self.accept)
        )
        files = {variable: prefix + ending for variable, ending in endings.items()}
        with save(folder, [*files.values(), lead], True, scratch=bench.scratch) as saving:
            saving.write(result, files)
            fields = {"Sources": [store.name], **marks, "Parameters": self.parameters()}
            (saving.stage / lead).write_text(to_json(fields, indent=2) + "\n")
            return sum((saving.stage / name).stat().st_size for name in files.values())


@dataclass(frozen=True)
class Tensors(Export):
    tool: str

    @property
    def sidecar(self) -> str:
        return names.tensor_ending("dt", self.tool, "json")

    def parameters(self) -> dict[str, Any]:
        tool = TOOLS[self.tool]
        return {"tool": tool.name, "axes": tool.axes, "order": list(tool.d_orders[0])}

    def images(self, fit: xr.Dataset) -> Images:
        images, files = tensors_for(fit, self.tool)
        labels = {name: file.removesuffix(".nii.gz") for name, file in files.items()}
        return images, {name: names.tensor_ending(n, self.tool) for name, n in labels.items()}


@dataclass(frozen=True)
class Fibres(Export):
    """The peaks, or else the ODF's spherical harmonics."""

    label = "Finding peaks"

    kind: str  # of `names.FIBRE_IMAGES`

    @property
    def sidecar(self) -> str:
        return names.map_ending(self.kind, "json")

    def images(self, fit: xr.Dataset) -> Images:
        require(fit, BOTH_TENSORS, "Finding peaks", NEEDS_TENSORS)
        odf = self.kind == names.ODF
        found = find_peaks(require_sound_axes(fit), harmonics=odf, **self.options.given)
        found = found.assign(vectors=mrtrix_peaks(found))
        return found, {"odf_harmonics" if odf else "vectors": names.map_ending(self.kind)}


@dataclass(frozen=True)
class Maps(Export):
    """Maps that are kept apart from the cohort."""

    label = "Maps"

    @property
    def sidecar(self) -> str:
        return "dwimap.json"

    def images(self, fit: xr.Dataset) -> Images:
        made = mapped(fit, self.options)
        chosen = [MAPS[name] for name in made.attrs["options"]["maps"]]
        made = require_sound_axes(made) if any(entry.dims for entry in chosen) else made
        variables = [*(entry.variable for entry in chosen), "fit_flags"]
        return made, {name: names.map_ending(name) for name in variables}


def _prefix(state: State) -> str:
    assert state.record is not None
    return names.output_key(state.entry.stem, "", state.record.files)


def _is_there(task: Export, state: State) -> bool:
    """Whether its images are there, whole, and of this fit."""
    assert state.record is not None
    sidecar = task.out / (_prefix(state) + task.sidecar)
    listed = {} if task.overwrite else hidden_receipt(sidecar.parent, sidecar.name).read()
    try:
        fields = json.loads(sidecar.read_bytes()) if listed else {}
        parameters, fit, present = fields["Parameters"], fields["Fit"], sidecar.parent.children()
        whole = all(present[name].size == seen.size for name, seen in listed.items())
    except (FileNotFoundError, ValueError, LookupError, TypeError):
        return False
    if parameters != task.parameters():
        cause = f"its images were made with other options: {parameters}."
        remedy = "Choose another --out, or replace them with --overwrite."
        raise InputError("options-differ", sidecar, cause, remedy)
    return whole and state.record.has_fit(fit)


def _job(task: Export, cohort: Location, state: State) -> Job | None:
    assert state.record is not None
    if _is_there(task, state):
        return None
    origin = origin_of(read_record(cohort, state.entry.stem) or state.record, cohort, task.out)
    marks = {"Fit": state.record.stores()[0].checksum, "Origin": origin}
    return job_for(task, state, (state.store, _prefix(state).rpartition("/")[2], marks))


def _write_index(cohort: Location, out: Location, states: list[State]) -> None:
    table = describe_scans(cohort, states)
    table = table.rename(columns={"prefix": "prefix_given"}).assign(prefix=[*map(_prefix, states)])
    with save_file(out / INDEX, True) as saving:
        saving.sources = covariate_files(cohort)
        (saving.stage / INDEX).write_bytes(
            format_table(with_whole_numbers(table).to_dict("records"))
        )


def export_scans(cohort: Location, task: Export, running: Options) -> Tally:
    """Write each counted scan's images under `task.out`, which may be the cohort itself."""
    out, every = task.out, Survey(cohort).everything()
    states = finished_among(cohort, every)
    require_tensors(cohort, states)
    out.check_service()
    apart = out.resolve() != cohort.resolve()
    if apart and is_cohort(out):
        raise InputError("foreign-output", out, "holds another cohort.", "Choose another --out.")
    left = survey_exports(cohort, out, every, task.overwrite) if apart else set()
    mine = in_shard(states, running)
    jobs = [job for job in each(lambda state: _job(task, cohort, state), mine, out) if job]
    with made_if_needed(out):
        if apart:
            _write_index(cohort, out, states)
        tally = do_jobs(jobs, len(mine), running, cohort, out)
    if left:
        uncounted = in_shard([state for state in every if state.record is None], running)
        clear_leftovers(cohort, out, [s for s in (*mine, *uncounted) if s.entry.stem in left])
    return tally.checked(out)
