"""The confidence interval of the ratio of two independent values."""

import numpy as np

from .._typing import Array

# If a denominator's lower error exceeds this share of it, the ratio's upper bound runs to infinity.
# One passing event has a lower error of 0.83.
NEARLY_OPEN = 0.9


def ratio_bounds(a: Array, a_bounds: Array, b: Array, b_bounds: Array) -> Array:
    """Bounds of ``a / b`` from the lopsided bounds of each, so that they hold at 0 and 1.

    They are the r at which a - r b is zero within its error, which is taken from the facing
    sides of both intervals: the method of variance estimates recovery. Where such a bound would be
    open, or ``a`` is negative, the linear error stands in. ``b`` is positive or NaN.
    """
    a_down, a_up = np.abs(a_bounds - a)
    b_down, b_up = np.abs(b_bounds - b)

    def root(a_error: Array, b_error: Array) -> Array:
        square = (a * b_error) ** 2 + (b * a_error) ** 2 - (a_error * b_error) ** 2
        return np.asarray(a * b + np.sqrt(np.maximum(square, 0)))

    ratio = a / b
    with np.errstate(divide="ignore", invalid="ignore"):
        low = np.where(a_down >= a, 0, (a**2 - a_down**2) / root(a_down, b_up))
        high = root(a_up, b_down) / (b**2 - b_down**2)
    low = np.where(a < 0, ratio - np.hypot(a_down, ratio * b_down) / b, low)
    is_open = b_down > NEARLY_OPEN * b
    high = np.where(is_open | (a < 0), ratio + np.hypot(a_up, ratio * b_down) / b, high)
    return np.array([np.minimum(low, ratio), np.maximum(high, ratio)])
