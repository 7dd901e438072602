"""The spectrum of the events inside the bins, over which a model is averaged."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array, Function, Index, Mask
from ..numerics import WIDE_BIN_NODES, bin_widths, centres, gauss_legendre, subdivided

ROUNDS = 2  # iterations that match the spline's integrals to the totals, ten times closer each
# A bin is cut into parts across which the spectrum changes by this share at most. Taking it as flat
# there shifts a turn-on by 0.004 of a part.
EVEN_SPECTRUM = 0.05
MOST_PARTS = 64  # the most parts of one bin, which bounds the time for a very steep spectrum


@dataclass(frozen=True)
class LogSpectrum:
    """The logarithm of a density, held constant below ``low`` and above ``high``.

    It is a spline in ``scale(y)``. The splines of many curves lie one after another, ``offsets``
    apart. Those and both ends are then columns, and the values have one row for each curve.
    """

    spline: Function
    scale: Function
    low: Any
    high: Any
    offsets: Any = 0

    def __call__(self, y: Array) -> Array:
        places = self.scale(np.clip(y, self.low, self.high)) + self.offsets
        return np.asarray(self.spline(places))


def _spline(knots: Array, heights: Array, firsts: Index, lasts: Index, edges: Array) -> Function:
    """A monotonic spline, which does not ring at a prescale's step, through many curves' knots.

    Each curve gets one more knot beyond both of its outer ``edges``, on the parabola through its
    three nearest knots. So its spline does not depend on the curves beside it.
    """
    from scipy.interpolate import PchipInterpolator

    ends = np.concatenate([firsts, lasts])
    inwards = np.repeat([1, -1], len(firsts))
    second = ends + inwards
    third = second + inwards * (np.tile(lasts - firsts, 2) > 1)
    step = knots[second] - knots[ends]
    slope = (heights[second] - heights[ends]) / step
    span = knots[third] - knots[ends]
    change_of_slope = (heights[third] - heights[ends]) / span - slope
    bend = change_of_slope / np.where(third == second, 1, span - step)
    outwards = -inwards * np.maximum(np.abs(step), np.abs(edges - knots[ends]))
    outer_heights = heights[ends] + outwards * (slope + (outwards - step) * bend)
    all_knots = np.append(knots, knots[ends] + outwards)
    order = np.argsort(all_knots, kind="stable")
    spline: Function = PchipInterpolator(all_knots[order], np.append(heights, outer_heights)[order])
    return spline


def log_spectrum(edges: Array, totals: Array, valid: Mask) -> LogSpectrum:
    """A smooth density whose integrals over the ``valid`` bins are the totals.

    The arrays hold one curve, or one in each row. Each has two or more valid bins.
    """
    rows, bins = np.atleast_2d(valid).nonzero()
    firsts = np.flatnonzero(np.diff(rows, prepend=-1))
    lasts = np.append(firsts[1:], len(rows)) - 1
    low = edges[bins[firsts]]
    high = edges[bins[lasts] + 1]
    # A power law is straight in ln y, but that is no scale for a spectrum that reaches zero.
    scale: Function = np.log if low.min() > 0 else np.asarray
    offsets = 4 * (scale(high.max()) - scale(low.min())) * np.arange(len(firsts))

    knots = scale(centres(edges)[bins]) + offsets[rows]
    outer_edges = np.append(scale(low) + offsets, scale(high) + offsets)
    nodes, weights = (array[bins] for array in gauss_legendre(edges, WIDE_BIN_NODES))
    places = scale(nodes) + offsets[rows, None]
    heights = np.log(totals[valid] / bin_widths(edges)[bins])
    spline = _spline(knots, heights, firsts, lasts, outer_edges)
    for _ in range(ROUNDS):
        integrals = np.einsum("bn,bn->b", np.exp(spline(places)), weights)
        heights = heights + np.log(totals[valid] / integrals)
        spline = _spline(knots, heights, firsts, lasts, outer_edges)
    columns = (array[:, None] if valid.ndim > 1 else array[0] for array in (low, high, offsets))
    return LogSpectrum(spline, scale, *columns)


class Parts(NamedTuple):
    """Parts of the bins, in one row for each curve. Rows are padded with parts of no weight."""

    edges: Array
    densities: Array  # each part's share of the events of its bin, over its width
    firsts: Index  # the first part of each bin

    def of_curves(self, rows: Index | slice) -> "Parts":
        return Parts(self.edges[rows], self.densities[rows], self.firsts[rows])

    def bin_means(self, integral: Array) -> Array:
        """The means of a function over the events of each bin, from its integral at the edges."""
        weighted = (integral[:, 1:] - integral[:, :-1]) * self.densities
        firsts = self.firsts + weighted.shape[1] * np.arange(len(weighted))[:, None]
        return np.asarray(np.add.reduceat(weighted.ravel(), firsts.ravel()).reshape(firsts.shape))


def even_parts(edges: Array, log_density: Function) -> Parts:
    """Cut the bins into parts in which the spectrum of one curve, or of many, is nearly flat."""
    logs = log_density(subdivided(edges, 2)[None])
    changes_in_halves = np.abs(np.diff(logs))
    changes = changes_in_halves[:, ::2] + changes_in_halves[:, 1::2]
    counts = np.clip(np.ceil(changes / EVEN_SPECTRUM), 1, MOST_PARTS).astype(np.intp)
    firsts = counts.cumsum(axis=1) - counts

    # The parts of all curves in one row: the curve and the bin of each, and its rank in that bin.
    rows, bins = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    starts = counts.cumsum() - counts.ravel()
    ranks = np.arange(len(rows)) - np.repeat(starts, counts.ravel())
    place = rows, firsts[rows, bins] + ranks
    widths = bin_widths(edges) / counts
    part_edges = np.full((len(counts), counts.sum(axis=1).max() + 1), edges[-1])
    part_edges[place] = edges[bins] + ranks * widths[rows, bins]

    logs_in_parts = log_density((part_edges[:, 1:] + part_edges[:, :-1]) / 2)[place]
    weights = np.exp(logs_in_parts - logs[:, 1::2][rows, bins])
    sums = np.add.reduceat(weights, starts).reshape(counts.shape)
    densities = np.zeros(part_edges[:, 1:].shape)
    densities[place] = weights / (sums * widths)[rows, bins]
    return Parts(part_edges, densities, firsts)
