"""A spectrum before and after its correction."""

from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._typing import Array
from .curves import Artists, errorbars, text

EVEN_BINS = 1e-6  # widths that differ by less are equal
STEEP = 30  # a spectrum that falls by more gets a logarithmic scale


class CorrectedArtists(NamedTuple):
    """What ``Corrected.plot`` draws."""

    triggered: Artists
    corrected: Artists


def draw_corrected(
    ax: Axes | None, edges: Array, sums: Array, label: str, /, **style: Any
) -> CorrectedArtists:
    """``sums`` has rows for the corrected events, their variances, and the triggered events."""
    ax, widths = ax or plt.gca(), np.diff(edges)
    even = np.ptp(widths) < EVEN_BINS * widths.max()
    after, errors, before = np.array([sums[0], np.sqrt(sums[1]), sums[2]]) / (1 if even else widths)
    steps = {"histtype": "step", "yerr": False, "color": "gray", "label": "Triggered"}
    drawn = CorrectedArtists(
        errorbars(ax, edges, before, 0 * before, **steps),
        errorbars(ax, edges, after, errors, **({"label": "Corrected"} | style)),
    )
    shown = np.flatnonzero(before > 0)
    if len(shown):
        ax.set_xlim(edges[shown[0]], edges[shown[-1] + 1])
    if len(filled := after[after > 0]) and filled.max() > STEEP * filled.min():
        ax.set_yscale("log")
    ax.set(xlabel=text(label), ylabel="Events" if even else "Events per unit")
    ax.legend()
    return drawn
