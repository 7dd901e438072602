"""What a worker needs to know to fill its part."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .. import binning
from .._typing import AnyHist, Axis, Function

Formula = str | Function


@dataclass(frozen=True)
class Job:
    """What to fill from where. ``empty`` is never changed."""

    empty: AnyHist
    tree: str
    columns: tuple[Formula, ...] | Function
    cut: Formula | None
    weight: Formula | None
    step: int | None

    @property
    def axes(self) -> tuple[Axis, ...]:
        return tuple(self.empty.axes)


def by_axis(axes: tuple[Axis, ...], columns: Mapping[Any, Any], what: str) -> tuple[Any, ...]:
    """Put a mapping from axis names or positions into the order of the axes."""
    ordered = {binning.find_axis(axes, key, f"a key of {what}"): v for key, v in columns.items()}
    absent = [binning.axis_name(axis) or i for i, axis in enumerate(axes) if i not in ordered]
    if absent or len(ordered) < len(columns):
        raise ValueError(f"{what} must have exactly one entry for each axis, and lacks {absent}")
    return tuple(ordered[i] for i in range(len(axes)))
