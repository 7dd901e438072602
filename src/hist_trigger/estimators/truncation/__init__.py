"""The efficiency with no spectrum: the trigger only truncates p(x | y), so fit that.

The efficiency in an offline bin is the share of the fitted distribution above the threshold.
H. Dembinski and others use the idea for air showers (arXiv:1503.09027).
"""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array, Mask
from ...curves.closure import response_shifts, sensitivity
from ...numerics import TINY, centres
from ...warnings import NotApplicableError
from ..online_efficiency import PlainCut
from .fit import FOOT, RANGE, Posterior, bin_nodes, fit_truncated
from .model import LOWEST, TABLE
from .sample import Sample, truncated_sample
from .spectrum import FLAT

MISFIT_MODES = 12  # a misfit is smooth: it shows in about so many directions, not in every cell
SOURCES = 3  # the modes of the systematic covariance that are named; the rest is shared among them
LEAST_SENSITIVITY = 0.01  # of a bin to a shift in probits, when modes are ranked
RESPONSE = 0.005  # in probits: a bend inside the rise leaves no trace below about this size
SINGULAR = 1e-12  # a direction with less relative variance is rounding
NEGLIGIBLE = 1e-3  # a source that moves no bin by this much is not listed
OUTLYING = 5  # events so many widths below the median measure the tail that no model follows


@dataclass(frozen=True)
class Truncation:
    """The efficiency in each offline bin, from the truncated fit."""

    sample: Sample
    fit: Posterior
    level: float  # the efficiency on the plateau
    values: Array
    uniform_values: Array
    plain_values: Array  # for the plain cut at which the sample starts
    valid: Mask
    gains: Array  # the derivatives of the values by the parameters

    def score_covariance(self) -> Array:
        """The covariance of the score, from the expected events."""
        point = self.fit.point
        return np.asarray(point.scores.T * point.expected.ravel() @ point.scores)

    def covariances(self) -> tuple[Array, Array]:
        """The statistical and the systematic covariance of the parameters."""
        fit = self.fit
        statistical = fit.influence @ self.score_covariance() @ fit.influence.T
        return statistical, fit.prior_part + fit.misfit / MISFIT_MODES * statistical

    def errors(self) -> Array:
        """The statistical and the systematic error of each value."""
        variances = [np.sum(self.gains @ c * self.gains, axis=1) for c in self.covariances()]
        return np.sqrt(np.maximum(variances, 0))

    def modes(self, covariance: Array, count: int) -> tuple[Array, Array]:
        """The values' independent changes, largest in probits first, for a parameter covariance.

        Also returns, for each, the sum of parameters that has unit variance and drives it.
        """
        sizes, axes = np.linalg.eigh((covariance + covariance.T) / 2)
        kept = sizes > sizes[-1] * SINGULAR
        roots, axes = np.sqrt(sizes[kept]), axes[:, kept]
        changes, slope = (
            self.gains @ axes * roots,
            sensitivity(self.plain_values) + LEAST_SENSITIVITY,
        )
        ranked = np.linalg.svd((changes / slope[:, None])[self.valid], full_matrices=False)[2][
            :count
        ]
        ranked *= np.where(ranked @ changes.T @ slope < 0, -1, 1)[:, None]
        return ranked @ changes.T, ranked @ (axes / roots).T

    def shifts(self) -> dict[str, Array]:
        """What the events leave open about the distribution on the rise, as named sources."""
        modes = self.modes(self.covariances()[1], SOURCES)[0]
        modes *= self.errors()[1] / np.sqrt(np.sum(modes**2, axis=0) + TINY)
        named = {f"extrapolation {i}": mode for i, mode in enumerate(modes, 1)}
        return named | response_shifts(self.values, self.level, RESPONSE)

    def relative_misfit(self) -> float:
        """The typical share by which the fit misses the events in a cell, beyond their noise."""
        return float(np.sqrt(self.fit.misfit / self.fit.likelihood.events.sum()))

    def by_counts(self, direction: Array, shape: tuple[int, ...]) -> Array:
        """The derivatives of ``direction @ parameters`` by counts of that ``shape``."""
        cells, sample, result = self.fit.likelihood, self.sample, np.zeros(shape)
        gains = (self.fit.point.scores @ (direction @ self.fit.influence)).reshape(
            cells.events.shape
        )
        columns = np.repeat(np.arange(len(sample.rows) - 1), np.diff(sample.rows))
        for run, (low, high) in enumerate(zip(cells.bounds, cells.bounds[1:], strict=False)):
            cell = np.searchsorted(cells.cuts[run], columns, side="right") - 1
            gain = (gains[run] * cells.exists[run] * cells.per_weight[run])[cell]
            result[sample.rows[0] :, low + 1 : high + 1] = gain[:, None]
        return result

    def unseen(self) -> dict[str, Array]:
        """The sources that no closure test can see, as they lie far below the cut."""
        zero = self._without_negative()
        return {"tail": -self._unseen_tail()} | ({"zero": zero} if zero.max() > NEGLIGIBLE else {})

    def _without_negative(self) -> Array:
        """The gain of each bin if no online value can be below zero, as for a count.

        The fit takes the band to go on there. That matters for a threshold within about three
        resolutions of zero, and the triggered events cannot tell whether it does.
        """
        model, edges = self.fit.model, self.sample.y_edges
        if self.sample.x_edges[0] <= 0:
            return 0 * self.values
        u = np.broadcast_to(model.u(np.zeros(1)), (len(edges) - 1, 1))
        negative = model.below(self.fit.parameters, u, bin_nodes(model, edges, model.spectrum))[0]
        others = np.maximum(1 - negative[:, 0], self.values / self.level + TINY)
        return np.asarray(self.values * (1 / others - 1) * self.valid)

    def _unseen_tail(self) -> Array:
        """The share of each bin that may lie below the cut in a tail too thin for the model.

        Far below the band the events are few. Their density, with one event more, is taken to go
        on below the cut, as far as the model's own reach or down to an online value of zero.
        """
        model, sample, y = self.fit.model, self.sample, centres(self.sample.y_edges)[:, None]
        m, s = model.place(self.fit.parameters, model.at(y, np.ones(y.shape)))
        x, widths = model.u.inverse(m), (model.u.inverse(m + s) - model.u.inverse(m - s)) / 2
        cut, far = sample.x_edges[0], (x - OUTLYING * widths)[:, 0]
        outlying = sample.sumw[:-1] * (sample.x_edges[1:, None] <= far)
        weight = sample.sumw2.sum() / max(sample.sumw.sum(), TINY)
        exposure = sample.sumw.sum(axis=0) @ (
            np.clip(far - cut, 0, np.ptp(sample.x_edges)) / widths[:, 0]
        )
        density = (max(outlying.sum(), 0) + weight) / max(exposure, sample.sumw.sum())
        reach = min(-TABLE[LOWEST] * model.u.resolution, cut if cut > 0 else np.inf)
        return np.asarray(
            np.minimum(density * reach / np.maximum(widths[:, 0], model.u.resolution), 1)
            * self.values
        )


def estimate(cut: PlainCut) -> Truncation:
    """Fit the events above the plain cut, and apply the real trigger to the fitted distribution."""
    sample, (cuts, steps) = truncated_sample(cut.columns), cut.steps()
    try:
        fit = fit_truncated(sample)
    except np.linalg.LinAlgError:
        raise NotApplicableError(
            "the online values above the threshold could not be fitted as one smooth band; look "
            "at the histogram, and use more events or finer bins"
        ) from None
    model, edges = fit.model, sample.y_edges
    cuts, steps = np.append(sample.x_edges[0], cuts), np.append(0, steps)
    u = np.broadcast_to(model.u(cuts), (len(edges) - 1, len(cuts)))
    (low, high), (by_low, by_high) = model.beyond_reach(fit.parameters, sample.closed)
    (below, slopes), (flat, _) = (
        model.below(fit.parameters, u, bin_nodes(model, edges, spectrum))
        for spectrum in (model.spectrum, FLAT)
    )
    above, flat = (np.clip((1 - share - high) / (1 - low - high), 0, 1) for share in (below, flat))
    slopes = (above[..., None] * (by_low + by_high) - by_high - slopes) / (1 - low - high)
    gains = np.einsum("bc,bck->bk", steps * (above > 0) * (above < 1), slopes)
    values = above @ steps
    # The foot is extrapolated only as far as the splines go, and an empty plateau is no result.
    valid = model.v(centres(edges)) > max(model.basis.low, RANGE[0] - FOOT)
    valid &= (sample.entries > 0) | (values < steps.sum() / 2)
    return Truncation(sample, fit, cut.level, values, flat @ steps, above[:, 0], valid, gains)
