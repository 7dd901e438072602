"""The steps of the method in one figure, with the closure test and the sources of uncertainty."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import matplotlib.pyplot as plt
import mplhep
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.typing import ColorType

from .._typing import Array, Span
from ..binning import Counts
from ..curves.curve import Curve
from ..estimators.auto_steps import AutoSteps
from ..estimators.closure import MIDPOINT, ClosureTest, closure_miss
from ..estimators.columns import Columns, Projection
from ..estimators.outcome import MeasuredEdge, Outcome
from ..numerics import bin_widths, centres
from .frame import Frame, fit_label
from .labels import text
from .series import (
    TOTAL_BAND,
    Artists,
    Points,
    bounds_around,
    curve_width,
    draw_points,
    draw_series,
    next_colour,
    show_efficiency,
)
from .ticks import BinnedAxis

COLUMN = 0.84  # the width of each column of panels, over that of the style's own figure
TWO_ROWS = 1.6  # the height of the two rows of panels, over that of the style's own figure
# In font sizes: the gap between a panel and its title, which leaves room for an experiment's label.
TITLE_PAD = 1.7
# A map hides cells below this fraction of its fullest, which would use up the colours.
FAINTEST = 1e-5
# The closure and uncertainty panels show where the efficiency is this far from 0 and 1.
ON_RISE = 0.005
RISE_MARGIN = 0.1  # the closure and uncertainty panels add this fraction of the rise on either side
# The edge panel's height over the spectrum's top; leaves room for the untriggered line.
HEADROOM = 1.6
SHOWN_LEVELS = (0.2, 0.5, 0.9)  # the online distribution is drawn where the curve has these shares
LARGEST_PULL = 4  # the colour scale of the pulls ends here, where hardly any lie by chance
SOURCES = 4  # the number of systematic sources that are drawn; more cannot be told apart


class StepArtists(NamedTuple):
    """What ``Efficiency.plot_steps`` draws.

    ``spectrum="auto"`` neither normalises nor projects. ``normalized`` is then the map of its fit's
    pulls, and ``projection`` the events in a few offline bins. With a template both are empty.
    """

    figure: Figure
    events: tuple[Artist, ...]
    normalized: tuple[Artist, ...]
    projection: Artists
    efficiency: Artists


def _draw_map(ax: Axes, columns: Columns, values: Array, name: str) -> tuple[Artist, ...]:
    """Draw ``values`` over the online and offline bins, with a logarithmic colour bar."""
    shown = np.where(values > 0, values, np.nan)
    highest = np.nanmax(shown)
    lowest = max(np.nanmin(shown), FAINTEST * highest)
    artists = mplhep.hist2dplot(
        np.where(shown >= lowest, shown, np.nan),
        columns.edges,
        columns.counts.y_edges,
        ax=ax,
        norm=LogNorm(lowest, highest),
        cbar=False,
        flow="none",
    )
    artists.pcolormesh.set_rasterized(True)
    ax.figure.colorbar(artists.pcolormesh, ax=ax, label=name)
    return cast(tuple[Artist, ...], artists)


def _say(ax: Axes, words: str) -> None:
    """Write into the middle of a panel that has nothing to show."""
    ax.text(0.5, 0.5, words, ha="center", transform=ax.transAxes)


def _end_of_view(curve: Curve) -> float:
    """The offline value up to which the projection and the efficiency are shown.

    A curve that is corrected for the spectrum gets as much of its plateau as of its rise. Further
    up the projection falls off, where the online axis ends, which has no bearing on that curve.
    """
    if curve.for_flat_spectrum or not (np.isfinite(curve.plateau.low) and curve.valid.any()):
        return np.inf
    foot = curve.edges[curve.valid.argmax()]
    return float(2 * curve.plateau.low - foot)


def _draw_projection(
    frame: Frame, curve: Curve, projection: Projection, efficiency: Points
) -> Artists:
    """Draw the projection of the normalised columns, with the plateau that it is divided by."""
    ax = frame.main
    binned_axis = efficiency.binned_axis
    bounds = projection.columns.counts.y_edges.searchsorted(curve.edges)
    values, variances = projection.heights(bounds)
    points = Points.symmetric(binned_axis, values, np.sqrt(variances))
    artists, _ = draw_points(ax, points, {"color": "black"})
    if curve.for_flat_spectrum:
        plateau = curve.plateau
        strip = ax.axvspan(plateau.low, plateau.high, color="C1", alpha=0.15, linewidth=0)
        frame.enter(strip, "Plateau range")
        line = ax.axhline(plateau.height, color="C1", linestyle="--", linewidth=curve_width())
        frame.enter(line, f"Height {plateau.height:.4g}")
    frame.label_axes(binned_axis, "$I_x(y)$")
    span = replace(points, end=efficiency.end).span()
    frame.show_x(span)
    frame.show_y(np.append(0, values[points.within(span)]))
    return artists


def _draw_edge(frame: Frame, edge: MeasuredEdge, counts: Counts, label: str) -> None:
    """Draw the online spectrum with the fit of the trigger's soft edge, and without the trigger."""
    ax = frame.main
    binned_axis = BinnedAxis(edge.edges, label, slice(None))
    widths = bin_widths(edge.edges)
    bounds = counts.x_edges.searchsorted(edge.edges)
    sumw = np.diff(counts.row_sumw.cumsum()[bounds])
    errors = np.sqrt(np.diff(counts.row_sumw2.cumsum()[bounds]))
    draw_series(
        frame, Points.symmetric(binned_axis, sumw / widths, errors / widths), {"color": "black"}
    )
    uncut = edge.uncut / widths
    width = curve_width()
    fit = ax.stairs(edge.kept * uncut, edge.edges, baseline=None, color="C1", linewidth=width)
    frame.enter(fit, "Fit")
    (line,) = ax.plot(centres(edge.edges), uncut, color="C1", linestyle="--", linewidth=width)
    frame.enter(line, "Without the trigger")
    frame.title = f"Midpoint {edge.midpoint}\nWidth {edge.width}"
    frame.label_axes(binned_axis, "Events per unit")
    frame.show_x((edge.edges[0] - widths[0], edge.edges[-1]))
    frame.show_y(np.array([0, HEADROOM * np.max(sumw / widths)]), margin=0)


def _draw_distributions(frame: Frame, steps: AutoSteps, curve: Curve, online: str) -> Artists:
    """Draw the online values in a few offline bins across the rise, and the fit below the cut."""
    ax = frame.main
    binned_axis = BinnedAxis(steps.x_edges, online, slice(None))
    x = centres(steps.fitted_edges)
    is_hidden = x < steps.x_edges[0]
    shares = np.nan_to_num(steps.truncated / curve.level)
    artists: Artists = []
    highest = 0.0
    end = steps.x_edges[1]
    for number in sorted({int(np.abs(shares - level).argmin()) for level in SHOWN_LEVELS}):
        colour = next_colour(ax)
        events = steps.fitted[:, number].sum()
        density = steps.fitted[:, number] / bin_widths(steps.fitted_edges) / events
        seen = np.array([steps.observed[:, number], steps.errors[:, number]])
        points = Points.symmetric(binned_axis, *seen / bin_widths(steps.x_edges) / events)
        artists += draw_points(ax, points, {"color": colour})[0]
        (line,) = ax.plot(x, np.where(is_hidden, np.nan, density), color=colour, lw=curve_width())
        ax.plot(x[: is_hidden.sum() + 1], density[: is_hidden.sum() + 1], "--", color=colour)
        frame.enter(line, f"{centres(steps.y_edges)[number]:.4g}")
        highest = max(highest, density.max())
        end = max(end, x[density > ON_RISE * density.max()][-1])
    ax.axvline(steps.x_edges[0], color="gray", linestyle=":")
    frame.title = "Offline value"
    frame.label_axes(binned_axis, "Probability density")
    frame.show_x((steps.fitted_edges[0], end))
    frame.show_y(np.array([0, HEADROOM * highest]), margin=0)
    return artists


def _draw_pulls(ax: Axes, steps: AutoSteps) -> tuple[Artist, ...]:
    """Draw the pull of each cell from the truncated fit."""
    norm = Normalize(-LARGEST_PULL, LARGEST_PULL)
    mesh = ax.pcolormesh(steps.x_edges, steps.y_edges, steps.pulls.T, cmap="RdBu_r", norm=norm)
    mesh.set_rasterized(True)
    ax.figure.colorbar(mesh, ax=ax, label="Pull", extend="both")
    columns, bins = np.isfinite(steps.pulls).nonzero()
    ax.set_xlim(steps.x_edges[0], steps.x_edges[columns.max() + 1])
    ax.set_ylim(steps.y_edges[bins.min()], steps.y_edges[bins.max() + 1])
    return (mesh,)


def _draw_estimators(frame: Frame, steps: AutoSteps) -> None:
    """Draw the efficiency from each estimator, with its weight in the average."""
    for name, values, weight, style in (
        ("Truncated fit", steps.truncated, 1 - steps.weight, "C0-"),
        ("Continuation", steps.continued, steps.weight, "C1--"),
    ):
        if values is not None:
            (line,) = frame.main.plot(centres(steps.y_edges), values, style, lw=curve_width())
            frame.enter(line, f"{name}, weight {weight:.0%}")


def _rise_span(y: Array, curves: list[Array]) -> Span:
    """The offline range in which any of some efficiency curves, given at ``y``, is rising."""
    on_rise = [(values > ON_RISE) & (values < 1 - ON_RISE) for values in curves]
    rising = y[np.any(on_rise, axis=0)]
    if len(rising) < 2:
        rising = y
    margin = RISE_MARGIN * (rising[-1] - rising[0])
    return rising[0] - margin, rising[-1] + margin


def _draw_closure(frame: Frame, tests: tuple[ClosureTest, ...], edges: Array, label: str) -> None:
    """Draw the closure tests: for each raised cut, the estimated and the counted efficiency."""
    ax = frame.main
    binned_axis = BinnedAxis(edges, label, slice(None))
    y = centres(binned_axis.edges)
    frame.label_axes(binned_axis, "Efficiency")
    frame.show_y(np.array([0.0, 1.0]))
    if not tests:
        _say(ax, "The cut could not be raised")
        return
    for test in tests:
        colour = next_colour(ax)
        (line,) = ax.plot(y, test.estimated, color=colour, linewidth=curve_width())
        frame.enter(line, f"Cut at {test.threshold:.4g}")
        low, high = bounds_around(test.estimated, test.errors)
        ax.fill_between(y, low, high, color=colour, **TOTAL_BAND)
        counted = Points.symmetric(binned_axis, test.counted, test.counted_errors)
        draw_points(ax, counted, {"color": colour})
    frame.show_x(_rise_span(y, [test.estimated for test in tests]))
    frame.title = f"Miss: {MIDPOINT * closure_miss(tests).whole:.3f}"


def _draw_sources(frame: Frame, curve: Curve, binned_axis: BinnedAxis) -> None:
    """Draw the total and the statistical uncertainty, and the largest systematic sources."""
    ax = frame.main
    y = curve.centres

    def draw_line(name: str, errors: Array, colour: ColorType, linestyle: str = "-") -> None:
        (line,) = ax.plot(y, errors, color=colour, linestyle=linestyle, linewidth=curve_width())
        frame.enter(line, name)

    statistical = np.sqrt(curve.variances)
    total = np.hypot(statistical, curve.systematic_errors())
    draw_line("total", total, "black")
    draw_line("statistical", statistical, "black", "--")
    sizes = {name: np.abs(shift) for name, shift in curve.shifts.items()}
    largest_first = sorted(sizes, key=lambda name: -np.nan_to_num(sizes[name]).max())
    for name in largest_first[:SOURCES]:
        draw_line(name, sizes[name], next_colour(ax))

    frame.label_axes(binned_axis, "Uncertainty")
    ax.ticklabel_format(axis="y", style="plain")
    low, high = _rise_span(y, [curve.values / curve.level])
    frame.show_x((low, high))
    frame.show_y(np.append(0, total[(y >= low) & (y <= high)]), margin=0)


def _number_panels(titles: dict[Axes, str]) -> None:
    """Give the panels their numbered titles, and fit their axis labels."""
    pad = TITLE_PAD * plt.rcParams["font.size"]
    for number, (ax, title) in enumerate(titles.items(), start=1):
        ax.set_title(f"{number}. {title}", loc="left", fontsize="medium", pad=pad)
        fit_label(ax.xaxis)
        fit_label(ax.yaxis)


def _panels(names: list[str]) -> tuple[Figure, dict[str, Axes]]:
    """A figure with the named panels in two rows. One in the second row takes any spare place."""
    places = list(names)
    if len(places) % 2:
        wide = max(places.index("efficiency"), len(places) // 2 + 1)
        places.insert(wide, places[wide])
    columns = len(places) // 2
    width, height = plt.rcParams["figure.figsize"]
    size = (COLUMN * columns * width, TWO_ROWS * height)
    rows: Any = [places[:columns], places[columns:]]
    return plt.subplot_mosaic(rows, figsize=size, layout="tight")


def _titles(
    curve: Curve, outcome: Outcome, is_projected: bool, auto: AutoSteps | None
) -> dict[str, str]:
    """The title of each panel that this result has, by the panel's name and in their order."""
    titles = {"events": "Triggered events"}
    if outcome.edge:
        titles["edge"] = "The trigger's edge"
    if is_projected:
        titles["normalized"] = "Columns normalised"
        titles["projection"] = "Projected"
    if auto:
        titles["projection"] = "Fitted, and continued below the cut"
        titles["normalized"] = "Pulls of that fit"
    titles["efficiency"] = "Corrected for the spectrum" if is_projected else "Share above the cut"
    if curve.for_flat_spectrum:
        titles["efficiency"] = "Divided by the plateau"
    elif curve.has_systematics and (is_projected or auto or outcome.closure):
        titles["closure"] = "Closure: estimated (lines), counted"
    if curve.has_systematics:
        titles["sources"] = "Sources of uncertainty"
    return titles


def draw_steps(
    curve: Curve,
    outcome: Outcome,
    online: str,
    binned_axis: BinnedAxis,
    is_projected: bool,
    auto: AutoSteps | None,
) -> StepArtists:
    """Draw the events, the steps that lead from them to the efficiency, and its uncertainties."""
    assert outcome.projection is not None
    titles = _titles(curve, outcome, is_projected, auto)
    figure, panels = _panels(list(titles))
    maps = ("events", "normalized")
    frames = {name: Frame.on(ax) for name, ax in panels.items() if name not in maps}

    columns = outcome.projection.columns
    density = columns.shares(slice(1, -1)) / np.diff(columns.counts.y_edges)
    rate = density * (columns.totals / columns.widths)[:, None]
    events = _draw_map(panels["events"], columns, rate, "Events per unit area")
    points = replace(Points.of(curve, binned_axis), end=_end_of_view(curve))
    normalized: tuple[Artist, ...] = ()
    projection: Artists = []
    if is_projected:
        normalized = _draw_map(panels["normalized"], columns, density, "$I_x(x, y)$")
        projection = _draw_projection(frames["projection"], curve, outcome.projection, points)
    if auto:
        normalized = _draw_pulls(panels["normalized"], auto)
        projection = _draw_distributions(frames["projection"], auto, curve, online)
        _draw_estimators(frames["efficiency"], auto)
        low, high = _rise_span(curve.centres, [curve.values / curve.level])
        points = replace(points, end=min(points.end, high + (high - low) / 2))
    for name in set(maps) & set(panels):
        panels[name].set(xlabel=text(online), ylabel=text(binned_axis.label))
    if outcome.edge:
        _draw_edge(frames["edge"], outcome.edge, columns.counts, online)
    label = "Average" if auto else None
    efficiency = draw_series(frames["efficiency"], points, {"color": "black"}, label)
    show_efficiency(frames["efficiency"], points)
    if not curve.valid.any():
        _say(panels["efficiency"], "No valid bin")
    if "closure" in frames:
        _draw_closure(frames["closure"], outcome.closure, columns.counts.y_edges, binned_axis.label)
    if "sources" in frames:
        _draw_sources(frames["sources"], curve, binned_axis)

    _number_panels({panels[name]: title for name, title in titles.items()})
    frames["efficiency"] = frames.pop("efficiency")  # the last becomes the current axes
    for frame in frames.values():
        frame.finish()
    return StepArtists(figure, events, normalized, projection, efficiency)
