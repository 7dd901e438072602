"""Find out whether a variable takes only certain values, and choose bins that respect them.

ADC counts and a trigger's energy scale come in steps, and a pulser scan has a few settings. Bins
that hold unequal numbers of such values would show a comb. ``Quantisation.of`` is the one place
where the automatic bins look for this.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Array
from ...binning import tidy

ROUND_WIDTHS = np.array([1, 2, 2.5, 5, 10])  # round bin widths, times a power of ten
ROUND_COUNTS = np.array([1, 2, 3, 4, 5, 10, 20, 25, 50])  # round numbers of grid steps in a bin
SAME = 1e-9  # values that differ by less than this fraction of the interquartile range are equal
SINGLE_PRECISION = 1e-6  # the relative rounding error of a value that was stored as a float32
ON_STEP = 0.02  # a value within this fraction of a step from a grid point is on the grid
LEAST_ON_STEP = 0.98  # the fraction of events that must be on a grid; the rest may be sentinels
FINE_STEPS = 200  # a grid with this many steps in a bin, as of printed numbers, is ignored
LEAST_REPEATS = 0.05  # a grid is sought only if at least this fraction of the values are repeats
FREQUENT = 20  # between two values that each occur this often, no other value is possible
SCAN_EVENTS = 5  # the least number of events at each setting of a scan
LEAST_SETTINGS = 4  # a scan needs three settings to define a rise, and one more to test it
ON_SCAN = 0.999  # the least fraction of a scan's events that lie at its settings
MOSTLY_EVEN = 0.9  # a scan is even if this fraction of its gaps is one step; a sparse tail has more


def _nearest_by_ratio(choices: Array, value: float) -> float:
    return float(choices[np.argmin(np.abs(np.log(choices / value)))])


def round_width(width: float) -> float:
    """The round bin width, such as 2.5 or 50, that is nearest by ratio to ``width``."""
    decade = 10 ** np.floor(np.log10(width))
    return _nearest_by_ratio(tidy(ROUND_WIDTHS * decade), width)


def distinct_values(values: Array) -> tuple[Array, Array]:
    """The distinct values in ascending order, up to rounding, and how often each occurs."""
    values = np.sort(values)
    lower, upper = np.quantile(values, [0.25, 0.75])
    is_new = np.append(True, np.diff(values) > SAME * (upper - lower))
    starts = np.flatnonzero(is_new)
    counts = np.diff(starts, append=len(values))
    return values[starts], counts.astype(float)


def _find_grid(values: Array, counts: Array) -> tuple[float, float]:
    """The origin and the step of an even grid through distinct ``values``, or zeros for none."""
    events = counts.sum()
    if not 1 < len(values) < (1 - LEAST_REPEATS) * events:
        return 0, 0
    # The gap between well filled neighbours is a step, however ragged the tails are.
    gaps = np.diff(values)
    weights = np.minimum(counts[1:], counts[:-1])
    lower_quartile = np.quantile(gaps, 0.25, weights=weights, method="inverted_cdf")
    is_one_step = np.abs(gaps / lower_quartile - 1) < ON_STEP
    gap = float(np.average(gaps, weights=weights * is_one_step))

    origin = float(values[np.argmax(counts)])
    step_numbers = np.rint((values - origin) / gap)
    for step in (float(f"{gap:.3g}"), gap):
        on_step = np.abs((values - origin) / step - step_numbers) < ON_STEP
        if counts @ on_step >= LEAST_ON_STEP * events:
            offset = abs(round(origin / step) * step - origin)
            zero_is_on_grid = offset <= SINGLE_PRECISION * max(abs(origin), step)
            return 0 if zero_is_on_grid else origin, step
    return 0, 0


@dataclass(frozen=True)
class Quantisation:
    """The distinct ``values`` of a variable, their ``counts``, and any even grid that they lie on.

    On a grid, each value is ``origin`` plus a multiple of ``step``. Without one, ``step`` is 0.
    """

    values: Array
    counts: Array
    origin: float
    step: float

    @classmethod
    def of(cls, sample: Array) -> "Quantisation":
        """Examine the finite values that a variable has in a sample of events."""
        values, counts = distinct_values(sample)
        return cls(values, counts, *_find_grid(values, counts))

    def bin_width(self, target: float) -> float:
        """A round bin width near the ``target`` that holds a whole number of steps."""
        if not self.step:
            return round_width(target)
        count = max(target / self.step, 1)
        if count < ROUND_COUNTS[-1]:
            return self.step * _nearest_by_ratio(ROUND_COUNTS, count)
        return self.step * round_width(count)

    def visible_in(self, bin_width: float) -> "Quantisation":
        """This quantisation, but without its grid if that is too fine to show in such bins."""
        return self if bin_width < FINE_STEPS * self.step else replace(self, origin=0, step=0)

    def first_from(self, value: float) -> float:
        """The lowest point of the grid at or above a value. Without a grid, the value itself."""
        if not self.step:
            return value
        number = np.ceil((value - self.origin) / self.step - ON_STEP)
        return float(self.origin + self.step * number)

    def moved_onto_values(self, edges: Array, tolerance: float) -> Array:
        """Move bin edges that lie in a gap of a coarse scale up to the next value that occurs."""
        values = self.values
        above = np.clip(np.searchsorted(values, edges - tolerance), 1, len(values) - 1)
        below = above - 1
        in_gap = np.minimum(self.counts[below], self.counts[above]) >= FREQUENT
        in_gap &= (edges > values[below] + tolerance) & (edges < values[above] - tolerance)
        edges = np.where(in_gap, values[above], edges)
        is_new = np.append(True, np.diff(edges) > tolerance)
        return np.asarray(edges[is_new])

    def scan_settings(self, most: int) -> Array | None:
        """The up to ``most`` values at which all events lie, as in a pulser scan; else None."""
        is_setting = self.counts >= SCAN_EVENTS
        holds_all = self.counts @ is_setting >= ON_SCAN * self.counts.sum()
        if holds_all and LEAST_SETTINGS <= is_setting.sum() <= most:
            return np.asarray(self.values[is_setting])
        return None

    def fills_grid(self, settings: Array) -> bool:
        """Whether nearly all neighbouring ``settings`` of a scan are one step of the grid apart."""
        return bool(np.mean(np.diff(settings) < (1 + ON_STEP) * self.step) > MOSTLY_EVEN)
