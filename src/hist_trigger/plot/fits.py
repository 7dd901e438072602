"""Fitted curves with their points, bands and pulls. Several fits can share the panels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import PolyCollection
from matplotlib.container import BarContainer, Container
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from .._typing import Array, Axis, Function, Span
from ..binning import offline_label
from ..curves.curve import Curve
from ..curves.rise import Rise
from ..numerics import centres
from ..significance import EVIDENCE
from .efficiency import Mark, Threshold, draw_marks, draw_thresholds
from .frame import MARGIN, Frame, Where, main_axes
from .series import (
    FIT_BAND,
    MARKERS,
    TOTAL_BAND,
    WIDTHS_ABOVE,
    WIDTHS_BELOW,
    Artists,
    Points,
    Style,
    curve_width,
    draw_points,
    handle_of,
    has_markers,
    next_colour,
    pop_label,
    read_style,
    show_efficiency,
    style_of,
)
from .ticks import BinnedAxis

ON_PLATEAU = 0.99  # a curve has reached its plateau when it has this fraction of its later height
# If the fitted range ends where the plateau starts, the plot goes on to this many widths of the
# rise above the midpoint.
LEAST_PLATEAU = 9
# The pull panel's range over the largest pull; keeps its ticks off the main panel.
PULL_MARGIN = 1.2
SYMBOLS = {"mu": r"$\mu$", "sigma": r"$\sigma$", "lam": r"$\lambda$", "alpha": r"$\alpha$"}


class FitArtists(NamedTuple):
    """What ``Fit.plot`` draws."""

    points: Artists
    curve: Line2D
    band: PolyCollection
    pulls: BarContainer  # empty without the pull panel


@dataclass(frozen=True)
class FitLines:
    """All that is drawn of one fit: its points, pulls, curve, bands, legend and guide lines."""

    points: Points
    pulls: Array | None  # None leaves out their panel
    span: Span  # the range to show
    y: Array  # the offline values at which the curve and its bands are given
    values: Array
    band: Array
    total_band: Array | None
    summary: list[str]  # a headline, and the parameters
    thresholds: list[Threshold]
    marks: list[Mark]


@dataclass(frozen=True)
class _DrawnFit:
    """A fit that has been drawn, with what is needed to restyle it when another joins it."""

    artists: FitArtists
    black: list[Artist]  # the parts that are black only while the fit is alone
    entry: str
    edges: Array


def fitted_points(curve: Curve, axis: Axis) -> Points:
    """The points of a curve as a fit takes them, which is without infinite bins."""
    return Points.of(curve, BinnedAxis.of(axis, offline_label(axis), infinite=False))


def window(points: Points, pulls: Array, fitted: Array, rise: Rise, model: Function) -> Span:
    """The x range in which to show a fit: around the rise, and with every bin whose pull is large.

    ``fitted`` holds the edges of the fitted bins, and ``model`` is the fitted curve.
    """
    first, last = points.span()
    if np.isnan(pulls).all():  # the fit has failed
        return first, last
    low = max(first, fitted[0], rise.middle - WIDTHS_BELOW * rise.width)
    high = min(last, fitted[-1], rise.middle + WIDTHS_ABOVE * rise.width)
    further = min(last, rise.middle + LEAST_PLATEAU * rise.width)
    if further > high and model(high) > ON_PLATEAU * model(further):
        high = further

    disagreeing = np.abs(pulls) > EVIDENCE
    if disagreeing.any():
        start, stop = points.span_of(disagreeing)
        x = centres(points.binned_axis.edges)[disagreeing]
        # Logarithmic bins are wide enough by themselves, and a margin could pass zero.
        margin = 0 if points.binned_axis.log else MARGIN * (stop - min(low, start))
        low = min(low, start, x[0] - margin)
        high = max(high, stop, x[-1] + margin)
    if low < high:
        return low, high
    return first, last


def parameter_line(name: str, value: str) -> str:
    """A parameter's line in the legend."""
    return f"{SYMBOLS.get(name, name)} = {value}"


def draw_model(points: Points, span: Span, y: Array, values: Array) -> tuple[Artists, list[Line2D]]:
    """Draw points and a model's ``values`` at ``y`` on the current axes, and show ``span``."""
    frame = Frame.on(main_axes(None))
    artists, _ = draw_points(frame.main, points, {"color": "black"}, span)
    show_efficiency(frame, points, span)
    lines = frame.main.plot(y, values, linewidth=curve_width())
    return artists, lines


def _single_artists(artists: Artists) -> list[Artist]:
    """The separate lines and markers in what ``mplhep.histplot`` returned."""
    found = []
    for part in artists[0]:
        if isinstance(part, Container):
            found += part.get_children()
        elif part is not None:
            found.append(part)
    return found


def _share_panels(frame: Frame) -> None:
    """Restyle overlaid fits: one colour and one legend entry each, and pulls side by side."""
    for place, fit in enumerate(frame.fits):
        line = fit.artists.curve
        markers = handle_of(fit.artists.points)
        for part in fit.black:
            part.set_color(line.get_color())
        frame.enter(line, "")
        frame.enter(markers, fit.entry, symbol=(line, markers))

        widths = np.diff(fit.edges) / len(frame.fits)
        lefts = fit.edges[:-1] + place * widths
        for bar, left, width in zip(fit.artists.pulls, lefts, widths, strict=False):
            bar.set(x=left, width=width, alpha=1)


def _draw_pulls(frame: Frame, fit: FitLines, colour: ColorType) -> BarContainer:
    """Draw a fit's pulls as bars in the lower panel, which reaches at least 3 sigma."""
    if fit.pulls is None:
        return BarContainer([])
    lower = frame.lower_panel("Pull", 0)
    largest = np.abs(np.nan_to_num(fit.pulls, posinf=0, neginf=0)).max()
    reach = PULL_MARGIN * max(largest, EVIDENCE)
    if frame.fits:
        _, earlier_reach = lower.get_ylim()
        reach = max(reach, earlier_reach)
    edges = fit.points.binned_axis.edges
    bars = lower.bar(
        edges[:-1], fit.pulls, np.diff(edges), align="edge", color=colour, alpha=0.7, linewidth=0
    )
    lower.set_ylim(-reach, reach)
    return bars


def draw_fit(where: Where, fit: FitLines, style: Style) -> FitArtists:
    """Draw points, the fitted curve with its bands, and the pulls below."""
    style = style_of(read_style(style), 0)
    label = pop_label(style)
    frame = Frame.on(main_axes(where, new=True))
    main = frame.main
    colour = style["color"] if "color" in style else next_colour(main)

    (line,) = main.plot(fit.y, fit.values, color=colour, linewidth=curve_width(), zorder=1.8)
    low, high = fit.band
    band = main.fill_between(fit.y, low, high, color=colour, **FIT_BAND)
    pulls = _draw_pulls(frame, fit, colour)

    is_black = frame.fresh and "color" not in style
    look: Style = {"color": "black" if is_black else colour}
    if has_markers(style):
        look["marker"] = MARKERS[frame.series % len(MARKERS)]
    points, width_bars = draw_points(main, fit.points, look | style, fit.span)
    frame.series += 1
    frame.enter(handle_of(points), "Data" if label is None else label)
    frame.enter(line, "\n".join(fit.summary))
    if fit.total_band is not None:
        low, high = fit.total_band
        frame.bands.append(main.fill_between(fit.y, low, high, color=colour, **TOTAL_BAND))

    artists = FitArtists(points, line, band, pulls)
    black_parts = _single_artists(points) + width_bars if is_black else []
    entry = fit.summary[0] if label is None else label
    frame.fits.append(_DrawnFit(artists, black_parts, entry, fit.points.binned_axis.edges))
    if len(frame.fits) > 1:
        _share_panels(frame)

    show_efficiency(frame, fit.points, fit.span)
    draw_thresholds(frame, fit.thresholds)
    draw_marks(frame, fit.marks, colour, named=True)
    frame.finish()
    return artists
