"""Results as correctionlib tables. Its formulas lack erfcx, so fitted curves are tabulated."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._typing import Array
from ..binning import axis_label
from ..curves.rise import Rise
from ..slices.lookup import BinnedLookup, Input, Lookup

Curves = Callable[[Array], Array]
Node = dict[str, Any]
Place = tuple[int, ...]
TOLERANCE = 2e-5  # at the tested places, which keeps all others within 1e-4
VARIATIONS = ("nominal", "down", "up")


def _nodes(curves: Curves, rise: Rise) -> tuple[Array, Array]:
    """Offline values between which straight lines follow the curves, and the curves there."""
    reach = np.concatenate([np.arange(0.25, 8, 0.25), 8 * 2.0 ** np.arange(100)])
    y = rise.middle + rise.width * np.concatenate([-reach[::-1], [0], reach])
    values = curves(y)
    # A user's function may be undefined far away; it is then held at its last value.
    known = np.isfinite(values).all(axis=0)
    y, values = y[known], values[:, known]
    first, last = (
        np.flatnonzero(np.abs(values - values[:, [end]]).max(axis=0) > TOLERANCE / 4)
        for end in (0, -1)
    )
    if not len(first) or not len(last):  # a constant
        y = rise.middle + rise.width * np.array([-1.0, 1.0])
        return y, curves(y)
    y = y[first[0] - 1 : last[-1] + 2]
    for _ in range(40):
        values, steps = curves(y), np.diff(y)
        errors = [
            np.abs(curves(y[:-1] + t * steps) - values[:, :-1] - t * np.diff(values)).max(axis=0)
            for t in (0.25, 0.5, 0.75)
        ]
        size = np.maximum(np.abs(values[:, 1:]).max(axis=0), 1)  # a scale factor may be large
        rough = np.max(errors, axis=0) > TOLERANCE * size
        if not rough.any() or len(y) > 20_000:
            break
        y = np.union1d(y, (y[:-1] + steps / 2)[rough])
    return y, curves(y)


def _schema(name: str) -> Any:
    """correctionlib's schema, for a correction that may bear this ``name``."""
    try:
        from correctionlib import schemav2 as schema
    except ImportError:
        raise ImportError(
            "to_correctionlib needs correctionlib; install it, or hist-trigger's extra of that name"
        ) from None
    if not isinstance(name, str) or not name:
        raise ValueError(f"the correction's name must be a text that is not empty, not {name!r}")
    return schema


def _formula(text: str, *variables: str) -> Node:
    return {"nodetype": "formula", "expression": text, "parser": "TFormula", "variables": variables}


def _line_formulas(offline: str) -> list[Node]:
    """The formulas to which ``_lines`` refers."""
    return [_formula(text, offline) for text in ("[0]+[1]*(x-[2])", "[0]+[1]*(x>[2])+0*atan(x)")]


def _lines(offline: str, y: Array, values: Array) -> Node:
    """Straight lines between the nodes, and the end values beyond them."""
    rows = np.column_stack([values[:-1], np.diff(values) / np.diff(y), y[:-1]]).tolist()
    # NaN goes to the flow as well, where its arctangent makes the result NaN.
    ends = [float(values[0]), float(values[-1] - values[0]), float(y[0] + y[-1]) / 2]
    return {
        "nodetype": "binning",
        "input": offline,
        "edges": y.tolist(),
        "content": [{"nodetype": "formularef", "index": 0, "parameters": row} for row in rows],
        "flow": {"nodetype": "formularef", "index": 1, "parameters": ends},
    }


def _category(name: str, keys: Sequence[Any], nodes: Sequence[Node | float]) -> Node:
    items = [{"key": key, "value": node} for key, node in zip(keys, nodes, strict=True)]
    return {"nodetype": "category", "input": name, "content": items}


def tabulate(name: str, curves: Curves, rise: Rise, label: str, description: str) -> Any:
    """A Correction from ``curves``, which gives one row for each of VARIATIONS."""
    schema = _schema(name)
    y, rows = _nodes(curves, rise)
    return schema.Correction(
        name=name,
        description=description,
        version=1,
        inputs=[
            schema.Variable(name="offline", type="real", description=label),
            schema.Variable(name="variation", type="string", description="nominal, up or down"),
        ],
        output=schema.Variable(name="efficiency", type="real"),
        generic_formulas=_line_formulas("offline"),
        data=_category("variation", VARIATIONS, [_lines("offline", y, row) for row in rows]),
    )


def _no_value() -> Node:
    """A node that evaluates to NaN, which JSON cannot hold as a number."""
    return _formula("sqrt(-1)")


def _nest(
    inputs: Sequence[Input], leaf: Callable[[Place], Node | float], place: Place = ()
) -> Node | float:
    """One level of nodes for each input, around the ``leaf`` of each combination of bins."""
    if len(place) == len(inputs):
        return leaf(place)
    axis = inputs[len(place)]
    nodes = [_nest(inputs, leaf, (*place, i)) for i in range(axis.axis.size)]
    if axis.labels is not None:
        return _category(axis.name, axis.labels, nodes)
    return {
        "nodetype": "binning",
        "input": axis.name,
        "edges": [edge if np.isfinite(edge) else str(edge) for edge in axis.edges.tolist()],
        "content": [nodes[i] for i in axis.bins],
        "flow": _no_value(),
    }


def _variation(lookup: Lookup, variation: str) -> Node | float:
    if isinstance(lookup, BinnedLookup):
        table = lookup.table(variation)
        return _nest(
            lookup.inputs, lambda at: float(table[at]) if np.isfinite(table[at]) else _no_value()
        )
    numbers = np.arange(len(lookup.curves)).reshape(lookup.shape)

    def leaf(place: Place) -> Node:
        if not (curve := lookup.curves[int(numbers[place])]):
            return _no_value()
        y, rows = _nodes(lambda y: curve[variation](y)[None], curve.rise)
        return _lines(lookup.inputs[lookup.offline].name, y, rows[0])

    return _nest([lookup.inputs[i] for i in lookup.further], leaf)


def _variable(axis: Input) -> Node:
    kind = "real" if axis.labels is None else "string" if isinstance(axis.labels[0], str) else "int"
    return {"name": axis.name, "type": kind, "description": axis_label(axis.axis, axis.name)}


def from_lookup(name: str, lookup: Lookup, quantity: str) -> Any:
    """A Correction with the inputs, the variations and the values of ``lookup``."""
    schema, variations = _schema(name), lookup.variations
    data = _category("variation", variations, [_variation(lookup, v) for v in variations])
    for axis in lookup.inputs:
        if axis.labels is None:  # keeps infinity out of the overflow, which is there for NaN
            rule = _formula("min(x,1e300)", axis.name)
            data = {"nodetype": "transform", "input": axis.name, "rule": rule, "content": data}
    offline = [] if isinstance(lookup, BinnedLookup) else [lookup.inputs[lookup.offline].name]
    return schema.Correction(
        name=name,
        description=f"Trigger {quantity.replace('_', ' ')}; up and down are statistical 68% bounds",
        version=1,
        inputs=[
            *map(_variable, lookup.inputs),
            {"name": "variation", "type": "string", "description": ", ".join(variations)},
        ],
        output={"name": quantity, "type": "real", "description": quantity.replace("_", " ")},
        generic_formulas=[formula for axis in offline for formula in _line_formulas(axis)],
        data=data,
    )
