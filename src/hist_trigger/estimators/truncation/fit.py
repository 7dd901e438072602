"""Fit p(x | y) to the truncated sample, and average over the priors by their evidence."""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array, Index
from ...numerics import centres, group_sums
from ...response.columns import effective_entries
from ...warnings import NotApplicableError
from ..chi_square import excess_chi2
from .likelihood import Likelihood, Point
from .model import Model, Nodes
from .prior import FIRST_CHOICE, priors
from .sample import Sample
from .scale import Scale, first_scales, scales
from .spectrum import FLAT, OfflineSpectrum, offline_spectrum

RANGE = (-2.3, 10)  # of the fit in v: from an efficiency of 1%, up to where the tail is mapped
LEAST_ENTRIES, LEAST_BINS = 3000, 6  # it goes further for these, or for nine tenths of the events
FURTHEST = 30  # but no further in v: the response there says little about the turn-on
RUN_WIDTHS, RISE_END = (0.33, 0.5), 3  # offline bins are merged up to these, on and past the rise
FOOT = 2  # the splines go on for so many resolutions below the fitted range
NODES_PER_WIDTH, NODES = 1.5, (2, 6)  # of the quadrature over the widest bin
TOLERANCES = (1.0, 0.02)  # the gain in chi-square left at which the rough and the final fit stop
MAX_STEPS, HALVINGS, ROUNDS = 40, 12, 3  # sound fits take five steps, and change their prior once
AS_LIKELY, NEGLIGIBLE = 0.3, 0.005  # a prior with this share of the best evidence is kept; dropped
STEADY = 1.3  # a larger chi-square for each degree of freedom calls for another round
SETTLED = 0.7  # the rough fit is repeated if it moves the scales by more resolutions
FAR = 3  # the growth of the resolution is read off so many widths above the cut
LEAST_EFFICIENCY = 1e-4  # a bin with less says nothing about the spectrum


@dataclass(frozen=True)
class Posterior:
    """The fitted parameters, and their errors."""

    likelihood: Likelihood
    point: Point  # the best fit under one prior, about which all is linear
    parameters: Array
    influence: Array  # the derivatives of the parameters by the score
    prior_part: Array  # the covariance that the data leave to the prior
    misfit: float  # the chi-square beyond its degrees of freedom and two errors
    ndof: int

    @property
    def model(self) -> Model:
        return self.likelihood.model


def bin_nodes(model: Model, edges: Array, spectrum: OfflineSpectrum) -> Nodes:
    """The model's nodes in the bins between ``edges``, weighted by a spectrum."""
    widest = np.diff(np.clip(model.v(edges), *RANGE)).max()
    return model.at(*spectrum.nodes(edges, int(np.clip(2 + NODES_PER_WIDTH * widest, *NODES))))


def _runs(sample: Sample, scale: Scale) -> Index:
    """The bounds of the runs of offline bins that are fitted."""
    v, filled = scale(sample.y_edges), np.flatnonzero(sample.entries)
    low, high = np.searchsorted(centres(v), RANGE)
    wanted = min(LEAST_ENTRIES, 0.9 * sample.entries.sum())
    low = max(low, filled[0])
    filling = min(np.searchsorted(np.cumsum(sample.entries), wanted), np.searchsorted(v, FURTHEST))
    high = max(high, filling, low + LEAST_BINS)
    high = min(high, filled[-1] + 1)
    place = np.where(v < RISE_END, v, RISE_END + (v - RISE_END) * RUN_WIDTHS[0] / RUN_WIDTHS[1])
    starts = np.unique(place[low:high] // RUN_WIDTHS[0], return_index=True)[1]
    if len(starts) < LEAST_BINS / 2:
        raise NotApplicableError(
            f"the offline axis, {sample.y_edges[0]:g} to {sample.y_edges[-1]:g}, has too few "
            f"filled bins from the turn-on near {scale.origin:.4g} up; extend it, or use finer "
            "offline bins"
        )
    return np.append(low + starts, high)


def _maximize(
    cells: Likelihood, point: Point, prior: Array, scatter: float, tolerance: float
) -> Point:
    """Fisher scoring of the likelihood, divided by the ``scatter``, times the prior."""
    stiffness = scatter * np.linalg.inv(prior)

    def cost(at: Point) -> float:
        return float(at.value + at.parameters @ stiffness @ at.parameters)

    for _ in range(MAX_STEPS):
        gradient = point.gradient + stiffness @ point.parameters
        step = -np.linalg.solve(point.information + stiffness, gradient)
        if -step @ gradient < tolerance * scatter:
            break
        trials = (cells(point.parameters + step / 2**i) for i in range(HALVINGS))
        if (better := next((at for at in trials if cost(at) < cost(point)), None)) is None:
            break
        point = better
    return point


def _posterior(cells: Likelihood, start: Array, tolerance: float) -> Posterior:
    """Near the best fit the likelihood is Gaussian, so each prior's result has a closed form.

    With the information H, its target b and a prior covariance K, let R = (1 + K H)^-1. The
    parameters are then R K b, and their covariance R K, of which R K R^T is left to the prior.
    """
    each, choice, scatter, point = priors(cells.model), FIRST_CHOICE, 1.0, cells(start)
    point = min(point, cells(0 * start), key=lambda at: at.value)
    for round_ in range(ROUNDS):
        point = _maximize(cells, point, each[choice], scatter, tolerance)
        chi2, ndof = cells.chi_square(point)
        ndof = max(ndof - len(start) // 3, 1)  # the priors hold about two thirds of the parameters
        misfit = excess_chi2(chi2, ndof)
        scatter = 1 + misfit / ndof
        target = (point.information @ point.parameters - point.gradient) / scatter
        gains = np.eye(len(start)) + each @ (point.information / scatter)
        means = np.linalg.solve(gains, (each @ target)[..., None])[..., 0]
        evidence = means @ target - np.linalg.slogdet(gains)[1]
        weights = np.exp((evidence - evidence.max()) / 2)
        if weights[choice] > AS_LIKELY and (scatter < STEADY or round_):
            break
        choice = int(np.argmax(weights))
    likely = weights > NEGLIGIBLE
    weights, means, r = (
        weights[likely] / weights[likely].sum(),
        means[likely],
        np.linalg.inv(gains[likely]),
    )
    offsets, covariances = means - weights @ means, r @ each[likely]
    between = offsets.T * weights @ offsets
    influence = (np.tensordot(weights, covariances, 1) + between) / scatter
    prior_part = np.tensordot(weights, covariances @ r.swapaxes(1, 2), 1) + between
    return Posterior(cells, point, weights @ means, influence, prior_part, misfit, ndof)


def _place(fit: Posterior, y: Array) -> tuple[Array, Array]:
    """The median online value and its width, at each ``y``."""
    model, nodes = fit.model, fit.model.at(y[:, None], np.ones((len(y), 1)))
    m, s = (a[:, 0] for a in model.place(fit.point.parameters, nodes))
    return model.u.inverse(m), (model.u.inverse(m + s) - model.u.inverse(m - s)) / 2


def _better_scales(rough: Posterior) -> tuple[Scale, Scale]:
    model, cut = rough.model, rough.model.u.origin
    y = model.v.inverse(np.linspace(model.basis.low, model.basis.high, 200))
    x, widths = _place(rough, y)
    x = np.maximum.accumulate(x)
    width = float(np.interp(cut, x, widths))
    low, middle, high, far = np.interp(cut + width * np.array([-1, 0, 1, FAR]), x, y)
    if not low < high:
        raise NotApplicableError(
            f"the median online value does not cross the threshold {cut:g} on the offline axis, so "
            "the turn-on is not in the histogram; check the threshold and the range of that axis"
        )
    y_width = (high - low) / 2 if low > y[0] else high - middle or high - low
    return scales(cut, width, middle, y_width, np.ravel(_place(rough, np.array([far]))))


def _spectrum(sample: Sample, rough: Posterior) -> OfflineSpectrum:
    cells = rough.likelihood
    below = rough.model.below(rough.point.parameters, cells.u[:, [0, -1]], cells.nodes)[0]
    seen = (below[:, 1] if sample.closed else 1) - below[:, 0]
    sumw, sumw2 = (group_sums(a.sum(axis=0), cells.bounds) for a in (sample.sumw, sample.sumw2))
    entries = effective_entries(sumw, sumw2) * (seen > LEAST_EFFICIENCY)
    events = sumw / np.maximum(seen, LEAST_EFFICIENCY)
    return offline_spectrum(sample.y_edges[cells.bounds], events, entries, rough.model.v)


def _fit(sample: Sample, u: Scale, v: Scale, rough: Posterior | None, final: bool) -> Posterior:
    edges = sample.y_edges[bounds := _runs(sample, v)]
    low, high = v(edges[[0, -1]])
    model = Model(u, v, low - FOOT, high, _spectrum(sample, rough) if rough else FLAT)
    start = np.zeros(model.size)
    if rough:
        x, widths = _place(rough, v.inverse(model.basis.peaks))
        start[model.median] = u(x) - model.basis.peaks
        start[model.width] = np.log((u(x + widths) - u(x - widths)) / 2)
        start[model.skew.start :] = rough.point.parameters[rough.model.skew.start :]
    cells = Likelihood(sample, model, bounds, bin_nodes(model, edges, model.spectrum), start)
    return _posterior(cells, start, TOLERANCES[final])


def fit_truncated(sample: Sample) -> Posterior:
    """A rough fit gives the scales and the offline spectrum for the final one."""
    rough = _fit(sample, *first_scales(sample), None, final=False)
    for _ in range(ROUNDS):
        u, v = _better_scales(rough)
        moved = abs(rough.model.v(np.array(v.origin))) + abs(
            np.log(rough.model.u.resolution / u.resolution)
        )
        if moved < SETTLED:
            break
        rough = _fit(sample, u, v, rough, final=False)
    return _fit(sample, u, v, rough, final=True)
