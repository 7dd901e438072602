"""The slices of a counted efficiency: its two histograms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import boost_histogram as bh
import numpy as np

from .. import binning
from .._text import some
from .._typing import AnyHist, Array, Axis, AxisKey, Index
from ..checks.verdict import Check
from ..curves.curve import Curve
from ..estimators.counting import CountedCurve, PassedAndTotal
from .base import NO_SUM, Slices, bin_title

ROUNDING = 1e-5  # sums in single precision may exceed their total by this share


def bin_titles(axes: Sequence[Axis], indices: Index) -> str:
    """Name the first few of some bins."""
    titles = [
        f"bin {', '.join(map(str, index))} ("
        + ", ".join(bin_title(axes, *place) for place in enumerate(index))
        + ")"
        for index in indices[:3].tolist()
    ]
    return some(titles + [""] * (len(indices) - len(titles)), 3)


def require_same_bins(first: Sequence[Axis], second: Sequence[Axis], *names: str) -> None:
    """Refuse histograms whose bins differ."""
    remedy = "; slice or rebin them to the same bins"
    if len(first) != len(second):
        raise ValueError(f"{names[0]} has {len(first)} axes and {names[1]} {len(second)}{remedy}")
    titles = [[binning.axis_name(axis) for axis in axes] for axes in (first, second)]
    if titles[0] != titles[1] and sorted(titles[0]) == sorted(titles[1]):
        raise ValueError(
            f"{names[0]} has the axes {titles[0]} and {names[1]} {titles[1]}; "
            "put them in the same order with .project()"
        )
    for i, (a, b) in enumerate(zip(first, second, strict=True)):
        if a.size != b.size or binning.is_category(a) != binning.is_category(b):
            same = False
        elif binning.is_category(a):
            same = list(a) == list(b)
        else:
            tolerance = binning.EDGE_TOLERANCE * np.abs(a.widths).min()
            same = np.allclose(a.edges, b.edges, rtol=0, atol=tolerance)
        if not same:
            name = f" ({titles[0][i]!r})" if titles[0][i] else ""
            raise ValueError(f"axis {i}{name} differs: {names[0]} has {a}, {names[1]} {b}{remedy}")


@dataclass(frozen=True, eq=False)
class CountedSlices(Slices):
    """Private Weight histograms of the passing events and of all."""

    passed: AnyHist
    total: AnyHist
    offline: int

    @cached_property
    def axes(self) -> tuple[Axis, ...]:  # type: ignore[override]
        return tuple(self.total.axes)

    @cached_property
    def sums(self) -> Array:
        return np.array([a for h in (self.passed, self.total) for a in (h.values(), h.variances())])

    @cached_property
    def _curves(self) -> list[Curve | str]:
        axis = self.axes[self.offline]
        edges = binning.finite_edges(axis)
        sums = np.moveaxis(self.sums, self.offline + 1, -1)[..., binning.finite_bins(axis)]
        rows = sums.reshape(4, -1, len(edges) - 1).swapaxes(0, 1)
        return [CountedCurve(edges, PassedAndTotal(*row)) for row in rows]

    def curves(self) -> list[Curve | str]:
        return self._curves

    def values(self) -> tuple[Array, Array]:
        counts = PassedAndTotal(*self.sums)
        return counts.values, counts.variances

    def interval(self, level: float, method: str | None, total: bool) -> Array:
        return PassedAndTotal(*self.sums).interval(level, method)

    def checks(self) -> list[Check]:
        counts = PassedAndTotal(*self.sums)
        lost = np.argwhere(~counts.valid & (counts.total_sumw2 > 0))
        message = (
            f"negative weights leave the total at or below zero in {bin_titles(self.axes, lost)}, "
            "which is not valid; use wider bins"
        )
        figure, count = "bins whose total is not positive", len(lost)
        return [Check("totals", figure, float(count), 0, not count, message if count else "")]

    def select(self, index: Any) -> Slices | None:
        passed, total = self.passed[index], self.total[index]
        if not isinstance(total, bh.Histogram):
            items = index.values() if isinstance(index, dict) else np.ravel(np.array(index, object))
            if any(item is sum or getattr(item, "step", None) is sum for item in items):
                raise ValueError(NO_SUM + ", as eff[::len(eff.axes[0]) * 1j] does for all of it")
            return None
        name = binning.axis_name(self.axes[self.offline])
        names = [binning.axis_name(axis) for axis in total.axes]
        same = len(names) == len(self.axes)
        offline = names.index(name) if name and name in names else first_scale(total.axes)
        return CountedSlices(passed, total, self.offline if same else offline)  # type: ignore[arg-type]

    def reordered(self, order: Sequence[int]) -> Slices:
        passed, total = (h.project(*order) for h in (self.passed, self.total))
        return CountedSlices(passed, total, order.index(self.offline))

    def along(self, position: int) -> Slices:
        if len(self.axes) == 2:
            binning.require_scale(self.axes[1 - position], "offline")
            return replace(self, offline=1 - position)
        return super().along(position)


def first_scale(axes: Sequence[Axis]) -> int:
    """The position of the first axis that is no category, or 0."""
    return next((i for i, axis in enumerate(axes) if not binning.is_category(axis)), 0)


def count(passed: binning.Cells, total: binning.Cells, offline: AxisKey | None) -> CountedSlices:
    """Check that ``passed`` is a part of ``total``, and copy both."""
    axes = total.axes
    require_same_bins(passed.axes, axes, "passed", "total")
    if not total.sumw2[total.inner()].any():
        raise ValueError("total is empty; check its selection and the range of its axes")
    if passed.sumw.shape != total.sumw.shape:  # only one of them has flow bins
        passed, total = (
            binning.Cells(axes, c.sumw[c.inner()], c.sumw2[c.inner()]) for c in (passed, total)
        )
    made = [binning.build(axes, c.sumw, c.sumw2) for c in (passed, total)]
    (k, k2), (n, n2) = ((h.values(), np.asarray(h.variances())) for h in made)
    # With negative weights the passing sum may exceed the total, but its squares cannot; and
    # failing events with any weight leave some squares.
    excess = (k2 > n2 * (1 + ROUNDING)) | ((k2 >= n2) & (k - n > ROUNDING * np.abs(n)))
    excess |= (k > n) & (k == k2) & (n == n2)
    if excess.any():
        raise ValueError(
            f"passed is not a part of total in {bin_titles(axes, np.argwhere(excess))}: "
            f"{k[excess][0]:g} of {n[excess][0]:g}; pass (passed, total) in this order, with the "
            "same weights, and fill total with every event that is in passed"
        )
    position = first_scale(axes) if offline is None else binning.find_axis(axes, offline, "offline")
    return CountedSlices(made[0], made[1], position)
