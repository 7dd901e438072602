"""The figure of the HTML report: each run's 50% point, width, any plateau, and events.

Each slice is a point, each stable period a line at its mean, and any reference a band.
"""

from collections.abc import Sequence
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._typing import Array
from ..slices.grid import CurveGrid
from .frame import fit_label
from .labels import split_unit, text, with_unit
from .series import (
    FIT_BAND,
    Points,
    Style,
    binned_axis_of,
    bounds_around,
    curve_width,
    draw_band,
    draw_points,
)
from .ticks import BinnedAxis
from .trends import change_places, draw_changes, draw_failures

# The figure's size in inches for each point of the font size, so that any style fits.
SIZE = (0.95, 0.75)
HEIGHTS = (3, 2.3, 2.3, 1.1)  # the relative heights of the panels, with that of the events last
MOST_BARS = 150  # slices that are drawn with error bars; more bars would merge into one block
LEGEND_COLUMNS = 3  # the legend above the panels has up to five entries, in two rows
SLICE = "#1f77b4"
MEAN = "black"
REFERENCE = "#2ca02c"


class Panel(NamedTuple):
    """One quantity for each slice. Each array has a row of values and a row of uncertainties."""

    measured: Array
    means: Array  # the mean of the stable period to which the slice belongs
    reference: Array  # the reference's value, or NaN if there is none


def _draw_panel(ax: Axes, binned_axis: BinnedAxis, panel: Panel) -> Points:
    """Draw each slice's value, the mean of each period and any reference. Returns the points."""
    points = Points.symmetric(binned_axis, *panel.measured[:, binned_axis.bins])
    has_bars = len(points.values) <= MOST_BARS
    label = "Each slice, ± statistical error" if has_bars else "Each slice"
    draw_points(ax, points, {"color": SLICE, "yerr": has_bars, "xerr": False, "label": label})

    steps: Style = {
        "edges": binned_axis.edges,
        "baseline": None,
        "linewidth": curve_width(),
        "zorder": 3,
    }
    means, _ = panel.means[:, binned_axis.bins]
    if np.isfinite(means).any():
        ax.stairs(means, color=MEAN, label="Mean", **steps)
    expected, errors = panel.reference[:, binned_axis.bins]
    if np.isfinite(expected).any():
        ax.stairs(expected, color=REFERENCE, linestyle="--", **steps)
        look = FIT_BAND | {"color": REFERENCE, "label": "Reference, ± statistical error"}
        draw_band(ax, binned_axis.edges, bounds_around(expected, errors), look)
    ax.ticklabel_format(axis="y", useOffset=False)
    return points


def draw_history(
    figure: Figure,
    slices: CurveGrid,
    panels: Sequence[Panel],
    events: Array,
    changes: Sequence[int],
) -> None:
    """Draw each slice's 50% point, width, any plateau, and events into an empty figure.

    ``slices`` has one further axis, and ``changes`` holds the first slice after each change.
    """
    (along,) = slices.further
    binned_axis = binned_axis_of(slices, along)
    figure.set_size_inches(np.array(SIZE) * float(mpl.rcParams["font.size"]))
    heights = [*HEIGHTS[: len(panels)], HEIGHTS[-1]]
    *upper, bottom = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    top = upper[0]
    points, *_ = (_draw_panel(ax, binned_axis, one) for ax, one in zip(upper, panels, strict=True))
    if not points.valid.all():
        draw_failures(top, points).set_label("No result")
    bottom.stairs(
        np.nan_to_num(events[binned_axis.bins]), binned_axis.edges, fill=True, color="darkgray"
    )
    if changes:
        places = change_places(binned_axis, changes)
        draw_changes(top, places).set_label("Change")
        for ax in upper[1:]:
            draw_changes(ax, places)

    _, unit = split_unit(slices.label)
    names = (with_unit("50% point", unit), with_unit("Width", unit), "Plateau")
    for ax, name in zip(upper, names, strict=False):
        ax.set_ylabel(text(name), loc="center")
    bottom.set_ylabel("Events", loc="center")
    binned_axis.set_scale_and_ticks(bottom.xaxis)
    bottom.set_xlim(binned_axis.edges[0], binned_axis.edges[-1])
    bottom.set_xlabel(text(binned_axis.label))
    fit_label(bottom.xaxis)
    figure.align_ylabels()
    handles, labels = top.get_legend_handles_labels()
    figure.legend(
        handles,
        labels,
        loc="outside upper center",
        ncols=LEGEND_COLUMNS,
        frameon=False,
        fontsize="medium",
    )
