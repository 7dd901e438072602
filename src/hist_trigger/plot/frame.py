"""What the plots on one axes share: their range, their labels and their legend."""

from typing import Any, Self

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.container import Container
from matplotlib.ticker import MaxNLocator

from .._typing import Array, Span
from .labels import split_unit, text, visible_length, wrapped
from .legends import LABEL_HEIGHT, WideLegend, draw_legend, reserve_label
from .panels import lower_of, split
from .rulers import Ruler
from .style import line_width
from .ticks import tidy_logarithmic

MARGIN = 0.03  # of the height, below the lowest point and above the highest
SMALLEST_LABEL = 0.7  # an axis label that is too long shrinks to this share, and is then wrapped
# The layout is worked out before the legend is fitted, unless so many more axes make that slow.
FEW_AXES = 4
# A logarithmic axis that cannot start at zero starts at this share of the first positive edge,
# which keeps the first bin's centre in view, and at no less than this share of the highest value.
FIRST_BIN, DEEPEST = 0.4, 1e-6


def _limits(axis: Axis) -> Span | None:
    """The range that an axis has, if data or the user have given it one."""
    ax = axis.axes
    free = ax.get_autoscalex_on() if axis is ax.xaxis else ax.get_autoscaley_on()
    low, high = axis.get_view_interval()
    if free and not ax.has_data():
        return None
    return (high, high) if axis.get_scale() == "log" and low <= 0 < high else (low, high)


def union(span: Span, other: Span | None) -> Span:
    """The range that holds both."""
    return span if other is None else (min(span[0], *other), max(span[1], *other))


def fit_label(axis: Axis) -> None:
    """Shrink or wrap an axis label that is longer than its axis."""
    label, side = axis.label, int(axis is axis.axes.yaxis)
    if label.get_text() and label.get_visible():
        share = axis.axes.bbox.size[side] / label.get_window_extent().size[side]
        if share < 1:
            label.set_fontsize(float(label.get_fontsize()) * max(share, SMALLEST_LABEL))
        if share < SMALLEST_LABEL:
            width = 0.9 * visible_length(label.get_text()) * share / SMALLEST_LABEL
            label.set_text(wrapped(label.get_text(), int(width)))


def _clear_offset(ax: Axes) -> None:
    """Move a label at the right end of the axis below a factor such as 1e-9, which is there."""
    formatter = ax.xaxis.get_major_formatter()
    formatter.set_locs(list(ax.get_xticks()))
    if formatter.get_offset() and ax.xaxis.label.get_horizontalalignment() == "right":
        ax.xaxis.labelpad = max(ax.xaxis.labelpad, 1.5 * float(ax.xaxis.offsetText.get_fontsize()))


def settle(ax: Axes) -> None:
    """Give the axes their final size, and make them the current ones of their figure."""
    figure = ax.get_figure(root=True)
    assert figure is not None
    if (layout := figure.get_layout_engine()) and len(figure.axes) <= FEW_AXES:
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
        self.main, self.fresh = main, not main.has_data()
        self.series = 0  # the number of sets of points
        self.fits: list[Any] = []
        self.bands: list[Artist] = []  # of total uncertainty
        self.notes: list[Artist] = []  # the entries that only a single series has room for
        self.last: set[Artist | Container] = set()  # the entries that follow all others
        self.symbols: dict[Artist | Container, Any] = {}  # what the legend shows for each entry
        self.title, self.top = "", -np.inf  # the legend's title, and the highest value
        self.first = self.least = np.inf  # the lowest positive edge, and the lowest such value
        self.unit = ""  # that of the horizontal axis, as it follows a number
        self.wide: WideLegend | None = None
        self.x_span: Span | None = None
        self.y_span: Span | None = None
        self.set_in_layout(False)

    @classmethod
    def on(cls, main: Axes) -> Self:
        """The frame of these axes, ready for one more plot."""
        frame = next((artist for artist in main.artists if isinstance(artist, cls)), None)
        if frame is not None:
            frame._follow_user()
        spans, fresh = (_limits(main.xaxis), _limits(main.yaxis)), not main.has_data()
        if frame is None:
            main.add_artist(frame := cls(main))
            reserve_label(main)
        frame.fresh, (frame.x_span, frame.y_span) = fresh, spans
        return frame

    @property
    def bottom(self) -> Axes:
        """The panel that carries the horizontal axis."""
        return lower_of(self.main) or self.main

    def lower_panel(self, name: str, reference: float) -> Axes:
        """The panel for pulls or ratios, with a line at the value for agreement."""
        lower = split(self.main)
        if self.fresh and lower.get_ylabel() == name and lower.has_data():
            lower.clear()  # it belongs to a plot that the user has cleared away
        if lower.get_ylabel() != name or not lower.has_data():
            lower.axhline(reference, color="gray", linewidth=0.8 * line_width(), zorder=1.5)
            lower.set_ylabel(name, loc="center")
            lower.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=2))
            lower.ticklabel_format(axis="y", useOffset=False, style="plain")
        return lower

    def label_axes(self, ruler: Ruler, quantity: str) -> None:
        """Give the axes their ticks, and labels unless they have some."""
        self._pass_label_down()
        self.first = min(self.first, ruler.edges.min(initial=np.inf, where=ruler.edges > 0))
        self.unit = f" {split_unit(ruler.label)[1]}".rstrip()
        ruler.mark(self.bottom.xaxis, may_be_log=self.fresh)
        if not self.bottom.get_xlabel():
            self.bottom.set_xlabel(text(ruler.label))
        if not self.main.get_ylabel():
            self.main.set_ylabel(text(quantity))

    def _first_positive(self) -> float:
        """Where a logarithmic horizontal axis starts, if the bins start at zero or below."""
        return float(
            FIRST_BIN * self.first if np.isfinite(self.first) else self.main.xaxis.get_minpos()
        )

    def show_x(self, low: float, high: float) -> None:
        """Bring a horizontal range into view, besides what was there."""
        if self.main.get_xscale() == "log" and low <= 0:
            low = min(self._first_positive(), high / 2)
        self.x_span = union((low, high), self.x_span)
        for ax in (self.main, self.bottom):
            ax.set_xlim(self.x_span)

    def show_y(self, values: Array, margin: float = MARGIN) -> None:
        """Bring values into view, with room above them for the experiment's label."""
        values = values[values > 0 if self.main.get_yscale() == "log" else np.isfinite(values)]
        if not len(values):
            return
        self.least = min(self.least, values.min(initial=np.inf, where=values > 0))
        scale, self.top = self.main.yaxis.get_transform(), max(self.top, values.max())
        low, high = scale.transform(np.array([values.min(), values.max()]))
        height = (high - low or abs(high) or 1) / (1 - LABEL_HEIGHT - margin - MARGIN)
        low, high = scale.inverted().transform(low + height * np.array([-margin, 1 - margin]))
        self.y_span = union((low, high), self.y_span)
        self.main.set_ylim(self.y_span)

    def enter(
        self, handle: Artist | Container, label: object, symbol: Any = None, *, last: bool = False
    ) -> None:
        """Give an artist an entry, in our legend and in any that the user draws later."""
        name = "" if label == "_nolegend_" else text(label)
        handle.set_label(" " * name.startswith("_") + name)  # an underscore would hide it
        self.symbols[handle] = symbol or handle
        if last:
            self.last.add(handle)

    def _legend(self) -> None:
        for band in self.bands:
            self.enter(band, "Total uncertainty" * (self.series == 1))
        for line in self.notes * (self.series > 1):
            line.set_label("")
        note = "Bands: total uncertainty" * bool(self.bands and self.series > 1)
        labels = dict(zip(*self.main.get_legend_handles_labels(), strict=True))
        if ours := [handle for handle in self.symbols if handle in labels]:
            ours.sort(key=lambda handle: handle in self.last)
            handles = ours + [handle for handle in labels if handle not in self.symbols]
            self.wide = draw_legend(
                self.main,
                [self.symbols.get(handle, handle) for handle in handles],
                [labels[h][labels[h].startswith(" _") :] for h in handles],
                "\n".join(filter(None, [text(self.title), note])),
                self.top,
            )

    def finish(self) -> None:
        """Fit the labels and the legend, and make the main panel the current axes."""
        self._follow_user()
        _clear_offset(self.bottom)
        if self.bottom is not self.main and self.bottom.get_subplotspec():
            self.main.figure.align_ylabels([self.main, self.bottom])
        for axis in (self.bottom.xaxis, self.main.yaxis):
            fit_label(axis)
        settle(self.main)
        self._legend()

    def _pass_label_down(self) -> None:
        if self.bottom is not self.main and (label := self.main.get_xlabel()):
            self.bottom.xaxis.label.set_text(label)
            self.main.xaxis.label.set_text("")

    def _follow_user(self) -> None:
        """Act on a later ``plt.xlabel``, ``plt.xscale`` or ``plt.yscale``."""
        self._pass_label_down()
        main = self.main
        if main.get_xscale() == "log" and main.get_xlim()[0] <= 0 < main.get_xlim()[1]:
            main.set_xlim(left=self._first_positive())
        if main.get_yscale() == "log" and main.get_ylim()[0] <= 0 and np.isfinite(self.least):
            self.y_span = None
            self.show_y(np.array([max(self.least, DEEPEST * self.top), self.top]))
        for axis in (self.main.xaxis, self.main.yaxis, self.bottom.xaxis):
            tidy_logarithmic(axis)

    def draw(self, renderer: RendererBase) -> None:
        self._follow_user()
        if self.wide and self.wide.give_way(self.main, self.top):
            self.wide = None
