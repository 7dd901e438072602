"""``online_efficiency="auto"``: from the fitted edge to the share that fires, with its errors.

The band is then fitted only above the edge, so an error of the edge moves the curve no more than
an error of the threshold would.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from ..._text import Estimate
from ...binning import Counts
from ...messages import AUTO_EDGE, Message, Text
from ...numerics import normal_density
from ...warnings import NotApplicableError
from ..band import profile_columns
from ..band_shape import ColumnCDFs
from ..columns import normalize_columns
from ..options import Opening, Options
from ..outcome import MeasuredEdge
from .edge import EdgeFit, Stretch, fit_step
from .found import Trigger
from .sharpness import UNRESOLVED, fit_near, hard_cut, is_resolved

SURE_PLACE = 0.015  # in resolutions: a cut that is found so well moves the curve by about 0.02
FULL = 0.5  # of its top: below the guess, a hard cut must have more in its first bin
CLEAN = 2  # widths above the midpoint, the band is fitted as after a hard cut
LEAST_CLEAN = 0.5  # and the width is taken as at least this share of a bin
OPEN = 4  # widths above the midpoint, all events fire
MOST_CUT_OFF = 0.05  # the share that may fire in the first bin, if more events lie below it

# If the trigger did not see the recorded value
FIRST_PROBIT = -2  # events further below the edge may have come through another trigger
STRAIGHT = 0.03  # in resolutions: the prior of the band's bend over one of them
MOST_BETA = 0.5  # with more, the recorded value is hardly the trigger's
LEAST_COLUMNS = 3  # above the edge: they give the band's slope, and the first so many its width
SEEN = 2  # errors from zero, below which beta is taken as none
BETA_DOUBT = 0.3  # of beta, whose effect is worked out for a Gaussian band


def measured_trigger(
    counts: Counts, guess: float, options: Options, resolution: float, trusted: bool = True
) -> Trigger:
    """The hard cut or the soft edge near a first ``guess``, or a refusal.

    If the events allow a hard cut at a guess that is ``trusted``, that is the result.
    """
    fit = fit_near(counts, guess, resolution)
    if fit is None:
        raise _not_held(f"too few online bins above {guess:g} have events", None, resolution, guess)
    stretch = fit.stretch
    place = hard_cut(stretch, fit, guess, resolution)
    # A rise at the guess is the trigger's, even if the events below it start abruptly.
    is_at_guess = abs(fit.midpoint.value - guess) < fit.width.value and is_resolved(fit)
    starts_thinly = place == stretch.edges[0] and stretch.foot < FULL
    if place is not None and place < guess and (is_at_guess or starts_thinly):
        place = None

    first = stretch.edges[0]
    if place is None:
        is_cut_off = stretch.is_open_below and fit.kept[0] > MOST_CUT_OFF
    else:
        has_events_below = counts.row_sumw2[: counts.row_of(first)].any()
        is_cut_off = stretch.is_open_below and place < stretch.edges[1] and has_events_below
    if is_cut_off:
        cause = f"the events do not die out below {guess:g}, but go on to {first:.4g} or further"
        raise _not_held(cause, stretch, resolution, guess)

    options = replace(options, measures_edge=False)
    if place is None:
        return _soft(counts, fit, options, resolution)
    if trusted and place == guess:
        return _hard(stretch, place, options)
    return found_cut(counts, stretch, place, options, resolution)


def found_cut(
    counts: Counts, stretch: Stretch, place: float, options: Options, resolution: float
) -> Trigger:
    """A hard cut whose ``place`` the events have shown.

    A first column that is a little too empty would move the curve far, and the wrong way. So unless
    the place is sure, the cut is treated as an edge, which leaves that column out of the band.
    """
    number = max(int(stretch.edges.searchsorted(place, side="right")) - 1, 0)
    step = fit_step(stretch, float(stretch.edges[number : number + 2].mean()), movable=True)
    has_one_value_in_each_bin = options.steps and round(stretch.bin_width / options.steps.size) < 2
    doubt = np.hypot(step.midpoint.value - place, step.midpoint.error)
    is_sure = has_one_value_in_each_bin or doubt < SURE_PLACE * resolution
    if is_sure or options.online_efficiency != 1:
        return _hard(stretch, place, options)
    return _soft(counts, step, options, resolution)


def _hard(stretch: Stretch, place: float, options: Options) -> Trigger:
    # The bins cannot show an edge that is much narrower than they are.
    unseen = UNRESOLVED * stretch.bin_width
    edge = _edge_of(fit_step(stretch, place), Estimate(place, unseen), Estimate(0, unseen), options)
    return Trigger(place, options, edge=edge)


def _not_held(cause: str, stretch: Stretch | None, resolution: float, guess: float) -> Exception:
    middle = stretch.middle if stretch else guess
    remedy = (
        f"use online bins of at most {resolution / 2:.2g} from {middle - 4 * resolution:.3g} to "
        f"{middle + 5 * resolution:.3g}, and fill them with all triggered events, as "
    ) + Text("ht.histogram does", "the automatic bins do")
    remedy += ". To emulate a cut, leave out " + AUTO_EDGE
    return NotApplicableError(Message("the histogram does not hold the edge: " + cause, remedy))


def _edge_of(fit: EdgeFit, midpoint: Estimate, width: Estimate, options: Options) -> MeasuredEdge:
    edges = fit.stretch.edges
    if options.steps:  # a value stands for the range from the edge below it, one step long
        offset = options.steps.first_from(edges[0]) - edges[0] - options.steps.size / 2
        midpoint = Estimate(float(midpoint.value + offset), midpoint.error)
    return MeasuredEdge(midpoint, width, edges, fit.kept, fit.expected.uncut)


def _soft(counts: Counts, fit: EdgeFit, options: Options, resolution: float) -> Trigger:
    """The trigger that fires as the ``fit`` says.

    Its turn-on has the width S = sqrt(sigma^2 + w^2), from the resolution sigma and the edge's
    width w. The errors dm, dw and dbeta of equations 44 and 45 move and widen it by

        shift = hypot(dm, d dbeta) / S        widening = hypot(w dw, sigma^2 dbeta) / S^2
    """
    stretch = fit.stretch
    midpoint = fit.midpoint
    width = fit.width
    if not is_resolved(fit):
        width = Estimate(width.value, min(width.error, UNRESOLVED * stretch.bin_width))
    reach = max(width.value, LEAST_CLEAN * stretch.bin_width)
    clean = midpoint.value + CLEAN * reach
    if clean > stretch.edges[-2]:
        cause = f"the spectrum still rises at online {stretch.edges[-2]:.4g}"
        raise _not_held(cause, stretch, stretch.scale, midpoint.value)

    beta, resolution = _recomputed_share(counts, fit, resolution)
    kept = np.where(stretch.edges[:-1] < midpoint.value + OPEN * reach, fit.kept, 1)
    opening = Opening(
        stretch.edges,
        kept,
        clean,
        beta=beta.value,
        offset=-fit.log_slope * resolution**2,
    )
    spread = np.hypot(resolution, width.value)
    beta_error = np.hypot(beta.error, BETA_DOUBT * beta.value)
    shift = np.hypot(midpoint.error, beta_error * opening.offset) / spread
    widening = np.hypot(width.value * width.error, beta_error * resolution**2) / spread**2
    return Trigger(
        float(stretch.edges[0]),
        replace(options, online_efficiency=opening),
        edge=_edge_of(fit, midpoint, width, options),
        shift=float(shift),
        widening=float(widening),
    )


def _recomputed_share(counts: Counts, fit: EdgeFit, resolution: float) -> tuple[Estimate, float]:
    """Beta of equation 45, and the online resolution sigma in whose units it is fitted.

    The ``resolution`` that is given comes from the columns at the user's guess, which the edge
    distorts. So sigma is measured again above the edge, if there are enough columns.

    If the recorded value was recomputed, the events that fired despite a low one have a high
    offline value for it: by beta sigma^2 / w phi(z) / Phi(z) in online units, z = (x - m) / w.
    """
    stretch = fit.stretch
    width = fit.width.value
    # This would be beta if all of the edge were that noise.
    prior_width = min((width / resolution) ** 2, MOST_BETA)
    unmeasured = Estimate(0.0, prior_width / 2)  # the full range is then two errors
    columns = normalize_columns(counts, float(stretch.edges[0]))
    profile = profile_columns(columns, ColumnCDFs(columns))
    x = columns.centres[profile.indices]
    z = (x - fit.midpoint.value) / width
    used = (z > FIRST_PROBIT) & (x < stretch.edges[-1]) & (profile.widths > 0)
    above = used & (z > CLEAN)
    if above.sum() < LEAST_COLUMNS or not is_resolved(fit):
        return unmeasured, resolution

    errors = profile.widths / np.sqrt(columns.entries[profile.indices])
    slope, _ = np.polyfit(x[above], profile.locations[above], 1, w=1 / errors[above])
    if not slope > 0:
        return unmeasured, resolution
    resolution = float(profile.widths[above][:LEAST_COLUMNS].mean() / slope)

    # A linear fit of the columns' locations, in resolutions.
    t = (x[used] - fit.midpoint.value) / resolution
    mills = normal_density(z[used]) / special.ndtr(z[used])
    design = np.column_stack([t**0, t, t**2, resolution / width * mills])
    locations = profile.locations[used] / (slope * resolution)
    weights = (slope * resolution / errors[used]) ** 2
    priors = np.diag([0, 0, STRAIGHT**-2, prior_width**-2])
    covariance = np.linalg.inv(design.T * weights @ design + priors)
    coefficients = covariance @ (design.T * weights) @ locations
    chi2 = weights @ (locations - design @ coefficients) ** 2
    error = float(np.sqrt(covariance[-1, -1] * max(chi2 / len(t), 1)))
    beta = min(coefficients[-1], MOST_BETA) if coefficients[-1] > SEEN * error else 0
    return Estimate(float(beta), error), resolution
