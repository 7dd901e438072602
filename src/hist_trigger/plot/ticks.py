"""Where the bins of a histogram's axis lie on a plot, and how they are named and ticked."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import matplotlib as mpl
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axis import Axis as PlotAxis
from matplotlib.font_manager import FontProperties

from .. import binning
from .._typing import Array, Axis
from .labels import split_unit, text, visible_length, wrapped

# The names of bins

LONGEST_INTEGER = 1e10  # integer edges below this are written out in full, as run numbers must be
EDGE_DIGITS = range(5, 15)  # tried for edges: from those typed by hand to nearly double precision
SHORT_QUANTITY = 12  # characters; an axis title up to this long is repeated in each bin's name


class BinNames(NamedTuple):
    """A name for each bin or slice, and the title above them if they need one."""

    names: list[str]
    title: str


def edge_names(edges: Array) -> list[str]:
    """Bin edges as text, with as few digits as tell them apart."""
    edges = binning.tidy(edges)
    finite = edges[np.isfinite(edges)]
    if np.all((finite == np.rint(finite)) & (np.abs(finite) < LONGEST_INTEGER)):
        names = [f"{edge:.0f}" for edge in edges]
    else:
        for digits in EDGE_DIGITS:
            names = [f"{edge:.{digits}g}" for edge in edges]
            if len(set(names)) == len(names):
                break
    return [name.replace("inf", "∞") for name in names]


def _range_name(low: str, high: str, quantity: str) -> str:
    """The name of a bin between two edges, such as "5 ≤ m < 9". The ``quantity`` may be empty."""
    if "∞" in low and "∞" in high:
        return "all"
    if "∞" in low:
        return f"{quantity} < {high}"
    if "∞" in high:
        return f"{quantity} ≥ {low}"
    return f"{low} ≤ {quantity} < {high}" if quantity else f"{low} to {high}"


def bin_names(axis: Axis, title: str, by_centre: bool = False) -> BinNames:
    """Name each bin of an axis by its range or label. A short ``title`` goes into each name."""
    if axis.traits.discrete or by_centre:
        labels = binning.bin_labels(axis)
        names = [f"{label:.12g}" if isinstance(label, float) else str(label) for label in labels]
        return BinNames(names, title)

    if binning.holds_dates(axis):
        return BinNames([str(binning.TimeStamp(edge)) for edge in axis.edges[:-1]], title)

    is_short = 0 < visible_length(text(split_unit(title)[0])) <= SHORT_QUANTITY
    quantity, unit = split_unit(title if is_short else "")
    edges = np.asarray(axis.edges, dtype=float)
    names = []
    for low, high in itertools.pairwise(edge_names(edges)):
        if edges[0] > edges[-1]:
            low, high = high, low
        names.append(f"{_range_name(low, high, quantity)} {unit}".strip())
    return BinNames(names, "" if is_short else title)


# Ticks

POINTS_PER_INCH = 72  # the typographic point, in which fonts and markers are measured
LETTER_WIDTH = 0.62  # the mean width of a character, in units of the font size
MOST_NAMES = 20  # tick labels along a category axis; more would run into each other
DATE_LETTERS = 12  # the room for a date such as 2024-03-01, with a space on either side
LONG_NAME = 24  # characters, after which a tick label is wrapped onto a new line
SLANTED_SIZE = 0.8  # crowded tick labels are slanted, and shrink to this fraction of their size
ROUND_STEPS = [1, 2, 5, 10]  # the allowed distances between even ticks, times a power of ten
NEARLY_LINEAR = 0.7  # a logarithmic axis of fewer decades than this gets evenly spaced values
# The multiples of each power of ten that get a label, on a logarithmic axis of up to the number of
# decades in the key. More labels would overlap in the large font of the CMS style.
LOG_TICKS = {1.4: (1, 2, 3, 5), 2.4: (1, 2, 5), np.inf: (1,)}
SMALLEST_PLAIN = 1e-3  # a logarithmic axis that reaches below this is labelled in powers of ten
LARGEST_PLAIN = 2e4  # a logarithmic axis that reaches above this is labelled in powers of ten


def is_horizontal(axis: PlotAxis) -> bool:
    """Whether a matplotlib axis is the x axis of its panel."""
    return axis is axis.axes.xaxis


def length_in_points(axis: PlotAxis) -> float:
    """The length of a matplotlib axis, in the typographic points in which fonts are measured."""
    box = axis.axes.bbox
    pixels = box.width if is_horizontal(axis) else box.height
    return float(pixels * POINTS_PER_INCH / axis.axes.figure.dpi)


def _tick_font_size() -> float:
    return FontProperties(size=mpl.rcParams["xtick.labelsize"]).get_size_in_points()


def _letters_along(axis: PlotAxis) -> float:
    """The number of characters of tick labels that fit along an axis."""
    return length_in_points(axis) / (LETTER_WIDTH * _tick_font_size())


def set_named_ticks(axis: PlotAxis, places: Sequence[float] | Array, names: Sequence[str]) -> None:
    """Put labelled ticks at ``places``, and slant the labels if they would overlap."""
    labels = [wrapped(text(name), LONG_NAME) for name in names]
    longest = max(visible_length(label) for label in labels)
    if is_horizontal(axis) and len(labels) * (longest + 1) > _letters_along(axis):
        size = SLANTED_SIZE * _tick_font_size()
        axis.set_ticks(places, labels, rotation=45, ha="right", rotation_mode="anchor", size=size)
    else:
        axis.set_ticks(places, labels)
    axis.set_minor_locator(ticker.NullLocator())


def set_log_ticks(axis: PlotAxis) -> None:
    """Label a logarithmic axis as 20, 50, 100 for its present range, unless the user set ticks."""
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() != "log" or low <= 0:
        return
    if not (axis.isDefault_majloc and axis.isDefault_majfmt):
        return
    decades = np.log10(high / low)
    if decades < NEARLY_LINEAR:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=ROUND_STEPS))
    else:
        most_decades = min(most for most in LOG_TICKS if decades <= most)
        axis.set_major_locator(ticker.LogLocator(subs=LOG_TICKS[most_decades]))
    if low >= SMALLEST_PLAIN and high <= LARGEST_PLAIN:
        axis.set_major_formatter("{x:g}")
    else:
        axis.set_major_formatter(ticker.LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf)))
    if axis.isDefault_minfmt:
        axis.set_minor_formatter(ticker.NullFormatter())
    # These ticks are no choice of the user's, so a later range may replace them.
    axis.isDefault_majloc = True
    axis.isDefault_majfmt = True


# The places of bins

LOG_RANGE = 5  # logarithmically spaced bins get a logarithmic scale if they span this factor
EQUAL_WIDTHS = 1e-3  # bin widths within this relative difference are equal, as edges may be rounded
INFINITE_WIDTH = 0.08  # the least drawn width of an infinite bin, as a fraction of the finite range


def are_evenly_spaced(edges: Array) -> bool:
    """Whether the bins between ascending edges all have the same width."""
    widths = np.diff(edges)
    return bool(np.ptp(widths) <= EQUAL_WIDTHS * widths.max())


def _with_infinite_bins(edges: Array, log: bool, below: bool, above: bool) -> Array:
    """Add finite edges at which to draw an infinite first or last bin."""
    places = np.log(edges) if log else edges
    least_width = INFINITE_WIDTH * np.ptp(places)
    if below:
        first = places[0] - max(places[1] - places[0], least_width)
        edges = np.append(np.exp(first) if log else first, edges)
    if above:
        last = places[-1] + max(places[-1] - places[-2], least_width)
        edges = np.append(edges, np.exp(last) if log else last)
    return edges


@dataclass(frozen=True)
class BinnedAxis:
    """A histogram's axis as it is drawn: finite ascending bin edges, a label and a scale."""

    edges: Array
    label: str
    bins: slice  # puts an array over the histogram's bins into the order of ``edges``
    names: tuple[str, ...] = ()  # the bins' labels, on a category axis
    integer: bool = False  # whether each bin is one integer
    log: bool = False  # whether the bins call for a logarithmic scale
    dates: bool = False  # whether the edges are Unix seconds
    infinite_below: bool = False  # whether the first bin reaches to minus infinity
    infinite_above: bool = False  # whether the last bin reaches to infinity

    @classmethod
    def of(cls, axis: Axis, label: str, *, infinite: bool = True) -> Self:
        """Lay out a histogram's axis. Infinite bins get a finite width, or are left out."""
        if binning.is_category(axis) or not binning.has_finite_bin(axis):
            edges = np.arange(axis.size + 1, dtype=float) - 0.5
            return cls(edges, label, slice(None), names=tuple(bin_names(axis, "").names))

        edges = binning.finite_edges(axis)
        if binning.holds_dates(axis):
            return cls(edges, f"{label} [UTC]", binning.finite_bins(axis), dates=True)
        integer = axis.traits.discrete
        spans_decades = not integer and len(edges) > 2 and 0 < LOG_RANGE * edges[0] < edges[-1]
        log = bool(spans_decades) and are_evenly_spaced(np.log(edges))
        if integer:  # the bin of the number k is centred on k
            edges = edges - 0.5
        if not infinite:
            return cls(edges, label, binning.finite_bins(axis), integer=integer, log=log)

        below = math.isinf(min(axis.edges))
        above = math.isinf(max(axis.edges))
        return cls(
            _with_infinite_bins(edges, log, below, above),
            label,
            bins=slice(None, None, 1 if axis.edges[0] < axis.edges[-1] else -1),
            integer=integer,
            log=log,
            infinite_below=below,
            infinite_above=above,
        )

    @property
    def has_widths(self) -> bool:
        """Whether a bin is a range of values, and not a category or one integer."""
        return not (self.names or self.integer)

    def set_scale_and_ticks(self, axis: PlotAxis, *, may_be_log: bool = True) -> None:
        """Give a matplotlib axis the scale and the ticks that suit these bins."""
        if self.log and may_be_log and axis.get_scale() == "linear":
            set_scale = axis.axes.set_xscale if is_horizontal(axis) else axis.axes.set_yscale
            set_scale("log")
        if self.names:
            step = math.ceil(len(self.names) / MOST_NAMES)
            set_named_ticks(axis, range(0, len(self.names), step), self.names[::step])
        elif self.dates:
            first, last = map(binning.as_date, self.edges[[0, -1]])
            calendar: Any = dates  # its functions have no annotations
            days = calendar.AutoDateLocator(minticks=3, maxticks=7).tick_values(first, last)
            seconds: Array = binning.unix_seconds(calendar.num2date(days)).round(3)
            seconds = seconds[(seconds >= self.edges[0]) & (seconds <= self.edges[-1])]
            step = math.ceil(len(seconds) * DATE_LETTERS / _letters_along(axis)) or 1
            names = [str(binning.TimeStamp(tick)).replace(" ", "\n") for tick in seconds]
            axis.set_ticks(seconds[::step], names[::step])
            axis.set_minor_locator(ticker.NullLocator())
        elif self.integer and axis.get_scale() == "linear":
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:.0f}"))
            digits = len(f"{np.abs(self.edges).max():.0f}")
            room = _letters_along(axis) / (digits + 2)  # with a space on either side
            most = max(int(min(room, axis.get_tick_space())), 2)
            axis.set_major_locator(ticker.MaxNLocator(most, integer=True, min_n_ticks=1))
            axis.set_minor_locator(ticker.NullLocator())
