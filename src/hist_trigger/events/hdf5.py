"""Find the tables of an HDF5 file, and read their columns.

A table is a group of datasets, a compound dataset, or a DataFrame in pandas' fixed format. A
"node" is a group or a dataset of h5py.
"""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import awkward as ak
import numpy as np

from .. import _arguments
from .files import HDF5, blamed_on, is_url, open_bytes
from .hdf5_values import gap_in_virtual, joined_lists, unpacked, unused_packing
from .labels import CODE_PAGE_NOTE, as_awkward, decoded, is_utf8, label_array
from .reader import (
    MOST_LISTED,
    VALUE_BYTES,
    ColumnNames,
    Ranges,
    Reader,
    Remarks,
    even_ranges,
)

LIST_LENGTH = 100  # the assumed length of variable-length lists, to estimate a chunk's memory

_USE_PANDAS = "read it with pandas.read_hdf, and save it with to_parquet"
_PACKED = (
    "{example} may be a scale or an offset, or mark missing values, and was not applied; unpack "
    "the stored numbers in the expression, or cut on them"
)


# One column


def _text(value: Any) -> str:
    return decoded(value) if isinstance(value, bytes) else str(value)


@dataclass
class _Column:
    """One column of an HDF5 table: a dataset, or a part of each of its rows."""

    dataset: Any
    fields: tuple[str, ...] = ()
    """The member of a compound dataset, and the members of that."""
    place_in_block: int | None = None
    """The position in a dataset that holds several columns side by side."""
    list_ends: tuple[Any, ...] = ()
    """The datasets that say where each list ends, from the rows to the innermost lists."""
    uses_code_page: bool = field(default=False, init=False)
    """Whether text that has been read was not UTF-8."""

    def __len__(self) -> int:
        return len(self.list_ends[0] if self.list_ends else self.dataset)

    @property
    def _dtype(self) -> Any:
        dtype = self.dataset.dtype
        for member in self.fields:
            dtype = dtype.base[member]
        return dtype

    def row_bytes(self) -> float:
        """The approximate memory of one row of the column, in bytes."""
        dtype = self._dtype
        values_per_row = math.prod(dtype.shape)
        if dtype.kind == "O":
            values_per_row *= LIST_LENGTH
        if self.place_in_block is None:
            values_per_row *= self.dataset.size / max(len(self), 1)
        return float(max(dtype.base.itemsize, VALUE_BYTES) * values_per_row)

    def _holds_flags(self) -> bool:
        """Whether the column holds booleans of PyTables, which stores them as bit fields."""
        stored = self.dataset.id.get_type()
        for member in self.fields:
            if hasattr(stored, "get_member_index"):
                stored = stored.get_member_type(stored.get_member_index(member.encode()))
        return "CLASS" in self.dataset.attrs and type(stored).__name__ == "TypeBitfieldID"

    def unused_packing(self) -> str | None:
        """The name of an attribute that seems to scale or mask the column, and is not applied."""
        kind = self._dtype.base.kind
        if kind not in "iuf" or self.place_in_block is not None:
            return None
        member = self.fields[0] if self.fields else None
        return unused_packing(self.dataset, member, is_whole=kind != "f")

    def _to_awkward(self, values: Any) -> Any:
        """Convert h5py's values to awkward, in native byte order and with bytes as text."""
        if values.dtype.kind == "O" and values.size and isinstance(values.flat[0], np.ndarray):
            lengths = [len(row) for row in values]
            return ak.unflatten(self._to_awkward(joined_lists(values, self._dtype)), lengths)
        if values.dtype.kind in "SO":
            labels, positions = np.unique(values, return_inverse=True)
            self.uses_code_page |= any(isinstance(x, bytes) and not is_utf8(x) for x in labels)
            texts = label_array([_text(x).rstrip() for x in labels])  # Fortran pads with spaces
            return as_awkward(texts[positions.reshape(values.shape)])
        values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
        return ak.from_numpy(values if self.fields else unpacked(self.dataset, values))

    def read(self, start: int, stop: int, level: int = 0) -> Any:
        """Read rows as an awkward array. ``level`` counts the levels of lists already entered."""
        if level < len(self.list_ends):
            ends = self.list_ends[level]
            offsets = np.append(ends[start - 1] if start else 0, ends[start:stop]).astype(np.int64)
            content = self.read(int(offsets[0]), int(offsets[-1]), level + 1)
            return ak.unflatten(content, np.diff(offsets))
        if self.place_in_block is not None:
            values = self.dataset[start:stop, self.place_in_block]
        elif self.fields:
            values = self.dataset.fields(self.fields[0])[start:stop]
            for member in self.fields[1:]:
                values = values[member]
        else:
            values = self.dataset[start:stop]
        if self._holds_flags():
            values = values != 0
        return self._to_awkward(values)


# The tables of a file, and their columns


def _is_group(node: Any) -> bool:
    return hasattr(node, "keys")


def _is_compound(node: Any) -> bool:
    return not _is_group(node) and bool(node.dtype.names)


def _linked(group: Any, name: str) -> Any:
    """The member of a group with this name, or None if it is absent or its link is broken."""
    try:
        return group.get(name)
    except RuntimeError:  # links that lead to each other
        return None


def _column_of_lists(node: Any) -> _Column | None:
    """The column of lists that a group holds in LEGEND's vector-of-vectors layout, or None."""
    list_ends: list[Any] = []
    while _is_group(node):
        ends = _linked(node, "cumulative_length")
        if ends is None or _is_group(ends) or ends in list_ends:
            return None
        list_ends.append(ends)
        node = _linked(node, "flattened_data")
    return _Column(node, list_ends=tuple(list_ends)) if list_ends and node is not None else None


def _may_hold_columns(node: Any) -> bool:
    return _is_compound(node) or (_is_group(node) and _column_of_lists(node) is None)


def _children(group: Any) -> dict[str, Any]:
    """A group's subgroups and its datasets that have rows, by name, without broken links."""
    children = {}
    for name in group:
        node = _linked(group, name)
        is_pytables_index = name.startswith("_i_")
        if not is_pytables_index and (_is_group(node) or getattr(node, "shape", None)):
            children[name] = node
    return children


def _broken_links(group: Any) -> Iterator[str]:
    """A phrase for each broken link of a group, for an error message."""
    for name in group:
        if _linked(group, name) is None:
            link = group.get(name, getlink=True)
            target = ":".join(filter(None, [getattr(link, "filename", ""), link.path]))
            yield f"the link {name!r} to {target} is broken"


def _pandas_layout(node: Any) -> str:
    """The format in which pandas has written a group or a dataset; empty if pandas has not."""
    group = node if _is_group(node) else node.parent
    return _text(group.attrs.get("pandas_type", ""))


def _tables_in(group: Any, seen: set[Any], path: str = "") -> Iterator[str]:
    """The names of the groups that hold columns, and of the compound datasets.

    A group to which several links lead is ``seen`` only once.
    """
    seen.add(group)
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
        elif node not in seen:
            yield from _tables_in(node, seen, inner_path)


def _find_table(file: Any, path: str, name: str | None) -> tuple[str, Any]:
    """The name and the h5py object of the table called ``name``, or of the file's only table."""
    with blamed_on(path, HDF5):
        node = _linked(file, name) if name else None
        if name and node is not None and (_is_group(node) or _is_compound(node)):
            return name, node
        tables = list(_tables_in(file, set()))
        if not name and len(tables) == 1:
            return tables[0], file[tables[0]]
        broken = "".join(f", and {words}" for words in _broken_links(file))
    listed = _arguments.nearest(name or "", tables, MOST_LISTED)
    if node is not None:
        raise ValueError(f"{path}:{name} is a single column; name its table, one of {listed}")
    if name:
        raise ValueError(
            f"{path} has no group or table {name!r}{broken}; its nearest tables: {listed}"
        )
    remedy = f"name one as FILE:GROUP: {listed}" if tables else "give a file of events"
    raise ValueError(f"{path} has {len(tables)} tables{broken}; {remedy}")


def _members(dtype: Any) -> Iterator[tuple[str, ...]]:
    """The path of names to each innermost member of a compound type; one empty path otherwise."""
    if not dtype.base.names:
        yield ()
        return
    for name in dtype.base.names:
        for inner_names in _members(dtype.base[name]):
            yield (name, *inner_names)


class _Walk:
    """Finds the columns and the broken links below an HDF5 group.

    Links may form a cycle. So no group is entered from within itself, and behind a link to a group,
    no further link is followed to one that has been seen.
    """

    def __init__(self) -> None:
        self.broken_links: list[str] = []
        self._seen: set[Any] = set()
        self._entered: list[Any] = []

    def columns_of(
        self, node: Any, groups: tuple[str, ...] = (), behind_link: bool = False
    ) -> Iterator[tuple[str, _Column]]:
        """Each column below a group or dataset, with a dotted name such as ``muon.pt``."""
        lists = _column_of_lists(node) if groups else None
        if lists is not None:
            yield ".".join(groups), lists
            return
        if not _is_group(node):
            for fields in _members(node.dtype):
                yield ".".join(groups + fields), _Column(node, fields)
            return
        self.broken_links += _broken_links(node)
        self._seen.add(node)
        self._entered.append(node)
        for name, child in _children(node).items():
            is_link = hasattr(node.get(name, getlink=True), "path")
            is_detour = behind_link and is_link and child in self._seen
            if not is_detour and child not in self._entered:
                yield from self.columns_of(child, (*groups, name), behind_link or is_link)
        self._entered.pop()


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
    """Reword errors from reading an HDF5 file, telling a missing compression filter from damage."""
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
        walk = _Walk()
        with _reading(path):
            named = list(_columns_of_frame(node) if layout else walk.columns_of(node))
            self._columns = [column for _, column in named]
            lengths = Counter(len(column) for column in self._columns if column is not None)
        del lengths[0]
        self.entries = max(lengths, key=lambda length: (lengths[length], length), default=0)
        self.branches = ColumnNames([name for name, _ in named], self._where)
        self._first_named: str | None = None
        self._hint = "".join(f"; {words}" for words in walk.broken_links[:MOST_LISTED])
        self._whole: set[str] = set()  # the columns that are known to have no gap

    def _column(self, name: str) -> _Column:
        column = self._columns[self.branches.position(name, self._hint)]
        if column is None:
            raise ValueError(
                f"pandas has stored the column {name!r} of {self._where} as objects or times; "
                f"{_USE_PANDAS}"
            )
        return column

    def _column_of_full_length(self, name: str) -> _Column:
        """The named column, once it is known to have data in every row of the table."""
        column = self._column(name)
        if len(column) != self.entries:
            others = f"{self._first_named!r} has" if self._first_named else "most others have"
            raise ValueError(
                f"the column {name!r} of {self._where} has {len(column):,} rows, and {others} "
                f"{self.entries:,}; use columns of one length"
            )
        if name not in self._whole:
            with _reading(self.path):
                gaps = [gap_in_virtual(dataset) for dataset in (column.dataset, *column.list_ends)]
            for gap in filter(None, gaps):
                raise OSError(
                    f"the column {name!r} of {self._where} is a virtual dataset, and {gap}; "
                    "restore that, or read the files of its sources"
                )
            self._whole.add(name)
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
        """Split the rows into chunks of equal length that fit into memory."""
        if names:
            columns = [self._column(name) for name in names]
        else:
            columns = [column for column in self._columns if column and len(column) == self.entries]
        row_bytes = sum(column.row_bytes() for column in columns)
        return even_ranges(self.entries, row_bytes, step, pieces)

    def remark(self, names: Collection[str], start: int, remarks: Remarks) -> None:
        """Note text that is not UTF-8, and with the first chunk any scaling that is not applied."""
        for name in names:
            column = self._column(name)
            where = f"the column {name!r} of {self._where}"
            if column.uses_code_page:
                remarks.note(CODE_PAGE_NOTE, where)
            attribute = column.unused_packing() if start == 0 else None
            if attribute:
                remarks.note(_PACKED, f"the attribute {attribute!r} of {where}")


@contextmanager
def open_hdf5(path: str, name: str | None) -> Iterator[Hdf5]:
    """Open the table of this name in an HDF5 file, or its only one."""
    h5py = _arguments.import_extra("h5py", "tables", f"reading {path}")
    with open_bytes(path, HDF5) as stream:
        with blamed_on(path, HDF5):
            # Only a file that is opened by name can link to others.
            file = h5py.File(stream if is_url(path) else path, "r")
        with file:
            yield Hdf5(file, path, name)
