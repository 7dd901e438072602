"""The points of an efficiency, their options, and the steps of the method."""

import pickle

import hist
import matplotlib.pyplot as plt
import mplhep
import numpy as np
import pytest
from drawn import ETA, PT, STYLES, counted, entries, overlap, render, rise, tick_labels
from matplotlib.colors import same_color
from truth import X, caught, events, filled, sample

import hist_trigger as ht


def labelled(label):
    return filled(*events(), y_axis=hist.axis.Regular(70, 0, 70, label=label)).trigger_efficiency(
        100
    )


@pytest.mark.parametrize("weight", [1, 1e-9])
def test_points_stand_at_the_centres_with_their_intervals(weight):
    eff = filled(*events(), weight=weight).trigger_efficiency(100, online_efficiency=1e-3)
    _, ax = plt.subplots()
    (artists,) = eff.plot(ax, color="red", label="mine")
    points, _, (bars,) = artists.errorbar.lines
    np.testing.assert_allclose(
        points.get_xydata().T.astype(float), [eff.axes[0].centers, eff.values()]
    )
    ends = np.array([bar[:, 1] for bar in bars.get_segments() if len(bar)])
    np.testing.assert_allclose(ends.T, eff.interval()[:, eff.valid], atol=1e-15)
    assert points.get_color() == "red"
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("y", "Efficiency")
    assert ax.get_legend_handles_labels()[1] == ["mine"]


@pytest.mark.parametrize("layout", [None, 1, 2])
def test_a_fit_has_points_curve_band_and_pulls(layout):
    fit = labelled("$p_T$ [GeV]").fit("erf")
    with plt.style.context(mplhep.style.CMS):
        artists = fit.plot(layout and plt.subplots(layout)[1])
        render()
    main, lower = plt.gcf().axes
    y, values = artists.curve.get_data()
    np.testing.assert_array_equal(values, fit(y))
    assert artists.band in main.collections
    assert np.nanstd(artists.pulls.datavalues) == pytest.approx(1, abs=0.35)
    assert lower.get_xlabel() == "$p_T$ [GeV]"


def test_a_label_that_is_no_formula_stays_text():
    eff = labelled(r"cost in $\nonsense{ and $")
    for draw in (eff.plot, eff.plot_steps, eff.fit("erf").plot, eff.compare(eff).plot):
        plt.figure()
        draw()
        render()
        assert any("nonsense" in ax.get_xlabel() for ax in plt.gcf().axes)


@pytest.mark.parametrize(
    ("name", "spectrum"), [("emg", None), ("emg", "power"), ("curved-width", None)]
)
def test_the_four_steps(name, spectrum):
    with caught():
        eff = ht.toys.paper(name).sample(1e5, seed=0).trigger_efficiency(100, spectrum=spectrum)
    artists = eff.plot_steps()
    render()
    assert [ax.get_title("left")[:1] for ax in artists.figure.axes[:4]] == list("1234")
    drawn = artists.projection[0].errorbar.lines[0].get_ydata().astype(float)
    np.testing.assert_allclose(drawn, eff.projection.values())


def test_further_axes():
    h = hist.Hist(X, hist.axis.Regular(70, 0, 70), hist.axis.StrCategory(["_a", "$b"], name="era"))
    eff = h.fill(*events(), "_a").fill(*events(seed=1), "$b").trigger_efficiency(100)
    assert len(eff.plot()) == 2
    assert [text.get_text() for text in plt.gca().get_legend().get_texts()] == ["_a", r"\$b"]
    trend, ax = eff.track("era"), plt.subplots()[1]
    (artists,) = trend.plot(ax, level=0.9)
    render()
    assert artists.errorbar.lines[0].get_ydata().tolist() == trend.point(0.9).values().tolist()
    assert ax.get_xticklabels()[0].get_text() == "_a"


def test_bars_span_the_bins_unless_those_are_single_values():
    uneven = hist.axis.Variable([0, 10, 30, 100])
    counted([0.1, 0.5, 0.9], [uneven]).plot()
    bars = np.array(plt.gca().collections[0].get_segments())
    assert bars.tolist() == [[[0, 0.1], [10, 0.1]], [[10, 0.5], [30, 0.5]], [[30, 0.9], [100, 0.9]]]
    for axis, options in ((hist.axis.Integer(0, 3), {}), (uneven, {"xerr": False})):
        _, ax = plt.subplots()
        (artists,) = counted([0.1, 0.5, 0.9], [axis]).plot(ax, **options)
        assert list(ax.collections) == list(artists.errorbar.lines[2])


@pytest.mark.parametrize("style", STYLES)
def test_markers_grow_with_the_font(style):
    with plt.style.context(STYLES[style]):
        marker = counted().plot()[0].errorbar.lines[0]
        assert marker.get_marker() == "o"
        assert 0.3 < marker.get_markersize() / plt.rcParams["font.size"] < 0.6


def test_an_infinite_bin_is_drawn_with_an_arrow():
    axis = hist.axis.Variable([0, 10, 20, np.inf])
    (artists,) = counted([0.1, 0.5, 0.9], [axis]).plot()
    assert artists.errorbar.lines[0].get_xydata().tolist() == [[5, 0.1], [15, 0.5], [25, 0.9]]
    assert plt.gca().lines[0].get_xydata().tolist() == [[30, 0.9]]


@pytest.mark.parametrize(
    ("axis", "names"),
    [
        (hist.axis.StrCategory(["mu", "e"]), ["mu", "e"]),
        (hist.axis.Variable([-np.inf, 0, np.inf]), ["< 0", "≥ 0"]),
        (hist.axis.Integer(380_001, 380_003), ["380001", "380002"]),
    ],
)
def test_bins_without_a_width_are_named(axis, names):
    with plt.style.context(STYLES["ATLAS"]):
        counted([0.5, 0.9], [axis]).plot()
        render()
        assert [label.get_text() for label in tick_labels(plt.gca().xaxis)] == names


def test_a_descending_axis_is_drawn_ascending():
    (artists,) = counted([0.9, 0.5, 0.1], [hist.axis.Regular(3, 30, 0)]).plot()
    drawn = artists.errorbar.lines[0].get_xydata()
    np.testing.assert_allclose(drawn, [[5, 0.1], [15, 0.5], [25, 0.9]])


def test_matplotlibs_short_names():
    eff = counted()
    for artists in (eff.plot, lambda **style: eff.fit("erf").plot(**style).points):
        marker = artists(c="red", ms=11, mfc="none", ls=":", lw=3)[0].errorbar.lines[0]
        assert (marker.get_color(), marker.get_ms(), marker.get_mfc()) == ("red", 11, "none")
        assert (marker.get_ls(), marker.get_lw()) == (":", 3)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["red", "blue"], ["red", "blue"]),
        (("red", "blue", "green"), ["red", "blue"]),
        (np.array([[1.0, 0, 0, 1], [0, 0, 1, 1]]), ["red", "blue"]),
        ([1, 0, 0], ["red", "red"]),
        (["red"], ["red", "red"]),
    ],
)
def test_lists_of_colours(given, expected):
    drawn = counted(axes=(PT, ETA)).plot(c=given, marker=["x", "+"], label=["barrel", "endcap"])
    assert same_color([one.errorbar.lines[0].get_color() for one in drawn], expected)
    assert [one.errorbar.lines[0].get_marker() for one in drawn] == ["x", "+"]
    assert entries() == ["barrel", "endcap"]
    assert same_color(counted().fit("erf").plot(color=given).curve.get_color(), "red")


@pytest.mark.parametrize("option", [{"density": True}, {"binwnorm": 1.0}])
def test_options_that_scale_the_values_are_refused(option):
    eff, both = counted(), counted(axes=(PT, ETA))
    for plot in (eff.plot, eff.fit("erf").plot, both.track("eta").plot, eff.correct().plot):
        with pytest.raises(ValueError, match=f"{min(option)}=.* would .*, but .*; leave it out"):
            plot(**option)
    with pytest.raises(ValueError, match="not a count"):
        both.plot(kind="map", **option)
    assert plt.get_fignums() == []
    assert len(eff.plot(density=False, binwnorm=None)) == 1


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"kind": "heat"}, ValueError, "'heat'.*'curves' or 'map'"),
        ({"kind": "map", "threshold": 3}, ValueError, "mark curves"),
        ({"threshold": True}, ValueError, "counted.*such as threshold=100"),
        ({"threshold": "a"}, TypeError, "threshold must be a real number"),
        ({"points": 0.5}, TypeError, r"such as \(0.5, 0.99\)"),
        ({"points": [50]}, ValueError, "between 0 and 1"),
        ({"color": []}, ValueError, "is empty"),
        ({"label": ["a"]}, ValueError, "give 2"),
        ({"ax": "left"}, TypeError, "not str"),
    ],
)
def test_bad_options(options, error, words):
    with pytest.raises(error, match=words):
        counted(axes=(PT, ETA)).plot(**options)


@pytest.mark.parametrize("histtype", ["step", "fill", "band"])
def test_other_types_of_histogram(histtype):
    eff = counted()
    (artists,) = eff.plot(histtype=histtype, label="mine")
    assert (artists.stairs.axes, entries()) == (plt.gca(), ["mine"])
    first = eff.fit("erf").plot(histtype=histtype)
    eff.fit("erf").plot(first, histtype=histtype)
    render()
    assert len(entries()) == 2


@pytest.mark.parametrize(
    ("axis", "names", "title"),
    [
        (ETA, [r"0 ≤ |$\mathrm{\eta}$| < 1.2", r"1.2 ≤ |$\mathrm{\eta}$| < 2.4"], ""),
        (hist.axis.Variable([5, 9, np.inf], label="m [GeV]"), ["5 ≤ m < 9 GeV", "m ≥ 9 GeV"], ""),
        (
            hist.axis.Regular(2, 1700000000, 1700000002, label="Time since the epoch"),
            ["2023-11-14 22:13:20", "2023-11-14 22:13:21"],
            "Time since the epoch",
        ),
        (hist.axis.Integer(7, 9, name="run"), ["7", "8"], "run"),
    ],
)
def test_slices_are_labelled_by_their_range(axis, names, title):
    assert len(counted(axes=(PT, axis)).plot()) == 2
    assert (entries(), plt.gca().get_legend().get_title().get_text()) == (names, title)


def test_many_slices_get_colours_of_their_own_and_a_bar():
    drawn = counted(axes=(PT, hist.axis.Regular(20, 0, 40, name="pileup"))).plot()
    main, bar = plt.gcf().axes
    assert len({one.errorbar.lines[0].get_color() for one in drawn}) == 20
    assert bar.get_yticklabels()[-1].get_text() == "38 ≤ pileup < 40"
    assert (plt.gca(), main.get_legend()) == (main, None)


def test_a_scan_is_labelled_by_its_thresholds_and_marks_each():
    ht.scan(sample(), [100, 150]).plot(threshold=True, points=[0.5])
    assert entries() == ["100", "150", "Thresholds"]
    for dashes in ("--", ":"):
        places = [line.get_xdata()[0] for line in plt.gca().lines if line.get_ls() == dashes]
        assert places == pytest.approx([20, 30], abs=0.2)


@pytest.mark.parametrize(("unit", "place"), [("mV", 100), ("pC", 150)])
def test_the_units_in_the_labels_say_where_the_threshold_stands(unit, place):
    rng = np.random.default_rng(1)
    x = rng.uniform(100, 300, 100_000)
    online = hist.axis.Regular(100, 100, 300, label="Amplitude [mV]")
    offline = hist.axis.Regular(100, 0, 500, label=f"Signal [{unit}]")
    eff = hist.Hist(online, offline).fill(x, rng.normal(1.5 * x, 15)).trigger_efficiency(100)
    for result in (eff, eff.fit("erf")):
        plt.figure()
        result.plot(threshold=True)
        ax = plt.gca()
        (line,) = [line for line in ax.lines if line.get_ls() == "--"]
        assert line.get_xdata()[0] == pytest.approx(place, abs=1)


def test_the_total_uncertainty_is_a_band_with_one_explanation():
    eff = sample(5e4).trigger_efficiency(100, spectrum="power")
    eff.plot(label="a")
    band = plt.gca().collections[-1].get_paths()[0].vertices
    assert set(eff.interval(total=True)[:, 20]) <= set(band[band[:, 0] == 20, 1])
    assert entries() == ["a", "Total uncertainty"]
    eff.plot(label="b")
    assert entries() == ["a", "b"]
    assert plt.gca().get_legend().get_title().get_text() == "Bands: total uncertainty"


@pytest.mark.parametrize(
    ("span", "names"),
    [
        ((100, 400), "100 200 300 400"),
        ((20, 400), "20 30 50 100 200 300"),
        ((10, 2000), "10 20 50 100 200 500 1000 2000"),
        ((1, 10_000), "1 10 100 1000 10000"),
    ],
)
def test_a_logarithmic_axis_has_clean_ticks(span, names):
    axis = hist.axis.Regular(25, *span, transform=hist.axis.transform.log)
    with plt.style.context(STYLES["CMS"]):
        counted(axes=[axis]).plot()
        plt.xscale("log")
        plt.xlim(span)
        render()
        labels = tick_labels(plt.gca().xaxis)
        assert [label.get_text() for label in labels] == names.split()
        assert not overlap(labels)


def test_logarithmic_bins_get_a_logarithmic_scale():
    axis = hist.axis.Variable(np.geomspace(1e18, 1e20, 26))
    counted(axes=[axis]).plot()
    render()
    assert plt.gca().get_xscale() == "log"
    assert tick_labels(plt.gca().xaxis)[1].get_text() == r"$\mathdefault{2\times10^{18}}$"


def test_a_later_logarithmic_scale_starts_at_the_lowest_point():
    eff = counted(rise(width=0.15))
    eff.plot()
    plt.loglog()
    render()
    assert 1 < plt.xlim()[0] < PT.centers[0]
    assert eff.values()[0] / 2 < plt.ylim()[0] < eff.values()[0]


def test_plots_join_on_an_axis_that_has_become_logarithmic():
    eff = counted()
    eff.plot()
    plt.loglog()
    eff.fit("erf").plot(plt.gca())
    assert 1 < plt.xlim()[0] < PT.centers[0]
    assert 0 < plt.ylim()[0] < eff.values()[eff.values() > 0].min()


def test_a_figure_can_be_pickled():
    eff = counted()
    eff.fit("erf").plot(eff.fit("erf").plot(label="a"), label="b")
    figure = pickle.loads(pickle.dumps(plt.gcf()))
    eff.fit("erf").plot(figure.axes[0], label="c")
    assert (len(figure.axes), entries(figure.axes[0])) == (2, ["a", "b", "c"])


def test_the_view_leaves_out_most_of_a_long_plateau():
    rng = np.random.default_rng(1)
    y = 5 + rng.exponential(30, 40_000)
    x = rng.normal(5 * y, 10)
    eff = ht.histogram(x, y, threshold=100).trigger_efficiency(100, spectrum="auto")
    for draw in (eff.plot, eff.compare(eff).plot):
        plt.figure()
        draw()
        hidden = eff.valid & (eff.axes[0].centers > plt.xlim()[1])
        assert plt.xlim()[1] > 38
        assert hidden.sum() > eff.valid.sum() / 2
        assert eff.values()[hidden] == pytest.approx(1, abs=1e-3)
