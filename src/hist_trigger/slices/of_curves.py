"""The slices of any efficiency that is not counted: one curve for each, on the input's bins."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import binning
from .._text import Estimate
from .._typing import AnyHist, Array, Axis, Index, Span
from ..compare.drift import Scores, triggered_events, triggered_scores
from ..curves.correction import CorrectedSpectrum, Triggered, divide
from ..curves.curve import Curve, sample_name
from ..curves.propagation import origins_of
from ..curves.replica import Draws, replica
from ..estimators.columns import Columns
from ..estimators.outcome import Check, Edge, OnlineInput, Outcome
from ..messages import Message
from ..numerics import TINY, centres, group_sums
from ..warnings import _warn
from .base import Scaling, Slices, bins_in_span, edge_numbers, plain_axes
from .grid import CurveGrid
from .indexing import NO_FLOW, NO_SUM, Selected, selections

# A cut is emulated if the online bin below the threshold holds over this share of the next one's
# events.
LEAKING = 0.01
LARGEST_BIAS = 0.02  # a change of an efficiency by two percentage points matters to an analysis


class LazyOutcomes(Sequence[Outcome]):
    """Outcomes that are made when they are first asked for, beside arrays that need none.

    So a product on the pixels of a chip takes no time for each pixel, until its curves are used.
    """

    def __init__(
        self, make: Callable[[int], Outcome], count: int, moments: Array, samples: set[str]
    ) -> None:
        self._make = make
        self._made: list[Outcome | None] = [None] * count
        self.values: Array = moments[0]  # over the axes
        self.variances: Array = moments[1]
        self.samples = samples

    def __len__(self) -> int:
        return len(self._made)

    def __getitem__(self, number: Any) -> Any:
        if self._made[number] is None:
            self._made[number] = self._make(number)
        return self._made[number]


@dataclass(frozen=True, eq=False)
class CurveSlices(Slices):
    """Curves on the bins of the input, seen through the slices and rebins made since."""

    axes: tuple[Axis, ...]
    offline: int
    outcomes: Sequence[Outcome]  # in C order
    bounds: Index  # for each edge of the offline axis, its number among the curves' edges
    shared: int | None = None
    source: OnlineInput | None = None  # None unless the curves come from triggered events
    scaling: Scaling | None = None

    @property
    def kind(self) -> str:
        if self.source:
            return "Calibration-free"
        combined = any(outcome.curve and outcome.curve.inputs for outcome in self.outcomes)
        return "Combined" if combined else "Derived"

    @property
    def triggered(self) -> "CurveSlices | None":
        return self if self.source else None

    @cached_property
    def _finite_bounds(self) -> Index:
        return np.sort(self.bounds[np.isfinite(self.axes[self.offline].edges)])

    @cached_property
    def _curves(self) -> list[Curve | None]:
        discrete = self.axes[self.offline].traits.discrete
        return [
            outcome.curve and outcome.curve.rebinned(self._finite_bounds, discrete)
            for outcome in self.outcomes
        ]

    def curves(self) -> Sequence[Curve | None]:
        return self._curves

    def warn_of_rebin(self, remedy: str) -> None:
        """Warn if a merged bin, which is a mean by width, is far from the mean of its events."""
        bounds = self._finite_bounds
        if len(bounds) < 2 or np.diff(bounds).max() < 2:
            return
        largest = 0.0
        for outcome, merged in zip(self.outcomes, self.curves(), strict=True):
            if outcome.curve and merged and not merged.for_flat_spectrum:
                trials = np.nan_to_num(outcome.curve.trials)
                passed = group_sums(np.nan_to_num(outcome.curve.values) * trials, bounds)
                differences = merged.values - passed / (group_sums(trials, bounds) + TINY)
                largest = max(largest, np.nan_to_num(np.abs(differences)).max())
        if largest > LARGEST_BIAS:
            cause = (
                f"a rebinned curve is a mean by width, which lies up to {largest:.2f} from the "
                "mean of its events, so the result is biased"
            )
            _warn(Message(cause, remedy))

    def values(self) -> Array:
        return self.outcomes.values if isinstance(self.outcomes, LazyOutcomes) else super().values()

    def variances(self) -> Array:
        if isinstance(self.outcomes, LazyOutcomes):
            return self.outcomes.variances
        return super().variances()

    def samples_used(self) -> set[str]:
        if isinstance(self.outcomes, LazyOutcomes):
            return self.outcomes.samples
        curves = [outcome.curve for outcome in self.outcomes if outcome.curve]
        return {sample_name(origin) for curve in curves for origin in origins_of(curve)}

    def refusal(self, number: int) -> str:
        return self.outcomes[number].refusal

    def checks_of(self, number: int) -> tuple[Check, ...]:
        return self.outcomes[number].checks

    # Curves that are derived from counts have the infinite bins too

    @cached_property
    def _every_bin(self) -> "CurveSlices":
        curve = next((outcome.curve for outcome in self.outcomes if outcome.curve), None)
        on_curves = curve and self.bounds.min() >= 0 and self.bounds.max() < len(curve.edges)
        if not on_curves or len(self._finite_bounds) == len(self.bounds):
            return self
        return replace(self, axes=plain_axes(self.axes, self.offline))

    def with_every_bin(self) -> "CurveSlices":
        return self._every_bin

    def whole_curves(self) -> Sequence[Curve | None]:
        return self._every_bin.curves()

    def collect(self, part: Callable[[Curve], Array], lead: tuple[int, ...] = ()) -> Array:
        return CurveGrid.collect(self._every_bin, part, lead)

    # Other values and errors

    def replica(self, draws: Draws, total: bool) -> Slices:
        outcomes = [
            Outcome(curve and replica(curve, draws, total), None, old.checks, refusal=old.refusal)
            for old, curve in zip(self.outcomes, self.whole_curves(), strict=True)
        ]
        return derived_slices(self.axes, self.offline, outcomes, self.shared)

    def with_shifts(self, shifts: Mapping[str, Array]) -> Slices:
        """The shift of a merged bin holds for each bin of the input in it."""
        bounds = self._every_bin._finite_bounds
        by_slice = {source: self._every_bin.rows(shift) for source, shift in shifts.items()}

        def shifted(curve: Curve, number: int) -> Curve:
            added = {}
            for source, rows in by_slice.items():
                shift = np.zeros(len(curve.values))
                shift[bounds[0] : bounds[-1]] = np.repeat(rows[number], np.diff(bounds))
                added[source] = np.where(curve.valid, shift, np.nan)
            return replace(curve, shifts={**curve.shifts, **added}, systematics_known=True)

        outcomes = [
            replace(outcome, curve=outcome.curve and shifted(outcome.curve, number))
            for number, outcome in enumerate(self.outcomes)
        ]
        return replace(self, outcomes=tuple(outcomes))

    def checks(self, only_failed: bool = False) -> list[Check]:
        result = []
        for outcome, where in zip(self.outcomes, self.slice_names(), strict=True):
            checks = outcome.checks
            if outcome.curve is None:
                message = "nothing could be measured, so the values are NaN: " + outcome.refusal
                checks = (Check("measurable", "failed", 1.0, 0, False, message),)
            if only_failed:
                checks = tuple(check for check in checks if not check.ok)
            result += [replace(check, where=where) if where else check for check in checks]
        return result

    # Chaining

    @property
    def _numbers(self) -> Index:
        """The place of each outcome, on the further axes."""
        return np.arange(len(self.outcomes)).reshape(self.further_shape)

    def select(self, index: Any) -> Slices | None:
        selected = selections(self.axes, index)
        result = selected and self._selected(selected)
        return result._scaling_too(lambda slices: slices.select(index)) if result else None

    def in_order(self, position: int, bins: Sequence[int] | Index) -> Slices:
        selected = [Selected.of(axis, slice(None)) for axis in self.axes]
        selected[position] = Selected.in_order(self.axes[position], bins)
        result = self._selected(selected) or self
        return result._scaling_too(lambda slices: slices.in_order(position, bins))

    def _scaling_too(self, change: Callable[[Slices], Slices | None]) -> "CurveSlices":
        """Repeat on the unscaled slices a change that these have just been through."""
        unscaled = self.scaling and change(self.scaling.slices)
        if not (self.scaling and unscaled):
            return self
        return replace(self, scaling=Scaling(unscaled, self.scaling.factors))

    def _selected(self, selected: list[Selected]) -> "CurveSlices | None":
        if any(bins.is_sum for bins in selected):
            raise ValueError(NO_SUM)
        if any(map(Selected.picks_flow, selected, self.axes)):
            raise ValueError(NO_FLOW)
        numbers = self._numbers
        for dimension, position in reversed(list(enumerate(self.further))):
            if selected[position].merges:
                cause = (
                    f"the slices along {binning.axis_title(self.axes, position)} were each "
                    "measured by themselves and cannot be merged"
                )
                raise ValueError(Message(cause, "rebin the histogram of events, and measure again"))
            numbers = np.take(numbers, selected[position].first, axis=dimension)

        offline = selected[self.offline]
        if offline.axis is None or not binning.has_finite_bin(offline.axis):
            return None
        if np.any(np.diff(offline.first) != offline.merged[:-1]):
            cause = f"the bins along {self.label} are correlated, and cannot be reordered"
            raise ValueError(Message(cause, "pick or reorder them in the inputs"))
        kept_axes = {i: bins.axis for i, bins in enumerate(selected) if bins.axis is not None}
        kept = list(kept_axes)
        return replace(
            self,
            axes=tuple(kept_axes.values()),
            offline=kept.index(self.offline),
            outcomes=tuple(self.outcomes[i] for i in np.ravel(numbers).tolist()),
            bounds=self.bounds[np.append(offline.first, offline.first[-1] + offline.merged[-1])],
            shared=kept.index(self.shared) if self.shared in kept else None,
        )

    def project(self, order: Sequence[int], flow: bool) -> Slices:
        if len(order) < len(self.axes):
            raise ValueError(NO_SUM)
        dimensions = [self.further.index(i) for i in order if i != self.offline]
        numbers = self._numbers.transpose(dimensions).ravel().tolist()
        result = replace(
            self,
            axes=tuple(self.axes[i] for i in order),
            offline=order.index(self.offline),
            outcomes=tuple(self.outcomes[i] for i in numbers),
            shared=None if self.shared is None else order.index(self.shared),
        )
        return result._scaling_too(lambda slices: slices.project(order, flow))

    # The triggered events behind the curves

    def own_spectra(self, minimum: float) -> list[CorrectedSpectrum | None]:
        """Correct the input's bins and then add them: a rebinned efficiency is a mean by width."""
        spectra: list[CorrectedSpectrum | None] = []
        for outcome in self.outcomes:
            if outcome.curve is None:
                spectra.append(None)
                continue
            cross = outcome.curve.noise.with_events()
            spectrum = divide(_triggered_events(outcome), outcome.curve, cross, minimum)
            spectra.append(spectrum.grouped(self._finite_bounds))
        return spectra

    @property
    def options(self) -> dict[str, object]:
        """The options of the call that measured the slices; empty if they were not kept."""
        if self.source is None or self.source.options is None:
            return {}
        return self.source.options

    def edge(self) -> Edge | None:
        """The measured online edge; over any further axes, with NaN where there is none."""
        edges = [outcome.edge for outcome in self.outcomes]
        if not any(edges):
            return None

        def over_slices(name: str) -> Estimate:
            pairs = [getattr(edge, name) if edge else (np.nan, np.nan) for edge in edges]
            values, errors = np.transpose(pairs).reshape(2, *self.further_shape)
            return Estimate(values, errors) if self.further else Estimate(*pairs[0])

        return Edge(over_slices("midpoint"), over_slices("width"))

    def counts_on_real_spectrum(self, number: int) -> tuple[binning.Counts, float] | None:
        """A slice's events and its threshold, if its curve depends only on their p(x | y)."""
        outcome = self.outcomes[number]
        if not (outcome.curve and outcome.projection) or outcome.curve.for_flat_spectrum:
            return None
        if outcome.threshold is None:
            return None
        return outcome.projection.columns.counts, outcome.threshold

    @property
    def shown_edges(self) -> Array:
        """The first and the last finite offline edge."""
        return binning.finite_edges(self.axes[self.offline])[[0, -1]]

    def drift_scores(self, span: Span | None) -> Scores | None:
        found = {i: self.counts_on_real_spectrum(i) for i in range(len(self.outcomes))}
        measured = {number: part for number, part in found.items() if part}
        if not measured:
            return None
        edges = next(iter(measured.values()))[0].y_edges
        first, last = self._finite_bounds[[0, -1]]
        bins = bins_in_span(edges[first : last + 1], span)
        bins = slice(first + bins.start, first + bins.stop)
        # The thresholds differ only if each slice has measured where its soft edge opens.
        threshold = min(threshold for _, threshold in measured.values())
        events = {i: triggered_events(part[0], threshold, bins) for i, part in measured.items()}
        return triggered_scores(events, edges[bins.start : bins.stop + 1])

    def projection(self) -> AnyHist:
        """I_x(y)."""
        bounds = self._finite_bounds
        rows = [
            np.array(outcome.projection.heights(bounds)) if outcome.projection else None
            for outcome in self.outcomes
        ]
        values, variances = self.place(rows, (2,))
        return binning.build(self.axes, values, variances)

    def normalized(self) -> AnyHist:
        """I_x(x, y), with the online axis next to the offline one."""
        assert self.source is not None
        online = self.source.axis
        offline = self.axes[self.offline]
        x_edges = binning.finite_edges(online)
        # By value or variance, slice, online bin and offline bin, with two flow bins on both axes.
        cells = np.zeros((2, len(self.outcomes), len(x_edges) + 1, len(self._finite_bounds) + 1))
        for i, outcome in enumerate(self.outcomes):
            cells[:, i, 1:-1] = np.nan
            if outcome.projection:
                columns = outcome.projection.columns
                cells[:, i, 1:-1] = _normalized_cells(columns, x_edges, self._finite_bounds)
        cells = binning.onto(binning.onto(cells, online, -2), offline, -1)

        further = [self.axes[i] for i in self.further]
        flow = [(int(axis.traits.underflow), int(axis.traits.overflow)) for axis in further]
        cells = cells.reshape(2, *self.further_shape, online.extent, offline.extent)
        cells = np.pad(cells, [(0, 0), *flow, (0, 0), (0, 0)])
        pair = [online, offline]
        if not self.source.stood_first:
            pair.reverse()
            cells = cells.swapaxes(-2, -1)
        values, variances = np.moveaxis(cells, (-2, -1), (self.offline + 1, self.offline + 2))
        axes = [*further[: self.offline], *pair, *further[self.offline :]]
        return binning.build(axes, values, variances)


def derived_slices(
    axes: Sequence[Axis], offline: int, outcomes: Sequence[Outcome], shared: int | None
) -> CurveSlices:
    """Slices of curves that have the finite bins of the offline axis, or all its bins."""
    bounds = edge_numbers(axes[offline])
    sizes = (len(outcome.curve.edges) for outcome in outcomes if outcome.curve)
    if bounds.min() < 0 and len(bounds) in sizes:
        bounds = bounds - bounds.min()
    return CurveSlices(tuple(axes), offline, outcomes, bounds, shared)


def _normalized_cells(columns: Columns, x_edges: Array, bounds: Index) -> Array:
    """p_ij and its variance by equation 4, on the online bins and between offline ``bounds``."""
    with_flow = np.concatenate([[0], bounds + 1, [columns.sumw.shape[1]]])
    shares = group_sums(columns.shares(), with_flow)
    squares = group_sums(columns.sumw2, with_flow) / columns.totals[:, None] ** 2
    variances = np.maximum(squares * (1 - 2 * shares) + shares**2 / columns.entries[:, None], 0)
    used = (x_edges[1:] > columns.edges[0]) & (x_edges[:-1] < columns.edges[-1])
    column_of_bin = columns.edges[1:-1].searchsorted(centres(x_edges))
    return np.where(used[:, None], [shares[column_of_bin], variances[column_of_bin]], 0)


def _triggered_events(outcome: Outcome) -> Triggered:
    """The triggered events in each offline bin of the input."""
    if outcome.projection is None:
        cause = "this efficiency holds no events of its own"
        raise ValueError(Message(cause, "pass the histogram that is to be corrected"))
    if outcome.threshold is None:  # the first file format has kept only the columns that were used
        cause = "this efficiency was saved by release 0.1.0, without all its events"
        raise ValueError(Message(cause, "measure it again, or pass an independent histogram"))
    counts = outcome.projection.columns.counts
    first = counts.row_of(outcome.threshold)
    has_events_below = counts.row_sumw2[first - 1] > LEAKING * counts.row_sumw2[first]
    if has_events_below and outcome.threshold not in counts.x_edges:
        cause = (
            f"the threshold {outcome.threshold:g} cuts an online bin that also holds events below "
            "it, so the triggered events are unknown"
        )
        raise ValueError(Message(cause, "put an edge at the threshold"))
    return Triggered(counts.sumw[first:, 1:-1].sum(axis=0), counts.sumw2[first:, 1:-1].sum(axis=0))
