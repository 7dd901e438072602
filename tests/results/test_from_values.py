"""Efficiencies from values with errors, and from profiles of decisions."""

from types import SimpleNamespace

import hist
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr
from truth import bin_means, counts

import hist_trigger as ht

PT = hist.axis.Regular(20, 0, 100, name="pt")
TRUE = bin_means(lambda y: 0.9 * ndtr((y - 40) / 8), PT)


def given(values, errors, *axes):
    cells = np.stack(np.broadcast_arrays(values, np.square(errors)), axis=-1)
    return hist.Hist(*(axes or [PT]), storage="weight", data=cells)


def graph(x, y, x_errors, down, up):
    """What uproot gives of a TGraphAsymmErrors."""
    names = ["fX", "fY", "fEXlow", "fEXhigh", "fEYlow", "fEYhigh"]
    members = dict(zip(names, np.broadcast_arrays(x, y, x_errors, x_errors, down, up), strict=True))
    return SimpleNamespace(
        classname="TGraphAsymmErrors",
        has_member=members.__contains__,
        member=lambda name, none_if_missing=False: members.get(name),
    )


def gaussian(rng):
    return ht.from_values(given(rng.normal(TRUE, 0.02), 0.02))


def correlated(rng):
    matrix = 0.02**2 * 0.6 ** np.abs(np.subtract.outer(range(20), range(20)))
    return ht.from_values(
        hist.Hist(PT, data=rng.multivariate_normal(TRUE, matrix)), covariance=matrix
    )


def clopper_pearson(rng, n=500):
    k = rng.binomial(n, TRUE)
    low = np.nan_to_num(stats.beta.ppf(0.1587, k, n - k + 1))
    high = stats.beta.isf(0.1587, k + 1, n - k)
    return ht.from_values(graph(PT.centers, k / n, 2.5, k / n - low, high - k / n))


@pytest.mark.parametrize("make", [gaussian, correlated, clopper_pearson])
@pytest.mark.filterwarnings("ignore::hist_trigger.FitWarning")
def test_pulls_of_fits(make):
    rng = np.random.default_rng(1)
    fits = [make(rng).fit("erf") for _ in range(100)]
    for name, true in {"mu": 40, "sigma": 8, "plateau": 0.9}.items():
        pulls = [(fit.values[name] - true) / fit.errors[name] for fit in fits]
        assert np.mean(pulls) == pytest.approx(0, abs=0.5)
        assert np.std(pulls) == pytest.approx(1, abs=0.3)


def test_a_graph_keeps_its_lopsided_errors_and_its_gaps(tmp_path):
    points = graph([35, 5, 15], [1, 0, 0.5], 5, [0.1, 0, 0.2], [0, 0.05, 0.1])
    ht.from_values(points).save(tmp_path / "eff.root")
    eff = ht.load(tmp_path / "eff.root")
    np.testing.assert_allclose(eff.interval()[:, eff.valid], [[0, 0.3, 0.9], [0.05, 0.6, 1]], 1e-4)
    assert eff.evaluate(offline=[9, 11, 22, 28, 39]).tolist() == [0, 0.5, 0.5, 1, 1]


def test_a_graph_without_x_errors_is_fitted_at_its_points():
    x = np.array([10, 25, 32, 38, 45, 55, 70, 100])
    fit = ht.from_values(graph(x, 0.9 * ndtr((x - 40) / 8), 0, 0.01, 0.01)).fit("erf")
    assert fit.values == pytest.approx({"mu": 40, "sigma": 8, "plateau": 0.9}, rel=1e-3)


def test_a_map_finds_its_turn_on_and_keeps_bins_without_a_value():
    eta = hist.axis.Variable([0, 1.44, 1.57, 2.5], name="eta")
    pt = hist.axis.Variable([*PT.edges[:-1], np.inf], name="pt")
    values = np.outer([1, np.nan, 0.8], TRUE)
    eff = ht.from_values(given(values, 0.01, eta, pt))
    np.testing.assert_array_equal(eff.values(), values)
    assert eff.evaluate(eta=2, pt=300) == values[2, -1]
    assert eff[{"eta": 2}].fit("erf").values["plateau"] == pytest.approx(0.72, abs=1e-3)


def test_values_give_a_calibration_free_curve_its_plateau():
    shape = ht.toys.paper("gaussian").sample(200_000, seed=1).trigger_efficiency(100)
    height = ht.from_values(given([0.9], 0.01, hist.axis.Regular(1, 35, 50)))
    plateau = ht.combine(shape, height).plateau
    assert plateau.height == pytest.approx(0.9, abs=plateau.error)
    assert plateau.error == pytest.approx(0.01, rel=0.3)


@pytest.mark.parametrize(
    ("h", "covariance", "message"),
    [
        (hist.Hist(PT, data=TRUE), None, "error is zero or missing"),
        (given(TRUE, np.arange(20) / 1000), None, r"zero or missing in bin 0 \(pt"),
        (given(TRUE, np.nan), None, "zero or missing"),
        (given(100 * TRUE, 1), None, "not per cent"),
        (given(TRUE * np.nan, 0.1), None, "every value is NaN"),
        (given(TRUE, 0.1), np.eye(3), "has the shape"),
        (given(TRUE, 0.1), 2 * np.eye(20) - 1, "positive semi-definite"),
        (graph([1, 2], 0.5, 1, 0.1, 0.1), None, "overlap"),
    ],
)
def test_refusals(h, covariance, message):
    with pytest.raises(ValueError, match=message):
        ht.from_values(h, covariance=covariance)


@pytest.mark.parametrize(("storage", "weight"), [("mean", None), ("weightedmean", 0.3)])
def test_a_profile_of_decisions_holds_the_counts(storage, weight):
    rng = np.random.default_rng(1)
    y = rng.uniform(0, 110, 2000)
    fired = rng.random(len(y)) < ndtr((y - 40) / 8)
    eff = ht.count_efficiency(hist.Hist(PT, storage=storage).fill(y, sample=fired, weight=weight))
    counted = ht.count_efficiency(hist.Hist(PT).fill(y[fired]), hist.Hist(PT).fill(y))
    np.testing.assert_allclose(eff.interval(), counted.interval(), atol=1e-6)
    with pytest.raises(ValueError, match="other values than 0 and 1"):
        ht.count_efficiency(hist.Hist(PT, storage=storage).fill(y, sample=y / 200))


def test_a_ratio_as_passed_gives_a_warning():
    with pytest.warns(ht.TriggerWarning, match="efficiencies already"):
        ht.count_efficiency(
            given(TRUE, np.sqrt(TRUE * (1 - TRUE) / 500), counts(TRUE).axes[0]),
            counts(np.arange(490, 510)),
        )
