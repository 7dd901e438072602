"""Values in bins as points with their bars, over a band for any total uncertainty.

A series is one such set of points. A result with further axes gives a family of them, one for
each slice. Their look comes from the user's options and from the current style.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import matplotlib as mpl
import mplhep
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap, is_color_like, to_hex, to_rgb
from matplotlib.lines import Line2D
from matplotlib.markers import CARETLEFT, CARETRIGHT
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import NullLocator
from matplotlib.typing import ColorType

from .. import binning
from .._typing import Array, Mask, Span
from ..binning import axis_title
from ..curves.curve import Curve
from ..numerics import ONE_SIGMA, centres
from ..slices.grid import CurveGrid
from .frame import Frame, line_width
from .labels import POINTS_PER_INCH, BinNames, Ruler, bin_names, text

Style: TypeAlias = dict[str, Any]  # keyword arguments for matplotlib or mplhep
Artists: TypeAlias = list[tuple[Artist, ...]]  # as mplhep.histplot returns them

# The user's options

ONE_FOR_EACH = {  # these may be lists, with an item for each series
    "alpha",
    "color",
    "ecolor",
    "linestyle",
    "linewidth",
    "marker",
    "markeredgecolor",
    "markerfacecolor",
    "markersize",
}
NO_COUNT = "an efficiency is a ratio, not a count"
SCALING_OPTIONS = {
    "density": "scale the values to unit area",
    "binwnorm": "divide the values by the widths of their bins",
}


def refuse_scaling(given: Style, why: str = NO_COUNT) -> Style:
    """The options without those that are None, unless one would scale the values."""
    style = {name: value for name, value in given.items() if value is not None}
    for name, effect in SCALING_OPTIONS.items():
        value = style.pop(name, False)
        if value is not False:
            raise ValueError(f"{name}={value!r} would {effect}, but {why}; leave it out")
    return style


def read_style(given: Style, why: str = NO_COUNT) -> Style:
    """The options for points, under matplotlib's long names."""
    return normalize_kwargs(refuse_scaling(given, why), Line2D)


def _is_one_for_each(name: str, value: Any) -> bool:
    if name not in ONE_FOR_EACH or not isinstance(value, list | tuple | np.ndarray):
        return False
    if "color" in name:
        return not is_color_like(value)
    if isinstance(value, tuple):  # which can be one marker or one dash pattern
        return all(isinstance(item, str) for item in value)
    return True


def style_of(style: Style, index: int) -> Style:
    """The options for one of several series. A list that is too short starts again."""
    result = {}
    for name, value in style.items():
        if _is_one_for_each(name, value):
            if not len(value):
                raise ValueError(
                    f"{name}={value!r} is empty; give one for each curve, or leave it out"
                )
            value = value[index % len(value)]
        if name in ONE_FOR_EACH and "color" in name and isinstance(value, list | np.ndarray):
            value = tuple(value)  # mplhep takes any other sequence for several colours
        result[name] = value
    return result


def names_of(label: object, count: int) -> list[str] | None:
    """The names in ``label=``, if it is a list of them."""
    if not isinstance(label, list | tuple | np.ndarray):
        return None
    if len(label) != count:
        raise ValueError(
            f"label={label!r} has {len(label)} names; give {count}, one for each curve"
        )
    return [str(name) for name in label]


def pop_label(style: Style, default: str | None = None) -> str | None:
    """Take the label of a single curve out of its options."""
    label = style.pop("label", default)
    if label is None:
        return None
    names = names_of(label, 1)
    return names[0] if names else str(label)


def has_markers(style: Style) -> bool:
    """Whether the options leave the values drawn as points, and not as steps or areas."""
    return bool(style.get("histtype", "errorbar") == "errorbar")


# Sizes and colours that suit the current style

MARKERS = "os^vDP<>X*"  # so that series differ in black and white too
# A band of total uncertainty lies behind everything else, and is lighter than a fit's band.
TOTAL_BAND: Style = {"alpha": 0.2, "linewidth": 0, "zorder": 0.5}
FIT_BAND: Style = {"alpha": 0.35, "linewidth": 0}
# Markers follow the font, as lines do, but less than in proportion.
MARKER_BASE = 2.2  # points
MARKER_GROWTH = 0.28  # points for each point of the font size
MARKER_FILL = 0.8  # markers of dense bins shrink to this share of their spacing
SMALLEST_MARKER = 0.6  # but no further than to this share of their size
CURVE_WIDTH = 1.5  # in widths of an error bar
PALE = 0.8  # a colour of more luminance, such as ATLAS's yellow, is lost on a projector


def curve_width() -> float:
    """That of a fitted curve."""
    return max(float(mpl.rcParams["lines.linewidth"]), CURVE_WIDTH * line_width())


def marker_size(ax: Axes, bins: int = 1) -> float:
    """The size that suits the font, or less if so many ``bins`` would touch."""
    size = MARKER_BASE + MARKER_GROWTH * float(mpl.rcParams["font.size"])
    spacing = ax.bbox.width * POINTS_PER_INCH / ax.figure.dpi / max(bins, 1)
    return float(np.clip(MARKER_FILL * spacing, SMALLEST_MARKER * size, size))


def luminance(colour: ColorType) -> float:
    """How light a colour looks, from 0 to 1, with the weights of ITU-R BT.601."""
    red, green, blue = to_rgb(colour)
    return 0.299 * red + 0.587 * green + 0.114 * blue


def _usable_colours() -> int:
    """The number of the style's colours that serve for markers."""
    colours = mpl.rcParams["axes.prop_cycle"].by_key().get("color", ["black"])
    return sum(luminance(colour) < PALE for colour in colours)


def next_colour(ax: Axes) -> ColorType:
    """The next colour of the axes' cycle that is not pale; an unused one while there is any."""
    used = {to_hex(line.get_color()) for line in ax.lines}
    used_but_clear = []
    for _ in range(len(mpl.rcParams["axes.prop_cycle"]) + 1):
        # The only public way to advance the cycle is to draw something.
        (probe,) = ax.plot([], [], scalex=False, scaley=False)
        probe.remove()
        colour = probe.get_color()
        if luminance(colour) >= PALE:
            continue
        if to_hex(colour) not in used:
            return colour
        used_but_clear.append(colour)
    return used_but_clear[0] if used_but_clear else colour


# One series

LONGEST_BAR = 0.25  # of the highest value: a bar that reaches further beyond the points is cut
ARROW = 1.6  # the size of the arrow of an infinite bin, in that of a marker
LEAST_HEIGHT = 1e-3  # of the axis, if no event passes


def bounds_around(values: Array, errors: Array) -> Array:
    """Rows for the lower and the upper ends of symmetric bars."""
    return np.array([values - errors, values + errors])


@dataclass(frozen=True)
class Points:
    """One value for each bin of a ruler, with its statistical and any total bounds."""

    ruler: Ruler
    values: Array
    bounds: Array  # in a lower and an upper row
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
        return cls(ruler, values, bounds_around(values, errors))

    @property
    def valid(self) -> Mask:
        """The bins that have a value."""
        return np.isfinite(self.values)

    @property
    def errors(self) -> Array:
        """Rows for the lengths of the bars below and above."""
        lower, upper = self.bounds
        lengths = np.array([self.values - lower, upper - self.values])
        return np.asarray(np.maximum(np.nan_to_num(lengths), 0))

    def span_of(self, chosen: Mask) -> Span:
        """The range of the ``chosen`` bins, or of all if there are none."""
        edges = self.ruler.edges
        bins = np.flatnonzero(chosen)
        if not len(bins):
            return edges[0], edges[-1]
        return edges[bins[0]], edges[bins[-1] + 1]

    def span(self) -> Span:
        """The range that is worth showing."""
        low, high = self.span_of(self.valid)
        return low, min(high, self.end)

    def within(self, span: Span) -> Mask:
        """The valid bins whose centres lie in a range."""
        low, high = span
        x = centres(self.ruler.edges)
        return self.valid & (x >= low) & (x <= high)


def handle_of(artists: Artists) -> Any:
    """The part of what mplhep has drawn that stands for it in a legend."""
    return next(artist for artist in artists[0] if artist is not None)


def colour_of(artists: Artists) -> ColorType:
    """That of what mplhep has drawn."""
    handle = handle_of(artists)
    if isinstance(handle, tuple):  # the markers, and their bars
        handle = handle[0]
    if isinstance(handle, Line2D):
        return to_rgb(handle.get_color())
    return to_rgb(handle.get_facecolor() if handle.get_fill() else handle.get_edgecolor())


def _draw_widths(ax: Axes, points: Points, look: Style) -> list[Artist]:
    """Bars across the bins, with an arrow where one has no end.

    They stay out of mplhep's artists, in which programs find the vertical bars alone.
    """
    ruler = points.ruler
    valid = points.valid
    shared: Style = {"color": look.get("ecolor", look["color"]), "alpha": look.get("alpha")}
    shared |= {name: look[name] for name in ("zorder", "visible") if name in look}
    lefts = ruler.edges[:-1][valid]
    rights = ruler.edges[1:][valid]
    bars = ax.hlines(points.values[valid], lefts, rights, linewidth=look["elinewidth"], **shared)

    drawn: list[Artist] = [bars]
    arrow: Style = shared | {"markersize": ARROW * marker_size(ax)}
    if ruler.open_below and valid[0]:
        drawn += ax.plot(ruler.edges[0], points.values[0], marker=CARETLEFT, **arrow)
    if ruler.open_above and valid[-1]:
        drawn += ax.plot(ruler.edges[-1], points.values[-1], marker=CARETRIGHT, **arrow)
    return drawn


def _keep_legend_clear(ax: Axes, points: Points, with_errors: bool) -> None:
    """Trace the bars with an invisible path, as matplotlib's choice of a place overlooks them."""
    if not points.valid.any():
        return
    edges = points.ruler.edges
    middles = centres(edges)
    values = points.values
    below, above = points.errors if with_errors else np.zeros((2, len(values)))
    # For each bin: its left edge, its centre, down, up, back to the centre, and its right edge.
    x = np.column_stack([edges[:-1], middles, middles, middles, middles, edges[1:]])
    y = np.column_stack([values, values, values - below, values + above, values, values])
    outline = np.column_stack([x[points.valid].ravel(), y[points.valid].ravel()])
    ax.add_artist(PathPatch(Path(outline), visible=False))


def draw_points(
    ax: Axes, points: Points, style: Style, span: Span | None = None
) -> tuple[Artists, list[Artist]]:
    """Draw the points in a size that suits those in ``span``. Returns also the widths' bars."""
    # mplhep guesses errors and flow bins unless it is told.
    look: Style = {"histtype": "errorbar", "flow": "none", "yerr": True} | style
    if look["yerr"] is True:
        look["yerr"] = points.errors
    if has_markers(look):
        shown = int(points.within(span or points.span()).sum())
        look.setdefault("marker", "o")
        look.setdefault("markersize", marker_size(ax, shown))
        look.setdefault("elinewidth", line_width())
    if "color" not in look and look["histtype"] in ("errorbar", "step"):
        look["color"] = next_colour(ax)

    width_bars = []
    # The bars would give away the values of blinded bins.
    if has_markers(look) and points.ruler.has_widths and "xerr" not in look and "blind" not in look:
        width_bars = _draw_widths(ax, points, look)
    artists = list(mplhep.histplot(points.values, points.ruler.edges, ax=ax, **look))
    _keep_legend_clear(ax, points, with_errors=look["yerr"] is not False)
    return artists, width_bars


def draw_series(frame: Frame, points: Points, style: Style, label: object = None) -> Artists:
    """Draw points and their band on the main panel, with an entry if they have a label."""
    artists, _ = draw_points(frame.main, points, style)
    frame.series += 1
    if label is not None:
        frame.enter(handle_of(artists), label)
    if points.total is not None:
        corners = np.repeat(points.ruler.edges, 2)[1:-1]
        low, high = np.repeat(points.total, 2, axis=1)
        band = frame.main.fill_between(corners, low, high, color=colour_of(artists), **TOTAL_BAND)
        frame.bands.append(band)
    return artists


def show_efficiency(frame: Frame, points: Points, span: Span | None = None) -> None:
    """Label the axes, and bring zero and the points in ``span`` into view."""
    span = span or points.span()
    frame.label_axes(points.ruler, "Efficiency")
    frame.show_x(span)
    shown = points.within(span)
    if not shown.any():
        return
    values = points.values[shown]
    _, upper_bounds = points.bounds
    highest_bar = np.nanmax(upper_bounds[shown])
    if highest_bar <= 0:
        top = LEAST_HEIGHT
    elif values.max() == 0:  # the bars are all that there is to see
        top = highest_bar
    else:
        top = min(highest_bar, (1 + LONGEST_BAR) * values.max())
    frame.show_y(np.append(values, [0, max(top, 0)]))


# One series for each slice

MOST_ENTRIES = 16  # more slices are named along a colour bar, not in the legend
NAMES_ON_BAR = 8  # and so many of them
PALEST_SHADE = 0.9  # the end of the colour map is too pale for markers


def _axis_label(slices: CurveGrid, position: int) -> str:
    if position == slices.offline:
        return slices.label
    return binning.axis_label(slices.axes[position], axis_title(slices.axes, position))


def ruler_of(slices: CurveGrid, position: int) -> Ruler:
    """The ruler of any axis."""
    return Ruler.of(slices.axes[position], _axis_label(slices, position))


def slice_names(slices: CurveGrid, positions: list[int]) -> BinNames:
    """The name of each slice along some axes, in C order, and the title above them."""
    by_axis = [
        bin_names(slices.axes[i], _axis_label(slices, i), by_centre=i == slices.shared)
        for i in positions
    ]
    combinations = itertools.product(*(axis.names for axis in by_axis))
    names = [", ".join(parts) for parts in combinations]
    title = ", ".join(axis.title for axis in by_axis if axis.title)
    return BinNames(names, title)


def points_by_slice(
    slices: CurveGrid, values: Array, bounds: Array, total: Array | None = None
) -> list[Points]:
    """Arrays on the axes of ``slices`` as points along the offline axis, in C order."""
    ruler = ruler_of(slices, slices.offline)

    def by_slice(array: Array) -> Array:
        offline_last = slices.offline_last(array)
        return offline_last.reshape(-1, offline_last.shape[-1])[:, ruler.bins]

    def bounds_by_slice(both: Array) -> Array:
        lower, upper = both
        return np.stack([by_slice(lower), by_slice(upper)], axis=1)

    values = by_slice(values)
    bounds = bounds_by_slice(bounds)
    totals = [None] * len(values) if total is None else list(bounds_by_slice(total))
    return [Points(ruler, values[i], bounds[i], totals[i]) for i in range(len(values))]


def _draw_colour_bar(frame: Frame, drawn: Artists, names: list[str], title: str) -> None:
    colours = ListedColormap([colour_of([artists]) for artists in drawn])
    steps = BoundaryNorm(np.arange(len(names) + 1) - 0.5, len(names))
    bar = frame.main.figure.colorbar(ScalarMappable(steps, colours), ax=frame.main, pad=0.02)
    places = np.unique(np.linspace(0, len(names) - 1, NAMES_ON_BAR).round().astype(int))
    bar.set_ticks(places.tolist(), labels=[text(names[i]) for i in places], size="x-small")
    bar.set_label(text(title))
    bar.ax.yaxis.set_minor_locator(NullLocator())


def draw_family(
    frame: Frame,
    family: dict[int, Points],
    naming: BinNames,
    style: Style,
    draw: Callable[[Frame, Points, Style, object], Artists] = draw_series,
) -> Artists:
    """Draw some slices, by their numbers, each with its own colour, marker and name.

    The style's ``label`` is the title of the legend, or a list of names for the slices.
    """
    style = dict(style)
    label = style.pop("label", naming.title)
    given_names = names_of(label, len(naming.names))
    names = given_names or naming.names
    title = "" if given_names else str(label)

    in_legend = len(family) <= MOST_ENTRIES
    if len(names) > _usable_colours():
        shades = mpl.colormaps["viridis"](np.linspace(0, PALEST_SHADE, len(names)))
        style.setdefault("color", [tuple(shade) for shade in shades])
    if in_legend and has_markers(style):
        style.setdefault("marker", list(MARKERS))

    drawn: Artists = []
    for number, points in family.items():
        drawn += draw(frame, points, style_of(style, number), names[number] if in_legend else None)
    if in_legend:
        frame.title = title
    else:
        _draw_colour_bar(frame, drawn, [names[number] for number in family], title)
    return drawn
