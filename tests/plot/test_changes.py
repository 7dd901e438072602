"""The marks of a trend's changes, and the figure of a report."""

import hist
import matplotlib.pyplot as plt
import numpy as np
import pytest
from drawn import ETA, PT, STYLES, counted, entries, overlap, render, rise, tick_labels

from hist_trigger.plot.history import Panel, draw_history
from hist_trigger.plot.trends import draw_trend

STEP = np.transpose([rise()] * 4 + [rise(middle=0.4)] * 2)


def upright_lines(ax):
    return [line.get_xdata()[::3].tolist() for line in ax.lines if line.get_linestyle() == ":"]


def draw(trend):
    points = trend.point(0.5)
    errors = np.sqrt(points.variances())
    estimates = np.array([points.values(), errors, errors])
    draw_trend(None, trend._slices, estimates, 0.5, trend.p_value, {}, trend._change_numbers)


@pytest.mark.parametrize(
    ("runs", "place"),
    [
        (hist.axis.Integer(11, 17, name="run"), 14.5),
        (hist.axis.IntCategory([1, 2, 4, 7, 9, 15], name="run"), 3.5),
        (hist.axis.Regular(6, 60, 0, name="run"), 20),
    ],
)
def test_a_change_is_marked_between_its_slices(runs, place):
    draw(counted(STEP, (PT, runs)).track("run"))
    assert upright_lines(plt.gca()) == [[pytest.approx(place)]]
    assert any(entry.startswith("Change at") for entry in entries())


def test_each_series_marks_its_own_changes():
    shares = np.stack([STEP[:, [0] * 6], STEP], axis=1)
    draw(counted(shares, (PT, ETA, hist.axis.Integer(11, 17, name="run"))).track(("eta", "run")))
    assert upright_lines(plt.gca()) == [[14.5]]


@pytest.mark.parametrize("style", STYLES)
def test_the_history_has_its_reference_and_its_events(style):
    slices = counted(STEP, (PT, hist.axis.Integer(300_001, 300_007, name="run")))._slices
    measured = np.array([[70, 70, np.nan, 70, 80, 80], [1] * 6])
    panel = Panel(measured, measured, np.array([[71.0] * 6, [0.5] * 6]))
    with plt.style.context(STYLES[style]):
        figure = plt.figure(layout="constrained")
        draw_history(figure, slices, [panel, panel], np.arange(6.0), [4])
        render()
        top, middle, bottom = figure.axes
        assert not overlap(tick_labels(bottom.xaxis))
        legend = figure.legends[0].get_window_extent()
        assert figure.bbox.contains(*legend.p0)
    for ax in (top, middle):
        assert upright_lines(ax) == [[300_004.5]]
        band = ax.collections[-1].get_paths()[0].vertices[:, 1]
        assert (band.min(), band.max()) == (70.5, 71.5)
    np.testing.assert_array_equal(bottom.patches[0].get_data().values, np.arange(6))
    assert top.get_ylabel() == "50% point [GeV]"


def test_each_stretch_between_changes_has_its_mean():
    trend = counted(STEP, (PT, hist.axis.Integer(11, 17, name="run"))).track("run")
    draw(trend)
    (means,) = [line for line in plt.gca().lines if line.get_ls() == "--"]
    first, *_, last = trend.point(0.5).values()
    np.testing.assert_allclose(means.get_xdata(), [10.5, 14.5, np.nan, 14.5, 16.5])
    np.testing.assert_allclose(means.get_ydata(), [first, first, np.nan, last, last], rtol=0.01)
