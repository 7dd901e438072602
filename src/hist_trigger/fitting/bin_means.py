"""A model's means over bins, with their derivatives by the parameters.

With z = (y - mu) / sigma, each closed form is an antiderivative that is split into the ramp
max(y, mu) and a small remainder, which keeps both tails exact.
"""

import numpy as np
from scipy import special

from .._typing import Array, Function
from ..curves.rise import Rise
from ..models import _at_least, _emg_lag
from ..numerics import normal_density
from ..numerics.minimize import jacobian
from ..numerics.quadrature import gauss_legendre
from .model import Model

# Without a closed form, panels end at these widths from the midpoint: dense on the rise, then ever
# wider out to several thousand.
PANELS = np.concatenate([np.arange(0, 6, 0.5), 6 * 1.25 ** np.arange(30)])
NARROWEST = 1e-100  # Minuit may try a sigma of zero, and z squared must stay finite


def _erf(z: Array, sigma: float) -> list[Array]:
    density = normal_density(z)
    return [sigma * (density - np.abs(z) * special.ndtr(-np.abs(z))), -special.ndtr(z), density]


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


class BinMeans:
    """A model's means over bins: in closed form, or by quadrature that resolves the rise."""

    def __init__(self, model: Model, edges: Array, rise: Rise, discrete: bool) -> None:
        """With ``discrete`` the mean is over the whole numbers in a bin."""
        self.model, self.edges, self.widths = model, edges, np.diff(edges)
        self.closed_form = CLOSED_FORMS.get(model.name) if model.builtin and not discrete else None
        if discrete:
            whole = np.arange(np.ceil(edges[0]), edges[-1])
            self._y, self._weights = whole[:, None], np.ones((len(whole), 1))
            self._starts = np.searchsorted(whole, edges[:-1])
        elif not self.closed_form:
            cuts = rise.middle + rise.width * np.concatenate([-PANELS, PANELS])
            cuts = np.union1d(edges, cuts[(cuts > edges[0]) & (cuts < edges[-1])])
            self._y, self._weights = gauss_legendre(cuts)
            self._starts = np.searchsorted(cuts, edges[:-1])

    def __call__(self, parameters: Array) -> Array:
        if self.closed_form:
            return self.with_jacobian(parameters, parameters)[0]
        with np.errstate(invalid="ignore", over="ignore"):
            panels = np.einsum("ij,ij->i", self.model(self._y, parameters), self._weights)
            return np.add.reduceat(panels, self._starts) / self.widths

    def with_jacobian(self, parameters: Array, steps: Array) -> tuple[Array, Array]:
        """The means and their derivatives; ``steps`` serve where there is no closed form."""
        if not self.closed_form:
            return self(parameters), jacobian(self, parameters, steps)
        mu, sigma, *tail, plateau = parameters.tolist()
        sigma = sigma if sigma > NARROWEST else float(_at_least(sigma, 0, "sigma")) + NARROWEST
        terms = self.closed_form((self.edges - mu) / sigma, sigma, *tail)
        rows = np.array([np.maximum(self.edges, mu), *terms])
        means = (rows[:, 1:] - rows[:, :-1]) / self.widths
        shape = means[0] + means[1]
        return plateau * shape, np.concatenate([plateau * means[2:], shape[None]]).T
