"""Decide from all the cells of a column what it holds, and which mark its decimals have."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ...expressions import quoted
from .cells import MINUS_SIGNS, Cell, classify, shapes

SIGNED_DIGITS = 18  # any whole number of this length fits into int64
UNSIGNED_DIGITS = 20  # and some of this length into uint64, as trigger words do


class Example(NamedTuple):
    """A cell, for a message."""

    line: int
    cell: str

    def __str__(self) -> str:
        return f"{quoted(self.cell.strip())} on line {self.line:,}"


@dataclass
class Census:
    """The spellings that one column has."""

    first: dict[Cell, Example] = field(default_factory=dict)
    """The first cell with each flag."""
    special: set[str] = field(default_factory=set)
    """The spellings of missing values, of flags, and of values that are not finite."""
    digits: int = 0
    is_signed: bool = False
    is_ascii: bool = True

    def add(self, cells: list[str], lines: Sequence[int]) -> None:
        """Take in some more cells."""
        spelt = shapes(cells) if cells else []
        for shape in dict.fromkeys(spelt):
            kind = classify(shape)
            for flag in kind:
                if flag not in self.first:
                    place = spelt.index(shape)
                    self.first[flag] = Example(lines[place], cells[place])
            if Cell.NUMBER in kind:
                self.digits = max(self.digits, shape.count("9"))
                self.is_signed |= shape.lstrip()[0] in "-" + MINUS_SIGNS
            elif kind == Cell.WORD:
                self.is_ascii &= shape.isascii()
            elif "9" not in shape:
                self.special.add(shape)
            else:  # the shape of #DIV/0! is not its spelling
                self.special.update(c for c, s in zip(cells, spelt, strict=True) if s == shape)


@dataclass(frozen=True)
class Kind:
    """How to read a column."""

    dtype: str
    """NumPy's name for the type, or "str"."""
    census: Census
    mark: str = "."
    problem: str | None = None
    """Why it cannot be read, or, if it is text, why it cannot be read as numbers."""


def _doubt(example: Example, mark: str) -> str:
    digits = example.cell.strip()
    as_decimal = f"{digits.replace(mark, '.')} (with decimals)"
    return (
        f"has {example}, which may mean {as_decimal} or {digits.replace(mark, '')}; save the table "
        "without separators of thousands, and with commas between the cells and decimal points"
    )


def _mark(own: dict[Cell, Example], table: list[dict[Cell, Example]], separator: str) -> str:
    """The decimal mark of a column. A ValueError gives the reason if the cells leave it open."""
    if Cell.POINT in own and Cell.COMMA in own:
        raise ValueError(
            f"has {own[Cell.POINT]} and {own[Cell.COMMA]}, with different decimal marks; "
            "use one of them throughout"
        )
    # What the column itself shows goes before what the others show.
    witnesses = [own] if Cell.POINT in own or Cell.COMMA in own else table
    points, commas = (any(flag in each for each in witnesses) for flag in (Cell.POINT, Cell.COMMA))
    if points != commas:
        mark = "." if points else ","
    elif points:
        mark = ""
    else:
        mark = "," if separator == ";" else "."
    # A point or comma that is no decimal mark separates thousands. That needs a cell to prove it,
    # unless a spreadsheet has had to put quotes around the number.
    proof = {Cell.GROUPED, Cell.POINT if mark == "." else Cell.COMMA}
    is_grouped = any(proof <= each.keys() for each in table) or (separator == "," and mark == ".")
    for sign, flag in ((".", Cell.POINT_OR_THOUSANDS), (",", Cell.COMMA_OR_THOUSANDS)):
        if flag in own and sign != mark and not (is_grouped and points != commas):
            raise ValueError(_doubt(own[flag], sign))
    return mark or "."


def _whole_type(census: Census) -> str:
    if census.digits <= SIGNED_DIGITS + census.is_signed:
        return "int64"
    return "uint64" if census.digits <= UNSIGNED_DIGITS and not census.is_signed else "float64"


def _kind(census: Census, table: list[dict[Cell, Example]], separator: str) -> Kind:
    own = census.first
    if Cell.WORD in own:
        value = own.get(Cell.NUMBER) or own.get(Cell.FLAG)
        problem = value and (
            f"has the text {own[Cell.WORD]}, beside values such as {value}; correct that cell, "
            "write NA for a missing value, or start the line with # to leave it out"
        )
        return Kind("str", census, problem=problem)
    try:
        mark = _mark(own, table, separator)
    except ValueError as error:
        return Kind("float64", census, problem=str(error))
    if Cell.FLAG in own:
        return Kind("bool", census, mark)
    decimals = Cell.POINT_OR_THOUSANDS if mark == "." else Cell.COMMA_OR_THOUSANDS
    is_real = Cell.REAL in own or Cell.NOT_FINITE in own or decimals in own
    return Kind("float64" if is_real else _whole_type(census), census, mark)


def kinds_of(censuses: list[Census], separator: str) -> list[Kind]:
    """How to read each column of a table."""
    numeric = [census.first for census in censuses if Cell.WORD not in census.first]
    return [_kind(census, numeric, separator) for census in censuses]
