"""A result's values and errors as the rows of a table, one for each bin."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import binning
from .._typing import Array
from ..slices.grid import bin_ranges
from .inputs import Input


@dataclass(frozen=True)
class Coordinate:
    """The bins of an axis: a label or a number for each, or a pair of edges."""

    name: str
    title: str
    bins: Sequence[Any]

    @classmethod
    def of(cls, named: Input) -> "Coordinate":
        """The bins of a histogram's axis."""
        axis = named.axis
        title = binning.axis_label(axis, named.name)
        if binning.holds_dates(axis):
            dates = [tuple(map(binning.as_date, edges)) for edges in bin_ranges(axis)]
            return cls(named.name, title, dates)
        return cls(named.name, title, named.thresholds if named.scanned else bin_ranges(axis))


@dataclass(frozen=True)
class Quantity:
    """Values with their statistical error, its 68% bounds, and the signed systematic shifts."""

    name: str
    values: Array
    errors: Array
    bounds: Array
    shifts: dict[str, Array] = field(default_factory=dict)

    def error_columns(self) -> dict[str, Array]:
        lower, upper = self.bounds
        columns = {"stat_error": self.errors, "stat_lower": lower, "stat_upper": upper}
        if self.shifts:
            columns["syst_error"] = np.sqrt(sum(shift**2 for shift in self.shifts.values()))
            columns["total_error"] = np.hypot(self.errors, columns["syst_error"])
            columns |= {f"shift_{source}": shift for source, shift in self.shifts.items()}
        unknown = np.isnan(self.values)
        return {name: np.where(unknown, np.nan, column) for name, column in columns.items()}


@dataclass(frozen=True)
class Rows:
    """Quantities on the grid of the coordinates, of which the last runs fastest."""

    coordinates: Sequence[Coordinate]
    quantities: Sequence[Quantity]
    further_columns: dict[str, Array] = field(default_factory=dict)  # HEPData leaves them out

    def places(self) -> list[list[Any]]:
        """The bin of each coordinate in each row."""
        grid = np.indices([len(coordinate.bins) for coordinate in self.coordinates])
        return [
            [coordinate.bins[i] for i in index.ravel()]
            for coordinate, index in zip(self.coordinates, grid, strict=True)
        ]

    def _number_columns(self) -> dict[str, Any]:
        columns: dict[str, Any] = {}
        for quantity in self.quantities:
            prefix = f"{quantity.name}_" if len(self.quantities) > 1 else ""
            columns[quantity.name] = quantity.values
            columns |= {prefix + name: errors for name, errors in quantity.error_columns().items()}
        return columns | self.further_columns | {"valid": np.isfinite(self.quantities[0].values)}

    def columns(self) -> dict[str, list[Any]]:
        """The columns by name. An axis that is named like another column gets "_axis" added."""
        numbers = self._number_columns()
        columns: dict[str, list[Any]] = {}
        for coordinate, bins in zip(self.coordinates, self.places(), strict=True):
            parts = {"": bins}
            if bins and isinstance(bins[0], tuple):
                parts = {"_low": [low for low, _ in bins], "_high": [high for _, high in bins]}
            name = coordinate.name
            while any(name + end in columns or name + end in numbers for end in parts):
                name += "_axis"
            columns |= {name + end: part for end, part in parts.items()}
        return columns | {name: np.ravel(column).tolist() for name, column in numbers.items()}
