"""Fitted curves with their points, bands and pulls. Several fits can share the panels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import PolyCollection
from matplotlib.container import BarContainer, Container
from matplotlib.lines import Line2D

from .._typing import Array, Axis, Function, Span
from ..curves.curve import Curve
from ..curves.rise import Rise
from ..numerics import centres
from ..slices.base import offline_label
from . import marks
from .curves import Artists, Points, draw_points, handle_of, show_efficiency
from .frame import Frame
from .panels import Where, main_axes
from .rulers import Ruler
from .style import (
    FIT_BAND,
    MARKERS,
    TOTAL_BAND,
    Style,
    curve_width,
    next_colour,
    pop_label,
    read_style,
    style_of,
)

# In widths of the rise, below and above its middle: more plateau would shrink the rise to a step.
WINDOW = (15, 30)
# A fit that ends as soon as it has this share of its plateau is shown up to so many widths.
ON_PLATEAU, LEAST_PLATEAU = 0.99, 9
DISAGREES = 2.5  # a bin with a larger pull is in view however far out it lies
CLEAR = 0.02  # and this share of the range away from the frame
SYMBOLS = {"mu": r"$\mu$", "sigma": r"$\sigma$", "lam": r"$\lambda$", "alpha": r"$\alpha$"}
LEAST_PULLS = 3  # the pull panel reaches at least so far
PULL_MARGIN = 1.2  # keeps the labels of its ticks clear of the main panel's


class FitArtists(NamedTuple):
    """What ``Fit.plot`` draws."""

    points: Artists
    curve: Line2D
    band: PolyCollection
    pulls: BarContainer


@dataclass(frozen=True)
class FitLines:
    """What there is to draw of a fit."""

    points: Points
    pulls: Array
    span: Span  # the range to show
    y: Array
    values: Array
    band: Array
    total_band: Array | None
    summary: list[str]  # a headline, and the parameters
    thresholds: list[marks.Threshold]
    marks: list[marks.Mark]


@dataclass(frozen=True)
class _Drawn:
    """A fit on a frame, with what is needed to restyle it when another joins it."""

    artists: FitArtists
    black: list[Artist]  # the parts that are black only while the fit is alone
    entry: str
    edges: Array


def fitted_points(curve: Curve, axis: Axis) -> Points:
    """The bins that a fit can use, which are the finite ones."""
    return Points.of(curve, Ruler.of(axis, offline_label(axis), infinite=False))


def window(points: Points, pulls: Array, fitted: Array, rise: Rise, model: Function) -> Span:
    """The fitted range around the rise, with every bin that disagrees with the curve."""
    first, last = points.span()
    if np.isnan(pulls).all():  # the fit has failed
        return first, last
    low = max(first, fitted[0], rise.middle - WINDOW[0] * rise.width)
    high = min(last, fitted[-1], rise.middle + WINDOW[1] * rise.width)
    further = min(last, rise.middle + LEAST_PLATEAU * rise.width)
    if further > high and model(high) > ON_PLATEAU * model(further):
        high = further
    if (bad := np.abs(pulls) > DISAGREES).any():
        start, stop = points.span(bad)
        x, margin = centres(points.ruler.edges)[bad], CLEAR * (stop - min(low, start))
        if points.ruler.log:  # where the bins are wide enough, and a margin could pass zero
            margin = 0
        low, high = min(low, start, x[0] - margin), max(high, stop, x[-1] + margin)
    return (low, high) if low < high else (first, last)


def grid(span: Span | Array, rise: Rise) -> Array:
    """Offline values across ``span`` that resolve the rise."""
    near = np.append(np.linspace(-6, 10, 160), np.linspace(-WINDOW[0], WINDOW[1], 90))
    close = np.clip(rise.middle + rise.width * near, span[0], span[-1])
    return np.union1d(np.linspace(span[0], span[-1], 200), close)


def parameter_line(name: str, value: str) -> str:
    """A parameter's line in the legend."""
    return f"{SYMBOLS.get(name, name)} = {value}"


def draw_model(points: Points, y: Array, values: Array) -> tuple[Artists, list[Line2D]]:
    """Draw points and a model on the current axes."""
    frame = Frame.on(main_axes(None))
    artists, _ = draw_points(frame.main, points, {"color": "black"})
    show_efficiency(frame, points)
    return artists, frame.main.plot(y, values, linewidth=curve_width())


def _parts(artists: Artists) -> list[Artist]:
    groups = (part for part in artists[0] if part is not None)
    return [a for p in groups for a in (p.get_children() if isinstance(p, Container) else [p])]


def _share_panels(frame: Frame) -> None:
    """Give each fit one colour and one entry, and stand the pulls side by side."""
    for place, fit in enumerate(frame.fits):
        points, line, _, pulls = fit.artists
        for part in fit.black:
            part.set_color(line.get_color())
        frame.enter(line, "")
        frame.enter(handle_of(points), fit.entry, (line, handle_of(points)))
        widths = np.diff(fit.edges) / len(frame.fits)
        for bar, left, width in zip(pulls, fit.edges[:-1] + place * widths, widths, strict=True):
            bar.set(x=left, width=width, alpha=1)


def _draw_pulls(frame: Frame, fit: FitLines, line: Line2D) -> BarContainer:
    lower, edges = frame.lower_panel("Pull", 0), fit.points.ruler.edges
    look: Style = {"color": line.get_color(), "alpha": 0.7, "linewidth": 0, "align": "edge"}
    reach = PULL_MARGIN * np.abs(np.nan_to_num(fit.pulls, posinf=0, neginf=0)).max()
    reach = max(reach, PULL_MARGIN * LEAST_PULLS, lower.get_ylim()[1] * bool(frame.fits))
    bars = lower.bar(edges[:-1], fit.pulls, np.diff(edges), **look)
    lower.set_ylim(-reach, reach)
    return bars


def draw_fit(where: Where, fit: FitLines, style: Style) -> FitArtists:
    """Draw points, the fitted curve with its bands, and the pulls below."""
    style = style_of(read_style(style), 0)
    label = pop_label(style)
    frame = Frame.on(main_axes(where, new=True))
    main, colour = frame.main, style["color"] if "color" in style else next_colour(frame.main)
    (line,) = main.plot(fit.y, fit.values, color=colour, linewidth=curve_width(), zorder=1.8)
    band = main.fill_between(fit.y, *fit.band, color=colour, **FIT_BAND)
    pulls = _draw_pulls(frame, fit, line)
    black = frame.fresh and "color" not in style
    look: Style = {"color": "black" if black else colour}
    if style.get("histtype", "errorbar") == "errorbar":
        look["marker"] = MARKERS[frame.series % len(MARKERS)]
    points, widths = draw_points(main, fit.points, look | style, fit.span)
    artists, parts = FitArtists(points, line, band, pulls), [*_parts(points), *widths]
    entry = fit.summary[0] if label is None else str(label)
    frame.fits.append(_Drawn(artists, parts * black, entry, fit.points.ruler.edges))
    frame.series += 1
    frame.enter(handle_of(points), "Data" if label is None else label)
    frame.enter(line, "\n".join(fit.summary))
    if fit.total_band is not None:
        frame.bands.append(main.fill_between(fit.y, *fit.total_band, color=colour, **TOTAL_BAND))
    if len(frame.fits) > 1:
        _share_panels(frame)
    show_efficiency(frame, fit.points, fit.span)
    marks.draw_thresholds(frame, fit.thresholds)
    marks.draw_marks(frame, fit.marks, colour, named=True)
    frame.finish()
    return artists
