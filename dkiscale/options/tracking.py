"""The options for peaks and tracking. Lengths are in millimetres and angles in degrees."""

from dkiscale.options.option import Option
from dkiscale.options.parsers import choice, number, words

_PEAK_METHODS = ("pk", "odf")
SEED_FA = 0.3
SEEDS_PER_STREAMLINE = 1000
HUMAN_LENGTHS = (10.0, 250.0)  # the least and the greatest

PEAK_METHOD = Option(
    "method",
    choice(_PEAK_METHODS),
    "pk|odf",
    "Peaks of perpendicular kurtosis, or of the DKI-ODF.",
    "pk",
)
HARMONIC_ORDER = Option(
    "order", number(0, 30, whole=True), "N", "The harmonics' highest degree.", 8
)

TRACKING_METHOD = Option(
    "method",
    choice((*_PEAK_METHODS, "tensor")),
    "pk|odf|tensor",
    "Follow the peaks of pk or of the ODF, or the diffusion tensor.",
    "pk",
)
TRACKING = (
    Option("count", number(1, 2**31 - 1, whole=True), "N", "Streamlines to keep.", 10_000),
    Option(
        "seed_fa",
        number(0, 1),
        "FA",
        "Seed only where FA is at least this.",
        usual=f"{SEED_FA}, if no region of seeds is given",
    ),
    Option(
        "max_seeds",
        number(1, whole=True),
        "N",
        "Stop after this many seeds.",
        usual=f"{SEEDS_PER_STREAMLINE} times the count",
    ),
    Option("seed", number(whole=True), "N", "For the random numbers that place the seeds.", 0),
    Option("step", number(above=True), "MM", "The distance between points.", usual="half a voxel"),
    Option(
        "max_angle", number(0, 90, above=True), "DEGREES", "Stop at a sharper turn in a step.", 35.0
    ),
    Option("min_fa", number(0, 1), "FA", "Stop where FA is lower.", 0.15),
    Option(
        "min_length",
        number(),
        "MM",
        "Discard shorter streamlines.",
        usual="10, or five voxels if they are under 1 mm",
    ),
    Option(
        "max_length",
        number(above=True),
        "MM",
        "Stop at this length.",
        usual="250, or less for a small brain",
    ),
    Option(
        "sample",
        words,
        "A,B",
        "Maps to record at every point; rk is taken about the peak being followed.",
        listed=True,
    ),
)
