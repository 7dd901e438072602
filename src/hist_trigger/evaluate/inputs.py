"""An axis as events see it: the bin of a value, and whether the values belong on the axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .. import binning
from .._typing import Array, Axis, Index, Mask, Span
from ..messages import Message

OUTSIDE = ("nearest", "nan", "error")  # what a value beyond an axis may get
# The relative tolerance within which a value, as in single precision, is a scanned threshold.
SAME_THRESHOLD = 1e-6

# Input that looks wrong
SAMPLE = 10_000  # this many values are enough to judge whether an input looks wrong
MANY = 20  # an input with fewer values may be a probe of the axis' ends, and is judged leniently
# An input with a larger share of negative values seems signed; about half of such values are.
NEGATIVE_SHARE = 0.2
NOISE_REACH = 0.15  # noise does not typically take a value below zero by this share of the axis
# A last bin whose upper edge is this multiple of its lower one stands for the overflow.
CATCH_ALL = 50
# A warning needs this share of the values beyond a further axis; a few are usual, and a wrong range
# gives half.
BEYOND_SHARE = 1 / 3
UNIT_STEP = 1000  # the factor between two units, as from GeV to MeV
# Values seem to have other units if their median is this multiple of the last edge, which no hard
# spectrum reaches.
FAR_ABOVE = 10
# Values seem to have other units if nearly all are below the last edge by this factor, as in no
# soft spectrum.
FAR_BELOW = 100
NEARLY_ALL = 0.99  # the quantile that stands for nearly all values


@dataclass(frozen=True)
class Input:
    """An axis with the name by which events give their values. Categories come as bin numbers."""

    name: str
    axis: Axis
    scanned: bool = False  # whether its bins stand for the thresholds of a scan

    @cached_property
    def labels(self) -> list[Any] | None:
        """The categories, if it has such."""
        return list(self.axis) if binning.is_category(self.axis) else None

    @cached_property
    def thresholds(self) -> list[Any]:
        """The threshold of each bin, if the axis is ``scanned``."""
        labels = binning.bin_labels(self.axis)
        return [float(label) if isinstance(label, str) else label for label in labels]

    @cached_property
    def threshold_tolerance(self) -> float:
        """A value so near to a scanned threshold is that threshold."""
        thresholds = np.sort(self.thresholds)
        least_gap = np.diff(thresholds.astype(float)).min(initial=np.inf)
        size = np.abs(thresholds).max() or 1
        return float(min(SAME_THRESHOLD * size, binning.EDGE_TOLERANCE * least_gap))

    @property
    def takes_labels(self) -> bool:
        return self.labels is not None and not self.scanned

    @cached_property
    def edges(self) -> Array:
        return binning.edges_of(self.axis)

    @cached_property
    def span(self) -> Span:
        """The lowest and the highest edge, or threshold."""
        places = self.thresholds if self.scanned else self.edges
        return float(np.min(places)), float(np.max(places))

    # From values to bins

    def _filled_bin(self, values: Array) -> Index:
        """The bin that hist fills each value into, which the rounded edges need not tell."""
        if self.axis.traits.discrete:
            low, high = self.span
            whole = np.floor(np.nan_to_num(values, posinf=high, neginf=low - 1))
            if self.axis.traits.circular:
                return np.asarray((whole - low) % self.axis.size, dtype=np.intp)
            return np.clip(whole - low, -1, self.axis.size).astype(np.intp)
        return np.asarray(self.axis.index(values), dtype=np.intp)  # type: ignore[arg-type]

    def index(self, values: Array) -> Index:
        """The nearest bin of each value, or ``axis.size`` for none.

        On a scan it is that of the threshold at or below the value.
        """
        known = ~np.isnan(values)
        bins: Array | Index
        if self.takes_labels:
            bins = values
        elif self.scanned:
            order = np.argsort(self.thresholds)
            starts = np.sort(self.thresholds)[1:] - self.threshold_tolerance
            bins = order[np.searchsorted(starts, values, side="right")]
        elif self.axis.traits.circular:
            known = np.isfinite(values)
            bins = self._filled_bin(values).clip(0, self.axis.size - 1)
        else:  # hist would put a negative value into the overflow of a logarithmic axis
            bins = self._filled_bin(values.clip(*self.span)).clip(0, self.axis.size - 1)
        return np.where(known, bins, self.axis.size).astype(np.intp, copy=False)

    def beyond(self, values: Array) -> Mask:
        """Which values lie outside all bins, or outside the scanned range."""
        if self.takes_labels or self.axis.traits.circular:
            return np.zeros(values.shape, bool)
        low, high = self.span
        if self.scanned:
            slack = self.threshold_tolerance
            return (values < low - slack) | (values > high + slack)
        bins = self._filled_bin(values)
        in_flow = (bins < 0) | (bins >= self.axis.size)
        in_infinite_bin = np.isinf(values) & (values >= low) & (values <= high)
        return np.asarray(in_flow & ~in_infinite_bin & ~np.isnan(values))

    # Values that do not belong

    def _range_text(self) -> str:
        low, high = self.span
        if self.scanned:
            return f"the scanned thresholds, {low:g} to {high:g}"
        return f"its axis, {low:g} to {high:g}"

    def require_inside(self, values: Array) -> None:
        """Refuse any value beyond the axis."""
        beyond = values[self.beyond(values)]
        if len(beyond):
            cause = f"{self.name} = {beyond[0]:g} lies beyond {self._range_text()}"
            raise ValueError(Message(cause, 'select the events, or use outside="nan" or "nearest"'))

    def why_suspect(self, values: Array, is_offline: bool) -> str:
        """Why these values look wrong for the axis, if they do."""
        if self.scanned:
            beyond = values[self.beyond(values)]
            if not len(beyond):
                return ""
            return f"{self.name} = {beyond[0]:g} lies beyond {self._range_text()}"
        if self.takes_labels or self.axis.traits.circular:
            return ""
        sample = values[:: len(values) // SAMPLE | 1]  # an odd step meets both of a pair in turn
        sample = sample[np.isfinite(sample)]
        if not len(sample) or not binning.has_finite_bin(self.axis):
            return ""
        if self._has_signs(sample, is_offline):
            return f"{self.name} is often negative, but only its size fits {self._range_text()}"
        if is_offline and self._has_other_units(sample):
            typical = f"{self.name} is typically {np.median(sample):.3g}"
            return f"{typical}, as if in other units than {self._range_text()}"
        share = self.beyond(sample).mean()
        if not is_offline and len(sample) >= MANY and share > BEYOND_SHARE:
            return f"{share:.0%} of {self.name} lie beyond {self._range_text()}"
        return ""

    def _has_signs(self, sample: Array, is_offline: bool) -> bool:
        """Whether many values are negative, and their sizes would lie on the axis.

        Noise takes an offline value below zero too, but not far. A lone axis counts as offline,
        though it may be one of eta.
        """
        low, high = self.span
        mirrored = (sample < 0) & (-sample >= low) & (-sample < high)
        if low < 0 or mirrored.mean() <= NEGATIVE_SHARE:
            return False
        if not is_offline:
            return True
        reaches_far = np.median(-sample[mirrored]) > NOISE_REACH * self._usual_edges[-1]
        return len(sample) >= MANY and bool(reaches_far or mirrored.mean() > 1 - NEGATIVE_SHARE)

    @cached_property
    def _usual_edges(self) -> Array:
        """The finite ones, without a last one such as 99999 that stands for infinity."""
        edges = binning.finite_edges(self.axis)
        catches_all = len(edges) > 2 and edges[-1] > CATCH_ALL * edges[-2] > 0
        return edges[:-1] if catches_all else edges

    def _has_other_units(self, sample: Array) -> bool:
        """Whether the values are far too large for the axis, or far too small."""
        edges = self._usual_edges
        last_edge = edges[-1]
        median = np.median(sample)
        if last_edge <= 0:
            return False
        # In the next unit, a value just beyond the axis would fit a first bin that starts at zero.
        lowest = edges[0] if edges[0] > 0 else edges[1]
        fits_in_next_unit = max(lowest, last_edge / UNIT_STEP) <= median / UNIT_STEP < last_edge
        if len(sample) < MANY:
            return bool(fits_in_next_unit)
        if fits_in_next_unit or median > FAR_ABOVE * last_edge:
            return True
        return bool(0 < np.quantile(sample, NEARLY_ALL) < min(edges[1], last_edge / FAR_BELOW))


def inputs_of(axes: Sequence[Axis], offline: int | None, scanned: int | None = None) -> list[Input]:
    """The input of each axis. Unnamed ones are called "offline", "axis0", "axis1" and so on."""
    inputs = []
    for position, axis in enumerate(axes):
        spare_name = "offline" if position == offline else f"axis{position}"
        inputs.append(Input(binning.axis_name(axis) or spare_name, axis, position == scanned))
    return inputs


def read_outside(outside: object) -> None:
    """Refuse an unknown choice for values beyond an axis."""
    if outside is not None and not (isinstance(outside, str) and outside in OUTSIDE):
        raise ValueError(Message(f"outside={outside!r} is unknown", f"use one of {OUTSIDE}"))
