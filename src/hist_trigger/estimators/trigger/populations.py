"""The check "populations": whether the events form a second band.

It needs only the counts, so it holds for every estimator, and also explains a refusal.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ...binning import Counts
from ...messages import Message
from ...numerics import TINY, bin_widths
from ...significance import SIGNIFICANT
from ..columns import effective_entries
from ..outcome import Check, judge

SEARCH_QUANTILES = (0.1, 0.4)  # of the online value, at which two offline peaks are sought
FURTHER_QUANTILES = (0.03, 0.25, 0.7)  # of the online value, searched once two peaks are seen
NEARBY = 0.03  # the share of all events that is pooled on either side of an online quantile
SMOOTHED = (3, 9)  # the widths of the sliding windows over the offline bins, in bins
FINE_BINS = 15  # the windows widen if the offline quartiles lie more bins apart than this
VALLEY = 0.6  # between two bands, the density must fall to this share of the lower peak
LEAST_RISE = 0.1  # of the other band's rise: a peak that rises less with x is a line, not a band


class _Bands(NamedTuple):
    """Two peaks of the offline value, at one online value."""

    online: float
    medians: Array
    share: float  # the share of the events in the smaller peak


def _valley(sumw: Array, sumw2: Array, widths: Array) -> int | None:
    """The most significant dip between two peaks of an offline distribution, as a bin number."""
    sums = np.abs(sumw).cumsum()
    one_event = sumw2.sum() / max(sums[-1], TINY)
    lower, upper = sums.searchsorted(sums[-1] * np.array([0.25, 0.75]))
    fineness = max((upper - lower) // FINE_BINS, 1)
    for count in SMOOTHED:
        window = np.ones(min(count * fineness, len(sumw)))
        lengths = np.convolve(widths, window, "same")
        densities = np.maximum(np.convolve(sumw, window, "same"), 0) / lengths
        peak_below = np.maximum.accumulate(densities)
        peak_above = np.maximum.accumulate(densities[::-1])[::-1]
        # The events that a window would hold at the density of the lower peak, and those it does.
        unthinned = np.minimum(peak_below, peak_above) * lengths
        events = densities * lengths
        depths = (unthinned - events) / np.sqrt(one_event * (unthinned + events) + TINY)
        depths[events > VALLEY * unthinned] = 0
        if depths.max() > SIGNIFICANT:
            return int(depths.argmax())
    return None


def _bands_at(counts: Counts, first_row: int, below: Array, share: float) -> _Bands | None:
    """The two offline peaks at the online quantile ``share``, if there are two.

    ``below`` holds the cumulative effective events of the rows, from ``first_row`` up.
    """
    low, high = first_row + below.searchsorted(below[-1] * (share + np.array([-NEARBY, NEARBY])))
    sumw = counts.sumw[low : high + 1, 1:-1].sum(axis=0)
    sumw2 = counts.sumw2[low : high + 1, 1:-1].sum(axis=0)
    widths = bin_widths(counts.y_edges)
    if _valley(sumw, sumw2, widths) is None:
        return None
    # Quantised values leave bins empty at all online values, and those are no valley.
    possible = counts.sumw2[:, 1:-1].any(axis=0)
    sumw = sumw[possible]
    valley = _valley(sumw, sumw2[possible], widths[possible])
    if valley is None:
        return None
    cdf = np.abs(sumw).cumsum() / np.abs(sumw).sum()
    lower = cdf[valley]
    medians = np.interp([lower / 2, (1 + lower) / 2], cdf, counts.y_edges[1:][possible])
    online = (counts.x_edges[low - 1] + counts.x_edges[high]) / 2
    return _Bands(float(online), medians, float(min(lower, 1 - lower)))


def second_band(counts: Counts, threshold: float) -> Check:
    """The check "populations": two offline peaks that both rise with the online value."""
    first_row = counts.row_of(threshold)
    rows = slice(first_row, -1)
    below = effective_entries(counts.row_sumw[rows], counts.row_sumw2[rows]).cumsum()
    looks = [_bands_at(counts, first_row, below, share) for share in SEARCH_QUANTILES]
    if any(looks):
        looks += [_bands_at(counts, first_row, below, share) for share in FURTHER_QUANTILES]
    found = sorted(filter(None, looks), key=lambda bands: bands.online)
    share = 0.0
    cause = ""
    for lower, upper in itertools.pairwise(found):
        rises = upper.medians - lower.medians
        if rises.min() > LEAST_RISE * rises.max() > 0 and lower.share > share:
            share = lower.share
            cause = (
                f"the events form two bands, as of a second population: at online "
                f"{lower.online:.4g} they lie near offline {lower.medians[0]:.4g} and "
                f"{lower.medians[1]:.4g}, and the smaller has {share:.0%} of them"
            )
    remedy = (
        "Each has a turn-on of its own, so separate the two, by a cut or on a further axis, and "
        "measure each"
    )
    return judge("populations", share, Message(cause, remedy, ". "))
