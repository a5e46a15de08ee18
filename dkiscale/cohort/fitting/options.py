"""A rerun's options: those given, and for the rest the cohort's own."""

import json
from typing import Any

from dkiscale.base.errors import InputError
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.fitting.task import FitTask, differing
from dkiscale.cohort.ledger.records import Record
from dkiscale.cohort.ledger.remembered import Remembered
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import locate
from dkiscale.io.nifti.checksum import file_checksum
from dkiscale.options.cohort import OUTPUTS, SHARED_FILES, cohort_options
from dkiscale.options.estimators import ESTIMATORS
from dkiscale.options.maps import ADAPTIVE
from dkiscale.options.option import Options
from dkiscale.options.reading import AUTO_MASK
from dkiscale.pipeline.recipe import Recipe, idle_options


def merged(before: Remembered, given: Options, overwrite: bool) -> Options:
    """Maps and outputs are added to the cohort's, unless --overwrite comes with a list of them."""
    declared = cohort_options()
    held = {o.name: before.options[o.name] for o in declared if o.name in before.options}
    maps = held.pop("maps", [])
    if before.options:
        held.setdefault("gain", "off")  # as in the first release
    options = Options(declared, held).replace(**given.given)
    # What belonged to a method or an integrator that is now replaced goes with it.
    idle = idle_options(options)
    idle |= set() if options.integrator == held.get("integrator") else {*ADAPTIVE}
    options = options.replace(**{o.name: None for o in idle if o.name not in given.given})
    if not overwrite:
        kinds = {*options.outputs, *held.get("outputs", ())}
        options = options.replace(outputs=sorted(kinds))
    if overwrite and "maps" in given.given:
        return options
    possible = Recipe(options.replace(maps=["all"], se=False)).chosen_maps()
    if ESTIMATORS[options.estimator].errors and not (overwrite and given.given.get("se") is False):
        possible += [entry.error() for entry in possible if entry.has_error]
    kept = [entry.name for entry in possible if entry.name in maps]
    if "maps" not in given.given and len(kept) == len(maps) > 0:
        return options.replace(maps=kept)
    asked = [entry.name for entry in Recipe(options).chosen_maps()]
    return options.replace(maps=list(dict.fromkeys([*asked, *kept])))


def to_remember(task: FitTask, join: list[str] | None) -> dict[str, Any]:
    """Defaults are spelt out, so that a later release's cannot change the cohort."""
    own = task.settings.only((*OUTPUTS, *SHARED_FILES)).chosen()
    return json.loads(json.dumps({**own, **task.deciding, **task.settings.files(), "join": join}))


class Differences:
    """The options in which a finished scan differs from those of a rerun, with both values."""

    def __init__(self, before: Remembered, task: FitTask) -> None:
        self._task, self._before = task, before.options
        now, files = task.settings, task.settings.files()
        names = [option.name for option in now.declared.values() if option.is_file]
        earlier = Options(now.declared.values()).replace(
            **{n: before.options.get(n) for n in names}
        )
        self._files = {
            name for name in {*files, *earlier.files()} if files.get(name) != self._before.get(name)
        }
        self._checksums = {n: file_checksum(locate(files[n])) for n in self._files & files.keys()}
        own = {*files, *earlier.files(), "mask", "outputs", "report", "join"}
        held = {name: value for name, value in before.options.items() if name not in own}
        self.possible = bool(before.options) and bool(
            before.inferred
            or self._files
            or differing(held, task.deciding)
            or now.mask != before.options.get("mask")
        )

    def __call__(self, record: Record) -> dict[str, tuple[Any, Any]]:
        settings, options = self._task.settings, self._task.deciding
        held = {name: value for name, value in record.options.items() if name != "mask"}
        found = {name: (held.get(name), options.get(name)) for name in differing(held, options)}
        if "gain" in found:
            found["gain"] = held.get("gain", "off"), settings.gain
        if "keep_dwi" not in self._before:  # One scan may hold more than the cohort asks for.
            found.pop("keep_dwi", None)
        for name in self._files:
            had = record.inputs.get(name)
            if (had and had.seen.checksum) != self._checksums.get(name):
                found[name] = had and had.path, getattr(settings, name)
        # A way to treat scans without a mask matters only to those.
        mode = AUTO_MASK if settings.mask == AUTO_MASK else None
        maskless = "mask" not in record.inputs and "mask" not in found
        if maskless and record.options.get("mask") != mode and ("mask" in self._before or mode):
            found["mask"] = record.options.get("mask"), settings.mask
        return {f"--{name.replace('_', '-')}": values for name, values in sorted(found.items())}

    def steady(self, remembered: dict[str, Any], overwrite: bool) -> dict[str, Any]:
        """A copy of an option's file does not take the place of one that is still there."""
        copies = set() if overwrite else self._files & remembered.keys() & self._before.keys()
        kept = {n: self._before[n] for n in copies if isinstance(self._before[n], str)}
        return remembered | {n: p for n, p in kept.items() if "/" in p and locate(p).exists()}


def refuse_partial_join(before: Remembered, selection: Selection, out: Location) -> None:
    """Some scans would count joined, and others apart."""
    held = Selection(join=before.options.get("join")).joined
    if selection.limits and not before.inferred and set(held) != set(selection.joined):
        old, new = (",".join(keys) or "not set" for keys in (held, selection.joined))
        cause = f"--join is {old} there, but {new} here, for only some of its scans."
        remedy = "Change it in a run of the whole source, or add --overwrite."
        raise InputError("options-differ", out, cause, remedy)
