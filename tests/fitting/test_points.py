"""Points on logarithmic bins, on scanned values, and where the sample cannot give them."""

import json
from contextlib import suppress

import hist
import numpy as np
import pytest
from scipy.special import ndtr, ndtri
from scipy.stats import exponnorm
from truth import caught

import hist_trigger as ht
from hist_trigger.cli import main


def counted(axis, y, share, seed=0):
    fired = np.random.default_rng([seed, 1]).random(len(y)) < share
    return ht.count_efficiency(hist.Hist(axis).fill(y[fired]), hist.Hist(axis).fill(y))


@pytest.mark.parametrize(("bins", "level"), [(10, 0.5), (10, 0.9), (25, 0.5)])
def test_a_point_on_logarithmic_bins(bins, level):
    axis = hist.axis.Regular(bins, 1e15, 1e20, transform=hist.axis.transform.log)
    exponent = np.random.default_rng(0).uniform(15, 20, 100_000)
    point = counted(axis, 10**exponent, ndtr((exponent - 17.5) / 0.4)).point(level)
    true = 10 ** (17.5 + 0.4 * ndtri(level))
    assert abs(point.value - true) < 3 * point.error < 0.15 * true


def test_a_point_that_the_sample_cannot_give_is_warned_of():
    """Of 500 events, a handful lie where a tail approaches the plateau. The rise is 12 wide."""
    errors = {True: [], False: []}  # by whether there was a warning
    for seed in range(12):
        y = np.random.default_rng(seed).exponential(40, 500)
        eff = counted(hist.axis.Regular(50, 0, 200), y, 0.95 * exponnorm(2, 50, 6).cdf(y))
        with caught():
            fit = eff.fit()
        for result in (eff, fit):
            with caught() as found, suppress(ValueError):  # the bins may never cross that level
                error = result.point(0.99).error
                errors[any("cannot give the 99%" in str(w.message) for w in found)].append(error)
    assert max(errors[True]) > 24
    assert max(errors[False]) < 4 * 12  # twice the rough width, which may itself be twice too large


@pytest.mark.parametrize("values", [[2, 4, 6, 8, 10, 12, 15, 20, 30, 100], np.arange(0, 31, 3)])
def test_scanned_values_are_points(values, tmp_path, capsys):
    y = np.repeat(values, 2000) / 100
    fired = np.random.default_rng(0).random(len(y)) < 0.9 * ndtr((y - 0.1) / 0.02)
    np.savetxt(tmp_path / "t.csv", np.c_[y, fired], "%g", ",", header="y,fired", comments="")
    main(["count", str(tmp_path / "t.csv"), "--offline", "y", "--passed", "fired", "--json"])
    fit = json.loads(capsys.readouterr().out)["fit"]
    for name, true in (("mu", 0.1), ("sigma", 0.02)):
        assert abs(fit["values"][name] - true) < 3 * fit["errors"][name]


@pytest.mark.parametrize("first", [[], [0]])
def test_a_factor_or_a_first_edge_at_zero_moves_no_point_on_logarithmic_bins(first):
    exponent = np.random.default_rng(0).uniform(15, 20, 500_000)
    axis = hist.axis.Variable([*first, *np.logspace(15, 20, 11)])
    eff = counted(axis, 10**exponent, ndtr((exponent - 17.5) / 0.4))
    for result in (eff, eff * ht.Estimate(0.98, 0.001)):
        point = result.point(0.5)
        assert abs(point.value - 10**17.5) < 3 * point.error < 0.03 * 10**17.5


@pytest.mark.parametrize("edges", [[0, 10, 20, 40, 80, 160, 320], [20, 30, 45, 65, 100, 150, 230]])
def test_an_error_function_in_growing_bins_is_read_on_its_own_scale(edges):
    y = np.random.default_rng(0).exponential(50, 1_000_000)
    point = counted(hist.axis.Variable(edges), y, 0.93 * ndtr((y - 63) / 10)).point(0.5)
    assert abs(point.value - 63) < 3 * point.error < 1


@pytest.mark.parametrize(("low", "warned"), [("0", True), ("-5", False)])
def test_scanned_values_off_the_centres_of_given_bins(low, warned, tmp_path, capsys):
    y = np.repeat(np.arange(0, 200, 10), 200)
    fired = np.random.default_rng(0).random(len(y)) < 0.9 * ndtr((y - 73) / 8)
    np.savetxt(tmp_path / "t.csv", np.c_[y, fired], "%g", ",", header="y,fired", comments="")
    bins = ["--offline-bins", "20", low, str(int(low) + 200)]
    main(["count", str(tmp_path / "t.csv"), "--offline", "y", "--passed", "fired", *bins])
    assert ("off the centres" in capsys.readouterr().err) == warned


@pytest.mark.parametrize(("sigma", "warned"), [(6, True), (30, False)])
def test_scanned_values_in_bins_as_wide_as_the_rise(sigma, warned, tmp_path, capsys):
    y = np.repeat(np.arange(0, 200, 10), 500)
    fired = np.random.default_rng(0).random(len(y)) < ndtr((y - 73) / sigma)
    np.savetxt(tmp_path / "t.csv", np.c_[y, fired], "%g", ",", header="y,fired", comments="")
    bins = ["--offline-bins", "20", "-5", "195"]
    main(["count", str(tmp_path / "t.csv"), "--offline", "y", "--passed", "fired", *bins])
    assert ("narrows the turn-on" in capsys.readouterr().err) == warned


def test_high_points_of_small_samples_cover_or_are_warned_of():
    pulls = []
    for seed in range(150):
        y = np.random.default_rng(seed).exponential(40, 1000)
        eff = counted(hist.axis.Regular(50, 0, 200), y, 0.95 * ndtr((y - 60) / 10), seed)
        with caught() as found, suppress(ValueError):
            point = eff.point(0.99)
            if not found:
                pulls.append((point.value - 60 - 10 * ndtri(0.99)) / point.error)
    assert len(pulls) > 30
    assert np.abs(pulls).max() < 3.5


def test_the_band_of_many_values_is_that_of_a_few():
    y = np.random.default_rng(0).exponential(40, 50_000)
    fit = counted(hist.axis.Regular(50, 0, 200), y, 0.95 * exponnorm(2, 50, 6).cdf(y)).fit()
    of_many = np.diff(fit.band(y)[:, :500], axis=0)
    np.testing.assert_allclose(of_many, np.diff(fit.band(y[:500]), axis=0), rtol=1e-3, atol=1e-7)
