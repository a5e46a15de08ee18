"""The bits of `fit_flags`."""

import enum


class FitFlag(enum.IntFlag):
    """Why a voxel's result is missing or doubtful. A sound voxel has no bit set."""

    NOT_FITTED = 1
    SAMPLES_DROPPED = 2
    SAMPLES_FLOORED = 4
    NOT_POSITIVE_DEFINITE = 8
    NEGATIVE_KURTOSIS = 16
    IMPLAUSIBLE_MK = 32
    BACKGROUND = 64
    OUTLIERS = 128
    NOT_CONVERGED = 256
    LOWER_KURTOSIS_BOUND = 512
    UPPER_KURTOSIS_BOUND = 1024
    DIRECTIONAL_DIFFUSIVITY_BOUND = 2048
    MEAN_DIFFUSIVITY_BOUND = 4096
    DEGENERATE = 8192
    ONLY_NOISE = 16384


FLAG_MEANINGS = {
    FitFlag.NOT_FITTED: "Too few usable samples, a constant signal or a failed fit; all is NaN.",
    FitFlag.SAMPLES_DROPPED: "Non-finite or non-positive samples were left out.",
    FitFlag.SAMPLES_FLOORED: "Samples were raised to 1e-6 of the voxel's largest.",
    FitFlag.NOT_POSITIVE_DEFINITE: "D has an eigenvalue of zero or less; kurtosis maps are NaN.",
    FitFlag.NEGATIVE_KURTOSIS: "Kurtosis is negative along some direction, which darkens MK.",
    FitFlag.IMPLAUSIBLE_MK: "MK is outside [-0.01, 3]. Set when MK is derived.",
    FitFlag.BACKGROUND: "No mask was given, and the signal is weak or, if not fitted, only noise.",
    FitFlag.OUTLIERS: "Some samples are outliers. Baselines keep their weight unless dropped out.",
    FitFlag.NOT_CONVERGED: "An iteration hit its limit or, with NOT_FITTED, the fit ran away.",
    FitFlag.LOWER_KURTOSIS_BOUND: "The constraint K(n) >= 0 is active.",
    FitFlag.UPPER_KURTOSIS_BOUND: "The upper constraint on K(n) is active.",
    FitFlag.DIRECTIONAL_DIFFUSIVITY_BOUND: "The lower constraint on D(n) is active.",
    FitFlag.MEAN_DIFFUSIVITY_BOUND: "The lower constraint on MD is active.",
    FitFlag.DEGENERATE: "The D-eigenvalues are infinitely many, or some could not be found.",
    FitFlag.ONLY_NOISE: "The high shells hold only noise, so kurtosis is not measured here.",
}
