"""A legend that covers no data, and leaves the upper left corner to an experiment's label.

matplotlib places it with ``loc="best"`` whenever the figure is drawn. If there is no free place,
the font shrinks, and at last the y axis is extended. ``mplhep.yscale_legend`` does not serve for
that, because it takes a legend below the plateau of a turn-on for an overlap.
"""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import PolyCollection
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.transforms import Bbox

from .labels import wrapped

# The corner that is kept free for an experiment's label such as ATLAS's, in axes coordinates.
LABEL_CORNER = Bbox.from_extents(0, 0.76, 0.47, 1)
# The part of a panel below an experiment's label, in axes coordinates.
BELOW_LABEL = Bbox.from_extents(0, 0, 1, LABEL_CORNER.y0)
FONT_SCALES = (1, 0.85, 0.72)  # legend font sizes to try; smaller text cannot be read on a slide
LEGEND_WIDTH = 40  # characters across all columns, to which a legend with no free place is wrapped
LEGEND_ROWS = 8  # a legend of more entries gets two columns, or it would fill the panel's height
LEAST_DATA_HEIGHT = 0.3  # the fraction of the panel's height that the data keep below a legend
# The fraction of the panel's height that is kept free around a legend, in case the panel shrinks.
PADDING = 0.015


def _make_room(ax: Axes, top: float, height: float) -> None:
    """Raise the upper y limit until the value ``top`` lies at a ``height`` in axes coordinates."""
    if not np.isfinite(top):
        return
    scale = ax.yaxis.get_transform()
    low, high, top = scale.transform(np.append(ax.get_ylim(), top))
    high = max(high, low + (top - low) / max(height, LEAST_DATA_HEIGHT))
    (limit,) = scale.inverted().transform(np.array([high]))
    ax.set_ylim(top=limit)


class RoomForLabel(Artist):
    """Frees the top of a panel if the user later puts an experiment's label inside, as ATLAS does.

    It draws nothing. The data up to the value ``top`` move down, with any wide legend above them.
    """

    zorder = -1  # before anything else is drawn

    def __init__(
        self, ax: Axes, top: float, legend: Legend | None = None, legend_height: float = 0
    ) -> None:
        super().__init__()
        self.set_in_layout(False)
        self._limits = ax.get_ylim()
        self._top = top
        self._legend = legend
        self._legend_height = legend_height

    def draw(self, renderer: RendererBase) -> None:
        ax = self.axes
        assert isinstance(ax, Axes)
        # A label above the panel, such as CMS's, is anchored on the upper border.
        corner = LABEL_CORNER.translated(0, -PADDING)
        labels = [label for label in ax.texts if label.get_transform() == ax.transAxes]
        if not any(corner.fully_contains(*label.get_position()) for label in labels):
            return
        # The user's own limits stay, and a later legend has made its own room.
        if ax.get_ylim() == self._limits and self._legend in (None, ax.get_legend()):
            _make_room(ax, self._top, LABEL_CORNER.y0 - self._legend_height)
        if self._legend:
            self._legend.set_bbox_to_anchor(BELOW_LABEL, ax.transAxes)
        self.remove()


def _is_free(ax: Axes, legend: Legend) -> bool:
    """Whether a legend lies inside its panel, and covers nothing that is drawn there."""
    box = legend.get_window_extent().padded(PADDING * ax.bbox.height)
    if box.width > ax.bbox.width or box.height > ax.bbox.height:
        return False
    shapes: list[Any] = [*ax.lines, *ax.patches]
    paths = [shape.get_transform().transform_path(shape.get_path()) for shape in shapes]
    for area in ax.collections:
        if isinstance(area, PolyCollection):
            paths += [area.get_transform().transform_path(path) for path in area.get_paths()]
    return not any(
        box.count_contains(path.vertices) or path.intersects_bbox(box, filled=False)
        for path in paths
        if len(path)
    )


def draw_legend(ax: Axes, handles: list[Any], entries: list[str], title: str, top: float) -> None:
    """Draw the largest legend that has a free place, or else make room above the value ``top``."""
    full_size = min(
        FontProperties(size=size).get_size_in_points()
        for size in (mpl.rcParams["legend.fontsize"], "medium")
    )
    ticks_inside = mpl.rcParams["ytick.direction"] == "in"
    tick_length = mpl.rcParams["ytick.major.size"] if ticks_inside else 0
    columns = 1 if len(entries) <= LEGEND_ROWS else 2

    for scale in FONT_SCALES:
        font_size = scale * full_size
        width = LEGEND_WIDTH if scale == FONT_SCALES[-1] else np.inf
        legend = ax.legend(
            handles,
            ["-"] * len(handles),  # matplotlib would drop entries that start with an underscore
            title=wrapped(title, width) or None,
            loc="best",
            fontsize=font_size,
            title_fontsize=font_size,
            ncols=columns,
            alignment="left",
            borderpad=0.4,
            borderaxespad=max(mpl.rcParams["legend.borderaxespad"], tick_length / font_size),
            columnspacing=1,
            handletextpad=0.5,
        )
        for placeholder, entry in zip(legend.get_texts(), entries, strict=True):
            placeholder.set_text(wrapped(entry, width / columns))
        legend.set_in_layout(False)
        # matplotlib takes the upper right corner even where the legend only just fits.
        for region in (None, BELOW_LABEL):
            legend.set_bbox_to_anchor(region, ax.transAxes)
            if _is_free(ax, legend):
                return

    legend.set_loc("upper right")
    legend.set_bbox_to_anchor(None)
    box = legend.get_window_extent().transformed(ax.transAxes.inverted()).padded(2 * PADDING)
    _make_room(ax, top, box.y0)
    if box.overlaps(LABEL_CORNER):
        ax.add_artist(RoomForLabel(ax, top, legend, legend_height=1 - box.y0))
