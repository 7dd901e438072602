"""The parameters of the truncated fit, and their Gaussian priors from stiff to loose (equation 13).

All parameters are zero for a Gaussian band of the expected place and width. The events say how
smooth the band is where it can be seen. The same smoothness then bounds it on the rise, where it
is cut. Each size below is a standard deviation, in resolutions.

The online value has the median m(v) and the width s(v), where v is the offline value in resolutions
from the turn-on. At w widths from the median its CDF is Phi(q(w)), and d and e let its skewness and
its tails drift with v.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ...numerics import SplineBasis, centres
from .scales import REFERENCE

# The shape q(w) is tabulated at w = 2 sinh(a): 0.05 apart in the core, from -20 to 12 widths.
ANGLES = np.linspace(-3, 2.5, 221)
SHAPE_TABLE = 2 * np.sinh(ANGLES)
SHAPE_SPACING = 0.5  # the distance in a between the knots of ln q': one width in the core

# Tweedie's factors of equation 10, for an offline resolution of 0.4 times the online one. The fit
# adds to them. L is the logarithm of the offline spectrum.
TWEEDIE_SHIFT = 0.15  # the median moves by this times L'
TWEEDIE_STRETCH = 0.015  # ln(width) changes by this times L''
# The priors of both factors, which span offline resolutions from exact to poor.
TWEEDIE_SIZES = np.array([TWEEDIE_SHIFT, 2 * TWEEDIE_STRETCH])

# The priors of the polynomial coefficients of the median and of ln(width), from the constant up.
# The scales absorb the first two, and a smooth detector bends little beyond that.
MEDIAN_POWERS = (2, 0.5, 0.02, 0.001)
LOG_WIDTH_POWERS = (1, 0.03, 0.003)
# The amplitudes of a Gaussian process ("wiggles") on top of each polynomial, among which the data
# choose. The least are what data cannot exclude; the largest are those of real forward jets.
MEDIAN_WIGGLES = (0.01, 0.03, 0.09, 0.27, 0.81)
WIDTH_WIGGLES = (0.005, 0.015, 0.045, 0.135)
# The priors of the v and v^2 terms of the shape's drifts d and e, as multiples of the amplitude of
# the width's wiggles.
DRIFT_POWERS = np.array([4, 1 / 6])

SKEWNESS = 0.3  # the prior of the slope of ln q' at the median, which skews the shape
WALK = 0.15  # the rate of a random walk of ln q' on each side of the median
SLOPE_WALK = 0.6  # the rate of a random walk of the slope of ln q', which allows exponential tails
JITTER = 1e-4  # a standard deviation added to every parameter, so that the priors can be inverted


class Wiggles(NamedTuple):
    """A Gaussian process for the band's departures from a polynomial."""

    length: float  # the correlation length, in resolutions
    growth: float  # the distance over which they grow by a factor e towards low y


EVEN = Wiggles(2.5, np.inf)  # wiggles of the same size at all offline values
AT_LOW_VALUES = Wiggles(4, 3)  # wiggles that grow towards low offline values, as from pile-up


class Choice(NamedTuple):
    """One prior: the amplitudes of the wiggles of the median and the width, and their kind."""

    median: float
    width: float
    kind: Wiggles


CHOICES = [
    Choice(median, width, kind)
    for median, width, kind in itertools.product(
        MEDIAN_WIGGLES, WIDTH_WIGGLES, (EVEN, AT_LOW_VALUES)
    )
]
FIRST_CHOICE = CHOICES.index(Choice(0.09, 0.015, EVEN))  # a fit starts with this middling prior


class ShapeBasis(NamedTuple):
    """The B-splines of ln q'."""

    values: Array  # in each step of SHAPE_TABLE, less their value at zero
    peaks: Array  # the angle a of each


@functools.cache
def shape_basis() -> ShapeBasis:
    """The B-splines of ln q', tabulated once."""
    basis = SplineBasis(ANGLES[0], ANGLES[-1], SHAPE_SPACING, len(ANGLES))
    return ShapeBasis(basis(centres(ANGLES)) - basis(np.zeros(1)), basis.peaks)


class Layout:
    """The slices of the parameter vector, for splines with this number of ``knots``."""

    def __init__(self, knots: int) -> None:
        self.size = 0
        self.median = self._next(knots)  # the coefficients of m - v
        self.width = self._next(knots)  # the coefficients of ln s
        self.skew = self._next(len(DRIFT_POWERS))  # the coefficients of d
        self.tails = self._next(len(DRIFT_POWERS))  # the coefficients of e
        self.tweedie = self._next(len(TWEEDIE_SIZES))
        self.shape = self._next(len(shape_basis().peaks))  # the coefficients of ln q'

    def _next(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)


def _polynomial_covariance(v: Array, sizes: tuple[float, ...]) -> Array:
    """The covariance at ``v`` of a polynomial whose coefficients have these standard deviations."""
    terms = v[:, None] ** np.arange(len(sizes)) * sizes
    return np.asarray(terms @ terms.T)


def _wiggle_covariance(v: Array, kind: Wiggles) -> Array:
    """The Matern 5/2 covariance at ``v``, for wiggles of unit amplitude."""
    distances = np.sqrt(5) * np.abs(v[:, None] - v) / kind.length
    correlations = (1 + distances + distances**2 / 3) * np.exp(-distances)
    sizes = np.exp(-np.maximum(v, -2 * REFERENCE) / kind.growth)  # no growth below the rise
    return np.asarray(correlations * np.outer(sizes, sizes))


def _shape_covariance() -> Array:
    """The prior covariance of ln q' between its knots."""
    angles = shape_basis().peaks
    nearer = np.minimum.outer(np.abs(angles), np.abs(angles))
    further = np.maximum.outer(np.abs(angles), np.abs(angles))
    walks = WALK**2 * nearer + SLOPE_WALK**2 * nearer**2 * (3 * further - nearer) / 6
    products = np.outer(angles, angles)
    same_side = products > 0
    return np.asarray(SKEWNESS**2 * products + same_side * walks)


def prior_covariances(layout: Layout, knots: Array) -> Array:
    """The covariance K of the parameters for each of CHOICES, with the splines' knots at v."""
    v = knots - REFERENCE
    common = JITTER**2 * np.eye(layout.size)
    common[layout.median, layout.median] += _polynomial_covariance(v, MEDIAN_POWERS)
    common[layout.width, layout.width] += _polynomial_covariance(v, LOG_WIDTH_POWERS)
    common[layout.tweedie, layout.tweedie] += np.diag(TWEEDIE_SIZES**2)
    common[layout.shape, layout.shape] += _shape_covariance()

    by_kind = {kind: _wiggle_covariance(v, kind) for kind in (EVEN, AT_LOW_VALUES)}
    wiggles = np.array([by_kind[choice.kind] for choice in CHOICES])
    median_sizes = np.array([choice.median for choice in CHOICES])[:, None, None]
    width_sizes = np.array([choice.width for choice in CHOICES])[:, None, None]
    drifts = (width_sizes * np.diag(DRIFT_POWERS)) ** 2

    priors = np.repeat(common[None], len(CHOICES), axis=0)
    priors[:, layout.median, layout.median] += median_sizes**2 * wiggles
    priors[:, layout.width, layout.width] += width_sizes**2 * wiggles
    priors[:, layout.skew, layout.skew] += drifts
    priors[:, layout.tails, layout.tails] += drifts
    return priors
