"""The distance of a model's bin means from the data, on the scale of a chi-square."""

import numpy as np
from scipy import special

from .._typing import Array
from ..curves.fit_data import BinomialData, GaussianData
from ..numerics import TINY
from ..numerics.minimize import Expansion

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
        from scipy.linalg import lapack

        free_scale, errors = data.plateau_weights is not None, np.sqrt(np.diag(data.covariance))
        self.data, self._tied = data, tied and free_scale
        root = np.linalg.cholesky(data.covariance / np.outer(errors, errors))
        self._whiten: Array = lapack.dtrtri(root, lower=1)[0] / errors
        self.count = len(errors) - free_scale + self._tied - data.spent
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
        slopes = scale * (slopes - np.outer(model, model @ slopes / length))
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


class Deviance:
    """Twice the binomial log-likelihood ratio to a perfect fit, with effective counts.

    Each bin has n trials, which pass with the model's mean p and fail with q = 1 - p. The
    pedestals of a subtracted background count as further passing and failing trials.
    """

    def __init__(self, data: BinomialData) -> None:
        self.data, self.count = data, len(data.values)
        self._range = 1 + data.pedestals.sum(axis=0)
        self._passed = np.minimum(self._share(data.values), 1) * data.trials
        self._failed = data.trials - self._passed

    def _share(self, efficiencies: Array) -> Array:
        return np.asarray((efficiencies + self.data.pedestals[0]) / self._range)

    def expand(self, means: Array, jacobian: Array) -> Expansion:
        """The value and its derivatives, given those of the ``means``."""
        means, jacobian = self._share(means), jacobian / self._range[:, None]
        n, inside = self.data.trials, np.minimum(np.maximum(means, 0), 1)
        p = FLOOR + (1 - 2 * FLOOR) * inside
        q = FLOOR + (1 - 2 * FLOOR) * (1 - inside)
        terms = special.rel_entr(self._passed, n * p) + special.rel_entr(self._failed, n * q)
        value, slope = terms.sum(), self._failed / q - self._passed / p
        # The expected curvature of the failures is infinite at a plateau of 1; the observed is not.
        curvature = n / p + self._failed / q**2
        # A user's function may leave [0, 1], which must not come free of charge.
        outside = PENALTY * n * (means - inside)
        if outside.any():
            beyond = np.abs(means - inside) > ROUNDING
            value += outside @ (means - inside) / 2
            slope = np.where(beyond, outside, slope)
            curvature = np.where(beyond, PENALTY * n, curvature)
        return 2 * float(value), slope @ jacobian, jacobian.T * curvature @ jacobian

    def flat(self) -> float:
        """The value for the best constant."""
        mean = np.average(self.data.values, weights=self.data.trials / self._range**2)
        return self.expand(np.full(self.count, mean), np.zeros((self.count, 0)))[0]

    def p_value(self, value: float, means: Array, parameters: float) -> float:
        """The chance of a value as large, from a chi-square with the deviance's own moments.

        Bins near 0 and 1 add much less than one each, and would hide a bad fit.
        """
        means = self._share(means)
        rarer = np.clip(np.minimum(means, 1 - means), FLOOR, 0.5)
        n = np.maximum(np.rint(self.data.trials), 1)
        few = n * rarer < FEW
        n, rarer, k = n[few, None], rarer[few, None], np.arange(float(TERMS))
        rest = np.maximum(n - k, 0)
        odds = np.cumprod(rest * (rarer / (1 - rarer)) / (k + 1), axis=1)
        chance = (1 - rarer) ** n * np.column_stack([np.ones(len(n)), odds[:, :-1]])
        terms = 2 * (special.rel_entr(k, n * rarer) + special.rel_entr(rest, n * (1 - rarer)))
        first, second = (chance * terms).sum(axis=1), (chance * terms**2).sum(axis=1)
        many = self.count - len(n)
        mean = max(many + first.sum() - parameters, 1)
        variance = 2 * many + (second - first**2).sum() - 2 * parameters
        spread = max(variance / (2 * mean), LEAST_SPREAD) if variance > 1 else 1
        return float(special.chdtrc(mean / spread, value / spread))
