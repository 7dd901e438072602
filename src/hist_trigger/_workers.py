"""Run calls in this process, on a ``concurrent.futures`` executor or on a dask cluster."""

import functools
import itertools
import math
import os
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, nullcontext
from typing import Any, TypeVar

from .warnings import _warn

TASKS_PER_WORKER = 2  # one runs and one waits; more would let results pile up in memory
AWAITED_WORKERS = 32  # a guess at the size of a cluster that has no workers yet
ROUNDS = 16  # the tasks for each worker, so that all finish together and the progress is smooth
# The most items in a task; with more it is long enough, and only its message grows.
MOST_IN_TASK = 50

Item = TypeVar("Item")
Result = TypeVar("Result")
Call = tuple[Any, ...]


class Pool:
    """A ``concurrent.futures`` executor or a dask Client."""

    def __init__(self, executor: Any) -> None:
        if isinstance(executor, type) or not hasattr(executor, "submit"):
            raise TypeError(
                "executor must be a concurrent.futures executor, such as ProcessPoolExecutor(4), "
                f"or a dask Client, not {executor!r}"
            )
        self._client = executor if hasattr(executor, "get_executor") else None
        self._executor = executor if self._client is None else executor.get_executor(pure=False)

    def capacity(self) -> int:
        """The number of tasks to keep under way. It changes as a cluster grows."""
        if self._client is not None:
            workers = sum(self._client.nthreads().values()) or AWAITED_WORKERS
        else:
            workers = getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1
        return TASKS_PER_WORKER * int(workers)

    def require_sendable(self, work: object) -> None:
        """Refuse work with a user's function that a process pool cannot send."""
        if isinstance(self._executor, futures.ProcessPoolExecutor):
            try:
                pickle.dumps(work)
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                raise TypeError(
                    f"a process pool cannot send your function to its workers ({error}); define it "
                    "at the top of a module, or use a dask Client, which takes any function"
                ) from error

    def as_they_come(
        self, function: Callable[..., Result], calls: Iterable[Call]
    ) -> Iterator[tuple[Call, Result]]:
        """Yield each call with its result.

        Dask repeats the work of a worker that dies. A process pool breaks as a whole, and then
        this process does what is left.
        """
        waiting = iter(calls)
        unsent: list[Call] = []
        running: dict[futures.Future[Result], Call] = {}
        try:
            while True:
                unsent += itertools.islice(waiting, max(self.capacity() - len(running), 0))
                while unsent:
                    running[self._executor.submit(function, *unsent[0])] = unsent[0]
                    del unsent[0]
                if not running:
                    return
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    result = future.result()
                    yield running.pop(future), result
        except futures.BrokenExecutor:
            _warn(
                "a worker of the pool has died or could not start, so this process does the rest "
                "of the work, and nothing is lost. Make a new pool; in a script, do so under "
                'if __name__ == "__main__"'
            )
            for call in itertools.chain(running.values(), unsent, waiting):
                yield call, function(*call)
        finally:
            for future in running:
                future.cancel()


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 - it has a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _OneThread:
    """Limits BLAS to one thread: more do not speed up small matrices, and those of workers collide.

    The limit holds for the whole process, so the last of its threads to finish lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_ONE_THREAD = _OneThread()


def _run_batch(
    function: Callable[[Item], Result], start: int, items: Sequence[Item]
) -> tuple[int, list[Result]]:
    """The results of the items, after the place at which they ``start`` among all."""
    with _ONE_THREAD:
        return start, [function(item) for item in items]


def _spread_over(
    pool: Pool,
    function: Callable[[Item], Result],
    items: Sequence[Item],
    advance: Callable[[float], object],
) -> list[Result]:
    pool.require_sendable(function)
    tasks = ROUNDS * pool.capacity() // TASKS_PER_WORKER
    size = min(math.ceil(len(items) / tasks), MOST_IN_TASK)
    starts = range(0, len(items), size)
    calls = ((function, start, items[start : start + size]) for start in starts)
    batches = {}
    for _, (start, batch) in pool.as_they_come(_run_batch, calls):
        batches[start] = batch
        advance(len(batch))
    return [result for start in starts for result in batches[start]]


def spread(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    executor: Any,
    advance: Callable[[float], object],
) -> list[Result]:
    """``function`` of each item, in their order. ``advance`` is told how many more are done."""
    pool = None if executor is None else Pool(executor)
    with _ONE_THREAD if len(items) > 1 else nullcontext():
        if pool is not None and len(items) > 1:
            return _spread_over(pool, function, items, advance)
        results = []
        for item in items:
            results.append(function(item))
            advance(1)
        return results
