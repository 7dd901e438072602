"""What single events show before they are binned.

That is the steps in which quantised values come, the response and its resolution just above the
threshold, and the numbers such as -9999 that stand for "no value". Throughout, x is the online and
y the offline value.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._typing import Array
from ...binning import tidy
from ...numerics import TINY

# Round numbers and steps
ROUND_WIDTHS = np.array([1, 2, 2.5, 5, 10])  # times a power of ten: the widths that people choose
ROUND_COUNTS = np.array([1, 2, 3, 4, 5, 10, 20, 25, 50])  # the same for a number of steps
SAME = 1e-9  # of the interquartile range: values that agree to this are one
SINGLE_PRECISION = 1e-6  # of its size: how far single precision may move a value
ON_STEP = 0.02  # of a step: how far a quantised value may miss its place
LEAST_ON_STEP = 0.98  # the share of the events that must be on steps; the rest may be stand-ins
FINE_STEPS = 200  # in a bin; with so many, as in printed numbers, round edges do no harm
LEAST_REPEATS = 0.05  # the share of the values that must be repeats for steps to matter

# The response
LEAST_EVENTS = 30  # two columns of ten, and some to spare
LEAST_WINDOW = 200  # so many events give a width to 10%
WELL_KNOWN = 10  # errors from zero: a slope that is known to 10% is good enough
RISING = 3  # errors from zero: a smaller slope may be chance
MEDIAN_ERROR = np.sqrt(np.pi / 2)  # of a Gaussian's median, over that of its mean
CORE = 6  # widths from the line; further events are no part of the response's core

# Stand-ins
REPEATS = 5  # a stand-in occurs so many times as often as the values next to it
OUTERMOST = 3  # at either end, so many different values may be stand-ins
OFF_BAND = 5  # widths from the band; nearer repeats, as of a value clipped at zero, are part of it
NEAR_THRESHOLD = 2  # resolutions above the threshold, within which the band is known
HIGH_OFFLINE = 0.9  # the quantile of y above which events with a saturated online value lie


# Round numbers and steps


def _nearest_by_ratio(choices: Array, value: float) -> float:
    return float(choices[np.argmin(np.abs(np.log(choices / value)))])


def round_width(width: float) -> float:
    """The round number that is nearest by ratio."""
    decade = 10 ** np.floor(np.log10(width))
    return _nearest_by_ratio(tidy(ROUND_WIDTHS * decade), width)


def distinct_values(values: Array) -> tuple[Array, Array]:
    """The distinct values, each at its lowest rounding, and how often each occurs."""
    values = np.sort(values)
    lower, upper = np.quantile(values, [0.25, 0.75])
    is_new = np.append(True, np.diff(values) > SAME * (upper - lower))
    starts = np.flatnonzero(is_new)
    counts = np.diff(starts, append=len(values))
    return values[starts], counts.astype(float)


@dataclass(frozen=True)
class Steps:
    """Values that lie at ``origin`` plus a multiple of ``size``, which is 0 if they do not."""

    origin: float = 0
    size: float = 0

    def bin_width(self, wish: float) -> float:
        """A round bin width near the wish that holds a whole number of steps."""
        if not self.size:
            return round_width(wish)
        count = max(wish / self.size, 1)
        if count < ROUND_COUNTS[-1]:
            return self.size * _nearest_by_ratio(ROUND_COUNTS, count)
        return self.size * round_width(count)

    def visible_in(self, bin_width: float) -> "Steps":
        """These steps, or none if they are too fine to show in bins of that width."""
        return self if bin_width < FINE_STEPS * self.size else Steps()

    def first_from(self, value: float) -> float:
        """The lowest step at or above a value."""
        if not self.size:
            return value
        number = np.ceil((value - self.origin) / self.size - ON_STEP)
        return float(self.origin + self.size * number)


def _usual_gap(distinct: Array, counts: Array) -> float:
    """The gap between well filled neighbours, which is a step however ragged the tails are."""
    gaps = np.diff(distinct)
    weights = np.minimum(counts[1:], counts[:-1])
    lower_quartile = np.quantile(gaps, 0.25, weights=weights, method="inverted_cdf")
    is_one_step = np.abs(gaps / lower_quartile - 1) < ON_STEP
    return float(np.average(gaps, weights=weights * is_one_step))


def find_steps(values: Array) -> Steps:
    """The steps of values such as whole numbers, or multiples of 0.5 GeV."""
    distinct, counts = distinct_values(values)
    if not 1 < len(distinct) < (1 - LEAST_REPEATS) * len(values):
        return Steps()
    origin = float(distinct[np.argmax(counts)])
    gap = _usual_gap(distinct, counts)
    step_numbers = np.rint((distinct - origin) / gap)
    rounded_gap = float(f"{gap:.3g}")
    for size in (rounded_gap, gap):
        on_step = np.abs((distinct - origin) / size - step_numbers) < ON_STEP
        if counts @ on_step >= LEAST_ON_STEP * len(values):
            offset = abs(round(origin / size) * size - origin)
            zero_is_a_step = offset <= SINGLE_PRECISION * max(abs(origin), size)
            return Steps(0 if zero_is_a_step else origin, size)
    return Steps()


# The response just above the threshold


def median_width(distances: Array) -> float:
    """The standard deviation of a Gaussian with the same median distance from zero."""
    return float(np.median(np.abs(distances)) / special.ndtri(0.75))


@dataclass(frozen=True)
class Line:
    """The offline value is ``location`` + ``slope`` (x - ``start``), give or take ``width``."""

    start: float
    location: float
    slope: float
    width: float
    significance: float  # of the slope, in errors

    def distance(self, x: Array, y: Array) -> Array:
        """How far events lie from the line, in the offline value."""
        return np.abs(y - (self.location + self.slope * (x - self.start)))


def _resistant_line(x: Array, y: Array) -> Line:
    """Tukey's line through the medians of the lower and the upper third of events sorted by x.

    Both it and the median distance from it are proof against outliers.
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
    """The line without the far outliers, which would widen it if they are many."""
    line = _resistant_line(x, y)
    in_core = line.distance(x, y) <= CORE * line.width
    if line.width == 0 or in_core.all():
        return line
    return _resistant_line(x[in_core], y[in_core])


def response_at_threshold(x: Array, y: Array, threshold: float) -> Line:
    """The line through the fewest events above the threshold that fix it. They are sorted by x."""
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
    if best < RISING:
        raise ValueError(
            f"among the {len(x)} events at or above the threshold {threshold:g}, the offline value "
            "does not rise with the online value; both must estimate the same quantity for the "
            "same events, over a range of several resolutions"
        )
    good_enough = [line for line in lines if line.significance >= min(best, WELL_KNOWN)]
    return good_enough[-1]


# Stand-ins are exact repeats far from the band. Left among the triggered events, they would count
# in the columns' norms as a tail of the response.


def _spikes_at_start(distinct: Array, counts: Array) -> Array:
    further_in = counts[OUTERMOST : 2 * OUTERMOST].max()
    is_spike = counts[:OUTERMOST] >= REPEATS * further_in
    return np.asarray(distinct[:OUTERMOST][is_spike])


def spikes(values: Array) -> Array:
    """The outermost values, where they are repeated much more than those further in."""
    distinct, counts = distinct_values(values)
    if len(distinct) < 4 * OUTERMOST:  # each end needs its outermost values, and as many within
        return np.empty(0)
    lowest = _spikes_at_start(distinct, counts)
    highest = _spikes_at_start(distinct[::-1], counts[::-1])
    return np.concatenate([lowest, highest])


def offline_stand_ins(x: Array, y: Array, line: Line, suspects: Array) -> list[float]:
    """Those among ``suspects``, for events in the order of x. Saturation is absent at low x."""
    end_of_near = x[0] + NEAR_THRESHOLD * line.width / line.slope
    count = max(int(np.searchsorted(x, end_of_near)), LEAST_WINDOW)
    is_off_band = line.distance(x[:count], y[:count]) > OFF_BAND * line.width
    stand_ins = []
    for value in suspects:
        has_value = y[:count] == value
        if has_value.any() and is_off_band[has_value].all():
            stand_ins.append(float(value))
    return stand_ins


def online_stand_ins(x: Array, y: Array, regular: int) -> list[float]:
    """Those beyond the first ``regular`` events. Saturated events have a higher offline value."""
    if regular == len(x):
        return []
    high_offline = np.quantile(y[:regular], HIGH_OFFLINE)
    distinct, counts = distinct_values(x[regular:])
    repeated = distinct[counts >= REPEATS]
    return [float(value) for value in repeated if np.median(y[x == value]) < high_offline]
