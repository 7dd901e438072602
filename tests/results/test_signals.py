"""From the curve to a signal: another spectrum, nuisance parameters, and validation."""

import pickle
from functools import cache

import hist
import numpy as np
import pytest
from iminuit import Minuit, cost
from rare_detectors import DETECTORS, OFFLINE, ONLINE, SIGNALS, THRESHOLD, yield_of
from scipy import special, stats

import hist_trigger as ht

pytestmark = pytest.mark.filterwarnings("ignore::hist_trigger.TriggerWarning")
NOISE = {"resolution": 6, "shared_noise": 0}


@cache
def measured(name, events=100_000):
    h = DETECTORS[name].triggered(events, np.random.default_rng(1))
    return h.trigger_efficiency(THRESHOLD, spectrum="auto")


@cache
def uncut():
    return DETECTORS["independent"].uncut(2_000_000, np.random.default_rng(2))


def counted(h):
    return ht.count_efficiency(h[THRESHOLD * 1j :: sum, ...], h[::sum, ...])


def exponential(length, axis=OFFLINE):
    return hist.Hist(axis, data=-np.diff(np.exp(-axis.edges / length)))


def exact(length, axis=OFFLINE):
    """Counts for an exponential spectrum, with independent noise of 9 online and 6 offline."""
    y = axis.edges[:-1, None] + axis.widths[:, None] * (np.arange(100) + 0.5) / 100
    total = 1e9 * np.exp(-(y - 100) / length)
    passed = total * special.ndtr((y - 100 - 36 / length) / np.hypot(9, 6))
    return ht.count_efficiency(*(hist.Hist(axis, data=a.mean(1).round()) for a in (passed, total)))


# Another spectrum


@pytest.mark.parametrize("bins", [110, 33])
def test_one_exponential_spectrum_gives_the_curve_of_another(bins):
    axis = hist.axis.Regular(bins, 20, 350, name="offline")
    moved = exact(60, axis).for_spectrum(exponential(12), **NOISE)
    on_rise = axis.centers < 150
    assert np.abs(exact(60, axis).values() - exact(12, axis).values())[on_rise].max() > 0.08
    assert np.abs(moved.values() - exact(12, axis).values())[on_rise].max() < 0.003


def test_a_line_has_one_efficiency_at_all_offline_values():
    line = hist.Hist(OFFLINE, data=np.diff(stats.norm(105, 6).cdf(OFFLINE.edges)))
    values = exact(60).for_spectrum(line, **NOISE).values()[np.abs(OFFLINE.centers - 105) < 15]
    np.testing.assert_allclose(values, special.ndtr(5 / 9), atol=0.02)


def test_the_same_spectrum_changes_nothing():
    same = exact(60).for_spectrum(exponential(60), **NOISE)
    np.testing.assert_allclose(same.values(), exact(60).values(), atol=1e-4)
    np.testing.assert_allclose(same.covariance(), exact(60).covariance(), atol=1e-12)


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("name", DETECTORS)
def test_a_signals_yield_is_that_of_counting(name, signal):
    detector = DETECTORS[name]
    spectrum, fired = detector.signal(signal, np.random.default_rng(3))
    noise = {"resolution": detector.resolution, "shared_noise": detector.shared_noise}
    found, error = yield_of(measured(name).for_spectrum(spectrum, **noise), spectrum)
    assert abs(found - fired) < 4 * np.hypot(error, fired**0.5)
    assert error < (0.12 if signal == "steep" else 0.08) * fired  # only 1% of that one fires


def test_the_result_is_a_whole_efficiency(tmp_path):
    h = hist.Hist(ONLINE, OFFLINE, hist.axis.StrCategory(["a", "b"], name="era"))
    h[:, :, "a"] = h[:, :, "b"] = uncut().values()
    noise = {"resolution": ht.Estimate(6, 0.6), "shared_noise": ht.Estimate(0, 0.21)}
    eff = counted(h).for_spectrum(exponential(12), **noise)
    alone = counted(h[:, :, "b"]).for_spectrum(exponential(12), **noise)
    np.testing.assert_allclose(eff[:, "b"].values(), alone.values())
    # k = (1 - shared_noise) resolution^2 rises by 21% with one source, and falls so with the other.
    shifts = alone.systematics
    assert shifts["resolution"].min() == pytest.approx(-shifts["shared_noise"].max(), rel=0.1)
    assert shifts["resolution"].min() < -0.01
    eff.save(tmp_path / "eff.root")
    assert ht.load(tmp_path / "eff.root") == eff
    midpoints = eff.track("era").point(0.5).values()
    np.testing.assert_allclose(midpoints, 100 + 36 / 12, atol=0.4)


@pytest.mark.parametrize(
    ("spectrum", "noise", "words"),
    [
        (exponential(12), {"resolution": 15, "shared_noise": 0}, "15 wide, and it is only"),
        (exponential(12), {"resolution": -1, "shared_noise": 0}, "positive standard deviation"),
        (exponential(1, hist.axis.Regular(9, 0, 1)), NOISE, "in the units of the offline axis"),
        (hist.Hist(OFFLINE), NOISE, "fewer than two bins"),
        (hist.Hist(ONLINE, OFFLINE), NOISE, "has 2 axes"),
    ],
)
def test_impossible_input_is_refused(spectrum, noise, words):
    with pytest.raises(ValueError, match=words):
        exact(60).for_spectrum(spectrum, **noise)


def test_only_a_curve_with_events_and_on_their_spectrum_can_be_moved():
    with pytest.raises(ValueError, match="holds no events"):
        (exact(60) * exact(50)).for_spectrum(exponential(12), **NOISE)
    halved = (exact(60) * ht.Estimate(0.5, 0)).for_spectrum(exponential(12), **NOISE)
    whole = exact(60).for_spectrum(exponential(12), **NOISE)
    np.testing.assert_allclose(2 * halved.values(), whole.values(), atol=2e-3)
    pollmann = uncut().trigger_efficiency(THRESHOLD)
    with pytest.warns(ht.SpectrumWarning, match="the spectrum is not flat"):
        pollmann.for_spectrum(exponential(12), **NOISE)


# Nuisance parameters


@pytest.mark.parametrize("model", ["erf", "emg", "logistic", "crystal_ball", "smooth", "best"])
@pytest.mark.parametrize("kind", ["auto", "counted"])
def test_the_nuisance_parameters_give_the_fits_band(kind, model):
    eff = measured("independent")
    if kind == "counted":
        eff = counted(DETECTORS["independent"].uncut(20_000, np.random.default_rng(4)))
        eff = eff.with_systematics(background=-0.02 * eff.values())
    fit = eff.fit(model)
    turn_on = pickle.loads(pickle.dumps(fit.nuisances()))
    y = np.linspace(86, 116, 11)
    pulls = np.random.default_rng(5).normal(size=(2000, len(turn_on.names)))
    curves = np.array([turn_on(y, *row) for row in pulls])
    half_widths = np.diff(fit.band(y, total=True), axis=0)[0] / 2
    np.testing.assert_allclose(curves.std(axis=0), half_widths, rtol=0.15)
    np.testing.assert_allclose(turn_on(y), fit(y))
    assert len(turn_on.names) <= 8
    extreme = turn_on(np.linspace(-1e3, 1e3, 999), *(50 * pulls[0]))
    assert extreme.min() >= 0
    assert extreme.max() <= 1


def test_a_yield_has_the_error_of_the_fits_covariance():
    fit = exact(60)[:150j].with_systematics(loss=-0.03 * exact(60)[:150j].values()).fit("erf")
    turn_on = fit.nuisances(name="jet")
    y = np.linspace(80, 120, 41)
    changes = [np.sum(turn_on(y, *p) - turn_on(y, *-p)) / 2 for p in np.eye(len(turn_on.names))]
    assert np.linalg.norm(changes) == pytest.approx(0.03 * fit(y).sum(), rel=0.03)
    assert turn_on.names[0] == "jet_0"
    with pytest.raises(TypeError, match="give one for each"):
        turn_on(y, *range(9))


@pytest.mark.parametrize("binned", [True, False])
def test_the_constraint_adds_to_iminuits_likelihoods(binned):
    """The data say nothing of a loss that is common to all bins, so it adds to the error."""
    eff = exact(60)[:150j]
    turn_on = eff.with_systematics(loss=-0.05 * eff.values()).fit("erf").nuisances()
    edges = np.linspace(80, 120, 81)
    y = (edges[1:] + edges[:-1]) / 2
    rng = np.random.default_rng(6)
    events = rng.uniform(80, 120, 4000)
    events = events[rng.random(len(events)) < turn_on(events)]
    names = ["n", *turn_on.names]

    def cdf(edges, *parameters):
        n, *pulls = parameters
        return np.append(0, np.cumsum(n * turn_on(y, *pulls) / len(y)))

    def density(x, *parameters):
        n, *pulls = parameters
        return cdf(edges, n, *pulls)[-1], n * turn_on(x, *pulls) / 40

    if binned:
        nll = cost.ExtendedBinnedNLL(np.histogram(events, edges)[0], edges, cdf, name=names)
    else:
        nll = cost.ExtendedUnbinnedNLL(events, density, name=names)
    minuit = Minuit(nll + turn_on.constraint, 4000, *np.zeros(len(turn_on.names))).migrad()
    assert minuit.valid
    expected = minuit.values["n"] * np.hypot(0.05, len(events) ** -0.5)
    assert minuit.errors["n"] == pytest.approx(expected, rel=0.1)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_pyhf_takes_the_sample():
    import pyhf

    axis = hist.axis.Regular(8, 70, 150)
    eff = exact(60)[:150j]
    turn_on = eff.with_systematics(loss=-0.05 * eff.values()).fit("erf").nuisances()
    before = exponential(60, axis) * 1e4
    sample = turn_on.to_pyhf(before, name="signal")
    model = pyhf.Model({"channels": [{"name": "low", "samples": [sample]}]}, poi_name=None)
    pulls = np.zeros(len(turn_on.names))
    nominal = model.expected_actualdata(pulls)
    np.testing.assert_allclose(nominal, before.values() * exact(60, axis).values(), rtol=5e-3)
    pulls[model.config.par_slice("trigger_0")] = 1
    assert model.expected_actualdata(pulls)[3] == pytest.approx(1.05 * nominal[3], rel=2e-3)


@pytest.mark.parametrize("end", [1000, np.inf])
def test_a_wide_last_bin_that_starts_on_the_rise_is_warned_of(end):
    turn_on = exact(60).fit("erf").nuisances()
    yields = hist.Hist(hist.axis.Variable([90, 110, 130, 150, end]), data=[40, 30, 20, 50])
    assert turn_on.to_pyhf(yields, name="signal")["data"][-1] == pytest.approx(50, rel=0.01)
    yields = hist.Hist(hist.axis.Variable([80, 90, 100, end]), data=[40, 30, 150])
    with pytest.warns(ht.TriggerWarning, match=f"from 100 to {end} is far wider"):
        turn_on.to_pyhf(yields, name="signal")


# Validation


def test_validation_does_not_take_the_histograms_noise_for_a_fault():
    rng = np.random.default_rng(2)
    y = 40 + rng.exponential(50, 200_000)
    h = hist.new.Reg(120, 0, 300).Reg(65, 40, 300).Double().fill(rng.normal(y, 10), y)
    assert ht.validate(h, 100, trials=6, spectrum="auto").warned <= 0.5
    with pytest.warns(ht.TriggerWarning, match="events=200000 needs more than"):
        ht.validate(h, 100, events=200_000, trials=1)


def test_validation_passes_auto_and_fails_pollmanns_curve_on_a_falling_spectrum():
    auto = ht.validate(uncut(), THRESHOLD, events=20_000, trials=8, spectrum="auto")
    assert auto.max_deviation < 0.04
    assert auto.coverage > 0.8
    pollmann = ht.validate(uncut().T, THRESHOLD, events=20_000, trials=8)
    assert pollmann.max_deviation > 0.05
    assert pollmann.coverage < 0.7
    assert pollmann.warned == 1
    assert "FAILED" in repr(pollmann)
    assert "spectrum, in 8 of 8 trials" in repr(pollmann)
    assert "FAILED" not in repr(auto)
    assert len(auto.plot().trials) == 8


def test_validation_repeats_with_its_seed_and_follows_a_prescale():
    options = {"events": 50_000, "spectrum": "exponential", "online_efficiency": 0.25}
    first, again, other = (
        ht.validate(
            uncut(),
            THRESHOLD,
            trials=2,
            seed=seed,
            **options,
        )
        for seed in (1, 1, 2)
    )
    assert first.max_deviation == again.max_deviation != other.max_deviation
    assert first.max_deviation < 0.25 * 0.06


@pytest.mark.parametrize("cut", [100, 90])
def test_validation_refuses_a_cut_histogram(cut):
    h = uncut().copy()
    h.view(flow=True)[: ONLINE.index(cut) + 1] = 0
    with pytest.raises(ValueError, match="is cut itself"):
        ht.validate(h, THRESHOLD)
