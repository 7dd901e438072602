"""Split lines into cells."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from .cells import Cell, classify

SPACES = " "  # the separator of a table whose columns are aligned with any spaces and tabs
LONGEST_CELL = 1 << 17  # characters, which is the limit of the csv module

_BETWEEN_SPACES = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([^ \t]+)')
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
        found = _BETWEEN_SPACES.findall(line)
        return [inner.replace('""', '"').strip() or bare for inner, bare in found]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    return _with_quotes(iter([line]), separator)


def _with_quotes(lines: Iterator[str], separator: str) -> list[str]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def comment_in(line: str) -> str | None:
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
        comment = comment_in(line)
        text = line if comment is None else comment
        try:
            if comment is None and separator != SPACES and '"' in line:
                cells = _with_quotes(from_here(number, line), separator)
            else:
                cells = split_line(text, separator)
        except csv.Error:  # the cell has become longer than the csv module allows
            raise OpenQuoteError(number) from None
        yield Record(number, text, cells, comment is not None)


def even_columns(text: str, separator: str) -> list[list[str]]:
    """The cells by column, if each line is a record of the same length. Otherwise no columns."""
    count = text.count("\n")
    if separator == SPACES:
        if not text.isascii() or '"' in text:
            return []
        separator, text = "\t", "\n".join(map("\t".join, map(str.split, text.split("\n"))))
    if '"' in text:
        lines = text.split("\n")[:-1]
        try:
            rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
        except csv.Error:
            return []
        is_even = len(rows) == count and len(set(map(len, rows))) == 1
        return [[row[i] for row in rows] for i in range(len(rows[0]))] if is_even else []
    length = text.count(separator, 0, text.index("\n")) + 1
    # The end of each line becomes a cell, and these line up only if the lines have one length.
    cells = text.replace("\n", f"{separator}\n{separator}").split(separator)[:-1]
    is_even = len(cells) == count * (length + 1) and cells[length :: length + 1] == ["\n"] * count
    return [cells[i :: length + 1] for i in range(length)] if is_even else []


def trimmed(cells: list[str]) -> list[str]:
    """The cells without the empty ones that separators at the end of a line give."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return cells[:count]
