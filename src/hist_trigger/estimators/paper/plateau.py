"""Find the plateau and the valid bins from the band's geometry.

The search never looks at the projection: the flattest stretch of any curve is flat.
"""

import numpy as np
from scipy import special

from ..._typing import Array, Mask, Span
from ...response.fit import FittedBand
from ...response.shape import PERMILLE
from ...warnings import NotApplicableError

# A plateau keeps as far from both ends as there is room for, to lose 0.01%, 0.05% or 0.1% there.
# Each pair is that loss as a probit, and what the plateau must then exceed in bins and widths.
MARGINS = ((3.7, 4), (3.3, 2), (PERMILLE, 0))
CORE = 5.0  # tails are given up beyond so many widths if they leave no room for a plateau
WIDENING = 0.3  # if a band's 0.1% point gains this share of its rise, a longer axis is no remedy
LOOSE_PROBITS = (2.3, 1.6, 1, 0.5)  # the losses that are then tried, from 1% to 30%
WORSE = 1.5  # a sparse top is left out if it would raise the height's error by this factor
OPEN = 1e-3  # within this of its top, the online efficiency no longer shapes the curve


def _within(edges: Array, low: float, high: float) -> range:
    """The bins that lie wholly between ``low`` and ``high``."""
    return range(int(edges.searchsorted(low)), int(edges.searchsorted(high, "right")) - 1)


def clear_range(band: FittedBand, probit: float = PERMILLE) -> Span:
    """The offline range that loses less than Phi(-probit) to either end of the columns."""
    return band.rise.reach(probit), band.fall.reach(-probit)


def _core(band: FittedBand) -> Span:
    (low, high), rise, fall = clear_range(band), band.rise, band.fall
    return min(low, rise.location + CORE * rise.width), max(high, fall.location - CORE * fall.width)


def valid_bins(band: FittedBand) -> Mask:
    """The bins that miss less than 0.1% because the columns end; if there are none, 1% or 5%."""
    edges, (low, high) = band.columns.counts.y_edges, clear_range(band)
    if low >= high and _within(edges, *_core(band)):
        return edges[1:] <= _core(band)[1]
    lost, limits = band.fall.below(edges), special.ndtr(-np.array([PERMILLE, *LOOSE_PROBITS[:2]]))
    return np.asarray(lost <= limits[np.argmax(limits >= lost[0])])


def _without_sparse_top(band: FittedBand, bins: range) -> range:
    """The height's error comes from the events that scatter across the two ends of the range."""
    edges, y = band.columns.edges, band.columns.counts.y_edges[bins.start : bins.stop + 1]
    x = np.interp(y, np.maximum.accumulate(band.location(edges)), edges)
    reach, below = band.online_resolution(x), np.append(0, np.cumsum(band.columns.entries))
    events = np.interp(x + reach, edges, below) - np.interp(x - reach, edges, below)
    scatter = band.resolution(x) ** 2 / events
    variances = (scatter[0] + scatter[1:]) / (y[1:] - y[0]) ** 2
    return bins[: np.flatnonzero(variances <= WORSE**2 * variances.min())[-1] + 1]


def find_plateau(band: FittedBand, kept: Array) -> range:
    """The offline bins above the rise and below the fall, given the online efficiency."""
    edges, rise, fall = band.columns.counts.y_edges, band.rise, band.fall
    opening = band.columns.edges[1:][kept < (1 - OPEN) * kept.max()]
    opened = band.end_at(opening[-1]).reach(PERMILLE) if len(opening) else -np.inf
    for (probit, least), start in (*((m, opened) for m in MARGINS), (MARGINS[-1], -np.inf)):
        low, high = clear_range(band, probit)
        bins = _within(edges, max(low, start), high)
        if len(bins) > least and edges[bins.stop] - edges[bins.start] > least * rise.width:
            return _without_sparse_top(band, bins)
    # The best range that is left is used, and the range check says what it misses.
    widens = (fall.width - rise.width) * PERMILLE > WIDENING * (fall.location - rise.location)
    for span in (_core(band), *(clear_range(band, probit) for probit in LOOSE_PROBITS * widens)):
        if bins := _within(edges, *span):
            return bins
    remedy = (
        f"no whole bin of the offline axis lies between them; extend or refine that axis, which "
        f"runs from {edges[0]:g} to {edges[-1]:g}"
        if low < high
        else f"{band.end} at online {band.columns.edges[-1]:.4g}; use data and axes that reach "
        'further, or spectrum="auto", which needs no plateau'
    )
    raise NotApplicableError(
        f"no room for a plateau: the rise ends at offline {low:.4g} and the fall at the top "
        f"begins at {high:.4g}; {remedy}"
    )
