"""Read the columns of a text table, once a first pass has made its ``Outline``."""

import re
from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Any

import awkward as ak
import numpy as np

from ..files import TEXT, open_bytes
from ..labels import CODE_PAGE_NOTE, as_awkward
from ..reader import ColumnNames, Ranges, Reader, Remarks, even_ranges
from .cells import (
    convert,
)
from .lines import (
    TextFile,
)
from .outline import Outline, Rows, Splitter, initial_pass, run_first_pass
from .regular import RegularBlock

# A table needs more rows than this before its last is tested as the sum of the rest.
FEWEST_SUMMED = 10
# The last row is tested as a sum only if it exceeds earlier values by this factor.
SUM_STANDS_OUT = 2
SUM_TOLERANCE = 1e-4  # the relative rounding of a sum, which a spreadsheet saves as it shows it
CHUNK_BLOCKS = 2  # blocks of text in a chunk: tens of thousands of rows, so its overhead is small
# The number of blocks that are cached, so that a chunk is split once for all columns.
KEPT_BLOCKS = CHUNK_BLOCKS + 1

# A label that may be an event's too. It marks a summary only at an end of the table, and only once.
_LABEL_OF_SUMMARY = re.compile(r"(?:all(?: \w+s| data)?|overall|(?:grand )?total)[:=]?")


@dataclass
class _KeptBlock:
    """A cached block of a text table: its split rows, and its converted columns by position."""

    rows: Rows | None = None
    converted: dict[int, Any] = field(default_factory=dict)


class TextTable(Reader):
    """A text table. Without an ``outline``, opening it reads the whole file."""

    is_table = True
    branches: ColumnNames
    outline: Outline

    def __init__(self, file: TextFile, outline: Outline | None) -> None:
        self.path = file.path
        self._file = file
        self._checked: set[int] = set()  # the positions of the columns that expressions will read
        if outline:
            self._use(outline, {})
            return
        first_pass = initial_pass(file)
        self._use(first_pass.outline, first_pass.parsed)
        summary_line = self._line_of_summary()
        if summary_line:
            first_pass = run_first_pass(
                file, self.outline.header, self.outline.drops_totals, summary_line
            )
            self._use(first_pass.outline, first_pass.parsed)

    def _use(self, outline: Outline, parsed: dict[int, RegularBlock]) -> None:
        """Take the result of a first pass: its outline, and the blocks that it has parsed."""
        self.outline = outline
        self._parsed = parsed
        self.branches = ColumnNames(outline.header.names, self.path)
        self._splitter = Splitter(outline, self.path)
        # This gives the cache entry of a block by its number, or a new and empty entry.
        self._block = lru_cache(KEPT_BLOCKS)(lambda block: _KeptBlock())
        self.entries = self.outline.rows

    def _rows(self, block: int) -> Rows:
        """The cells of a block, which is read and split unless it is cached."""
        kept = self._block(block)
        if kept.rows is None:
            place = self.outline.blocks[block]
            kept.rows = self._splitter.split(self._file.read(place), place.line)
        if len(kept.rows.lines) != self.outline.rows_in(block):
            raise OSError(f"{self.path} has changed while it was read; try again")
        return kept.rows

    def _regular_values(self, block: int, position: int) -> dict[int, Any]:
        """Convert a column of a block with pyarrow, and all others in use; empty if it cannot."""
        types = self.outline.types
        positions = sorted({position, *self._checked} - set(self._block(block).converted))
        regular = self._parsed.get(block)
        if regular is None and block in self.outline.regular_blocks:
            text = self._file.read(self.outline.blocks[block])
            regular = RegularBlock.parse(text, self.outline.header.separator, types, positions)
        if regular is None or regular.rows != self.outline.rows_in(block):
            return {}
        columns = {i: regular.values(i, types[i]) for i in positions}
        return {i: values for i, values in columns.items() if values is not None}

    def _about_column(self, position: int, problem: object) -> str:
        return f"the column {self.outline.header.names[position]!r} of {self.path} {problem}"

    def _values(self, block: int, position: int) -> Any:
        """One column of one block, as a masked array."""
        converted = self._block(block).converted
        if position not in converted:
            converted |= self._regular_values(block, position)
        if position not in converted:
            rows = self._rows(block)
            cells = rows.columns[position]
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

    def _has_label_of_summary(self, block: int, row: int) -> bool:
        """Whether a row has a label such as "All", which no other row has."""
        for position, column_type in enumerate(self.outline.types):
            if column_type.dtype != "str":
                continue
            label = self._values(block, position).data[row]
            if _LABEL_OF_SUMMARY.fullmatch(label.lower()):
                blocks = range(len(self.outline.blocks))
                if sum(np.sum(self._values(i, position).data == label) for i in blocks) == 1:
                    return True
        return False

    def _line_of_summary(self) -> int | None:
        """The line number of the last or the first row, if that row sums up the others."""
        if self.outline.rows < 2:
            return None
        last_block = len(self.outline.blocks) - 1
        if self._has_label_of_summary(last_block, -1) or self._ends_with_sums():
            return self._rows(last_block).lines[-1]
        return self._rows(0).lines[0] if self._has_label_of_summary(0, 0) else None

    def _hint(self, name: str) -> str:
        """A hint for an unknown column name, which says which line was taken for the names."""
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
        self._checked.add(self._position(name))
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
        values = as_awkward(np.concatenate([part.data for part in parts]))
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
        """With the first chunk, note the lines that are left out and any text that is not UTF-8."""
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
        is_ascii = all(column_type.spellings.is_ascii for column_type in types)
        if self.outline.uses_code_page and not is_ascii:
            remarks.note(CODE_PAGE_NOTE, self.path)

    def why_text(self, names: Iterable[str]) -> str | None:
        """A message that points to a stray word, if one has made any of these columns text."""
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
