"""A two-dimensional efficiency or scale factor as a map, with the value in each cell."""

from functools import partial
from typing import Literal, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import QuadMesh
from matplotlib.colorbar import Colorbar
from matplotlib.text import Text

from .._typing import Array
from ..numerics import centres
from ..slices.grid import CurveGrid
from .frame import LABEL_HEIGHT, Where, fit_label, has_label_inside, main_axes, make_room, settle
from .labels import (
    LETTER,
    POINTS_PER_INCH,
    Ruler,
    edge_names,
    is_horizontal,
    letters_along,
    text,
    tidy_logarithmic,
)
from .series import Style, luminance, refuse_scaling, ruler_of

Ends = Literal["neither", "min", "max", "both"]  # of a colour bar


class MapArtists(NamedTuple):
    """What a map consists of. The fields are those of ``mplhep.hist2dplot``."""

    pcolormesh: QuadMesh
    cbar: Colorbar
    text: list[Text]


# The axes

TABLE_BINS = 14  # an axis of no more has cells of one size, as in a table, and ticks at the edges
EVEN_BINS = 1e-6  # widths that differ by less than this share of the range are equal already


def _stretch(old: Array, new: Array, x: Array) -> Array:
    """Map ``old`` edges onto ``new`` ones, and go on in a straight line beyond the ends."""
    slopes = np.diff(new) / np.diff(old)
    below = slopes[0] * np.minimum(x - old[0], 0)
    above = slopes[-1] * np.maximum(x - old[-1], 0)
    return np.asarray(np.interp(x, old, new) + below + above)


def _make_cells_equal(axis: Axis, edges: Array) -> None:
    steps = np.arange(len(edges), dtype=float)
    forward = partial(_stretch, edges, steps)
    inverse = partial(_stretch, steps, edges)
    set_scale = axis.axes.set_xscale if is_horizontal(axis) else axis.axes.set_yscale
    set_scale("function", functions=(forward, inverse))


def _ticks_with_open_ends(axis: Axis, edges: Array, open_below: bool, open_above: bool) -> Array:
    """matplotlib's ticks among the finite edges, and one at each edge that stands for infinity."""
    first_finite = edges[1] if open_below else edges[0]
    last_finite = edges[-2] if open_above else edges[-1]
    places = [tick for tick in axis.get_ticklocs() if first_finite <= tick <= last_finite]
    if open_below:
        places.insert(0, edges[0])
    if open_above:
        places.append(edges[-1])
    return np.array(places)


def _lay_out(axis: Axis, ruler: Ruler, shown: Array) -> None:
    """Give an axis its scale, the range of the ``shown`` edges, and its ticks."""
    as_table = ruler.has_widths and len(shown) <= TABLE_BINS + 1
    uneven = np.ptp(np.diff(shown)) > EVEN_BINS * np.ptp(shown)
    ruler.mark(axis)
    if as_table and uneven and axis.get_scale() == "linear":
        _make_cells_equal(axis, shown)
    set_limits = axis.axes.set_xlim if is_horizontal(axis) else axis.axes.set_ylim
    set_limits(shown[0], shown[-1])
    tidy_logarithmic(axis)

    open_below = ruler.open_below and shown[0] == ruler.edges[0]
    open_above = ruler.open_above and shown[-1] == ruler.edges[-1]
    if as_table and not ruler.log:
        places = shown
    elif open_below or open_above:
        places = _ticks_with_open_ends(axis, shown, open_below, open_above)
    else:
        return
    values = places.copy()
    if open_below:
        values[0] = -np.inf
    if open_above:
        values[-1] = np.inf
    names = edge_names(values)
    longest = max(len(name) for name in names)
    crowded = is_horizontal(axis) and len(names) * (longest + 1) > letters_along(axis)
    axis.set_ticks(places, [text(name) for name in names], rotation=90 if crowded else 0)
    axis.set_ticks([], minor=True)


class _LabelStrip(Artist):
    """Clears a strip above the cells once a label is put inside the axes, as ATLAS's is."""

    zorder = -1  # before the cells are drawn

    def __init__(self, top: float) -> None:
        super().__init__()
        self.top = top
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        ax = self.axes
        if isinstance(ax, Axes) and ax.get_ylim()[1] == self.top and has_label_inside(ax):
            make_room(ax, self.top, 1 - LABEL_HEIGHT)


# The values in the cells

LARGEST_TEXT = 0.8  # of the font size
SMALLEST_TEXT = 0.4  # of the font size; a cell that is too small for this stays blank
LEAST_POINTS = 5  # no smaller text can be read, whatever the font size
LINE_HEIGHT = 1.3  # in units of the font size
BESIDES_DECIMALS = 2.5  # letters for the first digit, the point and a margin
FEWEST_DECIMALS = 2  # of a value near 1: it is read in percent
MOST_DECIMALS = 4  # more would not fit into a cell
SECOND_DIGIT = 3  # an error that starts with a lower digit gets two
DARK = 0.45  # the luminance below which a cell gets white text


class _Writing(NamedTuple):
    """One way to write into a cell, with the room that it needs in units of its font size."""

    width: float
    height: float
    with_error: bool
    rotation: float


def _cells_along(axis: Axis, edges: Array) -> tuple[Array, Array]:
    """The middle of each cell as it is drawn, and its extent in points."""
    ax = axis.axes
    pixels = ax.bbox.width if is_horizontal(axis) else ax.bbox.height
    length = pixels * POINTS_PER_INCH / ax.figure.dpi
    scale = axis.get_transform()
    places = scale.transform(edges)
    in_view = np.ptp(scale.transform(np.array(axis.get_view_interval())))
    middles = scale.inverted().transform(centres(places))
    return middles, np.diff(places) / in_view * length


def _decimals(values: Array, errors: Array) -> int:
    """The decimals that reach the typical error."""
    largest = np.abs(values).max() or 1
    leading_zeros = -int(np.floor(np.log10(largest) + 0.5))  # as after a prescale
    needed = -np.floor(np.log10(np.median(errors) / SECOND_DIGIT or 1))
    decimals = np.clip(needed, FEWEST_DECIMALS + leading_zeros, MOST_DECIMALS + leading_zeros)
    return max(int(decimals), FEWEST_DECIMALS)


def _write_values(
    ax: Axes, mesh: QuadMesh, across: Ruler, upwards: Ruler, values: Array, errors: Array
) -> list[Text]:
    """Write each value into its cell: with its error, alone, or upright, as there is room."""
    blank = np.isfinite(values)
    if not blank.any():
        return []
    decimals = _decimals(values[blank], errors[blank])
    length = LETTER * (decimals + BESIDES_DECIMALS)
    writings = [
        _Writing(length + LETTER, 2 * LINE_HEIGHT, with_error=True, rotation=0),
        _Writing(length, LINE_HEIGHT, with_error=False, rotation=0),
        _Writing(LINE_HEIGHT, length, with_error=False, rotation=90),
    ]
    x, widths = _cells_along(ax.xaxis, across.edges)
    y, heights = _cells_along(ax.yaxis, upwards.edges)
    font_size = mpl.rcParams["font.size"]
    least_size = max(SMALLEST_TEXT * font_size, LEAST_POINTS)
    colours = mesh.to_rgba(np.ma.masked_invalid(values))
    centred: Style = {"ha": "center", "va": "center", "in_layout": False, "clip_on": True}

    texts = []
    for writing in writings:
        possible_sizes = np.minimum.outer(widths / writing.width, heights / writing.height)
        fitting = blank & (possible_sizes >= least_size)
        blank &= ~fitting
        size = possible_sizes[fitting].min(initial=LARGEST_TEXT * font_size)
        look: Style = centred | {"size": size, "rotation": writing.rotation}
        for i, j in np.argwhere(fitting):
            label = f"{values[i, j]:.{decimals}f}"
            if writing.with_error:
                label += f"\n±{errors[i, j]:.{decimals}f}"
            colour = "white" if luminance(tuple(colours[i, j])) < DARK else "black"
            texts.append(ax.text(x[i], y[j], text(label), color=colour, **look))
    return texts


# The colours

LEAST_FULL = 0.5  # the colours of efficiencies run up to 1 if the highest is above this
MOST_FULL = 1.1  # and below this, as noise may take it beyond 1
# The colours of a scale factor span this share of the cells, so that a few wild ones do not bleach
# all the others. They also span that share of the cells that differ from 1, which a plateau hides.
COLOURED = 0.9
DIFFERS = 2  # such a cell is so many errors from 1
WELL_KNOWN = 0.1  # and its error is below this
LEAST_REACH = 0.01  # smaller differences from 1 deserve no strong colour
FAR_FROM_ONE = 0.5  # scale factors so far off, as between two prescales, are not centred on 1


def _colours(values: Array, errors: Array, is_ratio: bool) -> Style:
    """Efficiencies run from zero. Scale factors near 1 are blue below it and red above."""
    known = values[np.isfinite(values)]
    if not len(known):
        return {"vmin": 0, "vmax": 1}
    highest = known.max()
    if not is_ratio:
        up_to_one = LEAST_FULL < highest < MOST_FULL or highest == 0
        return {"vmin": 0, "vmax": 1 if up_to_one else highest}
    if abs(np.median(known) - 1) > FAR_FROM_ONE:
        return {"vmin": known.min(), "vmax": highest}

    reach = max(LEAST_REACH, np.quantile(np.abs(known - 1), COLOURED))
    offsets = np.abs(values - 1)
    differing = offsets[(offsets > DIFFERS * errors) & (errors < WELL_KNOWN)]
    if len(differing):
        reach = max(reach, np.quantile(differing, COLOURED))
    return {"cmap": "RdBu_r", "vmin": 1 - reach, "vmax": 1 + reach}


def ends_exceeded(mesh: QuadMesh, values: Array) -> Ends:
    """The ends of the colour bar that some value lies beyond."""
    low, high = mesh.get_clim()
    if np.any(values < low):
        return "both" if np.any(values > high) else "min"
    return "max" if np.any(values > high) else "neither"


# The map


def _filled_edges(ruler: Ruler, values: Array) -> Array:
    """The edges from the first column that has a value to the last; all if none has."""
    filled = np.flatnonzero(np.isfinite(values).any(axis=1))
    if not len(filled):
        return ruler.edges
    return ruler.edges[filled[0] : filled[-1] + 2]


def finish_map(
    ax: Axes, mesh: QuadMesh, rulers: tuple[Ruler, Ruler], shown: Array, name: str, extend: Ends
) -> Colorbar:
    """Lay out the axes, across for the ``shown`` edges, and add a colour bar with this name."""
    across, upwards = rulers
    ax.set(xlabel=text(across.label), ylabel=text(upwards.label))
    ax.tick_params(which="both", direction="out", top=False, right=False)
    bar = ax.figure.colorbar(mesh, ax=ax, pad=0.02, extend=extend)
    bar.set_label(text(name))

    _lay_out(ax.xaxis, across, shown)
    _lay_out(ax.yaxis, upwards, upwards.edges)
    ax.add_artist(_LabelStrip(upwards.edges[-1]))
    settle(ax)
    for axis in (ax.xaxis, ax.yaxis, bar.ax.yaxis):
        fit_label(axis)
    return bar


def draw_map(
    where: Where,
    slices: CurveGrid,
    values: Array,
    errors: Array,
    style: Style,
    ratio: str = "",
    *,
    new: bool = False,
) -> MapArtists:
    """Draw efficiencies, or the scale factors called ``ratio``, with the offline axis across."""
    if len(slices.further) != 1:
        remedy = "pick one bin of the others first" if slices.further else "leave out kind='map'"
        raise ValueError(f"a map needs two axes, and this result has {len(slices.axes)}; {remedy}")
    style = refuse_scaling(style)
    name = style.pop("label", ratio or "Efficiency")
    across = ruler_of(slices, slices.offline)
    upwards = ruler_of(slices, slices.further[0])
    values = np.moveaxis(values, slices.offline, 0)[across.bins, upwards.bins]
    errors = np.moveaxis(errors, slices.offline, 0)[across.bins, upwards.bins]
    if "norm" not in style:
        style = _colours(values, errors, is_ratio=bool(ratio)) | style

    ax = main_axes(where, new=new)
    mesh = ax.pcolormesh(across.edges, upwards.edges, values.T, **style)
    extend = ends_exceeded(mesh, values) if ratio else "neither"
    bar = finish_map(ax, mesh, (across, upwards), _filled_edges(across, values), name, extend)
    texts = _write_values(ax, mesh, across, upwards, values, errors)
    return MapArtists(mesh, bar, texts)
