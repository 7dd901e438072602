"""``spectrum="auto"``: the truncated fit and the continuation, each weighted by how well it does.

Both rest on the same events, so the covariance between them is carried too.

The truncated fit models the online value at each offline value. The continuation extrapolates the
online spectrum and the response below the threshold. A closure test raises the cut, and compares an
estimator with counting. The probit of a share is the q for which the Gaussian CDF Phi(q) equals it.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array
from ..binning import Counts
from ..curves.covariance import Covariance
from ..messages import Message
from ..significance import SIGNIFICANT
from ..warnings import NotApplicableError
from . import checks, continuation, real_spectrum, truncation
from .band import bin_width_at
from .check_table import CHECKS
from .closure import (
    MISFIT_MODES,
    ClosureTest,
    chi2_in_sigmas,
    closure_miss,
    closure_tests,
    on_rise,
    raised_cuts,
    shift_by,
    squared_size,
)
from .columns import normalize_columns
from .continuation import Continued
from .online_cut import PlainCut, plain_cut
from .options import Options
from .outcome import Check, Outcome, judge
from .real_spectrum import RawCurve
from .truncation import Truncation
from .truncation.model import LEAST_EFFICIENCY

LEAST_WEIGHT = 0.02  # a continuation with less weight is left out, which saves its closure test
MOST_WEIGHT = 0.9  # if the continuation has more weight, a poor truncated fit gives no warning
MODES = 8  # the eigenmodes kept of the truncated fit's covariance; more add under a thousandth


def estimate(counts: Counts, threshold: float, options: Options) -> Outcome:
    """The efficiency that counting would give, with no form of the spectrum to choose."""
    _, outcome = estimate_with_raw_curve(counts, threshold, options)
    return outcome


def estimate_with_raw_curve(
    counts: Counts, threshold: float, options: Options
) -> tuple[RawCurve, Outcome]:
    """The outcome of "auto", and its curve before the systematic uncertainties."""
    cut = plain_cut(counts, threshold, options)
    try:
        truncated = truncation.estimate(cut)
    except NotApplicableError as refusal:
        try:
            continued = continuation.continue_curve(counts, cut, options)
        except NotApplicableError:
            raise refusal from None
        return continued.raw, continuation.finish(continued, options, {})

    first, cuts = _assess_truncation(truncated, cut, options)
    weighted = _weighted_continuation(counts, cut, options, truncated, first, cuts)
    raw = _average(counts, cut, truncated, weighted)
    shifts = _shifts(first, weighted, raw) | truncated.unseen_shifts()
    curve = real_spectrum.finished_curve(raw, shifts, options)
    tests = _averaged_tests(first, weighted)

    model = truncated.fit.model
    offline_width = bin_width_at(raw.edges, model.v.origin) / model.v.resolution
    verdicts = [
        checks.swapped_axes(cut.columns, threshold),
        checks.unresolved_response(cut.columns, model.u.resolution, float(offline_width)),
        real_spectrum.check_closure(raw, tests),
        real_spectrum.check_systematic(raw, curve, reported=("closure",)),
        _check_online_fit(truncated, weighted.weight if weighted else 0),
        real_spectrum.check_given_plateau(raw, curve.plateau),
    ]
    return raw, real_spectrum.outcome(raw, curve, verdicts, tests)


# How much each estimator counts


@dataclass(frozen=True)
class Assessment:
    """One estimator's values, statistical errors, systematic shifts and closure tests."""

    values: Array
    errors: Array
    shifts: dict[str, Array]
    tests: tuple[ClosureTest, ...] = ()
    miss: float = 0.0  # in probits: the closure tests' miss beyond the estimator's errors

    def tested(self, tests: tuple[ClosureTest, ...]) -> "Assessment":
        """This assessment with the results of closure ``tests``."""
        return replace(self, tests=tests, miss=closure_miss(tests).unexplained)


@dataclass(frozen=True)
class WeightedContinuation:
    """The continuation's estimate, and its inverse-variance weight in the average."""

    continued: Continued
    assessment: Assessment
    weight: float


def weight_of_second(first: Assessment, second: Assessment, level: float) -> float:
    """The inverse-variance weight of the ``second`` estimator: equation 27.

    Each variance is summed up over the rise, in probits. If the two differ by more than their
    variances allow, the rest is shared out by their systematic variances.
    """

    def size(change: Array) -> float:
        return squared_size(change / level, first.values / level)

    def systematic_variance(assessment: Assessment) -> float:
        return assessment.miss**2 + sum(size(shift) for shift in assessment.shifts.values())

    systematic = np.array([systematic_variance(first), systematic_variance(second)])
    variances = systematic + np.array([size(first.errors), size(second.errors)])
    unexplained = max(size(second.values - first.values) - variances.sum(), 0)
    variances += unexplained * systematic / systematic.sum()
    return float(np.nan_to_num(variances[0] / variances.sum()))


def _assess_truncation(
    truncated: Truncation, cut: PlainCut, options: Options
) -> tuple[Assessment, list[float]]:
    """The truncated fit after its closure tests, and the raised cuts at which they were tried."""
    hard_cut = replace(options, online_efficiency=1.0)

    def estimate_at(threshold: float) -> tuple[Array, Array]:
        raised = truncation.estimate(plain_cut(cut.counts, threshold, hard_cut))
        return np.where(raised.valid, raised.values, np.nan), raised.total_errors()

    plain_values = np.where(truncated.valid, truncated.plain_values, np.nan)
    cuts = raised_cuts(cut.columns, plain_values)
    errors = truncated.errors(truncated.statistical_covariance)
    assessment = Assessment(truncated.values, errors, truncated.shifts())
    return assessment.tested(closure_tests(cut.columns, plain_values, cuts, estimate_at)), cuts


def _assess_continuation(continued: Continued, shares: Array) -> Assessment:
    """The continuation's assessment before its closure tests.

    It is refused unless it is valid on the whole rise of the efficiencies ``shares``.
    """
    errors = continued.raw.errors
    rising = (on_rise(shares) > 0) & (continued.events.seen > 0)
    if not (rising.any() and np.isfinite(errors[rising]).all()):
        raise NotApplicableError("the continuation does not reach the foot of the turn-on")
    shifts = continuation.known_shifts(continued, continuation.other_spectra(continued))
    from_misfit = np.nan_to_num(errors * np.sqrt(continued.misfit() / MISFIT_MODES))
    shifts["response"] = np.hypot(shifts["response"], from_misfit)
    return Assessment(continued.raw.valid_values, errors, shifts)


# Where the continuation does not apply it may overflow, which only loses it its weight.
@np.errstate(all="ignore")
def _weighted_continuation(
    counts: Counts,
    cut: PlainCut,
    options: Options,
    truncated: Truncation,
    first: Assessment,
    cuts: list[float],
) -> WeightedContinuation | None:
    """Run the continuation, test it at the truncated fit's raised ``cuts``, and weigh it.

    The result is None if it does not apply, or if its weight is negligible.
    """
    try:
        continued = continuation.continue_curve(counts, cut, options)
        assessment = _assess_continuation(continued, truncated.values / cut.level)
    except (NotApplicableError, np.linalg.LinAlgError):
        return None
    if weight_of_second(first, assessment, cut.level) < LEAST_WEIGHT:
        return None
    if truncated.relative_misfit() > CHECKS["online fit"].limit:
        # A raised cut would hide that step from the spectrum's fit, as the real one does not.
        options = replace(options, spectrum=continued.observed_spectrum())
    assessment = assessment.tested(continuation.raised_cut_tests(continued, options, cuts))
    weight = weight_of_second(first, assessment, cut.level)
    return WeightedContinuation(continued, assessment, weight) if weight > 0 else None


def both_estimators(
    counts: Counts, threshold: float, options: Options
) -> tuple[Truncation, WeightedContinuation | None]:
    """The truncated fit, and the continuation with its weight if it has any."""
    cut = plain_cut(counts, threshold, options)
    truncated = truncation.estimate(cut)
    first, cuts = _assess_truncation(truncated, cut, options)
    return truncated, _weighted_continuation(counts, cut, options, truncated, first, cuts)


# Their average


def _statistical_covariance(
    truncated: Truncation, weighted: WeightedContinuation | None, weights: Array, cut: PlainCut
) -> Covariance:
    """The covariance of the average of equation 28, with these ``weights`` of the continuation."""
    modes = truncated.modes(truncated.statistical_covariance, MODES)
    changes = modes.changes * (1 - weights)
    if weighted is None:
        return Covariance.of_changes(changes)

    other = weighted.continued.raw
    covariance = other.covariance.scaled(weights)
    # The weight rests on variances that are each known to about their own size.
    difference = np.where(other.valid, other.model_values - truncated.values, 0)
    covariance = covariance.plus_independent((weights * (1 - weights) * difference)[None])

    # Cov(mode, continued values) is their response to counts that move by Cov(mode, counts).
    cross = []
    for driver in modes.drivers:
        with_counts = truncated.by_counts(driver, cut.counts.sumw.shape) * cut.counts.sumw2
        cross.append(weights * weighted.continued.response_to(with_counts))
    return covariance.plus_fitted(changes, np.array(cross), np.eye(len(changes)))


def _average(
    counts: Counts, cut: PlainCut, truncated: Truncation, weighted: WeightedContinuation | None
) -> RawCurve:
    """The weighted average of both estimators, in the bins where both are valid: equation 28."""
    values = truncated.values
    model_values = truncated.values
    flat_values = truncated.flat_values
    weights = np.zeros(len(values))
    cross = None  # the truncated fit is conditional on the events in each offline bin
    if weighted:
        other = weighted.continued.raw
        weights = np.where(other.valid, weighted.weight, 0.0)

        def mixed(first: Array, second: Array) -> Array:
            return np.where(other.valid, first + weights * (second - first), first)

        values = mixed(values, other.values)
        model_values = mixed(model_values, other.model_values)
        flat_values = mixed(flat_values, other.flat_values)
        cross = other.cross.scaled(weights) if other.cross else None

    covariance = _statistical_covariance(truncated, weighted, weights, cut)
    entries = np.maximum(truncated.sample.entries, 1)
    trials = entries / np.maximum(truncated.plain_values, LEAST_EFFICIENCY)
    # A smooth curve has no noise of its own. Fits get what counting would give its bins.
    shares = np.clip(model_values / cut.level, 0, 1)
    counting = cut.level**2 * shares * (1 - shares) / trials
    return RawCurve(
        columns=normalize_columns(counts, cut.threshold),
        threshold=cut.threshold,
        level=cut.level,
        values=values,
        valid=truncated.valid,
        covariance=covariance,
        cross=cross,
        flat_values=flat_values,
        model_values=model_values,
        model_covariance=real_spectrum.covariance_for_fits(covariance, counting, shares),
        model_trials=trials,
    )


def _shifts(
    first: Assessment, weighted: WeightedContinuation | None, raw: RawCurve
) -> dict[str, Array]:
    """The systematic shifts of the average.

    They are each estimator's sources by its weight, the difference between the two, and the miss in
    the closure tests.
    """
    shifts = dict(first.shifts)
    miss = first.miss
    if weighted:
        weight = weighted.weight
        shifts = {source: (1 - weight) * shift for source, shift in shifts.items()}
        # A source that both estimators have is independent in each.
        for source, shift in weighted.assessment.shifts.items():
            shifts[source] = np.copysign(np.hypot(shifts.get(source, 0), weight * shift), shift)
        other = weighted.continued.raw
        difference = (other.model_values - first.values) * other.valid
        shifts["estimator"] = min(weight, 1 - weight) * difference
        miss = np.hypot((1 - weight) * first.miss, weight * weighted.assessment.miss)
    shifts["closure"] = shift_by(raw.model_values, raw.level, miss)
    return shifts


def _averaged_tests(
    first: Assessment, weighted: WeightedContinuation | None
) -> tuple[ClosureTest, ...]:
    """The closure tests of the average; at a cut where one estimator failed, the other's."""
    if weighted is None:
        return first.tests
    weight = weighted.weight

    def mixed(of_first: Array, of_second: Array) -> Array:
        return np.asarray(of_first + weight * np.nan_to_num(of_second - of_first))

    others = {test.threshold: test for test in weighted.assessment.tests}
    tests = []
    for test in first.tests:
        other = others.get(test.threshold, test)
        averaged = ClosureTest(
            test.threshold,
            estimated=mixed(test.estimated, other.estimated),
            errors=mixed(test.errors, other.errors),
            counted=mixed(test.counted, other.counted),
            counted_errors=mixed(test.counted_errors, other.counted_errors),
        )
        tests.append(averaged)
    return tuple(tests) or weighted.assessment.tests


def _check_online_fit(truncated: Truncation, continuation_weight: float) -> Check:
    """The check "online fit": the truncated fit's misfit, if the curve rests on that fit."""
    fit = truncated.fit
    misfit = truncated.relative_misfit()
    # The misfit is the chi-square's excess beyond 2 sigma.
    sigmas = chi2_in_sigmas(fit.misfit + fit.ndof + 2 * np.sqrt(2 * fit.ndof), fit.ndof)
    cause = (
        "the online values do not follow one smooth distribution at each offline value: the fit "
        f"misses them by {misfit:.0%}, as with a second population or a prescale that was not "
        "undone"
    )
    remedy = "Separate the populations, or undo the prescale. Otherwise the curve is unreliable. "
    return judge(
        "online fit",
        misfit,
        Message(cause, remedy + real_spectrum.VERIFY, ". "),
        significant=continuation_weight < MOST_WEIGHT and sigmas > SIGNIFICANT,
    )
