"""Tell what a cell holds from how it is spelt."""

import re
from enum import Flag, auto
from functools import lru_cache

REMEMBERED = 10_000  # spellings; a column of numbers has a few dozen once its digits are made alike

MINUS_SIGNS = "\u2212\u2013"  # the Unicode minus, and the dash that a word processor puts for it
SPACERS = " \u00a0\u2009\u202f'\u2019"  # between thousands; none is a decimal mark anywhere
FLAGS = dict.fromkeys(("true", "yes", "wahr", "vrai"), True)
FLAGS |= dict.fromkeys(("false", "no", "falsch", "faux"), False)

_MISSING = re.compile(
    r"|n/?a|n\.a\.|<na>|null|none|missing|\?|\.|[-\u2212\u2013\u2014]+"
    r"|#(?:n/a|nv|div/[09]!|value!|num!|ref!|name\?|null!)"  # the errors of a spreadsheet
)
_SIGN = rf"[-+{MINUS_SIGNS}]?"
_COMMON = re.compile(r"-?[0-9]+(?:[.,][0-9]*)?(?:e[-+]?[0-9]+)?")  # most numbers, found quickly
_NOT_FINITE = re.compile(rf"{_SIGN}(?:nan|inf|infinity)")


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
    GROUPED = auto()
    """It has a point or a comma between thousands."""
    POINT_OR_THOUSANDS = auto()
    """It is spelt like 1.234."""
    COMMA_OR_THOUSANDS = auto()


def _number_pattern(mark: str, spacer: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?P<spacer>[{spacer}{SPACERS}])\d{{3}}(?:(?P=spacer)\d{{3}})*|\d*)"
    return re.compile(
        rf"{_SIGN}(?=[{mark}]?\d){whole}(?P<real>(?:[{mark}]\d*)?(?:[ed]{_SIGN}\d+)?)", re.ASCII
    )


_WITH_POINT, _WITH_COMMA = _number_pattern(".", ","), _number_pattern(",", ".")


@lru_cache(REMEMBERED)
def classify(cell: str) -> Cell:
    """What one cell holds."""
    cell = cell.strip().lower()
    point, comma = _WITH_POINT.fullmatch(cell), _WITH_COMMA.fullmatch(cell)
    if point and comma and ("." in cell or "," in cell):
        return Cell.NUMBER | (Cell.POINT_OR_THOUSANDS if "." in cell else Cell.COMMA_OR_THOUSANDS)
    if match := point or comma:
        kind = Cell.NUMBER | Cell.REAL if match["real"] else Cell.NUMBER
        if match["spacer"] in (".", ","):
            kind |= Cell.GROUPED
        return kind if point and comma else kind | (Cell.POINT if point else Cell.COMMA)
    if _MISSING.fullmatch(cell):
        return Cell.MISSING
    if _NOT_FINITE.fullmatch(cell):
        return Cell.NOT_FINITE
    return Cell.FLAG if cell in FLAGS else Cell.WORD


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a flag."""
    return bool(_COMMON.fullmatch(cell)) or classify(cell) not in (Cell.MISSING, Cell.WORD)


_NINES = bytes.maketrans(b"012345678\x01", b"9999999990")


def shapes(cells: list[str]) -> list[str]:
    """The cells with 9 for each digit, which ``classify`` takes alike and which are few.

    A zero before a mark stays, because 0.123 cannot mean 123.
    """
    joined = "\0".join(cells).encode().replace(b"0.", b"\x01.").replace(b"0,", b"\x01,")
    return joined.translate(_NINES).decode().split("\0")


def only_numbers(cells: list[str]) -> bool:
    """Whether each of the cells is a number."""
    return all(Cell.NUMBER in classify(shape) for shape in set(shapes(cells)))
