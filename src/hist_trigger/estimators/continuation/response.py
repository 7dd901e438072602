"""The response p(y | x) near the threshold, fitted so that it can be continued below it.

The model is folded with the spectrum inside each column and with the offline bins, because both
broaden the observed distribution, and a broader response would move the curve.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._typing import Array, Index, Mask
from ...numerics import TINY, gauss_legendre, normal_density
from ...response.band import Band
from ...response.columns import Columns
from ...warnings import NotApplicableError
from .spectrum import DEMANDED, Spectrum

KNOTS = np.array([-3.5, -2.8, -2, -1.1, 0, 1.1, 2, 2.8, 3.5])  # of the spline, as probits
TAIL_EVENTS = 10  # an outer knot is used if so many events lie beyond it
CURVATURE, OPTIONAL = 1, (1, 3, 4)  # the places of b, and of b, d and e, among the parameters
# A smooth detector changes on the scale of x itself, so those three are about this large for each
# unit of the relative resolution, within its usual range.
USUAL, RELATIVE = (0.1, 0.03, 0.03), (0.02, 0.2)
CELLS = 30  # each column is cut into about so many offline cells: a few between two knots
TABLE = 2001  # the spline is looked up at so many points, which is faster than evaluating it
LEAST_WIDTH, LEAST_SLOPE = 0.05, 0.1  # keep a far width positive, and a tail falling past outliers
SKEW_CORE = 3  # the skewness term is z^2 within so many widths, and linear beyond
OUTLIERS = 1e-6  # a floor on each cell's probability, which bounds their pull on the fit
STIFFNESS = (1e-3, 4.0)  # 1 / variance of the priors on a to e, and on knots that wide bins skip
MAX_STEPS, HALVINGS = 60, 8  # sound fits take under ten whole steps
TOLERANCE = 1e-3  # the gain in chi-square left at which to stop
STALLED = 1e-5  # the gain for each event that the spline's table can hide from the steps


@dataclass(frozen=True)
class Response:
    """P(y' < y | x) = Phi(spline(z) + e t skew(z)), with z = (y - location(x)) / width(x).

    With t = (x - start) / resolution, location = origin + scale (a t + b t^2) and
    width = scale (1 + c t + d t^2). The parameters are a to e, then the spline's values at its
    knots. Those in OPTIONAL stay zero unless the data demand them.
    """

    start: float
    resolution: float
    origin: float
    scale: float
    knots: Array
    table: tuple[Array, Array, Array]  # z, and the spline's basis and its derivative there
    parameters: Array

    def below(self, x: Array, y: Array, slopes: bool = True) -> tuple[Array, Array]:
        """The CDF, and its derivatives by the parameters in a last dimension."""
        (a, b, c, d, e), values = self.parameters[:5], self.parameters[5:]
        t, (grid, basis, derivative) = (x - self.start) / self.resolution, self.table
        width = np.maximum(1 + t * (c + d * t), LEAST_WIDTH)
        z = ((y - self.origin) / self.scale - t * (a + b * t)) / width
        place = np.clip((z - grid[0]) / (grid[1] - grid[0]), 0, TABLE - 1).round().astype(int)
        steep = np.maximum(derivative @ values, LEAST_SLOPE)[place]
        root = np.hypot(1, z / SKEW_CORE)
        skew = 2 * SKEW_CORE**2 * (root - 1) * t
        probit = (basis @ values)[place] + steep * (z - grid[place]) + e * skew
        if not slopes:
            return special.ndtr(probit), np.zeros((*z.shape, 0))
        by_z = -(steep + e * t * 2 * z / root) / width * t
        by_terms = np.stack([by_z, by_z * t, by_z * z, by_z * z * t, skew], axis=-1)
        by_values = basis[place] + derivative[place] * (z - grid[place])[..., None]
        by_all = np.concatenate([by_terms, by_values], axis=-1)
        return special.ndtr(probit), by_all * normal_density(probit)[..., None]


def _first_guess(columns: Columns, band: Band) -> Response:
    from scipy.interpolate import CubicSpline

    probits = KNOTS[special.ndtr(-np.abs(KNOTS)) * columns.entries.sum() >= TAIL_EVENTS]
    probits = probits if len(probits) > 3 else KNOTS[2:-2:2]
    knots = np.array([band.first_shape.quantile(probit) for probit in probits])
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    grid, ends = np.linspace(knots[0], knots[-1], TABLE), columns.edges[[0, -1]]
    (origin, top), (scale, last) = band.location(ends), band.resolution(ends)
    parameters = np.concatenate([[1, 0, (last - scale) / (top - origin), 0, 0], probits])
    resolution, table = scale * np.ptp(ends) / (top - origin), (grid, spline(grid), spline(grid, 1))
    return Response(ends[0], resolution, origin, scale, knots, table, parameters)


def _cuts(guess: Response, columns: Columns) -> Index:
    """The offline edges that cut each column into cells. The tails beyond the knots are lumps."""
    t, edges = (columns.centres[:, None] - guess.start) / guess.resolution, columns.counts.y_edges
    z = np.interp(np.linspace(0, len(guess.knots) - 1, CELLS), range(len(guess.knots)), guess.knots)
    y = guess.origin + guess.scale * (t + z * (1 + guess.parameters[2] * t))
    return np.asarray(np.interp(y, edges, np.arange(len(edges))).round(), dtype=np.intp)


class _Likelihood:
    """The multinomial likelihood of the cells, given each column's total, with weak priors."""

    def __init__(self, columns: Columns, spectrum: Spectrum, guess: Response, cuts: Index) -> None:
        self.x, weights = gauss_legendre(columns.edges)
        self.weights = weights * spectrum(self.x)
        self.weights /= self.weights.sum(axis=1, keepdims=True)
        self.y, self.entries = columns.counts.y_edges[cuts], columns.entries[:, None]
        below = np.take_along_axis(np.cumsum(columns.shares(), axis=1), cuts, axis=1)
        self.observed = self.entries * np.diff(below, prepend=0, append=1)
        self.prior, self.stiffness = guess.parameters, np.repeat(STIFFNESS, [5, len(guess.knots)])

    def expand(self, response: Response) -> tuple[float, Array, Array, Array]:
        """The negative logarithm, its gradient, the Fisher information and each cell's score."""
        below, slopes = response.below(self.x[:, :, None], self.y[:, None, :])
        p = np.diff(np.einsum("in,inc->ic", self.weights, below), prepend=0, append=1)
        p, slopes = np.maximum(p, 0) + OUTLIERS, np.einsum("in,inck->ick", self.weights, slopes)
        scores = np.diff(slopes, axis=1, prepend=0, append=0) / p[..., None]
        flat, pull = scores.reshape(-1, scores.shape[-1]), response.parameters - self.prior
        value = self.stiffness @ pull**2 / 2 - np.sum(self.observed * np.log(p))
        information = flat.T * (self.entries * p).ravel() @ flat
        return value, self.stiffness * pull - self.observed.ravel() @ flat, information, scores


def _maximize(cells: _Likelihood, response: Response, free: Mask) -> tuple[Response, Array, Array]:
    """Fisher scoring. Also returns the derivatives of the parameters by the events in each cell,
    and the gain in chi-square to be expected from freeing each of the other parameters."""
    value, gradient, information, scores = cells.expand(response)
    covariance = np.zeros_like(information)
    for _ in range(MAX_STEPS):
        curvature, slope = information + np.diag(cells.stiffness), gradient
        covariance[np.ix_(free, free)] = np.linalg.inv(curvature[free][:, free])
        step = -covariance @ slope
        if -step @ slope < TOLERANCE:
            break
        for length in 0.5 ** np.arange(HALVINGS):
            trial = replace(response, parameters=response.parameters + length * step)
            if (there := cells.expand(trial))[0] < value:
                response, (value, gradient, information, scores) = trial, there
                break
        else:
            break
    if not -step @ slope < 1 + STALLED * cells.entries.sum() or response.parameters[0] <= 0:
        raise NotApplicableError(
            "the response near the threshold could not be fitted, so it cannot be continued below "
            'it: it is too wide or too curved for this model; use spectrum="auto"'
        )
    left = np.maximum(np.diag(information - information @ covariance @ information), STIFFNESS[0])
    return response, scores @ covariance, ~free * (slope + information @ step) ** 2 / left


def fit_response(
    columns: Columns, band: Band, spectrum: Spectrum, curved: bool, steady: bool
) -> tuple[Response, Array]:
    """Fit the response, whose location is a parabola if ``curved`` or if the data demand it.

    A ``steady`` fit decides nothing: it has all terms, and priors keep the optional ones small.
    Also returns the derivatives by the counts, indexed by column, offline bin and parameter.
    """
    response = _first_guess(columns, band)
    cuts = _cuts(response, columns)
    likelihood = _Likelihood(columns, spectrum, response, cuts)
    free = ~np.isin(np.arange(len(response.parameters)), OPTIONAL)
    free[CURVATURE] = curved
    if steady:
        relative = np.clip(response.resolution / max(response.start, TINY), *RELATIVE)
        free[:], likelihood.stiffness[list(OPTIONAL)] = True, (relative * np.array(USUAL)) ** -2
    while True:
        response, influence, gains = _maximize(likelihood, response, free)
        if gains.max() < DEMANDED:
            break
        free[np.argmax(gains)] = True
    cells = np.array([np.searchsorted(row, np.arange(columns.sumw.shape[1])) for row in cuts])
    influence = np.take_along_axis(influence, cells[..., None], axis=1)
    return response, influence / columns.event_weights[:, None, None]
