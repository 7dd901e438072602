"""Find ROOT files and open them."""

import glob
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import uproot

from .. import _arguments


def find_files(files: Any) -> list[str]:
    """Expand paths and globs to absolute paths, which workers in other folders can open too."""
    patterns = [files] if isinstance(files, str | os.PathLike) else files
    if not isinstance(patterns, Iterable) or isinstance(patterns, dict | bytes):
        raise TypeError(f"files must be a path, a glob or a list of them, not {files!r}")
    found: list[str] = []
    for pattern in (str(os.fspath(item)) for item in patterns):
        if "://" in pattern:
            found.append(pattern)
            continue
        path = Path(pattern).expanduser().absolute()
        matches = [str(path)] if path.exists() else sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
        if not matches:
            problem = "no file matches" if glob.has_magic(pattern) else "there is no file"
            names = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
            raise FileNotFoundError(
                f"{problem} {pattern}; the nearest in its folder: "
                + _arguments.nearest(path.name, names, 3)
            )
        found += matches
    if not found:
        raise ValueError("files is an empty list; give at least one path")
    return found


@contextmanager
def blamed_on(path: str) -> Iterator[None]:
    """Name the file in any of the many errors that uproot raises for a damaged one."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        reason = _arguments.reason(error)
        raise OSError(
            f"cannot read {path}, which may be truncated or no ROOT file ({reason}); "
            "copy it again, or leave it out"
        ) from error


@contextmanager
def open_file(path: str) -> Iterator[Any]:
    """Open a whole ROOT file."""
    size = None if "://" in path else Path(path).stat().st_size
    if size == 0:
        raise OSError(f"{path} is empty (0 bytes); copy it again, or leave it out")
    with blamed_on(path):
        file = uproot.open({path: None}, array_cache=None)
    with file:
        if size is not None and size < file.file.fEND:
            raise OSError(
                f"{path} is truncated: it has {size:,} of its {file.file.fEND:,} bytes; "
                "copy it again, or leave it out"
            )
        yield file
