"""What a subcommand has found, and the verdict on it.

An ``Outcome`` joins the efficiency, its fit or trend, and any comparison with a reference.
"""

import argparse
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._text import some
from .._typing import Array
from ..estimators.columns import effective_entries
from ..messages import p_text
from ..results.efficiency import Efficiency
from ..results.fit import SHOWN_POINTS, Fit
from ..results.trend import Trend
from ..slices.of_counts import CountedSlices
from .history import History
from .reference import ALARM, WHOLE, Agreement, Reference, entries_of


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    """What the flags ask of a fit, besides its model."""
    return {"floor": args.floor, "range": args.range, "fixed": dict(args.fixed or ())}


def _kept_events(eff: Efficiency) -> Array:
    """The effective events of each slice, as far as the efficiency has kept them."""
    slices = eff._slices
    if isinstance(slices, CountedSlices):
        sumw = slices._counts.total.sum(axis=slices.offline)
        sumw2 = slices._counts.total_sumw2.sum(axis=slices.offline)
        return effective_entries(sumw, sumw2).ravel()
    if slices.triggered:
        return np.array([entries_of(outcome) for outcome in eff._outcomes])
    return np.full(len(slices.curves()), np.nan)


class Point(NamedTuple):
    """Where a level is reached: numbers for a fit, and arrays for a trend. NaN if it is not."""

    value: Array
    error: Array
    total_error: Array


@dataclass(frozen=True)
class Outcome:
    """An efficiency, its fit or trend, and any comparison with a reference."""

    eff: Efficiency
    result: Fit | Trend
    agreement: Agreement | None
    history: History | None = None  # of a trend

    @classmethod
    def of(
        cls,
        eff: Efficiency,
        args: argparse.Namespace,
        reference: Reference,
        executor: Any,
        events: Array | None = None,
    ) -> "Outcome":
        """Fit the efficiency as the flags say, or each of its slices, which hold these events."""
        agreement = reference.compare(eff)
        further = tuple(eff._slices.further)
        if not further:
            return cls(eff, eff.fit(args.model, **fit_options(args)), agreement)
        trend = eff.track(further, args.model, executor=executor, **fit_options(args))
        history = History.of(trend, _kept_events(eff) if events is None else events)
        return cls(eff, trend, agreement, history)

    @property
    def threshold(self) -> float | None:
        """The online cut, if the efficiency has exactly one."""
        thresholds = {outcome.threshold for outcome in self.eff._outcomes}
        return thresholds.pop() if len(thresholds) == 1 else None

    @property
    def has_total(self) -> bool:
        """Whether the total error is known, which for the paper's curve it is not."""
        return self.eff._slices.systematics_known

    def _value_and_error(self, level: float, total: bool) -> Array:
        if isinstance(self.result, Trend):
            h = self.result.point(level, total=total)
            return np.array([h.values(), np.sqrt(np.asarray(h.variances()))])
        try:
            return np.array(self.result._point(level, total=total))
        except ValueError:  # a floor may lie above the level
            return np.full(2, np.nan)

    @cached_property
    def points(self) -> dict[float, Point]:
        """The points that the command shows, by their level."""
        points = {}
        for level in SHOWN_POINTS:
            value, error = self._value_and_error(level, total=False)
            if self.has_total:
                _, total_error = self._value_and_error(level, total=True)
            else:
                total_error = np.full_like(error, np.nan)
            points[level] = Point(value, error, total_error)
        return points

    @property
    def fitted(self) -> bool:
        """Whether there is any curve to show."""
        return self.result.valid if isinstance(self.result, Fit) else bool(self.result._fits)

    def doubts(self) -> list[str]:
        """What is wrong with the measurement itself."""
        failed = dict.fromkeys(check.name for check in self.eff.diagnostics if not check.ok)
        doubts = [f"the check {name!r} failed" for name in failed]
        if isinstance(self.result, Trend):
            if self.result.failed:
                doubts.append(f"{len(self.result.failed)} of the slices could not be fitted")
        elif not self.fitted:
            doubts.append("the fit failed")
        return doubts

    def differences(self) -> list[str]:
        """How the turn-on has moved, between the slices or from the reference."""
        differences = []
        trend = self.result
        if isinstance(trend, Trend) and trend.p_value < ALARM:
            how = "differs from slice to slice" if trend._scatters else "drifts"
            differences.append(f"the turn-on {how} along {trend._title} ({p_text(trend.p_value)})")
        if self.history and self.history.changes:
            places = some([change.name for change in self.history.changes])
            differences.append(f"the turn-on changes at {places}")
        agreement = self.agreement
        if agreement and agreement.p_value < ALARM:
            mismatch = f"the efficiency differs from the reference ({p_text(agreement.p_value)})"
            if agreement.worst != WHOLE:
                mismatch += f", most in {agreement.worst}"
            differences.append(mismatch)
        return differences

    def objections(self) -> list[str]:
        """What ``--strict`` does not accept."""
        return self.doubts() + self.differences()
