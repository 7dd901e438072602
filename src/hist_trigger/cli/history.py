"""A trend for someone on shift: each slice's position, width and plateau, and stable periods.

The position is the 50% point. The width is half the distance from the 16% to the 84% point, which
is the sigma of an error function and means the same for every other model.
"""

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._text import Estimate, Table, some
from .._typing import Array
from ..results.fit import Fit
from ..results.trend import Trend

UNKNOWN = Estimate(np.nan, np.nan)  # the estimate of a slice without a fit


class Figures(NamedTuple):
    """What describes a turn-on, or a change in it, with statistical errors."""

    position: Estimate
    width: Estimate
    plateau: Estimate  # NaN unless it was measured

    @classmethod
    def of(cls, fit: Fit | None) -> "Figures":
        """The figures of a fit. Each is NaN if the fit does not give it."""
        position = width = plateau = UNKNOWN
        if fit is not None and fit.valid:
            if "plateau" not in fit._cost.fixed:
                plateau = fit._parameter("plateau")
            with suppress(ValueError):  # a floor may lie above the 16% or even the 50% point
                position = fit._point(0.5)
                width = Estimate(*fit._fitted.width())
        return cls(position, width, plateau)

    def minus(self, other: "Figures") -> "Figures":
        return Figures(*map(difference, self, other))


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
    """A stable period: the slices between two changes, with their mean figures."""

    numbers: list[int]  # of its slices, in the natural order of their labels
    mean: Figures


class Change(NamedTuple):
    """The first slice of a stable period, and how that period differs from the one before."""

    label: Any
    name: str
    step: Figures


@dataclass(frozen=True)
class History:
    """The figures and events of each slice in C order, with the periods and changes."""

    names: list[str]
    figures: list[Figures]
    events: Array  # the effective number of events, or NaN where it is not known
    periods: list[Period]
    changes: list[Change]

    @classmethod
    def of(cls, trend: Trend, events: Array) -> "History":
        """Summarise a trend whose slices hold these numbers of ``events``."""
        names = trend._slices.slice_names()
        by_figure = [trend._fits.point(0.5), trend._fits.width(), trend._fits.plateau()]
        by_slice = np.transpose(by_figure, (2, 0, 1)).tolist()
        figures = [Figures(*(Estimate(*pair) for pair in pairs)) for pairs in by_slice]
        periods = []
        ranks = trend._slices.ranks
        for part in np.split(np.argsort(ranks), ranks[trend._change_numbers]):
            columns = zip(*(figures[number] for number in part), strict=True)
            means = Figures(*(_mean(column, events[part]) for column in columns))
            periods.append(Period(part.tolist(), means))
        labels = trend._labels(trend._change_numbers)
        changes = [
            Change(label, names[after.numbers[0]], after.mean.minus(before.mean))
            for label, (before, after) in zip(labels, itertools.pairwise(periods), strict=True)
        ]
        return cls(names, figures, events, periods, changes)

    @cached_property
    def titles(self) -> tuple[str, ...]:
        """What the figures are called, without the plateau unless that was measured."""
        has_plateau = any(math.isfinite(period.mean.plateau.value) for period in self.periods)
        return ("50% point", "width", "plateau") if has_plateau else ("50% point", "width")

    def texts(self, figures: Figures, signed: bool = False) -> list[str]:
        """The cells of a table for the figures that have ``titles``."""
        return [as_text(estimate, signed) for estimate in figures[: len(self.titles)]]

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
            name = range_name(self.names, period.numbers)
            rows.append((name, *self.texts(change.step, signed=True)))
        title = "Changes from the slices before, with statistical errors"
        return Table(title, ("slices", *self.titles), rows)
