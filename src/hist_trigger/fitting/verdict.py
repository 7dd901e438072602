"""From a cost's minimum to a fit: why it has failed, or what a user must know about it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._typing import Array, Mask
from ..curves.fit_data import EventsInBin, GaussianData
from ..messages import Message, Text, option, python_only
from ..minimiser import Minimum
from ..significance import DISCOVERY, EVIDENCE
from .batch.cost import PLATEAU, SIGMA, as_batch, can_fit
from .batch.fits import LEAST_RISE, LOW_PLATEAU, UNDETERMINED, BatchFits, fit_batch
from .coordinates import TOO_NARROW
from .cost import Cost, Deviance, FormulaCost
from .fitted_curve import FittedCurve
from .minimum import covariance_at, find_minima, minimum_near
from .profile import unconstrained

# Why a fit fails

_MODEL = Text("model", "--model")
_RANGE = Text("range", "--range")
NO_RISE = Message(
    "the data show no rise that the model describes better than a constant",
    "a turn-on must rise within the fitted range, so check the range and the inputs. If the curve "
    "falls, negate the offline value, or count the events that fail",
)
NOT_CONVERGED = Message(
    "the minimiser did not converge", "try another " + _MODEL + python_only(", or give start=")
)
NOT_FINITE = Message("the model is not finite", python_only("give start="))


def _too_few_bins(missing: int) -> Message:
    return Message(
        f"there are {missing} more parameters than bins, once those that tell little are merged",
        "choose a " + _RANGE + " that holds the rise, or use more bins or " + option("fixed"),
    )


def _why_no_result(
    cost: Cost, best: Minimum, constrained: Mask, covariance: Array
) -> Message | None:
    """Why the minimum is no result, if it is none. The covariance is that of the coordinates."""
    # Near a limit the cost may be flat, so that nothing converges and nothing has a curvature.
    is_regular = np.array_equal(constrained, cost.free)
    if is_regular and not best.converged:
        return NOT_CONVERGED
    for index, name in enumerate(cost.model.names):
        if not constrained[index]:
            continue
        too_low = best.point[index] <= cost.coordinates.low[index] and name != "floor"
        too_high = best.point[index] >= cost.coordinates.high[index] and name != "plateau"
        if too_low or too_high:
            remedy = "try another " + _MODEL + " or " + _RANGE
            remedy += ", or hold it with " + option("fixed")
            return Message(f"{name} ended at a limit", remedy)
        if is_regular and covariance[index, index] > UNDETERMINED**2:
            remedy = "hold it with " + option("fixed") + ", or use a simpler model"
            return Message(f"the data do not determine {name}", remedy)
    return None


# Warnings about a fit that has a result

BAD_FIT = 1e-3  # the p-value below which the model describes the data badly
UNREACHED = 0.01  # a smooth curve that rises by this share over its last width has no plateau yet
WRONG_SCALE = 0.01  # a model this far from its top in the plateau range is visibly off the points

LOOK = "look at " + Text("fit.plot()", "--plot") + ", and "
TRY_BEST = (
    "try "
    + Text('the model "best"', "--model best")
    + ", which finds one that suits, or another "
    + _RANGE
)
NOT_RISING = (
    "choose a " + _RANGE + " in which the efficiency rises, as no rising curve describes this one"
)


def _not_constrained(name: str, reason: Message, misleads_hesse: bool = False) -> Message:
    cause = f"{name} is not constrained, so do not quote it"
    cause += python_only(f", but only fit.interval({name!r})")
    remedy = reason.remedy + ". The curve and its points hold"
    if misleads_hesse:
        remedy += ", but the errors of the other parameters may be too small"
    return Message(cause + ": " + reason.cause, remedy)


_NO_WIDTH = _not_constrained(TOO_NARROW.parameter, TOO_NARROW.reason)
_UNFINISHED = Message(
    "the scan may end before its plateau, as it also fits a curve that goes on to 1, so the points "
    "may be too low by far more than their errors",
    "scan further, or give the plateau in " + option("fixed"),
)


def _bad_description(chi2: float, ndof: int, p_value: float, remedy: str) -> Message:
    cause = (
        f"the model describes the data badly (chi2 = {chi2:.1f} for {ndof} degrees of "
        f"freedom, p = {p_value:.1g}), and the errors do not include that"
    )
    return Message(cause, LOOK + remedy)


def _misfit(fit: FittedCurve, least_p_value: float) -> Message | None:
    if not fit.p_value < least_p_value:
        return None
    remedy = NOT_RISING if fit.cost.flexible else TRY_BEST
    return _bad_description(fit.chi2, fit.ndof, fit.p_value, remedy)


def as_best(warning: Message) -> Message:
    """The warning for a model that was chosen as the best, so that there is no other to try."""
    if warning.remedy == LOOK + TRY_BEST:
        return Message(warning.cause, LOOK + NOT_RISING)
    return warning


def _still_rising(fit: FittedCurve) -> Message | None:
    end = fit.cost.plateau_read_at
    if end is None:
        return None
    before, last = fit(np.array([end - fit.cost.rise.width, end]))
    if not (before < (1 - UNREACHED) * last and last < 1 - UNREACHED):
        return None
    return Message(
        "the curve still rises at the end of the data, so its plateau is only the value there, "
        f"{last:.3g}, and the points are shares of that",
        "extend the " + _RANGE + ", or give the plateau in " + option("fixed"),
    )


def _wrong_scale(fit: FittedCurve, means: Array) -> Message | None:
    data = fit.cost.data
    if data.plateau_weights is None:
        return None
    missing = 1 - data.plateau_weights @ means / data.known_plateau
    if not abs(missing) > WRONG_SCALE:
        return None
    side = "short of" if missing > 0 else "above"
    return Message(
        f"the model is {abs(missing):.1%} {side} its top in the plateau range, so the points are "
        "off the curve by as much",
        "choose a plateau further up, or another model",
    )


def _with_warnings(
    fit: FittedCurve, means: Array, loose: dict[str, Message], least_p_value: float
) -> FittedCurve:
    warnings = [_not_constrained(*each, bool(fit.at_limits)) for each in loose.items()]
    for warning in (_misfit(fit, least_p_value), _still_rising(fit), _wrong_scale(fit, means)):
        if warning is not None:
            warnings.append(warning)
    return replace(fit, warnings=tuple(warnings)) if warnings else fit


def batch_warnings(fits: BatchFits, least_p_value: float) -> dict[int, tuple[Message, ...]]:
    """The warnings of each curve in a batch that has any, by its row."""
    warnings: dict[int, tuple[Message, ...]] = {}
    for row in np.flatnonzero(fits.p_value < least_p_value).tolist():
        misfit = _bad_description(fits.chi2[row], int(fits.ndof[row]), fits.p_value[row], TRY_BEST)
        warnings[row] = (misfit,)
    for row in np.flatnonzero(fits.sharp).tolist():
        warnings[row] = (*warnings.get(row, ()), _NO_WIDTH)
    for row in np.flatnonzero(fits.unfinished).tolist():
        warnings[row] = (_UNFINISHED,)
    return warnings


# The fit


def from_batch(cost: Cost, fits: BatchFits, least_p_value: float) -> FittedCurve:
    """The valid fit in a batch of one."""
    is_sharp = fits.sharp[0]
    loose = ("sigma",) if is_sharp else ()
    if is_sharp:  # its values are read as points, and not as means over bins
        cost = cost.on(replace(cost.data, inside=EventsInBin(centred=True)))
    return FittedCurve(
        cost=cost,
        parameters=fits.parameters[0],
        covariance=fits.covariance[0],
        chi2=float(fits.chi2[0]),
        ndof=int(fits.ndof[0]),
        p_value=float(fits.p_value[0]),
        reached=fits.parameters[0],
        warnings=batch_warnings(fits, least_p_value).get(0, ()),
        held=loose,
        loose=loose,
        complexity=cost.complexity(fits.parameters[0]),
        strays=float(fits.strays[0]),
        typical=fits.typical[0] if is_sharp else None,
    )


def _checked_as_scan(fit: FittedCurve, least_p_value: float) -> FittedCurve:
    """A batch of one finds out whether a scan rises within one step, or may be unfinished."""
    cost = fit.cost
    if not (can_fit(cost.model) and cost.data.counted and isinstance(cost, FormulaCost)):
        return fit
    width_is_clear = fit.parameters[SIGMA] > DISCOVERY * np.sqrt(fit.covariance[SIGMA, SIGMA])
    if width_is_clear and fit.parameters[PLATEAU] >= LOW_PLATEAU and not fit.warnings:
        return fit
    batch = as_batch(cost)
    if batch is None or not batch.is_scan[0]:
        return fit
    fits = fit_batch(batch, cost.model, cost.given_start, cost.fixed)
    if fits.sharp[0]:
        return from_batch(cost, fits, least_p_value)
    return replace(fit, warnings=(_UNFINISHED,)) if fits.unfinished[0] and fit.valid else fit


def _failed(cost: Cost, reason: Message, ndof: int, chi2: float, reached: Array) -> FittedCurve:
    count = len(cost.free)
    parameters = np.full(count, np.nan)
    covariance = np.full((count, count), np.nan)
    return FittedCurve(cost, parameters, covariance, chi2, ndof, np.nan, reached, (reason,))


def _after_migrad(cost: Cost, stalled: Minimum) -> Minimum:
    """Let Migrad go on from where the solver has stalled."""
    from .migrad import MinuitCost, migrad

    function = MinuitCost(cost)
    minuit = migrad(function, _parameters(cost, stalled))
    best = minimum_near(cost, function._all_parameters(minuit.values))
    return best._replace(converged=best.converged | minuit.valid)


def _parameters(cost: Cost, best: Minimum) -> Array:
    """The parameters at a minimum. Fixed ones stay free of rounding."""
    parameters, _ = cost.coordinates.parameters(best.point)
    return np.where(cost.free, parameters, cost.starts[0])


def _judged(cost: Cost, best: Minimum, least_p_value: float) -> FittedCurve:
    """The fit at a minimum, with its errors and its warnings."""
    start = cost.starts[0]
    complexity = cost.complexity(start)
    ndof = math.ceil(cost.likelihood.count - complexity)
    if ndof < 0:
        return _failed(cost, _too_few_bins(-ndof), ndof, np.nan, start)
    if not math.isfinite(best.value):
        return _failed(cost, NOT_FINITE, ndof, np.nan, start)
    if cost.likelihood.flat() - best.value < LEAST_RISE and cost.free.any():
        reached = _parameters(cost, best)
        return _failed(cost, NO_RISE, ndof, float(best.value) - cost.penalty(reached), reached)

    loose, at_limits = unconstrained(cost, best)
    if not (best.converged or at_limits):
        best = _after_migrad(cost, best)
        loose, at_limits = unconstrained(cost, best)
    constrained = cost.free.copy()
    constrained[at_limits] = False
    # A weak parameter's second derivatives say little, and a spline's take long.
    from_hessian = not loose and (cost.data.counted or not cost.flexible)
    covariance = covariance_at(cost, best, constrained, from_hessian)
    parameters = _parameters(cost, best)
    chi2 = float(best.value) - cost.penalty(parameters)
    reason = _why_no_result(cost, best, constrained, covariance)
    if reason is not None:
        return _failed(cost, reason, ndof, chi2, parameters)

    _, chain = cost.coordinates.parameters(best.point)
    means = cost.means(parameters)
    strays = cost.likelihood.forgiven(means) if isinstance(cost.likelihood, Deviance) else 0.0
    fit = FittedCurve(
        cost=cost,
        parameters=parameters,
        covariance=chain @ covariance @ chain.T,
        chi2=chi2,
        ndof=ndof,
        p_value=cost.likelihood.p_value(chi2 + strays, means, complexity) if ndof else np.nan,
        reached=parameters,
        held=tuple(loose) if at_limits else (),
        loose=tuple(loose),
        complexity=complexity,
        strays=strays,
        at_limits=tuple(at_limits),
    )
    return _with_warnings(fit, means, loose, least_p_value)


def fit_costs(costs: Sequence[Cost], least_p_value: float) -> list[FittedCurve]:
    """Minimise costs of one model, and warn of a misfit below ``least_p_value``."""
    minima = find_minima(costs)
    fits = [_judged(*pair, least_p_value) for pair in zip(costs, minima, strict=True)]
    return [_checked_as_scan(fit, least_p_value) for fit in fits]


# A wrong model on correlated data

VISIBLE_MISS = 0.02  # a fit is visibly off if it misses a point by this share of the plateau
# The second fit adds an error to every bin, such that the largest miss is this many sigma.
MISS_IN_SIGMAS = 4
LEAST_IMPROVEMENT = 1.5  # the second fit is kept if it cuts the miss by this factor


def _largest_miss(fit: FittedCurve, data: GaussianData) -> float:
    """The largest residual beyond what noise explains, as a share of the plateau."""
    residuals = np.abs(fit.cost.means(fit.parameters) - data.values)
    errors = np.sqrt(data.covariance.diagonal())
    return float(np.max(residuals - EVIDENCE * errors) / data.level)


def follow_points(first: FittedCurve, least_p_value: float) -> FittedCurve:
    """Rescue a wrong model from strongly correlated errors. Any other fit stays as it is.

    Such errors can make it cheapest to pass far from all points at once (Peelle's puzzle). With the
    misfit added to each bin as an independent error, the model comes as near as it can.
    """
    data = first.cost.data
    # Counted bins are independent, and a flexible model follows the points by itself.
    if data.counted or first.cost.flexible or not first.p_value < least_p_value:
        return first
    miss = _largest_miss(first, data)
    if miss < VISIBLE_MISS:
        return first
    added_error = miss * data.level / MISS_IN_SIGMAS
    covariance = data.covariance + added_error**2 * np.eye(len(data.values))
    # The misfit that counts is that of the first fit, so the second does not warn of its own.
    (second,) = fit_costs([first.cost.on(replace(data, covariance=covariance))], least_p_value=0)
    if not second.valid or _largest_miss(second, data) > miss / LEAST_IMPROVEMENT:
        return first
    second.cost.offset = first.chi2 - second.chi2
    warning = Message(
        f"the model describes the data badly (chi2 = {first.chi2:.0f} for {first.ndof} degrees of "
        f"freedom) and missed the points by {miss:.2f}, so it was fitted again with the misfit "
        "added to the errors",
        "it is only an approximation, so " + TRY_BEST,
    )
    warnings = (warning, *second.warnings)
    return replace(second, chi2=first.chi2, p_value=first.p_value, warnings=warnings, refitted=True)
