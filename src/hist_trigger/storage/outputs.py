"""Put a new file in its place, whole or not at all, without losing what was there."""

import itertools
import os
import shutil
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from .._typing import PathLike
from ..warnings import _warn

KEPT_STEM = 200  # the bytes of the old name that a kept file's name has; file systems allow 255


def resolve_target(path: PathLike) -> Path:
    """The resolved path of a file that is about to be written."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        if "://" in str(path):
            raise FileNotFoundError(f"cannot write {path}: it is a URL; give a local path")
        raise FileNotFoundError(f"cannot write {path}: create the folder {target.parent} first")
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder; give a file name")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is a device or a pipe; give a file name")
    return target


def _replaceable(target: Path, is_own: Callable[[Path], bool]) -> bool:
    try:
        return target.stat().st_size == 0 or is_own(target)
    except OSError:  # a file that cannot be read may hold anything
        return False


def _reserve_beside(target: Path) -> Path:
    """Create the first free one of name.kept1.suffix, name.kept2.suffix and so on."""
    suffix = "".join(target.suffixes[-2:]) if target.suffix.lower() == ".gz" else target.suffix
    stem = os.fsencode(target.name.removesuffix(suffix))[:KEPT_STEM].decode(errors="ignore")
    for number in itertools.count(1):
        kept = target.with_name(f"{stem}.kept{number}{suffix}")
        with suppress(FileExistsError):
            kept.touch(exist_ok=False)
            break
    return kept


def _keep_and_replace(target: Path, new: Path) -> Path:
    """Move ``target`` to a free name, which is returned, and ``new`` into its place."""
    kept = _reserve_beside(target)
    try:
        target.replace(kept)
    except OSError:
        kept.unlink()
        raise
    try:
        new.replace(target)
    except OSError:
        kept.replace(target)
        raise
    return kept


def put(
    path: PathLike, write: Callable[[Path], object], is_own: Callable[[Path], bool], kind: str
) -> None:
    """Let ``write`` make a temporary file, which takes the place of ``path`` only if all goes well.

    An empty file, or one for which ``is_own`` is true, is replaced and hands on its mode. Any other
    is kept under a new name, with a warning that it is no ``kind``.
    """
    target = resolve_target(path)
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        write(temporary)
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if not target.exists():
            temporary.replace(target)
        elif _replaceable(target, is_own):
            with suppress(PermissionError):  # some file systems have no modes
                shutil.copymode(target, temporary)
            temporary.replace(target)
        else:
            kept = _keep_and_replace(target, temporary)
            _warn(
                f"{path} held something other than {kind}, and that file is now {kept}; "
                "delete it if you do not need it, or move it back and choose another name"
            )
    finally:
        temporary.unlink(missing_ok=True)
