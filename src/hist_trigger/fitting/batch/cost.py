"""The binomial deviance of many curves with its derivatives: equation 36.

efficiency(y) = floor + (plateau - floor) S(z),    z = (y - mu) / sigma
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._typing import Array, Function
from ...minimiser import Expansion
from ...numerics import bin_widths, dot, normal_density
from ..cost import Cost
from ..model import INTEGRALS, Model
from .counts import Batch

MU, SIGMA, PLATEAU, FLOOR = range(4)  # the columns of the parameters; a floor may be missing


class Sigmoid(NamedTuple):
    """A shape S(z) that is symmetric about its middle."""

    value: Function
    inverse: Function
    density: Function  # S'
    log_slope: Function  # S'' / S'
    integral: Function  # as in INTEGRALS


def _logistic_density(z: Array) -> Array:
    return np.asarray(special.expit(z) * special.expit(-z))


def _logistic_log_slope(z: Array) -> Array:
    return np.asarray(-np.tanh(z / 2))


SIGMOIDS = {
    "erf": Sigmoid(special.ndtr, special.ndtri, normal_density, np.negative, INTEGRALS["erf"]),
    "logistic": Sigmoid(
        special.expit, special.logit, _logistic_density, _logistic_log_slope, INTEGRALS["logistic"]
    ),
}


def can_fit(model: Model) -> bool:
    """Whether a model can be fitted to a batch."""
    return model.builtin and model.name in SIGMOIDS


def as_batch(cost: Cost) -> Batch | None:
    """The data of a cost as a batch of one, unless it has a spectrum or a subtraction."""
    data = cost.data
    if not (data.counted and can_fit(cost.model)):
        return None
    if data.inside.log_spectrum or np.count_nonzero(data.pedestals):
        return None
    values = np.zeros((1, len(data.used)))
    trials = np.zeros(values.shape)
    values[0, data.used] = data.values
    trials[0, data.used] = data.trials
    at_centres = data.inside.discrete or data.inside.centred
    return Batch(data.edges, values, trials, at_centres, cost.stray_chance[None])


class ModelOnBatch:
    """The model at one set of parameters for each curve."""

    def __init__(self, sigmoid: Sigmoid, batch: Batch, parameters: Array) -> None:
        self._sigmoid = sigmoid
        self._batch = batch
        mu, self._sigma, plateau, *floors = parameters.T[..., None]
        floor = floors[0] if floors else 0
        self._height = plateau - floor

        # S and its derivatives by mu and sigma, in each bin.
        if batch.discrete:
            self._z = (batch.centres - mu) / self._sigma
            shape = sigmoid.value(self._z)
            by_mu = sigmoid.density(self._z) / -self._sigma
            by_sigma = by_mu * self._z
        else:
            edges = batch.parts.edges if batch.parts else batch.edges
            self._z = (edges - mu) / self._sigma
            remainder, *slopes = sigmoid.integral(self._z, self._sigma)
            shape = self._mean(np.maximum(edges, mu)) + self._mean(remainder)
            by_mu, by_sigma = (self._mean(slope) for slope in slopes)
        self._shape_slopes = by_mu, by_sigma

        self.means = floor + self._height * shape
        self._bins = batch.binomial(self.means)
        self._jacobian = [self._height * by_mu, self._height * by_sigma, shape]
        if floors:
            self._jacobian.append(1 - shape)

    def _mean(self, integral: Array) -> Array:
        """The means of a function in the bins, from its integral at the edges."""
        if self._batch.parts:
            return self._batch.parts.bin_means(integral)
        return (integral[:, 1:] - integral[:, :-1]) / bin_widths(self._batch.edges)

    def _summed(self, curvatures: Array) -> Array:
        """The curvature by the parameters, from that by the mean of each bin."""
        count = len(self._jacobian)
        matrices = np.empty((len(curvatures), count, count))
        for i, first in enumerate(self._jacobian):
            weighted = first * curvatures
            for j, second in enumerate(self._jacobian[: i + 1]):
                matrices[:, i, j] = matrices[:, j, i] = dot(weighted, second)
        return matrices

    def expand(self) -> Expansion:
        """The deviance of each curve, with its derivatives by the parameters."""
        slopes, curvatures = self._bins.derivatives()
        gradient = np.column_stack([dot(slopes, column) for column in self._jacobian])
        return Expansion(self._bins.deviance(), gradient, self._summed(curvatures))

    def _shape_curvatures(self) -> list[Array]:
        """The second derivatives of S: by mu twice, by mu and sigma, and by sigma twice."""
        z = self._z
        density = self._sigmoid.density(z) / self._sigma
        if not self._batch.discrete:
            return [self._mean(term) for term in (density, density * z, density * z * z)]
        density /= self._sigma
        bend = density * self._sigmoid.log_slope(z)
        return [bend, density + z * bend, z * (2 * density + z * bend)]

    def observed_curvature(self) -> Array:
        """Half the true second derivatives, whose inverse is the covariance."""
        slopes, curvatures = self._bins.derivatives(steady=False)

        # What the model's own second derivatives add, above the diagonal and half of that on it.
        count = len(self._jacobian)
        upper = np.zeros((len(slopes), count, count))
        height = self._height[:, 0]
        by_mu_mu, by_mu_sigma, by_sigma_sigma = self._shape_curvatures()
        upper[:, MU, MU] = height * dot(slopes, by_mu_mu) / 2
        upper[:, MU, SIGMA] = height * dot(slopes, by_mu_sigma)
        upper[:, SIGMA, SIGMA] = height * dot(slopes, by_sigma_sigma) / 2
        for index, shape_slope in enumerate(self._shape_slopes):
            upper[:, index, PLATEAU] = dot(slopes, shape_slope)
            upper[:, index, FLOOR:] = -upper[:, index, [PLATEAU]]
        return self._summed(curvatures) + upper + upper.swapaxes(1, 2)
