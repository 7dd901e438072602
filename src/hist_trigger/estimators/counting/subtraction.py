"""The noise of a counted efficiency whose weights cancel, as after a background subtraction.

A bin has the total N, the sum of squared weights S, and the share s of S that passes. At a true
efficiency p its variance is [s (1 - p)^2 + (1 - s) p^2] S / N^2. Without cancellation s is p, and
that is binomial. A background keeps s away from 0 and 1, so that the noise remains where p reaches
them, and the values scatter beyond. We write s = g (p + a) and 1 - s = g (1 - p + c), where g is
the signal's share of S, and the pedestals a and c are the background in units of the signal.

Everything that weighs a bin is taken from its neighbours: weights that follow a bin's own
fluctuation would bias a fit.
"""

import numpy as np

from ..._typing import Array
from ...numerics import TINY
from .counts import PassedAndTotal, neighbours

ROUNDING = 1e-4  # of sums in single precision
ODD_WEIGHT = 5  # an outcome whose typical weight is so many times the usual one has cancelled
OWN_ERRORS = 3  # the neighbours' guess is kept within so many errors of the bin's own value
LEAST_SIGNAL = 0.01  # g; with less the noise is Gaussian anyway


def weights_cancel(counts: PassedAndTotal) -> bool:
    """Whether the valid bins show that some weights are negative."""
    if counts.unweighted:
        return False
    sums = np.array([counts.passed, counts.total - counts.passed])[:, counts.valid]
    squares = np.array([counts.passed_sumw2, counts.failed_sumw2])[:, counts.valid]
    filled = squares > ROUNDING * squares.sum(axis=0)
    # Positive weights have squares that add up to no more than the square of their sum.
    if (filled & (squares > 2 * np.maximum(sums, 0) ** 2)).any():
        return True
    if not filled.any(axis=1).all():
        return False
    typical = np.where(filled, squares / np.maximum(sums, TINY), np.nan)
    usual = np.fmax(np.nanmedian(typical, axis=1, keepdims=True), typical[::-1])
    return bool((typical > ODD_WEIGHT * usual).any())


def _guess(others: Array, own: Array, error: Array) -> Array:
    return np.clip(others, own - OWN_ERRORS * error, own + OWN_ERRORS * error)


class SubtractedNoise:
    """``trials`` N^2 / S and ``pedestals`` (a, c) of all bins; NaN where they are not valid."""

    def __init__(self, counts: PassedAndTotal) -> None:
        valid = counts.valid
        total, squares, values = (
            a[valid] for a in (counts.total, counts.total_sumw2, counts.values)
        )
        share = counts.passed_sumw2[valid] / squares
        expected = squares * np.exp(neighbours(np.log(total / squares)))
        trials = total * _guess(expected, total, np.sqrt(squares)) / squares
        near = neighbours(values * trials) / neighbours(trials)
        p = np.clip(_guess(near, values, np.sqrt(counts.variances[valid] + trials**-2)), 0, 1)
        spread = p - np.average(p, weights=trials)
        weights = trials * spread
        slope = weights @ share / max(float(weights @ np.clip(values, 0, 1)), TINY)
        self._signal = float(np.clip(slope, LEAST_SIGNAL, 1))
        share = np.clip(neighbours(share) + self._signal * (p - np.clip(near, 0, 1)), 0, 1)
        pedestals = np.maximum(np.array([share, 1 - share]) / self._signal - [p, 1 - p], 0)
        rows = np.full((4, len(valid)), np.nan)
        rows[:, valid] = trials, p, *pedestals
        self.trials, self._guess, self.pedestals = rows[0], rows[1], rows[2:]

    def variances(self, p: Array) -> Array:
        """Those at the true efficiencies ``p``."""
        a, c = self.pedestals
        return np.asarray(
            self._signal * ((p + a) * (1 - p) ** 2 + (1 - p + c) * p**2) / self.trials
        )

    def binomial_trials(self) -> Array:
        """The n that makes (p + a)(1 - p + c) / n the variance, near the true p of each bin."""
        p, (a, c) = self._guess, self.pedestals + TINY
        return np.asarray(
            self.trials / self._signal / ((1 - p) ** 2 / (1 - p + c) + p**2 / (p + a))
        )
