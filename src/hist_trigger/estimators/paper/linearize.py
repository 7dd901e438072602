"""For a curved response: weigh each column by the change of the mean offline value over it."""

from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Array
from ...curves.covariance import Covariance
from ...curves.projection import Projection
from ...numerics import first_true, fit_polynomial
from ...response.fit import LOST, FittedBand
from ...warnings import NotApplicableError

CLIP = 3.0  # a column's mean is taken with its events clipped to so many widths, against outliers
DEGREES, NEEDED = (2, 8), 3  # the mean's degree rises while a term stands so many errors from zero
LEAST_COLUMNS = 4  # a parabola, and one column to test it


@dataclass(frozen=True)
class LinearizedProjection(Projection):
    """A projection whose weights are fitted to the same events, and so fluctuate with them."""

    steps: Array  # the change of each power of the mean's polynomial over each column
    influence: Array  # from the columns' means to the coefficients
    residuals: Array  # the clipped offline value in each cell, minus its column's mean

    def covariance(self, factors: Array | float = 1) -> Covariance:
        """The coefficients are ``influence`` times the columns' means, and a cell moves its
        column's mean by its residual over n_i. That gives their covariance with the areas."""
        shares = self.columns.shares()
        moment = self.residuals * self.columns.sumw2 / self.columns.totals[:, None] ** 2
        with_cells = moment - shares * moment.sum(axis=1, keepdims=True)
        cross = (self.influence * self.weights * factors) @ with_cells[:, 1:-1]
        own = self.influence * np.einsum("ij,ij->i", moment, self.residuals) @ self.influence.T
        return super().covariance(factors).plus(self.steps * factors @ shares[:, 1:-1], cross, own)

    @property
    def fitted_weights(self) -> Array:
        return self.steps[2:]  # a constant changes nothing, and a line only the scale


def project_linearized(band: FittedBand) -> tuple[FittedBand, Projection]:
    """Project the columns in which the mean rises and the offline axis contains the response."""
    columns, edges, y = band.columns, band.columns.counts.y_edges, band.columns.counts.y_centres
    centre, width = band.column_locations, band.column_spreads
    known = (centre - CLIP * width >= edges[0]) | (columns.sumw[:, 0] < LOST * columns.totals)
    known &= centre + CLIP * width <= edges[-1]
    if known.sum() < LEAST_COLUMNS or not known[:2].any():
        raise NotApplicableError(
            "linearize=True needs the whole response, from the threshold up, on the offline axis, "
            f"which runs from {edges[0]:g} to {edges[-1]:g}; extend that axis"
        )
    if not known[-1]:
        contained = columns.first(int(np.flatnonzero(known)[-1]) + 1)
        end = "the band leaves the offline axis"
        return project_linearized(replace(band, columns=contained, end=end))
    clip = (CLIP * width + np.diff(y)[np.searchsorted(y[1:-1], centre)])[:, None]
    residuals = np.clip(y - centre[:, None], -clip, clip)
    offsets = np.einsum("ij,ij->i", residuals, columns.shares())
    x, means, trust = np.array([columns.centres, centre + offsets, columns.entries / width**2])
    mean, influence = fit_polynomial(x[known], means[known], trust[known], DEGREES, NEEDED)
    steps = np.diff(mean.basis(columns.edges), axis=0).T
    weights = mean.coefficients @ steps
    if (rising := first_true(weights <= 0)) == len(weights):
        everywhere = np.zeros(steps.shape)
        everywhere[:, known], residuals = influence, residuals - offsets[:, None]
        return band, LinearizedProjection(columns, weights, steps, everywhere, residuals)
    if rising < LEAST_COLUMNS:
        raise NotApplicableError(
            f"the response does not rise at online {columns.centres[rising]:.4g}, so it cannot "
            "be linearised; choose a threshold where it does"
        )
    end = "the response stops rising"
    return project_linearized(replace(band, columns=columns.first(rising), end=end))
