"""Seeded samples with a known efficiency, among them the paper's examples.

>>> import hist_trigger as ht
>>> toy = ht.toys.Toy(sigma=2.0, spectrum=lambda x: x**-5.0, online=(250, 50, 300))
>>> toy.sample(100_000, seed=1).axes.name
('online', 'offline')
>>> float(toy.efficiency(20, flat=True).round(3)), float(toy.efficiency(20).round(3))
(0.5, 0.302)
"""

import dataclasses
from collections import abc
from typing import Any

import hist
import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from . import _arguments, _typing, binning, models
from .numerics import gauss_legendre, midpoints

__all__ = ["Toy", "paper"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Toy:
    """A detector whose offline value y is Gaussian, or an EMG, at each online value x."""

    mean: tuple[float, ...] = (0.0, 0.2)
    """The coefficients of mu(x), in rising powers of x."""
    sigma: float | tuple[float, ...] = 3.0
    """The Gaussian width, or its coefficients."""
    lam: float | None = None
    """The rate of an exponential tail to high y."""
    spectrum: abc.Callable[[_typing.Array], ArrayLike] | None = None
    """N(x) in any normalisation; None is flat."""
    threshold: float = 100.0
    online: tuple[int, float, float] = (300, 0.0, 300.0)
    """The online axis as (bins, start, stop). Events exist only on it."""
    offline: tuple[int, float, float] = (140, 0.0, 70.0)

    def _density(self, x: _typing.Array) -> _typing.Array:
        return np.ones_like(x) if self.spectrum is None else np.asarray(self.spectrum(x), float)

    def _response(self, x: _typing.Array) -> tuple[Any, Any]:
        return polynomial.polyval(x, self.mean), polynomial.polyval(x, np.atleast_1d(self.sigma))

    def _below(self, x: _typing.Array, y: _typing.Array) -> _typing.Array:
        mu, sigma = self._response(x)
        z = (y - mu) / sigma
        return models.erf(z, 0, 1) if self.lam is None else models.emg(z, 0, 1, self.lam * sigma)

    def histogram(self) -> _typing.AnyHist:
        """An empty Weight histogram with the axes "online" and "offline"."""
        return hist.Hist(
            hist.axis.Regular(*self.online, name="online", label="Online value x"),
            hist.axis.Regular(*self.offline, name="offline", label="Offline value y"),
            storage=hist.storage.Weight(),
        )

    def events(
        self, count: int, *, seed: int, triggered: bool = True
    ) -> tuple[_typing.Array, _typing.Array]:
        """The online and offline values of ``count`` events, after the trigger or before it."""
        rng = np.random.default_rng(seed)
        grid = np.linspace(self.threshold if triggered else self.online[1], self.online[2], 4001)
        cumulative = np.append(0, np.cumsum(self._density((grid[1:] + grid[:-1]) / 2)))
        x = np.interp(rng.random(int(count)) * cumulative[-1], cumulative, grid)
        mu, sigma = self._response(x)
        y = mu + sigma * rng.standard_normal(len(x))
        return x, y if self.lam is None else y + rng.exponential(1 / self.lam, len(x))

    def sample(self, count: int, *, seed: int) -> _typing.AnyHist:
        """A histogram of ``count`` triggered events."""
        return self.histogram().fill(*self.events(count, seed=seed))

    def expected(self, count: float) -> _typing.AnyHist:
        """The expectation of ``sample``, with its variances."""
        h = self.histogram()
        x, weights = gauss_legendre(np.maximum(h.axes[0].edges, self.threshold), 8)
        y = np.concatenate([[-np.inf], h.axes[1].edges, [np.inf]])
        shares = np.diff(self._below(x[..., None], y))
        cells = np.einsum("ik,ikj->ij", weights * self._density(x), shares)
        cells = np.pad(np.maximum(cells, 0) * count / cells.sum(), [(1, 1), (0, 0)])
        return binning.build(h.axes, cells, cells)

    def efficiency(self, y: ArrayLike, *, flat: bool = False) -> _typing.Array:
        """The share of the events at ``y`` that fire the trigger, on this or a flat spectrum."""
        y = np.asarray(y, dtype=float)[..., None]
        rates = []
        for low, high in ((self.online[1], self.threshold), (self.threshold, self.online[2])):
            (x,) = midpoints(np.array([low, high]), 4000)
            step = 1e-3 * self._response(x)[1]
            density = (self._below(x, y + step) - self._below(x, y - step)) / step
            rates.append((high - low) * density @ (np.ones_like(x) if flat else self._density(x)))
        with np.errstate(invalid="ignore"):
            result: _typing.Array = rates[1] / (rates[0] + rates[1])
        return result


def _linear(x: _typing.Array) -> _typing.Array:
    return 10 * x


_PAPER = {
    "first": Toy(sigma=0.2, lam=0.7, spectrum=_linear, offline=(280, 0, 70)),
    "gaussian": Toy(),
    "gaussian-growing": Toy(sigma=(0, 0.015)),
    "curved-width": Toy(sigma=(0, 0.07, 2e-5)),
    "curved-mean": Toy(mean=(0, 0.2, 5e-5), sigma=(0, 0.015)),
    "emg": Toy(lam=0.7),
    "emg-growing": Toy(sigma=(0, 0.015), lam=0.7),
}


def paper(name: str) -> Toy:
    """An example of arXiv:1901.10767, with mu = 0.2 x and a threshold of 100.

    ==================  ======  =======================================================
    name                figure
    ==================  ======  =======================================================
    "first"             1, 2    EMG with sigma = 0.2 and lam = 0.7 on the spectrum 10 x
    "gaussian"          3       sigma = 3
    "gaussian-growing"  4       sigma = 0.015 x
    "curved-width"      5       fails: sigma = 0.07 x + 2e-5 x^2
    "curved-mean"       6       fails: mu = 0.2 x + 5e-5 x^2, sigma = 0.015 x
    "emg"               7       sigma = 3, lam = 0.7
    "emg-growing"       8       sigma = 0.015 x, lam = 0.7
    ==================  ======  =======================================================
    """
    if name not in _PAPER:
        raise ValueError(f"{name!r} is no example; use {_arguments.nearest(name, _PAPER, 7)}")
    return _PAPER[name]
