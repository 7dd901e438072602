"""The multinomial likelihood of each offline bin's online values, given that they fired."""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array, Index
from ..chi_square import COUNTED, WORST_CELL
from .model import Model, Nodes
from .sample import Sample

# Cells end near these z: 0.4 apart in the core, wider in the tails, and lumped beyond.
CELL_EDGES = np.array(
    [-9, -7, -5.5, -4.5, -3.7, -3.1, *np.linspace(-2.6, 3, 15), 3.5, 4.2, 5.5],
)
OUTLIERS, LEAST = 1e-6, 1e-14  # floors on a cell's probability, relative and absolute
BEYOND_REACH = 0.003  # the fit cannot see the shares beyond the model, so they are held to this


@dataclass(frozen=True)
class Point:
    """The likelihood at some parameters, on the scale of a chi-square."""

    parameters: Array
    value: float
    gradient: Array  # half of it
    information: Array  # half the expected Hessian
    scores: Array  # the derivatives of each cell's log probability
    expected: Array


class Likelihood:
    """For the runs of offline bins between ``bounds``, cut into cells about ``start``."""

    def __init__(self, sample: Sample, model: Model, bounds: Index, nodes: Nodes, start: Array):
        self.model, self.bounds, self.nodes, edges = model, bounds, nodes, model.u(sample.x_edges)
        m, s = (a.mean(axis=1, keepdims=True) for a in model.place(start, nodes))
        cuts = np.interp(m + s * CELL_EDGES, edges, np.arange(len(edges))).round().astype(np.intp)
        self.cuts = np.pad(cuts, [(0, 0), (1, 1)], constant_values=(0, len(edges) - 1))
        self.u, self.closed = edges[self.cuts], sample.closed
        self.exists = np.diff(self.cuts, append=len(edges) - sample.closed) > 0
        sumw, self.sumw2 = sample.cells(bounds, self.cuts)
        totals, squares = sumw.sum(axis=1, keepdims=True), self.sumw2.sum(axis=1, keepdims=True)
        self.per_weight = np.divide(
            totals, squares, out=0 * totals, where=(totals > 0) & (squares > 0)
        )
        self.events = sumw * self.per_weight

    def __call__(self, parameters: Array) -> Point:
        below, slopes = self.model.below(parameters, self.u, self.nodes)
        p = np.maximum(np.diff(below, append=1), 0) * self.exists
        p += OUTLIERS * p.sum(axis=1, keepdims=True) + LEAST
        passing = (p * self.exists).sum(axis=1, keepdims=True)
        slopes = np.diff(slopes, axis=1, append=0) * self.exists[..., None]
        scores = slopes / p[..., None] - (slopes.sum(axis=1) / passing)[:, None]
        scores = scores.reshape(-1, len(parameters))
        expected = self.events.sum(axis=1, keepdims=True) * self.exists * p / passing
        unseen, by_all = self.model.beyond_reach(parameters, self.closed)
        return Point(
            parameters,
            unseen @ unseen / BEYOND_REACH**2 - 2 * np.sum(self.events * np.log(p / passing)),
            unseen @ by_all / BEYOND_REACH**2 - self.events.ravel() @ scores,
            by_all.T @ by_all / BEYOND_REACH**2 + scores.T * expected.ravel() @ scores,
            scores,
            expected,
        )

    def chi_square(self, point: Point) -> tuple[float, int]:
        """Pearson's, and its degrees of freedom before the fit."""
        # Weights that change from cell to cell make some noisier than their run's average.
        extra = self.sumw2 * self.per_weight**2 - self.events
        used = point.expected > COUNTED
        variances = np.maximum(point.expected + extra, point.expected / COUNTED)[used]
        terms = (self.events - point.expected)[used] ** 2 / variances
        return float(np.minimum(terms, WORST_CELL).sum()), int(used.sum() - used.any(axis=1).sum())
