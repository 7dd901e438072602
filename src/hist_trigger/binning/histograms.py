"""Turn any histogram into checked arrays, and arrays back into histograms."""

import copy
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import boost_histogram as bh
import hist
import numpy as np
from numpy.typing import NDArray
from uhi.typing.plottable import PlottableHistogram

from .._text import some
from .._typing import AnyHist, Array, Axis, BoostHist, HistLike
from ..messages import Message, python_only
from ..numerics import centres
from ..warnings import _warn
from .axes import axis_label, axis_name, finite_edges, inner, is_category, require_scale, with_flow
from .root import to_hist

# The content at which a bin saturates, by the last letter of its ROOT class, as in TH1F. A
# histogram that is not ROOT's may have been converted from a TH1F.
FULL_BINS = {"C": 2**7 - 1, "S": 2**15 - 1, "I": 2**31 - 1, "F": 2**24, "": 2**24}
# A weighted TH1F bin with this many effective entries has saturated if its content is exactly a
# power of two, which is too unlikely by chance.
MANY_ENTRIES = 2**18


@dataclass(frozen=True)
class Cells:
    """A histogram's axes with its sums of weights and of squared weights, flow bins included."""

    axes: tuple[Axis, ...]
    sumw: Array
    sumw2: Array
    # Whether the variances may be wrong: the storage keeps no squared weights, and the histogram
    # was weighted, scaled or added.
    doubtful: bool = False

    def inner(self) -> tuple[slice, ...]:
        """The index that leaves out the flow bins."""
        return tuple(inner(axis) for axis in self.axes)


def build(axes: Sequence[Axis], values: Array, variances: Array, kind: type = hist.Hist) -> AnyHist:
    """A new Weight histogram on copies of ``axes``. The arrays may leave out the flow bins."""
    h: AnyHist = kind(*(copy.copy(axis) for axis in axes), storage=hist.storage.Weight())
    view: NDArray[Any] = np.asarray(bh.Histogram.view(h, flow=True))
    if np.shape(values) != view.shape:
        view = view[tuple(inner(axis) for axis in axes)]
    view["value"] = values
    view["variance"] = variances
    return h


# Reading


def _axis_from_protocol(axis: Any) -> Axis:
    """Convert an axis of UHI's plotting protocol to one of boost-histogram."""
    bins = [axis[i] for i in range(len(axis))]
    made: Axis
    if not axis.traits.discrete:
        edges = [bins[0][0], *(high for _, high in bins)]
        made = bh.axis.Variable(edges, circular=axis.traits.circular)
    elif isinstance(bins[0], str):
        made = bh.axis.StrCategory(bins)
    elif bins == list(range(bins[0], bins[0] + len(bins))):
        made = bh.axis.Integer(bins[0], bins[-1] + 1)
    else:
        made = bh.axis.IntCategory(bins)
    vars(made).update(name=axis_name(axis), label=axis_label(axis, ""))
    return made


def _from_protocol(source: PlottableHistogram) -> BoostHist:
    """Convert a UHI PlottableHistogram, which has no flow bins."""
    axes = [_axis_from_protocol(axis) for axis in source.axes]
    values = np.asarray(source.values(), dtype=float)
    variances = source.variances()
    if variances is None or np.array_equal(values, variances):
        plain = bh.Histogram(*axes)
        plain.view()[...] = values
        return plain
    return build(axes, values, np.asarray(variances, dtype=float))


def as_boost(source: HistLike, what: str) -> BoostHist:
    """Convert any supported histogram to a boost-histogram. ``what`` names it in errors."""
    if hasattr(source, "__dask_graph__") or hasattr(source, "compute"):
        raise TypeError(f"{what} is an uncomputed dask histogram; call .compute() on it first")
    if not isinstance(source, bh.Histogram) and hasattr(source, "to_hist"):
        source = to_hist(source)
    if getattr(source, "kind", "COUNT") != "COUNT":
        raise TypeError(
            f"{what} has Mean storage (a profile), which holds no event counts; "
            "fill a histogram with Weight or Double storage, or give a profile of the trigger's "
            "decisions alone to count_efficiency"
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


def _refuse_non_finite(cells: Cells, what: str) -> None:
    """Raise the ValueError that names the first bin with a NaN or an infinite content."""
    where = np.argwhere(~(np.isfinite(cells.sumw) & np.isfinite(cells.sumw2)))[0]
    index = [int(i) - part.start for i, part in zip(where, cells.inner(), strict=True)]
    cause = f"{what} has non-finite contents (NaN or inf) in bin {index}"
    raise ValueError(Message(cause, "drop the events with such weights and fill it again"))


def _warn_of_full_bins(cells: Cells, kind: str, what: str) -> None:
    """Warn of saturated bins. ``kind`` is the last letter of the ROOT class, as in TH1F."""
    sumw = cells.sumw[cells.inner()]
    full = sumw == FULL_BINS[kind]
    if kind == "F":  # with weights it stops at another power of two
        mantissas, _ = np.frexp(sumw)
        sumw2 = cells.sumw2[cells.inner()]
        full |= (mantissas == 0.5) & (sumw != sumw2) & (sumw**2 > MANY_ENTRIES * sumw2)
    if np.count_nonzero(full):
        first = np.argwhere(full)[0].tolist()
        cause = (
            f"{what} has stopped counting at {sumw[full][0]:.10g}, as a TH1{kind or 'F'} does, in "
            f"bin {first} and {np.count_nonzero(full) - 1} more, so the result there is wrong"
        )
        _warn(Message(cause, "fill it again in double precision, as a TH1D, or with finer bins"))


def read(source: HistLike, what: str = "the histogram", needs_variances: bool = True) -> Cells:
    """Read and check a histogram of events, without copying or changing it."""
    h = as_boost(source, what)
    view: NDArray[Any] = np.asarray(h.view(flow=True))
    if view.ndim != h.ndim:
        raise TypeError(f"{what} has {h.storage_type.__name__} storage; use Weight or Double")
    has_squares = view.dtype.names is not None
    if has_squares:
        cells = Cells(tuple(h.axes), view["value"], view["variance"])
        # Weights and squares alternate in memory. One pass over both is several times faster.
        numbers = view.ravel(order="K").view(float)
    else:
        counts = np.asarray(view, dtype=float)
        cells = Cells(tuple(h.axes), counts, counts, doubtful=h.variances() is None)
        numbers = counts.ravel(order="K")
    with np.errstate(invalid="ignore", over="ignore"):
        size = np.vdot(numbers, numbers)
    if not math.isfinite(size):
        _refuse_non_finite(cells, what)
    if has_squares:
        quick_look = np.diagonal(np.atleast_2d(cells.sumw2))
        squares_lost = size > 0 and not (quick_look.any() or cells.sumw2.any())
    else:
        squares_lost = np.count_nonzero(numbers != np.abs(np.rint(numbers))) > 0
    if squares_lost and needs_variances:
        cause = f"{what} holds weights whose squares were lost, so its variances are unknown"
        in_python = python_only("with storage=hist.storage.Weight(), or ")
        raise ValueError(Message(cause, "fill it " + in_python + "after Sumw2() in ROOT"))
    root_class = re.fullmatch(r"TH[123](\w)", str(getattr(source, "classname", "")))
    kind = root_class[1] if root_class else ""
    if kind in FULL_BINS and (kind or size >= FULL_BINS[kind] ** 2):
        _warn_of_full_bins(cells, kind, what)
    return cells


def read_yields(source: HistLike, what: str) -> tuple[Axis, Array, Array]:
    """The axis of a spectrum along the offline value, and the sums in its ordinary bins."""
    cells = read(source, what, needs_variances=False)
    if len(cells.axes) != 1:
        cause = f"{what} has {len(cells.axes)} axes"
        raise ValueError(Message(cause, "project it onto the offline value"))
    require_scale(cells.axes[0], "offline")
    return cells.axes[0], cells.sumw[cells.inner()], cells.sumw2[cells.inner()]


# Categories in another order


def _labelled_alike(first: Axis, second: Axis) -> bool:
    """Whether both axes have labelled bins, which two fills may have left in different orders."""
    if is_category(first) and is_category(second):
        return True
    return all(axis.traits.growth and axis.traits.discrete for axis in (first, second))


def _relabelled(sums: Array, old: Axis, new: Axis, title: str | int) -> Array:
    """Reorder the first dimension of ``sums`` from the labels of ``old`` to those of ``new``."""
    places = {label: place for place, label in enumerate(new)}
    labelled = dict(zip(old, sums, strict=False))
    overflow = sums[old.size :]
    strangers = [repr(x) for x, part in labelled.items() if x not in places and part.any()]
    hidden_in_overflow = overflow.any() and not set(places) <= set(labelled)
    if strangers or hidden_in_overflow:
        problem = f"has {some(strangers)}, which total lacks" if strangers else "lacks labels"
        remedy = "give both the same labels, and fill total with every event that is in passed"
        raise ValueError(Message(f"axis {title!r} differs: passed {problem}", remedy))
    result = np.zeros((new.extent, *sums.shape[1:]))
    for label, part in labelled.items():
        if label in places:
            result[places[label]] = part
    result[new.size :] = overflow.sum(axis=0)
    return result


def by_label(cells: Cells, axes: Sequence[Axis]) -> Cells:
    """Reorder the category bins of ``cells`` to match the order of the labels on ``axes``."""
    if cells.axes == tuple(axes):
        return cells
    if [axis_name(axis) for axis in cells.axes] != [axis_name(axis) for axis in axes]:
        return cells
    new_axes = list(cells.axes)
    sums = np.stack([cells.sumw, cells.sumw2], axis=-1)
    for position, (old, new) in enumerate(zip(cells.axes, axes, strict=True)):
        if _labelled_alike(old, new) and list(old) != list(new):
            moved = _relabelled(sums.swapaxes(position, 0), old, new, axis_name(old) or position)
            sums = moved.swapaxes(0, position)
            new_axes[position] = new
    return Cells(tuple(new_axes), sums[..., 0], sums[..., 1], cells.doubtful)


# Slices, as the estimators take them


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

    @property
    def weighted(self) -> bool:
        """Whether the events have weights."""
        return self.sumw2 is not self.sumw

    @cached_property
    def row_sumw(self) -> Array:
        """The sum of the weights in each online bin."""
        return self.sumw @ np.ones(self.sumw.shape[1])

    @cached_property
    def row_sumw2(self) -> Array:
        """The sum of the squared weights in each online bin."""
        return self.sumw2 @ np.ones(self.sumw.shape[1]) if self.weighted else self.row_sumw

    @property
    def y_centres(self) -> Array:
        """The centres of the offline bins, with the flow bins at the ends of the axis."""
        return np.concatenate([self.y_edges[:1], centres(self.y_edges), self.y_edges[-1:]])

    def row_of(self, x: float) -> int:
        """The index of the online bin that holds the value ``x``; 0 is the underflow."""
        return int(self.x_edges.searchsorted(x, side="right"))


def split(cells: Cells, online: int, offline: int) -> list[Counts]:
    """Split a histogram into one online-offline ``Counts`` for each bin of its further axes.

    The slices are copies, in C order.
    """
    x_axis = cells.axes[online]
    y_axis = cells.axes[offline]
    without_further_flow = list(cells.inner())
    without_further_flow[online] = slice(None)
    without_further_flow[offline] = slice(None)

    def by_slice(sums: Array) -> Array:
        sums = sums[tuple(without_further_flow)]
        sums = with_flow(with_flow(sums, x_axis, online), y_axis, offline)
        return np.moveaxis(sums, (online, offline), (-2, -1))

    all_sumw = by_slice(cells.sumw)
    all_sumw2 = all_sumw if cells.sumw2 is cells.sumw else by_slice(cells.sumw2)
    x_edges = finite_edges(x_axis)
    y_edges = finite_edges(y_axis)
    result = []
    for index in np.ndindex(all_sumw.shape[:-2]):
        sumw = np.array(all_sumw[index], order="F")
        weighted = all_sumw2 is not all_sumw and not np.array_equal(sumw, all_sumw2[index])
        sumw2 = np.array(all_sumw2[index], order="F") if weighted else sumw
        result.append(Counts(x_edges, y_edges, sumw, sumw2, x_axis.traits.discrete))
    return result
