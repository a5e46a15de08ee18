import numpy as np

from dkiscale.estimators.linear import wls
from dkiscale.options.estimators import ESTIMATORS, NEEDS_TENSOR_SCHEME, TENSOR_OUTPUTS
from dkiscale.options.method import Method, Output
from dkiscale.options.option import Option
from dkiscale.options.parsers import number

CUTOFF = Option(
    "cutoff",
    number(0, 1),
    "SHARE",
    "For trimmed, the share of a volume's median below which a sample is left out.",
    default=0.1,
    words="Samples below {} of their volume's median were left out.",
)
ESTIMATORS.add(
    Method(
        "trimmed",
        "Weighted least squares without the faintest samples.",
        "Author et al. year, journal",
        kernel=f"{__name__}:fit",
        outputs=(*TENSOR_OUTPUTS, Output("faint", "1", "Faint samples", dtype="uint16")),
        options=(CUTOFF,),
        check=NEEDS_TENSOR_SCHEME,
        learn=f"{__name__}:learn",
        learns=(Output("median_signal", "a.u.", "Median of each volume", ("volume",)),),
    )
)


def learn(sample, setup):
    return {"median_signal": np.nanmedian(sample, axis=1)}


def fit(signal, scheme, slices, cutoff, learnt):
    faint = signal < cutoff * learnt["median_signal"][:, None]
    results = wls(np.where(faint, np.nan, signal), scheme, slices)
    return {**results, "faint": faint.sum(axis=0)}
