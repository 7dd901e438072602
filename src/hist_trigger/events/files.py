"""Open files, and say what is wrong with one that cannot be read."""

import errno
import socket
import ssl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from http.client import HTTPException
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

import fsspec
import uproot

from .. import _arguments
from .formats import ROOT, by_suffix

_NETWORK_ERRORS = (ConnectionError, TimeoutError, socket.gaierror, ssl.SSLError, HTTPException)
_NO_ROUTE = (errno.ECONNREFUSED, errno.EHOSTUNREACH, errno.ENETUNREACH)


def _explained(path: str, kind: str, error: Exception) -> OSError:
    """The error to show for one that came up in reading a file."""
    reason = _arguments.reason(error)
    if isinstance(error, FileNotFoundError):
        what = (
            f"{path} is a link to no file"
            if Path(path).is_symlink()
            else f"there is no file {path}"
        )
        return FileNotFoundError(f"{what}; check the name, and that every worker can reach it")
    if isinstance(error, PermissionError):
        return PermissionError(f"{path} may not be read ({reason}); get access, or leave it out")
    if isinstance(error, ImportError):
        return OSError(f"reading {path} needs another package ({reason}); install it")
    if isinstance(error, _NETWORK_ERRORS) or getattr(error, "errno", None) in _NO_ROUTE:
        return ConnectionError(f"cannot fetch {path} ({reason}); check the address and the server")
    if "://" in path:
        return OSError(
            f"cannot read {path} ({reason}); check that the address leads to a whole {kind} file, "
            "or copy the file here"
        )
    return OSError(
        f"cannot read {path}, which may be truncated or no {kind} file ({reason}); "
        "copy it again, or leave it out"
    )


@contextmanager
def blamed_on(path: str, kind: str = ROOT) -> Iterator[None]:
    """Name the file in any of the many errors that a reader raises for a missing or damaged one."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise _explained(path, kind, error) from error


def _reader(path: str) -> dict[str, Any]:
    """The options that tell uproot how to get at the bytes. Its default is fsspec."""
    if "://" not in path:  # fsspec would take a "::" in the name for a chain of URLs
        return {"handler": uproot.MultithreadedFileSource, "use_threads": False}
    if path.startswith(("http://", "https://")) and not find_spec("aiohttp"):  # fsspec needs it
        return {"handler": uproot.MultithreadedHTTPSource}
    return {}


def _size(path: str) -> int:
    """The size of a local file, which must hold something."""
    if Path(path).is_dir():
        suffixes = (file.suffix for file in Path(path).glob("*") if by_suffix(file.name))
        example = Path(path, "*" + min(suffixes, default=".root"))
        raise IsADirectoryError(f"{path} is a folder; name its files, as in {example}")
    with blamed_on(path):
        size = Path(path).stat().st_size
    if size == 0:
        raise OSError(f"{path} is empty (0 bytes); copy it again, or leave it out")
    return size


@contextmanager
def open_file(path: str) -> Iterator[Any]:
    """Open a whole ROOT file, given as ``paths.find_files`` returns it."""
    size = None if "://" in path else _size(path)
    with blamed_on(path):
        file = uproot.open({path: None}, array_cache=None, **_reader(path))
    with file:
        if size is not None and size < file.file.fEND:
            raise OSError(
                f"{path} is truncated: it has {size:,} of its {file.file.fEND:,} bytes; "
                "copy it again, or leave it out"
            )
        yield file


@contextmanager
def open_bytes(path: str, kind: str) -> Iterator[IO[bytes]]:
    """Open a table's file, given as ``paths.find_files`` returns it."""
    if "://" not in path:
        _size(path)
    with ExitStack() as stack:
        with blamed_on(path, kind):
            if "://" in path:
                file = stack.enter_context(fsspec.open(path, "rb", expand=False))
            else:
                file = stack.enter_context(Path(path).open("rb"))
        yield file
