"""Telling which of the first release's fits a later correction may concern."""

import numpy as np

from dkiscale.checks.fitted import require_fitted
from dkiscale.cohort.ledger.records import Record
from dkiscale.dataset.gradients import presumed_baselines
from dkiscale.io.scan.sidecars import SLICE_KEY
from dkiscale.io.store.stored import StoredScan
from dkiscale.pipeline.source import NiftiSource

# Its warnings of what is now read otherwise: other units, and volumes that are not what the
# table says.
_SIGNS = (
    "its lengths are in",
    "there is nothing but zero or NaN",
    "scaling by a zero vector",
    "the baselines differ by",
)
# These could run away, or give kurtosis at an eigenvalue of zero.
_UNSTABLE = ("nlls", "directional-pinv", "directional-kapp", "irls")
_VOXELS_FOR_A_SLICE = 20
# As shares of a voxel's largest sample, and of what the fit gave. Sound scans stay far below.
_DROPPED_BASELINE, _DARK_VOLUME = 0.2, 0.5


def _misread(source: NiftiSource, record: Record) -> bool:
    inputs, scheme = source.attrs["inputs"], source.checked.scheme
    roles = {role.partition("_")[0] for role in inputs}
    axis = str(source.attrs.get("acquisition", {}).get(SLICE_KEY, "k")).strip("+-")
    unrung = "gibbs" in record.options.get("denoise", ()) and "slice_axis" not in record.options
    mirrored = "bvec" in roles and bool(roles & {"grad", "description"})
    return mirrored or (unrung and axis != "k") or bool(presumed_baselines(scheme).any())


def _has_dark_samples(stored: StoredScan) -> bool:
    """A baseline that dropped out in some slice, or a volume of noise, by the fit's residuals."""
    means, scheme = stored.by_slice("slice_mean_residuals"), stored.scheme
    if means is None or scheme is None:
        return True
    voxels = stored.tissue.sum(axis=(0, 1))
    means = means[
        (voxels >= min(_VOXELS_FOR_A_SLICE, voxels.max())) & np.isfinite(means).all(axis=1)
    ]
    if not len(means):
        return True
    baselines = np.sort(means[:, scheme.baselines], axis=1)
    if (
        baselines.size
        and (baselines[:, baselines.shape[1] // 2] - baselines[:, 0] > _DROPPED_BASELINE).any()
    ):
        return True
    decay = np.exp(
        -scheme.bvals
        * np.nanmedian(stored.in_tissue(stored.read("diffusion_tensor")[..., :3].mean(-1)))
    )
    return bool((np.median(means, axis=0) < -_DARK_VOLUME * decay).any())


def first_release_may_be_wrong(
    record: Record, source: NiftiSource, stored: StoredScan | None
) -> bool:
    """Where the record and the store cannot tell, it may be."""
    if stored is not None:
        require_fitted(stored, source.name)
    return (
        stored is None
        or any(sign in str(finding) for finding in record.findings for sign in _SIGNS)
        or record.options["estimator"] in _UNSTABLE
        or _misread(source, record)
        or _has_dark_samples(stored)
        or _has_spikes(stored)
    )


def _has_spikes(stored: StoredScan) -> bool:
    """A huge sample leaves a huge residual, in its own voxel or in what denoising removed."""
    if not ("denoise_residual" in stored or "sigma" in stored):
        return False
    images = (stored.read(name) for name in ("residual", "denoise_residual") if name in stored)
    bright = np.nanpercentile(stored.in_tissue(stored.read("s0")), 99)
    return any((image > bright).any() for image in images)
