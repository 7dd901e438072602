"""The efficiency from passed and total counts, with or without weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._typing import Array, Span
from ...curves.curve import Curve, Plateau
from ...curves.fit_data import BinomialData, Inside
from ...curves.rise import crossing, highest
from .counts import PRIOR_EVENTS, PassedAndTotal, neighbours
from .spectrum import log_spectrum
from .subtraction import SubtractedNoise, weights_cancel

__all__ = ["CountedCurve", "PassedAndTotal"]

# An exponential approach through these two shares of the top is within 0.1% of it after so many
# more times their distance.
APPROACH, BEYOND = (0.84, 0.95), 3.4


@dataclass
class CountedCurve(Curve):
    """Counted efficiencies along one axis. The bins are independent."""

    edges: Array
    counts: PassedAndTotal
    discrete: bool = False

    def __post_init__(self) -> None:
        self.values, self.variances = self.counts.values, self.counts.variances
        self.valid = self.counts.valid

    @cached_property
    def inside(self) -> Inside:
        return (
            Inside(True) if self.discrete else Inside(False, log_spectrum(self.edges, self.counts))
        )

    @cached_property
    def _subtracted(self) -> SubtractedNoise | None:
        return SubtractedNoise(self.counts) if weights_cancel(self.counts) else None

    @cached_property
    def trials(self) -> Array:  # type: ignore[override]
        """Effective trials that do not follow a bin's own outcome, which would bias a fit.

        The ratio of the typical weights of failing and passing events is pooled over the bins.
        """
        if self._subtracted:
            return np.asarray(self._subtracted.trials)
        counts, valid = self.counts, self.valid
        if counts.unweighted:
            return np.where(valid, counts.total, np.nan)
        total, squares = counts.total[valid], counts.total_sumw2[valid]
        p, passing = np.clip(self.values[valid], 0, 1), counts.passed_sumw2[valid] / squares
        plain = total**2 / squares
        ratio = plain @ ((1 - passing) * p) + PRIOR_EVENTS
        ratio /= plain @ (passing * (1 - p)) + PRIOR_EVENTS
        near, result = neighbours(p), np.full(len(valid), np.nan)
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

    def expected_variances(self, values: Array) -> Array:
        """The variances if the truth is ``values``."""
        if self._subtracted:
            return self._subtracted.variances(values)
        return values * (1 - values) / self.trials

    def expected_noise(self, values: Array) -> tuple[Array, Array]:
        variances = self.expected_variances(values)
        return np.diag(variances), variances

    def variance_of(self, gradient: Array) -> float:
        return float(gradient**2 @ np.nan_to_num(self.variances))

    def interval(self, level: float, method: str | None = None) -> Array:
        return self.counts.interval(level, method)

    def fit_data(self, span: Span | None) -> BinomialData:
        used = self.select(span)
        trials, pedestals = self.trials, np.zeros((2, len(used)))
        if self._subtracted:
            trials, pedestals = self._subtracted.binomial_trials(), self._subtracted.pedestals
        values = np.minimum(np.maximum(self.values, -pedestals[0]), 1 + pedestals[1])[used]
        edges, noise = self.value_edges, (trials[used], pedestals[:, used])
        return BinomialData(edges, used, values, *noise, inside=self.inside)
