"""What the operators and functions of an expression do, on flat and jagged arrays alike."""

import ast
from collections.abc import Callable
from typing import Any

import awkward as ak
import numpy as np


def kind(value: Any) -> str:
    """NumPy's letter for the type of the innermost values."""
    if not isinstance(value, ak.Array):
        return np.asarray(value).dtype.kind
    layout = value.layout
    while hasattr(layout, "content"):
        layout = layout.content
    return str(layout.dtype.kind) if hasattr(layout, "dtype") else "O"


def cast(value: Any, dtype: Any) -> Any:
    """The values as another type."""
    if isinstance(value, ak.Array):
        return ak.values_astype(value, dtype)
    return value.astype(dtype) if isinstance(value, np.ndarray) else dtype(value).item()


def truth(value: Any) -> Any:
    """Whether each value is not zero."""
    return value if kind(value) == "b" else value != 0


def may_be_missing(value: Any) -> bool:
    """Whether the array's type allows None."""
    return isinstance(value, ak.Array) and any(m in str(value.type) for m in ("?", "option["))


def _number(value: Any) -> Any:
    """Flags and small or unsigned integers would wrap around in arithmetic."""
    return cast(value, np.int64) if kind(value) in "biu" else value


def _real(value: Any) -> Any:
    return cast(value, np.float64) if kind(value) in "biu" else value


def either(a: Any, b: Any) -> Any:
    """Logical or, in which one true side makes up for a missing one."""
    a, b = truth(a), truth(b)
    if not (may_be_missing(a) or may_be_missing(b)):
        return np.logical_or(a, b)
    known = [ak.fill_none(side, False) if may_be_missing(side) else side for side in (a, b)]
    return ak.where(known[0] | known[1], True, a | b)


def negate(value: Any) -> Any:
    """Logical not."""
    return np.logical_not(truth(value))


def both(a: Any, b: Any) -> Any:
    """Logical and, in which one false side makes up for a missing one."""
    if may_be_missing(a) or may_be_missing(b):
        return negate(either(negate(a), negate(b)))
    return np.logical_and(truth(a), truth(b))


def _bits(logical: Callable[[Any, Any], Any], bitwise: Any) -> Callable[[Any, Any], Any]:
    def apply(a: Any, b: Any) -> Any:
        whole = kind(a) in "iu" and kind(b) in "iu"
        return bitwise(_number(a), _number(b)) if whole else logical(a, b)

    return apply


def _power(a: Any, b: Any) -> Any:
    if kind(a) == kind(b) == "b":
        raise ValueError("^ is a power, as in ROOT; write != for an exclusive or")
    return _real(a) ** b


def _arithmetic(function: Any) -> Callable[..., Any]:
    return lambda *values: function(*map(_number, values))


def _jagged(value: Any) -> Any:
    if getattr(value, "ndim", 0) < 2:
        raise ValueError("it indexes or reduces a value that is no list in each event")
    return ak.Array(value)


def element(value: Any, index: Any) -> Any:
    """One element of each event's list, or None where it is too short; or those of a mask."""
    value = _jagged(value)
    if isinstance(index, int):
        value, index = (value, index) if index >= 0 else (value[:, ::-1], -index - 1)
        return ak.pad_none(value, index + 1, axis=1, clip=True)[:, index]
    if getattr(index, "ndim", 0) > 1:
        return value[ak.fill_none(index, False)] if kind(index) == "b" else value[index]
    position = ak.local_index(value, axis=1)
    return ak.firsts(value[ak.fill_none(position == index, False)], axis=1)


def _reduction(function: Any, pairwise: Any = None) -> Callable[..., Any]:
    def apply(value: Any, other: Any = None) -> Any:
        if other is None:
            return function(_jagged(value), axis=1)
        if pairwise is None:
            raise ValueError("it gives two arguments to a function of one")
        return pairwise(value, other)

    return apply


def _alternative(value: Any, other: Any) -> Any:
    return ak.where(ak.is_none(value), other, ak.fill_none(value, 0))


OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: _arithmetic(np.add),
    ast.Sub: _arithmetic(np.subtract),
    ast.Mult: _arithmetic(np.multiply),
    ast.Div: np.true_divide,
    ast.FloorDiv: _arithmetic(np.floor_divide),
    ast.Mod: _arithmetic(np.mod),
    ast.LShift: _arithmetic(np.left_shift),
    ast.RShift: _arithmetic(np.right_shift),
    ast.Pow: _power,
    ast.USub: lambda value: -_number(value),
    ast.UAdd: lambda value: value,
    ast.Not: negate,
    ast.Invert: negate,
    ast.And: both,
    ast.Or: either,
    ast.BitAnd: _bits(both, np.bitwise_and),
    ast.BitOr: _bits(either, np.bitwise_or),
    ast.Eq: lambda a, b: a == b,
    ast.NotEq: lambda a, b: a != b,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}

_ELEMENTWISE = (
    "sqrt exp log log10 log2 sin cos tan sinh cosh tanh arcsin arccos arctan arctan2 arcsinh "
    "arccosh arctanh hypot floor ceil isnan isfinite minimum maximum"
)


def _on_reals(function: Any) -> Callable[..., Any]:
    def apply(*values: Any) -> Any:
        if len(values) != function.nin:  # NumPy would write its result into a further argument
            raise ValueError(f"{function.__name__} takes {function.nin} argument(s)")
        return function(*map(_real, values))

    return apply


FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: _on_reals(getattr(np, name)) for name in _ELEMENTWISE.split()
}
FUNCTIONS |= {f"a{name[3:]}": f for name, f in FUNCTIONS.items() if name.startswith("arc")}
FUNCTIONS |= {
    "abs": lambda value: abs(_number(value)),
    "fabs": _on_reals(np.abs),
    "pow": _power,
    "power": _power,
    "pi": lambda: np.pi,
    "where": lambda test, a, b: ak.where(truth(test), a, b),
    "alt": _alternative,
    "min": _reduction(ak.min, np.minimum),
    "max": _reduction(ak.max, np.maximum),
    "sum": _reduction(ak.sum),
    "any": _reduction(ak.any),
    "all": _reduction(ak.all),
    **dict.fromkeys(("length", "len", "num"), _reduction(ak.num)),
}
