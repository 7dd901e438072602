"""Counted efficiencies, and the cases that trip other tools."""

import hist
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from iminuit import Minuit
from scipy import optimize, stats
from truth import GAUSS, bin_means, caught, counts, most

import hist_trigger as ht


def count(passed, total):
    return ht.count_efficiency(counts(passed), counts(np.broadcast_to(total, len(passed))))


def weighted(weights, fired, y=0.5, axis=None):
    axis, y = axis or hist.axis.Regular(1, 0, 1), np.broadcast_to(y, len(weights))
    passed, total = (
        hist.Hist(axis, storage="weight").fill(y[keep], weight=np.asarray(weights)[keep])
        for keep in (np.asarray(fired), slice(None))
    )
    return ht.count_efficiency(passed, total)


@given(st.integers(1, 5000), st.floats(0, 1), st.floats(0.5, 0.999))
def test_intervals_match_scipy(n, share, level):
    k = round(n * share)
    eff, test = count([k], n), stats.binomtest(k, n)
    assert eff.interval(level)[:, 0] == pytest.approx(test.proportion_ci(level), abs=1e-9)
    wilson = test.proportion_ci(level, "wilson")
    assert eff.interval(level, method="wilson")[:, 0] == pytest.approx(wilson, abs=1e-9)
    if 0 < k < n:
        jeffreys = stats.beta(k + 0.5, n - k + 0.5).interval(level)
        assert eff.interval(level, method="jeffreys")[:, 0] == pytest.approx(jeffreys)


def test_all_pass():
    assert count([20], 20).interval(0.95)[:, 0] == pytest.approx([0.8316, 1], abs=5e-5)
    for fired in (True, False):
        eff = weighted(np.linspace(0.5, 2, 20), np.full(20, fired))
        assert 0.16 < np.ptp(eff.interval(0.95)) < 0.25


@pytest.mark.parametrize("method", [None, "wilson", "jeffreys"])
def test_equal_weights_change_nothing(method):
    eff = weighted(np.full(80, 0.02), np.arange(80) < 30)
    np.testing.assert_allclose(eff.interval(method=method), count([30], 80).interval(method=method))
    assert eff.variances()[0] == pytest.approx(30 * 50 / 80**3)


@pytest.mark.parametrize("p", [0.03, 0.5, 0.97])
@pytest.mark.parametrize(("prescale", "per_bin"), [(1, 200), (5, 2000)])
def test_weighted_intervals_cover(p, prescale, per_bin):
    """With failing events prescaled, a bin needs some of them to learn their weight."""
    rng, axis = np.random.default_rng(0), hist.axis.Regular(1000, 0, 1)
    y, fired = rng.random(1000 * per_bin), rng.random(1000 * per_bin) < p
    weights = rng.lognormal(0, 0.5, len(y)) * np.where(fired, 1, prescale)
    keep = fired | (rng.random(len(y)) < 1 / prescale)
    low, high = weighted(weights[keep], fired[keep], y[keep], axis).interval()
    assert 0.66 < np.mean((low <= p) & (p <= high)) < 0.9


def test_zero_and_empty_bins():
    eff = count([0, 0, 4, 9], [9, 0, 9, 9])
    np.testing.assert_array_equal(eff.values(), [0, np.nan, 4 / 9, 1])
    (artists,) = eff.plot()
    assert artists.errorbar.lines[0].get_xydata()[0].tolist() == [0.5, 0]
    assert plt.gca().get_ylim()[0] < 0
    with caught():
        fit = eff.fit("erf")
    assert (fit.valid, fit.ndof) == (True, 0)
    assert fit.point(0.5).value == pytest.approx(2.55, abs=0.1)


def test_inconsistent_input():
    with pytest.raises(ValueError, match=r"bin 1 \(y = \[1, 2\)\).*8 of 7"):
        count([1, 8], 7)
    with pytest.raises(ValueError, match=r"axis 0 \('y'\) differs"):
        ht.count_efficiency(counts([1, 2]), counts([3, 4], 0, 3))
    with pytest.raises(ValueError, match="empty"):
        count([0, 0], 0)
    with pytest.raises(TypeError, match="total is missing"):
        ht.count_efficiency(counts([1]))
    with pytest.raises(ValueError, match="'normal' is unknown"):
        count([1], 2).interval(method="normal")


@pytest.mark.parametrize("last", [-1, -2])
def test_negative_weights_that_cancel_a_bin(last):
    y, axis = [0.5, 0.5, 1.5, 1.5, 2.5, 2.5, 2.5], hist.axis.Regular(3, 0, 3)
    with pytest.warns(ht.TriggerWarning, match="negative weights.*bin 1"):
        eff = weighted(
            [1, 1, 1, last, 1, 1, -0.5], [True, False, True, False, True, True, False], y, axis
        )
    assert eff.valid.tolist() == [True, False, True]
    assert eff.values()[2] == pytest.approx(4 / 3)
    assert len(eff.plot()) == 1


def test_rising_from_the_first_bin():
    fit = count([14, 22, 31, 37, 42, 44, 45, 45], 45).fit("erf")
    assert fit.valid
    assert fit.values["plateau"] == pytest.approx(1, abs=1e-9)
    assert 0 < fit.errors["plateau"] < 0.03
    assert fit.values["mu"] == pytest.approx(1.55, abs=0.1)


@pytest.mark.parametrize("model", ht.models.__all__)
@pytest.mark.parametrize("passed", [[60, 59, 55, 44, 33], [60] * 5, [0] * 5, [30] * 5])
def test_no_turn_on(passed, model):
    with pytest.warns(ht.FitWarning, match="no rise"):
        assert not count(passed, 60).fit(model).valid


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("plateau", [0.9, 0.998, 1])
def test_the_fit_is_the_binomial_maximum(plateau, seed):
    axis, n = hist.axis.Regular(40, 0, 40), 200
    k = np.random.default_rng(seed).binomial(n, plateau * bin_means(GAUSS.cdf, axis))

    def cost(p):
        means = p[2] * bin_means(stats.norm(p[0], p[1]).cdf, axis)
        return -stats.binom.logpmf(k, n, np.clip(means, 1e-12, 1 - 1e-12)).sum()

    bounds = [(10, 30), (1, 5), (0.5, 1)]
    best = optimize.minimize(cost, [20, 3, 0.89], bounds=bounds, method="Nelder-Mead")
    eff = count(k, n)
    fit = eff.fit("erf")
    assert cost(list(fit.values.values())) < best.fun + 1e-3
    if plateau == 0.9:
        minuit = Minuit(eff.cost("erf"), 19, 2, 0.8).migrad().hesse()
        assert fit.errors == pytest.approx(minuit.errors.to_dict(), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("spread", "prescale"), [(0, 1), (0.5, 1), (0, 4)])
def test_pulls_and_p_values(spread, prescale):
    axis, pulls, p_values = hist.axis.Regular(40, 0, 40), [], []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        y = rng.uniform(0, 40, 8000 * prescale)
        fired = rng.random(len(y)) < 0.9 * GAUSS.cdf(y)
        weights = rng.lognormal(0, spread, len(y)) * np.where(fired, 1, prescale)
        keep = fired | (rng.random(len(y)) < 1 / prescale)
        eff = weighted(weights[keep], fired[keep], y[keep], axis)
        with caught():
            fit = eff.fit("erf")
        estimates = [*zip(fit.values.values(), fit.errors.values(), strict=True), eff.point(0.5)]
        pulls.append([(v - t) / e for (v, e), t in zip(estimates, (20, 3, 0.9, 20), strict=True)])
        p_values.append(fit.p_value)
    assert np.abs(np.mean(pulls, axis=0)).max() < 0.25
    assert np.std(pulls, axis=0) == pytest.approx(1, abs=0.13)
    assert np.mean(p_values) == pytest.approx(0.5, abs=0.08)


def test_two_dimensions():
    axes = hist.axis.StrCategory(["a", "b"], name="era"), hist.axis.Regular(40, 0, 40, name="y")
    true = np.array([bin_means(stats.norm(mu, 3).cdf, axes[1]) for mu in (18, 22)])
    passed, total = (
        hist.Hist(*axes, data=np.rint(1e5 * true)),
        hist.Hist(*axes, data=np.full((2, 40), 1e5)),
    )
    eff = ht.count_efficiency(passed, total)
    assert eff.interval().shape == (2, 2, 40)
    assert eff["b", :].fit("erf").values["mu"] == pytest.approx(22, abs=1e-3)
    assert eff.track("era").point(0.5).values() == pytest.approx([18, 22], abs=1e-3)
    np.testing.assert_allclose(eff[sum, :].values(), true.mean(axis=0), atol=1e-5)
    assert eff.plateau.height == pytest.approx(1, abs=1e-3)


def test_the_plateau_of_a_small_sample_starts_beyond_the_rise():
    axis = hist.axis.Regular(40, 0, 40)
    warned = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        y = rng.uniform(0, 40, 2000)
        eff = weighted(np.ones(len(y)), rng.random(len(y)) < 0.9 * GAUSS.cdf(y), y, axis)
        with caught() as messages:
            assert eff.plateau.low > 21
        warned += bool(messages)
    assert warned <= most(150, 0.005)
