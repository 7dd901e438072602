"""Covariance matrices as a diagonal plus a few factors, which need no dense matrix."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._typing import Array, Index
from ..messages import Message
from ..numerics import group_sums

MOST_DENSE_BINS = 5000  # a dense matrix over more bins would take minutes and gigabytes
# Digits below this share of a bin's error mean nothing, and would be most of a saved file.
PRECISION = 2.0**-14
# A factor that adds less than this multiple of PRECISION to the correlations is dropped.
NEGLIGIBLE = 8
LEAST_MODE = 1e-8  # an eigenvalue of a correlation matrix below this is rounding
LEAST_OWN = 1e-8  # the least uncorrelated share of a bin's variance, by which a random draw divides


def refuse_large(bins: int, what: str) -> None:
    """Stop before too large a dense matrix is built."""
    if bins > MOST_DENSE_BINS:
        factor = -(-bins // MOST_DENSE_BINS)
        cause = f"{what} over {bins:,} offline bins is refused (the most is {MOST_DENSE_BINS:,})"
        remedy = f"rebin first, as in eff[::{factor}j], or slice to the turn-on"
        raise ValueError(Message(cause, remedy))


def rounded(values: Array, errors: Array | float, precision: float = PRECISION) -> Array:
    """The values without the binary digits that lie below ``precision`` of their ``errors``."""
    _, exponents = np.frexp(precision * errors)
    steps = np.ldexp(0.5, exponents)
    result = np.rint(values / steps) * steps + 0.0  # the addition turns -0 into 0
    return np.where(np.greater(errors, 0), result, values)


def _in_errors(rows: Array, errors: Array) -> Array:
    return np.divide(rows, errors, out=np.zeros(rows.shape), where=errors > 0)


@dataclass(frozen=True, eq=False)
class Covariance:
    """C = diag(diagonal) + F^T M F, with one row in F for each of the ``factors``.

    A factor is a change of all bins together. The symmetric matrix M, the ``mixing``, is the unit
    matrix if the factors are independent of each other and of the bins' own noise.
    """

    diagonal: Array
    factors: Array
    mixing: Array

    @staticmethod
    def independent(variances: Array) -> "Covariance":
        """The covariance of uncorrelated values."""
        return Covariance(variances, np.empty((0, len(variances))), np.empty((0, 0)))

    @staticmethod
    def of_changes(changes: Array) -> "Covariance":
        """The covariance of independent noise sources, each a row of changes by one sigma."""
        return Covariance(np.zeros(changes.shape[1]), changes, np.eye(len(changes)))

    @staticmethod
    def with_variances(variances: Array, factors: Array, mixing: Array) -> "Covariance":
        """The matrix that has these ``variances``, and its other elements from the factors."""
        shared = np.einsum("kj,kj->j", factors, mixing @ factors)
        return Covariance(variances - shared, factors, mixing)

    @staticmethod
    def of_matrix(matrix: Array, diagonal: Array) -> "Covariance":
        """A dense matrix, with factors for all that it has beyond this ``diagonal``.

        The largest factor comes first, and each raises the values on the whole.
        """
        errors = np.sqrt(np.maximum(matrix.diagonal(), 0))
        correlations = _in_errors(_in_errors(matrix - np.diag(diagonal), errors).T, errors)
        sizes, vectors = np.linalg.eigh(correlations)
        order = np.argsort(-np.abs(sizes))
        kept = order[np.abs(sizes[order]) > LEAST_MODE]
        factors = (vectors[:, kept] * np.sqrt(np.abs(sizes[kept]))).T * errors
        factors[factors.sum(axis=1) < 0] *= -1
        return Covariance(diagonal, factors, np.diag(np.sign(sizes[kept])))

    def explicit(self) -> "Covariance":
        """This covariance with a diagonal mixing, and with a subclass's terms as plain factors."""
        if type(self) is Covariance and np.array_equal(self.mixing, np.diag(self._signs)):
            return self
        return self._from_own_matrix

    @property
    def _signs(self) -> Array:
        return np.asarray(np.sign(self.mixing.diagonal()))

    @cached_property
    def _from_own_matrix(self) -> "Covariance":
        refuse_large(len(self.diagonal), "a propagation of errors")
        return Covariance.of_matrix(self.matrix(), self.diagonal)

    def variances(self) -> Array:
        """The diagonal of the whole matrix, which rounding can leave just below zero."""
        shared = np.einsum("kj,kj->j", self.factors, self.mixing @ self.factors)
        return np.asarray(self.diagonal + shared)

    def matrix(self) -> Array:
        """The dense matrix."""
        if not len(self.factors):
            return np.diag(self.diagonal)
        shared = self.factors.T @ (self.mixing @ self.factors)
        return np.diag(self.diagonal) + (shared + shared.T) / 2

    def times(self, rows: Array) -> Array:
        """``rows @ matrix``."""
        return rows * self.diagonal + rows @ self.factors.T @ self.mixing @ self.factors

    def scaled(self, scales: Array) -> Self:
        """The covariance after each value is multiplied by its scale."""
        return replace(self, diagonal=self.diagonal * scales**2, factors=self.factors * scales)

    def grouped(self, bounds: Index) -> Self:
        """The covariance of the sums between consecutive ``bounds``."""
        diagonal = group_sums(self.diagonal, bounds)
        return replace(self, diagonal=diagonal, factors=group_sums(self.factors, bounds))

    def plus_factors(self, factors: Array, mixing: Array) -> Self:
        """This covariance plus that of further factors, which are independent of all else."""
        old = len(self.mixing)
        whole = np.zeros((old + len(mixing), old + len(mixing)))
        whole[:old, :old] = self.mixing
        whole[old:, old:] = mixing
        return replace(self, factors=np.concatenate([self.factors, factors]), mixing=whole)

    def plus(self, other: "Covariance") -> "Covariance":
        """The covariance of the sum of two independent vectors. Both must be ``explicit``."""
        with_factors = self.plus_factors(other.factors, other.mixing)
        return replace(with_factors, diagonal=self.diagonal + other.diagonal)

    def plus_same_noise(self, other: "Covariance") -> "Covariance":
        """The covariance of the sum of two vectors that are fully correlated in each bin."""
        if all(len(each.factors) == 1 and not each.diagonal.any() for each in (self, other)):
            return replace(self, factors=self.factors + other.factors)  # one measured number
        errors = np.sqrt(np.maximum(self.variances(), 0))
        other_errors = np.sqrt(np.maximum(other.variances(), 0))
        if np.count_nonzero(other_errors) > np.count_nonzero(errors):
            return other.plus_same_noise(self)
        total = self.scaled(_in_errors(errors + other_errors, errors))
        return replace(total, diagonal=np.where(errors > 0, total.diagonal, other_errors**2))

    def draw(self, rng: np.random.Generator) -> Array:
        """Gaussian numbers with this covariance, which is ``explicit``."""
        of_factors = rng.standard_normal(len(self.factors))
        of_bins = rng.standard_normal(len(self.diagonal))
        if (self._signs >= 0).all():
            return of_factors @ self.factors + of_bins * np.sqrt(np.maximum(self.diagonal, 0))

        # A factor that takes variance away cannot be drawn by itself. In units of the bins' own
        # errors, C = 1 + U L U^T with orthonormal U, whose root is 1 + U (sqrt(1 + L) - 1) U^T.
        own_errors = np.sqrt(np.maximum(self.diagonal, LEAST_OWN * np.abs(self.variances())))
        modes, sizes = self._modes(own_errors)
        stretches = np.sqrt(np.maximum(1 + sizes, 0)) - 1
        return np.asarray(own_errors * (of_bins + modes @ (stretches * (of_bins @ modes))))

    def _modes(self, errors: Array) -> tuple[Array, Array]:
        """The eigenvectors of F^T M F in units of ``errors``, in columns, and the eigenvalues."""
        basis, triangle = np.linalg.qr(_in_errors(self.factors, errors).T)
        sizes, vectors = np.linalg.eigh(triangle @ self.mixing @ triangle.T)
        return basis @ vectors, sizes

    def plus_independent(self, changes: Array) -> Self:
        """This covariance plus independent noise sources, each a row of changes by one sigma."""
        return self.plus_factors(changes, np.eye(len(changes)))

    def plus_fitted(self, jacobian: Array, cross: Array, covariance: Array) -> Self:
        """The covariance of v + G^T t, where the numbers t come from the same events as v.

        G is the ``jacobian``, ``cross`` is Cov(t, v) and ``covariance`` is Cov(t). The result is
        Cov(v) + G^T Cov(t) G + G^T Cov(t, v) + Cov(v, t) G.
        """
        count = len(jacobian)
        mixing = np.eye(2 * count, k=count) + np.eye(2 * count, k=-count)
        mixing[:count, :count] = covariance
        return self.plus_factors(np.concatenate([jacobian, cross]), mixing)

    def with_fixed_sum(self, values: Array, weights: Array) -> tuple[Self, float]:
        """The covariance once ``values`` are rescaled to keep ``weights @ values``: equation 5.

        Also returns the relative error which that sum had before.
        """
        relative_sum = weights[None, :] / (weights @ values)
        cross = self.times(relative_sum)
        variance = np.maximum(cross @ relative_sum.T, 0)
        return self.plus_fitted(-values[None, :], cross, variance), float(variance[0, 0] ** 0.5)

    def compact(self, variances: Array, precision: float = PRECISION) -> "Covariance":
        """This covariance with new ``variances``, in the fewest factors and digits that hold it.

        The new factors are the eigenvectors of F^T M F in units of the errors, so the mixing only
        holds the sign of each.
        """
        errors = np.sqrt(variances)
        vectors, sizes = self._modes(errors)
        modes = (vectors * np.sqrt(np.abs(sizes))).T
        kept = np.abs(sizes) > NEGLIGIBLE * precision
        shrink = 1 - NEGLIGIBLE * precision / 2  # so that no bin's own variance turns negative
        factors = rounded(shrink * modes[kept] * errors, errors, precision)
        return Covariance.with_variances(variances, factors, np.diag(np.sign(sizes[kept])))


@dataclass(frozen=True, eq=False)
class CrossCovariance:
    """diag(diagonal) + left^T right: that of one vector, in the rows, with another."""

    diagonal: Array
    left: Array
    right: Array

    @staticmethod
    def independent(diagonal: Array) -> "CrossCovariance":
        """The cross-covariance of two vectors that are correlated only bin by bin."""
        no_rows = np.empty((0, len(diagonal)))
        return CrossCovariance(diagonal, no_rows, no_rows)

    def matrix(self) -> Array:
        """The dense matrix."""
        refuse_large(len(self.diagonal), "a covariance")
        return np.diag(self.diagonal) + self.left.T @ self.right

    def scaled(self, scales: Array) -> Self:
        """The cross-covariance after the first vector is multiplied by ``scales``."""
        return replace(self, diagonal=self.diagonal * scales, left=self.left * scales)

    def compact(self, first_errors: Array, second_errors: Array) -> Self:
        """The matrix in the fewest rows and digits that give the correlations to PRECISION."""
        left_basis, left_triangle = np.linalg.qr(_in_errors(self.left, first_errors).T)
        right_basis, right_triangle = np.linalg.qr(_in_errors(self.right, second_errors).T)
        left_vectors, sizes, right_vectors = np.linalg.svd(left_triangle @ right_triangle.T)
        kept = sizes > NEGLIGIBLE * PRECISION
        roots = np.sqrt(sizes[kept, None])
        left = roots * (left_basis @ left_vectors).T[kept] * first_errors
        right = roots * (right_vectors @ right_basis.T)[kept] * second_errors
        return replace(
            self,
            diagonal=rounded(self.diagonal, first_errors * second_errors),
            left=rounded(left, first_errors),
            right=rounded(right, second_errors),
        )
