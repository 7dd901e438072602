"""An axis as nodes of a correctionlib file, which put a value in the bin that hist fills it into.

The rounded edges of an axis do not say where that is, and correctionlib reads one number in ten
from JSON with its last digit wrong. It reads the numbers in formulas exactly. So formulas first
move each value to the middle of its bin, and then an ordinary table is looked up.

correctionlib 2.5 can open the file, unless it has a circular axis of integers.
"""

from collections.abc import Sequence
from typing import Any

import boost_histogram as bh
import numpy as np

from .. import binning
from .._typing import Array, Axis
from ..evaluate.inputs import Input
from ..numerics import centres, least_value

Node = dict[str, Any]
Content = Node | float

HUGE = 1e300  # stands for infinity, which JSON cannot hold
ROUNDER = 1.5 * 2**52  # adding and subtracting it rounds a float; formulas have no floor()


def formula(text: str, *variables: str) -> Node:
    return {"nodetype": "formula", "expression": text, "parser": "TFormula", "variables": variables}


def no_value() -> Node:
    """A node that evaluates to NaN, which JSON cannot hold as a number."""
    return formula("sqrt(-1)")


def binned(name: str, edges: Any, content: Sequence[Content], flow: Content | str) -> Node:
    edges = np.asarray(edges, dtype=float).tolist()
    return {"nodetype": "binning", "input": name, "edges": edges, "content": content, "flow": flow}


def category(name: str, keys: Sequence[Any], nodes: Sequence[Content]) -> Node:
    items = [{"key": key, "value": node} for key, node in zip(keys, nodes, strict=True)]
    return {"nodetype": "category", "input": name, "content": items}


def _exact(number: float) -> str:
    return f"({float(number)!r})".replace("e+", "e")  # formulas know no plus in an exponent


def _floor(text: str) -> str:
    nearest = f"(({text}+{ROUNDER!r})-{ROUNDER!r})"
    return f"({nearest}-({nearest}>{text}))"


def _is_real_scan(named: Input) -> bool:
    """Whether a threshold scan needs correctionlib's type real, as it has no axis of integers."""
    return named.scanned and not (named.axis.traits.discrete and isinstance(named.axis[0], int))


def variable(named: Input, is_fitted: bool) -> Node:
    """The declaration of an input. A fitted curve is a function of real values."""
    kind = "real"
    if named.axis.traits.discrete and not is_fitted and not _is_real_scan(named):
        kind = "string" if isinstance(named.axis[0], str) else "int"
    label = binning.axis_label(named.axis, named.name)
    return {"name": named.name, "type": kind, "description": label}


# Where hist changes from one bin to the next


def _straight(named: Input) -> Axis:
    """The axis with two ends, which a circular one has after its rules."""
    if named.axis.traits.circular and isinstance(named.axis, bh.axis.Variable):
        return bh.axis.Variable(named.edges)
    return named.axis


def _ascending(axis: Axis) -> slice:
    return slice(None) if axis.edges[0] < axis.edges[-1] else slice(None, None, -1)


def _edges(axis: Axis) -> Array:
    """Finite, in ascending order, and with 55 in place of 55.00000000000001."""
    exact = np.sort(np.clip(axis.edges, -HUGE, HUGE))
    rounded = np.array([float(f"{edge:.15g}") for edge in exact])
    return rounded if np.allclose(np.diff(rounded), np.diff(exact), atol=0) else exact


def _first_values(axis: Axis) -> Array:
    """The least value that hist fills into the bin above each of the ``_edges``."""
    edges = np.sort(np.clip(axis.edges, -HUGE, HUGE))
    if axis.traits.discrete:
        return edges
    is_descending = axis.edges[0] > axis.edges[-1]

    def is_above(values: Array) -> Any:
        bins = np.asarray(axis.index(values))  # type: ignore[arg-type]
        return (axis.size - 1 - bins if is_descending else bins) >= np.arange(len(edges))

    widths = np.diff(edges)
    reach = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths)) / 2
    reach = np.where(edges > 0, np.minimum(reach, edges / 2), reach)  # for a logarithmic axis
    edge_is_above = is_above(edges)
    low = np.where(edge_is_above, edges - reach, edges)
    high = np.where(edge_is_above, edges, edges + reach)
    return np.where(np.abs(edges) == HUGE, edges, least_value(is_above, low, high))


# Rules that change an input before it is looked up


def _to_middles(name: str, axis: Axis, middles: Array) -> Node:
    """The one of ``middles`` for the bin of ``axis``, or for the nearest. NaN stays NaN."""
    steps = [
        f"{_exact(below)}*(x<{_exact(edge)})+{_exact(above)}*(x>={_exact(edge)})"
        for below, edge, above in zip(middles, _first_values(axis)[1:-1], middles[1:], strict=False)
    ]
    if not steps:
        return formula(f"{_exact(middles[0])}+0*atan(x)", name)
    formulas = [formula(f"{step}+0*atan(x)", name) for step in steps]
    return binned(name, centres(_edges(axis)), formulas, "clamp")


def _nan_beyond(named: Input) -> Node:
    first_values = _first_values(named.axis)
    low, high = named.span
    above_low = f"(x>={_exact(first_values[0])})" if np.isfinite(low) else "1"
    below_high = f"(x<{_exact(first_values[-1])})" if np.isfinite(high) else "1"
    return formula(f"x+sqrt({above_low}*{below_high}-1)", named.name)


def _circular_rules(named: Input) -> list[Node]:
    """The rules that wrap a circular input with hist's own arithmetic for this kind of axis."""
    axis = _straight(named)
    start = axis.edges[0]
    period = _exact(axis.edges[-1] - start)
    turns = f"((x-{_exact(start)})/{period})"
    middles = centres(_edges(axis))
    if isinstance(axis, bh.axis.Regular):
        one_turn = bh.axis.Regular(axis.size, 0, 1)
        part_of_turn = formula(f"{turns}-{_floor(turns)}", named.name)
        return [part_of_turn, _to_middles(named.name, one_turn, middles[_ascending(axis)])]
    in_first_turn = formula(f"x-{_floor(turns)}*{period}", named.name)
    return [in_first_turn, _to_middles(named.name, axis, middles)]


def _integer_rules(named: Input, outside: str | None) -> list[Node]:
    """Formulas take no integers. Nor does a binning in 2.5, so it serves only the flow."""
    numbers = binning.bin_labels(named.axis)
    values = [float(number) for number in numbers]
    if named.axis.traits.circular:
        return [binned(named.name, named.axis.edges - 0.5, values, "wrap")]
    if outside in ("nan", "error"):
        return []
    middle = numbers[0] + 0.5
    beyond = binned(named.name, [middle - 1, middle, middle + 1], [values[0], values[-1]], "clamp")
    return [category(named.name, numbers, values) | {"default": beyond}]


def _rules(named: Input, is_fitted: bool, outside: str | None) -> list[Node]:
    if named.labels is not None and not _is_real_scan(named):
        return []
    if named.axis.traits.discrete and not is_fitted and not _is_real_scan(named):
        return _integer_rules(named, outside)
    if named.axis.traits.circular:
        return _circular_rules(named)
    finite = formula("max(min(x,1e299),-1e299)", named.name)  # keeps the flow for NaN
    if named.scanned:
        return [finite]
    rules = [_nan_beyond(named)] if outside in ("nan", "error") else []
    if is_fitted:
        return [*rules, finite]
    return [*rules, _to_middles(named.name, named.axis, centres(_edges(named.axis)))]


def prepared(named: Input, is_fitted: bool, outside: str | None, data: Node) -> Node:
    """``data``, behind the rules that an input must go through."""
    if is_fitted and outside == "error":
        data = binned(named.name, [-HUGE, HUGE], [data], "error")
    for rule in reversed(_rules(named, is_fitted, outside)):
        data = {"nodetype": "transform", "input": named.name, "rule": rule, "content": data}
    return data


# One node for each bin


def _by_threshold(named: Input, nodes: Sequence[Content], outside: str | None) -> Node:
    """A narrow bin around each scanned threshold. A table cannot give those between them."""
    order = np.argsort(named.thresholds)
    slack = named.threshold_tolerance
    edges = np.add.outer(np.sort(named.thresholds), [-slack, slack]).ravel()
    refusal = binned(named.name, edges[:2], [0.0], "error")
    content = [node for i in order for node in (nodes[i], refusal)][:-1]
    if outside == "nearest":
        edges[[0, -1]] = [-HUGE, HUGE]
    flow = no_value() if outside in ("nearest", "nan") else "error"
    return binned(named.name, edges, content, flow)


def by_bin(named: Input, nodes: Sequence[Content], outside: str | None) -> Node:
    """The choice among one node for each bin of a ``prepared`` input."""
    if _is_real_scan(named):
        return _by_threshold(named, nodes, outside)
    axis = _straight(named)
    if axis.traits.discrete:
        keys = [key if isinstance(key, str) else int(key) for key in binning.bin_labels(axis)]
        node = category(named.name, keys, nodes)
        return node | {"default": no_value()} if outside == "nan" else node
    flow = "error" if outside == "error" else no_value()
    return binned(named.name, _edges(axis), nodes[_ascending(axis)], flow)
