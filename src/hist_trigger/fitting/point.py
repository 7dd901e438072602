"""Where a curve reaches a level, from the bins around that place and no model.

A polynomial in probits is fitted to the bins within about one width. That averages over the noise
of fine bins and undoes the averaging of coarse ones, for any smooth turn-on. Distances u count
from the rough crossing, in units of the fit's reach.
"""

import math

import numpy as np
from scipy import special

from .._typing import Array
from ..curves.curve import Curve
from ..curves.rise import crossing, find_rise
from ..minimiser import Expansion, minimize
from ..numerics import TINY, gauss_legendre, normal_density

(NODES,), (WEIGHTS,) = gauss_legendre(np.array([-0.5, 0.5]), 8)  # a bin may span several widths
SLOPES = (0.05, 5)  # the reach is about one probit, so a slope far from one is a failure
CENTRAL = 1.5  # further out only the probit towards the middle stands clear of the noise
EVENTS = 1000  # with more the reach shrinks, and with fewer it grows
HIGH, HIGH_REACH = 0.9, 0.8  # above this level few events fail, so reach for this share of a width
MARGIN, LEAST_BINS = 1.2, 4  # bins count up to this many reaches, and enough for a cubic
# A higher term lessens the bias. It is taken while the line's error, in reaches, is below this.
AFFORDABLE = {2: np.inf, 3: 0.3, 4: 0.025}
# A large error also means that the slope is uncertain, or that the curve bends within it. These
# make the pulls of the coverage study one wide: the factor on the error and where it stops growing
# for the slope, that limit for the bend, and the bend that a line leaves out altogether.
SLOPE_FACTOR, MOST_SLOPE, MOST_BEND, LINE_BIAS = 5, 0.15, 0.5, 0.25


def _local_fit(
    u: Array, inside: Array, shares: Array, weights: Array, probit: float, terms: int
) -> tuple[float, Array, Array] | None:
    """Fit Phi(probit + b d + c d^2 + e d^3), with d = u - root, averaged over each bin's nodes.

    Returns the root, its gradient by the shares and the fitted shares, or None if it fails.
    """

    def model(point: Array) -> tuple[Array, Array]:
        (b, c, e), d = point[1:], u - point[0]
        z = probit + d * (b + d * (c + d * e))
        by_all = np.array([-b - d * (2 * c + 3 * e * d), d, d * d, d**3])
        return np.sum(special.ndtr(z) * inside, axis=-1), np.sum(
            normal_density(z) * inside * by_all, axis=-1
        ).T

    def expand(point: Array) -> Expansion:
        means, slopes = model(point)
        residuals = weights * (means - shares)
        return float(residuals @ (means - shares)), residuals @ slopes, slopes.T * weights @ slopes

    low, high = np.array([(u.min(), u.max()), SLOPES, (-1, 1), (-1, 1)]).T
    best = minimize(expand, np.array([0.0, 1, 0, 0]), np.arange(4) < terms, low, high)
    if not best.converged or (best.point <= low).any() or (best.point >= high).any():
        return None
    means, slopes = model(best.point)
    gradient = np.linalg.pinv(best.curvature[:terms, :terms])[0] @ (slopes.T * weights)[:terms]
    return float(best.point[0]), gradient, means


def _reach(y: Array, widths: Array, shares: Array, weights: Array, level: float) -> float:
    """How far from the crossing the local fit goes: about one probit, and less if it can."""
    probit, rough = special.ndtri(level), crossing(y, shares, weights, level)
    others = [other for other in (probit - 1, probit + 1) if abs(other) < max(abs(probit), CENTRAL)]
    reach = min(abs(crossing(y, shares, weights, special.ndtr(z)) - rough) for z in others)
    distance, rise_width = np.abs(y - rough), find_rise(y, widths, shares, weights, 1).width
    # The bias grows as the fourth power of the reach, and the noise falls as its square root.
    events = weights[distance <= reach].sum() * 4 * level * (1 - level) ** 2
    reach *= min((EVENTS / max(events, 1)) ** (1 / 9), 1)
    order = np.argsort(distance)
    enough = distance[order][np.searchsorted(np.cumsum(weights[order])[:-1], EVENTS)]
    high = HIGH_REACH * rise_width * (level > HIGH and events < EVENTS)
    return float(max(reach, min(enough, rise_width), high))


def point(curve: Curve, level: float, total: bool) -> tuple[float, float]:
    """The offline value at which the curve reaches ``level`` of its plateau, and its error."""
    shifts = np.nan_to_num(list(curve.shifts().values()) if total else []).reshape(
        -1, len(curve.values)
    )
    valid = np.flatnonzero(curve.select(None))
    y, widths, top = curve.centres[valid], np.diff(curve.edges)[valid], curve.level
    shares, weights = curve.uniform_values[valid] / max(top, TINY), curve.trials[valid] * top
    if not y[0] < (rough := crossing(y, shares, weights, level)) < y[-1]:
        raise ValueError(
            f"the curve does not cross {level:g} of its plateau between its valid bins, from "
            f"{y[0]:.6g} to {y[-1]:.6g}; if it is sliced or too noisy, use fit(...).point()"
        )
    probit, width = float(special.ndtri(level)), float(np.interp(rough, y, widths))
    distance, reach = np.abs(y - rough), max(_reach(y, widths, shares, weights, level), width / 2)
    near = distance <= max(MARGIN * reach, np.sort(distance)[:LEAST_BINS][-1])
    nodes = y[near, None] + widths[near, None] * NODES * (not curve.discrete)
    u, inside = (nodes - rough) / reach, WEIGHTS * curve.inside.density(nodes)
    inside /= inside.sum(axis=1, keepdims=True)
    # If no fit succeeds, the bins do not resolve the curve, and the point is anywhere in reach.
    best, first_error = (rough, max(reach, width) / np.sqrt(3)), 0.0
    for terms, affordable in AFFORDABLE.items():
        if near.sum() < terms or first_error > affordable:
            break
        if local := _local_fit(u, inside, shares[near], weights[near], probit, terms):
            root, by_shares, means = local
            gradient = -(by_shares @ means) * curve.level_gradient
            gradient[valid[near]] += by_shares
            error = float(np.sqrt(max(curve.variance_of(gradient / top), 0)))
            slope = np.hypot(1, SLOPE_FACTOR * min(error, MOST_SLOPE))
            factor = max(slope, 1 + abs(probit) * min(error, MOST_BEND))
            if 0 < error * reach < np.ptp(y):
                parts = [error * factor, LINE_BIAS * (terms == 2), *(shifts @ gradient / top)]
                best, first_error = (
                    (rough + root * reach, math.hypot(*parts) * reach),
                    first_error or error,
                )
    return best
