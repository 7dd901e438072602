"""The slices of an efficiency that was measured elsewhere, from its values and their errors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .. import binning
from .._typing import Array, Axis, AxisKey, Mask
from ..curves.covariance import Covariance
from ..curves.curve import Curve
from ..curves.propagation import PropagatedNoise
from ..estimators.outcome import Outcome
from ..messages import Message
from ..numerics import SINGULAR
from ..significance import DISCOVERY
from .base import closed_edges
from .of_counts import name_bins, turn_on_axis
from .of_curves import CurveSlices, derived_slices


def _read_covariance(covariance: ArrayLike, valid: Mask) -> Array:
    """The user's covariance, with zeros for the bins that have no value."""
    matrix = np.asarray(covariance, dtype=float)
    if valid.ndim > 1 or matrix.shape != (len(valid), len(valid)):
        cause = f"covariance has the shape {matrix.shape}, and the values {valid.shape}"
        raise ValueError(Message(cause, "give one axis, and a row and a column for each bin"))
    matrix = np.where(np.outer(valid, valid), matrix, 0)
    slack = SINGULAR * np.abs(matrix).max()
    if not np.allclose(matrix, matrix.T, atol=slack) or np.linalg.eigvalsh(matrix)[0] < -slack:
        cause = "covariance is not a finite, symmetric and positive semi-definite matrix"
        raise ValueError(Message(cause, "give it with all its digits"))
    return matrix


def _require_efficiencies(axes: Sequence[Axis], values: Array, errors: Array) -> None:
    """Refuse values that have no error, or that lie far outside [0, 1]."""
    valid = ~np.isnan(values)
    if not valid.any():
        raise ValueError(Message("every value is NaN", "give the measured efficiencies"))
    lacking = valid & ~(np.isfinite(errors) & (errors > 0))
    if lacking.any():
        cause = f"the error is zero or missing in {name_bins(axes, np.argwhere(lacking))}"
        remedy = (
            "give each value an error, at 0 and 1 the length of its interval, and set a bin that "
            "was not measured to NaN. For counts, use count_efficiency"
        )
        raise ValueError(Message(cause, remedy))
    outside = np.abs(values - values.clip(0, 1)) > DISCOVERY * errors
    if outside.any():
        place = name_bins(axes, np.argwhere(outside)[:1])
        cause = f"the value {values[outside][0]:g} in {place} is no efficiency"
        raise ValueError(Message(cause, "give shares from 0 to 1, not per cent or scale factors"))


def _offline_position(axes: Sequence[Axis], values: Array, errors: Array) -> int:
    """Choose the turn-on's axis as for counts, with 1 / (2 median error)^2 trials in each bin."""
    trials = np.isfinite(values) / (2 * np.median(errors[np.isfinite(values)])) ** 2
    passed = trials * np.nan_to_num(values).clip(0, 1)
    flow = [(int(axis.traits.underflow), int(axis.traits.overflow)) for axis in axes]
    return turn_on_axis(axes, np.pad([passed, passed, trials, trials], [(0, 0), *flow]))


def _curve(axis: Axis, rows: Array, matrix: Array | None) -> Curve:
    """A slice from rows of its values and their lower, upper and symmetric errors."""
    values, *_ = rows
    errors = np.where(np.isnan(values), 0, rows[1:])
    down, up, symmetric = errors
    covariance = Covariance.independent(symmetric**2)
    if matrix is not None:
        covariance = Covariance.of_matrix(matrix, np.zeros(symmetric.shape))
    curve = Curve(closed_edges(axis), values, covariance, discrete=axis.traits.discrete)
    if not curve.valid.any():
        return curve
    noise = PropagatedNoise.of(curve)
    # Intervals keep the given errors. Fits and tests take the one on the side of the neighbours'
    # mean, as the symmetric one shrinks towards 0 or 1, and would draw a fit there.
    facing = np.where(noise.smooth > values, up, down)
    expected = Covariance.independent(np.where(facing > 0, facing, symmetric) ** 2)
    part = replace(noise.parts[curve.origin], errors=errors)
    if matrix is None:
        part = replace(part, expected=expected)
    return replace(curve, noise=replace(noise, parts={curve.origin: part}))


def from_values(
    axes: Sequence[Axis], rows: Array, covariance: ArrayLike | None, offline: AxisKey | None
) -> CurveSlices:
    """Check ``rows`` of values and their lower and upper errors, and make a curve of each slice."""
    values, down, up = rows
    matrix = None if covariance is None else _read_covariance(covariance, ~np.isnan(values))
    if matrix is not None:
        down = up = np.sqrt(matrix.diagonal().clip(0))
    # A value at 0 or 1 has an error on one side only.
    errors = np.where(np.minimum(down, up) == 0, down + up, (down + up) / 2)
    _require_efficiencies(axes, values, np.where(np.minimum(down, up) < 0, np.nan, errors))
    if offline is None:
        position = _offline_position(axes, values, errors)
    else:
        position = binning.find_axis(axes, offline, "offline")

    axis = axes[position]
    ascending = np.argsort(axis.edges[:-1])
    if matrix is not None:
        matrix = matrix[np.ix_(ascending, ascending)]
    by_bin = np.moveaxis(np.array([values, down, up, errors]), position + 1, -1)[..., ascending]
    by_slice = by_bin.reshape(len(by_bin), -1, axis.size).swapaxes(0, 1)
    outcomes = [Outcome(_curve(axis, rows, matrix)) for rows in by_slice]
    return derived_slices(axes, position, outcomes, None)
