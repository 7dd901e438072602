"""Where a curve reaches a level, from the bins around that place alone."""

import numpy as np
from scipy import special

from .._typing import Array
from ..methods.curve import Curve
from ..methods.rise import crossing, find_rise
from .minimise import descend
from .statistics import Expansion

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def _local(
    u: Array, shares: Array, weights: Array, probit: float, terms: int
) -> tuple[float, Array, Array] | None:
    """Fit Phi(probit + b (u - root) + c (u - root)^2), averaged over the nodes ``u`` of each bin.

    Returns the root, its gradient by the shares and the fitted shares, or None if it fails.
    """

    def model(point: Array) -> tuple[Array, Array]:
        root, b, c = point
        d = u - root
        z = probit + d * (b + c * d)
        density = np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi) * _WEIGHTS / 2
        slopes = (density * np.array([-b - 2 * c * d, d, d * d])).sum(axis=2).T
        return special.ndtr(z) @ _WEIGHTS / 2, slopes

    def expand(point: Array) -> Expansion:
        means, slopes = model(point)
        residuals = weights * (means - shares)
        return float(residuals @ (means - shares)), residuals @ slopes, slopes.T * weights @ slopes

    free = np.arange(3) < terms
    low, high = np.array([u.min(), 0.05, -0.4]), np.array([u.max(), 5, 0.4])
    best = descend(expand, np.array([0.0, 1, 0]), free, low, high)
    if not best.converged or (best.point <= low).any() or (best.point >= high).any():
        return None
    means, slopes = model(best.point)
    gradient = np.linalg.pinv(best.curvature[:terms, :terms])[0] @ (slopes.T * weights)[:terms]
    return float(best.point[0]), gradient, means


def point(curve: Curve, level: float) -> tuple[float, float]:
    """The offline value at which the curve reaches ``level`` of its plateau, and its error.

    A parabola in probit space is fitted to the bins within about one width. That averages over
    the noise of fine bins and undoes the averaging of coarse ones, for any smooth turn-on.
    """
    valid = np.flatnonzero(curve.select(None, limit=False))
    top, top_gradient = curve.level
    y, widths = curve.centres[valid], np.diff(curve.edges)[valid]
    shares, weights = curve.even_values[valid] / max(top, 1e-300), curve.precision[valid]
    rough = crossing(y, shares, weights, level)
    if not y[0] < rough < y[-1]:
        raise ValueError(
            f"the curve does not cross {level:g} of its plateau between its valid bins, from "
            f"{y[0]:.6g} to {y[-1]:.6g}; widen the slice, or extrapolate with fit(...).point()"
        )
    probit, width = float(special.ndtri(level)), float(np.interp(rough, y, widths))
    inner = special.ndtr(probit - np.copysign(1, probit))
    reach = max(abs(rough - crossing(y, shares, weights, inner)), width / 2)
    distance = np.abs(y - rough)
    # Noise can put the two crossings together, so also reach for 300 events, within the rise.
    order = np.argsort(distance)
    enough = distance[order][min(np.searchsorted(np.cumsum(weights[order]), 300), len(y) - 1)]
    rise = find_rise(y, widths, shares, weights, 1).width
    reach = max(reach, min(enough, 1.5 * rise), 0.8 * rise * (level >= 0.5))
    near = distance <= max(1.2 * reach, np.sort(distance)[:4][-1])
    u = (y[near, None] + widths[near, None] * _NODES / 2 - rough) / reach
    # Beyond the crossing, a noisy curve near 0 or 1 cannot tell a parabola from a line.
    for terms in (3, 2):
        found = _local(u, shares[near], weights[near], probit, terms)
        if found is None or near.sum() < terms:
            continue
        root, by_shares, means = found
        gradient = -(by_shares @ means) * top_gradient
        gradient[valid[near]] += by_shares
        error = np.sqrt(max(curve.variance_of(gradient / top), 0))
        if 0 < error < (0.25 if terms == 3 else np.inf) and error * reach < np.ptp(y):
            return rough + root * reach, float(error * reach)
    # The bins do not resolve the curve here.
    return rough, max(reach, width) / np.sqrt(3)
