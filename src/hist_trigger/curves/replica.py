"""Values drawn from a curve's errors, whose spread gives the error of anything made from them."""

import zlib
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._typing import Array
from ..messages import Message
from .curve import Curve
from .propagation import PropagatedNoise, derived_curve

Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator

UNSEEN_EVENTS = 0.5  # of an outcome that no event has had, as in Jeffreys' prior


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

    Together those of one kind have the error of UNSEEN_EVENTS. The bins run along the last axis.
    """
    errors = np.zeros(values.shape)
    for limit in (0, 1):
        at_limit = (variances == 0) & (values == limit)
        events = np.sum(trials, axis=-1, keepdims=True, where=at_limit)
        errors[at_limit] = np.sqrt(UNSEEN_EVENTS / (trials * events)[at_limit])
    return errors


def replica(curve: Curve, draws: Draws, total: bool) -> Curve:
    """The curve with other values and the same errors."""
    noise = PropagatedNoise.of(curve)
    unseen = unseen_errors(curve.values, curve.variances, curve.trials)
    change = unseen * draws.of_measurement("unseen " + curve.origin).standard_normal(len(unseen))
    for origin, part in noise.parts.items():
        change += part.covariance.draw(draws.of_measurement(origin))
    if total:
        for source, shift in curve.known_shifts().items():
            change += np.nan_to_num(shift) * draws.of_source(source)
    values = np.clip(curve.values + change, *curve.limits)
    return replace(derived_curve(values, noise, curve.shifts, [curve]), known_top=curve.known_top)
