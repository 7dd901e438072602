"""Test whether independent fits show one and the same turn-on.

Each fit is reduced to a few landmarks x_i with the covariance V_i. With the weights W_i = V_i^-1,

    mean = (sum W_i)^-1 sum W_i x_i        chi2 = sum (x_i - mean) @ W_i @ (x_i - mean)
"""

import numpy as np
from scipy import special

from .._typing import Array
from ..curves.curve import Curve
from ..curves.rise import Rise
from .fitted_curve import FittedCurve

LEVELS = (0.25, 0.75)  # these points hold any model's position and width, and are nearly Gaussian
BELOW_ONE = 3  # plateaus at their limit are not Gaussian; they count if one is so many errors lower
SINGULAR = 1e-9  # a direction with less relative variance is held by fixed parameters


def _free_plateau(fit: FittedCurve) -> int | None:
    """The index of the plateau among the parameters, if it was fitted."""
    names = fit.cost.model.names
    if "plateau" not in names or "plateau" in fit.cost.fixed:
        return None
    return names.index("plateau")


def _is_below_one(fit: FittedCurve) -> bool:
    index = _free_plateau(fit)
    if index is None:
        return False
    error = np.sqrt(fit.covariance[index, index])
    return bool(fit.parameters[index] + BELOW_ONE * error < 1)


def _landmarks(
    fit: FittedCurve, curve: Curve, levels: Array, rise: Rise, with_plateau: bool
) -> tuple[Array, Array]:
    """The points at the levels, in widths of the rise, and any plateau; with their covariance."""
    values = []
    gradients = []
    systematics = []
    for level in levels:
        y, gradient = fit.point(level, absolute=False)
        values.append((y - rise.middle) / rise.width)
        gradients.append(gradient / rise.width)
        if curve.has_systematics:
            systematics.append(curve.systematic_at(np.array(y)) / fit.slope(y) / rise.width)

    plateau = _free_plateau(fit) if with_plateau else None
    if plateau is not None:
        values.append(fit.parameters[plateau])
        gradients.append(np.eye(len(fit.parameters))[plateau])

    jacobian = np.array(gradients)
    covariance = jacobian @ fit.covariance @ jacobian.T
    for index, systematic in enumerate(systematics):
        covariance[index, index] += systematic**2
    return np.array(values), covariance


def no_drift_p_value(fits: list[FittedCurve], curves: list[Curve]) -> float:
    """The p-value of a chi-square of the fits to these curves about their weighted mean.

    Systematic errors count as independent. Each slice weighs its estimators and tests its closure
    by itself, which makes it scatter by more than its statistical error.
    """
    if len(fits) < 2:
        return np.nan
    highest_floor = max(fit.floor / fit.top(fit.parameters) for fit in fits)
    levels = highest_floor + (1 - highest_floor) * np.array(LEVELS)
    with_plateau = any(_is_below_one(fit) for fit in fits)
    rise = fits[0].cost.rise  # the same units for all
    landmarks = [
        _landmarks(fit, curve, levels, rise, with_plateau)
        for fit, curve in zip(fits, curves, strict=True)
    ]
    values = np.array([value for value, _ in landmarks])
    covariances = np.array([covariance for _, covariance in landmarks])

    # The index n runs over the fits, and i and j over the landmarks.
    weights = np.linalg.pinv(covariances, rcond=SINGULAR, hermitian=True)
    weighted_sum = np.einsum("nij,nj->i", weights, values)
    mean = np.linalg.pinv(weights.sum(axis=0), rcond=SINGULAR) @ weighted_sum
    offsets = values - mean
    chi2 = np.einsum("ni,nij,nj->", offsets, weights, offsets)
    free_landmarks = int(np.linalg.matrix_rank(covariances[-1], rtol=SINGULAR, hermitian=True))
    return float(special.chdtrc(free_landmarks * (len(fits) - 1), chi2))
