"""The slices of products, ORs and mixtures, and of an efficiency with the user's own sources."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import boost_histogram as bh
import numpy as np

from .. import _arguments, binning
from .._text import Estimate
from .._typing import Array
from ..curves.curve import ASYMMETRY, two_sided
from ..curves.propagation import (
    Formula,
    both,
    constant,
    error_slopes,
    mixture,
    propagate,
    unchanged,
)
from ..estimators.counting import PassedAndTotal
from ..estimators.outcome import Outcome
from ..messages import Message
from ..slices.base import Scaling, Slices, closed_edges
from ..slices.of_counts import CountedSlices
from ..slices.of_curves import CurveSlices, LazyOutcomes, derived_slices
from ..warnings import _warn
from .matching import Matched

RESERVED_SOURCE = "all"  # tables have the sum of all sources under this name


def _outcome(formula: Formula, matched: Matched, number: int) -> Outcome:
    inputs = matched.slice(number)
    curves = [curve for curve in inputs.curves if curve]
    if len(curves) < len(inputs.curves):
        return Outcome(None, refusal=next(filter(None, inputs.refusals), ""))
    return Outcome(propagate(formula, curves), checks=inputs.checks)


def joined(formula: Formula, inputs: Sequence[Slices]) -> CurveSlices:
    """A function of efficiencies, bin by bin."""
    matched = Matched.of(inputs).on_same_bins()
    make = partial(_outcome, formula, matched)
    samples = [slices.samples_used() for slices in matched.inputs]
    all_samples = set().union(*samples)
    if len(all_samples) < sum(map(len, samples)):  # a shared sample needs the full curves
        return matched.result([make(number) for number in range(matched.count)])

    numbered = list(enumerate(matched.inputs))
    values = np.array([matched.values(i, slices.values()) for i, slices in numbered])
    errors = np.sqrt([matched.values(i, slices.variances()) for i, slices in numbered])
    rows, error_rows = np.reshape([values, errors], (2, len(numbered), -1))
    result, _ = formula(rows)
    terms = error_slopes(formula, rows, error_rows) * error_rows
    variances = np.where(np.isnan(result), np.nan, np.sum(terms**2, axis=0))
    moments = np.reshape([result, variances], (2, *values.shape[1:]))
    return matched.result(LazyOutcomes(make, matched.count, moments, all_samples))


def of_independent(formula: Formula, first: Slices, second: Slices) -> CurveSlices:
    """The AND or the OR of two conditions. Warns if both were counted on the same events."""
    a = first.unscaled
    b = second.unscaled
    if isinstance(a, CountedSlices) and isinstance(b, CountedSlices) and a.origin != b.origin:
        totals, others = (np.sort(PassedAndTotal(*one.inner_cells).total, None) for one in (a, b))
        # Equal totals suggest the same events, unless all bins have one total, as in a pulser scan.
        if np.array_equal(totals, others) and len(np.unique(totals[totals > 0])) > 1:
            cause = (
                "both efficiencies were counted on the same events, and * and | take their "
                "conditions as independent, which two triggers rarely are"
            )
            _warn(Message(cause, "count the events that pass both, or either, as one efficiency"))
    return joined(formula, [first, second])


def on_all_axes(first: Slices, second: Slices) -> list[Slices]:
    """Both, of which the one with fewer axes is repeated along those that it lacks.

    Its copies are one measurement, so a test counts its errors once.
    """
    matched = Matched.of([first, second])
    matched.require_one_variable()
    fewer = int(len(second.axes) < len(first.axes))  # the index of the one with fewer axes
    lacking = matched.inputs[fewer]
    curves = [
        propagate(unchanged, [curve]) if curve and curve.valid.any() else None
        for curve in lacking.whole_curves()
    ]
    outcomes = [Outcome(curves[i], refusal=lacking.refusal(i)) for i in matched.numbers[fewer]]
    axes = list(matched.axes)
    axes[matched.offline] = lacking.axes[lacking.offline]
    result = list(matched.inputs)
    result[fewer] = derived_slices(axes, matched.offline, outcomes, matched.shared)
    return result


def _read_factor(factor: Estimate) -> Estimate:
    value = _arguments.number(factor.value, "the factor's value")
    error = _arguments.number(factor.error, "the factor's error")
    if value <= 0 or error < 0:
        cause = f"the factor {value:g} ± {error:g} is no efficiency"
        remedy = "give a positive value and an error that is not negative: Estimate(0.98, 0.005)"
        raise ValueError(Message(cause, remedy))
    return Estimate(value, error)


def times_estimate(slices: Slices, factor: Estimate) -> Slices:
    """The product with a measured number, whose error is common to all bins and slices."""
    factor = _read_factor(factor)
    if factor == (1, 0):
        return slices
    origin = f"{factor.value!r} +- {factor.error!r}"  # equal numbers are one measurement
    axis = slices.axes[slices.offline]
    as_curve = Outcome(constant(factor, closed_edges(axis), origin))
    product = joined(both, [slices, derived_slices([axis], 0, [as_curve], None)])
    if factor.value > 1 and (product.values() > 1).any():
        tops = (outcome.curve.level for outcome in product.outcomes if outcome.curve)
        top = next((top for top in tops if top > 1), None)
        if top:
            cause = f"the factor {factor} raises the plateau to {top:.3g}, which is above 1"
            remedy = "if it is a scale factor, multiply the weights of the events by it"
            _warn(Message(cause, remedy))
    earlier = slices.scaling.factors if slices.scaling else ()
    return replace(product, scaling=Scaling(slices.unscaled, (*earlier, factor)))


def mixed(inputs: Sequence[Slices], weights: Array) -> Slices:
    """The mean with these weights. An input without weight need not have a value."""
    Matched.of(inputs).on_same_bins()  # refuses other bins, and names the input as it was given
    present = [slices for slices, weight in zip(inputs, weights, strict=True) if weight]
    shares = weights[weights > 0] / weights.sum()
    return joined(partial(mixture, shares[:, None]), present)


# The user's own sources


def _difference(slices: Slices, other: Slices) -> Array:
    """The values of ``other`` less those of ``slices``, on the axes of the latter."""
    matched = Matched.of([slices, other], leader=slices)
    if len(matched.axes) != len(slices.axes) or len(other.axes) != len(slices.axes):
        cause = f"it has the axes {[binning.axis_name(axis) for axis in other.axes]}"
        raise ValueError(Message(cause, "measure it on the axes of the efficiency"))
    return matched.values(1, other.values()) - slices.values()


def _as_shift(slices: Slices, given: object) -> Array:
    if isinstance(given, Slices):
        return _difference(slices, given)
    shape = tuple(axis.size for axis in slices.axes)
    array = None if isinstance(given, bh.Histogram | Estimate) else np.asarray(given)
    if array is None or array.dtype.kind not in "fiu":
        cause = f"it is a {type(given).__name__}"
        raise TypeError(Message(cause, "give another Efficiency, or an array of shifts"))
    # NumPy would put a shorter shape on the last axes, which need not be those that were meant.
    fits = array.ndim == len(shape) and all(
        n in (1, m) for n, m in zip(array.shape, shape, strict=True)
    )
    if array.ndim and not fits:
        cause = f"it has the shape {array.shape}"
        raise ValueError(Message(cause, f"give one number, or an array of the shape {shape}"))
    return np.broadcast_to(array.astype(float), shape)


def _as_shifts(slices: Slices, source: str, given: object) -> dict[str, Array]:
    """A source's shift. A pair (up, down) gives half its difference, and its mean as well."""
    pair = given if type(given) is tuple else ()
    is_array = slices.values().shape == (2,) and all(map(np.isscalar, pair))  # a shift of each bin
    if len(pair) != 2 or is_array:
        return {source: _as_shift(slices, given)}
    up, down = (_as_shift(slices, one) for one in pair)
    return two_sided(source, up, down)


def _read_shifts(slices: Slices, sources: Mapping[str, object]) -> dict[str, Array]:
    """The shift of each bin for each source, which is an array, an efficiency's slices or a pair.

    It is NaN where the source has no value.
    """
    shifts: dict[str, Array] = {}
    for source, given in sources.items():
        if source in (*slices.sources(), RESERVED_SOURCE, "") or source.endswith(ASYMMETRY):
            cause = f"the name {source!r} is taken"
            raise ValueError(Message(cause, "give the source another one"))
        try:
            shifts |= _as_shifts(slices, source, given)
        except (TypeError, ValueError) as error:
            raise type(error)(f"the source {source!r} cannot be used: {error}") from None
        if np.isinf(shifts[source]).any() or np.isnan(shifts[source] + slices.values()).all():
            cause = f"the source {source!r} is infinite, or has no value in any valid bin"
            raise ValueError(Message(cause, "give a finite shift of each bin"))
    return shifts


def with_sources(slices: Slices, sources: Mapping[str, object]) -> Slices:
    """The slices with further sources. A valid bin that one lacks gets no shift, and a warning."""
    shifts = _read_shifts(slices, sources)
    if "total" in sources:
        cause = 'the source "total" takes the variations "total_up" and "total_down" for itself'
        _warn(Message(cause, "give it another name, so that those hold all errors"))
    valid = np.isfinite(slices.values())
    for source in sources:
        missing = np.count_nonzero(valid & np.isnan(shifts[source]))
        if missing:
            cause = (
                f"the source {source!r} has no value in {missing} of {valid.sum()} valid bins, so "
                "their total error lacks it"
            )
            _warn(Message(cause, "slice them off, or give an array with a shift for each"))
    return slices.with_shifts({source: np.nan_to_num(shift) for source, shift in shifts.items()})
