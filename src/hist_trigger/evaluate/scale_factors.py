"""The ratio of two efficiencies for each event, and where it is unknown.

One rule serves bins, fits, thresholds between those of a scan, and events with several objects.
Each efficiency has a floor, at or below which it counts as vanished. Over a vanished efficiency the
factor is unknown, and so NaN. Only where both have vanished, so that no weight can matter, it is 1
with the bounds 0 and 2. A replica has a factor wherever the measurement has, so that it weighs the
same events.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from .._typing import Array, Mask
from ..compare.ratio import ratio_bounds
from ..curves.curve import ROUNDING
from ..curves.rise import FOOT
from ..slices.grid import CurveGrid
from .inputs import Input
from .lookup import (
    STATISTICAL,
    BinnedLookup,
    ByVariation,
    Lookup,
    Places,
    SliceLookup,
    SmoothLookup,
    SmoothValues,
    efficiency_tables,
    variations_of,
)
from .objects import Objects

Fits = Sequence[SmoothValues | None]  # one for each slice

# The key of the level at which an efficiency counts as zero; it is looked up like a variation, but
# users do not see it.
VANISHES_BELOW = "floor"
UNMEASURED = {"down": 0.0, "up": 2.0}  # the bounds of a factor that is taken as 1
# A systematic shift leaves at least this share of a denominator, so that the factor stays finite.
LEAST_SHIFTED = 0.1

# The floors of bins
# A denominator below this multiple of its error has cancelled; positive weights give at least 0.7.
CANCELLED = 0.5

# The floors of fits, as shares of their plateaus
# A fitted denominator counts as zero below this share of its plateau, as a fit says nothing about
# such a tail.
MODEL_TAIL = 1e-3
# A fitted numerator counts as zero below this share of its plateau, where no weight can matter.
NO_EVENTS = 1e-6


@dataclass(frozen=True)
class _Side:
    """The numerator or the denominator at some places."""

    values: ByVariation
    vanished: Mask

    @classmethod
    def of(cls, values: ByVariation, objects: Objects | None = None) -> "_Side":
        values = cache(values)
        above_floor = values("nominal") > values(VANISHES_BELOW)
        if objects is None:
            return cls(values, ~above_floor)
        return cls(cache(lambda name: objects.chance(values(name))), ~objects.enough(above_floor))

    @property
    def bounds(self) -> Array:
        return np.array([self.values("down"), self.values("up")])


def _varied(variation: str, first: _Side, second: _Side, denominator: Array) -> Array:
    numerator = first.values("nominal")
    if variation == "nominal":
        return numerator / denominator
    if variation in STATISTICAL:
        low, high = ratio_bounds(numerator, first.bounds, denominator, second.bounds)
        return np.asarray(low if variation == "down" else high)
    side, _, name = variation.partition("_")
    if side == "first":
        return first.values(name) / denominator
    return np.asarray(numerator / np.maximum(second.values(name), LEAST_SHIFTED * denominator))


def _factors(variation: str, first: _Side, second: _Side) -> Array:
    """A variation of first / second, by the rule of this module."""
    numerator = first.values("nominal")
    denominator = second.values("nominal")
    unknown = second.vanished | (denominator <= 0)
    taken_as_one = unknown & first.vanished & ~np.isnan(numerator + denominator)
    factors = _varied(variation, first, second, np.where(unknown, np.nan, denominator))
    return np.where(taken_as_one, UNMEASURED.get(variation, 1.0), factors)


def _variations(first: Sequence[str], second: Sequence[str]) -> list[str]:
    own = (*STATISTICAL, VANISHES_BELOW)
    return [
        *STATISTICAL,
        *(f"first_{name}" for name in first if name not in own),
        *(f"second_{name}" for name in second if name not in own),
    ]


class RatioLookup(Lookup):
    """Scale factors. Those of events and between thresholds need both efficiencies."""

    top = np.inf

    def __init__(self, factors: SliceLookup, first: SliceLookup, second: SliceLookup) -> None:
        super().__init__(factors.inputs, factors.offline, factors.variations)
        self._factors = factors
        self._both = (first, second)

    @property
    def in_slices(self) -> SliceLookup:
        return self._factors

    def __call__(self, variation: str, places: Places, objects: Objects | None = None) -> Array:
        if objects is None and not len(places.between):
            return self._factors(variation, places)
        first, second = (_Side.of(partial(side, places=places), objects) for side in self._both)
        factors = _factors(variation, first, second)
        return np.where(objects.too_few, 1.0, factors) if objects else factors


# Bins


def _with_floor(grid: CurveGrid, measured: CurveGrid, floor: Array | float) -> ByVariation:
    """The tables of ``grid``, which is above its floor in just the bins where ``measured`` is.

    A replica must vanish where its measurement does. So the floor that is stored is only a marker:
    it lies below the nominal value where the measurement is above the real floor, and else not.
    """
    tables = efficiency_tables(grid)
    values = tables("nominal")
    is_above = measured.values() > floor
    at_least_floor = np.maximum(values, floor)
    own = {
        "nominal": np.where(is_above, at_least_floor, values),
        VANISHES_BELOW: np.where(is_above, floor / 2, at_least_floor),
    }
    return lambda name: own[name] if name in own else tables(name)


class BinnedFactors:
    """The ratios in the bins of two efficiencies on the same axes.

    ``measured`` are the two again, or those of which they are replicas.
    """

    def __init__(self, first: CurveGrid, second: CurveGrid, measured: Sequence[CurveGrid]) -> None:
        self._first = first
        self._second = second
        self._valid = np.isfinite(first.values() + second.values())
        cancelled = CANCELLED * np.sqrt(measured[1].variances())
        self._first_tables = _with_floor(first, measured[0], ROUNDING)
        self._second_tables = _with_floor(second, measured[1], np.maximum(cancelled, ROUNDING))

    def table(self, variation: str) -> Array:
        """NaN where either is not valid."""
        first = _Side.of(self._first_tables)
        second = _Side.of(self._second_tables)
        return _factors(variation, first, second)

    def variances(self) -> Array:
        """The variances of the nominal factors, by linear propagation."""
        second = _Side.of(self._second_tables)
        factors = self.table("nominal")
        denominator = np.where(second.vanished, np.nan, second.values("nominal"))
        variances = self._first.variances() + factors**2 * self._second.variances()
        unmeasured = (UNMEASURED["up"] - factors) ** 2
        return np.where(second.vanished, unmeasured, variances / denominator**2)

    def lookup(self, inputs: list[Input]) -> RatioLookup:
        """Both efficiencies come from the same bin, also where a neighbour stands in."""
        variations = _variations(variations_of(self._first), variations_of(self._second))
        return RatioLookup(
            BinnedLookup(self._first, inputs, variations, self.table, self._valid),
            BinnedLookup(self._first, inputs, (), self._first_tables, self._valid),
            BinnedLookup(self._second, inputs, (), self._second_tables, self._valid),
        )


# Fits


def _with_tail(fit: SmoothValues, measured: SmoothValues, floor: float) -> SmoothValues:
    """The fit with a floor, and with bounds that allow at the foot for a tail that it lacks."""
    top = fit.rise.top

    def bound(way: str, sign: int, y: Array) -> Array:
        values = fit["nominal"](y)
        tail = MODEL_TAIL * top * np.clip(1 - values / (FOOT * top), 0, 1)
        return np.asarray(np.maximum(values + sign * np.hypot(fit[way](y) - values, tail), 0))

    def floor_at(y: Array) -> Array:
        """A replica lies as far above its floor as the measurement does."""
        level = np.full(np.shape(y), floor * measured.rise.top)
        return level if fit is measured else level + fit["nominal"](y) - measured["nominal"](y)

    functions: dict[str, Callable[[Array], Array]] = {
        "down": partial(bound, "down", -1),
        "up": partial(bound, "up", 1),
        VANISHES_BELOW: floor_at,
    }
    return replace(fit, functions=fit.functions | functions)


def _fitted_ratio(first: SmoothValues, second: SmoothValues) -> SmoothValues:
    def side(fit: SmoothValues, y: Array) -> _Side:
        return _Side.of(lambda name: fit[name](y))

    def ratio(variation: str, y: Array) -> Array:
        return _factors(variation, side(first, y), side(second, y))

    names = _variations(list(first.functions), list(second.functions))
    return SmoothValues({name: partial(ratio, name) for name in names}, second.rise)


class FittedFactors:
    """The ratios of two fits in each slice. ``measured`` is as for bins."""

    def __init__(self, first: Fits, second: Fits, measured: Sequence[Fits]) -> None:
        def with_tails(fits: Fits, originals: Fits, floor: float) -> Fits:
            pairs = zip(fits, originals, strict=True)
            return [
                fit and original and _with_tail(fit, original, floor) for fit, original in pairs
            ]

        self._first = with_tails(first, measured[0], NO_EVENTS)
        self._second = with_tails(second, measured[1], MODEL_TAIL)
        self.curves = [
            _fitted_ratio(a, b) if a and b else None
            for a, b in zip(self._first, self._second, strict=True)
        ]

    def lookup(self, inputs: list[Input], offline: int) -> RatioLookup:
        return RatioLookup(
            SmoothLookup(inputs, offline, self.curves),
            SmoothLookup(inputs, offline, self._first),
            SmoothLookup(inputs, offline, self._second),
        )
