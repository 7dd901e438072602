"""The location and width of each column, and the smooth band through them."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array, Index
from ..numerics import bin_widths, fit_polynomial, median
from ..warnings import NotApplicableError
from .band import Band, bin_broadening
from .columns import Columns
from .shape import NODES, ColumnCDFs, Shape, pooled_shape

LEVELS = np.array([0.1587, 0.3, 0.5, 0.7, 0.8413])  # the outer two give the width
CONTAINED = 2.5  # without an overflow bin, a column must end so many widths below the axis' top
CLEAR = 8  # overflow so many widths above the band is events without an offline value
STRETCHES = 4  # the shape is pooled in so many stretches of the online axis
SHAPE_ENTRIES = 20_000  # an end's shape takes in further stretches until it has these
LOCATION_DEGREES, WIDTH_DEGREES = (1, 7), (1, 3)  # from a line up to what real bands have needed
NEEDED = 4  # a higher degree is taken if it stands so many errors from zero
UNWEIGHTED = 1e-5  # the typical weights of plain counts are one to this
LEAST_RISE = 0.1  # in widths over all columns; less is no band
LEAST_CORE = 0.2  # the share of a column's width that stays when the bins' broadening is taken off
NARROW, NARROWEST = 20, 0.5  # the width stays above this share of the narrowest column in so many


@dataclass(frozen=True)
class Profile:
    """The location and width of the columns that the offline axis contains."""

    indices: Index
    locations: Array
    widths: Array

    def first(self, count: int) -> "Profile":
        """Keep what belongs to the first ``count`` of all columns."""
        keep = self.indices < count
        return Profile(self.indices[keep], self.locations[keep], self.widths[keep])


@dataclass(frozen=True)
class Stretches:
    """The standardised response in each stretch of the online axis, at each of NODES."""

    below: Array  # the entries below the node
    entries: Array  # those whose column has the node on the offline axis
    columns: Columns
    used: Index  # the columns that are pooled
    starts: Index  # where each stretch begins among those

    def shape(self, order: slice) -> Shape:
        """The shape in the first stretches of that ``order``."""
        below, entries = self.below[order], self.entries[order]
        count = int(entries.max(axis=1).cumsum().searchsorted(SHAPE_ENTRIES)) + 1
        return pooled_shape(below[:count].sum(axis=0), entries[:count].sum(axis=0))


def profile_columns(columns: Columns, cdfs: ColumnCDFs) -> Profile:
    """Describe every column by its quantiles, which outliers hardly move."""
    quantiles, inside = cdfs.quantiles(LEVELS)
    locations = quantiles[:, 1:-1].mean(axis=1)
    widths = np.abs(quantiles[:, -1] - quantiles[:, 0]) / 2
    if not columns.sumw2[:, -1].any():
        inside &= locations + CONTAINED * widths < cdfs.edges[-1]
    return Profile(cdfs.indices[inside], locations[inside], widths[inside])


def _pool(columns: Columns, cdfs: ColumnCDFs, used: Index, mean: Array, scale: Array) -> Stretches:
    y, edges, entries = mean[:, None] + scale[:, None] * NODES, cdfs.edges, columns.entries
    far = used[mean + CLEAR * scale < edges[-1]]
    overflow = columns.sumw[far, -1] / columns.totals[far]
    share = cdfs.at(used, y) / (1 - overflow @ entries[far] / max(entries[far].sum(), 1))
    reaching = entries[used, None] * ((y >= edges[0]) & (y <= edges[-1]))
    starts = np.array(sorted({i * len(used) // STRETCHES for i in range(STRETCHES)}))
    below, reaching = np.add.reduceat(share * reaching, starts), np.add.reduceat(reaching, starts)
    return Stretches(below, reaching, columns, used, starts)


def _weight_shift(columns: Columns, used: Index, centre: Array, scale: Array) -> float:
    """Weights that depend on the offline value put the variance off the band's centre."""
    if np.abs(columns.event_weights - 1).max() < UNWEIGHTED:
        return 0.0
    y = columns.counts.y_centres - centre[0]
    shift = (columns.sumw2 @ y / columns.event_weights - columns.sumw @ y) / columns.totals
    return float(np.clip(np.average(shift[used] / scale, weights=columns.entries[used]), -1, 1))


def smooth_profile(columns: Columns, cdfs: ColumnCDFs, profile: Profile) -> tuple[Band, Stretches]:
    """Fit polynomials to the columns' locations and widths, and pool their shapes."""
    used, widths, edges = profile.indices, profile.widths, cdfs.edges
    if len(used) < 2:
        raise NotApplicableError(
            f"the offline axis, {edges[0]:g} to {edges[-1]:g}, contains too little of the band, "
            "which leaves no room for a plateau; extend it, or check that online= and offline= "
            "are not swapped"
        )
    x, entries, usual = columns.centres[used], columns.entries[used], median(widths)
    weights = entries / (widths**2 + usual**2)
    location, _ = fit_polynomial(x, profile.locations, weights, LOCATION_DEGREES, NEEDED)
    centre = location(x)
    if centre[-1] - centre[0] <= LEAST_RISE * usual:
        raise NotApplicableError(
            "the offline value does not rise with the online value, which leaves no room for a "
            "plateau; both axes must estimate the same quantity, over a range of many resolutions"
        )
    broadening = bin_widths(location(columns.edges))[used] ** 2 / 12 + bin_broadening(edges, centre)
    bare = np.sqrt(np.maximum(widths**2 - broadening, (LEAST_CORE * widths) ** 2))
    line, _ = fit_polynomial(x, bare, weights, (1, 1), NEEDED)
    narrow = float(np.sort(bare)[len(bare) // NARROW])
    weights, least = entries / (np.maximum(line(x), narrow) ** 2 + broadening), NARROWEST * narrow
    width, _ = fit_polynomial(x, bare, weights, WIDTH_DEGREES, NEEDED)
    scale = np.sqrt(np.maximum(width(x), least) ** 2 + broadening)
    stretches = _pool(columns, cdfs, used, centre, scale)
    shapes = stretches.shape(slice(None)), stretches.shape(slice(None, None, -1))
    shift = _weight_shift(columns, used, centre, scale)
    return Band(columns, location, width, least, *shapes, shift), stretches
