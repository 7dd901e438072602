"""The Crystal Ball turn-on with its derivatives, which take a tenth of the time of numerical ones.

With z = (y - mu) / sigma, the knee a = alpha and t = max(z - a, 0) a / n, its shape is A / B:

    A = Phi(min(z, a)) + T (1 - (1 + t)^(1 - n)),   B = Phi(a) + T,   T = phi(a) n / (a (n - 1))

T is the area of the tail, and phi and Phi are the Gaussian's density and distribution function.
"""

from functools import partial

import numpy as np
from scipy import special

from .._typing import Array, Function
from ..models import _at_least, _standardise
from ..numerics import normal_density


def _with_jacobian(y: Array, parameters: Array) -> tuple[Array, Array]:
    mu, sigma, a, n, plateau, floor = np.append(parameters, 0)[:6]
    z, a, n = _standardise(y, mu, sigma), _at_least(a, 0, "alpha"), _at_least(n, 1, "n")
    core, t = np.minimum(z, a), np.maximum(z - a, 0) * (a / n)
    logs, at_knee = np.log1p(t), normal_density(a)
    passed, tail = -np.expm1((1 - n) * logs), at_knee * n / (a * (n - 1))
    whole, density = special.ndtr(a) + tail, normal_density(core) * np.exp(-n * logs)
    shape = (special.ndtr(core) + tail * passed) / whole
    by_tail = (passed - shape) * tail  # B times the shape's derivative by ln T
    by_a = (z > a) * (at_knee + density * (z - 2 * a) / a) - shape * at_knee - by_tail * (a + 1 / a)
    by_n = tail * (1 - passed) * logs - density * t / a - by_tail / (n * (n - 1))
    sigma = _at_least(sigma, 0, "sigma")
    own = np.array([-density / sigma, -density * z / sigma, by_a, by_n]) * (plateau - floor) / whole
    slopes = np.concatenate([own, shape[None], 1 - shape[None]])
    return floor + (plateau - floor) * shape, slopes[: len(parameters)].T


def jacobian_at(y: Array) -> Function:
    """A function of (mu, sigma, alpha, n, plateau[, floor]): the values at y, and their slopes."""
    return partial(_with_jacobian, y)
