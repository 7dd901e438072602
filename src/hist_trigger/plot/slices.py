"""The values of a result with further axes, as one set of points for each slice."""

import itertools
from collections.abc import Callable

import matplotlib as mpl
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import NullLocator

from .. import binning
from .._typing import Array
from ..slices.base import Slices, axis_title
from .curves import Artists, Points, colour_of, draw_series
from .frame import Frame
from .labels import text
from .rulers import Ruler, bin_names
from .style import MARKERS, Style, cycle_length, names_of, style_of

MOST_ENTRIES = 16  # more slices are named along a colour bar, not in the legend
BAR_NAMES = 8  # and so many of them
PALEST = 0.9  # the end of the colour map is too pale for markers


def axis_label(slices: Slices, position: int) -> str:
    """The label of any axis."""
    if position == slices.offline:
        return slices.label
    return binning.axis_label(slices.axes[position], axis_title(slices.axes, position))


def ruler_of(slices: Slices, position: int) -> Ruler:
    """The ruler of any axis."""
    return Ruler.of(slices.axes[position], axis_label(slices, position))


def slice_names(slices: Slices, positions: list[int]) -> tuple[list[str], str]:
    """The name of each slice along some axes, in C order, and the title above them."""
    each = [bin_names(slices.axes[i], axis_label(slices, i), i == slices.shared) for i in positions]
    names = itertools.product(*(names for names, _ in each))
    return [", ".join(parts) for parts in names], ", ".join(title for _, title in each if title)


def points_by_slice(
    slices: Slices, values: Array, bounds: Array, total: Array | None = None
) -> list[Points]:
    """Arrays on the axes of ``slices`` as points along the offline axis, in C order."""
    ruler, size = ruler_of(slices, slices.offline), slices.axes[slices.offline].size
    rows = np.array([values, *bounds, *(() if total is None else total)])
    rows = np.moveaxis(rows, slices.offline + 1, -1).reshape(len(rows), -1, size)[..., ruler.bins]
    return [
        Points(ruler, row[0], row[1:3], None if total is None else row[3:])
        for row in rows.swapaxes(0, 1)
    ]


def _colour_bar(frame: Frame, drawn: Artists, names: list[str], title: str) -> None:
    colours = ListedColormap([colour_of([artists]) for artists in drawn])
    steps = BoundaryNorm(np.arange(len(names) + 1) - 0.5, len(names))
    bar = frame.main.figure.colorbar(ScalarMappable(steps, colours), ax=frame.main, pad=0.02)
    places = np.unique(np.linspace(0, len(names) - 1, BAR_NAMES).round().astype(int))
    bar.set_ticks(places.tolist(), labels=[text(names[i]) for i in places], size="x-small")
    bar.set_label(text(title))
    bar.ax.yaxis.set_minor_locator(NullLocator())


def draw_family(
    frame: Frame,
    family: dict[int, Points],
    naming: tuple[list[str], str],
    style: Style,
    draw: Callable[[Frame, Points, Style, object], Artists] = draw_series,
) -> Artists:
    """Draw some slices, by their numbers, each with its own colour, marker and name.

    The style's ``label`` is the title of the legend, or a list of names for the slices.
    """
    style, (names, title) = dict(style), naming
    label = style.pop("label", title)
    own_names = names_of(label, len(names))
    names, title = (own_names, "") if own_names else (names, str(label))
    if len(names) > cycle_length():
        shades = mpl.colormaps["viridis"](np.linspace(0, PALEST, len(names)))
        style.setdefault("color", list(map(tuple, shades)))
    if (listed := len(family) <= MOST_ENTRIES) and style.get("histtype", "errorbar") == "errorbar":
        style.setdefault("marker", list(MARKERS))
    drawn = [
        draw(frame, points, style_of(style, i), names[i] if listed else None)[0]
        for i, points in family.items()
    ]
    if listed:
        frame.title = title
    else:
        _colour_bar(frame, drawn, [names[i] for i in family], title)
    return drawn
