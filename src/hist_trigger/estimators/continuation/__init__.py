"""The efficiency on the real online spectrum: fired / (seen + missing).

The missing events come from continuing the spectrum and the response below the threshold.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..._typing import Array, Mask
from ...binning import Counts
from ...curves.absolute import AbsoluteCurve
from ...curves.curve import Plateau
from ...curves.projection import Projection
from ...numerics import TINY
from ...numerics.covariance import Covariance, independent
from ...response.band import Band
from ...response.columns import normalize_columns
from ...response.cut import has_events_below
from ...response.fit import fit_band
from ...warnings import NotApplicableError
from ..options import Options, Workings
from .missing import Continuation, continue_below

OPEN = 0.5  # columns are seen from where the online efficiency reaches this share of its top
LEAST_KEPT = 1e-3  # of that top; bounds the weight of a stray event where nothing should fire
UNTRUSTED = 0.05  # a valid bin has at most this share of its events from beyond the trusted range
RISE = 3  # that applies up to so many widths above the midpoint; further up are only outliers
FULL = 1e-3  # a smaller loss does not matter: on the plateau, or beyond the online axis
NO_EVENTS = 1e-100  # in both sums, so that a bin beyond all events is on the plateau


@dataclass(frozen=True)
class Events:
    """The triggered events in each offline bin."""

    fired: Array
    seen: Array  # all from the first fitted column up, with the online efficiency undone
    above: Array  # the part of seen beyond the fitted columns, and its squared weights
    early: Array  # the part of fired before those columns, and its squared weights
    kept: Array  # the share that fires in each of those columns and, in a last row, beyond them


@dataclass(frozen=True)
class ContinuationWorkings(Workings):
    model: Continuation
    events: Events


def _undo_online_efficiency(
    counts: Counts, threshold: float, options: Options
) -> tuple[Counts, float, Array]:
    """The counts of all events, the online value from which they are that, and each row's share."""
    first = counts.row_of(threshold)
    edges = np.maximum(counts.x_edges[first - 1 :], threshold)
    kept = options.kept(edges, counts.discrete)
    opened = int(np.argmax(kept >= OPEN * kept.max()))
    rows = np.maximum(np.pad(kept[opened:], (first + opened, 1), "edge"), LEAST_KEPT * kept.max())
    sumw, sumw2 = counts.sumw / rows[:, None], counts.sumw2 / rows[:, None] ** 2
    uncut = opened == 0 and has_events_below(counts, threshold)
    start = float(counts.x_edges[first - 1] if uncut else edges[opened])
    return replace(counts, sumw=sumw, sumw2=sumw2), start, rows


def _sum_events(counts: Counts, threshold: float, row_kept: Array, model: Continuation) -> Events:
    whole, rows, first = model.columns.counts, model.columns.rows, counts.row_of(threshold)
    fired, low, high = counts.sumw[first:, 1:-1].sum(axis=0), rows[0], rows[-1]
    means = np.array([row_kept[a:b].mean() for a, b in pairwise([*rows, len(row_kept)])])
    kept = np.repeat(means[:, None], len(fired), axis=1)
    if model.columns.edges[0] < threshold and low == first:
        # The threshold cuts a column that also holds events from below it.
        parts = model.expected(np.insert(model.columns.edges[:2], 1, threshold))[:, 1:-1] + TINY
        kept[0] *= parts[1] / parts.sum(axis=0)
        fired -= parts[0] / parts.sum(axis=0) * counts.sumw[first, 1:-1]
    above = np.array([a[high:, 1:-1].sum(axis=0) for a in (whole.sumw, whole.sumw2)])
    np.divide(counts.sumw[high:, 1:-1].sum(axis=0), above[0], out=kept[-1], where=above[0] > 0)
    early = np.array([a[first:low, 1:-1].sum(axis=0) for a in (counts.sumw, counts.sumw2)])
    return Events(fired, whole.sumw[low:, 1:-1].sum(axis=0), above, early, kept)


def _covariance(
    model: Continuation, events: Events, sumw2: Array, total: Array, values: Array
) -> Covariance:
    """The covariance of ``values`` times the bin widths, given the fitted columns' ``sumw2``."""
    scale = np.diff(model.columns.counts.y_edges) / total
    slopes, inner = (events.kept - values) * scale, np.vstack([sumw2[:, 1:-1], events.above[1]])
    own = independent((slopes**2 * inner).sum(axis=0) + events.early[1] * scale**2)
    cross = np.einsum("ijk,ij->kj", model.influence[:, 1:-1], slopes[:-1] * inner[:-1])
    flat = model.influence.reshape(-1, model.influence.shape[-1])
    fitted = own.plus(-model.gains * values * scale, cross, flat.T * sumw2.ravel() @ flat)
    known = model.histogram_gains * values * scale
    return fitted.plus(known, 0 * known, np.eye(len(known)))


def _trusted(counts: Counts, band: Band, model: Continuation, total: Array) -> Mask:
    """The one run of bins that needs neither a long extrapolation nor events beyond the axis."""
    rising = counts.y_edges[:-1] < model.response.origin + RISE * model.response.scale
    doubtful = np.flatnonzero(rising & (model.untrusted > UNTRUSTED * total))
    trusted: Mask = np.arange(len(total)) > doubtful.max(initial=-1)
    if counts.sumw2[-2].any() and not counts.sumw2[-1].any():
        # Where the online axis ends inside the band, events above it are neither seen nor missing.
        beyond = band.end_at(counts.x_edges[-1], last=True).below(counts.y_edges)
        trusted &= ~np.maximum.accumulate((beyond * model.missing > FULL * total) & trusted)
    return trusted


def _plateau(edges: Array, full: Mask, level: float, options: Options) -> Plateau[float]:
    bins = options.plateau_bins(edges) or np.flatnonzero(full).tolist()
    low, high = edges[[bins[0], bins[-1] + 1]].tolist() if bins else (np.nan, np.nan)
    return Plateau(low, high, level, 0.0)


def estimate(counts: Counts, threshold: float, options: Options) -> AbsoluteCurve:
    """Fit the events near the threshold, and add those that the fit expects below it."""
    assert options.spectrum is not None
    band = used = fit_band(normalize_columns(counts, threshold))
    whole, start, kept = _undo_online_efficiency(counts, threshold, options)
    if start != threshold or (kept != 1).any():
        used = fit_band(normalize_columns(whole, start))
    model = continue_below(used, options.spectrum, options.linearize)
    events, columns = _sum_events(counts, threshold, kept, model), model.columns
    event, level = float(columns.event_weights.mean()), float(kept[columns.rows[0] :].max())
    fitted, edges = model.expected(columns.edges), counts.y_edges
    rows = np.vstack([fitted[:, 1:-1], np.maximum(events.above[0], 0)])
    total, smooth_total = events.seen + model.missing, rows.sum(axis=0) + model.missing + NO_EVENTS
    valid = _trusted(counts, used, model, smooth_total) & (total > 0)
    valid &= (events.seen > 0) | (model.missing >= event)
    if not valid.any():
        raise NotApplicableError(
            "every bin rests on too long an extrapolation; extend the online axis, or use a "
            "calibration with count_efficiency"
        )
    smooth = ((events.kept * rows).sum(axis=0) + events.early[0] + NO_EVENTS * level) / smooth_total
    smooth_total = np.maximum(smooth_total, event)
    uniform = smooth + (events.fired - smooth * total) / smooth_total
    total = np.where(valid, total, np.inf)
    observed = _covariance(model, events, columns.sumw2, total, events.fired / total)
    smooth_sumw2 = fitted * columns.event_weights[:, None]
    opening = start, used, np.ones(len(used.columns.totals)), start > threshold
    return AbsoluteCurve(
        projection=Projection(band.columns, band.columns.widths),
        input_values=events.fired / total,
        input_variances=observed.variances() / np.diff(edges) ** 2,
        input_valid=valid,
        plateau=_plateau(edges, valid & (smooth > (1 - FULL) * level), level, options),
        level=level,
        bounds=np.arange(len(edges)),
        workings=ContinuationWorkings(threshold, band, *opening, model, events),
        observed=observed.compact(),
        expected=_covariance(model, events, smooth_sumw2, smooth_total, smooth).compact(),
        expected_trials=smooth_total / event,
        expected_values=smooth,
        input_uniform=uniform - level * model.slope_bias(events.above[0]),
    )
