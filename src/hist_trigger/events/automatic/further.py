"""Bins for a further axis, such as the run or the pseudorapidity."""

import copy
from typing import Any

import boost_histogram as bh
import hist
import numpy as np
from numpy.typing import NDArray

from ..._typing import Array, Axis
from ..limits import MOST_SLICES
from .stand_ins import spikes
from .steps import round_width, tidy

SLICE_EVENTS = 20_000  # enough for a curve to about 0.02
FEWEST, MOST = 2, 10  # slices of a continuous value; more make a figure hard to read
FEW_VALUES, VALUE_EVENTS = 100, 50  # beyond so many values, each needs these for its own slice
FENCE = 10  # interquartile ranges from the quartiles; further values are stand-ins such as -9999
ROUND_SHARE = 0.1  # of the narrowest bin: edges move by up to this to become round


def split_bins(value: Any) -> tuple[Any, Any]:
    """The values, and any bins that came with them as a pair."""
    if isinstance(value, tuple) and len(value) == 2 and hasattr(value[1], "__len__"):
        return (value, None) if isinstance(value[1], str) else value
    return value, None


def _chosen_by_user(name: str, label: str, bins: Any) -> Axis:
    if isinstance(bins, bh.axis.Axis):
        axis = copy.copy(bins)
        vars(axis).update(name=name, label=vars(bins).get("label") or label)
        return axis
    edges = np.asarray(bins, dtype=float)
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise ValueError(f"the edges of {name}, {bins!r}, must be two or more rising numbers")
    return hist.axis.Variable(edges, name=name, label=label)


def _equal_shares(values: Array, count: int) -> Array:
    """Round edges that share the values out equally among about so many bins."""
    lower, upper = np.quantile(values[~np.isin(values, spikes(values))], [0.25, 0.75])
    if upper > lower:
        values = values[np.abs(values - (lower + upper) / 2) <= (FENCE + 0.5) * (upper - lower)]
    for pool in (values, np.unique(values)):  # one value may hold most of the events
        edges = np.unique(np.quantile(pool, np.linspace(0, 1, count + 1), method="nearest"))
        if len(edges) > FEWEST:
            break
    unit = round_width(ROUND_SHARE * np.diff(edges).min())
    places = np.rint(edges / unit)
    places[0], places[-1] = np.floor(edges[0] / unit), np.floor(edges[-1] / unit) + 1
    return tidy(np.unique(places) * unit)


def further_axis(name: str, label: str, values: NDArray[Any], fired: int, bins: Any = None) -> Axis:
    """An axis for these values, which belong to so many ``fired`` events."""
    if bins is not None:
        return _chosen_by_user(name, label, bins)
    if values.dtype.kind == "b":
        return hist.axis.Boolean(name=name, label=label)
    found = np.unique(values)
    if values.dtype.kind in "SU":
        if len(found) > MOST_SLICES:
            raise ValueError(
                f"{name} has {len(found):,} different labels, and the limit is {MOST_SLICES:,}; "
                "group them"
            )
        return hist.axis.StrCategory(found.astype(str).tolist(), name=name, label=label)
    if not len(finite := found[np.isfinite(found)].astype(float)):
        raise ValueError(f"{name} has no finite value; check that column")
    few = len(found) <= np.clip(fired // VALUE_EVENTS, FEW_VALUES, MOST_SLICES)
    if few and len(finite) == len(found) and (finite % 1 == 0).all() and abs(finite).max() < 2**31:
        return hist.axis.IntCategory(finite.astype(int).tolist(), name=name, label=label)
    if few and values.dtype.kind in "iu":  # beyond the 32 bits of an IntCategory
        return hist.axis.StrCategory(found.astype(str).tolist(), name=name, label=label)
    if len(finite) <= MOST:  # settings, such as voltages: each gets a bin
        half = np.diff(finite)[[0, -1]] / 2 if finite[1:].size else [abs(finite[0]) / 2 or 0.5] * 2
        middles = (finite[1:] + finite[:-1]) / 2
        edges = tidy(np.concatenate([[finite[0] - half[0]], middles, [finite[-1] + half[1]]]))
    else:
        count = int(np.clip(fired // SLICE_EVENTS, FEWEST, MOST))
        edges = _equal_shares(values[np.isfinite(values)].astype(float), count)
    return hist.axis.Variable(edges, name=name, label=label)
