"""The spectrum of the events inside their bins, from the totals around them."""

import numpy as np
from scipy import special

from ..._typing import Array, Function
from ...numerics import bin_widths, centres, gauss_legendre
from .counts import PassedAndTotal

FLAT = 1e-4  # totals with a larger p-value for a flat spectrum are taken as flat
ROUNDS = 3  # of matching the bins' integrals; each gains a factor of about ten
NODES = 8  # for the integral of a spectrum that may fall a hundredfold in one bin


def log_spectrum(edges: Array, counts: PassedAndTotal) -> Function | None:
    """A smooth logarithm of the density whose integrals are the totals, or None if it is flat."""
    valid, widths = counts.valid, bin_widths(edges)[counts.valid]
    total, squares = counts.total[valid], counts.total_sumw2[valid]
    if len(total) < 2:
        return None
    flat = widths * ((events := total.sum()) / widths.sum())
    chi2 = (total - flat) ** 2 @ (1 / flat) * events / squares.sum()
    if special.chdtrc(len(total) - 1, chi2) > FLAT:
        return None
    from scipy.interpolate import PchipInterpolator

    # A power law is straight in ln y, but that is no scale for an axis that reaches zero.
    scale = np.log if edges[:-1][valid][0] > 0 else np.asarray
    y, (nodes, weights) = centres(edges)[valid], (a[valid] for a in gauss_legendre(edges, NODES))
    heights = np.log(total / widths)
    for _ in range(ROUNDS):  # Pchip does not ring at a step, such as a prescale leaves
        spline = PchipInterpolator(scale(y), heights)
        heights = heights + np.log(total / np.sum(np.exp(spline(scale(nodes))) * weights, axis=1))
    return _Spectrum(spline, scale, edges[:-1][valid][0], edges[1:][valid][-1])


class _Spectrum:
    """The spline, held constant beyond the bins that have events."""

    def __init__(self, spline: Function, scale: Function, low: float, high: float) -> None:
        self.spline, self.scale, self.ends = spline, scale, (low, high)

    def __call__(self, y: Array) -> Array:
        return np.asarray(self.spline(self.scale(np.clip(y, *self.ends))))
