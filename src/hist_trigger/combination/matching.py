"""Several efficiencies on common axes, so that their slices can be taken together.

Axes are matched by name, and those without one in their order. The result has every further axis
that any input has, and an input that lacks one holds for all its bins.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import binning
from .._text import Estimate
from .._typing import Array, Axis, Index
from ..binning.axes import PLACEHOLDER_NAMES, same_bins
from ..curves.curve import Curve
from ..curves.propagation import constant
from ..estimators.outcome import Check, Outcome
from ..messages import Message
from ..numerics import ONE_SIGMA
from ..slices.base import Slices, closed_edges
from ..slices.of_counts import CountedSlices
from ..slices.of_curves import CurveSlices, derived_slices

SAME_BINS = (
    "fill the histograms on the same axes, or slice or rebin the efficiencies, as in eff[20j:80j] "
    "or eff[::2j]; unless it was counted, a merged bin is the mean of its parts by their widths"
)


def ordinal(number: int) -> str:
    """What to call an input in a message."""
    names = ("the first", "the second", "the third")
    return f"{names[number]} efficiency" if number < len(names) else f"efficiency {number + 1}"


def _name(axis: Axis) -> str:
    name = binning.axis_name(axis)
    return "" if name in PLACEHOLDER_NAMES else name


def _same_labels(axis: Axis, other: Axis) -> bool:
    return binning.is_category(axis) and binning.is_category(other) and set(axis) == set(other)


def _bins_on(axis: Axis, other: Axis, title: str, number: int) -> Index:
    """The number on an input's axis, the ``other``, of each bin of the result's ``axis``."""
    if _same_labels(axis, other):
        return np.array([list(other).index(label) for label in axis])
    if same_bins(axis, other):
        return np.arange(axis.size)
    theirs = binning.describe(other)
    ours = binning.describe(axis)
    if ours == theirs:
        ours += " with other edges or labels"
    cause = f"the bins of {title} differ: {ordinal(number)} has {theirs}, and another {ours}"
    raise ValueError(Message(cause, SAME_BINS))


def _with_offline_of(slices: Slices, leader: Slices) -> Slices:
    """Counts can take any axis as that of the turn-on, so they take the leader's."""
    names = [_name(axis) for axis in slices.axes]
    wanted = _name(leader.axes[leader.offline])
    if wanted and wanted in names:
        return slices.with_offline(names.index(wanted))
    if len(names) == len(leader.axes) and not any(names):
        return slices.with_offline(leader.offline)
    return slices


def _other_variable(number: int, theirs: str, ours: str) -> ValueError:
    cause = f"{ordinal(number)} rises along {theirs}, and another along {ours}"
    remedy = "evaluate each for your events and join the values, or give one variable one name"
    return ValueError(Message(cause, remedy))


def _along_offline_axis(slices: Slices, leader: Slices, number: int) -> Slices:
    """Counts that have only further axes of the leader, as constant curves."""
    if not isinstance(slices, CountedSlices):
        theirs = binning.axis_title(slices.axes, slices.offline)
        raise _other_variable(number, theirs, binning.axis_title(leader.axes, leader.offline))
    axis = leader.axes[leader.offline]
    errors = np.sqrt(slices.variances())
    lows, highs = np.nan_to_num(slices.interval(ONE_SIGMA))
    shifts = slices.shifts()
    outcomes = []
    for cell, value in np.ndenumerate(slices.values()):
        factor = Estimate(value, float(np.nan_to_num(errors[cell])))
        bounds = (lows[cell], highs[cell]) if np.isfinite(value) else None
        curve = constant(
            factor, closed_edges(axis), slices.origin_of(dict(enumerate(cell))), bounds
        )
        moved = {source: shift[cell] + 0 * curve.values for source, shift in shifts.items()}
        outcomes.append(Outcome(replace(curve, shifts=moved)))
    return derived_slices((axis, *slices.axes), 0, outcomes, None)


def _positions(axes: list[Axis], offline: int, slices: Slices) -> list[int]:
    """The place of each further axis of an input among the result's ``axes``, which may grow.

    An axis takes the first of these: one of its name, an unnamed one with its bins, any unnamed
    one, or a new place.
    """
    own_names = {_name(axis) for axis in slices.axes} - {""}
    positions: list[int] = []
    for axis in (slices.axes[i] for i in slices.further):
        free = [i for i in range(len(axes)) if i != offline and i not in positions]
        named = [i for i in free if _name(axis) and _name(axes[i]) == _name(axis)]
        open_to_it = [i for i in free if _name(axes[i]) not in own_names]
        unnamed = [i for i in open_to_it if not (_name(axis) and _name(axes[i]))]
        alike = [i for i in unnamed if same_bins(axes[i], axis) or _same_labels(axes[i], axis)]
        candidates = named or alike or unnamed or [len(axes)]
        if candidates[0] == len(axes):
            axes.append(axis)
        positions.append(candidates[0])
    return positions


@dataclass(frozen=True)
class Matched:
    """The axes of a result, and for each of its slices that of every input."""

    axes: tuple[Axis, ...]
    offline: int
    shared: int | None
    inputs: Sequence[Slices]
    numbers: Index  # of the input's slices: one row for each input, one column for each slice
    places: Sequence[list[int]]  # the positions of each input's further axes among the result's
    has_same_bins: bool = False  # whether all inputs are known to have the result's offline bins

    @staticmethod
    def of(given: Sequence[Slices], leader: Slices | None = None) -> "Matched":
        """The result has the ``leader``'s axes first; by default those of the input with most."""
        leader = leader or max(given, key=lambda slices: len(slices.axes))
        curves_only = [slices for slices in given if not isinstance(slices, CountedSlices)]
        leader = _with_offline_of(leader, curves_only[0]) if curves_only else leader
        further_names = {_name(leader.axes[i]) for i in leader.further} - {""}
        axes = list(leader.axes)
        shared = None
        inputs = []
        places = []
        for number, slices in enumerate(given):
            slices = _with_offline_of(slices, leader)
            if _name(slices.axes[slices.offline]) in further_names:
                slices = _along_offline_axis(slices, leader, number)
            inputs.append(slices)
            places.append(_positions(axes, leader.offline, slices))
            if slices.shared is not None:
                shared = places[-1][slices.further.index(slices.shared)]

        further = [i for i in range(len(axes)) if i != leader.offline]
        shape = [axes[i].size for i in further]
        bins = dict(zip(further, np.indices(shape), strict=True))
        numbers = np.zeros((len(inputs), *shape), dtype=np.intp)
        for number, (slices, positions) in enumerate(zip(inputs, places, strict=True)):
            for own, position in zip(slices.further, positions, strict=True):
                axis = slices.axes[own]
                own_bins = _bins_on(
                    axes[position], axis, binning.axis_title(axes, position), number
                )
                numbers[number] = numbers[number] * axis.size + own_bins[bins[position]]
        numbers = numbers.reshape(len(inputs), -1)
        return Matched(tuple(axes), leader.offline, shared, inputs, numbers, places)

    @property
    def count(self) -> int:
        """The number of slices of the result."""
        return int(self.numbers.shape[1])

    def offline_bins(self, number: int) -> Index:
        """The input's offline bin for each of the result's. An input with other bins is refused."""
        slices = self.inputs[number]
        title = binning.axis_title(self.axes, self.offline)
        return _bins_on(self.axes[self.offline], slices.axes[slices.offline], title, number)

    def require_one_variable(self) -> None:
        """Refuse turn-ons in differently named variables, whose bins may be alike by chance."""
        ours = ""
        for number, slices in enumerate(self.inputs):
            theirs = _name(slices.axes[slices.offline])
            if theirs in ("", "offline"):  # these may stand for any variable
                continue
            if ours and theirs != ours:
                raise _other_variable(number, theirs, ours)
            ours = theirs

    def on_same_bins(self) -> "Matched":
        """A copy whose inputs all have the offline bins of the result, in its order."""
        self.require_one_variable()
        inputs = []
        for number, slices in enumerate(self.inputs):
            bins = self.offline_bins(number)
            in_order = np.array_equal(bins, np.arange(len(bins)))
            inputs.append(slices if in_order else slices.in_order(slices.offline, bins))
        return replace(self, inputs=inputs, has_same_bins=True)

    def values(self, number: int, array: Array) -> Array:
        """An array over the axes of an input, put onto those of the result."""
        offline_last = self.inputs[number].offline_last(array)
        rows = offline_last.reshape(-1, offline_last.shape[-1])
        rows = rows[self.numbers[number]][:, self.offline_bins(number)]
        shape = [axis.size for i, axis in enumerate(self.axes) if i != self.offline]
        return np.asarray(np.moveaxis(rows.reshape(*shape, -1), -1, self.offline))

    @cached_property
    def _flows(self) -> list[tuple[bool, bool]]:
        """Whether all inputs have the underflow, and the overflow, of each axis of the result."""
        traits = [[axis.traits for axis in self._axes_of(i)] for i in range(len(self.inputs))]
        return [
            (all(one.underflow for one in of_axis), all(one.overflow for one in of_axis))
            for of_axis in zip(*traits, strict=True)
        ]

    def _order_of(self, number: int) -> list[int]:
        """The positions in an input that has all axes, of the result's axes in their order."""
        slices = self.inputs[number]
        own = dict(zip(self.places[number], slices.further, strict=True))
        return [own.get(position, slices.offline) for position in range(len(self.axes))]

    def _axes_of(self, number: int) -> list[Axis]:
        return [self.inputs[number].axes[position] for position in self._order_of(number)]

    def cells(self, number: int, sums: Array) -> Array:
        """An input's sums, put onto the result's axes with the flow bins that all inputs have."""
        sources = []
        targets = []
        for position, other in enumerate(self._axes_of(number)):
            axis = self.axes[position]
            bins = _bins_on(axis, other, binning.axis_title(self.axes, position), number)
            underflow, overflow = self._flows[position]
            flow = np.array([0] * underflow + [-1] * overflow, dtype=np.intp)
            sources.append(np.append(bins + other.traits.underflow, flow))
            targets.append(np.append(np.arange(axis.size) + axis.traits.underflow, flow))
        cells = np.zeros([axis.extent for axis in self.axes])
        cells[np.ix_(*targets)] = sums.transpose(self._order_of(number))[np.ix_(*sources)]
        return cells

    @cached_property
    def _curves(self) -> list[Sequence[Curve | None]]:
        """The curves of each input. They have the infinite bins if all on the same bins do."""
        whole = [slices.whole_curves() for slices in self.inputs]
        sizes = {len(curve.values) for curves in whole for curve in curves if curve}
        if len(sizes) == 1 or not self.has_same_bins:
            return whole
        return [slices.curves() for slices in self.inputs]

    def slice(self, number: int) -> "MatchedSlice":
        """What the inputs have for one slice of the result."""
        pairs = list(zip(self.inputs, self.numbers[:, number].tolist(), strict=True))
        return MatchedSlice(
            [curves[own] for curves, (_, own) in zip(self._curves, pairs, strict=True)],
            tuple(check for slices, own in pairs for check in slices.checks_of(own)),
            [slices.refusal(own) for slices, own in pairs],
        )

    def result(self, outcomes: Sequence[Outcome]) -> CurveSlices:
        """The slices with these outcomes."""
        return derived_slices(self.axes, self.offline, outcomes, self.shared)


@dataclass(frozen=True)
class MatchedSlice:
    """One curve or one refusal of each input, and the checks of all."""

    curves: Sequence[Curve | None]
    checks: tuple[Check, ...]
    refusals: Sequence[str]
