"""The counts of many curves on the same bins, and the rough rise of each."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..._typing import Array, Index, Mask
from ...curves.fit_data import is_scan
from ...curves.rise import CUT_OFF_WIDTHS, FOOT, LEAST_TOP, NARROWEST, SHOULDER, SURE
from ...numerics import TINY, bin_widths, centres
from ..cost import stray_chance
from ..model import Model
from .spectra import Parts

NO_TRIALS = TINY**0.25  # stands in for zero, and one over its square is still finite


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

    def used_after(self, bins: Index) -> Index:
        """The next used bin after one of each curve, or that bin itself if there is none."""
        later = self.used & (np.arange(len(self.centres)) > bins[:, None])
        return np.where(later.any(axis=1), later.argmax(axis=1), bins)

    def used_before(self, bins: Index) -> Index:
        """The same towards lower bins."""
        earlier = self.used & (np.arange(len(self.centres)) < bins[:, None])
        last = len(self.centres) - 1
        return np.where(earlier.any(axis=1), last - earlier[:, ::-1].argmax(axis=1), bins)


def in_bins(array: Array, bins: Index) -> Array:
    """The entry in one bin of each row."""
    return np.asarray(array[np.arange(len(bins)), bins])


class Rises(NamedTuple):
    """The fields of a ``Rise`` for each curve, and the height from which it rises."""

    middle: Array
    width: Array
    top: Array
    floor: Array


def highest(passed: Array, trials: Array) -> Array:
    """``rise.highest`` of each row."""
    total = np.maximum(trials[:, ::-1].cumsum(axis=1), NO_TRIALS)
    means = passed[:, ::-1].cumsum(axis=1) / total
    variances = (means * (1 - means) + 1 / total) / total
    lower_bounds = means - SURE * np.sqrt(np.abs(variances))
    return np.asarray(np.clip(in_bins(means, lower_bounds.argmax(axis=1)), LEAST_TOP, 1))


def find_rises(batch: Batch, top: Array, floor: Array) -> Rises:
    """``rise.find_rise`` of each curve, which goes from its ``floor`` to its ``top``."""
    y = batch.centres
    first = y[batch.used.argmax(axis=1)]
    passed_so_far = batch.passed.cumsum(axis=1)
    trials_so_far = batch.trials.cumsum(axis=1)
    base = np.where(floor < top, floor, 0)

    def crossing(share: float) -> Array:
        level = base + share * (top - base)
        excess = passed_so_far - level[:, None] * trials_so_far
        below = excess.argmin(axis=1)
        above = batch.used_after(below)
        value_below = in_bins(batch.values, below)
        gain = np.maximum(in_bins(batch.values, above) - value_below, TINY)
        way = np.clip((level - value_below) / gain, 0, 1)
        between = y[below] + way * (y[above] - y[below])
        return np.asarray(np.where(in_bins(excess, below) < 0, between, first))

    foot = crossing(FOOT)
    middle = crossing(0.5)
    shoulder = crossing(SHOULDER)
    width = (shoulder - foot) / np.where(foot > first, 2, CUT_OFF_WIDTHS)
    least_width = NARROWEST * np.interp(middle, y, bin_widths(batch.edges))
    return Rises(middle, np.maximum(width, least_width), top, floor)
