"""Fits that need no help, and say when they fail."""

import pickle
from typing import Annotated

import hist
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from iminuit import Minuit
from iminuit.cost import NormalConstraint
from scipy import special, stats
from truth import EMG, GAUSS, bin_means, caught, counts, events, expected, filled, poisson, sample

import hist_trigger as ht
from hist_trigger.fitting.model import as_model

EFF = sample().trigger_efficiency(100)
FIT = EFF.fit("erf")


def counted(function, n=1e7, bins=40, high=80):
    axis = hist.axis.Regular(bins, 0, high)
    total = np.full(bins, n)
    passed = np.rint(total * bin_means(function, axis))
    return ht.count_efficiency(counts(passed, 0, high), counts(total, 0, high))


@pytest.mark.parametrize(
    ("model", "curve", "values"),
    [
        ("erf", GAUSS.cdf, [20, 3]),
        ("emg", EMG.cdf, [20, 3, 0.7]),
        ("logistic", stats.logistic(20, 2).cdf, [20, 2]),
        ("crystal_ball", lambda y: 1 - stats.crystalball.cdf(-y, 1, 4, -20, 3), [20, 3, 1, 4]),
    ],
)
def test_models_are_averaged_over_coarse_bins(model, curve, values):
    fit = counted(lambda y: 0.9 * curve(y), bins=20).fit(model)
    assert list(fit.values.values()) == pytest.approx([*values, 0.9], rel=2e-3)


def test_a_slow_tail_is_not_mistaken_for_the_plateau():
    class Response:
        def __init__(self, x):
            self.cdf = lambda y: 1 - stats.crystalball.cdf(-y, 1.5, 5, -0.2 * x, 1)

    y_axis = hist.axis.Regular(140, 0, 70)
    fit = expected(Response, y_axis=y_axis).trigger_efficiency(100).fit("crystal_ball")
    assert list(fit.values.values()) == pytest.approx([20, 1, 1.5, 5, 1], rel=2e-3)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e7), (1, -1e3)])
@pytest.mark.parametrize(
    "model", ["erf", "emg", "crystal_ball", lambda y, a, b: special.ndtr((y - a) / b)]
)
def test_the_offline_units_do_not_matter(scale, shift, model):
    x, y = events(sigma=2, lam=0.5 if model in ("emg", "crystal_ball") else None)
    results = []
    for a, b in ((1, 0), (scale, shift)):
        eff = filled(x, a * y + b, y_axis=hist.axis.Regular(70, b, 70 * a + b)).trigger_efficiency(
            100
        )
        with caught():
            fit = eff.fit(model)
        assert model != "erf" or fit.minuit.valid
        points = [fit.point(0.5), fit.point(0.99), eff.point(0.5)]
        results.append([((p.value - b) / a, p.error / a) for p in points])
    np.testing.assert_allclose(results[1], results[0], rtol=1e-2, atol=0)
    np.testing.assert_allclose(np.array(results[1])[:, 0], np.array(results[0])[:, 0], atol=2e-3)


@pytest.mark.parametrize(
    "function",
    [
        lambda y, a, b: special.ndtr((y - a) / b),
        lambda y, rate, centre: 0.5 * special.erfc(rate * (centre - y)),
        lambda y, p0, p1, p2: p0 * 0.5 * (1 + special.erf((y - p1) / p2)),
        lambda y, a, b: special.ndtr(a + b * y),
        lambda y, m, s, plateau=1: ht.models.erf(y, m, s, plateau),
    ],
)
def test_a_users_function_needs_no_start_values(function):
    fit = EFF.fit(function)
    for level in (0.5, 0.99):
        assert fit.point(level).error == pytest.approx(FIT.point(level).error, rel=0.01)
        assert fit.point(level).value == pytest.approx(FIT.point(level).value, abs=0.01)
    point = counted(GAUSS.cdf, n=1000).fit(function).point(0.9)
    assert point.value == pytest.approx(GAUSS.ppf(0.9), abs=0.03)


@pytest.mark.parametrize("sigma", [0.02, 0.1, 0.3])
@pytest.mark.parametrize("offset", [0, 0.37])
def test_a_turn_on_narrower_than_a_bin(sigma, offset):
    h = filled(*events(sigma=sigma), y_axis=hist.axis.Regular(70, -offset, 70 - offset))
    with caught() as found:
        fit = h.trigger_efficiency(100).fit("erf")
    assert fit.valid
    assert all("sigma is not constrained" in str(w.message) for w in found)
    assert fit.values["mu"] == pytest.approx(20, abs=min(4 * fit.errors["mu"], 0.02))
    assert fit.values["sigma"] == pytest.approx(sigma, abs=min(4 * fit.errors["sigma"], 0.2))


def test_outliers_far_below_the_turn_on():
    x, y = events()
    y[:300] = np.random.default_rng(1).uniform(0, 5, 300)
    fit = filled(x, y).trigger_efficiency(100).fit("erf")
    assert fit.values == pytest.approx(FIT.values, abs=0.02)


@pytest.mark.parametrize("seed", range(8))
def test_an_emg_on_gaussian_data_says_that_the_tail_is_not_constrained(seed):
    with pytest.warns(ht.FitWarning, match="tail is not constrained"):
        fit = sample(seed=seed).trigger_efficiency(100).fit("emg")
    assert fit.valid
    assert np.isfinite([*fit.values.values(), *fit.errors.values()]).all()
    for level in (0.5, 0.99):
        value, error = fit.point(level)
        assert value == pytest.approx(GAUSS.ppf(level), abs=4 * error)
        assert FIT.point(level).error * 0.9 < error < 0.5


def test_a_wrong_model_is_reported():
    with pytest.warns(ht.FitWarning, match="describes the data badly"):
        fit = sample(sigma=0.5, lam=0.4).trigger_efficiency(100).fit("erf")
    assert fit.valid
    assert fit.p_value < 1e-6


def limited(y, mu: Annotated[float, 22:30], sigma):
    return special.ndtr((y - mu) / sigma)


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        ("erf", {"range": (35, 48)}, "no rise"),
        ("crystal_ball", {"range": (19, 21)}, "more parameters than bins"),
        (limited, {}, "mu ended at a limit"),
        (lambda y, a, b, c: special.ndtr((y - a - c) / b), {}, "do not determine"),
    ],
)
def test_a_failed_fit_gives_no_numbers(model, options, reason):
    with pytest.warns(ht.FitWarning, match=reason):
        fit = EFF.fit(model, **options)
    assert not fit.valid
    assert np.isnan([*fit.values.values(), *fit.point(0.5), fit(20), *fit.band(20)]).all()
    assert reason in str(fit)
    assert len(fit.plot().points) == 1


def test_range_start_and_fixed():
    assert EFF.fit("erf", start={"mu": 5, "sigma": 0.01}).values == pytest.approx(FIT.values, 1e-5)
    held = EFF.fit("erf", fixed={"sigma": 3})
    assert (held.values["sigma"], held.errors["sigma"], held.ndof) == (3, 0, FIT.ndof + 1)
    assert held.minuit.fixed["sigma"]
    assert EFF.fit("erf", fixed={"mu": 20, "sigma": 3}).ndof == FIT.ndof + 2
    assert EFF.fit("erf", range=(15, 25)).ndof == 8
    assert EFF.fit("emg", fixed={"lam": 20}).values["mu"] == pytest.approx(19.95, abs=0.06)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("gauss", {}, "'gauss' is unknown.*erf"),
        ("erf", {"fixed": {"lam": 1}}, "'lam'.*mu, sigma"),
        ("erf", {"start": {"sigma": -1}}, "-1"),
        ("erf", {"fixed": {"plateau": 0.9}}, "online_efficiency"),
        ("erf", {"range": (30, 10)}, "reversed"),
        ("erf", {"range": (100, 200)}, "no valid bin"),
        (lambda y, a: np.nan * y, {}, "no finite values"),
    ],
)
def test_bad_arguments(model, options, message):
    with pytest.raises(ValueError, match=message):
        EFF.fit(model, **options)


def test_band_and_points_follow_from_the_covariance():
    y, covariance = np.linspace(0, 60, 61), np.array(FIT.covariance)[:2, :2]
    draws = np.random.default_rng(0).multivariate_normal(
        list(FIT.values.values())[:2], covariance, 20_000
    )
    spread = stats.norm.cdf(y, draws[:, :1], draws[:, 1:]).std(axis=0)
    low, high = FIT.band(y)
    np.testing.assert_allclose((high - low) / 2, spread, rtol=0.03, atol=1e-6)
    assert np.all((low >= 0) & (low <= FIT(y)) & (FIT(y) <= high) & (high <= 1))
    points = draws[:, 0] + stats.norm.ppf(0.99) * draws[:, 1]
    assert FIT.point(0.99) == pytest.approx((points.mean(), points.std()), rel=0.02)
    assert FIT.covariance["mu", "mu"] == pytest.approx(FIT.errors["mu"] ** 2)
    assert FIT.p_value == pytest.approx(stats.chi2.sf(FIT.chi2, FIT.ndof))


def test_absolute_points():
    fit = counted(lambda y: 0.8 * GAUSS.cdf(y)).fit("erf")
    assert fit.point(0.5).value == pytest.approx(20, abs=1e-3)
    assert fit.point(0.6, absolute=True).value == pytest.approx(GAUSS.ppf(0.75), abs=1e-3)
    with pytest.raises(ValueError, match=r"never reaches 0\.9"):
        fit.point(0.9, absolute=True)


def test_the_cost_works_with_all_of_minuit():
    minuit = Minuit(pickle.loads(pickle.dumps(EFF.cost("erf"))), mu=18, sigma=1).migrad().minos()
    assert minuit.valid
    assert minuit.fmin.reduced_chi2 == pytest.approx(FIT.chi2 / FIT.ndof, rel=1e-4)
    for name in minuit.parameters:
        for other in (minuit, FIT.minuit):
            assert other.values[name] == pytest.approx(
                FIT.values[name], abs=0.03 * FIT.errors[name]
            )
        assert minuit.merrors[name].upper == pytest.approx(FIT.errors[name], rel=0.02)
    contour = minuit.mncontour("mu", "sigma", cl=stats.chi2.cdf(1, 2), size=20)
    assert np.ptp(contour[:, 0]) / 2 == pytest.approx(FIT.errors["mu"], rel=0.05)
    minuit.visualize()
    assert pickle.loads(pickle.dumps(FIT)).point(0.9) == FIT.point(0.9)


def test_costs_add():
    cost, error = EFF.cost("erf"), FIT.errors["mu"]
    for other in (
        NormalConstraint("mu", 20, error),
        sample(seed=1).trigger_efficiency(100).cost("erf"),
    ):
        joint = Minuit(cost + other, mu=19, sigma=2).migrad().hesse()
        assert joint.errors["mu"] == pytest.approx(error / np.sqrt(2), rel=0.03)


@pytest.mark.parametrize("model", ["erf", "emg", "logistic"])
@pytest.mark.parametrize("eff", [EFF, counted(EMG.cdf, n=100)])
def test_gradients_match_differences(model, eff):
    cost = eff.cost(model)
    at = np.array(
        [{"mu": 19, "sigma": 2.5, "lam": 0.6, "plateau": 0.9}[n] for n in cost._parameters]
    )
    numerical = [(cost(*(at + h)) - cost(*(at - h))) / 2e-6 for h in 1e-6 * np.eye(len(at))]
    assert cost.has_grad
    np.testing.assert_allclose(cost.grad(*at), numerical, rtol=1e-5)


@pytest.mark.parametrize("model", ["emg", "logistic", "crystal_ball"])
def test_every_model_converges_on_small_samples(model):
    h = expected(n=3000)
    with caught():
        fits = [poisson(h, seed).trigger_efficiency(100).fit(model) for seed in range(20)]
    assert all(fit.valid for fit in fits)
    pulls = [(fit.point(0.5).value - 20) / fit.point(0.5).error for fit in fits]
    assert np.abs(pulls).max() < 4


def test_a_users_function_cannot_pass_one_for_free():
    eff = counted(lambda y: np.clip((y - 10) / 20, 0, 1), n=1000)
    with caught():
        fit = eff.fit(lambda y, a, b, top: top * special.ndtr((y - a) / b))
    assert fit.values["top"] == pytest.approx(1, abs=1e-3)


def test_a_function_of_many_parameters_needs_no_start_values():
    def skewed(y, a, b, c, d, e):
        return d + (e - d) * special.expit((y - a) / b) ** c

    fit = counted(lambda y: skewed(y, 30, 4, 2, 0.1, 0.9)).fit(skewed)
    assert list(fit.values.values()) == pytest.approx([30, 4, 2, 0.1, 0.9], rel=1e-2)


def test_a_plateau_range_on_the_rise_is_reported():
    with caught() as found:
        sample().trigger_efficiency(100, (22, 30)).fit("erf")
    assert any("short of its top" in str(w.message) for w in found)


@given(st.floats(0.1, 5), st.floats(1.05, 500))
def test_the_crystal_balls_derivatives_are_those_of_its_formula(alpha, n):
    y = np.linspace(0, 90, 61)
    parameters = np.array([20.1, 3, alpha, n])
    shape = as_model("crystal_ball").shape_at(y)(parameters)
    assert shape.values == pytest.approx(ht.models.crystal_ball(y, *parameters), abs=1e-12)
    for slopes, step in zip(shape.slopes, 1e-6 * np.eye(4), strict=True):
        above = ht.models.crystal_ball(y, *(parameters + step))
        below = ht.models.crystal_ball(y, *(parameters - step))
        assert slopes == pytest.approx((above - below) / 2e-6, abs=1e-5)
