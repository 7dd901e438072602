"""A legend that fits into the axes and covers no data.

matplotlib chooses the place whenever the figure is drawn, so the legend moves if the user changes
the range or adds a label. This module makes sure that there is such a place.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path
from matplotlib.transforms import Bbox

from .._typing import Array
from ..numerics import centres
from .labels import visible_length, wrapped

# The upper left corner that an experiment's label takes, in shares of the axes' width and height.
LABEL_WIDTH, LABEL_HEIGHT = 0.47, 0.24
BELOW_LABEL = Bbox.from_bounds(0, 0, 1, 1 - LABEL_HEIGHT)
INSIDE = 0.98  # of the height: a label above the frame, as CMS's, has its baseline higher
SIZES = (1, 0.85, 0.72)  # of the style's font; smaller text cannot be read on a slide
BORDER = 0.6  # font sizes between the legend and the frame, unless the ticks reach further in
LONG_ENTRY = 32  # characters, after which an entry is wrapped if the legend finds no place
LONG_COLUMN = 4  # entries, beyond which more columns are tried
LEAST_DATA = 0.3  # the share of the height that the data keep when they make room
# A later label or layout shrinks the axes a little, so the legend must be free by this share.
SLACK = 0.015


def keep_clear(ax: Axes, edges: Array, values: Array, bounds: Array) -> None:
    """Tell legends of the bars of some points, which matplotlib's choice of a place overlooks."""
    x = np.array([edges[:-1], *[centres(edges)] * 4, edges[1:]])
    y = np.array([values, values, *bounds, values, values])
    if len(outline := np.array([x, y]).T[np.isfinite(values)].reshape(-1, 2)):
        ax.add_artist(PathPatch(Path(outline), visible=False))


def reserve_label(ax: Axes) -> None:
    """Keep legends out of the corner of the experiment's label."""
    corner = (0, 1 - LABEL_HEIGHT), LABEL_WIDTH, LABEL_HEIGHT
    ax.add_artist(Rectangle(*corner, transform=ax.transAxes, visible=False))


def has_label_inside(ax: Axes) -> bool:
    """Whether there is text in the upper left corner, where ATLAS puts its label."""
    places = [t.get_position() for t in ax.texts if t.get_transform() == ax.transAxes]
    return any(0 < x < LABEL_WIDTH and 1 - LABEL_HEIGHT < y < INSIDE for x, y in places)


def _is_free(ax: Axes, legend: Legend) -> bool:
    box = legend.get_window_extent()
    if box.width > ax.bbox.width * (1 - 2 * SLACK) or box.height > ax.bbox.height * (1 - 2 * SLACK):
        return False
    box = box.padded(SLACK * ax.bbox.height)
    shapes: list[Any] = [*ax.lines, *ax.patches]
    paths = [shape.get_transform().transform_path(shape.get_path()) for shape in shapes]
    for area in ax.collections:
        if isinstance(area, PolyCollection):
            paths += map(area.get_transform().transform_path, area.get_paths())
    return not any(
        box.count_contains(path.vertices) or path.intersects_bbox(box, filled=False)
        for path in paths
        if len(path)
    )


def _forms(labels: list[str]) -> Iterator[tuple[list[str], float, int]]:
    """Texts, font sizes and numbers of columns, from the most to the least wanted."""
    size = min(
        FontProperties(size=size).get_size_in_points()
        for size in (mpl.rcParams["legend.fontsize"], "medium")
    )
    short = [wrapped(t, LONG_ENTRY) if visible_length(t) > LONG_ENTRY else t for t in labels]
    for share in SIZES:
        for texts in [labels] + [short] * (short != labels and share < 1):
            for columns in range(1, min(-(-len(labels) // LONG_COLUMN), 3) + 1):
                yield texts, share * size, columns


def make_room(ax: Axes, top: float, share: float) -> None:
    """Raise the upper limit until the value ``top`` lies at that share of the height."""
    if not np.isfinite(top):
        return
    scale = ax.yaxis.get_transform()
    low, high, top = scale.transform(np.array([*ax.get_ylim(), top]))
    high = max(high, low + (top - low) / max(share, LEAST_DATA))
    ax.set_ylim(top=scale.inverted().transform(np.array([high]))[0])


class WideLegend(NamedTuple):
    """A legend above the data that reaches into the corner of the experiment's label."""

    legend: Legend
    height: float  # as a share of the axes

    def give_way(self, ax: Axes, top: float) -> bool:
        """Move below a label that has been put there, and say whether there is one."""
        if found := ax.get_legend() is self.legend and has_label_inside(ax):
            self.legend.set_bbox_to_anchor(BELOW_LABEL, ax.transAxes)
            make_room(ax, top, 1 - LABEL_HEIGHT - self.height)
        return found


def _draw_form(
    ax: Axes, handles: list[Any], texts: list[str], title: str, size: float, columns: int
) -> Legend:
    """Draw the legend in one of its forms, at the place that matplotlib finds best."""
    ticks = mpl.rcParams["ytick.major.size"] * (mpl.rcParams["ytick.direction"] == "in")
    legend = ax.legend(
        handles,
        ["-"] * len(handles),  # matplotlib would drop those that start with an underscore
        title=title or None,
        loc="best",
        fontsize=size,
        title_fontsize=size,
        ncols=columns,
        alignment="left",
        borderpad=0.4,
        borderaxespad=max(BORDER, ticks / size),
        columnspacing=1,
        handletextpad=0.5,
    )
    for entry, label in zip(legend.get_texts(), texts, strict=True):
        entry.set_text(label)
    legend.set_in_layout(False)
    return legend


def draw_legend(
    ax: Axes, handles: list[Any], labels: list[str], title: str, top: float
) -> WideLegend | None:
    """Draw the largest legend that has a free place, or else make one above the value ``top``."""

    def draw(texts: list[str], size: float, columns: int) -> Legend:
        heading = title if texts is labels else wrapped(title, LONG_ENTRY)
        return _draw_form(ax, handles, texts, heading, size, columns)

    needs = []
    for form in _forms(labels):
        legend = draw(*form)
        # matplotlib takes the upper right corner even where the legend only just fits.
        for region in (None, BELOW_LABEL):
            legend.set_bbox_to_anchor(region, ax.transAxes)
            if _is_free(ax, legend):
                return None
        legend.set_bbox_to_anchor(None)
        box = legend.get_window_extent().padded(legend.borderaxespad * form[1] * ax.figure.dpi / 72)
        width, height = box.width / ax.bbox.width, box.height / ax.bbox.height + SLACK
        wide = width > 1 - LABEL_WIDTH
        needs.append((max(width, 1), height + LABEL_HEIGHT * wide, height, wide, form))
    _, _, height, wide, form = min(needs, key=lambda need: need[:2])
    legend = draw(*form)
    legend.set_loc("upper right")
    make_room(ax, top, 1 - height)
    return WideLegend(legend, height) if wide else None
