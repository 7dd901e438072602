"""Two efficiencies over a panel with their ratio."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.markers import CARETDOWN, CARETUP
from matplotlib.typing import ColorType

from .._typing import Array, Span
from ..curves.smooth_values import SmoothValues
from ..numerics import centres
from ..slices.base import Slices
from .curves import Artists, Points, draw_points, draw_series, show_efficiency
from .efficiency import measured_points
from .fits import grid
from .frame import Frame, union
from .labels import chance, text, visible_length
from .maps import MapArtists, draw_map
from .panels import Where, main_axes
from .slices import points_by_slice
from .style import (
    FIT_BAND,
    Style,
    curve_width,
    line_width,
    marker_size,
    names_of,
    next_colour,
    read_style,
    style_of,
)

# The foot of a turn-on has wild ratios, which would flatten all the others. So the panel is scaled
# to the better half of the bins, and to those with at most so many times the median error ...
PRECISE = 5
# ... and to those that are so many errors from the typical ratio, and known to this share of it.
SIGNIFICANT, KNOWN = 3, 0.1
MARGIN = 0.15  # of the range, on either side
LONG_RATIO = 30  # characters; two longer names do not fit beside a colour bar
NEAR_ONE = 2  # the panel reaches out to 1 if that is no more than so many times its range away


class ComparisonArtists(NamedTuple):
    """What ``Comparison.plot`` draws."""

    first: Artists
    second: Artists
    ratio: Artists


def ratio_span(ratio: Points) -> Span:
    """The vertical range that shows the scale factors that are well measured."""
    if not ratio.valid.any():
        return 0, 2
    values, bars = ratio.values[ratio.valid], ratio.errors[:, ratio.valid]
    errors = bars.max(axis=0)
    usual = np.median(errors)
    typical = np.median(values[errors <= usual])
    telling = (errors <= PRECISE * usual) | (np.abs(values - typical) > SIGNIFICANT * errors)
    chosen = (errors <= usual) | (telling & (errors < KNOWN * abs(typical)))
    low, high = (values - bars[0])[chosen].min(), (values + bars[1])[chosen].max()
    if low - NEAR_ONE * (high - low) < 1 < high + NEAR_ONE * (high - low):
        low, high = min(low, 1), max(high, 1)
    margin = MARGIN * (high - low or 1)
    return low - margin, high + margin


def _point_beyond(ax: Axes, ratio: Points, colour: ColorType) -> None:
    """Put an arrow at the frame for each ratio that lies outside the panel, whatever its range."""
    x, look = centres(ratio.ruler.edges), {"color": colour, "markersize": marker_size(ax)}
    arrow: Style = {"transform": ax.get_xaxis_transform(), "linestyle": "none", **look}
    below, above = (ax.plot([], [], marker=m, **arrow)[0] for m in (CARETDOWN, CARETUP))

    def update(ax: Axes) -> None:
        low, high = ax.get_ylim()
        for arrows, out, y in ((below, ratio.values < low, 0), (above, ratio.values > high, 1)):
            arrows.set_data(x[out], np.full(out.sum(), y))

    ax.callbacks.connect("ylim_changed", update)


def read_names(label: Sequence[str] | None) -> list[str] | None:
    """The names of the two curves, if the user has given them."""
    if label is not None and names_of(label, 2) is None:
        raise TypeError(f"label={label!r} must name both curves, as in ('Data', 'Simulation')")
    return names_of(label, 2)


def draw_ratio_map(where: Where, slices: Slices, rows: Array, names: Sequence[str]) -> MapArtists:
    """Draw scale factors over two axes. ``rows`` are their values and their bounds."""
    name = "{} / {}".format(*names)
    name = name if visible_length(text(name)) <= LONG_RATIO else "Scale factor"
    return draw_map(where, slices, rows[0], (rows[2] - rows[1]) / 2, {}, name, new=True)


def draw_comparison(
    where: Where,
    both: Sequence[Slices],
    rows: Array,
    names: Sequence[str],
    test: tuple[float, int, float],
    smooth: SmoothValues | None,
    colours: object,
) -> ComparisonArtists:
    """Draw two curves, and below them their ratio with its bounds, and that of any fits.

    ``rows`` are the ratios and their bounds, and ``test`` is the chi-square, ndof and p-value.
    """
    pair = [measured_points(slices)[0] for slices in both]
    (ratio,) = points_by_slice(both[0], rows[0], rows[1:])
    styles = [style_of(read_style({"color": colours}), i) for i in (0, 1)]
    frame = Frame.on(main_axes(where, new=True))
    lower = frame.lower_panel("Ratio", 1)
    earlier = lower.get_ylim() if lower.containers else None
    colour = styles[0].get("color", "black" if frame.fresh else next_colour(frame.main))
    first = draw_series(frame, pair[0], {"color": colour}, names[0])
    other = styles[1].get("color") or next_colour(frame.main)
    hollow = {"marker": "s", "markerfacecolor": "none", "markeredgewidth": line_width()}
    second = draw_series(frame, pair[1], {"color": other, "zorder": 1.9, **hollow}, names[1])
    low, high = ratio.span(pair[0].valid & pair[1].valid)
    span = low, min([high, *(points.end for points in pair if points.end > low)])
    below, _ = draw_points(lower, ratio, {"color": colour}, span)
    if smooth:
        y = grid(span, smooth.rise)
        lower.plot(y, smooth["nominal"](y), color=other, linewidth=curve_width(), zorder=1.8)
        lower.fill_between(y, smooth["down"](y), smooth["up"](y), color=other, **FIT_BAND)
    _point_beyond(lower, ratio, colour)
    lower.set_ylim(union(ratio_span(ratio), earlier))
    for points in pair:
        show_efficiency(frame, points, span)
    summary = f"$\\chi^2$/ndof = {test[0]:.1f}/{test[1]}"
    summary += f", p {chance(test[2])}" * bool(np.isfinite(test[2]))
    frame.title = summary if earlier is None else ""
    frame.finish()
    return ComparisonArtists(first, second, below)
