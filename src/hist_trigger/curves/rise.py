"""Rough landmarks of a noisy turn-on, from no model."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..numerics import TINY

SURE = 2  # errors below a mean that the efficiency surely reaches
LEAST_TOP = 1e-6  # keeps shares of the top finite where nothing passes
FOOT = 0.16  # the share of its top that an error function has one width below its middle
SHOULDER = 0.84  # and one width above it
CUT_OFF_WIDTHS = 1.5  # up to the shoulder if the range starts above the foot, in place of 2
NARROWEST = 0.3  # in bin widths: a step inside one bin looks as wide as this


@dataclass(frozen=True)
class Rise:
    """The midpoint, the width and the height of a turn-on."""

    middle: float
    width: float
    top: float


def crossing(y: Array, values: Array, weights: Array, level: float) -> float:
    """Where the best monotonic curve through the values reaches ``level``.

    That is the split which leaves the least weight on the wrong side of the level, so single
    outliers do not move it. A level that is never crossed gives the first or the last ``y``.
    """
    excess = (weights * (values - level)).cumsum()
    below = int(excess.argmin())
    above = below + 1
    if not excess[below] < 0:
        return float(y[0])
    if above == len(y):
        return float(y[-1])
    share = (level - values[below]) / max(values[above] - values[below], TINY)
    share = min(max(share, 0), 1)
    return float(y[below] + share * (y[above] - y[below]))


def highest(values: Array, trials: Array) -> float:
    """The level that counted efficiencies surely reach at the top.

    Of the means over the last one, two, three, ... bins, it is that with the highest lower bound.
    """
    total = trials[::-1].cumsum()
    means = (values * trials)[::-1].cumsum() / total
    # The binomial variance, and one event's worth, so that a mean of 0 or 1 has an error too.
    variances = (np.abs(means * (1 - means)) + 1 / total) / total
    lower_bounds = means - SURE * np.sqrt(variances)
    top = float(means[lower_bounds.argmax()])
    return min(max(top, LEAST_TOP), 1.0)


def find_rise(y: Array, widths: Array, values: Array, weights: Array, top: float) -> Rise:
    """Estimate the turn-on from values in bins of ``widths`` around ``y``."""
    foot = crossing(y, values, weights, top * FOOT)
    middle = crossing(y, values, weights, top / 2)
    shoulder = crossing(y, values, weights, top * SHOULDER)
    widths_between = 2 if foot > y[0] else CUT_OFF_WIDTHS
    width = (shoulder - foot) / widths_between
    least_width = NARROWEST * float(np.interp(middle, y, widths))
    return Rise(middle, max(width, least_width), top)
