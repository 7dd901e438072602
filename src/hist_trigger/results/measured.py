"""The state of a calibration-free efficiency: one measurement for each slice."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import boost_histogram as bh
import numpy as np

from .. import binning
from .._typing import AnyHist, Array, Index
from ..methods.checks import Check, judge
from ..methods.covariance import group_sums
from ..methods.curve import Curve, MeasuredCurve
from ..methods.measurement import Measurement
from .state import NO_SUM, State, axis_title


def edge_numbers(axis: Any) -> Index:
    """The place of each edge of an axis among its finite edges in ascending order."""
    edges = np.asarray(axis.edges)
    return np.where(edges == -np.inf, -1, np.searchsorted(binning.finite_edges(axis), edges))


def _per_axis(axes: Sequence[Any], index: Any) -> list[Any]:
    """One item for each axis, from an index that hist has accepted."""
    items: list[Any] = [slice(None)] * len(axes)
    if isinstance(index, dict):
        for key, item in index.items():
            items[binning.find_axis(axes, key, "axis")] = item
        return items
    given = list(index) if isinstance(index, tuple) else [index]
    for i, item in enumerate(given):
        if item is Ellipsis:
            return given[:i] + items[len(given) - 1 :] + given[i + 1 :]
    return given


def _trace(axis: Any, item: Any) -> tuple[Any, Index, Index]:
    """Let hist apply ``item`` to numbered bins.

    Returns the new axis (None after a pick), and the first old bin and the number of old bins
    in each new one.
    """
    if isinstance(item, slice) and item == slice(None):
        return axis, np.arange(axis.size), np.ones(axis.size, dtype=np.intp)
    if item is sum or (isinstance(item, slice) and item.step is sum):
        raise ValueError(NO_SUM)
    probe = binning.build([axis], np.arange(float(axis.size)), np.ones(axis.size))
    result: Any = probe[{0: item}]
    picked = not isinstance(result, bh.Histogram)
    total, count = (
        (result.value, result.variance) if picked else (result.values(), result.variances())
    )
    if not np.all(count):
        raise ValueError("flow bins are not measured; pick an ordinary bin")
    first = np.rint(np.asarray(total / count - (count - 1) / 2)).astype(np.intp)
    return None if picked else result.axes[0], first, np.asarray(count).astype(np.intp)


@dataclass(frozen=True, eq=False)
class Measured(State):
    """Measurements on the input's bins, seen through the slices and rebins made since."""

    axes: tuple[Any, ...]
    offline: int
    bounds: Index
    """For each edge of the offline axis, its number among the measurements' edges."""
    slices: tuple[Measurement | str, ...]
    """In C order; the reason in place of a measurement that failed."""
    online_axis: Any
    online_first: bool
    """Whether the online axis stood before the offline axis in the input."""
    shared: int | None = None

    @cached_property
    def _curves(self) -> list[Curve | str]:
        bounds = np.sort(self.bounds[np.isfinite(self.axes[self.offline].edges)])
        return [s if isinstance(s, str) else MeasuredCurve(s, bounds) for s in self.slices]

    def curves(self) -> list[Curve | str]:
        return self._curves

    def values(self) -> tuple[Array, Array]:
        return self.collect(lambda curve: curve.values), self.collect(lambda curve: curve.variances)

    def interval(self, level: float, method: str | None) -> Array:
        return self.collect(lambda curve: curve.interval(level, method), (2,))

    def checks(self) -> list[Check]:
        checks: list[Check] = []
        for found, where in zip(self.slices, self.slice_names(), strict=True):
            if isinstance(found, str):
                message = f"nothing could be measured, so the values are NaN: {found}"
                checks.append(replace(judge("measurable", "failed", 1, 0, message), where=where))
            else:
                checks += [replace(c, where=where) if where else c for c in found.checks]
        return checks

    def select(self, index: Any) -> State | None:
        items = _per_axis(self.axes, index)
        if any(isinstance(item, np.ndarray) and item.ndim for item in items):
            return None
        traced = [_trace(axis, item) for axis, item in zip(self.axes, items, strict=True)]
        numbers = np.arange(len(self.slices)).reshape(self.further_shape)
        for dimension, position in reversed(list(enumerate(self.further))):
            _, first, count = traced[position]
            if count.max() > 1:
                raise ValueError(
                    f"the slices along {axis_title(self.axes, position)} were each measured by "
                    "themselves and cannot be merged; rebin the histogram of events, and measure "
                    "again"
                )
            numbers = np.take(numbers, first, axis=dimension)
        axis, first, count = traced[self.offline]
        if axis is None or np.isfinite(axis.edges).sum() < 2:
            return None
        kept = [i for i, (new, _, _) in enumerate(traced) if new is not None]
        return replace(
            self,
            axes=tuple(traced[i][0] for i in kept),
            offline=kept.index(self.offline),
            bounds=self.bounds[np.append(first, first[-1] + count[-1])],
            slices=tuple(self.slices[i] for i in np.ravel(numbers)),
            shared=kept.index(self.shared) if self.shared in kept else None,
        )

    def reordered(self, order: Sequence[int]) -> State:
        numbers = np.arange(len(self.slices)).reshape(self.further_shape)
        numbers = numbers.transpose([self.further.index(i) for i in order if i != self.offline])
        return replace(
            self,
            axes=tuple(self.axes[i] for i in order),
            offline=order.index(self.offline),
            slices=tuple(self.slices[i] for i in numbers.ravel()),
            shared=None if self.shared is None else order.index(self.shared),
        )

    def projection(self) -> AnyHist:
        """I_x(y)."""
        parts = [c.projection() if isinstance(c, MeasuredCurve) else None for c in self.curves()]
        return binning.build(self.axes, *self.place(parts, (2,)))

    def _cells(self, curve: Curve | str) -> Array:
        """p_ij and its variance on the online axis' finite bins, with two offline flow bins."""
        edges = binning.finite_edges(self.online_axis)
        size = len(binning.finite_edges(self.axes[self.offline])) + 1
        if not isinstance(curve, MeasuredCurve):
            return np.full((2, len(edges) - 1, size), np.nan)
        columns = curve.source.columns
        bounds = np.concatenate([[0], curve.bounds + 1, [columns.fractions.shape[1]]])
        p, s = (group_sums(cells, bounds) for cells in (columns.fractions, columns.squares))
        cells = np.array([p, np.maximum(s * (1 - 2 * p) + p**2 / columns.entries[:, None], 0)])
        used = (edges[1:] > columns.edges[0]) & (edges[:-1] < columns.edges[-1])
        rows = np.searchsorted(columns.edges[1:-1], (edges[1:] + edges[:-1]) / 2)
        result: Array = cells[:, rows] * used[:, None]
        return result

    def normalized(self) -> AnyHist:
        """I_x(x, y), with the online axis next to the offline one."""
        online, offline = self.online_axis, self.axes[self.offline]
        cells = np.array([self._cells(curve) for curve in self.curves()])
        cells = cells.reshape(*self.further_shape, *cells.shape[1:])
        cells = binning.onto(
            np.pad(cells, [(0, 0)] * (cells.ndim - 2) + [(1, 1), (0, 0)]), online, -2
        )
        cells = np.moveaxis(binning.onto(cells, offline, -1), -3, 0)
        further = [self.axes[i] for i in self.further]
        flow = [(int(axis.traits.underflow), int(axis.traits.overflow)) for axis in further]
        cells = np.pad(cells, [(0, 0), *flow, (0, 0), (0, 0)])
        places = np.array([0, 1] if self.online_first else [1, 0]) + self.offline
        further[self.offline : self.offline] = [online, offline][:: 1 if self.online_first else -1]
        return binning.build(further, *np.moveaxis(cells, (-2, -1), tuple(places + 1)))
