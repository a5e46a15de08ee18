"""Standard errors of maps."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.checks.error_bars import (
    errors_of,
    judge_residuals,
    require_noise,
    require_spare_samples,
    spare_samples,
)
from dkiscale.dataset.bridge import (
    add_images,
    aligned_arrays,
    map_chunks,
    output_types,
    run_on_voxels,
)
from dkiscale.dataset.provenance import source_of
from dkiscale.dataset.variables import Variable, require, scheme_of
from dkiscale.maps.registry import BOTH_TENSORS, MAPS, Map
from dkiscale.ops.prepare import prepare
from dkiscale.options.estimators import ESTIMATORS
from dkiscale.options.maps import INTEGRATOR
from dkiscale.options.method import Method
from dkiscale.options.uncertainty import NOISE_OUTPUTS, words_for
from dkiscale.uncertainty.propagate import Propagation

DEGREES = "degrees_of_freedom"
_PARAMETERS = ("s0", *BOTH_TENSORS, "msd", "msk")
_WHOLE_FIT = "Give the whole result of `fit`."


def _estimator(fit: xr.Dataset) -> Method:
    """The one that made this fit, if the fit has all that its standard errors need."""
    name, source = fit.attrs.get("options", {}).get("estimator"), source_of(fit)
    if name not in ESTIMATORS:
        cause = "standard errors need the noise that dkiscale's own fit measures."
        raise InputError("no-standard-errors", source, cause, "Fit the scan with `dkiscale fit`.")
    method = ESTIMATORS[name]
    own = (*(output.name for output in NOISE_OUTPUTS), *errors_of(method).reads)
    needed = [*own, *(name for name in _PARAMETERS if name in method.variables)]
    if missing := [variable for variable in needed if variable not in fit]:
        if "template" in fit.attrs["options"]:
            cause = "maps that were moved to a template give no standard errors."
            raise InputError("no-standard-errors", source, cause, "Use the scan's own maps.")
        if "bval" not in fit.coords and "noise_levels" in fit:
            cause = "standard errors need each scan's gradient table, which this Dataset has lost."
            remedy = "Derive them straight after `open_cohort`, or after `sel` or `isel`."
            raise InputError("no-standard-errors", source, cause, remedy)
        cause = (
            f"this fit lacks `{missing[0]}`, which standard errors need. "
            "The first release of dkiscale kept no record of the noise."
        )
        raise InputError("no-standard-errors", source, cause, "Fit the scan again.")
    return method


def _of_chunk(
    blocks: dict[str, Array],
    index: tuple[int, ...],
    propagation: Propagation,
    dtypes: Mapping[str, Any],
) -> dict[str, Array]:
    del blocks["judged"]
    learnt = blocks.pop("learnt").ravel() if "learnt" in blocks else None
    return run_on_voxels(blocks, index, partial(propagation, learnt=learnt), dtypes)


class ErrorInputs(NamedTuple):
    method: Method
    images: list[str]
    learnt: list[str]


def error_inputs(fit: xr.Dataset) -> ErrorInputs:
    """The variables from which a fit's standard errors follow. Refuses a fit that gives none."""
    method = _estimator(fit)
    scheme, errors = scheme_of(fit), errors_of(method)
    require_noise(fit.attrs, source_of(fit))
    require_spare_samples(method, scheme, source_of(fit, "bval"))
    learnt = [output.name for output in method.learns if output.name in errors.reads]
    inputs = [name for name in _PARAMETERS if name in method.variables]
    inputs += ["noise_levels", "unused_samples", *(n for n in errors.reads if n not in learnt)]
    recorded = fit.attrs["options"]
    inputs += ["grad_dev"] * bool(recorded.get("grad_dev"))
    inputs += ["sigma"] * (recorded.get("noise_floor") is True)
    declared = [name for name in inputs if name in (*_PARAMETERS, "grad_dev", "sigma")]
    require(fit, declared, "Standard errors", _WHOLE_FIT)
    _require_whole(fit, len(scheme.bvals))
    return ErrorInputs(method, inputs, learnt)


def add_errors(
    fit: xr.Dataset,
    entries: Sequence[Map],
    integrator: str = INTEGRATOR.default,
    settings: Mapping[str, Any] | None = None,
    pooled: bool = False,
) -> xr.Dataset:
    """Add these standard errors, lazily. For `pooled`, see `Propagation`."""
    method, inputs, learnt = error_inputs(fit)
    fit = prepare(fit, [], "Standard errors", _WHOLE_FIT)
    scheme, errors, names = scheme_of(fit), errors_of(method), [e.error_of for e in entries]
    inputs += [MAPS[name].variable for name in names if MAPS[name].variable in fit]

    arrays = aligned_arrays(fit, [*dict.fromkeys(inputs), "mask"])
    outputs = []
    for entry in entries:
        attrs: dict[str, Any] = {DEGREES: spare_samples(method, scheme)}
        attrs |= {"integrator": integrator, **(settings or {})} if entry.integrated else {}
        outputs.append(Variable(entry.variable, entry.units, entry.description, (), None, attrs))
    dtypes = output_types([arrays["s0"]], outputs)
    shared = {"judged": judge_residuals(fit, method)}
    for name in learnt:
        shared["learnt"] = da.asarray(fit[name].data).rechunk(-1)[None, None, None]
    propagation = Propagation(names, scheme, errors, integrator, pooled)
    kernel = partial(_of_chunk, propagation=propagation, dtypes=dtypes)
    boxes = map_chunks(kernel, arrays | shared, "errors")
    return add_images(fit, boxes, outputs, dtypes, arrays["mask"].chunks)


def _require_whole(fit: xr.Dataset, volumes: int) -> None:
    """Kernels do not check bounds."""
    found = [fit[output.name].sizes.get(output.dims[0]) for output in NOISE_OUTPUTS[:2]]
    if found != [2, words_for(volumes)]:
        cause = "Standard errors need the fit's record of the noise and its gradient table whole."
        raise InputError("wrong-dimensions", "", cause, "Select volumes before fitting.")
