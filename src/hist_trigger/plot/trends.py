"""A point of the turn-on over runs, time or thresholds, with its changes and failed slices."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from .._typing import Array
from ..messages import p_text
from ..numerics import centres
from ..significance import EVIDENCE
from ..slices.grid import CurveGrid
from .frame import Frame, Where, line_width, main_axes
from .labels import split_unit, with_unit
from .series import (
    Artists,
    Points,
    Style,
    binned_axis_of,
    bounds_around,
    colour_of,
    draw_family,
    draw_points,
    draw_series,
    marker_size,
    pop_label,
    read_style,
    slice_names,
    style_of,
)
from .ticks import BinnedAxis

# The heights of the crosses for failed slices, in axes coordinates. Each series takes the next, so
# that their crosses do not meet.
CROSS_HEIGHTS = (0.05, 0.085, 0.02)
# The fraction of the panel's height below the points, for the crosses of failed slices.
CROSS_MARGIN = 0.12
# A legend entry lists the failed or changed slices if that takes up to this many characters.
LONGEST_LIST = 24
FAILED = "#d62728"  # the colour of a failed slice's cross: red in every style
CHANGE = "#ff7f0e"  # the colour of a change's line: orange, so that it is not taken for a failure


def point_label(slices: CurveGrid, level: float) -> str:
    """The axis label for a point of the turn-on, such as "pT at 50% [GeV]"."""
    quantity, unit = split_unit(slices.label)
    return with_unit(f"{quantity} at {100 * level:g}%", unit)


def change_places(binned_axis: BinnedAxis, bins: Sequence[int]) -> Array:
    """The x position of each change: the edge between one of ``bins`` and the bin before it."""
    edges_in_order_of_bins = binned_axis.edges[binned_axis.bins]
    return edges_in_order_of_bins[list(bins)]


def draw_changes(ax: Axes, places: Array, colour: ColorType = CHANGE) -> Line2D:
    """Draw dotted vertical lines across a panel at ``places``, as one artist."""
    x = np.repeat(places, 3)
    heights = np.tile([0, 1, np.nan], len(places))
    look: Style = {"color": colour, "linestyle": ":", "linewidth": 1.8 * line_width(), "zorder": 1}
    (line,) = ax.plot(x, heights, transform=ax.get_xaxis_transform(), scaley=False, **look)
    return line


def _mark_changes(
    frame: Frame, binned_axis: BinnedAxis, changes: Sequence[int], names: list[str], drawn: Artists
) -> None:
    """Mark the changes within each series, in its colour if there are several."""
    for series, artists in enumerate(drawn):
        bins = [number - series * len(names) for number in changes]
        bins = [number for number in bins if 0 < number < len(names)]
        if not bins:
            continue
        is_alone = frame.fresh and len(drawn) == 1
        colour = CHANGE if is_alone else colour_of([artists])
        line = draw_changes(frame.main, change_places(binned_axis, bins), colour)
        if len(drawn) == 1:
            listed = ", ".join(names[number] for number in bins)
            frame.enter(line, f"Change at {listed}" if len(listed) <= LONGEST_LIST else "Changes")
    if len(drawn) > 1 and any(number % len(names) for number in changes):
        frame.title = f"{frame.title}\nDotted lines: changes".lstrip()


def draw_failures(ax: Axes, points: Points, colour: ColorType = FAILED, series: int = 0) -> Line2D:
    """Draw a cross near the bottom of the panel for each slice of a series that has no value."""
    x = centres(points.binned_axis.edges)[~points.valid]
    (crosses,) = ax.plot(
        x,
        np.full(len(x), CROSS_HEIGHTS[series % len(CROSS_HEIGHTS)]),
        "x",
        color=colour,
        markersize=1.4 * marker_size(ax),
        markeredgewidth=1.6 * line_width(),
        transform=ax.get_xaxis_transform(),
    )
    return crosses


def _draw_means(
    frame: Frame, points: Points, changes: Sequence[int], p_value: float, colour: ColorType
) -> None:
    """Draw the weighted mean of each stable period between the changes, as one artist."""
    edges = points.binned_axis.edges
    errors, _ = points.errors
    bounds = np.sort([edges[0], *change_places(points.binned_axis, changes), edges[-1]])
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
        frame.enter(line, "Mean; " + p_text(p_value, "p(no drift)"))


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
    artists = draw_series(frame, points, style_of(style, 0), label)
    if not points.valid.all():
        colour = FAILED if frame.fresh else colour_of(artists)
        crosses = draw_failures(frame.main, points, colour, frame.series - 1)
        failed = ", ".join(np.array(names)[~points.valid])
        frame.enter(
            crosses, f"Failed: {failed}" if len(failed) <= LONGEST_LIST else "Failed", last=True
        )

    if np.isfinite(p_value):
        _draw_means(frame, points, changes, p_value, "gray" if frame.fresh else colour_of(artists))
    return artists


def _points(binned_axis: BinnedAxis, values: Array, errors: Array, total_errors: Array) -> Points:
    """One series of a trend, with a band if its total uncertainties exceed the statistical ones."""
    total = bounds_around(values, total_errors) if np.any(total_errors > errors) else None
    return Points(binned_axis, values, bounds_around(values, errors), total)


def _differ(values: Array, errors: Array) -> bool:
    """Whether any of the values lies over 3 sigma from their median."""
    known = np.isfinite(values)
    return bool(
        known.any() and np.any(np.abs(values - np.median(values[known])) > EVIDENCE * errors)
    )


def draw_trend(
    where: Where,
    slices: CurveGrid,
    estimates: Array,
    level: float,
    p_value: float,
    style: Style,
    changes: Sequence[int] = (),
    plateaus: Array | None = None,
) -> Artists:
    """Draw one series along the last further axis for each bin of the others.

    ``estimates`` has a row each for the values and their statistical and total uncertainties.
    ``changes`` are the numbers of the slices that differ from the one before. ``plateaus`` has
    rows of values and errors, which get a lower panel if they differ.
    """
    style = read_style(style, "a trend shows positions, not counts")
    *others, along = slices.further
    binned_axis = binned_axis_of(slices, along)
    by_series = estimates.reshape(len(estimates), -1, slices.axes[along].size)
    values, errors, total_errors = by_series[..., binned_axis.bins]
    family = {
        i: _points(binned_axis, values[i], errors[i], total_errors[i]) for i in range(len(values))
    }

    frame = Frame.on(main_axes(where))
    if others:
        drawn = draw_family(frame, family, slice_names(slices, others), style)
        for i, points in family.items():
            if not points.valid.all():
                draw_failures(
                    frame.main, points, colour_of([drawn[i]]), frame.series - len(drawn) + i
                )
        if np.isnan(values).any():
            frame.title = f"{frame.title}\nCrosses: failed".lstrip()
    else:
        names = slice_names(slices, [along]).names[binned_axis.bins]
        drawn = _draw_one(frame, family[0], p_value, changes, names, style)
    _mark_changes(frame, binned_axis, changes, slice_names(slices, [along]).names, drawn)
    if plateaus is not None and _differ(*plateaus):
        lower = frame.lower_panel("Plateau", None)
        by_series = plateaus.reshape(len(plateaus), *values.shape)[..., binned_axis.bins]
        for artists, rows in zip(drawn, by_series.swapaxes(0, 1), strict=True):
            look: Style = {"color": colour_of([artists])}
            draw_points(lower, Points.symmetric(binned_axis, *rows), look)
        lower.autoscale(axis="y")  # mplhep starts it at zero
        lower.margins(y=CROSS_MARGIN)

    frame.label_axes(binned_axis, point_label(slices, level))
    if frame.main.get_yscale() == "linear":
        frame.main.ticklabel_format(axis="y", useOffset=False)
    frame.show_x((binned_axis.edges[0], binned_axis.edges[-1]))
    frame.show_y(bounds_around(values, total_errors).ravel(), CROSS_MARGIN)
    frame.finish()
    return drawn
