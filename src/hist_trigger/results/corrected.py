"""The offline spectrum before the trigger."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from .. import _arguments, binning
from .._text import Estimate, Table
from .._typing import AnyHist, Array, HistLike
from ..curves.correction import CorrectedSpectrum, Triggered, divide, slope_matters
from ..evaluate.inputs import inputs_of
from ..evaluate.rows import Coordinate, Quantity, Rows
from ..messages import AUTO_SPECTRUM, Message
from ..slices.base import Slices
from ..slices.of_curves import CurveSlices
from ..warnings import SpectrumWarning, _warn
from .result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..plot.frame import Where
    from ..plot.spectra import CorrectedArtists

Spectra = list[CorrectedSpectrum | None]


def _on_axes_of(slices: Slices, cells: binning.Cells) -> binning.Cells:
    """Refuse other bins, and put categories in the same order."""
    pairs = zip(cells.axes, slices.axes, strict=False)
    if all(set(axis) == set(other) for axis, other in pairs if binning.is_category(axis)):
        cells = binning.by_label(cells, slices.axes)
    binning.require_same_bins(cells.axes, slices.axes, "h", "the efficiency")
    return cells


def _correct_other_events(slices: Slices, cells: binning.Cells, minimum: float) -> Spectra:
    def by_slice(sums: Array) -> Array:
        return np.array(slices.rows(sums[cells.inner()]))

    parts = zip(slices.curves(), by_slice(cells.sumw), by_slice(cells.sumw2), strict=True)
    return [
        divide(Triggered(sumw, sumw2), curve, None, minimum) if curve else None
        for curve, sumw, sumw2 in parts
    ]


def warn_of_sloping_spectrum(slices: Slices, others: Spectra | None = None) -> None:
    """Warn if a curve for a flat spectrum is used on its own events, or ``others``, that slope."""
    if not any(curve and curve.for_flat_spectrum for curve in slices.curves()):
        return
    spectra = others or slices.own_spectra(minimum=0)
    flat_curves = [
        (curve, spectrum)
        for curve, spectrum in zip(slices.curves(), spectra, strict=True)
        if curve and spectrum and curve.for_flat_spectrum and curve.valid.any()
    ]
    failed = {check.name for check in slices.checks(only_failed=True)}
    known = others is None and "spectrum" in failed
    if known or any(slope_matters(curve, spectrum) for curve, spectrum in flat_curves):
        cause = (
            "this efficiency is the one for a flat spectrum, and the spectrum is not flat, so the "
            "correction is wrong on the rise"
        )
        _warn(Message(cause, "measure it with " + AUTO_SPECTRUM), SpectrumWarning)


class Corrected(Result):
    """Triggered events divided by their efficiency, from ``Efficiency.correct``."""

    hist: AnyHist
    """The events before the trigger; NaN where the efficiency is too low or not valid."""

    def __init__(self, slices: Slices, h: "HistLike | None", minimum: float, total: bool) -> None:
        minimum = _arguments.number(minimum, "minimum")
        if not 0 <= minimum <= 1:
            raise ValueError(f"minimum={minimum:g} must be an efficiency, from 0 to 1")
        self._slices = slices
        self._total = total
        self._axis = slices.axes[slices.offline]
        self._every_bin = slices.with_every_bin()
        if h is None:
            self._spectra = self._every_bin.own_spectra(minimum)
        else:
            cells = _on_axes_of(slices, binning.read(h, "h"))
            self._spectra = _correct_other_events(self._every_bin, cells, minimum)
            if isinstance(slices, CurveSlices):
                slices.warn_of_rebin("correct in the fine bins, and add them up with .integral()")
        if total:
            slices.require_known_systematics()
        warn_of_sloping_spectrum(self._every_bin, None if h is None else self._spectra)

        self._values = self._collect(lambda spectrum: spectrum.values)
        self._variances = self._collect(lambda spectrum: self._matrix(spectrum).diagonal())
        self._triggered = self._collect(lambda spectrum: spectrum.triggered.sumw)
        if np.isnan(self._values).all():
            cause = f"no valid bin has an efficiency of minimum={minimum:g} or more"
            remedy = "for a prescaled trigger, lower minimum= by the prescale"
            raise ValueError(Message(cause, remedy))
        self.hist = binning.build(slices.axes, self._values, self._variances)

    def _collect(self, part: Callable[[CorrectedSpectrum], Array]) -> Array:
        parts = [part(spectrum) if spectrum else None for spectrum in self._spectra]
        return self._every_bin.place(parts)

    def _matrix(self, spectrum: CorrectedSpectrum) -> Array:
        return spectrum.total_covariance() if self._total else spectrum.covariance

    @cached_property
    def covariance(self) -> Array:
        """The matrix over the offline bins. Any further axes come first, in their order."""
        size = self._axis.size
        bins = binning.finite_bins(self._every_bin.axes[self._slices.offline])
        result = np.full((len(self._spectra), size, size), np.nan)
        for i, spectrum in enumerate(self._spectra):
            if spectrum:
                result[i, bins, bins] = self._matrix(spectrum)
        return result.reshape(*self._slices.further_shape, size, size)

    # Integrals

    def _shares_in_range(self, low: float, high: float) -> Array:
        """The part of each bin that lies in a range."""
        binning.require_scale(self._axis, "offline")
        edges = np.asarray(self._axis.edges, dtype=float)
        slack = binning.edge_tolerance(self._axis)
        if not edges.min() - slack <= low < high <= edges.max() + slack:
            raise ValueError(
                f"the range {low:g} to {high:g} must ascend, and lie on the axis, which runs from "
                f"{edges.min():g} to {edges.max():g}"
            )
        lower = np.minimum(edges[:-1], edges[1:])
        upper = np.maximum(edges[:-1], edges[1:])
        inside = (lower >= low - slack) & (upper <= high + slack)
        cut = ~inside & (upper > low + slack) & (lower < high - slack)
        shares: Array = inside.astype(float)
        if cut.any():
            cause = (
                f"the range {low:g} to {high:g} ends inside a bin, whose events are taken as "
                "evenly spread"
            )
            remedy = f"use bin edges, such as {lower[cut][0]:g} and {upper[cut][0]:g}"
            _warn(Message(cause, remedy))
            overlaps = np.minimum(upper[cut], high) - np.maximum(lower[cut], low)
            shares[cut] = overlaps / (upper - lower)[cut]
        return shares

    def integral(self, low: float, high: float) -> Estimate:
        """The events between two offline values.

        Parameters
        ----------
        low, high
            The ends of the range, which should be bin edges.

        Returns
        -------
        Estimate
            The events, with the error from the full covariance. With further axes both are arrays
            over them, and NaN for a slice that lacks a bin.
        """
        shares = self._shares_in_range(float(low), float(high))
        bins = np.flatnonzero(shares)
        values = np.moveaxis(self._values, self._slices.offline, -1)
        value: Any = values[..., bins] @ shares[bins]
        if np.isnan(value).all():
            known = np.isfinite(values).reshape(-1, len(shares)).any(axis=0)
            start = self._axis.edges[:-1][known][0]
            stop = self._axis.edges[1:][known][-1]
            cause = (
                f"the range {low:g} to {high:g} holds bins that are not valid, or whose "
                "efficiency is below the minimum"
            )
            raise ValueError(Message(cause, f"corrected bins run from {start:g} to {stop:g}"))
        variance = self.covariance[..., bins[:, None], bins] @ shares[bins] @ shares[bins]
        error: Any = np.sqrt(np.maximum(variance, 0))
        return Estimate(value, error) if np.ndim(value) else Estimate(float(value), float(error))

    # Exports

    def _shift(self, source: str) -> Array:
        return self._collect(lambda spectrum: spectrum.shifts.get(source, 0 * spectrum.values))

    def _export_rows(self) -> Rows:
        errors = np.sqrt(np.maximum(self._collect(lambda s: s.covariance.diagonal()), 0))
        bounds = np.array([self._values - errors, self._values + errors])
        shifts = {source: self._shift(source) for source in self._slices.sources()}
        quantity = Quantity("corrected", self._values, errors, bounds, shifts)
        inputs = inputs_of(self._slices.axes, self._slices.offline, self._slices.shared)
        coordinates = [Coordinate.of(named) for named in inputs]
        return Rows(coordinates, [quantity], {"triggered": self._triggered})

    def _correction(self, name: str | None) -> NoReturn:
        cause = "a corrected spectrum has no value for each event, so correctionlib cannot hold it"
        raise ValueError(Message(cause, "end the name in .csv or .yaml, or export the efficiency"))

    # Pictures and tables

    @property
    def _drawn(self) -> Array:
        return np.array([self._values, self._variances, self._triggered])

    def plot(self, ax: "Where" = None, **style: Any) -> "CorrectedArtists":
        """Draw the events before and after the correction.

        Parameters
        ----------
        ax
            The axes, or what an earlier plot returned; by default the current axes.
        **style
            Goes to ``mplhep.histplot`` for the corrected events.

        Returns
        -------
        tuple
            The artists of the ``triggered`` and of the ``corrected`` events.
        """
        from ..plot.spectra import draw_corrected

        binning.require_scale(self._axis, "offline")
        self._slices.only_curve("plot()")  # refuses further axes
        return draw_corrected(ax, self._slices, self._drawn, style)

    def _sketch(self, ax: "Axes") -> None:
        from ..plot.thumbnails import sketch_corrected

        sketch_corrected(ax, self._slices, self._drawn)

    def _table(self) -> Table:
        known = np.isfinite(self._values)
        errors = "total" if self._total else "statistical"
        title = f"Corrected spectrum in {known.sum()} of {known.size} bins, with {errors} errors"
        rows = [
            ("triggered", f"{self._triggered[known].sum():.6g}"),
            ("corrected", f"{self._values[known].sum():.6g}"),
        ]
        return Table(title, ("", "events"), rows)
