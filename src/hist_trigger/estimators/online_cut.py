"""The trigger's cut on the online value: where it shows, how to undo a soft one, and its slope."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..binning import Counts
from ..messages import BOTH_ROLES, Message
from ..numerics import fit_polynomial
from .columns import FilledColumns, effective_entries, normalize_columns
from .options import Options

# On which axis the cut shows
NEAR_ONE_IN = 50  # the bins near the threshold are one in so many of those above it
UNCUT = 0.02  # with this share of their events just below it too, the spectrum goes on
EMPTY_BELOW = 1e-3  # a sharp cut has less than this share of its first whole bin below it
FULL_AT_ONCE = 0.6  # and that bin has more than this share of the next
CUT_ENTRIES = 50  # fewer events can make such an edge by chance
SWAPPED = Message("the axes look swapped", "name them with " + BOTH_ROLES, ": ")

# Undoing an online efficiency
OPEN = 0.5  # events are seen from where the online efficiency reaches this share of its top
LEAST_OPEN = 1e-3  # of that top; bounds the weight of a stray event where nothing should fire
MOST_STEPS = 32  # a trigger that opens gradually is followed in at most so many steps

# The slope of the spectrum
SLOPE_RESOLUTIONS = 3  # it is fitted over the range that shapes the turn-on,
SLOPE_EVENTS = 1000  # or further, for the events that measure it to a few percent,
SLOPE_COLUMNS = 4  # or for the columns that test a parabola
SLOPED = 3  # a slope or a curvature counts from so many errors
LEAST_KEPT = 1e-6  # keeps the density finite where nothing should fire


def has_events_below(counts: Counts, threshold: float) -> bool:
    """Whether the online spectrum goes on below the threshold's bin."""
    row = counts.row_of(threshold)
    near = max((len(counts.x_edges) - row) // NEAR_ONE_IN, 1)
    below = counts.row_sumw2[max(row - near, 0) : row].sum()
    above = counts.row_sumw2[row + 1 : row + 1 + near].sum()
    return bool(below > UNCUT * above)


def cut_is_offline(counts: Counts, threshold: float) -> bool:
    """Whether the sharp cut at the threshold shows on the offline axis and not the online one."""
    cut_bin = int(counts.y_edges.searchsorted(threshold, side="right"))
    if not 0 < cut_bin < len(counts.y_edges) - 2 or not has_events_below(counts, threshold):
        return False
    next_two = slice(cut_bin + 1, cut_bin + 3)
    below = counts.sumw2[:, :cut_bin].sum()
    first, second = counts.sumw2[:, next_two].sum(axis=0)
    entries = effective_entries(counts.sumw[:, next_two].sum(), first + second)
    sharp = below < EMPTY_BELOW * first and first > FULL_AT_ONCE * second
    return bool(sharp and entries > CUT_ENTRIES)


@dataclass(frozen=True)
class PlainCut:
    """The ``counts`` of all events from the online value ``start`` up, as after a hard cut."""

    counts: Counts
    threshold: float
    start: float
    kept: Array  # the share that fires in each online bin, from the threshold's up
    row_kept: Array  # what each row of the input was divided by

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
        places = np.maximum(self.counts.x_edges[-len(self.kept) - 1 : -1], self.threshold)
        steps = np.diff(self.kept, prepend=0)
        sizes = np.abs(steps)
        # Small steps are joined into groups of about equal size, each at its centre of gravity.
        progress = (np.cumsum(sizes) - sizes / 2) * MOST_STEPS // sizes.sum()
        _, groups = np.unique(progress, return_inverse=True)
        group_sizes = np.bincount(groups, sizes)
        moving = group_sizes > 0
        group_places = np.bincount(groups, sizes * places)[moving] / group_sizes[moving]
        return group_places, np.bincount(groups, steps)[moving].astype(float)

    def first_columns(self, columns: FilledColumns, resolution: float) -> "FirstColumns":
        """What the checks read of some of the ``columns`` of this cut."""
        undone = np.ones(len(columns.totals))
        return FirstColumns(columns, self.start, resolution, undone, self.start > self.threshold)


def plain_cut(counts: Counts, threshold: float, options: Options) -> PlainCut:
    """Divide the counts by the online efficiency, where that is well above zero."""
    first = counts.row_of(threshold)
    edges = np.maximum(counts.x_edges[first - 1 :], threshold)
    kept = options.kept(edges, counts.discrete)
    opened = int(np.argmax(kept >= OPEN * kept.max()))
    row_kept = np.pad(kept[opened:], (first + opened, 1), "edge")
    row_kept = np.maximum(row_kept, LEAST_OPEN * kept.max())
    # A bin that the threshold cuts is whole if the events go on below it.
    whole = opened == 0 and has_events_below(counts, threshold)
    start = float(counts.x_edges[first - 1] if whole else edges[opened])
    if (row_kept != 1).any():
        sumw = counts.sumw / row_kept[:, None]
        sumw2 = counts.sumw2 / row_kept[:, None] ** 2
        counts = replace(counts, sumw=sumw, sumw2=sumw2)
    return PlainCut(counts, threshold, start, kept, row_kept)


class Slope(NamedTuple):
    """The log density at the first column, its slope there and the slope's error."""

    log_density: float
    value: float
    error: float

    @property
    def significant(self) -> bool:
        return abs(self.value) > SLOPED * self.error


@dataclass(frozen=True)
class FirstColumns:
    """The online spectrum just above the cut."""

    columns: FilledColumns
    start: float  # the online value from which the estimator counts on having events
    resolution: float  # there, in online units
    kept: Array  # the online efficiency that is still in each column
    gradual: bool  # whether the trigger opens gradually

    @cached_property
    def densities(self) -> Array:
        """The online spectrum in each column, before the trigger has kept a share of it."""
        columns = self.columns
        return np.asarray(
            columns.totals / columns.filled_widths / np.maximum(self.kept, LEAST_KEPT)
        )

    def slope(self, skip: int = 0) -> Slope:
        """Fit the log density of the first columns, after some to ``skip``."""
        columns = self.columns
        reach = columns.edges[0] + SLOPE_RESOLUTIONS * self.resolution
        count = max(
            columns.centres.searchsorted(reach),
            columns.entries.cumsum().searchsorted(SLOPE_EVENTS),
            SLOPE_COLUMNS,
        )
        near = slice(skip, skip + count)
        x = columns.centres[near]
        entries = columns.entries[near]
        logs = np.log(self.densities[near])
        curve, influence = fit_polynomial(x, logs, entries, (1, 2), SLOPED)
        scatter = float(entries @ (logs - curve(x)) ** 2) / max(len(x) - 2, 1)
        variance = (curve.slope_basis(x[0]) @ influence) ** 2 @ (1 / entries) * max(scatter, 1)
        log_density = float(curve(columns.centres[0]))
        return Slope(log_density, float(curve.slope(x[0])), float(np.sqrt(variance)))
