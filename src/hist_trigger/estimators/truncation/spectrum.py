"""The offline spectrum n(y) before the trigger, from the events and an efficiency.

Where n(y) has a peak or an edge, the events at y have come mostly from its fuller side, and their
online values follow. By Tweedie's formula the mean moves in proportion to (ln n)' and the variance
to (ln n)'' (B. Efron, J. Am. Stat. Assoc. 106 (2011) 1602). The fit gets both as terms.
"""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from ...numerics import SplineBasis, centres, fit_spline, gauss_legendre
from .scale import Scale

SPACING, POINTS = 0.5, 120  # in resolutions: a line is smeared to about this; points of the table
LEAST_BINS = 5  # fewer show no structure
LEAST_VARIANCE = 1e-6  # of ln n: the spline itself is no better
STEEPEST = 5  # bounds both derivatives, and the change over one bin, at a cut in y
REFERENCE = 2  # slopes count from that so many resolutions up, where the fit is anchored


@dataclass(frozen=True)
class OfflineSpectrum:
    """A table of the derivatives of ln n: by y, and by v for Tweedie's terms."""

    y: Array
    per_unit: Array
    slope: Array
    curvature: Array

    def terms(self, y: Array) -> Array:
        """(ln n)' and (ln n)'', in a first dimension."""
        return np.array([np.interp(y, self.y, table) for table in (self.slope, self.curvature)])

    def nodes(self, edges: Array, order: int) -> tuple[Array, Array]:
        """Offline values in each bin, with the share of its events that each stands for."""
        (y, weights), widths = gauss_legendre(edges, order), np.diff(edges)[:, None]
        change = np.interp(centres(edges), self.y, self.per_unit)[:, None] * widths
        weights = weights * np.exp(np.clip(change, -STEEPEST, STEEPEST) * (y - y[:, :1]) / widths)
        return y, weights / weights.sum(axis=1, keepdims=True)


FLAT = OfflineSpectrum(*np.zeros((4, 1)))


def offline_spectrum(edges: Array, events: Array, entries: Array, scale: Scale) -> OfflineSpectrum:
    """Smooth the ``events`` before the trigger, which rest on so many effective ``entries``."""
    if (known := entries > 0).sum() < LEAST_BINS:
        return FLAT
    at, density = scale(centres(edges))[known], (events / np.diff(edges))[known]
    basis, v = SplineBasis(at[0], at[-1], SPACING, POINTS // 3), np.linspace(at[0], at[-1], POINTS)
    log = basis(v) @ fit_spline(basis, at, np.log(density), 1 / entries[known] + LEAST_VARIANCE)
    slope, y = np.gradient(log, v), scale.inverse(v)
    terms = [slope - np.interp(REFERENCE, v, slope), np.gradient(slope, v)]
    return OfflineSpectrum(y, np.gradient(log, y), *np.clip(terms, -STEEPEST, STEEPEST))
