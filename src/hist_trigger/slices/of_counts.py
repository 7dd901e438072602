"""The slices of a counted efficiency: its two histograms, checked and copied."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from .. import binning
from .._typing import AnyHist, Array, Axis, AxisKey, Index, Span
from ..compare.agreement import significance_among_counts
from ..compare.drift import Scores, counted_scores
from ..curves.correction import CorrectedSpectrum, Triggered, divide
from ..curves.curve import Curve, limits_kept_by, new_origin, sample_name
from ..curves.replica import Draws, unseen_errors, varied
from ..estimators.check_table import CHECKS
from ..estimators.counting import PassedAndTotal, counted_curve
from ..estimators.counting_checks import check_agreement, warn_of_counted_weights
from ..estimators.counting_faults import Excess, runaway_weights
from ..estimators.outcome import Check, judge
from ..messages import Message, Text
from ..significance import EVIDENCE, SIGNIFICANT
from .base import Slices, bins_in_span, closed_edges, plain_axes
from .grid import CurveGrid, bin_ranges
from .indexing import NO_FLOW, NO_SUM, Selected, selections

# A later axis is taken as the turn-on's if the efficiency rises along it by this much more than
# along the first.
CLEAR_RISE = 0.2
SURELY = 0.95  # the confidence level of the bounds from which that rise is measured
NAMED_BINS = 3  # the most bins that a message names


def _without_flow(axes: Sequence[Axis], cells: Array) -> Array:
    return cells[(slice(None), *(binning.inner(axis) for axis in axes))]


def name_bins(axes: Sequence[Axis], indices: Index) -> str:
    """Name the first few of some bins."""
    names = []
    for index in indices[:NAMED_BINS].tolist():
        numbers = ", ".join(str(i) for i in index)
        places = ", ".join(binning.bin_title(axes, axis, i) for axis, i in enumerate(index))
        names.append(f"bin {numbers} ({places})")
    more = len(indices) - len(names)
    return f"{', '.join(names)} and {more} more" if more else ", ".join(names)


def _with_picks(origin: str, picks: Sequence[str], merging: str = "") -> str:
    """The origin, which identifies a measurement, after these bins are picked in any order.

    It is a name, and a line for each pick. Any ``merging`` of slices makes other measurements,
    so it changes the name.
    """
    name, *earlier = origin.split("\n")
    return "\n".join([name + merging, *sorted([*earlier, *picks])])


@dataclass(frozen=True)
class Sample:
    """One of the counted samples in a combination, with the fields of its own CountedSlices."""

    name: str
    origin: str
    cells: Array
    moved: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class CountedSlices(Slices):
    """Private copies of the passing events and of all. Histograms are made only to slice them."""

    axes: tuple[Axis, ...]
    cells: Array  # the fields of PassedAndTotal in a first dimension, with the flow bins
    offline: int
    # By systematic source: the change of the passing sums, which adds over bins as they do.
    moved: Mapping[str, Array] = field(default_factory=dict)
    origin: str = field(default_factory=new_origin)  # as a curve's, for all slices together
    samples: tuple[Sample, ...] = ()  # if it is a combination

    @classmethod
    def sum_of(cls, axes: Sequence[Axis], offline: int, samples: Sequence[Sample]) -> Self:
        """The counts of several samples together.

        A constant weight changes no efficiency, so it must not decide how much a sample counts.
        Each is scaled to its effective number of events, and the sum keeps its total.
        """
        counts = [PassedAndTotal(*sample.cells) for sample in samples]
        totals = np.array([abs(each.total.sum()) for each in counts])
        squares = np.array([each.total_sumw2.sum() for each in counts])
        factors = np.divide(totals, squares, out=np.ones(len(samples)), where=squares > 0)
        factors *= totals.sum() / (factors @ totals)
        cells = np.zeros((4, *(axis.extent for axis in axes)))
        moved: dict[str, Array] = {}
        for sample, factor in zip(samples, factors, strict=True):
            cells[::2] += factor * sample.cells[::2]  # the sums of weights, passed and total
            cells[1::2] += factor**2 * sample.cells[1::2]  # and those of their squares
            for source, change in sample.moved.items():
                moved[source] = moved.get(source, 0) + factor * change
        origin = " and ".join(sorted(sample.origin for sample in samples))
        return cls(tuple(axes), cells, offline, moved, origin, tuple(samples))

    @cached_property
    def _sample_slices(self) -> list["CountedSlices"]:
        return [
            CountedSlices(self.axes, sample.cells, self.offline, sample.moved, sample.origin)
            for sample in self.samples
        ]

    @property
    def kind(self) -> str:
        return "Counted"

    @property
    def inner_cells(self) -> Array:
        """The ``cells`` without the flow bins."""
        return _without_flow(self.axes, self.cells)

    @cached_property
    def _given(self) -> PassedAndTotal:
        """The sums in the ordinary bins, with the turn-on's axis last."""
        return PassedAndTotal(*map(self.offline_last, self.inner_cells))

    @cached_property
    def _excess(self) -> Excess:
        return Excess.of(self._given)

    @cached_property
    def _counts(self) -> PassedAndTotal:
        """The sums on the axes, without stray hits and without slices that have too many hits."""
        if not np.count_nonzero(self._excess.bins):
            if self.offline == len(self.axes) - 1:
                return self._given  # with all that it has worked out
            return PassedAndTotal(*self.inner_cells)
        sums = self._excess.removed_from(self._given)
        return PassedAndTotal(*np.moveaxis(sums, -1, self.offline + 1))

    @cached_property
    def finite_edges(self) -> Array:
        """The finite edges of the turn-on's axis, in ascending order."""
        return binning.finite_edges(self.axes[self.offline])

    @cached_property
    def counts_by_slice(self) -> PassedAndTotal:
        """The counts in the finite bins, with one row for each slice."""
        return PassedAndTotal(*map(self.rows, self._counts.sums))

    @cached_property
    def shifts_by_slice(self) -> dict[str, Array]:
        """The systematic shifts in the finite bins, with one row for each slice."""
        return {source: self.rows(shift) for source, shift in self.shifts().items()}

    def picks(self, bins: Mapping[int, int]) -> list[str]:
        """The names of one bin each of some axes, by their positions. No slicing changes them."""
        names = []
        for position, index in bins.items():
            axis = self.axes[position]
            place = self._bin_names[position][index] if 0 <= index < axis.size else f"flow {index}"
            names.append(repr((binning.axis_name(axis) or self._unnamed(position), place)))
        return names

    def _unnamed(self, position: int) -> str:
        if position == self.offline:
            return "offline"
        return f"{self.further.index(position)} of {len(self.further)}"

    @cached_property
    def _bin_names(self) -> list[list[Any]]:
        return [bin_ranges(axis) for axis in self.axes]

    def origin_of(self, bins: Mapping[int, int]) -> str:
        """The origin of the counts in one bin each of some axes, by their positions."""
        return _with_picks(self.origin, self.picks(bins))

    def curve(self, number: int) -> Curve:
        indices = map(int, np.unravel_index(number, self.further_shape))
        curve = counted_curve(
            self.finite_edges,
            self.counts_by_slice[number],
            self.axes[self.offline].traits.discrete,
            shifts={source: rows[number] for source, rows in self.shifts_by_slice.items()},
            origin=self.origin_of(dict(zip(self.further, indices, strict=True))),
        )
        inputs = []
        for sample, slices in zip(self.samples, self._sample_slices, strict=True):
            given = slices.curve(number)
            if given.valid.any():
                inputs.append(given.noise.shown(given, sample.name))
        return replace(curve, inputs=tuple(inputs)) if inputs else curve

    @cached_property
    def _curves(self) -> list[Curve]:
        return [self.curve(number) for number in range(self.count)]

    def curves(self) -> Sequence[Curve | None]:
        return self._curves

    # All slices at once, and with any infinite bins

    def values(self) -> Array:
        return self._counts.values

    def variances(self) -> Array:
        return self._counts.nonzero_variances()

    def interval(self, level: float, method: str | None = None, total: bool = False) -> Array:
        if total and self.moved:
            return CurveGrid.interval(self.with_every_bin(), level, method, total)
        return self._counts.interval(level, method)

    def sources(self) -> list[str]:
        return list(self.moved)

    def shifts(self) -> dict[str, Array]:
        if not self.moved:
            return {}
        inner = tuple(binning.inner(axis) for axis in self.axes)
        total = np.where(self._counts.valid, self._counts.total, np.nan)
        return {source: change[inner] / total for source, change in self.moved.items()}

    @property
    def systematics_known(self) -> bool:
        return True

    @cached_property
    def _disagreement(self) -> list[float]:
        """How significantly the samples of a combination differ in each slice, in sigma."""
        samples = [slices.with_every_bin() for slices in self._sample_slices]
        counts = [slices.counts_by_slice for slices in samples]
        shifts = [slices.shifts_by_slice for slices in samples]
        return significance_among_counts(counts, shifts).tolist() if samples else []

    def checks_of(self, number: int) -> tuple[Check, ...]:
        return tuple(map(check_agreement, self._disagreement[number : number + 1]))

    def checks(self, only_failed: bool = False) -> list[Check]:
        checks = [self._check_totals(), *self._check_excess(), *self._check_weights()]
        names = self.slice_names() if self.samples else []
        for sigmas, where in zip(self._disagreement, names, strict=True):
            if sigmas > SIGNIFICANT or not only_failed:
                checks.append(replace(check_agreement(sigmas), where=where))
        return [check for check in checks if not (only_failed and check.ok)]

    def _excess_in_words(self) -> str:
        bins = np.moveaxis(self._excess.bins, -1, self.offline)
        passed, _, total, _ = self.inner_cells
        return (
            f"passed is not a part of total in {name_bins(self.axes, np.argwhere(bins))}: "
            f"{passed[bins][0]:g} of {total[bins][0]:g}"
        )

    def _check_excess(self) -> list[Check]:
        """The check "excess" for all slices together, if any has more hits than trials."""
        if not np.count_nonzero(self._excess.bins):
            return []
        affected = int(self._excess.bins.any(axis=-1).sum())
        spoilt = np.count_nonzero(self._excess.spoilt)
        fates = []
        if affected > spoilt:
            fates.append(f"in {affected - spoilt} the few stray hits are dropped")
        if spoilt:
            fates.append(f"{spoilt} with more than strays are left out and are NaN")
        cause = f"{self._excess_in_words()}. Of the slices, {', and '.join(fates)}"
        message = Message(cause, "look there for noise or double counting")
        return [judge("excess", affected, message)]

    def _check_weights(self) -> list[Check]:
        """The check "weights" for all slices together, if any has a runaway weight."""
        ratios = runaway_weights(self._given)
        if not np.count_nonzero(ratios):
            return []
        ratios = np.moveaxis(ratios, -1, self.offline)
        cause = (
            f"one weight of about {ratios.max():.2g} times those nearby rules "
            f"{name_bins(self.axes, np.argwhere(ratios))}, so the efficiency there is that of a "
            "single event"
        )
        message = Message(cause, "find that event, and drop it or cap its weight")
        return [judge("weights", ratios.max(), message)]

    def _check_totals(self) -> Check:
        lost = ~self._counts.valid & (self._counts.total_sumw2 > 0)
        count = np.count_nonzero(lost)
        passed = Check("totals", "bins whose total is not positive", 0.0, 0, True, "")
        if not count:
            return passed
        cause = (
            "negative weights leave the total near or below zero in "
            f"{name_bins(self.axes, np.argwhere(lost))}, which is not valid"
        )
        message = Message(cause, "use wider bins")
        return replace(passed, value=float(count), ok=False, message=message)

    @cached_property
    def ends_early(self) -> bool:
        """Whether the events in the overflow pass at another rate than those of the last bin."""
        axis = self.axes[self.offline]
        if binning.is_category(axis) or not np.isfinite(axis.edges).all():
            return False
        further = [binning.inner(each) for each in self.axes]
        further[self.offline] = slice(None)
        cells = binning.with_flow(self.cells[:, *further], axis, self.offline + 1)
        ends = PassedAndTotal(*np.moveaxis(cells, self.offline + 1, -1)[..., -2:])
        if not ends.valid.all(axis=-1).any():
            return super().ends_early
        low, high = ends.interval(1 - 2 * special.ndtr(-EVIDENCE), "wilson")
        are_apart = low.max(axis=-1) > high.min(axis=-1)
        matters = np.ptp(ends.values, axis=-1) > CHECKS["range: counted"].limit
        return bool(np.any(are_apart & matters))

    @property
    def holds_events(self) -> bool:
        return True

    def samples_used(self) -> set[str]:
        return {sample_name(self.origin)}

    def own_spectra(self, minimum: float) -> list[CorrectedSpectrum | None]:
        counts = self.counts_by_slice
        return [
            divide(Triggered(passed, squares), curve, curve.noise.with_events(), minimum)
            for passed, squares, curve in zip(
                counts.passed, counts.passed_sumw2, self._curves, strict=True
            )
        ]

    def drift_scores(self, span: Span | None) -> Scores | None:
        bins = bins_in_span(self.finite_edges, span)
        edges = self.finite_edges[bins.start : bins.stop + 1]
        return counted_scores(self.counts_by_slice[:, bins], edges)

    # Other values and errors

    def _with_flow(self, inner: Array) -> Array:
        """An array over the ordinary bins, with zeros in the flow bins and in place of NaN."""
        flow = [(int(axis.traits.underflow), int(axis.traits.overflow)) for axis in self.axes]
        return np.pad(np.nan_to_num(inner), flow)

    def replica(self, draws: Draws, total: bool) -> Slices:
        """Other passing sums for the same totals."""
        counts = self._counts
        rows = np.array([counts.values, counts.variances, counts.effective_events])
        values, variances, trials = np.moveaxis(rows, self.offline + 1, -1)
        errors = np.sqrt(variances) + unseen_errors(values, variances, trials)
        pulls = draws.of_measurement(self.origin).standard_normal(values.shape)
        drawn = varied(values, pulls, errors)
        for source, shift in self.shifts().items() if total else ():
            drawn += np.moveaxis(shift, self.offline, -1) * draws.of_source(source)
        change = np.clip(drawn, *limits_kept_by(values)) - values
        change = np.nan_to_num(np.moveaxis(change, -1, self.offline))

        cells = self.cells.copy()
        passed = counts.passed + change * counts.total
        # An efficiency above 1 needs failing events of negative weight, and so some of the squares.
        above_one = np.clip(np.nan_to_num(counts.values) + change - 1, 0, 1)
        most = counts.total_sumw2 * (1 - above_one)
        squares = np.clip(counts.passed_sumw2 + change * counts.total_sumw2, 0, most)
        _without_flow(self.axes, cells)[...] = [passed, squares, counts.total, counts.total_sumw2]
        return replace(self, cells=cells, samples=())

    def with_shifts(self, shifts: Mapping[str, Array]) -> "CountedSlices":
        total = self._counts.total
        added = {source: self._with_flow(shift * total) for source, shift in shifts.items()}
        samples = tuple(
            replace(sample, moved=slices.with_shifts(shifts).moved)
            for sample, slices in zip(self.samples, self._sample_slices, strict=True)
        )
        return replace(self, moved={**self.moved, **added}, samples=samples)

    # Chaining

    @cached_property
    def _histograms(self) -> tuple[AnyHist, AnyHist]:
        """Passed and total."""
        counts = PassedAndTotal(*self.cells)
        passed = binning.build(self.axes, counts.passed, counts.passed_sumw2)
        return passed, binning.build(self.axes, counts.total, counts.total_sumw2)

    def with_offline(self, position: int) -> Slices:
        return self if position == self.offline else replace(self, offline=position)

    def with_every_bin(self) -> "CountedSlices":
        return self._every_bin

    @cached_property
    def _every_bin(self) -> "CountedSlices":
        """A copy on a plain turn-on axis, on which infinite bins are bins like the others."""
        axes = plain_axes(self.axes, self.offline)

        def on_plain_axes(h: AnyHist) -> AnyHist:
            return binning.build(axes, *np.array([h.values(), h.variances()], float))

        return self._changed(on_plain_axes, range(len(axes)))

    def whole_curves(self) -> Sequence[Curve]:
        axis = self.axes[self.offline]
        if np.isfinite(axis.edges).all():
            return self._curves
        edges = closed_edges(axis)
        return [replace(curve, edges=edges) for curve in self._every_bin._curves]

    def _changed(
        self,
        change: Callable[[AnyHist], Any],
        kept: Sequence[int],
        picks: Sequence[str] = (),
        merging: str = "",
    ) -> "CountedSlices":
        """The slices after a change of the histograms, which has ``kept`` some axes.

        The ``picks`` and any ``merging`` describe the change for the origin.
        """
        passed, total = (change(h) for h in self._histograms)
        axes = tuple(total.axes)
        cells = np.array([a for h in (passed, total) for a in (h.values(True), h.variances(True))])
        offline = kept.index(self.offline) if self.offline in kept else turn_on_axis(axes, cells)
        moved = {
            source: change(binning.build(self.axes, sums, np.zeros(sums.shape))).values(flow=True)
            for source, sums in self.moved.items()
        }
        samples = []
        for sample, slices in zip(self.samples, self._sample_slices, strict=True):
            changed = slices._changed(change, kept, picks, merging)
            samples.append(Sample(sample.name, changed.origin, changed.cells, changed.moved))
        origin = _with_picks(self.origin, picks, merging)
        return CountedSlices(axes, cells, offline, moved, origin, tuple(samples))

    def _without_excess(self) -> Self:
        """A copy without hits in excess of the trials, so that no noisy slice spoils a sum."""
        if not np.count_nonzero(self._excess.bins):
            return self
        cells = self.cells.copy()
        _without_flow(self.axes, cells)[...] = self._counts.sums
        return replace(self, cells=cells)

    def select(self, index: Any) -> Slices | None:
        selected = selections(self.axes, index)
        if selected is None:
            return None
        kept = [position for position, bins in enumerate(selected) if bins.axis is not None]
        if not kept and any(bins.is_sum for bins in selected):
            remedy = NO_SUM.remedy + ", as eff[::len(eff.axes[0]) * 1j] does for all of it"
            raise ValueError(Message(NO_SUM.cause, remedy))
        if not kept and any(map(Selected.picks_flow, selected, self.axes)):
            raise ValueError(NO_FLOW)
        merged = [position for position in self.further if selected[position].merges]
        picked = [position for position in self.further if position not in (*kept, *merged)]
        picks = self.picks({position: int(selected[position].first) for position in picked})
        changed = merged if self.offline in kept else [self.offline, *merged]
        merging = "".join(f" {i}: {selected[i].first} {selected[i].merged}" for i in changed)
        source = self._without_excess() if merged else self
        return source._changed(lambda h: h[index], kept, picks, merging) if kept else None

    def in_order(self, position: int, bins: Sequence[int] | Index) -> Slices:
        old = self.axes[position]
        axes = list(self.axes)
        axes[position] = Selected.in_order(old, bins).axis or old
        with_flow = [*bins, *range(old.size, old.extent)]

        def reordered(h: AnyHist) -> AnyHist:
            sums = np.array([h.values(True), h.variances(True)], float)
            return binning.build(axes, *sums.take(with_flow, axis=position + 1))

        return self._changed(reordered, range(len(axes)))

    def project(self, order: Sequence[int], flow: bool) -> Slices:
        if not order:
            raise ValueError(NO_SUM)
        options = {} if flow else {"flow": False}
        further = [position for position in order if position != self.offline]
        merging = "" if further == self.further else f" {list(order)}"
        source = self._without_excess() if len(order) < len(self.axes) else self
        return source._changed(lambda h: h.project(*order, **options), order, merging=merging)


def _rise_along(axes: Sequence[Axis], cells: Array, position: int) -> float:
    """A lower bound on how much the efficiency rises along one axis, from its start to its end."""
    others = tuple(i + 1 for i in range(len(axes)) if i != position)
    sums = _without_flow(axes, cells).sum(axis=others)[:, binning.finite_bins(axes[position])]
    _, at_start = PassedAndTotal(*sums.cumsum(axis=1)).interval(SURELY, "wilson")
    at_end, _ = PassedAndTotal(*sums[:, ::-1].cumsum(axis=1)).interval(SURELY, "wilson")
    return float(np.fmax.reduce(at_end, initial=0) - np.fmin.reduce(at_start, initial=1))


def turn_on_axis(axes: Sequence[Axis], cells: Array) -> int:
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


def _require_part_of_total(slices: CountedSlices) -> None:
    """Refuse an excess of passing events that is the rule, and not the fault of some slices."""
    passed, _, total, total_sumw2 = slices._given.sums
    if not np.count_nonzero(total_sumw2):
        cause = "total is empty"
        raise ValueError(Message(cause, "check its selection and the range of its axes"))
    excess = slices._excess.bins
    if not np.count_nonzero(excess):
        return
    sound_slices = total_sumw2.any(axis=-1) & ~excess.any(axis=-1)
    if sound_slices.any() and np.count_nonzero(excess) <= np.count_nonzero(passed < total):
        return
    order = Text(
        "pass (passed, total) in this order", "give the passing events first, then --total"
    )
    remedy = order + ", with the same weights, and fill total with every event that is in passed"
    raise ValueError(Message(slices._excess_in_words(), remedy))


def count(passed: binning.Cells, total: binning.Cells, offline: AxisKey | None) -> CountedSlices:
    """Check that ``passed`` is a part of ``total``, and copy both."""
    axes = tuple(copy.copy(axis) for axis in total.axes)
    passed = binning.by_label(passed, total.axes)
    binning.require_same_bins(passed.axes, total.axes, "passed", "total")
    cells = stacked(passed, total)
    if offline is None:
        position = turn_on_axis(axes, cells)
    else:
        position = binning.find_axis(axes, offline, "offline")
    slices = CountedSlices(axes, cells, position)
    _require_part_of_total(slices)
    warn_of_counted_weights(passed, total, position)
    return slices
