"""The package's own solver: Levenberg-Marquardt within limits, for one cost or for many at once.

Each step goes to the minimum of the parabola that the cost's gradient and curvature describe. If
the cost does not fall as the parabola predicts, the curvature is raised ("damped"), which shortens
the step and turns it downhill. The coordinates must be of order one.

Migrad takes one cost at a time, and a hundred times as long for each pixel of a chip. Here a cost
that has converged leaves the arrays, so a slow one does not hold up the others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from ._typing import Array, Index, Mask
from .numerics import TINY

TOLERANCE = 1e-7  # the solver stops when this Δχ² is left: the minimum is then 0.0003 sigma away
SAME_MINIMUM = 10 * TOLERANCE  # two minima whose Δχ² is smaller are the same one
ROUNDED_TOLERANCE = 1e-3  # the Δχ² that may be left where rounding hides any further progress
ROUNDING = 1e-12  # the relative precision of a cost
MAX_STEPS = 150  # sound fits take under 20 steps, and curved valleys about 100
STALLED_STEPS = 8  # a fit ends after this many steps without progress; the damping adapts in fewer

RELATIVE_RIDGE = 1e-11  # keeps the curvature invertible if two coordinates have the same effect
ABSOLUTE_RIDGE = 1e-6  # keeps a coordinate without any effect from taking a huge step

GOOD_STEP = 0.3  # a step that achieves this share of its predicted Δχ² earns less damping
LEAST_DAMPING = 1e-5  # a smaller damping does not change a step, and is dropped
DAMPING_AFTER_FAILURE = 1e-3  # the least damping after a step that did not lower the cost
DAMPING_AFTER_POOR_STEP = 1e-2  # the least damping after a step that achieved less than GOOD_STEP
DAMPING_FACTOR = 10  # Marquardt's factor: the damping rises by it on failure, and falls on success
POOR_STEP_FACTOR = 4  # the damping rises less after a poor step, as that step was not wasted
MOST_DAMPING = 1e8  # a larger damping leaves no step

MAX_SCORING_STEPS = 40  # the most steps of Fisher scoring; sound fits take under ten
HALVINGS = 12  # the most times that Fisher scoring halves a step which does not lower the cost


class Expansion(NamedTuple):
    """A cost on the scale of a chi-square, as a parabola around a point.

    cost(point + step) = value + 2 gradient @ step + step @ curvature @ step

    So ``gradient`` and ``curvature`` are half the first and the second derivatives, and the
    inverse of the curvature at the minimum is the covariance. The curvature may be the
    approximation of Gauss and Newton, and must not be negative in any direction.
    For many costs, each field has a first dimension over them.
    """

    value: Any
    gradient: Array
    curvature: Array


Expand = Callable[[Array], Expansion]


class Minimum(NamedTuple):
    """Where the solver has ended, with the fields of the cost's ``Expansion`` there."""

    point: Array
    value: Any
    gradient: Array
    curvature: Array
    converged: Any

    def of_rows(self, rows: int | Index | Mask) -> "Minimum":
        """The minima of some costs among many."""
        return Minimum(*(field[rows] for field in self))


def diagonals(matrices: Array) -> Array:
    """A writable view of the diagonal of each matrix."""
    return np.asarray(np.einsum("...ii->...i", matrices))


def restricted(matrices: Array, active: Mask) -> Array:
    """The matrices with zeros in the rows and columns that are not ``active``."""
    return np.asarray(matrices * (active[..., None] & active[..., None, :]))


def _newton_steps(gradient: Array, curvature: Array, active: Mask, damping: Array | float) -> Array:
    """Solve (C + damping (diag C + 1)) step = -g, for the curvature C and the gradient g.

    Coordinates that are not ``active`` stay where they are.
    """
    matrices = restricted(curvature, active)
    diagonal = diagonals(matrices)
    diagonal *= damping + (1 + RELATIVE_RIDGE)
    diagonal += damping + ABSOLUTE_RIDGE
    return np.asarray(-np.linalg.solve(matrices, (gradient * active)[..., None])[..., 0])


def _times(curvature: Array, step: Array) -> Array:
    return np.asarray((curvature @ step[..., None])[..., 0])


def _next_damping(damping: Array, achieved: Array) -> Array:
    """Marquardt's rule, from the share of its predicted Δχ² that the last step has ``achieved``."""
    after_good_step = damping * (damping > LEAST_DAMPING) / DAMPING_FACTOR
    after_poor_step = np.maximum(POOR_STEP_FACTOR * damping, DAMPING_AFTER_POOR_STEP)
    after_failure = np.maximum(DAMPING_FACTOR * damping, DAMPING_AFTER_FAILURE)
    after_success = np.where(achieved > GOOD_STEP, after_good_step, after_poor_step)
    return np.where(achieved > 0, after_success, after_failure)


@np.errstate(all="ignore")
def minimize_all(
    expand: Callable[[Index, Array], Expansion],
    start: Array,
    free: Mask,
    low: Array,
    high: Array,
    tolerance: float = TOLERANCE,
    least_progress: float = 0,
) -> Minimum:
    """Minimise a cost from each row of ``start``, and move only the ``free`` coordinates.

    ``expand`` takes the numbers of some rows and their points. The mask and the limits have one row
    for all costs, or one for each. A cost has converged when a full Newton step predicts a Δχ²
    below ``tolerance``. The solver gives up in a flat valley, where STALLED_STEPS steps lower the
    cost by less than ``least_progress``.
    """

    def finite_expansion(rows: Index, points: Array) -> Expansion:
        value, gradient, curvature = expand(rows, points)
        is_finite = np.isfinite(value + diagonals(curvature).sum(axis=1))
        return Expansion(np.where(is_finite, value, np.inf), gradient, curvature)

    free = free & np.ones(start.shape, bool)
    low = np.where(free, low, -np.inf)
    high = np.where(free, high, np.inf)
    rows = np.arange(len(start))  # of the costs that have not finished
    point = start.clip(low, high)
    here = finite_expansion(rows, point)
    damping = np.zeros((len(start), 1))
    minima = Minimum(point, *here, converged=rows < 0).of_rows(rows)
    history = np.full((STALLED_STEPS, len(start)), np.inf)  # the costs of the last steps

    for number in range(MAX_STEPS):
        value, gradient, curvature = here
        can_rise = (point < high) | (gradient == 0)
        active = free & np.where(gradient > 0, point > low, can_rise)
        step = _newton_steps(gradient, curvature, active, damping)
        is_damped = np.count_nonzero(damping)
        full_step = _newton_steps(gradient, curvature, active, 0) if is_damped else step
        left = -(full_step * gradient).sum(axis=1)
        negligible = tolerance + ROUNDING * value
        going = (left >= negligible) & (damping[:, 0] <= MOST_DAMPING) & (number < MAX_STEPS - 1)
        if least_progress:
            going &= history[number % STALLED_STEPS, rows] - value >= least_progress
            history[number % STALLED_STEPS, rows] = value

        if np.count_nonzero(going) < len(going):
            converged = np.isfinite(value) & (left < np.maximum(negligible, ROUNDED_TOLERANCE))
            for field, reached in zip(minima, (point, *here, converged), strict=True):
                field[rows] = reached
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
            here = Expansion(*(field[going] for field in here))

        # A coordinate that would pass its limit stops there, and the others' step is found anew.
        trial = point + step
        stopped = (trial < low) | (trial > high)
        if np.count_nonzero(stopped):
            at_limit = trial.clip(low, high)
            to_limit = (at_limit - point) * stopped
            gradient = here.gradient + _times(here.curvature, to_limit)
            step = to_limit + _newton_steps(gradient, here.curvature, active & ~stopped, damping)
            trial = np.where(stopped, at_limit, (point + step).clip(low, high))

        there = finite_expansion(rows, trial)
        predicted = -(step * (2 * here.gradient + _times(here.curvature, step))).sum(axis=1)
        achieved = (here.value - there.value) / np.maximum(predicted, TINY)
        if is_damped or np.count_nonzero(achieved > GOOD_STEP) < len(rows):
            damping = _next_damping(damping, achieved[:, None])
            failed = ~(achieved > 0)
            for new, old in zip((trial, *there), (point, *here), strict=True):
                new[failed] = old[failed]
        point = trial
        here = there
    return minima


def minimize(
    expand: Expand,
    point: Array,
    free: Mask,
    low: Array,
    high: Array,
    tolerance: float = TOLERANCE,
    least_progress: float = 0,
) -> Minimum:
    """``minimize_all`` for a single cost, whose ``expand`` takes one point."""

    def as_one_row(rows: Index, points: Array) -> Expansion:
        return Expansion(*(np.array([field]) for field in expand(points[0])))

    minima = minimize_all(as_one_row, point[None], free, low, high, tolerance, least_progress)
    return minima.of_rows(0)


class Evaluated(Protocol):
    """A likelihood at some parameters, with whatever its fit needs to keep from there."""

    @property
    def parameters(self) -> Array:
        """Where the likelihood was evaluated."""


Point = TypeVar("Point", bound=Evaluated)


def fisher_scoring(
    likelihood: Callable[[Array], Point],
    expand: Callable[[Point], Expansion],
    point: Point,
    free: Mask,
    tolerance: float,
) -> Point:
    """Take Newton steps from ``point``, each halved until it lowers the cost from ``expand``.

    The fits of the band need this. On very wide responses the damping of ``minimize`` ends
    elsewhere or not at all, with errors up to eleven times as large.
    """
    for _ in range(MAX_SCORING_STEPS):
        value, gradient, curvature = expand(point)
        step = np.zeros(len(free))
        step[free] = -np.linalg.solve(curvature[np.ix_(free, free)], gradient[free])
        if -step @ gradient < tolerance:
            break
        trials = (likelihood(point.parameters + step / 2**count) for count in range(HALVINGS))
        better = next((trial for trial in trials if expand(trial).value < value), None)
        if better is None:
            break
        point = better
    return point
