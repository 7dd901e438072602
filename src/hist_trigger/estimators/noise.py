"""How a curve from triggered events scatters: its intervals, and the noise that fits expect.

Observed variances would bias a fit, since bins that fluctuate down would count more. So Pollmann's
curve takes its noise from the band, and a curve on the real spectrum from its fitted model.

Both work on the offline bins of the input, of which a rebinned curve has merged some. ``bounds``
are numbers of the input's edges. A bin's area is its efficiency times its width, and areas add.

A column is one online bin of the histogram, or several merged ones. The band is the distribution of
the offline value y at each online value x.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from .._typing import Array, Index, Span
from ..curves.covariance import Covariance, CrossCovariance
from ..curves.curve import Curve, Noise, Plateau, bin_means, refuse_interval_method
from ..curves.fit_data import ENOUGH, GaussianData, merge_fine, merge_sparse
from ..numerics import ONE_SIGMA, TINY, bin_widths, centres, group_sums
from .band import Band
from .columns import Projection, ProjectionCovariance

# The events in a bin from which Gaussian intervals cover; below, Poisson's are used.
GAUSSIAN_FROM = 100
UPPER_LIMIT_OF_NONE = -np.log((1 - ONE_SIGMA) / 2)  # the 68% Poisson upper limit for zero events

# Pollmann's curve
LEAST_SHIFT = 0.01  # in widths: a smaller offset of the squared weights from the band is ignored
MOST_EVENTS = 100  # caps a bin's weight in the ratio of observed to expected variance
PRIOR_EVENTS = 5  # the weight, in events, of the prior that observed and expected variance agree
LEAST_SCALE = 0.05  # the least ratio of observed to expected variance, so that some noise remains
MOST_SCALE = 5  # caps a bin's ratio of observed to expected variance, against outliers
LEAST_EVENTS = 1e-3  # a floor on a bin's expected events, which keeps its variance ratio finite
FOOT_PROBIT = -4  # a fit of Pollmann's curve starts at the response's quantile with this probit
FOOT_WIDTHS = -2  # the fit starts at least this many widths from the band, however short its tail
FOOT_BINS = 2  # further bins below the foot that a fit takes, to see that the curve has come down
ERROR_INFLATION = 10  # for modes that linearize=True fitted, so that they do not constrain a model

# A curve on the real spectrum

# About this many bins are left to a fit when sparse ones are merged, however few the events.
FIT_BINS = 8
RISE_SHARES = np.array([0.16, 0.84])  # quantiles of the bins' noise, which lie two widths apart
PLATEAU_LOSS = 1e-3  # an efficiency within this share of its top counts as being on the plateau


def _per_width(area_matrix: Array, edges: Array) -> Array:
    """Turn a covariance of areas into one of efficiencies."""
    widths = bin_widths(edges)
    return area_matrix / widths / widths[:, None]


class TriggeredNoise(Noise, ABC):
    """The base of both noise models: a bin is a sum of triggered events, each with its weight."""

    @property
    @abstractmethod
    def input_edges(self) -> Array:
        """The offline edges before any rebin."""

    @abstractmethod
    def one_event(self, bounds: Index) -> Array:
        """What one event adds to the areas between ``bounds``."""

    @abstractmethod
    def merged_for_fit(self, curve: Curve, bounds: Index, keep_all: bool) -> GaussianData:
        """The data for a fit between ``bounds``, with sparse bins merged.

        Unless ``keep_all`` is set, they reach only from the foot of the rise to the plateau.
        """

    def bounds(self, curve: Curve) -> Index:
        """The numbers of the input's edges that are the edges of a curve, which may be rebinned."""
        return self.input_edges.searchsorted(curve.edges)

    def trials(self, curve: Curve) -> Array:
        return curve.widths / self.one_event(self.bounds(curve))

    def interval(self, curve: Curve, level: float, method: str | None) -> Array:
        """Gaussian bounds, which turn into Poisson bounds in bins of few events."""
        refuse_interval_method(method)
        tail = (1 - level) / 2
        values = np.where(curve.valid, curve.values, 0)
        variances = np.where(curve.valid, curve.variances, 0)
        half = -special.ndtri(tail) * np.sqrt(variances)

        # A Poisson number of events times one weight has this value and this variance.
        usual_weight = 1 / curve.trials
        filled = (values > 0) & (variances > 0)
        weight = np.divide(variances, values, out=usual_weight.copy(), where=filled)
        weight = np.where(values < curve.level / 2, np.maximum(weight, usual_weight), weight)
        exact = (variances == 0) & (values > 0)
        few = (values < GAUSSIAN_FROM * weight) & ~exact
        weight = weight[few]
        events = np.maximum(values[few], 0) / weight
        down = half.copy()
        up = half.copy()
        down[few] = (events - special.gammaincinv(np.maximum(events, TINY), tail)) * weight
        up[few] = (special.gammainccinv(events + 1, tail) - events) * weight

        # Negative weights can leave a value near or below zero with a large variance.
        down = np.where(values < 0, half, down)
        return np.array([curve.values - down, curve.values + np.maximum(up, half)])

    def fit_data(self, curve: Curve, span: Span | None) -> GaussianData:
        """The values and the expected covariance within ``span``, for a chi-square fit."""
        (chosen,) = curve.select(span).nonzero()
        bounds = self.bounds(curve)[chosen[0] : chosen[-1] + 2]
        data = self.merged_for_fit(curve, bounds, keep_all=span is not None)
        if curve.discrete:
            return replace(data, edges=data.edges - 0.5, inside=curve.inside)
        return data


@dataclass(frozen=True, eq=False)
class BandNoise(TriggeredNoise):
    """The noise of Pollmann's curve, from the events that the fitted band predicts."""

    projection: Projection
    factors: Array  # each column's weight in the efficiency, over that in the projection
    band: Band
    fitted_weights: Array  # changes of the weights that linearize=True has fitted, one in each row
    plateau: Plateau[float]
    valid_count: int  # the number of valid bins, which are the first ones

    @property
    def input_edges(self) -> Array:
        return self.projection.columns.counts.y_edges

    @cached_property
    def _weights(self) -> Array:
        return self.projection.weights * self.factors

    @cached_property
    def _areas(self) -> Array:
        return self.projection.areas(self.factors)

    @cached_property
    def _plateau_bounds(self) -> Index:
        return self.input_edges.searchsorted([self.plateau.low, self.plateau.high])

    def one_event(self, bounds: Index) -> Array:
        locations = np.maximum.accumulate(self.band.column_locations)
        y = centres(self.input_edges[bounds])
        return np.interp(y, locations, self._weights / self.band.columns.entries)

    def nonzero_variances(self, curve: Curve) -> Array:
        """The variances, with the squared 68% Poisson upper limit in the empty bins."""
        empty = (curve.variances == 0) & (curve.values <= 0)
        return np.where(empty, (UPPER_LIMIT_OF_NONE / curve.trials) ** 2, curve.variances)

    def with_events(self) -> CrossCovariance:
        """The covariance of the curve with the triggered events T_k in each offline bin.

        Cov(A_j, T_k) = sum_i w_i / n_i (delta_jk S_ij - p_ij S_ik), and the division by the plateau
        follows as in equation 5.
        """
        columns = self.projection.columns
        squares = (self._weights / columns.totals)[:, None] * columns.sumw2[:, 1:-1]
        shares = columns.shares()[:, 1:-1]
        diagonal = squares.sum(axis=0)
        start, stop = self._plateau_bounds
        to_height = np.zeros(len(diagonal))
        to_height[start:stop] = 1 / self._areas[start:stop].sum()
        height_with_events = to_height * diagonal - shares @ to_height @ squares
        of_areas = CrossCovariance(
            diagonal, -np.vstack([shares, self._areas]), np.vstack([squares, height_with_events])
        )
        return of_areas.scaled(1 / bin_widths(self.input_edges))

    # The expected covariance

    def _expected_below(self, bounds: Index, shift: float = 0) -> Array:
        """The band's expectation of each column's share below each of the ``bounds``."""
        band = self.band
        distances = self.input_edges[bounds] - band.column_locations[:, None]
        z = distances / band.column_spreads[:, None] - shift
        half = len(z) // 2
        return np.concatenate([band.first_shape.cdf(z[:half]), band.last_shape.cdf(z[half:])])

    def _expected_shares(self, bounds: Index, shift: float = 0) -> Array:
        """The band's expectation of each column's shares p_ij between ``bounds``."""
        return np.diff(self._expected_below(bounds, shift))

    def _noise_scale(self, bounds: Index, expected_events: Array, one_event: Array) -> float:
        """One factor that matches the expected variances to the observed ones.

        In bins wider than the response, the variance rests on a width that they hardly resolve.
        """
        observed = self.projection.covariance(self.factors).grouped(bounds).variances()
        ratios = observed / one_event**2 / np.maximum(expected_events, LEAST_EVENTS)
        trust = np.minimum(expected_events, MOST_EVENTS)
        scale = (trust @ ratios.clip(0, MOST_SCALE) + PRIOR_EVENTS) / (trust.sum() + PRIOR_EVENTS)
        return float(max(scale, LEAST_SCALE))

    def _undivided_covariance(self, bounds: Index, shares: Array) -> Array:
        """The areas' covariance before the division by the plateau: equation 4.

        It is computed between ``bounds``, from the ``shares`` that the band predicts for each
        column.
        """
        entries = self.band.columns.entries
        shares_of_squares = shares
        if abs(self.band.weight_shift) > LEAST_SHIFT:
            shares_of_squares = self._expected_shares(bounds, self.band.weight_shift)
        matrix = ProjectionCovariance.of(
            sumw=shares,
            sumw2=shares_of_squares / entries[:, None],
            totals=np.ones(len(shares)),
            entries=entries,
            weights=self._weights,
        ).matrix()

        one_event = self.one_event(bounds)
        # A column's observed variance is low by 1 / entries of itself.
        shortfall = (self._weights / entries) ** 2 @ (shares * (1 - shares))
        expected_events = np.maximum(matrix.diagonal() - shortfall, 0) / one_event**2
        matrix *= self._noise_scale(bounds, expected_events, one_event)
        # No bin is known to better than one event.
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), one_event**2))
        return matrix

    def _divided_covariance(self, bounds: Index) -> Array:
        """The areas' expected covariance after the division by the plateau: equation 5."""
        start, stop = self._plateau_bounds
        fine = np.union1d(bounds, self._plateau_bounds)
        matrix = self._undivided_covariance(fine, self._expected_shares(fine))
        to_height = ((fine[:-1] >= start) & (fine[1:] <= stop)) / self._areas[start:stop].sum()
        areas = group_sums(self._areas, fine)
        with_height = to_height @ matrix
        matrix = matrix - np.outer(areas, with_height) - np.outer(with_height, areas)
        matrix += np.outer(areas, areas) * (with_height @ to_height)
        groups = fine.searchsorted(bounds)
        return group_sums(group_sums(matrix, groups).T, groups)

    def own_variances(self, curve: Curve, truth: Array) -> Array:
        return truth / curve.trials

    def expected_covariance(self, curve: Curve, truth: Array) -> Array:
        """The covariance of the efficiencies, from the events that the band predicts."""
        bounds = self.bounds(curve)
        if not len(self.fitted_weights):
            return _per_width(self._divided_covariance(bounds), curve.edges)
        # The band does not model the fitted weights, so the curve's factors are taken as observed.
        observed = curve.covariance
        factors = Covariance(np.zeros(len(curve.widths)), observed.factors, observed.mixing)
        undivided = self._undivided_covariance(bounds, self._expected_shares(bounds))
        return _per_width(undivided, curve.edges) + factors.matrix()

    # The data of a fit

    def _from_foot_to_plateau(self, bounds: Index) -> Index:
        """The ``bounds`` of a fit's default range, from the foot to the plateau's end.

        Below the band there are only outliers, and above the plateau no check has been made.
        """
        band = self.band
        x = band.columns.edges[0]
        z = min(band.first_shape.quantile(FOOT_PROBIT), FOOT_WIDTHS)
        foot = self.input_edges[bounds].searchsorted(band.location(x) + z * band.resolution(x))
        first = max(int(foot) - FOOT_BINS, 0)
        last = max(int(bounds.searchsorted(self._plateau_bounds[1])), first + 1)
        return bounds[min(first, len(bounds) - 2) : last + 1]

    def _merge_sparse(self, bounds: Index, areas: Array, middle: float) -> Index:
        """Merge bins towards the ``middle`` of the rise, until each expects enough events."""
        events = areas / self.one_event(bounds)
        pivot = min(int(self.input_edges[bounds].searchsorted(middle)), len(events))
        return bounds[merge_sparse(events, pivot)]

    @cached_property
    def _valid_plateau_bounds(self) -> Index:
        return np.minimum(self._plateau_bounds, [self.valid_count - 1, self.valid_count])

    def _with_plateau(self, bounds: Index) -> Index:
        """Add the ends of the valid plateau that lie outside ``bounds``."""
        ends = self._valid_plateau_bounds
        return np.concatenate([ends[ends < bounds[0]], bounds, ends[ends > bounds[-1]]])

    def _plateau_weights(self, edges: Array) -> Array:
        """The weight of each bin in the mean over the valid plateau."""
        low, high = self.input_edges[self._valid_plateau_bounds]
        return np.asarray(bin_widths(edges.clip(low, high)) / (high - low))

    def _merged(self, bounds: Index) -> tuple[Index, Array]:
        """Merge bins until there are not too many, and each expects enough events.

        Also gives the expected shares in those bins, and in any that the plateau adds.
        """
        x = self.band.columns.edges[0]
        middle = float(self.band.location(x))
        width = float(self.band.resolution(x))
        fewer = bounds[merge_fine(self.input_edges[bounds], middle, width)]
        places = self._with_plateau(fewer)
        below = self._expected_below(places)
        areas_below = self._weights @ below
        merged = self._merge_sparse(fewer, np.diff(areas_below[places.searchsorted(fewer)]), middle)
        return merged, np.diff(below[:, places.searchsorted(self._with_plateau(merged))])

    def merged_for_fit(self, curve: Curve, bounds: Index, keep_all: bool) -> GaussianData:
        """The data for a fit.

        Their covariance is from before the division by the plateau, so the fit must leave the scale
        free.
        """
        asked, shares = self._merged(bounds if keep_all else self._from_foot_to_plateau(bounds))
        bounds = self._with_plateau(asked)
        edges = self.input_edges[bounds]
        widths = bin_widths(edges)
        plateau_weights = self._plateau_weights(edges)
        used = (plateau_weights > 0) | ((bounds[:-1] >= asked[0]) & (bounds[1:] <= asked[-1]))

        matrix = _per_width(self._undivided_covariance(bounds, shares), edges)[used][:, used]
        if len(self.fitted_weights):
            changes = self.fitted_weights * self.factors @ shares / widths
            modes, _ = np.linalg.qr(changes[:, used].T)
            matrix = matrix + ERROR_INFLATION**2 * modes @ (modes.T @ matrix @ modes) @ modes.T

        values = group_sums(self._areas, bounds) / widths
        return GaussianData(
            edges,
            used,
            values[used],
            matrix,
            curve.level,
            plateau_weights[used],
            spent=len(self.fitted_weights),
        )


def bins_at_level(values: Array, level: float) -> Index:
    """The bins in which smooth ``values`` have reached their level."""
    return np.flatnonzero(values > (1 - PLATEAU_LOSS) * level)


@dataclass(frozen=True, eq=False)
class ModelNoise(TriggeredNoise):
    """The noise of an efficiency on the real spectrum, as the estimator's model predicts it."""

    edges: Array
    level: float
    observed_values: Array  # NaN in the bins that are not valid
    flat_values: Array  # for a flat spectrum in each bin; linear in the counts, and so unbiased
    model_values: Array
    model_covariance: Covariance
    model_trials: Array  # the effective events in each bin before the trigger
    cross: CrossCovariance | None  # between the values and the triggered events

    @property
    def input_edges(self) -> Array:
        return self.edges

    def one_event(self, bounds: Index) -> Array:
        trials = np.maximum(group_sums(self.model_trials, bounds), 1)
        return self.level * bin_widths(self.edges[bounds]) / trials

    def with_events(self) -> CrossCovariance | None:
        return self.cross

    def interval(self, curve: Curve, level: float, method: str | None) -> Array:
        """The interval, limited to the range from zero to the plateau."""
        return curve.within_limits(super().interval(curve, level, method))

    def _uniform(self, bounds: Index, discrete: bool) -> Array:
        """The efficiency between ``bounds`` if the spectrum were flat inside each bin."""
        values = self.flat_values
        if discrete:  # one value has no spectrum inside; only sparse bins need the linear form
            rich = (self.model_trials > GAUSSIAN_FROM) & ~np.isnan(self.observed_values)
            values = np.where(rich, self.observed_values, values)
        return bin_means(values, self.edges, bounds)

    def uniform_values(self, curve: Curve) -> Array:
        return np.where(curve.valid, self._uniform(self.bounds(curve), curve.discrete), np.nan)

    def _covariance(self, bounds: Index) -> Array:
        """The expected covariance of the efficiencies between ``bounds``."""
        of_areas = self.model_covariance.scaled(bin_widths(self.edges)).grouped(bounds)
        # The plateau has no statistical error, but nothing is known to better than one event.
        floor = np.maximum(self.one_event(bounds) ** 2 - of_areas.diagonal, 0)
        return _per_width(of_areas.matrix() + np.diag(floor), self.edges[bounds])

    def own_variances(self, curve: Curve, truth: Array) -> Array:
        failing = np.maximum(1 - truth / self.level, 0)
        return np.asarray(truth * failing**2 / curve.trials)

    def expected_covariance(self, curve: Curve, truth: Array) -> Array:
        return self._covariance(self.bounds(curve))

    def _plateau_start(self, curve: Curve) -> float:
        """Where the curve has reached its level, and any range that the user has given begins."""
        valid = ~np.isnan(self.observed_values)
        reached = bins_at_level(self.model_values * valid, self.level)
        return max(curve.plateau.low, self.edges[reached[0]]) if len(reached) else np.inf

    def merged_for_fit(self, curve: Curve, bounds: Index, keep_all: bool) -> GaussianData:
        """The data for a fit between ``bounds``, merged until their noise is nearly Gaussian."""
        shares = np.clip(self.model_values / self.level, 0, 1)
        # A bin's own noise, in units of one event squared.
        noise = group_sums(self.model_trials * shares * (1 - shares) ** 2, bounds)
        noise = noise * max(FIT_BINS * ENOUGH / max(noise.sum(), 1), 1)
        pivot = int(noise.argmax())
        if not keep_all:
            on_plateau = int(self.edges[bounds].searchsorted(self._plateau_start(curve)))
            count = max(on_plateau, pivot + 2) + 1
            bounds = bounds[: count + 1]
            noise = noise[:count]

        edges = self.edges[bounds]
        low, high = edges[noise.cumsum().searchsorted(noise.sum() * RISE_SHARES)]
        width = (high - low) / 2 or np.ptp(edges)
        bounds = bounds[merge_sparse(noise, pivot)]
        bounds = bounds[merge_fine(self.edges[bounds], edges[pivot], width)]
        return GaussianData(
            self.edges[bounds],
            np.ones(len(bounds) - 1, dtype=bool),
            self._uniform(bounds, curve.discrete),
            self._covariance(bounds),
            self.level,
        )
