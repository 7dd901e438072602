"""The cost with a nuisance parameter for each systematic source, over which it is profiled.

    min over t of  L(m(p moved by t) + t R) + t @ t

L is the statistical cost of the model's bin means m at the parameters p. A source that is off by t
sigma changes the bins by about t times its shift. For a chi-square and small shifts, the profile is
the chi-square with the total covariance.

Precise data can tell a turn-on that has moved from a linear change of its bins, and would wrongly
constrain t. So a source first moves a formula's mu and sigma, and only its remainder R is linear.
"""

import numpy as np

from .._typing import Array
from ..curves.fit_data import FitData
from ..minimiser import Expansion, minimize
from .choice import FitOptions
from .cost import Cost
from .model import SMOOTH
from .verdict import fit_costs

# The Δχ² to which the nuisance parameters are profiled, far below what Hesse's steps resolve.
TOLERANCE = 1e-10
# A move whose second-order term has a smaller Δχ² stays linear, which changes its error by 5%.
UNRESOLVED = 3e-3
SIGMA = slice(1, 2)  # among a formula's parameters; a user's function may have no second one


def _without_noise(shifts: Array, data: FitData) -> Array:
    """Systematic shifts, in rows, without the part that repeats the noise of the data.

    A shift such as 4% of each value holds 4% of that value's noise. A fit could then remove noise
    by pulling the source, which biases the curve low (D'Agostini's bias). So each shift d loses its
    projection on the residuals r of the smooth curve, for the data's covariance C:

        d - r (r C^-1 d) / (r C^-1 r)
    """
    cost = FitOptions.read(SMOOTH, None, None, None, floor=data.counted).cost_on(data)
    (smooth,) = fit_costs([cost], least_p_value=0)
    if not smooth.valid:
        return shifts
    means = cost.means(smooth.parameters)
    residuals = data.values - means
    chi2, *products = -cost.likelihood.expand(means, np.column_stack([residuals, *shifts])).gradient
    return shifts - np.outer(products, residuals) / max(chi2, 1)


def _moved(parameters: Array, move: Array) -> Array:
    """The parameters with a ``move`` added to each; for a formula's sigma, to its logarithm."""
    moved = parameters + move
    moved[SIGMA] = parameters[SIGMA] * np.exp(move[SIGMA])
    return np.asarray(moved)


def _best_move(cost: Cost, parameters: Array, shift: Array) -> Array:
    """The move of mu and ln(sigma) that, with a free scale, comes nearest to a source's shift.

    It is zero if the data cannot tell that move from a linear change.
    """
    from scipy.optimize import least_squares

    means = cost.means(parameters)
    units = np.eye(2, len(parameters)) * [[cost.rise.width], [1]]  # moves of mu and of ln(sigma)

    def residuals(trial: Array) -> Array:
        move = trial[:2] @ units
        return np.asarray((1 + trial[2]) * cost.means(_moved(parameters, move)) - means - shift)

    move = least_squares(residuals, np.zeros(3), bounds=(-1, 1)).x[:2] @ units
    both_ways = cost.means(_moved(parameters, move)) + cost.means(_moved(parameters, -move))
    second_order = both_ways / 2 - means
    chi2 = cost.likelihood.expand(means, second_order[:, None]).curvature[0, 0]
    return move if chi2 > UNRESOLVED else np.zeros(len(move))


class TotalCost:
    """A statistical ``cost`` with the systematic ``shifts`` of its bins, one source in each row."""

    def __init__(self, cost: Cost, shifts: Array) -> None:
        self._cost = cost
        self._moves = np.zeros((len(shifts), len(cost.free)))  # one row for each source
        remainders = shifts.copy()
        fit = fit_costs([cost], least_p_value=0)[0] if cost.model.builtin else None
        if fit and fit.valid:
            self._moves = np.array([_best_move(cost, fit.parameters, shift) for shift in shifts])
            for remainder, move in zip(remainders, self._moves, strict=True):
                remainder -= cost.means(_moved(fit.parameters, move)) - cost.means(fit.parameters)
        self._remainders = _without_noise(remainders, cost.data)

    def _at_pulls(self, parameters: Array, with_gradient: bool, pulls: Array) -> Expansion:
        """The cost with its derivatives by the nuisance parameters, and then by the model's."""
        cost = self._cost
        move = pulls @ self._moves
        moved = _moved(parameters, move)
        if with_gradient or self._moves.any():
            means, slopes = cost.means_and_slopes(moved)
        else:  # numerical derivatives take long
            means = cost.means(moved)
            slopes = np.zeros((len(means), len(moved)))
        by_move = slopes.copy()
        by_move[:, SIGMA] *= moved[SIGMA]
        by_pulls = self._remainders.T + by_move @ self._moves.T
        slopes[:, SIGMA] *= np.exp(move[SIGMA])
        means = means + pulls @ self._remainders
        value, gradient, curvature = cost.likelihood.expand(means, np.hstack([by_pulls, slopes]))
        count = len(pulls)
        gradient[:count] += pulls
        curvature[:count, :count] += np.eye(count)
        return Expansion(value + float(pulls @ pulls), gradient, curvature)

    @np.errstate(all="ignore")
    def _profiled(self, parameters: Array, with_gradient: bool) -> Expansion:
        """The cost and its derivatives at the best values of the nuisance parameters."""
        count = len(self._remainders)

        def of_pulls(pulls: Array) -> Expansion:
            value, gradient, curvature = self._at_pulls(parameters, False, pulls)
            return Expansion(value, gradient[:count], curvature[:count, :count])

        unlimited = np.full(count, np.inf)
        free = np.ones(count, bool)
        best = minimize(of_pulls, np.zeros(count), free, -unlimited, unlimited, TOLERANCE)
        return self._at_pulls(parameters, with_gradient, best.point)

    def value(self, parameters: Array) -> float:
        """The profiled cost."""
        return float(self._profiled(parameters, False).value) + self._cost.penalty(parameters)

    def gradient(self, parameters: Array) -> Array:
        """The derivatives of the profiled cost, to which the nuisance parameters add nothing."""
        gradient = self._profiled(parameters, True).gradient[len(self._remainders) :]
        return np.asarray(2 * gradient)
