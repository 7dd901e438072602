"""A curve without the noise of single bins, and its course inside them.

Weights that follow a bin's own fluctuation would bias a fit, so they are taken from this curve.
"""

from functools import partial

import numpy as np
from scipy import special

from .._typing import Array, Function, Index
from ..numerics import WIDE_BIN_NODES, gauss_legendre, on_all_bins, through
from ..significance import EVIDENCE
from .curve import Curve

RARE_EVENTS = 10  # the window around a bin grows until this many events have passed and failed
GROWTH = 1.4  # the factor by which that window grows in a step; more would overshoot into the rise
FAR_TAIL = 1e-6  # an efficiency that is nearer to 0 or 1 has no useful probit
ROUNDS = 3  # iterations that adjust a curve to its bin means; more would follow their noise
RISE = 0.05  # the rise of a curve runs from this share of its plateau to one less this share
OWN_NOISE = 0.5  # a curve's bins scatter if this share of its variance on the rise is uncorrelated


def bins_scatter(curve: Curve) -> bool:
    """Whether the rise has the noise of single bins, as that of a fitted model has not."""
    shares = np.nan_to_num(curve.values / curve.level)
    on_rise = (shares > RISE) & (shares < 1 - RISE)
    own_variance = curve.covariance.diagonal[on_rise].sum()
    return curve.for_flat_spectrum or own_variance > OWN_NOISE * curve.variances[on_rise].sum()


def _sums_around(values: Array, reach: int) -> Array:
    """The sum of the bins within ``reach`` of each, without that bin."""
    cumulative = np.append(0, np.cumsum(values))
    bins: Index = np.arange(len(values))
    stop = np.minimum(bins + reach + 1, len(values))
    return np.asarray(cumulative[stop] - cumulative[np.maximum(bins - reach, 0)] - values)


def smooth_values(curve: Curve) -> Array:
    """What the neighbours of each bin say of its efficiency. NaN where it is not valid."""
    if curve.known_top and not curve.for_flat_spectrum:  # it follows a fitted model
        return curve.values
    valid = curve.valid
    values = curve.values[valid]
    trials = curve.trials[valid]
    nearby = np.full(len(values), np.nan)
    reach = 1
    while np.isnan(nearby).any():
        events = _sums_around(trials, reach)
        passed = _sums_around(trials * values, reach)
        rarer = passed if curve.for_flat_spectrum else np.minimum(passed, events - passed)
        settled = np.isnan(nearby) & ((rarer >= RARE_EVENTS) | (reach >= len(values)))
        nearby[settled] = ((passed + 0.5) / (events + 1))[settled]
        reach = int(np.ceil(GROWTH * reach))

    allowed = EVIDENCE * np.sqrt(curve.variances[valid] + trials**-2)
    held = np.clip(nearby, values - allowed, values + allowed)
    return on_all_bins(np.clip(held, FAR_TAIL, 1 - FAR_TAIL), valid)


def probits(shares: Array) -> Array:
    """The z at which a Gaussian reaches each share."""
    return np.asarray(special.ndtri(np.clip(shares, FAR_TAIL, 1 - FAR_TAIL)))


def slopes_of(values: Array, y: Array) -> Array:
    """The derivative by ``y`` of the finite values, and zero for the others."""
    known = np.isfinite(values)
    slopes = np.zeros(len(values))
    if np.count_nonzero(known) > 1:
        slopes[known] = np.gradient(values[known], y[known])
    return slopes


def events_between(curve: Curve, edges: Array) -> tuple[Array, Array]:
    """The curve's events between ``edges``, in any normalisation, and their mean offline value."""
    nodes, weights = gauss_legendre(edges, WIDE_BIN_NODES)
    weights = weights * curve.inside.density(nodes.ravel()).reshape(nodes.shape)
    events = weights.sum(axis=1)
    return events, np.sum(weights * nodes, axis=1) / events


def probit_course(nodes: Array, weights: Array, shares: Array) -> Function:
    """The probit as a function of the offline value, for a curve with these ``shares`` in its bins.

    Each bin has a row of ``nodes``, and the ``weights`` are the shares of its events at them. The
    probit is taken as straight between the places where each bin's events lie. Its heights there
    are adjusted until its means over those events are the shares.
    """
    places = np.sum(weights * nodes, axis=1)
    wanted = probits(shares)
    heights = wanted
    for _ in range(ROUNDS):
        means = np.sum(weights * special.ndtr(through(places, heights, nodes)), axis=1)
        heights = heights + wanted - probits(means)
    return partial(through, places, heights)


def flat_offsets(curve: Curve, smooth: Array) -> Array:
    """The change of each ``smooth`` value if the spectrum were flat inside its bin."""
    known = np.isfinite(smooth)
    if curve.inside.log_spectrum is None or np.count_nonzero(known) < 2:
        return np.nan_to_num(curve.uniform_values - curve.values)
    y, flat = (rows[known] for rows in gauss_legendre(curve.edges, WIDE_BIN_NODES))
    real = flat * curve.inside.density(y)
    flat /= flat.sum(axis=1, keepdims=True)
    real /= real.sum(axis=1, keepdims=True)
    u = y
    if curve.log_edges is not None:
        u = np.log(np.maximum(y, np.exp(curve.log_edges[0])))
    top = np.nanmax(smooth)
    shares = special.ndtr(probit_course(u, real, smooth[known] / top)(u))
    return on_all_bins(top * np.sum((flat - real) * shares, axis=1), known, others=0.0)
