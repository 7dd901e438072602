"""Checks of the spectrum's fit, and of how much the curve depends on its form and range."""

import numpy as np
from scipy import special

from .._typing import Array
from .checks import SIGNIFICANT, Check, judge
from .continuation import Continuation
from .options import FORMS
from .spectrum import Spectrum, fit_spectrum


def _quality(spectrum: Spectrum, entries: Array) -> tuple[Check, Check]:
    ndof = max(spectrum.count - len(spectrum.coefficients), 1)
    p_value = float(special.chdtrc(ndof, spectrum.chi2))
    excess = np.abs(spectrum.residuals) - 2 / np.sqrt(entries[: spectrum.count])
    worst = max(float(excess.max()), 0)
    message = (
        f"the spectrum does not describe the events just above the threshold: it is off by "
        f"{worst:.0%} (chi2 = {spectrum.chi2:.0f} for {ndof} degrees of freedom), as at a step or "
        "a peak, so its continuation is in doubt. Undo any prescale with weights or "
        "online_efficiency=, or pass the known spectrum as a function or a histogram"
    )
    bad = p_value < 1e-3 and worst > 0.03
    return (
        judge(
            "spectrum fit",
            "chi2 / ndof of the spectrum fit",
            spectrum.chi2 / ndof,
            1,
            "",
            significant=False,
        ),
        judge(
            "spectrum step",
            "largest step or peak in the spectrum",
            worst,
            0.03,
            message,
            significant=bad,
            category="SpectrumWarning",
        ),
    )


def spectrum_checks(model: Continuation, fired: Array, seen: Array) -> list[Check]:
    """The quality of the spectrum fit, and the curve's change under another form and range."""
    spectrum, strips = model.spectrum, model.strips
    form, terms, count = spectrum.form, len(spectrum.coefficients), spectrum.count
    checks = list(_quality(spectrum, strips.entries))

    def change(other: Spectrum) -> float:
        curves = [
            fired / (seen + missing) for missing in (model.missing, model.missing_with(other))
        ]
        return float(np.abs(curves[0] - curves[1]).max())

    if isinstance(form, str) and spectrum.start > 0.5 * spectrum.discrete:
        name = FORMS[1 - FORMS.index(form)]
        other = fit_spectrum(strips, name, spectrum.discrete, terms, count)
        value = change(other)
        message = (
            f'spectrum="{name}" describes the events above the threshold about as well as '
            f'"{form}" or better, and changes the curve by {value:.2f}; choose the form from what '
            "you know of the spectrum, and quote the difference as a systematic error"
        )
        plausible = other.chi2 < spectrum.chi2 + 4
        checks.append(
            judge(
                "spectrum form",
                "change of the curve under the other form",
                value,
                0.05,
                message,
                significant=plausible,
                category="SpectrumWarning",
            )
        )
    if isinstance(form, str) and count >= 2 * terms + 2:
        other = fit_spectrum(strips, form, spectrum.discrete, terms, (count + 1) // 2)
        value = change(other)
        x = np.array([model.depth(2, 0.5)])
        row = (other.basis(x) @ other.influence - spectrum.basis(x) @ spectrum.influence)[0]
        error = np.sqrt(row**2 @ strips.squares.sum(axis=1))
        moved = abs(
            (other.basis(x) @ other.coefficients - spectrum.basis(x) @ spectrum.coefficients)[0]
        )
        message = (
            f"fitting the spectrum over half the range changes the curve by {value:.2f}, so it "
            "does not have this form near the threshold; pass the known spectrum, or quote the "
            "difference as a systematic error"
        )
        checks.append(
            judge(
                "spectrum range",
                "change of the curve for half the range",
                value,
                0.03,
                message,
                significant=moved > SIGNIFICANT * error,
                category="SpectrumWarning",
            )
        )
    return checks
