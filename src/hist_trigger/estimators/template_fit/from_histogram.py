"""The shape of a band from a histogram without a cut, such as a simulation.

Each offline bin takes the template's own distribution there, whatever its form. Where the template
has few events, its neighbouring bins are moved along the band, scaled to its width and added.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from ..._typing import Array, Index
from ...binning import Counts
from ...messages import Message, option
from ...numerics import TINY, bin_widths, centres, group_sums, normal_density
from ..columns import effective_entries
from .shape import ANGLES, BandShape, Z, tabulated

RUN_ENTRIES = 30  # offline bins are merged into runs with so many events, which give a width
LEAST_RUNS = 3  # for the slope of the band, and one more
CORE = 2.5  # a run's median and width come from the probits within this
SHAPE_ENTRIES = 1000  # a bin takes in its neighbours until it has these: a 2% tail is then seen
SMOOTHING = 0.1  # of the table, in its angle: a fifth of a width, which evens out single events

ABRUPT = 0.25  # a spectrum is cut if its first bins hold this share of the density just above
LEAST_SPREAD = 1e-3  # the variance of a run's probits; with less they give no slope, and no width
STRAY = 1e-3  # the share of events that may lie below such a cut
HIDDEN = 2.5  # a cut within so many widths below the threshold hides part of the turn-on
NEAR_ZERO = 0.5  # below this share of the threshold, the spectrum's end is the band's own


class _Runs(NamedTuple):
    """Runs of offline bins, with the Gaussian that is most like the core of each."""

    y: Array
    entries: Array
    medians: Array
    widths: Array


def _merged_bounds(entries: Array) -> Index:
    before = np.append(0, np.cumsum(entries))
    bounds = [0]
    while before[-1] - before[bounds[-1]] >= RUN_ENTRIES:
        bounds.append(int(before.searchsorted(before[bounds[-1]] + RUN_ENTRIES)))
    return np.array(bounds)


def _cdfs(sumw: Array) -> Array:
    """By offline bin, the share below each online edge."""
    below = np.maximum.accumulate(np.maximum(sumw.cumsum(axis=0), 0), axis=0)
    return np.asarray((below[:-1] / np.maximum(below[-1], TINY)).T)


@dataclass(frozen=True)
class HistogramTemplate:
    """An uncut histogram, as a template."""

    counts: Counts

    @cached_property
    def _entries(self) -> Array:
        sums = (self.counts.sumw, self.counts.sumw2)
        return effective_entries(*(cells[:, 1:-1].sum(axis=0) for cells in sums))

    @cached_property
    def _cdfs(self) -> Array:
        return _cdfs(self.counts.sumw[:, 1:-1])

    @cached_property
    def _runs(self) -> _Runs:
        """A straight line of x against the probit works even if the axis holds only one side."""
        counts = self.counts
        bounds = _merged_bounds(self._entries)
        if len(bounds) <= LEAST_RUNS:
            raise ValueError(self._too_small())
        entries = group_sums(self._entries, bounds)
        y = group_sums(self._entries * centres(counts.y_edges), bounds) / entries
        probits = tabulated(_cdfs(group_sums(counts.sumw[:, 1:-1], bounds)))
        spans = np.gradient(counts.x_edges)
        weights = normal_density(probits) ** 2 * spans * (np.abs(probits) < CORE)

        def mean(values: Array) -> Array:
            return np.asarray((weights * values).sum(axis=1) / (weights.sum(axis=1) + TINY))

        mean_x = mean(counts.x_edges)
        mean_probit = mean(probits)
        offsets = probits - mean_probit[:, None]
        variances = mean(offsets**2)
        known = variances > LEAST_SPREAD
        if known.sum() < LEAST_RUNS:
            raise ValueError(self._too_small())
        widths = mean(offsets * counts.x_edges)[known] / variances[known]
        return _Runs(y[known], entries[known], mean_x[known] - widths * mean_probit[known], widths)

    def _too_small(self) -> Message:
        cause = (
            f"the template's {self._entries.sum():.0f} events show the band's width in fewer than "
            f"{LEAST_RUNS} of its offline bins"
        )
        return Message(cause, "give it more events, or finer bins that hold the band")

    def _local_band(self, y: float) -> tuple[Polynomial, Polynomial]:
        """The median and the width as lines in the distance from ``y``, by the nearest runs."""
        runs = self._runs
        nearest = np.argsort(np.abs(runs.y - y))
        enough = int(runs.entries[nearest].cumsum().searchsorted(SHAPE_ENTRIES)) + 1
        near = nearest[: max(enough, LEAST_RUNS)]
        distances = runs.y[near] - y
        precisions = np.sqrt(runs.entries[near]) / runs.widths[near]
        median = Polynomial.fit(distances, runs.medians[near], 1, w=precisions)
        width = Polynomial.fit(distances, runs.widths[near], 1, w=np.sqrt(runs.entries[near]))
        return median, width

    def _below(self, bins: Index, x: Array) -> Array:
        """The CDF of each of the ``bins`` at its own row of ``x``, between the online edges."""
        edges = self.counts.x_edges
        position = np.interp(x, edges, np.arange(len(edges)))
        step = np.minimum(position.astype(np.intp), len(edges) - 2)
        low = self._cdfs[bins[:, None], step]
        return np.asarray(low + (position - step) * (self._cdfs[bins[:, None], step + 1] - low))

    def _one_bin(self, low: float, high: float) -> tuple[float, float, Array, float]:
        """The median, the width, the CDF at Z and its events, between two offline edges."""
        edges = self.counts.y_edges
        middle = (low + high) / 2
        median_at, width_at = self._local_band(middle)
        least_width = self._runs.widths.min()

        # How far each of the template's bins must move to lie inside this one.
        slack = np.maximum(high - low - bin_widths(edges), 0) / 2
        distances = centres(edges) - np.clip(centres(edges), middle - slack, middle + slack)
        nearest = np.argsort(np.abs(distances), kind="stable")
        enough = int(self._entries[nearest].cumsum().searchsorted(SHAPE_ENTRIES))
        reach = np.abs(distances[nearest[min(enough, len(nearest) - 1)]])
        (bins,) = ((np.abs(distances) <= reach) & (self._entries > 0)).nonzero()

        widths = np.maximum(width_at(distances[bins, None]), least_width)
        x = median_at(distances[bins, None]) + widths * Z
        cdfs = self._below(bins, x)
        # Beyond the online axis, the flow's events are taken to lie in a Gaussian tail.
        beyond = (x - np.clip(x, self.counts.x_edges[0], self.counts.x_edges[-1])) / widths
        cdfs = np.where(beyond == 0, cdfs, special.ndtr(special.ndtri(cdfs) + beyond))
        entries = self._entries[bins]
        width = max(width_at(0), least_width)
        return median_at(0), width, entries @ cdfs / entries.sum(), float(entries.sum())

    def shape_on(self, edges: Array) -> BandShape:
        from scipy.ndimage import gaussian_filter1d

        parts = [self._one_bin(low, high) for low, high in itertools.pairwise(edges)]
        medians, widths, cdfs, entries = (np.array(part) for part in zip(*parts, strict=True))
        cdfs = gaussian_filter1d(cdfs, SMOOTHING / (ANGLES[1] - ANGLES[0]), axis=1, mode="nearest")
        filled = np.flatnonzero(self._entries)
        y = centres(edges)
        known = (y > self.counts.y_edges[filled[0]]) & (y < self.counts.y_edges[filled[-1] + 1])
        inside = (y >= self._runs.y[0]) & (y <= self._runs.y[-1])
        below = np.append(0, np.cumsum(self._entries))
        counted = np.diff(np.interp(edges, self.counts.y_edges, below))
        return BandShape(medians, widths, tabulated(cdfs), known, inside, entries, counted=counted)

    def require_turn_on(self, threshold: float) -> None:
        """Refuse a template whose band stays clear of the threshold."""
        runs = self._runs
        low = np.min(runs.medians - runs.widths)
        high = np.max(runs.medians + runs.widths)
        if not low < threshold < high:
            cause = option("template") + (
                f" has a band from online {low:.6g} to {high:.6g}, which does not cross the "
                f"threshold {threshold:g}"
            )
            remedy = "give it the data's units, and an offline range that holds the turn-on"
            raise ValueError(Message(cause, remedy))

    def require_uncut(self, threshold: float) -> None:
        """Refuse a template whose online values start abruptly at or near the threshold."""
        counts = self.counts
        events = np.maximum(counts.sumw[:, 1:-1].sum(axis=1), 0)
        first = int(events.cumsum().searchsorted(STRAY * events.sum()))
        if not 0 < first < len(events) - 3:  # the underflow holds what lies below the axis
            return
        start = counts.x_edges[first - 1]
        runs = self._runs
        width = runs.widths[np.abs(runs.medians - threshold).argmin()]
        lowest = threshold - HIDDEN * width
        if threshold > 0:
            lowest = max(lowest, NEAR_ZERO * threshold)
        # The first bin may be cut itself, so the second shows whether the start is abrupt.
        densities = events[first:-1] / bin_widths(counts.x_edges)[first - 1 :]
        within_width = max(int(counts.x_edges[first:].searchsorted(start + 2 * width)), 3)
        abrupt = densities[:2].max() > ABRUPT * densities[:within_width].max()
        if start > lowest and abrupt:
            cause = option("template") + (
                f" has no events below online {start:.6g}, so it is cut itself, and does not show "
                f"the part of the band that the threshold {threshold:g} hides"
            )
            remedy = "fill it with all events, whether they fire or not; or measure it with "
            raise ValueError(Message(cause, remedy + option("spectrum", "auto") + " and pass that"))
