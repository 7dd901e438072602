"""Closure against a calibration, trends over runs and threshold scans."""

import hist
import numpy as np
import pytest
from hist.axis import IntCategory, Integer, Regular, StrCategory
from scipy import stats
from truth import GAUSS, Y, bin_means, caught, counts, expected, poisson, sample

import hist_trigger as ht

MEAN = expected(n=1e5)
X = Regular(50, 100, 300, name="x")


def calibration(seed, curve=GAUSS.cdf, n=2000):
    passed = np.random.default_rng(seed).binomial(n, bin_means(curve, Y))
    return ht.count_efficiency(counts(passed), counts(np.full(70, n)))


def measured(seed, **options):
    return poisson(MEAN, seed).trigger_efficiency(100, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (measured, calibration),
        (measured, measured),
        (lambda seed: measured(seed, plateau=(32, 48)),) * 2,
        (calibration, calibration),
        (lambda seed: measured(seed, spectrum="exponential"), calibration),
    ],
)
def test_equal_curves_give_uniform_p_values(first, second):
    with caught():
        p_values = [first(2 * i).compare(second(2 * i + 1)).p_value for i in range(120)]
    assert np.mean(p_values) == pytest.approx(0.5, abs=0.12)
    assert np.mean(np.less(p_values, 0.05)) < 0.11


def test_a_difference_is_found():
    assert measured(0).compare(calibration(1, stats.norm(20.3, 3).cdf)).p_value < 1e-4


def test_the_ratio():
    a, b = measured(0), calibration(1, lambda y: 0.9 * GAUSS.cdf(y))
    ratio = a.compare(b).ratio
    assert type(ratio) is hist.Hist
    relative = a.variances()[25] / a.values()[25] ** 2 + b.variances()[25] / b.values()[25] ** 2
    assert ratio.variances()[25] == pytest.approx(relative * ratio.values()[25] ** 2)
    assert ratio.values()[32:45].mean() == pytest.approx(1 / 0.9, abs=0.01)
    np.testing.assert_array_equal(ratio.values()[[0, 65]], [1, np.nan])
    assert a[10:].compare(b[:40]).chi2 == a[10:40].compare(b[10:40]).chi2
    with pytest.raises(ValueError, match="slice or rebin"):
        a.compare(b[::2j])
    with pytest.raises(TypeError, match="not Hist"):
        a.compare(ratio)


def runs(axis, seed=0, step=0.0, widen=0.0):
    means = [
        expected(
            lambda x, s=s: stats.norm(0.2 * x * (1 + s * step), 3 + s * widen), n=1e5, x_axis=X
        )
        for s in (0, 1)
    ]
    h, rng = hist.Hist(X, Y, axis), np.random.default_rng(seed)
    for run in range(axis.size):
        cells = rng.poisson(means[2 * run >= axis.size].values(flow=True))
        h.view(flow=True)[..., run + axis.traits.underflow] = cells
    return h


@pytest.mark.parametrize(
    "axis",
    [
        Integer(0, 30, name="run"),
        Regular(30, 0, 1e5, name="run"),
        IntCategory(range(300, 330), name="run"),
        StrCategory([f"r{i}" for i in range(30)], name="run"),
    ],
)
def test_a_step_of_half_a_percent_is_found(axis):
    trend = runs(axis, step=0.005).trigger_efficiency(100).track("run")
    assert trend.p_value < 1e-4
    assert trend.failed == {}
    points = trend.point(0.5)
    assert list(points.axes[0]) == list(axis)
    assert points.values().reshape(2, 15).mean(axis=1) == pytest.approx([20, 20.1], abs=0.025)
    assert trend.parameter("sigma").values().mean() == pytest.approx(3, abs=0.03)


def test_a_change_of_width_is_found():
    assert (
        runs(Integer(0, 30, name="run"), widen=0.2).trigger_efficiency(100).track(1).p_value < 1e-4
    )


@pytest.mark.slow
def test_a_steady_detector_gives_uniform_p_values():
    with caught():
        p_values = [
            runs(Integer(0, 30, name="run"), seed).trigger_efficiency(100).track("run").p_value
            for seed in range(40)
        ]
    assert stats.kstest(p_values, "uniform").pvalue > 1e-4


def test_hopeless_slices_leave_the_others_untouched(capsys):
    h = runs(StrCategory(list("abcde"), name="run"))
    good = h.trigger_efficiency(100).track("run").point(0.5).values()
    h.view(flow=True)[..., 1] = 0
    h.view(flow=True)[8:, :, 3] = 0
    with caught() as found:
        eff = h.trigger_efficiency(100)
        assert len(found) == 1
        trend = eff.track("run", progress=True)
    assert [w.category for w in found] == [ht.TriggerWarning, ht.FitWarning]
    assert list(trend.failed) == ["b", "d"]
    assert "empty" in trend.failed["b"]
    assert "no room" in trend.failed["d"]
    np.testing.assert_array_equal(trend.point(0.5).values(), good * [1, np.nan, 1, np.nan, 1])
    assert "5/5" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"could not be measured.*empty"):
        eff[:, "b"].fit("erf")
    with pytest.raises(ValueError, match="offline axis"):
        eff.track("y")
    with pytest.raises(ValueError, match="mu, sigma"):
        trend.parameter("lam")


def test_a_counted_plateau_that_drops_is_a_drift():
    axes = Y, Integer(0, 10, name="run")
    true = np.outer(bin_means(GAUSS.cdf, Y), [1] * 9 + [0.98])
    passed = hist.Hist(*axes, data=np.random.default_rng(0).binomial(300, true))
    eff = ht.count_efficiency(passed, hist.Hist(*axes, data=np.full(true.shape, 300)))
    assert eff.track("run").p_value < 1e-4
    assert eff[:, :9].track("run").p_value > 1e-4


@pytest.mark.parametrize("cuts", [[100, 120, 140, 160], [150, 100, 120, 175], [125]])
def test_a_scan(cuts):
    h = sample()
    eff = ht.scan(h, cuts)
    assert eff.axes["threshold"].centers == pytest.approx(sorted(cuts))
    assert eff[{"threshold": cuts[0] * 1j}] == h.trigger_efficiency(cuts[0])
    trend = eff.track("threshold")
    assert trend.point(0.95).values() == pytest.approx(0.2 * np.sort(cuts) + 3 * 1.645, abs=0.2)
    assert np.isnan(trend.p_value)
    assert np.isnan(eff.T[:1, :].track("threshold").p_value)


def test_a_scan_whose_thresholds_fit_no_bins():
    eff = ht.scan(sample(), [100, 101, 150, 151])
    assert list(eff.axes["threshold"]) == [100, 101, 150, 151]
    assert eff[:, 150j] == sample().trigger_efficiency(150)
    assert ht.scan(sample(), [100, 100.5, 150, 151]).axes["threshold"][1] == "100.5"
    for cuts in ([], [100, 100], [100, 500]):
        with pytest.raises(ValueError, match="threshold"):
            ht.scan(sample(1e4), cuts)


@pytest.mark.slow
def test_small_identical_runs_do_not_drift_with_auto_and_a_step_does():
    """The fitted widths of these runs scatter by 1.3 statistical errors."""
    rng = np.random.default_rng(3)
    y, run = 0.5 + rng.exponential(0.8, 1_000_000), rng.integers(0, 25, 1_000_000)
    x = rng.normal(50 + 400 * y, 45 * np.sqrt(y)).round()
    with caught():
        eff = ht.histogram(x, y, threshold=650, run=run).trigger_efficiency(650, spectrum="auto")
        stepped = ht.histogram(
            x[run < 6], (y + 0.06 * (run > 2))[run < 6], threshold=650, run=run[run < 6]
        )
        assert eff.track("run").p_value > 1e-4
        assert stepped.trigger_efficiency(650, spectrum="auto").track("run").p_value < 1e-3
