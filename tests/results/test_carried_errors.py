"""Errors in what is derived from an efficiency: ratios, chi-squares, corrections and exports."""

import hist
import numpy as np
import pytest
from hist.axis import Regular
from scipy import stats
from truth import GAUSS, Y, bin_means, caught, counts, expected

import hist_trigger as ht
from hist_trigger.curves.covariance import Covariance
from hist_trigger.curves.curve import Curve

RISE = slice(17, 24)
CENTRES = Y.centers[RISE]


@pytest.fixture(scope="module")
def events():
    return expected(x_axis=Regular(50, 100, 300), n=1e8)


@pytest.fixture(scope="module")
def eff(events):
    """Its "response" source is several times its statistical error."""
    return events.trigger_efficiency(100, spectrum="exponential")


def calibration(values, n=1e9):
    return ht.count_efficiency(counts(np.rint(n * values)), counts(np.full(len(values), n)))


def test_a_difference_of_two_systematic_errors_adds_four_to_the_chi_square(eff):
    moved = calibration(np.nan_to_num(eff.values() + 2 * eff.systematics["response"]).clip(0, 1))
    for comparison in (eff[RISE].compare(moved[RISE]), moved[RISE].compare(eff[RISE])):
        assert comparison.chi2 == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("model", [None, "erf"])
def test_a_variation_of_a_ratio_is_the_ratio_with_the_moved_efficiency(eff, model):
    other = 0.9 * bin_means(stats.norm(19, 3).cdf, Y)
    relative_shift = (eff.systematics["response"] / eff.values().clip(1e-9))[RISE]
    over = eff.compare(calibration(other, 1e5), model=model)
    under = calibration(other, 1e5).compare(eff, model=model)

    def change(comparison, variation):
        return comparison.evaluate(y=CENTRES, variation=variation) / comparison.evaluate(y=CENTRES)

    np.testing.assert_allclose(change(over, "first_response_up") - 1, relative_shift, rtol=0.02)
    np.testing.assert_allclose(1 / change(under, "second_response_up") - 1, relative_shift, 0.02)


def test_a_fit_carries_the_shift_of_a_turn_on_that_lies_elsewhere(eff):
    fit = eff.fit("erf")
    shift = GAUSS.cdf(CENTRES + 0.02 * 3) - GAUSS.cdf(CENTRES)
    varied = fit.evaluate(y=CENTRES, variation="response_up")
    np.testing.assert_allclose(varied - fit(CENTRES), shift, rtol=0.05)
    np.testing.assert_allclose(fit.to_pandas()["shift_response"][RISE], shift, rtol=0.05)


def test_a_trend_exports_the_systematic_error_of_its_points(events):
    table = ht.scan(events, [100], spectrum="exponential").track("threshold").to_pandas()
    assert table["point50_syst_error"][0] == pytest.approx(0.02 * 3, rel=0.1)


def test_a_corrected_spectrum_exports_the_change_under_the_moved_efficiency(events, eff):
    triggered = events[sum, :].values()[RISE]
    values = eff.values()[RISE]
    change = triggered / (values + eff.systematics["response"][RISE]) - triggered / values
    np.testing.assert_allclose(eff.correct().to_pandas()["shift_response"][RISE], change, rtol=0.05)


# Values that have no noise


def test_a_counted_plateau_without_failures_has_the_error_of_one():
    eff = calibration(np.repeat([0, 0.5, 1], [5, 1, 10]), n=200)
    events_there = 200 * (eff.plateau.high - eff.plateau.low)
    assert eff.plateau.error * events_there == pytest.approx(1, rel=0.01)


def test_a_plain_curve_with_exact_bins_gives_a_fit_a_matrix_that_can_be_inverted():
    values = np.array([0, 0, 0.2, 0.5, 0.8, 1, 1, 1])
    covariance = Covariance.independent(values * (1 - values) / 100)
    data = Curve(np.arange(9.0), values, covariance).fit_data(None)
    assert np.linalg.eigvalsh(data.covariance).min() > 0


# Weighted and subtracted counts


def weighted(sumw, sumw2):
    axis = Regular(len(sumw), 0, len(sumw))
    return hist.Hist(axis, storage="weight", data=np.column_stack([sumw, sumw2]))


def test_weighted_counts_give_back_their_totals_with_the_squared_weights():
    passed = weighted([30.0, 80.0], [50.0, 400.0])
    total = weighted([100.0, 90.0], [700.0, 420.0])
    corrected = ht.count_efficiency(passed, total).correct()
    np.testing.assert_allclose(corrected.covariance, np.diag([700, 420]))


def test_equal_efficiencies_agree_after_a_background_is_subtracted():
    """A sideband removes a background as large as the signal, of which half passes."""
    rng = np.random.default_rng(0)
    true = bin_means(stats.norm(35, 8).cdf, Y)

    def measured():
        signal = rng.poisson(2000 * np.array([true, 1 - true]))
        background, sideband = rng.poisson(1000, (2, *signal.shape))
        sumw = signal + background - sideband
        sumw2 = signal + background + sideband
        total = weighted(sumw.sum(axis=0), sumw2.sum(axis=0))
        return ht.count_efficiency(weighted(sumw[0], sumw2[0]), total)

    with caught():
        comparisons = [measured().compare(measured()) for _ in range(30)]
    chi2 = sum(comparison.chi2 for comparison in comparisons)
    ndof = sum(comparison.ndof for comparison in comparisons)
    assert chi2 / ndof == pytest.approx(1, abs=0.1)  # three errors
