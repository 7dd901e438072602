"""The triggered events as the truncated fit sees them: online cells in runs of offline bins."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._typing import Array, Index
from ...numerics import group_sums
from ...response.columns import MERGED, Columns, effective_entries


@dataclass(frozen=True)
class Sample:
    """Sums by online column and offline bin. A last row holds all beyond the last online edge.

    If those events were not all recorded, the row is empty and the sample is ``closed``: it is
    then truncated at the top too.
    """

    x_edges: Array
    y_edges: Array
    rows: Index  # the bounds of the columns in the counts
    sumw: Array
    sumw2: Array
    closed: bool

    @cached_property
    def entries(self) -> Array:
        """The effective number of events in each offline bin."""
        return effective_entries(self.sumw.sum(axis=0), self.sumw2.sum(axis=0))

    def cells(self, bounds: Index, cuts: Index) -> Array:
        """Both sums for each run of offline bins, between its own ``cuts`` and beyond the last."""
        sums = np.array([group_sums(a, bounds).T for a in (self.sumw, self.sumw2)])
        below = np.pad(np.cumsum(sums, axis=2), [(0, 0), (0, 0), (1, 0)])
        return np.diff(np.take_along_axis(below, cuts[None], axis=2), append=below[..., -1:])


def truncated_sample(columns: Columns) -> Sample:
    """Take the online overflow as part of the data, if the columns lead up to it."""
    counts, end = columns.counts, columns.rows[-1]
    beyond = counts.row_sums[:, end:-1].sum(axis=1)
    closed = not counts.row_sums[1, -1] > 0 or bool(effective_entries(*beyond) >= MERGED)
    # The data may end inside the last column, so a closed sample leaves that out.
    count = len(columns.totals) - closed
    sumw, sumw2 = (
        np.vstack([own[:count], every[end:].sum(axis=0) * (not closed)])[:, 1:-1]
        for own, every in ((columns.sumw, counts.sumw), (columns.sumw2, counts.sumw2))
    )
    rows = np.append(columns.rows[: count + 1], len(counts.sumw))
    return Sample(columns.edges[: count + 1], counts.y_edges, rows, sumw, sumw2, closed)
