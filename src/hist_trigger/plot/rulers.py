"""Where the bins of a histogram's axis lie on a plot, and what they are called."""

from dataclasses import dataclass
from typing import Self

import matplotlib as mpl
import numpy as np
from matplotlib.axis import Axis as PlotAxis
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import MaxNLocator, NullLocator, ScalarFormatter

from .. import binning
from .._typing import Array, Axis
from .labels import split_unit, text, visible_length, wrapped

LOG_RANGE = 5  # bins that grow in proportion get a logarithmic scale if they span this factor
OPEN_WIDTH = 0.08  # an infinite bin is drawn at least this share of the other bins' range wide
MOST_NAMES = 20  # more names along an axis would run into each other
LETTER = 0.62  # the width of a character, in units of the font size
SLANTED = 0.8  # names that must be slanted also shrink to this share
LONG_NAME = 24  # characters, after which the name of a category goes on in a new line
SHORT_QUANTITY = 12  # a name of so few characters can be repeated in each entry of a legend


def numbers(edges: Array) -> list[str]:
    """Edges with as few digits as tell them apart, and with no rounding noise at zero."""
    finite = edges[np.isfinite(edges)]
    edges = np.where(np.abs(edges) < 1e-12 * np.abs(finite).max(initial=0), 0, edges)
    if np.all((finite == np.rint(finite)) & (np.abs(finite) < 1e10)):
        names = [f"{edge:.0f}" for edge in edges]
    else:
        tries = ([f"{edge:.{digits}g}" for edge in edges] for digits in range(5, 18))
        names = next(names for names in tries if len(set(names)) == len(names))
    return [name.replace("inf", "∞") for name in names]


def bin_names(axis: Axis, title: str, by_centre: bool = False) -> tuple[list[str], str]:
    """The range or the label of each bin, and the title if they need one above them."""
    if axis.traits.discrete or by_centre:
        labels = binning.bin_labels(axis)
        return [f"{b:.12g}" if isinstance(b, float) else str(b) for b in labels], title
    quantity, unit = split_unit(title)
    short = 0 < visible_length(text(quantity)) <= SHORT_QUANTITY
    edges, names = numbers(np.asarray(axis.edges, dtype=float)), []
    for i in range(axis.size):
        low, high = edges[i : i + 2][:: 1 if axis.edges[0] < axis.edges[-1] else -1]
        if "∞" in low and "∞" in high:
            name = "all"
        elif "∞" in low or "∞" in high:
            name = f"{quantity} " * short + (f"< {high}" if "∞" in low else f"≥ {low}")
        else:
            name = f"{low} ≤ {quantity} < {high}" if short else f"{low} to {high}"
        names.append(name + f" {unit}" * bool(short and unit))
    return names, "" if short else title


@dataclass(frozen=True)
class Ruler:
    """Finite ascending ``edges`` for the ``bins`` of an axis, which that slice puts in order."""

    edges: Array
    label: str
    bins: slice
    names: tuple[str, ...] = ()  # of categories
    whole: bool = False  # whether each bin is one whole number
    log: bool = False
    open_ends: tuple[bool, bool] = (False, False)  # whether the end bins reach to infinity

    @classmethod
    def of(cls, axis: Axis, label: str, *, infinite: bool = True) -> Self:
        """The ruler of an axis. ``infinite`` bins get a width, or are left out."""
        if binning.is_category(axis) or len(edges := binning.finite_edges(axis)) < 2:
            names = tuple(bin_names(axis, "")[0])
            return cls(np.arange(axis.size + 1, dtype=float) - 0.5, label, slice(None), names)
        whole, ends = axis.traits.discrete, np.asarray(axis.edges, dtype=float)[[0, -1]]
        log = not whole and len(edges) > 2 and edges[0] > 0 and edges[-1] > LOG_RANGE * edges[0]
        log = bool(log and np.allclose(edges[1:] / edges[:-1], edges[1] / edges[0], rtol=1e-3))
        below, above = np.isinf(np.sort(ends)).tolist() if infinite else (False, False)
        if below or above:
            at = np.log(edges) if log else edges
            widths = np.maximum(np.diff(at)[[0, -1]], OPEN_WIDTH * np.ptp(at))
            outer = at[[0, -1]] + widths * [-1, 1]
            first, last = np.exp(outer) if log else outer
            edges = np.array([*[first] * below, *edges, *[last] * above])
        order = slice(None, None, 1 if ends[0] < ends[1] else -1)
        bins = order if infinite else binning.finite_bins(axis)
        return cls(edges - whole / 2, label, bins, (), whole, log, (below, above))

    @property
    def has_widths(self) -> bool:
        """Whether a bin is a range of values."""
        return not (self.names or self.whole)

    def mark(self, axis: PlotAxis, *, may_be_log: bool = True) -> None:
        """Give a plot's axis the scale and the ticks for these bins."""
        horizontal = axis is axis.axes.xaxis
        if self.log and may_be_log and axis.get_scale() == "linear":
            axis.axes.set(**{"xscale" if horizontal else "yscale": "log"})
        if self.names:
            self._name_ticks(axis, horizontal)
        elif self.whole and axis.get_scale() == "linear":
            axis.set_minor_locator(NullLocator())
            formatter = ScalarFormatter(useOffset=False, useMathText=False)
            formatter.set_scientific(False)
            axis.set_major_formatter(formatter)
            room = letters_along(axis) / (len(f"{np.abs(self.edges).max():.0f}") + 2)
            most = int(np.clip(room, 2, 10))
            axis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=1))

    def _name_ticks(self, axis: PlotAxis, horizontal: bool) -> None:
        places = range(0, len(self.names), -(-len(self.names) // MOST_NAMES))
        names = [text(self.names[i]) for i in places]
        names = [wrapped(n, LONG_NAME) if visible_length(n) > LONG_NAME else n for n in names]
        needed = len(names) * (max(map(visible_length, names)) + 1)
        if horizontal and needed > letters_along(axis):
            size = SLANTED * _tick_size()
            axis.set_ticks(
                places, names, rotation=45, ha="right", rotation_mode="anchor", size=size
            )
        else:
            axis.set_ticks(places, names)
        axis.set_minor_locator(NullLocator())


def _tick_size() -> float:
    return FontProperties(size=mpl.rcParams["xtick.labelsize"]).get_size_in_points()


def letters_along(axis: PlotAxis) -> float:
    """How many characters of a tick label fit along the width of the axes."""
    return float(axis.axes.bbox.width * 72 / axis.axes.figure.dpi / (LETTER * _tick_size()))
