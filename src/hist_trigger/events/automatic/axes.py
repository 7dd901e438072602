"""Choose the online and the offline axis of the method from the events.

Throughout, x is the online and y the offline value, and a "target" is a bin width before it is made
round.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import hist
import numpy as np
from numpy.typing import NDArray

from ..._typing import Array, Axis
from ...binning import EDGE_TOLERANCE, Counts, tidy
from ...estimators.columns import effective_entries
from ...estimators.options import STEPS
from ...estimators.trigger import edge_to_resolve
from ...messages import FLIP_SIGN, Message
from ...numerics import first_true
from ..histograms import INTEGER_LIMIT, MOST_CELLS, check_cells
from . import scales
from .quantisation import FREQUENT, ON_STEP, SAME, SINGLE_PRECISION, Quantisation
from .scales import Line, spikes

# The width and the number of bins
USUAL_WIDTH = 0.35  # the bin width in resolutions, if one resolution holds USUAL_EVENTS events
# The events within one resolution of the threshold for which USUAL_WIDTH is tuned.
USUAL_EVENTS = 1000
FINEST = 0.2  # the narrowest automatic bin, in resolutions; finer bins add no accuracy
COARSEST = 0.7  # the widest automatic bin, in resolutions; coarser bins hide the shape
# The most automatic bins on an axis: about 100 resolutions, more than a plateau needs.
MOST_BINS = 400
# The limit on an axis' bins shrinks to no less than this when many slices share memory.
LEAST_BINS = 60
# The cells that all slices of an automatic histogram may take together.
SLICE_CELLS = MOST_CELLS // 5

# The axes for the method
# The events from which bins are chosen. More do not change the choice, as several hundred of these
# lie beyond the 99.9% quantile.
SAMPLE_SIZE = 300_000
SPAN_EVENTS = 1000  # the online axis holds at least this many events, however sharp the response is
BINS_BELOW = 5  # online bins below the threshold, which show whether the sample was cut
LAST_EVENTS = 10  # the online axis ends where this many events are left, too few for another bin
TOP_EVENTS = 50  # the events with the highest online values, which set the end of the offline axis
LEAST_BELOW = 5  # the offline axis starts at least this many resolutions below the turn-on
FAR_OUT = 12  # a value this many resolutions from all others is an outlier, and gets no bins
HEADROOM = 4  # the offline axis ends this many resolutions above the last online bin's median
FOOT_SHARE = 1e-4  # the fraction of the events, outliers aside, that may lie below the offline axis

# A soft edge
EDGE_SEARCH = 7  # a soft trigger edge is sought within this many resolutions of the threshold
EDGE_PARTS = 4  # online bins are split into this many parts to find the narrowest edge that matters
# The bin width on a soft edge, over the edge's width; finer bins measure it no better.
EDGE_BIN = 0.6
EDGE_REACH = 3  # a soft edge gets fine bins within this many of its widths from its midpoint


def width_in_resolutions(events: float) -> float:
    """The bin width in resolutions, for the ``events`` in one resolution, by Scott's rule."""
    width = USUAL_WIDTH * np.cbrt(USUAL_EVENTS / max(events, 1))
    return float(np.clip(width, FINEST, COARSEST))


def even_axis(low: float, high: float, width: float, grid: Quantisation, label: str) -> Axis:
    """An evenly binned offline axis from ``low`` to ``high``, with edges between grid points."""
    first_bin = np.floor((low - grid.origin) / width)
    last_bin = np.floor((high - grid.origin) / width)
    start, stop = tidy(grid.origin + width * np.array([first_bin, last_bin + 1]))
    is_whole = width == grid.step == 1 and start % 1 == 0
    if is_whole and max(abs(start), abs(stop)) < INTEGER_LIMIT:
        return hist.axis.Integer(int(start), int(stop), name="offline", label=label)
    start, stop = tidy(np.array([start, stop]) - grid.step / 2)
    bins = int(last_bin + 1 - first_bin)
    return hist.axis.Regular(bins, start, stop, name="offline", label=label)


@dataclass(frozen=True)
class Events:
    """A sample of events without NaN: online values x, offline values y, and any weights."""

    x: NDArray[Any]
    y: NDArray[Any]
    weights: NDArray[Any] | None
    entries: float  # the number of entries in the whole data set that the sample represents


@dataclass(frozen=True)
class MethodAxes:
    """The chosen online and offline axis, and the sentinel values such as -9999 found on each."""

    online: Axis
    offline: Axis
    sentinels: dict[str, list[float]]

    def describe_sentinels(self) -> str:
        """Name the sentinel values, as a phrase for a warning."""
        parts = [
            f"the {role} value {value:g}"
            for role, values in self.sentinels.items()
            for value in values
        ]
        return " or ".join(parts) + ", which seems to stand for a missing one"


def _nothing_triggered(events: Events, threshold: float) -> ValueError:
    """The error for a sample without a usable event above the threshold."""
    x = events.x
    if (x > threshold).any() or (len(x) and (x == threshold).all()):
        return ValueError("every triggered event has an infinite value or a weight of 0")
    extent = f"run from {float(x.min()):g} to {float(x.max()):g}" if len(x) else "are empty"
    cause = f"no event is above the threshold {threshold:g}, as the online values {extent}"
    ends_there = len(x) and threshold - float(x.max()) < float(x.max() - np.median(x))
    remedy = FLIP_SIGN if ends_there else "give the threshold in their units"
    return ValueError(Message(cause, remedy))


def _triggered(events: Events, threshold: float) -> tuple[Array, Array, float]:
    """Select the events at or above the threshold, and sort them by their online value.

    Returns their online and offline values, and the effective entries that each represents.
    """
    x = events.x.astype(float)
    y = events.y.astype(float)
    weights = np.ones(len(x)) if events.weights is None else events.weights.astype(float)
    usable = (events.x >= threshold) & np.isfinite(x) & np.isfinite(y) & (weights != 0)
    chosen = np.flatnonzero(usable)
    ends_there = (x < threshold).any() and not (x > threshold).any()  # as whole numbers may
    if len(chosen) == 0 or ends_there:
        raise _nothing_triggered(events, threshold)
    weights = weights[chosen]
    if not weights.sum() > 0:
        raise ValueError(
            f"the weights of the triggered events add up to {weights.sum():.4g}; check "
            "their sign, since the sum must be positive"
        )
    sizes = np.abs(weights) / np.abs(weights).max()  # so that their squares cannot overflow
    entries = effective_entries(sizes.sum(), sizes @ sizes) * events.entries / len(x)
    if len(chosen) > SAMPLE_SIZE:
        chosen = np.random.default_rng(0).choice(chosen, SAMPLE_SIZE, replace=False)
    chosen = chosen[np.argsort(x[chosen], kind="stable")]
    return x[chosen], y[chosen], float(entries) / len(chosen)


def _count_before_outliers(x: Array, resolution: float) -> int:
    """The number of sorted online values before a gap wider than their range, as before 9999."""
    span_so_far = x[:-1] - x[0]
    is_wide_gap = (np.diff(x) > np.maximum(span_so_far, FAR_OUT * resolution)) & (span_so_far > 0)
    middle = len(x) // 2
    return middle + first_true(is_wide_gap[middle:]) + 1


def _online_target(
    x: Array, resolution: float, entries_per_event: float, slices: int, most_bins: int
) -> float:
    """The target width of an online bin, from the sorted online values ``x``."""
    within_resolution = np.searchsorted(x, x[0] + resolution, "right") * entries_per_event / slices
    last_needed = min(int(SPAN_EVENTS * slices / entries_per_event), len(x) - 1)
    least_span = x[last_needed] - x[0]
    if resolution <= SAME * least_span:  # the one value is a function of the other
        return float(np.ptp(x) / most_bins)
    return float(max(width_in_resolutions(within_resolution) * resolution, least_span / most_bins))


def _online_edges(
    x: Array, threshold: float, target: float, grid: Quantisation, most_bins: int
) -> Array:
    """Online bin edges with one at the threshold, and equally many grid steps in each bin."""
    if x[0] - threshold > max(most_bins * target / 2, grid.step):
        raise ValueError(
            f"the online values start at {x[0]:.6g}, far above the threshold {threshold:g}; give "
            "the trigger's real threshold, in the units of those values"
        )
    width = grid.bin_width(target)
    start = grid.first_from(threshold)
    end = x[-min(LAST_EVENTS, len(x) // LAST_EVENTS)]
    bins = int(np.clip((end + grid.step - start) / width + ON_STEP, 2, most_bins))
    rounding = SINGLE_PRECISION * max(abs(start), abs(end))
    tolerance = min(rounding, EDGE_TOLERANCE * width / 2)
    edges = grid.moved_onto_values(start + width * np.arange(-BINS_BELOW, bins + 1), tolerance)
    edges = tidy(edges - (start - threshold))
    edges[BINS_BELOW] = threshold
    # A quantised value such as 0.7 may be stored a hair below the edge that it belongs on.
    just_below = np.searchsorted(x, edges) - np.searchsorted(x, edges - tolerance)
    if just_below.sum() >= FREQUENT and (grid.step or just_below.max() >= FREQUENT):
        edges -= tolerance
    edges[BINS_BELOW] = min(threshold, x[0])
    return edges


def _divided(edges: Array, parts: int, grid: Quantisation, low: float, high: float) -> Array:
    """Split each bin between ``low`` and ``high`` into about ``parts`` bins of whole steps."""
    divided = [edges]
    for start, stop in itertools.pairwise(edges):
        width = (stop - start) / parts
        if grid.step:
            width = grid.step * max(round(width / grid.step), 1)
            # Either end may lie a hair below its value, so that rounding cannot move that value.
            start = min(start, stop - grid.step * round((stop - start) / grid.step))
        if stop > low and start < high:
            divided.append(np.arange(start + width, stop - width / 2, width))
    return np.sort(np.concatenate(divided))


def _with_soft_edge(
    edges: Array, events: Events, threshold: float, resolution: float, grid: Quantisation
) -> tuple[Array, float]:
    """Extend and refine the online bins so that they resolve a trigger that opens gradually.

    Returns the new bin edges, and the width of the trigger's edge, which is 0 for a hard cut.
    """
    width = edges[1] - edges[0]
    reach = EDGE_SEARCH * max(resolution, width)
    further_down = edges[0] - width * np.arange(np.ceil(reach / width), 0, -1)
    longer = np.append(further_down, edges)
    fine = _divided(longer[longer < threshold + reach], EDGE_PARTS, grid, -np.inf, np.inf)

    rows = fine.searchsorted(events.x.astype(float), side="right")
    weights = np.ones(len(rows)) if events.weights is None else events.weights.astype(float)
    weights /= np.abs(weights).max()
    sumw = np.bincount(rows, weights, len(fine) + 1).astype(float)
    sumw2 = np.bincount(rows, weights**2, len(fine) + 1).astype(float)
    spectrum = Counts(fine, np.empty(0), sumw[:, None], sumw2[:, None], discrete=False)
    fit = edge_to_resolve(spectrum, threshold, max(resolution, width))
    if fit is None:
        # Events that die out nearby are kept, as only the user knows whether a trigger did that.
        start = edges[0] if sumw2[0] else fine[first_true(sumw2 > 0) - 1] - width
        return longer[longer >= min(start, edges[0])], 0.0

    longer = longer[longer >= min(fit.window.edges[0] - 2 * width, edges[0])]
    edge_width = max(fit.width.value, fit.window.bin_width / 2)
    parts = min(int(np.ceil(width / (EDGE_BIN * edge_width))), EDGE_PARTS)
    low, high = fit.midpoint.value + EDGE_REACH * edge_width * np.array([-1, 1])
    return _divided(longer, parts, grid, low, high), fit.width.value


def _offline_axis(y: Array, line: Line, target: float, most_bins: int, label: str) -> Axis:
    """The offline axis, from the foot of the turn-on to above the highest online events.

    ``y`` holds the offline values, sorted by the online value.
    """
    spread = max(line.width, target)
    lowest_real = line.location - FAR_OUT * spread
    top = y[-TOP_EVENTS:]
    top = top[top >= lowest_real]
    if len(top):
        top_median = float(np.median(top))
        high = top_median + HEADROOM * max(scales.median_width(top - top_median), spread)
    else:
        high = line.location + HEADROOM * spread
    core = y[(y >= lowest_real) & (y <= high)]
    low = min(float(np.quantile(core, FOOT_SHARE)), line.location - LEAST_BELOW * spread)
    if core.min() >= 0:
        low = max(low, 0)
    grid = Quantisation.of(core).visible_in(target)
    width = grid.bin_width(target)
    return even_axis(low, min(high, low + most_bins * width), width, grid, label)


def method_axes(
    events: Events, threshold: float, online_label: str, offline_label: str, slices: int
) -> MethodAxes:
    """Choose the online and the offline axis, for events that are split into ``slices`` parts."""
    x, y, entries_per_event = _triggered(events, threshold)
    suspects = spikes(y)
    unsuspected = ~np.isin(y, suspects)
    line = scales.response_at_threshold(x[unsuspected], y[unsuspected], threshold)
    resolution = line.width / line.slope  # in the units of x
    most_bins = int(np.clip(np.sqrt(SLICE_CELLS / slices), LEAST_BINS, MOST_BINS))
    check_cells([most_bins, most_bins, slices], "the histogram would have", "use fewer slices")

    regular = _count_before_outliers(x, resolution)
    sentinels = {
        "online": scales.online_sentinels(x, y, regular),
        "offline": scales.offline_sentinels(x, y, line, suspects),
    }
    real = np.flatnonzero(~np.isin(y[:regular], sentinels["offline"]))
    x = x[real]
    y = y[real]

    target = _online_target(x, resolution, entries_per_event, slices, most_bins)
    grid = Quantisation.of(x)
    edges = _online_edges(x, threshold, target, grid, most_bins)
    edges, edge_width = _with_soft_edge(edges, events, threshold, resolution, grid)
    line = replace(line, width=float(np.hypot(line.width, line.slope * edge_width)))
    online = hist.axis.Variable(edges, name="online", label=online_label)
    if grid.visible_in(target).step:  # an online efficiency must be evaluated on this grid
        vars(online)[STEPS] = [grid.origin, grid.step]
    on_axis = np.searchsorted(x, edges[-1])
    offline = _offline_axis(y[:on_axis], line, target * line.slope, most_bins, offline_label)
    return MethodAxes(online, offline, sentinels)
