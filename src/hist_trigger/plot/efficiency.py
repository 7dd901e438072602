"""An efficiency as points, as one curve for each slice, or as a map; and its guide lines.

Guide lines mark the threshold, and where a curve reaches a share of its plateau. The figure of a
fit has the same ones.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib.typing import ColorType

from .. import _arguments, binning
from .._text import Estimate, to_digits_of
from .._typing import Axis
from ..curves.curve import Curve, Shown
from ..estimators.band import profile_columns
from ..estimators.band_shape import ColumnCDFs
from ..estimators.columns import Columns
from ..estimators.outcome import Outcome
from ..evaluate.lookup import SmoothValues
from ..fitting.point import point
from ..numerics import ONE_SIGMA
from ..significance import SIGNIFICANT
from ..slices.grid import CurveGrid
from .frame import Frame, Where, line_width, main_axes
from .labels import split_unit, text
from .maps import MapArtists, draw_map
from .series import (
    MARKERS,
    Artists,
    Points,
    Style,
    colour_of,
    draw_family,
    draw_series,
    draw_smooth,
    marker_size,
    points_by_slice,
    pop_label,
    read_style,
    show_efficiency,
    slice_names,
    style_of,
)

# Guide lines

# The online and offline axes may share their units only if the offline value of events at the
# threshold is within this many resolutions of the threshold.
NEAR_WIDTHS = 10
# The online and offline axes may share their units only if the offline value of events at the
# threshold is within this factor of the threshold.
NEAR_FACTOR = 2
FIRST_COLUMNS = 6  # online bins above the threshold, in which a line gives the offline value there


class Threshold(NamedTuple):
    """A threshold's place on the offline axis, and its value online if that is in other units."""

    place: float
    online: float | None = None


class Mark(NamedTuple):
    """A marked point, such as the 50% point: its fraction of the plateau, place and efficiency."""

    level: float
    estimate: Estimate
    height: float


def _units_differ(online: Axis | None, offline: Axis) -> bool:
    """Whether the labels of the online and the offline axis name different units."""
    units = {split_unit(binning.axis_label(axis, ""))[1] for axis in (online, offline)}
    return len(units - {""}) > 1


def _on_offline_axis(
    columns: Columns, online: float, discrete: bool, units_differ: bool
) -> Threshold:
    """Place an online threshold on the offline axis.

    It stands at its own value if both axes seem to have the same units, and otherwise at the
    typical offline value of the events at the threshold.
    """
    profile = profile_columns(columns, ColumnCDFs(columns)).first(FIRST_COLUMNS)
    if len(profile.indices) < 2:
        return Threshold(online)
    x = columns.centres[profile.indices]
    weights = np.sqrt(columns.entries[profile.indices])
    line = np.polynomial.Polynomial.fit(x, profile.locations, 1, w=weights)
    offline = float(line(online))
    if discrete:  # the bin of the number k is drawn around k
        offline -= 0.5
    within_widths = abs(offline - online) < NEAR_WIDTHS * np.median(profile.widths)
    within_factor = abs(online) / NEAR_FACTOR <= abs(offline) <= abs(online) * NEAR_FACTOR
    if within_widths and within_factor and not units_differ:
        return Threshold(online)
    return Threshold(offline, online)


def read_threshold(
    option: bool | float, outcomes: Iterable[Outcome], online: Axis | None, offline: Axis
) -> list[Threshold]:
    """The threshold lines that the user's ``threshold=`` asks for, placed on the offline axis."""
    if not isinstance(option, bool | np.bool_):
        return [Threshold(_arguments.number(option, "threshold"))]
    if not option:
        return []
    lines = {
        _on_offline_axis(
            outcome.projection.columns,
            float(to_digits_of(*outcome.edge.midpoint)) if outcome.edge else outcome.threshold,
            offline.traits.discrete,
            _units_differ(online, offline),
        )
        for outcome in outcomes
        if outcome.threshold is not None and outcome.projection
    }
    if not lines:
        raise ValueError(
            "threshold=True has nothing to mark, as this efficiency was counted or saved without "
            "its threshold; give the place on the offline axis, such as threshold=100"
        )
    return sorted(lines, key=lambda line: line.place)


def read_levels(points: Sequence[float]) -> list[float]:
    """Check the user's ``points=``, which holds fractions of the plateau such as 0.5."""
    if isinstance(points, str) or not isinstance(points, Iterable):
        raise TypeError(
            f"points must be shares of the plateau, such as (0.5, 0.99), not {points!r}"
        )
    return [_arguments.share(level, "each of points") for level in points]


def find_marks(
    levels: list[float], point: Callable[[float], Estimate], height: Callable[[float], float]
) -> list[Mark]:
    """The points to mark on a curve at ``levels`` of its plateau, as far as it reaches them.

    ``point`` gives the offline value at which a level is reached, and ``height`` the efficiency
    there.
    """
    marks = [Mark(level, point(level), height(level)) for level in levels]
    return [mark for mark in marks if np.isfinite(mark.estimate.value)]


def draw_thresholds(frame: Frame, thresholds: list[Threshold]) -> None:
    """Draw a dashed vertical line at each threshold, with one legend entry for all."""
    names = set()
    for threshold in thresholds:
        if threshold.online is None:
            names.add(f"Threshold {threshold.place:.6g}{frame.unit}")
        else:
            names.add(f"Threshold (online {threshold.online:.6g})")
    label = names.pop() if len(names) == 1 else "Thresholds"

    look: Style = {"color": "0.35", "linestyle": "--", "linewidth": line_width(), "zorder": 1}
    for threshold in thresholds:
        x = threshold.place
        (line,) = frame.main.plot([x, x], [0, max(frame.top, 0)], **look)
        _, entries = frame.main.get_legend_handles_labels()
        if text(label) not in entries:
            frame.enter(line, label, last=True)
        frame.include_x(x)


def draw_marks(frame: Frame, marks: list[Mark], colour: ColorType, *, named: bool) -> None:
    """Draw a dotted line up to each marked point of a curve. ``named`` adds legend entries."""
    for mark in marks:
        x = mark.estimate.value
        (line,) = frame.main.plot(
            [x, x],
            [0, mark.height],
            color=colour,
            linestyle=":",
            linewidth=1.3 * line_width(),
            marker="D",
            markevery=[1],
            markersize=1.1 * marker_size(frame.main),
            markerfacecolor="white",
            markeredgewidth=line_width(),
            zorder=4,
        )
        if named:
            entry = f"{100 * mark.level:g}% at {mark.estimate}{frame.unit}"
            # Beside a band of the total error, this one must not be taken for that.
            frame.enter(line, f"{entry} (stat.)" if frame.bands else entry, last=True)
            frame.notes.append(line)
        frame.include_x(x)


# The efficiency

KINDS = ("curves", "map")
FOOT = 0.05  # the rise of a turn-on is taken to start at this fraction of the plateau
NOISY = 0.05  # a point is noisy if its error bar exceeds this fraction of the plateau
# A plateau that is 1 by construction is shown for this many lengths of the rise.
LONGEST_PLATEAU = 3
# A plateau whose bins agree within this fraction is constant, and may be cut short.
CONSTANT_PLATEAU = 0.002


def _without_sparse_end(points: Points, curve: Curve) -> Points:
    """End the x range of a curve's points where its plateau gets noisy or tells nothing new.

    At least as much of the plateau as of the rise stays in view, and so does every bin that differs
    significantly from the plateau.
    """
    if not (curve.known_top or curve.has_systematics):
        return points
    lower_edges = points.binned_axis.edges[:-1]
    risen = points.valid & (points.values > FOOT * curve.level)
    if not risen.any():
        return points
    rise_length = curve.plateau.low - lower_edges[risen][0]
    along_plateau = lower_edges - curve.plateau.low

    noisy = points.valid & (points.errors.max(axis=0) > NOISY * curve.level)
    dispensable = noisy & (along_plateau > rise_length)
    if not curve.known_top:  # only a plateau that has one height throughout can be spared
        far = points.valid & (along_plateau > LONGEST_PLATEAU * rise_length)
        if not far.any() or np.ptp(points.values[far]) > CONSTANT_PLATEAU * curve.level:
            return points
        dispensable[:] = False
    if curve.has_systematics and rise_length > 0:  # its plateau is no measurement
        dispensable |= along_plateau > LONGEST_PLATEAU * rise_length

    offsets = points.values - curve.level
    bars_below, bars_above = points.errors
    towards_plateau = np.where(offsets > 0, bars_below, bars_above)
    disagreeing = np.flatnonzero(np.abs(offsets) > SIGNIFICANT * towards_plateau)
    if len(disagreeing):
        dispensable[: disagreeing[-1] + 1] = False
    if not dispensable.any():
        return points
    return replace(points, end=lower_edges[dispensable][0])


def measured_points(slices: CurveGrid) -> dict[int, Points]:
    """The points of each slice that has a curve, by the slice's number."""
    values = slices.values()
    bounds = slices.interval(ONE_SIGMA)
    total = slices.interval(ONE_SIGMA, total=True) if slices.has_systematics else None
    points = points_by_slice(slices, values, bounds, total)
    return {
        number: _without_sparse_end(points[number], curve)
        for number, curve in enumerate(slices.curves())
        if curve
    }


def _marks_of(curve: Curve, levels: list[float], may_lack_some: bool) -> list[Mark]:
    """The points to mark on a binned curve, found without a fit.

    With ``may_lack_some``, a level that is not reached is skipped and raises no error.
    """

    def estimate(level: float) -> Estimate:
        try:
            value, error = point(curve, level, total=False)
        except ValueError:
            if may_lack_some:
                return Estimate(np.nan, np.nan)
            raise
        return Estimate(value, error)

    return find_marks(levels, estimate, lambda level: level * curve.level)


def _marks_by_slice(slices: CurveGrid, levels: list[float]) -> dict[int, list[Mark]]:
    """The points to mark on each slice's curve, by the slice's number."""
    if not levels:
        return {}
    binning.require_scale(slices.axes[slices.offline], "offline")
    return {
        number: _marks_of(curve, levels, may_lack_some=bool(slices.further))
        for number, curve in enumerate(slices.curves())
        if curve
    }


# The colours of a combination's inputs; the result keeps the style's first.
INPUT_COLOURS = ("0.6", "0.15", "tab:red", "tab:green")


def _draw_inputs(frame: Frame, inputs: Sequence[Shown], result: Points) -> None:
    """Draw the input measurements of a combined efficiency, within the x range of the result."""
    low, high = result.span()
    for number, shown in enumerate(inputs):
        edges = np.clip(shown.edges, low, high)
        (bins,) = np.diff(edges).nonzero()
        if not len(bins):  # it lies further along the plateau
            edges = shown.edges
            bins = np.arange(len(shown.values))
        binned_axis = replace(
            result.binned_axis,
            edges=edges[bins[0] : bins[-1] + 2],
            infinite_below=False,
            infinite_above=False,
        )
        values = shown.values[bins]
        bounds = shown.bounds[:, bins]
        # A calibration's few points stand in front. A curve on the result's own bins stands behind,
        # without the end of its plateau, where the events run out.
        is_sparse = len(bins) < np.count_nonzero(result.valid)
        if not is_sparse:
            has_run_out = (bounds[1] - bounds[0] > NOISY) & (values > 1 - NOISY)
            values = np.where(has_run_out, np.nan, values)
        points = Points(binned_axis, values, bounds)
        look = {
            "color": INPUT_COLOURS[number % len(INPUT_COLOURS)],
            "marker": MARKERS[(number + 1) % len(MARKERS)],
            "markerfacecolor": "none",
            "markeredgewidth": line_width(),
            "zorder": 3 if is_sparse else 1.5,
        }
        draw_series(frame, points, look, shown.name)
        show_efficiency(frame, points)


def draw_curves(
    where: Where,
    slices: CurveGrid,
    thresholds: list[Threshold],
    levels: list[float],
    style: Style,
    fits: Sequence[SmoothValues | None] = (),
) -> Artists:
    """Draw an efficiency as one series of points for each slice, with guide lines and any fits."""
    family = measured_points(slices)
    marks = _marks_by_slice(slices, levels)
    frame = Frame.on(main_axes(where))
    if slices.further:
        drawn = draw_family(frame, family, slice_names(slices, slices.further), style)
    else:
        inputs = slices.only_curve("plot()").inputs
        label = pop_label(style, "Combined" if inputs else None)
        drawn = draw_series(frame, family[0], style_of(style, 0), label)
        _draw_inputs(frame, inputs, family[0])

    with_values = [points for points in family.values() if points.valid.any()]
    for points in with_values or family.values():
        show_efficiency(frame, points)
    draw_thresholds(frame, thresholds)
    for number, artists in zip(family, drawn, strict=True):
        draw_marks(frame, marks.get(number, []), colour_of([artists]), named=not slices.further)
        if fits:
            draw_smooth(frame.main, fits[number], family[number].span(), colour_of([artists]))
    frame.finish()
    return drawn


def draw_efficiency(
    where: Where,
    slices: CurveGrid,
    outcomes: Sequence[Outcome],
    online: Axis | None,
    kind: str,
    threshold: bool | float,
    levels: Sequence[float],
    style: Style,
) -> Artists | MapArtists:
    """Check the options of ``Efficiency.plot``, and draw the curves or the map."""
    if kind not in KINDS:
        raise ValueError(f"kind={kind!r} is no kind of plot; use 'curves' or 'map'")
    if kind == "curves":
        style = read_style(style)
    levels = read_levels(levels)
    thresholds = read_threshold(threshold, outcomes, online, slices.axes[slices.offline])

    if kind == "map":
        if thresholds or levels:
            raise ValueError("threshold= and points= mark curves; leave them out for kind='map'")
        errors = np.ptp(slices.interval(ONE_SIGMA), axis=0) / 2
        return draw_map(where, slices, slices.values(), errors, style)
    if len(slices.further) != 1:
        slices.only_curve("plot()")  # says why there is no single curve, if there is none
    return draw_curves(where, slices, thresholds, levels, style)
