"""The distribution p(x | y) before the trigger: its model, its likelihood and its fit.

The scales u(x) and v(y) count the online and the offline value in resolutions from the turn-on. On
them the median is m(v) and the width is s(v). Both are splines, plus Tweedie's terms, which follow
the offline spectrum. The shape is free, and may drift with v:

    z = (u - m) / s,   t = z / sqrt(z^2 + CORE^2),   w = z exp(d(v) t + e(v) t^2)
    P(u' < u | v) = Phi(q(w)),   with ln q'(w) a spline, so that q rises
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._typing import Array, Index
from ...messages import Message
from ...minimiser import Expansion, fisher_scoring
from ...numerics import TINY, SplineBasis, centres, group_sums, normal_density
from ...warnings import NotApplicableError
from ..closure import LEAST_EXPECTED, OUTLIERS, WORST_CELL, excess_chi2
from ..columns import effective_entries
from .parameters import (
    FIRST_CHOICE,
    SHAPE_TABLE,
    TWEEDIE_SHIFT,
    TWEEDIE_STRETCH,
    Layout,
    prior_covariances,
    shape_basis,
)
from .scales import (
    FLAT,
    REFERENCE,
    OfflineSpectrum,
    Place,
    Sample,
    Scale,
    first_scales,
    offline_spectrum,
    scales_through,
)

# The model

# The knot spacing of median and width, in resolutions; Tweedie's terms follow finer structure.
KNOT_SPACING = 1.25
# The most knot intervals; a longer range is fitted only if events are too few for more.
MOST_PARTS = 16
# In widths: the shape drifts within this distance of the median, and only stretches beyond.
CORE = 3.0
MOST_EXPONENT = 5  # bounds every exponent, so that a wild step of the fit stays finite
# The index in the shape's table at which w and q are zero.
CENTRE = int(np.abs(SHAPE_TABLE).argmin())
# The index of w = -12, below which no events are assumed.
LOWEST = int(SHAPE_TABLE.searchsorted(-12))
TABLE_STEPS = np.diff(SHAPE_TABLE)
# Quadrature nodes per resolution of the widest offline bin, beyond a first two.
NODES_PER_WIDTH = 1.5
MOST_NODES = 6  # the most quadrature nodes in an offline bin; wider bins fail the binning check

# The likelihood. Cells end near these z: 0.4 apart in the core, wider in the tails, lumped beyond.
CELL_EDGES = np.array([-9, -7, -5.5, -4.5, -3.7, -3.1, *np.linspace(-2.6, 3, 15), 3.5, 4.2, 5.5])
LEAST_SHARE = 1e-14  # a floor on each cell's share, which keeps its logarithm finite
# The prior's standard deviation for the share of events beyond the shape's table.
BEYOND_REACH = 0.003

# The range of the fit, in v
FIT_FROM = -2.3  # in resolutions from the 50% point: the fit starts here, at an efficiency of 1%
# In resolutions above the turn-on: the fits use events up to here, which show the lower tail.
FIT_TO = 10
LEAST_ENTRIES = 3000  # a fit's range is extended until it holds this many effective events
MOST_EVENTS = 0.9  # the fit's range is not extended beyond this share of all events
LEAST_BINS = 6  # the least number of offline bins in the truncated fit's range
FURTHEST = 30  # in resolutions: the range's limit, as the response there says little of the turn-on
FOOT = 2  # in resolutions: how far the splines are extrapolated below the fitted range
RISE_END = 3  # in resolutions above the 50% point: the efficiency has reached 99.9% here
BIN_ON_RISE = 0.33  # in resolutions: offline bins on the rise are merged to this, at no loss
BIN_ON_PLATEAU = 0.5  # in resolutions: offline bins on the plateau are merged to this width

# The fit
ROUGH_TOLERANCE = 1.0  # a rough fit stops when it expects the chi-square to fall by less than this
# The final fit stops at this expected fall of the chi-square, 0.14 sigma from its minimum.
FINAL_TOLERANCE = 0.02
ROUNDS = 3  # the most refits with another prior or with new scales; sound fits need one
AS_LIKELY = 0.3  # a prior is kept if its marginal likelihood is at least this share of the best
# Priors with less than this share of the best marginal likelihood are not averaged.
NEGLIGIBLE = 0.005
SETTLED = 0.7  # in resolutions: the rough fit is repeated if it moves the scales by more than this
FAR = 3  # in widths above the cut: where the growth of the resolution is measured
# The points at which the fitted median is tabulated, to find where it meets the cut.
TRACE_POINTS = 200
LEAST_EFFICIENCY = 1e-4  # a floor on the efficiency by which triggered events are divided


# The model


@dataclass(frozen=True)
class Nodes:
    """The parts of the model that depend on y alone, by offline bin and quadrature node in it."""

    v: Array
    weights: Array  # the share of its bin's events that each node stands for
    splines: Array
    drifts: Array  # the powers of v in d and e
    spectrum_slope: Array
    spectrum_curvature: Array


class WithGradient(NamedTuple):
    """Values, with their derivatives by the parameters in a last dimension."""

    values: Array
    gradient: Array


class Model:
    """p(x | y), with splines from ``low`` to ``high`` in v."""

    def __init__(self, u: Scale, v: Scale, low: float, high: float, spectrum: OfflineSpectrum):
        self.u = u
        self.v = v
        self.spectrum = spectrum
        self.basis = SplineBasis(low, high, KNOT_SPACING, MOST_PARTS)
        self.layout = Layout(self.basis.size)

    def _nodes(self, y: Array, weights: Array) -> Nodes:
        """Evaluate the splines and the spectrum's derivatives at the offline values ``y``."""
        v = self.v(y)
        from_reference = np.clip(v, self.basis.low, self.basis.high) - REFERENCE
        return Nodes(
            v,
            weights,
            splines=self.basis(v),
            drifts=from_reference[..., None] ** [1, 2],
            spectrum_slope=np.interp(y, self.spectrum.y, self.spectrum.slope),
            spectrum_curvature=np.interp(y, self.spectrum.y, self.spectrum.curvature),
        )

    def bin_nodes(self, edges: Array, spectrum: OfflineSpectrum) -> Nodes:
        """Quadrature nodes in the offline bins between ``edges``, weighted by a ``spectrum``."""
        widest = np.diff(np.clip(self.v(edges), FIT_FROM, FIT_TO)).max()
        order = min(int(2 + NODES_PER_WIDTH * widest), MOST_NODES)
        return self._nodes(*spectrum.nodes(edges, order))

    def median_and_width(self, parameters: Array, nodes: Nodes) -> tuple[Array, Array]:
        """The median m and the width s of u, at the offline ``nodes``: equation 10."""
        shift, stretch = parameters[self.layout.tweedie]
        median = nodes.v + nodes.splines @ parameters[self.layout.median]
        median += (TWEEDIE_SHIFT + shift) * nodes.spectrum_slope
        log_width = nodes.splines @ parameters[self.layout.width]
        log_width += (TWEEDIE_STRETCH + stretch) * nodes.spectrum_curvature
        return median, np.exp(np.clip(log_width, -MOST_EXPONENT, MOST_EXPONENT))

    def in_online_units(self, parameters: Array, y: Array) -> tuple[Array, Array]:
        """The median online value and its width, at each ``y``."""
        m, s = self.median_and_width(parameters, self._nodes(y, np.ones(len(y))))
        return self.u.inverse(m), (self.u.inverse(m + s) - self.u.inverse(m - s)) / 2

    def _shape(self, parameters: Array) -> WithGradient:
        """The probit q(w) at SHAPE_TABLE, and its Jacobian by the shape's own parameters."""
        splines = shape_basis().values
        log_slopes = np.minimum(splines @ parameters[self.layout.shape], MOST_EXPONENT)
        steps = np.exp(log_slopes) * TABLE_STEPS
        q = np.zeros(len(SHAPE_TABLE))
        q[1:] = steps.cumsum()
        gradient = np.zeros((len(SHAPE_TABLE), splines.shape[1]))
        gradient[1:] = (steps[:, None] * splines).cumsum(axis=0)
        return WithGradient(q - q[CENTRE], gradient - gradient[CENTRE])

    def beyond_reach(self, parameters: Array, closed: bool) -> WithGradient:
        """The shares of the distribution that lie too far out for any event to show them.

        They lie below LOWEST and, if the sample is ``closed`` at the top, above the table.
        """
        q, by_shape = self._shape(parameters)
        shares = np.zeros(2)
        gradient = np.zeros((2, self.layout.size))
        shares[0] = special.ndtr(q[LOWEST])
        gradient[0, self.layout.shape] = normal_density(q[LOWEST]) * by_shape[LOWEST]
        if closed:
            shares[1] = special.ndtr(-q[-1])
            gradient[1, self.layout.shape] = -normal_density(q[-1]) * by_shape[-1]
        return WithGradient(shares, gradient)

    def below(self, parameters: Array, u: Array, nodes: Nodes) -> WithGradient:
        """The CDF of u in each offline bin, at that bin's row of ``u``: equation 11.

        Arrays on the way run over bins (b), nodes (n), values of u (c) and parameters (k).
        """
        median, width = self.median_and_width(parameters, nodes)
        m = median[..., None]
        s = width[..., None]
        d = (nodes.drifts @ parameters[self.layout.skew])[..., None]
        e = (nodes.drifts @ parameters[self.layout.tails])[..., None]
        z = (u[:, None, :] - m) / s
        t = z / np.sqrt(z * z + CORE**2)
        stretch = np.exp(np.clip(t * (d + e * t), -MOST_EXPONENT, MOST_EXPONENT))
        w = z * stretch

        # q is straight between the points of its table.
        q, q_gradient = self._shape(parameters)
        step = SHAPE_TABLE[1:-1].searchsorted(w)
        part = (w - SHAPE_TABLE[step]) / TABLE_STEPS[step]
        rise = np.diff(q)[step]
        probit = q[step] + rise * part
        # b is an offline bin, n a node in it, c an online edge, and k a parameter of the shape.
        cdf = np.einsum("bn,bnc->bc", nodes.weights, special.ndtr(probit))

        # The chain rule, with the sum over the nodes last.
        by_q = normal_density(probit) * nodes.weights[..., None]
        by_w = by_q * rise / TABLE_STEPS[step]
        by_z = by_w * stretch * (1 + (d + 2 * e * t) * t * (1 - t * t))
        by_m = (-by_z / s).swapaxes(1, 2)
        by_log_s = (-by_z * z).swapaxes(1, 2)
        by_d = (by_w * w * t).swapaxes(1, 2)
        by_e = (by_w * w * t * t).swapaxes(1, 2)
        by_shape = np.einsum("bnc,bnck->bck", by_q * (1 - part), q_gradient[step])
        by_shape += np.einsum("bnc,bnck->bck", by_q * part, q_gradient[step + 1])
        in_layout_order = [
            by_m @ nodes.splines,
            by_log_s @ nodes.splines,
            by_d @ nodes.drifts,
            by_e @ nodes.drifts,
            by_m @ nodes.spectrum_slope[..., None],
            by_log_s @ nodes.spectrum_curvature[..., None],
            by_shape,
        ]
        return WithGradient(cdf, np.concatenate(in_layout_order, axis=-1))


# The likelihood


@dataclass(frozen=True)
class Point:
    """-2 ln L of the truncated fit at some parameters, with its derivatives."""

    parameters: Array
    value: float
    gradient: Array  # half the derivatives of the value
    information: Array  # half the expected Hessian
    scores: Array  # the derivatives of each cell's log probability
    expected: Array  # the events in each cell


def _differences(values: Array, end: Array | float) -> Array:
    """The differences along each row, with ``end`` appended. ``np.diff`` is far slower at this."""
    differences = np.empty(values.shape)
    differences[:, :-1] = values[:, 1:] - values[:, :-1]
    differences[:, -1] = end - values[:, -1]
    return differences


class OnlineCells:
    """Cells of online columns for each merged offline bin, ending near the ``wanted`` values.

    The last cell holds all beyond the ``column_edges``, unless the sample is ``closed``.
    """

    def __init__(self, column_edges: Array, wanted: Array, closed: bool) -> None:
        last = len(column_edges) - 1
        nearest = np.interp(wanted, column_edges, np.arange(last + 1)).round().astype(np.intp)
        self.cuts = np.pad(nearest, [(0, 0), (1, 1)], constant_values=(0, last))
        self.edges = column_edges[self.cuts]
        self.exists = np.diff(self.cuts, append=last if closed else last + 1) > 0

    def sums(self, in_columns: Array) -> Array:
        """Add sums by merged offline bin and online column up into the cells."""
        below = np.zeros((len(in_columns), in_columns.shape[1] + 1))
        in_columns.cumsum(axis=1, out=below[:, 1:])
        return _differences(below[np.arange(len(below))[:, None], self.cuts], below[:, -1])

    def chances(self, cdf: Array, cdf_gradient: Array) -> tuple[Array, Array]:
        """Each cell's probability given that the event fired, from the CDF at the ``edges``.

        Also returns its scores, the derivatives of its logarithm, in one row for each cell.
        """
        # P_bc of equation 12, and its sum over the cells above the threshold.
        shares = np.maximum(_differences(cdf, 1), 0) * self.exists
        shares += OUTLIERS * shares.sum(axis=1, keepdims=True) + LEAST_SHARE
        share_above = (shares * self.exists).sum(axis=1, keepdims=True)

        share_gradient = _differences(cdf_gradient, 0) * self.exists[..., None]
        cell_scores = share_gradient / shares[..., None]
        score_above = share_gradient.sum(axis=1) / share_above
        scores = cell_scores - score_above[:, None]
        return shares / share_above, scores.reshape(-1, scores.shape[-1])


class Likelihood:
    """The likelihood of the online values in each merged offline bin, given that they fired.

    The merged bins lie between ``bounds``. Their cells are placed by the ``start`` parameters.
    """

    def __init__(self, sample: Sample, model: Model, bounds: Index, start: Array) -> None:
        self.model = model
        self.bounds = bounds
        self.closed = sample.closed
        self.nodes = model.bin_nodes(sample.y_edges[bounds], model.spectrum)
        m, s = model.median_and_width(start, self.nodes)
        wanted = m.mean(axis=1)[:, None] + s.mean(axis=1)[:, None] * CELL_EDGES
        self.cells = OnlineCells(model.u(sample.x_edges), wanted, sample.closed)

        # Weights are scaled in each merged bin to add up to its effective number of events.
        sumw = self.cells.sums(group_sums(sample.sumw, bounds).T)
        self.sumw2 = self.cells.sums(group_sums(sample.sumw2, bounds).T)
        totals = sumw.sum(axis=1, keepdims=True)
        squares = self.sumw2.sum(axis=1, keepdims=True)
        filled = (totals > 0) & (squares > 0)
        self.per_weight = np.divide(totals, squares, out=np.zeros(totals.shape), where=filled)
        self.events = sumw * self.per_weight

    def __call__(self, parameters: Array) -> Point:
        """-2 ln L by equation 12, with its derivatives."""
        cdf, cdf_gradient = self.model.below(parameters, self.cells.edges, self.nodes)
        chances, scores = self.cells.chances(cdf, cdf_gradient)
        expected = self.events.sum(axis=1, keepdims=True) * self.cells.exists * chances

        unseen = self.model.beyond_reach(parameters, self.closed)
        pulls = unseen.values / BEYOND_REACH
        pull_gradient = unseen.gradient / BEYOND_REACH
        return Point(
            parameters,
            value=pulls @ pulls - 2 * np.sum(self.events * np.log(chances)),
            gradient=pulls @ pull_gradient - self.events.ravel() @ scores,
            information=pull_gradient.T @ pull_gradient + scores.T * expected.ravel() @ scores,
            scores=scores,
            expected=expected,
        )

    def chi_square(self, point: Point, prior: Array) -> tuple[float, int]:
        """Pearson's chi-square of the cells, and its degrees of freedom after the fit.

        A parameter costs a degree of freedom as far as the events fix it, and not its ``prior``.
        So does a bin's total, as far as the cells that are used hold it.
        """
        # Weights that change from cell to cell make some noisier than their bin's average.
        extra = self.sumw2 * self.per_weight**2 - self.events
        used = point.expected > LEAST_EXPECTED
        variances = np.maximum(point.expected + extra, point.expected / LEAST_EXPECTED)[used]
        terms = (self.events - point.expected)[used] ** 2 / variances
        shares = point.expected / np.maximum(point.expected.sum(axis=1, keepdims=True), TINY)
        fixed = prior @ point.information
        free_parameters = np.trace(np.linalg.solve(np.eye(len(prior)) + fixed, fixed))
        ndof = used.sum() - shares[used].sum() - free_parameters
        return float(np.minimum(terms, WORST_CELL).sum()), max(int(ndof), 1)


# The fit


@dataclass(frozen=True)
class Posterior:
    """The fitted parameters, averaged over the priors, and what their errors need."""

    likelihood: Likelihood
    point: Point  # the best fit under one prior, about which all is linear
    parameters: Array
    influence: Array  # the derivatives of the parameters by the score
    prior_part: Array  # the covariance that the data leave to the prior
    misfit: float  # the part of the chi-square that lies over 2 sigma above its expectation
    ndof: int

    @property
    def model(self) -> Model:
        return self.likelihood.model

    @cached_property
    def has_run_away(self) -> bool:
        """Whether the averaged parameters fit far worse than the best point under one prior."""
        return self.likelihood(self.parameters).value - self.point.value > self.ndof + self.misfit


def _maximize(
    likelihood: Likelihood, point: Point, prior: Array, scatter: float, tolerance: float
) -> Point:
    """Maximise ln L / ``scatter`` plus the logarithm of the prior, from a ``point``."""
    stiffness = scatter * np.linalg.inv(prior)

    def with_prior(at: Point) -> Expansion:
        pull = stiffness @ at.parameters
        value = at.value + at.parameters @ pull
        return Expansion(value, at.gradient + pull, at.information + stiffness)

    free = np.ones(len(prior), bool)
    return fisher_scoring(likelihood, with_prior, point, free, tolerance * scatter)


class _UnderEachPrior(NamedTuple):
    """The terms of equation 14, with the prior in a first dimension."""

    precisions: Array  # 1 + K H, whose inverse is R
    means: Array  # R K b
    evidence: Array  # relative to the best


def _under_each_prior(point: Point, priors: Array, scatter: float) -> _UnderEachPrior:
    """The posterior under each of the ``priors``, by equation 14.

    Near the best fit ln L is the parabola b p - p H p / 2, so each result has a closed form.
    """
    information = point.information / scatter  # H
    target = information @ point.parameters - point.gradient / scatter  # b
    precisions = np.eye(len(target)) + priors @ information
    means = np.asarray(np.linalg.solve(precisions, (priors @ target)[..., None])[..., 0], float)
    log_evidence = (means @ target - np.linalg.slogdet(precisions).logabsdet) / 2
    return _UnderEachPrior(precisions, means, np.exp(log_evidence - log_evidence.max()))


def _average(results: _UnderEachPrior, priors: Array) -> tuple[Array, Array, Array]:
    """The parameters weighted by their evidence, their covariance, and the prior's part of it.

    Under one prior the covariance is R K, of which R K R^T is left to the prior. The spread of
    the means between the priors adds to both.
    """
    likely = results.evidence > NEGLIGIBLE
    weights = results.evidence[likely] / results.evidence[likely].sum()
    parameters = weights @ results.means[likely]
    offsets = results.means[likely] - parameters
    between_priors = offsets.T * weights @ offsets

    shrinkages = np.linalg.inv(results.precisions[likely])  # R
    covariances = shrinkages @ priors[likely]
    prior_parts = covariances @ shrinkages.swapaxes(1, 2)
    covariance = np.tensordot(weights, covariances, 1) + between_priors
    prior_part = np.tensordot(weights, prior_parts, 1) + between_priors
    return parameters, covariance, prior_part


def _posterior(likelihood: Likelihood, start: Array, tolerance: float) -> Posterior:
    """Fit under one prior, move on to a likelier one if there is any, and average over all."""
    priors = prior_covariances(likelihood.model.layout, likelihood.model.basis.peaks)
    point = likelihood(start)
    if start.any():  # the rough fit may have gone astray
        point = min(point, likelihood(np.zeros(len(start))), key=lambda other: other.value)
    choice = FIRST_CHOICE
    scatter = 1.0  # how much more the cells scatter than their noise; it weakens the likelihood
    for _ in range(ROUNDS):
        point = _maximize(likelihood, point, priors[choice], scatter, tolerance)
        chi2, ndof = likelihood.chi_square(point, priors[choice])
        misfit = excess_chi2(chi2, ndof)
        scatter = 1 + misfit / ndof
        results = _under_each_prior(point, priors, scatter)
        if results.evidence[choice] > AS_LIKELY:
            break
        choice = int(results.evidence.argmax())
    parameters, covariance, prior_part = _average(results, priors)
    return Posterior(likelihood, point, parameters, covariance / scatter, prior_part, misfit, ndof)


def _fitted_bounds(sample: Sample, scale: Scale, reach: float) -> Index:
    """The bounds of the merged offline bins that are fitted, up to v = ``reach``."""
    v = scale(sample.y_edges)
    filled = np.flatnonzero(sample.entries)
    low, high = centres(v).searchsorted([FIT_FROM, reach])
    low = max(low, filled[0])
    wanted = min(LEAST_ENTRIES, MOST_EVENTS * sample.entries.sum())
    for_entries = min(sample.entries.cumsum().searchsorted(wanted), v.searchsorted(FURTHEST))
    high = min(max(high, for_entries, low + LEAST_BINS), filled[-1] + 1)

    squeezed = np.where(v < RISE_END, v, RISE_END + (v - RISE_END) * BIN_ON_RISE / BIN_ON_PLATEAU)
    _, starts = np.unique(squeezed[low:high] // BIN_ON_RISE, return_index=True)
    if len(starts) < LEAST_BINS / 2:
        cause = (
            f"the offline axis, {sample.y_edges[0]:g} to {sample.y_edges[-1]:g}, has too few "
            f"filled bins from the turn-on near {scale.origin:.4g} up"
        )
        raise NotApplicableError(Message(cause, "extend it, or use finer offline bins"))
    return np.append(low + starts, high)


def _better_scales(sample: Sample, rough: Posterior) -> tuple[Scale, Scale]:
    """The scales u and v, centred where the ``rough`` fit's median crosses the cut."""
    model = rough.model
    cut = model.u.origin
    y = model.v.inverse(np.linspace(model.basis.low, model.basis.high, TRACE_POINTS))
    x, widths = model.in_online_units(rough.point.parameters, y)
    x = np.maximum.accumulate(x)
    width = float(np.interp(cut, x, widths))
    low, middle, high, far = np.interp(cut + width * np.array([-1, 0, 1, FAR]), x, y)
    if not low < high:
        cause = (
            f"the median online value does not cross the threshold {cut:g} on the offline axis, so "
            "the turn-on is not in the histogram"
        )
        raise NotApplicableError(Message(cause, "check the threshold and the range of that axis"))
    # If the trace starts inside the turn-on, only its upper half gives a width.
    y_width = (high - low) / 2 if low > y[0] else high - middle or high - low
    (far_x,), (far_width,) = model.in_online_units(rough.point.parameters, np.array([far]))
    places = Place(cut, width), Place(middle, y_width), Place(far_x, far_width)
    return scales_through(*places, sample.above_zero)


def _spectrum_before_trigger(sample: Sample, rough: Posterior) -> OfflineSpectrum:
    """The offline spectrum: the triggered events over the efficiency of the ``rough`` fit."""
    likelihood = rough.likelihood
    ends = likelihood.cells.edges[:, [0, -1]]
    below_ends = rough.model.below(rough.point.parameters, ends, likelihood.nodes).values
    seen = (below_ends[:, 1] if sample.closed else 1) - below_ends[:, 0]
    sumw = group_sums(sample.sumw.sum(axis=0), likelihood.bounds)
    sumw2 = group_sums(sample.sumw2.sum(axis=0), likelihood.bounds)
    entries = effective_entries(sumw, sumw2) * (seen > LEAST_EFFICIENCY)
    events = sumw / np.maximum(seen, LEAST_EFFICIENCY)
    return offline_spectrum(sample.y_edges[likelihood.bounds], events, entries, rough.model.v)


def _start_from(rough: Posterior, model: Model) -> Array:
    """The rough fit's band, in the parameters of a model on other scales.

    Beyond the rough fit's range the parameters stay level, as its splines would run away there.
    """
    end = model.v(rough.model.v.inverse(rough.model.basis.high))
    knots = np.minimum(model.basis.peaks, end + KNOT_SPACING)
    x, widths = rough.model.in_online_units(rough.point.parameters, model.v.inverse(knots))
    medians = model.u(x) - knots
    log_widths = np.log((model.u(x + widths) - model.u(x - widths)) / 2)
    unchanged = rough.point.parameters[rough.model.layout.skew.start :]
    return np.concatenate([medians, log_widths, unchanged])


def _fit(
    sample: Sample, u: Scale, v: Scale, rough: Posterior | None, reach: float, tolerance: float
) -> Posterior:
    """One fit on the scales ``u`` and ``v``, which starts from a ``rough`` one if there is any."""
    bounds = _fitted_bounds(sample, v, reach)
    low, high = v(sample.y_edges[bounds[[0, -1]]])
    spectrum = _spectrum_before_trigger(sample, rough) if rough else FLAT
    model = Model(u, v, low - FOOT, high, spectrum)
    start = _start_from(rough, model) if rough else np.zeros(model.layout.size)
    return _posterior(Likelihood(sample, model, bounds, start), start, tolerance)


def fit_truncated(sample: Sample, reach: float = FIT_TO, entries: float = 0) -> Posterior:
    """Fit p(x | y) to a ``sample``, up to ``reach`` resolutions above the turn-on.

    The fit goes further if that range holds fewer effective events than ``entries``.
    A rough fit first gives the scales of both axes and the offline spectrum.
    """
    u, v = first_scales(sample)
    rough = _fit(sample, u, v, None, FIT_TO, ROUGH_TOLERANCE)
    for _ in range(ROUNDS):
        u, v = _better_scales(sample, rough)
        moved = abs(rough.model.v(np.array(v.origin)))
        stretched = abs(np.log(rough.model.u.resolution / u.resolution))
        if moved + stretched < SETTLED:
            break
        rough = _fit(sample, u, v, rough, FIT_TO, ROUGH_TOLERANCE)
    reach = max(reach, float(v(sample.y_edges[sample.entries.cumsum().searchsorted(entries)])))
    fit = _fit(sample, u, v, rough, reach, FINAL_TOLERANCE)
    if fit.has_run_away:  # a poor start can leave the fit stuck far from its minimum
        rough = _fit(sample, u, v, None, reach, ROUGH_TOLERANCE)
        fit = _fit(sample, u, v, rough, reach, FINAL_TOLERANCE)
    return replace(fit, parameters=fit.point.parameters) if fit.has_run_away else fit
