"""Arithmetic on numbers and flat NumPy arrays, in which nothing wraps around.

Whole numbers stay exact while they fit into 64 bits, as event numbers and trigger words need.
Everything else is computed in double precision, as ROOT does.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

WORD = 64  # bits in the widest branch
_SURELY_SIGNED = 2.0**62  # a result estimated below this fits into int64, whatever was rounded
_SURELY_TOO_WIDE = 2.0**65  # and one above this fits into no word
_EXACT_DOUBLE = 2.0**53  # above this a double has lost its lowest bits
_TOO_LARGE = "a number in it lies beyond the limit of 1.8e308"


def _is_whole(value: Any) -> bool:
    return isinstance(value, int) or (isinstance(value, np.ndarray) and value.dtype.kind in "biu")


def real(value: Any) -> Any:
    """In double precision."""
    return np.asarray(value, dtype=np.float64)


def _narrow(values: Any) -> Any:
    """An array of Python's integers, in the first type that holds them all."""
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= values.min() and values.max() <= np.iinfo(dtype).max:
            return values.astype(dtype)
    return real(values)


def _wrapped(value: Any, dtype: Any) -> Any:
    """The lowest 64 bits, read as signed or as unsigned."""
    return np.asarray(value % 2**WORD if isinstance(value, int) else value).astype(dtype)


def _exact(function: Callable[..., Any], values: tuple[Any, ...], estimate: Any) -> Any:
    """Apply a function to whole numbers, given its result in double precision."""
    if all(isinstance(value, int) for value in values):
        if not np.isfinite(estimate):
            raise OverflowError(_TOO_LARGE)
        return function(*map(int, values))
    largest = np.abs(estimate).max(initial=0)
    # The estimate of a difference is no better than that of its operands, which a word bounds.
    in_words = all(abs(value) < 2**WORD for value in values if isinstance(value, int))
    if largest < _SURELY_SIGNED and in_words:
        return function(*(_wrapped(value, np.int64) for value in values))
    if largest > _SURELY_TOO_WIDE or not estimate.size:
        return estimate
    return _narrow(function(*(np.asarray(value).astype(object) for value in values)))


def whole_or_real(function: Callable[..., Any]) -> Callable[..., Any]:
    """For the sign, sum, difference and product, which are whole if their operands are."""

    def apply(*values: Any) -> Any:
        estimate = function(*map(real, values))
        return _exact(function, values, estimate) if all(map(_is_whole, values)) else estimate

    return apply


def power(base: Any, exponent: Any) -> Any:
    """The power, which is whole where it can be, so that ``2**n`` names a bit."""
    estimate = real(base) ** real(exponent)
    whole = _is_whole(base) and _is_whole(exponent)
    if whole and np.all((real(exponent) >= 0) & (real(exponent) < _EXACT_DOUBLE)):
        return _exact(operator.pow, (base, exponent), estimate)
    if estimate.ndim == 0 and np.isinf(estimate) and base != 0:
        raise OverflowError(_TOO_LARGE)
    return estimate


def common(*values: Any) -> list[Any]:
    """The values in types that NumPy combines without wrapping, and exactly if it can."""
    arrays = [np.asarray(value) for value in values]
    if not all(map(_is_whole, values)) or any(array.dtype == object for array in arrays):
        return [real(value) for value in values]
    if any(array.dtype == np.uint64 for array in arrays) and all((a >= 0).all() for a in arrays):
        return [array.astype(np.uint64) for array in arrays]
    return arrays


def division(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """For ``//`` and ``%``, where NumPy would give 0 for a whole number divided by zero."""

    def apply(a: Any, b: Any) -> Any:
        if not (_is_whole(a) and _is_whole(b)):
            return function(real(a), real(b))
        zero = real(b) == 0
        if zero.any():
            return np.where(zero, function(real(a), 0.0), real(apply(a, b + (b == 0))))
        if isinstance(a, int) and isinstance(b, int):
            return function(a, b)
        sides = common(a, b)
        if np.result_type(*sides).kind == "f":
            return _narrow(function(*(np.asarray(side).astype(object) for side in (a, b))))
        return function(*(side.astype(int) if side.dtype == bool else side for side in sides))

    return lambda a, b: apply(a, b) if np.broadcast(a, b).size else np.zeros(0, np.int64)


def _bits_of(value: Any) -> Any:
    """A whole number, also if it is stored as a real one, as in a TNtuple."""
    if _is_whole(value):
        return int(value) if isinstance(value, int) else value
    value = real(value)
    wrong = ~(np.abs(value) <= _EXACT_DOUBLE) | (value != np.floor(value))
    if wrong.any():
        raise ValueError(
            f"it takes the bits of {value[wrong][0]}, which is no exact whole number; "
            "write &&, || and ! for logic"
        )
    return value.astype(np.int64) if value.ndim else int(value)


def _check_width(*values: Any) -> None:
    if any(isinstance(value, int) and not -(2**WORD) <= value < 2**WORD for value in values):
        raise ValueError(f"it has a mask wider than the limit of {WORD} bits")


def bitwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """For ``&``, ``|`` and ``~``. The result is unsigned if an operand needs that."""

    def apply(*values: Any) -> Any:
        values = tuple(map(_bits_of, values))
        if all(isinstance(value, int) for value in values):
            return function(*values)
        types = [np.asarray(value).dtype for value in values]
        _check_width(*values)
        dtype = np.uint64 if np.dtype(np.uint64) in types else np.int64
        return function(*(_wrapped(value, dtype) for value in values))

    return apply


def _shift_operands(value: Any, count: Any) -> tuple[Any, Any]:
    """A count from a branch may be -1 for no match. It then shifts every bit out."""
    value, count = _bits_of(value), _bits_of(count)
    if isinstance(count, int):
        if not 0 <= count <= WORD:
            raise ValueError(f"it shifts by {count}, and the limit is 0 to {WORD} bits")
        return value, count
    _check_width(value)
    valid = (real(count) >= 0) & (real(count) < WORD)
    return _bits_of(np.where(valid, *common(value, 0))), np.where(valid, count, 0).astype(np.int64)


def shift_left(value: Any, count: Any) -> Any:
    """``value << count``."""
    value, count = _shift_operands(value, count)
    return _exact(operator.lshift, (value, count), np.ldexp(real(value), count))


def shift_right(value: Any, count: Any) -> Any:
    """``value >> count``."""
    value, count = _shift_operands(value, count)
    if isinstance(value, int):
        return value >> count
    dtype = np.uint64 if value.dtype == np.uint64 else np.int64
    return value.astype(dtype) >> np.asarray(count, dtype)


def comparison(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """NumPy compares whole numbers exactly, but a flag only with one that fits into int64."""
    return lambda *sides: function(
        *(s.view(np.int8) if getattr(s, "dtype", None) == np.bool_ else s for s in sides)
    )
