"""Levenberg-Marquardt steps inside a box.

scipy's least_squares cannot take a likelihood's own curvature, and its overhead exceeds a whole
fit of ours. The coordinates must be of order one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ._typing import Array, Mask
from .numerics import TINY

# A cost on the scale of a chi-square, with half its gradient and half its Gauss-Newton Hessian.
Expansion = tuple[float, Array, Array]
Expand = Callable[[Array], Expansion]

TOLERANCE = 1e-7  # the gain left at which to stop: the minimum is then 0.0003 errors away
ROUNDED_TOLERANCE = 1e-3  # accepted instead where rounding hides any further gain
ROUNDING = 1e-12  # the relative precision of a cost
MAX_STEPS = 150  # sound fits take under 20, and curved valleys about 100
RIDGE = (1e-11, 1e-6)  # relative and absolute: a coordinate without effect takes no huge step
GOOD_GAIN = 0.3  # a step that gives this share of the promised gain earns less damping
DAMPING = (1e-5, 1e8)  # below this range the damping is dropped, and above it no step is left
AT_WALL = 1e-14  # a coordinate so near a wall is on it


@dataclass(frozen=True)
class Minimum:
    """A point, with the cost's expansion there."""

    point: Array
    value: float
    gradient: Array
    curvature: Array
    converged: bool


def _step(gradient: Array, curvature: Array, active: Mask, damping: float) -> Array:
    """The damped Newton step. Inactive coordinates are cut loose, and stay where they are."""
    matrix = curvature * (active & active[:, None])
    matrix.flat[:: len(matrix) + 1] += (damping + RIDGE[0]) * matrix.diagonal() + (
        damping + RIDGE[1]
    )
    return np.asarray(np.linalg.solve(matrix, -gradient * active), float)


def _next_damping(damping: float, gain: float) -> float:
    """Marquardt's rule, from the share of the promised gain that the last step gave."""
    if not gain > 0:
        return max(10 * damping, 100 * DAMPING[0])
    if gain > GOOD_GAIN:
        return damping / 10 * (damping > DAMPING[0])
    return max(4 * damping, 1000 * DAMPING[0])


def _finite(expansion: Expansion) -> bool:
    return math.isfinite(expansion[0]) and math.isfinite(expansion[2].trace())


def minimize(
    expand: Expand, point: Array, free: Mask, low: Array, high: Array, tolerance: float = TOLERANCE
) -> Minimum:
    """Levenberg-Marquardt from ``point``, moving only the ``free`` coordinates."""
    low, high = np.where(free, low, point), np.where(free, high, point)
    point, walls = np.minimum(np.maximum(point, low), high), (low + AT_WALL, high - AT_WALL)
    here, damping = expand(point), 0.0
    if not _finite(here):
        return Minimum(point, np.inf, *here[1:], False)
    for _ in range(MAX_STEPS):
        value, gradient, curvature = here
        active = free & np.where(gradient > 0, point > low, (point < high) | (gradient == 0))
        step = _step(gradient, curvature, active, 0)
        left = -float(step @ gradient)
        if (done := left < tolerance + ROUNDING * value) or damping > DAMPING[1]:
            return Minimum(point, *here, bool(done or left < ROUNDED_TOLERANCE))
        step = _step(gradient, curvature, active, damping) if damping else step
        trial = point + step
        if np.count_nonzero((trial < walls[0]) | (trial > walls[1])):
            if np.count_nonzero(outside := active & ((trial < low) | (trial > high))):
                # Stop those coordinates at the wall, and find the best step for the others.
                step = (np.minimum(np.maximum(trial, low), high) - point) * outside
                step += _step(gradient + curvature @ step, curvature, active & ~outside, damping)
            trial = point + step
            trial = np.where(trial < walls[0], low, np.where(trial > walls[1], high, trial))
        there, gain = expand(trial), 0.0
        if there[0] < value and _finite(there):
            gain = (value - there[0]) / max(-float(step @ (2 * gradient + curvature @ step)), TINY)
            point, here = trial, there
        damping = _next_damping(damping, gain)
    return Minimum(point, *here, False)
