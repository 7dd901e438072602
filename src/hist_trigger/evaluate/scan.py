"""The turn-on between two scanned thresholds.

Thresholds may be several resolutions apart, and a mix of their two curves would then have two
steps. So both curves are first moved and stretched to the midpoint m and the width s that the
threshold between them has. With w its share of the way from the lower one to the upper one,

    eff(y) = (1 - w) eff_0(m_0 + s_0 z) + w eff_1(m_1 + s_1 z),    z = (y - m) / s.

This is exact if the curves differ only in midpoint and width. An error of m_0 or m_1 moves the two
terms in opposite ways, so rough landmarks are enough.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._typing import Array, Index
from ..curves.rise import FOOT, SHOULDER, crossing
from .inputs import Input

# A third threshold must be this share of a gap away, or the bend through it would be pure noise.
LEAST_LEVER = 0.5


class Landmarks(NamedTuple):
    """Where a curve rises, and the range in which it is known. NaN if that does not hold them."""

    middle: float = np.nan
    width: float = np.nan
    low: float = np.nan
    high: float = np.nan


def find_landmarks(y: Array, values: Array, top: float) -> Landmarks:
    """The landmarks of a curve with these values at ascending ``y``, and its plateau at ``top``."""
    if not len(y):
        return Landmarks()

    def reached(share: float) -> float:
        place = crossing(y, values, np.ones(len(y)), share * top)
        return place if y[0] < place < y[-1] else np.nan

    return Landmarks(reached(0.5), reached(SHOULDER) - reached(FOOT), y[0], y[-1])


def _bends(thresholds: Array, middles: Array) -> Array:
    """The b of each gap in m = (1 - w) m_0 + w m_1 - b w (1 - w), for a curved response.

    It is that of the parabola through a third threshold; the mean, if there is one on either side.
    """
    bends = np.zeros(len(thresholds))
    measured = np.isfinite(middles)
    for lower, gap in enumerate(np.diff(thresholds)):
        shares = (thresholds - thresholds[lower]) / gap
        before = np.flatnonzero(measured & (shares <= -LEAST_LEVER))[-1:]
        after = np.flatnonzero(measured & (shares >= 1 + LEAST_LEVER))[:1]
        thirds = np.concatenate([before, after])
        if len(thirds):
            w = shares[thirds]
            on_line = (1 - w) * middles[lower] + w * middles[lower + 1]
            bends[lower] = np.mean((on_line - middles[thirds]) / (w * (1 - w)))
    return bends


class Neighbour(NamedTuple):
    """A scanned slice for each event, the offline value at which to read it, and its weight."""

    slices: Index
    y: Array
    weights: Array


class Scan:
    """The slices of a scan, each with the one at the next higher threshold."""

    def __init__(self, further: Sequence[Input], landmarks: Sequence[Landmarks]) -> None:
        """``landmarks`` has those of each slice, in C order on the ``further`` axes."""
        position = [axis.scanned for axis in further].index(True)
        scanned = further[position]
        thresholds = np.sort(scanned.thresholds).astype(float)
        numbers = np.arange(len(landmarks)).reshape([axis.axis.size for axis in further])
        rows = np.moveaxis(numbers, position, -1).reshape(-1, len(thresholds))

        self._middle, self._width, self._low, self._high = np.transpose(landmarks)
        self._threshold = np.zeros(len(landmarks))
        self._next = np.arange(len(landmarks))
        self._bend = np.zeros(len(landmarks))
        for row in rows[:, np.argsort(scanned.thresholds)]:
            self._threshold[row] = thresholds
            self._next[row[:-1]] = row[1:]
            self._bend[row] = _bends(thresholds, self._middle[row])

    def neighbours(self, lower: Index, threshold: Array, y: Array) -> list[Neighbour]:
        """The two terms for events whose threshold lies above that of the slices ``lower``."""
        upper = self._next[lower]
        w = (threshold - self._threshold[lower]) / (self._threshold[upper] - self._threshold[lower])
        middle = (1 - w) * self._middle[lower] + w * self._middle[upper]
        middle -= self._bend[lower] * w * (1 - w)
        width = (1 - w) * self._width[lower] + w * self._width[upper]

        def place_in(slices: Index) -> Array:
            stretch = np.where(width > 0, self._width[slices] / width, 1)
            return np.asarray(self._middle[slices] + stretch * (y - middle))

        y_lower = place_in(lower)
        y_upper = place_in(upper)
        # Where only one of the two is known, it stands alone.
        in_lower = (y_lower >= self._low[lower]) & (y_lower <= self._high[lower])
        in_upper = (y_upper >= self._low[upper]) & (y_upper <= self._high[upper])
        w = np.where(in_lower == in_upper, w, in_upper)
        return [Neighbour(lower, y_lower, 1 - w), Neighbour(upper, y_upper, w)]
