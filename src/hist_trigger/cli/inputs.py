"""The histogram that the command's arguments describe."""

import argparse
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from typing import Any

import hist
import numpy as np

from .. import _arguments, binning
from .._typing import AnyHist, Axis, Function
from ..events.expressions import Expression
from ..events.files import blamed_on, open_file
from ..events.filling import fill
from ..events.limits import TooLargeError, check_cells
from ..events.sources import is_tree
from ..warnings import TriggerWarning
from .arguments import TREE_FLAGS
from .locating import Named


def read_histogram(source: Named) -> AnyHist:
    """The sum of the histogram over its files."""
    total = None
    for path in source.paths:
        with open_file(path) as file:
            if source.name not in file:
                raise ValueError(f"{path} has no histogram {source.name!r}; leave that file out")
            with blamed_on(path):
                stored = file[source.name]
                shape = [len(axis) + 2 for axis in stored.axes]
            check_cells(shape, f"{path}:{source.name} has", "rebin it")
            with blamed_on(path):
                stored = stored.to_hist()
        cells = binning.read(stored, f"{path}:{source.name}")
        h = binning.build(cells.axes, cells.sumw, cells.sumw2)
        if total is not None and total.axes != h.axes:
            raise ValueError(f"{source.name!r} has other axes in {path}; leave that file out")
        total = h if total is None else total + h
    assert total is not None
    return total


def _axis(role: str, expression: str | None, bins: list[float] | None) -> Axis:
    if role == "by" and bins is None:
        return hist.axis.IntCategory([], name=role, label=expression or "", growth=True)
    if expression is None or bins is None:
        raise ValueError(f"a tree needs --{role} EXPR and --{role}-bins N LO HI")
    count, low, high = bins
    # A Regular axis fills some whole numbers that lie on its edges one bin too low.
    edges = (low * (count - np.arange(count + 1)) + high * np.arange(count + 1)) / count
    return hist.axis.Variable(edges, name=role, label=expression)


@contextmanager
def _executor(args: argparse.Namespace) -> Iterator[Any]:
    if args.scheduler:
        try:
            from distributed import Client
        except ImportError:
            raise ImportError(
                "--scheduler needs dask; install hist-trigger's extra 'dask'"
            ) from None
        with Client(args.scheduler, timeout=10) as client:
            yield client
    elif args.workers is not None and args.workers != 1:
        if args.workers < 1:
            raise ValueError(f"--workers {args.workers} must be at least 1")
        with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
            yield pool
    else:
        yield None


def _count_slices(h: AnyHist, source: Named, args: argparse.Namespace, executor: Any) -> None:
    """Refuse a ``--by`` with too many values, before a whole slice is made for each of them."""

    def check(cut: str | None) -> None:
        options: dict[str, Any] = {"tree": source.name, "columns": {"by": args.by}, "cut": cut}
        with warnings.catch_warnings(action="ignore", category=TriggerWarning):  # they come again
            found = fill(hist.Hist(h.axes["by"]), source.paths, executor=executor, **options)
        check_cells([*h.axes.extent[:2], *found.axes.extent], "its slices would have", "")

    try:
        try:
            check(None)  # reads one branch only, and is enough unless the cut removes many values
        except ValueError:
            if args.cut is None:
                raise
            check(args.cut)
    except TooLargeError as error:
        raise ValueError(
            f"--by {args.by} has too many values: {error.problem}; "
            "group them with --by-bins N LO HI"
        ) from error


def events(source: Named, args: argparse.Namespace) -> tuple[AnyHist, dict[str, Any]]:
    """The histogram of events, and which of its axes are "online", "offline" and "by"."""
    given = {"online": args.online, "offline": args.offline, "by": args.by}
    if not is_tree(source.classname):
        for flag in TREE_FLAGS:
            if getattr(args, flag) is not None:
                raise ValueError(
                    f"--{flag.replace('_', '-')} applies to trees, and {source.name!r} is a "
                    f"{source.classname}; leave it out"
                )
        keys = {r: int(k) if k and k.lstrip("-").isdigit() else k for r, k in given.items()}
        return read_histogram(source), keys
    if args.by is None and args.by_bins is None:
        del given["by"]
    axes = [_axis(role, text, getattr(args, f"{role}_bins")) for role, text in given.items()]
    h = hist.Hist(*axes, storage=hist.storage.Weight())
    binning.place_threshold(_arguments.number(args.threshold, "--threshold"), axes[0], axes[1])
    options = {"tree": source.name, "columns": given, "cut": args.cut, "weight": args.weight}
    with _executor(args) as executor:
        if "by" in given and args.by_bins is None:
            _count_slices(h, source, args, executor)
        h = fill(h, source.paths, executor=executor, **options)
    return h, {"by": None} | {role: role for role in given}


def online_efficiency(text: str) -> float | Function:
    """A number, or a function from an expression in x."""
    expression = Expression(text, ("x",))
    if set(expression.names) - {"x"}:
        raise ValueError(f"--online-efficiency {text!r} must be a number or an expression in x")
    if not expression.names:
        return float(expression(str))
    return lambda x: np.asarray(expression(lambda name: x), dtype=float)
