"""Bounds of the ratio of two independent values, and a chi-square of two curves' difference."""

import numpy as np

from .._typing import Array
from .covariance import refuse_large
from .curve import Curve

SINGULAR = 1e-9  # a mode with less relative variance is fixed by construction, as a plateau's mean
NEARLY_OPEN = 0.9  # of a denominator; one passing event has a lower error of 0.83
SOME_NOISE = 0.5  # in events squared: a bin with less expects both to agree to one event
SEVERAL_EVENTS = 1.5  # a larger difference rounds to more than one event


def ratio_bounds(a: Array, a_bounds: Array, b: Array, b_bounds: Array) -> Array:
    """Bounds of ``a / b`` from the lopsided bounds of each, so that they hold at 0 and 1.

    They are the r at which a - r b is zero within its error, which is taken from the facing
    sides of both intervals: the method of variance estimates recovery. Where such a bound would be
    open, or ``a`` is negative, the linear error stands in. ``b`` is positive or NaN.
    """
    a_down, a_up = np.abs(a_bounds - a)
    b_down, b_up = np.abs(b_bounds - b)

    def root(a_error: Array, b_error: Array) -> Array:
        square = (a * b_error) ** 2 + (b * a_error) ** 2 - (a_error * b_error) ** 2
        return np.asarray(a * b + np.sqrt(np.maximum(square, 0)))

    ratio = a / b
    with np.errstate(divide="ignore", invalid="ignore"):
        low = np.where(a_down >= a, 0, (a**2 - a_down**2) / root(a_down, b_up))
        high = root(a_up, b_down) / (b**2 - b_down**2)
    low = np.where(a < 0, ratio - np.hypot(a_down, ratio * b_down) / b, low)
    is_open = b_down > NEARLY_OPEN * b
    high = np.where(is_open | (a < 0), ratio + np.hypot(a_up, ratio * b_down) / b, high)
    return np.array([np.minimum(low, ratio), np.maximum(high, ratio)])


def pooled_values(a: Curve, b: Curve) -> Array:
    """The best guess of each bin if both curves are the same."""
    return (a.trials * a.values + b.trials * b.values) / (a.trials + b.trials)


def chi_square(a: Curve, b: Curve, unexpected: Array | float = 0) -> tuple[float, int]:
    """The chi-square of ``a - b`` by equation 33, and its degrees of freedom.

    Variances are those expected if both curves are the same: observed ones vanish at 0 and 1.
    ``unexpected`` is added to that of each bin.
    Systematic errors count too, or no estimate would agree with a precise calibration.
    A bin in which they should differ by less than one event, and do, tells nothing and is left out.
    """
    refuse_large(len(a.values), "a comparison")
    truth = np.clip(pooled_values(a, b), 0, 1)
    own_variances = a.noise.own_variances(a, truth) + b.noise.own_variances(b, truth)
    matrix = a.noise.expected_covariance(a, truth) + b.noise.expected_covariance(b, truth)
    matrix[np.diag_indices_from(matrix)] += unexpected
    for shift in (*a.shifts.values(), *b.shifts.values()):
        matrix += np.outer(shift, shift)

    difference = a.values - b.values
    one_event = 1 / np.minimum(a.trials, b.trials)
    noisy = (own_variances + unexpected) / one_event**2 > SOME_NOISE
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
