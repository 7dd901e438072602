"""Prescales and second populations, on the liquid-argon toy and on closed forms."""

from ast import literal_eval

import hist
import numpy as np
import pytest
from scipy.interpolate import interp1d
from scipy.special import ndtr
from truth import caught, events, filled

import hist_trigger as ht

AUTO = {"spectrum": "auto", "online_efficiency": "auto"}


def argon(table, selected=True):
    kept = table["recorded"] & selected
    weight = table["prescale"][kept]
    h = ht.histogram(table["prompt"][kept], table["total"][kept], threshold=18, weight=weight)
    return h.trigger_efficiency(18, **AUTO)


def test_the_argon_toy_has_a_beta_spectrum_and_its_stated_trigger():
    table = ht.toys.liquid_argon(300_000, seed=0)
    assert table["total"].mean() / 6 == pytest.approx(219, rel=0.015)  # keV, for argon-39
    for prompt, share in ((18, 0.16), (20, 0.5), (22, 0.84), (150, 0.05)):
        assert table["recorded"][table["prompt"] == prompt].mean() == pytest.approx(share, abs=0.07)
    with pytest.raises(ValueError, match="between 0 and 1"):
        ht.toys.liquid_argon(10, seed=0, recoils=2)


def test_the_argon_spectrum_is_recovered_once_its_populations_are_separated():
    table = ht.toys.liquid_argon(1_500_000, seed=0, recoils=0.02)
    with pytest.raises((ht.TriggerWarning, ValueError), match="separate the two"):
        argon(table)

    electrons = ~table["is_recoil"]
    with caught():
        eff = argon(table, electrons)
    assert {check.name for check in eff.diagnostics if not check.ok} <= {"systematic"}
    corrected = eff.correct(total=True)
    edges = corrected.hist.axes[0].edges
    for span in ([55, 70], [70, 100], [100, 600]):
        low, high = edges[edges.searchsorted(span)]
        true = np.sum(electrons & (table["total"] >= low) & (table["total"] < high))
        events = corrected.integral(low, high)
        assert abs(events.value - true) < 4 * events.error < 0.4 * true


def test_a_second_band_is_named():
    x, y = events(sigma=1.5)
    y[::20] *= 0.5
    with caught() as found:
        filled(x, y).trigger_efficiency(100, (30, 50))
    assert any("the smaller has 5%" in str(warning.message) for warning in found)


def test_a_second_band_explains_a_refusal():
    rng = np.random.default_rng(1)
    energy = 30 + rng.exponential(50, 300_000)
    x = rng.normal(energy, 5)
    y = rng.normal(energy * np.where(rng.random(len(x)) < 0.3, 0.3, 1), 5)
    h = ht.histogram(x[x >= 100], y[x >= 100], threshold=100)
    with pytest.raises(ValueError, match="second population"):
        h.trigger_efficiency(100, spectrum="auto")


def test_a_line_and_quantised_values_are_no_second_band():
    x, y = events()
    y[::10] = np.random.default_rng(1).normal(5, 0.5, len(y[::10]))
    for offline in (y, 4 * np.round(events()[1] / 4)):
        with caught():
            assert filled(x, offline).trigger_efficiency(100).diagnostics["populations"].ok


@pytest.mark.parametrize("spectrum", [None, "auto"])
@pytest.mark.parametrize(("below", "above"), [(1, 0.5), (1, 0.01), (0.1, 1)])
def test_an_undeclared_step_names_the_remedy(spectrum, below, above):
    def kept(x):
        return np.where(x >= 200.5, above, below)

    x, y = events(sigma=2)
    fired = np.random.default_rng(1).random(len(x)) < kept(x)
    h = filled(x[fired], y[fired])
    with caught():
        check = h.trigger_efficiency(100, spectrum=spectrum).diagnostics["prescale"]
        declared = h.trigger_efficiency(100, online_efficiency=kept)
    assert "near 200.5" in check.message
    assert "online_efficiency=" in check.message
    assert check.value == pytest.approx(np.log(above / below), rel=0.2)
    assert declared.diagnostics["prescale"].ok


# A declared prescale


def prescaled(below, above, spectrum):
    """The efficiency if a step at online 200 is declared, and the truth as a function."""

    def kept(x):
        return np.where(x >= 200, above, below)

    def true(y):
        return below * ndtr((y - 20) / 2) + (above - below) * ndtr((y - 40) / 2)

    x, y = events(sigma=2)
    fired = np.random.default_rng(1).random(len(x)) < kept(x)
    h = filled(x[fired], y[fired])
    return h.trigger_efficiency(100, spectrum=spectrum, online_efficiency=kept), true


@pytest.mark.parametrize("spectrum", [None, "auto"])
def test_a_curve_that_falls_again_is_followed_or_refused(spectrum, tmp_path):
    eff, true = prescaled(1, 0.05, spectrum)
    y = np.arange(14.5, 52)
    assert np.abs(eff.evaluate(y=y) - true(y)).max() < 0.03
    assert eff.point(0.5).value == pytest.approx(20, abs=0.1)
    eff.save(tmp_path / "eff.root")
    for result in (eff, ht.load(tmp_path / "eff.root")):
        with pytest.raises(ValueError, match=r"fall again.*range=\(") as refusal:
            result.fit()
    advised = literal_eval(str(refusal.value).partition("range=")[2])
    assert eff.fit("erf", range=advised).values["mu"] == pytest.approx(20, abs=0.1)


def test_a_curve_that_rises_in_two_steps_is_followed():
    eff, true = prescaled(0.05, 1, "auto")
    y = np.arange(10.5, 52)
    assert np.abs(eff.fit()(y) - true(y)).max() < 0.02
    assert np.abs(eff.evaluate(y=y) - true(y)).max() < 0.02
    before_trigger = 300_000 / 40  # in each offline bin
    assert eff.correct(minimum=0.02).hist.values()[20:50].mean() == pytest.approx(
        before_trigger, rel=0.03
    )


@pytest.mark.parametrize(("share", "second"), [(0.15, 108), (0.3, 108), (0.5, 112), (0.15, 120)])
def test_a_second_threshold_a_few_bins_above_the_first(share, second):
    rng = np.random.default_rng(2)
    y = 60 + rng.exponential(40, 1_000_000)
    x = rng.normal(y, 8)
    fired = x >= np.where(rng.random(len(x)) < share, second, 100)
    axes = hist.axis.Regular(50, 60, 260), hist.axis.Regular(70, 50, 260)
    h = filled(x[fired], y[fired], *axes)
    with caught():
        check = h.trigger_efficiency(100, spectrum="auto").diagnostics["prescale"]
        measured = h.trigger_efficiency(100, **AUTO)
    assert 'online_efficiency="auto"' in check.message
    assert check.value == pytest.approx(-np.log(1 - share), abs=0.05)

    # The remedy gives the truth within its errors, or else the warning stays, without that remedy.
    centres = axes[1].centers
    true = (1 - share) * ndtr((centres - 100) / 8) + share * ndtr((centres - second) / 8)
    low, high = measured.interval(0.99, total=True)
    covered = ((low < true) & (true < high))[measured.valid & (true > 0.05) & (true < 0.95)].all()
    again = measured.diagnostics["prescale"]
    assert covered or (not again.ok and '"auto"' not in again.message)


def test_a_product_remembers_that_its_curve_falls_again(tmp_path):
    eff, _ = prescaled(1, 0.05, "auto")
    (eff * ht.Estimate(0.98, 0.005)).save(tmp_path / "eff.root")
    product = ht.load(tmp_path / "eff.root")
    with pytest.raises(ValueError, match="fall again"):
        product.fit()


def test_a_declared_step_beyond_the_online_axis_is_named():
    h = filled(*events(sigma=2))
    with pytest.warns(ht.SpectrumWarning, match=r"changes near 3[23].*end at 300"):
        h.trigger_efficiency(100, online_efficiency=lambda x: np.where(x < 330, 1, 0.05))
    only_on_axis = interp1d([0, 300], [0.5, 0.5])
    assert h.trigger_efficiency(100, online_efficiency=only_on_axis).diagnostics.ok
