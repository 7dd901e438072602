"""The distance of a model's bin means from the data, on the scale of a chi-square."""

import numpy as np
from scipy import special

from .._typing import Array
from ..curves.fit_data import BinomialData, GaussianData
from ..minimiser import Expansion
from ..numerics import TINY, whitening

FLOOR = 1e-10  # efficiencies stay this far from 0 and 1, so that one stray event cannot steer a fit
PENALTY, ROUNDING = 1e4, 1e-12  # for each event and squared distance outside [0, 1]
FEW, TERMS = 10, 32  # a bin that expects fewer rare events has its moments summed, over so many
LEAST_SPREAD = 0.1  # of the deviance against a chi-square's; less would overstate a misfit


class ChiSquare:
    """A chi-square with the full covariance.

    A curve divided by its own plateau has a singular covariance. The equivalent used here is
    the covariance before that division with a free scale, which is minimised in closed form.
    This puts the error of the plateau height into every parameter's error.
    """

    def __init__(self, data: GaussianData, tied: bool = False) -> None:
        """``tied`` holds a model that has a scale parameter of its own to the plateau's level."""
        free_scale = data.plateau_weights is not None
        self.data, self._tied = data, tied and free_scale
        self._whiten = whitening(data.covariance)
        self.count = len(data.values) - free_scale + self._tied - data.spent
        self._target = self._whiten @ data.values

    def expand(self, means: Array, jacobian: Array) -> Expansion:
        """The value and its derivatives, given those of the ``means``."""
        model, slopes = self._whiten @ means, self._whiten @ jacobian
        if (mean := self.data.plateau_weights) is None:
            residuals = model - self._target
            return float(residuals @ residuals), residuals @ slopes, slopes.T @ slopes
        length = max(float(model @ model), TINY)
        scale = model @ self._target / length
        residuals = scale * model - self._target
        slopes = scale * (slopes - model[:, None] * (model @ slopes / length))
        if self._tied:
            error = np.sqrt(mean @ self.data.covariance @ mean)
            residuals = np.append(residuals, (mean @ means - self.data.level) / error)
            slopes = np.vstack([slopes, mean @ jacobian / error])
        return float(residuals @ residuals), residuals @ slopes, slopes.T @ slopes

    def flat(self) -> float:
        """The value for the best constant."""
        ones = self._whiten.sum(axis=1)
        return float(self._target @ self._target - (ones @ self._target) ** 2 / (ones @ ones))

    def p_value(self, value: float, means: Array, parameters: float) -> float:
        """The chance of a value as large, if the model is right."""
        return float(special.chdtrc(self.count - parameters, value))


def _pass_and_fail(inside: Array) -> Array:
    """The shares p and q for efficiencies ``inside`` [0, 1], held FLOOR away from both ends."""
    return FLOOR + (1 - 2 * FLOOR) * np.array([inside, 1 - inside])


class Deviance:
    """Twice the binomial log-likelihood ratio to a perfect fit, with effective counts.

    Each bin has n trials, which pass with the model's mean p and fail with q = 1 - p. The
    pedestals of a subtracted background count as further passing and failing trials.
    """

    def __init__(self, data: BinomialData) -> None:
        self.data, self.count = data, len(data.values)
        self._subtracted = bool(np.count_nonzero(data.pedestals))
        self._range = 1 + data.pedestals[0] + data.pedestals[1]
        passed = np.minimum(self._share(data.values), 1) * data.trials
        self._counts = np.array([passed, data.trials - passed])
        self._observed = np.maximum(self._counts / data.trials, TINY)

    def _share(self, efficiencies: Array) -> Array:
        if not self._subtracted:
            return efficiencies
        return np.asarray((efficiencies + self.data.pedestals[0]) / self._range)

    def _value(self, shares: Array) -> float:
        """The deviance if the trials pass and fail with these ``shares``, p and q."""
        return 2 * float(np.vdot(self._counts, np.log(self._observed / shares)))

    def expand(self, means: Array, jacobian: Array) -> Expansion:
        """The value and its derivatives, given those of the ``means``."""
        means, n = self._share(means), self.data.trials
        jacobian = jacobian / self._range[:, None] if self._subtracted else jacobian
        inside = np.minimum(np.maximum(means, 0), 1)
        shares = _pass_and_fail(inside)
        value, pulls = self._value(shares), self._counts / shares
        slope = pulls[1] - pulls[0]
        # The expected curvature of the failures is infinite at a plateau of 1; the observed is not.
        curvature = n / shares[0] + pulls[1] / shares[1]
        # A user's function may leave [0, 1], which must not come free of charge.
        if np.count_nonzero(means != inside):
            outside = PENALTY * n * (means - inside)
            beyond = np.abs(means - inside) > ROUNDING
            value += float(outside @ (means - inside))
            slope = np.where(beyond, outside, slope)
            curvature = np.where(beyond, PENALTY * n, curvature)
        return value, slope @ jacobian, jacobian.T * curvature @ jacobian

    def flat(self) -> float:
        """The value for the best constant."""
        weights = self.data.trials / self._range**2
        share = self._share(np.array([weights @ self.data.values / weights.sum()]))
        inside = np.minimum(np.maximum(share, 0), 1)
        return self._value(_pass_and_fail(inside))

    def p_value(self, value: float, means: Array, parameters: float) -> float:
        """The chance of a value as large, from a chi-square with the deviance's own moments.

        Bins near 0 and 1 add much less than one each, and would hide a bad fit.
        """
        means = self._share(means)
        rarer = np.maximum(np.minimum(means, 1 - means), FLOOR)
        n = np.maximum(np.rint(self.data.trials), 1)
        few = n * rarer < FEW
        n, rarer, k = n[few, None], rarer[few, None], np.arange(float(TERMS))
        rest = np.maximum(n - k, 0)
        chance = np.empty(rest.shape)  # each over the one before, and then their products
        chance[:, :1], chance[:, 1:] = (
            (1 - rarer) ** n,
            (rest * rarer / (1 - rarer) / (k + 1))[:, :-1],
        )
        logs = np.log(np.maximum(k, TINY) / (n * rarer)), np.log((rest + TINY) / (n * (1 - rarer)))
        terms = 2 * (k * logs[0] + rest * logs[1])
        weighted = chance.cumprod(axis=1) * terms
        first, second = weighted.sum(axis=1), np.vdot(weighted, terms)
        many = self.count - len(n)
        mean = max(many + first.sum() - parameters, 1)
        variance = 2 * many + second - first @ first - 2 * parameters
        spread = max(variance / (2 * mean), LEAST_SPREAD) if variance > 1 else 1
        return float(special.chdtrc(mean / spread, value / spread))
