"""Notice whole-number weights in a storage that keeps no squares, where they pass for counts."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from .._typing import Array, Mask
from ..binning import Cells, is_category
from ..warnings import _warn

CHANCE = 1e-4  # of counts that look like weights
PROBE = 4096  # cells whose common factor is tried before that of all
DIFFERENCE = np.array([1, -4, 6, -4, 1])  # removes any smooth trend from five bins
LEAST_BINS, LEAST_EVENTS = 8, 5  # to judge scatter: the differences, and the events in each bin
FAR_MORE, SOME = 3, 0.5  # variances over those of counts: of weights, and of anything random
MEDIAN_SQUARE = special.ndtri(0.75) ** 2  # of a standard normal number
MEDIAN_SPREAD = 3  # over the root of their number: the error of the log of a median of squares


def _scatter(values: Array, variances: Array, usable: Mask) -> float:
    """A lower bound on the variance about a smooth curve, over the expected one; NaN if unknown.

    The bins run along the last axis. The median ignores real steps and peaks.
    """
    if values.shape[-1] < len(DIFFERENCE):
        return np.nan
    values, variances = (
        sliding_window_view(np.where(usable, a, np.nan), len(DIFFERENCE), axis=-1)
        for a in (values, variances)
    )
    squares = (values @ DIFFERENCE) ** 2 / (variances @ DIFFERENCE**2)
    if len(squares := squares[np.isfinite(squares)]) < LEAST_BINS:
        return np.nan
    return float(np.median(squares) / MEDIAN_SQUARE / np.exp(MEDIAN_SPREAD / len(squares) ** 0.5))


def _spectrum_scatter(cells: Cells) -> float:
    """The least scatter of the projections; real structure seldom shows in all of them."""
    sums, found = cells.sumw[cells.inner()], []
    for i, axis in enumerate(cells.axes):
        if not is_category(axis):
            counts = np.maximum(sums.sum(axis=tuple(set(range(sums.ndim)) - {i})), 1)
            density = counts / np.where(np.isfinite(axis.widths), np.abs(axis.widths), np.nan)
            found.append(_scatter(np.log(density), 1 / counts, counts >= LEAST_EVENTS))
    return float(np.fmin.reduce([np.nan, *found]))


def _common_factor(cells: Cells) -> int:
    """The factor that all contents share, if that is beyond chance; or else 1."""
    contents = cells.sumw.T  # in the order of the memory
    for step in (contents.size // PROBE + 1, 1):
        part = contents.flat[::step]
        whole = np.rint(part[part < 2.0**53]).astype(np.int64)
        if (factor := int(np.gcd.reduce(whole))) == 1:
            return 1
    free = len(np.unique(whole[whole > 0])) - 1
    return factor if factor and free * math.log(factor) > -math.log(CHANCE) else 1


def _evidence(cells: Cells, also: float) -> str:
    """Why the contents seem to be weights, or nothing. Any scatter must show in ``also`` too."""
    if (
        cells.sumw is not cells.sumw2
        and (cells.sumw.flat[:PROBE] != cells.sumw2.flat[:PROBE]).any()
    ):
        return ""
    factor = _common_factor(cells)
    random = factor > 1 and (cells.doubtful or _spectrum_scatter(cells) > SOME)
    if random and np.array_equal(cells.sumw, cells.sumw2):
        return f"its contents are all multiples of {factor}"
    if cells.doubtful and (scatter := _spectrum_scatter(cells)) > FAR_MORE and not also < FAR_MORE:
        return f"its bins scatter over {scatter**0.5:.1f} times as much as counts do"
    return ""


def warn_of_weights(cells: Cells, what: str, also: float = np.nan) -> bool:
    """Warn, and return True, if contents that are taken as counts seem to be weights."""
    if reason := _evidence(cells, also):
        _warn(
            f"{what} seems to hold weights without their squares: {reason}. They are taken as "
            "counts, so every error may be far too small; fill it with Weight storage, "
            "storage=hist.storage.Weight(), or after Sumw2() in ROOT"
        )
    return bool(reason)


def warn_of_counted_weights(passed: Cells, total: Cells, offline: int) -> None:
    """The same for a pair, whose ratio must scatter too: a spectrum may be ragged by nature."""
    also = np.nan
    if passed.doubtful or total.doubtful:
        k, n = (np.moveaxis(c.sumw[c.inner()], offline, -1) for c in (passed, total))
        p = k / np.maximum(n, 1)
        also = _scatter(p, p * (1 - p) / np.maximum(n, 1), np.minimum(k, n - k) >= LEAST_EVENTS)
    if not warn_of_weights(total, "total", also):
        warn_of_weights(passed, "passed", also)
