"""The response just above the threshold, from single events.

A line through the medians of the lower and the upper third of the events (Tukey's resistant line)
and the median distance from it are both proof against outliers.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._typing import Array
from ...numerics import TINY
from .steps import SAME

LEAST_EVENTS = 30  # two columns of ten, and some to spare
LEAST_WINDOW = 200  # so many events give a width to 10%
WELL_KNOWN, RISING = 10, 3  # errors from zero: of a slope that is good enough, and of any slope
MEDIAN_ERROR = np.sqrt(np.pi / 2)  # of a Gaussian's median, over that of its mean
FAR = 6  # widths from the line: no part of the response's core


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

    def at(self, x: Array | float) -> Array:
        return np.asarray(self.location + self.slope * (x - self.start))


def _resistant_line(x: Array, y: Array) -> Line:
    """The line through events that are sorted by x."""
    third = len(x) // 3
    low = x <= x[third]
    high = (x >= x[-third - 1]) & ~low
    if not high.any():  # most events have the highest value
        low, high = x < x[-1], x == x[-1]
    if not low.any():
        return Line(x[0], float(np.median(y)), 0, 0, 0)
    lever = np.median(x[high]) - np.median(x[low])
    slope = float((np.median(y[high]) - np.median(y[low])) / lever)
    at_start = y - slope * (x - x[0])
    location = float(np.median(at_start))
    width = median_width(at_start - location)
    error = MEDIAN_ERROR * width * np.sqrt(1 / low.sum() + 1 / high.sum()) / lever
    return Line(x[0], location, slope, width, slope / max(error, SAME * abs(slope), TINY))


def _core_line(x: Array, y: Array) -> Line:
    """The line without the far outliers, which would widen it if they are many."""
    line = _resistant_line(x, y)
    near = np.abs(y - line.at(x)) <= FAR * line.width
    return _resistant_line(x[near], y[near]) if line.width and not near.all() else line


def response_at_threshold(x: Array, y: Array, threshold: float) -> Line:
    """The line through the fewest events above the threshold that fix it. They are sorted by x."""
    if len(x) < LEAST_EVENTS:
        raise ValueError(
            f"only {len(x)} events are at or above the threshold {threshold:g}, and bins need at "
            f"least {LEAST_EVENTS}; check the threshold and its units, or use more events"
        )
    counts = [len(x) >> halvings for halvings in range(len(x).bit_length())]
    lines = [
        _core_line(x[:count], y[:count]) for count in counts if count >= min(LEAST_WINDOW, len(x))
    ]
    best = max(line.significance for line in lines)
    if best < RISING:
        raise ValueError(
            f"among the {len(x)} events at or above the threshold {threshold:g}, the offline value "
            "does not rise with the online value; both must estimate the same quantity for the "
            "same events, over a range of several resolutions"
        )
    return [line for line in lines if line.significance >= min(best, WELL_KNOWN)][-1]
