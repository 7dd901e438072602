"""Test whether independent fits show one and the same turn-on."""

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
    """The place of that parameter, if there is one."""
    names = fit.cost.model.names
    return names.index("plateau") if "plateau" in set(names) - set(fit.cost.fixed) else None


def _below_one(fit: FittedCurve) -> bool:
    i = _free_plateau(fit)
    return i is not None and fit.parameters[i] + BELOW_ONE * fit.covariance[i, i] ** 0.5 < 1


def _landmarks(
    fit: FittedCurve, curve: Curve, levels: Array, rise: Rise, height: bool
) -> tuple[Array, Array]:
    """The points at the levels, in widths of the rise, and any plateau; with their covariance."""
    points = [fit.point(level, False) for level in levels]
    values = [(y - rise.middle) / rise.width for y, _ in points]
    rows = [gradient / rise.width for _, gradient in points]
    if height and (i := _free_plateau(fit)) is not None:
        values.append(fit.parameters[i])
        rows.append(np.eye(len(fit.parameters))[i])
    gradients = np.array(rows)
    covariance = gradients @ fit.covariance @ gradients.T
    for i, (y, _) in enumerate(points if curve.has_systematics else ()):
        covariance[i, i] += (curve.systematic_at(np.array(y)) / fit.slope(y) / rise.width) ** 2
    return np.array(values), covariance


def no_drift_p_value(fits: list[FittedCurve], curves: list[Curve]) -> float:
    """The p-value of a chi-square of the fits to these curves about their weighted mean.

    Systematic errors count as independent. Each slice weighs its estimators and tests its closure
    by itself, which makes it scatter by more than its statistical error.
    """
    if len(fits) < 2:
        return np.nan
    floor = max(fit.floor / fit.top(fit.parameters) for fit in fits)
    levels, heights = floor + (1 - floor) * np.array(LEVELS), any(map(_below_one, fits))
    rise = fits[0].cost.rise
    parts = [_landmarks(*pair, levels, rise, heights) for pair in zip(fits, curves, strict=True)]
    values, covariances = (np.array(part) for part in zip(*parts, strict=True))
    weights = np.linalg.pinv(covariances, rcond=SINGULAR, hermitian=True)
    rank = int(np.linalg.matrix_rank(covariances[-1], rtol=SINGULAR, hermitian=True))
    weighted = np.einsum("nij,nj->i", weights, values)
    offsets = values - np.linalg.pinv(weights.sum(axis=0), rcond=SINGULAR) @ weighted
    chi2 = np.einsum("ni,nij,nj->", offsets, weights, offsets)
    return float(special.chdtrc(rank * (len(fits) - 1), chi2))
