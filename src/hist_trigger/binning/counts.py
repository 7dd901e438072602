"""One slice of a histogram, as the estimators take it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array
from .axes import finite_edges, inner, with_flow
from .histograms import Cells


@dataclass(frozen=True)
class Counts:
    """One slice: online (rows) against offline, on finite ascending edges.

    The sums of weights and of squared weights have an underflow and an overflow bin on both axes,
    empty if the input had none. The first index runs fastest in memory, as it does in hist.
    Without weights both sums are the same array, which saves half of the work on it.
    """

    x_edges: Array
    y_edges: Array
    sumw: Array
    sumw2: Array
    discrete: bool  # whether the online value is the bin's lower edge, as on an Integer axis

    @cached_property
    def row_sums(self) -> Array:
        """Both sums over each row."""
        sumw = self.sumw @ (ones := np.ones(self.sumw.shape[1]))
        return np.array([sumw, sumw if self.sumw2 is self.sumw else self.sumw2 @ ones])

    @property
    def y_centres(self) -> Array:
        """The centres of the offline bins, with the flow bins at the ends of the axis."""
        return np.convolve(np.pad(self.y_edges, 1, "edge"), [0.5, 0.5], "valid")

    def row_of(self, x: float) -> int:
        """The row that holds an online value."""
        return int(self.x_edges.searchsorted(x, side="right"))


def split(cells: Cells, x: int, y: int) -> list[Counts]:
    """A copy of the counts in each bin of the further axes, in C order."""
    axes, result = cells.axes, []
    further = tuple(slice(None) if i in (x, y) else inner(axis) for i, axis in enumerate(axes))
    sums = [
        np.moveaxis(with_flow(with_flow(a[further], axes[x], x), axes[y], y), (y, x), (-2, -1))
        for a in (cells.sumw, cells.sumw2)
    ]
    edges, discrete = (finite_edges(axes[x]), finite_edges(axes[y])), axes[x].traits.discrete
    for index in np.ndindex(sums[0].shape[:-2]):
        sumw, sumw2 = np.array(sums[0][index], order="C").T, sums[1][index].T
        weighted = cells.sumw is not cells.sumw2 and not np.array_equal(sumw, sumw2)
        sumw2 = np.array(sumw2, order="F") if weighted else sumw
        result.append(Counts(*edges, sumw, sumw2, discrete))
    return result
