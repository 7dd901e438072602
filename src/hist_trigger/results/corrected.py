"""The offline spectrum before the trigger."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _arguments, binning
from .._text import Estimate, Table
from .._typing import AnyHist, Array, HistLike
from ..slices.base import Slices
from ..slices.correction import correct
from ..slices.counted import CountedSlices
from ..warnings import _warn
from .pictured import Pictured

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..plot.frame import Where
    from ..plot.spectra import CorrectedArtists


class Corrected(Pictured):
    """Triggered events divided by their efficiency, with the covariance of that."""

    hist: AnyHist
    """The events before the trigger; NaN where the efficiency is too low or not valid."""

    def __init__(self, slices: Slices, h: "HistLike | None", minimum: float, total: bool) -> None:
        if not 0 <= (minimum := _arguments.number(minimum, "minimum")) <= 1:
            raise ValueError(f"minimum={minimum:g} must be an efficiency, from 0 to 1")
        self._slices, self._total, self._axis = slices, total, slices.axes[slices.offline]
        self._curves = slices.on_bin_numbers() if isinstance(slices, CountedSlices) else slices
        cells = None if h is None else binning.read(h, "h")
        self._spectra = correct(slices, self._curves, cells, minimum, total)
        rows = [
            None if s is None else np.array([s.values, np.diag(s.covariance), *s.triggered])
            for s in self._spectra
        ]
        self._sums = self._curves.place(rows, (4,))
        if np.isnan(self._sums[0]).all():
            raise ValueError(
                f"no valid bin has an efficiency of minimum={minimum:g} or more; for a prescaled "
                "trigger, lower minimum= by the prescale"
            )
        self.hist = binning.build(slices.axes, self._sums[0], self._sums[1], flow=np.nan)

    @cached_property
    def covariance(self) -> Array:
        """The matrix over the offline bins. Any further axes come first, in their order."""
        size, bins = self._axis.size, binning.finite_bins(self._curves.axes[self._curves.offline])
        result = np.full((len(self._spectra), size, size), np.nan)
        for i, spectrum in enumerate(self._spectra):
            result[i, bins, bins] = spectrum.covariance if spectrum else np.nan
        return result.reshape(*self._slices.further_shape, size, size)

    def _shares(self, low: float, high: float) -> Array:
        """The part of each bin that lies in a range."""
        binning.require_scale(self._axis, "offline")
        edges = np.asarray(self._axis.edges, dtype=float)
        if not edges.min() - self._slack <= low < high <= edges.max() + self._slack:
            raise ValueError(
                f"the range {low:g} to {high:g} must ascend, and lie on the axis, which runs from "
                f"{edges.min():g} to {edges.max():g}"
            )
        lower, upper = np.sort([edges[:-1], edges[1:]], axis=0)
        inside = (lower >= low - self._slack) & (upper <= high + self._slack)
        cut = ~inside & (upper > low + self._slack) & (lower < high - self._slack)
        shares: Array = inside.astype(float)
        if cut.any():
            _warn(
                f"the range {low:g} to {high:g} ends inside a bin, whose events are taken as "
                f"evenly spread; use bin edges, such as {lower[cut][0]:g} and {upper[cut][0]:g}"
            )
            parts = np.minimum(upper[cut], high) - np.maximum(lower[cut], low)
            shares[cut] = parts / (upper - lower)[cut]
        return shares

    @property
    def _slack(self) -> float:
        return float(
            binning.EDGE_TOLERANCE * np.nan_to_num(np.abs(self._axis.widths).min(), posinf=0)
        )

    def integral(self, low: float, high: float) -> Estimate:
        """The events between two offline values, with the error from the full covariance.

        With further axes both are arrays over them, and NaN for a slice that lacks a bin.
        """
        shares = self._shares(float(low), float(high))
        bins, values = np.flatnonzero(shares), np.moveaxis(self._sums[0], self._slices.offline, -1)
        value = values[..., bins] @ shares[bins]
        if np.isnan(value).all():
            edges, known = (
                self._axis.edges,
                np.isfinite(values).reshape(-1, len(shares)).any(axis=0),
            )
            raise ValueError(
                f"the range {low:g} to {high:g} holds bins that are not valid, or whose "
                "efficiency is below the minimum; "
                f"corrected bins run from {edges[:-1][known][0]:g} to {edges[1:][known][-1]:g}"
            )
        variance = self.covariance[..., bins[:, None], bins] @ shares[bins] @ shares[bins]
        error: Any = np.sqrt(np.maximum(variance, 0))
        return Estimate(value, error) if np.ndim(value) else Estimate(float(value), float(error))

    def plot(self, ax: "Where" = None, **style: Any) -> "CorrectedArtists":
        """Draw the events before and after the correction. ``style`` is for the corrected ones."""
        from ..plot.spectra import draw_corrected

        binning.require_scale(self._axis, "offline")
        self._slices.curve("plot()")  # refuses further axes
        return draw_corrected(ax, self._slices, self._sums, style)

    def _sketch(self, ax: "Axes") -> None:
        from ..plot.thumbnails import sketch_corrected

        sketch_corrected(ax, self._slices, self._sums)

    def _table(self) -> Table:
        known = np.isfinite(self._sums[0])
        title = f"Corrected spectrum in {known.sum()} of {known.size} bins, with "
        title += "total errors" if self._total else "statistical errors"
        rows = [
            (name, f"{self._sums[i][known].sum():.6g}")
            for name, i in (("triggered", 2), ("corrected", 0))
        ]
        return Table(title, ("", "events"), rows)
