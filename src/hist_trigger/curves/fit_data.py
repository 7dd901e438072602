"""What a fit sees of a curve: bins with Gaussian or binomial data."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal, Self

import numpy as np

from .._typing import Array, Function, Index, Mask
from ..numerics import TINY, bin_widths, centres, group_bounds
from .rise import highest

ENOUGH = 8  # bins are merged until they expect this many events, so that a chi-square applies
# The most bins in a fit with a full covariance, whose time grows as their cube.
MOST_CORRELATED = 300


@dataclass(frozen=True)
class EventsInBin:
    """Where the events lie inside a bin: evenly, on whole numbers, or along a spectrum."""

    discrete: bool = False
    log_spectrum: Function | None = None
    centred: bool = False  # whether they all lie at the centre, as in a scan

    def density(self, y: Array) -> Array:
        """The relative weights of the places in each row."""
        if self.log_spectrum is None:
            return np.ones(y.shape)
        logs = self.log_spectrum(y)
        return np.asarray(np.exp(logs - logs.max(axis=-1, keepdims=True)))


Inside = EventsInBin  # its name in pickles of 0.3.0


@dataclass(frozen=True)
class _Bins:
    """The mean efficiencies ``values`` in the ``used`` bins between ``edges``."""

    edges: Array
    used: Mask
    values: Array
    inside: EventsInBin = field(default=EventsInBin(), kw_only=True)

    @property
    def centres(self) -> Array:
        """The middle of each used bin."""
        return centres(self.edges)[self.used]

    @property
    def widths(self) -> Array:
        """The width of each used bin."""
        return bin_widths(self.edges)[self.used]

    def _only(self, keep: Mask) -> Self:
        used = self.used.copy()
        used[self.used] = keep
        return replace(self, used=used, values=self.values[keep])


@dataclass(frozen=True)
class GaussianData(_Bins):
    """Values with a covariance, of a curve whose plateau is known by construction."""

    covariance: Array
    level: float  # the efficiency on the plateau
    plateau_weights: Array | None = None  # those of the mean that sets the scale, if that is free
    spent: int = 0  # the degrees of freedom that making the values has used up

    counted: ClassVar[Literal[False]] = False

    @property
    def known_plateau(self) -> float:
        """The plateau's height, which is no parameter of a fit."""
        return self.level

    @property
    def precisions(self) -> Array:
        """How well each value is known, up to a common factor."""
        return np.asarray(1 / self.covariance.diagonal())

    @property
    def rise_weights(self) -> Array:
        """What each bin counts in the search for the rise."""
        return self.widths

    def rough_top(self) -> float:
        """The height to which the curve rises."""
        return self.level

    def rough_floor(self) -> float:
        """The height from which the curve rises."""
        return 0.0

    def only(self, keep: Mask) -> Self:
        """The data of some of the used bins."""
        weights = self.plateau_weights
        if weights is not None:
            weights = weights[keep] / max(weights[keep].sum(), TINY)
        covariance = self.covariance[np.ix_(keep, keep)]
        return replace(self._only(keep), covariance=covariance, plateau_weights=weights)


@dataclass(frozen=True)
class FreePlateauData(GaussianData):
    """The data of a curve whose plateau is measured. Its ``level`` is only a start value."""

    @property
    def known_plateau(self) -> None:  # type: ignore[override]
        return None


def is_scan(trials: Array, discrete: bool) -> Mask:
    """Whether curves along the last axis were measured at set values, such as injected charges.

    Events that fill the bins never give the very same whole number of trials in all that have any.
    """
    same = (trials == np.rint(trials.max(axis=-1, keepdims=True))) | (trials == 0)
    return np.asarray(same.all(axis=-1) | discrete)


@dataclass(frozen=True)
class BinomialData(_Bins):
    """Binomial once the ``pedestals`` below 0 and above 1 are added, and the range is scaled."""

    trials: Array
    pedestals: Array  # in two rows; zero unless a background was subtracted

    counted: ClassVar[Literal[True]] = True
    known_plateau: ClassVar[None] = None  # counting measures it
    plateau_weights: ClassVar[None] = None  # counted values are not scaled to anything

    @property
    def precisions(self) -> Array:
        """How well each value is known, up to a common factor."""
        return self.trials

    @property
    def rise_weights(self) -> Array:
        """What each bin counts in the search for the rise."""
        return self.trials

    def rough_top(self) -> float:
        """The height to which the curve rises."""
        return float(highest(self.values, self.trials))

    def rough_floor(self) -> float:
        """The height from which the curve rises: the top of the failures, seen from the right."""
        return 1 - float(highest(1 - self.values[::-1], self.trials[::-1]))

    def only(self, keep: Mask) -> Self:
        """The data of some of the used bins."""
        trials = self.trials[keep]
        pedestals = self.pedestals[:, keep]
        return replace(self._only(keep), trials=trials, pedestals=pedestals)


FitData = GaussianData | BinomialData


def merge_sparse(counts: Array, pivot: int) -> Index:
    """Bounds that merge bins, outwards from ``pivot``, until each expects ENOUGH events.

    What is left at either end stays as one bin, so that empty bins still constrain the foot.
    """
    upwards = pivot + group_bounds(counts[pivot:], ENOUGH)
    downwards = pivot - group_bounds(counts[:pivot][::-1], ENOUGH)
    return np.unique([0, *downwards, *upwards, len(counts)])


def merge_fine(edges: Array, middle: float, width: float) -> Index:
    """Bounds that leave at most MOST_CORRELATED bins, finest on a rise of that place and width.

    There they are still under a twentieth of the width, so a fit loses nothing.
    """
    if len(edges) <= MOST_CORRELATED + 1:
        return np.arange(len(edges))
    # This scale is linear on the rise, and logarithmic far from it.
    places = np.arcsinh((edges - middle) / width)
    even_places = np.linspace(places[0], places[-1], MOST_CORRELATED + 1)
    return np.unique(places.searchsorted(even_places))
