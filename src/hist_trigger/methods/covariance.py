"""A covariance matrix kept as a diagonal plus terms of low rank."""

from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Self

import numpy as np

from .._typing import Array, Index

MAX_BINS = 5000
BLOCK = 2**15
"""So many numbers stay in the processor's cache."""


def refuse_large(bins: int, what: str) -> None:
    """Stop before a dense matrix is built that would take minutes and gigabytes."""
    if bins > MAX_BINS:
        raise ValueError(
            f"{what} over {bins:,} offline bins is refused (the most is {MAX_BINS:,}); "
            f"rebin first, as in eff[::{-(-bins // MAX_BINS)}j], or slice to the turn-on"
        )


def by_column(array: Array) -> bool:
    """Whether a matrix's first index runs fastest in memory."""
    return array.ndim == 2 and array.strides[0] < array.strides[1]


def group_sums(array: Array, bounds: Index) -> Array:
    """Sum the last dimension between consecutive ``bounds``, which must increase."""
    part = array[..., bounds[0] : bounds[-1]]
    if part.shape[-1] == len(bounds) - 1:
        return part
    if by_column(part) and len(bounds) < 20:
        # reduceat would jump through the memory.
        return np.column_stack([array[:, a:b] @ np.ones(b - a) for a, b in pairwise(bounds)])
    return np.add.reduceat(part, bounds[:-1] - bounds[0], axis=-1)


@dataclass(frozen=True)
class Normalisation:
    """What normalising independent columns adds to the covariance of their weighted sum.

    That is the sum over columns of ``weights * (p_j p_k s_total - p_j s_k - p_k s_j)``. It only
    refers to the columns' arrays, because a copy of a large histogram costs more than the rest.
    """

    p: Array
    s: Array
    s_total: Array
    weights: Array

    def variances(self) -> Array:
        """The diagonal, summed in blocks that stay in the processor's cache."""
        count, size = self.p.shape
        # Blocks follow the order in memory, which is that of the user's histogram.
        height, width = (
            (count, BLOCK // count + 1) if by_column(self.p) else (BLOCK // size + 1, size)
        )
        corners = product(range(0, count, height), range(0, size, width))
        blocks = [(slice(i, i + height), slice(j, j + width)) for i, j in corners]
        result, square = np.zeros(size), self.weights * self.s_total
        for rows, bins in blocks:
            p, s = self.p[rows, bins], self.s[rows, bins]
            result[bins] += square[rows] @ (p * p) - 2 * (self.weights[rows] @ (p * s))
        return result

    def half(self) -> Array:
        """The matrix that gives the term when it is added to its transpose."""
        result: Array = self.p.T * self.weights @ (self.p * (self.s_total[:, None] / 2) - self.s)
        return result

    def times(self, rows: Array) -> Array:
        """``rows @ matrix``."""
        by_p, by_s = rows @ self.p.T * self.weights, rows @ self.s.T * self.weights
        result: Array = (by_p * self.s_total - by_s) @ self.p - by_p @ self.s
        return result


@dataclass(frozen=True)
class Covariance:
    """``diag(diagonal) + sum(left.T @ right + right.T @ left)`` over the terms.

    Variances and projections cost one pass over the terms and need no dense matrix.
    """

    diagonal: Array
    terms: tuple[tuple[Array, Array], ...] = ()
    columns: Normalisation | None = None
    """One more term, in a compact form."""

    def variances(self) -> Array:
        """The diagonal of the whole matrix."""
        cross = sum(np.einsum("ij,ij->j", left, right) for left, right in self.terms)
        own = self.columns.variances() if self.columns else 0
        return np.maximum(self.diagonal + 2 * cross + own, 0)

    def matrix(self) -> Array:
        """The dense matrix."""
        half = np.diag(self.diagonal / 2)
        for left, right in self.terms:
            half += left.T @ right
        if self.columns:
            half += self.columns.half()
        return half + half.T

    def times(self, rows: Array) -> Array:
        """``rows @ matrix``."""
        result = rows * self.diagonal
        for left, right in self.terms:
            result += (rows @ left.T) @ right + (rows @ right.T) @ left
        return result + self.columns.times(rows) if self.columns else result

    def grouped(self, bounds: Index) -> Self:
        """The covariance of the sums between consecutive ``bounds``."""
        terms = tuple((group_sums(a, bounds), group_sums(b, bounds)) for a, b in self.terms)
        own = self.columns
        own = own and replace(own, p=group_sums(own.p, bounds), s=group_sums(own.s, bounds))
        return type(self)(group_sums(self.diagonal, bounds), terms, own)

    def plus(self, gains: Array, cross: Array, own: Array) -> Self:
        """The covariance of ``v + gains.T @ t``, given ``cross`` = Cov(t, v), ``own`` = Cov(t)."""
        return replace(self, terms=(*self.terms, (gains, cross + own @ gains / 2)))

    def normalised(self, values: Array, functional: Array) -> tuple[Self, float]:
        """The covariance of ``values`` when they are rescaled to keep ``functional @ values``.

        Also returns the relative error which that number had before.
        """
        row = functional[None, :] / (functional @ values)
        cross = self.times(row)
        own = np.maximum(cross @ row.T, 0)
        return self.plus(-values[None, :], cross, own), float(np.sqrt(own[0, 0]))


def column_covariance(p: Array, s: Array, s_total: Array, weights: Array) -> Covariance:
    """The covariance of ``weights @ p``, for columns with relative squared weights ``s``."""
    return Covariance(weights**2 @ s, columns=Normalisation(p, s, s_total, weights**2))
