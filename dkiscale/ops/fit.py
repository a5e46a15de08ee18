"""Fitting the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dkiscale.base.errors import Findings
from dkiscale.base.flags import FitFlag
from dkiscale.base.types import Array
from dkiscale.checks.accepting import Codes, accepting
from dkiscale.checks.tissue import require_kurtosis
from dkiscale.dataset.bridge import (
    add_images,
    aligned_arrays,
    map_chunks,
    output_types,
    run_on_voxels,
    take_image,
)
from dkiscale.dataset.grid import grid_of
from dkiscale.dataset.halos import chunk_ranges, with_halos, within
from dkiscale.dataset.provenance import record, source_of
from dkiscale.dataset.variables import VARIABLES, scheme_of
from dkiscale.estimators.nonlinearity import correct
from dkiscale.estimators.residuals import TALLIES
from dkiscale.ops.fit_variables import direction_coordinates, slice_summaries, without_fit
from dkiscale.ops.method import first_pass, new_sizes, output_variables, with_learnt
from dkiscale.ops.prepare import prepare, prepare_scan
from dkiscale.ops.stacks import for_each_scan
from dkiscale.options.estimators import ESTIMATOR, ESTIMATORS, NOISE_FLOOR
from dkiscale.options.method import Method, Setup, options_of, refuse_unused
from dkiscale.options.option import Options, takes

# Beyond this b-value, in s/mm^2, kurtosis bends the signal of living brain noticeably.
_TENSOR_B = 1500.0


@dataclass(frozen=True)
class _ChunkFit:
    """`parts` are the chunks' ranges along each axis, and `grown` those with their halos."""

    method: Method
    setup: Setup
    dtypes: Mapping[str, Any]
    parts: Sequence[Sequence[range]]
    grown: Sequence[Sequence[range]]

    def _fit(
        self, voxels: dict[str, Array], slices: Array, more: dict[str, Any]
    ) -> dict[str, Array]:
        method, scheme, signal = self.method, self.setup.scheme, voxels["dwi"]
        if signal.dtype != np.float64:
            signal = signal.astype(np.float32, copy=False)
        background = voxels.get("fit_flags", np.zeros(len(slices))).astype(np.uint16)
        background &= np.uint16(FitFlag.BACKGROUND)
        more |= {name: voxels[name] for name in method.inputs if name in voxels}
        if "diffusion_tensor" in method.variables:
            more["slices"] = np.where(background, -1, slices)
        results = method.function("kernel")(signal, scheme, **self.setup.options, **more)
        if "grad_dev" in voxels:
            axes = method.function("directions")(scheme)[0] if method.directions else None
            correct(results, voxels["grad_dev"], axes)
        results["fit_flags"] |= background
        return {name: results[name] for name in (*method.variables, "tallies") if name in results}

    def __call__(self, blocks: dict[str, Array], index: tuple[int, ...]) -> dict[str, Array]:
        more = {"learnt": blocks.pop("learnt").item()} if "learnt" in blocks else {}
        part, grown = (
            [axis[n] for axis, n in zip(t, index, strict=True)] for t in (self.parts, self.grown)
        )
        own = tuple(map(within, part, grown))
        sizes = np.count_nonzero(blocks["mask"], axis=(0, 1))
        slices = np.repeat(np.arange(len(sizes)), sizes)  # Voxels are gathered slice by slice.
        if self.method.reach:
            places = np.array(np.nonzero(blocks["mask"].T)[::-1]) + [[axis.start] for axis in grown]
            inside = np.all(
                [(r.start <= n) & (n < r.stop) for r, n in zip(part, places, strict=True)], 0
            )
            more |= {"places": places, "own": inside}
            slices = np.where(inside, slices - own[2].start, -1)
        results = run_on_voxels(
            blocks, index, partial(self._fit, slices=slices, more=more), self.dtypes
        )
        tallies = np.zeros((1, 1, len(part[2]), len(self.setup.scheme.bvals), TALLIES))
        if "tallies" in results:
            tallies[0, 0, : len(results["tallies"])] = results["tallies"]
        return {**{name: results[name][own] for name in self.dtypes}, "tallies": tallies}


def _fitted(
    scan: xr.Dataset, inputs: list[str], method: Method, setup: Setup, now: bool
) -> xr.Dataset:
    """As `map_voxels` would give it, but with sums over slices from the same pass."""
    arrays = aligned_arrays(scan, [*inputs, "mask"])
    outputs, chunks = output_variables(method), arrays["mask"].chunks
    dtypes = output_types([arrays["dwi"]], outputs)
    passed, sizes = first_pass(method, scan, setup, now), new_sizes(method, scan)
    parts = grown = list(map(chunk_ranges, chunks))
    if method.reach:
        reaches = method.function("reach")(setup)
        grown = [list(map(reach, axis)) for reach, axis in zip(reaches, parts, strict=True)]
        if grown != parts:
            arrays = {name: with_halos(array, reaches) for name, array in arrays.items()}
    boxes = map_chunks(_ChunkFit(method, setup, dtypes, parts, grown), arrays | passed, "fit")
    kept = without_fit(scan).drop_vars("dwi")
    if method.directions:
        kept = kept.assign_coords(
            direction_coordinates(method.function("directions")(setup.scheme)[0])
        )
    fitted = with_learnt(
        add_images(kept, boxes, outputs, dtypes, chunks, sizes), method, passed, sizes
    )
    if "diffusion_tensor" not in method.variables:
        return fitted
    by_slice = (*((1,) * len(sides) for sides in chunks[:2]), chunks[2])
    tallies = take_image(boxes, "tallies", by_slice, (len(setup.scheme.bvals), TALLIES), np.float64)
    return fitted.assign(slice_summaries(tallies, "outliers" in method.variables))


def _doubts(method: Method, setup: Setup) -> Findings:
    findings, scheme = Findings(), setup.scheme
    if method.model == "dti" and scheme.shell_count > 2 and scheme.bvals.max() > _TENSOR_B:
        findings.warn(
            "tensor-of-high-shells",
            setup.source,
            f"dti fits one tensor to all shells, up to b = {scheme.bvals.max():.0f}. Kurtosis then "
            "lowers the diffusivities, so they will not match those of a single shell.",
            "Choose the shells with --max-b.",
        )
    if method.directions and len(unused := method.function("directions")(setup.scheme)[1]):
        findings.warn(
            "unused-volumes",
            setup.source,
            f"{method.name} leaves out {len(unused)} of {len(setup.scheme.bvals)} volumes (the "
            f"first is {unused[0]}, counting from 0), whose directions are on too few shells.",
            "--estimator nlls uses them all.",
        )
    return findings


def estimator_for(options: Options) -> Method:
    method = ESTIMATORS[options.estimator]
    refuse_unused(options, [method], ESTIMATORS.values())
    return method


def run_estimator(scan: xr.Dataset, options: Options, now: bool) -> xr.Dataset:
    """Any first pass is made `now`, or else lazily."""
    method, scan = estimator_for(options), prepare_scan(scan, "Fitting")
    setup = method.setup(grid_of(scan), scheme_of(scan), options, source_of(scan, "bval"))
    scan = require_kurtosis(scan, method)
    wanted = dict.fromkeys(("dwi", *method.inputs, "grad_dev", "fit_flags"))
    inputs = [name for name in wanted if name in scan]
    if scan.attrs.get("options", {}).get("rician_corrected"):  # It has no noise floor left.
        inputs = [name for name in inputs if name != "sigma"]
        if setup.options.get(NOISE_FLOOR.name) == NOISE_FLOOR.default:
            setup = setup._replace(options={**setup.options, NOISE_FLOOR.name: "off"})
    declared = [name for name in inputs if name in VARIABLES]
    scan = prepare(scan, declared, "Fitting", "Give it on the scan's grid, or drop it.")
    return record(
        _fitted(scan, inputs, method, setup, now),
        _doubts(method, setup),
        estimator=method.name,
        **{"noise_floor": "sigma" in inputs, "grad_dev": "grad_dev" in inputs, **setup.options},
    )


def _fit(scan: xr.Dataset, options: Options, accept: Codes) -> xr.Dataset:
    return run_estimator(accepting(scan, accept), options, now=False)


@takes(*options_of(ESTIMATORS.values()))
def fit(
    scan: xr.Dataset, estimator: str = ESTIMATOR.default, *, accept: Codes = None, **options: Any
) -> xr.Dataset:
    """Fit the diffusion and kurtosis tensors in every voxel of the mask, lazily.

    Of a lazy scan larger than 128 MiB, `bayes` reads a few slices at once, to learn its prior.
    Along extra dimensions, such as `session`, each scan is fitted by itself, whole in memory.

    Args:
        scan: A Dataset with `dwi`, from `open_dwi`, `open_store` or `create_dataset`. If it has
            `sigma`, an image or one number, that sets the noise floor of `bayes`, `nlls` and the
            directional fits. If it has `grad_dev`, from `add_grad_dev`, the results are corrected.
        estimator: One of the estimators that `dkiscale list` shows.
        accept: The codes of checks to go past, beside any that the scan was opened with.
        options: The estimator's own.

    Returns:
        A Dataset with `s0`, `diffusion_tensor`, `kurtosis_tensor`, `residual`, `fit_flags`,
        `dropped_samples` and `mask`, but not `dwi`. Some estimators add more, such as
        `outliers`, `noise` and `prior`. `dti` gives no `kurtosis_tensor`, and `mean-signal` gives
        `msd` and `msk` in place of the tensors.
    """
    declared = (ESTIMATOR, *options_of(ESTIMATORS.values()))
    given = Options(declared, {"estimator": estimator, **options})
    return for_each_scan(partial(_fit, options=given, accept=accept), scan)
