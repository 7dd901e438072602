"""Efficiency points, fitted curves and their panels, in the user's current style."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import matplotlib.pyplot as plt
import mplhep
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.container import BarContainer
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from .._typing import Array, Mask, Span
from ..curves.curve import Curve
from ..curves.rise import Rise
from ..curves.smooth_values import SmoothValues
from ..numerics import ONE_SIGMA, centres

Artists: TypeAlias = list[tuple[Artist, ...]]  # as mplhep.histplot returns them
Panels: TypeAlias = Axes | Sequence[Axes] | None
TOTAL_BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0, "zorder": 0.5}


class FitLines(NamedTuple):
    """What there is to draw of a fit."""

    y: Array
    values: Array
    band: Array
    total_band: Array | None
    pulls: Array
    summary: str


class FitArtists(NamedTuple):
    """What ``Fit.plot`` draws."""

    points: Artists
    curve: Line2D
    band: PolyCollection
    pulls: BarContainer


class ComparisonArtists(NamedTuple):
    """What ``Comparison.plot`` draws."""

    first: Artists
    second: Artists
    ratio: Artists


def text(label: object) -> str:
    """A user's label for matplotlib: formulae are kept if they can be set, else shown as typed."""
    label = re.sub(r"\b(Sum|Max|Min|Length|Alt)\$\(", r"\1\\$(", str(label))  # ROOT's functions
    if "$" in label and not plt.rcParams["text.usetex"]:
        try:
            for line in label.splitlines():
                MathTextParser("path").parse(line)
        except ValueError:
            return label.replace(r"\$", "$").replace("$", r"\$")
    return label


def legend(ax: Axes, handles: list[Artist], labels: list[str], title: str = "") -> None:
    """Add entries to the legend, even those that start with an underscore."""
    known = zip(*ax.get_legend_handles_labels(), strict=True)
    entries = [(h, name) for h, name in known if h not in handles]
    entries += zip(handles, labels, strict=True)
    box = ax.legend(
        [handle for handle, _ in entries],
        ["-"] * len(entries),
        title=text(title) or None,
        loc="lower right",
        fontsize="small",
    )
    for entry, (_, name) in zip(box.get_texts(), entries, strict=True):
        entry.set_text(text(name))


def errorbars(ax: Axes, edges: Array, values: Array, errors: Array, /, **style: Any) -> Artists:
    """Draw values at the bin centres. mplhep guesses errors and flow unless it is told."""
    defaults: dict[str, Any] = {"histtype": "errorbar", "flow": "none"}
    defaults["yerr"] = np.broadcast_to(np.maximum(np.nan_to_num(errors), 0), (2, len(values)))
    if style.get("histtype", "errorbar") == "errorbar" and "ms" not in style:
        defaults["markersize"] = plt.rcParams["lines.markersize"] * (1.3 if len(values) < 80 else 1)
    if style.get("yerr") is True:
        del style["yerr"]
    if "label" in style:
        style["label"] = text(style["label"])
    return list(mplhep.histplot(values, edges, ax=ax, **(defaults | style)))


def _colour(artists: Artists) -> ColorType:
    """That of what mplhep has drawn."""
    first = next(artist for artist in artists[0] if artist is not None)
    line: Any = first[0] if isinstance(first, tuple) else first
    return to_rgb(line.get_color() if isinstance(line, Line2D) else line.get_edgecolor())


def draw_points(
    ax: Axes | None, curve: Curve, label: str, band: bool = True, /, **style: Any
) -> Artists:
    """Draw the valid bins with their intervals, over a ``band`` for any total uncertainty."""
    ax = ax or plt.gca()
    fresh = not ax.has_data()
    low, high = curve.interval(ONE_SIGMA)
    errors = np.array([curve.values - low, high - curve.values])
    artists = errorbars(ax, curve.value_edges, curve.values, errors, **style)
    if band and curve.has_systematics:
        low, high = curve.total_interval(ONE_SIGMA)
        ends = np.repeat(curve.value_edges, 2)[1:-1], np.repeat(low, 2), np.repeat(high, 2)
        ax.fill_between(*ends, color=_colour(artists), **TOTAL_BAND)
    ax.set(xlabel=ax.get_xlabel() or text(label), ylabel=ax.get_ylabel() or "Efficiency")
    if curve.valid.any():
        bins = np.flatnonzero(curve.valid)
        span = curve.value_edges[[bins[0], bins[-1] + 1]]
        top = 1.1 * max(min(high[bins].max(), 1.25 * curve.values[bins].max()), 1e-3)
        ax.set_xlim(tuple(span) if fresh else _union(ax.get_xlim(), span))
        if ax.get_yscale() == "linear":
            ax.set_ylim((-0.03 * top, top) if fresh else _union(ax.get_ylim(), (-0.03 * top, top)))
    return artists


def _union(a: Span, b: Span | Array) -> tuple[float, float]:
    return min(a[0], b[0]), max(a[1], b[1])


def window(edges: Array, valid: Mask, fitted: Array, rise: Rise) -> Array:
    """The fitted range, without a plateau so long that it would shrink the rise to a step."""
    bins = np.flatnonzero(valid)
    low = max(edges[bins[0]], fitted[0], rise.middle - 15 * rise.width)
    return np.array([low, min(edges[bins[-1] + 1], fitted[-1], rise.middle + 30 * rise.width)])


def grid(span: Array, rise: Rise) -> Array:
    """Offline values across ``span`` that resolve the rise."""
    close = rise.middle + rise.width * np.linspace(-6, 10, 160)
    return np.union1d(np.linspace(span[0], span[1], 200), np.clip(close, span[0], span[1]))


def draw_model(curve: Curve, label: str, y: Array, values: Array) -> tuple[Artists, list[Line2D]]:
    """Draw points and a model on the current axes."""
    return draw_points(None, curve, label, color="black"), plt.plot(y, values)


def panels(ax: Panels) -> tuple[Axes, Axes]:
    """A main and a lower panel: new ones, the user's pair, or the user's axes split in two."""
    if ax is None:
        _, ax = plt.subplots(
            2, sharex=True, height_ratios=(3, 1), layout="constrained", gridspec_kw={"hspace": 0}
        )
    if not isinstance(ax, Axes):
        main, lower = ax
        return main, lower
    for other in ax.figure.axes:
        if other.get_gid() == f"below {id(ax)}":
            return ax, other
    spec = ax.get_subplotspec()
    if spec is None:
        lower = ax.inset_axes((0, -0.3, 1, 0.27), sharex=ax)
    else:
        rows = spec.subgridspec(2, 1, height_ratios=(3, 1), hspace=0.06)
        ax.set_subplotspec(rows[0])
        lower = ax.figure.add_subplot(rows[1], sharex=ax)
    lower.set_gid(f"below {id(ax)}")
    return ax, lower


def _finish(main: Axes, lower: Axes, name: str, reference: float) -> None:
    lower.axhline(reference, color="gray", linewidth=0.8)
    lower.set(xlabel=main.get_xlabel(), ylabel=name, xlim=main.get_xlim())
    lower.yaxis.set_major_locator(MaxNLocator(4))
    main.set_xlabel("")
    main.tick_params(labelbottom=False)


def draw_fit(ax: Panels, curve: Curve, label: str, fit: FitLines, /, **style: Any) -> FitArtists:
    """Draw points, the fitted curve with its band, and the pulls below."""
    (main, lower), (y, values, band, total, pulls, summary) = panels(ax), fit
    fresh = not main.has_data()
    name, colour = style.pop("label", "Data"), style.get("color")
    (line,) = main.plot(y, values, color=colour, zorder=3)
    area = main.fill_between(y, *band, color=line.get_color(), alpha=0.3, linewidth=0)
    style.setdefault("color", "black" if fresh else line.get_color())
    points = draw_points(main, curve, label, False, **style)
    if fresh:
        main.set_xlim(y[0], y[-1])
    line.set_label(text(summary))
    bars = lower.bar(
        curve.centres, pulls, np.diff(curve.value_edges), color=line.get_color(), alpha=0.7
    )
    reach = 1.1 * max(3, np.abs(np.nan_to_num(pulls)).max(), 0 if fresh else lower.get_ylim()[1])
    lower.set_ylim(-reach, reach)
    points[0][0].set_label(text(name))
    entries: dict[Artist, str] = {line: summary}
    if total is not None:
        outer = main.fill_between(y, *total, color=line.get_color(), **TOTAL_BAND)
        entries = {**entries, outer: "Total uncertainty"}
    legend(main, [points[0][0], *entries], [name, *entries.values()])
    _finish(main, lower, "Pull", 0)
    return FitArtists(points, line, area, bars)


def draw_comparison(
    ax: Panels,
    pair: tuple[Curve, Curve],
    names: tuple[str, str],
    label: str,
    ratio: tuple[Array, Array],
    summary: str,
    smooth: SmoothValues | None = None,
) -> ComparisonArtists:
    """Draw two curves, and below them their ratio with its bounds, and that of any fits."""
    main, lower = panels(ax)
    first = draw_points(main, pair[0], label)
    second = draw_points(main, pair[1], label, marker="s", markerfacecolor="none", markersize=5)
    both = np.flatnonzero(pair[0].valid & pair[1].valid)
    main.set_xlim(pair[0].value_edges[both[0]], pair[0].value_edges[both[-1] + 1])
    values, errors = ratio[0], np.abs(ratio[1] - ratio[0])
    below = errorbars(lower, pair[0].value_edges, values, errors, color="black")
    if smooth:
        y = grid(pair[0].value_edges[[both[0], both[-1] + 1]], smooth.rise)
        lower.plot(y, smooth["nominal"](y), color="C3")
        lower.fill_between(y, smooth["down"](y), smooth["up"](y), color="C3", alpha=0.3, lw=0)
    errors = errors.max(axis=0)
    # The foot of a turn-on has wild ratios, which would flatten all the others.
    precise = errors < 0.2
    if precise.any():
        reach = 1.2 * np.max((np.abs(values - 1) + errors)[precise])
        lower.set_ylim(max(1 - reach, 0), 1 + reach)
    legend(main, [first[0][0], second[0][0]], list(names), summary)
    _finish(main, lower, "Ratio", 1)
    return ComparisonArtists(first, second, below)


def draw_family(
    ax: Axes | None, named: list[tuple[str, Curve]], title: str, label: str, /, **style: Any
) -> Artists:
    """Draw one curve for each bin of a further axis."""
    ax = ax or plt.gca()
    title = style.pop("label", title)
    artists = [draw_points(ax, curve, label, **style)[0] for _, curve in named]
    legend(ax, [artist[0] for artist in artists], [name for name, _ in named], title)
    return artists


def draw_trend(
    ax: Axes | None,
    axis: Array | list[object],
    estimates: Array,
    labels: tuple[str, str],
    p_value: float,
    /,
    **style: Any,
) -> Artists:
    """Draw estimates over the edges or the labels of an axis, and their mean if it is tested.

    ``estimates`` has a row each for the values, their statistical errors and their total errors.
    """
    ax = ax or plt.gca()
    fresh = not ax.has_data()
    values, errors, totals = estimates
    edges = np.arange(len(values) + 1.0) - 0.5 if isinstance(axis, list) else axis
    artists = errorbars(ax, edges, values, errors, **style)
    if (totals > errors).any():
        bottom = values - totals
        ax.bar(
            centres(edges), 2 * totals, np.diff(edges), bottom, color=_colour(artists), **TOTAL_BAND
        )
    if isinstance(axis, list):
        ticks = range(0, len(axis), -(-len(axis) // 15))
        names = [text(axis[i]) for i in ticks]
        long = sum(map(len, names)) > 45
        ax.set_xticks(ticks, names, rotation=45 * long, ha="right" if long else "center")
        ax.tick_params(axis="x", which="minor", bottom=False, top=False)
    elif np.all(np.diff(edges) == 1):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.ticklabel_format(axis="x", useOffset=False)
    known = errors > 0
    if known.any():
        low, high = np.min((values - totals)[known]), np.max((values + totals)[known])
        span = (low - 0.3 * (high - low), high + 0.1 * (high - low))
        ax.set_ylim(span if fresh else _union(ax.get_ylim(), span))
        if np.isfinite(p_value):
            mean = np.average(values[known], weights=errors[known] ** -2)
            line = ax.axhline(mean, color="gray", linestyle="--", linewidth=1)
            legend(ax, [line], [f"Mean; p(no drift) = {p_value:.2g}"])
    ax.set(xlabel=text(labels[0]), ylabel=text(labels[1]), xlim=(edges.min(), edges.max()))
    return artists


def draw_trends(
    ax: Axes | None,
    axis: Array | list[object],
    series: dict[str, Array],
    labels: tuple[str, str],
    title: str,
    /,
    **style: Any,
) -> Artists:
    """Draw several trends, with their names in a legend."""
    ax = ax or plt.gca()
    artists = [draw_trend(ax, axis, one, labels, np.nan, **style)[0] for one in series.values()]
    legend(ax, [next(part for part in artist if part) for artist in artists], list(series), title)
    return artists
