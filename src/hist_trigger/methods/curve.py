"""One efficiency curve, as the fits, plots and comparisons see it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._typing import Array, Index, Mask
from .checks import NotMeasurableError
from .covariance import group_sums, refuse_large
from .measurement import Measurement
from .observations import Binomial, Gaussian
from .plateau import Plateau


class Curve(ABC):
    """Efficiencies on finite ascending ``edges``; NaN where they are not ``valid``."""

    edges: Array
    values: Array
    variances: Array
    valid: Mask

    @property
    def centres(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def even_values(self) -> Array:
        """The values to set against a function's plain mean over each bin."""
        return self.values

    @property
    @abstractmethod
    def plateau(self) -> Plateau:
        """The plateau's range and height."""

    @property
    @abstractmethod
    def level(self) -> tuple[float, Array]:
        """The efficiency on the plateau, and its derivative by each value."""

    @property
    @abstractmethod
    def precision(self) -> Array:
        """Relative weights of the bins that do not depend on their own fluctuations."""

    @abstractmethod
    def covariance(self) -> Array:
        """The bin-to-bin matrix, NaN in the rows and columns of bins that are not valid."""

    @abstractmethod
    def variance_of(self, gradient: Array) -> float:
        """The variance of ``gradient @ values``."""

    @abstractmethod
    def interval(self, level: float, method: str | None = None) -> Array:
        """Lower and upper bounds."""

    @abstractmethod
    def observations(self, span: tuple[float, float] | None) -> Gaussian | Binomial:
        """The data for a fit to the bins whose centres lie in ``span``."""

    def select(self, span: tuple[float, float] | None, limit: bool = True) -> Mask:
        """The valid bins whose centres lie in ``span``; with ``limit``, few enough for a fit."""
        low, high = span or (-np.inf, np.inf)
        chosen = self.valid & (self.centres >= low) & (self.centres <= high)
        if not chosen.any():
            raise NotMeasurableError(
                f"range=({low:g}, {high:g}) holds no valid bin; give it in offline units"
                if span
                else "the efficiency is empty: it has no valid bin; see its .diagnostics"
            )
        if limit:
            offered = (self.centres >= low) & (self.centres <= high)
            refuse_large(int(offered.sum()), "a fit")
        return chosen

    def _masked(self, matrix: Array) -> Array:
        matrix[~self.valid] = matrix[:, ~self.valid] = np.nan
        return matrix


@dataclass
class MeasuredCurve(Curve):
    """A calibration-free measurement, averaged between ``bounds`` of its own bins."""

    source: Measurement
    bounds: Index

    def __post_init__(self) -> None:
        self.edges = self.source.edges[self.bounds]
        self._widths = np.diff(self.edges)
        self.valid = np.logical_and.reduceat(self.source.valid[: self.bounds[-1]], self.bounds[:-1])
        scale = np.where(self.valid, 1 / self._widths, np.nan)
        self._covariance = self.source.covariance.grouped(self.bounds)
        self.values = group_sums(self.source.contents, self.bounds) * scale
        self.variances = self._covariance.variances() * scale**2

    @property
    def even_values(self) -> Array:
        sums = group_sums(self.source.even_contents, self.bounds)
        return np.where(self.valid, sums / self._widths, np.nan)

    @property
    def plateau(self) -> Plateau:
        return self.source.plateau

    @property
    def level(self) -> tuple[float, Array]:
        return self.source.level, np.zeros(len(self.values))

    @cached_property
    def unit(self) -> Array:
        """What one event adds to each value."""
        return self.source.unit(self.bounds) / self._widths

    @property
    def precision(self) -> Array:
        return 1 / self.unit

    def covariance(self) -> Array:
        refuse_large(len(self.values), "a covariance")
        return self._masked(self._covariance.matrix() / np.outer(self._widths, self._widths))

    def expected_covariance(self) -> Array:
        """The covariance from smooth expected counts."""
        refuse_large(len(self.values), "a covariance")
        return self.source.expected_covariance(self.bounds) / np.outer(self._widths, self._widths)

    def projection(self) -> Array:
        """I_x(y) and its variance."""
        columns, weights = self.source.columns, self.source.weights
        values = group_sums(columns.contents(weights), self.bounds) / self._widths
        variances = columns.covariance(weights).grouped(self.bounds).variances()
        return np.array([values, variances / self._widths**2])

    def variance_of(self, gradient: Array) -> float:
        row = gradient / self._widths
        return float(self._covariance.times(row[None, :])[0] @ row)

    def interval(self, level: float, method: str | None = None) -> Array:
        """Gaussian bounds, which turn into Poisson bounds below 100 events so that they cover."""
        if method is not None:
            raise ValueError(
                f"method={method!r} applies to counted efficiencies; leave it out for this one"
            )
        tail = (1 - level) / 2
        values, variances = np.nan_to_num(self.values), np.nan_to_num(self.variances)
        known = (values > 0) & (variances > 0)
        unit = np.where(known, variances / np.where(known, values, 1), self.unit)
        unit = np.where(values < self.source.level / 2, np.maximum(unit, self.unit), unit)
        events = np.clip(values, 0, 101 * unit) / unit
        lower = special.gammaincinv(np.maximum(events, 1e-300), tail) - events
        upper = special.gammainccinv(events + 1, tail) - events
        gaussian = np.outer([1, -1], special.ndtri(tail) * np.sqrt(variances))
        exact = (events >= 100) | ((variances == 0) & (values > 0))
        # Negative weights can leave a value near zero with a large variance.
        poisson = np.array([lower * unit, np.maximum(upper * unit, gaussian[1])])
        poisson[0] = np.where(values < 0, gaussian[0], poisson[0])
        result: Array = self.values + np.where(exact, gaussian, poisson)
        if not self.source.scaled:  # a true share, which cannot pass its limits
            result = np.clip(result, np.minimum(values, 0), np.maximum(values, self.source.level))
        return result

    def observations(self, span: tuple[float, float] | None) -> Gaussian:
        chosen = np.flatnonzero(self.select(span))
        bounds = self.bounds[chosen[0] : chosen[-1] + 2]
        return self.source.observations(bounds, whole=span is not None)
