"""Choose a further axis from the events, such as one for the run or the pseudorapidity."""

from typing import Any

import hist
import numpy as np
from numpy.typing import NDArray

from ..._typing import Array, Axis
from ...binning import tidy
from ..histograms import INTEGER_LIMIT, MOST_SLICES
from . import scales
from .scales import spikes

SLICE_EVENTS = 20_000  # enough for a curve to about 0.02
FEWEST_RANGES = 2  # of a continuous value, or there would be nothing to compare
MOST_RANGES = 10  # more make a figure hard to read
FEW_VALUES = 100  # so many whole numbers each get a slice, however few events they have
VALUE_EVENTS = 50  # of more whole numbers, each needs so many events for a slice of its own
FENCE = 10  # interquartile ranges from the quartiles; further values are stand-ins such as -9999
ROUND_SHARE = 0.1  # of the narrowest bin: edges move by up to this to become round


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
