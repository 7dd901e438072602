"""What an axis is called and which bins it has, whatever its kind."""

from typing import Any

import boost_histogram as bh
import numpy as np

from .._text import some
from .._typing import Array, Axis


def inner(axis: Axis) -> slice:
    """Where an axis' ordinary bins are in an array with flow bins."""
    start = int(axis.traits.underflow)
    return slice(start, start + axis.size)


def is_category(axis: Axis) -> bool:
    """Whether the axis has labels in place of a scale."""
    return isinstance(axis, bh.axis.StrCategory | bh.axis.IntCategory | bh.axis.Boolean)


def axis_name(axis: object) -> str:
    """The axis' name, or an empty string."""
    return str(getattr(axis, "name", "") or "")


def axis_label(axis: object, default: str) -> str:
    """The axis' label or name, unless it has only hist's placeholder."""
    label = str(getattr(axis, "label", "") or axis_name(axis)).strip()
    return default if not label or label.removeprefix("Axis ").isdigit() else label


def describe(axis: Axis) -> str:
    """The axis' bins in a few words."""
    edges = np.asarray(axis.edges)
    bins = some([repr(x) for x in axis]) if is_category(axis) else f"{edges[0]:g} to {edges[-1]:g}"
    return f"{axis.size} bins, {bins}"


def bin_labels(axis: Axis) -> list[Any]:
    """One label for each bin: its category, its integer or its centre."""
    return list(axis) if axis.traits.discrete else [float(f"{c:.14g}") for c in axis.centers]


def finite_edges(axis: Axis) -> Array:
    """The axis' finite edges in ascending order."""
    edges = np.asarray(axis.edges, dtype=float)
    return np.sort(edges[np.isfinite(edges)])


def finite_bins(axis: Axis) -> slice:
    """The slice of an axis' bins that puts those of finite width in ascending order."""
    edges = np.asarray(axis.edges)
    finite = np.flatnonzero(np.isfinite(edges))
    first, stop = int(finite[0]), int(finite[-1])
    if edges[0] < edges[-1]:
        return slice(first, stop)
    return slice(stop - 1, first - 1 if first else None, -1)


def with_flow(array: Array, axis: Axis, position: int) -> Array:
    """Give one dimension ascending finite bins between exactly two flow bins.

    Bins of infinite width become part of the flow.
    """
    array = np.moveaxis(array, position, 0)
    edges = np.asarray(axis.edges)
    finite = np.flatnonzero(np.isfinite(edges)) + int(axis.traits.underflow)
    first, stop = finite[0], finite[-1]
    if first != 1 or stop != len(array) - 1:
        before, after = (part.sum(axis=0, keepdims=True) for part in (array[:first], array[stop:]))
        array = np.concatenate([before, array[first:stop], after])
    return np.moveaxis(array if edges[0] < edges[-1] else array[::-1], 0, position)


def onto(array: Array, axis: Axis, position: int) -> Array:
    """The inverse of ``with_flow``: give one dimension the axis' own bins and flow bins."""
    array, edges = np.moveaxis(array, position, 0), np.asarray(axis.edges)
    array = array if edges[0] < edges[-1] else array[::-1]
    # An infinite bin takes the flow's contents, and leaves the flow bin beside it empty.
    before = int(axis.traits.underflow) + int(np.isinf(edges[0]))
    after = int(axis.traits.overflow) + int(np.isinf(edges[-1]))
    array = array[int(before == 0) : len(array) - int(after == 0)]
    padding = [(int(before == 2), int(after == 2))] + [(0, 0)] * (array.ndim - 1)
    return np.moveaxis(np.pad(array, padding), 0, position)
