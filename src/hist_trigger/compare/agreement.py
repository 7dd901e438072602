"""How significantly measurements of one efficiency differ."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from .._typing import Array, Index
from ..curves.curve import Curve
from ..numerics import group_sums

GROUP_VARIANCE = 20  # in events squared: bins are tested in groups with at least this, as Gaussian
BROAD_GROUPS = 6  # a second test has only so many, since more would dilute a broad difference
LEAST_P = 1e-300  # keeps a significance finite


def _groups(variances: Array, least: float) -> Index:
    """The bounds of groups of bins with about equal variances, none of them under the ``least``."""
    cumulative = np.cumsum(variances)
    marks = np.linspace(0, cumulative[-1], int(cumulative[-1] / least) + 1)[1:-1]
    return np.unique([0, *(1 + cumulative.searchsorted(marks)), len(variances)])


def _from_least(p_values: Sequence[float]) -> float:
    """In standard deviations, allowing for the number of tests as Bonferroni does."""
    p_value = np.clip(len(p_values) * min(p_values), LEAST_P, 1) if p_values else 1
    return abs(float(special.ndtri(p_value / 2)))


def most_significant(significances: Sequence[float]) -> float:
    """The largest, less what chance gives among so many."""
    return _from_least([2 * float(special.ndtr(-size)) for size in significances])


def significance(excess: Array, covariance: Array, own_variances: Array) -> float:
    """In standard deviations, that of an ``excess`` of events in each bin, with its covariance."""
    if not len(excess):
        return 0.0
    p_values = []
    for least in (GROUP_VARIANCE, max(GROUP_VARIANCE, own_variances.sum() / BROAD_GROUPS)):
        bounds = _groups(own_variances, least)
        sums = group_sums(excess, bounds)
        # Counts are whole numbers, so a difference of one event is never significant.
        matrix = group_sums(group_sums(covariance, bounds).T, bounds) + np.eye(len(sums))
        chi2 = sums @ np.linalg.solve(matrix, sums)
        p_values.append(float(special.chdtrc(len(sums), chi2)))
    return _from_least(p_values)


def significance_of_counts(samples: Sequence[Curve], pooled: Curve) -> float:
    """The largest between any two counted ``samples``, whose sum gives the ``pooled`` curve."""
    truth = np.clip(pooled.values, 0, 1)
    of_pairs = []
    for number, a in enumerate(samples):
        for b in samples[:number]:
            both = a.valid & b.valid & pooled.valid
            events = (1 / (1 / a.trials + 1 / b.trials))[both]
            variances = (a.noise.own_variances(a, truth) + b.noise.own_variances(b, truth))[both]
            covariance = np.diag(variances)
            for source in {*a.shifts, *b.shifts}:
                shift = (a.shifts.get(source, 0) - b.shifts.get(source, 0 * b.values))[both]
                covariance += np.outer(shift, shift)
            excess = (a.values - b.values)[both] * events
            covariance *= np.outer(events, events)
            of_pairs.append(significance(excess, covariance, variances * events**2))
    return most_significant(of_pairs)
