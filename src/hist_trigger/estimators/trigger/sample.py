"""Whether the events are one sample: no prescale hides among them, and no second band.

These checks need only the counts, so they hold for every estimator, and also explain a refusal.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._typing import Array
from ...binning import Counts
from ...messages import Message, option
from ...numerics import TINY, bin_widths, centres
from ...warnings import SpectrumWarning
from ..columns import effective_entries
from ..online_cut import plain_cut
from ..options import Options
from ..outcome import SIGNIFICANT, Check, judge

# A step in the online spectrum
PRESCALED = 0.25  # the change of its logarithm; the least prescale, of 2, makes 0.7
SIDE = 4  # bins on either side, which fix a line and test it
SURE_STEP = 6  # errors: every bin is tried, and the errors come from a scatter
SMOOTH_SIDES = 0.06  # of the step; a line or a kink leaves more scatter on its sides
ALIKE = 3  # the ratio of two interquartile ranges, of which one may rest on a few events
EVENTS_BEYOND = 20  # with fewer above it, a step down is the end of the spectrum

# A second band
LOOKED_AT = (0.1, 0.4)  # the online values below which these shares of the events lie
CONFIRMED_AT = (0.03, 0.25, 0.7)  # and more, if one of those shows two peaks
NEARBY = 0.03  # and this share of the events on either side
SMOOTHED = (3, 9)  # offline bins that are taken together, for coarse bins and for fine ones
FINE_BINS = 15  # between the quartiles; with more, more are taken together
VALLEY = 0.6  # between two bands, the events thin out to this share of the lower peak
SECOND_BAND = 0.01  # of the events; at the foot of the turn-on, that is many of those seen
ALONG = 0.1  # either band rises by this share of the other's rise; a line stays where it is


# A prescale


def _may_step(logs: Array, entries: Array) -> bool:
    """Whether the two neighbours of some bin differ clearly. A smooth spectrum needs no fits."""
    changes = np.abs(logs[2:] - logs[:-2])
    errors = np.sqrt(1 / entries[2:] + 1 / entries[:-2])
    return bool(np.any(changes > np.maximum(PRESCALED / 2, SIGNIFICANT * errors)))


def _steps_in_spectrum(x: Array, logs: Array, entries: Array) -> Array:
    """Fit a line with a step around each bin, but without that bin, in which the step may lie.

    The result is the step of each, or zero unless it is significant and its sides are smooth.
    """
    x, logs, entries = (sliding_window_view(a, 2 * SIDE + 1) for a in (x, logs, entries))
    side = np.sign(np.arange(-SIDE, SIDE + 1))
    weights = entries * (side != 0)
    distances = (x - x[:, SIDE, None]) / (x[:, -1:] - x[:, :1])
    design = np.stack(np.broadcast_arrays(side > 0, side < 0, distances), axis=-1)
    covariance = np.linalg.inv(np.einsum("bi,bik,bil->bkl", weights, design, design))
    fitted = np.einsum("bkl,bil,bi->bk", covariance, design, weights * logs)
    steps = fitted[:, 0] - fitted[:, 1]
    variances = covariance[:, 0, 0] + covariance[:, 1, 1] - 2 * covariance[:, 0, 1]

    squares = (logs - np.einsum("bik,bk->bi", design, fitted)) ** 2
    ndof = 2 * SIDE - 3
    scatter = np.maximum(np.sum(weights * squares, axis=1) / ndof, 1)
    beyond_noise = np.maximum(squares - SIGNIFICANT**2 / entries, 0) * (side != 0)
    is_smooth = beyond_noise.mean(axis=1) < (SMOOTH_SIDES * steps) ** 2
    return np.where(is_smooth & (steps**2 > SURE_STEP**2 * scatter * variances), steps, 0)


def _band_goes_on(counts: Counts, row: int) -> bool:
    """Whether the offline values spread alike on both sides of a row, as strays would not."""
    spreads = []
    for side in (slice(row - SIDE, row), slice(row + 1, row + 1 + SIDE)):
        if effective_entries(counts.row_sumw[side].sum(), counts.row_sumw2[side].sum()) < SIDE:
            return False
        below = np.abs(counts.sumw[side]).sum(axis=0).cumsum()
        lower, upper = below.searchsorted(below[-1] * np.array([0.25, 0.75]))
        spreads.append(upper - lower + 1)
    return bool(max(spreads) <= ALIKE * min(spreads))


def undeclared_step(counts: Counts, threshold: float, options: Options) -> Check | None:
    """The resolution smooths any step of the true spectrum, so a sharp one is the trigger's."""
    if not isinstance(options.spectrum, str | None):
        return None  # the user knows the spectrum, with any steps that it has
    cut = plain_cut(counts, threshold, options)
    first = int(counts.x_edges.searchsorted(cut.start))
    edges = counts.x_edges[first:]
    sumw = cut.counts.row_sumw[first + 1 : -1]
    sumw2 = cut.counts.row_sumw2[first + 1 : -1]
    entries = effective_entries(sumw, sumw2)
    count = int(np.sum(entries[::-1].cumsum() >= EVENTS_BEYOND))
    step = 0.0
    place = threshold
    if count > 2 * SIDE:
        # Half an event stands in for an empty bin.
        one_event = sumw2.sum() / np.abs(sumw).sum()
        logs = np.log(np.where(entries > 0, sumw, one_event / 2) / bin_widths(edges))[:count]
        entries = np.maximum(entries[:count], 0.5)
        if _may_step(logs, entries):
            x = centres(edges)[:count]
            steps = _steps_in_spectrum(x, logs, entries)
            largest = int(np.abs(steps).argmax())
            place = x[largest + SIDE]
            if steps[largest] and _band_goes_on(counts, first + 1 + largest + SIDE):
                step = steps[largest]
    cause = (
        f"the online spectrum steps {'up' if step > 0 else 'down'} by a factor of "
        f"{np.exp(abs(step)):.3g} near {place:.4g}, as at a prescale, which the curve leaves out"
    )
    remedy = "Undo it with weights, or declare it with " + option("online_efficiency")
    remedy += " a function of the online value"
    if callable(options.online_efficiency):  # the user's, or that of a measured edge
        remedy = "Undo it with weights, or check the steps of any function that you have declared"
    return judge(
        "prescale",
        "largest step in the logarithm of the online spectrum",
        step,
        limit=PRESCALED,
        message=Message(cause, remedy, ". "),
        warning=SpectrumWarning,
    )


# A second band


class _Bands(NamedTuple):
    """Two peaks of the offline value, at one online value."""

    online: float
    medians: Array
    share: float  # of the smaller


def _valley(sumw: Array, sumw2: Array, widths: Array) -> int | None:
    """The bin in which the events are most surely thinner than somewhere on both sides of it."""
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
    """``below`` are the effective events up to each row, from the first."""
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
    """Two peaks of the offline value, which both rise with the online value."""
    first_row = counts.row_of(threshold)
    rows = slice(first_row, -1)
    below = effective_entries(counts.row_sumw[rows], counts.row_sumw2[rows]).cumsum()
    looks = [_bands_at(counts, first_row, below, share) for share in LOOKED_AT]
    if any(looks):
        looks += [_bands_at(counts, first_row, below, share) for share in CONFIRMED_AT]
    found = sorted(filter(None, looks), key=lambda bands: bands.online)
    share = 0.0
    cause = ""
    for lower, upper in itertools.pairwise(found):
        rises = upper.medians - lower.medians
        if rises.min() > ALONG * rises.max() > 0 and lower.share > share:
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
    return judge(
        "populations",
        "share of the events in a second band",
        share,
        limit=SECOND_BAND,
        message=Message(cause, remedy, ". "),
    )
