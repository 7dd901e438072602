"""Checks of the triggered events: their cut, their bins, their band and their spectrum.

Each function gives one ``Check``. An estimator lists those that it depends on, beside the checks
of its own steps. docs/warnings.md explains them all.
"""

import numpy as np
from scipy import special

from ..messages import AUTO_SPECTRUM, Message, Text, option
from ..numerics import TINY, bin_widths, median
from .band import FittedBand, bin_width_at
from .band_shape import NODES
from .check_table import CHECKS
from .columns import Columns, Projection
from .online_cut import (
    CUT_ENTRIES,
    SWAPPED,
    FirstColumns,
    Slope,
    cut_is_offline,
    has_events_below,
)
from .outcome import Check, judge

# The axes
FOOT = 2e-3  # the curve starts where it passes this
STEEPEST_RISE = 1.5  # over two bins of one width: that of a purely exponential response
UNRESOLVED_RISE = 1.2  # where so large a rise is honest, a jump cannot be told
MOST_GROWTH = 3  # the first columns' widths may be cut; a true one grows at most so to the last

# The bins. The changes follow from the steepest slope of a Gaussian turn-on, 0.4 per resolution.
SLOPE_CHANGE = 1 / 30  # for each resolution of a column's width, times the spectrum's change in it
MOST_SLOPE_CHANGE = 0.25  # in a column much wider than the resolution
CUT_CHANGE = 0.12  # for each squared resolution, in a column that holds events below the threshold
MOST_CUT_CHANGE = 0.5  # in such a column that is much wider than the resolution
BLIND = 4.5  # columns of more resolutions hide any structure of the spectrum that shapes the curve

# The shape
CORE = 4  # shapes are compared within so many widths
COARSE = 1.5  # in resolutions: wider offline bins, or columns of its square, lend their own shape
INTERPOLATION_ERROR = 0.03  # of a Gaussian's CDF in a bin of one sigma; it grows with the square
KOLMOGOROV = 2  # his statistic exceeds this by chance in less than one case of 1,000


def abrupt_start(band: FittedBand, threshold: float) -> Check:
    """Look for a sharp cut on the offline axis, where the curve should start smoothly."""
    columns = band.columns
    edges = columns.counts.y_edges
    slope = median(band.location.slope(columns.centres))
    rough_curve = Projection(columns, slope * columns.widths).areas() / bin_widths(edges)
    start = int(np.argmax(rough_curve > FOOT))
    jump = 0.0
    if 0 < start < len(rough_curve) - 1:
        near_width = band.column_spreads[: len(columns.totals) // 2 + 1].max()
        width = max(near_width, float(band.resolution(columns.centres[-1])) / MOST_GROWTH)
        honest_rise = STEEPEST_RISE * float(bin_width_at(edges, edges[start])) / width
        shares = np.abs(columns.shares(slice(start + 1, start + 3))).sum(axis=1)
        if shares @ columns.entries > CUT_ENTRIES and honest_rise < UNRESOLVED_RISE:
            jump = max(float(rough_curve[start : start + 2].max()) - honest_rise, 0)
    if cut_is_offline(columns.counts, threshold):
        jump = 1.0

    cause = f"the events start abruptly at offline {edges[start]:.6g}, so "
    remedy = "remove the cut on the offline value"
    if has_events_below(columns.counts, threshold):
        cause += SWAPPED.cause
        remedy = SWAPPED.remedy + ". If they are right, " + remedy
    else:
        cause += "the first columns are incomplete"
    return judge("axes", jump, Message(cause, remedy, ": "))


def swapped_axes(columns: Columns, threshold: float) -> Check:
    """A fit at each offline value does not mind a cut on it, unless that is the trigger's."""
    cause = f"the events start abruptly at offline {threshold:.6g}, so {SWAPPED.cause}"
    return judge(
        "axes: swapped",
        float(cut_is_offline(columns.counts, threshold)),
        Message(cause, SWAPPED.remedy, ": "),
    )


def coarse_columns(band: FittedBand, threshold: float, slope: Slope) -> Check:
    """The harm of the spectrum inside the first columns, which normalising cannot flatten."""
    columns = band.columns
    counts = columns.counts
    x = columns.edges[0]
    width = columns.widths[:3].max()
    resolution = band.first_online_resolution
    ratio = width / resolution
    remedy = "Use finer online bins"

    # Normalised columns of a sloping spectrum form a sawtooth, which the resolution smooths.
    tooth = abs(slope.value) * width if slope.significant else 0
    ripple = np.exp(-2 * (np.pi / ratio) ** 2) / np.pi
    change = tooth * (min(SLOPE_CHANGE * ratio, MOST_SLOPE_CHANGE) + ripple)

    row = counts.row_of(threshold)
    low, high = counts.x_edges[row - 1 : row + 1]
    if low < threshold and has_events_below(counts, threshold):
        area = (high - threshold) * (threshold - low) / resolution**2
        change += min(CUT_CHANGE * area, MOST_CUT_CHANGE)
        remedy += ", with an edge at the threshold"

    seen_width = max(band.rise.width, float(bin_width_at(counts.y_edges, band.rise.location)))
    # A steep power, so that this is nothing for finer columns and decides for wider ones.
    blindness = (
        CHECKS["binning"].limit * float(width * band.location.slope(x) / seen_width / BLIND) ** 4
    )

    cause = (
        f"the online bins are too coarse for the resolution: a column near the threshold is "
        f"{width:.3g} wide, at least {ratio:.1f} times the resolution, and the spectrum inside it "
        "distorts the curve"
    )
    return judge(
        "binning",
        min(max(change, blindness), 1),
        Message(cause, "Use more events" if columns.merged[:3].any() else remedy, ". "),
    )


def unresolved_response(first: FirstColumns, offline_width: float) -> Check:
    """Bins must resolve a response that is extrapolated. ``offline_width`` is in resolutions."""
    online_width = first.columns.widths[:3].max() / first.resolution
    widest = max(online_width, offline_width)
    cause = (
        f"the {'online' if online_width > offline_width else 'offline'} bins are too coarse for "
        f"the resolution, at {widest:.1f} times its size or more, so the response's shape is not "
        "measured"
    )
    return judge("binning: resolution", widest, Message(cause, "use finer bins"))


def saturation(band: FittedBand) -> Check:
    """Report the columns that were left out because the response stops rising."""
    found = band.saturation
    cause = (
        f"the response saturates or turns over at offline {found.y:.4g}; only online values below "
        f"{found.x:.4g} are used"
    )
    remedy = "Check that the events above do not matter to you, and slice them off the online axis"
    return judge("response", found.missing, Message(cause, remedy, ". "))


def changing_shape(band: FittedBand) -> Check:
    """Compare the standardised response near the threshold with that in each later stretch."""
    stretches = band.stretches
    entries = stretches.entries.max(axis=1)
    cdfs = stretches.below / np.maximum(stretches.entries, TINY)
    known = (stretches.entries > entries[:, None] / 2) & (np.abs(NODES) < CORE)
    distances = (np.abs(cdfs[1:] - cdfs[0]) * (known[1:] & known[0])).max(axis=1)

    columns = stretches.columns
    x = columns.centres[stretches.used]
    offline_sizes = bin_width_at(columns.counts.y_edges, band.location(x)) / band.resolution(x)
    online_sizes = columns.widths[stretches.used] / band.online_resolution(x) / COARSE
    too_coarse_by = np.maximum(offline_sizes, online_sizes) - COARSE
    events = columns.entries[stretches.used]
    resolved = np.add.reduceat(too_coarse_by * events, stretches.starts) < 0

    squared_sizes = np.add.reduceat(offline_sizes**2 * events, stretches.starts) / entries
    from_bins = INTERPOLATION_ERROR * np.maximum(squared_sizes[1:], squared_sizes[0])
    from_noise = KOLMOGOROV * np.sqrt(1 / entries[1:] + 1 / entries[0])
    significant = distances > from_noise + from_bins
    significant &= resolved[1:] & resolved[0]
    distance = distances[significant].max() if significant.any() else distances.max()
    cause = (
        "the response changes shape along the online axis: its standardised CDF moves by "
        f"{distance:.2f} (condition iv of the method)"
    )
    remedy = Text("Inspect eff.normalized", "Look at --report") + (
        ", slice the online axis to the part near the threshold, and verify the curve against a "
        "calibration"
    )
    return judge("shape", distance, Message(cause, remedy, ". "), significant=significant.any())


def sloping_spectrum(band: FittedBand, slope: Slope) -> Check:
    """How far counting on this spectrum would differ from the flat-spectrum curve: equation 8."""
    shift = abs(slope.value) * band.first_online_resolution  # of the turn-on, in widths
    change = 2 * special.ndtr(shift / 2) - 1
    falls = slope.value < 0
    cause = (
        f"the online spectrum {'falls' if falls else 'rises'} at the threshold, and this curve is "
        f"the efficiency for a flat one: counting would give up to {change:.2f} "
        f"{'less' if falls else 'more'}, with the turn-on about "
        f"{shift * band.rise.width:.2g} further {'right' if falls else 'left'}"
    )
    named = option("spectrum", "power") + Text(' or "exponential"', " or exponential")
    remedy = "Pass " + AUTO_SPECTRUM + " to correct for it, or " + named + " if you know the form"
    return judge("spectrum", change, Message(cause, remedy, ". "), significant=slope.significant)
