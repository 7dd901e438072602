"""One fit of a model to a curve: the fitted curve with its band and its points, and the verdict.

Errors are propagated linearly: a quantity with the gradient g by the parameters has the variance
g @ V @ g, where V is their covariance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array, Span
from ..curves.fit_data import GaussianData, Inside
from ..messages import Message, Text, option, python_only
from ..numerics import jacobian
from .batch.cost import PLATEAU, SIGMA, as_batch, can_fit
from .batch.fits import LOW_PLATEAU, BatchFits, fit_batch
from .coordinates import TOO_NARROW
from .cost import LEAST_SPACINGS, Cost, Deviance, FormulaCost
from .minimum import LEAST_RISE, SURELY_CLEAR, UNDETERMINED, Profile, Search

# The fitted curve

FAR = 1e3  # a user's function has its top so many widths beyond the data
OVERSHOOT = 1.1  # unless it is higher than this there, and so has no plateau
# A point is bracketed between these widths from the midpoint: dense on the rise, then ever wider.
_DISTANCES = np.concatenate([np.arange(0, 4, 0.25), 4 * 1.5 ** np.arange(60)])
BRACKETS = np.concatenate([-_DISTANCES[:0:-1], _DISTANCES])
PRECISION = 1e-5  # in widths: over so short a step the curve is straight to 1e-10
# In widths, out to 1e9: between these nodes a band's variance is straight to 1e-3 of itself.
BAND_NODES = np.sinh(np.linspace(-22, 22, 20_001))
FURTHEST_RIVAL = 15  # errors; an unlikely power-law tail may put a high point near infinity
BRACKET_POINTS = 256  # three calls of the model on so many beat a dozen from scipy's brentq


class Candidate(NamedTuple):
    """A model that was tried, and its share in the errors of the one that was chosen."""

    name: str
    fit: "FittedCurve"
    aic: float
    weight: float


@dataclass(frozen=True)
class FittedCurve:
    """The outcome of a fit. One that failed has NaN as parameters, and its reason as a warning."""

    cost: Cost
    parameters: Array
    covariance: Array
    chi2: float
    ndof: int
    p_value: float
    reached: Array  # where the minimiser ended, even if it failed
    warnings: tuple[Message, ...] = ()
    held: tuple[str, ...] = ()  # the parameters that the data do not constrain
    loose: tuple[str, ...] = ()  # those, and the ones that they constrain too weakly to quote
    complexity: float = np.nan  # the degrees of freedom that the fit has used up
    candidates: tuple[Candidate, ...] = ()

    @property
    def valid(self) -> bool:
        """Whether the fit has found a result."""
        return not math.isnan(self.parameters[0])

    @property
    def floor(self) -> float:
        """The parameter of that name, or zero."""
        if not self.cost.model.has_floor:
            return 0.0
        return float(self.parameters[self.cost.model.names.index("floor")])

    def __call__(self, y: Array) -> Array:
        if not self.valid:
            return y * np.nan
        return self.cost.model(y, self.parameters).copy()

    def top(self, parameters: Array) -> float:
        """The model's plateau at these parameters."""
        cost = self.cost
        if "plateau" in cost.model.limits:
            return float(parameters[cost.model.names.index("plateau")])
        if cost.data.known_plateau is not None and not cost.own_scale:
            return cost.data.known_plateau
        end = cost.data.edges[-1]
        far_beyond, at_end = cost.model(np.array([end + FAR * cost.rise.width, end]), parameters)
        return float(far_beyond if at_end <= far_beyond <= OVERSHOOT else at_end)

    def slope(self, y: float) -> float:
        """The curve's derivative."""
        step = max(PRECISION * self.cost.rise.width, LEAST_SPACINGS * np.spacing(abs(y)))
        around = np.array([y - step, y + step])
        below, above = self(around)
        return float((above - below) / (around[1] - around[0]))

    def interval(self, name: str, level: float) -> Span:
        """A parameter's profile-likelihood interval, which covers where errors are lopsided."""
        index = self.cost.model.names.index(name)
        if not self.valid or not self.cost.free[index]:
            value = float(self.parameters[index])
            return value, value
        error = np.sqrt(self.covariance[index, index])
        return Profile(self.cost, self.parameters, name).interval(level, error)

    def band(self, y: Array, level: float, systematic: Array | float = 0) -> Array:
        """Lower and upper bounds of the curve at each ``y``, with any further error there."""
        if not self.valid:
            return np.full((2, *y.shape), np.nan)
        if np.count_nonzero(np.isfinite(y)) > 2 * len(BAND_NODES):  # each needs all derivatives
            nodes = self.cost.rise.middle + self.cost.rise.width * BAND_NODES
            nodes = np.unique(nodes.clip(np.nanmin(y), np.nanmax(y)))  # the model is defined there
            _, at_nodes = self._with_rivals(lambda fit: fit._values_and_variances(nodes))
            values = self(y)
            variances = np.interp(y, nodes, at_nodes)
        else:
            values, variances = self._with_rivals(lambda fit: fit._values_and_variances(y))
        half_width = special.ndtri((1 + level) / 2) * np.sqrt(variances + systematic**2)
        return np.asarray(np.clip([values - half_width, values + half_width], 0, 1))

    def point(self, level: float, absolute: bool) -> tuple[float, Array]:
        """Where the curve reaches ``level``, and the gradient of that by the parameters.

        The point y solves f(y) = target. A change of the parameters moves it by
        -d(f - target) / f'(y). The target is a share of the plateau, unless it is ``absolute``.
        """
        model = self.cost.model
        if not self.valid:
            return np.nan, self.parameters
        if model.builtin and model.name == "erf" and not model.has_floor and not absolute:
            # This is the default of a trend, which has many points: y = mu + z sigma.
            mu, sigma, _ = self.parameters
            z = float(special.ndtri(level))
            return float(mu + z * sigma), np.array([1, z, 0]) * self.cost.free

        def target(parameters: Array) -> float:
            return level if absolute else level * self.top(parameters)

        y = self._crossing(target(self.parameters))
        if np.isnan(y):
            raise ValueError(self._why_no_point(target(self.parameters), absolute))

        def excess(parameters: Array) -> Array:
            return model(np.array([y]), parameters) - target(parameters)

        (excess_slopes,) = jacobian(excess, self.parameters, self.cost.steps(self.parameters))
        return y, -excess_slopes / self.slope(y)

    def point_with_error(self, level: float, absolute: bool) -> tuple[float, float]:
        """Where the curve reaches ``level``, and the error of that."""

        def estimate(fit: FittedCurve) -> tuple[Array, Array]:
            try:
                value, gradient = fit.point(level, absolute)
            except ValueError:
                if fit is self:
                    raise
                return np.array(np.nan), np.array(np.nan)
            return np.array(value), np.abs(gradient @ fit.covariance @ gradient)

        value, variance = self._with_rivals(estimate, FURTHEST_RIVAL)
        return float(value), float(np.sqrt(variance))

    def width(self) -> tuple[float, float]:
        """Half the distance from the 16% to the 84% point, and its error: an erf's sigma."""
        low, low_gradient = self.point(float(special.ndtr(-1)), absolute=False)
        high, high_gradient = self.point(float(special.ndtr(1)), absolute=False)
        gradient = (high_gradient - low_gradient) / 2
        return (high - low) / 2, math.sqrt(abs(gradient @ self.covariance @ gradient))

    def _values_and_variances(self, y: Array) -> tuple[Array, Array]:
        steps = self.cost.steps(self.parameters)
        slopes = jacobian(lambda parameters: self.cost.model(y, parameters), self.parameters, steps)
        variances = np.sum(slopes @ self.covariance * slopes, axis=-1)
        return self(y), np.maximum(variances, 0)

    def _with_rivals(
        self, estimate: Callable[["FittedCurve"], tuple[Array, Array]], furthest: float = 0
    ) -> tuple[Array, Array]:
        """This fit's estimate of a quantity, with a variance that allows for the choice of model.

        That is the mean over the candidates, by their Akaike weights, of each one's variance plus
        its squared distance from this fit's value. If ``furthest`` is given, none counts as further
        away than so many of this fit's errors.
        """
        value, variance = estimate(self)
        weights = []
        squared_errors = []
        for candidate in self.candidates:
            if not candidate.weight:
                continue
            rival_value, rival_variance = estimate(candidate.fit)
            if not np.isnan(rival_value).all():
                weights.append(candidate.weight)
                squared_error = rival_variance + (rival_value - value) ** 2
                if furthest and variance > 0:
                    squared_error = np.minimum(squared_error, furthest**2 * variance)
                squared_errors.append(squared_error)
        if not weights:
            return value, variance
        return value, np.asarray(np.average(squared_errors, axis=0, weights=weights))

    def _crossing(self, target: float) -> float:
        """Where the curve rises through ``target`` nearest to the midpoint, or NaN."""
        rise = self.cost.rise
        y = rise.middle + rise.width * BRACKETS
        last_length = np.inf
        while True:
            values = self(y)
            brackets = np.flatnonzero(np.diff(np.sign(values - target)) > 0)
            if not len(brackets):
                return np.nan
            i = brackets[np.argmin(np.abs(y[brackets] - rise.middle))]
            length = y[i + 1] - y[i]
            # Far from zero, rounding may keep a bracket from shrinking.
            if not PRECISION * rise.width < length < last_length:
                return float(np.interp(target, values[i : i + 2], y[i : i + 2]))
            y = np.linspace(y[i], y[i + 1], BRACKET_POINTS)
            last_length = length

    def _why_no_point(self, target: float, absolute: bool) -> Message:
        (lowest,) = self(self.cost.data.edges[:1])
        if lowest > target:
            cause = f"the fitted curve never falls to {target:.4g}, as it starts at {lowest:.4g}"
            return Message(cause, "ask for a higher level")
        top = self.top(self.parameters)
        cause = f"the fitted curve never reaches {target:.4g}, as its plateau is {top:.4g}"
        remedy = "ask for a lower level"
        if absolute:
            remedy += python_only(", or drop absolute=True")
        return Message(cause, remedy)


# Why a fit fails

_MODEL = Text("model", "--model")
_RANGE = Text("range", "--range")
NO_RISE = Message(
    "the data show no rise that the model describes better than a constant",
    "a turn-on must rise within the fitted range, so check the range and the inputs",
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


def _why_no_result(search: Search, covariance: Array) -> Message | None:
    """Why the minimum is no result, if it is none. The covariance is that of the coordinates."""
    cost = search.cost
    best = search.best
    if cost.likelihood.flat() - best.value < LEAST_RISE and cost.free.any():
        return NO_RISE
    if not best.converged:
        return NOT_CONVERGED
    for index, name in enumerate(cost.model.names):
        if not search.free[index]:
            continue
        too_low = best.point[index] <= search.low[index] and name != "floor"
        too_high = best.point[index] >= search.high[index] and name != "plateau"
        if too_low or too_high:
            remedy = "try another " + _MODEL + " or " + _RANGE
            remedy += ", or hold it with " + option("fixed")
            return Message(f"{name} ended at a limit", remedy)
        if covariance[index, index] > UNDETERMINED**2:
            remedy = "hold it with " + option("fixed") + ", or use a simpler model"
            return Message(f"the data do not determine {name}", remedy)
    return None


# Warnings about a fit that has a result

BAD_FIT = 1e-3  # the p-value below which the model describes the data badly
UNREACHED = 0.01  # a smooth curve that gains this share over its last width has no plateau yet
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


def _not_constrained(name: str, reason: Message) -> Message:
    cause = f"{name} is not constrained, so do not quote it"
    cause += python_only(f", but only fit.interval({name!r})")
    return Message(cause + ": " + reason.cause, reason.remedy + ". The curve and its points hold")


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
    warnings = [_not_constrained(name, reason) for name, reason in loose.items()]
    for warning in (_misfit(fit, least_p_value), _still_rising(fit), _wrong_scale(fit, means)):
        if warning is not None:
            warnings.append(warning)
    return replace(fit, warnings=tuple(warnings)) if warnings else fit


def batch_warnings(fits: BatchFits, least_p_value: float) -> dict[int, tuple[Message, ...]]:
    """Those of each curve that has any, by its row."""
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
    loose = ("sigma",) if fits.sharp[0] else ()
    if loose:  # intervals and pulls must read a sharp scan as its errors do
        cost = cost.on(replace(cost.data, inside=Inside(centred=True)))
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
    )


def _checked_as_scan(fit: FittedCurve, least_p_value: float) -> FittedCurve:
    """A batch of one finds out whether a scan rises within one step, or may be unfinished."""
    cost = fit.cost
    batch = as_batch(cost)
    if not (isinstance(cost, FormulaCost) and batch is not None and batch.is_scan[0]):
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


def plain_fit(cost: Cost, least_p_value: float, quick: bool = False) -> FittedCurve:
    """Minimise a cost, and warn of a misfit below ``least_p_value``.

    A ``quick`` fit with a parameter ``held`` is good only for its chi2.
    """
    fit = _searched_fit(cost, least_p_value, quick)
    if not can_fit(cost.model):
        return fit
    width_is_clear = fit.parameters[SIGMA] > SURELY_CLEAR * np.sqrt(fit.covariance[SIGMA, SIGMA])
    plateau_is_high = fit.parameters[PLATEAU] >= LOW_PLATEAU
    if width_is_clear and plateau_is_high and not fit.warnings:
        return fit
    return _checked_as_scan(fit, least_p_value)


def _searched_fit(cost: Cost, least_p_value: float, quick: bool) -> FittedCurve:
    start = cost.starts[0]
    complexity = cost.complexity(start)
    ndof = math.ceil(cost.likelihood.count - complexity)
    if ndof < 0:
        return _failed(cost, _too_few_bins(-ndof), ndof, np.nan, start)

    search = Search(cost, quick)
    lowest_cost = search.best.value  # before any coordinate is moved away from an open end
    if not math.isfinite(lowest_cost):
        return _failed(cost, NOT_FINITE, ndof, np.nan, start)
    covariance = search.covariance()
    parameters, chain = cost.coordinates.parameters(search.best.point)
    parameters = np.where(cost.free, parameters, start)  # fixed ones stay free of rounding
    chi2 = lowest_cost - cost.penalty(parameters)
    reason = _why_no_result(search, covariance)
    if reason is not None:
        return _failed(cost, reason, ndof, chi2, parameters)

    means = cost.means(parameters)
    if isinstance(cost.likelihood, Deviance):
        chi2 += cost.likelihood.forgiven(means)
    loose = tuple(search.loose)
    any_held = np.count_nonzero(search.free != cost.free)
    fit = FittedCurve(
        cost=cost,
        parameters=parameters,
        covariance=chain @ covariance @ chain.T,
        chi2=chi2,
        ndof=ndof,
        p_value=cost.likelihood.p_value(chi2, means, complexity) if ndof else np.nan,
        reached=parameters,
        held=loose if any_held else (),
        loose=loose,
        complexity=complexity,
    )
    return _with_warnings(fit, means, search.loose, least_p_value)


# A wrong model on correlated data

VISIBLE_MISS = 0.02  # a fit is visibly off if it misses a point by this share of the plateau
CLEAR_MISS = 3  # beyond so many of the point's errors
MISS_IN_ERRORS = 4  # the second fit takes the miss as so many errors of every bin
LEAST_IMPROVEMENT = 1.5  # and is kept if it cuts the miss by this factor


def _largest_miss(fit: FittedCurve, data: GaussianData) -> float:
    residuals = np.abs(fit.cost.means(fit.parameters) - data.values)
    errors = np.sqrt(data.covariance.diagonal())
    return float(np.max(residuals - CLEAR_MISS * errors) / data.level)


def follow_points(
    first: FittedCurve, data: GaussianData, cost_on: Callable[[GaussianData], Cost]
) -> FittedCurve:
    """Rescue a wrong model from strongly correlated errors.

    They can make it cheapest to pass far from all points at once (Peelle's puzzle). With the
    misfit added to each bin as an independent error, the model comes as near as it can.
    """
    miss = _largest_miss(first, data)
    if miss < VISIBLE_MISS:
        return first
    added_error = miss * data.level / MISS_IN_ERRORS
    covariance = data.covariance + added_error**2 * np.eye(len(data.values))
    # The misfit that counts is that of the first fit, so the second does not warn of its own.
    second = plain_fit(cost_on(replace(data, covariance=covariance)), least_p_value=0)
    if not second.valid or _largest_miss(second, data) > miss / LEAST_IMPROVEMENT:
        return first
    warning = Message(
        f"the model describes the data badly (chi2 = {first.chi2:.0f} for {first.ndof} degrees of "
        f"freedom) and missed the points by {miss:.2f}, so it was fitted again with the misfit "
        "added to the errors",
        "it is only an approximation, so " + TRY_BEST,
    )
    warnings = (warning, *second.warnings)
    return replace(second, chi2=first.chi2, p_value=first.p_value, warnings=warnings)
