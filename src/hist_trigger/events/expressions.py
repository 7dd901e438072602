"""Evaluate expressions in ROOT or Python spelling.

Nothing goes to ``eval``. ``syntax`` gives the steps, and only the operators and functions in the
two tables of this module exist. Their meanings come first, then the tables, then ``Expression``.

docs/files.md has the common differences from ``TTree::Draw``. In these rarer cases the result
differs too, and benchmarks/against_root.py holds them all:

- ``pt[-1]`` is the last object, and not NaN. ``grid[match][0]`` is the first matched row.
- An index from a branch without a match is missing, and reductions leave that object out.
  ``Sum$(pt * other[0])`` without ``other[0]`` is missing, and not 0.
- ``grid * v`` pairs the list ``v`` with the rows of the matrix.
- A NaN as a value, a weight or a cut is dropped and counted. A comparison with it is false, except
  for ``!=``.
- ``%`` keeps fractions and the sign of its right side, and ``a % 0`` is NaN.
- ``>>`` is a shift. ``&`` and ``|`` of a condition and a number are logical, and ``!`` always is.
- Whole numbers above 2^53 keep their low bits.
"""

import operator
from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from .. import _arguments
from .._typing import Function
from ..messages import text_of
from . import arithmetic, arrays
from .arrays import FLAG, RECORD, TEXT, depth, elementwise, filled_and_present, kind, masked
from .reader import TextAsNumberError
from .syntax import LONGEST_QUOTE, Step, parse, quoted


@dataclass(frozen=True)
class _Inverted:
    """The result of ``~n`` for an integer, which may only be used as a bit mask.

    As a number or a condition it would be a trap: ``~0`` and ``~1`` are both true.
    """

    bits: Any


def _not_inverted(value: Any) -> Any:
    """Return an operand unchanged, but refuse the bit mask ``~n`` outside a bit operation."""
    if isinstance(value, _Inverted):
        raise ValueError(
            "~ flips every bit of a number, so ~0 and ~1 are both true; write ! for a logical "
            "not, as in !veto, and keep ~ for masks, as in bits & ~4"
        )
    return value


def _number(value: Any) -> Any:
    """Return an operand unchanged, but refuse text and the bit mask ``~n``."""
    if kind(_not_inverted(value)) == TEXT:
        raise TextAsNumberError(
            "it takes text for a number; compare text with == or != to other text"
        )
    return value


# Arithmetic


def _on_numbers(function: Function, *values: Any) -> Any:
    """Apply a function of flat arrays to values that must be numbers."""
    return elementwise(function, *[_number(value) for value in values])


def _on_reals(function: Function, *values: Any) -> Any:
    """Apply a function of flat arrays to numbers, in double precision."""

    def in_doubles(*flat_values: Any) -> Any:
        return function(*[arithmetic.real(value) for value in flat_values])

    return _on_numbers(in_doubles, *values)


def _whole_or_real(function: Function, *values: Any) -> Any:
    return _on_numbers(partial(arithmetic.whole_or_real, function), *values)


def _divide(function: Function, dividend: Any, divisor: Any) -> Any:
    return _on_numbers(partial(arithmetic.divide, function), dividend, divisor)


def _power(base: Any, exponent: Any) -> Any:
    if kind(base) == kind(exponent) == FLAG:
        raise ValueError("^ is a power, as in ROOT; write != for an exclusive or")
    return _on_numbers(arithmetic.power, base, exponent)


def _choose_of_two(function: Function, left: Any, right: Any) -> Any:
    """Apply ``np.minimum`` or ``np.maximum`` to two operands, exactly for integers."""

    def choose(left: Any, right: Any) -> Any:
        return function(*arithmetic.in_common_type(left, right))

    return _on_numbers(choose, left, right)


# Logic


def truth(value: Any) -> Any:
    """Convert numbers to a condition, which holds where they are not zero."""
    if kind(_number(value)) == FLAG:
        return value
    return elementwise(lambda number: number != 0, value)


def _negate(value: Any) -> Any:
    return elementwise(np.logical_not, truth(value))


def _join_conditions(function: Function, decisive: bool, left: Any, right: Any) -> Any:
    """Logical and, or logical or, of conditions that may be missing.

    ``decisive`` is the value of one side that settles the result: False for and, True for or.
    """
    left = truth(left)
    right = truth(right)
    if not (arrays.may_be_missing(left) or arrays.may_be_missing(right)):
        return elementwise(function, left, right)

    def join(left: Any, has_left: Any, right: Any, has_right: Any) -> Any:
        decided = (has_left & (left == decisive)) | (has_right & (right == decisive))
        return masked(decided == decisive, present=decided | (has_left & has_right))

    left, has_left = filled_and_present(left)
    right, has_right = filled_and_present(right)
    return elementwise(join, left, has_left, right, has_right)


def _logical_and(left: Any, right: Any) -> Any:
    return _join_conditions(np.logical_and, False, left, right)


def _logical_or(left: Any, right: Any) -> Any:
    return _join_conditions(np.logical_or, True, left, right)


_COMPARISONS: dict[str, Function] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def _compare_two(symbol: str, left: Any, right: Any) -> Any:
    """Apply one comparison. Text may be compared only with text, and only for equality."""
    comparison = _COMPARISONS[symbol]
    if symbol in ("==", "!=") and kind(left) == kind(right) == TEXT:
        return comparison(left, right)
    if symbol in ("==", "!=") and TEXT in (kind(left), kind(right)):
        for side in (left, right):
            if arrays.is_all_missing(side):  # a column without any text is stored as numbers
                return _on_numbers(partial(arithmetic.compare, comparison), side, 0)
    return _on_numbers(partial(arithmetic.compare, comparison), left, right)


def _compare_chain(symbols: tuple[str, ...], *values: Any) -> Any:
    """Evaluate one comparison, or a chain such as ``1 < a <= 2``."""
    result = _compare_two(symbols[0], values[0], values[1])
    for i in range(1, len(symbols)):
        result = _logical_and(result, _compare_two(symbols[i], values[i], values[i + 1]))
    return result


# Bits. The operators &, | and ~ are logical if an operand is a condition.


def _bits(value: Any) -> Any:
    return value.bits if isinstance(value, _Inverted) else value


def _is_condition(value: Any) -> bool:
    return kind(_bits(value)) == FLAG


def _bitwise(function: Function, *values: Any) -> Any:
    return _on_numbers(partial(arithmetic.bitwise, function), *[_bits(value) for value in values])


def _ampersand(left: Any, right: Any) -> Any:
    """Evaluate ``&``: logical if either side is a condition, and bitwise otherwise."""
    if _is_condition(left) or _is_condition(right):
        return _logical_and(left, right)
    bits = _bitwise(operator.and_, left, right)
    if isinstance(left, _Inverted) and isinstance(right, _Inverted):
        return _Inverted(bits)
    return bits


def _bar(left: Any, right: Any) -> Any:
    """Evaluate ``|``: logical if either side is a condition, and bitwise otherwise."""
    if _is_condition(left) or _is_condition(right):
        return _logical_or(left, right)
    bits = _bitwise(operator.or_, left, right)
    if isinstance(left, _Inverted) or isinstance(right, _Inverted):
        return _Inverted(bits)
    return bits


def _tilde(value: Any) -> Any:
    """Evaluate ``~``: logical for a condition, and a bit mask for an integer."""
    if _is_condition(value):
        return _negate(value)
    bits = _bitwise(operator.invert, value)
    return bits if isinstance(value, _Inverted) else _Inverted(bits)


def _shift(function: Function, value: Any, count: Any) -> Any:
    bits = _on_numbers(function, _bits(value), count)
    return _Inverted(bits) if isinstance(value, _Inverted) else bits


# Choices and objects


def _where_of_texts(test: Any, if_true: Any, if_false: Any) -> Any:
    if depth(test) == 0:
        return if_true if truth(test) else if_false

    def for_each_event(text: Any) -> Any:
        """Repeat a lone text for each event, as awkward would take it for a list of letters."""
        return text if depth(text) else ak.Array(np.full(len(test), text))

    return ak.where(truth(test), for_each_event(if_true), for_each_event(if_false))


def _where(test: Any, if_true: Any, if_false: Any) -> Any:
    """Evaluate ``where(test, a, b)``. The side that is not chosen may be missing."""
    if kind(if_true) == kind(if_false) == TEXT:
        return _where_of_texts(test, if_true, if_false)

    def choose(test: Any, if_true: Any, has_true: Any, if_false: Any, has_false: Any) -> Any:
        if_true, if_false = arithmetic.in_common_type(if_true, if_false)
        chosen = np.where(test, if_true, if_false)
        return masked(chosen, present=np.where(test, has_true, has_false))

    test = truth(test)
    if_true, has_true = filled_and_present(_number(if_true))
    if_false, has_false = filled_and_present(_number(if_false))
    return elementwise(choose, test, if_true, has_true, if_false, has_false)


def _alternative(value: Any, other: Any) -> Any:
    """Evaluate ROOT's ``Alt$``: ``value``, or ``other`` where it is missing."""
    filled, present = filled_and_present(_not_inverted(value))
    return _where(present, filled, other)


def _with_nan_for_missing(function: Function, value: Any) -> Any:
    """Apply ``isnan`` or ``isfinite`` with missing values as NaN, as tables store them."""
    return function(_alternative(_number(value), np.nan))


def _index(value: Any, index: Any) -> Any:
    return arrays.pick_objects(_not_inverted(value), _not_inverted(index))


def _reduce(reduction: Function, reducer: Function, value: Any, **options: int) -> Any:
    """Apply a reducer such as ``ak.sum``. Text can be counted, but other reducers need numbers."""
    value = _not_inverted(value) if reducer is ak.num else _number(value)
    return reduction(reducer, value, **options)


# The tables

_OPERATORS: dict[str, Function] = {
    "+": partial(_whole_or_real, operator.add),
    "-": partial(_whole_or_real, operator.sub),
    "*": partial(_whole_or_real, operator.mul),
    "/": partial(_on_reals, np.true_divide),
    "//": partial(_divide, operator.floordiv),
    "%": partial(_divide, operator.mod),
    "**": _power,
    "negative": partial(_whole_or_real, operator.neg),
    "positive": _number,
    "<<": partial(_shift, arithmetic.shift_left),
    ">>": partial(_shift, arithmetic.shift_right),
    "&": _ampersand,
    "|": _bar,
    "~": _tilde,
    "!": _negate,
    "not": _negate,
    "&&": _logical_and,
    "||": _logical_or,
}

_NUMPY_FUNCTIONS = (
    "sqrt exp log log10 log2 sin cos tan sinh cosh tanh arcsin arccos arctan arctan2 arcsinh "
    "arccosh arctanh hypot floor ceil isnan isfinite minimum maximum fabs"
)
_REDUCERS = {
    "min": ak.min,
    "max": ak.max,
    "sum": ak.sum,
    "any": ak.any,
    "all": ak.all,
    "length": ak.num,
    "len": ak.num,
    "num": ak.num,
}


def _table_of_functions() -> dict[str, dict[int, Function]]:
    """The functions of expressions, by their lower-case name and their number of arguments."""
    functions: dict[str, dict[int, Function]] = {
        "abs": {1: partial(_whole_or_real, operator.abs)},
        "pow": {2: _power},
        "power": {2: _power},
        "pi": {0: lambda: np.pi},
        "where": {3: _where},
        "alt": {2: _alternative},
        "alt$": {2: _alternative},
    }
    for name in _NUMPY_FUNCTIONS.split():
        ufunc = getattr(np, name)
        functions[name] = {ufunc.nin: partial(_on_reals, ufunc)}
        if name.startswith("arc"):  # ROOT and C say asin for arcsin
            functions["a" + name.removeprefix("arc")] = functions[name]
    for name, reducer in _REDUCERS.items():
        functions[name] = {1: partial(_reduce, arrays.reduce_level, reducer)}
        functions[f"{name}$"] = {1: partial(_reduce, arrays.reduce_event, reducer)}
    for name in ("min", "min$"):
        functions[name][2] = partial(_choose_of_two, np.minimum)
    for name in ("max", "max$"):
        functions[name][2] = partial(_choose_of_two, np.maximum)
    return functions


_FUNCTIONS = _table_of_functions()
# The prefixes that may stand before a function's name, as in np.abs and TMath::Abs.
_MODULES = ("", "np", "numpy", "ak", "math", "TMath", "std")
_CONSTANTS: dict[str, float] = {
    "true": True,
    "True": True,
    "false": False,
    "False": False,
    "pi": np.pi,
    "np.pi": np.pi,
    "math.pi": np.pi,
}


# Expressions


def _find_function(call: Step) -> Function:
    """The function that a call in an expression means. A ValueError says why there is none."""
    module, _, name = call.value.rpartition(".")
    if module not in _MODULES:
        raise ValueError(
            f"calls the unknown function {quoted(call.value)}; methods of objects are not "
            "available, so name their branches, and write Length$(v) for v.size()"
        )
    key = name.lower()
    if key not in _FUNCTIONS:
        key = key.rstrip("$")
    if key not in _FUNCTIONS:
        nearest = _arguments.nearest(name[:LONGEST_QUOTE], _FUNCTIONS, 3)
        raise ValueError(
            f"calls the unknown function {quoted(call.value)}; the nearest are {nearest}"
        )
    meanings = _FUNCTIONS[key]
    if call.operands not in meanings:
        counts = " or ".join(str(count) for count in meanings)
        raise ValueError(f"gives {call.operands} argument(s) to {name}, which takes {counts}")
    if call.axis and call.operands == 1 and key in _REDUCERS:
        return partial(meanings[1], axis=call.axis)
    return meanings[call.operands]


class _Call(NamedTuple):
    """One step of an expression: a function that takes the last ``operands`` results."""

    function: Function
    operands: int


class Expression:
    """A checked expression. Call it with a function that reads a branch by name.

    Tables store a NaN as an empty cell or a null, so ``in_table`` lets ``isnan`` find those.
    """

    def __init__(self, text: str, branches: Container[str], in_table: bool = False) -> None:
        self.text = text
        self._in_table = in_table
        try:
            steps = [Step("branch", text)] if text in branches else parse(text)
            self._program = [self._compile(step, branches) for step in steps]
        except ValueError as error:
            raise ValueError(f"{quoted(text)} " + text_of(error)) from None
        self.names = list(dict.fromkeys(step for step in self._program if isinstance(step, str)))
        """The branches that it reads, known or not."""
        last = steps[-1]
        self.is_arithmetic = last.kind == "operator" and last.value in ("+", "-", "*", "/")
        """Whether it ends with +, -, * or /, as a weight does and a condition does not."""

    def _compile(self, step: Step, branches: Container[str]) -> str | _Call:
        """Turn a parsed step into the name of a branch to read, or a function to call."""
        match step.kind:
            case "name" if step.value in _CONSTANTS and step.value not in branches:
                return _Call(lambda: _CONSTANTS[step.value], 0)
            case "name" | "branch":
                return str(step.value)
            case "constant":
                return _Call(lambda: step.value, 0)
            case "operator":
                return _Call(_OPERATORS[step.value], step.operands)
            case "compare":
                return _Call(partial(_compare_chain, step.value), step.operands)
            case "index":
                return _Call(_index, step.operands)
        function = _find_function(step)
        if self._in_table and step.value.lower().endswith(("isnan", "isfinite")):
            function = partial(_with_nan_for_missing, function)
        return _Call(function, step.operands)

    def __call__(self, read: Callable[[str], Any]) -> Any:
        stored = {name: read(name) for name in self.names}
        try:
            with np.errstate(all="ignore"):
                columns = {name: self._operand(name, value) for name, value in stored.items()}
                return self._run(columns)
        except (ValueError, TypeError, IndexError, ArithmeticError) as error:
            raise self._explained(error) from error

    def _operand(self, name: str, value: Any) -> Any:
        """Convert a branch's array to 64-bit values for the operators, and refuse a record."""
        if kind(value) != RECORD:
            return arrays.widened(arrays.simplified(value))
        what = "a record" if self._in_table else "a leaf list or an object"
        remedy = "use a Python function of the chunk"
        members = getattr(value, "fields", ())
        if members:
            remedy = f"name a member, such as {name.rstrip('.')}.{members[0]}, or {remedy}"
        raise ValueError(f"{name} is {what}, and no number; {remedy}")

    def _run(self, columns: dict[str, Any]) -> Any:
        """Evaluate the steps on a stack, with the branches' arrays in ``columns``."""
        stack: list[Any] = []
        for step in self._program:
            if isinstance(step, str):
                stack.append(columns[step])
                continue
            first = len(stack) - step.operands
            result = step.function(*stack[first:])
            del stack[first:]
            stack.append(result)
        result = _not_inverted(stack.pop())
        if type(result) is int and result.bit_length() >= arithmetic.WORD_BITS:
            return float(result)
        return result

    def _explained(self, error: Exception) -> ValueError:
        """Reword an error from the evaluation, so that it quotes the expression."""
        reason = _arguments.reason(error)
        if reason.startswith(("cannot broadcast", "cannot slice")):  # awkward's words
            reason = (
                "its lists differ in length; take them from one collection, pick one object "
                "as in pt[0], or match objects in a Python function of the chunk"
            )
        message = f"{quoted(self.text)} cannot be evaluated: {reason}"
        if isinstance(error, TextAsNumberError):
            return TextAsNumberError(message)
        return ValueError(message)
