"""What a fit sees of a curve: bins with Gaussian or binomial data."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array, Index, Mask

ENOUGH = 8
"""Bins are merged until they expect this many events, so that a chi-square applies."""


@dataclass(frozen=True)
class Gaussian:
    """Mean efficiencies between ``edges``, of which ``used`` enter the fit."""

    edges: Array
    used: Mask
    values: Array
    covariance: Array
    level: float
    """The efficiency on the plateau, which is known by construction."""
    norm: Array | None = None
    """If the scale of the values is free: the weights of their mean over the plateau."""
    spent: int = 0
    """The degrees of freedom that making the values has used up."""


@dataclass(frozen=True)
class Binomial:
    """Shares ``values`` of ``trials`` effective events, in the ``used`` bins between ``edges``."""

    edges: Array
    used: Mask
    values: Array
    trials: Array


def merge_sparse(counts: Array, pivot: int) -> Index:
    """Bounds that merge bins, outwards from ``pivot``, until each expects ENOUGH events.

    What is left at either end stays as one bin, so that empty bins still constrain the foot.
    """
    if counts.min() >= ENOUGH:
        return np.arange(len(counts) + 1)
    bounds, listed = {0, pivot, len(counts)}, counts.tolist()
    for bins, side in ((range(pivot, len(counts)), 1), (range(pivot - 1, -1, -1), 0)):
        total = 0.0
        for i in bins:
            total += listed[i]
            if total >= ENOUGH:
                bounds.add(i + side)
                total = 0.0
    return np.array(sorted(bounds))
