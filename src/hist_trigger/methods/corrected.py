"""The efficiency on the real online spectrum: observed / (observed + missing)."""

from dataclasses import dataclass, replace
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
from .observations import ENOUGH, Gaussian, merge_sparse
from .options import Options
from .plateau import Plateau, flank, given_plateau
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
    even: Array
    """``even_contents``, in a form that is linear in the counts and so unbiased in sparse bins."""

    @property
    def covariance(self) -> Covariance:
        return self.observed

    @property
    def even_contents(self) -> Array:
        return self.even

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
        counts = group_sums(self.trials * share * (1 - share) ** 2, bounds)
        counts = counts * max(8 * ENOUGH / max(counts.sum(), 1), 1)  # keep about eight bins
        pivot = int(np.argmax(counts))
        if not whole:
            end = max(int(np.searchsorted(self.edges[bounds], self.plateau.low)) + 1, pivot + 3)
            bounds, counts = bounds[: end + 1], counts[:end]
        bounds = bounds[merge_sparse(counts, pivot)]
        widths = self.widths(bounds)
        covariance = self.expected_covariance(bounds) / np.outer(widths, widths)
        values, used = group_sums(self.even, bounds) / widths, np.ones(len(widths), dtype=bool)
        return Gaussian(self.edges[bounds], used, values, covariance, self.level)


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


def _plateau(edges: Array, full: Mask, level: float, given: tuple[float, float] | None) -> Plateau:
    bins = given_plateau(edges, given) if given else np.flatnonzero(full)
    if not len(bins):
        return Plateau(np.nan, np.nan, level, 0.0)
    return Plateau(float(edges[bins[0]]), float(edges[bins[-1] + 1]), level, 0.0)


@dataclass(frozen=True)
class _Events:
    """The triggered events in each offline bin."""

    fired: Array
    seen: Array
    """All events from the first strip up, with the online efficiency undone."""
    above: Array
    """The part of ``seen`` beyond the strips, with its squared weights; flow bins included."""
    early: Array
    """The part of ``fired`` before the strips, with its squared weights."""
    passing: Array
    """The share that fires in each strip and, in a last row, beyond them."""


def _events(
    plane: Plane, whole: Plane, threshold: float, efficiency: Array, model: Continuation
) -> _Events:
    rows, first = model.strips.rows, first_column(plane, threshold) + 1
    fired, low, high = plane.weights[first:, 1:-1].sum(axis=0), rows[0], rows[-1]
    means = np.array([efficiency[a:b].mean() for a, b in pairwise([*rows, len(efficiency)])])
    passing = np.repeat(means[:, None], len(fired), axis=1)
    if model.strips.edges[0] < threshold and low == first:
        # The threshold cuts a column that also holds events from below it.
        share = model.share_above(threshold)
        passing[0] *= share
        fired -= (1 - share) * plane.weights[first, 1:-1]
    above = np.array([a[high:].sum(axis=0) for a in (whole.weights, whole.squares)])
    beyond = above[0, 1:-1]
    np.divide(plane.weights[high:, 1:-1].sum(axis=0), beyond, out=passing[-1], where=beyond > 0)
    early = np.array([a[first:low, 1:-1].sum(axis=0) for a in (plane.weights, plane.squares)])
    return _Events(fired, whole.weights[low:, 1:-1].sum(axis=0), above, early, passing)


def _covariance(
    model: Continuation, events: _Events, squares: Array, total: Array, values: Array
) -> Covariance:
    """The covariance of ``values`` times the bin widths, given the strips' squared weights."""
    scale = np.diff(model.edges) / total
    slopes = (events.passing - values) * scale
    inner = np.vstack([squares, events.above[1]])[:, 1:-1]
    own = Covariance((slopes**2 * inner).sum(axis=0) + events.early[1] * scale**2)
    influence = model.influence
    cross = np.einsum("ijk,ij->kj", influence[:, 1:-1], slopes[:-1] * inner[:-1])
    flat = influence.reshape(-1, influence.shape[-1])
    result = own.plus(-model.gains * values * scale, cross, flat.T * squares.ravel() @ flat)
    outside = model.template_gains * values * scale
    terms = (*result.terms, (outside, outside / 2)) if len(outside) else result.terms
    return replace(result, terms=terms)


def _trusted(plane: Plane, near: Survey, model: Continuation, total: Array) -> Mask:
    """The one run of bins that needs neither a long extrapolation nor events beyond the axis."""
    doubtful = np.flatnonzero(model.beyond > 0.05 * total)
    doubtful = doubtful[
        plane.y_edges[doubtful] < model.fit.response.origin + 3 * model.fit.response.scale
    ]
    trusted: Mask = np.arange(len(total)) > doubtful.max(initial=-1)
    if plane.squares[-2].any() and not plane.squares[-1].any():
        # Where the online axis ends inside the band, events above it are neither seen nor missing.
        end = flank(near, plane.x_edges[-1], near.band.upper, -1)
        lost = end.below(plane.y_edges) * model.missing > 1e-3 * total
        trusted &= ~np.maximum.accumulate(lost & trusted)
    return trusted


def measure_corrected(
    plane: Plane, threshold: float, found: Survey, options: Options
) -> CorrectedMeasurement:
    """Measure one slice, continuing the spectrum and the response below the threshold."""
    whole, start, efficiency = _untriggered(plane, threshold, options)
    near = found if start == threshold and (efficiency == 1).all() else survey(whole, start)
    model = continue_below(whole, near, options)
    events, strips = _events(plane, whole, threshold, efficiency, model), model.strips
    typical, level = float(strips.typical.mean()), float(efficiency[strips.rows[0] :].max())
    rows = np.vstack([model.expected, np.maximum(events.above[0], 0)])[:, 1:-1]
    total, smooth_total = events.seen + model.missing, rows.sum(axis=0) + model.missing + 1e-100
    valid = _trusted(plane, near, model, smooth_total) & (total > 0)
    valid &= (events.seen > 0) | (model.missing >= typical)
    if not valid.any():
        raise NotMeasurableError(
            "every bin rests on too long an extrapolation; extend the online axis, or use a "
            "calibration with count_efficiency"
        )
    smooth = ((events.passing * rows).sum(axis=0) + events.early[0] + 1e-100 * level) / smooth_total
    smooth_total = np.maximum(smooth_total, typical)
    even = smooth + (events.fired - smooth * total) / smooth_total
    even -= level * model.leaning(events.above[0, 1:-1])
    total = np.where(valid, total, np.inf)
    values, widths = events.fired / total, np.diff(plane.y_edges)
    checks = (
        diagnostics.axes_check(plane, threshold, found),
        diagnostics.threshold_check(
            start, near, np.ones(len(near.columns.totals)), start > threshold
        ),
        diagnostics.resolved_check(near),
        *near.checks,
        *spectrum_checks(model, events.fired, np.where(valid, events.seen, np.inf)),
    )
    return CorrectedMeasurement(
        found.columns,
        found.columns.widths,
        values * widths,
        valid,
        _plateau(plane.y_edges, valid & (smooth > 0.999 * level), level, options.plateau),
        level,
        checks,
        _covariance(model, events, strips.squares, total, values),
        _covariance(model, events, model.expected * strips.typical[:, None], smooth_total, smooth),
        smooth_total / typical,
        smooth,
        even * widths,
    )
