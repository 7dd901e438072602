"""Rare-event detectors whose online and offline values share none, some or all of their noise.

Each turns true energies into an online and an offline value, and its trigger fires from 100 up.
"""

from collections.abc import Callable
from dataclasses import dataclass

import hist
import numpy as np

THRESHOLD = 100
ONLINE = hist.axis.Regular(180, 0, 450, name="online")
OFFLINE = hist.axis.Regular(110, 20, 350, name="offline")


@dataclass(frozen=True)
class Detector:
    respond: Callable
    resolution: float | Callable
    shared_noise: float

    def background(self, count, rng):
        """A flat spectrum under a low-energy excess."""
        is_flat = rng.random(count) < 0.3
        energy = 30 + np.where(is_flat, rng.uniform(0, 370, count), rng.exponential(35, count))
        return self.respond(energy, rng)

    def uncut(self, count, rng):
        return hist.Hist(ONLINE, OFFLINE).fill(*self.background(count, rng))

    def triggered(self, count, rng):
        online, offline = self.background(4 * count, rng)
        fired = np.flatnonzero(online >= THRESHOLD)[:count]
        return hist.Hist(ONLINE, OFFLINE).fill(online[fired], offline[fired])

    def signal(self, name, rng, count=300_000):
        """The offline spectrum of a signal, and the number of its events that fire."""
        online, offline = self.respond(SIGNALS[name](rng, count), rng)
        on_axis = (offline >= OFFLINE.edges[0]) & (offline < OFFLINE.edges[-1])
        return hist.Hist(OFFLINE).fill(offline), np.count_nonzero((online >= THRESHOLD) & on_axis)


def two_amplifiers(energy, rng):
    return rng.normal(energy, 9), rng.normal(energy, 6)


def two_filters(energy, rng):
    """The online filter sees all of the offline filter's noise, and more."""
    offline = rng.normal(energy, 6)
    return rng.normal(offline, 8), offline


def two_readouts(energy, rng):
    """Both count the same photons, and add noise of their own. Half of the variance is shared."""
    photons = rng.poisson(3 * energy) / 3
    own = np.sqrt(energy / 3)
    return rng.normal(photons, 1.5 * own), rng.normal(photons, own)


DETECTORS = {
    "independent": Detector(two_amplifiers, 6, 0),
    "partly shared": Detector(two_readouts, lambda y: np.sqrt(2 * y / 3), 0.5),
    "wholly shared": Detector(two_filters, 6, 1),
}
SIGNALS = {
    "steep": lambda rng, count: 55 + rng.exponential(9, count),
    "soft": lambda rng, count: 40 + rng.exponential(18, count),
    "line below": lambda rng, count: np.full(count, 94.0),
    "line above": lambda rng, count: np.full(count, 106.0),
}


def yield_of(eff, spectrum):
    """The events of a spectrum that fire, with their total error."""
    events = spectrum.values()
    variance = events @ np.nan_to_num(eff.covariance(total=True)) @ events
    return np.nansum(events * eff.values()), np.sqrt(variance)
