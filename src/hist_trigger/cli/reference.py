"""The saved efficiency of --reference, and the comparison with it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from .. import binning
from .._text import Estimate, Table, some
from .._typing import Axis
from ..api import load
from ..curves.curve import Curve
from ..fitting.point import point
from ..numerics import TINY
from ..results.comparison import Comparison
from ..results.efficiency import Efficiency
from ..warnings import _warn


def _middle(eff: Efficiency) -> Estimate:
    """The 50% point with its whole error, or NaN."""
    try:
        curve = eff._slices.curve("the 50% point")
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
        own, other = _middle(eff), _middle(reference)
        return cls(bins, Estimate(own.value - other.value, math.hypot(own.error, other.error)))

    @property
    def p_value(self) -> float:
        pull = abs(self.shift.value) / max(self.shift.error, TINY)
        return _least([self.bins.p_value, float(2 * special.ndtr(-pull))])


def _least(p_values: list[float]) -> float:
    """The least p-value times the number of tests, which holds however they are correlated."""
    known = [p for p in p_values if math.isfinite(p)]
    return min(min(known) * len(known), 1.0) if known else np.nan


@dataclass(frozen=True)
class Agreement:
    """One match of the whole efficiency, or one for each slice by its name."""

    path: str
    matches: dict[str, Match]

    @property
    def worst(self) -> str:
        """The name of the match with the least p-value."""
        return min(self.matches, key=lambda name: np.nan_to_num(self.matches[name].p_value, nan=1))

    @property
    def p_value(self) -> float:
        return _least([match.p_value for match in self.matches.values()])

    def table(self) -> Table:
        rows = [
            (
                name or "all bins",
                f"{match.bins.chi2:.1f} / {match.bins.ndof}",
                str(match.shift) if math.isfinite(match.shift.value) else "",
                f"{match.p_value:.2g}",
            )
            for name, match in self.matches.items()
        ]
        title = f"Against the reference {self.path}: p = {self.p_value:.2g}"
        return Table(title, ("", "chi2 / ndof", "shift of the 50% point", "p"), rows)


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
        further = [] if self.eff is None else [self.eff.axes[i] for i in self.eff._slices.further]
        return further[0] if len(further) == 1 and not binning.is_category(further[0]) else None

    def compare(self, eff: Efficiency) -> Agreement | None:
        """Compare each slice with the reference, or with that slice of it which has its labels."""
        if self.eff is None:
            return None
        own, theirs = _measured_slices(eff), _measured_slices(self.eff)
        pairs = {name: (part, theirs.get((), theirs.get(key))) for key, (name, part) in own.items()}
        if lacking := [name or "the whole" for name, (_, other) in pairs.items() if other is None]:
            message = (
                f"--reference {self.path} has no slice for {some(lacking)}; save a reference "
                "without --by, with which every slice is compared"
            )
            if len(lacking) == len(pairs):
                raise ValueError(message)
            _warn(message)
        try:
            found = {
                name: Match.of(part, other[1]) for name, (part, other) in pairs.items() if other
            }
        except ValueError as error:
            raise ValueError(f"cannot compare with --reference {self.path}: {error}") from error
        return Agreement(self.path, found)


def _measured_slices(eff: Efficiency) -> dict[tuple[object, ...], tuple[str, Efficiency]]:
    """The name and the efficiency of each slice that has a valid bin, by its labels."""
    slices = eff._slices
    labels = slices.slice_labels()
    each = zip(
        labels, slices.slice_names(), np.ndindex(slices.further_shape), slices.curves(), strict=True
    )
    return {
        key: (name, eff[dict(zip(slices.further, place, strict=True))] if place else eff)
        for key, name, place, curve in each
        if isinstance(curve, Curve) and curve.valid.any()
    }
