"""Checks that the bins are fine enough for the resolution."""

import numpy as np

from ..curves.calibration_free import CalibrationFreeCurve
from ..estimators.continuation import ContinuationWorkings
from ..estimators.paper import PaperWorkings
from ..response.band import bin_width_at
from ..response.cut import has_events_below
from ..warnings import PlateauWarning
from .spectrum import SLOPED, spectrum_slope
from .verdict import Condition, Finding

HARM = 0.02  # the change of the curve that matters
# The change for each unit of a column's width in resolutions, and its most. These follow from
# the steepest slope of a Gaussian turn-on, 0.4 for each resolution.
SAWTOOTH = (1 / 30, 0.25)  # times the spectrum's change over a column, which moves its edge
CUT_COLUMN = (0.12, 0.5)  # squared, for a column that also holds events from below the threshold
BLIND = 4.5  # columns of more resolutions hide any structure of the spectrum that shapes the curve


@Condition(PaperWorkings, "binning", "change of the curve from the online bins' width", HARM)
def coarse_columns(curve: CalibrationFreeCurve, steps: PaperWorkings) -> Finding:
    """The harm of the spectrum inside the first columns, which normalising cannot flatten."""
    band, columns, threshold = steps.band, steps.band.columns, steps.threshold
    x, width, (_, slope, error) = columns.edges[0], columns.widths[:3].max(), spectrum_slope(steps)
    ratio, remedy = width / float(band.online_resolution(x)), "Use finer online bins"
    tooth = abs(slope) * width * (abs(slope) > SLOPED * error)
    ripple = np.exp(-2 * (np.pi / ratio) ** 2) / np.pi  # what the resolution leaves of a sawtooth
    change = tooth * (min(SAWTOOTH[0] * ratio, SAWTOOTH[1]) + ripple)
    low, high = columns.counts.x_edges[columns.counts.row_of(threshold) - 1 :][:2]
    if low < threshold and has_events_below(columns.counts, threshold):
        area = (high - threshold) * (threshold - low) * (ratio / width) ** 2
        change += min(CUT_COLUMN[0] * area, CUT_COLUMN[1])
        remedy += ", with an edge at the threshold"
    seen = max(band.resolution(x), bin_width_at(curve.edges, band.location(x)))
    blind = HARM * float(width * band.location.slope(x) / seen / BLIND) ** 4
    return Finding(
        min(max(change, blind), 1),
        f"the online bins are too coarse for the resolution: a column near the threshold is "
        f"{width:.3g} wide, at least {ratio:.1f} times the resolution, and the spectrum inside it "
        f"distorts the curve. {'Use more events' if columns.merged[:3].any() else remedy}",
        PlateauWarning,
    )


@Condition(ContinuationWorkings, "binning", "width of the bins, in resolutions", 3)
def unresolved_response(curve: CalibrationFreeCurve, steps: ContinuationWorkings) -> Finding:
    """The bins must resolve the response, whose shape has to be continued."""
    band, x = steps.used_band, steps.used_band.columns.edges[0]
    online = float(band.columns.widths[:3].max() / band.online_resolution(x))
    offline = float(bin_width_at(curve.edges, band.location(x)) / band.resolution(x))
    return Finding(
        max(online, offline),
        f"the {'online' if online > offline else 'offline'} bins are too coarse for the "
        f"resolution, at {max(online, offline):.1f} times its size or more, so the response's "
        "shape is not measured; use finer bins",
        PlateauWarning,
    )
