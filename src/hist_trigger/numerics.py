"""Mathematics with no physics in it: binned arrays, integrals, polynomials and splines."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ._typing import Array, Index, Mask

TINY = 1e-300  # stands in for a divisor of zero
SINGULAR = 1e-9  # an eigenvalue below this share of a matrix's largest is taken as zero
# Bisections of a range, which find a float to its last digit unless it is nearly zero.
HALVINGS = 120
JEFFREYS_EVENTS = 0.5  # the events of each outcome that Jeffreys' binomial prior adds
CACHED_CELLS = 30_000  # arrays are taken in blocks of this size, which fit the processor's cache
ONE_SIGMA = 0.6827  # the share of a Gaussian within one standard deviation


# Binned arrays


def centres(edges: Array) -> Array:
    """The middle of each bin."""
    return (edges[1:] + edges[:-1]) / 2


def bin_widths(edges: Array) -> Array:
    """The width of each bin."""
    return edges[1:] - edges[:-1]


def median(values: Array) -> float:
    """The median of finite values. On short arrays ``np.median`` takes five times as long."""
    ordered = np.sort(values)
    lower = ordered[(len(values) - 1) // 2]
    upper = ordered[len(values) // 2]
    return float(lower + upper) / 2


def dot(first: Array, second: Array) -> Array:
    """The sum of the products along the last axis."""
    return np.asarray(np.einsum("...j,...j->...", first, second))


def first_true(mask: Mask) -> int:
    """The first place where ``mask`` holds, or its length."""
    return int(mask.argmax()) if np.count_nonzero(mask) else len(mask)


def group_sums(array: Array, bounds: Index) -> Array:
    """Sum the last dimension between consecutive ``bounds``, which must increase."""
    part = array[..., bounds[0] : bounds[-1]]
    starts = bounds[:-1] - bounds[0]
    if part.shape[-1] == len(starts):
        return part
    return np.add.reduceat(part, starts, axis=-1)


def group_bounds(counts: Array, enough: float) -> Index:
    """The bounds that merge bins from the first on, until each group has ``enough`` counts.

    Any bins that are left at the end lie beyond the last bound.
    """
    bounds = [0]
    collected = 0.0
    for stop, count in enumerate(counts.tolist(), start=1):
        collected += count
        if collected >= enough:
            bounds.append(stop)
            collected = 0.0
    return np.array(bounds)


def on_all_bins(values: Array, valid: Mask, others: float = np.nan) -> Array:
    """Spread the ``values`` of the ``valid`` bins over all bins."""
    result = np.full(len(valid), others)
    result[valid] = values
    return result


def through(places: Array, values: Array, x: Array) -> Array:
    """Interpolate linearly between points at ascending ``places``, and extrapolate beyond them."""
    right = places.searchsorted(x).clip(1, len(places) - 1)
    slopes = np.diff(values) / np.diff(places)
    return np.asarray(values[right] + slopes[right - 1] * (x - places[right]))


# Integrals and derivatives


def normal_density(z: Array) -> Array:
    """The density of the standard Gaussian."""
    return np.asarray(np.exp(-0.5 * z * z) / math.sqrt(2 * math.pi))


WIDE_BIN_NODES = 8  # for a bin that spans several resolutions, or a hundredfold fall of a spectrum
_legendre = functools.cache(np.polynomial.legendre.leggauss)


def gauss_legendre(edges: Array, order: int = 4) -> tuple[Array, Array]:
    """Nodes and weights to integrate a smooth function over each bin, in one row for each.

    Four nodes are exact up to the seventh power.
    """
    nodes, weights = _legendre(order)
    half_widths = bin_widths(edges)[:, None] / 2
    return edges[:-1, None] + half_widths * (1 + nodes), half_widths * weights


def midpoints(edges: Array, count: int) -> Array:
    """Nodes of equal weight in each bin, for a function that may have steps."""
    return edges[:-1, None] + bin_widths(edges)[:, None] * (np.arange(count) + 0.5) / count


def subdivided(edges: Array, parts: int) -> Array:
    """The edges after each bin is cut into equal ``parts``."""
    places = np.arange(parts * (len(edges) - 1) + 1) / parts
    return np.interp(places, range(len(edges)), edges)


def jacobian(function: Callable[[Array], Array], point: Array, steps: Array) -> Array:
    """Central differences, in a last dimension. They are one-sided where the function ends."""
    centre = function(point)

    def beside(i: int, step: float) -> tuple[float, Array]:
        moved = point.copy()
        moved[i] += step
        values = function(moved)
        if np.isfinite(values).all():
            return moved[i], values
        return point[i], centre

    result = np.zeros((*centre.shape, len(point)))
    for i in np.flatnonzero(steps).tolist():
        high, above = beside(i, steps[i])
        low, below = beside(i, -steps[i])
        if high != low:
            result[..., i] = (above - below) / (high - low)
    return result


def whitening(covariance: Array) -> Array:
    """The matrix that makes values with this covariance independent, with unit variance."""
    from scipy.linalg import solve_triangular  # its import takes a tenth of that of the package

    errors = np.sqrt(covariance.diagonal())
    root = np.linalg.cholesky(covariance / errors / errors[:, None])
    return np.asarray(solve_triangular(root, np.diag(1 / errors), lower=True, check_finite=False))


# Polynomials

# A polynomial fit needs this many points for each degree to tell their scatter.
POINTS_PER_DEGREE = 3


@dataclass(frozen=True)
class Polynomial:
    """A polynomial between ``low`` and ``high`` that continues as a straight line outside.

    Its variable u runs from 0 to 1, so that the units of the axis do not matter.
    """

    low: float
    high: float
    coefficients: Array

    def basis(self, x: Array | float) -> Array:
        """The factor of each coefficient at ``x``, in a last dimension."""
        u = (np.asarray(x)[..., None] - self.low) / (self.high - self.low)
        inside = np.minimum(np.maximum(u, 0), 1)
        powers = np.arange(len(self.coefficients))
        result: Array = inside ** np.maximum(powers - 1, 0) * (inside + powers * (u - inside))
        result[..., 0] = 1
        return result

    def slope_basis(self, x: Array | float) -> Array:
        """The factor of each coefficient in the derivative at ``x``."""
        u = (np.asarray(x)[..., None] - self.low) / (self.high - self.low)
        inside = np.minimum(np.maximum(u, 0), 1)
        powers = np.arange(len(self.coefficients))
        return np.asarray(powers * inside ** np.maximum(powers - 1, 0) / (self.high - self.low))

    def _value_and_slope(self, x: Array | float) -> tuple[Array | float, Array | float]:
        """The value and its derivative by u, by Horner's rule."""
        u = (x - self.low) / (self.high - self.low)
        *lower, next_highest, slope = self.coefficients.tolist()
        if not lower:
            return next_highest + slope * u, slope
        inside = np.minimum(np.maximum(u, 0), 1)
        value = next_highest + slope * inside
        for coefficient in reversed(lower):
            slope = value + slope * inside
            value = coefficient + value * inside
        return value + slope * (u - inside), slope

    def __call__(self, x: Array | float) -> Array:
        value, _ = self._value_and_slope(x)
        return np.asarray(value)

    def slope(self, x: Array | float) -> Array:
        """The derivative at ``x``."""
        _, slope = self._value_and_slope(x)
        return np.full(np.shape(x), slope / (self.high - self.low))


def fit_line(x: Array, y: Array, weights: Array) -> Polynomial:
    """Fit a straight line to ``y`` at ascending ``x``, by weighted least squares."""
    u = (x - x[0]) / (x[-1] - x[0])
    shares = weights / weights.sum()
    mean_u = shares @ u
    mean_y = shares @ y
    levers = shares * (u - mean_u)
    slope = levers @ (y - mean_y) / (levers @ (u - mean_u))
    return Polynomial(float(x[0]), float(x[-1]), np.array([mean_y - slope * mean_u, slope]))


def fit_polynomial(
    x: Array, y: Array, weights: Array, degrees: tuple[int, int], significance: float
) -> tuple[Polynomial, Array]:
    """Fit ``y`` at ascending ``x``, with ``weights`` near 1 / variance.

    The degree is the highest within ``degrees`` whose orthogonal term stands ``significance``
    sigma from zero. Errors are scaled up where the points scatter more than the weights say.
    Also returns the matrix that turns ``y`` into the coefficients.
    """
    lowest = min(degrees[0], len(x) - 1)
    highest = max(lowest, min(degrees[1], len(x) // POINTS_PER_DEGREE))
    u = (x - x[0]) / (x[-1] - x[0])
    root_weights = np.sqrt(weights)
    design = np.vander(u, highest + 1, increasing=True) * root_weights[:, None]
    orthogonal, triangle = np.linalg.qr(design)

    target = (y - y[0]) * root_weights
    terms = target @ orthogonal  # each has an error of one, if the weights are right
    residuals = target - orthogonal @ terms
    scatter = max(residuals @ residuals / max(len(x) - highest - 1, 1), 1) ** 0.5
    (significant,) = (np.abs(terms) > significance * scatter).nonzero()
    size = 1 + max([lowest, *significant.tolist()])

    influence = np.linalg.inv(triangle[:size, :size]) @ (orthogonal[:, :size].T * root_weights)
    coefficients = influence @ (y - y[0])
    coefficients[0] += y[0]
    return Polynomial(float(x[0]), float(x[-1]), coefficients), influence


# Splines

# The penalties of a spline that are tried, from following every point to a straight line.
STIFFNESSES = 10 ** np.arange(0, 7, 0.5)
# The weight of a spline's second differences against its third ones, which tames its ends.
CURVATURE_PENALTY = 0.05


class SplineBasis:
    """Cubic B-splines from ``low`` to ``high``, in at most ``most`` parts; constant outside."""

    def __init__(self, low: float, high: float, spacing: float, most: int) -> None:
        from scipy.interpolate import BSpline

        parts = int(np.clip(np.ceil((high - low) / spacing), 1, most))
        knots = low + (high - low) / parts * np.arange(-3, parts + 4)
        self.low = low
        self.high = high
        self.size = parts + 3
        self.peaks: Array = knots[2:-2]  # a coefficient is nearly the spline's value there
        self._splines = BSpline.construct_fast(knots, np.eye(self.size), 3)

    def __call__(self, x: Array) -> Array:
        """The value of each B-spline, in a last dimension."""
        return np.asarray(self._splines(np.clip(x, self.low, self.high)))


def fit_spline(basis: SplineBasis, x: Array, y: Array, variances: Array) -> Array:
    """The coefficients of a penalised spline, averaged over STIFFNESSES by marginal likelihood."""
    second_differences = np.diff(np.eye(basis.size), 2, axis=0)
    third_differences = np.diff(np.eye(basis.size), 3, axis=0)
    penalty = third_differences.T @ third_differences
    penalty += CURVATURE_PENALTY * second_differences.T @ second_differences

    design = basis(x)
    pull = (y - y.mean()) / variances @ design
    curvatures = design.T / variances @ design + STIFFNESSES[:, None, None] * penalty
    fits = np.linalg.solve(curvatures, pull[:, None])[..., 0]

    # Twice the log marginal likelihood. The penalty leaves a straight line, two coefficients, free.
    evidence = fits @ pull - np.linalg.slogdet(curvatures).logabsdet
    evidence += (basis.size - 2) * np.log(STIFFNESSES)
    weights = np.exp((evidence - evidence.max()) / 2)
    return np.asarray(weights @ fits / weights.sum() + y.mean())


def least_value(holds: Callable[[Array], Mask], low: Array, high: Array) -> Array:
    """The least floats up to ``high`` for which a condition holds, which fails at ``low``."""
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        held = holds(middle)
        low = np.where(held, low, middle)
        high = np.where(held, middle, high)
    return high
