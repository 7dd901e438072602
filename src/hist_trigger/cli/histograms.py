"""Histograms that are stored in ROOT files, and which of their axes a flag means."""

import argparse

from .. import binning
from .._typing import AnyHist
from ..events.files import blamed_on, open_file
from ..events.limits import check_cells
from .arguments import EVENT_FLAGS
from .locating import Named


def read_histogram(source: Named, part: str | None = None) -> AnyHist:
    """The sum over its files of a histogram, or of one ``part`` of a TEfficiency."""
    total = None
    for path in source.paths:
        with open_file(path) as file:
            if source.name not in file:
                raise ValueError(f"{path} has no histogram {source.name!r}; leave that file out")
            with blamed_on(path):
                stored = file[source.name] if part is None else getattr(file[source.name], part)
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


def refuse_event_flags(source: Named, args: argparse.Namespace) -> None:
    """A histogram cannot be cut, weighted or binned again."""
    for flag in EVENT_FLAGS:
        if getattr(args, flag, None) is not None:
            raise ValueError(
                f"--{flag.replace('_', '-')} applies to trees and tables, and {source.name!r} is a "
                f"{source.classname}; leave it out"
            )


def named_axes(h: AnyHist, args: argparse.Namespace, roles: tuple[str, ...]) -> dict[str, int]:
    """The position of each axis that its flag gives by position, name or title."""
    names, labels, found = h.axes.name, h.axes.label, {}
    for role in roles:
        if (key := getattr(args, role)) is not None:
            if key.lstrip("-").isdigit():
                key = int(key)
            elif key not in names and labels.count(key) == 1:
                key = labels.index(key)
            found[role] = binning.find_axis(h.axes, key, f"--{role}")
    if len(set(found.values())) < len(found):
        flags = ", ".join(f"--{role}" for role in found)
        raise ValueError(f"two of {flags} are the same axis; give different ones")
    return found
