"""The counts of many curves on the same bins."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..._typing import Array, Index, Mask
from ...curves.bin_spectrum import Parts
from ...curves.fit_data import is_scan
from ...curves.rise import Rise, find_rise, highest
from ...numerics import bin_widths, centres
from ..cost import HIGHEST_FLOOR, Binomial, stray_chance
from ..model import Model


@dataclass(frozen=True)
class Batch:
    """Efficiencies and trials, by curve and bin. Both are zero in a bin that is not used."""

    edges: Array
    values: Array
    trials: Array
    discrete: bool  # whether the events lie at the centres of the bins
    stray_chance: Array  # of each curve, in a column
    parts: Parts | None = None  # without them or that, the events lie evenly in each bin

    @classmethod
    def of(cls, model: Model, edges: Array, values: Array, trials: Array, discrete: bool) -> Self:
        return cls(edges, values, trials, discrete, stray_chance(model, trials, discrete))

    def __getitem__(self, rows: Index | slice) -> "Batch":
        parts = self.parts and self.parts.of_curves(rows)
        strays = self.stray_chance[rows]
        return Batch(self.edges, self.values[rows], self.trials[rows], self.discrete, strays, parts)

    @cached_property
    def centres(self) -> Array:
        return centres(self.edges)

    @cached_property
    def used(self) -> Mask:
        return self.trials > 0

    @cached_property
    def passed(self) -> Array:
        return self.values * self.trials

    @cached_property
    def is_scan(self) -> Mask:
        return is_scan(self.trials, self.discrete)

    def binomial(self, efficiencies: Array) -> Binomial:
        """The bins of each curve, against these predictions."""
        return Binomial(self.values, self.trials, efficiencies, self.stray_chance)

    def rises(self, model: Model, fixed: Mapping[str, float]) -> tuple[Rise, Array]:
        """The rough turn-on and the rough floor of each curve, as a ``Cost`` finds them."""
        top = highest(self.values, self.trials)
        floor = np.full(len(top), fixed.get("floor", 0.0))
        if model.has_floor and "floor" not in fixed:
            failing = highest(1 - self.values[:, ::-1], self.trials[:, ::-1])
            floor = np.minimum(1 - failing, HIGHEST_FLOOR * top)
        widths = bin_widths(self.edges)
        return find_rise(self.centres, widths, self.values, self.trials, top, floor), floor

    def used_after(self, bins: Index) -> Index:
        """The next used bin after one of each curve, or that bin itself if there is none."""
        later = self.used & (np.arange(len(self.centres)) > bins[:, None])
        return np.where(later.any(axis=1), later.argmax(axis=1), bins)

    def used_before(self, bins: Index) -> Index:
        """The last used bin before one of each curve, or that bin itself if there is none."""
        earlier = self.used & (np.arange(len(self.centres)) < bins[:, None])
        last = len(self.centres) - 1
        return np.where(earlier.any(axis=1), last - earlier[:, ::-1].argmax(axis=1), bins)
