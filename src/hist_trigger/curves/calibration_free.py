"""A curve from the triggered events alone, whose bins are correlated."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from .._typing import Array, Index, Mask, Span
from ..numerics import TINY, bin_widths, group_sums
from .covariance import Covariance, CrossCovariance
from .curve import Curve, Plateau
from .fit_data import GaussianData
from .projection import Projection

GAUSSIAN_FROM = 100  # events in a bin; with fewer only Poisson bounds cover


@dataclass(kw_only=True)
class CalibrationFreeCurve(Curve):
    """An efficiency on the input's offline bins, seen averaged between ``bounds`` of them.

    A bin's area is its efficiency times its width. Areas simply add in a rebin.
    """

    projection: Projection
    input_values: Array  # finite in every bin
    input_variances: Array
    input_valid: Mask
    plateau: Plateau[float]
    level: float
    bounds: Index
    input_shifts: dict[str, Array] = field(default_factory=dict)  # systematic, by their source
    discrete: bool = False
    workings: object = None  # the estimator's steps on the way, for the checks; never saved

    def __post_init__(self) -> None:
        self.input_edges, bounds = self.projection.columns.counts.y_edges, self.bounds
        self.edges, self.widths = self.input_edges[bounds], bin_widths(self.input_edges[bounds])
        self.valid = np.logical_and.reduceat(self.input_valid[: bounds[-1]], bounds[:-1])
        variances = self.input_variances[bounds[0] : bounds[-1]]
        if len(variances) > len(self.valid):
            variances = self._grouped.variances() / self.widths**2
        self.values = np.where(self.valid, self.means(self.input_values, bounds), np.nan)
        self.variances = np.where(self.valid, np.maximum(variances, 0), np.nan)
        self.level_gradient = np.zeros(len(self.valid))

    @abstractmethod
    def area_covariance(self) -> Covariance:
        """The covariance of the areas of the input's bins, from the observed events."""

    @abstractmethod
    def event_covariance(self) -> CrossCovariance:
        """That of the areas of the input's bins with the triggered events in those bins."""

    @abstractmethod
    def one_event(self, bounds: Index) -> Array:
        """What one event adds to the areas between ``bounds``."""

    @abstractmethod
    def binned_for_fit(self, bounds: Index, keep_all: bool) -> GaussianData:
        """The data for a fit to the bins between ``bounds``; all of them if ``keep_all``."""

    def means(self, values: Array, bounds: Index) -> Array:
        """Average values on the input's bins between ``bounds``."""
        edges = self.input_edges
        return group_sums(values * bin_widths(edges), bounds) / bin_widths(edges[bounds])

    def per_width(self, area_matrix: Array, bounds: Index) -> Array:
        """Turn a covariance of the areas between ``bounds`` into one of the efficiencies."""
        widths = bin_widths(self.input_edges[bounds])
        return area_matrix / widths / widths[:, None]

    @cached_property
    def _grouped(self) -> Covariance:
        return self.area_covariance().grouped(self.bounds)

    @cached_property
    def trials(self) -> Array:  # type: ignore[override]
        return self.widths / self.one_event(self.bounds)

    @property
    def has_systematics(self) -> bool:
        return bool(self.input_shifts)

    def shifts(self) -> dict[str, Array]:
        if not self.input_shifts:
            raise ValueError(
                "this efficiency has no systematic uncertainty: it is the paper's curve for a flat "
                'spectrum, or was saved by release 0.1.0; estimate it with spectrum="auto"'
            )
        means = {name: self.means(shift, self.bounds) for name, shift in self.input_shifts.items()}
        return {name: np.where(self.valid, shift, np.nan) for name, shift in means.items()}

    def covariance(self) -> Array:
        return self.per_width(self._grouped.matrix(), self.bounds)

    def variance_of(self, gradient: Array) -> float:
        row = gradient / self.widths
        return float(self._grouped.times(row[None])[0] @ row)

    def projected(self) -> Array:
        """I_x(y) and its variance."""
        variances = np.maximum(self.projection.covariance().grouped(self.bounds).variances(), 0)
        areas = group_sums(self.projection.areas(), self.bounds)
        return np.array([areas / self.widths, variances / self.widths**2])

    def interval(self, level: float, method: str | None = None) -> Array:
        """Gaussian bounds, which turn into Poisson bounds in bins of few events."""
        if method is not None:
            raise ValueError(
                f"method={method!r} applies to counted efficiencies; leave it out for this one"
            )
        tail, one = (1 - level) / 2, 1 / self.trials
        values, variances = np.nan_to_num(self.values), np.nan_to_num(self.variances)
        weight = np.divide(variances, values, out=one.copy(), where=(values > 0) & (variances > 0))
        weight = np.where(values < self.level / 2, np.maximum(weight, one), weight)
        events = np.clip(values, 0, (GAUSSIAN_FROM + 1) * weight) / weight
        lower = (special.gammaincinv(np.maximum(events, TINY), tail) - events) * weight
        upper = (special.gammainccinv(events + 1, tail) - events) * weight
        gaussian = np.outer([1, -1], special.ndtri(tail) * np.sqrt(variances))
        # Negative weights can leave a value near or below zero with a large variance.
        poisson = [np.where(values < 0, gaussian[0], lower), np.maximum(upper, gaussian[1])]
        many = (events >= GAUSSIAN_FROM) | ((variances == 0) & (values > 0))
        return self.values + np.where(many, gaussian, poisson)

    def fit_data(self, span: Span | None) -> GaussianData:
        chosen = np.flatnonzero(self.select(span))
        data = self.binned_for_fit(self.bounds[chosen[0] : chosen[-1] + 2], span is not None)
        return replace(data, edges=data.edges - self.discrete / 2, inside=self.inside)
