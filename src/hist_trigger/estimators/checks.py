"""Checks of the triggered events: their cut, their bins, their band and their spectrum.

Each function gives one ``Check``. An estimator lists those that it depends on, beside the checks
of its own steps. docs/warnings.md explains them all.

A column is one online bin of the histogram, or several merged ones. The band is the distribution of
the offline value y at each online value x.
"""

import numpy as np
from scipy import special

from ..messages import AUTO_SPECTRUM, Message, Text, option
from ..numerics import TINY, bin_widths, median
from ..significance import SIGNIFICANT
from .band import FittedBand, bin_width_at
from .band_shape import NODES
from .check_table import CHECKS
from .columns import Columns, Projection
from .online_cut import (
    CUT_ENTRIES,
    SWAPPED,
    Slope,
    cut_is_offline,
    has_events_below,
)
from .outcome import Check, judge

# The axes
FOOT = 2e-3  # the efficiency at which the curve is taken to start
STEEPEST_RISE = 1.5  # the most that a curve can rise in two bins, each one resolution wide

# The change of the curve from wide online columns. The factors follow from the steepest slope of a
# Gaussian turn-on, 0.4 per resolution.
SLOPE_CHANGE = 1 / 30  # per resolution of a column's width and per unit change of ln N across it
MOST_SLOPE_CHANGE = 0.25  # per unit change of ln N, in a column much wider than the resolution
CUT_CHANGE = 0.12  # per squared resolution, for a column that also holds events below the threshold
MOST_CUT_CHANGE = 0.5  # the most that a column which straddles the threshold changes the curve
# In resolutions: wider columns can hide spectral structure that bends the curve.
WIDEST_COLUMN = 4.5

# The shape
CORE = 4  # the response's shapes are compared within this many widths of the median
# Offline bins of more resolutions hide the response's shape, as do columns of over its square.
COARSE = 1.5
INTERPOLATION_ERROR = 0.03  # of a Gaussian CDF in bins of 1 sigma; it grows as their width squared


def abrupt_start(band: FittedBand, threshold: float) -> Check:
    """The check "axes": a sharp cut on the offline axis, where the curve should start smoothly."""
    columns = band.columns
    edges = columns.counts.y_edges
    slope = median(band.location.slope(columns.centres))
    rough_curve = Projection(columns, slope * columns.widths).areas() / bin_widths(edges)
    start = int(np.argmax(rough_curve > FOOT))
    jump = 0.0
    if 0 < start < len(rough_curve) - 1:
        width = band.column_spreads[: len(columns.totals) // 2 + 1].max()
        possible_rise = STEEPEST_RISE * float(bin_width_at(edges, edges[start])) / width
        shares = np.abs(columns.shares(slice(start + 1, start + 3))).sum(axis=1)
        if shares @ columns.entries > CUT_ENTRIES:
            jump = max(float(rough_curve[start : start + 2].max()) - possible_rise, 0)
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
    """The check "axes" for the truncated fit, which minds only the trigger's cut on y."""
    cause = f"the events start abruptly at offline {threshold:.6g}, so {SWAPPED.cause}"
    return judge(
        "axes: swapped",
        float(cut_is_offline(columns.counts, threshold)),
        Message(cause, SWAPPED.remedy, ": "),
    )


def coarse_columns(band: FittedBand, threshold: float, slope: Slope) -> Check:
    """The check "binning": the spectrum inside wide columns, which normalising cannot flatten."""
    columns = band.columns
    counts = columns.counts
    x = columns.edges[0]
    width = columns.widths[:3].max()
    resolution = band.first_online_resolution
    ratio = width / resolution
    remedy = "Use finer online bins"

    # Normalised columns of a sloping spectrum form a sawtooth, which the resolution smooths.
    tooth = abs(slope.value) * width if slope.significant else 0
    change = tooth * min(SLOPE_CHANGE * ratio, MOST_SLOPE_CHANGE)

    row = counts.row_of(threshold)
    low, high = counts.x_edges[row - 1 : row + 1]
    if low < threshold and has_events_below(counts, threshold):
        area = (high - threshold) * (threshold - low) / resolution**2
        change += min(CUT_CHANGE * area, MOST_CUT_CHANGE)
        remedy += ", with an edge at the threshold"

    seen_width = max(band.rise.width, float(bin_width_at(counts.y_edges, band.rise.location)))
    # The fourth power makes this negligible for finer columns, and decisive for wider ones.
    hidden_structure = (
        CHECKS["binning"].limit
        * float(width * band.location.slope(x) / seen_width / WIDEST_COLUMN) ** 4
    )

    cause = (
        f"the online bins are too coarse for the resolution: a column near the threshold is "
        f"{width:.3g} wide, at least {ratio:.1f} times the resolution, and the spectrum inside it "
        "distorts the curve"
    )
    return judge(
        "binning",
        min(max(change, hidden_structure), 1),
        Message(cause, "Use more events" if columns.merged[:3].any() else remedy, ". "),
    )


def unresolved_response(columns: Columns, resolution: float, offline_width: float) -> Check:
    """The check "binning" for fits of the response, which the bins must resolve.

    The ``resolution`` is in online units, and the ``offline_width`` of a bin in resolutions.
    """
    online_width = columns.widths[:3].max() / resolution
    widest = max(online_width, offline_width)
    cause = (
        f"the {'online' if online_width > offline_width else 'offline'} bins are too coarse for "
        f"the resolution, at {widest:.1f} times its size or more, so the response's shape is not "
        "measured"
    )
    return judge("binning: resolution", widest, Message(cause, "use finer bins"))


def saturation(band: FittedBand) -> Check:
    """The check "response": columns that were left out because the response stops rising."""
    found = band.saturation
    cause = (
        f"the response saturates or turns over at offline {found.y:.4g}; only online values below "
        f"{found.x:.4g} are used"
    )
    remedy = "Check that the events above do not matter to you, and slice them off the online axis"
    return judge("response", found.missing, Message(cause, remedy, ". "))


def changing_shape(band: FittedBand, or_auto: str = ", or use " + AUTO_SPECTRUM) -> Check:
    """The check "shape": the standardised response near the threshold against that further up."""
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
    # The difference of two CDFs has its largest error at the median.
    from_noise = SIGNIFICANT * np.sqrt(1 / entries[1:] + 1 / entries[0]) / 2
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
    message = Message(cause, remedy + or_auto, ". ")
    return judge("shape", distance, message, significant=significant.any())


def sloping_spectrum(band: FittedBand, slope: Slope) -> Check:
    """The check "spectrum": how far counting would differ from Pollmann's curve (equation 8)."""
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
