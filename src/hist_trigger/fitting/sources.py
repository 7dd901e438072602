"""What the systematic sources of a curve do to a fit.

A source shifts each bin. Its *move* is the change of the parameters with which the model follows
that shift best. Its *remainder* is the part of the shift that the model cannot follow. A source
from a varied sample has the noise of that sample, which stays in the remainder.
"""

import copy
import math

import numpy as np
from scipy import special

from .._typing import Array
from ..curves.curve import ASYMMETRY, SIGNS, Curve, named_sources, shift_of, two_sided
from ..curves.fit_data import GaussianData
from ..curves.rise import crossing
from ..curves.smoothing import bins_scatter, probits, smooth_values
from ..significance import SIGNIFICANT
from .fitted_curve import FittedCurve, predicted_values
from .minimum import lowest_from

TAILS = ("lam", "alpha", "n")  # the parameters of our formulas that data may leave unconstrained
# In widths of the rise: where a fit's shifts are tabulated, and where a shifted point is sought.
NODES = np.sinh(np.linspace(-4, 4, 401))
# A smooth remainder changes its sign once for each parameter of a formula, and at a few features.
SMOOTH_CROSSINGS = 6
NOISE_CROSSINGS = 0.3  # the least share of the bins in which noise changes its sign; usually 0.5


def sides_of(curve: Curve) -> dict[str, Array]:
    """Each source's shifts, in one row, or in two for an up and a down."""
    sides = {}
    for source in named_sources(curve.shifts):
        ways = SIGNS if source + ASYMMETRY in curve.shifts else ["up"]
        sides[source] = np.array([shift_of(curve.shifts, source, way) for way in ways])
    return sides


def _plateau_scale(curve: Curve, shift: Array) -> float:
    """The factor by which a shift changes the curve's plateau."""
    weights = curve.level_gradient
    if curve.known_top:
        on_plateau = (curve.centres >= curve.plateau.low) & (curve.centres <= curve.plateau.high)
        on_plateau &= curve.valid
        weights = on_plateau / max(on_plateau.sum(), 1)
    return float(1 + weights @ shift / curve.level)


def _following(fit: FittedCurve, change: Array) -> Array:
    """The parameters that follow a ``change`` of the fit's bin means best, by least squares.

    A likelihood would bend the whole curve to follow a small change where no event passes or fails.
    """
    data = fit.cost.data
    values = fit.cost.means(fit.reached) + change
    variances = data.rise_weights.mean() / data.rise_weights / data.precisions.mean()
    cost = fit.cost.on(
        GaussianData(data.edges, data.used, values, np.diag(variances), 1, inside=data.inside)
    )
    names = np.array(cost.model.names)
    cost.coordinates = copy.copy(cost.coordinates)
    cost.coordinates.low = np.where(names == "floor", -np.inf, cost.coordinates.low)
    cost.coordinates.high = np.where(names == "plateau", np.inf, cost.coordinates.high)
    starts = [fit.reached]
    if fit.loose:  # a weak tail would follow the noise
        cost.free = cost.free & ~np.isin(names, TAILS)
    if cost.model.builtin and "mu" not in cost.fixed:
        # A rise within one bin has no gradient that leads to its new place, but the area gives it.
        area = np.trapezoid(change, data.centres) / cost.rise.top
        starts.append(fit.reached - area * (names == "mu"))
    (best,) = lowest_from([cost], [starts])
    parameters, _ = cost.coordinates.parameters(best.point)
    return parameters


def moves_by(shifts: list[Array], fit: FittedCurve, curve: Curve) -> Array:
    """The change of the parameters of a ``fit`` to a ``curve``, in one row for each shift."""
    values = curve.values
    if curve.known_top:  # the model has no height, and other parameters must not stand in for it
        shifts = [(values + shift) / _plateau_scale(curve, shift) - values for shift in shifts]
    changes = [curve.means_in(fit.cost.data, shift) for shift in shifts]
    unmoved = _following(fit, np.zeros(len(changes[0])))  # a spline's penalty moves it a little
    return np.array([_following(fit, change) - unmoved for change in changes])


def _without_noise(remainder: Array, shift: Array, curve: Curve) -> Array:
    """The remainder of a shift. If its sign changes as that of noise does, only its outliers."""
    signs = np.sign(remainder[curve.valid & (shift != 0)])
    if np.count_nonzero(np.diff(signs)) <= max(SMOOTH_CROSSINGS, NOISE_CROSSINGS * len(signs)):
        return remainder
    expected = curve.noise.own_variances(curve, smooth_values(curve))
    variances = 2 * np.fmax(curve.nonzero_variances, expected)  # of the difference of two samples
    return np.where(remainder**2 > SIGNIFICANT**2 * variances, remainder, 0)


class FitSources:
    """The systematic shifts of a ``fit`` to a ``curve``, tabulated at the offline values ``y``.

    A curve that follows a model gives its own shifts. Those of scattering bins would give the fit
    their noise and their width. So such a fit is moved, and the remainder is added without noise.
    """

    def __init__(self, fit: FittedCurve, curve: Curve) -> None:
        self._fit = fit
        self.curve = curve
        self.y = curve.centres[curve.valid]
        is_modelled = curve.known_top and not curve.for_flat_spectrum
        sides = sides_of(curve)
        shifts = [shift for of_source in sides.values() for shift in of_source]
        if shifts and fit.valid and not is_modelled and bins_scatter(curve):
            y = np.union1d(self.y, fit.cost.rise.middle + fit.cost.rise.width * NODES)
            self.y = y[np.isfinite(fit(y))]
            tabulated = list(map(self._moved, shifts, moves_by(shifts, fit, curve)))
        else:
            tabulated = [(shift[curve.valid], _plateau_scale(curve, shift)) for shift in shifts]
        self._sides = {source: [tabulated.pop(0) for _ in sides[source]] for source in sides}

    def _moved(self, shift: Array, move: Array) -> tuple[Array, float]:
        """A shift with its ``move``, at ``y``, and the factor by which it changes the plateau."""
        fit = self._fit
        curve = self.curve
        cost = fit.cost
        moved = fit.reached + move
        in_bins = predicted_values(cost, curve, moved) - predicted_values(cost, curve, fit.reached)
        remainder = _without_noise(np.nan_to_num(shift - in_bins), shift, curve)
        change = np.nan_to_num(cost.model(self.y, moved) - cost.model(self.y, fit.reached))
        change += np.interp(self.y, curve.centres[curve.valid], remainder[curve.valid])
        if curve.known_top:
            return change, _plateau_scale(curve, shift)
        return change, fit.top(moved) / fit.top(fit.reached)

    def at(self, y: Array) -> dict[str, Array]:
        """The shifts at the offline values ``y``, under the names that a ``Curve`` gives them."""
        shifts: dict[str, Array] = {}
        for source, sides in self._sides.items():
            up, *down = (np.interp(y, self.y, shift) for shift, _ in sides)
            shifts |= two_sided(source, up, down[0]) if down else {source: up}
        return shifts

    def errors(self, y: Array) -> Array:
        """The systematic uncertainty of the fitted curve at the offline values ``y``."""
        self.curve.known_shifts()  # refuses a curve that has no total error
        return np.asarray(np.linalg.norm([np.zeros(y.shape), *self.at(y).values()], axis=0))

    def point_error(self, y: float, level: float, absolute: bool = False) -> float:
        """The systematic uncertainty of the point ``y``, at which the fit reaches a level.

        Each shift is added to the model, and the point is found again on the new plateau. The shift
        is interpolated in probits, which is exact if it moves or scales an error function.
        """
        fit = self._fit
        if not (self.curve.known_shifts() and fit.valid):
            return 0.0
        top = fit.top(fit.parameters)
        shares = fit(self.y) / top
        grid = y + fit.cost.rise.width * NODES
        on_grid = probits(np.nan_to_num(fit(grid) / top))
        evenly = np.ones(len(grid))

        share = level / top if absolute else level
        unshifted = crossing(grid, on_grid, evenly, special.ndtri(share))
        variance = 0.0
        for sides in self._sides.values():
            for shift, scale in sides:
                changes = probits((shares + shift / top) / scale) - probits(shares)
                shifted = on_grid + np.interp(grid, self.y, np.nan_to_num(changes))
                target = probits(np.array(share / scale if absolute else share))
                variance += (crossing(grid, shifted, evenly, target) - unshifted) ** 2 / len(sides)
        return math.sqrt(variance)
