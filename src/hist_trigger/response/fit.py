"""Fit the band, on the columns that can be used."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import special

from ..numerics import first_true, median
from ..warnings import NotApplicableError
from .band import Band, EndResponse, bin_width_at
from .columns import SURELY_EMPTY, FilledColumns
from .profile import Profile, Stretches, profile_columns, smooth_profile
from .shape import PERMILLE, PROBITS, ColumnCDFs

TOP = 2  # the top of the response is the columns within so many widths of the highest
SATURATED = 6  # it has saturated if it should have risen by so many widths more than that
PEAK_COLUMNS = 5  # these measure the width just before the highest
TOO_WIDE = 2  # in resolutions: a wider merged column distorts the sum if the spectrum is steep
STEEP = 0.15  # in a falling tail, a column's share of the events left is the spectrum's change
HOLE = 2.5 * SURELY_EMPTY  # the events that a gap should have held, allowing for many tries
IRREGULAR = 2  # a gap of so many usual ones is no step of quantised values
LOST = 0.01  # the share of the first column that may lie below the offline axis unseen


@dataclass(frozen=True)
class FittedBand(Band):
    """A band, with what its fit has learnt about the columns."""

    columns: FilledColumns
    end: str  # why the columns end where they do
    stretches: Stretches
    saturation: tuple[float, float, float]  # the rise missing, in widths, and the x and y of that

    @cached_property
    def rise(self) -> EndResponse:
        """The response where the columns start."""
        return self.end_at(self.columns.edges[0])

    @cached_property
    def fall(self) -> EndResponse:
        """The response where the data end, which may be inside the last column."""
        edges, widths = self.columns.edges, self.columns.widths
        density = self.columns.totals[-3:] / widths[-3:]
        expected = density[-2] * min(density[-2] / density[0], 1)
        return self.end_at(edges[-2] + widths[-1] * min(density[-1] / expected, 1), last=True)


def _rising(columns: FilledColumns, profile: Profile) -> tuple[int, float, float]:
    """The number of columns before any saturation, the rise that is missing, and its height."""
    x, y, widths = columns.centres[profile.indices], profile.locations, profile.widths
    if len(x) > 3:
        peak = int(np.argmax(y))
        width = max(median(widths), median(widths[: peak + 1][-PEAK_COLUMNS:]))
        if (top := first_true(y >= y[peak] - TOP * width)) > 2:
            missing = max((y[top] - y[0]) / (x[top] - x[0]) * (x[-1] - x[top]) / width - TOP, 0)
            count = profile.indices[top] if missing > SATURATED else len(columns.totals)
            return int(count), missing, y[peak]
    return len(columns.totals), 0.0, np.nan


def _usable(columns: FilledColumns, band: Band) -> tuple[int, str]:
    """Count the columns before the first that would distort the sum, and give the reason."""
    resolution, gaps = band.online_resolution(columns.centres), columns.gaps
    sparse = columns.merged & (columns.widths > TOO_WIDE * resolution)
    sparse &= columns.entries > STEEP * columns.entries[::-1].cumsum()[::-1]
    density = columns.entries / columns.widths
    before = np.concatenate([[0, density[0]], np.minimum(density[1:-1], density[:-2])])
    hole = (gaps > np.maximum(resolution, IRREGULAR * median(gaps))) & (gaps * before > HOLE)
    y, end = band.column_locations, columns.counts.y_edges[-1]
    spilt = y + band.column_spreads * band.last_shape.quantile(PERMILLE) > end
    # Far tails that the top bin shows to be absent are no loss.
    spilt &= np.maximum.accumulate(columns.sumw2[:, -2] > 0) | (y > end)
    spilt &= not columns.sumw2[:, -1].any()
    unseen = "the band leaves the offline axis, whose overflow bin is missing or empty"
    reasons = {"the events run out": sparse, "the online spectrum has a gap": hole, unseen: spilt}
    return min((first_true(bad), reason) for reason, bad in reasons.items())


def _refuse_lost_underflow(band: Band) -> None:
    """Refuse first columns that have lost their lower part. An axis from zero loses nothing."""
    sumw2, edges, x = band.columns.sumw2, band.columns.counts.y_edges, band.columns.centres[0]
    if sumw2[:, 0].any() or not sumw2[:, 1].any() or edges[0] == 0:
        return
    z = (edges[0] - band.location(x)) / band.column_spreads[0]
    # The first columns' own shape lacks the very tail that is in question.
    lost = special.ndtr(np.interp(z, band.last_shape.quantiles, PROBITS))
    if lost > LOST and bin_width_at(edges, edges[0]) < TOO_WIDE * band.resolution(x):
        raise NotApplicableError(
            f"the offline axis starts at {edges[0]:g}, inside the band, and its underflow bin is "
            "missing or empty, so the first columns have lost events; start the axis lower or "
            "fill it with flow bins, and apply no offline cut"
        )


def fit_band(columns: FilledColumns) -> FittedBand:
    """Cut off the columns that cannot be used, and fit the band to the others."""
    cdfs = ColumnCDFs(columns)
    profile = profile_columns(columns, cdfs)
    count, missing, top = _rising(columns, profile)
    saturation = missing, columns.edges[count], top
    end = "the response stops rising" if missing > SATURATED else "the data end"
    columns, profile = columns.first(count), profile.first(count)
    band, stretches = smooth_profile(columns, cdfs, profile)
    usable, reason = _usable(columns, band)
    if usable < count:
        end, profile = reason, profile.first(usable)
        if len(profile.indices) < 2:
            raise NotApplicableError(
                f"no room for a plateau: {end} at online {columns.edges[usable]:.4g}; "
                "use more events, or axes that reach further"
            )
        band, stretches = smooth_profile(columns.first(usable), cdfs, profile)
    _refuse_lost_underflow(band)
    own = {field.name: getattr(band, field.name) for field in fields(band)}
    return FittedBand(**own, end=end, stretches=stretches, saturation=saturation)
