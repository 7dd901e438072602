"""A point of the turn-on, such as the 50% point, for thousands of slices: as a map or histogram."""

from collections.abc import Sequence

import mplhep
import numpy as np
from matplotlib.axes import Axes

from .._text import with_error
from .._typing import Array
from ..messages import Message
from ..numerics import centres
from ..slices.grid import CurveGrid
from .frame import Frame, Where, main_axes
from .maps import MapArtists, ends_exceeded, finish_map
from .series import Artists, Style, binned_axis_of, pop_label, read_style, refuse_scaling
from .ticks import BinnedAxis
from .trends import change_places, draw_changes, point_label

# The quantiles of the slices that set a plot's range, so that a few outliers do not.
BULK = (0.005, 0.995)
# A histogram also shows slices beyond the bulk, by up to this fraction of its range.
BEYOND_BULK = 0.5
MOST_BINS = 80  # the most bins along either axis of a histogram of the slices
SLICES_IN_COLUMN = 40  # the least number of slices in each column of a density map
NO_RESULT = "lightgray"


def _bulk(values: Array) -> tuple[float, float]:
    """The range of the finite ``values`` without the outliers at either end."""
    known = values[np.isfinite(values)]
    low, high = np.quantile(known if len(known) else [0, 1], BULK)
    return float(low), float(high)


def _value_edges(values: Array) -> Array:
    """Histogram edges for all finite ``values`` except far outliers."""
    known = values[np.isfinite(values)]
    low, high = _bulk(known)
    reach = BEYOND_BULK * (high - low)
    near = known[(known >= low - reach) & (known <= high + reach)]
    return np.histogram_bin_edges(near, int(np.clip(np.sqrt(len(near)), 1, MOST_BINS)))


def _left_out(values: Array, edges: Array) -> list[str]:
    """Phrases that count the values which a histogram on ``edges`` does not show."""
    counts = {
        "without a result": np.count_nonzero(np.isnan(values)),
        "beyond the axis": np.count_nonzero((values < edges[0]) | (values > edges[-1])),
    }
    return [f"{count:,} {why}" for why, count in counts.items() if count]


def draw_distribution(
    where: Where, slices: CurveGrid, values: Array, level: float, style: Style
) -> Artists:
    """Draw a histogram of the slices' turn-on points, with median and spread in the legend."""
    style = read_style(style, "a distribution counts slices")
    edges = _value_edges(values)
    known = values[np.isfinite(values)]
    counts, _ = np.histogram(known, edges)
    lines = [f"{len(known):,} slices"]
    if len(known):
        low, median, high = np.quantile(known, [0.16, 0.5, 0.84])
        middle, _, spread = with_error(median, (high - low) / 2).partition(" ± ")
        lines.append(f"median {middle}, spread {spread or 0}")
    label = pop_label(style, "\n".join(lines + _left_out(values, edges)))

    frame = Frame.on(main_axes(where))
    drawn: Artists = mplhep.histplot(counts, edges, ax=frame.main, **({"yerr": False} | style))
    frame.enter(drawn[0][0], label)
    frame.label_axes(BinnedAxis(edges, point_label(slices, level), slice(None)), "Slices")
    frame.show_x((edges[0], edges[-1]))
    frame.show_y(np.append(0.0, counts), margin=0)
    frame.finish()
    return drawn


def _draw_cells(ax: Axes, slices: CurveGrid, values: Array, name: str, style: Style) -> MapArtists:
    """Draw a map over two further axes, with one cell for each slice."""
    across, upwards = (binned_axis_of(slices, position) for position in slices.further)
    if "norm" not in style:
        low, high = _bulk(values)
        style = {"vmin": low, "vmax": high} | style
    cells = values[across.bins, upwards.bins].T
    style.setdefault("rasterized", True)  # a PDF of thousands of cells would be slow to show
    mesh = ax.pcolormesh(across.edges, upwards.edges, cells, **style)
    if np.isnan(values).any():
        mesh.set_cmap(mesh.get_cmap().with_extremes(bad=NO_RESULT))
        name += " (grey: no result)"
    bar = finish_map(ax, mesh, (across, upwards), across.edges, name, ends_exceeded(mesh, values))
    return MapArtists(mesh, bar, [])


def _draw_density(
    ax: Axes, slices: CurveGrid, values: Array, name: str, style: Style, changes: Sequence[int]
) -> MapArtists:
    """Draw a 2D histogram of the slices' turn-on points against the one further axis."""
    across = binned_axis_of(slices, slices.further[0])
    values = values[across.bins]
    columns = int(np.clip(len(values) // SLICES_IN_COLUMN, 1, MOST_BINS))
    x_edges = across.edges[np.linspace(0, len(values), columns + 1).round().astype(int)]
    y_edges = _value_edges(values)
    counts, _, _ = np.histogram2d(centres(across.edges), values, [x_edges, y_edges])
    mesh = ax.pcolormesh(x_edges, y_edges, np.ma.masked_equal(counts.T, 0), **style)
    if changes:
        draw_changes(ax, change_places(across, changes))
    left_out = ", ".join(_left_out(values, y_edges))
    binned_axes = across, BinnedAxis(y_edges, name, slice(None))
    title = f"Slices ({left_out})" if left_out else "Slices"
    bar = finish_map(ax, mesh, binned_axes, across.edges, title, "neither")
    return MapArtists(mesh, bar, [])


def draw_map(
    where: Where,
    slices: CurveGrid,
    values: Array,
    level: float,
    style: Style,
    changes: Sequence[int],
) -> MapArtists:
    """Draw the slices' turn-on points as a map over one or two axes, and mark any ``changes``."""
    if len(slices.further) > 2:
        cause = f"a map shows one or two axes, and this trend has {len(slices.further)}"
        raise ValueError(Message(cause, 'use kind="distribution"'))
    style = refuse_scaling(style)
    name = style.pop("label", point_label(slices, level))
    ax = main_axes(where)
    if len(slices.further) == 2:
        return _draw_cells(ax, slices, values, name, style)
    return _draw_density(ax, slices, values, name, style, changes)
