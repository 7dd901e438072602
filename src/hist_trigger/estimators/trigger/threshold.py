"""The check "threshold": whether the events start as they would at a hard cut there."""

from dataclasses import replace

import numpy as np

from ...binning import Counts
from ...messages import AUTO_EDGE, Message
from ...numerics import TINY
from ...significance import EVIDENCE, SIGNIFICANT
from ..check_table import CHECKS
from ..options import Options
from ..outcome import judge
from .found import Trigger
from .onset import find_onset
from .opening import found_cut

# A quick test for missing events at the threshold, which spares a healthy sample the fits
GROUP_SIZES = np.array([1, 2, 4, 8, 16])  # the numbers of bins that are merged, for any edge width
WIDEST_GROUP = 1.3  # in resolutions: over a longer range, a spectrum may bend by itself
LEAST_DEFICIT = 0.03  # the share of events that must be missing at the threshold; less is harmless
LEAST_RISE = 0.25  # of ln N from below the threshold to above it; few spectra rise so fast

# A threshold above the edge emulates a cut
OPEN_WIDTHS = 2.5  # this many widths above its midpoint, an edge loses under 1% of the events
NATURAL_WIDTH = 0.8  # in resolutions: an uncut spectrum may start with a rise this wide

PASSED = judge("threshold", 0)  # the check of a trigger that cuts sharply at the threshold


def suspect_length(counts: Counts, threshold: float) -> float | None:
    """The least online length over which events seem to be missing at the threshold, if any.

    The bins are merged into four groups: one ``below`` the threshold, one ``at`` it, and a ``near``
    and a ``far`` one above. Events are missing if the group at the threshold lies below the line
    through the last two, or if the group below it has some events, but far fewer.

    The length is zero if single bins show it, whatever their width.
    """
    row = counts.row_of(threshold)
    if not counts.row_sumw2[row]:
        return 0.0
    sizes = GROUP_SIZES[row + 3 * GROUP_SIZES <= len(counts.x_edges)]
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
    is_short = shortfall > np.maximum(EVIDENCE * np.sqrt(variances[at] + of_line), LEAST_DEFICIT)
    thinning = logs[at] - logs[below]
    thinning_errors = np.sqrt(variances[below] + variances[at])
    is_thinned = thinning > np.maximum(EVIDENCE * thinning_errors, LEAST_RISE)
    (suspects,) = np.nonzero(is_short | (is_thinned & (sumw[below] > 0)))
    if not len(suspects):
        return None
    return float(widths[at, suspects[0]]) if suspects[0] else 0.0


def checked_trigger(
    counts: Counts, threshold: float, options: Options, resolution: float
) -> Trigger:
    """The trigger with its check "threshold".

    The check fails if the threshold lies on or below a soft edge. If the events start at a hard cut
    above the threshold, the cut is moved there, and the check says so.
    """
    as_given = Trigger(threshold, options, PASSED)
    onset = find_onset(counts, threshold, resolution, SIGNIFICANT)
    if onset is None:
        return as_given
    fit, cut, _ = onset
    window = fit.window
    midpoint = fit.midpoint.value
    width = fit.width.value if cut is None else 0.0
    is_natural = width > NATURAL_WIDTH * resolution
    open_from = midpoint + OPEN_WIDTHS * width
    emulated_from = midpoint + width if is_natural else open_from
    if cut == threshold or threshold >= emulated_from:
        return as_given

    starts_below = window.edges[0] < counts.x_edges[counts.row_of(threshold) - 1]
    if cut is None or starts_below:
        message = _soft_edge_message(threshold, midpoint, width, open_from)
        if is_natural:
            message += ". If no event was cut, and the spectrum itself rises so, the curve holds"
        size = float(np.hypot(midpoint - threshold, width) / resolution)
        return Trigger(threshold, options, judge("threshold", size, message))

    # Whole or quantised values start at the next one above the threshold, and that is no fault.
    if cut == np.ceil(threshold):
        return Trigger(cut, options, PASSED)
    harmless = CHECKS["threshold"].limit * resolution
    if cut - threshold < max(harmless, window.bin_width if window.is_quantised else 0):
        return as_given
    return as_late(found_cut(counts, fit, options, resolution), threshold, resolution)


def _soft_edge_message(threshold: float, midpoint: float, width: float, clean: float) -> str:
    """The warning for a soft edge, above which the trigger is open from ``clean`` on."""
    how = f"gradually, over {midpoint:.4g} ± {width:.2g}" if width else f"near {midpoint:.4g}"
    cause = (
        f"the events do not start sharply at the threshold {threshold:g}: in the recorded online "
        f"value the trigger opens {how}, so the curve is wrong"
    )
    remedy = "Pass " + AUTO_EDGE + " to measure that edge and allow for it"
    remedy += (
        f". To emulate or scan cuts, stay above {clean:.4g}. But if this is the L1 value of events "
        "that also passed the HLT, or any other second condition, do neither: take the least of "
        "value / threshold over all conditions as the online value, with the threshold 1"
    )
    return Message(cause, remedy, ". ")


def as_late(found: Trigger, threshold: float, resolution: float) -> Trigger:
    """A trigger that was ``found`` above the threshold, with the check that says so."""
    assert found.edge is not None
    place = found.edge.midpoint.value if found.is_gradual else found.threshold
    cause = (
        f"there are no events just above the threshold {threshold:g}: they start near online "
        f"{place:.4g}, and the curve is that of a cut at {place:.4g}"
    )
    remedy = "Pass the trigger's real threshold, or " + AUTO_EDGE + " to measure it"
    check = judge("threshold", max(place - threshold, 0) / resolution, Message(cause, remedy, ". "))
    return replace(found, check=check, edge=None)
