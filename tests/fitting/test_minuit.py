"""A fit gives the numbers that a physicist's own Minuit finds on the same cost."""

import pickle

import hist
import matplotlib.pyplot as plt
import model_choice
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from iminuit import Minuit
from model_choice import TRUTHS, counted
from scipy import optimize, special, stats
from truth import bin_means, caught, events, expected, fewest, filled, most, poisson, sample

import hist_trigger as ht

AXIS = model_choice.AXIS
POLLMANN = sample(sigma=2, lam=0.5).trigger_efficiency(100)
AUTO = sample(100_000).trigger_efficiency(100, spectrum="auto")
COUNTED = counted(TRUTHS["erf"], 2000, 0)


def from_counts(passed, total, axis):
    return ht.count_efficiency(*(hist.Hist(axis, data=sums) for sums in (passed, total)))


def weak_tail(seed, count=10_000):
    h = ht.toys.paper("emg").sample(count, seed=seed)
    with caught():
        return h.trigger_efficiency(100, plateau=(30, 50))


def own_function(y, centre, width):
    return special.ndtr((y - centre) / width)


SHARP = from_counts([0, 0, 20, 50, 50], [50] * 5, hist.axis.Regular(5, -0.5, 4.5))
STRAY = from_counts(
    np.rint(100 * TRUTHS["erf"](AXIS.centers)) + (AXIS.centers < 4), [100] * 50, AXIS
)
CASES = {
    "erf": (COUNTED, "erf", {}),
    "floor": (COUNTED, "erf", {"floor": True}),
    "range": (COUNTED, "logistic", {"range": (40, 90)}),
    "emg": (POLLMANN, "emg", {}),
    "weak tail": (weak_tail(0), "emg", {}),
    "no tail": (COUNTED, "crystal_ball", {}),
    "own function": (AUTO, own_function, {}),
    "chosen": (POLLMANN, "best", {}),
    "wrong model": (AUTO, "logistic", {}),
    "sharp scan": (SHARP, "erf", {}),
    "stray hit": (STRAY, "erf", {}),
    "product": (COUNTED * ht.Estimate(0.98, 0.01), "erf", {}),
}


def assert_is_minuits(fit, cost):
    minuit = fit.minuit
    values = [fit.values[name] for name in minuit.parameters]
    assert fit.valid
    assert minuit.fmin.algorithm == "Migrad"
    assert values == list(minuit.values)
    assert [fit.errors[name] for name in minuit.parameters] == pytest.approx(list(minuit.errors))
    assert fit.chi2 == minuit.fval == pytest.approx(cost(*values), abs=1e-9)
    assert Minuit(cost, *values).migrad().fval > fit.chi2 - 0.01


@pytest.mark.parametrize("case", CASES)
def test_a_fit_is_the_minimum_of_its_cost(case):
    eff, model, options = CASES[case]
    with caught():
        fit = eff.fit(model, **options)
    if fit.model != "smooth":
        assert_is_minuits(fit, eff.cost(model, **options))
    assert fit.chi2 == pytest.approx(fit.minuit.fval, abs=1e-3)


@given(st.integers(0, 10_000), st.sampled_from([10_000, 100_000]))
def test_a_weak_tail_stays_at_the_minimum(seed, count):
    eff = weak_tail(seed, count)
    with caught():
        fit = eff.fit("emg")
    assert_is_minuits(fit, eff.cost("emg"))
    assert Minuit(eff.cost("emg"), mu=20, sigma=3, lam=1).migrad().fval > fit.chi2 - 0.01


@pytest.mark.parametrize(
    ("eff", "model", "start"),
    [(COUNTED, "erf", (50, 5, 0.8)), (POLLMANN, "emg", (18, 1, 1)), (AUTO, own_function, (18, 2))],
)
def test_errors_are_hesses_and_intervals_are_minoss(eff, model, start):
    with caught():
        fit = eff.fit(model)
    own = Minuit(eff.cost(model), *start).migrad().hesse().minos()
    for name, error in own.merrors.items():
        assert fit.values[name] == pytest.approx(own.values[name], abs=0.03 * own.errors[name])
        assert fit.errors[name] == pytest.approx(own.errors[name], rel=0.01)
        offsets = np.array(fit.interval(name)) - fit.values[name]
        assert offsets == pytest.approx([error.lower, error.upper], rel=0.03)
    count = len(start)
    assert np.array(fit.covariance)[:count, :count] == pytest.approx(
        np.array(own.covariance), abs=0.02 * np.outer(own.errors, own.errors).max()
    )


def test_the_interval_of_a_weak_tail_ends_where_the_profile_has_risen_by_one():
    with caught():
        fit = sample().trigger_efficiency(100).fit("emg")
    low, _ = fit.interval("lam")
    _, (profile,), _ = fit.minuit.mnprofile("lam", grid=[low])
    assert profile - fit.chi2 == pytest.approx(1, abs=0.03)
    assert fit.interval("lam", 0.99999)[1] == np.inf


@pytest.mark.parametrize("model", ["erf", "emg", "crystal_ball"])
@pytest.mark.parametrize(("scale", "shift"), [(1e-19, 0), (1e-9, 0), (1e3, 0), (1e18, 0), (1, 1e7)])
def test_the_errors_do_not_depend_on_the_units(model, scale, shift):
    x, y = events(sigma=2, lam=0.5 if model != "erf" else None)
    errors = []
    for a, b in ((1, 0), (scale, shift)):
        h = filled(x, a * y + b, y_axis=hist.axis.Regular(70, b, 70 * a + b))
        with caught():
            fit = h.trigger_efficiency(100).fit(model)
        errors.append([fit.errors["mu"] / a, fit.errors["sigma"] / a])
    assert errors[1] == pytest.approx(errors[0], rel=0.25)


@pytest.mark.parametrize("model", ["erf", "emg", "crystal_ball", own_function])
def test_track_gives_the_numbers_of_single_fits(model):
    mean = expected(lambda x: stats.exponnorm(1 / 2.1, 0.2 * x, 3), n=30_000)
    h = hist.Hist(*mean.axes, hist.axis.Integer(0, 4, name="run", flow=False))
    for run in range(4):
        h.view(flow=True)[..., run] = poisson(mean, run).values(flow=True)
    with caught():
        eff = h.trigger_efficiency(100, (32, 48))
        table = eff.track("run", model).to_pandas()
        fits = [eff[:, run].fit(model) for run in range(4)]
    for (_, row), fit in zip(table.iterrows(), fits, strict=True):
        assert row["valid"] == fit.valid
        assert row["chi2"] == pytest.approx(fit.chi2, abs=0.01)
        for name, error in fit.errors.items():
            assert row[name] == pytest.approx(fit.values[name], abs=0.01 * error)
            assert row[f"{name}_error"] == pytest.approx(error, rel=0.03)
        value, error = fit._point(0.95)
        assert row["point95"] == pytest.approx(value, abs=0.01 * error)
        assert row["point95_stat_error"] == pytest.approx(error, rel=0.01)


def test_a_fit_keeps_its_numbers_whatever_is_done_to_its_minuit():
    fit = COUNTED.fit("erf")
    before = fit.values, fit.errors, fit.interval("mu")
    fit.minuit.fixto("sigma", 12).migrad()
    assert (fit.values, fit.errors, fit.interval("mu")) == before
    assert pickle.loads(pickle.dumps(fit)).errors == fit.errors


@pytest.mark.slow
@pytest.mark.parametrize(("lam", "count"), [(0.7, 10_000), (0.7, 100_000), (None, 10_000)])
def test_points_and_bands_cover_beside_a_weak_tail(lam, count):
    experiments = 150
    for figures in model_choice.weak_tail(lam, count, experiments).values():
        assert experiments * figures.within_two >= fewest(experiments, 0.94)
        # The scatter of so few skewed estimates is known to 10%; the benchmark has many more.
        assert figures.error_over_scatter < 1.35 * (1 + 3 * 0.1)


# Scans across a limit


@pytest.mark.parametrize(
    ("eff", "model", "name"),
    [
        (
            from_counts([0] * 8 + [1, 9] + [10] * 10, [10] * 20, hist.axis.Regular(20, 0, 100)),
            "erf",
            "sigma",
        ),
        (weak_tail(0), "emg", "lam"),
        (COUNTED, "crystal_ball", "n"),
    ],
)
def test_scans_cross_a_limit(eff, model, name):
    with caught():
        minuit = eff.fit(model).minuit
    value = minuit.values[name]
    bound = (-value, 2 * value)
    grid, costs = minuit.profile(name, bound=bound, subtract_min=True)
    beyond = grid < minuit.limits[name][0]
    assert np.isfinite(costs).all()
    assert costs[beyond].min() > 20
    contours = minuit.draw_contour(
        "mu",
        name,
        size=12,
        bound=(minuit.errors["mu"] * np.array([-2, 2]) + minuit.values["mu"], bound),
    )
    assert np.isfinite(contours[2]).all()
    assert plt.gca().collections


def test_mnprofile_crosses_a_limit():
    eff = from_counts([0] * 8 + [1, 9] + [10] * 10, [10] * 20, hist.axis.Regular(20, 0, 100))
    fit = eff.fit("erf")
    grid, costs, converged = fit.minuit.mnprofile("sigma", size=9, subtract_min=True)
    assert grid[0] < 0
    assert converged.all()
    assert costs[grid < 0].min() > 20
    assert grid[costs.argmin()] == pytest.approx(fit.values["sigma"])


# Predictions and pulls


@pytest.mark.parametrize(
    "axis", [AXIS, hist.axis.Regular(50, 200, 0), hist.axis.Variable([-np.inf, *AXIS.edges[1:]])]
)
def test_the_prediction_is_the_models_mean_in_each_bin(axis):
    truth = 0.9 * bin_means(stats.norm(60, 10).cdf, axis)
    eff = from_counts(np.rint(1e6 * truth), np.full(50, 1e6), axis)
    cost = eff.cost("erf")
    finite = np.isfinite(axis.widths)
    np.testing.assert_allclose(
        cost.prediction((60, 10, 0.9)), np.where(finite, truth, np.nan), atol=1e-6
    )
    pulls = cost.pulls((60, 10, 0.89))
    plateau = axis.centers > 120
    assert pulls[plateau] == pytest.approx(0.01 / np.sqrt(0.09 / 1e6), rel=0.01)

    cost.mask = ~plateau
    assert np.isnan(cost.pulls((60, 10, 0.89))[plateau]).all()
    assert cost.prediction((60, 10, 0.9))[plateau] == pytest.approx(0.9)


@pytest.mark.parametrize("spectrum", [None, "auto"])
def test_the_prediction_follows_a_curve_without_a_calibration(spectrum):
    eff = sample().trigger_efficiency(100, spectrum=spectrum)
    cost = eff.cost("erf", range=(12, 28))
    y = eff.axes[0].centers
    truth = bin_means(stats.norm(20, 3).cdf, eff.axes[0])
    assert cost.prediction((20, 3))[y < 40] == pytest.approx(truth[y < 40], abs=0.003)
    pulls = cost.pulls((20, 3))
    assert np.isnan(pulls[y < 12]).all()
    assert np.abs(pulls[(y > 12) & (y < 28)]).max() < 4.5
    assert cost.pulls((21, 3))[20] > 5


# Systematic uncertainties in the cost


def total_error(eff, start, name="mu"):
    return Minuit(eff.cost("erf", total=True), *start).migrad().hesse().errors[name]


@pytest.mark.parametrize(
    ("eff", "start"),
    [(COUNTED, (60, 10, 0.97)), (sample().trigger_efficiency(100), (20, 3)), (AUTO, (20, 3))],
)
def test_a_source_that_moves_the_curve_adds_its_size_to_the_error_of_mu(eff, start):
    fit = eff.fit("erf", floor=False)
    move = 3 * fit.errors["mu"]
    slope = stats.norm(fit.values["mu"], fit.values["sigma"]).pdf
    shift = -move * fit.values["plateau"] * bin_means(slope, eff.axes[0])
    before = total_error(eff, start) if eff.systematics else fit.errors["mu"]
    after = total_error(eff.with_systematics(scale=shift), start)
    assert after == pytest.approx(np.hypot(before, move), rel=0.03)


def test_the_total_cost_of_counts_profiles_each_source():
    shift = 0.01 * np.exp(-0.5 * ((AXIS.centers - 62) / 8) ** 2)
    passed = np.rint(2000 * 0.97 * bin_means(TRUTHS["erf"], AXIS))
    eff = from_counts(passed, [2000] * 50, AXIS)
    cost = eff.with_systematics(selection=shift).cost("erf", total=True, range=(30, 90))
    used = (AXIS.centers >= 30) & (AXIS.centers <= 90)
    passed = passed[used]
    at = np.array([61, 10, 0.97])

    def model(parameters):
        return parameters[2] * bin_means(stats.norm(*parameters[:2]).cdf, AXIS)[used]

    def deviance(means, shares=passed / 2000):
        return 4000 * np.sum(
            special.rel_entr(shares, means) + special.rel_entr(1 - shares, 1 - means)
        )

    nominal = optimize.fmin(lambda p: deviance(model(p)), at, xtol=1e-7, disp=False)
    move = optimize.leastsq(lambda p: model(p) - model(nominal) - shift[used], at)[0] - nominal
    remainder = shift[used] - (model(nominal + move) - model(nominal))

    def penalised(pulls):
        return deviance(model(at + pulls[0] * move) + pulls[1] * remainder) + pulls @ pulls

    best = optimize.minimize(penalised, np.zeros(2), method="Nelder-Mead")
    assert best.fun < penalised(np.zeros(2)) - 1
    assert cost(*at) == pytest.approx(best.fun, abs=0.05)
    numerical = [(cost(*(at + h)) - cost(*(at - h))) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert cost.grad(*at) == pytest.approx(numerical, rel=1e-4)
    cost.mask = np.ones(50, bool)
    assert cost(*at) == pytest.approx(best.fun, abs=0.05)


def own_erf(y, middle, width, top):
    return top * stats.norm.cdf(y, middle, width)


@pytest.mark.parametrize("model", ["erf", "emg", own_erf])
def test_the_noise_of_a_varied_sample_does_not_constrain_its_source(model):
    rng = np.random.default_rng(1)
    y = rng.exponential(50, 400_000)
    tail = rng.exponential(8, len(y)) if model == "emg" else 0
    fired = (rng.normal(y, 10) - tail >= 60) & (rng.random(len(y)) < 0.95)
    eff, up, down = (
        ht.count_efficiency(hist.Hist(AXIS).fill(y[fired] + by), hist.Hist(AXIS).fill(y + by))
        for by in (0, 1, -1)
    )
    fit = eff.fit(model)
    cost = eff.with_systematics(scale=(up, down)).cost(model, total=True)
    minuit = Minuit(cost, *fit.minuit.values).migrad().hesse()
    statistical = fit.minuit.errors[0]  # a varied sample gives the move about as well
    assert minuit.errors[0] == pytest.approx(np.hypot(1, statistical), abs=2 * statistical)


@pytest.mark.parametrize("trials", [20, 2000])
@pytest.mark.parametrize("seed", range(3))
def test_a_source_of_the_height_reaches_hesse_at_a_plateau_of_one(trials, seed):
    shares = bin_means(stats.norm(60, 10).cdf, AXIS)
    eff = from_counts(np.random.default_rng(seed).binomial(trials, shares), [trials] * 50, AXIS)
    fit = eff.fit("erf")
    moved = bin_means(stats.norm(63, 10).cdf, AXIS) - shares
    cost = eff.with_systematics(loss=-0.03 * eff.values(), scale=moved).cost("erf", total=True)
    minuit = Minuit(cost, 60, 10, 0.9).migrad().hesse()
    assert minuit.errors["mu"] == pytest.approx(np.hypot(3, fit.errors["mu"]), rel=0.15)
    assert minuit.errors["plateau"] == pytest.approx(0.03, rel=0.3)


def test_a_source_that_scales_a_known_plateau_leaves_mu_and_sigma():
    scaled = AUTO.with_systematics(dead_time=-0.05 * AUTO.values())
    for name in ("mu", "sigma"):
        before = total_error(AUTO, (20, 3), name)
        assert total_error(scaled, (20, 3), name) == pytest.approx(before, rel=0.02)


@pytest.mark.parametrize(
    ("edges", "events"), [(AXIS.edges, 20_000), ([20, 40, 60, 80, 110, 200], 10**6)]
)
def test_a_fit_takes_neither_the_noise_nor_the_bins_of_a_varied_sample(edges, events):
    axis = hist.axis.Variable(edges)
    rng = np.random.default_rng(1)
    y = rng.exponential(50, events)
    fired = (rng.normal(y, 10) >= 60) & (rng.random(events) < 0.95)
    eff, varied = (
        ht.count_efficiency(hist.Hist(axis).fill(y[fired] + by), hist.Hist(axis).fill(y + by))
        for by in (0, 3)
    )
    fit = eff.with_systematics(scale=varied).fit("erf")
    for level in (0.5, 0.95, 0.99):
        added = fit.point(level, total=True).error ** 2 - fit.point(level).error ** 2
        assert added**0.5 == pytest.approx(3, rel=0.35)
    places = np.array([61.5, 110, 120, 130, 140])
    truth = 0.95 * (stats.norm.cdf(places, 63, 10) - stats.norm.cdf(places, 60, 10))
    change = fit.evaluate(offline=places, variation="scale_up") - fit(places)
    assert change == pytest.approx(truth, abs=0.015)


def test_a_fit_keeps_a_smooth_source_that_its_model_cannot_follow():
    dip = -0.05 * np.exp(-0.5 * ((AXIS.centers - 120) / 10) ** 2)
    fit = COUNTED.with_systematics(dip=dip).fit("erf")
    y = AXIS.centers
    assert fit.evaluate(offline=y, variation="dip_up") - fit(y) == pytest.approx(dip, abs=1e-3)


WIDE = hist.axis.Variable([20, 30, 40, 50, 60, 70, 80, 100, 120, 200, 500])


def exact_counts(cdf, axis, plateau=0.95):
    return from_counts(np.rint(20_000 * plateau * bin_means(cdf, axis)), [20_000] * axis.size, axis)


@pytest.mark.parametrize("shift", [np.full(10, 0.01), -0.05 * (WIDE.centers > 200)])
def test_a_fit_keeps_a_constant_source_and_one_in_its_last_bin(shift):
    fit = exact_counts(stats.norm(60, 8).cdf, WIDE).with_systematics(source=shift).fit("erf")
    y = WIDE.centers
    assert fit.evaluate(offline=y, variation="source_up") - fit(y) == pytest.approx(shift, abs=2e-3)


@pytest.mark.parametrize("level", [0.05, 0.5, 0.99])
@pytest.mark.parametrize(
    ("model", "truth"),
    [
        ("erf", stats.norm(60, 8)),
        ("emg", stats.exponnorm(1.5, 50, 6)),
        ("erf", stats.norm(61, 0.1)),
    ],
)
def test_a_pair_that_moves_the_curve_both_ways_moves_every_point(model, truth, level):
    eff, up, down = (exact_counts(lambda y, by=by: truth.cdf(y - by), AXIS) for by in (0, 6, -6))
    with caught():
        fit = eff.with_systematics(scale=(up, down)).fit(model)
        added = fit.point(level, total=True).error ** 2 - fit.point(level).error ** 2
    assert added**0.5 == pytest.approx(6, rel=0.1)


def test_a_source_outside_the_fitted_range_moves_no_point():
    eff = exact_counts(stats.norm(60, 8).cdf, AXIS)
    fit = eff.with_systematics(far=-0.3 * (AXIS.centers > 125)).fit("erf", range=(20, 120))
    assert fit.point(0.99, total=True) == pytest.approx(fit.point(0.99), rel=1e-3)


def test_a_source_may_raise_a_plateau_above_one_in_the_total_cost():
    eff = exact_counts(stats.norm(60, 8).cdf, AXIS, plateau=0.999)
    cost = eff.with_systematics(scale=0.02 * eff.values()).cost("erf", total=True)
    minuit = Minuit(cost, 60, 8, 0.9).migrad().hesse()
    assert minuit.errors["plateau"] == pytest.approx(0.02, rel=0.05)
    assert minuit.errors["mu"] == pytest.approx(eff.fit("erf").errors["mu"], rel=0.1)


def test_a_smooth_source_does_not_pull_a_precise_curve():
    eff = counted(TRUTHS["erf"], 1_000_000, 0)
    shift = 0.5 * 0.97 * bin_means(stats.norm(60, 10).pdf, AXIS)  # it moves the curve by 0.5
    minuit = Minuit(
        eff.with_systematics(scale=shift).cost("erf", total=True), 60, 10, 0.97
    ).migrad()
    assert minuit.values["mu"] == pytest.approx(60, abs=4 * minuit.errors["mu"])
    assert 0.1 < minuit.errors["mu"] < 0.55  # such data limit a shift that is only linear


def test_the_total_cost_needs_known_systematics():
    assert COUNTED.cost("erf", total=True)(60, 10, 0.97) == COUNTED.cost("erf")(60, 10, 0.97)
    assert total_error(AUTO, (20, 3)) > AUTO.fit("erf").errors["mu"]
    with pytest.raises(ValueError, match="no systematic uncertainty"):
        POLLMANN.cost("erf", total=True)


@pytest.mark.parametrize("as_product", [False, True])
def test_a_shift_in_proportion_to_the_values_does_not_bias_the_plateau(as_product):
    """With the noise of 150 bins in the shift, the plateau would be 4 of its errors too low."""
    eff = counted(TRUTHS["erf"], 200, 0, top=0.8, axis=hist.axis.Regular(150, 0, 200))
    if as_product:
        eff = eff * ht.Estimate(1, 1e-4)
    cost = eff.with_systematics(scale=-0.04 * eff.values()).cost("erf", total=True)
    minuit = Minuit(cost, 60, 10, 0.8).migrad().hesse()
    assert minuit.values["plateau"] == pytest.approx(0.8, abs=0.7 * minuit.errors["plateau"])
    assert minuit.errors["plateau"] == pytest.approx(0.04 * 0.8, rel=0.05)


def test_the_covariance_holds_the_error_of_a_plateau_at_one():
    fit = from_counts([0, 1, 30, 70, 99] + [100] * 45, [100] * 50, AXIS).fit("erf")
    assert fit.values["plateau"] == pytest.approx(1)
    assert fit.covariance["plateau", "plateau"] == pytest.approx(fit.errors["plateau"] ** 2)
    assert fit.errors["plateau"] == pytest.approx(1 / (2 * 4500), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["counted", "Pollmann's"])
def test_the_points_of_a_crystal_ball_cover_if_there_is_no_tail(kind):
    """A power-law tail could hide any area beyond the data, and so move the plateau."""
    points = []
    for seed in range(40):
        with caught():
            if kind == "counted":
                eff = counted(stats.norm(20, 3).cdf, 150, seed, axis=hist.axis.Regular(35, 0, 70))
            else:
                eff = ht.toys.paper("gaussian").sample(20_000, seed=seed).trigger_efficiency(100)
            fit = eff.fit("crystal_ball")
            points.append([fit.point(0.5), fit.point(0.99)])
    values, errors = np.moveaxis(points, -1, 0)
    misses = np.abs(values - stats.norm(20, 3).ppf([0.5, 0.99])) > 2 * errors
    assert misses.sum(axis=0).max() <= most(40, 0.05)
    assert np.nanmedian(errors[:, 0]) < 1.5 * np.nanstd(values[:, 0])
