"""Turn the text of an expression into steps, with each operator after its operands.

Python's own parser recurses once for each operator, which a long list of runs exhausts. Here
operators wait on a stack until their operands are complete, so nothing recurses.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

LONGEST = 200_000  # characters: several thousand ranges of runs, and still parsed within a second
DEEPEST = 200  # as many brackets as Python allows; each level may hold a column in memory
LONGEST_NUMBER = 100  # characters: far more than a double or a 64-bit word in binary needs

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_LOOSEST_FIRST = (
    ("||",),
    ("&&",),
    ("not",),
    COMPARISONS,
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
_NAME = r"[^\W\d]\w*(?:(?:\.|\s*::\s*)[^\W\d]\w*)*\$?"
_TOKEN = re.compile(
    rf"""(?P<blank>\s+|\#[^\r\n]*)
    |(?P<number>0[xXbBoO]\w+|(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][-+]?\d+)?)
    |(?P<string>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")
    |(?P<branch>`[^`]+`)
    |(?P<axis>,\s*axis\s*=\s*-?1\s*(?=[,)]))
    |(?P<symbol>(?:and|or|not)\b|\[\s*:\s*,|,\s*\)|&&|\|\||\*\*|//|<<|>>|[=!<>]=|[-+*/%^&|!~<>()\[\],])
    |(?P<call>{_NAME}\s*\()
    |(?P<name>{_NAME})
    |(?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)


class Step(NamedTuple):
    """One step, which takes the results of ``takes`` earlier ones.

    ``kind`` is constant, name, branch (a name in backticks), operator, compare, index or call.
    """

    kind: str
    value: Any = None
    takes: int = 0
    axis: int | None = None


@dataclass
class _Waiting:
    """An operator or an open bracket whose operands are not complete. Brackets have rank 0."""

    kind: str
    symbols: list[str] = field(default_factory=list)
    takes: int = 1
    rank: int = 0
    axis: int | None = None


def _invalid(found: str) -> ValueError:
    return ValueError(
        f"is no valid expression {found}; write it as in ROOT, a > 1 && abs(b) < 2, or as in "
        "Python, (a > 1) & (abs(b) < 2). Put an odd name in `backticks`. Anything more "
        "needs a Python function of the chunk"
    )


def _tokens(text: str) -> Iterator[tuple[str, str, int]]:
    for match in _TOKEN.finditer(text):
        kind, word = str(match.lastgroup), match[0]
        if kind in ("symbol", "call", "name", "axis"):
            word = "".join(word.split()).replace("::", ".")
        if kind != "blank":
            yield kind, _SYNONYMS.get(word, word), match.start()


def _number(word: str) -> int | float:
    if len(word) > LONGEST_NUMBER:
        raise ValueError(f"has a number longer than the limit of {LONGEST_NUMBER} characters")
    try:
        return float(word) if re.fullmatch(r"[\d_]*[.eE].*", word) else int(word, 0)
    except ValueError:
        raise _invalid(f"at the number {word}") from None


class _Parser:
    """Each method that takes a token returns whether an operand must follow, or None to refuse."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.waiting: list[_Waiting] = []
        self._bare_bits: list[bool] = []  # for each operand: is it a & b or a | b, unbracketed?
        self._depth = 0

    def _emit(self, step: Step) -> None:
        first = len(self._bare_bits) - step.takes
        if step.kind == "compare" and any(self._bare_bits[first:]):
            raise ValueError(
                "is ambiguous; put each side of & and | in parentheses, or use && and ||"
            )
        self._bare_bits[first:] = [step.kind == "operator" and step.value in ("&", "|")]
        self.steps.append(step)

    @staticmethod
    def _levels(entry: _Waiting) -> int:
        """Operators that group from the left cannot pile up, and so do not count as nesting."""
        if entry.kind == "compare":
            return len(entry.symbols) - 1
        return int(entry.kind != "operator" or entry.takes == 1 or entry.symbols == ["**"])

    def _push(self, entry: _Waiting) -> bool:
        self.waiting.append(entry)
        self._depth += self._levels(entry)
        if self._depth > DEEPEST:
            raise ValueError(
                f"is nested deeper than the limit of {DEEPEST} levels; write a chain such as "
                "a || b || c without brackets, or use a Python function of the chunk"
            )
        return True

    def _pop(self) -> _Waiting:
        self._depth -= self._levels(self.waiting[-1])
        return self.waiting.pop()

    def finish(self, above: int = 0) -> None:
        """Emit the waiting operators that bind more tightly than the rank ``above``."""
        while self.waiting and self.waiting[-1].rank > above:
            entry = self._pop()
            value = tuple(entry.symbols) if entry.kind == "compare" else entry.symbols[0]
            self._emit(Step(entry.kind, value, entry.takes))

    def operand(self, kind: str, word: str) -> bool | None:
        if kind == "call":
            return self._push(_Waiting("call", [word[:-1]]))
        if word == "(":
            return self._push(_Waiting("group"))
        if word in _PREFIXES:
            return self._push(_Waiting("operator", [_PREFIXES[word]], 1, _RANK[_PREFIXES[word]]))
        last = self.waiting[-1] if self.waiting else None
        if word == ")" and last and last.kind == "call" and last.takes == 1:
            self._emit(Step("call", self._pop().symbols[0]))
        elif kind == "number":
            self._emit(Step("constant", _number(word)))
        elif kind == "string":
            plain = re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[0]), word[1:-1])
            self._emit(Step("constant", plain))
        elif kind in ("name", "branch"):
            self._emit(Step(kind, word.strip("`")))
        else:
            return None
        return False

    def operator(self, kind: str, word: str) -> bool | None:
        if word in ("[", "[:,"):
            return self._push(_Waiting("index", takes=2))
        if word in COMPARISONS:
            return self._comparison(word)
        if kind == "symbol" and word in _RANK and word not in ("not", "!", "~"):
            self.finish(_RANK[word] if word == "**" else _RANK[word] - 1)
            return self._push(_Waiting("operator", [word], 2, _RANK[word]))
        self.finish()
        bracket = self.waiting[-1] if self.waiting else _Waiting("none")
        match bracket.kind, word:
            case "call", ",":
                bracket.takes += 1
                return True
            case "call", ",axis=1" | ",axis=-1":
                bracket.axis = int(word.partition("=")[2])
            case "call", ")" | ",)":
                self._emit(Step("call", self._pop().symbols[0], bracket.takes, bracket.axis))
            case "call", "=":
                raise ValueError("passes an option other than axis=1; use a function of the chunk")
            case "index", "]":
                self._emit(Step("index", takes=self._pop().takes))
            case "group", ")":
                self._pop()
                self._bare_bits[-1] = False
            case _:
                return None
        return False

    def _comparison(self, word: str) -> bool:
        self.finish(_RANK[word])
        chained = self.waiting and self.waiting[-1].kind == "compare"
        symbols = [*(self._pop().symbols if chained else ()), word]
        if [symbol in ("==", "!=") for symbol in symbols[-3:]] == [False, True, False]:
            raise ValueError(
                f"is ambiguous; put each side of {symbols[-2]} in parentheses, or use &&"
            )
        return self._push(_Waiting("compare", symbols, len(symbols) + 1, _RANK[word]))


def parse(text: str) -> list[Step]:
    """The steps of an expression. A ValueError says what is wrong, and wants the text before it."""
    if len(text) > LONGEST:
        raise ValueError(
            f"has {len(text):,} characters, and the limit is {LONGEST:,}; use a Python function "
            "of the chunk, with np.isin for a list of runs"
        )
    parser = _Parser()
    wants_operand: bool | None = True
    for kind, word, position in _tokens(text):
        wants_operand = (parser.operand if wants_operand else parser.operator)(kind, word)
        if wants_operand is None:
            raise _invalid(f"at character {position + 1}, {text[position : position + 12]!r}")
    if wants_operand:
        raise _invalid("since a value is missing at its end")
    parser.finish()
    if parser.waiting:
        raise _invalid("since a bracket is not closed")
    return parser.steps
