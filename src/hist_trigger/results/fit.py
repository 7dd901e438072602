"""The result of a fit, and the fits of slices one by one."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments, binning
from .._progress import progress_bar
from .._text import Estimate, Table, with_error, with_errors
from .._typing import Array, Axis
from ..curves.curve import Curve
from ..estimators.outcome import Outcome
from ..evaluate.inputs import Input, inputs_of
from ..evaluate.lookup import (
    Lookup,
    SmoothLookup,
    SmoothValues,
    fitted_efficiency,
)
from ..evaluate.per_event import per_value, plain_numbers
from ..evaluate.rows import Coordinate, Quantity, Rows
from ..fitting.choice import Advance, FitOptions, fit_many, p_value_limit
from ..fitting.cost import Cost
from ..fitting.fitted_curve import FittedCurve, bin_pulls
from ..fitting.model import BEST
from ..fitting.point import why_vague
from ..fitting.sources import FitSources
from ..numerics import ONE_SIGMA, gauss_legendre
from ..slices.base import Slices
from ..warnings import FitWarning, _warn
from .nuisances import Nuisances
from .result import EventResult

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
    from ..plot import fits, series

    def model(y: Array | float) -> Array:
        return cost.model(np.asarray(y, float), parameters)

    points = fits.fitted_points(curve, axis)
    no_pulls = np.zeros(len(points.values))
    span = fits.window(points, no_pulls, cost.data.edges, cost.rise, model)
    y = series.grid(cost.data.edges, cost.rise)
    return fits.draw_model(points, span, y, model(y))


def iminuit_cost(cost: Cost, curve: Curve, axis: Axis, total: bool = False) -> "EfficiencyCost":
    """The cost for iminuit, which can draw itself."""
    from ..fitting.iminuit_cost import EfficiencyCost

    return EfficiencyCost(cost, curve, axis, partial(_visualize, curve, axis), total)


def _with_miss(curve: Curve, fitted: FittedCurve) -> Curve:
    """The curve with its distance from the fit as one more systematic source.

    A template's shape is known far better than the slice's few events could show it. So a model can
    miss it by many errors, and still have a good chi-square.
    """
    nodes, weights = gauss_legendre(curve.value_edges)
    means = np.sum(fitted(nodes) * weights, axis=1) / curve.widths
    if curve.discrete:
        means = fitted(curve.centres)
    return replace(curve, shifts={**curve.shifts, "model": curve.uniform_values - means})


def labelled(model: str, message: str, valid: bool) -> str:
    """A fit's warning as the user gets it."""
    return (f"{model} fit: " if valid else f"{model} fit failed: ") + message


class _Row(NamedTuple):
    """A line of a fit's table."""

    name: str
    value: str
    note: str = ""


class Fit(EventResult):
    """A fitted turn-on, as ``Efficiency.fit`` gives it.

    Call it for the efficiency at any offline value. If the fit failed, ``valid`` is False and every
    number that it would give is NaN.
    """

    _hesse: Array | None = None  # Hesse's covariance, once it has run

    def __init__(
        self,
        fitted: FittedCurve,
        curve: Curve,
        axis: Axis,
        outcomes: Sequence[Outcome] = (),
        online: Axis | None = None,
        uses_template: bool = False,
    ) -> None:
        self._fitted = fitted
        self._curve = curve
        if fitted.valid and uses_template:
            self._curve = _with_miss(curve, fitted)
        self._axis = axis
        self._outcomes = outcomes  # the estimator's, from which a plot marks the threshold
        self._online = online  # whose unit that has
        self._label = binning.offline_label(axis)
        self._cost = fitted.cost
        self._names = fitted.cost.model.names

    @classmethod
    def _of_slice(cls, fitted: FittedCurve, slices: Slices, number: int) -> Self:
        curve = slices.curve(number)
        assert curve is not None
        outcomes = slices.triggered.outcomes[number : number + 1] if slices.triggered else ()
        axis = slices.axes[slices.offline]
        return cls(fitted, curve, axis, outcomes, slices.online_axis, slices.uses_template)

    @cached_property
    def _from_minuit(self) -> Self:
        """This fit with the values, the chi2 and the errors of Migrad and Hesse."""
        from ..fitting.migrad import read_minuit

        if not self.valid or self._cost.flexible or not self._cost.free.any():
            return self
        minuit = self.minuit
        fit = copy.copy(self)
        fit._fitted, fit._hesse = read_minuit(minuit, self._fitted)
        return fit

    @cached_property
    def _sources(self) -> FitSources:
        return FitSources(self._fitted, self._curve)

    def _parameter(self, name: str) -> Estimate:
        """A parameter of a slice in a trend, as a single fit gives it.

        Only Minuit itself can repeat Hesse's errors where a parameter is weak.
        """
        needs_minuit = self._fitted.loose and self._fitted.typical is None
        fit = self._from_minuit if needs_minuit else self
        return Estimate(fit.values[name], fit.errors[name])

    def _warn(self) -> Self:
        for message in self._messages():
            _warn(message, FitWarning)
        return self

    def _messages(self) -> list[str]:
        return [labelled(self.model, message, self.valid) for message in self._fitted.warnings]

    # The parameters

    @property
    def model(self) -> str:
        """The name of the model that was fitted, also if it was chosen for you."""
        return self._cost.model.name

    @property
    def values(self) -> dict[str, float]:
        """The parameters by name, at the minimum of the cost."""
        return dict(zip(self._names, self._fitted.parameters.tolist(), strict=True))

    @property
    def errors(self) -> dict[str, float]:
        """Hesse's errors by name; zero for fixed parameters.

        If a parameter is not constrained, they mean little: quote points or an ``interval``.
        """
        errors = np.sqrt(self._covariance.diagonal())
        return dict(zip(self._names, errors.tolist(), strict=True))

    @property
    def _covariance(self) -> Array:
        return self._fitted.parameter_covariance if self._hesse is None else self._hesse

    def interval(self, name: str, level: float = ONE_SIGMA) -> tuple[float, float]:
        """The profile-likelihood interval of a parameter, from Minos.

        Quote it for the EMG's ``lam``, whose symmetric error misleads if the tail is weak. Minos
        is unreliable if a parameter is not constrained, so a root search then finds the same ends.

        Parameters
        ----------
        name
            The parameter.
        level
            The confidence level.

        Returns
        -------
        tuple of float
            The lower and the upper end, which may be lopsided or open.
        """
        from ..fitting.migrad import minos

        self._cost.model.require(name)
        level = _arguments.share(level)
        if not self.valid or name in self._cost.fixed:
            return self.values[name], self.values[name]
        return minos(self._fitted, name, level)

    @property
    def covariance(self) -> "Matrix":
        """Hesse's covariance of the parameters: an array that also takes names as indices."""
        from iminuit.util import Matrix

        matrix = Matrix(self._names)
        matrix[:] = self._covariance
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
        """The ``Minuit`` on ``eff.cost(model)`` that has ended this fit, with Migrad and Hesse."""
        from ..fitting.migrad import migrad

        return migrad(iminuit_cost(self._cost, self._curve, self._axis), self._fitted.reached)

    # The curve

    def __call__(self, y: ArrayLike) -> Any:
        """The fitted efficiency.

        Parameters
        ----------
        y
            Offline values: a number, or a NumPy, pandas or awkward array.

        Returns
        -------
        float or array
            The efficiency at each, in the structure of the input.
        """
        return per_value(self._fitted, plain_numbers("y", y))

    def band(self, y: ArrayLike, level: float = ONE_SIGMA, *, total: bool = False) -> Array:
        """A pointwise confidence band of the curve.

        Parameters
        ----------
        y
            Offline values.
        level
            The confidence level.
        total
            Add the efficiency's systematic error to the statistical one.

        Returns
        -------
        numpy.ndarray
            The lower and the upper bounds within [0, 1], in the shape ``(2, ...)``.
        """
        y = np.asarray(y, dtype=float)
        defined = np.isfinite(self._fitted(y))  # one NaN would spoil the derivatives at all places
        systematic = self._sources.errors(y[defined]) if total else 0
        bounds = np.full((2, *y.shape), np.nan)
        bounds[:, defined] = self._fitted.band(y[defined], _arguments.share(level), systematic)
        return bounds

    def point(self, level: float, *, absolute: bool = False, total: bool = False) -> Estimate:
        """Where the curve reaches a level.

        Parameters
        ----------
        level
            A share of the plateau, such as 0.99.
        absolute
            Take the level as an efficiency, whatever the plateau.
        total
            Add the efficiency's systematic error to the statistical one.

        Returns
        -------
        Estimate
            The offline value and its error.

        Warns
        -----
        FitWarning
            If the sample cannot give this point.

        Examples
        --------
        >>> import hist_trigger as ht
        >>> eff = ht.toys.paper("gaussian").expected(1_000_000).trigger_efficiency(100)
        >>> print(f"{eff.fit('erf').point(0.99):.2f}")
        26.98 ± 0.03
        """
        point = self._point(level, absolute=absolute, total=total)
        warning = why_vague(self._curve, level, point.error)
        if warning:
            _warn(warning, FitWarning)
        return point

    def _point(self, level: float, *, absolute: bool = False, total: bool = False) -> Estimate:
        value, error = self._fitted.point_with_error(_arguments.share(level), absolute)
        if total:
            error = float(np.hypot(error, self._sources.point_error(value, level, absolute)))
        return Estimate(value, float(error))

    def nuisances(self, *, name: str = "trigger") -> Nuisances:
        """The curve as a function of at most eight unit-Gaussian parameters, for a likelihood.

        Parameters
        ----------
        name
            The parameters are called ``name_0``, ``name_1`` and so on. Give each trigger its own.

        Returns
        -------
        Nuisances
            Its band is the fit's, with any systematic uncertainties of the efficiency.

        Examples
        --------
        >>> import hist_trigger as ht
        >>> eff = ht.toys.paper("gaussian").expected(1_000_000).trigger_efficiency(100)
        >>> turn_on = eff.fit("erf").nuisances()
        >>> turn_on.names, round(float(turn_on(20, 0, 0)), 2)
        (('trigger_0', 'trigger_1'), 0.5)
        """
        self._require_curve()
        return Nuisances(self._fitted, self._sources, name)

    # Values for events, and exports

    def _smooth_values(self) -> SmoothValues:
        return fitted_efficiency(self._fitted, self.band, self._sources, self._cost.rise)

    def _lookup(self) -> Lookup:
        return SmoothLookup(inputs_of([self._axis], 0), 0, [self._smooth_values()])

    @property
    def _has_total(self) -> bool:
        return self._curve.systematics_known

    def _require_curve(self) -> None:
        if not self.valid:
            raise ValueError("there is no curve to use: the " + self._messages()[0])

    def to_correctionlib(
        self, name: str, *, outside: str | None = None, fill: float | None = None
    ) -> "Correction":
        """The values of ``evaluate`` for correctionlib, within 1e-4 at any offline value.

        Parameters
        ----------
        name
            The name of the correction.
        outside
            As for ``evaluate``.
        fill
            The value where a function of your own is NaN.

        Returns
        -------
        correctionlib.schemav2.Correction
            Its inputs are "offline" and "variation".
        """
        from ..storage.correctionlib import from_lookup

        self._require_curve()
        lookup = SmoothLookup([Input("offline", self._axis)], 0, [self._smooth_values()])
        parameters = ", ".join(f"{row.name} = {row.value}" for row in self._parameter_rows())
        description = f"Trigger efficiency, {self.model} fit: {parameters}"
        variations = self._variations(lookup)
        return from_lookup(name, lookup, variations, self._quantity, description, outside, fill)

    def _export_rows(self) -> Rows:
        """The curve at the bin centres."""
        self._require_curve()
        y = self._curve.centres
        bounds = self.band(y)
        errors = (bounds[1] - bounds[0]) / 2
        quantity = Quantity("efficiency", self(y), errors, bounds, self._sources.at(y))
        (named,) = inputs_of([self._axis], 0)
        title = binning.axis_label(self._axis, named.name)
        summed = {"shift_all": quantity.error_columns()["syst_error"]} if quantity.shifts else {}
        return Rows([Coordinate(named.name, title, y.tolist())], [quantity], summed)

    # Pictures

    def _pulls(self) -> Array:
        """Each fitted bin's distance from the curve, in the error that faces it."""
        if not self.valid:
            return np.full(len(self._curve.values), np.nan)
        return bin_pulls(self._cost, self._curve, self._fitted.parameters)

    def _legend_lines(self, has_marks: bool) -> list[str]:
        from ..plot import fits

        if not self.valid:
            return [f"{self.model} fit failed"]
        rows = self._parameter_rows()
        if self._cost.flexible and not has_marks:
            rows += self._point_rows()
        lines = [fits.parameter_line(row.name, row.value) for row in rows if row.note != "fixed"]
        return [f"{self.model} fit, $\\chi^2$/ndof = {self.chi2:.1f}/{self.ndof}", *lines]

    def plot(
        self,
        ax: "Where" = None,
        *,
        threshold: bool | float = False,
        points: Sequence[float] = (),
        pulls: bool = True,
        parameters: bool = True,
        **style: Any,
    ) -> "FitArtists":
        """Draw the points, the curve, its 68% band and the pulls.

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
        pulls, parameters
            False leaves out the pull panel, or the chi2 and the parameters in the legend.
        **style
            Goes to ``mplhep.histplot`` for the points. ``color`` is also that of the curve.

        Returns
        -------
        tuple
            The artists of the ``points``, the ``curve``, the ``band`` and the ``pulls``.
        """
        from ..plot import efficiency, fits, series

        thresholds = efficiency.read_threshold(threshold, self._outcomes, self._online, self._axis)
        marks = efficiency.find_marks(
            efficiency.read_levels(points), self._point, lambda level: self(self._point(level)[0])
        )
        data = fits.fitted_points(self._curve, self._axis)
        all_pulls = self._pulls()
        edges = self._cost.data.edges
        span = fits.window(data, all_pulls, edges, self._cost.rise, self)
        y = series.grid((min(edges[0], span[0]), max(edges[-1], span[1])), self._cost.rise)
        total_band = self.band(y, total=True) if self._curve.has_systematics else None
        legend = self._legend_lines(bool(marks)) if parameters or not self.valid else ["Fit"]
        shown = all_pulls if pulls else None
        lines = fits.FitLines(
            data, shown, span, y, self(y), self.band(y), total_band, legend, thresholds, marks
        )
        return fits.draw_fit(ax, lines, style)

    def _sketch(self, ax: "Axes") -> None:
        self.plot(ax)

    # Tables

    @property
    def _shown(self) -> list[str]:
        """The parameters that mean something to a reader, which a spline's slopes do not."""
        if self._cost.flexible:
            return [name for name in self._names if name in ("plateau", "floor")]
        return list(self._names)

    def _parameter_rows(self) -> list[_Row]:
        notes = dict.fromkeys(self._fitted.held, "not constrained")
        notes |= dict.fromkeys(self._cost.fixed, "fixed")
        values = self.values
        errors = self.errors
        return [
            _Row(name, with_error(values[name], errors[name]), notes.get(name, ""))
            for name in self._shown
        ]

    def _point_text(self, level: float) -> str:
        """A point with its statistical error and any total one; empty if there is no such point."""
        with suppress(ValueError):  # a floor or a user's function may rule it out
            point = self._point(level)
            if not self._curve.has_systematics:
                return str(point)
            return with_errors(point.value, point.error, self._point(level, total=True).error)
        return ""

    def _point_rows(self) -> list[_Row]:
        rows = [_Row(f"{level:.0%} point", self._point_text(level)) for level in SHOWN_POINTS]
        return [row for row in rows if row.value]

    def _candidates_text(self) -> str:
        """The models that were tried, the likeliest first, with their weights in the errors."""
        candidates = sorted(self._fitted.candidates, key=lambda candidate: -candidate.weight)
        texts = []
        for name, fit, _, weight in candidates:
            text = f"{name} {weight:.0%}" if fit.valid else f"{name} failed"
            texts.append(text + " (chosen)" if fit.cost is self._cost else text)
        return ", ".join(texts)

    def _table(self) -> Table:
        header = ("parameter", "value", "")
        if not self.valid:
            return Table(f"{self.model} fit: not valid", header, [], self._fitted.warnings)
        figures = f"chi2 / ndof = {self.chi2:.1f} / {self.ndof}, p = {self.p_value:.2g}"
        rows = self._parameter_rows()
        if self._curve.has_systematics or self._cost.flexible or self._fitted.candidates:
            rows += self._point_rows()
        if self._fitted.candidates:
            rows.append(_Row("candidates", "", self._candidates_text()))
        return Table(f"{self.model} fit: {figures}", header, rows, self._fitted.warnings)


class SliceFit(NamedTuple):
    """The fit of one slice, which may have failed, or None; and what is wrong, if anything."""

    fit: Fit | None
    problem: str

    @property
    def valid_fit(self) -> Fit | None:
        return self.fit if self.fit and self.fit.valid else None


def fit_each(
    slices: Slices, numbers: Sequence[int], options: FitOptions, executor: Any, advance: Advance
) -> list[SliceFit]:
    """Fit some slices one by one, with the same model."""
    curves = [slices.curve(number) for number in numbers]
    given = [curve or slices.refusal(i) for i, curve in zip(numbers, curves, strict=True)]
    fits_or_reasons = fit_many(given, options, p_value_limit(slices.count), executor, advance)
    result = []
    for number, fitted in zip(numbers, fits_or_reasons, strict=True):
        if isinstance(fitted, str):
            result.append(SliceFit(None, fitted))
        else:
            fit = Fit._of_slice(fitted, slices, number)
            result.append(SliceFit(fit, next(iter(fit._messages()), "")))
    return result


def fit_slices(slices: Slices, options: FitOptions, progress: bool | None) -> list[SliceFit]:
    """Fit every slice, for scale factors."""
    choosing = options.model.is_named(BEST)
    with progress_bar(slices.count, "fits", progress, fractions=choosing) as advance:
        return fit_each(slices, range(slices.count), options, None, advance)
