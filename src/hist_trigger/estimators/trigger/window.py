"""The part of the online spectrum around its rise, in which the trigger's edge is fitted."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._typing import Array
from ...binning import Counts
from ...numerics import bin_widths, centres, median

# The extent of the window. Its scale is the largest of the resolution, 1.5 bins and the rise.
SEARCH_RANGE = 3  # in resolutions: the rise is sought within this distance of the first guess
SCALE_IN_BINS = 1.5  # the least scale, so that wide bins can follow the fitted spectrum
STRAY_DENSITY = 0.003  # of the top of the rise: bins with less hold stray events, and are left out
SCALES_BELOW = 4  # the window reaches at most this far below the rise, which holds any edge's foot
SCALES_ABOVE = 5  # this much above the rise fixes the spectrum; more would show its other features
LEAST_BINS_ABOVE = 4  # above the rise: three bins fix a curved spectrum, and one tests it
THIN_START = 0.5  # of the top of the rise: a first bin with less may be the foot of an edge

# Empty and uneven bins
EMPTY_BIN = 0.1  # effective events; a bin with fewer holds only rounding, or weights that cancel
WELL_FILLED = 20  # effective events; the neighbour of such a bin is not empty by chance
QUANTISED_SHARE = 0.2  # of the well filled bins: if more precede an empty one, values are quantised
NOISE_ALLOWANCE = 3  # times the Poisson variance, which the median of few bins can reach by chance


@dataclass(frozen=True)
class Window:
    """The online spectrum around a rise, from its first events up."""

    edges: Array
    sumw: Array
    event_weights: Array  # the typical weight of an event in each bin
    roughness: float  # the relative scatter of the bins beyond Poisson's, as from uneven ADC steps
    middle: float  # the online value at which the rise reaches half its top
    scale: float  # the online length over which the spectrum can be taken as smooth
    bin_width: float  # at the middle of the rise
    is_quantised: bool  # whether empty bins lie between the values that occur
    foot: float  # the density in the first bin, as a share of the top of the rise
    is_open_below: bool  # whether events may go on below the first bin

    @property
    def starts_thinly(self) -> bool:
        """Whether the events start in the first bin, and far below the top of the rise."""
        return self.foot < THIN_START and not self.is_open_below


def filled_bins(counts: Counts) -> tuple[Array, Array, Array, bool]:
    """The online spectrum's edges, sums of weights and of squares, and whether it is quantised.

    Each empty bin is joined to the one below, which suits quantised values. For other values, a gap
    between well filled bins is a dead range, and the sums are scaled up to make up for it.
    """
    (filled,) = np.nonzero(counts.row_sumw[1:-1] ** 2 > EMPTY_BIN * counts.row_sumw2[1:-1])
    edges = counts.x_edges[np.append(filled, filled.max(initial=0) + 1)]
    sumw = np.maximum(counts.row_sumw[1:-1][filled], 0)
    sumw2 = counts.row_sumw2[1:-1][filled]
    widening = bin_widths(edges) / bin_widths(counts.x_edges)[filled]
    is_full = sumw**2 > WELL_FILLED * sumw2
    is_quantised = bool(np.sum(is_full & (widening > 1)) > QUANTISED_SHARE * is_full.sum())
    has_dead_range = is_full & np.append(is_full[1:], False) & (not is_quantised)
    factors = np.where(has_dead_range, widening, 1)
    return edges, sumw * factors, sumw2 * factors**2, is_quantised


def _roughness(edges: Array, sumw: Array, sumw2: Array) -> float:
    """The relative scatter of the bins beyond their noise.

    It comes from the median distance of a bin's logarithm to the line through its neighbours'.
    """
    x = centres(edges)
    logs = np.log(sumw / bin_widths(edges))
    shares = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    distances = logs[1:-1] - (1 - shares) * logs[:-2] - shares * logs[2:]
    distances -= median(distances)  # a smooth bend is no roughness
    # The two neighbours add half as much variance again.
    variance = median(distances**2) / special.ndtri(0.75) ** 2 / 1.5
    return float(np.sqrt(max(variance - NOISE_ALLOWANCE * median(sumw2 / sumw**2), 0)))


def _bin_of(edges: Array, x: float) -> int:
    return int(np.clip(edges.searchsorted(x, side="right") - 1, 0, len(edges) - 2))


def _first_to_stay_above(level: float, densities: Array) -> int:
    """The bin from which none of the ``densities`` lies below a level."""
    return int(np.flatnonzero(densities < level).max(initial=-1)) + 1


def _peak_near(guess: float, resolution: float, edges: Array, sumw: Array, sumw2: Array) -> int:
    """The bin at the top of the rise. The next bin must be high too, so that no spike counts."""
    start = max(guess, edges[0])  # a threshold may be given far below the first events
    lowest = _bin_of(edges, start - SEARCH_RANGE * resolution)
    highest = _bin_of(edges, start + SEARCH_RANGE * resolution)
    lower_bounds = (sumw - np.sqrt(sumw2)) / bin_widths(edges)
    with_next = np.minimum(lower_bounds, np.append(lower_bounds[1:], 0))
    return lowest + int(with_next[lowest : highest + 1].argmax())


def window_near(
    counts: Counts, guess: float, resolution: float, midpoint: float = -np.inf, width: float = 0
) -> Window | None:
    """The bins around the rise near a ``guess`` of the threshold, or None if too few are filled.

    On a falling spectrum the visible rise lies below the edge. So if a first fit has found the
    edge's ``midpoint`` and ``width``, the window is extended to hold that edge.
    """
    edges, sumw, sumw2, is_quantised = filled_bins(counts)
    if len(sumw) < LEAST_BINS_ABOVE:
        return None
    densities = sumw / bin_widths(edges)

    # The rise: its top, where it reaches half of that, and how long it takes from 16% to there.
    peak = _peak_near(guess, resolution, edges, sumw, sumw2)
    top = densities[peak : peak + 2].min()
    half = _first_to_stay_above(top / 2, densities[:peak])
    middle = float(edges[half])
    rise = middle - edges[_first_to_stay_above(special.ndtr(-1) * top, densities[:peak])]
    bin_width = float(edges[half + 1] - edges[half])
    scale = max(resolution, SCALE_IN_BINS * bin_width, rise, width)

    # The bins around it.
    above_strays = _first_to_stay_above(STRAY_DENSITY * top, densities[:half])
    first = max(above_strays, _bin_of(edges, middle - SCALES_BELOW * scale))
    stop = _bin_of(edges, max(middle, midpoint) + SCALES_ABOVE * scale) + 1
    if stop - half < LEAST_BINS_ABOVE or not top > 0:
        return None
    sizes = np.maximum(sumw, np.sqrt(sumw2))  # weights that cancel are worth one event
    above = slice(half + 1, stop)
    return Window(
        edges=edges[first : stop + 1],
        sumw=sumw[first:stop],
        event_weights=(sumw2 / sizes)[first:stop],
        roughness=_roughness(edges[half + 1 : stop + 1], sizes[above], sumw2[above]),
        middle=middle,
        scale=float(scale),
        bin_width=bin_width,
        is_quantised=is_quantised,
        foot=float(densities[first] / top),
        is_open_below=bool(first > above_strays or edges[first] == counts.x_edges[0]),
    )
