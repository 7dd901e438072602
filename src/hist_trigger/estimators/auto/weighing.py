"""How much each estimator counts.

Each one's variance is summed up over the rise, in probits. It holds the statistical error, the
systematic errors that the estimator knows of, and what it misses in the closure test. If the two
differ by more than that allows, the rest is shared out by their systematic variances. The weights
are the inverse variances.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Array
from ...binning import Counts
from ...curves.closure import Closure, closure_miss, on_rise, squared_shift
from ...warnings import NotApplicableError
from .. import continuation, truncation
from ..closure import close, raised_cuts
from ..continuation.curve import Continued, continue_curve
from ..continuation.systematics import own_shifts, variations
from ..online_efficiency import PlainCut, plain_cut
from ..options import Options

NEGLIGIBLE = 0.02  # a continuation with less weight is left out, and spared its closure test
ONLINE_STEP = 0.03  # a truncated fit that misses its cells by this share sees a step in x itself


@dataclass(frozen=True)
class Side:
    """One estimator's values, statistical errors and systematic shifts, and its closure tests."""

    values: Array
    errors: Array
    shifts: dict[str, Array]
    tests: tuple[Closure, ...] = ()


@dataclass(frozen=True)
class Contest:
    """The truncated fit's side, and the continuation's with its weight if that counts at all."""

    first: Side
    second: Side
    continued: Continued | None = None
    weight: float = 0.0


def _weight(first: Side, second: Side, level: float, misses: tuple[float, float]) -> float:
    """The weight of the ``second``, given what each misses in closure."""

    def size(*changes: Array) -> float:
        return sum(squared_shift(change / level, first.values / level) for change in changes)

    systematic = np.add(
        np.square(misses), [size(*side.shifts.values()) for side in (first, second)]
    )
    variances = np.add(systematic, [size(first.errors), size(second.errors)])
    unexplained = max(size(second.values - first.values) - variances.sum(), 0)
    variances += unexplained * systematic / systematic.sum()
    return float(np.nan_to_num(variances[0] / variances.sum()))


def _continue(
    counts: Counts, cut: PlainCut, options: Options, shares: Array
) -> tuple[Continued, Side]:
    """The continuation, which must cover the whole rise."""
    result = continue_curve(counts, cut, options)
    errors, rising = (
        np.sqrt(result.curve.variances),
        (on_rise(shares) > 0) & (result.events.seen > 0),
    )
    if not (rising.any() and np.isfinite(errors[rising]).all()):
        raise NotApplicableError("the continuation does not reach the foot of the turn-on")
    shifts = own_shifts(result, variations(result))
    misfit = errors * np.sqrt(result.misfit() / truncation.MISFIT_MODES)
    shifts["response"] = np.hypot(shifts["response"], np.nan_to_num(misfit))
    return result, Side(result.curve.values, errors, shifts)


def weigh(
    counts: Counts, cut: PlainCut, truncated: truncation.Truncation, options: Options
) -> Contest:
    """Test both estimators at the same raised cuts, and weigh them."""

    def truncated_at(threshold: float) -> tuple[Array, Array]:
        raised = plain_cut(cut.counts, threshold, replace(options, online_efficiency=1.0))
        other = truncation.estimate(raised)
        return np.where(other.valid, other.values, np.nan), np.hypot(*other.errors())

    plain = np.where(truncated.valid, truncated.plain_values, np.nan)
    tests = close(cut.columns, plain, cuts := raised_cuts(cut.columns, plain), truncated_at)
    first = Side(truncated.values, truncated.errors()[0], truncated.shifts(), tests)
    miss, alone = closure_miss(tests)[1], Contest(first, first)
    # Where the continuation does not apply it may overflow, which only loses it its weight.
    with np.errstate(all="ignore"):
        try:
            continued, second = _continue(counts, cut, options, truncated.values / cut.level)
        except (NotApplicableError, np.linalg.LinAlgError):
            return alone
        if _weight(first, second, cut.level, (miss, 0)) < NEGLIGIBLE:
            return alone
        if truncated.relative_misfit() > ONLINE_STEP:
            # A raised cut would hide that step from the spectrum's fit, as the real one does not.
            options = replace(options, spectrum=continued.observed_spectrum())
        second = replace(second, tests=continuation.closure_tests(continued, options, cuts))
        weight = _weight(first, second, cut.level, (miss, closure_miss(second.tests)[1]))
    return Contest(first, second, continued, weight) if weight > 0 else alone
