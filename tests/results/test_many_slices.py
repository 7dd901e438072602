"""A real pixel chip, and what a trend of thousands of slices shows."""

import json

import hist
import matplotlib.pyplot as plt
import numpy as np
import pytest
import uproot
from scipy import special
from truth import caught

import hist_trigger as ht
from hist_trigger.cli import main

CHARGE = hist.axis.Regular(21, -1, 41, name="charge")
STEP = 2


def pair(hits, injections, **sizes):
    axes = [hist.axis.Integer(0, size, name=name) for name, size in sizes.items()]
    hits = hits.reshape(*sizes.values(), -1)
    total = np.full(hits.shape, injections)
    return hist.Hist(*axes, CHARGE, data=hits), hist.Hist(*axes, CHARGE, data=total)


def simulated(thresholds, **sizes):
    chances = special.ndtr((CHARGE.centers - thresholds[:, None]) / 3)
    return pair(np.random.default_rng(1).binomial(100, chances), 100, **sizes)


def test_a_real_chip(data):
    scan = np.load(data / "pixel_scan.npz")
    hits = scan["hits"].astype(int)
    with caught() as found:
        trend = ht.count_efficiency(*pair(hits, 100, pixel=len(hits))).track("pixel")
    assert [warning.category for warning in found].count(ht.FitWarning) == 1
    table = trend.to_pandas()

    dead = hits.sum(axis=1) == 0
    assert table["point50"][dead].isna().all()
    assert set(np.flatnonzero(dead)) <= set(trend.failed)
    assert table["valid"][~dead].mean() > 0.999
    assert table["valid"][hits.max(axis=1) > 100].all()
    offsets = (table["point50"] - scan["threshold"])[table["valid"]]
    assert np.mean(np.abs(offsets) < STEP / 10) > 0.99

    has_strays = (hits[:, :4] == 1).all(axis=1) & table["valid"]
    assert has_strays.sum() > 600
    assert list(trend.doubtful) == np.flatnonzero(table["status"] == "doubtful").tolist()
    assert (table["status"][has_strays] == "doubtful").all()
    assert np.count_nonzero(table["status"][~has_strays] == "doubtful") < 10

    with caught():
        eff = ht.count_efficiency(*pair(hits, 100, row=336, column=80))
        on_chip = eff.track(("column", "row"))
    expected = table["point50"].to_numpy().reshape(336, 80).T
    np.testing.assert_allclose(on_chip.point(0.5).values(), expected, rtol=1e-9)
    assert (1, 0) in on_chip.doubtful


def test_pixels_that_all_differ_are_summarised():
    thresholds = np.random.default_rng(2).normal(20, 1, 1200)
    trend = ht.count_efficiency(*simulated(thresholds, pixel=1200)).track("pixel")
    lines = repr(trend).splitlines()
    assert len(lines) == 6
    assert "differ one by one" in lines[0]
    assert float(lines[2].split()[1]) == pytest.approx(np.median(thresholds), abs=0.05)
    steps = np.abs(np.diff(thresholds, prepend=thresholds[0]))
    assert set(np.flatnonzero(steps > 3)) <= set(trend.changes)
    assert np.mean(steps[list(trend.changes)] < 0.5) < 0.01

    (artists,) = trend.plot()
    assert artists.stairs.get_data().values.sum() == 1200
    assert plt.gca().get_xlabel() == "charge at 50%"
    with pytest.raises(ValueError, match="kind='dots' is unknown"):
        trend.plot(kind="dots")


def test_many_runs_keep_their_change_and_get_a_map():
    thresholds = np.where(np.arange(1200) < 700, 20, 21)
    trend = ht.count_efficiency(*simulated(thresholds, run=1200)).track("run")
    assert trend.changes == (700,)
    assert "changes at 700" in repr(trend)
    assert trend.plot().pcolormesh.get_array().sum() == 1200


def test_two_axes_are_a_map_of_the_points():
    thresholds = np.linspace(15, 25, 1200)
    thresholds[3] = np.inf
    eff = ht.count_efficiency(*simulated(thresholds, column=30, row=40), offline="charge")
    with pytest.warns(ht.FitWarning, match=r"1 of 1200 slices .* \(0, 3\)"):
        trend = eff.track(("column", "row"))
    cells = trend.plot().pcolormesh.get_array().filled(np.nan)
    np.testing.assert_array_equal(cells.T, trend.point(0.5).values())


def test_the_efficiency_of_many_pixels_is_a_map_and_their_trend_weights_events():
    thresholds = np.linspace(15, 25, 1200)
    eff = ht.count_efficiency(*simulated(thresholds, pixel=1200))
    np.testing.assert_array_equal(eff.plot().pcolormesh.get_array(), eff.values())
    trend = eff.track("pixel")
    pixels = np.array([0, 700, 1199])
    weights = trend.evaluate(pixel=pixels, charge=thresholds[pixels] + 3)
    assert weights == pytest.approx(special.ndtr(1), abs=0.06)
    assert np.isfinite(trend.point(0.5).values(flow=True)).all()  # or mplhep marks an overflow


def test_a_surplus_within_the_noise_costs_no_pixel():
    passed, total = simulated(np.full(4, 20), pixel=4)
    clean = ht.count_efficiency(passed, total).track("pixel").point(0.5).values()
    passed[:3, -1] = [101, 105, 130]
    with caught():
        found = ht.count_efficiency(passed, total).track("pixel").point(0.5).values()
    np.testing.assert_allclose(found, [clean[0], clean[1], np.nan, clean[3]])


def test_an_axis_keeps_its_column_if_a_parameter_has_its_name():
    table = ht.count_efficiency(*simulated(np.full(2, 20), mu=2)).track("mu").to_pandas()
    assert table["mu"].tolist() == [0, 1]
    assert table["fit_mu"].tolist() == pytest.approx([20, 20], abs=0.6)


def test_the_command_summarises(tmp_path, capsys):
    passed, total = simulated(np.random.default_rng(3).normal(20, 1, 1001), pixel=1001)
    passed[7, :5] = 2
    path = tmp_path / "scan.root"
    with uproot.recreate(path) as file:
        file["passed"] = passed
        file["total"] = total
    line = ["count", f"{path}:passed", "--total", f"{path}:total", "--offline", "1"]
    assert main([*line, "--report", str(tmp_path / "scan.html")]) == 0
    assert len(capsys.readouterr().out.splitlines()) < 25
    assert (tmp_path / "scan.html").read_text(encoding="utf-8").count("<tr>") < 25
    assert main([*line, "--json"]) == 0
    assert list(json.loads(capsys.readouterr().out)["trend"]["doubtful"]) == ["7.5"]
