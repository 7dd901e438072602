"""An efficiency as a share of all events, as counting would give it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._typing import Array, Index
from ..numerics import group_sums
from .calibration_free import GAUSSIAN_FROM, CalibrationFreeCurve
from .closure import Closure
from .covariance import Covariance, CrossCovariance
from .curve import Plateau
from .fit_data import ENOUGH, GaussianData, merge_fine, merge_sparse

FIT_BINS = 8  # merging leaves about so many bins to a fit, however few the events
RISE = (0.16, 0.84)  # the shares of all noise between which the rise has two widths
FULL = 1e-3  # a smaller loss does not matter: the plateau starts there


def plateau_of(edges: Array, values: Array, level: float, given: range) -> Plateau[float]:
    """The ``given`` bins, or else those whose smooth ``values`` have reached the level."""
    bins = given or np.flatnonzero(values > (1 - FULL) * level).tolist()
    low, high = edges[[bins[0], bins[-1] + 1]].tolist() if bins else (np.nan, np.nan)
    return Plateau(low, high, level, 0.0)


@dataclass(kw_only=True)
class AbsoluteCurve(CalibrationFreeCurve):
    """Observed over observed and missing events. What is expected comes from a fitted model."""

    observed: Covariance  # of the areas, as is the next
    expected: Covariance
    expected_trials: Array  # the effective events in each of the input's bins before the trigger
    expected_values: Array
    input_uniform: Array  # uniform_values, linear in the counts and so unbiased in sparse bins
    closure: tuple[Closure, ...] = ()
    with_events: CrossCovariance | None = None  # None if the estimate is independent of them

    def with_systematics(self, shifts: dict[str, Array], closure: tuple[Closure, ...]) -> Self:
        """Finish the curve. The method fills the plateau by construction, so that needs errors too.

        Each bin there gets the error of one failing event, as counting would give it. The
        plateau's own error also holds the shift that is named "tail".
        """
        shifts = {name: np.nan_to_num(shift) * self.valid for name, shift in shifts.items()}
        upper = self.valid & (self.expected_values > self.level / 2)
        floor = upper * np.maximum(1 / self.trials**2 - np.maximum(self.input_variances, 0), 0)
        observed = replace(self.observed, diagonal=self.observed.diagonal + floor * self.widths**2)
        full = upper & (self.centres > np.nan_to_num(self.plateau.low, nan=-np.inf))
        trials, tail = self.trials[full], shifts.get("tail", 0 * floor)[full]
        error = np.hypot(trials @ tail, 1) / trials.sum() if full.any() else np.nan
        return replace(
            self,
            input_variances=self.input_variances + floor,
            observed=observed,
            plateau=replace(self.plateau, error=float(error)),
            input_shifts=shifts,
            closure=closure,
        )

    @property
    def found_plateau(self) -> Plateau[float]:
        """Where the curve has reached its level, whatever range the user has given."""
        reached = self.expected_values * self.input_valid
        return plateau_of(self.input_edges, reached, self.level, range(0))

    def area_covariance(self) -> Covariance:
        return self.observed

    def event_covariance(self) -> CrossCovariance:
        size = len(self.input_values)
        return self.with_events or CrossCovariance(np.zeros(size), *np.empty((2, 0, size)))

    @property
    def _input_uniform(self) -> Array:
        """A bin of one value has no spectrum inside; only sparse ones need the linear form."""
        plain = self.discrete & (self.expected_trials > GAUSSIAN_FROM)
        return np.where(plain, self.input_values, self.input_uniform)

    @property
    def uniform_values(self) -> Array:
        return np.where(self.valid, self.means(self._input_uniform, self.bounds), np.nan)

    def one_event(self, bounds: Index) -> Array:
        trials = np.maximum(group_sums(self.expected_trials, bounds), 1)
        return self.level * np.diff(self.input_edges[bounds]) / trials

    def _expected(self, bounds: Index) -> Array:
        grouped = self.expected.grouped(bounds)
        # The plateau has no statistical error, but nothing is known to better than one event.
        floor = np.maximum(self.one_event(bounds) ** 2 - grouped.diagonal, 0)
        return self.per_width(grouped.matrix() + np.diag(floor), bounds)

    def expected_noise(self, values: Array) -> tuple[Array, Array]:
        failing = np.maximum(1 - values / self.level, 0)
        return self._expected(self.bounds), values * failing**2 / self.trials

    def interval(self, level: float, method: str | None = None) -> Array:
        """A share cannot pass its limits."""
        limits = np.minimum(self.values, 0), np.maximum(self.values, self.level)
        return np.clip(super().interval(level, method), *limits)

    def binned_for_fit(self, bounds: Index, keep_all: bool) -> GaussianData:
        share = np.clip(self.expected_values / self.level, 0, 1)
        # A bin's own noise, in units of one event squared.
        noise = group_sums(self.expected_trials * share * (1 - share) ** 2, bounds)
        noise = noise * max(FIT_BINS * ENOUGH / max(noise.sum(), 1), 1)
        pivot = int(np.argmax(noise))
        if not keep_all:
            start = np.maximum(self.plateau.low, self.found_plateau.low)
            plateau = int(np.searchsorted(self.input_edges[bounds], start))
            end = max(plateau, pivot + 2) + 1
            bounds, noise = bounds[: end + 1], noise[:end]
        edges, fine = self.input_edges[bounds], merge_sparse(noise, pivot)
        width = np.ptp(edges[noise.cumsum().searchsorted(noise.sum() * np.array(RISE))]) / 2
        bounds = bounds[fine[merge_fine(edges[fine], edges[pivot], width or np.ptp(edges))]]
        values, edges = self.means(self._input_uniform, bounds), self.input_edges[bounds]
        used = np.ones(len(values), dtype=bool)
        return GaussianData(edges, used, values, self._expected(bounds), self.level)
