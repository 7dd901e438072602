"""From ``FILES:NAME`` and the flags to a histogram.

``locate`` finds what a source is. A stored histogram is then read by ``read_histogram``, and a tree
or a table is filled by an ``EventSource``. A "role" is what an axis is for, named as its flag:
online, offline, passed or by.
"""

import argparse
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import hist
import numpy as np

from .. import _arguments, binning
from .._typing import AnyHist, Axis
from ..api import load
from ..binning.efficiencies import passed_and_total
from ..binning.root import to_hist
from ..events import files
from ..events.automatic.further import further_axis
from ..events.copies import warn_of_copies
from ..events.files import blamed_on, open_root_file
from ..events.filling import fill
from ..events.hdf5 import open_hdf5
from ..events.histograms import TooLargeError, check_cells, renamed
from ..events.reader import MOST_LISTED
from ..events.sampling import Sample, sample
from ..events.trees import is_tree
from ..messages import Message, text_of
from ..results.efficiency import Efficiency
from ..warnings import _warn
from .flags import check_bin_count

_ONLY_FOR_EVENTS = ("online_bins", "offline_bins", "by_bins", "cut", "weight", "passed")
_TEST_OF_BITS = re.compile(r"(?<!&)&(?!&)")


@dataclass(frozen=True)
class Source:
    """An object of one name in several files. A Parquet or text table has an empty name."""

    paths: list[str]
    name: str
    classname: str
    """The class in ROOT, or a description such as "Parquet table"."""
    holds_events: bool


def _locate_in_root_file(
    paths: list[str], name: str, kinds: tuple[str, ...], events: bool
) -> Source:
    """Find the object ``name`` in the first file, or without a name its only usable object."""
    with open_root_file(paths[0]) as file, blamed_on(paths[0]):
        classes = file.classnames(cycle=False)
    trees = [key for key, classname in classes.items() if events and is_tree(classname)]
    usable = [key for key in classes if classes[key].startswith(kinds) or key in trees]
    preferred = trees or usable
    if not name and len(preferred) == 1:
        name = preferred[0]
    key = name.partition(";")[0]  # without the cycle
    if key in usable:
        return Source(paths, name, classes[key], holds_events=key in trees)
    if not name:
        problem = "no object is named"
    elif key in classes:
        problem = f"{name!r} is a {classes[key]}"
    else:
        problem = f"there is no {name!r}"
    raise ValueError(
        f"in {paths[0]}, {problem}; write FILE:NAME with one of its {len(usable)} usable objects: "
        f"{_arguments.nearest(name, usable, MOST_LISTED)}"
    )


def locate(sources: list[str], kinds: tuple[str, ...], events: bool) -> Source:
    """Find ``FILES:NAME``: an object whose class starts with one of ``kinds``, or ``events``.

    Without a name it is the file's only tree or table, or else its only usable object.
    """
    paths, name = files.find_files_and_name(sources)
    file_format = files.format_of(paths[0])
    if file_format == files.ROOT:
        return _locate_in_root_file(paths, name, kinds, events)
    if not events:
        raise ValueError(
            f"{paths[0]} is a table ({file_format}), and a {' or '.join(kinds)} is needed here; "
            "write FILE.root:NAME"
        )
    if file_format == files.HDF5:
        with open_hdf5(paths[0], name or None) as table:
            name = table.name
    return Source(paths, name, f"{file_format} table", holds_events=True)


# Stored histograms


def _read_from_file(path: str, name: str, part: str | None) -> AnyHist:
    """Read a histogram, or the "passed" or "total" ``part`` of a TEfficiency or a TProfile."""
    with open_root_file(path) as file:
        if name not in file:
            raise ValueError(f"{path} has no histogram {name!r}; leave that file out")
        with blamed_on(path):
            stored = file[name]
            is_profile = stored.classname.startswith("TProfile")
            stored = stored if part is None or is_profile else getattr(stored, part)
            shape = [len(axis) + 2 for axis in stored.axes]  # with the flow bins
        check_cells(shape, f"{path}:{name} has", "rebin it")
        with blamed_on(path):
            h = stored if is_profile else to_hist(stored)
    if is_profile:
        passed, total = passed_and_total(stored)
        return passed if part == "passed" else total
    contents = binning.read(h, f"{path}:{name}")
    return binning.build(contents.axes, contents.sumw, contents.sumw2)


def read_histogram(source: Source, part: str | None = None) -> AnyHist:
    """Sum a histogram, or the "passed" or "total" ``part`` of an object, over its files."""
    total = _read_from_file(source.paths[0], source.name, part)
    for path in source.paths[1:]:
        h = _read_from_file(path, source.name, part)
        if h.axes != total.axes:
            raise ValueError(f"{source.name!r} has other axes in {path}; leave that file out")
        total = total + h
    warn_of_copies(source.paths)
    return total


def refuse_event_flags(source: Source, args: argparse.Namespace) -> None:
    """Refuse the flags for cuts, weights and bins, which cannot apply to a stored histogram."""
    for flag in _ONLY_FOR_EVENTS:
        if getattr(args, flag, None) is not None:
            raise ValueError(
                f"--{flag.replace('_', '-')} applies to trees and tables, and {source.name!r} is a "
                f"{source.classname}; leave it out"
            )


def named_axes(h: AnyHist, args: argparse.Namespace, roles: tuple[str, ...]) -> dict[str, int]:
    """The position of each axis that a flag such as --online gives by position, name or title."""
    positions = {}
    for role in roles:
        key = getattr(args, role)
        if key is None:
            continue
        if key.lstrip("-").isdigit():
            key = int(key)
        elif key not in h.axes.name and h.axes.label.count(key) == 1:
            key = h.axes.label.index(key)
        positions[role] = binning.find_axis(h.axes, key, role)
    if len(set(positions.values())) < len(positions):
        flags = ", ".join(f"--{role}" for role in positions)
        raise ValueError(f"two of {flags} are the same axis; give different ones")
    return positions


def check_size(h: AnyHist, positions: dict[str, int]) -> None:
    """Refuse a histogram with too many bins on an axis. Axes not in ``positions`` hold slices."""
    roles = {position: role for role, position in positions.items()}
    for position, axis in enumerate(h.axes):
        check_bin_count(roles.get(position, "by"), axis.size, "the histogram has", "rebin it")


# Templates


def _is_saved_result(path: str) -> bool:
    """Whether a file holds an efficiency that this package has saved."""
    from ..storage.container import MANIFEST

    if files.format_of(path) != files.ROOT:
        return False
    with open_root_file(path) as file, blamed_on(path):
        return MANIFEST in file


def read_template(text: str | None) -> tuple["AnyHist | None", list[str]]:
    """The uncut histogram or the saved result of ``--template``, and the files that were read."""
    if text is None:
        return None, []
    try:
        paths, _ = files.find_files_and_name([text])
        if not _is_saved_result(paths[0]):
            source = locate([text], ("TH2",), events=False)
            return read_histogram(source), source.paths
        if len(paths) > 1:
            raise ValueError(f"it names {len(paths)} files, and results cannot be added; give one")
        return load(paths[0]), paths
    except (ValueError, OSError) as error:
        raise ValueError(f"--template {text}: " + text_of(error)) from error


def with_roles(template: AnyHist, h: AnyHist, positions: dict[str, int]) -> AnyHist:
    """Name the template's axes "online" and "offline" as the data's axes with the same titles.

    If the titles differ, the template is returned as it is, and its axes go by name or order.
    """
    if isinstance(template, Efficiency):
        return template
    roles = {h.axes[positions[role]].label: role for role in ("online", "offline")}
    if len(roles) < 2 or set(roles) != set(template.axes.label):
        return template
    cells = binning.read(template)
    axes = [renamed(axis, roles[axis.label], axis.label) for axis in template.axes]
    return binning.build(axes, cells.sumw, cells.sumw2)


# Trees and tables


def bracketed(expression: str) -> str:
    """An expression in brackets, to be part of a longer one. Any comment in it is ended first."""
    return f"({expression}\n)" if "#" in expression else f"({expression})"


class EventSource:
    """A tree or a table, with the expressions of --online, --offline, --passed and --by."""

    def __init__(
        self, source: Source, args: argparse.Namespace, roles: tuple[str, ...], executor: Any
    ) -> None:
        if args.by is not None or args.by_bins is not None:
            roles = (*roles, "by")
        absent = [f"--{role} EXPR" for role in roles if getattr(args, role) is None]
        if absent:
            name = f"{source.paths[0]}:{source.name}" if source.name else source.paths[0]
            raise ValueError(
                f"{name} holds events, so give {' and '.join(absent)}, each with the name of a "
                "column or an expression; for a histogram write FILE.root:NAME"
            )
        self.expressions: dict[str, str] = {role: getattr(args, role) for role in roles}
        self._paths = source.paths
        self._tree = source.name or None
        self._args = args
        self._executor = executor

    @cached_property
    def sample(self) -> Sample:
        """A random sample of the events that pass the cut, from which to choose bins."""
        cut = self._args.cut
        weight = self._args.weight
        drawn = sample(
            self._paths, tree=self._tree, columns=self.expressions, cut=cut, weight=weight
        )
        if drawn.entries == 0:
            remedy = "check that its columns have values"
            if cut:
                remedy += f", and --cut {cut!r}"
            raise ValueError(f"no entry of {self._paths[0]} is left to choose bins from; {remedy}")
        for role, values in drawn.values.items():
            if role != "by" and values.dtype.kind not in "biuf":
                remedy = "choose a numerical column"
                if role == "passed":
                    remedy += ", or compare it with =="
                raise ValueError(
                    f"--{role} {self.expressions[role]!r} is text, such as {str(values[0])!r}; "
                    f"{remedy}"
                )
        return drawn

    def given_axis(self, role: str, like: Axis | None = None) -> Axis | None:
        """The axis that a flag such as --online-bins gives, or else a copy of ``like``, or None."""
        label = self.expressions[role]
        bins = getattr(self._args, f"{role}_bins")
        if bins is None:
            return None if like is None else renamed(like, role, label)
        count, low, high = bins
        # A Regular axis fills some whole numbers that lie on its edges one bin too low.
        numbers = np.arange(count + 1)
        edges = (low * (count - numbers) + high * numbers) / count
        return hist.axis.Variable(edges, name=role, label=label)

    def by_axes(self, like: Axis | None = None) -> list[Axis]:
        """A list with the axis of --by, or an empty one. Each integer or word is a slice."""
        if "by" not in self.expressions:
            return []
        given = self.given_axis("by", like)
        if given is not None:
            return [given]
        values = self.sample.values["by"]
        label = self.expressions["by"]
        if values.dtype.kind in "SUO":
            return [hist.axis.StrCategory([], name="by", label=label, growth=True)]
        if np.isfinite(values).all() and (values % 1 == 0).all():
            return [hist.axis.IntCategory([], name="by", label=label, growth=True)]
        return [further_axis("by", label, values, self.sample.entries)]

    def fill(
        self, axes: list[Axis], further_cuts: tuple[str, ...] = (), weight: str | None = None
    ) -> AnyHist:
        """Fill a histogram on these axes from the events. Any axis of --by must be the last."""
        check_cells([axis.extent for axis in axes], "the histogram would have", "give fewer bins")
        cut = self._args.cut
        if further_cuts:
            cut = " && ".join(bracketed(part) for part in (cut, *further_cuts) if part)
        h: AnyHist = hist.Hist(*axes, storage=hist.storage.Weight())
        try:
            if axes[-1].traits.growth:  # refuse before a slice is made for each value
                slices = len(np.unique(self.sample.values["by"]))
                check_cells([*h.axes.extent[:-1], slices], "its slices would have", remedy="")
            h = fill(
                h,
                self._paths,
                tree=self._tree,
                columns={role: self.expressions[role] for role in h.axes.name},
                cut=cut,
                weight=weight or self._args.weight,
                executor=self._executor,
            )
        except TooLargeError as error:  # only the axis of --by can grow
            raise ValueError(
                f"--by {self._args.by} has too many values: {error.cause}; "
                "group them with --by-bins N LO HI"
            ) from error
        if "passed" in self.expressions and np.any(h.variances(flow=True)):
            self._warn_unless_flag()
        return h

    def _warn_unless_flag(self) -> None:
        """Warn if --passed looks like hit counts: it has several values, and tests no bits."""
        expression = self.expressions["passed"]
        values = self.sample.values["passed"]
        positive = np.unique(values[values > 0]).astype(float)
        is_flag = len(positive) < 2 or _TEST_OF_BITS.search(expression)
        if is_flag and np.all(positive % 1 == 0):
            return
        cause = (
            f"--passed {expression!r} takes values from {positive[0]:g} to {positive[-1]:g}, as "
            "hit counts or shares do, but each row counts as one event that passed"
        )
        remedy = (
            "if that is meant, write it as a comparison such as '... > 0'; otherwise give "
            "the column of the trials with --total"
        )
        _warn(Message(cause, remedy))
