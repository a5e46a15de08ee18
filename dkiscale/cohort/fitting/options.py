"""A rerun's options: those given, and for the rest the cohort's own."""

import json
from typing import Any

from dkiscale.base.progress import notice
from dkiscale.cohort.discover.scans import Cohort
from dkiscale.cohort.fitting.task import FitTask, differing
from dkiscale.cohort.ledger.records import Record
from dkiscale.cohort.ledger.remembered import Remembered
from dkiscale.io.files.paths import locate
from dkiscale.io.nifti.checksum import file_checksum
from dkiscale.options.cohort import OUTPUTS, SHARED_FILES, cohort_options
from dkiscale.options.denoisers import DENOISERS
from dkiscale.options.estimators import ESTIMATORS
from dkiscale.options.maps import ADAPTIVE
from dkiscale.options.method import options_of
from dkiscale.options.option import Options
from dkiscale.options.reading import AUTO_MASK
from dkiscale.pipeline.recipe import Recipe


def _of_first_release(before: Remembered, cohort: Cohort) -> dict[str, str]:
    """A file that every scan had, and that the source would not give it, came from an option."""
    found = {path for scan in cohort.scans for path in (scan.mask, scan.grad_dev)}
    for series in (series for scan in cohort.scans for series in scan.series):
        found.update([series.bval, series.bvec, series.grad, *series.beside])
    shared = before.shared.items()
    inside = f"{cohort.source}/sub-"
    return {
        r: p
        for r, p in shared
        if p not in found and not p.startswith(inside) and locate(p).exists()
    }


def merged(before: Remembered, given: Options, cohort: Cohort, overwrite: bool) -> Options:
    """Maps are added to the cohort's, unless --overwrite comes with a list of them."""
    declared = cohort_options()
    held = {**_of_first_release(before, cohort), **before.options}
    held = {option.name: held[option.name] for option in declared if option.name in held}
    maps = held.pop("maps", [])
    if before.options and held.setdefault("gain", "off") == "off" and "gain" not in given.given:
        notice("This cohort keeps --gain off. To correct it, give --gain auto --overwrite.")
    options = Options(declared, held).replace(**given.given)
    # What belonged to a method or an integrator that is now replaced goes with it.
    used = [ESTIMATORS[options.estimator], *(DENOISERS[name] for name in options.denoise or ())]
    used += [DENOISERS["mppca"]] * (options.sigma == "mppca")
    idle = {*options_of([*ESTIMATORS.values(), *DENOISERS.values()])} - {*options_of(used)}
    idle |= set() if options.integrator == held.get("integrator") else {*ADAPTIVE}
    options = options.replace(**{o.name: None for o in idle if o.name not in given.given})
    if overwrite and "maps" in given.given:
        return options
    possible = Recipe(options.replace(maps=["all"])).chosen_maps()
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
        self._task, self._before = task, {**before.shared, **before.options}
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
            self._files or differing(held, task.deciding) or now.mask != before.options.get("mask")
        )

    def __call__(self, record: Record) -> dict[str, tuple[Any, Any]]:
        settings, options = self._task.settings, self._task.deciding
        held = {name: value for name, value in record.options.items() if name != "mask"}
        found = {name: (held.get(name), options.get(name)) for name in differing(held, options)}
        if "gain" in found:
            found["gain"] = held.get("gain", "off"), settings.gain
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
