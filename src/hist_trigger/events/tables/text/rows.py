"""Sort the lines of a block into rows of events and lines that are left out."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ...expressions import quoted
from .cells import is_value, only_numbers
from .header import Header, is_units, other_columns, words_in
from .records import SPACES, Record, comment_in, even_columns, records, trimmed

EMPTY = "row(s) of empty cells"
REPEATED = "repeated line(s) of the header"
UNITS = "row(s) of units"
TOTALS = "row(s) of totals"
NOTES = "line(s) of text among the rows"
COMMENTED = "row(s) that are commented out"
ABOVE = "row(s) above the column names"

_TOTAL = re.compile(
    r"(?:(?:grand |sub-?)?total[es]?|sum(?:me|s)?|gesamt|mean|average)(?: \(.*\))? ?[:=]?"
)
_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", SPACES: "spaces"}


class Rows(NamedTuple):
    """The cells of some rows by column, and the line of each row."""

    columns: Sequence[list[str]]
    lines: Sequence[int]
    left_out: dict[str, list[int]]
    """For each reason, the lines that might be taken for rows and hold no event."""


class Splitter:
    """Splits the blocks of one file. Without ``totals``, a word like "total" is a label."""

    def __init__(self, header: Header, path: str, totals: bool) -> None:
        self._header, self._path, self._totals = header, path, totals
        self._width = len(header.names)
        titles = [r for r in header.above if not r.is_comment and r.line not in header.rows_above]
        self._repeats = {tuple(map(str.lower, trimmed(record.cells))) for record in titles}

    def _is_total(self, cell: str) -> bool:
        return self._totals and bool(_TOTAL.fullmatch(cell.lower()))

    def _is_odd_start(self, cell: str) -> bool:
        return not cell.strip() or self._is_total(cell.strip()) or comment_in(cell) is not None

    def _regular(self, text: str, first: int) -> Rows | None:
        """The quick way, for a block in which each line is surely a row."""
        columns = even_columns(text, self._header.separator)
        columns, extra = columns[: self._width], columns[self._width :]
        if len(columns) < self._width or any("".join(cells).strip() for cells in extra):
            return None
        lower = text.lower()
        if any(cells and cells[-1] in lower for cells in self._repeats):
            return None
        # A column of only numbers leaves no room for units, a note or an empty row.
        if not only_numbers(columns[0]):
            has_odd_start = any(map(self._is_odd_start, set(columns[0])))
            if has_odd_start or not any(map(only_numbers, columns[1:])):
                return None
        return Rows(columns, range(first, first + len(columns[0])), {})

    def _why_left_out(self, cells: list[str], fits: bool) -> str | None:
        filled = [cell for cell in cells if cell]
        if not filled:
            return EMPTY
        if self._is_total(filled[0]):
            return TOTALS
        if tuple(map(str.lower, trimmed(cells))) in self._repeats:
            return REPEATED
        if any(map(is_value, filled)):
            return None
        if fits and self._width > 1 and not self._header.is_text and is_units(cells):
            return UNITS
        is_phrase = self._width > 1 and filled == cells[:1] and " " in cells[0]
        return NOTES if is_phrase or not fits else None

    def _misfit(self, record: Record) -> ValueError:
        header, count = self._header, len(record.cells)
        if count < self._width:
            remedy = "complete or delete it, and write NA for a missing value"
        elif header.separator in (",", SPACES):
            remedy = "put quotes around a cell that holds the separator, or name every column"
            remedy += "; with decimal commas, separate by semicolons" * (header.separator == ",")
        else:
            remedy = "delete the extra cells, or name every column"
        return ValueError(
            f"line {record.line:,} of {self._path} has {count} cell(s) between "
            f"{_NAMES.get(header.separator, repr(header.separator))}, and line {header.line} names "
            f"{self._width} column(s): {quoted(record.text)}; {remedy}"
        )

    def _check_order(self, comment: Record) -> None:
        """Refuse a comment that names the columns anew, as the header of a joined file does."""
        names, words = words_in(" ".join(self._header.names)), words_in(comment.text)
        if words != names and sorted(words) == sorted(names):
            raise other_columns(self._path, self._header.line, comment.line)

    def _check_line_breaks(self, record: Record) -> None:
        """Refuse a quoted cell that has swallowed rows."""
        separator = self._header.separator
        for inner in (part for cell in record.cells for part in cell.split("\n")[1:]):
            cells = inner.split(separator)
            if any(map(is_value, cells)) and (len(cells) > 1 or self._width == 1):
                raise open_quote(record.line, self._path)

    def split(self, text: str, first: int) -> Rows:
        """The rows of a block that starts on this line."""
        if first <= self._header.end:
            *skipped, text = text.split("\n", self._header.end - first + 1)
            first += len(skipped)
        if text and self._width and (regular := self._regular(text, first)):
            return regular
        lines = text.split("\n")[:-1]
        rows, numbers, left_out = list[list[str]](), list[int](), defaultdict[str, list[int]](list)
        for record in records(lines, first, self._header.separator):
            cells = record.cells
            fits = len(cells) >= self._width and not any(cells[self._width :])
            if record.is_comment:
                self._check_order(record)
                # Any sentence has cells between spaces, so there it takes more than one number.
                least = self._width / 2 if self._header.separator == SPACES else 1
                if fits and sum(map(is_value, cells)) >= least:
                    left_out[COMMENTED].append(record.line)
                continue
            if "\n" in "".join(cells):
                self._check_line_breaks(record)
            if why := self._why_left_out(cells, fits):
                left_out[why].append(record.line)
            elif fits:
                rows.append(cells)
                numbers.append(record.line)
            else:
                raise self._misfit(record)
        if self._width == 1:  # here a blank line may be a missing value
            blank = {number for number, line in enumerate(lines, first) if not line.strip()}
            left_out[EMPTY] = sorted(blank.union(left_out[EMPTY]))
        columns = [[row[i] for row in rows] for i in range(self._width)]
        return Rows(columns, numbers, {why: found for why, found in left_out.items() if found})


def open_quote(line: int, path: str) -> ValueError:
    """The error for a quote that takes in the rows after it."""
    return ValueError(
        f'line {line:,} of {path} opens a quote (") that it does not close; close or delete it'
    )
