"""The efficiency on the real online spectrum, from continuing it below the threshold.

``curve`` makes the estimate. This module adds its systematic uncertainty.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Array
from ...binning import Counts
from ...curves.absolute import AbsoluteCurve
from ...curves.closure import Closure, closure_miss, shifted, squared_shift
from ...warnings import NotApplicableError
from .. import truncation
from ..closure import close, raised_cuts
from ..online_efficiency import PlainCut, plain_cut
from ..options import Options, Workings
from .curve import Continued, continue_curve
from .missing import Continuation
from .systematics import Variation, own_shifts, variations


@dataclass(frozen=True)
class ContinuationWorkings(Workings):
    model: Continuation
    variations: dict[str, Variation]


def closure_tests(
    result: Continued, options: Options, cuts: list[float] | None = None
) -> tuple[Closure, ...]:
    """Continue again from raised cuts, by default from those that suit the result."""
    cut, plain = result.cut, replace(options, online_efficiency=1.0, plateau=None)

    def again(threshold: float) -> tuple[Array, Array]:
        curve = continue_curve(cut.counts, plain_cut(cut.counts, threshold, plain), plain).curve
        return curve.values, np.sqrt(curve.variances)

    try:
        values = result.curve.values / cut.level if cut.is_whole_trigger else again(cut.start)[0]
    except NotApplicableError:
        return ()
    return close(cut.columns, values, cuts or raised_cuts(cut.columns, values), again)


def _cross_check(curve: AbsoluteCurve, cut: PlainCut, known: bool) -> dict[str, Array]:
    """What the truncated fit says of the unseen tail, and of the curve unless N(x) is known."""
    with suppress(NotApplicableError):
        other = truncation.estimate(cut)
        difference = np.where(other.valid & curve.valid, other.values - curve.expected_values, 0)
        size, noise = (
            squared_shift(a, other.values / cut.level)
            for a in (difference, np.hypot(*other.errors()))
        )
        beyond = difference * np.sqrt(1 - noise / size) if size > noise else 0 * difference
        unseen = other.unseen()
        return {"tail": unseen["tail"]} if known else unseen | {"estimator": beyond}
    return {}


def with_systematics(
    result: Continued, options: Options, cross_check: bool = True
) -> AbsoluteCurve:
    """The finished curve."""
    curve, others, tests = result.curve, variations(result), closure_tests(result, options)
    shifts = own_shifts(result, others)
    shifts["closure"] = curve.level * shifted(
        curve.expected_values / curve.level, closure_miss(tests)[1]
    )
    if cross_check:
        shifts |= _cross_check(curve, result.cut, known=not isinstance(options.spectrum, str))
    workings = ContinuationWorkings(**vars(curve.workings), model=result.model, variations=others)
    return replace(curve, workings=workings).with_systematics(shifts, tests)


def estimate(counts: Counts, threshold: float, options: Options) -> AbsoluteCurve:
    """Fit the events near the threshold, and add those that the fit expects below it."""
    cut = plain_cut(counts, threshold, options)
    return with_systematics(continue_curve(counts, cut, options), options)
