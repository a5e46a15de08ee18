"""Deriving maps from fitted tensors."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dkiscale.base.errors import InputError, warn
from dkiscale.base.flags import FitFlag
from dkiscale.base.types import Array
from dkiscale.dataset.bridge import map_voxels
from dkiscale.dataset.provenance import forget, record, source_of
from dkiscale.dataset.variables import VARIABLES, Variable
from dkiscale.maps.registry import INTEGRATORS, MAPS, VECTOR, Map
from dkiscale.maps.voxels import Voxels
from dkiscale.ops.prepare import prepare
from dkiscale.ops.stacks import for_each_scan
from dkiscale.ops.uncertainty import add_errors
from dkiscale.options.estimators import KURTOSIS_TERMS
from dkiscale.options.maps import (
    ADAPTIVE,
    DEFAULT_MAPS,
    INTEGRATOR,
    MAP_NAMES,
    MAPPING,
    WITH_ERRORS,
)
from dkiscale.options.option import Options, takes

# How many of W's terms a map of kurtosis needs, if not all. With that many, the missing ones cost
# it under 10% in real white matter; docs/scripts/bayes.py measures that.
_SHORT_PROTOCOL_MAPS = {
    **dict.fromkeys(("mk", "mkt"), 6),
    **dict.fromkeys(("ak", "rk", "rtk", "ka", "kfa", "kmax"), 9),
    **dict.fromkeys(("awf", "axonal-diffusivity", "extra-ad", "extra-rd", "tortuosity"), 9),
    "ksd": 12,
}
_ALL_TERMS = 15
_NEEDS_FIT = "Give the result of `fit`."


def measured_terms(tensors: xr.Dataset) -> int | None:
    """How many of W's terms the fit measured, unless it measured all."""
    terms: int | None = tensors.attrs.get("options", {}).get(KURTOSIS_TERMS)
    return terms


def _too_few_directions(subject: str, terms: int, needed: int = _ALL_TERMS) -> str:
    return (
        f"{subject} needs {needed} directions. The scan's measure only {terms} of the kurtosis "
        f"tensor's {_ALL_TERMS} terms, and the rest would come from the prior alone."
    )


def require_every_term(tensors: xr.Dataset, purpose: str) -> None:
    if (terms := measured_terms(tensors)) is not None:
        remedy = "Use the diffusion tensor's direction: the map v1, or track --method tensor."
        raise InputError("too-few-directions", "", _too_few_directions(purpose, terms), remedy)


def supported_by(terms: int | None, chosen: list[Map], source: str = "") -> list[Map]:
    """The maps that a short protocol supports. Others are refused, unless they come with the usual
    maps, as they do by default, with `all`, and in a cohort of long and short protocols.
    """
    usual = {*DEFAULT_MAPS} - {"s0"} <= {entry.name for entry in chosen}
    kept = []
    for entry in chosen:
        needed = _SHORT_PROTOCOL_MAPS.get(entry.error_of or entry.name, _ALL_TERMS)
        if terms is None or terms >= needed or "kurtosis_tensor" not in entry.needs:
            kept.append(entry)
        elif not usual:
            possible = ", ".join(n for n, least in _SHORT_PROTOCOL_MAPS.items() if terms >= least)
            cause = _too_few_directions(f"The map {entry.name}", terms, needed)
            remedy = f"Leave it out. This scan gives the diffusion maps, and {possible}."
            raise InputError("too-few-directions", source, cause, remedy)
    return kept


def _obstacle(entry: Map, available: set[str], integrator: str) -> tuple[str, str] | None:
    """Why this map cannot be made, if it cannot, and the way out."""
    if missing := sorted(set(entry.needs) - available):
        return (
            f"The map {entry.name} needs {' and '.join(missing)}, which this fit does not give.",
            "Leave it out, or fit with another estimator. With --dt, kurtosis needs --dkt.",
        )
    if entry.integrator not in (None, integrator):
        return (
            f"The map {entry.name} comes only from the {entry.integrator} integrator.",
            f"Leave it out, or add --integrator {entry.integrator}.",
        )
    return None


def choose_maps(
    names: str | Iterable[str] | None,
    available: Iterable[str],
    integrator: str = INTEGRATOR.default,
    se: bool = False,
) -> list[Map]:
    """The maps that `names` asks for, given the variables that a fit has made or will make."""
    if se:
        maps = choose_maps(names, available, integrator)
        return list(dict.fromkeys([*maps, *(entry.error() for entry in maps if entry.has_error)]))
    have = set(available)
    supported = [entry for entry in MAPS.values() if not _obstacle(entry, have, integrator)]
    if names is None:
        usual = [MAPS[name] for name in (*DEFAULT_MAPS, "msd", "msk") if name in MAPS]
        return [entry for entry in usual if entry in supported]
    wanted = MAP_NAMES.read(names) or []
    chosen = [MAPS[name] for name in wanted if name != "all"]
    for entry in chosen:
        if obstacle := _obstacle(entry, have, integrator):
            raise InputError("impossible-map", "", *obstacle)
    companions = {name: MAPS[name] for e in chosen for name in e.comes_with if name not in wanted}
    if "all" in wanted:
        return [*supported, *(entry for entry in chosen if entry.error_of)]
    return [*chosen, *companions.values()]


def integrator_settings(options: Options) -> dict[str, Any]:
    """Those of the chosen integrator, defaults included."""
    given, complete = options.only(ADAPTIVE).chosen(), INTEGRATORS[options.integrator].settings
    if given and not complete:
        flag = options.declared[next(iter(given))].flag
        cause = f"{flag} means nothing to the {options.integrator} integrator."
        raise InputError("unused-option", "", cause, "Leave it out, or add --integrator adaptive.")
    return complete(**given) if complete else {}


def _derive(
    variables: dict[str, Array],
    names: list[str],
    integrator: str,
    settings: dict[str, Any] | None = None,
    outdated_flags: int = 0,
) -> dict[str, Array]:
    voxels = Voxels(variables, integrator, settings)
    voxels.flags &= ~np.uint16(outdated_flags)
    entries = (MAPS[name] for name in names)
    results = {entry.variable: voxels.shared(entry.formula) for entry in entries if entry.formula}
    return {**results, "fit_flags": voxels.flags}


def _variable(entry: Map, integrator: str, settings: dict[str, Any]) -> Variable:
    attrs = {"references": entry.citation} if entry.citation else {}
    if entry.integrated:
        attrs |= {"integrator": integrator, **settings}
    return Variable(entry.variable, entry.units, entry.description, entry.dims, entry.dtype, attrs)


def _outdated_flags(tensors: xr.Dataset, derived: list[Map]) -> int:
    """The bits that an earlier integrator may have set for maps which are now replaced."""
    flags = FitFlag.IMPLAUSIBLE_MK if MAPS["mk"] in derived else FitFlag(0)
    staying = (e for e in MAPS.values() if e.variable in tensors and e not in derived)
    return int(flags if any(e.integrated for e in staying) else flags | FitFlag.DEGENERATE)


@takes(WITH_ERRORS, *ADAPTIVE)
def derive_maps(
    tensors: xr.Dataset,
    maps: str | Iterable[str] | None = None,
    integrator: str = INTEGRATOR.default,
    **options: Any,
) -> xr.Dataset:
    """Add maps to a Dataset of tensors, lazily. Maps asked for together share their work.

    Args:
        tensors: A Dataset from `fit`, `open_store`, `open_tensors`, `create_dataset` or
            `open_cohort`. Along extra dimensions, such as `scan`, each scan is done by itself.
        maps: Names that `dkiscale list` shows, or "all". By default s0, md, ad, rd, fa, mk, ak,
            rk, mkt and ka. Tract-integrity maps bring `single_fibre` with them. A name such as
            "mk-se" gives a standard error, as the variable `mk_se`.
        integrator: How to average over the sphere: "exact", "adaptive" or "d-eigenvalues".

    Returns:
        The Dataset with a variable for each map, and `fit_flags` brought up to date.
    """
    given = Options(MAPPING, {"maps": maps, "integrator": integrator, **options})
    return for_each_scan(partial(_derive_maps, given=given), tensors)


def _derive_maps(tensors: xr.Dataset, given: Options) -> xr.Dataset:
    maps, integrator, settings = given.maps, given.integrator, integrator_settings(given)
    tensors = prepare(tensors, [], "Deriving maps", _NEEDS_FIT)
    wanted = choose_maps(maps, map(str, tensors.data_vars), integrator, given.se)
    chosen = supported_by(measured_terms(tensors), wanted)
    if left_out := ", ".join(entry.name for entry in wanted if entry not in chosen):
        cause = f"the scan has too few directions for {left_out}, so no such map is made."
        tensors = record(tensors, [warn("maps-left-out", source_of(tensors, "bval"), cause)])
    derived = [entry for entry in chosen if entry.formula]
    if not chosen:
        raise InputError(
            "missing-variable",
            "",
            "Deriving maps needs tensors, which this Dataset lacks.",
            _NEEDS_FIT,
        )
    result = _with_maps(tensors, derived, integrator, settings) if derived else tensors
    errors = [entry for entry in chosen if entry.error_of]
    return add_errors(result, errors, integrator, settings) if errors else result


def _with_maps(
    tensors: xr.Dataset, derived: list[Map], integrator: str, settings: dict[str, Any]
) -> xr.Dataset:
    inputs = list(dict.fromkeys(name for entry in derived for name in entry.needs))
    inputs += ["fit_flags"] * ("fit_flags" in tensors)
    tensors = prepare(tensors, inputs, "Deriving maps", _NEEDS_FIT)
    outputs = [_variable(entry, integrator, settings) for entry in derived]
    kernel = partial(
        _derive,
        names=[entry.name for entry in derived],
        integrator=integrator,
        settings=settings,
        outdated_flags=_outdated_flags(tensors, derived),
    )
    if any(entry.dims == VECTOR for entry in derived):
        tensors = tensors.assign_coords({VECTOR[0]: np.array(list("xyz"), dtype=object)})
    result = map_voxels(kernel, tensors, inputs, [*outputs, VARIABLES["fit_flags"]], "maps")
    integrated = [e for e in MAPS.values() if e.integrated and e.variable in result]
    if integrated and not any(entry.integrated for entry in derived):
        return result  # The record is that of the maps which were there.
    return record(
        forget(result, (option.name for option in ADAPTIVE)), integrator=integrator, **settings
    )
