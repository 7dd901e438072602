"""A rising curve from no formula: a penalised monotonic spline in probits.

The curve is Phi(q(y)). The slope of q is positive at each knot, straight between knots and
constant outside them. The differences of the log slopes are penalised, so the stiffest curve is an
error function. The marginal likelihood chooses the stiffness, and the penalty
stays in the covariance, which makes the band allow for the smoothing.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from .._typing import Array, Function
from ..curves.fit_data import BinomialData, FitData, GaussianData
from ..curves.rise import Rise
from ..minimiser import Expansion, minimize
from ..numerics import TINY, centres, normal_density
from .coordinates import Coordinate, Coordinates
from .cost import STEP, Cost
from .model import Model

KNOT_DISTANCE, MOST_KNOTS = 0.4, 30  # along the curve, where one probit has the length one
LAST_PROBIT = 3  # beyond it the data hardly measure a probit
TAIL_LENGTH = 0.7  # the length of an e-fold distance from the midpoint, which gives tails knots
CHANGES = 0.02 * 1.6 ** np.arange(11)  # the typical steps of the log slope that are tried
KNOTS_IN_A_BIN = 2  # at most; with one, a step as narrow as a bin is smoothed away
ALLOWED = 4  # in twice the log marginal likelihood: two standard deviations
SCAN_TOLERANCE = 1e-3  # in the same units: how well each stiffness is fitted to compare them
# Real tails often bend sharply where the core does not, which would leave the core needlessly
# loose. If steps above RAGGED are needed, tails that are so much looser are tried.
RAGGED, LOOSER_TAILS = 0.2, 6.0
TAILS = (1.2, 2.2)  # the probits between which the core turns into a tail
LOOSE = 10  # the prior width of each log slope, which keeps those that no data reach finite
FAR, SATURATED = 1e100, 40  # widths that stand for infinity; a probit at which Phi is 0 or 1
STEEPEST = 15  # the limit of the log slopes, in units of the rise's width


@dataclass(frozen=True)
class ProbitSpline:
    """The function of (offset, log slopes, plateau[, floor]).

    A flexible curve can trade its height against its top probit. So a free ``plateau`` is the
    value at the upper of the ``ends`` and beyond, and a free ``floor`` that at the lower one.
    """

    knots: Array  # in widths from the midpoint
    rise: Rise
    ends: tuple[float, float]  # infinite where that height is not free

    def _ramps(self, u: Array) -> Array:
        """The integrals of the hat functions, from the first knot to each ``u``."""
        knots, gaps = self.knots, np.diff(self.knots)
        part = np.clip(u[:, None] - knots[:-1], 0, gaps)
        rising, ramps = part**2 / (2 * gaps), np.zeros((len(u), len(knots)))
        ramps[:, :-1] = part - rising
        ramps[:, 1:] += rising
        ramps[:, 0] += np.minimum(u - knots[0], 0)
        ramps[:, -1] += np.maximum(u - knots[-1], 0)
        return ramps

    def jacobian_at(self, y: Array) -> Function:
        """A function of the parameters that gives the values at ``y``, and their derivatives."""
        u = np.concatenate([[self.rise.middle], self.ends, np.clip(y, *self.ends)])
        ramps = self._ramps(np.clip((u - self.rise.middle) / self.rise.width, -FAR, FAR))
        return partial(_with_jacobian, np.vstack([np.ones(len(u) - 1), (ramps[1:] - ramps[0]).T]))

    def __call__(self, y: Array, *parameters: float) -> Array:
        return np.asarray(self.jacobian_at(y)(np.array(parameters))[0])


def _with_jacobian(terms: Array, parameters: Array) -> tuple[Array, Array]:
    """The ``terms`` of q, for the offset and each slope, are given at both ends and then each y."""
    size = len(terms)
    factors, plateau, floor = (
        np.exp(parameters[:size]),
        parameters[size],
        parameters[size + 1 :].sum(),
    )
    factors[0] = 1
    q = np.minimum(np.maximum(parameters[0] + factors[1:] @ terms[1:], -SATURATED), SATURATED)
    cdf, change = special.ndtr(q), terms * normal_density(q)
    span = max(cdf[1] - cdf[0], TINY)
    shape = (cdf[2:] - cdf[0]) / span
    by_own = change[:, 2:] - change[:, :1] - (change[:, 1:2] - change[:, :1]) * shape
    by_own *= (plateau - floor) / span * factors[:, None]
    jacobian = np.concatenate([by_own, shape[None], 1 - shape[None]])
    return floor + (plateau - floor) * shape, jacobian[: len(parameters)].T


def _knots(data: FitData, rise: Rise) -> Array:
    """Knots at even distances along the curve, and the rough probits there."""
    from scipy.optimize import isotonic_regression

    u = (centres(data.edges)[data.used] - rise.middle) / rise.width
    weights = data.trials if isinstance(data, BinomialData) else 1 / np.diag(data.covariance)
    shares = isotonic_regression(data.values, weights=weights).x / rise.top
    probits = special.ndtri(np.clip(shares, *special.ndtr([-LAST_PROBIT, LAST_PROBIT])))
    steps = np.hypot(np.diff(probits), TAIL_LENGTH * np.diff(np.arcsinh(u)))
    length = np.concatenate([[0], np.cumsum(np.minimum(steps, KNOTS_IN_A_BIN * KNOT_DISTANCE))])
    count = int(np.clip(np.round(length[-1] / KNOT_DISTANCE) + 1, 2, MOST_KNOTS))
    if len(u) == 1:
        return np.array([[u[0] - 1, u[0] + 1], [0, 0]])
    return np.array([np.interp(np.linspace(0, length[-1], count), length, a) for a in (u, probits)])


class SmoothCost(Cost):
    """The cost of the spline with its penalty, at the stiffness that the data choose."""

    def __init__(
        self, model: Model, data: FitData, start: dict[str, float], fixed: dict[str, float]
    ) -> None:
        super().__init__(model, data, start, fixed)
        costs, points = self._scan(tails := 1.0)
        if CHANGES[np.argmin(costs)] > RAGGED:
            other = self._scan(LOOSER_TAILS)
            if other[0].min() < costs.min() - ALLOWED:
                (costs, points), tails = other, LOOSER_TAILS
        # The likeliest stiffness rounds the sharpest bend, and with few events it is that of an
        # error function. Taking the loosest that the data allow keeps the bias below the error.
        chosen = int(np.flatnonzero(costs <= costs.min() + ALLOWED)[-1])
        self._stiffen(CHANGES[chosen], tails)
        self.starts = [points[chosen]]

    def _scan(self, tails: float) -> tuple[Array, list[Array]]:
        """-2 ln of the marginal likelihood, by Laplace's method, and the fit at each of CHANGES."""
        box, points, costs = self.coordinates, [self.starts[0]], []
        own = slice(1, len(self._in_tails) + 2)
        for change in CHANGES:
            self._stiffen(change, tails)
            best = minimize(self.expand, points[-1], self.free, box.low, box.high, SCAN_TOLERANCE)
            volume = np.linalg.slogdet(best.curvature[: own.stop, : own.stop])[1]
            costs.append(best.value + volume - np.linalg.slogdet(self._prior[own, own])[1])
            points.append(best.point)
        return np.nan_to_num(costs, nan=np.inf), points[1:]

    def _set_up(self, start: dict[str, float]) -> None:
        data, heights = self.data, self.model.limits
        knots, probits = _knots(data, self.rise)
        y = centres(data.edges)[data.used]
        low = y[0] if "floor" in heights and "floor" not in self.fixed else -np.inf
        high = y[-1] if "plateau" not in self.fixed else np.inf
        if isinstance(data, GaussianData) and data.plateau_weights is not None:
            high = data.plateau_weights @ y  # the data are scaled to their mean around there
        self.spline = ProbitSpline(knots, self.rise, (low, high))
        limits = dict.fromkeys(["offset", *(f"slope{i}" for i in range(len(knots)))]) | heights
        self.model = Model("smooth", self.spline, limits, {}, False, self.spline.jacobian_at)
        guess = {"plateau": self.rise.top, "floor": self.bottom} | start | self.fixed
        self.starts = [np.array([guess.get(name, 0.0) for name in limits])]
        self.coordinates = Coordinates(
            [Coordinate(0, 1, *(own or (-STEEPEST, STEEPEST))) for own in limits.values()]
        )
        self._in_tails = np.interp(np.abs(centres(probits)), TAILS, (0, 1))

    def _stiffen(self, change: float, tails: float) -> None:
        slopes = np.eye(len(self.free))[1 : len(self._in_tails) + 2]
        steps = np.diff(slopes, axis=0) / (change * tails ** self._in_tails[:, None])
        self._prior = steps.T @ steps + slopes.T @ slopes / LOOSE**2

    def centre_on(self, parameters: Array) -> None:
        """The parameters are their own coordinates."""

    def _has_own_scale(self) -> bool:
        return False

    def steps(self, parameters: Array) -> Array:
        return np.where(self.free, STEP, 0)

    def penalty(self, parameters: Array) -> float:
        return float(parameters @ self._prior @ parameters)

    def complexity(self, parameters: Array) -> float:
        """The effective number of parameters: the trace of the hat matrix."""
        free = np.ix_(self.free, self.free)
        curvature = self.expand(parameters)[2][free]
        scale = np.outer(*[np.sqrt(np.diag(curvature) + LOOSE**-2)] * 2)
        held = np.linalg.pinv(curvature / scale, hermitian=True) @ (self._prior[free] / scale)
        return float(self.free.sum() - np.trace(held))

    def expand(self, parameters: Array, chain: Array | None = None) -> Expansion:
        value, gradient, curvature = super().expand(parameters)
        pull = self._prior @ parameters
        return value + float(parameters @ pull), gradient + pull, curvature + self._prior
