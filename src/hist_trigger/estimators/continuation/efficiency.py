"""The continued efficiency, fired / (seen + missing), with its errors and its checks.

The missing events are those below the threshold, from the extrapolated online spectrum and
response. A column is one online bin of the histogram, or several merged ones.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._typing import Array, Mask
from ...binning import Counts
from ...curves.covariance import Covariance, CrossCovariance
from ...messages import AUTO_SPECTRUM, Message, Text, option
from ...numerics import TINY, gauss_legendre
from ...significance import EVIDENCE, SIGNIFICANT
from ...warnings import NotApplicableError
from .. import checks, real_spectrum, truncation
from ..band import FittedBand, bin_width_at, fit_band
from ..closure import (
    LEAST_EXPECTED,
    WORST_CELL,
    ClosureTest,
    closure_miss,
    closure_tests,
    excess_chi2,
    raised_cuts,
    response_shifts,
    shift_by,
    squared_size,
)
from ..columns import normalize_columns
from ..noise import PLATEAU_LOSS
from ..online_cut import PlainCut, plain_cut
from ..options import Options, SpectrumHistogram
from ..outcome import Check, Outcome, judge
from ..real_spectrum import RawCurve
from .missing import MOST_LOST, Continuation, continue_below
from .online_spectrum import OnlineSpectrum, fit_spectrum, named_forms

# A valid bin has at most this share of its events from too far below the threshold.
UNTRUSTED = 0.05
RISE_WIDTHS = 3  # above the 50% point: bins further up are valid, as they miss only outliers
NO_EVENTS = 1e-100  # added to fired and total events, so that a bin with none is on the plateau

# The other spectral form's shift is scaled by exp(-delta chi2 / (2 * this)). It is far above one,
# as the extrapolation rests on few of the events.
CHI_SQUARE_SCALE = 8
RESPONSE_UNCERTAINTY = 0.02  # in probits: the continued response's error, even with good closure
LEAST_DIFFERENCE = 0.5  # with a known spectrum, the two estimators lie at most 2 sigma apart


def estimate(counts: Counts, threshold: float, options: Options) -> Outcome:
    """Fit the events near the threshold, and add those that the fit expects below it."""
    cut = plain_cut(counts, threshold, options)
    continued = continue_curve(counts, cut, options)
    return finish(continued, options, _cross_check(continued, options))


# The curve and its statistical errors


@dataclass(frozen=True)
class Events:
    """The triggered events in each offline bin, summed over several online ranges."""

    fired: Array
    seen: Array  # all from the first fitted column up, with the online efficiency undone
    beyond: Array  # the part of seen above the fitted columns
    beyond_sumw2: Array
    early: Array  # the part of fired below the fitted columns, where a soft trigger opens
    early_sumw2: Array
    kept: Array  # the share that fires in each fitted column and, in a last row, beyond them


@dataclass(frozen=True)
class Continued:
    """The continuation's curve with its statistical errors, and the fits behind it."""

    raw: RawCurve
    cut: PlainCut
    triggered_band: FittedBand  # of the events as they are
    band: FittedBand  # with the online efficiency undone
    model: Continuation
    events: Events
    fitted: Array  # the events that the model expects in its columns

    @property
    def _total(self) -> Array:
        """The seen and the missing events in each bin; infinite where it is not valid."""
        return np.where(self.raw.valid, self.events.seen + self.model.missing, np.inf)

    def change_with(self, spectrum: OnlineSpectrum) -> Array:
        """The change of the efficiency if the missing events follow another spectrum."""
        total = self._total + self.model.missing_with(spectrum) - self.model.missing
        return np.asarray(self.events.fired / total - self.raw.values)

    def response_to(self, change: Array) -> Array:
        """The linear change of the efficiency for a small ``change`` of the histogram's counts."""
        model = self.model
        values = self.raw.values
        in_columns = np.add.reduceat(np.pad(change, [(0, 1), (0, 0)]), model.columns.rows)
        directly = ((self.events.kept - values) * in_columns[:, 1:-1]).sum(axis=0)
        of_missing = np.einsum("ijk,ij->k", model.influence, in_columns[:-1]) @ model.jacobian
        return np.asarray((directly - values * of_missing) / self._total)

    def misfit(self) -> float:
        """The part of the response fit's chi-square over 2 sigma above its expectation."""
        columns = self.model.columns
        event_weights = columns.event_weights[:, None]
        expected = self.fitted * (columns.totals / self.fitted.sum(axis=1))[:, None]
        used = expected > LEAST_EXPECTED * event_weights
        terms = (columns.sumw - expected)[used] ** 2 / (expected * event_weights)[used]
        return excess_chi2(np.minimum(terms, WORST_CELL).sum(), used.sum() - len(used))

    def observed_spectrum(self) -> SpectrumHistogram:
        """The online spectrum as it is extrapolated below the cut, and as it is counted above."""
        columns = self.cut.columns
        below = self.model.panel_edges()
        x, weights = gauss_legendre(below)
        sumw = np.append((weights * self.model.spectrum(x)).sum(axis=1), columns.totals)
        return SpectrumHistogram(np.append(below[:-1], columns.edges), sumw, np.zeros(sumw.shape))


def _sum_events(counts: Counts, cut: PlainCut, model: Continuation) -> Events:
    """Sum the triggered ``counts`` over the online ranges that the continuation tells apart."""
    first = counts.row_of(cut.threshold)
    rows = model.columns.rows
    low = rows[0]
    high = rows[-1]

    def summed(sums: Array, start: int, stop: int | None = None) -> Array:
        return np.asarray(sums[start:stop, 1:-1].sum(axis=0))

    fired = summed(counts.sumw, first)
    spans = itertools.pairwise([*rows, len(cut.row_kept)])
    column_kept = np.array([cut.row_kept[start:stop].mean() for start, stop in spans])
    kept = np.repeat(column_kept[:, None], len(fired), axis=1)
    if model.columns.edges[0] < cut.threshold and low == first:
        # The threshold cuts a column that also holds events from below it.
        halves = np.insert(model.columns.edges[:2], 1, cut.threshold)
        under, over = model.expected(halves)[:, 1:-1] + TINY
        kept[0] *= over / (under + over)
        fired -= under / (under + over) * counts.sumw[first, 1:-1]
    beyond = summed(cut.counts.sumw, high)
    np.divide(summed(counts.sumw, high), beyond, out=kept[-1], where=beyond > 0)
    return Events(
        fired,
        seen=summed(cut.counts.sumw, low),
        beyond=beyond,
        beyond_sumw2=summed(cut.counts.sumw2, high),
        early=summed(counts.sumw, first, low),
        early_sumw2=summed(counts.sumw2, first, low),
        kept=kept,
    )


def _covariance(
    model: Continuation, events: Events, sumw2: Array, total: Array, values: Array
) -> Covariance:
    """The covariance of ``values``, from the variances ``sumw2`` of the cells: equation 23.

    An event changes its own bin directly, and all bins through the parameters of both fits.
    """
    by_own_events = (events.kept - values) / total
    variances = np.vstack([sumw2[:, 1:-1], events.beyond_sumw2])
    direct = (by_own_events**2 * variances).sum(axis=0) + events.early_sumw2 / total**2

    by_missing = -values / total
    cross = np.einsum("ijk,ij->kj", model.influence[:, 1:-1], (by_own_events * variances)[:-1])
    by_cell = model.influence.reshape(-1, model.influence.shape[-1])
    of_parameters = by_cell.T * sumw2.ravel() @ by_cell
    covariance = Covariance.independent(direct)
    covariance = covariance.plus_fitted(model.jacobian * by_missing, cross, of_parameters)
    return covariance.plus_independent(model.histogram_shifts * by_missing)


def _covariance_with_events(model: Continuation, events: Events, total: Array) -> CrossCovariance:
    """The covariance of the efficiency with the triggered events in each offline bin."""
    values = events.fired / total
    with_fired = events.kept * np.vstack([model.columns.sumw2[:, 1:-1], events.beyond_sumw2])
    direct = ((events.kept - values) * with_fired).sum(axis=0) + events.early_sumw2
    of_parameters = np.einsum("ijk,ij->kj", model.influence[:, 1:-1], with_fired[:-1])
    return CrossCovariance(direct / total, -model.jacobian * values / total, of_parameters)


def _trusted(counts: Counts, band: FittedBand, model: Continuation, total: Array) -> Mask:
    """The adjacent bins that need no long extrapolation, and no events beyond the online axis."""
    rising = counts.y_edges[:-1] < model.response.origin + RISE_WIDTHS * model.response.scale
    untrusted = np.flatnonzero(rising & (model.untrusted > UNTRUSTED * total))
    trusted: Mask = np.arange(len(total)) > untrusted.max(initial=-1)
    if counts.sumw2[-2].any() and not counts.sumw2[-1].any():
        # Where the online axis ends inside the band, events above it are neither seen nor missing.
        off_axis = band.end_at(counts.x_edges[-1], last=True).below(counts.y_edges)
        trusted &= ~np.maximum.accumulate(
            (off_axis * model.missing > PLATEAU_LOSS * total) & trusted
        )
    return trusted


def _fitted_events(model: Continuation) -> Array:
    """The model's events in its columns. Those beyond the spectrum's fit keep their totals."""
    fitted = model.expected(model.columns.edges)
    scales = model.columns.totals / np.maximum(fitted.sum(axis=1), TINY)
    scales[: model.spectrum.column_count] = 1
    return np.asarray(fitted * scales[:, None])


def continue_curve(counts: Counts, cut: PlainCut, options: Options) -> Continued:
    """The curve of the triggered ``counts`` by equation 22, with its statistical errors."""
    assert options.spectrum is not None
    triggered_band = fit_band(normalize_columns(counts, cut.threshold))
    unchanged = cut.start == cut.threshold and cut.counts is counts
    band = triggered_band if unchanged else fit_band(cut.columns)
    model = continue_below(band, options.spectrum, options.linearize)
    events = _sum_events(counts, cut, model)
    one_event = float(model.columns.event_weights.mean())

    fitted = _fitted_events(model)
    model_seen = np.vstack([fitted[:, 1:-1], np.maximum(events.beyond, 0)])
    model_fired = (events.kept * model_seen).sum(axis=0) + events.early + NO_EVENTS * cut.level
    model_total = model_seen.sum(axis=0) + model.missing + NO_EVENTS
    model_values = model_fired / model_total

    total = events.seen + model.missing
    valid = _trusted(counts, band, model, model_total) & (total > 0)
    valid &= (events.seen > 0) | (model.missing >= one_event)
    if not valid.any():
        remedy = "extend the online axis, or use a calibration with count_efficiency"
        raise NotApplicableError(Message("every bin rests on too long an extrapolation", remedy))
    model_total = np.maximum(model_total, one_event)
    linear_values = model_values + (events.fired - model_values * total) / model_total
    total = np.where(valid, total, np.inf)
    values = events.fired / total

    model_sumw2 = fitted * model.columns.event_weights[:, None]
    raw = RawCurve(
        columns=triggered_band.columns,
        threshold=cut.threshold,
        level=cut.level,
        values=values,
        valid=valid,
        covariance=_covariance(model, events, model.columns.sumw2, total, values),
        cross=_covariance_with_events(model, events, total),
        flat_values=linear_values - cut.level * model.slope_bias(events.beyond),
        model_values=model_values,
        model_covariance=_covariance(model, events, model_sumw2, model_total, model_values),
        model_trials=model_total / one_event,
    )
    return Continued(raw, cut, triggered_band, band, model, events, fitted)


# Systematic errors


class OtherSpectrum(NamedTuple):
    """Another fit of the spectrum, and its change of the curve."""

    spectrum: OnlineSpectrum
    shift: Array


def other_spectra(continued: Continued) -> dict[str, OtherSpectrum]:
    """Refits of the spectrum with another form, range or curvature, by systematic source.

    A spectrum that the user has given has none.
    """
    columns = continued.model.columns
    spectrum = continued.model.spectrum
    if not isinstance(spectrum.form, str):
        return {}
    terms = len(spectrum.coefficients)
    count = spectrum.column_count
    others = {}
    for form in set(named_forms(columns)) - {spectrum.form}:
        others["spectrum form"] = fit_spectrum(columns, form, terms, count)
    if count >= 2 * terms + 2:
        others["spectrum range"] = fit_spectrum(columns, spectrum.form, terms, (count + 1) // 2)
    if count > terms + 1:
        others["spectrum curvature"] = fit_spectrum(columns, spectrum.form, terms + 1, count)
    return {name: OtherSpectrum(fit, continued.change_with(fit)) for name, fit in others.items()}


def known_shifts(continued: Continued, others: dict[str, OtherSpectrum]) -> dict[str, Array]:
    """The continuation's systematic shifts from other spectral fits and from the response."""
    shifts = {source: other.shift for source, other in others.items()}
    if "spectrum form" in others:
        worse = max(others["spectrum form"].spectrum.chi2 - continued.model.spectrum.chi2, 0)
        shifts["spectrum form"] = shifts["spectrum form"] * np.exp(-worse / (2 * CHI_SQUARE_SCALE))
    raw = continued.raw
    return shifts | response_shifts(raw.model_values, raw.level, RESPONSE_UNCERTAINTY)


def raised_cut_tests(
    continued: Continued, options: Options, cuts: list[float] | None = None
) -> tuple[ClosureTest, ...]:
    """The continuation's closure tests at raised ``cuts``, which are chosen if not given."""
    cut = continued.cut
    hard_cut = replace(options, online_efficiency=1.0)

    def estimate_at(threshold: float) -> tuple[Array, Array]:
        raised = plain_cut(cut.counts, threshold, hard_cut)
        raw = continue_curve(cut.counts, raised, hard_cut).raw
        return raw.valid_values, raw.errors

    if cut.is_whole_trigger:
        values = continued.raw.valid_values / cut.level
    else:
        try:
            values, _ = estimate_at(cut.start)
        except NotApplicableError:
            return ()
    return closure_tests(cut.columns, values, cuts or raised_cuts(cut.columns, values), estimate_at)


def _cross_check(continued: Continued, options: Options) -> dict[str, Array]:
    """Systematic shifts from the truncated fit.

    These are the unseen tails and the unexplained difference between the two estimators. A known
    spectrum needs that too, as the response below the threshold is still continued.
    """
    try:
        truncated = truncation.estimate(continued.cut)
    except NotApplicableError:
        return {}
    shifts = truncated.unseen_shifts()
    if not isinstance(options.spectrum, str):  # a known spectrum says where the events end
        shifts.pop("zero", None)
        if continued.model.has_sharp_spectrum():  # the truncated fit cannot follow that
            return shifts
    raw = continued.raw
    difference = np.where(truncated.valid & raw.valid, truncated.values - raw.model_values, 0)
    shares = truncated.values / raw.level
    size = squared_size(difference, shares)
    explained = squared_size(truncated.total_errors(), shares)
    unexplained_share = np.sqrt(1 - explained / size) if size > explained else 0
    if not isinstance(options.spectrum, str):  # no other spectra stand for what lies below the cut
        unexplained_share = max(unexplained_share, LEAST_DIFFERENCE)
    return shifts | {"estimator": difference * unexplained_share}


def finish(continued: Continued, options: Options, further_shifts: dict[str, Array]) -> Outcome:
    """The curve with all its systematic shifts, and its checks."""
    raw = continued.raw
    others = other_spectra(continued)
    tests = raised_cut_tests(continued, options)
    shifts = known_shifts(continued, others)
    shifts["closure"] = shift_by(raw.model_values, raw.level, closure_miss(tests).unexplained)
    curve = real_spectrum.finished_curve(raw, shifts | further_shifts, options)

    band = continued.band
    spectrum = continued.model.spectrum
    start = band.columns.edges[0]
    offline_width = bin_width_at(raw.edges, band.location(start)) / band.resolution(start)
    or_auto = "" if options.spectrum == "auto" else ", or use " + AUTO_SPECTRUM
    verdicts = [
        checks.abrupt_start(continued.triggered_band, raw.threshold),
        checks.unresolved_response(
            band.columns, band.first_online_resolution, float(offline_width)
        ),
        checks.saturation(band),
        checks.changing_shape(band, or_auto),
        judge("spectrum fit", spectrum.chi2 / spectrum.ndof, significant=False),
        _check_step_or_peak(continued.model, or_auto),
        _check_other_form(continued.model, others.get("spectrum form"), or_auto),
        _check_half_range(continued.model, others.get("spectrum range"), or_auto),
        real_spectrum.check_closure(raw, tests),
        real_spectrum.check_systematic(raw, curve, reported=("closure", "spectrum form")),
        real_spectrum.check_given_plateau(raw, curve.plateau),
    ]
    return real_spectrum.outcome(raw, curve, verdicts, tests)


# Checks of the spectrum

AS_FILE = "the known one as --spectrum FILE:NAME"


def _check_step_or_peak(model: Continuation, or_auto: str) -> Check:
    """The check "spectrum step": the largest relative misfit of the spectrum, less 2 sigma."""
    spectrum = model.spectrum
    errors = 1 / np.sqrt(model.columns.entries[: spectrum.column_count])
    worst = max(float(np.max(np.abs(spectrum.residuals) - 2 * errors)), 0)
    cause = (
        f"the spectrum does not describe the events just above the threshold: it is off by "
        f"{worst:.0%} (chi2 = {spectrum.chi2:.0f} for {spectrum.ndof} degrees of freedom), as at a "
        "step or a peak, so its continuation is unreliable"
    )
    remedy = "Undo any prescale with weights or " + option("online_efficiency") + ", or pass "
    remedy += Text("the known spectrum as a function or a histogram", AS_FILE)
    return judge(
        "spectrum step",
        worst,
        Message(cause, remedy + or_auto, ". "),
        significant=spectrum.misfit_sigmas > SIGNIFICANT,
    )


def _check_other_form(
    model: Continuation, other: OtherSpectrum | None, or_auto: str
) -> Check | None:
    """The check "spectrum form": a power law in place of an exponential, or the reverse."""
    if other is None:
        return None
    change = float(np.abs(other.shift).max())
    cause = option("spectrum", other.spectrum.form) + (
        f' describes the events above the threshold about as well as "{model.spectrum.form}" or '
        f"better, and changes the curve by {change:.2f}"
    )
    remedy = "choose the form from what you know of the spectrum and quote the error "
    remedy += real_spectrum.WITH_TOTAL + or_auto
    return judge(
        "spectrum form",
        change,
        Message(cause, remedy),
        significant=other.spectrum.chi2 < model.spectrum.chi2 + EVIDENCE**2,
    )


def _check_half_range(
    model: Continuation, other: OtherSpectrum | None, or_auto: str
) -> Check | None:
    """The check "spectrum range": the spectrum fitted to only the nearer half of its columns."""
    if other is None:
        return None
    # The test is on ln N where most lost events come from. Both fits rest on the same columns.
    x = np.array(model.lowest(MOST_LOST))
    whole = model.spectrum
    half = other.spectrum
    difference = half.basis(x) @ half.coefficients - whole.basis(x) @ whole.coefficients
    by_totals = half.basis(x) @ half.influence - whole.basis(x) @ whole.influence
    variance = by_totals**2 @ model.columns.sumw2.sum(axis=1)

    change = float(np.abs(other.shift).max())
    cause = (
        f"fitting the spectrum over half the range changes the curve by {change:.2f}, so it "
        "does not have this form near the threshold"
    )
    remedy = "pass " + Text("the known spectrum", AS_FILE) + or_auto
    return judge(
        "spectrum range",
        change,
        Message(cause, remedy),
        significant=difference**2 > SIGNIFICANT**2 * variance,
    )
