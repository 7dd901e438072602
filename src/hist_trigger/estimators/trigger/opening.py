"""``online_efficiency="auto"``: from the fitted edge to the share that fires, with its errors.

The band is then fitted only above the edge, so an error of the edge moves the curve no more than
an error of the threshold would.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from ..._text import Estimate
from ...binning import Counts
from ...messages import AUTO_EDGE, Message, Text, option
from ...numerics import normal_density
from ...significance import EVIDENCE
from ...warnings import NotApplicableError
from ..band import profile_columns
from ..band_shape import ColumnCDFs
from ..columns import normalize_columns
from ..options import Opening, Options
from ..outcome import Check, MeasuredEdge, judge
from .edge import EdgeFit
from .found import Trigger
from .onset import UNRESOLVED_WIDTH, find_onset, is_resolved
from .window import Window

BAND_FROM = 2  # the band is fitted from this many widths above the edge's midpoint
FULLY_OPEN = 4  # this many widths above the edge's midpoint, all events are taken to fire
LEAST_WIDTH = 0.5  # in bins: for those two distances, an edge counts as at least this wide
MOST_CUT_OFF = 0.05  # if more fires in its first bin, a histogram does not hold the edge's foot

# beta of equation 45, for a trigger that did not see the recorded online value
LOWEST_COLUMN = -2  # in widths from the midpoint; events further down may be another trigger's
CURVATURE_PRIOR = 0.03  # the standard deviation of the band's quadratic term, in resolutions
MOST_BETA = 0.5  # with a larger beta, the recorded value is hardly the trigger's
LEAST_COLUMNS = 3  # above the edge, to give the band's slope and its width
BETA_UNCERTAINTY = 0.3  # relative; the effect of beta is worked out only for a Gaussian band


def measured_trigger(
    counts: Counts, guess: float, options: Options, resolution: float, trusted: bool = True
) -> Trigger:
    """The hard cut or the soft edge near a first ``guess``, or a refusal.

    If the events allow a hard cut at a guess that is ``trusted``, that is the result.
    """
    onset = find_onset(counts, guess, resolution, EVIDENCE if trusted else 0)
    if onset is None:
        raise _not_held(f"too few online bins above {guess:g} have events", None, resolution, guess)
    fit, cut, edge = onset
    window = fit.window
    # The user expects an edge, so a few events below the guess are its foot, however they start.
    if cut is not None and cut < guess and window.starts_thinly and is_resolved(edge):
        fit = edge
        cut = None
    first = window.edges[0]
    if cut is None:
        is_cut_off = fit.kept[0] > MOST_CUT_OFF
    else:
        is_cut_off = cut < window.edges[1] and counts.row_sumw2[: counts.row_of(first)].any()
    if is_cut_off and window.is_open_below:
        cause = f"the events do not die out below {guess:g}, but go on to {first:.4g} or further"
        raise _not_held(cause, window, resolution, guess)

    options = replace(options, measures_edge=False)
    if cut is None:
        return _soft(counts, fit, options, resolution)
    if cut == guess:
        return _hard(fit, cut, options)
    return found_cut(counts, fit, options, resolution)


def found_cut(counts: Counts, fit: EdgeFit, options: Options, resolution: float) -> Trigger:
    """The trigger for a hard cut whose place was fitted.

    A first column that is a little too empty would move the curve far, and the wrong way. So the
    cut is treated as a narrow edge, which leaves that column out of the band.
    """
    window = fit.window
    place = fit.midpoint
    if options.steps and round(window.bin_width / options.steps.size) < 2:
        # Each bin holds one value, which fires or does not.
        return _hard(fit, window.edges[np.abs(window.edges - place.value).argmin()], options)
    if options.online_efficiency != 1:  # a measured edge would replace the declared one
        return _hard(fit, place.value, options)
    return _soft(counts, fit, options, resolution)


def _hard(fit: EdgeFit, place: float, options: Options) -> Trigger:
    """A hard cut. Its errors are the width of an edge that would be too narrow for the bins."""
    unseen = UNRESOLVED_WIDTH * fit.window.bin_width
    edge = _edge_of(fit, Estimate(float(place), unseen), Estimate(0, unseen), options)
    return Trigger(float(place), options, edge=edge)


def _not_held(cause: str, window: Window | None, resolution: float, guess: float) -> Exception:
    """The refusal of a histogram that does not hold the edge, with the bins that would."""
    middle = window.middle if window else guess
    remedy = (
        f"use online bins of at most {resolution / 2:.2g} from {middle - 4 * resolution:.3g} to "
        f"{middle + 5 * resolution:.3g}, and fill them with all triggered events, as "
    ) + Text("ht.histogram does", "the automatic bins do")
    remedy += ". To emulate a cut, leave out " + AUTO_EDGE
    return NotApplicableError(Message("the histogram does not hold the edge: " + cause, remedy))


def _edge_of(fit: EdgeFit, midpoint: Estimate, width: Estimate, options: Options) -> MeasuredEdge:
    """The edge as the result reports it."""
    edges = fit.window.edges
    if options.steps:  # a value stands for the range from the edge below it, one step long
        offset = options.steps.first_from(edges[0]) - edges[0] - options.steps.size / 2
        midpoint = Estimate(float(midpoint.value + offset), midpoint.error)
    return MeasuredEdge(midpoint, width, edges, fit.kept, fit.expected.uncut)


def _check_wide_edge(fit: EdgeFit, resolution: float) -> Check | None:
    """A failed check "threshold" if the edge is so wide that it may be the spectrum's own rise."""
    relative_width = fit.width.value / resolution
    cause = (
        f"the events rise over online {fit.midpoint.value:.4g} ± {fit.width.value:.2g}, which is "
        f"{relative_width:.1f} times the resolution. So wide an edge cannot be told from a rising "
        "spectrum, and the curve may be off by far more than its errors"
    )
    remedy = "Pass the trigger's known efficiency as " + option("online_efficiency")
    remedy += ", count it in a calibration sample, or emulate a cut above the rise"
    check = judge("threshold: measured", relative_width, Message(cause, remedy, ". "))
    return None if check.ok else check


def _soft(counts: Counts, fit: EdgeFit, options: Options, resolution: float) -> Trigger:
    """The trigger with a fitted soft edge as its online efficiency.

    Its turn-on has the width S = sqrt(sigma^2 + w^2), from the resolution sigma and the edge's
    width w. The errors dm, dw and dbeta of equations 44 and 45 move and widen it by

        shift = hypot(dm, d dbeta) / S        widening = hypot(w dw, sigma^2 dbeta) / S^2
    """
    window = fit.window
    midpoint = fit.midpoint
    # The fit has no hold on the logarithm of a width that the bins do not resolve.
    most_error = max(fit.width.value, UNRESOLVED_WIDTH * window.bin_width)
    width = Estimate(fit.width.value, min(fit.width.error, most_error))
    reach = max(width.value, LEAST_WIDTH * window.bin_width)
    clean = midpoint.value + BAND_FROM * reach
    if clean > window.edges[-2]:
        cause = f"the spectrum still rises at online {window.edges[-2]:.4g}"
        raise _not_held(cause, window, window.scale, midpoint.value)

    beta, resolution = _recomputed_share(counts, fit, resolution)
    kept = np.where(window.edges[:-1] < midpoint.value + FULLY_OPEN * reach, fit.kept, 1)
    opening = Opening(
        window.edges,
        kept,
        clean,
        beta=beta.value,
        offset=-fit.log_slope * resolution**2,
    )
    spread = np.hypot(resolution, width.value)
    beta_error = np.hypot(beta.error, BETA_UNCERTAINTY * beta.value)
    shift = np.hypot(midpoint.error, beta_error * opening.offset) / spread
    widening = np.hypot(width.value * width.error, beta_error * resolution**2) / spread**2
    return Trigger(
        float(window.edges[0]),
        replace(options, online_efficiency=opening),
        check=_check_wide_edge(fit, resolution),
        edge=_edge_of(fit, midpoint, width, options),
        shift=float(shift),
        widening=float(widening),
    )


def _recomputed_share(counts: Counts, fit: EdgeFit, resolution: float) -> tuple[Estimate, float]:
    """Fit beta of equation 45, and measure the online resolution sigma that it needs.

    The ``resolution`` that is given comes from the columns at the user's guess, which the edge
    distorts. So sigma is measured again above the edge, if there are enough columns.

    If the recorded value was recomputed, the events that fired despite a low one have a high
    offline value for it: by beta sigma^2 / w phi(z) / Phi(z) in online units, z = (x - m) / w.
    """
    window = fit.window
    width = fit.width.value
    # This would be beta if all of the edge were that noise.
    prior_width = min((width / resolution) ** 2, MOST_BETA)
    unmeasured = Estimate(0.0, prior_width / 2)  # the full range is then 2 sigma
    columns = normalize_columns(counts, float(window.edges[0]))
    profile = profile_columns(columns, ColumnCDFs(columns))
    x = columns.centres[profile.indices]
    z = (x - fit.midpoint.value) / width
    used = (z > LOWEST_COLUMN) & (x < window.edges[-1]) & (profile.widths > 0)
    above = used & (z > BAND_FROM)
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
    priors = np.diag([0, 0, CURVATURE_PRIOR**-2, prior_width**-2])
    covariance = np.linalg.inv(design.T * weights @ design + priors)
    coefficients = covariance @ (design.T * weights) @ locations
    chi2 = weights @ (locations - design @ coefficients) ** 2
    error = float(np.sqrt(covariance[-1, -1] * max(chi2 / len(t), 1)))
    beta = min(coefficients[-1], MOST_BETA) if coefficients[-1] > EVIDENCE * error else 0
    return Estimate(float(beta), error), resolution
