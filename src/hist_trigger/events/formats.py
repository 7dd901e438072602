"""Tell what kind of file a path leads to."""

import re
from contextlib import suppress
from pathlib import Path

ROOT, PARQUET, HDF5, TEXT = "ROOT", "Parquet", "HDF5", "text"

_SIGNATURES = {b"root\0": ROOT, b"PAR1": PARQUET, b"\x89HDF\r\n": HDF5}
_SUFFIXES = {
    PARQUET: r"parquet|parq|pq",
    HDF5: r"h5|hdf5|hdf|he5|lh5",
    TEXT: r"(?:csv|tsv|tab|txt|dat)(?:\.(?:gz|bz2|xz))?",
    ROOT: r"root(?:\.\d+)?",
}


def by_suffix(name: str) -> str | None:
    """The format that the end of a name stands for."""
    ends = (kind for kind, end in _SUFFIXES.items() if re.search(rf"\.(?:{end})$", name, re.I))
    return next(ends, None)


def format_of(path: str) -> str:
    """The first bytes of a local file decide, and then its suffix. Any other is taken for ROOT."""
    if "://" in path:
        links = path.partition("?")[0].split("::")
        return next(filter(None, map(by_suffix, links)), ROOT)
    with suppress(OSError), Path(path).open("rb") as file:  # its reader says what is wrong
        start = file.read(max(map(len, _SIGNATURES)))
        for signature, kind in _SIGNATURES.items():
            if start.startswith(signature):
                return kind
    return by_suffix(path) or ROOT
