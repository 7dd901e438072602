"""Find a cost's minimum and its covariance, also where a parameter is at or near a limit."""

from dataclasses import replace

import numpy as np

from .._typing import Array, Mask
from ..minimiser import Expansion, Minimum, minimize
from .cost import Cost
from .likelihood import Deviance

UNCONVERGED = 0.01  # a search that did not converge must be better by this to win
SINGULAR = 1e-13  # a direction with less relative curvature has no information
LEAST_CURVATURE = 1e-60  # keeps the variance of a coordinate without any effect finite
PARABOLIC = 5  # errors from an open end; beyond them even a cost that is no parabola is clear
FIRST_STEP, BISECTIONS = 0.3, 10  # of a coordinate along its profile; they find a rise of one to 1%
HESSIAN_STEP = (1e-3, 1e-4)  # the smaller of this share of an error, and this of a coordinate


def _invert(curvature: Array, active: Mask) -> Array:
    """The covariance of the active coordinates; huge along a direction without information."""
    both = active & active[:, None]
    matrix = np.where(both, curvature, np.eye(len(active)))
    size = np.sqrt(np.abs(matrix.diagonal()) + LEAST_CURVATURE)[:, None]
    values, modes = np.linalg.eigh(matrix / size / size.T)
    modes = modes / size
    return np.asarray(modes / np.maximum(values, SINGULAR) @ modes.T * both)


class Search:
    """The minimisation of a cost, in its coordinates.

    A ``quick`` one leaves a parameter that the data do not constrain wherever it ends up.
    """

    def __init__(self, cost: Cost, quick: bool = False) -> None:
        self.cost, self.free, self.quick = cost, cost.free.copy(), quick
        self.loose: dict[str, str] = {}  # why a parameter is not constrained
        minima = map(self._from, cost.starts)
        self.best = min(minima, key=lambda m: m.value + UNCONVERGED * (not m.converged))
        if not cost.model.builtin and np.isfinite(self.best.value):
            # The scales of a user's parameters are only known near the minimum.
            cost.centre_on(reached := cost.coordinates.parameters(self.best.point)[0])
            self.best = self._from(reached)
        self.low, self.high = cost.coordinates.low, cost.coordinates.high

    def _expand(self, point: Array) -> Expansion:
        return self.cost.expand(*self.cost.coordinates.parameters(point))

    def _from(self, start: Array) -> Minimum:
        box = self.cost.coordinates
        return minimize(self._expand, box.point(start), self.free, box.low, box.high)

    def _profile(self, i: int, value: float) -> Minimum:
        """The minimum with coordinate ``i`` held at ``value``."""
        point, others = self.best.point.copy(), self.free.copy()
        point[i], others[i] = value, False
        return minimize(self._expand, point, others, self.low, self.high)

    def _one_sigma(self, i: int, towards: float, error: float) -> float:
        """Where the profile along coordinate ``i`` has risen by one, on the way ``towards``."""
        inside, outside = self.best.point[i], towards
        step = np.copysign(min(error, FIRST_STEP), towards - inside)
        for _ in range(BISECTIONS):
            value = inside + min(step, (outside - inside) / 2, key=abs)
            if self._profile(i, value).value < self.best.value + 1:
                inside, step = value, 2 * step
            else:
                outside = value
        return float(inside)

    def _settle(self, i: int) -> float:
        """Deal with a coordinate that the data cannot tell from one of its open ends.

        The minimum is then at or near a limit, which is no result. The coordinate is put in the
        middle of its one-sided 68% interval instead. Returns the curvature that this adds.
        """
        coordinate, walls = self.cost.coordinates.each[i], (self.low[i], self.high[i])
        # A coordinate cannot be less known than its whole range.
        boxed = self.best.curvature + np.diag(1 / (self.high - self.low) ** 2)
        error = _invert(boxed, self.free)[i, i] ** 0.5
        distances = [abs(self.best.point[i] - wall) / error for wall in walls]
        for side in sorted((0, 1), key=distances.__getitem__):
            end, distance = coordinate.ends[side], distances[side]
            if end is None or distance >= max(end.clear, PARABOLIC * (not coordinate.parabolic)):
                continue
            if not coordinate.parabolic or end.clear > 1:  # the error misleads, so ask the cost
                distance = np.sqrt(max(self._profile(i, walls[side]).value - self.best.value, 0))
            if distance < end.clear:
                self.loose.setdefault(end.parameter, end.reason)
            if distance < 1 and self.quick:
                self.best, self.free[i] = replace(self.best, converged=True), False
                return 0
            if distance < 1:
                half = (self._one_sigma(i, walls[1 - side], error) - walls[side]) / 2
                self.best = replace(self._profile(i, walls[side] + half), converged=True)
                self.free[i] = False
                return 0 if coordinate.parabolic else 1 / max(half**2, SINGULAR)
        return 0

    def _observed_curvature(self, active: Mask) -> Array:
        """Half the Hessian from differences of the gradient, unless that is not positive."""
        best, rows = self.best, self.best.curvature.copy()
        errors = (rows.diagonal() + LEAST_CURVATURE) ** -0.5
        steps = np.minimum(HESSIAN_STEP[0] * errors, HESSIAN_STEP[1])
        steps = np.diag(np.where(best.point < self.high - HESSIAN_STEP[0], steps, -steps))
        for i in active.nonzero()[0]:
            rows[i] = (self._expand(best.point + steps[i])[1] - best.gradient) / steps[i, i]
        rows = np.where(active & active[:, None], (rows + rows.T) / 2, best.curvature)
        usable = (
            np.isfinite(rows).all()
            and np.linalg.eigh(rows[active][:, active])[0].min(initial=1) > 0
        )
        return rows if usable else best.curvature

    def covariance(self) -> Array:
        """Settle the open ends, and give the covariance of the coordinates."""
        each, cost = self.cost.coordinates.each, self.cost
        extra = [self._settle(i) if cost.free[i] and any(c.ends) else 0 for i, c in enumerate(each)]
        best, floor = self.best, np.array(cost.model.names) == "floor"
        pressed = self.free & np.where(floor, best.point <= self.low, best.point >= self.high)
        active = cost.free & ~pressed
        observed = isinstance(cost.likelihood, Deviance) and not self.loose
        curvature = self._observed_curvature(active) if observed else best.curvature
        covariance = _invert(curvature + np.diag(extra), active)
        # A plateau that presses against 1 is a result, as is a floor at 0. Its error is the step
        # that costs one.
        for i in pressed.nonzero()[0]:
            slope, bend = abs(best.gradient[i]), 1 / _invert(best.curvature, cost.free)[i, i]
            covariance[i, i] = (slope + np.sqrt(slope**2 + bend)) ** -2
        return covariance
