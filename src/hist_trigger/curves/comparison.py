"""The ratio of two independent efficiency curves, and a chi-square of their difference."""

import numpy as np

from .._typing import Array
from ..numerics import ONE_SIGMA
from ..numerics.covariance import refuse_large
from .curve import Curve

SINGULAR = 1e-9  # a mode with less relative variance is fixed by construction, as a plateau's mean


def _variances(curve: Curve) -> Array:
    """The variances, with the interval's width in place of a zero."""
    low, high = curve.interval(ONE_SIGMA)
    return np.where(curve.variances > 0, curve.variances, (high - low) ** 2)


def ratio(a: Curve, b: Curve) -> tuple[Array, Array]:
    """``a / b`` and its variance; NaN where either is not valid or ``b`` is not positive."""
    below = np.where(b.values > 0, b.values, np.nan)
    values = a.values / below
    return values, (_variances(a) + values**2 * _variances(b)) / below**2


def chi_square(a: Curve, b: Curve) -> tuple[float, int]:
    """The chi-square of ``a - b`` over the bins valid in both, and its degrees of freedom.

    Variances are those expected if both curves are the same: observed ones vanish at 0 and 1.
    Systematic errors count too, or no estimate would agree with a precise calibration.
    A bin in which they should differ by less than one event, and do, tells nothing and is left out.
    """
    refuse_large(len(a.values), "a comparison")
    pooled = np.clip((a.trials * a.values + b.trials * b.values) / (a.trials + b.trials), 0, 1)
    matrix, noise = map(np.add, a.expected_noise(pooled), b.expected_noise(pooled))
    for curve in (a, b):
        shifts = (
            np.array(list(curve.shifts().values())) if curve.has_systematics else 0 * pooled[None]
        )
        matrix += shifts.T @ shifts
    difference, event = a.values - b.values, 1 / np.minimum(a.trials, b.trials)
    telling = (noise / event**2 > 0.5) | (np.abs(difference) / event > 1.5)  # to whole events
    telling &= a.valid & b.valid & (np.diag(matrix) > 0)
    if not telling.any():
        return 0.0, 0
    errors = np.sqrt(np.diag(matrix)[telling])
    variances, modes = np.linalg.eigh(matrix[np.ix_(telling, telling)] / np.outer(errors, errors))
    free = variances > SINGULAR * variances[-1]
    pulls = (difference[telling] / errors) @ modes[:, free]
    return float(np.sum(pulls**2 / variances[free])), int(free.sum())
