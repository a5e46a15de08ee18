"""The bias and spread that a gradient table will give, from fits of a simulated brain."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from dkiscale.base.types import Array
from dkiscale.maps.registry import MAPS
from dkiscale.math.scheme import Scheme
from dkiscale.ops.fit import fit
from dkiscale.ops.maps import derive_maps
from dkiscale.ops.simulate import simulate
from dkiscale.options.maps import DEFAULT_MAPS

Expected = dict[str, dict[str, dict[str, float]]]

# A brain, and not lone voxels, since an estimator may learn from the scan and from neighbours.
SHAPE = (80, 96, 4)
# Tissue is pure if this little of it is anything else.
_MOST_OTHER = 0.02
# The mean signal estimates these.
_TRUTHS = {"msd": "md", "msk": "mkt"}


def pure_tissues(brain: xr.Dataset) -> dict[str, Array]:
    """Where a simulated brain holds one bundle alone, and where grey matter alone."""
    shares = np.linalg.norm(brain["fibres"].values, axis=-1)
    solid = brain["s0"].values < (1 + _MOST_OTHER) * np.nanmin(brain["s0"].values)
    return {
        "white": shares.max(axis=-1) > 1 - _MOST_OTHER,
        "grey": solid & (shares.sum(axis=-1) < _MOST_OTHER),
    }


def expected_errors(scheme: Scheme, snr: float, estimator: str) -> Expected:
    """By tissue and map: the `truth`, and the mean (`bias`) and `sd` of the fit less that."""
    brain = simulate("brain", SHAPE, bval=scheme.bvals, bvec=scheme.directions, snr=snr).compute()
    fitted = derive_maps(fit(brain, estimator)).compute()
    expected: Expected = {}
    for tissue, inside in pure_tissues(brain).items():
        expected[tissue] = {}
        for name in (name for name in (*DEFAULT_MAPS, *_TRUTHS) if name in fitted):
            truth = brain[_TRUTHS.get(name, name)].values[inside].astype(np.float64)
            errors = fitted[name].values[inside] - truth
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
