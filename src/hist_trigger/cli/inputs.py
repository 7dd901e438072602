"""The histogram that the command's arguments describe."""

import argparse
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing import get_context
from typing import Any

import hist
import numpy as np

from .. import _arguments, binning
from .._typing import AnyHist, Axis, Function
from ..events.expressions import Expression
from ..events.files import blamed_on, find_files, open_file
from ..events.filling import fill
from ..events.sources import is_tree
from .arguments import TREE_FLAGS


@dataclass(frozen=True)
class Named:
    """An object of one name in several files."""

    paths: list[str]
    name: str
    classname: str


def locate(sources: list[str], kinds: tuple[str, ...]) -> Named:
    """Find ``FILES:NAME``, a tree or a histogram of one of the ``kinds``."""
    split = [source.rpartition(":") for source in sources]
    named = [bool(before) and not after.endswith(".root") for before, _, after in split]
    names = {part[2] for part, has in zip(split, named, strict=True) if has}
    if len(names) > 1:
        raise ValueError(f"the sources name {' and '.join(sorted(names))}; use one name for all")
    patterns = [p[0] if has else s for s, p, has in zip(sources, split, named, strict=True)]
    paths, name = find_files(patterns), names.pop().strip("/") if names else ""
    with open_file(paths[0]) as file, blamed_on(paths[0]):
        classes = file.classnames(cycle=False)
    trees = "TH2" in kinds
    usable = [k for k, c in classes.items() if c.startswith(kinds) or (trees and is_tree(c))]
    key = name.partition(";")[0]
    if key not in usable:
        found = f"{name!r} is a {classes[key]}" if key in classes else f"there is no {name!r}"
        raise ValueError(
            f"in {paths[0]}, {found if name else 'no object is named'}; write FILE:NAME with one "
            f"of its {len(usable)} usable objects: {_arguments.nearest(name, usable, 40)}"
        )
    return Named(paths, name, classes[key])


def read_histogram(source: Named) -> AnyHist:
    """The sum of the histogram over its files."""
    total = None
    for path in source.paths:
        with open_file(path) as file:
            if source.name not in file:
                raise ValueError(f"{path} has no histogram {source.name!r}; leave that file out")
            with blamed_on(path):
                stored = file[source.name].to_hist()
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
    if not (np.isfinite(bins).all() and count >= 1 and count == int(count) and low < high):
        raise ValueError(
            f"--{role}-bins {count:g} {low:g} {high:g} must be a whole number of bins, "
            "then a lower and a higher end"
        )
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
