"""The projection of the normalised columns on the offline axis, and its covariance.

With the symbols of ``response/columns.py`` and a weight w_i for each column, offline bin j has the
area A_j = sum_i w_i p_ij; its height A_j / dy_j is the paper's I_x(y). Columns are independent, so

    Cov(A_j, A_k) = sum_i (w_i / n_i)^2 (delta_jk S_ij - p_ij S_ik - p_ik S_ij + p_ij p_ik S_i)
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._typing import Array, Index
from ..numerics import group_sums
from ..response.columns import Columns
from .covariance import Covariance

BLOCK = 2**15  # so many numbers stay in the processor's cache


@dataclass(frozen=True)
class ProjectionCovariance(Covariance):
    """Adds sum_i (a_i N_ij N_ik - b_i (N_ij S_ik + N_ik S_ij)), the terms of the normalisation.

    Here a_i = w_i^2 S_i / n_i^4 and b_i = w_i^2 / n_i^3.
    They only refer to the counts, because a copy of a large histogram costs more than the rest.
    Without weights S_ij = N_ij, so the terms in b_i join those in a_i, and ``sumw2`` is None.
    """

    sumw: Array
    sumw2: Array | None
    a: Array
    b: Array

    @classmethod
    def of(cls, sumw: Array, sumw2: Array, totals: Array, entries: Array, weights: Array) -> Self:
        """The formula above, from N_ij, S_ij, n_i, n_i^2 / S_i and w_i."""
        scale, none = (weights / totals) ** 2, np.empty((0, sumw.shape[1]))
        a, b = scale / entries, scale / totals
        if sumw2 is sumw:
            return cls(scale @ sumw, none, none, sumw, None, a - 2 * b, 0 * b)
        return cls(scale @ sumw2, none, none, sumw, sumw2, a, b)

    def variances(self) -> Array:
        result, step = super().variances(), BLOCK // len(self.a) + 1
        for bins in (slice(start, start + step) for start in range(0, len(result), step)):
            n = self.sumw[:, bins]
            result[bins] += self.a @ (n * n)
            if self.sumw2 is not None:
                result[bins] -= 2 * (self.b @ (n * self.sumw2[:, bins]))
        return result

    def matrix(self) -> Array:
        squares = 0 if self.sumw2 is None else self.sumw2 * self.b[:, None]
        half = self.sumw.T @ (self.sumw * (self.a[:, None] / 2) - squares)
        return super().matrix() + half + half.T

    def times(self, rows: Array) -> Array:
        by_n = rows @ self.sumw.T
        if self.sumw2 is None:
            return super().times(rows) + by_n * self.a @ self.sumw
        by_s = rows @ self.sumw2.T
        own = (by_n * self.a - by_s * self.b) @ self.sumw - by_n * self.b @ self.sumw2
        return super().times(rows) + own

    def grouped(self, bounds: Index) -> Self:
        sumw2 = None if self.sumw2 is None else group_sums(self.sumw2, bounds)
        return replace(super().grouped(bounds), sumw=group_sums(self.sumw, bounds), sumw2=sumw2)


@dataclass(frozen=True)
class Projection:
    """The sum of the normalised ``columns`` with ``weights`` w_i, each times any ``factors``."""

    columns: Columns
    weights: Array

    def areas(self, factors: Array | float = 1) -> Array:
        """A_j."""
        return (self.weights * factors / self.columns.totals @ self.columns.sumw)[1:-1]

    def covariance(self, factors: Array | float = 1) -> Covariance:
        """The exact covariance of the areas."""
        columns = self.columns
        sumw = columns.sumw[:, 1:-1]
        sumw2 = sumw if columns.sumw2 is columns.sumw else columns.sumw2[:, 1:-1]
        sums = sumw, sumw2, columns.totals, columns.entries
        return ProjectionCovariance.of(*sums, self.weights * factors)

    @property
    def fitted_weights(self) -> Array:
        """Changes of the weights that were fitted to the same events, one in each row."""
        return np.empty((0, len(self.weights)))
