"""Beyond the paper: against the efficiency counted in the uncut sample."""

import functools

import accuracy
import hist
import numpy as np
import pytest
from accuracy import AXIS, trigger, worst
from hist.axis import Integer, Regular
from scipy import special, stats
from truth import GAUSS, Y, assert_follows, bin_means, caught, events, expected, filled, sample

import hist_trigger as ht

uncut = functools.cache(accuracy.uncut)


@pytest.mark.parametrize("smeared", ["online", "offline"])
@pytest.mark.parametrize("resolution", [0.05, 0.15])
@pytest.mark.parametrize("form", ["power", "exponential"])
def test_falling_spectra_match_counting(form, resolution, smeared):
    h, counted = trigger(uncut(form, resolution, smeared))
    eff = h.trigger_efficiency(100, spectrum=form)
    assert worst(eff, counted) < 0.015
    assert not eff.valid[:12].any()


def test_the_default_is_far_off_and_says_so():
    h, counted = trigger(uncut("power", 0.15, "online"))
    with pytest.warns(ht.SpectrumWarning, match='spectrum="power"'):
        assert worst(h.trigger_efficiency(100), counted) > 0.2


@pytest.mark.parametrize("kind", ["function", "scalar function", "histogram", "coarse histogram"])
def test_a_known_spectrum_with_a_step_below_the_threshold(kind):
    def spectrum(x):
        return np.exp(-x / 50) * np.where(x < 90, 3, 1)

    whole = expected(spectrum=spectrum, threshold=0, n=1e7)
    h, counted = trigger(whole)
    known = {
        "function": spectrum,
        "scalar function": lambda x: 7 * np.exp(-x / 50) * (3 if x < 90 else 1),
        "histogram": whole.project(0),
        "coarse histogram": whole.project(0)[::10j] * 0.01,
    }
    eff = h.trigger_efficiency(100, spectrum=known[kind])
    np.testing.assert_allclose(eff.values()[10:45], counted[10:45], atol=0.002)


@pytest.mark.slow
def test_the_error_of_a_spectrum_histogram_is_carried():
    whole = expected(spectrum=lambda x: np.exp(-x / 50), threshold=0, n=1e8)
    h, counted = trigger(whole)
    means, pulls = whole.project(0)[::5j].values() * 2e-4, []
    for seed in range(80):
        known = hist.Hist(Regular(60, 0, 300), data=np.random.default_rng(seed).poisson(means))
        with caught():
            cell = h.trigger_efficiency(100, spectrum=known)[20]
        pulls.append((cell.value - counted[20]) / np.sqrt(cell.variance))
    assert np.std(pulls) == pytest.approx(1, abs=0.25)


def test_a_short_spectrum_histogram_limits_the_valid_bins():
    whole = expected(spectrum=lambda x: np.exp(-x / 50), threshold=0)
    h, counted = trigger(whole)
    eff = h.trigger_efficiency(100, spectrum=whole.project(0)[80j:])
    assert not eff.valid[:18].any()
    assert np.nanmax(np.abs(eff.values() - counted)[:50]) < 0.04
    with pytest.raises(ValueError, match="both sides of the threshold"):
        h.trigger_efficiency(100, spectrum=whole.project(0)[:90j])


def test_no_plateau_is_needed():
    x_axis = Regular(150, 0, 150)
    h = expected(spectrum=lambda x: np.exp(-x / 50), x_axis=x_axis)
    true = stats.norm(20.9, 3)
    with pytest.raises(ValueError, match="no room for a plateau"):
        h.trigger_efficiency(100)
    eff = h.trigger_efficiency(100, spectrum="exponential")
    assert_follows(eff, true.cdf, least=8)
    whole = expected(spectrum=lambda x: np.exp(-x / 50))[:150j, :]  # with its overflow
    fit = whole.trigger_efficiency(100, spectrum="exponential").fit("erf")
    assert list(fit.values.values()) == pytest.approx([20.9, 3, 1], abs=0.01)


@pytest.mark.parametrize("events_below", [False, True])
def test_a_threshold_inside_a_bin(events_below):
    h = expected(
        spectrum=lambda x: np.exp(-x / 50),
        x_axis=Regular(30, 4, 304),
        threshold=0 if events_below else 100,
    )
    eff = h.trigger_efficiency(100, spectrum="exponential")
    assert eff.point(0.5).value == pytest.approx(20.9, abs=0.01)


def test_an_integer_online_axis():
    rng = np.random.default_rng(0)
    x = rng.geometric(0.1, 3 * 10**6)
    whole = filled(x, rng.normal(x, 2), Integer(0, 100), Regular(100, 0, 100))
    counted = whole.values(flow=True)[21:, 1:-1].sum(0) / np.maximum(whole.project(1).values(), 1)
    for spectrum in ("exponential", lambda x: 0.9**x):
        eff = whole.trigger_efficiency(20, spectrum=spectrum)
        np.testing.assert_allclose(eff.values()[14:30], counted[14:30], atol=0.01)


@pytest.mark.parametrize(
    "feature",
    [lambda x: np.where(x < 115, 0.5, 1), lambda x: 1 + 0.5 * np.exp(-(((x - 112) / 4) ** 2))],
)
def test_a_step_or_a_peak_is_reported(feature):
    h = expected(spectrum=lambda x: np.exp(-x / 50) * feature(x))
    with caught() as found:
        eff = h.trigger_efficiency(100, spectrum="exponential")
    assert any(
        w.category is ht.SpectrumWarning and "step or a peak" in str(w.message) for w in found
    )
    assert eff.diagnostics["spectrum fit"].value > 10


def test_the_systematic_change_is_reported():
    h, _ = trigger(uncut("power", 0.15, "online"))
    with caught():
        eff = h.trigger_efficiency(100, spectrum="power")
    assert eff.diagnostics["spectrum form"].value > 0.05
    assert eff.diagnostics["spectrum range"].value < 0.02
    with caught() as found:
        h.trigger_efficiency(100, spectrum="exponential")
    assert ht.SpectrumWarning in [warning.category for warning in found]


def test_a_wrong_model_still_follows_the_points():
    h, _ = trigger(uncut("power", 0.15, "online"))
    with caught():
        eff = h.trigger_efficiency(100, spectrum="power")
    with pytest.warns(ht.FitWarning, match="fitted again"):
        fit = eff.fit("erf")
    assert np.nanmax(np.abs(fit(AXIS.centers) - eff.values())) < 0.05


def test_chaining_with_a_spectrum():
    eff = sample().trigger_efficiency(100, spectrum="exponential")
    part = eff[10j:40j:2j]
    np.testing.assert_allclose(part.values(), eff.values()[10:40].reshape(-1, 2).mean(axis=1))
    assert np.linalg.eigvalsh(part.covariance()).min() > -1e-15
    assert part.fit("erf").point(0.5).value == pytest.approx(20, abs=0.1)
    assert eff.projection == sample().trigger_efficiency(100).projection
    assert eff.interval()[:, eff.valid].max() <= 1


@pytest.mark.parametrize(
    "mean",
    [lambda x: 0.2 * x + 5e-5 * x**2, lambda x: 3 * np.sqrt(x), lambda x: 30 * np.log(x / 50)],
)
def test_a_curved_mean(mean):
    h = expected(lambda x: stats.norm(mean(x), 1.5))
    with caught() as found:
        h.trigger_efficiency(100)
    assert any(
        w.category is ht.PlateauWarning and "linearize=True" in str(w.message) for w in found
    )
    eff = h.trigger_efficiency(100, linearize=True)
    assert eff.valid[:45].all()
    assert np.nanmax(np.abs(eff.values() - bin_means(stats.norm(mean(100), 1.5).cdf, Y))) < 0.005


@pytest.mark.parametrize("linearize", [False, True])
@pytest.mark.parametrize(
    "mean", [lambda x: np.minimum(0.2 * x, 42), lambda x: 42 - np.abs(0.2 * x - 42)]
)
def test_a_response_that_stops_rising(mean, linearize):
    with pytest.warns(ht.PlateauWarning, match="saturates or turns over at offline 4[12]"):
        eff = expected(lambda x: stats.norm(mean(x), 1)).trigger_efficiency(
            100, linearize=linearize
        )
    assert_follows(eff, stats.norm(20, 1).cdf, least=30)


@pytest.mark.parametrize("spectrum", [None, "exponential"])
def test_a_prescale(spectrum):
    whole, scaled = (
        sample().trigger_efficiency(100, spectrum=spectrum, online_efficiency=p) for p in (1, 0.25)
    )
    np.testing.assert_allclose(scaled.values(), whole.values() / 4, atol=1e-9)
    np.testing.assert_allclose(scaled.variances(), whole.variances() / 16, rtol=1e-5, atol=1e-15)
    fit = scaled.fit("erf")
    assert fit(50) == fit.values["plateau"] == 0.25
    assert fit.point(0.9).value == pytest.approx(whole.fit("erf").point(0.9).value)
    assert scaled.point(0.9).value == pytest.approx(whole.point(0.9).value)


@pytest.mark.parametrize("spectrum", [None, "exponential"])
def test_a_trigger_that_opens_smoothly(spectrum):
    def opening(x):
        return 0.8 * special.ndtr((x - 100) / 8)

    x, y = events(2e6, low=0)
    fired = np.random.default_rng(1).random(len(x)) < opening(x)
    eff = filled(x[fired], y[fired]).trigger_efficiency(
        60, spectrum=spectrum, online_efficiency=opening
    )
    true = stats.norm(20, np.hypot(3, 1.6))
    assert_follows(eff, lambda y: 0.8 * true.cdf(y), least=35)
    fit = eff.fit("erf")
    assert list(fit.values.values()) == pytest.approx([GAUSS.mean(), true.std(), 0.8], abs=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spectrum": "flat"}, "'flat' is unknown"),
        ({"spectrum": lambda x: -x}, "not negative"),
        ({"spectrum": lambda x: 0 * x}, "spectrum is zero"),
        ({"spectrum": sample(100)}, "2 axes"),
        ({"online_efficiency": 10}, "1 / n"),
        ({"online_efficiency": 0}, "above 0"),
        ({"online_efficiency": lambda x: x}, "between 0 and 1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        sample(1e4).trigger_efficiency(100, **options)


def test_a_known_spectrum_may_end_before_the_columns():
    uncut_events = ht.toys.Toy(threshold=0).expected(1e6)
    counted = ht.count_efficiency(uncut_events[100j::sum, :], uncut_events[sum, :])
    eff = uncut_events.trigger_efficiency(100, spectrum=uncut_events[:200j, sum])
    rise = (counted.values() > 0.02) & (counted.values() < 0.98)
    assert eff.values()[rise] == pytest.approx(counted.values()[rise], abs=0.005)
