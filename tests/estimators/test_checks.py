"""Each check fires on its own fault, and stays quiet on sound data."""

import hist
import numpy as np
import pytest
from scipy import stats
from truth import Y, assert_follows, caught, events, expected, filled, poisson, sample

import hist_trigger as ht


def flagged(h, experiments, plateau):
    count = 0
    for seed in range(experiments):
        with caught() as found:
            poisson(h, seed).trigger_efficiency(100, plateau)
        count += any(w.category is ht.PlateauWarning for w in found)
    return count / experiments


@pytest.mark.slow
@pytest.mark.parametrize("plateau", [None, (30, 45)])
@pytest.mark.parametrize("name", ["curved-width", "curved-mean"])
def test_the_papers_failing_cases_are_flagged(name, plateau):
    assert flagged(ht.toys.paper(name).expected(1e6), 60, plateau) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("name", ["first", "gaussian", "gaussian-growing", "emg", "emg-growing"])
def test_the_papers_sound_cases_are_not(name):
    h = ht.toys.paper(name).expected(1e6)
    assert flagged(h, 100, None) <= 0.01
    assert flagged(h, 20, (30, 45)) == 0


@pytest.mark.slow
@pytest.mark.parametrize("n", [1000, 5000, 30_000])
def test_small_samples_raise_no_false_alarm(n):
    h = expected(n=n)
    with caught() as found:
        for seed in range(100):
            poisson(h, seed).trigger_efficiency(100)
    assert len(found) <= 1


def test_a_significant_but_tiny_slope_passes():
    eff = expected(lambda x: stats.norm(0.2 * x + 3e-6 * x**2, 3), n=1e12).trigger_efficiency(100)
    assert 0.001 < abs(eff.diagnostics["flatness"].value) < 0.01
    assert eff.diagnostics.ok


def test_a_bump_in_the_plateau():
    h = expected(lambda x: stats.norm(0.2 * x + 0.3 * np.sin(x / 10), 1.5))
    with pytest.warns(ht.PlateauWarning, match="bends"):
        h.trigger_efficiency(100)


@pytest.mark.parametrize(
    ("plateau", "where"), [((21, 40), "on the rise"), ((35, 60), "fall at the top")]
)
def test_a_misplaced_range(plateau, where):
    with caught() as found:
        eff = sample().trigger_efficiency(100, plateau)
    assert found[0].category is ht.PlateauWarning
    assert where in str(found[0].message)
    with caught():
        assert eff.fit("erf").values["mu"] == pytest.approx(20, abs=0.05)
    assert found[0].filename == __file__
    assert eff.diagnostics["range"].value == pytest.approx(1 - eff.plateau.height / 5, abs=0.005)


@pytest.mark.parametrize("power", [0, 3])
def test_swapped_axes_of_the_same_units(power):
    rng = np.random.default_rng(0)
    x = 100 * rng.random(300_000) ** (-1 / power) if power else rng.uniform(100, 400, 300_000)
    axis = hist.axis.Regular(200, 0, 400)
    with caught() as found:
        filled(rng.normal(x, 8), x, axis, axis).trigger_efficiency(100)
    assert found[0].category is ht.PlateauWarning
    assert "swapped" in str(found[0].message)


def test_an_offline_cut_through_the_band():
    x, y = events()
    with caught() as found:
        filled(x[y > 20], y[y > 20]).trigger_efficiency(100)
    assert "cut on the offline value" in str(found[0].message)


def test_coarse_online_bins():
    x_axis = hist.axis.Regular(8, 100, 500)
    h = expected(lambda x: stats.norm(0.2 * x, 2), lambda x: x**-3, x_axis=x_axis)
    with caught() as found:
        h.trigger_efficiency(100)
    assert any(w.category is ht.PlateauWarning and "too coarse" in str(w.message) for w in found)


@pytest.mark.parametrize("scale", [400, 60, 30, -30])
def test_the_spectrums_effect_is_estimated(scale):
    with caught() as found:
        eff = expected(spectrum=lambda x: np.exp(-x / scale), n=1e8).trigger_efficiency(100)
    change = 2 * stats.norm.cdf(15 / abs(scale) / 2) - 1
    assert eff.diagnostics["spectrum"].value == pytest.approx(change, rel=0.03)
    assert [w.category for w in found] == [ht.SpectrumWarning] * int(change > 0.05)
    assert all("spectrum=" in str(w.message) for w in found)


def test_no_events_just_above_the_threshold():
    with pytest.warns(
        ht.TriggerWarning, match="no events just above the threshold 80.*near online 100"
    ):
        eff = sample().trigger_efficiency(80)
    assert_follows(eff)
    with pytest.warns(ht.TriggerWarning, match="no events just above"):
        filled(*events(low=106), hist.axis.Regular(30, 0, 300)).trigger_efficiency(100)


def test_a_response_that_changes_shape():
    x, y = events()
    tail = 3 * (np.random.default_rng(1).exponential(1, len(x)) - 1)
    with caught() as found:
        eff = filled(x, np.where(x < 170, y, 0.2 * x + tail)).trigger_efficiency(100)
    assert not eff.diagnostics["shape"].ok
    assert any(w.category is ht.TriggerWarning and "shape" in str(w.message) for w in found)


def test_users_text_stays_text_in_html():
    run = hist.axis.StrCategory(["<script>", "ok"], name="<b>run")
    h = hist.Hist(hist.axis.Regular(300, 0, 300), hist.axis.Regular(70, 0, 70, label="<img>"), run)
    with caught():
        eff = h.fill(*events(), "ok").trigger_efficiency(100)
        trend = eff.track("<b>run")
    good = eff[:, "ok"]
    good.label = "<i>"
    for result in (eff, eff.diagnostics, trend, good.compare(good)):
        page = result._repr_html_()
        assert "&lt;" in page
        assert not any(tag in page for tag in ("<script>", "<b>run", "<img>", "<i>"))
    assert "<script>" in str(eff.diagnostics)
    assert eff.axes[0].edges.tolist() == Y.edges.tolist()
