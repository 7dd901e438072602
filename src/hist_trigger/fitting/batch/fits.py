"""The fits of a batch: their minima, errors, verdicts and points."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from ..._typing import Array, Index, Mask
from ...curves.rise import Rise
from ...minimiser import SAME_MINIMUM, Expansion, Minimum, diagonals, minimize_all, restricted
from ...numerics import CACHED_CELLS
from ...significance import DISCOVERY, EVIDENCE
from ..coordinates import FAR, LOGISTIC_SIGMA, LOWEST_PLATEAU
from ..cost import Binomial, deviance_p_values
from ..minimum import error_at_limit, rank
from ..model import Model
from .cost import FLOOR, MU, PLATEAU, SIGMA, SIGMOIDS, ModelOnBatch
from .counts import Batch
from .sharp import SharpFits, Steps, best_steps, shows_plateau

LEAST_RISE = EVIDENCE**2  # the Δχ² by which a turn-on must beat the best constant
# The solver's coordinates are of order one, so one with this error is not measured.
UNDETERMINED = 100
# A fitted sigma below this share of the rough width cannot be told from its lower limit.
NEAR_NO_WIDTH = 20 / FAR
# The limits of the coordinates of mu, sigma, plateau and floor.
LOW = np.array([-FAR, 1 / FAR, LOWEST_PLATEAU, 0])
HIGH = np.array([FAR, FAR, 1, 1])
# Below this efficiency, a few points may level off by chance while a scan still rises.
LOW_PLATEAU = 0.7


@dataclass(frozen=True)
class BatchFits:
    """One row for each curve, in one of three states.

    It is ``valid``, or ``flat``, or else ``unsettled``. The numbers of the last two are NaN.
    """

    parameters: Array
    typical: Array  # the parameters that the covariance belongs to; they differ in a sharp scan
    covariance: Array
    chi2: Array
    strays: Array  # the Δχ² of stray hits, which count in the p-value but not in chi2
    ndof: Array
    p_value: Array
    sharp: Mask  # the bins do not resolve the width
    unfinished: Mask  # the scan may end before its plateau
    flat: Mask  # there is no rise, and so no result

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A trend that release 0.3.0 has pickled lacks two of the fields."""
        vars(self).update(typical=state["parameters"], strays=0 * state["chi2"])
        vars(self).update(state)

    @classmethod
    def empty(cls, curves: int, parameters: int) -> Self:
        return cls(
            parameters=np.full((curves, parameters), np.nan),
            typical=np.full((curves, parameters), np.nan),
            covariance=np.full((curves, parameters, parameters), np.nan),
            chi2=np.full(curves, np.nan),
            strays=np.zeros(curves),
            ndof=np.full(curves, np.nan),
            p_value=np.full(curves, np.nan),
            sharp=np.zeros(curves, bool),
            unfinished=np.zeros(curves, bool),
            flat=np.zeros(curves, bool),
        )

    @property
    def valid(self) -> Mask:
        return np.asarray(~np.isnan(self.parameters[:, MU]))

    @property
    def unsettled(self) -> Mask:
        """The curves that are left to a fit of their own, which finds a result or its reason."""
        return ~self.valid & ~self.flat

    def of_curve(self, row: int) -> "BatchFits":
        """One of them, as a batch of one."""
        return BatchFits(*(getattr(self, field.name)[row : row + 1] for field in fields(self)))

    def put(self, rows: Index | slice, others: "BatchFits") -> None:
        """Write other fits into some rows."""
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(others, field.name)

    def estimate(self, quantity: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, Array]:
        """The value and the error of a quantity for each curve.

        ``quantity`` takes rows of parameters, and returns its values and their gradients.
        """
        values, _ = quantity(self.parameters)
        typical_values, gradient = quantity(self.typical)
        variances = np.einsum("ri,rij,rj->r", gradient, self.covariance, gradient)
        return values, np.sqrt(np.abs(variances) + (typical_values - values) ** 2)


def sigmoid_points(
    model: Model, level: float, absolute: bool, parameters: Array
) -> tuple[Array, Array]:
    """Where the curve of each row reaches a level, or NaN, and the gradient by the parameters.

    The point is mu + z sigma, where S(z) = (target - floor) / (plateau - floor).
    """
    sigmoid = SIGMOIDS[model.name]
    mu, sigma, plateau, *floors = parameters.T
    floor = floors[0] if floors else 0
    target_by_plateau = 0 if absolute else level
    target = level if absolute else level * plateau
    share = (target - floor) / (plateau - floor)
    z = sigmoid.inverse(np.where((share > 0) & (share < 1), share, np.nan))
    by_target = sigma / sigmoid.density(z) / (plateau - floor)
    by_plateau = by_target * (target_by_plateau - share)
    by_floor = by_target * (share - 1)
    gradient = np.column_stack([np.ones(len(z)), z, by_plateau, by_floor])
    return mu + z * sigma, gradient[:, : len(model.names)]


def inverses(curvatures: Array, active: Mask) -> Array:
    """The covariances of the active coordinates, and zero for the others; NaN without a minimum.

    This is the elimination of Gauss and Jordan, whose pivots are all positive at a minimum.
    """
    matrices = restricted(curvatures, active)
    diagonals(matrices)[...] += ~active
    for i in range(matrices.shape[1]):
        pivots = np.where(matrices[:, i, i] > 0, matrices[:, i, i], np.nan)
        column = matrices[:, :, i].copy()
        matrices[:, :, i] = 0
        matrices[:, i, i] = 1
        row = matrices[:, i] / pivots[:, None]
        matrices -= column[:, :, None] * row[:, None]
        matrices[:, i] = row
    return restricted(matrices, active)


class _Fitter:
    """Fits in coordinates of order one: parameters = origin + scale * point."""

    def __init__(
        self, batch: Batch, model: Model, fixed: Mapping[str, float], rise: Rise | None = None
    ) -> None:
        self.batch = batch
        self.model = model
        self.fixed = fixed
        rough_rise, self.floor = batch.rises(model, fixed)
        self.rise = rise or rough_rise
        self.sigmoid = SIGMOIDS[model.name]
        self.free = np.array([name not in fixed for name in model.names])
        self.low = LOW[: len(self.free)]
        self.high = HIGH[: len(self.free)]
        self.origin = np.zeros((len(batch.values), len(self.free)))
        self.origin[:, MU] = self.rise.middle
        self.scale = np.ones(self.origin.shape)
        self.scale[:, [MU, SIGMA]] = self.rise.width[:, None]
        self.squared_scale = self.scale[:, :, None] * self.scale[:, None]

    def _models(self, rows: Index, points: Array) -> Iterator[ModelOnBatch]:
        """The model at the points of some curves, a few curves at a time."""
        batch = self.batch
        parameters = self.origin[rows] + self.scale[rows] * points
        places = batch.parts.densities if batch.parts else batch.values
        size = max(CACHED_CELLS // places.shape[1], 1)
        if len(rows) == len(places) <= size:
            yield ModelOnBatch(self.sigmoid, batch, parameters)
            return
        for start in range(0, len(rows), size):
            some = slice(start, start + size)
            yield ModelOnBatch(self.sigmoid, batch[rows[some]], parameters[some])

    def _expand(self, rows: Index, points: Array) -> Expansion:
        expansions = [model.expand() for model in self._models(rows, points)]
        value, gradient, curvature = map(np.concatenate, zip(*expansions, strict=True))
        return Expansion(value, gradient * self.scale[rows], curvature * self.squared_scale[rows])

    def _search_from(self, given: Mapping[str, float]) -> Minimum:
        rise = self.rise
        sigma = rise.width * (LOGISTIC_SIGMA if self.model.name == "logistic" else 1)
        start = np.array([rise.middle, sigma, rise.top, self.floor]).T[:, : len(self.free)]
        for name, value in given.items():
            start[:, self.model.names.index(name)] = value
        point = (start - self.origin) / self.scale
        return minimize_all(self._expand, point, self.free, self.low, self.high)

    def search(self, start: Mapping[str, float]) -> Minimum:
        """The better of the minima from our own start and from any of the user's."""
        best = self._search_from(self.fixed)
        if start:
            other = self._search_from({**start, **self.fixed})
            better = rank(other) <= rank(best)
            for field, of_other in zip(best, other.of_rows(better), strict=True):
                field[better] = of_other
        return best

    def _errors(self, best: Minimum) -> tuple[Array, Array]:
        """The covariance of the coordinates, as from ``covariance_at``, and the bin means."""
        rows = np.arange(len(best.point))
        at_minimum = [
            (model.observed_curvature(), model.means) for model in self._models(rows, best.point)
        ]
        curvature, means = map(np.concatenate, zip(*at_minimum, strict=True))

        # A plateau that presses against 1 is a result, as is a floor at 0.
        pressed = np.zeros(best.point.shape, bool)
        pressed[:, PLATEAU] = best.point[:, PLATEAU] >= 1
        pressed[:, FLOOR:] = best.point[:, FLOOR:] <= 0
        pressed &= self.free
        curvature *= self.squared_scale
        covariance = inverses(curvature, self.free & ~pressed)
        errors = error_at_limit(best.value[:, None], best.gradient, diagonals(curvature))
        diagonals(covariance)[pressed] = errors[pressed] ** 2
        return covariance, means

    def _is_sound(self, best: Minimum, covariance: Array) -> Mask:
        """Whether each fit has found a rising curve with no parameter but a height at a limit."""
        inside = np.ones(best.point.shape, bool)
        inside[:, :FLOOR] = (best.point > self.low)[:, :FLOOR]
        inside[:, :PLATEAU] &= (best.point < self.high)[:, :PLATEAU]
        inside[:, SIGMA] &= best.point[:, SIGMA] > NEAR_NO_WIDTH
        determined = diagonals(covariance) <= UNDETERMINED**2
        rising = (best.point[:, FLOOR:] < best.point[:, [PLATEAU]]).all(axis=1)
        return np.asarray(
            best.converged & rising & ((inside | ~self.free) & determined).all(axis=1)
        )

    def _settle_sharp(self, fits: BatchFits, means: Array, rows: Index) -> None:
        """Deal with those of some curves that the data cannot tell from a step."""
        batch = self.batch[rows]
        floor = self.fixed.get("floor") if self.model.has_floor else 0
        steps = best_steps(batch, self.fixed.get("plateau"), floor)
        is_step = steps.deviance < fits.chi2[rows] + 1
        fits.parameters[rows[is_step]] = np.nan
        sharp = is_step & batch.is_scan & self.free[MU]
        if self.free[PLATEAU]:
            sharp &= shows_plateau(batch, steps)
        if not np.count_nonzero(sharp):
            return
        settled = rows[sharp]
        on_points = replace(self.batch[settled], discrete=True, parts=None)
        found = SharpFits(self.sigmoid, on_points, Steps(*(field[sharp] for field in steps)))
        count = len(self.free)
        parameters = found.narrow()[:, :count]
        imperfect = np.flatnonzero(found.steps.deviance > SAME_MINIMUM)
        if len(imperfect):
            parameters[imperfect] = self._sharp_minimum(on_points[imperfect], parameters[imperfect])
        fits.parameters[settled] = parameters
        fits.typical[settled] = found.typical()[:, :count]
        both_free = np.outer(self.free, self.free)
        fits.covariance[settled] = found.covariance()[:, :count, :count] * both_free
        means[settled] = ModelOnBatch(self.sigmoid, on_points, parameters).means
        fits.chi2[settled] = on_points.binomial(means[settled]).deviance()
        fits.sharp[settled] = True

    def _sharp_minimum(self, on_points: Batch, narrow: Array) -> Array:
        """The parameters of sharp scans: the ``narrow`` ones, unless the solver finds better ones.

        In a flat valley the solver may stop anywhere, while ``narrow`` lies in its middle.
        """
        fitter = _Fitter(on_points, self.model, self.fixed)
        best = fitter.search({})
        in_valley = ModelOnBatch(self.sigmoid, on_points, narrow).expand().value
        is_lower = best.value + SAME_MINIMUM < in_valley
        return np.where(is_lower[:, None], fitter.origin + fitter.scale * best.point, narrow)

    def _find_unfinished(self, fits: BatchFits) -> None:
        """Mark the scans with a low top that also fit a curve which goes on to 1."""
        rows = np.flatnonzero(self.batch.is_scan & (self.rise.top < LOW_PLATEAU))
        if not len(rows):
            return
        batch = self.batch[rows]
        fixed = {**self.fixed, "plateau": 1.0}
        # That curve starts out with its foot in the bins that have hits.
        end = batch.edges[-1]
        span = end - batch.edges[(batch.passed > 0).argmax(axis=1)]
        rise = Rise(middle=end + span, width=span, top=self.rise.top[rows])
        going_on = _Fitter(batch, self.model, fixed, rise).search({})
        fits.unfinished[rows] = going_on.value < fits.chi2[rows] + EVIDENCE**2

    def fit(self, start: Mapping[str, float], flat_deviance: Array) -> BatchFits:
        best = self.search(start)
        rough = diagonals(inverses(best.curvature, self.free))
        covariance, means = self._errors(best)
        sound = self._is_sound(best, covariance)
        free_count = int(np.count_nonzero(self.free))
        parameters = self.origin + self.scale * best.point
        fits = BatchFits(
            parameters=np.where(sound[:, None], parameters, np.nan),
            typical=parameters,
            covariance=covariance * self.squared_scale,
            chi2=best.value,
            strays=np.zeros(len(sound)),
            ndof=self.batch.used.sum(axis=1) - float(free_count),
            p_value=np.empty(len(sound)),
            sharp=np.zeros(len(sound), bool),
            unfinished=np.zeros(len(sound), bool),
            flat=np.empty(len(sound), bool),
        )
        above_limit = best.point[:, SIGMA] - self.low[SIGMA]
        clear = sound & (above_limit >= DISCOVERY * np.sqrt(rough[:, SIGMA]))
        if self.free[SIGMA] and not clear.all():
            self._settle_sharp(fits, means, np.flatnonzero(~clear))
        if self.free[PLATEAU]:
            self._find_unfinished(fits)

        fits.flat[:] = flat_deviance - fits.chi2 < LEAST_RISE
        if self.batch.is_scan.any():
            strict = Binomial(self.batch.values, self.batch.trials, means)
            fits.strays[:] = strict.deviance() - fits.chi2
        p_values = deviance_p_values(fits.chi2 + fits.strays, self.batch.trials, means, free_count)
        fits.p_value[:] = np.where(fits.ndof > 0, p_values, np.nan)
        no_result = fits.flat | ~fits.valid
        for name, value in self.fixed.items():  # they stay free of rounding
            fits.parameters[:, self.model.names.index(name)] = value
            fits.typical[:, self.model.names.index(name)] = value
        fits.sharp[no_result] = False
        fits.unfinished[fits.flat] = False
        for numbers in (fits.parameters, fits.covariance, fits.chi2, fits.ndof, fits.p_value):
            numbers[no_result] = np.nan
        return fits


def fit_batch(
    batch: Batch,
    model: Model,
    start: Mapping[str, float],
    fixed: Mapping[str, float],
) -> BatchFits:
    """Fit every curve that has enough bins, and that a constant does not describe."""
    free_count = len(model.names) - len(fixed)
    with np.errstate(all="ignore"):
        constant = batch.passed.sum(axis=1) / batch.trials.sum(axis=1)
        flat_deviance = batch.binomial(constant[:, None]).deviance()
        enough_bins = (batch.used.sum(axis=1) >= free_count) & (free_count > 0)
        rows = np.flatnonzero(enough_bins & (flat_deviance >= LEAST_RISE))
        fits = BatchFits.empty(len(constant), len(model.names))
        fits.flat[:] = enough_bins & (flat_deviance < LEAST_RISE)
        if len(rows):
            fits.put(rows, _Fitter(batch[rows], model, fixed).fit(start, flat_deviance[rows]))
    return fits
