"""What every kind of file offers to ``fill``."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

CHUNK = 1_000_000  # the most entries in a chunk, unless the file's own clusters are larger
CHUNK_BYTES = 50_000_000
SHORTEST_CHUNK = 100  # entries; a file is not shared out in smaller parts than this
LISTED = 40  # the most trees or tables that a message lists

Chunks = list[tuple[int, int]]  # the first entry of each, and the one after its last


class Reader(ABC):
    """An open tree or table."""

    path: str
    entries: int
    branches: Collection[str]
    """The names that can be read, in order."""
    is_table = False
    outline: Any = None
    """What took long to learn about the file. Whoever opens it again can pass this on."""

    @abstractmethod
    def check(self, name: str) -> list[str]:
        """Refuse a name that no expression can use, or return the stored ones that it needs."""

    @abstractmethod
    def read(self, name: str, start: int, stop: int) -> Any:
        """Some entries of one branch or column, as an awkward array."""

    @abstractmethod
    def ranges(self, names: list[str], step: int | None, pieces: int) -> Chunks:
        """Cut the entries into chunks, and into at least about so many ``pieces``."""

    def remark(self, asked: Collection[str], start: int, counts: Counter[str]) -> None:
        """Record what the user should know of a chunk from which these names were read."""
        return

    def why_text(self, names: Iterable[str]) -> str | None:
        """A message if one of these columns holds numbers, and is text for a word among them."""
        return None
