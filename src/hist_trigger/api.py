"""Histograms in, Efficiency out."""

import copy
import itertools
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import hist
import numpy as np

from . import _arguments, binning, checks, estimators
from ._progress import progress_bar
from ._typing import Axis, AxisKey, Function, HistLike, PathLike, Span
from ._workers import spread
from .checks.weights import warn_of_weights
from .estimators import SpectrumOption, read_options
from .estimators.options import Options
from .results.diagnostics import Diagnostics
from .results.efficiency import Efficiency
from .slices.base import Slices
from .slices.calibration_free import CalibrationFreeSlices, Slice, edge_numbers
from .slices.counted import count
from .warnings import NotApplicableError


def _finish(slices: Slices) -> Efficiency:
    result = Efficiency._from_slices(slices)
    Diagnostics(slices.checks(failed=True))._warn()
    return result


def _estimate_slice(options: Options, task: tuple[binning.Counts, float]) -> Slice:
    counts, threshold = task
    try:
        curve = estimators.estimate(counts, threshold, options)
        if not curve.valid.any():
            raise NotApplicableError(
                "no offline bin is valid, as each misses events beyond the last usable online bin; "
                'extend the online axis, or use spectrum="auto"'
            )
        return Slice(threshold, replace(curve, workings=None), checks.check(curve))
    except NotApplicableError as error:
        return Slice(threshold, checks.explain_refusal(counts, threshold, str(error)))


def _estimate(
    h: HistLike,
    thresholds: list[float],
    roles: tuple[AxisKey | None, AxisKey | None],
    options: Options,
    executor: Any,
    scan_axis: Axis | None = None,
) -> Efficiency:
    cells = binning.read(h)
    (x, y), axes = binning.choose_axes(cells.axes, *roles), list(map(copy.copy, cells.axes))
    cuts = [binning.place_threshold(threshold, axes[x], axes[y]) for threshold in thresholds]
    warn_of_weights(cells, "the histogram")
    tasks = list(itertools.product(binning.split(cells, x, y), cuts))
    with progress_bar(len(tasks), "slices", None if tasks[1:] else False) as advance:
        each = spread(partial(_estimate_slice, options), tasks, executor, advance)
    if len(reasons := [curve for _, curve, _ in each if isinstance(curve, str)]) == len(each):
        reason = min(reasons, key=lambda text: "is empty" in text, default="the histogram is empty")
        raise ValueError("no slice could be measured; in one of them " * bool(each[1:]) + reason)
    bounds, online, shared = edge_numbers(axes[y]), axes.pop(x), None
    if scan_axis is not None:
        if "threshold" in map(binning.axis_name, cells.axes):
            raise ValueError("the histogram already has an axis named 'threshold'; rename it")
        shared, axes = len(axes), [*axes, scan_axis]
    layout = tuple(axes), y - (x < y), bounds, tuple(each), online, x < y
    return _finish(CalibrationFreeSlices(*layout, options.record(), shared))


def trigger_efficiency(
    h: HistLike,
    threshold: float,
    plateau: Span | None = None,
    *,
    online: AxisKey | None = None,
    offline: AxisKey | None = None,
    spectrum: SpectrumOption = None,
    linearize: bool = False,
    online_efficiency: float | Function = 1.0,
    executor: Any = None,
) -> Efficiency:
    """Measure a trigger's efficiency against the offline value, from the triggered events alone.

    Each online column at or above the threshold is normalised, the columns are projected on the
    offline axis, and the projection is divided by its plateau (T. R. Pollmann, arXiv:1901.10767).
    By default the result is the efficiency for a flat online spectrum.

    Parameters
    ----------
    h
        A hist, boost-histogram, uproot or UHI histogram of events. It is not changed. Further
        axes stay in the result, and each of their slices is measured by itself.
    threshold
        The online value from which the trigger fires.
    plateau
        The offline range in which the trigger is fully efficient. None finds it.
    online, offline
        Axis names or positions; by default the axes with these names, or else the first two
        that are not categories.
    spectrum
        Gives the efficiency that counting would: "auto" needs no knowledge of the online
        spectrum. "power" or "exponential" continues it below the threshold with that form; or
        pass a function or a histogram of it, in any normalisation.
    linearize
        Allow for a response that is curved in the online value.
    online_efficiency
        The share of the events above the threshold that is kept: a number for a prescale, or a
        function of the online value.
    executor
        A ``concurrent.futures`` executor or a dask ``Client``, over which to spread the slices.

    Raises
    ------
    ValueError, TypeError
        If the method does not apply, with the reason.

    Warns
    -----
    TriggerWarning, PlateauWarning, SpectrumWarning
        For each failed check in the result's ``diagnostics``.

    Examples
    --------
    >>> import hist_trigger as ht
    >>> h = ht.toys.paper("gaussian").sample(1_000_000, seed=1)
    >>> eff = h.trigger_efficiency(100, plateau=(30, 50))
    >>> round(eff.plateau.height, 2), round(eff.point(0.5).value, 1)
    (5.0, 20.0)
    """
    options = read_options(plateau, spectrum, linearize, online_efficiency)
    cut = _arguments.number(threshold, "threshold")
    return _estimate(h, [cut], (online, offline), options, executor)


def _threshold_axis(cuts: list[float]) -> Axis:
    """An axis whose bin centres are the thresholds, or their labels if there is no such axis."""
    gaps = np.diff(cuts) if len(cuts) > 1 else np.array([abs(cuts[0]) / 10 or 1.0])
    # Neighbouring half widths add up to their gap, so the first sets all the others.
    signs = (-1.0) ** np.arange(len(gaps) + 1)
    offsets = np.concatenate([[0], np.cumsum(gaps * signs[:-1])])
    least, most = offsets[::2].max(), offsets[1::2].min()
    if most - least > 1e-6 * gaps.min():
        halves = (signs * ((least + most) / 2 - offsets))[: len(cuts)]
        edges = np.append(cuts - halves, cuts[-1] + halves[-1])
        return hist.axis.Variable(edges, name="threshold", label="Threshold", flow=False)
    if all(cut == int(cut) and abs(cut) < 2**31 for cut in cuts):
        return hist.axis.IntCategory(list(map(int, cuts)), name="threshold", label="Threshold")
    return hist.axis.StrCategory([f"{c:.12g}" for c in cuts], name="threshold", label="Threshold")


def scan(
    h: HistLike,
    thresholds: Iterable[float],
    *,
    plateau: Span | None = None,
    online: AxisKey | None = None,
    offline: AxisKey | None = None,
    spectrum: SpectrumOption = None,
    linearize: bool = False,
    online_efficiency: float | Function = 1.0,
    executor: Any = None,
) -> Efficiency:
    """Emulate several thresholds, at or above the real one, on the same events.

    The options are those of ``trigger_efficiency``. The result gains a last axis, "threshold",
    whose bin centres are the thresholds in ascending order. Where no binning has those centres,
    the axis has them as labels.

    Examples
    --------
    >>> import hist_trigger as ht
    >>> h = ht.toys.paper("gaussian").expected(1_000_000)
    >>> ht.scan(h, [100, 120, 150]).track("threshold").point(0.5).values().round(1)
    array([20., 24., 30.])
    """
    if isinstance(thresholds, str) or not isinstance(thresholds, Iterable):
        raise TypeError(f"thresholds must be a list of numbers, not {thresholds!r}")
    cuts = sorted(_arguments.number(threshold, "each threshold") for threshold in thresholds)
    if not cuts or len(set(cuts)) < len(cuts):
        raise ValueError(f"thresholds={cuts} must hold at least one value, and none twice")
    options = read_options(plateau, spectrum, linearize, online_efficiency)
    return _estimate(h, cuts, (online, offline), options, executor, _threshold_axis(cuts))


def count_efficiency(
    passed: HistLike, total: "HistLike | None" = None, *, offline: AxisKey | None = None
) -> Efficiency:
    """Count an efficiency in a calibration sample.

    Parameters
    ----------
    passed, total
        Histograms with the same axes, of the events that fired the trigger and of all events.
        Or one TEfficiency, as read by uproot, and no ``total``.
    offline
        The axis of the turn-on; by default the one with this name, or else the first that is not
        a category, unless the efficiency clearly rises more along another.

    Examples
    --------
    >>> import hist, hist_trigger as ht
    >>> total = hist.new.Reg(2, 0, 2).Double(data=[20, 20])
    >>> passed = hist.new.Reg(2, 0, 2).Double(data=[5, 20])
    >>> ht.count_efficiency(passed, total).interval(0.95)[:, 1].round(4)
    array([0.8316, 1.    ])
    """
    if total is None:
        if not (hasattr(passed, "passed") and hasattr(passed, "total")):
            raise TypeError(
                f"total is missing, and passed is a {type(passed).__name__}, not a TEfficiency; "
                "call count_efficiency(passed, total)"
            )
        passed, total = passed.passed, passed.total
    return _finish(count(binning.read(passed, "passed"), binning.read(total, "total"), offline))


def load(path: PathLike) -> Efficiency:
    """Read an Efficiency that ``Efficiency.save`` has written, in this or an earlier release."""
    from .storage import saving

    return Efficiency._from_slices(*saving.load(path))
