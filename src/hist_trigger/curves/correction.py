"""The offline spectrum before the trigger: the triggered events over their efficiency."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._typing import Array, Index, Mask
from ..numerics import group_sums
from ..significance import SIGNIFICANT
from .covariance import CrossCovariance, refuse_large
from .curve import Curve

# The spectrum's slope is measured from this many widths above the turn-on's midpoint.
SLOPE_FROM = 1
SLOPE_TO = 8  # the spectrum's slope is measured up to this many widths above the turn-on's midpoint
# The relative change of the spectrum over one width that makes the correction at an efficiency of
# 0.1 wrong by 2%.
STEEP = 0.01


class Triggered(NamedTuple):
    """The sums of weights and of squared weights of the events that fired, in a curve's bins."""

    sumw: Array
    sumw2: Array


@dataclass(frozen=True)
class CorrectedSpectrum:
    """Events in a curve's bins before the trigger; NaN where they are unknown."""

    values: Array
    covariance: Array  # statistical
    shifts: dict[str, Array]  # from the efficiency's systematic shifts
    triggered: Triggered

    def total_covariance(self) -> Array:
        """The statistical covariance plus that of the systematic shifts."""
        result = self.covariance.copy()
        for shift in self.shifts.values():
            result += np.outer(shift, shift)
        return result

    def grouped(self, bounds: Index) -> "CorrectedSpectrum":
        """The sums between consecutive ``bounds``."""
        return CorrectedSpectrum(
            group_sums(self.values, bounds),
            group_sums(group_sums(self.covariance, bounds).T, bounds),
            {source: group_sums(shift, bounds) for source, shift in self.shifts.items()},
            Triggered(*(group_sums(sums, bounds) for sums in self.triggered)),
        )


def divide(
    triggered: Triggered, curve: Curve, cross: CrossCovariance | None, minimum: float
) -> CorrectedSpectrum:
    """C = T / eff in the bins with an efficiency of at least ``minimum``, by equation 34.

    A change of T and eff gives dC = dT / eff - C d(eff) / eff. If eff was measured on the same
    events, the two terms largely cancel, so ``cross``, which is Cov(eff_j, T_k), must be carried.
    """
    refuse_large(len(curve.values), "a correction")
    known: Mask = curve.valid & (curve.values >= minimum) & (curve.values > 0)
    by_events = 1 / np.where(known, curve.values, np.nan)  # dC / dT
    values = triggered.sumw * by_events
    by_efficiency = -values * by_events  # dC / d(eff)

    covariance = np.outer(by_efficiency, by_efficiency) * curve.covariance.matrix()
    covariance += np.diag(triggered.sumw2 * by_events**2)
    if cross is not None:
        mixed = np.outer(by_efficiency, by_events) * cross.matrix()
        covariance += mixed + mixed.T
    shifts = {source: by_efficiency * shift for source, shift in curve.shifts.items()}
    return CorrectedSpectrum(values, covariance, shifts, triggered)


def slope_matters(curve: Curve, spectrum: CorrectedSpectrum) -> bool:
    """Whether the corrected spectrum has a clear slope just above the rise.

    If so, the curve for a flat spectrum was the wrong one to correct it with.
    """
    rise = curve.rough_rise()
    distances = (curve.centres - rise.middle) / rise.width
    above = np.flatnonzero((distances > SLOPE_FROM) & np.isfinite(spectrum.values))
    near = above[: max(int(np.sum(distances[above] < SLOPE_TO)), 2)]
    events = spectrum.values[near].sum()
    if len(near) < 2 or events <= 0:
        return False
    widths = curve.widths[near]
    offsets = distances[near] - np.average(distances[near], weights=widths)
    gradient = offsets / np.average(offsets**2, weights=widths) / events
    slope = abs(gradient @ spectrum.values[near])
    variance = gradient @ spectrum.covariance[np.ix_(near, near)] @ gradient
    return bool(slope > STEEP and slope**2 > SIGNIFICANT**2 * variance)
