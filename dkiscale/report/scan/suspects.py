"""Spoilt slices, each beside what the fit predicts for it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dkiscale.base.types import Array
from dkiscale.dataset.grid import SPACE
from dkiscale.io.store.stored import StoredScan
from dkiscale.math.scheme import Scheme
from dkiscale.report.pictures import GREY, scalar_picture
from dkiscale.report.prediction import TENSORS, attenuation, computed, lazy
from dkiscale.report.slices import SliceSummary
from dkiscale.report.spoilt import Spoilt, spoilt_volumes
from dkiscale.report.views import Slicer, View

_MOST_SHOWN, _MOST_PIXELS = 6, 8_000

Place = tuple[int, int]  # a slice, and a volume as --exclude counts


class Suspect(NamedTuple):
    k: int
    volume: int
    view: View
    pictures: dict[str, str]


class WithSuspects(StoredScan):
    """A store, with the (i, j, 1) signal of some slices, taken while the scan was still open."""

    measured: Mapping[Place, Array]


def _places(spoilt: Sequence[Spoilt]) -> list[Place]:
    worst = sorted(spoilt, key=lambda entry: -entry.share)[:_MOST_SHOWN]
    # A volume that is spoilt throughout is shown by its middle.
    return [
        (sorted(e.slices)[len(e.slices) // 2] if e.throughout else e.slices[0], e.volume)
        for e in sorted(worst)
    ]


def _measured(scan: StoredScan, signal: Any, places: Sequence[Place]) -> dict[Place, Array]:
    numbers = scan.volume_numbers.tolist()
    cuts = [signal[:, :, k : k + 1, numbers.index(volume)] for k, volume in places]
    return dict(zip(places, computed(cuts), strict=True))


def with_suspects(scan: StoredScan, signal: xr.DataArray) -> StoredScan:
    """For the page of a store that does not hold the `signal` that was fitted."""
    places = _places(spoilt_volumes(scan, SliceSummary(scan)) or [])
    kept = WithSuspects(scan.place, scan.manifest)
    kept.measured = _measured(scan, signal.transpose(*SPACE, "volume").data, places)
    return kept


def _predicted(scan: StoredScan, places: Sequence[Place]) -> Iterator[Array]:
    """An (i, j, 1) image for each."""
    assert scan.scheme is not None
    images = [lazy(scan, name) for name in ("s0", *TENSORS) if name in scan]
    cuts = computed([image[:, :, k : k + 1] for k, _ in places for image in images])
    for n, (_, volume) in enumerate(places):
        s0, *tensors = cuts[n * len(images) : (n + 1) * len(images)]
        own = scan.volume_numbers == volume
        scheme = Scheme(scan.scheme.bvals[own], scan.scheme.directions[own])
        yield s0 * attenuation(scheme, *tensors)[..., 0]


def suspect_slices(scan: StoredScan, spoilt: Sequence[Spoilt]) -> list[Suspect]:
    """None unless the signal is at hand."""
    if not (spoilt and "s0" in scan and "diffusion_tensor" in scan):
        return []
    if isinstance(scan, WithSuspects):
        measured = scan.measured
    elif "dwi" in scan:
        measured = _measured(scan, lazy(scan, "dwi"), _places(spoilt))
    else:
        return []
    slicer, suspects = Slicer(scan.grid, scan.tissue), []
    step = math.ceil((slicer.across_k(0).cut(scan.tissue).size / _MOST_PIXELS) ** 0.5)
    flat = slicer.across_k(0, step)
    for (k, volume), predicted in zip(measured, _predicted(scan, [*measured]), strict=True):
        view = slicer.across_k(k, step)
        inside, fitted = view.cut(scan.tissue), flat.cut(predicted)
        known = fitted[inside & np.isfinite(fitted)]
        white = float(np.percentile(known, 99)) if known.any() else 1.0
        images = {"measured": flat.cut(measured[k, volume]), "fitted": fitted}
        pictures = {n: scalar_picture(image, inside, 0, white, GREY) for n, image in images.items()}
        suspects.append(Suspect(k, volume, view, pictures))
    return suspects
