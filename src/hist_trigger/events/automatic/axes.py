"""Choose the online and the offline axis of the method from the events.

Throughout, x is the online and y the offline value, and a "wish" is a bin width before it is made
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
from .scales import Line, Steps, find_steps, spikes

# The width and the number of bins
USUAL_WIDTH = 0.35  # resolutions in a bin, for the number of events on the next line
USUAL_EVENTS = 1000  # within one resolution of the threshold
FINEST = 0.2  # resolutions; finer bins add no accuracy
COARSEST = 0.7  # resolutions; coarser bins hide the shape
MOST_BINS = 400  # on either axis: about a hundred resolutions, far more than a plateau needs
LEAST_BINS = 60  # the same where very many slices share the memory
SLICE_CELLS = MOST_CELLS // 5  # the cells that all slices may take together

# The axes for the method
LOOKED_AT = 300_000  # events; more do not change the choice
SPAN_EVENTS = 1000  # however sharp the response is, the online axis holds so many events
BINS_BELOW = 5  # online bins below the threshold, which show whether the sample was cut
LAST_EVENTS = 10  # the online axis ends where so many are left, too few for another column
OFTEN = 20  # between two values that each occur so often, no other is possible
TOP_EVENTS = 50  # these measure the response at the end of the online axis
LEAST_BELOW = 5  # widths below the turn-on that the offline axis covers, to show its foot
FAR_OUT = 12  # widths; a value further from the others is a stray, and gets no bins
HEADROOM = 4  # widths above the last column's median, so that the offline axis holds all of it
FOOT_SHARE = 1e-4  # of the events may lie below the offline axis without being strays

# A soft edge
EDGE_SEARCH = 7  # resolutions on either side of the threshold hold any edge that can be measured
EDGE_PARTS = 4  # it is sought in so many parts of each bin, which resolve the least that matters
EDGE_BIN = 0.6  # of its width; finer bins measure it no better
EDGE_REACH = 3  # widths on either side of its midpoint get such bins


def width_in_resolutions(events: float) -> float:
    """The width of a bin if one resolution holds so many events: Scott's inverse cube root."""
    width = USUAL_WIDTH * np.cbrt(USUAL_EVENTS / max(events, 1))
    return float(np.clip(width, FINEST, COARSEST))


def even_axis(low: float, high: float, width: float, steps: Steps, label: str) -> Axis:
    """An offline axis over at least that range, on which no quantised value is near an edge."""
    first_bin = np.floor((low - steps.origin) / width)
    last_bin = np.floor((high - steps.origin) / width)
    start, stop = tidy(steps.origin + width * np.array([first_bin, last_bin + 1]))
    is_whole = width == steps.size == 1 and start % 1 == 0
    if is_whole and max(abs(start), abs(stop)) < INTEGER_LIMIT:
        return hist.axis.Integer(int(start), int(stop), name="offline", label=label)
    start, stop = tidy(np.array([start, stop]) - steps.size / 2)
    bins = int(last_bin + 1 - first_bin)
    return hist.axis.Regular(bins, start, stop, name="offline", label=label)


@dataclass(frozen=True)
class Events:
    """Flat values without NaN, which stand for so many ``entries``."""

    x: NDArray[Any]
    y: NDArray[Any]
    weights: NDArray[Any] | None
    entries: float


@dataclass(frozen=True)
class MethodAxes:
    """The axes, and for "online" and "offline" the numbers that stand for no value."""

    online: Axis
    offline: Axis
    stand_ins: dict[str, list[float]]

    def describe_stand_ins(self) -> str:
        """The middle of a warning."""
        parts = [
            f"the {role} value {value:g}"
            for role, values in self.stand_ins.items()
            for value in values
        ]
        return " or ".join(parts) + ", which seems to stand for a missing one"


def _nothing_triggered(events: Events, threshold: float) -> ValueError:
    x = events.x
    if (x > threshold).any() or (len(x) and (x == threshold).all()):
        return ValueError("every triggered event has an infinite value or a weight of 0")
    extent = f"run from {float(x.min()):g} to {float(x.max()):g}" if len(x) else "are empty"
    cause = f"no event is above the threshold {threshold:g}, as the online values {extent}"
    ends_there = len(x) and threshold - float(x.max()) < float(x.max() - np.median(x))
    remedy = FLIP_SIGN if ends_there else "give the threshold in their units"
    return ValueError(Message(cause, remedy))


def _triggered(events: Events, threshold: float) -> tuple[Array, Array, float]:
    """Events at or above the threshold in the order of x, and the effective entries for each."""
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
    if len(chosen) > LOOKED_AT:
        chosen = np.random.default_rng(0).choice(chosen, LOOKED_AT, replace=False)
    chosen = chosen[np.argsort(x[chosen], kind="stable")]
    return x[chosen], y[chosen], float(entries) / len(chosen)


def _count_before_strays(x: Array, resolution: float) -> int:
    """Count the sorted values up to a gap that is wider than all of them, as before 9999."""
    span_so_far = x[:-1] - x[0]
    is_wide_gap = (np.diff(x) > np.maximum(span_so_far, FAR_OUT * resolution)) & (span_so_far > 0)
    middle = len(x) // 2
    return middle + first_true(is_wide_gap[middle:]) + 1


def _online_wish(x: Array, resolution: float, worth: float, slices: int, most_bins: int) -> float:
    """The width of an online bin, for sorted events that are each ``worth`` so many entries."""
    within_resolution = np.searchsorted(x, x[0] + resolution, "right") * worth / slices
    last_needed = min(int(SPAN_EVENTS * slices / worth), len(x) - 1)
    least_span = x[last_needed] - x[0]
    if resolution <= scales.SAME * least_span:  # the one value is a function of the other
        return float(np.ptp(x) / most_bins)
    return float(max(width_in_resolutions(within_resolution) * resolution, least_span / most_bins))


def _moved_onto_values(edges: Array, x: Array, tolerance: float) -> Array:
    """Move edges up to the next value that occurs, where a coarse scale leaves gaps."""
    distinct, counts = scales.distinct_values(x)
    above = np.clip(np.searchsorted(distinct, edges - tolerance), 1, len(distinct) - 1)
    below = above - 1
    in_gap = np.minimum(counts[below], counts[above]) >= OFTEN
    in_gap &= (edges > distinct[below] + tolerance) & (edges < distinct[above] - tolerance)
    edges = np.where(in_gap, distinct[above], edges)
    is_new = np.append(True, np.diff(edges) > tolerance)
    return np.asarray(edges[is_new])


def _online_edges(x: Array, threshold: float, wish: float, steps: Steps, most_bins: int) -> Array:
    """Edges around the threshold. Each bin holds equally many steps of a quantised value."""
    if x[0] - threshold > max(most_bins * wish / 2, steps.size):
        raise ValueError(
            f"the online values start at {x[0]:.6g}, far above the threshold {threshold:g}; give "
            "the trigger's real threshold, in the units of those values"
        )
    width = steps.bin_width(wish)
    start = steps.first_from(threshold)
    end = x[-min(LAST_EVENTS, len(x) // LAST_EVENTS)]
    bins = int(np.clip((end + steps.size - start) / width + scales.ON_STEP, 2, most_bins))
    rounding = scales.SINGLE_PRECISION * max(abs(start), abs(end))
    tolerance = min(rounding, EDGE_TOLERANCE * width / 2)
    edges = _moved_onto_values(start + width * np.arange(-BINS_BELOW, bins + 1), x, tolerance)
    edges = tidy(edges - (start - threshold))
    edges[BINS_BELOW] = threshold
    # A quantised value such as 0.7 may be stored a hair below the edge that it belongs on.
    just_below = np.searchsorted(x, edges) - np.searchsorted(x, edges - tolerance)
    if just_below.sum() >= OFTEN and (steps.size or just_below.max() >= OFTEN):
        edges -= tolerance
    edges[BINS_BELOW] = min(threshold, x[0])
    return edges


def _divided(edges: Array, parts: int, steps: Steps, low: float, high: float) -> Array:
    """Divide the bins that reach between two values into about so many parts, of whole steps."""
    divided = [edges]
    for start, stop in itertools.pairwise(edges):
        width = (stop - start) / parts
        if steps.size:
            width = steps.size * max(round(width / steps.size), 1)
            # Either end may lie a hair below its value, so that rounding cannot move that value.
            start = min(start, stop - steps.size * round((stop - start) / steps.size))
        if stop > low and start < high:
            divided.append(np.arange(start + width, stop - width / 2, width))
    return np.sort(np.concatenate(divided))


def _with_soft_edge(
    edges: Array, events: Events, threshold: float, resolution: float, steps: Steps
) -> tuple[Array, float]:
    """The online edges, with all of any edge of the trigger in bins that resolve it; its width."""
    width = edges[1] - edges[0]
    reach = EDGE_SEARCH * max(resolution, width)
    further_down = edges[0] - width * np.arange(np.ceil(reach / width), 0, -1)
    longer = np.append(further_down, edges)
    fine = _divided(longer[longer < threshold + reach], EDGE_PARTS, steps, -np.inf, np.inf)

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

    longer = longer[longer >= min(fit.stretch.edges[0] - 2 * width, edges[0])]
    edge_width = max(fit.width.value, fit.stretch.bin_width / 2)
    parts = min(int(np.ceil(width / (EDGE_BIN * edge_width))), EDGE_PARTS)
    low, high = fit.midpoint.value + EDGE_REACH * edge_width * np.array([-1, 1])
    return _divided(longer, parts, steps, low, high), fit.width.value


def _offline_axis(y: Array, line: Line, wish: float, most_bins: int, label: str) -> Axis:
    """From the foot of the turn-on to above the last of these events, in the order of x."""
    spread = max(line.width, wish)
    lowest_real = line.location - FAR_OUT * spread
    top = y[-TOP_EVENTS:]
    top = top[top >= lowest_real]
    if len(y) < 2 * TOP_EVENTS:  # in so small a sample, these would reach far down the band
        top = top[len(top) // 2 :]
    if len(top):
        top_median = float(np.median(top))
        high = top_median + HEADROOM * max(scales.median_width(top - top_median), spread)
    else:
        high = line.location + HEADROOM * spread
    core = y[(y >= lowest_real) & (y <= high)]
    low = min(float(np.quantile(core, FOOT_SHARE)), line.location - LEAST_BELOW * spread)
    if core.min() >= 0:
        low = max(low, 0)
    steps = find_steps(core).visible_in(wish)
    width = steps.bin_width(wish)
    return even_axis(low, min(high, low + most_bins * width), width, steps, label)


def method_axes(
    events: Events, threshold: float, online_label: str, offline_label: str, slices: int
) -> MethodAxes:
    """The online and the offline axis, for events that are shared out among so many slices."""
    x, y, worth = _triggered(events, threshold)
    suspects = spikes(y)
    unsuspected = ~np.isin(y, suspects)
    line = scales.response_at_threshold(x[unsuspected], y[unsuspected], threshold)
    resolution = line.width / line.slope  # in the units of x
    most_bins = int(np.clip(np.sqrt(SLICE_CELLS / slices), LEAST_BINS, MOST_BINS))
    check_cells([most_bins, most_bins, slices], "the histogram would have", "use fewer slices")

    regular = _count_before_strays(x, resolution)
    stand_ins = {
        "online": scales.online_stand_ins(x, y, regular),
        "offline": scales.offline_stand_ins(x, y, line, suspects),
    }
    real = np.flatnonzero(~np.isin(y[:regular], stand_ins["offline"]))
    x = x[real]
    y = y[real]

    wish = _online_wish(x, resolution, worth, slices, most_bins)
    steps = find_steps(x)
    edges = _online_edges(x, threshold, wish, steps, most_bins)
    edges, edge_width = _with_soft_edge(edges, events, threshold, resolution, steps)
    line = replace(line, width=float(np.hypot(line.width, line.slope * edge_width)))
    online = hist.axis.Variable(edges, name="online", label=online_label)
    if steps.visible_in(wish).size:  # a function of the online value must be taken at those
        vars(online)[STEPS] = [steps.origin, steps.size]
    on_axis = np.searchsorted(x, edges[-1])
    offline = _offline_axis(y[:on_axis], line, wish * line.slope, most_bins, offline_label)
    return MethodAxes(online, offline, stand_ins)
