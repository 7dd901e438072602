"""Curves that are a function of other curves, bin by bin, with their errors propagated.

A derived curve keeps its statistical noise in parts, one for each measurement that has entered it.
Parts add in quadrature. A measurement that enters twice has one part, in which its errors add
linearly. Systematic sources do the same by their names.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import special

from .._text import Estimate
from .._typing import Array, Index, Span
from ..numerics import ONE_SIGMA, bin_widths, group_sums
from .common_scale import with_unbiased_scale
from .covariance import Covariance, refuse_large
from .curve import (
    LEAST_VARIANCE,
    Curve,
    KnownTop,
    Noise,
    Plateau,
    bin_means,
    refuse_interval_method,
)
from .fit_data import FreePlateauData, GaussianData
from .smoothing import flat_offsets, smooth_values

# The variance, in events squared, that each bin of a fit gets so that no stray event steers it.
LEAST_NOISE = 0.1

# From the values of the inputs, in one row for each: the result, and its derivative by each row.
Formula = Callable[[Array], tuple[Array, Array]]


# One measurement's part of the noise


@dataclass(frozen=True, eq=False)
class Part:
    """What one measurement adds to the noise of each bin."""

    covariance: Covariance  # as observed
    expected: Covariance  # for fits and tests, since it does not follow the values' own noise
    # Three kinds of error in rows, since all of them propagate alike: the distances down and up to
    # the 68% bounds, and a symmetric error that is never zero.
    errors: Array
    one_event: Array  # the change that one event makes

    def scaled(self, slopes: Array, smooth_slopes: Array, error_slopes: Array) -> "Part":
        """The part in a function with these derivatives: as observed, smooth, and for errors."""
        return Part(
            self.covariance.scaled(slopes),
            self.expected.scaled(smooth_slopes),
            self.errors * error_slopes,
            self.one_event * np.abs(smooth_slopes),
        )

    def mapped(self, slopes: Array) -> "Part":
        """The part in new values, whose Jacobian by the old ones is J = ``slopes``.

        A covariance C becomes J C J^T. The ``excess`` of the squared errors over the variances
        comes from each bin's own few events, so it is carried as if the bins were independent.
        """

        def of_new_values(old: Covariance) -> Covariance:
            on_same_bins = len(slopes) == len(old.diagonal)
            own = slopes.diagonal() ** 2 * old.diagonal if on_same_bins else np.zeros(len(slopes))
            return Covariance.of_matrix(old.times(slopes) @ slopes.T, own)

        covariance = of_new_values(self.covariance)
        excess = (self.errors**2 - self.covariance.variances()) @ slopes.T**2
        errors = np.sqrt(np.maximum(covariance.variances() + excess, 0))
        one_event = np.abs(slopes * self.one_event).max(axis=1)
        return Part(covariance, of_new_values(self.expected), errors, one_event)

    def plus_again(self, other: "Part") -> "Part":
        """The sum of this part and another of the same measurement, which are fully correlated."""
        return Part(
            self.covariance.plus_same_noise(other.covariance),
            self.expected.plus_same_noise(other.expected),
            self.errors + other.errors,
            self.one_event + other.one_event,
        )

    def rebinned(self, edges: Array, bounds: Index) -> "Part":
        """The part after a rebin to the ``edges`` with the numbers ``bounds``."""
        widths = bin_widths(edges)
        new_widths = bin_widths(edges[bounds])
        covariance = self.covariance.scaled(widths).grouped(bounds).scaled(1 / new_widths)
        expected = self.expected.scaled(widths).grouped(bounds).scaled(1 / new_widths)

        # What the errors have beyond the covariance comes from each bin's own few events.
        excess = (self.errors**2 - self.covariance.variances()) * widths**2
        variances = covariance.variances() + group_sums(excess, bounds) / new_widths**2
        merged = np.diff(bounds)
        one_event = bin_means(self.one_event, edges, bounds) / merged
        return Part(covariance, expected, np.sqrt(np.maximum(variances, 0)), one_event)


def _only_part(curve: Curve, smooth: Array) -> Part:
    """All the noise of a curve that is one measurement."""
    valid = curve.valid
    one_event = np.where(valid, 1 / curve.trials, 0)
    own_variances = np.where(valid, curve.noise.own_variances(curve, smooth), 0)
    covariance = curve.covariance.explicit()
    expected = Covariance.independent(own_variances)
    if len(covariance.factors):
        refuse_large(len(valid), "a propagation of errors")
        matrix = curve.noise.expected_covariance(curve, smooth)
        matrix = np.where(np.outer(valid, valid), matrix, 0)
        diagonal = np.minimum(matrix.diagonal(), np.maximum(own_variances, one_event**2))
        expected = Covariance.of_matrix(matrix, diagonal)

    low, high = curve.interval(ONE_SIGMA)
    errors = [curve.values - low, high - curve.values, np.sqrt(curve.nonzero_variances)]
    return Part(covariance.scaled(valid.astype(float)), expected, np.nan_to_num(errors), one_event)


def merged_parts(parts: Iterable[tuple[str, Part]]) -> dict[str, Part]:
    """One part for each origin."""
    merged: dict[str, Part] = {}
    for origin, part in parts:
        merged[origin] = merged[origin].plus_again(part) if origin in merged else part
    return merged


# The noise of all parts


@dataclass(frozen=True, eq=False)
class PropagatedNoise(Noise):
    """The noise of a derived curve, on its ``edges`` before any rebin."""

    edges: Array
    parts: Mapping[str, Part]  # by the origin of the measurement
    smooth: Array  # the values without the noise of single bins
    flat_offsets: Array  # the change of each value if the spectrum were flat inside its bin
    plateau: Span  # where every input is on its own; NaN if that is not known

    @staticmethod
    def of(curve: Curve) -> "PropagatedNoise":
        """The noise of any curve, on the bins that it has now."""
        if isinstance(curve.noise, PropagatedNoise):
            return curve.noise.on(curve)
        smooth = smooth_values(curve)
        parts = {curve.origin: _only_part(curve, smooth)}
        plateau = (curve.plateau.low, curve.plateau.high)
        return PropagatedNoise(curve.edges, parts, smooth, flat_offsets(curve, smooth), plateau)

    def on(self, curve: Curve) -> "PropagatedNoise":
        """This noise on the bins of a sliced or rebinned form of its curve."""
        if len(curve.edges) == len(self.edges):
            return self
        bounds = self.edges.searchsorted(curve.edges)
        return PropagatedNoise(
            curve.edges,
            {origin: part.rebinned(self.edges, bounds) for origin, part in self.parts.items()},
            bin_means(self.smooth, self.edges, bounds),
            bin_means(self.flat_offsets, self.edges, bounds),
            self.plateau,
        )

    @property
    def covariance(self) -> Covariance:
        return reduce(Covariance.plus, (part.covariance for part in self.parts.values()))

    @cached_property
    def _expected(self) -> Covariance:
        return reduce(Covariance.plus, (part.expected for part in self.parts.values()))

    @cached_property
    def _errors(self) -> Array:
        return np.asarray(np.linalg.norm([part.errors for part in self.parts.values()], axis=0))

    def trials(self, curve: Curve) -> Array:
        changes = [part.one_event for part in self.on(curve).parts.values()]
        one_event = np.maximum(np.linalg.norm(changes, axis=0), LEAST_VARIANCE**0.5)
        return np.where(curve.valid, 1 / one_event, np.nan)

    def interval(self, curve: Curve, level: float, method: str | None) -> Array:
        """The lopsided errors of the parts in quadrature, and scaled to the level."""
        refuse_interval_method(method)
        down, up, _ = self.on(curve)._errors * special.ndtri((1 + level) / 2)
        return np.asarray(np.clip([curve.values - down, curve.values + up], *curve.limits))

    def nonzero_variances(self, curve: Curve) -> Array:
        _, _, errors = self.on(curve)._errors
        return np.where(curve.valid, errors**2, np.nan)

    def expected_covariance(self, curve: Curve, truth: Array) -> Array:
        return self.on(curve)._expected.matrix()

    def own_variances(self, curve: Curve, truth: Array) -> Array:
        return self.on(curve)._expected.diagonal

    def plateau_range(self) -> Span:
        return self.plateau

    def uniform_values(self, curve: Curve) -> Array:
        return curve.values + self.on(curve).flat_offsets

    def fit_data(self, curve: Curve, span: Span | None) -> GaussianData:
        refuse_large(len(curve.values), "a fit")
        used = curve.select(span)
        matrix = self.expected_covariance(curve, curve.values)[np.ix_(used, used)]
        if curve.known_top and curve.for_flat_spectrum:
            # Its plateau's mean has no variance, but a product keeps that mean only to first order.
            of_height = self.on(curve).smooth[used] * curve.plateau.error / curve.plateau.height
            matrix = matrix + np.outer(of_height, of_height)
        kind = GaussianData if curve.known_top else FreePlateauData
        data = kind(
            curve.value_edges,
            used,
            curve.uniform_values[used],
            matrix + np.diag(LEAST_NOISE / curve.trials[used] ** 2),
            curve.level,
            inside=curve.inside,
        )
        noise = self.on(curve)
        if curve.known_top or not len(noise._expected.factors):
            return data
        return with_unbiased_scale(data, noise.smooth[used])


# Functions of curves


def derived_curve(
    values: Array, noise: PropagatedNoise, shifts: Mapping[str, Array], inputs: Sequence[Curve]
) -> Curve:
    """A curve with this noise, on the bins of the first of its ``inputs``."""
    return Curve(
        noise.edges,
        values,
        noise.covariance,
        {source: np.where(np.isnan(values), np.nan, shift) for source, shift in shifts.items()},
        systematics_known=all(curve.systematics_known for curve in inputs),
        for_flat_spectrum=any(curve.for_flat_spectrum for curve in inputs),
        discrete=inputs[0].discrete,
        falls_from=min(curve.falls_from for curve in inputs),
        noise=noise,
    )


def origins_of(curve: Curve) -> set[str]:
    """The origins of all measurements that have entered a curve."""
    return set(curve.noise.parts) if isinstance(curve.noise, PropagatedNoise) else {curve.origin}


def unshared_covariances(curves: Sequence[Curve]) -> list[Covariance] | None:
    """The curves' expected covariances without the measurements that all of them hold.

    The result is None if they hold no such one, or nothing else.
    """
    if not all(isinstance(curve.noise, PropagatedNoise) for curve in curves):
        return None
    all_parts = [PropagatedNoise.of(curve).parts for curve in curves]
    shared = set.intersection(*(set(parts) for parts in all_parts))
    own = [
        [parts[origin].expected for origin in parts if origin not in shared] for parts in all_parts
    ]
    if not shared or not all(own):
        return None
    return [reduce(Covariance.plus, covariances) for covariances in own]


def _known_top(formula: Formula, curves: Sequence[Curve], span: Span) -> KnownTop | None:
    """If no input has measured its height, neither has the result."""
    if not all(curve.known_top for curve in curves):
        return None
    levels = np.array([[curve.level] for curve in curves])
    relative_errors = np.array([[curve.plateau.error / curve.plateau.height] for curve in curves])
    on_all_bins = np.ones(len(curves[0].values))
    tops, slopes = formula(levels * on_all_bins)
    error = np.linalg.norm(slopes * levels * relative_errors, axis=0).min()
    level = float(tops.max())
    return KnownTop(level, Plateau(*span, level, float(error)))


def error_slopes(formula: Formula, values: Array, errors: Array) -> Array:
    """The derivatives of a formula, by which the errors of its inputs are multiplied.

    The product of two zeros has no error to first order, and yet it is not exact. A derivative that
    vanishes is therefore taken one sigma further inside [0, 1].
    """
    _, slopes = formula(values)
    _, further_inside = formula(values + errors * np.sign(0.5 - values))
    return np.asarray(np.abs(np.nan_to_num(np.where(slopes == 0, further_inside, slopes))))


def propagate(formula: Formula, curves: Sequence[Curve]) -> Curve:
    """A function of curves on the same bins, with its errors to first order."""
    noises = [PropagatedNoise.of(curve) for curve in curves]
    inputs = np.array([curve.values for curve in curves])
    values, slopes = formula(inputs)
    for_errors = error_slopes(formula, inputs, np.sqrt([c.nonzero_variances for c in curves]))
    slopes = np.nan_to_num(slopes)
    smooth_inputs = np.array([noise.smooth for noise in noises])
    smooth, smooth_slopes = formula(smooth_inputs)
    smooth_slopes = np.nan_to_num(smooth_slopes)
    flat, _ = formula(smooth_inputs + np.array([noise.flat_offsets for noise in noises]))

    scaled_parts = []
    shifts: dict[str, Array] = {}
    for i, curve in enumerate(curves):
        for origin, part in noises[i].parts.items():
            scaled_parts.append((origin, part.scaled(slopes[i], smooth_slopes[i], for_errors[i])))
        for source, shift in curve.shifts.items():
            shifts[source] = shifts.get(source, 0) + slopes[i] * np.nan_to_num(shift)

    lows, highs = np.transpose([noise.plateau for noise in noises])
    plateau = (float(lows.max()), float(highs.min()))
    parts = merged_parts(scaled_parts)
    noise = PropagatedNoise(curves[0].edges, parts, smooth, flat - smooth, plateau)
    curve = derived_curve(values, noise, shifts, curves)
    return replace(curve, known_top=_known_top(formula, curves, plateau))


def unchanged(values: Array) -> tuple[Array, Array]:
    """The one input itself."""
    return values[0], np.ones(values.shape)


def both(values: Array) -> tuple[Array, Array]:
    """The chance that two independent conditions hold."""
    a, b = values
    return a * b, np.array([b, a])


def either(values: Array) -> tuple[Array, Array]:
    """The chance that one or both of two independent conditions hold."""
    a, b = values
    return a + b - a * b, np.array([1 - b, 1 - a])


def mixture(shares: Array, values: Array) -> tuple[Array, Array]:
    """The mean with these ``shares``, which have a row for each input. One without is ignored."""
    slopes = np.broadcast_to(shares, values.shape)
    return np.sum(np.where(slopes == 0, 0, slopes * values), axis=0), slopes


def constant(factor: Estimate, edges: Array, origin: str, bounds: Span | None = None) -> Curve:
    """A measured number as a curve. Its 68% ``bounds`` are symmetric unless they are given."""
    low, high = bounds or (factor.value - factor.error, factor.value + factor.error)
    errors = [factor.value - low, high - factor.value, factor.error]
    ones = np.ones(len(edges) - 1)
    zeros = np.zeros(len(ones))
    covariance = Covariance.of_changes(factor.error * ones[None])
    part = Part(covariance, covariance, np.outer(errors, ones), one_event=zeros)
    noise = PropagatedNoise(edges, {origin: part}, factor.value * ones, zeros, (-np.inf, np.inf))
    return Curve(edges, factor.value * ones, covariance, noise=noise)
