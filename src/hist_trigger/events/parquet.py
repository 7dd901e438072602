"""Read the columns of a Parquet file, and the members of its records, as awkward arrays."""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from .._arguments import import_extra
from .files import PARQUET, blamed_on, open_bytes
from .labels import CODE_PAGE_NOTE, decoded
from .partitions import partition_of, partition_value
from .reader import VALUE_BYTES, ColumnNames, Ranges, Reader, Remarks, even_ranges

# The bytes of a column that are unpacked at a time, as a row group may be a whole file.
BATCH_BYTES = 2_000_000
BUFFER = 2**20  # bytes that are fetched from a Parquet file at a time, about one page


def _to_layout(array: Any, on_code_page: Callable[[], object]) -> Any:
    """The awkward layout of an Arrow array. It allows for missing values only if it has some.

    ``ak.from_arrow`` fails on the categories of pandas, and misplaces the values of some sliced
    arrays. It also allows for nulls wherever Arrow does, which makes each expression slower.
    ``on_code_page`` is called if some text is not UTF-8.
    """
    import pyarrow as pa

    array = getattr(array, "storage", array)  # of an extension type
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if not pa.types.is_nested(array.type) and re.search("string|binary", str(array.type)):
        array = array.cast(pa.large_binary())  # Arrow cannot drop the nulls of some text types
    if not array.null_count:
        return _content(array, on_code_page)
    present = array.is_valid().to_numpy(zero_copy_only=False)
    if pa.types.is_nested(array.type):  # a missing list or record keeps its place
        positions = np.arange(len(array))
    else:
        positions = np.cumsum(present) - 1
        array = array.drop_null()
    index = ak.index.Index64(np.where(present, positions, -1))
    return ak.contents.IndexedOptionArray(index, _content(array, on_code_page))


def _content(array: Any, on_code_page: Callable[[], object]) -> Any:
    """The awkward layout of an Arrow array, with any missing lists empty and no other nulls."""
    import pyarrow as pa
    import pyarrow.compute as pc

    arrow_type = array.type
    if pa.types.is_struct(arrow_type):
        members = [_to_layout(member, on_code_page) for member in array.flatten()]
        return ak.contents.RecordArray(members, [field.name for field in arrow_type], len(array))
    if pa.types.is_map(arrow_type):
        array = array.view(pa.list_(arrow_type.field(0)))
    if pa.types.is_nested(arrow_type):
        ends = np.cumsum(pc.list_value_length(array).fill_null(0).to_numpy(), dtype=np.int64)
        offsets = ak.index.Index64(np.concatenate([[0], ends]))
        return ak.contents.ListOffsetArray(offsets, _to_layout(array.flatten(), on_code_page))
    if pa.types.is_decimal(arrow_type):  # a direct cast may miss the nearest double
        array = array.cast(pa.string()).cast(pa.float64())
    if pa.types.is_null(arrow_type):
        return ak.contents.NumpyArray(np.empty(0))
    if pa.types.is_time(arrow_type):  # as the time since midnight
        ticks = array.view(pa.int32() if arrow_type.bit_width == 32 else pa.int64()).to_numpy()
        return ak.contents.NumpyArray(ticks.astype(f"timedelta64[{arrow_type.unit}]"))
    if pa.types.is_large_binary(arrow_type):
        try:
            return _text_layout(array.cast(pa.large_string()))
        except pa.ArrowInvalid:
            on_code_page()
            return ak.to_layout([decoded(raw) for raw in array.to_pylist()])
    return ak.contents.NumpyArray(array.to_numpy(zero_copy_only=False))


def _text_layout(array: Any) -> Any:
    """The awkward layout of an Arrow array of the type large_string."""
    _, offset_buffer, letter_buffer = array.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, array.offset + len(array) + 1)[array.offset :]
    letters = np.frombuffer(letter_buffer or b"", np.uint8)
    return ak.contents.ListOffsetArray(
        ak.index.Index64(offsets),
        ak.contents.NumpyArray(letters, parameters={"__array__": "char"}),
        parameters={"__array__": "string"},
    )


class _Column(NamedTuple):
    """A column of a Parquet file, or a member of a column of records."""

    fields: tuple[str, ...]
    """The names that lead to it, such as ("muon", "pt")."""
    leaves: range
    """The numbers of the flat columns in which Parquet stores it."""
    arrow_type: Any


def _column_and_members(arrow_type: Any, fields: tuple[str, ...], first_leaf: int) -> list[_Column]:
    """The column with this Arrow type, followed by all its members if it holds records."""
    arrow_type = getattr(arrow_type, "storage_type", arrow_type)
    if hasattr(arrow_type, "key_type"):  # a map is a list of records
        arrow_type = arrow_type.field(0).type
    elif hasattr(arrow_type, "value_type"):  # a list, or the values of a dictionary
        return _column_and_members(arrow_type.value_type, fields, first_leaf)
    children = [arrow_type.field(i) for i in range(arrow_type.num_fields)]
    members = _columns_of(children, fields, first_leaf)
    end = members[-1].leaves.stop if members else first_leaf + 1
    return [_Column(fields, range(first_leaf, end), arrow_type), *members]


def _columns_of(children: Any, fields: tuple[str, ...], first_leaf: int) -> list[_Column]:
    """The columns of a schema or a record, each followed by its members."""
    columns: list[_Column] = []
    for child in children:
        columns += _column_and_members(child.type, (*fields, child.name), first_leaf)
        first_leaf = columns[-1].leaves.stop
    return columns


class _Cursor:
    """Reads one column in batches and keeps its place, so consecutive chunks unpack it once."""

    def __init__(self, batches: Iterator[Any], row: int) -> None:
        self.row = row
        self._batches = batches
        self._rest: Any = None  # of a batch that was taken in part

    def take(self, start: int, stop: int) -> list[Any]:
        """The Arrow batches of the rows from ``start`` to ``stop``. It cannot go back."""
        taken = []
        while self.row < stop:
            batch = next(self._batches) if self._rest is None else self._rest
            used = min(len(batch), stop - self.row)
            if self.row + used > start:
                skipped = max(start - self.row, 0)
                taken.append(batch[skipped:used])
            self._rest = batch[used:] if used < len(batch) else None
            self.row += used
        return taken


class Parquet(Reader):
    """A Parquet file. A member of a record is named ``muon.pt``."""

    is_table = True
    branches: ColumnNames

    def __init__(self, file: Any, path: str) -> None:
        self.path = path
        self._file = file
        self._groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        self._first_rows = np.cumsum([0] + [group.num_rows for group in self._groups])
        self._columns = _columns_of(file.schema_arrow, (), 0)
        self._cursors: dict[int, _Cursor] = {}
        self.entries = int(self._first_rows[-1])
        stored = [".".join(column.fields) for column in self._columns]
        self._partition = [name for name in partition_of(path) if name not in stored]
        self.branches = ColumnNames([*stored, *self._partition], path)
        self._in_code_page: set[str] = set()  # the columns whose text was not UTF-8

    def _stored(self, name: str) -> _Column | None:
        """The stored column of this name, or None for a partition, which is in a folder's name."""
        position = self.branches.position(name)
        return self._columns[position] if position < len(self._columns) else None

    def check(self, name: str) -> list[str]:
        """Refuse an unknown name, and a column of times, whose unit no expression could show."""
        import pyarrow as pa

        column = self._stored(name)
        if column and pa.types.is_temporal(column.arrow_type):
            raise ValueError(
                f"the column {name!r} of {self.path} holds times ({column.arrow_type}), and no "
                "numbers; convert it in a Python function of the chunk"
            )
        return [name]

    def _row_bytes(self, column: _Column) -> float:
        """The memory of one row of a column in bytes, in the row group where that is most."""
        values_per_row = [
            sum(group.column(leaf).num_values for leaf in column.leaves) / group.num_rows
            for group in self._groups
            if group.num_rows
        ]
        return VALUE_BYTES * float(max(values_per_row, default=1))

    def _batches(self, column: _Column, first_group: int) -> Iterator[Any]:
        leaves = [self._file.schema.column(leaf).path for leaf in column.leaves]
        rows = max(int(BATCH_BYTES / self._row_bytes(column)), 1)
        for group in range(first_group, len(self._groups)):
            for batch in self._file.iter_batches(rows, [group], leaves, use_threads=False):
                yield batch.column(column.fields[0])

    def _cursor(self, position: int, start: int) -> _Cursor:
        """A cursor of a column from which ``start`` can be reached: the last one, if possible."""
        group = int(np.searchsorted(self._first_rows, start, side="right")) - 1
        first_row = int(self._first_rows[group])
        cursor = self._cursors.get(position)
        if cursor is None or not first_row <= cursor.row <= start:
            cursor = _Cursor(self._batches(self._columns[position], group), first_row)
            self._cursors[position] = cursor
        return cursor

    def read(self, name: str, start: int, stop: int) -> Any:
        """Some rows of one column."""
        position = self.branches.position(name)
        if position >= len(self._columns):
            value = partition_value(self.path, self._partition[position - len(self._columns)])
            return ak.Array([value])[np.zeros(stop - start, np.intp)]
        parts = []
        with blamed_on(self.path, PARQUET):
            for batch in self._cursor(position, start).take(start, stop):
                array = ak.Array(_to_layout(batch, lambda: self._in_code_page.add(name)))
                for member in self._columns[position].fields[1:]:
                    array = array[member]
                parts.append(array)
        return parts[0] if len(parts) == 1 else ak.concatenate(parts)

    def ranges(self, names: list[str], step: int | None, pieces: int) -> Ranges:
        """Split the rows into chunks of equal length that fit into memory."""
        if names:
            columns = [column for column in map(self._stored, names) if column]
        else:
            columns = [column for column in self._columns if len(column.fields) == 1]
        row_bytes = sum(self._row_bytes(column) for column in columns)
        return even_ranges(self.entries, row_bytes, step, pieces)

    def remark(self, names: Collection[str], start: int, remarks: Remarks) -> None:
        """Note the columns whose text was not UTF-8."""
        for name in self._in_code_page:
            remarks.note(CODE_PAGE_NOTE, f"the column {name!r} of {self.path}")


@contextmanager
def open_parquet(path: str) -> Iterator[Parquet]:
    """Open a Parquet file."""
    parquet = import_extra("pyarrow.parquet", "tables", f"reading {path}")
    with open_bytes(path, PARQUET) as stream:
        with blamed_on(path, PARQUET):
            file = parquet.ParquetFile(
                stream, buffer_size=BUFFER, pre_buffer=False, page_checksum_verification=True
            )
            table = Parquet(file, path)
        yield table
