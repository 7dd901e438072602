"""What the truncated fit starts from: the events, the scales of both axes, the offline spectrum.

On the scales u(x) and v(y) the turn-on is near zero and the resolution near one, whatever the
units. So one set of priors serves every detector.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._typing import Array, Index
from ...messages import Message
from ...numerics import (
    TINY,
    SplineBasis,
    centres,
    first_true,
    fit_spline,
    gauss_legendre,
    group_sums,
)
from ...warnings import NotApplicableError
from ..columns import MERGED, Columns, effective_entries

# The scales
MOST_GROWTH = 0.4  # the most by which the resolution may grow over one resolution, as a share
LEAST_GROWTH = 0.04  # a resolution that grows by less shows no power of x, and no zero of x
USUAL_RELATIVE = 0.15  # stands in for resolution / threshold then; the scale is nearly straight
MOST_RELATIVE = 0.5  # caps resolution / threshold, where it places the zero of the scale
STRAIGHT_BELOW = 0.3  # the r below which the scale is linear, as a power would stretch the foot

# Their first guess
QUANTILES = (0.16, 0.5, 0.84)  # of the online value, which give its median and its width
MERGED_BINS = 100  # the offline bins are merged to about this number for the first guess
LEAST_BIN_ENTRIES = 20  # the effective events that a merged bin needs for a width
MOST_BIN_ENTRIES = 300  # the effective events beyond which a merged bin need not grow
CLEAR = 1.8  # in widths: a median this far above the cut is not biased by it
TOO_FAR = 5  # in widths above the cut: bins beyond this say little about the turn-on
# If no bin is clear of the cut, those with this share of the best clearance serve.
BEST_SHARE = 0.85
TRUSTED_ENTRIES = 1000  # caps a bin's weight, as the straight line is then the larger error
LEAST_RISE = 0.5  # in widths: the online median must rise by this over all bins to form a band
LEAST_MERGED_BINS = 3  # two merged offline bins fix a line, and one tests it

# The offline spectrum

# The knot spacing of the offline spectrum, in resolutions: the width of a smeared spectral line.
SPECTRUM_SPACING = 0.5
SPECTRUM_POINTS = 120  # the size of the offline spectrum's table: three points for each knot
LEAST_BINS = 5  # with fewer filled bins, the offline spectrum is taken as flat
LEAST_VARIANCE = 1e-6  # a floor on the variance of ln(spectrum), as the spline is no more precise
# Bounds the derivatives of ln(spectrum) and its change over a bin, as at an offline cut.
STEEPEST = 5
REFERENCE = 2  # in resolutions above the turn-on: the v at which the fit's polynomials are centred


@dataclass(frozen=True)
class Sample:
    """The events that the truncated fit uses, as sums by online column and offline bin.

    A last row holds all beyond the last online edge. If those events were not all recorded, the row
    is empty and the sample is ``closed``: it is then truncated at the top too.
    """

    x_edges: Array
    y_edges: Array
    rows: Index  # the bounds of the columns in the counts
    sumw: Array
    sumw2: Array
    closed: bool
    above_zero: float  # the cut's height, if no online value need be negative; otherwise infinite

    @property
    def cut(self) -> float:
        return float(self.x_edges[0])

    @cached_property
    def entries(self) -> Array:
        """The effective number of events in each offline bin."""
        return effective_entries(self.sumw.sum(axis=0), self.sumw2.sum(axis=0))


def truncated_sample(columns: Columns) -> Sample:
    """The sample of these ``columns``, with the online overflow if they lead up to it."""
    counts = columns.counts
    end = columns.rows[-1]
    has_overflow = counts.row_sumw2[-1] > 0
    left_out = effective_entries(counts.row_sumw[end:-1].sum(), counts.row_sumw2[end:-1].sum())
    closed = bool(not has_overflow or left_out >= MERGED)
    # The data may end inside the last column, so a closed sample leaves that out.
    count = len(columns.totals) - 1 if closed else len(columns.totals)

    def with_last_row(in_columns: Array, in_counts: Array) -> Array:
        beyond = np.zeros(in_counts.shape[1]) if closed else in_counts[end:].sum(axis=0)
        return np.vstack([in_columns[:count], beyond])[:, 1:-1]

    return Sample(
        x_edges=columns.edges[: count + 1],
        y_edges=counts.y_edges,
        rows=np.append(columns.rows[: count + 1], len(counts.sumw)),
        sumw=with_last_row(columns.sumw, counts.sumw),
        sumw2=with_last_row(columns.sumw2, counts.sumw2),
        closed=closed,
        above_zero=columns.above_zero,
    )


@dataclass(frozen=True)
class Scale:
    """A Box-Cox transform, in resolutions from the ``origin``: equation 9.

    With r = 1 + relative (x - origin) / resolution, it is (r^power - 1) / (power relative).
    That makes a resolution constant which grows as r^(1 - power).
    """

    origin: float
    resolution: float
    relative: float  # the resolution over the distance from the origin down to r = 0
    power: float

    def __call__(self, x: Array) -> Array:
        r = 1 + self.relative * (x - self.origin) / self.resolution
        curved = special.boxcox(np.maximum(r, STRAIGHT_BELOW), self.power)
        straight = np.minimum(r - STRAIGHT_BELOW, 0) * STRAIGHT_BELOW ** (self.power - 1)
        return np.asarray((curved + straight) / self.relative)

    def inverse(self, u: Array | float) -> Array:
        """The value whose transform is ``u``."""
        transformed = np.asarray(u) * self.relative
        joint = special.boxcox(STRAIGHT_BELOW, self.power)
        r = special.inv_boxcox(np.maximum(transformed, joint), self.power)
        r = r + np.minimum(transformed - joint, 0) * STRAIGHT_BELOW ** (1 - self.power)
        return np.asarray(self.origin + (r - 1) * self.resolution / self.relative)


class Place(NamedTuple):
    """A value on one axis, and the resolution there."""

    value: float
    width: float


def scales_through(cut: Place, middle: Place, far: Place, above_zero: float) -> tuple[Scale, Scale]:
    """The maps u(x) and v(y), on which the turn-on is near 0 and the resolution near 1.

    They follow from the ``cut``, the offline 50% point and a ``far`` online value.

    If the resolution grows as a power of x, as for a count or a calorimeter, that power is used.
    Otherwise it is taken to grow linearly. The cut lies ``above_zero``, which is infinite if x has
    no natural zero.
    """
    distance = max((far.value - cut.value) / cut.width, 1)
    widening = max(far.width / cut.width, 1)
    growth = min((widening - 1) / distance, MOST_GROWTH)
    from_zero = min(cut.width / above_zero, MOST_RELATIVE)
    relative = max(growth / 2, from_zero) if growth > LEAST_GROWTH else USUAL_RELATIVE
    power = float(np.clip(1 - np.log(widening) / np.log1p(relative * distance), 0, 1))
    u = Scale(cut.value, cut.width, relative, power)
    v = Scale(middle.value, middle.width, relative, power)
    return u, v


class MergedBins(NamedTuple):
    """Merged offline bins at ``y``, with the median and the width of their online values."""

    y: Array
    entries: Array
    medians: Array
    widths: Array


def online_cdfs(sumw: Array) -> Array:
    """For each offline bin, the share of its events up to each online row but the last."""
    below = np.maximum.accumulate(np.maximum(sumw.cumsum(axis=0), 0), axis=0)
    return np.asarray((below[:-1] / np.maximum(below[-1], TINY)).T)


def _merged_bins(sample: Sample) -> MergedBins:
    """Merge the offline bins, and take the quantiles of the online value in each."""
    total = sample.entries.sum()
    bin_entries = np.clip(total / MERGED_BINS, LEAST_BIN_ENTRIES, MOST_BIN_ENTRIES)
    entries_before = np.append(0, np.cumsum(sample.entries))
    bounds = np.unique(np.searchsorted(entries_before, np.arange(0, total, bin_entries)))
    if len(bounds) <= LEAST_MERGED_BINS:
        cause = (
            f"the {total:.0f} triggered events on the offline axis fill too few of its bins to "
            "show how the online value rises"
        )
        remedy = "use more events, or finer offline bins that hold the band"
        raise NotApplicableError(Message(cause, remedy))

    entries = group_sums(sample.entries, bounds)
    y = group_sums(sample.entries * centres(sample.y_edges), bounds) / np.maximum(entries, TINY)
    cdfs = np.pad(online_cdfs(group_sums(sample.sumw, bounds)), [(0, 0), (1, 0)])
    quantiles = np.array([np.interp(QUANTILES, cdf, sample.x_edges, right=np.nan) for cdf in cdfs])
    known = np.isfinite(quantiles).all(axis=1) & (entries > 0)
    if known.sum() < LEAST_MERGED_BINS:
        cause = (
            f"the online axis ends at {sample.x_edges[-1]:g}, inside the band of nearly every "
            "offline bin"
        )
        remedy = "extend it to several resolutions above the threshold"
        raise NotApplicableError(Message(cause, remedy))
    lows, medians, highs = quantiles[known].T
    return MergedBins(y[known], entries[known], medians, (highs - lows) / 2)


def first_scales(sample: Sample) -> tuple[Scale, Scale]:
    """A first guess of the maps u(x) and v(y), from lines through the bins clear of the cut."""
    from scipy.optimize import isotonic_regression

    merged = _merged_bins(sample)
    cut = sample.cut
    clearances = isotonic_regression(
        (merged.medians - cut) / merged.widths, weights=merged.entries
    ).x
    first = first_true(clearances >= min(CLEAR, BEST_SHARE * clearances[-1]))
    first = min(first, len(merged.y) - LEAST_MERGED_BINS)
    used = slice(first, max(first_true(clearances >= TOO_FAR), first + LEAST_MERGED_BINS))
    heights = merged.medians[used] - cut
    widths = merged.widths[used]
    weights = np.sqrt(np.minimum(merged.entries[used], TRUSTED_ENTRIES)) / widths

    slope, first_height = np.polyfit(merged.y[used] - merged.y[first], heights, 1, w=weights)
    if not slope * np.ptp(merged.y) > LEAST_RISE * widths[0]:
        remedy = (
            "both axes must estimate the same quantity, over a range of several resolutions, in "
            "bins that show the band's width"
        )
        cause = "the online value does not rise with the offline value"
        raise NotApplicableError(Message(cause, remedy))

    growth, _ = np.polyfit(heights, widths, 1, w=weights)
    growth = np.clip(growth, 0, MOST_GROWTH)
    width = np.average(widths - growth * heights, weights=weights**2)
    # Noise can make the line steep, but a resolution hardly grows faster than the value itself.
    in_proportion = cut / merged.medians[first] if np.isfinite(sample.above_zero) else 0
    width = max(width, widths[0] * max(in_proportion, MOST_GROWTH))

    middle = Place(merged.y[first] - max(first_height, width) / slope, width / slope)
    far = Place(cut + width * TOO_FAR, width + width * TOO_FAR * growth)
    return scales_through(Place(cut, width), middle, far, sample.above_zero)


@dataclass(frozen=True)
class OfflineSpectrum:
    """A table of the derivatives of ln n, where n(y) is the offline spectrum before the trigger.

    Where n has a peak or an edge, the events at y have come mostly from its fuller side, and their
    online values follow. By Tweedie's formula the mean moves in proportion to (ln n)' and the
    variance to (ln n)'' (B. Efron, J. Am. Stat. Assoc. 106 (2011) 1602).
    """

    y: Array
    slope_in_y: Array
    slope: Array  # by v, less its value at REFERENCE
    curvature: Array  # by v

    def nodes(self, edges: Array, order: int) -> tuple[Array, Array]:
        """Offline values in each bin, with the share of its events that each stands for."""
        y, weights = gauss_legendre(edges, order)
        widths = np.diff(edges)[:, None]
        change = np.interp(centres(edges), self.y, self.slope_in_y)[:, None] * widths
        weights = weights * np.exp(np.clip(change, -STEEPEST, STEEPEST) * (y - y[:, :1]) / widths)
        return y, weights / weights.sum(axis=1, keepdims=True)


FLAT = OfflineSpectrum(np.zeros(1), np.zeros(1), np.zeros(1), np.zeros(1))


def offline_spectrum(edges: Array, events: Array, entries: Array, scale: Scale) -> OfflineSpectrum:
    """Smooth the ``events`` before the trigger, whose bins have these effective ``entries``."""
    known = entries > 0
    if known.sum() < LEAST_BINS:
        return FLAT
    places = scale(centres(edges))[known]
    log_densities = np.log((events / np.diff(edges))[known])
    basis = SplineBasis(places[0], places[-1], SPECTRUM_SPACING, SPECTRUM_POINTS // 3)
    coefficients = fit_spline(basis, places, log_densities, 1 / entries[known] + LEAST_VARIANCE)

    v = np.linspace(places[0], places[-1], SPECTRUM_POINTS)
    y = scale.inverse(v)
    log_spectrum = basis(v) @ coefficients
    slope = np.gradient(log_spectrum, v)
    return OfflineSpectrum(
        y,
        slope_in_y=np.gradient(log_spectrum, y),
        slope=np.clip(slope - np.interp(REFERENCE, v, slope), -STEEPEST, STEEPEST),
        curvature=np.clip(np.gradient(slope, v), -STEEPEST, STEEPEST),
    )
