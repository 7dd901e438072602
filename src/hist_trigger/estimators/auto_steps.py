"""The intermediate results of ``spectrum="auto"``, for ``plot_steps``.

A result keeps its events and not the fit, so the fit is repeated here.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array, Axis
from ..numerics import TINY, centres
from ..warnings import NotApplicableError
from .auto import both_estimators
from .options import OnlineSteps, read_options
from .outcome import Outcome
from .trigger import find_trigger
from .truncation.efficiency import shares_above

HIDDEN_WIDTHS = 4  # the fit is continued this many resolutions below the cut
HIDDEN_BINS = 40  # the bins in which the fit is drawn below the cut


class AutoSteps(NamedTuple):
    """The events and the truncated fit, by online column and offline bin; and both estimators."""

    x_edges: Array  # of the columns, which start at the cut
    y_edges: Array
    observed: Array
    errors: Array
    pulls: Array  # the signed root of each cell's Poisson deviance; NaN where none is fitted
    fitted_edges: Array  # the columns' edges, continued below the cut
    fitted: Array
    truncated: Array  # the efficiency from the truncated fit
    continued: Array | None  # that from the continuation, if it has any weight
    weight: float  # of the continuation


def auto_steps(outcome: Outcome, options: dict[str, object], online: Axis) -> AutoSteps | None:
    """The steps of an outcome with these recorded options. None if its curve has other steps."""
    kept = options.get("online_efficiency")
    is_repeatable = kept == "auto" or isinstance(kept, int | float)
    if not (is_repeatable and outcome.projection and outcome.threshold is not None):
        return None
    counts = outcome.projection.columns.counts
    guess = outcome.edge.midpoint.value if outcome.edge else outcome.threshold
    again = read_options(
        plateau=None,
        spectrum="auto",
        linearize=False,
        online_efficiency=kept,  # type: ignore[arg-type]
    )
    try:
        trigger = find_trigger(counts, guess, replace(again, steps=OnlineSteps.of(online)))
        truncated, weighted = both_estimators(counts, trigger.threshold, trigger.options)
    except NotApplicableError:  # the continuation has given the curve alone
        return None

    sample = truncated.sample
    fit = truncated.fit
    _, widths = fit.model.in_online_units(fit.parameters, centres(sample.y_edges))
    reach = HIDDEN_WIDTHS * widths[np.abs(truncated.plain_values - 0.5).argmin()]
    hidden = np.linspace(sample.cut - reach, sample.cut, HIDDEN_BINS + 1)[:-1]
    edges = np.append(hidden, sample.x_edges)
    shares = -np.diff(shares_above(fit, sample, edges, fit.model.spectrum).values).T
    observed = sample.sumw[:-1]  # without the online overflow
    fitted = shares * observed.sum(axis=0) / (shares[HIDDEN_BINS:].sum(axis=0) + TINY)

    entries_per_weight = sample.entries / (sample.sumw.sum(axis=0) + TINY)
    seen = np.maximum(observed, 0) * entries_per_weight
    expected = np.maximum(fitted[HIDDEN_BINS:], TINY) * entries_per_weight + TINY
    pulls = np.sign(seen - expected) * np.sqrt(2 * np.abs(special.kl_div(seen, expected)))
    first, last = fit.likelihood.bounds[[0, -1]]
    is_fitted = (np.arange(seen.shape[1]) >= first) & (np.arange(seen.shape[1]) < last)
    return AutoSteps(
        sample.x_edges,
        sample.y_edges,
        observed,
        np.sqrt(sample.sumw2[:-1]),
        np.where(is_fitted & (seen + expected >= 1), pulls, np.nan),
        edges,
        fitted,
        truncated=np.where(truncated.valid, truncated.values, np.nan),
        continued=weighted.assessment.values if weighted else None,
        weight=weighted.weight if weighted else 0.0,
    )
