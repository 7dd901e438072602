"""Expressions in ROOT or Python spelling.

Nothing goes to ``eval``. ``syntax`` gives the steps, and only the operators and functions of
``operations`` exist.
"""

from collections.abc import Callable, Container
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import _arguments
from . import operations
from .arithmetic import WORD
from .arrays import RECORD, kind, simple, widened
from .syntax import Step, parse

QUOTED = 200  # the most characters of an expression that a message repeats

_MODULES = ("", "np", "numpy", "ak", "math", "TMath", "std")
_CONSTANTS: dict[str, float] = {"true": True, "false": False, "True": True, "False": False}
_CONSTANTS |= dict.fromkeys(("pi", "np.pi", "math.pi"), np.pi)


class _Call(NamedTuple):
    function: operations.Operation
    takes: int


def quoted(text: str) -> str:
    """An expression or a name, short enough for a message."""
    return repr(text if len(text) <= QUOTED else f"{text[:QUOTED]}...")


def _function(step: Step) -> operations.Operation:
    module, _, name = step.value.rpartition(".")
    if module not in _MODULES:
        raise ValueError(
            f"calls the unknown function {quoted(step.value)}; methods of objects are not "
            "available, so name their branches, and write Length$(v) for v.size()"
        )
    key = name.lower() if name.lower() in operations.FUNCTIONS else name.lower().rstrip("$")
    if key not in operations.FUNCTIONS:
        raise ValueError(
            f"calls the unknown function {quoted(step.value)}; "
            f"the nearest are {_arguments.nearest(name[:QUOTED], operations.FUNCTIONS, 3)}"
        )
    meanings = operations.FUNCTIONS[key]
    if step.takes not in meanings:
        counts = " or ".join(map(str, meanings))
        raise ValueError(f"gives {step.takes} argument(s) to {name}, which takes {counts}")
    if step.axis and step.takes == 1 and key in operations.TAKE_AN_AXIS:
        return partial(meanings[1], axis=step.axis)
    return meanings[step.takes]


def _column(name: str, value: Any, in_table: bool) -> Any:
    if kind(value) == RECORD:
        members = [f"{name.rstrip('.')}.{member}" for member in getattr(value, "fields", ())]
        raise ValueError(
            f"{name} is {'a record' if in_table else 'a leaf list or an object'}, and no number; "
            + (f"name a member, such as {members[0]}, or " if members else "")
            + "use a Python function of the chunk"
        )
    return widened(simple(value))


class Expression:
    """A checked expression. Call it with a function that reads a branch by name.

    Tables store a NaN as an empty cell or a null, so ``in_table`` lets ``isnan`` find those.
    """

    def __init__(self, text: str, branches: Container[str], in_table: bool = False) -> None:
        self.text, self._in_table = text, in_table
        try:
            steps = [Step("branch", text)] if text in branches else parse(text)
            self._program = [self._compile(step, branches) for step in steps]
        except ValueError as error:
            raise ValueError(f"{quoted(text)} {error}") from None
        self.names = list(dict.fromkeys(s for s in self._program if isinstance(s, str)))
        """The branches that it reads, known or not."""
        self.is_arithmetic = steps[-1].kind == "operator" and steps[-1].value in tuple("*/+-")
        """Whether its last operation is that of a weight, and not that of a condition."""

    def _compile(self, step: Step, branches: Container[str]) -> str | _Call:
        """The name of a branch to read, or a function to call."""
        match step.kind:
            case "name" if step.value in _CONSTANTS and step.value not in branches:
                return _Call(lambda: _CONSTANTS[step.value], 0)
            case "name" | "branch":
                return str(step.value)
            case "constant":
                return _Call(lambda: step.value, 0)
            case "operator":
                return _Call(operations.OPERATORS[step.value], step.takes)
            case "compare":
                return _Call(partial(operations.compare, step.value), step.takes)
            case "index":
                return _Call(operations.element, step.takes)
        function = _function(step)
        if self._in_table and step.value.lower().endswith(("isnan", "isfinite")):
            return _Call(lambda value: function(operations.nan_if_missing(value)), step.takes)
        return _Call(function, step.takes)

    def __call__(self, read: Callable[[str], Any]) -> Any:
        stored = {name: read(name) for name in self.names}
        try:
            with np.errstate(all="ignore"):
                return self._run({k: _column(k, v, self._in_table) for k, v in stored.items()})
        except (ValueError, TypeError, IndexError, ArithmeticError) as error:
            reason = _arguments.reason(error)
            if reason.startswith(("cannot broadcast", "cannot slice")):
                reason = (
                    "its lists differ in length; take them from one collection, pick one object "
                    "as in pt[0], or match objects in a Python function of the chunk"
                )
            raise ValueError(f"{quoted(self.text)} cannot be evaluated: {reason}") from error

    def _run(self, columns: dict[str, Any]) -> Any:
        stack: list[Any] = []
        for step in self._program:
            if isinstance(step, str):
                stack.append(columns[step])
            else:
                first = len(stack) - step.takes
                stack[first:] = [step.function(*stack[first:])]
        result = operations.plain(stack.pop())
        return float(result) if type(result) is int and result.bit_length() >= WORD else result
