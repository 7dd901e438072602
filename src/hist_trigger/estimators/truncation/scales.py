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
MOST_GROWTH = 0.4  # of the resolution for each resolution; more is no longer a measurement of y
WIDEST = 0.5  # a resolution of a larger share of the threshold does not place the scale's zero
STRAIGHT_BELOW = 0.3  # of the threshold: a power of less would stretch the foot without bound
LEAST_RELATIVE = np.sqrt(np.finfo(float).eps)  # a straight scale, to the precision of a float

# Their first guess
QUANTILES = (0.16, 0.5, 0.84)  # these give a median and a width
RUNS = 100  # they are taken in about so many runs of offline bins,
LEAST_RUN_ENTRIES = 20  # each with enough events for a width,
MOST_RUN_ENTRIES = 300  # and with no more than it needs
CLEAR = 1.8  # medians so many widths above the cut are free of it
TOO_FAR = 5  # and beyond so many they say little about the turn-on
NEARLY = 0.85  # a band too wide for that uses the runs with this share of its best clearance
TRUSTED_ENTRIES = 1000  # a run with more is limited by the straight line, not by its events
LEAST_RISE = 0.5  # in widths over all offline bins; less is no band
LEAST_RUNS = 3  # for a line, and one more

# The offline spectrum
SPECTRUM_SPACING = 0.5  # of its knots, in resolutions: a spectral line is smeared to about this
SPECTRUM_POINTS = 120  # in its table; three for each knot
LEAST_BINS = 5  # fewer show no structure
LEAST_VARIANCE = 1e-6  # of ln n: the spline itself is no better
STEEPEST = 5  # bounds both derivatives, and the change over one bin, at a cut in y
REFERENCE = 2  # slopes count from so many resolutions above the turn-on, where the fit is anchored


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

    @property
    def cut(self) -> float:
        return float(self.x_edges[0])

    @cached_property
    def entries(self) -> Array:
        """The effective number of events in each offline bin."""
        return effective_entries(self.sumw.sum(axis=0), self.sumw2.sum(axis=0))


def truncated_sample(columns: Columns) -> Sample:
    """Take the online overflow as part of the data, if the columns lead up to it."""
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


class Spot(NamedTuple):
    """A value on one axis, and the resolution there."""

    value: float
    width: float


def scales_through(cut: Spot, middle: Spot, far: Spot) -> tuple[Scale, Scale]:
    """u and v, from the turn-on's online and offline place, and an online place ``far`` above.

    If the resolution grows as a power of x, as for a count or a calorimeter, that power is used.
    Otherwise it is taken to grow linearly.
    """
    distance = max((far.value - cut.value) / cut.width, 1)
    widening = max(far.width / cut.width, 1)
    growth = min((widening - 1) / distance, MOST_GROWTH)
    from_zero = min(cut.width / cut.value, WIDEST) if cut.value > 0 else 0
    relative = max(growth / 2, from_zero, LEAST_RELATIVE)
    power = float(np.clip(1 - np.log(widening) / np.log1p(relative * distance), 0, 1))
    u = Scale(cut.value, cut.width, relative, power)
    v = Scale(middle.value, middle.width, relative, power)
    return u, v


class _Runs(NamedTuple):
    """Runs of offline bins, with the median and the width of their online values."""

    entries: Array
    y: Array
    medians: Array
    widths: Array


def _describe_runs(sample: Sample) -> _Runs:
    total = sample.entries.sum()
    run_entries = np.clip(total / RUNS, LEAST_RUN_ENTRIES, MOST_RUN_ENTRIES)
    entries_before = np.append(0, np.cumsum(sample.entries))
    bounds = np.unique(np.searchsorted(entries_before, np.arange(0, total, run_entries)))
    if len(bounds) <= LEAST_RUNS:
        cause = (
            f"the {total:.0f} triggered events on the offline axis fill too few of its bins to "
            "show how the online value rises"
        )
        remedy = "use more events, or finer offline bins that hold the band"
        raise NotApplicableError(Message(cause, remedy))

    entries = group_sums(sample.entries, bounds)
    y = group_sums(sample.entries * centres(sample.y_edges), bounds) / np.maximum(entries, TINY)
    below = np.maximum.accumulate(np.cumsum(group_sums(sample.sumw, bounds), axis=0), axis=0)
    cdfs = np.pad(below[:-1] / np.maximum(below[-1], TINY), [(1, 0), (0, 0)]).T
    quantiles = np.array([np.interp(QUANTILES, cdf, sample.x_edges, right=np.nan) for cdf in cdfs])
    known = np.isfinite(quantiles).all(axis=1) & (entries > 0)
    if known.sum() < LEAST_RUNS:
        cause = (
            f"the online axis ends at {sample.x_edges[-1]:g}, inside the band of nearly every "
            "offline bin"
        )
        remedy = "extend it to several resolutions above the threshold"
        raise NotApplicableError(Message(cause, remedy))
    lows, medians, highs = quantiles[known].T
    return _Runs(entries[known], y[known], medians, (highs - lows) / 2)


def first_scales(sample: Sample) -> tuple[Scale, Scale]:
    """Rough scales, from straight lines through the offline bins that lie clear of the cut."""
    from scipy.optimize import isotonic_regression

    runs = _describe_runs(sample)
    cut = sample.cut
    clearances = isotonic_regression((runs.medians - cut) / runs.widths, weights=runs.entries).x
    first = first_true(clearances >= min(CLEAR, NEARLY * clearances[-1]))
    first = min(first, len(runs.y) - LEAST_RUNS)
    used = slice(first, max(first_true(clearances >= TOO_FAR), first + LEAST_RUNS))
    heights = runs.medians[used] - cut
    widths = runs.widths[used]
    weights = np.sqrt(np.minimum(runs.entries[used], TRUSTED_ENTRIES)) / widths

    slope, first_height = np.polyfit(runs.y[used] - runs.y[first], heights, 1, w=weights)
    if not slope * np.ptp(runs.y) > LEAST_RISE * widths[0]:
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
    in_proportion = cut / runs.medians[first] if cut > 0 else 0
    width = max(width, widths[0] * max(in_proportion, MOST_GROWTH))

    middle = Spot(runs.y[first] - max(first_height, width) / slope, width / slope)
    far = Spot(cut + width * TOO_FAR, width + width * TOO_FAR * growth)
    return scales_through(Spot(cut, width), middle, far)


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
    """Smooth the ``events`` before the trigger, which rest on so many effective ``entries``."""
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
