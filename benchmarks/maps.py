"""The integrators and further maps beside DIPY's. Run it on a quiet machine."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks.common import (
    WORK,
    fit_command,
    print_heading,
    print_row,
    run,
    standard_scan,
    timed,
)

# isort: split
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dki import DiffusionKurtosisFit, DiffusionKurtosisModel, kurtosis_maximum
from dipy.reconst.dki_micro import axonal_water_fraction, diffusion_components, tortuosity
from dipy.reconst.dti import eig_from_lo_tri

import dkiscale as dk
from dkiscale.base.types import Array
from dkiscale.maps.registry import BOTH_TENSORS
from dkiscale.ops.maps import _derive, integrator_settings
from dkiscale.options.maps import DEFAULT_MAPS, MAPPING
from dkiscale.options.option import Options

OUR_VOXELS, DIPY_VOXELS, DIPY_SLOW_VOXELS = 20_000, 5_000, 300
TRACT_INTEGRITY = ["awf", "axonal-diffusivity", "extra-ad", "extra-rd", "tortuosity"]


def dipy_tract_integrity(parameters: Array) -> object:
    extra, axonal = diffusion_components(parameters, awf=axonal_water_fraction(parameters))
    values = eig_from_lo_tri(extra)
    return tortuosity(values[:, 0], values[:, 1:3].mean(axis=1)), axonal[:, [0, 2, 5]].sum(axis=1)


def kernels(store: Path) -> None:
    fit = dk.open_store(store)
    inside = fit.mk.notnull().values.T
    # Whole runs of neighbouring voxels, as a chunk holds them, from all through the scan.
    runs = np.flatnonzero(np.arange(inside.sum()) // 64 % (inside.sum() // OUR_VOXELS) == 0)
    tensors = {name: fit[name].values.T[:, inside][:, runs].copy() for name in BOTH_TENSORS}
    d, w = (tensors[name].T.astype(np.float64) for name in BOTH_TENSORS)
    in_dipy_order = d[:, [0, 3, 1, 4, 5, 2]], w[:, [*range(6), 7, 6, *range(8, 15)]]
    parameters = np.c_[eig_from_lo_tri(in_dipy_order[0]), in_dipy_order[1]]
    many, few = (parameters[:: len(d) // count] for count in (DIPY_VOXELS, DIPY_SLOW_VOXELS))
    table = gradient_table(fit.bval.values, bvecs=np.c_[fit.gx, fit.gy, fit.gz])
    model = DiffusionKurtosisModel(table)

    def dipy_maps() -> object:
        maps = DiffusionKurtosisFit(model, many)  # It has no KA.
        return maps.md, maps.ad, maps.rd, maps.fa, maps.mk(), maps.ak(), maps.rk(), maps.mkt()

    usual = timed(dipy_maps, 3) / len(many)
    kmax = timed(partial(kurtosis_maximum, few), 1, warm_up=False) / len(few)
    tract = timed(partial(dipy_tract_integrity, few), 1, warm_up=False) / len(few)
    for measure, names, integrator, peer, target in (
        ("Default maps against DIPY's", DEFAULT_MAPS, "exact", usual, 150),
        ("Default maps by `adaptive` against DIPY's", DEFAULT_MAPS, "adaptive", usual, 10),
        ("Default maps by `d-eigenvalues` against DIPY's", DEFAULT_MAPS, "d-eigenvalues", usual, 1),
        ("`kmax` against DIPY", ["kmax"], "exact", kmax, 100),
        ("Tract-integrity maps against DIPY", TRACT_INTEGRITY, "exact", tract, 100),
    ):
        settings = integrator_settings(Options(MAPPING, {"integrator": integrator}))
        ours = partial(_derive, tensors, list(names), integrator, settings)
        each = timed(ours, 3) / len(d)
        figures = f"{each * 1e6:.2f} µs, {peer * 1e6:.0f} µs"
        print_row(measure, figures, peer / each, at_least=target)


def main() -> None:
    scan = standard_scan()
    print_heading()
    with np.errstate(all="ignore"), tempfile.TemporaryDirectory(dir=WORK) as folder:
        run(fit_command(scan, Path(folder) / "usual"), cores=2)
        kernels(Path(folder) / "usual")


if __name__ == "__main__":
    main()
