"""Inputs that hold efficiencies: histograms and graphs of values, and profiles of decisions."""

import copy
from typing import Any

import boost_histogram as bh
import hist
import numpy as np

from .._typing import AnyHist, Array, Axis, HistLike
from ..messages import Message
from .axes import EDGE_TOLERANCE, point_edges
from .histograms import as_boost, build
from .root import on_root_axes

ROUNDING = 1e-6  # the relative precision of a profile's sums, which may be in single precision


def _read_graph(graph: Any) -> tuple[list[Axis], Array]:
    """A graph as bins that reach as far as its x errors, or as narrow bins if it has none.

    A gap between them gets two empty bins, so that an event in it takes the nearer point.
    """
    sides = ("low", "high") if graph.has_member("fEYlow") else ("", "")
    names = ["fX", "fY", *(f"fE{axis}{side}" for axis in "XY" for side in sides)]
    points = np.array([graph.member(name) for name in names], float)
    x, y, left, right, down, up = points[:, np.argsort(points[0])]
    lows = x - left
    highs = x + right
    if len(x) > 1 and not np.any(left + right):
        lows, highs = point_edges(x).reshape(-1, 2).T
    gaps = lows[1:] - highs[:-1]
    slack = EDGE_TOLERANCE * (highs - lows)[1:]
    if not (len(x) and np.all(highs > lows) and np.all(gaps > -slack)):
        cause = "the graph's points are no bins: it is empty, or their x errors overlap or vanish"
        raise ValueError(Message(cause, "give each point the x errors of its bin, or none any"))
    starts = highs[:-1][gaps > slack]
    edges = np.sort([*lows, highs[-1], *starts, *(starts + gaps[gaps > slack] / 2)])
    rows = np.full((3, len(edges) - 1), np.nan)
    rows[:, edges.searchsorted(lows)] = y, down, up
    frame = graph.member("fHistogram", none_if_missing=True)
    return [hist.axis.Variable(edges, label=frame.axis().member("fTitle") if frame else "")], rows


def read_values(source: HistLike) -> tuple[list[Axis], Array]:
    """The axes of a histogram or a graph, and rows of its values and lower and upper errors."""
    if getattr(source, "classname", "") in ("TGraphAsymmErrors", "TGraphErrors"):
        return _read_graph(source)
    h = as_boost(source, "h")
    values = np.array(h.values(), float)
    variances = np.array(h.variances(), float)
    errors = np.full(values.shape, np.nan)
    # Without variances of its own, a histogram gives those of counts.
    if h.storage_type is bh.storage.Weight and not np.array_equal(
        values, variances, equal_nan=True
    ):
        errors = np.sqrt(variances.clip(0))
    return [copy.copy(axis) for axis in h.axes], np.array([values, errors, errors])


def _profile_sums(profile: Any) -> tuple[list[Axis], Array]:
    """The axes of a profile, and rows of its sums of w, w^2, w d and w d^2, for the decisions d."""
    if isinstance(profile, bh.Histogram):
        view: Any = np.asarray(profile.view(flow=True))
        # Both storages have the sum of weights first, and that of squared deviations last.
        sumw, *_, spread = (view[name] for name in view.dtype.names)
        sumw2 = view["sum_of_weights_squared"] if "count" not in view.dtype.names else sumw
        mean = view["value"]
        sums = [sumw, sumw2, sumw * mean, spread + sumw * mean**2]
        return list(profile.axes), np.nan_to_num(sums)
    means = profile.values(flow=True)
    sumw = profile.member("fBinEntries")
    sumw2 = profile.member("fBinSumw2") if profile.weighted else sumw
    flat = [
        sumw,
        sumw2,
        sumw * means.ravel("F"),
        profile.member("fSumw2"),
    ]  # the last sums w d^2
    return on_root_axes(
        profile, np.array([np.reshape(row, means.shape, order="F") for row in flat])
    )


def passed_and_total(profile: Any) -> tuple[AnyHist, AnyHist]:
    """The counts in a profile of zeros and ones. Any weights must not depend on the decision."""
    axes, (total, total_sumw2, passed, squares) = _profile_sums(profile)
    # d^2 = d holds only for 0 and 1.
    if np.any(np.abs(passed - squares) > ROUNDING * np.sqrt(total**2 + total_sumw2)):
        cause = "the profile holds other values than 0 and 1, so it counts no decisions"
        raise ValueError(Message(cause, "fill it with 1 if the trigger has fired, and else with 0"))
    shares = np.divide(passed, total, out=np.zeros(total.shape), where=total != 0)
    passed_sumw2 = total_sumw2 * shares.clip(0, 1)
    if np.array_equal(total, total_sumw2):
        passed = passed_sumw2 = np.rint(passed)
    return build(axes, passed, passed_sumw2), build(axes, total, total_sumw2)
