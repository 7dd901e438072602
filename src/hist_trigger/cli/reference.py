"""The saved efficiency of ``--reference``: what a run takes from it, and how the two compare.

The run is filled on the reference's bins, so that their events can be compared cell by cell. A
reference that was measured with ``--spectrum auto`` is also the template for the shape of the
detector's response, which a short run cannot determine.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import hist
import numpy as np
from scipy import special

from .. import binning
from .._text import Estimate, Table, some
from .._typing import AnyHist, Axis
from ..api import load
from ..estimators.columns import effective_entries
from ..estimators.counting_checks import warn_of_weights
from ..estimators.outcome import Outcome
from ..events.automatic.axes import LEAST_BINS, SLICE_CELLS
from ..fitting.point import point
from ..messages import text_of
from ..numerics import TINY
from ..results.comparison import Comparison
from ..results.efficiency import Efficiency
from ..slices.of_curves import CurveSlices
from ..warnings import _silenced, _warn
from .history import difference

# A p-value below this is reported as a drift or as a mismatch with the reference. One healthy job
# in a thousand has it by chance.
ALARM = 1e-3
WHOLE = ""  # the slice name of an efficiency that has no further axis

# Measures a histogram as the flags say, given the positions of its axes and any template.
Measure: TypeAlias = Callable[[AnyHist, dict[str, int], Efficiency | None], Efficiency]


def triggered_entries(counts: binning.Counts, threshold: float) -> float:
    """The effective number of events at or above the threshold in one slice."""
    first = counts.row_of(threshold)
    sumw = counts.row_sumw[first:].sum()
    sumw2 = counts.row_sumw2[first:].sum()
    return float(effective_entries(sumw, sumw2))


def entries_of(outcome: Outcome) -> float:
    """The effective number of triggered events of a measured slice, or NaN if it was not kept."""
    if outcome.projection is None or outcome.threshold is None:
        return np.nan
    return triggered_entries(outcome.projection.columns.counts, outcome.threshold)


# The comparison


def _bonferroni(p_values: list[float]) -> float:
    """The least p-value times the number of tests, which holds for any correlation among them."""
    known = [p_value for p_value in p_values if math.isfinite(p_value)]
    if not known:
        return np.nan
    return min(min(known) * len(known), 1.0)


def _half_point(eff: Efficiency, total: bool) -> Estimate:
    """An efficiency's 50% point with its statistical or ``total`` uncertainty; NaN without one."""
    try:
        curve = eff._slices.only_curve("the 50% point")
        return Estimate(*point(curve, 0.5, total and curve.has_systematics))
    except ValueError:
        return Estimate(np.nan, np.nan)


@dataclass(frozen=True, eq=False)
class _Slice:
    """One slice of the run or of the reference, as a one-dimensional efficiency."""

    name: str
    eff: Efficiency

    @cached_property
    def half_point(self) -> Estimate:
        """The 50% point with its total uncertainty; cached, as a reference serves many slices."""
        return _half_point(self.eff, total=True)


def _shift(measured: _Slice, reference: _Slice, shares_shape: bool) -> Estimate:
    """The shift of a slice's 50% point from the reference's, and its uncertainty.

    If the reference was the template, the uncertainties of the shape cancel. The statistical ones
    remain, and the reference's is the slice's scaled by the root of their ratio of events.
    """
    expected = reference.half_point
    if not shares_shape:
        return difference(measured.half_point, expected)
    found = _half_point(measured.eff, total=False)
    events_ratio = entries_of(measured.eff._outcomes[0]) / entries_of(reference.eff._outcomes[0])
    return Estimate(found.value - expected.value, found.error * math.sqrt(1 + events_ratio))


@dataclass(frozen=True)
class Match:
    """How one slice compares with the reference.

    The test on events decides wherever it applies. Otherwise the bins are compared, and so are the
    50% points: the chi-square of many bins hardly notices a shift, the most usual fault.
    """

    bins: Comparison
    shift: Estimate
    on_events: bool

    @classmethod
    def of(cls, measured: _Slice, reference: _Slice, shares_shape: bool) -> "Match":
        bins = Comparison(measured.eff._slices, reference.eff._slices, ("This sample", "Reference"))
        return cls(bins, _shift(measured, reference, shares_shape), bins._on_events)

    @property
    def p_value(self) -> float:
        """The p-value of the hypothesis that the slice and the reference agree."""
        if self.on_events:
            return self.bins.p_value
        pull = abs(self.shift.value) / max(self.shift.error, TINY)
        p_of_shift = float(2 * special.ndtr(-pull))
        return _bonferroni([self.bins.p_value, p_of_shift])


@dataclass(frozen=True)
class Agreement:
    """The comparison of each slice with the reference, by the slice's name."""

    reference: "Reference"
    matches: dict[str, Match]

    @property
    def worst(self) -> str:
        """The name of the slice that agrees least with the reference."""
        return min(self.matches, key=lambda name: np.nan_to_num(self.matches[name].p_value, nan=1))

    @property
    def p_value(self) -> float:
        """The p-value that all slices agree with the reference, with Bonferroni's correction."""
        return _bonferroni([match.p_value for match in self.matches.values()])

    @property
    def differing(self) -> set[str]:
        """The names of the slices that differ significantly, allowing for their number."""
        limit = ALARM / len(self.matches)
        return {name for name, match in self.matches.items() if match.p_value < limit}

    def table(self) -> Table:
        rows = []
        for name, match in self.matches.items():
            chi2 = f"{match.bins.chi2:.1f} / {match.bins.ndof}"
            shift = str(match.shift) if math.isfinite(match.shift.value) else ""
            rows.append((name or "all bins", chi2, shift, f"{match.p_value:.2g}"))
        title = f"Against the reference {self.reference.path}"
        if self.reference.is_template:
            title += ", which is also the template"
        title += f": p = {self.p_value:.2g}"
        return Table(title, ("", "chi2 / ndof", "shift of the 50% point", "p"), rows)


# The reference


def _measured_slices(eff: Efficiency) -> dict[tuple[object, ...], _Slice]:
    """The slices of an efficiency that have a valid bin, by their tuples of bin labels.

    An efficiency without further axes has one slice, whose tuple is empty.
    """
    slices = eff._slices
    indices = np.ndindex(slices.further_shape)
    measured = {}
    for labels, name, index, curve in zip(
        slices.slice_labels(), slices.slice_names(), indices, slices.curves(), strict=True
    ):
        if curve and curve.valid.any():
            selection = dict(zip(slices.further, index, strict=True))
            measured[labels] = _Slice(name, eff[selection] if selection else eff)
    return measured


@dataclass(frozen=True)
class Reference:
    """The saved efficiency of --reference. Without that flag, ``eff`` is None."""

    path: str = ""
    eff: Efficiency | None = None
    is_template: bool = False  # whether the run was measured with this reference as its template

    @classmethod
    def read(cls, path: str | None) -> "Reference":
        return cls() if path is None else cls(path, load(path))

    @cached_property
    def _slices(self) -> dict[tuple[object, ...], _Slice]:
        return {} if self.eff is None else _measured_slices(self.eff)

    def _counterpart(self, labels: tuple[object, ...]) -> _Slice | None:
        """The reference for a slice with these bin labels: the whole, or its matching slice."""
        return self._slices.get((), self._slices.get(labels))

    def slice_for(self, labels: tuple[object, ...]) -> Efficiency | None:
        """The efficiency with which a slice with these bin labels is compared, if any."""
        found = self._counterpart(labels)
        return found.eff if found else None

    def _options_at(self, threshold: float) -> dict[str, object]:
        """The options with which the reference was measured; empty unless at this threshold."""
        slices = None if self.eff is None else self.eff._slices.triggered
        if slices is None or slices.source is None:
            return {}
        tolerance = binning.edge_tolerance(slices.source.axis)
        if slices.options.get("online_efficiency") == "auto":
            return slices.options  # the threshold is only a first guess
        # A slice whose events start higher has been measured at its own threshold.
        thresholds = [outcome.threshold for outcome in slices.outcomes]
        if None in thresholds or (slices.shared is not None and len(set(thresholds)) > 1):
            return {}
        lowest = min(cut for cut in thresholds if cut is not None)
        return slices.options if abs(lowest - threshold) <= tolerance else {}

    def is_auto(self, threshold: float) -> bool:
        """Whether the reference was measured with ``--spectrum auto`` at this threshold."""
        return self._options_at(threshold).get("spectrum") == "auto"

    # The reference's bins

    @property
    def offline(self) -> Axis | None:
        """The reference's offline axis, on which the run's events are filled."""
        return None if self.eff is None else self.eff.axes[self.eff._slices.offline]

    def online(self, threshold: float, slices: int) -> Axis | None:
        """The reference's online axis, if the test on events applies; rebinned for many slices."""
        if self.eff is None or self._options_at(threshold).get("spectrum") is None:
            return None
        assert self.offline is not None
        source = self.eff._triggered("online axis").source
        assert source is not None
        affordable = max(SLICE_CELLS // (slices * self.offline.size), LEAST_BINS)
        if source.axis.size <= affordable:
            return source.axis
        edges = binning.finite_edges(source.axis)
        step = math.ceil(source.axis.size / affordable)
        at_threshold = int(np.abs(edges - threshold).argmin())
        return hist.axis.Variable(edges[at_threshold % step :: step])

    @property
    def by(self) -> Axis | None:
        """The reference's one further axis, unless it is a category, which the events define."""
        if self.eff is None:
            return None
        further: list[Axis] = [self.eff.axes[i] for i in self.eff._slices.further]
        if len(further) == 1 and not binning.is_category(further[0]):
            return further[0]
        return None

    # The reference as a template

    def use_as_template(
        self, h: AnyHist, positions: dict[str, int], threshold: float, measure: Measure
    ) -> tuple[Efficiency, "Reference"]:
        """Measure a histogram with the reference as the template, or else without a template.

        A run that is far off must still be compared, so a template that fails is only a warning.
        Returns the efficiency, and the reference with ``is_template`` set if it has served as one.
        """
        assert self.eff is not None
        options = self._options_at(threshold)
        if options.get("template"):
            _warn(
                f"--reference {self.path} was measured with a template and cannot serve as one, so "
                "these events fit their own shape; pass that same template with --template"
            )
            return measure(h, positions, None), self
        has_one_shape = self.eff.ndim == 1 or options.get("pool")
        try:
            if has_one_shape or "by" not in positions:
                eff = measure(h, positions, self.eff)
            else:
                eff = self._measure_by_label(h, positions, threshold, measure)
        except ValueError as error:
            failure = f"the shape of --reference {self.path} does not fit these events ("
            _warn(failure + text_of(error) + "), so they are measured without it")
            return measure(h, positions, None), self
        return eff, replace(self, is_template=True)

    def _measure_by_label(
        self, h: AnyHist, positions: dict[str, int], threshold: float, measure: Measure
    ) -> Efficiency:
        """Measure each slice with its own slice of the reference as the template.

        Slices that were not pooled, such as detector regions, may differ in shape.
        """
        by_axis = h.axes[positions["by"]]
        online_first = positions["online"] < positions["offline"]
        in_slice = {"online": 0, "offline": 1} if online_first else {"online": 1, "offline": 0}
        warn_of_weights(binning.read(h), "the histogram")
        outcomes = []
        measured: CurveSlices | None = None
        for index, label in enumerate(binning.bin_labels(by_axis)):
            one_slice: AnyHist = h[{positions["by"]: index}]  # type: ignore[assignment]
            try:
                # The checks are reported later, for all slices together.
                with _silenced():
                    eff = measure(one_slice, in_slice, self.slice_for((label,)))
            except ValueError as error:
                outcomes.append(Outcome(None, threshold, refusal=text_of(error)))
            else:
                measured = eff._triggered("events")
                outcomes += measured.outcomes
        if measured is None:
            raise ValueError(outcomes[0].refusal if outcomes else "the histogram is empty")
        offline = 0 if positions["offline"] < positions["by"] else 1
        axes = [by_axis]
        axes.insert(offline, measured.axes[0])
        joined = replace(measured, axes=tuple(axes), offline=offline, outcomes=tuple(outcomes))
        return Efficiency._from_slices(joined)

    # The comparison

    def compare(self, eff: Efficiency) -> Agreement | None:
        """Compare each slice of an efficiency with the reference, or with its matching slice."""
        if self.eff is None:
            return None
        pairs = []
        lacking = []
        for labels, measured in _measured_slices(eff).items():
            reference = self._counterpart(labels)
            if reference is None:
                lacking.append(measured.name or "the whole")
            else:
                pairs.append((measured, reference))
        if lacking:
            message = (
                f"--reference {self.path} has no slice for {some(lacking)}; save a reference "
                "without --by, with which every slice is compared"
            )
            if not pairs:
                raise ValueError(message)
            _warn(message)
        matches = {}
        for measured, reference in pairs:
            try:
                matches[measured.name] = Match.of(measured, reference, self.is_template)
            except ValueError as error:
                context = f"cannot compare with --reference {self.path}: "
                raise ValueError(context + text_of(error)) from error
        return Agreement(self, matches)
