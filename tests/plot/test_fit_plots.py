"""Fits with their pulls and marks, alone and overlaid."""

import hist
import matplotlib.pyplot as plt
import numpy as np
import pytest
from drawn import LABELS, STYLES, assert_legend_is_clear, counted, entries, render, rise
from matplotlib.colors import to_hex
from truth import caught, events, filled, sample

import hist_trigger as ht


@pytest.fixture(scope="module")
def fits():
    return [counted(rise(middle=0.2 + 0.12 * i)).fit("erf") for i in range(5)]


@pytest.mark.parametrize(("place", "value"), [(-1, 0.5), (0, 0.3)])
def test_a_bad_bin_far_from_the_rise_is_in_view(place, value):
    axis, shares = hist.axis.Regular(120, 0, 600), rise(120, 0.3, 0.008)
    counted(shares, [axis]).fit("erf").plot()
    assert 0 < plt.xlim()[0] < plt.xlim()[1] < 400
    shares[place] = value
    with caught():
        drawn = counted(shares, [axis], total=100).fit("erf").plot()
    main, lower = plt.gcf().axes
    assert main.get_xlim()[0] < axis.centers[place] < main.get_xlim()[1]
    assert main.get_ylim()[0] < value < main.get_ylim()[1]
    assert 3 < abs(drawn.pulls.datavalues[place]) < lower.get_ylim()[1]
    assert drawn.curve.get_xdata()[0] < axis.centers[place] < drawn.curve.get_xdata()[-1]


def test_a_failed_fit_shows_all_its_points():
    with caught():
        counted(np.full(25, 0.5)).fit("erf").plot(points=[0.5])
    assert (plt.xlim(), entries()) == ((0, 200), ["Data", "erf fit failed"])


@pytest.mark.parametrize(
    ("start", "way"),
    [("new", way) for way in ("main", "lower", "pair", "returned", "current")]
    + [("single", "current"), ("pair", "current"), ("pair", "pair"), ("free", "returned")],
)
def test_fits_overlay(fits, start, way):
    starts = {
        "new": lambda: None,
        "single": lambda: plt.subplots(layout="constrained")[1],
        "pair": lambda: plt.subplots(2)[1],
        "free": lambda: plt.axes((0.1, 0.3, 0.8, 0.6)),
    }
    first = fits[0].plot(starts[start](), label="a")
    main, lower = first.curve.axes, first.pulls[0].axes
    ways = {"main": main, "lower": lower, "pair": (main, lower), "returned": first}
    second = fits[1].plot(ways.get(way, plt.gca()), label="b")
    assert (second.curve.axes, second.pulls[0].axes, plt.gca()) == (main, lower, main)
    assert (len(plt.get_fignums()), len(main.figure.axes + main.child_axes)) == (1, 2)
    assert (entries(), main.get_xlabel()) == (["a", "b"], "")
    assert lower.get_xlim() == main.get_xlim()


def test_a_bare_second_plot_has_a_figure_of_its_own(fits):
    assert fits[0].plot().curve.figure is not fits[1].plot().curve.figure


def test_a_cleared_panel_starts_afresh(fits):
    main = fits[0].plot(label="a").curve.axes
    main.clear()
    drawn = fits[1].plot(main, label="b")
    assert (len(main.figure.axes), entries()[0]) == (2, "b")
    assert drawn.pulls[0].axes.containers == [drawn.pulls]


@pytest.mark.slow
@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("name", ["{}", "HLT_IsoMu2{}_eta2p1_TightChargedIsoPFTauHPS30"])
def test_five_fits_have_a_colour_and_an_entry_each_and_a_clear_legend(fits, style, name):
    with plt.style.context(STYLES[style]):
        drawn = []
        for i, fit in enumerate(fits):
            drawn.append(fit.plot(drawn[0] if drawn else None, label=name.format(i)))
        LABELS[style](com=13.6)
        assert_legend_is_clear(plt.gca())
    colours = [to_hex(one.curve.get_color()) for one in drawn]
    assert len(set(colours)) == 5
    assert [to_hex(one.points[0].errorbar.lines[0].get_color()) for one in drawn] == colours
    assert [to_hex(one.pulls[0].get_facecolor()) for one in drawn] == colours
    assert np.diff([one.pulls[0].get_x() for one in drawn]) == pytest.approx(8 / 5)
    assert entries() == [name.format(i) for i in range(5)]
    plt.legend()
    assert entries() == [name.format(i) for i in range(5)]


def test_a_chosen_colour_is_not_used_twice(fits):
    first = fits[0].plot(color="C0")
    assert to_hex(fits[1].plot(first).curve.get_color()) != to_hex("C0")
    assert [entry[:7] for entry in entries()] == ["erf fit"] * 2


def test_other_plots_join_a_fit_and_the_label_stays_below(fits):
    main = fits[0].plot().curve.axes
    counted().plot(label="other")
    plt.xlabel("mine")
    render()
    assert "other" in entries(main)
    assert [ax.get_xlabel() for ax in main.figure.axes] == ["", "mine"]


def test_points_are_marked_on_the_curve(fits):
    fit = fits[1]
    for result in (fit, counted(rise(middle=0.32))):
        plt.figure()
        result.plot(points=(0.5, 0.99), threshold=60)
        tops = [line.get_xydata()[1] for line in plt.gca().lines if line.get_ls() == ":"]
        expected = [[result.point(level).value, 0.97 * level] for level in (0.5, 0.99)]
        np.testing.assert_allclose(tops, expected, rtol=2e-3)
        assert entries()[-3:] == [
            "Threshold 60 GeV",
            f"50% at {result.point(0.5)} GeV",
            f"99% at {result.point(0.99)} GeV",
        ]
        assert_legend_is_clear(plt.gca())


def threshold_line():
    (line,) = (line for line in plt.gca().lines if line.get_label().startswith("Threshold"))
    assert plt.xlim()[0] < line.get_xdata()[0] < plt.xlim()[1]
    return line.get_xdata()[0], line.get_label()


def test_the_threshold_stands_at_its_value_if_the_axes_are_alike():
    x, y = events()
    eff = filled(x, 5.4 * y, y_axis=hist.axis.Regular(70, 0, 350)).trigger_efficiency(100)
    for result in (eff, eff.fit("erf")):
        plt.figure()
        result.plot(threshold=True)
        assert threshold_line() == (100, "Threshold 100")


def test_a_threshold_in_other_units_stands_where_its_events_lie(tmp_path):
    sample().trigger_efficiency(100).save(tmp_path / "eff.root")
    ht.load(tmp_path / "eff.root").fit("erf").plot(threshold=True)
    assert threshold_line() == (pytest.approx(20, abs=0.2), "Threshold (online 100)")


@pytest.mark.parametrize("unit", [1e-12, 1e15])
def test_a_factor_of_the_axis_is_clear_of_its_label(unit):
    with plt.style.context(STYLES["CMS"]):
        counted(axes=[hist.axis.Regular(25, 0, unit)]).fit("erf").plot()
        render()
        axis = plt.gcf().axes[1].xaxis
        assert axis.offsetText.get_text()
        assert not axis.offsetText.get_window_extent().overlaps(axis.label.get_window_extent())
