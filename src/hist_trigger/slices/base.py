"""What the slices of every efficiency offer, counted or calibration-free."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .. import binning
from .._typing import Array, Axis
from ..checks.verdict import Check
from ..curves.curve import Curve

DISTINCT = 1e4  # bin widths from zero, up to which six digits name a bin
PLACEHOLDERS = ("xaxis", "yaxis", "zaxis", "by")  # the names from ROOT and from the command
NO_SUM = (
    "a sum over an axis adds efficiencies, which gives no efficiency; sum or rebin the histogram "
    "of events first, or pick one bin of that axis"
)


def axis_title(axes: Sequence[Axis], position: int) -> str:
    """What to call an axis in a message."""
    name = binning.axis_name(axes[position])
    name = binning.axis_label(axes[position], name) if name in PLACEHOLDERS else name
    return name or f"axis {position}"


def bin_title(axes: Sequence[Axis], position: int, index: int) -> str:
    """What to call one bin of an axis in a message."""
    axis = axes[position]
    if not 0 <= index < axis.size:
        place = "underflow" if index < 0 else "overflow"
    elif axis.traits.discrete:
        place = repr(axis[index])
    else:
        low, high = axis.edges[index : index + 2]
        # Time stamps need more than the usual digits to tell their bins apart.
        digits = 6 if abs(low) < DISTINCT * abs(high - low) else 14
        place = f"[{low:.{digits}g}, {high:.{digits}g})"
    return f"{axis_title(axes, position)} = {place}"


def per_axis(axes: Sequence[Axis], index: Any) -> list[Any]:
    """One item for each axis, from an index that hist has accepted."""
    items: list[Any] = [slice(None)] * len(axes)
    if isinstance(index, dict):
        for key, item in index.items():
            items[binning.find_axis(axes, key, "axis")] = item
        return items
    given = list(index) if isinstance(index, tuple) else [index]
    for i, item in enumerate(given):
        if item is Ellipsis:
            return given[:i] + items[len(given) - 1 :] + given[i + 1 :]
    return given


def offline_label(axis: Axis) -> str:
    """The label of a turn-on's axis."""
    return binning.axis_label(axis, "Offline value")


class Slices(ABC):
    """The axes of an efficiency and the means to compute everything on them. Never changed."""

    axes: tuple[Axis, ...]
    offline: int  # the position of the turn-on's axis
    shared: int | None = None  # that of an axis whose slices share events

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @property
    def further(self) -> list[int]:
        """The positions of the other axes."""
        return [i for i in range(len(self.axes)) if i != self.offline]

    @property
    def further_shape(self) -> tuple[int, ...]:
        return tuple(self.axes[i].size for i in self.further)

    @property
    def label(self) -> str:
        """The label of the turn-on's axis."""
        return offline_label(self.axes[self.offline])

    @abstractmethod
    def curves(self) -> list[Curve | str]:
        """The curve of each slice in C order, or the reason why it has none."""

    @abstractmethod
    def values(self) -> tuple[Array, Array]:
        """The values and their variances."""

    @abstractmethod
    def interval(self, level: float, method: str | None, total: bool) -> Array:
        """Lower and upper bounds."""

    @property
    def has_systematics(self) -> bool:
        """Whether any slice has shifts to show."""
        return any(isinstance(curve, Curve) and curve.has_systematics for curve in self.curves())

    def shifts(self) -> dict[str, Array]:
        """The systematic shifts by source."""
        return {}

    @abstractmethod
    def checks(self, failed: bool = False) -> list[Check]:
        """The checks of all slices that apply however it is used; or only those that ``failed``."""

    def plateau_checks(self, only_turn_ons: bool = False) -> list[Check]:
        """The further checks that apply once the plateau is used."""
        return []

    @abstractmethod
    def select(self, index: Any) -> "Slices | None":
        """The slices after indexing, or None if the result is a plain histogram or a bin."""

    @abstractmethod
    def project(self, order: Sequence[int], flow: bool) -> "Slices":
        """The slices on these axes, summed over any others with or without their ``flow``."""

    def along(self, positions: Sequence[int]) -> "Slices":
        """The slices to track over these axes, which then stand in that order."""
        if self.offline in positions:
            raise ValueError(
                f"{axis_title(self.axes, self.offline)} is the offline axis; track a further one, "
                "such as a run or a time"
            )
        if len(set(positions)) < len(positions) or not positions:
            raise ValueError("track needs at least one axis, and each only once")
        if len(positions) < len(self.further):
            others = ", ".join(axis_title(self.axes, i) for i in self.further)
            raise ValueError(
                f"this efficiency has the further axes {others}; give track all of them as a "
                "tuple, or pick one bin of each of the others first"
            )
        in_order = list(positions) == self.further
        return self if in_order else self.project([self.offline, *positions], True)

    def place(self, arrays: Sequence[Array | None], lead: tuple[int, ...] = ()) -> Array:
        """Put one array for each curve onto the axes, with NaN wherever there is none."""
        axis = self.axes[self.offline]
        result, bins = np.full((*lead, len(arrays), axis.size), np.nan), binning.finite_bins(axis)
        for i, array in enumerate(arrays):
            if array is not None:
                result[..., i, bins] = array
        result = result.reshape(*lead, *self.further_shape, axis.size)
        return np.moveaxis(result, -1, len(lead) + self.offline)

    def slice_labels(self) -> list[tuple[Any, ...]]:
        """The labels of each slice, one for each further axis."""
        return list(itertools.product(*(binning.bin_labels(self.axes[i]) for i in self.further)))

    def slice_names(self) -> list[str]:
        """What to call each slice in a message."""
        return [
            ", ".join(bin_title(self.axes, *place) for place in zip(self.further, i, strict=True))
            for i in np.ndindex(self.further_shape)
        ]

    def curve(self, what: str) -> Curve:
        """The only curve, which ``what`` needs."""
        if self.further:
            name = binning.axis_name(self.axes[self.further[0]]) or self.further[0]
            raise ValueError(
                f"{what} needs a one-dimensional efficiency, and this has {len(self.axes)} axes; "
                f"pick a slice, as in eff[{{{name!r}: 0}}], or use eff.track({name!r})"
            )
        (curve,) = self.curves()
        if isinstance(curve, str):
            raise ValueError(f"this slice could not be measured: {curve}")
        return curve
