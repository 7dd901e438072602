"""From the text in a table's cells to arrays.

``classify`` tells what one cell holds. ``Spellings`` gathers that over a whole column, from which
``column_types`` decides the column's type and decimal mark. ``convert`` then gives the values.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Flag, auto
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..labels import label_array
from ..syntax import quoted

# The number of classified cells that are cached; a column has a few dozen once all digits are 9.
REMEMBERED = 10_000
SIGNED_DIGITS = 18  # any integer of up to this many digits fits into int64
UNSIGNED_DIGITS = 20  # some integers of this many digits fit into uint64, as trigger words do

_MINUS_SIGNS = "\u2212\u2013"  # the Unicode minus, and the dash that a word processor puts for it
# The signs between thousands that are a decimal mark in no language.
_SPACERS = " \u00a0\u2009\u202f'\u2019"
_NO_BREAK_SPACE = "\u00a0"  # it looks like a space, and would split one label into two
_TRUE = ("true", "yes", "wahr", "vrai")
_FALSE = ("false", "no", "falsch", "faux")


# One cell


class Cell(Flag):
    """What a cell holds. A number also has the flags of the marks in it."""

    MISSING = auto()
    NOT_FINITE = auto()
    FLAG = auto()
    WORD = auto()
    NUMBER = auto()
    REAL = auto()
    """It has a fraction or an exponent."""
    POINT = auto()
    """It is a number only where the decimal mark is a point, as 1.5 and 1,234,567 are."""
    COMMA = auto()
    """It is a number only where the decimal mark is a comma."""
    GROUPED = auto()
    """It has a point or a comma between thousands."""
    POINT_OR_THOUSANDS = auto()
    """It is spelt like 1.234."""
    COMMA_OR_THOUSANDS = auto()
    """It is spelt like 1,234."""


_PROVES_MARK = {".": Cell.POINT, ",": Cell.COMMA}
_MARK_OR_THOUSANDS = {".": Cell.POINT_OR_THOUSANDS, ",": Cell.COMMA_OR_THOUSANDS}

_SIGN = rf"[-+{_MINUS_SIGNS}]?"


def _number_pattern(mark: str, spacer: str) -> re.Pattern[str]:
    """The pattern of a number with this decimal ``mark``, and any ``spacer`` of thousands."""
    has_digit = rf"(?=[{mark}]?\d)"
    grouped = rf"[1-9]\d{{0,2}}(?P<spacer>[{spacer}{_SPACERS}])\d{{3}}(?:(?P=spacer)\d{{3}})*"
    fraction = rf"(?:[{mark}]\d*)?"
    exponent = rf"(?:[ed]{_SIGN}\d+)?"
    pattern = rf"{_SIGN}{has_digit}(?:{grouped}|\d*)(?P<real>{fraction}{exponent})"
    return re.compile(pattern, re.ASCII)


_WITH_POINT = _number_pattern(mark=".", spacer=",")
_WITH_COMMA = _number_pattern(mark=",", spacer=".")
# The usual spellings of a number, which are tried first because this is quick.
_COMMON_NUMBER = re.compile(r"-?[0-9]+(?:[.,][0-9]*)?(?:e[-+]?[0-9]+)?")
_NOT_FINITE = re.compile(rf"{_SIGN}(?:nan|inf|infinity)")
_MISSING = re.compile(
    r"|n/?a|n\.a\.|<na>|null|none|missing|\?|\.|[-\u2212\u2013\u2014]+"
    r"|#(?:n/a|nv|div/[09]!|value!|num!|ref!|name\?|null!)"  # the errors of a spreadsheet
)


def _classify_number(cell: str) -> Cell | None:
    """The flags of a cell that is a number with either decimal mark, or None for another cell."""
    with_point = _WITH_POINT.fullmatch(cell)
    with_comma = _WITH_COMMA.fullmatch(cell)
    number = with_point or with_comma
    if number is None:
        return None
    if with_point and with_comma:
        for mark, flag in _MARK_OR_THOUSANDS.items():
            if mark in cell:
                return Cell.NUMBER | flag
    content = Cell.NUMBER
    if number["real"]:
        content |= Cell.REAL
    if number["spacer"] in (".", ","):
        content |= Cell.GROUPED
    if not with_comma:
        content |= Cell.POINT
    if not with_point:
        content |= Cell.COMMA
    return content


@lru_cache(REMEMBERED)
def classify(cell: str) -> Cell:
    """Whether a cell's text is a number, a boolean, a missing value or a word, as flags."""
    cell = cell.strip().lower()
    number = _classify_number(cell)
    if number is not None:
        return number
    if _MISSING.fullmatch(cell):
        return Cell.MISSING
    if _NOT_FINITE.fullmatch(cell):
        return Cell.NOT_FINITE
    if cell in _TRUE or cell in _FALSE:
        return Cell.FLAG
    return Cell.WORD


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a boolean."""
    if _COMMON_NUMBER.fullmatch(cell):
        return True
    return classify(cell) not in (Cell.MISSING, Cell.WORD)


def is_word(cell: str) -> bool:
    """Whether a cell is text, and no number, boolean or marker of a missing value."""
    return classify(cell) == Cell.WORD


def count_values(cells: Sequence[str]) -> int:
    """The number of cells that are numbers or booleans."""
    return sum(1 for cell in cells if is_value(cell))


def has_value(cells: Sequence[str]) -> bool:
    """Whether any cell is a number or a boolean."""
    return any(is_value(cell) for cell in cells)


# A placeholder that protects the zero of "0.5" while all other digits become 9.
_KEPT_ZERO = b"\x01"
_TO_NINES = bytes.maketrans(b"012345678" + _KEPT_ZERO, b"999999999" + b"0")


def _shapes(cells: list[str]) -> list[str]:
    """The cells with each digit replaced by 9, which leaves few distinct ones to classify.

    A zero before a decimal mark stays, because 0.123 cannot mean 123. Working on one joined text is
    many times faster than working on each cell.
    """
    joined = "\0".join(cells).encode()
    joined = joined.replace(b"0.", _KEPT_ZERO + b".").replace(b"0,", _KEPT_ZERO + b",")
    return joined.translate(_TO_NINES).decode().split("\0")


def only_numbers(cells: list[str]) -> bool:
    """Whether each of the cells is a number."""
    return all(Cell.NUMBER in classify(shape) for shape in set(_shapes(cells)))


# The type of a column


class Example(NamedTuple):
    """A cell and its line number, to be quoted in a message."""

    line: int
    cell: str

    def __str__(self) -> str:
        return f"{quoted(self.cell.strip())} on line {self.line:,}"


Examples = dict[Cell, Example]  # the first cell of a column with each flag


@dataclass
class Spellings:
    """The kinds of cell that occur in one column of a text table, with an example of each."""

    examples: Examples = field(default_factory=dict)
    special: set[str] = field(default_factory=set)
    """The spellings of missing values, of booleans, and of values that are not finite."""
    most_digits: int = 0
    is_signed: bool = False
    is_ascii: bool = True

    def add(self, cells: list[str], lines: Sequence[int]) -> None:
        """Add more cells of the column, which stand on these ``lines`` of the file."""
        shapes = _shapes(cells)
        for shape in dict.fromkeys(shapes):
            content = classify(shape)
            for flag in content:
                if flag not in self.examples:
                    row = shapes.index(shape)
                    self.examples[flag] = Example(lines[row], cells[row])
            if Cell.NUMBER in content:
                self.most_digits = max(self.most_digits, shape.count("9"))
                self.is_signed |= shape.lstrip()[0] in "-" + _MINUS_SIGNS
            elif content == Cell.WORD:
                self.is_ascii &= shape.isascii()
            elif "9" not in shape:
                self.special.add(shape)
            else:  # the shape of #DIV/0! is not its spelling
                self.special.update(cell for i, cell in enumerate(cells) if shapes[i] == shape)


@dataclass(frozen=True)
class ColumnType:
    """How to read a column of a text table: its NumPy type and its decimal mark."""

    dtype: str
    """NumPy's name for the type, or "str"."""
    spellings: Spellings
    decimal_mark: str = "."
    problem: str | None = None
    """Why it cannot be read, or, if it is text, why it cannot be read as numbers."""


def _proven_marks(columns: list[Examples]) -> list[str]:
    """The decimal marks that some cell of these columns has without ambiguity, as 1.5 does."""
    return [
        mark for mark, flag in _PROVES_MARK.items() if any(flag in examples for examples in columns)
    ]


def _ambiguous_error(example: Example, mark: str) -> ValueError:
    """The error for a number such as 1.234, whose ``mark`` may be decimal or separate thousands."""
    as_decimal = example.cell.strip().replace(mark, ".")
    as_whole = example.cell.strip().replace(mark, "")
    return ValueError(
        f"has {example}, which may mean {as_decimal} (with decimals) or {as_whole}; save the table "
        "without separators of thousands, and with commas between the cells and decimal points"
    )


def _has_thousands(table: list[Examples], mark: str, separator: str) -> bool:
    """Whether a table with this decimal ``mark`` surely uses the other sign between thousands."""
    if separator == "," and mark == ".":  # a spreadsheet has had to put quotes around the number
        return True
    return any(Cell.GROUPED in column and _PROVES_MARK[mark] in column for column in table)


def _decimal_mark(column: Examples, table: list[Examples], separator: str) -> str:
    """The decimal mark of a column. Raises ValueError if its cells are ambiguous."""
    if Cell.POINT in column and Cell.COMMA in column:
        raise ValueError(
            f"has {column[Cell.POINT]} and {column[Cell.COMMA]}, with different decimal marks; "
            "use one of them throughout"
        )
    # What the column itself shows goes before what the others show.
    proven = _proven_marks([column]) or _proven_marks(table)
    if len(proven) == 1:
        mark = proven[0]
        understood = [".", ","] if _has_thousands(table, mark, separator) else [mark]
    elif not proven:
        mark = "," if separator == ";" else "."
        understood = [mark]
    else:  # the other columns disagree
        mark = "."
        understood = []
    for sign, flag in _MARK_OR_THOUSANDS.items():
        if flag in column and sign not in understood:
            raise _ambiguous_error(column[flag], sign)
    return mark


def _type_for_whole_numbers(spellings: Spellings) -> str:
    """The NumPy type that holds a column's integers exactly, if there is one."""
    if spellings.is_signed:  # many numbers with one more digit fit, and ``_numbers`` finds out
        return "int64" if spellings.most_digits <= SIGNED_DIGITS + 1 else "float64"
    if spellings.most_digits <= SIGNED_DIGITS:
        return "int64"
    return "uint64" if spellings.most_digits <= UNSIGNED_DIGITS else "float64"


def _column_type(spellings: Spellings, table: list[Examples], separator: str) -> ColumnType:
    """Decide a column's type from its cells. The whole ``table`` may settle its decimal mark."""
    examples = spellings.examples
    if Cell.WORD in examples:
        value = examples.get(Cell.NUMBER) or examples.get(Cell.FLAG)
        if value is None:
            return ColumnType("str", spellings)
        problem = (
            f"has the text {examples[Cell.WORD]}, beside values such as {value}; correct that "
            "cell, write NA for a missing value, or start the line with # to leave it out"
        )
        return ColumnType("str", spellings, problem=problem)
    try:
        mark = _decimal_mark(examples, table, separator)
    except ValueError as error:
        return ColumnType("float64", spellings, problem=str(error))
    if Cell.FLAG in examples:
        return ColumnType("bool", spellings, mark)
    if any(flag in examples for flag in (Cell.REAL, Cell.NOT_FINITE, _MARK_OR_THOUSANDS[mark])):
        return ColumnType("float64", spellings, mark)
    return ColumnType(_type_for_whole_numbers(spellings), spellings, mark)


def column_types(column_spellings: list[Spellings], separator: str) -> list[ColumnType]:
    """Decide the type and the decimal mark of each column, from the cells seen in it."""
    numerical = [
        spellings.examples for spellings in column_spellings if Cell.WORD not in spellings.examples
    ]
    return [_column_type(spellings, numerical, separator) for spellings in column_spellings]


# The values of a column


def _as_python_spells_them(cells: list[str], decimal_mark: str) -> list[str]:
    """Rewrite numbers with a decimal point, a plain minus and no thousands separators."""
    joined = "\0".join(cells)
    other_mark = "," if decimal_mark == "." else "."
    for spacer in _SPACERS + other_mark:
        joined = joined.replace(spacer, "")
    for minus in _MINUS_SIGNS:
        joined = joined.replace(minus, "-")
    joined = joined.replace(decimal_mark, ".")
    joined = joined.replace("d", "e").replace("D", "e")  # Fortran's 1D3
    return joined.split("\0")


def _numbers(cells: list[str], dtype: str) -> Any:
    """Parse cells as ``dtype``, or as floats if some integers overflow it."""
    if dtype in ("int64", "uint64"):
        try:
            return np.array(cells, dtype=dtype)
        except OverflowError:
            pass
    return np.array(cells, dtype=float)


def convert(
    cells: list[str], lines: Sequence[int], column_type: ColumnType
) -> np.ma.MaskedArray[Any, Any]:
    """Convert a column's cells to a masked array. A ValueError's text follows the column's name."""
    if column_type.dtype == "str":
        labels = label_array([cell.strip().replace(_NO_BREAK_SPACE, " ") for cell in cells])
        return np.ma.MaskedArray(labels, labels == "")
    holds_flags = column_type.dtype == "bool"
    missing = set()
    as_number = {}
    for cell in column_type.spellings.special:
        content = classify(cell)
        if content == Cell.FLAG:
            as_number[cell] = "1" if cell.strip().lower() in _TRUE else "0"
        elif content == Cell.MISSING or holds_flags:  # among flags, a NaN is missing too
            as_number[cell] = "0"
            missing.add(cell)
    numerals = [as_number.get(cell, cell) for cell in cells] if as_number else cells
    values = _numbers(_as_python_spells_them(numerals, column_type.decimal_mark), column_type.dtype)
    if holds_flags:
        odd_rows = np.flatnonzero((values != 0) & (values != 1))
        if len(odd_rows):
            flag = column_type.spellings.examples[Cell.FLAG]
            number = Example(lines[odd_rows[0]], cells[odd_rows[0]])
            raise ValueError(
                f"has the flag {flag} and the number {number}; correct the cell that is wrong"
            )
        values = values == 1
    mask = [cell in missing for cell in cells] if missing else False
    return np.ma.MaskedArray(values, mask)
