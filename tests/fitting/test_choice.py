"""The smooth curve, the choice of a model, floors, and the spectrum inside a bin."""

import pickle
from functools import partial

import hist
import matplotlib.pyplot as plt
import model_choice
import numpy as np
import pytest
import uproot
from hist.axis import Integer, Regular, StrCategory, Variable
from hypothesis import given, settings
from hypothesis import strategies as st
from iminuit import Minuit
from model_choice import TRUTHS, counted
from scipy import special, stats
from truth import caught, fewest, first_that_chooses, most, sample

import hist_trigger as ht

Y = np.linspace(5, 195, 96)
STEPS = counted(TRUTHS["two steps"], 2000, 0)


@pytest.mark.slow
@pytest.mark.parametrize("events", [500, 5000])
@pytest.mark.parametrize("name", TRUTHS)
def test_points_of_the_chosen_model_cover(name, events):
    """The targets, widened by three errors of so few experiments; the benchmark has many more."""
    count = 30
    pulls = model_choice.pulls(TRUTHS[name], events, count)[0][:, :2]
    assert np.abs(pulls.mean(axis=0)).max() < 0.3 + 3 / count**0.5
    assert pulls.std(axis=0) == pytest.approx(1, abs=0.2 + 3 / (2 * count) ** 0.5)


@pytest.mark.parametrize(
    ("truth", "name"),
    [
        (TRUTHS["erf"], "erf"),
        (lambda y: special.expit((y - 60) / 6), "logistic"),
        (stats.exponnorm(2, 50, 6).cdf, "emg"),
        (TRUTHS["two steps"], "smooth"),
    ],
)
def test_the_true_model_is_chosen_and_named(truth, name):
    _, fit = first_that_chooses(name, lambda seed: counted(truth, 5000, seed))
    assert all(other in repr(fit) for other in ("erf", "emg", "crystal_ball", "smooth", "chosen"))


def test_the_choice_widens_the_errors_of_the_same_curve():
    eff, chosen = first_that_chooses("erf", lambda seed: counted(TRUTHS["erf"], 200, seed))
    plain = eff.fit("erf")
    assert chosen.values == plain.values
    assert chosen.point(0.99).error > 1.02 * plain.point(0.99).error
    assert np.ptp(chosen.band(85)) > np.ptp(plain.band(85))


def test_a_smooth_fit_is_a_full_fit():
    fit = pickle.loads(pickle.dumps(STEPS.fit("smooth")))
    low, high = fit.band(Y, 0.997)
    truth = 0.97 * TRUTHS["two steps"](Y)
    assert np.mean((low - 1e-4 < truth) & (truth < high + 1e-4)) > 0.95
    assert fit.values["plateau"] == pytest.approx(0.97, abs=3 * fit.errors["plateau"])
    assert fit.p_value > 1e-4
    assert fit.minuit.values["plateau"] == pytest.approx(fit.values["plateau"], abs=1e-4)
    assert Minuit(STEPS.cost("smooth"), **fit.values).migrad().fval < fit.minuit.fval + 0.01
    table = fit.to_correctionlib("e").to_evaluator()
    assert table.evaluate(Y, "nominal") == pytest.approx(fit(Y), abs=1e-4)
    assert "95% point" in fit.plot().curve.axes.get_legend().get_texts()[-1].get_text()


@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(6, 3000), st.floats(-6, 6), st.floats(-1e3, 1e3))
def test_a_smooth_curve_rises_whatever_the_units(seed, events, exponent, shift):
    eff, scale = counted(TRUTHS["log-normal"], events, seed), 10.0**exponent
    axis = Regular(50, shift * scale, (shift + 200) * scale)
    sums = np.rint(eff.values() * events), np.full(50, events)
    with caught():
        fit = eff.fit("smooth")
        other = ht.count_efficiency(*(hist.Hist(axis, data=k) for k in sums)).fit("smooth")
    assert (np.diff(fit(Y)) >= -1e-12).all()
    assert other((Y + shift) * scale) == pytest.approx(fit(Y), abs=1e-3)


@pytest.mark.parametrize("spectrum", [None, "auto"])
@pytest.mark.parametrize("model", ["smooth", "best"])
def test_they_work_without_a_calibration(model, spectrum):
    fit = sample().trigger_efficiency(100, spectrum=spectrum).fit(model)
    for level in (0.5, 0.95):
        value, error = fit.point(level, total=bool(spectrum))
        assert value == pytest.approx(stats.norm(20, 3).ppf(level), abs=3 * error)
        assert error < 0.3


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        (lambda y: 0 * y, "no rise"),
        (lambda y: 0 * y + 0.5, "no rise"),
        (lambda y: 1.0 * (y > 60), "narrower than the bins"),
        (lambda y: TRUTHS["erf"](y) * (1 - 0.3 * (np.abs(y - 130) < 15)), "no rising curve"),
    ],
)
def test_what_cannot_be_described_warns(truth, message):
    with pytest.warns(ht.FitWarning, match=message):
        counted(truth, 1000, 0).fit()


def test_a_smooth_curve_without_a_plateau_warns():
    with pytest.warns(ht.FitWarning, match="still rises"):
        counted(lambda y: special.ndtr((y - 190) / 20), 1000, 0).fit("smooth")


def test_a_bad_formula_names_the_remedy():
    with pytest.warns(ht.FitWarning, match='"best"'):
        STEPS.fit("erf")


@pytest.mark.parametrize("floor", [0.02, 0.4])
@pytest.mark.parametrize(
    "model", ["erf", "smooth", lambda y, a, b, plateau: plateau * special.ndtr((y - a) / b)]
)
def test_a_floor_is_measured(model, floor):
    eff = counted(lambda y: floor + (1 - floor) * TRUTHS["erf"](y), 3000, 2)
    fit = eff.fit(model, floor=True)
    assert fit.values["floor"] == pytest.approx(0.97 * floor, abs=3 * fit.errors["floor"])
    assert fit.errors["floor"] < 0.01
    assert fit(-1e4) == pytest.approx(fit.values["floor"])
    with pytest.raises(ValueError, match="ask for a higher level"):
        fit.point(0.005)


def test_a_floor_is_found_if_there_is_one_and_may_be_zero():
    on_floor = partial(counted, lambda y: 0.1 + 0.9 * TRUTHS["erf"](y), 500)
    _, fit = first_that_chooses("erf", on_floor, floor=True)
    assert fit.values["floor"] == pytest.approx(0.097, abs=4 * (0.09 / 4000) ** 0.5)
    none = counted(TRUTHS["erf"], 500, 1).fit("erf", floor=True)
    low, high = none.interval("floor", 0.9973)
    assert low == 0
    assert high < 0.003  # the 3,500 events at the foot allow 9 / (2 * 3500), and a few stray ones
    tailed = counted(lambda y: 0.1 + 0.9 * stats.exponnorm(2, 50, 6).cdf(y), 9000, 1)
    assert tailed.fit("emg", floor=True).values["lam"] == pytest.approx(1 / 12, rel=0.1)
    with pytest.raises(ValueError, match="floor=True"):
        STEPS.fit("erf", fixed={"floor": 0.1})


@pytest.mark.parametrize(
    ("edges", "spectrum"),
    [
        ([20, 25, 30, 35, 40, 50, 60, 80, 120, 200], lambda y: y**-5.0),
        ([20, 30, 40, 50, 70, 120, 200], lambda y: y**-5.0),
        ([0, 20, 35, 50, 65, 90, 140, 200], lambda y: np.exp(-y / 15)),
        ([0, 20, 35, 50, 65, 90, 140, 200], lambda y: np.exp(y / 40)),
    ],
)
@pytest.mark.parametrize("model", ["erf", lambda y, mu, sigma: special.ndtr((y - mu) / sigma)])
def test_wide_bins_follow_their_events(edges, spectrum, model):
    y = np.arange(edges[0], 200, 0.01) + 0.005
    weights = 1e7 * spectrum(y) / spectrum(y).sum()
    sums = (
        np.histogram(y, edges, weights=w)[0]
        for w in (weights * special.ndtr((y - 45) / 6), weights)
    )
    eff = ht.count_efficiency(*(hist.Hist(Variable(edges), data=np.rint(k)) for k in sums))
    values = eff.fit(model).values
    assert [values["mu"], values["sigma"]] == pytest.approx([45, 6], abs=0.03)
    assert eff.point(0.5).value == pytest.approx(45, abs=0.05)


def mapped(truth, events=2000, seed=0):
    """Axes (run, pt, eta), with a midpoint that moves by 10 from one eta to the next."""
    axes = (
        Integer(0, 3, name="run"),
        Regular(50, 0, 200, name="pt"),
        StrCategory(["b", "e"], name="eta"),
    )
    shares = np.array([[0.97 * truth(axes[1].centers - shift) for shift in (0, 10)]] * 3)
    total = np.full((3, 50, 2), events)
    total[2, :, 1] = 0
    passed = np.random.default_rng(seed).binomial(total, shares.swapaxes(1, 2))
    return ht.count_efficiency(*(hist.Hist(*axes, data=k) for k in (passed, total)))


def test_track_takes_several_axes():
    eff = mapped(TRUTHS["erf"])
    with pytest.warns(ht.FitWarning, match="1 of 6 slices along eta and run"):
        trend = eff.track(("eta", "run"))
    mu = trend.parameter("mu")
    assert mu.axes.name == ("eta", "run")
    np.testing.assert_allclose(mu.values(), [[60, 60, 60], [70, 70, np.nan]], atol=0.5)
    assert mu["e", 1].value == pytest.approx(eff[1, :, "e"].fit("erf").values["mu"], abs=1e-4)
    assert (list(trend.failed), trend.model) == ([("e", 2)], "erf")
    assert trend.p_value < 1e-9
    assert len(trend.plot()) == 2
    assert [t.get_text() for t in plt.gca().get_legend().get_texts()] == ["b", "e"]
    assert "eta  run" in repr(trend)
    for axes, message in (("run", "as a tuple"), (("run", "run"), "only once")):
        with pytest.raises(ValueError, match=message):
            eff.track(axes)


@pytest.mark.parametrize(
    ("truth", "name"),
    [
        (TRUTHS["erf"], "erf"),
        (TRUTHS["two steps"], "smooth"),
        (lambda y: 0.3 + 0.7 * TRUTHS["erf"](y), "erf"),
    ],
)
def test_track_chooses_one_model_for_all_slices(truth, name):
    for seed in range(4):  # Akaike's criterion prefers another model in one sample of ten
        with pytest.warns(ht.FitWarning, match="1 of 3 slices"):
            trend = mapped(truth, seed=seed)[{"eta": "e"}].track("run", "best")
        if trend.model == name:
            break
    assert trend.model == name
    assert trend.parameter("plateau").values()[:2] == pytest.approx(0.97, abs=0.006)
    assert trend.p_value > 1e-4
    assert name in repr(trend)


@pytest.mark.slow
def test_high_points_of_small_samples_cover():
    pulls = model_choice.high_point_pulls(ht.toys.Toy(), stats.norm(20, 3), 10_000, 100)
    assert len(pulls) >= 97
    assert np.abs(pulls.mean(axis=0)).max() < 0.4
    assert np.sum(np.abs(pulls) < 1, axis=0).min() >= fewest(len(pulls), 0.75)
    assert np.sum(np.abs(pulls) < 2, axis=0).min() >= fewest(len(pulls), 0.96)


@pytest.mark.slow
def test_the_interval_of_a_weak_tail_covers():
    shares = model_choice.tail_coverage(0.7, 100_000, 60)
    for share, level in zip(shares, (0.68, 0.95), strict=True):
        assert fewest(60, level) <= 60 * share <= most(60, level)


def test_a_profile_interval_matches_minos():
    fit = counted(stats.exponnorm(1, 50, 8).cdf, 3000, 0).fit("emg")
    for name, error in fit.minuit.minos().merrors.items():
        offsets = np.array(fit.interval(name)) - fit.values[name]
        assert offsets == pytest.approx([error.lower, error.upper], rel=0.03)
    with pytest.raises(ValueError, match="no parameter 'n'"):
        fit.interval("n")


@pytest.mark.slow
def test_real_turn_ons_are_described_or_warn(data):
    outcomes = list(model_choice.jet_outcomes(data))
    assert np.mean([fit.p_value > 1e-3 for _, rises, fit, _ in outcomes if rises]) >= 0.75
    assert all(fit.p_value > 1e-3 or warned for _, _, fit, warned in outcomes)
    met = uproot.open(data / "cms_met_counts.root")["metTrigAnalyzerNanoAOD"]
    assert ht.count_efficiency(met["h_met_pt_passed"], met["h_met_pt_all"]).fit().p_value > 0.01
