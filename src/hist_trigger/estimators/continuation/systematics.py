"""How the continued curve changes under the other choices that the spectrum's fit could make."""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from ...curves.closure import response_shifts
from .curve import Continued
from .spectrum import Spectrum, fit_spectrum, named_forms

PLAUSIBLE = 8  # another form counts less by exp(-chi2 / this): a tail rests on few of the events
RESPONSE = 0.02  # in probits: what continuing the response misses even where closure is good


@dataclass(frozen=True)
class Variation:
    """Another fit of the spectrum, and its change of the curve."""

    spectrum: Spectrum
    shift: Array


def variations(result: Continued) -> dict[str, Variation]:
    """By name. A spectrum that the user knows has none."""
    model, own, others = result.model, result.model.spectrum, {}
    if not isinstance(own.form, str):
        return {}
    terms, count = len(own.coefficients), len(own.residuals)
    for form in set(named_forms(model.columns)) - {own.form}:
        others["spectrum form"] = fit_spectrum(model.columns, form, terms, count)
    if count >= 2 * terms + 2:
        others["spectrum range"] = fit_spectrum(model.columns, own.form, terms, (count + 1) // 2)
    if count > terms + 1:
        others["spectrum curvature"] = fit_spectrum(model.columns, own.form, terms + 1, count)
    return {name: Variation(other, result.change_with(other)) for name, other in others.items()}


def own_shifts(result: Continued, others: dict[str, Variation]) -> dict[str, Array]:
    """The systematic shifts that the continuation knows of by itself."""
    curve, own = result.curve, result.model.spectrum
    shifts = {name: other.shift for name, other in others.items()}
    if form := others.get("spectrum form"):
        worse = max(form.spectrum.chi2 - own.chi2, 0)
        shifts["spectrum form"] = form.shift * np.exp(-worse / (2 * PLAUSIBLE))
    return shifts | response_shifts(curve.expected_values, curve.level, RESPONSE)
