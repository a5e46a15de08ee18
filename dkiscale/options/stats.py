"""The options of a group comparison, and its fixed rules."""

from typing import Any

from dkiscale.options.option import Option
from dkiscale.options.parsers import choice, number, path, words

WILD, PERMUTATION = "wild", "permutation"
# The share of the scans that a voxel or region needs, to be tested.
LEAST_COVERAGE = 0.8
# The degrees of freedom that a study needs, and that those scans must leave it.
LEAST_DF = 4
# The family-wise p up to which a voxel is put in a cluster, and a region is marked.
ALPHA = 0.05

SHELLS_DIFFER, UNUSABLE_SCANS, SITE_DECIDES = "shells-differ", "do-not-use", "site-decides-test"
SMALL_GROUP = "small-group"
_WAIVABLE = (SHELLS_DIFFER, UNUSABLE_SCANS, SITE_DECIDES, SMALL_GROUP)


def _codes(value: Any) -> list[str] | None:
    return sorted(set(map(choice(_WAIVABLE), words(value or "")))) or None


METHOD = Option(
    "method",
    choice((WILD, PERMUTATION)),
    "wild|permutation",
    "Robust t values and the wild bootstrap; or ordinary t values and permutation, as in "
    "randomise, which needs equal variances and one scan from each participant.",
    WILD,
)
DRAWS = Option(
    "draws", number(19, 10**7, whole=True), "N", "Random draws for the family-wise p.", 5000
)
SEED = Option("seed", number(whole=True), "N", "For the random draws.", 0)
FWHM = Option(
    "fwhm",
    number(0, 100),
    "MM",
    "By voxel: smooth each map within its scan's mask, by a Gaussian of this full width at half "
    "maximum.",
    usual="no smoothing",
)
MASK = Option("mask", path, "FILE", "By voxel: test only this image's voxels.", is_file=True)
VALUE = Option(
    "value", choice(("mean", "median")), "mean|median", "By region: the column to test.", "mean"
)
STATS = (
    Option(
        "maps",
        words,
        "A,B",
        "The maps to test, each as a family of its own.",
        usual="mk from a cohort, and all of a table's",
        listed=True,
    ),
    Option(
        "covariates",
        path,
        "FILE",
        "A table of more columns for the model, by participant_id or by scan. Its columns replace "
        "any covariates of the same name.",
        is_file=True,
    ),
    METHOD,
    DRAWS,
    SEED,
    FWHM,
    MASK,
    VALUE,
    Option(
        "accept",
        _codes,
        "CODE,CODE",
        f"Go past these checks of the study: {', '.join(_WAIVABLE)}.",
        listed=True,
    ),
)
