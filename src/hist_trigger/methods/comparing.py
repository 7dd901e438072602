"""The ratio of two independent efficiency curves, and a chi-square of their difference."""

import numpy as np

from .._typing import Array
from .covariance import refuse_large
from .curve import Curve, MeasuredCurve


def _variances(curve: Curve) -> Array:
    """The variances, with the interval's width in place of a zero."""
    low, high = curve.interval(0.6827)
    return np.where(curve.variances > 0, curve.variances, (high - low) ** 2)


def ratio(a: Curve, b: Curve) -> tuple[Array, Array]:
    """``a / b`` and its variance; NaN where either is not valid or ``b`` is not positive."""
    below = np.where(b.values > 0, b.values, np.nan)
    values = a.values / below
    return values, (_variances(a) + values**2 * _variances(b)) / below**2


def chi_square(a: Curve, b: Curve) -> tuple[float, int]:
    """The chi-square of ``a - b`` over the bins valid in both, and its degrees of freedom.

    Variances are those expected if both curves are the same: observed ones vanish at 0 and 1.
    A bin in which they should differ by less than one event, and do, tells nothing and is left out.
    """
    refuse_large(len(a.values), "a comparison")
    both = a.valid & b.valid
    difference = (a.values - b.values)[both]
    curves = (a, b)
    weights = [curve.precision[both] for curve in curves]
    pooled = (weights[0] * a.values[both] + weights[1] * b.values[both]) / sum(weights)
    pooled = np.clip(pooled, 0, 1)
    matrix, noise = np.zeros((len(pooled), len(pooled))), np.zeros(len(pooled))
    for curve, trials in zip(curves, weights, strict=True):
        if isinstance(curve, MeasuredCurve):
            matrix += curve.expected_covariance()[np.ix_(both, both)]
            failing = 1 if curve.source.scaled else np.maximum(1 - pooled / curve.source.level, 0)
            noise += pooled * failing**2 / trials
        else:
            matrix += np.diag(pooled * (1 - pooled) / trials)
            noise += pooled * (1 - pooled) / trials
    event = 1 / np.minimum(*weights)
    telling = (noise > 0.5 * event**2) | (np.abs(difference) > 1.5 * event)
    telling &= np.diag(matrix) > 0
    if not telling.any():
        return 0.0, 0
    errors = np.sqrt(np.diag(matrix)[telling])
    variances, modes = np.linalg.eigh(matrix[np.ix_(telling, telling)] / np.outer(errors, errors))
    # Two curves normalised on the same plateau agree on its mean by construction.
    free = variances > 1e-9 * variances[-1]
    pulls = (difference[telling] / errors) @ modes[:, free]
    return float(np.sum(pulls**2 / variances[free])), int(free.sum())
