"""What the plots on one axes share: their panels, their ranges, their labels and their legend.

A figure finds its axes with ``main_axes``, takes their ``Frame``, draws, and calls ``finish``.
"""

from collections.abc import Iterator, Sequence
from typing import Any, Self, TypeAlias

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.container import Container
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from .._typing import Array, Span
from .labels import split_unit, text, visible_length, wrapped
from .legend import LABEL_CORNER, draw_legend
from .ticks import ROUND_STEPS, BinnedAxis, is_horizontal, set_log_ticks

# The width of error bars as a fraction of the font size. The experiments' styles enlarge the font
# (from 10 points to 14 for ATLAS and 26 for CMS) but not the lines.
LINE_WIDTH = 0.07


def line_width() -> float:
    """The width of error bars and guide lines in the current style, in points."""
    return max(1.0, LINE_WIDTH * float(mpl.rcParams["font.size"]))


# Panels

# What the ``ax`` argument of a plot takes: one axes, two, or what an earlier plot returned.
Where: TypeAlias = Axes | Sequence[object] | None
MAIN_HEIGHT = 3.2  # the height of the main panel over that of the pull or ratio panel
GAP = 0.06  # the gap between the main and the lower panel, as a fraction of their mean height
# The attribute of a main panel that holds its lower one. It outlasts ``clear`` and pickling.
LOWER_PANEL = "_hist_trigger_lower"
MAIN_PANEL = "_hist_trigger_main"  # the attribute of a lower panel that holds its main one


def _axes_in(given: object) -> Iterator[Axes]:
    """The matplotlib axes of an artist, or of all artists in nested lists."""
    if isinstance(given, Artist) and isinstance(given.axes, Axes):
        yield given.axes
    elif isinstance(given, list | tuple | np.ndarray):
        for part in given:
            yield from _axes_in(part)


def _lower_of(main: Axes) -> Axes | None:
    """The pull or ratio panel below a main panel, unless there is none or the user removed it."""
    lower: Axes | None = getattr(main, LOWER_PANEL, None)
    return lower if lower in main.figure.axes or lower in main.child_axes else None


def _join(main: Axes, lower: Axes) -> None:
    """Link a main and a lower panel, and make them share their x axis."""
    setattr(main, LOWER_PANEL, lower)
    setattr(lower, MAIN_PANEL, main)
    if len(lower.get_shared_x_axes().get_siblings(lower)) == 1:
        lower.sharex(main)


def main_axes(where: Where, *, new: bool = False) -> Axes:
    """Find the main panel in the user's ``ax``. None means the current axes or a ``new`` figure."""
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
    """Return the panel below ``main``. If there is none yet, split it off from ``main``."""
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


# The frame

MARGIN = 0.03  # the free space between the data and the panel's border, as a fraction of the range
# A long axis label shrinks to this fraction of its font size before it is wrapped.
SMALLEST_LABEL = 0.7
# In font sizes: how far an x label moves down to clear the axis' factor, such as 1e-9.
BELOW_OFFSET = 1.5
# A figure of up to this many panels is laid out before its legend is fitted. With more, doing that
# for every plot would be slow.
FEW_AXES = 4
# A logarithmic x axis cannot start at zero. It starts at this fraction of the first positive bin
# edge, which keeps the first bin's centre in view.
FIRST_BIN = 0.4
LOG_FLOOR = 1e-6  # a logarithmic y axis starts at no less than this fraction of the highest value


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
    """The smallest range that holds two ranges. The ``other`` may be reversed, or None."""
    if other is None:
        return span
    low, high = span
    return min(low, min(other)), max(high, max(other))


def fit_label(axis: Axis) -> None:
    """Shrink an axis label that is longer than its axis, and wrap it first if it is far longer."""
    label = axis.label
    if not label.get_text() or not label.get_visible():
        return

    def room() -> float:
        """The length of the axis over the length of the label."""
        if is_horizontal(axis):
            return float(axis.axes.bbox.width / label.get_window_extent().width)
        return float(axis.axes.bbox.height / label.get_window_extent().height)

    if room() < SMALLEST_LABEL:
        letters = visible_length(label.get_text()) * room() / SMALLEST_LABEL
        label.set_text(wrapped(label.get_text(), letters))
    # Text does not shrink quite in proportion to its font size, so the margin is kept too.
    if room() < 1:
        label.set_fontsize(float(label.get_fontsize()) * room() * (1 - MARGIN))


def _clear_offset(ax: Axes) -> None:
    """Move a right-aligned x label down, so that it clears the axis' factor such as 1e-9."""
    formatter = ax.xaxis.get_major_formatter()
    formatter.set_locs(list(ax.get_xticks()))
    if formatter.get_offset() and ax.xaxis.label.get_horizontalalignment() == "right":
        font_size = float(ax.xaxis.offsetText.get_fontsize())
        ax.xaxis.labelpad = max(ax.xaxis.labelpad, BELOW_OFFSET * font_size)


def settle(ax: Axes) -> None:
    """Run the figure's layout so that a panel has its final size, and make the panel current."""
    figure = ax.get_figure(root=True)
    assert figure is not None
    layout = figure.get_layout_engine()
    if layout and len(figure.axes) <= FEW_AXES:
        layout.execute(figure)
    if ax in figure.axes:
        figure.sca(ax)


class Frame(Artist):
    """The record of what has been drawn on a main panel: ranges, legend entries and fits.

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
        self.fits: list[Any] = []  # the fits on this panel, to restyle when another joins
        self.bands: list[Artist] = []  # the bands of total uncertainty
        self.notes: list[Artist] = []  # legend entries that go when a second series joins
        self.title = ""  # the legend's title
        self.unit = ""  # the x axis' unit, with a leading space
        self.top = -np.inf  # the highest y value in view
        self._least_positive_value = np.inf
        self._log_start = np.inf  # where a logarithmic x axis starts, if the bins reach zero
        self._x_span: Span | None = None
        self._y_span: Span | None = None
        self._symbols: dict[Artist | Container, Any] = {}  # what the legend shows for each entry
        self._last_entries: set[Artist | Container] = set()  # listed at the legend's end

    @classmethod
    def on(cls, main: Axes) -> Self:
        """The frame of a main panel, made if there is none yet, and ready for one more plot."""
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
            corner = Rectangle((0, 0), 0, 0, visible=False, transform=main.transAxes)
            corner.set_bounds(LABEL_CORNER.bounds)
            main.add_artist(corner)
        return frame

    @property
    def bottom(self) -> Axes:
        """The panel that carries the horizontal axis."""
        return _lower_of(self.main) or self.main

    def lower_panel(self, name: str, reference: float | None) -> Axes:
        """The panel below the main one, labelled ``name``, with a line at any ``reference``."""
        lower = _split(self.main)
        if self.fresh and lower.get_ylabel() == name and lower.has_data():
            lower.clear()  # it belongs to a plot that the user has cleared away
        if lower.get_ylabel() != name or not lower.has_data():
            if reference is not None:
                lower.axhline(reference, color="gray", linewidth=0.8 * line_width(), zorder=1.5)
            lower.set_ylabel(name, loc="center")
            lower.yaxis.set_major_locator(MaxNLocator(4, steps=ROUND_STEPS, min_n_ticks=2))
            lower.ticklabel_format(axis="y", useOffset=False, style="plain")
        return lower

    def label_axes(self, binned_axis: BinnedAxis, quantity: str) -> None:
        """Give the x axis the ticks of these bins, and label both axes unless they have labels."""
        self._pass_label_down()
        positive_edges = binned_axis.edges[binned_axis.edges > 0]
        self._log_start = (FIRST_BIN * positive_edges).min(initial=self._log_start)
        _, unit = split_unit(binned_axis.label)
        self.unit = f" {unit}".rstrip()
        binned_axis.set_scale_and_ticks(self.bottom.xaxis, may_be_log=self.fresh)
        if not self.bottom.get_xlabel():
            self.bottom.set_xlabel(text(binned_axis.label))
        if not self.main.get_ylabel():
            self.main.set_ylabel(text(quantity))

    def show_x(self, span: Span) -> None:
        """Widen the x range so that it holds ``span`` as well as the earlier plots."""
        low, high = span
        if self.main.get_xscale() == "log" and low <= 0:
            low = min(self._log_start, high / 2)
        self._x_span = union((low, high), self._x_span)
        self.main.set_xlim(self._x_span)
        self.bottom.set_xlim(self._x_span)

    def include_x(self, x: float) -> None:
        """Widen the x range so that it holds one value, clear of the panel's border."""
        low, high = self.main.get_xlim()
        if not low < x < high:
            margin = MARGIN * (high - low)
            self.show_x((x - margin, x + margin))

    def show_y(self, values: Array, margin: float = MARGIN) -> None:
        """Widen the y range for ``values``, a ``margin`` below and an experiment's label above."""
        can_be_shown = values > 0 if self.main.get_yscale() == "log" else np.isfinite(values)
        values = values[can_be_shown]
        if not len(values):
            return
        self._least_positive_value = values[values > 0].min(initial=self._least_positive_value)
        self.top = max(self.top, values.max())

        scale = self.main.yaxis.get_transform()
        lowest, highest = scale.transform(np.array([values.min(), values.max()]))
        extent = highest - lowest or abs(highest) or 1
        height = extent / (LABEL_CORNER.y0 - margin - MARGIN)
        low, high = scale.inverted().transform(lowest + height * np.array([-margin, 1 - margin]))
        self._y_span = union((low, high), self._y_span)
        self.main.set_ylim(self._y_span)

    def enter(
        self, handle: Artist | Container, label: object, symbol: Any = None, *, last: bool = False
    ) -> None:
        """Give an artist a legend entry, in our legend and in any that the user draws later."""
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

    def _legend(self) -> None:
        """Draw the legend, with our entries first and then those of the user's own artists."""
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
        draw_legend(self.main, symbols, entries, title, self.top)

    def _pass_label_down(self) -> None:
        """Move an x label from the main panel to the lower one, where the ticks are."""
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
            main.set_xlim(left=min(self._log_start, right / 2))
        bottom, _ = main.get_ylim()
        if main.get_yscale() == "log" and bottom <= 0 and np.isfinite(self._least_positive_value):
            self._y_span = None
            lowest = max(self._least_positive_value, LOG_FLOOR * self.top)
            self.show_y(np.array([lowest, self.top]))
        for axis in (main.xaxis, main.yaxis, self.bottom.xaxis):
            set_log_ticks(axis)
