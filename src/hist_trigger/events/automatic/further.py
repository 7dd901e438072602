"""Choose a further axis from the events, such as one for the run or the pseudorapidity."""

from typing import Any

import hist
import numpy as np
from numpy.typing import NDArray

from ..._typing import Array, Axis
from ...binning import tidy
from ...binning.times import are_time_stamps, is_time_of_run
from ...numerics import median
from ..histograms import INTEGER_LIMIT, MOST_SLICES
from .quantisation import round_width
from .scales import spikes

# The events for each range of a continuous variable: enough for a curve to 0.02.
SLICE_EVENTS = 20_000
FEWEST_RANGES = 2  # the fewest bins of a continuous variable, or there would be nothing to compare
MOST_RANGES = 10  # the most bins of a continuous variable; more make a figure hard to read
TIME_EVENTS = 600  # the events in each slice of time: three times what a pooled slice needs
MOST_TIMES = 60  # the most slices of time; more make a trend hard to read, and take seconds
# The round durations in seconds, from a millisecond to a day, to which edges in time are rounded.
DURATIONS = np.array([1e-3, 1, 60, 600, 3600, 6 * 3600, 86_400])
FEW_VALUES = 100  # up to this many distinct integers each get a slice, however few events they have
VALUE_EVENTS = 50  # many distinct integers each get a slice only if they average this many events
FENCE = 10  # values this many interquartile ranges beyond the quartiles are sentinels such as -9999
ROUND_SHARE = 0.1  # edges move by up to this fraction of the narrowest bin to become round numbers


def _edges_around(settings: Array) -> Array:
    """Edges that give one bin to each of a few sorted settings, such as voltages."""
    if len(settings) > 1:
        below = (settings[1] - settings[0]) / 2
        above = (settings[-1] - settings[-2]) / 2
    else:
        below = abs(settings[0]) / 2 or 0.5
        above = below
    middles = (settings[1:] + settings[:-1]) / 2
    return tidy(np.concatenate([[settings[0] - below], middles, [settings[-1] + above]]))


def without_sentinels(values: Array) -> Array:
    """The values without those, such as -9999, that lie far from all others."""
    usual = values[~np.isin(values, spikes(values))]
    lower, upper = np.quantile(usual if len(usual) else values, [0.25, 0.75])
    if upper == lower:
        return values
    centre = (lower + upper) / 2
    return np.asarray(values[np.abs(values - centre) <= (FENCE + 0.5) * (upper - lower)])


def _edges_of_equal_shares(values: Array, bins: int, in_seconds: bool) -> Array:
    """Round edges for about ``bins`` bins that hold equally many of the values."""
    values = without_sentinels(values)
    levels = np.linspace(0, 1, bins + 1)
    edges = np.unique(np.quantile(values, levels, method="nearest"))
    if len(edges) <= FEWEST_RANGES:  # one value holds most of the events
        edges = np.unique(np.quantile(np.unique(values), levels, method="nearest"))
    unit = round_width(ROUND_SHARE * np.diff(edges).min())
    if in_seconds:
        unit = DURATIONS[max(DURATIONS.searchsorted(np.diff(edges).min() / 2) - 1, 0)]
    in_units = np.rint(edges / unit)
    in_units[0] = np.floor(edges[0] / unit)
    in_units[-1] = np.floor(edges[-1] / unit) + 1
    return tidy(np.unique(in_units) * unit)


def further_axis(
    name: str, label: str, values: NDArray[Any], triggered: int, is_dated: bool = False
) -> Axis:
    """Choose an axis for a variable such as the run or eta, given the ``triggered`` event count.

    A time gets the many slices that suit ``pool=``. If it ``is_dated``, its values were dates.
    """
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
    numbers = values[np.isfinite(values)].astype(float)
    bins = int(np.clip(triggered // SLICE_EVENTS, FEWEST_RANGES, MOST_RANGES))
    in_seconds = False
    if is_dated or (is_time_of_run(name, label, median(finite)) and len(finite) > FEW_VALUES):
        bins = int(np.clip(triggered // TIME_EVENTS, FEWEST_RANGES, MOST_TIMES))
        in_seconds = is_dated or are_time_stamps(name, label, *np.quantile(numbers, [0.25, 0.75]))
    elif len(distinct) <= np.clip(triggered // VALUE_EVENTS, FEW_VALUES, MOST_SLICES):
        all_whole = len(finite) == len(distinct) and (finite % 1 == 0).all()
        if all_whole and np.abs(finite).max() < INTEGER_LIMIT:
            return hist.axis.IntCategory(finite.astype(int).tolist(), name=name, label=label)
        if values.dtype.kind in "iu":  # too large for an IntCategory
            return hist.axis.StrCategory(distinct.astype(str).tolist(), name=name, label=label)
    if len(finite) <= max(bins, MOST_RANGES):
        edges = _edges_around(finite)
    else:
        edges = _edges_of_equal_shares(numbers, bins, in_seconds)
    return hist.axis.Variable(edges, name=name, label=label)
