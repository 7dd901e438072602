"""Checks that the response keeps rising, and keeps its shape."""

import numpy as np

from ..curves.calibration_free import CalibrationFreeCurve
from ..estimators.options import Workings
from ..numerics import TINY
from ..response.band import bin_width_at
from ..response.fit import SATURATED
from ..response.shape import NODES
from ..warnings import PlateauWarning
from .verdict import Condition, Finding

CORE = 4  # shapes are compared within so many widths
COARSE = 1.5  # in resolutions: wider offline bins, or columns of its square, lend their own shape
KOLMOGOROV = 2  # his statistic exceeds this by chance in less than one case of 1,000


@Condition(Workings, "response", "rise missing at the top, in widths", SATURATED)
def saturation(curve: CalibrationFreeCurve, workings: Workings) -> Finding:
    """Report the columns that were left out because the response stops rising."""
    missing, x, y = workings.used_band.saturation
    return Finding(
        missing,
        f"the response saturates or turns over at offline {y:.4g}; only online values below "
        f"{x:.4g} are used. Check that the events above do not matter to you, and slice them off "
        "the online axis",
        PlateauWarning,
    )


@Condition(Workings, "shape", "change of the standardised response's CDF", 0.04)
def shape(curve: CalibrationFreeCurve, workings: Workings) -> Finding:
    """Compare the standardised response near the threshold with that further up."""
    band, pooled = workings.used_band, workings.used_band.stretches
    entries, share = pooled.entries.max(axis=1), pooled.below / np.maximum(pooled.entries, TINY)
    known = (pooled.entries > entries[:, None] / 2) & (np.abs(NODES) < CORE)
    distance = (np.abs(share[1:] - share[0]) * (known[1:] & known[0])).max(axis=1)
    columns = pooled.columns
    x, widths, events = (a[pooled.used] for a in (columns.centres, columns.widths, columns.entries))
    sizes = bin_width_at(curve.edges, band.location(x)) / band.resolution(x)
    sizes = np.maximum(sizes, widths / band.online_resolution(x) / COARSE)
    resolved = np.add.reduceat((sizes - COARSE) * events, pooled.starts) < 0
    significant = distance > KOLMOGOROV * np.sqrt(1 / entries[1:] + 1 / entries[0])
    significant &= resolved[1:] & resolved[0]
    value = distance[significant].max() if significant.any() else distance.max()
    return Finding(
        value,
        f"the response changes shape along the online axis: its standardised CDF moves by "
        f"{value:.2f} (condition iv of the method). Inspect eff.normalized, slice the online axis "
        "to the part near the threshold, and verify the curve against a calibration",
        significant=significant.any(),
    )
