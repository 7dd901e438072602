"""Add entries, and the histograms of workers, to a histogram whose axes may grow.

Its size is checked first, so that a wrong column is refused before it takes all memory.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, cast

import boost_histogram as bh
import numpy as np
from numpy.typing import NDArray

from .. import binning
from .._typing import AnyHist, Array, Axis
from ..messages import Message
from .reader import TextAsNumberError

# The most cells of an automatic or growing histogram, which take 1.6 GB with squared weights. 1,000
# runs of 300 x 70 bins are a fifth of that.
MOST_CELLS = 100_000_000
# The most labels of a growing axis, enough for the pixels of a chip. A fill searches the labels one
# by one for each entry.
MOST_SLICES = 100_000
# The Integer and IntCategory axes hold only 32-bit numbers, which lie below this.
INTEGER_LIMIT = 2**31
# A worker sends all cells if more than this fraction is filled, and else only the filled ones.
DENSE = 0.3


def renamed(axis: Axis, name: str, label: str) -> Axis:
    """A copy of an axis with another name and label."""
    axis = copy.copy(axis)
    vars(axis).update(name=name, label=label)  # hist does not let a name be set
    return axis


# Limits


class TooLargeError(ValueError):
    """A histogram would exceed a size limit. A caller can join its ``cause`` to a better remedy."""

    def __init__(self, message: Message) -> None:
        super().__init__(message)
        self.cause = message.cause


def check_cells(shape: Sequence[float], what: str, remedy: str) -> None:
    """Refuse a histogram with these numbers of bins, flow bins included, if it is too large."""
    if math.prod(float(size) for size in shape) > MOST_CELLS:
        sizes = " x ".join(f"{size:,.12g}" for size in shape)
        cause = f"{what} {sizes} cells with the flow bins, and the limit is {MOST_CELLS:,}"
        raise TooLargeError(Message(cause, remedy))


def _new_bins(axis: Axis, values: Any) -> float:
    """The number of bins by which a growing axis grows when it is filled with the values."""
    if not axis.traits.growth or len(values) == 0:
        return 0
    if binning.is_category(axis):
        return len(set(np.unique(values).tolist()).difference(axis))
    finite = values[np.isfinite(values)]  # infinite values go to the flow bins
    if len(finite) == 0:
        return 0
    edges = axis.edges
    with np.errstate(over="ignore"):
        # Bins are added with the width of the outermost one.
        below = np.ceil((edges[0] - _extremes(finite)) / (edges[1] - edges[0])).max()
        above = np.floor((_extremes(finite) - edges[-1]) / (edges[-1] - edges[-2])).max() + 1
    added = float(max(below, 0) + max(above, 0))
    if added and isinstance(axis, bh.axis.Variable):  # one wide bin reaches a far value
        new_highs = len(np.unique(np.maximum.accumulate(finite)))
        new_lows = len(np.unique(np.minimum.accumulate(finite)))
        return min(added, new_highs + new_lows)
    return added


def _extremes(values: Any) -> Array:
    """The least and the largest value. On a descending axis, either may lie beyond either end."""
    return np.array([values.min(), values.max()], dtype=float)


def _check_growth(axes: Sequence[Axis], columns: Sequence[Any]) -> None:
    """Refuse values, one column for each axis, that would make growing axes pass a limit."""
    new_bins = [_new_bins(axis, values) for axis, values in zip(axes, columns, strict=True)]
    if not any(new_bins):
        return
    names = [binning.axis_name(axis) or i for i, axis in enumerate(axes)]
    remedy = "check what is filled into it, or give it fixed bins"
    for axis, name, added in zip(axes, names, new_bins, strict=True):
        if added and binning.is_category(axis) and axis.size + added > MOST_SLICES:
            cause = (
                f"the growing axis {name!r} would have at least {axis.size + added:,} labels, "
                f"and the limit is {MOST_SLICES:,}"
            )
            raise TooLargeError(Message(cause, remedy))
    shape = [axis.extent + added for axis, added in zip(axes, new_bins, strict=True)]
    fastest_growing = names[int(np.argmax(new_bins))]
    check_cells(shape, f"the growing axis {fastest_growing!r} would lead to at least", remedy)


# Entries


def _in_type_of_axis(axis: Axis, values: Any) -> Any:
    """Convert a column to the type that an axis takes, and refuse values that it cannot hold."""
    if isinstance(axis, bh.axis.StrCategory):
        return values if values.dtype.kind == "O" else values.astype(str)
    if values.dtype.kind in "SUO":
        raise TextAsNumberError(
            f"the column for the axis {binning.axis_name(axis)!r} holds text, such as "
            f"{str(values[0])!r}; use a StrCategory axis, or a numerical column"
        )
    if not axis.traits.discrete or values.dtype.kind == "b":
        return values
    whole = np.floor(values) if values.dtype.kind == "f" else values
    if isinstance(axis, bh.axis.IntCategory):
        unfit = (whole != values) | (whole >= INTEGER_LIMIT) | (whole < -INTEGER_LIMIT)
        if unfit.any():
            raise ValueError(
                f"the value {values[unfit][0]} is no 32-bit integer, so the category axis "
                f"{binning.axis_name(axis)!r} cannot hold it; use a Regular axis, or in the "
                "command --by-bins"
            )
        return whole.astype(np.int32)
    # The axis subtracts its start, so the lowest value needs room, or it would wrap around.
    lowest = -INTEGER_LIMIT // 2
    return np.clip(whole.astype(float), lowest, INTEGER_LIMIT - 1).astype(np.int32)


def enter(h: AnyHist, columns: list[Any], weight: Array | None) -> None:
    """Fill ``h`` with one flat column for each axis."""
    values = [_in_type_of_axis(axis, column) for axis, column in zip(h.axes, columns, strict=True)]
    _check_growth(h.axes, values)
    bh.Histogram.fill(h, *values, weight=weight)


# The histograms of workers


def empty_histogram(axes: tuple[Axis, ...], storage: bh.storage.Storage) -> AnyHist:
    """A histogram for a worker to fill."""
    return cast(AnyHist, bh.Histogram(*axes, storage=storage))


def _flat_sums(h: AnyHist) -> list[NDArray[Any]]:
    """Flat views of the sums of weights, and of their squares if the storage has them."""
    flat: Any = np.asarray(h.view(flow=True)).reshape(-1, order="F")
    if flat.dtype.names:
        return [flat[name] for name in flat.dtype.names]
    return [flat]


def _unequal_axes(h: AnyHist, other: AnyHist) -> list[str | int]:
    """The names or positions of the numerical axes that have grown differently."""
    return [
        binning.axis_name(axis) or i
        for i, axis in enumerate(h.axes)
        if not binning.is_category(axis) and not np.array_equal(axis.edges, other.axes[i].edges)
    ]


def _grow_to_cover(h: AnyHist, other: AnyHist) -> None:
    """Grow the axes of ``h`` to cover ``other``, by filling its two corners with zero weight."""
    if not _unequal_axes(h, other) or 0 in other.axes.size:
        return
    for end in (0, -1):
        corner = [binning.bin_labels(axis)[end] for axis in other.axes]
        bh.Histogram.fill(h, *corner, weight=0)


def _add_grown(total: AnyHist, part: AnyHist) -> None:
    """Add to ``total`` a histogram whose axes may have grown differently."""
    variance_known = total._variance_known
    _grow_to_cover(total, part)
    _grow_to_cover(part, total)
    unequal = _unequal_axes(total, part)
    if unequal:
        raise ValueError(
            f"the growing axis {unequal[0]!r} has other edges in each part of the work; give it a "
            "fixed range, or use a growing Integer or IntCategory"
        )
    total += part
    total._variance_known = variance_known  # a sum of counts is still counts


class PackedHistogram:
    """A worker's histogram, reduced to its filled cells to be sent back."""

    def __init__(self, h: AnyHist) -> None:
        all_sums = _flat_sums(h)
        filled = np.flatnonzero(np.logical_or(all_sums[0], all_sums[-1]))
        is_sparse = len(filled) < DENSE * len(all_sums[0])
        self._where = filled if is_sparse else slice(None)
        self._sums = [np.array(sums[self._where]) for sums in all_sums]
        self._growing_axes = {i: axis for i, axis in enumerate(h.axes) if axis.traits.growth}
        self._variance_known = h._variance_known

    def _add_to_same_axes(self, h: AnyHist) -> None:
        for target, sums in zip(_flat_sums(h), self._sums, strict=True):
            target[self._where] += sums

    def add_to(self, total: AnyHist) -> None:
        """Add the cells to ``total``, whose axes grow if need be."""
        if all(axis == total.axes[i] for i, axis in self._growing_axes.items()):
            self._add_to_same_axes(total)
        else:
            axes = tuple(self._growing_axes.get(i, axis) for i, axis in enumerate(total.axes))
            labels = [binning.bin_labels(axis) if axis.traits.growth else [] for axis in axes]
            _check_growth(total.axes, [np.array(values) for values in labels])
            part = empty_histogram(axes, total.storage_type())
            self._add_to_same_axes(part)
            _add_grown(total, part)
        total._variance_known &= self._variance_known
