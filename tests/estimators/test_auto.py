"""spectrum="auto" against the efficiency that counting gives."""

import accuracy
import auto_study
import families
import hist
import numpy as np
import pytest
from hist.axis import Integer, Regular, Variable
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from truth import X, Y, bin_means, caught, events, expected, filled, most, poisson, sample

import hist_trigger as ht

LOG = hist.axis.transform.log


def falling(x):
    return np.exp(-x / 50)


def falling_events(n=1e6, seed=0):
    """Uncut. The spectrum moves the Gaussian turn-on from 20 to 20.9."""
    rng = np.random.default_rng(seed)
    x = 30 + rng.exponential(50, int(4 * n))
    return x, rng.normal(0.2 * x, 3)


def counted(h, passed):
    with np.errstate(invalid="ignore"):
        return passed.values(flow=True).sum(axis=0)[1:-1] / h.values(flow=True).sum(axis=0)[1:-1]


def assert_close(eff, truth, gap=0.02, level=1):
    """All of the rise is valid and near the truth, which its total interval mostly holds."""
    rise = (truth > 0.05 * level) & (truth < 0.99 * level)
    low, high = eff.interval(0.999, total=True)[:, rise]
    assert rise.sum() >= 3
    assert np.abs(eff.values() - truth)[rise].max() < gap
    assert np.mean((low - 0.002 <= truth[rise]) & (truth[rise] <= high + 0.002)) > 0.8


@pytest.mark.slow
def test_families_of_detectors():
    """Each seed draws another detector. The chances are those of docs/validation.md."""
    by_family = {
        name: [auto_study.score_toy(name, seed) for seed in range(4)] for name in families.FAMILIES
    }
    scores = [score for family in by_family.values() for score in family]
    assert np.median([s.gap for s in scores]) < 0.016
    assert np.median([s.half_width for s in scores]) < 0.025
    assert np.mean([s.inside_95 for s in scores]) > 0.92
    assert sum(s.silently_wrong for s in scores) <= most(len(scores), 0.04)
    for name, family in by_family.items():
        assert min(s.gap for s in family) < (0.06 if name == "few_events" else 0.04), name
        assert np.mean([s.inside_95 for s in family]) > 0.5, name


@pytest.mark.slow
def test_statistical_pulls():
    widths = auto_study.pull_widths([auto_study.pulls("photons", seed) for seed in range(60)])
    assert widths == pytest.approx(1, abs=0.3)  # the target, and two errors of so small a study


@pytest.mark.parametrize(
    ("x_axis", "y_axis"),
    [
        (Regular(60, 100, 300, transform=LOG), Regular(50, 5, 70, transform=LOG)),
        (Regular(200, 100, 300, flow=False), Y),
        (Regular(47, 0, 299), Y),  # the threshold is inside a bin
        (Regular(1000, 0, 1000), Regular(200, 0, 200)),  # runs on past the data
        (Regular(50, 100, 150), Y),  # most of the band is in the overflow
        (X, Regular(25, 15, 40)),  # ends inside the band at both sides
        (Regular(20_000, 0, 300), Y),
        (X, Regular(3000, 0, 70)),
        (Regular(20, 0, 400), Regular(16, 0, 64)),
        (Variable([0, *range(100, 281, 2), np.inf]), Variable([-np.inf, *range(10, 45), np.inf])),
    ],
)
def test_any_binning(x_axis, y_axis):
    x, y = falling_events()
    eff = filled(x[x >= 100], y[x >= 100], x_axis, y_axis).trigger_efficiency(100, spectrum="auto")
    with np.errstate(all="ignore"):  # the events of a wide bin lie mostly at its lower edge
        passed = bin_means(lambda y: np.exp(-y / 10) * stats.norm.cdf(y, 20.9, 3), y_axis)
        true = passed / bin_means(lambda y: np.exp(-y / 10), y_axis)
    true[~np.isfinite(y_axis.widths)] = np.nan
    fine = y_axis.size > 1000  # the continuation's share of the noise of a hundred events
    assert_close(eff, true, 0.06 if fine else 0.02)
    assert eff.point(0.5).value == pytest.approx(20.9, abs=0.15)
    assert eff.fit("erf", range=(12, 35) if fine else None).values["sigma"] == pytest.approx(
        3, abs=0.1
    )


@pytest.mark.parametrize("bins", [60, 47])
def test_events_below_the_threshold_are_ignored(bins):
    h = filled(*falling_events(), Regular(bins, 0, 300))
    assert_close(h.trigger_efficiency(100, spectrum="auto"), bin_means(stats.norm(20.9, 3).cdf, Y))


BASE = poisson(expected(spectrum=falling, x_axis=Regular(100, 100, 300)), 0)
EFF = BASE.trigger_efficiency(100, spectrum="auto")


@settings(max_examples=5)
@given(st.integers(-9, 9), st.integers(-9, 9), st.integers(-9, 9))
def test_units_and_the_scale_of_the_weights_do_not_matter(x_power, y_power, weight_power):
    a, b, weight = 10.0**x_power, 10.0**y_power, 10.0**weight_power
    h = hist.Hist(Regular(100, 100 * a, 300 * a), Regular(70, 0, 70 * b), storage="weight")
    h.view(flow=True)[...] = BASE.values(flow=True)[..., None] * [weight, weight**2]
    eff = h.trigger_efficiency(100 * a, spectrum="auto")
    np.testing.assert_allclose(eff.values(), EFF.values(), atol=1e-4)
    np.testing.assert_allclose(eff.interval(total=True), EFF.interval(total=True), atol=2e-4)


def test_descending_axes():
    h = hist.Hist(Regular(100, 300, 100), Regular(70, 70, 0))
    h.view(flow=True)[...] = BASE.values(flow=True)[::-1, ::-1]
    eff = h.trigger_efficiency(100, spectrum="auto")
    np.testing.assert_allclose(eff.systematics["tail"][::-1], EFF.systematics["tail"], rtol=1e-4)


@pytest.mark.parametrize(
    ("step", "axis"), [(1, Integer(0, 300)), (4, X), (4, Regular(300, -0.5, 299.5))]
)
def test_whole_and_quantised_online_values(step, axis):
    x, y = falling_events()
    x = (x // step * step).astype(int)
    h = filled(x[x >= 100], y[x >= 100], axis)
    assert_close(h.trigger_efficiency(100, spectrum="auto"), counted(filled(x, y, axis), h))


def test_negative_weights():
    x, y = falling_events()
    weight = np.where(np.random.default_rng(1).random(len(x)) < 0.2, -1, 1)
    eff = filled(x, y, weight=weight * (x >= 100)).trigger_efficiency(100, spectrum="auto")
    assert_close(eff, bin_means(stats.norm(20.9, 3).cdf, Y), 0.03)


def test_an_offline_cut_inside_the_turn_on():
    x, y = falling_events()
    keep = (x >= 100) & (y > 20)
    eff = filled(x[keep], y[keep]).trigger_efficiency(100, spectrum="auto")
    assert_close(eff[20:], bin_means(stats.norm(20.9, 3).cdf, Y)[20:])


@pytest.mark.parametrize(
    "feature", [lambda x: np.where(x < 125, 0.5, 1), lambda x: 1 + np.exp(-(((x - 130) / 4) ** 2))]
)
def test_a_step_or_a_peak_in_the_online_spectrum(feature):
    whole, h = (expected(spectrum=lambda x: falling(x) * feature(x), threshold=t) for t in (0, 100))
    with caught():
        eff = poisson(h, 0).trigger_efficiency(100, spectrum="auto")
    assert_close(eff, whole[100j::sum, :].values() / whole[sum, :].values())


def test_a_prescale():
    eff = BASE.trigger_efficiency(100, spectrum="auto", online_efficiency=0.25)
    np.testing.assert_allclose(eff.values(), EFF.values() / 4, atol=1e-6)
    np.testing.assert_allclose(eff.interval(total=True), EFF.interval(total=True) / 4, atol=1e-5)
    assert eff.fit("erf").point(0.9, total=True) == pytest.approx(
        EFF.fit("erf").point(0.9, total=True), 1e-3
    )


def test_a_trigger_that_opens_gradually():
    def opening(x):
        return 0.8 * special.ndtr((x - 100) / 8)

    x, y = falling_events()
    fired = np.random.default_rng(1).random(len(x)) < opening(x)
    h = filled(x[fired], y[fired])
    eff = h.trigger_efficiency(60, spectrum="auto", online_efficiency=opening)
    assert_close(eff, 0.8 * bin_means(stats.norm(20.9, np.hypot(3, 1.6)).cdf, Y), level=0.8)


def test_scans_and_further_axes():
    scan = ht.scan(BASE, [100, 130], spectrum="auto")
    assert scan[:, 0] == EFF
    assert scan.systematics["closure"].shape == (70, 2)
    trend = scan.track("threshold")
    points, totals = trend.point(0.5), trend.point(0.5, total=True)
    assert points.values() == pytest.approx([20.9, 26.9], abs=0.15)
    assert (totals.variances() > points.variances()).all()
    assert "total" in repr(trend)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("count", [150, 600])
def test_small_samples_get_wide_errors_or_a_refusal(count, seed):
    with caught():
        try:
            eff = sample(count, seed).trigger_efficiency(100, spectrum="auto")
        except ValueError as error:
            refusal = str(error)
        else:
            refusal, (value, error) = "", eff.point(0.5, total=True)
            assert value == pytest.approx(20, abs=3.5 * error)
    assert not refusal or "more events" in refusal


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sample(30), "more events"),
        (lambda: filled(events()[0], 70 - events()[1]), "does not rise"),
        (lambda: filled(events()[0], events(seed=1)[1]), "does not rise|does not cross"),
        (lambda: filled(*events(), y_axis=Regular(30, 100, 130)), "offline"),
    ],
)
def test_a_refusal_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make().trigger_efficiency(100, spectrum="auto")


def test_swapped_axes_are_noticed():
    x, axis = 100 + np.random.default_rng(0).exponential(50, 300_000), Regular(200, 0, 400)
    with caught() as found:
        filled(np.random.default_rng(1).normal(x, 8), x, axis, axis).trigger_efficiency(
            100, spectrum="auto"
        )
    assert "swapped" in str(found[0].message)


def test_a_spectrum_that_ends_below_the_top_of_the_axis_keeps_its_plateau():
    h, counted = accuracy.trigger(accuracy.uncut("exponential", 0.15, "offline"))
    assert accuracy.worst(h.trigger_efficiency(100, spectrum="auto"), counted) < 0.03


@pytest.mark.parametrize("spectrum", ["auto", "exponential"])
@pytest.mark.parametrize("threshold", [15, 30])
def test_a_threshold_near_zero_gets_an_error_that_covers(spectrum, threshold):
    """The spectrum ends at zero, one or two resolutions below the threshold."""
    rng = np.random.default_rng(0)
    x = rng.exponential(30, 400_000)
    y, fired = rng.normal(x, 15), x >= threshold
    h = ht.histogram(x[fired], y[fired], threshold=threshold)
    with caught() as found:
        eff = h.trigger_efficiency(threshold, spectrum=spectrum)
    passed, total = (np.histogram(v, h.axes[1].edges)[0] for v in (y[fired], y))
    true = passed / np.maximum(total, 1)
    rise = eff.valid & (true > 0.1) & (true < 0.6) & (total > 1000)
    low, high = eff.interval(0.997, total=True)[:, rise]
    assert rise.sum() > 3
    assert np.all((low < true[rise]) & (true[rise] < high))
    assert threshold == 30 or any("'zero'" in str(w.message) for w in found)


def test_a_plateau_range_on_the_rise_is_named_and_changes_no_fit():
    h = ht.toys.Toy().sample(200_000, seed=1)
    with pytest.warns(ht.PlateauWarning, match="10 to 22 lies on the rise"):
        eff = h.trigger_efficiency(100, (10, 22), spectrum="auto")
    assert eff.fit("erf").errors == h.trigger_efficiency(100, spectrum="auto").fit("erf").errors
