"""Negative and runaway weights, bins that have stopped counting, and more hits than trials."""

import os
from pathlib import Path

import hist
import numpy as np
import pytest
import uproot
from scipy import stats
from truth import caught

import hist_trigger as ht

PT = hist.axis.Regular(40, 0, 200, name="pt")


def events(seed, count=8000):
    rng = np.random.default_rng(seed)
    pt = rng.uniform(0, 200, count)
    return rng, pt, rng.random(count) < 0.98 * stats.norm.cdf(pt, 60, 10)


def weighted(pt, fired, weights):
    passed = hist.Hist(PT, storage="weight").fill(pt[fired], weight=weights[fired])
    return ht.count_efficiency(passed, hist.Hist(PT, storage="weight").fill(pt, weight=weights))


@pytest.mark.parametrize("method", ["clopper-pearson", "wilson", "jeffreys"])
def test_bounds_hold_a_value_that_negative_weights_push_out(method):
    values = []
    for seed in range(5):
        rng, pt, fired = events(seed)
        eff = weighted(pt, fired, rng.choice([1.0, -1.0], len(pt), p=[0.7, 0.3]))
        for result in (eff, eff.with_systematics(mine=0.01)):
            low, high = result.interval(method=method, total=True)
            assert ((low <= eff.values()) & (eff.values() <= high) & (low < high)).all()
        down, up = (eff.evaluate(pt=PT.centers, variation=way) for way in ("down", "up"))
        assert ((down <= eff.values()) & (eff.values() <= up)).all()
        values += list(eff.values())
    assert min(values) < 0 < 1 < max(values)


@pytest.mark.parametrize(("weight", "passes"), [(1e6, False), (300, True), (-2e3, False)])
def test_a_runaway_weight_is_named(weight, passes):
    _, pt, fired = events(1)
    weights = np.full(len(pt), 1e-3)
    pt[0], fired[0], weights[0] = 152, passes, 1e-3 * weight
    with caught() as seen:
        eff = weighted(pt, fired, weights)
    assert any("one weight" in str(w.message) and "[150, 155)" in str(w.message) for w in seen)
    assert not eff.diagnostics["weights"].ok


def test_healthy_weights_are_quiet():
    """One log-normal weight in a million is a true runaway, which a sample in a hundred holds."""
    named = 0
    for seed in range(10):
        rng, pt, fired = events(seed, 2000 if seed % 2 else 200)
        for weights in (
            rng.lognormal(0, 1, len(pt)),
            (pt + 20) ** -6,
            np.where(pt < 50, 1000.0, 1),
            np.where(fired, 1.0, 500),
        ):
            with caught():
                checks = weighted(pt, fired, weights).diagnostics
            named += "weights" in [check.name for check in checks]
    assert named <= 1


def in_root(path, contents, dtype, squares=()):
    make = uproot.writing.identify
    axis = make.to_TAxis("xaxis", "", len(contents), 0, 1)
    cells = np.pad(contents, 1).astype(dtype)
    squares = np.pad(squares, 1) if len(squares) else np.zeros(0)
    with uproot.recreate(path) as file:
        file["h"] = make.to_TH1x("h", "", cells, 1, 1, 1, 0, 0, squares, axis)
    with uproot.open(path) as file:
        return file["h"]


@pytest.mark.parametrize(("dtype", "full"), [("f4", 2**24), ("i2", 2**15 - 1)])
def test_a_bin_that_has_stopped_counting_is_named(dtype, full, tmp_path):
    passed = in_root(tmp_path / "passed.root", [1001, 502], dtype)
    with pytest.warns(ht.TriggerWarning, match=f"total has stopped counting at {full}"):
        ht.count_efficiency(passed, in_root(tmp_path / "total.root", [full, 703], dtype))
    ht.count_efficiency(passed, in_root(tmp_path / "double.root", [full, 703], "f8"))


def test_weighted_and_converted_bins_that_have_stopped_are_named(tmp_path):
    passed = in_root(tmp_path / "passed.root", [10.1, 5.2], "f4", [0.101, 0.052])
    total = in_root(tmp_path / "total.root", [2**18, 7.3], "f4", [4000.0, 0.073])
    with pytest.warns(ht.TriggerWarning, match="stopped counting at 262144"):
        ht.count_efficiency(passed, total)
    with pytest.warns(ht.TriggerWarning, match="stopped counting"):
        ht.count_efficiency(*(hist.new.Reg(2, 0, 1).Double(data=[n, 7]) for n in (5, 2**24)))


def scan(hits, trials):
    axes = (
        hist.axis.Integer(0, len(hits), name="pixel"),
        hist.axis.Integer(0, hits.shape[1], name="q"),
    )
    return hist.Hist(*axes, data=hits), hist.Hist(*axes, data=np.full(hits.shape, trials))


def test_more_hits_than_trials_cost_at_most_their_slice(tmp_path):
    shares = stats.norm.cdf(np.arange(20), 10, 2)
    hits = np.random.default_rng(1).binomial(50, np.tile(shares, (5, 1)))
    hits[1, -1] = 51
    hits[3] += 4
    passed, total = scan(hits, 50)
    with pytest.warns(ht.TriggerWarning, match="in 1 the few stray.* 1 with more") as seen:
        eff = ht.count_efficiency(passed, total)
    assert len(seen) == 1
    expected = np.minimum(hits / 50, 1)
    expected[3] = np.nan
    eff.save(tmp_path / "e.root")
    for result in (eff, ht.load(tmp_path / "e.root")):
        np.testing.assert_array_equal(result.values(), expected)
        assert not result.diagnostics["excess"].ok
    np.testing.assert_array_equal(eff.replica(1).valid, eff.valid)
    assert eff[1, :].fit("erf").values["mu"] == pytest.approx(10, abs=0.5)
    for swapped in ((total, passed), (passed[3, :], total[3, :])):
        with pytest.raises(ValueError, match="in this order"):
            ht.count_efficiency(*swapped)


def test_a_real_chip_keeps_its_pixels_with_a_stray_hit():
    if "HIST_TRIGGER_TEST_DATA" not in os.environ:
        pytest.skip("HIST_TRIGGER_TEST_DATA does not name the folder of public data")
    with np.load(Path(os.environ["HIST_TRIGGER_TEST_DATA"]) / "pixel_scan.npz") as file:
        hits = file["hits"]
    with pytest.warns(ht.TriggerWarning, match="in 223 the few stray hits") as seen:
        eff = ht.count_efficiency(*scan(hits, 100))
    assert len(seen) == 1
    np.testing.assert_array_equal(eff.values(), np.minimum(hits / 100, 1))


def test_two_runaway_weights_do_not_hide_each_other():
    _, pt, fired = events(1)
    weights = np.ones(len(pt))
    pt[:2] = 152, 162
    weights[:2] = 1e6, 4e5
    with pytest.warns(ht.TriggerWarning, match="one weight"):
        weighted(pt, fired, weights)


def test_replicas_and_event_chances_with_efficiencies_above_one():
    rng, pt, fired = events(1)
    eff = weighted(pt, fired, rng.choice([1.0, -1.0], len(pt), p=[0.7, 0.3]))
    assert eff.values().max() > 1
    drawn = np.array([eff.replica(seed).values() for seed in range(50)])
    assert np.isfinite(drawn).all()
    pairs = np.reshape(np.meshgrid(PT.centers, PT.centers), (2, -1)).T
    down, nominal, up = (
        eff.evaluate(pt=pairs, at_least=1, variation=way) for way in ("down", "nominal", "up")
    )
    assert ((down <= nominal) & (nominal <= up)).all()


def test_a_noisy_pixel_spoils_no_sum_of_pixels():
    axes = PT, hist.axis.Regular(4, 0, 4, name="pixel")
    hits = np.random.default_rng(1).binomial(50, stats.norm.cdf(PT.centers, 60, 10), (4, 40)).T
    hits[:, 3] += 30
    with caught():
        eff = ht.count_efficiency(*(hist.Hist(*axes, data=n) for n in (hits, 0 * hits + 50)))
    for summed in (eff[:, sum], eff.project("pt"), eff[:, :: hist.rebin(4)][:, 0]):
        np.testing.assert_allclose(summed.values(), hits[:, :3].sum(axis=1) / 150)


def test_a_total_that_nearly_cancels_is_not_valid():
    _, pt, fired = events(0)
    others = (pt < 60) | (pt >= 65)
    pt = np.append(pt[others], [62] * 4)
    fired = np.append(fired[others], [True, True, True, False])
    weights = np.append(np.ones(others.sum()), [0.1, 0.2, 0.4, -0.69])  # they would give 70
    with pytest.warns(ht.TriggerWarning, match="bin 12"):
        eff = weighted(pt, fired, weights)
    assert np.flatnonzero(~eff.valid).tolist() == [12]


@pytest.mark.parametrize("passes", [False, True])
def test_a_runaway_weight_in_the_only_bin_is_named(passes):
    fired = np.append(np.arange(1000) >= 50, passes)
    weights = np.append(np.ones(1000), 1e6)
    total = hist.new.Reg(1, 0, 1).Weight().fill(np.zeros(1001), weight=weights)
    passed = hist.new.Reg(1, 0, 1).Weight().fill(np.zeros(fired.sum()), weight=weights[fired])
    with pytest.warns(ht.TriggerWarning, match="one weight of about 1e"):
        ht.count_efficiency(passed, total)
