"""Mathematics with no physics in it. This module has the small helpers for binned arrays."""

import math

import numpy as np

from .._typing import Array, Index, Mask

TINY = 1e-300  # stands in for a divisor of zero
ONE_SIGMA = 0.6827  # the share of a Gaussian within one standard deviation
# For few groups in a large array, a matrix product sums bins faster than reduceat does.
FEW_GROUPS, LARGE = 20, 20_000


def centres(edges: Array) -> Array:
    """The middle of each bin."""
    return (edges[1:] + edges[:-1]) / 2


def gaps(edges: Array) -> Array:
    """The width of each bin: ``np.diff``, at a fifth of its cost on short arrays."""
    return edges[1:] - edges[:-1]


def median(values: Array) -> float:
    """``np.median`` of finite values, at a fifth of its cost on short arrays."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def first_true(mask: Mask) -> int:
    """The first place where ``mask`` holds, or its length."""
    return int(mask.argmax()) if np.count_nonzero(mask) else len(mask)


def normal_density(z: Array) -> Array:
    """The density of the standard Gaussian."""
    return np.asarray(np.exp(-0.5 * z * z) / math.sqrt(2 * math.pi))


def group_sums(array: Array, bounds: Index) -> Array:
    """Sum the last dimension between consecutive ``bounds``, which must increase."""
    part, starts = array[..., bounds[0] : bounds[-1]], bounds[:-1] - bounds[0]
    if part.shape[-1] == len(starts):
        return part
    if part.ndim == 2 and part.size > LARGE and len(starts) < FEW_GROUPS:
        return part @ np.repeat(np.eye(len(starts)), np.diff(bounds), axis=0)
    return np.add.reduceat(part, starts, axis=-1)
