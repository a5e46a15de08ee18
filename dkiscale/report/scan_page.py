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
from dkiscale.io.tables import format_table
from dkiscale.maps.registry import MAPS
from dkiscale.report import panels
from dkiscale.report.methods import Methods
from dkiscale.report.mosaics import Mosaic, choose_views, direction_mosaic, scalar_mosaic
from dkiscale.report.pages import render
from dkiscale.report.pictures import GREY, HEAT, MISSING
from dkiscale.report.quality import MEASURES, quality_measures
from dkiscale.report.scales import scale_for
from dkiscale.report.scan.carpets import carpets
from dkiscale.report.scan.checks import check_rows
from dkiscale.report.scan.ranges import placed_measures
from dkiscale.report.scan.suspects import suspect_slices
from dkiscale.report.slices import SliceSummary
from dkiscale.report.spoilt import spoilt_volumes
from dkiscale.report.verdict import LOOK, SOUND, SPOILT, UNUSABLE, Reason, judge_store
from dkiscale.report.views import View
from dkiscale.report.wording import capitalised

_RESIDUALS = ("residual", "outliers", "noise")
_DENOISING = ("denoise_residual", "sigma", "noise_rank")
_COLOUR_ROWS = 3  # A row in colour takes the room of this many in grey.
_MEANINGS = {
    SOUND: "Nothing was found wrong with this scan.",
    LOOK: "Look at what follows before you use this scan's maps.",
    UNUSABLE: "This scan's maps cannot be trusted as they are.",
}
_UNJUDGED = " Its store keeps no residuals by slice, so spoilt volumes would not show."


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
    gain, denoising, spoilt = [], [], spoilt_volumes(scan, summary)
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
        "spoilt": spoilt,
        "suspects": suspect_slices(scan, spoilt or []),
        "carpets": scheme and carpets(summary, scheme, numbers, spoilt or []),
        "denoising_panels": denoising,
    }


def _explained(reason: Reason, attrs: Mapping[str, Any]) -> tuple[str, str, str]:
    """Its words, where on the page its evidence is, and what to do."""
    text = capitalised(reason.text)
    if "verdict" in attrs:
        return text, "", "The page of the scan that it was made from has the evidence."
    if reason.code == SPOILT:
        return text, "residuals", ""
    if reason.code in MEASURES and (limits := MEASURES[reason.code].limits):
        return text, f"measure-{reason.code}", limits.remedy
    remedies = {finding.code: finding.remedy for finding in findings_of(attrs)}
    return text, f"check-{reason.code}", remedies[reason.code]


def _judgement(scan: StoredScan, attrs: Mapping[str, Any], name: str) -> dict[str, Any]:
    measures = quality_measures(scan)
    verdict = judge_store(scan, measures)
    row = {"scan": name, "volumes": verdict.volumes, "reason": verdict.grounds}
    blind = verdict.level == SOUND and "slice_residuals" not in scan and "verdict" not in attrs
    return {
        "verdict": verdict,
        "meaning": _MEANINGS[verdict.level] + _UNJUDGED * blind,
        "reasons": [_explained(reason, attrs) for reason in verdict.reasons],
        "levels": {reason.code: reason.level for reason in verdict.reasons},
        "row": format_table([row], list(row)).decode().splitlines()[1],
        "measures": placed_measures(measures, scan.grid),
        "checks": check_rows(scan, attrs),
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


def scan_page(scan: StoredScan, title: str | None = None, cohort: str = "") -> str:
    """The HTML for a finished store. `cohort` is the relative address of its cohort's page."""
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
    title = title or scan_name(attrs)
    return render(
        "scan.html",
        title=title,
        cohort=cohort,
        grid=str(scan.grid),
        missing=MISSING,
        residual_mosaics=list(_heat_mosaics(scan, _RESIDUALS, views)),
        denoising_mosaics=list(_heat_mosaics(scan, _DENOISING, views)),
        flags=_flag_rows(scan),
        methods=Methods(scan),
        provenance=list(_provenance(attrs)),
        **_judgement(scan, attrs, title),
        **_maps(scan, views),
        **_by_volume(scan),
    )
