"""What all tables share: how a column is found by its name, and how rows are cut into chunks."""

import importlib
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from typing import Any

from ... import _arguments
from ..expressions import QUOTED, quoted
from ..reading import CHUNK, CHUNK_BYTES, SHORTEST_CHUNK, Chunks

VALUE_BYTES = 8  # what a value takes in an expression, however well it was packed


def library(module: str, path: str) -> Any:
    """Import a module of the extra that reads tables."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"reading {path} needs {module.partition('.')[0]} ({_arguments.reason(error)}); "
            "install hist-trigger's extra 'tables', as in pip install 'hist-trigger[tables]'"
        ) from error


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


class Names(Collection[str]):
    """The names of a table's columns. Letter case and stray spaces count only where they must."""

    def __init__(self, names: Sequence[str], where: str) -> None:
        self._names, self._where = names, where
        self._alike = defaultdict[str, list[int]](list)
        for position, name in enumerate(names):
            self._alike[_folded(name)].append(position)

    def __iter__(self) -> Iterator[str]:
        return filter(None, self._names)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __contains__(self, text: object) -> bool:
        """A plain word must match exactly here, or a column "PI" would hide the constant pi."""
        if not isinstance(text, str):
            return False
        return text in self._names if text.isidentifier() else bool(self.matches(text))

    def matches(self, name: str) -> list[int]:
        """The positions of the columns that a name may mean."""
        alike = self._alike.get(_folded(name), [])
        return [position for position in alike if self._names[position] == name] or alike

    def position(self, name: str, hint: str = "") -> int:
        """The position of the one column that a name means. The ``hint`` is for an unknown one."""
        found = self.matches(name)
        if not found:
            nearest = _arguments.nearest(name[:QUOTED], self)
            raise ValueError(
                f"{self._where} has no column {quoted(name)}; the nearest: {nearest}{hint}"
            )
        if len(found) > 1:
            spellings = [self._names[position] for position in found]
            listed = " and ".join(f"{self._names[i]!r} (column {i + 1})" for i in found)
            exact = "write it exactly as there, or " if len(set(spellings)) > 1 else ""
            raise ValueError(
                f"the name {name!r} is ambiguous in {self._where}, which has {listed}; "
                f"{exact}rename one of them"
            )
        return found[0]


def even_chunks(rows: int, row_bytes: float, step: int | None, pieces: int) -> Chunks:
    """Chunks of ``step`` rows, or else at least about so many ``pieces`` that fit into memory."""
    if step is None:
        fitting = max(int(CHUNK_BYTES / max(row_bytes, 1)), 1)
        step = min(CHUNK, fitting, max(-(-rows // pieces), SHORTEST_CHUNK))
    return list(pairwise([*range(0, rows, step), rows]))
