"""The shape of a band from a histogram without a cut, such as a simulation.

Each offline bin takes the template's own distribution there, whatever its form. Where the template
has few events, its neighbouring bins are moved along the band, scaled to its width and added.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from ..._typing import Array, Index
from ...binning import Counts
from ...curves.curve import ROUNDING
from ...messages import Message, option
from ...numerics import TINY, bin_widths, centres, group_bounds, group_sums, normal_density
from ...significance import EVIDENCE
from ..columns import effective_entries
from ..trigger.steps import BINS_BESIDE, largest_step
from ..trigger.window import filled_bins
from ..truncation.scales import CLEAR, LEAST_MERGED_BINS, TOO_FAR, MergedBins, online_cdfs
from .shape import ANGLES, BandShape, Z, tabulated

BIN_ENTRIES = 30  # offline bins are merged until they have this many events, which give a width
CORE = 2.5  # in sigma: a merged bin's median and width are fitted to this central part of its CDF
# A bin takes in neighbours until it has this many events, which show a 2% tail.
SHAPE_ENTRIES = 1000
SMOOTHING = 0.1  # the table is smoothed over this range of a, a fifth of a width, against noise

ABRUPT = 0.25  # a template is cut if its first bins have this share of the density just above them
# The variance that a bin's probits need in order to give a slope, and so a width.
LEAST_SPREAD = 1e-3
STRAY = 1e-3  # the share of a template's events that may lie below a cut without hiding it
# In widths below the threshold: a template that is cut above this hides part of the rise.
HIDDEN = 2.5
NEAR_ZERO = 0.5  # a spectrum that starts below this share of the threshold is not taken as cut
THINNED = 0.3  # a template may be cut if its density falls to this share below the threshold
THINNING_PARTS = 5  # that density is taken in this many ranges, each about one width long
MOST_BEND = 0.4  # in widths: a band that ends further above its line was lifted by a cut


@dataclass(frozen=True)
class HistogramTemplate:
    """A template from a histogram without a cut, such as a simulation."""

    counts: Counts

    @cached_property
    def _entries(self) -> Array:
        sums = (self.counts.sumw, self.counts.sumw2)
        return effective_entries(*(cells[:, 1:-1].sum(axis=0) for cells in sums))

    @cached_property
    def _cdfs(self) -> Array:
        return online_cdfs(self.counts.sumw[:, 1:-1])

    @cached_property
    def _merged(self) -> MergedBins:
        """The online median and width in merged offline bins.

        They come from a straight line of x against the probit, which works even if the axis holds
        only one side of the band.
        """
        counts = self.counts
        bounds = group_bounds(self._entries, BIN_ENTRIES)
        if len(bounds) <= LEAST_MERGED_BINS:
            raise ValueError(self._too_small())
        entries = group_sums(self._entries, bounds)
        y = group_sums(self._entries * centres(counts.y_edges), bounds) / entries
        probits = tabulated(online_cdfs(group_sums(counts.sumw[:, 1:-1], bounds)))
        spans = np.gradient(counts.x_edges)
        weights = normal_density(probits) ** 2 * spans * (np.abs(probits) < CORE)

        def mean(values: Array) -> Array:
            return np.asarray((weights * values).sum(axis=1) / (weights.sum(axis=1) + TINY))

        mean_x = mean(counts.x_edges)
        mean_probit = mean(probits)
        offsets = probits - mean_probit[:, None]
        variances = mean(offsets**2)
        known = variances > LEAST_SPREAD
        if known.sum() < LEAST_MERGED_BINS:
            raise ValueError(self._too_small())
        widths = mean(offsets * counts.x_edges)[known] / variances[known]
        return MergedBins(
            y[known], entries[known], mean_x[known] - widths * mean_probit[known], widths
        )

    def _too_small(self) -> Message:
        """The message for a template that has too few events or bins."""
        cause = (
            f"the template's {self._entries.sum():.0f} events show the band's width in fewer than "
            f"{LEAST_MERGED_BINS} of its offline bins"
        )
        return Message(cause, "give it more events, or finer bins that hold the band")

    def _local_band(self, y: float) -> tuple[Polynomial, Polynomial]:
        """The median and the width as lines in the distance from ``y``, from the nearest bins."""
        merged = self._merged
        nearest = np.argsort(np.abs(merged.y - y))
        enough = int(merged.entries[nearest].cumsum().searchsorted(SHAPE_ENTRIES)) + 1
        near = nearest[: max(enough, LEAST_MERGED_BINS)]
        distances = merged.y[near] - y
        precisions = np.sqrt(merged.entries[near]) / merged.widths[near]
        median = Polynomial.fit(distances, merged.medians[near], 1, w=precisions)
        width = Polynomial.fit(distances, merged.widths[near], 1, w=np.sqrt(merged.entries[near]))
        return median, width

    def _below(self, bins: Index, x: Array) -> Array:
        """The CDF of each of the ``bins`` at its own row of ``x``, between the online edges."""
        edges = self.counts.x_edges
        position = np.interp(x, edges, np.arange(len(edges)))
        step = np.minimum(position.astype(np.intp), len(edges) - 2)
        low = self._cdfs[bins[:, None], step]
        return np.asarray(low + (position - step) * (self._cdfs[bins[:, None], step + 1] - low))

    def _one_bin(self, low: float, high: float) -> tuple[float, float, Array, float]:
        """The online median, width, CDF at Z and effective events between two offline edges."""
        edges = self.counts.y_edges
        middle = (low + high) / 2
        median_at, width_at = self._local_band(middle)
        least_width = self._merged.widths.min()

        # How far each of the template's bins must move to lie inside this one.
        slack = np.maximum(high - low - bin_widths(edges), 0) / 2
        distances = centres(edges) - np.clip(centres(edges), middle - slack, middle + slack)
        nearest = np.argsort(np.abs(distances), kind="stable")
        enough = int(self._entries[nearest].cumsum().searchsorted(SHAPE_ENTRIES))
        reach = np.abs(distances[nearest[min(enough, len(nearest) - 1)]])
        reach += ROUNDING * (high - low)  # equally far bins on both sides enter together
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
        """The template's table in the offline bins between ``edges``."""
        from scipy.ndimage import gaussian_filter1d

        parts = [self._one_bin(low, high) for low, high in itertools.pairwise(edges)]
        medians, widths, cdfs, entries = (np.array(part) for part in zip(*parts, strict=True))
        cdfs = gaussian_filter1d(cdfs, SMOOTHING / (ANGLES[1] - ANGLES[0]), axis=1, mode="nearest")
        filled = np.flatnonzero(self._entries)
        y = centres(edges)
        known = (y > self.counts.y_edges[filled[0]]) & (y < self.counts.y_edges[filled[-1] + 1])
        slack = ROUNDING * bin_widths(edges)
        inside = (y >= self._merged.y[0] - slack) & (y <= self._merged.y[-1] + slack)
        below = np.append(0, np.cumsum(self._entries))
        counted = np.diff(np.interp(edges, self.counts.y_edges, below))
        return BandShape(medians, widths, tabulated(cdfs), known, inside, entries, counted=counted)

    def require_turn_on(self, threshold: float) -> None:
        """Refuse a template whose band stays clear of the threshold."""
        merged = self._merged
        low = np.min(merged.medians - merged.widths)
        high = np.max(merged.medians + merged.widths)
        if not low < threshold < high:
            cause = option("template") + (
                f" has a band from online {low:.6g} to {high:.6g}, which does not cross the "
                f"threshold {threshold:g}"
            )
            remedy = "give it the data's units, and an offline range that holds the turn-on"
            raise ValueError(Message(cause, remedy))

    def _hard_cut(self, lowest: float, width: float) -> float | None:
        """Where the online values start, if they do so with a hard cut above ``lowest``."""
        counts = self.counts
        events = np.maximum(counts.sumw[:, 1:-1].sum(axis=1), 0)
        first = int(events.cumsum().searchsorted(STRAY * events.sum()))
        if not 0 < first < len(events) - 3:  # the underflow holds what lies below the axis
            return None
        start = counts.x_edges[first - 1]
        # The first bin may be cut itself, so the second shows whether the start is abrupt.
        densities = events[first:-1] / bin_widths(counts.x_edges)[first - 1 :]
        within_width = max(int(counts.x_edges[first:].searchsorted(start + 2 * width)), 3)
        abrupt = densities[:2].max() > ABRUPT * densities[:within_width].max()
        return float(start) if start > lowest and abrupt else None

    def _steps_up(self, lowest: float, highest: float) -> bool:
        """Whether the online spectrum steps up in this range, as above a pass-through."""
        edges, sumw, sumw2, _ = filled_bins(self.counts)
        low, high = edges.searchsorted([lowest, highest])
        low = max(low - BINS_BESIDE, 0)
        high += BINS_BESIDE
        step = largest_step(edges[low : high + 1], sumw[low:high], sumw2[low:high])
        return step is not None and step.size > 0 and step.place > lowest

    def _fades_out(self, lowest: float, threshold: float, width: float) -> bool:
        """Whether the events thin out below the threshold, and the band bends up there.

        A rising spectrum does the first, and a floor of noise the second. A soft cut does both.
        """
        places = np.linspace(lowest, threshold + HIDDEN * width, THINNING_PARTS + 1)
        below = np.interp(places, self.counts.x_edges, self.counts.row_sumw[:-1].cumsum())
        events = np.diff(below)
        merged = self._merged
        heights = (merged.medians - threshold) / width
        clear = (heights > CLEAR) & (heights < CLEAR + TOO_FAR)
        is_thinned = lowest >= self.counts.x_edges[0] and events[0] < THINNED * events.max()
        if not is_thinned or clear.sum() < LEAST_MERGED_BINS:
            return False
        precisions = np.sqrt(merged.entries)
        line = Polynomial.fit(merged.y[clear], merged.medians[clear], 1, w=precisions[clear])
        bends = (merged.medians - line(merged.y)) / width - EVIDENCE / precisions
        return bool(np.any(bends[line(merged.y) < threshold] > MOST_BEND))

    def require_uncut(self, threshold: float) -> None:
        """Refuse a template that is cut near the threshold, be it softly or with a pass-through."""
        merged = self._merged
        # A cut narrows the band at the threshold, so its width is taken one width above.
        nearest = np.argsort(np.abs(merged.medians - threshold - merged.widths))
        width = float(np.median(merged.widths[nearest[:LEAST_MERGED_BINS]]))
        lowest = threshold - HIDDEN * width
        if threshold > 0:
            lowest = max(lowest, NEAR_ZERO * threshold)
        if (start := self._hard_cut(lowest, width)) is not None:
            sign = f"has no events below online {start:.6g}"
        elif self._steps_up((lowest + threshold) / 2, threshold + HIDDEN * width):
            sign = "has a step in its online spectrum, as above a pass-through"
        elif self._fades_out(lowest, threshold, width):
            sign = "loses its events gradually towards low online values"
        else:
            return
        cause = option("template") + (
            f" {sign}, so it is cut itself, and does not show the part of the band that the "
            f"threshold {threshold:g} hides"
        )
        remedy = "fill it with all events, whether they fire or not; or measure it with "
        raise ValueError(Message(cause, remedy + option("spectrum", "auto") + " and pass that"))
