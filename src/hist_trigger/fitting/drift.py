"""Test whether independent fits show one and the same turn-on."""

import numpy as np
from scipy import special

from .fitted_curve import FittedCurve

LEVELS = (0.25, 0.75)  # these points hold any model's position and width, and are nearly Gaussian
BELOW_ONE = 3  # plateaus at their limit are not Gaussian; they count if one is so many errors lower
SINGULAR = 1e-9  # a direction with less relative variance is held by fixed parameters


def no_drift_p_value(fits: list[FittedCurve]) -> float:
    """The p-value of a chi-square of the fits about their weighted mean."""
    if len(fits) < 2:
        return np.nan
    cost, values, weights, rank = fits[0].cost, [], [], 0
    heights = [
        np.eye(len(f.parameters))[f.cost.free & (np.array(f.cost.model.names) == "plateau")]
        for f in fits
    ]
    surely = [
        height @ (f.parameters + BELOW_ONE * np.sqrt(np.diag(f.covariance)))
        for f, height in zip(fits, heights, strict=True)
    ]
    kept = slice(None if np.any(np.less(surely, 1)) else 0)
    floor = max(fit.floor / fit.top(fit.parameters) for fit in fits)
    levels = floor + (1 - floor) * np.array(LEVELS)
    for fit, own in zip(fits, heights, strict=True):
        points, gradients = zip(*(fit.point(level, False) for level in levels), strict=True)
        rows = np.vstack([np.array(gradients) / cost.rise.width, height := own[kept]])
        covariance = rows @ fit.covariance @ rows.T
        where = (np.array(points) - cost.rise.middle) / cost.rise.width
        values.append(np.append(where, height @ fit.parameters))
        weights.append(np.linalg.pinv(covariance, rcond=SINGULAR, hermitian=True))
        rank = int(np.linalg.matrix_rank(covariance, rtol=SINGULAR, hermitian=True))
    mean = np.linalg.pinv(sum(weights), rcond=SINGULAR) @ np.einsum("nij,nj->i", weights, values)
    chi2 = np.einsum("ni,nij,nj->", np.array(values) - mean, weights, np.array(values) - mean)
    return float(special.chdtrc(rank * (len(fits) - 1), chi2))
