"""Checks of the online spectrum: what its slope does to the curve, and how well it is continued."""

import numpy as np
from scipy import special

from ..curves.calibration_free import CalibrationFreeCurve
from ..estimators.continuation import ContinuationWorkings
from ..estimators.continuation.spectrum import BAD_FIT
from ..estimators.paper import PaperWorkings
from ..response.spectrum import SLOPED
from ..warnings import SpectrumWarning
from .verdict import SIGNIFICANT, Condition, Finding

AS_GOOD = 4  # another form is plausible within this of the chi-square: two errors
LOST_FROM = (2, 0.5)  # the depth, as for Continuation.depth, from which most lost events come


@Condition(PaperWorkings, "spectrum", "change of the curve from the spectrum's slope", 0.05)
def sloping_spectrum(curve: CalibrationFreeCurve, workings: PaperWorkings) -> Finding:
    """How far counting on this spectrum would differ from the flat-spectrum curve."""
    band, start, (_, slope, error) = workings.band, workings.band.columns.edges[0], workings.slope
    shift = abs(slope) * float(band.online_resolution(start))  # of a Gaussian turn-on, in widths
    change = 2 * special.ndtr(shift / 2) - 1
    does, gives, side = ("falls", "less", "right") if slope < 0 else ("rises", "more", "left")
    return Finding(
        change,
        f"the online spectrum {does} at the threshold, and this curve is the efficiency for a flat "
        f"one: counting would give up to {change:.2f} {gives}, with the turn-on about "
        f'{shift * band.resolution(start):.2g} further {side}. Pass spectrum="auto" to correct '
        'for it, or spectrum="power" or "exponential" if you know the form',
        SpectrumWarning,
        significant=abs(slope) > SLOPED * error,
    )


@Condition(ContinuationWorkings, "spectrum fit", "chi2 / ndof of the spectrum fit", 1)
def fit_quality(curve: CalibrationFreeCurve, workings: ContinuationWorkings) -> Finding:
    """For information; the next check gives the verdict."""
    return Finding(
        workings.model.spectrum.chi2 / workings.model.spectrum.ndof, "", significant=False
    )


@Condition(ContinuationWorkings, "spectrum step", "largest step or peak in the spectrum", 0.03)
def step_or_peak(curve: CalibrationFreeCurve, workings: ContinuationWorkings) -> Finding:
    """The largest misfit of the spectrum, beyond two errors."""
    spectrum, entries = workings.model.spectrum, workings.model.columns.entries
    excess = np.abs(spectrum.residuals) - 2 / np.sqrt(entries[: len(spectrum.residuals)])
    worst, ndof = max(float(excess.max()), 0), spectrum.ndof
    return Finding(
        worst,
        f"the spectrum does not describe the events just above the threshold: it is off by "
        f"{worst:.0%} (chi2 = {spectrum.chi2:.0f} for {ndof} degrees of freedom), as at a step or "
        "a peak, so its continuation is in doubt. Undo any prescale with weights or "
        "online_efficiency=, or pass the known spectrum as a function or a histogram, or use "
        'spectrum="auto"',
        SpectrumWarning,
        significant=spectrum.p_value < BAD_FIT,
    )


@Condition(ContinuationWorkings, "spectrum form", "change of the curve under the other form", 0.05)
def other_form(curve: CalibrationFreeCurve, workings: ContinuationWorkings) -> Finding | None:
    """A power law in place of an exponential, or the reverse."""
    if not (variation := workings.variations.get("spectrum form")):
        return None
    own, other = workings.model.spectrum, variation.spectrum
    return Finding(
        change := float(np.abs(variation.shift).max()),
        f'spectrum="{other.form}" describes the events above the threshold about as well as '
        f'"{own.form}" or better, and changes the curve by {change:.2f}; choose the form from what '
        'you know of the spectrum and quote the error with total=True, or use spectrum="auto"',
        SpectrumWarning,
        significant=other.chi2 < own.chi2 + AS_GOOD,
    )


@Condition(ContinuationWorkings, "spectrum range", "change of the curve for half the range", 0.03)
def half_range(curve: CalibrationFreeCurve, workings: ContinuationWorkings) -> Finding | None:
    """The spectrum fitted to the nearer half of its columns."""
    if not (variation := workings.variations.get("spectrum range")):
        return None
    own, other, columns = workings.model.spectrum, variation.spectrum, workings.model.columns
    mine, theirs = (s.basis(np.array(workings.model.depth(*LOST_FROM))) for s in (own, other))
    variance = (theirs @ other.influence - mine @ own.influence) ** 2 @ columns.sumw2.sum(axis=1)
    moved = theirs @ other.coefficients - mine @ own.coefficients
    return Finding(
        change := float(np.abs(variation.shift).max()),
        f"fitting the spectrum over half the range changes the curve by {change:.2f}, so it "
        "does not have this form near the threshold; pass the known spectrum, or use "
        'spectrum="auto"',
        SpectrumWarning,
        significant=moved**2 > SIGNIFICANT**2 * variance,
    )
