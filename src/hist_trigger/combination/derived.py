"""The slices of products, ORs and mixtures, and of an efficiency with the user's own sources."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import boost_histogram as bh
import numpy as np

from .. import _arguments, binning
from .._text import Estimate
from .._typing import Array
from ..curves.propagation import Formula, both, constant, mixture, propagate
from ..estimators.outcome import Outcome
from ..messages import Message
from ..slices.base import Slices
from ..warnings import _warn
from .matching import Matched, MatchedSlice

RESERVED_SOURCE = "all"  # tables have the sum of all sources under this name


def _outcome(formula: Formula, matched: MatchedSlice) -> Outcome:
    curves = [curve for curve in matched.curves if curve]
    if len(curves) < len(matched.curves):
        return Outcome(None, refusal=next(filter(None, matched.refusals), ""))
    return Outcome(propagate(formula, curves), checks=matched.checks)


def joined(formula: Formula, inputs: Sequence[Slices]) -> Slices:
    """A function of efficiencies, bin by bin."""
    matched = Matched.of(inputs).on_same_bins()
    # An infinite bin has a value only if every input has one there.
    sizes = {
        len(curve.values) for slices in matched.inputs for curve in slices.whole_curves() if curve
    }
    outcomes = [_outcome(formula, one) for one in matched.slices(infinite_bins=len(sizes) == 1)]
    return matched.result(outcomes)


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
    origin = f"{factor.value!r} +- {factor.error!r}"  # equal numbers are one measurement
    matched = Matched.of([slices])
    outcomes = []
    for one in matched.slices():
        (curve,) = one.curves
        as_curve = curve and constant(factor, curve.edges, origin)
        outcomes.append(_outcome(both, replace(one, curves=[curve, as_curve])))
    tops = [outcome.curve.level for outcome in outcomes if outcome.curve and factor.value > 1]
    if any(top > 1 for top in tops):
        cause = f"the factor {factor} raises the plateau to {np.nanmax(tops):.3g}, which is above 1"
        _warn(Message(cause, "if it is a scale factor, multiply the weights of the events by it"))
    return matched.result(outcomes)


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


def _read_shifts(slices: Slices, sources: Mapping[str, object]) -> dict[str, Array]:
    """The shift of each bin for each source, which is an array or the slices of an efficiency.

    It is NaN where the source has no value.
    """
    shifts = {}
    for source, given in sources.items():
        if source in (*slices.sources(), RESERVED_SOURCE, ""):
            cause = f"the name {source!r} is taken"
            raise ValueError(Message(cause, "give the source another one"))
        try:
            shifts[source] = _as_shift(slices, given)
        except (TypeError, ValueError) as error:
            raise type(error)(f"the source {source!r} cannot be used: {error}") from None
        if np.isinf(shifts[source]).any() or np.isnan(shifts[source] + slices.values()).all():
            cause = f"the source {source!r} is infinite, or has no value in any valid bin"
            raise ValueError(Message(cause, "give a finite shift of each bin"))
    return shifts


def with_sources(slices: Slices, sources: Mapping[str, object]) -> Slices:
    """With further sources. A valid bin for which one has no value gets no shift, and a warning."""
    shifts = _read_shifts(slices, sources)
    valid = np.isfinite(slices.values())
    for source, shift in shifts.items():
        missing = np.count_nonzero(valid & np.isnan(shift))
        if missing:
            cause = (
                f"the source {source!r} has no value in {missing} of {valid.sum()} valid bins, so "
                "their total error lacks it"
            )
            _warn(Message(cause, "slice them off, or give an array with a shift for each"))
    return slices.with_shifts({source: np.nan_to_num(shift) for source, shift in shifts.items()})
