"""The cost of a model against one curve's data, on the scale of a chi-square.

A likelihood measures how far the model's bin means are from the data. A ``Cost`` joins it with a
model, and so becomes a function of the model's parameters.
"""

import copy
import math
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from .._typing import Array, Mask
from ..curves.fit_data import BinomialData, FitData, GaussianData, is_scan
from ..curves.rise import find_rise
from ..messages import Message, option
from ..minimiser import Expansion
from ..numerics import TINY, dot, whitening
from .coordinates import (
    Coordinates,
    formula_coordinates,
    formula_start,
    function_coordinates,
    function_starts,
)
from .model import BinMeans, Model

# The chi-square

# Of the plateau: an endless tail can scale a curve down, which the free scale s would hide. This
# is far more than a model misses in a sound plateau range, so it moves no other fit.
SHORTFALL = 0.05


class ChiSquare:
    """chi2 = |W (s m - v)|^2, for the model's means m and the values v: equation 35.

    W whitens the values: W^T W is the inverse of their full covariance. The scale s is 1, unless
    the curve was divided by its own plateau. Such a curve has a singular covariance. The
    equivalent used here is the covariance before that division with a free s, which is minimised
    in closed form. This puts the error of the plateau's height into every parameter's error.

    A model that can scale itself would do the same as s. So one more term ties the model's mean in
    the plateau range to the plateau: within the plateau's error if the model has a scale, and
    else within SHORTFALL.
    """

    def __init__(self, data: GaussianData, model_has_scale: bool = False) -> None:
        self.data = data
        self._whitening = whitening(data.covariance)
        self._white_values = self._whitening @ data.values
        self.count = len(data.values) - data.spent  # of independent measurements
        self._to_plateau_pull = None
        weights = data.plateau_weights
        if weights is not None:
            plateau_error = np.sqrt(weights @ data.covariance @ weights)
            width = plateau_error if model_has_scale else SHORTFALL * data.level
            self._to_plateau_pull = weights / width
            self.count -= not model_has_scale

    def _scale(self, model: Array) -> float:
        """The scale s that suits a whitened model best."""
        if self.data.plateau_weights is None:
            return 1.0
        return float(model @ self._white_values) / max(float(model @ model), TINY)

    def _residuals(self, means: Array, scaled_model: Array) -> Array:
        residuals = scaled_model - self._white_values
        if self._to_plateau_pull is not None:
            return np.append(residuals, self._to_plateau_pull @ (means - self.data.level))
        return residuals

    def value(self, means: Array) -> float:
        """The chi-square of these bin means."""
        model = self._whitening @ means
        residuals = self._residuals(means, self._scale(model) * model)
        return float(residuals @ residuals)

    def expand(self, means: Array, jacobian: Array) -> Expansion:
        """The value and its derivatives, given those of the ``means``."""
        model = self._whitening @ means
        slopes = self._whitening @ jacobian
        scale = self._scale(model)
        if self._to_plateau_pull is not None:
            # The scale absorbs the part of each derivative that is parallel to the model.
            parallel = model[:, None] * (model @ slopes / max(float(model @ model), TINY))
            slopes = scale * (slopes - parallel)
            slopes = np.vstack([slopes, self._to_plateau_pull @ jacobian])
        residuals = self._residuals(means, scale * model)
        return Expansion(float(residuals @ residuals), residuals @ slopes, slopes.T @ slopes)

    def flat(self) -> float:
        """The value for the best constant."""
        values = self._white_values
        constant = self._whitening.sum(axis=1)  # W times a vector of ones
        return float(values @ values - (constant @ values) ** 2 / (constant @ constant))

    def p_value(self, value: float, means: Array, parameters: float) -> float:
        """The chance of a value as large, if the model is right. It has free ``parameters``."""
        return float(special.chdtrc(self.count - parameters, value))


# The binomial likelihood

# The least chance to pass or to fail, so that one stray event cannot steer a fit.
LEAST_CHANCE = 1e-10
# The stray hits that each bin of a scan is taken to expect, which limits their pull on the curve.
# More would move healthy fits by a hundredth of their errors. The verdict does not allow for them.
STRAY_HITS = 1e-4
PENALTY = 1e4  # the Δχ² for each trial and squared distance by which a model leaves [0, 1]
ROUNDING = 1e-12  # a model that leaves [0, 1] by less has only been rounded
FEW_EVENTS = 10  # a bin that expects fewer of its rarer outcome does not follow a chi-square
NO_EVENTS = 1e-7  # a bin that expects fewer of its rarer outcome adds nothing to the deviance
# The binomial sum over a bin's counts ends here; a bin that expects FEW_EVENTS holds more with a
# chance below 1e-7.
SUMMED_COUNTS = 32
BINS_AT_A_TIME = 500  # the bins whose binomial sums fit into the processor's cache together
ALIKE = 2e-3  # bins whose ln(n p) and 1 / n differ by less have the same deviance within 0.001
# The least variance of the deviance over that of a chi-square; less would overstate a misfit.
LEAST_SPREAD = 0.1


def stray_chance(model: Model, trials: Array, discrete: bool) -> Array:
    """The least chance to pass, for curves along the last axis, which keeps a length of one.

    A model that may have a floor describes stray hits by itself.
    """
    has_strays = is_scan(trials, discrete) & (model.builtin and not model.has_floor)
    in_scan = STRAY_HITS / np.maximum(trials.max(axis=-1, keepdims=True), 1)
    return np.asarray(np.maximum(in_scan * has_strays[..., None], LEAST_CHANCE))


def _within_unit(values: Array) -> Array:
    return np.asarray(np.minimum(np.maximum(values, 0), 1))


def _deviance_moments(n: Array, p: Array) -> Array:
    """The mean and the variance of the deviance of bins that expect few events of one outcome.

    A bin has n trials, each with the chance p of that outcome. It then holds k such events with
    the binomial probability B(k), and its deviance is

        d(k) = 2 k ln(k / (n p)) + 2 (n - k) ln((n - k) / (n (1 - p)))
    """
    k = np.arange(float(SUMMED_COUNTS))[:, None]
    others = np.maximum(n - k, 0)

    # B(0) = (1 - p)^n, and B(k + 1) = B(k) (n - k) p / ((k + 1) (1 - p)).
    factors = np.empty(others.shape)
    factors[0] = np.exp(n * np.log1p(-p))
    factors[1:] = others[:-1] * (p / (1 - p)) / k[1:]
    probabilities = factors.cumprod(axis=0)

    rare_term = special.xlogy(k, k) - k * np.log(n * p)
    common_term = others * np.log((others + TINY) / (n * (1 - p)))
    deviances = 2 * (rare_term + common_term)
    weighted = probabilities * deviances
    means = weighted.sum(axis=0)
    return np.array([means, (weighted * deviances).sum(axis=0) - means**2])


def _moments_of_sparse(n: Array, p: Array) -> Array:
    """``_deviance_moments`` of any number of bins. Among many, most have their like."""
    if len(n) <= BINS_AT_A_TIME:
        return _deviance_moments(n, p)
    # A rare outcome depends only on n p, so all large n are alike too.
    steps = np.rint(np.log(n * p / NO_EVENTS) / ALIKE).astype(np.intp)
    sizes = np.rint(1 / (n * ALIKE)).astype(np.intp)
    kinds, kind_of_bin = np.unique(steps + sizes * (steps.max() + 1), return_inverse=True)
    examples = np.empty(len(kinds), np.intp)
    examples[kind_of_bin] = np.arange(len(n))
    groups = np.array_split(examples, len(kinds) // BINS_AT_A_TIME + 1)
    moments = np.hstack([_deviance_moments(n[some], p[some]) for some in groups])
    return np.asarray(moments[:, kind_of_bin])


def deviance_p_values(values: Array, trials: Array, shares: Array, parameters: float) -> Array:
    """The chance of a deviance as large, for curves in rows whose unused bins have no trials.

    Bins near 0 and 1 add much less than one each, and would hide a bad fit. So D is taken as
    c times a chi-square of mean / c degrees of freedom. With c = variance / (2 mean), that
    has the deviance's own mean and variance.
    """
    rarer = np.maximum(np.minimum(shares, 1 - shares), LEAST_CHANCE)
    whole_trials = np.maximum(np.rint(trials), trials > 0)
    expected = whole_trials * rarer

    # A bin with many events adds one degree of freedom, and each parameter takes one away.
    freedom = (expected >= FEW_EVENTS).sum(axis=1) - parameters
    sparse = (expected > NO_EVENTS) & (expected < FEW_EVENTS)
    rows, _ = sparse.nonzero()
    means, variances = _moments_of_sparse(whole_trials[sparse], rarer[sparse])
    mean = np.maximum(freedom + np.bincount(rows, means, len(values)), 1)
    variance = 2 * freedom + np.bincount(rows, variances, len(values))
    spread = np.where(variance > 1, np.maximum(variance / (2 * mean), LEAST_SPREAD), 1)
    return np.asarray(special.chdtrc(mean / spread, np.maximum(values, 0) / spread))


class Binomial:
    """Twice the binomial log-likelihood ratio to a perfect fit, with effective counts: equation 36.

        D = 2 sum(k ln(k / (n p)) + f ln(f / (n q)))

    A bin has n ``trials``, of which k pass and f fail, and k / n is the ``observed`` share. The
    model gives the chance p to pass, which is at least ``least``, and q = 1 - p. The bins run along
    the last axis, and any other holds further curves.
    """

    def __init__(
        self, observed: Array, trials: Array, predicted: Array, least: Array | float = LEAST_CHANCE
    ) -> None:
        self._observed = observed
        self._trials = trials
        spread = 1 - LEAST_CHANCE - least
        above_least = _within_unit(predicted) * spread
        self.p = above_least + least
        self.q = (spread + LEAST_CHANCE) - above_least
        self.k = observed * trials
        self.f = trials - self.k

    def deviance(self) -> Array:
        """D of each curve."""
        of_passes = dot(self.k, np.log((self._observed + TINY) / self.p))
        of_failures = dot(self.f, np.log((1 - self._observed + TINY) / self.q))
        return np.asarray(2 * (of_passes + of_failures))

    def derivatives(self, steady: bool = True) -> tuple[Array, Array]:
        """Half the first and the second derivative of D by the p of each bin.

        They are f / q - k / p and k / p^2 + f / q^2. For a ``steady`` minimisation, k / p^2 is
        replaced by its expectation n / p. That of f / q^2 would be infinite at a plateau of 1.
        """
        passing = self.k / self.p
        failing = self.f / self.q
        return failing - passing, (self._trials if steady else passing) / self.p + failing / self.q


class Deviance:
    """The binomial deviance of one curve's bins from a model's means.

    The pedestals of a subtracted background count as further passing and failing trials.
    """

    def __init__(self, data: BinomialData, stray_chance: float = LEAST_CHANCE) -> None:
        self.data = data
        self.count = len(data.values)  # of independent measurements
        self._pedestal_below, pedestal_above = data.pedestals
        self._range = 1 + self._pedestal_below + pedestal_above
        self._observed = _within_unit(self._shares(data.values))
        self._least = stray_chance

    def _shares(self, efficiencies: Array | float) -> Array:
        """The share of all trials that pass at these efficiencies, with the pedestals."""
        return np.asarray((efficiencies + self._pedestal_below) / self._range)

    def _binomial(self, shares: Array) -> Binomial:
        return Binomial(self._observed, self.data.trials, shares, self._least)

    def value(self, means: Array) -> float:
        """The deviance of these bin means, with the penalty for leaving [0, 1]."""
        shares = self._shares(means)
        excess = shares - _within_unit(shares)
        return float(self._binomial(shares).deviance() + PENALTY * (self.data.trials @ excess**2))

    def expand(self, means: Array, jacobian: Array) -> Expansion:
        """The value and its derivatives, given those of the ``means``."""
        shares = self._shares(means)
        jacobian = jacobian / self._range[:, None]
        bins = self._binomial(shares)
        value = float(bins.deviance())
        slope, curvature = bins.derivatives()

        # A user's function may leave [0, 1], which must not come free of charge.
        excess = shares - _within_unit(shares)
        if np.count_nonzero(excess):
            stiffness = PENALTY * self.data.trials
            value += float((stiffness * excess) @ excess)
            outside = np.abs(excess) > ROUNDING
            slope = np.where(outside, stiffness * excess, slope)
            curvature = np.where(outside, stiffness, curvature)
        return Expansion(value, slope @ jacobian, jacobian.T * curvature @ jacobian)

    def flat(self) -> float:
        """The value for the best constant."""
        weights = self.data.trials / self._range**2
        constant = weights @ self.data.values / weights.sum()
        return float(self._binomial(self._shares(constant)).deviance())

    def forgiven(self, means: Array) -> float:
        """The Δχ² that the allowance for stray hits has taken from the value."""
        shares = self._shares(means)
        strict = Binomial(self._observed, self.data.trials, shares)
        return float(strict.deviance() - self._binomial(shares).deviance())

    def p_value(self, value: float, means: Array, parameters: float) -> float:
        """The chance of a value as large, if the model is right. It has free ``parameters``."""
        trials = self.data.trials[None]
        shares = self._shares(means)[None]
        return float(deviance_p_values(np.array([value]), trials, shares, parameters)[0])


# The cost

STEP = 1e-4  # the step of a numerical derivative, as a share of the parameter's scale
# The least step of a numerical derivative, in spacings of floating-point numbers.
LEAST_SPACINGS = 100
SAME_PLATEAU = 1e-5  # a plateau that the user fixes may be rounded by this share
HIGHEST_FLOOR = 0.9  # the highest start value of a floor, as a share of the plateau
NO_SLOPE = 1e-7  # a numerical derivative of this relative size is rounding
NO_REST = 1e-10  # a squared residual of this relative size is rounding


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


class Cost:
    """The cost of a model, with the starts and the coordinates in which to minimise it.

    There is one subclass for each kind of model: a formula, a user's function, the smooth curve.
    """

    starts: list[Array]  # each has the fixed parameters at their values
    coordinates: Coordinates
    flexible = False  # whether the model follows any rising curve, so that no other does better
    own_scale = False  # whether the free parameters can multiply the whole curve by a factor
    offset = 0.0  # a constant that Minuit's cost has added, so that its minimum is the fit's chi2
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
        floor = fixed.get("floor", self.rough_floor)
        self.rise = find_rise(data.centres, data.widths, data.values, data.rise_weights, top, floor)

    @cached_property
    def free(self) -> Mask:
        """Which parameters the fit may move."""
        return np.array([name not in self.fixed for name in self.model.names])

    @cached_property
    def bin_means(self) -> BinMeans:
        """The model's means in all bins between the data's edges."""
        return BinMeans(self.model, self.data.edges, self.rise, self.data.inside)

    @cached_property
    def stray_chance(self) -> Array:
        """The least chance to pass that the deviance of counted data allows."""
        return stray_chance(self.model, self.data.precisions, self.data.inside.discrete)

    @cached_property
    def likelihood(self) -> Deviance | ChiSquare:
        """The distance of bin means from the data."""
        if self.data.counted:
            return Deviance(self.data, self.stray_chance[0])
        return ChiSquare(self.data, self.own_scale)

    def on(self, data: FitData) -> Self:
        """A copy of this cost on other bins of the same curve."""
        other = copy.copy(self)
        other.data = data
        other.offset = 0.0
        return other

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy or a pickle builds anew what follows from the data, which may be replaced."""
        vars(self).update(state)
        for cached in ("bin_means", "stray_chance", "likelihood"):
            vars(self).pop(cached, None)

    def means(self, parameters: Array) -> Array:
        """The model's mean in each bin of the data."""
        return self.bin_means(parameters)[self.data.used]

    def value(self, parameters: Array) -> float:
        """The cost."""
        with np.errstate(all="ignore"):
            return self.likelihood.value(self.means(parameters)) + self.penalty(parameters)

    def gradient(self, parameters: Array) -> Array:
        """The derivatives of the cost by the parameters."""
        return 2 * self.expand(parameters).gradient

    def expand(self, parameters: Array, chain: Array | None = None) -> Expansion:
        """The cost and its derivatives; by other coordinates, if a ``chain`` matrix leads there."""
        with np.errstate(all="ignore"):
            means, slopes = self.bin_means.with_jacobian(parameters, self.steps)
            slopes = slopes if chain is None else slopes @ chain
            return self.likelihood.expand(means[self.data.used], slopes[self.data.used])

    def steps(self, parameters: Array) -> Array:
        """The steps for numerical derivatives, which are zero for fixed parameters."""
        least = LEAST_SPACINGS * np.spacing(np.abs(parameters))
        return np.where(self.free, np.maximum(STEP * self.scales(parameters), least), 0)

    def scales(self, parameters: Array) -> Array:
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
        self.given_start = start
        floor = {"floor": self.rough_floor}
        self.starts = [formula_start(model, self.rise, floor | self.fixed)]
        if start:  # Ours stays too, so that a poor start of the user's does not spoil the fit.
            self.starts.insert(0, formula_start(model, self.rise, floor | start | self.fixed))
        by_moments = model.name == "emg" and self.fixed.keys().isdisjoint({"mu", "sigma", "lam"})
        self.coordinates = formula_coordinates(model, self.rise, by_moments=by_moments)

    def scales(self, parameters: Array) -> Array:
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
        """Whether the function has a free normalisation: its derivatives combine to the curve."""
        means, slopes = self.bin_means.with_jacobian(self.starts[0], self.steps)
        slopes = slopes * self.coordinates.scale
        combination = np.linalg.lstsq(slopes, means, rcond=NO_SLOPE)[0]
        rest = means - slopes @ combination
        return bool(rest @ rest < NO_REST * (means @ means))
