"""What a subcommand has found, and the verdict on it."""

import argparse
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from ..results.efficiency import Efficiency
from ..results.fit import SHOWN_POINTS, Fit
from ..results.trend import Trend
from ..slices.calibration_free import CalibrationFreeSlices
from .reference import Agreement, Reference

ALARM = 1e-3  # a lower p-value is a drift or a mismatch; one job in a thousand has it by chance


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

    @classmethod
    def of(
        cls, eff: Efficiency, args: argparse.Namespace, reference: Reference, executor: Any
    ) -> "Outcome":
        options = {"floor": args.floor, "range": args.range, "fixed": dict(args.fixed or ())}
        agreement, further = reference.compare(eff), tuple(eff._slices.further)
        if further:
            return cls(eff, eff.track(further, args.model, executor=executor, **options), agreement)
        return cls(eff, eff.fit(args.model, **options), agreement)

    @property
    def threshold(self) -> float | None:
        """The online cut, if the efficiency has exactly one."""
        slices = self.eff._slices
        cuts = {one[0] for one in slices.each} if isinstance(slices, CalibrationFreeSlices) else ()
        return next(iter(cuts)) if len(cuts) == 1 else None

    @property
    def has_total(self) -> bool:
        """Whether the total error is known, which for the paper's curve it is not."""
        slices = self.eff._slices
        return slices.has_systematics or not isinstance(slices, CalibrationFreeSlices)

    def _point(self, level: float, total: bool) -> Array:
        if isinstance(self.result, Trend):
            h = self.result.point(level, total=total)
            return np.array([h.values(), np.sqrt(np.asarray(h.variances()))])
        try:
            return np.array(self.result.point(level, total=total))
        except ValueError:  # a floor may lie above the level
            return np.full(2, np.nan)

    @cached_property
    def points(self) -> dict[float, Point]:
        found = {}
        for level in SHOWN_POINTS:
            value, error = self._point(level, False)
            total = self._point(level, True)[1] if self.has_total else np.nan * error
            found[level] = Point(value, error, total)
        return found

    @property
    def fitted(self) -> bool:
        """Whether there is any curve to show."""
        return self.result.valid if isinstance(self.result, Fit) else bool(self.result._fits)

    def objections(self) -> list[str]:
        """What ``--strict`` does not accept."""
        failed = dict.fromkeys(check.name for check in self.eff.diagnostics if not check.ok)
        found = [f"the check {name!r} failed" for name in failed]
        if isinstance(trend := self.result, Trend):
            if trend.failed:
                found.append(f"{len(trend.failed)} of the slices could not be fitted")
            if trend.p_value < ALARM:
                found.append(f"the turn-on drifts along {trend._title} (p = {trend.p_value:.1g})")
        elif not self.fitted:
            found.append("the fit failed")
        if self.agreement and self.agreement.p_value < ALARM:
            p_value, worst = self.agreement.p_value, self.agreement.worst
            where = f", most in {worst}" * bool(worst)
            found.append(f"the efficiency differs from the reference (p = {p_value:.1g}){where}")
        return found
