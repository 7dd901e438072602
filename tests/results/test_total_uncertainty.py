"""Named systematics, and total=True wherever there is an error."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from truth import GAUSS, Y, bin_means, caught, counts, events, expected, filled, poisson, sample

import hist_trigger as ht

H = poisson(expected(spectrum=lambda x: np.exp(-x / 50)), 0)
MODES = {"auto": "auto", "named": "exponential", "known": lambda x: np.exp(-x / 50)}


@pytest.fixture(scope="module", params=MODES)
def eff(request):
    return H.trigger_efficiency(100, spectrum=MODES[request.param])


def test_the_total_adds_each_source_as_fully_correlated(eff):
    shifts = np.array(list(eff.systematics.values()))
    assert {"closure", "tail", "response"} <= set(eff.systematics)
    np.testing.assert_array_equal(np.isfinite(shifts).all(axis=0), eff.valid)
    np.testing.assert_allclose(eff.covariance(total=True), eff.covariance() + shifts.T @ shifts)
    filled = eff.values() > 0
    np.testing.assert_allclose(np.diag(eff.covariance())[filled], eff.variances()[filled], 1e-6)
    half = np.ptp(eff.interval(total=True), axis=0)[20] / 2
    assert half == pytest.approx(np.sqrt(eff.covariance(total=True)[20, 20]), rel=1e-3)
    assert half > 1.1 * np.ptp(eff.interval(), axis=0)[20] / 2


def test_points_and_bands_carry_the_systematic_error(eff):
    systematic = np.sqrt(sum(shift[20:22].mean() ** 2 for shift in eff.systematics.values()))
    fit, slope = eff.fit("erf"), stats.norm.pdf(0) / 3
    for result in (eff, fit):
        plain, total = result.point(0.5), result.point(0.5, total=True)
        assert total.value == plain.value
        assert np.sqrt(total.error**2 - plain.error**2) == pytest.approx(
            systematic / slope, rel=0.1
        )
    inner, outer = (np.ptp(fit.band(21, total=total)) / 2 for total in (False, True))
    assert np.sqrt(outer**2 - inner**2) == pytest.approx(systematic, rel=0.05)


def test_shifts_follow_slices_rebins_and_files(eff, tmp_path):
    part = eff[12:40:2j]
    part.save(tmp_path / "eff.root")
    again = ht.load(tmp_path / "eff.root")
    assert again.diagnostics["closure"] == eff.diagnostics["closure"]
    for name, shift in eff.systematics.items():
        np.testing.assert_allclose(
            again.systematics[name], shift[12:40].reshape(-1, 2).mean(axis=1)
        )
    assert len(again.plot_steps().figure.axes[5].lines) > 2


def test_the_plateau_is_no_exact_result(eff):
    plateau = eff.valid & (eff.values() > 0.9999) & (H.project(1).values() > 30)
    events_above_midpoint = H.project(1).values()[eff.values() > 0.5].sum()
    errors = np.sqrt(eff.variances()[plateau])
    assert errors[-1] * events_above_midpoint == pytest.approx(1, abs=0.3)
    assert (errors * H.project(1).values()[plateau] < 1.3).all()
    assert 0 < eff.plateau.error < 1e-3


def test_both_errors_are_shown(eff):
    assert "statistical" in repr(eff)
    assert "(total ±" in repr(eff.fit("erf"))
    eff.plot()
    band = plt.gca().collections[-1].get_paths()[0].vertices
    low, high = eff.interval(total=True)[:, 20]
    assert {low, high} <= set(band[band[:, 0] == 20, 1])
    eff.fit("erf").plot()
    assert "Total uncertainty" in [t.get_text() for t in plt.gcf().axes[0].get_legend().get_texts()]


@pytest.mark.parametrize("spectrum", ["auto", "exponential"])
def test_a_thin_low_tail_is_in_the_uncertainty_of_the_plateau(spectrum):
    x, y = events(2e6, low=0)
    x[::300] *= np.random.default_rng(1).random(len(x[::300]))
    with caught():
        eff = filled(x[x >= 100], y[x >= 100]).trigger_efficiency(100, spectrum=spectrum)
    lost = np.mean(x[(y > 34) & (y < 44)] < 100)
    error = (eff.values() - eff.interval(total=True)[0])[34:44].mean()
    assert abs(1 - eff.values()[34:44].mean() - lost) < 2 * error < 8 * lost


def test_counted_data_have_no_systematic():
    passed = np.rint(500 * bin_means(GAUSS.cdf, Y))
    eff = ht.count_efficiency(counts(passed), counts(np.full(70, 500)))
    assert eff.systematics == {}
    np.testing.assert_array_equal(eff.interval(total=True), eff.interval())
    np.testing.assert_array_equal(eff.covariance(total=True), eff.covariance())
    for result in (eff, eff.fit("erf")):
        assert result.point(0.9, total=True) == result.point(0.9)


def test_the_papers_curve_has_no_total():
    eff = sample().trigger_efficiency(100)
    fit, trend = eff.fit("erf"), ht.scan(sample(), [100, 120]).track("threshold")
    calls = [eff.interval, eff.covariance, lambda total: fit.band(20, total=total)]
    calls += [lambda total, r=r: r.point(0.5, total=total) for r in (eff, fit, trend)]
    assert eff.systematics == {}
    for call in (*calls, lambda total: eff.correct(total=total)):
        with pytest.raises(ValueError, match='spectrum="auto"'):
            call(total=True)


def test_closure_finds_a_response_that_cannot_be_extrapolated():
    """The band's location waves, which a smooth model misses at every cut."""
    h = expected(lambda x: stats.norm(0.2 * x + 1.2 * np.sin(x / 7), 2), n=3e6)
    with caught() as found:
        eff = poisson(h, 0).trigger_efficiency(100, spectrum="exponential")
    assert eff.diagnostics["closure"].value > 0.03
    assert any("when the cut is raised" in str(w.message) for w in found)
    assert np.nanmax(eff.systematics["closure"]) > 0.03
    assert H.trigger_efficiency(100, spectrum="auto").diagnostics["closure"].value < 0.015
