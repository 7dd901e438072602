"""The response p(y | x) near the threshold, fitted so that it can be continued below it.

The model is folded with the spectrum inside each column and with the offline bins, because both
broaden the observed distribution, and a broader response would move the curve.

A column is one online bin of the histogram, or several merged ones. The probit of a share is the q
for which the Gaussian CDF Phi(q) equals it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._typing import Array, Index, Mask
from ...messages import AUTO_SPECTRUM, Message
from ...minimiser import Expansion, fisher_scoring
from ...numerics import TINY, gauss_legendre, normal_density
from ...significance import EVIDENCE
from ...warnings import NotApplicableError
from ..band import Band
from ..closure import OUTLIERS
from ..columns import Columns
from .online_spectrum import OnlineSpectrum

# The parameters are a to e of equation 20, and then the spline's values at its knots.
TERMS = 5
CURVATURE = 1  # the index of b, the curvature of the location
OPTIONAL = [1, 3, 4]  # the indices of b, d and e, which stay zero unless the data demand them

KNOTS = np.array([-3.5, -2.8, -2, -1.1, 0, 1.1, 2, 2.8, 3.5])  # of the shape's spline, as probits
FEWEST_KNOTS = np.array([-2.0, 0, 2])  # the knots of the shape's spline if events are very few
TAIL_EVENTS = 10  # the events that must lie beyond an outer knot for it to be used
TABLE_POINTS = 2001  # the size of the spline's lookup table, which is faster than evaluating it
LEAST_WIDTH = 0.05  # a floor on the extrapolated width, as a share of the width at the threshold
LEAST_SLOPE = 0.1  # a floor on the spline's slope, which keeps a tail falling past outliers
SKEW_CORE = 3  # the skewness term is z^2 within this many widths of the median, and linear beyond

CELLS = 30  # the number of offline cells into which each column is cut: a few between two knots
TERM_STIFFNESS = 1e-3  # 1 / variance of the priors on a to e, which only keep them finite
# 1 / variance of the priors on the knots, which hold those that wide bins skip.
KNOT_STIFFNESS = 4.0
# The priors of b, d and e in "auto", as multiples of the relative resolution: a smooth detector
# changes on the scale of x itself.
USUAL_SIZES = np.array([0.1, 0.03, 0.03])
USUAL_RESOLUTIONS = (0.02, 0.2)  # limits on the relative resolution, as real detectors have

TOLERANCE = 1e-3  # the fit stops when it expects the chi-square to fall by less than this
STALLED = 1e-5  # the fall of the chi-square per event that the spline's table can hide from the fit


class SplineTable(NamedTuple):
    """The spline of the shape on an even grid, for a unit value at each knot."""

    z: Array
    basis: Array
    slope_basis: Array


@dataclass(frozen=True)
class Response:
    """P(y' < y | x) = Phi(spline(z) + e t skew(z)), with z = (y - location) / width: equation 20.

    With t = (x - start) / resolution, the location is origin + scale (a t + b t^2), and the width
    is scale (1 + c t + d t^2).
    """

    start: float
    resolution: float
    origin: float
    scale: float
    knots: Array
    table: SplineTable
    parameters: Array

    def below(self, x: Array, y: Array, with_gradient: bool = True) -> tuple[Array, Array]:
        """The CDF at ``y`` for online values ``x``, and its Jacobian in a last dimension."""
        a, b, c, d, e = self.parameters[:TERMS]
        knot_values = self.parameters[TERMS:]
        t = (x - self.start) / self.resolution
        width = np.maximum(1 + t * (c + d * t), LEAST_WIDTH)
        z = ((y - self.origin) / self.scale - t * (a + b * t)) / width

        # The spline goes on straight from the nearest point of its table.
        grid, basis, slope_basis = self.table
        position = np.clip((z - grid[0]) / (grid[1] - grid[0]), 0, TABLE_POINTS - 1)
        nearest = position.round().astype(int)
        beyond = z - grid[nearest]
        slope = np.maximum(slope_basis @ knot_values, LEAST_SLOPE)[nearest]
        spline = (basis @ knot_values)[nearest] + slope * beyond

        hyperbola = np.sqrt(1 + (z / SKEW_CORE) ** 2)
        skew = 2 * SKEW_CORE**2 * (hyperbola - 1)
        probit = spline + e * t * skew
        if not with_gradient:
            return special.ndtr(probit), np.zeros((*z.shape, 0))

        by_z = slope + e * t * 2 * z / hyperbola
        by_a = -by_z * t / width
        by_terms = np.stack([by_a, by_a * t, by_a * z, by_a * z * t, t * skew], axis=-1)
        by_knots = basis[nearest] + slope_basis[nearest] * beyond[..., None]
        of_probit = np.concatenate([by_terms, by_knots], axis=-1)
        return special.ndtr(probit), of_probit * normal_density(probit)[..., None]


def _first_guess(columns: Columns, band: Band) -> Response:
    """Start values for the response: linear in x, with the shape of the measured ``band``."""
    from scipy.interpolate import CubicSpline

    probits = KNOTS[special.ndtr(-np.abs(KNOTS)) * columns.entries.sum() >= TAIL_EVENTS]
    if len(probits) <= len(FEWEST_KNOTS):
        probits = FEWEST_KNOTS
    knots = np.array([band.first_shape.quantile(probit) for probit in probits])
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    grid = np.linspace(knots[0], knots[-1], TABLE_POINTS)

    ends = columns.edges[[0, -1]]
    origin, last_location = band.location(ends)
    scale, last_width = band.resolution(ends)
    growth = (last_width - scale) / (last_location - origin)
    return Response(
        start=ends[0],
        resolution=scale * np.ptp(ends) / (last_location - origin),
        origin=origin,
        scale=scale,
        knots=knots,
        table=SplineTable(grid, spline(grid), spline(grid, 1)),
        parameters=np.concatenate([[1, 0, growth, 0, 0], probits]),
    )


def _cell_bounds(guess: Response, columns: Columns) -> Index:
    """The offline edges that cut each column into cells; each tail beyond the knots is one cell."""
    _, _, growth, _, _ = guess.parameters[:TERMS]
    t = (columns.centres[:, None] - guess.start) / guess.resolution
    knot_numbers = np.arange(len(guess.knots))
    z = np.interp(np.linspace(0, knot_numbers[-1], CELLS), knot_numbers, guess.knots)
    y = guess.origin + guess.scale * (t + z * (1 + growth * t))
    edges = columns.counts.y_edges
    return np.asarray(np.interp(y, edges, np.arange(len(edges))).round(), dtype=np.intp)


class _Point(NamedTuple):
    """-2 ln L of the response at some parameters, with the priors, and its derivatives."""

    parameters: Array
    value: float
    gradient: Array  # half the derivatives of the value
    information: Array  # Fisher's, without the prior
    scores: Array  # the derivatives of each cell's log probability


class _Likelihood:
    """The multinomial likelihood of the cells, given each column's total, with Gaussian priors."""

    def __init__(
        self, columns: Columns, spectrum: OnlineSpectrum, guess: Response, stiffness: Array
    ) -> None:
        self.bounds = _cell_bounds(guess, columns)
        self.x, weights = gauss_legendre(columns.edges)
        densities = spectrum(self.x)
        # A known spectrum may end before the columns do. Those beyond it are taken to be flat.
        weights = weights * np.where(densities.any(axis=1, keepdims=True), densities, 1)
        self.weights = weights / weights.sum(axis=1, keepdims=True)
        self.y = columns.counts.y_edges[self.bounds]
        self.entries = columns.entries[:, None]
        below = np.take_along_axis(columns.shares().cumsum(axis=1), self.bounds, axis=1)
        self.observed = self.entries * np.diff(below, prepend=0, append=1)
        self.guess = guess  # its parameters are the means of the priors
        self.stiffness = stiffness

    def __call__(self, parameters: Array) -> _Point:
        """-2 ln L of the response with these ``parameters``, with its derivatives.

        Arrays run over columns (i), nodes in x (n), cells (c) and parameters (k).
        """
        response = replace(self.guess, parameters=parameters)
        cdf, cdf_gradient = response.below(self.x[:, :, None], self.y[:, None, :])
        cdf = np.einsum("in,inc->ic", self.weights, cdf)
        cdf_gradient = np.einsum("in,inck->ick", self.weights, cdf_gradient)
        chances = np.maximum(np.diff(cdf, prepend=0, append=1), 0) + OUTLIERS
        scores = np.diff(cdf_gradient, axis=1, prepend=0, append=0) / chances[..., None]
        by_cell = scores.reshape(-1, scores.shape[-1])
        offsets = parameters - self.guess.parameters
        return _Point(
            parameters,
            value=self.stiffness @ offsets**2 - 2 * np.sum(self.observed * np.log(chances)),
            gradient=self.stiffness * offsets - self.observed.ravel() @ by_cell,
            information=by_cell.T * (self.entries * chances).ravel() @ by_cell,
            scores=scores,
        )


def _maximize(likelihood: _Likelihood, point: _Point, free: Mask) -> tuple[_Point, Array]:
    """The best fit from a ``point``, and its covariance, which is zero for held parameters."""

    def expand(at: _Point) -> Expansion:
        return Expansion(at.value, at.gradient, at.information + np.diag(likelihood.stiffness))

    point = fisher_scoring(likelihood, expand, point, free, TOLERANCE)
    of_free = np.ix_(free, free)
    covariance = np.zeros_like(point.information)
    covariance[of_free] = np.linalg.inv(expand(point).curvature[of_free])
    distance = point.gradient @ covariance @ point.gradient
    converged = distance < 1 + STALLED * likelihood.entries.sum()
    rises = point.parameters[0] > 0
    if not (converged and rises):
        cause = (
            "the response near the threshold could not be fitted, so it cannot be continued below "
            "it: it is too wide or too curved for this model"
        )
        raise NotApplicableError(Message(cause, "use " + AUTO_SPECTRUM))
    return point, covariance


def _delta_chi2_if_freed(point: _Point, covariance: Array) -> Array:
    """The expected fall of the chi-square if each fixed parameter were freed."""
    information = point.information
    gradient = point.gradient - information @ covariance @ point.gradient
    own_information = np.diag(information - information @ covariance @ information)
    return np.asarray(gradient**2 / np.maximum(own_information, TERM_STIFFNESS))


def fit_response(
    columns: Columns, band: Band, spectrum: OnlineSpectrum, curved: bool, steady: bool
) -> tuple[Response, Array]:
    """Fit the response, whose location is a parabola if ``curved`` or if the data demand it.

    A ``steady`` fit decides nothing: it has all terms, and priors keep the optional ones small.
    Also returns the derivatives by the counts, indexed by column, offline bin and parameter.
    """
    guess = _first_guess(columns, band)
    stiffness = np.repeat([TERM_STIFFNESS, KNOT_STIFFNESS], [TERMS, len(guess.knots)])
    free = np.ones(len(stiffness), dtype=bool)
    if steady:
        relative = np.clip(guess.resolution / max(guess.start, TINY), *USUAL_RESOLUTIONS)
        stiffness[OPTIONAL] = (relative * USUAL_SIZES) ** -2
    else:
        free[OPTIONAL] = False
        free[CURVATURE] = curved

    likelihood = _Likelihood(columns, spectrum, guess, stiffness)
    point = likelihood(guess.parameters)
    while True:
        point, covariance = _maximize(likelihood, point, free)
        delta_chi2 = np.where(free, 0, _delta_chi2_if_freed(point, covariance))
        if delta_chi2.max() < EVIDENCE**2:
            break
        free[delta_chi2.argmax()] = True

    offline_bins = np.arange(columns.sumw.shape[1])
    cell_of_bin = np.array([bounds.searchsorted(offline_bins) for bounds in likelihood.bounds])
    by_events = np.take_along_axis(point.scores @ covariance, cell_of_bin[..., None], axis=1)
    response = replace(guess, parameters=point.parameters)
    return response, by_events / columns.event_weights[:, None, None]
