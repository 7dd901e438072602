"""Where a curve reaches a level, from the bins around that place and no model.

A polynomial in probits is fitted to the bins within about one width. That averages over the noise
of fine bins and undoes the averaging of coarse ones, for any smooth turn-on:

    share of the plateau = Phi(probit + b d + c d^2 + e d^3),    d = u - root

Phi is the Gaussian's distribution function, and Phi(probit) is the level. The distance u counts
from the rough crossing in units of the fit's reach, and the root is the point that is sought.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array, Index, Span
from ..curves.curve import Curve
from ..curves.rise import crossing, find_rise
from ..messages import Message, Text
from ..minimiser import Expansion, minimize
from ..numerics import TINY, WIDE_BIN_NODES, centres, gauss_legendre, normal_density
from .choice import FitOptions, fit_one
from .model import BEST
from .sources import FitSources

# The reach of the fit
# Beyond this probit, the width of the rise is measured only towards its middle, as the tail is
# noisy.
CENTRAL_PROBIT = 1.5
# The number of events near a point for which the local fit reaches one probit; with more events it
# reaches less far.
EVENTS = 1000
MOST_REACHES = 1.2  # the local fit takes the bins up to this multiple of its reach from the point
LEAST_BINS = 4  # the fewest bins in the local fit, which are enough for a cubic
# The sum of squares, in events, by which a fit in y or in ln y must beat the other: a Δχ² of about
# 4.
CLEARLY_BETTER = 1

# The fit. Its reach is about one probit, so a slope b far from one is a failure.
LEAST_SLOPE = 0.05
MOST_SLOPE = 5
MOST_HIGHER_TERM = 1  # the limit of the coefficients c and e; a larger one would outweigh the slope
# A higher term lessens the bias. For a line, a parabola and a cubic, these are the numbers of
# parameters, each with the largest error of the first fit, in reaches, at which it is affordable.
AFFORDABLE = {2: np.inf, 3: 0.3, 4: 0.025}
LINE = 2  # the parameters of a straight line

# The error, in reaches. A large one also means that the slope is uncertain, or that the curve
# bends within it. These numbers make the pulls of the coverage study one wide.
SLOPE_FACTOR = 5  # the relative error of the local slope, over the point's error in reaches
# The point's error, in reaches, at which the allowance for the slope stops growing.
SLOPE_LIMIT = 0.15
BEND_LIMIT = 0.5  # the point's error, in reaches, at which the allowance for a bend stops growing
LINE_BIAS = 0.25  # the bias of a straight line in probits, which ignores any bend, in reaches
VAGUE = 2  # a point whose error exceeds this many widths of the rise should not be quoted
# A point should not be quoted if the plateau's error is this multiple of the level's distance below
# it.
VAGUE_PLATEAU = 4


class _Bins(NamedTuple):
    """Some bins of a curve, with their values as shares of its plateau."""

    indices: Index
    in_logs: bool  # whether the next two are those of ln y
    y: Array
    widths: Array
    shares: Array
    weights: Array  # the events that each would hold on the plateau

    def crossing(self, level: float) -> float:
        return float(crossing(self.y, self.shares, self.weights, level))


class _Root(NamedTuple):
    """The outcome of a local fit."""

    place: float  # in reaches from the rough crossing
    by_shares: Array  # its derivative by the share of each bin
    fitted_shares: Array


def _bins_of(curve: Curve, indices: Index, in_logs: bool) -> _Bins:
    edges = curve.log_edges if in_logs else curve.value_edges
    assert edges is not None
    return _Bins(
        indices=indices,
        in_logs=in_logs,
        y=centres(edges)[indices],
        widths=np.diff(edges)[indices],
        shares=curve.uniform_values[indices] / max(curve.level, TINY),
        weights=curve.trials[indices] * curve.level,
    )


def _reach(bins: _Bins, level: float, rough: float) -> float:
    """How far from the ``rough`` crossing the fit goes: about one probit, and less if it can."""
    probit = special.ndtri(level)
    outermost = max(abs(probit), CENTRAL_PROBIT)
    neighbours = [other for other in (probit - 1, probit + 1) if abs(other) < outermost]
    reach = min(abs(bins.crossing(special.ndtr(other)) - rough) for other in neighbours)

    # The bias grows as the fourth power of the reach, and the noise falls as its square root.
    # They balance at a reach that goes as the inverse ninth root of the events that tell.
    distances = np.abs(bins.y - rough)
    events = bins.weights[distances <= reach].sum() * 4 * level * (1 - level) ** 2
    reach *= min((EVENTS / max(events, 1)) ** (1 / 9), 1)

    # A small sample reaches out until it has EVENTS, but no further than the rise is wide.
    rise_width = find_rise(bins.y, bins.widths, bins.shares, bins.weights, 1).width
    nearest_first = np.argsort(distances)
    collected = np.cumsum(bins.weights[nearest_first])
    enough = distances[nearest_first][np.searchsorted(collected[:-1], EVENTS)]
    reach = max(reach, min(enough, rise_width))
    return float(reach)


def _nodes(curve: Curve, bins: _Bins) -> tuple[Array, Array]:
    """Offline values in one row for each bin, and the share of the bin's events at each."""
    (offsets,), (weights,) = gauss_legendre(np.array([-0.5, 0.5]), WIDE_BIN_NODES)
    if curve.discrete:
        offsets = np.zeros(WIDE_BIN_NODES)
    y = bins.y[:, None] + bins.widths[:, None] * offsets
    if bins.in_logs:
        weights = weights * curve.inside.density(np.exp(y)) * np.exp(y - bins.y[:, None])
    else:
        weights = weights * curve.inside.density(y)
    return y, weights / weights.sum(axis=1, keepdims=True)


def _local_fit(
    bins: _Bins, u: Array, node_weights: Array, probit: float, terms: int
) -> _Root | None:
    """Fit the first ``terms`` parameters of (root, b, c, e), with each bin's nodes at ``u``."""

    def means_and_slopes(parameters: Array) -> tuple[Array, Array]:
        root, b, c, e = parameters
        d = u - root
        z = probit + d * (b + d * (c + d * e))
        z_by_root = -b - d * (2 * c + 3 * e * d)
        z_by_parameters = np.array([z_by_root, d, d * d, d**3])
        means = np.sum(special.ndtr(z) * node_weights, axis=-1)
        slopes = np.sum(normal_density(z) * node_weights * z_by_parameters, axis=-1)
        return means, slopes.T

    def expand(parameters: Array) -> Expansion:
        means, slopes = means_and_slopes(parameters)
        residuals = means - bins.shares
        weighted = bins.weights * residuals
        curvature = slopes.T * bins.weights @ slopes
        return Expansion(float(weighted @ residuals), weighted @ slopes, curvature)

    start = np.array([0.0, 1.0, 0.0, 0.0])
    low = np.array([u.min(), LEAST_SLOPE, -MOST_HIGHER_TERM, -MOST_HIGHER_TERM])
    high = np.array([u.max(), MOST_SLOPE, MOST_HIGHER_TERM, MOST_HIGHER_TERM])
    best = minimize(expand, start, np.arange(len(start)) < terms, low, high)
    if not best.converged or (best.point <= low).any() or (best.point >= high).any():
        return None

    # Weighted least squares move the parameters by (J^T W J)^-1 J^T W times a change of the data.
    means, slopes = means_and_slopes(best.point)
    inverse = np.linalg.pinv(best.curvature[:terms, :terms])
    by_shares = inverse[0] @ (slopes.T * bins.weights)[:terms]
    return _Root(float(best.point[0]), by_shares, means)


def _misfit_of_line(curve: Curve, bins: _Bins) -> float:
    """The sum of squared residuals, in events, of an error function on the scale of the bins."""
    rise = find_rise(bins.y, bins.widths, bins.shares, bins.weights, 1)
    nodes, node_weights = _nodes(curve, bins)
    root = _local_fit(bins, (nodes - rise.middle) / rise.width, node_weights, 0, LINE)
    if root is None:
        return np.inf
    return float(bins.weights @ (root.fitted_shares - bins.shares) ** 2)


def _on_best_scale(curve: Curve, indices: Index) -> _Bins:
    """Logarithmic bins are read in ln y, unless the turn-on is clearly more Gaussian in y.

    If they start at zero, it must be clearly more Gaussian in ln y.
    """
    linear = _bins_of(curve, indices, in_logs=False)
    if curve.log_edges is None:
        return linear
    logarithmic = _bins_of(curve, indices, in_logs=True)
    starts_at_zero = curve.edges[0] <= 0
    usual = linear if starts_at_zero else logarithmic
    other = logarithmic if starts_at_zero else linear
    is_better = _misfit_of_line(curve, other) + CLEARLY_BETTER < _misfit_of_line(curve, usual)
    return other if is_better else usual


def _by_values(curve: Curve, bins: _Bins, root: _Root) -> Array:
    """The root's derivative by each value of the curve, directly and through the plateau."""
    gradient = -(root.by_shares @ root.fitted_shares) * curve.level_gradient
    gradient[bins.indices] += root.by_shares
    return np.asarray(gradient / curve.level)


def _widened(error: float, probit: float, terms: int) -> float:
    """A linear error in reaches, with what the linear propagation leaves out."""
    for_slope = math.hypot(1, SLOPE_FACTOR * min(error, SLOPE_LIMIT))
    for_bend = 1 + abs(probit) * min(error, BEND_LIMIT)
    bias = LINE_BIAS if terms == LINE else 0
    return math.hypot(error * max(for_slope, for_bend), bias)


def _systematic_error(curve: Curve, rising: Span | None, y: float, level: float) -> float:
    """The systematic uncertainty of the point ``y``, from a fit to the ``rising`` part.

    It depends on the curve's slope, which the few bins near a high point give only to 30%.
    """
    options = FitOptions.read(BEST, rising, None, None, floor=False)
    fit = fit_one(replace(curve, falls_from=np.inf), options)
    return FitSources(fit, curve).point_error(y, level) if fit.valid else np.inf


def _rough_crossing(curve: Curve, bins: _Bins, level: float) -> float:
    rough = bins.crossing(level)
    if not bins.y[0] < rough < bins.y[-1]:
        cause = (
            f"the curve does not cross {level:g} of its plateau between its valid bins, from "
            f"{curve.centres[bins.indices[0]]:.6g} to {curve.centres[bins.indices[-1]]:.6g}"
        )
        use_a_fit = Text("use fit(...).point()", "quote the fit's points")
        raise ValueError(Message(cause, "if it is sliced or too noisy, " + use_a_fit))
    return rough


def point(curve: Curve, level: float, total: bool) -> tuple[float, float]:
    """The offline value at which the curve reaches ``level`` of its plateau, and its error."""
    has_shifts = total and curve.known_shifts()
    rising = None if np.isinf(curve.falls_from) else (curve.edges[0], curve.falls_from)
    valid = _on_best_scale(curve, np.flatnonzero(curve.select(rising)))
    rough = _rough_crossing(curve, valid, level)
    bin_width = float(np.interp(rough, valid.y, valid.widths))
    reach = max(_reach(valid, level, rough), bin_width / 2)

    distances = np.abs(valid.y - rough)
    furthest = max(MOST_REACHES * reach, np.sort(distances)[:LEAST_BINS][-1])
    near = _bins_of(curve, valid.indices[distances <= furthest], valid.in_logs)
    nodes, node_weights = _nodes(curve, near)
    u = (nodes - rough) / reach
    probit = float(special.ndtri(level))

    # If no fit succeeds, the bins do not resolve the curve, and the point is anywhere in reach.
    value = rough
    error = max(reach, bin_width) / math.sqrt(3)
    first_error = 0.0
    for terms, affordable in AFFORDABLE.items():
        if len(near.y) < terms or first_error > affordable:
            break
        root = _local_fit(near, u, node_weights, probit, terms)
        if root is None:
            continue
        gradient = _by_values(curve, near, root)
        linear_error = math.sqrt(max(curve.variance_of(gradient), 0))
        if not 0 < linear_error * reach < np.ptp(valid.y):
            continue
        value = rough + root.place * reach
        error = _widened(linear_error, probit, terms) * reach
        first_error = first_error or linear_error

    place = math.exp(value) if valid.in_logs else value
    error *= place if valid.in_logs else 1
    systematic = _systematic_error(curve, rising, place, level) if has_shifts else 0
    return place, math.hypot(error, systematic)


def why_vague(curve: Curve, level: float, error: float) -> Message | None:
    """Why a point should not be quoted, if its error is far larger than the rise is wide."""
    rise = curve.rough_rise()
    if not error > VAGUE * rise.width:
        return None
    return _cannot_give(
        level, f"its error of {error:.2g} is {error / rise.width:.0f} times the width of the rise"
    )


def why_plateau_is_vague(curve: Curve, level: float) -> Message | None:
    """Why a point should not be quoted, if the plateau is too uncertain to tell its level."""
    plateau = curve.plateau
    if curve.known_top or not plateau.error > VAGUE_PLATEAU * (1 - level) * plateau.height:
        return None
    return _cannot_give(level, f"its plateau is known only to {plateau.error / plateau.height:.0%}")


def _cannot_give(level: float, reason: str) -> Message:
    cause = f"the sample cannot give the {100 * level:g}% point: {reason}"
    return Message(cause, "ask for a level nearer to 50%, or use more events")
