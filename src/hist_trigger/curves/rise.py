"""The rough midpoint, width and height of a noisy turn-on, from no model.

The bins run along the last axis of the arrays. Any other axis holds further curves.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array, Index
from ..numerics import TINY

LOWER_BOUND = 2  # sigma: the plateau is where the efficiency's lower bound at this level is highest
LEAST_TOP = 1e-6  # keeps shares of the plateau finite where nothing passes
FOOT = 0.16  # the share of its plateau that an error function has one width below its midpoint
SHOULDER = 1 - FOOT  # the share that it has one width above its midpoint
CUT_OFF_WIDTHS = 1.5  # the widths from the first bin to the shoulder, if the foot is out of range
NARROWEST = 0.3  # in bin widths: a step inside one bin looks as wide as this
NO_TRIALS = TINY**0.25  # stands in for zero trials, and one over its square is still finite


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
