"""The efficiency on the real online spectrum: observed / (observed + missing)."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import ClassVar

import numpy as np

from .._typing import Array, Index, Mask
from ..binning import Plane
from . import diagnostics
from .checks import NotMeasurableError
from .columns import first_column
from .continuation import Continuation, continue_below
from .covariance import Covariance, group_sums
from .measurement import Measurement
from .observations import Gaussian, merge_sparse
from .options import Options
from .plateau import Plateau, flanks, given_plateau
from .survey import Survey, survey
from .systematics import spectrum_checks

OPEN = 0.5
"""Columns count in the total from where the online efficiency reaches this share of its top."""


@dataclass(frozen=True)
class CorrectedMeasurement(Measurement):
    """The efficiency that counting would give."""

    scaled: ClassVar[bool] = False

    observed: Covariance
    expected: Covariance
    """The covariance from the fitted response's counts in place of the observed ones."""
    trials: Array
    """The expected effective number of events in each bin, before the trigger."""
    smooth: Array
    """The efficiency from the same expected counts."""

    @property
    def covariance(self) -> Covariance:
        return self.observed

    @cached_property
    def even_contents(self) -> Array:
        """A counted share leans to the side of its bin that has more events; undo that."""
        widths, bins = np.diff(self.edges), np.flatnonzero(self.valid & (self.trials > 0))
        result = self.contents.copy()
        if len(bins) > 2:
            y = (self.edges[:-1] + widths / 2)[bins]
            tilt = np.gradient(np.log(self.trials[bins] / widths[bins]), y)
            result[bins] -= tilt * np.gradient(self.smooth[bins], y) * widths[bins] ** 3 / 12
        return result

    def unit(self, bounds: Index) -> Array:
        return self.level * self.widths(bounds) / np.maximum(group_sums(self.trials, bounds), 1)

    def expected_covariance(self, bounds: Index) -> Array:
        expected = self.expected.grouped(bounds)
        # The plateau has no statistical error, but nothing is known to better than one event.
        floor = np.maximum(self.unit(bounds) ** 2 - expected.diagonal, 0)
        result: Array = expected.matrix() + np.diag(floor)
        return result

    def observations(self, bounds: Index, whole: bool) -> Gaussian:
        share = np.clip(self.smooth / self.level, 0, 1)
        # A bin's own noise, in units of one event squared.
        counts = group_sums(self.trials * share * (1 - share) ** 2 * self.valid, bounds)
        pivot = int(np.argmax(counts))
        if not whole:
            end = max(int(np.searchsorted(self.edges[bounds], self.plateau.low)) + 1, pivot + 3)
            bounds, counts = bounds[: end + 1], counts[:end]
        bounds = bounds[merge_sparse(counts, pivot)]
        used = self.all_valid(bounds)
        widths = self.widths(bounds)
        covariance = self.expected_covariance(bounds) / np.outer(widths, widths)
        values = group_sums(self.even_contents, bounds) / widths
        return Gaussian(
            self.edges[bounds], used, values[used], covariance[used][:, used], self.level
        )


def _untriggered(plane: Plane, threshold: float, options: Options) -> tuple[Plane, float, Array]:
    """Undo the online efficiency where it is well above zero.

    Returns the reweighted plane, the online value from which it holds all events, and the
    efficiency in each of its rows.
    """
    first = first_column(plane, threshold)
    edges = np.maximum(plane.x_edges[first:], threshold)
    efficiency = options.efficiency(edges, plane.discrete)
    opened = int(np.argmax(efficiency >= OPEN * efficiency.max()))
    rows = np.concatenate([np.ones(first + 1), efficiency, efficiency[-1:]])
    rows[: first + 1 + opened] = efficiency[opened]
    rows = np.maximum(rows, 1e-3 * efficiency.max())
    whole = replace(
        plane, weights=plane.weights / rows[:, None], squares=plane.squares / rows[:, None] ** 2
    )
    if opened == 0 and diagnostics.has_events_below(plane, threshold):
        return whole, float(plane.x_edges[first]), rows
    return whole, float(edges[opened]), rows


def _covariance(
    model: Continuation, passing: Array, squares: Array, early: Array, total: Array, values: Array
) -> Covariance:
    """The covariance of ``values`` times the bin widths.

    ``passing`` and ``squares`` are the share that fires and the squared weights, in the strips
    and, in a last row, above them. ``early`` are those of triggered events below the strips.
    """
    scale = np.diff(model.edges) / total
    slopes = (passing - values) * scale
    inner = squares[:, 1:-1]
    own = Covariance((slopes**2 * inner).sum(axis=0) + early * scale**2)
    influence = model.influence
    cross = np.einsum("ijk,ij->kj", influence[:, 1:-1], slopes[:-1] * inner[:-1])
    flat = influence.reshape(-1, influence.shape[-1])
    result = own.plus(-model.gains * values * scale, cross, flat.T * squares[:-1].ravel() @ flat)
    outside = model.template_gains * values * scale
    return (
        replace(result, terms=(*result.terms, (outside, outside / 2))) if len(outside) else result
    )


def _plateau(edges: Array, full: Mask, level: float, given: tuple[float, float] | None) -> Plateau:
    bins = given_plateau(edges, given) if given else np.flatnonzero(full)
    if not len(bins):
        return Plateau(np.nan, np.nan, level, 0.0)
    return Plateau(float(edges[bins[0]]), float(edges[bins[-1] + 1]), level, 0.0)


def measure_corrected(
    plane: Plane, threshold: float, found: Survey, options: Options
) -> CorrectedMeasurement:
    """Measure one slice, continuing the spectrum and the response below the threshold."""
    whole, start, efficiency = _untriggered(plane, threshold, options)
    same = start == threshold and (efficiency == 1).all()
    near = found if same else survey(whole, start)
    model = continue_below(whole, near, options)
    strips, first = model.strips, first_column(plane, threshold) + 1
    low, high = strips.rows[[0, -1]]
    # The share of each row that fires. In a column that the threshold cuts it depends on y.
    passing = np.array(
        [efficiency[a:b].mean() for a, b in pairwise([*strips.rows, len(efficiency)])]
    )
    passing = np.repeat(passing[:, None], len(model.missing), axis=1)
    fired = plane.weights[first:, 1:-1].sum(axis=0)
    if start < threshold:
        share = model.share_above(threshold)
        passing[0] *= share
        fired -= (1 - share) * plane.weights[first, 1:-1]
    above, above_squares = (a[high:].sum(axis=0) for a in (whole.weights, whole.squares))
    np.divide(
        plane.weights[high:, 1:-1].sum(axis=0), above[1:-1], passing[-1], where=above[1:-1] > 0
    )
    early, early_squares = (a[first:low, 1:-1].sum(axis=0) for a in (plane.weights, plane.squares))
    seen = whole.weights[low:, 1:-1].sum(axis=0)
    total = seen + model.missing
    smooth_rows = np.vstack([model.expected, above])[:, 1:-1]
    smooth_total = smooth_rows.sum(axis=0) + model.missing
    typical = float(strips.typical.mean())
    # Where the online axis ends inside the band, the events above it are neither seen nor missing.
    ends = not plane.squares[-1].any() and (plane.y_edges[1:] > flanks(near)[1].reach(-3.09))
    valid = (total > 0) & (model.beyond <= 0.05 * total) & ~(ends & (model.missing > 1e-3 * total))
    valid &= (seen > 0) | (model.missing >= typical)
    if not valid.any():
        raise NotMeasurableError(
            "every bin rests on too long an extrapolation below the threshold; the resolution is "
            "too wide for spectrum=, so use a calibration with count_efficiency"
        )
    total, smooth_total = (np.where(valid & (t > 0), t, np.inf) for t in (total, smooth_total))
    values, smooth = fired / total, ((passing * smooth_rows).sum(axis=0) + early) / smooth_total
    squares = np.vstack([strips.squares, above_squares])
    smooth_squares = np.vstack([model.expected * strips.typical[:, None], above_squares])
    level = float(efficiency[first:].max())
    columns, ones = found.columns, np.ones(len(near.columns.totals))
    checks = (
        diagnostics.axes_check(plane, threshold, found, values / level),
        diagnostics.threshold_check(start, near, ones, start > threshold),
        diagnostics.resolved_check(near),
        *near.checks,
        *spectrum_checks(model, fired, np.where(valid, seen, np.inf)),
    )
    return CorrectedMeasurement(
        columns,
        columns.widths,
        values * np.diff(plane.y_edges),
        valid,
        _plateau(plane.y_edges, valid & (smooth > 0.999 * level), level, options.plateau),
        level,
        checks,
        _covariance(model, passing, squares, early_squares, total, values),
        _covariance(model, passing, smooth_squares, early_squares, smooth_total, smooth),
        np.where(np.isfinite(smooth_total), smooth_total, 0) / typical,
        smooth,
    )
