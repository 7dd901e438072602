"""Rough landmarks of a noisy turn-on, from no model."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..numerics import TINY

SURE = 2  # errors below a mean that the efficiency surely reaches
LEAST_TOP = 1e-6  # keeps shares of the top finite where nothing passes
CUT_OFF_WIDTHS = 1.5  # up to the 84% point if the range starts above the 16% point, in place of 2
NARROWEST = 0.3  # in bin widths: a step inside one bin looks as wide as this


def crossing(y: Array, values: Array, weights: Array, level: float) -> float:
    """Where the best monotonic curve through the values reaches ``level``.

    That is the split which leaves the least weight on the wrong side of the level, so single
    outliers do not move it. A level that is never crossed gives the first or the last ``y``.
    """
    excess = (weights * (values - level)).cumsum()
    i = int(excess.argmin()) + 1
    if not excess[i - 1] < 0:
        return float(y[0])
    if i == len(y):
        return float(y[-1])
    part = (level - values[i - 1]) / max(values[i] - values[i - 1], TINY)
    return float(y[i - 1] + min(max(part, 0), 1) * (y[i] - y[i - 1]))


def highest(values: Array, trials: Array) -> float:
    """The level that counted efficiencies surely reach at the top."""
    total = trials[::-1].cumsum()
    mean = (values * trials)[::-1].cumsum() / total
    floor = mean - SURE * np.sqrt((np.abs(mean * (1 - mean)) + 1 / total) / total)
    return min(max(float(mean[floor.argmax()]), LEAST_TOP), 1.0)


@dataclass(frozen=True)
class Rise:
    """The midpoint, the width and the height of a turn-on."""

    middle: float
    width: float
    top: float


def find_rise(y: Array, widths: Array, values: Array, weights: Array, top: float) -> Rise:
    """Estimate the turn-on from values in bins of ``widths`` around ``y``."""
    low, middle, high = (crossing(y, values, weights, top * share) for share in (0.16, 0.5, 0.84))
    width = (high - low) / (2 if low > y[0] else CUT_OFF_WIDTHS)
    return Rise(middle, max(width, NARROWEST * float(np.interp(middle, y, widths))), top)
