"""On which axis the counts show the trigger's sharp cut."""

import numpy as np

from ..binning import Counts
from .columns import effective_entries

NEAR = 50  # the bins near the threshold are one in so many of those above it
UNCUT = 0.02  # with this share of their events just below it too, the spectrum goes on
EMPTY, FULL = 1e-3, 0.6  # a sharp cut has this much below its first bin, and in it against the next
CUT_ENTRIES = 50  # fewer events can make such an edge by chance
SWAPPED = "the axes look swapped: name them with online= and offline="


def has_events_below(counts: Counts, threshold: float) -> bool:
    """Whether the online spectrum goes on below the threshold's bin."""
    row, sumw2 = counts.row_of(threshold), counts.row_sums[1]
    bins = max((len(counts.x_edges) - row) // NEAR, 1)
    return bool(sumw2[max(row - bins, 0) : row].sum() > UNCUT * sumw2[row + 1 :][:bins].sum())


def cut_is_offline(counts: Counts, threshold: float) -> bool:
    """Whether the sharp cut at the threshold shows on the offline axis and not the online one."""
    j = int(np.searchsorted(counts.y_edges, threshold, side="right"))
    if not 0 < j < len(counts.y_edges) - 2 or not has_events_below(counts, threshold):
        return False
    below, (first, second) = counts.sumw2[:, :j].sum(), counts.sumw2[:, j + 1 : j + 3].sum(axis=0)
    entries = effective_entries(counts.sumw[:, j + 1 : j + 3].sum(), first + second)
    return bool(below < EMPTY * first and first > FULL * second and entries > CUT_ENTRIES)
