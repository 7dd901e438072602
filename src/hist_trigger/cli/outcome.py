"""What a subcommand has found, and the verdict on it.

The comparison with the saved efficiency of ``--reference`` comes first. An ``Outcome`` then joins
the efficiency, its fit or trend, and that comparison.
"""

import argparse
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .. import binning
from .._text import Estimate, Table, some
from .._typing import Array, Axis
from ..api import load
from ..fitting.point import point
from ..messages import text_of
from ..numerics import TINY
from ..results.comparison import Comparison
from ..results.efficiency import Efficiency
from ..results.fit import SHOWN_POINTS, Fit
from ..results.trend import Trend
from ..warnings import _warn

ALARM = 1e-3  # a lower p-value is a drift or a mismatch; one job in a thousand has it by chance
WHOLE = ""  # the name of the one slice of an efficiency that has no further axis


def _bonferroni(p_values: list[float]) -> float:
    """The least p-value times the number of tests, which holds however they are correlated."""
    known = [p_value for p_value in p_values if math.isfinite(p_value)]
    if not known:
        return np.nan
    return min(min(known) * len(known), 1.0)


def _half_point(eff: Efficiency) -> Estimate:
    """The 50% point with its whole error, or NaN."""
    try:
        curve = eff._slices.only_curve("the 50% point")
        return Estimate(*point(curve, 0.5, curve.has_systematics))
    except ValueError:
        return Estimate(np.nan, np.nan)


@dataclass(frozen=True)
class Match:
    """A comparison of the bins, and of the 50% points.

    The chi-square of many bins hardly notices a common shift, which is the most usual fault.
    """

    bins: Comparison
    shift: Estimate

    @classmethod
    def of(cls, eff: Efficiency, reference: Efficiency) -> "Match":
        bins = Comparison(eff._slices, reference._slices, ("This sample", "Reference"))
        found = _half_point(eff)
        expected = _half_point(reference)
        shift = Estimate(found.value - expected.value, math.hypot(found.error, expected.error))
        return cls(bins, shift)

    @property
    def p_value(self) -> float:
        pull = abs(self.shift.value) / max(self.shift.error, TINY)
        p_of_shift = float(2 * special.ndtr(-pull))
        return _bonferroni([self.bins.p_value, p_of_shift])


@dataclass(frozen=True)
class Agreement:
    """The match of each slice with the reference in the file ``path``, by the slice's name."""

    path: str
    matches: dict[str, Match]

    @property
    def worst(self) -> str:
        """The name of the match with the least p-value."""
        return min(self.matches, key=lambda name: np.nan_to_num(self.matches[name].p_value, nan=1))

    @property
    def p_value(self) -> float:
        return _bonferroni([match.p_value for match in self.matches.values()])

    def table(self) -> Table:
        rows = []
        for name, match in self.matches.items():
            chi2 = f"{match.bins.chi2:.1f} / {match.bins.ndof}"
            shift = str(match.shift) if math.isfinite(match.shift.value) else ""
            rows.append((name or "all bins", chi2, shift, f"{match.p_value:.2g}"))
        title = f"Against the reference {self.path}: p = {self.p_value:.2g}"
        return Table(title, ("", "chi2 / ndof", "shift of the 50% point", "p"), rows)


class _Slice(NamedTuple):
    name: str
    eff: Efficiency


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
    """The efficiency to compare with, if any. Events are filled on its bins."""

    path: str = ""
    eff: Efficiency | None = None

    @classmethod
    def read(cls, path: str | None) -> "Reference":
        return cls() if path is None else cls(path, load(path))

    @property
    def offline(self) -> Axis | None:
        return None if self.eff is None else self.eff.axes[self.eff._slices.offline]

    @property
    def by(self) -> Axis | None:
        """Its one further axis, unless that has labels, which the events bring themselves."""
        if self.eff is None:
            return None
        further: list[Axis] = [self.eff.axes[i] for i in self.eff._slices.further]
        if len(further) == 1 and not binning.is_category(further[0]):
            return further[0]
        return None

    def compare(self, eff: Efficiency) -> Agreement | None:
        """Compare each slice with the reference, or with that slice of it which has its labels."""
        if self.eff is None:
            return None
        references = _measured_slices(self.eff)
        pairs = []
        lacking = []
        for labels, measured in _measured_slices(eff).items():
            reference = references.get((), references.get(labels))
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
                matches[measured.name] = Match.of(measured.eff, reference.eff)
            except ValueError as error:
                context = f"cannot compare with --reference {self.path}: "
                raise ValueError(context + text_of(error)) from error
        return Agreement(self.path, matches)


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
        """Fit the efficiency as the flags say, or each of its slices."""
        agreement = reference.compare(eff)
        options = {"floor": args.floor, "range": args.range, "fixed": dict(args.fixed or ())}
        further = tuple(eff._slices.further)
        if further:
            trend = eff.track(further, args.model, executor=executor, **options)
            return cls(eff, trend, agreement)
        return cls(eff, eff.fit(args.model, **options), agreement)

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
            return np.array(self.result.point(level, total=total))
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

    def objections(self) -> list[str]:
        """What ``--strict`` does not accept."""
        failed = dict.fromkeys(check.name for check in self.eff.diagnostics if not check.ok)
        objections = [f"the check {name!r} failed" for name in failed]
        if isinstance(self.result, Trend):
            trend = self.result
            if trend.failed:
                objections.append(f"{len(trend.failed)} of the slices could not be fitted")
            if trend.p_value < ALARM:
                drift = f"the turn-on drifts along {trend._title} (p = {trend.p_value:.1g})"
                objections.append(drift)
        elif not self.fitted:
            objections.append("the fit failed")
        agreement = self.agreement
        if agreement and agreement.p_value < ALARM:
            mismatch = f"the efficiency differs from the reference (p = {agreement.p_value:.1g})"
            if agreement.worst != WHOLE:
                mismatch += f", most in {agreement.worst}"
            objections.append(mismatch)
        return objections
