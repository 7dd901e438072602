"""Cubic B-splines on even knots, and a smoother whose stiffness the data choose."""

import numpy as np

from .._typing import Array

STIFFNESS = 10 ** np.arange(0, 7, 0.5)  # from following every point to a straight line
CURVATURE = 0.05  # the penalty on second differences, against that on third ones


class SplineBasis:
    """B-splines from ``low`` to ``high``, in at most ``most`` parts. They are constant outside."""

    def __init__(self, low: float, high: float, spacing: float, most: int) -> None:
        from scipy.interpolate import BSpline

        parts = int(np.clip(np.ceil((high - low) / spacing), 1, most))
        knots = low + (high - low) / parts * np.arange(-3, parts + 4)
        self.low, self.high, self.size = low, high, parts + 3
        self.peaks: Array = knots[2:-2]  # a coefficient is nearly the spline's value there
        self._splines = BSpline.construct_fast(knots, np.eye(self.size), 3)

    def __call__(self, x: Array) -> Array:
        """The value of each B-spline, in a last dimension."""
        return np.asarray(self._splines(np.clip(x, self.low, self.high)))


def smooth(basis: SplineBasis, x: Array, y: Array, variances: Array) -> Array:
    """The coefficients of a penalised spline, averaged over STIFFNESS by marginal likelihood."""
    design, (second, third) = basis(x), (np.diff(np.eye(basis.size), n, axis=0) for n in (2, 3))
    penalty, target = third.T @ third + CURVATURE * second.T @ second, (y - y.mean()) / variances
    curvatures = design.T / variances @ design + STIFFNESS[:, None, None] * penalty
    fits = np.linalg.solve(curvatures, (target @ design)[:, None])[..., 0]
    evidence = fits @ (target @ design) - np.linalg.slogdet(curvatures)[1]
    evidence += (basis.size - 2) * np.log(STIFFNESS)
    weights = np.exp((evidence - evidence.max()) / 2)
    return np.asarray(weights @ fits / weights.sum() + y.mean())
