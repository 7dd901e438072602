"""Turn the text of an expression into steps, with each operator after its operands.

``a + b * 2`` becomes ``a``, ``b``, ``2``, ``*``, ``+``. This is Dijkstra's shunting-yard algorithm:
operators wait on a stack until their operands are complete. Nothing recurses, whereas Python's own
parser recurses once for each operator, which a long list of runs exhausts.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..messages import Message, python_only

# The most characters in an expression. That is several thousand ranges of runs, and is still parsed
# within a second.
LONGEST = 200_000
DEEPEST = 200  # the most nested brackets, as in Python; each level may hold a column in memory
LONGEST_NUMBER = 100  # the most characters of a number: more than a 64-bit word in binary needs
LONGEST_QUOTE = 200  # the most characters of an expression that a message repeats

_EQUALITIES = ("==", "!=")
_ORDERINGS = ("<", "<=", ">", ">=")
_COMPARISONS = _EQUALITIES + _ORDERINGS
# The operators in the order of their precedence, from the lowest to the highest.
_LOOSEST_FIRST = (
    ("||",),
    ("&&",),
    ("not",),
    _COMPARISONS,
    ("|",),
    ("&",),
    ("<<", ">>"),
    ("+", "-"),
    ("*", "/", "//", "%"),
    ("!", "~", "negative", "positive"),
    ("**",),
)
_RANK = {symbol: rank for rank, group in enumerate(_LOOSEST_FIRST, 1) for symbol in group}
_PREFIXES = {"not": "not", "!": "!", "~": "~", "-": "negative", "+": "positive"}
_SYNONYMS = {"and": "&&", "or": "||", "^": "**"}
_ESCAPES = {"n": "\n", "t": "\t", "\\": "\\", "'": "'", '"': '"'}

# The pattern of a name in an expression, such as pt, muon.pt, TMath::Abs or Sum$.
_NAME = r"[^\W\d]\w*(?:(?:\.|\s*::\s*)[^\W\d]\w*)*\$?"
_SYMBOLS = (
    r"(?:and|or|not)\b",
    r"\[\s*:\s*,",  # the start of NumPy's pt[:, 0]
    r",\s*\)",  # a comma after the last argument
    r"&&|\|\||\*\*|//|<<|>>|[=!<>]=",
    r"[-+*/%^&|!~<>()\[\],]",
)
_TOKEN_PATTERNS = {
    "blank": r"\s+|#[^\r\n]*",
    "number": r"0[xXbBoO]\w+|(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][-+]?\d+)?",
    "string": r"'(?:[^'\\]|\\.)*'" + "|" + r'"(?:[^"\\]|\\.)*"',
    "branch": r"`[^`]+`",
    "axis": r",\s*axis\s*=\s*-?1\s*(?=[,)])",
    "symbol": "|".join(_SYMBOLS),
    "call": rf"{_NAME}\s*\(",
    "name": _NAME,
    "other": ".",
}
_TOKEN = re.compile(
    "|".join(f"(?P<{kind}>{pattern})" for kind, pattern in _TOKEN_PATTERNS.items()), re.DOTALL
)


def quoted(text: str) -> str:
    """An expression, a name or a cell in quotes, cut to a length that suits a message."""
    if len(text) > LONGEST_QUOTE:
        text = f"{text[:LONGEST_QUOTE]}..."
    return repr(text)


class Step(NamedTuple):
    """One step of a parsed expression, which takes the results of ``operands`` earlier steps.

    ``kind`` is constant, name, branch (a name in backticks), operator, compare, index or call.
    """

    kind: str
    value: Any = None
    operands: int = 0
    axis: int | None = None


class _Token(NamedTuple):
    kind: str
    word: str
    position: int


def _tokens(text: str) -> Iterator[_Token]:
    """Split an expression into numbers, names, operators and brackets."""
    for match in _TOKEN.finditer(text):
        kind = str(match.lastgroup)
        word = match[0]
        if kind in ("symbol", "call", "name", "axis"):
            word = "".join(word.split()).replace("::", ".")
        if kind != "blank":
            yield _Token(kind, _SYNONYMS.get(word, word), match.start())


def _invalid(where: str) -> ValueError:
    """The error for a syntax error. ``where`` is a phrase such as "at character 3"."""
    return ValueError(
        f"is no valid expression {where}; write it as in ROOT, a > 1 && abs(b) < 2, or as in "
        "Python, (a > 1) & (abs(b) < 2). Put an odd name in `backticks`. Anything more "
        "needs a Python function of the chunk"
    )


def _number(word: str) -> int | float:
    if len(word) > LONGEST_NUMBER:
        raise ValueError(f"has a number longer than the limit of {LONGEST_NUMBER} characters")
    is_real = re.fullmatch(r"[\d_]*[.eE].*", word)
    try:
        return float(word) if is_real else int(word, base=0)
    except ValueError:
        raise _invalid(f"at the number {word}") from None


def _string(word: str) -> str:
    """The value of a string literal: the text between its quotes, with escapes resolved."""
    return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[0]), word[1:-1])


@dataclass
class _Waiting:
    """An operator or an open bracket on the parser's stack, whose operands are not complete."""

    kind: str
    symbols: list[str] = field(default_factory=list)
    operands: int = 1
    rank: int = 0
    axis: int | None = None

    def levels(self) -> int:
        """The levels of nesting that this adds. Left-associative operators add none."""
        if self.kind == "compare":
            return len(self.symbols) - 1
        groups_from_left = self.kind == "operator" and self.operands == 2 and self.symbols != ["**"]
        return 0 if groups_from_left else 1


class _Parser:
    """A shunting-yard parser, which alternately expects an operand and an operator."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._steps: list[Step] = []
        self._waiting: list[_Waiting] = []
        self._wants_operand = True
        self._depth = 0
        # For each finished operand: is it a & b or a | b, without brackets around it?
        self._is_bare_bitwise: list[bool] = []

    def parse(self) -> list[Step]:
        for token in _tokens(self._text):
            if self._wants_operand:
                self._take_operand(token)
            else:
                self._take_operator(token)
        if self._wants_operand:
            raise _invalid("since a value is missing at its end")
        self._finish_operators()
        if self._waiting:
            raise _invalid("since a bracket is not closed")
        return self._steps

    def _unexpected(self, token: _Token) -> ValueError:
        excerpt = self._text[token.position : token.position + 12]
        return _invalid(f"at character {token.position + 1}, {excerpt!r}")

    def _emit(self, step: Step) -> None:
        """Append a step, which turns the operands that it takes into one finished operand."""
        first = len(self._is_bare_bitwise) - step.operands
        # C++ and Python read a & b > c differently.
        if step.kind == "compare" and any(self._is_bare_bitwise[first:]):
            raise ValueError(
                "is ambiguous; put each side of & and | in parentheses, or use && and ||"
            )
        del self._is_bare_bitwise[first:]
        self._is_bare_bitwise.append(step.kind == "operator" and step.value in ("&", "|"))
        self._steps.append(step)
        self._wants_operand = False

    def _push(self, entry: _Waiting) -> None:
        self._waiting.append(entry)
        self._wants_operand = True
        self._depth += entry.levels()
        if self._depth > DEEPEST:
            raise ValueError(
                f"is nested deeper than the limit of {DEEPEST} levels; write a chain such as "
                "a || b || c without brackets, or use a Python function of the chunk"
            )

    def _pop(self) -> _Waiting:
        entry = self._waiting.pop()
        self._depth -= entry.levels()
        return entry

    def _innermost(self) -> str | None:
        """The kind of the operator or bracket on top of the stack, or None."""
        return self._waiting[-1].kind if self._waiting else None

    def _finish_operators(self, above_rank: int = 0) -> None:
        """Emit the waiting operators that bind more tightly than this rank."""
        while self._waiting and self._waiting[-1].rank > above_rank:
            entry = self._pop()
            value = tuple(entry.symbols) if entry.kind == "compare" else entry.symbols[0]
            self._emit(Step(entry.kind, value, entry.operands))

    def _take_operand(self, token: _Token) -> None:
        """Handle a token where a value is expected: a value, a bracket, a call or a sign."""
        kind, word, _ = token
        if kind == "call":
            self._push(_Waiting("call", [word.removesuffix("(")]))
        elif word == "(":
            self._push(_Waiting("group"))
        elif word in _PREFIXES:
            symbol = _PREFIXES[word]
            self._push(_Waiting("operator", [symbol], operands=1, rank=_RANK[symbol]))
        elif word == ")" and self._innermost() == "call" and self._waiting[-1].operands == 1:
            self._emit(Step("call", self._pop().symbols[0], operands=0))  # such as pi()
        elif kind == "number":
            self._emit(Step("constant", _number(word)))
        elif kind == "string":
            self._emit(Step("constant", _string(word)))
        elif kind in ("name", "branch"):
            self._emit(Step(kind, word.strip("`")))
        else:
            raise self._unexpected(token)

    def _take_operator(self, token: _Token) -> None:
        """Handle a token after a value: an operator, an index, a comma or a closing bracket."""
        kind, word, _ = token
        if word in ("[", "[:,"):
            self._push(_Waiting("index", operands=2))
        elif word in _COMPARISONS:
            self._take_comparison(word)
        elif kind == "symbol" and word in _RANK and word not in ("not", "!", "~"):
            rank = _RANK[word]
            # Of equal operators the left one goes first, except that a**b**c is a**(b**c).
            self._finish_operators(rank if word == "**" else rank - 1)
            self._push(_Waiting("operator", [word], operands=2, rank=rank))
        else:
            self._finish_operators()
            self._take_end_of_argument(token)

    def _take_comparison(self, symbol: str) -> None:
        """Handle a comparison, which may continue a chain such as ``1 < a <= 2``."""
        self._finish_operators(_RANK[symbol])
        symbols = [symbol]
        if self._innermost() == "compare":
            symbols = [*self._pop().symbols, symbol]
        if len(symbols) >= 3:
            left, middle, right = symbols[-3:]
            if left in _ORDERINGS and middle in _EQUALITIES and right in _ORDERINGS:
                raise ValueError(
                    f"is ambiguous; put each side of {middle} in parentheses, or use &&"
                )
        self._push(_Waiting("compare", symbols, operands=len(symbols) + 1, rank=_RANK[symbol]))

    def _take_end_of_argument(self, token: _Token) -> None:
        """Handle a comma or a closing bracket, which must suit the innermost open bracket."""
        match self._innermost(), token.word:
            case "call", ",":
                self._waiting[-1].operands += 1
                self._wants_operand = True
            case "call", ",axis=1" | ",axis=-1":
                self._waiting[-1].axis = int(token.word.removeprefix(",axis="))
            case "call", ")" | ",)":
                call = self._pop()
                self._emit(Step("call", call.symbols[0], call.operands, call.axis))
            case "call", "=":
                remedy = python_only("use a function of the chunk")
                raise ValueError(Message("passes an option other than axis=1", remedy))
            case "index", "]":
                self._emit(Step("index", operands=self._pop().operands))
            case "group", ")":
                self._pop()
                self._is_bare_bitwise[-1] = False
            case _:
                raise self._unexpected(token)


def parse(text: str) -> list[Step]:
    """Parse an expression into steps. A ValueError's text follows the quoted expression."""
    if len(text) > LONGEST:
        raise ValueError(
            f"has {len(text):,} characters, and the limit is {LONGEST:,}; use a Python function "
            "of the chunk, with np.isin for a list of runs"
        )
    return _Parser(text).parse()
