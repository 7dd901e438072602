"""The check "threshold": whether the events start as they would at a hard cut there."""

from dataclasses import replace

import numpy as np

from ...binning import Counts
from ...messages import AUTO_EDGE, Message
from ...numerics import TINY
from ...significance import SIGNIFICANT
from ..band import bin_width_at
from ..check_table import CHECKS
from ..options import Options
from ..outcome import Check, judge
from .edge import EdgeFit, Stretch
from .found import Trigger
from .opening import found_cut
from .sharpness import (
    FOOT,
    NARROW,
    UNRESOLVED,
    fit_near,
    hard_cut,
    is_resolved,
    is_step_at,
    may_be_spectrum,
    steps_up,
)

# A first look, which spares a healthy sample the fits
GROUPS = (1, 2, 4, 8, 16)  # it takes so many bins together, for edges of any width
WIDEST_GROUP = 1.3  # in resolutions: over more, a spectrum may bend by itself
SUSPECT = 2.5  # errors by which a group must be short of events
SHORT = 0.03  # and the share, for the group at the threshold; less does no harm
THINNED = 0.25  # or for the group below it; few spectra rise so fast

# The verdict
WARNED = SIGNIFICANT**2  # the gain in chi-square over a hard cut at the threshold
REACH = 2.5  # widths above its midpoint, an edge has lost under 1% of the events
NATURAL = 0.8  # in resolutions: an uncut spectrum may start like this, but not more steeply
CENTRED = 1  # such a rise is the trigger's only if the threshold is not more widths above it
CLOSED = 3  # so many widths below its midpoint, an edge keeps only a few events in a thousand
UNCUT_SHARE = 0.002  # of the sample, in one width there; fewer may lie beside strays or stand-ins
GAP = 1.5  # in bins: filled bins that start further apart have an empty one between them
QUANTISED_BINS = 6  # if so many filled bins have gaps between them, the values come in steps


def check_threshold(size: float, message: str = "") -> Check:
    """It fails if there is a ``message``, and the ``size`` matters."""
    return judge("threshold", size, message, significant=bool(message))


def suspect_length(counts: Counts, threshold: float) -> float | None:
    """The least online length over which the events at the threshold are too few, if any.

    The bins are taken in four groups: one ``below`` the threshold, one ``at`` it, and a ``near``
    and a ``far`` one above. That at the threshold is short if it lies below the line through the
    last two. The one below is thinned if it has some events, but far fewer than the next.

    The length is zero if single bins show it, whatever their width.
    """
    row = counts.row_of(threshold)
    if not counts.row_sumw2[row]:
        return 0.0
    sizes = np.array([size for size in GROUPS if row + 3 * size <= len(counts.x_edges)], np.intp)
    # These have a row for each group, and a column for each size.
    below, at, near, far = range(4)
    bounds = np.maximum(row - 1 + np.arange(-1, 4)[:, None] * sizes, 0)
    sumw = np.diff(counts.row_sumw.cumsum()[bounds], axis=0)
    sumw2 = np.diff(counts.row_sumw2.cumsum()[bounds], axis=0)
    edges = counts.x_edges[bounds]
    x = (edges[1:] + edges[:-1]) / 2
    widths = np.diff(edges, axis=0)
    widths[at] = edges[near] - threshold
    logs = np.log(np.maximum(sumw, TINY) / np.maximum(widths, TINY))
    variances = np.minimum(sumw2 / np.maximum(sumw**2, TINY), 1)

    lever = (x[near] - x[at]) / (x[far] - x[near])
    shortfall = (1 + lever) * logs[near] - lever * logs[far] - logs[at]
    of_line = (1 + lever) ** 2 * variances[near] + lever**2 * variances[far]
    is_short = shortfall > np.maximum(SUSPECT * np.sqrt(variances[at] + of_line), SHORT)
    thinning = logs[at] - logs[below]
    is_thinned = thinning > np.maximum(SUSPECT * np.sqrt(variances[below] + variances[at]), THINNED)
    (suspects,) = np.nonzero(is_short | (is_thinned & (sumw[below] > 0)))
    if not len(suspects):
        return None
    return float(widths[at, suspects[0]]) if suspects[0] else 0.0


def _lies_above_edge(fit: EdgeFit, threshold: float, resolution: float) -> bool:
    """Whether the threshold emulates a cut above the rise, or is a step in an open sample."""
    stretch = fit.stretch
    if not is_resolved(fit):
        goes_on_below = stretch.is_open_below and stretch.edges[1] < threshold
        return goes_on_below or threshold >= _end_of(fit)
    if fit.width.value > NATURAL * resolution:
        return threshold > fit.midpoint.value + CENTRED * fit.width.value
    return threshold >= _end_of(fit)


def _is_uncut(counts: Counts, fit: EdgeFit, resolution: float) -> bool:
    """Whether a rise that a spectrum could make stands on events that go on far below it.

    The foot of an edge falls by over a factor of two in each width. So it has fewer events below
    any place than in the next width above that.
    """
    width = fit.width.value
    closed = fit.midpoint.value - CLOSED * width
    if width <= NARROW * resolution or closed < counts.x_edges[0]:
        return False
    below, up_to_next = np.interp(
        [closed, closed + width], counts.x_edges, counts.row_sumw[:-1].cumsum()
    )
    in_next = up_to_next - below
    return bool(below > in_next > UNCUT_SHARE * counts.row_sumw.sum())


def _has_width(fit: EdgeFit) -> bool:
    """Whether the trigger opens over a range. A staircase does, though it fixes no width well."""
    is_wider_than_cut = fit.width.value > UNRESOLVED * fit.stretch.bin_width
    return is_resolved(fit) or (is_wider_than_cut and steps_up(fit.stretch))


def _end_of(fit: EdgeFit) -> float:
    """The online value from which the trigger is open."""
    width = fit.width.value if _has_width(fit) else UNRESOLVED * fit.stretch.bin_width
    return fit.midpoint.value + REACH * width


def _hard_cut_will_do(
    fit: EdgeFit, threshold: float, place: float | None, resolution: float
) -> bool:
    """Whether the events are those of a cut at the threshold. ``place`` is that of ``hard_cut``."""
    if place is not None and place <= threshold:
        return True
    if place is None and may_be_spectrum(fit, resolution):
        return True
    # A warning needs more evidence than a measurement, unless a wide rise has shown its foot.
    is_wide = is_resolved(fit) and fit.width.value > NARROW * resolution
    starts_in_time = fit.stretch.edges[0] <= threshold
    return starts_in_time and not is_wide and is_step_at(fit.stretch, threshold, fit, WARNED)


def checked_trigger(
    counts: Counts, threshold: float, options: Options, resolution: float
) -> Trigger:
    """The trigger with its check. The first of these cases that holds decides:

    1. The threshold lies above the edge, there is none, or a hard cut will do: all is well.
    2. The events start gradually, or below the threshold: the check fails.
    3. They start sharply, but higher: the cut is moved there, and the check says so. It stays quiet
       if they start at the next whole or quantised value, or too near to matter.
    """
    as_given = Trigger(threshold, options, check_threshold(0))
    fit = fit_near(counts, threshold, resolution)
    if fit is None or _lies_above_edge(fit, threshold, resolution):
        return as_given
    if _is_uncut(counts, fit, resolution):
        return as_given
    place = hard_cut(fit.stretch, fit, threshold, resolution)
    if _hard_cut_will_do(fit, threshold, place, resolution):
        return as_given

    stretch = fit.stretch
    midpoint = fit.midpoint.value
    width = fit.width.value if _has_width(fit) else 0.0
    starts_below = stretch.edges[0] < counts.x_edges[counts.row_of(threshold) - 1]
    starts_gradually = width > 0 and place is None
    if starts_below or starts_gradually:
        size = float(np.hypot(midpoint - threshold, width) / resolution)
        message = _soft_edge_message(threshold, midpoint, width, _end_of(fit))
        if width > NATURAL * resolution:
            message += ". If no event was cut, and the spectrum itself rises so, the curve holds"
        return Trigger(threshold, options, check_threshold(size, message))

    # Whole numbers start at the next one above the threshold, and that is no fault.
    whole = float(np.ceil(threshold))
    if whole > threshold and stretch.edges[0] % 1 == 0 and is_step_at(stretch, whole, fit, WARNED):
        return Trigger(whole, options, check_threshold(0))
    place = midpoint if place is None else place
    has_events_before = place > stretch.edges[1] and stretch.foot > FOOT
    if has_events_before or place - threshold < CHECKS["threshold"].limit * resolution:
        return as_given
    return _late_cut(counts, threshold, stretch, place, options, resolution)


def _soft_edge_message(threshold: float, midpoint: float, width: float, clean: float) -> str:
    how = f"gradually, over {midpoint:.4g} ± {width:.2g}" if width else f"near {midpoint:.4g}"
    cause = (
        f"the events do not start sharply at the threshold {threshold:g}: in the recorded online "
        f"value the trigger opens {how}, so the curve is wrong"
    )
    remedy = "Pass " + AUTO_EDGE + " to measure that edge and allow for it"
    return Message(cause, remedy + f". To emulate or scan cuts, stay above {clean:.4g}", ". ")


def _late_cut(
    counts: Counts,
    threshold: float,
    stretch: Stretch,
    place: float,
    options: Options,
    resolution: float,
) -> Trigger:
    """No event lies between the threshold and that ``place``, so the cut is there."""
    filled = counts.x_edges[:-1][counts.row_sumw2[1:-1] > 0]
    above = filled[filled >= counts.x_edges[counts.row_of(place) - 1]][:QUANTISED_BINS]
    gaps = np.diff(above)
    is_quantised = len(gaps) and gaps.min() > GAP * bin_width_at(counts.x_edges, place)
    if is_quantised and place - threshold < gaps.min():
        return Trigger(threshold, options, check_threshold(0))
    return as_late(found_cut(counts, stretch, place, options, resolution), threshold, resolution)


def as_late(found: Trigger, threshold: float, resolution: float) -> Trigger:
    """A trigger that was ``found`` above the threshold, with the check that says so."""
    assert found.edge is not None
    place = found.edge.midpoint.value if found.is_gradual else found.threshold
    cause = (
        f"there are no events just above the threshold {threshold:g}: they start near online "
        f"{place:.4g}, and the curve is that of a cut at {place:.4g}"
    )
    remedy = "Pass the trigger's real threshold, or " + AUTO_EDGE + " to measure it"
    check = check_threshold((place - threshold) / resolution, Message(cause, remedy, ". "))
    return replace(found, check=check, edge=None)
