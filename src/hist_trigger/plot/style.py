"""The user's options for the points, and the sizes and colours that suit the current style."""

from typing import Any, TypeAlias

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import is_color_like, to_hex, to_rgb
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

Style: TypeAlias = dict[str, Any]

MARKERS = "os^vDP<>X*"  # so that series differ in black and white too
# A band of total uncertainty lies behind everything else, and is lighter than a fit's band.
TOTAL_BAND: Style = {"alpha": 0.2, "linewidth": 0, "zorder": 0.5}
FIT_BAND: Style = {"alpha": 0.35, "linewidth": 0}
# The styles of the experiments enlarge the figure and its font but not its markers and lines, so
# these follow the font: 10 points in matplotlib's style, 14 in ATLAS's and 26 in CMS's.
MARKER_SIZE = (2.2, 0.28)  # points, and points for each point of the font size
LINE_WIDTH = 0.07  # of the font size
SMALLEST_MARKER = 0.6  # markers of dense bins shrink, but no further than to this share
PALE = 0.8  # a colour of more luminance, such as ATLAS's yellow, is lost on a projector
ONE_FOR_EACH = {"color", "ecolor", "markerfacecolor", "markeredgecolor", "marker", "markersize"}
ONE_FOR_EACH |= {"linestyle", "linewidth", "alpha"}
NO_COUNT = "an efficiency is a ratio, not a count"
REFUSED = {
    "density": "scale the values to unit area",
    "binwnorm": "divide the values by the widths of their bins",
}


def refuse_scaling(given: Style, why: str = NO_COUNT) -> Style:
    """The options without those that are None, unless one would scale the values."""
    for name, effect in REFUSED.items():
        if (value := given.get(name)) is not None and value is not False:
            raise ValueError(f"{name}={value!r} would {effect}, but {why}; leave it out")
    return {key: value for key, value in given.items() if value is not None and key not in REFUSED}


def read_style(given: Style, why: str = NO_COUNT) -> Style:
    """The options for points, under matplotlib's long names."""
    return normalize_kwargs(refuse_scaling(given, why), Line2D)


def style_of(style: Style, index: int) -> Style:
    """The options for one of several series. A list that is too short starts again."""
    own = dict(style)
    for key in style.keys() & ONE_FOR_EACH:
        value = style[key]
        if "color" in key:
            several = isinstance(value, list | tuple | np.ndarray) and not is_color_like(value)
        else:  # a tuple can be one marker or one dash pattern
            several = isinstance(value, list | np.ndarray) or (
                isinstance(value, tuple) and all(isinstance(item, str) for item in value)
            )
        if several and not len(value):
            raise ValueError(f"{key}={value!r} is empty; give one for each curve, or leave it out")
        own[key] = value[index % len(value)] if several else value
        if "color" in key and isinstance(own[key], list | np.ndarray):
            own[key] = tuple(own[key])  # mplhep takes any other sequence for several colours
    return own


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
    return None if label is None else (names_of(label, 1) or [str(label)])[0]


def luminance(colour: ColorType) -> float:
    """How light a colour looks, from 0 to 1, with the weights of ITU-R BT.601."""
    return float(np.dot(to_rgb(colour), (0.299, 0.587, 0.114)))


def cycle_length() -> int:
    """The number of the style's colours that serve for markers."""
    colours = mpl.rcParams["axes.prop_cycle"].by_key().get("color", ["black"])
    return sum(luminance(colour) < PALE for colour in colours)


def next_colour(ax: Axes) -> ColorType:
    """The next colour of the axes' cycle that is not pale; an unused one while there is any."""
    used = {to_hex(line.get_color()) for line in ax.lines}
    colours: list[ColorType] = []
    for _ in range(len(mpl.rcParams["axes.prop_cycle"]) + 1):
        (probe,) = ax.plot([], [], scalex=False, scaley=False)
        probe.remove()
        colours += [probe.get_color()] * (luminance(probe.get_color()) < PALE)
        if colours and to_hex(colours[-1]) not in used:
            return colours[-1]
    return colours[0] if colours else probe.get_color()


def line_width() -> float:
    """That of error bars and guide lines."""
    return max(1.0, LINE_WIDTH * float(mpl.rcParams["font.size"]))


def curve_width() -> float:
    """That of a fitted curve."""
    return max(float(mpl.rcParams["lines.linewidth"]), 1.5 * line_width())


def marker_size(ax: Axes, bins: int = 1) -> float:
    """The size that suits the font, or less if so many ``bins`` would touch."""
    size = MARKER_SIZE[0] + MARKER_SIZE[1] * float(mpl.rcParams["font.size"])
    spacing = ax.bbox.width * 72 / ax.figure.dpi / max(bins, 1)
    return float(np.clip(0.8 * spacing, SMALLEST_MARKER * size, size))
