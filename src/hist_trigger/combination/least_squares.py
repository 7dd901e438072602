"""The best estimate of one efficiency from independent curves with Gaussian errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._typing import Array
from ..compare.agreement import p_values_in_groups
from ..curves.covariance import refuse_large
from ..curves.curve import Curve
from ..curves.propagation import (
    LEAST_NOISE,
    Part,
    PropagatedNoise,
    derived_curve,
    mixture,
    propagate,
)
from ..numerics import TINY
from .overlap import Overlap

LEAST_WEIGHT = 1e-9  # a curve without weight still gives the bins that no other has
FREE_HEIGHT = 10  # the relative error that stands for a height which is not measured


@dataclass(frozen=True)
class _Difference:
    """The values of a second curve, less what a first one predicts for its bins."""

    overlap: Overlap
    weights: Array  # the derivatives of the prediction by the first curve's valid bins
    values: Array
    covariance: Array  # the total one
    first_with_prediction: Array  # Cov(first, -d), for the first curve's valid bins
    p_values: list[float]


def _difference(first: Curve, second: Curve) -> _Difference:
    """A source of one name is common to both. If only the second has a height, that is free.

    With the weights W by which the first curve's bins make up the second's, and their covariances
    C,

        d = second - W first - (what the curve's slope adds inside the bins)
        Cov(d) = W C_first W^T + C_second + floor + sum over sources of their shift of d, squared

    The floor is the noise of a fraction of an event, and the uncertainty of that slope.
    """
    refuse_large(max(len(first.values), len(second.values)), "a combination")
    valid = first.valid
    smooth = PropagatedNoise.of(first).smooth[valid]
    level = max(first.level, TINY)
    overlap = Overlap.of(first, smooth / level, second)
    used = overlap.used
    weights = overlap.summed(overlap.weights, len(smooth))
    inside_bins = level * overlap.inside_bins(smooth / level)
    values = second.values[used] - weights @ first.values[valid] - inside_bins

    of_first = PropagatedNoise.of(first).expected_covariance(first, smooth)[np.ix_(valid, valid)]
    second_noise = PropagatedNoise.of(second)
    of_second = second_noise.expected_covariance(second, second_noise.smooth)[np.ix_(used, used)]
    own_first = PropagatedNoise.of(first).own_variances(first, smooth)[valid]
    own_second = second_noise.own_variances(second, second_noise.smooth)[used]
    if first.known_top and not second.known_top:
        of_first = of_first + FREE_HEIGHT**2 * np.outer(smooth, smooth)
    change_by_one_event = 1 / second.trials[used] + weights**2 @ (1 / first.trials[valid])
    floor = LEAST_NOISE * change_by_one_event**2 + (level * overlap.errors) ** 2
    first_with_prediction = of_first @ weights.T
    covariance = weights @ first_with_prediction + of_second + np.diag(floor)
    for source in sorted({*first.shifts, *second.shifts}):
        first_shift = first.shift(source)[valid]
        shift = weights @ first_shift - second.shift(source)[used]
        first_with_prediction += np.outer(first_shift, shift)
        covariance += np.outer(shift, shift)

    own_variances = (weights**2 @ own_first + own_second) / change_by_one_event**2
    in_events = covariance / np.outer(change_by_one_event, change_by_one_event)
    p_values = p_values_in_groups(values / change_by_one_event, in_events, own_variances)
    return _Difference(overlap, weights, values, covariance, first_with_prediction, p_values)


def updated(first: Curve, second: Curve) -> tuple[Curve, list[float]]:
    """The first curve after the second is known, on its bins; and p-values that they agree.

    By least squares, it moves by K d, for their difference d and K = -Cov(first, d) Cov(d)^-1.
    """
    difference = _difference(first, second)
    difference.overlap.require_any()
    valid = first.valid
    by_difference = np.linalg.solve(difference.covariance, difference.first_with_prediction.T).T
    by_first = np.zeros((len(valid), len(valid)))
    by_first[np.ix_(valid, valid)] = np.eye(len(by_difference)) - by_difference @ difference.weights
    by_second = np.zeros((len(valid), len(second.values)))
    by_second[np.ix_(valid, difference.overlap.used)] = by_difference

    values = first.values.copy()
    values[valid] += by_difference @ difference.values
    parts: dict[str, Part] = {}
    shifts: dict[str, Array] = {}
    smooth = np.where(valid, 0.0, np.nan)
    for curve, slopes in ((first, by_first), (second, by_second)):
        noise = PropagatedNoise.of(curve)
        parts |= {origin: part.mapped(slopes) for origin, part in noise.parts.items()}
        smooth += slopes @ np.nan_to_num(noise.smooth)
        for source, shift in curve.shifts.items():
            shifts[source] = shifts.get(source, 0) + slopes @ np.nan_to_num(shift)
    old = PropagatedNoise.of(first)
    noise = PropagatedNoise(first.edges, parts, smooth, old.flat_offsets, old.plateau)
    return derived_curve(values, noise, shifts, [first, second]), difference.p_values


def weighted_mean(curves: Sequence[Curve]) -> tuple[Curve, list[float]]:
    """The mean of calibration-free curves on the same bins, and p-values that they agree.

    Each has one weight. The weights give the mean the least total variance on the rise, where
    sources of one name add linearly. A weight for each bin would bend the curve, as the bins are
    strongly correlated.
    """
    from scipy.optimize import nnls

    valid = np.array([curve.valid for curve in curves])
    shares = np.nan_to_num(np.clip(curves[0].values / curves[0].level, 0, 1))
    on_rise = shares * (1 - shares) * valid.all(axis=0)
    statistical = [on_rise**2 @ np.nan_to_num(curve.nonzero_variances) + TINY for curve in curves]
    errors = [np.diag(np.sqrt(statistical))]  # the mean's total variance is |errors @ weights|^2
    for source in sorted({source for curve in curves for source in curve.shifts}):
        shifts = [np.nan_to_num(curve.shift(source)) for curve in curves]
        errors.append(np.abs(on_rise * shifts).T)
    matrix = np.vstack([*errors, np.full(len(curves), errors[0].max())]) / errors[0].max()
    weights, _ = nnls(matrix, np.eye(1, len(matrix), len(matrix) - 1)[0])  # the last row: sum = 1
    by_bin = (weights[:, None] / weights.max() + LEAST_WEIGHT) * valid
    by_bin = np.where(valid.any(axis=0), by_bin, 1)  # a bin that none has stays without a value
    mean = propagate(partial(mixture, by_bin / by_bin.sum(axis=0)), curves)
    best = curves[int(np.argmax(weights))]
    others = [curve for curve in curves if curve is not best]
    return mean, [p_value for other in others for p_value in _difference(other, best).p_values]
