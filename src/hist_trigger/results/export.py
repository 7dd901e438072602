"""``export`` and ``to_pandas``, and the rows that each kind of result gives them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._typing import AnyHist, Array, Axis, PathLike
from ..curves.curve import Curve
from ..slices.base import Slices
from ..storage import exports, tables
from ..storage.tables import Coordinate, Quantity, Rows

if TYPE_CHECKING:
    from .comparison import Comparison
    from .efficiency import Efficiency
    from .fit import Fit
    from .trend import Trend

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
        key = name or self._export_name
        exports.export(path, name, self._export_rows, lambda: result.to_correctionlib(key))

    _export_name = "efficiency"

    def _export_rows(self) -> Rows:
        raise NotImplementedError


def _coordinates(axes: Sequence[Axis], offline: int | None) -> list[Coordinate]:
    return [Coordinate.of(a, "offline" if i == offline else f"axis{i}") for i, a in enumerate(axes)]


def _errors(h: AnyHist) -> Array:
    return np.asarray(np.sqrt(np.asarray(h.variances(), float)))


def _shifts(slices: Slices) -> dict[str, Array]:
    known = any(isinstance(curve, Curve) and curve.has_systematics for curve in slices.curves())
    return slices.shifts() if known else {}


def efficiency_rows(eff: "Efficiency") -> Rows:
    """Each bin's efficiency."""
    slices = eff._slices
    quantity = Quantity("efficiency", eff.values(), _errors(eff), eff.interval(), _shifts(slices))
    return Rows(_coordinates(slices.axes, slices.offline), [quantity])


def comparison_rows(comparison: "Comparison") -> Rows:
    """Each bin's ratio. A shift of the first efficiency raises it; one of the second lowers it."""
    (first, second), h = comparison._pair, comparison.ratio
    ratio, below = np.asarray(h.values(), float), second.values()[0]
    if comparison._fits:  # the ratio's denominator is then the fitted curve
        fitted = [
            fit["nominal"](curve.centres) if fit and isinstance(curve, Curve) else None
            for fit, curve in zip(comparison._fits[1], second.curves(), strict=True)
        ]
        below = second.place([None if f is None else f[None] for f in fitted], (1,))[0]
    below = np.where(below > 0, below, np.nan)
    shifts = {f"first_{k}": shift / below for k, shift in _shifts(first).items()}
    shifts |= {f"second_{k}": -ratio * shift / below for k, shift in _shifts(second).items()}
    quantity = Quantity("ratio", ratio, _errors(h), comparison._bounds(), shifts)
    return Rows(_coordinates(first.axes, first.offline), [quantity])


def trend_rows(trend: "Trend", levels: Sequence[float]) -> Rows:
    """Each slice's points at ``levels``."""
    quantities = []
    for level in levels:
        points, shifts = trend.point(level), {}
        values, errors = np.asarray(points.values(), float), _errors(points)
        if trend._has_systematics:
            total = _errors(trend.point(level, total=True))
            shifts["all"] = np.sqrt(np.maximum(total**2 - errors**2, 0))
        bounds = np.array([values - errors, values + errors])
        quantities.append(Quantity(f"point{100 * level:g}", values, errors, bounds, shifts))
    return Rows(_coordinates(trend._axes, None), quantities)


def fit_rows(fit: "Fit") -> Rows:
    """The fitted curve at the centre of each finite bin."""
    if not fit.valid:
        raise ValueError(f"there is no curve to export: the {fit._messages()[0]}")
    y, whole = fit._curve.centres, Coordinate.of(fit._axis, "offline")
    bounds = fit.band(y)
    shifts = {"all": fit._curve.systematic_at(y)} if fit._curve.has_systematics else {}
    quantity = Quantity("efficiency", fit(y), (bounds[1] - bounds[0]) / 2, bounds, shifts)
    return Rows([Coordinate(whole.name, whole.title, y.tolist())], [quantity])
