"""Random detectors that try to break spectrum="auto", each with the efficiency that counting gives.

An event has a true value, of which the online and the offline value are separate smearings. The
expected counts are the sum over a fine grid of true values, so the truth has no noise.
"""

from dataclasses import dataclass, replace

import hist
import numpy as np
from scipy import special, stats


@dataclass(frozen=True)
class Case:
    threshold: float
    axes: tuple
    mean: np.ndarray  # the expected triggered events, with flow bins
    truth: np.ndarray
    weights: np.ndarray | float = 1.0  # of an event in each cell
    detector: "Detector | None" = None

    def sample(self, seed):
        events = np.random.default_rng(seed).poisson(self.mean / self.weights)
        h = hist.Hist(*self.axes, storage="weight")
        h.view(flow=True).value = events * self.weights
        h.view(flow=True).variance = events * self.weights**2
        return h

    def with_events(self, count):
        """With so many triggered events on average, whatever their weights."""
        return replace(self, mean=self.mean * count / np.sum(self.mean / self.weights))

    def changed(self, **change):
        """With another online value or spectrum, as for ``Detector.cells``."""
        fired, truth = self.detector.triggered(self.threshold, **change)
        return replace(self, mean=fired * self.mean.sum() / fired.sum(), truth=truth)

    def uncut(self, **change):
        """All events, on an online axis that goes on far below the threshold."""
        x, y = self.axes
        steps = np.arange(-int(1.5 * x.size), 0)
        x = hist.axis.Variable(np.append(x.edges[0] + x.widths[0] * steps, x.edges))
        cells = replace(self.detector, x=x).cells(**change)
        return Case(self.threshold, (x, y), cells, self.truth)


@dataclass(frozen=True)
class Detector:
    """``online`` and ``offline`` give each true value's CDF at the edges of the axes x and y."""

    spectrum: np.ndarray
    online: object
    offline: object
    x: object
    y: object

    def cells(self, gain=1.0, offset=0.0, width=1.0, hardening=0.0):
        """The shares of all events, if the online value is spread by ``width`` and then scaled.

        The spectrum rises by the factor exp(hardening) from the first true value to the last.
        """
        edges = (self.x.edges - offset) / gain
        if width != 1:
            span = np.ptp(edges)
            fine = np.linspace(edges[0] - span, edges[-1] + span, 1500)
            medians = np.c_[[np.interp(0.5, cdf, fine) for cdf in self.online(fine)]]
            edges = medians + (edges - medians) / width
        x_shares, y_shares = (
            np.maximum(np.diff(cdf, axis=1, prepend=0, append=1), 0)
            for cdf in (self.online(edges), self.offline(self.y.edges))
        )
        spectrum = self.spectrum * np.exp(np.linspace(0, hardening, len(self.spectrum)))
        return x_shares.T @ (spectrum[:, None] * y_shares)

    def triggered(self, threshold, **change):
        """The cells that fire, and their share of each offline bin."""
        cells = self.cells(**change)
        fired = cells * (np.append(-np.inf, self.x.edges) >= threshold - 1e-9)[:, None]
        return fired, fired.sum(axis=0)[1:-1] / np.maximum(cells.sum(axis=0)[1:-1], 1e-300)


def fold(rng, threshold, spectrum, online, offline, x, y, events=(3e4, 2e6)):
    """The case of a detector, with a random number of events."""
    detector = Detector(spectrum, online, offline, x, y)
    fired, truth = detector.triggered(threshold)
    mean = fired / fired.sum() * stats.loguniform(*events).rvs(None, rng)
    return Case(threshold, (x, y), mean, truth, detector=detector)


def even(rng, threshold, resolution, low, high, sizes=(0.15, 0.6)):
    """Both axes, with bins of a random share of the resolution and an edge at the threshold."""
    dx, dy = resolution * rng.uniform(*sizes, 2)
    x = threshold + dx * np.arange(-2, (high - threshold) / dx)
    return hist.axis.Variable(x), hist.axis.Regular(int((high - low) / dy), low, high)


def gauss(centre, width):
    return stats.norm(np.c_[centre], np.c_[width + 0 * centre]).cdf


def mixed(*parts):
    return lambda edges: sum(np.c_[share] * cdf(edges) for share, cdf in parts)


E = np.linspace(1, 400, 4000)
LOW_E = E[E > 40]


def calorimeter(rng, spectrum, e=E, offline=(0.3, 0.6), **options):
    width = 0.7 * np.sqrt(e)
    smearings = gauss(e, width), gauss(e, rng.uniform(*offline) * width)
    return fold(rng, 100, spectrum, *smearings, *even(rng, 100, 7, 50, 250), **options)


def line(rng):
    """A spectral line within three resolutions of the threshold."""
    peak = stats.norm(rng.uniform(80, 120), rng.uniform(0.5, 5)).pdf(E)
    return calorimeter(rng, np.exp((100 - E) / 60) + rng.uniform(5, 50) * peak)


def edge(rng):
    """A step in the true spectrum, up or down, as at a Compton edge."""
    return calorimeter(rng, np.where(rng.uniform(85, 125) > E, 8 ** rng.uniform(-1, 1), 1))


def blurred(rng):
    """An offline value that is no better than the online one, on a steep spectrum."""
    return calorimeter(rng, LOW_E**-5.0, LOW_E, offline=(0.9, 1.4))


def few_events(rng):
    """A few thousand events."""
    return calorimeter(rng, LOW_E**-4.0, LOW_E, events=(2e3, 1e4))


def weighted(rng):
    """A sample generated flat and weighted to a steep spectrum."""
    case = calorimeter(rng, LOW_E**-4.0, LOW_E)
    y = np.pad(case.axes[1].centers, 1, "edge")
    return replace(case, weights=3 * (y[None] / 100) ** -4.0)


def long_tails(rng):
    """Student's t on both axes, and a few online values that are much too low."""
    e, lost = LOW_E, rng.uniform(0, 0.003)
    core = stats.t(rng.uniform(4, 8), np.c_[e], 0.05 * np.c_[e]).cdf
    online = mixed((1 - lost, core), (lost, stats.uniform(0, np.c_[e]).cdf))
    offline = stats.t(8, np.c_[e], 0.02 * np.c_[e]).cdf
    return fold(rng, 100, e**-3.0, online, offline, *even(rng, 100, 5, 50, 250))


def photons(rng):
    """A count of 6 to 30 hits, on an Integer axis."""
    cut, e = int(rng.integers(6, 30)), np.linspace(0.1, 200, 4000)
    x, y = hist.axis.Integer(0, 5 * cut), hist.axis.Regular(100, 0, 5 * cut)

    def online(edges):
        return stats.poisson(np.c_[e]).cdf(edges - 1)

    return fold(rng, cut, np.exp(-e / cut / 1.5), online, gauss(e, 0.4 * np.sqrt(e)), x, y)


def saturating(rng):
    """An online value that flattens, and piles up in its last bin."""
    e, top = LOW_E, rng.uniform(160, 260)
    smeared = gauss(top * np.tanh(e / top), 5)

    def online(edges):
        return np.where(edges > 0.8 * top, 1, smeared(edges))

    return fold(rng, 100, e**-3.0, online, gauss(e, 0.025 * e), *even(rng, 100, 5, 60, 320))


def s_shaped(rng):
    """Pile-up lifts the low online values, so the response bends within the turn-on."""
    e = E[E > 10]
    mean = 0.9 * e + rng.uniform(5, 25) * special.expit((rng.uniform(60, 110) - e) / 15)
    smearings = gauss(mean, 1.2 * np.sqrt(e)), gauss(e, 0.5 * np.sqrt(e))
    return fold(rng, 100, np.exp(-e / 50), *smearings, *even(rng, 100, 12, 20, 330))


def two_ridges(rng):
    """A tenth to a third of the events lose 10 to 25% of their online value."""
    e, share = LOW_E, rng.uniform(0.1, 0.33)
    low = gauss(rng.uniform(0.75, 0.9) * e, 0.08 * e)
    online = mixed((1 - share, gauss(e, 0.06 * e)), (share, low))
    return fold(rng, 100, e**-2.0, online, gauss(e, 0.02 * e), *even(rng, 100, 7, 60, 330))


def decibels(rng):
    """Both values are logarithms, and negative at the threshold."""
    e, width = np.linspace(-70, 0, 3000), rng.uniform(0.7, 1.5)
    smearings = gauss(e, width * np.exp(-(e + 40) / 60)), gauss(e, 0.4 * width)
    return fold(rng, -40, np.exp(-e / 5), *smearings, *even(rng, -40, width, -50, -15))


def coarse_bins(rng):
    """Uneven bins of one to three resolutions."""
    e, steps = LOW_E, 7 * rng.uniform(1, 1.6) * np.geomspace(1, 2, 16)
    x = hist.axis.Variable(100 + np.append(0, np.cumsum(steps)))
    y = hist.axis.Variable(
        rng.uniform(55, 65) + np.append(0, np.cumsum(steps * rng.uniform(0.8, 1.2, 16)))
    )
    return fold(rng, 100, e**-4.0, gauss(e, 0.07 * e), gauss(e, 0.03 * e), x, y)


def online_first(rng, spectrum, e):
    """The online value is the true one, as in the paper, so its spectrum shapes p(x | y)."""
    x, y = even(rng, 100, 8, 40, 260)

    def exact(edges):
        return np.clip((edges - np.c_[e]) / (e[1] - e[0]) + 0.5, 0, 1)

    offline = stats.exponnorm(rng.uniform(0.05, 1), np.c_[e], 0.07 * np.c_[e]).cdf
    return fold(rng, 100, spectrum, exact, offline, x, y)


def paper(rng):
    """The paper's kind of detector on a power law."""
    return online_first(rng, LOW_E ** -rng.uniform(0, 5), LOW_E)


def prescale_step(rng):
    """The same with a step in the online spectrum above the threshold."""
    return online_first(rng, LOW_E**-3.0 * np.where(rng.uniform(108, 150) < LOW_E, 3, 1), LOW_E)


FAMILIES = {
    family.__name__: family
    for family in (
        *(line, edge, blurred, few_events, weighted, long_tails, photons, saturating),
        *(s_shaped, two_ridges, decibels, coarse_bins, paper, prescale_step),
    )
}


def case(name, seed):
    """One random detector of a family."""
    return FAMILIES[name](np.random.default_rng([seed, list(FAMILIES).index(name)]))
