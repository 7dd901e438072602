"""What unbinned events show: the detector's response at the threshold, and sentinel values.

A sentinel is a number such as -9999 that stands for "no value". Throughout, x is the online and y
the offline value.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._typing import Array
from ...numerics import TINY
from ...significance import DISCOVERY, EVIDENCE
from .quantisation import SAME, distinct_values

# The response
# the fewest events from which bins are chosen: two bins of ten, and some to spare
LEAST_EVENTS = 30
LEAST_WINDOW = 200  # the fewest events from which the resolution is measured, which gives it to 10%
# A slope of the response this many sigma from zero is known to 10%, which is enough.
WELL_KNOWN = 10
MEDIAN_ERROR = np.sqrt(np.pi / 2)  # the uncertainty of a Gaussian's median over that of its mean

# Sentinels
REPEATS = 5  # a sentinel occurs at least this many times as often as the values next to it
OUTERMOST = 3  # the number of distinct values at either end of a variable that may be sentinels
NEAR_THRESHOLD = 2  # the linear response is trusted up to this many resolutions above the threshold
# Events with a saturated online value lie above this quantile of the offline value.
HIGH_OFFLINE = 0.9


# The response just above the threshold


def median_width(distances: Array) -> float:
    """A robust standard deviation, from the median of the absolute ``distances``."""
    return float(np.median(np.abs(distances)) / special.ndtri(0.75))


@dataclass(frozen=True)
class Line:
    """A linear response: y = ``location`` + ``slope`` (x - ``start``), with a sigma ``width``."""

    start: float
    location: float
    slope: float
    width: float
    significance: float  # the slope over its uncertainty

    def distance(self, x: Array, y: Array) -> Array:
        """How far events lie from the line, in the offline value."""
        return np.abs(y - (self.location + self.slope * (x - self.start)))


def _resistant_line(x: Array, y: Array) -> Line:
    """Tukey's resistant line through the medians of the lower and upper third of events in x.

    The events are sorted by x. Both the line and its width are robust against outliers.
    """
    third = len(x) // 3
    low = x <= x[third]
    high = (x >= x[-third - 1]) & ~low
    if not high.any():  # most events have the highest value
        low = x < x[-1]
        high = x == x[-1]
    if not low.any():  # all have
        return Line(x[0], float(np.median(y)), slope=0, width=0, significance=0)
    lever = np.median(x[high]) - np.median(x[low])
    slope = float((np.median(y[high]) - np.median(y[low])) / lever)
    y_at_start = y - slope * (x - x[0])
    location = float(np.median(y_at_start))
    width = median_width(y_at_start - location)
    slope_error = MEDIAN_ERROR * width * np.sqrt(1 / low.sum() + 1 / high.sum()) / lever
    significance = slope / max(slope_error, SAME * abs(slope), TINY)
    return Line(x[0], location, slope, width, significance)


def _core_line(x: Array, y: Array) -> Line:
    """Fit the response again without its far outliers, which would widen it if they are many."""
    line = _resistant_line(x, y)
    in_core = line.distance(x, y) <= DISCOVERY * line.width
    if line.width == 0 or in_core.all():
        return line
    return _resistant_line(x[in_core], y[in_core])


def response_at_threshold(x: Array, y: Array, threshold: float) -> Line:
    """Fit the response to the fewest events above the threshold that fix its slope.

    The events are sorted by their online value x.
    """
    if len(x) < LEAST_EVENTS:
        raise ValueError(
            f"only {len(x)} events are at or above the threshold {threshold:g}, and bins need at "
            f"least {LEAST_EVENTS}; check the threshold and its units, or use more events"
        )
    lines = []  # through all events, the lower half, the lowest quarter, and so on
    count = len(x)
    while count >= min(LEAST_WINDOW, len(x)):
        lines.append(_core_line(x[:count], y[:count]))
        count //= 2
    best = max(line.significance for line in lines)
    if best < EVIDENCE:
        raise ValueError(
            f"among the {len(x)} events at or above the threshold {threshold:g}, the offline value "
            "does not rise with the online value; both must estimate the same quantity for the "
            "same events, over a range of several resolutions"
        )
    good_enough = [line for line in lines if line.significance >= min(best, WELL_KNOWN)]
    return good_enough[-1]


# Sentinels are exact repeats far from the response. Left among the triggered events, they would
# count as its tail when each online bin is normalised.


def _spikes_at_start(distinct: Array, counts: Array) -> Array:
    """The first few ``distinct`` values, where they are far more frequent than the next few."""
    further_in = counts[OUTERMOST : 2 * OUTERMOST].max()
    is_spike = counts[:OUTERMOST] >= REPEATS * further_in
    return np.asarray(distinct[:OUTERMOST][is_spike])


def spikes(values: Array) -> Array:
    """The lowest and highest values that are far more frequent than their neighbours."""
    distinct, counts = distinct_values(values)
    if len(distinct) < 4 * OUTERMOST:  # each end needs its outermost values, and as many within
        return np.empty(0)
    lowest = _spikes_at_start(distinct, counts)
    highest = _spikes_at_start(distinct[::-1], counts[::-1])
    return np.concatenate([lowest, highest])


def offline_sentinels(x: Array, y: Array, line: Line, suspects: Array) -> list[float]:
    """The offline values among ``suspects`` that are sentinels, as they lie far off the response.

    The events are sorted by x. Only those near the threshold are used, where nothing saturates.
    """
    end_of_near = x[0] + NEAR_THRESHOLD * line.width / line.slope
    count = max(int(np.searchsorted(x, end_of_near)), LEAST_WINDOW)
    is_off_band = line.distance(x[:count], y[:count]) > DISCOVERY * line.width
    sentinels = []
    for value in suspects:
        has_value = y[:count] == value
        if has_value.any() and is_off_band[has_value].all():
            sentinels.append(float(value))
    return sentinels


def online_sentinels(x: Array, y: Array, regular: int) -> list[float]:
    """The online sentinels among the outliers, which follow the first ``regular`` events in x.

    A repeated online value with high offline values is saturation, and no sentinel.
    """
    if regular == len(x):
        return []
    high_offline = np.quantile(y[:regular], HIGH_OFFLINE)
    distinct, counts = distinct_values(x[regular:])
    repeated = distinct[counts >= REPEATS]
    return [float(value) for value in repeated if np.median(y[x == value]) < high_offline]
