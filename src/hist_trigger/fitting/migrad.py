"""A cost in Minuit's hands: Migrad, Hesse and Minos.

Only this module depends on the private methods of iminuit's ``Cost``.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import iminuit.cost
import numpy as np
from iminuit import Minuit
from scipy import special

from .._typing import Array, Function, Mask, Span
from ..minimiser import SAME_MINIMUM
from ..numerics import TINY
from ..significance import DISCOVERY
from .cost import Cost
from .fitted_curve import FittedCurve
from .profile import profile_interval

# The cost

BEYOND_LIMIT = DISCOVERY**2  # the Δχ² that is added beyond a limit, so that contours close there
# A parameter beyond its limit is put back by this share of the way to its start value, where the
# model is defined.
JUST_INSIDE = 1e-3


class MinuitCost(iminuit.cost.Cost):  # type: ignore[misc]
    """A ``Cost`` as iminuit calls it, without the parameters that the curve's construction sets.

    Minuit's scans go two errors to each side, whatever the limits. Where the model is not defined
    beyond a limit, the cost is that just inside it, plus BEYOND_LIMIT.
    """

    _with_sources: Any = None  # a TotalCost, which takes the cost's place for the total uncertainty

    def __init__(self, cost: Cost) -> None:
        self._cost = cost
        model = cost.model
        self._shown = np.array([name not in cost.set_by_curve for name in model.names])
        self._limits = [model.limits_of(name) for name in model.names]
        limits = {name: model.limits[name] for name in np.array(model.names)[self._shown].tolist()}
        super().__init__(limits, verbose=0)

    def _lift_limits(self, chosen: Mask) -> None:
        """Take their limits from the ``chosen`` among the model's parameters."""
        for name in np.array(self._cost.model.names)[chosen & self._shown].tolist():
            self._parameters[name] = None

    def _all_parameters(self, args: Sequence[float]) -> Array:
        """Minuit's parameters, and those that the curve sets."""
        parameters = self._cost.starts[0].copy()
        parameters[self._shown] = args
        return parameters

    def _where_defined(self, args: Sequence[float]) -> tuple[Array, Mask | None]:
        """The parameters at which to take the model, and any that had to be moved for that."""
        cost = self._cost
        parameters = self._all_parameters(args)
        pairs = zip(parameters.tolist(), self._limits, strict=True)
        if all(low <= value <= high for value, (low, high) in pairs):
            return parameters, None
        if np.isfinite(cost.model(cost.data.centres, parameters)).all():
            return parameters, None
        limits = parameters.clip(*np.transpose(self._limits))
        beyond = limits != parameters
        return limits + beyond * JUST_INSIDE * (cost.starts[0] - limits), beyond

    # What iminuit asks of a subclass

    def _value(self, args: Sequence[float]) -> float:
        parameters, moved = self._where_defined(args)
        value: float = (self._with_sources or self._cost).value(parameters) + self._cost.offset
        return value if moved is None else value + BEYOND_LIMIT

    def _grad(self, args: Sequence[float]) -> Array:
        parameters, moved = self._where_defined(args)
        gradient: Array = (self._with_sources or self._cost).gradient(parameters)
        if moved is not None:
            gradient[moved] = 0
        return np.asarray(gradient[self._shown])

    def _has_grad(self) -> bool:
        return self._cost.bin_means.has_exact_slopes

    def _ndata(self) -> int:
        return self._cost.likelihood.count


# Migrad and Hesse

# An error of Hesse is wrong if it differs by this factor from that of the exact derivatives.
HESSE_MISLED = 1.25
FLAT = 1e-3  # the cost is flat along a parameter whose doubling gives a smaller Δχ²
FINEST_STEP = 0.02  # Minuit must be able to take a step of this share of a parameter's error
DEFAULT_PRECISION = 1e-15  # the relative precision that Minuit assumes for a cost: that of a float
SMALLEST_SCALE = 1e-7  # Minuit's transformation for a limit rounds a smaller parameter away


def _constant(values: Array, *args: float) -> Array:
    return values


def _suit_units(minuit: Minuit, scales: Array) -> None:
    """Adapt Minuit, which expects parameters of order one, to any offline units and origin.

    Its least step in a parameter x is 16 r (|x| + 2 r), where r is the root of its precision.
    """
    for name, scale in zip(minuit.parameters, scales, strict=True):
        if scale < SMALLEST_SCALE and not np.isfinite(minuit.limits[name]).all():
            minuit.limits[name] = None
    steps = FINEST_STEP * np.array(minuit.errors)
    root = np.min(steps / (16 * (np.abs(minuit.values) + np.sqrt(steps))))
    if root**2 < DEFAULT_PRECISION:
        minuit.precision = root**2


def migrad(function: MinuitCost, parameters: Array) -> Minuit:
    """Run Migrad from these parameters, which lie near the minimum, and then Hesse."""
    cost = function._cost
    shown = function._shown
    scales = cost.scales(parameters)[shown]
    curvatures = np.nan_to_num(cost.expand(parameters).curvature.diagonal())[shown] + scales**-2

    def prepared(**derivatives: Function) -> Minuit:
        minuit = Minuit(function, *parameters[shown], **derivatives)
        minuit.errors = curvatures**-0.5
        minuit.fixed = ~cost.free[shown]
        _suit_units(minuit, scales)
        return minuit

    # Strategy 0 and the known curvatures halve the calls, and nearly always suffice.
    minuit = prepared(grad=function.grad, g2=partial(_constant, 2 * curvatures))
    if not minuit.nfit:
        return minuit
    minuit.strategy = 0
    minuit.migrad(iterate=1).hesse()
    if not minuit.valid or minuit.precision:
        minuit = prepared()
        minuit.strategy = 2  # Migrad then runs Hesse itself; hesse() would ignore the precision
        minuit.migrad(iterate=1)
    minuit.strategy = 1
    return minuit


def _hesse_holds(minuit: Minuit, fit: FittedCurve, shown: Mask) -> bool:
    """Whether Hesse has found the cost's curvature. Its own flags do not always tell.

    If the cost is flat along a parameter, Hesse may add a constant to every second derivative, and
    so shrink all errors. It is also misled very near a limit, and by extreme units.
    """
    if not (minuit.valid and minuit.accurate) or fit.typical is not None:
        return False
    cost = fit.cost
    free = cost.free
    if not fit.loose:
        ratios = np.array(minuit.errors)[free[shown]] / np.sqrt(fit.covariance.diagonal()[free])
        return bool(ratios.min() > 1 / HESSE_MISLED and ratios.max() < HESSE_MISLED)
    scales = cost.scales(fit.parameters)[free]
    rises = cost.expand(fit.parameters).curvature.diagonal()[free] * scales**2
    ordinary_units = SMALLEST_SCALE < cost.rise.width < 1 / SMALLEST_SCALE
    return bool(rises.min() > FLAT and ordinary_units)


def read_minuit(minuit: Minuit, fit: FittedCurve) -> tuple[FittedCurve, Array | None]:
    """The fit at Migrad's minimum, and Hesse's covariance.

    If Hesse has failed, the fit's own errors stand. Minuit gets them too, for its scans.
    """
    cost = fit.cost
    shown = np.array([name in minuit.parameters for name in cost.model.names])
    parameters = fit.parameters.copy()
    parameters[shown] = minuit.values
    p_value = fit.p_value
    if fit.ndof and abs(minuit.fval - fit.chi2) > SAME_MINIMUM:
        means = cost.means(parameters)
        p_value = cost.likelihood.p_value(minuit.fval + fit.strays, means, fit.complexity)
    fit = replace(fit, parameters=parameters, chi2=minuit.fval, p_value=p_value)

    if not _hesse_holds(minuit, fit, shown):
        minuit.errors = np.sqrt(fit.parameter_covariance.diagonal()[shown]) + TINY
        return fit, None
    errors = np.zeros(len(shown))
    errors[shown] = minuit.errors
    errors *= cost.free
    # Minuit's own covariance vanishes for a parameter at its limit, though the error does not.
    correlation = np.zeros(fit.covariance.shape)
    correlation[np.ix_(shown, shown)] = minuit.covariance.correlation()
    np.fill_diagonal(correlation, 1)
    return fit, correlation * np.outer(errors, errors)


# Minos


def minos(fit: FittedCurve, name: str, level: float) -> Span:
    """A parameter's interval at a confidence level. An open side ends at the parameter's limit.

    Beside a parameter that is not constrained, Minos fails or stops short for one end in four. The
    ends are then found by a root search on the same profile.
    """
    sigmas = float(special.ndtri((1 + level) / 2))
    if not (fit.loose or fit.cost.flexible):
        minuit = migrad(MinuitCost(fit.cost), fit.reached)
        if minuit.valid and minuit.minos(name, cl=level).merrors[name].is_valid:
            error = minuit.merrors[name]
            low, high = fit.cost.model.limits_of(name)
            return max(error.min + error.lower, low), min(error.min + error.upper, high)
    return profile_interval(fit.cost, fit.reached, name, sigmas)
