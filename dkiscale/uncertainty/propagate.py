"""From a fit's stored results to the standard errors of any maps."""

import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dkiscale.base.types import Array
from dkiscale.estimators.design import (
    FIRST_D,
    FIRST_V,
    UNKNOWNS,
    design_for,
    design_matrix,
    design_of,
)
from dkiscale.estimators.mean_signal import shell_matrix
from dkiscale.estimators.nonlinear import noise_floor
from dkiscale.estimators.nonlinearity import gradient_gain, inverse_gain, mean_b_gain, substitute
from dkiscale.maps.registry import MAPS, Map
from dkiscale.maps.voxels import Voxels
from dkiscale.math.scheme import Scheme
from dkiscale.options.maps import INTEGRATOR
from dkiscale.options.method import Errors
from dkiscale.uncertainty.covariance import GIVEN, Fits, Model, deviations
from dkiscale.uncertainty.gradients import CLOSED_FORMS

Variables = Mapping[str, Array]

_BATCH = 4000
# Coefficients are of order one, and maps are good to about 1e-11.
_STEP = 1e-6
# Calibrated by docs/scripts/standard_errors.py, as far as this relative error of MD.
_CURVATURE, _MOST_NOISE = 12.0, 0.15
_NARROWEST = 0.38


class Priors(NamedTuple):
    """What an estimator's `Errors.prior` returns."""

    precisions: Array  # (prior, entry), packed
    strengths: Array  # (prior, voxel)
    quiet: Array  # the part of each strength that brings no noise
    floor: Array  # what the noise floor adds to the squared signal, as the weights see it


def _coefficients(voxels: Variables, b_max: float) -> Array:
    """(unknown, voxel), with ln S0 = 0."""
    if "msd" in voxels:
        d = voxels["msd"].astype(np.float64) * b_max
        return np.stack([0 * d, d, voxels["msk"] * d * d])
    x = np.zeros((UNKNOWNS, voxels["diffusion_tensor"].shape[1]))
    x[FIRST_D:FIRST_V] = voxels["diffusion_tensor"]
    x[FIRST_D:FIRST_V] *= b_max
    if "kurtosis_tensor" in voxels:
        np.multiply(voxels["kurtosis_tensor"], ((x[1] + x[2] + x[3]) / 3) ** 2, out=x[FIRST_V:])
    return x


def _variables(x: Array, s0: Array, b_max: float) -> dict[str, Array]:
    """The reverse of `_coefficients`."""
    if len(x) < FIRST_V:
        return {"s0": s0 * np.exp(x[0]), "msd": x[1] / b_max, "msk": x[2] / (x[1] * x[1])}
    w = x[FIRST_V:] / ((x[1] + x[2] + x[3]) / 3) ** 2
    return {"s0": s0 * np.exp(x[0]), "diffusion_tensor": x[1:FIRST_V] / b_max, "kurtosis_tensor": w}


def _narrowing(length: Array, deviation: Array, terms: int) -> Array:
    """A length that is mostly noise varies less than each of its terms."""
    noise_share = np.fmin((terms + 1) * (deviation / length) ** 2, 1)
    return np.sqrt(1 - _NARROWEST * noise_share)


def _widening(md: Array, deviation: Array) -> Array:
    """Kurtosis divides by the square of a noisy diffusivity. Unless bounds cut off the tail that
    this gives it, it scatters more than its derivative says.
    """
    return 1 + _CURVATURE * np.fmin((deviation / md) ** 2, _MOST_NOISE**2)


@dataclass(frozen=True)
class Propagation:
    """Call it with a fit's variables, each with voxels along its last axis."""

    names: Sequence[str]  # of the maps themselves
    scheme: Scheme
    errors: Errors
    integrator: str = INTEGRATOR.default
    pooled: bool = False  # as if no voxel had shared its noise with its neighbours

    @cached_property
    def _b_max(self) -> float:
        return float(self.scheme.bvals.max())

    @property
    def _smooth_integrator(self) -> str:
        """The adaptive one jumps whenever a triangle splits, and estimates the exact means."""
        return INTEGRATOR.default if self.integrator == "adaptive" else self.integrator

    def _matrix(self, voxels: Variables) -> Array:
        if "msd" in voxels:
            matrix: Array = shell_matrix(self.scheme)[self.scheme.shells]
            return matrix
        return design_matrix(self.scheme)[:, : UNKNOWNS if "kurtosis_tensor" in voxels else FIRST_V]

    def _model(self, voxels: Variables, priors: Priors) -> Model:
        matrix, scheme = self._matrix(voxels), self.scheme
        design = design_for(scheme) if matrix.shape[1] == UNKNOWNS else design_of(matrix, scheme)
        baseline = matrix[scheme.baselines].sum(axis=0) / max(scheme.baselines.sum(), 1)
        return Model(design, baseline, self.errors.bounded, priors.precisions)

    def _priors(self, voxels: Variables, learnt: Array | None) -> Priors:
        if self.errors.prior:
            rule = pkgutil.resolve_name(self.errors.prior)
            return Priors(*rule(voxels, learnt, self.scheme, self.pooled))
        count = len(voxels["s0"])
        floor, none = noise_floor(voxels.get("sigma"), count)[0], np.empty((0, count))
        return Priors(np.empty((0, 0)), none, none, floor * floor)

    def _fits(self, voxels: Variables, priors: Priors) -> Fits:
        s0, fitted = voxels["s0"].astype(np.float64), dict(voxels)
        true, columns = _coefficients(voxels, self._b_max), np.empty((0, len(s0)))
        if "grad_dev" in voxels:
            gain = gradient_gain(voxels["grad_dev"].astype(np.float64))
            if "msd" in voxels:
                fitted["msd"] = voxels["msd"] * mean_b_gain(gain)
            else:
                w = voxels.get("kurtosis_tensor", np.zeros((15, len(s0))))
                d, w = substitute(voxels["diffusion_tensor"], w, gain)
                fitted |= {"diffusion_tensor": d, "kurtosis_tensor": w}
                columns = inverse_gain(gain).transpose(1, 0, 2).reshape(9, len(s0))
        weighted, baseline = voxels["noise_levels"] / s0
        noise = np.stack([self.errors.inflation * weighted, baseline, priors.floor / (s0 * s0)])
        x = _coefficients(fitted, self._b_max) if "grad_dev" in voxels else true
        unused = voxels["unused_samples"].astype(np.uint32, copy=False)
        return Fits(x, true, columns, noise, unused, priors.strengths, priors.quiet)

    def _evaluate(self, entries: list[Map], x: Array, s0: Array) -> Array:
        voxels = Voxels(_variables(x, s0, self._b_max), self._smooth_integrator)
        return np.stack(
            [voxels.shared(e.formula) if e.formula else voxels[e.variable] for e in entries]
        )

    def _differences(self, entries: list[Map], fits: Fits, s0: Array) -> Array:
        """(map, unknown, voxel) gradients."""
        x, needs = fits.true, {need for entry in entries for need in entry.needs}
        gradients = np.zeros((len(entries), *x.shape))
        if needs <= {"s0"} and not any(entry.formula for entry in entries):
            gradients[:, 0] = s0
            return gradients
        centre = self._evaluate(entries, x, s0)
        for unknown in range(len(x) if "kurtosis_tensor" in needs else min(len(x), FIRST_V)):
            moved = x.copy()
            moved[unknown] += _STEP
            gradients[:, unknown] = (self._evaluate(entries, moved, s0) - centre) / _STEP
        if len(x) < FIRST_V:  # Gradient non-linearity has scaled b.
            gain = x[1] / fits.fitted[1]
            gradients[:, 1:] *= np.stack([gain, gain * gain])
        return gradients

    def _form(self, entry: Map) -> int:
        other_means = entry.integrated and self._smooth_integrator != INTEGRATOR.default
        known = entry.name in CLOSED_FORMS and not other_means
        return CLOSED_FORMS.index(entry.name) if known else GIVEN

    def _linear(self, entries: list[Map], variables: Variables, learnt: Array | None) -> Array:
        """(map, voxel) errors to first order."""
        forms = np.array([self._form(entry) for entry in entries])
        numerical = [entry for entry, form in zip(entries, forms, strict=True) if form == GIVEN]
        priors = self._priors(variables, learnt)
        model, count = self._model(variables, priors), len(variables["s0"])
        out = np.empty((len(entries), count), variables["s0"].dtype)
        for start in range(0, count, _BATCH):
            part: Any = np.s_[..., start : start + _BATCH]
            voxels = {name: values[part] for name, values in variables.items()}
            fits = self._fits(voxels, Priors(priors.precisions, *(p[part] for p in priors[1:])))
            given = self._differences(numerical, fits, voxels["s0"].astype(np.float64))
            out[part] = deviations(model, fits, forms, given)
        for entry, form, row in zip(entries, forms, out, strict=True):
            if form != GIVEN and entry.units == "mm^2/s":
                row /= self._b_max
        return out

    def __call__(self, variables: Variables, learnt: Array | None = None) -> dict[str, Array]:
        """By the variable of each standard error. It is NaN wherever its map is."""
        mean = "msd" if "msd" in variables else "md"
        entries = {name: MAPS[name] for name in (*self.names, mean)}
        errors = dict(
            zip(entries, self._linear([*entries.values()], variables, learnt), strict=True)
        )
        derived = Voxels(variables, self._smooth_integrator)

        def value_of(entry: Map) -> Array:
            if entry.variable in variables or not entry.formula:
                return variables[entry.variable]
            return derived.shared(entry.formula).astype(variables["s0"].dtype)

        widening = 1 if self.errors.bounded else _widening(value_of(MAPS[mean]), errors[mean])
        found = {}
        for entry in (entries[name] for name in self.names):
            value, error = value_of(entry), errors[entry.name]
            if entry.length_of:
                error = error * _narrowing(value, error, entry.length_of)
            elif {"kurtosis_tensor", "msk"} & set(entry.needs):
                error = error * widening
            found[entry.error().variable] = np.where(np.isfinite(value), error, np.nan)
        return found
