"""Find the plateau from the band's geometry, and test it for flatness.

The search never looks at the projection: the flattest stretch of any curve is flat.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._typing import Array, Mask
from .band import bin_width_at
from .checks import SIGNIFICANT, Check, NotMeasurableError, judge
from .covariance import Covariance, group_sums
from .shape import PROBITS, Shape
from .survey import Survey

VALID = 3.09
"""The probit of 0.1%, the most that a valid bin may miss."""
CORE = 5.0
"""Tails are given up beyond this many widths if they leave no room for a plateau."""


@dataclass(frozen=True)
class Plateau:
    """The offline range of the plateau, with its height and that height's error.

    The fields are floats, or arrays over the further axes if the efficiency has any.
    """

    low: Any
    high: Any
    height: Any
    error: Any


@dataclass(frozen=True)
class Flank:
    """The response at one end of the used columns, which shapes the rise or the fall."""

    location: float
    width: float
    reaches: Array
    """For each of PROBITS, the offline value beyond which this end costs Phi(-|probit|)."""

    def reach(self, probit: float) -> float:
        """One of ``reaches``, interpolated."""
        return float(np.interp(probit, PROBITS, self.reaches))

    def below(self, edges: Array) -> Array:
        """The share of the response below the offline value, averaged over each bin."""
        y = edges[:-1] + np.diff(edges) * (np.arange(8)[:, None] + 0.5) / 8
        result: Array = special.ndtr(np.interp(y, self.reaches, PROBITS)).mean(axis=0)
        return result


def flank(found: Survey, x: float, shape: Shape, column: int) -> Flank:
    """The response at online value ``x``."""
    band, columns = found.band, found.columns
    location, width = float(band.location(x)), float(band.resolution(x))
    slope = max(float(band.location.slope(x)), 1e-300)
    # Where the band widens, the columns further out reach back more than a shifted copy would.
    excess = -np.log(np.clip(1 + PROBITS * band.width.slope(x) / slope, 0.1, 1))
    probits = PROBITS + excess * np.sign(PROBITS) / np.maximum(np.abs(PROBITS), 1)
    z = np.interp(probits, PROBITS, shape.robust)
    if slope * columns.widths[column] > width:  # the columns' extent hides the shape's tails
        z = np.where(np.abs(z) > np.abs(probits), z, probits)
    # The shape was measured with the offline bins' broadening, which is taken off as Gaussian.
    broadening = bin_width_at(columns.y_edges, location) ** 2 / 6
    distances = np.sqrt((z * width) ** 2 + np.maximum(z**2 - probits**2, 0) * broadening)
    return Flank(location, width, np.maximum.accumulate(location + np.sign(z) * distances))


def flanks(found: Survey) -> tuple[Flank, Flank]:
    """The response where the used columns start and where they end."""
    columns = found.columns
    density = columns.totals[-3:] / columns.widths[-3:]
    # The data may end inside the last column.
    expected = density[-2] * min(density[-2] / density[0], 1)
    end = columns.edges[-2] + columns.widths[-1] * min(density[-1] / expected, 1)
    return flank(found, columns.edges[0], found.band.lower, 0), flank(
        found, end, found.band.upper, -1
    )


def _within(edges: Array, low: float, high: float) -> range:
    """The bins that lie wholly between ``low`` and ``high``."""
    return range(int(np.searchsorted(edges, low)), int(np.searchsorted(edges, high, "right")) - 1)


def _core(rise: Flank, fall: Flank) -> tuple[float, float]:
    return (
        min(rise.reach(VALID), rise.location + CORE * rise.width),
        max(fall.reach(-VALID), fall.location - CORE * fall.width),
    )


def valid_bins(edges: Array, rise: Flank, fall: Flank) -> Mask:
    """The bins that do not miss events because the columns end."""
    if rise.reach(VALID) >= fall.reach(-VALID) and _within(edges, *_core(rise, fall)):
        return edges[1:] <= _core(rise, fall)[1]
    return fall.below(edges) <= special.ndtr(-VALID)


def _trimmed(found: Survey, bins: range) -> range:
    """Leave out a sparse top that would raise the height's error by more than half.

    That error comes from the events which scatter across the two ends of the range.
    """
    columns, band = found.columns, found.band
    y = columns.y_edges[bins.start : bins.stop + 1]
    x = np.interp(y, np.maximum.accumulate(band.location(columns.edges)), columns.edges)
    reach, below = band.online_resolution(x), np.append(0, np.cumsum(columns.entries))
    events = np.interp(x + reach, columns.edges, below) - np.interp(x - reach, columns.edges, below)
    scatter = band.resolution(y) ** 2 / events
    variances = (scatter[0] + scatter[1:]) / (y[1:] - y[0]) ** 2
    return bins[: np.flatnonzero(variances <= 1.5**2 * variances.min())[-1] + 1]


def find_plateau(found: Survey, rise: Flank, fall: Flank, floor: float) -> range:
    """The offline bins, from ``floor`` up, above the rise and below the fall."""
    edges = found.columns.y_edges
    # Keep further from both ends where there is room to spare.
    for probit, start, least in (
        (3.7, floor, 4),
        (3.3, floor, 2),
        (VALID, floor, 0),
        (VALID, -np.inf, 0),
    ):
        bins = _within(edges, max(rise.reach(probit), start), fall.reach(-probit))
        if len(bins) > least and edges[bins.stop] - edges[bins.start] > least * rise.width:
            return _trimmed(found, bins)
    # With long tails or a band that widens fast, a longer axis is no remedy. The best range is
    # used, and the range check says what it misses.
    candidates = [_core(rise, fall)]
    if (fall.width - rise.width) * VALID > 0.3 * (fall.location - rise.location):
        candidates += [(rise.reach(probit), fall.reach(-probit)) for probit in (2.3, 1.6, 1, 0.5)]
    for low, high in candidates:
        if bins := _within(edges, low, high):
            return bins
    low, high = rise.reach(VALID), fall.reach(-VALID)
    remedy = (
        f"no whole bin of the offline axis lies between them; extend or refine that axis, which "
        f"runs from {edges[0]:g} to {edges[-1]:g}"
        if low < high
        else f"{found.end} at online {found.columns.edges[-1]:.4g}; use data and axes that reach "
        'further, or spectrum="power" or "exponential", which needs no plateau'
    )
    raise NotMeasurableError(
        f"no room for a plateau: the rise ends at offline {low:.4g} and the fall at the top "
        f"begins at {high:.4g}; {remedy}"
    )


def given_plateau(edges: Array, given: tuple[float, float]) -> range:
    """The bins whose centres lie in the user's range."""
    centres = (edges[1:] + edges[:-1]) / 2
    bins = range(int(np.searchsorted(centres, given[0])), int(np.searchsorted(centres, given[1])))
    if not bins:
        raise ValueError(
            f"plateau=({given[0]:g}, {given[1]:g}) holds no bin of the offline axis, which runs "
            f"from {edges[0]:g} to {edges[-1]:g}; give a wider range, in offline units"
        )
    return bins


def range_check(edges: Array, rise: Flank, fall: Flank, error: float, given: bool) -> Check:
    """Check what the plateau, with these ``edges``, misses because of the rise and the fall."""
    shares = np.diff(edges) / (edges[-1] - edges[0])
    on_rise, in_fall = float(shares @ (1 - rise.below(edges))), float(shares @ fall.below(edges))
    low, high = rise.reach(VALID), fall.reach(-VALID)
    where = "on the rise" if on_rise > in_fall else "in the fall at the top"
    remedy = (
        f"Choose a range between {low:.4g} and {high:.4g}, or leave plateau=None"
        if given and low < high
        else "The band is too wide, or its tails too long, for a true plateau to form: extend the "
        "online axis if you can, or use spectrum=, which needs no plateau"
    )
    return judge(
        "range",
        "share missing from the plateau",
        on_rise + in_fall,
        0.003,
        f"the plateau range {edges[0]:.6g} to {edges[-1]:.6g} lies {where} and misses "
        f"{on_rise + in_fall:.1%}, so the efficiency is too high by as much. {remedy}",
        significant=on_rise + in_fall > error,
        category="PlateauWarning",
    )


def flatness_check(
    edges: Array, contents: Array, covariance: Covariance, bins: range, turn_on: float, curved: bool
) -> Check:
    """Test the plateau for a slope, and for bends and bumps between up to 12 parts.

    The slope is extrapolated to the turn-on, because that is where it does its harm.
    """
    cuts = np.unique(np.linspace(bins.start, bins.stop, 13).astype(int))
    lengths = np.diff(edges[cuts])
    mean, sums = lengths / lengths.sum(), group_sums(contents, cuts)
    rows = (np.eye(len(mean)) - mean) / lengths / (sums.sum() / lengths.sum())
    deviations, cov = rows @ sums, rows @ covariance.grouped(cuts).matrix() @ rows.T
    value, significant, what = 0.0, False, "slopes"
    if len(rows) > 1:
        # The floor keeps noiseless expected counts from making rounding significant.
        cov += np.eye(len(cov)) * (1e-3 * np.diag(cov).mean() + 1e-12)
        y = edges[cuts[:-1]] + lengths / 2 - turn_on
        lever, y = mean @ y, y - mean @ y
        # Leakage across the ends dominates the plain slope's error, so use the optimal weights.
        tilt = np.linalg.solve(cov, y)
        slope, error = tilt @ deviations / (tilt @ y), (tilt @ y) ** -0.5
        value, significant = slope * max(abs(lever), y[-1]), abs(slope) > SIGNIFICANT * error
        chi2 = deviations @ np.linalg.solve(cov, deviations)
        # The observed covariance of sparse columns is low by up to a tenth.
        uneven = special.chdtrc(len(y) - 1, chi2 / 1.1) < 1e-4
        bump = float(np.max(np.abs(deviations) - 2 * np.sqrt(np.diag(cov))))
        if uneven and (bump > abs(value) or not significant):
            value, significant, what = bump, True, "bends"
    remedy = (
        "The response is curved: try linearize=True"
        if curved
        else "Look at eff.plot_steps(), and try a plateau range nearer the turn-on"
    )
    return judge(
        "flatness",
        "change from the plateau's slope or bend",
        value,
        0.02,
        f"the plateau is not flat: it {what} by {abs(value):.1%}, so the curve is not the "
        f"efficiency (condition v of the method). {remedy}",
        significant=significant,
        category="PlateauWarning",
    )
