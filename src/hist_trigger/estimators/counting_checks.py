"""Checks of counts: that a counted plateau is reached and flat, and that counts are no weights."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from .._typing import Array, Index, Mask
from ..binning import Cells, is_category
from ..curves.curve import Curve
from ..messages import Message, Text, option, python_only
from ..numerics import TINY, group_sums
from ..significance import DISCOVERY, SIGNIFICANT
from ..warnings import _warn
from .check_table import CHECKS
from .outcome import Check, judge

# The plateau
SURELY_UNREACHED = 0.03  # a plateau that still lacks this share of its height warns, however noisy
FINER = 3  # dips are sought in parts of the plateau that shrink by this factor, down to one bin
ARRIVED = 0.95  # the confidence level at which a bin must reach the plateau; dips count from there

# Whole-number weights
PROBE = 4096  # the number of cells that are tested for a common factor first, which saves time
DIFFERENCE = np.array([1, -4, 6, -4, 1])  # the fourth difference, which removes a smooth trend
LEAST_DIFFERENCES = 8  # the fourth differences that are needed for a useful median of the scatter
LEAST_EVENTS = 5  # the events that a bin needs for its scatter to be nearly Gaussian
WEIGHTED_SCATTER = 3  # bins with this factor times the Poisson variance are taken to be weighted
RANDOM_SCATTER = 0.5  # contents with less than this share of the Poisson variance are not random
MEDIAN_SQUARE = special.ndtri(0.75) ** 2  # the median of a chi-square with one degree of freedom
MEDIAN_SPREAD = 3  # ln(median of n squared residuals) has an error of about this over sqrt(n)

# Histograms that were divided
DENSITY_SLACK = 0.1  # a density's weights go as the bins' widths to the power -1, within this
# A ratio's typical weight is one over the total, so this share of the total's finds it from 10 up.
RATIO_WEIGHT = 0.1


# The plateau


def is_turn_on(curve: Curve) -> bool:
    """Whether the curve rises at all, and is no map over an angle or a time."""
    return bool(curve.valid.sum() > 2 and curve.values[curve.valid][0] < curve.level / 2)


def check_plateau(curve: Curve) -> tuple[Check, ...]:
    """The checks "range" and "flatness" of a counted plateau; none if no event passes."""
    if not curve.valid.any() or curve.level <= 0:
        return ()
    bins = np.flatnonzero(curve.level_gradient)
    return _check_reached(curve, bins), _check_flat(curve, bins)


def _check_reached(curve: Curve, bins: Index) -> Check:
    """The check "range": what an error function of the rise's width lacks in these ``bins``."""
    rise = curve.rough_rise()
    plateau = curve.plateau
    missing = 0.0
    if rise.middle > curve.centres[curve.valid][0]:
        lacking = special.ndtr((rise.middle - curve.centres[bins]) / rise.width)
        missing = min(float(curve.level_gradient[bins] @ lacking), max(1 - curve.level, 0))
    cause = (
        f"the plateau is not reached: the curve still rises in its last bins, from "
        f"{plateau.low:.6g} on, so the height {plateau.height:.3g} and every point are too low"
    )
    remedy = "Extend the axis, or " + Text("use fit(...).point()", "quote the fit's points")
    remedy += ", with the plateau in " + option("fixed") + " if you know it"
    return judge(
        "range: counted",
        missing,
        Message(cause, remedy, ". "),
        significant=missing > min(plateau.error / plateau.height, SURELY_UNREACHED),
    )


def _plateau_variances(curve: Curve) -> Array:
    """Each bin's variance if it were on the plateau, which is at least that of one event."""
    level = np.full(len(curve.values), np.clip(curve.level, 0, 1))
    return np.maximum(curve.noise.own_variances(curve, level), curve.trials**-2)


def _slope(curve: Curve, bins: Index) -> tuple[float, bool]:
    """The relative change of a straight line across the plateau, and whether it is significant."""
    expected = _plateau_variances(curve)[bins]
    y = curve.centres[bins]
    y = y - np.average(y, weights=1 / expected)
    gradient = y / expected / (y**2 @ (1 / expected) + TINY)
    variance = max(gradient**2 @ expected, gradient**2 @ curve.variances[bins])
    slope = float(gradient @ curve.values[bins])
    return slope * float(np.ptp(y)) / curve.level, abs(slope) > SIGNIFICANT * np.sqrt(variance)


class _Dip(NamedTuple):
    """A part of the plateau that lies above or below its mean."""

    offset: float  # as a share of the plateau
    where: float


def _largest_dip(curve: Curve, bins: Index) -> _Dip:
    """The largest significant offset of a part of the plateau."""
    trials = curve.trials[bins]
    variances = np.maximum(_plateau_variances(curve), curve.variances)[bins]
    found = [_Dip(0.0, 0.0)]
    size = len(bins)
    while size > 1:
        size = math.ceil(size / FINER)
        bounds = np.append(np.arange(0, len(bins), size), len(bins))
        events = group_sums(trials, bounds)
        offsets = group_sums(trials * curve.values[bins], bounds) / events - curve.level
        places = group_sums(trials * curve.centres[bins], bounds) / events
        errors = np.sqrt(group_sums(trials**2 * variances, bounds)) / events
        for part in np.flatnonzero(np.abs(offsets) > DISCOVERY * errors):
            found.append(_Dip(offsets[part] / curve.level, places[part]))
    return max(found, key=lambda dip: abs(dip.offset))


def _check_flat(curve: Curve, bins: Index) -> Check:
    """The check "flatness": the plateau's slope, or a dip after the curve has reached it."""
    lower_bounds, _ = curve.interval(ARRIVED)
    arrived = np.flatnonzero(
        lower_bounds > (1 - CHECKS["flatness: counted"].limit / 2) * curve.level
    )
    first = min(bins[0], arrived[0]) if len(arrived) else bins[0]
    valid = np.flatnonzero(curve.valid)
    dip = _largest_dip(curve, valid[valid >= first])

    change, significant = _slope(curve, bins)
    what = f"{'droops' if change < 0 else 'still rises'} by {abs(change):.1%}"
    if abs(dip.offset) > abs(change) or (dip.offset and not significant):
        change = dip.offset
        significant = True
        side = "below" if change < 0 else "above"
        what = f"lies {abs(change):.1%} {side} its mean near {dip.where:.4g}"
    cause = (
        f"the plateau is not flat: it {what}, so no one height describes it, and a point is a "
        f"share of its mean, {curve.level:.3g}"
    )
    remedy = "Slice the axis to the flat part, or fit a function that follows the plateau" + Text(
        " and use fit.point(level, absolute=True)", " with --model"
    )
    return judge("flatness: counted", change, Message(cause, remedy, ". "), significant=significant)


# Several measurements


def check_agreement(significance: float) -> Check:
    """The check "agreement": whether the inputs of a combination measure one efficiency."""
    cause = (
        f"the measurements disagree by {significance:.1f} standard deviations, so they are not of "
        "one efficiency, and the errors of their combination may not hold"
    )
    remedy = (
        "Look at its plot(), and check that they have the same trigger, selection and units. For "
        "periods that differ, use ht.average"
    )
    return judge("agreement", significance, Message(cause, remedy, ". "))


# Whole-number weights in a storage that keeps no squares, where they pass for counts


def _scatter(values: Array, variances: Array, usable: Mask) -> float:
    """A lower bound on the observed variance about a smooth curve, over the expected variance.

    It is NaN if too few bins are ``usable``.

    The bins run along the last axis. The median ignores real steps and peaks.
    """
    if values.shape[-1] < len(DIFFERENCE):
        return np.nan

    def windows(array: Array) -> Array:
        return sliding_window_view(np.where(usable, array, np.nan), len(DIFFERENCE), axis=-1)

    squares = (windows(values) @ DIFFERENCE) ** 2 / (windows(variances) @ DIFFERENCE**2)
    squares = squares[np.isfinite(squares)]
    if len(squares) < LEAST_DIFFERENCES:
        return np.nan
    return float(np.median(squares) / MEDIAN_SQUARE / np.exp(MEDIAN_SPREAD / len(squares) ** 0.5))


def _spectrum_scatter(cells: Cells) -> float:
    """The variance of the bins over Poisson's, in the projection where it is least.

    Real structure seldom shows in all projections, while weights do.
    """
    contents = cells.sumw[cells.inner()]
    least = np.nan
    for position, axis in enumerate(cells.axes):
        if is_category(axis):
            continue
        others = tuple(i for i in range(contents.ndim) if i != position)
        counts = np.maximum(contents.sum(axis=others), 1)
        density = counts / np.where(np.isfinite(axis.widths), np.abs(axis.widths), np.nan)
        least = np.fmin(least, _scatter(np.log(density), 1 / counts, counts >= LEAST_EVENTS))
    return float(least)


def _common_factor(cells: Cells) -> int:
    """The common divisor of all bin contents, if it is too unlikely for chance; or else 1."""
    contents = cells.sumw.T  # in the order of the memory
    for step in (contents.size // PROBE + 1, 1):
        part = contents.flat[::step]
        whole = np.rint(part[part < 2.0**53]).astype(np.int64)
        factor = int(np.gcd.reduce(whole))
        if factor == 1:
            return 1
    if whole.max(initial=0) == factor:  # as in the totals of a scan
        return 1
    coincidences = len(np.unique(whole[whole > 0])) - 1
    is_significant = factor and float(factor) ** -coincidences < special.ndtr(-SIGNIFICANT)
    return factor if is_significant else 1


def _sign_of_weights(cells: Cells, ratio_scatter: float) -> str:
    """The reason why the contents seem to be weighted, or an empty string."""
    has_squares = cells.sumw is not cells.sumw2
    if has_squares and (cells.sumw.flat[:PROBE] != cells.sumw2.flat[:PROBE]).any():
        return ""
    factor = _common_factor(cells)
    if factor > 1:
        random = cells.doubtful or _spectrum_scatter(cells) > RANDOM_SCATTER
        if random and np.array_equal(cells.sumw, cells.sumw2):
            return f"its contents are all multiples of {factor}"
    if cells.doubtful and not ratio_scatter < WEIGHTED_SCATTER:
        scatter = _spectrum_scatter(cells)
        if scatter > WEIGHTED_SCATTER:
            return f"its bins scatter over {scatter**0.5:.1f} times as much as counts do"
    return ""


def warn_of_weights(cells: Cells, what: str, ratio_scatter: float = np.nan) -> bool:
    """Warn, and return True, if contents that are taken as counts seem to be weights."""
    sign = _sign_of_weights(cells, ratio_scatter)
    if sign:
        cause = (
            f"{what} seems to hold weights without their squares: {sign}. They are taken as "
            "counts, so every error may be far too small"
        )
        in_python = python_only("with Weight storage, storage=hist.storage.Weight(), or ")
        _warn(Message(cause, "fill it " + in_python + "after Sumw2() in ROOT"))
    return bool(sign)


def _is_ratio(passed: Cells, total: Cells) -> bool:
    """Whether ``passed`` stays below 1, with far lighter weights than its events have in total."""
    k, k_squares, n, n_squares = (
        sums[cells.inner()] for cells in (passed, total) for sums in (cells.sumw, cells.sumw2)
    )
    if np.any(k > 1 + DISCOVERY * np.sqrt(np.abs(k_squares).max())):
        return False
    filled = (k > 0) & (n > 0) & (n_squares > 0)
    relative_weights = k_squares[filled] / k[filled] * n[filled] / n_squares[filled]
    return bool(filled.any() and np.median(relative_weights) < RATIO_WEIGHT)


def _follows_widths(cells: Cells, position: int, log_widths: Array) -> bool:
    """Whether the typical weight goes as one over the bins' widths along an axis.

    Its power is fitted within each row along that axis, with the bins weighted by their events.
    """
    sumw, sumw2 = (np.moveaxis(a[cells.inner()], position, -1) for a in (cells.sumw, cells.sumw2))
    sumw = np.where((sumw > 0) & (sumw2 > 0), sumw, np.nan)
    entries = np.nan_to_num(sumw**2 / sumw2 * np.isfinite(log_widths))
    log_widths = np.nan_to_num(log_widths)
    offsets = log_widths - (entries @ log_widths / (entries.sum(axis=-1) + TINY))[..., None]
    power = np.nansum(entries * offsets * np.log(sumw2 / sumw)) / (
        np.sum(entries * offsets**2) + TINY
    )
    return bool(abs(power + 1) < DENSITY_SLACK)


def warn_of_density(cells: Cells, positions: tuple[int, int]) -> None:
    """Warn if a band was divided by the widths of its bins along the axes at ``positions``."""
    if cells.sumw is cells.sumw2:
        return
    uneven = {}
    for position in positions:
        widths = np.abs(cells.axes[position].widths)
        log_widths = np.log(np.where(np.isfinite(widths), widths, np.nan))
        if np.nanmax(log_widths) - np.nanmin(log_widths) > DENSITY_SLACK:
            uneven[position] = log_widths
    if uneven and all(_follows_widths(cells, *axis) for axis in uneven.items()):
        cause = (
            "the histogram seems to be a density, as its weights go as one over the area of their "
            "bins. That changes the spectrum, and so moves the curve"
        )
        _warn(Message(cause, "multiply each bin by its area, and its variance by the square"))


def warn_of_counted_weights(passed: Cells, total: Cells, offline: int) -> None:
    """Warn if ``passed`` or ``total`` seem to hold weights without their squares.

    Their ratio must scatter too, as a spectrum may be ragged by nature.
    """
    if _is_ratio(passed, total):
        cause = "passed seems to hold efficiencies already, and is divided by total once more"
        _warn(Message(cause, "give the events that passed" + python_only(", or use from_values")))
    ratio_scatter = np.nan
    if passed.doubtful or total.doubtful:
        k = np.moveaxis(passed.sumw[passed.inner()], offline, -1)
        n = np.moveaxis(total.sumw[total.inner()], offline, -1)
        p = k / np.maximum(n, 1)
        usable = np.minimum(k, n - k) >= LEAST_EVENTS
        ratio_scatter = _scatter(p, p * (1 - p) / np.maximum(n, 1), usable)
    if not warn_of_weights(total, "total", ratio_scatter):
        warn_of_weights(passed, "passed", ratio_scatter)
