"""Bounds of the ratio of two independent values, and a chi-square of two curves' difference."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..curves.covariance import refuse_large
from ..curves.curve import Curve
from ..curves.propagation import PropagatedNoise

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


class Difference(NamedTuple):
    """That of two curves, in independent modes of unit variance."""

    pulls: Array
    to_pulls: Array  # from a change of the bins, with a row for each

    @property
    def chi2(self) -> float:
        """Equation 33. Each pull is a degree of freedom."""
        return float(self.pulls @ self.pulls)


def difference_of(a: Curve, b: Curve, unexpected: Array | float = 0) -> Difference:
    """``a - b`` with its errors.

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
        return Difference(np.zeros(0), np.zeros((len(telling), 0)))

    errors = np.sqrt(np.diag(matrix)[telling])
    correlations = matrix[np.ix_(telling, telling)] / np.outer(errors, errors)
    variances, modes = np.linalg.eigh(correlations)
    free = variances > SINGULAR * variances[-1]
    to_pulls = np.zeros((len(telling), np.count_nonzero(free)))
    to_pulls[telling] = modes[:, free] / np.sqrt(variances[free]) / errors[:, None]
    return Difference(difference[telling] @ to_pulls[telling], to_pulls)


# Errors that slices share


def _changes_by_name(curve: Curve) -> dict[tuple[str, str], Array]:
    """Rows of independent changes by one standard deviation: of each source and measurement."""
    changes = {("source", name): np.nan_to_num(shift)[None] for name, shift in curve.shifts.items()}
    if isinstance(curve.noise, PropagatedNoise):
        for origin, part in curve.noise.on(curve).parts.items():
            covariance = part.expected
            if np.array_equal(covariance.mixing, np.eye(len(covariance.mixing))):
                of_bins = np.diag(np.sqrt(np.maximum(covariance.diagonal, 0)))
                changes["measurement", origin] = np.concatenate([of_bins, covariance.factors])
    return changes


def _shared_changes(curves: Sequence[Curve]) -> Array:
    """Those that all these curves have, by curve, change and bin."""
    first = _changes_by_name(curves[0])
    rows = {name: [changes] for name, changes in first.items()}
    for curve in curves[1:]:
        own = _changes_by_name(curve)
        alike = [name for name in rows if name in own and own[name].shape == first[name].shape]
        rows = {name: rows[name] for name in alike}
        for name in alike:
            rows[name].append(own[name])
    none = np.zeros((len(curves), 0, len(curves[0].values)))
    shared = np.concatenate([none, *rows.values()], axis=1)
    return np.asarray(shared[:, shared.any(axis=(0, 2))])


def joint_chi_square(
    pairs: Sequence[tuple[Curve, Curve]], differences: Sequence[Difference]
) -> float:
    """That of the slices together, in which an error that all of them share counts once.

    A slice has the pulls r, and the shared errors change those by the rows of A. That leaves it the
    covariance D = 1 - A^T A of its own. With sums over the slices,

        chi2 = sum r D^-1 r - b (1 + sum A D^-1 A^T)^-1 b,    b = sum A D^-1 r

    A source of one name may also be off in each slice by itself, as the closure is. So the plain
    sum stands if it is less.
    """
    apart = sum(difference.chi2 for difference in differences)
    if len(pairs) < 2:
        return apart
    shared = np.concatenate([_shared_changes(side) for side in zip(*pairs, strict=True)], axis=1)
    if not shared.size:
        return apart
    chi2 = 0.0
    b = np.zeros(shared.shape[1])
    information = np.eye(len(b))
    for changes, (pulls, to_pulls) in zip(shared, differences, strict=True):
        a = changes @ to_pulls
        inverse = np.linalg.inv((1 + SINGULAR) * np.eye(len(pulls)) - a.T @ a)
        chi2 += float(pulls @ inverse @ pulls)
        b += a @ inverse @ pulls
        information += a @ inverse @ a.T
    return float(np.clip(chi2 - b @ np.linalg.solve(information, b), 0, apart))
