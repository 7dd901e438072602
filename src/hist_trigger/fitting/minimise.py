"""Damped Gauss-Newton steps inside a box, with Minuit to take over where they stall."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._typing import Array, Mask
from .statistics import Expansion

TOLERANCE = 1e-7
"""The estimated distance to the minimum at which to stop: 0.0003 errors."""


@dataclass(frozen=True)
class Minimum:
    """A point, with the cost's expansion there."""

    point: Array
    value: float
    gradient: Array
    curvature: Array
    converged: bool


def _step(gradient: Array, curvature: Array, active: Mask, damping: float) -> Array:
    step = np.zeros(len(gradient))
    matrix = curvature.copy() if active.all() else curvature[np.ix_(active, active)]
    # The constant stops a coordinate on which nothing depends from taking a huge step.
    matrix.flat[:: len(matrix) + 1] += (damping + 1e-11) * matrix.diagonal() + damping + 1e-6
    step[active] = -np.linalg.solve(matrix, gradient[active])
    return step


def _finite(expansion: Expansion) -> bool:
    return bool(np.isfinite(expansion[0] + expansion[2].sum()))


def descend(
    expand: Callable[[Array], Expansion], point: Array, free: Mask, low: Array, high: Array
) -> Minimum:
    """Levenberg-Marquardt from ``point``, moving only the ``free`` coordinates."""
    low, high = np.where(free, low, point), np.where(free, high, point)
    point = np.clip(point, low, high)
    here, damping = expand(point), 0.0
    if not _finite(here):
        return Minimum(point, np.inf, *here[1:], False)
    for _ in range(150):
        value, gradient, curvature = here
        active = free & ~(((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0)))
        step = _step(gradient, curvature, active, 0)
        left = -step @ gradient
        if left < TOLERANCE + 1e-12 * value:
            return Minimum(point, *here, True)
        if damping > 1e8:
            # Rounding hides any further gain.
            return Minimum(point, *here, bool(left < 1e-3))
        if damping:
            step = _step(gradient, curvature, active, damping)
        outside = active & ((point + step < low) | (point + step > high))
        if outside.any():
            # Stop those coordinates at the wall, and find the best step for the others.
            step = (np.clip(point + step, low, high) - point) * outside
            step += _step(gradient + curvature @ step, curvature, active & ~outside, damping)
        trial = point + step
        trial = np.where(trial < low + 1e-14, low, np.where(trial > high - 1e-14, high, trial))
        there = expand(trial)
        if _finite(there) and there[0] < value:
            gain = (value - there[0]) / max(
                float(-step @ (2 * gradient + curvature @ step)), 1e-300
            )
            point, here = trial, there
            damping = damping / 10 * (damping > 1e-5) if gain > 0.3 else max(4 * damping, 0.01)
        else:
            damping = max(10 * damping, 1e-3)
    return Minimum(point, *here, False)


def minimise(
    expand: Callable[[Array], Expansion], point: Array, free: Mask, low: Array, high: Array
) -> Minimum:
    """Find the minimum near ``point``."""
    best = descend(expand, point, free, low, high)
    if best.converged or not np.isfinite(best.value):
        return best
    from iminuit import Minuit

    minuit = Minuit(lambda at: np.nan_to_num(expand(at)[0], nan=1e300), best.point)
    minuit.errors = 0.05
    for i in range(len(point)):
        minuit.limits[i] = (low[i], high[i]) if free[i] else None
    minuit.fixed = ~free
    minuit.migrad()
    polished = descend(expand, np.array(minuit.values), free, low, high)
    converged = polished.converged or minuit.valid
    return Minimum(polished.point, polished.value, polished.gradient, polished.curvature, converged)
