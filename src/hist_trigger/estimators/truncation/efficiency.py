"""The share of the fitted distribution above the threshold, with all its errors.

The fit models the online value x at each offline value y. The probit of a share is the q for which
the Gaussian CDF Phi(q) equals it.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._typing import Array, Mask
from ...messages import Message
from ...numerics import TINY, centres
from ...warnings import NotApplicableError
from ..closure import MISFIT_MODES, response_shifts, sensitivity
from ..online_cut import PlainCut
from .model import FIT_FROM, FOOT, LOWEST, Posterior, WithGradient, fit_truncated
from .parameters import SHAPE_TABLE
from .scales import FLAT, OfflineSpectrum, Sample, truncated_sample

SOURCES = 3  # the number of systematic eigenmodes that become sources; they absorb the smaller ones
# A floor on d efficiency / d probit, so that the tails do not rule the modes.
LEAST_SENSITIVITY = 0.01
# In probits: a bend of the band this small inside the rise is not seen.
RESPONSE_UNCERTAINTY = 0.005
LEAST_EIGENVALUE = 1e-12  # as a share of the covariance's largest; a smaller one is rounding
NEGLIGIBLE = 1e-3  # a systematic source that moves no bin by this much is not listed
# In widths below the median: events beyond this measure the tail that no model follows.
OUTLYING = 5


class Modes(NamedTuple):
    """Eigenmodes of the curve's covariance, one in each row."""

    changes: Array  # of the values, for one standard deviation
    drivers: Array  # the combination of parameters, with unit variance, that causes each change


@dataclass(frozen=True)
class Truncation:
    """The efficiency in each offline bin, from the truncated fit."""

    sample: Sample
    fit: Posterior
    level: float  # the efficiency on the plateau
    values: Array
    flat_values: Array  # if the spectrum were flat inside each bin
    plain_values: Array  # for the plain cut at which the sample starts
    valid: Mask
    jacobian: Array  # the derivatives of the values by the parameters

    @cached_property
    def statistical_covariance(self) -> Array:
        """The parameters' covariance from the noise of the expected events: equation 16."""
        point = self.fit.point
        score_covariance = point.scores.T * point.expected.ravel() @ point.scores
        return np.asarray(self.fit.influence @ score_covariance @ self.fit.influence.T)

    @cached_property
    def systematic_covariance(self) -> Array:
        """The parameters' covariance from the priors and from the misfit: equation 16."""
        return self.fit.prior_part + self.fit.misfit / MISFIT_MODES * self.statistical_covariance

    def errors(self, covariance: Array) -> Array:
        """The error of each value, for a covariance of the parameters."""
        variances = np.sum(self.jacobian @ covariance * self.jacobian, axis=1)
        return np.asarray(np.sqrt(np.maximum(variances, 0)))

    def total_errors(self) -> Array:
        """The statistical and systematic error of each value together."""
        return self.errors(self.statistical_covariance + self.systematic_covariance)

    def modes(self, covariance: Array, count: int) -> Modes:
        """The ``count`` largest eigenmodes of the curve, in probits, for a parameter covariance."""
        variances, axes = np.linalg.eigh((covariance + covariance.T) / 2)
        kept = variances > variances[-1] * LEAST_EIGENVALUE
        errors = np.sqrt(variances[kept])
        axes = axes[:, kept]
        changes = self.jacobian @ axes * errors

        slopes = sensitivity(self.plain_values) + LEAST_SENSITIVITY
        in_probits = (changes / slopes[:, None])[self.valid]
        rotation = np.linalg.svd(in_probits, full_matrices=False).Vh[:count]
        rotation[rotation @ changes.T @ slopes < 0] *= -1  # each mode raises the curve on the whole
        return Modes(rotation @ changes.T, rotation @ (axes / errors).T)

    def shifts(self) -> dict[str, Array]:
        """The systematic shifts from extrapolating the distribution below the cut, by source."""
        changes = self.modes(self.systematic_covariance, SOURCES).changes
        named_errors = np.sqrt(np.sum(changes**2, axis=0) + TINY)
        changes *= self.errors(self.systematic_covariance) / named_errors
        named = {f"extrapolation {i}": change for i, change in enumerate(changes, 1)}
        return named | response_shifts(self.values, self.level, RESPONSE_UNCERTAINTY)

    def relative_misfit(self) -> float:
        """The typical share by which the fit misses the events in a cell, beyond their noise."""
        return float(np.sqrt(self.fit.misfit / self.fit.likelihood.events.sum()))

    def by_counts(self, driver: Array, shape: tuple[int, ...]) -> Array:
        """The Jacobian of ``driver @ parameters`` by each cell of a histogram of this ``shape``."""
        likelihood = self.fit.likelihood
        by_cell = self.fit.point.scores @ (driver @ self.fit.influence)
        by_cell = by_cell.reshape(likelihood.events.shape) * likelihood.cells.exists
        by_cell *= likelihood.per_weight

        rows = self.sample.rows
        column_of_row = np.repeat(np.arange(len(rows) - 1), np.diff(rows))
        result = np.zeros(shape)
        for merged_bin, (low, high) in enumerate(itertools.pairwise(likelihood.bounds)):
            cuts = likelihood.cells.cuts[merged_bin]
            cell_of_row = cuts.searchsorted(column_of_row, side="right") - 1
            result[rows[0] :, low + 1 : high + 1] = by_cell[merged_bin, cell_of_row, None]
        return result

    def unseen_shifts(self) -> dict[str, Array]:
        """The systematic shifts from far below the cut, where no closure test can see them."""
        shifts = {"tail": -self._unseen_tail()}
        increase = self._without_negative_values()
        if increase.max() > NEGLIGIBLE:
            shifts["zero"] = increase
        return shifts

    def _unseen_tail(self) -> Array:
        """The share that may lie below the cut in a tail too thin for the model: equation 17.

        Far below the band the events are few. Their density, with one event more, is taken to go
        on below the cut, as far as the model's own reach or down to an online value of zero.
        """
        sample = self.sample
        model = self.fit.model
        medians, widths = model.in_online_units(self.fit.parameters, centres(sample.y_edges))
        far_below = medians - OUTLYING * widths
        outliers = np.sum(sample.sumw[:-1] * (sample.x_edges[1:, None] <= far_below))
        one_event = sample.sumw2.sum() / max(sample.sumw.sum(), TINY)
        # How far below the band each offline bin can be seen, in widths.
        visible = np.clip(far_below - sample.cut, 0, np.ptp(sample.x_edges)) / widths
        exposure = max(sample.sumw.sum(axis=0) @ visible, sample.sumw.sum())
        density = (max(outliers, 0) + one_event) / exposure

        reach = min(-SHAPE_TABLE[LOWEST] * model.u.resolution, sample.above_zero)
        lost = density * reach / np.maximum(widths, model.u.resolution)
        return np.asarray(np.minimum(lost, 1) * self.values)

    def _without_negative_values(self) -> Array:
        """The increase of each efficiency if no online value can be negative: equation 18.

        The fit lets the band extend below zero. That matters for a threshold within about three
        resolutions of zero, and the triggered events cannot tell whether it does.
        """
        if np.isinf(self.sample.above_zero):
            return np.zeros(len(self.values))
        below_zero = _below(self.fit, self.sample, np.zeros(1), self.fit.model.spectrum).values
        possible = np.maximum(1 - below_zero[:, 0], self.values / self.level + TINY)
        return np.asarray(self.values * (1 / possible - 1) * self.valid)


def _below(fit: Posterior, sample: Sample, x: Array, spectrum: OfflineSpectrum) -> WithGradient:
    """The fitted share of each offline bin below online values ``x``, which may differ by bin."""
    model = fit.model
    u = np.broadcast_to(model.u(x), (len(sample.y_edges) - 1, x.shape[-1]))
    return model.below(fit.parameters, u, model.bin_nodes(sample.y_edges, spectrum))


def shares_above(
    fit: Posterior, sample: Sample, cuts: Array, spectrum: OfflineSpectrum
) -> WithGradient:
    """The efficiency of each offline bin for each of the ``cuts``: equation 15.

    It is (1 - F(cut) - H) / (1 - L - H), where F is the fitted CDF, and L and H are the shares
    beyond the model's reach at the low and at the high end.
    """
    cdf, cdf_gradient = _below(fit, sample, cuts, spectrum)
    (low, high), (low_gradient, high_gradient) = fit.model.beyond_reach(
        fit.parameters, sample.closed
    )
    within_reach = 1 - low - high
    shares = np.clip((1 - cdf - high) / within_reach, 0, 1)
    gradient = shares[..., None] * (low_gradient + high_gradient) - high_gradient - cdf_gradient
    unclipped = (shares > 0) & (shares < 1)
    return WithGradient(shares, gradient / within_reach * unclipped[..., None])


def estimate(cut: PlainCut) -> Truncation:
    """Fit the events above the plain cut, and apply the real trigger to the fitted distribution."""
    sample = truncated_sample(cut.columns)
    try:
        fit = fit_truncated(sample)
    except np.linalg.LinAlgError:
        cause = "the online values above the threshold could not be fitted as one smooth band"
        remedy = "look at the histogram, and use more events or finer bins"
        raise NotApplicableError(Message(cause, remedy)) from None

    # The real trigger is a sum of steps. The plain cut comes first, with a step of zero.
    places, steps = cut.steps()
    medians, _ = fit.model.in_online_units(fit.parameters, centres(sample.y_edges))
    places = np.insert(cut.as_met(places, medians), 0, sample.cut, axis=1)
    steps = np.append(0, steps)
    shares, gradient = shares_above(fit, sample, places, fit.model.spectrum)
    values = shares @ steps

    # The foot is extrapolated only as far as the splines go, and an empty plateau is no result.
    valid = fit.model.v(centres(sample.y_edges)) > max(fit.model.basis.low, FIT_FROM - FOOT)
    valid &= (sample.entries > 0) | (values < steps.sum() / 2)
    return Truncation(
        sample,
        fit,
        cut.level,
        values,
        flat_values=shares_above(fit, sample, places, FLAT).values @ steps,
        plain_values=shares[:, 0],
        valid=valid,
        jacobian=np.einsum("c,bck->bk", steps, gradient),
    )
