"""The bias and spread that a gradient table will give, from fits of simulated tissue."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from dkiscale.maps.registry import MAPS
from dkiscale.math.scheme import Scheme
from dkiscale.ops.fit import fit
from dkiscale.ops.maps import derive_maps
from dkiscale.ops.simulate import simulate
from dkiscale.options.maps import DEFAULT_MAPS
from dkiscale.phantoms.compartments import GREY_MATTER, STANDARD_FIBRE

Expected = dict[str, dict[str, dict[str, float]]]

_SIDE = 80
TISSUES = {"white": np.s_[:_SIDE], "grey": np.s_[_SIDE:]}
# The mean signal estimates these.
_TRUTHS = {"msd": "md", "msk": "mkt"}


def two_tissues(scheme: Scheme, snr: float, seed: int = 0) -> xr.Dataset:
    """A square of white matter, whose fibres turn slowly through every direction, beside one of
    grey. Lone voxels would not do, since an estimator may learn from the scan and from neighbours.
    """
    i, j, _ = (np.indices((2 * _SIDE, _SIDE, 1)) + 0.5) / _SIDE
    angles = 180 * i, np.degrees(np.arcsin(2 * j - 1))
    parts = [
        (*(np.where(i < 1, *pair) for pair in zip(white[:3], grey[:3], strict=True)), *angles)
        for white, grey in zip(STANDARD_FIBRE, GREY_MATTER, strict=True)
    ]
    table: dict[str, Any] = {"bval": scheme.bvals, "bvec": scheme.directions}
    return simulate(
        "voxels", i.shape, **table, snr=snr, compartments=parts, orientation="fixed", seed=seed
    ).compute()


def expected_errors(scheme: Scheme, snr: float, estimator: str) -> Expected:
    """By tissue and map: the `truth`, and the mean (`bias`) and `sd` of the fit less that."""
    scan = two_tissues(scheme, snr)
    fitted = derive_maps(fit(scan, estimator)).compute()
    expected: Expected = {}
    for tissue, inside in TISSUES.items():
        expected[tissue] = {}
        for name in (name for name in (*DEFAULT_MAPS, *_TRUTHS) if name in fitted):
            truth = scan[_TRUTHS.get(name, name)].values[inside].astype(np.float64)
            errors = (fitted[name].values[inside] - truth).ravel()
            errors = errors[np.isfinite(errors)]
            bias, sd = (errors.mean(), errors.std(ddof=1)) if len(errors) > 1 else (np.nan, np.nan)
            found = {"truth": truth.mean(), "bias": bias, "sd": sd}
            expected[tissue][name] = {key: float(value) for key, value in found.items()}
    return expected


def expected_lines(expected: Expected) -> Iterator[str]:
    yield " " * 4 + "".join(f"{tissue + ' matter':>29}" for tissue in expected)
    yield " " * 4 + f"{'truth':>11}{'bias':>9}{'SD':>9}" * len(expected)
    for name in next(iter(expected.values())):
        factor, digits = 1e3 if MAPS[name].units == "mm^2/s" else 1, 1 if name == "s0" else 3
        cells = (
            f"{truth:11.{digits}f}{bias:+9.{digits}f}{sd:9.{digits}f}"
            for maps in expected.values()
            for truth, bias, sd in [(factor * value for value in maps[name].values())]
        )
        yield f"{name:<4}{''.join(cells)}"
