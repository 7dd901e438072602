"""Pollmann's method: normalise the columns, project, divide by the plateau."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._typing import Array, Index
from ..binning import Plane
from . import diagnostics
from .band import Band
from .checks import NotMeasurableError
from .covariance import Covariance, column_covariance, group_sums
from .linearize import linearize
from .measurement import Measurement
from .observations import Gaussian, merge_sparse
from .options import Options
from .plateau import (
    VALID,
    Plateau,
    find_plateau,
    flank,
    flanks,
    flatness_check,
    given_plateau,
    range_check,
    valid_bins,
)
from .survey import Survey


def _indicator(size: int, start: int, stop: int) -> Array:
    result = np.zeros(size)
    result[start:stop] = 1
    return result


@dataclass(frozen=True)
class PaperMeasurement(Measurement):
    """The efficiency for a flat online spectrum."""

    band: Band
    factors: Array
    """The weight of each column in ``contents``."""
    terms: tuple[tuple[Array, Array], ...]
    """The covariance terms beyond the columns' own: linearisation and plateau height."""
    steps: Array
    """The changes of ``factors`` that a linearisation has fitted, one in each row."""

    @cached_property
    def _own(self) -> Covariance:
        return self.columns.covariance(self.factors)

    @property
    def covariance(self) -> Covariance:
        return replace(self._own, terms=self.terms)

    @property
    def _plateau_bounds(self) -> tuple[int, int]:
        start, stop = np.searchsorted(self.edges, [self.plateau.low, self.plateau.high])
        return int(start), int(stop)

    def unit(self, bounds: Index) -> Array:
        middles = (self.edges[bounds[1:]] + self.edges[bounds[:-1]]) / 2
        locations = np.maximum.accumulate(self.band.location(self.columns.centres))
        return np.interp(middles, locations, self.factors / self.columns.entries)

    def _smooth(self, bounds: Index, shift: float = 0) -> Array:
        """The band's expectation of the columns' fractions between ``bounds``."""
        band, columns = self.band, self.columns
        z = self.edges[bounds] - band.location(columns.centres)[:, None]
        z = z / band.column_widths(columns)[:, None] - shift
        half = len(z) // 2
        return np.diff(np.concatenate([band.lower.cdf(z[:half]), band.upper.cdf(z[half:])]))

    def _expected(self, bounds: Index, p: Array) -> Array:
        """The covariance before the division by the plateau, given the smooth fractions ``p``.

        Observed variances would bias a fit, since bins that fluctuate down would count more.
        """
        entries, unit = self.columns.entries, self.unit(bounds)
        s = self._smooth(bounds, self.band.tilt) if abs(self.band.tilt) > 0.01 else p
        matrix = column_covariance(p, s / entries[:, None], 1 / entries, self.factors).matrix()
        # In bins wider than the response the variance rests on a width that they hardly resolve.
        # One factor matches it to the observed variance, which is low by 1 / entries.
        seen = self._own.grouped(bounds).variances()
        low = np.diag(matrix) - (self.factors / entries) ** 2 @ (p * (1 - p))
        weight = np.clip(low / unit**2, 0, 100)
        ratio = np.minimum(seen / np.maximum(low, 1e-3 * unit**2), 5)
        matrix *= max((weight @ ratio + 5) / (weight.sum() + 5), 0.05)
        # No bin is known to better than one event.
        extra = np.maximum(unit**2 - np.diag(matrix), 0.01 * unit**2)
        result: Array = matrix + np.diag(extra)
        return result

    def _with_plateau(self, bounds: Index) -> tuple[Index, Array]:
        """Add the valid parts of the plateau outside ``bounds``, which the scale still rests on.

        Also returns the weights of the mean over the plateau.
        """
        start, stop = self._plateau_bounds
        stop = min(stop, int(self.valid.sum()))
        start = min(start, stop - 1)
        outside = [i for i in (start, stop) if not bounds[0] <= i <= bounds[-1]]
        bounds = np.union1d(bounds, np.array(outside, dtype=np.intp))
        low, high = self.edges[[start, stop]]
        return bounds, np.diff(np.clip(self.edges[bounds], low, high)) / (high - low)

    def expected_covariance(self, bounds: Index) -> Array:
        if len(self.steps):
            # The band does not model the linearisation's term; it is taken as observed.
            cov = self.covariance.grouped(bounds)
            own = self._own.grouped(bounds).matrix()
            return cov.matrix() - own + self._expected(bounds, self._smooth(bounds))
        start, stop = self._plateau_bounds
        fine = np.union1d(bounds, [start, stop])
        matrix, contents = self._expected(fine, self._smooth(fine)), group_sums(self.contents, fine)
        row = ((fine[:-1] >= start) & (fine[1:] <= stop)) / self.contents[start:stop].sum()
        cross = row @ matrix
        half = np.outer(contents, cross - contents * (cross @ row) / 2)
        groups = np.searchsorted(fine, bounds)
        return group_sums(group_sums(matrix - half - half.T, groups).T, groups)

    def observations(self, bounds: Index, whole: bool) -> Gaussian:
        _, stop = self._plateau_bounds
        x = self.columns.edges[0]
        middle = float(self.band.location(x))
        if not whole:
            # Below the band there are only outliers, and above the plateau nothing is vouched for.
            foot = middle + min(self.band.lower.quantile(-4), -2) * self.band.resolution(x)
            first = max(int(np.searchsorted(self.edges[bounds], foot)) - 2, 0)
            last = max(int(np.searchsorted(bounds, stop)), first + 1)
            bounds = bounds[min(first, len(bounds) - 2) : last + 1]
        counts = self.factors @ self._smooth(bounds) / self.unit(bounds)
        pivot = min(int(np.searchsorted(self.edges[bounds], middle)), len(counts))
        fitted = bounds[merge_sparse(counts, pivot)]
        bounds, norm = self._with_plateau(fitted)
        used = (norm > 0) | ((bounds[:-1] >= fitted[0]) & (bounds[1:] <= fitted[-1]))
        p, widths = self._smooth(bounds), self.widths(bounds)
        covariance = self._expected(bounds, p) / np.outer(widths, widths)
        covariance = covariance[np.ix_(used, used)]
        if len(self.steps):
            # The linearisation has fitted these smooth changes of the curve. With ten times their
            # error they tell the fit nothing, so their own fluctuation cannot mislead it.
            modes, _ = np.linalg.qr((self.steps @ p / widths)[:, used].T)
            covariance = covariance + 100 * modes @ (modes.T @ covariance @ modes) @ modes.T
        values = (group_sums(self.contents, bounds) / widths)[used]
        edges = self.edges[bounds]
        return Gaussian(edges, used, values, covariance, self.level, norm[used], len(self.steps))


def _opened(found: Survey, efficiency: Array) -> float:
    """The offline value from which the online efficiency no longer shapes the curve."""
    changing = np.flatnonzero(np.abs(efficiency / efficiency.max() - 1) > 1e-3)
    if not len(changing):
        return -np.inf
    return flank(found, found.columns.edges[changing[-1] + 1], found.band.lower, 0).reach(VALID)


def measure_paper(
    plane: Plane, threshold: float, found: Survey, options: Options
) -> PaperMeasurement:
    """Measure one slice by the paper's method."""
    linear = linearize(found) if options.linearize else None
    found = linear.found if linear else found
    columns, band, edges = found.columns, found.band, plane.y_edges
    weights = linear.weights if linear else columns.widths
    efficiency = options.efficiency(columns.edges, plane.discrete)
    rise, fall = flanks(found)
    if options.plateau:
        bins = given_plateau(edges, options.plateau)
    else:
        bins = find_plateau(found, rise, fall, _opened(found, efficiency))
    low, high = float(edges[bins.start]), float(edges[bins.stop])
    on_plateau = _indicator(len(edges) - 1, bins.start, bins.stop)
    projection = columns.contents(weights)
    height = on_plateau @ projection / (high - low)
    uniform = np.ptp(efficiency) == 0
    contents = projection * efficiency[0] if uniform else columns.contents(weights * efficiency)
    if not (height > 0 and on_plateau @ contents > 0):
        raise NotMeasurableError(
            f"the plateau range {low:g} to {high:g} holds no triggered events; the band runs from "
            f"offline {rise.location:.4g} to {fall.location:.4g}, so choose a range in between"
        )
    factors, contents = efficiency / height, contents / height

    def covariance(scale: Array) -> Covariance:
        return linear.covariance(scale) if linear else columns.covariance(weights * scale)

    cov = covariance(factors)
    normalised, error = cov.normalised(contents, on_plateau)
    # The height and its flatness are those of the columns without the online efficiency.
    flat = projection * factors.max()
    if not uniform:
        cov = covariance(np.full_like(factors, factors.max()))
        _, error = cov.normalised(flat, on_plateau)
    slopes = band.location.slope(columns.centres)[band.location(columns.centres) < high]
    curved = not linear and len(slopes) > 0 and np.ptp(slopes) > 0.01 * slopes.mean()
    _, slope, slope_error = diagnostics.spectrum_slope(found, efficiency)
    checks = (
        diagnostics.axes_check(plane, threshold, found),
        diagnostics.threshold_check(threshold, found, efficiency, not uniform),
        range_check(edges[bins.start : bins.stop + 1], rise, fall, error, bool(options.plateau)),
        flatness_check(edges, flat, cov, bins, rise.location, curved),
        diagnostics.binning_check(plane, threshold, found, slope * (abs(slope) > 3 * slope_error)),
        *found.checks,
        diagnostics.spectrum_check(found, slope, slope_error),
    )
    return PaperMeasurement(
        columns,
        weights,
        contents,
        valid_bins(edges, rise, fall),
        Plateau(low, high, float(height), float(height * error)),
        float(efficiency[0] if uniform else on_plateau @ contents / (high - low)),
        checks,
        band,
        weights * factors,
        normalised.terms,
        (linear.steps.T * factors)[2:] if linear else np.empty((0, len(weights))),
    )
