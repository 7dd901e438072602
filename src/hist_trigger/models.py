"""Turn-on curves. Each rises monotonically from 0 to ``plateau`` and is finite everywhere.

In the formulas, z = (y - mu) / sigma, and phi and Phi are the density and the distribution
function of the standard Gaussian.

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
_NEXT_NUMBER = 1 + 1e-15  # a factor that just survives rounding


class _DomainError(ValueError):
    """A model parameter is outside its range."""


def _at_least(value: ArrayLike, least: float, name: str) -> Array:
    """Check a parameter, and move it off the limit itself, where Minuit may evaluate."""
    array = np.asarray(value, dtype=float)
    if np.count_nonzero(array < least):
        raise _DomainError(f"{name} must be above {least:g}, not {value!r}")
    just_above = least * _NEXT_NUMBER + 1 / _FAR
    result: Array = np.maximum(array, just_above)
    return result


def _standardise(y: ArrayLike, mu: float, sigma: float) -> Array:
    """z = (y - mu) / sigma, kept finite."""
    with np.errstate(over="ignore"):
        z = (np.asarray(y, dtype=float) - mu) / _at_least(sigma, 0, "sigma")
    result: Array = np.maximum(np.minimum(z, _FAR), -_FAR)
    return result


def _emg_lag(z: Array, k: ArrayLike) -> Array:
    """How far the EMG lags behind Phi(z): exp(k^2 / 2 - k z) Phi(z - k), with k = lam sigma.

    For z < k the first factor may overflow. There the same is exp(-z^2 / 2) erfcx(v) / 2, with
    v = (k - z) / sqrt(2) and erfcx(v) = exp(v^2) erfc(v).
    """
    k = np.minimum(k, _FAR)
    below_k = 0.5 * np.exp(-0.5 * z * z) * special.erfcx(np.abs(k - z) / np.sqrt(2))
    above_k = np.exp(np.minimum(k * (0.5 * k - z), 0)) * special.ndtr(z - k)
    return np.where(z < k, below_k, above_k)


def erf(y: ArrayLike, mu: float, sigma: _Positive, plateau: _Share = 1) -> Array:
    """Turn-on of a Gaussian response: ``plateau * Phi((y - mu) / sigma)``.

    Parameters
    ----------
    y
        Offline values.
    mu
        The midpoint, where the curve reaches half of its plateau.
    sigma
        The standard deviation of the response, above 0.
    plateau
        The efficiency far above the midpoint.

    Returns
    -------
    numpy.ndarray
        The efficiency at each ``y``.
    """
    return plateau * special.ndtr(_standardise(y, mu, sigma))


def emg(y: ArrayLike, mu: float, sigma: _Positive, lam: _Positive, plateau: _Share = 1) -> Array:
    """Turn-on of a Gaussian response with an exponential tail to high ``y``.

    Parameters
    ----------
    y
        Offline values.
    mu
        The mean of the Gaussian part. The midpoint of the curve lies above it.
    sigma
        The standard deviation of the Gaussian part, above 0.
    lam
        The rate of the tail, above 0. The tail's mean length is ``1 / lam``.
    plateau
        The efficiency far above the midpoint.

    Returns
    -------
    numpy.ndarray
        The efficiency at each ``y``.

    Notes
    -----
    This is the distribution function of the exponentially modified Gaussian (Pollmann,
    arXiv:1901.10767, section 3.2), ``Phi(z) - exp(k^2 / 2 - k z) Phi(z - k)`` with
    ``z = (y - mu) / sigma`` and ``k = lam * sigma``. It is computed with ``erfcx``, because
    that form overflows at large ``k``.
    """
    z = _standardise(y, mu, sigma)
    k = _at_least(lam, 0, "lam") * _at_least(sigma, 0, "sigma")
    # Each half is computed as a small distance from its own limit, which keeps it monotonic.
    v = np.abs(z) / np.sqrt(2)
    below_mu = 0.5 * np.exp(-v * v) * (special.erfcx(v) - special.erfcx(v + k / np.sqrt(2)))
    above_mu = 1 - (special.ndtr(-z) + _emg_lag(z, k))
    result: Array = plateau * np.clip(np.where(z < 0, below_mu, above_mu), 0, 1)
    return result


def logistic(y: ArrayLike, mu: float, sigma: _Positive, plateau: _Share = 1) -> Array:
    """Sigmoid turn-on: ``plateau / (1 + exp(-(y - mu) / sigma))``.

    Parameters
    ----------
    y
        Offline values.
    mu
        The midpoint, where the curve reaches half of its plateau.
    sigma
        The scale of the rise, above 0. The response has a standard deviation of 1.81 ``sigma``.
    plateau
        The efficiency far above the midpoint.

    Returns
    -------
    numpy.ndarray
        The efficiency at each ``y``.
    """
    return plateau * special.expit(_standardise(y, mu, sigma))


def crystal_ball(
    y: ArrayLike, mu: float, sigma: _Positive, alpha: _Positive, n: _AboveOne, plateau: _Share = 1
) -> Array:
    """Turn-on with a slow approach to the plateau, from a Crystal Ball response.

    Parameters
    ----------
    y
        Offline values.
    mu
        The peak of the response.
    sigma
        The standard deviation of its Gaussian core, above 0.
    alpha
        The knee, above 0: the core ends this many ``sigma`` above ``mu``.
    n
        Beyond the knee the response is a power law of exponent ``-n``. It must be above 1.
    plateau
        The efficiency far above the midpoint.

    Returns
    -------
    numpy.ndarray
        The efficiency at each ``y``.

    Notes
    -----
    With ``z = (y - mu) / sigma``, the curve is ``plateau`` times the share of the response's
    area below z::

        (Phi(min(z, alpha)) + T (1 - (1 + t)^(1 - n))) / (Phi(alpha) + T)

    ``T = phi(alpha) n / (alpha (n - 1))`` is the area of the tail, and
    ``t = max(z - alpha, 0) alpha / n`` is the distance into it.
    """
    z = _standardise(y, mu, sigma)
    knee = np.minimum(_at_least(alpha, 0, "alpha"), _FAR)
    power = np.minimum(_at_least(n, 1, "n"), _FAR)
    density_at_knee = np.exp(-0.5 * knee**2) / np.sqrt(2 * np.pi)
    tail_area = density_at_knee / knee * (power / (power - 1))
    t = np.maximum(z - knee, 0) * knee / power
    share_of_tail = -np.expm1((1 - power) * np.log1p(t))
    area_below = special.ndtr(np.minimum(z, knee)) + tail_area * share_of_tail
    whole_area = special.ndtr(knee) + tail_area
    result: Array = plateau * (area_below / whole_area)
    return result
