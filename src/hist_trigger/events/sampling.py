"""Draw a representative sample of the entries, from which bins can be chosen.

Files may be sorted by run or by energy, so short windows of consecutive entries are read from all
over them. This goes in rounds of ever more windows and files, until enough values pass the cut.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import boost_histogram as bh
import numpy as np
from numpy.typing import NDArray

from .automatic.axes import SAMPLE_SIZE
from .chunks import Job
from .reader import Remarks

WINDOW = 10_000  # consecutive entries that are read together; fewer would take no less time
WINDOWS = 256  # windows in the first round of sampling, so that each part of a sorted file is seen
FILES = 128  # files in the first round of sampling; more are opened if these have too few values
GROWTH = 4  # the factor by which the windows or files grow in each round, when a cut is tight
MOST_JOINED = 20  # the most adjacent windows in one read, which bounds the memory


class Sample(NamedTuple):
    """Flat values by name, and the estimated number of such values in all the files."""

    values: dict[str, NDArray[Any]]
    entries: int


class _Reservoir:
    """Reservoir sampling: each entry draws a random key, and the SAMPLE_SIZE lowest keys stay."""

    def __init__(self) -> None:
        self.seen = 0
        self.columns: list[NDArray[Any]] = []
        self._keys = np.empty(0)
        self._random = np.random.default_rng(0)

    def add(self, columns: list[NDArray[Any]]) -> None:
        count = len(columns[0])
        if count == 0:
            return
        self.seen += count
        keys = np.concatenate([self._keys, self._random.random(count)])
        if self.columns:
            columns = [np.concatenate(pair) for pair in zip(self.columns, columns, strict=True)]
        first_dropped = (
            np.partition(keys, SAMPLE_SIZE)[SAMPLE_SIZE] if len(keys) > SAMPLE_SIZE else 1
        )
        kept = keys < first_dropped
        self._keys = keys[kept]
        self.columns = [column[kept] for column in columns]


def _rounds(count: int, first_size: int) -> Iterator[NDArray[np.intp]]:
    """Yield all numbers below ``count`` in growing sets, each spread evenly over that range."""
    done = np.empty(0, dtype=int)
    size = first_size
    while len(done) < count:
        spread = np.linspace(0, count - 1, min(size, count)).round().astype(int)
        yield np.setdiff1d(spread, done)
        done = np.union1d(done, spread)
        size *= GROWTH


def _ranges_of_windows(windows: NDArray[np.intp], entries: int) -> Iterator[tuple[int, int]]:
    """The first and the end entry of some windows of a file. Adjacent windows are joined."""
    for adjacent in np.split(windows, np.flatnonzero(np.diff(windows) > 1) + 1):
        start = int(adjacent[0]) * WINDOW
        stop = min((int(adjacent[-1]) + 1) * WINDOW, entries)
        yield from pairwise([*range(start, stop, MOST_JOINED * WINDOW), stop])


def _draw(job: Job, paths: list[str], numerical: list[str], reservoir: _Reservoir) -> float:
    """Add values from files to a reservoir until it is full, and estimate how many they hold.

    The columns that are named in ``numerical`` must hold no stray word.
    """
    entries = []
    outlines = []
    for path in paths:
        with job.open(path) as filler:
            entries.append(filler.reader.entries)
            outlines.append(filler.reader.outline)
    # The windows are numbered through all the files.
    first_windows = np.cumsum([0] + [math.ceil(count / WINDOW) for count in entries])
    seen_before = reservoir.seen
    entries_read = 0
    for windows in _rounds(first_windows[-1], WINDOWS):
        file_of_window = np.searchsorted(first_windows, windows, side="right") - 1
        for file in np.unique(file_of_window):
            in_file = windows[file_of_window == file] - first_windows[file]
            with job.open(paths[file], outlines[file]) as filler:
                message = filler.reader.why_text(numerical)
                if message:
                    raise ValueError(message)
                for start, stop in _ranges_of_windows(in_file, entries[file]):
                    reservoir.add(filler.flat_columns(start, stop, Remarks()))
                    entries_read += stop - start
        if reservoir.seen >= SAMPLE_SIZE:
            break
    return (reservoir.seen - seen_before) * sum(entries) / max(entries_read, 1)


def sample(
    paths: Sequence[str],
    *,
    tree: str | None,
    columns: Mapping[str, str],
    cut: str | None = None,
    weight: str | None = None,
) -> Sample:
    """A random sample of the values that ``fill`` would enter, with any weight under "weight".

    ``paths`` are absolute paths or URLs. The column "by" may mix words with numbers. The same files
    always give the same sample, and nothing is warned of.
    """
    formulas = tuple(columns.values())
    job = Job((), bh.storage.Double(), tree, formulas, cut or None, weight or None, step=None)
    numerical = [formula for role, formula in columns.items() if role != "by"]
    reservoir = _Reservoir()
    files_opened = 0
    values_in_opened = 0.0
    for files in _rounds(len(paths), FILES):
        values_in_opened += _draw(job, [paths[file] for file in files], numerical, reservoir)
        files_opened += len(files)
        if reservoir.seen >= SAMPLE_SIZE:
            break
    roles = list(columns)
    if weight:
        roles.append("weight")
    values = reservoir.columns or [np.empty(0) for _ in roles]
    entries = round(values_in_opened * len(paths) / files_opened)
    return Sample(dict(zip(roles, values, strict=True)), entries)
