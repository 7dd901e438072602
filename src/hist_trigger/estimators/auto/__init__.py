"""spectrum="auto": the truncated fit and the continuation, each weighted by how well it does.

Each estimator's variance is summed up over the rise, in probits. It holds the statistical error,
the systematic errors that the estimator knows of, and what it misses in the closure test. If the
two differ by more than that allows, the rest is shared out by their systematic variances.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Array
from ...binning import Counts
from ...curves.absolute import AbsoluteCurve
from ...curves.closure import Closure, closure_miss, on_rise, shifted, squared_shift
from ...numerics import TINY
from ...response.columns import normalize_columns
from ...warnings import NotApplicableError
from .. import continuation, truncation
from ..closure import close, raised_cuts
from ..continuation.curve import Continued, continue_curve
from ..continuation.systematics import own_shifts, variations
from ..online_efficiency import PlainCut, plain_cut
from ..options import CutWorkings, Options
from .average import average

NEGLIGIBLE = 0.02  # a continuation with less weight is left out, and spared its closure test
ONLINE_STRUCTURE = (
    0.03  # a truncated fit that misses its cells by this share sees a step in x itself
)


@dataclass(frozen=True)
class AutoWorkings(CutWorkings):
    truncated: truncation.Truncation
    weight: float  # of the continuation


@dataclass(frozen=True)
class Side:
    """One estimator's values and errors, and its closure tests."""

    values: Array
    statistical: Array
    shifts: dict[str, Array]
    tests: tuple[Closure, ...] = ()

    def variances(self, shares: Array, level: float) -> tuple[float, float]:
        """Statistical and systematic variance in probits, for a curve of these ``shares``."""
        known = sum(squared_shift(shift / level, shares) for shift in self.shifts.values())
        return squared_shift(self.statistical / level, shares), known


def _truncated_side(
    result: truncation.Truncation, cut: PlainCut, options: Options
) -> tuple[Side, list[float]]:
    plain = replace(options, online_efficiency=1.0)

    def again(threshold: float) -> tuple[Array, Array]:
        other = truncation.estimate(plain_cut(cut.counts, threshold, plain))
        return np.where(other.valid, other.values, np.nan), np.hypot(*other.errors())

    values = np.where(result.valid, result.plain_values, np.nan)
    tests = close(cut.columns, values, cuts := raised_cuts(cut.columns, values), again)
    return Side(result.values, result.errors()[0], result.shifts(), tests), cuts


def _continued(counts: Counts, cut: PlainCut, options: Options, shares: Array) -> Continued | None:
    """The continuation, if it covers the whole rise."""
    try:
        with np.errstate(all="ignore"):
            result = continue_curve(counts, cut, options)
    except NotApplicableError:
        return None
    rising = (on_rise(shares) > 0) & (result.events.seen > 0)
    return result if rising.any() and np.isfinite(result.curve.variances[rising]).all() else None


def _weight(first: Side, second: Side, level: float, misses: tuple[float, float]) -> float:
    """The weight of the ``second`` in the average, given what each misses in closure."""
    shares = first.values / level
    statistical, systematic = np.array(
        [side.variances(shares, level) for side in (first, second)]
    ).T
    systematic += np.square(misses)
    variances = statistical + systematic
    unexplained = squared_shift((second.values - first.values) / level, shares) - variances.sum()
    variances += max(unexplained, 0) * systematic / systematic.sum()
    return float(np.nan_to_num(variances[0] / max(variances.sum(), TINY)))


def _continued_side(
    result: Continued,
    truncated: truncation.Truncation,
    first: Side,
    cuts: list[float],
    options: Options,
) -> tuple[Side, float]:
    """The continuation's side, and its weight."""
    errors, level = np.sqrt(result.curve.variances), result.cut.level
    shifts = own_shifts(result, variations(result))
    shifts["response"] = np.hypot(
        shifts["response"],
        np.nan_to_num(errors) * np.sqrt(result.misfit() / truncation.MISFIT_MODES),
    )
    side, miss = Side(result.curve.values, errors, shifts), closure_miss(first.tests)[1]
    if _weight(first, side, level, (miss, 0)) < NEGLIGIBLE:
        return side, 0.0
    if truncated.relative_misfit() > ONLINE_STRUCTURE:
        # A raised cut would hide that step, which the real one does not.
        options = replace(options, spectrum=result.observed_spectrum())
    with np.errstate(all="ignore"):
        side = replace(side, tests=continuation.closure_tests(result, options, cuts))
    return side, _weight(first, side, level, (miss, closure_miss(side.tests)[1])) * bool(side.tests)


def _averaged_tests(first: Side, second: Side, weight: float) -> tuple[Closure, ...]:
    """The closure tests of the average, at the cuts where both estimators gave one."""
    others, tests = {test.threshold: test for test in second.tests}, []
    for test in first.tests:
        other = others.get(test.threshold, test)
        own, theirs = (np.array(list(vars(t).values())[1:]) for t in (test, other))
        tests.append(Closure(test.threshold, *own + weight * np.nan_to_num(theirs - own)))
    return tuple(tests) or second.tests


def estimate(counts: Counts, threshold: float, options: Options) -> AbsoluteCurve:
    """The efficiency that counting would give, with no form of the spectrum to choose."""
    cut = plain_cut(counts, threshold, options)
    try:
        truncated = truncation.estimate(cut)
    except NotApplicableError as error:
        try:
            return continuation.with_systematics(
                continue_curve(counts, cut, options), options, False
            )
        except NotApplicableError:
            raise error from None
    (first, cuts), shares = _truncated_side(truncated, cut, options), truncated.values / cut.level
    second, weight = first, 0.0
    if continued := _continued(counts, cut, options, shares):
        second, weight = _continued_side(continued, truncated, first, cuts, options)
    columns = (
        cut.columns
        if cut.counts is counts and cut.start == threshold
        else normalize_columns(counts, threshold)
    )
    curve = average(truncated, continued if weight else None, weight, columns, cut, options)
    misses = closure_miss(first.tests)[1] * (1 - weight), closure_miss(second.tests)[1] * weight
    shifts = {name: (1 - weight) * shift for name, shift in first.shifts.items()}
    if weight:  # both have a source "response", and these are independent
        shifts |= {name: weight * shift for name, shift in second.shifts.items()}
        shifts["response"] = np.hypot(shifts["response"], (1 - weight) * first.shifts["response"])
    shifts["closure"] = cut.level * shifted(
        curve.expected_values / cut.level, float(np.hypot(*misses))
    )
    if continued and weight:
        shifts["estimator"] = (
            min(weight, 1 - weight)
            * (continued.curve.expected_values - truncated.values)
            * continued.curve.valid
        )
    shifts["tail"] = -truncated.unseen_tail()
    resolution = truncated.fit.model.u.resolution
    opening = (
        threshold,
        cut.start,
        cut.columns,
        resolution,
        np.ones(len(cut.columns.totals)),
        cut.start > threshold,
    )
    curve = replace(curve, workings=AutoWorkings(*opening, truncated, weight))
    return curve.with_systematics(shifts, _averaged_tests(first, second, weight))
