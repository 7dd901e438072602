"""Minimise a cost inside a box, by the method of Levenberg and Marquardt.

Each step goes to the minimum of the parabola that the cost's gradient and curvature describe. If
the cost does not fall as the parabola promised, the curvature is raised ("damped"), which shortens
the step and turns it downhill. The coordinates must be of order one.

docs/contributing.md says why no library does this for us.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ._typing import Array, Mask
from .numerics import TINY

TOLERANCE = 1e-7  # the gain left at which to stop: the minimum is then 0.0003 errors away
ROUNDED_TOLERANCE = 1e-3  # accepted instead where rounding hides any further gain
ROUNDING = 1e-12  # the relative precision of a cost
MAX_STEPS = 150  # sound fits take under 20, and curved valleys about 100
STALLED_STEPS = 8  # enough to raise the damping until a step succeeds
AT_WALL = 1e-14  # a coordinate so near a wall is on it

RELATIVE_RIDGE = 1e-11  # keeps the curvature invertible if two coordinates have the same effect
ABSOLUTE_RIDGE = 1e-6  # keeps a coordinate without any effect from taking a huge step

GOOD_GAIN = 0.3  # a step that gives this share of the promised gain earns less damping
LEAST_DAMPING = 1e-5  # less does not change a step, and is dropped
DAMPING_AFTER_LOSS = 1e-3  # at least, after a step that did not lower the cost
DAMPING_AFTER_POOR_GAIN = 1e-2  # at least, after one that gave less than GOOD_GAIN
DAMPING_FACTOR = 10  # Marquardt's, by which it rises after a loss and falls after a good gain
POOR_GAIN_FACTOR = 4  # it rises by less after a poor gain, as that step was not wasted
MOST_DAMPING = 1e8  # with more, no step is left


class Expansion(NamedTuple):
    """A cost on the scale of a chi-square, as a parabola around a point.

    cost(point + step) = value + 2 gradient @ step + step @ curvature @ step

    So ``gradient`` and ``curvature`` are half the first and the second derivatives, and the
    inverse of the curvature at the minimum is the covariance. The curvature may be the
    approximation of Gauss and Newton, and must not be negative in any direction.
    """

    value: float
    gradient: Array
    curvature: Array


Expand = Callable[[Array], Expansion]


@dataclass(frozen=True)
class Minimum:
    """Where a search has ended, with the fields of the cost's ``Expansion`` there."""

    point: Array
    value: float
    gradient: Array
    curvature: Array
    converged: bool


def _is_finite(expansion: Expansion) -> bool:
    return math.isfinite(expansion.value) and math.isfinite(expansion.curvature.trace())


@functools.cache
def _lapack() -> Any:
    """On small matrices ``np.linalg.solve`` takes five times as long. The import is slow."""
    from scipy.linalg import lapack

    return lapack


def _newton_step(gradient: Array, curvature: Array, active: Mask, damping: float) -> Array:
    """Solve (C + damping (diag C + 1)) step = -g, for the curvature C and the gradient g.

    Coordinates that are not ``active`` are cut loose from the others, and stay where they are.
    """
    matrix = curvature.copy()
    if np.count_nonzero(active) < len(active):
        gradient = gradient * active
        matrix *= active & active[:, None]
    diagonal = (1 + damping + RELATIVE_RIDGE) * matrix.diagonal() + (damping + ABSOLUTE_RIDGE)
    np.fill_diagonal(matrix, diagonal)
    _, _, step, _ = _lapack().dgesv(matrix, -gradient)
    return np.asarray(step, float)


def _next_damping(damping: float, gain_share: float) -> float:
    """Marquardt's rule, from the share of the promised gain that the last step gave."""
    if not gain_share > 0:
        return max(DAMPING_FACTOR * damping, DAMPING_AFTER_LOSS)
    if gain_share <= GOOD_GAIN:
        return max(POOR_GAIN_FACTOR * damping, DAMPING_AFTER_POOR_GAIN)
    if damping > LEAST_DAMPING:
        return damping / DAMPING_FACTOR
    return 0.0


class _Box:
    """The walls of the coordinates. One that is not free has both walls at its start."""

    def __init__(self, start: Array, free: Mask, low: Array, high: Array) -> None:
        self.free = free
        self.low = np.where(free, low, start)
        self.high = np.where(free, high, start)
        self._inner_low = self.low + AT_WALL
        self._inner_high = self.high - AT_WALL

    def clip(self, point: Array) -> Array:
        """The nearest point inside."""
        return np.asarray(np.minimum(np.maximum(point, self.low), self.high))

    def active(self, point: Array, gradient: Array) -> Mask:
        """The free coordinates, except those that the cost presses against a wall."""
        can_fall = point > self.low
        can_rise = (point < self.high) | (gradient == 0)
        return self.free & np.where(gradient > 0, can_fall, can_rise)

    def meets_wall(self, point: Array) -> bool:
        """Whether a free coordinate is on a wall or beyond it."""
        at_wall = (point < self._inner_low) | (point > self._inner_high)
        return bool(np.count_nonzero(at_wall & self.free))

    def snap(self, point: Array) -> Array:
        """Put the coordinates that meet a wall exactly on it."""
        below_high = np.where(point > self._inner_high, self.high, point)
        return np.where(point < self._inner_low, self.low, below_high)

    def shortened(
        self, point: Array, step: Array, here: Expansion, active: Mask, damping: float
    ) -> Array:
        """Stop at its wall each coordinate that would pass it, and find the others' best step."""
        target = point + step
        stopped = active & ((target < self.low) | (target > self.high))
        if not np.count_nonzero(stopped):
            return step
        to_wall = (self.clip(target) - point) * stopped
        gradient = here.gradient + here.curvature @ to_wall
        others = _newton_step(gradient, here.curvature, active & ~stopped, damping)
        return np.asarray(to_wall + others)


def minimize(
    expand: Expand,
    point: Array,
    free: Mask,
    low: Array,
    high: Array,
    tolerance: float = TOLERANCE,
    least_progress: float = 0,
) -> Minimum:
    """Search from ``point``, and move only the ``free`` coordinates, between ``low`` and ``high``.

    The search has converged when a full Newton step promises less gain than ``tolerance``. It
    gives up in a flat valley, where STALLED_STEPS gain less than ``least_progress``.
    """
    box = _Box(point, free, low, high)
    point = box.clip(point)
    here = expand(point)
    if not _is_finite(here):
        return Minimum(point, np.inf, here.gradient, here.curvature, converged=False)

    damping = 0.0
    converged = False
    walls_met = box.meets_wall(point)  # most searches never meet one
    values = []
    for _ in range(MAX_STEPS):
        values.append(here.value)
        if len(values) > STALLED_STEPS and values[-1 - STALLED_STEPS] - here.value < least_progress:
            break
        active = box.active(point, here.gradient) if walls_met else free
        step = _newton_step(here.gradient, here.curvature, active, damping)

        # A damped step promises less than the full one, so that is needed only near the end.
        negligible = tolerance + ROUNDING * here.value
        stuck = damping > MOST_DAMPING
        gain_left = -float(step @ here.gradient)
        if damping and (gain_left < negligible or stuck):
            full_step = _newton_step(here.gradient, here.curvature, active, 0)
            gain_left = -float(full_step @ here.gradient)
        if gain_left < negligible or stuck:
            converged = gain_left < max(negligible, ROUNDED_TOLERANCE)
            break

        trial = point + step
        if box.meets_wall(trial):
            walls_met = True
            step = box.shortened(point, step, here, active, damping)
            trial = box.snap(point + step)

        there = expand(trial)
        gain_share = 0.0
        if there.value < here.value and _is_finite(there):
            promised = -float(step @ (2 * here.gradient + here.curvature @ step))
            gain_share = (here.value - there.value) / max(promised, TINY)
            point = trial
            here = there
        damping = _next_damping(damping, gain_share)
    return Minimum(point, here.value, here.gradient, here.curvature, converged)
