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
from .numerics import centres, gauss_legendre, midpoints

__all__ = ["Toy", "liquid_argon", "paper"]

# Even steps of the grid on which a spectrum is sampled or integrated. They are far finer than any
# bin, and their even spacing suits spectra with steps.
_GRID_STEPS = 4000
_NODES_IN_BIN = 8  # integration nodes in each online bin, which may span several resolutions
_DENSITY_STEP = 1e-3  # the step, in resolutions, of the numerical derivative of the response's CDF


def _draw(
    density: _typing.Function, start: float, stop: float, count: int, rng: np.random.Generator
) -> _typing.Array:
    """Draw values from an unnormalised density on a range, by inverting its integral."""
    grid = np.linspace(start, stop, _GRID_STEPS + 1)
    cumulative = np.append(0, np.cumsum(density(centres(grid))))
    return np.asarray(np.interp(rng.random(count) * cumulative[-1], cumulative, grid))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Toy:
    """A detector whose offline value y is Gaussian, or an EMG, at each online value x.

    Parameters
    ----------
    mean
        The coefficients of the Gaussian's mean mu(x), in rising powers of x.
    sigma
        The Gaussian's width, or its coefficients in rising powers of x.
    lam
        The rate of an exponential tail to high y, or None for no tail.
    spectrum
        The online spectrum N(x) in any normalisation, or None for a flat one.
    threshold
        The trigger fires if x is above it.
    online
        The online axis as (bins, start, stop). Events exist only on it.
    offline
        The offline axis as (bins, start, stop).
    """

    mean: tuple[float, ...] = (0.0, 0.2)
    sigma: float | tuple[float, ...] = 3.0
    lam: float | None = None
    spectrum: abc.Callable[[_typing.Array], ArrayLike] | None = None
    threshold: float = 100.0
    online: tuple[int, float, float] = (300, 0.0, 300.0)
    offline: tuple[int, float, float] = (140, 0.0, 70.0)

    def _spectrum_at(self, x: _typing.Array) -> _typing.Array:
        if self.spectrum is None:
            return np.ones_like(x)
        return np.asarray(self.spectrum(x), float)

    def _mean_at(self, x: _typing.Array) -> Any:
        return polynomial.polyval(x, self.mean)

    def _sigma_at(self, x: _typing.Array) -> Any:
        return polynomial.polyval(x, np.atleast_1d(self.sigma))

    def _share_below(self, x: _typing.Array, y: _typing.Array) -> _typing.Array:
        """The share of the events at online value x whose offline value is below y."""
        sigma = self._sigma_at(x)
        z = (y - self._mean_at(x)) / sigma
        if self.lam is None:
            return models.erf(z, 0, 1)
        return models.emg(z, 0, 1, self.lam * sigma)

    def _rate(self, y: _typing.Array, low: float, high: float, flat: bool) -> Any:
        """The integral of N(x) p(y | x) from x = ``low`` to ``high``, up to a constant factor."""
        (x,) = midpoints(np.array([low, high]), _GRID_STEPS)
        step = _DENSITY_STEP * self._sigma_at(x)
        y = y[..., None]
        response = (self._share_below(x, y + step) - self._share_below(x, y - step)) / step
        spectrum = np.ones_like(x) if flat else self._spectrum_at(x)
        return (high - low) * response @ spectrum

    def histogram(self) -> _typing.AnyHist:
        """Make an empty histogram for this detector's events.

        Returns
        -------
        hist.Hist
            With Weight storage and the axes "online" and "offline".
        """
        return hist.Hist(
            hist.axis.Regular(*self.online, name="online", label="Online value x"),
            hist.axis.Regular(*self.offline, name="offline", label="Offline value y"),
            storage=hist.storage.Weight(),
        )

    def events(
        self, count: int, *, seed: int, triggered: bool = True
    ) -> tuple[_typing.Array, _typing.Array]:
        """Draw events.

        Parameters
        ----------
        count
            The number of events.
        seed
            The same seed gives the same events.
        triggered
            True draws only events that fire the trigger, and False draws from all.

        Returns
        -------
        online, offline : numpy.ndarray
            The two values of each event.
        """
        rng = np.random.default_rng(seed)
        _, start, stop = self.online
        if triggered:
            start = self.threshold
        x = _draw(self._spectrum_at, start, stop, int(count), rng)
        y = self._mean_at(x) + self._sigma_at(x) * rng.standard_normal(len(x))
        if self.lam is not None:
            y = y + rng.exponential(1 / self.lam, len(x))
        return x, y

    def sample(self, count: int, *, seed: int) -> _typing.AnyHist:
        """Draw triggered events into a histogram.

        Parameters
        ----------
        count
            The number of events.
        seed
            The same seed gives the same events.

        Returns
        -------
        hist.Hist
            The filled ``histogram()``.
        """
        x, y = self.events(count, seed=seed)
        return self.histogram().fill(x, y)

    def expected(self, count: float) -> _typing.AnyHist:
        """Compute what ``sample`` gives on average.

        Parameters
        ----------
        count
            The number of triggered events.

        Returns
        -------
        hist.Hist
            The expected events in each bin, with Poisson variances and no fluctuations.
        """
        axes = self.histogram().axes
        online, offline = axes
        x, weights = gauss_legendre(np.maximum(online.edges, self.threshold), _NODES_IN_BIN)
        y_edges = np.concatenate([[-np.inf], offline.edges, [np.inf]])
        shares = np.diff(self._share_below(x[..., None], y_edges))
        # The indices are i for the online bin, k for a node in it, and j for the offline bin.
        rates = np.einsum("ik,ikj->ij", weights * self._spectrum_at(x), shares)
        events = np.maximum(rates, 0) * count / rates.sum()
        with_flow = np.pad(events, [(1, 1), (0, 0)])  # the online flow bins stay empty
        return binning.build(axes, with_flow, with_flow)

    def efficiency(self, y: ArrayLike, *, flat: bool = False) -> _typing.Array:
        """Compute the true efficiency.

        Parameters
        ----------
        y
            Offline values.
        flat
            True takes a flat online spectrum in place of the detector's own.

        Returns
        -------
        numpy.ndarray
            The share of the events at each ``y`` that fire the trigger; NaN where there are none.
        """
        y = np.asarray(y, dtype=float)
        _, start, stop = self.online
        failed = self._rate(y, start, self.threshold, flat)
        fired = self._rate(y, self.threshold, stop, flat)
        with np.errstate(invalid="ignore"):
            result: _typing.Array = fired / (failed + fired)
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

    Parameters
    ----------
    name
        One of the names in the table.

    Returns
    -------
    Toy
        The detector of that figure.
    """
    if name not in _PAPER:
        known = _arguments.nearest(name, _PAPER, len(_PAPER))
        raise ValueError(f"{name!r} is no example; use {known}")
    return _PAPER[name]


# A liquid-argon detector, with round numbers like those of DEAP-3600 (arXiv:1902.04048)

_ENDPOINT = 565.0  # the endpoint of the beta decay of argon-39, in keV
_ELECTRON_MASS = 511.0  # in keV
_SOMMERFELD = 19 / 137  # the daughter nucleus' charge times the fine-structure constant
_LIGHT_YIELD = 6.0  # photoelectrons for each keV of deposited energy
_CHARGE_SPREAD = 0.3  # the relative width of the charge of a single photoelectron
_PROMPT_OF_ELECTRONS = 0.3  # the prompt fraction of the light of an electron recoil
_PROMPT_OF_RECOILS = 0.75  # the prompt fraction of the light of a nuclear recoil
_RECOIL_ENERGY = 25.0  # the mean of the nuclear recoils' exponential spectrum, in keVee
_TRIGGER_LEVEL = 20.0  # the trigger's threshold, in prompt photoelectrons
_TRIGGER_NOISE = 2.0  # the resolution of the trigger's estimate of the prompt photoelectrons
_PRESCALED_FROM = 100  # the prompt photoelectrons at which the prescaled range starts
_PRESCALED_TO = 900  # the prompt photoelectrons at which the prescaled range ends
_PRESCALE = 20  # in the prescaled range, one event in this many is recorded


def _beta_spectrum(kinetic: _typing.Array) -> _typing.Array:
    """The rate of argon-39's unique first-forbidden decay against the kinetic energy in keV."""
    energy = kinetic + _ELECTRON_MASS
    momentum = np.sqrt(energy**2 - _ELECTRON_MASS**2)
    neutrino = _ENDPOINT - kinetic
    coulomb = 2 * np.pi * _SOMMERFELD * energy / momentum
    fermi = coulomb / -np.expm1(-coulomb)
    return np.asarray(fermi * momentum * energy * neutrino**2 * (momentum**2 + neutrino**2))


def liquid_argon(count: int, *, seed: int, recoils: float = 0.0) -> dict[str, Any]:
    """Draw the events of a liquid-argon dark-matter detector, before its trigger.

    They are beta decays of argon-39. The trigger looks at the prompt light, of which it has only a
    noisy estimate, so it opens gradually over 20 ± 2 photoelectrons. From 100 to 900 it writes one
    event in 20.

    Parameters
    ----------
    count
        The number of events.
    seed
        The same seed gives the same events.
    recoils
        The share of nuclear recoils among them, which have far more of their light prompt.

    Returns
    -------
    dict
        Columns of a table: the ``prompt`` and the ``total`` light in photoelectrons, whether the
        event was ``recorded``, the ``prescale`` that it met, and whether it ``is_recoil``.
    """
    if not 0 <= _arguments.number(recoils, "recoils") <= 1:
        raise ValueError(f"recoils={recoils!r} must be a share between 0 and 1")
    rng = np.random.default_rng(seed)
    count = int(count)
    is_recoil = rng.random(count) < recoils
    energy = np.where(
        is_recoil,
        rng.exponential(_RECOIL_ENERGY, count),
        _draw(_beta_spectrum, 0, _ENDPOINT, count, rng),
    )
    photoelectrons = rng.poisson(_LIGHT_YIELD * energy)
    prompt_share = np.where(is_recoil, _PROMPT_OF_RECOILS, _PROMPT_OF_ELECTRONS)
    prompt = rng.binomial(photoelectrons, prompt_share)
    total = rng.normal(photoelectrons, _CHARGE_SPREAD * np.sqrt(photoelectrons))

    fired = rng.normal(prompt, _TRIGGER_NOISE) >= _TRIGGER_LEVEL
    prescale = np.where((prompt >= _PRESCALED_FROM) & (prompt < _PRESCALED_TO), _PRESCALE, 1)
    recorded = fired & (rng.random(count) * prescale < 1)
    return {
        "prompt": prompt,
        "total": total,
        "recorded": recorded,
        "prescale": prescale,
        "is_recoil": is_recoil,
    }
