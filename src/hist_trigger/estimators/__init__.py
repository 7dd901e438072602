"""Counts in, a curve out. docs/method.md has the equations that these modules cite.

``paper``, ``truncation``, ``continuation`` and ``counting`` are the methods, and ``auto`` weighs
the second and the third. ``template_fit`` fits a shape that comes from other events. ``trigger``
looks at the online spectrum before any of them runs, and ``check_table`` lists all checks. The
other modules hold what several methods share.
"""

from dataclasses import replace

from ..binning import Counts
from ..warnings import NotApplicableError
from . import auto, continuation, paper
from .options import Options
from .outcome import Outcome, refused
from .trigger import find_trigger


def _estimate(counts: Counts, threshold: float, options: Options) -> Outcome:
    """Run the estimator that the option ``spectrum`` selects."""
    if options.spectrum is None:
        return paper.estimate(counts, threshold, options)
    if options.spectrum == "auto":
        return auto.estimate(counts, threshold, options)
    return continuation.estimate(counts, threshold, options)


def measure(counts: Counts, threshold: float, options: Options) -> Outcome:
    """The curve of one slice of triggered events, or the reason why there is none."""
    try:
        trigger = find_trigger(counts, threshold, options)
    except NotApplicableError as error:
        return refused(counts, threshold, error)
    try:
        outcome = _estimate(counts, trigger.threshold, trigger.options)
    except NotApplicableError as error:
        return refused(counts, threshold, error, trigger.with_checks(counts, ()))
    checks = trigger.with_checks(counts, outcome.checks)
    return trigger.added_to(replace(outcome, checks=checks))
