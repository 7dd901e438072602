"""From the sums of counted slices to batches, with the data that a single fit would see."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._typing import Array, Index
from ...curves.bin_spectrum import even_parts, log_spectrum
from ...estimators.counting import PassedAndTotal, binomial_trials, has_flat_spectrum, whole_bins
from ...numerics import CACHED_CELLS, centres
from ..choice import FitOptions
from .counts import Batch
from .fits import BatchFits, fit_batch


class CountedRows(NamedTuple):
    """The sums of some slices, with one row for each."""

    edges: Array
    counts: PassedAndTotal
    discrete: bool


def _trials(rows: CountedRows) -> Array:
    """The effective trials of each bin. They are zero in a slice that is not plainly binomial."""
    counts = rows.counts
    trials = np.where(counts.valid, counts.total, 0)
    weighted = (counts.total != counts.total_sumw2) | (counts.passed != counts.passed_sumw2)
    for row in np.flatnonzero(weighted.any(axis=1) & counts.valid.any(axis=1)).tolist():
        trials[row] = binomial_trials(counts[row])
    return trials


def fit_rows(options: FitOptions, rows: CountedRows) -> BatchFits:
    """Fit all slices that can be fitted together."""
    counts = rows.counts[:]  # what this works out is dropped with it
    rows = rows._replace(counts=counts)
    edges = rows.edges - 0.5 if rows.discrete else rows.edges
    low, high = options.span or (-np.inf, np.inf)
    whole = counts.valid if rows.discrete else whole_bins(edges, counts)
    trials = _trials(rows) * whole * ((centres(edges) >= low) & (centres(edges) <= high))
    values = np.where(trials > 0, counts.values.clip(0, 1), 0)
    batch = Batch.of(options.model, edges, values, trials, rows.discrete)
    fits = BatchFits.empty(len(values), len(options.model.names))

    def fit(numbers: Index, some: Batch) -> None:
        if len(numbers):
            fits.put(numbers, fit_batch(some, options.model, options.start, options.fixed))

    fittable = batch.used.sum(axis=1) >= len(options.model.names)
    if not fittable.any():
        return fits
    even = has_flat_spectrum(edges, counts, whole) | rows.discrete
    numbers = np.flatnonzero(fittable & even)
    fit(numbers, batch if len(numbers) == len(values) else batch[numbers])

    # Spectra that reach zero cannot be interpolated in ln y, and are kept apart from the others.
    is_positive = edges[whole.argmax(axis=1)] > 0
    size = max(CACHED_CELLS // len(edges), 1)
    for logarithmic in (False, True):
        alike = np.flatnonzero(fittable & ~even & (is_positive == logarithmic))
        for start in range(0, len(alike), size):
            numbers = alike[start : start + size]
            spectra = log_spectrum(edges, counts.total[numbers], whole[numbers])
            fit(numbers, replace(batch[numbers], parts=even_parts(edges, spectra)))
    return fits
