"""How well an estimator does: its misfit, and its closure test inside the triggered sample.

The closure test raises the cut, estimates again, and compares that with counting. Differences
between curves are summed up as one shift in probits. A shift d changes an efficiency with the
probit q by about d phi(q), which is 0.4 d at the midpoint.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array
from ..numerics import TINY, normal_density
from ..warnings import NotApplicableError
from .columns import Columns, effective_entries

MIDPOINT = 0.4  # phi(0): the change of a 50% efficiency for a shift of one probit
RISE_START = 0.05  # curves are compared from this efficiency up; below it, a bin has few events
RISE_END = 0.99  # curves are compared up to this efficiency; above it, a bin has few failures

LEAST_EXPECTED = 3  # the events that a cell must expect to enter a chi-square
WORST_CELL = 50  # the most that one cell adds to a chi-square, so that outliers do not dominate
# A floor on each cell's probability in a likelihood, which bounds a stray event's pull.
OUTLIERS = 1e-6
MISFIT_MODES = 12  # an excess chi-square is taken to come from this many smooth deviations

RAISED_LEVELS = (0.9, 0.99)  # a raised cut puts its 50% point where the efficiency had these values
POOLED = 0.3  # in probits: offline bins this near to a raised cut's 50% point are used to place it
LEAST_LEFT = 0.05  # the share of the events that a raised cut must leave, or it tests only noise
COUNTABLE = 0.1  # the least efficiency of a compared bin; below, its own error would dominate
# In probits: an error floor for the weights of the compared bins, as a miss is smooth.
SMOOTH = 0.03
UNTESTED = 0.1  # in probits: the miss that is assumed if the cut cannot be raised, as in real data


def excess_chi2(chi2: float, ndof: int) -> float:
    """The misfit: the part of a chi-square that lies more than 2 sigma above its expectation."""
    return float(max(chi2 - ndof - 2 * np.sqrt(2 * max(ndof, 1)), 0))


def chi2_in_sigmas(chi2: Array | float, ndof: Array | int) -> Array:
    """The significance of a chi-square: the Gaussian sigmas whose upper tail is its p-value."""
    return np.asarray(-special.ndtri(special.chdtrc(np.maximum(ndof, 1), chi2)))


# Changes of a curve, in probits


def probits_of(shares: Array) -> Array:
    """The q for which Phi(q) is each share; finite also at 0 and 1."""
    return special.ndtri(np.clip(shares, TINY, 1 - np.finfo(float).eps))


def sensitivity(shares: Array) -> Array:
    """phi(q): the change of each efficiency for a small shift in probits."""
    return normal_density(probits_of(shares))


def on_rise(shares: Array) -> Array:
    """phi(q) for the efficiencies Phi(q) on the rise, and zero for the others."""
    return np.where((shares > RISE_START) & (shares < RISE_END), sensitivity(shares), 0)


def squared_size(changes: Array, shares: Array) -> float:
    """The mean square, in probits, of ``changes`` of the curve with these shares: equation 24."""
    slopes = on_rise(shares) * np.isfinite(changes)
    return float(np.sum(changes[slopes > 0] ** 2) / (slopes @ slopes + TINY))


def shift_by(values: Array, level: float, probits: float) -> Array:
    """The change of the efficiencies ``values`` if their probits move by ``probits``.

    Of the two directions, each bin takes the one with the larger change. ``level`` is the plateau.
    """
    shares = values / level
    nearer_end = np.clip(np.minimum(shares, 1 - shares), 0, 1)
    return np.asarray(level * (special.ndtr(special.ndtri(nearer_end) + probits) - nearer_end))


def stretch_by(values: Array, level: float, widening: float) -> Array:
    """The change of a curve whose turn-on becomes wider by the share ``widening``."""
    shares = np.clip(values / level, 0, 1)
    return np.asarray(level * (special.ndtr(probits_of(shares) / (1 + widening)) - shares))


def response_shifts(values: Array, level: float, probits: float) -> dict[str, Array]:
    """The systematic shifts if the turn-on is displaced by ``probits``, or widened by half that."""
    return {
        "response": shift_by(values, level, probits),
        "resolution": stretch_by(values, level, probits / 2),
    }


# The closure test


@dataclass(frozen=True)
class ClosureTest:
    """The estimated and the counted efficiency for a cut that is raised to ``threshold``.

    They are NaN where the triggered sample cannot tell.
    """

    threshold: float
    estimated: Array
    errors: Array  # of the estimate, with the systematic ones that the estimator knows
    counted: Array
    counted_errors: Array

    def mean_squares(self) -> tuple[float, float]:
        """The mean squared miss less the counting noise, and the mean squared error, in probits."""
        slopes = on_rise(self.estimated)
        used = (slopes > 0) & np.isfinite(self.counted)
        slopes = slopes[used]
        noise = self.counted_errors[used] ** 2
        weights = slopes**2 / (noise + (SMOOTH * slopes) ** 2)
        weights /= weights @ slopes**2 + TINY
        squared_misses = (self.estimated - self.counted)[used] ** 2 - noise
        return float(weights @ squared_misses), float(weights @ self.errors[used] ** 2)


class Miss(NamedTuple):
    """What an estimator misses in its closure tests, in probits."""

    whole: float
    unexplained: float  # the part that its own errors do not account for


def closure_miss(tests: Sequence[ClosureTest]) -> Miss:
    """An estimator's miss by equation 26, averaged over its closure tests."""
    if not tests:
        return Miss(UNTESTED, UNTESTED)
    missed, explained = np.mean([test.mean_squares() for test in tests], axis=0)
    return Miss(float(np.sqrt(max(missed, 0))), float(np.sqrt(max(missed - explained, 0))))


def raised_cuts(columns: Columns, values: Array) -> list[float]:
    """The online edges to which the closure tests raise the cut.

    ``values`` are the efficiency of the real cut, which lies at the lower edge of the ``columns``.
    """
    probits = np.maximum.accumulate(probits_of(np.nan_to_num(values)))
    edges = columns.counts.x_edges[columns.rows[:-1] - 1]
    most_entries = (1 - LEAST_LEFT) * columns.entries.sum()
    last = max(int(columns.entries.cumsum().searchsorted(most_entries)), 1)
    chosen = set()
    for level in RAISED_LEVELS:
        distances = np.abs(probits - special.ndtri(level))
        pooled = columns.sumw[:, 1:-1] @ (distances <= distances.min() + POOLED)
        failing = np.append(0, np.cumsum(pooled)) / max(pooled.sum(), TINY)
        # Half of all events there pass if this share of the triggered ones fails.
        wanted = 1 - 0.5 / level
        chosen.add(int(np.clip(np.argmin(np.abs(failing - wanted)), 1, last)))
    return [float(edges[column]) for column in sorted(chosen)]


def closure_tests(
    columns: Columns,
    values: Array,
    cuts: list[float],
    estimate_at: Callable[[float], tuple[Array, Array]],
) -> tuple[ClosureTest, ...]:
    """Compare the estimate at each of the raised ``cuts`` with counting: equation 25.

    ``estimate_at`` gives the efficiencies and errors for a cut. ``values`` are the efficiency of
    the real cut, which lies at the lower edge of the ``columns``.
    """
    counts = columns.counts
    triggered = counts.sumw[columns.rows[0] :, 1:-1].sum(axis=0)
    entries = effective_entries(triggered, counts.sumw2[columns.rows[0] :, 1:-1].sum(axis=0))
    lower_efficiency = np.where((values > COUNTABLE) & (entries > 0), values, np.nan)
    tests = []
    for cut in cuts:
        try:
            estimated, errors = estimate_at(cut)
        except (NotApplicableError, np.linalg.LinAlgError):
            continue
        passed = counts.sumw[counts.row_of(cut) :, 1:-1].sum(axis=0)
        counted = lower_efficiency * passed / np.maximum(triggered, TINY)
        passing = np.clip(estimated / lower_efficiency, 0, 1)
        noise = lower_efficiency * np.sqrt(passing * (1 - passing) / np.maximum(entries, TINY))
        if (on_rise(estimated) * np.isfinite(counted)).any():
            tests.append(ClosureTest(cut, estimated, errors, counted, noise))
    return tuple(tests)
