"""The result of a fit."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments
from .._text import Estimate, Table, with_error, with_errors
from .._typing import Array, Axis
from ..curves.curve import Curve
from ..curves.smooth_values import SmoothValues, fitted_efficiency
from ..fitting.cost import Cost
from ..fitting.fitted_curve import FittedCurve
from ..fitting.model import BinMeans
from ..numerics import ONE_SIGMA
from ..slices.base import offline_label
from ..warnings import FitWarning, _warn
from .export import Exportable, Rows, fit_rows
from .per_event import per_event
from .pictured import Pictured

if TYPE_CHECKING:
    from correctionlib.schemav2 import Correction
    from iminuit import Minuit
    from iminuit.util import Matrix
    from matplotlib.axes import Axes

    from ..fitting.iminuit_cost import EfficiencyCost
    from ..plot.fits import FitArtists
    from ..plot.frame import Where

SHOWN_POINTS = (0.5, 0.95, 0.99)


def _visualize(curve: Curve, axis: Axis, cost: Cost, parameters: Array) -> object:
    from ..plot import fits

    y = fits.grid(cost.data.edges, cost.rise)
    return fits.draw_model(fits.fitted_points(curve, axis), y, cost.model(y, parameters))


def iminuit_cost(cost: Cost, curve: Curve, axis: Axis) -> "EfficiencyCost":
    """The cost for iminuit, which can draw itself."""
    from ..fitting.iminuit_cost import EfficiencyCost

    return EfficiencyCost(cost, curve, axis, partial(_visualize, curve, axis))


class Fit(Exportable, Pictured):
    """A fitted turn-on. Call it for the efficiency at any offline value.

    If the fit failed, ``valid`` is False and every number that it would give is NaN.
    """

    _threshold: float | None = None  # on the online axis, if the efficiency knows it

    def __init__(
        self, fitted: FittedCurve, curve: Curve, axis: Axis, threshold: float | None = None
    ) -> None:
        self._fitted, self._curve, self._axis = fitted, curve, axis
        self._label, self._threshold = offline_label(axis), threshold
        self._cost, self._names = fitted.cost, fitted.cost.model.names

    def _warn(self) -> Self:
        for message in self._messages():
            _warn(message, FitWarning)
        return self

    def _messages(self) -> list[str]:
        start = f"{self._cost.model.name} fit{'' if self.valid else ' failed'}: "
        return [start + message for message in self._fitted.warnings]

    @property
    def model(self) -> str:
        """The name of the model that was fitted, also if it was chosen for you."""
        return self._cost.model.name

    @property
    def values(self) -> dict[str, float]:
        """The parameters by name."""
        return dict(zip(self._names, self._fitted.parameters.tolist(), strict=True))

    @property
    def errors(self) -> dict[str, float]:
        """The standard errors by name; zero for fixed parameters."""
        errors = np.sqrt(np.diag(self._fitted.covariance))
        return dict(zip(self._names, errors.tolist(), strict=True))

    def interval(self, name: str, level: float = ONE_SIGMA) -> tuple[float, float]:
        """The profile-likelihood interval of a parameter, which may be lopsided or open.

        Quote it for the EMG's ``lam``, whose symmetric error misleads if the tail is weak.
        """
        self._cost.model.require(name)
        return self._fitted.interval(name, _arguments.share(level))

    @property
    def covariance(self) -> "Matrix":
        """The parameters' covariance: an array that also takes names as indices."""
        from iminuit.util import Matrix

        matrix = Matrix(self._names)
        matrix[:] = self._fitted.covariance
        return matrix

    @property
    def valid(self) -> bool:
        """Whether the fit has found a result. A poor description of the data leaves it True."""
        return self._fitted.valid

    @property
    def chi2(self) -> float:
        """The cost at the minimum; for counted data, the binomial deviance."""
        return self._fitted.chi2

    @property
    def ndof(self) -> int:
        """The number of fitted bins less the number of free parameters."""
        return self._fitted.ndof

    @property
    def p_value(self) -> float:
        """The chance of a ``chi2`` as large, if the model is right."""
        return self._fitted.p_value

    @cached_property
    def minuit(self) -> "Minuit":
        """A ``Minuit`` on the same cost, after Migrad from this result."""
        from iminuit import Minuit

        cost = iminuit_cost(self._cost, self._curve, self._axis)
        reached = dict(zip(self._names, self._fitted.reached, strict=True))
        minuit = Minuit(cost, **{name: reached[name] for name in cost._parameters})
        for name in minuit.parameters:
            minuit.fixed[name] = name in self._cost.fixed
            if 0 < self.errors[name] < np.inf:
                minuit.errors[name] = self.errors[name]
        # Minuit's least step grows with a parameter's size, and must stay below its error.
        farthest = np.max(np.abs(minuit.values) / np.array(minuit.errors))
        minuit.precision = (1e3 * farthest) ** -2 if farthest > 1e5 else None
        return minuit.migrad() if minuit.nfit else minuit

    def __call__(self, y: ArrayLike) -> Any:
        """The efficiency at ``y``. Pandas and awkward input keep their structure."""
        return per_event(self._fitted, y)

    def _smooth_values(self) -> SmoothValues:
        return fitted_efficiency(self._fitted, self.band, self._curve, self._cost.rise)

    def band(self, y: ArrayLike, level: float = ONE_SIGMA, *, total: bool = False) -> Array:
        """Pointwise lower and upper bounds within [0, 1], in an array of shape ``(2, ...)``.

        With ``total`` they hold the efficiency's systematic error too.
        """
        y = np.asarray(y, dtype=float)
        systematic = self._curve.systematic_at(y) if total else 0
        return self._fitted.band(y, _arguments.share(level), systematic)

    def point(self, level: float, *, absolute: bool = False, total: bool = False) -> Estimate:
        """Where the curve reaches ``level`` of its plateau, or an ``absolute`` efficiency.

        With ``total`` the error holds the efficiency's systematic error too.
        """
        value, error = self._fitted.point_with_error(_arguments.share(level), absolute)
        if total:
            systematic = self._curve.systematic_at(np.array(value))
            error = float(np.hypot(error, systematic / self._fitted.slope(value)))
        return Estimate(value, float(error))

    def _point_text(self, level: float) -> str:
        """A point with its statistical error, and its total one if there is such."""
        if not self._curve.has_systematics:
            return str(self.point(level))
        return with_errors(*self.point(level), self.point(level, total=True).error)

    def _pulls(self) -> Array:
        curve, (low, high) = self._curve, self._cost.data.edges[[0, -1]]
        if not self.valid:
            return np.full(len(curve.values), np.nan)
        means = BinMeans(self._cost.model, curve.value_edges, self._cost.rise, curve.inside)
        residuals = curve.uniform_values - means(self._fitted.parameters)
        bounds = curve.interval(ONE_SIGMA)
        errors = np.abs(np.where(residuals > 0, bounds[0], bounds[1]) - curve.values)
        errors = np.maximum(errors, 0.5 / curve.trials)
        return np.where((curve.centres > low) & (curve.centres < high), residuals / errors, np.nan)

    def plot(
        self,
        ax: "Where" = None,
        *,
        threshold: bool | float = False,
        points: Sequence[float] = (),
        **style: Any,
    ) -> "FitArtists":
        """Draw the points, the curve, its 68% band and the pulls, and return their artists.

        Parameters
        ----------
        ax
            A pair of axes, or one that is then split; by default there is a new figure. To
            overlay fits, give the axes of the first or what its plot returned.
        threshold
            True marks the threshold: at its own value if the online and the offline axis are
            alike, and else at the typical offline value of its events. A number marks that value.
        points
            Mark where the curve reaches these shares of its plateau, such as ``(0.5, 0.99)``.
        style
            Goes to ``mplhep.histplot`` for the points. ``color`` is also that of the curve.
        """
        from ..plot import efficiency, fits

        lines = efficiency.read_threshold(threshold, [(self._curve, self._threshold)])
        found = efficiency.find_marks(
            efficiency.read_levels(points), self.point, lambda level: self(self.point(level).value)
        )
        summary = [f"{self.model} fit" + " failed" * (not self.valid)]
        if self.valid:
            summary[0] += f", $\\chi^2$/ndof = {self.chi2:.1f}/{self.ndof}"
            rows = self._rows() + (self._point_rows() if self._smooth and not found else [])
            summary += [
                fits.parameter_line(name, value) for name, value, note in rows if note != "fixed"
            ]
        data, pulls = fits.fitted_points(self._curve, self._axis), self._pulls()
        edges, rise = self._cost.data.edges, self._cost.rise
        span = fits.window(data, pulls, edges, rise, self)
        y = fits.grid((min(edges[0], span[0]), max(edges[-1], span[1])), rise)
        total = self.band(y, total=True) if self._curve.has_systematics else None
        curve = y, self(y), self.band(y), total
        return fits.draw_fit(
            ax, fits.FitLines(data, pulls, span, *curve, summary, lines, found), style
        )

    def _sketch(self, ax: "Axes") -> None:
        self.plot(ax)

    def to_correctionlib(self, name: str) -> "Correction":
        """A correctionlib schema-v2 ``Correction``, within 1e-4 of the fit at any offline value.

        Its inputs are the offline value, then "nominal", "up" or "down" for the 68% band.
        """
        from ..storage.correctionlib import tabulate

        if not self.valid:
            raise ValueError(f"there is no curve to export: the {self._messages()[0]}")
        return tabulate(
            name,
            lambda y: np.array([self(y), *self.band(y)]),
            self._cost.rise,
            self._label,
            f"Trigger efficiency, {self._cost.model.name} fit: "
            + ", ".join(f"{parameter} = {value}" for parameter, value, _ in self._rows()),
        )

    def _rows(self) -> list[tuple[str, str, str]]:
        notes = dict.fromkeys(self._fitted.held, "not constrained")
        notes |= dict.fromkeys(self._cost.fixed, "fixed")
        values, errors = self.values, self.errors
        return [(n, with_error(values[n], errors[n]), notes.get(n, "")) for n in self._shown]

    @property
    def _smooth(self) -> bool:
        return self._cost.flexible

    @property
    def _shown(self) -> list[str]:
        """The parameters that mean something to a reader, which a spline's slopes do not."""
        return [n for n in self._names if not self._smooth or n in ("plateau", "floor")]

    def _point_rows(self) -> list[tuple[str, str, str]]:
        rows = []
        for level in SHOWN_POINTS:
            with suppress(ValueError):  # a floor or a user's function may rule it out
                rows.append((f"{level:.0%} point", self._point_text(level), ""))
        return rows

    def _candidate_rows(self) -> list[tuple[str, str, str]]:
        candidates = self._fitted.candidates
        least = min((c.aic for c in candidates if c.fit.valid), default=np.nan)
        rows = [("", "", ""), ("candidate", "chi2 / ndof, p", "AIC above the least, weight")]
        for name, fit, aic, weight in candidates:
            figures = f"{fit.chi2:.1f} / {fit.ndof}, {fit.p_value:.2g}" if fit.valid else "failed"
            remark = "; chosen" * (fit.cost is self._cost)
            remark += f"; {', '.join(fit.loose)} not constrained" * bool(fit.loose)
            rows.append((name, figures, f"{aic - least:.1f}, {weight:.2f}{remark}" * fit.valid))
        return rows if candidates else []

    def _export_rows(self) -> Rows:
        if not self.valid:
            raise ValueError(f"there is no curve to export: the {self._messages()[0]}")
        y = self._curve.centres
        shifts = {"all": self._curve.systematic_at(y)} if self._curve.has_systematics else {}
        return fit_rows(self._axis, y, self(y), self.band(y), shifts)

    def _table(self) -> Table:
        name, header = self._cost.model.name, ("parameter", "value", "")
        if not self.valid:
            return Table(f"{name} fit: not valid", header, [], self._fitted.warnings)
        title = f"{name} fit: chi2 / ndof = {self.chi2:.1f} / {self.ndof}, p = {self.p_value:.2g}"
        rows = self._rows()
        if self._curve.has_systematics or self._smooth or self._fitted.candidates:
            rows += self._point_rows()
        rows += self._candidate_rows()
        return Table(title, header, rows, self._fitted.warnings)
