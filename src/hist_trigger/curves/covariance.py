"""A covariance matrix kept as a diagonal plus a part of low rank."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._typing import Array, Index
from ..numerics import group_sums

MAX_BINS = 5000  # a dense matrix over more would take minutes and gigabytes
BITS = 36  # of each row of low rank: 1e-11, far beyond the precision of any fit behind it


def refuse_large(bins: int, what: str) -> None:
    """Stop before too large a dense matrix is built."""
    if bins > MAX_BINS:
        raise ValueError(
            f"{what} over {bins:,} offline bins is refused (the most is {MAX_BINS:,}); "
            f"rebin first, as in eff[::{-(-bins // MAX_BINS)}j], or slice to the turn-on"
        )


@dataclass(frozen=True)
class Covariance:
    """``diag(diagonal) + left.T @ right + right.T @ left``, which needs no dense matrix."""

    diagonal: Array
    left: Array
    right: Array

    def variances(self) -> Array:
        """The diagonal of the whole matrix, which rounding can leave just below zero."""
        return np.asarray(self.diagonal + 2 * np.einsum("ij,ij->j", self.left, self.right))

    def matrix(self) -> Array:
        """The dense matrix."""
        half = np.diag(self.diagonal / 2) + self.left.T @ self.right
        return half + half.T

    def times(self, rows: Array) -> Array:
        """``rows @ matrix``."""
        low_rank = rows @ self.left.T @ self.right + rows @ self.right.T @ self.left
        return rows * self.diagonal + low_rank

    def grouped(self, bounds: Index) -> Self:
        """The covariance of the sums between consecutive ``bounds``."""
        own, left, right = (group_sums(a, bounds) for a in (self.diagonal, self.left, self.right))
        return replace(self, diagonal=own, left=left, right=right)

    def plus(self, gains: Array, cross: Array, own: Array) -> Self:
        """The covariance of ``v + gains.T @ t``, given ``cross`` = Cov(t, v), ``own`` = Cov(t)."""
        right = np.concatenate([self.right, cross + own @ gains / 2])
        return replace(self, left=np.concatenate([self.left, gains]), right=right)

    def compact(self) -> Self:
        """Without empty rows and meaningless digits, which would be most of a saved file."""
        rows = np.array([self.left, self.right])[:, self.left.any(axis=1) & self.right.any(axis=1)]
        step = 2.0 ** (np.frexp(np.abs(rows).max(axis=2, keepdims=True))[1] - BITS)
        left, right = np.rint(rows / step) * step + 0.0
        return replace(self, left=left, right=right)

    def with_fixed_sum(self, values: Array, weights: Array) -> tuple[Self, float]:
        """The covariance of ``values`` when they are rescaled to keep ``weights @ values``.

        Also returns the relative error which that sum had before.
        """
        row = weights[None, :] / (weights @ values)
        cross = self.times(row)
        own = np.maximum(cross @ row.T, 0)
        return self.plus(-values[None, :], cross, own), float(np.sqrt(own[0, 0]))


@dataclass(frozen=True)
class CrossCovariance:
    """``diag(diagonal) + left.T @ right``: that of one vector, in the rows, with another."""

    diagonal: Array
    left: Array
    right: Array

    def matrix(self) -> Array:
        """The dense matrix."""
        refuse_large(len(self.diagonal), "a covariance")
        return np.diag(self.diagonal) + self.left.T @ self.right

    def scaled(self, factors: Array) -> Self:
        """After the first vector is multiplied by ``factors``."""
        return replace(self, diagonal=self.diagonal * factors, left=self.left * factors)


def independent(variances: Array) -> Covariance:
    """The covariance of uncorrelated values."""
    return Covariance(variances, *np.empty((2, 0, len(variances))))
