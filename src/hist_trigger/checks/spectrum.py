"""Checks of the online spectrum: what its slope does to the curve, and how well it is continued."""

import numpy as np
from scipy import special

from .._typing import Array
from ..curves.calibration_free import CalibrationFreeCurve
from ..estimators.continuation import ContinuationWorkings
from ..estimators.continuation.spectrum import Spectrum, fit_spectrum
from ..estimators.options import Workings
from ..estimators.paper import PaperWorkings
from ..numerics.polynomial import fit_polynomial
from ..warnings import SpectrumWarning
from .verdict import SIGNIFICANT, Condition, Finding

NEAR = (3, 1000, 4)  # the slope is fitted over at least so many resolutions, events and columns
SLOPED = 3  # a slope or a curvature counts from so many errors
LEAST_KEPT = 1e-6  # keeps the density finite where nothing should fire
BAD_FIT = 1e-3  # the p-value below which the spectrum's form does not describe the events
AS_GOOD = 4  # another form is plausible within this of the chi-square: two errors
LOST_FROM = (2, 0.5)  # the depth, as for Continuation.depth, from which most lost events come
OTHER_FORM = {"power": "exponential", "exponential": "power"}


def column_densities(steps: Workings) -> Array:
    """The online spectrum in each column, before the online efficiency."""
    columns = steps.used_band.columns
    return np.asarray(columns.totals / columns.filled_widths / np.maximum(steps.kept, LEAST_KEPT))


def spectrum_slope(steps: Workings, skip: int = 0) -> tuple[float, float, float]:
    """The log density at the first column, its slope at the threshold and the slope's error."""
    columns, start = steps.used_band.columns, steps.used_band.columns.edges[0]
    reach = start + NEAR[0] * steps.used_band.online_resolution(start)
    filled = np.searchsorted(np.cumsum(columns.entries), NEAR[1])
    near = slice(skip, skip + max(np.searchsorted(columns.centres, reach), filled, NEAR[2]))
    x, entries = columns.centres[near], columns.entries[near]
    y = np.log(column_densities(steps)[near])
    line, influence = fit_polynomial(x, y, entries, (1, 2), SLOPED)
    scatter = np.sum(entries * (y - line(x)) ** 2) / max(len(x) - 2, 1)
    error = np.sqrt((line.slope_basis(x[0]) @ influence) ** 2 @ (1 / entries) * max(scatter, 1))
    return float(line(columns.centres[0])), float(line.slope(x[0])), float(error)


@Condition(PaperWorkings, "spectrum", "change of the curve from the spectrum's slope", 0.05)
def sloping_spectrum(curve: CalibrationFreeCurve, steps: PaperWorkings) -> Finding:
    """How far counting on this spectrum would differ from the flat-spectrum curve."""
    band, start, (_, slope, error) = steps.band, steps.band.columns.edges[0], spectrum_slope(steps)
    shift = abs(slope) * float(band.online_resolution(start))  # of a Gaussian turn-on, in widths
    change = 2 * special.ndtr(shift / 2) - 1
    does, gives, side = ("falls", "less", "right") if slope < 0 else ("rises", "more", "left")
    return Finding(
        change,
        f"the online spectrum {does} at the threshold, and this curve is the efficiency for a flat "
        f"one: counting would give up to {change:.2f} {gives}, with the turn-on about "
        f'{shift * band.resolution(start):.2g} further {side}. Pass spectrum="power" or '
        'spectrum="exponential" to correct for it',
        SpectrumWarning,
        significant=abs(slope) > SLOPED * error,
    )


def _ndof(spectrum: Spectrum) -> int:
    return max(len(spectrum.residuals) - len(spectrum.coefficients), 1)


@Condition(ContinuationWorkings, "spectrum fit", "chi2 / ndof of the spectrum fit", 1)
def fit_quality(curve: CalibrationFreeCurve, steps: ContinuationWorkings) -> Finding:
    """For information; the next check gives the verdict."""
    return Finding(steps.model.spectrum.chi2 / _ndof(steps.model.spectrum), "", significant=False)


@Condition(ContinuationWorkings, "spectrum step", "largest step or peak in the spectrum", 0.03)
def step_or_peak(curve: CalibrationFreeCurve, steps: ContinuationWorkings) -> Finding:
    """The largest misfit of the spectrum, beyond two errors."""
    spectrum, entries = steps.model.spectrum, steps.model.columns.entries
    excess = np.abs(spectrum.residuals) - 2 / np.sqrt(entries[: len(spectrum.residuals)])
    worst, ndof = max(float(excess.max()), 0), _ndof(spectrum)
    return Finding(
        worst,
        f"the spectrum does not describe the events just above the threshold: it is off by "
        f"{worst:.0%} (chi2 = {spectrum.chi2:.0f} for {ndof} degrees of freedom), as at a step or "
        "a peak, so its continuation is in doubt. Undo any prescale with weights or "
        "online_efficiency=, or pass the known spectrum as a function or a histogram",
        SpectrumWarning,
        significant=special.chdtrc(ndof, spectrum.chi2) < BAD_FIT,
    )


def _change(curve: CalibrationFreeCurve, steps: ContinuationWorkings, other: Spectrum) -> float:
    total = np.where(curve.valid, steps.events.seen + steps.model.missing_with(other), np.nan)
    return float(np.nanmax(np.abs(steps.events.fired / total - curve.values)))


@Condition(ContinuationWorkings, "spectrum form", "change of the curve under the other form", 0.05)
def other_form(curve: CalibrationFreeCurve, steps: ContinuationWorkings) -> Finding | None:
    """A power law in place of an exponential, or the reverse."""
    own = steps.model.spectrum
    if not isinstance(own.form, str) or own.edges[0] <= own.offset:
        return None
    name = OTHER_FORM[own.form]
    other = fit_spectrum(steps.model.columns, name, len(own.coefficients), len(own.residuals))
    return Finding(
        change := _change(curve, steps, other),
        f'spectrum="{name}" describes the events above the threshold about as well as '
        f'"{own.form}" or better, and changes the curve by {change:.2f}; choose the form from what '
        "you know of the spectrum, and quote the difference as a systematic error",
        SpectrumWarning,
        significant=other.chi2 < own.chi2 + AS_GOOD,
    )


@Condition(ContinuationWorkings, "spectrum range", "change of the curve for half the range", 0.03)
def half_range(curve: CalibrationFreeCurve, steps: ContinuationWorkings) -> Finding | None:
    """The spectrum fitted to the nearer half of its columns."""
    own, columns = steps.model.spectrum, steps.model.columns
    terms, count = len(own.coefficients), len(own.residuals)
    if not isinstance(own.form, str) or count < 2 * terms + 2:
        return None
    other = fit_spectrum(columns, own.form, terms, (count + 1) // 2)
    mine, theirs = (s.basis(np.array(steps.model.depth(*LOST_FROM))) for s in (own, other))
    variance = (theirs @ other.influence - mine @ own.influence) ** 2 @ columns.sumw2.sum(axis=1)
    moved = theirs @ other.coefficients - mine @ own.coefficients
    return Finding(
        change := _change(curve, steps, other),
        f"fitting the spectrum over half the range changes the curve by {change:.2f}, so it "
        "does not have this form near the threshold; pass the known spectrum, or quote the "
        "difference as a systematic error",
        SpectrumWarning,
        significant=moved**2 > SIGNIFICANT**2 * variance,
    )
