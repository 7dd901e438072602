"""Checks of the axes, the threshold, the binning and the online spectrum."""

import numpy as np
from scipy import special

from .._typing import Array
from ..binning import Plane
from .band import bin_width_at
from .checks import SIGNIFICANT, Check, judge
from .columns import Columns, effective, first_column
from .polynomial import fit_polynomial
from .survey import Survey

SWAPPED = "the axes look swapped: name them with online= and offline="


def has_events_below(plane: Plane, threshold: float) -> bool:
    """Whether the online spectrum goes on below the threshold's bin."""
    first = first_column(plane, threshold) + 1
    reach = max((len(plane.x_edges) - first) // 50, 1)
    below = plane.squares[max(first - reach, 0) : first].sum()
    return bool(below > 0.02 * plane.squares[first + 1 : first + 1 + reach].sum())


def cut_is_offline(plane: Plane, threshold: float) -> bool:
    """Whether the sharp cut at the threshold shows on the offline axis and not the online one."""
    edge = int(np.searchsorted(plane.y_edges, threshold, side="right"))
    if not 0 < edge < len(plane.y_edges) - 2 or not has_events_below(plane, threshold):
        return False
    below = plane.squares[:, : edge - (plane.y_edges[edge - 1] > threshold)].sum()
    cut, above = (plane.squares[:, j].sum() for j in (edge + 1, edge + 2))
    entries = effective(plane.weights[:, edge : edge + 3].sum(), cut + above)
    return bool(below < 1e-3 * cut and cut > 0.6 * above and entries > 50)


def axes_check(plane: Plane, threshold: float, found: Survey) -> Check:
    """Look for a sharp cut on the offline axis, where the curve should start smoothly."""
    edges, x = found.columns.y_edges, found.columns.centres[-1]
    slope = np.median(found.band.location.slope(found.columns.centres))
    values = found.columns.contents(slope * found.columns.widths) / np.diff(edges)
    start = int(np.argmax(values > 2e-3))
    jump = 0.0
    if 0 < start < len(values) - 1:
        near = found.band.column_widths(found.columns)
        width = max(near[: len(near) // 2 + 1].max(), float(found.band.resolution(x)) / 3)
        # The steepest honest start is that of a purely exponential response.
        honest = 1.5 * float(bin_width_at(edges, edges[start])) / width
        counts = np.abs(found.columns.fractions[:, start + 1 : start + 3]).sum(axis=1)
        if counts @ found.columns.entries > 50 and honest < 1.2:
            jump = max(float(values[start : start + 2].max()) - honest, 0)
    uncut = has_events_below(plane, threshold)
    if cut_is_offline(plane, threshold):
        jump = 1.0
    return judge(
        "axes",
        "jump at the foot of the curve",
        jump,
        0.3,
        f"the events start abruptly at offline {edges[start]:.6g}, so "
        + (f"{SWAPPED}. If they are right, " if uncut else "the first columns are incomplete: ")
        + "remove the cut on the offline value",
        category="PlateauWarning",
    )


def _density(columns: Columns, efficiency: Array) -> Array:
    """The online spectrum in each column, before the online efficiency."""
    result: Array = columns.totals / columns.filled_widths / np.maximum(efficiency, 1e-6)
    return result


def spectrum_slope(found: Survey, efficiency: Array, skip: int = 0) -> tuple[float, float, float]:
    """The log density at the first column, its slope at the threshold and the slope's error."""
    columns = found.columns
    reach = columns.edges[0] + 3 * found.band.online_resolution(columns.edges[0])
    count = max(
        np.searchsorted(columns.centres, reach),
        np.searchsorted(np.cumsum(columns.entries), 1000),
        4,
    )
    near = slice(skip, count + skip)
    x, entries = columns.centres[near], columns.entries[near]
    if len(x) < 2:
        return np.nan, 0.0, np.inf
    log_density = np.log(_density(columns, efficiency)[near])
    line, response = fit_polynomial(x, log_density, entries, (1, 2), significance=3)
    scatter = np.sum(entries * (log_density - line(x)) ** 2) / max(len(x) - 2, 1)
    row = line.slope_basis(x[0]) @ response
    error = np.sqrt(row**2 @ (1 / entries) * max(scatter, 1))
    return float(line(columns.centres[0])), float(line.slope(x[0])), float(error)


def spectrum_check(found: Survey, slope: float, error: float) -> Check:
    """Estimate how far counting on this spectrum would differ from the flat-spectrum curve."""
    start = found.columns.edges[0]
    tilt = slope * float(found.band.online_resolution(start))
    change = 2 * special.ndtr(abs(tilt) / 2) - 1
    return judge(
        "spectrum",
        "change of the curve from the spectrum's slope",
        change,
        0.05,
        f"the online spectrum {'falls' if slope < 0 else 'rises'} at the threshold, and this "
        f"curve is the efficiency for a flat one: counting would give up to {change:.2f} "
        f"{'less' if slope < 0 else 'more'}, with the turn-on about "
        f"{abs(tilt) * found.band.resolution(start):.2g} further "
        f'{"right" if slope < 0 else "left"}. Pass spectrum="power" or spectrum="exponential" '
        "to correct for it",
        significant=abs(slope) > 3 * error,
        category="SpectrumWarning",
    )


def threshold_check(threshold: float, found: Survey, efficiency: Array, smooth: bool) -> Check:
    """Check that events start at the stated threshold, unless the trigger opens ``smooth``ly."""
    columns = found.columns
    start, width = columns.edges[0], columns.widths[0]
    gap = max(start - threshold, 0)
    if columns.gaps[1] > 0 and gap < width:
        gap = 0  # quantised values, with the threshold between two of them
    width = columns.filled_widths[0]
    # A first column that is much emptier than the next ones holds the real threshold.
    density = _density(columns, efficiency)[:3]
    expected = columns.totals[0]
    if density[0] < 0.9 * density[1] ** 2 / density[-1]:
        expected = np.exp(spectrum_slope(found, efficiency, skip=1)[0]) * width * efficiency[0]
    filled = columns.totals[0] / expected if expected > 0 else 1
    short = filled < 0.8 and (1 - filled) * np.sqrt(columns.entries[0] / filled) > 2 * SIGNIFICANT
    late = gap + width * (1 - filled) * bool(short and len(columns.totals) > 5)
    return judge(
        "threshold",
        "gap above the threshold, in widths",
        late / float(found.band.online_resolution(start)),
        0.02,
        f"there are no events just above the threshold {threshold:g}: they start near online "
        f"{threshold + late:.6g}, and the curve is that of a cut at {start:.6g}. Pass the "
        "trigger's real threshold",
        significant=not smooth,
    )


def binning_check(plane: Plane, threshold: float, found: Survey, slope: float) -> Check:
    """Estimate the harm of the spectrum inside the first columns, which cannot be flattened."""
    columns, band = found.columns, found.band
    x, width = columns.edges[0], float(columns.widths[:3].max())
    ratio = width / float(band.online_resolution(x))
    # A slope inside the columns is a sawtooth: it moves the edge and ripples the plateau.
    tooth = abs(slope) * width
    change = tooth * (min(ratio / 30, 0.25) + np.exp(-2 * (np.pi / ratio) ** 2) / np.pi)
    first = first_column(plane, threshold)
    low, high = plane.x_edges[first : first + 2]
    remedy = "Use finer online bins"
    if low < threshold and has_events_below(plane, threshold):
        # The cut column also holds events from below the threshold.
        part = (high - threshold) / (high - low)
        change += min(0.12 * part * (1 - part) * (ratio * (high - low) / width) ** 2, 0.5)
        remedy += ", with an edge at the threshold"
    # Columns much wider than the turn-on hide any structure of the spectrum that shapes it.
    seen = max(band.resolution(x), bin_width_at(columns.y_edges, band.location(x)))
    blind = 0.02 * (width * float(band.location.slope(x)) / float(seen) / 4.5) ** 4
    return judge(
        "binning",
        "change of the curve from the online bins' width",
        min(max(change, blind), 1),
        0.02,
        f"the online bins are too coarse for the resolution: a column near the threshold is "
        f"{width:.3g} wide, at least {ratio:.1f} times the resolution, and the spectrum inside it "
        f"distorts the curve. {'Use more events' if columns.merged[:3].any() else remedy}",
        category="PlateauWarning",
    )


def resolved_check(found: Survey) -> Check:
    """Check that the bins resolve the response, whose shape ``spectrum=`` has to measure."""
    columns, band, x = found.columns, found.band, found.columns.edges[0]
    online = columns.widths[:3].max() / band.online_resolution(x)
    offline = bin_width_at(columns.y_edges, band.location(x)) / band.resolution(x)
    ratio = float(max(online, offline))
    return judge(
        "binning",
        "width of the bins, in resolutions",
        ratio,
        3,
        f"the {'online' if online > offline else 'offline'} bins are too coarse for the "
        f"resolution, at {ratio:.1f} times its size or more, so the response's shape is not "
        "measured; use finer bins",
        category="PlateauWarning",
    )
