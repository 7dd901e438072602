"""A point of the turn-on over runs, time or thresholds, with the slices that failed."""

import numpy as np

from .._typing import Array
from ..numerics import centres
from ..slices.base import Slices
from .curves import Artists, Points, colour_of, draw_series
from .frame import Frame
from .labels import chance, split_unit
from .panels import Where, main_axes
from .slices import draw_family, ruler_of, slice_names
from .style import Style, line_width, marker_size, pop_label, read_style, style_of

CROSSES = (0.05, 0.085, 0.02)  # their heights in the axes: those of several series must not meet
MARGIN = 0.12  # of the height, below the points, where the crosses are
NAMED = 24  # the legend names the failed slices if that takes no more characters
FAILED = "#d62728"  # red in every style


def _draw_with_failures(frame: Frame, points: Points, style: Style, label: object) -> Artists:
    """Draw a series, and a cross for each slice without a value."""
    artists = draw_series(frame, points, style, label)
    if not points.valid.all():
        ax, x = frame.main, centres(points.ruler.edges)[~points.valid]
        look: Style = {"markersize": 1.4 * marker_size(ax), "markeredgewidth": 1.6 * line_width()}
        look |= {"color": colour_of(artists), "transform": ax.get_xaxis_transform()}
        ax.plot(x, np.full(len(x), CROSSES[(frame.series - 1) % len(CROSSES)]), "x", **look)
    return artists


def _draw_one(
    frame: Frame, points: Points, p_value: float, names: list[str], style: Style
) -> Artists:
    label = pop_label(style)
    artists = _draw_with_failures(frame, points, style_of(style, 0), label)
    if not points.valid.all():
        crosses = frame.main.lines[-1]
        crosses.set_color(FAILED if frame.fresh else colour_of(artists))
        failed = ", ".join(np.array(names)[~points.valid])
        frame.enter(crosses, f"Failed: {failed}" if len(failed) <= NAMED else "Failed", last=True)
    errors = points.errors[0]
    if np.isfinite(p_value) and (known := errors > 0).any():
        mean = np.average(points.values[known], weights=(errors[known] / errors.max()) ** -2)
        colour = "gray" if frame.fresh else colour_of(artists)
        line = frame.main.axhline(mean, color=colour, ls="--", linewidth=line_width(), zorder=1)
        frame.enter(line, f"Mean; p(no drift) {chance(p_value)}")
    return artists


def draw_trend(
    where: Where, slices: Slices, estimates: Array, level: float, p_value: float, style: Style
) -> Artists:
    """Draw one series along the last further axis for each bin of the others.

    ``estimates`` has a row each for the values, their statistical errors and their total errors.
    """
    style = read_style(style, "a trend shows positions, not counts")
    ruler = ruler_of(slices, last := slices.further[-1])
    rows = estimates.reshape(3, -1, slices.axes[last].size)[..., ruler.bins].swapaxes(0, 1)
    family = {}
    for i, (values, errors, totals) in enumerate(rows):
        bounds = [values + np.outer([-1, 1], half) for half in (errors, totals)]
        family[i] = Points(ruler, values, bounds[0], bounds[1] if np.any(totals > errors) else None)
    frame = Frame.on(main_axes(where))
    if len(slices.further) == 1:
        names = slice_names(slices, [last])[0][ruler.bins]
        drawn = _draw_one(frame, family[0], p_value, names, style)
    else:
        naming = slice_names(slices, slices.further[:-1])
        drawn = draw_family(frame, family, naming, style, _draw_with_failures)
        if np.isnan(rows[:, 0]).any():
            frame.title = f"{frame.title}\nCrosses: failed".lstrip()
    quantity, unit = split_unit(slices.label)
    frame.label_axes(ruler, f"{quantity} at {100 * level:g}%" + f" [{unit}]" * bool(unit))
    if frame.main.get_yscale() == "linear":
        frame.main.ticklabel_format(axis="y", useOffset=False)
    frame.show_x(ruler.edges[0], ruler.edges[-1])
    frame.show_y(np.ravel([rows[:, 0] - rows[:, 2], rows[:, 0] + rows[:, 2]]), MARGIN)
    frame.finish()
    return drawn
