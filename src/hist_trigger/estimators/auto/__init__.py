"""spectrum="auto": the truncated fit and the continuation, each weighted by how well it does."""

from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Array
from ...binning import Counts
from ...curves.absolute import AbsoluteCurve
from ...curves.closure import Closure, closure_miss, shifted
from ...response.columns import normalize_columns
from ...warnings import NotApplicableError
from .. import continuation, truncation
from ..continuation.curve import continue_curve
from ..online_efficiency import plain_cut
from ..options import CutWorkings, Options
from .average import average
from .weighing import Contest, weigh


@dataclass(frozen=True)
class AutoWorkings(CutWorkings):
    truncated: truncation.Truncation
    weight: float  # of the continuation


def estimate(counts: Counts, threshold: float, options: Options) -> AbsoluteCurve:
    """The efficiency that counting would give, with no form of the spectrum to choose."""
    cut = plain_cut(counts, threshold, options)
    try:
        truncated = truncation.estimate(cut)
    except NotApplicableError as error:
        try:
            alone = continue_curve(counts, cut, options)
        except NotApplicableError:
            raise error from None
        return continuation.with_systematics(alone, options, cross_check=False)
    contest = weigh(counts, cut, truncated, options)
    columns = normalize_columns(counts, threshold)
    curve = average(truncated, contest.continued, contest.weight, columns, cut, options)
    workings = AutoWorkings(
        threshold=threshold,
        start=cut.start,
        columns=cut.columns,
        resolution=truncated.fit.model.u.resolution,
        kept=np.ones(len(cut.columns.totals)),
        gradual=cut.start > threshold,
        truncated=truncated,
        weight=contest.weight,
    )
    shifts = _shifts(contest, curve) | truncated.unseen()
    return replace(curve, workings=workings).with_systematics(shifts, _closure_tests(contest))


def _shifts(contest: Contest, curve: AbsoluteCurve) -> dict[str, Array]:
    """Each estimator's sources by its weight, their closure, and their disagreement."""
    first, second, weight = contest.first, contest.second, contest.weight
    shifts = {name: (1 - weight) * shift for name, shift in first.shifts.items()}
    if contest.continued:
        for name, shift in second.shifts.items():  # a source that both have is independent in each
            shifts[name] = np.copysign(np.hypot(shifts.get(name, 0), weight * shift), shift)
        difference = contest.continued.curve.expected_values - first.values
        shifts["estimator"] = min(weight, 1 - weight) * difference * contest.continued.curve.valid
    miss = np.hypot(
        (1 - weight) * closure_miss(first.tests)[1], weight * closure_miss(second.tests)[1]
    )
    return shifts | {"closure": curve.level * shifted(curve.expected_values / curve.level, miss)}


def _closure_tests(contest: Contest) -> tuple[Closure, ...]:
    """Those of the average; or of one estimator, at a cut where only that gave a result."""
    others, tests = {test.threshold: test for test in contest.second.tests}, []
    for test in contest.first.tests:
        pair = test, others.get(test.threshold, test)
        own, other = np.array([(t.estimated, t.errors, t.counted, t.counted_errors) for t in pair])
        tests.append(Closure(test.threshold, *own + contest.weight * np.nan_to_num(other - own)))
    return tuple(tests) or contest.second.tests
