"""The response near the threshold, fitted so that it can be continued below it.

Its location and width are polynomials in x. Its shape is free: a spline for the probit of its
CDF. The model is folded with the spectrum inside each strip and with the offline bins, because
both broaden the observed distribution, and a broader response would move the curve.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._typing import Array, Index, Mask
from .checks import NotMeasurableError
from .spectrum import Spectrum
from .strips import DEMANDED, Strips, quadrature
from .survey import Survey

KNOTS = np.array([-3.5, -2.8, -2, -1.1, 0, 1.1, 2, 2.8, 3.5])
"""The spline's knots, as probits. The outer ones are used if 10 events lie beyond them."""
OPTIONAL = (1, 3, 4)
"""The places of the parameters b, d and e."""
CELLS = 30
"""Each strip is cut into about this many offline cells."""


def _spline(knots: Array, z: Array) -> tuple[Array, Array]:
    """The basis of the natural cubic spline through ``knots`` at ``z``, and its derivative."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = np.clip(z, knots[0], knots[-1])
    slopes = spline(inside, 1)
    return spline(inside) + slopes * (z - inside)[..., None], slopes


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
    parameters: Array

    def steps(self, x: Array) -> Array:
        """t."""
        return (x - self.start) / self.resolution

    def below(self, x: Array, y: Array, slopes: bool = True) -> tuple[Array, Array]:
        """The CDF, and its derivatives by the parameters in a last dimension."""
        (a, b, c, d, e), values, t = self.parameters[:5], self.parameters[5:], self.steps(x)
        width = np.maximum(1 + t * (c + d * t), 0.05)
        z = ((y - self.origin) / self.scale - t * (a + b * t)) / width
        # The spline is tabulated, which is much faster than evaluating its basis everywhere.
        grid = np.linspace(self.knots[0], self.knots[-1], 2001)
        basis, derivative = _spline(self.knots, grid)
        place = np.clip((z - grid[0]) / (grid[1] - grid[0]), 0, len(grid) - 1).round().astype(int)
        # Outliers can flatten the spline's ends; a tail must still fall.
        steep = np.maximum(derivative @ values, 0.1)[place]
        probit = (basis @ values)[place] + steep * (z - grid[place])
        root = np.sqrt(1 + (z / 3) ** 2)
        skew = 18 * (root - 1) * t  # z^2 in the core, but linear in the tails
        probit, steep = probit + e * skew, steep + e * t * 2 * z / root
        if not slopes:
            return special.ndtr(probit), np.zeros((*z.shape, 0))
        by_z = -steep / width * t
        by_values = basis[place] + derivative[place] * (z - grid[place])[..., None]
        by_all = np.concatenate(
            [np.stack([by_z, by_z * t, by_z * z, by_z * z * t, skew], axis=-1), by_values], axis=-1
        )
        density = np.exp(-0.5 * probit**2) / np.sqrt(2 * np.pi)
        return special.ndtr(probit), by_all * density[..., None]


@dataclass(frozen=True)
class ResponseFit:
    """A fitted response, with the derivatives of its parameters by the strips' contents."""

    response: Response
    influence: Array
    """Indexed by strip, cell and parameter."""
    cells: Index
    """The cell of each offline bin and flow bin in each strip."""


def _first_guess(strips: Strips, found: Survey) -> Response:
    band, start, entries = found.band, float(strips.edges[0]), strips.entries.sum()
    probits = KNOTS[special.ndtr(-np.abs(KNOTS)) * entries >= 10]
    probits = probits if len(probits) >= 5 else KNOTS[2:-2:2]
    ends = strips.edges[[0, -1]]
    scale = float(band.resolution(start))
    resolution = float(scale * np.diff(ends)[0] / np.diff(band.location(ends))[0])
    growth = (band.resolution(ends[1]) / scale - 1) * resolution / np.diff(ends)[0]
    knots = np.array([band.lower.quantile(probit) for probit in probits])
    parameters = np.concatenate([[1, 0, growth, 0, 0], probits])
    return Response(start, resolution, float(band.location(start)), scale, knots, parameters)


def _cuts(guess: Response, strips: Strips, edges: Array) -> Index:
    """The offline edges that cut each strip into cells. The tails beyond the knots are lumps."""
    t = guess.steps((strips.edges[1:] + strips.edges[:-1]) / 2)[:, None]
    z = np.interp(np.linspace(0, len(guess.knots) - 1, CELLS), range(len(guess.knots)), guess.knots)
    y = guess.origin + guess.scale * (t + z * (1 + guess.parameters[2] * t))
    cuts: Index = np.interp(y, edges, np.arange(len(edges))).round().astype(np.intp)
    return cuts


class _Likelihood:
    """The multinomial likelihood of the strips' cells, given each strip's total."""

    def __init__(self, strips: Strips, spectrum: Spectrum, edges: Array, cuts: Index) -> None:
        self.x, weights = quadrature(strips.edges)
        self.weights = weights * spectrum(self.x)
        self.weights /= self.weights.sum(axis=1, keepdims=True)
        self.y = edges[cuts]
        below = np.take_along_axis(np.cumsum(strips.weights, axis=1), cuts, axis=1)
        self.observed = np.diff(below / strips.totals[:, None], prepend=0, append=1)
        self.entries = strips.entries[:, None]
        self.exists = np.diff(cuts, prepend=-1, append=len(edges)) > 0

    def expand(self, response: Response) -> tuple[float, Array, Array, Array]:
        """The negative logarithm, its gradient, the Fisher information and each cell's score."""
        below, slopes = response.below(self.x[:, :, None], self.y[:, None, :])
        p = np.diff(np.einsum("in,inc->ic", self.weights, below), prepend=0, append=1)
        # The floor stands for outliers, whose pull on the fit it bounds.
        p = np.maximum(p, 0) + 1e-6
        slopes = np.einsum("in,inck->ick", self.weights, slopes)
        scores = np.diff(slopes, axis=1, prepend=0, append=0) / p[..., None]
        flat, counts = scores.reshape(-1, scores.shape[-1]), self.entries * self.observed
        value = -np.sum(counts * np.log(p) * self.exists)
        information = flat.T * (self.entries * p).ravel() @ flat
        return float(value), -counts.ravel() @ flat, information, scores


def _maximise(
    likelihood: _Likelihood, response: Response, guess: Response, free: Mask
) -> tuple[Response, Array, Array, Array]:
    """Fisher scoring. Returns the response, its parameters' covariance, the cells' scores, and
    the gain in chi-square to be expected from freeing each of the other parameters."""
    value, gradient, information, scores = likelihood.expand(response)
    # Bins wider than the knots' spacing leave the spline between them open: keep it near its start.
    stiffness = np.diag(np.append(np.full(5, 1e-3), np.full(len(free) - 5, 4.0)))
    start, covariance = guess.parameters, np.zeros_like(information)

    def penalised(value: float, parameters: Array) -> float:
        return value + float((parameters - start) @ stiffness @ (parameters - start)) / 2

    for _ in range(60):
        covariance[np.ix_(free, free)] = np.linalg.inv((information + stiffness)[free][:, free])
        slope = gradient + stiffness @ (response.parameters - start)
        step = -covariance @ slope
        if -step @ slope < 1e-3:
            break
        for length in 0.5 ** np.arange(8):
            trial = replace(response, parameters=response.parameters + length * step)
            there = likelihood.expand(trial)
            if penalised(there[0], trial.parameters) < penalised(value, response.parameters):
                response, (value, gradient, information, scores) = trial, there
                break
        else:
            break
    if not -step @ slope < 1 + 1e-5 * likelihood.entries.sum() or response.parameters[0] <= 0:
        raise NotMeasurableError(
            "the response near the threshold could not be fitted, so it cannot be continued below "
            "it; use bins no wider than the resolution on both axes, or leave out spectrum="
        )
    left = np.diag(information - information @ covariance @ information)
    gains = np.where(free, 0, (slope + information @ step) ** 2 / np.maximum(left, 1e-3))
    return response, covariance, scores, gains


def fit_response(strips: Strips, found: Survey, spectrum: Spectrum, curved: bool) -> ResponseFit:
    """Fit the response. Its location is a parabola if ``curved``, or if the data demand it."""
    edges, guess = found.columns.y_edges, _first_guess(strips, found)
    cuts = _cuts(guess, strips, edges)
    likelihood = _Likelihood(strips, spectrum, edges, cuts)
    free = ~np.isin(np.arange(len(guess.parameters)), OPTIONAL)
    free[1] = curved
    response = guess
    while True:
        response, covariance, scores, gains = _maximise(likelihood, response, guess, free)
        wanted = int(np.argmax(gains))
        if gains[wanted] < DEMANDED:
            break
        free[wanted] = True
    influence = scores @ covariance / strips.typical[:, None, None]
    cells = np.array([np.searchsorted(row, np.arange(len(edges) + 1)) for row in cuts])
    return ResponseFit(response, influence, cells)
