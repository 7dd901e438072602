"""Histograms in, Efficiency out."""

import copy
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import hist
import numpy as np
from numpy.typing import ArrayLike

from . import _arguments, binning, estimators
from ._progress import progress_bar
from ._typing import Array, Axis, AxisKey, Function, HistLike, PathLike, Span
from ._workers import spread
from .binning.efficiencies import passed_and_total, read_values
from .curves.curve import new_origin
from .estimators import template_fit
from .estimators.counting_checks import warn_of_density, warn_of_weights
from .estimators.options import OnlineEfficiency, OnlineSteps, Options, SpectrumOption, read_options
from .estimators.outcome import OnlineInput, Outcome
from .estimators.template_fit import EarlierResult, Pool, Task, with_template
from .messages import AUTO_EDGE, Message, option
from .results.diagnostics import Diagnostics
from .results.efficiency import Efficiency
from .slices import of_values
from .slices.base import Slices, edge_numbers
from .slices.of_counts import count
from .slices.of_curves import CurveSlices

# A bin of a scan's axis below this share of the least gap between thresholds is only rounding.
NARROWEST_BIN = 1e-6


def _with_warnings(slices: Slices) -> Efficiency:
    result = Efficiency._from_slices(slices)
    Diagnostics(slices.checks(only_failed=True))._warn()
    return result


def _measure_slice(options: Options, task: Task) -> Outcome:
    return estimators.measure(task.counts, task.threshold, options)


def _require_any_curve(outcomes: Sequence[Outcome]) -> None:
    """Refuse a histogram of which no slice could be measured, with the most telling reason."""
    if any(outcome.curve for outcome in outcomes):
        return
    if not outcomes:
        raise ValueError("the histogram is empty")
    filled = [outcome for outcome in outcomes if not outcome.empty]
    refusal = (filled or outcomes)[0].refusal
    if len(outcomes) > 1:
        refusal = "no slice could be measured; in one of them " + refusal
    raise ValueError(refusal)


def _with_common_origins(outcomes: Sequence[Outcome], thresholds: int) -> list[Outcome]:
    """The thresholds of a scan share their events, so a slice's curves are one measurement."""
    origins = np.repeat([new_origin() for _ in outcomes[::thresholds]], thresholds).tolist()
    return [
        replace(outcome, curve=outcome.curve and replace(outcome.curve, origin=origin))
        for outcome, origin in zip(outcomes, origins, strict=True)
    ]


def _groups(further: Sequence[Axis], pooled: Sequence[int], thresholds: int) -> list[int]:
    """A number for each slice and threshold, which those that are pooled have in common."""
    shape = [axis.size for axis in further]
    unpooled = [1 if position in pooled else size for position, size in enumerate(shape)]
    numbers = np.arange(math.prod(unpooled) * thresholds).reshape(*unpooled, thresholds)
    return list(np.broadcast_to(numbers, (*shape, thresholds)).ravel().tolist())


def _pooled_axes(axes: Sequence[Axis], roles: tuple[int, int], pool: Pool) -> list[int]:
    """The positions of the pooled axes among the further axes."""
    if pool is None:
        return []
    further = [position for position in range(len(axes)) if position not in roles]
    keys = pool if isinstance(pool, tuple | list) else (pool,)
    positions = [binning.find_axis(axes, key, "pool") for key in keys]
    if not positions or not set(positions) <= set(further):
        cause = option("pool", pool, quoted=True) + " must name further axes, such as a run"
        raise ValueError(Message(cause, "the online and the offline axis cannot be pooled"))
    return [further.index(position) for position in positions]


def _earlier_result(template: Efficiency) -> EarlierResult:
    """What the template fit needs of an efficiency that is passed as ``template=``."""
    slices = template._slices.triggered
    if slices is None:
        return EarlierResult({}, (), has_several_thresholds=False)
    is_scan = slices.shared is not None and slices.axes[slices.shared].size > 1
    return EarlierResult(slices.options, slices.outcomes, has_several_thresholds=is_scan)


def _measure(
    h: HistLike,
    thresholds: list[float],
    online: AxisKey | None,
    offline: AxisKey | None,
    options: Options,
    pool: Pool,
    template: "HistLike | None",
    executor: Any,
    scan_axis: Axis | None = None,
) -> Efficiency:
    """Split the histogram into slices, measure each at each threshold, and join the curves."""
    cells = binning.read(h)
    online_position, offline_position = binning.choose_axes(cells.axes, online, offline)
    axes = [copy.copy(axis) for axis in cells.axes]
    online_axis = axes[online_position]
    offline_axis = axes[offline_position]
    if scan_axis is not None and any(binning.axis_name(axis) == "threshold" for axis in axes):
        cause = "the histogram already has an axis named 'threshold'"
        raise ValueError(Message(cause, "rename it"))
    cuts = [binning.place_threshold(value, online_axis, offline_axis) for value in thresholds]
    warn_of_weights(cells, "the histogram")
    warn_of_density(cells, (online_position, offline_position))

    options = replace(options, steps=OnlineSteps.of(online_axis))
    roles = (online_position, offline_position)
    pooled = _pooled_axes(axes, roles, pool)
    further = [axis for position, axis in enumerate(axes) if position not in roles]
    given = _earlier_result(template) if isinstance(template, Efficiency) else template
    options, record = with_template(options, pool, given, cells.axes, roles, cuts[0])

    pairs = itertools.product(binning.split(cells, *roles), cuts)
    groups = _groups(further, pooled, len(cuts))
    tasks = [Task(counts, cut, group) for (counts, cut), group in zip(pairs, groups, strict=True)]
    with progress_bar(len(tasks), "slices", show=None if len(tasks) > 1 else False) as advance:
        if pooled or options.template:
            outcomes = template_fit.measure(tasks, options, executor, advance)
        else:
            outcomes = spread(partial(_measure_slice, options), tasks, executor, advance)
    _require_any_curve(outcomes)
    if len(cuts) > 1:
        outcomes = _with_common_origins(outcomes, len(cuts))

    # The result has the input's axes without the online one, and then that of a scan.
    del axes[online_position]
    online_stood_first = online_position < offline_position
    if scan_axis is not None:
        axes.append(scan_axis)
    result = CurveSlices(
        axes=tuple(axes),
        offline=offline_position - 1 if online_stood_first else offline_position,
        outcomes=tuple(outcomes),
        bounds=edge_numbers(offline_axis),
        shared=None if scan_axis is None else len(axes) - 1,
        source=OnlineInput(online_axis, online_stood_first, record),
    )
    return _with_warnings(result)


def trigger_efficiency(
    h: HistLike,
    threshold: float,
    plateau: Span | None = None,
    *,
    online: AxisKey | None = None,
    offline: AxisKey | None = None,
    spectrum: SpectrumOption = None,
    linearize: bool = False,
    online_efficiency: OnlineEfficiency = 1.0,
    pool: Pool = None,
    template: "HistLike | None" = None,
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
        axes stay in the result, and each of their slices gets a curve of its own.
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
        function of the online value. "auto" measures a soft edge from the online spectrum, and
        reports it as ``edge``; the threshold is then only a first guess.
    pool
        A further axis, or a tuple of them, whose slices share the band's shape. Each slice then
        fits only a shift, a tilt and a width, for which 200 events are enough. It needs
        ``spectrum="auto"``.
    template
        Gives the band's shape, of which each slice fits a shift, a tilt and a width: an uncut
        histogram of the online against the offline value, or an earlier result of
        ``spectrum="auto"``. It implies that option, and adds the check "template".
    executor
        A ``concurrent.futures`` executor or a dask ``Client``, over which to spread the slices.

    Returns
    -------
    Efficiency
        A new histogram on the offline axis and any further axes.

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
    return _measure(h, [cut], online, offline, options, pool, template, executor)


def _edges_around(centres: list[float]) -> Array | None:
    """Edges of bins with these centres, or None if there are no such bins.

    Neighbouring half widths add up to the gap between their centres, so the first sets all others:
    half width i is sign_i (first - offset_i). All are positive if it lies between two limits.
    """
    gaps = np.diff(centres) if len(centres) > 1 else np.array([abs(centres[0]) / 10 or 1.0])
    signs = (-1.0) ** np.arange(len(gaps) + 1)
    offsets = np.concatenate([[0], np.cumsum(gaps * signs[:-1])])
    least = offsets[::2].max()
    most = offsets[1::2].min()
    if most - least <= NARROWEST_BIN * gaps.min():
        return None
    half_widths = (signs * ((least + most) / 2 - offsets))[: len(centres)]
    return np.append(centres - half_widths, centres[-1] + half_widths[-1])


def _threshold_axis(cuts: list[float]) -> Axis:
    """An axis whose bin centres are the thresholds, or their labels if there is no such axis."""
    names: dict[str, Any] = {"name": "threshold", "label": "Threshold"}
    edges = _edges_around(cuts)
    if edges is not None:
        return hist.axis.Variable(edges, flow=False, **names)
    if all(cut == int(cut) and abs(cut) < 2**31 for cut in cuts):
        return hist.axis.IntCategory([int(cut) for cut in cuts], **names)
    return hist.axis.StrCategory([f"{cut:.12g}" for cut in cuts], **names)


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
    pool: Pool = None,
    template: "HistLike | None" = None,
    executor: Any = None,
) -> Efficiency:
    """Emulate several thresholds, at or above the real one, on the same events.

    Parameters
    ----------
    h
        A histogram of triggered events, as for ``trigger_efficiency``.
    thresholds
        The online values at which to cut.
    plateau, online, offline, spectrum, linearize, online_efficiency, pool, template, executor
        As for ``trigger_efficiency``. A soft edge is not measured, so scan above it.

    Returns
    -------
    Efficiency
        It has a last axis "threshold", whose bin centres are the thresholds in ascending order.
        Where no binning has those centres, the axis has them as labels.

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
    if options.measures_edge:
        cause = AUTO_EDGE + " measures the real trigger, and a scan emulates others"
        remedy = "measure the edge with one threshold, and scan thresholds above it without that"
        raise ValueError(Message(cause, remedy))
    return _measure(
        h, cuts, online, offline, options, pool, template, executor, _threshold_axis(cuts)
    )


def count_efficiency(
    passed: HistLike, total: "HistLike | None" = None, *, offline: AxisKey | None = None
) -> Efficiency:
    """Count an efficiency in a calibration sample.

    Parameters
    ----------
    passed, total
        Histograms with the same axes, of the events that fired the trigger and of all events.
        Or no ``total``, and a TEfficiency as read by uproot, or a profile that was filled with 1
        if the trigger fired and else with 0. A profile's weights must not depend on that decision.
    offline
        The axis of the turn-on; by default the one with this name, or else the first that is not
        a category, unless the efficiency clearly rises more along another.

    Returns
    -------
    Efficiency
        ``passed / total`` on the same axes, with binomial errors.

    Examples
    --------
    >>> import hist, hist_trigger as ht
    >>> total = hist.new.Reg(2, 0, 2).Double(data=[20, 20])
    >>> passed = hist.new.Reg(2, 0, 2).Double(data=[5, 20])
    >>> ht.count_efficiency(passed, total).interval(0.95)[:, 1].round(4)
    array([0.8316, 1.    ])
    """
    if total is None and getattr(passed, "kind", None) == "MEAN":
        passed, total = passed_and_total(passed)
    if total is None:
        if not (hasattr(passed, "passed") and hasattr(passed, "total")):
            raise TypeError(
                f"total is missing, and passed is a {type(passed).__name__}, not a TEfficiency or "
                "a profile; call count_efficiency(passed, total), or from_values for efficiencies"
            )
        total = passed.total
        passed = passed.passed
    slices = count(binning.read(passed, "passed"), binning.read(total, "total"), offline)
    return _with_warnings(slices)


def from_values(
    h: HistLike, *, covariance: ArrayLike | None = None, offline: AxisKey | None = None
) -> Efficiency:
    """Take an efficiency that was measured elsewhere, as values with Gaussian errors.

    Parameters
    ----------
    h
        A histogram of efficiencies with their variances, or uproot's TH1, TH2 or
        TGraphAsymmErrors. A bin that was not measured holds NaN. A graph's x errors give its bins.
    covariance
        For one axis: the covariance of the bins, in place of their own errors.
    offline
        As for ``count_efficiency``.

    Returns
    -------
    Efficiency
        On the same axes. Its fits have a free ``plateau``, and average the model evenly over a bin.

    Raises
    ------
    ValueError
        If an error is missing or zero, or a value lies far outside 0 and 1.

    Examples
    --------
    >>> import hist, hist_trigger as ht
    >>> h = hist.new.Reg(2, 0, 2).Weight(data=[(0.4, 0.02**2), (0.9, 0.01**2)])
    >>> ht.from_values(h).interval()[:, 1].round(2)
    array([0.89, 0.91])
    """
    axes, rows = read_values(h)
    return _with_warnings(of_values.from_values(axes, rows, covariance, offline))


def load(path: PathLike) -> Efficiency:
    """Read what ``Efficiency.save`` has written, in this or an earlier release.

    Parameters
    ----------
    path
        The ROOT file.

    Returns
    -------
    Efficiency
        The whole result, with its covariance, its checks and its counts.

    Raises
    ------
    ValueError
        If the file is of another kind, has been edited, or is from a later release.
    """
    from .storage import container

    saved, attributes = container.load(path)
    return Efficiency._from_slices(saved, attributes)
