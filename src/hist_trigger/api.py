"""Histograms in, Efficiency out."""

import copy
import os
from collections.abc import Iterable
from typing import Any

import hist
import numpy as np

from . import _arguments, binning
from ._progress import progress_bar
from ._typing import Function
from .methods.checks import NotMeasurableError
from .methods.measure import measure
from .methods.measurement import Measurement
from .methods.options import Options, check_options
from .results.counted import count
from .results.efficiency import Efficiency
from .results.measured import Measured, edge_numbers
from .results.state import State


def _finish(state: State) -> Efficiency:
    result = Efficiency._from_state(state)
    result.diagnostics._warn()
    return result


def _measure(
    h: Any, thresholds: list[float], online: Any, offline: Any, options: Options, scan_axis: Any
) -> Efficiency:
    contents = binning.read(h)
    x, y = binning.choose_axes(contents.axes, online, offline)
    axes = [copy.copy(axis) for axis in contents.axes]
    cuts = [binning.place_threshold(threshold, axes[x], axes[y]) for threshold in thresholds]
    planes = binning.planes(contents, x, y)
    slices: list[Measurement | str] = []
    with progress_bar(len(planes) * len(cuts), "slices", None if planes[1:] else False) as advance:
        for plane in planes:
            for cut in cuts:
                try:
                    slices.append(measure(plane, cut, options))
                except NotMeasurableError as error:
                    slices.append(str(error))
                advance(1)
    if all(isinstance(found, str) for found in slices):
        reasons = [str(found) for found in slices] or ["the histogram is empty"]
        reason = min(reasons, key=lambda text: "is empty" in text)
        raise ValueError("no slice could be measured; in one of them " * bool(slices[1:]) + reason)
    bounds, online_axis = edge_numbers(axes[y]), axes.pop(x)
    shared = None
    if scan_axis is not None:
        if "threshold" in map(binning.axis_name, [*axes, online_axis]):
            raise ValueError("the histogram already has an axis named 'threshold'; rename it")
        shared = len(axes)
        axes.append(scan_axis)
    position = y - (x < y)
    return _finish(
        Measured(tuple(axes), position, bounds, tuple(slices), online_axis, x < y, shared)
    )


def trigger_efficiency(
    h: Any,
    threshold: float,
    plateau: tuple[float, float] | None = None,
    *,
    online: str | int | None = None,
    offline: str | int | None = None,
    spectrum: Any = None,
    linearize: bool = False,
    online_efficiency: float | Function = 1.0,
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
        Axis names or positions; by default the first two axes that are not categories.
    spectrum
        Gives the efficiency that counting would: "power" or "exponential" to continue the online
        spectrum below the threshold, or a function or histogram of it in any normalisation.
    linearize
        Allow for a response that is curved in the online value.
    online_efficiency
        The share of the events above the threshold that is kept: a number for a prescale, or a
        function of the online value.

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
    options = check_options(plateau, spectrum, linearize, online_efficiency)
    return _measure(h, [_arguments.number(threshold, "threshold")], online, offline, options, None)


def _threshold_axis(cuts: list[float]) -> Any:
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
    h: Any,
    thresholds: Iterable[float],
    *,
    plateau: tuple[float, float] | None = None,
    online: str | int | None = None,
    offline: str | int | None = None,
    spectrum: Any = None,
    linearize: bool = False,
    online_efficiency: float | Function = 1.0,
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
    options = check_options(plateau, spectrum, linearize, online_efficiency)
    return _measure(h, cuts, online, offline, options, _threshold_axis(cuts))


def count_efficiency(
    passed: Any, total: Any = None, *, offline: str | int | None = None
) -> Efficiency:
    """Count an efficiency in a calibration sample.

    Parameters
    ----------
    passed, total
        Histograms with the same axes, of the events that fired the trigger and of all events.
        Or one TEfficiency, as read by uproot, and no ``total``.
    offline
        The axis of the turn-on; by default the first that is not a category.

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


def load(path: str | os.PathLike[str]) -> Efficiency:
    """Read an Efficiency that ``Efficiency.save`` has written, in this or an earlier release."""
    from .results import archive

    state, attributes = archive.load(path)
    result = Efficiency._from_state(state)
    vars(result).update(attributes)
    return result
