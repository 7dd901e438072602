"""Measure slices with a borrowed shape: find the shape of each group, and then fit each slice.

A group is the slices that are pooled, or one slice alone. Its shape is the template's if there is
one, and otherwise that of its own events together.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._typing import Mask
from ..._workers import spread
from ...binning import Counts
from ...messages import Message, text_of
from ...warnings import NotApplicableError
from .. import checks, real_spectrum
from ..closure import ClosureTest
from ..columns import effective_entries, normalize_columns, require_events
from ..online_cut import plain_cut
from ..options import Lender, Options
from ..outcome import Check, Outcome, judge, refused
from .adjustment import Adjuster, Adjustment
from .shape import lender_from_events, rough_lender, summed

OWN_SHAPE = 0.02  # a slice that misplaces this share of its events has a shape of its own
WRONG_TEMPLATE = 0.05  # a template is only meant to be similar, and its errors allow for less
SIMILAR_WIDTH = np.log(1.6)  # one that must be stretched further has no such allowance
RARE = 1e-5  # the p-value of a misfit that is significant: rare even in 1,000 slices
# Slices that lie further from the typical one would broaden the shape, and are left out of it.
NEAR = np.array([0.5, 0.1, 0.2])  # in the shift, the tilt and the logarithm of the width
SURELY = 3  # errors beyond that
LOOKS = 2  # the second takes back the slices that only seemed odd beside an odd one


class Task(NamedTuple):
    """One slice at one threshold."""

    counts: Counts
    threshold: float
    group: int


@dataclass(frozen=True)
class _Group:
    """What the slices of a group are measured with, or the reason why they cannot be."""

    adjuster: Adjuster | None
    checks: tuple[Check, ...] = ()
    closure: tuple[ClosureTest, ...] = ()
    refusal: str = ""


def _entries(counts: Counts) -> float:
    return float(effective_entries(counts.row_sumw.sum(), counts.row_sumw2.sum()))


def _typical(adjustments: Sequence[Adjustment | None]) -> Mask:
    """The slices whose events make up the shape."""
    fitted = [adjustment for adjustment in adjustments if adjustment]
    if not fitted:
        return np.ones(len(adjustments), dtype=bool)
    middle = np.median([adjustment.parameters for adjustment in fitted], axis=0)
    # An odd slice bends the first shape, and may make all others miss it a little.
    usual_misfit = max(np.median([adjustment.misfit.share for adjustment in fitted]), OWN_SHAPE)

    def is_typical(adjustment: Adjustment) -> bool:
        near = np.abs(adjustment.parameters - middle) < NEAR + SURELY * adjustment.errors
        misfit = adjustment.misfit
        return bool(near.all() and (misfit.share <= usual_misfit or misfit.p_value > RARE))

    typical = np.array([bool(adjustment and is_typical(adjustment)) for adjustment in adjustments])
    return typical if typical.any() else np.array([bool(a) for a in adjustments])


def _rough_adjuster(slices: Sequence[Counts], threshold: float, options: Options) -> Adjuster:
    """With a shape to find odd slices by. No slice weighs more in it than the median one."""
    counts = summed(slices, float(np.median([_entries(counts) for counts in slices])))
    cut = plain_cut(counts, threshold, options)
    return Adjuster(rough_lender(cut).shape_on(counts.y_edges), cut)


def _try_fit(adjuster: Adjuster, counts: Counts) -> Adjustment | None:
    try:
        return adjuster.fit(counts)
    except NotApplicableError:
        return None


def _typical_events(slices: Sequence[Counts], threshold: float, options: Options) -> Counts:
    """The events of all slices but the odd ones, which are sought again without those found."""
    filled = [counts for counts in slices if counts.row_sumw.sum() > 0]
    if len(filled) < 2:
        return summed(slices)
    members = filled
    for _ in range(LOOKS):
        try:
            adjuster = _rough_adjuster(members, threshold, options)
        except (NotApplicableError, np.linalg.LinAlgError):
            break
        typical = _typical([_try_fit(adjuster, counts) for counts in filled])
        members = list(itertools.compress(filled, typical))
        if typical.all():
            break
    return summed(members)


def lender_from_slices(slices: Sequence[Counts], threshold: float, options: Options) -> Lender:
    """The shape that these slices have when they are pooled, for use on other events."""
    lender, _ = lender_from_events(_typical_events(slices, threshold, options), threshold, options)
    return lender


def _prepare(options: Options, tasks: Sequence[Task]) -> _Group:
    threshold = tasks[0].threshold
    slices = [task.counts for task in tasks]
    try:
        if options.template is None:
            counts = _typical_events(slices, threshold, options)
            lender, outcome = lender_from_events(counts, threshold, options)
            cut = plain_cut(counts, threshold, options)
            adjuster = Adjuster(lender.shape_on(counts.y_edges), cut)
            return _Group(adjuster, outcome.checks, outcome.closure)
        counts = summed(slices)
        cut = plain_cut(counts, threshold, options)
        adjuster = Adjuster(options.template.shape_on(counts.y_edges), cut)
        first_columns = cut.first_columns(cut.columns, adjuster.resolution)
        verdicts = (checks.swapped_axes(cut.columns, threshold), checks.late_start(first_columns))
        return _Group(adjuster, verdicts)
    except NotApplicableError as error:
        return _Group(None, refusal=text_of(error))


def _check_shape(adjustment: Adjustment, options: Options, counted: bool) -> Check:
    misfit = adjustment.misfit
    miss = f"{misfit.share:.1%} of the events lie elsewhere, whatever its place and width"
    if options.template:
        cause = f"the borrowed shape does not describe the events: {miss}"
        remedy = "use a template or reference that is more like them, or measure without one"
    else:
        cause = f"the band's shape differs from that of the other slices: {miss}"
        remedy = "it has been left out of their shape; measure this slice by itself"
    _, _, log_width = adjustment.parameters
    is_similar = counted and abs(log_width) < SIMILAR_WIDTH
    return judge(
        "template" if options.template else "pool",
        "share of the events that the borrowed shape misplaces",
        misfit.share,
        limit=WRONG_TEMPLATE if is_similar else OWN_SHAPE,
        message=Message(cause, remedy),
        significant=misfit.p_value < RARE,
    )


def _measure_slice(options: Options, work: tuple[_Group, Task]) -> Outcome:
    group, task = work
    try:
        require_events(task.counts, task.threshold)
        if group.adjuster is None:
            raise NotApplicableError(group.refusal)
        adjustment = group.adjuster.fit(task.counts)
        columns = normalize_columns(task.counts, task.threshold)
        draft, shifts = group.adjuster.draft(columns, adjustment)
        curve = real_spectrum.finished_curve(draft, shifts, options)
    except NotApplicableError as error:
        return refused(task.counts, task.threshold, error)
    verdicts = [
        *group.checks,
        _check_shape(adjustment, options, group.adjuster.shape.is_counted),
        real_spectrum.check_given_plateau(draft, curve.plateau) if options.template else None,
    ]
    return real_spectrum.outcome(draft, curve, verdicts, group.closure)


def measure(
    tasks: Sequence[Task], options: Options, executor: Any, advance: Callable[[float], object]
) -> list[Outcome]:
    """The outcome of each task. ``advance`` counts the slices that are finished."""

    members: dict[int, list[Task]] = {}
    for task in tasks:
        members.setdefault(task.group, []).append(task)
    prepared = spread(partial(_prepare, options), list(members.values()), executor, lambda _: None)
    groups = dict(zip(members, prepared, strict=True))
    work = [(groups[task.group], task) for task in tasks]
    return spread(partial(_measure_slice, options), work, executor, advance)
