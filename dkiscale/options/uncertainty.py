"""What an estimator must keep if it is to give standard errors, and the forecast of errors."""

from dkiscale.options.method import Output
from dkiscale.options.option import Option
from dkiscale.options.parsers import number

SNR = Option(
    "snr",
    number(above=True),
    "X",
    "Also simulate the bias and spread of each map, at this ratio of the baseline "
    "signal to the noise.",
)

WORD_BITS = 32
SAMPLE_WORD = "sample_word"
# A voxel's noise is not measured from fewer samples than this, beyond those that the fit uses up.
LEAST_SPARE = 5


def words_for(volumes: int) -> int:
    return -(-volumes // WORD_BITS)


NOISE_OUTPUTS = (
    Output(
        "noise_levels",
        "a.u.",
        "Scatter of the weighted samples, and of the baselines",
        ("noise_level",),
        sizes=(2,),
    ),
    Output(
        "unused_samples",
        "1",
        "Samples that had no say in the fit, as bits",
        (SAMPLE_WORD,),
        "uint32",
        (words_for,),
    ),
    Output(
        "residual_signs",
        "1",
        "Which of the first 32 weighted samples lie above the fit, as bits",
        dtype="uint32",
    ),
)
