"""What every efficiency curve offers, whichever estimator made it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy import special

from .._typing import Array, Mask, Span
from ..numerics import centres
from ..warnings import NotApplicableError
from .fit_data import FitData, Inside

Number = TypeVar("Number")


@dataclass(frozen=True)
class Plateau(Generic[Number]):
    """The offline range of the plateau, with its height and that height's error.

    The fields are floats, or arrays over the further axes if the efficiency has any.
    """

    low: Number
    high: Number
    height: Number
    error: Number


class Curve(ABC):
    """Efficiencies on finite ascending ``edges``; NaN where they are not ``valid``."""

    edges: Array
    values: Array
    variances: Array
    valid: Mask
    plateau: Plateau[float]
    level: float  # the efficiency on the plateau
    level_gradient: Array  # its derivative by each value
    trials: Array  # the events that each bin is worth; never following its own fluctuation
    discrete: bool  # whether each bin holds only the whole number at its lower edge

    @property
    def centres(self) -> Array:
        """The offline value of each bin."""
        return centres(self.value_edges)

    @property
    def value_edges(self) -> Array:
        """The edges of bins that are centred on their values."""
        return self.edges - self.discrete / 2

    @property
    def inside(self) -> Inside:
        """How a model is to be averaged over a bin, to match ``uniform_values``."""
        return Inside(self.discrete)

    @property
    def uniform_values(self) -> Array:
        """The values, freed of any spectrum within the bins that ``inside`` does not hold."""
        return self.values

    @property
    def has_systematics(self) -> bool:
        """Whether there are shifts to show."""
        return False

    def shifts(self) -> dict[str, Array]:
        """The signed systematic shift of each bin, by its source. Counting has none."""
        return {}

    def systematic_errors(self) -> Array:
        """All shifts in quadrature."""
        return np.sqrt(sum((shift**2 for shift in self.shifts().values()), 0 * self.values))

    def total_interval(self, level: float, method: str | None = None) -> Array:
        """Bounds that hold the systematic error too."""
        bounds, reach = self.interval(level, method), special.ndtri((1 + level) / 2)
        if not self.shifts():
            return bounds
        halves = np.hypot(bounds - self.values, reach * self.systematic_errors()) * [[-1], [1]]
        limits = np.minimum(self.values, 0), np.maximum(self.values, self.level)
        return np.asarray(np.clip(self.values + halves, *limits))

    def systematic_at(self, y: Array) -> Array:
        """The systematic error of a smooth curve through the bins."""
        return np.asarray(
            np.interp(y, self.centres[self.valid], self.systematic_errors()[self.valid])
        )

    @abstractmethod
    def covariance(self) -> Array:
        """The bin-to-bin matrix. Rows and columns of bins that are not valid mean nothing."""

    @abstractmethod
    def expected_noise(self, values: Array) -> tuple[Array, Array]:
        """The covariance if the truth is ``values``, and the part from each bin's own events."""

    @abstractmethod
    def variance_of(self, gradient: Array) -> float:
        """The variance of ``gradient @ values``."""

    @abstractmethod
    def interval(self, level: float, method: str | None = None) -> Array:
        """Lower and upper bounds."""

    @abstractmethod
    def fit_data(self, span: Span | None) -> FitData:
        """The data for a fit to the bins whose centres lie in ``span``."""

    def masked_fit_data(self, data: FitData, wanted: Mask) -> FitData:
        """The part of ``data`` in the ``wanted`` bins.

        As with a range, a plateau outside them stays if the curve is scaled to it.
        """
        y, low, high = self.centres, data.edges[:-1][data.used][0], data.edges[1:][data.used][-1]
        chosen = y[wanted & self.valid & (y > low) & (y < high)]
        if not len(chosen):
            raise ValueError("the mask leaves no valid bin in the range of the fit; select some")
        data = self.fit_data((chosen[0], chosen[-1]))
        holes = y[~wanted & (y > chosen[0]) & (y < chosen[-1])]
        return data.only(np.histogram(holes, data.edges)[0][data.used] == 0)

    def select(self, span: Span | None) -> Mask:
        """The valid bins whose centres lie in ``span``."""
        (low, high), y = span or (-np.inf, np.inf), self.centres
        chosen = self.valid & (y >= low) & (y <= high)
        if not np.count_nonzero(chosen):
            raise NotApplicableError(
                f"range=({low:g}, {high:g}) holds no valid bin; give it in offline units"
                if span
                else "the efficiency is empty: it has no valid bin; see its .diagnostics"
            )
        return chosen
