"""A trend for someone on shift: each slice's position and width, and the stable periods.

The position is the 50% point. The width is half the distance from the 16% to the 84% point, which
is the sigma of an error function and means the same for every other model.
"""

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._text import Estimate, Table, some
from .._typing import Array
from ..results.fit import Fit
from ..results.trend import Trend

UNKNOWN = Estimate(np.nan, np.nan)  # the estimate of a slice without a fit


class PositionAndWidth(NamedTuple):
    """The 50% point and the width of a turn-on, or a change in them, with statistical errors."""

    position: Estimate
    width: Estimate

    @classmethod
    def of(cls, fit: Fit | None) -> "PositionAndWidth":
        """The 50% point and the width of a fit. Each is NaN if the fit does not give it."""
        position = UNKNOWN
        width = UNKNOWN
        if fit is not None and fit.valid:
            with suppress(ValueError):  # a floor may lie above the 16% or even the 50% point
                position = fit._point(0.5)
                width = Estimate(*fit._fitted.width())
        return cls(position, width)

    def minus(self, other: "PositionAndWidth") -> "PositionAndWidth":
        return PositionAndWidth(
            difference(self.position, other.position), difference(self.width, other.width)
        )


def difference(first: Estimate, second: Estimate) -> Estimate:
    """The difference of two independent estimates, with their errors added in quadrature."""
    return Estimate(first.value - second.value, math.hypot(first.error, second.error))


def _mean(estimates: Sequence[Estimate], events: Array) -> Estimate:
    """The mean of some slices' estimates, weighted by their numbers of events.

    Inverse-variance weights would bias it, because a fit's error grows with its value.
    """
    values, errors = np.array(estimates).T
    known = np.isfinite(values) & np.isfinite(errors)
    if not known.any():
        return UNKNOWN
    weights = events[known]
    if not (weights > 0).all():  # as in the first file format, which has not kept them
        weights = np.ones(len(weights))
    weights = weights / weights.sum()
    return Estimate(float(weights @ values[known]), float(np.linalg.norm(weights * errors[known])))


def as_text(estimate: Estimate, signed: bool = False) -> str:
    """An estimate as text for a table. ``signed`` gives a positive change a plus sign."""
    if not math.isfinite(estimate.value):
        return "no result"
    return f"+{estimate}" if signed and estimate.value > 0 else str(estimate)


def range_name(names: Sequence[str], numbers: Sequence[int]) -> str:
    """The name of consecutive slices, such as "run = 1 to 15"."""
    first = names[numbers[0]]
    if len(numbers) == 1:
        return first
    last = names[numbers[-1]]
    title, equals, _ = first.partition(" = ")
    return f"{first} to {last.removeprefix(title + equals)}"


class Period(NamedTuple):
    """A stable period: the slices between two changes, with their mean position and width."""

    numbers: list[int]  # of its slices, in the natural order of their labels
    mean: PositionAndWidth


class Change(NamedTuple):
    """The first slice of a stable period, and how that period differs from the one before."""

    label: Any
    name: str
    step: PositionAndWidth


@dataclass(frozen=True)
class History:
    """The position, width and events of each slice in C order, with the periods and changes."""

    names: list[str]
    figures: list[PositionAndWidth]
    events: Array  # the effective number of events, or NaN where it is not known
    periods: list[Period]
    changes: list[Change]

    @classmethod
    def of(cls, trend: Trend, events: Array) -> "History":
        """Summarise a trend whose slices hold these numbers of ``events``."""
        names = trend._slices.slice_names()
        figures = [
            PositionAndWidth(Estimate(*position), Estimate(*width))
            for position, width in zip(
                trend._fits.point(0.5).T.tolist(), trend._fits.width().T.tolist(), strict=True
            )
        ]
        periods = []
        ranks = trend._slices.ranks
        for part in np.split(np.argsort(ranks), ranks[trend._change_numbers]):
            position = _mean([figures[number].position for number in part], events[part])
            width = _mean([figures[number].width for number in part], events[part])
            periods.append(Period(part.tolist(), PositionAndWidth(position, width)))
        labels = trend._labels(trend._change_numbers)
        changes = [
            Change(label, names[after.numbers[0]], after.mean.minus(before.mean))
            for label, (before, after) in zip(labels, itertools.pairwise(periods), strict=True)
        ]
        return cls(names, figures, events, periods, changes)

    @property
    def order(self) -> list[int]:
        """The numbers of all slices in the natural order of their labels, as run2 before run10."""
        return [number for period in self.periods for number in period.numbers]

    def name_slices(self, chosen: set[str]) -> str:
        """Name the ``chosen`` slices in a few words, with neighbours as ranges."""
        groups = itertools.groupby(self.order, lambda number: self.names[number] in chosen)
        found = [range_name(self.names, list(group)) for is_chosen, group in groups if is_chosen]
        return some(found) or "the whole"  # a check of counts may concern no one slice

    def table_of_changes(self) -> Table:
        rows = []
        for change, period in zip(self.changes, self.periods[1:], strict=True):
            position = as_text(change.step.position, signed=True)
            width = as_text(change.step.width, signed=True)
            rows.append((range_name(self.names, period.numbers), position, width))
        title = "Changes from the slices before, with statistical errors"
        return Table(title, ("slices", "50% point", "width"), rows)
