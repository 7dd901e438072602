"""Read columns of a Parquet file, and members of its records."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from ..files import blamed_on, open_bytes
from ..formats import PARQUET
from ..reading import Chunks, Reader
from .columns import VALUE_BYTES, Names, even_chunks, library

BATCH_BYTES = 2_000_000  # of a column are unpacked at a time, since a row group may be a whole file
BUFFER = 1 << 20  # bytes that are fetched at a time, about one page


class _Column(NamedTuple):
    """A column or a member of one: the fields that lead to it, and Parquet's leaves below it."""

    fields: tuple[str, ...]
    leaves: range
    type: Any


def _walk(kind: Any, fields: tuple[str, ...], first: int) -> list[_Column]:
    """A field of an Arrow type, followed by all its members. ``first`` is its first leaf."""
    kind = getattr(kind, "storage_type", kind)
    if hasattr(kind, "key_type"):  # a map is a list of records
        kind = kind.field(0).type
    elif hasattr(kind, "value_type"):  # a list, or the values of a dictionary
        return _walk(kind.value_type, fields, first)
    members, stop = list[_Column](), first
    for i in range(kind.num_fields):
        found = _walk(kind.field(i).type, (*fields, kind.field(i).name), stop)
        members, stop = members + found, found[0].leaves.stop
    return [_Column(fields, range(first, max(stop, first + 1)), kind), *members]


class _Cursor:
    """Goes through one column in batches, so that chunks that follow each other unpack it once."""

    def __init__(self, batches: Iterator[Any], row: int) -> None:
        self._batches, self.row, self._rest = batches, row, None

    def take(self, start: int, stop: int) -> list[Any]:
        """The batches of these rows, which must not lie before ``row``."""
        taken = []
        while self.row < stop:
            batch: Any = next(self._batches) if self._rest is None else self._rest
            used = min(len(batch), stop - self.row)
            if self.row + used > start:
                taken.append(batch[max(start - self.row, 0) : used])
            self._rest = batch[used:] if used < len(batch) else None
            self.row += used
        return taken


class Parquet(Reader):
    """A Parquet file. A member of a record is named ``muon.pt``."""

    is_table = True
    branches: Names

    def __init__(self, file: Any, path: str) -> None:
        self.path, self._file, self._arrow = path, file, library("pyarrow", path)
        self._groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        self._firsts = np.cumsum([0, *(group.num_rows for group in self._groups)])
        self.entries = int(self._firsts[-1])
        self._columns, leaf = list[_Column](), 0
        for field in file.schema_arrow:
            found = _walk(field.type, (field.name,), leaf)
            self._columns, leaf = self._columns + found, found[0].leaves.stop
        self.branches = Names([".".join(column.fields) for column in self._columns], path)
        self._cursors: dict[int, _Cursor] = {}

    def check(self, name: str) -> list[str]:
        """Refuse an unknown name, and a column of times, whose unit no expression could show."""
        kind = self._columns[self.branches.position(name)].type
        if self._arrow.types.is_temporal(kind):
            raise ValueError(
                f"the column {name!r} of {self.path} holds times ({kind}), and no numbers; "
                "convert it in a Python function of the chunk"
            )
        return [name]

    def _row_bytes(self, column: _Column) -> float:
        """The memory that a row takes, in the row group where that is most."""
        sizes = (
            sum(group.column(leaf).num_values for leaf in column.leaves) / group.num_rows
            for group in self._groups
            if group.num_rows
        )
        return VALUE_BYTES * float(max(sizes, default=1))

    def _cursor(self, position: int, start: int) -> _Cursor:
        """The column's cursor, which is kept unless it is past ``start`` or in an earlier group."""
        group = int(np.searchsorted(self._firsts, start, side="right")) - 1
        cursor, column = self._cursors.get(position), self._columns[position]
        if cursor is None or not self._firsts[group] <= cursor.row <= start:
            leaves = [self._file.schema.column(leaf).path for leaf in column.leaves]
            size = max(int(BATCH_BYTES / self._row_bytes(column)), 1)
            batches = (
                batch.column(column.fields[0])
                for i in range(group, len(self._groups))
                for batch in self._file.iter_batches(size, [i], leaves, use_threads=False)
            )
            cursor = self._cursors[position] = _Cursor(batches, int(self._firsts[group]))
        return cursor

    def _to_awkward(self, batch: Any, column: _Column) -> Any:
        from .arrow import to_layout  # it needs pyarrow

        array = ak.Array(to_layout(batch))
        for field in column.fields[1:]:
            array = array[field]
        return array

    def read(self, name: str, start: int, stop: int) -> Any:
        """Some rows of one column."""
        position = self.branches.position(name)
        with blamed_on(self.path, PARQUET):
            batches = self._cursor(position, start).take(start, stop)
            parts = [self._to_awkward(batch, self._columns[position]) for batch in batches]
        return parts[0] if len(parts) == 1 else ak.concatenate(parts)

    def ranges(self, names: list[str], step: int | None, pieces: int) -> Chunks:
        """Cut the rows into chunks. Without names, any column may be read."""
        named = [self._columns[self.branches.position(name)] for name in names]
        read = named or [column for column in self._columns if len(column.fields) == 1]
        return even_chunks(self.entries, sum(map(self._row_bytes, read)), step, pieces)


@contextmanager
def open_parquet(path: str) -> Iterator[Parquet]:
    """Open a Parquet file."""
    parquet = library("pyarrow.parquet", path)
    with open_bytes(path, PARQUET) as stream:
        with blamed_on(path, PARQUET):
            table = Parquet(parquet.ParquetFile(stream, buffer_size=BUFFER, pre_buffer=False), path)
        yield table
