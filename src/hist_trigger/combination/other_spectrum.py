"""The efficiency for events with another spectrum, such as a signal's, by Tweedie's formula.

The events at one offline value y come from a spread of true values, which depends on the spectrum.
Let L be the logarithm of the offline spectrum before the trigger, and

    k = (1 - shared_noise) resolution^2

where shared_noise is Cov(online, offline) / Var(offline) at a fixed true value.

In offline units, the online value at y then has the mean y + k L' and a variance s^2 that holds the
term k^2 L''. Another spectrum moves the place where the curve is read, and scales its probit q
(equation 46):

    q_new(y) = q(y + k (L'_new - L') / (1 + k L'')) s / sqrt(s^2 + k^2 (L''_new - L''))

This is exact for Gaussian noise on an exponential spectrum or on one narrow peak.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .. import _arguments, binning
from .._text import Estimate
from .._typing import Array, Function, HistLike, Index
from ..curves.correction import Triggered
from ..curves.covariance import Covariance, refuse_large
from ..curves.curve import Curve
from ..curves.propagation import Part, PropagatedNoise, derived_curve
from ..curves.smoothing import probit_course, probits, slopes_of
from ..estimators.outcome import Outcome
from ..messages import Message
from ..minimiser import Expansion, minimize_all
from ..numerics import (
    TINY,
    WIDE_BIN_NODES,
    bin_widths,
    centres,
    gauss_legendre,
    normal_density,
    on_all_bins,
)
from ..slices.base import Slices
from ..slices.of_curves import derived_slices

# A spectrum is fitted around each point in a window of w resolutions with N events. Its slope is
# then known to 1 / sqrt(N w^2) per resolution, and the window grows until N w^2 reaches this.
LOCAL_EVENTS = 3000
# A window with this N w^2 is half as wide, and shows the bias and the noise of a small sample.
CHECK_EVENTS = LOCAL_EVENTS / 8
LEAST_BINS = 8  # a spectrum with more filled bins can spare its outer two, which may hold a cut
WINDOWS = 1.2 ** np.arange(40)  # the windows that are tried, over the offline resolution
WINDOW_END = 5  # in windows: further bins have no weight, and the polynomial would overflow there
EXACT_EVENTS = 1e9  # the events that a spectrum without statistical errors is taken to hold
# The relative uncertainty of the change in probits, for noise that is not Gaussian and spectra that
# are not smooth. benchmarks/rare_events.py measures the coverage that results.
FORMULA_ERROR = 0.07
# In widths of the rise: a spectrum in bins of this size leaves the whole change unknown. For finer
# bins, the unknown share goes as their size squared.
BLIND_BIN = 7
WIDTH_MARGIN = 1.15  # the rough width of a turn-on may be too small by this factor
# The share of the variance lost to interpolation that fits get back; it widens errors by under 8%.
RESTORED = 0.3
MOST_STRETCH = 5  # the largest factor on a probit or an error; it is reached only in far tails


class Derivatives(NamedTuple):
    """L' and L'' of a spectrum at some offline values."""

    slope: Array
    curvature: Array


def log_derivatives(
    edges: Array,
    events: Triggered,
    efficiency: Array,
    y: Array,
    resolution: Array,
    wanted: float = LOCAL_EVENTS,
) -> Derivatives:
    """The derivatives at ``y`` of the logarithm of the spectrum that a trigger has left events of.

    Around each y, exp(a + b u + c u^2 / 2) times the efficiency is fitted to the bins by a Poisson
    likelihood with Gaussian weights, whose width is a window. Here u is the offline value,
    standardised by the weighted events. In sums, r is the y, b the bin, n a node, k a coefficient.
    """
    counts = np.maximum(events.sumw, 0) * events.sumw.sum() / events.sumw2.sum()
    counts *= efficiency > 0
    filled = np.flatnonzero(counts)
    spared = int(len(filled) > LEAST_BINS)
    bins = slice(filled[0] + spared, filled[-1] + 1 - spared)  # the others may have been cut away
    counts = counts[bins]
    nodes, exposures = (array[bins] for array in gauss_legendre(edges, 2))
    exposures = exposures * efficiency[bins, None]  # the quadrature weights of the events seen
    distances = centres(edges)[bins] - y[:, None]

    # A parabola needs three bins, so those must lie within two windows.
    to_third_bin = np.sort(np.abs(distances))[:, :3].max(axis=1)
    least = np.maximum(resolution, to_third_bin / 2)
    window = least * WINDOWS[-1]
    for size in WINDOWS[::-1]:
        in_window = np.exp(-0.5 * (distances / (size * least[:, None])) ** 2) @ counts
        is_enough = (in_window * size**2 >= wanted) | (in_window >= counts.sum() / 2)
        window = np.where(is_enough, size * least, window)
    in_windows = np.abs(distances) / window[:, None]
    is_near = in_windows < WINDOW_END
    weights = np.exp(-0.5 * in_windows**2) * is_near

    # The polynomial is written about the mean of the weighted events, where the data measure it.
    weighted = weights * counts + TINY
    offsets = np.average(distances, axis=1, weights=weighted)
    variances = np.average((distances - offsets[:, None]) ** 2, axis=1, weights=weighted)
    scale = np.sqrt(variances + resolution**2 / 4)  # positive even if one bin holds all events
    u = (nodes - (y + offsets)[:, None, None]) / scale[:, None, None] * is_near[..., None]
    powers = np.stack([np.ones(u.shape), u, u**2 / 2], axis=-1)
    shape = np.exp(-(u**2) / 2)
    height = weighted.sum(axis=1) / np.einsum("rb,rbn,bn->r", weights, shape, exposures)

    def expand(rows: Index, points: Array) -> Expansion:
        rates = np.exp(np.einsum("rbnk,rk->rbn", powers[rows], points)) * exposures + TINY
        means = rates.sum(axis=-1)
        log_slopes = np.einsum("rbn,rbnk->rbk", rates / means[..., None], powers[rows])
        deviance = 2 * np.sum(weights[rows] * special.kl_div(counts, means), axis=1)
        gradient = np.einsum("rb,rbk->rk", weights[rows] * (means - counts), log_slopes)
        curvature = (log_slopes * (weights[rows] * means)[..., None]).swapaxes(1, 2) @ log_slopes
        return Expansion(deviance, gradient, curvature)

    # No spectrum that the resolution has smeared is more sharply peaked than the resolution.
    low = np.full((len(y), 3), -np.inf)
    low[:, 2] = -((scale / resolution) ** 2)
    start = np.column_stack([np.log(height), np.zeros(len(y)), -np.ones(len(y))])
    _, b, c = minimize_all(expand, start, np.ones(3, bool), low, np.full(3, np.inf)).point.T
    return Derivatives((b - c * offsets / scale) / scale, c / scale**2)


class Moved(NamedTuple):
    """A curve's valid bins for another spectrum."""

    values: Array
    jacobian: Array  # by the old values
    to_flat: Array  # the change of each value for a flat spectrum inside its bin


def _moved(curve: Curve, smooth: Array, old: Derivatives, new: Derivatives, k: Array) -> Moved:
    """Apply equation 46 at nodes inside each valid bin, and average with the new spectrum."""
    y = curve.centres[curve.valid]
    (offsets,), (flat,) = gauss_legendre(np.array([-0.5, 0.5]), WIDE_BIN_NODES)
    offsets = curve.widths[curve.valid, None] * offsets * (not curve.discrete)
    nodes = y[:, None] + offsets
    old_weights = special.softmax(np.log(flat) + old.slope[:, None] * offsets, axis=1)
    new_weights = special.softmax(np.log(flat) + new.slope[:, None] * offsets, axis=1)

    online_by_offline = np.maximum(1 + k * old.curvature, 1 / MOST_STRETCH)
    moves = k * (new.slope - old.slope) / online_by_offline
    # s^2 of equation 46, from the width of the turn-on in the offline value.
    band_variance = (curve.rough_rise().width * online_by_offline) ** 2
    variance_ratio = 1 + k**2 * (new.curvature - old.curvature) / band_variance
    stretch = np.maximum(variance_ratio, MOST_STRETCH**-2) ** -0.5

    # The smooth curve is read in probits.
    top = max(curve.level, smooth.max())
    probit_at = probit_course(nodes, old_weights, smooth / top)
    at_nodes = top * special.ndtr(stretch[:, None] * probit_at(nodes + moves[:, None]))
    means = np.sum(new_weights * at_nodes, axis=1)

    # The bins' residuals from it follow linearly, with d Phi(stretch q) / d Phi(q) capped in tails.
    places = y + moves + np.sum((new_weights - old_weights) * offsets, axis=1)
    q = probit_at(places)
    by_shares = stretch * np.exp(np.minimum(q**2 * (1 - stretch**2) / 2, np.log(MOST_STRETCH)))
    jacobian = by_shares[:, None] * np.transpose([np.interp(places, y, e) for e in np.eye(len(y))])
    old_means = top * np.sum(old_weights * special.ndtr(probit_at(nodes)), axis=1)
    values = means + jacobian @ (curve.values[curve.valid] - old_means)
    low, high = curve.limits
    return Moved(np.clip(values, low, high[curve.valid]), jacobian, at_nodes @ flat - means)


def _moved_part(part: Part, jacobian: Array, inside_bins: Array) -> Part:
    """A measurement's noise in the new values.

    Interpolation averages neighbouring bins, and leaves their differences with almost no variance.
    A fit would then take the noise of the spectra for a misfit, so some variance is restored. Fits
    also get the variances ``inside_bins``, of the curve's unknown course in wide bins.
    """
    own = part.expected.diagonal
    lost = jacobian.sum(axis=1) * (jacobian @ own) - jacobian**2 @ own
    is_clamped = np.count_nonzero(jacobian, axis=1) == 1  # beyond the axis, bins repeat its end
    moved = part.mapped(jacobian)
    lost = np.where(is_clamped, jacobian**2 @ own, lost.clip(0))
    added = Covariance.independent(RESTORED * lost + inside_bins)
    return replace(moved, expected=moved.expected.plus(added))


class OtherSpectrum:
    """The checked arguments of ``Efficiency.for_spectrum``: a spectrum and the detector's noise."""

    def __init__(
        self,
        spectrum: HistLike,
        resolution: float | Estimate | Function,
        shared_noise: float | Estimate,
    ) -> None:
        axis, sumw, sumw2 = binning.read_yields(spectrum, "spectrum")
        self.edges = binning.finite_edges(axis) - 0.5 * axis.traits.discrete
        sumw = sumw[binning.finite_bins(axis)]
        sumw2 = sumw2[binning.finite_bins(axis)]
        if np.count_nonzero(sumw > 0) < 2 or not sumw.sum() > 0:
            cause = "spectrum has events in fewer than two bins"
            remedy = "fill it with the offline values, noise included, in bins that resolve them"
            raise ValueError(Message(cause, remedy))
        # A prediction has no variances, or fractional contents with the variances of counts.
        if not sumw2.any() or (np.array_equal(sumw, sumw2) and (sumw % 1).any()):
            sumw2 = sumw * sumw.sum() / EXACT_EVENTS
        self.events = Triggered(sumw, sumw2)
        self.resolution = resolution if callable(resolution) else _read(resolution, "resolution")
        self.shared_noise = _read(shared_noise, "shared_noise")

    def _resolution_at(self, y: Array) -> Array:
        given = self.resolution
        with np.errstate(invalid="ignore"):  # a root may meet negative values at the foot
            values = np.full(len(y), given(y) if callable(given) else given.value, float)
        known = np.isfinite(values) & (values > 0)
        if not known.any():
            cause = f"resolution is {values[-1]:g} at offline {y[-1]:g}"
            raise ValueError(Message(cause, "give a positive standard deviation in offline units"))
        return np.asarray(np.interp(y, y[known], values[known]))

    def _require_possible(self, curve: Curve, resolution: Array, old: Derivatives) -> None:
        """Refuse a spectrum in other units, and noise that would have widened the turn-on."""
        y = curve.centres[curve.valid]
        rise = curve.rough_rise()
        if not (self.edges[0] < y[-1] and y[0] < self.edges[-1]):
            cause = f"spectrum runs from {self.edges[0]:g} to {self.edges[-1]:g}, beside the curve"
            raise ValueError(Message(cause, "give it in the units of the offline axis"))
        middle = np.abs(y - rise.middle).argmin()
        sigma = resolution[middle]
        own_part = abs(1 - self.shared_noise.value) * sigma
        # Both factors are 1 on an exponential spectrum, and less near a peak.
        narrowing = 1 + sigma**2 * old.curvature[middle]
        online_by_offline = 1 + (1 - self.shared_noise.value) * sigma**2 * old.curvature[middle]
        if own_part**2 * narrowing > (WIDTH_MARGIN * rise.width * online_by_offline) ** 2:
            cause = (
                f"a resolution of {sigma:.3g} with shared_noise={self.shared_noise.value:g} would "
                f"by itself make the turn-on {own_part:.3g} wide, and it is only {rise.width:.3g}"
            )
            remedy = "give the standard deviation in offline units, or a larger shared_noise"
            raise ValueError(Message(cause, remedy))

    def curve(self, curve: Curve, triggered: Triggered) -> Curve:
        """The efficiency for this spectrum, from a curve and the events that it was measured on."""
        refuse_large(len(curve.values), "a change of spectrum")
        valid = curve.valid
        y = curve.centres[valid]
        resolution = self._resolution_at(y)
        efficiency = np.maximum(np.nan_to_num(curve.values), 0)
        old = log_derivatives(curve.value_edges, triggered, efficiency, y, resolution)
        self._require_possible(curve, resolution, old)
        ones = np.ones(len(self.edges) - 1)
        new = log_derivatives(self.edges, self.events, ones, y, resolution)
        noise = PropagatedNoise.of(curve)

        def change_with(k: Array, new: Derivatives = new) -> Array:
            other = _moved(curve, noise.smooth[valid], old, new, k)
            return on_all_bins(other.values - moved.values, valid)

        shared, shared_error = self.shared_noise
        k = (1 - shared) * resolution**2
        moved = _moved(curve, noise.smooth[valid], old, new, k)
        values = on_all_bins(moved.values, valid)
        jacobian = np.zeros((len(valid), len(valid)))
        jacobian[np.ix_(valid, valid)] = moved.jacobian
        varied_k = {}
        if shared_error:
            varied_k["shared_noise"] = k - shared_error * resolution**2
        if not callable(self.resolution) and self.resolution.error:
            varied_k["resolution"] = (1 - shared) * (resolution + self.resolution.error) ** 2
        shifts = {name: jacobian @ np.nan_to_num(shift) for name, shift in curve.shifts.items()}
        added = {name: change_with(other_k) for name, other_k in varied_k.items()}
        narrow = log_derivatives(self.edges, self.events, ones, y, resolution, CHECK_EVENTS)
        # A window w also moves L' by about w^2 L''', as between two peaks.
        spectrum_bins = np.interp(y, centres(self.edges), bin_widths(self.edges))
        blur = np.maximum(resolution, spectrum_bins / 2) ** 2 * slopes_of(new.curvature, y)
        added["spectrum window"] = change_with(k, narrow._replace(slope=narrow.slope - blur))
        q = probits(values / curve.level)
        change = q - probits(curve.values / curve.level)
        blind_bin = BLIND_BIN * curve.rough_rise().width
        from_bins = np.minimum(spectrum_bins / blind_bin, 1) ** 2
        relative_error = on_all_bins(np.hypot(FORMULA_ERROR, from_bins), valid)
        added["other spectrum"] = curve.level * normal_density(q) * relative_error * change
        for name, shift in added.items():
            shifts[f"{name} of the spectrum" if name in shifts else name] = shift

        to_flat = on_all_bins(moved.to_flat, valid, others=0.0)
        inside_bins = (to_flat * curve.widths / blind_bin) ** 2 / len(noise.parts)
        parts = {key: _moved_part(part, jacobian, inside_bins) for key, part in noise.parts.items()}
        smooth = np.clip(values + jacobian @ np.nan_to_num(noise.smooth - curve.values), 0, 1)
        noise = PropagatedNoise(curve.edges, parts, smooth, to_flat, noise.plateau)
        return replace(derived_curve(values, noise, shifts, [curve]), known_top=curve.known_top)


def _read(given: float | Estimate, name: str) -> Estimate:
    if not isinstance(given, Estimate):
        given = Estimate(given, 0)
    return Estimate(_arguments.number(given.value, name), abs(_arguments.number(given.error, name)))


def for_spectrum(slices: Slices, other: OtherSpectrum) -> Slices:
    """Every slice's efficiency for another spectrum."""
    binning.require_scale(slices.axes[slices.offline], "offline")
    if not slices.unscaled.holds_events:
        cause = "this efficiency holds no events, so the spectrum that it is valid for is unknown"
        raise ValueError(Message(cause, "call for_spectrum on its inputs, and join the results"))
    outcomes = []
    for number, spectrum in enumerate(slices.unscaled.own_spectra(minimum=0)):
        curve = slices.curve(number)
        if curve and spectrum and np.count_nonzero(spectrum.triggered.sumw * curve.valid > 0) > 2:
            outcome = Outcome(
                other.curve(curve, spectrum.triggered), checks=slices.checks_of(number)
            )
        else:
            outcome = Outcome(None, refusal=slices.refusal(number) or "too few bins have events")
        outcomes.append(outcome)
    if not any(outcome.curve for outcome in outcomes):
        raise ValueError(Message(outcomes[0].refusal, "use finer offline bins, or more events"))
    return derived_slices(slices.axes, slices.offline, outcomes, slices.shared)
