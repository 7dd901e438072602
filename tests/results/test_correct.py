"""Corrected spectra against the events before the trigger."""

from pathlib import Path

import correction
import hist
import numpy as np
import pytest
from hist.axis import Regular, StrCategory, Variable
from hypothesis import given
from hypothesis import strategies as st
from truth import X, Y, caught, counts, events, filled, sample

import hist_trigger as ht

H = sample()
EFF = H.trigger_efficiency(100)
FALLING = correction.FALLING.sample(300_000, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in correction.ROWS if "linearize" not in name])
def test_pulls_of_the_rise_and_of_single_bins(name):
    pulls = correction.pulls(name, 100)
    assert np.abs(pulls.mean(axis=0)).max() < 4 / 100**0.5
    assert pulls.std(axis=0) == pytest.approx(1, abs=4 / (2 * 100) ** 0.5)


@pytest.mark.parametrize("threshold", [130, 150, 175, 200])
def test_jets_agree_with_the_uncut_ones(data, threshold):
    pulls = correction.jet_pulls(data, threshold)
    assert len(pulls) >= 5
    assert np.abs(pulls).max() < 2


@given(st.lists(st.tuples(st.integers(1, 500), st.integers(0, 500)), min_size=1, max_size=8))
def test_a_counted_efficiency_gives_its_totals_back(pairs):
    passed, total = np.cumsum(pairs, axis=1).T
    result = ht.count_efficiency(counts(passed), counts(total)).correct(minimum=0)
    np.testing.assert_allclose(result.hist.values(), total)
    np.testing.assert_allclose(result.covariance, np.diag(total), atol=1e-6)


def test_an_independent_histogram_adds_its_own_error():
    other = filled(*events(seed=5))[sum, :]
    result, known = EFF.correct(other, minimum=0.3), EFF.values() >= 0.3
    n, eff = other.values()[known], EFF.values()[known]
    np.testing.assert_array_equal(np.isfinite(result.hist.values()), known)
    np.testing.assert_allclose(result.hist.values()[known], n / eff)
    expected = np.diag(n / eff**2) + np.outer(*[n / eff**2] * 2) * EFF.covariance()[known][:, known]
    np.testing.assert_allclose(result.covariance[known][:, known], expected)
    with pytest.raises(ValueError, match="differs"):
        EFF.correct(other[::2j])


def test_a_rebin_corrects_the_fine_bins_and_a_file_keeps_the_correlation(tmp_path):
    eff = FALLING.trigger_efficiency(100, spectrum="auto")
    eff.save(tmp_path / "eff.root")
    whole = eff.correct().integral(20, 28)
    for other in (eff[16j:40j:4j], ht.load(tmp_path / "eff.root")):
        assert other.correct().integral(20, 28) == pytest.approx(whole)
    assert eff.correct(total=True).integral(20, 28).error > 1.1 * whole.error


def test_each_slice_is_corrected_by_itself():
    h = hist.Hist(X, Y, StrCategory(["a", "none"], name="era")).fill(*events(), "a")
    with caught():
        result = h.trigger_efficiency(100).correct()
    one = h[..., "a"].trigger_efficiency(100).correct()
    np.testing.assert_array_equal(result.hist[:, "a"].values(), one.hist.values())
    np.testing.assert_array_equal(result.covariance[0], one.covariance)
    np.testing.assert_allclose(
        np.transpose(result.integral(18, 30)), [one.integral(18, 30), [np.nan] * 2]
    )


def test_an_infinite_counted_bin_is_corrected():
    pair = (hist.Hist(Variable([0, 1, np.inf]), data=k) for k in ([5, 9], [20, 10]))
    assert ht.count_efficiency(*pair).correct().integral(0, np.inf) == pytest.approx((30, 30**0.5))


@pytest.mark.parametrize("scale", [50, 400])
def test_the_flat_curve_on_another_spectrum_warns(scale):
    h = ht.toys.Toy(spectrum=lambda x: np.exp(-x / scale)).sample(500_000, seed=1)
    with caught():
        eff = h.trigger_efficiency(100)
    for other in (None, h[sum, :]):
        with pytest.warns(ht.SpectrumWarning, match='spectrum="auto"'):
            eff.correct(other)


def test_refusals_name_the_remedy():
    result = EFF.correct()
    for low, high, message in ((10, 30, "corrected bins run from 1"), (30, 20, "must ascend")):
        with pytest.raises(ValueError, match=message):
            result.integral(low, high)
    with pytest.warns(ht.TriggerWarning, match="inside a bin"):
        assert result.integral(20, 20.5).value == pytest.approx(result.hist[20j].value / 2)
    with pytest.raises(ValueError, match="lower minimum="):
        H.trigger_efficiency(100, online_efficiency=0.01).correct()
    with pytest.raises(ValueError, match="no systematic"):
        EFF.correct(total=True)
    with pytest.raises(ValueError, match="measure it again"):
        ht.load(Path(__file__).parents[1] / "data" / "version1" / "paper.root").correct()
    with caught():
        eff = filled(*events(), Regular(100, 0, 300)).trigger_efficiency(121)
    with pytest.raises(ValueError, match="put an edge at the threshold"):
        eff.correct()


def test_the_plot_shows_before_and_after():
    result = EFF.correct()
    drawn = result.plot()
    np.testing.assert_array_equal(drawn.triggered[0].stairs.get_data().values, H[sum, :].values())
    np.testing.assert_array_equal(
        drawn.corrected[0].errorbar.lines[0].get_ydata(), result.hist.values()
    )
    assert "statistical errors" in repr(result)
