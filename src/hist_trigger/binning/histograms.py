"""Turn any histogram into checked arrays, and arrays back into histograms."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import boost_histogram as bh
import hist
import numpy as np
from numpy.typing import NDArray
from uhi.typing.plottable import PlottableHistogram

from .._typing import AnyHist, Array, Axis, BoostHist, HistLike
from .axes import axis_label, axis_name, inner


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
