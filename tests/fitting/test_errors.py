"""Each term of a fit's errors and p-values, against scipy, brute force or repeated experiments."""

from dataclasses import replace
from types import SimpleNamespace

import hist
import numpy as np
import pytest
from model_choice import TRUTHS, counted
from scipy import optimize, special, stats
from truth import bin_means, caught, first_that_chooses, sample

import hist_trigger as ht
from hist_trigger.compare.fitted_drift import landmark_scores
from hist_trigger.curves.fit_data import BinomialData, GaussianData
from hist_trigger.fitting.choice import FitOptions
from hist_trigger.fitting.cost import Deviance
from hist_trigger.fitting.migrad import minos
from hist_trigger.fitting.verdict import fit_costs, follow_points

AXIS = hist.axis.Regular(30, 0, 60)
ALL = np.ones(AXIS.size, dtype=bool)
NO_PEDESTALS = np.zeros((2, AXIS.size))


def erf(y, mu, sigma, plateau=1, floor=0):
    return floor + (plateau - floor) * special.ndtr((y - mu) / sigma)


def emg(y, mu, sigma, lam, plateau):
    return plateau * stats.exponnorm.cdf(y, 1 / (lam * sigma), mu, sigma)


def crystal_ball(y, mu, sigma, alpha, n, plateau):
    return plateau * (1 - stats.crystalball.cdf(-y, alpha, n, -mu, sigma))


def means(function, parameters):
    return bin_means(lambda y: function(y, *parameters), AXIS)


def cost_on(data, model, floor=False, fixed=None):
    return FitOptions.read(model, None, None, fixed, floor).cost_on(data)


def plain_fit(cost, least_p_value):
    (fit,) = fit_costs([cost], least_p_value)
    return fit


def fit_to(data, model, **options):
    return plain_fit(cost_on(data, model, **options), least_p_value=1e-3)


def binomial_data(chances, trials, seed=0):
    passed = np.random.default_rng(seed).binomial(trials, chances)
    return BinomialData(AXIS.edges, ALL, passed / trials, np.full(AXIS.size, trials), NO_PEDESTALS)


def deviance(data, chances):
    passed = np.rint(data.values * data.trials)
    perfect = stats.binom.logpmf(passed, data.trials, data.values)
    return 2 * np.sum(perfect - stats.binom.logpmf(passed, data.trials, chances), axis=-1)


def assert_is_covariance_of(cost, fit, tolerance):
    """In units of the fit's own errors, the cost's second differences are twice the unit matrix."""
    steps = 0.01 * np.linalg.cholesky(fit.covariance).T
    centre = fit.parameters
    differences = [
        [
            cost(centre + a + b)
            - cost(centre + a - b)
            - cost(centre - a + b)
            + cost(centre - a - b)
            for a in steps
        ]
        for b in steps
    ]
    half_hessian = np.array(differences) / (8 * 0.01**2)
    np.testing.assert_allclose(half_hessian, np.eye(len(centre)), atol=tolerance)


# Counted data


@pytest.mark.parametrize(
    ("function", "truth", "trials", "options"),
    [
        (erf, (25, 4, 0.9), 15, {}),
        (erf, (25, 4, 0.8, 0.3), 100, {"floor": True}),
        (emg, (20, 3, 0.2, 0.9), 5000, {}),
        (crystal_ball, (15, 2, 0.7, 2.5, 0.9), 200_000, {}),
    ],
)
def test_the_covariance_is_that_of_the_binomial_likelihood(function, truth, trials, options):
    data = binomial_data(means(function, truth), trials)
    fit = fit_to(data, function.__name__, **options)
    assert not fit.warnings
    assert_is_covariance_of(lambda p: deviance(data, means(function, p)), fit, 0.005)


def test_a_subtracted_background_counts_as_further_trials():
    below = 0.2
    above = 0.3

    def chances(parameters):
        return (means(erf, parameters) + below) / (1 + below + above)

    raw = binomial_data(chances((25, 4, 0.9)), 1000)
    pedestals = np.outer([below, above], np.ones(AXIS.size))
    data = replace(raw, values=raw.values * (1 + below + above) - below, pedestals=pedestals)
    assert_is_covariance_of(lambda p: deviance(raw, chances(p)), fit_to(data, "erf"), 0.005)


def test_the_error_of_a_plateau_at_one_is_the_step_that_costs_one():
    data = binomial_data(np.where(AXIS.centers > 32, 1, means(erf, (25, 4))), 300)
    fit = fit_to(data, "erf")
    assert fit.parameters[2] == 1
    plateau = 1 - np.sqrt(fit.covariance[2, 2])
    lower = optimize.minimize(
        lambda p: deviance(data, means(erf, (*p, plateau))), (25, 4), method="Nelder-Mead"
    )
    assert lower.fun - fit.chi2 == pytest.approx(1, abs=0.05)


def test_full_bins_give_the_p_value_of_a_chi_square():
    fit = fit_to(binomial_data(means(erf, (25, 4, 0.8, 0.2)), 1000), "erf", floor=True)
    assert fit.p_value == pytest.approx(stats.chi2.sf(fit.chi2, AXIS.size - 4))


@pytest.mark.parametrize(("plateau", "trials"), [(0.99, 20), (1 - 1e-9, 300)])
def test_sparse_bins_give_the_p_value_of_simulated_deviances(plateau, trials):
    chances = means(erf, (25, 4, plateau))
    data = binomial_data(chances, trials)
    passed = np.random.default_rng(1).binomial(trials, chances, (20_000, AXIS.size))
    simulated = deviance(replace(data, values=passed / trials), chances)
    for share in (0.5, 0.1):
        value = np.quantile(simulated, 1 - share)
        assert Deviance(data).p_value(value, chances, 0) == pytest.approx(share, rel=0.1)


def test_a_width_that_the_bins_hide_stays_at_its_limit_and_widens_the_points():
    """The step lies on an edge, so the data give sigma only an upper limit."""
    data = binomial_data(means(erf, (24, 1e-6, 0.9)), 100.5)  # whole trials would be a scan
    fit = fit_to(data, "erf")
    assert fit.held == ("sigma",)
    low, high = minos(fit, "sigma", 0.9545)
    assert low == 0
    assert fit.parameters[1] < high / 100
    _, error = fit.point_with_error(special.ndtr(3), absolute=False)
    assert error == pytest.approx(3 * high / 2, rel=0.2)


# Data with a covariance

CORRELATED = 0.01**2 * 0.6 ** np.abs(np.subtract.outer(range(AXIS.size), range(AXIS.size)))
ON_PLATEAU = (AXIS.centers > 45) / np.sum(AXIS.centers > 45)


def gaussian_data(values, **options):
    noisy = np.random.default_rng(0).multivariate_normal(values, CORRELATED, method="cholesky")
    return GaussianData(AXIS.edges, ALL, noisy, CORRELATED, 1.0, **options)


@pytest.mark.parametrize(("plateau_weights", "start"), [(None, (25, 4)), (ON_PLATEAU, (25, 4, 1))])
def test_a_chi_square_fit_is_scipys(plateau_weights, start):
    """A curve that was scaled to its plateau has that scale as one more parameter."""
    data = gaussian_data(means(erf, (25, 4)), plateau_weights=plateau_weights, spent=2)
    fit = fit_to(data, "erf")
    best, _, details, _, _ = optimize.curve_fit(
        lambda _, *p: means(erf, p),
        AXIS.centers,
        data.values,
        start,
        sigma=CORRELATED,
        absolute_sigma=True,
        full_output=True,
    )
    chi2 = np.sum(details["fvec"] ** 2)
    assert fit.parameters[:2] == pytest.approx(best[:2], abs=1e-3)

    def chi2_at(shape):
        """Any scale is linear, and so is profiled by least squares."""
        white = np.linalg.inv(np.linalg.cholesky(CORRELATED))
        model = white @ means(erf, shape)
        values = white @ data.values
        scale = 1 if plateau_weights is None else model @ values / (model @ model)
        return np.sum((scale * model - values) ** 2)

    of_shape = SimpleNamespace(parameters=fit.parameters[:2], covariance=fit.covariance[:2, :2])
    assert_is_covariance_of(chi2_at, of_shape, 0.002)
    assert fit.ndof == AXIS.size - 2 - len(start)
    assert fit.p_value == pytest.approx(stats.chi2.sf(chi2, fit.ndof), rel=1e-3)


def test_a_functions_own_scale_has_the_error_of_the_plateau():
    data = gaussian_data(means(erf, (25, 4)), plateau_weights=ON_PLATEAU)
    fit = fit_to(data, lambda y, a, b, top: erf(y, a, b, top))
    assert fit.covariance[2, 2] == pytest.approx(ON_PLATEAU @ CORRELATED @ ON_PLATEAU, rel=0.01)


def test_the_smooth_curve_has_the_errors_and_the_freedom_of_its_penalised_fit():
    truth = 0.6 * means(erf, (20, 3)) + 0.4 * means(erf, (32, 4))
    data = replace(gaussian_data(truth), values=truth)
    cost = cost_on(data, "smooth", floor=True)
    fit = plain_fit(cost, 0)
    residuals = bin_means(fit, AXIS) - truth
    assert fit.chi2 == pytest.approx(residuals @ np.linalg.solve(CORRELATED, residuals), rel=0.01)

    # The effective number of parameters is the sum of how far each bin's fit follows its value.
    cost = cost_on(data, "smooth")
    fit = plain_fit(cost, 0)
    following = 0
    for index, step in enumerate(0.003 * np.eye(AXIS.size)):
        up = plain_fit(cost.on(replace(data, values=truth + step)), 0)
        down = plain_fit(cost.on(replace(data, values=truth - step)), 0)
        following += (cost.means(up.parameters) - cost.means(down.parameters))[index] / 0.006
    assert fit.complexity == pytest.approx(following, rel=0.1)


def test_the_smooth_curves_covariance_is_that_of_its_cost():
    fit = fit_to(binomial_data(means(emg, (35, 5, 0.2, 0.9)), 3000), "smooth")
    assert_is_covariance_of(fit.cost.value, fit, 0.01)


def test_a_wrong_model_on_correlated_data_is_brought_to_the_points():
    """A large common error makes it cheapest to pass below all points: Peelle's puzzle."""
    values = 0.7 * means(erf, (20, 2)) + 0.3 * means(erf, (30, 3))
    slopes = np.gradient(values)
    modes = np.outer(slopes, slopes) + np.outer(np.gradient(slopes), np.gradient(slopes))
    smooth = np.exp(-0.5 * (np.subtract.outer(AXIS.centers, AXIS.centers) / 8) ** 2)
    covariance = 1e-4 * (modes + smooth) + 1e-9 * np.eye(AXIS.size)
    data = GaussianData(AXIS.edges, ALL, values, covariance, 1.0)
    first = fit_to(data, "erf")
    second = follow_points(first, least_p_value=1e-3)
    first_miss, second_miss = (np.abs(bin_means(f, AXIS) - values).max() for f in (first, second))
    assert second_miss < first_miss / 1.5
    assert second.p_value == first.p_value
    (warning,) = second.warnings
    assert "fitted again" in warning


# Bands and points


def test_band_and_points_scatter_as_the_parameters_do():
    fit = fit_to(binomial_data(means(emg, (20, 3, 0.2, 0.9)), 50_000), "emg")
    draws = np.random.default_rng(0).multivariate_normal(fit.parameters, fit.covariance, 3000)
    y = np.linspace(15, 50, 141)
    curves = emg(y, *draws.T[..., None])
    low, high = fit.band(y, 0.9545)
    assert (high - low) / 4 == pytest.approx(curves.std(axis=0), rel=0.05)
    low, high = fit.band(y, 0.6827, systematic=0.002)
    assert (high - low) / 2 == pytest.approx(np.hypot(curves.std(axis=0), 0.002), rel=0.05)

    shares = curves / draws[:, -1:]
    for absolute, rising in ((True, curves), (False, shares)):
        points = [np.interp(0.85, curve, y) for curve in rising]
        assert fit.point_with_error(0.85, absolute)[1] == pytest.approx(np.std(points), rel=0.05)


def test_a_chosen_models_error_is_the_akaike_mean_over_its_rivals():
    """Burnham and Anderson's unconditional variance, about the chosen model's value."""
    eff, chosen = first_that_chooses("erf", lambda seed: counted(TRUTHS["erf"], 200, seed))
    weights = []
    squared_errors = []
    for candidate in chosen._fitted.candidates:
        if candidate.weight:
            shape, _, floor = candidate.name.partition(" + ")
            with caught():
                rival = eff.fit(shape, floor=bool(floor))
                value, error = rival.point(0.99)
            steps_from_erf = (shape != "erf") + bool(floor)
            aic = rival.chi2 + 2 * candidate.fit.complexity + 3 * steps_from_erf
            weights.append(np.exp(-aic / 2))
            squared_errors.append(error**2 + (value - chosen.point(0.99).value) ** 2)
    assert len(weights) > 1
    at_most = (15 * eff.fit("erf").point(0.99).error) ** 2
    variance = np.average(np.minimum(squared_errors, at_most), weights=weights)
    assert chosen.point(0.99).error ** 2 == pytest.approx(variance, rel=1e-3)


def test_a_point_without_a_model_has_the_error_of_a_poorly_known_plateau():
    total = np.where(AXIS.centers < 33, 20_000, 100)
    chances = means(erf, (25, 3, 0.7))
    points = []
    for seed in range(100):
        passed = np.random.default_rng(seed).binomial(total, chances)
        eff = ht.count_efficiency(hist.Hist(AXIS, data=passed), hist.Hist(AXIS, data=total))
        with caught():
            points.append(eff.point(0.5))
    values, errors = np.array(points).T
    assert np.std((values - 25) / errors) == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_a_point_without_a_model_covers_with_five_events_in_a_bin():
    experiments = 600
    with caught():
        points = [counted(TRUTHS["erf"], 5, seed, top=1).point(0.5) for seed in range(experiments)]
    values, errors = np.array(points).T
    covered = np.sum(np.abs(values - 60) < 2 * errors)
    assert covered >= stats.binom.ppf(0.025, experiments, 0.9545)


def test_the_total_error_of_a_point_without_a_model_holds_the_shifts():
    eff = sample(100_000).trigger_efficiency(100, spectrum="auto")
    value, statistical = eff.point(0.5)
    y = eff.axes[0].centers
    shifts = [np.interp(value, y, shift) for shift in eff.systematics.values()]
    moved = np.linalg.norm(shifts) / stats.norm(20, 3).pdf(20)
    assert moved > statistical / 2
    assert eff.point(0.5, total=True).error == pytest.approx(np.hypot(statistical, moved), rel=0.1)


# Drift

NO_SYSTEMATICS = SimpleNamespace(noise=None, has_systematics=False)


def no_drift_p_value(fits, curves):
    return landmark_scores(dict(enumerate(fits)), dict(enumerate(curves))).p_value


def test_the_drift_of_two_fits_is_the_chi_square_of_their_difference():
    first = fit_to(gaussian_data(means(erf, (25, 4))), "erf")
    second = fit_to(gaussian_data(means(erf, (25.1, 4.1))), "erf")
    difference = (first.parameters - second.parameters)[:2]
    covariance = (first.covariance + second.covariance)[:2, :2]
    chi2 = difference @ np.linalg.solve(covariance, difference)
    p_value = no_drift_p_value([first, second], [NO_SYSTEMATICS] * 2)
    assert 1e-6 < p_value < 0.9
    assert p_value == pytest.approx(stats.chi2.sf(chi2, 2), rel=1e-6)


def test_systematic_errors_enter_the_drift():
    """What a source moves one curve more than the other is an error of each quartile."""
    y = np.linspace(0, 60, 601)
    curves = []
    for mu, move in ((25, 0.1), (25.3, 0.2)):
        values = hist.new.Reg(len(y), -0.05, 60.05).Weight()
        values[...] = np.column_stack([erf(y, mu, 4), np.full(len(y), 1e-6)])
        eff = ht.from_values(values).with_systematics(scale=erf(y, mu + move, 4) - erf(y, mu, 4))
        curves += eff._slices.curves()
    quartiles = stats.norm.ppf([0.25, 0.75])
    to_quartiles = np.column_stack([np.ones(2), quartiles])
    fits = [fit_to(gaussian_data(means(erf, (mu, 4))), "erf") for mu in (25, 25.3)]
    covariance = (0.2 - 0.1) ** 2 * np.eye(2)
    for fit in fits:
        covariance += to_quartiles @ fit.covariance[:2, :2] @ to_quartiles.T
    difference = to_quartiles @ (fits[0].parameters - fits[1].parameters)[:2]
    chi2 = difference @ np.linalg.solve(covariance, difference)
    assert stats.chi2.isf(no_drift_p_value(fits, curves), 2) == pytest.approx(chi2, rel=0.02)
