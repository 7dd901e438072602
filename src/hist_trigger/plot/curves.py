"""Values in bins as points with their bars, over a band for any total uncertainty."""

from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import mplhep
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.markers import CARETLEFT, CARETRIGHT
from matplotlib.typing import ColorType

from .._typing import Array, Mask, Span
from ..curves.curve import Curve
from ..numerics import ONE_SIGMA, centres
from .frame import Frame
from .legends import keep_clear
from .rulers import Ruler
from .style import TOTAL_BAND, Style, line_width, marker_size, next_colour

Artists: TypeAlias = list[tuple[Artist, ...]]  # as mplhep.histplot returns them
LONGEST_BAR = 0.25  # of the highest value: a bar that reaches further beyond the points is cut
ARROW = 1.6  # the size of the arrow of an infinite bin, in that of a marker
LEAST_HEIGHT = 1e-3  # of the axis, if no event passes


@dataclass(frozen=True)
class Points:
    """One value for each bin of a ruler, with its statistical and any total bounds."""

    ruler: Ruler
    values: Array
    bounds: Array
    total: Array | None = None
    end: float = np.inf  # the view stops here, if the bins beyond have nothing to show

    @classmethod
    def of(cls, curve: Curve, ruler: Ruler) -> Self:
        """Those of a curve, which has only the finite bins."""
        total = curve.total_interval(ONE_SIGMA) if curve.has_systematics else None
        return cls(ruler, curve.values, curve.interval(ONE_SIGMA), total)

    @classmethod
    def symmetric(cls, ruler: Ruler, values: Array, errors: Array) -> Self:
        """Values with standard errors."""
        return cls(ruler, values, values + np.outer([-1, 1], errors))

    @property
    def valid(self) -> Mask:
        return np.isfinite(self.values)

    @property
    def errors(self) -> Array:
        """The lengths of the bars below and above."""
        return np.maximum(np.nan_to_num((self.bounds - self.values) * [[-1], [1]]), 0)

    def span(self, chosen: Mask | None = None) -> Span:
        """The range of the ``chosen`` bins, or of the valid ones; all bins if there are none."""
        bins, edges = np.flatnonzero(self.valid if chosen is None else chosen), self.ruler.edges
        low, high = (edges[bins[0]], edges[bins[-1] + 1]) if len(bins) else (edges[0], edges[-1])
        return low, min(high, self.end) if chosen is None else high

    def within(self, span: Span) -> Mask:
        """The valid bins whose centres lie in a range."""
        x = centres(self.ruler.edges)
        return self.valid & (x >= span[0]) & (x <= span[1])


def handle_of(artists: Artists) -> Any:
    """The part of what mplhep has drawn that stands for it in a legend."""
    return next(artist for artist in artists[0] if artist is not None)


def colour_of(artists: Artists) -> ColorType:
    """That of what mplhep has drawn."""
    line = handle[0] if isinstance(handle := handle_of(artists), tuple) else handle
    if isinstance(line, Line2D):
        return to_rgb(line.get_color())
    return to_rgb(line.get_facecolor() if line.get_fill() else line.get_edgecolor())


def _width_bars(ax: Axes, points: Points, look: Style) -> list[Artist]:
    """Bars across the bins, with an arrow where one has no end.

    They stay out of mplhep's artists, in which programs find the vertical bars alone.
    """
    edges, values, valid = points.ruler.edges, points.values, points.valid
    shared: Style = {"color": look.get("ecolor", look["color"]), "alpha": look.get("alpha")}
    shared |= {key: look[key] for key in ("zorder", "visible") if key in look}
    ends = values[valid], edges[:-1][valid], edges[1:][valid]
    drawn: list[Artist] = [ax.hlines(*ends, linewidth=look["elinewidth"], **shared)]
    for end, marker in ((0, CARETLEFT), (-1, CARETRIGHT)):
        if points.ruler.open_ends[end] and valid[end]:
            size = ARROW * marker_size(ax)
            drawn += ax.plot(edges[end], values[end], marker=marker, markersize=size, **shared)
    return drawn


def draw_points(
    ax: Axes, points: Points, style: Style, span: Span | None = None
) -> tuple[Artists, list[Artist]]:
    """Draw the points in a size that suits those in ``span``. Returns also the widths' bars."""
    # mplhep guesses errors and flow bins unless it is told.
    look: Style = {"histtype": "errorbar", "flow": "none", "yerr": points.errors}
    look |= {key: value for key, value in style.items() if not (key == "yerr" and value is True)}
    if markers := look["histtype"] == "errorbar":
        size = marker_size(ax, int(points.within(span or points.span()).sum()))
        look = {"marker": "o", "markersize": size, "elinewidth": line_width()} | look
    if "color" not in look and look["histtype"] in ("errorbar", "step"):
        look["color"] = next_colour(ax)
    # The bars would give away the values of blinded bins.
    widths = markers and points.ruler.has_widths and not look.keys() & {"xerr", "blind"}
    bars = _width_bars(ax, points, look) if widths else []
    artists = list(mplhep.histplot(points.values, points.ruler.edges, ax=ax, **look))
    reach = points.errors * (look["yerr"] is not False) * [[-1], [1]]
    keep_clear(ax, points.ruler.edges, points.values, points.values + reach)
    return artists, bars


def draw_series(frame: Frame, points: Points, style: Style, label: object = None) -> Artists:
    """Draw points and their band on the main panel, with an entry if they have a label."""
    artists, _ = draw_points(frame.main, points, style)
    frame.series += 1
    if label is not None:
        frame.enter(handle_of(artists), label)
    if points.total is not None:
        x, (low, high) = np.repeat(points.ruler.edges, 2)[1:-1], np.repeat(points.total, 2, axis=1)
        band = frame.main.fill_between(x, low, high, color=colour_of(artists), **TOTAL_BAND)
        frame.bands.append(band)
    return artists


def show_efficiency(frame: Frame, points: Points, span: Span | None = None) -> None:
    """Label the axes, and bring zero and the points in ``span`` into view."""
    frame.label_axes(points.ruler, "Efficiency")
    frame.show_x(*(span := span or points.span()))
    if (shown := points.within(span)).any():
        values, high = points.values[shown], np.nanmax(points.bounds[1][shown])
        top = max(min(high, (1 + LONGEST_BAR) * values.max()) or high, LEAST_HEIGHT * (high <= 0))
        frame.show_y(np.array([0, *values, top]))
