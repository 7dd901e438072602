"""Decide which columns are usable, and describe the band that they form."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array, Mask
from ..binning import Plane
from .band import Band, Profile, bin_width_at, fit_band, lost_sides, part_starts, profile
from .checks import Check, NotMeasurableError, judge
from .columns import SURELY_EMPTY, Columns, normalise
from .shape import NODES, Cumulative


@dataclass(frozen=True)
class Survey:
    """The usable columns and their band."""

    columns: Columns
    band: Band
    checks: tuple[Check, ...]
    end: str
    """Why the columns end where they do."""


def _first(mask: Mask) -> int:
    return int(np.argmax(mask)) if mask.any() else len(mask)


def _rising(columns: Columns, own: Profile) -> tuple[int, Check]:
    """Count the columns before the response saturates or turns over."""
    count, level, stalled = len(columns.totals), np.nan, 0.0
    if len(own.rows) > 3:
        x, peak = columns.centres[own.rows], int(np.argmax(own.locations))
        margin = 2 * max(np.median(own.widths), np.median(own.widths[max(peak - 4, 0) : peak + 1]))
        top = _first(own.locations >= own.locations[peak] - margin)
        if top > 2:
            slope = (own.locations[top] - own.locations[0]) / (x[top] - x[0])
            stalled = slope * (x[-1] - x[top]) / margin * 2
            if stalled > 8:
                count, level = int(own.rows[top]), own.locations[peak]
    return count, judge(
        "response",
        "rise missing at the top, in widths",
        max(stalled - 2, 0),
        6,
        f"the response saturates or turns over at offline {level:.4g}; only online values below "
        f"{columns.edges[count]:.4g} are used. Check that the events above do not matter to you, "
        "and slice them off the online axis",
        category="PlateauWarning",
    )


def _usable(columns: Columns, band: Band) -> tuple[int, str]:
    """Count the columns before the first that would distort the sum, and give the reason."""
    x, widths = columns.centres, columns.widths
    resolution = band.online_resolution(x)
    # In a falling tail, a column's share of the events left is the change of the spectrum over it.
    left = np.cumsum(columns.entries[::-1])[::-1]
    sparse = columns.merged & (widths > 2 * resolution) & (columns.entries > 0.15 * left)
    density = columns.entries / widths
    before = np.minimum(np.roll(density, 1), np.roll(density, 2))
    before[:2] = 0, density[0]
    hole = (columns.gaps > np.maximum(resolution, 2 * np.median(columns.gaps))) & (
        columns.gaps * before > 2.5 * SURELY_EMPTY
    )
    top = band.location(x) + band.column_widths(columns) * band.upper.quantile(3.09)
    spilt = (top > columns.y_edges[-1]) & lost_sides(columns)[1]
    if spilt.any():
        # Far tails that the top bin shows to be absent are no loss.
        spilt &= np.maximum.accumulate(columns.squares[:, -2] > 0) | (
            band.location(x) > columns.y_edges[-1]
        )
    return min(
        (_first(sparse), "the events run out"),
        (_first(hole), "the online spectrum has a gap"),
        (_first(spilt), "the band leaves the offline axis, whose overflow bin is missing or empty"),
    )


def _check_underflow(columns: Columns, band: Band) -> None:
    """Refuse first columns that have lost their lower part."""
    if not lost_sides(columns)[0] or not columns.squares[:, 1].any():
        return
    x, edge = columns.centres[:1], columns.y_edges[0]
    lost = band.upper.robust_cdf((edge - band.location(x)) / band.column_widths(columns)[0])[0]
    step = bin_width_at(columns.y_edges, edge) / band.resolution(x)[0]
    if lost > 0.01 and step < 2 and edge != 0:
        raise NotMeasurableError(
            f"the offline axis starts at {edge:g}, inside the band, and its underflow bin is "
            "missing or empty, so the first columns have lost events; start the axis lower or "
            "fill it with flow bins, and apply no offline cut"
        )


def _shape_check(columns: Columns, band: Band, own: Profile, below: Array, counted: Array) -> Check:
    """Compare the standardised response near the threshold with that further up."""
    entries = counted.max(axis=1)
    share = below / np.maximum(counted, 1e-300)
    known = (counted > 0.5 * entries[:, None]) & (np.abs(NODES) < 4)
    distance = (np.abs(share[1:] - share[0]) * (known[1:] & known[0])).max(axis=1)
    # Bins much wider than the response give it their own shape, which says nothing about it.
    x = columns.centres[own.rows]
    coarse = np.maximum(
        bin_width_at(columns.y_edges, band.location(x)) / band.resolution(x),
        columns.widths[own.rows] / band.online_resolution(x) / 1.5,
    )
    starts = part_starts(len(x))
    weights = columns.entries[own.rows]
    resolved = np.add.reduceat(coarse * weights, starts) < 1.5 * np.add.reduceat(weights, starts)
    # Kolmogorov's statistic, which exceeds 2 by chance in less than one case of 1,000.
    significant = distance > 2 * np.sqrt(1 / entries[1:] + 1 / entries[0])
    significant &= resolved[1:] & resolved[0]
    value = distance[significant].max() if significant.any() else distance.max()
    return judge(
        "shape",
        "change of the standardised response's CDF",
        value,
        0.04,
        f"the response changes shape along the online axis: its standardised CDF moves by "
        f"{value:.2f} (condition iv of the method). Inspect eff.normalized, slice the online axis "
        "to the part near the threshold, and verify the curve against a calibration",
        significant=significant.any(),
    )


def survey(plane: Plane, threshold: float) -> Survey:
    """Normalise the columns, cut off the unusable ones and fit the band."""
    columns = normalise(plane, threshold)
    cumulative = Cumulative(columns)
    own = profile(columns, cumulative)
    count, response = _rising(columns, own)
    end = "the data end" if response.ok else "the response stops rising"
    columns, own = columns.first(count), own.first(count)
    band, below, counted = fit_band(columns, cumulative, own)
    usable, reason = _usable(columns, band)
    if usable < count:
        end = reason
        own = own.first(usable)
        if len(own.rows) < 2:
            raise NotMeasurableError(
                f"no room for a plateau: {end} at online {columns.edges[usable]:.4g}; "
                "use more events, or axes that reach further"
            )
        columns = columns.first(usable)
        band, below, counted = fit_band(columns, cumulative, own)
    _check_underflow(columns, band)
    return Survey(columns, band, (response, _shape_check(columns, band, own, below, counted)), end)
