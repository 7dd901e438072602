"""The four steps of the method in one figure."""

from typing import NamedTuple, cast

import matplotlib.pyplot as plt
import mplhep
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from .._typing import Array
from ..curves.calibration_free import CalibrationFreeCurve
from ..curves.relative import RelativeCurve
from ..response.columns import Columns
from .curves import Artists, draw_points, errorbars, text


class StepArtists(NamedTuple):
    """What ``Efficiency.plot_steps`` draws."""

    figure: Figure
    events: tuple[Artist, ...]
    normalized: tuple[Artist, ...]
    projection: Artists
    efficiency: Artists


def _map(
    ax: Axes, columns: Columns, cells: Array, name: str, labels: tuple[str, str]
) -> tuple[Artist, ...]:
    shown = np.where(cells > 0, cells, np.nan)
    norm = LogNorm(max(np.nanmin(shown), 1e-5 * np.nanmax(shown)), np.nanmax(shown))
    shown = np.where(shown >= norm.vmin, shown, np.nan)
    artists = mplhep.hist2dplot(
        shown, columns.edges, columns.counts.y_edges, ax=ax, norm=norm, cbar=False, flow="none"
    )
    artists.pcolormesh.set_rasterized(True)
    ax.figure.colorbar(artists.pcolormesh, ax=ax, label=name)
    ax.set(xlabel=text(labels[0]), ylabel=text(labels[1]))
    return cast(tuple[Artist, ...], artists)


def draw_steps(curve: CalibrationFreeCurve, labels: tuple[str, str]) -> StepArtists:
    """Draw the events, the normalised columns, their projection and the efficiency."""
    width, height = plt.rcParams["figure.figsize"]
    figure, axes = plt.subplots(2, 2, figsize=(1.7 * width, 1.6 * height), layout="constrained")
    columns, plateau = curve.projection.columns, curve.plateau
    density = columns.shares(slice(1, -1)) / np.diff(curve.input_edges)
    rate = density * (columns.totals / columns.widths)[:, None]
    events = _map(axes[0, 0], columns, rate, "Events per unit area", labels)
    normalized = _map(axes[0, 1], columns, density, "$I_x(x, y)$", labels)
    ax, projection = axes[1, 0], curve.projected()
    projected = errorbars(ax, curve.edges, projection[0], np.sqrt(projection[1]), color="black")
    if relative := isinstance(curve, RelativeCurve):
        ax.axvspan(plateau.low, plateau.high, color="C1", alpha=0.15, label="Plateau range")
        ax.axhline(plateau.height, color="C1", ls="--", label=f"Height {plateau.height:.4g}")
        ax.legend(loc="lower center", fontsize="small")
    ax.set(xlabel=text(labels[1]), ylabel="$I_x(y)$", xlim=curve.edges[[0, -1]])
    efficiency = draw_points(axes[1, 1], curve, labels[1], color="black")
    if not curve.valid.any():
        axes[1, 1].text(0.5, 0.5, "No valid bin", ha="center", transform=axes[1, 1].transAxes)
    last = "Divided by the plateau" if relative else "Corrected for the spectrum"
    titles = ("Triggered events", "Columns normalised", "Projected", last)
    for number, (panel, title) in enumerate(zip(axes.flat, titles, strict=True), 1):
        panel.set_title(f"{number}. {title}", loc="left", fontsize="medium")
    return StepArtists(figure, events, normalized, projected, efficiency)
