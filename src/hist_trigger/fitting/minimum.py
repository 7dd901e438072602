"""A cost's minimum, the covariance there, and profile-likelihood intervals.

All of them hold where a parameter is at or near a limit too. The profile along a coordinate is
the cost with that coordinate held and all others minimised.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from .._typing import Array, Mask
from ..messages import Message
from ..minimiser import Expansion, Minimum, minimize
from .batch.cost import SIGMOIDS, ModelOnBatch, as_batch
from .coordinates import Coordinates, OpenEnd
from .cost import Cost

LEAST_RISE = 9.0  # a turn-on must beat the best constant by this: three errors
UNDETERMINED = 100  # a coordinate is of order one, so an error this large says nothing
UNCONVERGED = 0.01  # a search that did not converge must be better by this to win
SINGULAR = 1e-13  # a direction with less relative curvature has no information
LEAST_CURVATURE = 1e-60  # keeps the variance of a coordinate without any effect finite
SURELY_CLEAR = 5  # errors from an open end; beyond them even a cost that is no parabola is clear
FIRST_STEP = 0.3  # the longest first step of a coordinate along its profile
BISECTIONS = 10  # they find the place where the profile has risen by one to 1%
HESSIAN_ERROR_STEP = 1e-3  # the gradient is differentiated over this share of an error
HESSIAN_LONGEST_STEP = 1e-4  # but over no more of a coordinate
NEAR_UPPER_WALL = 1e-3  # within this of its upper wall, a coordinate takes that step downwards


def _minimize_in(coordinates: Coordinates, cost: Cost, start: Array, free: Mask) -> Minimum:
    """Minimise the cost from the point ``start`` of the coordinates."""

    def expand(point: Array) -> Expansion:
        parameters, chain = coordinates.parameters(point)
        return cost.expand(parameters, chain)

    return minimize(expand, start, free, coordinates.low, coordinates.high)


def _modes(curvature: Array, active: Mask) -> tuple[Array, Array]:
    """The curvature along each principal direction of the active coordinates, and the directions.

    The coordinates are first scaled to a curvature of one, so that the former are relative.
    """
    matrix = curvature
    if np.count_nonzero(active) < len(active):
        matrix = np.where(active & active[:, None], curvature, np.eye(len(active)))
    sizes = np.sqrt(np.abs(matrix.diagonal()) + LEAST_CURVATURE)[:, None]
    eigenvalues, vectors = np.linalg.eigh(matrix / sizes / sizes.T)
    return eigenvalues, vectors / sizes * active[:, None]


def _covariance_of(eigenvalues: Array, directions: Array) -> Array:
    """The inverse of a curvature from its modes; huge along a direction without information."""
    return np.asarray(directions / np.maximum(eigenvalues, SINGULAR) @ directions.T)


def _invert(curvature: Array, active: Mask) -> Array:
    """The covariance of the active coordinates, and zero for the others."""
    eigenvalues, directions = _modes(curvature, active)
    return _covariance_of(eigenvalues, directions)


def _rank(minimum: Minimum) -> float:
    """The lower, the better a search has ended."""
    return minimum.value if minimum.converged else minimum.value + UNCONVERGED


class Search:
    """The minimisation of a cost, in its coordinates.

    A ``quick`` one leaves a parameter that the data do not constrain wherever it ends up.
    """

    def __init__(self, cost: Cost, quick: bool = False) -> None:
        self.cost = cost
        self.quick = quick
        self.free = cost.free.copy()  # less the coordinates that are held at an open end
        self.loose: dict[str, Message] = {}  # why a parameter is not constrained
        self.best = min((self._search_from(start) for start in cost.starts), key=_rank)
        if not cost.model.builtin and np.isfinite(self.best.value):
            # The scales of these parameters are known only near the minimum, so search again.
            reached, _ = cost.coordinates.parameters(self.best.point)
            cost.coordinates = cost.coordinates_near(reached)
            self.best = self._search_from(reached)
        self.low = cost.coordinates.low
        self.high = cost.coordinates.high

    def _search_from(self, parameters: Array) -> Minimum:
        coordinates = self.cost.coordinates
        return _minimize_in(coordinates, self.cost, coordinates.point(parameters), self.free)

    def _profile(self, index: int, value: float) -> Minimum:
        """The minimum with one coordinate held at ``value``."""
        point = self.best.point.copy()
        point[index] = value
        others = self.free.copy()
        others[index] = False
        return _minimize_in(self.cost.coordinates, self.cost, point, others)

    # Open ends

    def _settle(self, index: int) -> float:
        """Deal with a coordinate that the data cannot tell from one of its open ends.

        The minimum is then at or near a limit, which is no result. Returns the curvature that
        holding the coordinate adds to it.
        """
        coordinate = self.cost.coordinates[index]
        # A coordinate cannot be less known than its whole range.
        within_range = self.best.curvature + np.diag(1 / (self.high - self.low) ** 2)
        error = _invert(within_range, self.free)[index, index] ** 0.5

        place = self.best.point[index]
        sides = [
            (coordinate.low_end, coordinate.low, coordinate.high),
            (coordinate.high_end, coordinate.high, coordinate.low),
        ]
        if coordinate.high - place < place - coordinate.low:
            sides.reverse()  # the nearer end comes first
        for end, wall, other_wall in sides:
            if end is None:
                continue
            distance = self._errors_from_end(index, end, wall, error)
            if distance < end.clearance:
                self.loose.setdefault(end.parameter, end.reason)
            if distance < 1:
                return self._hold(index, wall, other_wall, error)
        return 0.0

    def _errors_from_end(self, index: int, end: OpenEnd, wall: float, error: float) -> float:
        """By how many standard deviations the data rule out an open end."""
        distance = float(abs(self.best.point[index] - wall) / error)
        if self.cost.coordinates[index].parabolic:
            error_suffices = distance >= end.clearance or end.clearance <= 1
        else:
            error_suffices = distance >= max(end.clearance, SURELY_CLEAR)
        if error_suffices:
            return distance
        cost_at_end = self._profile(index, wall).value
        return float(np.sqrt(max(cost_at_end - self.best.value, 0)))

    def _hold(self, index: int, wall: float, other_wall: float, error: float) -> float:
        """Put a coordinate in the middle of its one-sided 68% interval, which starts at ``wall``.

        Returns the curvature that makes half of that interval its error, unless the cost is a
        parabola and so has the right curvature itself.
        """
        added_curvature = 0.0
        if not self.quick:
            half_interval = (self._one_sigma(index, other_wall, error) - wall) / 2
            self.best = self._profile(index, wall + half_interval)
            if not self.cost.coordinates[index].parabolic:
                added_curvature = 1 / max(half_interval**2, SINGULAR)
        self.best = replace(self.best, converged=True)
        self.free[index] = False
        return added_curvature

    def _one_sigma(self, index: int, towards: float, error: float) -> float:
        """Where the profile along a coordinate has risen by one, on the way ``towards``."""
        inside = self.best.point[index]
        outside = towards
        step = np.copysign(min(error, FIRST_STEP), towards - inside)
        for _ in range(BISECTIONS):
            trial = inside + min(step, (outside - inside) / 2, key=abs)
            if self._profile(index, trial).value < self.best.value + 1:
                inside = trial
                step *= 2
            else:
                outside = trial
        return float(inside)

    # The covariance

    def covariance(self) -> Array:
        """Settle the open ends, and give the covariance of the coordinates."""
        cost = self.cost
        added_curvature = np.zeros(len(cost.free))
        for index, free in enumerate(cost.free):
            coordinate = cost.coordinates[index]
            if free and (coordinate.low_end or coordinate.high_end):
                added_curvature[index] = self._settle(index)

        # A plateau that presses against 1 is a result, as is a floor at 0.
        point = self.best.point
        is_floor = [name == "floor" for name in cost.model.names]
        pressed = self.free & np.where(is_floor, point <= self.low, point >= self.high)
        active = cost.free & ~pressed

        covariance = None
        if not cost.likelihood.curvature_gives_errors and not self.loose:
            covariance = self._observed_covariance(active)
        if covariance is None:
            covariance = _invert(self.best.curvature + np.diag(added_curvature), active)
        for index in pressed.nonzero()[0].tolist():
            covariance[index, index] = self._error_at_wall(index) ** 2
        return covariance

    def _exact_curvature(self) -> Array | None:
        """The second derivatives as a batch of one has them, if the cost can be one."""
        batch = as_batch(self.cost)
        if batch is None:
            return None
        parameters, chain = self.cost.coordinates.parameters(self.best.point)
        with np.errstate(all="ignore"):
            model = ModelOnBatch(SIGMOIDS[self.cost.model.name], batch, parameters[None])
            return np.asarray(chain @ model.observed_curvature()[0] @ chain)

    def _gradient_differences(self, active: Mask) -> Array:
        best = self.best
        errors = (best.curvature.diagonal() + LEAST_CURVATURE) ** -0.5
        steps = np.minimum(HESSIAN_ERROR_STEP * errors, HESSIAN_LONGEST_STEP)
        steps = np.where(best.point < self.high - NEAR_UPPER_WALL, steps, -steps)

        rows = best.curvature.copy()
        for index in active.nonzero()[0]:
            moved = best.point.copy()
            moved[index] += steps[index]
            parameters, chain = self.cost.coordinates.parameters(moved)
            gradient = self.cost.expand(parameters, chain).gradient
            rows[index] = (gradient - best.gradient) / steps[index]
        return rows

    def _observed_covariance(self, active: Mask) -> Array | None:
        """The covariance from the second derivatives, or None if they show no minimum."""
        rows = self._exact_curvature()
        if rows is None:
            rows = self._gradient_differences(active)
        if not np.isfinite(rows).all():
            return None
        eigenvalues, directions = _modes((rows + rows.T) / 2, active)
        if eigenvalues.min() <= 0:
            return None
        return _covariance_of(eigenvalues, directions)

    def _error_at_wall(self, index: int) -> float:
        """The step d from the wall that costs one: 2 g d + c d^2 = 1.

        g and c are the slope and the curvature of the profile, halved as in an ``Expansion``.
        """
        slope = abs(self.best.gradient[index])
        curvature = 1 / _invert(self.best.curvature, self.cost.free)[index, index]
        return float(1 / (slope + np.sqrt(slope**2 + curvature)))


# Profile-likelihood intervals

BOUND_PRECISION = 1e-3  # of the first step, which is about the distance to a bound
SHORTEST_FIRST_STEP = 1e-9  # of a coordinate, where the error is zero or nearly so
DOUBLINGS = 40  # of the first step: enough to reach any wall


class Profile:
    """The profile of a cost along one parameter, around the ``parameters`` of a fit."""

    def __init__(self, cost: Cost, parameters: Array, name: str) -> None:
        self._cost = cost
        self._name = name
        self._index = cost.model.names.index(name)
        self._coordinates = cost.separate_coordinates()
        self._others = cost.free.copy()
        self._others[self._index] = False
        # A fit that holds a coordinate near an open end is not quite at the minimum.
        self._fitted = self._coordinates.point(parameters)
        start = np.clip(self._fitted, self._coordinates.low, self._coordinates.high)
        self._best = _minimize_in(self._coordinates, cost, start, cost.free)

    def interval(self, level: float, error: float) -> tuple[float, float]:
        """The values at which the profile has risen as far as the confidence ``level`` says.

        A side on which it never does ends at the parameter's own limit. The search takes its
        first step from the parameter's standard ``error``.
        """
        allowed = self._best.value + float(special.chdtri(1, 1 - level))
        _, chain = self._coordinates.parameters(self._fitted)
        coordinate_error = error / abs(chain[self._index, self._index])
        step = float(np.clip(coordinate_error, SHORTEST_FIRST_STEP, 1))

        limit_below, limit_above = self._cost.model.limits_of(self._name)
        if self._coordinates[self._index].reciprocal:
            limit_below, limit_above = limit_above, limit_below
        below = self._bound(allowed, -step, limit_below)
        above = self._bound(allowed, step, limit_above)
        return min(below, above), max(below, above)

    def _moved(self, point: Array, value: float) -> Array:
        moved = point.copy()
        moved[self._index] = value
        return moved

    def _excess(self, value: float, allowed: float) -> float:
        """How far the profile at this value of the coordinate lies above the ``allowed`` cost."""
        costs = []
        for point in (self._best.point, self._fitted):
            start = self._moved(point, value)
            costs.append(_minimize_in(self._coordinates, self._cost, start, self._others).value)
        return min(costs) - allowed

    def _bound(self, allowed: float, first_step: float, limit: float) -> float:
        """The parameter at the bound that the step leads to, or ``limit`` if there is none."""
        from scipy.optimize import brentq

        coordinate = self._coordinates[self._index]
        wall = coordinate.high if first_step > 0 else coordinate.low
        centre = self._best.point[self._index]
        inside = centre
        for step in first_step * 2.0 ** np.arange(DOUBLINGS):
            outside = np.clip(centre + step, coordinate.low, coordinate.high)
            if self._excess(outside, allowed) > 0:
                precision = BOUND_PRECISION * abs(first_step)
                root = brentq(self._excess, inside, outside, args=(allowed,), xtol=precision)
                parameters, _ = self._coordinates.parameters(self._moved(self._best.point, root))
                return float(parameters[self._index])
            if outside == wall:
                break
            inside = outside
        return float(limit)
