"""Read the columns of a text table."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import awkward as ak
import numpy as np

from ... import remarks
from ...files import open_bytes
from ...formats import TEXT
from ...reading import Chunks, Reader
from ..columns import Names, even_chunks
from . import sums
from .decoding import TextFile
from .outline import Outline, outline_of
from .rows import TOTALS, Rows, Splitter
from .values import convert

CHUNK_BLOCKS = 2  # tens of thousands of rows, beside which a chunk's own cost is small
KEPT_BLOCKS = CHUNK_BLOCKS + 1  # so that the lines of a chunk are split once for all its columns


class TextTable(Reader):
    """A text table. Without an ``outline``, opening it reads the whole file."""

    is_table = True
    branches: Names
    outline: Outline

    def __init__(self, file: TextFile, outline: Outline | None) -> None:
        self.path, self._file = file.path, file
        self.outline = outline or outline_of(file)
        self.branches = Names(self.outline.header.names, self.path)
        self._splitter = Splitter(self.outline.header, self.path, self.outline.totals)
        self._blocks: dict[int, tuple[Rows, dict[int, Any]]] = {}
        if outline is None:
            self._leave_out_sums()
        self.entries = self.outline.firsts[-1]

    def _leave_out_sums(self) -> None:
        outline, blocks = self.outline, len(self.outline.spans)
        usable = [(i, kind) for i, kind in enumerate(outline.kinds) if not kind.problem]
        numeric = [i for i, kind in usable if kind.dtype not in ("str", "bool")]
        is_long = outline.firsts[-1] > sums.FEWEST_ROWS
        if is_long and sums.ends_with_sums(self._values, blocks, numeric):
            outline.leave_out(TOTALS, [self._block(blocks - 1)[0].lines[-1]])
            outline.firsts[-1] -= 1
            self._blocks.clear()

    def _block(self, block: int) -> tuple[Rows, dict[int, Any]]:
        """The rows of a block, and those of its columns that have been converted."""
        if block not in self._blocks:
            if len(self._blocks) == KEPT_BLOCKS:
                del self._blocks[next(iter(self._blocks))]
            span, firsts = self.outline.spans[block], self.outline.firsts
            rows = self._splitter.split(self._file.read(span), span.line)
            if len(rows.lines) < firsts[block + 1] - firsts[block]:
                raise OSError(f"{self.path} has changed while it was read; try again")
            self._blocks[block] = rows, {}
        return self._blocks[block]

    def _about(self, position: int, problem: object) -> str:
        return f"the column {self.outline.header.names[position]!r} of {self.path} {problem}"

    def _values(self, block: int, position: int) -> Any:
        rows, converted = self._block(block)
        if position not in converted:
            count = self.outline.firsts[block + 1] - self.outline.firsts[block]
            cells, kind = rows.columns[position][:count], self.outline.kinds[position]
            try:
                converted[position] = convert(cells, rows.lines, kind)
            except ValueError as error:
                raise ValueError(self._about(position, error)) from None
        return converted[position]

    def _hint(self, name: str) -> str:
        """For an unknown name, say which line was taken for the names."""
        header = self.outline.header
        for record in header.above[:-1]:
            if Names(record.cells, self.path).matches(name):
                return (
                    f". Line {record.line} has this name, but line {header.line} was taken for the "
                    "names; delete that line, or put units in [brackets]"
                )
        if self.outline.uses_code_page and not "".join(header.names).isascii():
            return ". The file is not UTF-8; save it as that if these names look wrong"
        return f" (the names are on line {header.line})"

    def _position(self, name: str) -> int:
        hint = "" if self.branches.matches(name) else self._hint(name)
        position = self.branches.position(name, hint)
        kind = self.outline.kinds[position]
        if kind.problem and kind.dtype != "str":
            raise ValueError(self._about(position, kind.problem))
        return position

    def check(self, name: str) -> list[str]:
        """Refuse an unknown name, and a column whose numbers are ambiguous."""
        self._position(name)
        return [name]

    def read(self, name: str, start: int, stop: int) -> Any:
        """Some rows of one column."""
        position, firsts = self._position(name), self.outline.firsts
        blocks = range(bisect_right(firsts, start) - 1, bisect_right(firsts, stop - 1))
        parts = [
            self._values(block, position)[max(start - firsts[block], 0) : stop - firsts[block]]
            for block in blocks
        ]
        values = ak.from_numpy(np.concatenate([part.data for part in parts]))
        missing = np.concatenate([np.ma.getmaskarray(part) for part in parts])
        return ak.mask(values, ~missing) if missing.any() else values

    def ranges(self, names: list[str], step: int | None, pieces: int) -> Chunks:
        """Cut the rows into chunks, at the ends of blocks if there are enough of those."""
        firsts, blocks = self.outline.firsts, len(self.outline.spans)
        if step is not None or blocks < pieces:
            return even_chunks(self.entries, 1, step, pieces)
        cuts = [*firsts[: -1 : min(CHUNK_BLOCKS, blocks // pieces)], self.entries]
        return [(start, stop) for start, stop in pairwise(cuts) if start < stop]

    def remark(self, asked: Collection[str], start: int, counts: Counter[str]) -> None:
        """With the first chunk, record the lines that are left out and labels in a code page."""
        if start:
            return
        for why, count in self.outline.left_out.items():
            where = f"line {self.outline.examples[why]:,} of {self.path}"
            remarks.note(counts, remarks.LEFT_OUT.format(why), where, count)
        kinds = [self.outline.kinds[self.branches.position(name)] for name in asked]
        if self.outline.uses_code_page and not all(kind.census.is_ascii for kind in kinds):
            remarks.note(counts, remarks.CODE_PAGE, self.path)

    def why_text(self, names: Iterable[str]) -> str | None:
        """A message if one of these columns holds numbers, and is text for a word among them."""
        for position in (position for name in names for position in self.branches.matches(name)):
            if problem := self.outline.kinds[position].problem:
                return self._about(position, problem)
        return None


@contextmanager
def open_text(path: str, outline: Outline | None) -> Iterator[TextTable]:
    """Open a text table."""
    with open_bytes(path, TEXT) as stream:
        yield TextTable(TextFile(stream, path), outline)
