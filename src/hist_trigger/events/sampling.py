"""Draw a fair sample of the entries, from which bins can be chosen.

Files may be sorted by run or by energy, so short windows are read from all over them.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import boost_histogram as bh
import numpy as np
from numpy.typing import NDArray

from .chunks import Filler
from .job import Job
from .opening import open_events
from .reading import Chunks

SIZE = 300_000  # values; several hundred of them lie beyond the quantile of 99.9%
WINDOW = 10_000  # entries that are read together; fewer would take no less time
WINDOWS = 256  # read before the first count, so that each part of a sorted file is seen
GROWTH = 4  # of the number of windows from one count to the next, when a cut is tight
JOINED = 20  # the most adjacent windows in one read, which bounds the memory
FILES = 128  # opened before the first count; more are opened if these have too few values


class Sample(NamedTuple):
    """Flat values by name, and the estimated number of such values in all the files."""

    values: dict[str, NDArray[Any]]
    entries: int


class _Reservoir:
    """Keeps each value that it is given with the same chance, and at most SIZE of them."""

    def __init__(self) -> None:
        self.seen, self.columns = 0, list[NDArray[Any]]()
        self._lots, self._random = np.empty(0), np.random.default_rng(0)

    def add(self, columns: list[NDArray[Any]]) -> None:
        if not len(columns[0]):
            return
        self.seen += len(columns[0])
        lots = np.concatenate([self._lots, self._random.random(len(columns[0]))])
        if self.columns:
            columns = [np.concatenate(pair) for pair in zip(self.columns, columns, strict=True)]
        keep = lots < (np.partition(lots, SIZE)[SIZE] if len(lots) > SIZE else 1)
        self._lots, self.columns = lots[keep], [column[keep] for column in columns]


def _rounds(count: int, first: int, growth: int) -> Iterator[list[int]]:
    """All numbers below ``count``, in growing sets that each spread evenly from end to end."""
    done, size = np.empty(0, dtype=int), first
    while len(done) < count:
        spread = np.linspace(0, count - 1, min(size, count)).round().astype(int)
        yield np.setdiff1d(spread, done).tolist()
        done, size = np.union1d(done, spread), size * growth


def _chunks(windows: list[int], entries: int) -> Chunks:
    """The ranges of entries of some windows of a file."""
    chunks: Chunks = []
    for window in windows:
        start, stop = window * WINDOW, min((window + 1) * WINDOW, entries)
        if chunks and chunks[-1][1] == start and stop - chunks[-1][0] <= JOINED * WINDOW:
            start = chunks.pop()[0]
        chunks.append((start, stop))
    return chunks


def _draw(job: Job, paths: list[str], numbers: list[str], reservoir: _Reservoir) -> float:
    """Read from these files until there are enough values. Return how many they hold in all."""
    entries, outlines = [], []
    for path in paths:
        with open_events(path, job.tree) as source:
            if source.entries:
                Filler(job, source)  # in HDF5 the columns decide how many rows there are
            entries.append(source.entries)
            outlines.append(source.outline)
    firsts = np.cumsum([0, *(-(-count // WINDOW) for count in entries)])
    before, read = reservoir.seen, 0
    for windows in _rounds(firsts[-1], WINDOWS, GROWTH):
        owners = np.searchsorted(firsts, windows, side="right") - 1
        for i in np.unique(owners):
            own = (np.array(windows)[owners == i] - firsts[i]).tolist()
            with open_events(paths[i], job.tree, outlines[i]) as source:
                filler = Filler(job, source)
                if message := source.why_text(numbers):
                    raise ValueError(message)
                for start, stop in _chunks(own, entries[i]):
                    reservoir.add(filler.values(start, stop, Counter()))
                    read += stop - start
        if reservoir.seen >= SIZE:
            break
    return (reservoir.seen - before) * sum(entries) / max(read, 1)


def sample(
    paths: Sequence[str],
    *,
    tree: str | None,
    columns: Mapping[str, str],
    cut: str | None = None,
    weight: str | None = None,
) -> Sample:
    """Up to SIZE of the values that ``fill`` would enter, with any weight under "weight".

    ``paths`` are as ``find_files`` returns them. The column "by" may mix words with
    numbers. The same files always give the same sample, and nothing is warned of.
    """
    formulas = tuple(columns.values())
    job = Job((), bh.storage.Double(), tree, formulas, cut or None, weight or None, None)
    numbers = [formula for key, formula in columns.items() if key != "by"]
    reservoir, held, opened = _Reservoir(), 0.0, 0
    for files in _rounds(len(paths), FILES, GROWTH):
        held += _draw(job, [paths[i] for i in files], numbers, reservoir)
        opened += len(files)
        if reservoir.seen >= SIZE:
            break
    keys = [*columns, *(["weight"] if weight else [])]
    values = reservoir.columns or [np.empty(0) for _ in keys]
    return Sample(dict(zip(keys, values, strict=True)), round(held * len(paths) / opened))
