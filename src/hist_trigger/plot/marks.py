"""Guide lines at the threshold, and where a curve reaches a share of its plateau."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.typing import ColorType

from .. import _arguments
from .._text import Estimate
from ..curves.calibration_free import CalibrationFreeCurve
from ..curves.curve import Curve
from ..response.profile import profile_columns
from ..response.shape import ColumnCDFs
from .frame import Frame
from .labels import text
from .style import Style, line_width, marker_size

# The two axes are taken to have the same units if the events at the threshold lie within so many
# widths of the response from its number, and within this factor.
NEAR_WIDTHS, NEAR_FACTOR = 10, 2
FIRST_COLUMNS = 6  # a line through so many gives the offline value at the threshold
CLEARANCE = 0.03  # of the range, between a guide line and the frame


class Threshold(NamedTuple):
    """A threshold's place on the offline axis, and its value online if that is in other units."""

    place: float
    online: float | None = None


class Mark(NamedTuple):
    """Where a curve reaches a share of its plateau, and its efficiency there."""

    level: float
    estimate: Estimate
    height: float


def _on_offline_axis(curve: CalibrationFreeCurve, online: float) -> Threshold:
    columns = curve.projection.columns
    profile = profile_columns(columns, ColumnCDFs(columns)).first(FIRST_COLUMNS)
    if len(profile.indices) < 2:
        return Threshold(online)
    used, y = profile.indices, profile.locations
    line = np.polynomial.Polynomial.fit(columns.centres[used], y, 1, w=columns.entries[used] ** 0.5)
    offline = float(line(online)) - curve.discrete / 2
    near = abs(offline - online) < NEAR_WIDTHS * np.median(profile.widths)
    if near and abs(online) / NEAR_FACTOR <= abs(offline) <= abs(online) * NEAR_FACTOR:
        return Threshold(online)
    return Threshold(offline, online)


def read_threshold(
    option: bool | float, cuts: Iterable[tuple[Curve | str, float | None]]
) -> list[Threshold]:
    """The lines that ``threshold=`` asks for, given the curves with their online thresholds."""
    if not isinstance(option, bool | np.bool_):
        value = _arguments.number(option, "threshold")
        return [Threshold(value)]
    lines = {
        _on_offline_axis(curve, cut)
        for curve, cut in (cuts if option else ())
        if cut is not None and isinstance(curve, CalibrationFreeCurve)
    }
    if option and not lines:
        raise ValueError(
            "threshold=True has nothing to mark, as this efficiency was counted or saved without "
            "its threshold; give the place on the offline axis, such as threshold=100"
        )
    return sorted(lines, key=lambda line: line.place)


def read_levels(points: Sequence[float]) -> list[float]:
    """The shares of the plateau that ``points=`` asks for."""
    if isinstance(points, str) or not isinstance(points, Iterable):
        raise TypeError(
            f"points must be shares of the plateau, such as (0.5, 0.99), not {points!r}"
        )
    return [_arguments.share(level, "each of points") for level in points]


def find_marks(
    levels: list[float], point: Callable[[float], Estimate], height: Callable[[float], float]
) -> list[Mark]:
    """The marks at these levels, from a curve's points and its efficiency at each level."""
    marks = [Mark(level, point(level), height(level)) for level in levels]
    return [mark for mark in marks if np.isfinite(mark.estimate.value)]


def _bring_into_view(frame: Frame, x: float) -> None:
    low, high = frame.main.get_xlim()
    if not low < x < high:
        frame.show_x(x - CLEARANCE * (high - low), x + CLEARANCE * (high - low))


def draw_thresholds(frame: Frame, lines: list[Threshold]) -> None:
    """Draw dashed lines up to the highest point. Equal ones share an entry."""
    names = {
        f"Threshold {place:.6g}{frame.unit}"
        if online is None
        else f"Threshold (online {online:.6g})"
        for place, online in lines
    }
    label = min(names) if len(names) == 1 else "Thresholds"
    for place, _ in lines:
        look: Style = {"color": "0.35", "linestyle": "--", "linewidth": line_width(), "zorder": 1}
        (line,) = frame.main.plot([place, place], [0, max(frame.top, 0)], **look)
        if text(label) not in frame.main.get_legend_handles_labels()[1]:
            frame.enter(line, label, last=True)
        _bring_into_view(frame, place)


def draw_marks(frame: Frame, marks: list[Mark], colour: ColorType, *, named: bool) -> None:
    """Draw a dotted line from the axis up to each mark, which a diamond tops."""
    for mark in marks:
        x, size = mark.estimate.value, 1.1 * marker_size(frame.main)
        look: Style = {
            "linestyle": ":",
            "linewidth": 1.3 * line_width(),
            "color": colour,
            "zorder": 4,
        }
        top: Style = {
            "marker": "D",
            "markevery": [1],
            "markersize": size,
            "markerfacecolor": "white",
        }
        (line,) = frame.main.plot([x, x], [0, mark.height], mew=line_width(), **look, **top)
        if named:
            frame.enter(line, f"{100 * mark.level:g}% at {mark.estimate}{frame.unit}", last=True)
            frame.notes.append(line)
        _bring_into_view(frame, x)
