"""Arithmetic on numbers and flat NumPy arrays, in which nothing wraps around.

Whole numbers stay exact while they fit into 64 bits, as event numbers and trigger words need.
Everything else is computed in double precision, as ROOT does. A whole number that is written in an
expression is one of Python's, which have no limit.
"""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._typing import Function

WORD_BITS = 64  # the bits of the widest integer branch
_SURELY_SIGNED = 2.0**62  # an integer result whose float estimate is below this fits into int64
# An integer result whose float estimate is above this fits into no 64 bits.
_SURELY_TOO_WIDE = 2.0**65
_EXACT_DOUBLE = 2.0**53  # above this value, a double no longer holds every integer
_TOO_LARGE = "a number in it lies beyond the limit of 1.8e308"


def real(value: Any) -> Any:
    """A number or an array in double precision."""
    return np.asarray(value, dtype=np.float64)


def _is_whole(value: Any) -> bool:
    return isinstance(value, int) or (isinstance(value, np.ndarray) and value.dtype.kind in "biu")


def _all_whole(values: Sequence[Any]) -> bool:
    return all(_is_whole(value) for value in values)


def _all_written(values: Sequence[Any]) -> bool:
    """Whether all values are Python integers, as literals in an expression are, and no arrays."""
    return all(isinstance(value, int) for value in values)


def _wrapped(value: Any, dtype: Any) -> Any:
    """The lowest 64 bits of integers, as the signed or unsigned ``dtype``."""
    if isinstance(value, int):
        value %= 2**WORD_BITS
    return np.asarray(value).astype(dtype)


def _with_python_integers(function: Function, values: Sequence[Any]) -> Any:
    """Apply a function exactly but slowly, and return int64, uint64 or float as needed."""
    operands = [np.asarray(value).astype(object) for value in values]
    result = function(*operands)
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= result.min() and result.max() <= np.iinfo(dtype).max:
            return result.astype(dtype)
    return real(result)


def _exact(function: Function, values: Sequence[Any], estimate: Any) -> Any:
    """Apply a function to integers without overflow. A float ``estimate`` sets the type."""
    if _all_written(values):
        if not np.isfinite(estimate):
            raise OverflowError(_TOO_LARGE)
        return function(*[int(value) for value in values])
    largest = np.abs(estimate).max(initial=0)
    # The estimate of a difference is no better than that of its operands, which a word bounds.
    fit_into_words = all(abs(value) < 2**WORD_BITS for value in values if isinstance(value, int))
    if largest < _SURELY_SIGNED and fit_into_words:
        return function(*[_wrapped(value, np.int64) for value in values])
    if largest > _SURELY_TOO_WIDE or estimate.size == 0:
        return estimate
    return _with_python_integers(function, values)


def whole_or_real(function: Function, *values: Any) -> Any:
    """Apply a sign, sum, difference or product: exactly to integers, and else in doubles."""
    estimate = function(*[real(value) for value in values])
    if _all_whole(values):
        return _exact(function, values, estimate)
    return estimate


def power(base: Any, exponent: Any) -> Any:
    """``base ** exponent``, as an exact integer where it can be, so that ``2**n`` names a bit."""
    real_exponent = real(exponent)
    estimate = real(base) ** real_exponent
    is_whole = _all_whole([base, exponent])
    if is_whole and np.all((real_exponent >= 0) & (real_exponent < _EXACT_DOUBLE)):
        return _exact(operator.pow, [base, exponent], estimate)
    if estimate.ndim == 0 and np.isinf(estimate) and base != 0:
        raise OverflowError(_TOO_LARGE)
    return estimate


def in_common_type(*values: Any) -> list[Any]:
    """Convert values to types that NumPy combines without overflow, and exactly if it can."""
    arrays = [np.asarray(value) for value in values]
    dtypes = [array.dtype for array in arrays]
    if not _all_whole(values) or np.dtype(object) in dtypes:
        return [real(value) for value in values]
    if np.dtype(np.uint64) in dtypes and all((array >= 0).all() for array in arrays):
        return [array.astype(np.uint64) for array in arrays]
    return arrays


def divide(function: Function, dividend: Any, divisor: Any) -> Any:
    """Apply ``//`` or ``%``. An integer over zero gives infinity or NaN, where NumPy gives 0."""
    if np.broadcast(dividend, divisor).size == 0:
        return np.zeros(0, np.int64)
    if not _all_whole([dividend, divisor]):
        return function(real(dividend), real(divisor))
    is_zero = real(divisor) == 0
    if is_zero.any():
        one_for_zero = divisor + (divisor == 0)
        elsewhere = real(divide(function, dividend, one_for_zero))
        return np.where(is_zero, function(real(dividend), 0.0), elsewhere)
    if _all_written([dividend, divisor]):
        return function(dividend, divisor)
    operands = in_common_type(dividend, divisor)
    if np.result_type(*operands).kind == "f":  # no type of NumPy holds both
        return _with_python_integers(function, [dividend, divisor])
    return function(*[side.astype(int) if side.dtype == bool else side for side in operands])


def compare(function: Function, left: Any, right: Any) -> Any:
    """Apply a comparison, with booleans as integers so that NumPy compares them with any size."""
    return function(_flags_as_numbers(left), _flags_as_numbers(right))


def _flags_as_numbers(value: Any) -> Any:
    return value.view(np.int8) if getattr(value, "dtype", None) == np.bool_ else value


# Bits


def _bits_of(value: Any) -> Any:
    """A value as an integer for a bit operation, also if it is a float as in a TNtuple."""
    if _is_whole(value):
        return int(value) if isinstance(value, int) else value
    value = real(value)
    is_exact = (np.abs(value) <= _EXACT_DOUBLE) & (value == np.floor(value))
    if not is_exact.all():
        raise ValueError(
            f"it takes the bits of {value[~is_exact][0]}, which is no exact whole number; "
            "write &&, || and ! for logic"
        )
    return value.astype(np.int64) if value.ndim else int(value)


def _check_width(value: Any) -> None:
    if isinstance(value, int) and not -(2**WORD_BITS) <= value < 2**WORD_BITS:
        raise ValueError(f"it has a mask wider than the limit of {WORD_BITS} bits")


def bitwise(function: Function, *values: Any) -> Any:
    """Apply ``&``, ``|`` or ``~`` to integers. The result is unsigned if an operand is."""
    operands = [_bits_of(value) for value in values]
    if _all_written(operands):
        return function(*operands)
    for operand in operands:
        _check_width(operand)
    is_unsigned = any(np.asarray(operand).dtype == np.uint64 for operand in operands)
    dtype = np.uint64 if is_unsigned else np.int64
    return function(*[_wrapped(operand, dtype) for operand in operands])


def _shift_operands(value: Any, count: Any) -> tuple[Any, Any]:
    """Check the operands of a bit shift. A branch's count of -1, for no match, gives zero."""
    value = _bits_of(value)
    count = _bits_of(count)
    if isinstance(count, int):
        if not 0 <= count <= WORD_BITS:
            raise ValueError(f"it shifts by {count}, and the limit is 0 to {WORD_BITS} bits")
        return value, count
    _check_width(value)
    in_range = (real(count) >= 0) & (real(count) < WORD_BITS)
    value, zero = in_common_type(value, 0)
    value = _bits_of(np.where(in_range, value, zero))
    count = np.where(in_range, count, 0).astype(np.int64)
    return value, count


def shift_left(value: Any, count: Any) -> Any:
    """Evaluate ``value << count`` without overflow."""
    value, count = _shift_operands(value, count)
    estimate = np.ldexp(real(value), count)
    return _exact(operator.lshift, [value, count], estimate)


def shift_right(value: Any, count: Any) -> Any:
    """Evaluate ``value >> count``."""
    value, count = _shift_operands(value, count)
    if isinstance(value, int):
        return value >> count
    dtype = np.uint64 if value.dtype == np.uint64 else np.int64
    return value.astype(dtype) >> np.asarray(count, dtype)
