"""What a subcommand has found: the efficiency, its fit or trend, and any reference's verdict."""

import argparse
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import binning
from .._text import Table, some, with_error, with_errors
from .._typing import Array
from ..estimators.columns import effective_entries
from ..messages import p_text
from ..results.efficiency import Efficiency
from ..results.fit import SHOWN_POINTS, Fit
from ..results.trend import Trend
from ..slices.of_counts import CountedSlices
from .flags import NO_FIT
from .history import History
from .reference import ALARM, WHOLE, Agreement, Reference, entries_of

MOST_REGIONS = 4  # more turn-ons in one figure hide one another


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of ``fit`` that --floor, --range and --fixed ask for."""
    return {"floor": args.floor, "range": args.range, "fixed": dict(args.fixed or ())}


def _kept_events(eff: Efficiency) -> Array:
    """The effective number of events in each slice, or NaN if the efficiency has not kept it."""
    slices = eff._slices
    if isinstance(slices, CountedSlices):
        sumw = slices._counts.total.sum(axis=slices.offline)
        sumw2 = slices._counts.total_sumw2.sum(axis=slices.offline)
        return effective_entries(sumw, sumw2).ravel()
    if slices.triggered:
        return np.array([entries_of(outcome) for outcome in eff._outcomes])
    return np.full(len(slices.curves()), np.nan)


class Point(NamedTuple):
    """The offline value at which a fraction of the plateau is reached, or NaN if it is not.

    The fields are numbers for a fit, and arrays over the slices for a trend.
    """

    value: Array
    error: Array
    total_error: Array

    def text(self, with_total: bool, index: tuple[int, ...] = ()) -> str:
        """The point of the slice at ``index``, as "value ± error" and any total uncertainty."""
        value, error, total_error = (float(np.asarray(part)[index]) for part in self)
        if not np.isfinite(value):
            return "no result" if index else "not reached"
        if with_total and np.isfinite(total_error):
            return with_errors(value, error, total_error)
        return with_error(value, error)


@dataclass(frozen=True)
class Findings:
    """An efficiency, its fit or trend, and any comparison with a reference."""

    eff: Efficiency
    result: Fit | Trend | None  # None with --model none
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
    ) -> "Findings":
        """Fit an efficiency, or each of its slices, and compare it with the reference.

        ``events`` is the number of events in each slice, if the caller knows it.
        """
        agreement = reference.compare(eff)
        if args.model == NO_FIT:
            return cls(eff, None, agreement)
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
        """Whether the total uncertainty is known, which it is not for the paper's curve."""
        return self.eff._slices.systematics_known

    def _value_and_error(self, level: float, total: bool) -> Array:
        """The point at a ``level`` of the plateau, and its statistical or ``total`` uncertainty."""
        if isinstance(self.result, Trend):
            return self.result._points(level, total=total)
        assert self.result is not None
        try:
            return np.array(self.result._point(level, total=total))
        except ValueError:  # a floor may lie above the level
            return np.full(2, np.nan)

    @cached_property
    def points(self) -> dict[float, Point]:
        """The points that the command prints, such as the 50% point, by their level."""
        points = {}
        for level in SHOWN_POINTS if self.result else ():
            value, error = self._value_and_error(level, total=False)
            if self.has_total:
                _, total_error = self._value_and_error(level, total=True)
            else:
                total_error = np.full_like(error, np.nan)
            points[level] = Point(value, error, total_error)
        return points

    @property
    def fitted(self) -> bool:
        """Whether the fit, or that of at least one slice, has succeeded, if any was wanted."""
        if isinstance(self.result, Trend):
            return bool(self.result._fits)
        return self.result is None or self.result.valid

    @property
    def has_regions(self) -> bool:
        """Whether the slices are a few ranges, as of eta, which are best seen as turn-ons."""
        slices = self.eff._slices
        are_ranges = not any(slices.axes[i].traits.discrete for i in slices.further)
        return isinstance(self.result, Trend) and are_ranges and slices.count <= MOST_REGIONS

    def table(self) -> Table:
        """The table of the fit or the trend; without one, that of the bins."""
        if self.result:
            return self.result._table()
        axes = self.eff._slices.axes
        valid = self.eff.valid
        numbers = np.transpose([self.eff.values()[valid], *self.eff.interval()[:, valid]])
        rows = []
        for index, row in zip(np.argwhere(valid).tolist(), numbers, strict=True):
            places = [binning.bin_name(*pair) for pair in zip(axes, index, strict=True)]
            rows.append([*places, *(f"{number:.4g}" for number in row)])
        titles = [binning.axis_label(axis, "bin") for axis in axes]
        return Table("The bins", (*titles, "efficiency", "68% from", "to"), rows)

    def problems(self, ignored: tuple[str, ...] = ()) -> list[str]:
        """The failed checks, but for the ``ignored`` ones, and the failed fits, as phrases."""
        history = self.history
        failures: dict[str, set[str]] = {}
        for check in self.eff.diagnostics:
            if not check.ok and check.name not in ignored:
                failures.setdefault(check.name, set()).add(check.where)
        problems = []
        for name, where in failures.items():
            place = f" in {history.name_slices(where)}" if history else ""
            problems.append(f"the check {name!r} failed{place}")
        if history and isinstance(self.result, Trend) and self.result.failed:
            unfitted = {name for i, name in enumerate(history.names) if i not in self.result._fits}
            listed = history.name_slices(unfitted)
            problems.append(f"{len(unfitted)} of the slices could not be fitted: {listed}")
        elif not self.fitted:
            problems.append("the fit failed")
        return problems

    def differences(self) -> list[str]:
        """Phrases that say how the turn-on has moved, between slices or from the reference."""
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
        """The reasons for which ``--strict`` fails this job, as phrases."""
        return self.problems() + self.differences()
