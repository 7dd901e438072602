"""Turn paths, globs and URLs into a list that holds each file once."""

import glob
import os
import re
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from .. import _arguments

_FILE_URL = re.compile(r"(?:file|local):(?://(?:localhost(?=/))?|(?=/))(.*)", re.I | re.S)
_CACHES = re.compile(r"^(?:(?:simplecache|filecache|blockcache|cached)(?:://)?::)+")


def local_path(name: str) -> Path | None:
    """The absolute path that a path or a ``file://`` URL spells. None for any other URL."""
    if url := _FILE_URL.fullmatch(name):
        # fsspec takes such a URL to the letter, while Path.as_uri and browsers escape it.
        spellings = (url[1], unquote(url[1]), unquote(re.split("[?#]", url[1])[0]))
        paths = [Path(spelling).expanduser().absolute() for spelling in spellings]
        return next((path for path in paths if os.path.lexists(path)), paths[1])
    return None if "://" in name else Path(name).expanduser().absolute()


def file_on_disk(name: str) -> Path | None:
    """The local file that is read for a name, also through a chain like ``zip://a::b.zip``."""
    links = name.split("::")
    paths = (local_path("::".join(links[i:])) for i in range(len(links)))
    return next((path for path in paths if path is not None), None)


def _identity(name: str) -> Hashable:
    """What all the spellings of one file, and all the links to it, have in common."""
    name = _CACHES.sub("", name)
    path = local_path(name)
    if path is None or not path.exists():
        return name
    status = path.stat()  # some network file systems give every file the number 0
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def matches(path: Path) -> list[str]:
    """The files that an absolute path or glob means. What exists under its name is no pattern."""
    if os.path.lexists(path):
        return [str(path)]
    folder = next(filter(os.path.isdir, path.parents), Path(path.anchor))
    found = glob.glob(str(path.relative_to(folder)), root_dir=folder, recursive=True)  # noqa: PTH207
    return sorted(str(folder / name) for name in found if not (folder / name).is_dir())


def _expand(pattern: str) -> list[str]:
    path = local_path(pattern)
    if path is None:
        return [pattern]
    if found := matches(path):
        return found
    problem = "no file matches" if glob.has_magic(pattern) else "there is no file"
    names = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
    raise FileNotFoundError(
        f"{problem} {pattern}; the nearest in its folder: {_arguments.nearest(path.name, names, 3)}"
    )


def patterns_of(files: Any) -> Iterable[Any]:
    """One path or several, as several."""
    patterns = [files] if isinstance(files, str | os.PathLike) else files
    if not isinstance(patterns, Iterable) or isinstance(patterns, dict | bytes):
        raise TypeError(f"files must be a path, a glob or a list of them, not {files!r}")
    return patterns


def find_files(files: Any) -> list[str]:
    """Expand paths and globs to absolute paths, which workers in other folders can open too."""
    found: dict[Hashable, str] = {}
    for pattern in patterns_of(files):
        for name in _expand(os.fsdecode(pattern)):
            found.setdefault(_identity(name), name)
    if not found:
        raise ValueError("files is an empty list; give at least one path")
    return list(found.values())
