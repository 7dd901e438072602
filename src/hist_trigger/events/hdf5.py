"""Find the tables of an HDF5 file, and read their columns.

A table is a group of datasets, a compound dataset, or a DataFrame in pandas' fixed format. A
"node" is a group or a dataset of h5py.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from .. import _arguments
from .files import HDF5, blamed_on, is_url, open_bytes
from .reader import MOST_LISTED, VALUE_BYTES, ColumnNames, Ranges, Reader, even_ranges, import_extra

LIST_LENGTH = 100  # a guess for lists whose length is known only once they are read
DEEPEST_GROUP = 20  # groups within groups; links can lead in a circle

_USE_PANDAS = "read it with pandas.read_hdf, and save it with to_parquet"


# One column


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _to_awkward(values: Any) -> Any:
    """Values as h5py gives them, in this machine's byte order and with bytes as text."""
    if values.dtype.kind == "O" and isinstance(values.flat[0], np.ndarray):
        lengths = [len(row) for row in values]
        return ak.unflatten(_to_awkward(np.concatenate(values)), lengths)
    if values.dtype.kind in "SO":
        labels, positions = np.unique(values, return_inverse=True)
        texts = np.array([_text(label).rstrip() for label in labels])  # Fortran pads with spaces
        return ak.from_numpy(texts[positions.reshape(values.shape)])
    return ak.from_numpy(np.ascontiguousarray(values, values.dtype.newbyteorder("=")))


@dataclass(frozen=True)
class _Column:
    """A dataset, or a part of each of its rows."""

    dataset: Any
    fields: tuple[str, ...] = ()
    """The member of a compound dataset, and the members of that."""
    place_in_block: int | None = None
    """The position in a dataset that holds several columns side by side."""
    list_ends: Any = None
    """The dataset that says where the list of each row ends."""

    def __len__(self) -> int:
        return len(self.dataset if self.list_ends is None else self.list_ends)

    def row_bytes(self) -> float:
        """About the memory that a row takes."""
        dtype = self.dataset.dtype
        for field in self.fields:
            dtype = dtype.base[field]
        values_per_row = math.prod(dtype.shape)
        if dtype.kind == "O":
            values_per_row *= LIST_LENGTH
        if self.place_in_block is None:
            values_per_row *= self.dataset.size / max(len(self), 1)
        return float(max(dtype.base.itemsize, VALUE_BYTES) * values_per_row)

    def _holds_flags(self) -> bool:
        """PyTables, which marks its datasets with CLASS, stores a bool as a field of bits."""
        stored = self.dataset.id.get_type()
        for field in self.fields:
            if hasattr(stored, "get_member_index"):
                stored = stored.get_member_type(stored.get_member_index(field.encode()))
        return "CLASS" in self.dataset.attrs and type(stored).__name__ == "TypeBitfieldID"

    def _read_lists(self, start: int, stop: int) -> Any:
        first = self.list_ends[start - 1] if start else 0
        offsets = np.append(first, self.list_ends[start:stop]).astype(np.int64)
        values = self.dataset[int(offsets[0]) : int(offsets[-1])]
        return ak.unflatten(_to_awkward(values), np.diff(offsets))

    def read(self, start: int, stop: int) -> Any:
        """Some rows, as an awkward array."""
        if self.list_ends is not None:
            return self._read_lists(start, stop)
        if self.place_in_block is not None:
            values = self.dataset[start:stop, self.place_in_block]
        elif self.fields:
            values = self.dataset.fields(self.fields[0])[start:stop]
            for field in self.fields[1:]:
                values = values[field]
        else:
            values = self.dataset[start:stop]
        if self._holds_flags():
            values = values != 0
        return _to_awkward(values)


# The tables of a file, and their columns


def _is_group(node: Any) -> bool:
    return hasattr(node, "keys")


def _is_compound(node: Any) -> bool:
    return not _is_group(node) and bool(node.dtype.names)


def _is_column_of_lists(node: Any) -> bool:
    """Whether a group is one column of lists, as LEGEND writes them."""
    parts = ("flattened_data", "cumulative_length")
    return _is_group(node) and all(part in node and not _is_group(node[part]) for part in parts)


def _may_hold_columns(node: Any) -> bool:
    return _is_compound(node) or (_is_group(node) and not _is_column_of_lists(node))


def _children(group: Any) -> dict[str, Any]:
    """The groups, and the datasets that have rows. A broken link, which gives None, is neither."""
    children = {}
    for name, node in group.items():
        is_pytables_index = name.startswith("_i_")
        if not is_pytables_index and (_is_group(node) or getattr(node, "shape", None)):
            children[name] = node
    return children


def _pandas_layout(node: Any) -> str:
    """How pandas has written a group, or the group that holds a dataset. Empty if it has not."""
    group = node if _is_group(node) else node.parent
    return _text(group.attrs.get("pandas_type", ""))


def _tables_in(group: Any, path: str = "", depth: int = 0) -> Iterator[str]:
    """The names of the groups that hold columns, and of the compound datasets."""
    is_legend_table = _text(group.attrs.get("datatype", "")).startswith("table")
    if _pandas_layout(group) or is_legend_table:
        yield path or "/"
        return
    children = _children(group)
    containers = {name: node for name, node in children.items() if _may_hold_columns(node)}
    if len(containers) < len(children):
        yield path or "/"
    for name, node in containers.items():
        inner_path = f"{path}/{name}".lstrip("/")
        if _is_compound(node):
            yield inner_path
        elif depth < DEEPEST_GROUP:
            yield from _tables_in(node, inner_path, depth + 1)


def _find_table(file: Any, path: str, name: str | None) -> tuple[str, Any]:
    """The name and the node of the table of this name, or of the only one."""
    with blamed_on(path, HDF5):
        node = file.get(name) if name else None
        if name and node is not None and (_is_group(node) or _is_compound(node)):
            return name, node
        tables = list(_tables_in(file))
        if not name and len(tables) == 1:
            return tables[0], file[tables[0]]
    listed = _arguments.nearest(name or "", tables, MOST_LISTED)
    if node is not None:
        raise ValueError(f"{path}:{name} is a single column; name its table, one of {listed}")
    if name:
        raise ValueError(f"{path} has no group or table {name!r}; its nearest tables: {listed}")
    remedy = f"name one as FILE:GROUP: {listed}" if tables else "give a file of events"
    raise ValueError(f"{path} has {len(tables)} tables; {remedy}")


def _members(dtype: Any) -> Iterator[tuple[str, ...]]:
    """The names that lead to each innermost member of a type. A plain type needs none."""
    if not dtype.base.names:
        yield ()
        return
    for name in dtype.base.names:
        for inner_names in _members(dtype.base[name]):
            yield (name, *inner_names)


def _columns_of(node: Any, groups: tuple[str, ...] = ()) -> Iterator[tuple[str, _Column]]:
    """Each column with its name. What lies in a further group or compound is ``muon.pt``."""
    if groups and _is_column_of_lists(node):
        column = _Column(node["flattened_data"], list_ends=node["cumulative_length"])
        yield ".".join(groups), column
    elif not _is_group(node):
        for fields in _members(node.dtype):
            yield ".".join(groups + fields), _Column(node, fields)
    elif len(groups) < DEEPEST_GROUP:
        for name, child in _children(node).items():
            yield from _columns_of(child, (*groups, name))


def _columns_of_frame(group: Any) -> Iterator[tuple[str, _Column | None]]:
    """The columns of a DataFrame in pandas' fixed format. Those that hold no numbers are None."""
    for block in range(int(group.attrs["nblocks"])):
        values = group[f"block{block}_values"]
        holds_numbers = values.ndim == 2 and "value_type" not in values.attrs
        for place, name in enumerate(group[f"block{block}_items"]):
            column = _Column(values, place_in_block=place) if holds_numbers else None
            yield _text(name), column


# The reader


@contextmanager
def _reading(path: str) -> Iterator[None]:
    """Tell a compression that h5py lacks from a damaged file."""
    try:
        with blamed_on(path, HDF5):
            yield
    except OSError as error:
        from_h5py = str(error.__cause__)
        if re.search("plugin|not registered", from_h5py):
            raise OSError(
                f"{path} is compressed with a filter that h5py lacks, such as Blosc; install and "
                "import hdf5plugin, or write the file with gzip or zlib"
            ) from error
        raise


class Hdf5(Reader):
    """A table of an HDF5 file.

    A group may hold other arrays beside its columns. So the first column that an expression names
    sets the number of rows, and until then that is the most common length.
    """

    is_table = True
    branches: ColumnNames

    def __init__(self, file: Any, path: str, name: str | None) -> None:
        self.path = path
        self.name, node = _find_table(file, path, name)
        self._where = f"{path}:{self.name}"
        layout = _pandas_layout(node)
        if layout and not (layout == "frame" and "axis0" in node):
            raise ValueError(
                f"{self._where} is in a layout of pandas ({layout}) that only pandas can read; "
                f"{_USE_PANDAS}"
            )
        with _reading(path):
            named = list(_columns_of_frame(node) if layout else _columns_of(node))
            self._columns = [column for _, column in named]
            lengths = Counter(len(column) for column in self._columns if column is not None)
        del lengths[0]
        self.entries = max(lengths, key=lambda length: (lengths[length], length), default=0)
        self.branches = ColumnNames([name for name, _ in named], self._where)
        self._first_named: str | None = None

    def _column(self, name: str) -> _Column:
        column = self._columns[self.branches.position(name)]
        if column is None:
            raise ValueError(
                f"pandas has stored the column {name!r} of {self._where} as objects or times; "
                f"{_USE_PANDAS}"
            )
        return column

    def _column_of_full_length(self, name: str) -> _Column:
        column = self._column(name)
        if len(column) != self.entries:
            others = f"{self._first_named!r} has" if self._first_named else "most others have"
            raise ValueError(
                f"the column {name!r} of {self._where} has {len(column):,} rows, and {others} "
                f"{self.entries:,}; use columns of one length"
            )
        return column

    def check(self, name: str) -> list[str]:
        """Refuse an unknown name, and a column of another length than the first."""
        if self._first_named is None:
            self.entries = len(self._column(name))
            self._first_named = name
        self._column_of_full_length(name)
        return [name]

    def read(self, name: str, start: int, stop: int) -> Any:
        """Some rows of one column."""
        column = self._column_of_full_length(name)
        with _reading(self.path):
            return column.read(start, stop)

    def ranges(self, names: list[str], step: int | None, pieces: int) -> Ranges:
        """Cut the rows into even chunks."""
        if names:
            columns = [self._column(name) for name in names]
        else:
            columns = [column for column in self._columns if column and len(column) == self.entries]
        row_bytes = sum(column.row_bytes() for column in columns)
        return even_ranges(self.entries, row_bytes, step, pieces)


@contextmanager
def open_hdf5(path: str, name: str | None) -> Iterator[Hdf5]:
    """Open the table of this name in an HDF5 file, or its only one."""
    h5py = import_extra("h5py", path)
    with open_bytes(path, HDF5) as stream:
        with blamed_on(path, HDF5):
            # Only a file that is opened by name can link to others.
            file = h5py.File(stream if is_url(path) else path, "r")
        with file:
            yield Hdf5(file, path, name)
