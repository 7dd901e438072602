"""The column normalisation: each online column above the threshold is scaled to sum to one.

A column is one online bin, or a run of bins that are too sparse to stand alone. In column i and
offline bin j, N_ij and S_ij are the sums of weights and of squared weights; n_i and S_i are their
sums over j, flow bins included; and p_ij = N_ij / n_i is the paper's I_x(x, y).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array, Index, Mask
from ..binning import Counts
from ..numerics import centres, group_sums
from ..warnings import NotApplicableError

SPARSE = 10  # a bin with fewer effective entries is merged, as its variance is low by 1 / entries
MERGED = 20  # the effective entries that a merged column collects
RICH = 80  # a bin with so many would swamp the sparse ones before it
SURELY_EMPTY = 12  # a stretch without events is no accident if it should have held so many
DENSITY_ENTRIES = 100  # these measure the density of events to 10%
CLIFF = 0.02  # the spectrum has ended where its density, and all that follows, drop to this share


@dataclass(frozen=True)
class Columns:
    """Adjacent columns between online ``edges``; ``rows`` are their bounds in the ``counts``."""

    counts: Counts
    rows: Index
    edges: Array

    @cached_property
    def sumw(self) -> Array:
        """N_ij."""
        return group_sums(self.counts.sumw.T, self.rows).T

    @cached_property
    def sumw2(self) -> Array:
        """S_ij."""
        same = self.counts.sumw2 is self.counts.sumw
        return self.sumw if same else group_sums(self.counts.sumw2.T, self.rows).T

    @cached_property
    def totals(self) -> Array:
        """n_i."""
        return group_sums(self.counts.row_sums[0], self.rows)

    @cached_property
    def entries(self) -> Array:
        """The effective number of events, n_i^2 / S_i."""
        return effective_entries(self.totals, group_sums(self.counts.row_sums[1], self.rows))

    def shares(self, bins: slice = slice(None)) -> Array:
        """p_ij in some offline ``bins``, which count from the underflow."""
        return self.sumw[:, bins] / self.totals[:, None]

    @property
    def event_weights(self) -> Array:
        """The weight of a typical event, S_i / n_i."""
        return self.totals / self.entries

    @cached_property
    def centres(self) -> Array:
        return centres(self.edges)

    @cached_property
    def widths(self) -> Array:
        return self.edges[1:] - self.edges[:-1]


@dataclass(frozen=True)
class FilledColumns(Columns):
    """Columns that each hold enough events, with the record of how they were formed."""

    merged: Mask  # whether a column holds several filled bins
    gaps: Array  # the width of the empty stretch that each column shares with the one before

    @cached_property
    def filled_widths(self) -> Array:
        """The widths without the gaps, unless a column is so sparse that gaps are part of it."""
        shared = (self.gaps + np.append(self.gaps[1:], 0)) / 2
        return np.where(self.merged, self.widths, self.widths - shared)

    def first(self, count: int) -> "FilledColumns":
        """Keep the first ``count`` columns."""
        if count >= len(self.merged):
            return self
        edges = np.append(self.edges[:count], self.edges[count] - self.gaps[count] / 2)
        rows = self.rows[: count + 1]
        return FilledColumns(self.counts, rows, edges, self.merged[:count], self.gaps[:count])


def effective_entries(sumw: Array, sumw2: Array) -> Array:
    """The effective number of events; zero where the weights do not sum to more than zero."""
    return np.asarray(np.maximum(sumw, 0) ** 2 / np.where(sumw2 > 0, sumw2, np.inf))


def _filled_bins(sumw: Array, sumw2: Array) -> Index:
    """The online bins with events, less a few stray ones in a hole between rich bins."""
    entries = effective_entries(sumw, sumw2)
    solid, keep = np.flatnonzero(entries >= SPARSE), sumw2 > 0
    if 0 < len(solid) < len(entries):
        after = np.searchsorted(solid, np.arange(solid[-1]))
        rich, sparse = entries[solid] >= RICH, entries[: solid[-1]] < SPARSE
        stray = rich & np.append(True, rich[:-1])
        stray &= np.bincount(after, entries[: solid[-1]] * sparse, len(solid)) < MERGED
        keep[: solid[-1]] &= ~(sparse & stray[after])
    return np.flatnonzero(keep)


def _merge_sparse(sumw: Array, sumw2: Array) -> Index:
    """Bounds of runs of bins that each hold enough events. A sparse end is left out."""
    entries = effective_entries(sumw, sumw2)
    if entries.min() >= SPARSE:
        return np.arange(len(sumw) + 1)
    bounds, total, square = [0], 0.0, 0.0
    for i, (n, s, own) in enumerate(np.column_stack([sumw, sumw2, entries]).tolist()):
        if total > 0 and own >= RICH and len(bounds) > 1 and bounds[-1] - bounds[-2] > 1:
            # Sparse bins before a spectral line join the column before them.
            bounds[-1], total, square = i, 0.0, 0.0
        needed = SPARSE if i == bounds[-1] else MERGED
        total, square = total + n, square + s
        if total > 0 and total * total >= needed * square:
            bounds.append(i + 1)
            total = square = 0.0
    return np.array(bounds)


def _before_cliff(columns: FilledColumns) -> FilledColumns:
    """Drop the stray events beyond a sudden end of the spectrum. One column may straddle it."""
    density, later = columns.totals / columns.widths, np.cumsum(columns.entries[::-1])[::-1]
    cliff = density[3:] < CLIFF * np.minimum(density[1:-2], density[:-3])
    cliff &= later[3:] < CLIFF * later[0]
    return columns.first(int(np.argmax(cliff)) + 3) if cliff.any() else columns


def _first_edge(threshold: float, low: Array, high: Array, entries: Array) -> float:
    """Where the first column starts, given the filled bins: the threshold, or the first events."""
    gaps = low[1:4] - high[:3][: len(low) - 1]
    if len(gaps) == 3 and gaps.min() > 0 and entries[:3].min() >= SPARSE:
        # Quantised values fill every n-th bin; the first stands for as wide a range as the rest.
        return float(low[0] - gaps.min() / 2)
    enough = min(int(np.searchsorted(np.cumsum(entries), DENSITY_ENTRIES)), len(entries) - 1)
    start = max(float(low[0]), threshold)
    density = entries[: enough + 1].sum() / (high[enough] - start)
    return start if (start - threshold) * density > SURELY_EMPTY else threshold


def normalize_columns(counts: Counts, threshold: float) -> FilledColumns:
    """Form the columns from the threshold up, each with its total n_i as its norm.

    The division itself waits for ``Columns.shares`` or the projection, which saves a large copy.
    A bin that the threshold cuts keeps its remaining width. An empty bin would dig a hole in the
    plateau, so its neighbours share its width.
    """
    first = counts.row_of(threshold)
    sumw, sumw2 = counts.row_sums[:, first:-1]
    if sumw2.min() < 0:
        raise ValueError(
            f"the histogram has negative variances, down to {counts.sumw2.min():g}; fill it again"
        )
    filled = _filled_bins(sumw, sumw2)
    if not len(filled):
        raise NotApplicableError(
            f"the histogram is empty at and above the threshold {threshold:g}; check the "
            "threshold, the selection and which axis is online="
        )
    bounds, rows = _merge_sparse(sumw[filled], sumw2[filled]), first + filled
    if len(bounds) < 3:
        raise NotApplicableError(
            f"no room for a plateau: the {effective_entries(sumw.sum(), sumw2.sum()):.0f} "
            f"events above the threshold do not fill two online columns with {SPARSE} each; "
            "use more events, or finer online bins that reach further"
        )
    low, high = counts.x_edges[rows - 1], counts.x_edges[rows]
    gaps = np.concatenate([[0], low[1:] - high[:-1], [0]])
    edges = (np.append(low, high[-1]) - gaps / 2)[bounds]
    edges[0] = _first_edge(threshold, low, high, effective_entries(sumw, sumw2)[filled])
    gaps[0] = 2 * (max(low[0], threshold) - edges[0])
    rows = np.append(rows, rows[-1] + 1)[bounds]
    return _before_cliff(FilledColumns(counts, rows, edges, np.diff(bounds) > 1, gaps[bounds[:-1]]))
