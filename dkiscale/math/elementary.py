"""The logarithm and exponential on Lanes, to a few units in the last place of a float64.

The C library's versions take one number at a time, and would cost more than the whole fit.
"""

import math

import numpy as np

from dkiscale.base.jit import inlined
from dkiscale.math.lanes import Lanes, binary_exponent, maximum, minimum, power_of_two, splat

# ln 2 in two parts; the first has so few digits that its whole multiples are exact.
_LN2_HIGH = 0.693359375
_LN2_LOW = -2.121944400546905827679e-4
_ROUNDER = 1.5 * 2.0**52

_ATANH_SERIES = np.array([2 / (2 * power + 1) for power in range(9, -1, -1)])
_EXP_SERIES = np.array([1 / math.factorial(power) for power in range(12, -1, -1)])


@inlined
def log(x: Lanes) -> Lanes:
    """ln x for x from 1e-300 to 1e300. Other lanes give a meaningless number."""
    exponent = binary_exponent(x * math.sqrt(2.0))
    mantissa = x * power_of_two(-exponent)
    # ln m = 2 atanh(s), and |s| < 0.172 since m lies within a factor of sqrt(2) of one.
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    series = splat(_ATANH_SERIES[0])
    for term in range(1, 10):
        series = series * square + _ATANH_SERIES[term]
    return exponent * _LN2_HIGH + (series * s + exponent * _LN2_LOW)


@inlined
def exp(x: Lanes) -> Lanes:
    """e to the x, with x held within +-700. NaN stays NaN."""
    x = minimum(700.0, maximum(-700.0, x))
    exponent = (x * (1 / math.log(2.0)) + _ROUNDER) - _ROUNDER
    rest = x - exponent * _LN2_HIGH - exponent * _LN2_LOW
    series = splat(_EXP_SERIES[0])
    for term in range(1, 13):
        series = series * rest + _EXP_SERIES[term]
    return series * power_of_two(exponent)
