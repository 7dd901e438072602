"""The geometry of the band: where the response lies, how wide it is and what shape it has."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array, Index
from .checks import NotMeasurableError
from .columns import Columns
from .polynomial import Polynomial, fit_polynomial
from .shape import NODES, Cumulative, Shape, pooled_shape

LEVELS = np.array([0.1587, 0.3, 0.5, 0.7, 0.8413])
PARTS = 4
"""The shape is pooled in this many stretches of the online axis."""
SHAPE_ENTRIES = 20_000
"""The shape at either end takes in further stretches until it has this many entries."""


@dataclass(frozen=True)
class Band:
    """A smooth description of the offline value at each online value."""

    location: Polynomial
    width: Polynomial
    """Half the central 68% range, without the broadening from the bins."""
    least_width: float
    lower: Shape
    """The shape near the threshold."""
    upper: Shape
    """The shape near the last column."""
    tilt: float
    """By how many widths the squared weights lie above the weights."""

    def resolution(self, x: Array | float) -> Array:
        """The width in offline units."""
        return np.maximum(self.width(x), self.least_width)

    def online_resolution(self, x: Array | float) -> Array:
        """The width in online units."""
        return self.resolution(x) / np.maximum(np.abs(self.location.slope(x)), 1e-300)

    def column_widths(self, columns: Columns) -> Array:
        """The width of each column's distribution, which its extent in x adds to."""
        extent = np.diff(self.location(columns.edges))
        return np.sqrt(self.resolution(columns.centres) ** 2 + extent**2 / 12)


@dataclass(frozen=True)
class Profile:
    """The location and width of single columns, for those that the offline axis contains."""

    rows: Index
    locations: Array
    widths: Array

    def first(self, count: int) -> "Profile":
        """Keep the rows below ``count``."""
        keep = self.rows < count
        return Profile(self.rows[keep], self.locations[keep], self.widths[keep])


def bin_width_at(edges: Array, y: Array | float) -> Array:
    """The width of the bins around ``y``."""
    return np.asarray(np.interp(y, (edges[1:] + edges[:-1]) / 2, np.diff(edges)))


def lost_sides(columns: Columns) -> tuple[bool, bool]:
    """Whether events below and above the offline axis would be lost, as no flow bin has any."""
    return not columns.squares[:, 0].any(), not columns.squares[:, -1].any()


def profile(columns: Columns, cumulative: Cumulative) -> Profile:
    """Measure every column by its quantiles, which outliers hardly move."""
    quantiles, inside = cumulative.quantiles(LEVELS)
    locations = quantiles[:, 1:4].mean(axis=1)
    widths = np.abs(quantiles[:, 4] - quantiles[:, 0]) / 2
    if lost_sides(columns)[1]:
        inside &= locations + 2.5 * widths < columns.y_edges[-1]
    return Profile(cumulative.rows[inside], locations[inside], widths[inside])


def part_starts(count: int) -> Index:
    """Where the stretches begin among ``count`` columns."""
    return np.unique(np.arange(PARTS) * count // PARTS)


def _pool(
    columns: Columns, cumulative: Cumulative, rows: Index, location: Array, scale: Array
) -> tuple[Array, Array]:
    """The entries below each node, and those that can tell, in PARTS stretches of columns."""
    edges = columns.y_edges
    y = location[:, None] + scale[:, None] * NODES
    # Overflow far from the band is events without an offline value, which are not of its shape.
    far = rows[location + 8 * scale < edges[-1]]
    stray = np.average(columns.fractions[far, -1], weights=columns.entries[far]) if len(far) else 0
    share = cumulative.at(rows, y) / (1 - stray)
    entries = columns.entries[rows, None] * ((y >= edges[0]) & (y <= edges[-1]))
    starts = part_starts(len(rows))
    return np.add.reduceat(share * entries, starts), np.add.reduceat(entries, starts)


def _end_shape(below: Array, entries: Array) -> Shape:
    count = int(np.searchsorted(np.cumsum(entries.max(axis=1)), SHAPE_ENTRIES)) + 1
    return pooled_shape(below[:count].sum(axis=0), entries[:count].sum(axis=0))


def _tilt(columns: Columns, rows: Index, location: Array, scale: Array) -> float:
    """Weights that depend on the offline value put the variance off the band's centre."""
    if np.allclose(columns.entries, columns.totals):  # no weights
        return 0.0
    y = columns.y_centres - location[0]
    shift = (columns.squares @ y * columns.entries - columns.fractions @ y)[rows] / scale
    return float(np.clip(np.average(shift, weights=columns.entries[rows]), -1, 1))


def fit_band(columns: Columns, cumulative: Cumulative, own: Profile) -> tuple[Band, Array, Array]:
    """Smooth the profile. Also returns the pooled entries of ``_pool``."""
    if len(own.rows) < 2:
        raise NotMeasurableError(
            f"the offline axis, {columns.y_edges[0]:g} to {columns.y_edges[-1]:g}, contains too "
            "little of the band, which leaves no room for a plateau; extend it, or check that "
            "online= and offline= are not swapped"
        )
    x, entries = columns.centres[own.rows], columns.entries[own.rows]
    weights = entries / (own.widths**2 + np.median(own.widths) ** 2)
    location, _ = fit_polynomial(x, own.locations, weights, (1, 7))
    centre = location(x)
    if centre[-1] - centre[0] <= 0.1 * np.median(own.widths):
        raise NotMeasurableError(
            "the offline value does not rise with the online value, which leaves no room for a "
            "plateau; both axes must estimate the same quantity, over a range of many resolutions"
        )
    # Counting in bins and interpolating within them each add a twelfth of the bin width squared.
    broadening = (
        np.diff(location(columns.edges))[own.rows] ** 2 / 12
        + bin_width_at(columns.y_edges, centre) ** 2 / 6
    )
    bare = np.sqrt(np.maximum(own.widths**2 - broadening, (0.2 * own.widths) ** 2))
    rough, _ = fit_polynomial(x, bare, weights, (1, 1))
    least = 0.5 * float(np.partition(bare, len(bare) // 20)[len(bare) // 20])
    weights = entries / (np.maximum(rough(x), 2 * least) ** 2 + broadening)
    width, _ = fit_polynomial(x, bare, weights, (1, 3))
    scale = np.sqrt(np.maximum(width(x), least) ** 2 + broadening)
    below, counted = _pool(columns, cumulative, own.rows, centre, scale)
    shapes = _end_shape(below, counted), _end_shape(below[::-1], counted[::-1])
    band = Band(location, width, least, *shapes, _tilt(columns, own.rows, centre, scale))
    return band, below, counted
