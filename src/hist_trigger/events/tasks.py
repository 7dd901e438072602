"""The work on some files, as it is done in this process or sent to a worker."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from .._typing import AnyHist
from .chunks import Filler
from .files import open_file
from .job import Job
from .merging import Packed, empty_histogram
from .sources import Source

Chunks = list[tuple[int, int]]  # the first entry of each, and the one after its last


@dataclass
class Tally:
    """The entries that were read from each file, and those that were dropped for each reason."""

    entries: Counter[str] = field(default_factory=Counter)
    dropped: Counter[str] = field(default_factory=Counter)


@dataclass
class Report:
    """A worker's answer: what it has filled, and the files that it has left to be shared out."""

    tally: Tally = field(default_factory=Tally)
    filled: Packed | None = None
    left: dict[str, Chunks] = field(default_factory=dict)


def _fill(h: AnyHist, filler: Filler, path: str, chunks: Chunks, tally: Tally) -> None:
    for start, stop in chunks:
        filler.fill(h, start, stop, tally.dropped)
        tally.entries[path] += stop - start


def _plan(job: Job, file: object, path: str, pieces: int) -> tuple[Filler, Chunks] | None:
    """Check a file against the job, and cut it into chunks. An empty tree needs no branches."""
    source = Source(file, path, job.tree)
    if not source.entries:
        return None
    filler = Filler(job, source)
    return filler, filler.ranges(pieces)


def fill_here(
    job: Job, h: AnyHist, paths: Iterable[str], advance: Callable[[float], object]
) -> Tally:
    """Fill whole files into ``h``, and ``advance`` by shares of a file."""
    tally = Tally()
    for path in paths:
        with open_file(path) as file:
            if not (plan := _plan(job, file, path, 1)):
                advance(1)
                continue
            filler, chunks = plan
            for start, stop in chunks:
                _fill(h, filler, path, [(start, stop)], tally)
                advance((stop - start) / filler.source.entries)
    return tally


def survey(job: Job, paths: list[str], pieces: int) -> Report:
    """Cut each file into chunks. One that is a single chunk is filled while it is open."""
    h, report = None, Report()
    for path in paths:
        with open_file(path) as file:
            if not (plan := _plan(job, file, path, pieces)):
                continue
            filler, chunks = plan
            if len(chunks) > 1:
                report.left[path] = chunks
            else:
                h = empty_histogram(job.axes, job.storage) if h is None else h
                _fill(h, filler, path, chunks, report.tally)
    report.filled = None if h is None else Packed(h)
    return report


def work(job: Job, share: dict[str, Chunks]) -> Report:
    """Fill some chunks of some files."""
    h, tally = empty_histogram(job.axes, job.storage), Tally()
    for path, chunks in share.items():
        with open_file(path) as file:
            _fill(h, Filler(job, Source(file, path, job.tree)), path, chunks, tally)
    return Report(tally, Packed(h))
