"""The small picture that a notebook shows beside a result's table."""

import io
from collections.abc import Callable

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._typing import Array
from ..slices.base import Slices
from .curves import Points, show_efficiency
from .efficiency import draw_efficiency, measured_points
from .frame import Frame
from .slices import draw_family, slice_names
from .spectra import draw_corrected

INCHES, DPI = (3.8, 2.9), 150  # shown at 100 dots per inch, so it is sharp on a fine screen
WIDTH = round(100 * INCHES[0])  # in the pixels of a page
FEW_VALUES = 50  # more values in the cells of a map cannot be read at this size
FEW_SLICES = 5  # more curves cannot be told apart at this size


def png(draw: Callable[[Axes], object]) -> bytes:
    """A picture in matplotlib's own style, on a figure of which pyplot knows nothing."""
    with matplotlib.style.context(["default", {"font.size": 8}]), io.BytesIO() as file:
        figure = Figure(INCHES, DPI, layout="tight")
        draw(ax := figure.add_subplot())
        for value in list(ax.texts) if len(ax.texts) > FEW_VALUES else ():
            value.remove()
        figure.set_layout_engine("none")  # the plot has laid itself out
        figure.savefig(file, format="png")
        return file.getvalue()


def sketch_slices(ax: Axes, slices: Slices, family: dict[int, Points], quantity: str) -> None:
    """Draw a few of many slices."""
    frame, (names, title) = Frame.on(ax), slice_names(slices, slices.further)
    chosen = [i for i, points in family.items() if np.any(points.valid)][:FEW_SLICES]
    title = f"{title} ({len(chosen)} of {len(names)} slices)".lstrip()
    few = {place: family[i] for place, i in enumerate(chosen)}
    draw_family(frame, few, ([names[i] for i in chosen], title), {})
    ax.set_ylabel(quantity)
    for points in few.values():
        show_efficiency(frame, points)
    frame.finish()


def sketch_efficiency(ax: Axes, slices: Slices) -> None:
    """Draw a few curves as such, many as a map, and of several further axes the first slices."""
    if len(slices.further) > 1:
        sketch_slices(ax, slices, measured_points(slices), "Efficiency")
    else:
        kind = "map" if np.prod(slices.further_shape) > FEW_SLICES else "curves"
        draw_efficiency(ax, slices, kind, False, (), {})


def sketch_corrected(ax: Axes, slices: Slices, sums: Array) -> None:
    """Draw the first slice that has a corrected spectrum."""
    rows = np.moveaxis(sums, slices.offline + 1, -1)
    rows = rows.reshape(len(sums), -1, rows.shape[-1])
    first = int(np.argmax(np.isfinite(rows[0]).any(axis=1)))
    names, title = slice_names(slices, slices.further)
    draw_corrected(ax, slices, rows[:, first], {}, f"{title} {names[first]}".strip())
