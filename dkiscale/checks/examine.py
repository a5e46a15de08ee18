"""The one place where a scan is checked against itself, and its corrections are decided."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dkiscale.base.blas import one_thread
from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array
from dkiscale.checks.accepting import settle
from dkiscale.checks.air import air_test
from dkiscale.checks.contradictions import SeriesFile, check_images, check_table
from dkiscale.checks.correction import Correction
from dkiscale.checks.damage import ceiling, lost_edges, wrapped_below
from dkiscale.checks.gain.verdict import Evidence, judge_series
from dkiscale.checks.sample import Sample, finite_mean
from dkiscale.checks.stray_volumes import judge_volumes
from dkiscale.checks.survey import Middle, Survey
from dkiscale.dataset.gradients import name_volumes
from dkiscale.dataset.provenance import JUDGED, record
from dkiscale.dataset.variables import scheme_coordinates
from dkiscale.math.scheme import Scheme
from dkiscale.options.option import Options

_DROPPED = "Those samples are dropped, and a voxel that is left with too few has no values."


class Examination(NamedTuple):
    correction: Correction
    sample: Sample  # of the corrected scan, with the table of the volumes that are kept
    read: Sample  # of the scan as it came
    middle: Middle  # likewise
    options: dict[str, Any]  # to be recorded

    @property
    def gain(self) -> Array:
        return np.asarray(self.correction.gain[self.correction.kept])

    def recorded(self, scan: xr.Dataset) -> xr.Dataset:
        """The corrected scan, with its table, its gain and the record of this."""
        gain = "volume", self.gain, {"long_name": "Gain that was divided out", "units": "1"}
        scan = scan.assign_coords(scheme_coordinates(self.sample.scheme) | {"gain": gain})
        return record(scan, **self.options).assign_attrs({JUDGED: True})


def _refuse_masks(sample: Sample, series: Array, files: Sequence[SeriesFile]) -> None:
    """A mask named among the series has no table, and so would be taken for a baseline."""
    images = {
        number: finite_mean(sample.tissue[sample.scheme.baselines & (series == number)])
        for number in np.unique(series)
    }
    levels = {number: np.unique(image[image > 0]) for number, image in images.items()}
    varied = any(len(values) > 1 for values in levels.values())
    for number, values in levels.items():
        if varied and len(values) == 1 and values[0] in (1, 255):
            raise InputError(
                "mask-among-series",
                files[number].name,
                f"is {values[0]:g} wherever it is not zero, so it is a mask and no baseline.",
                "Give it with --mask.",
            )


def _limits(
    survey: Survey, sample: Sample, kept: Array, files: Sequence[SeriesFile], findings: Findings
) -> Array | None:
    """(2, volume): the values at and beyond which storage has damaged a sample."""
    limits = np.full((2, len(survey.series)), np.nan, np.float32)
    for number, brightest in survey.brightest.items():
        (name, *scaling), own = files[number][:3], survey.series[kept] == number
        baselines = sample.tissue[own & sample.scheme.baselines]
        if not baselines.size:
            continue
        if (top := ceiling(brightest, baselines, *scaling)) is not None:
            limits[1, survey.series == number] = top
            cause = f"the signal is cut off at {top:g}, where the range of its storage ends."
            findings.warn("clipped-samples", name, cause, _DROPPED)
        if (floor := wrapped_below(brightest[-1], sample.values[own], *scaling)) is not None:
            limits[0, survey.series == number] = floor
            cause = "numbers above 32767 have overflowed its 16 bits, and are now negative."
            findings.warn("wrapped-samples", name, cause, _DROPPED)
    return limits if np.isfinite(limits).any() else None


def _damage(
    survey: Survey,
    sample: Sample,
    kept: Array,
    numbers: Array,
    files: Sequence[SeriesFile],
    findings: Findings,
) -> Correction:
    count, edges = len(survey.series), []
    planes = [
        (p, values[kept]) for p, values in zip(survey.planes, survey.plane_values, strict=True)
    ]
    tissue = np.where(np.isfinite(sample.tissue), sample.tissue, 0)
    for plane, lost in lost_edges(planes, tissue, sample.tissue_threshold, sample.scheme):
        edges.append((plane, np.isin(np.arange(count), kept[lost])))
        findings.warn(
            "out-of-view",
            " + ".join(file.name for file in files),
            f"the voxels at {'ijk'[plane.axis]} = {plane.place} have lost signal in "
            f"{name_volumes(numbers[kept[lost]])}, as when they move out of the field of view.",
            _DROPPED,
        )
    used, baselines = (np.isin(np.arange(count), v) for v in (kept, kept[sample.scheme.baselines]))
    limits = _limits(survey, sample, kept, files, findings)
    return Correction(used, baselines, np.ones(count), limits, edges)


def _corrected(survey: Survey, correction: Correction, scheme: Scheme) -> Sample:
    values = correction.at(survey.values, survey.places)
    return Sample(values, scheme, survey.blank[correction.kept])


def _evidence(
    survey: Survey, sample: Sample, kept: Array, numbers: Array, files: Sequence[SeriesFile]
) -> Evidence:
    test = air_test(sample.values, sample.scheme, sample.tissue_threshold)
    voxels = test.holds_signal(sample.values) & (sample.baseline > sample.tissue_threshold)
    voxels &= np.isfinite(sample.values).all(axis=0)
    profiles = [
        {n: along[v] for n, v in enumerate(kept) if v in along} for along in survey.profiles
    ]
    return Evidence(
        sample.values[:, voxels].astype(np.float64),
        survey.places[:, voxels],
        survey.around[:, voxels],
        profiles,
        sample.scheme,
        survey.series[kept],
        numbers[kept],
        [file.name for file in files],
    )


def examine(
    survey: Survey,
    scheme: Scheme,
    numbers: Array,
    files: Sequence[SeriesFile],
    reading: Options,
    findings: Findings,
) -> Examination:
    """Judge a scan by its survey, or refuse it. `numbers` are the volumes' as --exclude counts."""
    source = " + ".join(file.name for file in files)
    read = Sample(survey.values, scheme, survey.blank)
    with np.errstate(all="ignore"):
        check_images(read, survey.series, files, findings)
    settle(findings, reading.accept)
    kept, scheme = judge_volumes(read, survey.series, numbers, source, findings)
    sample = Sample(read.values[kept], scheme, read.blank[kept])
    if len(files) > 1:
        _refuse_masks(sample, survey.series[kept], files)
    with one_thread(), np.errstate(all="ignore"):
        correction = _damage(survey, sample, kept, numbers, files, findings)
        if correction.changes_signal:
            sample = _corrected(survey, correction, scheme)
        evidence = _evidence(survey, sample, kept, numbers, files)
        mending = judge_series(evidence, reading.gain == "auto", reading.rescale, findings)

    gain, used = np.ones(len(numbers)), correction.kept.copy()
    gain[kept], used[kept[mending.spoilt]] = mending.gain, False
    fields = [
        (field, np.isin(range(len(used)), kept[volumes])) for field, volumes in mending.fields
    ]
    correction = replace(correction, kept=used, gain=gain, fields=fields)
    if correction.changes_signal:
        scheme = Scheme(scheme.bvals[used[kept]], scheme.directions[used[kept]])
        sample = _corrected(survey, correction, scheme)

    with one_thread(), np.errstate(all="ignore"):
        of_table = check_table(sample, numbers[used], source)
    if any(finding.code == "series-shifted" for finding in findings):
        settle(findings, reading.accept)  # It also scrambles the signal by direction.
    settle(of_table, reading.accept)  # First, since a wrong table also looks like unlike series.
    settle(findings, reading.accept)
    findings += of_table
    options: dict[str, Any] = {"gain": reading.gain}
    if mending.fields:
        options["rescale_factors"] = mending.rescale_factors
    return Examination(correction, sample, read, survey.middle, options)
