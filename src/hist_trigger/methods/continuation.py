"""The events that the trigger lost: spectrum and response, continued below the threshold."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array
from ..binning import Plane
from .checks import NotMeasurableError
from .options import Options, Template
from .response import ResponseFit, fit_response
from .spectrum import Spectrum, fit_spectrum, template_bins
from .strips import DEMANDED, Strips, near_strips, quadrature
from .survey import Survey

TRUSTED = 7.0
"""The continuation is trusted for this many online resolutions below the threshold."""
SHRINKS = 0.4
"""Nor is it trusted where the response's width, or a power law's x, is below this share."""


@dataclass(frozen=True)
class Continuation:
    """The fitted spectrum and response, with what follows from them in each offline bin."""

    strips: Strips
    spectrum: Spectrum
    fit: ResponseFit
    edges: Array

    def depth(self, resolutions: float, share: float) -> float:
        """The lowest x within ``resolutions`` at which nothing has shrunk to ``share``."""
        response = self.fit.response
        a, b, c = response.parameters[:3]
        for shrinking in (c, 2 * b / a):
            resolutions = min(resolutions, (1 - share) / max(shrinking, 1e-9))
        x = response.start - resolutions * response.resolution
        form = self.spectrum.form
        # A known function is trusted further, but may well be undefined at zero.
        if form == "power" or (callable(form) and response.start > 2 * response.resolution):
            share = share if form == "power" else share / 2
            x = max(x, share * response.start + 0.5 * self.spectrum.discrete)
        return float(x)

    @cached_property
    def _nodes(self) -> tuple[Array, Array]:
        """Quadrature below the threshold, which goes on beyond the trusted range."""
        start, form = self.fit.response.start, self.spectrum.form
        # A known spectrum may have steps, which need closer nodes.
        count = 41 if isinstance(form, str) else 241
        cuts = np.linspace(self.depth(1.5 * TRUSTED, SHRINKS / 2), start, count)
        if isinstance(form, Template) and len(form.edges) < 500:
            cuts = np.union1d(cuts, form.edges[(form.edges > cuts[0]) & (form.edges < start)])
        x, weights = quadrature(cuts)
        return x.ravel(), weights.ravel()

    @cached_property
    def _lost(self) -> Array:
        """The events at each node below the threshold."""
        x, weights = self._nodes
        return weights * self.spectrum(x)

    @property
    def _near(self) -> Array:
        """The offline edges up to where nothing is missing any more."""
        response = self.fit.response
        far = response.origin + response.scale * (3 * response.knots[-1] + 5)
        return self.edges[: np.searchsorted(self.edges, far) + 1]

    @cached_property
    def _shares(self) -> tuple[Array, Array]:
        """The share of each node's events in each bin, and the gradient of all that is missing."""
        near = self._near
        below, slopes = self.fit.response.below(self._nodes[0][:, None], near)
        shares, gains = np.diff(below), np.diff(np.einsum("n,njk->kj", self._lost, slopes))
        padding = [(0, 0), (0, len(self.edges) - len(near))]
        return np.pad(np.maximum(shares, 0), padding), np.pad(gains, padding)

    def missing_with(self, spectrum: Spectrum) -> Array:
        """The events lost in each bin if the spectrum is ``spectrum``."""
        x, weights = self._nodes
        return weights * spectrum(x) @ self._shares[0]

    @cached_property
    def missing(self) -> Array:
        """The events lost in each bin."""
        return self._lost @ self._shares[0]

    @property
    def beyond(self) -> Array:
        """The part of ``missing`` that comes from below the trusted range."""
        (x, weights), form = self._nodes, self.spectrum.form
        rates, limit = self._lost, self.depth(TRUSTED, SHRINKS)
        if isinstance(form, Template):
            # Below its first filled bin a histogram says nothing; take the spectrum as flat there.
            low = form.edges[np.argmax(form.weights > 0)]
            known = x > low
            rates = np.where(
                known,
                rates,
                weights * self.spectrum(np.array([low + 1e-9 * (form.edges[-1] - low)]))[0],
            )
            limit = max(limit, low)
        result: Array = rates * (x < limit) @ self._shares[0]
        return result

    @property
    def gains(self) -> Array:
        """The derivatives of ``missing`` by the spectrum's and the response's parameters."""
        by_spectrum = self.spectrum.basis(self._nodes[0]).T * self._lost @ self._shares[0]
        return np.vstack([by_spectrum, self._shares[1]])

    @cached_property
    def influence(self) -> Array:
        """The derivatives of the same parameters by the contents of each strip and offline bin."""
        response = np.take_along_axis(self.fit.influence, self.fit.cells[..., None], axis=1)
        spectrum = np.repeat(self.spectrum.influence.T[:, None], response.shape[1], axis=1)
        return np.concatenate([spectrum, response], axis=2)

    @property
    def template_gains(self) -> Array:
        """The change of ``missing`` by one error of each bin of a spectrum that is a histogram."""
        form = self.spectrum.form
        if not isinstance(form, Template):
            return np.empty((0, len(self.missing)))
        level = np.exp(self.spectrum.coefficients[0])
        x, weights = self._nodes
        bins, shape = template_bins(form, x)
        gains = np.zeros((len(form.weights), len(self.missing)))
        np.add.at(gains, bins, (level * weights * shape)[:, None] * self._shares[0])
        # Its bins above the threshold set the normalisation.
        x, weights = quadrature(np.linspace(self.spectrum.start, self.spectrum.stop, 200))
        bins, shape = template_bins(form, x.ravel())
        part = np.bincount(bins, weights.ravel() * shape, len(form.weights))
        gains -= np.outer(part / (part @ form.weights), self.missing)
        gains *= np.sqrt(form.squares)[:, None]
        result: Array = gains[gains.any(axis=1)]
        return result

    def _rates(self, x: Array, weights: Array, edges: Array) -> Array:
        """The fitted events of each row of nodes, in each offline bin and the flow."""
        below, _ = self.fit.response.below(x[..., None], edges, slopes=False)
        shares = np.maximum(np.diff(below, prepend=0, append=1), 0)
        result: Array = np.einsum("in,inj->ij", weights * self.spectrum(x), shares)
        return result

    def _between(self, cuts: Array) -> Array:
        return self._rates(*quadrature(cuts), self.edges)

    def leaning(self, above: Array) -> Array:
        """The counted share in each bin, less the plain mean of the efficiency over the bin.

        Counting leans to the side of the bin that has more events. ``above`` are the events
        beyond the strips.
        """
        near, result = self._near, np.zeros(len(above))
        parts = int(min(np.ceil(8 * np.diff(near).max(initial=0) / self.fit.response.scale), 16))
        if parts > 1:
            fine = np.interp(np.arange(parts * (len(near) - 1) + 1) / parts, range(len(near)), near)
            x, weights = self._nodes
            lost, seen = (
                self._rates(*nodes, fine).sum(axis=0)[1:-1].reshape(-1, parts)
                for nodes in ((x[None], weights[None]), quadrature(self.strips.edges))
            )
            seen += np.maximum(above[: len(seen), None], 0) / parts
            total = np.maximum(seen + lost, 1e-300)
            result[: len(seen)] = (lost / total).mean(axis=1) - lost.sum(axis=1) / total.sum(axis=1)
        return result

    @cached_property
    def expected(self) -> Array:
        """The fitted contents of the strips."""
        return self._between(self.strips.edges)

    def share_above(self, threshold: float) -> Array:
        """The share of the first strip's events in each bin that is above ``threshold``."""
        below, above = self._between(np.insert(self.strips.edges[:2], 1, threshold))[:, 1:-1]
        result: Array = (above + 1e-300) / (below + above + 2e-300)
        return result


def _best_spectrum(strips: Strips, options: Options, discrete: bool) -> Spectrum:
    form, count = options.spectrum, len(strips.totals)
    assert form is not None
    if isinstance(form, Template):
        count = min(count, int(np.searchsorted(strips.edges, form.edges[-1], side="right")) - 1)
        if count < 1 or form.edges[0] >= strips.edges[0]:
            raise NotMeasurableError(
                f"the spectrum histogram runs from {form.edges[0]:g} to {form.edges[-1]:g}; it "
                f"must cover both sides of the threshold {strips.edges[0]:g}"
            )
    if not isinstance(form, str):
        return fit_spectrum(strips, form, discrete, 1, count)
    plain, bent = (fit_spectrum(strips, form, discrete, terms, count) for terms in (2, 3))
    return bent if plain.chi2 - bent.chi2 > DEMANDED else plain


def continue_below(plane: Plane, found: Survey, options: Options) -> Continuation:
    """Fit the spectrum and the response above the threshold."""
    strips = near_strips(plane, found)
    spectrum = _best_spectrum(strips, options, plane.discrete)
    fit = fit_response(strips, found, spectrum, options.linearize)
    return Continuation(strips, spectrum, fit, plane.y_edges)
