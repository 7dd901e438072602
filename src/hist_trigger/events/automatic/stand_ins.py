"""Numbers such as -9999 that stand for "no value", found as exact repeats far from the band.

Left among the triggered events they would count in the columns' norms, as a tail of the response.
"""

import numpy as np

from ..._typing import Array
from .resolution import LEAST_WINDOW, Line
from .steps import levels

REPEATS = 5  # a stand-in occurs so many times as often as the values next to it
OUTERMOST = 3  # at either end, so many different values may be stand-ins
AWAY = 5  # widths from the band; nearer repeats, as of a value clipped at zero, are part of it
NEAR = 2  # resolutions above the threshold, within which the band is known


def spikes(y: Array) -> Array:
    """The outermost values, where they are repeated much more than those further in."""
    found, counts = levels(y)
    if len(found) < 4 * OUTERMOST:
        return np.empty(0)
    ends = [(found[::way], counts[::way]) for way in (1, -1)]
    outer, inner = slice(OUTERMOST), slice(OUTERMOST, 2 * OUTERMOST)
    return np.concatenate([v[outer][n[outer] >= REPEATS * n[inner].max()] for v, n in ends])


def offline_stand_ins(x: Array, y: Array, line: Line, suspects: Array) -> list[float]:
    """Those among ``suspects``, for events in the order of x. Saturation is absent at low x."""
    count = max(int(np.searchsorted(x, x[0] + NEAR * line.width / line.slope)), LEAST_WINDOW)
    away = np.abs(y[:count] - line.at(x[:count])) > AWAY * line.width
    seen = [y[:count] == value for value in suspects]
    return [float(v) for v, at in zip(suspects, seen, strict=True) if at.any() and away[at].all()]


def online_stand_ins(x: Array, y: Array, regular: int) -> list[float]:
    """Those beyond the first ``regular`` events. Saturated events have a higher offline value."""
    if regular == len(x):
        return []
    top = np.quantile(y[:regular], 0.9)
    found, counts = levels(x[regular:])
    return [float(value) for value in found[counts >= REPEATS] if np.median(y[x == value]) < top]


def describe(stand_ins: dict[str, list[float]]) -> str:
    """The values with their roles, for a warning."""
    parts = [f"the {role} value {value:g}" for role in stand_ins for value in stand_ins[role]]
    return " or ".join(parts)
