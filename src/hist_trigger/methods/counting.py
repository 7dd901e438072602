"""The efficiency from passed and total counts, with or without weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .._typing import Array, Mask
from .covariance import refuse_large
from .curve import Curve
from .observations import Binomial
from .plateau import Plateau
from .rise import crossing, highest

METHODS = ("clopper-pearson", "wilson", "jeffreys")
PRIOR_EVENTS = 3
"""The typical weight of passing or failing events starts from this many average ones."""


@dataclass(frozen=True)
class Counts:
    """Sums of weights and of squared weights, of the passing events and of all."""

    passed: Array
    passed_squares: Array
    total: Array
    total_squares: Array

    @cached_property
    def valid(self) -> Mask:
        # Weights that cancel leave rounding noise, which is no positive total.
        return (self.total > 1e-9 * np.sqrt(self.total_squares)) & (self.total_squares > 0)

    @cached_property
    def _total(self) -> Array:
        return np.where(self.valid, self.total, np.nan)

    @cached_property
    def values(self) -> Array:
        return self.passed / self._total

    @property
    def _failed_squares(self) -> Array:
        return np.maximum(self.total_squares - self.passed_squares, 0)

    @cached_property
    def variances(self) -> Array:
        p = self.values
        return (self.passed_squares * (1 - p) ** 2 + self._failed_squares * p**2) / self._total**2

    @cached_property
    def trials(self) -> Array:
        """The number of unweighted events that would measure the efficiency as well.

        If weights do not depend on the outcome this is (sum w)^2 / sum w^2, as in Dembinski and
        Schmelling, arXiv:2110.00294. If they do, as with prescales, each outcome has its own
        typical weight. That of a rare outcome is drawn towards the average, so that it is
        defined at efficiencies of 0 and 1.
        """
        p = np.clip(self.values, 0, 1)
        typical = self.total_squares / self._total
        prior = PRIOR_EVENTS * typical
        passing = (self.passed_squares + prior * typical) / (p * self._total + prior)
        failing = (self._failed_squares + prior * typical) / ((1 - p) * self._total + prior)
        result: Array = self._total / (passing * (1 - p) + failing * p)
        return result

    def interval(self, level: float, method: str | None) -> Array:
        """Binomial bounds for the effective number of events."""
        name = str(method or METHODS[0]).lower().replace("_", "-").replace(" ", "-")
        if name not in METHODS:
            raise ValueError(f"method={method!r} is unknown; use one of {', '.join(METHODS)}")
        p, n, tail = np.clip(self.values, 0, 1), self.trials, (1 - level) / 2
        passed, failed = p * n, (1 - p) * n
        low: Any
        high: Any
        if name == "wilson":
            z = -special.ndtri(tail)
            half = z * np.sqrt(passed * (1 - p) + z * z / 4)
            low, high = ((passed + z * z / 2 + sign * half) / (n + z * z) for sign in (-1, 1))
        else:
            less, more = (0.5, 0.5) if name == "jeffreys" else (1e-300, 1)
            low = special.betaincinv(passed + less, failed + more, tail)
            high = special.betainccinv(passed + more, failed + less, tail)
        return np.array([np.where(p == 0, 0, low), np.where(p == 1, 1, high)])


@dataclass
class CountedCurve(Curve):
    """Counted efficiencies along one axis. The bins are independent."""

    edges: Array
    counts: Counts

    def __post_init__(self) -> None:
        self.values, self.variances = self.counts.values, self.counts.variances
        self.valid = self.counts.valid

    @cached_property
    def precision(self) -> Array:
        """Effective trials that do not follow a bin's own outcome, which would bias a fit.

        The ratio of the typical weights of failing and passing events is pooled over the bins.
        """
        counts, valid = self.counts, self.valid
        total, squares = counts.total[valid], counts.total_squares[valid]
        p, passing = np.clip(self.values[valid], 0, 1), counts.passed_squares[valid] / squares
        plain = total**2 / squares
        ratio = (plain @ ((1 - passing) * p) + PRIOR_EVENTS) / (
            plain @ (passing * (1 - p)) + PRIOR_EVENTS
        )
        padded = np.concatenate([p[1:2], p, p[-2:-1]])
        near = (padded[:-2] + padded[2:]) / 2 if len(p) > 1 else p
        result = np.full(len(valid), np.nan)
        result[valid] = plain * (p + ratio * (1 - p)) / (1 - near + ratio * near)
        return result

    @cached_property
    def _plateau_weights(self) -> Array:
        """The weights of the mean over the bins beyond the end of the rise."""
        self.select(None, limit=False)
        y, values, trials = (a[self.valid] for a in (self.centres, self.values, self.precision))
        top = highest(values, trials)
        near, nearer = (crossing(y, values, trials, top * share) for share in (0.84, 0.95))
        # An exponential approach through these two points is within 0.1% from here on.
        start = nearer + 3.4 * (nearer - near)
        start = start if start <= y[-1] else (nearer + y[-1]) / 2
        weights = np.where(self.valid & (self.centres >= start), self.precision, 0)
        result: Array = weights / weights.sum()
        return result

    @property
    def level(self) -> tuple[float, Array]:
        return float(self._plateau_weights @ np.nan_to_num(self.values)), self._plateau_weights

    @property
    def plateau(self) -> Plateau:
        if not self.valid.any():
            return Plateau(np.nan, np.nan, np.nan, np.nan)
        height, weights = self.level
        bins = np.flatnonzero(weights)
        # If all events pass, the error is that of one failure.
        error = max(np.sqrt(self.variance_of(weights)), 1 / (self.precision[bins].sum() + 1))
        low, high = self.edges[[bins[0], bins[-1] + 1]]
        return Plateau(float(low), float(high), height, float(error))

    def covariance(self) -> Array:
        refuse_large(len(self.values), "a covariance")
        return self._masked(np.diag(self.variances))

    def variance_of(self, gradient: Array) -> float:
        return float(gradient**2 @ np.nan_to_num(self.variances))

    def interval(self, level: float, method: str | None = None) -> Array:
        return self.counts.interval(level, method)

    def observations(self, span: tuple[float, float] | None) -> Binomial:
        used = self.select(span)
        return Binomial(self.edges, used, np.clip(self.values[used], 0, 1), self.precision[used])
