"""Undo a trigger's online efficiency, so that the estimators see a plain cut."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._typing import Array
from ..binning import Counts
from ..response.columns import FilledColumns, normalize_columns
from ..response.cut import has_events_below
from .options import Options

OPEN = 0.5  # events are seen from where the online efficiency reaches this share of its top
LEAST_KEPT = 1e-3  # of that top; bounds the weight of a stray event where nothing should fire
STEPS = 32  # a trigger that opens gradually is followed in at most so many steps


@dataclass(frozen=True)
class PlainCut:
    """The ``counts`` of all events from the online value ``start`` up."""

    counts: Counts
    threshold: float
    start: float
    kept: Array  # the share that fires in each online bin, from the threshold's up
    row_weights: Array  # what each row of the input was divided by

    @cached_property
    def columns(self) -> FilledColumns:
        return normalize_columns(self.counts, self.start)

    @property
    def level(self) -> float:
        """The efficiency on the plateau."""
        return float(self.kept.max())

    @property
    def is_whole_trigger(self) -> bool:
        """Whether the trigger is this cut, but for a prescale."""
        return self.start == self.threshold and not np.ptp(self.kept)

    def steps(self) -> tuple[Array, Array]:
        """The online values at which the share that fires changes, and by how much."""
        if self.is_whole_trigger:  # the events may start above the stated threshold
            return self.columns.edges[:1], self.kept[:1]
        cuts = np.maximum(self.counts.x_edges[-len(self.kept) - 1 : -1], self.threshold)
        sizes = np.abs(steps := np.diff(self.kept, prepend=0))
        groups = np.unique(
            (np.cumsum(sizes) - sizes / 2) * STEPS // sizes.sum(), return_inverse=True
        )[1]
        size, moment, step = (np.bincount(groups, a) for a in (sizes, sizes * cuts, steps))
        return moment[size > 0] / size[size > 0], step[size > 0].astype(float)


def plain_cut(counts: Counts, threshold: float, options: Options) -> PlainCut:
    """Divide the counts by the online efficiency, where that is well above zero."""
    first = counts.row_of(threshold)
    edges = np.maximum(counts.x_edges[first - 1 :], threshold)
    kept = options.kept(edges, counts.discrete)
    opened = int(np.argmax(kept >= OPEN * kept.max()))
    rows = np.maximum(np.pad(kept[opened:], (first + opened, 1), "edge"), LEAST_KEPT * kept.max())
    # A bin that the threshold cuts is whole if the events go on below it.
    uncut = opened == 0 and has_events_below(counts, threshold)
    start = float(counts.x_edges[first - 1] if uncut else edges[opened])
    if (rows != 1).any():
        sumw, sumw2 = counts.sumw / rows[:, None], counts.sumw2 / rows[:, None] ** 2
        counts = replace(counts, sumw=sumw, sumw2=sumw2)
    return PlainCut(counts, threshold, start, kept, rows)
