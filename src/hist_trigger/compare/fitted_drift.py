"""How fitted turn-ons differ, for curves whose events cannot be compared directly.

Each fit r is reduced to the vector x_r of two points and any measured plateau, with the covariance
C_r. It enters the drift test as the score U_r = V_r (x_r - the median of all x), with the
information V_r = C_r^-1.
"""

from dataclasses import replace

import numpy as np

from .._typing import Array
from ..curves.covariance import Covariance
from ..curves.curve import Curve
from ..curves.fit_data import GaussianData
from ..curves.propagation import unshared_covariances
from ..fitting.fitted_curve import FittedCurve
from ..fitting.sources import FitSources
from ..numerics import SINGULAR, whitening
from .drift import Scores

# The points at these levels hold any model's position and width, and are nearly Gaussian.
LEVELS = (0.25, 0.75)


def _with_only(noise: Covariance, fit: FittedCurve) -> FittedCurve:
    """The fit with the errors that one part of its data's ``noise`` gives it.

    A change d of the values moves the parameters by A d, with A = cov(parameters) J^T cov(data)^-1.
    J holds the derivatives of the model's bin means.
    """
    data = fit.cost.data
    assert isinstance(data, GaussianData)
    _, slopes = fit.cost.bin_means.with_jacobian(fit.parameters, fit.cost.steps)
    white = whitening(data.covariance)
    response = fit.covariance @ (white @ slopes[data.used]).T @ white
    matrix = noise.matrix()[np.ix_(data.used, data.used)]
    return replace(fit, covariance=response @ matrix @ response.T)


def _systematic_errors(
    fit: FittedCurve, curve: Curve, points: Array, levels: list[float]
) -> list[float]:
    """The systematic error of the point at each level; none for the level 1, the plateau."""
    if not curve.has_systematics:
        return [0.0] * len(levels)
    sources = FitSources(fit, curve)
    return [
        sources.point_error(y, level) if level < 1 else 0.0
        for y, level in zip(points, levels, strict=True)
    ]


def landmark_scores(fits: dict[int, FittedCurve], curves: dict[int, Curve]) -> Scores:
    """The scores of the fits to these curves, which are given by the numbers of their slices.

    A measurement that all curves hold moves them alike, so its noise is left out. So is the least
    systematic error among them, and any more than that counts as a curve's own.
    """
    noises = unshared_covariances(list(curves.values()))
    if noises:
        fits = {n: _with_only(noise, fits[n]) for n, noise in zip(curves, noises, strict=True)}
    highest_floor = max(fit.floor / fit.top(fit.parameters) for fit in fits.values())
    levels = [highest_floor + (1 - highest_floor) * level for level in LEVELS]
    first = next(iter(fits.values())).cost
    units = [first.rise.width] * len(levels)
    if first.data.known_plateau is None:
        levels.append(1)
        units.append(first.rise.top)
    landmarks = [fit.points(levels) for fit in fits.values()]
    points = {number: value for number, (value, _) in zip(fits, landmarks, strict=True)}
    systematic = np.array([_systematic_errors(fits[n], curves[n], points[n], levels) for n in fits])
    values = np.array(list(points.values())) / units
    covariances = np.array([covariance for _, covariance in landmarks])
    covariances += np.eye(len(levels)) * (systematic - systematic.min(axis=0))[:, None] ** 2
    covariances /= np.outer(units, units)
    informations = np.linalg.pinv(covariances, rcond=SINGULAR, hermitian=True)
    sums = np.einsum("rkl,rl->rk", informations, values - np.median(values, axis=0))
    return Scores(list(fits), sums, informations, kurtoses=np.zeros(len(fits)))
