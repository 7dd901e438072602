"""Values drawn from a curve's errors, whose spread gives the error of anything made from them."""

import zlib
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy import special

from .._typing import Array
from ..messages import Message
from ..numerics import JEFFREYS_EVENTS, TINY
from .curve import ROUNDING, Curve, limits_kept_by
from .propagation import PropagatedNoise, derived_curve

Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator

LEAST_BETA_SIZE = 1e-3  # a beta distribution with so small parameters gives only 0 and 1
GAUSSIAN_TRIALS = 1e6  # with more trials the beta distribution is slow to invert, and not needed


class Draws:
    """The standard normal numbers of one replica. What its slices share is drawn once.

    The statistical numbers depend on the ``values`` too, so that the replicas of two results are
    independent even if they have the same seed. Those of a source depend only on its name.
    """

    def __init__(self, seed: Seed, values: Array) -> None:
        try:
            if seed is None or isinstance(seed, bool):
                raise TypeError
            self._entropy = int(np.random.default_rng(seed).integers(2**63))
        except (TypeError, ValueError) as error:
            cause = f"seed={seed!r} cannot seed a replica"
            raise type(error)(Message(cause, "give a whole number from 0 up")) from None
        self._fingerprint = zlib.crc32(np.nan_to_num(values).astype("<f4").tobytes())
        self._numbers: dict[str, int] = {}

    def of_measurement(self, origin: str) -> np.random.Generator:
        """A generator that starts alike wherever this measurement enters."""
        number = self._numbers.setdefault(origin, len(self._numbers))
        return np.random.default_rng([self._entropy, self._fingerprint, number])

    def of_source(self, source: str) -> float:
        """By how many standard deviations a systematic source is off."""
        return float(np.random.default_rng([self._entropy, *source.encode()]).standard_normal())


def unseen_errors(values: Array, variances: Array, trials: Array) -> Array:
    """Errors for the bins that have no variance, as none of their events passed or none failed.

    Together those of one kind have the error of JEFFREYS_EVENTS. The bins run along the last axis.
    """
    errors = np.zeros(values.shape)
    for limit in (0, 1):
        at_limit = (variances == 0) & (values == limit)
        events = np.sum(trials, axis=-1, keepdims=True, where=at_limit)
        errors[at_limit] = np.sqrt(JEFFREYS_EVENTS / (trials * events)[at_limit])
    return errors


def varied(values: Array, pulls: Array, errors: Array) -> Array:
    """The values after a change by ``pulls`` sigma, kept between 0 and 1.

    Clipping a Gaussian would bias a bin of few events and shrink its spread. So an efficiency p
    with the variance p (1 - p) / n follows the beta distribution with that mean. Its variance is
    p (1 - p) / (n - 1), as the observed one is too small by Bessel's factor.
    """
    low, high = limits_kept_by(values)
    result = np.clip(values + pulls * errors, low, high)
    trials = values * (1 - values) / np.where(errors > 0, errors**2, np.inf)
    is_binomial = (trials > 2 - ROUNDING) & (trials < GAUSSIAN_TRIALS) & np.isfinite(high - low)
    p = values[is_binomial]
    size = np.maximum(trials[is_binomial] - 2, LEAST_BETA_SIZE)
    quantiles = special.ndtr(pulls[is_binomial])
    result[is_binomial] = special.betaincinv(size * p, size * (1 - p), quantiles)
    return np.asarray(result)


def replica(curve: Curve, draws: Draws, total: bool) -> Curve:
    """The curve with other values and the same errors."""
    noise = PropagatedNoise.of(curve)
    unseen = unseen_errors(curve.values, curve.variances, curve.trials)
    change = unseen * draws.of_measurement("unseen " + curve.origin).standard_normal(len(unseen))
    for origin, part in noise.parts.items():
        change += part.covariance.draw(draws.of_measurement(origin))
    values = curve.values + change
    if not (curve.known_top or curve.for_flat_spectrum):
        errors = np.hypot(np.sqrt(curve.variances), unseen)
        values = varied(curve.values, change / np.maximum(errors, TINY), errors)
    for source, shift in curve.known_shifts().items() if total else ():
        values += np.nan_to_num(shift) * draws.of_source(source)
    values = np.clip(values, *curve.limits)
    return replace(derived_curve(values, noise, curve.shifts, [curve]), known_top=curve.known_top)
