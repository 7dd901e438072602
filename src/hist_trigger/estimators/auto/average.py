"""The weighted average of both estimators, with its statistical covariance.

They rest on the same events, so the covariance between them is carried too.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from ..._typing import Array
from ...curves.absolute import AbsoluteCurve, plateau_of
from ...curves.closure import on_rise, sensitivity
from ...curves.covariance import Covariance, independent
from ...curves.projection import Projection
from ...response.columns import Columns
from ..continuation.curve import Continued
from ..online_efficiency import PlainCut
from ..options import Options
from ..truncation import Truncation

MODES = 8  # the truncated fit's errors are smooth: more modes add under a thousandth of them
LEAST_EFFICIENCY = 1e-4  # bounds the events that an empty bin at the foot is taken to be worth


def _for_fits(covariance: Covariance, counting: Array, shares: Array, widths: Array) -> Covariance:
    """The covariance with counting's noise, and with the place and width apart from the shape.

    The errors of a smooth curve tie its shape to its place. A formula that misses the shape a
    little would then be drawn far off the place (Peelle's puzzle), so that tie is cut.
    """
    diagonal, slope = np.maximum(counting, covariance.diagonal), sensitivity(shares) * widths
    moves = np.array(
        [slope, slope * special.ndtri(np.clip(shares, LEAST_EFFICIENCY, 1 - LEAST_EFFICIENCY))]
    )
    weighted = np.divide(
        moves, diagonal, out=0 * moves, where=(diagonal > 0) & (on_rise(shares) > 0)
    )
    fitted = np.linalg.pinv(weighted @ moves.T) @ weighted
    left, right = (rows @ fitted.T @ moves for rows in (covariance.left, covariance.right))
    whole = Covariance(diagonal, covariance.left - left, covariance.right - right)
    return whole.plus(
        moves, 0 * moves, fitted @ replace(covariance, diagonal=0 * diagonal).times(fitted).T
    ).compact()


def average(
    truncated: Truncation,
    continued: Continued | None,
    weight: float,
    columns: Columns,
    cut: PlainCut,
    options: Options,
) -> AbsoluteCurve:
    """The continuation has that ``weight`` in the bins where it is valid."""
    edges, level, widths = columns.counts.y_edges, cut.level, np.diff(columns.counts.y_edges)
    modes, directions = truncated.modes(truncated.covariances()[0], MODES)
    own = np.array([truncated.values, truncated.values, truncated.uniform_values])
    covariance, cross, weights = independent(0 * widths), 0 * modes, np.zeros(len(widths))
    if continued:
        other, weights = continued.curve, np.where(continued.curve.valid, weight, 0.0)
        theirs = np.array([other.input_values, other.expected_values, other.input_uniform])
        # The weight rests on variances that are each known to about their own size.
        swing = weights * (1 - weights) * np.where(other.valid, theirs[1] - own[1], 0) * widths
        own += np.where(other.valid, weights * (theirs - own), 0)
        noise, (rows, bins) = other.observed, cut.counts.sumw.shape
        covariance = Covariance(
            noise.diagonal * weights**2, noise.left * weights, noise.right * weights
        )
        covariance = covariance.plus(swing[None], 0 * swing[None], np.eye(1))
        changes = (truncated.by_counts(row, (rows, bins)) * cut.counts.sumw2 for row in directions)
        cross = weights * np.array([continued.response_to(change) for change in changes])
    covariance = covariance.plus(
        modes * (1 - weights) * widths, cross, np.eye(len(modes))
    ).compact()
    (values, smooth, uniform), share = own, np.clip(own[1] / level, 0, 1)
    trials = np.maximum(truncated.sample.entries, 1) / np.maximum(
        truncated.plain_values, LEAST_EFFICIENCY
    )
    # A smooth curve has no noise of its own. Fits get what counting would give its bins.
    counting = (level * widths) ** 2 * share * (1 - share) / trials
    return AbsoluteCurve(
        projection=Projection(columns, columns.widths),
        input_values=values,
        input_variances=covariance.variances() / widths**2,
        input_valid=truncated.valid,
        plateau=plateau_of(edges, smooth * truncated.valid, level, options.plateau_bins(edges)),
        level=level,
        bounds=np.arange(len(edges)),
        observed=covariance,
        expected=_for_fits(covariance, counting, smooth / level, widths),
        expected_trials=trials,
        expected_values=smooth,
        input_uniform=uniform,
        # The truncated fit is conditional on the events in each offline bin.
        with_events=continued.curve.event_covariance().scaled(weights) if continued else None,
    )
