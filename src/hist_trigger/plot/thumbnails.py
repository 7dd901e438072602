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
from .labels import BinNames
from .series import Points, draw_family, show_efficiency, slice_names
from .spectra import draw_corrected

WIDTH = 380  # in the pixels of a page, which leaves room for the table
HEIGHT = 290  # in about the proportion of matplotlib's own figure
PAGE_DPI = 100  # pixels of a page for each inch of the figure
DPI = 150  # more than that, so that it is sharp on a fine screen
FONT_SIZE = 8  # about that of the table's text, at this scale
FEW_VALUES = 50  # more values in the cells of a map cannot be read at this size
FEW_SLICES = 5  # more curves cannot be told apart at this size


def png(draw: Callable[[Axes], object]) -> bytes:
    """A picture in matplotlib's own style, on a figure of which pyplot knows nothing."""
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
    """Draw a few of many slices."""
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
    """Draw a few curves as such, many as a map, and of several further axes the first slices."""
    if len(slices.further) > 1:
        sketch_slices(ax, slices, measured_points(slices), "Efficiency")
    else:
        kind = "map" if np.prod(slices.further_shape) > FEW_SLICES else "curves"
        draw_efficiency(ax, slices, (), None, kind, threshold=False, levels=(), style={})


def sketch_corrected(ax: Axes, slices: CurveGrid, sums: Array) -> None:
    """Draw the first slice that has a corrected spectrum. ``sums`` are as for the full plot."""
    offline_last = np.moveaxis(sums, slices.offline + 1, -1)
    by_slice = offline_last.reshape(len(sums), -1, offline_last.shape[-1])
    corrected = by_slice[0]
    first = int(np.argmax(np.isfinite(corrected).any(axis=1)))
    names, title = slice_names(slices, slices.further)
    title = f"{title} {names[first]}".strip()
    draw_corrected(ax, slices, by_slice[:, first], style={}, title=title)
