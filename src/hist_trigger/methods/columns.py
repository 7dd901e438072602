"""Normalise the online columns above the threshold, merging those that are too sparse."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._typing import Array, Index, Mask
from ..binning import Plane
from .checks import NotMeasurableError
from .covariance import BLOCK, Covariance, by_column, column_covariance

SPARSE = 10
"""A column with fewer effective entries is merged: its variance estimate is low by 1 / n."""
MERGED = 20
"""The effective entries that a merged column collects."""
RICH = 80
"""A column with this many is not merged with the sparse ones before it, if that can be helped."""
SURELY_EMPTY = 12
"""A stretch without events is no accident if it should have held this many."""


@dataclass(frozen=True)
class Columns:
    """Adjacent online columns, each normalised to one over the offline bins and their flow."""

    edges: Array
    y_edges: Array
    fractions: Array
    """p_ij = N_ij / n_i."""
    squares: Array
    """S_ij / n_i^2."""
    totals: Array
    """n_i."""
    entries: Array
    """The effective number of events, n_i^2 / S_i."""
    merged: Mask
    gaps: Array
    """The width of the empty stretch, if any, that each column shares with the one before."""

    @property
    def centres(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def y_centres(self) -> Array:
        """The centres of the offline bins, with the flow bins at the ends of the axis."""
        edges = self.y_edges
        return np.concatenate([edges[:1], (edges[1:] + edges[:-1]) / 2, edges[-1:]])

    @property
    def widths(self) -> Array:
        return self.edges[1:] - self.edges[:-1]

    @property
    def filled_widths(self) -> Array:
        """The widths without the gaps, unless a column is so sparse that gaps are part of it."""
        shared: Array = (self.gaps + np.append(self.gaps[1:], 0)) / 2
        return np.where(self.merged, self.widths, self.widths - shared)

    def first(self, count: int) -> Self:
        """Keep the first ``count`` columns."""
        if count >= len(self.totals):
            return self
        edges = self.edges[: count + 1].copy()
        edges[-1] -= self.gaps[count] / 2
        names = ("fractions", "squares", "totals", "entries", "merged", "gaps")
        return replace(self, edges=edges, **{name: getattr(self, name)[:count] for name in names})

    def contents(self, weights: Array) -> Array:
        """The weighted sum of the columns in each offline bin."""
        return (weights @ self.fractions)[1:-1]

    def covariance(self, weights: Array) -> Covariance:
        """The exact covariance of ``contents(weights)``."""
        return column_covariance(
            self.fractions[:, 1:-1], self.squares[:, 1:-1], 1 / self.entries, weights
        )


def first_column(plane: Plane, threshold: float) -> int:
    """The online bin that holds the threshold."""
    return int(np.searchsorted(plane.x_edges, threshold, side="right")) - 1


def effective(weights: Array, squares: Array) -> Array:
    """The effective number of events; zero where the weights do not sum to more than zero."""
    result: Array = np.maximum(weights, 0) ** 2 / np.where(squares > 0, squares, np.inf)
    return result


def _filled(totals: Array, squares: Array) -> Index:
    """The columns with events, less a few stray ones in a hole between rich columns."""
    entries = effective(totals, squares)
    solid = np.flatnonzero(entries >= SPARSE)
    keep = squares > 0
    if 0 < len(solid) < len(entries):
        after = np.searchsorted(solid, np.arange(solid[-1]))
        rich = entries[solid] >= RICH
        stray = rich & np.append(True, rich[:-1])
        sparse = entries[: solid[-1]] < SPARSE
        stray &= np.bincount(after, entries[: solid[-1]] * sparse, len(solid)) < MERGED
        keep[: solid[-1]] &= ~(sparse & stray[after])
    return np.flatnonzero(keep)


def _group(totals: Array, squares: Array) -> Index:
    """Bounds of runs of columns that each hold enough events. A sparse end is left out."""
    entries = effective(totals, squares)
    if entries.min() >= SPARSE:
        return np.arange(len(totals) + 1)
    bounds, total, square = [0], 0.0, 0.0
    for i, (n, s, own) in enumerate(np.column_stack([totals, squares, entries]).tolist()):
        if total > 0 and own >= RICH and len(bounds) > 1 and bounds[-1] - bounds[-2] > 1:
            # A spectral line would swamp the sparse columns before it: they join their like.
            bounds[-1], total, square = i, 0.0, 0.0
        needed = SPARSE if i == bounds[-1] else MERGED
        total, square = total + n, square + s
        if total > 0 and total * total >= needed * square:
            bounds.append(i + 1)
            total = square = 0.0
    return np.array(bounds)


def _before_cliff(columns: Columns) -> Columns:
    """Drop the stray events beyond a sudden end of the spectrum."""
    density = columns.totals / columns.widths
    later = np.cumsum(columns.entries[::-1])[::-1]
    cliff = (density[3:] < 0.02 * np.minimum(density[1:-2], density[:-3])) & (
        later[3:] < 0.02 * later[0]
    )
    return columns.first(int(np.argmax(cliff)) + 3) if cliff.any() else columns


def _start(threshold: float, low: Array, high: Array, entries: Array) -> float:
    """Where the first filled column counts from: the threshold, unless events start later."""
    gaps = low[1:4] - high[:3][: len(low) - 1]
    if len(gaps) == 3 and gaps.min() > 0 and entries[:3].min() >= SPARSE:
        # Quantised values fill every n-th bin; the first stands for as wide a range as the rest.
        return float(low[0] - gaps.min() / 2)
    enough = min(int(np.searchsorted(np.cumsum(entries), 100)), len(entries) - 1)
    density = entries[: enough + 1].sum() / (high[enough] - low[0])
    return float(low[0]) if (low[0] - threshold) * density > SURELY_EMPTY else threshold


def _copies(weights: Array, squares: Array) -> Array:
    """Copy both into one allocation, in their own order in memory: both choices save time."""
    if by_column(weights):
        return _copies(weights.T, squares.T).transpose(0, 2, 1)
    result = np.empty((2, *weights.shape))
    for start in range(0, len(weights), step := BLOCK // weights.shape[1] + 1):
        rows = slice(start, start + step)
        result[0, rows], result[1, rows] = weights[rows], squares[rows]
    return result


def normalise(plane: Plane, threshold: float) -> Columns:
    """Normalise the columns from the threshold up. A cut column keeps its remaining width.

    An empty column would dig a hole in the plateau, so its neighbours share its width.
    """
    first = first_column(plane, threshold)
    weights, squares = _copies(plane.weights[first + 1 : -1], plane.squares[first + 1 : -1])
    ones = np.ones(weights.shape[1])
    totals, total_squares = weights @ ones, squares @ ones
    if total_squares.min() < 0:
        raise ValueError(
            f"the histogram has negative variances, down to {squares.min():g}; fill it again"
        )
    filled = _filled(totals, total_squares)
    if not len(filled):
        raise NotMeasurableError(
            f"the histogram is empty at and above the threshold {threshold:g}; check the "
            "threshold, the selection and which axis is online="
        )
    low = np.maximum(plane.x_edges[first + filled], threshold)
    high = plane.x_edges[first + filled + 1]
    bounds = _group(totals[filled], total_squares[filled])
    if len(bounds) < 3:
        raise NotMeasurableError(
            f"no room for a plateau: the {effective(totals.sum(), total_squares.sum()):.0f} "
            f"events above the threshold do not fill two online columns with {SPARSE} each; "
            "use more events, or finer online bins that reach further"
        )
    gaps = np.concatenate([[0], low[1:] - high[:-1], [0]])
    edges = (np.append(low, high[-1]) - gaps / 2)[bounds]
    edges[0] = _start(threshold, low, high, effective(totals, total_squares)[filled])
    gaps[0] = 2 * (low[0] - edges[0])
    if len(bounds) - 1 < len(totals):
        rows = np.append(filled, filled[-1] + 1)[bounds]
        weights, squares, totals, total_squares = (
            np.add.reduceat(a[: rows[-1]], rows[:-1])
            for a in (weights, squares, totals, total_squares)
        )
    weights *= (1 / totals)[:, None]
    squares *= (1 / totals**2)[:, None]
    entries = totals**2 / total_squares
    merged, gaps = np.diff(bounds) > 1, gaps[bounds[:-1]]
    return _before_cliff(
        Columns(edges, plane.y_edges, weights, squares, totals, entries, merged, gaps)
    )
