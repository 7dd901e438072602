"""The online spectrum N(x), fitted to the columns near the threshold."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._typing import Array, Function, Index
from ...numerics import centres, gauss_legendre, subdivided
from ...response.columns import Columns
from ...warnings import NotApplicableError
from ..options import SpectrumHistogram, evaluate

Form = str | Function | SpectrumHistogram
DEMANDED = 9.0  # a further term enters a fit if it lowers the chi-square by this: three errors
LOWEST = 0.1  # a power law is held below this share of the threshold, where it would diverge
MAX_LOG = 300  # keeps the square of a wild extrapolation finite
PARTS = 3  # panels in each column, for a known spectrum with structure inside it
ITERATIONS = 8  # Newton's method from a linear fit has converged to rounding by then
BAD_FIT = 1e-3  # the p-value below which a form does not describe the events
GROWING = 0.25  # halfway between a constant resolution and that of a count
SHORTER, LEAST_COLUMNS = (
    0.7,
    4,
)  # the range then shrinks by this, down to the fewest columns that test a fit


def histogram_bins(known: SpectrumHistogram, x: Array) -> tuple[Index, Array]:
    """The bin of each ``x``, and the density there for each event in that bin.

    Inside a bin the density follows the slope of the neighbours.
    """
    edges, widths, filled = known.edges, np.diff(known.edges), known.sumw > 0
    slopes = np.zeros(len(widths))
    if filled.sum() > 1:
        steps = np.diff(np.log((known.sumw / widths)[filled])) / np.diff(centres(edges)[filled])
        left, right = np.append(steps[0], steps), np.append(steps, steps[-1])
        # Beside a step or a peak the smaller slope is the true one.
        smaller = np.where(np.abs(left) < np.abs(right), left, right)
        smooth = np.abs(left - right) < np.abs(smaller)
        slopes[filled] = np.where(smooth, (left + right) / 2, smaller)
    bins = np.clip(np.searchsorted(edges, x, side="right") - 1, 0, len(widths) - 1)
    shape = np.exp(slopes[bins] * (np.clip(x, edges[0], edges[-1]) - edges[bins]))
    inside = (x >= edges[0]) & (x <= edges[-1])
    return bins, inside * shape / (widths * special.exprel(slopes * widths))[bins]


@dataclass(frozen=True)
class Spectrum:
    """N(x) = known(x) exp(sum_k coefficients_k u^k), fitted between ``edges``.

    u runs from 0 to 1 over that range, linearly in x or, for a power law, in log(x).
    """

    form: Form
    edges: Array
    offset: float  # from the value of a whole number up to the middle of its bin
    coefficients: Array
    chi2: float
    residuals: Array  # observed over fitted, less one, in each column
    influence: Array  # the derivatives of the coefficients by the total of each column

    @property
    def ndof(self) -> int:
        return max(len(self.residuals) - len(self.coefficients), 1)

    @property
    def p_value(self) -> float:
        return float(special.chdtrc(self.ndof, self.chi2))

    def basis(self, x: Array) -> Array:
        """The powers of u, in a last dimension."""
        x, (start, stop) = x - self.offset, self.edges[[0, -1]]
        u = (x - start) / (stop - start)
        if self.form == "power":
            u = np.log(np.maximum(x / start, LOWEST)) / np.log(stop / start)
        return np.asarray(u[..., None] ** np.arange(len(self.coefficients)))

    def __call__(self, x: Array) -> Array:
        result: Array = np.exp(np.minimum(self.basis(x) @ self.coefficients, MAX_LOG))
        if isinstance(self.form, SpectrumHistogram):
            bins, shape = histogram_bins(self.form, x)
            return result * shape * self.form.sumw[bins]
        if callable(self.form):
            return result * evaluate(self.form, x - self.offset, "spectrum", np.inf)
        return result


def fit_spectrum(columns: Columns, form: Form, terms: int, count: int) -> Spectrum:
    """Fit the first ``count`` columns by Poisson likelihood, with ``terms`` coefficients."""
    edges, offset = columns.edges[: count + 1], columns.counts.discrete / 2
    if form == "power" and edges[0] <= offset:
        raise ValueError(
            f'spectrum="power" needs a positive threshold, not {edges[0]:g}; use "exponential"'
        )
    flat = Spectrum(form, edges, offset, np.zeros(terms), np.nan, np.empty(0), np.empty(0))
    x, weights = (a.reshape(count, -1) for a in gauss_legendre(subdivided(edges, PARTS)))
    known, basis = flat(x) * weights, flat.basis(x)
    totals, event = columns.totals[:count], columns.event_weights[:count]
    if not (known.sum(axis=1) > 0).all():
        raise NotApplicableError(
            f"spectrum is zero near online {edges[np.argmin(known.sum(axis=1))]:.6g}, where there "
            "are events; it must cover both sides of the threshold, in the online axis' units"
        )
    root, target = np.sqrt(totals / event), np.log(totals / known.sum(axis=1))
    coefficients = np.linalg.lstsq(basis.mean(axis=1) * root[:, None], target * root, rcond=None)[0]
    for _ in range(ITERATIONS):
        parts = known * np.exp(basis @ coefficients)
        expected = parts.sum(axis=1)
        slopes = np.einsum("in,ink->ki", parts, basis) / expected
        influence = np.linalg.solve(slopes * (expected / event) @ slopes.T, slopes / event)
        coefficients = coefficients + influence @ (totals - expected)
    chi2 = float(np.sum((totals - expected) ** 2 / (expected * event)))
    influence = np.pad(influence, [(0, 0), (0, len(columns.totals) - count)])
    return Spectrum(form, edges, offset, coefficients, chi2, totals / expected - 1, influence)


def named_forms(columns: Columns) -> tuple[str, ...]:
    """The forms that the columns allow: a power law needs positive values."""
    return ("exponential", "power")[: 1 + bool(columns.edges[0] > columns.counts.discrete / 2)]


def steady_spectrum(columns: Columns, growth: float) -> Spectrum:
    """A fit up to any step or peak, for a resolution that goes as x to the power ``growth``.

    Choosing its form or its curvature by the chi-square would make the curve jump between samples
    by more than its statistical error. So the whole range always has a curvature, and the form is a
    power law where the resolution grows with x, as both do in a calorimeter.
    """
    count, form = len(columns.totals), named_forms(columns)[-1 if growth > GROWING else 0]
    fit = fit_spectrum(columns, form, 3, count)
    while fit.p_value < BAD_FIT and count > LEAST_COLUMNS:
        count = max(int(count * SHORTER), LEAST_COLUMNS)
        fit = fit_spectrum(columns, form, 2, count)  # a short range cannot show a curvature
    return fit


def best_spectrum(columns: Columns, form: Form) -> Spectrum:
    """Fit a named spectrum, with a curvature if the data demand it; or scale a known one."""
    count = len(columns.totals)
    if isinstance(form, str):
        plain, bent = (fit_spectrum(columns, form, terms, count) for terms in (2, 3))
        return bent if plain.chi2 - bent.chi2 > DEMANDED else plain
    if isinstance(form, SpectrumHistogram):
        count = min(count, int(np.searchsorted(columns.edges, form.edges[-1], side="right")) - 1)
        if count < 1 or form.edges[0] >= columns.edges[0]:
            raise NotApplicableError(
                f"the spectrum histogram runs from {form.edges[0]:g} to {form.edges[-1]:g}; it "
                f"must cover both sides of the threshold {columns.edges[0]:g}"
            )
    return fit_spectrum(columns, form, 1, count)
