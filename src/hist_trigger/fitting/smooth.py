"""A rising curve from no formula: a penalised monotonic spline in probits.

The curve is Phi(q(u)), where Phi is the Gaussian's distribution function and u is the offline
value in widths of the rise from its midpoint.

    q(u) = offset + sum over knots j of exp(slope_j) R_j(u)

R_j is the integral, from 0 to u, of the hat function that is 1 at knot j and 0 at the others. So
the slope of q is positive at each knot, straight between knots and constant outside them.

The differences of the log slopes are penalised, so the stiffest curve is an error function. The
marginal likelihood chooses the stiffness. The penalty stays in the covariance, which makes the
band allow for the smoothing. If the curve misses the data, it gets more knots for as long as they
raise the marginal likelihood.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array, Span
from ..curves.fit_data import FitData
from ..curves.rise import Rise
from ..minimiser import Expansion, minimize
from ..numerics import TINY, normal_density
from .coordinates import Coordinate, Coordinates
from .cost import Cost
from .model import SMOOTH, Model, Shape, ShapeFunction

# The spline

FAR = 1e100  # the distance, in widths of the rise, that stands for infinity
SATURATED = 40  # at this probit Phi is 0 or 1


@dataclass(frozen=True)
class ProbitSpline:
    """The function of (offset, log slopes, plateau[, floor]).

    A flexible curve can trade its height against its top probit. So a free ``plateau`` is the
    value at the upper of the ``ends`` and beyond, and a free ``floor`` that at the lower one:

        S(y) = (Phi(q(y)) - Phi(q(lower end))) / (Phi(q(upper end)) - Phi(q(lower end)))
    """

    knots: Array  # in widths from the midpoint
    rise: Rise
    ends: Span  # infinite where that height is not free

    def __call__(self, y: Array, *parameters: float) -> Array:
        count = 1 + len(self.knots)  # of the shape's parameters
        plateau = parameters[count]
        floor = parameters[-1] if len(parameters) > count + 1 else 0.0
        probits = _probits(self._ramps_at(y), np.array(parameters[:count]))
        shape, _ = _between_ends(special.ndtr(probits))
        return floor + (plateau - floor) * shape

    def shape_at(self, y: Array) -> ShapeFunction:
        """The shape at ``y`` with its derivatives, as a function of (offset, log slopes)."""
        return partial(_shape, self._ramps_at(y))

    def _ramps_at(self, y: Array) -> Array:
        """R_j in one row for each knot, at the lower end, the upper end, and then each ``y``."""
        lower_end, upper_end = self.ends
        middle = self.rise.middle
        places = np.concatenate([[middle, lower_end, upper_end], np.clip(y, lower_end, upper_end)])
        u = np.clip((places - middle) / self.rise.width, -FAR, FAR)

        # Across each gap, the hat of the knot below falls and that of the knot above rises.
        gaps = np.diff(self.knots)[:, None]
        covered = np.clip(u - self.knots[:-1, None], 0, gaps)
        rising = covered**2 / (2 * gaps)
        ramps = np.zeros((len(self.knots), len(u)))
        ramps[:-1] = covered - rising
        ramps[1:] += rising
        ramps[0] += np.minimum(u - self.knots[0], 0)
        ramps[-1] += np.maximum(u - self.knots[-1], 0)
        return ramps[:, 1:] - ramps[:, :1]  # counted from the midpoint


def _probits(ramps: Array, parameters: Array) -> Array:
    """q at the places of the ramps."""
    offset = parameters[0]
    log_slopes = parameters[1:]
    probits = offset + np.exp(log_slopes) @ ramps
    return np.asarray(np.minimum(np.maximum(probits, -SATURATED), SATURATED))


def _between_ends(cdf: Array) -> tuple[Array, float]:
    """S and its denominator, from Phi(q) at both ends and then each y."""
    span = max(cdf[1] - cdf[0], TINY)
    return (cdf[2:] - cdf[0]) / span, span


def _shape(ramps: Array, parameters: Array) -> Shape:
    probits = _probits(ramps, parameters)
    shape, span = _between_ends(special.ndtr(probits))

    # The derivatives of Phi(q) / span: dq is 1 for the offset, and exp(slope_j) R_j for a slope.
    density = normal_density(probits) / span
    changes = np.empty((len(parameters), len(probits)))
    changes[0] = density
    changes[1:] = np.exp(parameters[1:, None]) * ramps * density
    at_lower_end = changes[:, :1]
    at_upper_end = changes[:, 1:2]
    slopes = changes[:, 2:] - at_lower_end - (at_upper_end - at_lower_end) * shape
    return Shape(shape, slopes)


# Its knots

# The distance between knots along the curve, where one probit has the length one.
KNOT_DISTANCE = 0.4
MOST_KNOTS = 30  # the most knots of the coarsest spline, which bounds the time of a fit
# Knots are placed by the data's probits up to this one; further out they are hardly measured.
LAST_PROBIT = 3
# The length along the curve of an e-fold distance from the midpoint, so that flat tails get knots
# too.
TAIL_LENGTH = 0.7
# The most knots in one bin; with one, a step as narrow as a bin is smoothed away.
KNOTS_IN_A_BIN = 2
FINENESS = (1, 2, 4)  # the factors on the number of knots that are tried; an OR's steps need more
GOOD_FIT = 0.05  # from this p-value up, no finer spline is tried


def _place_knots(data: FitData, rise: Rise, fineness: int) -> Array:
    """Knots at even distances along the curve, in widths of the rise from its midpoint."""
    from scipy.optimize import isotonic_regression

    u = (data.centres - rise.middle) / rise.width
    if len(u) == 1:
        return np.array([u[0] - 1, u[0] + 1])

    shares = isotonic_regression(data.values, weights=data.precisions).x / rise.top
    shares = np.clip(shares, special.ndtr(-LAST_PROBIT), special.ndtr(LAST_PROBIT))
    probits = special.ndtri(shares)
    steps = np.hypot(np.diff(probits), TAIL_LENGTH * np.diff(np.arcsinh(u)))
    steps = np.minimum(steps, KNOTS_IN_A_BIN * KNOT_DISTANCE)
    lengths = np.concatenate([[0], np.cumsum(steps)])

    count = int(np.clip(np.round(lengths[-1] / KNOT_DISTANCE) + 1, 2, MOST_KNOTS))
    even_lengths = np.linspace(0, lengths[-1], fineness * (count - 1) + 1)
    return np.asarray(np.interp(even_lengths, lengths, u))


# Its cost

BENDS = 0.02 * 1.6 ** np.arange(11)  # the typical steps of the log slope that are tried
# A stiffness is allowed if -2 ln(marginal likelihood) is within this of the least: 2 sigma.
ALLOWED = 4
SCAN_TOLERANCE = 1e-3  # the Δχ² to which each stiffness is fitted, which is enough to compare them
SLOPE_PRIOR = 10  # the prior width of each log slope, which keeps those that no data reach finite
STEEPEST = 15  # the limit of the offset and of the log slopes, far beyond what bins can show


class _Trial(NamedTuple):
    """The fit at one stiffness."""

    prior: Array
    parameters: Array
    cost: float  # -2 ln of the marginal likelihood


class SmoothCost(Cost):
    """The cost of the spline, at the stiffness that the data choose.

    It is the likelihood plus the penalty p @ P @ p, for the parameters p and the prior's inverse
    covariance P. The parameters are their own coordinates.
    """

    flexible = True

    def __init__(
        self, model: Model, data: FitData, start: dict[str, float], fixed: dict[str, float]
    ) -> None:
        super().__init__(model, data, fixed)
        coarser = None
        least = np.inf
        for fineness in FINENESS:
            cost = self._set_up(model, _place_knots(data, self.rise, fineness), start)
            if coarser and not cost < least - ALLOWED:
                vars(self).update(coarser)
                break
            if not self._p_value() < GOOD_FIT:
                break
            coarser = dict(vars(self))
            least = cost

    def _p_value(self) -> float:
        parameters = self.starts[0]
        means = self.means(parameters)
        misfit = self.likelihood.value(means)
        return self.likelihood.p_value(misfit, means, self.complexity(parameters))

    def _set_up(self, model: Model, knots: Array, start: dict[str, float]) -> float:
        """Take the spline on these knots, fit it, and return -2 ln(marginal likelihood)."""
        for cached in ("free", "bin_means"):
            vars(self).pop(cached, None)
        spline = ProbitSpline(knots, self.rise, self._ends())
        if "plateau" not in self.fixed:
            _, self.plateau_read_at = spline.ends

        shape_names = ["offset", *(f"slope{j}" for j in range(len(knots)))]
        limits = dict.fromkeys(shape_names) | model.limits
        self.model = Model(SMOOTH, spline, limits, {}, builtin=False, shape_at=spline.shape_at)
        ranges = [limit or (-STEEPEST, STEEPEST) for limit in limits.values()]
        self.coordinates = Coordinates([Coordinate(low=low, high=high) for low, high in ranges])
        self._log_slopes = slice(1, 1 + len(knots))

        guess = {"plateau": self.rise.top, "floor": self.rough_floor} | start | self.fixed
        error_function = np.array([guess.get(name, 0.0) for name in limits])
        chosen = self._choose_stiffness(error_function)
        self._prior = chosen.prior
        low = self.coordinates.low
        high = self.coordinates.high
        self.starts = [minimize(self.expand, chosen.parameters, self.free, low, high).point]
        self.offset = -self.penalty(self.starts[0])
        return chosen.cost

    def _ends(self) -> Span:
        """Where the curve has its floor and its plateau."""
        y = self.data.centres
        lower_end = -np.inf
        upper_end = np.inf
        if self.model.has_floor and "floor" not in self.fixed:
            lower_end = y[0]
        if "plateau" not in self.fixed:
            upper_end = y[-1]
        if self.data.plateau_weights is not None:  # the data are scaled to their mean around there
            upper_end = float(self.data.plateau_weights @ y)
        return lower_end, upper_end

    def _choose_stiffness(self, start: Array) -> _Trial:
        trials = self._scan(start)
        # The likeliest stiffness rounds the sharpest bend, and with few events it is that of an
        # error function. Taking the loosest that the data allow keeps the bias below the error.
        least = min(trial.cost for trial in trials)
        allowed = [trial for trial in trials if trial.cost <= least + ALLOWED]
        return allowed[-1]

    def _scan(self, start: Array) -> list[_Trial]:
        """Fit at each of the BENDS, from stiff to loose.

        By Laplace's method, -2 ln(marginal likelihood) = cost + ln det C - ln det P, with the
        cost and the curvature C of the shape's parameters at the minimum.
        """
        slopes = self._log_slopes
        shape = slice(0, slopes.stop)
        pick_slopes = np.eye(len(start))[slopes]
        steps = np.diff(pick_slopes, axis=0)
        roughness = steps.T @ steps
        steepness = pick_slopes.T @ pick_slopes

        trials = []
        low = self.coordinates.low
        high = self.coordinates.high
        for bend in BENDS:
            prior = roughness / bend**2 + steepness / SLOPE_PRIOR**2
            expand = partial(self._expand_with, prior)
            best = minimize(expand, start, self.free, low, high, SCAN_TOLERANCE)
            cost = best.value + np.linalg.slogdet(best.curvature[shape, shape]).logabsdet
            cost -= np.linalg.slogdet(prior[slopes, slopes]).logabsdet
            trials.append(_Trial(prior, best.point, np.inf if np.isnan(cost) else cost))
            start = best.point
        return trials

    def _expand_with(self, prior: Array, parameters: Array) -> Expansion:
        misfit = super().expand(parameters)
        pull = prior @ parameters
        return Expansion(
            value=misfit.value + float(parameters @ pull),
            gradient=misfit.gradient + pull,
            curvature=misfit.curvature + prior,
        )

    def expand(self, parameters: Array, chain: Array | None = None) -> Expansion:
        return self._expand_with(self._prior, parameters)

    def penalty(self, parameters: Array) -> float:
        return float(parameters @ self._prior @ parameters)

    def complexity(self, parameters: Array) -> float:
        """The effective number of parameters: the free ones, less trace(C^-1 P) for the prior."""
        free = np.ix_(self.free, self.free)
        curvature = self.expand(parameters).curvature[free]
        # Scaled to a diagonal near one, the pseudo-inverse drops only what is truly singular.
        sizes = np.sqrt(curvature.diagonal() + SLOPE_PRIOR**-2)
        scale = np.outer(sizes, sizes)
        covariance = np.linalg.pinv(curvature / scale, hermitian=True)
        set_by_prior = np.trace(covariance @ (self._prior[free] / scale))
        return float(self.free.sum() - set_by_prior)
