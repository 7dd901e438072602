"""Fill a histogram from files of events."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, cast

import boost_histogram as bh
import hist
import numpy as np

from .. import binning
from .._progress import progress_bar
from .._typing import AnyHist, BoostHist, Function, PathLike
from .._workers import require_executor
from ..warnings import _warn
from . import formats, remarks


def _start(h: BoostHist, weighted: bool) -> AnyHist:
    """A copy of the user's histogram, with a storage that keeps squared weights if need be."""
    if not isinstance(h, bh.Histogram):
        raise TypeError(f"h must be a hist or boost-histogram to fill, not {type(h).__name__}")
    cells = binning.read(h, "h")
    result = cast(AnyHist, h.copy() if isinstance(h, hist.BaseHist) else hist.Hist(h.copy()))
    if not weighted or issubclass(h.storage_type, bh.storage.Weight):
        return result
    promoted = binning.build(cells.axes, cells.sumw, cells.sumw2, type(result))
    vars(promoted).update(vars(result))
    return promoted


def _sort_new_categories(h: AnyHist, before: BoostHist) -> AnyHist:
    """Workers find categories in any order; sorting the new ones makes the result reproducible."""
    for i, (axis, old) in enumerate(zip(h.axes, before.axes, strict=True)):
        if binning.is_category(axis) and axis.size > old.size:
            labels = list(axis)
            order = [*range(old.size), *sorted(range(old.size, axis.size), key=labels.__getitem__)]
            ordered = type(axis)([labels[j] for j in order], growth=True)
            vars(ordered).update(vars(axis))
            result = type(h)(*h.axes[:i], ordered, *h.axes[i + 1 :], storage=h.storage_type())
            result.view(flow=True)[...] = np.take(h.view(flow=True), order, axis=i)
            vars(result).update(vars(h))
            h = result
    return h


def _check_formula(formula: object, what: str) -> None:
    if not (callable(formula) or isinstance(formula, str)):
        raise TypeError(f"{what} must be an expression or a function of a chunk, not {formula!r}")


def _report_empty(empty: list[str], files: int, name: str | None) -> None:
    """Warn of the files that hold no entry, or refuse if that is all of them."""
    if not empty:
        return
    what = "the tree" if formats.format_of(empty[0]) == formats.ROOT else "the table"
    what += f" {name!r}" if name else ""
    if len(empty) == files:
        raise ValueError(f"{what} is empty in {empty[0]}; check what wrote the file")
    _warn(f"{what} is empty in {len(empty)} of the files, such as {empty[0]}")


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
        The histogram. With ``weight``, the copy has Weight storage.
    files
        A path, a glob, a URL, or a list of them: ROOT, Parquet, HDF5, CSV or TSV files. A file
        that is given twice is read once.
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

    Warns
    -----
    TriggerWarning
        With the number of entries that were dropped for a NaN or a missing value, and of the lines
        of a text table that hold no event.
    """
    from .job import Job, by_axis
    from .naming import find_named
    from .paths import find_files
    from .scheduling import run

    total = _start(h, bool(weight))
    if not isinstance(tree, str | None):
        raise TypeError(f'tree must be a name, such as "Events", not {tree!r}')
    if not (callable(columns) or isinstance(columns, Mapping)):
        raise TypeError(f"columns must map axis names to expressions, not {columns!r}")
    formulas = columns if callable(columns) else by_axis(total.axes, columns, "columns")
    for formula in () if callable(formulas) else formulas:
        _check_formula(formula, "each column")
    for what, formula in (("cut", cut), ("weight", weight)):
        _check_formula("" if formula is None else formula, what)
    if executor is not None:
        require_executor(executor)
    if step is not None and not (isinstance(step, int | np.integer) and step > 0):
        raise ValueError(f"step must be a positive whole number of entries, not {step!r}")
    paths, name = find_named(files) if tree is None else (find_files(files), tree)
    axes = tuple(map(copy.copy, total.axes))  # those of the histogram itself may grow
    job = Job(axes, total.storage_type(), name or None, formulas, cut or None, weight or None, step)
    with progress_bar(len(paths), "files", progress, fractions=True) as advance:
        tally = run(job, total, paths, executor, advance)
    _report_empty([path for path in paths if not tally.entries[path]], len(paths), name)
    for message in remarks.messages(tally.dropped, tally.entries.total()):
        _warn(message)
    return _sort_new_categories(total, h)
