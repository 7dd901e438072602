"""The first two steps of the paper: normalise each online column, and add the columns up.

A column is one online bin, or several that are too sparse to stand alone. In column i and
offline bin j, N_ij and S_ij are the sums of weights and of squared weights, and n_i and S_i are
their sums over j, flow bins included. The share p_ij = N_ij / n_i is the paper's I_x(x, y).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._typing import Array, Index, Mask
from ..binning import Counts
from ..curves.covariance import Covariance
from ..messages import FLIP_SIGN, Message, option
from ..numerics import bin_widths, centres, group_sums
from ..warnings import EmptySliceError, NotApplicableError

SPARSE = 10  # effective events; a bin with fewer is merged, as its variance is low by 1 / events
MERGED = 20  # the effective events that a column of merged sparse bins must collect
RICH = 80  # effective events; a bin with more would swamp any sparse bins merged with it
SURELY_EMPTY = 12  # expected events: a range that should hold more is not empty by chance
DENSITY_ENTRIES = 100  # the first events that are used to measure the spectrum's density, to 10%
CLIFF = 0.02  # the spectrum has ended where its density, and the events left, drop to this share
CACHED_NUMBERS = 2**15  # the size of the array blocks that stay in the processor's cache


def effective_entries(sumw: Array, sumw2: Array) -> Array:
    """The effective number of events; zero where the weights do not sum to more than zero."""
    return np.asarray(np.maximum(sumw, 0) ** 2 / np.where(sumw2 > 0, sumw2, np.inf))


@dataclass(frozen=True)
class Columns:
    """Adjacent columns between online ``edges``; ``rows`` are their bounds in the ``counts``."""

    counts: Counts
    rows: Index
    edges: Array

    @cached_property
    def sumw(self) -> Array:
        """N_ij: the sum of weights in each column and offline bin, flow bins included."""
        return group_sums(self.counts.sumw.T, self.rows).T

    @cached_property
    def sumw2(self) -> Array:
        """S_ij: the sum of squared weights in each column and offline bin."""
        return group_sums(self.counts.sumw2.T, self.rows).T if self.counts.weighted else self.sumw

    @cached_property
    def totals(self) -> Array:
        """n_i: the sum of weights in each column."""
        return group_sums(self.counts.row_sumw, self.rows)

    @cached_property
    def entries(self) -> Array:
        """The effective number of events, n_i^2 / S_i."""
        return effective_entries(self.totals, group_sums(self.counts.row_sumw2, self.rows))

    def shares(self, bins: slice = slice(None)) -> Array:
        """The shares p_ij of equation 1 in some offline ``bins``; the first is the underflow."""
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
        return bin_widths(self.edges)

    @property
    def above_zero(self) -> float:
        """How far the first column lies above zero; infinite if online values go on below zero."""
        negative = self.counts.row_sumw2[1 : self.counts.row_of(0)]
        return float(self.edges[0]) if self.edges[0] > 0 and not negative.any() else np.inf


# Forming the columns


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


def _filled_bins(entries: Array, sumw2: Array) -> Index:
    """The online bins with events, less those with a few strays between well filled bins."""
    filled = sumw2 > 0
    (solid,) = (entries >= SPARSE).nonzero()
    if 0 < len(solid) < len(entries):
        last = solid[-1]
        sparse = entries[:last] < SPARSE
        hole = np.searchsorted(solid, np.arange(last))  # numbered by the solid bin that ends it
        rich = entries[solid] >= RICH
        between_rich = rich & np.append(True, rich[:-1])
        nearly_empty = np.bincount(hole, entries[:last] * sparse, len(solid)) < MERGED
        filled[:last] &= ~(sparse & (between_rich & nearly_empty)[hole])
    return np.flatnonzero(filled)


def _merge_sparse(sumw: Array, sumw2: Array, entries: Array) -> Index:
    """The bounds that merge online bins until each has enough events. A sparse end is left out."""
    if entries.min() >= SPARSE:
        return np.arange(len(sumw) + 1)
    bounds = [0]
    merged_sumw = 0.0
    merged_sumw2 = 0.0
    bins = zip(sumw.tolist(), sumw2.tolist(), entries.tolist(), strict=True)
    for i, (bin_sumw, bin_sumw2, bin_entries) in enumerate(bins):
        after_merged_column = len(bounds) > 1 and bounds[-1] - bounds[-2] > 1
        if merged_sumw > 0 and bin_entries >= RICH and after_merged_column:
            # Sparse bins before a spectral line join the column before them.
            bounds[-1] = i
            merged_sumw = 0.0
            merged_sumw2 = 0.0
        needed = SPARSE if i == bounds[-1] else MERGED
        merged_sumw += bin_sumw
        merged_sumw2 += bin_sumw2
        if merged_sumw > 0 and merged_sumw * merged_sumw >= needed * merged_sumw2:
            bounds.append(i + 1)
            merged_sumw = 0.0
            merged_sumw2 = 0.0
    return np.array(bounds)


def _before_cliff(columns: FilledColumns) -> FilledColumns:
    """Drop the stray events beyond a sudden end of the spectrum. One column may straddle it."""
    density = columns.totals / columns.widths
    entries_left = np.cumsum(columns.entries[::-1])[::-1]
    cliff = density[3:] < CLIFF * np.minimum(density[1:-2], density[:-3])
    cliff &= entries_left[3:] < CLIFF * entries_left[0]
    return columns.first(int(np.argmax(cliff)) + 3) if cliff.any() else columns


def _first_edge(threshold: float, low: Array, high: Array, entries: Array) -> float:
    """Where the first column starts, given the filled bins: the threshold, or the first events."""
    first_gaps = (low[1:] - high[:-1])[:3]
    if len(first_gaps) == 3 and first_gaps.min() > 0 and entries[:3].min() >= SPARSE:
        # Quantised values fill every n-th bin; the first stands for as wide a range as the rest.
        return float(low[0] - first_gaps.min() / 2)
    enough = min(int(entries.cumsum().searchsorted(DENSITY_ENTRIES)), len(entries) - 1)
    start = max(float(low[0]), threshold)
    density = entries[: enough + 1].sum() / (high[enough] - start)
    return start if (start - threshold) * density > SURELY_EMPTY else threshold


def require_events(counts: Counts, threshold: float) -> None:
    """Refuse a slice that has none on the online axis from the threshold up."""
    row = counts.row_of(threshold)
    ends_there = counts.row_sumw2[row - 1] > 0 and not counts.row_sumw2[row + 1 :].any()
    if ends_there and counts.row_sumw2[row] > 0 and row < len(counts.x_edges) - 1:
        cause = f"the events end in the bin of the threshold {threshold:g}"
        raise EmptySliceError(Message(cause, FLIP_SIGN))
    if not counts.row_sumw2[row:-1].any():
        cause = f"the histogram is empty at and above the threshold {threshold:g}"
        remedy = "check the threshold, the selection and which axis is " + option("online")
        if counts.row_sumw2[row - 1] > 0:  # the events end just there
            remedy += "; " + FLIP_SIGN
        raise EmptySliceError(Message(cause, remedy))


def normalize_columns(counts: Counts, threshold: float) -> FilledColumns:
    """Form the columns from the threshold up, each with its total n_i as its norm.

    The division itself waits for ``Columns.shares`` or the projection, which saves a large copy.
    A bin that the threshold cuts keeps its remaining width. An empty bin would dig a hole in the
    plateau, so its neighbours share its width.
    """
    first = counts.row_of(threshold)
    sumw = counts.row_sumw[first:-1]
    sumw2 = counts.row_sumw2[first:-1]
    if sumw2.min() < 0:
        cause = f"the histogram has negative variances, down to {counts.sumw2.min():g}"
        raise ValueError(Message(cause, "fill it again"))
    require_events(counts, threshold)
    entries = effective_entries(sumw, sumw2)
    filled = _filled_bins(entries, sumw2)
    bounds = _merge_sparse(sumw[filled], sumw2[filled], entries[filled])
    if len(bounds) < 3:
        cause = (
            f"no room for a plateau: the {effective_entries(sumw.sum(), sumw2.sum()):.0f} "
            f"events above the threshold do not fill two online columns with {SPARSE} each"
        )
        remedy = "use more events, or finer online bins that reach further"
        raise NotApplicableError(Message(cause, remedy))

    rows = first + filled
    low = counts.x_edges[rows - 1]
    high = counts.x_edges[rows]
    gaps = np.concatenate([[0], low[1:] - high[:-1], [0]])
    edges = (np.append(low, high[-1]) - gaps / 2)[bounds]
    edges[0] = _first_edge(threshold, low, high, entries[filled])
    gaps[0] = 2 * (max(low[0], threshold) - edges[0])
    columns = FilledColumns(
        counts,
        np.append(rows, rows[-1] + 1)[bounds],
        edges,
        merged=np.diff(bounds) > 1,
        gaps=gaps[bounds[:-1]],
    )
    return _before_cliff(columns)


# Adding them up


@dataclass(frozen=True, eq=False)
class ProjectionCovariance(Covariance):
    """The covariance of the areas A_j = sum_i w_i p_ij, by equation 4.

    Its diagonal is sum_i (w_i / n_i)^2 S_ij. The normalisation adds

        sum_i a_i N_ij N_ik - b_i (N_ij S_ik + N_ik S_ij)

    with a_i = w_i^2 S_i / n_i^4 and b_i = w_i^2 / n_i^3. These terms only refer to the counts,
    because a copy of a large histogram would cost more than all the rest.
    """

    sumw: Array
    sumw2: Array | None  # None without weights: S_ij is then N_ij, and b_i is taken into a_i
    a: Array
    b: Array
    scales: Array  # of each offline bin, in those terms

    @classmethod
    def of(cls, sumw: Array, sumw2: Array, totals: Array, entries: Array, weights: Array) -> Self:
        """Build it from the cells' N_ij and S_ij, and the columns' n_i, n_i^2 / S_i and w_i."""
        squared_weights = (weights / totals) ** 2
        a = squared_weights / entries
        b = squared_weights / totals
        weighted = sumw2 is not sumw
        return cls(
            diagonal=squared_weights @ sumw2,
            factors=np.empty((0, sumw.shape[1])),
            mixing=np.empty((0, 0)),
            sumw=sumw,
            sumw2=sumw2 if weighted else None,
            a=a if weighted else a - 2 * b,
            b=b,
            scales=np.ones(sumw.shape[1]),
        )

    def variances(self) -> Array:
        """The matrix's diagonal, computed in blocks of offline bins to save memory."""
        terms = np.empty(len(self.diagonal))
        step = CACHED_NUMBERS // len(self.a) + 1
        for start in range(0, len(terms), step):
            bins = slice(start, start + step)
            sumw = self.sumw[:, bins]
            terms[bins] = self.a @ (sumw * sumw)
            if self.sumw2 is not None:
                terms[bins] -= 2 * (self.b @ (sumw * self.sumw2[:, bins]))
        return super().variances() + terms * self.scales**2

    def matrix(self) -> Array:
        partners = self.sumw * (self.a[:, None] / 2)
        if self.sumw2 is not None:
            partners -= self.sumw2 * self.b[:, None]
        half = (self.sumw * self.scales).T @ (partners * self.scales)
        return super().matrix() + (half + half.T)

    def times(self, rows: Array) -> Array:
        """The product of ``rows`` with the covariance matrix, which is never formed."""
        scaled_rows = rows * self.scales
        with_sumw = scaled_rows @ self.sumw.T
        terms = with_sumw * self.a @ self.sumw
        if self.sumw2 is not None:
            terms -= scaled_rows @ self.sumw2.T * self.b @ self.sumw
            terms -= with_sumw * self.b @ self.sumw2
        return super().times(rows) + terms * self.scales

    def scaled(self, scales: Array) -> Self:
        return replace(super().scaled(scales), scales=self.scales * scales)

    def grouped(self, bounds: Index) -> Self:
        """The covariance after the offline bins between ``bounds`` are merged."""

        def summed(sums: Array) -> Array:
            return group_sums(sums if (self.scales == 1).all() else sums * self.scales, bounds)

        return replace(
            super().grouped(bounds),
            sumw=summed(self.sumw),
            sumw2=None if self.sumw2 is None else summed(self.sumw2),
            scales=np.ones(len(bounds) - 1),
        )


@dataclass(frozen=True)
class Projection:
    """The sum of the normalised ``columns`` with ``weights`` w_i, each times any ``factors``."""

    columns: Columns
    weights: Array

    def areas(self, factors: Array | float = 1) -> Array:
        """A_j = sum_i w_i p_ij. Over the width of bin j, it is I_j of equation 2."""
        return (self.weights * factors / self.columns.totals @ self.columns.sumw)[1:-1]

    def covariance(self, factors: Array | float = 1) -> Covariance:
        """The exact covariance of the areas."""
        columns = self.columns
        sumw = columns.sumw[:, 1:-1]
        sumw2 = columns.sumw2[:, 1:-1] if columns.counts.weighted else sumw
        weights = self.weights * factors
        return ProjectionCovariance.of(sumw, sumw2, columns.totals, columns.entries, weights)

    def heights(self, bounds: Index) -> tuple[Array, Array]:
        """The paper's I_x(y) between the offline edges with these numbers, and its variance."""
        variances = np.maximum(self.covariance().grouped(bounds).variances(), 0)
        widths = bin_widths(self.columns.counts.y_edges[bounds])
        return group_sums(self.areas(), bounds) / widths, variances / widths**2

    @property
    def fitted_weights(self) -> Array:
        """Changes of the weights that were fitted to the same events, one in each row."""
        return np.empty((0, len(self.weights)))
