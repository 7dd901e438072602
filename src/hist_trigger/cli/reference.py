"""The saved efficiency of ``--reference``: what it lends to a run, and how the two compare.

A reference lends its bins, so that the events of both can be compared cell by cell. One that was
measured with ``--spectrum auto`` also lends the shape of its band, which a short run cannot fix.
"""

import math
import warnings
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
from ..warnings import TriggerWarning, _warn
from .history import difference

ALARM = 1e-3  # a lower p-value is a drift or a mismatch; one job in a thousand has it by chance
WHOLE = ""  # the name of the one slice of an efficiency that has no further axis

# Measures a histogram as the flags say, given the positions of its axes and any template.
Measure: TypeAlias = Callable[[AnyHist, dict[str, int], Efficiency | None], Efficiency]


def triggered_entries(counts: binning.Counts, threshold: float) -> float:
    """The effective number of events that have fired; without weights, their number."""
    first = counts.row_of(threshold)
    sumw = counts.row_sumw[first:].sum()
    sumw2 = counts.row_sumw2[first:].sum()
    return float(effective_entries(sumw, sumw2))


def entries_of(outcome: Outcome) -> float:
    """The same for a measured slice. It is NaN if the slice has not kept its events."""
    if outcome.projection is None or outcome.threshold is None:
        return np.nan
    return triggered_entries(outcome.projection.columns.counts, outcome.threshold)


# The comparison


def _bonferroni(p_values: list[float]) -> float:
    """The least p-value times the number of tests, which holds however they are correlated."""
    known = [p_value for p_value in p_values if math.isfinite(p_value)]
    if not known:
        return np.nan
    return min(min(known) * len(known), 1.0)


def _half_point(eff: Efficiency, total: bool) -> Estimate:
    """The 50% point, or NaN."""
    try:
        curve = eff._slices.only_curve("the 50% point")
        return Estimate(*point(curve, 0.5, total and curve.has_systematics))
    except ValueError:
        return Estimate(np.nan, np.nan)


@dataclass(frozen=True, eq=False)
class _Slice:
    name: str
    eff: Efficiency

    @cached_property
    def half_point(self) -> Estimate:
        """With its whole error. It is kept, as one reference may serve thousands of slices."""
        return _half_point(self.eff, total=True)


def _shift(measured: _Slice, reference: _Slice, shares_shape: bool) -> Estimate:
    """That of the 50% point, with the error that does not cancel between the two.

    If they share their shape, its errors cancel. What remains is how well the events of each place
    that shape, which goes as one over the root of their number.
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

    The test of the events decides wherever it applies. Otherwise the bins are compared, and so are
    the 50% points: the chi-square of many bins hardly notices a shift, the most usual fault.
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
        if self.on_events:
            return self.bins.p_value
        pull = abs(self.shift.value) / max(self.shift.error, TINY)
        p_of_shift = float(2 * special.ndtr(-pull))
        return _bonferroni([self.bins.p_value, p_of_shift])


@dataclass(frozen=True)
class Agreement:
    """The match of each slice with the ``reference``, by the slice's name."""

    reference: "Reference"
    matches: dict[str, Match]

    @property
    def worst(self) -> str:
        """The name of the match with the least p-value."""
        return min(self.matches, key=lambda name: np.nan_to_num(self.matches[name].p_value, nan=1))

    @property
    def p_value(self) -> float:
        return _bonferroni([match.p_value for match in self.matches.values()])

    @property
    def differing(self) -> set[str]:
        """The names of the slices that would each raise the alarm."""
        limit = ALARM / len(self.matches)
        return {name for name, match in self.matches.items() if match.p_value < limit}

    def table(self) -> Table:
        rows = []
        for name, match in self.matches.items():
            chi2 = f"{match.bins.chi2:.1f} / {match.bins.ndof}"
            shift = str(match.shift) if math.isfinite(match.shift.value) else ""
            rows.append((name or "all bins", chi2, shift, f"{match.p_value:.2g}"))
        title = f"Against the reference {self.reference.path}"
        if self.reference.has_lent:
            title += ", which is also the template"
        title += f": p = {self.p_value:.2g}"
        return Table(title, ("", "chi2 / ndof", "shift of the 50% point", "p"), rows)


# The reference


def _measured_slices(eff: Efficiency) -> dict[tuple[object, ...], _Slice]:
    """Each slice that has a valid bin, by its labels. Without further axes there are no labels."""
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
    """The efficiency to compare with, if any."""

    path: str = ""
    eff: Efficiency | None = None
    has_lent: bool = False  # whether the run was measured with its shape

    @classmethod
    def read(cls, path: str | None) -> "Reference":
        return cls() if path is None else cls(path, load(path))

    @cached_property
    def _slices(self) -> dict[tuple[object, ...], _Slice]:
        return {} if self.eff is None else _measured_slices(self.eff)

    def _counterpart(self, labels: tuple[object, ...]) -> _Slice | None:
        return self._slices.get((), self._slices.get(labels))

    def slice_for(self, labels: tuple[object, ...]) -> Efficiency | None:
        """What a slice with these labels is compared with: the whole, or its own counterpart."""
        found = self._counterpart(labels)
        return found.eff if found else None

    def _options_at(self, threshold: float) -> dict[str, object]:
        """Those with which it was measured, if it was at this threshold and its file says so."""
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
        """Whether it was measured with ``--spectrum auto`` at this threshold."""
        return self._options_at(threshold).get("spectrum") == "auto"

    # Its bins

    @property
    def offline(self) -> Axis | None:
        return None if self.eff is None else self.eff.axes[self.eff._slices.offline]

    def online(self, threshold: float, slices: int) -> Axis | None:
        """Its online axis, if its events can be tested; merged where the slices need the memory."""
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
        """Its one further axis, unless that has labels, which the events bring themselves."""
        if self.eff is None:
            return None
        further: list[Axis] = [self.eff.axes[i] for i in self.eff._slices.further]
        if len(further) == 1 and not binning.is_category(further[0]):
            return further[0]
        return None

    # Its shape

    def lend(
        self, h: AnyHist, positions: dict[str, int], threshold: float, measure: Measure
    ) -> tuple[Efficiency, "Reference"]:
        """Measure a histogram with this shape if that can be done, and else with its own.

        A run that is far off must still be compared, so a failure to borrow is only a warning.
        """
        assert self.eff is not None
        options = self._options_at(threshold)
        if options.get("template"):
            _warn(
                f"--reference {self.path} has borrowed its shape and cannot lend it, so these "
                "events fit their own; pass the same file for --template as gave that shape"
            )
            return measure(h, positions, None), self
        has_one_shape = self.eff.ndim == 1 or options.get("pool")
        try:
            if has_one_shape or "by" not in positions:
                eff = measure(h, positions, self.eff)
            else:
                eff = self._lend_by_label(h, positions, threshold, measure)
        except ValueError as error:
            failure = f"the shape of --reference {self.path} does not fit these events ("
            _warn(failure + text_of(error) + "), so they are measured without it")
            return measure(h, positions, None), self
        return eff, replace(self, has_lent=True)

    def _lend_by_label(
        self, h: AnyHist, positions: dict[str, int], threshold: float, measure: Measure
    ) -> Efficiency:
        """Slices that were not pooled, such as regions, may differ in shape. Each lends its own."""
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
                with warnings.catch_warnings(action="ignore", category=TriggerWarning):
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
        """Compare each slice with the reference, or with that slice of it which has its labels."""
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
                matches[measured.name] = Match.of(measured, reference, self.has_lent)
            except ValueError as error:
                context = f"cannot compare with --reference {self.path}: "
                raise ValueError(context + text_of(error)) from error
        return Agreement(self, matches)
