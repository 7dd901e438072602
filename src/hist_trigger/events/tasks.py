"""The work on some files, as it is done in this process or sent to a worker."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._typing import AnyHist
from .chunks import Filler
from .job import Job
from .merging import Packed, empty_histogram
from .opening import open_events
from .reading import Chunks, Reader


class Part(NamedTuple):
    """Some chunks of a file, and the outline that its reader has made."""

    chunks: Chunks
    outline: Any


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
    left: dict[str, Part] = field(default_factory=dict)


def _fill(h: AnyHist, filler: Filler, path: str, chunks: Chunks, tally: Tally) -> None:
    for start, stop in chunks:
        filler.fill(h, start, stop, tally.dropped)
        tally.entries[path] += stop - start


def _plan(job: Job, source: Reader, pieces: int) -> tuple[Filler, Chunks] | None:
    """Check a file against the job, and cut it into chunks. An empty one needs no columns."""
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
        with open_events(path, job.tree) as source:
            if not (plan := _plan(job, source, 1)):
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
        with open_events(path, job.tree) as source:
            if not (plan := _plan(job, source, pieces)):
                continue
            filler, chunks = plan
            if len(chunks) > 1:
                report.left[path] = Part(chunks, source.outline)
            else:
                h = empty_histogram(job.axes, job.storage) if h is None else h
                _fill(h, filler, path, chunks, report.tally)
    report.filled = None if h is None else Packed(h)
    return report


def work(job: Job, share: dict[str, Part]) -> Report:
    """Fill some chunks of some files."""
    h, tally = empty_histogram(job.axes, job.storage), Tally()
    for path, (chunks, outline) in share.items():
        with open_events(path, job.tree, outline) as source:
            _fill(h, Filler(job, source), path, chunks, tally)
    return Report(tally, Packed(h))
