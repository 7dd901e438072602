"""A trend as someone on shift reads it: each slice's position and width, and the steady stretches.

The position is the 50% point. The width is half the distance from the 16% to the 84% point, which
is the sigma of an error function and means the same for every other model.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._text import Estimate, Table
from .._typing import Array
from ..results.fit import Fit
from ..results.trend import Trend

UNKNOWN = Estimate(np.nan, np.nan)


class Figures(NamedTuple):
    """The position and the width of a turn-on, or a change in them, with statistical errors."""

    position: Estimate
    width: Estimate

    @classmethod
    def of(cls, fit: Fit | None) -> "Figures":
        if fit is None or not fit.valid:
            return cls(UNKNOWN, UNKNOWN)
        return cls(_position(fit), _width(fit))

    def minus(self, other: "Figures") -> "Figures":
        return Figures(
            difference(self.position, other.position), difference(self.width, other.width)
        )


def _position(fit: Fit) -> Estimate:
    try:
        return fit._point(0.5)
    except ValueError:  # a floor may lie above the level
        return UNKNOWN


def _width(fit: Fit) -> Estimate:
    try:
        return Estimate(*fit._fitted.width())
    except ValueError:
        return UNKNOWN


def difference(first: Estimate, second: Estimate) -> Estimate:
    """That of two independent estimates."""
    return Estimate(first.value - second.value, math.hypot(first.error, second.error))


def _mean(estimates: Sequence[Estimate], events: Array) -> Estimate:
    """Weighted by the events. A fit's own error grows with its value, and would bias the mean."""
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
    """An estimate for a table. A ``signed`` one is a change."""
    if not math.isfinite(estimate.value):
        return "no result"
    return f"+{estimate}" if signed and estimate.value > 0 else str(estimate)


def range_name(names: Sequence[str], numbers: range) -> str:
    """What to call some slices in a row, such as "run = 1 to 15"."""
    first = names[numbers[0]]
    if len(numbers) == 1:
        return first
    last = names[numbers[-1]]
    title, equals, _ = first.partition(" = ")
    return f"{first} to {last.removeprefix(title + equals)}"


class Stretch(NamedTuple):
    """The slices between two changes, with their mean."""

    numbers: range
    mean: Figures


class Change(NamedTuple):
    """The first slice of a stretch, and how that stretch differs from the one before."""

    label: Any
    name: str
    step: Figures


@dataclass(frozen=True)
class History:
    """The figures of each slice, in C order."""

    names: list[str]
    figures: list[Figures]
    events: Array  # effective ones; NaN where they are not known
    stretches: list[Stretch]
    changes: list[Change]

    @classmethod
    def of(cls, trend: Trend, events: Array) -> "History":
        names = trend._slices.slice_names()
        figures = [
            Figures(Estimate(*position), Estimate(*width))
            for position, width in zip(
                trend._fits.point(0.5).T.tolist(), trend._fits.width().T.tolist(), strict=True
            )
        ]
        stretches = []
        for start, stop in itertools.pairwise([0, *trend._change_numbers, len(names)]):
            position = _mean(
                [figure.position for figure in figures[start:stop]], events[start:stop]
            )
            width = _mean([figure.width for figure in figures[start:stop]], events[start:stop])
            stretches.append(Stretch(range(start, stop), Figures(position, width)))
        labels = trend._labels(trend._change_numbers)
        changes = [
            Change(label, names[after.numbers.start], after.mean.minus(before.mean))
            for label, (before, after) in zip(labels, itertools.pairwise(stretches), strict=True)
        ]
        return cls(names, figures, events, stretches, changes)

    def table_of_changes(self) -> Table:
        rows = []
        for change, stretch in zip(self.changes, self.stretches[1:], strict=True):
            position = as_text(change.step.position, signed=True)
            width = as_text(change.step.width, signed=True)
            rows.append((range_name(self.names, stretch.numbers), position, width))
        title = "Changes from the slices before, with statistical errors"
        return Table(title, ("slices", "50% point", "width"), rows)
