"""Turn any histogram into checked arrays, and arrays back into histograms."""

import copy
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import boost_histogram as bh
import hist
import numpy as np
from numpy.typing import NDArray
from uhi.typing.plottable import PlottableHistogram

from ._text import some
from ._typing import AnyHist, Array, Axis, AxisKey, BoostHist, HistLike

EDGE_TOLERANCE = 1e-4  # a value within this share of a bin's width from an edge is on that edge


@dataclass(frozen=True)
class Cells:
    """A histogram's axes with its sums of weights and of squared weights, flow bins included."""

    axes: tuple[Axis, ...]
    sumw: Array
    sumw2: Array
    doubtful: bool = False  # no squares, and more was done to it than to fill it without weights

    def inner(self) -> tuple[slice, ...]:
        """The index that leaves out the flow bins."""
        return tuple(inner(axis) for axis in self.axes)


@dataclass(frozen=True)
class Counts:
    """One slice: online (rows) against offline, on finite ascending edges.

    The sums of weights and of squared weights have an underflow and an overflow bin on both axes,
    empty if the input had none. The first index runs fastest in memory, as it does in hist.
    Without weights both sums are the same array, which saves half of the work on it.
    """

    x_edges: Array
    y_edges: Array
    sumw: Array
    sumw2: Array
    discrete: bool  # whether the online value is the bin's lower edge, as on an Integer axis

    @cached_property
    def row_sums(self) -> Array:
        """Both sums over each row."""
        sumw = self.sumw @ (ones := np.ones(self.sumw.shape[1]))
        return np.array([sumw, sumw if self.sumw2 is self.sumw else self.sumw2 @ ones])

    @property
    def y_centres(self) -> Array:
        """The centres of the offline bins, with the flow bins at the ends of the axis."""
        return np.convolve(np.pad(self.y_edges, 1, "edge"), [0.5, 0.5], "valid")

    def row_of(self, x: float) -> int:
        """The row that holds an online value."""
        return int(self.x_edges.searchsorted(x, side="right"))


def inner(axis: Axis) -> slice:
    """Where an axis' ordinary bins are in an array with flow bins."""
    start = int(axis.traits.underflow)
    return slice(start, start + axis.size)


def is_category(axis: Axis) -> bool:
    """Whether the axis has labels in place of a scale."""
    return isinstance(axis, bh.axis.StrCategory | bh.axis.IntCategory | bh.axis.Boolean)


def axis_name(axis: object) -> str:
    """The axis' name, or an empty string."""
    return str(getattr(axis, "name", "") or "")


def axis_label(axis: object, default: str) -> str:
    """The axis' label or name, unless it has only hist's placeholder."""
    label = str(getattr(axis, "label", "") or axis_name(axis)).strip()
    return default if not label or label.removeprefix("Axis ").isdigit() else label


def describe(axis: Axis) -> str:
    """The axis' bins in a few words."""
    edges = np.asarray(axis.edges)
    bins = some([repr(x) for x in axis]) if is_category(axis) else f"{edges[0]:g} to {edges[-1]:g}"
    return f"{axis.size} bins, {bins}"


def bin_labels(axis: Axis) -> list[Any]:
    """One label for each bin: its category, its integer or its centre."""
    return list(axis) if axis.traits.discrete else [float(f"{c:.14g}") for c in axis.centers]


def _from_protocol(source: PlottableHistogram) -> BoostHist:
    """Convert a UHI PlottableHistogram, which has no flow bins."""
    axes: list[Axis] = []
    for axis in source.axes:
        bins: list[Any] = [axis[i] for i in range(len(axis))]
        names = {"name": axis_name(axis), "label": axis_label(axis, "")}
        made: Axis
        if not axis.traits.discrete:
            made = bh.axis.Variable(
                [bins[0][0], *(high for _, high in bins)], circular=axis.traits.circular
            )
        elif isinstance(bins[0], str):
            made = bh.axis.StrCategory(bins)
        elif bins == list(range(bins[0], bins[0] + len(bins))):
            made = bh.axis.Integer(bins[0], bins[-1] + 1)
        else:
            made = bh.axis.IntCategory(bins)
        made.__dict__.update(names)
        axes.append(made)
    values, variances = np.asarray(source.values(), dtype=float), source.variances()
    if variances is None or np.array_equal(values, variances):
        plain = bh.Histogram(*axes)
        plain.view()[...] = values
        return plain
    return build(axes, values, np.asarray(variances, dtype=float))


def _as_boost(source: HistLike, what: str) -> BoostHist:
    if hasattr(source, "__dask_graph__") or hasattr(source, "compute"):
        raise TypeError(f"{what} is an uncomputed dask histogram; call .compute() on it first")
    if not isinstance(source, bh.Histogram) and hasattr(source, "to_hist"):
        source = source.to_hist()
    if getattr(source, "kind", "COUNT") != "COUNT":
        raise TypeError(
            f"{what} has Mean storage (a profile), which holds no event counts; "
            "fill a histogram with Weight or Double storage"
        )
    if isinstance(source, bh.Histogram):
        if "@state" in source.__dict__:
            raise TypeError(f"{what} is already an Efficiency; pass a histogram of events")
        return source
    if hasattr(source, "_to_uhi_"):
        return hist.Hist(source._to_uhi_())
    if all(hasattr(source, name) for name in ("axes", "values", "variances")):
        return _from_protocol(source)
    raise TypeError(
        f"{what} must be a hist, boost-histogram, uproot or UHI histogram, "
        f"not {type(source).__name__}"
    )


def read(source: HistLike, what: str = "the histogram") -> Cells:
    """Read and check a histogram of events, without copying or changing it."""
    h = _as_boost(source, what)
    view: NDArray[Any] = np.asarray(h.view(flow=True))
    if view.ndim != h.ndim:
        raise TypeError(f"{what} has {h.storage_type.__name__} storage; use Weight or Double")
    has_squares = view.dtype.names is not None
    sumw = view["value"] if has_squares else np.asarray(view, dtype=float)
    sumw2 = view["variance"] if has_squares else sumw
    result = Cells(tuple(h.axes), sumw, sumw2, not has_squares and h.variances() is None)
    # One pass over the memory, in which weights and squares alternate, is several times faster
    # than one over each.
    cells = view.ravel(order="K").view(float) if has_squares else sumw.ravel(order="K")
    with np.errstate(invalid="ignore", over="ignore"):
        size = np.vdot(cells, cells)
    if not math.isfinite(size):
        where = np.argwhere(~(np.isfinite(sumw) & np.isfinite(sumw2)))[0]
        index = [int(i) - part.start for i, part in zip(where, result.inner(), strict=True)]
        raise ValueError(
            f"{what} has non-finite contents (NaN or inf) in bin {index}; "
            "drop the events with such weights and fill it again"
        )
    if has_squares:  # the diagonal is a quick look for any square
        lost = size > 0 and not (np.diagonal(np.atleast_2d(sumw2)).any() or sumw2.any())
    else:
        lost = np.count_nonzero(cells != np.abs(np.rint(cells))) > 0
    if lost:
        raise ValueError(
            f"{what} holds weights whose squares were lost, so its variances are unknown; "
            "fill it with storage=hist.storage.Weight(), or after Sumw2() in ROOT"
        )
    return result


def find_axis(axes: Sequence[Axis], key: AxisKey, role: str) -> int:
    """The position of the axis that the user calls ``key``."""
    names = [axis_name(axis) for axis in axes]
    known = ", ".join(f"{i} ({name!r})" if name else str(i) for i, name in enumerate(names))
    if isinstance(key, str):
        if key and key in names:
            return names.index(key)
    elif not hasattr(key, "__index__"):
        raise TypeError(f"{role} must be an axis name or position, not {key!r}")
    elif -len(axes) <= operator.index(key) < len(axes):
        return operator.index(key) % len(axes)
    raise ValueError(f"{role}={key!r} is an unknown axis; choose one of {known}")


def require_scale(axis: Axis, role: str) -> None:
    """Refuse an axis on which a turn-on has no meaning."""
    name = f"the {role} axis {axis_name(axis)!r}" if axis_name(axis) else f"the {role} axis"
    if is_category(axis):
        raise TypeError(f"{name} is a category; choose a numerical axis with {role}=")
    if axis.traits.circular:
        raise ValueError(f"{name} is circular; choose an axis with two ends with {role}=")
    if np.isfinite(axis.edges).sum() < 2:
        raise ValueError(f"{name} has no bin of finite width; give it more bins")


def choose_axes(
    axes: Sequence[Axis], online: AxisKey | None, offline: AxisKey | None
) -> tuple[int, int]:
    """The positions of the online and the offline axis."""
    if len(axes) < 2:
        raise ValueError(
            "the histogram is one-dimensional; the method needs the online value on one axis and "
            "the offline value on another (for passed and total counts use count_efficiency)"
        )
    given = {"online": online, "offline": offline}
    found = {role: find_axis(axes, key, role) for role, key in given.items() if key is not None}
    for i, name in enumerate(map(axis_name, axes)):
        if name in given and i not in found.values():
            found.setdefault(name, i)
    free = [i for i, axis in enumerate(axes) if not is_category(axis) and i not in found.values()]
    if len(found) + len(free) < 2:
        raise ValueError(
            "the histogram needs two numerical axes, online and offline, besides its categories"
        )
    x, y = (found[role] if role in found else free.pop(0) for role in given)
    if x == y:
        raise ValueError(f"online={online!r} and offline={offline!r} are the same axis; give two")
    require_scale(axes[x], "online")
    require_scale(axes[y], "offline")
    return x, y


def finite_edges(axis: Axis) -> Array:
    """The axis' finite edges in ascending order."""
    edges = np.asarray(axis.edges, dtype=float)
    return np.sort(edges[np.isfinite(edges)])


def finite_bins(axis: Axis) -> slice:
    """The slice of an axis' bins that puts those of finite width in ascending order."""
    edges = np.asarray(axis.edges)
    finite = np.flatnonzero(np.isfinite(edges))
    first, stop = int(finite[0]), int(finite[-1])
    if edges[0] < edges[-1]:
        return slice(first, stop)
    return slice(stop - 1, first - 1 if first else None, -1)


def with_flow(array: Array, axis: Axis, position: int) -> Array:
    """Give one dimension ascending finite bins between exactly two flow bins.

    Bins of infinite width become part of the flow.
    """
    array = np.moveaxis(array, position, 0)
    edges = np.asarray(axis.edges)
    finite = np.flatnonzero(np.isfinite(edges)) + int(axis.traits.underflow)
    first, stop = finite[0], finite[-1]
    if first != 1 or stop != len(array) - 1:
        before, after = (part.sum(axis=0, keepdims=True) for part in (array[:first], array[stop:]))
        array = np.concatenate([before, array[first:stop], after])
    return np.moveaxis(array if edges[0] < edges[-1] else array[::-1], 0, position)


def onto(array: Array, axis: Axis, position: int) -> Array:
    """The inverse of ``with_flow``: give one dimension the axis' own bins and flow bins."""
    array, edges = np.moveaxis(array, position, 0), np.asarray(axis.edges)
    array = array if edges[0] < edges[-1] else array[::-1]
    # An infinite bin takes the flow's contents, and leaves the flow bin beside it empty.
    before = int(axis.traits.underflow) + int(np.isinf(edges[0]))
    after = int(axis.traits.overflow) + int(np.isinf(edges[-1]))
    array = array[int(before == 0) : len(array) - int(after == 0)]
    padding = [(int(before == 2), int(after == 2))] + [(0, 0)] * (array.ndim - 1)
    return np.moveaxis(np.pad(array, padding), 0, position)


def split(cells: Cells, x: int, y: int) -> list[Counts]:
    """A copy of the counts in each bin of the further axes, in C order."""
    axes, result = cells.axes, []
    further = tuple(slice(None) if i in (x, y) else inner(axis) for i, axis in enumerate(axes))
    sums = [
        np.moveaxis(with_flow(with_flow(a[further], axes[x], x), axes[y], y), (y, x), (-2, -1))
        for a in (cells.sumw, cells.sumw2)
    ]
    edges, discrete = (finite_edges(axes[x]), finite_edges(axes[y])), axes[x].traits.discrete
    for index in np.ndindex(sums[0].shape[:-2]):
        sumw, sumw2 = np.array(sums[0][index], order="C").T, sums[1][index].T
        weighted = cells.sumw is not cells.sumw2 and not np.array_equal(sumw, sumw2)
        sumw2 = np.array(sumw2, order="F") if weighted else sumw
        result.append(Counts(*edges, sumw, sumw2, discrete))
    return result


def place_threshold(threshold: float, online: Axis, offline: Axis) -> float:
    """Check the threshold, and move it onto an edge that it misses only by rounding."""
    edges = finite_edges(online)
    placed = float(np.ceil(threshold - EDGE_TOLERANCE)) if online.traits.discrete else threshold
    i = int(np.argmin(np.abs(edges - placed)))
    width = np.diff(edges[max(i - 1, 0) : i + 2]).min()
    if abs(edges[i] - placed) <= EDGE_TOLERANCE * width:
        placed = float(edges[i])
    if not edges[0] <= placed < edges[-1]:
        other = finite_edges(offline)
        swapped = other[0] <= threshold < other[-1]
        raise ValueError(
            f"threshold {threshold:g} is off the online axis, which runs from {edges[0]:g} to "
            f"{edges[-1]:g}; give it in the online axis' units"
            + (", or name the axes with online= and offline= if they are swapped" * bool(swapped))
        )
    return placed


def build(
    axes: Sequence[Axis], values: Array, variances: Array, kind: type = hist.Hist, flow: float = 0
) -> AnyHist:
    """A new Weight histogram on copies of ``axes``, whose flow bins hold ``flow``."""
    h: AnyHist = kind(*(copy.copy(axis) for axis in axes), storage=hist.storage.Weight())
    view: NDArray[Any] = np.asarray(bh.Histogram.view(h, flow=True))
    if np.shape(values) != view.shape:
        view["value"] = view["variance"] = flow
        view = view[tuple(inner(axis) for axis in axes)]
    view["value"], view["variance"] = values, variances
    return h
