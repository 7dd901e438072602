"""The online spectrum N(x), fitted to the columns near the threshold.

A column is one online bin of the histogram, or several merged ones.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._typing import Array, Function, Index
from ...messages import Message, Text, option
from ...numerics import centres, gauss_legendre, subdivided
from ...significance import EVIDENCE
from ...warnings import NotApplicableError
from ..closure import chi2_in_sigmas
from ..columns import Columns
from ..options import SpectrumHistogram, evaluate

Form = str | Function | SpectrumHistogram

STRAIGHT = 2  # the number of terms of a plain power law or exponential: its height and its slope
CURVED = 3  # the number of terms of a spectrum that also has a curvature
LOWEST = 0.1  # below this share of the threshold a power law is held constant, as it would diverge
MAX_LOG = 300  # bounds ln N, so that the square of a wild extrapolation stays finite
PANELS = 3  # integration panels in each column, for a known spectrum with structure inside it
ITERATIONS = 8  # of Newton's method; from a linear fit it has converged to rounding by then
GROWING = 0.25  # a resolution that grows faster than x to this power selects a power-law spectrum
# A fit range that holds a step or a peak shrinks by this factor until the fit is good.
SHORTER = 0.7
LEAST_COLUMNS = 4  # the fewest online columns that can test a fit of the spectrum


def histogram_density(known: SpectrumHistogram, x: Array) -> tuple[Index, Array]:
    """The bin of a ``known`` spectrum that holds each ``x``, and the density there per event.

    Inside a bin the density follows the slope of the neighbours.
    """
    edges = known.edges
    widths = np.diff(edges)
    filled = known.sumw > 0
    slopes = np.zeros(len(widths))
    if filled.sum() > 1:
        between = np.diff(np.log((known.sumw / widths)[filled])) / np.diff(centres(edges)[filled])
        left = np.append(between[0], between)
        right = np.append(between, between[-1])
        # Beside a step or a peak the smaller slope is the true one.
        smaller = np.where(np.abs(left) < np.abs(right), left, right)
        smooth = np.abs(left - right) < np.abs(smaller)
        slopes[filled] = np.where(smooth, (left + right) / 2, smaller)
    bins = np.clip(edges.searchsorted(x, side="right") - 1, 0, len(widths) - 1)
    shape = np.exp(slopes[bins] * (np.clip(x, edges[0], edges[-1]) - edges[bins]))
    integrals = widths * special.exprel(slopes * widths)
    on_axis = (x >= edges[0]) & (x <= edges[-1])
    return bins, on_axis * shape / integrals[bins]


@dataclass(frozen=True)
class OnlineSpectrum:
    """N(x) = known(x) exp(sum_k coefficients_k r^k), fitted between ``edges``: equation 19.

    r runs from 0 to 1 over that range, linearly in x or, for a power law, in log(x).
    """

    form: Form
    edges: Array
    offset: float  # from the value of a whole number up to the middle of its bin
    coefficients: Array
    chi2: float
    residuals: Array  # observed over fitted, less one, in each column
    influence: Array  # the derivatives of the coefficients by the total of each column

    @property
    def column_count(self) -> int:
        return len(self.edges) - 1

    @property
    def ndof(self) -> int:
        return max(self.column_count - len(self.coefficients), 1)

    @property
    def misfit_sigmas(self) -> float:
        """The significance with which the events reject the fitted form."""
        return float(chi2_in_sigmas(self.chi2, self.ndof))

    def basis(self, x: Array) -> Array:
        """The terms r^k of ln N at the online values ``x``, in a last dimension."""
        x = x - self.offset
        start, stop = self.edges[[0, -1]]
        if self.form == "power":
            r = np.log(np.maximum(x / start, LOWEST)) / np.log(stop / start)
        else:
            r = (x - start) / (stop - start)
        return np.asarray(r[..., None] ** np.arange(len(self.coefficients)))

    def __call__(self, x: Array) -> Array:
        """The density of events N at the online values ``x``."""
        fitted: Array = np.exp(np.minimum(self.basis(x) @ self.coefficients, MAX_LOG))
        if isinstance(self.form, SpectrumHistogram):
            bins, density = histogram_density(self.form, x)
            return fitted * density * self.form.sumw[bins]
        if callable(self.form):
            return fitted * evaluate(self.form, x - self.offset, "spectrum", np.inf)
        return fitted


def _offset(columns: Columns) -> float:
    """The distance from a value to the middle of its bin, which is 1/2 for whole numbers."""
    return 0.5 if columns.counts.discrete else 0.0


def named_forms(columns: Columns) -> tuple[str, ...]:
    """The spectral forms to choose from: a power law needs online values that end at zero."""
    has_zero = _offset(columns) < columns.above_zero < np.inf
    return ("exponential", "power") if has_zero else ("exponential",)


def fit_spectrum(columns: Columns, form: Form, terms: int, count: int) -> OnlineSpectrum:
    """Fit the first ``count`` columns by Poisson likelihood, with ``terms`` coefficients."""
    edges = columns.edges[: count + 1]
    if form == "power" and edges[0] <= _offset(columns):
        cause = option("spectrum", "power") + f" needs a positive threshold, not {edges[0]:g}"
        remedy = "use " + Text('"exponential"', "--spectrum exponential")
        raise ValueError(Message(cause, remedy))
    unfitted = OnlineSpectrum(
        form, edges, _offset(columns), np.zeros(terms), np.nan, np.empty(0), np.empty(0)
    )
    x, weights = gauss_legendre(subdivided(edges, PANELS))
    x = x.reshape(count, -1)
    known = unfitted(x) * weights.reshape(count, -1)
    known_totals = known.sum(axis=1)
    if not (known_totals > 0).all():
        place = edges[known_totals.argmin()]
        cause = f"spectrum is zero near online {place:.6g}, where there are events"
        remedy = "it must cover both sides of the threshold, in the online axis' units"
        raise NotApplicableError(Message(cause, remedy))

    # Least squares on the logarithms gives the start.
    basis = unfitted.basis(x)
    totals = columns.totals[:count]
    event_weights = columns.event_weights[:count]
    precision = np.sqrt(totals / event_weights)
    design = basis.mean(axis=1) * precision[:, None]
    coefficients, *_ = np.linalg.lstsq(design, np.log(totals / known_totals) * precision)

    for _ in range(ITERATIONS):
        at_nodes = known * np.exp(basis @ coefficients)
        expected = at_nodes.sum(axis=1)
        scores = np.einsum("in,ink->ki", at_nodes, basis) / expected
        information = scores * (expected / event_weights) @ scores.T
        influence = np.linalg.solve(information, scores / event_weights)
        coefficients = coefficients + influence @ (totals - expected)
    return replace(
        unfitted,
        coefficients=coefficients,
        chi2=float(np.sum((totals - expected) ** 2 / (expected * event_weights))),
        residuals=totals / expected - 1,
        influence=np.pad(influence, [(0, 0), (0, len(columns.totals) - count)]),
    )


def steady_spectrum(columns: Columns, growth: float) -> OnlineSpectrum:
    """The spectrum for "auto", if the resolution grows as x to the power ``growth``.

    Choosing its form or its curvature by the chi-square would make the curve jump between samples
    by more than its statistical error. So the whole range always has a curvature, and the form is a
    power law where the resolution grows with x, as both do in a calorimeter. The range ends
    before any step or peak.
    """
    form = "power" if growth > GROWING and "power" in named_forms(columns) else "exponential"
    count = len(columns.totals)
    fit = fit_spectrum(columns, form, CURVED, count)
    while fit.misfit_sigmas > EVIDENCE and count > LEAST_COLUMNS:
        count = max(int(count * SHORTER), LEAST_COLUMNS)
        fit = fit_spectrum(columns, form, STRAIGHT, count)  # a short range shows no curvature
    return fit


def best_spectrum(columns: Columns, form: Form) -> OnlineSpectrum:
    """Fit a named spectrum, with a curvature if the data demand it; or scale a known one."""
    count = len(columns.totals)
    if isinstance(form, str):
        straight = fit_spectrum(columns, form, STRAIGHT, count)
        curved = fit_spectrum(columns, form, CURVED, count)
        return curved if straight.chi2 - curved.chi2 > EVIDENCE**2 else straight
    if isinstance(form, SpectrumHistogram):
        count = min(count, int(columns.edges.searchsorted(form.edges[-1], side="right")) - 1)
        if count < 1 or form.edges[0] >= columns.edges[0]:
            cause = f"the spectrum histogram runs from {form.edges[0]:g} to {form.edges[-1]:g}"
            remedy = f"it must cover both sides of the threshold {columns.edges[0]:g}"
            raise NotApplicableError(Message(cause, remedy))
    return fit_spectrum(columns, form, 1, count)
