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
from .curves import Artists, Points, draw_points, draw_series, show_efficiency
from .frame import Frame, fit_label
from .labels import text
from .rulers import Ruler
from .style import TOTAL_BAND, Style, curve_width, next_colour

SHOWN = (0.005, 0.995)  # the last two panels show the efficiencies between these
SOURCES = 4  # and so many of the largest sources of error
TITLE_PAD = 1.7  # in font sizes: leaves room below a title for an experiment's label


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


def _draw_closure(ax: Axes, curve: AbsoluteCurve, label: str) -> Frame:
    frame, ruler = Frame.on(ax), Ruler(curve.input_edges, label, slice(None))
    y = centres(ruler.edges)
    frame.label_axes(ruler, "Efficiency")
    frame.show_y(np.array([0.0, 1.0]))
    for test in curve.closure:
        colour, (low, high) = next_colour(ax), test.estimated + np.outer([-1, 1], test.errors)
        (line,) = ax.plot(y, test.estimated, color=colour, linewidth=curve_width())
        frame.enter(line, f"Cut at {test.threshold:.4g}")
        ax.fill_between(y, low, high, color=colour, **TOTAL_BAND)
        counted = Points.symmetric(ruler, test.counted, test.counted_errors)
        draw_points(ax, counted, {"color": colour})
    if curve.closure:
        frame.show_x(*_rise_span(y, *(test.estimated for test in curve.closure)))
        frame.title = f"Miss: {MIDPOINT * closure_miss(curve.closure)[0]:.3f}"
    else:
        ax.text(0.5, 0.5, "The cut could not be raised", ha="center", transform=ax.transAxes)
    return frame


def _draw_sources(ax: Axes, curve: AbsoluteCurve, ruler: Ruler) -> Frame:
    y, errors, shifts = curve.centres, np.sqrt(curve.variances), curve.shifts()
    frame, total = Frame.on(ax), np.hypot(errors, curve.systematic_errors())
    lines = [("total", total, "black", "-"), ("statistical", errors, "black", "--")]
    largest = sorted(shifts, key=lambda key: -np.nan_to_num(np.abs(shifts[key])).max())[:SOURCES]
    for name, values, colour, dashes in lines + [(n, abs(shifts[n]), "", "-") for n in largest]:
        look: Style = {"color": colour or next_colour(ax), "linestyle": dashes}
        frame.enter(ax.plot(y, values, linewidth=curve_width(), **look)[0], name)
    frame.label_axes(ruler, "Error of the efficiency")
    ax.ticklabel_format(axis="y", style="plain")
    frame.show_x(*(span := _rise_span(y, curve.values / curve.level)))
    frame.show_y(np.append(0, total[(y >= span[0]) & (y <= span[1])]), margin=0)
    return frame


def _draw_projection(ax: Axes, curve: CalibrationFreeCurve, ruler: Ruler) -> tuple[Frame, Artists]:
    frame, plateau, (values, variances) = Frame.on(ax), curve.plateau, curve.projected()
    points = Points.symmetric(ruler, values, np.sqrt(variances))
    artists, _ = draw_points(ax, points, {"color": "black"})
    if isinstance(curve, RelativeCurve):
        strip = ax.axvspan(plateau.low, plateau.high, color="C1", alpha=0.15, linewidth=0)
        frame.enter(strip, "Plateau range")
        line = ax.axhline(plateau.height, color="C1", linestyle="--", linewidth=curve_width())
        frame.enter(line, f"Height {plateau.height:.4g}")
    frame.label_axes(ruler, "$I_x(y)$")
    frame.show_x(*points.span())
    frame.show_y(np.append(0, values))
    return frame, artists


def _draw_efficiency(ax: Axes, curve: CalibrationFreeCurve, ruler: Ruler) -> tuple[Frame, Artists]:
    frame, points = Frame.on(ax), Points.of(curve, ruler)
    artists = draw_series(frame, points, {"color": "black"})
    show_efficiency(frame, points)
    if not curve.valid.any():
        ax.text(0.5, 0.5, "No valid bin", ha="center", transform=ax.transAxes)
    return frame, artists


def draw_steps(curve: CalibrationFreeCurve, online: str, ruler: Ruler) -> StepArtists:
    """Draw the events, the normalised columns, their projection and the efficiency."""
    width, height = plt.rcParams["figure.figsize"]
    tested = isinstance(curve, AbsoluteCurve) and curve.has_systematics
    figure = plt.figure(figsize=((2.5 if tested else 1.7) * width, 1.6 * height), layout="tight")
    grid = figure.add_gridspec(2, 2 + tested)
    axes = [figure.add_subplot(grid[i, j]) for i in (0, 1) for j in (0, 1)]
    columns, labels = curve.projection.columns, (online, ruler.label)
    density = columns.shares(slice(1, -1)) / np.diff(curve.input_edges)
    rate = density * (columns.totals / columns.widths)[:, None]
    events = _map(axes[0], columns, rate, "Events per unit area", labels)
    normalized = _map(axes[1], columns, density, "$I_x(x, y)$", labels)
    third, projected = _draw_projection(axes[2], curve, ruler)
    fourth, efficiency = _draw_efficiency(axes[3], curve, ruler)
    relative, frames = isinstance(curve, RelativeCurve), [third]
    last = "Divided by the plateau" if relative else "Corrected for the spectrum"
    titles = ["Triggered events", "Columns normalised", "Projected", last]
    if tested and isinstance(curve, AbsoluteCurve):
        axes += [figure.add_subplot(grid[i, 2]) for i in (0, 1)]
        titles += ["Closure: estimated (lines), counted", "Sources of error"]
        frames += [_draw_closure(axes[4], curve, ruler.label), _draw_sources(axes[5], curve, ruler)]
    for number, (title, ax) in enumerate(zip(titles, axes, strict=True), 1):
        pad = TITLE_PAD * plt.rcParams["font.size"]
        ax.set_title(f"{number}. {title}", loc="left", fontsize="medium", pad=pad)
        fit_label(ax.xaxis)
        fit_label(ax.yaxis)
    for frame in [*frames, fourth]:  # the last becomes the current axes
        frame.finish()
    return StepArtists(figure, events, normalized, projected, efficiency)
