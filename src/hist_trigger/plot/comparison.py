"""Two efficiencies over a panel with their ratio."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.markers import CARETDOWN, CARETUP
from matplotlib.typing import ColorType

from .._typing import Array, Span
from ..evaluate.lookup import SmoothValues
from ..numerics import centres
from ..slices.grid import CurveGrid
from .efficiency import measured_points
from .fits import grid
from .frame import Frame, Where, line_width, main_axes, union
from .labels import chance, text, visible_length
from .maps import MapArtists, draw_map
from .series import (
    FIT_BAND,
    Artists,
    Points,
    Style,
    curve_width,
    draw_points,
    draw_series,
    marker_size,
    names_of,
    next_colour,
    points_by_slice,
    read_style,
    show_efficiency,
    style_of,
)

# The foot of a turn-on has wild ratios, which would flatten all the others. So the panel is scaled
# to the better half of the bins, and to those others that are well known and tell something.
WELL_KNOWN = 0.1  # the largest error of such a bin, as a share of the typical ratio
PRECISE = 5  # it tells something if it has at most so many times the median error
SIGNIFICANT = 3  # or if it is so many errors from the typical ratio
NEAR_ONE = 2  # the panel reaches out to 1 if that is no more than so many times its range away
MARGIN = 0.15  # of the range, on either side
LONG_RATIO = 30  # characters; two longer names do not fit beside a colour bar


class ComparisonArtists(NamedTuple):
    """What ``Comparison.plot`` draws."""

    first: Artists
    second: Artists
    ratio: Artists


def read_names(label: Sequence[str] | None) -> list[str] | None:
    """The names of the two curves, if the user has given them."""
    names = names_of(label, 2)
    if label is not None and names is None:
        raise TypeError(f"label={label!r} must name both curves, as in ('Data', 'Simulation')")
    return names


def draw_ratio_map(
    where: Where, slices: CurveGrid, rows: Array, names: Sequence[str]
) -> MapArtists:
    """Draw scale factors over two axes. ``rows`` are their values and their bounds."""
    values, lower, upper = rows
    name = " / ".join(names)
    if visible_length(text(name)) > LONG_RATIO:
        name = "Scale factor"
    return draw_map(where, slices, values, (upper - lower) / 2, {}, name, new=True)


def _ratio_span(ratio: Points) -> Span:
    """The vertical range that shows the scale factors that are well measured."""
    if not ratio.valid.any():
        return 0, 2
    values = ratio.values[ratio.valid]
    below, above = ratio.errors[:, ratio.valid]
    errors = np.maximum(below, above)
    median_error = np.median(errors)
    better_half = errors <= median_error
    typical = np.median(values[better_half])

    precise = errors <= PRECISE * median_error
    significant = np.abs(values - typical) > SIGNIFICANT * errors
    well_known = errors < WELL_KNOWN * abs(typical)
    chosen = better_half | (well_known & (precise | significant))
    low = (values - below)[chosen].min()
    high = (values + above)[chosen].max()

    reach = NEAR_ONE * (high - low)
    if low - reach < 1 < high + reach:
        low = min(low, 1)
        high = max(high, 1)
    margin = MARGIN * (high - low or 1)
    return low - margin, high + margin


def _point_beyond(ax: Axes, ratio: Points, colour: ColorType) -> None:
    """Put an arrow at the frame for each ratio that lies outside the panel, whatever its range."""
    x = centres(ratio.ruler.edges)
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
    """The range in which both curves have something to show."""
    low, high = first.span_of(first.valid & second.valid)
    for points in (first, second):
        if points.end > low:
            high = min(high, points.end)
    return low, high


def _draw_fitted_ratio(ax: Axes, smooth: SmoothValues, span: Span, colour: ColorType) -> None:
    y = grid(span, smooth.rise)
    ax.plot(y, smooth["nominal"](y), color=colour, linewidth=curve_width(), zorder=1.8)
    ax.fill_between(y, smooth["down"](y), smooth["up"](y), color=colour, **FIT_BAND)


def _summary(test: tuple[float, int, float]) -> str:
    chi2, ndof, p_value = test
    summary = f"$\\chi^2$/ndof = {chi2:.1f}/{ndof}"
    if np.isfinite(p_value):
        summary += f", p {chance(p_value)}"
    return summary


def draw_comparison(
    where: Where,
    both: Sequence[CurveGrid],
    rows: Array,
    names: Sequence[str],
    test: tuple[float, int, float],
    smooth: SmoothValues | None,
    colours: object,
) -> ComparisonArtists:
    """Draw two curves, and below them their ratio with its bounds, and that of any fits.

    ``rows`` are the ratios and their bounds, and ``test`` is the chi-square, ndof and p-value.
    """
    first = measured_points(both[0])[0]
    second = measured_points(both[1])[0]
    (ratio,) = points_by_slice(both[0], rows[0], rows[1:])
    style = read_style({"color": colours})
    first_style = style_of(style, 0)
    second_style = style_of(style, 1)
    frame = Frame.on(main_axes(where, new=True))
    lower = frame.lower_panel("Ratio", 1)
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
    if smooth:
        _draw_fitted_ratio(lower, smooth, span, second_colour)
    _point_beyond(lower, ratio, first_colour)
    lower.set_ylim(union(_ratio_span(ratio), earlier_span))

    show_efficiency(frame, first, span)
    show_efficiency(frame, second, span)
    frame.title = _summary(test) if earlier_span is None else ""
    frame.finish()
    return ComparisonArtists(first_artists, second_artists, ratio_artists)
