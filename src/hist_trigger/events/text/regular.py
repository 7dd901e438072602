"""Read a block of regular rows quickly with pyarrow, if that is installed.

Earlier rows have shown which columns hold plain numbers. pyarrow parses those, and gives the
distinct cells of the others, whose meaning is still left to ``cells``. A block that pyarrow refuses
or might misread is read without it, with the same result or message.
"""

from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from .cells import SIGNED_DIGITS, Cell, ColumnType, Spellings, classify, convert
from .lines import SPACES, count_lines


def is_plain(column_type: ColumnType) -> bool:
    """Whether a column holds unambiguous numbers with a decimal point, which pyarrow can parse."""
    has_comma = Cell.COMMA_OR_THOUSANDS in column_type.spellings.examples
    has_point = column_type.decimal_mark == "." and not has_comma
    return column_type.dtype in ("float64", "int64") and has_point and not column_type.problem


def _spellings_of_missing(types: Sequence[ColumnType]) -> set[str]:
    special = {cell for column_type in types for cell in column_type.spellings.special}
    return {cell for cell in special if classify(cell) == Cell.MISSING}


def _may_be_misread(text: str, separator: str) -> bool:
    """Whether pyarrow might misread a block, as for odd separators, quotes, 0x10 or nan(1)."""
    if separator == SPACES or not separator.isascii():
        return True
    if '"' in text and (' "' in text or text.count('"') % 2):
        return True
    if "(" in text and "nan(" in text.lower():
        return True
    return any(letter in text and f"0{letter}" in text for letter in "xX")


class RegularBlock:
    """Some columns of a block as pyarrow has read them, by their positions."""

    def __init__(self, columns: Mapping[int, Any], rows: int, missing: set[str]) -> None:
        self._columns = columns
        self._missing = missing
        self.rows = rows
        self.size: int = sum(column.nbytes for column in columns.values())
        self.numerical = [i for i, column in columns.items() if not hasattr(column, "dictionary")]

    @classmethod
    def parse(
        cls, text: str, separator: str, types: Sequence[ColumnType], positions: Sequence[int]
    ) -> "RegularBlock | None":
        """Parse the columns at ``positions`` with pyarrow; None if a line is irregular."""
        if not find_spec("pyarrow") or _may_be_misread(text, separator):
            return None
        import pyarrow as pa
        from pyarrow import csv

        raw = text.encode()
        names = [str(position) for position in range(len(types))]
        distinct_cells = pa.dictionary(pa.int32(), pa.string())
        arrow_types = {
            names[i]: types[i].dtype if is_plain(types[i]) else distinct_cells for i in positions
        }
        missing = _spellings_of_missing(types)
        reading = csv.ReadOptions(use_threads=False, block_size=len(raw) + 1, column_names=names)
        parsing = csv.ParseOptions(delimiter=separator)
        converting = csv.ConvertOptions(
            column_types=arrow_types, include_columns=list(arrow_types), null_values=list(missing)
        )
        try:
            table = csv.read_csv(pa.py_buffer(raw), reading, parsing, converting)
        except pa.ArrowException:
            return None
        if len(table) != count_lines(raw):  # some are blank, or within a quoted cell
            return None
        columns = [column.chunk(0) for column in table.columns]
        return cls(dict(zip(positions, columns, strict=True)), len(table), missing)

    def is_complete(self, position: int) -> bool:
        """Whether each cell of a column is a number."""
        return position in self.numerical and not self._columns[position].null_count

    def distinct_cells(self, position: int) -> list[str]:
        """The distinct cells of a column that is not numerical, in order of appearance."""
        return list(self._columns[position].dictionary.to_pylist())

    def _numbers(self, position: int) -> Any:
        column = self._columns[position]
        if not column.null_count:
            return np.ma.MaskedArray(column.to_numpy(), False)
        missing = column.is_null().to_numpy(zero_copy_only=False)
        return np.ma.MaskedArray(column.fill_null(0).to_numpy(), missing)

    def keeps_types(self) -> bool:
        """Whether all integers in the block are too short to change their column's type."""
        for position in self.numerical:
            numbers = self._numbers(position).data
            if (
                numbers.dtype.kind == "i"
                and np.abs(numbers, dtype=float).max() >= 10**SIGNED_DIGITS
            ):
                return False
        return True

    def add_to(self, column_spellings: Sequence[Spellings], first_line: int) -> None:
        """Add the block's cells to each column's spellings. Plain numbers add none that matters."""
        for position, spellings in enumerate(column_spellings):
            if position in self.numerical:
                spellings.special |= self._missing
                continue
            cells = self.distinct_cells(position)
            cells_so_far = np.maximum.accumulate(self._columns[position].indices.to_numpy())
            first_rows = np.searchsorted(cells_so_far, np.arange(len(cells)))
            spellings.add(cells, (first_line + first_rows).tolist())

    def values(self, position: int, column_type: ColumnType) -> Any:
        """One column as a masked array, or None if a cell is bad and its line must be found."""
        if position in self.numerical:
            return self._numbers(position).astype(column_type.dtype, copy=False)
        cells = self.distinct_cells(position)
        try:
            distinct = convert(cells, range(len(cells)), column_type)
        except ValueError:
            return None
        return distinct[self._columns[position].indices.to_numpy()]
