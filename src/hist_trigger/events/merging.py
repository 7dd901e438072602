"""Bring the histograms that workers have filled back, and add them up."""

from typing import Any, cast

import boost_histogram as bh
import numpy as np
from numpy.typing import NDArray

from .. import binning
from .._typing import AnyHist, Axis
from .limits import check_growth

DENSE = 0.3  # above this share of filled cells, sending them all is faster than listing them


def empty_histogram(axes: tuple[Axis, ...], storage: bh.storage.Storage) -> AnyHist:
    """A histogram for a worker to fill."""
    return cast(AnyHist, bh.Histogram(*axes, storage=storage))


def _cells(h: AnyHist) -> list[NDArray[Any]]:
    """Flat views of the sums of weights, and of their squares if the storage has them."""
    flat: Any = np.asarray(h.view(flow=True)).reshape(-1, order="F")
    return [flat[name] for name in flat.dtype.names] if flat.dtype.names else [flat]


def _unequal(a: AnyHist, b: AnyHist) -> list[str | int]:
    """The numerical axes that have grown differently."""
    return [
        binning.axis_name(mine) or i
        for i, (mine, theirs) in enumerate(zip(a.axes, b.axes, strict=True))
        if not binning.is_category(mine) and not np.array_equal(mine.edges, theirs.edges)
    ]


def _add_grown(total: AnyHist, part: AnyHist) -> None:
    """Add to ``total`` a histogram whose axes may have grown differently."""
    known = total._variance_known
    for h, other in ((total, part), (part, total)):
        if _unequal(h, other) and all(other.axes.size):
            for end in (0, -1):  # weightless entries make the axes grow
                corner = (binning.bin_labels(axis)[end] for axis in other.axes)
                bh.Histogram.fill(h, *corner, weight=0)
    if unequal := _unequal(total, part):
        raise ValueError(
            f"the growing axis {unequal[0]!r} has other edges in each part of the work; give it a "
            "fixed range, or use a growing Integer or IntCategory"
        )
    total += part
    total._variance_known = known  # a sum of counts is still counts


class Packed:
    """A worker's histogram, reduced to its filled cells for the way back."""

    def __init__(self, h: AnyHist) -> None:
        sums = _cells(h)
        filled = np.flatnonzero(np.logical_or(sums[0], sums[-1]))
        self.where = filled if len(filled) < DENSE * len(sums[0]) else slice(None)
        self.sums = [np.array(cells[self.where]) for cells in sums]
        self.grown = {i: axis for i, axis in enumerate(h.axes) if axis.traits.growth}
        self.variance_known = h._variance_known

    def _add_cells(self, h: AnyHist) -> None:
        for cells, sums in zip(_cells(h), self.sums, strict=True):
            cells[self.where] += sums

    def add_to(self, total: AnyHist) -> None:
        """Add the cells to ``total``, whose axes grow if need be."""
        if all(axis == total.axes[i] for i, axis in self.grown.items()):
            self._add_cells(total)
        else:
            axes = tuple(self.grown.get(i, axis) for i, axis in enumerate(total.axes))
            labels = [binning.bin_labels(axis) if axis.traits.growth else [] for axis in axes]
            check_growth(total.axes, [np.array(values) for values in labels])
            self._add_cells(part := empty_histogram(axes, total.storage_type()))
            _add_grown(total, part)
        total._variance_known &= self.variance_known
