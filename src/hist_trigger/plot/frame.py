"""What the plots on one axes share: their panels, their ranges, their labels and their legend.

A figure finds its axes with ``main_axes``, takes their ``Frame``, draws, and calls ``finish``.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import PolyCollection
from matplotlib.container import Container
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from .._typing import Array, Span
from .labels import (
    POINTS_PER_INCH,
    ROUND_STEPS,
    Ruler,
    is_horizontal,
    split_unit,
    text,
    tidy_logarithmic,
    visible_length,
    wrapped,
    wrapped_if_long,
)

# The styles of the experiments enlarge the figure and its font but not its lines, so these follow
# the font: 10 points in matplotlib's style, 14 in ATLAS's and 26 in CMS's.
LINE_WIDTH = 0.07  # of the font size


def line_width() -> float:
    """That of error bars and guide lines."""
    return max(1.0, LINE_WIDTH * float(mpl.rcParams["font.size"]))


# Panels

# One axes, a main and a lower one, or what an earlier plot has returned.
Where: TypeAlias = Axes | Sequence[object] | None
MAIN_HEIGHT = 3.2  # in heights of the lower panel
GAP = 0.06  # between the panels, in their mean height
# The panels know each other by these attributes, which outlast ``clear`` and pickling.
LOWER_PANEL = "_hist_trigger_lower"
MAIN_PANEL = "_hist_trigger_main"


def _axes_in(given: object) -> Iterator[Axes]:
    if isinstance(given, Artist) and isinstance(given.axes, Axes):
        yield given.axes
    elif isinstance(given, list | tuple | np.ndarray):
        for part in given:
            yield from _axes_in(part)


def _lower_of(main: Axes) -> Axes | None:
    """The panel below, if there is one and the user has not removed it."""
    lower: Axes | None = getattr(main, LOWER_PANEL, None)
    return lower if lower in main.figure.axes or lower in main.child_axes else None


def _join(main: Axes, lower: Axes) -> None:
    setattr(main, LOWER_PANEL, lower)
    setattr(lower, MAIN_PANEL, main)
    if len(lower.get_shared_x_axes().get_siblings(lower)) == 1:
        lower.sharex(main)


def main_axes(where: Where, *, new: bool = False) -> Axes:
    """The axes to draw on. Without any they are the current ones, or those of a ``new`` figure."""
    if where is None and (new or not plt.get_fignums()):
        # Unlike the constrained layout, this one lets the user call tight_layout afterwards.
        _, where = plt.subplots(layout="tight")
    elif where is None:
        where = plt.gca()
    found = list(_axes_in(where))
    is_list_of_axes = isinstance(where, list | tuple | np.ndarray) and all(
        isinstance(part, Axes | np.ndarray) for part in where
    )
    if not found or (is_list_of_axes and len(found) > 2):
        given = f"{len(found)} axes" if found else type(where).__name__
        raise TypeError(
            "ax must be one matplotlib Axes, a main and a lower one, or what an earlier plot "
            f"returned, not {given}"
        )
    if is_list_of_axes and len(found) == 2 and found[0] is not found[1]:
        _join(found[0], found[1])
    main: Axes = getattr(found[0], MAIN_PANEL, found[0])
    return main


def _split(main: Axes) -> Axes:
    """The panel below ``main``, which gives up a part of its place if there is none yet."""
    lower = _lower_of(main)
    if lower is None:
        place = main.get_subplotspec()
        if place is None:  # axes that the user has placed by hand stay where they are
            lower = main.inset_axes((0, -0.3, 1, 0.27), sharex=main)
        else:
            rows = place.subgridspec(2, 1, height_ratios=(MAIN_HEIGHT, 1), hspace=GAP)
            main.set_subplotspec(rows[0])
            lower = main.figure.add_subplot(rows[1], sharex=main)
        _join(main, lower)
    main.tick_params(axis="x", which="both", labelbottom=False)
    main.xaxis.label.set_visible(False)
    return lower


# A legend that fits into the axes and covers no data
#
# matplotlib chooses the place whenever the figure is drawn, so the legend moves if the user changes
# the range or adds a label. What follows makes sure that there is such a place.

LABEL_WIDTH = 0.47  # an experiment's label takes this share of the axes, from the left
LABEL_HEIGHT = 0.24  # and this share from the top
BELOW_LABEL = Bbox.from_bounds(0, 0, 1, 1 - LABEL_HEIGHT)
INSIDE = 0.98  # of the height: a label above the frame, as CMS's, has its baseline higher
FONT_SHARES = (1, 0.85, 0.72)  # of the style's font; smaller text cannot be read on a slide
BORDER = 0.6  # font sizes between the legend and the frame, unless the ticks reach further in
LONG_ENTRY = 32  # characters, after which an entry is wrapped if the legend finds no place
LONG_COLUMN = 4  # entries, beyond which more columns are tried
MOST_COLUMNS = 3  # more are wider than the axes
LEAST_DATA = 0.3  # the share of the height that the data keep when they make room
SLACK = 0.015  # a later label or layout shrinks the axes, so the legend must be free by this share


def has_label_inside(ax: Axes) -> bool:
    """Whether there is text in the upper left corner, where ATLAS puts its label."""
    places = [label.get_position() for label in ax.texts if label.get_transform() == ax.transAxes]
    return any(0 < x < LABEL_WIDTH and 1 - LABEL_HEIGHT < y < INSIDE for x, y in places)


def make_room(ax: Axes, top: float, share: float) -> None:
    """Raise the upper limit until the value ``top`` lies at that share of the height."""
    if not np.isfinite(top):
        return
    scale = ax.yaxis.get_transform()
    low, high, top = scale.transform(np.append(ax.get_ylim(), top))
    high = max(high, low + (top - low) / max(share, LEAST_DATA))
    (limit,) = scale.inverted().transform(np.array([high]))
    ax.set_ylim(top=limit)


class _Form(NamedTuple):
    """One way to set a legend."""

    entries: list[str]
    title: str
    font_size: float
    columns: int


class _Room(NamedTuple):
    """What a form needs, in shares of the axes."""

    form: _Form
    width: float
    height: float

    @property
    def is_wide(self) -> bool:
        """Whether it reaches from the right into the corner of the experiment's label."""
        return self.width > 1 - LABEL_WIDTH

    def badness(self) -> tuple[float, float]:
        """First how far it sticks out of the axes, and then the height that the data lose."""
        lost_height = self.height + LABEL_HEIGHT if self.is_wide else self.height
        return max(self.width, 1), lost_height


class _WideLegend(NamedTuple):
    """A legend above the data that must give way if an experiment's label is added."""

    legend: Legend
    height: float  # as a share of the axes


def _forms(entries: list[str], title: str) -> Iterator[_Form]:
    """From the most to the least wanted."""
    full_size = min(
        FontProperties(size=size).get_size_in_points()
        for size in (mpl.rcParams["legend.fontsize"], "medium")
    )
    narrow_entries = [wrapped_if_long(entry, LONG_ENTRY) for entry in entries]
    most_columns = min(math.ceil(len(entries) / LONG_COLUMN), MOST_COLUMNS)
    for share in FONT_SHARES:
        for columns in range(1, most_columns + 1):
            yield _Form(entries, title, share * full_size, columns)
        if share < 1 and narrow_entries != entries:
            for columns in range(1, most_columns + 1):
                yield _Form(narrow_entries, wrapped(title, LONG_ENTRY), share * full_size, columns)


def _draw_form(ax: Axes, handles: list[Any], form: _Form) -> Legend:
    """Draw the legend in one of its forms, at the place that matplotlib finds best."""
    ticks_inside = mpl.rcParams["ytick.direction"] == "in"
    tick_length = mpl.rcParams["ytick.major.size"] if ticks_inside else 0
    legend = ax.legend(
        handles,
        ["-"] * len(handles),  # matplotlib would drop entries that start with an underscore
        title=form.title or None,
        loc="best",
        fontsize=form.font_size,
        title_fontsize=form.font_size,
        ncols=form.columns,
        alignment="left",
        borderpad=0.4,
        borderaxespad=max(BORDER, tick_length / form.font_size),
        columnspacing=1,
        handletextpad=0.5,
    )
    for placeholder, entry in zip(legend.get_texts(), form.entries, strict=True):
        placeholder.set_text(entry)
    legend.set_in_layout(False)
    return legend


def _is_free(ax: Axes, legend: Legend) -> bool:
    """Whether the legend fits into the axes, and covers nothing that is drawn there."""
    box = legend.get_window_extent()
    most = 1 - 2 * SLACK
    if box.width > most * ax.bbox.width or box.height > most * ax.bbox.height:
        return False
    box = box.padded(SLACK * ax.bbox.height)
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


def _draw_legend(
    ax: Axes, handles: list[Any], entries: list[str], title: str, top: float
) -> _WideLegend | None:
    """Draw the largest legend that has a free place, or else make one above the value ``top``."""
    rooms = []
    for form in _forms(entries, title):
        legend = _draw_form(ax, handles, form)
        # matplotlib takes the upper right corner even where the legend only just fits.
        for region in (None, BELOW_LABEL):
            legend.set_bbox_to_anchor(region, ax.transAxes)
            if _is_free(ax, legend):
                return None
        legend.set_bbox_to_anchor(None)
        border = legend.borderaxespad * form.font_size * ax.figure.dpi / POINTS_PER_INCH
        box = legend.get_window_extent().padded(border)
        rooms.append(_Room(form, box.width / ax.bbox.width, box.height / ax.bbox.height + SLACK))

    room = min(rooms, key=_Room.badness)
    legend = _draw_form(ax, handles, room.form)
    legend.set_loc("upper right")
    make_room(ax, top, 1 - room.height)
    return _WideLegend(legend, room.height) if room.is_wide else None


# The frame

MARGIN = 0.03  # of the height, below the lowest point and above the highest
SMALLEST_LABEL = 0.7  # an axis label that is too long shrinks to this share, and is then wrapped
WRAPPED_LENGTH = 0.9  # of the axis, as characters differ in width
BELOW_OFFSET = 1.5  # font sizes, by which an axis label clears a factor such as 1e-9
FEW_AXES = 4  # the layout is worked out before the legend is fitted, unless more make that slow
# A logarithmic axis cannot start at zero.
FIRST_BIN = 0.4  # across, this share of the first positive edge keeps the first centre in view
DEEPEST = 1e-6  # upwards, it starts at no less than this share of the highest value


def _range_of(axis: Axis) -> Span | None:
    """The range that an axis has, if data or the user have given it one."""
    ax = axis.axes
    automatic = ax.get_autoscalex_on() if is_horizontal(axis) else ax.get_autoscaley_on()
    if automatic and not ax.has_data():
        return None
    low, high = axis.get_view_interval()
    if axis.get_scale() == "log" and low <= 0 < high:
        return high, high
    return low, high


def union(span: Span, other: Span | None) -> Span:
    """The range that holds both. The ``other`` may be reversed."""
    if other is None:
        return span
    low, high = span
    return min(low, min(other)), max(high, max(other))


def fit_label(axis: Axis) -> None:
    """Shrink or wrap an axis label that is longer than its axis."""
    label = axis.label
    if not label.get_text() or not label.get_visible():
        return
    if is_horizontal(axis):
        share = axis.axes.bbox.width / label.get_window_extent().width
    else:
        share = axis.axes.bbox.height / label.get_window_extent().height
    if share < 1:
        label.set_fontsize(float(label.get_fontsize()) * max(share, SMALLEST_LABEL))
    if share < SMALLEST_LABEL:
        width = WRAPPED_LENGTH * visible_length(label.get_text()) * share / SMALLEST_LABEL
        label.set_text(wrapped(label.get_text(), int(width)))


def _clear_offset(ax: Axes) -> None:
    """Move a label at the right end of the axis below a factor such as 1e-9, which is there."""
    formatter = ax.xaxis.get_major_formatter()
    formatter.set_locs(list(ax.get_xticks()))
    if formatter.get_offset() and ax.xaxis.label.get_horizontalalignment() == "right":
        font_size = float(ax.xaxis.offsetText.get_fontsize())
        ax.xaxis.labelpad = max(ax.xaxis.labelpad, BELOW_OFFSET * font_size)


def settle(ax: Axes) -> None:
    """Give the axes their final size, and make them the current ones of their figure."""
    figure = ax.get_figure(root=True)
    assert figure is not None
    layout = figure.get_layout_engine()
    if layout and len(figure.axes) <= FEW_AXES:
        layout.execute(figure)
    if ax in figure.axes:
        figure.sca(ax)


class Frame(Artist):
    """The record of what has been drawn on a main panel.

    It is an artist of that panel, so it goes when the panel is cleared, and it can follow changes
    that the user makes after the plot.
    """

    zorder = -1  # before the ticks are drawn

    def __init__(self, main: Axes) -> None:
        super().__init__()
        self.set_in_layout(False)
        self.main = main
        self.fresh = True  # whether the present plot is the first on these axes
        self.series = 0  # the number of sets of points
        self.fits: list[Any] = []  # as the figure of a fit records them
        self.bands: list[Artist] = []  # of total uncertainty
        self.notes: list[Artist] = []  # the entries that only a single series has room for
        self.title = ""  # of the legend
        self.unit = ""  # that of the horizontal axis, as it follows a number
        self.top = -np.inf  # the highest value
        self._least_positive_value = np.inf
        self._least_positive_edge = np.inf
        self._x_span: Span | None = None
        self._y_span: Span | None = None
        self._symbols: dict[Artist | Container, Any] = {}  # what the legend shows for each entry
        self._last_entries: set[Artist | Container] = set()  # those that follow all others
        self._wide_legend: _WideLegend | None = None

    @classmethod
    def on(cls, main: Axes) -> Self:
        """The frame of these axes, ready for one more plot."""
        earlier = next((artist for artist in main.artists if isinstance(artist, cls)), None)
        if earlier is not None:
            earlier._follow_user()
        frame = earlier or cls(main)
        frame.fresh = not main.has_data()
        frame._x_span = _range_of(main.xaxis)
        frame._y_span = _range_of(main.yaxis)
        if earlier is None:
            main.add_artist(frame)
            # This keeps legends out of the corner of the experiment's label.
            corner = Rectangle((0, 1 - LABEL_HEIGHT), LABEL_WIDTH, LABEL_HEIGHT, visible=False)
            corner.set_transform(main.transAxes)
            main.add_artist(corner)
        return frame

    @property
    def bottom(self) -> Axes:
        """The panel that carries the horizontal axis."""
        return _lower_of(self.main) or self.main

    def lower_panel(self, name: str, reference: float) -> Axes:
        """The panel for pulls or ratios, with a line at the value for agreement."""
        lower = _split(self.main)
        if self.fresh and lower.get_ylabel() == name and lower.has_data():
            lower.clear()  # it belongs to a plot that the user has cleared away
        if lower.get_ylabel() != name or not lower.has_data():
            lower.axhline(reference, color="gray", linewidth=0.8 * line_width(), zorder=1.5)
            lower.set_ylabel(name, loc="center")
            lower.yaxis.set_major_locator(MaxNLocator(4, steps=ROUND_STEPS, min_n_ticks=2))
            lower.ticklabel_format(axis="y", useOffset=False, style="plain")
        return lower

    def label_axes(self, ruler: Ruler, quantity: str) -> None:
        """Give the axes their ticks, and labels unless they have some."""
        self._pass_label_down()
        positive_edges = ruler.edges[ruler.edges > 0]
        self._least_positive_edge = positive_edges.min(initial=self._least_positive_edge)
        _, unit = split_unit(ruler.label)
        self.unit = f" {unit}".rstrip()
        ruler.mark(self.bottom.xaxis, may_be_log=self.fresh)
        if not self.bottom.get_xlabel():
            self.bottom.set_xlabel(text(ruler.label))
        if not self.main.get_ylabel():
            self.main.set_ylabel(text(quantity))

    def show_x(self, span: Span) -> None:
        """Bring a horizontal range into view, besides what was there."""
        low, high = span
        if self.main.get_xscale() == "log" and low <= 0:
            low = min(self._logarithmic_start(), high / 2)
        self._x_span = union((low, high), self._x_span)
        self.main.set_xlim(self._x_span)
        self.bottom.set_xlim(self._x_span)

    def show_y(self, values: Array, margin: float = MARGIN) -> None:
        """Bring values into view, with a ``margin`` below and room for a label above."""
        can_be_shown = values > 0 if self.main.get_yscale() == "log" else np.isfinite(values)
        values = values[can_be_shown]
        if not len(values):
            return
        self._least_positive_value = values[values > 0].min(initial=self._least_positive_value)
        self.top = max(self.top, values.max())

        scale = self.main.yaxis.get_transform()
        lowest, highest = scale.transform(np.array([values.min(), values.max()]))
        extent = highest - lowest or abs(highest) or 1
        height = extent / (1 - LABEL_HEIGHT - margin - MARGIN)
        low, high = scale.inverted().transform(lowest + height * np.array([-margin, 1 - margin]))
        self._y_span = union((low, high), self._y_span)
        self.main.set_ylim(self._y_span)

    def enter(
        self, handle: Artist | Container, label: object, symbol: Any = None, *, last: bool = False
    ) -> None:
        """Give an artist an entry, in our legend and in any that the user draws later."""
        name = "" if label == "_nolegend_" else text(label)
        if name.startswith("_"):  # which would hide the entry
            name = " " + name
        handle.set_label(name)
        self._symbols[handle] = symbol or handle
        if last:
            self._last_entries.add(handle)

    def finish(self) -> None:
        """Fit the labels and the legend, and make the main panel the current axes."""
        self._follow_user()
        _clear_offset(self.bottom)
        if self.bottom is not self.main and self.bottom.get_subplotspec():
            self.main.figure.align_ylabels([self.main, self.bottom])
        fit_label(self.bottom.xaxis)
        fit_label(self.main.yaxis)
        settle(self.main)
        self._legend()

    def draw(self, renderer: RendererBase) -> None:
        """Draw nothing, but catch up with what the user has changed since the plot."""
        self._follow_user()
        wide = self._wide_legend
        if wide and self.main.get_legend() is wide.legend and has_label_inside(self.main):
            wide.legend.set_bbox_to_anchor(BELOW_LABEL, self.main.transAxes)
            make_room(self.main, self.top, 1 - LABEL_HEIGHT - wide.height)
            self._wide_legend = None

    def _legend(self) -> None:
        title_lines = [text(self.title)]
        for band in self.bands:
            self.enter(band, "Total uncertainty" if self.series == 1 else "")
        if self.series > 1:
            for line in self.notes:
                line.set_label("")
            if self.bands:
                title_lines.append("Bands: total uncertainty")

        handles, labels = self.main.get_legend_handles_labels()
        label_of = dict(zip(handles, labels, strict=True))
        ours = [handle for handle in self._symbols if handle in label_of]
        if not ours:
            return
        ours.sort(key=lambda handle: handle in self._last_entries)
        ordered = ours + [handle for handle in handles if handle not in self._symbols]
        symbols = [self._symbols.get(handle, handle) for handle in ordered]
        entries = [label_of[handle] for handle in ordered]
        # Our own legend does without the space that ``enter`` puts before an underscore.
        entries = [entry[1:] if entry.startswith(" _") else entry for entry in entries]
        title = "\n".join(line for line in title_lines if line)
        self._wide_legend = _draw_legend(self.main, symbols, entries, title, self.top)

    def _logarithmic_start(self) -> float:
        """Where a logarithmic horizontal axis starts, if the bins start at zero or below."""
        if np.isfinite(self._least_positive_edge):
            return float(FIRST_BIN * self._least_positive_edge)
        return float(self.main.xaxis.get_minpos())

    def _pass_label_down(self) -> None:
        label = self.main.get_xlabel()
        if label and self.bottom is not self.main:
            self.bottom.xaxis.label.set_text(label)
            self.main.xaxis.label.set_text("")

    def _follow_user(self) -> None:
        """Act on a later ``plt.xlabel``, ``plt.xscale`` or ``plt.yscale``."""
        self._pass_label_down()
        main = self.main
        left, right = main.get_xlim()
        if main.get_xscale() == "log" and left <= 0 < right:
            main.set_xlim(left=self._logarithmic_start())
        bottom, _ = main.get_ylim()
        if main.get_yscale() == "log" and bottom <= 0 and np.isfinite(self._least_positive_value):
            self._y_span = None
            lowest = max(self._least_positive_value, DEEPEST * self.top)
            self.show_y(np.array([lowest, self.top]))
        for axis in (main.xaxis, main.yaxis, self.bottom.xaxis):
            tidy_logarithmic(axis)
