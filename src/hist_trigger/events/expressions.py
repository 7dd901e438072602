"""Expressions in ROOT or Python spelling.

ROOT's operators are respelt and Python's own parser does the rest. Nothing goes to ``eval``:
the tree is walked, and only the operators and functions of ``operations`` exist.
"""

import ast
import re
from collections.abc import Callable, Container
from functools import reduce
from typing import Any

import numpy as np

from .. import _arguments
from .operations import FUNCTIONS, OPERATORS, both, element, kind

_ROOT = {"&&": " and ", "||": " or ", "!": "~", "^": "**", "::": ".", "$": "", "\n": " "}
_TOKENS = re.compile(r"""'[^']*'|"[^"]*"|&&|\|\||!(?!=)|\^|::|\$(?=\s*\()|\n""")
_MODULES = ("np", "numpy", "ak", "math", "TMath", "std")
_CONSTANTS = {"true": True, "false": False, "pi": np.pi, "np.pi": np.pi, "math.pi": np.pi}


def _dotted(node: ast.AST) -> str | None:
    """The name ``a.b.c``, if the node is one."""
    if isinstance(node, ast.Attribute) and (base := _dotted(node.value)):
        return f"{base}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


class Expression:
    """A checked expression. Call it with a function that reads a branch by name."""

    def __init__(self, text: str, branches: Container[str]) -> None:
        self.text, self.names = text, list[str]()
        """The branches that it reads, known or not."""
        self._branches = branches
        if text in branches:  # whatever characters the name has
            self._run = self._compile(ast.Name(text))
            return
        self._source = _TOKENS.sub(lambda match: _ROOT.get(match[0], match[0]), text).strip()
        try:
            tree = ast.parse(self._source, mode="eval")
        except SyntaxError:
            raise self._error(
                "is no valid expression; write it as in ROOT, a > 1 && abs(b) < 2, or as in "
                "Python, (a > 1) & (abs(b) < 2)"
            ) from None
        self._run = self._compile(tree.body)

    def __call__(self, read: Callable[[str], Any]) -> Any:
        columns = {name: read(name) for name in self.names}
        try:
            with np.errstate(all="ignore"):
                return self._run(columns)
        except (ValueError, TypeError, IndexError, ArithmeticError) as error:
            reason = _arguments.reason(error)
            raise self._error(f"cannot be evaluated: {reason}") from error

    def _error(self, problem: str) -> ValueError:
        return ValueError(f"{self.text!r} {problem}")

    def _apply(self, function: Callable[..., Any], *nodes: ast.AST) -> Callable[[Any], Any]:
        parts = [self._compile(node) for node in nodes]
        return lambda columns: function(*(part(columns) for part in parts))

    def _compile(self, node: ast.AST) -> Callable[[Any], Any]:
        if name := _dotted(node):
            if name in _CONSTANTS and name not in self._branches:
                return lambda columns: _CONSTANTS[name]
            self.names.append(name)
            return lambda columns: columns[name]
        match node:
            case ast.Constant(value=int() | float() | str() as value):
                return lambda columns: value
            case ast.UnaryOp(op=ast.Invert(), operand=operand) if "~" in self.text:
                return self._apply(_invert, operand)
            case ast.UnaryOp(op=op, operand=operand):
                return self._apply(OPERATORS[type(op)], operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                return self._apply(OPERATORS[type(op)], left, right)
            case ast.BoolOp(op=op, values=values):
                return self._apply(lambda *sides: reduce(OPERATORS[type(op)], sides), *values)
            case ast.Compare(ops=ops) if all(type(op) in OPERATORS for op in ops):
                return self._compare(node)
            case ast.Subscript(value=lists, slice=index):
                if isinstance(index, ast.Tuple) and ast.unparse(index.elts[0]) == ":":
                    index = index.elts[1] if len(index.elts) == 2 else index
                return self._apply(element, lists, index)
            case ast.Call():
                return self._call(node)
        raise self._error(f"uses {ast.unparse(node)!r}, which needs a Python function of the chunk")

    def _compare(self, node: ast.Compare) -> Callable[[Any], Any]:
        sides, source = [node.left, *node.comparators], self._source.encode()
        for side in sides:
            if isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr):
                before, after = source[: side.col_offset], source[side.end_col_offset :]
                if not (before.rstrip().endswith(b"(") and after.lstrip().startswith(b")")):
                    raise self._error(
                        "is ambiguous; put each side of & and | in parentheses, or use && and ||"
                    )

        def chain(*values: Any) -> Any:
            pairs = zip(node.ops, values, values[1:], strict=False)
            return reduce(both, (OPERATORS[type(op)](a, b) for op, a, b in pairs))

        return self._apply(chain, *sides)

    def _call(self, node: ast.Call) -> Callable[[Any], Any]:
        module, _, name = (_dotted(node.func) or "").rpartition(".")
        if name.lower() not in FUNCTIONS or (module and module not in _MODULES):
            raise self._error(
                f"calls the unknown function {ast.unparse(node.func)!r}; "
                f"the nearest are {_arguments.nearest(name, FUNCTIONS, 3)}"
            )
        if any(ast.unparse(keyword) not in ("axis=1", "axis=-1") for keyword in node.keywords):
            raise self._error("passes an option other than axis=1; use a function of the chunk")
        return self._apply(FUNCTIONS[name.lower()], *node.args)


def _invert(value: Any) -> Any:
    """Python's ~: logical for flags, bitwise for integers."""
    return OPERATORS[ast.Not](value) if kind(value) == "b" else ~value
