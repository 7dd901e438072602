"""Passed and total counts, with or without weights: their ratio and its intervals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..._typing import Array, Mask
from ...numerics import TINY

METHODS = ("clopper-pearson", "wilson", "jeffreys")
PRIOR_EVENTS = 3  # the typical weight of passing or failing events starts from so many average ones
CANCELLED = 1e-9  # weights that cancel leave rounding noise below this share of their error


def neighbours(values: Array) -> Array:
    """The mean of the bins on either side, which does not follow a bin's own fluctuation."""
    padded = np.concatenate([values[1:2], values, values[-2:-1]])
    return (padded[:-2] + padded[2:]) / 2 if len(values) > 1 else values


@dataclass(frozen=True)
class PassedAndTotal:
    """Sums of weights and of squared weights, of the passing events and of all."""

    passed: Array
    passed_sumw2: Array
    total: Array
    total_sumw2: Array

    @cached_property
    def unweighted(self) -> bool:
        differ = (self.total != self.total_sumw2) | (self.passed != self.passed_sumw2)
        return not np.count_nonzero(differ)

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
    def failed_sumw2(self) -> Array:
        return np.maximum(self.total_sumw2 - self.passed_sumw2, 0)

    @cached_property
    def variances(self) -> Array:
        p = self.values
        return (self.passed_sumw2 * (1 - p) ** 2 + self.failed_sumw2 * p**2) / self._total**2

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
        failing = (self.failed_sumw2 + prior * typical) / ((1 - p) * self._total + prior)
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
