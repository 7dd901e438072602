"""The efficiency from passed and total counts, with or without weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..._typing import Array, Mask, Span
from ...curves.curve import Curve, Plateau
from ...curves.fit_data import BinomialData
from ...curves.rise import crossing, highest
from ...numerics import TINY

METHODS = ("clopper-pearson", "wilson", "jeffreys")
PRIOR_EVENTS = 3  # the typical weight of passing or failing events starts from so many average ones
CANCELLED = 1e-9  # weights that cancel leave rounding noise below this share of their error
# An exponential approach through these two shares of the top is within 0.1% of it after so many
# more times their distance.
APPROACH, BEYOND = (0.84, 0.95), 3.4


@dataclass(frozen=True)
class PassedAndTotal:
    """Sums of weights and of squared weights, of the passing events and of all."""

    passed: Array
    passed_sumw2: Array
    total: Array
    total_sumw2: Array

    @cached_property
    def valid(self) -> Mask:
        return (self.total > CANCELLED * np.sqrt(self.total_sumw2)) & (self.total_sumw2 > 0)

    @cached_property
    def _total(self) -> Array:
        return np.where(self.valid, self.total, np.nan)

    @cached_property
    def values(self) -> Array:
        return self.passed / self._total

    @property
    def _failed_sumw2(self) -> Array:
        return np.maximum(self.total_sumw2 - self.passed_sumw2, 0)

    @cached_property
    def variances(self) -> Array:
        p = self.values
        return (self.passed_sumw2 * (1 - p) ** 2 + self._failed_sumw2 * p**2) / self._total**2

    @property
    def _events(self) -> Array:
        """The number of unweighted events that would measure the efficiency as well.

        If weights do not depend on the outcome this is (sum w)^2 / sum w^2, as in Dembinski and
        Schmelling, arXiv:2110.00294. If they do, as with prescales, each outcome has its own
        typical weight. That of a rare outcome is drawn towards the average, so that it is
        defined at efficiencies of 0 and 1.
        """
        p = np.clip(self.values, 0, 1)
        typical = self.total_sumw2 / self._total
        prior = PRIOR_EVENTS * typical
        passing = (self.passed_sumw2 + prior * typical) / (p * self._total + prior)
        failing = (self._failed_sumw2 + prior * typical) / ((1 - p) * self._total + prior)
        return np.asarray(self._total / (passing * (1 - p) + failing * p))

    def interval(self, level: float, method: str | None) -> Array:
        """Binomial bounds for the effective number of events."""
        name = str(method or METHODS[0]).lower().replace("_", "-").replace(" ", "-")
        if name not in METHODS:
            raise ValueError(f"method={method!r} is unknown; use one of {', '.join(METHODS)}")
        p, n, tail = np.clip(self.values, 0, 1), self._events, (1 - level) / 2
        passed, failed = p * n, (1 - p) * n
        if name == "wilson":
            z = -special.ndtri(tail)
            half = z * np.sqrt(passed * (1 - p) + z * z / 4)
            low, high = (passed + z * z / 2 + np.array([-half, half])) / (n + z * z)
        else:
            less, more = (0.5, 0.5) if name == "jeffreys" else (TINY, 1)
            low = special.betaincinv(passed + less, failed + more, tail)
            high = special.betainccinv(passed + more, failed + less, tail)
        return np.array([np.where(p == 0, 0, low), np.where(p == 1, 1, high)])


@dataclass
class CountedCurve(Curve):
    """Counted efficiencies along one axis. The bins are independent."""

    edges: Array
    counts: PassedAndTotal

    def __post_init__(self) -> None:
        self.values, self.variances = self.counts.values, self.counts.variances
        self.valid = self.counts.valid

    @cached_property
    def trials(self) -> Array:  # type: ignore[override]
        """Effective trials that do not follow a bin's own outcome, which would bias a fit.

        The ratio of the typical weights of failing and passing events is pooled over the bins.
        """
        counts, valid = self.counts, self.valid
        total, squares = counts.total[valid], counts.total_sumw2[valid]
        p, passing = np.clip(self.values[valid], 0, 1), counts.passed_sumw2[valid] / squares
        plain = total**2 / squares
        ratio = plain @ ((1 - passing) * p) + PRIOR_EVENTS
        ratio /= plain @ (passing * (1 - p)) + PRIOR_EVENTS
        padded = np.concatenate([p[1:2], p, p[-2:-1]])
        near = (padded[:-2] + padded[2:]) / 2 if len(p) > 1 else p
        result = np.full(len(valid), np.nan)
        result[valid] = plain * (p + ratio * (1 - p)) / (1 - near + ratio * near)
        return result

    @cached_property
    def level_gradient(self) -> Array:  # type: ignore[override]
        """The weights of the mean over the bins beyond the end of the rise."""
        y, values, trials = (a[self.select(None)] for a in (self.centres, self.values, self.trials))
        top = highest(values, trials)
        near, nearer = (crossing(y, values, trials, top * share) for share in APPROACH)
        start = nearer + BEYOND * (nearer - near)
        start = start if start <= y[-1] else (nearer + y[-1]) / 2
        weights = np.where(self.valid & (self.centres >= start), self.trials, 0)
        return np.asarray(weights / weights.sum())

    @cached_property
    def level(self) -> float:  # type: ignore[override]
        return float(self.level_gradient @ np.nan_to_num(self.values))

    @cached_property
    def plateau(self) -> Plateau[float]:  # type: ignore[override]
        if not self.valid.any():
            return Plateau(np.nan, np.nan, np.nan, np.nan)
        bins, variance = np.flatnonzero(self.level_gradient), self.variance_of(self.level_gradient)
        # If all events pass, the error is that of one failure.
        error = max(np.sqrt(variance), 1 / (self.trials[bins].sum() + 1))
        low, high = self.edges[[bins[0], bins[-1] + 1]].tolist()
        return Plateau(low, high, self.level, float(error))

    def covariance(self) -> Array:
        return np.diag(self.variances)

    def expected_noise(self, values: Array) -> tuple[Array, Array]:
        variances = values * (1 - values) / self.trials
        return np.diag(variances), variances

    def variance_of(self, gradient: Array) -> float:
        return float(gradient**2 @ np.nan_to_num(self.variances))

    def interval(self, level: float, method: str | None = None) -> Array:
        return self.counts.interval(level, method)

    def fit_data(self, span: Span | None) -> BinomialData:
        used = self.select(span, for_fit=True)
        return BinomialData(self.edges, used, np.clip(self.values[used], 0, 1), self.trials[used])
