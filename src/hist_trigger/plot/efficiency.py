"""An efficiency as points, as one curve for each slice, or as a map."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .. import binning
from .._text import Estimate
from ..curves.curve import Curve
from ..fitting.point import point
from ..numerics import ONE_SIGMA
from ..slices.base import Slices
from ..slices.calibration_free import CalibrationFreeSlices
from . import marks
from .curves import Artists, Points, colour_of, draw_series, show_efficiency
from .frame import Frame
from .maps import MapArtists, draw_map
from .panels import Where, main_axes
from .slices import draw_family, points_by_slice, slice_names
from .style import Style, pop_label, read_style, style_of

KINDS = ("curves", "map")
NOISY = 0.05  # of the plateau: longer bars there would hide the rise behind a forest
LONGEST = 3  # lengths of the rise, for which a plateau that is 1 by construction is shown
AGREES = 4  # errors from the plateau, beyond which a bin stays in view however noisy it is


def _without_sparse_end(points: Points, curve: Curve) -> Points:
    """End the view where the events run out, but show as much of the plateau as of the rise."""
    edges, offsets = points.ruler.edges, points.values - curve.level
    if not (rising := points.valid & (points.values > NOISY * curve.level)).any():
        return points
    errors = np.where(offsets > 0, *points.errors)
    above, length = edges[:-1] - curve.plateau.low, curve.plateau.low - edges[:-1][rising][0]
    noisy = (above > length) & points.valid & (points.errors.max(axis=0) > NOISY * curve.level)
    if curve.has_systematics and length > 0:  # its plateau is no measurement
        noisy |= above > LONGEST * length
    noisy[: np.flatnonzero(np.abs(offsets) > AGREES * errors).max(initial=-1) + 1] = False
    return replace(points, end=edges[:-1][noisy][0]) if noisy.any() else points


def measured_points(slices: Slices) -> dict[int, Points]:
    """The points of each slice that has a curve, by its number."""
    values, bounds = slices.values()[0], slices.interval(ONE_SIGMA, None, False)
    if not isinstance(slices, CalibrationFreeSlices):
        return dict(enumerate(points_by_slice(slices, values, bounds)))
    total = slices.interval(ONE_SIGMA, None, True) if slices.has_systematics else None
    each = zip(points_by_slice(slices, values, bounds, total), slices.curves(), strict=True)
    return {i: _without_sparse_end(p, c) for i, (p, c) in enumerate(each) if isinstance(c, Curve)}


def _marks(slices: Slices, levels: list[float]) -> dict[int, list[marks.Mark]]:
    """Those of each slice, from no model. Of several slices, some may lack a point."""

    def estimate(curve: Curve, level: float) -> Estimate:
        try:
            return Estimate(*point(curve, level, False))
        except ValueError:
            if slices.further:
                return Estimate(np.nan, np.nan)
            raise

    if not levels:
        return {}
    binning.require_scale(slices.axes[slices.offline], "offline")
    return {
        i: marks.find_marks(levels, partial(estimate, curve), partial(np.multiply, curve.level))
        for i, curve in enumerate(slices.curves())
        if isinstance(curve, Curve)
    }


def draw_efficiency(
    where: Where,
    slices: Slices,
    kind: str,
    threshold: bool | float,
    levels: Sequence[float],
    style: Style,
) -> Artists | MapArtists:
    """What ``Efficiency.plot`` draws."""
    if kind not in KINDS:
        raise ValueError(f"kind={kind!r} is no kind of plot; use 'curves' or 'map'")
    style, levels = read_style(style) if kind == "curves" else style, marks.read_levels(levels)
    each = slices.each if isinstance(slices, CalibrationFreeSlices) else ()
    lines = marks.read_threshold(threshold, [(curve, cut) for cut, curve, _ in each])
    if kind == "map":
        if lines or levels:
            raise ValueError("threshold= and points= mark curves; leave them out for kind='map'")
        errors = np.ptp(slices.interval(ONE_SIGMA, None, False), axis=0) / 2
        return draw_map(where, slices, slices.values()[0], errors, style)
    if len(slices.further) > 1 or (each and not slices.further):
        slices.curve("plot()")  # says why there is no single curve, if there is none
    family, marked = measured_points(slices), _marks(slices, levels)
    frame = Frame.on(main_axes(where))
    if slices.further:
        drawn = draw_family(frame, family, slice_names(slices, slices.further), style)
    else:
        label = pop_label(style)
        drawn = draw_series(frame, family[0], style_of(style, 0), label)
    for points in [p for p in family.values() if p.valid.any()] or family.values():
        show_efficiency(frame, points)
    marks.draw_thresholds(frame, lines)
    for i, artists in zip(family, drawn, strict=True):
        marks.draw_marks(frame, marked.get(i, []), colour_of([artists]), named=not slices.further)
    frame.finish()
    return drawn
