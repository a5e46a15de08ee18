"""The mean and variance of a magnitude whose two channels hold Gaussian noise."""

from dkiscale.base.jit import inlined
from dkiscale.math.lanes import Lanes, minimum, sqrt


@inlined
def variance_share(u: Lanes) -> Lanes:
    """The magnitude's variance over sigma^2, where u is (signal / sigma)^2. A rational fit."""
    u = minimum(u, 1e30)
    above = 0.570796 + u * (0.03841 + 0.0089 * u)
    return 1.0 - above / (1.0 + u * (0.44834 + u * (0.08578 + 0.0178 * u)))


@inlined
def expected(power: Lanes, floor: Lanes, share: Lanes) -> tuple[Lanes, Lanes]:
    """The magnitude's mean, and its derivative by the log signal.

    `power` is the signal squared, `floor` is sigma^2, and `share` is from `variance_share`.
    """
    return sqrt(power + floor * (2.0 - share)), power / sqrt(power + floor * (3.7 - 2.7 * share))
