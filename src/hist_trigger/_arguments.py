"""Checks of arguments, and parts of error messages, that several public functions share."""

import difflib
import importlib
import math
from collections.abc import Iterable
from typing import Any

from .messages import Message, Text, option


def number(value: float, name: str) -> float:
    """Return ``value`` as a finite float."""
    try:
        result = None if isinstance(value, str | bytes | bool) else float(value)
    except (TypeError, ValueError):
        result = None
    if result is None:
        raise TypeError(f"{name} must be a real number, such as 100 or 0.5, not {value!r}")
    if not math.isfinite(result):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return result


def share(value: float, name: str = "level") -> float:
    """Return ``value`` as a float strictly between 0 and 1."""
    result = number(value, name)
    if not 0 < result < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95 for 95%, not {value!r}")
    return result


def span(value: tuple[float | None, float | None], name: str) -> tuple[float, float]:
    """Return ``value`` as an ascending pair. An end that is None is open."""
    try:
        low, high = value
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a pair (low, high), not {value!r}") from None
    low = -math.inf if low is None or low == -math.inf else number(low, f"the low end of {name}")
    high = math.inf if high is None or high == math.inf else number(high, f"the high end of {name}")
    if not low < high:
        cause = option(name, (low, high)) + " is reversed or empty"
        remedy = Text("give (low, high) with low < high", "give the lower end first")
        raise ValueError(Message(cause, remedy))
    return low, high


def reason(error: Exception) -> str:
    """The first line of another library's error, for one of our own messages."""
    return str(error).strip().partition("\n")[0] or type(error).__name__


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import a library that only an ``extra`` installs, or say that ``purpose`` needs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        cause = f"{purpose} needs {module.partition('.')[0]} ({reason(error)})"
        remedy = f"install it with: pip install 'hist-trigger[{extra}]'"
        raise ImportError(Message(cause, remedy)) from error


def nearest(name: str, known: Iterable[str], most: int = 5) -> str:
    """List the known names that look most like ``name``, for an error message."""
    by_case = {other.lower(): other for other in known}
    found = difflib.get_close_matches(name.lower(), by_case, n=most, cutoff=0)
    return ", ".join(repr(by_case[other]) for other in found) or "none"
