"""Checks that the events start where the trigger cuts: on the online axis, at the threshold."""

import numpy as np

from ..curves.calibration_free import CalibrationFreeCurve
from ..curves.projection import Projection
from ..estimators.auto import AutoWorkings
from ..estimators.options import CutWorkings, Workings
from ..numerics import median
from ..response.band import bin_width_at
from ..response.cut import CUT_ENTRIES, SWAPPED, cut_is_offline, has_events_below
from ..response.spectrum import column_densities, spectrum_slope
from ..warnings import PlateauWarning
from .verdict import SIGNIFICANT, Condition, Finding

FOOT = 2e-3  # the curve starts where it passes this
STEEPEST = 1.5  # its rise over two bins of one width: that of a purely exponential response
RESOLVED = 1.2  # where so large a rise is honest, a jump cannot be told
GROWTH = 3  # the first columns' widths may be cut; a true width grows at most by this to the last
SUSPECT, SHORT = 0.9, 0.8  # of its expected events: the first column gets a closer look, or fails
SURELY_SHORT = 2 * SIGNIFICANT  # errors; the expectation, from the next columns, is as uncertain
TREND_COLUMNS = 5  # with so few, no trend says what the first should hold


@Condition(Workings, "axes", "jump at the foot of the curve", 0.3)
def axes(curve: CalibrationFreeCurve, workings: Workings) -> Finding:
    """Look for a sharp cut on the offline axis, where the curve should start smoothly."""
    band, columns, edges, jump = workings.band, workings.band.columns, curve.edges, 0.0
    slope = median(band.location.slope(columns.centres))
    values = Projection(columns, slope * columns.widths).areas() / curve.widths
    if 0 < (start := int(np.argmax(values > FOOT))) < len(values) - 1:
        near = band.column_spreads[: len(columns.totals) // 2 + 1].max()
        width = max(near, float(band.resolution(columns.centres[-1])) / GROWTH)
        honest = STEEPEST * float(bin_width_at(edges, edges[start])) / width
        shares = np.abs(columns.shares(slice(start + 1, start + 3))).sum(axis=1)
        if shares @ columns.entries > CUT_ENTRIES and honest < RESOLVED:
            jump = max(float(values[start : start + 2].max()) - honest, 0)
    uncut = has_events_below(columns.counts, workings.threshold)
    return Finding(
        1.0 if cut_is_offline(columns.counts, workings.threshold) else jump,
        f"the events start abruptly at offline {edges[start]:.6g}, so "
        + (f"{SWAPPED}. If they are right, " if uncut else "the first columns are incomplete: ")
        + "remove the cut on the offline value",
        PlateauWarning,
    )


@Condition(AutoWorkings, "axes", "whether the cut is on the offline axis", 0.3)
def swapped_axes(curve: CalibrationFreeCurve, workings: AutoWorkings) -> Finding:
    """A fit at each offline value does not mind a cut on it, unless that is the trigger's."""
    swapped = cut_is_offline(workings.columns.counts, workings.threshold)
    message = f"the events start abruptly at offline {workings.threshold:.6g}, so {SWAPPED}"
    return Finding(float(swapped), message, PlateauWarning)


@Condition(CutWorkings, "threshold", "gap above the threshold, in widths", 0.02)
def threshold(curve: CalibrationFreeCurve, workings: CutWorkings) -> Finding:
    """Events must start at the stated threshold, unless the trigger opens gradually."""
    columns = workings.columns
    start, width, filled = columns.edges[0], columns.filled_widths[0], 1.0
    late = max(start - workings.start, 0)
    if columns.gaps[1] > 0 and late < columns.widths[0]:
        late = 0  # quantised values, with the threshold between two of them
    # A first column that is much emptier than the next ones holds the real threshold.
    density = column_densities(columns, workings.kept)[:3]
    if density[0] < SUSPECT * density[1] ** 2 / density[-1] and len(columns.totals) > TREND_COLUMNS:
        trend = spectrum_slope(columns, workings.kept, workings.resolution, skip=1)
        filled = density[0] / np.exp(trend.log_density)
    if filled < SHORT and (1 - filled) * np.sqrt(columns.entries[0] / filled) > SURELY_SHORT:
        late += width * (1 - filled)
    return Finding(
        late / workings.resolution,
        f"there are no events just above the threshold {workings.start:g}: they start near online "
        f"{workings.start + late:.6g}, and the curve is that of a cut at {start:.6g}. Pass the "
        "trigger's real threshold",
        significant=not workings.gradual,
    )
