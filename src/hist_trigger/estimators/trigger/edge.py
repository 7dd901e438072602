"""The fit of the trigger's edge to the recorded online spectrum: equation 44.

The recorded spectrum is a smooth one times an edge. Neither form is known, so the fit tries several
priors for the spectrum's curvature and several forms of the edge. It takes the pair with the
largest marginal likelihood, and its errors allow for the other pairs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._text import Estimate
from ..._typing import Array, Index, Mask
from ...binning import Counts
from ...minimiser import Expansion, Minimum, minimize_all
from ...numerics import TINY, bin_widths, centres, dot, normal_density
from .window import SCALES_ABOVE, Window, window_near

# The spectrum. Lengths are in units of the window's scale, which is about one resolution.
DEGREE = 5  # of the polynomial for the spectrum's logarithm; enough for a peak beside the edge
ORIGIN = 1  # the polynomial is centred this far above the edge, where the events fix it
BEND_LENGTHS = (16, 8, 4, 2, 1)  # priors: over these, the spectrum's logarithm curves by about one
INDEX_PRIOR = 4  # the standard deviation of the index of a power law that multiplies the spectrum
WEAK_PRIOR = 10  # the standard deviation of the other parameters, which only keeps the fit finite
FREE_PARAMETERS = 4  # midpoint, width, height and slope: each takes a degree of freedom
NODES = 4  # the points in each bin at which the spectrum is evaluated

# Parameter limits, and when the minimiser stops
STEP_WIDTH = 0.02  # in bins: the least width of an edge, which stands for a hard cut
MOST_WIDTH = 3  # in scales: a wider edge cannot be told from the spectrum
MOST_EXPONENT = 30  # bounds the spectrum's logarithm, so that a wild step does not overflow
TOLERANCE = 0.01  # the fit stops when it expects the chi-square to fall by less than this
LEAST_PROGRESS = 0.02  # or when it stalls at this change, as in the flat valley at a hard cut

# The order of the parameters
MIDPOINT = 0
LOG_WIDTH = 1
SPECTRUM = slice(2, None)  # the polynomial's coefficients, and the index of the power law
PARAMETERS = DEGREE + 4


class Form(NamedTuple):
    """A form of the edge: the share S that fires, at z widths above the edge's midpoint."""

    # A function of z that gives S, and the R for which z S + R is its integral.
    share_and_remainder: Callable[[Array], tuple[Array, Array]]
    uncertainty: float  # delta of equation 44: how far the counts may depart from this form


def _gaussian(z: Array) -> tuple[Array, Array]:
    return special.ndtr(z), normal_density(z)


def _logistic(z: Array) -> tuple[Array, Array]:
    scale = np.sqrt(3) / np.pi  # gives it a standard deviation of one
    share = special.expit(z / scale)
    return share, scale * np.logaddexp(0, z / scale) - z * share


def _ramp(z: Array) -> tuple[Array, Array]:
    half_range = np.sqrt(3)  # likewise
    inside = z.clip(-half_range, half_range)
    return (1 + inside / half_range) / 2, (half_range**2 - inside**2) / (4 * half_range)


GAUSSIAN = Form(_gaussian, 0.03)  # no real edge has exactly this form, or one of the next two
LOGISTIC = Form(_logistic, GAUSSIAN.uncertainty)
UNIFORM = Form(_ramp, GAUSSIAN.uncertainty)  # for thresholds that are spread evenly over a range
LOPSIDED = Form(_gaussian, 0.1)  # a larger uncertainty, for an edge that is not symmetric
STAIRCASE = Form(_gaussian, 0.3)  # and one for the separate thresholds of a few channels


class Expected(NamedTuple):
    """The sums of weights that the model expects in each bin."""

    uncut: Array
    fired: Array
    gradient: Array  # of ``fired``, by bin and parameter


class Model:
    """The online spectrum in a window: x^n exp(polynomial(t)) S((t - midpoint) / width).

    Here x is the online value, t is its distance from the window's middle in scales, and S is the
    edge's form.
    """

    def __init__(self, window: Window) -> None:
        self.window = window
        edges = (window.edges - window.middle) / window.scale
        self.steps = bin_widths(edges)[:, None] / NODES
        self.node_edges = edges[:-1, None] + self.steps * np.arange(NODES + 1)
        self.terms = self.terms_at(self.node_edges[:, :-1] + self.steps / 2)
        self.unit = float(np.interp(ORIGIN, centres(edges), window.sumw / bin_widths(edges)))
        self.unit = max(self.unit, window.sumw.mean())

    def terms_at(self, t: Array) -> Array:
        """The terms of the spectrum's logarithm, in a last dimension: the powers of t, and ln x."""
        window = self.window
        powers = (t[..., None] - ORIGIN) ** np.arange(DEGREE + 1)
        logs = np.zeros(t.shape)
        if window.edges[0] > 0:
            x = np.maximum(window.middle + window.scale * t, window.edges[0])
            logs = np.log(x / (window.middle + window.scale * ORIGIN))
        return np.concatenate([powers, logs[..., None]], axis=-1)

    def __call__(self, parameters: Array, form: Form) -> Expected:
        """The expectation for one set of ``parameters``, or for each row of several.

        Arrays run over any such rows, then bins (i), nodes inside a bin (n) and parameters (k).
        """
        exponents = np.einsum("ink,...k->...in", self.terms, parameters[..., SPECTRUM])
        densities = self.unit * np.exp(np.minimum(exponents, MOST_EXPONENT))
        width = np.exp(parameters[..., LOG_WIDTH, None, None])
        z = (self.node_edges - parameters[..., MIDPOINT, None, None]) / width
        shares, remainders = form.share_and_remainder(z)
        # The edge is integrated exactly, so that a step may lie anywhere inside a bin. The integral
        # of S over t is w (z S + R), with the derivatives -S by the midpoint and w R by ln w.
        fired = densities * np.diff(width * (z * shares + remainders))
        gradient = np.empty((*fired.shape[:-1], PARAMETERS))
        gradient[..., MIDPOINT] = dot(densities, np.diff(-shares))
        gradient[..., LOG_WIDTH] = dot(densities, np.diff(width * remainders))
        gradient[..., SPECTRUM] = np.einsum("...in,ink->...ik", fired, self.terms)
        uncut = dot(densities, self.steps)
        return Expected(uncut, np.maximum(fired.sum(axis=-1), 0), gradient)

    def residuals(self, expected: Expected) -> tuple[Array, Array]:
        """Anscombe's residuals, with unit variance down to a few events, and their Jacobian."""
        weights = self.window.event_weights
        observed = 2 * np.sqrt(self.window.sumw / weights + 3 / 8)
        root = np.sqrt(expected.fired / weights + 1 / 8)
        return 2 * root - observed, expected.gradient / (weights * root)[..., None]

    @cached_property
    def noise(self) -> Array:
        """The variances of the residuals from counting and from uneven bins alone."""
        window = self.window
        return np.asarray(1 + window.roughness**2 * window.sumw / window.event_weights)

    def variances(self, expected: Expected, uncertainty: float) -> Array:
        """The residuals' variances. The form's ``uncertainty`` counts where events were lost."""
        lost = np.maximum(expected.uncut - expected.fired, 0) / self.window.event_weights
        most_seen = np.max(self.window.sumw / self.window.event_weights)
        return np.asarray(self.noise + uncertainty**2 * np.minimum(lost, most_seen))


@dataclass(frozen=True)
class EdgeFit:
    """The fit of an edge, or of a hard cut, to the online spectrum in a window."""

    model: Model
    form: Form
    minimum: Minimum
    variances: Array  # of the residuals
    cost: float  # -2 ln of the likelihood, marginalised over the spectrum's parameters
    others: tuple["EdgeFit", ...] = ()  # the fits with all priors and forms, if this is the best

    @property
    def window(self) -> Window:
        return self.model.window

    @cached_property
    def expected(self) -> Expected:
        return self.model(self.minimum.point, self.form)

    @cached_property
    def scatter(self) -> float:
        """The chi-square for each degree of freedom, but at least one."""
        residuals, _ = self.model.residuals(self.expected)
        ndof = max(len(residuals) - FREE_PARAMETERS, 1)
        return max(float(np.sum(residuals**2 / self.variances)) / ndof, 1)

    @cached_property
    def _errors(self) -> Array:
        """The parameters' errors, with the likelihood-weighted spread between all the fits."""
        fits = self.others or (self,)
        chances = special.softmax([-fit.cost / (2 * self.scatter) for fit in fits])
        variances = [np.linalg.inv(fit.minimum.curvature).diagonal() for fit in fits]
        distances = [fit.minimum.point - self.minimum.point for fit in fits]
        squares = self.scatter * np.array(variances) + np.square(distances)
        return np.asarray(np.sqrt(chances @ squares))

    @property
    def midpoint(self) -> Estimate:
        window = self.window
        value = window.middle + window.scale * self.minimum.point[MIDPOINT]
        return Estimate(float(value), float(window.scale * self._errors[MIDPOINT]))

    @property
    def width(self) -> Estimate:
        value = self.window.scale * np.exp(self.minimum.point[LOG_WIDTH])
        return Estimate(float(value), float(value * self._errors[LOG_WIDTH]))

    def share_at(self, x: float) -> float:
        """The share that fires at an online value, by the fitted form."""
        z = np.array((x - self.midpoint.value) / self.width.value)
        share, _ = self.form.share_and_remainder(z)
        return float(share)

    @property
    def log_slope(self) -> float:
        """d ln N / dx of the spectrum N before the trigger, over one scale from the midpoint."""
        point = self.minimum.point
        low, high = self.model.terms_at(point[MIDPOINT] + np.array([0, 1])) @ point[SPECTRUM]
        return float((high - low) / self.window.scale)

    @cached_property
    def kept(self) -> Array:
        """The share that fires in each bin: the form's, and what the counts add to it.

        That is (fired + b (observed - fired)) / uncut, made to rise. Here b is the share of the
        bin's variance that is the uncertainty of the form, and not noise.
        """
        from scipy.optimize import isotonic_regression

        uncut, fired, _ = self.expected
        uncut = np.maximum(uncut, TINY)
        beyond_noise = 1 - self.model.noise / self.variances
        counted = fired + beyond_noise * (self.window.sumw - fired)
        rising = isotonic_regression(counted / uncut, weights=uncut).x
        return np.asarray(np.clip(rising, 0, 1))


def _priors(bend: float) -> Array:
    """The parameters' standard deviations, if the spectrum may curve over the length ``bend``."""
    of_edge = [WEAK_PRIOR, WEAK_PRIOR]  # the midpoint, and the logarithm of the width
    of_line = [WEAK_PRIOR, WEAK_PRIOR]  # c_0 and c_1
    of_bends = float(bend) ** -np.arange(2, DEGREE + 1)
    return np.array([*of_edge, *of_line, *of_bends, INDEX_PRIOR])


def _fit(model: Model, starts: Array, free: Mask, form: Form) -> list[EdgeFit]:
    """Fit one ``form`` of the edge from each row of ``starts``, with the next of BEND_LENGTHS."""
    window = model.window
    priors = np.array([_priors(bend) for bend in BEND_LENGTHS[: len(starts)]])
    variances = model.variances(model(starts, form), form.uncertainty)

    def expand(rows: Index, parameters: Array) -> Expansion:
        residuals, gradient = model.residuals(model(parameters, form))
        pulls = parameters / priors[rows]
        weighted = gradient.swapaxes(1, 2) / variances[rows, None]
        return Expansion(
            dot(residuals, residuals / variances[rows]) + dot(pulls, pulls),
            dot(weighted, residuals[:, None]) + pulls / priors[rows],
            weighted @ gradient + np.eye(PARAMETERS) / priors[rows, None] ** 2,
        )

    low = np.full(PARAMETERS, -np.inf)
    high = np.full(PARAMETERS, np.inf)
    # An edge that is centred below the first events could not be told from the spectrum.
    low[MIDPOINT] = (window.edges[0] - window.middle) / window.scale
    high[MIDPOINT] = SCALES_ABOVE
    low[LOG_WIDTH] = np.log(STEP_WIDTH * window.bin_width / window.scale)
    high[LOG_WIDTH] = np.log(MOST_WIDTH)
    minima = minimize_all(expand, starts, free, low, high, TOLERANCE, LEAST_PROGRESS)

    # Laplace's approximation of the integral over the spectrum's parameters.
    in_priors = (minima.curvature * priors[:, None] * priors[..., None])[:, SPECTRUM, SPECTRUM]
    costs = minima.value + np.log(variances).sum(axis=1) + np.linalg.slogdet(in_priors).logabsdet
    return [
        EdgeFit(model, form, minima.of_rows(row), variances[row], cost)
        for row, cost in enumerate(costs.tolist())
    ]


def _most_probable(model: Model, start: Array, free: Mask, forms: Sequence[Form]) -> EdgeFit:
    """Fit with each of BEND_LENGTHS and each of the ``forms``, and return the most probable fit.

    Each form starts from the one before, so that with the largest uncertainty should come first.
    A fit takes its variances from its start values, so two rough fits settle those beforehand.
    """
    (rough,) = _fit(model, start[None], free, forms[0])
    latest = _fit(model, np.tile(rough.minimum.point, (len(BEND_LENGTHS), 1)), free, forms[0])
    fits = []
    for form in forms:
        latest = _fit(model, np.array([fit.minimum.point for fit in latest]), free, form)
        fits += latest
    return replace(min(fits, key=lambda fit: fit.cost), others=tuple(fits))


def _fit_soft(window: Window) -> EdgeFit:
    start = np.zeros(PARAMETERS)
    start[LOG_WIDTH] = np.log(1 / 2)
    forms = [STAIRCASE, LOPSIDED, UNIFORM, GAUSSIAN, LOGISTIC]
    return _most_probable(Model(window), start, np.ones(PARAMETERS, bool), forms)


def fit_edge(counts: Counts, guess: float, resolution: float) -> EdgeFit | None:
    """Fit the edge near a ``guess`` of the threshold; None if too few bins above it are filled."""
    window = window_near(counts, guess, resolution)
    if window is None:
        return None
    fit = _fit_soft(window)
    if fit.width.value < window.scale / 2 or fit.width.error > fit.width.value:
        return fit
    wider = window_near(counts, guess, resolution, fit.midpoint.value, fit.width.value)
    return _fit_soft(wider) if wider else fit


def fit_step(window: Window, place: float, *, movable: bool = False) -> EdgeFit:
    """Fit a hard cut at the online value ``place``. A ``movable`` cut only starts from there."""
    start = np.zeros(PARAMETERS)
    start[MIDPOINT] = (place - window.middle) / window.scale
    start[LOG_WIDTH] = np.log(STEP_WIDTH * window.bin_width / window.scale)
    free = np.ones(PARAMETERS, bool)
    free[MIDPOINT] = movable
    free[LOG_WIDTH] = False
    return _most_probable(Model(window), start, free, [GAUSSIAN])
