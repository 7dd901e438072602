"""Replicas scatter as the errors say."""

import hist
import numpy as np
import pytest
from truth import caught, counts, expected, poisson

import hist_trigger as ht


@pytest.fixture(scope="module")
def triggered():
    return poisson(expected(spectrum=lambda x: np.exp(-x / 60), n=1e5), 1)


def drawn(eff, count=300, **options):
    return np.array([eff.replica(seed, **options).values() for seed in range(count)])


def test_counted_bins_scatter_binomially_and_independently():
    p = np.array([0.1, 0.5, 0.8, 0.9])
    values = drawn(ht.count_efficiency(counts(400 * p), counts([400] * 4)), 600)
    errors = np.sqrt(p * (1 - p) / 400)
    np.testing.assert_allclose((values.mean(axis=0) - p) / errors, 0, atol=0.15)
    np.testing.assert_allclose(np.cov((values / errors).T), np.eye(4), atol=0.16)


def test_bins_at_zero_and_one_vary_within_their_limits():
    values = drawn(ht.count_efficiency(counts([0, 0, 5, 20]), counts([20] * 4)), 50)
    assert values.min() == 0
    assert values.max() == 1
    assert (values.std(axis=0) > 0.005).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spectrum", "total"), [(None, False), ("exponential", False), ("exponential", True)]
)
def test_correlated_bins_have_their_covariance(triggered, spectrum, total):
    with caught():
        eff = triggered.trigger_efficiency(100, spectrum=spectrum)[16:24]
    covariance = eff.covariance(total=total)
    values = drawn(eff, total=total)
    for weights in (np.ones(8), (-1.0) ** np.arange(8), np.eye(8)[3]):
        error = np.sqrt(weights @ covariance @ weights)
        assert np.std(values @ weights) == pytest.approx(error, rel=0.13)


def test_a_replica_is_fitted_and_saved_with_its_own_values(triggered, tmp_path):
    with caught():
        eff = triggered.trigger_efficiency(100)
        midpoint = eff.fit("erf").point(0.5)
        midpoints = [eff.replica(seed).fit("erf").values["mu"] for seed in range(25)]
    assert np.std(midpoints) == pytest.approx(midpoint.error, rel=0.4)
    assert np.mean(midpoints) == pytest.approx(midpoint.value, abs=midpoint.error)
    eff.replica(1).save(tmp_path / "replica.root")
    assert ht.load(tmp_path / "replica.root") == eff.replica(1) != eff.replica(2)
    with pytest.raises(ValueError, match="no systematic"):
        eff.replica(1, total=True)


def test_one_seed_is_independent_between_results_and_slices():
    axes = hist.axis.Variable([0, 1, np.inf]), hist.axis.Integer(0, 2)
    total = hist.Hist(*axes, data=np.full((2, 2), 100))
    first, second = (
        drawn(ht.count_efficiency(hist.Hist(*axes, data=np.full((2, 2), k)), total), 200)
        for k in (50, 51)
    )
    correlations = np.corrcoef(np.hstack([first.reshape(-1, 4), second.reshape(-1, 4)]).T)
    np.testing.assert_allclose(correlations, np.eye(8), atol=0.25)


@pytest.mark.parametrize("seed", [None, -1, 0.5, "one"])
def test_a_bad_seed_is_named(seed):
    with pytest.raises((TypeError, ValueError), match="whole number"):
        ht.count_efficiency(counts([5]), counts([20])).replica(seed)
