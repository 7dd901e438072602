"""The shape of a calibration-free curve, joined with the counts of calibration samples.

    efficiency = h Phi(q + d)

Phi is the Gaussian's distribution function, q the probit of the calibration-free curve over its
level, and h the height. The change d is Gaussian. Its covariance is the curve's total one, plus
that of a smooth miss of the size m, by which the counts can overrule a shape that is wrong beyond
its errors. For each m, h and d are fitted to the counts, and the fits are averaged by how probable
they are. docs/validation.md has the measured figures.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from .._typing import Array, Mask
from ..compare.agreement import p_values_in_groups
from ..curves.covariance import Covariance, refuse_large, rounded
from ..curves.curve import Curve, new_origin
from ..curves.fit_data import BinomialData
from ..curves.propagation import Part, PropagatedNoise, derived_curve
from ..curves.rise import find_rise
from ..curves.smoothing import bins_scatter, probits, smooth_values
from ..estimators.counting import BinomialNoise
from ..estimators.real_spectrum import covariance_for_fits
from ..fitting.choice import FitOptions, fit_one
from ..fitting.cost import Deviance
from ..fitting.model import SMOOTH, BinMeans
from ..minimiser import Expansion, minimize
from ..numerics import JEFFREYS_EVENTS, normal_density, on_all_bins
from .overlap import Overlap

# The shape
# The largest error of a probit; a larger one in a tail would not propagate linearly.
LARGEST_CHANGE = 0.7
LEAST_MODE = 1e-5  # a mode of the errors that moves no bin by this share is not fitted
FLAT_SPECTRUM_ERROR = 0.1  # the unknown systematic uncertainty of Pollmann's curve, in probits

# The miss, in probits
# The sizes of a miss that are tried: none, up to two widths.
MISSES = np.append(0, np.geomspace(0.005, 2, 10))
USUAL_MISS = 0.5  # the scale of the prior of the miss, over the curve's own error
# The degrees of freedom of that prior, a Student's t: large misses are rare but possible.
PRIOR_FREEDOM = 2
MISS_REACH = 1.0  # the correlation length of the miss, in the arcsinh of widths from the midpoint
MISS_STRETCH = 0.5  # the relative change of the width in a miss that shifts the curve by one width
MISS_BEND = 0.5  # the local distortion, in probits, in a miss that shifts the curve by one width

# The result
ON_PLATEAU = 0.9998  # a bin counts for the plateau from this share of the curve's height
NEGLIGIBLE = 0.01  # a mode that is under this share of every bin's error is dropped

# The counts
# The efficiency that is allowed at the foot; without it a stray event there would steer the whole
# curve.
STRAYS = 5e-4
HEIGHT_MARGIN = 1e-9  # the fitted height stays this far inside (0, 1), where its prior is finite
# The height starts at least this far inside (0, 1), as its prior is steep at the ends.
START_CLEAR = 0.01
# The height's error allows for this many more failing events, so that it covers if few have failed
# (Agresti and Coull).
HEIGHT_ALLOWANCE = 1.4


def _smooth_fit(curve: Curve) -> tuple[Array, Array] | None:
    """The smooth curve's value in each valid bin, and the covariance of those."""
    fit = fit_one(curve, FitOptions.read(SMOOTH, None, None, None, floor=False))
    if not fit.valid:
        return None
    bin_means = BinMeans(fit.cost.model, curve.value_edges, fit.cost.rise, curve.inside)
    means, slopes = bin_means.with_jacobian(fit.parameters, fit.cost.steps)
    values = means + curve.values - curve.uniform_values
    return values[curve.valid], slopes[curve.valid] @ fit.covariance @ slopes[curve.valid].T


class ProbitCurve:
    """The probits of a calibration-free curve in its valid bins, with their errors."""

    def __init__(self, curve: Curve) -> None:
        self.curve = curve
        self.valid = curve.valid
        self.noise = PropagatedNoise.of(curve)
        self.trials = curve.trials[self.valid]
        values = curve.values[self.valid]
        block = np.ix_(self.valid, self.valid)
        self.parts = {
            key: part.covariance.matrix()[block] for key, part in self.noise.parts.items()
        }
        matrix = np.sum(list(self.parts.values()), axis=0)
        smoothed = _smooth_fit(curve) if bins_scatter(curve) else None
        if smoothed:
            shares = {key: part.trace() / matrix.trace() for key, part in self.parts.items()}
            values, matrix = smoothed
            self.parts = {key: share * matrix for key, share in shares.items()}
        self.probits = probits(values / curve.level)
        self.shares: Array = special.ndtr(self.probits)
        self.density = normal_density(self.probits)

        self.to_probits = self._to_probits(np.sqrt(np.maximum(matrix.diagonal(), 0)))
        self.shifts = {
            source: shift[self.valid] * self._to_probits(np.abs(shift[self.valid]))
            for source, shift in curve.shifts.items()
        }
        self.covariance = matrix * np.outer(self.to_probits, self.to_probits)
        for shift in self.shifts.values():
            self.covariance += np.outer(shift, shift)

    def _to_probits(self, errors: Array) -> Array:
        """The factors that turn these errors of the values into errors of the probits."""
        return np.asarray(1 / np.maximum(self.density * self.curve.level, errors / LARGEST_CHANGE))

    def _modes_of(self, covariance: Array) -> Array:
        modes = Covariance.of_matrix(covariance, np.zeros(len(covariance))).factors
        sizes: Array = np.abs(modes * self.density).max(axis=1, initial=0)
        return modes[sizes > LEAST_MODE]

    @cached_property
    def modes(self) -> Array:
        """Independent changes of the probits by one standard deviation, in rows."""
        return self._modes_of(self.covariance)

    @cached_property
    def miss_modes(self) -> Array:
        """The changes of the probits in a miss of size one: a shift, a stretch and a bend."""
        y = self.curve.centres[self.valid]
        widths = self.curve.widths[self.valid]
        rise = find_rise(y, widths, self.shares, widths, 1)
        u = np.arcsinh((y - rise.middle) / rise.width)
        nearness = np.exp(-0.5 * (np.subtract.outer(u, u) / MISS_REACH) ** 2)
        bend = MISS_BEND * np.hypot(1, self.probits)  # tails are less sure than the core
        stretch = MISS_STRETCH * self.probits
        return self._modes_of(1 + np.outer(stretch, stretch) + np.outer(bend, bend) * nearness)

    def prior_of_misses(self) -> Array:
        """The prior probability of each of the MISSES."""
        weights = self.density**2
        error = np.sqrt(weights @ self.covariance.diagonal() / weights.sum())
        if self.curve.for_flat_spectrum:
            error = np.hypot(error, FLAT_SPECTRUM_ERROR)
        scale = USUAL_MISS * max(error, MISSES[1])
        between = np.concatenate([[0, MISSES[1] / 2], np.sqrt(MISSES[1:-1] * MISSES[2:]), [np.inf]])
        beyond: Array = 2 * special.stdtr(PRIOR_FREEDOM, -between / scale)
        return -np.diff(beyond)


class CalibrationBins:
    """The bins of all calibration samples that the shape says something about, in one row."""

    def __init__(self, shape: ProbitCurve, samples: Sequence[Curve]) -> None:
        self.samples = samples
        self.overlaps = [Overlap.of(shape.curve, shape.shares, sample) for sample in samples]
        max(self.overlaps, key=lambda overlap: overlap.used.sum()).require_any()
        rows = [self._rows(shape, *pair) for pair in zip(samples, self.overlaps, strict=True)]
        values, trials, *pedestals = np.concatenate(rows, axis=1)
        edges = np.arange(len(values) + 1.0)  # the likelihood does not look at them
        used = np.ones(len(values), dtype=bool)
        self.data = BinomialData(edges, used, values, trials, np.array(pedestals))
        self.likelihood = Deviance(self.data)

    @staticmethod
    def _rows(shape: ProbitCurve, sample: Curve, overlap: Overlap) -> Array:
        """Values, trials and pedestals. A bin whose prediction is uncertain has fewer trials.

        The pedestals a and c are those of a subtracted background, and else zero. A bin with the
        efficiency p and n trials, whose prediction has the error e, is worth n' trials:

            1 / n' = 1 / n + e^2 / ((p + a) (1 - p + c))
        """
        assert isinstance(sample.noise, BinomialNoise)
        data = sample.noise.data_in(sample, overlap.used)
        p = smooth_values(sample)[overlap.used]
        shares = overlap.means(shape.probits)
        height = (data.trials @ np.abs(data.values) + 1) / (data.trials @ shares + 1)
        errors = np.hypot(overlap.errors, STRAYS * (1 - shares)) * min(height, 1)
        binomial = (p + data.pedestals[0]) * (1 - p + data.pedestals[1])
        trials = 1 / (1 / data.trials + errors**2 / binomial)
        return np.array([data.values, trials, *data.pedestals])

    def by_sample(self, columns: Array) -> list[Array]:
        """Split an array that has a column for each bin."""
        sizes = [overlap.used.sum() for overlap in self.overlaps]
        return np.split(columns, np.cumsum(sizes)[:-1], axis=1)

    def shares(self, z: Array) -> tuple[Array, Array]:
        """Each bin's share of the height if the shape has the probits ``z``, and its slopes."""
        shares = np.concatenate([overlap.means(z) for overlap in self.overlaps])
        slopes = np.concatenate([overlap.by_probits(z) for overlap in self.overlaps])
        with_strays = np.hypot(shares, STRAYS * (1 - shares))
        return with_strays, slopes * (shares / with_strays)[:, None]

    def variances(self, means: Array) -> Array:
        """The binomial variances of the bins, if their efficiencies are the ``means``."""
        below, above = self.data.pedestals
        return np.asarray((means + below) * (1 - means + above) / self.data.trials)

    def misfit(self, means: Array) -> list[float]:
        """The p-values of the counts' distance from the ``means``, in groups of bins."""
        trials = self.data.trials
        variances = self.variances(means) * trials**2
        excess = (self.data.values - means) * trials
        return p_values_in_groups(excess, np.diag(variances), variances)


@dataclass(frozen=True)
class _Fit:
    """The fit for one size of the miss, and how it answers small changes of its inputs."""

    values: Array
    means: Array  # in the bins of the counts
    log_evidence: float
    by_counts: Array  # the derivatives of the values by the counted efficiencies
    by_probits: Array  # and by the shape's probits
    by_miss: Array  # what is left of each mode of the miss, in rows
    by_prior: Array  # the error from the prior of the height


def _fit(shape: ProbitCurve, counts: CalibrationBins, miss: float, start: Array) -> _Fit:
    """The parameters are h, and then the modes of d in standard deviations."""
    modes = np.concatenate([shape.modes, miss * shape.miss_modes])

    def predict(parameters: Array) -> tuple[Array, Array, Array]:
        height = parameters[0]
        shares, slopes = counts.shares(shape.probits + parameters[1:] @ modes)
        return (
            height * shares,
            np.column_stack([shares, height * slopes @ modes.T]),
            height * slopes,
        )

    def prior(parameters: Array) -> Expansion:
        h = parameters[0]
        value = parameters[1:] @ parameters[1:] - 2 * JEFFREYS_EVENTS * np.log(h * (1 - h))
        gradient = np.append(JEFFREYS_EVENTS * (1 / (1 - h) - 1 / h), parameters[1:])
        curvature = np.append(JEFFREYS_EVENTS * (h**-2 + (1 - h) ** -2), np.ones(len(modes)))
        return Expansion(float(value), gradient, np.diag(curvature))

    def expand(parameters: Array) -> Expansion:
        means, jacobian, _ = predict(parameters)
        misfit = counts.likelihood.expand(means, jacobian)
        penalty = prior(parameters)
        return Expansion(
            value=misfit.value + penalty.value,
            gradient=misfit.gradient + penalty.gradient,
            curvature=misfit.curvature + penalty.curvature,
        )

    low = np.append(HEIGHT_MARGIN, np.full(len(modes), -np.inf))
    high = np.append(1 - HEIGHT_MARGIN, np.full(len(modes), np.inf))
    best = minimize(expand, start, np.ones(len(start), dtype=bool), low, high)

    # Around the minimum all is linear. With J the jacobian, V the variances of the counts and P
    # the prior's curvature, the parameters have the covariance C = (J^T V^-1 J + P)^-1, and move
    # by C J^T V^-1 times a change of the counted efficiencies.
    means, jacobian, means_by_probits = predict(best.point)
    weighted = jacobian.T / counts.variances(means)
    prior_curvature = prior(best.point).curvature
    curvature = weighted @ jacobian + prior_curvature
    height = best.point[0]
    z = shape.probits + best.point[1:] @ modes
    density = height * normal_density(z)
    by_parameters = np.column_stack([special.ndtr(z), (modes * density).T])
    responses = np.linalg.solve(curvature, by_parameters.T).T
    by_counts = responses @ weighted
    by_probits = np.diag(density) - by_counts @ means_by_probits

    return _Fit(
        values=height * special.ndtr(z),
        means=means,
        log_evidence=-(best.value + np.linalg.slogdet(curvature).logabsdet) / 2,
        by_counts=by_counts,
        by_probits=by_probits,
        by_miss=miss * shape.miss_modes @ by_probits.T,
        by_prior=responses[:, 0] * np.sqrt(prior_curvature[0, 0]),
    )


def _fit_all_misses(shape: ProbitCurve, counts: CalibrationBins) -> list[_Fit]:
    shares, _ = counts.shares(shape.probits)
    trials = counts.data.trials
    passed = trials @ counts.data.values
    height = (passed + JEFFREYS_EVENTS) / (trials @ shares + 2 * JEFFREYS_EVENTS)
    start = np.zeros(1 + len(shape.modes) + len(shape.miss_modes))
    start[0] = np.clip(height, START_CLEAR, 1 - START_CLEAR)
    return [_fit(shape, counts, miss, start) for miss in MISSES]


@dataclass(frozen=True)
class _Average:
    """The fits for all MISSES, each by its probability."""

    values: Array
    means: Array
    by_counts: Array
    by_probits: Array
    left_over: Array  # the covariance that is not that of the inputs, through these derivatives
    p_values: list[float]  # that the shape needs no miss, and that the counts fit the result


def _average(shape: ProbitCurve, counts: CalibrationBins) -> _Average:
    fits = _fit_all_misses(shape, counts)
    log_evidences = np.array([fit.log_evidence for fit in fits])
    prior = shape.prior_of_misses()
    weights = special.softmax(log_evidences + np.log(prior))
    values = np.average([fit.values for fit in fits], axis=0, weights=weights)
    means = np.average([fit.means for fit in fits], axis=0, weights=weights)
    by_counts = np.average([fit.by_counts for fit in fits], axis=0, weights=weights)
    by_probits = np.average([fit.by_probits for fit in fits], axis=0, weights=weights)

    # Every bin of the plateau moves as it would for HEIGHT_ALLOWANCE more failing events.
    by_failures = by_counts @ (HEIGHT_ALLOWANCE * means**2 / (counts.data.trials @ means**2))
    left_over = np.outer(by_failures, by_failures)
    # A miss adds to the errors only as far as the counts have made it more probable. So counts
    # that say nothing of the rise leave its errors as they were.
    added_weights = np.maximum(weights - prior, 0)
    # The law of total variance: each fit adds its distance from the mean, and what its own answer
    # to the inputs' errors has beyond the mean answer.
    for weight, added_weight, fit in zip(weights, added_weights, fits, strict=True):
        from_mean = fit.values - values
        of_counts = (fit.by_counts - by_counts) * np.sqrt(counts.variances(means))
        of_shape = (fit.by_probits - by_probits) @ shape.modes.T
        changes = np.column_stack([from_mean, fit.by_prior, of_counts, of_shape])
        left_over += weight * changes @ changes.T
        left_over += added_weight * fit.by_miss.T @ fit.by_miss

    # A Bayes factor B against no miss arises by chance in fewer than one of B cases.
    of_no_miss = float(special.chdtrc(1, 2 * (log_evidences.max() - log_evidences[0])))
    p_values = [of_no_miss, *counts.misfit(means)]
    return _Average(values, means, by_counts, by_probits, left_over, p_values)


# The curve


def _part(matrix: Array, errors: Array, valid: Mask) -> Part:
    """A part of the noise that has this covariance in the valid bins, and that fits do not see.

    It keeps only the modes and the digits that matter beside the total ``errors``.
    """
    nothing = np.zeros(len(valid))
    modes = Covariance.of_matrix(matrix, np.zeros(len(matrix))).factors
    modes = modes[(np.abs(modes) > NEGLIGIBLE * errors).any(axis=1)]
    factors = np.zeros((len(modes), len(valid)))
    factors[:, valid] = rounded(modes, errors)
    covariance = Covariance.of_changes(factors)
    bars = np.tile(np.sqrt(covariance.variances()), (3, 1))
    return Part(covariance, Covariance.independent(nothing), bars, one_event=nothing)


def _parts(shape: ProbitCurve, counts: CalibrationBins, fit: _Average, own: str) -> dict[str, Part]:
    """The parts of the noise: one for each input, and the rest under the origin ``own``."""
    matrices = {own: fit.left_over}
    by_values = fit.by_probits * shape.to_probits
    for origin, matrix in shape.parts.items():
        matrices[origin] = by_values @ matrix @ by_values.T
    changes = fit.by_counts * np.sqrt(counts.variances(fit.means))
    for sample, of_sample in zip(counts.samples, counts.by_sample(changes), strict=True):
        matrices[sample.origin] = of_sample @ of_sample.T
    errors = np.sqrt(np.sum([matrix.diagonal() for matrix in matrices.values()], axis=0))
    return {origin: _part(matrix, errors, shape.valid) for origin, matrix in matrices.items()}


def _shifts(shape: ProbitCurve, counts: CalibrationBins, fit: _Average) -> dict[str, Array]:
    """What the counts have left of each source of the shape, and what their own sources do.

    A source moves the shares by s, and the probits by dq. In a tail dq is limited, so the rest
    s - phi(q) dq lies ``beyond_probits``. The counts do not see it, and it stays as it is.
    """
    curve = shape.curve
    shifts = {}
    for source, shift in shape.shifts.items():
        beyond_probits = curve.shifts[source][shape.valid] / curve.level - shift * shape.density
        shifts[source] = fit.by_probits @ shift + fit.values.max() * beyond_probits
    by_sample = counts.by_sample(fit.by_counts)
    for sample, overlap, slopes in zip(counts.samples, counts.overlaps, by_sample, strict=True):
        for source, shift in sample.shifts.items():
            shifts[source] = shifts.get(source, 0) + slopes @ shift[overlap.used]
    return {source: on_all_bins(shift, shape.valid) for source, shift in shifts.items()}


def _noise_for_fits(curve: Curve, trials: Array) -> tuple[Covariance, Covariance]:
    """The covariance of the height, and that of the rest with the noise that counting would have.

    As for the curve on the real spectrum, the ties between them are cut, or a formula that misses
    the shape a little would be drawn far off.
    """
    values = np.nan_to_num(curve.values)
    shares = values / curve.level
    rest, relative_error = curve.covariance.with_fixed_sum(values, curve.level_gradient)
    counting = curve.level**2 * shares * np.maximum(1 - shares, 0) / trials
    height = Covariance.of_changes(relative_error * values[None])
    return height, covariance_for_fits(rest, counting, shares, only_in_shape=True).explicit()


def calibrated(curve: Curve, samples: Sequence[Curve]) -> tuple[Curve, list[float]]:
    """A calibration-free ``curve`` joined with counted ones, and p-values that they agree."""
    refuse_large(max(len(given.values) for given in (curve, *samples)), "a combination")
    shape = ProbitCurve(curve)
    counts = CalibrationBins(shape, samples)
    fit = _average(shape, counts)
    valid = shape.valid
    values = on_all_bins(fit.values, valid)
    height = fit.values.max()

    weights = [overlap.summed(overlap.weights, len(fit.values)) for overlap in counts.overlaps]
    trials = on_all_bins(shape.trials + counts.data.trials @ np.concatenate(weights), valid, 1)
    own = new_origin()
    parts = _parts(shape, counts, fit, own)
    parts[own] = replace(parts[own], one_event=valid * height / trials)
    top = np.flatnonzero(values >= ON_PLATEAU * height)
    plateau = (float(curve.edges[top[0]]), float(curve.edges[top[-1] + 1]))
    flat_offsets = shape.noise.flat_offsets * height / curve.level
    noise = PropagatedNoise(curve.edges, parts, values, flat_offsets, plateau)
    result = derived_curve(values, noise, _shifts(shape, counts, fit), [curve])

    # Fits see the covariance in two parts. That of the height, (dh / h)^2 v v^T for the values v,
    # is filed under the largest sample. So results that share that sample share this error too.
    of_height, of_rest = _noise_for_fits(result, trials)
    largest = max(samples, key=lambda sample: np.nansum(sample.trials)).origin
    for_fits = {
        own: replace(parts[own], expected=of_rest),
        largest: replace(parts[largest], expected=of_height),
    }
    return replace(result, noise=replace(noise, parts=parts | for_fits)), fit.p_values
