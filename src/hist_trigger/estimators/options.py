"""What an estimator is told besides the counts, and what it leaves for the checks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array, Function, Span
from ..numerics import midpoints
from ..response.columns import FilledColumns
from ..response.fit import FittedBand
from ..response.spectrum import Slope, spectrum_slope

BIN_NODES = 16  # places a step of the online efficiency to a sixteenth of a column
ROUNDING = 1e-9  # a user's share may exceed one by this


@dataclass(frozen=True)
class SpectrumHistogram:
    """A histogram of the online spectrum, on finite ascending edges."""

    edges: Array
    sumw: Array
    sumw2: Array


def evaluate(function: Function, x: Array, name: str, most: float) -> Array:
    """Call a user's function of the online value, which may take only scalars."""
    try:
        values = np.asarray(function(x.ravel()), dtype=float)
    except (TypeError, ValueError):
        values = np.array([function(float(value)) for value in x.ravel()], dtype=float)
    if values.shape not in ((), (x.size,)):
        raise ValueError(f"{name} returned shape {values.shape}; it must give one value for each x")
    values = np.broadcast_to(values, (x.size,))
    bad = ~((values >= 0) & (values <= most * (1 + ROUNDING)) & np.isfinite(values))
    if bad.any():
        raise ValueError(
            f"{name} is {values[bad][0]:g} at online {x.ravel()[bad][0]:g}; it must be "
            + ("finite and not negative" if np.isinf(most) else f"between 0 and {most:g}")
        )
    return values.reshape(x.shape)


@dataclass(frozen=True)
class Options:
    """The user's choices, checked."""

    plateau: Span | None
    spectrum: str | Function | SpectrumHistogram | None
    linearize: bool
    online_efficiency: float | Function

    def record(self) -> dict[str, object]:
        """The options as plain data, under their public names. A function leaves only that word."""
        plain = {key: "function" if callable(value) else value for key, value in vars(self).items()}
        if isinstance(h := self.spectrum, SpectrumHistogram):
            plain["spectrum"] = {"edges": h.edges, "values": h.sumw, "variances": h.sumw2}
        return plain

    def kept(self, edges: Array, discrete: bool) -> Array:
        """The share of the events that the trigger keeps between online ``edges``."""
        if not callable(self.online_efficiency):
            return np.full(len(edges) - 1, self.online_efficiency)
        x = np.floor(midpoints(edges, BIN_NODES)) if discrete else midpoints(edges, BIN_NODES)
        shares = evaluate(self.online_efficiency, x, "online_efficiency", 1)
        if not shares.any():
            raise ValueError("online_efficiency is 0 for all events; check its units")
        return np.asarray(shares.mean(axis=1))

    def plateau_bins(self, edges: Array) -> range:
        """The offline bins whose centres lie in the user's plateau range, if there is one."""
        if self.plateau is None:
            return range(0)
        bins = range(*np.searchsorted((edges[1:] + edges[:-1]) / 2, self.plateau))
        if not bins:
            raise ValueError(
                f"plateau=({self.plateau[0]:g}, {self.plateau[1]:g}) holds no bin of the offline "
                f"axis, which runs from {edges[0]:g} to {edges[-1]:g}; give a wider range, in "
                "offline units"
            )
        return bins


@dataclass(frozen=True)
class CutWorkings:
    """The steps on an estimator's way to its curve. Each estimator adds its own to these."""

    threshold: float
    start: float  # the online value from which the estimator counts on having events
    columns: FilledColumns  # from there up
    resolution: float  # there, in online units
    kept: Array  # the online efficiency that is still in each column
    gradual: bool  # whether the trigger opens gradually

    @cached_property
    def slope(self) -> Slope:
        """That of the online spectrum, where the columns start."""
        return spectrum_slope(self.columns, self.kept, self.resolution)


@dataclass(frozen=True)
class Workings(CutWorkings):
    """Those of an estimator that fits the band."""

    band: FittedBand  # of the triggered events as they are
    used_band: FittedBand  # of the columns


def band_workings(
    threshold: float, start: float, band: FittedBand, used: FittedBand, kept: Array, gradual: bool
) -> Workings:
    """The workings of an estimator that counts on the ``used`` band."""
    resolution = float(used.online_resolution(used.columns.edges[0]))
    return Workings(threshold, start, used.columns, resolution, kept, gradual, band, used)
