"""The band that the columns form: the location, width and shape of y at each x (equation 7).

It is measured from quantiles, which outliers hardly move. It says which columns can be used, where
the plateau lies, and how much noise to expect in a bin.

A column is one online bin of the histogram, or several merged ones. The probit of a share is the q
for which the Gaussian CDF Phi(q) equals it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array, Index
from ..messages import BOTH_ROLES, Message
from ..numerics import (
    TINY,
    WIDE_BIN_NODES,
    Polynomial,
    bin_widths,
    centres,
    first_true,
    fit_line,
    fit_polynomial,
    median,
    midpoints,
)
from ..significance import SIGNIFICANT
from ..warnings import NotApplicableError
from .band_shape import PERMILLE, PROBITS, ColumnCDFs, Shape, Stretches, pool_columns
from .check_table import CHECKS
from .columns import SURELY_EMPTY, Columns, FilledColumns

LEAST_RATE = 0.1  # bounds the correction of the tails for a band that widens as fast as it rises

# The fit
LEVELS = np.array([0.1587, 0.3, 0.5, 0.7, 0.8413])  # quantiles: the outer two give a column's width
# In widths: without an overflow bin, a column must lie this far below the axis' end.
CONTAINED = 2.5
LOCATION_DEGREES = (1, 7)  # the range of degrees for the band's location; real bands need up to 7
WIDTH_DEGREES = (1, 3)  # the range of polynomial degrees for the band's width
UNWEIGHTED = 1e-5  # events count as unweighted if their typical weight is within this of one
LEAST_RISE = 0.1  # in widths: the offline value must rise by this over all columns to form a band
LEAST_CORE = 0.2  # the share of a column's width that is kept when the bins' broadening is removed
# The quantile of the columns' widths that counts as narrow; it ignores odd ones.
NARROW_QUANTILE = 0.05
NARROWEST = 0.5  # the fitted width stays above this share of the width of a narrow column

# Where the columns end
TOP_WIDTHS = 2  # columns within this many widths of the highest one form the top of the response
PEAK_COLUMNS = 5  # the columns just before the highest one, which give the band's width at its top
TOO_WIDE = 2  # in resolutions: a wider merged column distorts the projection of a steep spectrum
STEEP = 0.15  # a spectrum is steep where one column holds this share of all the remaining events
HOLE = 2.5 * SURELY_EMPTY  # a gap that should have held this many events ends the columns
IRREGULAR = 2  # a gap this many times the median gap is not a step between quantised values
LOST = 0.01  # the largest share of the first column that may be lost below the offline axis


def bin_width_at(edges: Array, y: Array | float) -> Array:
    """The width of the bins around ``y``."""
    return np.asarray(np.interp(y, centres(edges), bin_widths(edges)))


def bin_broadening(edges: Array, y: Array | float) -> Array:
    """The variance that bins add at ``y``: width^2 / 12 by counting, and again by interpolating."""
    return bin_width_at(edges, y) ** 2 / 6


@dataclass(frozen=True)
class EndResponse:
    """The response at one end of the columns, which shapes the projection's rise or its fall."""

    location: float
    width: float
    reaches: Array  # for each of PROBITS, the offline value beyond which Phi(-|probit|) is lost

    def reach(self, probit: float) -> float:
        """The offline value beyond which the share Phi(-|probit|) of the response lies."""
        return float(np.interp(probit, PROBITS, self.reaches))

    def below(self, edges: Array) -> Array:
        """The share of the response below the offline value, averaged over each bin."""
        shares = special.ndtr(np.interp(midpoints(edges, WIDE_BIN_NODES), self.reaches, PROBITS))
        return np.asarray(shares.sum(axis=1) / WIDE_BIN_NODES)


@dataclass(frozen=True)
class Band:
    """The distribution of the offline value y at each online value x."""

    columns: Columns
    location: Polynomial
    width: Polynomial  # half the central 68% range, without the broadening by the bins
    least_width: float
    first_shape: Shape  # near the threshold
    last_shape: Shape  # near the last column
    weight_shift: float  # by how many widths the squared weights lie above the weights

    def resolution(self, x: Array | float) -> Array:
        """The band's width at the online value ``x``, in offline units."""
        return np.maximum(self.width(x), self.least_width)

    def online_resolution(self, x: Array | float) -> Array:
        """The band's width at the online value ``x``, in online units."""
        return self.resolution(x) / np.maximum(np.abs(self.location.slope(x)), TINY)

    @cached_property
    def column_locations(self) -> Array:
        """The band's central offline value in each column."""
        return self.location(self.columns.centres)

    @cached_property
    def column_spreads(self) -> Array:
        """The offline width of each column's distribution, which its extent in x adds to."""
        extents = bin_widths(self.location(self.columns.edges))
        return np.sqrt(self.resolution(self.columns.centres) ** 2 + extents**2 / 12)

    def end_at(self, x: float, *, last: bool = False) -> EndResponse:
        """The offline response at the online value ``x``, as the first column or the ``last``."""
        location = float(self.location(x))
        width = float(self.resolution(x))
        slope = max(float(self.location.slope(x)), TINY)
        # Where the band widens, the columns further out reach back more than a shifted copy would:
        # z changes along x at 1 + z width' / location' times the rate, and the loss as its inverse.
        rates = (1 + PROBITS * (self.width.slope(x) / slope)).clip(LEAST_RATE, 1)
        probits = PROBITS - np.log(rates) * np.sign(PROBITS) / np.maximum(np.abs(PROBITS), 1)
        shape = self.last_shape if last else self.first_shape
        z = np.interp(probits, PROBITS, shape.quantiles)
        extent = slope * self.columns.widths[-1 if last else 0]
        if extent > width:  # the column's extent hides the tails
            z = np.where(np.abs(z) > np.abs(probits), z, probits)
        # The shape holds the offline bins' broadening, which is taken off as Gaussian.
        broadening = bin_broadening(self.columns.counts.y_edges, location)
        distances = np.sqrt((z * width) ** 2 + np.maximum(z**2 - probits**2, 0) * broadening)
        reaches = np.maximum.accumulate(location + np.sign(z) * distances)
        return EndResponse(location, width, reaches)


# Fitting the band to the columns


@dataclass(frozen=True)
class Profile:
    """The location and width of the columns that the offline axis contains."""

    indices: Index
    locations: Array
    widths: Array

    def first(self, count: int) -> "Profile":
        """The profile of only the first ``count`` columns."""
        keep = self.indices < count
        return Profile(self.indices[keep], self.locations[keep], self.widths[keep])


def profile_columns(columns: Columns, cdfs: ColumnCDFs) -> Profile:
    """Describe every column by its quantiles."""
    quantiles, contained = cdfs.quantiles(LEVELS)
    locations = quantiles[:, 1:-1].mean(axis=1)
    widths = np.abs(quantiles[:, -1] - quantiles[:, 0]) / 2
    has_overflow = columns.sumw2[:, -1].any()
    if not has_overflow:
        contained &= locations + CONTAINED * widths < cdfs.edges[-1]
    return Profile(cdfs.indices[contained], locations[contained], widths[contained])


def _weight_shift(columns: Columns, used: Index, locations: Array, spreads: Array) -> float:
    """By how many widths the squared weights lie above the weights, if weights depend on y."""
    if np.abs(columns.event_weights - 1).max() < UNWEIGHTED:
        return 0.0
    y = columns.counts.y_centres - locations[0]
    shifts = (columns.sumw2 @ y / columns.event_weights - columns.sumw @ y) / columns.totals
    return float(np.clip(np.average(shifts[used] / spreads, weights=columns.entries[used]), -1, 1))


def _fit_width(
    x: Array, widths: Array, broadening: Array, entries: Array, rough_weights: Array
) -> tuple[Polynomial, float]:
    """Fit the band's width without the bins' ``broadening``, and give a lower limit for it.

    A straight line gives the weights of the final fit, as a column's own width would bias it.
    """
    bare = np.sqrt(np.maximum(widths**2 - broadening, (LEAST_CORE * widths) ** 2))
    line = fit_line(x, bare, rough_weights)
    narrow = float(np.sort(bare)[int(NARROW_QUANTILE * len(bare))])
    weights = entries / (np.maximum(line(x), narrow) ** 2 + broadening)
    width, _ = fit_polynomial(x, bare, weights, WIDTH_DEGREES, SIGNIFICANT)
    return width, NARROWEST * narrow


def _smooth_profile(columns: Columns, cdfs: ColumnCDFs, profile: Profile) -> tuple[Band, Stretches]:
    """Fit polynomials to the columns' locations and widths, and pool their shapes."""
    used = profile.indices
    if len(used) < 2:
        cause = (
            f"the offline axis, {cdfs.edges[0]:g} to {cdfs.edges[-1]:g}, contains too little of "
            "the band, which leaves no room for a plateau"
        )
        remedy = "extend it, or check that " + BOTH_ROLES + " are not swapped"
        raise NotApplicableError(Message(cause, remedy))
    x = columns.centres[used]
    entries = columns.entries[used]
    usual_width = median(profile.widths)
    weights = entries / (profile.widths**2 + usual_width**2)
    location, _ = fit_polynomial(x, profile.locations, weights, LOCATION_DEGREES, SIGNIFICANT)
    locations = location(x)
    if locations[-1] - locations[0] <= LEAST_RISE * usual_width:
        cause = (
            "the offline value does not rise with the online value, which leaves no room for a "
            "plateau"
        )
        remedy = "both axes must estimate the same quantity, over a range of many resolutions"
        raise NotApplicableError(Message(cause, remedy))

    extents = bin_widths(location(columns.edges))[used]
    broadening = extents**2 / 12 + bin_broadening(cdfs.edges, locations)
    width, least_width = _fit_width(x, profile.widths, broadening, entries, weights)
    spreads = np.sqrt(np.maximum(width(x), least_width) ** 2 + broadening)
    stretches = pool_columns(columns, cdfs, used, locations, spreads)
    band = Band(
        columns,
        location,
        width,
        least_width,
        stretches.first_shape(),
        stretches.last_shape(),
        _weight_shift(columns, used, locations, spreads),
    )
    return band, stretches


# Choosing the columns that can be used


class Saturation(NamedTuple):
    """Where the response saturates, and by how much it falls short of a straight line."""

    missing: float  # the rise that is missing at the last column, in widths
    x: float  # where the columns that are used end
    y: float  # the highest location


@dataclass(frozen=True)
class FittedBand(Band):
    """A band, with the columns that can be used and the reason why they end."""

    columns: FilledColumns
    end: str  # why the columns end where they do
    stretches: Stretches
    saturation: Saturation

    @cached_property
    def rise(self) -> EndResponse:
        """The response at the lower edge of the first column, which shapes the turn-on."""
        return self.end_at(self.columns.edges[0])

    @cached_property
    def first_online_resolution(self) -> float:
        """The resolution in online units at the lower edge of the first column."""
        return float(self.online_resolution(self.columns.edges[0]))

    @cached_property
    def fall(self) -> EndResponse:
        """The response where the data end, which may be inside the last column."""
        columns = self.columns
        densities = columns.totals[-3:] / columns.widths[-3:]
        expected = densities[-2] * min(densities[-2] / densities[0], 1)
        filled_share = min(densities[-1] / expected, 1)
        return self.end_at(columns.edges[-2] + columns.widths[-1] * filled_share, last=True)


def _find_saturation(columns: FilledColumns, profile: Profile) -> tuple[int, Saturation]:
    """The number of columns before the response saturates, and the size of that saturation."""
    x = columns.centres[profile.indices]
    y = profile.locations
    count = len(columns.totals)
    none = Saturation(0.0, columns.edges[-1], np.nan)
    if len(x) <= 3:
        return count, none
    peak = int(y.argmax())
    width = max(median(profile.widths), median(profile.widths[: peak + 1][-PEAK_COLUMNS:]))
    top = first_true(y >= y[peak] - TOP_WIDTHS * width)
    if top <= 2:
        return count, none
    slope = (y[top] - y[0]) / (x[top] - x[0])
    missing = max(slope * (x[-1] - x[top]) / width - TOP_WIDTHS, 0)
    if missing > CHECKS["response"].limit:
        count = int(profile.indices[top])
    return count, Saturation(missing, columns.edges[count], y[peak])


def _usable(columns: FilledColumns, band: Band) -> tuple[int, str]:
    """Count the columns before the first that would distort the projection, and give the reason."""
    resolution = band.online_resolution(columns.centres)
    entries_left = columns.entries[::-1].cumsum()[::-1]
    sparse = columns.merged & (columns.widths > TOO_WIDE * resolution)
    sparse &= columns.entries > STEEP * entries_left

    density = columns.entries / columns.widths
    density_before = np.concatenate([[0, density[0]], np.minimum(density[1:-1], density[:-2])])
    hole = columns.gaps > np.maximum(resolution, IRREGULAR * median(columns.gaps))
    hole &= columns.gaps * density_before > HOLE

    y = band.column_locations
    axis_end = columns.counts.y_edges[-1]
    spilt = y + band.column_spreads * band.last_shape.quantile(PERMILLE) > axis_end
    # Far tails that the top bin shows to be absent are no loss, nor are those in the overflow.
    spilt &= np.maximum.accumulate(columns.sumw2[:, -2] > 0) | (y > axis_end)
    spilt &= not columns.sumw2[:, -1].any()

    reasons = {
        "the events run out": sparse,
        "the online spectrum has a gap": hole,
        "the band leaves the offline axis, whose overflow bin is missing or empty": spilt,
    }
    return min((first_true(unusable), reason) for reason, unusable in reasons.items())


def _refuse_lost_underflow(band: Band) -> None:
    """Refuse a histogram whose first columns have lost events below the offline axis.

    An axis that starts at zero is taken to lose nothing.
    """
    sumw2 = band.columns.sumw2
    edges = band.columns.counts.y_edges
    if sumw2[:, 0].any() or not sumw2[:, 1].any() or edges[0] == 0:
        return
    x = band.columns.centres[0]
    z = (edges[0] - band.location(x)) / band.column_spreads[0]
    # The first columns' own shape lacks the very tail that is in question.
    lost = special.ndtr(np.interp(z, band.last_shape.quantiles, PROBITS))
    if lost > LOST and bin_width_at(edges, edges[0]) < TOO_WIDE * band.resolution(x):
        cause = (
            f"the offline axis starts at {edges[0]:g}, inside the band, and its underflow bin is "
            "missing or empty, so the first columns have lost events"
        )
        remedy = "start the axis lower or fill it with flow bins, and apply no offline cut"
        raise NotApplicableError(Message(cause, remedy))


def fit_band(columns: FilledColumns) -> FittedBand:
    """Cut off the columns that cannot be used, and fit the band to the others."""
    cdfs = ColumnCDFs(columns)
    profile = profile_columns(columns, cdfs)
    count, saturation = _find_saturation(columns, profile)
    end = (
        "the response stops rising"
        if saturation.missing > CHECKS["response"].limit
        else "the data end"
    )
    columns = columns.first(count)
    band, stretches = _smooth_profile(columns, cdfs, profile.first(count))

    usable, reason = _usable(columns, band)
    if usable < count:
        end = reason
        profile = profile.first(usable)
        if len(profile.indices) < 2:
            cause = f"no room for a plateau: {end} at online {columns.edges[usable]:.4g}"
            raise NotApplicableError(Message(cause, "use more events, or axes that reach further"))
        columns = columns.first(usable)
        band, stretches = _smooth_profile(columns, cdfs, profile)
    _refuse_lost_underflow(band)
    return FittedBand(
        columns,
        band.location,
        band.width,
        band.least_width,
        band.first_shape,
        band.last_shape,
        band.weight_shift,
        end,
        stretches,
        saturation,
    )
