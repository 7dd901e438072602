"""An error of a curve's whole height, in the form that does not bias a fit.

Such an error adds s^2 t t^T to the covariance, where t is the curve and s the relative error. A
chi-square can then lower its misfit by shrinking the data, which leaves the fitted plateau low by
s^2 chi2 of itself (G. D'Agostini, NIM A 346 (1994) 306). That bias vanishes if t is the fitted
model instead. The error function that fits best serves for all models, since they contain it.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from .._typing import Array
from ..minimiser import Expansion, minimize
from ..numerics import WIDE_BIN_NODES, gauss_legendre, normal_density, whitening
from .fit_data import GaussianData
from .rise import find_rise

# The share of the height's variance that is not moved, so that the covariance stays invertible.
LEFT_OVER = 1e-3
# The limit of the fitted midpoint in widths of the rise, and of the logarithm of the width.
LARGEST_STEP = 10


def _best_error_function(data: GaussianData, covariance: Array) -> Array | None:
    """The bin means of the error function that fits the data best, or None if the fit fails."""
    rise = find_rise(data.centres, data.widths, data.values, data.rise_weights, data.level)
    nodes, weights = gauss_legendre(data.edges, WIDE_BIN_NODES)
    y = data.centres[:, None] if data.inside.discrete else nodes[data.used]
    u = (y - rise.middle) / rise.width
    shares = weights[data.used] / data.widths[:, None]
    white = whitening(covariance)

    def means_and_slopes(parameters: Array) -> tuple[Array, Array]:
        midpoint, log_width, height = parameters
        width = np.exp(log_width)
        z = (u - midpoint) / width
        density = height * normal_density(z)
        by_parameters = np.array([-density / width, -density * z, special.ndtr(z)])
        slopes = data.level * np.sum(by_parameters * shares, axis=-1).T
        return height * slopes[:, -1], slopes

    def expand(parameters: Array) -> Expansion:
        means, slopes = means_and_slopes(parameters)
        residuals = white @ (means - data.values)
        slopes = white @ slopes
        return Expansion(float(residuals @ residuals), residuals @ slopes, slopes.T @ slopes)

    limits = np.full(3, float(LARGEST_STEP))
    best = minimize(expand, np.array([0.0, 0.0, 1.0]), np.ones(3, dtype=bool), -limits, limits)
    means, _ = means_and_slopes(best.point)
    return means if best.converged else None


def with_unbiased_scale(data: GaussianData, smooth: Array) -> GaussianData:
    """The data with the error of their height along an error function, and not along ``smooth``."""
    white_curve = whitening(data.covariance) @ smooth
    if not (data.level > 0 and white_curve.any()):
        return data
    scale_variance = (1 - LEFT_OVER) / (white_curve @ white_curve)
    without_scale = data.covariance - scale_variance * np.outer(smooth, smooth)
    model = _best_error_function(data, without_scale)
    if model is None:
        return data
    return replace(data, covariance=without_scale + scale_variance * np.outer(model, model))
