"""The shape of the response: the distribution of z = (y - location) / width, pooled over columns.

Shares are given as probits: the probit q stands for the share Phi(q) of a Gaussian.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._typing import Array, Index, Mask
from ..numerics import TINY, bin_widths
from .columns import Columns

NODES = 2 * np.sinh(np.linspace(-4, 4, 57))  # z, from 0.3 apart in the core out to 55
PERCENT, PERMILLE = 2.326, 3.09  # the probits of 99% and 99.9%
_UPPER = np.array([0, 1, PERCENT, PERMILLE, 3.5, 4, 5, 6])
PROBITS = np.concatenate([-_UPPER[:0:-1], _UPPER])  # where quantiles are tabulated
ENOUGH_COLUMNS, ENOUGH_ENTRIES = 128, 50_000  # more than both add only time to the band's fit
POOR = 30  # columns with fewer entries are never skipped, as they mark where the events run out
LEAST_COVER = 0.02  # a node is used if this share of the events has it on the offline axis
NEGLIGIBLE = 1e-9  # a share this small is rounding


class ColumnCDFs:
    """The distribution functions of the columns; of very many rich ones, only of every few."""

    def __init__(self, columns: Columns) -> None:
        count, entries = len(columns.entries), columns.entries
        step = max(min(count // ENOUGH_COLUMNS, int(entries.sum() / ENOUGH_ENTRIES)), 1)
        self.indices = np.flatnonzero((np.arange(count) % step == 0) | (entries < POOR))
        self.edges, self.stride = columns.counts.y_edges, columns.sumw.shape[1]
        # Every column sums to one, so one running sum is each column's number plus its CDF.
        self.sums = (columns.sumw[self.indices] * (1 / columns.totals)[self.indices, None]).cumsum()

    def quantiles(self, levels: Array) -> tuple[Array, Mask]:
        """The quantiles of each column, and whether it has all of them on the axis."""
        places = np.arange(len(self.indices))[:, None]
        targets, starts = places + levels, places * self.stride
        bins = np.searchsorted(self.sums, targets) - starts - 1
        inside = ((bins >= 0) & (bins < len(self.edges) - 1)).all(axis=1)
        bins = np.minimum(np.maximum(bins, 0), len(self.edges) - 2)
        before, after = self.sums[starts + bins], self.sums[starts + bins + 1]
        part = ((targets - before) / np.maximum(after - before, NEGLIGIBLE)).clip(0, 1)
        return self.edges[bins] + part * bin_widths(self.edges)[bins], inside

    def at(self, indices: Index, y: Array) -> Array:
        """The CDF of each of the columns with these ``indices`` at its own row of ``y``."""
        places = np.searchsorted(self.indices, indices)[:, None]
        position = np.interp(y, self.edges, np.arange(len(self.edges)))
        bins = position.astype(np.intp)
        cells = places * self.stride + bins
        before, after = self.sums[cells], self.sums[cells + 1]
        return np.asarray(before + (position - bins) * (after - before) - places)


def _extended(x: Array, known_x: Array, known_y: Array) -> Array:
    """Interpolate, and continue with unit slope outside."""
    inside = np.minimum(np.maximum(x, known_x[0]), known_x[-1])
    return np.asarray(np.interp(x, known_x, known_y) + (x - inside))


@dataclass(frozen=True)
class Shape:
    """A distribution of z, as the ``probits`` of its CDF at ``nodes``."""

    nodes: Array
    probits: Array

    def cdf(self, z: Array) -> Array:
        """The share of the events below ``z``, outliers included."""
        return special.ndtr(_extended(z, self.nodes, self.probits))

    @cached_property
    def quantiles(self) -> Array:
        """z at PROBITS. Those beyond 1% are extrapolated, so outliers do not move them.

        The parabola through the 50%, 16% and 1% points is exact for a Gaussian tail and
        within 1% at the 0.1% point for an exponential one.
        """
        table, far, middle = _extended(PROBITS, self.probits, self.nodes), _UPPER[3:], len(_UPPER)
        for side in (table[middle - 1 :], table[middle - 1 :: -1]):
            centre, one, last = side[:3].tolist()
            inner, outer = one - centre, (last - one) / (PERCENT - 1)
            bend = (outer - inner) / PERCENT if abs(outer) > abs(inner) else 0
            side[3:] = last + (far - PERCENT) * (outer + bend * (far - 1))
        return table

    def quantile(self, probit: float) -> float:
        """Where the distribution, without its outliers, reaches Phi(probit)."""
        return float(np.interp(probit, PROBITS, self.quantiles))


def pooled_shape(below: Array, entries: Array) -> Shape:
    """The shape from the entries ``below`` each node, of the ``entries`` that can tell."""
    share = below / np.maximum(entries, TINY)
    usable = (entries > LEAST_COVER * entries.max()) & (np.minimum(share, 1 - share) > NEGLIGIBLE)
    nodes, probits = NODES[usable], special.ndtri(share[usable])
    if len(nodes) < 3:
        return Shape(PROBITS, PROBITS)
    # Different columns reach different nodes, so noise can break the order. Mend it outwards.
    middle = int(np.argmin(np.abs(nodes)))
    probits[middle:] = np.maximum.accumulate(probits[middle:])
    probits[middle::-1] = np.minimum.accumulate(probits[middle::-1])
    return Shape(nodes, probits + NEGLIGIBLE * nodes)
