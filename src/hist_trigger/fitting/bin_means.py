"""A model's means over bins, with their derivatives by the parameters.

With z = (y - mu) / sigma, each closed form is an antiderivative that is split into the ramp
max(y, mu) and a small remainder, which keeps both tails exact.
"""

from functools import cached_property

import numpy as np
from scipy import special

from .._typing import Array, Function
from ..curves.fit_data import Inside
from ..curves.rise import Rise
from ..models import _at_least, _emg_lag
from ..numerics import bin_widths, centres, gauss_legendre, jacobian, normal_density, subdivided
from .model import Model

# Without a closed form, panels end at these widths from the midpoint: dense on the rise, then ever
# wider out to several thousand.
PANELS = np.concatenate([np.arange(0, 6, 0.5), 6 * 1.25 ** np.arange(30)])
NARROWEST = 1e-100  # Minuit may try a sigma of zero, and z squared must stay finite
# A bin is cut into parts across which the spectrum changes by this share at most. That leaves a
# shift of 0.004 of a part.
EVEN, MOST_PARTS = 0.05, 64


def _erf(z: Array, sigma: float) -> list[Array]:
    density, distance = normal_density(z), np.abs(z)
    tail = special.ndtr(-distance)
    return [sigma * (density - distance * tail), np.where(z < 0, -tail, tail - 1), density]


def _emg(z: Array, sigma: float, lam: float) -> list[Array]:
    (rest, by_mu, density), lam = _erf(z, sigma), float(_at_least(lam, 0, "lam"))
    lag = _emg_lag(z, k := lam * sigma)
    cdf = -by_mu - lag
    return [rest - cdf / lam, -cdf, k * lag, (cdf / lam + sigma * ((k - z) * lag - density)) / lam]


def _logistic(z: Array, sigma: float) -> list[Array]:
    rest = np.log1p(np.exp(-np.abs(z)))
    return [sigma * rest, -special.expit(z), rest + np.abs(z) * special.expit(-np.abs(z))]


# Each gives the remainder at a plateau of one, then the antiderivative's derivatives.
CLOSED_FORMS: dict[str, Function] = {"erf": _erf, "emg": _emg, "logistic": _logistic}


def _parts(edges: Array, inside: Inside) -> tuple[Array, Array]:
    """Edges of parts of the bins in which the spectrum is even, and each one's share of its bin."""
    if (spectrum := inside.log_spectrum) is None:
        return edges, np.ones(len(edges) - 1)
    changes = np.abs(np.diff(spectrum(subdivided(edges, 2)))).reshape(-1, 2).sum(axis=1)
    counts = np.clip(np.ceil(changes / EVEN), 1, MOST_PARTS).astype(int)
    ends = np.concatenate([[0], np.cumsum(counts)])
    cuts = np.interp(np.arange(ends[-1] + 1), ends, edges)
    logs = spectrum(centres(cuts))
    weights = np.exp(logs - np.repeat(np.maximum.reduceat(logs, ends[:-1]), counts))
    return cuts, weights / np.repeat(np.add.reduceat(weights, ends[:-1]), counts)


class BinMeans:
    """A model's means over the events of bins.

    They come in closed form, or by quadrature that resolves the rise.
    """

    def __init__(self, model: Model, edges: Array, rise: Rise, inside: Inside) -> None:
        self.model, plain = model, model.builtin and not inside.discrete
        self.closed_form = CLOSED_FORMS.get(model.name) if plain else None
        if self.closed_form:
            self._cuts, self._weights = _parts(edges, inside)
            self._widths, places = bin_widths(self._cuts), self._cuts[:-1]
        else:
            if inside.discrete:
                places = np.arange(np.ceil(edges[0]), edges[-1])
                weights = np.ones(len(places))
            else:
                cuts = rise.middle + rise.width * np.concatenate([-PANELS, PANELS])
                cuts = np.union1d(edges, cuts[(cuts > edges[0]) & (cuts < edges[-1])])
                places, weights = map(np.ravel, gauss_legendre(cuts))
            self._y, self._weights = places, weights * inside.density(places)
        self._starts = places.searchsorted(edges[:-1])
        self._totals = np.add.reduceat(self._weights, self._starts)

    def _average(self, rows: Array) -> Array:
        """Join the places, which run along the last axis, into bins."""
        if len(self._weights) == len(self._starts):
            return rows
        return np.asarray(np.add.reduceat(rows * self._weights, self._starts, -1) / self._totals)

    def __call__(self, parameters: Array) -> Array:
        if self.closed_form:
            return self._in_closed_form(self.closed_form, parameters)[0]
        with np.errstate(invalid="ignore", over="ignore"):
            return self._average(self.model(self._y, parameters))

    def with_jacobian(self, parameters: Array, steps: Function) -> tuple[Array, Array]:
        """The means and their derivatives. Numerical ones take the ``steps`` at the parameters."""
        if self.closed_form:
            return self._in_closed_form(self.closed_form, parameters)
        if self._with_jacobian:
            values, slopes = self._with_jacobian(parameters)
            return self._average(values), self._average(slopes.T).T
        return self(parameters), jacobian(self, parameters, steps(parameters))

    @cached_property
    def _with_jacobian(self) -> Function | None:
        return self.model.jacobian_at(self._y) if self.model.jacobian_at else None

    def _in_closed_form(self, form: Function, parameters: Array) -> tuple[Array, Array]:
        own = parameters.tolist()
        floor = own.pop() if "floor" in self.model.limits else 0
        mu, sigma, *tail, plateau = own
        sigma = sigma if sigma > NARROWEST else float(_at_least(sigma, 0, "sigma")) + NARROWEST
        terms = form((self._cuts - mu) / sigma, sigma, *tail)
        rows = np.array([np.maximum(self._cuts, mu), *terms])
        means = self._average((rows[:, 1:] - rows[:, :-1]) / self._widths)
        shape, height = means[0] + means[1], plateau - floor
        slopes = np.concatenate([height * means[2:], shape[None], 1 - shape[None]])
        return floor + height * shape, slopes[: len(parameters)].T
