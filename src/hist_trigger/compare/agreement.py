"""Whether measurements of one efficiency agree: the chi-square of their difference, equation 33."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._typing import Array, Index
from ..curves.covariance import Covariance, refuse_large
from ..curves.curve import Curve
from ..curves.propagation import PropagatedNoise
from ..estimators.counting import BinomialNoise, PassedAndTotal
from ..numerics import SINGULAR, TINY, group_sums

SOME_NOISE = 0.5  # in events squared: with a smaller variance, two bins should agree to one event
SEVERAL_EVENTS = 1.5  # a larger difference of two bins rounds to more than one event
LEAST_KEPT = 0.5  # the least share of its expected variance that a bin with weights is given
GROUP_VARIANCE = 20  # in events squared: a group of bins with this variance is nearly Gaussian
BROAD_GROUPS = 6  # the groups in the test for a broad difference, which more groups would dilute


class Difference(NamedTuple):
    """A difference of two curves, as independent pulls of unit variance."""

    pulls: Array
    to_pulls: Array  # the Jacobian of the pulls, with one row for each bin

    @classmethod
    def of(cls, values: Array, covariance: Array) -> "Difference":
        """Bins without a variance are left out, and so are modes such as a plateau's fixed mean."""
        used = covariance.diagonal() > 0
        errors = np.sqrt(covariance.diagonal()[used])
        correlations = covariance[np.ix_(used, used)] / np.outer(errors, errors)
        variances, modes = np.linalg.eigh(correlations)
        free = variances > SINGULAR * variances.max(initial=0)
        to_pulls = np.zeros((len(used), np.count_nonzero(free)))
        to_pulls[used] = modes[:, free] / np.sqrt(variances[free]) / errors[:, None]
        return cls(values[used] @ to_pulls[used], to_pulls)

    @property
    def chi2(self) -> float:
        """The sum of the squared pulls, each of which is one degree of freedom."""
        return float(self.pulls @ self.pulls)


# The check of a combination


def _groups(variances: Array) -> Iterator[Index]:
    """The group of each bin along the last axis: first for fine groups, and then for broad ones.

    The groups of a curve have about equal sums of these variances, which are in events squared.
    """
    whole = variances.sum(axis=-1, keepdims=True)
    before = (variances.cumsum(axis=-1) - variances) / (whole + TINY)
    for most in (np.inf, BROAD_GROUPS):
        count = np.clip(np.floor(whole / GROUP_VARIANCE), 1, most)
        marks = np.minimum(np.floor(before * count), count - 1)
        yield np.cumsum(np.diff(marks, prepend=0) > 0, axis=-1)


def p_values_in_groups(excess: Array, covariance: Array, own_variances: Array) -> list[float]:
    """The p-values of an ``excess`` of events in each bin, in fine and in broad groups of bins.

    The ``own_variances`` are the part of the covariance that each bin's own events cause.
    """
    p_values = []
    for groups in _groups(own_variances) if len(excess) else ():
        bounds = groups.searchsorted(np.arange(groups[-1] + 2))
        # Counts are whole numbers, so a difference of one event is never significant.
        matrix = group_sums(group_sums(covariance, bounds).T, bounds) + np.eye(len(bounds) - 1)
        difference = Difference.of(group_sums(excess, bounds), matrix)
        p_values.append(float(special.chdtrc(len(difference.pulls), difference.chi2)))
    return p_values


def significance(p_values: Sequence[Any]) -> Any:
    """The least of some p-values in sigma, with Bonferroni's correction for their number."""
    p_value = len(p_values) * np.min(p_values, axis=0) if p_values else 1
    return np.abs(special.ndtri(np.clip(p_value, TINY, 1) / 2))


def _p_values_of_counts(a: PassedAndTotal, b: PassedAndTotal, shifts: list[Array]) -> list[Array]:
    """``p_values_in_groups`` for many slices of two samples, whose difference has these shifts.

    The bins are independent, so each source is one nuisance parameter of a plain chi-square. For
    the difference d, the shifts S in rows, and W = 1 / (variance + 1), all in events,

        chi2 = d W d - b (1 + S W S^T)^-1 b,    b = S W d
    """
    both = a.valid & b.valid
    events = np.where(both, 1 / (1 / a.effective_events + 1 / b.effective_events), 0)
    pooled = events * (a.values / b.effective_events + b.values / a.effective_events)
    variances = events * np.clip(pooled * (1 - pooled), 0, None)
    if not (a.unweighted and b.unweighted):  # weights that cancel leave noise at 0 and 1 too
        variances = np.maximum(variances, events**2 * (a.variances + b.variances))
    terms = np.where(both, [variances, *(events * x for x in (a.values - b.values, *shifts))], 0)

    p_values = []
    for groups in _groups(terms[0]):
        places = groups + groups.shape[1] * np.arange(len(groups))[:, None]
        sums = [np.bincount(places.ravel(), term.ravel(), places.size) for term in terms]
        of_groups, *changes = np.reshape(sums, terms.shape)  # d, and then the rows of S
        products = np.einsum("krj,lrj->rkl", changes / (of_groups + 1), changes)
        information = products[:, 1:, 1:] + np.eye(len(shifts))
        explained = products[:, :1, 1:] @ np.linalg.solve(information, products[:, 1:, :1])
        p_values.append(special.chdtrc(groups[:, -1] + 1, products[:, 0, 0] - explained[:, 0, 0]))
    return p_values


def significance_among_counts(
    samples: Sequence[PassedAndTotal], shifts: Sequence[Mapping[str, Array]]
) -> Array:
    """In each row of counts, how significantly any sample differs from the sum of the others.

    ``shifts`` holds each sample's systematic sources. One of the same name is common to them.
    """
    whole = np.sum([sample.rows for sample in samples], axis=0)
    moved: dict[str, Array] = {}  # by source: the change of the passing sums of all samples
    for sample, own in zip(samples, shifts, strict=True):
        for source, shift in own.items():
            moved[source] = moved.get(source, 0) + np.nan_to_num(shift) * sample.total

    p_values = []
    tested = samples if len(samples) > 2 else samples[:1]
    for sample, own in zip(tested, shifts, strict=False):
        others = PassedAndTotal(*(whole - sample.rows))
        totals = np.where(others.valid, others.total, np.nan)
        differences = [  # this sample's shift less the mean shift of the others
            (own.get(name, 0) * whole[2] - sums) / totals for name, sums in moved.items()
        ]
        p_values += _p_values_of_counts(sample, others, differences)
    return np.asarray(significance(p_values))


# The comparison of two curves, bin by bin


def _pooled_values(a: Curve, b: Curve) -> Array:
    """The best estimate of each bin if both curves are the same."""
    return (a.trials * a.values + b.trials * b.values) / (a.trials + b.trials)


def _own_variances(a: Curve, b: Curve, truth: Array) -> Array:
    """The variance of each bin's difference that its own events cause, if ``truth`` holds."""
    return a.noise.own_variances(a, truth) + b.noise.own_variances(b, truth)


def _variances_from_weights(a: Curve, b: Curve) -> Array:
    """What weights add to the variance of each bin's difference.

    Where weights cancel, a bin at 0 or 1, or beyond, still holds events of both outcomes. So each
    sample's own sums S of squared weights are used: about the pooled efficiency p, its variance is
    (S_passed (1 - p)^2 + S_failed p^2) / total^2. The excess of that over the expected variance is
    shared out between the samples by their trials, as if their events were dealt anew.
    """
    pooled = _pooled_values(a, b)
    counts = {c: c.noise.counts for c in (a, b) if isinstance(c.noise, BinomialNoise)}
    if all(sums.unweighted for sums in counts.values()):
        return np.zeros(len(pooled))
    variances = _own_variances(a, b, pooled)
    for curve, sums in counts.items():
        squares = sums.passed_sumw2 * (1 - pooled) ** 2 + sums.failed_sumw2 * pooled**2
        observed = squares / np.where(curve.valid, sums.total, np.nan) ** 2
        excess = observed - curve.noise.own_variances(curve, pooled)
        variances += excess * curve.trials**2 / (a.trials * b.trials)
    expected = _own_variances(a, b, pooled.clip(0, 1))
    return np.asarray(np.maximum(variances, LEAST_KEPT * expected) - expected)


def difference_of(a: Curve, b: Curve) -> Difference:
    """``a - b``, with the covariance that is expected if both curves are the same.

    Observed variances would vanish at 0 and 1. Systematic uncertainties count too, or no estimate
    would agree with a precise calibration. A bin in which the curves should differ by less than one
    event, and do, tells nothing and is left out.
    """
    refuse_large(len(a.values), "a comparison")
    # A value with a Gaussian error may lie below 0, and must not cancel the other curve's events.
    passed = np.zeros(len(a.values))
    for curve in (a, b):
        is_counted = isinstance(curve.noise, BinomialNoise)
        passed += curve.trials * (curve.values if is_counted else curve.values.clip(0, 1))
    truth = np.clip(passed / (a.trials + b.trials), 0, 1)
    from_weights = _variances_from_weights(a, b)
    matrix = a.noise.expected_covariance(a, truth) + b.noise.expected_covariance(b, truth)
    matrix += np.diag(from_weights)
    for shift in (*a.shifts.values(), *b.shifts.values()):
        matrix += np.outer(shift, shift)

    difference = a.values - b.values
    one_event = 1 / np.minimum(a.trials, b.trials)
    noisy = (_own_variances(a, b, truth) + from_weights) / one_event**2 > SOME_NOISE
    differing = np.abs(difference) / one_event > SEVERAL_EVENTS
    telling = (noisy | differing) & a.valid & b.valid
    return Difference.of(difference, np.where(np.outer(telling, telling), matrix, 0))


# Errors that slices share


def _square_root(covariance: Covariance) -> Array:
    """Rows of independent changes with this covariance, which are alike for like covariances."""
    if np.array_equal(covariance.mixing, np.eye(len(covariance.mixing))):
        of_bins = np.diag(np.sqrt(np.maximum(covariance.diagonal, 0)))
        return np.concatenate([of_bins, covariance.factors])
    errors = np.sqrt(np.maximum(covariance.variances(), TINY))
    sizes, modes = np.linalg.eigh(covariance.matrix() / errors / errors[:, None])
    return np.asarray(modes * np.sqrt(sizes.clip(0)) @ modes.T * errors)


def _changes_by_name(curve: Curve) -> dict[tuple[str, str], Array]:
    """Rows of independent changes by one standard deviation: of each source and measurement."""
    changes = {("source", name): np.nan_to_num(shift)[None] for name, shift in curve.shifts.items()}
    if isinstance(curve.noise, PropagatedNoise):
        for origin, part in curve.noise.on(curve).parts.items():
            changes["measurement", origin] = _square_root(part.expected)
    return changes


def _shared_changes(curves: Sequence[Curve]) -> Array:
    """The changes by one sigma that all these curves have in common, by curve, change and bin."""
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
    """The chi-square of all slices, in which an uncertainty that they all share counts once.

    A slice has the pulls r, and the shared errors change those by the rows of A. That leaves it the
    covariance D = 1 - A^T A of its own. With sums over the slices,

        chi2 = sum r D^-1 r - b (1 + sum A D^-1 A^T)^-1 b,    b = sum A D^-1 r

    A source may also vary independently between the slices, as "closure" does. So the smaller of
    this chi-square and the plain sum is taken.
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
