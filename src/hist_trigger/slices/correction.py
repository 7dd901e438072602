"""Correct the events of each slice: those of the efficiency itself, or independent ones."""

from dataclasses import replace

import numpy as np

from .. import binning
from .._typing import Array
from ..checks.correction import slope_matters
from ..curves.correction import Spectrum, divide
from ..curves.relative import RelativeCurve
from ..estimators.counting import CountedCurve
from ..warnings import SpectrumWarning, _warn
from .base import Slices
from .calibration_free import CalibrationFreeSlices, Slice
from .matching import by_label, require_same_bins

LEAKING = 0.01  # the row below the threshold, over the next; more shows an emulated cut


def _triggered(entry: Slice, counts: binning.Counts) -> Array:
    """The sums of weights and of squared weights of the events that have fired."""
    if entry.threshold is None:  # the first file format has kept only the columns of the estimate
        raise ValueError(
            "this efficiency was saved by release 0.1.0, without all its events; measure it "
            "again, or pass an independent histogram"
        )
    first, rows = counts.row_of(entry.threshold), counts.row_sums[1]
    if entry.threshold not in counts.x_edges and rows[first - 1] > LEAKING * rows[first]:
        raise ValueError(
            f"the threshold {entry.threshold:g} cuts an online bin that also holds events below "
            "it, so the triggered events are unknown; put an edge at the threshold"
        )
    return np.array([a[first:, 1:-1].sum(axis=0) for a in (counts.sumw, counts.sumw2)])


def _own_events(entry: Slice, minimum: float, total: bool) -> Spectrum | None:
    """Correct the input's bins and then add them: a rebinned efficiency is a mean by width."""
    if isinstance(curve := entry.curve, str):
        return None
    fine = replace(curve, bounds=np.arange(len(curve.input_edges)))
    triggered = _triggered(entry, curve.projection.columns.counts)
    cross = fine.event_covariance().matrix() / fine.widths[:, None]
    return divide(triggered, fine, cross, minimum, total).grouped(curve.bounds)


def _counted(curve: CountedCurve, minimum: float) -> Spectrum:
    counts = curve.counts
    cross = counts.passed_sumw2 * (1 - counts.values) / np.where(counts.valid, counts.total, 1)
    triggered = np.array([counts.passed, counts.passed_sumw2])
    return divide(triggered, curve, np.diag(cross), minimum, False)


def _other_events(slices: Slices, cells: binning.Cells) -> Array:
    """The sums of ``cells`` for each slice, on the bins of its curve."""
    same = zip(cells.axes, slices.axes, strict=False)
    if all(set(a) == set(b) for a, b in same if binning.is_category(a)):
        cells = by_label(cells, slices.axes)
    require_same_bins(cells.axes, slices.axes, "h", "the efficiency")
    sums = np.array([cells.sumw[cells.inner()], cells.sumw2[cells.inner()]])
    sums = np.moveaxis(sums, slices.offline + 1, -1)
    return sums.reshape(2, -1, sums.shape[-1]).swapaxes(0, 1)


def correct(
    slices: Slices, curves: Slices, cells: binning.Cells | None, minimum: float, total: bool
) -> list[Spectrum | None]:
    """The spectrum of each of the ``curves``, which are the ``slices`` or a renumbering of them."""
    each, spectra = curves.curves(), list[Spectrum | None]()
    if cells is not None:
        bins = binning.finite_bins(curves.axes[curves.offline])
        for curve, sums in zip(each, _other_events(slices, cells)[..., bins], strict=True):
            spectra.append(
                None if isinstance(curve, str) else divide(sums, curve, 0, minimum, total)
            )
    elif isinstance(slices, CalibrationFreeSlices):
        spectra = [_own_events(entry, minimum, total) for entry in slices.each]
    else:
        spectra = [_counted(c, minimum) for c in each if isinstance(c, CountedCurve)]
    known = cells is None and any(c.name == "spectrum" and not c.ok for c in slices.checks())
    pairs = zip(each, spectra, strict=True)
    flat = [(c, s) for c, s in pairs if isinstance(c, RelativeCurve) and s and c.valid.any()]
    if flat and (known or any(slope_matters(*pair) for pair in flat)):
        _warn(
            "this efficiency is the one for a flat spectrum, and the spectrum is not flat, so the "
            'correction is wrong on the rise; measure it with spectrum="auto"',
            SpectrumWarning,
        )
    return spectra
