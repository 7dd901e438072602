"""The events that the trigger lost: spectrum and response, continued below the threshold.

A column is one online bin of the histogram, or several merged ones.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ...messages import Message, option
from ...numerics import TINY, centres, gauss_legendre, subdivided
from ...warnings import NotApplicableError
from ..band import Band
from ..columns import Columns
from ..options import SpectrumHistogram
from ..truncation.model import FIT_TO, LEAST_ENTRIES
from .online_spectrum import (
    LEAST_COLUMNS,
    Form,
    OnlineSpectrum,
    best_spectrum,
    histogram_density,
    steady_spectrum,
)
from .response import TERMS, Response, fit_response


class Depth(NamedTuple):
    """A distance below the threshold: the nearer of two limits."""

    resolutions: float
    # Or where the band's width, its slope or a power law's x is down to this share.
    shrunk_to: float


# The fitted range
FEW_COLUMNS = 6  # the fits take at least this many columns if they exist, to test the curvature
# The fitted columns are merged down to this number, which suffices for the models.
MOST_COLUMNS = 32

# The integral below the threshold
TRUSTED = Depth(7.0, 0.4)  # the depth below the threshold down to which the fits are trusted
SUMMED = Depth(10.5, 0.2)  # the depth to which the lost events are summed, trusted or not
MOST_LOST = Depth(2, 0.5)  # the depth below the threshold above which most lost events lie
SHARPEST = 2  # in 1 / resolution^2: a spectrum whose logarithm bends by more has a step
PANELS = 40  # of the integral below the threshold: four for each resolution
KNOWN_PANELS = 240  # of the integral below the threshold for a known spectrum, which may have steps
MOST_EDGES = 500  # a spectrum histogram with fewer edges adds them to the integral's panels
# The panels of a spectrum histogram's integral over the fit range; a prime number avoids its edges.
NORM_PANELS = 199
# No event is lost at offline values beyond this multiple of the response's last knot.
TAIL_KNOTS = 3
TAIL_WIDTHS = 5  # a margin, in widths, on the offline value up to which events can be lost
SUBBINS = 8  # parts for each resolution, in which the spectrum inside an offline bin is followed
MOST_SUBBINS = 16  # the most parts of an offline bin; bins that need more fail the binning check


class _Nodes(NamedTuple):
    """A quadrature over the online values below the threshold."""

    x: Array
    weights: Array


@dataclass(frozen=True)
class Continuation:
    """The fitted spectrum and response, with what follows from them in each offline bin."""

    columns: Columns  # the online columns that were fitted
    spectrum: OnlineSpectrum
    response: Response
    influence: Array  # the derivatives of both fits' parameters, by column, offline bin, parameter

    def lowest(self, depth: Depth) -> float:
        """The online value that lies at this ``depth`` below the threshold."""
        response = self.response
        form = self.spectrum.form
        a, b, c, _, _ = response.parameters[:TERMS]
        loss = 1 - depth.shrunk_to
        shrinking = max(c, 2 * b / a, loss / depth.resolutions)  # for each resolution
        x = response.start - loss / shrinking * response.resolution
        if form == "power":
            x = max(x, depth.shrunk_to * response.start + self.spectrum.offset)
        elif callable(form) and response.start > 2 * response.resolution:
            # A known function is trusted further, but may well be undefined at zero.
            x = max(x, depth.shrunk_to / 2 * response.start + self.spectrum.offset)
        return float(x)

    def has_sharp_spectrum(self) -> bool:
        """Whether the spectrum N has a step below the threshold, which no resolution has smoothed.

        Smoothing keeps -(ln N)'' below 1 / resolution^2.
        """
        step = self.response.resolution / 2
        lowest = max(self.lowest(MOST_LOST) - 3 * step, self.lowest(TRUSTED))
        x = np.arange(self.response.start + step, lowest, -step)
        logs = np.log(np.maximum(self.spectrum(x), TINY))
        return bool(np.any(-np.diff(logs, 2) > SHARPEST * (step / self.response.resolution) ** 2))

    def panel_edges(self) -> Array:
        """The edges of the panels of the integral below the threshold."""
        start = self.response.start
        form = self.spectrum.form
        panels = PANELS if isinstance(form, str) else KNOWN_PANELS
        edges = np.linspace(self.lowest(SUMMED), start, panels + 1)
        if isinstance(form, SpectrumHistogram) and len(form.edges) < MOST_EDGES:
            edges = np.union1d(edges, form.edges[(form.edges > edges[0]) & (form.edges < start)])
        return edges

    @cached_property
    def _nodes(self) -> _Nodes:
        x, weights = gauss_legendre(self.panel_edges())
        return _Nodes(x.ravel(), weights.ravel())

    @cached_property
    def _lost(self) -> Array:
        """The events below the threshold at each node of the integral."""
        return self._nodes.weights * self.spectrum(self._nodes.x)

    @property
    def _near_edges(self) -> Array:
        """The offline edges up to the value above which the trigger loses no events."""
        response = self.response
        edges = self.columns.counts.y_edges
        far = response.origin + response.scale * (TAIL_KNOTS * response.knots[-1] + TAIL_WIDTHS)
        return edges[: edges.searchsorted(far) + 1]

    def _on_all_bins(self, near: Array) -> Array:
        beyond = len(self.columns.counts.y_edges) - len(self._near_edges)
        return np.pad(near, [(0, 0), (0, beyond)])

    @cached_property
    def _cdfs(self) -> tuple[Array, Array]:
        """The response's CDF at each node and offline edge, and its Jacobian."""
        return self.response.below(self._nodes.x[:, None], self._near_edges)

    @cached_property
    def _shares(self) -> Array:
        """For each online node below the threshold, the share of its events in each offline bin."""
        cdfs, _ = self._cdfs
        return self._on_all_bins(np.maximum(np.diff(cdfs), 0))

    @cached_property
    def missing(self) -> Array:
        """The events lost in each bin: equation 21."""
        return self._lost @ self._shares

    def missing_with(self, spectrum: OnlineSpectrum) -> Array:
        """The events lost in each bin, if they follow another ``spectrum``."""
        return self._nodes.weights * spectrum(self._nodes.x) @ self._shares

    @property
    def untrusted(self) -> Array:
        """The part of ``missing`` that comes from below the trusted range."""
        x, weights = self._nodes
        form = self.spectrum.form
        lost = self._lost
        limit = self.lowest(TRUSTED)
        if isinstance(form, SpectrumHistogram):
            # Below its first filled bin a histogram says nothing; take the spectrum as flat there.
            first_filled = form.edges[np.argmax(form.sumw > 0)]
            lost = weights * self.spectrum(np.maximum(x, first_filled))
            limit = max(limit, first_filled)
        return np.asarray(lost * (x < limit) @ self._shares)

    @cached_property
    def jacobian(self) -> Array:
        """The derivatives of ``missing`` by the spectrum's and the response's parameters."""
        _, cdf_gradients = self._cdfs
        by_spectrum = self.spectrum.basis(self._nodes.x).T * self._lost @ self._shares
        by_response = np.diff(np.einsum("n,njk->kj", self._lost, cdf_gradients))
        return np.vstack([by_spectrum, self._on_all_bins(by_response)])

    @cached_property
    def histogram_shifts(self) -> Array:
        """The change of ``missing`` for 1 sigma of each bin of a known spectrum's histogram."""
        form = self.spectrum.form
        if not isinstance(form, SpectrumHistogram):
            return np.empty((0, len(self.missing)))
        bins, density = histogram_density(form, self._nodes.x)
        lost_for_each_event = np.exp(self.spectrum.coefficients[0]) * self._nodes.weights * density
        jacobian = np.zeros((len(form.sumw), len(self.missing)))
        np.add.at(jacobian, bins, lost_for_each_event[:, None] * self._shares)

        # The histogram's bins above the threshold set the normalisation.
        x, weights = gauss_legendre(subdivided(self.spectrum.edges[[0, -1]], NORM_PANELS))
        bins, density = histogram_density(form, x.ravel())
        in_fitted_range = np.bincount(bins, weights.ravel() * density, len(form.sumw))
        jacobian -= np.outer(in_fitted_range / (in_fitted_range @ form.sumw), self.missing)
        return np.asarray((jacobian * np.sqrt(form.sumw2)[:, None])[jacobian.any(axis=1)])

    def _events(self, x: Array, weights: Array, edges: Array) -> Array:
        """The model's events between offline ``edges``, for each row of online quadrature nodes."""
        cdfs, _ = self.response.below(x[..., None], edges, with_gradient=False)
        shares = np.maximum(np.diff(cdfs, prepend=0, append=1), 0)
        return np.asarray(np.einsum("in,inj->ij", weights * self.spectrum(x), shares))

    def expected(self, x_edges: Array) -> Array:
        """The fitted events between ``x_edges``, in each offline bin and the flow."""
        x, weights = gauss_legendre(x_edges)
        return self._events(x, weights, self.columns.counts.y_edges)

    def slope_bias(self, beyond_columns: Array) -> Array:
        """The counted share in each bin, less the plain mean of the efficiency over the bin.

        Counting favours the side of the bin that has more events. ``beyond_columns`` are the events
        above the fitted columns.
        """
        bias = np.zeros(len(beyond_columns))
        widest = np.diff(self._near_edges).max(initial=0) / self.response.scale
        parts = int(min(np.ceil(SUBBINS * widest), MOST_SUBBINS))
        if parts <= 1:
            return bias
        fine_edges = subdivided(self._near_edges, parts)

        def in_parts(x: Array, weights: Array) -> Array:
            return np.reshape(self._events(x, weights, fine_edges).sum(axis=0)[1:-1], (-1, parts))

        lost = in_parts(self._nodes.x[None], self._nodes.weights[None])
        near = len(lost)
        seen = in_parts(*gauss_legendre(self.columns.edges))
        seen += np.maximum(beyond_columns[:near, None], 0) / parts
        total = np.maximum(seen + lost, TINY)
        bias[:near] = (lost / total).mean(axis=1) - lost.sum(axis=1) / total.sum(axis=1)
        return bias


def _near_columns(band: Band) -> Columns:
    """Merge the columns near the threshold into a few. The first stays by itself."""
    columns = band.columns
    start = columns.edges[0]
    in_reach = columns.centres.searchsorted(start + FIT_TO * band.online_resolution(start))
    for_entries = columns.entries.cumsum().searchsorted(LEAST_ENTRIES)
    count = min(max(in_reach, for_entries, FEW_COLUMNS), len(columns.totals))
    if count < LEAST_COLUMNS:
        cause = option("spectrum") + (
            f" needs at least {LEAST_COLUMNS} filled online bins above the threshold, and there "
            f"are {count}"
        )
        raise NotApplicableError(Message(cause, "use finer online bins or more events"))
    bounds = np.unique(np.append(0, np.linspace(1, count, MOST_COLUMNS).round().astype(int)))
    edges = columns.edges[bounds]
    rows = centres(columns.counts.x_edges).searchsorted(edges) + 1
    rows[0] = max(columns.counts.row_of(start), 1)
    return Columns(columns.counts, rows, edges)


def continue_below(band: Band, form: Form, curved: bool) -> Continuation:
    """Fit the spectrum and the response above the threshold."""
    columns = _near_columns(band)
    steady = form == "auto"
    if steady:
        start = band.columns.edges[0]
        growth = float(start * band.width.slope(start) / band.resolution(start))
        spectrum = steady_spectrum(columns, growth)
    else:
        spectrum = best_spectrum(columns, form)
    response, by_response = fit_response(columns, band, spectrum, curved, steady)
    # The spectrum sees only a column's total, whichever offline bin an event is in.
    by_spectrum = np.repeat(spectrum.influence.T[:, None], by_response.shape[1], axis=1)
    return Continuation(columns, spectrum, response, np.dstack([by_spectrum, by_response]))
