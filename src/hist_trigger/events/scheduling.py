"""Run a job on the files, in this process or on an executor.

Each task fills a histogram of its own and sends it back, so tasks are few and may span many files.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

from .._typing import AnyHist
from .._workers import Pool
from .job import Job
from .tasks import Part, Report, Tally, fill_here, survey, work

PIECES = 16  # the fewest parts into which to cut few large files, so that workers finish together
TASK_ENTRIES = 4_000_000  # chunks are joined into tasks up to this, a few seconds of work
TASK_FILES = 50  # opening so many takes longer than sending a large histogram back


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
    pool, tally, left = Pool(executor), Tally(), dict[str, Part]()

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
