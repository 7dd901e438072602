"""Values for single events: the one description that ``evaluate`` and correctionlib both follow.

A variation is "nominal", "down" or "up" for the statistical 68% bounds, or a source of systematic
error followed by "_up" or "_down". A lookup has a table of bins for each, or a fitted function.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .. import binning
from .._typing import Array, Axis
from ..numerics import ONE_SIGMA
from .comparison import ratio_bounds
from .curve import Curve
from .grid import CurveGrid
from .rise import Rise

OfflineFunction = Callable[[Array], Array]

STATISTICAL = ("nominal", "down", "up")
SIGNS = {"up": 1, "down": -1}
FAR = 1e9  # widths from the rise, where every model is level; at infinity some are undefined
# Below this share of the lower plateau a fitted efficiency counts as vanished: the ratio of two
# tails is only the model's.
VANISHED = 1e-3


def shifted(values: Array, shift: Array) -> Array:
    """Efficiencies after a systematic shift, which does not take them out of [0, 1]."""
    return np.asarray(np.clip(values + shift, np.minimum(values, 0), np.maximum(values, 1)))


@dataclass(frozen=True)
class Input:
    """An axis as events see it. The end bins reach to infinity, unless it is circular."""

    name: str
    axis: Axis

    @property
    def labels(self) -> list[Any] | None:
        """The categories, if it has such."""
        return list(self.axis) if binning.is_category(self.axis) else None

    @property
    def edges(self) -> Array:
        """The edges in ascending order."""
        edges = np.sort(np.asarray(self.axis.edges, dtype=float))
        if not self.axis.traits.circular:
            edges[0] = -np.inf
            edges[-1] = np.inf
        return edges

    @property
    def bins(self) -> list[int]:
        """The bin of the axis that lies between each two ``edges``."""
        bins = list(range(self.axis.size))
        return bins[::-1] if self.axis.edges[0] > self.axis.edges[-1] else bins

    def index(self, values: Array) -> Any:
        """The bin of each value, or ``axis.size`` for none. Categories come as bin numbers."""
        no_bin = self.axis.size
        if self.labels is not None:
            return np.where(np.isnan(values), no_bin, values).astype(np.intp)
        edges = self.edges
        if np.isinf(edges[-1]):
            edges[-1] = np.nan  # sorts after infinity, which so stays in the last bin
        return np.array([no_bin, *self.bins, no_bin])[np.searchsorted(edges, values, side="right")]


def inputs_of(axes: Sequence[Axis], offline: int | None) -> list[Input]:
    """One for each axis. Those without a name become "offline", "axis0", "axis1" and so on."""
    inputs = []
    for position, axis in enumerate(axes):
        spare_name = "offline" if position == offline else f"axis{position}"
        inputs.append(Input(binning.axis_name(axis) or spare_name, axis))
    return inputs


# Tables of bins


def _hold_nearest(table: Array, axis: int) -> Array:
    """Give each NaN the nearest value along ``axis``, the lower bin's if two are as near."""
    result = table.copy()
    rows = np.moveaxis(result, axis, -1)
    for place in np.ndindex(rows.shape[:-1]):
        row = rows[place]
        known = np.flatnonzero(np.isfinite(row))
        if len(known):
            halfway = (known[1:] + known[:-1]) / 2
            row[:] = row[known[np.searchsorted(halfway, np.arange(len(row)))]]
    return result


class BinnedLookup:
    """One table for each variation. A bin without a value takes its nearest offline neighbour's."""

    def __init__(self, grid: CurveGrid, tables: dict[str, Array]) -> None:
        self.inputs = inputs_of(grid.axes, grid.offline)
        self.offline = grid.offline
        self.variations = list(tables)
        self._tables = tables

    def table(self, variation: str) -> Array:
        """The value of each bin; NaN only in slices that have none at all."""
        table = np.where(np.isfinite(self._tables["nominal"]), self._tables[variation], np.nan)
        if self.inputs[self.offline].labels is not None:
            return table  # categories have no neighbours
        return _hold_nearest(table, self.offline)

    def __call__(self, variation: str, *columns: Array) -> Array:
        table = np.pad(self.table(variation), (0, 1), constant_values=np.nan)
        bins = tuple(axis.index(column) for axis, column in zip(self.inputs, columns, strict=True))
        return np.asarray(table[bins])


def systematic_tables(grid: CurveGrid) -> dict[str, Array]:
    """The efficiency with each source of error moved up and down."""
    values = grid.values()
    return {
        f"{source}_{way}": shifted(values, sign * np.nan_to_num(shift))
        for source, shift in grid.shifts().items()
        for way, sign in SIGNS.items()
    }


def efficiency_lookup(grid: CurveGrid) -> BinnedLookup:
    """The bins of an efficiency, with their 68% bounds and their systematics."""
    down, up = grid.interval(ONE_SIGMA)
    tables = {"nominal": grid.values(), "down": down, "up": up}
    return BinnedLookup(grid, tables | systematic_tables(grid))


# Fitted functions


@dataclass(frozen=True)
class SmoothValues:
    """One function of the offline value for each variation, and the rise around which they vary."""

    functions: dict[str, OfflineFunction]
    rise: Rise

    def __getitem__(self, variation: str) -> OfflineFunction:
        """A systematic that this slice lacks leaves it as it is."""
        return self.functions.get(variation, self.functions["nominal"])

    @property
    def systematic_variations(self) -> list[str]:
        return [name for name in self.functions if name not in STATISTICAL]


def shifts_at(curve: Curve, y: Array) -> dict[str, Array]:
    """The systematic shifts of a smooth curve through the bins."""
    centres = curve.centres[curve.valid]
    return {name: np.interp(y, centres, shift[curve.valid]) for name, shift in curve.shifts.items()}


def _statistical_functions(
    nominal: OfflineFunction, band: OfflineFunction
) -> dict[str, OfflineFunction]:
    return {"nominal": nominal, "down": lambda y: band(y)[0], "up": lambda y: band(y)[1]}


def _moved(fit: OfflineFunction, centres: Array, shift: Array, y: Array) -> Array:
    return shifted(fit(y), np.interp(y, centres, shift))


def fitted_efficiency(
    fit: OfflineFunction, band: OfflineFunction, curve: Curve, rise: Rise
) -> SmoothValues:
    """The ``fit`` to ``curve``, with the curve's systematic shifts interpolated between bins."""
    functions = _statistical_functions(fit, band)
    centres = curve.centres[curve.valid]
    for source, shift in curve.shifts.items():
        for way, sign in SIGNS.items():
            functions[f"{source}_{way}"] = partial(_moved, fit, centres, sign * shift[curve.valid])
    return SmoothValues(functions, rise)


def fitted_ratio(a: SmoothValues, b: SmoothValues) -> SmoothValues:
    """``a / b``, with both kept from vanishing, so that it is 1 where they do."""
    least = VANISHED * min(a.rise.top, b.rise.top)

    def ratio(of_a: str, of_b: str, y: Array) -> Array:
        return np.asarray(np.maximum(a[of_a](y), least) / np.maximum(b[of_b](y), least))

    def band(y: Array) -> Array:
        above = np.maximum([a[name](y) for name in STATISTICAL], least)
        below = np.maximum([b[name](y) for name in STATISTICAL], least)
        value = above[0] / below[0]
        low, high = ratio_bounds(above[0], above[1:], below[0], below[1:])
        # As for bins, the bounds open to 0 and 2 where nothing is measured.
        unknown = value * (least / np.maximum(above[0], below[0])) ** 2
        low = value - np.hypot(value - low, unknown)
        high = value + np.hypot(high - value, unknown)
        return np.maximum([low, high], 0)

    functions = _statistical_functions(partial(ratio, "nominal", "nominal"), band)
    for name in a.systematic_variations:
        functions[f"first_{name}"] = partial(ratio, name, "nominal")
    for name in b.systematic_variations:
        functions[f"second_{name}"] = partial(ratio, "nominal", name)
    return SmoothValues(functions, b.rise)


class SmoothLookup:
    """One function for each slice in C order, or None where there is no fit."""

    def __init__(
        self, inputs: list[Input], offline: int, curves: Sequence[SmoothValues | None]
    ) -> None:
        self.inputs = inputs
        self.offline = offline
        self.further = [i for i in range(len(inputs)) if i != offline]
        self.shape = tuple(inputs[i].axis.size for i in self.further)
        self.curves = curves
        names = [name for curve in curves if curve for name in curve.functions]
        self.variations = list(dict.fromkeys([*STATISTICAL, *names]))

    def _events_by_slice(self, columns: Sequence[Array]) -> list[Any]:
        """The numbers of the events in each slice."""
        count = len(self.curves)
        # A small integer type lets NumPy sort by radix.
        table = np.arange(count, dtype=np.min_scalar_type(count)).reshape(self.shape)
        if self.further:
            table = np.pad(table, (0, 1), constant_values=count)
        bins = tuple(self.inputs[i].index(columns[i].ravel()) for i in self.further)
        slices = np.broadcast_to(table[bins], (columns[0].size,))
        ends = np.cumsum(np.bincount(slices, minlength=count))
        return np.split(np.argsort(slices, kind="stable"), ends)[:count]

    def __call__(self, variation: str, *columns: Array) -> Array:
        y = columns[self.offline].ravel()
        result = np.full(y.shape, np.nan)
        for curve, events in zip(self.curves, self._events_by_slice(columns), strict=True):
            if curve and len(events):
                reach = FAR * curve.rise.width
                places = np.clip(y[events], curve.rise.middle - reach, curve.rise.middle + reach)
                known = ~np.isnan(places)
                result[events[known]] = curve[variation](places[known])
        return result.reshape(columns[0].shape)


Lookup = BinnedLookup | SmoothLookup
