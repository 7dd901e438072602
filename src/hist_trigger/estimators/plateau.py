"""The plateau of Pollmann's curve: found from the band's geometry, and only then tested.

The search never looks at the projection: the flattest stretch of any curve is flat.

The projection is the sum of the normalised online bins, or columns, on the offline axis. It rises
at the threshold, and falls where the columns end. The band is the distribution of the offline value
y at each online value x. The probit of a share is the q for which the Gaussian CDF Phi(q) equals
it.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array, Mask, Span
from ..curves.covariance import Covariance
from ..curves.curve import Plateau
from ..messages import AUTO_SPECTRUM, Message, Text, option
from ..numerics import bin_widths, centres, first_true, group_sums
from ..significance import SIGNIFICANT
from ..warnings import NotApplicableError
from .band import FittedBand
from .band_shape import PERMILLE
from .closure import chi2_in_sigmas
from .noise import PLATEAU_LOSS
from .options import Options
from .outcome import Check, judge


class Margin(NamedTuple):
    """How far a plateau keeps from the projection's rise and its fall, if there is room."""

    probit: float  # the plateau misses the share Phi(-probit) at each end
    room: int  # the length that the plateau must exceed, both in bins and in resolutions


# Finding it

# The margins that are tried in turn. The plateau then misses 0.01%, 0.05% or 0.1% of its height.
MARGINS = (Margin(3.7, 4), Margin(3.3, 2), Margin(PERMILLE, 0))
CORE = 5.0  # in widths: tails beyond this are ignored if they leave no room for a plateau
# If the band's 0.1% tail grows by this share of its rise, no longer axis gives a plateau.
WIDENING = 0.3
LOOSE_PROBITS = (2.3, 1.6, 1, 0.5)  # margins for a band that widens fast: losses of 1% to 30%
# The share that a valid bin may miss at the top: 0.1%, or else 1% or 5% if that leaves no bin.
VALID_LOSSES = special.ndtr([-PERMILLE, -2.3, -1.6])
MOST_ERROR_GROWTH = 1.5  # the factor by which sparse top bins may raise the plateau height's error

# Testing it
PARTS = 12  # the number of parts into which the plateau is cut to look for bumps
# This share of their mean variance is added to the plateau's parts, so rounding is not significant.
RELATIVE_ROUNDING = 1e-3
ABSOLUTE_ROUNDING = 1e-12  # a floor on the parts' variances, for expected counts without noise
CURVED = 0.01  # if the response's slope changes by this share, linearize=True is the remedy

OMIT_PLATEAU = Text("leave plateau=None", "leave out --plateau")


def _bins_within(edges: Array, low: float, high: float) -> range:
    """The bins that lie wholly between ``low`` and ``high``."""
    return range(int(edges.searchsorted(low)), int(edges.searchsorted(high, "right")) - 1)


def _clear_range(band: FittedBand, probit: float = PERMILLE) -> Span:
    """The offline range in which the projection lacks less than Phi(-probit) of its plateau."""
    return band.rise.reach(probit), band.fall.reach(-probit)


def _range_without_tails(band: FittedBand) -> Span:
    """The offline range between rise and fall, if tails beyond CORE widths are ignored."""
    low, high = _clear_range(band)
    low = min(low, band.rise.location + CORE * band.rise.width)
    high = max(high, band.fall.location - CORE * band.fall.width)
    return low, high


def valid_bins(band: FittedBand) -> Mask:
    """The offline bins that lose next to no events beyond the last online column."""
    edges = band.columns.counts.y_edges
    low, high = _clear_range(band)
    if low >= high:
        low, high = _range_without_tails(band)
        if _bins_within(edges, low, high):
            return edges[1:] <= high
    lost = band.fall.below(edges)
    allowed = VALID_LOSSES[np.argmax(lost[0] <= VALID_LOSSES)]
    return np.asarray(lost <= allowed)


def _without_sparse_top(band: FittedBand, bins: range) -> range:
    """End the plateau's ``bins`` before sparse ones would raise the error of its height.

    That error comes from the events that scatter across the two ends of the range.
    """
    x_edges = band.columns.edges
    y = band.columns.counts.y_edges[bins.start : bins.stop + 1]
    x = np.interp(y, np.maximum.accumulate(band.location(x_edges)), x_edges)
    resolution = band.online_resolution(x)
    entries_below = np.append(0, np.cumsum(band.columns.entries))
    events = np.interp(x + resolution, x_edges, entries_below)
    events -= np.interp(x - resolution, x_edges, entries_below)
    scatter = band.resolution(x) ** 2 / events
    variances = (scatter[0] + scatter[1:]) / (y[1:] - y[0]) ** 2  # for each end of the range
    last = np.flatnonzero(variances <= MOST_ERROR_GROWTH**2 * variances.min())[-1]
    return bins[: last + 1]


def _no_room(band: FittedBand) -> Message:
    """The message for a band that leaves no room for a plateau."""
    edges = band.columns.counts.y_edges
    low, high = _clear_range(band)
    cause = (
        f"no room for a plateau: the rise ends at offline {low:.4g} and the fall at the top "
        f"begins at {high:.4g}; "
    )
    if low < high:
        cause += "no whole bin of the offline axis lies between them"
        remedy = f"extend or refine that axis, which runs from {edges[0]:g} to {edges[-1]:g}"
        return Message(cause, remedy)
    cause += f"{band.end} at online {band.columns.edges[-1]:.4g}"
    remedy = "use data and axes that reach further, or " + AUTO_SPECTRUM
    return Message(cause, remedy + ", which needs no plateau")


def find_plateau(band: FittedBand, kept: Array) -> range:
    """The offline bins above the rise and below the fall, where the trigger is first fully open."""
    edges = band.columns.counts.y_edges
    online_edges = band.columns.edges
    is_open = kept >= (1 - PLATEAU_LOSS) * kept.max()
    first_open = int(is_open.argmax())
    first_closed = first_open + first_true(~is_open[first_open:])
    opened = band.end_at(online_edges[first_open]).reach(PERMILLE) if first_open else -np.inf
    closing = np.inf
    if first_closed < len(kept):
        closing = band.end_at(online_edges[first_closed]).reach(-PERMILLE)
    attempts = [(margin, opened, closing) for margin in MARGINS]
    attempts.append((MARGINS[-1], -np.inf, np.inf))
    for margin, start, stop in attempts:
        low, high = _clear_range(band, margin.probit)
        bins = _bins_within(edges, max(low, start), min(high, stop))
        if len(bins) <= margin.room:
            continue
        if edges[bins.stop] - edges[bins.start] > margin.room * band.rise.width:
            return _without_sparse_top(band, bins)

    # The best range that is left is used, and the range check says what it misses.
    spans = [_range_without_tails(band)]
    tail_growth = (band.fall.width - band.rise.width) * PERMILLE
    if tail_growth > WIDENING * (band.fall.location - band.rise.location):
        spans += [_clear_range(band, probit) for probit in LOOSE_PROBITS]
    for low, high in spans:
        bins = _bins_within(edges, low, high)
        if bins:
            return bins
    raise NotApplicableError(_no_room(band))


def check_range(band: FittedBand, bins: range, plateau: Plateau[float], options: Options) -> Check:
    """The check "range": the share of the plateau's height lost to the rise and the fall."""
    edges = band.columns.counts.y_edges[bins.start : bins.stop + 1]
    shares = bin_widths(edges) / (edges[-1] - edges[0])
    on_rise = shares @ (1 - band.rise.below(edges))
    in_fall = shares @ band.fall.below(edges)
    missing = on_rise + in_fall

    where = "on the rise" if on_rise > in_fall else "in the fall at the top"
    cause = (
        f"the plateau range {edges[0]:.6g} to {edges[-1]:.6g} lies {where} and misses "
        f"{missing:.1%}, so the efficiency is too high by as much"
    )
    low, high = _clear_range(band)
    if options.plateau and low < high:
        remedy = f"Choose a range between {low:.4g} and {high:.4g}, or " + OMIT_PLATEAU
    else:
        cause += ". The band is too wide, or its tails too long, for a true plateau to form"
        remedy = "extend the online axis if you can, or use " + AUTO_SPECTRUM
        remedy += ", which needs no plateau"
    return judge(
        "range",
        missing,
        Message(cause, remedy, ". " if options.plateau and low < high else ": "),
        significant=missing > plateau.error / plateau.height,
    )


class _Unevenness(NamedTuple):
    """A slope or a bend of the plateau, with the verb that the message uses for it."""

    change: float  # of the curve
    significant: bool
    verb: str


def _slope_or_bend(y: Array, shares: Array, offsets: Array, covariance: Array) -> _Unevenness:
    """The plateau's slope or its largest bump, whichever changes the curve more.

    Its parts lie at ``y`` above the turn-on, have these ``shares`` of its length, and differ from
    its mean height by the relative ``offsets``.
    """
    rounding = RELATIVE_ROUNDING * covariance.trace() / len(y) + ABSOLUTE_ROUNDING
    covariance = covariance + rounding * np.eye(len(y))
    inverse = np.linalg.inv(covariance)
    middle = shares @ y
    y = y - middle
    # Leakage across the ends dominates the plain slope's error, so use the optimal weights.
    weights = inverse @ y
    slope = weights @ offsets / (weights @ y)
    sloped = abs(slope) > SIGNIFICANT / np.sqrt(weights @ y)
    change = slope * max(abs(middle), y[-1])

    chi2 = offsets @ inverse @ offsets
    bump = float((np.abs(offsets) - 2 * np.sqrt(covariance.diagonal())).max())
    if chi2_in_sigmas(chi2, len(y) - 1) > SIGNIFICANT and (bump > abs(change) or not sloped):
        return _Unevenness(bump, True, "bends")
    return _Unevenness(float(change), bool(sloped), "slopes")


def check_flatness(
    band: FittedBand, bins: range, areas: Array, covariance: Covariance, options: Options
) -> Check:
    """The check "flatness": the plateau's bumps, and its slope extrapolated to the turn-on.

    ``areas`` and their ``covariance`` are those of the projection without the online efficiency.
    """
    bounds = np.array(sorted({bins.start + i * len(bins) // PARTS for i in range(PARTS + 1)}))
    edges = band.columns.counts.y_edges[bounds]
    found = _Unevenness(0.0, False, "")
    if len(bounds) > 2:
        lengths = bin_widths(edges)
        shares = lengths / lengths.sum()
        part_areas = group_sums(areas, bounds)
        height = part_areas.sum() / lengths.sum()
        # This matrix turns the areas into each part's height over the mean height, less one.
        to_offsets = (np.eye(len(shares)) - shares) / lengths / height
        found = _slope_or_bend(
            centres(edges) - band.rise.location,
            shares,
            to_offsets @ part_areas,
            to_offsets @ covariance.grouped(bounds).matrix() @ to_offsets.T,
        )

    cause = (
        f"the plateau is not flat: it {found.verb} by {abs(found.change):.1%}, so the curve is not "
        "the efficiency (condition v of the method)"
    )
    steps = Text("eff.plot_steps()", "--report")
    remedy = "Look at " + steps + ", and try a plateau range nearer the turn-on"
    slopes = band.location.slope(band.columns.centres)[band.column_locations < edges[-1]]
    if not options.linearize and len(slopes) and np.ptp(slopes) > CURVED * slopes.mean():
        remedy = "The response is curved: try " + option("linearize", True)
    remedy += ". " + AUTO_SPECTRUM + " needs no flat plateau, and allows for a line in the spectrum"
    return judge(
        "flatness", found.change, Message(cause, remedy, ". "), significant=found.significant
    )
