"""Weighted polynomial fits that choose their own degree."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .linear import qr

POINTS_PER_DEGREE = 3  # with fewer, the points' scatter about the fit cannot be told


@dataclass(frozen=True)
class Polynomial:
    """A polynomial between ``low`` and ``high`` that continues as a straight line outside.

    Its variable runs from 0 to 1, so that the units of the axis do not matter.
    """

    low: float
    high: float
    coefficients: Array

    def basis(self, x: Array | float) -> Array:
        """The factor of each coefficient at ``x``, in a last dimension."""
        u = (np.asarray(x)[..., None] - self.low) / (self.high - self.low)
        inside = np.minimum(np.maximum(u, 0), 1)
        powers = np.arange(len(self.coefficients))
        result: Array = inside ** np.maximum(powers - 1, 0) * (inside + powers * (u - inside))
        result[..., 0] = 1
        return result

    def slope_basis(self, x: Array | float) -> Array:
        """The factor of each coefficient in the derivative at ``x``."""
        u = (np.asarray(x)[..., None] - self.low) / (self.high - self.low)
        powers = np.arange(len(self.coefficients))
        lowered = np.minimum(np.maximum(u, 0), 1) ** np.maximum(powers - 1, 0)
        return np.asarray(powers * lowered / (self.high - self.low))

    def _evaluate(self, x: Array | float) -> tuple[Array | float, Array | float]:
        """The value and its derivative by u, by Horner's rule; NumPy's classes are too slow."""
        u = (x - self.low) / (self.high - self.low)
        *lower, before, slope = self.coefficients.tolist()
        if not lower:
            return before + slope * u, slope
        inside = np.minimum(np.maximum(u, 0), 1) if np.ndim(u) else min(max(float(u), 0), 1)
        value = before + slope * inside
        for coefficient in reversed(lower):
            value, slope = coefficient + value * inside, value + slope * inside
        return value + slope * (u - inside), slope

    def __call__(self, x: Array | float) -> Array:
        return np.asarray(self._evaluate(x)[0])

    def slope(self, x: Array | float) -> Array:
        """The derivative at ``x``."""
        return np.full(np.shape(x), self._evaluate(x)[1] / (self.high - self.low))


def fit_polynomial(
    x: Array, y: Array, weights: Array, degrees: tuple[int, int], significance: float
) -> tuple[Polynomial, Array]:
    """Fit ``y`` at ascending ``x``, with ``weights`` near 1 / variance.

    The degree is the highest within ``degrees`` whose orthogonal term stands ``significance``
    errors from zero. Errors are scaled up where the points scatter more than the weights say.
    Also returns the matrix that turns ``y`` into the coefficients.
    """
    least = min(degrees[0], len(x) - 1)
    most = max(least, min(degrees[1], len(x) // POINTS_PER_DEGREE))
    root = np.sqrt(weights)
    powers = np.empty((most + 1, len(x)))
    powers[0], powers[1:] = root, (x - x[0]) / (x[-1] - x[0])
    q, inverse = qr(np.multiply.accumulate(powers).T)
    target = (y - y[0]) * root
    terms = target @ q
    rest = target - q @ terms
    bar = significance * max(rest @ rest / max(len(x) - most - 1, 1), 1) ** 0.5
    size = 1 + max([least, *(i for i, term in enumerate(terms.tolist()) if abs(term) > bar)])
    influence = inverse[:size, :size] @ (q[:, :size].T * root)
    coefficients = influence @ (y - y[0])
    coefficients[0] += y[0]
    return Polynomial(float(x[0]), float(x[-1]), coefficients), influence
