"""A chain of denoisers: what is refused, and what earns a warning, before any signal is read."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from dkiscale.base.errors import InputError
from dkiscale.dataset.grid import Grid
from dkiscale.denoisers.settings import SIGMA_METHODS, Settings, option_name
from dkiscale.math.scheme import Scheme
from dkiscale.ops.denoise.step import DENOISERS
from dkiscale.ops.prepare import words_of

PATCH_METHODS = ("mppca", "mppca-strided")
_SOUND_ORDER = "The sound order is one denoiser, then gibbs, then rician."


def step_names(methods: str | Iterable[str] | None) -> tuple[str, ...]:
    words = words_of(methods, "denoiser")
    if isinstance(methods, str) and not words:
        raise InputError(f"No denoiser was named. Choose from: {', '.join(DENOISERS)}.")
    return tuple(DENOISERS[word].name for word in words)


def _removes_noise(name: str) -> bool:
    return name in DENOISERS and DENOISERS[name].removes_noise


def _conflict(earlier: str, step: str) -> str | None:
    """Why `step` should not follow `earlier`."""
    if earlier == step:
        return "it has been done already"
    if earlier == "rician":
        return "the correction distorts the noise, and sets faint samples to zero"
    if _removes_noise(step) and step != "gaussian" and _removes_noise(earlier):
        return "the noise that it measures is gone"
    if (earlier == "gibbs" and step in PATCH_METHODS) or (earlier, step) == ("gaussian", "gibbs"):
        return "it needs voxels that have not been mixed with their neighbours"
    return None


@dataclass(frozen=True)
class Plan:
    """`sigma` is one of SIGMA_METHODS, "given", or None."""

    steps: tuple[str, ...]
    sigma: str | None
    settings: Settings

    def __post_init__(self) -> None:
        read = {DENOISERS[name].option for name in self.methods}
        for field, value in vars(self.settings).items():
            if value is not None and field not in read:
                users = " or ".join(d.name for d in DENOISERS.values() if d.option == field)
                raise InputError(
                    f"{option_name(field)} applies to {users}, which was not asked for. Add that "
                    "denoiser, or leave the option out."
                )
        if self.steps.count("rician") > 1:
            raise InputError("rician is named twice, and would lower the signal twice. Keep one.")

    @property
    def separate_mppca(self) -> bool:
        """Whether MP-PCA runs for its noise level alone."""
        return self.sigma == "mppca" and not (self.steps and self.steps[0] in PATCH_METHODS)

    @property
    def methods(self) -> tuple[str, ...]:
        return ("mppca",) * self.separate_mppca + self.steps

    @property
    def gives_sigma(self) -> bool:
        return bool(self.sigma) or any(name in PATCH_METHODS for name in self.steps)

    def for_scan(self, attrs: Mapping[str, Any], source: str) -> "Plan":
        """The plan with the slice axis that the scan's sidecar gives, unless one was chosen."""
        stated = attrs.get("acquisition", {}).get("SliceEncodingDirection")
        if "gibbs" not in self.steps or self.settings.slice_axis or not stated:
            return self
        if (axis := str(stated).strip("+-")) not in ("i", "j", "k"):
            cause = f"its sidecars give SliceEncodingDirection as {axis[:20]!r}, not one axis."
            raise InputError("unknown-slice-axis", source, cause, "Give --slice-axis i, j or k.")
        return replace(self, settings=replace(self.settings, slice_axis=axis))

    def check(self, grid: Grid, scheme: Scheme, has_sigma: bool, source: str) -> None:
        for name in self.methods:
            DENOISERS[name].check(grid, len(scheme.bvals), self.settings, source)
        if self.sigma == "baselines" and scheme.baselines.sum() < 2:
            raise InputError(
                f"{source}: --sigma baselines needs two or more baselines, but it has "
                f"{scheme.baselines.sum()}. Use --sigma mppca or --sigma background."
            )
        if "rician" in self.steps and not (has_sigma or self.sigma):
            before = self.steps[: self.steps.index("rician")]
            if not any(name in PATCH_METHODS for name in before):
                raise InputError(
                    f"{source}: rician needs the noise level. Put mppca before it, or give --sigma."
                )

    def check_history(self, attrs: Mapping[str, Any], source: str) -> None:
        if "rician" in self.steps and attrs.get("options", {}).get("rician_corrected"):
            raise InputError(
                f"{source}: its noise floor has been corrected already, and a second correction "
                "would lower the signal again. Leave out rician."
            )

    def doubts(self, attrs: Mapping[str, Any], source: str) -> Iterator[str]:
        """Warnings about the order of the steps, counting those that the scan has been through."""
        found = attrs.get("earlier_processing", {})
        done = {
            name: f"{source} has been through {name}, as {why}. " for name, why in found.items()
        }
        for name in attrs.get("options", {}).get("denoise", ()):
            done[name] = f"{source} has been through {name}. "
        interpolated = done.pop("interpolation", None)
        partial_fourier = done.pop("partial Fourier", None)
        if self.sigma in SIGMA_METHODS and (clue := next(iter(done.values()), interpolated)):
            yield f"{clue}--sigma {self.sigma} will be too low; give the raw scan's noise level."
        for step in self.steps:
            for earlier, clue in done.items():
                if reason := _conflict(earlier, step):
                    yield f"{clue}{step} after {earlier} is unsound: {reason}. {_SOUND_ORDER}"
                    break
            if interpolated and step in (*PATCH_METHODS, "gibbs"):
                yield (
                    f"{interpolated}{step} needs voxels that have not been mixed with their "
                    "neighbours. Run it before motion correction and any resampling."
                )
            if partial_fourier and step == "gibbs":
                yield f"{partial_fourier}gibbs will leave some of its ringing."
            if step == "rician" and not any(map(_removes_noise, done)):
                yield (
                    "rician without a denoiser before it adds noise, and sets faint samples to "
                    f"zero. {_SOUND_ORDER}"
                )
            done.setdefault(step, "")
