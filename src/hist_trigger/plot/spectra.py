"""A spectrum before and after its correction."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..slices.grid import CurveGrid
from .frame import MARGIN, Frame, Where, main_axes
from .labels import split_unit
from .series import (
    Artists,
    Points,
    Style,
    curve_width,
    draw_series,
    pop_label,
    read_style,
    style_of,
)
from .ticks import BinnedAxis, are_evenly_spaced

STEEP = 30  # a spectrum that falls by more than this factor gets a logarithmic y axis
# A logarithmic y axis shows triggered events down to this factor below the corrected ones.
DEPTH = 10


class CorrectedArtists(NamedTuple):
    """What ``Corrected.plot`` draws."""

    triggered: Artists
    corrected: Artists


def _choose_scale(frame: Frame, before: Array, after: Array) -> float:
    """Make the y axis logarithmic if the spectrum is steep, and return the lowest value to show."""
    filled = after[after > 0]
    if not len(filled):
        return 0
    if filled.max() > STEEP * filled.min():
        frame.main.set_yscale("log")
    if frame.main.get_yscale() != "log":
        return 0
    fewest_triggered = before[before > 0].min()
    return float(np.clip(fewest_triggered, filled.min() / DEPTH, filled.min()))


def draw_corrected(
    where: Where, slices: CurveGrid, sums: Array, style: Style, title: str = ""
) -> CorrectedArtists:
    """Draw a spectrum before and after its correction for the trigger efficiency.

    The first three rows of ``sums`` are the corrected events, their variances, and the triggered
    events.
    """
    style = style_of(read_style(style, "uneven bins are divided by their widths already"), 0)
    label = pop_label(style, "Corrected")
    binned_axis = BinnedAxis.of(slices.axes[slices.offline], slices.label, infinite=False)
    after, variances, before = sums[:3, binned_axis.bins]
    errors = np.sqrt(variances)
    quantity = "Events"
    if not are_evenly_spaced(binned_axis.edges):
        widths = np.diff(binned_axis.edges)
        after = after / widths
        errors = errors / widths
        before = before / widths
        _, unit = split_unit(binned_axis.label)
        quantity = f"Events / {unit or 'unit'}"

    frame = Frame.on(main_axes(where))
    triggered = Points.symmetric(binned_axis, before, np.zeros(len(before)))
    corrected = Points.symmetric(binned_axis, after, errors)
    as_steps = {"histtype": "step", "yerr": False, "color": "gray", "linewidth": curve_width()}
    drawn = CorrectedArtists(
        triggered=draw_series(frame, triggered, as_steps, "Triggered"),
        corrected=draw_series(frame, corrected, style, label),
    )

    lowest = _choose_scale(frame, before, after)
    frame.label_axes(binned_axis, quantity)
    frame.show_x(triggered.span_of(before > 0))
    frame.show_y(np.concatenate([[lowest], after, after + errors]), MARGIN if lowest else 0)
    frame.title = title
    frame.finish()
    return drawn
