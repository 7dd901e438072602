"""Read columns from a group or a compound dataset of an HDF5 file."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ... import _arguments
from ..files import blamed_on, open_bytes
from ..formats import HDF5
from ..reading import LISTED, Chunks, Reader
from . import hdf5_layouts as layouts
from .columns import Names, even_chunks, library

_FROM_PANDAS = "read it with pandas.read_hdf, and save it with to_parquet"


@contextmanager
def _reading(path: str) -> Iterator[None]:
    """Tell a compression that h5py lacks from a damaged file."""
    try:
        with blamed_on(path, HDF5):
            yield
    except OSError as error:
        if re.search("plugin|not registered", str(error.__cause__)):
            raise OSError(
                f"{path} is compressed with a filter that h5py lacks, such as Blosc; install and "
                "import hdf5plugin, or write the file with gzip or zlib"
            ) from error
        raise


def _find(file: Any, path: str, name: str | None) -> tuple[str, Any]:
    """The table of this name, or the only one."""
    with blamed_on(path, HDF5):
        node = file.get(name) if name else None
        if name and node is not None and (layouts.is_group(node) or node.dtype.names):
            return name, node
        tables = list(layouts.tables_in(file))
        if not name and len(tables) == 1:
            return tables[0], file[tables[0]]
    listed = _arguments.nearest(name or "", tables, LISTED)
    if node is not None:
        raise ValueError(f"{path}:{name} is a single column; name its table, one of {listed}")
    if name:
        raise ValueError(f"{path} has no group or table {name!r}; its nearest tables: {listed}")
    remedy = f"name one as FILE:GROUP: {listed}" if tables else "give a file of events"
    raise ValueError(f"{path} has {len(tables)} tables; {remedy}")


class Hdf5(Reader):
    """A table of an HDF5 file.

    A group may hold other arrays beside its columns. So the first column that an expression names
    sets the number of rows, and until then that is the most common length.
    """

    is_table = True
    branches: Names

    def __init__(self, file: Any, path: str, name: str | None) -> None:
        self.path = path
        self.name, node = _find(file, path, name)
        self._where = f"{path}:{self.name}"
        kind = layouts.pandas_kind(node)
        if kind and not (kind == "frame" and "axis0" in node):
            raise ValueError(
                f"{self._where} is in a layout of pandas ({kind}) that only pandas can read; "
                + _FROM_PANDAS
            )
        with _reading(path):
            found = list(layouts.columns_of_frame(node) if kind else layouts.columns_of(node))
            self._columns = [column for _, column in found]
            lengths = Counter(len(column) for column in self._columns if column is not None)
        self.branches = Names([name for name, _ in found], self._where)
        self.entries = max(filter(None, lengths), key=lambda n: (lengths[n], n), default=0)
        self._first: str | None = None

    def _column(self, name: str) -> layouts.Column:
        column = self._columns[self.branches.position(name)]
        if column is None:
            raise ValueError(
                f"pandas has stored the column {name!r} of {self._where} as objects or times; "
                + _FROM_PANDAS
            )
        return column

    def _aligned(self, name: str) -> layouts.Column:
        column = self._column(name)
        if len(column) != self.entries:
            others = f"{self._first!r} has" if self._first else "most others have"
            raise ValueError(
                f"the column {name!r} of {self._where} has {len(column):,} rows, and {others} "
                f"{self.entries:,}; use columns of one length"
            )
        return column

    def check(self, name: str) -> list[str]:
        """Refuse an unknown name, and a column of another length than the first."""
        if self._first is None:
            self._first, self.entries = name, len(self._column(name))
        self._aligned(name)
        return [name]

    def read(self, name: str, start: int, stop: int) -> Any:
        """Some rows of one column."""
        column = self._aligned(name)
        with _reading(self.path):
            return column.read(start, stop)

    def ranges(self, names: list[str], step: int | None, pieces: int) -> Chunks:
        """Cut the rows into chunks. Without names, any column may be read."""
        read = list(map(self._column, names)) or [
            column for column in self._columns if column and len(column) == self.entries
        ]
        return even_chunks(self.entries, sum(column.row_bytes() for column in read), step, pieces)


@contextmanager
def _open(path: str) -> Iterator[Any]:
    h5py = library("h5py", path)
    with open_bytes(path, HDF5) as stream:
        with blamed_on(path, HDF5):  # only a file that is opened by name can link to others
            file = h5py.File(stream if "://" in path else path, "r")
        with file:
            yield file


@contextmanager
def open_hdf5(path: str, name: str | None) -> Iterator[Hdf5]:
    """Open the table of this name in an HDF5 file, or its only one."""
    with _open(path) as file:
        yield Hdf5(file, path, name)
