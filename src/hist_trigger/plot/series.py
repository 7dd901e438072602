"""Values in bins as points with their bars, over a band for any total uncertainty.

A series is one such set of points. A result with further axes gives a family of them, one for
each slice. Their look comes from the user's options and from the current style.
"""

import itertools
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
from matplotlib.transforms import ScaledTranslation
from matplotlib.typing import ColorType

from .. import binning
from .._typing import Array, Mask, Span
from ..binning import axis_title
from ..curves.curve import Curve
from ..curves.rise import Rise
from ..evaluate.lookup import SmoothValues
from ..numerics import ONE_SIGMA, centres
from ..significance import EVIDENCE
from ..slices.grid import CurveGrid
from .frame import Frame, line_width
from .labels import text
from .ticks import POINTS_PER_INCH, BinNames, BinnedAxis, bin_names, length_in_points

Style: TypeAlias = dict[str, Any]  # keyword arguments for matplotlib or mplhep
Artists: TypeAlias = list[tuple[Artist, ...]]  # as mplhep.histplot returns them

# The user's options

# The style options that may be lists, with an item for each series.
ONE_FOR_EACH = {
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
    """Drop the plot options that are None, and refuse ``density`` and ``binwnorm``."""
    style = {name: value for name, value in given.items() if value is not None}
    for name, effect in SCALING_OPTIONS.items():
        value = style.pop(name, False)
        if value is not False:
            raise ValueError(f"{name}={value!r} would {effect}, but {why}; leave it out")
    return style


def read_style(given: Style, why: str = NO_COUNT) -> Style:
    """Check the user's options for points, and give them matplotlib's long names."""
    return normalize_kwargs(refuse_scaling(given, why), Line2D)


def _is_one_for_each(name: str, value: Any) -> bool:
    """Whether an option's value is a list with an item for each series, and not one value."""
    if name not in ONE_FOR_EACH or not isinstance(value, list | tuple | np.ndarray):
        return False
    if "color" in name:
        return not is_color_like(value)
    if isinstance(value, tuple):  # which can be one marker or one dash pattern
        return all(isinstance(item, str) for item in value)
    return True


def style_of(style: Style, index: int) -> Style:
    """The plot options for the series number ``index``. A list that is too short is cycled."""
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
    """The ``count`` names in the user's ``label=``, or None if it is no list."""
    if not isinstance(label, list | tuple | np.ndarray):
        return None
    if len(label) != count:
        raise ValueError(
            f"label={label!r} has {len(label)} names; give {count}, one for each curve"
        )
    return [str(name) for name in label]


def pop_label(style: Style, default: str | None = None) -> str | None:
    """Remove ``label`` from the plot options of a single curve, and return it as text."""
    label = style.pop("label", default)
    if label is None:
        return None
    names = names_of(label, 1)
    return names[0] if names else str(label)


def has_markers(style: Style) -> bool:
    """Whether the options leave the values drawn as points, and not as steps or areas."""
    return bool(style.get("histtype", "errorbar") == "errorbar")


# Sizes and colours that suit the current style

MARKERS = "os^vDP<>X*"  # one marker for each series, so that they differ in black and white too
# The look of a band of total uncertainty: behind everything else, and lighter than a fit's.
TOTAL_BAND: Style = {"alpha": 0.2, "linewidth": 0, "zorder": 0.5}
FIT_BAND: Style = {"alpha": 0.35, "linewidth": 0}  # the look of a fit's 68% band
MARKER_BASE = 2.2  # a marker's size in points, before the part that grows with the font
MARKER_GROWTH = 0.28  # the increase of a marker's size in points, for each point of the font size
MARKER_FILL = 0.8  # the markers of dense bins shrink to this fraction of their spacing
SMALLEST_MARKER = 0.6  # dense markers shrink to no less than this fraction of their usual size
CURVE_WIDTH = 1.5  # the line width of a fitted curve over that of an error bar
PALE = 0.8  # the luminance above which a colour, such as ATLAS's yellow, is lost on a projector


def curve_width() -> float:
    """The line width of a fitted curve in the current style, in points."""
    return max(float(mpl.rcParams["lines.linewidth"]), CURVE_WIDTH * line_width())


def marker_size(ax: Axes, bins: int = 1) -> float:
    """The marker size in points that suits the font, or less if ``bins`` markers would touch."""
    size = MARKER_BASE + MARKER_GROWTH * float(mpl.rcParams["font.size"])
    spacing = length_in_points(ax.xaxis) / max(bins, 1)
    return float(np.clip(MARKER_FILL * spacing, SMALLEST_MARKER * size, size))


def luminance(colour: ColorType) -> float:
    """How light a colour looks, from 0 to 1, with the weights of ITU-R BT.601."""
    red, green, blue = to_rgb(colour)
    return 0.299 * red + 0.587 * green + 0.114 * blue


def _usable_colours() -> int:
    """The number of colours in the current style's cycle that are dark enough for markers."""
    colours = mpl.rcParams["axes.prop_cycle"].by_key().get("color", ["black"])
    return sum(luminance(colour) < PALE for colour in colours)


def next_colour(ax: Axes) -> ColorType:
    """The next colour of a panel's cycle that is not pale, and unused as long as any is."""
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

LONGEST_BAR = 0.25  # the y range cuts off error bars that exceed the highest point by this fraction
ARROW = 1.6  # the size of the arrow that marks an infinite bin, over that of a marker


def bounds_around(values: Array, errors: Array) -> Array:
    """The lower and upper ends of symmetric error bars, as two rows."""
    return np.array([values - errors, values + errors])


@dataclass(frozen=True)
class Points:
    """A series to draw: one value for each bin, with its statistical and any total interval."""

    binned_axis: BinnedAxis
    values: Array
    bounds: Array  # the statistical interval, as a lower and an upper row
    total: Array | None = None  # the interval with the systematic uncertainty, in the same form
    end: float = np.inf  # the x value at which the view stops, if the bins beyond show nothing

    @classmethod
    def of(cls, curve: Curve, binned_axis: BinnedAxis) -> Self:
        """The points of an efficiency curve, with its 68% intervals."""
        total = curve.total_interval(ONE_SIGMA) if curve.has_systematics else None
        return cls(binned_axis, curve.values, curve.interval(ONE_SIGMA), total)

    @classmethod
    def symmetric(cls, binned_axis: BinnedAxis, values: Array, errors: Array) -> Self:
        """Points with symmetric error bars."""
        return cls(binned_axis, values, bounds_around(values, errors))

    @property
    def valid(self) -> Mask:
        """A mask of the bins that have a value."""
        return np.isfinite(self.values)

    @property
    def errors(self) -> Array:
        """The lengths of the error bars below and above the values, as two rows."""
        lower, upper = self.bounds
        lengths = np.array([self.values - lower, upper - self.values])
        return np.asarray(np.maximum(np.nan_to_num(lengths), 0))

    def span_of(self, chosen: Mask) -> Span:
        """The x range of the ``chosen`` bins, or of all bins if none is chosen."""
        edges = self.binned_axis.edges
        bins = np.flatnonzero(chosen)
        if not len(bins):
            return edges[0], edges[-1]
        return edges[bins[0]], edges[bins[-1] + 1]

    def span(self) -> Span:
        """The x range to show: that of the bins with a value, up to ``end``."""
        low, high = self.span_of(self.valid)
        return low, min(high, self.end)

    def within(self, span: Span) -> Mask:
        """Select the bins that have a value and whose centres lie in an x range."""
        low, high = span
        x = centres(self.binned_axis.edges)
        return self.valid & (x >= low) & (x <= high)


def handle_of(artists: Artists) -> Any:
    """The artist that stands for a series in a legend, from what ``mplhep.histplot`` returned."""
    return next(artist for artist in artists[0] if artist is not None)


def colour_of(artists: Artists) -> ColorType:
    """The colour of a series, from what ``mplhep.histplot`` returned."""
    handle = handle_of(artists)
    if isinstance(handle, tuple):  # the markers, and their bars
        handle = handle[0]
    if isinstance(handle, Line2D):
        return to_rgb(handle.get_color())
    return to_rgb(handle.get_facecolor() if handle.get_fill() else handle.get_edgecolor())


def _draw_widths(ax: Axes, points: Points, look: Style) -> list[Artist]:
    """Draw a horizontal bar across each bin, with an arrow on an infinite one.

    They stay out of mplhep's artists, in which users' programs expect only the vertical bars.
    """
    binned_axis = points.binned_axis
    valid = points.valid
    shared: Style = {"color": look.get("ecolor", look["color"]), "alpha": look.get("alpha")}
    shared |= {name: look[name] for name in ("zorder", "visible") if name in look}
    lefts = binned_axis.edges[:-1][valid]
    rights = binned_axis.edges[1:][valid]
    bars = ax.hlines(points.values[valid], lefts, rights, linewidth=look["elinewidth"], **shared)

    drawn: list[Artist] = [bars]
    arrow: Style = shared | {"markersize": ARROW * marker_size(ax)}
    if binned_axis.infinite_below and valid[0]:
        drawn += ax.plot(binned_axis.edges[0], points.values[0], marker=CARETLEFT, **arrow)
    if binned_axis.infinite_above and valid[-1]:
        drawn += ax.plot(binned_axis.edges[-1], points.values[-1], marker=CARETRIGHT, **arrow)
    return drawn


def _keep_legend_clear(ax: Axes, points: Points, with_errors: bool) -> None:
    """Trace the error bars with an invisible path, as ``loc="best"`` overlooks the bars."""
    if not points.valid.any():
        return
    edges = points.binned_axis.edges
    middles = centres(edges)
    values = points.values
    below, above = points.errors if with_errors else np.zeros((2, len(values)))
    # For each bin: its left edge, its centre, down, up, back to the centre, and its right edge.
    x = np.column_stack([edges[:-1], middles, middles, middles, middles, edges[1:]])
    y = np.column_stack([values, values, values - below, values + above, values, values])
    outline = np.column_stack([x[points.valid].ravel(), y[points.valid].ravel()])
    for shift in (0, marker_size(ax)):  # the second path keeps a legend off the markers' tops
        shifted = ax.transData + ScaledTranslation(
            0, shift / POINTS_PER_INCH, ax.figure.dpi_scale_trans
        )
        ax.add_artist(PathPatch(Path(outline), visible=False, transform=shifted))


def draw_points(
    ax: Axes, points: Points, style: Style, span: Span | None = None
) -> tuple[Artists, list[Artist]]:
    """Draw points with markers sized for the x range ``span``.

    Returns mplhep's artists, and the horizontal bars across the bins.
    """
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
    if (
        has_markers(look)
        and points.binned_axis.has_widths
        and "xerr" not in look
        and "blind" not in look
    ):
        width_bars = _draw_widths(ax, points, look)
    artists = list(mplhep.histplot(points.values, points.binned_axis.edges, ax=ax, **look))
    _keep_legend_clear(ax, points, with_errors=look["yerr"] is not False)
    return artists, width_bars


def draw_band(ax: Axes, edges: Array, bounds: Array, style: Style) -> Artist:
    """Shade each bin between the lower bounds ``bounds[0]`` and the upper ones ``bounds[1]``."""
    corners = np.repeat(edges, 2)[1:-1]
    low, high = np.repeat(bounds, 2, axis=1)
    return ax.fill_between(corners, low, high, **style)


def draw_series(frame: Frame, points: Points, style: Style, label: object = None) -> Artists:
    """Draw points and any band of total uncertainty on the main panel, with a legend entry."""
    artists, _ = draw_points(frame.main, points, style)
    frame.series += 1
    if label is not None:
        frame.enter(handle_of(artists), label)
    if points.total is not None:
        look = TOTAL_BAND | {"color": colour_of(artists)}
        frame.bands.append(draw_band(frame.main, points.binned_axis.edges, points.total, look))
    return artists


# A fit is shown from this many widths of the rise below its midpoint. More would shrink the rise to
# a step.
WIDTHS_BELOW = 15
WIDTHS_ABOVE = 30  # a fit is shown up to this many widths of the rise above its midpoint


def grid(span: Span | Array, rise: Rise) -> Array:
    """Offline values at which to draw a curve over ``span``, densest on the rise."""
    on_rise = np.linspace(-6, 10, 160)  # in widths; tails go to high values
    in_view = np.linspace(-WIDTHS_BELOW, WIDTHS_ABOVE, 90)
    near = rise.middle + rise.width * np.append(on_rise, in_view)
    everywhere = np.linspace(span[0], span[-1], 200)
    return np.union1d(everywhere, np.clip(near, span[0], span[-1]))


def draw_smooth(ax: Axes, smooth: SmoothValues | None, span: Span, colour: ColorType) -> None:
    """Draw a fitted curve or a ratio of two with its 68% band, if there is one."""
    if smooth:
        y = grid(span, smooth.rise)
        ax.plot(y, smooth["nominal"](y), color=colour, linewidth=curve_width(), zorder=1.8)
        ax.fill_between(y, smooth["down"](y), smooth["up"](y), color=colour, **FIT_BAND)


def show_efficiency(frame: Frame, points: Points, span: Span | None = None) -> None:
    """Label the axes, and bring zero and the points in ``span`` into view."""
    span = span or points.span()
    frame.label_axes(points.binned_axis, "Efficiency")
    frame.show_x(span)
    shown = points.within(span)
    if not shown.any():
        return
    values = points.values[shown]
    _, upper_bounds = points.bounds
    highest_bar = np.nanmax(upper_bounds[shown])
    # If no event passes, the error bars are all that there is to see.
    limit = (1 + LONGEST_BAR) * values.max() or np.inf
    frame.show_y(np.append(values, [0, min(highest_bar, limit)]))


# The largest relative uncertainty of a scale factor that may set a plot's range.
WELL_MEASURED = 0.1
PRECISE = 5  # a scale factor is precise if its uncertainty is at most this multiple of the median


def informative_ratios(values: Array, errors: Array) -> Mask:
    """Select the scale factors that set the range of a ratio panel or of a colour scale.

    The foot of a turn-on has wild ratios, which would flatten all the others. So these are the more
    precise half, and those well-measured ones that are precise or differ from the typical ratio.
    """
    median_error = np.median(errors)
    better_half = errors <= median_error
    typical = np.median(values[better_half])
    precise = errors <= PRECISE * median_error
    differs = np.abs(values - typical) > EVIDENCE * errors
    well_measured = errors < WELL_MEASURED * abs(typical)
    return np.asarray(better_half | (well_measured & (precise | differs)))


# One series for each slice

MOST_ENTRIES = 16  # slices in a legend; more than this are named along a colour bar
NAMES_ON_BAR = 8  # the number of slices that are named along a colour bar
PALEST_SHADE = 0.9  # slices are coloured with viridis up to here; its end is too pale for markers


def _axis_label(slices: CurveGrid, position: int) -> str:
    if position == slices.offline:
        return slices.label
    return binning.axis_label(slices.axes[position], axis_title(slices.axes, position))


def binned_axis_of(slices: CurveGrid, position: int) -> BinnedAxis:
    """The drawn form of the axis at this ``position`` of an efficiency."""
    return BinnedAxis.of(slices.axes[position], _axis_label(slices, position))


def slice_names(slices: CurveGrid, positions: list[int]) -> BinNames:
    """Name each slice along the axes at ``positions``, in C order, for a legend."""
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
    """Split arrays over all axes of an efficiency into one series for each slice, in C order."""
    binned_axis = binned_axis_of(slices, slices.offline)

    def by_slice(array: Array) -> Array:
        offline_last = slices.offline_last(array)
        return offline_last.reshape(-1, offline_last.shape[-1])[:, binned_axis.bins]

    def bounds_by_slice(both: Array) -> Array:
        lower, upper = both
        return np.stack([by_slice(lower), by_slice(upper)], axis=1)

    values = by_slice(values)
    bounds = bounds_by_slice(bounds)
    totals = [None] * len(values) if total is None else list(bounds_by_slice(total))
    return [Points(binned_axis, values[i], bounds[i], totals[i]) for i in range(len(values))]


def _draw_colour_bar(frame: Frame, drawn: Artists, names: list[str], title: str) -> None:
    """Name the slices along a colour bar, where they are too many for a legend."""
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
) -> Artists:
    """Draw one series for each slice, with its own colour, marker and name.

    ``family`` holds the points by the slice's number. The style's ``label`` is the title of the
    legend, or a list of names for the slices.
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
        drawn += draw_series(
            frame, points, style_of(style, number), names[number] if in_legend else None
        )
    if in_legend:
        frame.title = title
    else:
        _draw_colour_bar(frame, drawn, [names[number] for number in family], title)
    return drawn
