"""Synthetic scans, with the truth beside them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dkiscale.base.blas import one_thread
from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.dataset.bridge import take_image
from dkiscale.dataset.chunking import plan_chunks
from dkiscale.dataset.grid import affine_problem
from dkiscale.dataset.provenance import record
from dkiscale.dataset.variables import Variable
from dkiscale.ops.create import create_dataset, require_directions, scheme_from_arrays
from dkiscale.ops.maps import derive_maps
from dkiscale.options.parsers import check_choice, check_number
from dkiscale.options.resources import CHUNK_BYTES, chunk_bytes_of
from dkiscale.phantoms.checks import checked_compartments, checked_shape
from dkiscale.phantoms.compartments import SIGNALS, STANDARD_FIBRE
from dkiscale.phantoms.scanner import (
    PHANTOMS,
    S0,
    Images,
    Simulation,
    make_images,
    two_shell_scheme,
)
from dkiscale.phantoms.tissue import Anatomy

FIBRES = Variable(
    "fibres", "1", "True fibre axes in world axes, scaled by their shares", ("fibre", "axis")
)


@dataclass(frozen=True, eq=False)
class _Renderer:
    """Makes one chunk, which must be a run of consecutive voxels in NIfTI's order."""

    make: Callable[[int], Images]
    shape: tuple[int, ...]
    step: tuple[int, ...]
    dtype: str

    def __call__(self, block_id: tuple[int, ...]) -> Array:
        corner = np.multiply(block_id, self.step)
        extent = tuple(np.minimum(self.step, self.shape - corner))
        first = int(np.ravel_multi_index(tuple(corner), self.shape, order="F"))
        with one_thread(), np.errstate(all="ignore"):
            rows = make_images(self.make, first, math.prod(extent), self.dtype)
        box = np.empty((1, 1, 1), object)
        box[0, 0, 0] = {
            name: np.moveaxis(v.reshape(*v.shape[:-1], *extent[::-1]), (-1, -2, -3), (0, 1, 2))
            for name, v in rows.items()
        }
        return box

    def images(self, **trailing: tuple[int, ...]) -> dict[str, da.Array]:
        chunks = da.core.normalize_chunks(self.step, self.shape)
        ones = tuple((1,) * len(sizes) for sizes in chunks)
        boxes = da.map_blocks(self, chunks=ones, meta=np.empty((0, 0, 0), object), token="simulate")
        return {n: take_image(boxes, n, chunks, sizes, self.dtype) for n, sizes in trailing.items()}


def centred_affine(shape: Sequence[int], voxel_size: ArrayLike = 2.0) -> Array:
    sizes = np.broadcast_to(np.asarray(voxel_size, np.float64), 3)
    affine = np.diag([*sizes, 1.0])
    affine[:3, 3] = -sizes * np.subtract(shape, 1) / 2
    return affine


def _lazy_scan(simulation: Simulation, dtype: str, chunk_bytes: int) -> xr.Dataset:
    shape, scheme = simulation.anatomy.shape, simulation.scheme
    step = plan_chunks((*shape, len(scheme.bvals)), chunk_bytes)
    fibres = (len(simulation.tissue(0).fibres), 3)
    images: dict[str, Any] = {
        **_Renderer(simulation.signal, shape, step, dtype).images(dwi=scheme.bvals.shape),
        **_Renderer(simulation.mask, shape, step, "bool").images(mask=()),
        **_Renderer(simulation.truth, shape, step, dtype).images(
            s0=(), diffusion_tensor=(6,), kurtosis_tensor=(15,), fibres=fibres
        ),
    }
    axes = FIBRES.wrap(images.pop("fibres"))
    scan = create_dataset(
        bval=scheme.bvals,
        bvec=scheme.directions,
        affine=simulation.anatomy.affine,
        chunk_size=chunk_bytes,
        **images,
    )
    return scan.assign(fibres=axes).assign_coords(FIBRES.labels())


def simulate(
    phantom: str = "brain",
    shape: int | Sequence[int] | None = None,
    *,
    bval: ArrayLike | None = None,
    bvec: ArrayLike | None = None,
    snr: float | None = None,
    averages: int = 1,
    outliers: float = 0.0,
    signal: str = "exact",
    compartments: Sequence[Sequence[Any]] | None = None,
    angle: float | None = None,
    share: float = 0.5,
    orientation: str = "random",
    affine: ArrayLike | None = None,
    maps: str | Iterable[str] | None = None,
    seed: int = 0,
    dtype: str = "float32",
    chunk_size: int | str = CHUNK_BYTES,
) -> xr.Dataset:
    """Simulate a scan of Gaussian compartments, lazily and at any size.

    Orientations, noise and outliers each have a random stream of their own, so one seed gives
    the same tissue with and without noise. Chunking changes nothing.

    Args:
        phantom: "brain", "crossing" (two straight bundles) or "voxels" (unrelated voxels).
        shape: Up to three sizes. By default (72, 88, 40), (48, 48, 16) or 1000.
        bval: b-values in s/mm^2. By default 6 baselines, and 30 directions at 1000 and 2000.
        bvec: (volume, 3) unit directions in world axes.
        snr: S0 over the sigma of Rician noise, where S0 is 1000. By default there is no noise.
        averages: How many noisy magnitudes are averaged in each sample.
        outliers: The share of weighted samples that are then multiplied by 0.2 to 0.6.
        signal: "exact" sums the compartments' signals; "model" follows the kurtosis model.
        compartments: What a fibre is made of. Each row is a fraction and the axial and radial
            diffusivities in mm^2/s, then optionally the azimuth and elevation of its axis, in
            degrees from the fibre's. Any of them may be an array with a value for each voxel.
            By default [(0.49, 0.99e-3, 0), (0.51, 2.26e-3, 0.87e-3)].
        angle: Degrees between two such fibres. By default 90 in "crossing", and one fibre alone
            in "voxels".
        share: How much of a crossing the first fibre fills.
        orientation: In "voxels": "random", or "fixed" with the first fibre along x and the
            second towards y.
        affine: Voxel indices to world millimetres. By default 2 mm voxels about the origin.
        maps: The true maps to add, as for `derive_maps`.
        seed: For everything random.
        dtype: "float32" or "float64".
        chunk_size: The most bytes in a chunk, as a number or as text such as "20MB".

    Returns:
        A scan (`dwi`, `mask`) with its true `s0`, `diffusion_tensor`, `kurtosis_tensor` and maps,
        and `fibres`: each fibre's axis, as long as the share of the voxel that it fills.
    """
    check_choice("phantom", phantom, PHANTOMS)
    check_choice("signal", signal, SIGNALS)
    check_choice("orientation", orientation, ("random", "fixed"))
    check_choice("dtype", dtype, ("float32", "float64"))
    check_number("share of outliers", outliers, 0, 1)
    check_number("first fibre's share", share, 0, 1)
    check_number("number of averages", averages, 1, whole=True)
    check_number("seed", seed, whole=True)
    if snr is not None and snr != math.inf:
        check_number("SNR", snr, above=True)
    if angle is not None:
        check_number("crossing angle", angle, 0, 180)
        if phantom == "brain":
            raise InputError(
                "bad-argument", "", "The brain has no crossing angle.", "Choose crossing or voxels."
            )
    if orientation == "fixed" and phantom == "brain":
        raise InputError(
            "bad-argument",
            "",
            "The brain's fibres have no one orientation to fix.",
            "Choose voxels.",
        )
    sizes = checked_shape(PHANTOMS[phantom].shape if shape is None else shape)
    matrix = centred_affine(sizes) if affine is None else np.array(affine, np.float64)
    if problem := affine_problem(matrix):
        raise InputError(
            "bad-argument", "", f"`affine` {problem}.", "Give the image's voxel-to-world matrix."
        )
    fibre = checked_compartments(STANDARD_FIBRE if compartments is None else compartments, sizes)
    angle = PHANTOMS[phantom].angle if angle is None else angle
    if angle is None and share != 0.5:
        raise InputError(
            "bad-argument",
            "",
            f"A share of {share:g} needs two fibres that cross.",
            "Give an angle, in crossing or voxels, or leave out the share.",
        )
    anatomy = Anatomy(sizes, matrix, fibre, angle, share, orientation == "random")

    scheme = two_shell_scheme()
    if bval is not None or bvec is not None:
        scheme = scheme_from_arrays(bval, bvec)
        require_directions(scheme)
    sigma = S0 / snr if snr else 0.0
    simulation = Simulation(phantom, anatomy, scheme, signal, sigma, averages, outliers, seed)
    scan = _lazy_scan(simulation, dtype, chunk_bytes_of(chunk_size))
    settings = {"phantom": phantom, "signal": signal, "sigma": float(sigma), "seed": int(seed)}
    settings |= {"averages": int(averages), "outliers": float(outliers)}
    return record(derive_maps(scan, maps), simulation=settings)
