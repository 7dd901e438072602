"""The measured shape of the response, pooled over columns after standardising each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._typing import Array, Index, Mask
from .columns import Columns

NODES = 2 * np.sinh(np.linspace(-4, 4, 57))
"""Standardised offline values: 0.3 widths apart in the core, and out to 55 widths."""
PROBITS = np.array([-6, -5, -4, -3.5, -3.09, -2.326, -1, 0, 1, 2.326, 3.09, 3.5, 4, 5, 6])


class Cumulative:
    """The distribution functions of the columns, from one running sum.

    Of very many rich columns only every few are taken: the band needs no more.
    """

    def __init__(self, columns: Columns) -> None:
        count, entries = len(columns.entries), columns.entries
        step = max(min(count // 128, int(entries.sum() / 50_000)), 1)
        self.rows = np.flatnonzero((np.arange(count) % step == 0) | (entries < 30))
        self.edges, self.stride = columns.y_edges, columns.fractions.shape[1]
        # Every column sums to one, so the running sum is the column's number plus its CDF.
        self.sums = columns.fractions[self.rows].cumsum()

    def quantiles(self, levels: Array) -> tuple[Array, Mask]:
        """The quantiles of ``rows``, and whether a column has all of them on the axis."""
        places = np.arange(len(self.rows))[:, None]
        targets, starts = places + levels, places * self.stride
        bins = np.searchsorted(self.sums, targets) - starts - 1
        inside = ((bins >= 0) & (bins < len(self.edges) - 1)).all(axis=1)
        bins = np.clip(bins, 0, len(self.edges) - 2)
        before, after = self.sums[starts + bins], self.sums[starts + bins + 1]
        part = np.clip((targets - before) / np.maximum(after - before, 1e-12), 0, 1)
        return self.edges[bins] + part * np.diff(self.edges)[bins], inside

    def at(self, rows: Index, y: Array) -> Array:
        """The CDF of each of some ``rows`` at its own row of ``y``."""
        places = np.searchsorted(self.rows, rows)[:, None]
        position = np.interp(y, self.edges, np.arange(len(self.edges)))
        bins = position.astype(np.intp)
        index = places * self.stride + bins
        before = self.sums[index]
        result: Array = before + (position - bins) * (self.sums[index + 1] - before) - places
        return result


def _extended(x: Array, known_x: Array, known_y: Array) -> Array:
    """Interpolate, and continue with unit slope outside."""
    inside = np.minimum(np.maximum(x, known_x[0]), known_x[-1])
    result: Array = np.interp(x, known_x, known_y) + (x - inside)
    return result


@dataclass(frozen=True)
class Shape:
    """A distribution of the standardised response, as the probit of its CDF at ``nodes``."""

    nodes: Array
    probits: Array

    def cdf(self, z: Array) -> Array:
        """The share of the events below ``z``, outliers included."""
        return special.ndtr(_extended(z, self.nodes, self.probits))

    @cached_property
    def robust(self) -> Array:
        """Quantiles at PROBITS. Those beyond 1% are extrapolated, so outliers do not move them.

        The parabola through the 50%, 16% and 1% points is exact for a Gaussian tail and
        within 1% at the 0.1% point for an exponential one.
        """
        table = _extended(PROBITS, self.probits, self.nodes)
        far = PROBITS[10:]
        for side in (table[7:], table[7::-1]):
            inner, outer = side[1] - side[0], (side[2] - side[1]) / 1.326
            bend = (outer - inner) / 2.326 if abs(outer) > abs(inner) else 0
            side[3:] = side[2] + (far - 2.326) * (outer + bend * (far - 1))
        return table

    def quantile(self, probit: float) -> float:
        """Where the distribution, without its outliers, reaches Phi(probit)."""
        return float(np.interp(probit, PROBITS, self.robust))

    def robust_cdf(self, z: Array) -> Array:
        """The inverse of ``quantile``, as a share."""
        result: Array = special.ndtr(np.interp(z, self.robust, PROBITS))
        return result


def pooled_shape(below: Array, entries: Array) -> Shape:
    """The shape from the entries ``below`` each node, of the ``entries`` that can tell."""
    share = below / np.maximum(entries, 1e-300)
    usable = (entries > 0.02 * entries.max()) & (share > 1e-9) & (share < 1 - 1e-9)
    nodes, probits = NODES[usable], special.ndtri(share[usable])
    if len(nodes) < 3:
        return Shape(PROBITS, PROBITS)
    # Different columns reach different nodes, so noise can break the order. Mend it outwards.
    middle = int(np.argmin(np.abs(nodes)))
    probits[middle:] = np.maximum.accumulate(probits[middle:])
    probits[middle::-1] = np.minimum.accumulate(probits[middle::-1])
    return Shape(nodes, probits + 1e-9 * nodes)
