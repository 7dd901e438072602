"""What each operator and function of an expression means."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import awkward as ak
import numpy as np

from . import arithmetic, objects
from .arrays import TEXT, depth, each, kind, masked, may_be_missing, split

Operation = Callable[..., Any]


@dataclass(frozen=True)
class Inverted:
    """The bits of ``~n``, which serve only to mask others.

    As a number or a condition it would be a trap: ``~0`` and ``~1`` are both true.
    """

    bits: Any


def plain(value: Any) -> Any:
    """Refuse inverted bits."""
    if isinstance(value, Inverted):
        raise ValueError(
            "~ flips every bit of a number, so ~0 and ~1 are both true; write ! for a logical "
            "not, as in !veto, and keep ~ for masks, as in bits & ~4"
        )
    return value


def _number(value: Any) -> Any:
    if kind(plain(value)) == TEXT:
        raise ValueError("it takes text for a number; compare text with == or != to other text")
    return value


def _numerical(function: Operation) -> Operation:
    return lambda *values: each(function, *map(_number, values))


def truth(value: Any) -> Any:
    """Whether each value is not zero."""
    return value if kind(_number(value)) == "b" else each(lambda number: number != 0, value)


def _negate(value: Any) -> Any:
    return each(np.logical_not, truth(value))


def _logic(function: Operation, decisive: bool, a: Any, b: Any) -> Any:
    """And, or. One side with the decisive value makes up for a missing one."""
    a, b = truth(a), truth(b)
    if not (may_be_missing(a) or may_be_missing(b)):
        return each(function, a, b)

    def combine(a: Any, has_a: Any, b: Any, has_b: Any) -> Any:
        decided = (has_a & (a == decisive)) | (has_b & (b == decisive))
        return masked(decided == decisive, decided | (has_a & has_b))

    return each(combine, *split(a), *split(b))


_both, _either = partial(_logic, np.logical_and, False), partial(_logic, np.logical_or, True)


def _bits(value: Any) -> Any:
    return value.bits if isinstance(value, Inverted) else value


def _logical_or_bitwise(
    logical: Operation, bitwise: Operation, stays_inverted: Operation
) -> Operation:
    """``&`` and ``|`` join conditions if either side is one, and otherwise bits."""

    def apply(*sides: Any) -> Any:
        if any(kind(_bits(side)) == "b" for side in sides):
            return logical(*sides)
        result = _numerical(arithmetic.bitwise(bitwise))(*map(_bits, sides))
        inverted = stays_inverted(isinstance(side, Inverted) for side in sides)
        return Inverted(result) if inverted else result

    return apply


def _invert(value: Any) -> Any:
    if kind(_bits(value)) == "b":
        return _negate(value)
    result = _numerical(arithmetic.bitwise(operator.invert))(_bits(value))
    return result if isinstance(value, Inverted) else Inverted(result)


def _shift(function: Operation) -> Operation:
    def apply(value: Any, count: Any) -> Any:
        result = _numerical(function)(_bits(value), count)
        return Inverted(result) if isinstance(value, Inverted) else result

    return apply


def _power(a: Any, b: Any) -> Any:
    if kind(a) == kind(b) == "b":
        raise ValueError("^ is a power, as in ROOT; write != for an exclusive or")
    return _numerical(arithmetic.power)(a, b)


_COMPARISONS: dict[str, Operation] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def _compare_two(symbol: str, a: Any, b: Any) -> Any:
    if symbol in ("==", "!=") and kind(a) == kind(b) == TEXT:
        return _COMPARISONS[symbol](a, b)
    return _numerical(arithmetic.comparison(_COMPARISONS[symbol]))(a, b)


def compare(symbols: tuple[str, ...], *values: Any) -> Any:
    """A chain of comparisons, such as ``1 < a <= 2``."""
    return reduce(_both, map(_compare_two, symbols, values, values[1:]))


def element(value: Any, index: Any) -> Any:
    """``value[index]``."""
    return objects.element(plain(value), plain(index))


def _where(test: Any, a: Any, b: Any) -> Any:
    """Only the side that is chosen has to be present."""
    if kind(a) == kind(b) == TEXT:
        if not depth(test):
            return a if truth(test) else b
        # awkward would take a lone text for a list of letters.
        sides = (side if depth(side) else ak.Array(np.full(len(test), side)) for side in (a, b))
        return ak.where(truth(test), *sides)

    def choose(test: Any, a: Any, has_a: Any, b: Any, has_b: Any) -> Any:
        return masked(np.where(test, *arithmetic.common(a, b)), np.where(test, has_a, has_b))

    return each(choose, truth(test), *split(_number(a)), *split(_number(b)))


def _alternative(value: Any, other: Any) -> Any:
    filled, present = split(plain(value))
    return _where(present, filled, other)


def nan_if_missing(value: Any) -> Any:
    """The numbers, with NaN in place of a missing one."""
    return _alternative(_number(value), np.nan)


def _on_reals(function: Operation) -> Operation:
    return _numerical(lambda *values: function(*map(arithmetic.real, values)))


def _reduction(how: Operation, function: Operation) -> Operation:
    check = plain if function is ak.num else _number
    return lambda value, **axis: how(function, check(value), **axis)


def _pairwise(function: Operation) -> Operation:
    return _numerical(lambda a, b: function(*arithmetic.common(a, b)))


OPERATORS: dict[str, Operation] = {
    "+": _numerical(arithmetic.whole_or_real(operator.add)),
    "-": _numerical(arithmetic.whole_or_real(operator.sub)),
    "*": _numerical(arithmetic.whole_or_real(operator.mul)),
    "/": _on_reals(np.true_divide),
    "//": _numerical(arithmetic.division(operator.floordiv)),
    "%": _numerical(arithmetic.division(operator.mod)),
    "**": _power,
    "negative": _numerical(arithmetic.whole_or_real(operator.neg)),
    "positive": _number,
    "<<": _shift(arithmetic.shift_left),
    ">>": _shift(arithmetic.shift_right),
    "&": _logical_or_bitwise(_both, operator.and_, all),
    "|": _logical_or_bitwise(_either, operator.or_, any),
    "~": _invert,
    "!": _negate,
    "not": _negate,
    "&&": _both,
    "||": _either,
}

_UFUNCS = (
    "sqrt exp log log10 log2 sin cos tan sinh cosh tanh arcsin arccos arctan arctan2 arcsinh "
    "arccosh arctanh hypot floor ceil isnan isfinite minimum maximum fabs"
)
_REDUCERS = {name: getattr(ak, name) for name in ("min", "max", "sum", "any", "all")}
_REDUCERS |= dict.fromkeys(("length", "len", "num"), ak.num)

FUNCTIONS: dict[str, dict[int, Operation]] = {
    name: {getattr(np, name).nin: _on_reals(getattr(np, name))} for name in _UFUNCS.split()
}
"""For each name in lower case, its meaning by the number of arguments."""
FUNCTIONS |= {f"a{name[3:]}": f for name, f in FUNCTIONS.items() if name.startswith("arc")}
FUNCTIONS |= {name: {1: _reduction(objects.along, f)} for name, f in _REDUCERS.items()}
FUNCTIONS |= {f"{name}$": {1: _reduction(objects.over_event, f)} for name, f in _REDUCERS.items()}
FUNCTIONS |= {
    name: FUNCTIONS[name] | {2: _pairwise(np.minimum if "min" in name else np.maximum)}
    for name in ("min", "max", "min$", "max$")
}
FUNCTIONS |= {
    "abs": {1: _numerical(arithmetic.whole_or_real(operator.abs))},
    "pow": {2: _power},
    "power": {2: _power},
    "pi": {0: lambda: np.pi},
    "where": {3: _where},
    "alt": {2: _alternative},
    "alt$": {2: _alternative},
}
TAKE_AN_AXIS = frozenset(_REDUCERS)
