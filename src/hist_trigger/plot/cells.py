"""The cells of a map: their sizes, the ticks at their edges, and the values written in them."""

from functools import partial

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import QuadMesh
from matplotlib.text import Text

from .._typing import Array
from .labels import text
from .rulers import LETTER, Ruler, letters_along, numbers
from .style import Style, luminance
from .ticks import tidy_logarithmic

TABLE = 14  # an axis of no more bins has cells of one size, as in a table, and ticks at the edges
LARGEST_TEXT, SMALLEST_TEXT = 0.8, 0.4  # of the font size; a cell too small for that stays blank
LEAST_POINTS = 5  # and no text is smaller than this
LINE = 1.3  # the height of a line, in units of the font size
DIGITS = (2, 4)  # the fewest and the most decimals of a value near 1
SECOND_DIGIT = 3  # an error that starts with a lower digit gets two
DARK = 0.45  # the luminance below which a cell gets white text


def _stretch(old: Array, new: Array, x: Array) -> Array:
    """Map ``old`` edges onto ``new`` ones, and go on in a straight line beyond the ends."""
    slopes = np.diff(new) / np.diff(old)
    beyond = slopes[0] * np.minimum(x - old[0], 0) + slopes[-1] * np.maximum(x - old[-1], 0)
    return np.asarray(np.interp(x, old, new) + beyond)


def lay_out(axis: Axis, ruler: Ruler, shown: Array) -> None:
    """Give an axis its scale, the range of the ``shown`` edges, and its ticks."""
    name = "x" if axis is axis.axes.xaxis else "y"
    table = ruler.has_widths and len(shown) <= TABLE + 1
    ruler.mark(axis)
    if table and axis.get_scale() == "linear" and np.ptp(np.diff(shown)) > 1e-6 * np.ptp(shown):
        steps = np.arange(len(shown), dtype=float)
        functions = partial(_stretch, shown, steps), partial(_stretch, steps, shown)
        getattr(axis.axes, f"set_{name}scale")("function", functions=functions)
    axis.axes.set(**{f"{name}lim": shown[[0, -1]]})
    tidy_logarithmic(axis)
    is_open = ruler.open_ends & (shown[[0, -1]] == ruler.edges[[0, -1]])
    if table and not ruler.log:
        places = shown
    elif is_open.any():
        finite, own = shown[int(is_open[0]) : len(shown) - is_open[1]], axis.get_ticklocs()
        inner = [tick for tick in own if finite[0] <= tick <= finite[-1]]
        places = np.array([*shown[: int(is_open[0])], *inner, *shown[len(shown) - is_open[1] :]])
    else:
        return
    values = np.array(places)
    values[[0, -1]] = np.where(is_open, [-np.inf, np.inf], values[[0, -1]])
    names = numbers(values)
    crowded = name == "x" and len(names) * (max(map(len, names)) + 1) > letters_along(axis)
    axis.set_ticks(places, list(map(text, names)), rotation=90 * crowded)
    axis.set_ticks([], minor=True)


def _places(axis: Axis, edges: Array, length: float) -> tuple[Array, Array]:
    """The middle of each cell as it is drawn, and its extent on an axis of this ``length``."""
    scale = axis.get_transform()
    at, whole = scale.transform(edges), np.ptp(scale.transform(np.array(axis.get_view_interval())))
    return scale.inverted().transform((at[1:] + at[:-1]) / 2), np.diff(at) / whole * length


def _digits(values: Array, errors: Array) -> int:
    """The decimals that reach the typical error."""
    small = -int(np.floor(np.log10(np.abs(values).max() or 1) + 0.5))  # as after a prescale
    needed = -np.floor(np.log10(np.median(errors) / SECOND_DIGIT or 1))
    return max(int(np.clip(needed, DIGITS[0] + small, DIGITS[1] + small)), DIGITS[0])


def write_values(
    ax: Axes, mesh: QuadMesh, rulers: list[Ruler], values: Array, errors: Array
) -> list[Text]:
    """Write each value into its cell: with its error, alone, or upright, as there is room."""
    if not (known := np.isfinite(values)).any():
        return []
    digits, font = _digits(values[known], errors[known]), mpl.rcParams["font.size"]
    box = np.array(ax.bbox.size) * 72 / ax.figure.dpi
    (x, widths), (y, heights) = map(_places, (ax.xaxis, ax.yaxis), (r.edges for r in rulers), box)
    length, least = LETTER * (digits + 2.5), max(SMALLEST_TEXT * font, LEAST_POINTS)
    texts, blank, colours = [], known.copy(), mesh.to_rgba(np.ma.masked_invalid(values))
    # The width and the height of each form in units of its font size, its lines and its angle.
    forms = (length + LETTER, 2 * LINE, 2, 0), (length, LINE, 1, 0), (LINE, length, 1, 90)
    for width, height, count, angle in forms:
        sizes = np.minimum.outer(widths / width, heights / height)
        fitting = blank & (sizes >= least)
        blank &= ~fitting
        look: Style = {"size": sizes[fitting].min(initial=LARGEST_TEXT * font), "rotation": angle}
        look |= {"ha": "center", "va": "center", "in_layout": False, "clip_on": True}
        for i, j in np.argwhere(fitting):
            lines = f"{values[i, j]:.{digits}f}", f"±{errors[i, j]:.{digits}f}"
            dark = luminance(tuple(colours[i, j])) < DARK
            label = text("\n".join(lines[:count]))
            texts.append(ax.text(x[i], y[j], label, color="white" if dark else "black", **look))
    return texts
