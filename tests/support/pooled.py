"""An estimator with a reach: it fits the mean signal of a voxel's neighbours in the mask."""

import numpy as np

from dkiscale.estimators.linear import wls
from dkiscale.options.estimators import ESTIMATORS, NEEDS_TENSOR_SCHEME, TENSOR_OUTPUTS
from dkiscale.options.method import Method, Output, margins
from dkiscale.options.option import Option
from dkiscale.options.parsers import number

ESTIMATORS.add(
    Method(
        "pooled",
        "Weighted least squares on the mean of a cube of voxels.",
        "",
        kernel=f"{__name__}:fit",
        outputs=(*TENSOR_OUTPUTS, Output("neighbours", "1", "Voxels pooled", dtype="uint16")),
        options=(Option("radius", number(whole=True), "N", "For pooled, in voxels.", 1),),
        check=NEEDS_TENSOR_SCHEME,
        reach=f"{__name__}:reach",
    )
)


def reach(setup):
    return margins(setup, [setup.options["radius"]] * 3)


def fit(signal, scheme, slices, radius, places, own):
    near = (abs(places[:, :, None] - places[:, None, :]) <= radius).all(axis=0)
    pooled = np.full_like(signal, np.nan)
    for voxel in np.flatnonzero(own):
        pooled[:, voxel] = signal[:, near[voxel]].mean(axis=1, dtype=np.float64)
    return {**wls(pooled, scheme, slices), "neighbours": near.sum(axis=1)}
