"""Choose the offline axis of a counted efficiency: fine on the rise, and ever wider beyond it."""

from typing import Any

import hist
import numpy as np
from numpy.typing import NDArray

from ..._typing import Array, Axis, Mask
from ...binning import tidy
from ...curves.rise import Rise, find_rise, highest
from ...messages import Message
from ...numerics import bin_widths, centres
from ...warnings import _warn
from . import scales
from .axes import MOST_BINS, even_axis, width_in_resolutions
from .scales import Steps, find_steps, spikes

MOST_GROUPS = 400  # of events, in which the rise is searched; more would not place it better
GROUP_EVENTS = 10  # the fewest that give a group a passing share
FINE_RANGE = 6  # widths on either side of the midpoint that get fine bins
DOUBLING = 4  # beyond those, the width doubles after so many bins
LAST_SHARE = 1e-3  # of the passing events lie above the axis
FAR_BELOW_RISE = 30  # widths below the midpoint; lower values are stand-ins such as -9999
SCAN_EVENTS = 5  # at each value of a scan, at least
LEAST_SCANNED = 4  # values: those of a rise, and one to test it
ON_SCAN = 0.999  # the share of the events at those values; the others fall between their bins
MOSTLY = 0.9  # of the gaps are the least one if the steps are even; a sparse tail has others
OFF_CENTRE = 0.1  # of a bin: scanned values so far from its centre move a fit visibly
WIDE_BIN = 0.7  # widths of the rise: around one value, such a bin makes that 2% too narrow
POINT_WIDTH = 0.02  # of the least gap: the width of a scanned value's bin


def _rise_of_events(y: Array, passed: Mask) -> Rise:
    """The rise of the passing share, in groups between quantiles of the offline value."""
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
    """Edges after ``start`` that reach ``end`` in ever larger steps, of the sign of ``width``."""
    doublings = int(np.log2(1 + max((end - start) / width, 0)) + 1)
    widths = width * 2.0 ** (1 + np.arange(DOUBLING * doublings) // DOUBLING)
    edges = start + np.cumsum(widths)
    previous = np.append(start, edges[:-1])
    is_needed = (previous - end) / width <= 0
    return np.asarray(edges[is_needed])


def _graded_edges(low: float, high: float, rise: Rise, width: float, steps: Steps) -> Array:
    """Bins of that ``width`` on the rise, and growing ones out to ``low`` and ``high``."""

    def bin_number(value: float) -> float:
        return float((np.clip(value, low, high) - steps.origin) // width)

    first_fine = bin_number(rise.middle - FINE_RANGE * rise.width)
    last_fine = bin_number(rise.middle + FINE_RANGE * rise.width)
    fine = steps.origin + width * np.arange(first_fine, last_fine + 2)
    lowest = steps.origin + bin_number(low) * width
    below = np.maximum(_growing_edges(fine[0], low, -width), lowest)
    above = _growing_edges(fine[-1], high, width)
    edges = np.concatenate([below, fine, above]) - steps.size / 2
    return np.unique(tidy(edges))


def _scanned_values(y: Array) -> Array | None:
    """The few values at which all events lie, as with a pulser; None if there are no such."""
    distinct, counts = scales.distinct_values(y)
    scanned = counts >= SCAN_EVENTS
    if LEAST_SCANNED <= scanned.sum() <= MOST_BINS and counts @ scanned >= ON_SCAN * len(y):
        return np.asarray(distinct[scanned])
    return None


def _are_even(values: Array) -> bool:
    gaps = np.diff(values)
    return bool(np.mean(gaps < (1 + scales.ON_STEP) * gaps.min()) > MOSTLY)


def _point_edges(values: Array) -> Array:
    """A narrow bin around each value. A fit then takes its model there, and not in the gaps."""
    half_width = POINT_WIDTH * np.diff(values).min() / 2
    return np.asarray(np.ravel(values[:, None] + np.array([-half_width, half_width])))


def warn_of_points_in_bins(y: NDArray[Any], passed: Mask, axis: Axis) -> None:
    """Notice scanned values that the user's own bins do not stand for.

    A fit spreads a bin's events over its width w. That moves the curve if they lie off its centre,
    and takes w^2 / 12 off the rise's squared width if they lie at one value.
    """
    passed = passed[np.isfinite(y)]
    y = y[np.isfinite(y)].astype(float)
    scanned = _scanned_values(y) if len(y) and not axis.traits.discrete else None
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


def counting_axis(y: NDArray[Any], passed: Mask, entries: float, label: str) -> Axis:
    """The axis for events with offline values ``y``, which stand for so many ``entries``."""
    worth = entries / max(len(y), 1)
    y = y.astype(float)
    finite = np.isfinite(y)
    # A stand-in such as -9999 would swamp the search for the rise.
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
    wish = width_in_resolutions(on_rise * worth) * rise.width
    steps = find_steps(y).visible_in(wish)
    width = steps.bin_width(wish)

    # A spike right next to the other values, such as one at zero, is real.
    adjacent = suspects[suspects > y.min() - max(rise.width, steps.size) - steps.size]
    low = adjacent.min(initial=y.min())
    high = float(np.quantile(y[passed], 1 - LAST_SHARE, method="nearest"))
    if width == steps.size == 1:  # only an Integer axis tells a fit that a bin is one value
        low = max(low, rise.middle - MOST_BINS / 2)
        high = min(high, rise.middle + MOST_BINS / 2)
        return even_axis(low, high, width, steps, label)
    scanned = _scanned_values(y)
    # Several even steps in a bin are as good as a continuous value.
    if scanned is not None and (width == steps.size or not _are_even(scanned)):
        return hist.axis.Variable(_point_edges(scanned), name="offline", label=label)
    edges = _graded_edges(low, high, rise, width, steps)
    return hist.axis.Variable(edges, name="offline", label=label)
