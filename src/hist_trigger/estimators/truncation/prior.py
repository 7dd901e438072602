"""How far the model's parameters may be from zero: Gaussian priors, from stiff to loose.

The data say how smooth the response is where they can be seen. The same smoothness then bounds it
on the rise, where they are cut. Each size below is a standard deviation, in resolutions.
"""

import itertools

import numpy as np

from ..._typing import Array
from .model import TWEEDIE, Model, shape_basis
from .spectrum import REFERENCE

# Of the powers of v. The scales take out the first two; a smooth detector bends little beyond that.
MEDIAN, LOG_WIDTH = (2, 0.5, 0.02, 0.001), (1, 0.03, 0.003)
# On top of those come wiggles, of a size and a kind that the data choose. The least sizes are what
# they cannot exclude; the largest are those of real jets in the forward region.
MEDIAN_WIGGLES, WIDTH_WIGGLES = 0.01 * 3.0 ** np.arange(5), 0.005 * 3.0 ** np.arange(4)
# A kind is a length, and a distance over which the size grows by e towards low y, as with pile-up.
KINDS = ((2.5, np.inf), (4, 3))
DRIFT = (4, 1 / 6)  # of v and v^2 in d and e, against the wiggles of the width
TWEEDIE_SPREAD = (1, 2)  # against the expected factors: from an exact offline value to a poor one
# ln q' leaves zero with a common slope, and on each side a random walk of its value and its slope.
SKEWNESS, WALK, SLOPE_WALK = 0.3, 0.15, 0.6
JITTER = 1e-4  # on every parameter, so that the priors can be inverted
CHOICES = list(itertools.product(MEDIAN_WIGGLES, WIDTH_WIGGLES, range(len(KINDS))))
FIRST_CHOICE = CHOICES.index((MEDIAN_WIGGLES[2], WIDTH_WIGGLES[1], 0))


def _polynomial(v: Array, sizes: tuple[float, ...]) -> Array:
    powers = v[:, None] ** np.arange(len(sizes)) * sizes
    return np.asarray(powers @ powers.T)


def _wiggles(v: Array, length: float, growth: float) -> Array:
    """Matern's covariance for a function with two derivatives."""
    r = np.sqrt(5) * np.abs(v[:, None] - v) / length
    size = np.exp(-np.maximum(v, -2 * REFERENCE) / growth)
    return np.asarray((1 + r + r * r / 3) * np.exp(-r) * np.outer(size, size))


def _shape() -> Array:
    a = shape_basis()[1]
    near, far = np.minimum.outer(abs(a), abs(a)), np.maximum.outer(abs(a), abs(a))
    walks = WALK**2 * near + SLOPE_WALK**2 * near**2 * (3 * far - near) / 6
    return np.asarray(SKEWNESS**2 * np.outer(a, a) + (np.outer(a, a) > 0) * walks)


def priors(model: Model) -> Array:
    """The covariance of the parameters for each of CHOICES."""
    v, common = model.basis.peaks - REFERENCE, JITTER**2 * np.eye(model.size)
    common[model.median, model.median] += _polynomial(v, MEDIAN)
    common[model.width, model.width] += _polynomial(v, LOG_WIDTH)
    common[model.tweedie, model.tweedie] += np.diag((TWEEDIE * TWEEDIE_SPREAD) ** 2)
    common[model.shape, model.shape] += _shape()
    result = np.repeat(common[None], len(CHOICES), axis=0)
    median, width, kinds = np.array(CHOICES).T[..., None, None]
    wiggles = np.array([_wiggles(v, *kind) for kind in KINDS])[kinds.ravel().astype(int)]
    result[:, model.median, model.median] += median**2 * wiggles
    result[:, model.width, model.width] += width**2 * wiggles
    for part in (model.skew, model.tails):
        result[:, part, part] += (width * np.diag(DRIFT)) ** 2
    return result
