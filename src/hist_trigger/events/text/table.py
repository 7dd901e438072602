"""Read the rows of a text table, and leave out the lines that hold no event.

A file is read twice. The first pass makes an ``Outline``: it learns what each column holds from all
of its cells, so that no result depends on the chunks, or on where in the file an odd cell is. In
the second, ``TextTable`` reads the values.
"""

import re
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from ..files import TEXT, open_bytes
from ..reader import ColumnNames, Ranges, Reader, Remarks, even_ranges
from ..syntax import quoted
from .cells import Census, ColumnType, column_types, convert, count_values, has_value, only_numbers
from .header import Header, find_header, is_units, two_headers_error, words_in
from .lines import (
    LONGEST_CELL,
    SPACES,
    Block,
    OpenQuoteError,
    Record,
    TextFile,
    by_column,
    comment_in,
    even_columns,
    lines_of,
    records,
    trimmed,
)

FEW_TOTALS = 3  # rows, such as a sum and a mean; so many are totals in a table of any length
RARE_TOTALS = 0.01  # in a larger share of the rows, a word like "total" is one label among others
FEWEST_SUMMED = 10  # rows; in a shorter table, one may be the sum of the others by chance
SUM_STANDS_OUT = 2  # times the largest value before it; only such a row is worth a sum of the file
SUM_TOLERANCE = 1e-4  # relative; a spreadsheet saves a sum with the digits that it shows
CHUNK_BLOCKS = 2  # tens of thousands of rows, beside which a chunk's own cost is small
KEPT_BLOCKS = CHUNK_BLOCKS + 1  # so that the lines of a chunk are split once for all its columns

# The lines that are left out, as a warning names them.
EMPTY = "row(s) of empty cells"
REPEATED = "repeated line(s) of the header"
UNITS = "row(s) of units"
TOTALS = "row(s) of totals"
NOTES = "line(s) of text among the rows"
COMMENTED = "row(s) that are commented out"
ABOVE = "row(s) above the column names"

_CODE_PAGE = (
    "{example} is not UTF-8, and was read in the Western European code page of Windows; if that is "
    "wrong, save the file as UTF-8"
)
_LABEL_OF_TOTAL = re.compile(
    r"(?:(?:grand |sub-?)?total[es]?|sum(?:me|s)?|gesamt|mean|average)(?: \(.*\))? ?[:=]?"
)
_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", SPACES: "spaces"}


# The rows of one block


class _Rows(NamedTuple):
    """The cells of some rows by column, and the line of each row."""

    columns: Sequence[list[str]]
    lines: Sequence[int]
    left_out: dict[str, list[int]]
    """For each reason, the lines that might be taken for rows and hold no event."""


def _open_quote_error(line: int, path: str) -> ValueError:
    return ValueError(
        f'line {line:,} of {path} opens a quote (") that it does not close; close or delete it'
    )


def _in_lower_case(cells: list[str]) -> tuple[str, ...]:
    return tuple([cell.lower() for cell in trimmed(cells)])


class _Splitter:
    """Splits the blocks of one file. Without ``drops_totals``, a word like "total" is a label."""

    def __init__(self, header: Header, path: str, drops_totals: bool) -> None:
        self._header = header
        self._path = path
        self._drops_totals = drops_totals
        self._width = len(header.names)
        self._header_lines = {
            _in_lower_case(record.cells)
            for record in header.records
            if not record.is_comment and record.line not in header.rows_above
        }

    def split(self, text: str, first_line: int) -> _Rows:
        """The rows of a block that starts on this line."""
        header_lines = self._header.last_line - first_line + 1
        if header_lines > 0:
            parts = text.split("\n", header_lines)
            text = parts.pop()
            first_line += len(parts)
        rows = self._split_quickly(text, first_line) if text and self._width else None
        return self._split_line_by_line(text, first_line) if rows is None else rows

    def _is_total(self, cell: str) -> bool:
        return self._drops_totals and bool(_LABEL_OF_TOTAL.fullmatch(cell.lower()))

    def _is_odd_start(self, cell: str) -> bool:
        return not cell.strip() or self._is_total(cell.strip()) or comment_in(cell) is not None

    def _split_quickly(self, text: str, first_line: int) -> _Rows | None:
        """The rows of a block in which each line is surely one. None for any other block."""
        all_columns = even_columns(text, self._header.separator)
        columns = all_columns[: self._width]
        unnamed = all_columns[self._width :]
        if len(columns) < self._width or any("".join(cells).strip() for cells in unnamed):
            return None
        lower_text = text.lower()
        may_repeat_header = any(cells and cells[-1] in lower_text for cells in self._header_lines)
        if may_repeat_header:
            return None
        # A column of only numbers leaves no room for units, a note or an empty row.
        if not only_numbers(columns[0]):
            if any(self._is_odd_start(cell) for cell in set(columns[0])):
                return None
            if not any(only_numbers(column) for column in columns[1:]):
                return None
        return _Rows(columns, range(first_line, first_line + len(columns[0])), {})

    def _split_line_by_line(self, text: str, first_line: int) -> _Rows:
        lines = lines_of(text)
        rows = []
        row_lines = []
        left_out = defaultdict(list)
        for record in records(lines, first_line, self._header.separator):
            cells = record.cells
            fits = len(cells) >= self._width and not any(cells[self._width :])
            if record.is_comment:
                self._refuse_reordered_names(record)
                if fits and self._is_commented_row(cells):
                    left_out[COMMENTED].append(record.line)
                continue
            if "\n" in "".join(cells):
                self._refuse_swallowed_rows(record)
            reason = self._why_left_out(cells, fits)
            if reason:
                left_out[reason].append(record.line)
            elif fits:
                rows.append(cells)
                row_lines.append(record.line)
            else:
                raise self._misfit_error(record)
        if self._width == 1:  # here a blank line may be a missing value
            blank = {number for number, line in enumerate(lines, first_line) if not line.strip()}
            left_out[EMPTY] = sorted(blank.union(left_out[EMPTY]))
        return _Rows(by_column(rows, self._width), row_lines, left_out)

    def _is_commented_row(self, cells: list[str]) -> bool:
        if self._header.separator == SPACES:  # any sentence has such cells, and may hold a number
            return count_values(cells) >= self._width / 2
        return has_value(cells)

    def _why_left_out(self, cells: list[str], fits: bool) -> str | None:
        filled = [cell for cell in cells if cell]
        if not filled:
            return EMPTY
        if self._is_total(filled[0]):
            return TOTALS
        if _in_lower_case(cells) in self._header_lines:
            return REPEATED
        if has_value(filled):
            return None
        if not fits:
            return NOTES
        if self._width == 1:
            return None
        if not self._header.is_text and is_units(cells):
            return UNITS
        is_lone_phrase = len(filled) == 1 and " " in cells[0]
        return NOTES if is_lone_phrase else None

    def _misfit_error(self, record: Record) -> ValueError:
        separator = self._header.separator
        if len(record.cells) < self._width:
            remedy = "complete or delete it, and write NA for a missing value"
        elif separator in (",", SPACES):
            remedy = "put quotes around a cell that holds the separator, or name every column"
            if separator == ",":
                remedy += "; with decimal commas, separate by semicolons"
        else:
            remedy = "delete the extra cells, or name every column"
        return ValueError(
            f"line {record.line:,} of {self._path} has {len(record.cells)} cell(s) between "
            f"{_SEPARATOR_NAMES.get(separator, repr(separator))}, and line {self._header.line} "
            f"names {self._width} column(s): {quoted(record.text)}; {remedy}"
        )

    def _refuse_reordered_names(self, comment: Record) -> None:
        """Refuse a comment that names the columns anew, as the header of a joined file does."""
        names = words_in(" ".join(self._header.names))
        words = words_in(comment.text)
        if words != names and sorted(words) == sorted(names):
            raise two_headers_error(self._path, self._header.line, comment.line)

    def _refuse_swallowed_rows(self, record: Record) -> None:
        """Refuse a quoted cell whose further lines look like rows."""
        for cell in record.cells:
            for line in cell.split("\n")[1:]:
                cells = line.split(self._header.separator)
                if has_value(cells) and (len(cells) > 1 or self._width == 1):
                    raise _open_quote_error(record.line, self._path)


# The first pass


@dataclass
class Outline:
    """All that is needed to read any rows of a file. It is small enough to send to a worker."""

    header: Header
    drops_totals: bool
    """Whether rows that start with a word like "total" are left out."""
    types: list[ColumnType] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    first_rows: list[int] = field(default_factory=lambda: [0])
    """The first row of each block, and then the number of rows."""
    left_out: Counter[str] = field(default_factory=Counter)
    first_left_out: dict[str, int] = field(default_factory=dict)
    """The first line that was left out for each reason."""
    uses_code_page: bool = False

    @property
    def rows(self) -> int:
        return self.first_rows[-1]

    def rows_in(self, block: int) -> int:
        return self.first_rows[block + 1] - self.first_rows[block]

    def leave_out(self, reason: str, lines: list[int]) -> None:
        """Count lines that hold no event."""
        if lines:
            self.left_out[reason] += len(lines)
            self.first_left_out.setdefault(reason, lines[0])


def _split_blocks(file: TextFile, splitter: _Splitter) -> Iterator[tuple[Block, _Rows]]:
    """The rows of each block. One that ends within a quoted cell is joined with the next."""
    blocks = file.blocks()
    for block, text in blocks:
        rows = None
        while rows is None:
            try:
                rows = splitter.split(text, block.line)
            except OpenQuoteError as error:
                from_quote = text.split("\n", error.line - block.line)[-1]
                following = next(blocks, None) if len(from_quote) <= LONGEST_CELL else None
                if following is None:
                    raise _open_quote_error(error.line, file.path) from None
                next_block, next_text = following
                block = block._replace(size=block.size + next_block.size)
                text += next_text
        yield block, rows


def _survey(file: TextFile, header: Header, drops_totals: bool) -> Outline:
    outline = Outline(header, drops_totals)
    outline.leave_out(ABOVE, header.rows_above)
    censuses = [Census() for _ in header.names]
    for block, rows in _split_blocks(file, _Splitter(header, file.path, drops_totals)):
        for reason, lines in rows.left_out.items():
            outline.leave_out(reason, lines)
        if rows.lines:
            outline.blocks.append(block)
            outline.first_rows.append(outline.rows + len(rows.lines))
            for census, cells in zip(censuses, rows.columns, strict=True):
                census.add(cells, rows.lines)
    outline.types = column_types(censuses, header.separator)
    outline.uses_code_page = file.uses_code_page
    return outline


def _outline_of(file: TextFile) -> Outline:
    header = find_header(file)
    outline = _survey(file, header, drops_totals=True)
    if outline.left_out[TOTALS] > max(FEW_TOTALS, RARE_TOTALS * outline.rows):
        return _survey(file, header, drops_totals=False)
    return outline


# The second pass


class _KeptBlock(NamedTuple):
    """The rows of a block, and by their positions the columns that have been converted."""

    rows: _Rows
    converted: dict[int, Any]


class TextTable(Reader):
    """A text table. Without an ``outline``, opening it reads the whole file."""

    is_table = True
    branches: ColumnNames
    outline: Outline

    def __init__(self, file: TextFile, outline: Outline | None) -> None:
        self.path = file.path
        self.outline = outline or _outline_of(file)
        self.branches = ColumnNames(self.outline.header.names, self.path)
        self._file = file
        self._splitter = _Splitter(self.outline.header, self.path, self.outline.drops_totals)
        self._kept: dict[int, _KeptBlock] = {}
        if outline is None and self._ends_with_sums():
            self._leave_out_last_row()
        self.entries = self.outline.rows

    def _block(self, block: int) -> _KeptBlock:
        if block not in self._kept:
            if len(self._kept) == KEPT_BLOCKS:
                oldest = next(iter(self._kept))
                del self._kept[oldest]
            place = self.outline.blocks[block]
            rows = self._splitter.split(self._file.read(place), place.line)
            if len(rows.lines) < self.outline.rows_in(block):
                raise OSError(f"{self.path} has changed while it was read; try again")
            self._kept[block] = _KeptBlock(rows, {})
        return self._kept[block]

    def _about_column(self, position: int, problem: object) -> str:
        return f"the column {self.outline.header.names[position]!r} of {self.path} {problem}"

    def _values(self, block: int, position: int) -> Any:
        """One column of one block, as a masked array."""
        rows, converted = self._block(block)
        if position not in converted:
            cells = rows.columns[position][: self.outline.rows_in(block)]
            try:
                converted[position] = convert(cells, rows.lines, self.outline.types[position])
            except ValueError as error:
                raise ValueError(self._about_column(position, error)) from None
        return converted[position]

    def _ends_with_sums(self) -> bool:
        """Whether the last row sums two of the columns, or all that it fills, as AutoSum does."""
        if self.outline.rows <= FEWEST_SUMMED:
            return False
        blocks = len(self.outline.blocks)
        last_row = {}
        stands_out = False
        for position, column_type in enumerate(self.outline.types):
            if column_type.problem or column_type.dtype in ("str", "bool"):
                continue
            values = self._values(blocks - 1, position).astype(float)
            if values[-1] is not np.ma.masked:
                last_row[position] = float(values[-1])
                largest_before = np.abs(values[:-1].filled(0)).max(initial=0)
                stands_out |= abs(last_row[position]) > SUM_STANDS_OUT * largest_before
        if not stands_out:
            return False
        sums_of_others = {position: -value for position, value in last_row.items()}
        with np.errstate(all="ignore"):
            for block in range(blocks):
                for position in last_row:
                    values = self._values(block, position).filled(0)
                    sums_of_others[position] += float(np.nansum(values, dtype=float))
        is_sum = [
            abs(sums_of_others[position] - value) < SUM_TOLERANCE * abs(value)
            for position, value in last_row.items()
            if value != 0
        ]
        return all(is_sum) or sum(is_sum) >= 2

    def _leave_out_last_row(self) -> None:
        last_block = self._block(len(self.outline.blocks) - 1)
        self.outline.leave_out(TOTALS, [last_block.rows.lines[-1]])
        self.outline.first_rows[-1] -= 1
        self._kept.clear()

    def _hint(self, name: str) -> str:
        """For an unknown name, say which line was taken for the names."""
        header = self.outline.header
        for record in header.records[:-1]:
            if ColumnNames(record.cells, self.path).matches(name):
                return (
                    f". Line {record.line} has this name, but line {header.line} was taken for the "
                    "names; delete that line, or put units in [brackets]"
                )
        if self.outline.uses_code_page and not "".join(header.names).isascii():
            return ". The file is not UTF-8; save it as that if these names look wrong"
        return f" (the names are on line {header.line})"

    def _position(self, name: str) -> int:
        hint = "" if self.branches.matches(name) else self._hint(name)
        position = self.branches.position(name, hint)
        column_type = self.outline.types[position]
        if column_type.problem and column_type.dtype != "str":
            raise ValueError(self._about_column(position, column_type.problem))
        return position

    def check(self, name: str) -> list[str]:
        """Refuse an unknown name, and a column whose numbers are ambiguous."""
        self._position(name)
        return [name]

    def read(self, name: str, start: int, stop: int) -> Any:
        """Some rows of one column."""
        position = self._position(name)
        first_rows = self.outline.first_rows
        first_block = bisect_right(first_rows, start) - 1
        last_block = bisect_right(first_rows, stop - 1) - 1
        parts = []
        for block in range(first_block, last_block + 1):
            offset = first_rows[block]
            parts.append(self._values(block, position)[max(start - offset, 0) : stop - offset])
        values = ak.from_numpy(np.concatenate([part.data for part in parts]))
        missing = np.concatenate([np.ma.getmaskarray(part) for part in parts])
        return ak.mask(values, ~missing) if missing.any() else values

    def ranges(self, names: list[str], step: int | None, pieces: int) -> Ranges:
        """Cut the rows into chunks, at the ends of blocks if there are enough of those."""
        blocks = len(self.outline.blocks)
        if step is not None or blocks < pieces:
            return even_ranges(self.entries, 1, step, pieces)
        blocks_per_chunk = min(CHUNK_BLOCKS, blocks // pieces)
        cuts = [*self.outline.first_rows[:blocks:blocks_per_chunk], self.entries]
        return [(start, stop) for start, stop in pairwise(cuts) if start < stop]

    def remark(self, names: Collection[str], start: int, remarks: Remarks) -> None:
        """With the first chunk, record the lines that are left out and labels in a code page."""
        if start > 0:
            return
        for reason, count in self.outline.left_out.items():
            wording = (
                "left out {count} " + reason + ", such as {example}; "
                "delete such lines to be rid of this warning"
            )
            example = f"line {self.outline.first_left_out[reason]:,} of {self.path}"
            remarks.note(wording, example, count)
        types = [self.outline.types[self.branches.position(name)] for name in names]
        is_ascii = all(column_type.census.is_ascii for column_type in types)
        if self.outline.uses_code_page and not is_ascii:
            remarks.note(_CODE_PAGE, self.path)

    def why_text(self, names: Iterable[str]) -> str | None:
        """A message if one of these columns holds numbers, and is text for a word among them."""
        for name in names:
            for position in self.branches.matches(name):
                problem = self.outline.types[position].problem
                if problem:
                    return self._about_column(position, problem)
        return None


@contextmanager
def open_text(path: str, outline: Outline | None) -> Iterator[TextTable]:
    """Open a text table."""
    with open_bytes(path, TEXT) as stream:
        yield TextTable(TextFile(stream, path), outline)
