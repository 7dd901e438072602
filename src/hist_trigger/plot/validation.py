"""Pseudo-experiments on top of the counted efficiency, over their differences from it."""

from typing import NamedTuple

import numpy as np
from matplotlib.lines import Line2D

from .. import binning
from .._typing import Array, Axis, Mask
from ..estimators.counting import PassedAndTotal
from ..numerics import ONE_SIGMA, centres
from .frame import Frame, Where, main_axes
from .series import Artists, Points, draw_band, draw_series, show_efficiency
from .ticks import BinnedAxis


class ValidationArtists(NamedTuple):
    """What ``Validation.plot`` draws."""

    counted: Artists
    trials: list[Line2D]
    deviations: list[Line2D]


def draw_validation(
    where: Where, axis: Axis, truth: PassedAndTotal, rise: Mask, trials: Array, title: str
) -> ValidationArtists:
    """Draw the ``trials``, which are rows of values, around the bins of the ``rise``."""
    frame = Frame.on(main_axes(where))
    lower = frame.lower_panel("Deviation", 0)
    binned_axis = BinnedAxis.of(axis, binning.offline_label(axis), infinite=False)
    counted = Points(binned_axis, truth.values, truth.interval(ONE_SIGMA, None))
    low, high = counted.span_of(rise)
    margin = (high - low) / 2
    span = max(low - margin, binned_axis.edges[0]), min(high + margin, binned_axis.edges[-1])
    shown = counted.within(span)

    y = centres(binned_axis.edges)[shown]
    faint = {"color": "C0", "alpha": len(trials) ** -0.4, "linewidth": 1}
    lines = frame.main.plot(y, trials[:, shown].T, **faint)
    points = draw_series(frame, counted, {"color": "black"}, "Counted")
    frame.enter(lines[0], f"{len(trials)} trials")
    deviations = lower.plot(y, (trials - truth.values)[:, shown].T, **faint)
    errors = np.where(shown, counted.bounds - truth.values, np.nan)
    lower.set_ylim(np.nanmax(np.abs(trials - truth.values)[:, shown]) * np.array([-1.1, 1.1]))
    draw_band(lower, binned_axis.edges, errors, {"color": "gray", "alpha": 0.3, "linewidth": 0})
    show_efficiency(frame, counted, span)
    frame.title = title
    frame.finish()
    return ValidationArtists(points, lines, deviations)
