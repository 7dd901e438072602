"""Whether a rise of the online spectrum is a soft edge, a hard cut, or the spectrum's own.

Hard cuts are fitted like edges, and ``hard_cut`` decides between the two. Its two callers differ in
what they assume when the events leave that open: ``opening`` an edge at the user's guess, as they
have asked for one, and ``threshold`` a hard cut, as a warning needs evidence.
"""

import numpy as np

from ...binning import Counts
from ...numerics import bin_widths, centres
from ...significance import SIGNIFICANT
from ..columns import SURELY_EMPTY
from .edge import EdgeFit, Stretch, fit_edge, fit_step
from .steps import largest_step

SOFTER = 9  # the gain in chi-square for which an edge is preferred to a hard cut: three errors
UNRESOLVED = 0.2  # in bins: a narrower edge looks like a hard cut inside a bin
SURELY = 2  # errors by which an edge must be wider than that
NARROW = 0.5  # in resolutions: no spectrum rises so fast, as the resolution smooths it
SHARPEST = 4  # the curvature of a spectrum's logarithm, in resolutions; a line's top has 1
APART = 1.5  # resolutions; a step further above the first events is no other channel's threshold
FOOT = 0.07  # a rise has its foot in view if its first events are at most this share of its top


def fit_near(counts: Counts, guess: float, resolution: float) -> EdgeFit | None:
    """The edge. If no bin below the guess has events, a step is preferred where it will do."""
    fit = fit_edge(counts, guess, resolution)
    if fit is None or fit.stretch.edges[1] <= guess or fit.stretch.foot < FOOT:
        return fit
    step = fit_step(fit.stretch, float(fit.stretch.edges[:2].mean()), movable=True)
    will_do = step.cost - fit.cost < SOFTER * fit.scatter
    return step if will_do or may_be_spectrum(fit, resolution) else fit


def is_step_at(stretch: Stretch, place: float, fit: EdgeFit, gain: float) -> bool:
    """Whether a hard cut there describes the events within this ``gain`` of the ``fit``."""
    return fit_step(stretch, place).cost - fit.cost < gain * fit.scatter


def is_resolved(fit: EdgeFit) -> bool:
    """Whether the edge is surely wider than a hard cut."""
    return fit.width.value - SURELY * fit.width.error > UNRESOLVED * fit.stretch.bin_width


def steps_up(stretch: Stretch) -> bool:
    """Whether more events set in sharply above the first ones, as of a second channel."""
    step = largest_step(stretch.edges, stretch.sumw, stretch.sumw * stretch.event_weights)
    return step is not None and step.size > 0


def _bends_sharply(stretch: Stretch, resolution: float) -> bool:
    """Whether the spectrum above the first bin bends more sharply than its resolution allows."""
    entries = np.maximum(stretch.sumw / stretch.event_weights, 1)[2:-1]
    logs = np.log(np.maximum(stretch.sumw, stretch.event_weights) / bin_widths(stretch.edges))[1:]
    x = centres(stretch.edges)[1:] / resolution
    spacing = (x[2:] - x[:-2]) / 2
    bends = np.diff(np.diff(logs) / np.diff(x)) / spacing
    errors = np.sqrt(6 * (1 / entries + stretch.roughness**2)) / spacing**2  # of 1, -2 and 1
    return bool((np.abs(bends) > SHARPEST + SIGNIFICANT * errors).any())


def may_be_spectrum(fit: EdgeFit, resolution: float) -> bool:
    """Whether the rise may be a peak or a step of the spectrum, above a hard cut."""
    stretch = fit.stretch
    if not stretch.foot > FOOT:
        return False
    if fit.midpoint.value - stretch.edges[0] > APART * resolution:
        return True
    is_wide = fit.width.value > NARROW * resolution
    return is_wide and not (steps_up(stretch) or _bends_sharply(stretch, resolution))


def hard_cut(stretch: Stretch, fit: EdgeFit, guess: float, resolution: float) -> float | None:
    """The place of a hard cut, or None for a soft edge. The first case that holds decides.

    1. A resolved rise whose foot is in view is soft: a spectrum that may bend could pass for it.
    2. A hard cut at the guess, or else at a bin's edge, is taken unless the events rule it out.
    3. A rise that the spectrum itself could make, above an abrupt start, leaves a hard cut there.
    4. Anything else is soft.
    """
    if stretch.foot < FOOT and is_resolved(fit):
        return None
    first, second = stretch.edges[:2].tolist()
    entries = np.sum(stretch.sumw[:2] / stretch.event_weights[:2])
    missing = entries * (first - guess) / (stretch.edges[2] - first)  # between the guess and there
    places = [guess, first] if guess < second and missing < SURELY_EMPTY else [first]
    for place in (*places, stretch.middle):
        if is_step_at(stretch, place, fit, SOFTER):
            return place
    return places[0] if may_be_spectrum(fit, resolution) and not stretch.is_open_below else None
