"""What a fit sees of a curve: bins with Gaussian or binomial data."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array, Index, Mask

ENOUGH = 8  # bins are merged until they expect so many events, so that a chi-square applies


@dataclass(frozen=True)
class _Bins:
    """The mean efficiencies ``values`` in the ``used`` bins between ``edges``."""

    edges: Array
    used: Mask
    values: Array


@dataclass(frozen=True)
class GaussianData(_Bins):
    covariance: Array
    level: float  # the efficiency on the plateau, which is known by construction
    plateau_weights: Array | None = None  # those of the mean that sets the scale, if that is free
    spent: int = 0  # the degrees of freedom that making the values has used up


@dataclass(frozen=True)
class BinomialData(_Bins):
    trials: Array


FitData = GaussianData | BinomialData


def merge_sparse(counts: Array, pivot: int) -> Index:
    """Bounds that merge bins, outwards from ``pivot``, until each expects ENOUGH events.

    What is left at either end stays as one bin, so that empty bins still constrain the foot.
    """
    bounds, listed = {0, pivot, len(counts)}, counts.tolist()
    for bins, side in ((range(pivot, len(counts)), 1), (range(pivot - 1, -1, -1), 0)):
        total = 0.0
        for i in bins:
            if (total := total + listed[i]) >= ENOUGH:
                bounds.add(i + side)
                total = 0.0
    return np.array(sorted(bounds))
