"""Values for single events: the one description that ``evaluate`` and correctionlib both follow."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import binning
from .._typing import Array, Axis
from ..curves.smooth_values import SIGNS, SmoothValues, shifted
from ..numerics import ONE_SIGMA
from .base import Slices

FAR = 1e9  # widths from the rise, where every model is level; at infinity some are undefined


@dataclass(frozen=True)
class Input:
    """An axis as events see it. The end bins reach to infinity, unless it is circular."""

    name: str
    axis: Axis

    @classmethod
    def of(cls, slices: Slices) -> list["Input"]:
        """One for each axis. Those without a name become "offline", "axis0", "axis1" and so on."""
        spare = ["offline" if i == slices.offline else f"axis{i}" for i in range(len(slices.axes))]
        return [cls(binning.axis_name(a) or n, a) for a, n in zip(slices.axes, spare, strict=True)]

    @property
    def labels(self) -> list[Any] | None:
        """The categories, if it has such."""
        return list(self.axis) if binning.is_category(self.axis) else None

    @property
    def edges(self) -> Array:
        """The edges in ascending order."""
        edges = np.sort(np.asarray(self.axis.edges, dtype=float))
        if not self.axis.traits.circular:
            edges[[0, -1]] = -np.inf, np.inf
        return edges

    @property
    def bins(self) -> list[int]:
        """The bin of the axis that lies between each two ``edges``."""
        descending = self.axis.edges[0] > self.axis.edges[-1]
        return list(range(self.axis.size))[:: -1 if descending else 1]

    def index(self, values: Array) -> Any:
        """The bin of each value, or ``axis.size`` for none. Categories come as bin numbers."""
        size, edges = self.axis.size, self.edges
        if self.labels is not None:
            return np.where(np.isnan(values), size, values).astype(np.intp)
        if np.isinf(edges[-1]):
            edges[-1] = np.nan  # sorts after infinity, which so stays in the last bin
        return np.array([size, *self.bins, size])[np.searchsorted(edges, values, side="right")]


def _hold_nearest(table: Array, axis: int) -> Array:
    """Give each NaN the nearest value along ``axis``, the lower bin's if two are as near."""
    result = table.copy()
    rows = np.moveaxis(result, axis, -1)
    for place in np.ndindex(rows.shape[:-1]):
        row = rows[place]
        if len(known := np.flatnonzero(np.isfinite(row))):
            row[:] = row[known[np.searchsorted((known[1:] + known[:-1]) / 2, np.arange(len(row)))]]
    return result


class BinnedLookup:
    """One table for each variation. A bin without a value takes its nearest offline neighbour's."""

    def __init__(self, slices: Slices, tables: dict[str, Array]) -> None:
        self.inputs, self.variations = Input.of(slices), list(tables)
        self._tables, self._offline = tables, slices.offline

    def table(self, variation: str) -> Array:
        """The value of each bin; NaN only in slices that have none at all."""
        nominal, table = self._tables["nominal"], self._tables[variation]
        table = np.where(np.isfinite(nominal), table, np.nan)
        if self.inputs[self._offline].labels is not None:
            return table  # categories have no neighbours
        return _hold_nearest(table, self._offline)

    def __call__(self, variation: str, *values: Array) -> Array:
        table = np.pad(self.table(variation), (0, 1), constant_values=np.nan)
        return np.asarray(
            table[tuple(i.index(v) for i, v in zip(self.inputs, values, strict=True))]
        )


class SmoothLookup:
    """One curve for each slice in C order, or None where there is no fit."""

    def __init__(self, slices: Slices, curves: Sequence[SmoothValues | None]) -> None:
        self.inputs, self.offline, self.further = Input.of(slices), slices.offline, slices.further
        self.curves, self.shape = curves, slices.further_shape
        names = [name for curve in curves if curve for name in curve.functions]
        self.variations = list(dict.fromkeys(["nominal", "down", "up", *names]))

    def __call__(self, variation: str, *values: Array) -> Array:
        y = values[self.offline].ravel()
        # A small integer type lets NumPy sort by radix.
        numbers = np.arange(len(self.curves), dtype=np.min_scalar_type(len(self.curves)))
        table = numbers.reshape(self.shape)
        if self.further:
            table = np.pad(table, (0, 1), constant_values=len(self.curves))
        bins = tuple(self.inputs[i].index(values[i].ravel()) for i in self.further)
        slices = np.broadcast_to(table[bins], y.shape)
        ends = np.cumsum(np.bincount(slices, minlength=len(self.curves)))
        groups = np.split(np.argsort(slices, kind="stable"), ends)
        result = np.full(y.shape, np.nan)
        for curve, events in zip(self.curves, groups, strict=False):
            if curve and len(events):
                far = FAR * curve.rise.width
                own = np.clip(y[events], curve.rise.middle - far, curve.rise.middle + far)
                known = ~np.isnan(own)
                result[events[known]] = curve[variation](own[known])
        return result.reshape(values[0].shape)


Lookup = BinnedLookup | SmoothLookup


def systematic_tables(slices: Slices) -> dict[str, Array]:
    """The efficiency with each source of error moved up and down."""
    if not slices.has_systematics:
        return {}
    values = slices.values()[0]
    return {
        f"{source}_{way}": shifted(values, sign * np.nan_to_num(shift))
        for source, shift in slices.shifts().items()
        for way, sign in SIGNS.items()
    }


def efficiency_lookup(slices: Slices) -> BinnedLookup:
    """The bins of an efficiency, with their 68% bounds and their systematics."""
    down, up = slices.interval(ONE_SIGMA, None, False)
    tables = {"nominal": slices.values()[0], "down": down, "up": up}
    return BinnedLookup(slices, tables | systematic_tables(slices))
