"""What the systematic sources of a curve do to a fit.

A source shifts each bin. Its *move* is the change of the fitted parameters if the data are shifted
so, which is the offset method. Its *remainder* is the part of the shift that the model cannot
follow. A source from a varied sample has the noise of that sample, which stays in the remainder.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from .._typing import Array
from ..curves.covariance import Covariance
from ..curves.curve import Curve, KnownTop
from ..curves.rise import crossing
from ..curves.smoothing import bins_scatter, probits
from ..numerics import TINY, centres
from .cost import Cost
from .fitted_curve import FittedCurve, predicted_values
from .minimum import minimum_near

# The tails of our formulas are held in a move, as a weak one would follow the shift's noise.
TAILS = ("lam", "alpha", "n")
# In widths of the rise: where a fit's shifts are tabulated, and where a shifted point is sought.
NODES = np.sinh(np.linspace(-4, 4, 401))
PLATEAU_FROM = 4  # in widths above the midpoint: a source that moves a rise has no effect from here
# The correlation of neighbouring bins in a remainder that is half smooth and half noise.
HALF_SMOOTH = 0.5


def _plateau_scale(curve: Curve, shift: Array) -> float:
    """The factor by which a source changes the curve's plateau."""
    weights = curve.level_gradient
    if curve.known_top:
        on_plateau = (curve.centres >= curve.plateau.low) & (curve.centres <= curve.plateau.high)
        on_plateau &= curve.valid
        weights = on_plateau / max(on_plateau.sum(), 1)
    return float(1 + weights @ np.nan_to_num(shift) / curve.level)


def move_by(shift: Array, curve: Curve, cost: Cost, parameters: Array) -> Array:
    """The change of the best ``parameters`` of a ``cost``, if its ``curve`` is shifted."""
    if curve.known_top:  # the model has no height, and other parameters must not stand in for it
        shift = (curve.values + shift) / _plateau_scale(curve, shift) - curve.values
    values = cost.data.values + curve.means_in(cost.data, shift)
    shifted = cost.on(replace(cost.data, values=values))
    if cost.model.builtin:
        shifted.free = cost.free & ~np.isin(cost.model.names, TAILS)
    moved, _ = cost.coordinates.parameters(minimum_near(shifted, parameters).point)
    return np.where(cost.free, moved - parameters, 0)


def _is_smooth(remainder: Array, curve: Curve) -> bool:
    """Whether neighbouring bins of a remainder agree, as they do not if it is noise."""
    pulls = (remainder / np.sqrt(curve.nonzero_variances + TINY))[curve.valid]
    return bool(pulls[1:] @ pulls[:-1] > HALF_SMOOTH * (pulls @ pulls))


def with_fitted_sources(fit: FittedCurve, curve: Curve) -> Curve:
    """A curve whose shifts are those of a ``fit`` to this one, to be interpolated between its bins.

    The shifts of single bins would give the fit their noise and their width. So the result is the
    fit itself in fine bins, shifted by each source's move, and by its remainder if that is smooth.
    A curve that already follows a model stays as it is.
    """
    is_modelled = curve.known_top and not curve.for_flat_spectrum
    if is_modelled or not (curve.shifts and fit.valid and bins_scatter(curve)):
        return curve
    cost = fit.cost
    edges = np.union1d(curve.value_edges, cost.rise.middle + cost.rise.width * NODES)
    y = centres(edges)
    unmoved = predicted_values(cost, curve, fit.reached)
    shifts = {}
    for source, shift in curve.shifts.items():
        moved = fit.reached + move_by(shift, curve, cost, fit.reached)
        shifts[source] = cost.model(y, moved) - cost.model(y, fit.reached)
        remainder = np.nan_to_num(shift - (predicted_values(cost, curve, moved) - unmoved))
        if _is_smooth(remainder, curve):
            shifts[source] += np.interp(y, curve.centres[curve.valid], remainder[curve.valid])

    values = np.where(np.isfinite(sum(shifts.values())), fit(y), np.nan)
    plateau_start = cost.rise.middle + PLATEAU_FROM * cost.rise.width
    plateau = replace(curve.plateau, low=plateau_start, high=np.inf)
    return Curve(
        edges,
        values,
        Covariance.independent(np.zeros(len(y))),
        shifts,
        systematics_known=curve.systematics_known,
        known_top=KnownTop(fit.top(fit.parameters), plateau),
    )


def systematic_error(
    fit: FittedCurve, curve: Curve, y: float, level: float, absolute: bool = False
) -> float:
    """The systematic uncertainty of the point ``y``, at which a fit to a curve reaches a level.

    Each source is added to the model, and the point is found again on the new plateau. The shift is
    interpolated in probits, which is exact if it moves or scales an error function.
    """
    if not (curve.known_shifts() and fit.valid):
        return 0.0
    curve = with_fitted_sources(fit, curve)
    top = fit.top(fit.parameters)
    places = curve.centres[curve.valid]
    shares = fit(places) / top
    grid = y + fit.cost.rise.width * NODES
    on_grid = probits(np.nan_to_num(fit(grid) / top))
    evenly = np.ones(len(grid))

    share = level / top if absolute else level
    unshifted = crossing(grid, on_grid, evenly, special.ndtri(share))
    moves = []
    for shift in curve.shifts.values():
        scale = _plateau_scale(curve, shift)
        changes = probits((shares + shift[curve.valid] / top) / scale) - probits(shares)
        shifted = on_grid + np.interp(grid, places, np.nan_to_num(changes))
        target = probits(np.array(share / scale if absolute else share))
        moves.append(crossing(grid, shifted, evenly, target) - unshifted)
    return math.hypot(*moves)
