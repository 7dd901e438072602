"""Finish an efficiency on the real spectrum: its plateau, its systematic shifts and their checks.

The continuation and "auto" both end here.

A curve's level is the efficiency on its plateau. The probit of a share is the q for which the
Gaussian CDF Phi(q) equals it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._typing import Array, Mask
from ..curves.covariance import Covariance, CrossCovariance, rounded
from ..curves.curve import Curve, KnownTop, Plateau
from ..messages import Message, Text, option, python_only
from ..numerics import centres
from .check_table import CHECKS
from .closure import MIDPOINT, ClosureTest, closure_miss, on_rise, sensitivity
from .columns import Columns, Projection
from .noise import ModelNoise, bins_at_level
from .online_cut import first_fall
from .options import Options
from .outcome import Check, Outcome, judge, require_valid_bin
from .plateau import OMIT_PLATEAU

FAR_TAIL = 1e-4  # efficiencies are clipped this far from 0 and 1, which keeps their probits finite
# Closure tests are kept only for plots, so they are rounded as if with this error.
DRAWN_ERROR = 1.0
FIT_PRECISION = 2.0**-18  # of a stored covariance that fits invert, which magnifies its rounding
FEW_EVENTS = 10_000  # with fewer, even a Gaussian band has large systematic uncertainties

WITH_TOTAL = Text("with total=True", "with its total error")
VERIFY = "Quote it only " + WITH_TOTAL + ", and verify it against a calibration if you can"


@dataclass(frozen=True)
class RawCurve:
    """An estimator's efficiency with its statistical errors, before systematic uncertainties."""

    columns: Columns  # of the triggered events
    threshold: float
    level: float  # the efficiency on the plateau
    values: Array  # finite in every bin
    valid: Mask
    covariance: Covariance
    cross: CrossCovariance | None  # with the triggered events; None if it is independent of them
    flat_values: Array  # if the spectrum were flat inside each bin
    model_values: Array  # what the fitted model expects, without the noise of single bins
    model_covariance: Covariance
    model_trials: Array  # the effective events in each bin before the trigger

    @property
    def edges(self) -> Array:
        return self.columns.counts.y_edges

    @property
    def valid_values(self) -> Array:
        return np.where(self.valid, self.values, np.nan)

    @property
    def errors(self) -> Array:
        """The statistical errors; NaN in the bins that are not valid."""
        return np.where(self.valid, np.sqrt(np.maximum(self.covariance.variances(), 0)), np.nan)

    @property
    def one_event(self) -> Array:
        """The change of each bin's efficiency if one of its events failed in place of firing."""
        return self.level / np.maximum(self.model_trials, 1)

    @property
    def upper_half(self) -> Mask:
        """The valid bins above the 50% point."""
        return self.valid & (self.model_values > self.level / 2)

    def plateau_range(self, given: range = range(0)) -> tuple[float, float]:
        """The offline range of the ``given`` bins, or else of the model's plateau."""
        bins = given or bins_at_level(self.model_values * self.valid, self.level).tolist()
        if not bins:
            return np.nan, np.nan
        return float(self.edges[bins[0]]), float(self.edges[bins[-1] + 1])


def covariance_for_fits(
    covariance: Covariance,
    counting: Array,
    shares: Array,
    only_in_shape: bool = False,
    with_tails: bool = False,
) -> Covariance:
    """The covariance that fits of a smooth curve use, with the variances of ``counting`` added.

    The errors of a smooth curve tie its shape to its place. A formula that misses the shape a
    little would then be drawn far off the place (Peelle's puzzle), so that tie is cut. With
    ``only_in_shape``, the added noise leaves the errors of the place and the width as they are.
    Those two are measured on the rise, or ``with_tails`` in all bins.
    """
    diagonal = np.maximum(counting, covariance.diagonal)
    probits = special.ndtri(np.clip(shares, FAR_TAIL, 1 - FAR_TAIL))
    moves = np.array([sensitivity(shares), sensitivity(shares) * probits])  # a shift, a stretch
    used = (diagonal > 0) & (with_tails | (on_rise(shares) > 0))
    weighted = np.divide(moves, diagonal, out=np.zeros(moves.shape), where=used)
    from_counting = np.linalg.pinv(weighted @ moves.T)
    to_moves = from_counting @ weighted  # their least-squares fit to a change

    in_moves = covariance.factors @ to_moves.T
    of_moves = in_moves.T @ covariance.mixing @ in_moves
    of_shape = Covariance(diagonal, covariance.factors - in_moves @ moves, covariance.mixing)
    return of_shape.plus_factors(moves, of_moves - from_counting if only_in_shape else of_moves)


def _plateau(raw: RawCurve, tail: Array, options: Options) -> Plateau[float]:
    """The plateau.

    Its error comes from one failing event in all its bins, and from the unseen ``tail``.
    """
    low, high = raw.plateau_range(options.plateau_bins(raw.edges))
    inside = raw.upper_half
    if not np.isnan(low):
        inside = inside & (centres(raw.edges) > low)
    trials = 1 / raw.one_event[inside]
    error = np.hypot(trials @ tail[inside], 1) / trials.sum() if inside.any() else np.nan
    return Plateau(low, high, raw.level, float(error))


def _falls_from(raw: RawCurve, options: Options) -> float:
    """The offline value from which the curve falls because of a declared prescale; or infinity."""
    counts = raw.columns.counts
    kept = options.kept(counts.x_edges[counts.row_of(raw.threshold) - 1 :])
    fall = first_fall(np.where(raw.valid.cumsum() > 0, raw.model_values, 0))
    if first_fall(kept) == len(kept) or fall == len(raw.valid):
        return np.inf
    return float(raw.edges[fall])


def _noise(raw: RawCurve, values: Array, errors: Array) -> ModelNoise:
    """The noise that the fitted model predicts, rounded so that it is stored compactly."""
    one_event = raw.one_event
    scale = np.maximum(raw.model_covariance.variances(), 0) + one_event**2
    covariance = raw.model_covariance.compact(scale, FIT_PRECISION)
    diagonal = rounded(np.maximum(covariance.diagonal - one_event**2, 0), scale, FIT_PRECISION)

    cross = raw.cross
    if cross is not None:
        counts = raw.columns.counts
        triggered_variances = counts.sumw2[counts.row_of(raw.threshold) :, 1:-1].sum(axis=0)
        cross = cross.compact(errors, np.sqrt(triggered_variances))
    return ModelNoise(
        edges=raw.edges,
        level=raw.level,
        observed_values=values,
        flat_values=rounded(raw.flat_values, np.sqrt(scale)),
        model_values=rounded(raw.model_values, one_event),
        model_covariance=replace(covariance, diagonal=diagonal),
        model_trials=rounded(raw.model_trials, raw.model_trials),
        cross=cross,
    )


def _with_least_errors(raw: RawCurve) -> tuple[Covariance, Array]:
    """The covariance and the variances, with the least errors of equation 29 above the midpoint.

    The method fills the plateau by construction, which leaves it without a statistical error. So
    a bin gets that of one failing event, as counting would. A turn-on does not fall, so the events
    of all bins below it speak for a sparse one, and such bins share their error.
    """
    variances = np.where(raw.valid, np.maximum(raw.covariance.variances(), 0), 0)
    trials_up_to = np.cumsum(raw.upper_half / raw.one_event)
    from_all = np.abs(raw.level - raw.model_values) + 1 / np.maximum(trials_up_to, 1)
    least = raw.upper_half * np.minimum(raw.one_event, from_all)
    added = np.maximum(least**2 - variances, 0)
    shared = np.sqrt(added) * (from_all < raw.one_event)
    return raw.covariance.plus_independent(shared[None]), variances + added


def finished_curve(raw: RawCurve, shifts: dict[str, Array], options: Options) -> Curve:
    """The final curve: the ``raw`` one with its systematic ``shifts`` and its plateau."""
    require_valid_bin(raw.valid, is_auto=options.spectrum == "auto")
    covariance, variances = _with_least_errors(raw)
    errors = np.sqrt(variances)

    shifts = {source: np.nan_to_num(shift) * raw.valid for source, shift in shifts.items()}
    plateau = _plateau(raw, shifts.get("tail", np.zeros(variances.shape)), options)
    for source, shift in shifts.items():
        shifts[source] = np.where(raw.valid, rounded(shift, np.hypot(errors, shift)), np.nan)

    values = raw.valid_values
    return Curve(
        raw.edges,
        values,
        covariance.compact(variances),
        shifts,
        known_top=KnownTop(raw.level, plateau),
        falls_from=_falls_from(raw, options),
        noise=_noise(raw, values, errors),
        stated_variances=variances,
    )


def outcome(
    raw: RawCurve, curve: Curve, verdicts: list[Check | None], tests: tuple[ClosureTest, ...]
) -> Outcome:
    """Bundle the curve with its checks, and with the closure tests that ``plot_steps`` draws."""
    drawn = tuple(
        ClosureTest(
            test.threshold,
            estimated=rounded(test.estimated, DRAWN_ERROR),
            errors=rounded(test.errors, DRAWN_ERROR),
            counted=rounded(test.counted, DRAWN_ERROR),
            counted_errors=rounded(test.counted_errors, DRAWN_ERROR),
        )
        for test in tests
    )
    projection = Projection(raw.columns, raw.columns.widths)
    return Outcome(curve, raw.threshold, tuple(filter(None, verdicts)), projection, drawn)


# Checks


def _advice(raw: RawCurve) -> str:
    """What to do about a curve whose systematic uncertainty is large."""
    events = raw.columns.entries.sum()
    if events > FEW_EVENTS:
        return VERIFY
    too_few = f"The {events:.0f} events are too few to fix the band's shape: " + option("template")
    return too_few + " or " + option("pool") + " takes it from more. " + VERIFY


def check_closure(raw: RawCurve, tests: tuple[ClosureTest, ...]) -> Check:
    """The check "closure": the miss at the 50% point when the cut is raised.

    It is significant if the part that the estimator's errors do not explain is beyond the limit.
    """
    miss = closure_miss(tests)
    size = MIDPOINT * miss.whole
    if tests:
        cuts = " and ".join(f"{test.threshold:.4g}" for test in tests)
        cause = f"when the cut is raised to {cuts}, the method misses the counted efficiency by "
    else:
        cause = (
            "the events do not reach far enough above the threshold to test the method at a "
            "raised cut, so it is taken to miss by "
        )
    return judge(
        "closure",
        size,
        Message(cause + f"{size:.2f}, so the curve may be off by as much", _advice(raw), ". "),
        significant=MIDPOINT * miss.unexplained > CHECKS["closure"].limit,
    )


def check_systematic(raw: RawCurve, curve: Curve, reported: tuple[str, ...]) -> Check:
    """The check "systematic": the largest systematic uncertainty.

    It is quiet if the cause is a source that is ``reported`` by a check of its own.
    """
    sizes = {name: np.nanmax(np.abs(shift)) / curve.level for name, shift in curve.shifts.items()}
    largest = np.nanmax(curve.systematic_errors()) / curve.level
    source = max(sizes, key=lambda name: sizes[name])
    cause = (
        f"the curve has a systematic error of up to {largest:.2f}, mostly through the "
        f"source {source!r}"
    ) + python_only(" of eff.systematics")
    return judge(
        "systematic",
        largest,
        Message(cause, _advice(raw), ". "),
        significant=all(sizes.get(name, 0) <= CHECKS["systematic"].limit for name in reported),
    )


def check_given_plateau(raw: RawCurve, plateau: Plateau[float]) -> Check | None:
    """The check "range" for a plateau range that the user gives.

    The curve does not depend on that range, but reports it as its plateau.
    """
    start, _ = raw.plateau_range()
    if not plateau.low < start:
        return None
    y = centres(raw.edges)
    inside = raw.valid & (y > plateau.low) & (y < plateau.high)
    missing = 1 - raw.model_values[inside].mean() / raw.level if inside.any() else 1.0
    cause = (
        f"the plateau range {plateau.low:.6g} to {plateau.high:.6g} lies on the rise and misses "
        f"{missing:.1%}. The curve is right, and its plateau starts at {start:.4g}"
    )
    return judge(
        "range", missing, Message(cause, "Choose a range from there up, or " + OMIT_PLATEAU, ". ")
    )
