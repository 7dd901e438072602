"""Bin averages of the models in closed form, with their derivatives by the parameters.

Each antiderivative is split into a ramp and a small remainder, which keeps both tails exact.
"""

import numpy as np
from scipy import special

from .._typing import Array
from ..models import _at_least, _emg_lag, _standardise

TINY = 1e-150


def _scaled(edges: Array, mu: float, sigma: float) -> Array:
    """``models._standardise`` for scalars, at a fraction of its cost."""
    return (edges - mu) / sigma if sigma > 1e-100 else _standardise(edges, mu, sigma)


def _averages(edges: Array, mu: float, rest: Array, *derivatives: Array) -> tuple[Array, Array]:
    rows = np.array([np.maximum(edges, mu), rest, *derivatives])
    steps = (rows[:, 1:] - rows[:, :-1]) / (edges[1:] - edges[:-1])
    return steps[0] + steps[1], steps[2:].T


def _gaussian(z: Array) -> tuple[Array, Array]:
    """The density, and the integral of the CDF without its ramp."""
    density = np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)
    return density, density - np.abs(z) * special.ndtr(-np.abs(z))


def erf(edges: Array, mu: float, sigma: float) -> tuple[Array, Array]:
    """Averages of ``models.erf``, and their Jacobian."""
    z = _scaled(edges, mu, sigma)
    density, rest = _gaussian(z)
    return _averages(edges, mu, max(sigma, TINY) * rest, -special.ndtr(z), density)


def emg(edges: Array, mu: float, sigma: float, lam: float) -> tuple[Array, Array]:
    """Averages of ``models.emg``, and their Jacobian."""
    z = _scaled(edges, mu, sigma)
    sigma, lam = max(sigma, TINY), float(_at_least(lam, 0, "lam"))
    k = lam * sigma
    density, rest = _gaussian(z)
    lag = _emg_lag(z, k)
    cdf = special.ndtr(z) - lag
    by_lam = (cdf / lam + sigma * ((k - z) * lag - density)) / lam
    return _averages(edges, mu, sigma * rest - cdf / lam, -cdf, k * lag, by_lam)


def logistic(edges: Array, mu: float, sigma: float) -> tuple[Array, Array]:
    """Averages of ``models.logistic``, and their Jacobian."""
    z = _scaled(edges, mu, sigma)
    rest = np.log1p(np.exp(-np.abs(z)))
    by_sigma = rest + np.abs(z) * special.expit(-np.abs(z))
    return _averages(edges, mu, max(sigma, TINY) * rest, -special.expit(z), by_sigma)
