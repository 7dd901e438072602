"""The slices of a calibration-free efficiency, each estimated by itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import boost_histogram as bh
import numpy as np

from .. import binning
from .._typing import AnyHist, Array, Axis, Index
from ..checks.verdict import Check
from ..curves.calibration_free import CalibrationFreeCurve
from ..curves.curve import Curve
from ..numerics import centres, group_sums
from .base import NO_SUM, Slices, axis_title, per_axis


class Slice(NamedTuple):
    """The outcome for one bin of the further axes."""

    threshold: float | None  # files of format version 1 do not have it
    curve: CalibrationFreeCurve | str  # or the reason why there is none
    checks: tuple[Check, ...] = ()


def edge_numbers(axis: Axis) -> Index:
    """The place of each edge of an axis among its finite edges in ascending order."""
    edges = np.asarray(axis.edges)
    return np.where(edges == -np.inf, -1, np.searchsorted(binning.finite_edges(axis), edges))


def _trace(axis: Axis, item: Any) -> tuple[Axis | None, Index, Index]:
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
class CalibrationFreeSlices(Slices):
    """Curves on the input's bins, seen through the slices and rebins made since."""

    axes: tuple[Axis, ...]
    offline: int
    bounds: Index  # for each edge of the offline axis, its number among the input's finite edges
    each: tuple[Slice, ...]  # in C order
    online_axis: Axis
    online_first: bool  # whether the online axis stood before the offline axis in the input
    options: dict[str, object] | None  # a record of the call, for saved files
    shared: int | None = None

    @cached_property
    def _curves(self) -> list[Curve | str]:
        discrete = self.axes[self.offline].traits.discrete
        return [
            replace(curve, discrete=True) if discrete and not isinstance(curve, str) else curve
            for _, curve, _ in self.each
        ]

    def curves(self) -> list[Curve | str]:
        return self._curves

    def collect(self, part: Callable[[CalibrationFreeCurve], Array], *lead: int) -> Array:
        """Put a ``part`` of every curve onto the axes."""
        return self.place([None if isinstance(c, str) else part(c) for _, c, _ in self.each], lead)

    def values(self) -> tuple[Array, Array]:
        return self.collect(lambda curve: curve.values), self.collect(lambda curve: curve.variances)

    def interval(self, level: float, method: str | None, total: bool) -> Array:
        return self.collect(lambda c: (c.total_interval if total else c.interval)(level, method), 2)

    def shifts(self) -> dict[str, Array]:
        curves = [
            None if isinstance(c, str) else (c.shifts(), 0 * c.values) for _, c, _ in self.each
        ]
        names = dict.fromkeys(name for curve in curves if curve for name in curve[0])
        return {name: self.place([c and c[0].get(name, c[1]) for c in curves]) for name in names}

    def checks(self, failed: bool = False) -> list[Check]:
        result: list[Check] = []
        for (_, curve, checks), where in zip(self.each, self.slice_names(), strict=True):
            if isinstance(curve, str):
                message = f"nothing could be measured, so the values are NaN: {curve}"
                checks = (Check("measurable", "failed", 1.0, 0, False, message),)
            kept = [check for check in checks if not (failed and check.ok)]
            result += [replace(check, where=where) if where else check for check in kept]
        return result

    def select(self, index: Any) -> Slices | None:
        items = per_axis(self.axes, index)
        if any(isinstance(item, np.ndarray) and item.ndim for item in items):
            return None
        traced = [_trace(axis, item) for axis, item in zip(self.axes, items, strict=True)]
        numbers = np.arange(len(self.each)).reshape(self.further_shape)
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
        kept = {i: new for i, (new, _, _) in enumerate(traced) if new is not None}
        bounds = self.bounds[np.append(first, first[-1] + count[-1])]
        finite = np.sort(bounds[np.isfinite(axis.edges)])
        each = tuple(
            Slice(cut, curve if isinstance(curve, str) else replace(curve, bounds=finite), checks)
            for cut, curve, checks in (self.each[i] for i in np.ravel(numbers))
        )
        axes, offline = tuple(kept.values()), list(kept).index(self.offline)
        shared = list(kept).index(self.shared) if self.shared in kept else None
        return replace(self, axes=axes, offline=offline, bounds=bounds, each=each, shared=shared)

    def project(self, order: Sequence[int], flow: bool) -> Slices:
        if len(order) < len(self.axes):
            raise ValueError(NO_SUM)
        numbers = np.arange(len(self.each)).reshape(self.further_shape)
        numbers = numbers.transpose([self.further.index(i) for i in order if i != self.offline])
        return replace(
            self,
            axes=tuple(self.axes[i] for i in order),
            offline=order.index(self.offline),
            each=tuple(self.each[i] for i in numbers.ravel()),
            shared=None if self.shared is None else order.index(self.shared),
        )

    def projection(self) -> AnyHist:
        """I_x(y)."""
        return binning.build(self.axes, *self.collect(CalibrationFreeCurve.projected, 2))

    def _cells(self, curve: Curve | str) -> Array:
        """p_ij and its variance on the online axis' finite bins, with two offline flow bins."""
        edges = binning.finite_edges(self.online_axis)
        size = len(binning.finite_edges(self.axes[self.offline])) + 1
        if not isinstance(curve, CalibrationFreeCurve):
            return np.full((2, len(edges) - 1, size), np.nan)
        columns = curve.projection.columns
        bounds = np.concatenate([[0], curve.bounds + 1, [columns.sumw.shape[1]]])
        p = group_sums(columns.shares(), bounds)
        s = group_sums(columns.sumw2, bounds) / columns.totals[:, None] ** 2
        cells = np.array([p, np.maximum(s * (1 - 2 * p) + p**2 / columns.entries[:, None], 0)])
        used = (edges[1:] > columns.edges[0]) & (edges[:-1] < columns.edges[-1])
        rows = np.searchsorted(columns.edges[1:-1], centres(edges))
        return np.where(used[:, None], cells[:, rows], 0)

    def normalized(self) -> AnyHist:
        """I_x(x, y), with the online axis next to the offline one."""
        online, offline = self.online_axis, self.axes[self.offline]
        cells = np.array([self._cells(curve) for curve in self.curves()])
        cells = cells.reshape(*self.further_shape, *cells.shape[1:])
        cells = np.pad(cells, [(0, 0)] * (cells.ndim - 2) + [(1, 1), (0, 0)])
        cells = np.moveaxis(binning.onto(binning.onto(cells, online, -2), offline, -1), -3, 0)
        further = [self.axes[i] for i in self.further]
        flow = [(int(axis.traits.underflow), int(axis.traits.overflow)) for axis in further]
        cells = np.pad(cells, [(0, 0), *flow, (0, 0), (0, 0)])
        places = np.array([0, 1] if self.online_first else [1, 0]) + self.offline
        further[self.offline : self.offline] = [online, offline][:: 1 if self.online_first else -1]
        return binning.build(further, *np.moveaxis(cells, (-2, -1), tuple(places + 1)))
