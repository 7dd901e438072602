"""Two efficiencies over a panel with their ratio."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.markers import CARETDOWN, CARETUP
from matplotlib.typing import ColorType

from .._typing import Array, Span
from ..evaluate.lookup import SmoothValues
from ..messages import p_text
from ..numerics import centres
from ..slices.grid import CurveGrid
from .efficiency import measured_points
from .frame import Frame, Where, line_width, main_axes, union
from .maps import MapArtists, draw_map
from .series import (
    Artists,
    Points,
    Style,
    draw_points,
    draw_series,
    draw_smooth,
    informative_ratios,
    marker_size,
    names_of,
    next_colour,
    points_by_slice,
    read_style,
    show_efficiency,
    style_of,
)

# The ratio panel is extended to show 1, if that lies within this multiple of its range.
NEAR_ONE = 2
RATIO_MARGIN = 0.15  # the free space above and below the ratios, as a fraction of their range


class ComparisonArtists(NamedTuple):
    """What ``Comparison.plot`` draws."""

    first: Artists
    second: Artists
    ratio: Artists


def read_names(label: Sequence[str] | None) -> list[str] | None:
    """The names of the two compared curves from the user's ``label=``, if it is given."""
    names = names_of(label, 2)
    if label is not None and names is None:
        raise TypeError(f"label={label!r} must name both curves, as in ('Data', 'Simulation')")
    return names


def draw_ratio_map(
    where: Where, slices: CurveGrid, rows: Array, names: Sequence[str], of_errors: bool
) -> MapArtists:
    """Draw scale factors over two axes, or their errors. ``rows`` has their values and bounds."""
    values, lower, upper = rows
    errors = np.where(np.isnan(values), np.nan, (upper - lower) / 2)
    name = " / ".join(names)
    if not of_errors:
        return draw_map(where, slices, values, errors, {}, name, new=True)
    known = np.isfinite(errors)
    largest = errors[known][informative_ratios(values[known], errors[known])].max(initial=0)
    style = {"cmap": "viridis", "vmin": 0, "vmax": largest}
    return draw_map(where, slices, errors, None, style, f"Statistical error of {name}", new=True)


def _ratio_span(ratio: Points) -> Span:
    """The y range of the ratio panel, which shows the scale factors that are well measured."""
    if not ratio.valid.any():
        return 0, 2
    values = ratio.values[ratio.valid]
    below, above = ratio.errors[:, ratio.valid]
    chosen = informative_ratios(values, np.maximum(below, above))
    low = (values - below)[chosen].min()
    high = (values + above)[chosen].max()

    reach = NEAR_ONE * (high - low)
    if low - reach < 1 < high + reach:
        low = min(low, 1)
        high = max(high, 1)
    margin = RATIO_MARGIN * (high - low or 1)
    return low - margin, high + margin


def _mark_outside_range(ax: Axes, ratio: Points, colour: ColorType) -> None:
    """Mark each ratio outside the panel's y range with an arrow, also after a later zoom."""
    x = centres(ratio.binned_axis.edges)
    look: Style = {
        "color": colour,
        "markersize": marker_size(ax),
        "linestyle": "none",
        "transform": ax.get_xaxis_transform(),  # heights are shares of the panel
    }
    (arrows_down,) = ax.plot([], [], marker=CARETDOWN, **look)
    (arrows_up,) = ax.plot([], [], marker=CARETUP, **look)

    def update(ax: Axes) -> None:
        low, high = ax.get_ylim()
        too_low = x[ratio.values < low]
        too_high = x[ratio.values > high]
        arrows_down.set_data(too_low, np.zeros(len(too_low)))
        arrows_up.set_data(too_high, np.ones(len(too_high)))

    ax.callbacks.connect("ylim_changed", update)


def _common_span(first: Points, second: Points) -> Span:
    """The x range in which both of two curves have points to show."""
    low, high = first.span_of(first.valid & second.valid)
    for points in (first, second):
        if points.end > low:
            high = min(high, points.end)
    return low, high


def _summary(test: tuple[float, int, float]) -> str:
    """The legend's title for a chi-square test, given as chi-square, ndof and p-value."""
    chi2, ndof, p_value = test
    summary = f"$\\chi^2$/ndof = {chi2:.1f}/{ndof}"
    if np.isfinite(p_value):
        summary += f", {p_text(p_value)}"
    return summary


def draw_comparison(
    where: Where,
    both: Sequence[CurveGrid],
    rows: Array,
    names: Sequence[str],
    test: tuple[float, int, float],
    fits: Sequence[SmoothValues | None],
    colours: object,
) -> ComparisonArtists:
    """Draw two curves, and below them their ratio with its bounds.

    ``rows`` are the ratios and their bounds, and ``test`` is the chi-square, ndof and p-value.
    ``fits`` are those of the first and of the second and their ratio, or three times None.
    """
    first = measured_points(both[0])[0]
    second = measured_points(both[1])[0]
    (ratio,) = points_by_slice(both[0], rows[0], rows[1:])
    style = read_style({"color": colours})
    first_style = style_of(style, 0)
    second_style = style_of(style, 1)
    frame = Frame.on(main_axes(where, new=True))
    has_sources = any(grid.sources() for grid in both)
    lower = frame.lower_panel("Ratio (stat.)" if has_sources else "Ratio", 1)
    earlier_span = lower.get_ylim() if lower.containers else None

    first_colour = first_style.get("color", "black" if frame.fresh else next_colour(frame.main))
    first_artists = draw_series(frame, first, {"color": first_colour}, names[0])
    second_colour = second_style.get("color") or next_colour(frame.main)
    hollow_squares = {
        "color": second_colour,
        "marker": "s",
        "markerfacecolor": "none",
        "markeredgewidth": line_width(),
        "zorder": 1.9,
    }
    second_artists = draw_series(frame, second, hollow_squares, names[1])

    span = _common_span(first, second)
    ratio_artists, _ = draw_points(lower, ratio, {"color": first_colour}, span)
    draw_smooth(frame.main, fits[0], span, first_colour)
    draw_smooth(frame.main, fits[1], span, second_colour)
    draw_smooth(lower, fits[2], span, second_colour)
    _mark_outside_range(lower, ratio, first_colour)
    lower.set_ylim(union(_ratio_span(ratio), earlier_span))

    show_efficiency(frame, first, span)
    show_efficiency(frame, second, span)
    frame.title = _summary(test) if earlier_span is None else ""
    frame.finish()
    return ComparisonArtists(first_artists, second_artists, ratio_artists)
