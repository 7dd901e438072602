"""Linear algebra for small matrices, straight from LAPACK.

On the few parameters of a fit, the checks in NumPy's own wrappers take longer than the work.
"""

import functools
from typing import Any

import numpy as np

from .._typing import Array


@functools.cache
def _lapack() -> Any:
    from scipy.linalg import lapack  # a tenth of the time of importing this package

    return lapack


def solve(matrix: Array, right: Array) -> Array:
    """``np.linalg.solve``."""
    if not len(matrix):
        return right
    *_, result, failure = _lapack().dgesv(matrix, right)
    if failure:
        raise np.linalg.LinAlgError("Singular matrix")
    return result  # type: ignore[no-any-return]


def eigh(matrix: Array) -> tuple[Array, Array]:
    """``np.linalg.eigh``."""
    values, vectors, failure = _lapack().dsyevd(matrix, lower=1)
    if failure:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors


def qr(matrix: Array) -> tuple[Array, Array]:
    """Q and the inverse of R, for a matrix with no more columns than rows."""
    packed, factors, *_ = _lapack().dgeqrf(matrix)
    inverse, failure = _lapack().dtrtri(packed[: matrix.shape[1]])
    if failure:
        raise np.linalg.LinAlgError("Singular matrix")
    return _lapack().dorgqr(packed, factors)[0], inverse * _upper(len(inverse))


@functools.cache
def _upper(size: int) -> Array:
    return np.triu(np.ones((size, size)))


def whitening(covariance: Array) -> Array:
    """The matrix that makes values with this covariance independent, with unit variance."""
    errors = np.sqrt(covariance.diagonal())
    root, failure = _lapack().dpotrf(covariance / errors / errors[:, None], lower=1)
    if failure:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return np.asarray(_lapack().dtrtri(root, lower=1, overwrite_c=1)[0] / errors)
