"""What the readers of all file formats share.

``Reader`` is their interface to ``fill``, and ``Remarks`` collects what they must warn of. The
readers of tables also find their columns, and split their rows into chunks, in one way.
"""

import math
import unicodedata
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from .. import _arguments
from ..messages import Message, Text, for_command, option
from .syntax import LONGEST_QUOTE, quoted

CHUNK_ENTRIES = 1_000_000  # the most entries in a chunk, unless the file's own clusters are larger
CHUNK_BYTES = 50_000_000  # the most memory for the columns of a chunk, which leaves room for copies
SHORTEST_CHUNK = 100  # the fewest entries in a part of a file that is given to a worker
VALUE_BYTES = 8  # the memory of one value in an expression, however tightly it was stored
MOST_LISTED = 40  # the most trees or tables that an error message lists

# The two reasons for which an entry is dropped.
MISSING = "a missing value"
NAN = "a NaN value or a weight that is not finite"

Ranges = list[tuple[int, int]]  # for each chunk, its first entry and the one after its last


@dataclass
class Remarks:
    """The entries that a fill has read and dropped, and its notes for warnings.

    A warning in another process is lost. So workers count what they meet, and ``fill`` warns once
    of the sum.
    """

    entries: Counter[str] = field(default_factory=Counter)
    """The number of entries that were read from each file."""
    dropped: Counter[str] = field(default_factory=Counter)
    """The number of dropped entries for each reason."""
    notes: Counter[tuple[str, str]] = field(default_factory=Counter)
    """How often each wording has been noted with each example."""

    def note(self, wording: str, example: str, count: int = 1) -> None:
        """Count a warning that drops no entry. ``wording`` holds {example}, maybe {count}."""
        self.notes[wording, example] += count

    def add(self, other: "Remarks") -> None:
        """Add the counts and notes of a worker."""
        self.entries.update(other.entries)
        self.dropped.update(other.dropped)
        self.notes.update(other.notes)

    def warnings(self) -> list[str]:
        """The texts to warn with: one for each kind of note, and one for the dropped entries."""
        counts: Counter[str] = Counter()
        first_examples: dict[str, str] = {}
        for (wording, example), count in sorted(self.notes.items()):
            counts[wording] += count
            first_examples.setdefault(wording, example)
        warnings: list[str] = []
        for wording, example in first_examples.items():
            python = wording.format(example=example, count=counts[wording])
            command = for_command(wording).format(example=example, count=counts[wording])
            warnings.append(Text(python, command))
        if self.dropped.total():
            dropped = describe_dropped(dict(sorted(self.dropped.items())))
            remedy = "exclude them with " + option("cut") + " if that is expected"
            warnings.append(Message(f"{dropped} of {self.entries.total()} events read", remedy))
        return warnings


def describe_dropped(dropped: dict[str, int]) -> str:
    """The start of a warning: how many entries were dropped, and why."""
    reasons = [f"{count} with {reason}" for reason, count in dropped.items() if count]
    return f"dropped {sum(dropped.values())} entries ({' and '.join(reasons)})"


def without_nan(columns: list[Any], weighted: bool, dropped: Counter[str]) -> list[Any]:
    """Drop from flat columns the entries with a NaN, and count them in ``dropped``.

    If they are ``weighted``, the last column holds the weights, which must be finite too.
    """
    faults = [np.isnan(column) for column in columns if column.dtype.kind == "f"]
    if weighted:
        faults.append(np.isinf(columns[-1]))
    if not any(fault.any() for fault in faults):
        return columns
    bad = np.any(faults, axis=0)
    dropped[NAN] += int(bad.sum())
    return [column[~bad] for column in columns]


class TextAsNumberError(ValueError):
    """Text was used where a number is needed, perhaps because of a stray word in a table."""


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
        """Refuse a name that cannot be read, or return the stored branches that it needs."""

    @abstractmethod
    def read(self, name: str, start: int, stop: int) -> Any:
        """Some entries of one branch or column, as an awkward array."""

    @abstractmethod
    def ranges(self, names: list[str], step: int | None, pieces: int) -> Ranges:
        """Split the entries into chunks of ``step``, or else into at least about ``pieces``.

        ``names`` are the columns that will be read. If there are none, any may be.
        """

    def remark(self, names: Collection[str], start: int, remarks: Remarks) -> None:
        """Note any warnings about the chunk at ``start``, from which ``names`` were read."""
        return

    def why_text(self, names: Iterable[str]) -> str | None:
        """A message that points to a stray word, if one has made any of these columns text."""
        return None


def longest_piece(entries: int, pieces: int) -> int:
    """The length of a chunk that splits ``entries`` into about ``pieces`` parts."""
    return max(math.ceil(entries / pieces), SHORTEST_CHUNK)


def ranges_of_length(entries: int, step: int) -> Ranges:
    """The start and stop of each chunk of ``step`` entries. The last has the rest."""
    return list(pairwise([*range(0, entries, step), entries]))


def even_ranges(rows: int, row_bytes: float, step: int | None, pieces: int) -> Ranges:
    """Split rows into chunks of ``step``, or else into at least ``pieces`` that fit into memory."""
    if step is None:
        rows_in_memory = max(int(CHUNK_BYTES / max(row_bytes, 1)), 1)
        step = min(CHUNK_ENTRIES, rows_in_memory, longest_piece(rows, pieces))
    return ranges_of_length(rows, step)


def _folded(name: str) -> str:
    """A column name without differences in letter case, spaces and Unicode spelling."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


class ColumnNames(Collection[str]):
    """The names of a table's columns. Case and stray spaces matter only between similar names."""

    def __init__(self, names: Sequence[str], table: str) -> None:
        self._names = names
        self._table = table
        self._positions: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self._positions.setdefault(_folded(name), []).append(position)

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._names if name)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __contains__(self, text: object) -> bool:
        if not isinstance(text, str):
            return False
        if text.isidentifier():  # it must match exactly, or a column "PI" would hide pi
            return text in self._names
        return bool(self.matches(text))

    def matches(self, name: str) -> list[int]:
        """The positions of the columns that a name may mean."""
        alike = self._positions.get(_folded(name), [])
        exact = [position for position in alike if self._names[position] == name]
        return exact or alike

    def position(self, name: str, hint: str = "") -> int:
        """The position of the one column that a name means. The ``hint`` is for an unknown one."""
        positions = self.matches(name)
        if not positions:
            nearest = _arguments.nearest(name[:LONGEST_QUOTE], self)
            raise ValueError(
                f"{self._table} has no column {quoted(name)}; the nearest: {nearest}{hint}"
            )
        if len(positions) > 1:
            listed = " and ".join(f"{self._names[i]!r} (column {i + 1})" for i in positions)
            remedy = "rename one of them"
            if len({self._names[i] for i in positions}) > 1:
                remedy = f"write it exactly as there, or {remedy}"
            raise ValueError(
                f"the name {name!r} is ambiguous in {self._table}, which has {listed}; {remedy}"
            )
        return positions[0]
