"""Few events, sparse plateaus, and triggered samples that are not what they seem."""

import hist
import numpy as np
import pytest
from truth import caught

import hist_trigger as ht


def falling(count, seed=0):
    """A resolution of 12 on a falling spectrum, of which 15% lies above 100."""
    rng = np.random.default_rng(seed)
    y = 40 + rng.exponential(30, count)
    return rng.normal(y, 12), y


def measured(x, y, threshold=100, **options):
    """The efficiency, and all that the user is told."""
    h = ht.histogram(x, y, threshold=threshold)
    with caught() as found:
        eff = h.trigger_efficiency(threshold, **options)
    return eff, " ".join(str(warning.message) for warning in found)


@pytest.mark.parametrize("spectrum", ["auto", "exponential"])
def test_the_events_of_a_plateau_speak_for_its_sparse_bins(spectrum):
    x, y = falling(60_000)
    eff, _ = measured(x[x >= 100], y[x >= 100], spectrum=spectrum)
    far = eff.valid & (eff.axes[0].centers > 200)
    one_failure = 1 / np.sum(y > 100)
    errors = np.sqrt(eff.variances()[far])
    assert errors == pytest.approx(one_failure, rel=0.3)
    assert eff.covariance()[np.ix_(far, far)] == pytest.approx(np.outer(errors, errors), rel=0.02)
    assert eff.interval(0.95)[0][far].min() > 0.999
    assert eff.evaluate(offline=280.0, variation="down") > 0.999
    assert min(eff.replica(seed).evaluate(offline=280.0) for seed in range(10)) > 0.999


def test_few_events_are_called_few_and_no_second_population():
    samples = (falling(3400, seed) for seed in range(10))
    told = [measured(x[x >= 100], y[x >= 100], spectrum="auto")[1] for x, y in samples]
    assert not any("population" in said or "prescale" in said for said in told)
    assert sum("too few" in said and "template=" in said and "pool=" in said for said in told) > 6


def test_the_warning_about_a_line_on_the_rise_names_auto():
    rng = np.random.default_rng(0)
    energy = np.where(rng.random(250_000) < 0.2, 105, rng.exponential(150, 250_000))
    x, y = rng.normal(energy, 12), rng.normal(energy, 7)
    eff, _ = measured(x[x >= 100], y[x >= 100])
    messages = [
        check.message for check in eff.diagnostics if not check.ok and check.name != "threshold"
    ]
    assert messages
    assert all('spectrum="auto"' in message for message in messages)


def test_one_huge_weight_is_named():
    x, y = falling(100_000)
    weight = np.ones(len(x))
    weight[np.argmin(np.abs(x - 104))] = 1e5
    h = hist.new.Reg(100, 100, 300).Reg(80, 40, 280).Weight().fill(x, y, weight=weight)
    with caught():
        eff = h.trigger_efficiency(100, spectrum="auto")
    assert eff.diagnostics["weights"].value == pytest.approx(1e5, rel=0.01)


def test_a_trigger_that_fires_below_its_threshold_is_noticed_despite_a_pass_through():
    x, y = falling(300_000)
    kept = (x >= 100) | (np.random.default_rng(1).random(len(x)) < 0.03)
    _, said = measured(-x[kept], -y[kept], -100, spectrum="auto")
    assert "flip the sign" in said


def test_a_soft_edge_at_zero_is_that_at_100():
    x, y = falling(100_000)
    fired = x >= np.random.default_rng(1).normal(100, 3, len(x))
    points = []
    for zero in (0, 100):
        h = hist.new.Reg(120, 60 - zero, 300 - zero).Reg(80, 40, 280).Double()
        h.fill(x[fired] - zero, y[fired])
        with caught():
            eff = h.trigger_efficiency(100 - zero, spectrum="auto", online_efficiency="auto")
        assert "zero" not in eff.systematics
        points.append(eff.point(0.5, total=True))
    assert points[1] == pytest.approx(points[0], abs=0.6 * points[0].error)


def test_a_known_spectrum_covers_if_noise_triggers_bend_the_response():
    rng = np.random.default_rng(0)
    energy = np.where(rng.random(2_000_000) < 0.9, 0, 10 + rng.exponential(30, 2_000_000))
    y = rng.normal(energy, 4)
    x = rng.normal(y, 4.5)
    known = hist.new.Reg(300, -30, 270).Double().fill(x)
    eff, said = measured(x[x >= 20], y[x >= 20], 20, spectrum=known)
    total, passed = (np.histogram(values, eff.axes[0].edges)[0] for values in (y, y[x >= 20]))
    counted = passed / np.maximum(total, 1)
    rise = eff.valid & (counted > 0.05) & (counted < 0.99)
    low, high = eff.interval(0.95, total=True)
    assert said or ((low < counted) & (counted < high))[rise].mean() > 0.8
    assert np.nanmax(np.abs(eff.systematics["estimator"])) > 0.005
