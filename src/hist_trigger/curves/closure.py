"""The closure test: an estimate at a raised cut, against counting inside the triggered sample.

Differences between curves are summed up as one shift in probits. A shift d changes an efficiency
with the probit q by about d phi(q), which is 0.4 d at the midpoint.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._typing import Array
from ..numerics import TINY, normal_density

RISE = (0.05, 0.99)  # curves are compared between these efficiencies
SMOOTH = (
    0.03  # in probits: a bin counted better than this gets no more weight, as the miss is smooth
)
UNTESTED = (
    0.1  # the miss in probits that is assumed if the cut cannot be raised: typical of real data
)
MIDPOINT = 0.4  # phi(0)


def sensitivity(values: Array) -> Array:
    """phi(q): the change of each efficiency for a small shift in probits."""
    return normal_density(special.ndtri(np.clip(values, TINY, 1 - np.finfo(float).eps)))


def on_rise(values: Array) -> Array:
    """The sensitivity of the bins on the rise, and zero for the others."""
    return np.where((values > RISE[0]) & (values < RISE[1]), sensitivity(values), 0)


def squared_shift(changes: Array, values: Array) -> float:
    """The mean square, in probits, of ``changes`` of the curve with these ``values``."""
    weights = on_rise(values) * np.isfinite(changes)
    return float(np.sum(changes[weights > 0] ** 2) / (weights @ weights + TINY))


def shifted(values: Array, probits: float) -> Array:
    """The change of the values for a shift in probits; of the two directions, the larger."""
    nearer = np.clip(np.minimum(values, 1 - values), 0, 1)
    return np.asarray(special.ndtr(special.ndtri(nearer) + probits) - nearer)


def response_shifts(values: Array, level: float, probits: float) -> dict[str, Array]:
    """The changes if the turn-on's place is off by so many widths, and its width by half that."""
    shares = np.clip(values / level, TINY, 1 - np.finfo(float).eps)
    stretched = special.ndtr(special.ndtri(shares) / (1 + probits / 2)) - shares
    return {"response": level * shifted(shares, probits), "resolution": level * stretched}


@dataclass(frozen=True)
class Closure:
    """Efficiencies for a cut at ``threshold``; NaN where the triggered sample cannot tell."""

    threshold: float
    estimated: Array
    errors: Array  # all that the estimator knows of
    counted: Array  # the share that passes both cuts, times the efficiency of the lower one
    counted_errors: Array

    def squares(self) -> tuple[float, float]:
        """The mean square of the miss in probits, less the counts' noise; and its expectation."""
        slope = on_rise(self.estimated)
        used = (slope > 0) & np.isfinite(self.counted)
        noise, slope = self.counted_errors[used] ** 2, slope[used]
        weights = slope**2 / (noise + (SMOOTH * slope) ** 2)
        weights /= weights @ slope**2 + TINY
        miss = (self.estimated - self.counted)[used] ** 2 - noise
        return float(weights @ miss), float(weights @ self.errors[used] ** 2)


def closure_miss(tests: Sequence[Closure]) -> tuple[float, float]:
    """The miss in probits, and the part of it that the estimator's own errors do not explain."""
    if not tests:
        return UNTESTED, UNTESTED
    miss, expected = np.mean([test.squares() for test in tests], axis=0)
    return float(np.sqrt(max(miss, 0))), float(np.sqrt(max(miss - expected, 0)))
