"""The events that the trigger lost: spectrum and response, continued below the threshold."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._typing import Array
from ...numerics import TINY, gauss_legendre, subdivided
from ...response.band import Band
from ...response.columns import Columns
from ...warnings import NotApplicableError
from ..options import SpectrumHistogram
from .response import Response, fit_response
from .spectrum import LEAST_COLUMNS, Form, Spectrum, best_spectrum, histogram_bins, steady_spectrum

REACH = 10.0  # the fit takes so many online resolutions above the threshold
LEAST_ENTRIES = 3000  # and more, if it needs that for a slope of the spectrum good to a few percent
FEW_COLUMNS, MOST_COLUMNS = 6, 32  # wanted, and enough for any model
TRUSTED = (7.0, 0.4)  # resolutions below the threshold, and the share to which a width may shrink
SUMMED = (10.5, 0.2)  # the same for the integral, which goes on to show what is not trusted
PANELS, KNOWN_PANELS = 40, 240  # of that integral; a known spectrum may have steps
MOST_EDGES = 500  # a finer spectrum histogram is smooth enough for those panels
TAIL = (3, 5)  # nothing is missing beyond so many times the last knot, and so many widths more
SUBBINS, MOST_SUBBINS = 8, 16  # for each resolution and each bin, to follow the spectrum inside it


@dataclass(frozen=True)
class Continuation:
    """The fitted spectrum and response, with what follows from them in each offline bin."""

    columns: Columns  # those that were fitted
    spectrum: Spectrum
    response: Response
    influence: Array  # the derivatives of both fits' parameters, by column, offline bin, parameter

    def depth(self, resolutions: float, share: float) -> float:
        """The lowest x within ``resolutions`` at which nothing has shrunk to ``share``."""
        response, form = self.response, self.spectrum.form
        a, b, c = response.parameters[:3]
        shrinking = max(c, 2 * b / a, (1 - share) / resolutions)  # for each resolution
        x = response.start - (1 - share) / shrinking * response.resolution
        # A known function is trusted further, but may well be undefined at zero.
        if form == "power" or (callable(form) and response.start > 2 * response.resolution):
            share = share if form == "power" else share / 2
            x = max(x, share * response.start + self.spectrum.offset)
        return float(x)

    def depths(self) -> Array:
        """The edges of the panels below the threshold."""
        start, form = self.response.start, self.spectrum.form
        panels = PANELS if isinstance(form, str) else KNOWN_PANELS
        cuts = np.linspace(self.depth(*SUMMED), start, panels + 1)
        if isinstance(form, SpectrumHistogram) and len(form.edges) < MOST_EDGES:
            cuts = np.union1d(cuts, form.edges[(form.edges > cuts[0]) & (form.edges < start)])
        return cuts

    @cached_property
    def _nodes(self) -> tuple[Array, Array]:
        x, weights = gauss_legendre(self.depths())
        return x.ravel(), weights.ravel()

    @cached_property
    def _lost(self) -> Array:
        """The events at each node below the threshold."""
        return self._nodes[1] * self.spectrum(self._nodes[0])

    @property
    def _near(self) -> Array:
        """The offline edges up to where nothing is missing any more."""
        response, edges = self.response, self.columns.counts.y_edges
        far = response.origin + response.scale * (TAIL[0] * response.knots[-1] + TAIL[1])
        return edges[: np.searchsorted(edges, far) + 1]

    @cached_property
    def _shares(self) -> tuple[Array, Array]:
        """The share of each node's events in each bin, and the gradient of all that is missing."""
        below, slopes = self.response.below(self._nodes[0][:, None], self._near)
        shares, gains = np.diff(below), np.diff(np.einsum("n,njk->kj", self._lost, slopes))
        padding = [(0, 0), (0, len(self.columns.counts.y_edges) - len(self._near))]
        return np.pad(np.maximum(shares, 0), padding), np.pad(gains, padding)

    def missing_with(self, spectrum: Spectrum) -> Array:
        """The events lost in each bin if the spectrum is ``spectrum``."""
        return self._nodes[1] * spectrum(self._nodes[0]) @ self._shares[0]

    @cached_property
    def missing(self) -> Array:
        """The events lost in each bin."""
        return self._lost @ self._shares[0]

    @property
    def untrusted(self) -> Array:
        """The part of ``missing`` that comes from below the trusted range."""
        (x, weights), form = self._nodes, self.spectrum.form
        rates, limit = self._lost, self.depth(*TRUSTED)
        if isinstance(form, SpectrumHistogram):
            # Below its first filled bin a histogram says nothing; take the spectrum as flat there.
            low = form.edges[np.argmax(form.sumw > 0)]
            rates, limit = weights * self.spectrum(np.maximum(x, low)), max(limit, low)
        return np.asarray(rates * (x < limit) @ self._shares[0])

    @property
    def gains(self) -> Array:
        """The derivatives of ``missing`` by the spectrum's and the response's parameters."""
        by_spectrum = self.spectrum.basis(self._nodes[0]).T * self._lost @ self._shares[0]
        return np.vstack([by_spectrum, self._shares[1]])

    @property
    def histogram_gains(self) -> Array:
        """The change of ``missing`` by one error of each bin of a spectrum that is a histogram."""
        if not isinstance(form := self.spectrum.form, SpectrumHistogram):
            return np.empty((0, len(self.missing)))
        (x, weights), scale = self._nodes, np.exp(self.spectrum.coefficients[0])
        bins, shape = histogram_bins(form, x)
        gains = np.zeros((len(form.sumw), len(self.missing)))
        np.add.at(gains, bins, (scale * weights * shape)[:, None] * self._shares[0])
        # Its bins above the threshold set the normalisation.
        x, weights = gauss_legendre(subdivided(self.spectrum.edges[[0, -1]], 199))
        bins, shape = histogram_bins(form, x.ravel())
        part = np.bincount(bins, weights.ravel() * shape, len(form.sumw))
        gains -= np.outer(part / (part @ form.sumw), self.missing)
        return np.asarray((gains * np.sqrt(form.sumw2)[:, None])[gains.any(axis=1)])

    def _events(self, x: Array, weights: Array, edges: Array) -> Array:
        """The fitted events of each row of nodes, in each bin between offline ``edges``."""
        below, _ = self.response.below(x[..., None], edges, slopes=False)
        shares = np.maximum(np.diff(below, prepend=0, append=1), 0)
        return np.asarray(np.einsum("in,inj->ij", weights * self.spectrum(x), shares))

    def expected(self, x_edges: Array) -> Array:
        """The fitted events between ``x_edges``, in each offline bin and the flow."""
        return self._events(*gauss_legendre(x_edges), self.columns.counts.y_edges)

    def slope_bias(self, above: Array) -> Array:
        """The counted share in each bin, less the plain mean of the efficiency over the bin.

        Counting favours the side of the bin that has more events. ``above`` are the events beyond
        the fitted columns.
        """
        near, result, (x, weights) = self._near, np.zeros(len(above)), self._nodes
        widest = np.diff(near).max(initial=0) / self.response.scale
        if (parts := int(min(np.ceil(SUBBINS * widest), MOST_SUBBINS))) > 1:
            lost, seen = (
                self._events(*nodes, subdivided(near, parts)).sum(axis=0)[1:-1].reshape(-1, parts)
                for nodes in ((x[None], weights[None]), gauss_legendre(self.columns.edges))
            )
            total = np.maximum(seen + np.maximum(above[: len(seen), None], 0) / parts + lost, TINY)
            result[: len(seen)] = (lost / total).mean(axis=1) - lost.sum(axis=1) / total.sum(axis=1)
        return result


def _near_columns(band: Band) -> Columns:
    """Merge the columns near the threshold into a few. The first stays by itself."""
    columns, start, x = band.columns, band.columns.edges[0], band.columns.counts.x_edges
    reached = np.searchsorted(columns.centres, start + REACH * band.online_resolution(start))
    filled = np.searchsorted(np.cumsum(columns.entries), LEAST_ENTRIES)
    if (count := min(max(reached, filled, FEW_COLUMNS), len(columns.totals))) < LEAST_COLUMNS:
        raise NotApplicableError(
            f"spectrum= needs at least {LEAST_COLUMNS} filled online bins above the threshold, and "
            f"there are {count}; use finer online bins or more events"
        )
    bounds = np.unique(np.append(0, np.linspace(1, count, MOST_COLUMNS).round().astype(int)))
    rows = np.searchsorted((x[1:] + x[:-1]) / 2, columns.edges[bounds]) + 1
    rows[0] = max(columns.counts.row_of(start), 1)
    return Columns(columns.counts, rows, columns.edges[bounds])


def continue_below(band: Band, form: Form, curved: bool) -> Continuation:
    """Fit the spectrum and the response above the threshold."""
    columns, steady, x = _near_columns(band), form == "auto", band.columns.edges[0]
    growth = float(x * band.width.slope(x) / band.resolution(x))
    spectrum = steady_spectrum(columns, growth) if steady else best_spectrum(columns, form)
    response, by_response = fit_response(columns, band, spectrum, curved, steady)
    by_spectrum = np.repeat(spectrum.influence.T[:, None], by_response.shape[1], axis=1)
    return Continuation(columns, spectrum, response, np.dstack([by_spectrum, by_response]))
