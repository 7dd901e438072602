"""Find the files that are there twice, byte for byte, while reading as little as possible."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path

from ..messages import Message
from ..warnings import _warn
from .files import PARQUET, blamed_on, format_of, is_url
from .partitions import partition_of

GLIMPSE = 2**14  # bytes at the start, in the middle and at the end, where nearly all files differ


def _outside(path: Path) -> Hashable:
    """The same bytes in another partition of a Parquet table are other events."""
    partition = partition_of(str(path))
    is_partitioned = partition and format_of(str(path)) == PARQUET
    return path.stat().st_size, tuple(partition.items()) if is_partitioned else ()


def _glimpses(path: Path) -> Hashable:
    size = path.stat().st_size
    digest = hashlib.sha256()
    with path.open("rb") as file:
        for start in (0, size // 2, max(size - GLIMPSE, 0)):
            file.seek(start)
            digest.update(file.read(GLIMPSE))
    return digest.digest()


def _whole(path: Path) -> Hashable:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _alike(paths: list[str], feature: Callable[[Path], Hashable]) -> list[list[str]]:
    """The groups of two or more files that share a feature."""
    groups = defaultdict(list)
    for path in paths:
        with blamed_on(path):
            groups[feature(Path(path))].append(path)
    return [group for group in groups.values() if len(group) > 1]


def warn_of_copies(paths: Iterable[str]) -> None:
    """Warn once if any of the local files are identical."""
    groups = [[path for path in paths if not is_url(path)]]
    for feature in (_outside, _glimpses, _whole):
        groups = [alike for group in groups for alike in _alike(group, feature)]
    if not groups:
        return
    original, copy, *_ = groups[0]
    others = sum(len(group) - 1 for group in groups) - 1
    cause = f"{copy} is an identical copy of {original}, so their events count twice"
    if others:
        cause += f", and {others} more of the files are copies"
    _warn(Message(cause, "leave the copies out"))
