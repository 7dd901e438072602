"""Refuse numbers of bins that make no sense or are past a limit, before any work is done."""

import argparse
import math

from .._typing import AnyHist
from ..events.limits import MOST_SLICES, check_cells

MOST_BINS = {
    "online": 1_000_000,  # more than the steps of any trigger's digital scale
    "offline": 10_000,  # over a thousand for each resolution of any turn-on
    "by": MOST_SLICES,
}


def _check_count(role: str, count: float, what: str, remedy: str) -> None:
    if count > MOST_BINS[role]:
        unit = "slices" if role == "by" else f"{role} bins"
        raise ValueError(
            f"{what} {count:,.12g} {unit}, and the limit is {MOST_BINS[role]:,}; {remedy}"
        )


def check_flags(args: argparse.Namespace) -> None:
    """Check ``--online-bins``, ``--offline-bins`` and ``--by-bins``."""
    shape = []
    for role in MOST_BINS:
        if (bins := getattr(args, f"{role}_bins", None)) is None:
            continue
        count, low, high = bins
        if not (all(map(math.isfinite, bins)) and count >= 1 and count % 1 == 0 and low < high):
            raise ValueError(
                f"--{role}-bins {count:g} {low:g} {high:g} must be a whole number of bins, "
                "then a lower and a higher end"
            )
        _check_count(role, count, f"--{role}-bins asks for", "use fewer")
        shape.append(count + 2)
    check_cells(shape, "the bins ask for", "use fewer")


def check_histogram(h: AnyHist, roles: dict[str, int]) -> None:
    """Check the axes of a histogram that has been read."""
    for i, axis in enumerate(h.axes):
        role = {position: role for role, position in roles.items()}.get(i, "by")
        _check_count(role, axis.size, "the histogram has", "rebin it")
