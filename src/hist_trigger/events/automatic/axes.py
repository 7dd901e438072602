"""Choose axes from the events.

``method_axes`` gives the online and the offline axis for the method, ``counting_axis`` the offline
axis for a counted efficiency, and ``further_axis`` one for the slices. Throughout, x is the online
and y the offline value, and a "wish" is a bin width before it is made round.
"""

from dataclasses import dataclass
from typing import Any

import hist
import numpy as np
from numpy.typing import NDArray

from ..._typing import Array, Axis, Mask
from ...binning import EDGE_TOLERANCE
from ...curves.rise import Rise, find_rise, highest
from ...estimators.columns import effective_entries
from ...numerics import first_true
from ..histograms import INTEGER_LIMIT, MOST_CELLS, MOST_SLICES, check_cells
from . import scales
from .scales import Line, Steps, find_steps, spikes, tidy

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

# The axis for counting
MOST_GROUPS = 400  # of events, in which the rise is searched; more would not place it better
GROUP_EVENTS = 10  # the fewest that give a group a passing share
FINE_RANGE = 6  # widths on either side of the midpoint that get fine bins
DOUBLING = 4  # beyond those, the width doubles after so many bins
LAST_SHARE = 1e-3  # of the passing events lie above the axis
FAR_BELOW_RISE = 30  # widths below the midpoint; lower values are stand-ins such as -9999

# A further axis
SLICE_EVENTS = 20_000  # enough for a curve to about 0.02
FEWEST_RANGES = 2  # of a continuous value, or there would be nothing to compare
MOST_RANGES = 10  # more make a figure hard to read
FEW_VALUES = 100  # so many whole numbers each get a slice, however few events they have
VALUE_EVENTS = 50  # of more whole numbers, each needs so many events for a slice of its own
FENCE = 10  # interquartile ranges from the quartiles; further values are stand-ins such as -9999
ROUND_SHARE = 0.1  # of the narrowest bin: edges move by up to this to become round


def _width_in_resolutions(events: float) -> float:
    """The width of a bin if one resolution holds so many events: Scott's inverse cube root."""
    width = USUAL_WIDTH * np.cbrt(USUAL_EVENTS / max(events, 1))
    return float(np.clip(width, FINEST, COARSEST))


def _even_axis(low: float, high: float, width: float, steps: Steps, label: str) -> Axis:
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


# The axes for the method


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
    if (x >= threshold).any():
        return ValueError("every triggered event has an infinite value or a weight of 0")
    extent = f"run from {float(x.min()):g} to {float(x.max()):g}" if len(x) else "are empty"
    return ValueError(
        f"no event is at or above the threshold {threshold:g}, as the online values {extent}; "
        "give the threshold in their units"
    )


def _triggered(events: Events, threshold: float) -> tuple[Array, Array, float]:
    """Events at or above the threshold in the order of x, and the effective entries for each."""
    x = events.x.astype(float)
    y = events.y.astype(float)
    weights = np.ones(len(x)) if events.weights is None else events.weights.astype(float)
    usable = (events.x >= threshold) & np.isfinite(x) & np.isfinite(y) & (weights != 0)
    chosen = np.flatnonzero(usable)
    if len(chosen) == 0:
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
    return float(max(_width_in_resolutions(within_resolution) * resolution, least_span / most_bins))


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


def _online_edges(x: Array, threshold: float, wish: float, most_bins: int) -> Array:
    """Edges around the threshold. Each bin holds equally many steps of a quantised value."""
    steps = find_steps(x)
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
    return _even_axis(low, min(high, low + most_bins * width), width, steps, label)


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
    edges = _online_edges(x, threshold, wish, most_bins)
    online = hist.axis.Variable(edges, name="online", label=online_label)
    on_axis = np.searchsorted(x, edges[-1])
    offline = _offline_axis(y[:on_axis], line, wish * line.slope, most_bins, offline_label)
    return MethodAxes(online, offline, stand_ins)


# The axis for counting: fine on the rise, and ever wider on the plateau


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
    wish = _width_in_resolutions(on_rise * worth) * rise.width
    steps = find_steps(y).visible_in(wish)
    width = steps.bin_width(wish)

    # A spike right next to the other values, such as one at zero, is real.
    adjacent = suspects[suspects > y.min() - max(rise.width, steps.size) - steps.size]
    low = adjacent.min(initial=y.min())
    high = float(np.quantile(y[passed], 1 - LAST_SHARE, method="nearest"))
    if width == steps.size == 1:  # only an Integer axis tells a fit that a bin is one value
        low = max(low, rise.middle - MOST_BINS / 2)
        high = min(high, rise.middle + MOST_BINS / 2)
        return _even_axis(low, high, width, steps, label)
    edges = _graded_edges(low, high, rise, width, steps)
    return hist.axis.Variable(edges, name="offline", label=label)


# A further axis, such as the run or the pseudorapidity


def _edges_around(settings: Array) -> Array:
    """One bin for each of a few sorted values, such as voltages."""
    if len(settings) > 1:
        below = (settings[1] - settings[0]) / 2
        above = (settings[-1] - settings[-2]) / 2
    else:
        below = abs(settings[0]) / 2 or 0.5
        above = below
    middles = (settings[1:] + settings[:-1]) / 2
    return tidy(np.concatenate([[settings[0] - below], middles, [settings[-1] + above]]))


def _edges_of_equal_shares(values: Array, bins: int) -> Array:
    """Round edges that share the values out equally among about so many bins."""
    lower, upper = np.quantile(values[~np.isin(values, spikes(values))], [0.25, 0.75])
    if upper > lower:
        centre = (lower + upper) / 2
        values = values[np.abs(values - centre) <= (FENCE + 0.5) * (upper - lower)]
    levels = np.linspace(0, 1, bins + 1)
    edges = np.unique(np.quantile(values, levels, method="nearest"))
    if len(edges) <= FEWEST_RANGES:  # one value holds most of the events
        edges = np.unique(np.quantile(np.unique(values), levels, method="nearest"))
    unit = scales.round_width(ROUND_SHARE * np.diff(edges).min())
    in_units = np.rint(edges / unit)
    in_units[0] = np.floor(edges[0] / unit)
    in_units[-1] = np.floor(edges[-1] / unit) + 1
    return tidy(np.unique(in_units) * unit)


def further_axis(name: str, label: str, values: NDArray[Any], triggered: int) -> Axis:
    """An axis for these values, which belong to so many ``triggered`` events."""
    if values.dtype.kind == "b":
        return hist.axis.Boolean(name=name, label=label)
    distinct = np.unique(values)
    if values.dtype.kind in "SU":
        if len(distinct) > MOST_SLICES:
            raise ValueError(
                f"{name} has {len(distinct):,} different labels, and the limit is "
                f"{MOST_SLICES:,}; group them"
            )
        return hist.axis.StrCategory(distinct.astype(str).tolist(), name=name, label=label)
    finite = distinct[np.isfinite(distinct)].astype(float)
    if len(finite) == 0:
        raise ValueError(f"{name} has no finite value; check that column")
    if len(distinct) <= np.clip(triggered // VALUE_EVENTS, FEW_VALUES, MOST_SLICES):
        all_whole = len(finite) == len(distinct) and (finite % 1 == 0).all()
        if all_whole and np.abs(finite).max() < INTEGER_LIMIT:
            return hist.axis.IntCategory(finite.astype(int).tolist(), name=name, label=label)
        if values.dtype.kind in "iu":  # too large for an IntCategory
            return hist.axis.StrCategory(distinct.astype(str).tolist(), name=name, label=label)
    if len(finite) <= MOST_RANGES:
        edges = _edges_around(finite)
    else:
        bins = int(np.clip(triggered // SLICE_EVENTS, FEWEST_RANGES, MOST_RANGES))
        edges = _edges_of_equal_shares(values[np.isfinite(values)].astype(float), bins)
    return hist.axis.Variable(edges, name=name, label=label)
