"""Which pooled slices open elsewhere than the others, and the trigger of each such slice.

One slice has too few events to fix its spectrum. But its ratio to the pooled spectrum is nearly a
straight line, whatever their form, so a lack or a surplus of its first events stands out.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._typing import Array, Mask
from ...binning import Counts
from ...numerics import TINY, centres
from ...significance import SIGNIFICANT
from ...warnings import NotApplicableError
from ..columns import SURELY_EMPTY, effective_entries
from ..options import Options
from .found import Trigger
from .opening import measured_trigger
from .threshold import as_late, checked_trigger

# In resolutions: a slice's first events are counted from this far below the threshold.
FIRST_FROM = 4
# In resolutions above the threshold: the ends that are tried for the first events.
FIRST_UP_TO = (-1, -0.5, 0, 0.25, 0.5, 1, 2)
RATIO_RANGE = 4  # in resolutions: the ratio to the pool is fitted this far beyond the first events
SLOPE_PRIOR = 0.1  # the standard deviation of the ratio's relative change per resolution
LEAST_BINS = 3  # the least number of bins over which the ratio to the pool is fitted
# A smaller relative excess of first events may be a bend of the spectra's ratio.
LEAST_CHANGE = 0.05
OUTLIER_PASSES = 2  # the second pass runs without the outlying slices of the first


def _surplus(
    sumw: Array, sumw2: Array, pooled: Array, edges: Array, threshold: float, resolution: float
) -> Array:
    """The excess of each slice's first events, in sigma. The sums are by slice and online bin.

    The pooled spectrum P has the sum P_first in the first bins, whose mean place is X, and P_above
    in the bins j above them. Their places x_j count from their mean, and have the variance V. A
    straight ratio to P then predicts, from the slice's events n_j,

        expected = P_first / P_above * sum_j n_j (1 + shrinkage X x_j / V)

    Few events hardly measure the slope, so ``shrinkage`` draws it towards zero.
    """
    largest = np.zeros(len(sumw))
    low = int(edges.searchsorted(threshold - FIRST_FROM * resolution))
    splits = np.unique(edges.searchsorted(threshold + np.array(FIRST_UP_TO) * resolution, "right"))
    for split in splits[splits + LEAST_BINS < len(edges)].tolist():
        stop = max(
            int(edges.searchsorted(edges[split] + RATIO_RANGE * resolution)), split + LEAST_BINS
        )
        first = slice(low, split)
        above = slice(split, min(stop, len(pooled)))
        if pooled[first].sum() <= 0 or np.count_nonzero(pooled[above] > 0) < LEAST_BINS:
            continue
        x = (centres(edges) - np.average(centres(edges)[above], weights=pooled[above])) / resolution
        shares = pooled[above] / pooled[above].sum()
        x_variance = shares @ x[above] ** 2
        distance = np.average(x[first], weights=pooled[first])
        entries = effective_entries(sumw[:, above].sum(axis=1), sumw2[:, above].sum(axis=1))
        shrinkage = 1 - 1 / (1 + SLOPE_PRIOR**2 * x_variance * entries)
        weights = 1 + shrinkage[:, None] * distance * x[above] / x_variance
        weights *= pooled[first].sum() / pooled[above].sum()
        expected = np.maximum(np.sum(sumw[:, above] * weights, axis=1), 0)
        observed = sumw[:, first].sum(axis=1)

        # The larger of the two variances keeps a few events from looking significant.
        one_event = sumw2[:, above].sum(axis=1) / np.maximum(sumw[:, above].sum(axis=1), TINY)
        of_first = np.maximum(sumw2[:, first].sum(axis=1), (expected + 1) * one_event)
        of_line = np.sum(sumw2[:, above] * weights**2, axis=1)
        of_line += ((1 - shrinkage) * SLOPE_PRIOR * distance * expected) ** 2
        errors = np.sqrt(of_first + of_line + TINY)
        matters = np.abs(observed - expected) > LEAST_CHANGE * expected
        pulls = np.where(matters, (observed - expected) / errors, 0)
        largest = np.where(np.abs(pulls) > np.abs(largest), pulls, largest)
    return largest


def _measured(
    counts: Counts, threshold: float, options: Options, resolution: float, trusted: bool
) -> Trigger | None:
    """The slice's measured trigger, or None if its events are too few to show their edge."""
    measuring = replace(options, measures_edge=True)
    try:
        return measured_trigger(counts, threshold, measuring, resolution, trusted)
    except NotApplicableError:
        return None


def _own_trigger(
    counts: Counts, threshold: float, options: Options, resolution: float, is_short: bool
) -> Trigger | None:
    """The trigger of an outlying slice, or None if its own events agree with the threshold.

    If it ``is_short`` of first events against the pool, that is evidence of a later cut, which its
    own spectrum need only confirm. Otherwise it is checked as if it stood alone.
    """
    if options.measures_edge:
        return _measured(counts, threshold, options, resolution, trusted=not is_short)
    if not is_short:
        return checked_trigger(counts, threshold, options, resolution)
    own = _measured(counts, threshold, options, resolution, trusted=False)
    if own and own.threshold >= threshold:
        late = as_late(own, threshold, resolution)
        if late.check and not late.check.ok:
            return late
    alone = checked_trigger(counts, threshold, options, resolution)
    return alone if alone.check and not alone.check.ok else None


def _if_few(odd: Mask) -> Mask:
    """The ``odd`` slices, unless they are the majority: then the others have moved the pool."""
    return np.asarray(odd & (odd.mean() <= 1 / 2))


def own_triggers(
    slices: Sequence[Counts], threshold: float, options: Options, resolution: float
) -> list[Trigger | None]:
    """The trigger of each slice that opens elsewhere than the pool, and None for the others."""
    if callable(options.online_efficiency):  # the user has said how all of them open
        return [None] * len(slices)
    sumw = np.array([counts.row_sumw[1:-1] for counts in slices])
    sumw2 = np.array([counts.row_sumw2[1:-1] for counts in slices])
    scales = np.abs(sumw.sum(axis=1)) / np.maximum(sumw2.sum(axis=1), TINY)
    edges = slices[0].x_edges

    # A slice that opens far above the others has no ratio to them that a line could follow.
    first = centres(edges) < threshold + max(FIRST_UP_TO) * resolution
    entries = scales[:, None] * sumw
    expected = entries.sum(axis=1) * entries[:, first].sum() / max(entries.sum(), TINY)
    is_far = ~sumw2[:, first].any(axis=1) & (expected > SURELY_EMPTY)

    in_pool = ~is_far
    for _ in range(OUTLIER_PASSES):
        pooled = np.maximum(in_pool @ entries, 0)
        surplus = _surplus(sumw, sumw2, pooled, edges, threshold, resolution)
        in_pool = ~(is_far | _if_few(surplus < -SIGNIFICANT) | _if_few(surplus > SIGNIFICANT))
        if not in_pool.any():  # then the others are measured against those that open first
            in_pool = ~is_far & (surplus > 0)
    differs = is_far | (np.abs(surplus) > SIGNIFICANT)
    is_short = (surplus < 0) & ~is_far  # one that is far shows its cut by itself
    return [
        _own_trigger(counts, threshold, options, resolution, short) if odd else None
        for counts, short, odd in zip(slices, is_short.tolist(), differs, strict=True)
    ]
