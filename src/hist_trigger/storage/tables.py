"""A result as rows, one for each bin, and those as a DataFrame or as CSV."""

import csv
import importlib
import io
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import binning
from .._typing import Array, Axis

FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet evaluates a cell that starts so


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import a library that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"{purpose} needs {module}; install it with: pip install 'hist-trigger[{extra}]'"
        ) from None


@dataclass(frozen=True)
class Coordinate:
    """The bins of an axis: a label or a number for each, or a pair of edges."""

    name: str
    title: str
    bins: Sequence[Any]

    @classmethod
    def of(cls, axis: Axis, default: str) -> "Coordinate":
        """The bins of a histogram's axis, named ``default`` if it has no name."""
        name = getattr(axis, "name", "") or default
        edges = [float(f"{edge:.15g}") for edge in axis.edges]  # 55, not 55.00000000000001
        pairs = [(min(pair), max(pair)) for pair in itertools.pairwise(edges)]
        discrete = binning.is_category(axis) or axis.traits.discrete
        return cls(name, binning.axis_label(axis, name), list(axis) if discrete else pairs)


@dataclass(frozen=True)
class Quantity:
    """Values with their statistical error, its 68% bounds, and the signed systematic shifts."""

    name: str
    values: Array
    errors: Array
    bounds: Array
    shifts: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Rows:
    """Quantities on the grid of the coordinates, of which the last runs fastest."""

    coordinates: Sequence[Coordinate]
    quantities: Sequence[Quantity]

    def places(self) -> list[list[Any]]:
        """For each coordinate, its bin in each row."""
        grid = np.indices([len(c.bins) for c in self.coordinates])
        pairs = zip(self.coordinates, grid, strict=True)
        return [[c.bins[i] for i in index.ravel()] for c, index in pairs]

    def columns(self) -> dict[str, list[Any]]:
        """The columns by name. An axis that is named like another column gets "_axis" added."""
        numbers: dict[str, Any] = {}
        for q in self.quantities:
            own = {"stat_error": q.errors, "stat_lower": q.bounds[0], "stat_upper": q.bounds[1]}
            if q.shifts:
                systematic = np.sqrt(sum(shift**2 for shift in q.shifts.values()))
                own |= {"syst_error": systematic, "total_error": np.hypot(q.errors, systematic)}
                own |= {f"shift_{source}": shift for source, shift in q.shifts.items()}
            prefix = f"{q.name}_" * (len(self.quantities) > 1)
            numbers[q.name] = q.values
            numbers |= {prefix + k: np.where(np.isnan(q.values), np.nan, v) for k, v in own.items()}
        numbers["valid"] = np.isfinite(self.quantities[0].values)
        columns: dict[str, list[Any]] = {}
        for coordinate, bins in zip(self.coordinates, self.places(), strict=True):
            parts = {"": bins}
            if bins and isinstance(bins[0], tuple):
                parts = {"_low": [b[0] for b in bins], "_high": [b[1] for b in bins]}
            name = coordinate.name
            while any(name + end in columns or name + end in numbers for end in parts):
                name += "_axis"
            columns |= {name + end: part for end, part in parts.items()}
        return columns | {name: np.ravel(column).tolist() for name, column in numbers.items()}


def to_pandas(rows: Rows) -> Any:
    """The rows as a DataFrame."""
    return optional("pandas", "pandas", "to_pandas").DataFrame(rows.columns())


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS):
        return "'" + value
    return "" if isinstance(value, float) and math.isnan(value) else value


def to_csv(rows: Rows) -> str:
    """The rows as CSV. Text that looks like a formula gets an apostrophe in front."""
    text, columns = io.StringIO(), rows.columns()
    lines = [list(columns), *zip(*columns.values(), strict=True)]
    csv.writer(text).writerows(map(_cell, line) for line in lines)
    return text.getvalue()


def is_own_csv(text: str) -> bool:
    """Whether the columns are those that ``to_csv`` writes, with none added at the end."""
    header = text.partition("\r\n")[0]
    return header.endswith(",valid") and all(f"stat_{e}," in header for e in ("error", "upper"))
