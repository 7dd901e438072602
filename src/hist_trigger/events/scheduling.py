"""Run a job on the files, in this process or on an executor."""

import itertools
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from .._typing import AnyHist
from .job import Job
from .tasks import plan, work

PIECES = 16  # the fewest tasks to aim for, so that workers finish together
TASK_ENTRIES = 4_000_000  # chunks are joined into tasks up to this, as each opens its file anew


def _as_they_come(
    executor: Any, window: int, function: Callable[..., Any], calls: Iterable[tuple[Any, ...]]
) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Yield each call with its result. Few are under way at once, so results cannot pile up."""
    waiting, running = iter(calls), dict[Future[Any], tuple[Any, ...]]()
    try:
        while True:
            for call in itertools.islice(waiting, window - len(running)):
                running[executor.submit(function, *call)] = call
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def _tasks(ranges: list[tuple[int, int]], size: int) -> Iterator[list[tuple[int, int]]]:
    return (list(group) for _, group in itertools.groupby(ranges, lambda r: r[0] // size))


def run(
    job: Job, paths: list[str], executor: Any, advance: Callable[[float], object]
) -> Iterator[tuple[str, tuple[AnyHist, Counter[str], int]]]:
    """Yield the path and the result of each piece of work, and ``advance`` by shares of a file."""
    if executor is None:
        yield from ((path, work(job, path, None, advance)) for path in paths)
        return
    workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
    if hasattr(executor, "get_executor"):  # a dask Client, whose cluster may still grow
        workers = max(sum(executor.nthreads().values()), 32)
        executor = executor.get_executor(pure=False)
    pieces = max(PIECES, 2 * workers)
    plans = ((job, path, -(-pieces // len(paths))) for path in paths)
    files = [(call[1], r) for call, r in _as_they_come(executor, 4 * workers, plan, plans) if r]
    entries = {path: ranges[-1][1] for path, ranges in files}
    size = min(max(sum(entries.values()) // pieces, 1), TASK_ENTRIES)
    calls = ((job, path, task) for path, ranges in files for task in _tasks(ranges, size))
    for (_, path, _), result in _as_they_come(executor, 4 * workers, work, calls):
        advance(result[2] / entries[path])
        yield path, result
