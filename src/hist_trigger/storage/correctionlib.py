"""A lookup as a correctionlib table. Its formulas lack erfcx, so fitted curves are tabulated."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._typing import Array
from ..curves.rise import Rise
from ..evaluate.inputs import Input, read_outside
from ..evaluate.lookup import BinnedLookup, Lookup, OfflineFunction, SmoothLookup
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
from .exports import optional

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
    for _ in range(MOST_HALVINGS):
        values = function(y)
        steps = np.diff(y)
        size = np.fmax(np.abs(values[1:]), 1)  # a scale factor may be large
        rough = np.isnan(values[:-1]) != np.isnan(values[1:])
        for part in TESTED_PLACES:
            on_line = values[:-1] + part * np.diff(values)
            rough |= _differ(function(y[:-1] + part * steps), on_line, TOLERANCE * size)
        if not rough.any() or len(y) > MOST_NODES:
            break
        y = np.union1d(y, (y[:-1] + steps / 2)[rough])
    return y


def _line_formulas(offline: str) -> list[Node]:
    """The formulas to which ``_lines`` refers: a line, and a constant that is NaN for NaN."""
    return [formula("[0]+[1]*(x-[2])", offline), formula("[0]+0*atan(x)", offline)]


def _lines(offline: str, y: Array, values: Array) -> Node:
    """Straight lines between the nodes, and the end values beyond them."""

    def piece(index: int, parameters: list[float]) -> Node:
        if not np.isfinite(parameters).all():
            return no_value()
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


def _binned_variation(lookup: BinnedLookup, variation: str, outside: str | None) -> Content:
    table = lookup.rows(variation).reshape(*lookup.shape, -1)
    values = np.moveaxis(table, -1, lookup.offline).ravel().tolist()
    leaves = [value if np.isfinite(value) else no_value() for value in values]
    return _nest(lookup.inputs, leaves, outside)


def _smooth_variation(lookup: SmoothLookup, variation: str, outside: str | None) -> Content:
    leaves = []
    for curve in lookup.curves:
        if curve is None:
            leaves.append(no_value())
            continue
        y = _nodes(curve[variation], curve.rise)
        leaves.append(_lines(lookup.inputs[lookup.offline].name, y, curve[variation](y)))
    return _nest(lookup.further, leaves, outside)


def from_lookup(
    name: str, lookup: Lookup, quantity: str, description: str, outside: str | None
) -> Any:
    """A Correction with the inputs, the variations and the values of ``lookup``."""
    optional("correctionlib", "correctionlib", "to_correctionlib")
    from correctionlib import schemav2

    if not isinstance(name, str) or not name:
        raise ValueError(f"the correction's name must be a text that is not empty, not {name!r}")
    read_outside(outside)
    variations = lookup.variations
    sliced = lookup.in_slices
    if isinstance(sliced, BinnedLookup):
        nodes = [_binned_variation(sliced, variation, outside) for variation in variations]
        formulas = []
    else:
        assert isinstance(sliced, SmoothLookup)
        nodes = [_smooth_variation(sliced, variation, outside) for variation in variations]
        formulas = _line_formulas(lookup.inputs[lookup.offline].name)

    data = category("variation", variations, nodes)
    inputs = []
    for position, named in enumerate(lookup.inputs):
        is_fitted = isinstance(sliced, SmoothLookup) and position == lookup.offline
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
