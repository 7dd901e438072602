"""The small picture that a notebook shows beside a result's table."""

import io
from collections.abc import Callable

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._typing import Array
from ..slices.grid import CurveGrid
from .efficiency import draw_efficiency, measured_points
from .frame import Frame
from .series import Points, draw_family, show_efficiency, slice_names
from .spectra import draw_corrected
from .ticks import BinNames

WIDTH = 380  # the picture's width in the pixels of a web page, which leaves room for the table
HEIGHT = 290  # the picture's height in pixels, in about the proportion of matplotlib's own figure
PAGE_DPI = 100  # the pixels of a web page for each inch of the figure
DPI = 150  # the resolution at which the picture is rendered, so that it is sharp on a fine screen
FONT_SIZE = 8  # the picture's font size in points, which matches the text of the table beside it
FEW_VALUES = 50  # values written into a map's cells; more cannot be read in so small a picture
FEW_SLICES = 5  # curves that are drawn together; more cannot be told apart in so small a picture


def png(draw: Callable[[Axes], object]) -> bytes:
    """Call ``draw`` on a small figure in the default style, outside pyplot, and return the PNG."""
    with matplotlib.style.context(["default", {"font.size": FONT_SIZE}]), io.BytesIO() as file:
        figure = Figure((WIDTH / PAGE_DPI, HEIGHT / PAGE_DPI), DPI, layout="tight")
        ax = figure.add_subplot()
        draw(ax)
        if len(ax.texts) > FEW_VALUES:
            for value in list(ax.texts):
                value.remove()
        figure.set_layout_engine("none")  # the plot has laid itself out
        figure.savefig(file, format="png")
        return file.getvalue()


def sketch_slices(ax: Axes, slices: CurveGrid, family: dict[int, Points], quantity: str) -> None:
    """Draw the first few of many slices, and say in the legend how many there are."""
    frame = Frame.on(ax)
    names, title = slice_names(slices, slices.further)
    with_values = [number for number, points in family.items() if points.valid.any()]
    chosen = with_values[:FEW_SLICES]
    naming = BinNames(
        names=[names[number] for number in chosen],
        title=f"{title} ({len(chosen)} of {len(names)} slices)".lstrip(),
    )
    few = {place: family[number] for place, number in enumerate(chosen)}
    draw_family(frame, few, naming, style={})
    ax.set_ylabel(quantity)
    for points in few.values():
        show_efficiency(frame, points)
    frame.finish()


def sketch_efficiency(ax: Axes, slices: CurveGrid) -> None:
    """Draw an efficiency: a few slices as curves, many as a map, or else the first few."""
    if len(slices.further) > 1:
        sketch_slices(ax, slices, measured_points(slices), "Efficiency")
    else:
        kind = "map" if np.prod(slices.further_shape) > FEW_SLICES else "curves"
        draw_efficiency(ax, slices, (), None, kind, threshold=False, levels=(), style={})


def sketch_corrected(ax: Axes, slices: CurveGrid, sums: Array) -> None:
    """Draw the first slice that has a corrected spectrum.

    The first three rows of ``sums`` are the corrected events, their variances, and the triggered
    events.
    """
    offline_last = np.moveaxis(sums, slices.offline + 1, -1)
    by_slice = offline_last.reshape(len(sums), -1, offline_last.shape[-1])
    corrected = by_slice[0]
    first = int(np.argmax(np.isfinite(corrected).any(axis=1)))
    names, title = slice_names(slices, slices.further)
    title = f"{title} {names[first]}".strip()
    draw_corrected(ax, slices, by_slice[:, first], style={}, title=title)
