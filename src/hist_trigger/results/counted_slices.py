"""The slices of a counted efficiency: its two histograms, checked and copied."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import boost_histogram as bh
import numpy as np

from .. import binning
from .._typing import AnyHist, Array, Axis, AxisKey, Index, Span
from ..curves.correction import CorrectedSpectrum, Triggered, divide
from ..curves.curve import Curve
from ..estimators.counting import PassedAndTotal, counted_curve
from ..estimators.counting_checks import warn_of_counted_weights
from ..estimators.drift import Scores, counted_scores
from ..estimators.outcome import Check
from ..messages import Message, Text
from ..storage.schema import Contents
from .slices import NO_SUM, Slices, bins_in_span, is_sum, item_for_each_axis

ROUNDING = 1e-5  # sums in single precision may exceed their total by this share
CLEAR_RISE = 0.2  # a later axis is the turn-on if the efficiency rises so much more along it
SURELY = 0.95  # the confidence with which such a rise is measured
NAMED_BINS = 3  # a message names no more


def _without_flow(axes: Sequence[Axis], cells: Array) -> Array:
    return cells[(slice(None), *(binning.inner(axis) for axis in axes))]


def _name_bins(axes: Sequence[Axis], indices: Index) -> str:
    """Name the first few of some bins."""
    names = []
    for index in indices[:NAMED_BINS].tolist():
        numbers = ", ".join(str(i) for i in index)
        places = ", ".join(binning.bin_title(axes, axis, i) for axis, i in enumerate(index))
        names.append(f"bin {numbers} ({places})")
    more = len(indices) - len(names)
    return f"{', '.join(names)} and {more} more" if more else ", ".join(names)


@dataclass(frozen=True, eq=False)
class CountedSlices(Slices):
    """Private copies of the passing events and of all. Histograms are made only to slice them."""

    axes: tuple[Axis, ...]
    cells: Array  # the fields of PassedAndTotal in a first dimension, with the flow bins
    offline: int

    @classmethod
    def of(cls, passed: AnyHist, total: AnyHist, offline: int | None) -> "CountedSlices":
        """From private histograms. Without ``offline``, the axis of the turn-on is found."""
        axes = tuple(total.axes)
        cells = np.array([a for h in (passed, total) for a in (h.values(True), h.variances(True))])
        return cls(axes, cells, _turn_on_axis(axes, cells) if offline is None else offline)

    @property
    def kind(self) -> str:
        return "Counted"

    @cached_property
    def _counts(self) -> PassedAndTotal:
        return PassedAndTotal(*_without_flow(self.axes, self.cells))

    @cached_property
    def _by_slice(self) -> list[PassedAndTotal]:
        """The counts in the finite bins of each slice."""
        sums = np.moveaxis(_without_flow(self.axes, self.cells), self.offline + 1, -1)
        sums = sums.reshape(len(sums), -1, sums.shape[-1])
        sums = sums[..., binning.finite_bins(self.axes[self.offline])]
        return [PassedAndTotal(*one_slice) for one_slice in sums.swapaxes(0, 1)]

    @cached_property
    def _curves(self) -> list[Curve]:
        axis = self.axes[self.offline]
        edges = binning.finite_edges(axis)
        return [counted_curve(edges, counts, axis.traits.discrete) for counts in self._by_slice]

    def curves(self) -> Sequence[Curve | None]:
        return self._curves

    # All slices at once, and with any infinite bins

    def values(self) -> Array:
        return self._counts.values

    def variances(self) -> Array:
        return self._counts.nonzero_variances()

    def interval(self, level: float, method: str | None = None, total: bool = False) -> Array:
        return self._counts.interval(level, method)

    def sources(self) -> list[str]:
        return []

    def checks(self, only_failed: bool = False) -> list[Check]:
        lost = ~self._counts.valid & (self._counts.total_sumw2 > 0)
        count = np.count_nonzero(lost)
        passed = Check("totals", "bins whose total is not positive", 0.0, 0, True, "")
        if not count:
            return [] if only_failed else [passed]
        cause = (
            "negative weights leave the total at or below zero in "
            f"{_name_bins(self.axes, np.argwhere(lost))}, which is not valid"
        )
        message = Message(cause, "use wider bins")
        return [replace(passed, value=float(count), ok=False, message=message)]

    def own_spectra(self, minimum: float) -> list[CorrectedSpectrum | None]:
        return [
            divide(
                Triggered(counts.passed, counts.passed_sumw2),
                curve,
                curve.noise.with_events(),
                minimum,
            )
            for counts, curve in zip(self._by_slice, self._curves, strict=True)
        ]

    def drift_scores(self, span: Span | None) -> Scores | None:
        """A slice in which nothing passes is dead, and no part of the test."""
        edges = binning.finite_edges(self.axes[self.offline])
        bins = bins_in_span(edges, span)
        in_span = {number: counts[bins] for number, counts in enumerate(self._by_slice)}
        alive = {number: counts for number, counts in in_span.items() if counts.passed.sum() > 0}
        return counted_scores(alive, edges[bins.start : bins.stop + 1]) if alive else None

    def contents(self) -> Contents:
        passed = binning.Cells(self.axes, self.cells[0], self.cells[1])
        total = binning.Cells(self.axes, self.cells[2], self.cells[3])
        return Contents(self.axes, self.offline, passed, total)

    # Chaining

    @cached_property
    def _histograms(self) -> tuple[AnyHist, AnyHist]:
        """Passed and total."""
        passed = binning.build(self.axes, self.cells[0], self.cells[1])
        total = binning.build(self.axes, self.cells[2], self.cells[3])
        return passed, total

    def with_offline(self, position: int) -> Slices:
        return self if position == self.offline else replace(self, offline=position)

    def with_every_bin(self) -> Slices:
        """The same counts on a plain turn-on axis, on which infinite bins are bins like others."""
        axes = list(self.axes)
        axes[self.offline] = bh.axis.Regular(axes[self.offline].size, 0, 1)
        passed = binning.build(axes, self._counts.passed, self._counts.passed_sumw2)
        total = binning.build(axes, self._counts.total, self._counts.total_sumw2)
        return CountedSlices.of(passed, total, self.offline)

    def _on(self, kept: Sequence[int], passed: AnyHist, total: AnyHist) -> "CountedSlices":
        """The slices of histograms that have ``kept`` some of our axes."""
        return self.of(passed, total, kept.index(self.offline) if self.offline in kept else None)

    def select(self, index: Any) -> Slices | None:
        passed: Any = self._histograms[0][index]
        total: Any = self._histograms[1][index]
        items = item_for_each_axis(self.axes, index)
        if isinstance(total, bh.Histogram):
            kept = [
                position
                for position, item in enumerate(items)
                if isinstance(item, slice | list | bh.rebin) and not is_sum(item)
            ]
            return self._on(kept, passed, total)  # type: ignore[arg-type]
        if any(is_sum(item) for item in items):
            remedy = NO_SUM.remedy + ", as eff[::len(eff.axes[0]) * 1j] does for all of it"
            raise ValueError(Message(NO_SUM.cause, remedy))
        return None

    def project(self, order: Sequence[int], flow: bool) -> Slices:
        if not order:
            raise ValueError(NO_SUM)
        options = {} if flow else {"flow": False}
        passed, total = (h.project(*order, **options) for h in self._histograms)
        return self._on(order, passed, total)


def _rise_along(axes: Sequence[Axis], cells: Array, position: int) -> float:
    """How much the efficiency surely gains along one axis, from its start to its end."""
    others = tuple(i + 1 for i in range(len(axes)) if i != position)
    sums = _without_flow(axes, cells).sum(axis=others)[:, binning.finite_bins(axes[position])]
    _, at_start = PassedAndTotal(*sums.cumsum(axis=1)).interval(SURELY, "wilson")
    at_end, _ = PassedAndTotal(*sums[:, ::-1].cumsum(axis=1)).interval(SURELY, "wilson")
    return float(np.fmax.reduce(at_end, initial=0) - np.fmin.reduce(at_start, initial=1))


def _turn_on_axis(axes: Sequence[Axis], cells: Array) -> int:
    """The axis named "offline"; else the first with a scale, unless another clearly rises more."""
    if len(axes) == 1:
        return 0
    names = [binning.axis_name(axis) for axis in axes]
    if "offline" in names:
        return names.index("offline")
    scales = [i for i, axis in enumerate(axes) if not binning.is_category(axis)]
    if not scales:
        return 0
    candidates = [i for i in scales if binning.has_finite_bin(axes[i])] or scales[:1]
    if len(candidates) == 1:
        return candidates[0]
    rises = [_rise_along(axes, cells, position) for position in candidates]
    rises[0] += CLEAR_RISE
    return candidates[int(np.argmax(rises))]


def stacked(passed: binning.Cells, total: binning.Cells) -> Array:
    """A copy of both, as the ``cells`` of CountedSlices."""
    if passed.sumw.shape == total.sumw.shape:
        return np.array([passed.sumw, passed.sumw2, total.sumw, total.sumw2])
    cells = np.zeros((4, *total.sumw.shape))  # only one of them has flow bins
    _without_flow(total.axes, cells)[...] = [
        passed.sumw[passed.inner()],
        passed.sumw2[passed.inner()],
        total.sumw[total.inner()],
        total.sumw2[total.inner()],
    ]
    return cells


def _require_part_of_total(axes: Sequence[Axis], cells: Array) -> None:
    passed, passed_sumw2, total, total_sumw2 = _without_flow(axes, cells)
    if not np.count_nonzero(total_sumw2):
        cause = "total is empty"
        raise ValueError(Message(cause, "check its selection and the range of its axes"))
    # With negative weights the passing sum may exceed the total, but its squares cannot; and
    # failing events with any weight leave some squares.
    excess = passed_sumw2 > total_sumw2 * (1 + ROUNDING)
    excess |= (passed_sumw2 >= total_sumw2) & (passed - total > ROUNDING * np.abs(total))
    excess |= (passed > total) & (passed == passed_sumw2) & (total == total_sumw2)
    if np.count_nonzero(excess):
        cause = (
            f"passed is not a part of total in {_name_bins(axes, np.argwhere(excess))}: "
            f"{passed[excess][0]:g} of {total[excess][0]:g}"
        )
        order = Text(
            "pass (passed, total) in this order", "give the passing events first, then --total"
        )
        remedy = (
            order + ", with the same weights, and fill total with every event that is in passed"
        )
        raise ValueError(Message(cause, remedy))


def count(passed: binning.Cells, total: binning.Cells, offline: AxisKey | None) -> CountedSlices:
    """Check that ``passed`` is a part of ``total``, and copy both."""
    axes = tuple(copy.copy(axis) for axis in total.axes)
    passed = binning.by_label(passed, total.axes)
    binning.require_same_bins(passed.axes, total.axes, "passed", "total")
    cells = stacked(passed, total)
    _require_part_of_total(axes, cells)
    if offline is None:
        position = _turn_on_axis(axes, cells)
    else:
        position = binning.find_axis(axes, offline, "offline")
    warn_of_counted_weights(passed, total, position)
    return CountedSlices(axes, cells, position)
