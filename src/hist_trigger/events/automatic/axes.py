"""The online and the offline axis for the method, from the resolution and the number of events."""

from dataclasses import dataclass
from typing import Any

import hist
import numpy as np
from numpy.typing import NDArray

from ..._typing import Array, Axis
from ...binning import EDGE_TOLERANCE
from ...numerics import first_true
from ...response.columns import effective_entries
from ..limits import MOST_CELLS, check_cells
from .resolution import Line, median_width, response_at_threshold
from .stand_ins import offline_stand_ins, online_stand_ins, spikes
from .steps import ON_STEP, SAME, SINGLE, Steps, find_steps, levels, tidy

LOOKED_AT = 300_000  # events; more do not change the choice
# A bin's width in resolutions is WIDTH at WIDTH_EVENTS events within one resolution of the
# threshold, and goes as the inverse cube root of that number, as in Scott's rule.
WIDTH, WIDTH_EVENTS = 0.35, 1000
FINEST, COARSEST = 0.2, 0.7  # finer bins add no accuracy, and coarser ones hide the shape
MOST_BINS = 400  # on either axis: about a hundred resolutions, far more than a plateau needs
LEAST_BINS = 60  # the same where very many slices share the memory
SLICE_CELLS = MOST_CELLS // 5  # the cells that all slices may take together
SPAN_EVENTS = 1000  # however sharp the response is, the online axis holds so many events
BINS_BELOW = 5  # online bins below the threshold, which show whether the sample was cut
LAST_EVENTS = 10  # the online axis ends where so many are left, too few for another column
TOP_EVENTS = 50  # these measure the response at the end of the online axis
FOOT, DEEPEST, HEAD = 5, 12, 4  # widths: the least and the most below the turn-on; above the end
FOOT_SHARE = 1e-4  # of the events may lie between the offline axis and DEEPEST
HEAVY = 20  # between two values that each occur so often, no other is possible


@dataclass(frozen=True)
class Choice:
    """The axes, and the numbers that stand for "no value" on each."""

    axes: tuple[Axis, Axis]
    stand_ins: dict[str, list[float]]


@dataclass(frozen=True)
class Events:
    """Flat values without NaN, which stand for so many ``entries``."""

    x: NDArray[Any]
    y: NDArray[Any]
    weights: NDArray[Any] | None
    entries: float


def _triggered(events: Events, threshold: float) -> tuple[Array, Array, float]:
    """Events at or above the threshold in the order of x, and the effective entries for each."""
    x, y = events.x.astype(float), events.y.astype(float)
    fired = (events.x >= threshold) & np.isfinite(x) & np.isfinite(y)
    weights = np.ones(len(x)) if events.weights is None else events.weights.astype(float)
    if not len(chosen := np.flatnonzero(fired & (weights != 0))):
        found = f"run from {x.min():g} to {x.max():g}" if len(x) else "are empty"
        if (events.x >= threshold).any():
            raise ValueError("every triggered event has an infinite value or a weight of 0")
        raise ValueError(
            f"no event is at or above the threshold {threshold:g}, as the online values {found}; "
            "give the threshold in their units"
        )
    sizes = np.abs(weights[chosen]) / np.abs(weights[chosen]).max()
    if not weights[chosen].sum() > 0:
        raise ValueError(
            f"the weights of the triggered events add up to {weights[chosen].sum():.4g}; check "
            "their sign, since the sum must be positive"
        )
    entries = effective_entries(sizes.sum(), sizes @ sizes) * events.entries / len(x)
    if len(chosen) > LOOKED_AT:
        chosen = np.random.default_rng(0).choice(chosen, LOOKED_AT, replace=False)
    chosen = chosen[np.argsort(x[chosen], kind="stable")]
    return x[chosen], y[chosen], float(entries) / len(chosen)


def bin_share(events: float) -> float:
    """The width of a bin in resolutions, if one resolution holds so many events."""
    return float(np.clip(WIDTH * np.cbrt(WIDTH_EVENTS / max(events, 1)), FINEST, COARSEST))


def _before_strays(x: Array, resolution: float) -> int:
    """Count the sorted values up to a gap that is wider than all of them, as before 9999."""
    gaps, middle = np.diff(x), len(x) // 2
    wide = (gaps > np.maximum(x[:-1] - x[0], DEEPEST * resolution)) & (x[:-1] > x[0])
    return middle + first_true(wide[middle:]) + 1


def _onto_levels(edges: Array, x: Array, hair: float) -> Array:
    """Move edges up to the next value that occurs, where a coarse scale leaves gaps."""
    found, counts = levels(x)
    above = np.clip(np.searchsorted(found, edges - hair), 1, len(found) - 1)
    gap = np.minimum(counts[above - 1], counts[above]) >= HEAVY
    gap &= (edges > found[above - 1] + hair) & (edges < found[above] - hair)
    edges = np.where(gap, found[above], edges)
    return np.asarray(edges[np.append(True, np.diff(edges) > hair)])


def _online_edges(x: Array, steps: Steps, threshold: float, wish: float, most: int) -> Array:
    """Edges around the threshold. Each bin holds equally many steps of a quantised value."""
    width, start = steps.width(wish), steps.first_from(threshold)
    last = x[-min(LAST_EVENTS, len(x) // LAST_EVENTS)]
    count = int(np.clip((last + steps.size - start) / width + ON_STEP, 2, most))
    hair = min(SINGLE * max(abs(start), abs(last)), EDGE_TOLERANCE * width / 2)
    edges = _onto_levels(start + width * np.arange(-BINS_BELOW, count + 1), x, hair)
    edges = tidy(edges - (start - threshold))
    edges[BINS_BELOW] = threshold
    # A quantised value such as 0.7 may be stored a hair below the edge that it belongs on.
    low = np.searchsorted(x, edges) - np.searchsorted(x, edges - hair)
    if low.sum() >= HEAVY and (steps.size or low.max() >= HEAVY):
        edges -= hair
    edges[BINS_BELOW] = min(threshold, x[0])
    return edges


def even_axis(low: float, high: float, width: float, steps: Steps, label: str) -> Axis:
    """An offline axis over at least that range, on which no quantised value is near an edge."""
    first, last = np.floor((low - steps.origin) / width), np.floor((high - steps.origin) / width)
    start, stop = tidy(steps.origin + width * np.array([first, last + 1]))
    if width == steps.size == 1 and start % 1 == 0 and max(abs(start), abs(stop)) < 2**31:
        return hist.axis.Integer(int(start), int(stop), name="offline", label=label)
    start, stop = tidy(np.array([start, stop]) - steps.size / 2)
    return hist.axis.Regular(int(last + 1 - first), start, stop, name="offline", label=label)


def _offline_axis(x: Array, y: Array, line: Line, wish: float, most: int, label: str) -> Axis:
    """From the foot of the turn-on to above the last of these events."""
    spread = max(line.width, wish)
    top = y[-TOP_EVENTS:][y[-TOP_EVENTS:] >= line.location - DEEPEST * spread]
    top = top[len(top) // 2 :] if len(x) < 2 * TOP_EVENTS else top
    middle = float(np.median(top)) if len(top) else line.location
    high = middle + HEAD * max(median_width(top - middle) if len(top) else 0, spread)
    core = y[(y >= line.location - DEEPEST * spread) & (y <= high)]
    steps = find_steps(core).matter_in(wish)
    low = min(float(np.quantile(core, FOOT_SHARE)), line.location - FOOT * spread)
    low, width = max(low, 0) if core.min() >= 0 else low, steps.width(wish)
    return even_axis(low, min(high, low + most * width), width, steps, label)


def method_axes(events: Events, threshold: float, labels: tuple[str, str], slices: int) -> Choice:
    """The online and the offline axis, for events that are shared out among so many slices."""
    x, y, entries = _triggered(events, threshold)
    suspects = spikes(y)
    plain = ~np.isin(y, suspects)
    line = response_at_threshold(x[plain], y[plain], threshold)
    most = int(np.clip(np.sqrt(SLICE_CELLS / slices), LEAST_BINS, MOST_BINS))
    check_cells([most, most, slices], "the histogram would have", "use fewer slices")
    resolution = line.width / line.slope
    regular = _before_strays(x, resolution)
    stand_ins = {"online": online_stand_ins(x, y, regular)}
    stand_ins["offline"] = offline_stand_ins(x, y, line, suspects)
    real = np.flatnonzero(~np.isin(y[:regular], stand_ins["offline"]))
    x, y = x[real], y[real]
    near = np.searchsorted(x, x[0] + resolution, "right") * entries / slices
    span = x[min(int(SPAN_EVENTS * slices / entries), len(x) - 1)] - x[0]
    wish = max(bin_share(near) * resolution, span / most)
    if resolution <= SAME * span:  # the one value is a function of the other
        wish = np.ptp(x) / most
    steps = find_steps(x)
    if x[0] - threshold > max(most * wish / 2, steps.size):
        raise ValueError(
            f"the online values start at {x[0]:.6g}, far above the threshold {threshold:g}; give "
            "the trigger's real threshold, in the units of those values"
        )
    edges = _online_edges(x, steps, threshold, wish, most)
    inside = np.searchsorted(x, edges[-1])
    offline = _offline_axis(x[:inside], y[:inside], line, wish * line.slope, most, labels[1])
    return Choice((hist.axis.Variable(edges, name="online", label=labels[0]), offline), stand_ins)
