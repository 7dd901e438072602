"""The efficiency on the real online spectrum: fired / (seen + missing).

The missing events come from continuing the spectrum and the response below the threshold.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..._typing import Array, Mask
from ...binning import Counts
from ...curves.absolute import FULL, AbsoluteCurve, plateau_of
from ...curves.covariance import Covariance, CrossCovariance, independent
from ...curves.projection import Projection
from ...numerics import TINY, gauss_legendre
from ...response.band import Band
from ...response.columns import normalize_columns
from ...response.fit import fit_band
from ...warnings import NotApplicableError
from ..chi_square import COUNTED, WORST_CELL, excess_chi2
from ..online_efficiency import PlainCut
from ..options import Options, SpectrumHistogram, band_workings
from .missing import Continuation, continue_below
from .spectrum import Spectrum

UNTRUSTED = 0.05  # a valid bin has at most this share of its events from beyond the trusted range
RISE = 3  # that applies up to so many widths above the midpoint; further up are only outliers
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
class Continued:
    """A curve with its statistical errors, and what it was made from."""

    curve: AbsoluteCurve
    cut: PlainCut
    model: Continuation
    events: Events
    fitted: Array  # the events that the model expects in its columns

    @property
    def _total(self) -> Array:
        return np.where(self.curve.valid, self.events.seen + self.model.missing, np.inf)

    def change_with(self, spectrum: Spectrum) -> Array:
        """The change of the values if the missing events follow another spectrum."""
        total = self._total + self.model.missing_with(spectrum) - self.model.missing
        return np.asarray(self.events.fired / total - self.curve.input_values)

    def response_to(self, change: Array) -> Array:
        """The change of the areas for a small ``change`` of the plain cut's counts."""
        model, values = self.model, self.curve.input_values
        rows = np.add.reduceat(np.pad(change, [(0, 1), (0, 0)]), model.columns.rows)
        missing = np.einsum("ijk,ij->k", model.influence, rows[:-1]) @ model.gains
        own = ((self.events.kept - values) * rows[:, 1:-1]).sum(axis=0)
        return np.asarray((own - values * missing) * self.curve.widths / self._total)

    def misfit(self) -> float:
        """The chi-square of both fits, beyond its degrees of freedom and two errors."""
        columns, spectrum = self.model.columns, self.model.spectrum
        expected = self.fitted * (columns.totals / self.fitted.sum(axis=1))[:, None]
        used = (
            variances := expected * columns.event_weights[:, None]
        ) > COUNTED * columns.event_weights[:, None] ** 2
        chi2 = np.minimum((columns.sumw - expected)[used] ** 2 / variances[used], WORST_CELL).sum()
        return excess_chi2(chi2, used.sum() - len(used)) + excess_chi2(spectrum.chi2, spectrum.ndof)

    def observed_spectrum(self) -> SpectrumHistogram:
        """The spectrum as continued below the start, and as counted above it."""
        columns, below = self.cut.columns, self.model.depths()
        x, weights = gauss_legendre(below)
        sumw = np.append((weights * self.model.spectrum(x)).sum(axis=1), columns.totals)
        return SpectrumHistogram(np.append(below[:-1], columns.edges), sumw, 0 * sumw)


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


def _with_events(model: Continuation, events: Events, total: Array) -> CrossCovariance:
    """The covariance of the areas with the events that have fired, by the steps above."""
    scale, values = np.diff(model.columns.counts.y_edges) / total, events.fired / total
    fired = events.kept * np.vstack([model.columns.sumw2[:, 1:-1], events.above[1]])
    own = ((events.kept - values) * fired).sum(axis=0) + events.early[1]
    fitted = np.einsum("ijk,ij->kj", model.influence[:, 1:-1], fired[:-1])
    # Single precision is ample for an error, and halves a saved file's share of it.
    rows = np.array([-model.gains * values * scale, fitted])
    mantissas, exponents = np.frexp(rows)
    return CrossCovariance(
        own * scale, *np.ldexp(mantissas.astype(np.float32).astype(float), exponents)
    )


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


def continue_curve(counts: Counts, cut: PlainCut, options: Options) -> Continued:
    """The curve of the triggered ``counts``, with its statistical errors."""
    assert options.spectrum is not None
    band = used = fit_band(normalize_columns(counts, cut.threshold))
    if cut.start != cut.threshold or cut.counts is not counts:
        used = fit_band(cut.columns)
    model = continue_below(used, options.spectrum, options.linearize)
    events, columns = _sum_events(counts, cut.threshold, cut.row_weights, model), model.columns
    event, level, edges = float(columns.event_weights.mean()), cut.level, counts.y_edges
    fitted, beyond = model.expected(columns.edges), slice(len(model.spectrum.residuals), None)
    # Beyond the spectrum's own range, only the response is a model.
    fitted[beyond] *= (columns.totals / np.maximum(fitted.sum(axis=1), TINY))[beyond, None]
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
    kept, gradual = np.ones(len(used.columns.totals)), cut.start > cut.threshold
    curve = AbsoluteCurve(
        projection=Projection(band.columns, band.columns.widths),
        input_values=events.fired / total,
        input_variances=observed.variances() / np.diff(edges) ** 2,
        input_valid=valid,
        plateau=plateau_of(edges, smooth * valid, level, options.plateau_bins(edges)),
        level=level,
        bounds=np.arange(len(edges)),
        workings=band_workings(cut.threshold, cut.start, band, used, kept, gradual),
        observed=observed.compact(),
        expected=_covariance(model, events, smooth_sumw2, smooth_total, smooth).compact(),
        expected_trials=smooth_total / event,
        expected_values=smooth,
        input_uniform=uniform - level * model.slope_bias(events.above[0]),
        with_events=_with_events(model, events, total),
    )
    return Continued(curve, cut, model, events, fitted)
