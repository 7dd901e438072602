"""What weights add to the noise of the difference of two counted curves."""

import numpy as np

from .._typing import Array
from ..curves.curve import Curve
from ..estimators.counting import BinomialNoise
from .ratio import pooled_values

LEAST_KEPT = 0.5  # of the expected variance, however little noise the weights of a bin show


def unexpected_variances(a: Curve, b: Curve) -> Array:
    """The variance of each bin's difference, less what the two noises expect. Zero without weights.

    Where weights cancel, a bin at 0 or 1, or beyond, still holds events of both outcomes. So each
    sample's own squared weights are used: about the pooled efficiency p, its variance is
    (S_passed (1 - p)^2 + S_failed p^2) / total^2. The excess of that over the expected variance is
    shared out between the samples by their trials, as if their events were dealt anew.
    """
    pooled = pooled_values(a, b)
    if not any(
        isinstance(c.noise, BinomialNoise) and not c.noise.counts.unweighted for c in (a, b)
    ):
        return np.zeros(len(pooled))

    def expected(truth: Array) -> Array:
        return a.noise.own_variances(a, truth) + b.noise.own_variances(b, truth)

    variances = expected(pooled)
    for curve in (a, b):
        if isinstance(curve.noise, BinomialNoise):
            counts = curve.noise.counts
            squares = counts.passed_sumw2 * (1 - pooled) ** 2 + counts.failed_sumw2 * pooled**2
            observed = squares / np.where(curve.valid, counts.total, np.nan) ** 2
            excess = observed - curve.noise.own_variances(curve, pooled)
            variances += excess * curve.trials**2 / (a.trials * b.trials)
    within_limits = expected(pooled.clip(0, 1))
    return np.asarray(np.maximum(variances, LEAST_KEPT * within_limits) - within_limits)
