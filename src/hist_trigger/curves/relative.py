"""An efficiency relative to its own plateau, with the noise that its band leads one to expect.

Fits use that expected noise. Observed variances would bias them, since bins that fluctuate down
would count more.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._typing import Array, Index
from ..numerics import bin_widths, centres, group_sums
from ..response.band import Band
from .calibration_free import CalibrationFreeCurve
from .covariance import Covariance, CrossCovariance
from .fit_data import GaussianData, merge_fine, merge_sparse
from .projection import ProjectionCovariance

LEAST_SHIFT = 0.01  # in widths; a smaller shift of the squared weights is not worth modelling
MOST_EVENTS = 100  # a bin with more says no more about the noise's scale: its model limits that
PRIOR_EVENTS = 5  # the weight of the prior that this scale is one
SCALES = (0.05, 5)  # the range of that scale; beyond it are outliers
LEAST_EVENTS = 1e-3  # a bin that expects fewer has no say in it
LEAST_NOISE = 0.01  # in events squared, added to every bin to keep the matrix regular
FOOT_PROBIT, FOOT_WIDTHS = -4, -2  # a fit starts at the lower of these places in the response
FOOT_BINS = 2  # and so many bins before, which show that the curve has come down
DISTRUST = 10  # fitted changes of the curve get so many times their error, and tell a fit nothing


@dataclass(kw_only=True)
class RelativeCurve(CalibrationFreeCurve):
    """A projection divided by its plateau."""

    band: Band
    factors: Array  # each column's weight in the efficiency, over that in the projection
    low_rank: tuple[Array, Array]  # the covariance beyond that of the columns' own events
    fitted_weights: Array  # as in Projection

    def area_covariance(self) -> Covariance:
        left, right = self.low_rank
        return replace(self.projection.covariance(self.factors), left=left, right=right)

    def event_covariance(self) -> CrossCovariance:
        """Cov(A_j, T_k) = sum_i w_i / n_i (delta_jk S_ij - p_ij S_ik), then rescaled."""
        columns, areas = self.projection.columns, self.input_values * np.diff(self.input_edges)
        squares = (self._weights / columns.totals)[:, None] * columns.sumw2[:, 1:-1]
        diagonal, left = squares.sum(axis=0), -columns.shares()[:, 1:-1]
        mean = np.zeros(len(areas))
        mean[slice(*self._plateau_bounds)] = 1 / areas[slice(*self._plateau_bounds)].sum()
        scale = mean * diagonal + left @ mean @ squares
        return CrossCovariance(diagonal, np.vstack([left, -areas]), np.vstack([squares, scale]))

    @cached_property
    def _weights(self) -> Array:
        return self.projection.weights * self.factors

    @property
    def _plateau_bounds(self) -> Index:
        return np.searchsorted(self.input_edges, [self.plateau.low, self.plateau.high])

    def one_event(self, bounds: Index) -> Array:
        columns, y = self.band.columns, centres(self.input_edges[bounds])
        locations = np.maximum.accumulate(self.band.column_locations)
        return np.interp(y, locations, self._weights / columns.entries)

    def _smooth_below(self, bounds: Index, shift: float = 0) -> Array:
        """The band's expectation of each column's share below each of the ``bounds``."""
        band = self.band
        z = self.input_edges[bounds] - band.column_locations[:, None]
        z, half = z / band.column_spreads[:, None] - shift, len(z) // 2
        return np.concatenate([band.first_shape.cdf(z[:half]), band.last_shape.cdf(z[half:])])

    def _smooth(self, bounds: Index, shift: float = 0) -> Array:
        """That of the columns' shares p_ij between ``bounds``."""
        return np.diff(self._smooth_below(bounds, shift))

    def _expected(self, bounds: Index, p: Array) -> Array:
        """The areas' covariance before the division by the plateau, given the smooth shares."""
        entries, weights, shift = self.band.columns.entries, self._weights, self.band.weight_shift
        s = (self._smooth(bounds, shift) if abs(shift) > LEAST_SHIFT else p) / entries[:, None]
        matrix = ProjectionCovariance.of(p, s, np.ones(len(p)), entries, weights).matrix()
        # In bins wider than the response the variance rests on a width that they hardly resolve.
        # One factor matches it to the observed variance, which is low by 1 / entries.
        one = self.one_event(bounds) ** 2
        seen = self.projection.covariance(self.factors).grouped(bounds).variances() / one
        events = np.maximum(matrix.diagonal() - (weights / entries) ** 2 @ (p * (1 - p)), 0) / one
        ratios = np.clip(seen / np.maximum(events, LEAST_EVENTS), 0, SCALES[1])
        trust = np.minimum(events, MOST_EVENTS)
        matrix *= max((trust @ ratios + PRIOR_EVENTS) / (trust.sum() + PRIOR_EVENTS), SCALES[0])
        # No bin is known to better than one event.
        return np.asarray(matrix + np.diag(np.maximum(one - matrix.diagonal(), LEAST_NOISE * one)))

    def expected_noise(self, values: Array) -> tuple[Array, Array]:
        bounds, ends = self.bounds, self._plateau_bounds
        if len(self.fitted_weights):  # the band does not model their term; it is taken as observed
            observed = Covariance(0 * self.input_values, *self.low_rank).grouped(bounds)
            matrix = observed.matrix() + self._expected(bounds, self._smooth(bounds))
        else:  # J C J^T with J = 1 - areas row^T, where row @ areas = 1 is the plateau's mean
            fine, areas = np.union1d(bounds, ends), self.input_values * np.diff(self.input_edges)
            matrix, groups = self._expected(fine, self._smooth(fine)), np.searchsorted(fine, bounds)
            row = ((fine[:-1] >= ends[0]) & (fine[1:] <= ends[1])) / areas[slice(*ends)].sum()
            areas, cross = group_sums(areas, fine), row @ matrix
            half = np.outer(areas, cross - areas * (cross @ row) / 2)
            matrix = group_sums(group_sums(matrix - half - half.T, groups).T, groups)
        return self.per_width(matrix, bounds), values / self.trials

    def _from_foot_to_plateau(self, bounds: Index) -> Index:
        """Below the band there are only outliers, and above the plateau nothing is vouched for."""
        band, x = self.band, self.band.columns.edges[0]
        z = min(band.first_shape.quantile(FOOT_PROBIT), FOOT_WIDTHS)
        foot = np.searchsorted(self.input_edges[bounds], band.location(x) + z * band.resolution(x))
        first = max(int(foot) - FOOT_BINS, 0)
        last = max(int(np.searchsorted(bounds, self._plateau_bounds[1])), first + 1)
        return bounds[min(first, len(bounds) - 2) : last + 1]

    def _with_plateau(self, bounds: Index) -> tuple[Index, Array]:
        """Add the valid plateau outside ``bounds``; also give the weights of the mean over it."""
        ends = np.minimum(self._plateau_bounds, self.input_valid.sum() - np.array([1, 0]))
        bounds = np.concatenate([ends[ends < bounds[0]], bounds, ends[ends > bounds[-1]]])
        low, high = self.input_edges[ends]
        return bounds, bin_widths(np.minimum(np.maximum(self.input_edges[bounds], low), high)) / (
            high - low
        )

    def binned_for_fit(self, bounds: Index, keep_all: bool) -> GaussianData:
        bounds = bounds if keep_all else self._from_foot_to_plateau(bounds)
        start = self.band.columns.edges[0]
        middle, width = float(self.band.location(start)), float(self.band.resolution(start))
        bounds = bounds[merge_fine(self.input_edges[bounds], middle, width)]
        below = self._smooth_below(bounds)
        events = bin_widths(self._weights @ below) / self.one_event(bounds)
        pivot = min(int(np.searchsorted(self.input_edges[bounds], middle)), len(events))
        asked = bounds[merge_sparse(events, pivot)]
        every, (bounds, plateau) = bounds, self._with_plateau(asked)
        used = (plateau > 0) | ((bounds[:-1] >= asked[0]) & (bounds[1:] <= asked[-1]))
        edges, known = self.input_edges[bounds], every.searchsorted(bounds).clip(0, len(every) - 1)
        p = np.diff(below[:, known]) if (every[known] == bounds).all() else self._smooth(bounds)
        matrix = self.per_width(self._expected(bounds, p), bounds)[used][:, used]
        if spent := len(self.fitted_weights):
            changes = self.fitted_weights * self.factors @ p / np.diff(edges)
            modes, _ = np.linalg.qr(changes[:, used].T)
            matrix = matrix + DISTRUST**2 * modes @ (modes.T @ matrix @ modes) @ modes.T
        values = self.means(self.input_values, bounds)[used]
        return GaussianData(edges, used, values, matrix, self.level, plateau[used], spent)
