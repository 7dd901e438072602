"""Test whether independent fits show one and the same turn-on."""

import numpy as np
from scipy import special

from .fitted import Fitted

LEVELS = (0.25, 0.75)
"""These two points hold the position and the width of any model, and are nearly Gaussian."""


def no_drift_p_value(fits: list[Fitted]) -> float:
    """The p-value of a chi-square of the fits about their weighted mean."""
    if len(fits) < 2:
        return np.nan
    problem = fits[0].problem
    heights = np.zeros((0, len(problem.free)))
    if "plateau" in problem.model.names and "plateau" not in problem.fixed:
        # Plateaus at their limit of 1 are not Gaussian, so they count only if one is clearly lower.
        i = problem.model.names.index("plateau")
        solutions = [fit.solution for fit in fits]
        if any(1 - s.parameters[i] > 3 * np.sqrt(s.covariance[i, i]) for s in solutions):
            heights = np.eye(len(problem.free))[i : i + 1]
    values, weights, rank = [], [], 0
    for fit in fits:
        points, gradients = zip(*(fit.point(level, False) for level in LEVELS), strict=True)
        rows = np.vstack([np.array(gradients) / problem.rise.width, heights])
        covariance = rows @ fit.solution.covariance @ rows.T
        where = (np.array(points) - problem.rise.middle) / problem.rise.width
        values.append(np.append(where, heights @ fit.solution.parameters))
        weights.append(np.linalg.pinv(covariance, rcond=1e-9, hermitian=True))
        rank = int(np.linalg.matrix_rank(covariance, rtol=1e-9, hermitian=True))
    mean = np.linalg.pinv(sum(weights), rcond=1e-9) @ np.einsum("nij,nj->i", weights, values)
    residuals = np.array(values) - mean
    chi2 = np.einsum("ni,nij,nj->", residuals, weights, residuals)
    return float(special.chdtrc(rank * (len(fits) - 1), chi2))
