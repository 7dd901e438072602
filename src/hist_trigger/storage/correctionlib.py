"""A lookup as a correctionlib table. Its formulas lack erfcx, so fitted curves are tabulated."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import _arguments
from .._typing import Array
from ..curves.rise import Rise
from ..evaluate.inputs import Input, read_outside
from ..evaluate.lookup import BinnedLookup, Lookup, OfflineFunction, SmoothLookup, SmoothValues
from ..messages import Message, python_only
from ..warnings import _warn
from .correction_axes import (
    Content,
    Node,
    binned,
    by_bin,
    category,
    formula,
    no_value,
    prepared,
    variable,
)

# Straight lines follow a curve this closely at the tested places, and so within 1e-4 everywhere.
TOLERANCE = 2e-5
TESTED_PLACES = (0.25, 0.5, 0.75)  # the shares of the way along each line at which it is tested
# The first nodes, in widths from the midpoint: dense on the rise, then ever wider.
FIRST_NODES = np.concatenate([np.arange(0.25, 8, 0.25), 8 * 2.0 ** np.arange(100)])
# A line is halved at most this often, which places a step to the precision of a float.
MOST_HALVINGS = 40
MOST_NODES = 20_000  # a function that needs more straight lines is noise


# A fitted curve as straight lines


def _differ(values: Array, others: Array, tolerance: Array | float) -> Any:
    """NaN differs from any number. It stands where a factor is unknown, or a function undefined."""
    return (np.abs(values - others) > tolerance) | (np.isnan(values) != np.isnan(others))


def _rough_nodes(function: OfflineFunction, rise: Rise) -> Array:
    """Offline values over the range in which the function changes."""
    y = rise.middle + rise.width * np.concatenate([-FIRST_NODES[::-1], [0], FIRST_NODES])
    values = function(y)
    off_start = np.flatnonzero(_differ(values, values[0], TOLERANCE / 4))
    off_end = np.flatnonzero(_differ(values, values[-1], TOLERANCE / 4))
    if not len(off_start) or not len(off_end):  # a constant
        return np.array([rise.middle - rise.width, rise.middle + rise.width])
    return np.asarray(y[off_start[0] - 1 : off_end[-1] + 2])


def _nodes(function: OfflineFunction, rise: Rise) -> Array:
    """Offline values between which straight lines follow the function."""
    y = _rough_nodes(function, rise)
    lows = y[:-1]  # the ends of the lines that are still to be tested
    highs = y[1:]
    for _ in range(MOST_HALVINGS):
        places = np.array([lows, *(lows + part * (highs - lows) for part in TESTED_PLACES), highs])
        first, *inner, last = function(places.ravel()).reshape(places.shape)
        size = np.fmax(np.abs(last), 1)  # a scale factor may be large
        rough = np.isnan(first) != np.isnan(last)
        for part, values in zip(TESTED_PLACES, inner, strict=True):
            rough |= _differ(values, first + part * (last - first), TOLERANCE * size)
        if not rough.any() or len(y) > MOST_NODES:
            break
        middles = (lows + (highs - lows) / 2)[rough]
        y = np.union1d(y, middles)
        lows = np.append(lows[rough], middles)
        highs = np.append(middles, highs[rough])
    return y


def _line_formulas(offline: str) -> list[Node]:
    """The formulas to which ``_lines`` refers: a line, and a constant that is NaN for NaN."""
    return [formula("[0]+[1]*(x-[2])", offline), formula("[0]+0*atan(x)", offline)]


def _lines(offline: str, y: Array, values: Array, unknown: Content) -> Node:
    """Straight lines between the nodes, and the end values beyond them."""

    def piece(index: int, parameters: list[float]) -> Content:
        if not np.isfinite(parameters).all():
            return unknown
        return {"nodetype": "formularef", "index": index, "parameters": parameters}

    lines = np.column_stack([values[:-1], np.diff(values) / np.diff(y), y[:-1]]).tolist()
    pieces = [piece(0, line) for line in lines]
    first = piece(1, [float(values[0])])
    last = piece(1, [float(values[-1])])  # NaN goes to the overflow as well
    reach = y[-1] - y[0]
    return binned(offline, [y[0] - reach, *y, y[-1] + reach], [first, *pieces, last], "clamp")


# The tree of nodes


def _nest(inputs: Sequence[Input], leaves: Sequence[Content], outside: str | None) -> Content:
    """One level of nodes for each input, around ``leaves`` in C order."""
    for named in reversed(inputs):
        size = named.axis.size
        leaves = [by_bin(named, leaves[i : i + size], outside) for i in range(0, len(leaves), size)]
    return leaves[0]


@dataclass
class _Tables:
    """Writes the nodes of a lookup's variations, and notes whether any value is NaN."""

    lookup: Lookup
    outside: str | None
    unknown: Content  # what stands for NaN
    has_nan: bool = False
    tabulated: dict[tuple[int, str], tuple[Array, Array]] = field(default_factory=dict)

    def variation(self, name: str) -> Content:
        sliced = self.lookup.in_slices
        if isinstance(sliced, SmoothLookup):
            leaves = [
                self._fitted(number, curve, name) for number, curve in enumerate(sliced.curves)
            ]
            return _nest(sliced.further, leaves, self.outside)
        assert isinstance(sliced, BinnedLookup)
        table = self.lookup.varied(name, sliced.rows).reshape(*sliced.shape, -1)
        self.has_nan |= not np.isfinite(table).all()
        values = np.moveaxis(table, -1, sliced.offline).ravel().tolist()
        leaves = [value if np.isfinite(value) else self.unknown for value in values]
        return _nest(sliced.inputs, leaves, self.outside)

    def _fitted(self, number: int, curve: SmoothValues | None, name: str) -> Content:
        if curve is None:
            self.has_nan = True
            return self.unknown

        def function(y: Array) -> Array:
            if name in self.lookup.variations:
                return curve[name](y)
            # A total comes last, and is far quicker from the lines of the other variations.
            return self.lookup.varied(
                name, lambda part: np.interp(y, *self.tabulated[number, part])
            )

        y = _nodes(function, curve.rise)
        values = function(y)
        self.tabulated[number, name] = y, values
        self.has_nan |= not np.isfinite(values).all()
        return _lines(self.lookup.inputs[self.lookup.offline].name, y, values, self.unknown)


def from_lookup(
    name: str,
    lookup: Lookup,
    variations: Sequence[str],
    quantity: str,
    description: str,
    outside: str | None,
    fill: float | None,
) -> Any:
    """A Correction with the inputs and the values of ``lookup``, and ``fill`` in place of NaN."""
    _arguments.import_extra("correctionlib", "correctionlib", "to_correctionlib")
    from correctionlib import schemav2

    if not isinstance(name, str) or not name:
        raise ValueError(f"the correction's name must be a text that is not empty, not {name!r}")
    read_outside(outside)
    tables = _Tables(
        lookup, outside, no_value() if fill is None else _arguments.number(fill, "fill")
    )
    nodes = [tables.variation(variation) for variation in variations]
    if tables.has_nan and fill is None:
        cause = (
            f"the correction {name!r} is NaN where nothing was measured or the denominator "
            "vanishes, and one event there makes a yield NaN"
        )
        _warn(Message(cause, "cut such events away" + python_only(", or give fill=")))
    is_smooth = isinstance(lookup.in_slices, SmoothLookup)
    formulas = _line_formulas(lookup.inputs[lookup.offline].name) if is_smooth else []

    data = category("variation", variations, nodes)
    inputs = []
    for position, named in enumerate(lookup.inputs):
        is_fitted = is_smooth and position == lookup.offline
        data = prepared(named, is_fitted, outside, data)
        inputs.append(variable(named, is_fitted))
    inputs.append({"name": "variation", "type": "string", "description": ", ".join(variations)})
    return schemav2.Correction(
        name=name,
        description=description,
        version=1,
        inputs=inputs,
        output={"name": quantity, "type": "real", "description": quantity.replace("_", " ")},
        generic_formulas=formulas,
        data=data,
    )
