"""Turn-on curves. Each rises monotonically from 0 to ``plateau`` and is finite everywhere.

>>> import hist_trigger as ht
>>> float(ht.models.erf(20, mu=20, sigma=3, plateau=0.9))
0.45
"""

from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ._typing import Array

__all__ = ["crystal_ball", "emg", "erf", "logistic"]

# iminuit reads parameter limits from these annotations.
_Positive = Annotated[float, slice(0, None)]
_AboveOne = Annotated[float, slice(1, None)]
_Share = Annotated[float, slice(0, 1)]

_FAR = 1e150  # standardised distances are clipped here, so that their squares stay finite


class _DomainError(ValueError):
    """A model parameter is outside its range."""


def _at_least(value: ArrayLike, least: float, name: str) -> Array:
    """Check a parameter, and move it off the limit itself, where Minuit may evaluate."""
    array = np.asarray(value, dtype=float)
    if (array < least).any():
        raise _DomainError(f"{name} must be above {least:g}, not {value!r}")
    result: Array = np.maximum(array, least * (1 + 1e-15) + 1 / _FAR)
    return result


def _standardise(y: ArrayLike, mu: float, sigma: float) -> Array:
    with np.errstate(over="ignore"):
        z = (np.asarray(y, dtype=float) - mu) / _at_least(sigma, 0, "sigma")
    result: Array = np.maximum(np.minimum(z, _FAR), -_FAR)
    return result


def _emg_lag(z: Array, k: ArrayLike) -> Array:
    """Phi(z) minus the EMG's CDF: exp(k^2/2 - k z) Phi(z - k), with k = lam * sigma."""
    k = np.minimum(k, _FAR)
    before = 0.5 * np.exp(-0.5 * z * z) * special.erfcx(np.abs(k - z) / np.sqrt(2))
    after = np.exp(np.minimum(k * (0.5 * k - z), 0)) * special.ndtr(z - k)
    return np.where(z < k, before, after)


def erf(y: ArrayLike, mu: float, sigma: _Positive, plateau: _Share = 1) -> Array:
    """Turn-on of a Gaussian response: ``plateau * Phi((y - mu) / sigma)``."""
    return plateau * special.ndtr(_standardise(y, mu, sigma))


def emg(y: ArrayLike, mu: float, sigma: _Positive, lam: _Positive, plateau: _Share = 1) -> Array:
    """Turn-on of a Gaussian response with an exponential tail of rate ``lam`` to high ``y``.

    This is the CDF of the exponentially modified Gaussian (Pollmann, arXiv:1901.10767,
    section 3.2), written with ``erfcx`` because the textbook form overflows at large
    ``lam * sigma``. ``mu`` and ``sigma`` belong to the Gaussian part: the midpoint is above ``mu``.
    """
    z = _standardise(y, mu, sigma)
    k = _at_least(lam, 0, "lam") * _at_least(sigma, 0, "sigma")
    # Each half is computed as a small distance from its own limit, which keeps it monotonic.
    u = np.abs(z) / np.sqrt(2)
    below = 0.5 * np.exp(-u * u) * (special.erfcx(u) - special.erfcx(u + k / np.sqrt(2)))
    above = 1 - (special.ndtr(-z) + _emg_lag(z, k))
    result: Array = plateau * np.clip(np.where(z < 0, below, above), 0, 1)
    return result


def logistic(y: ArrayLike, mu: float, sigma: _Positive, plateau: _Share = 1) -> Array:
    """Sigmoid turn-on: ``plateau / (1 + exp(-(y - mu) / sigma))``."""
    return plateau * special.expit(_standardise(y, mu, sigma))


def crystal_ball(
    y: ArrayLike, mu: float, sigma: _Positive, alpha: _Positive, n: _AboveOne, plateau: _Share = 1
) -> Array:
    """Turn-on with a slow approach to the plateau: the CDF of a Crystal Ball response.

    The response is Gaussian up to ``alpha`` widths above ``mu``, and a power law of
    exponent ``-n`` beyond.
    """
    z = _standardise(y, mu, sigma)
    knee = np.minimum(_at_least(alpha, 0, "alpha"), _FAR)
    power = np.minimum(_at_least(n, 1, "n"), _FAR)
    tail = np.exp(-0.5 * knee**2) / np.sqrt(2 * np.pi) / knee * (power / (power - 1))
    passed = -np.expm1((1 - power) * np.log1p(np.maximum(z - knee, 0) * knee / power))
    area = special.ndtr(np.minimum(z, knee)) + tail * passed
    result: Array = plateau * (area / (special.ndtr(knee) + tail))
    return result
