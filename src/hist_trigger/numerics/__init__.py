"""Mathematics with no physics in it. This module has the small helpers for binned arrays."""

import numpy as np

from .._typing import Array, Index, Mask

TINY = 1e-300  # stands in for a divisor of zero
ONE_SIGMA = 0.6827  # the share of a Gaussian within one standard deviation
FEW_GROUPS = 20  # up to here a matrix product sums groups of bins faster than reduceat does


def centres(edges: Array) -> Array:
    """The middle of each bin."""
    return (edges[1:] + edges[:-1]) / 2


def first_true(mask: Mask) -> int:
    """The first place where ``mask`` holds, or its length."""
    return int(np.argmax(mask)) if mask.any() else len(mask)


def normal_density(z: Array) -> Array:
    """The density of the standard Gaussian."""
    return np.asarray(np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi))


def group_sums(array: Array, bounds: Index) -> Array:
    """Sum the last dimension between consecutive ``bounds``, which must increase."""
    part, starts = array[..., bounds[0] : bounds[-1]], bounds[:-1] - bounds[0]
    if part.shape[-1] == len(starts):
        return part
    if part.ndim == 2 and len(starts) < FEW_GROUPS:
        return part @ np.repeat(np.eye(len(starts)), np.diff(bounds), axis=0)
    return np.add.reduceat(part, starts, axis=-1)
