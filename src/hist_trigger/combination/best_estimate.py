"""The slices of the best estimate of one efficiency from several measurements.

In each slice the calibration-free curves are averaged first. Their mean is joined with any counts,
and the outcome is updated with the curves that are neither. Counts alone are simply added.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import binning
from ..compare.agreement import significance
from ..curves.curve import Curve
from ..curves.propagation import origins_of, propagate, unchanged
from ..estimators.counting_checks import check_agreement
from ..estimators.outcome import Outcome
from ..messages import Message, text_of
from ..slices.base import Slices
from ..slices.of_counts import CountedSlices, Sample
from ..warnings import NotApplicableError
from .calibration import calibrated
from .least_squares import updated, weighted_mean
from .matching import Matched, MatchedSlice, ordinal

SHARED_EVENTS = Message(
    "two of the efficiencies rest on the same measurement, so they are not independent",
    "combine each measurement once, and apply any common factor to the result",
)
NO_CALIBRATION = Message("the calibration has no valid bin", "check its selection and its range")


# The kinds of input
FREE = "calibration-free"  # a curve whose plateau is set by construction, and not measured
COUNTED = "counted"
OTHER = "other"  # any other curve, such as a product or an earlier combination
KINDS = (FREE, COUNTED, OTHER)


def _kind(slices: Slices) -> str:
    if isinstance(slices, CountedSlices):
        return COUNTED
    return FREE if any(curve and curve.known_top for curve in slices.curves()) else OTHER


def _summed(matched: Matched, samples: Sequence[CountedSlices], names: Sequence[str]) -> Slices:
    """The sum of counts, which keeps each sample for its check and its plot."""
    kept: dict[str, Sample] = {}
    for number, slices in enumerate(samples):
        if len(slices.axes) < len(matched.axes):
            cause = f"{ordinal(number)} lacks an axis that another has, so their counts do not add"
            raise ValueError(Message(cause, "sum the other over that axis, as in eff[:, sum]"))
        own = Sample(names[number], slices.origin, slices.cells, slices.moved)
        for sample in slices.samples or [own]:
            moved = {source: matched.cells(number, sums) for source, sums in sample.moved.items()}
            cells = np.array([matched.cells(number, sums) for sums in sample.cells])
            first = kept.get(sample.origin, replace(sample, cells=cells, moved=moved))
            kept[sample.origin] = replace(first, moved=moved | dict(first.moved))  # a repeat's too
    return CountedSlices.sum_of(matched.axes, matched.offline, list(kept.values()))


def _each_once(curves: dict[int, Curve]) -> dict[int, Curve]:
    """The curves without repeats. Those that share a measurement in any other way are refused."""
    distinct: dict[int, Curve] = {}
    for number, curve in curves.items():
        related = [other for other in distinct.values() if origins_of(other) & origins_of(curve)]
        if not related:
            distinct[number] = curve
        elif not np.array_equal(related[0].values, curve.values, equal_nan=True):
            raise ValueError(SHARED_EVENTS)
        else:  # the repeat may have further sources
            kept = next(key for key, other in distinct.items() if other is related[0])
            distinct[kept] = replace(related[0], shifts={**curve.shifts, **related[0].shifts})
    return distinct


def _best(free: list[Curve], counted: list[Curve], others: list[Curve]) -> tuple[Curve, float]:
    """The combined curve, and the significance of the largest disagreement on the way."""
    if free:
        curve, p_values = weighted_mean(free)
    else:
        curve = propagate(unchanged, others[:1])
        p_values = []
        others = others[1:] + counted
    if free and counted:
        curve, of_calibration = calibrated(curve, counted)
        p_values += of_calibration
    for other in others:
        curve, of_update = updated(curve, other)
        p_values += of_update
    return curve, significance(p_values)


def _outcome(matched: Matched, one: MatchedSlice, names: Sequence[str]) -> Outcome:
    measured = {i: curve for i, curve in enumerate(one.curves) if curve and curve.valid.any()}
    curves = _each_once(measured)
    kinds = [_kind(slices) for slices in matched.inputs]
    free, counted, others = (
        [curve for number, curve in curves.items() if kinds[number] == kind] for kind in KINDS
    )
    if not (free if FREE in kinds else others):
        refusal = next(filter(None, one.refusals), "the efficiency has no valid bin")
        return Outcome(None, refusal=refusal)
    if free and not (counted or others) and set(kinds) != {FREE}:  # its height would stay at 1
        return Outcome(None, refusal=NO_CALIBRATION)
    for of_kind in (free, others):  # the finest and most precise leads, in any order of the inputs
        of_kind.sort(key=lambda curve: (-len(curve.values), np.nansum(curve.variances)))
    try:
        curve, differs = _best(free, counted, others)
    except NotApplicableError as error:
        return Outcome(None, refusal=text_of(error))
    inputs = tuple(given.noise.shown(given, names[number]) for number, given in curves.items())
    checks = [check for check in one.checks if check.name != "agreement" or not check.ok]
    return Outcome(replace(curve, inputs=inputs), checks=(*checks, check_agreement(differs)))


def combined(inputs: Sequence[Slices], names: Sequence[str]) -> Slices:
    """The result has the offline bins of the calibration-free curves, or else the finest."""
    kinds = [_kind(slices) for slices in inputs]
    leading_kind = next(kind for kind in (FREE, OTHER, COUNTED) if kind in kinds)
    leading = [number for number, kind in enumerate(kinds) if kind == leading_kind]
    leader = max((inputs[i] for i in leading), key=lambda slices: slices.axes[slices.offline].size)
    matched = Matched.of(inputs, leader)
    for number, slices in enumerate(matched.inputs):
        if len(slices.axes) != len(inputs[number].axes):
            title = binning.axis_title(matched.axes, matched.offline)
            cause = f"{ordinal(number)} lacks the axis {title}, so it is not the same efficiency"
            raise ValueError(Message(cause, "count it in bins of that axis"))

    samples = [slices for slices in matched.inputs if isinstance(slices, CountedSlices)]
    if leading_kind == COUNTED:
        return _summed(matched, samples, names)
    for number, slices in enumerate(matched.inputs):
        binning.require_scale(slices.axes[slices.offline], "offline")
        if kinds[number] == FREE:
            matched.offline_bins(number)  # refuses other bins
    outcomes = [_outcome(matched, one, names) for one in map(matched.slice, range(matched.count))]
    if not any(outcome.curve for outcome in outcomes):
        raise ValueError(outcomes[0].refusal)
    return matched.result(outcomes)
