"""The trigger's cut on the online value: where it shows, how to undo a soft one, and its slope."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..binning import Counts
from ..messages import BOTH_ROLES, Message
from ..numerics import bin_widths, centres, first_true, fit_polynomial
from .columns import FilledColumns, effective_entries, normalize_columns
from .options import Opening, Options

# On which axis the cut shows
NEAR_ONE_IN = 50  # the bins near the threshold are one in so many of those above it
UNCUT = 0.02  # with this share of their events just below it too, the spectrum goes on
EMPTY_BELOW = 1e-3  # a sharp cut has less than this share of its first whole bin below it
FULL_AT_ONCE = 0.6  # and that bin has more than this share of the next
CUT_ENTRIES = 50  # fewer events can make such an edge by chance
SWAPPED = Message("the axes look swapped", "name them with " + BOTH_ROLES, ": ")

# A threshold inside the first bin that has events
NEXT_BINS = 3  # they say how many events that bin has if it is full
SURELY_FULL = 3  # errors by which it then has more than a cut would leave
NEARLY_FULL = 2 / 3  # of the way from there to a full bin
MOST_BEND = 0.1  # a steep spectrum in wide bins has this share more by itself

# Undoing an online efficiency
OPEN = 0.5  # events are seen from where the online efficiency reaches this share of its first level
LEAST_LEVEL = 0.02  # of its top; a lower level is hardly worth the noise of its large weights
FALL = 0.01  # of its top: a curve that falls by less is still a turn-on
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


def _is_full(counts: Counts, threshold: float) -> bool:
    """Whether a bin that the threshold cuts has the events of all its width, as in a scan.

    A straight line through the logarithm of the density in the next bins says how many those are.
    """
    row = counts.row_of(threshold)
    edges = counts.x_edges[row - 1 : row + NEXT_BINS + 1]
    sumw = counts.row_sumw[row : row + NEXT_BINS + 1]
    if len(edges) < NEXT_BINS + 2 or threshold <= edges[0] or not (sumw > 0).all():
        return False
    x = centres(edges) - centres(edges)[1:].mean()
    # These take the first bin's logarithm less that line's value there.
    factors = np.append(1, -1 / NEXT_BINS - x[0] * x[1:] / (x[1:] @ x[1:]))
    fullness = factors @ np.log(sumw / bin_widths(edges))
    error = np.sqrt(factors**2 @ (counts.row_sumw2[row : row + NEXT_BINS + 1] / sumw**2))
    if_cut = np.log((edges[1] - threshold) / (edges[1] - edges[0]))
    return bool(fullness - if_cut > max(-if_cut * NEARLY_FULL, SURELY_FULL * error, MOST_BEND))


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
    opening: Opening | None = None  # if the online efficiency was measured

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

    def as_met(self, places: Array, medians: Array) -> Array:
        """The ``places`` of the steps for offline bins with these online medians: equation 45."""
        if self.opening is None or not self.opening.beta:
            return np.broadcast_to(places, (len(medians), len(places)))
        beta = self.opening.beta
        return np.asarray((places - beta * (medians[:, None] + self.opening.offset)) / (1 - beta))

    def first_columns(self, columns: FilledColumns, resolution: float) -> "FirstColumns":
        """What the checks read of some of the ``columns`` of this cut."""
        return FirstColumns(columns, resolution, kept=np.ones(len(columns.totals)))


def _first_level(kept: Array) -> float:
    """The share at which the trigger first stops opening, which a prescale may keep low."""
    is_level = (np.diff(kept, append=0) <= 0) & (kept >= LEAST_LEVEL * kept.max())
    return float(kept[np.argmax(is_level)])


def first_fall(kept: Array) -> int:
    """The first bin in which a prescale takes back what the trigger has kept; else their number."""
    return first_true(kept < np.maximum.accumulate(kept) - FALL * kept.max())


def plain_cut(counts: Counts, threshold: float, options: Options) -> PlainCut:
    """Divide the counts by the online efficiency, where that is well above zero."""
    first = counts.row_of(threshold)
    edges = np.maximum(counts.x_edges[first - 1 :], threshold)
    kept = options.kept(edges)
    opening = options.online_efficiency if isinstance(options.online_efficiency, Opening) else None
    is_open = centres(edges) > opening.clean if opening else kept >= OPEN * _first_level(kept)
    opened = int(np.argmax(is_open))
    row_kept = np.concatenate([np.full(first + opened, kept[opened]), kept[opened:], kept[-1:]])
    row_kept = np.maximum(row_kept, LEAST_OPEN * kept.max())
    # A bin that the threshold cuts is whole if the events go on below it, or start at its edge.
    whole = opened == 0 and (has_events_below(counts, threshold) or _is_full(counts, threshold))
    start = float(counts.x_edges[first - 1] if whole else edges[opened])
    if (row_kept != 1).any():
        sumw = counts.sumw / row_kept[:, None]
        sumw2 = counts.sumw2 / row_kept[:, None] ** 2
        counts = replace(counts, sumw=sumw, sumw2=sumw2)
    return PlainCut(counts, threshold, start, kept, row_kept, opening)


class Slope(NamedTuple):
    """The slope of the log density at the first column, and its error."""

    value: float
    error: float

    @property
    def significant(self) -> bool:
        return abs(self.value) > SLOPED * self.error


@dataclass(frozen=True)
class FirstColumns:
    """The online spectrum just above the cut."""

    columns: FilledColumns
    resolution: float  # there, in online units
    kept: Array  # the online efficiency that is still in each column

    @cached_property
    def densities(self) -> Array:
        """The online spectrum in each column, before the trigger has kept a share of it."""
        columns = self.columns
        return np.asarray(
            columns.totals / columns.filled_widths / np.maximum(self.kept, LEAST_KEPT)
        )

    def slope(self) -> Slope:
        """Fit the log density of the first columns."""
        columns = self.columns
        reach = columns.edges[0] + SLOPE_RESOLUTIONS * self.resolution
        count = max(
            columns.centres.searchsorted(reach),
            columns.entries.cumsum().searchsorted(SLOPE_EVENTS),
            SLOPE_COLUMNS,
        )
        near = slice(count)
        x = columns.centres[near]
        entries = columns.entries[near]
        logs = np.log(self.densities[near])
        curve, influence = fit_polynomial(x, logs, entries, (1, 2), SLOPED)
        scatter = float(entries @ (logs - curve(x)) ** 2) / max(len(x) - 2, 1)
        variance = (curve.slope_basis(x[0]) @ influence) ** 2 @ (1 / entries) * max(scatter, 1)
        return Slope(float(curve.slope(x[0])), float(np.sqrt(variance)))
