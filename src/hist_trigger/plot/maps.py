"""A two-dimensional efficiency or scale factor as a map, with the value in each cell."""

from functools import partial
from typing import Literal, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import QuadMesh
from matplotlib.colorbar import Colorbar
from matplotlib.text import Text

from .._typing import Array
from ..numerics import centres, through
from ..slices.grid import CurveGrid
from .frame import Where, fit_label, main_axes, settle
from .labels import text
from .legend import RoomForLabel
from .series import Style, binned_axis_of, informative_ratios, luminance, refuse_scaling
from .ticks import (
    LETTER_WIDTH,
    BinnedAxis,
    are_evenly_spaced,
    edge_names,
    is_horizontal,
    length_in_points,
    set_log_ticks,
    set_named_ticks,
)

Ends = Literal["neither", "min", "max", "both"]  # the ends of a colour bar that get an arrow


class MapArtists(NamedTuple):
    """What a map consists of. The fields are those of ``mplhep.hist2dplot``."""

    pcolormesh: QuadMesh
    cbar: Colorbar
    text: list[Text]


# The axes

TABLE_BINS = 14  # a map's axis with up to this many bins gets equal cells and a tick at each edge


def _make_cells_equal(axis: Axis, edges: Array) -> None:
    """Give a matplotlib axis a scale on which all bins between ``edges`` are equally wide."""
    steps = np.arange(len(edges), dtype=float)
    forward = partial(through, edges, steps)
    inverse = partial(through, steps, edges)
    set_scale = axis.axes.set_xscale if is_horizontal(axis) else axis.axes.set_yscale
    set_scale("function", functions=(forward, inverse))


def _lay_out(axis: Axis, binned_axis: BinnedAxis, shown: Array) -> None:
    """Give one axis of a map its scale, the range of the ``shown`` edges, and its ticks."""
    as_table = binned_axis.has_widths and not binned_axis.log and len(shown) <= TABLE_BINS + 1
    binned_axis.set_scale_and_ticks(axis)
    if as_table and not are_evenly_spaced(shown) and axis.get_scale() == "linear":
        _make_cells_equal(axis, shown)
    set_limits = axis.axes.set_xlim if is_horizontal(axis) else axis.axes.set_ylim
    set_limits(shown[0], shown[-1])
    set_log_ticks(axis)

    values = shown.copy()  # what the edges stand for
    if binned_axis.infinite_below and shown[0] == binned_axis.edges[0]:
        values[0] = -np.inf
    if binned_axis.infinite_above and shown[-1] == binned_axis.edges[-1]:
        values[-1] = np.inf
    is_infinite = np.isinf(values)
    if not as_table and is_infinite.any():  # keep matplotlib's ticks among the finite edges
        first, last = shown[~is_infinite][[0, -1]]
        ticks = [tick for tick in axis.get_ticklocs() if first <= tick <= last]
        values = np.union1d(ticks, values[is_infinite])
    if as_table or is_infinite.any():
        set_named_ticks(axis, np.clip(values, shown[0], shown[-1]), edge_names(values))


# The values in the cells

LARGEST_TEXT = 0.8  # the largest size of a value in a map's cell, as a fraction of the font size
# A map's cell stays blank if its value must be below this fraction of the font size.
SMALLEST_TEXT = 0.45
LINE_HEIGHT = 1.3  # the height of a line of text in a map's cell, in units of its font size
# The least decimals of a value near 1 in a map's cell, as it is read in percent.
FEWEST_DECIMALS = 2
MOST_DECIMALS = 4  # the most decimals of a value near 1 in a map's cell; more would not fit
SECOND_DIGIT = 3  # an uncertainty whose first digit is below this is written with two digits
DARK = 0.45  # the luminance below which a map's cell gets white text


class _CellText(NamedTuple):
    """One way to write a value into a cell, with the room that it needs in font sizes."""

    width: float
    height: float
    with_error: bool
    rotation: float


def _cells_along(axis: Axis, edges: Array) -> tuple[Array, Array]:
    """The centre of each cell along one axis of a map as it is drawn, and its extent in points."""
    scale = axis.get_transform()
    places = scale.transform(edges)
    in_view = np.ptp(scale.transform(np.array(axis.get_view_interval())))
    middles = scale.inverted().transform(centres(places))
    return middles, np.diff(places) / in_view * length_in_points(axis)


def _decimals(values: Array, errors: Array) -> int:
    """The number of decimals in a map's cells, as the median uncertainty needs them."""
    largest = np.abs(values).max() or 1
    leading_zeros = -int(np.floor(np.log10(largest) + 0.5))  # as after a prescale
    needed = -np.floor(np.log10(np.median(errors) / SECOND_DIGIT or 1))
    decimals = np.clip(needed, FEWEST_DECIMALS + leading_zeros, MOST_DECIMALS + leading_zeros)
    return max(int(decimals), FEWEST_DECIMALS)


def _write_values(
    ax: Axes,
    mesh: QuadMesh,
    across: BinnedAxis,
    upwards: BinnedAxis,
    values: Array,
    errors: Array | None,
) -> list[Text]:
    """Write each value into its cell: with its uncertainty, alone or rotated, as there is room."""
    blank = np.isfinite(values)
    if not blank.any():
        return []
    decimals = _decimals(values[blank], (values if errors is None else errors)[blank])
    length = LETTER_WIDTH * len(f"{np.nanmax(values):.{decimals}f} ")
    formats = [
        _CellText(length + LETTER_WIDTH, 2 * LINE_HEIGHT, with_error=True, rotation=0),
        _CellText(length, LINE_HEIGHT, with_error=False, rotation=0),
        _CellText(LINE_HEIGHT, length, with_error=False, rotation=90),
    ]
    x, widths = _cells_along(ax.xaxis, across.edges)
    y, heights = _cells_along(ax.yaxis, upwards.edges)
    font_size = mpl.rcParams["font.size"]
    colours = mesh.to_rgba(np.ma.masked_invalid(values))
    centred: Style = {"ha": "center", "va": "center", "in_layout": False, "clip_on": True}

    texts = []
    for form in formats[errors is None :]:
        possible_sizes = np.minimum.outer(widths / form.width, heights / form.height)
        fitting = blank & (possible_sizes >= SMALLEST_TEXT * font_size)
        blank &= ~fitting
        size = possible_sizes[fitting].min(initial=LARGEST_TEXT * font_size)
        look: Style = centred | {"size": size, "rotation": form.rotation}
        for i, j in np.argwhere(fitting):
            label = f"{values[i, j]:.{decimals}f}"
            if form.with_error and errors is not None:
                label += f"\n±{errors[i, j]:.{decimals}f}"
            colour = "white" if luminance(tuple(colours[i, j])) < DARK else "black"
            texts.append(ax.text(x[i], y[j], text(label), color=colour, **look))
    return texts


# The colours

# A map of efficiencies that all lie below this, as after a prescale, is not scaled to 1.
LOW_PLATEAU = 0.5
# The colours of scale factors span at least 1 ± this, so tiny differences stay pale.
LEAST_REACH = 0.01
# The colours are not centred on 1 if the median scale factor is further from 1 than this.
FAR_FROM_ONE = 0.5


def _colour_scale(values: Array, errors: Array, is_ratio: bool) -> Style:
    """The colours of a map: from zero for efficiencies, and centred on 1 for scale factors."""
    known = np.isfinite(values)
    if not known.any():
        return {"vmin": 0, "vmax": 1}
    values = values[known]
    highest = values.max()
    if not is_ratio:
        is_prescaled = 0 < highest < LOW_PLATEAU
        return {"vmin": 0, "vmax": highest if is_prescaled else max(highest, 1)}
    if abs(np.median(values) - 1) > FAR_FROM_ONE:
        return {"vmin": values.min(), "vmax": highest}
    informative = values[informative_ratios(values, errors[known])]
    reach = np.abs(informative - 1).max(initial=LEAST_REACH)
    return {"cmap": "RdBu_r", "vmin": 1 - reach, "vmax": 1 + reach}


def ends_exceeded(mesh: QuadMesh, values: Array) -> Ends:
    """The ends of a map's colour bar beyond which some of the ``values`` lie."""
    low, high = mesh.get_clim()
    if np.any(values < low):
        return "both" if np.any(values > high) else "min"
    return "max" if np.any(values > high) else "neither"


# The map


def _filled_edges(binned_axis: BinnedAxis, values: Array) -> Array:
    """The x edges of a map from its first column with a value to its last; all if it is empty."""
    filled = np.flatnonzero(np.isfinite(values).any(axis=1))
    if not len(filled):
        return binned_axis.edges
    return binned_axis.edges[filled[0] : filled[-1] + 2]


def finish_map(
    ax: Axes,
    mesh: QuadMesh,
    binned_axes: tuple[BinnedAxis, BinnedAxis],
    shown: Array,
    name: str,
    extend: Ends,
) -> Colorbar:
    """Label and tick a map's axes, and add a colour bar. ``shown`` holds the x edges in view."""
    across, upwards = binned_axes
    ax.set(xlabel=text(across.label), ylabel=text(upwards.label))
    ax.tick_params(which="both", direction="out", top=False, right=False)
    bar = ax.figure.colorbar(mesh, ax=ax, pad=0.02, extend=extend)
    bar.set_label(text(name))

    _lay_out(ax.xaxis, across, shown)
    _lay_out(ax.yaxis, upwards, upwards.edges)
    ax.add_artist(RoomForLabel(ax, upwards.edges[-1]))
    settle(ax)
    for axis in (ax.xaxis, ax.yaxis, bar.ax.yaxis):
        fit_label(axis)
    return bar


def draw_map(
    where: Where,
    slices: CurveGrid,
    values: Array,
    errors: Array | None,
    style: Style,
    ratio: str = "",
    *,
    new: bool = False,
) -> MapArtists:
    """Draw a map of efficiencies, or of scale factors if ``ratio`` gives their name.

    Without ``errors``, the values are errors themselves, and the ``style`` gives their colours.
    """
    if len(slices.further) != 1:
        remedy = "pick one bin of the others first" if slices.further else "leave out kind='map'"
        raise ValueError(f"a map needs two axes, and this result has {len(slices.axes)}; {remedy}")
    style = refuse_scaling(style)
    name = style.pop("label", ratio or "Efficiency")
    across = binned_axis_of(slices, slices.offline)
    upwards = binned_axis_of(slices, slices.further[0])
    values = np.moveaxis(values, slices.offline, 0)[across.bins, upwards.bins]
    if errors is not None:
        errors = np.moveaxis(errors, slices.offline, 0)[across.bins, upwards.bins]
    if errors is not None and "norm" not in style:
        style = _colour_scale(values, errors, is_ratio=bool(ratio)) | style

    ax = main_axes(where, new=new)
    mesh = ax.pcolormesh(across.edges, upwards.edges, values.T, **style)
    extend = ends_exceeded(mesh, values) if ratio else "neither"
    bar = finish_map(ax, mesh, (across, upwards), _filled_edges(across, values), name, extend)
    texts = _write_values(ax, mesh, across, upwards, values, errors)
    return MapArtists(mesh, bar, texts)
