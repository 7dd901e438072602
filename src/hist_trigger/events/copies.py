"""Find the files that are there twice, byte for byte, while reading as little as possible."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path

from ..messages import Message
from ..warnings import _warn
from .files import PARQUET, blamed_on, format_of, is_url
from .partitions import partition_of

# Bytes that are compared at the start, middle and end of two files before all of them are. Nearly
# all files differ there.
SAMPLED_BYTES = 2**14


def _size_and_partition(path: Path) -> Hashable:
    """A file's size and Parquet partition. The same bytes in another partition are other events."""
    partition = partition_of(str(path))
    is_partitioned = partition and format_of(str(path)) == PARQUET
    return path.stat().st_size, tuple(partition.items()) if is_partitioned else ()


def _sampled_hash(path: Path) -> Hashable:
    """A hash of a few bytes from the start, the middle and the end of a file."""
    size = path.stat().st_size
    digest = hashlib.sha256()
    with path.open("rb") as file:
        for start in (0, size // 2, max(size - SAMPLED_BYTES, 0)):
            file.seek(start)
            digest.update(file.read(SAMPLED_BYTES))
    return digest.digest()


def _full_hash(path: Path) -> Hashable:
    """A hash of all bytes of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _alike(paths: list[str], feature: Callable[[Path], Hashable]) -> list[list[str]]:
    """The groups of two or more files for which the function ``feature`` gives the same value."""
    groups = defaultdict(list)
    for path in paths:
        with blamed_on(path):
            groups[feature(Path(path))].append(path)
    return [group for group in groups.values() if len(group) > 1]


def warn_of_copies(paths: Iterable[str]) -> None:
    """Warn once if any of the local files are identical."""
    groups = [[path for path in paths if not is_url(path)]]
    for feature in (_size_and_partition, _sampled_hash, _full_hash):
        groups = [alike for group in groups for alike in _alike(group, feature)]
    if not groups:
        return
    original, copy, *_ = groups[0]
    others = sum(len(group) - 1 for group in groups) - 1
    cause = f"{copy} is an identical copy of {original}, so their events count twice"
    if others:
        cause += f", and {others} more of the files are copies"
    _warn(Message(cause, "leave the copies out"))
