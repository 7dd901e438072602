"""Notice that the curve for a flat spectrum has corrected one that is not flat."""

import numpy as np

from ..curves.correction import Spectrum
from ..curves.curve import Curve
from ..curves.rise import find_rise
from .verdict import SIGNIFICANT

ABOVE = (1, 8)  # the widths above the midpoint between which the slope is measured
STEEP = 0.01  # a change per width that makes the correction at an efficiency of 0.1 wrong by 2%


def slope_matters(curve: Curve, spectrum: Spectrum) -> bool:
    """Whether the corrected spectrum has a clear slope just above the rise."""
    valid, widths = curve.valid, np.diff(curve.edges)
    y, own, values, trials = (a[valid] for a in (curve.centres, widths, curve.values, curve.trials))
    rise = find_rise(y, own, values, trials, curve.level)
    u = (curve.centres - rise.middle) / rise.width
    above = np.flatnonzero((u > ABOVE[0]) & np.isfinite(spectrum.values))
    near = above[: max(int(np.sum(u[above] < ABOVE[1])), 2)]
    if len(near) < 2 or (events := spectrum.values[near].sum()) <= 0:
        return False
    u = u[near] - np.average(u[near], weights=widths[near])
    gradient = u / np.average(u**2, weights=widths[near]) / events
    slope = abs(gradient @ spectrum.values[near])
    variance = gradient @ spectrum.covariance[np.ix_(near, near)] @ gradient
    return bool(slope > STEEP and slope**2 > SIGNIFICANT**2 * variance)
