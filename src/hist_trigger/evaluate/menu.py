"""A trigger menu read backwards: from the offline cut to the threshold that serves it."""

import numpy as np

from .._typing import Array
from ..significance import DISCOVERY


def highest_threshold(
    thresholds: Array, points: Array, errors: Array, offline: float
) -> tuple[float, float]:
    """The highest threshold whose point is at most ``offline``, and its error; NaN beyond the scan.

    The points rest on the same events and move together. So the error of a point between two is
    interpolated like the point itself, which is exact for close thresholds and safe for far ones.
    """
    order = np.argsort(thresholds)
    order = order[np.isfinite(points[order])]
    thresholds = thresholds[order]
    points = points[order]
    errors = errors[order]
    (crossings,) = np.nonzero((points[:-1] <= offline) & (points[1:] >= offline))
    if not len(crossings):
        return np.nan, np.nan
    low = int(crossings[-1])
    pair = slice(low, low + 2)
    threshold = np.interp(offline, points[pair], thresholds[pair])
    point_error = np.interp(offline, points[pair], errors[pair])

    high = low + 1
    while points[high] - points[low] < DISCOVERY * point_error and high - low < len(points) - 1:
        low = max(low - 1, 0)
        high = min(high + 1, len(points) - 1)
    slope = (thresholds[high] - thresholds[low]) / (points[high] - points[low])

    # A parabola through a third point shows how far the straight line may be off.
    bend = 0.0
    nearest = np.argsort(np.abs(thresholds - thresholds[pair].mean()))[:3]
    if len(np.unique(points[nearest])) == 3:
        parabola = np.polynomial.Polynomial.fit(points[nearest], thresholds[nearest], 2)
        bend = float(parabola(offline) - threshold)
    return float(threshold), float(np.hypot(slope * point_error, bend))
