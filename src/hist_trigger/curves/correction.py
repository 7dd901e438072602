"""The spectrum before the trigger: C = T / eps, from the triggered events T in each bin.

A change of T and eps gives dC = dT / eps - C d(eps) / eps. If eps was measured on the same events,
the two terms largely cancel, so their covariance must be carried.
"""

from dataclasses import dataclass

import numpy as np

from .._typing import Array, Index, Mask
from ..numerics import group_sums
from .covariance import refuse_large
from .curve import Curve


@dataclass(frozen=True)
class Spectrum:
    """Events in a curve's bins before the trigger and after it; NaN where they are unknown."""

    values: Array
    covariance: Array
    triggered: Array  # the sums of weights and of squared weights, in two rows

    def grouped(self, bounds: Index) -> "Spectrum":
        """The sums between consecutive ``bounds``."""
        covariance = group_sums(group_sums(np.nan_to_num(self.covariance), bounds).T, bounds)
        values = group_sums(np.nan_to_num(self.values), bounds)
        known = group_sums(np.isnan(self.values) * 1.0, bounds) == 0
        return _where_known(known, values, covariance, group_sums(self.triggered, bounds))


def _where_known(known: Mask, values: Array, covariance: Array, triggered: Array) -> Spectrum:
    covariance = np.where(np.outer(known, known), covariance, np.nan)
    return Spectrum(np.where(known, values, np.nan), covariance, triggered)


def divide(
    triggered: Array, curve: Curve, cross: Array | float, minimum: float, total: bool
) -> Spectrum:
    """Correct ``triggered`` in the bins of at least ``minimum``. ``cross`` is Cov(eps_j, T_k)."""
    refuse_large(len(curve.values), "a correction")
    known = curve.valid & (curve.values >= minimum) & (curve.values > 0)
    by_events = np.divide(1, curve.values, out=np.zeros(len(known)), where=known)
    values = triggered[0] * by_events
    own = np.nan_to_num(curve.covariance())
    for shift in np.nan_to_num(list(curve.shifts().values()) if total else []):
        own += np.outer(shift, shift)
    by_efficiency = -values * by_events
    mixed = np.outer(by_efficiency, by_events) * np.nan_to_num(cross)
    covariance = np.outer(by_efficiency, by_efficiency) * own + mixed + mixed.T
    return _where_known(known, values, covariance + np.diag(triggered[1] * by_events**2), triggered)
