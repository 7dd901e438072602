"""A spectrum before and after its correction."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..slices.base import Slices
from .curves import Artists, Points, draw_series
from .frame import MARGIN, Frame
from .labels import split_unit
from .panels import Where, main_axes
from .rulers import Ruler
from .style import Style, curve_width, pop_label, read_style, style_of

EVEN_BINS = 1e-6  # widths that differ by less are equal
STEEP = 30  # a spectrum that falls by more gets a logarithmic scale
BELOW = 10  # which shows the triggered events down to this factor below the corrected ones


class CorrectedArtists(NamedTuple):
    """What ``Corrected.plot`` draws."""

    triggered: Artists
    corrected: Artists


def draw_corrected(
    where: Where, slices: Slices, sums: Array, style: Style, title: str = ""
) -> CorrectedArtists:
    """``sums`` has rows for the corrected events, their variances, and the triggered events."""
    style = style_of(read_style(style, "uneven bins are divided by their widths already"), 0)
    label = pop_label(style, "Corrected")
    ruler = Ruler.of(slices.axes[slices.offline], slices.label, infinite=False)
    sums = sums[:, ruler.bins]
    frame, widths = Frame.on(main_axes(where)), np.diff(ruler.edges)
    even = np.ptp(widths) < EVEN_BINS * widths.max()
    after, errors, before = np.array([sums[0], np.sqrt(sums[1]), sums[2]]) / (1 if even else widths)
    triggered = Points.symmetric(ruler, before, 0 * before)
    corrected = Points.symmetric(ruler, after, errors)
    steps = {"histtype": "step", "yerr": False, "color": "gray", "linewidth": curve_width()}
    drawn = CorrectedArtists(
        draw_series(frame, triggered, steps, "Triggered"),
        draw_series(frame, corrected, style, label),
    )
    filled, lowest = after[after > 0], 0
    if len(filled) and filled.max() > STEEP * filled.min():
        frame.main.set_yscale("log")
    if len(filled) and frame.main.get_yscale() == "log":
        lowest = min(filled.min(), max(np.min(before[before > 0]), filled.min() / BELOW))
    frame.label_axes(
        ruler, "Events" if even else f"Events / {split_unit(ruler.label)[1] or 'unit'}"
    )
    frame.show_x(*triggered.span(before > 0))
    frame.show_y(np.array([lowest, *after, *(after + errors)]), margin=MARGIN * bool(lowest))
    frame.title = title
    frame.finish()
    return drawn
