"""The minima of many costs from the array solver, and the covariance of the parameters there.

A trend reports these minima. A single fit hands its own to Minuit, in ``migrad.py``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._typing import Array, Index, Mask
from ..minimiser import Expansion, Minimum, minimize_all
from .cost import Cost

UNCONVERGED = 0.01  # a minimum that has not converged must be lower by this Δχ² to be preferred

# The minimum


def solve(costs: Sequence[Cost], starts: Sequence[Array], free: Sequence[Mask]) -> list[Minimum]:
    """Minimise each cost from a point of its coordinates. All have equally many parameters."""

    def expand(rows: Index, points: Array) -> Expansion:
        expansions = []
        for row, point in zip(rows.tolist(), points, strict=True):
            parameters, chain = costs[row].coordinates.parameters(point)
            expansions.append(costs[row].expand(parameters, chain))
        return Expansion(*map(np.array, zip(*expansions, strict=True)))

    low = np.array([cost.coordinates.low for cost in costs])
    high = np.array([cost.coordinates.high for cost in costs])
    minima = minimize_all(expand, np.array(starts), np.array(free), low, high)
    return [minima.of_rows(row) for row in range(len(costs))]


def rank(minimum: Minimum) -> Any:
    """The figure by which minima from several starts are compared: the lowest is taken."""
    return minimum.value + UNCONVERGED * ~minimum.converged


def lowest_from(costs: Sequence[Cost], starts: Sequence[list[Array]]) -> list[Minimum]:
    """The lowest minimum of each cost, from its list of start values."""
    repeated = [cost for cost, own in zip(costs, starts, strict=True) for _ in own]
    all_starts = [start for own in starts for start in own]
    points = [cost.coordinates.point(p) for cost, p in zip(repeated, all_starts, strict=True)]
    minima = iter(solve(repeated, points, [cost.free for cost in repeated]))
    return [min([next(minima) for _ in own], key=rank) for own in starts]


def find_minima(costs: Sequence[Cost]) -> list[Minimum]:
    """The minimum of each cost, in its coordinates. All have the same model."""
    if len(costs) != 1 and len({len(cost.free) for cost in costs}) != 1:
        return [find_minima([cost])[0] for cost in costs]  # each smooth curve has its own knots
    minima = lowest_from(costs, [cost.starts for cost in costs])
    if costs[0].model.builtin or costs[0].flexible:
        return minima

    # The scales of a user's parameters are known only near the minimum, so it is sought again.
    reached = []
    for cost, minimum in zip(costs, minima, strict=True):
        parameters, _ = cost.coordinates.parameters(minimum.point)
        cost.coordinates = cost.coordinates_near(parameters)
        reached.append([parameters])
    return lowest_from(costs, reached)


def minimum_near(cost: Cost, parameters: Array) -> Minimum:
    """The minimum that the solver reaches from these parameters."""
    (minimum,) = lowest_from([cost], [[parameters]])
    return minimum


# The covariance

NO_INFORMATION = 1e-13  # the relative curvature below which a direction is not measured
LEAST_CURVATURE = 1e-60  # keeps the variance of a coordinate without any effect finite
HESSIAN_ERROR_STEP = 1e-3  # the gradient is differentiated over this share of an error
# The longest step in a coordinate over which the gradient is differentiated.
HESSIAN_LONGEST_STEP = 1e-4
# Hesse chooses its steps so that the cost rises by this share of the cost plus one.
HESSE_RISE = 2.4e-4
NEAR_UPPER_LIMIT = 1e-3  # a coordinate within this of its upper limit is differentiated downwards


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
    return np.asarray(directions / np.maximum(eigenvalues, NO_INFORMATION) @ directions.T)


def invert(curvature: Array, active: Mask) -> Array:
    """The covariance of the active coordinates, and zero for the others."""
    eigenvalues, directions = _modes(curvature, active)
    return _covariance_of(eigenvalues, directions)


def _second_derivatives(cost: Cost, best: Minimum, wanted: Mask) -> Array:
    """Half the Hessian in the rows of the ``wanted`` coordinates, from differences of gradients."""
    errors = (best.curvature.diagonal() + LEAST_CURVATURE) ** -0.5
    steps = np.minimum(HESSIAN_ERROR_STEP * errors, HESSIAN_LONGEST_STEP)
    steps = np.where(best.point < cost.coordinates.high - NEAR_UPPER_LIMIT, steps, -steps)

    rows = best.curvature.copy()
    for index in wanted.nonzero()[0]:
        moved = best.point.copy()
        moved[index] += steps[index]
        parameters, chain = cost.coordinates.parameters(moved)
        gradient = cost.expand(parameters, chain).gradient
        rows[index] = (gradient - best.gradient) / steps[index]
    return rows if np.isfinite(rows).all() else best.curvature


def error_at_limit(value: Array | float, gradient: Array, curvature: Array) -> Array:
    """Hesse's error of a parameter that the cost presses against a limit.

    Hesse finds the step d that raises the cost by a small amount s, and gives the error d / s:

        2 |g| d + c d^2 = s

    g and c are half the cost's first and second derivative. Unless g is small, that error is the
    step with Δχ² = 1.
    """
    rise = HESSE_RISE * (np.abs(value) + 1)
    return np.asarray(1 / (np.abs(gradient) + np.sqrt(gradient**2 + rise * np.abs(curvature))))


def covariance_at(cost: Cost, best: Minimum, free: Mask, from_hessian: bool) -> Array:
    """The covariance of the ``free`` coordinates.

    It comes from the second derivatives, as Hesse's does. If those are not asked for or show no
    minimum, it comes from the solver's curvature, which is near the Fisher information.
    """
    # A plateau that presses against 1 is a result, as is a floor at 0.
    is_floor = [name == "floor" for name in cost.model.names]
    at_low = best.point <= cost.coordinates.low
    at_high = best.point >= cost.coordinates.high
    pressed = free & np.where(is_floor, at_low, at_high)
    active = free & ~pressed

    hessian = _second_derivatives(cost, best, free if from_hessian else pressed)
    eigenvalues, directions = _modes((hessian + hessian.T) / 2, active)
    if eigenvalues.min() <= 0:
        eigenvalues, directions = _modes(best.curvature, active)
    covariance = _covariance_of(eigenvalues, directions)
    if np.count_nonzero(pressed):
        errors = error_at_limit(best.value, best.gradient[pressed], hessian.diagonal()[pressed])
        covariance[pressed, pressed] = errors**2
    return covariance
