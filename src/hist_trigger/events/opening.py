"""Open the tree or table of a file, whatever its format."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from . import formats
from .files import open_file
from .reading import Reader
from .sources import Source
from .tables.hdf5 import open_hdf5
from .tables.parquet import open_parquet
from .tables.text.table import open_text


@contextmanager
def _open_tree(path: str, name: str | None) -> Iterator[Reader]:
    with open_file(path) as file:
        yield Source(file, path, name)


def open_events(path: str, name: str | None, outline: Any = None) -> AbstractContextManager[Reader]:
    """Open the events of this name, or the only ones. ``outline`` is that of an earlier reader."""
    match formats.format_of(path):
        case formats.PARQUET:
            return open_parquet(path)
        case formats.HDF5:
            return open_hdf5(path, name)
        case formats.TEXT:
            return open_text(path, outline)
    return _open_tree(path, name)
