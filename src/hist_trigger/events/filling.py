"""``fill``: fill a histogram from files of events, in this process or on an executor.

On an executor, each task fills a histogram of its own and sends it back, so tasks are few and may
span many files. A first round of tasks opens the files and fills the small ones. A second round
shares out the chunks of the large ones.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import boost_histogram as bh
import hist
import numpy as np

from .. import binning
from .._progress import progress_bar
from .._typing import AnyHist, BoostHist, Function, PathLike
from .._workers import MOST_IN_TASK, Pool
from ..warnings import _warn
from .histograms import PackedHistogram, empty_histogram
from .reader import Ranges, Remarks

if TYPE_CHECKING:
    from .chunks import Job

PIECES = 16  # a few large files are split into at least this many tasks, so workers finish together
TASK_ENTRIES = 4_000_000  # the most entries in one task of a worker, which is a few seconds of work

Advance = Callable[[float], object]  # moves the progress bar on by a share of a file


def fill(
    h: BoostHist,
    files: PathLike | Iterable[PathLike],
    *,
    tree: str | None = None,
    columns: Mapping[Any, str | Function] | Function,
    cut: str | Function | None = None,
    weight: str | Function | None = None,
    executor: Any = None,
    progress: bool | None = None,
    step: int | None = None,
) -> AnyHist:
    """Return a copy of ``h`` filled from trees or tables, which are read in chunks.

    Parameters
    ----------
    h
        A hist or boost-histogram histogram. It is not changed.
    files
        A path, a glob, a URL, or a list of them: ROOT, Parquet, HDF5, CSV or TSV files. A file
        that is given twice is read once. A folder of Parquet files is one table.
    tree
        The name of the TTree, RNTuple or HDF5 group in each file. Without it, the name may follow
        the file, as in ``"events.root:Events"``, and is not needed if a file has only one.
    columns
        A branch, a column or an expression for each axis name. Or a function that takes a chunk,
        reads from it as ``chunk["name"]`` and returns the arrays by axis name.
    cut, weight
        Expressions in ROOT or Python spelling, or functions of a chunk. Values for each event
        are broadcast to those for each object.
    executor
        A ``concurrent.futures`` executor or a dask ``Client``. None works in this process.
    progress
        Whether to show a bar. None shows one in terminals and notebooks, on long work.
    step
        The number of entries in a chunk. None chooses it.

    Returns
    -------
    hist.Hist
        What ``h`` held, plus the entries of the files. With ``weight`` it has Weight storage. The
        labels that a growing category axis has gained are sorted.

    Raises
    ------
    OSError
        If a file is missing, unreadable or truncated. No partial histogram is returned.
    ValueError, TypeError
        If a column is unknown or an expression cannot be evaluated, with the reason.

    Warns
    -----
    TriggerWarning
        With the number of entries that were dropped for a NaN or a missing value, and of the lines
        of a text table that hold no event; and if two files are identical.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import hist, hist_trigger as ht
    >>> h = hist.new.Reg(3, 0, 30, name="offline").Double()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "events.csv")
    ...     _ = path.write_text("pt,eta\\n5,0.1\\n12,-1.0\\n17,0.4\\n25,3.0\\n")
    ...     filled = ht.fill(h, path, columns={"offline": "pt"}, cut="abs(eta) < 2.5")
    >>> filled.values()
    array([1., 2., 0.])
    """
    # These import uproot and awkward.
    from .chunks import Job, in_order_of_axes
    from .copies import warn_of_copies
    from .files import find_files, find_files_and_name

    total = _copy_to_fill(h, weighted=bool(weight))
    _check_arguments(tree, columns, cut, weight, step)
    pool = None if executor is None else Pool(executor)
    formulas = columns if callable(columns) else in_order_of_axes(total.axes, columns, "columns")
    if tree is None:
        paths, tree = find_files_and_name(files)
    else:
        paths = find_files(files)
    axes = tuple(copy.copy(axis) for axis in total.axes)  # those of the histogram itself may grow
    job = Job(axes, total.storage_type(), tree or None, formulas, cut or None, weight or None, step)
    with progress_bar(len(paths), "files", progress, fractions=True) as advance:
        if pool is None:
            remarks = _fill_here(job, total, paths, advance)
        else:
            remarks = _fill_on_pool(job, total, paths, pool, advance)
    _report_empty_files(paths, remarks, tree)
    warn_of_copies(path for path in paths if remarks.entries[path])
    for message in remarks.warnings():
        _warn(message)
    return _sort_new_categories(total, h)


def _copy_to_fill(h: BoostHist, weighted: bool) -> AnyHist:
    """A copy of the user's histogram, with a storage that keeps squared weights if need be."""
    if not isinstance(h, bh.Histogram):
        raise TypeError(f"h must be a hist or boost-histogram to fill, not {type(h).__name__}")
    contents = binning.read(h, "h")
    result = cast(AnyHist, h.copy() if isinstance(h, hist.BaseHist) else hist.Hist(h.copy()))
    if not weighted or issubclass(h.storage_type, bh.storage.Weight):
        return result
    with_weights = binning.build(contents.axes, contents.sumw, contents.sumw2, type(result))
    vars(with_weights).update(vars(result))
    return with_weights


def _check_formula(formula: object, what: str) -> None:
    if not (callable(formula) or isinstance(formula, str)):
        raise TypeError(f"{what} must be an expression or a function of a chunk, not {formula!r}")


def _check_arguments(
    tree: object, columns: object, cut: object, weight: object, step: object
) -> None:
    if not isinstance(tree, str | None):
        raise TypeError(f'tree must be a name, such as "Events", not {tree!r}')
    if not callable(columns):
        if not isinstance(columns, Mapping):
            raise TypeError(f"columns must map axis names to expressions, not {columns!r}")
        for formula in columns.values():
            _check_formula(formula, "each column")
    if cut is not None:
        _check_formula(cut, "cut")
    if weight is not None:
        _check_formula(weight, "weight")
    if step is not None and not (isinstance(step, int | np.integer) and step > 0):
        raise ValueError(f"step must be a positive whole number of entries, not {step!r}")


def _report_empty_files(paths: list[str], remarks: Remarks, name: str | None) -> None:
    """Warn of the files that hold no entry, or refuse if that is all of them."""
    from .files import ROOT, format_of

    empty = [path for path in paths if remarks.entries[path] == 0]
    if not empty:
        return
    what = "the tree" if format_of(empty[0]) == ROOT else "the table"
    if name:
        what += f" {name!r}"
    if len(empty) == len(paths):
        raise ValueError(f"{what} is empty in {empty[0]}; check what wrote the file")
    _warn(f"{what} is empty in {len(empty)} of the files, such as {empty[0]}")


def _sort_new_categories(h: AnyHist, before: BoostHist) -> AnyHist:
    """Sort the labels that growing axes have gained, as workers find them in any order."""
    for position, old_axis in enumerate(before.axes):
        axis = h.axes[position]
        if binning.is_category(axis) and axis.size > old_axis.size:
            labels = list(axis)
            new_bins = sorted(range(old_axis.size, axis.size), key=lambda i: labels[i])
            h = _reordered(h, position, [*range(old_axis.size), *new_bins])
    return h


def _reordered(h: AnyHist, position: int, order: list[int]) -> AnyHist:
    """A copy of a histogram with the bins of a growing category axis in another ``order``."""
    axes = list(h.axes)
    axis = axes[position]
    labels = list(axis)
    axes[position] = type(axis)([labels[i] for i in order], growth=True)
    vars(axes[position]).update(vars(axis))
    result = type(h)(*axes, storage=h.storage_type())
    result.view(flow=True)[...] = np.take(h.view(flow=True), order, axis=position)
    vars(result).update(vars(h))
    return result


# In this process


def _fill_here(job: "Job", h: AnyHist, paths: list[str], advance: Advance) -> Remarks:
    """Fill ``h`` from the files in this process."""
    remarks = Remarks()
    for path in paths:
        with job.open(path) as filler:
            if filler.reader.entries == 0:
                advance(1)
            for start, stop in filler.ranges(pieces=1):
                filler.fill(h, start, stop, remarks)
                advance((stop - start) / filler.reader.entries)
    return remarks


# On an executor


class _Part(NamedTuple):
    """Some chunks of one file, with its number of entries and any outline of a text table."""

    ranges: Ranges
    file_entries: int
    outline: Any


class _TaskResult(NamedTuple):
    """What a worker's task has filled, and the large files that it has left to be shared out."""

    remarks: Remarks
    filled: PackedHistogram | None
    large_files: dict[str, _Part]


def _fill_task(job: "Job", parts: Mapping[str, _Part | None], pieces: int) -> _TaskResult:
    """A worker's task: fill a part of each of some files into a histogram of its own.

    A file whose part is None is cut into about ``pieces`` chunks. It is filled if that gives a
    single chunk, and otherwise handed back to be shared out.
    """
    h = empty_histogram(job.axes, job.storage)
    remarks = Remarks()
    large_files = {}
    for path, part in parts.items():
        with job.open(path, part.outline if part else None) as filler:
            ranges = part.ranges if part else filler.ranges(pieces)
            if part is None and len(ranges) > 1:
                large_files[path] = _Part(ranges, filler.reader.entries, filler.reader.outline)
                continue
            for start, stop in ranges:
                filler.fill(h, start, stop, remarks)
    return _TaskResult(remarks, PackedHistogram(h) if remarks.entries else None, large_files)


def _shares(files: dict[str, _Part], pieces: int) -> Iterator[dict[str, _Part]]:
    """Group the chunks of all files into about ``pieces`` tasks, or more if those would be long."""
    all_entries = sum(part.file_entries for part in files.values())
    enough = min(all_entries / pieces, TASK_ENTRIES)
    share: dict[str, _Part] = {}
    entries = 0
    for path, part in files.items():
        for start, stop in part.ranges:
            if path not in share:
                share[path] = part._replace(ranges=[])
            share[path].ranges.append((start, stop))
            entries += stop - start
            if entries >= enough or len(share) == MOST_IN_TASK:
                yield share
                share = {}
                entries = 0
    if share:
        yield share


def _fill_on_pool(
    job: "Job", h: AnyHist, paths: list[str], pool: Pool, advance: Advance
) -> Remarks:
    """Fill ``h`` on workers: first the small files, and then the chunks of the large ones."""
    pool.require_sendable(job)
    remarks = Remarks()
    large_files: dict[str, _Part] = {}

    def collect(result: _TaskResult) -> None:
        if result.filled is not None:
            result.filled.add_to(h)
        remarks.add(result.remarks)
        large_files.update(result.large_files)

    capacity = pool.capacity()
    pieces = max(PIECES, capacity)
    pieces_per_file = math.ceil(pieces / len(paths))
    batch_size = min(math.ceil(len(paths) / capacity), MOST_IN_TASK)
    batches = [paths[first : first + batch_size] for first in range(0, len(paths), batch_size)]
    first_round = ((job, dict.fromkeys(batch), pieces_per_file) for batch in batches)
    for (_, batch, _), result in pool.as_they_come(_fill_task, first_round):
        collect(result)
        advance(len(batch) - len(result.large_files))

    shares = ((job, share, 1) for share in _shares(large_files, pieces))
    for _, result in pool.as_they_come(_fill_task, shares):
        collect(result)
        for path, entries in result.remarks.entries.items():
            advance(entries / large_files[path].file_entries)
    return remarks
