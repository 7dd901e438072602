"""Split lines into cells."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from .cells import Cell, classify

SPACES = " "  # the separator of a table whose columns are aligned with any spaces and tabs
LONGEST_CELL = 1 << 17  # characters, which is the limit of the csv module

_BETWEEN_SPACES = re.compile(r'"([^"]*)"(?![^ \t])|([^ \t]+)')
_COMMENT = re.compile(r"\s*(?:#+|%+|//+)")
_FIRST_CELL = re.compile(r"[^,;|\s]*")


class OpenQuoteError(ValueError):
    """The text ends within a quoted cell, which starts on this line."""

    def __init__(self, line: int) -> None:
        super().__init__(line)
        self.line = line


class Record(NamedTuple):
    """A line that is not blank, or several if a quoted cell holds a line break."""

    line: int
    text: str
    """Its first line, without the sign of a comment."""
    cells: list[str]
    is_comment: bool


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one line, without their quotes and outer spaces."""
    if separator == SPACES:
        return [(quoted or bare).strip() for quoted, bare in _BETWEEN_SPACES.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    return _with_quotes(iter([line]), separator)


def _with_quotes(lines: Iterator[str], separator: str) -> list[str]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def _comment(line: str) -> str | None:
    """The text of a comment. A spreadsheet's #N/A starts none."""
    sign = _COMMENT.match(line)
    first = sign and _FIRST_CELL.match(line.lstrip())
    return line[sign.end() :] if sign and first and classify(first[0]) != Cell.MISSING else None


def records(lines: list[str], first: int, separator: str) -> Iterator[Record]:
    """The records of some lines, of which the first has this number."""
    numbered = enumerate(lines, first)

    def from_here(number: int, line: str) -> Iterator[str]:
        yield line + "\n"
        for _, following in numbered:
            yield following + "\n"
        raise OpenQuoteError(number)

    for number, line in numbered:
        if not line.strip() and (separator == SPACES or separator not in line):
            continue
        comment = _comment(line)
        text = line if comment is None else comment
        try:
            if comment is None and separator != SPACES and '"' in line:
                cells = _with_quotes(from_here(number, line), separator)
            else:
                cells = split_line(text, separator)
        except csv.Error:  # the cell has become longer than the csv module allows
            raise OpenQuoteError(number) from None
        yield Record(number, text, cells, comment is not None)


def trimmed(cells: list[str]) -> list[str]:
    """The cells without the empty ones that separators at the end of a line give."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return cells[:count]
