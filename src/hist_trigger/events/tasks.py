"""The work that is sent to each worker."""

from collections import Counter
from collections.abc import Callable, Iterable

from .._typing import AnyHist
from .chunks import Filler
from .files import open_file
from .job import Job
from .sources import Source


def plan(job: Job, path: str, pieces: int) -> list[tuple[int, int]]:
    """Check one file against the job, and cut it into chunks."""
    with open_file(path) as file:
        return Filler(job, Source(file, path, job.tree)).ranges(pieces)


def work(
    job: Job,
    path: str,
    ranges: Iterable[tuple[int, int]] | None,
    advance: Callable[[float], object] | None = None,
) -> tuple[AnyHist, Counter[str], int]:
    """Fill some chunks of one file, or all. Returns the histogram, the dropped and the entries."""
    h, dropped, entries = job.empty.copy(), Counter[str](), 0
    with open_file(path) as file:
        filler = Filler(job, Source(file, path, job.tree))
        for start, stop in filler.ranges(1) if ranges is None else ranges:
            filler.fill(h, start, stop, dropped)
            entries += stop - start
            if advance:
                advance((stop - start) / filler.source.entries)
    return h, dropped, entries
