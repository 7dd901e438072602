"""Curves on the axes of a histogram: one for each bin of the further axes."""

import itertools
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import cached_property
from operator import methodcaller
from typing import Any

import numpy as np

from .. import binning
from .._typing import Array, Axis, Index
from ..curves.curve import NO_TOTAL_ERROR, Curve
from ..messages import Message

NUMBER = re.compile(r"(?:^-)?\d+(?:\.\d+)?")  # a minus inside a label is a hyphen
EDGE_DIGITS = 9  # an edge keeps this many digits below the narrowest bin's width; more are rounding


def bin_ranges(axis: Axis) -> list[Any]:
    """The label of each bin, or its lower and upper edge, with 0 in place of -2.8e-17."""
    if axis.traits.discrete:
        return list(axis)
    edges = binning.edges_of(axis)
    narrowest = np.abs(np.diff(edges)).min()
    decimals = EDGE_DIGITS - math.floor(math.log10(narrowest)) if np.isfinite(narrowest) else 0
    rounded = [float(f"{round(edge, decimals) + 0.0:.15g}") for edge in edges.tolist()]
    return [(min(pair), max(pair)) for pair in itertools.pairwise(rounded)]


def natural_order(axis: Axis) -> Index:
    """The bins of an axis, sorted by number if their labels differ in nothing else."""
    labels = [str(label) for label in axis] if binning.is_category(axis) else []
    if len({NUMBER.sub("0", label) for label in labels}) != 1:
        return np.arange(axis.size)
    numbers = [[Decimal(number) for number in NUMBER.findall(label)] for label in labels]
    return np.array(sorted(range(axis.size), key=numbers.__getitem__))


class CurveGrid(ABC):
    """What plots, lookups and exports read of an efficiency. A slice is one of its curves."""

    axes: tuple[Axis, ...]
    offline: int  # the position of the turn-on's axis
    shared: int | None = None  # that of an axis whose slices share events, as in a scan

    @abstractmethod
    def curves(self) -> Sequence[Curve | None]:
        """The curve of each slice in C order, or None where there is none."""

    def curve(self, number: int) -> Curve | None:
        """One of the ``curves``."""
        return self.curves()[number]

    def refusal(self, number: int) -> str:
        """Why the slice with this number has no curve."""
        return ""

    def only_curve(self, what: str) -> Curve:
        """The one curve, which the call ``what`` needs."""
        if self.further:
            name = binning.axis_name(self.axes[self.further[0]]) or self.further[0]
            cause = f"{what} needs a one-dimensional efficiency, and this has {len(self.axes)} axes"
            remedy = f"pick a slice, as in eff[{{{name!r}: 0}}], or use eff.track({name!r})"
            raise ValueError(Message(cause, remedy))
        (curve,) = self.curves()
        if curve is None:
            raise ValueError("this slice could not be measured: " + self.refusal(0))
        return curve

    # The axes

    @property
    def further(self) -> list[int]:
        """The positions of the other axes."""
        return [i for i in range(len(self.axes)) if i != self.offline]

    @property
    def further_shape(self) -> tuple[int, ...]:
        return tuple(self.axes[i].size for i in self.further)

    @property
    def count(self) -> int:
        """The number of slices."""
        return math.prod(self.further_shape)

    @property
    def label(self) -> str:
        """The label of the turn-on's axis."""
        return binning.offline_label(self.axes[self.offline])

    @cached_property
    def ranks(self) -> Index:
        """The place of each slice in the natural order of the labels, with run2 before run10."""
        orders = [natural_order(self.axes[position]) for position in self.further]
        return np.argsort(np.ravel_multi_index(np.ix_(*orders), self.further_shape), axis=None)

    def slice_labels(self) -> list[tuple[Any, ...]]:
        """The labels of each slice, one for each further axis."""
        return list(itertools.product(*(binning.bin_labels(self.axes[i]) for i in self.further)))

    def slice_names(self) -> list[str]:
        """What to call each slice in a message."""
        titles = [
            [binning.bin_title(self.axes, position, i) for i in range(self.axes[position].size)]
            for position in self.further
        ]
        return [", ".join(parts) for parts in itertools.product(*titles)]

    # From curves to arrays over the axes

    def place(self, arrays: Sequence[Array | None], lead: tuple[int, ...] = ()) -> Array:
        """Put one array for each curve onto the axes, with NaN wherever there is none.

        ``lead`` is the shape of any dimensions that the arrays have before their bins.
        """
        axis = self.axes[self.offline]
        bins = binning.finite_bins(axis)
        result = np.full((*lead, len(arrays), axis.size), np.nan)
        for i, array in enumerate(arrays):
            if array is not None:
                result[..., i, bins] = array
        result = result.reshape(*lead, *self.further_shape, axis.size)
        return np.moveaxis(result, -1, len(lead) + self.offline)

    def rows(self, array: Array) -> Array:
        """The inverse of ``place``: an array over the axes, as one row for each curve."""
        size = self.axes[self.offline].size
        return self.offline_last(array).reshape(-1, size)[:, self._finite_bins]

    def offline_last(self, array: Array) -> Array:
        """An array over the axes, with the turn-on's axis moved to the end."""
        return array.transpose(*self.further, self.offline)

    @cached_property
    def _finite_bins(self) -> slice:
        return binning.finite_bins(self.axes[self.offline])

    def collect(self, part: Callable[[Curve], Array], lead: tuple[int, ...] = ()) -> Array:
        """Put a ``part`` of every curve onto the axes."""
        return self.place([part(curve) if curve else None for curve in self.curves()], lead)

    def values(self) -> Array:
        """The efficiencies."""
        return self.collect(lambda curve: curve.values)

    def variances(self) -> Array:
        """The statistical variances of the efficiencies, none of which is zero."""
        return self.collect(lambda curve: curve.nonzero_variances)

    def interval(self, level: float, method: str | None = None, total: bool = False) -> Array:
        """Lower and upper bounds."""
        if total:
            return self.collect(lambda curve: curve.total_interval(level, method), (2,))
        return self.collect(lambda curve: curve.interval(level, method), (2,))

    # Systematic errors

    def sources(self) -> list[str]:
        """The names of the systematic sources that any slice has."""
        sources = [source for curve in self.curves() if curve for source in curve.shifts]
        return list(dict.fromkeys(sources))

    @property
    def has_systematics(self) -> bool:
        return bool(self.sources()) and self.systematics_known

    def shifts(self) -> dict[str, Array]:
        """The systematic shifts by source. One that a slice lacks is zero there."""
        return {source: self.collect(methodcaller("shift", source)) for source in self.sources()}

    @property
    def systematics_known(self) -> bool:
        """Whether every slice has a total error."""
        return all(curve.systematics_known for curve in self.curves() if curve)

    def require_known_systematics(self) -> None:
        """Refuse a total error unless every slice has one."""
        if not self.systematics_known:
            raise ValueError(NO_TOTAL_ERROR)
