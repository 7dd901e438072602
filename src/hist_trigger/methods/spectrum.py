"""The online spectrum, fitted to the strips above the threshold and continued below it."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from .._typing import Array, Function, Index
from .checks import NotMeasurableError
from .options import Template, evaluate
from .strips import Strips, quadrature


def template_bins(template: Template, x: Array) -> tuple[Index, Array]:
    """The bin of each ``x``, and the density there for each unit of that bin's content.

    Inside a bin the density follows the slope of the neighbours.
    """
    edges, widths = template.edges, np.diff(template.edges)
    centres, filled = edges[:-1] + widths / 2, template.weights > 0
    slopes = np.zeros(len(widths))
    if filled.sum() > 1:
        steps = np.diff(np.log(template.weights[filled] / widths[filled])) / np.diff(
            centres[filled]
        )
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
    """N(x) = base(x) exp(basis(x) @ coefficients)."""

    form: str | Function | Template
    start: float
    stop: float
    discrete: bool
    coefficients: Array
    count: int = 0
    """The number of strips fitted."""
    chi2: float = np.nan
    residuals: Array = field(default_factory=lambda: np.empty(0))
    """Observed over fitted, less one, in each strip."""
    influence: Array = field(default_factory=lambda: np.empty(0))
    """The derivatives of the coefficients by the total of each strip."""

    def _value(self, x: Array) -> Array:
        return x - 0.5 * self.discrete

    def basis(self, x: Array) -> Array:
        """Powers of log(x) or of x, in a last dimension."""
        x, start = self._value(x), self.start
        if self.form == "power":
            u = np.log(np.maximum(x / start, 0.1)) / np.log(self.stop / start)
        else:
            u = (x - start) / (self.stop - start)
        result: Array = u[..., None] ** np.arange(len(self.coefficients))
        return result

    def __call__(self, x: Array) -> Array:
        result: Array = np.exp(np.minimum(self.basis(x) @ self.coefficients, 300))
        if isinstance(self.form, Template):
            bins, shape = template_bins(self.form, x)
            return result * shape * self.form.weights[bins]
        if callable(self.form):
            return result * evaluate(self.form, self._value(x), "spectrum", np.inf)
        return result


def fit_spectrum(
    strips: Strips, form: str | Function | Template, discrete: bool, terms: int, count: int
) -> Spectrum:
    """Fit the first ``count`` strips by Poisson likelihood, with ``terms`` coefficients."""
    edges = strips.edges[: count + 1]
    if form == "power" and edges[0] <= 0.5 * discrete:
        raise ValueError(
            f'spectrum="power" needs a positive threshold, not {edges[0]:g}; use "exponential"'
        )
    result = Spectrum(form, float(edges[0]), float(edges[-1]), discrete, np.zeros(terms), count)
    x, weights = quadrature(np.interp(np.arange(3 * count + 1) / 3, np.arange(count + 1), edges))
    x, weights = x.reshape(count, -1), weights.reshape(count, -1)
    base, basis = result(x) * weights, result.basis(x)
    totals, typical = strips.totals[:count], strips.typical[:count]
    if not (base.sum(axis=1) > 0).all():
        raise NotMeasurableError(
            f"spectrum is zero near online {edges[np.argmin(base.sum(axis=1))]:.6g}, where there "
            "are events; it must cover both sides of the threshold, in the online axis' units"
        )
    root = np.sqrt(totals / typical)
    target = np.log(totals / base.sum(axis=1))
    coefficients = np.linalg.lstsq(basis.mean(axis=1) * root[:, None], target * root, rcond=None)[0]
    for _ in range(8):
        parts = base * np.exp(basis @ coefficients)
        expected = parts.sum(axis=1)
        slopes = np.einsum("in,ink->ki", parts, basis) / expected
        influence = np.linalg.solve(slopes * (expected / typical) @ slopes.T, slopes / typical)
        coefficients = coefficients + influence @ (totals - expected)
    return replace(
        result,
        coefficients=coefficients,
        chi2=float(np.sum((totals - expected) ** 2 / (expected * typical))),
        residuals=totals / expected - 1,
        influence=np.pad(influence, [(0, 0), (0, len(strips.totals) - count)]),
    )
