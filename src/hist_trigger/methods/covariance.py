"""A covariance matrix kept as a diagonal plus terms of low rank."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._typing import Array, Index

MAX_BINS = 5000


def refuse_large(bins: int, what: str) -> None:
    """Stop before a dense matrix is built that would take minutes and gigabytes."""
    if bins > MAX_BINS:
        raise ValueError(
            f"{what} over {bins:,} offline bins is refused (the most is {MAX_BINS:,}); "
            f"rebin first, as in eff[::{-(-bins // MAX_BINS)}j], or slice to the turn-on"
        )


def group_sums(array: Array, bounds: Index) -> Array:
    """Sum the last dimension between consecutive ``bounds``, which must increase."""
    part = array[..., bounds[0] : bounds[-1]]
    if part.shape[-1] == len(bounds) - 1:
        return part
    return np.add.reduceat(part, bounds[:-1] - bounds[0], axis=-1)


@dataclass(frozen=True)
class Covariance:
    """``diag(diagonal) + sum(left.T @ right + right.T @ left)`` over the terms.

    Variances and projections cost one pass over the terms and need no dense matrix.
    """

    diagonal: Array
    terms: tuple[tuple[Array, Array], ...] = ()

    def variances(self) -> Array:
        """The diagonal of the whole matrix."""
        cross = sum(np.einsum("ij,ij->j", left, right) for left, right in self.terms)
        return np.maximum(self.diagonal + 2 * cross, 0)

    def matrix(self) -> Array:
        """The dense matrix."""
        half = np.diag(self.diagonal / 2)
        for left, right in self.terms:
            half += left.T @ right
        return half + half.T

    def times(self, rows: Array) -> Array:
        """``rows @ matrix``."""
        result = rows * self.diagonal
        for left, right in self.terms:
            result += (rows @ left.T) @ right + (rows @ right.T) @ left
        return result

    def grouped(self, bounds: Index) -> Self:
        """The covariance of the sums between consecutive ``bounds``."""
        terms = tuple((group_sums(a, bounds), group_sums(b, bounds)) for a, b in self.terms)
        return type(self)(group_sums(self.diagonal, bounds), terms)

    def plus(self, gains: Array, cross: Array, own: Array) -> Self:
        """The covariance of ``v + gains.T @ t``, given ``cross`` = Cov(t, v), ``own`` = Cov(t)."""
        return type(self)(self.diagonal, (*self.terms, (gains, cross + own @ gains / 2)))

    def normalised(self, values: Array, functional: Array) -> Self:
        """The covariance of ``values`` when they are rescaled to keep ``functional @ values``."""
        row = functional[None, :] / (functional @ values)
        cross = self.times(row)
        return self.plus(-values[None, :], cross, cross @ row.T)
