"""Values for single events: the one description that ``evaluate`` and correctionlib both follow.

A variation is "nominal", "down" or "up" for the statistical 68% bounds, or a source of systematic
error followed by "_up" or "_down". A lookup has a table of bins for each, or a fitted function.
"total_up" and "total_down" follow from those.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from .. import binning
from .._typing import Array, Index, Mask
from ..curves.curve import SIGNS, named_sources, shift_of
from ..curves.rise import Rise
from ..fitting.sources import FitSources
from ..numerics import CACHED_CELLS, ONE_SIGMA, centres
from ..slices.grid import CurveGrid
from .inputs import Input, inputs_of
from .objects import Objects
from .scan import Landmarks, Scan, find_landmarks

OfflineFunction = Callable[[Array], Array]
ByVariation = Callable[[str], Array]

STATISTICAL = ("nominal", "down", "up")
TOTALS = ("total_down", "total_up")
# Values are clipped at this many widths from the rise, where every model is level; at infinity some
# are undefined.
FAR = 1e9
# Where a fit's midpoint and width are sought, in rough widths.
AROUND_RISE = np.linspace(-20, 20, 801)
# The fewest events in a block for each slice; with fewer, the loop over slices takes most of the
# time.
BLOCK_PER_SLICE = 500


def shifted(values: Array, shift: Array) -> Array:
    """Efficiencies after a systematic shift, which does not take them out of [0, 1]."""
    return np.asarray(np.clip(values + shift, np.minimum(values, 0), np.maximum(values, 1)))


def _events_by_slice(slices: Index, count: int) -> list[Index]:
    """The numbers of the events in each of ``count`` slices."""
    small = slices.astype(np.min_scalar_type(count))  # which NumPy sorts by radix
    ends = np.cumsum(np.bincount(slices, minlength=count))
    return np.split(np.argsort(small, kind="stable"), ends)[:count]


class Places:
    """Where events lie. One that has no bin has the number after the last bin, or slice."""

    def __init__(self, inputs: Sequence[Input], offline: int, columns: Sequence[Array]) -> None:
        self._offline = inputs[offline]
        self.y = columns[offline]
        self.slices = np.zeros(len(self.y), np.intp)  # in C order on the further axes
        self.between = np.zeros(0, np.intp)  # the events between two thresholds of a scan
        self.thresholds = np.zeros(0)  # and their thresholds
        self._slice_count = 1

        lost = np.zeros(len(self.y), bool)
        is_between = np.zeros(len(self.y), bool)
        for position, (named, column) in enumerate(zip(inputs, columns, strict=True)):
            if position == offline:
                continue
            bins = named.index(column)
            lost |= bins == named.axis.size
            self.slices = self.slices * named.axis.size + bins
            self._slice_count *= named.axis.size
            if named.scanned:
                above_scanned = column - np.append(named.thresholds, np.nan)[bins]
                is_between = (above_scanned > named.threshold_tolerance) & ~named.beyond(column)
                self.thresholds = column
        self.slices[lost] = self._slice_count
        self.between = np.flatnonzero(is_between & ~lost)
        self.thresholds = self.thresholds[self.between]

    @cached_property
    def offline_bins(self) -> Index:
        return self._offline.index(self.y)

    @cached_property
    def by_slice(self) -> list[Index]:
        return _events_by_slice(self.slices, self._slice_count)


class Lookup(ABC):
    """The value of each variation, as a function of the ``inputs``."""

    top = 1.0  # the most that a total error can raise a value to

    def __init__(self, inputs: list[Input], offline: int, variations: Sequence[str]) -> None:
        self.inputs = inputs
        self.offline = offline
        self.variations = list(variations)
        self.further = [named for i, named in enumerate(inputs) if i != offline]
        self.shape = tuple(named.axis.size for named in self.further)

    @abstractmethod
    def __call__(self, variation: str, places: Places, objects: Objects | None = None) -> Array:
        """The value at each place; or that of each event, if the places are its ``objects``."""

    def varied(self, variation: str, values: ByVariation) -> Array:
        """One of the ``variations``, or of the TOTALS, from the ``values`` of the former.

        A total adds in quadrature the statistical error and each source's change in its direction.
        """
        if variation in self.variations:
            return values(variation)
        way = variation.removeprefix("total_")
        nominal = values("nominal")
        squares = (values(way) - nominal) ** 2
        for source in (name[:-3] for name in self.variations if name.endswith("_up")):
            changes = [SIGNS[way] * (values(f"{source}_{each}") - nominal) for each in SIGNS]
            squares += np.maximum(np.maximum(*changes), 0) ** 2
        most = np.maximum(values("up"), self.top)
        least = np.minimum(values("down"), 0)
        return np.asarray(np.clip(nominal + SIGNS[way] * np.sqrt(squares), least, most))

    def of_values(self, variation: str, *columns: Array) -> Array:
        """The value for each row of the columns, of which there is one for each input."""
        places = Places(self.inputs, self.offline, columns)
        return self.varied(variation, partial(self, places=places))

    def of_events(self, variation: str, at_least: int, counts: Index, *columns: Array) -> Array:
        """The value of each event, whose ``counts`` objects follow one another in the columns."""
        size = max(CACHED_CELLS, BLOCK_PER_SLICE * int(np.prod(self.shape)))
        result = np.empty(len(counts))
        start = 0
        for first in range(0, len(counts), size):
            block = counts[first : first + size]
            stop = start + block.sum()
            places = Places(self.inputs, self.offline, [column[start:stop] for column in columns])
            objects = Objects(block, at_least)
            values = self.varied(variation, partial(self, places=places, objects=objects))
            if variation in ("down", "up"):  # a chance falls again with efficiencies above 1
                outer = np.maximum if variation == "up" else np.minimum
                values = outer(values, self("nominal", places, objects))
            result[first : first + size] = values
            start = stop
        return result

    @property
    @abstractmethod
    def in_slices(self) -> "SliceLookup":
        """The lookup as one table or function for each slice, which is what a file holds."""


class SliceLookup(Lookup):
    """A curve for each slice. Between the slices of a scan, a turn-on is interpolated."""

    @abstractmethod
    def _at(self, variation: str, places: Places) -> Array:
        """The values in the events' own slices."""

    @abstractmethod
    def _function(self, variation: str) -> Callable[[int, Array], Array]:
        """The curve of a slice with this number, at any offline values."""

    @abstractmethod
    def _landmarks(self) -> list[Landmarks]:
        """The midpoint, the width and the range of each slice's curve."""

    def _offline_values(self, places: Places) -> Array:
        """Where the curve is read for each event between two thresholds."""
        return places.y[places.between]

    @property
    def in_slices(self) -> "SliceLookup":
        return self

    @cached_property
    def _scan(self) -> Scan:
        return Scan(self.further, self._landmarks())

    def _on_curves(self, variation: str, by_slice: Sequence[Index], y: Array) -> Array:
        function = self._function(variation)
        result = np.full(len(y), np.nan)
        for number, in_slice in enumerate(by_slice):
            events = in_slice[~np.isnan(y[in_slice])]
            if len(events):
                result[events] = function(number, y[events])
        return result

    def _interpolated(self, variation: str, places: Places) -> Array:
        lower = places.slices[places.between]
        result = np.zeros(len(lower))
        for slices, y, weights in self._scan.neighbours(
            lower, places.thresholds, self._offline_values(places)
        ):
            by_slice = _events_by_slice(slices, int(np.prod(self.shape)))
            result += weights * self._on_curves(variation, by_slice, y)
        return result

    def __call__(self, variation: str, places: Places, objects: Objects | None = None) -> Array:
        values = self._at(variation, places)
        if len(places.between):
            values[places.between] = self._interpolated(variation, places)
        return objects.chance(values) if objects else values


# Tables of bins


def _nearest_valid(valid: Mask) -> Index:
    """The nearest valid bin to each bin of each row; the lower one if two are as near."""
    size = valid.shape[1]
    bins = np.arange(size)
    none = 2 * size  # farther than any bin
    below = np.maximum.accumulate(np.where(valid, bins, -none), axis=1)
    above = np.minimum.accumulate(np.where(valid, bins, none)[:, ::-1], axis=1)[:, ::-1]
    return np.where(bins - below <= above - bins, below, above).clip(0, size - 1)


class BinnedLookup(SliceLookup):
    """One table for each variation. A bin that is not ``valid`` takes its offline neighbour's."""

    def __init__(
        self,
        grid: CurveGrid,
        inputs: list[Input],
        variations: Sequence[str],
        tables: ByVariation,
        valid: Mask,
    ) -> None:
        super().__init__(inputs, grid.offline, variations)
        self._grid = grid
        self._tables = tables
        self._axis = inputs[grid.offline].axis
        self._valid = self._as_rows(valid)
        self.rows = cache(self._rows)

    def _as_rows(self, array: Any) -> Any:
        return np.moveaxis(array, self.offline, -1).reshape(-1, self._axis.size)

    def _rows(self, variation: str) -> Array:
        """The value of each offline bin, in a row for each slice."""
        rows = np.where(self._valid, self._as_rows(self._tables(variation)), np.nan)
        if binning.is_category(self._axis):
            return rows  # categories have no neighbours
        return np.asarray(np.take_along_axis(rows, _nearest_valid(self._valid), axis=1))

    def _at(self, variation: str, places: Places) -> Array:
        table = np.pad(self.rows(variation), (0, 1), constant_values=np.nan)
        return np.asarray(table.take(places.slices * table.shape[1] + places.offline_bins))

    # Between thresholds, an event gets the value that a scan would give to its bin.

    @cached_property
    def _centres(self) -> Array:
        """The centres of the offline bins in their order. An infinite bin has an infinite one."""
        return centres(np.asarray(self._axis.edges, dtype=float))

    def _offline_values(self, places: Places) -> Array:
        return np.asarray(np.append(self._centres, np.nan)[places.offline_bins[places.between]])

    def _points(self, rows: Array, number: int) -> tuple[Array, Array]:
        """The centres and the values of a slice's valid bins, in ascending order."""
        bins = binning.finite_bins(self._axis)
        known = (self._valid[number] & np.isfinite(rows[number]))[bins]
        return self._centres[bins][known], rows[number][bins][known]

    def _function(self, variation: str) -> Callable[[int, Array], Array]:
        from scipy.interpolate import PchipInterpolator  # it does not overshoot the plateau

        rows = self.rows(variation)

        def function(number: int, y: Array) -> Array:
            nodes, values = self._points(rows, number)
            return np.asarray(PchipInterpolator(nodes, values)(y.clip(nodes[0], nodes[-1])))

        return function

    def _landmarks(self) -> list[Landmarks]:
        rows = self.rows("nominal")
        return [
            find_landmarks(*self._points(rows, number), curve.level)
            if curve and curve.valid.any()
            else Landmarks()
            for number, curve in enumerate(self._grid.curves())
        ]


def variations_of(grid: CurveGrid) -> list[str]:
    """The names of an efficiency's variations."""
    sources = named_sources(grid.sources())
    return [*STATISTICAL, *(f"{source}_{way}" for source in sources for way in SIGNS)]


def efficiency_tables(grid: CurveGrid) -> ByVariation:
    """The bins of an efficiency, their 68% bounds, and the bins with each source of error moved."""
    values = grid.values()
    interval = cache(partial(grid.interval, ONE_SIGMA))
    shifts = cache(grid.shifts)

    def table(variation: str) -> Array:
        if variation == "nominal":
            return values
        if variation == "down":
            return np.asarray(np.minimum(interval()[0], values))
        if variation == "up":
            return np.asarray(np.maximum(interval()[1], values))
        source, _, way = variation.rpartition("_")
        return shifted(values, shift_of(shifts(), source, way))

    return table


def efficiency_lookup(grid: CurveGrid) -> BinnedLookup:
    """The lookup of an efficiency's bins."""
    inputs = inputs_of(grid.axes, grid.offline, grid.shared)
    tables = efficiency_tables(grid)
    return BinnedLookup(grid, inputs, variations_of(grid), tables, np.isfinite(tables("nominal")))


# Fitted functions


@dataclass(frozen=True)
class SmoothValues:
    """One function of the offline value for each variation, and the rise around which they vary."""

    functions: dict[str, OfflineFunction]
    rise: Rise

    def __getitem__(self, variation: str) -> OfflineFunction:
        """A systematic that this slice lacks leaves it as it is."""
        return self.functions.get(variation, self.functions["nominal"])


def _moved(fit: OfflineFunction, nodes: Array, shift: Array, y: Array) -> Array:
    return shifted(fit(y), np.interp(y, nodes, shift))


def fitted_efficiency(
    fit: OfflineFunction, band: OfflineFunction, sources: FitSources, rise: Rise
) -> SmoothValues:
    """A ``fit`` with its statistical ``band``, and with each of its ``sources`` up and down."""
    functions = {"nominal": fit, "down": lambda y: band(y)[0], "up": lambda y: band(y)[1]}
    shifts = sources.at(sources.y)
    for source in named_sources(shifts):
        for way in SIGNS:
            shift = shift_of(shifts, source, way)
            functions[f"{source}_{way}"] = partial(_moved, fit, sources.y, shift)
    return SmoothValues(functions, rise)


class SmoothLookup(SliceLookup):
    """One function for each slice in C order, or None where there is no fit."""

    def __init__(
        self,
        inputs: list[Input],
        offline: int,
        curves: Sequence[SmoothValues | None],
        variations: Sequence[str] | None = None,
    ) -> None:
        if variations is None:
            variations = [name for curve in curves if curve for name in curve.functions]
        super().__init__(inputs, offline, list(dict.fromkeys([*STATISTICAL, *variations])))
        self.curves = curves

    def _function(self, variation: str) -> Callable[[int, Array], Array]:
        def function(number: int, y: Array) -> Array:
            curve = self.curves[number]
            if curve is None:
                return np.full(len(y), np.nan)
            reach = FAR * curve.rise.width
            return curve[variation](y.clip(curve.rise.middle - reach, curve.rise.middle + reach))

        return function

    def _at(self, variation: str, places: Places) -> Array:
        return self._on_curves(variation, places.by_slice, places.y)

    def _landmarks(self) -> list[Landmarks]:
        def of(curve: SmoothValues) -> Landmarks:
            y = curve.rise.middle + curve.rise.width * AROUND_RISE
            with np.errstate(all="ignore"):  # a user's function may be undefined far away
                values = curve["nominal"](y)
            known = np.isfinite(values)
            return find_landmarks(y[known], values[known], values[known].max(initial=0))

        return [of(curve) if curve else Landmarks() for curve in self.curves]
