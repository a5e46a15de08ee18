"""The page for one scan. It shows whatever the store holds, and needs nothing else."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dkiscale.base.errors import InputError
from dkiscale.base.flags import FLAG_MEANINGS
from dkiscale.dataset.provenance import findings_of, shareable
from dkiscale.io.files.paths import image_stem
from dkiscale.io.store.stored import StoredScan
from dkiscale.maps.registry import MAPS
from dkiscale.report import panels
from dkiscale.report.methods import Methods
from dkiscale.report.mosaics import Mosaic, choose_views, direction_mosaic, scalar_mosaic
from dkiscale.report.pages import render
from dkiscale.report.pictures import GREY, HEAT, MISSING
from dkiscale.report.quality import MEASURES, quality_measures
from dkiscale.report.scales import scale_for
from dkiscale.report.slices import SliceSummary
from dkiscale.report.views import View

_RESIDUALS = ("residual", "outliers", "noise")
_DENOISING = ("denoise_residual", "sigma", "noise_rank")
_COLOUR_ROWS = 3  # A row in colour takes the room of this many in grey.
_DROPOUT_PERCENT, _MOST_DROPOUTS = 25, 12


def _map_names(scan: StoredScan) -> list[str]:
    names = [entry.variable for entry in MAPS.values() if entry.variable not in _RESIDUALS]
    names.insert(names.index("mk") + 1, "mk_se")
    return list(filter(scan.is_scalar_image, names))


def _maps(scan: StoredScan, views: list[View]) -> dict[str, Any]:
    mosaics, histograms = [], []
    for name in _map_names(scan):
        image = scan.read(name)
        values = scan.in_tissue(image)
        scale = scale_for(name, values)
        mosaics.append(scalar_mosaic(scan, name, image, scale, GREY, views))
        histograms.append(panels.histogram(name, values, scale))
    if "diffusion_tensor" in scan:
        place = next((n + 1 for n, mosaic in enumerate(mosaics) if mosaic.name == "fa"), 0)
        mosaics.insert(place, direction_mosaic(scan, views))
    return {"mosaics": mosaics, "histograms": histograms}


def _heat_mosaics(scan: StoredScan, names: tuple[str, ...], views: list[View]) -> Iterator[Mosaic]:
    for name in filter(scan.is_scalar_image, names):
        image = scan.read(name)
        yield scalar_mosaic(scan, name, image, scale_for(name, scan.in_tissue(image)), HEAT, views)


def _by_volume(scan: StoredScan) -> dict[str, Any]:
    scheme, numbers, summary = scan.scheme, scan.volume_numbers, SliceSummary(scan)
    gain, denoising = [], []
    if scheme and scan.gain is not None:
        gain.append(panels.gain_panel(scan.gain, scheme, numbers))
    if scheme and "denoise_residual_by_volume" in scan:
        removed = scan.read("denoise_residual_by_volume")
        denoising.append(panels.removed_panel(removed, scheme, numbers))
    if "component_variance" in scan and "component_rank" in scan:
        kept = int(scan.read("component_rank"))
        denoising.append(panels.variance_panel(scan.read("component_variance"), kept))
    return {
        "shells": panels.shell_rows(scheme) if scheme else [],
        "scheme_panels": [*panels.scheme_panels(scheme, numbers), *gain] if scheme else [],
        "residual_panels": panels.residual_panels(summary, scheme, numbers) if scheme else [],
        "worst_slices": summary.worst_slices(_DROPOUT_PERCENT, _MOST_DROPOUTS),
        "denoising_panels": denoising,
    }


def _flag_rows(scan: StoredScan) -> list[tuple[str, int, float, str]]:
    flags = scan.flags.T[scan.mask.T]
    counts = {flag: int(np.count_nonzero(flags & flag.value)) for flag in FLAG_MEANINGS}
    return [
        (str(flag.name), count, 100 * count / len(flags), FLAG_MEANINGS[flag])
        for flag, count in counts.items()
        if count
    ]


def _provenance(attrs: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for role, file in attrs.get("inputs", {}).items():
        yield role, file.get("path", file) if isinstance(file, dict) else file
    for name, value in attrs.get("options", {}).items():
        yield name, ", ".join(map(str, value)) if isinstance(value, list) else value
    yield from attrs.get("versions", {}).items()


def scan_name(attrs: Mapping[str, Any]) -> str:
    """The scan's file; with its folder, unless the name says whose it is."""
    path = Path(attrs.get("inputs", {}).get("dwi", {}).get("path", "scan"))
    stem = image_stem(path)
    return stem if stem.startswith("sub-") else str(Path(path.parent.name, stem))


def scan_page(scan: StoredScan, title: str | None = None) -> str:
    """The HTML for a finished store."""
    attrs = shareable(scan.attrs)  # A store of the first release names files in full.
    rows = len(_map_names(scan)) + _COLOUR_ROWS * ("diffusion_tensor" in scan)
    if not rows:
        raise InputError(
            "missing-map",
            scan.place,
            "holds no maps or tensors to report on.",
            "Give the result of `dkiscale fit`.",
        )
    views = choose_views(scan, rows + sum(map(scan.is_scalar_image, _RESIDUALS + _DENOISING)))
    return render(
        "scan.html",
        title=title or scan_name(attrs),
        grid=str(scan.grid),
        findings=findings_of(attrs) if "warnings" in attrs else None,
        measures=[(MEASURES[name], value) for name, value in quality_measures(scan).items()],
        missing=MISSING,
        residual_mosaics=list(_heat_mosaics(scan, _RESIDUALS, views)),
        denoising_mosaics=list(_heat_mosaics(scan, _DENOISING, views)),
        flags=_flag_rows(scan),
        methods=Methods(scan),
        provenance=list(_provenance(attrs)),
        **_maps(scan, views),
        **_by_volume(scan),
    )
