"""The events just above the threshold, from which everything is continued below it."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array, Index
from ..binning import Plane
from .checks import NotMeasurableError
from .columns import effective
from .survey import Survey

REACH = 10.0
"""The strips cover this many online resolutions above the threshold."""
LEAST_ENTRIES = 3000
"""They go further if that holds fewer events."""
MOST_STRIPS = 32
DEMANDED = 9.0
"""A further term enters a fit to the strips if it lowers the chi-square by this much."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def quadrature(edges: Array) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights, one row for each interval."""
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + _NODES), half * _WEIGHTS


@dataclass(frozen=True)
class Strips:
    """Runs of online bins, with their sums in each offline bin and the flow."""

    edges: Array
    rows: Index
    """The bounds of the runs among the plane's rows."""
    weights: Array
    squares: Array

    @property
    def totals(self) -> Array:
        result: Array = self.weights.sum(axis=1)
        return result

    @property
    def entries(self) -> Array:
        return effective(self.totals, self.squares.sum(axis=1))

    @property
    def typical(self) -> Array:
        """The weight of a typical event in each strip."""
        return self.totals / self.entries


def near_strips(plane: Plane, found: Survey) -> Strips:
    """Cut the columns near the threshold into strips. The first column is one by itself."""
    columns = found.columns
    start = columns.edges[0]
    count = max(
        int(np.searchsorted(columns.centres, start + REACH * found.band.online_resolution(start))),
        int(np.searchsorted(np.cumsum(columns.entries), LEAST_ENTRIES)),
        6,
    )
    count = min(count, len(columns.totals))
    if count < 4:
        raise NotMeasurableError(
            f"spectrum= needs at least 4 filled online bins above the threshold, and there are "
            f"{count}; use finer online bins or more events"
        )
    bounds = np.unique(np.append(0, np.linspace(1, count, MOST_STRIPS).round().astype(int)))
    edges = columns.edges[bounds]
    x = plane.x_edges
    rows = np.searchsorted((x[1:] + x[:-1]) / 2, edges) + 1
    rows[0] = max(np.searchsorted(x, start, side="right"), 1)
    weights, squares = (
        np.add.reduceat(a[: rows[-1]], rows[:-1]) for a in (plane.weights, plane.squares)
    )
    return Strips(edges, rows, weights, squares)
