"""Maps, ratio panels and trends."""

import hist
import matplotlib.pyplot as plt
import mplhep
import numpy as np
import pytest
from drawn import ETA, PT, STYLES, counted, entries, overlap, render, rise, tick_labels
from truth import caught

COARSE = hist.axis.Variable([20, 25, 30, 100, np.inf], name="pt")
SHARES = np.outer([0.2, 0.6, 0.9, 0.95], [1, 0.9])


@pytest.mark.parametrize("style", STYLES)
def test_a_map_has_each_value_in_its_cell(style):
    eff = counted(SHARES, (COARSE, ETA))
    with plt.style.context(STYLES[style]):
        mesh, bar, texts = eff.plot(kind="map", cmap="magma")
        render()
        assert not overlap(texts)
        ticks = tick_labels(plt.gca().xaxis)
        assert [label.get_text() for label in ticks] == ["20", "25", "30", "100", "∞"]
        assert not overlap(ticks)
    np.testing.assert_array_equal(mesh.get_array().T, eff.values())
    assert (plt.gca(), bar.ax.get_ylabel(), mesh.cmap.name) == (mesh.axes, "Efficiency", "magma")
    assert len(texts) == 8
    for text in texts:
        cell = COARSE.index(text.get_position()[0]), ETA.index(text.get_position()[1])
        value, error = map(float, text.get_text().split("\n±"))
        assert value == pytest.approx(SHARES[cell], abs=1e-3)
        assert error == pytest.approx(eff.variances()[cell] ** 0.5, abs=1e-3)
        assert text.get_color() == ("white" if value < 0.57 else "black")


def test_a_map_makes_room_only_for_a_label_inside():
    with plt.style.context(STYLES["ATLAS"]):
        for label, top in ((mplhep.cms.label, 2.4), (mplhep.atlas.label, 3.16)):
            plt.figure()
            counted(SHARES, (COARSE, ETA)).plot(kind="map")
            label()
            render()
            assert plt.ylim() == pytest.approx((0, top), abs=0.01)


def test_the_users_range_of_a_map_stays_beside_a_label():
    with plt.style.context(STYLES["ATLAS"]):
        counted(SHARES, (COARSE, ETA)).plot(kind="map")
        plt.ylim(0, 1.2)
        mplhep.atlas.label()
        render()
        assert plt.ylim() == (0, 1.2)


def test_small_cells_stay_blank_and_a_map_needs_two_axes():
    fine = hist.axis.Regular(80, 0, 1)
    assert counted(axes=(PT, fine)).plot(kind="map").text == []
    with pytest.raises(ValueError, match="has 1; leave out kind"):
        counted().plot(kind="map")
    three = counted(axes=(PT, ETA, hist.axis.Integer(0, 2)))
    with pytest.raises(ValueError, match="has 3; pick one bin"):
        three.compare(three).plot()


def test_scale_factors_over_two_axes_are_a_map_around_one():
    eras = hist.axis.StrCategory(["B", "C"], name="era")
    data, simulation = (counted(s * SHARES.T, (eras, COARSE)) for s in ([[0.95], [1.02]], 1))
    result = data.compare(simulation)
    mesh, bar, texts = result.plot(label=("Data", "MC"))
    np.testing.assert_array_equal(mesh.get_array(), result.ratio.values())
    assert mesh.get_clim() == pytest.approx((0.95, 1.05), abs=2e-3)
    assert {round(float(text.get_text().split()[0]), 2) for text in texts} == {0.95, 1.02}
    assert bar.ax.get_ylabel() == "Data / MC"
    assert [label.get_text() for label in mesh.axes.get_yticklabels()] == ["B", "C"]


@pytest.mark.parametrize("factor", [0.98, 0.5, 0.01])
def test_the_ratio_panel_is_scaled_to_its_scale_factors(factor):
    data = counted(factor * rise(), total=round(1e5 / factor))
    drawn = data.compare(counted(total=100_000)).plot(label=["Data", "MC"], color=["red", "blue"])
    low, high = plt.gcf().axes[1].get_ylim()
    assert 0.95 * factor < low < factor < high < 1.05 * factor
    assert entries() == ["Data", "MC"]
    assert [part[0].errorbar.lines[0].get_color() for part in drawn] == ["red", "blue", "red"]


def test_a_real_deficit_stays_in_view_and_an_arrow_points_to_what_is_not():
    shares = rise()
    shares[-1] *= 0.7
    counted(shares).compare(counted(), model=None).plot()
    lower = plt.gcf().axes[1]
    assert 0.55 < lower.get_ylim()[0] < 0.7
    lower.set_ylim(0.9, 1.1)
    assert lower.lines[-2].get_xydata().tolist() == [[PT.centers[-1], 0]]


def test_a_smooth_scale_factor_is_a_curve_in_the_ratio_panel():
    result = counted(0.9 * rise()).compare(counted(), model="erf")
    result.plot()
    y, values = max((line.get_data() for line in plt.gcf().axes[1].lines), key=lambda d: len(d[0]))
    np.testing.assert_allclose(values[:-1], result.evaluate(pt=y[:-1]))
    with pytest.raises(TypeError, match="must name both curves"):
        result.plot(label="Data")


def crosses():
    return [line.get_xdata().tolist() for line in plt.gca().lines if line.get_marker() == "x"]


def test_a_trend_marks_the_runs_that_failed():
    runs = hist.axis.Integer(300_001, 300_007, name="run")
    with caught():
        trend = counted(np.outer(rise(), [1, 0, 1, 1, 0, 1]), (PT, runs)).track("run")
    trend.plot()
    assert crosses() == [list(trend.failed)] == [[300_002, 300_005]]
    assert entries() == ["Mean; p(no drift) = 1", "Failed: 300002, 300005"]
    assert (plt.gca().get_xlabel(), plt.gca().get_ylabel()[-12:]) == ("run", "at 50% [GeV]")


def test_each_series_of_a_trend_marks_its_own_failures():
    shares = rise()[:, None, None] * [[1, 1, 0], [0, 1, 1]]
    with caught():
        eff = counted(shares, (PT, ETA, hist.axis.IntCategory([9, 4, 7], name="run")))
        eff.track(("eta", "run")).plot()
    assert crosses() == [[1], [2]]  # the runs are drawn in the order 4, 7, 9
    assert [entry[:5] for entry in entries()] == ["0 ≤ |", "1.2 ≤"]
    assert "failed" in plt.gca().get_legend().get_title().get_text()


def test_a_trend_without_any_result_is_all_crosses():
    with caught():
        counted(np.zeros(25), (PT, ETA)).track("eta").plot()
    render()
    assert crosses() == [pytest.approx([0.6, 1.8])]
