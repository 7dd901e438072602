"""The slices of a counted efficiency: its two histograms."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import boost_histogram as bh
import numpy as np

from .. import binning
from .._text import some
from .._typing import AnyHist, Array, Axis, AxisKey, Index
from ..checks import counted_plateau
from ..checks.verdict import Check
from ..checks.weights import warn_of_counted_weights
from ..curves.curve import Curve
from ..estimators.counting import CountedCurve, PassedAndTotal
from .base import NO_SUM, Slices, bin_title, per_axis
from .matching import by_label, require_same_bins

ROUNDING = 1e-5  # sums in single precision may exceed their total by this share
CLEAR_RISE = 0.2  # a later axis is the turn-on if the efficiency rises so much more along it


def _without_flow(axes: Sequence[Axis], cells: Array) -> Array:
    return cells[(slice(None), *map(binning.inner, axes))]


def bin_titles(axes: Sequence[Axis], indices: Index) -> str:
    """Name the first few of some bins."""
    titles = [
        f"bin {', '.join(map(str, index))} ("
        + ", ".join(bin_title(axes, *place) for place in enumerate(index))
        + ")"
        for index in indices[:3].tolist()
    ]
    return some(titles + [""] * (len(indices) - len(titles)), 3)


@dataclass(frozen=True, eq=False)
class CountedSlices(Slices):
    """Private copies of the passing events and of all. Histograms are made only to slice them."""

    axes: tuple[Axis, ...]
    cells: Array  # both sums of the passing events, and of all, with the flow bins
    offline: int

    @classmethod
    def of(cls, passed: AnyHist, total: AnyHist, offline: int | None) -> "CountedSlices":
        """From private histograms. Without ``offline``, the axis of the turn-on is found."""
        axes = tuple(total.axes)
        cells = np.array([a for h in (passed, total) for a in (h.values(True), h.variances(True))])
        return cls(axes, cells, turn_on_axis(axes, cells) if offline is None else offline)

    @cached_property
    def passed(self) -> AnyHist:
        return binning.build(self.axes, *self.cells[:2])

    @cached_property
    def total(self) -> AnyHist:
        return binning.build(self.axes, *self.cells[2:])

    @cached_property
    def sums(self) -> Array:
        return _without_flow(self.axes, self.cells)

    @cached_property
    def _counts(self) -> PassedAndTotal:
        return PassedAndTotal(*self.sums)

    @cached_property
    def _curves(self) -> list[CountedCurve]:
        axis = self.axes[self.offline]
        edges = binning.finite_edges(axis)
        if not self.further and len(edges) > axis.size and axis.value(0) == edges[0]:
            return [CountedCurve(edges, self._counts, axis.traits.discrete)]
        sums = np.moveaxis(self.sums, self.offline + 1, -1)[..., binning.finite_bins(axis)]
        rows = sums.reshape(4, -1, len(edges) - 1).swapaxes(0, 1)
        return [CountedCurve(edges, PassedAndTotal(*row), axis.traits.discrete) for row in rows]

    def curves(self) -> list[Curve | str]:
        return list(self._curves)

    def values(self) -> tuple[Array, Array]:
        return self._counts.values, self._counts.variances

    def interval(self, level: float, method: str | None, total: bool) -> Array:
        return self._counts.interval(level, method)

    def checks(self, failed: bool = False) -> list[Check]:
        lost = ~self._counts.valid & (self._counts.total_sumw2 > 0)
        if failed and not np.count_nonzero(lost):
            return []
        message = (
            "negative weights leave the total at or below zero in "
            f"{bin_titles(self.axes, np.argwhere(lost))}, which is not valid; use wider bins"
        )
        figure, count = "bins whose total is not positive", int(lost.sum())
        return [Check("totals", figure, float(count), 0, not count, message if count else "")]

    @cached_property
    def _plateau_checks(self) -> list[tuple[Check, bool]]:
        return [
            (replace(check, where=where), counted_plateau.rises(curve))
            for curve, where in zip(self._curves, self.slice_names(), strict=True)
            for check in counted_plateau.check(curve)
        ]

    def plateau_checks(self, only_turn_ons: bool = False) -> list[Check]:
        axis = self.axes[self.offline]
        if binning.is_category(axis) or np.isfinite(axis.edges).sum() < 2:
            return []
        return [check for check, rises in self._plateau_checks if rises or not only_turn_ons]

    def on_bin_numbers(self) -> "CountedSlices":
        """The same counts on a plain turn-on axis, on which infinite bins are bins like others."""
        axes = list(self.axes)
        axes[self.offline] = bh.axis.Regular(axes[self.offline].size, 0, 1)
        passed, total = (binning.build(axes, *sums) for sums in (self.sums[:2], self.sums[2:]))
        return CountedSlices.of(passed, total, self.offline)

    def _on(self, kept: Sequence[int], passed: AnyHist, total: AnyHist) -> "CountedSlices":
        """The slices of histograms that have ``kept`` some of our axes."""
        return self.of(passed, total, kept.index(self.offline) if self.offline in kept else None)

    def select(self, index: Any) -> Slices | None:
        passed, total = self.passed[index], self.total[index]
        if not isinstance(total, bh.Histogram):
            items = index.values() if isinstance(index, dict) else np.ravel(np.array(index, object))
            if any(item is sum or getattr(item, "step", None) is sum for item in items):
                raise ValueError(NO_SUM + ", as eff[::len(eff.axes[0]) * 1j] does for all of it")
            return None
        kept = [
            i
            for i, item in enumerate(per_axis(self.axes, index))
            if isinstance(item, slice | list | bh.rebin) and getattr(item, "step", None) is not sum
        ]
        return self._on(kept, passed, total)  # type: ignore[arg-type]

    def project(self, order: Sequence[int], flow: bool) -> Slices:
        if not order:
            raise ValueError(NO_SUM)
        options = {} if flow else {"flow": False}
        return self._on(order, *(h.project(*order, **options) for h in (self.passed, self.total)))

    def along(self, positions: Sequence[int]) -> Slices:
        left = [i for i in range(len(self.axes)) if i not in positions]
        if len(left) != 1:
            return super().along(positions)
        binning.require_scale(self.axes[left[0]], "offline")
        return Slices.along(replace(self, offline=left[0]), positions)


def _rise(axes: Sequence[Axis], cells: Array, position: int) -> float:
    """How much the efficiency surely gains along one axis, from its start to its end."""
    others = tuple(i + 1 for i in range(len(axes)) if i != position)
    sums = _without_flow(axes, cells).sum(axis=others)[:, binning.finite_bins(axes[position])]
    starts, ends = (PassedAndTotal(*np.cumsum(sums[:, ::way], axis=1)) for way in (1, -1))
    lowest, highest = starts.interval(0.95, "wilson")[1], ends.interval(0.95, "wilson")[0]
    return float(np.fmax.reduce(highest, initial=0) - np.fmin.reduce(lowest, initial=1))


def turn_on_axis(axes: Sequence[Axis], cells: Array) -> int:
    """The axis named "offline"; else the first with a scale, unless another clearly rises more."""
    if len(axes) == 1:
        return 0
    if "offline" in (names := list(map(binning.axis_name, axes))):
        return names.index("offline")
    scales = [i for i, axis in enumerate(axes) if not binning.is_category(axis)]
    scales = [i for i in scales if np.isfinite(axes[i].edges).sum() > 1] or scales[:1]
    if len(scales) < 2:
        return scales[0] if scales else 0
    return max(scales, key=lambda i: _rise(axes, cells, i) + CLEAR_RISE * (i == scales[0]))


def count(passed: binning.Cells, total: binning.Cells, offline: AxisKey | None) -> CountedSlices:
    """Check that ``passed`` is a part of ``total``, and copy both."""
    axes = tuple(map(copy.copy, total.axes))
    passed = by_label(passed, total.axes)
    require_same_bins(passed.axes, total.axes, "passed", "total")
    sums, inner = (passed.sumw, passed.sumw2, total.sumw, total.sumw2), total.inner()
    if passed.sumw.shape == total.sumw.shape:
        cells = np.array(sums)
    else:  # only one of them has flow bins
        cells = np.zeros((4, *total.sumw.shape))
        for row, own, part in zip(cells, sums, (passed, passed, total, total), strict=True):
            row[inner] = own[part.inner()]
    k, k2, n, n2 = cells[(slice(None), *inner)]
    if not np.count_nonzero(n2):
        raise ValueError("total is empty; check its selection and the range of its axes")
    # With negative weights the passing sum may exceed the total, but its squares cannot; and
    # failing events with any weight leave some squares.
    excess = (k2 > n2 * (1 + ROUNDING)) | ((k2 >= n2) & (k - n > ROUNDING * np.abs(n)))
    excess |= (k > n) & (k == k2) & (n == n2)
    if np.count_nonzero(excess):
        raise ValueError(
            f"passed is not a part of total in {bin_titles(axes, np.argwhere(excess))}: "
            f"{k[excess][0]:g} of {n[excess][0]:g}; pass (passed, total) in this order, with the "
            "same weights, and fill total with every event that is in passed"
        )
    position = (
        turn_on_axis(axes, cells)
        if offline is None
        else binning.find_axis(axes, offline, "offline")
    )
    warn_of_counted_weights(passed, total, position)
    return CountedSlices(axes, cells, position)
