"""The steps of the method in one figure, with the closure test and the sources of error."""

from typing import NamedTuple, cast

import matplotlib.pyplot as plt
import mplhep
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from .._typing import Array
from ..curves.absolute import AbsoluteCurve
from ..curves.calibration_free import CalibrationFreeCurve
from ..curves.closure import MIDPOINT, closure_miss
from ..curves.relative import RelativeCurve
from ..numerics import centres
from ..response.columns import Columns
from .curves import TOTAL_BAND, Artists, draw_points, errorbars, text

SHOWN = (0.005, 0.995)  # the last two panels show the efficiencies between these
SOURCES = 4  # and so many of the largest sources of error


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


def _rise_span(y: Array, *curves: Array) -> tuple[float, float]:
    """The offline range in which any of the curves is on its way up."""
    rising = y[np.any([(c > SHOWN[0]) & (c < SHOWN[1]) for c in curves], axis=0)]
    low, high = (rising[0], rising[-1]) if len(rising) > 1 else (y[0], y[-1])
    return low - (high - low) / 10, high + (high - low) / 10


def _draw_closure(ax: Axes, curve: AbsoluteCurve, label: str) -> Axes:
    y = centres(curve.input_edges)
    for i, test in enumerate(curve.closure):
        ax.plot(y, test.estimated, color=f"C{i}", label=f"Cut at {test.threshold:.4g}")
        ax.fill_between(
            y,
            test.estimated - test.errors,
            test.estimated + test.errors,
            color=f"C{i}",
            **TOTAL_BAND,
        )
        errorbars(ax, curve.input_edges, test.counted, test.counted_errors, color=f"C{i}")
    if curve.closure:
        ax.set_xlim(_rise_span(y, *(test.estimated for test in curve.closure)))
        miss = MIDPOINT * closure_miss(curve.closure)[0]
        ax.legend(title=f"Miss: {miss:.3f}", loc="upper left", fontsize="small")
    else:
        ax.text(0.5, 0.5, "The cut could not be raised", ha="center", transform=ax.transAxes)
    ax.set(xlabel=text(label), ylabel="Efficiency", ylim=(-0.03, 1.1))
    return ax


def _draw_sources(ax: Axes, curve: AbsoluteCurve, label: str) -> Axes:
    y, errors, shifts = curve.centres, np.sqrt(curve.variances), curve.shifts()
    span, total = (
        _rise_span(y, curve.values / curve.level),
        np.hypot(errors, curve.systematic_errors()),
    )
    top = 1.2 * np.nanmax(total[(y >= span[0]) & (y <= span[1])])
    ax.plot(y, total, color="black", label="total")
    ax.plot(y, errors, color="black", linestyle="--", label="statistical")
    for name in sorted(shifts, key=lambda key: -np.nan_to_num(np.abs(shifts[key])).max())[:SOURCES]:
        ax.plot(y, np.abs(shifts[name]), label=name)
    ax.legend(loc="upper right", fontsize="small")
    ax.set(xlabel=text(label), ylabel="Error of the efficiency", xlim=span, ylim=(0, top))
    return ax


def draw_steps(curve: CalibrationFreeCurve, labels: tuple[str, str]) -> StepArtists:
    """Draw the events, the normalised columns, their projection and the efficiency."""
    width, height = plt.rcParams["figure.figsize"]
    tested = isinstance(curve, AbsoluteCurve) and curve.has_systematics
    figure = plt.figure(
        figsize=((2.5 if tested else 1.7) * width, 1.6 * height), layout="constrained"
    )
    grid = figure.add_gridspec(2, 2 + tested)
    axes = np.array([[figure.add_subplot(grid[i, j]) for j in (0, 1)] for i in (0, 1)])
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
    panels = dict(zip(titles, axes.flat, strict=True))
    if tested and isinstance(curve, AbsoluteCurve):
        panels["Closure: estimated (lines), counted"] = _draw_closure(
            figure.add_subplot(grid[0, 2]), curve, labels[1]
        )
        panels["Sources of error"] = _draw_sources(figure.add_subplot(grid[1, 2]), curve, labels[1])
    for number, (title, panel) in enumerate(panels.items(), 1):
        panel.set_title(f"{number}. {title}", loc="left", fontsize="medium")
    return StepArtists(figure, events, normalized, projected, efficiency)
