"""Profile-likelihood intervals, which cover where a parameter's error is lopsided."""

import numpy as np
from scipy import special

from .._typing import Array, Mask
from ..minimiser import minimize
from .coordinates import builtin_coordinates
from .fitted_curve import FittedCurve

PRECISION = 1e-3  # of the distance to a bound
DOUBLINGS = 40  # of the first step: enough to reach any wall


def profile_interval(fit: FittedCurve, name: str, level: float) -> tuple[float, float]:
    """The values at which the cost, minimised over all else, has risen as far as ``level`` says.

    A side on which it never does ends at the parameter's own limit.
    """
    from scipy.optimize import brentq

    cost, i = fit.cost, fit.cost.model.names.index(name)
    if not (fit.valid and cost.free[i]):
        return float(fit.parameters[i]), float(fit.parameters[i])
    box = cost.coordinates
    if cost.model.builtin:  # with one coordinate for each parameter
        box = builtin_coordinates(cost.model, cost.rise, {"mu"})

    def lowest(start: Array, free: Mask) -> tuple[float, Array]:
        found = minimize(lambda u: cost.expand(*box.parameters(u)), start, free, box.low, box.high)
        return found.value, found.point

    least, best = lowest(np.clip(box.point(fit.parameters), box.low, box.high), cost.free)
    fitted, own = box.point(fit.parameters), np.arange(len(best)) == i
    allowed, others = least + special.chdtri(1, 1 - level), cost.free & ~own

    def excess(value: float) -> float:
        starts = (np.where(own, value, start) for start in (best, fitted))
        return min(lowest(start, others)[0] for start in starts) - float(allowed)

    slope = abs(box.parameters(fitted)[1][i, i])
    first, ends = np.clip(np.sqrt(fit.covariance[i, i]) / slope, PRECISION**3, 1), []
    limits = cost.model.limits[name] or (-np.inf, np.inf)
    for way, wall in ((-1, box.low[i]), (1, box.high[i])):
        inside, end = best[i], limits[int((way > 0) != box.each[i].reciprocal)]
        for step in first * 2.0 ** np.arange(DOUBLINGS):
            outside = np.clip(best[i] + way * step, box.low[i], box.high[i])
            if excess(outside) > 0:
                root = brentq(excess, inside, outside, xtol=PRECISION * first)
                end = box.parameters(np.where(own, root, best))[0][i]
                break
            if (inside := outside) == wall:
                break
        ends.append(float(end))
    return min(ends), max(ends)
