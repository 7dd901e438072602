"""The offline axis for a counted efficiency: fine on the rise, and ever wider on the plateau."""

from typing import Any

import hist
import numpy as np
from numpy.typing import NDArray

from ..._typing import Array, Axis
from ...curves.rise import Rise, find_rise, highest
from .axes import MOST_BINS, bin_share, even_axis
from .resolution import LEAST_EVENTS
from .stand_ins import spikes
from .steps import Steps, find_steps, tidy

GROUPS, GROUP_EVENTS = 400, 10  # the rise is found in up to so many groups, each at least so large
RISE = 6  # widths on either side of the midpoint that get fine bins
DOUBLING = 4  # beyond those, the width doubles after so many bins
LAST_SHARE = 1e-3  # of the passing events lie above the axis
DEEPEST = 30  # widths below the midpoint; lower values are stand-ins such as -9999


def _growing(start: float, end: float, width: float) -> Array:
    """Edges after ``start`` that reach ``end`` in ever larger steps, of the sign of ``width``."""
    count = DOUBLING * int(np.log2(1 + max((end - start) / width, 0)) + 1)
    edges = start + np.cumsum(width * 2.0 ** (1 + np.arange(count) // DOUBLING))
    return np.asarray(edges[(np.append(start, edges[:-1]) - end) / width <= 0])


def _rise_of_events(values: Array, passed: NDArray[np.bool_]) -> Rise:
    """The rise of the passing share, in groups between quantiles of the offline value."""
    # Quantiles of all events would leave the rise of a steep spectrum in one group.
    levels = np.linspace(0, 1, int(np.clip(len(values) // GROUP_EVENTS, 2, GROUPS)) + 1)
    bounds = np.unique([np.quantile(v, levels, method="nearest") for v in (values, values[passed])])
    groups = np.searchsorted(bounds, values, "right") - 1
    trials = np.bincount(groups).astype(float)
    centres, shares = np.bincount(groups, values) / trials, np.bincount(groups, passed) / trials
    return find_rise(centres, np.gradient(centres), shares, trials, highest(shares, trials))


def _graded_edges(low: float, high: float, rise: Rise, width: float, steps: Steps) -> Array:
    """Bins of that ``width`` on the rise, and growing ones out to ``low`` and ``high``."""
    ends = np.clip(rise.middle + RISE * rise.width * np.array([-1, 1]), low, high) - steps.origin
    fine = steps.origin + width * np.arange(ends[0] // width, ends[1] // width + 2)
    lowest = steps.origin + (low - steps.origin) // width * width
    below = np.maximum(_growing(fine[0], low, -width), lowest)
    edges = np.concatenate([below, fine, _growing(fine[-1], high, width)]) - steps.size / 2
    return np.unique(tidy(edges))


def counting_axis(y: NDArray[Any], passed: NDArray[np.bool_], entries: float, label: str) -> Axis:
    """The axis for events with offline values ``y``, which stand for so many ``entries``."""
    finite = np.isfinite(values := y.astype(float))
    values, passed, worth = values[finite], passed[finite], entries / max(len(y), 1)
    # A stand-in such as -9999 would swamp the search for the rise.
    repeated = np.isin(values, spikes(values)) if len(values) else np.zeros(0, bool)
    extremes = np.unique(values[repeated])
    values, passed = values[~repeated], passed[~repeated]
    if len(values) < LEAST_EVENTS or passed.all() or not passed.any() or not np.ptp(values):
        raise ValueError(
            f"{passed.sum()} of {len(values)} events pass, and choosing bins needs a turn-on in at "
            f"least {LEAST_EVENTS}; check --passed and --offline, or give --offline-bins N LO HI"
        )
    rise = _rise_of_events(values, passed)
    values, passed = (a[values > rise.middle - DEEPEST * rise.width] for a in (values, passed))
    wish = bin_share(np.sum(np.abs(values - rise.middle) < rise.width / 2) * worth) * rise.width
    steps = find_steps(values).matter_in(wish)
    width = steps.width(wish)
    low, high = values.min(), np.quantile(values[passed], 1 - LAST_SHARE, method="nearest")
    low = extremes[extremes > low - max(rise.width, steps.size) - steps.size].min(initial=low)
    if width == steps.size == 1:  # only an Integer axis tells a fit that a bin is one value
        low, high = max(low, rise.middle - MOST_BINS / 2), min(high, rise.middle + MOST_BINS / 2)
        return even_axis(low, high, width, steps, label)
    edges = _graded_edges(low, high, rise, width, steps)
    return hist.axis.Variable(edges, name="offline", label=label)
