"""Choose the offline axis of a counted efficiency: fine on the rise, and ever wider beyond it."""

from typing import Any

import hist
import numpy as np
from numpy.typing import NDArray

from ..._typing import Array, Axis, Mask
from ...binning.axes import point_edges, tidy
from ...curves.rise import Rise, find_rise, highest
from ...messages import Message
from ...numerics import bin_widths, centres
from ...warnings import _warn
from . import scales
from .axes import MOST_BINS, even_axis, width_in_resolutions
from .further import without_sentinels
from .quantisation import Quantisation
from .scales import spikes

# The most quantile bins in which the rise is sought; more would not place it better.
MOST_GROUPS = 400
GROUP_EVENTS = 10  # the fewest events in a quantile bin, so that it has a passing fraction
FINE_RANGE = 6  # the bins are fine within this many widths of the rise from its midpoint
DOUBLING = 4  # away from the rise, the bin width doubles after this many bins
LAST_SHARE = 1e-3  # the fraction of the passing events that may lie above the offline axis
# A value this many widths below the rise's midpoint is a sentinel such as -9999.
FAR_BELOW_RISE = 30
OFF_CENTRE = 0.1  # scan settings that are this fraction of a bin off its centre move a fit visibly
# A bin of this many widths of the rise around one scan setting narrows the fit by 2%.
WIDE_BIN = 0.7


def _rise_of_events(y: Array, passed: Mask) -> Rise:
    """The midpoint and width of the turn-on, from the passing fraction in quantile bins."""
    group_count = int(np.clip(len(y) // GROUP_EVENTS, 2, MOST_GROUPS))
    levels = np.linspace(0, 1, group_count + 1)
    # Quantiles of all events alone would leave the rise of a steep spectrum in one group.
    of_all = np.quantile(y, levels, method="nearest")
    of_passing = np.quantile(y[passed], levels, method="nearest")
    groups = np.searchsorted(np.union1d(of_all, of_passing), y, "right") - 1
    trials = np.bincount(groups).astype(float)
    centres = np.bincount(groups, y) / trials
    shares = np.bincount(groups, passed) / trials
    return find_rise(centres, np.gradient(centres), shares, trials, highest(shares, trials))


def _growing_edges(start: float, end: float, width: float) -> Array:
    """Edges from ``start`` to ``end`` in ever larger steps. A negative ``width`` goes down."""
    doublings = int(np.log2(1 + max((end - start) / width, 0)) + 1)
    widths = width * 2.0 ** (1 + np.arange(DOUBLING * doublings) // DOUBLING)
    edges = start + np.cumsum(widths)
    previous = np.append(start, edges[:-1])
    is_needed = (previous - end) / width <= 0
    return np.asarray(edges[is_needed])


def _graded_edges(low: float, high: float, rise: Rise, width: float, grid: Quantisation) -> Array:
    """Edges for bins of ``width`` on the rise, and for growing bins out to ``low`` and ``high``."""

    def bin_number(value: float) -> float:
        return float((np.clip(value, low, high) - grid.origin) // width)

    first_fine = bin_number(rise.middle - FINE_RANGE * rise.width)
    last_fine = bin_number(rise.middle + FINE_RANGE * rise.width)
    fine = grid.origin + width * np.arange(first_fine, last_fine + 2)
    lowest = grid.origin + bin_number(low) * width
    below = np.maximum(_growing_edges(fine[0], low, -width), lowest)
    above = _growing_edges(fine[-1], high, width)
    edges = np.concatenate([below, fine, above]) - grid.step / 2
    return np.unique(tidy(edges))


def warn_of_points_in_bins(y: NDArray[Any], passed: Mask, axis: Axis) -> None:
    """Warn if the user's bins misrepresent a scan, whose events lie at a few settings.

    A fit spreads a bin's events over its width w. That moves the curve if they lie off its centre,
    and takes w^2 / 12 off the rise's squared width if they lie at one value.
    """
    passed = passed[np.isfinite(y)]
    y = y[np.isfinite(y)].astype(float)
    may_be_scan = len(y) and not axis.traits.discrete
    scanned = Quantisation.of(y).scan_settings(MOST_BINS) if may_be_scan else None
    if scanned is None:
        return
    edges = np.asarray(axis.edges)
    inside = scanned[(scanned >= edges[0]) & (scanned < edges[-1])]
    bins = edges.searchsorted(inside, side="right") - 1
    offsets = (inside - centres(edges)[bins]) / bin_widths(edges)[bins]
    mean_offsets = (np.bincount(bins, offsets) / np.maximum(np.bincount(bins), 1))[np.unique(bins)]
    if not len(inside):
        return
    harm = ""
    if np.median(np.abs(mean_offsets)) > OFF_CENTRE:
        harm = "they lie off the centres of the given bins, which moves the turn-on"
    elif len(np.unique(bins)) == len(bins) and passed.any() and not passed.all():
        rise = _rise_of_events(y, passed)
        if np.interp(rise.middle, centres(edges), bin_widths(edges)) > WIDE_BIN * rise.width:
            harm = "a fit spreads each over one of the given bins, which narrows the turn-on"
    if harm:
        cause = f"the offline value takes only {len(scanned)} values, as in a scan, and {harm}"
        _warn(Message(cause, "leave out --offline-bins"))


def scan_axis(y: NDArray[Any], label: str) -> Axis:
    """An offline axis with a bin for each setting of a scan, at which a fit takes its model."""
    settings = np.unique(y[np.isfinite(y)]).astype(float)
    if not 1 < len(settings) <= MOST_BINS:
        cause = f"the table has {len(settings):,} offline values, too few or too many for a scan"
        raise ValueError(Message(cause, "give --offline-bins N LO HI"))
    if np.all(np.diff(settings) == 1) and settings[0] % 1 == 0:
        return hist.axis.Integer(
            int(settings[0]), int(settings[-1]) + 1, name="offline", label=label
        )
    return hist.axis.Variable(point_edges(settings), name="offline", label=label)


def axis_without_rise(y: NDArray[Any], entries: float, label: str) -> Axis:
    """An offline axis of even bins, for an efficiency along eta or pile-up that is not fitted."""
    y = y[np.isfinite(y)].astype(float)
    if not len(y) or np.ptp(y) == 0:
        raise ValueError(Message(f"{label} does not vary", "give --offline-bins N LO HI"))
    y = without_sentinels(y)
    target = np.ptp(y) / np.ceil(entries ** (1 / 3))  # the cube-root rule for a histogram's bins
    grid = Quantisation.of(y).visible_in(target)
    return even_axis(y.min(), y.max(), grid.bin_width(target), grid, label)


def counting_axis(y: NDArray[Any], passed: Mask, entries: float, label: str) -> Axis:
    """Choose the offline axis of a counted efficiency, from a sample of all ``entries``.

    ``y`` holds the sample's offline values, and ``passed`` says which of its events fired.
    """
    entries_per_event = entries / max(len(y), 1)
    y = y.astype(float)
    finite = np.isfinite(y)
    # A sentinel such as -9999 would swamp the search for the rise.
    suspects = spikes(y[finite]) if finite.any() else np.empty(0)
    usable = finite & ~np.isin(y, suspects)
    y = y[usable]
    passed = passed[usable]
    if len(y) < scales.LEAST_EVENTS or passed.all() or not passed.any() or np.ptp(y) == 0:
        raise ValueError(
            f"{passed.sum()} of {len(y)} events pass, and choosing bins needs a turn-on in at "
            f"least {scales.LEAST_EVENTS}; check --passed and --offline, or give "
            "--offline-bins N LO HI"
        )
    rise = _rise_of_events(y, passed)
    real = y > rise.middle - FAR_BELOW_RISE * rise.width
    y = y[real]
    passed = passed[real]

    on_rise = np.sum(np.abs(y - rise.middle) < rise.width / 2)
    target = width_in_resolutions(on_rise * entries_per_event) * rise.width
    grid = Quantisation.of(y).visible_in(target)
    width = grid.bin_width(target)

    # A spike right next to the other values, such as one at zero, is real.
    adjacent = suspects[suspects > y.min() - max(rise.width, grid.step) - grid.step]
    low = adjacent.min(initial=y.min())
    high = float(np.quantile(y[passed], 1 - LAST_SHARE, method="nearest"))
    if width == grid.step == 1:  # only an Integer axis tells a fit that a bin is one value
        low = max(low, rise.middle - MOST_BINS / 2)
        high = min(high, rise.middle + MOST_BINS / 2)
        return even_axis(low, high, width, grid, label)
    scanned = grid.scan_settings(MOST_BINS)
    # Several even steps in a bin are as good as a continuous value.
    if scanned is not None and (width == grid.step or not grid.fills_grid(scanned)):
        return hist.axis.Variable(point_edges(scanned), name="offline", label=label)
    edges = _graded_edges(low, high, rise, width, grid)
    return hist.axis.Variable(edges, name="offline", label=label)
