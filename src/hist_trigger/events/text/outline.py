"""The first pass over a text table: which lines are rows, and what each column holds.

That is learnt from all cells, so that no result depends on the chunks, or on where in the file an
odd cell is.
"""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..syntax import quoted
from .cells import (
    Cell,
    ColumnType,
    Spellings,
    column_types,
    count_values,
    has_value,
    only_numbers,
)
from .header import Header, find_header, is_units, two_headers_error, words_in
from .lines import (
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
from .regular import RegularBlock, is_plain

FEW_TOTALS = 3  # up to this many rows that start with "total" or "mean" are left out as summaries
# A word such as "total" in more than this fraction of the rows is an event's label.
RARE_TOTALS = 0.01
# The memory for columns kept from the first pass, so that a few million rows are parsed only once.
KEPT_BYTES = 100_000_000

# The lines that are left out, as a warning names them.
EMPTY = "row(s) of empty cells"
REPEATED = "repeated line(s) of the header"
UNITS = "row(s) of units"
TOTALS = "row(s) of totals"
NOTES = "line(s) of text among the rows"
COMMENTED = "row(s) that are commented out"
ABOVE = "row(s) above the column names"

_LABEL_OF_TOTAL = re.compile(
    r"(?:(?:grand |sub-?)?total[es]?|sum(?:me|s)?|gesamt|mean|average)(?: \(.*\))? ?[:=]?"
)
_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", SPACES: "spaces"}


# The rows of one block


class Rows(NamedTuple):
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


class Splitter:
    """Splits the blocks of one text file into rows, and leaves out the lines that hold no event."""

    def __init__(self, outline: "Outline", path: str) -> None:
        header = outline.header
        self._header = header
        self._path = path
        self._drops_totals = outline.drops_totals
        self._summary_line = outline.summary_line
        self._width = len(header.names)
        self._header_lines = {
            _in_lower_case(record.cells)
            for record in header.records
            if not record.is_comment and record.line not in header.rows_above
        }

    def split(self, text: str, first_line: int) -> Rows:
        """Split the text of a block into rows. ``first_line`` is its line number in the file."""
        header_lines = self._header.last_line - first_line + 1
        if header_lines > 0:
            parts = text.split("\n", header_lines)
            text = parts.pop()
            first_line += len(parts)
        rows = self._split_quickly(text, first_line) if text and self._width else None
        if rows is None or self._summary_line in rows.lines:
            return self._split_line_by_line(text, first_line)
        return rows

    def regular(self, text: str, first_line: int, types: list[ColumnType]) -> RegularBlock | None:
        """Parse a block with pyarrow, if that can read it and each line is surely an event."""
        block = RegularBlock.parse(text, self._header.separator, types, range(self._width))
        if block is None or self._summary_line in range(first_line, first_line + block.rows):
            return None
        # As in ``_split_quickly``: a number in each row leaves no room for most odd lines.
        if not (any(map(block.is_complete, range(self._width))) and block.keeps_types()):
            return None
        starts = []  # the cells that may be the first that is filled in their row
        for position in range(self._width):
            if block.is_complete(position):
                break
            if position not in block.numerical:
                starts += block.distinct_cells(position)
        if any(map(self._is_odd_start, starts)):
            return None
        with_numbers = [cells for cells in self._header_lines if has_value(cells)]
        return None if any(cells[-1] in text.lower() for cells in with_numbers) else block

    def _is_total(self, cell: str) -> bool:
        return self._drops_totals and bool(_LABEL_OF_TOTAL.fullmatch(cell.lower()))

    def _is_odd_start(self, cell: str) -> bool:
        """Whether a row that starts with this cell may be empty, a total or a comment."""
        return not cell.strip() or self._is_total(cell.strip()) or comment_in(cell) is not None

    def _split_quickly(self, text: str, first_line: int) -> Rows | None:
        """Split a block in one go if each of its lines is surely an event, or else return None."""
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
        return Rows(columns, range(first_line, first_line + len(columns[0])), {})

    def _split_line_by_line(self, text: str, first_line: int) -> Rows:
        """Split a block slowly, deciding for each line whether it is an event."""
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
            reason = (
                TOTALS if record.line == self._summary_line else self._why_left_out(cells, fits)
            )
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
        return Rows(by_column(rows, self._width), row_lines, left_out)

    def _is_commented_row(self, cells: list[str]) -> bool:
        """Whether the cells of a comment look like an event that was commented out."""
        if self._header.separator == SPACES:  # any sentence has such cells, and may hold a number
            return count_values(cells) >= self._width / 2
        return has_value(cells)

    def _why_left_out(self, cells: list[str], fits: bool) -> str | None:
        """The reason why a line holds no event, or None. It ``fits`` with a cell per column."""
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
        """The error for a row with another number of cells than there are column names."""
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
        """Refuse a quoted cell whose further lines look like rows, as after a stray quote."""
        for cell in record.cells:
            for line in cell.split("\n")[1:]:
                cells = line.split(self._header.separator)
                if has_value(cells) and (len(cells) > 1 or self._width == 1):
                    raise _open_quote_error(record.line, self._path)


# The first pass


@dataclass
class Outline:
    """What the first pass has learnt about a text table: its header, types and blocks.

    With it any rows can be read directly, and it is small enough to send to a worker.
    """

    header: Header
    drops_totals: bool
    """Whether rows that start with a word like "total" are left out."""
    # the line of a summary row that only the whole table shows to be one, or 0
    summary_line: int = 0
    types: list[ColumnType] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    regular_blocks: set[int] = field(default_factory=set)
    """The numbers of the blocks that pyarrow has read."""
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

    def add_block(self, block: Block, rows: int) -> None:
        self.blocks.append(block)
        self.first_rows.append(self.rows + rows)

    def leave_out(self, reason: str, lines: list[int]) -> None:
        """Count lines that hold no event under their ``reason``, for a warning."""
        if lines:
            self.left_out[reason] += len(lines)
            self.first_left_out.setdefault(reason, lines[0])


class FirstPass:
    """The first pass over a text table. It gives the ``outline`` and some ``parsed`` blocks."""

    def __init__(self, file: TextFile, outline: Outline, quickly: bool) -> None:
        """Read the file. ``outline`` has only its header so far, and ``quickly`` allows pyarrow."""
        self.outline = outline
        self.parsed: dict[int, RegularBlock] = {}
        self._path = file.path
        self._splitter = Splitter(outline, file.path)
        self._spellings = [Spellings() for _ in outline.header.names]
        self._taken_as_numbers: set[int] = set()  # the positions of columns, in any regular block
        self._parsed_bytes = 0

        outline.leave_out(ABOVE, outline.header.rows_above)
        blocks = file.blocks()
        for block, text in blocks:
            if not (quickly and outline.rows and self._add_regular(block, text)):
                self._add_any(block, text, blocks)
        outline.types = self._types()
        outline.uses_code_page = file.uses_code_page

    def _types(self) -> list[ColumnType]:
        return column_types(self._spellings, self.outline.header.separator)

    def _add_regular(self, block: Block, text: str) -> bool:
        """Add a block to the outline with pyarrow, and return whether that was possible."""
        regular = self._splitter.regular(text, block.line, self._types())
        if regular is None:
            return False
        number = len(self.outline.blocks)
        self.outline.regular_blocks.add(number)
        self.outline.add_block(block, regular.rows)
        regular.add_to(self._spellings, block.line)
        self._taken_as_numbers.update(regular.numerical)
        self._parsed_bytes += regular.size
        if self._parsed_bytes <= KEPT_BYTES:
            self.parsed[number] = regular
        return True

    def _add_any(self, block: Block, text: str, later: Iterator[tuple[Block, str]]) -> None:
        """Add a block without pyarrow. If it ends within a quoted cell, the next is joined."""
        rows = None
        while rows is None:
            try:
                rows = self._splitter.split(text, block.line)
            except OpenQuoteError as error:
                from_quote = text.split("\n", error.line - block.line)[-1]
                following = next(later, None) if len(from_quote) <= csv.field_size_limit() else None
                if following is None:
                    raise _open_quote_error(error.line, self._path) from None
                next_block, next_text = following
                block = block._replace(size=block.size + next_block.size)
                text += next_text
        for reason, lines in rows.left_out.items():
            self.outline.leave_out(reason, lines)
        if rows.lines:
            self.outline.add_block(block, len(rows.lines))
            for spellings, cells in zip(self._spellings, rows.columns, strict=True):
                spellings.add(cells, rows.lines)

    @property
    def is_sound(self) -> bool:
        """Whether the columns that pyarrow took for plain numbers are such in the whole file."""
        if not self._taken_as_numbers:
            return True
        types = self.outline.types
        numerical = [t.spellings.examples for t in types if t.dtype != "str"]
        commas = (Cell.COMMA, Cell.COMMA_OR_THOUSANDS)
        has_comma = any(comma in examples for examples in numerical for comma in commas)
        return not has_comma and all(is_plain(types[i]) for i in self._taken_as_numbers)


def run_first_pass(
    file: TextFile, header: Header, drops_totals: bool, summary_line: int = 0
) -> FirstPass:
    """Make the first pass with pyarrow, and again without it if later cells prove it wrong."""
    first_pass = FirstPass(file, Outline(header, drops_totals, summary_line), quickly=True)
    if first_pass.is_sound:
        return first_pass
    return FirstPass(file, Outline(header, drops_totals, summary_line), quickly=False)


def initial_pass(file: TextFile) -> FirstPass:
    """Find a file's header and make the first pass; again if "total" is a common label in it."""
    header = find_header(file)
    first_pass = run_first_pass(file, header, drops_totals=True)
    if first_pass.outline.left_out[TOTALS] > max(FEW_TOTALS, RARE_TOTALS * first_pass.outline.rows):
        return run_first_pass(file, header, drops_totals=False)
    return first_pass
