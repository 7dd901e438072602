"""The trigger's edge in the recorded online value, from the online spectrum: equation 44.

The recorded spectrum is a smooth one times an edge. Neither form is known, so the fit tries several
lengths over which the spectrum may bend, and several forms of the edge, each with a doubt about it.
It takes the pair that makes the events most probable. Its errors allow for the other pairs.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._text import Estimate
from ..._typing import Array, Mask
from ...binning import Counts
from ...minimiser import Expansion, Minimum, minimize
from ...numerics import TINY, bin_widths, centres, median, normal_density

# The bins that are fitted
SEARCH = 3  # the edge is sought within so many resolutions of the first guess
STRAYS = 0.003  # below the edge, the events end where their density is this share of its top
BELOW = 4  # or else so many scales below it, which hold the foot of any edge
ABOVE = 5  # so many scales above it fix the spectrum, and more would only show its other features
LEAST_ABOVE = 4  # bins above the edge: a curved spectrum, and one to test it
EMPTY = 0.1  # events; a bin with less holds only rounding, or weights that cancel
RICH = 20  # the neighbour of a bin with so many events is not empty by chance
QUANTISED = 0.2  # if this share of such bins have an empty one above, the values come in steps
ROUGH = 3  # times the variance of the noise, which the median of a few bins may reach by chance
SCALE_IN_BINS = 1.5  # the scale is the resolution, or this, or the width of the edge

# The model. Lengths are in scales.
DEGREE = 5  # of the logarithm of the spectrum; enough for a peak beside the edge
CENTRE = 1  # that polynomial is centred so far above the edge, where the events fix it
BENDS = (16, 8, 4, 2, 1)  # lengths over which that bends by one: from hardly at all to a line
POWER = 4  # the prior of the index of a power law, by which it may bend as well
FREE = 10  # the prior of the other parameters, which only keeps the fit finite
UNCONSTRAINED = 4  # so many parameters have that prior, and each takes a degree of freedom
SHARP = 0.02  # in bins: an edge of this width is a step
LOWEST_MIDPOINT = -7  # below the middle of the rise; only keeps a step of the minimiser finite
WIDEST = 3  # a wider one cannot be told from the spectrum
NODES = 4  # in each bin, at which the spectrum is evaluated
MOST_EXPONENT = 30  # keeps a wild step of the minimiser finite
TOLERANCE = 1e-3  # the gain in chi-square left at which to stop
LEAST_PROGRESS = 0.02  # at a hard cut, an edge creeps along a valley that gains nothing

MIDPOINT = 0  # the places of the parameters
LOG_WIDTH = 1
SPECTRUM = slice(2, None)  # the polynomial's coefficients, and the index of the power law
PARAMETERS = DEGREE + 4


@dataclass(frozen=True)
class Stretch:
    """The online spectrum around a rise, from its first events up."""

    edges: Array
    sumw: Array
    event_weights: Array  # the typical weight of an event in each bin
    roughness: float  # the share by which the bins scatter beyond their noise, as of unequal steps
    middle: float  # where the rise reaches half its top
    scale: float  # the length on which the spectrum can be taken as smooth
    bin_width: float  # at the middle
    foot: float  # the density in the first bin, as a share of that top
    is_open_below: bool  # whether events may go on below the first bin


def _filled_bins(counts: Counts) -> tuple[Array, Array, Array] | None:
    """Edges, sums of weights and of squared weights, with each empty bin joined to the one below.

    That suits quantised values. Where such gaps are not the rule, one between well filled bins is
    a dead range, and is made up for.
    """
    (filled,) = np.nonzero(counts.row_sumw[1:-1] ** 2 > EMPTY * counts.row_sumw2[1:-1])
    if len(filled) < LEAST_ABOVE:
        return None
    edges = counts.x_edges[np.append(filled, filled[-1] + 1)]
    sumw = np.maximum(counts.row_sumw[1:-1][filled], 0)
    sumw2 = counts.row_sumw2[1:-1][filled]
    widening = bin_widths(edges) / bin_widths(counts.x_edges)[filled]
    is_rich = sumw**2 > RICH * sumw2
    if np.sum(is_rich & (widening > 1)) < QUANTISED * is_rich.sum():
        factors = np.where(is_rich & np.append(is_rich[1:], False), widening, 1)
        return edges, sumw * factors, sumw2 * factors**2
    return edges, sumw, sumw2


def _roughness(edges: Array, sumw: Array, sumw2: Array) -> float:
    """From the median distance of a bin's logarithm to the line through its neighbours'."""
    x = centres(edges)
    logs = np.log(sumw / bin_widths(edges))
    shares = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    distances = logs[1:-1] - (1 - shares) * logs[:-2] - shares * logs[2:]
    distances -= median(distances)  # a smooth bend is no roughness
    # The two neighbours add half as much variance again.
    variance = median(distances**2) / special.ndtri(0.75) ** 2 / 1.5
    return float(np.sqrt(max(variance - ROUGH * median(sumw2 / sumw**2), 0)))


def _bin_of(edges: Array, x: float) -> int:
    return int(np.clip(edges.searchsorted(x, side="right") - 1, 0, len(edges) - 2))


def _first_to_stay_above(level: float, densities: Array) -> int:
    """The bin from which none of the ``densities`` lies below a level."""
    return int(np.flatnonzero(densities < level).max(initial=-1)) + 1


def _peak_near(guess: float, resolution: float, edges: Array, sumw: Array, sumw2: Array) -> int:
    """The bin at the top of the rise: it and the next are surely high, unlike a line or pile-up."""
    start = max(guess, edges[0])  # a threshold may be given far below the first events
    lowest = _bin_of(edges, start - SEARCH * resolution)
    highest = _bin_of(edges, start + SEARCH * resolution)
    surely = (sumw - np.sqrt(sumw2)) / bin_widths(edges)
    with_next = np.minimum(surely, np.append(surely[1:], 0))
    return lowest + int(with_next[lowest : highest + 1].argmax())


def _stretch_near(
    counts: Counts, guess: float, resolution: float, known: "EdgeFit | None" = None
) -> Stretch | None:
    """The bins around the rise near a ``guess``, or None if too few are filled.

    On a falling spectrum the rise lies below the edge, so they must also hold a ``known`` edge.
    """
    filled = _filled_bins(counts)
    if filled is None:
        return None
    edges, sumw, sumw2 = filled
    densities = sumw / bin_widths(edges)

    # The rise: its top, where it reaches half of that, and how long it takes from 16% to there.
    peak = _peak_near(guess, resolution, edges, sumw, sumw2)
    top = densities[peak : peak + 2].min()
    half = _first_to_stay_above(top / 2, densities[:peak])
    middle = float(edges[half])
    rise = middle - edges[_first_to_stay_above(special.ndtr(-1) * top, densities[:peak])]
    bin_width = float(edges[half + 1] - edges[half])
    scale = max(resolution, SCALE_IN_BINS * bin_width, rise)
    upper_middle = middle
    if known:
        scale = max(scale, known.width.value)
        upper_middle = max(middle, known.midpoint.value)

    # The bins around it.
    above_strays = _first_to_stay_above(STRAYS * top, densities[:half])
    first = max(above_strays, _bin_of(edges, middle - BELOW * scale))
    stop = _bin_of(edges, upper_middle + ABOVE * scale) + 1
    if stop - half < LEAST_ABOVE or not top > 0:
        return None
    is_first_on_axis = edges[first] == counts.x_edges[0]
    goes_on = first > 0 and densities[first - 1] >= STRAYS * top
    sizes = np.maximum(sumw, np.sqrt(sumw2))  # weights that cancel are worth one event
    above = slice(half + 1, stop)
    return Stretch(
        edges=edges[first : stop + 1],
        sumw=sumw[first:stop],
        event_weights=(sumw2 / sizes)[first:stop],
        roughness=_roughness(edges[half + 1 : stop + 1], sizes[above], sumw2[above]),
        middle=middle,
        scale=float(scale),
        bin_width=bin_width,
        foot=float(densities[first] / top),
        is_open_below=bool(is_first_on_axis or goes_on),
    )


class Form(NamedTuple):
    """The share that fires, at z standard deviations of the thresholds above their mean."""

    # From z to that share S, and to the R for which z S + R is its integral.
    share_and_remainder: Callable[[Array], tuple[Array, Array]]
    doubt: float  # delta of equation 44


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


# A doubt lets the counts depart from the form, and the events choose among the three.
SLIGHT_DOUBT = 0.03  # no real edge has exactly one of these forms
SOME_DOUBT = 0.1  # three times that, for a lopsided edge
GREAT_DOUBT = 0.3  # and three times again, for a staircase of a few channels

GAUSSIAN = Form(_gaussian, SLIGHT_DOUBT)
LOGISTIC = Form(_logistic, SLIGHT_DOUBT)
EVEN = Form(_ramp, SLIGHT_DOUBT)  # thresholds that are spread evenly over a range
ROUGHLY_GAUSSIAN = Form(_gaussian, SOME_DOUBT)
CHANNELS = Form(_gaussian, GREAT_DOUBT)


class Expected(NamedTuple):
    """The sums of weights that the model expects in each bin."""

    uncut: Array
    fired: Array
    gradient: Array  # of ``fired``, by bin and parameter


class Model:
    """x^n exp(polynomial(t)) S((t - midpoint) / width), with t the online value x in scales."""

    def __init__(self, stretch: Stretch) -> None:
        self.stretch = stretch
        edges = (stretch.edges - stretch.middle) / stretch.scale
        self.steps = bin_widths(edges)[:, None] / NODES
        self.node_edges = edges[:-1, None] + self.steps * np.arange(NODES + 1)
        self.terms = self.terms_at(self.node_edges[:, :-1] + self.steps / 2)
        self.unit = float(np.interp(CENTRE, centres(edges), stretch.sumw / bin_widths(edges)))
        self.unit = max(self.unit, stretch.sumw.mean())

    def terms_at(self, t: Array) -> Array:
        """Those of the spectrum's logarithm, in a last dimension: the powers of t, and ln x."""
        stretch = self.stretch
        powers = (t[..., None] - CENTRE) ** np.arange(DEGREE + 1)
        logs = np.zeros(t.shape)
        if stretch.edges[0] > 0:
            x = np.maximum(stretch.middle + stretch.scale * t, stretch.edges[0])
            logs = np.log(x / (stretch.middle + stretch.scale * CENTRE))
        return np.concatenate([powers, logs[..., None]], axis=-1)

    def __call__(self, parameters: Array, form: Form) -> Expected:
        exponents = np.minimum(self.terms @ parameters[SPECTRUM], MOST_EXPONENT)
        densities = self.unit * np.exp(exponents)
        width = np.exp(parameters[LOG_WIDTH])
        z = (self.node_edges - parameters[MIDPOINT]) / width
        shares, remainders = form.share_and_remainder(z)
        # The edge is integrated exactly, so that a step may lie anywhere inside a bin. The integral
        # of S over t is w (z S + R), with the derivatives -S by the midpoint and w R by ln w.
        fired = densities * np.diff(width * (z * shares + remainders))
        gradient = np.empty((len(fired), PARAMETERS))
        gradient[:, MIDPOINT] = np.sum(densities * np.diff(-shares), axis=1)
        gradient[:, LOG_WIDTH] = np.sum(densities * np.diff(width * remainders), axis=1)
        gradient[:, SPECTRUM] = np.einsum("in,ink->ik", fired, self.terms)
        uncut = (densities * self.steps).sum(axis=1)
        return Expected(uncut, np.maximum(fired.sum(axis=1), 0), gradient)

    def residuals(self, expected: Expected) -> tuple[Array, Array]:
        """Anscombe's, which have unit variance down to a few events; and their derivatives."""
        weights = self.stretch.event_weights
        observed = 2 * np.sqrt(self.stretch.sumw / weights + 3 / 8)
        root = np.sqrt(expected.fired / weights + 1 / 8)
        return 2 * root - observed, expected.gradient / (weights * root)[:, None]

    @cached_property
    def noise(self) -> Array:
        """The variances of the residuals if the form is right."""
        stretch = self.stretch
        return np.asarray(1 + stretch.roughness**2 * stretch.sumw / stretch.event_weights)

    def variances(self, expected: Expected, doubt: float) -> Array:
        """With the doubt about the form, which grows with the events that a bin has lost."""
        lost = np.maximum(expected.uncut - expected.fired, 0) / self.stretch.event_weights
        most_seen = np.max(self.stretch.sumw / self.stretch.event_weights)
        return np.asarray(self.noise + doubt**2 * np.minimum(lost, most_seen))


@dataclass(frozen=True)
class EdgeFit:
    """The model at its minimum."""

    model: Model
    form: Form
    minimum: Minimum
    variances: Array  # of the residuals
    cost: float  # -2 ln of the probability of the events, whatever the spectrum's parameters
    others: tuple["EdgeFit", ...] = ()  # with all bends and forms, if this is the best of them

    @property
    def stretch(self) -> Stretch:
        return self.model.stretch

    @cached_property
    def expected(self) -> Expected:
        return self.model(self.minimum.point, self.form)

    @cached_property
    def scatter(self) -> float:
        """The chi-square for each degree of freedom, but at least one."""
        residuals, _ = self.model.residuals(self.expected)
        ndof = max(len(residuals) - UNCONSTRAINED, 1)
        return max(float(np.sum(residuals**2 / self.variances)) / ndof, 1)

    @cached_property
    def _errors(self) -> Array:
        """The root of the mean squared distance from here, by the probability of each other fit."""
        fits = self.others or (self,)
        chances = special.softmax([-fit.cost / (2 * self.scatter) for fit in fits])
        variances = [np.linalg.inv(fit.minimum.curvature).diagonal() for fit in fits]
        distances = [fit.minimum.point - self.minimum.point for fit in fits]
        squares = self.scatter * np.array(variances) + np.square(distances)
        return np.asarray(np.sqrt(chances @ squares))

    @property
    def midpoint(self) -> Estimate:
        stretch = self.stretch
        value = stretch.middle + stretch.scale * self.minimum.point[MIDPOINT]
        return Estimate(float(value), float(stretch.scale * self._errors[MIDPOINT]))

    @property
    def width(self) -> Estimate:
        value = self.stretch.scale * np.exp(self.minimum.point[LOG_WIDTH])
        return Estimate(float(value), float(value * self._errors[LOG_WIDTH]))

    @property
    def log_slope(self) -> float:
        """That of the spectrum without the trigger, over one scale from the midpoint."""
        point = self.minimum.point
        low, high = self.model.terms_at(point[MIDPOINT] + np.array([0, 1])) @ point[SPECTRUM]
        return float((high - low) / self.stretch.scale)

    @cached_property
    def kept(self) -> Array:
        """The share that fires in each bin: the form's, and what the counts add to it.

        That is (fired + b (observed - fired)) / uncut, made to rise. Here b is the share of the
        bin's variance that is doubt about the form, and not noise.
        """
        from scipy.optimize import isotonic_regression

        uncut, fired, _ = self.expected
        uncut = np.maximum(uncut, TINY)
        beyond_noise = 1 - self.model.noise / self.variances
        counted = fired + beyond_noise * (self.stretch.sumw - fired)
        rising = isotonic_regression(counted / uncut, weights=uncut).x
        return np.asarray(np.clip(rising, 0, 1))


def _fit(model: Model, start: Array, free: Mask, bend: float, form: Form) -> EdgeFit:
    stretch = model.stretch
    of_bends = float(bend) ** -np.arange(2, DEGREE + 1)
    of_edge = [FREE, FREE]  # the midpoint, and the logarithm of the width
    of_line = [FREE, FREE]  # c_0 and c_1
    priors = np.array([*of_edge, *of_line, *of_bends, POWER])
    prior_curvature = np.diag(priors**-2)
    variances = model.variances(model(start, form), form.doubt)

    def expand(parameters: Array) -> Expansion:
        residuals, gradient = model.residuals(model(parameters, form))
        pulls = parameters / priors
        weighted = gradient.T / variances
        return Expansion(
            float(residuals @ (residuals / variances) + pulls @ pulls),
            weighted @ residuals + pulls / priors,
            weighted @ gradient + prior_curvature,
        )

    low = np.full(len(start), -np.inf)
    high = np.full(len(start), np.inf)
    low[MIDPOINT] = LOWEST_MIDPOINT
    if not free[LOG_WIDTH]:  # a step below the first events would change nothing
        low[MIDPOINT] = (stretch.edges[0] - stretch.middle) / stretch.scale
    high[MIDPOINT] = ABOVE
    low[LOG_WIDTH] = np.log(SHARP * stretch.bin_width / stretch.scale)
    high[LOG_WIDTH] = np.log(WIDEST)
    minimum = minimize(expand, start, free, low, high, TOLERANCE, LEAST_PROGRESS)

    # Laplace's approximation of the integral over the spectrum's parameters.
    in_priors = (minimum.curvature * np.outer(priors, priors))[SPECTRUM, SPECTRUM]
    cost = minimum.value + np.log(variances).sum() + np.linalg.slogdet(in_priors).logabsdet
    return EdgeFit(model, form, minimum, variances, float(cost))


def _most_probable(model: Model, start: Array, free: Mask, forms: Sequence[Form]) -> EdgeFit:
    """Each fit starts from the one before, so the most forgiving form should come first."""
    fits = []
    point = _fit(model, start, free, max(BENDS), forms[0]).minimum.point
    for bend, form in itertools.product(BENDS, forms):
        fits.append(_fit(model, point, free, bend, form))
        point = fits[-1].minimum.point
    return replace(min(fits, key=lambda fit: fit.cost), others=tuple(fits))


def _fit_soft(stretch: Stretch) -> EdgeFit:
    start = np.zeros(PARAMETERS)
    start[LOG_WIDTH] = np.log(1 / 2)
    forms = [CHANNELS, ROUGHLY_GAUSSIAN, EVEN, GAUSSIAN, LOGISTIC]
    return _most_probable(Model(stretch), start, np.ones(PARAMETERS, bool), forms)


def fit_edge(counts: Counts, guess: float, resolution: float) -> EdgeFit | None:
    """The edge near a ``guess``, or None if too few bins above it are filled."""
    stretch = _stretch_near(counts, guess, resolution)
    if stretch is None:
        return None
    fit = _fit_soft(stretch)
    if fit.width.value < stretch.scale / 2 or fit.width.error > fit.width.value:
        return fit
    wider = _stretch_near(counts, guess, resolution, fit)
    return _fit_soft(wider) if wider else fit


def fit_step(stretch: Stretch, place: float, *, movable: bool = False) -> EdgeFit:
    """With a hard cut at the online value ``place``, or with one that starts from there."""
    start = np.zeros(PARAMETERS)
    start[MIDPOINT] = (place - stretch.middle) / stretch.scale
    start[LOG_WIDTH] = np.log(SHARP * stretch.bin_width / stretch.scale)
    free = np.ones(PARAMETERS, bool)
    free[MIDPOINT] = movable
    free[LOG_WIDTH] = False
    return _most_probable(Model(stretch), start, free, [GAUSSIAN])
