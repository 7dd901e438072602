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

PERCENT = 2.326  # the probit of 99%
PERMILLE = 3.09  # the probit of 99.9%
# The probits of the tail quantiles that are extrapolated, not measured.
FAR_PROBITS = np.array([PERMILLE, 3.5, 4, 5, 6])
# The probits at which the quantiles of a shape are tabulated.
PROBITS = np.array([*-FAR_PROBITS[::-1], -PERCENT, -1, 0, 1, PERCENT, *FAR_PROBITS])
# The z at which the CDF is pooled: 0.3 apart in the core.
NODES = 2 * np.sinh(np.linspace(-4, 4, 57))

ENOUGH_COLUMNS = 128  # the band's fit skips columns beyond this number, which add only time
ENOUGH_ENTRIES = 50_000  # the effective events that must remain when columns are skipped
NEVER_SKIPPED = 30  # effective events; columns with fewer stay, as they mark where events run out
LEAST_COVER = 0.02  # the share of the events whose offline axis must reach a z for it to be used
NEGLIGIBLE = 1e-9  # a share of the events below this is rounding error
STRETCHES = 4  # the number of ranges of the online axis in which the shape is pooled
SHAPE_ENTRIES = 20_000  # the effective events that are pooled for the shape at each end of the band
FAR_OVERFLOW = 8  # in widths above the band: overflow from here is events with no offline value


class ColumnCDFs:
    """The CDF of the offline value in each column.

    Of many well filled columns, some are skipped.
    """

    def __init__(self, columns: Columns) -> None:
        entries = columns.entries
        step = max(min(len(entries) // ENOUGH_COLUMNS, int(entries.sum() / ENOUGH_ENTRIES)), 1)
        self.indices = np.flatnonzero(
            (np.arange(len(entries)) % step == 0) | (entries < NEVER_SKIPPED)
        )
        self.edges = columns.counts.y_edges
        self._bins_in_column = columns.sumw.shape[1]
        # Every column sums to one, so one running sum is each column's number plus its CDF.
        shares = columns.sumw[self.indices] * (1 / columns.totals)[self.indices, None]
        self._sums = shares.cumsum()

    def quantiles(self, levels: Array) -> tuple[Array, Mask]:
        """The quantiles of each column, and whether it has all of them on the axis."""
        numbers = np.arange(len(self.indices))[:, None]
        targets = numbers + levels
        starts = numbers * self._bins_in_column
        bins = self._sums.searchsorted(targets) - starts - 1
        on_axis = ((bins >= 0) & (bins < len(self.edges) - 1)).all(axis=1)
        bins = np.minimum(np.maximum(bins, 0), len(self.edges) - 2)
        before = self._sums[starts + bins]
        after = self._sums[starts + bins + 1]
        part = ((targets - before) / np.maximum(after - before, NEGLIGIBLE)).clip(0, 1)
        return self.edges[bins] + part * bin_widths(self.edges)[bins], on_axis

    def below(self, indices: Index, y: Array) -> Array:
        """The CDF of each of the columns with these ``indices`` at its own row of ``y``."""
        numbers = self.indices.searchsorted(indices)[:, None]
        position = np.interp(y, self.edges, np.arange(len(self.edges)))
        bins = position.astype(np.intp)
        places = numbers * self._bins_in_column + bins
        before = self._sums[places]
        after = self._sums[places + 1]
        return np.asarray(before + (position - bins) * (after - before) - numbers)


def _extended(x: Array, known_x: Array, known_y: Array) -> Array:
    """Interpolate, and continue with unit slope outside."""
    inside = np.minimum(np.maximum(x, known_x[0]), known_x[-1])
    return np.asarray(np.interp(x, known_x, known_y) + (x - inside))


def _far_quantiles(median: float, at_one_sigma: float, at_percent: float) -> Array:
    """The z at FAR_PROBITS on one side, from the parabola through the 50%, 16% and 1% points.

    That is exact for a Gaussian tail, and within 1% at the 0.1% point for an exponential one.
    A tail that is shorter than a Gaussian's goes on straight.
    """
    inner_slope = at_one_sigma - median
    outer_slope = (at_percent - at_one_sigma) / (PERCENT - 1)
    bend = (outer_slope - inner_slope) / PERCENT if abs(outer_slope) > abs(inner_slope) else 0
    slopes = outer_slope + bend * (FAR_PROBITS - 1)
    return np.asarray(at_percent + (FAR_PROBITS - PERCENT) * slopes)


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
        """The z at each of PROBITS.

        Those beyond 1% are extrapolated, so outliers do not move them.
        """
        far = len(FAR_PROBITS)
        table = _extended(PROBITS, self.probits, self.nodes)
        lowest, low, median, high, highest = table[far:-far].tolist()
        table[:far] = _far_quantiles(median, low, lowest)[::-1]
        table[-far:] = _far_quantiles(median, high, highest)
        return table

    def quantile(self, probit: float) -> float:
        """Where the distribution, without its outliers, reaches Phi(probit)."""
        return float(np.interp(probit, PROBITS, self.quantiles))


def _pooled_shape(below: Array, entries: Array) -> Shape:
    """The shape in the first online ranges, from their ``entries`` and those ``below`` each z."""
    count = int(entries.max(axis=1).cumsum().searchsorted(SHAPE_ENTRIES)) + 1
    entries = entries[:count].sum(axis=0)
    shares = below[:count].sum(axis=0) / np.maximum(entries, TINY)
    usable = (entries > LEAST_COVER * entries.max()) & (np.minimum(shares, 1 - shares) > NEGLIGIBLE)
    nodes = NODES[usable]
    if len(nodes) < 3:
        return Shape(PROBITS, PROBITS)  # a Gaussian
    probits = special.ndtri(shares[usable])
    # Different columns reach different nodes, so noise can break the order. Mend it outwards.
    middle = int(np.abs(nodes).argmin())
    probits[middle:] = np.maximum.accumulate(probits[middle:])
    probits[middle::-1] = np.minimum.accumulate(probits[middle::-1])
    return Shape(nodes, probits + NEGLIGIBLE * nodes)


@dataclass(frozen=True)
class Stretches:
    """The CDF of the standardised response z at NODES, in each of a few online ranges."""

    below: Array  # the entries below the node
    entries: Array  # the entries whose column has the node on the offline axis
    columns: Columns
    used: Index  # the columns that are pooled
    starts: Index  # where each stretch begins among those

    def first_shape(self) -> Shape:
        """The distribution of z in the online ranges nearest to the threshold."""
        return _pooled_shape(self.below, self.entries)

    def last_shape(self) -> Shape:
        """The distribution of z in the highest online ranges."""
        return _pooled_shape(self.below[::-1], self.entries[::-1])


def pool_columns(
    columns: Columns, cdfs: ColumnCDFs, used: Index, locations: Array, spreads: Array
) -> Stretches:
    """Standardise the ``used`` columns by their locations and spreads, and add them up."""
    edges = cdfs.edges
    far_below_top = used[locations + FAR_OVERFLOW * spreads < edges[-1]]
    overflow = columns.sumw[far_below_top, -1] / columns.totals[far_below_top]
    far_entries = columns.entries[far_below_top]
    without_value = overflow @ far_entries / max(far_entries.sum(), 1)

    y = locations[:, None] + spreads[:, None] * NODES
    shares = cdfs.below(used, y) / (1 - without_value)
    entries = columns.entries[used, None] * ((y >= edges[0]) & (y <= edges[-1]))
    starts = np.array(sorted({i * len(used) // STRETCHES for i in range(STRETCHES)}))
    below = np.add.reduceat(shares * entries, starts)
    return Stretches(below, np.add.reduceat(entries, starts), columns, used, starts)
