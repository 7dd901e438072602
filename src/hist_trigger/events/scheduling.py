"""Run a job on the files, in this process or on an executor.

Each task fills a histogram of its own and sends it back, so tasks are few and may span many files.
"""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from .._typing import AnyHist
from .job import Job
from .tasks import Part, Report, Tally, fill_here, survey, work

PIECES = 16  # the fewest parts into which to cut few large files, so that workers finish together
TASKS_PER_WORKER = 2  # one runs and one waits; more would let results pile up in memory
TASK_ENTRIES = 4_000_000  # chunks are joined into tasks up to this, a few seconds of work
TASK_FILES = 50  # opening so many takes longer than sending a large histogram back
AWAITED_WORKERS = 32  # a guess at the size of a cluster that has no workers yet


class _Pool:
    """A ``concurrent.futures`` executor or a dask Client."""

    def __init__(self, executor: Any) -> None:
        self._client = executor if hasattr(executor, "get_executor") else None
        self._executor = executor if self._client is None else executor.get_executor(pure=False)

    def capacity(self) -> int:
        """The number of tasks to keep under way. It changes as a cluster grows."""
        if self._client is not None:
            workers = sum(self._client.nthreads().values()) or AWAITED_WORKERS
        else:
            workers = getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1
        return TASKS_PER_WORKER * int(workers)

    def as_they_come(
        self, function: Callable[..., Report], calls: Iterable[tuple[Any, ...]]
    ) -> Iterator[tuple[tuple[Any, ...], Report]]:
        """Yield each call with its result."""
        waiting, running = iter(calls), dict[Future[Report], tuple[Any, ...]]()
        try:
            while True:
                for call in itertools.islice(waiting, max(self.capacity() - len(running), 0)):
                    running[self._executor.submit(function, *call)] = call
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        finally:
            for future in running:
                future.cancel()


def _shares(files: dict[str, Part], pieces: int) -> Iterator[dict[str, Part]]:
    """Deal the chunks of all files out to about so many tasks, or to more if they are long."""
    size = min(sum(part.chunks[-1][1] for part in files.values()) / pieces, TASK_ENTRIES)
    share, entries = dict[str, Part](), 0
    for path, (chunks, outline) in files.items():
        for start, stop in chunks:
            share.setdefault(path, Part([], outline)).chunks.append((start, stop))
            entries += stop - start
            if entries >= size or len(share) == TASK_FILES:
                yield share
                share, entries = {}, 0
    if share:
        yield share


def run(
    job: Job, h: AnyHist, paths: list[str], executor: Any, advance: Callable[[float], object]
) -> Tally:
    """Fill the files into ``h``, and ``advance`` by shares of a file."""
    if executor is None:
        return fill_here(job, h, paths, advance)
    pool, tally, left = _Pool(executor), Tally(), dict[str, Part]()

    def collect(report: Report) -> None:
        if report.filled is not None:
            report.filled.add_to(h)
        tally.entries.update(report.tally.entries)
        tally.dropped.update(report.tally.dropped)
        left.update(report.left)

    capacity = pool.capacity()
    pieces = max(PIECES, capacity)
    count = min(math.ceil(len(paths) / capacity), TASK_FILES)
    per_file = math.ceil(pieces / len(paths))
    batches = ((job, paths[i : i + count], per_file) for i in range(0, len(paths), count))
    for (_, batch, _), report in pool.as_they_come(survey, batches):
        collect(report)
        advance(len(batch) - len(report.left))
    for _, report in pool.as_they_come(work, ((job, share) for share in _shares(left, pieces))):
        collect(report)
        advance(sum(read / left[path].chunks[-1][1] for path, read in report.tally.entries.items()))
    return tally
