"""What an index such as ``eff[20j:80j:2j, "barrel"]`` does to each axis, as hist reads it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import boost_histogram as bh
import numpy as np

from .. import binning
from .._typing import Axis, Index
from ..messages import Message

NO_SUM = Message(
    "a sum over an axis adds efficiencies, which gives no efficiency",
    "sum or rebin the histogram of events first, or pick one bin of that axis",
)
NO_FLOW = Message("flow bins are not measured", "pick an ordinary bin")


class Selected(NamedTuple):
    """The bins of one axis after an index."""

    axis: Axis | None  # None after a pick or a sum
    first: Index  # the first old bin in each new one; -1 and the axis' size are the flow bins
    merged: Index  # the number of old bins in each new one
    is_sum: bool = False

    @classmethod
    def of(cls, axis: Axis, item: Any) -> "Selected":
        """Let hist apply ``item`` to bins whose values are their numbers, and variances one."""
        if isinstance(item, slice) and item == slice(None):
            return cls(axis, np.arange(axis.size), np.ones(axis.size, dtype=np.intp))
        numbers = np.arange(float(axis.extent)) - axis.traits.underflow
        result: Any = binning.build([axis], numbers, np.ones(axis.extent))[{0: item}]
        has_axis = isinstance(result, bh.Histogram)
        number_sums = np.asarray(result.values() if has_axis else result.value)
        count = np.asarray(result.variances() if has_axis else result.variance)
        first = np.rint(number_sums / np.maximum(count, 1) - (count - 1) / 2).astype(np.intp)
        is_sum = item is sum or getattr(item, "step", None) is sum
        return cls(result.axes[0] if has_axis else None, first, count.astype(np.intp), is_sum)

    @classmethod
    def in_order(cls, axis: Axis, bins: Sequence[int] | Index) -> "Selected":
        """Some bins of an axis of labels, in any order. hist would warn of such an index."""
        kind: Any = type(axis)
        ordered = kind([axis[int(i)] for i in bins], overflow=axis.traits.overflow)
        vars(ordered).update(vars(axis))
        return cls(ordered, np.asarray(bins), np.ones(len(bins), dtype=np.intp))

    @property
    def merges(self) -> bool:
        """Whether the index sums or rebins the axis."""
        return self.is_sum or bool(self.merged.max() > 1)

    def picks_flow(self, old: Axis) -> bool:
        """Whether the index picks a flow bin of the ``old`` axis."""
        return self.axis is None and not self.is_sum and not 0 <= self.first < old.size


def selections(axes: Sequence[Axis], index: Any) -> list[Selected] | None:
    """What an index that hist has accepted does to each axis. None if it takes bins by arrays."""
    items: list[Any] = [slice(None)] * len(axes)
    if isinstance(index, dict):
        for key, item in index.items():
            items[binning.find_axis(axes, key, "axis")] = item
    else:
        given = list(index) if isinstance(index, tuple) else [index]
        gap = next((i for i, item in enumerate(given) if item is Ellipsis), len(given))
        items = given[:gap] + items[len(given) - (gap < len(given)) :] + given[gap + 1 :]
    if any(isinstance(item, np.ndarray) and item.ndim for item in items):
        return None
    return [Selected.of(axis, item) for axis, item in zip(axes, items, strict=True)]
