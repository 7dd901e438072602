"""What a worker needs to know to fill its part."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import boost_histogram as bh

from .. import binning
from .._typing import Axis, Function

Formula = str | Function


@dataclass(frozen=True)
class Job:
    """What to fill from where. It goes out with every task, so it holds no cells."""

    axes: tuple[Axis, ...]
    storage: bh.storage.Storage
    tree: str | None
    columns: tuple[Formula, ...] | Function
    cut: Formula | None
    weight: Formula | None
    step: int | None


def by_axis(axes: tuple[Axis, ...], columns: Mapping[Any, Any], what: str) -> tuple[Any, ...]:
    """Put a mapping from axis names or positions into the order of the axes."""
    ordered = {binning.find_axis(axes, key, f"a key of {what}"): v for key, v in columns.items()}
    absent = [binning.axis_name(axis) or i for i, axis in enumerate(axes) if i not in ordered]
    if absent or len(ordered) < len(columns):
        raise ValueError(f"{what} must have exactly one entry for each axis, and lacks {absent}")
    return tuple(ordered[i] for i in range(len(axes)))
