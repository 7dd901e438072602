"""Fit a model to a curve, and judge the outcome."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from .. import _arguments
from .._typing import Array, Function, Span
from ..curves.curve import Curve
from ..curves.fit_data import GaussianData
from .cost import Cost
from .fitted_curve import FittedCurve
from .minimum import Search
from .model import SMOOTH, Model, as_model
from .smooth import SmoothCost

ByName: TypeAlias = Mapping[str, float] | None
BAD_FIT = 1e-3  # the p-value below which the model describes the data badly
LEAST_RISE = 9.0  # a turn-on must beat the best constant by this: three errors
UNDETERMINED = 100  # a coordinate is of order one, so an error this large says nothing
SHORT = 0.01  # a model this far below its top in the plateau range has a visibly wrong scale
VISIBLE, CLEAR = 0.02, 3  # a fit is visibly off by this share of the plateau, beyond so many errors
MISFIT_ERRORS, NEARER = 4, 1.5  # a refit takes the miss as so many errors, and must cut it so much
TRY_BEST = 'try the model "best", which finds one that suits, or another range'
NOT_RISING = "choose a range in which the efficiency rises, as no rising curve describes this one"
UNREACHED = 0.01  # a smooth curve that gains this share over its last width has no plateau yet


@dataclass(frozen=True)
class FitOptions:
    """The arguments of a fit, which may serve many curves."""

    model: Model
    span: Span | None
    start: dict[str, float]
    fixed: dict[str, float]

    @classmethod
    def read(
        cls, given: str | Function, span: Span | None, start: ByName, fixed: ByName, floor: bool
    ) -> Self:
        """Take what the user has passed, or refuse it."""
        model, span = (
            as_model(given, floor),
            None if span is None else _arguments.span(span, "range"),
        )
        start, fixed = model.read_values(start, "start"), model.read_values(fixed, "fixed")
        return cls(model, span, start, fixed)

    def cost(self, curve: Curve) -> Cost:
        """The cost for one curve."""
        kind = SmoothCost if self.model.is_named(SMOOTH) else Cost
        return kind(self.model, curve.fit_data(self.span), self.start, self.fixed)


def _failure(search: Search, covariance: Array) -> str:
    """Why the minimum is no result, if it is none."""
    cost, best = search.cost, search.best
    if cost.likelihood.flat() - best.value < LEAST_RISE and cost.free.any():
        return (
            "the data show no rise that the model describes better than a constant; a turn-on "
            "must rise within the fitted range, so check the range and the inputs"
        )
    if not best.converged:
        return "the minimiser did not converge; try another model, or give start="
    for i in search.free.nonzero()[0]:
        name, at = cost.model.names[i], best.point[i]
        if (at <= search.low[i] and name != "floor") or (
            at >= search.high[i] and name != "plateau"
        ):
            return f"{name} ended at a limit; try another model or range, or hold it with fixed="
        if covariance[i, i] > UNDETERMINED**2:
            return f"the data do not determine {name}; hold it with fixed=, or use a simpler model"
    return ""


def _warnings(fit: FittedCurve, means: Array, loose: dict[str, str], among: int) -> Iterator[str]:
    for name, why in loose.items():
        yield (
            f"{name} is not constrained, so do not quote it, but only fit.interval({name!r}): "
            f"{why}. The curve and its points hold"
        )
    if fit.p_value < BAD_FIT / among:
        yield (
            f"the model describes the data badly (chi2 = {fit.chi2:.1f} for {fit.ndof} degrees of "
            f"freedom, p = {fit.p_value:.1g}), and the errors do not include that; look at "
            "fit.plot(), and " + (NOT_RISING if isinstance(fit.cost, SmoothCost) else TRY_BEST)
        )
    if isinstance(fit.cost, SmoothCost) and "plateau" not in fit.cost.fixed:
        before, last = fit(fit.cost.spline.ends[1] - np.array([fit.cost.rise.width, 0]))
        if before < (1 - UNREACHED) * last and last < 1 - UNREACHED:
            yield (
                f"the curve still rises at the end of the data, so its plateau is only the value "
                f"there, {last:.3g}, and the points are shares of that; extend the range, or give "
                "the plateau in fixed="
            )
    if isinstance(data := fit.cost.data, GaussianData) and data.plateau_weights is not None:
        missing = 1 - data.plateau_weights @ means / data.level
        if abs(missing) > SHORT:
            yield (
                f"the model is {abs(missing):.1%} {'short of' if missing > 0 else 'above'} its "
                "top in the plateau range, so the points are off the curve by as much; choose a "
                "plateau further up, or another model"
            )


def plain_fit(cost: Cost, among: int = 1, quick: bool = False) -> FittedCurve:
    """Minimise a cost. A ``quick`` fit with a parameter ``held`` is good only for its chi2."""
    free = cost.complexity(cost.starts[0])
    ndof = math.ceil(cost.likelihood.count - free)

    def failed(reason: str, chi2: float = np.nan, reached: Array = cost.starts[0]) -> FittedCurve:
        nan = np.full(len(cost.free), np.nan)
        return FittedCurve(cost, nan, np.outer(nan, nan), chi2, ndof, np.nan, reached, (reason,))

    if ndof < 0:
        return failed(
            f"there are {-ndof} more parameters than bins, once those that tell little are merged; "
            "choose a range that holds the rise, or use more bins or fixed="
        )
    search = Search(cost, quick)
    if not math.isfinite(chi2 := search.best.value):
        return failed("the model is not finite; give start=")
    covariance = search.covariance()
    parameters, chain = cost.coordinates.parameters(search.best.point)
    parameters = np.where(cost.free, parameters, cost.starts[0])
    chi2 -= cost.penalty(parameters)
    if reason := _failure(search, covariance):
        return failed(reason, chi2, parameters)
    means, loose = cost.means(parameters), tuple(search.loose)
    fit = FittedCurve(
        cost,
        parameters,
        chain @ covariance @ chain.T,
        chi2,
        ndof,
        p_value=cost.likelihood.p_value(chi2, means, free) if ndof else np.nan,
        reached=parameters,
        held=loose if np.count_nonzero(search.free != cost.free) else (),
        loose=loose,
        complexity=free,
    )
    warnings = tuple(_warnings(fit, means, search.loose, among))
    return replace(fit, warnings=warnings) if warnings else fit


def _follow_points(first: FittedCurve, data: GaussianData, options: FitOptions) -> FittedCurve:
    """Rescue a wrong model from strongly correlated errors.

    They can make it cheapest to pass far from all points at once (Peelle's puzzle). With the
    misfit added to each bin as an independent error, the model comes as near as it can.
    """

    def largest_miss(fit: FittedCurve) -> float:
        residuals = np.abs(fit.cost.means(fit.parameters) - data.values)
        return float(np.max(residuals - CLEAR * np.sqrt(np.diag(data.covariance))) / data.level)

    if (miss := largest_miss(first)) < VISIBLE:
        return first
    extra = np.eye(len(data.values)) * (miss * data.level / MISFIT_ERRORS) ** 2
    loose = replace(data, covariance=data.covariance + extra)
    second = plain_fit(Cost(options.model, loose, options.start, options.fixed))
    if not second.valid or largest_miss(second) > miss / NEARER:
        return first
    note = (
        f"the model describes the data badly (chi2 = {first.chi2:.0f} for {first.ndof} degrees of "
        f"freedom) and missed the points by {miss:.2f}, so it was fitted again with the misfit "
        "added to the errors; it is only an approximation, so " + TRY_BEST
    )
    warnings = (note, *(text for text in second.warnings if "badly" not in text))
    return replace(second, chi2=first.chi2, p_value=first.p_value, warnings=warnings)


def fit_curve(curve: Curve, options: FitOptions, among: int = 1) -> FittedCurve:
    """Fit one curve. Of ``among`` many, some have a small p-value by chance alone."""
    fit = plain_fit(options.cost(curve), among)
    misfit = fit.p_value < BAD_FIT / among and not isinstance(fit.cost, SmoothCost)
    if isinstance(fit.cost.data, GaussianData) and misfit:
        return _follow_points(fit, fit.cost.data, options)
    return fit
