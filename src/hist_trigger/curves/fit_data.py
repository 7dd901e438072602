"""What a fit sees of a curve: bins with Gaussian or binomial data."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .._typing import Array, Function, Index, Mask
from ..numerics import TINY

ENOUGH = 8  # bins are merged until they expect so many events, so that a chi-square applies
MOST_CORRELATED = 300  # bins in a fit with a full covariance, whose time grows with their cube


@dataclass(frozen=True)
class Inside:
    """Where the events lie inside a bin: evenly, on whole numbers, or along a spectrum."""

    discrete: bool = False
    log_spectrum: Function | None = None

    def density(self, y: Array) -> Array:
        """The relative weights of the places in each row."""
        if self.log_spectrum is None:
            return np.ones(y.shape)
        logs = self.log_spectrum(y)
        return np.asarray(np.exp(logs - logs.max(axis=-1, keepdims=True)))


@dataclass(frozen=True)
class _Bins:
    """The mean efficiencies ``values`` in the ``used`` bins between ``edges``."""

    edges: Array
    used: Mask
    values: Array
    inside: Inside = field(default=Inside(), kw_only=True)

    def _only(self, keep: Mask) -> Self:
        used = self.used.copy()
        used[self.used] = keep
        return replace(self, used=used, values=self.values[keep])


@dataclass(frozen=True)
class GaussianData(_Bins):
    covariance: Array
    level: float  # the efficiency on the plateau, which is known by construction
    plateau_weights: Array | None = None  # those of the mean that sets the scale, if that is free
    spent: int = 0  # the degrees of freedom that making the values has used up

    def only(self, keep: Mask) -> Self:
        """The data of some of the used bins."""
        weights = self.plateau_weights
        if weights is not None:
            weights = weights[keep] / max(weights[keep].sum(), TINY)
        covariance = self.covariance[np.ix_(keep, keep)]
        return replace(self._only(keep), covariance=covariance, plateau_weights=weights)


@dataclass(frozen=True)
class BinomialData(_Bins):
    """Binomial once the ``pedestals`` below 0 and above 1 are added, and the range is scaled."""

    trials: Array
    pedestals: Array  # in two rows; zero unless a background was subtracted

    def only(self, keep: Mask) -> Self:
        """The data of some of the used bins."""
        return replace(
            self._only(keep), trials=self.trials[keep], pedestals=self.pedestals[:, keep]
        )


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


def merge_fine(edges: Array, middle: float, width: float) -> Index:
    """Bounds that leave at most MOST_CORRELATED bins, finest on a rise of that place and width.

    There they are still under a twentieth of the width, so a fit loses nothing.
    """
    if len(edges) <= MOST_CORRELATED + 1:
        return np.arange(len(edges))
    places = np.arcsinh((edges - middle) / width)
    return np.unique(places.searchsorted(np.linspace(places[0], places[-1], MOST_CORRELATED + 1)))
