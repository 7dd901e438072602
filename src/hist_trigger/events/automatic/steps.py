"""Round numbers, and the steps in which quantised values come."""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array

ROUND = np.array([1, 2, 2.5, 5, 10])  # times a power of ten: the widths that people choose
ROUND_WHOLE = np.array([1, 2, 3, 4, 5, 10, 20, 25, 50])  # the same for a number of steps
SAME = 1e-9  # of the interquartile range: values that agree to this are one
SINGLE = 1e-6  # of its size: how far single precision may move a value
ON_STEP = 0.02  # of a step: how far a quantised value may miss its place
LEAST_ON_STEP = 0.98  # the share of the events that must be on steps; the rest may be stand-ins
FINE = 200  # steps in a bin; with so many, as in printed numbers, round edges do no harm
LEAST_REPEATS = 0.05  # the share of the values that must be repeats for steps to matter


def tidy(values: Array) -> Array:
    """The numbers as one would type them, with 0.3 for 0.30000000000000004."""
    zero = np.abs(values) < 1e-12 * np.abs(values).max()
    return np.array([float(f"{value:.14g}") for value in np.where(zero, 0, values)])


def _nearest(choices: Array, value: float) -> float:
    return float(choices[np.argmin(np.abs(np.log(choices / value)))])


def round_width(width: float) -> float:
    """The round number that is nearest by ratio."""
    return _nearest(tidy(ROUND * 10 ** np.floor(np.log10(width))), width)


def levels(values: Array) -> tuple[Array, Array]:
    """The distinct values, each at its lowest rounding, and how often each occurs."""
    values = np.sort(values)
    usual = np.subtract(*np.quantile(values, [0.75, 0.25]))
    starts = np.flatnonzero(np.append(True, np.diff(values) > SAME * usual))
    return values[starts], np.diff(starts, append=len(values)).astype(float)


@dataclass(frozen=True)
class Steps:
    """Values that lie at ``origin`` plus a multiple of ``size``, which is 0 if they do not."""

    origin: float = 0
    size: float = 0

    def width(self, wish: float) -> float:
        """A round bin width near the wish that holds a whole number of steps."""
        if not self.size:
            return round_width(wish)
        count = max(wish / self.size, 1)
        few = count < ROUND_WHOLE[-1]
        return self.size * (_nearest(ROUND_WHOLE, count) if few else round_width(count))

    def matter_in(self, width: float) -> "Steps":
        """These steps, or none if they are too fine to show in bins of that width."""
        return self if width < FINE * self.size else Steps()

    def first_from(self, value: float) -> float:
        """The lowest step at or above a value."""
        if not self.size:
            return value
        return float(self.origin + self.size * np.ceil((value - self.origin) / self.size - ON_STEP))


def find_steps(values: Array) -> Steps:
    """The steps of values such as whole numbers, or multiples of 0.5 GeV."""
    found, counts = levels(values)
    if not 1 < len(found) < (1 - LEAST_REPEATS) * len(values):
        return Steps()
    origin, gaps = float(found[np.argmax(counts)]), np.diff(found)
    # The gap between well filled neighbours is a step, however ragged the tails are.
    pairs = np.minimum(counts[1:], counts[:-1])
    usual = np.quantile(gaps, 0.25, weights=pairs, method="inverted_cdf")
    size = float(np.average(gaps, weights=pairs * (np.abs(gaps / usual - 1) < ON_STEP)))
    places = np.rint((found - origin) / size)
    for candidate in (float(f"{size:.3g}"), size):
        on_step = np.abs((found - origin) / candidate - places) < ON_STEP
        if counts @ on_step >= LEAST_ON_STEP * len(values):
            whole = round(origin / candidate) * candidate
            exact = abs(whole - origin) <= SINGLE * max(abs(origin), candidate)
            return Steps(0 if exact else origin, candidate)
    return Steps()
