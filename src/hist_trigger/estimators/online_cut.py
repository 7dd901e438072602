"""The trigger's cut on the online value: where it shows, how to undo a soft one, and its slope.

A column is one online bin of the histogram, or several merged ones.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..binning import Counts
from ..messages import BOTH_ROLES, Message
from ..numerics import bin_widths, centres, first_true, fit_polynomial
from ..significance import EVIDENCE
from .columns import FilledColumns, effective_entries, normalize_columns
from .options import Opening, Options

# On which axis the cut shows
NEAR_SHARE = 0.02  # the share of the bins above the threshold that counts as near to it
UNCUT = 0.02  # a spectrum goes on below the threshold if it keeps this share of its density there
EMPTY_BELOW = 1e-3  # below a sharp offline cut lies less than this share of the first full bin
FULL_AT_ONCE = 0.6  # above a sharp offline cut, the first full bin has this share of the next
CUT_ENTRIES = 50  # the effective events needed to claim a sharp cut; fewer can fake one by chance
SWAPPED = Message("the axes look swapped", "name them with " + BOTH_ROLES, ": ")

# A threshold inside the first bin that has events
NEXT_BINS = 3  # the bins above the threshold's bin that predict its content if nothing is cut
NEARLY_FULL = 2 / 3  # the bin is uncut from this share of the way from cut to full content
MOST_BEND = 0.1  # the excess of ln(content) that a steep spectrum in wide bins can give by itself

# Undoing an online efficiency

# Events are used from where the online efficiency reaches this share of its first plateau.
OPEN = 0.5
LEAST_LEVEL = 0.02  # of the highest online efficiency: a lower plateau is too noisy to be undone
FALL = 0.01  # an efficiency that drops by less than this share of its top is still a turn-on
LEAST_OPEN = 1e-3  # of the highest online efficiency: a floor that bounds a stray event's weight
MOST_STEPS = 32  # a gradual online efficiency is approximated by at most this many sharp steps

# The slope of the spectrum
SLOPE_RESOLUTIONS = 3  # the least range of the slope's fit, which is what shapes the turn-on
# The least effective events in the slope's fit, which give the slope to a few percent.
SLOPE_EVENTS = 1000
SLOPE_COLUMNS = 4  # the least columns in the slope's fit: enough to test a parabola
LEAST_KEPT = 1e-6  # a floor on the online efficiency, which keeps the corrected density finite


def has_events_below(counts: Counts, threshold: float) -> bool:
    """Whether the online spectrum goes on below the threshold's bin."""
    row = counts.row_of(threshold)
    near = max(int(NEAR_SHARE * (len(counts.x_edges) - row)), 1)
    below = counts.row_sumw2[max(row - near, 0) : row].sum()
    above = counts.row_sumw2[row + 1 : row + 1 + near].sum()
    return bool(below > UNCUT * above)


def _is_full(counts: Counts, threshold: float) -> bool:
    """Whether the bin that holds the threshold also has events below it, as for an emulated cut.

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
    return bool(fullness - if_cut > max(-if_cut * NEARLY_FULL, EVIDENCE * error, MOST_BEND))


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
    """The ``counts`` with any online efficiency undone, as after a hard cut at ``start``."""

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
        """Whether the real trigger is just this hard cut, apart from a constant prescale."""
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
        """Where offline bins with these online ``medians`` meet steps at ``places``.

        This is equation 45, for a trigger that did not see the recorded online value.
        """
        if self.opening is None or not self.opening.beta:
            return np.broadcast_to(places, (len(medians), len(places)))
        beta = self.opening.beta
        return np.asarray((places - beta * (medians[:, None] + self.opening.offset)) / (1 - beta))


def _first_level(kept: Array) -> float:
    """The first plateau of an online efficiency ``kept``, which a prescale may hold low."""
    is_level = (np.diff(kept, append=0) <= 0) & (kept >= LEAST_LEVEL * kept.max())
    return float(kept[np.argmax(is_level)])


def first_fall(kept: Array) -> int:
    """The first bin in which an efficiency has dropped below its top; if none, its length."""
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
    """The logarithmic slope d ln N / dx of the online spectrum at the cut, and its error."""

    value: float
    error: float

    @property
    def significant(self) -> bool:
        return abs(self.value) > EVIDENCE * self.error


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
        """Fit d ln N / dx of the online spectrum N at the cut."""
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
        curve, influence = fit_polynomial(x, logs, entries, (1, 2), EVIDENCE)
        scatter = float(entries @ (logs - curve(x)) ** 2) / max(len(x) - 2, 1)
        variance = (curve.slope_basis(x[0]) @ influence) ** 2 @ (1 / entries) * max(scatter, 1)
        return Slope(float(curve.slope(x[0])), float(np.sqrt(variance)))
