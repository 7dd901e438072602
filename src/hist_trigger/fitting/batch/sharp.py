"""A scan that rises within one step, such as 0, 0, 20, 50, 50 of 50.

Any width below some limit describes it, so the cost's minimum is a flat valley, and Hesse finds no
curvature. The one point on the rise fixes z = (y - mu) / sigma there, and its two neighbours limit
sigma. Every sigma from zero to that limit is taken as equally likely, and the errors are the root
mean square distances from all those curves.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._typing import Array, Index, Mask
from ...curves.rise import in_bins
from ...numerics import JEFFREYS_EVENTS, TINY
from ..cost import LEAST_CHANCE
from .cost import FLOOR, MU, PLATEAU, SIGMA, Sigmoid
from .counts import Batch

# The largest share of the rise that a neighbouring point with few trials is taken to hide.
MOST_UNSEEN = 0.3
NEARLY_FULL = 0.9  # a scan that ends above this efficiency cannot rise much further
EVEN = 1 / 12  # the variance of a uniform distribution, over its squared length
# The least error of mu, in hits on the plateau: with few trials, a wide rise can look like a step
# that lies this far off.
FEW_HITS = 2
# A curve that expects this few events beside the step fits as well as the step itself.
NO_EVENTS = 1e-9
NO_SHARE = 1e-6  # a point within this share of the floor or the plateau is not on the rise


class Steps(NamedTuple):
    """The best step function for each curve. One bin may lie between floor and plateau."""

    bins: Index
    plateau: Array
    floor: Array
    means: Array
    deviance: Array


def _pooled(passed: Array, trials: Array, given: float | None) -> tuple[Array, Array]:
    """The efficiency of pooled bins unless it is ``given``, and their log-likelihood at it."""
    height = passed / np.maximum(trials, TINY) if given is None else np.full(passed.shape, given)
    chance = height.clip(LEAST_CHANCE, 1 - LEAST_CHANCE)
    likelihood = special.xlogy(passed, chance) + special.xlog1py(trials - passed, -chance)
    return height.clip(0, 1), likelihood


def best_steps(batch: Batch, plateau: float | None, floor: float | None) -> Steps:
    """Try the step in every bin. A height that is None is free."""
    sums = np.array([batch.passed, batch.trials])
    up_to = sums.cumsum(axis=2)
    passed_below, trials_below = up_to - sums
    passed_above, trials_above = up_to[..., -1:] - up_to
    floors, of_floor = _pooled(passed_below, trials_below, floor)
    plateaus, of_plateau = _pooled(passed_above, trials_above, plateau)
    between = batch.values.clip(floors, plateaus).clip(LEAST_CHANCE, 1 - LEAST_CHANCE)
    of_bin = batch.passed * np.log(between) + (batch.trials - batch.passed) * np.log1p(-between)
    likelihoods = np.where(
        batch.used & (floors < plateaus), of_floor + of_bin + of_plateau, -np.inf
    )

    bins = likelihoods.argmax(axis=1)
    top = in_bins(plateaus, bins)
    base = in_bins(floors, bins)
    side = np.arange(len(batch.centres)) - bins[:, None]
    means = np.select([side < 0, side > 0], [base[:, None], top[:, None]], between)
    return Steps(bins, top, base, means, batch.binomial(means).deviance())


def shows_plateau(batch: Batch, steps: Steps) -> Mask:
    """Whether a scan has reached its top. A low last point may be only the start of the rise."""
    on_plateau = batch.used & (steps.means >= steps.plateau[:, None])
    return np.asarray((on_plateau.sum(axis=1) > 1) | (steps.plateau > NEARLY_FULL))


def _height_variance(height: Array, trials: Array) -> Array:
    return np.asarray(height * (1 - height) / trials + (JEFFREYS_EVENTS / trials) ** 2)


class SharpFits:
    """The curves that pass for these ``steps``, with their errors.

    The step's own point lies at y, a ``share`` of the way from floor to plateau. Its neighbours are
    the nearest points on the floor and on the plateau. If the point is not ``on_rise`` it is itself
    one of them, and the threshold lies anywhere in the ``gap`` between the two.
    """

    def __init__(self, sigmoid: Sigmoid, batch: Batch, steps: Steps) -> None:
        self.sigmoid = sigmoid
        self.batch = batch
        self.steps = steps
        self.y = batch.centres[steps.bins]
        self.height = steps.plateau - steps.floor
        self.efficiency = in_bins(steps.means, steps.bins)
        self.share = (self.efficiency - steps.floor) / self.height
        on_floor = self.share < NO_SHARE
        on_plateau = self.share > 1 - NO_SHARE
        self.on_rise = ~on_floor & ~on_plateau
        self.z = np.where(self.on_rise, sigmoid.inverse(self.share), 0)
        self.below = np.where(on_floor, steps.bins, batch.used_before(steps.bins))
        self.above = np.where(on_plateau, steps.bins, batch.used_after(steps.bins))
        self.to_below = self.y - batch.centres[self.below]
        self.to_above = batch.centres[self.above] - self.y
        self.gap = self.to_below + self.to_above

    def _sigma_within(self, below: Array, above: Array) -> Array:
        """The sigma at which the neighbours lie at most these shares of the rise from its ends."""
        z_below = -self.sigmoid.inverse(below)
        z_above = -self.sigmoid.inverse(above)
        by_lower = self.to_below / np.maximum(z_below + self.z, TINY)
        by_upper = self.to_above / np.maximum(z_above - self.z, TINY)
        by_gap = self.gap / (z_below + z_above)
        return np.asarray(np.where(self.on_rise, np.minimum(by_lower, by_upper), by_gap))

    def _unseen(self, bins: Index, level: Array) -> Array:
        """The share of the rise that a point at this level could miss."""
        error = np.sqrt(_height_variance(level, in_bins(self.batch.trials, bins)))
        return np.asarray(np.minimum(error / self.height, MOST_UNSEEN))

    @cached_property
    def widest(self) -> Array:
        """The largest sigma that leaves both neighbours off the rise."""
        below = self._unseen(self.below, self.steps.floor)
        above = self._unseen(self.above, self.steps.plateau)
        return self._sigma_within(below, above)

    @cached_property
    def _mu_by_area(self) -> Array:
        """The area above the curve gives mu without a bias."""
        step = np.where(self.share < 0.5, self.to_above, self.to_below)
        return np.asarray(self.y + (0.5 - self.share) * step)

    @cached_property
    def sigma(self) -> Array:
        """The sigma that leads the curve through the point on the rise, within ``widest``."""
        through_point = np.abs((self.y - self._mu_by_area) / self.z)
        return np.where(self.on_rise, np.fmin(through_point, self.widest), self.widest / 2)

    def _through_point(self, sigma: Array) -> Array:
        """Columns for mu, sigma, plateau and floor. They are NaN for a step in the first bin.

        The curve passes through the point on the rise, or else through the middle of the gap.
        """
        middle = self.y + (self.to_above - self.to_below) / 2
        mu = np.where(self.on_rise, self.y - self.z * sigma, middle)
        parameters = np.column_stack([mu, sigma, self.steps.plateau, self.steps.floor])
        parameters[~((sigma > 0) & (self.height > 0))] = np.nan
        return parameters

    def typical(self) -> Array:
        """The parameters of a curve amid those that the points allow."""
        return self._through_point(self.sigma)

    def narrow(self) -> Array:
        """The parameters of the widest curve that describes the points as well as a step does."""
        share = NO_EVENTS / self.batch.trials.max(axis=1)
        return self._through_point(self._sigma_within(share, share))

    def covariance(self) -> Array:
        """The covariance of the ``typical`` parameters, from mu = y - z sigma."""
        trials = self.batch.trials
        sigma_variance = (self.sigma - self.widest / 2) ** 2 + EVEN * self.widest**2
        point_variance = _height_variance(self.efficiency, in_bins(trials, self.steps.bins))
        z_variance = point_variance / (self.height * self.sigmoid.density(self.z)) ** 2
        propagated = self.z**2 * sigma_variance + self.sigma**2 * z_variance

        # A point that hardly differs from a height says only that the threshold is beside it.
        in_gap = EVEN * self.gap**2
        mu_variance = np.where(self.on_rise, np.minimum(propagated, in_gap), in_gap)
        shrunk = np.sqrt(np.minimum(mu_variance / np.maximum(propagated, TINY), 1))

        step = np.maximum(self.to_below, self.to_above)
        hits_per_step = self.height * in_bins(trials, self.steps.bins)
        mu_variance = np.maximum(mu_variance, (FEW_HITS * step / hits_per_step) ** 2)

        bins = np.arange(len(self.batch.centres))
        trials_on_plateau = np.sum(trials * (bins >= self.above[:, None]), axis=1)
        trials_on_floor = np.sum(trials * (bins <= self.below[:, None]), axis=1)

        covariance = np.zeros((len(trials), 4, 4))
        covariance[:, MU, MU] = mu_variance
        covariance[:, MU, SIGMA] = -self.z * sigma_variance * shrunk
        covariance[:, SIGMA, MU] = covariance[:, MU, SIGMA]
        covariance[:, SIGMA, SIGMA] = sigma_variance
        covariance[:, PLATEAU, PLATEAU] = _height_variance(self.steps.plateau, trials_on_plateau)
        covariance[:, FLOOR, FLOOR] = _height_variance(self.steps.floor, trials_on_floor)
        return covariance
