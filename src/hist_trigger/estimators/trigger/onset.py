"""How the triggered events set in: at a hard cut or over a soft edge, by a likelihood ratio.

Three models are nested: a soft edge, a hard cut at any place, and a hard cut at the threshold. The
simplest is taken that the events do not reject. Only one thing is beyond that test. A rise that is
about as wide as the resolution can be the spectrum's own, and then does not count as an edge.
"""

from typing import NamedTuple

import numpy as np

from ...binning import Counts
from ...significance import EVIDENCE
from .edge import LOPSIDED, STAIRCASE, EdgeFit, fit_edge, fit_step
from .steps import largest_step
from .window import Window

UNRESOLVED_WIDTH = 0.2  # in bins: a narrower edge looks like a hard cut inside a bin
STEEPEST_SPECTRUM = 0.5  # in resolutions: the width of the steepest rise that a spectrum can have
FURTHEST_EDGE = 1.5  # in resolutions: a rise further above an abrupt start is not part of the edge

# When the events count as dying out below a rise
FOOT_IN_VIEW = 0.07  # the most that the first bin may hold, as a share of the top of the rise
CLOSED = 0.01  # the share below which an edge, or a rise that goes on below the window, has ended


class Onset(NamedTuple):
    """The ``fit`` of how the events set in, and the place of the ``cut`` if it is a hard one."""

    fit: EdgeFit
    cut: float | None
    edge: EdgeFit  # the fit of a soft edge, also if a hard cut was preferred to it


def is_resolved(fit: EdgeFit) -> bool:
    """Whether the edge is significantly wider than a hard cut would look."""
    return fit.width.value - EVIDENCE * fit.width.error > UNRESOLVED_WIDTH * fit.window.bin_width


def _dies_out(fit: EdgeFit) -> bool:
    """Whether the events fade away below the rise, and neither start abruptly nor go on."""
    window = fit.window
    if window.is_open_below:
        return window.foot < CLOSED
    return window.foot < FOOT_IN_VIEW or fit.share_at(window.edges[0]) < CLOSED


def _may_be_spectrum(fit: EdgeFit, resolution: float) -> bool:
    """Whether the fitted rise may be a peak or a step of the spectrum, and not the trigger's edge.

    The resolution smooths the spectrum, so a narrow or a stepped rise at the start of the events is
    the trigger's. Any other is taken to be the trigger's only if the events die out below it.
    """
    window = fit.window
    above_start = fit.midpoint.value - window.edges[0]
    if window.foot > FOOT_IN_VIEW and above_start > FURTHEST_EDGE * resolution:
        return True
    if fit.width.value < STEEPEST_SPECTRUM * resolution or _dies_out(fit):
        return False
    if window.starts_thinly and fit.form in (LOPSIDED, STAIRCASE):
        return False
    step = largest_step(window.edges, window.sumw, window.sumw * window.event_weights)
    return step is None or step.size < 0


def _events_below_window(window: Window, place: float) -> float:
    """The events that a hard cut at ``place`` would put into the empty range below the window."""
    entries = np.sum(window.sumw[:2] / window.event_weights[:2])
    return float(entries * max(window.edges[0] - place, 0) / (window.edges[2] - window.edges[0]))


def find_onset(counts: Counts, threshold: float, resolution: float, sigmas: float) -> Onset | None:
    """The simplest model that the events allow, or None if too few bins are filled.

    A hard cut at the threshold stands unless it is rejected with this many ``sigmas``.
    """
    edge = fit_edge(counts, threshold, resolution)
    if edge is None:
        return None
    window = edge.window
    is_spectrum = _may_be_spectrum(edge, resolution)
    if window.foot < FOOT_IN_VIEW and is_resolved(edge) and not is_spectrum:
        return Onset(edge, None, edge)  # a hard cut could pass for it, on a spectrum that bends

    in_first_bin = float(window.edges[:2].mean())
    free_cut = fit_step(window, in_first_bin if is_spectrum else window.middle, movable=True)
    best = free_cut if is_spectrum else edge
    # Whole numbers start at the next one above the threshold.
    places = {threshold, float(np.ceil(threshold))} if window.edges[0] % 1 == 0 else {threshold}
    for place in sorted(places):
        fixed_cut = fit_step(window, place)
        delta_chi2 = (fixed_cut.cost - best.cost) / best.scatter
        if delta_chi2 + 2 * _events_below_window(window, place) < sigmas**2:
            return Onset(fixed_cut, place, edge)
    if (free_cut.cost - best.cost) / best.scatter < EVIDENCE**2:
        return Onset(free_cut, free_cut.midpoint.value, edge)
    return Onset(edge, None, edge)
