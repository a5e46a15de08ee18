"""A chain of denoisers: what is refused, and what earns a warning, before any signal is read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dkiscale.base.errors import Findings, InputError
from dkiscale.dataset.grid import Grid
from dkiscale.math.scheme import Scheme
from dkiscale.options.denoisers import CORRECTIONS, DENOISERS, SIGMA_METHODS
from dkiscale.options.method import Method, refuse_unused
from dkiscale.options.option import Options

PATCH_METHODS = ("mppca", "mppca-strided")
_SOUND_ORDER = "The sound order is one denoiser, then gibbs, then rician."


def removes_noise(name: str) -> bool:
    return name in DENOISERS and name not in CORRECTIONS


def _conflict(earlier: str, step: str) -> str | None:
    """Why `step` should not follow `earlier`."""
    if earlier == step:
        return "it has been done already"
    if earlier == "rician":
        return "the correction distorts the noise, and sets faint samples to zero"
    if removes_noise(step) and step != "gaussian" and removes_noise(earlier):
        return "the noise that it measures is gone"
    if (earlier == "gibbs" and step in PATCH_METHODS) or (earlier, step) == ("gaussian", "gibbs"):
        return "it needs voxels that have not been mixed with their neighbours"
    return None


@dataclass(frozen=True)
class Chain:
    """`sigma` is one of SIGMA_METHODS, "given", or None."""

    steps: tuple[str, ...]
    sigma: str | None
    options: Options

    @classmethod
    def of(cls, options: Options) -> "Chain":
        given = None if options.sigma is None else "given"
        sigma = options.sigma if options.sigma in SIGMA_METHODS else given
        chain = cls(tuple(options.denoise or ()), sigma, options)
        refuse_unused(options, chain.methods, DENOISERS.values())
        if chain.steps.count("rician") > 1:
            cause = "rician is named twice, and would lower the signal twice."
            raise InputError("bad-option", "", cause, "Keep one.")
        return chain

    @property
    def separate_mppca(self) -> bool:
        """Whether MP-PCA runs for its noise level alone."""
        return self.sigma == "mppca" and not (self.steps and self.steps[0] in PATCH_METHODS)

    @property
    def names(self) -> tuple[str, ...]:
        return ("mppca",) * self.separate_mppca + self.steps

    @property
    def methods(self) -> list[Method]:
        return [DENOISERS[name] for name in self.names]

    @property
    def gives_sigma(self) -> bool:
        return bool(self.sigma) or any("sigma" in method.variables for method in self.methods)

    def options_for(self, attrs: Mapping[str, Any], source: str) -> Options:
        """With the slice axis that the scan's sidecar gives, unless one was chosen."""
        stated = attrs.get("acquisition", {}).get("SliceEncodingDirection")
        if "gibbs" not in self.steps or self.options.slice_axis or not stated:
            return self.options
        if (axis := str(stated).strip("+-")) not in ("i", "j", "k"):
            cause = f"its sidecars give SliceEncodingDirection as {axis[:20]!r}, not one axis."
            raise InputError("unknown-slice-axis", source, cause, "Give --slice-axis i, j or k.")
        return self.options.replace(slice_axis=axis)

    def check(
        self, grid: Grid, scheme: Scheme, attrs: Mapping[str, Any], has_sigma: bool, source: str
    ) -> None:
        if self.sigma == "baselines" and scheme.baselines.sum() < 2:
            cause = (
                "--sigma baselines needs two or more baselines, but it has "
                f"{scheme.baselines.sum()}."
            )
            remedy = "Use --sigma mppca or --sigma background."
            raise InputError("too-few-baselines", source, cause, remedy)
        has_sigma |= bool(self.sigma)
        for method in self.methods:
            method.setup(grid, scheme, self.options_for(attrs, source), source)
            if "sigma" in method.inputs and not has_sigma:
                remedy = "Put mppca before it, or give --sigma."
                raise InputError(
                    "no-sigma", source, f"{method.name} needs the noise level.", remedy
                )
            has_sigma |= "sigma" in method.variables
        if "rician" in self.steps and attrs.get("options", {}).get("rician_corrected"):
            cause = (
                "its noise floor has been corrected already, and a second correction would lower "
                "the signal again."
            )
            raise InputError("corrected-twice", source, cause, "Leave out rician.")

    def doubts(self, attrs: Mapping[str, Any], source: str) -> Findings:
        """Warn of the order of the steps, counting those that the scan has been through."""
        found, findings = attrs.get("earlier_processing", {}), Findings()
        done = {
            name: f"{source} has been through {name}, as {why}. " for name, why in found.items()
        }
        for name in attrs.get("options", {}).get("denoise", ()):
            done[name] = f"{source} has been through {name}. "
        interpolated = done.pop("interpolation", None)
        partial_fourier = done.pop("partial Fourier", None)
        if self.sigma in SIGMA_METHODS and (clue := next(iter(done.values()), interpolated)):
            cause = f"{clue}--sigma {self.sigma} will be too low;"
            findings.warn("sigma-too-low", "", cause, "give the raw scan's noise level.")
        for step in self.steps:
            for earlier, clue in done.items():
                if reason := _conflict(earlier, step):
                    cause = f"{clue}{step} after {earlier} is unsound: {reason}."
                    findings.warn("unsound-order", "", cause, _SOUND_ORDER)
                    break
            if interpolated and step in (*PATCH_METHODS, "gibbs"):
                cause = (
                    f"{interpolated}{step} needs voxels that have not been mixed with their "
                    "neighbours."
                )
                remedy = "Run it before motion correction and any resampling."
                findings.warn("interpolated", "", cause, remedy)
            if partial_fourier and step == "gibbs":
                cause = f"{partial_fourier}gibbs will leave some of its ringing."
                findings.warn("partial-fourier", "", cause)
            if step == "rician" and not any(map(removes_noise, done)):
                cause = (
                    "rician without a denoiser before it adds noise, and sets faint samples to "
                    "zero."
                )
                findings.warn("unsound-order", "", cause, _SOUND_ORDER)
            done.setdefault(step, "")
        return findings
