"""How large a histogram may become, so that a slip is refused before it takes all memory."""

import math
from collections.abc import Sequence
from typing import Any

import boost_histogram as bh
import numpy as np

from .. import binning
from .._typing import Axis

MOST_CELLS = 100_000_000  # 1.6 GB with squared weights; 1,000 runs of 300 x 70 bins are a fifth
MOST_SLICES = 10_000  # ten times the runs of a year; each entry searches the labels one by one


class TooLargeError(ValueError):
    """A histogram would be past a limit. A caller that knows a better remedy can give its own."""

    def __init__(self, problem: str, remedy: str) -> None:
        super().__init__(problem, remedy)
        self.problem, self.remedy = problem, remedy

    def __str__(self) -> str:
        return f"{self.problem}; {self.remedy}"


def check_cells(shape: Sequence[float], what: str, remedy: str) -> None:
    """Refuse a histogram with these numbers of bins, flow bins included, if it is too large."""
    if math.prod(map(float, shape)) > MOST_CELLS:
        sizes = " x ".join(f"{size:,.12g}" for size in shape)
        raise TooLargeError(
            f"{what} {sizes} cells with the flow bins, and the limit is {MOST_CELLS:,}", remedy
        )


def _new_bins(axis: Axis, values: Any) -> float:
    """The number of bins that an axis gains when it is filled with the values."""
    if not axis.traits.growth or not len(values):
        return 0
    if binning.is_category(axis):
        return len(set(np.unique(values).tolist()).difference(axis))
    finite = values[np.isfinite(values)]  # infinite values go to the flow bins
    if not len(finite):
        return 0
    edges, ends = axis.edges, np.array([finite.min(), finite.max()], dtype=float)
    with np.errstate(over="ignore"):
        # Bins are added with the width of the outermost one.
        below = np.ceil((edges[0] - ends) / (edges[1] - edges[0])).max()
        above = np.floor((ends - edges[-1]) / (edges[-1] - edges[-2])).max() + 1
    gain = float(max(below, 0) + max(above, 0))
    if gain and isinstance(axis, bh.axis.Variable):  # one wide bin reaches a far value
        records = (np.maximum.accumulate(finite), np.minimum.accumulate(finite))
        return min(gain, sum(len(np.unique(record)) for record in records))
    return gain


def check_growth(axes: Sequence[Axis], columns: Sequence[Any]) -> None:
    """Refuse values, one column for each axis, that would make growing axes pass a limit."""
    gains = [_new_bins(axis, values) for axis, values in zip(axes, columns, strict=True)]
    if not any(gains):
        return
    names = [repr(binning.axis_name(axis) or i) for i, axis in enumerate(axes)]
    remedy = "check what is filled into it, or give it fixed bins"
    for axis, name, gain in zip(axes, names, gains, strict=True):
        if gain and binning.is_category(axis) and axis.size + gain > MOST_SLICES:
            raise TooLargeError(
                f"the growing axis {name} would have at least {axis.size + gain:,} labels, "
                f"and the limit is {MOST_SLICES:,}",
                remedy,
            )
    shape = [axis.extent + gain for axis, gain in zip(axes, gains, strict=True)]
    what = f"the growing axis {names[int(np.argmax(gains))]} would lead to at least"
    check_cells(shape, what, remedy)
