"""An efficiency as a share of all events, as counting would give it."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array, Index
from ..numerics import group_sums
from ..numerics.covariance import Covariance
from .calibration_free import CalibrationFreeCurve
from .fit_data import ENOUGH, GaussianData, merge_sparse

FIT_BINS = 8  # merging leaves about so many bins to a fit, however few the events


@dataclass(kw_only=True)
class AbsoluteCurve(CalibrationFreeCurve):
    """Observed over observed and missing events. What is expected comes from a fitted model."""

    observed: Covariance  # of the areas, as is the next
    expected: Covariance
    expected_trials: Array  # the effective events in each of the input's bins before the trigger
    expected_values: Array
    input_uniform: Array  # uniform_values, linear in the counts and so unbiased in sparse bins

    def area_covariance(self) -> Covariance:
        return self.observed

    @property
    def uniform_values(self) -> Array:
        return np.where(self.valid, self.means(self.input_uniform, self.bounds), np.nan)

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

    def binned_for_fit(self, bounds: Index, whole: bool) -> GaussianData:
        share = np.clip(self.expected_values / self.level, 0, 1)
        # A bin's own noise, in units of one event squared.
        noise = group_sums(self.expected_trials * share * (1 - share) ** 2, bounds)
        noise = noise * max(FIT_BINS * ENOUGH / max(noise.sum(), 1), 1)
        pivot = int(np.argmax(noise))
        if not whole:
            plateau = int(np.searchsorted(self.input_edges[bounds], self.plateau.low))
            end = max(plateau, pivot + 2) + 1
            bounds, noise = bounds[: end + 1], noise[:end]
        bounds = bounds[merge_sparse(noise, pivot)]
        values, edges = self.means(self.input_uniform, bounds), self.input_edges[bounds]
        used = np.ones(len(values), dtype=bool)
        return GaussianData(edges, used, values, self._expected(bounds), self.level)
