"""Checks of the plateau: that its range lies clear of both ends, and that it is flat."""

import numpy as np
from scipy import special

from .._typing import Array
from ..curves.calibration_free import CalibrationFreeCurve
from ..estimators.paper import PaperWorkings
from ..estimators.paper.plateau import clear_range
from ..numerics import bin_widths, group_sums
from ..warnings import PlateauWarning
from .verdict import SIGNIFICANT, Condition, Finding

OFF_PLATEAU = 0.003  # the share of its height that a plateau range may miss
PARTS = 12  # the plateau is cut into these to look for bumps
FLOOR = (1e-3, 1e-12)  # relative and absolute variance; keeps rounding from being significant
LOW_VARIANCE = 1.1  # the observed covariance of sparse columns is low by up to this factor
UNEVEN = 1e-4  # a p-value as rare as SIGNIFICANT errors
CURVED = 0.01  # if the response's slope changes by this share, linearize=True can help


@Condition(PaperWorkings, "range", "share missing from the plateau", OFF_PLATEAU)
def plateau_range(curve: CalibrationFreeCurve, workings: PaperWorkings) -> Finding:
    """What the plateau misses because of the rise and the fall."""
    edges, band = curve.edges[workings.plateau.start : workings.plateau.stop + 1], workings.band
    shares, (low, high) = bin_widths(edges) / (edges[-1] - edges[0]), clear_range(band)
    on_rise, in_fall = shares @ (1 - band.rise.below(edges)), shares @ band.fall.below(edges)
    where = "on the rise" if on_rise > in_fall else "in the fall at the top"
    remedy = (
        f"Choose a range between {low:.4g} and {high:.4g}, or leave plateau=None"
        if workings.options.plateau and low < high
        else "The band is too wide, or its tails too long, for a true plateau to form: extend the "
        'online axis if you can, or use spectrum="auto", which needs no plateau'
    )
    return Finding(
        float(on_rise + in_fall),
        f"the plateau range {edges[0]:.6g} to {edges[-1]:.6g} lies {where} and misses "
        f"{on_rise + in_fall:.1%}, so the efficiency is too high by as much. {remedy}",
        PlateauWarning,
        significant=on_rise + in_fall > curve.plateau.error / curve.plateau.height,
    )


def _slope_or_bend(y: Array, shares: Array, offsets: Array, cov: Array) -> tuple[float, bool, str]:
    """The larger effect, whether it is significant, and its name. ``y`` counts from the turn-on."""
    cov = cov + np.eye(len(cov)) * (FLOOR[0] * cov.trace() / len(cov) + FLOOR[1])
    lever, y = shares @ y, y - shares @ y
    # Leakage across the ends dominates the plain slope's error, so use the optimal weights.
    weights = np.linalg.solve(cov, y)
    slope, error = weights @ offsets / (weights @ y), (weights @ y) ** -0.5
    change, sloped = slope * max(abs(lever), y[-1]), abs(slope) > SIGNIFICANT * error
    chi2 = offsets @ np.linalg.solve(cov, offsets) / LOW_VARIANCE
    bump = float((np.abs(offsets) - 2 * np.sqrt(cov.diagonal())).max())
    if special.chdtrc(len(y) - 1, chi2) < UNEVEN and (bump > abs(change) or not sloped):
        return bump, True, "bends"
    return float(change), bool(sloped), "slopes"


@Condition(PaperWorkings, "flatness", "change from the plateau's slope or bend", 0.02)
def flatness(curve: CalibrationFreeCurve, workings: PaperWorkings) -> Finding:
    """The plateau's bumps, and its slope extrapolated to the turn-on, where that does its harm."""
    band, bins = workings.band, workings.plateau
    cuts = np.array(sorted({bins.start + i * len(bins) // PARTS for i in range(PARTS + 1)}))
    lengths, areas = bin_widths(curve.edges[cuts]), group_sums(workings.areas, cuts)
    if len(lengths) < 2:
        return Finding(0.0, "", PlateauWarning)
    shares, y = lengths / lengths.sum(), curve.edges[cuts[:-1]] + lengths / 2 - band.rise.location
    rows = (np.eye(len(shares)) - shares) / lengths / (areas.sum() / lengths.sum())
    covariance = rows @ workings.covariance.grouped(cuts).matrix() @ rows.T
    value, significant, what = _slope_or_bend(y, shares, rows @ areas, covariance)
    slopes = band.location.slope(band.columns.centres)[band.column_locations < curve.plateau.high]
    remedy = "Look at eff.plot_steps(), and try a plateau range nearer the turn-on"
    if not workings.options.linearize and len(slopes) and np.ptp(slopes) > CURVED * slopes.mean():
        remedy = "The response is curved: try linearize=True"
    return Finding(
        value,
        f"the plateau is not flat: it {what} by {abs(value):.1%}, so the curve is not the "
        f"efficiency (condition v of the method). {remedy}",
        PlateauWarning,
        significant=significant,
    )
