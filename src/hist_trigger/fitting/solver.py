"""The array solver: Levenberg-Marquardt for many costs at once, each with its own damping.

Migrad takes one cost at a time, and a hundred times as long for each pixel of a chip. Here a cost
that has converged leaves the arrays, so a slow one does not hold up the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import minimiser as rules
from .._typing import Array, Index, Mask
from ..numerics import TINY


class Expansions(NamedTuple):
    """The fields of an ``Expansion``, with one row for each cost."""

    value: Array
    gradient: Array
    curvature: Array

    def of_rows(self, rows: Index | Mask) -> "Expansions":
        return Expansions(self.value[rows], self.gradient[rows], self.curvature[rows])

    def put(self, rows: Index | Mask, others: "Expansions") -> None:
        for own, other in zip(self, others, strict=True):
            own[rows] = other


class Minima(NamedTuple):
    """Where the searches have ended."""

    point: Array
    at: Expansions
    converged: Mask


def diagonals(matrices: Array) -> Array:
    """A view of the diagonal of each matrix, which can be written to."""
    return np.asarray(np.einsum("rii->ri", matrices))


def _among(matrices: Array, active: Mask) -> Array:
    return np.asarray(matrices * (active[..., None] & active[..., None, :]))


def inverses(curvatures: Array, active: Mask) -> Array:
    """The covariances of the active coordinates, and zero for the others; NaN without a minimum.

    This is the elimination of Gauss and Jordan, whose pivots are all positive at a minimum.
    """
    matrices = _among(curvatures, active)
    diagonals(matrices)[...] += ~active
    for i in range(matrices.shape[1]):
        pivots = np.where(matrices[:, i, i] > 0, matrices[:, i, i], np.nan)
        column = matrices[:, :, i].copy()
        matrices[:, :, i] = 0
        matrices[:, i, i] = 1
        row = matrices[:, i] / pivots[:, None]
        matrices -= column[:, :, None] * row[:, None]
        matrices[:, i] = row
    return _among(matrices, active)


def _newton_steps(gradient: Array, curvature: Array, active: Mask, damping: Array | float) -> Array:
    matrices = _among(curvature, active)
    diagonal = diagonals(matrices)
    diagonal *= damping + (1 + rules.RELATIVE_RIDGE)
    diagonal += damping + rules.ABSOLUTE_RIDGE
    return np.asarray(-np.linalg.solve(matrices, (gradient * active)[..., None])[..., 0])


def _times(curvature: Array, step: Array) -> Array:
    return np.asarray((curvature @ step[..., None])[..., 0])


def _next_damping(damping: Array, gain_share: Array) -> Array:
    after_good_gain = damping * (damping > rules.LEAST_DAMPING) / rules.DAMPING_FACTOR
    after_poor_gain = np.maximum(rules.POOR_GAIN_FACTOR * damping, rules.DAMPING_AFTER_POOR_GAIN)
    after_loss = np.maximum(rules.DAMPING_FACTOR * damping, rules.DAMPING_AFTER_LOSS)
    after_gain = np.where(gain_share > rules.GOOD_GAIN, after_good_gain, after_poor_gain)
    return np.where(gain_share > 0, after_gain, after_loss)


def minimize_all(
    expand: Callable[[Index, Array], Expansions], start: Array, free: Mask, low: Array, high: Array
) -> Minima:
    """Minimise from each row of ``start``. ``expand`` takes some rows' numbers and their points.

    The mask ``free`` and the limits have one row for all costs, or one for each.
    """
    free = np.broadcast_to(free, start.shape)
    low = np.where(free, low, -np.inf)
    high = np.where(free, high, np.inf)
    rows = np.arange(len(start))  # of the searches that go on
    point = start.clip(low, high)
    here = expand(rows, point)
    damping = np.zeros((len(start), 1))
    minima = Minima(point.copy(), here.of_rows(rows), np.zeros(len(start), bool))

    for steps_left in reversed(range(rules.MAX_STEPS)):
        _, gradient, curvature = here
        can_rise = (point < high) | (gradient == 0)
        active = free & np.where(gradient > 0, point > low, can_rise)
        step = _newton_steps(gradient, curvature, active, damping)
        is_damped = np.count_nonzero(damping)
        full_step = _newton_steps(gradient, curvature, active, 0) if is_damped else step
        gain_left = -(full_step * gradient).sum(axis=1)
        negligible = rules.TOLERANCE + rules.ROUNDING * here.value
        going = (gain_left >= negligible) & (damping[:, 0] <= rules.MOST_DAMPING) & (steps_left > 0)

        if np.count_nonzero(going) < len(going):
            minima.point[rows] = point
            minima.at.put(rows, here)
            converged = gain_left < np.maximum(negligible, rules.ROUNDED_TOLERANCE)
            minima.converged[rows] = converged & (steps_left > 0)
            if not np.count_nonzero(going):
                break
            rows = rows[going]
            free = free[going]
            low = low[going]
            high = high[going]
            point = point[going]
            step = step[going]
            active = active[going]
            damping = damping[going]
            here = here.of_rows(going)

        # A coordinate that would pass its wall stops there, and the others' step is found anew.
        trial = point + step
        stopped = (trial < low) | (trial > high)
        if np.count_nonzero(stopped):
            at_wall = trial.clip(low, high)
            to_wall = (at_wall - point) * stopped
            gradient = here.gradient + _times(here.curvature, to_wall)
            step = to_wall + _newton_steps(gradient, here.curvature, active & ~stopped, damping)
            trial = np.where(stopped, at_wall, (point + step).clip(low, high))

        there = expand(rows, trial)
        gain = here.value - there.value
        promised = -(step * (2 * here.gradient + _times(here.curvature, step))).sum(axis=1)
        gain_share = gain / np.maximum(promised, TINY)
        if is_damped or not (gain_share > rules.GOOD_GAIN).all():
            damping = _next_damping(damping, gain_share[:, None])
            lost = ~(gain > 0)
            trial[lost] = point[lost]
            there.put(lost, here.of_rows(lost))
        point = trial
        here = there
    return minima
