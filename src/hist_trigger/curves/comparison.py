"""The ratio of two independent curves, and a chi-square of their difference."""

import numpy as np

from .._typing import Array, Mask
from ..numerics import ONE_SIGMA
from .covariance import refuse_large
from .curve import Curve

SINGULAR = 1e-9  # a mode with less relative variance is fixed by construction, as a plateau's mean
UNMEASURED_ERROR = 1.0  # 0 / 0 is taken as 1, with an error as large, since nothing was measured
SOME_NOISE = 0.5  # in events squared: a bin with less expects both to agree to one event
SEVERAL_EVENTS = 1.5  # a larger difference rounds to more than one event


def both_vanish(a: Curve, b: Curve) -> Mask:
    """The bins in which neither has any efficiency."""
    return (a.values <= 0) & (b.values <= 0)


def ratio(a: Curve, b: Curve) -> tuple[Array, Array]:
    """``a / b`` and its variance; 1 if both vanish, NaN if only ``b`` does or one is not valid."""
    denominator = np.where(b.values > 0, b.values, np.nan)
    values = a.values / denominator
    variances = (a.nonzero_variances + values**2 * b.nonzero_variances) / denominator**2
    vanish = both_vanish(a, b)
    return np.where(vanish, 1, values), np.where(vanish, UNMEASURED_ERROR**2, variances)


def ratio_bounds(a: Array, a_bounds: Array, b: Array, b_bounds: Array) -> Array:
    """Bounds of ``a / b`` from the lopsided bounds of each, so that they hold at 0 and 1.

    They are the r at which a - r b is zero within its error, which is taken from the facing
    sides of both intervals: the method of variance estimates recovery.
    """
    a_down, a_up = np.abs(a_bounds - a)
    b_down, b_up = np.abs(b_bounds - b)

    def root(a_error: Array, b_error: Array) -> Array:
        square = (a * b_error) ** 2 + (b * a_error) ** 2 - (a_error * b_error) ** 2
        return np.asarray(a * b + np.sqrt(np.maximum(square, 0)))

    with np.errstate(divide="ignore", invalid="ignore"):
        low = np.where(a_down >= a, 0, (a**2 - a_down**2) / root(a_down, b_up))
        high = np.where(b_down >= b, np.inf, root(a_up, b_down) / (b**2 - b_down**2))
    return np.array([low, high])


def ratio_interval(a: Curve, b: Curve) -> Array:
    """The 68% bounds of ``ratio``. Where they would be open, its standard error stands in."""
    values, variances = ratio(a, b)
    errors = np.sqrt(variances)
    low, high = ratio_bounds(a.values, a.interval(ONE_SIGMA), b.values, b.interval(ONE_SIGMA))
    low = np.where(values < 0, values - errors, np.minimum(low, values))
    high = np.where(np.isinf(high), values + errors, np.maximum(high, values))
    return np.where(both_vanish(a, b), [values - errors, values + errors], [low, high])


def chi_square(a: Curve, b: Curve) -> tuple[float, int]:
    """The chi-square of ``a - b`` by equation 33, and its degrees of freedom.

    Variances are those expected if both curves are the same: observed ones vanish at 0 and 1.
    Systematic errors count too, or no estimate would agree with a precise calibration.
    A bin in which they should differ by less than one event, and do, tells nothing and is left out.
    """
    refuse_large(len(a.values), "a comparison")
    pooled = np.clip((a.trials * a.values + b.trials * b.values) / (a.trials + b.trials), 0, 1)
    matrix = a.noise.expected_covariance(a, pooled) + b.noise.expected_covariance(b, pooled)
    for shift in (*a.shifts.values(), *b.shifts.values()):
        matrix += np.outer(shift, shift)

    difference = a.values - b.values
    one_event = 1 / np.minimum(a.trials, b.trials)
    own_variances = a.noise.own_variances(a, pooled) + b.noise.own_variances(b, pooled)
    noisy = own_variances / one_event**2 > SOME_NOISE
    differing = np.abs(difference) / one_event > SEVERAL_EVENTS
    telling = (noisy | differing) & a.valid & b.valid & (np.diag(matrix) > 0)
    if not telling.any():
        return 0.0, 0

    errors = np.sqrt(np.diag(matrix)[telling])
    correlations = matrix[np.ix_(telling, telling)] / np.outer(errors, errors)
    variances, modes = np.linalg.eigh(correlations)
    free = variances > SINGULAR * variances[-1]
    pulls = (difference[telling] / errors) @ modes[:, free]
    return float(np.sum(pulls**2 / variances[free])), int(free.sum())
