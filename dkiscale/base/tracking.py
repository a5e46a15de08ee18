"""The options for peaks and tracking, which the command line reads before any work."""

from dataclasses import dataclass

from dkiscale.base.choices import check_choice, check_number

PEAK_METHODS = ("pk", "odf")
TRACKING_METHODS = (*PEAK_METHODS, "tensor")
HARMONIC_ORDER = 8
HIGHEST_HARMONIC_ORDER = 30
SEED_FA = 0.3
SEEDS_PER_STREAMLINE = 1000
HUMAN_LENGTHS = (10.0, 250.0)  # the least and the greatest, in mm


@dataclass(frozen=True)
class Tracking:
    """Lengths are in millimetres and angles in degrees. `dkiscale.track` describes each field."""

    method: str = "pk"
    count: int = 10_000
    seed_fa: float | None = None
    max_seeds: int | None = None
    seed: int = 0
    step: float | None = None
    max_angle: float = 35.0
    min_fa: float = 0.15
    min_length: float | None = None
    max_length: float | None = None

    def __post_init__(self) -> None:
        check_choice("tracking method", self.method, TRACKING_METHODS)
        check_number("count of streamlines", self.count, 1, 2**31 - 1, whole=True)
        check_number("random seed", self.seed, whole=True)
        check_number("largest angle", self.max_angle, 0, 90, above=True)
        check_number("least FA", self.min_fa, 0, 1)
        if self.min_length is not None:
            check_number("least length", self.min_length)
        if self.max_length is not None:
            check_number("greatest length", self.max_length, above=True)
        if self.seed_fa is not None:
            check_number("FA for seeds", self.seed_fa, 0, 1)
        if self.max_seeds is not None:
            check_number("limit on seeds", self.max_seeds, 1, whole=True)
        if self.step is not None:
            check_number("step", self.step, above=True)
