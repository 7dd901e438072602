"""The efficiency from passed and total counts, with or without weights."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .._typing import Array, Mask, Span
from ..curves.bin_spectrum import LogSpectrum, log_spectrum
from ..curves.covariance import Covariance, CrossCovariance
from ..curves.curve import Curve, Noise, Shown, without_zeros
from ..curves.fit_data import BinomialData, EventsInBin
from ..messages import Message
from ..numerics import ONE_SIGMA, TINY, bin_widths, centres, group_bounds, group_sums, on_all_bins
from ..significance import EVIDENCE, SIGNIFICANT
from .closure import chi2_in_sigmas

METHODS = ("clopper-pearson", "wilson", "jeffreys")
PRIOR_EVENTS = 3  # average events that are added as a prior to each outcome's typical weight
# In sigma: a smaller total has cancelled, as positive weights give at least 1 sigma.
CANCELLED = 0.5
SHOWN_EVENTS = 12  # the least trials in a calibration point that is drawn behind a combination

# A selection that starts inside a bin
LEAST_BINS = 5  # a curve with fewer bins cannot spare its first one in a fit
LEAST_DEFICIT = 0.1  # a first bin whose ln(events) falls short by less is taken as whole

# A subtracted background
ROUNDING = 1e-4  # the relative precision of sums in single precision; smaller shares count as empty
# Weights have cancelled if failing over passing weights grow by this factor along the rise.
HEAVIER = 1.5
ODD_WEIGHT = 5  # weights have cancelled if an outcome's typical weight is this factor too large
# A floor on the signal's share of the squared weights; below, noise is Gaussian.
LEAST_SIGNAL = 0.01


@dataclass(frozen=True)
class PassedAndTotal:
    """Sums of weights and of squared weights, of the passing events and of all, in any shape."""

    passed: Array
    passed_sumw2: Array
    total: Array
    total_sumw2: Array

    def __getitem__(self, bins: Any) -> "PassedAndTotal":
        return PassedAndTotal(
            self.passed[bins], self.passed_sumw2[bins], self.total[bins], self.total_sumw2[bins]
        )

    @property
    def sums(self) -> tuple[Array, Array, Array, Array]:
        return self.passed, self.passed_sumw2, self.total, self.total_sumw2

    @property
    def rows(self) -> Array:
        """A copy of the four sums, in a first dimension."""
        return np.array(self.sums)

    @cached_property
    def unweighted(self) -> bool:
        differ = (self.total != self.total_sumw2) | (self.passed != self.passed_sumw2)
        return not np.count_nonzero(differ)

    @cached_property
    def valid(self) -> Mask:
        is_count = self.total == self.total_sumw2  # which may be an expected fraction of an event
        is_left = is_count | (self.total > CANCELLED * np.sqrt(self.total_sumw2))
        return np.asarray(is_left & (self.total_sumw2 > 0))

    @cached_property
    def _valid_total(self) -> Array:
        return np.where(self.valid, self.total, np.nan)

    @cached_property
    def values(self) -> Array:
        return self.passed / self._valid_total

    @property
    def failed_sumw2(self) -> Array:
        return np.maximum(self.total_sumw2 - self.passed_sumw2, 0)

    @cached_property
    def variances(self) -> Array:
        """The variance of the efficiency, for any weights: equation 30."""
        p = self.values
        return (self.passed_sumw2 * (1 - p) ** 2 + self.failed_sumw2 * p**2) / self._valid_total**2

    def nonzero_variances(self) -> Array:
        """The variances, with the squared length of the 68% interval where they are zero."""
        variances = self.variances.copy()
        zero = variances == 0
        if self.unweighted:  # the length of Clopper and Pearson's interval at 0 or 1
            variances[zero] = np.expm1(math.log((1 - ONE_SIGMA) / 2) / self.total[zero]) ** 2
        elif np.count_nonzero(zero):
            variances[zero] = without_zeros(variances[zero], self[zero].interval(ONE_SIGMA, None))
        return variances

    @property
    def effective_events(self) -> Array:
        """The number of unweighted events that would measure the efficiency as well: equation 31.

        If weights do not depend on the outcome this is (sum w)^2 / sum w^2, as in Dembinski and
        Schmelling, arXiv:2110.00294. If they do, as with prescales, each outcome has its own
        typical weight. That of a rare outcome is drawn towards the average, so that it is
        defined at efficiencies of 0 and 1.
        """
        total = self._valid_total
        if self.unweighted:
            return total
        p = np.clip(self.values, 0, 1)
        typical = self.total_sumw2 / total
        prior = PRIOR_EVENTS * typical
        passing_weight = (self.passed_sumw2 + prior * typical) / (p * total + prior)
        failing_weight = (self.failed_sumw2 + prior * typical) / ((1 - p) * total + prior)
        return np.asarray(total / (passing_weight * (1 - p) + failing_weight * p))

    def interval(self, level: float, method: str | None) -> Array:
        """Binomial bounds for the effective number of events."""
        name = str(method or METHODS[0]).lower().replace("_", "-").replace(" ", "-")
        if name not in METHODS:
            cause = f"method={method!r} is unknown"
            raise ValueError(Message(cause, f"use one of {', '.join(METHODS)}"))
        tail = (1 - level) / 2
        p = self.values.clip(0, 1)
        n = self.effective_events
        passed = p * n
        failed = (1 - p) * n
        if name == "wilson":
            z = -special.ndtri(tail)
            half = z * np.sqrt(passed * (1 - p) + z * z / 4)
            low = (passed + z * z / 2 - half) / (n + z * z)
            high = (passed + z * z / 2 + half) / (n + z * z)
        elif name == "jeffreys":
            low = special.betaincinv(passed + 0.5, failed + 0.5, tail)
            high = special.betainccinv(passed + 0.5, failed + 0.5, tail)
        else:
            low = special.betaincinv(passed, failed + 1, tail)
            high = special.betainccinv(passed + 1, failed, tail)
        low = np.where(p == 0, 0, low)
        high = np.where(p == 1, 1, high)
        if self.unweighted:
            return np.array([low, high])

        # Negative weights can leave a value beyond 0 or 1. Its bounds then end at the value, and
        # reach back by at least its Gaussian error.
        values = self.values
        reach = -special.ndtri(tail) * np.sqrt(self.variances)
        low = np.where(values > 1, np.clip(values - reach, 0, low), np.minimum(low, values))
        high = np.where(values < 0, np.clip(values + reach, high, 1), np.maximum(high, values))
        return np.array([low, high])


def _neighbours(values: Array) -> Array:
    """The mean of the bins on either side, which does not follow a bin's own fluctuation."""
    padded = np.concatenate([values[1:2], values, values[-2:-1]])
    return (padded[:-2] + padded[2:]) / 2 if len(values) > 1 else values


# A subtracted background


def _weights_by_outcome(counts: PassedAndTotal) -> Array:
    """Two sums of effective events, in the ratio of the typical failing to the passing weight."""
    p = np.clip(counts.values, 0, 1)
    passing_share = counts.passed_sumw2 / counts.total_sumw2
    entries = counts.total**2 / counts.total_sumw2
    return np.array([(1 - passing_share) * p, passing_share * (1 - p)]) @ entries


def _rare_outcome_is_heavier(counts: PassedAndTotal) -> bool:
    """Whether failing events weigh more against passing ones where the efficiency is high.

    A subtracted background leaves its squared weights in each outcome, however rare that is. A
    prescale on one outcome gives the same ratio of weights at every efficiency.
    """
    is_high = counts.values > (counts.values.min() + counts.values.max()) / 2
    high, low = (_weights_by_outcome(counts[bins]) + TINY for bins in (is_high, ~is_high))
    change = np.log(high[0] / high[1]) - np.log(low[0] / low[1])  # of failing over passing weight
    error = np.sqrt(1 / high.min() + 1 / low.min())
    return bool(change > max(np.log(HEAVIER), SIGNIFICANT * error))


def _weights_cancel(counts: PassedAndTotal) -> bool:
    """Whether the valid bins show that some weights are negative."""
    if counts.unweighted:
        return False
    counts = counts[counts.valid]
    sums = np.array([counts.passed, counts.total - counts.passed])  # one row for each outcome
    squares = np.array([counts.passed_sumw2, counts.failed_sumw2])
    filled = squares > ROUNDING * squares.sum(axis=0)
    # Positive weights have squares that add up to no more than the square of their sum.
    if (filled & (squares > 2 * np.maximum(sums, 0) ** 2)).any():
        return True
    if not filled.any(axis=1).all():
        return False
    typical = np.where(filled, squares / np.maximum(sums, TINY), np.nan)
    of_other_outcome = typical[::-1]
    usual = np.fmax(np.nanmedian(typical, axis=1, keepdims=True), of_other_outcome)
    return bool((typical > ODD_WEIGHT * usual).any()) or _rare_outcome_is_heavier(counts)


def _held_near(guess: Array, observed: Array, errors: Array) -> Array:
    """The ``guess``, limited to 3 sigma around what is ``observed``."""
    return np.clip(guess, observed - EVIDENCE * errors, observed + EVIDENCE * errors)


class Subtraction:
    """The noise where weights cancel, as after a background subtraction: equation 32.

    A bin has the total N, the sum of squared weights S, and the share s of S that passes. Without
    cancellation s is the efficiency p, and the noise is binomial. A background keeps s away from
    0 and 1, so the noise remains where p reaches them, and the values scatter beyond. We write
    s = g (p + a) and 1 - s = g (1 - p + c). Here g is the signal's share of S, and the pedestals
    a and c are the background in units of the signal.

    Everything that weighs a bin is taken from its neighbours: weights that follow a bin's own
    fluctuation would bias a fit.
    """

    def __init__(self, counts: PassedAndTotal) -> None:
        valid = counts.valid
        counts = counts[valid]
        total = counts.total
        squares = counts.total_sumw2
        expected_total = squares * np.exp(_neighbours(np.log(total / squares)))
        trials = total * _held_near(expected_total, total, np.sqrt(squares)) / squares

        nearby = _neighbours(counts.values * trials) / _neighbours(trials)
        errors = np.sqrt(counts.variances + trials**-2)
        p = np.clip(_held_near(nearby, counts.values, errors), 0, 1)

        # g is the slope of s against the efficiency.
        passing_share = counts.passed_sumw2 / squares
        levers = trials * (p - np.average(p, weights=trials))
        slope = levers @ passing_share / max(float(levers @ np.clip(counts.values, 0, 1)), TINY)
        g = float(np.clip(slope, LEAST_SIGNAL, 1))
        s = np.clip(_neighbours(passing_share) + g * (p - np.clip(nearby, 0, 1)), 0, 1)

        self.signal_share = g
        self.trials = on_all_bins(trials, valid)  # N^2 / S
        self.efficiency = on_all_bins(p, valid)
        self.passing_pedestal = on_all_bins(np.maximum(s / g - p, 0), valid)  # a
        self.failing_pedestal = on_all_bins(np.maximum((1 - s) / g - (1 - p), 0), valid)  # c

    def variances(self, p: Array) -> Array:
        """The variances of the efficiency, if its true values are ``p``."""
        passing = (p + self.passing_pedestal) * (1 - p) ** 2
        failing = (1 - p + self.failing_pedestal) * p**2
        return np.asarray(self.signal_share * (passing + failing) / self.trials)

    def binomial_trials(self) -> Array:
        """The trials n for which (p + a)(1 - p + c) / n is each bin's variance near its true p."""
        p = self.efficiency
        passing = (1 - p) ** 2 / (1 - p + self.failing_pedestal + TINY)
        failing = p**2 / (p + self.passing_pedestal + TINY)
        return np.asarray(self.trials / self.signal_share / (passing + failing))


# The spectrum inside the bins


_LogSpectrum = LogSpectrum  # its name in pickles of 0.3.0


def whole_bins(edges: Array, counts: PassedAndTotal) -> Mask:
    """The valid bins along the last axis, less the first if an offline cut falls inside it.

    Such a bin has far fewer events than the exponential through the next two bins predicts. Where
    they lie in it is unknown, so it would bias a fit, unless none of them passes.
    """
    valid = counts.valid
    if valid.shape[-1] < LEAST_BINS:
        return valid
    first_three = np.argsort(~valid, axis=-1, kind="stable")[..., :3]
    passed, _, total, squares = (np.take_along_axis(a, first_three, -1) for a in counts.sums)
    y = centres(edges)[first_three]
    # The factors that take the first logarithm less the straight line through the other two:
    # 1, -(y2 - y0) / (y2 - y1) and (y1 - y0) / (y2 - y1).
    gaps = np.roll(y, -1, axis=-1) - np.roll(y, -2, axis=-1)
    factors = gaps / gaps[..., :1]
    with np.errstate(divide="ignore", invalid="ignore"):
        deficit = -np.sum(factors * np.log(total / bin_widths(edges)[first_three]), axis=-1)
        error = np.sqrt(np.sum(factors**2 * squares / total**2, axis=-1))
    is_cut = (deficit > np.maximum(EVIDENCE * error, LEAST_DEFICIT)) & (passed[..., 0] > 0)
    is_cut &= valid.sum(axis=-1) >= LEAST_BINS
    is_cut &= first_three[..., 1] == first_three[..., 0] + 1  # the steps of a scan lie apart
    return np.asarray(valid & ~(is_cut[..., None] & (valid.cumsum(axis=-1) == 1)))


def has_flat_spectrum(edges: Array, counts: PassedAndTotal, valid: Mask) -> Mask:
    """Whether the totals of the ``valid`` bins, along the last axis, go with their widths."""
    total = counts.total * valid
    widths = bin_widths(edges) * valid
    events = total.sum(axis=-1, keepdims=True)
    if_flat = widths * (events / (widths.sum(axis=-1, keepdims=True) + TINY))
    squares = ((total - if_flat) ** 2 / (if_flat + ~valid)).sum(axis=-1)
    entries_per_weight = events[..., 0] / ((counts.total_sumw2 * valid).sum(axis=-1) + TINY)
    chi2 = squares * entries_per_weight
    ndof = valid.sum(axis=-1) - 1
    return np.asarray((ndof < 1) | (chi2_in_sigmas(chi2, ndof) < SIGNIFICANT))


# The curve


def _effective_trials(counts: PassedAndTotal) -> Array:
    """Effective trials that do not follow a bin's own outcome, which would bias a fit.

    So the ratio of the typical weights of failing and passing events is pooled over the bins.
    """
    valid = counts.valid
    if counts.unweighted:
        return np.where(valid, counts.total, np.nan)
    counts = counts[valid]
    p = np.clip(counts.values, 0, 1)
    entries = counts.total**2 / counts.total_sumw2
    weight_ratio = np.divide(*_weights_by_outcome(counts) + PRIOR_EVENTS)
    nearby = _neighbours(p)
    trials = entries * (p + weight_ratio * (1 - p)) / (1 - nearby + weight_ratio * nearby)
    return on_all_bins(trials, valid)


def binomial_trials(counts: PassedAndTotal) -> Array:
    """The effective trials of one curve; zero in an invalid bin, and in all if weights cancel."""
    if _weights_cancel(counts):
        return np.zeros(len(counts.total))
    return np.where(counts.valid, _effective_trials(counts), 0)


@dataclass(frozen=True, eq=False)
class BinomialNoise(Noise):
    """The noise of a counted efficiency. It holds for these bins only: a rebin adds the counts."""

    counts: PassedAndTotal

    @cached_property
    def _subtraction(self) -> Subtraction | None:
        return Subtraction(self.counts) if _weights_cancel(self.counts) else None

    def _whole_bins(self, curve: Curve) -> Mask:
        return curve.valid if curve.discrete else whole_bins(curve.edges, self.counts)

    def trials(self, curve: Curve) -> Array:
        if self._subtraction:
            return self._subtraction.trials
        return _effective_trials(self.counts)

    def interval(self, curve: Curve, level: float, method: str | None) -> Array:
        return self.counts.interval(level, method)

    def own_variances(self, curve: Curve, truth: Array) -> Array:
        if self._subtraction:
            return self._subtraction.variances(truth)
        return truth * (1 - truth) / curve.trials

    def expected_covariance(self, curve: Curve, truth: Array) -> Array:
        return np.diag(self.own_variances(curve, truth))

    def fit_data(self, curve: Curve, span: Span | None) -> BinomialData:
        """The efficiencies and effective trials within ``span``, for a binomial likelihood."""
        selected = curve.select(span)
        whole = selected & self._whole_bins(curve)
        return self.data_in(curve, whole if whole.any() else selected)

    def data_in(self, curve: Curve, used: Mask) -> BinomialData:
        """The binomial data of the ``used`` bins."""
        trials = curve.trials
        pedestals = np.zeros((2, len(used)))
        if self._subtraction:
            trials = self._subtraction.binomial_trials()
            pedestals[0] = self._subtraction.passing_pedestal
            pedestals[1] = self._subtraction.failing_pedestal
        values = np.minimum(np.maximum(curve.values, -pedestals[0]), 1 + pedestals[1])
        return BinomialData(
            curve.value_edges,
            used,
            values[used],
            trials[used],
            pedestals[:, used],
            inside=curve.inside,
        )

    def inside(self, curve: Curve) -> EventsInBin:
        """How the events are spread inside the bins, which a model's bin averages must follow."""
        whole = self._whole_bins(curve)
        if curve.discrete or has_flat_spectrum(curve.edges, self.counts, whole):
            return EventsInBin(curve.discrete)
        return EventsInBin(log_spectrum=log_spectrum(curve.edges, self.counts.total, whole))

    def shown(self, curve: Curve, name: str) -> Shown:
        """The points to draw. Sparse bins are merged, or their bars would hide the result."""
        first, last = np.flatnonzero(curve.valid)[[0, -1]]
        groups = first + group_bounds(np.nan_to_num(curve.trials[first:]), SHOWN_EVENTS)
        bounds = np.union1d(groups, [last + 1])
        merged = PassedAndTotal(*group_sums(self.counts.rows, bounds))
        return Shown(
            name, curve.value_edges[bounds], merged.values, merged.interval(ONE_SIGMA, None)
        )

    def with_events(self) -> CrossCovariance:
        counts = self.counts
        cross = counts.passed_sumw2 * (1 - counts.values) / np.where(counts.valid, counts.total, 1)
        return CrossCovariance.independent(np.nan_to_num(cross))


def counted_curve(
    edges: Array, counts: PassedAndTotal, discrete: bool, shifts: dict[str, Array], origin: str
) -> Curve:
    """The efficiency along one axis. Its bins are independent."""
    covariance = Covariance.independent(np.where(counts.valid, counts.variances, 0))
    return Curve(
        edges,
        counts.values,
        covariance,
        shifts,
        discrete=discrete,
        noise=BinomialNoise(counts),
        stated_variances=counts.variances,
        origin=origin,
    )
