"""``combine`` against closed forms and pseudo-experiments."""

import pickle

import hist
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from truth import caught

import hist_trigger as ht

OFFLINE = hist.axis.Regular(50, 60, 210, name="offline")
ONLINE = hist.axis.Regular(70, 100, 240, name="online")
ERA = hist.axis.StrCategory(["A", "B"], name="era")


def turn_on(y, middle=100):
    return stats.norm.cdf(y, middle, 8)


def spectrum(y):
    return np.exp(-y / 40)


def true_means(axis, middle=100, density=spectrum):
    y = axis.edges[:-1, None] + axis.widths[:, None] * (np.arange(100) + 0.5) / 100
    return np.average(turn_on(y, middle), axis=1, weights=density(y))


@pytest.fixture(scope="module")
def eff():
    rng = np.random.default_rng(1)
    y = 50 + rng.exponential(40, 1_000_000)
    x = rng.normal(y, 8)
    h = hist.Hist(ONLINE, OFFLINE).fill(x[x >= 100], y[x >= 100])
    return h.trigger_efficiency(100, spectrum="auto")


def calibration(seed, events, height=0.9, middle=100, axis=OFFLINE, flat=False):
    rng = np.random.default_rng(seed)
    low, high = axis.edges[0], min(axis.edges[-1], 400)
    y = stats.truncexpon((high - low) / 40, low, 40).rvs(events, rng)
    y = rng.uniform(low, high, events) if flat else y
    fired = rng.random(events) < height * turn_on(y, middle)
    return ht.count_efficiency(hist.Hist(axis).fill(y[fired]), hist.Hist(axis).fill(y))


def counted(passed, total, *axes):
    return ht.count_efficiency(hist.Hist(*axes, data=passed), hist.Hist(*axes, data=total))


TRUE = 0.9 * true_means(OFFLINE)
RISE = (TRUE > 0.05) & (TRUE < 0.895)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"flat": True},
        {"axis": hist.axis.Variable([60, 90, 110, 140, np.inf], name="pt")},
        {"axis": hist.axis.Regular(1, 140, 300)},
    ],
    ids=["flat", "coarse", "plateau"],
)
def test_few_events_fix_the_height_and_the_errors_cover(eff, options):
    results = [ht.combine(eff, calibration(seed, 600, **options)) for seed in range(30)]
    pulls = [(result.plateau.height - 0.9) / result.plateau.error for result in results]
    assert abs(np.mean(pulls)) < 0.5
    assert 0.6 < np.std(pulls) < 1.3
    low, high = np.moveaxis([result.interval(0.95, total=True) for result in results], 1, 0)
    assert np.mean(((low < TRUE) & (high > TRUE))[:, RISE]) > 0.9
    assert np.median([np.abs(result.values() - TRUE)[RISE].max() for result in results]) < 0.025


def test_a_plateau_alone_has_the_binomial_error(eff):
    result = ht.combine(counted([9000], [10_000], hist.axis.Regular(1, 300, 400)), eff)
    assert result.axes == eff.axes
    np.testing.assert_allclose(result.values(), 0.9 * eff.values(), atol=2e-4)
    assert result.plateau.error == pytest.approx(0.003, rel=0.01)
    np.testing.assert_allclose(result.systematics["tail"], 0.9 * eff.systematics["tail"], atol=1e-4)
    fit = result.fit("erf")
    assert fit.values["plateau"] == pytest.approx(0.9, abs=0.001)
    assert fit.errors["plateau"] == pytest.approx(0.003, rel=0.05)
    assert fit.errors["mu"] == pytest.approx(eff.fit("erf").errors["mu"], rel=0.2)


def test_counts_overrule_a_wrong_shape_and_say_so(eff):
    sample = calibration(1, 20_000, middle=106)
    with pytest.warns(ht.TriggerWarning, match="disagree") as seen:
        result = ht.combine(eff, sample)
    assert len(seen) == 1
    assert not result.diagnostics["agreement"].ok
    truth = 0.9 * true_means(OFFLINE, 106)
    misses = [np.abs(each.values() - truth)[RISE].max() for each in (result, sample, eff * 0.9)]
    assert misses[0] < misses[1] < misses[2] / 4
    assert np.abs((result.values() - truth) / np.sqrt(result.variances()))[RISE].max() < 3.5


def test_heights_that_differ_are_noticed(eff):
    top = hist.axis.Regular(1, 150, 200)
    low, high = counted([700], [1000], top), counted([900], [1000], top)
    for inputs in ((eff, low, high), (low, high), (eff * ht.Estimate(0.9, 0.01), low)):
        with pytest.warns(ht.TriggerWarning, match="disagree"):
            assert not ht.combine(*inputs).diagnostics.ok


def test_counts_add(tmp_path):
    axes = hist.axis.Variable([0, 1, np.inf], name="pt"), ERA
    swapped = hist.axis.StrCategory(["B", "A"], name="era"), axes[0]
    a = counted([[1, 2], [8, 9]], np.full((2, 2), 10), *axes).with_systematics(mine=0.03)
    b = counted([[5, 17], [3, 18]], np.full((2, 2), 20), *swapped)
    both = counted([[4, 7], [26, 26]], np.full((2, 2), 30), *axes)
    ht.combine(a, b).save(tmp_path / "e.root")
    result = ht.load(tmp_path / "e.root")
    assert result == both == ht.combine(result, a)
    assert result[:, sum] == both[:, sum]
    assert result[:, "A"].diagnostics["agreement"].ok
    np.testing.assert_allclose(result.systematics["mine"], 0.01)
    assert ht.combine(a, a) == a


def test_healthy_counts_agree():
    values = [
        ht.combine(calibration(seed, 300), calibration(seed + 100, 5000)).diagnostics["agreement"]
        for seed in range(60)
    ]
    assert np.mean([check.value > 2 for check in values]) < 0.1


def test_a_measured_height_is_weighed_with_the_counts(eff):
    top = counted([9000], [10_000], hist.axis.Regular(1, 150, 200))
    result = ht.combine(eff * ht.Estimate(0.906, 0.003), top)
    assert result.plateau.height == pytest.approx(0.903, abs=3e-4)
    assert result.plateau.error == pytest.approx(0.003 / np.sqrt(2), rel=0.02)
    scaled = ht.combine(eff, top * ht.Estimate(0.5, 0.002)).plateau
    assert scaled.height == pytest.approx(0.45, abs=3e-4)
    assert scaled.error == pytest.approx(np.hypot(0.0015, 0.0018), rel=0.02)


def test_two_equal_shapes_halve_the_variance(eff):
    h = ht.toys.paper("gaussian").expected(1_000_000)
    a, b = h.trigger_efficiency(100), h.trigger_efficiency(100)
    np.testing.assert_allclose(ht.combine(a, b).covariance(), a.covariance() / 2, atol=1e-10)
    np.testing.assert_allclose(ht.combine(eff, eff).variances(), eff.variances())


@pytest.mark.parametrize("spectrum", [None, "exponential"])
def test_a_shape_with_noisy_bins_does_not_bias_a_fit(spectrum):
    top = counted([900], [1000], hist.axis.Regular(1, 35, 50))
    pulls = []
    for seed in range(4):
        with caught():
            h = ht.toys.paper("gaussian").sample(20_000, seed=seed)
            fit = ht.combine(h.trigger_efficiency(100, spectrum=spectrum), top).fit("erf")
        pulls.append((fit.values["sigma"] - 3) / fit.errors["sigma"])
    assert abs(np.mean(pulls)) < 1.2


def test_eras_share_a_calibration_that_lacks_their_axis():
    toy = ht.toys.paper("gaussian")
    cells = np.stack([toy.sample(100_000, seed=seed).view(flow=True) for seed in (1, 2)], axis=-1)
    h = hist.Hist(*toy.histogram().axes, ERA, storage="weight")
    h.view(flow=True)[..., :2] = cells
    top = hist.axis.Regular(1, 35, 50, name="offline")
    shapes = h.trigger_efficiency(100)
    result = ht.combine(shapes, counted([360], [400], top))
    mean = ht.average([result[:, "A"], result[:, "B"]], [1, 1])
    assert mean.plateau.error == pytest.approx(0.015, rel=0.1)

    with caught() as seen:
        result = ht.combine(shapes, counted([[360, 0]], [[400, 0]], top, ERA))
    assert ["calibration has no valid bin" in str(warning.message) for warning in seen] == [True]
    assert result.valid.any(axis=0).tolist() == [True, False]


def test_the_result_is_a_whole_efficiency(eff, tmp_path):
    result = ht.combine(eff, calibration(1, 1000))
    result.save(tmp_path / "e.root")
    again = pickle.loads(pickle.dumps(ht.load(tmp_path / "e.root")))
    assert again == result
    assert again.diagnostics == result.diagnostics
    assert again.fit().values == pytest.approx(result.fit().values)
    assert again.point(0.5).value == pytest.approx(100, abs=0.5)
    assert again.compare(calibration(2, 5000)).p_value > 1e-4
    assert again.evaluate(offline=180) == again[180j].value
    assert "shift_closure" in again[10:30:2j].to_pandas()
    heights = [again.replica(seed).values()[-5] for seed in range(150)]
    assert np.std(heights) == pytest.approx(result.plateau.error, rel=0.2)
    again.plot()
    legend = [text.get_text() for text in plt.gca().get_legend().get_texts()]
    assert {"Combined", "Calibration-free", "Counted"} <= set(legend)


def test_refusals(eff):
    sample = calibration(1, 300)
    for inputs, words in (
        ((), "nothing to combine"),
        (([eff, sample],), "one is a list"),
        ((sample, calibration(2, 300)[::2j]), "slice or rebin"),
        ((ht.combine(eff, sample), sample), "not independent"),
        ((eff, counted([[5, 5]], [[9, 9]], hist.axis.Regular(1, 0, 1), ERA)[0, :]), "category"),
        ((eff[:12], calibration(1, 300, axis=hist.axis.Regular(1, 150, 200))), "ranges"),
    ):
        with pytest.raises((TypeError, ValueError), match=words):
            ht.combine(*inputs)


def test_a_repeat_keeps_its_further_sources():
    eff = ht.toys.paper("gaussian").expected(100_000).trigger_efficiency(100)
    assert "mine" in ht.combine(eff, eff.with_systematics(mine=0.01)).systematics


def test_a_repeat_keeps_its_sources_in_either_order():
    plain = calibration(1, 300)
    varied = plain.with_systematics(selection=0.01)
    for inputs in ((plain, varied), (varied, plain)):
        combined = ht.combine(*inputs)
        np.testing.assert_allclose(combined.systematics["selection"][plain.valid], 0.01)
        np.testing.assert_allclose(combined.variances(), plain.variances())


def test_the_most_different_pair_of_many_is_no_disagreement():
    """Of these 1,770 pairs of one truth, one differs by 4.5 errors."""
    axis = hist.axis.Regular(1, 0, 1)
    quantiles = stats.norm.ppf((np.arange(60) + 0.5) / 60)
    quantiles[[0, -1]] = -3.2, 3.2
    total = hist.Hist(axis, data=[10_000])
    runs = [hist.Hist(axis, data=[round(5000 + 50 * z)]) for z in quantiles]
    counted_runs = [ht.count_efficiency(passed, total) for passed in runs]
    assert ht.combine(*counted_runs).diagnostics["agreement"].ok
    with pytest.warns(ht.TriggerWarning, match="disagree"):
        ht.combine(counted_runs[0], counted_runs[-1])


def test_the_plot_cuts_a_long_plateau_short():
    axes = hist.axis.Regular(150, 100, 700, name="online"), hist.axis.Regular(160, 60, 700)
    rng = np.random.default_rng(1)
    y = 50 + rng.exponential(150, 300_000)
    x = rng.normal(y, 8)
    shape = hist.Hist(*axes).fill(x, y).trigger_efficiency(100, spectrum="auto")
    ht.combine(shape, calibration(1, 300)).plot()
    low, high = plt.xlim()
    assert low < 80
    assert 150 < high < 350
