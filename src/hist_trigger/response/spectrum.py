"""The online spectrum that the columns show just above the threshold."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..numerics import fit_polynomial
from .columns import FilledColumns

NEAR, NEAR_EVENTS, NEAR_COLUMNS = 3, 1000, 4  # the least range of the slope's fit, in resolutions
SLOPED = 3  # a slope or a curvature counts from so many errors
LEAST_KEPT = 1e-6  # keeps the density finite where nothing should fire


class Slope(NamedTuple):
    """The log density at the first column, its slope there and the slope's error."""

    log_density: float
    value: float
    error: float


def column_densities(columns: FilledColumns, kept: Array) -> Array:
    """The online spectrum in each column, before the trigger has ``kept`` a share of it."""
    return np.asarray(columns.totals / columns.filled_widths / np.maximum(kept, LEAST_KEPT))


def spectrum_slope(columns: FilledColumns, kept: Array, resolution: float, skip: int = 0) -> Slope:
    """Fit the log density of the first columns, after some to ``skip``."""
    reach = columns.centres.searchsorted(columns.edges[0] + NEAR * resolution)
    filled = columns.entries.cumsum().searchsorted(NEAR_EVENTS)
    near = slice(skip, skip + max(reach, filled, NEAR_COLUMNS))
    x, entries = columns.centres[near], columns.entries[near]
    y = np.log(column_densities(columns, kept)[near])
    line, influence = fit_polynomial(x, y, entries, (1, 2), SLOPED)
    scatter = float(entries @ (y - line(x)) ** 2) / max(len(x) - 2, 1)
    error = np.sqrt((line.slope_basis(x[0]) @ influence) ** 2 @ (1 / entries) * max(scatter, 1))
    return Slope(float(line(columns.centres[0])), float(line.slope(x[0])), float(error))
