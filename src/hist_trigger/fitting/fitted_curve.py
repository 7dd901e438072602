"""A fitted curve, with its band and its points.

Errors are propagated linearly: a quantity with the gradient g by the parameters has the variance
g @ V @ g, where V is their covariance.

That fails for a parameter within 1 sigma of a limit, where the cost is no parabola. The errors
then come from alternative curves that the data allow too. Each gives its own error and its distance
from the fit in quadrature, and the largest counts.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array
from ..curves.covariance import Covariance
from ..curves.curve import Curve
from ..messages import Message, python_only
from ..numerics import ONE_SIGMA, TINY, jacobian
from .cost import LEAST_SPACINGS, Cost
from .model import BinMeans
from .profile import interval_ends

# The fitted curve

FAR = 1e3  # the plateau of a user's function is read this many widths beyond the data
OVERSHOOT = 1.1  # a user's function that exceeds this far beyond the data has no plateau
TAIL_REACH = 10  # at this many widths beyond the data, any tail but a slow power law has ended
# A point is bracketed between these widths from the midpoint: dense on the rise, then ever wider.
_DISTANCES = np.concatenate([np.arange(0, 4, 0.25), 4 * 1.5 ** np.arange(60)])
BRACKETS = np.concatenate([-_DISTANCES[:0:-1], _DISTANCES])
PRECISION = 1e-5  # the step, in widths of the rise, over which a curve is straight to 1e-10
# In widths, out to 1e9: between these nodes a band's variance is straight to 1e-3 of itself.
BAND_NODES = np.sinh(np.linspace(-22, 22, 20_001))
# In sigma: no other candidate's point counts as further away, since an unlikely power-law tail may
# put it near infinity.
FURTHEST_CANDIDATE = 15
# A fit that a limit stops scatters less than a free one, so the distance to the end of an interval
# counts with this factor. benchmarks/model_choice.py measures the coverage that results.
SCATTER_AT_LIMIT = 0.85
# The points in each step of a root search; three calls of the model on these are faster than a
# dozen from scipy's brentq.
BRACKET_POINTS = 256


class Candidate(NamedTuple):
    """A model that was tried, and its share in the errors of the one that was chosen."""

    name: str
    fit: "FittedCurve"
    aic: float
    weight: float


class Alternative(NamedTuple):
    """Another curve that the data allow."""

    fit: "FittedCurve"
    share: float  # of a quantity's distance from its value on this curve, which is one error


@dataclass(frozen=True)
class FittedCurve:
    """The outcome of a fit. One that failed has NaN as parameters, and its reason as a warning."""

    cost: Cost
    parameters: Array
    covariance: Array  # from which the band and the points follow, unless there are alternatives
    chi2: float
    ndof: int
    p_value: float
    reached: Array  # where the minimiser ended, even if it failed
    warnings: tuple[Message, ...] = ()
    held: tuple[str, ...] = ()  # the parameters that the data do not constrain
    loose: tuple[str, ...] = ()  # those, and the ones that they constrain too weakly to quote
    complexity: float = np.nan  # the degrees of freedom that the fit has used up
    candidates: tuple[Candidate, ...] = ()
    strays: float = 0.0  # the Δχ² of a scan's stray hits, which count only in the p-value
    refitted: bool = False  # whether the cost has a wrong model's misfit added to its errors
    at_limits: tuple[int, ...] = ()  # the coordinates that lie within 1 sigma of a limit
    typical: Array | None = None  # of a sharp scan: the parameters that the covariance belongs to

    @cached_property
    def alternatives(self) -> list[Alternative]:
        """The curves that give the errors if a parameter is within 1 sigma of a limit.

        They lie at the ends of that parameter's 2 sigma interval. A scan that rises within one step
        has only one: the typical curve among all that its points allow.
        """
        if self.typical is not None:
            return [Alternative(replace(self, parameters=self.typical, typical=None), share=1)]
        if not self.at_limits:
            return []
        alternatives = []
        for end in interval_ends(self.cost, self.reached, self.at_limits):
            fit = replace(self, parameters=end.parameters, covariance=end.covariance, at_limits=())
            alternatives.append(Alternative(fit, SCATTER_AT_LIMIT / max(end.sigmas, 1)))
        return alternatives

    def _largest_covariance(
        self, values: Array, estimate: Callable[["FittedCurve"], tuple[Array, Array]]
    ) -> Array:
        """The covariance of some ``values``, from their ``estimate`` with one on each alternative.

        Each value gets its largest error, and the correlations are the mean ones.
        """
        matrices = []
        for fit, share in self.alternatives:
            others, covariance = estimate(fit)
            errors = share * (others - values)
            matrices.append(covariance + np.outer(errors, errors))
        variances = np.diagonal(matrices, axis1=1, axis2=2)
        factors = np.sqrt(variances.max(axis=0) / np.maximum(variances.mean(axis=0), TINY))
        return np.asarray(np.mean(matrices, axis=0) * np.outer(factors, factors))

    @property
    def parameter_covariance(self) -> Array:
        """The covariance of the parameters, which allows for any alternatives."""
        if not self.alternatives:
            return self.covariance
        return self._largest_covariance(self.parameters, attrgetter("parameters", "covariance"))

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
        if "n" in self.loose:  # a power-law tail may then hide any area beyond the data
            beyond = cost.data.edges[-1:] + TAIL_REACH * cost.rise.width
            return float(cost.model(beyond, parameters)[0])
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

    def band(self, y: Array, level: float, systematic: Array | float = 0) -> Array:
        """Lower and upper bounds of the curve at each ``y``, with any further error there."""
        if not self.valid:
            return np.full((2, *y.shape), np.nan)
        if np.count_nonzero(np.isfinite(y)) > 2 * len(BAND_NODES):  # each needs all derivatives
            nodes = self.cost.rise.middle + self.cost.rise.width * BAND_NODES
            nodes = np.unique(nodes.clip(np.nanmin(y), np.nanmax(y)))  # the model is defined there
            _, at_nodes = self._over_candidates(lambda fit: fit._values_and_variances(nodes))
            values = self(y)
            variances = np.interp(y, nodes, at_nodes)
        else:
            values, variances = self._over_candidates(lambda fit: fit._values_and_variances(y))
        half_width = special.ndtri((1 + level) / 2) * np.sqrt(variances + systematic**2)
        return np.asarray(np.clip([values - half_width, values + half_width], 0, 1))

    def _point(self, level: float, absolute: bool) -> tuple[float, Array]:
        """Where the curve reaches ``level``, and the gradient of that by the parameters.

        The point y solves f(y) = target. A change of the parameters moves it by
        -d(f - target) / f'(y). The target is a share of the plateau, unless it is ``absolute``.
        The level 1 stands for the plateau's height itself.
        """
        model = self.cost.model
        if not self.valid:
            return np.nan, self.parameters
        steps = self.cost.steps(self.parameters)
        if level == 1:
            (slopes,) = jacobian(lambda p: np.array([self.top(p)]), self.parameters, steps)
            return self.top(self.parameters), slopes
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

        (excess_slopes,) = jacobian(excess, self.parameters, steps)
        return y, -excess_slopes / self.slope(y)

    def points(self, levels: Sequence[float], absolute: bool = False) -> tuple[Array, Array]:
        """Where this model reaches each of the levels, and the covariance of those points."""
        found = [self._point(level, absolute) for level in levels]
        values, gradients = map(np.array, zip(*found, strict=True))
        if not self.alternatives:
            return values, gradients @ self.covariance @ gradients.T
        try:
            return values, self._largest_covariance(
                values, lambda fit: fit.points(levels, absolute)
            )
        except ValueError:  # the data also allow a curve that never gets there
            return values, np.full((len(levels), len(levels)), np.inf)

    def point_with_error(self, level: float, absolute: bool) -> tuple[float, float]:
        """Where the curve reaches ``level``, and an error that allows for the choice of model."""

        def estimate(fit: FittedCurve) -> tuple[Array, Array]:
            try:
                values, covariance = fit.points([level], absolute)
            except ValueError:
                if fit is self:
                    raise
                return np.array(np.nan), np.array(np.nan)
            return values[0], np.abs(covariance[0, 0])

        value, variance = self._over_candidates(estimate, FURTHEST_CANDIDATE)
        return float(value), float(np.sqrt(variance))

    def width(self) -> tuple[float, float]:
        """Half the distance from the 16% to the 84% point, and its error: an erf's sigma."""
        values, covariance = self.points([special.ndtr(-1), special.ndtr(1)])
        half_difference = np.array([-0.5, 0.5])
        variance = half_difference @ covariance @ half_difference
        return float(half_difference @ values), math.sqrt(abs(variance))

    def changes(self, y: Array) -> Array:
        """Independent changes of the curve by one sigma, in rows, which add up to its band."""
        rows = [self._own_changes(y)]
        weighted = [(other.fit, other.weight**0.5) for other in self.candidates if other.weight]
        if weighted:
            rows = [size * fit._own_changes(y) for fit, size in weighted]
            rows += [size * (fit(y) - self(y))[None] for fit, size in weighted]
        changes = np.nan_to_num(np.concatenate(rows))
        _, variances = self._over_candidates(lambda fit: fit._values_and_variances(y))
        return np.asarray(changes * np.sqrt(variances) / (np.linalg.norm(changes, axis=0) + TINY))

    def _own_changes(self, y: Array) -> Array:
        """Changes with the correlations of this model's band, in rows."""
        if self.alternatives:
            rows = [fit._own_changes(y) for fit, _ in self.alternatives]
            rows += [share * (fit(y) - self(y))[None] for fit, share in self.alternatives]
            return np.concatenate(rows) / math.sqrt(len(self.alternatives))
        modes = Covariance.of_matrix(self.covariance, np.zeros(len(self.covariance))).factors
        return modes @ self._slopes(y).T

    def _slopes(self, y: Array) -> Array:
        """The Jacobian of the curve by the parameters, which are in the last dimension."""
        steps = self.cost.steps(self.parameters)
        return jacobian(lambda parameters: self.cost.model(y, parameters), self.parameters, steps)

    def _values_and_variances(self, y: Array) -> tuple[Array, Array]:
        values = self(y)
        if self.alternatives:
            largest = np.zeros(y.shape)
            for fit, share in self.alternatives:
                others, variances = fit._values_and_variances(y)
                largest = np.maximum(largest, variances + (share * (others - values)) ** 2)
            return values, largest
        slopes = self._slopes(y)
        variances = np.sum(slopes @ self.covariance * slopes, axis=-1)
        return values, np.maximum(variances, 0)

    def _over_candidates(
        self, estimate: Callable[["FittedCurve"], tuple[Array, Array]], furthest: float = 0
    ) -> tuple[Array, Array]:
        """This fit's estimate of a quantity, with a variance that allows for the choice of model.

        That is the mean over the candidates, by their Akaike weights, of each one's variance plus
        its squared distance from this fit's value. If ``furthest`` is given, none counts as further
        away than this many sigma of this fit.
        """
        value, variance = estimate(self)
        weights = []
        squared_errors = []
        for candidate in self.candidates:
            if not candidate.weight:
                continue
            other_value, other_variance = estimate(candidate.fit)
            if not np.isnan(other_value).all():
                weights.append(candidate.weight)
                squared_error = other_variance + (other_value - value) ** 2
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


# A model beside the bins of a curve

# The least error in a pull, in events, as counts are rounded to whole numbers.
LEAST_PULL_ERROR = 0.5


def predicted_values(cost: Cost, curve: Curve, parameters: Array) -> Array:
    """What the model expects for each of the curve's values, also outside the fitted range."""
    inside = cost.data.inside if cost.data.counted else curve.inside
    means = BinMeans(cost.model, curve.value_edges, cost.rise, inside)(parameters)
    from_spectrum_in_bin = np.nan_to_num(curve.values - curve.uniform_values)
    return np.asarray(means + from_spectrum_in_bin)


def bin_pulls(cost: Cost, curve: Curve, parameters: Array, total: bool = False) -> Array:
    """Each fitted bin's distance from the model, in the error that faces it; NaN for the others."""
    residuals = curve.values - predicted_values(cost, curve, parameters)
    low, high = curve.total_interval(ONE_SIGMA) if total else curve.interval(ONE_SIGMA)
    errors = np.abs(np.where(residuals > 0, low, high) - curve.values)
    errors = np.maximum(errors, LEAST_PULL_ERROR / curve.trials)
    in_fit = np.concatenate([[False], cost.data.used, [False]])
    fitted = in_fit[cost.data.edges.searchsorted(curve.centres)]
    return np.where(fitted, residuals / errors, np.nan)
