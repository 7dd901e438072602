"""A point of the turn-on over runs, time or thresholds, with its changes and failed slices."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from .._typing import Array
from ..numerics import centres
from ..slices.grid import CurveGrid
from .frame import Frame, Where, line_width, main_axes
from .labels import Ruler, chance, split_unit
from .series import (
    Artists,
    Points,
    Style,
    bounds_around,
    colour_of,
    draw_family,
    draw_series,
    marker_size,
    pop_label,
    read_style,
    ruler_of,
    slice_names,
    style_of,
)

CROSS_HEIGHTS = (0.05, 0.085, 0.02)  # in the axes, for one series after another: they must not meet
MARGIN = 0.12  # of the height, below the points, where the crosses are
NAMED = 24  # the legend names the failed slices if that takes no more characters
FAILED = "#d62728"  # red in every style
CHANGE = "#ff7f0e"  # orange, so that it is not taken for a failure


def point_label(slices: CurveGrid, level: float) -> str:
    """What to call the offline value at which a level is reached."""
    quantity, unit = split_unit(slices.label)
    label = f"{quantity} at {100 * level:g}%"
    return f"{label} [{unit}]" if unit else label


def change_places(ruler: Ruler, bins: Sequence[int]) -> Array:
    """The edges between these bins of an axis and the ones before them."""
    edges_in_order_of_bins = ruler.edges[ruler.bins]
    return edges_in_order_of_bins[list(bins)]


def draw_changes(ax: Axes, places: Array, colour: ColorType = CHANGE) -> Line2D:
    """Upright lines across the axes, as one artist."""
    x = np.repeat(places, 3)
    heights = np.tile([0, 1, np.nan], len(places))
    look: Style = {"color": colour, "linestyle": ":", "linewidth": 1.8 * line_width(), "zorder": 1}
    (line,) = ax.plot(x, heights, transform=ax.get_xaxis_transform(), scaley=False, **look)
    return line


def _mark_changes(
    frame: Frame, ruler: Ruler, changes: Sequence[int], names: list[str], drawn: Artists
) -> None:
    """Mark the changes within each series, in its colour if there are several."""
    for series, artists in enumerate(drawn):
        bins = [number - series * len(names) for number in changes]
        bins = [number for number in bins if 0 < number < len(names)]
        if not bins:
            continue
        is_alone = frame.fresh and len(drawn) == 1
        colour = CHANGE if is_alone else colour_of([artists])
        line = draw_changes(frame.main, change_places(ruler, bins), colour)
        if len(drawn) == 1:
            listed = ", ".join(names[number] for number in bins)
            frame.enter(line, f"Change at {listed}" if len(listed) <= NAMED else "Changes")
    if len(drawn) > 1 and any(number % len(names) for number in changes):
        frame.title = f"{frame.title}\nDotted lines: changes".lstrip()


def _draw_with_failures(frame: Frame, points: Points, style: Style, label: object) -> Artists:
    """Draw a series, and a cross for each slice without a value."""
    artists = draw_series(frame, points, style, label)
    if not points.valid.all():
        ax = frame.main
        x = centres(points.ruler.edges)[~points.valid]
        height = CROSS_HEIGHTS[(frame.series - 1) % len(CROSS_HEIGHTS)]
        ax.plot(
            x,
            np.full(len(x), height),
            "x",
            color=colour_of(artists),
            markersize=1.4 * marker_size(ax),
            markeredgewidth=1.6 * line_width(),
            transform=ax.get_xaxis_transform(),
        )
    return artists


def _draw_means(
    frame: Frame, points: Points, changes: Sequence[int], p_value: float, colour: ColorType
) -> None:
    """Draw the weighted mean of each stretch between the changes, as one artist."""
    edges = points.ruler.edges
    errors, _ = points.errors
    bounds = np.sort([edges[0], *change_places(points.ruler, changes), edges[-1]])
    x = []
    means = []
    for low, high in itertools.pairwise(bounds):
        known = points.within((low, high)) & (errors > 0)
        if known.any():
            mean = np.average(points.values[known], weights=(errors[known] / errors.max()) ** -2)
            x += [low, high, np.nan]
            means += [mean, mean, np.nan]
    if means:
        look: Style = {"color": colour, "linestyle": "--", "linewidth": line_width(), "zorder": 1}
        (line,) = frame.main.plot(x[:-1], means[:-1], **look)
        frame.enter(line, f"Mean; p(no drift) {chance(p_value)}")


def _draw_one(
    frame: Frame,
    points: Points,
    p_value: float,
    changes: Sequence[int],
    names: list[str],
    style: Style,
) -> Artists:
    """Draw a single series, with entries for the slices that failed and for its mean."""
    label = pop_label(style)
    artists = _draw_with_failures(frame, points, style_of(style, 0), label)
    if not points.valid.all():
        crosses = frame.main.lines[-1]
        crosses.set_color(FAILED if frame.fresh else colour_of(artists))
        failed = ", ".join(np.array(names)[~points.valid])
        frame.enter(crosses, f"Failed: {failed}" if len(failed) <= NAMED else "Failed", last=True)

    if np.isfinite(p_value):
        _draw_means(frame, points, changes, p_value, "gray" if frame.fresh else colour_of(artists))
    return artists


def _points(ruler: Ruler, values: Array, errors: Array, total_errors: Array) -> Points:
    """One series, with a band if the total errors exceed the statistical ones."""
    total = bounds_around(values, total_errors) if np.any(total_errors > errors) else None
    return Points(ruler, values, bounds_around(values, errors), total)


def draw_trend(
    where: Where,
    slices: CurveGrid,
    estimates: Array,
    level: float,
    p_value: float,
    style: Style,
    changes: Sequence[int] = (),
) -> Artists:
    """Draw one series along the last further axis for each bin of the others.

    ``estimates`` has a row each for the values, their statistical errors and their total errors.
    ``changes`` are the numbers of the slices that differ from the one before.
    """
    style = read_style(style, "a trend shows positions, not counts")
    *others, along = slices.further
    ruler = ruler_of(slices, along)
    by_series = estimates.reshape(len(estimates), -1, slices.axes[along].size)
    values, errors, total_errors = by_series[..., ruler.bins]
    family = {i: _points(ruler, values[i], errors[i], total_errors[i]) for i in range(len(values))}

    frame = Frame.on(main_axes(where))
    if others:
        drawn = draw_family(frame, family, slice_names(slices, others), style, _draw_with_failures)
        if np.isnan(values).any():
            frame.title = f"{frame.title}\nCrosses: failed".lstrip()
    else:
        names = slice_names(slices, [along]).names[ruler.bins]
        drawn = _draw_one(frame, family[0], p_value, changes, names, style)
    _mark_changes(frame, ruler, changes, slice_names(slices, [along]).names, drawn)

    frame.label_axes(ruler, point_label(slices, level))
    if frame.main.get_yscale() == "linear":
        frame.main.ticklabel_format(axis="y", useOffset=False)
    frame.show_x((ruler.edges[0], ruler.edges[-1]))
    frame.show_y(bounds_around(values, total_errors).ravel(), MARGIN)
    frame.finish()
    return drawn
