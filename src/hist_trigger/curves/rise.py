"""The rough midpoint, width and height of a noisy turn-on, from no model.

The bins run along the last axis of the arrays. Any other axis holds further curves.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._typing import Array, Index
from ..numerics import TINY

LOWER_BOUND = 2  # sigma: the plateau is where the efficiency's lower bound at this level is highest
LEAST_TOP = 1e-6  # keeps shares of the plateau finite where nothing passes
FOOT = 0.16  # the share of its plateau that an error function has one width below its midpoint
SHOULDER = 1 - FOOT  # the share that it has one width above its midpoint
CUT_OFF_WIDTHS = 1.5  # the widths from the first bin to the shoulder, if the foot is out of range
NARROWEST = 0.3  # in bin widths: a step inside one bin looks as wide as this
NO_TRIALS = TINY**0.25  # stands in for zero trials, and one over its square is still finite

# The start of a plateau
# The end of a rise is extrapolated from where the curve passes SHOULDER and this share of its
# plateau.
NEARER_TOP = 0.95
# An exponential approach is within 0.1% of its plateau at this multiple of the distance from
# SHOULDER to NEARER_TOP, beyond the latter.
BEYOND = 3.4
LARGEST_BIAS = 0.5  # in sigma of the plateau's height: what the end of the rise may take from it
WORTH_EXTENDING = 2  # a plateau is extended towards the rise if that multiplies its events by this


@dataclass(frozen=True)
class Rise:
    """The midpoint, the width and the height of a turn-on: numbers, or arrays over curves."""

    middle: Any
    width: Any
    top: Any


def in_bins(array: Array, bins: Index) -> Array:
    """The entry of each curve in one of its bins."""
    return np.asarray(array[*np.indices(array.shape[:-1], sparse=True), bins])


def crossing(y: Array, values: Array, weights: Array, level: Array | float) -> Any:
    """Where the best monotonic curve through the values reaches ``level``.

    That is the split which leaves the least weight on the wrong side of the level, so single
    outliers do not move it. A level that is never crossed gives the first or the last ``y``.
    Bins without weight are passed over.
    """
    excess = values - np.asarray(level)[..., None]
    running_excess = (weights * excess).cumsum(axis=-1)
    below = running_excess.argmin(axis=-1)
    later = (weights > 0) & (np.arange(len(y)) > below[..., None])
    above = np.maximum(later.argmax(axis=-1), below)
    missing = -in_bins(excess, below)
    way = np.clip(missing / np.maximum(in_bins(excess, above) + missing, TINY), 0, 1)
    between = y[below] + way * (y[above] - y[below])
    first = y[(weights > 0).argmax(axis=-1)]
    return np.where(in_bins(running_excess, below) < 0, between, first)[()]


def highest(values: Array, trials: Array) -> Any:
    """The efficiency that counted bins reach on their plateau, beyond their noise.

    Of the means over the last one, two, three, ... bins, it is that with the highest lower bound.
    """
    total = np.maximum(trials[..., ::-1].cumsum(axis=-1), NO_TRIALS)
    means = (values * trials)[..., ::-1].cumsum(axis=-1) / total
    # The binomial variance, and one event's worth, so that a mean of 0 or 1 has an error too.
    variances = (np.abs(means * (1 - means)) + 1 / total) / total
    lower_bounds = means - LOWER_BOUND * np.sqrt(variances)
    return np.clip(in_bins(means, lower_bounds.argmax(axis=-1)), LEAST_TOP, 1)


def find_rise(
    y: Array, widths: Array, values: Array, weights: Array, top: Any, floor: Any = 0
) -> Rise:
    """Estimate a turn-on from ``floor`` to ``top``, from values in bins of ``widths`` around y."""
    floor = floor * (floor < top)
    levels = floor + np.multiply.outer([FOOT, 0.5, SHOULDER], top - floor)
    foot, middle, shoulder = crossing(y, values, weights, levels)
    has_foot = foot > y[(weights > 0).argmax(axis=-1)]
    width = (shoulder - foot) / np.where(has_foot, 2, CUT_OFF_WIDTHS)
    return Rise(middle, np.maximum(width, NARROWEST * np.interp(middle, y, widths)), top)


def plateau_start(y: Array, values: Array, trials: Array) -> float:
    """The offline value from which one curve's bins are averaged for the height of its plateau.

    The curve is taken to approach its plateau exponentially, and no faster than an error function
    of its width. The plateau starts where that approach has ended, or earlier if few events lie
    beyond: as early as its bias stays below its error.
    """

    def from_each_bin_on(terms: Array | float) -> Array:
        return np.asarray((terms * trials)[::-1].cumsum()[::-1])

    def approach(top: float) -> tuple[float, float]:
        """Where the curve passes NEARER_TOP, and its distance from there to SHOULDER."""
        near, nearer = crossing(y, values, trials, top * np.array([SHOULDER, NEARER_TOP]))
        return nearer, nearer - near

    nearer, distance = approach(highest(values, trials))
    start = nearer + BEYOND * distance
    start = start if start <= y[-1] else (nearer + y[-1]) / 2

    # The highest mean may be a few lucky bins, so the approach is found again, to the upper bound
    # of the widest mean that agrees with it.
    events = from_each_bin_on(1)
    means = from_each_bin_on(values) / events
    errors = np.sqrt((np.abs(means * (1 - means)) + 1 / events) / events)
    agree = means + LOWER_BOUND * errors >= np.max(means - LOWER_BOUND * errors)
    top = (means + LOWER_BOUND * errors)[agree][0]
    nearer, distance = approach(top)
    decays = np.maximum(y - nearer, 0) / max(distance, TINY**0.5)
    missing = (1 - NEARER_TOP) * ((1 - NEARER_TOP) / FOOT) ** decays
    rise = find_rise(y, np.zeros(len(y)), values, trials, top)
    missing = np.maximum(missing, special.ndtr((rise.middle - y) / max(rise.width, TINY**0.5)))
    is_flat = (y > nearer) & (top * from_each_bin_on(missing) / events < LARGEST_BIAS * errors)
    is_flat &= events > WORTH_EXTENDING * events[y >= start][0]
    return float(y[is_flat][0] if is_flat.any() else start)
