"""A two-dimensional efficiency or scale factor as a map, with the value in each cell."""

from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import QuadMesh
from matplotlib.colorbar import Colorbar
from matplotlib.text import Text

from .._typing import Array
from ..slices.base import Slices
from .cells import lay_out, write_values
from .frame import fit_label, settle
from .labels import text
from .legends import LABEL_HEIGHT, has_label_inside, make_room
from .panels import Where, main_axes
from .slices import ruler_of
from .style import Style, refuse_scaling

# The colours of a scale factor span this share of the cells, so that a few wild ones do not
# bleach all the others.
COLOURED = 0.9
CLEAR, KNOWN = 2, 0.1  # and of those so many errors from 1 and so well known, which a plateau hides
LEAST_REACH = 0.01  # smaller differences from 1 deserve no strong colour
FAR_FROM_ONE = 0.5  # scale factors so far off, as between two prescales, are not centred on 1
FULL = (0.5, 1.1)  # if the highest efficiency lies here, the colours run up to 1


class MapArtists(NamedTuple):
    """What a map consists of. The fields are those of ``mplhep.hist2dplot``."""

    pcolormesh: QuadMesh
    cbar: Colorbar
    text: list[Text]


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


def _colours(values: Array, errors: Array, ratio: bool) -> Style:
    """Efficiencies run from zero. Scale factors near 1 are blue below it and red above."""
    known = values[np.isfinite(values)]
    if not len(known):
        return {"vmin": 0, "vmax": 1}
    if not ratio:
        return {"vmin": 0, "vmax": 1 if FULL[0] < known.max() < FULL[1] else known.max() or 1}
    if abs(np.median(known) - 1) > FAR_FROM_ONE:
        return {"vmin": known.min(), "vmax": known.max()}
    offsets = np.abs(values - 1)
    groups = offsets[np.isfinite(values)], offsets[(offsets > CLEAR * errors) & (errors < KNOWN)]
    reach = max(LEAST_REACH, *(np.quantile(group, COLOURED) for group in groups if len(group)))
    return {"cmap": "RdBu_r", "vmin": 1 - reach, "vmax": 1 + reach}


def draw_map(
    where: Where,
    slices: Slices,
    values: Array,
    errors: Array,
    style: Style,
    ratio: str = "",
    *,
    new: bool = False,
) -> MapArtists:
    """Draw efficiencies, or the scale factors called ``ratio``, with the offline axis across."""
    if len(slices.further) != 1:
        raise ValueError(
            f"a map needs two axes, and this result has {len(slices.axes)}; "
            + ("pick one bin of the others first" if slices.further else "leave out kind='map'")
        )
    style = refuse_scaling(style)
    rulers = [ruler_of(slices, position) for position in (slices.offline, *slices.further)]
    values, errors = (
        np.moveaxis(a, slices.offline, 0)[rulers[0].bins, rulers[1].bins] for a in (values, errors)
    )
    look = {} if "norm" in style else _colours(values, errors, bool(ratio))
    name, ax = style.pop("label", ratio or "Efficiency"), main_axes(where, new=new)
    mesh = ax.pcolormesh(rulers[0].edges, rulers[1].edges, values.T, **(look | style))
    filled = np.flatnonzero(np.isfinite(values).any(axis=1))
    across = rulers[0].edges[filled[0] : filled[-1] + 2] if len(filled) else rulers[0].edges
    ax.set(xlabel=text(rulers[0].label), ylabel=text(rulers[1].label))
    ax.tick_params(which="both", direction="out", top=False, right=False)
    low, high = np.any(values < mesh.get_clim()[0]), np.any(values > mesh.get_clim()[1])
    extend = ("neither", "min", "max", "both")[int(low) + 2 * int(high)] if ratio else "neither"
    bar = ax.figure.colorbar(mesh, ax=ax, pad=0.02, extend=extend)
    bar.set_label(text(name))
    lay_out(ax.xaxis, rulers[0], across)
    lay_out(ax.yaxis, rulers[1], rulers[1].edges)
    ax.add_artist(_LabelStrip(rulers[1].edges[-1]))
    settle(ax)
    for axis in (ax.xaxis, ax.yaxis, bar.ax.yaxis):
        fit_label(axis)
    return MapArtists(mesh, bar, write_values(ax, mesh, rulers, values, errors))
