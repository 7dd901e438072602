"""The cost of a model against one curve's data, on the scale of a chi-square.

A likelihood measures how far the model's bin means are from the data. A ``Cost`` joins it with a
model, and so becomes a function of the model's parameters.
"""

import copy
import math
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from .._typing import Array, Mask
from ..curves.fit_data import BinomialData, FitData, GaussianData
from ..curves.rise import Rise, find_rise
from ..messages import Message, option
from ..minimiser import Expansion
from ..numerics import TINY, whitening
from .coordinates import (
    Coordinates,
    formula_coordinates,
    formula_start,
    function_coordinates,
    function_starts,
)
from .model import BinMeans, Model

# The chi-square


def _sum_of_squares(residuals: Array, slopes: Array) -> Expansion:
    """The expansion of ``residuals @ residuals``, given the residuals' derivatives."""
    return Expansion(float(residuals @ residuals), residuals @ slopes, slopes.T @ slopes)


class ChiSquare:
    """chi2 = |W (s m - v)|^2, for the model's means m and the values v: equation 35.

    W whitens the values: W^T W is the inverse of their full covariance. The scale s is 1, unless
    the curve was divided by its own plateau. Such a curve has a singular covariance. The
    equivalent used here is the covariance before that division with a free s, which is minimised
    in closed form. This puts the error of the plateau's height into every parameter's error.
    """

    # The curvature of Gauss and Newton is the Fisher information, which gives the covariance.
    curvature_gives_errors = True

    def __init__(self, data: GaussianData, model_has_scale: bool = False) -> None:
        self.data = data
        self._whitening = whitening(data.covariance)
        self._white_values = self._whitening @ data.values
        free_scale = data.plateau_weights is not None
        # A model's own scale would do the same as s, so one more term ties it to the plateau.
        self._tied = free_scale and model_has_scale
        self.count = len(data.values) - data.spent  # of independent measurements
        if free_scale and not self._tied:
            self.count -= 1

    def expand(self, means: Array, jacobian: Array) -> Expansion:
        """The value and its derivatives, given those of the ``means``."""
        model = self._whitening @ means
        slopes = self._whitening @ jacobian
        weights = self.data.plateau_weights
        if weights is None:
            return _sum_of_squares(model - self._white_values, slopes)

        norm = max(float(model @ model), TINY)
        scale = model @ self._white_values / norm
        residuals = scale * model - self._white_values
        # The scale absorbs the part of each derivative that is parallel to the model.
        parallel = model[:, None] * (model @ slopes / norm)
        slopes = scale * (slopes - parallel)
        if self._tied:
            plateau_error = np.sqrt(weights @ self.data.covariance @ weights)
            residuals = np.append(residuals, (weights @ means - self.data.level) / plateau_error)
            slopes = np.vstack([slopes, weights @ jacobian / plateau_error])
        return _sum_of_squares(residuals, slopes)

    def flat(self) -> float:
        """The value for the best constant."""
        values = self._white_values
        constant = self._whitening.sum(axis=1)  # W times a vector of ones
        return float(values @ values - (constant @ values) ** 2 / (constant @ constant))

    def p_value(self, value: float, means: Array, parameters: float) -> float:
        """The chance of a value as large, if the model with so many ``parameters`` is right."""
        return float(special.chdtrc(self.count - parameters, value))


# The binomial likelihood

LEAST_CHANCE = 1e-10  # to pass or to fail, so that one stray event cannot steer a fit
PENALTY = 1e4  # for each trial and squared distance by which a model leaves [0, 1]
ROUNDING = 1e-12  # a model that leaves it by less has only been rounded
FEW_EVENTS = 10  # a bin that expects fewer of its rarer outcome does not follow a chi-square
SUMMED_COUNTS = 32  # such a bin has a chance below 1e-7 to hold so many
LEAST_SPREAD = 0.1  # of the deviance against a chi-square's; less would overstate a misfit


def _chances(shares: Array) -> Array:
    """Rows for the chances p to pass and q to fail, held LEAST_CHANCE away from 0 and 1."""
    return LEAST_CHANCE + (1 - 2 * LEAST_CHANCE) * np.array([shares, 1 - shares])


def _within_unit(values: Array) -> Array:
    return np.asarray(np.minimum(np.maximum(values, 0), 1))


def _deviance_moments(trials: Array, chances: Array) -> tuple[float, float]:
    """The mean and the variance of the deviance of bins that expect few events of one outcome.

    A bin has n trials, each with the chance p of that outcome. It then holds k such events with
    the binomial probability B(k), and its deviance is

        d(k) = 2 k ln(k / (n p)) + 2 (n - k) ln((n - k) / (n (1 - p)))
    """
    n = trials[:, None]
    p = chances[:, None]
    k = np.arange(float(SUMMED_COUNTS))
    others = np.maximum(n - k, 0)

    # B(0) = (1 - p)^n, and B(k + 1) = B(k) (n - k) p / ((k + 1) (1 - p)).
    factors = np.empty(others.shape)
    factors[:, :1] = (1 - p) ** n
    factors[:, 1:] = others[:, :-1] * (p / (1 - p)) / k[1:]
    probabilities = factors.cumprod(axis=1)

    rare_term = k * np.log(np.maximum(k, TINY) / (n * p))
    common_term = others * np.log((others + TINY) / (n * (1 - p)))
    deviances = 2 * (rare_term + common_term)
    weighted = probabilities * deviances
    means = weighted.sum(axis=1)
    variance = np.vdot(weighted, deviances) - means @ means
    return float(means.sum()), float(variance)


class Deviance:
    """Twice the binomial log-likelihood ratio to a perfect fit, with effective counts: equation 36.

        D = 2 sum(k ln(k / (n p)) + f ln(f / (n q)))

    A bin has n trials, of which k pass and f fail. The model's mean is the chance p to pass, and
    q = 1 - p. The pedestals of a subtracted background count as further passing and failing trials.
    """

    # The curvature below serves the search. The covariance needs the true second derivatives.
    curvature_gives_errors = False

    def __init__(self, data: BinomialData) -> None:
        self.data = data
        self.count = len(data.values)  # of independent measurements
        self._subtracted = bool(np.count_nonzero(data.pedestals))
        self._pedestal_below, pedestal_above = data.pedestals
        self._range = 1 + self._pedestal_below + pedestal_above
        passed = np.minimum(self._shares(data.values), 1) * data.trials
        self._counts = np.array([passed, data.trials - passed])  # k and f
        self._observed = np.maximum(self._counts / data.trials, TINY)

    def _shares(self, efficiencies: Array) -> Array:
        """The share of all trials that pass at these efficiencies, with the pedestals."""
        if not self._subtracted:
            return efficiencies
        return np.asarray((efficiencies + self._pedestal_below) / self._range)

    def _value(self, chances: Array) -> float:
        return 2 * float(np.vdot(self._counts, np.log(self._observed / chances)))

    def expand(self, means: Array, jacobian: Array) -> Expansion:
        """The value and its derivatives, given those of the ``means``."""
        trials = self.data.trials
        shares = self._shares(means)
        if self._subtracted:
            jacobian = jacobian / self._range[:, None]
        allowed = _within_unit(shares)
        chances = _chances(allowed)
        value = self._value(chances)

        # Half of dD/dp is f / q - k / p, and half of the second derivative k / p^2 + f / q^2. For
        # the passes, its expectation n / p is steadier. For the failures, that would be infinite
        # at a plateau of 1.
        ratios = self._counts / chances
        slope = ratios[1] - ratios[0]
        curvature = trials / chances[0] + ratios[1] / chances[1]

        # A user's function may leave [0, 1], which must not come free of charge.
        excess = shares - allowed
        if np.count_nonzero(excess):
            stiffness = PENALTY * trials
            value += float((stiffness * excess) @ excess)
            outside = np.abs(excess) > ROUNDING
            slope = np.where(outside, stiffness * excess, slope)
            curvature = np.where(outside, stiffness, curvature)
        return Expansion(value, slope @ jacobian, jacobian.T * curvature @ jacobian)

    def flat(self) -> float:
        """The value for the best constant."""
        weights = self.data.trials / self._range**2
        constant = weights @ self.data.values / weights.sum()
        shares = self._shares(np.array([constant]))
        return self._value(_chances(_within_unit(shares)))

    def p_value(self, value: float, means: Array, parameters: float) -> float:
        """The chance of a value as large, if the model with so many ``parameters`` is right.

        Bins near 0 and 1 add much less than one each, and would hide a bad fit. So D is taken as
        c times a chi-square of mean / c degrees of freedom. With c = variance / (2 mean), that
        has the deviance's own mean and variance.
        """
        shares = self._shares(means)
        rarer = np.maximum(np.minimum(shares, 1 - shares), LEAST_CHANCE)
        trials = np.maximum(np.rint(self.data.trials), 1)
        sparse = trials * rarer < FEW_EVENTS
        sparse_mean, sparse_variance = _deviance_moments(trials[sparse], rarer[sparse])

        # Each other bin adds one degree of freedom, and each parameter takes one away.
        freedom = self.count - int(np.count_nonzero(sparse)) - parameters
        mean = max(freedom + sparse_mean, 1)
        variance = 2 * freedom + sparse_variance
        spread = max(variance / (2 * mean), LEAST_SPREAD) if variance > 1 else 1
        return float(special.chdtrc(mean / spread, value / spread))


# The cost

STEP = 1e-4  # of a parameter's scale, for numerical derivatives
LEAST_SPACINGS = 100  # and at least so many floating-point numbers
SAME_PLATEAU = 1e-5  # a plateau that the user fixes may be rounded by this share
HIGHEST_FLOOR = 0.9  # of the top, at the start of a fit
NO_SLOPE = 1e-7  # a numerical derivative of this relative size is rounding
NO_REST = 1e-10  # and so is a squared residual of this relative size


def _set_by_curve(model: Model, data: FitData, fixed: dict[str, float]) -> dict[str, float]:
    """The parameters that the curve's construction sets. The user cannot fix them otherwise."""
    plateau = data.known_plateau
    if plateau is None:
        return {}
    if not math.isclose(fixed.get("plateau", plateau), plateau, rel_tol=SAME_PLATEAU):
        cause = (
            f"plateau is {plateau:g} by construction for a calibration-free efficiency and "
            f"cannot be fixed at {fixed['plateau']:g}"
        )
        raise ValueError(Message(cause, "pass " + option("online_efficiency") + " instead"))
    return {"plateau": plateau} if "plateau" in model.limits else {}


def _rise_above(floor: float, top: float, data: FitData) -> Rise:
    """The rough turn-on of the data, once the floor is taken away."""
    values = data.values
    if 0 < floor < top:
        values = top * (values - floor) / (top - floor)
    return find_rise(data.centres, data.widths, values, data.rise_weights, top)


class Cost:
    """The cost of a model, with the starts and the coordinates in which to minimise it.

    There is one subclass for each kind of model: a formula, a user's function, the smooth curve.
    """

    starts: list[Array]  # each has the fixed parameters at their values
    coordinates: Coordinates
    flexible = False  # whether the model follows any rising curve, so that no other does better
    own_scale = False  # whether the free parameters can multiply the whole curve by a factor
    plateau_read_at: float | None = None  # the offline value, if the plateau is only the last value

    def __init__(self, model: Model, data: FitData, fixed: dict[str, float]) -> None:
        self.model = model
        self.data = data
        self.set_by_curve = _set_by_curve(model, data, fixed)
        self.fixed = fixed | self.set_by_curve
        top = data.rough_top()
        self.rough_floor = 0.0
        if model.has_floor:
            self.rough_floor = min(data.rough_floor(), HIGHEST_FLOOR * top)
        self.rise = _rise_above(fixed.get("floor", self.rough_floor), top, data)

    @cached_property
    def free(self) -> Mask:
        """Which parameters the fit may move."""
        return np.array([name not in self.fixed for name in self.model.names])

    @cached_property
    def bin_means(self) -> BinMeans:
        """The model's means in all bins between the data's edges."""
        return BinMeans(self.model, self.data.edges, self.rise, self.data.inside)

    @cached_property
    def likelihood(self) -> Deviance | ChiSquare:
        """The distance of bin means from the data."""
        if self.data.counted:
            return Deviance(self.data)
        return ChiSquare(self.data, self.own_scale)

    def on(self, data: FitData) -> Self:
        """The same cost on other bins of the same curve."""
        other = copy.copy(self)
        other.data = data
        for cached in ("bin_means", "likelihood"):
            vars(other).pop(cached, None)
        return other

    def means(self, parameters: Array) -> Array:
        """The model's mean in each bin of the data."""
        return self.bin_means(parameters)[self.data.used]

    def value(self, parameters: Array) -> float:
        """The cost."""
        means = self.means(parameters)
        no_slopes = np.zeros((len(means), 0))
        with np.errstate(all="ignore"):
            return self.likelihood.expand(means, no_slopes).value + self.penalty(parameters)

    def expand(self, parameters: Array, chain: Array | None = None) -> Expansion:
        """The cost and its derivatives; by other coordinates, if a ``chain`` matrix leads there."""
        with np.errstate(all="ignore"):
            means, slopes = self.bin_means.with_jacobian(parameters, self.steps)
            if len(means) > len(self.data.values):
                means = means[self.data.used]
                slopes = slopes[self.data.used]
            if chain is not None:
                slopes = slopes @ chain
            return self.likelihood.expand(means, slopes)

    def steps(self, parameters: Array) -> Array:
        """The steps for numerical derivatives, which are zero for fixed parameters."""
        least = LEAST_SPACINGS * np.spacing(np.abs(parameters))
        return np.where(self.free, np.maximum(STEP * self._scales(parameters), least), 0)

    def _scales(self, parameters: Array) -> Array:
        """The size of a large change of each parameter."""
        return self.coordinates.scale

    def penalty(self, parameters: Array) -> float:
        """The part of the cost that is no misfit."""
        return 0.0

    def complexity(self, parameters: Array) -> float:
        """The degrees of freedom that the fit uses up."""
        return int(np.count_nonzero(self.free))

    def coordinates_near(self, parameters: Array) -> Coordinates:
        """The coordinates that suit a search near these parameters."""
        return self.coordinates

    def separate_coordinates(self) -> Coordinates:
        """Coordinates of which each moves one parameter alone."""
        return self.coordinates


class FormulaCost(Cost):
    """The cost of a built-in formula, whose parameters have known roles."""

    def __init__(
        self, model: Model, data: FitData, start: dict[str, float], fixed: dict[str, float]
    ) -> None:
        super().__init__(model, data, fixed)
        floor = {"floor": self.rough_floor}
        self.starts = [formula_start(model, self.rise, floor | self.fixed)]
        if start:  # Ours stays too, so that a poor start of the user's does not spoil the fit.
            self.starts.insert(0, formula_start(model, self.rise, floor | start | self.fixed))
        by_moments = model.name == "emg" and self.fixed.keys().isdisjoint({"mu", "sigma", "lam"})
        self.coordinates = formula_coordinates(model, self.rise, by_moments=by_moments)

    def _scales(self, parameters: Array) -> Array:
        scales = dict(zip(self.model.names, np.abs(parameters), strict=True))
        scales["mu"] = scales["sigma"]
        scales["floor"] = self.rise.top
        return np.array([scales[name] for name in self.model.names])

    def separate_coordinates(self) -> Coordinates:
        return formula_coordinates(self.model, self.rise, by_moments=False)


class FunctionCost(Cost):
    """The cost of a user's function, whose parameters are known only by what they do."""

    def __init__(
        self, model: Model, data: FitData, start: dict[str, float], fixed: dict[str, float]
    ) -> None:
        super().__init__(model, data, fixed)
        self.starts = function_starts(model, self.rise, start | self.fixed, self._distance)
        self.coordinates = self.coordinates_near(self.starts[0])
        self.own_scale = self._can_scale()

    def coordinates_near(self, parameters: Array) -> Coordinates:
        return function_coordinates(self.model, self.rise, parameters, self.means)

    def _distance(self, parameters: Array) -> float:
        """A plain sum of squares, which ranks even starts that are far off."""
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.sum((self.means(parameters) - self.data.values) ** 2))

    def _can_scale(self) -> bool:
        """Whether some combination of the curve's derivatives is the curve itself."""
        means, slopes = self.bin_means.with_jacobian(self.starts[0], self.steps)
        slopes = slopes * self.coordinates.scale
        combination = np.linalg.lstsq(slopes, means, rcond=NO_SLOPE)[0]
        rest = means - slopes @ combination
        return bool(rest @ rest < NO_REST * (means @ means))
