"""Checks that the bins are fine enough for the resolution."""

import numpy as np

from ..curves.calibration_free import CalibrationFreeCurve
from ..estimators.auto import AutoWorkings
from ..estimators.continuation import ContinuationWorkings
from ..estimators.paper import PaperWorkings
from ..response.band import bin_width_at
from ..response.cut import has_events_below
from ..response.spectrum import SLOPED
from ..warnings import PlateauWarning
from .verdict import Condition, Finding

HARM = 0.02  # the change of the curve that matters
# The change for each unit of a column's width in resolutions, and its most. These follow from
# the steepest slope of a Gaussian turn-on, 0.4 for each resolution.
SAWTOOTH = (1 / 30, 0.25)  # times the spectrum's change over a column, which moves its edge
CUT_COLUMN = (0.12, 0.5)  # squared, for a column that also holds events from below the threshold
BLIND = 4.5  # columns of more resolutions hide any structure of the spectrum that shapes the curve
UNRESOLVED = 3  # bins of more resolutions hide the shape of the response


@Condition(PaperWorkings, "binning", "change of the curve from the online bins' width", HARM)
def coarse_columns(curve: CalibrationFreeCurve, workings: PaperWorkings) -> Finding:
    """The harm of the spectrum inside the first columns, which normalising cannot flatten."""
    band, columns, threshold = workings.band, workings.band.columns, workings.threshold
    x, width, (_, slope, error) = columns.edges[0], columns.widths[:3].max(), workings.slope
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
    # A steep power, so that this is nothing for finer columns and decides for wider ones.
    blind = HARM * float(width * band.location.slope(x) / seen / BLIND) ** 4
    return Finding(
        min(max(change, blind), 1),
        f"the online bins are too coarse for the resolution: a column near the threshold is "
        f"{width:.3g} wide, at least {ratio:.1f} times the resolution, and the spectrum inside it "
        f"distorts the curve. {'Use more events' if columns.merged[:3].any() else remedy}",
        PlateauWarning,
    )


def _resolved(online: float, offline: float) -> Finding:
    """The bins must resolve the response, whose shape has to be extrapolated."""
    return Finding(
        max(online, offline),
        f"the {'online' if online > offline else 'offline'} bins are too coarse for the "
        f"resolution, at {max(online, offline):.1f} times its size or more, so the response's "
        "shape is not measured; use finer bins",
        PlateauWarning,
    )


@Condition(ContinuationWorkings, "binning", "width of the bins, in resolutions", UNRESOLVED)
def continued_bins(curve: CalibrationFreeCurve, workings: ContinuationWorkings) -> Finding:
    band, x = workings.used_band, workings.columns.edges[0]
    offline = bin_width_at(curve.edges, band.location(x)) / band.resolution(x)
    return _resolved(workings.columns.widths[:3].max() / workings.resolution, float(offline))


@Condition(AutoWorkings, "binning", "width of the bins, in resolutions", UNRESOLVED)
def truncated_bins(curve: CalibrationFreeCurve, workings: AutoWorkings) -> Finding:
    scale = workings.truncated.fit.model.v
    offline = bin_width_at(curve.edges, scale.origin) / scale.resolution
    return _resolved(workings.columns.widths[:3].max() / workings.resolution, float(offline))
