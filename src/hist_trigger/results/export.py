"""``export`` and ``to_pandas``, and the rows that each kind of result gives them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._typing import AnyHist, Array, Axis, PathLike
from ..numerics import ONE_SIGMA
from ..slices.base import Slices
from ..storage import exports, tables
from ..storage.tables import Coordinate, Quantity, Rows

__all__ = ["Exportable", "Rows", "comparison_rows", "efficiency_rows", "fit_rows", "trend_rows"]


class Exportable:
    """Gives a result its files for other programs, and its DataFrame."""

    def to_pandas(self) -> Any:
        """A DataFrame with one row for each bin, and statistical and systematic errors apart."""
        return tables.to_pandas(self._export_rows())

    def export(self, path: PathLike, *, name: str | None = None) -> None:
        """Write ``.json`` or ``.json.gz`` (correctionlib), ``.csv`` or ``.yaml`` (HEPData).

        ``name`` is the correction's name, or a qualifier of the HEPData table. A file of another
        kind at ``path`` is kept under a new name, with a warning.
        """
        if name is not None and not (isinstance(name, str) and name):
            raise ValueError(f"name must be a text that is not empty, not {name!r}")
        result: Any = self
        key = name or self._quantity
        exports.export(path, name, self._export_rows, lambda: result.to_correctionlib(key))

    _quantity = "efficiency"

    def _export_rows(self) -> Rows:
        raise NotImplementedError


def _coordinates(axes: Sequence[Axis], offline: int | None) -> list[Coordinate]:
    return [Coordinate.of(a, "offline" if i == offline else f"axis{i}") for i, a in enumerate(axes)]


def _errors(h: AnyHist) -> Array:
    return np.asarray(np.sqrt(np.asarray(h.variances(), float)))


def _shifts(slices: Slices) -> dict[str, Array]:
    return slices.shifts() if slices.has_systematics else {}


def efficiency_rows(slices: Slices) -> Rows:
    """Each bin's efficiency."""
    (values, variances), bounds = slices.values(), slices.interval(ONE_SIGMA, None, False)
    quantity = Quantity("efficiency", values, np.sqrt(variances), bounds, _shifts(slices))
    return Rows(_coordinates(slices.axes, slices.offline), [quantity])


def comparison_rows(first: Slices, second: Slices, h: AnyHist, bounds: Array, below: Array) -> Rows:
    """Each bin's ratio ``h``, whose denominator is ``below``.

    A shift of the first efficiency raises it, and one of the second lowers it.
    """
    ratio = np.asarray(h.values(), float)
    below = np.where(below > 0, below, np.nan)
    shifts = {f"first_{k}": shift / below for k, shift in _shifts(first).items()}
    shifts |= {f"second_{k}": -ratio * shift / below for k, shift in _shifts(second).items()}
    quantity = Quantity("ratio", ratio, _errors(h), bounds, shifts)
    return Rows(_coordinates(first.axes, first.offline), [quantity])


def trend_rows(axes: Sequence[Axis], by_level: Mapping[float, Sequence[AnyHist]]) -> Rows:
    """Each slice's points, with their statistical errors and then with any total ones."""
    quantities = []
    for level, (points, *totals) in by_level.items():
        shifts = {}
        values, errors = np.asarray(points.values(), float), _errors(points)
        for total in map(_errors, totals):
            shifts["all"] = np.sqrt(np.maximum(total**2 - errors**2, 0))
        bounds = np.array([values - errors, values + errors])
        quantities.append(Quantity(f"point{100 * level:g}", values, errors, bounds, shifts))
    return Rows(_coordinates(axes, None), quantities)


def fit_rows(axis: Axis, y: Array, values: Array, bounds: Array, shifts: dict[str, Array]) -> Rows:
    """A fitted curve at the offline values ``y``."""
    whole = Coordinate.of(axis, "offline")
    quantity = Quantity("efficiency", values, (bounds[1] - bounds[0]) / 2, bounds, shifts)
    return Rows([Coordinate(whole.name, whole.title, y.tolist())], [quantity])
