"""Checks of a counted plateau: that the curve reaches it, and that it is flat."""

import numpy as np
from scipy import special

from .._typing import Array, Index
from ..curves.rise import find_rise
from ..estimators.counting import CountedCurve
from ..numerics import TINY, group_sums
from ..warnings import PlateauWarning
from .verdict import SIGNIFICANT, Check, Finding, judge

UNREACHED, UNEVEN = 0.01, 0.02  # the limits of the two checks, as shares of the height
SURELY_UNREACHED = 0.03  # so large a missing share counts, however few the events
FINER = 3  # dips are sought in parts of the plateau that shrink by this factor, down to one bin
ARRIVED = 0.95  # the confidence with which a bin must be on the plateau for dips to count from it


def rises(curve: CountedCurve) -> bool:
    """Whether the curve is a turn-on at all, and not a map over an angle or a time."""
    return bool(curve.valid.sum() > 2 and curve.values[curve.valid][0] < curve.level / 2)


def _reached(curve: CountedCurve, bins: Index) -> Finding:
    """What an error function of the rise's width still lacks in the plateau's bins."""
    y, widths, values, trials = (
        a[curve.valid] for a in (curve.centres, np.diff(curve.edges), curve.values, curve.trials)
    )
    rise, plateau, missing = find_rise(y, widths, values, trials, curve.level), curve.plateau, 0.0
    if rise.middle > y[0]:
        lacking = special.ndtr((rise.middle - curve.centres[bins]) / rise.width)
        missing = min(float(curve.level_gradient[bins] @ lacking), max(1 - curve.level, 0))
    return Finding(
        missing,
        f"the plateau is not reached: the curve still rises in its last bins, from "
        f"{plateau.low:.6g} on, so the height {plateau.height:.3g} and every point are too low. "
        "Extend the axis, or use fit(...).point(), with the plateau in fixed= if you know it",
        PlateauWarning,
        significant=missing > min(plateau.error / plateau.height, SURELY_UNREACHED),
    )


def _noise(curve: CountedCurve) -> Array:
    """Each bin's variance on the plateau, which is at least that of one event."""
    return np.maximum(curve.expected_variances(np.clip(curve.level, 0, 1)), curve.trials**-2)


def _slope(curve: CountedCurve, bins: Index) -> tuple[float, bool]:
    """The relative change of a straight line across the plateau, and whether it is significant."""
    y, weights = curve.centres[bins], 1 / _noise(curve)[bins]
    y = y - np.average(y, weights=weights)
    gradient = weights * y / (weights @ y**2 + TINY)
    variance = max(gradient**2 @ (1 / weights), gradient**2 @ curve.variances[bins])
    slope = float(gradient @ curve.values[bins])
    return slope * float(np.ptp(y)) / curve.level, abs(slope) > SIGNIFICANT * np.sqrt(variance)


def _dip(curve: CountedCurve, bins: Index) -> tuple[float, float]:
    """The largest significant relative offset of a part of the plateau, and where it is."""
    trials, size = curve.trials[bins], len(bins)
    noise = np.maximum(_noise(curve), curve.variances)[bins]
    sums = (
        np.array([np.ones(size), curve.values[bins], curve.centres[bins], trials * noise]) * trials
    )
    needed = -special.ndtri(special.ndtr(-SIGNIFICANT) / size)  # there are many places to look
    found = [(0.0, 0.0)]
    while size > 1:
        size = -(-size // FINER)
        n, *rest = group_sums(sums, np.append(np.arange(0, len(bins), size), len(bins)))
        mean, where, variance = rest[0] / n, rest[1] / n, rest[2] / n**2
        offsets = (mean - curve.level) / curve.level
        clear = np.abs(mean - curve.level) > needed * np.sqrt(variance)
        found += zip(offsets[clear], where[clear], strict=True)
    return max(found, key=lambda part: abs(part[0]))


def _flat(curve: CountedCurve, bins: Index) -> Finding:
    arrived = np.flatnonzero(curve.interval(ARRIVED)[0] > (1 - UNEVEN / 2) * curve.level)
    valid = np.flatnonzero(curve.valid)
    dip, where = _dip(curve, valid[valid >= min([bins[0], *arrived[:1]])])
    change, sloped = _slope(curve, bins)
    what = f"{'droops' if change < 0 else 'still rises'} by {abs(change):.1%}"
    if abs(dip) > abs(change) or (dip and not sloped):
        change, sloped = dip, True
        what = f"lies {abs(dip):.1%} {'below' if dip < 0 else 'above'} its mean near {where:.4g}"
    return Finding(
        change,
        f"the plateau is not flat: it {what}, so no one height describes it, and a point is a "
        f"share of its mean, {curve.level:.3g}. Slice the axis to the flat part, or fit a function "
        "that follows the plateau and use fit.point(level, absolute=True)",
        PlateauWarning,
        significant=sloped,
    )


def check(curve: CountedCurve) -> tuple[Check, ...]:
    """Both verdicts, unless nothing passes."""
    if not curve.valid.any() or curve.level <= 0:
        return ()
    bins = np.flatnonzero(curve.level_gradient)
    return (
        judge("range", "share missing from the plateau", UNREACHED, _reached(curve, bins)),
        judge("flatness", "change from the plateau's slope or dip", UNEVEN, _flat(curve, bins)),
    )
