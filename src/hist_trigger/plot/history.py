"""The figure of a report for someone on shift: position, width and events against the run.

Each slice is a point, each steady stretch a line at its mean, and any reference a band.
"""

from collections.abc import Sequence
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._typing import Array
from ..numerics import centres
from ..slices.grid import CurveGrid
from .frame import fit_label, line_width
from .labels import Ruler, split_unit, text
from .series import marker_size, ruler_of
from .trends import FAILED, change_places, draw_changes

SIZE = (0.95, 0.75)  # in inches for each point of the font size, so that any style's text fits
HEIGHTS = (3, 2.3, 1.1)  # of the panels
MOST_BARS = 150  # more error bars would merge into a wall
DOT = 0.55  # the size of a point without a bar, in that of a marker
CROSS_HEIGHT = 0.06  # in the axes
LEGEND_COLUMNS = 3
SLICE = "#1f77b4"
MEAN = "black"
REFERENCE = "#2ca02c"


class Panel(NamedTuple):
    """One quantity. Each array has a row of values and one of errors, by slice."""

    measured: Array
    means: Array  # of the slice's stretch
    reference: Array  # NaN without one


def _draw_slices(ax: Axes, ruler: Ruler, values: Array, errors: Array) -> None:
    x = centres(ruler.edges)
    size = marker_size(ax, len(x))
    if len(x) > MOST_BARS:
        ax.plot(x, values, "o", color=SLICE, ms=DOT * size, mew=0, label="Each slice")
        return
    label = "Each slice, ± statistical error"
    ax.errorbar(x, values, errors, fmt="o", color=SLICE, ms=size, lw=line_width(), label=label)


def _draw_panel(ax: Axes, ruler: Ruler, panel: Panel) -> None:
    _draw_slices(ax, ruler, *panel.measured[:, ruler.bins])
    corners = np.repeat(ruler.edges, 2)[1:-1]
    means, _ = np.repeat(panel.means[:, ruler.bins], 2, axis=1)
    if np.isfinite(means).any():
        ax.plot(corners, means, color=MEAN, lw=1.2 * line_width(), zorder=3, label="Mean")
    expected, errors = np.repeat(panel.reference[:, ruler.bins], 2, axis=1)
    if np.isfinite(expected).any():
        label = "Reference, ± statistical error"
        ax.plot(corners, expected, "--", color=REFERENCE, lw=1.5 * line_width(), zorder=4)
        low = expected - errors
        high = expected + errors
        ax.fill_between(corners, low, high, color=REFERENCE, alpha=0.3, lw=0, label=label)
    ax.ticklabel_format(axis="y", useOffset=False)


def _draw_failures(ax: Axes, ruler: Ruler, values: Array) -> None:
    x = centres(ruler.edges)[np.isnan(values[ruler.bins])]
    if len(x):
        heights = np.full(len(x), CROSS_HEIGHT)
        ax.plot(
            x, heights, "x", color=FAILED, transform=ax.get_xaxis_transform(), label="No result"
        )


def draw_history(
    figure: Figure,
    slices: CurveGrid,
    position: Panel,
    width: Panel,
    events: Array,
    changes: Sequence[int],
) -> None:
    """Fill an empty figure. ``slices`` have one further axis, and ``changes`` are their numbers."""
    (along,) = slices.further
    ruler = ruler_of(slices, along)
    figure.set_size_inches(np.array(SIZE) * float(mpl.rcParams["font.size"]))
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=HEIGHTS)
    _draw_panel(top, ruler, position)
    _draw_panel(middle, ruler, width)
    _draw_failures(top, ruler, position.measured[0])
    bottom.stairs(np.nan_to_num(events[ruler.bins]), ruler.edges, fill=True, color="darkgray")
    if changes:
        places = change_places(ruler, changes)
        draw_changes(top, places).set_label("Change")
        draw_changes(middle, places)

    _, unit = split_unit(slices.label)
    in_unit = f" [{unit}]" if unit else ""
    top.set_ylabel(text("50% point" + in_unit), loc="center")
    middle.set_ylabel(text("Width" + in_unit), loc="center")
    bottom.set_ylabel("Events", loc="center")
    ruler.mark(bottom.xaxis)
    bottom.set_xlim(ruler.edges[0], ruler.edges[-1])
    bottom.set_xlabel(text(ruler.label))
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
