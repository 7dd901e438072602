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
    """Fit Phi(probit + a polynomial in u - root), averaged over the nodes ``u`` of each bin.

    Returns the root, its gradient by the shares and the fitted shares, or None if it fails.
    """

    def model(point: Array) -> tuple[Array, Array]:
        root, b, c, e = point
        d = u - root
        z = probit + d * (b + d * (c + d * e))
        density = np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi) * _WEIGHTS / 2
        slopes = (density * np.array([-b - d * (2 * c + 3 * e * d), d, d * d, d**3])).sum(axis=2).T
        return special.ndtr(z) @ _WEIGHTS / 2, slopes

    def expand(point: Array) -> Expansion:
        means, slopes = model(point)
        residuals = weights * (means - shares)
        return float(residuals @ (means - shares)), residuals @ slopes, slopes.T * weights @ slopes

    free = np.arange(4) < terms
    low, high = np.array([u.min(), 0.05, -1, -1]), np.array([u.max(), 5, 1, 1])
    best = descend(expand, np.array([0.0, 1, 0, 0]), free, low, high)
    if not best.converged or (best.point <= low).any() or (best.point >= high).any():
        return None
    means, slopes = model(best.point)
    gradient = np.linalg.pinv(best.curvature[:terms, :terms])[0] @ (slopes.T * weights)[:terms]
    return float(best.point[0]), gradient, means


def _reach(y: Array, widths: Array, shares: Array, weights: Array, level: float) -> float:
    """How far from the crossing the local fit goes: about one probit, and less if it can."""
    probit, rough = special.ndtri(level), crossing(y, shares, weights, level)
    # In the tails only the crossing towards the middle stands clear of the noise.
    others = [other for other in (probit - 1, probit + 1) if abs(other) < max(abs(probit), 1.5)]
    reach = min(abs(crossing(y, shares, weights, special.ndtr(z)) - rough) for z in others)
    distance = np.abs(y - rough)
    # The bias grows as the fourth power of the reach, and the noise falls as its square root.
    events = weights[distance <= reach].sum() * 4 * level * (1 - level) ** 2
    reach *= min((1000 / max(events, 1)) ** (1 / 9), 1)
    # Noise can put the crossings together, so also reach for 1,000 events, within the rise.
    order = np.argsort(distance)
    enough = distance[order][min(int(np.searchsorted(np.cumsum(weights[order]), 1000)), len(y) - 1)]
    rise = find_rise(y, widths, shares, weights, 1).width
    return float(max(reach, min(enough, rise), 0.8 * rise * (level > 0.9 and events < 1000)))


def point(curve: Curve, level: float) -> tuple[float, float]:
    """The offline value at which the curve reaches ``level`` of its plateau, and its error.

    A cubic in probit space is fitted to the bins within about one width. That averages over
    the noise of fine bins and undoes the averaging of coarse ones, for any smooth turn-on.
    """
    valid = np.flatnonzero(curve.select(None, limit=False))
    top, top_gradient = curve.level
    y, widths = curve.centres[valid], np.diff(curve.edges)[valid]
    shares, weights = curve.even_values[valid] / max(top, 1e-300), curve.precision[valid] * top
    rough = crossing(y, shares, weights, level)
    if not y[0] < rough < y[-1]:
        raise ValueError(
            f"the curve does not cross {level:g} of its plateau between its valid bins, from "
            f"{y[0]:.6g} to {y[-1]:.6g}; if it is sliced or too noisy, use fit(...).point()"
        )
    probit, width = float(special.ndtri(level)), float(np.interp(rough, y, widths))
    distance = np.abs(y - rough)
    reach = max(_reach(y, widths, shares, weights, level), width / 2)
    near = distance <= max(1.2 * reach, np.sort(distance)[:4][-1])
    u = (y[near, None] + widths[near, None] * _NODES / 2 - rough) / reach
    best: tuple[float, float, float] | None = None
    # A higher term lessens the bias. The straight line, whose error is the steadiest, tells how
    # many the data can afford.
    for terms, affordable in ((2, np.inf), (3, 0.3), (4, 0.025)):
        if near.sum() < terms or (best and best[2] > affordable):
            break
        if found := _local(u, shares[near], weights[near], probit, terms):
            root, by_shares, means = found
            gradient = -(by_shares @ means) * top_gradient
            gradient[valid[near]] += by_shares
            error = float(np.sqrt(max(curve.variance_of(gradient / top), 0)))
            # A large error also means that the slope is uncertain, or that the curve bends within
            # it. A line leaves that bend out altogether.
            factor = max(np.hypot(1, 5 * min(error, 0.15)), 1 + abs(probit) * min(error, 0.5))
            total = np.hypot(error * factor, 0.25 * (terms == 2))
            if 0 < error * reach < np.ptp(y):
                best = rough + root * reach, float(total * reach), best[2] if best else error
    if best:
        return best[:2]
    # The bins do not resolve the curve here.
    return rough, max(reach, width) / np.sqrt(3)
