"""Counts that cannot be taken as they are: more passing events than events, and a runaway weight.

The sums have any number of axes, of which the turn-on's is the last.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._typing import Array, Mask
from .check_table import CHECKS
from .counting import PassedAndTotal

# More hits than trials
ROUNDING = 1e-5  # sums in single precision may exceed their total by this share
STRAY_SHARE = 0.02  # hits that exceed the trials by up to this share are noise, and are dropped

# A runaway weight
NEIGHBOURS = 3  # the bins on either side with which a bin's weights are compared
DOMINANT = 10  # a runaway weight gives its bin this factor more squared weight than its neighbours
FEW_ENTRIES = 10  # a bin that one weight rules has fewer effective events than this
UNLIKE = 3  # a runaway weight is at least this factor above the usual weight of its outcome


def _most_strays(trials: Array) -> Array:
    """The most hits beyond the ``trials`` that count as noise.

    That is a small share, a single hit, or as many as a bin on the rise scatters by anyway.
    """
    scatter = np.sqrt(np.abs(trials)) / 2  # of a binomial with the chance 1/2
    return np.maximum(STRAY_SHARE * trials, np.maximum(scatter, 1))


class Excess(NamedTuple):
    """The bins with more passing events than events."""

    bins: Mask
    spoilt: Mask  # for each slice: whether its excess is too large for noise hits

    @staticmethod
    def of(counts: PassedAndTotal) -> "Excess":
        """Find the bins in which the passing events exceed the total by more than rounding."""
        passed, passed_sumw2, total, total_sumw2 = counts.sums
        beyond = (passed > total) | (passed_sumw2 > total_sumw2)
        if not np.count_nonzero(beyond):
            return Excess(beyond, np.zeros(beyond.shape[:-1], bool))
        # With negative weights the passing sum may exceed the total, but its squares cannot; and
        # failing events with any weight leave some squares.
        unweighted = (passed == passed_sumw2) & (total == total_sumw2)
        bins = passed_sumw2 > total_sumw2 * (1 + ROUNDING)
        bins |= (passed_sumw2 >= total_sumw2) & (passed - total > ROUNDING * np.abs(total))
        bins |= (passed > total) & unweighted
        strays = unweighted & (total > 0) & (passed - total <= _most_strays(total))
        return Excess(bins, np.asarray((bins & ~strays).any(axis=-1)))

    def removed_from(self, counts: PassedAndTotal) -> Array:
        """The sums of ``counts`` without noise hits; a slice with a larger excess is emptied."""
        rows = counts.rows
        np.copyto(rows[:2], rows[2:], where=self.bins)
        rows[:, self.spoilt] = 0
        return rows


def _large_nearby(values: Array) -> Array:
    """The second largest value among each bin's NEIGHBOURS, of which one may be a runaway too."""
    margins = [(0, 0)] * (values.ndim - 1) + [(NEIGHBOURS, NEIGHBOURS)]
    windows = sliding_window_view(np.pad(values, margins), 2 * NEIGHBOURS + 1, axis=-1)
    *_, second, largest = np.moveaxis(np.sort(np.delete(windows, NEIGHBOURS, axis=-1)), -1, 0)
    return np.asarray(np.where(second > 0, second, largest))


def runaway_weights(counts: PassedAndTotal) -> Array:
    """For each bin that a single huge weight dominates, that weight over the weights nearby.

    It is zero for the other bins.

    Prescales and generator weights change in steps or smoothly, so they have their like nearby.
    """
    if counts.unweighted:
        return np.zeros(counts.total.shape)
    sums = np.abs([counts.passed, counts.total - counts.passed])  # one row for each outcome
    squares = np.array([counts.passed_sumw2, counts.failed_sumw2])
    # No weight exceeds the root of the squares, however much the sum has cancelled.
    typical = np.divide(
        squares, np.maximum(sums, np.sqrt(squares)), out=np.zeros(sums.shape), where=squares > 0
    )
    usual = _large_nearby(typical.max(axis=0))
    # A bin without neighbours has only its lighter outcome to go by, if that has enough events.
    lighter = np.where(sums**2 > FEW_ENTRIES * squares, typical, 0).max(axis=0)
    usual = np.where(usual > 0, usual, lighter)
    ratios = np.sqrt(counts.total_sumw2) / np.where(usual > 0, usual, np.inf)
    ruled = counts.total_sumw2 > DOMINANT * _large_nearby(counts.total_sumw2)
    ruled &= counts.total**2 < FEW_ENTRIES * counts.total_sumw2

    # A prescale on one outcome leaves lone heavy events where that outcome is rare.
    others = np.ma.masked_where((squares == 0) | ruled, typical)
    of_outcome = np.ma.median(others, axis=-1, keepdims=True).filled(0)  # type: ignore[no-untyped-call]
    ruled &= (np.sqrt(squares) > UNLIKE * of_outcome).any(axis=0, where=squares > squares[::-1])
    return np.where(ruled & (ratios > CHECKS["weights"].limit), ratios, 0)
