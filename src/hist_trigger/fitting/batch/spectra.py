"""The spectrum inside the bins of many curves, as ``estimators/counting.py`` finds it for one.

scipy's monotonic spline needs the same knots for all curves, but each has its own empty bins. So
the knots of all curves stand in one row here, and the spline is written out.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array, Index, Mask
from ...estimators.counting import NODES, ROUNDS
from ...numerics import bin_widths, centres, gauss_legendre
from ..model import EVEN_SPECTRUM, MOST_PARTS


class Parts(NamedTuple):
    """Parts of the bins in which the spectrum is even. Rows are padded with parts of no weight."""

    edges: Array
    densities: Array  # each part's share of the events of its bin, over its width
    firsts: Index  # the first part of each bin

    def of_curves(self, rows: Index | slice) -> "Parts":
        return Parts(self.edges[rows], self.densities[rows], self.firsts[rows])

    def bin_means(self, integrals: Array) -> Array:
        """The means of a function over the events of each bin, from its integral over each part."""
        curves, parts = self.densities.shape
        firsts = self.firsts + parts * np.arange(curves)[:, None]
        sums = np.add.reduceat((integrals * self.densities).ravel(), firsts.ravel())
        return np.asarray(sums.reshape(firsts.shape))


def _end_slope(step: Array, next_step: Array, secant: Array, next_secant: Array) -> Array:
    """That of the parabola through three knots, limited so that the spline does not overshoot."""
    slope = ((2 * step + next_step) * secant - step * next_secant) / (step + next_step)
    turns = np.sign(secant) != np.sign(next_secant)
    slope = np.where(turns & (np.abs(slope) > 3 * np.abs(secant)), 3 * secant, slope)
    return np.where(np.sign(slope) == np.sign(secant), slope, 0)


class _Splines:
    """Monotonic cubics after Fritsch and Butland, through three or more knots for each curve."""

    def __init__(self, x: Array, heights: Array, firsts: Index, lasts: Index) -> None:
        steps = np.diff(x)
        steps[lasts[:-1]] = 1  # these lead from one curve to the next, and are never used
        secants = np.diff(heights) / steps

        # An inner slope is a weighted harmonic mean of the secants beside it, or zero at a turn.
        before = secants[:-1]
        after = secants[1:]
        weight_before = 2 * steps[1:] + steps[:-1]
        weight_after = steps[1:] + 2 * steps[:-1]
        slopes = np.zeros(len(x))
        np.divide(
            (weight_before + weight_after) * before * after,
            weight_before * after + weight_after * before,
            out=slopes[1:-1],
            where=before * after > 0,
        )
        for ends, outer, inner in ((firsts, firsts, firsts + 1), (lasts, lasts - 1, lasts - 2)):
            slopes[ends] = _end_slope(steps[outer], steps[inner], secants[outer], secants[inner])

        bend = (slopes[:-1] + slopes[1:] - 2 * secants) / steps
        self._x = x
        self._heights = heights
        self._slopes = slopes
        self._squares = (secants - slopes[:-1]) / steps - bend
        self._cubes = bend / steps

    def __call__(self, x: Array, pieces: Index) -> Array:
        """The values at ``x`` of the cubics that start at the knots ``pieces``."""
        d = x - self._x[pieces]
        higher = self._squares[pieces] + d * self._cubes[pieces]
        return np.asarray(self._heights[pieces] + d * (self._slopes[pieces] + d * higher))


class _LogSpectra:
    """Logarithms of densities whose integrals are the totals. Each valid bin is a knot."""

    def __init__(self, edges: Array, totals: Array, valid: Mask, logarithmic: bool) -> None:
        self.scale = np.log if logarithmic else np.asarray
        _, bins = valid.nonzero()
        self.low = edges[bins]
        self.width = bin_widths(edges)[bins]
        lasts = valid.sum(axis=1).cumsum() - 1
        firsts = np.append(0, lasts[:-1] + 1)

        # The cubic for the lower and the upper half of each bin. Those at the ends reach outwards.
        self.lower = np.arange(len(bins)) - 1
        self.lower[firsts] += 1
        self.upper = np.arange(len(bins))
        self.upper[lasts] -= 1

        (shares,), (weights,) = gauss_legendre(np.array([0.0, 1.0]), NODES)
        nodes = self.scale(self.low + self.width * shares[:, None])
        half = NODES // 2
        knots = self.scale(centres(edges)[bins])
        wanted = np.log(totals[valid] / self.width)
        heights = wanted
        for round_number in range(ROUNDS):
            self.splines = _Splines(knots, heights, firsts, lasts)
            if round_number < ROUNDS - 1:
                means = weights[:half] @ np.exp(self.splines(nodes[:half], self.lower))
                means += weights[half:] @ np.exp(self.splines(nodes[half:], self.upper))
                heights = heights + wanted - np.log(means)

    def at(self, knots: Index, shares: Array | float) -> Array:
        """The values at these shares of the way through the bins of some knots."""
        y = self.low[knots] + self.width[knots] * shares
        pieces = np.where(shares < 0.5, self.lower[knots], self.upper[knots])
        return self.splines(self.scale(y), pieces)


def even_parts(edges: Array, totals: Array, valid: Mask, logarithmic: bool) -> Parts:
    """Cut the bins of curves with three or more ``valid`` ones, as ``BinMeans`` does for one."""
    spectra = _LogSpectra(edges, totals, valid, logarithmic)
    knots = np.arange(len(spectra.low))
    at_low, at_centre, at_high = (spectra.at(knots, share) for share in (0, 0.5, 1))
    changes = np.abs(at_centre - at_low) + np.abs(at_high - at_centre)
    cuts = np.clip(np.ceil(changes / EVEN_SPECTRUM), 1, MOST_PARTS).astype(np.intp)

    # The parts of the valid bins of all curves, in one row.
    starts = cuts.cumsum() - cuts
    owners = np.repeat(knots, cuts)
    ranks = np.arange(len(owners)) - starts[owners]
    weights = np.exp(spectra.at(owners, (ranks + 0.5) / cuts[owners]) - at_centre[owners])
    widths = spectra.width / cuts
    densities = weights / (np.add.reduceat(weights, starts) * widths)[owners]

    # A bin that is not valid is one part of no weight.
    counts = np.ones(valid.shape, np.intp)
    counts[valid] = cuts
    firsts = counts.cumsum(axis=1) - counts
    most = counts.sum(axis=1).max()
    parts = Parts(np.full((len(valid), most + 1), edges[-1]), np.zeros((len(valid), most)), firsts)
    np.put_along_axis(parts.edges, firsts, edges[:-1], axis=1)
    place = valid.nonzero()[0][owners], firsts[valid][owners] + ranks
    parts.edges[place] = spectra.low[owners] + ranks * widths[owners]
    parts.densities[place] = densities
    return parts
