"""Sharp steps in the online spectrum, and the check "prescale".

The resolution smooths any step of the true spectrum, so a sharp one is the trigger's: a prescale,
or the threshold of some of its channels.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._typing import Array
from ...binning import Counts
from ...messages import AUTO_EDGE, FLIP_SIGN, Message, option
from ...numerics import TINY, bin_widths, centres
from ...significance import DISCOVERY, SIGNIFICANT
from ..check_table import CHECKS
from ..columns import effective_entries
from ..online_cut import plain_cut
from ..options import Opening, Options
from ..outcome import Check, judge
from .window import filled_bins

BINS_BESIDE = 4  # the bins on either side of a step, which fix a line and test it
LEAST_BELOW = 2  # the bins needed below a step near the threshold: one for a level, one to test it
LINE_PARAMETERS = 3  # of the line fitted across a step: its slope, and its level on either side
# The most scatter beside a step, as a share of it; a peak or a kink leaves more.
SMOOTH_SIDES = 0.06
SPREAD_RATIO = 3  # the most by which the offline spread may differ across a step in one band
EVENTS_BEYOND = 20  # effective events; with fewer above it, a step down is the end of the spectrum
EMPTY_BIN = 0.5  # the events that an empty bin is given, which keeps its logarithm finite
PROBES = 200  # the points beyond the online axis at which a declared online efficiency is evaluated


class Step(NamedTuple):
    """The change of the spectrum's logarithm across one bin."""

    size: float
    place: float  # the online value in the middle of that bin


def _may_step(logs: Array, entries: Array) -> bool:
    """Whether the two neighbours of any bin differ significantly; if not, no fit is needed."""
    changes = np.abs(logs[2:] - logs[:-2])
    errors = np.sqrt(1 / entries[2:] + 1 / entries[:-2])
    return bool(np.any(changes > np.maximum(CHECKS["prescale"].limit, SIGNIFICANT * errors)))


def _windows(values: Array) -> Array:
    """The ``values`` of the bins around each candidate step, padded with zeros at the start."""
    return sliding_window_view(
        np.append(np.zeros(BINS_BESIDE - LEAST_BELOW), values), 2 * BINS_BESIDE + 1
    )


def _fitted_steps(x: Array, logs: Array, entries: Array) -> Array:
    """Fit a line with a step around each bin, but without that bin, in which the step may lie.

    The result is the step of each, or zero unless it is significant and its sides are smooth.
    """
    side = np.sign(np.arange(-BINS_BESIDE, BINS_BESIDE + 1))
    weights = _windows(entries) * (side != 0)
    logs = _windows(logs)
    x = _windows(x - x[0])
    distances = (x - x[:, BINS_BESIDE, None]) / (x[:, -1:] - x[:, :1])
    design = np.stack(np.broadcast_arrays(side > 0, side < 0, distances), axis=-1)
    # b is the place of a step, i a bin around it, and k and l are coefficients.
    covariance = np.linalg.inv(np.einsum("bi,bik,bil->bkl", weights, design, design))
    fitted = np.einsum("bkl,bil,bi->bk", covariance, design, weights * logs)
    steps = fitted[:, 0] - fitted[:, 1]
    variances = covariance[:, 0, 0] + covariance[:, 1, 1] - 2 * covariance[:, 0, 1]

    squares = (logs - np.einsum("bik,bk->bi", design, fitted)) ** 2
    ndof = np.count_nonzero(weights, axis=1) - LINE_PARAMETERS
    scatter = np.maximum(np.sum(weights * squares, axis=1) / ndof, 1)
    beyond_noise = np.maximum(squares - SIGNIFICANT**2 / np.maximum(weights, TINY), 0)
    is_smooth = beyond_noise.mean(axis=1) < (SMOOTH_SIDES * steps) ** 2
    return np.where(is_smooth & (steps**2 > DISCOVERY**2 * scatter * variances), steps, 0)


def largest_step(edges: Array, sumw: Array, sumw2: Array) -> Step | None:
    """The largest significant step of a spectrum with these sums of weights, if any."""
    entries = effective_entries(sumw, sumw2)
    count = int(np.sum(entries[::-1].cumsum() >= EVENTS_BEYOND))
    if count <= LEAST_BELOW + BINS_BESIDE:
        return None
    one_event = sumw2.sum() / np.abs(sumw).sum()
    logs = np.log(np.where(entries > 0, sumw, EMPTY_BIN * one_event) / bin_widths(edges))[:count]
    entries = np.maximum(entries[:count], EMPTY_BIN)
    if not _may_step(logs, entries):
        return None
    steps = _fitted_steps(centres(edges)[:count], logs, entries)
    largest = int(np.abs(steps).argmax())
    place = float(centres(edges)[largest + LEAST_BELOW])
    return Step(float(steps[largest]), place) if steps[largest] else None


def _band_goes_on(counts: Counts, place: float, start: float) -> bool:
    """Whether the offline values spread alike on both sides of an online ``place``.

    Stray events beyond the end of the spectrum do not. Only events from ``start`` up count.
    """
    row = counts.row_of(place)
    first_row = counts.row_of(start)
    spreads = []
    lower_rows = slice(max(row - BINS_BESIDE, first_row), row)
    upper_rows = slice(row + 1, row + 1 + BINS_BESIDE)
    for rows in (lower_rows, upper_rows):
        entries = effective_entries(counts.row_sumw[rows].sum(), counts.row_sumw2[rows].sum())
        if entries < BINS_BESIDE:
            return False
        below = np.abs(counts.sumw[rows]).sum(axis=0).cumsum()
        lower, upper = below.searchsorted(below[-1] * np.array([0.25, 0.75]))
        spreads.append(upper - lower + 1)
    return bool(max(spreads) <= SPREAD_RATIO * min(spreads))


def _message(step: Step, options: Options, has_edge: bool) -> Message:
    """The warning for a ``step`` in the online spectrum."""
    size, place = step
    cause = (
        f"the online spectrum steps {'up' if size > 0 else 'down'} by a factor of "
        f"{np.exp(abs(size)):.3g} near {place:.4g}, as at a prescale, which the curve leaves out"
    )
    if callable(options.online_efficiency):  # the user's, or that of a measured edge
        remedy = "Undo it with weights, or check the steps of any function that you have declared"
    else:
        remedy = "Undo it with weights, or declare it with " + option("online_efficiency")
        remedy += " a function of the online value"
    if size > 0:
        remedy += ". If some channels have their threshold there, give the channels an axis"
    if size > 0 and not has_edge:
        remedy += ". If that is near the others', " + AUTO_EDGE + " measures all as one edge"
    return Message(cause, remedy, ". ")


def declared_step_beyond(counts: Counts, threshold: float, options: Options) -> Check | None:
    """The check "declared prescale", if the user's function changes beyond the online axis."""
    if not callable(options.online_efficiency) or isinstance(options.online_efficiency, Opening):
        return None
    end = counts.x_edges[-1]
    edges = np.append(counts.x_edges[-2], np.linspace(end, 2 * end - threshold, PROBES))
    try:
        kept = options.kept(edges)
    except (ValueError, LookupError):  # it need not be defined there
        return None
    changes = np.abs(kept - kept[0]) / kept.max()
    if changes.max() <= CHECKS["declared prescale"].limit:
        return None
    place = edges[np.argmax(changes > CHECKS["declared prescale"].limit)]
    cause = (
        f"the declared online efficiency changes near {place:.4g}, beyond the online axis' end at "
        f"{end:.4g}, so the curve does not follow it and is wrong for such events"
    )
    remedy = "extend the axes past that, or undo the prescale with weights"
    return judge("declared prescale", changes.max(), Message(cause, remedy))


def _step_down_at(counts: Counts, threshold: float) -> Check | None:
    """A failed check "prescale" if the spectrum steps down just at the threshold."""
    edges, sumw, sumw2, _ = filled_bins(counts)
    cut = int(edges.searchsorted(threshold))
    near = slice(max(cut - BINS_BESIDE - 1, 0), cut + 2 * BINS_BESIDE)
    step = largest_step(edges[near.start : near.stop + 1], sumw[near], sumw2[near])
    if step is None or step.size > 0 or not edges[max(cut - 1, 0)] < step.place < edges[cut + 1]:
        return None
    cause = (
        f"the online spectrum steps down by a factor of {np.exp(-step.size):.3g} at the threshold "
        f"{threshold:g}, and the curve is that of the few events above it"
    )
    return judge("prescale", step.size, Message(cause, FLIP_SIGN))


def undeclared_step(
    counts: Counts, threshold: float, options: Options, has_edge: bool
) -> Check | None:
    """The check "prescale": steps in the spectrum, once any declared ones are undone.

    If the result ``has_edge``, the warning does not suggest ``online_efficiency="auto"`` again.
    """
    if reversed_cut := _step_down_at(counts, threshold):
        return reversed_cut
    if not isinstance(options.spectrum, str | None):
        return None  # the user knows the spectrum, with any steps that it has
    cut = plain_cut(counts, threshold, options)
    edges, sumw, sumw2, _ = filled_bins(cut.counts)
    above = slice(int(edges.searchsorted(cut.start)), None)
    step = largest_step(edges[above], sumw[above], sumw2[above])
    if step is None or not _band_goes_on(counts, step.place, cut.start):
        return judge("prescale", 0)
    return judge("prescale", step.size, _message(step, options, has_edge))
