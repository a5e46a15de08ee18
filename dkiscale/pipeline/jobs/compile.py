"""The job behind `dkiscale compile`: run recipes on a tiny scan, as a real job would."""

import os
import warnings
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from dkiscale.base.errors import InputError, InputWarning
from dkiscale.base.kernel_cache import cache_folder
from dkiscale.base.progress import progress_bar, show_progress
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.scratch import scratch_folder
from dkiscale.io.scan.files import ScanFiles
from dkiscale.maps.registry import INTEGRATORS
from dkiscale.math.interpolation import Field, carried, linear, nearest, voxel_indices
from dkiscale.ops.peaks import find_peaks
from dkiscale.ops.simulate import simulate
from dkiscale.options.denoisers import DENOISERS
from dkiscale.options.estimators import ESTIMATORS
from dkiscale.options.option import Options
from dkiscale.options.recipe import recipe_options
from dkiscale.pipeline.jobs.simulate import write_scan
from dkiscale.pipeline.jobs.track import track
from dkiscale.pipeline.recipe import Recipe
from dkiscale.pipeline.source import NiftiSource
from dkiscale.pipeline.store_writer import write_dataset
from dkiscale.pipeline.workspace import Workspace
from dkiscale.uncertainty.regions import deviations_of_sums

_SHAPE = (20, 20, 9)
_SIGMA = 30.0


def _every_method() -> list[Recipe]:
    given: list[dict[str, Any]] = [
        *({"estimator": name, "maps": "all"} for name in ESTIMATORS),
        *({"estimator": name, "sigma": _SIGMA, "grad_dev": "any"} for name in ESTIMATORS),
        *({"integrator": name, "maps": "all"} for name in INTEGRATORS),
        *({"denoise": name, "sigma": "mppca"} for name in DENOISERS),
    ]
    return [Recipe(Options(recipe_options(), values)) for values in given]


def _write_tiny_scan(folder: Path) -> None:
    """Its shells share their directions, which suits every estimator."""
    axes = np.random.default_rng(0).standard_normal((30, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    bval, bvec = np.repeat([0, 1000, 2000], [6, 30, 30]), np.vstack([np.zeros((6, 3)), axes, axes])
    scan = simulate("brain", _SHAPE, snr=1000 / _SIGMA, seed=0, bval=bval, bvec=bvec)
    write_scan(scan[["dwi", "mask"]], folder)


def _stand_ins(folder: Path, affine: np.ndarray) -> dict[str, str]:
    """For the files that options name, which suit only the user's own scans."""
    images = {"sigma": np.full(_SHAPE, _SIGMA), "grad_dev": np.full((*_SHAPE, 9), 0.01)}
    for name, image in images.items():
        nib.save(nib.Nifti1Image(image.astype(np.float32), affine), folder / f"{name}.nii")
    return {name: str(folder / f"{name}.nii") for name in images}


def _follow_fibres(folder: Path) -> None:
    truth = simulate("crossing", (12, 12, 2))
    find_peaks(truth, harmonics=True).compute()
    track(truth, folder / "tracks.tck", count=1, sample="fa,rk")


def _move_and_measure() -> None:
    """The kernels of `resample` and `roi`."""
    image, places = np.ones((2, 2, 2), np.float32), voxel_indices((2, 2, 2))
    places = carried(places, [np.eye(4), Field(np.zeros((2, 2, 2, 3), "f4"), np.eye(4), True)])
    nearest(image, places)
    errors = linear(image, places)[None]
    deviations_of_sums(places.T.astype(int), errors, errors, errors, [np.array([1.0, 0])] * 3)


def fill_cache(chosen: Recipe | None) -> Path:
    """Compile what one recipe needs, or everything. Returns the cache's folder."""
    recipes = [chosen] if chosen else _every_method()
    cache = cache_folder()
    if cache is None or not os.access(cache, os.W_OK):
        raise InputError(
            "unwritable",
            cache or "The kernel cache",
            "cannot write there.",
            "Set DKISCALE_CACHE_DIR to a folder that you can write to and that the jobs can read.",
        )
    with (
        scratch_folder(None) as folder,
        warnings.catch_warnings(action="ignore", category=InputWarning),
        progress_bar("Compiling", len(recipes)) as bar,
    ):
        _write_tiny_scan(folder)
        source = NiftiSource(ScanFiles(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz"))
        stand_ins = _stand_ins(folder, source.grid.affine)
        with Workspace(folder).open(source) as scan:
            for recipe in recipes:
                files = {name: stand_ins[name] for name in recipe.options.files()}
                with scratch_folder(folder) as store, show_progress(False):
                    result = Recipe(recipe.options.replace(**files)).apply(scan, source)
                    write_dataset(result, OnDisk(store))
                bar.update()
        if not chosen:
            _follow_fibres(folder)
            _move_and_measure()
    return cache
