"""A lookup as a correctionlib table. Its formulas lack erfcx, so fitted curves are tabulated."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._typing import Array
from ..binning import axis_label
from ..curves.lookup import BinnedLookup, Input, Lookup, OfflineFunction, SmoothLookup
from ..curves.rise import Rise
from .exports import optional

Node = dict[str, Any]
Place = tuple[int, ...]

TOLERANCE = 2e-5  # of straight lines at the tested places, which keeps all others within 1e-4
TESTED_PLACES = (0.25, 0.5, 0.75)  # along each line
# The first nodes, in widths from the midpoint: dense on the rise, then ever wider.
FIRST_NODES = np.concatenate([np.arange(0.25, 8, 0.25), 8 * 2.0 ** np.arange(100)])
MOST_HALVINGS = 40  # of a line; a step is then placed to the precision of a float
MOST_NODES = 20_000  # a function that needs more is noise


# A fitted curve as straight lines


def _rough_nodes(function: OfflineFunction, rise: Rise) -> Array:
    """Offline values over the range in which the function changes."""
    y = rise.middle + rise.width * np.concatenate([-FIRST_NODES[::-1], [0], FIRST_NODES])
    values = function(y)
    # A user's function may be undefined far away; it is then held at its last value.
    y = y[np.isfinite(values)]
    values = values[np.isfinite(values)]
    off_start = np.flatnonzero(np.abs(values - values[0]) > TOLERANCE / 4)
    off_end = np.flatnonzero(np.abs(values - values[-1]) > TOLERANCE / 4)
    if not len(off_start) or not len(off_end):  # a constant
        return np.array([rise.middle - rise.width, rise.middle + rise.width])
    return np.asarray(y[off_start[0] - 1 : off_end[-1] + 2])


def _nodes(function: OfflineFunction, rise: Rise) -> Array:
    """Offline values between which straight lines follow the function."""
    y = _rough_nodes(function, rise)
    for _ in range(MOST_HALVINGS):
        values = function(y)
        steps = np.diff(y)
        misses = [
            np.abs(function(y[:-1] + part * steps) - values[:-1] - part * np.diff(values))
            for part in TESTED_PLACES
        ]
        size = np.maximum(np.abs(values[1:]), 1)  # a scale factor may be large
        rough = np.max(misses, axis=0) > TOLERANCE * size
        if not rough.any() or len(y) > MOST_NODES:
            break
        y = np.union1d(y, (y[:-1] + steps / 2)[rough])
    return y


def _formula(text: str, *variables: str) -> Node:
    return {"nodetype": "formula", "expression": text, "parser": "TFormula", "variables": variables}


def _line_formulas(offline: str) -> list[Node]:
    """The formulas to which ``_lines`` refers: a line, and the value at either end.

    NaN goes to the flow as well, where its arctangent makes the result NaN.
    """
    line = _formula("[0]+[1]*(x-[2])", offline)
    ends = _formula("[0]+[1]*(x>[2])+0*atan(x)", offline)
    return [line, ends]


def _lines(offline: str, y: Array, values: Array) -> Node:
    """Straight lines between the nodes, and the end values beyond them."""
    lines = np.column_stack([values[:-1], np.diff(values) / np.diff(y), y[:-1]]).tolist()
    ends = [float(values[0]), float(values[-1] - values[0]), float(y[0] + y[-1]) / 2]
    return {
        "nodetype": "binning",
        "input": offline,
        "edges": y.tolist(),
        "content": [{"nodetype": "formularef", "index": 0, "parameters": line} for line in lines],
        "flow": {"nodetype": "formularef", "index": 1, "parameters": ends},
    }


# The tree of nodes


def _category(name: str, keys: Sequence[Any], nodes: Sequence[Node | float]) -> Node:
    items = [{"key": key, "value": node} for key, node in zip(keys, nodes, strict=True)]
    return {"nodetype": "category", "input": name, "content": items}


def _no_value() -> Node:
    """A node that evaluates to NaN, which JSON cannot hold as a number."""
    return _formula("sqrt(-1)")


def _nest(
    inputs: Sequence[Input], leaf: Callable[[Place], Node | float], place: Place = ()
) -> Node | float:
    """One level of nodes for each input, around the ``leaf`` of each combination of bins."""
    if len(place) == len(inputs):
        return leaf(place)
    level = inputs[len(place)]
    nodes = [_nest(inputs, leaf, (*place, i)) for i in range(level.axis.size)]
    if level.labels is not None:
        return _category(level.name, level.labels, nodes)
    return {
        "nodetype": "binning",
        "input": level.name,
        "edges": [edge if np.isfinite(edge) else str(edge) for edge in level.edges.tolist()],
        "content": [nodes[i] for i in level.bins],
        "flow": _no_value(),
    }


def _binned_variation(lookup: BinnedLookup, variation: str) -> Node | float:
    table = lookup.table(variation)

    def leaf(place: Place) -> Node | float:
        return float(table[place]) if np.isfinite(table[place]) else _no_value()

    return _nest(lookup.inputs, leaf)


def _smooth_variation(lookup: SmoothLookup, variation: str) -> Node | float:
    numbers = np.arange(len(lookup.curves)).reshape(lookup.shape)

    def leaf(place: Place) -> Node:
        curve = lookup.curves[int(numbers[place])]
        if curve is None:
            return _no_value()
        y = _nodes(curve[variation], curve.rise)
        return _lines(lookup.inputs[lookup.offline].name, y, curve[variation](y))

    return _nest([lookup.inputs[i] for i in lookup.further], leaf)


def _variable(named: Input) -> Node:
    kind = "real"
    if named.labels is not None:
        kind = "string" if isinstance(named.labels[0], str) else "int"
    return {"name": named.name, "type": kind, "description": axis_label(named.axis, named.name)}


def from_lookup(name: str, lookup: Lookup, quantity: str, description: str) -> Any:
    """A Correction with the inputs, the variations and the values of ``lookup``."""
    optional("correctionlib", "correctionlib", "to_correctionlib")
    from correctionlib import schemav2

    if not isinstance(name, str) or not name:
        raise ValueError(f"the correction's name must be a text that is not empty, not {name!r}")
    variations = lookup.variations
    if isinstance(lookup, BinnedLookup):
        nodes = [_binned_variation(lookup, variation) for variation in variations]
        formulas = []
    else:
        nodes = [_smooth_variation(lookup, variation) for variation in variations]
        formulas = _line_formulas(lookup.inputs[lookup.offline].name)

    data = _category("variation", variations, nodes)
    for named in lookup.inputs:
        if named.labels is None:  # keeps infinity out of the overflow, which is there for NaN
            rule = _formula("min(x,1e300)", named.name)
            data = {"nodetype": "transform", "input": named.name, "rule": rule, "content": data}
    inputs = [_variable(named) for named in lookup.inputs]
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
