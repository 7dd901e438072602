"""The cost with the systematic uncertainties, as nuisance parameters that are profiled.

    L(p + t D) + t @ t + u @ u

L is the statistical cost at the parameters p. The rows of D are the sources' moves, and R holds
their remainders (see ``sources.py``). The two have separate nuisance parameters t and u. With one
for both, precise data would wrongly constrain a source through the noise in its remainder.

A remainder hardly depends on the parameters, so u is fitted once, and u R is taken from the data.
Around the best fit p0 with the covariance V, the cost is least for

    t = -D (V + D^T D)^-1 (p - p0)

The parameters then have the covariance V + D^T D.
"""

from dataclasses import replace

import numpy as np

from .._typing import Array
from ..curves.curve import Curve
from ..minimiser import Expansion, minimize
from ..numerics import SINGULAR, TINY
from ..significance import EVIDENCE
from .cost import Cost
from .model import HEIGHT_LIMITS
from .sources import moves_by, sides_of
from .verdict import fit_costs


def _fit_remainders(cost: Cost, means: Array, remainders: Array) -> Array:
    """The nuisance parameters u with which the ``means`` describe the data best."""
    count = len(remainders)

    def expand(pulls: Array) -> Expansion:
        shifted = means + pulls @ remainders
        value, gradient, curvature = cost.likelihood.expand(shifted, remainders.T)
        return Expansion(value + pulls @ pulls, gradient + pulls, curvature + np.eye(count))

    unlimited = np.full(count, np.inf)
    return minimize(expand, np.zeros(count), np.ones(count, bool), -unlimited, unlimited).point


class TotalCost:
    """A statistical ``cost`` with the sources of its ``curve``; of an up and a down, the larger."""

    def __init__(self, cost: Cost, curve: Curve) -> None:
        (fit,) = fit_costs([cost], least_p_value=0)
        self._best = fit.reached
        shifts = [max(sides, key=np.linalg.norm) for sides in sides_of(curve).values()]
        self._moves = moves_by(shifts, fit, curve) * fit.valid

        means = cost.means(self._best)
        followed = [cost.means(self._best + move) - means for move in self._moves]
        remainders = np.array([curve.means_in(cost.data, shift) for shift in shifts]) - followed
        if cost.data.counted:  # a bin in which all events pass, or none, has nothing to take away
            remainders[:, np.isin(cost.data.values, HEIGHT_LIMITS)] = 0
        pulls = _fit_remainders(cost, means, remainders)
        self._cost = cost.on(replace(cost.data, values=cost.data.values - pulls @ remainders))
        self._of_remainders = float(pulls @ pulls)

        # Hesse fails at a parabola's minimum on a limit. So a height that sources move by more than
        # its statistical error loses its limits. If it is within 3 sigma of one, only they move it.
        statistical = np.nan_to_num(fit.covariance)
        systematic = self._moves.T @ self._moves
        self.unlimited = np.isin(cost.model.names, ("plateau", "floor"))
        self.unlimited &= systematic.diagonal() > statistical.diagonal()
        to_limit = np.minimum(self._best, 1 - self._best)
        is_held = self.unlimited & (to_limit**2 < EVIDENCE**2 * statistical.diagonal())
        total = statistical * np.outer(~is_held, ~is_held) + systematic

        # The parameters have any units, so their correlation matrix is inverted.
        errors = np.sqrt(total.diagonal() + TINY**0.5)
        inverse = np.linalg.pinv(total / errors / errors[:, None], SINGULAR, hermitian=True)
        self._pulls_by_parameters = -(self._moves / errors) @ inverse / errors
        # A move must not make a width negative. A floor may pass its limit, as in Minuit's scans.
        self._least = np.array([cost.model.limits_of(name)[0] for name in cost.model.names])
        self._least[np.equal(cost.model.names, "floor")] = -np.inf

    def _profiled(self, parameters: Array) -> tuple[Array, Array]:
        """The nuisance parameters t, and the parameters that they have moved."""
        pulls = self._pulls_by_parameters @ (parameters - self._best)
        return pulls, np.maximum(parameters + pulls @ self._moves, self._least)

    def value(self, parameters: Array) -> float:
        """The profiled cost."""
        pulls, moved = self._profiled(parameters)
        return self._cost.value(moved) + float(pulls @ pulls) + self._of_remainders

    def gradient(self, parameters: Array) -> Array:
        """The derivatives of the profiled cost."""
        pulls, moved = self._profiled(parameters)
        by_moved = self._cost.gradient(moved)
        by_pulls = self._moves @ by_moved + 2 * pulls
        return np.asarray(by_moved + by_pulls @ self._pulls_by_parameters)
