"""From the paths, globs and URLs that the user has typed to an open file.

In this order: the format of a file, the files that a path or a glob means, the two parts of
``FILES:NAME``, and opening a file with an error that says what is wrong with it.
"""

import errno
import glob
import os
import re
import socket
import ssl
from collections.abc import Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from http.client import HTTPException
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import fsspec
import uproot

from .. import _arguments
from .partitions import parts_in

ROOT = "ROOT"
PARQUET = "Parquet"
HDF5 = "HDF5"
TEXT = "text"

# The first bytes of a file in each binary format.
_SIGNATURES = {b"root\0": ROOT, b"PAR1": PARQUET, b"\x89HDF\r\n": HDF5}
_SUFFIXES = {
    PARQUET: r"parquet|parq|pq",
    HDF5: r"h5|hdf5|hdf|he5|lh5",
    TEXT: r"(?:csv|tsv|tab|txt|dat)(?:\.(?:gz|bz2|xz))?",
    ROOT: r"root(?:\.\d+)?",
}

_FILE_URL = re.compile(r"(?:file|local):(?://(?:localhost(?=/))?|(?=/))(?P<path>.*)", re.I | re.S)
# The start of a URL with which fsspec keeps a copy of the file that follows.
_CACHES = re.compile(r"^(?:(?:simplecache|filecache|blockcache|cached)(?:://)?::)+")
# A URL up to the end of its host and port. In a chain such as zip://a::b.zip, it is the last URL.
_SERVER = re.compile(r"(?:[^?]*::)?[\w+.-]+://(?:\[[^]]*]|(?!::)[^/?])*")
_LONE_COLON = re.compile(r"(?<!:):(?!:|//)")

_NETWORK_ERRORS = (ConnectionError, TimeoutError, socket.gaierror, ssl.SSLError, HTTPException)
_NO_ROUTE = (errno.ECONNREFUSED, errno.EHOSTUNREACH, errno.ENETUNREACH)


def is_url(name: str) -> bool:
    """Whether a file name is a URL, such as root://host/file.root."""
    return "://" in name


# The format of a file


def _format_by_suffix(name: str) -> str | None:
    for file_format, suffixes in _SUFFIXES.items():
        if re.search(rf"\.(?:{suffixes})$", name, re.I):
            return file_format
    return None


def format_of(path: str) -> str:
    """A file's format, from its first bytes if it is local, or its suffix; by default ROOT."""
    if is_url(path):
        without_query = path.partition("?")[0]
        for link in without_query.split("::"):
            file_format = _format_by_suffix(link)
            if file_format:
                return file_format
        return ROOT
    # If the file cannot be opened, its reader will say what is wrong.
    with suppress(OSError), Path(path).open("rb") as file:
        start = file.read(max(len(signature) for signature in _SIGNATURES))
        for signature, file_format in _SIGNATURES.items():
            if start.startswith(signature):
                return file_format
    return _format_by_suffix(path) or ROOT


# Paths, globs and URLs


def _local_path(name: str) -> Path | None:
    """The absolute path that a path or a ``file://`` URL spells. None for any other URL."""
    url = _FILE_URL.fullmatch(name)
    if not url:
        return None if is_url(name) else _absolute(name)
    # fsspec takes such a URL to the letter, while Path.as_uri and browsers escape it.
    literal = _absolute(url["path"])
    unescaped = _absolute(unquote(url["path"]))
    without_query = _absolute(unquote(re.split("[?#]", url["path"])[0]))
    for path in (literal, unescaped, without_query):
        if os.path.lexists(path):
            return path
    return unescaped


def _absolute(name: str) -> Path:
    return Path(name).expanduser().absolute()


def file_on_disk(name: str) -> Path | None:
    """The local file that is read for a name, also through a chain like ``zip://a::b.zip``."""
    links = name.split("::")
    for first in range(len(links)):
        path = _local_path("::".join(links[first:]))
        if path is not None:
            return path
    return None


def _identity(name: str) -> Hashable:
    """A key that is the same for all spellings of one file, and for all links to it."""
    name = _CACHES.sub("", name)
    path = _local_path(name)
    if path is None or not path.exists():
        return name
    status = path.stat()
    if status.st_ino == 0:  # some network file systems give every file this number
        return path.resolve()
    return status.st_dev, status.st_ino


def _parquet_parts(folder: Path) -> list[str]:
    """The files of a folder that is one Parquet table; none for a Delta table with stale ones."""
    if not folder.is_dir() or (folder / "_delta_log").exists():
        return []
    parts = [str(path) for path in parts_in(folder)]
    return parts if all(format_of(part) == PARQUET for part in parts) else []


def _matching_files(path: Path) -> list[str]:
    """The files that an absolute path or glob means. An existing path is never taken as a glob."""
    if os.path.lexists(path):
        return _parquet_parts(path) or [str(path)]
    existing = (parent for parent in path.parents if os.path.isdir(parent))  # noqa: PTH112
    folder = next(existing, Path(path.anchor))
    pattern = str(path.relative_to(folder))
    names = glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207
    files = []
    for name in names:
        if not (folder / name).is_dir():
            files.append(str(folder / name))
        elif _format_by_suffix(name) == PARQUET:
            files += _parquet_parts(folder / name)
    return sorted(files)


def _expand(pattern: str) -> list[str]:
    """The files that a path, a glob or a URL means. Raises FileNotFoundError if there are none."""
    path = _local_path(pattern)
    if path is None:
        return [pattern]
    files = _matching_files(path)
    if files:
        return files
    problem = "no file matches" if glob.has_magic(pattern) else "there is no file"
    neighbours = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
    nearest = _arguments.nearest(path.name, neighbours, 3)
    raise FileNotFoundError(f"{problem} {pattern}; the nearest in its folder: {nearest}")


def _as_strings(files: Any) -> list[str]:
    """The user's ``files``, one path or several, as a list of strings."""
    patterns = [files] if isinstance(files, str | os.PathLike) else files
    if not isinstance(patterns, Iterable) or isinstance(patterns, dict | bytes):
        raise TypeError(f"files must be a path, a glob or a list of them, not {files!r}")
    return [os.fsdecode(pattern) for pattern in patterns]


def find_files(files: Any) -> list[str]:
    """Expand paths and globs to each file once, as absolute paths that workers can open too."""
    by_identity: dict[Hashable, str] = {}
    for pattern in _as_strings(files):
        for name in _expand(pattern):
            by_identity.setdefault(_identity(name), name)
    if not by_identity:
        raise ValueError("files is an empty list; give at least one path")
    return list(by_identity.values())


# FILES:NAME


def _end_by_disk(source: str) -> int | None:
    """Where FILES ends in ``FILES:NAME``: after the longest part that matches a local file."""
    if _local_path(source) is None:
        return None
    start = source.index(":") + 1 if source.startswith(("file:/", "local:/")) else 1
    colons = [i for i in range(start, len(source)) if source[i] == ":"]
    for end in [len(source), *reversed(colons)]:
        path = _local_path(source[:end])
        if path is not None and not path.is_dir() and _matching_files(path):
            return end
    return None


def _end_by_spelling(source: str) -> int:
    """Where FILES ends in ``FILES:NAME``, judged by the text alone.

    That is at the colon after a suffix such as ``.root``, or else at the last colon that is part of
    no port number and no folder.
    """
    server = _SERVER.match(source)
    start = server.end() if server else 1
    colons = [colon.start() for colon in _LONE_COLON.finditer(source, start)]
    for colon in reversed(colons):
        if _format_by_suffix(source[:colon]):
            return colon
    for colon in reversed(colons):
        rest = source[colon:].partition("?")[0]
        if not _format_by_suffix(rest):
            return colon
    return len(source)


def split_source(source: str) -> tuple[str, str]:
    """Split ``FILES:NAME``, where both parts may hold colons. Without a name, that is empty."""
    end = _end_by_disk(source)
    if end is None:
        end = _end_by_spelling(source)
    return source[:end], source[end + 1 :]


def find_files_and_name(sources: Any) -> tuple[list[str], str]:
    """Expand several ``FILES:NAME`` to their files and their common name, which may be empty."""
    patterns = []
    names = set()
    for source in _as_strings(sources):
        pattern, name = split_source(source)
        patterns.append(pattern)
        if name:
            names.add(name.strip("/") or "/")
    if len(names) > 1:
        raise ValueError(f"the sources name {' and '.join(sorted(names))}; use one name for all")
    paths = find_files(patterns)
    name = names.pop() if names else ""
    if name and all(format_of(path) in (PARQUET, TEXT) for path in paths):
        raise ValueError(f"{paths[0]} is a single table, which has no name; leave out ':{name}'")
    return paths, name


# Opening a file


def _explained(path: str, file_format: str, error: Exception) -> OSError:
    """Turn an error from reading a file into an OSError that names the file and a remedy."""
    reason = _arguments.reason(error)
    if isinstance(error, FileNotFoundError):
        is_link = Path(path).is_symlink()
        cause = f"{path} is a link to no file" if is_link else f"there is no file {path}"
        return FileNotFoundError(f"{cause}; check the name, and that every worker can reach it")
    if isinstance(error, PermissionError):
        return PermissionError(f"{path} may not be read ({reason}); get access, or leave it out")
    if isinstance(error, ImportError):
        return OSError(f"reading {path} needs another package ({reason}); install it")
    if isinstance(error, _NETWORK_ERRORS) or getattr(error, "errno", None) in _NO_ROUTE:
        return ConnectionError(f"cannot fetch {path} ({reason}); check the address and the server")
    if "checksum" in reason.lower():
        return OSError(f"{path} is damaged ({reason}); copy it again, or leave it out")
    if is_url(path):
        return OSError(
            f"cannot read {path} ({reason}); check that the address leads to a whole "
            f"{file_format} file, or copy the file here"
        )
    return OSError(
        f"cannot read {path}, which may be truncated or no {file_format} file ({reason}); "
        "copy it again, or leave it out"
    )


@contextmanager
def blamed_on(path: str, file_format: str = ROOT) -> Iterator[None]:
    """Reword any error inside this context as an OSError that names the file being read."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise _explained(path, file_format, error) from error


def _checked_size(path: str) -> int:
    """The size of a local file in bytes. Raises OSError for an empty file or a folder."""
    if Path(path).is_dir():
        known = [file for file in parts_in(Path(path)) if _format_by_suffix(file.name)]
        nearest = min(known, key=lambda file: (len(file.parts), file.suffix), default=None)
        levels = len(nearest.relative_to(path).parents) - 1 if nearest else 0
        example = Path(path, *["*"] * levels, "*" + (nearest.suffix if nearest else ".root"))
        raise IsADirectoryError(f"{path} is a folder; name its files, as in {example}")
    with blamed_on(path):
        size = Path(path).stat().st_size
    if size == 0:
        raise OSError(f"{path} is empty (0 bytes); copy it again, or leave it out")
    return size


def _uproot_options(path: str) -> dict[str, Any]:
    """The options that tell uproot how to get at the bytes. Its default is fsspec."""
    if not is_url(path):  # fsspec would take a "::" in the name for a chain of URLs
        return {"handler": uproot.MultithreadedFileSource, "use_threads": False}
    if path.startswith(("http://", "https://")) and not find_spec("aiohttp"):  # fsspec needs it
        return {"handler": uproot.MultithreadedHTTPSource}
    return {}


@contextmanager
def open_root_file(path: str) -> Iterator[Any]:
    """Open a ROOT file by its absolute path or URL, and refuse one that is truncated."""
    size = None if is_url(path) else _checked_size(path)
    with blamed_on(path):
        file = uproot.open({path: None}, array_cache=None, **_uproot_options(path))
    with file:
        if size is not None and size < file.file.fEND:
            raise OSError(
                f"{path} is truncated: it has {size:,} of its {file.file.fEND:,} bytes; "
                "copy it again, or leave it out"
            )
        yield file


@contextmanager
def open_bytes(path: str, file_format: str) -> Iterator[IO[bytes]]:
    """Open a file as a binary stream, by its absolute path or URL."""
    if not is_url(path):
        _checked_size(path)
    with ExitStack() as stack:
        with blamed_on(path, file_format):
            if is_url(path):
                file = stack.enter_context(fsspec.open(path, "rb", expand=False))
            else:
                file = stack.enter_context(Path(path).open("rb"))
        yield file
