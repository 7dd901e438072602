"""The cost with nuisance parameters for the systematic sources, over which it is profiled.

    min over t and u of  L(m(p + t D) + u R) + t @ t + u @ u

L is the statistical cost of the model's bin means m at the parameters p. Each source is split in
two. Its move D is the change of the fitted parameters if the data are shifted by that source. Its
remainder R is the part of the shift that the model cannot follow.

The two parts have separate nuisance parameters, so the parameters' errors hold all of each move.
With one for both, precise data would wrongly constrain a source through its remainder. That holds
the noise of a varied sample, and the error of taking a shift as linear.
"""

from dataclasses import replace

import numpy as np

from .._typing import Array
from ..minimiser import Expansion, minimize
from .cost import Cost
from .minimum import minimum_near
from .verdict import fit_costs

# The Δχ² to which the nuisance parameters are profiled, far below what Hesse's steps resolve.
TOLERANCE = 1e-10
# The tails of our formulas are held in a move, as a weak one would change far beyond linearly.
TAILS = ("lam", "alpha", "n")


def _move(cost: Cost, parameters: Array, shift: Array) -> Array:
    """The change of the best ``parameters`` if the data are shifted."""
    shifted = cost.on(replace(cost.data, values=cost.data.values + shift))
    if cost.model.builtin:
        shifted.free = cost.free & ~np.isin(cost.model.names, TAILS)
    moved, _ = cost.coordinates.parameters(minimum_near(shifted, parameters).point)
    return np.where(cost.free, moved - parameters, 0)


class TotalCost:
    """A statistical ``cost`` with the systematic ``shifts`` of its bins, one source in each row.

    Each nuisance parameter has a row of moves of the parameters, and one of changes of the bins.
    """

    def __init__(self, cost: Cost, shifts: Array) -> None:
        self._cost = cost
        (fit,) = fit_costs([cost], least_p_value=0)
        best = fit.reached
        moves = np.array([_move(cost, best, shift) for shift in shifts]) * fit.valid
        followed = np.array([cost.means(best + move) - cost.means(best) for move in moves])
        # A spline's penalty would resist a move, so that is added to its bins.
        self._moves = np.vstack([moves * (not cost.flexible), np.zeros(moves.shape)])
        self._changes = np.vstack([followed * cost.flexible, shifts - followed])

        # A move must not make a width negative. A floor may pass its limit, as in Minuit's scans.
        model = cost.model
        self._least = np.array([model.limits_of(name)[0] for name in model.names])
        self._least[np.equal(model.names, "floor")] = -np.inf

    def _at_pulls(self, parameters: Array, pulls: Array) -> Expansion:
        """The cost with its derivatives by the nuisance parameters, and then by the model's."""
        moved = np.maximum(parameters + pulls @ self._moves, self._least)
        means, slopes = self._cost.means_and_slopes(moved)
        by_pulls = self._changes.T + slopes @ self._moves.T
        value, gradient, curvature = self._cost.likelihood.expand(
            means + pulls @ self._changes, np.hstack([by_pulls, slopes])
        )
        count = len(pulls)
        gradient[:count] += pulls
        curvature[:count, :count] += np.eye(count)
        return Expansion(value + float(pulls @ pulls), gradient, curvature)

    @np.errstate(all="ignore")
    def _profiled(self, parameters: Array) -> Expansion:
        """The cost and its derivatives at the best values of the nuisance parameters."""
        count = len(self._moves)

        def of_pulls(pulls: Array) -> Expansion:
            value, gradient, curvature = self._at_pulls(parameters, pulls)
            return Expansion(value, gradient[:count], curvature[:count, :count])

        unlimited = np.full(count, np.inf)
        free = np.ones(count, bool)
        best = minimize(of_pulls, np.zeros(count), free, -unlimited, unlimited, TOLERANCE)
        return self._at_pulls(parameters, best.point)

    def value(self, parameters: Array) -> float:
        """The profiled cost."""
        return float(self._profiled(parameters).value) + self._cost.penalty(parameters)

    def gradient(self, parameters: Array) -> Array:
        """The derivatives of the profiled cost, to which the nuisance parameters add nothing."""
        return np.asarray(2 * self._profiled(parameters).gradient[len(self._moves) :])
