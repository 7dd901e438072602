"""Test an estimator inside the triggered sample: raise the cut, and estimate again."""

from collections.abc import Callable

import numpy as np
from scipy import special

from .._typing import Array
from ..curves.closure import Closure, on_rise
from ..numerics import TINY
from ..response.columns import Columns, effective_entries
from ..warnings import NotApplicableError

RAISED = (0.9, 0.99)  # the new turn-on's midpoint is put where the efficiency was this
POOLED = 0.3  # the offline bins within so many probits of there give the online value
LEFT = 0.05  # a raised cut leaves at least this share of the events, or it tests only their noise
COUNTABLE = 0.1  # below this efficiency the lower cut's own error would be most of the miss


def raised_cuts(columns: Columns, values: Array) -> list[float]:
    """Online edges at which to cut, given the efficiency of the cut below the ``columns``."""
    probits = special.ndtri(np.clip(np.nan_to_num(values), TINY, 1 - np.finfo(float).eps))
    probits, edges = np.maximum.accumulate(probits), columns.counts.x_edges[columns.rows[:-1] - 1]
    last = max(
        int(np.searchsorted(np.cumsum(columns.entries), (1 - LEFT) * columns.entries.sum())), 1
    )
    places = set()
    for level in RAISED:
        distance = np.abs(probits - special.ndtri(level))
        pooled = columns.sumw[:, 1:-1] @ (distance <= distance.min() + POOLED)
        failing = np.append(0, np.cumsum(pooled)) / max(pooled.sum(), TINY)
        places.add(int(np.clip(np.argmin(np.abs(failing - (1 - 0.5 / level))), 1, last)))
    return [float(edges[place]) for place in sorted(places)]


def close(
    columns: Columns,
    values: Array,
    cuts: list[float],
    method: Callable[[float], tuple[Array, Array]],
) -> tuple[Closure, ...]:
    """``values`` are for the cut below the ``columns``; ``method`` gives another's, with errors."""
    counts, tests = columns.counts, []
    total, squares = (a[columns.rows[0] :, 1:-1].sum(axis=0) for a in (counts.sumw, counts.sumw2))
    entries = effective_entries(total, squares)
    lower = np.where((values > COUNTABLE) & (entries > 0), values, np.nan)
    for cut in cuts:
        try:
            estimated, errors = method(cut)
        except (NotApplicableError, np.linalg.LinAlgError):
            continue
        passed = counts.sumw[counts.row_of(cut) :, 1:-1].sum(axis=0)
        counted, share = lower * passed / np.maximum(total, TINY), np.clip(estimated / lower, 0, 1)
        noise = lower * np.sqrt(share * (1 - share) / np.maximum(entries, TINY))
        if (on_rise(estimated) * np.isfinite(counted)).any():
            tests.append(Closure(cut, estimated, errors, counted, noise))
    return tuple(tests)
