"""The distance of a model's bin means from the data, on the scale of a chi-square."""

import numpy as np
from scipy import special

from .._typing import Array
from ..methods.observations import Binomial, Gaussian

Expansion = tuple[float, Array, Array]
"""A value, with half its gradient and half its Gauss-Newton Hessian."""

FLOOR = 1e-10
"""Efficiencies stay this far from 0 and 1, so that one stray event cannot steer a fit."""


class ChiSquare:
    """A chi-square with the full covariance.

    A curve divided by its own plateau has a singular covariance. The equivalent used here is
    the covariance before that division with a free scale, which is minimised in closed form.
    This puts the error of the plateau height into every parameter's error.
    """

    def __init__(self, data: Gaussian, tied: bool = False) -> None:
        """``tied`` holds a model that has a scale parameter of its own to the plateau's level."""
        from scipy.linalg import lapack

        self.data, self._tied = data, tied and data.norm is not None
        errors = np.sqrt(np.diag(data.covariance))
        root = np.linalg.cholesky(data.covariance / np.outer(errors, errors))
        self._whiten: Array = lapack.dtrtri(root, lower=1)[0] / errors
        self.count = len(errors) - (data.norm is not None) + self._tied - data.spent
        self._target = self._whiten @ data.values

    def scale(self, means: Array) -> float:
        """The factor that brings the model nearest to the data."""
        model = self._whiten @ means
        return float(model @ self._target / max(model @ model, 1e-300))

    def expand(self, means: Array, jacobian: Array) -> Expansion:
        """The value and its derivatives, given those of the ``means``."""
        model, slopes, norm = self._whiten @ means, self._whiten @ jacobian, self.data.norm
        if norm is None:
            residuals = model - self._target
            return float(residuals @ residuals), residuals @ slopes, slopes.T @ slopes
        length = max(float(model @ model), 1e-300)
        scale = model @ self._target / length
        residuals = scale * model - self._target
        slopes = scale * (slopes - np.outer(model, model @ slopes / length))
        if self._tied:
            error = np.sqrt(norm @ self.data.covariance @ norm)
            residuals = np.append(residuals, (norm @ means - self.data.level) / error)
            slopes = np.vstack([slopes, norm @ jacobian / error])
        return float(residuals @ residuals), residuals @ slopes, slopes.T @ slopes

    def flat(self) -> float:
        """The value for the best constant."""
        ones = np.ones(len(self._target))
        return float(np.sum((self._target - self.scale(ones) * (self._whiten @ ones)) ** 2))

    def p_value(self, value: float, means: Array, parameters: int) -> float:
        """The chance of a value as large, if the model is right."""
        ndof = self.count - parameters
        return float(special.chdtrc(ndof, value)) if ndof > 0 else np.nan


class Deviance:
    """Twice the binomial log-likelihood ratio to a perfect fit, with effective counts."""

    def __init__(self, data: Binomial) -> None:
        self.data, self.count = data, len(data.values)
        self._passed = data.values * data.trials
        self._failed = data.trials - self._passed

    def expand(self, means: Array, jacobian: Array) -> Expansion:
        """The value and its derivatives, given those of the ``means``."""
        n, inside = self.data.trials, np.minimum(np.maximum(means, 0), 1)
        p = FLOOR + (1 - 2 * FLOOR) * inside
        q = FLOOR + (1 - 2 * FLOOR) * (1 - inside)
        value = np.sum(
            special.rel_entr(self._passed, n * p) + special.rel_entr(self._failed, n * q)
        )
        slope = self._failed / q - self._passed / p
        # The expected curvature of the failures is infinite at a plateau of 1; the observed is not.
        curvature = n / p + self._failed / q**2
        # A user's function may leave [0, 1], which must not come free of charge.
        outside = 1e4 * n * (means - inside)
        if outside.any():
            beyond = np.abs(means - inside) > 1e-12
            value += outside @ (means - inside) / 2
            slope = np.where(beyond, outside, slope)
            curvature = np.where(beyond, 1e4 * n, curvature)
        return 2 * float(value), slope @ jacobian, jacobian.T * curvature @ jacobian

    def flat(self) -> float:
        """The value for the best constant."""
        mean = self._passed.sum() / self.data.trials.sum()
        return self.expand(np.full(self.count, mean), np.zeros((self.count, 0)))[0]

    def p_value(self, value: float, means: Array, parameters: int) -> float:
        """The chance of a value as large, from a chi-square with the deviance's own moments.

        Bins near 0 and 1 add much less than one each, and would hide a bad fit.
        """
        rarer = np.clip(np.minimum(means, 1 - means), FLOOR, 0.5)
        n = np.maximum(np.rint(self.data.trials), 1)
        few = n * rarer < 10
        n, rarer, k = n[few, None], rarer[few, None], np.arange(32.0)
        rest = np.maximum(n - k, 0)
        odds = np.cumprod(rest * (rarer / (1 - rarer)) / (k + 1), axis=1)
        chance = (1 - rarer) ** n * np.column_stack([np.ones(len(n)), odds[:, :-1]])
        terms = 2 * (special.rel_entr(k, n * rarer) + special.rel_entr(rest, n * (1 - rarer)))
        first, second = (chance * terms).sum(axis=1), (chance * terms**2).sum(axis=1)
        many = self.count - len(n)
        mean = many + first.sum() - parameters
        variance = 2 * many + (second - first**2).sum() - 2 * parameters
        if self.count <= parameters:
            return np.nan
        mean = max(mean, 1)
        spread = max(variance / (2 * mean), 0.1) if variance > 1 else 1
        return float(special.chdtrc(mean / spread, value / spread))
