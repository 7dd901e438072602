"""Weigh the columns by the change of the measured response over each."""

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array
from .checks import NotMeasurableError
from .covariance import Covariance
from .polynomial import Polynomial, fit_polynomial
from .survey import Survey

CLIP = 3.0
"""A column's mean is taken with its events clipped to this many widths, against outliers."""


@dataclass(frozen=True)
class Linearization:
    """The fitted mean response, with what is needed to carry its error."""

    found: Survey
    mean: Polynomial
    response: Array
    """From the columns' means to the coefficients."""
    residuals: Array
    """The clipped offline value in each cell, minus its column's mean."""

    @property
    def steps(self) -> Array:
        """The change of each basis function over each column."""
        return np.diff(self.mean.basis(self.found.columns.edges), axis=0)

    @property
    def weights(self) -> Array:
        """The change of the response over each column."""
        return self.steps @ self.mean.coefficients

    def covariance(self, factors: Array) -> Covariance:
        """The covariance of the sum with ``weights * factors``, whose weights fluctuate too."""
        columns, weights = self.found.columns, self.weights * factors
        moment = self.residuals * columns.squares
        with_cells = moment - columns.fractions * moment.sum(axis=1, keepdims=True)
        cross = (self.response * weights) @ with_cells[:, 1:-1]
        own = self.response * np.einsum("ij,ij->i", moment, self.residuals) @ self.response.T
        gains = (self.steps.T * factors) @ columns.fractions[:, 1:-1]
        return columns.covariance(weights).plus(gains, cross, own)


def linearize(found: Survey) -> Linearization:
    """Fit the mean response over the columns where it rises and the offline axis contains it."""
    columns, band = found.columns, found.band
    edges = columns.y_edges
    centre, width = band.location(columns.centres), band.column_widths(columns)
    known = (centre - CLIP * width >= edges[0]) | (columns.fractions[:, 0] < 0.01)
    known &= centre + CLIP * width <= edges[-1]
    if known.sum() < 4 or not known[:2].any():
        raise NotMeasurableError(
            "linearize=True needs the whole response, from the threshold up, on the offline axis, "
            f"which runs from {edges[0]:g} to {edges[-1]:g}; extend that axis"
        )
    count = int(np.flatnonzero(known)[-1]) + 1
    if count < len(known):
        found = replace(found, columns=columns.first(count), end="the band leaves the offline axis")
        columns, centre, width, known = found.columns, centre[:count], width[:count], known[:count]
    y = columns.y_centres
    reach = (CLIP * width + np.diff(y)[np.searchsorted(y[1:-1], centre)])[:, None]
    residuals = np.clip(y - centre[:, None], -reach, reach)
    offsets = np.einsum("ij,ij->i", residuals, columns.fractions)
    residuals -= offsets[:, None]
    mean, partial = fit_polynomial(
        columns.centres[known],
        (centre + offsets)[known],
        (columns.entries / width**2)[known],
        (2, 8),
        significance=3,
    )
    response = np.zeros((len(partial), count))
    response[:, known] = partial
    result = Linearization(found, mean, response, residuals)
    stalls = result.weights <= 0
    if stalls.any():
        stop = int(np.argmax(stalls))
        if stop < 4:
            raise NotMeasurableError(
                f"the response does not rise at online {columns.centres[stop]:.4g}, so it cannot "
                "be linearised; choose a threshold where it does"
            )
        return linearize(
            replace(found, columns=columns.first(stop), end="the response stops rising")
        )
    return result
