"""Measure slices with a template: find the shape of each group, and then fit each slice.

A group is the slices that are pooled, or one slice alone. Its shape is the template's if there is
one, and otherwise that of its own events together.
"""

import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._typing import Array, Mask
from ..._workers import spread
from ...binning import Counts
from ...messages import Message, text_of
from ...numerics import TINY
from ...significance import DISCOVERY, EVIDENCE, SIGNIFICANT
from ...warnings import NotApplicableError
from .. import checks, real_spectrum
from ..check_table import CHECKS
from ..closure import ClosureTest, excess_chi2
from ..columns import effective_entries, normalize_columns, require_events
from ..online_cut import plain_cut
from ..options import Options, Template
from ..outcome import Check, Outcome, judge, refused
from ..trigger import Trigger, find_trigger, own_triggers, rough_resolution
from .shape import Pooled, rough_template, summed, template_from_events
from .slice_fit import LOG_WIDTH, PLACE, TemplateFit, TemplateFitter

SIMILAR_WIDTH = np.log(1.6)  # a template histogram is similar if its width is within this factor
SIMILAR_PLACE = 1  # and if its turn-on lies within this many resolutions
# A slice whose ln(width) is further than this from the typical one would distort the template.
MOST_LOG_WIDTH = 0.2
PASSES = 3  # each rough template is sharper than the last, as its slices are better aligned


class Task(NamedTuple):
    """One slice to measure at one threshold, with the number of the group that it is pooled in."""

    counts: Counts
    threshold: float
    group: int


@dataclass(frozen=True)
class _Group:
    """The fitter, the trigger and the checks that the slices of a group share."""

    fitter: TemplateFitter
    trigger: Trigger
    checks: tuple[Check, ...]
    closure: tuple[ClosureTest, ...] = ()


def _entries(counts: Counts) -> float:
    return float(effective_entries(counts.row_sumw.sum(), counts.row_sumw2.sum()))


def _typical(fits: Sequence[TemplateFit | None]) -> Mask:
    """Which slices are near enough to the typical one to enter the pooled template."""
    fitted = [fit for fit in fits if fit]
    usual_width = np.median([fit.parameters[LOG_WIDTH] for fit in fitted])
    # An odd slice bends the first shape, and may make all others miss it a little.
    usual_misfit = max(np.median([fit.misfit.share for fit in fitted]), CHECKS["pool"].limit)

    def is_typical(fit: TemplateFit) -> bool:
        offset = abs(fit.parameters[LOG_WIDTH] - usual_width)
        near = offset < MOST_LOG_WIDTH + EVIDENCE * fit.errors[LOG_WIDTH]
        misfit = fit.misfit
        return bool(near and (misfit.share <= usual_misfit or misfit.sigmas < DISCOVERY))

    typical = np.array([bool(fit and is_typical(fit)) for fit in fits])
    return typical if typical.any() else np.array([bool(a) for a in fits])


def _rough_fitter(
    slices: Sequence[Counts], aligned: Sequence[Counts], threshold: float, options: Options
) -> TemplateFitter:
    """A fitter for the ``slices``, with a rough template from their ``aligned`` events.

    No slice weighs more in it than the median one.
    """
    most_entries = float(np.median([_entries(counts) for counts in slices]))
    aligned_cut = plain_cut(summed(aligned, most_entries), threshold, options)
    template = rough_template(aligned_cut, len(slices))
    cut = plain_cut(summed(slices, most_entries), threshold, options)
    return TemplateFitter(template.shape_on(cut.counts.y_edges), cut)


def _try_fit(fitter: TemplateFitter, counts: Counts) -> TemplateFit | None:
    try:
        return fitter.fit(counts)
    except NotApplicableError:
        return None


def _offsets(fits: Sequence[TemplateFit]) -> Array:
    """How far each slice's shift and tilt lie from the median ones, without their noise.

    The offsets are scaled by the share of their chi-square that noise does not explain. So slices
    that agree are not moved at all.
    """
    offsets = np.array([fit.parameters[PLACE] for fit in fits])
    offsets -= np.median(offsets, axis=0)
    precisions = np.linalg.inv([fit.covariance[PLACE, PLACE] for fit in fits])
    chi2 = np.einsum("si,sij,sj->", offsets, precisions, offsets)
    return np.asarray(offsets * excess_chi2(chi2, offsets.size) / max(chi2, TINY))


def _typical_events(slices: Sequence[Counts], threshold: float, options: Options) -> Pooled:
    """The sum of all slices but those of another shape.

    Slices with different gains would broaden the band of their plain sum.
    """
    filled = [counts for counts in slices if counts.row_sumw.sum() > 0]
    members = aligned = filled or list(slices)
    for _ in range(PASSES if len(filled) > 1 else 0):
        try:
            fitter = _rough_fitter(members, aligned, threshold, options)
        except (NotApplicableError, np.linalg.LinAlgError):
            break
        fits = [_try_fit(fitter, counts) for counts in filled]
        if not any(fits):
            break
        typical = _typical(fits)
        members = list(itertools.compress(filled, typical))
        offsets = _offsets([fit for fit in itertools.compress(fits, typical) if fit])
        aligned = list(map(fitter.aligned, members, offsets))
        if typical.all() and not offsets.any():
            break
    return Pooled(summed(members), summed(aligned), len(members))


def _usual_and_own(
    slices: Sequence[Counts], threshold: float, options: Options
) -> tuple[list[Counts], list[Trigger | None]]:
    """The slices that make the template, and each slice's own trigger if it differs from theirs."""
    if len(slices) == 1:
        return list(slices), [None]
    resolution = rough_resolution(summed(slices), threshold)
    triggers = own_triggers(slices, threshold, options, resolution)
    usual = [counts for counts, own in zip(slices, triggers, strict=True) if own is None]
    if not usual:
        return list(slices), triggers
    if not options.measures_edge or len(usual) >= len(slices) / 2:
        return usual, triggers

    # Most slices have a measured edge of their own. The mixture of all is one edge too, and gives
    # the shape. But it is not the edge of the usual ones, so they get theirs.
    with suppress(NotApplicableError):
        of_usual = find_trigger(summed(usual), threshold, options, resolution)
        triggers = [own or of_usual for own in triggers]
    return list(slices), triggers


def template_from_slices(slices: Sequence[Counts], threshold: float, options: Options) -> Template:
    """The template that these slices give when they are pooled, for use on other events."""
    members, _ = _usual_and_own(slices, threshold, options)
    trigger = find_trigger(summed(members), threshold, options)
    events = _typical_events(members, trigger.threshold, trigger.options)
    template, _ = template_from_events(events, trigger.threshold, trigger.options)
    return template


def _group_of(slices: Sequence[Counts], threshold: float, options: Options) -> _Group:
    """Find the trigger and the template that these slices share."""
    trigger = find_trigger(summed(slices), threshold, options)
    threshold = trigger.threshold
    options = trigger.options
    if options.template is None:
        events = _typical_events(slices, threshold, options)
        template, outcome = template_from_events(events, threshold, options)
        cut = plain_cut(events.plain, threshold, options)
        fitter = TemplateFitter(template.shape_on(events.plain.y_edges), cut)
        verdicts = trigger.with_checks(events.aligned, outcome.checks)
        return _Group(fitter, trigger, verdicts, outcome.closure)
    counts = summed(slices)
    cut = plain_cut(counts, threshold, options)
    fitter = TemplateFitter(options.template.shape_on(counts.y_edges), cut)
    verdicts = trigger.with_checks(counts, [checks.swapped_axes(cut.columns, threshold)])
    return _Group(fitter, trigger, verdicts)


def _prepare(options: Options, tasks: Sequence[Task]) -> list[_Group | str]:
    """The template and the trigger for each task of a group, or the reason why it has none."""
    threshold = tasks[0].threshold
    slices = [task.counts for task in tasks]
    usual, triggers = _usual_and_own(slices, threshold, options)
    try:
        group = _group_of(usual, threshold, options)
    except NotApplicableError as error:
        return [text_of(error)] * len(tasks)
    pairs = zip(slices, triggers, strict=True)
    return [_for_slice(group, counts, own) if own else group for counts, own in pairs]


def _for_slice(group: _Group, counts: Counts, own: Trigger) -> _Group | str:
    """The ``group`` adapted to a slice with its ``own`` trigger, or the reason why it cannot be."""
    fitter = group.fitter
    if own.check:
        verdicts = [own.check if check is group.trigger.check else check for check in group.checks]
        group = replace(group, checks=tuple(verdicts))

    # The bins and cells stay those of all events, from where both triggers are open.
    cut = plain_cut(counts, own.threshold, own.options)
    cut = replace(cut, counts=fitter.cut.counts, start=max(cut.start, fitter.cut.start))
    try:
        return replace(group, fitter=TemplateFitter(fitter.shape, cut), trigger=own)
    except NotApplicableError as error:
        return text_of(error)


def _check_shape(fit: TemplateFit, options: Options, counted: bool) -> Check:
    """The check "pool" or "template": the share of the events that the fitted shape misplaces.

    A ``counted`` shape is a template histogram's, whose systematic uncertainty allows for a small
    misfit.
    """
    misfit = fit.misfit
    miss = f"{misfit.share:.1%} of the events lie elsewhere, whatever its place and width"
    if options.template:
        shift, _, log_width = fit.parameters
        is_similar = counted and abs(shift) < SIMILAR_PLACE and abs(log_width) < SIMILAR_WIDTH
        key = "template: similar" if is_similar else "template"
        cause = f"the template's shape does not describe the events: {miss}"
        remedy = "use a template or reference that is more like them, or measure without one"
    else:
        key = "pool"
        cause = f"the band's shape differs from that of the other slices: {miss}"
        remedy = "measure this slice by itself"
    needed = SIGNIFICANT if options.template else DISCOVERY  # a pool tests many slices at once
    return judge(key, misfit.share, Message(cause, remedy), significant=misfit.sigmas > needed)


def _measure_slice(options: Options, work: tuple[_Group | str, Task]) -> Outcome:
    """Fit one slice with its group's template, or refuse it."""
    group, task = work
    try:
        require_events(task.counts, task.threshold)
        if isinstance(group, str):
            raise NotApplicableError(group)
        fit = group.fitter.fit(task.counts)
        columns = normalize_columns(task.counts, group.trigger.threshold)
        raw, shifts = group.fitter.raw_curve(columns, fit)
        curve = real_spectrum.finished_curve(raw, shifts, options)
    except NotApplicableError as error:
        return refused(task.counts, task.threshold, error)
    verdicts = [
        *group.checks,
        _check_shape(fit, options, group.fitter.shape.is_counted),
        real_spectrum.check_given_plateau(raw, curve.plateau) if options.template else None,
    ]
    return group.trigger.added_to(real_spectrum.outcome(raw, curve, verdicts, group.closure))


def measure(
    tasks: Sequence[Task], options: Options, executor: Any, advance: Callable[[float], object]
) -> list[Outcome]:
    """The outcome of each task. ``advance`` counts the slices that are finished."""

    members: dict[int, list[Task]] = {}
    for task in tasks:
        members.setdefault(task.group, []).append(task)
    prepared = spread(partial(_prepare, options), list(members.values()), executor, lambda _: None)
    in_turn = dict(zip(members, map(iter, prepared), strict=True))
    work = [(next(in_turn[task.group]), task) for task in tasks]
    return spread(partial(_measure_slice, options), work, executor, advance)
