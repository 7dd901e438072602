"""Scale factors where they are unknown, for whole events, and between the thresholds of a scan."""

import itertools

import awkward as ak
import hist
import numpy as np
import pandas as pd
import pytest
from hist import axis
from scipy import stats
from scipy.special import ndtr
from truth import caught

import hist_trigger as ht

PT = axis.Regular(50, 0, 200, name="pt")
THREE = axis.Regular(3, 0, 3, name="pt")


def counted(passed, total, *axes):
    passed = np.asarray(passed, float)
    total = np.broadcast_to(total, passed.shape)
    return ht.count_efficiency(hist.Hist(*axes, data=passed), hist.Hist(*axes, data=total))


def turn_on(middle, top=0.9, n=20_000, seed=1):
    y = PT.centers[:, None] + np.linspace(-1.9, 1.9, 20)
    share = top * ndtr((y - middle) / 10).mean(axis=1)
    return counted(np.random.default_rng(seed).binomial(n, share), n, PT)


def weighted(y, fired, weight, bins):
    passed, total = (hist.Hist(bins, storage="weight") for _ in "pt")
    passed.fill(y[fired], weight=weight[fired])
    return ht.count_efficiency(passed, total.fill(y, weight=weight))


# Unknown factors


def test_a_factor_over_zero_is_unknown():
    factor = counted([0, 5, 9], 10, THREE).compare(counted([0, 0, 6], 10, THREE))
    for variation in ("nominal", "up", "down"):
        ours = factor.evaluate(pt=THREE.centers, variation=variation)
        assert np.isnan(ours).tolist() == [False, True, False]
        with pytest.warns(ht.TriggerWarning, match="is NaN where"):
            correction = factor.to_correctionlib("c", outside="nearest")
        theirs = correction.to_evaluator().evaluate(THREE.centers, variation)
        np.testing.assert_allclose(theirs, ours)


@pytest.mark.parametrize("third", [-0.3, -0.29, -0.5])
def test_a_factor_over_weights_that_cancel_is_unknown(third):
    y = np.repeat(THREE.centers, 10)
    fired = np.tile(np.arange(10) < 3, 3)
    weight = np.ones(30)
    weight[10:13] = 0.1, 0.2, third
    with caught():
        factor = counted([3, 3, 3], 10, THREE).compare(weighted(y, fired, weight, THREE))
    np.testing.assert_allclose(factor.evaluate(pt=THREE.centers), [1, np.nan, 1])
    np.testing.assert_allclose(factor.ratio.values(), [1, np.nan, 1])


@pytest.mark.slow
@pytest.mark.parametrize(("first", "second"), [(55, 65), (65, 55)])
def test_a_smooth_factor_at_the_foot_is_within_its_errors_or_unknown(first, second):
    factor = turn_on(first).compare(turn_on(second, seed=2), model="erf")
    y = np.linspace(15, 70, 300)
    true = ndtr((y - first) / 10) / ndtr((y - second) / 10)
    value, low, high = (factor.evaluate(pt=y, variation=v) for v in ("nominal", "down", "up"))
    known = ~np.isnan(value)
    assert known[y > 40].all()
    assert not known.all()
    assert np.all(
        (np.abs(true - value) < 3 * np.where(true > value, high - value, value - low))[known]
    )
    with pytest.warns(ht.TriggerWarning, match="fill="):
        theirs = factor.to_correctionlib("c").to_evaluator().evaluate(y, "nominal")
    np.testing.assert_allclose(theirs, value, rtol=1e-4, atol=1e-4)


# From objects to events

JETS = ak.Array([[0.5, 1.5, 2.5], [], [2.5], [1.5, None, 1.5], None, [0.5] * 7])


def chance(efficiencies, at_least):
    """The sum over all ways to fire."""
    p = np.array(efficiencies)
    ways = [way for way in itertools.product([0, 1], repeat=len(p)) if sum(way) >= at_least]
    return sum(np.prod(np.where(way, p, 1 - p)) for way in ways)


@pytest.mark.parametrize("at_least", [1, 2, 3])
def test_at_least(at_least):
    shares = np.array([[0.1, 0.5, 0.9], [0.2, 0.4, 0.95]])
    data, simulation = (counted(100 * row, 100, THREE) for row in shares)
    factor = data.compare(simulation)
    chances = data.evaluate(pt=JETS, at_least=at_least).to_list()
    factors = {
        name: factor.evaluate(pt=JETS, at_least=at_least, variation=name).to_list()
        for name in ("down", "nominal", "up")
    }
    for i, jets in enumerate(JETS.to_list()):
        if jets is None:
            assert chances[i] is factors["nominal"][i] is None
            continue
        bins = [int(pt) for pt in jets if pt is not None]
        first, second = (chance(row[bins], at_least) for row in shares)
        assert chances[i] == pytest.approx(first)
        assert factors["nominal"][i] == pytest.approx(first / second if second else 1)
        assert (factors["down"][i] < factors["nominal"][i] < factors["up"][i]) == (second > 0)


@pytest.mark.parametrize("model", [None, "erf"])
def test_one_object_gives_its_own_factor(model):
    factor = turn_on(58).compare(turn_on(60, seed=2), model=model)
    y = np.linspace(0, 199, 100)
    for variation in ("nominal", "down", "up"):
        of_events = factor.evaluate(pt=y[:, None], at_least=1, variation=variation)
        np.testing.assert_allclose(of_events, factor.evaluate(pt=y, variation=variation))


def test_at_least_keeps_the_structure_and_refuses_flat_input():
    era = axis.StrCategory(["A", "B"], name="era")
    eff = counted([[10, 20], [50, 50], [90, 90]], 100, THREE, era)
    frame = pd.DataFrame({"first": [0.5, 0.5], "second": [1.5, 1.5]}, index=[7, 3])
    for pt in (frame, frame.to_numpy(), ak.Array(frame.to_numpy()), [[0.5, 1.5], [0.5, 1.5]]):
        assert list(eff.evaluate(pt=pt, era=["A", "B"], at_least=1)) == pytest.approx([0.55, 0.6])
    assert eff.evaluate(pt=frame, era="A", at_least=2)[3] == pytest.approx(0.05)
    assert eff.evaluate(pt=ak.Array([[], []]), era="A", at_least=1).to_list() == [0, 0]
    assert np.isnan(eff.evaluate(pt=[[1, 9], [1]], era="A", at_least=1, outside="nan")[0])
    with pytest.raises(ValueError, match="several values for each event"):
        eff.evaluate(pt=[1, 2], era="A", at_least=1)
    for wrong in (0, 1.5, True):
        with pytest.raises((TypeError, ValueError), match="at_least must be"):
            eff.evaluate(pt=frame, era="A", at_least=wrong)


# Scans


def scan_of(cuts, gain=1.0):
    """The offline value is gain * 0.2 x ± 2, so thresholds 50 apart are five resolutions apart."""
    toy = ht.toys.Toy(mean=(0, gain * 0.2), sigma=2)
    return ht.scan(toy.expected(1e7), cuts)


@pytest.mark.parametrize("cuts", [[100, 150], [100, 101, 150, 151], [100, 100.5, 150, 151]])
def test_between_thresholds_the_turn_on_moves(cuts):
    scan = scan_of(cuts)
    name = scan.axes[0].name
    y = np.arange(15.5, 40)
    bins = scan.axes[0].centers[scan.axes[0].index(y)]
    for threshold in (100, 112, 125, 149.9):
        binned = scan.evaluate(**{name: y}, threshold=threshold)
        np.testing.assert_allclose(binned, ndtr((bins - 0.2 * threshold) / 2), atol=0.01)
        fitted = scan.track("threshold").evaluate(**{name: y}, threshold=threshold)
        np.testing.assert_allclose(fitted, ndtr((y - 0.2 * threshold) / 2), atol=0.01)
    assert scan.track("threshold").to_pandas()["threshold"].tolist() == cuts


def test_between_thresholds_a_curved_response_is_followed():
    toy = ht.toys.Toy(mean=(0, 0.3, -4e-4), sigma=1)
    with caught():
        scan = ht.scan(toy.expected(1e7), [100, 150, 200], linearize=True)
    y = np.linspace(25, 45, 50)
    for threshold in (125, 170):
        values = scan.track("threshold").evaluate(**{scan.axes[0].name: y}, threshold=threshold)
        np.testing.assert_allclose(
            values, ndtr(y - 0.3 * threshold + 4e-4 * threshold**2), atol=0.025
        )


@pytest.mark.parametrize("model", [None, "erf"])
def test_a_factor_between_thresholds(model):
    data = scan_of([100, 150], gain=1.05)
    factor = data.compare(scan_of([100, 150]), model=model)
    y = data.axes[0].centers[data.axes[0].index(np.arange(23.5, 35))]
    values = factor.evaluate(**{data.axes[0].name: y}, threshold=125)
    np.testing.assert_allclose(values, ndtr((y - 26.25) / 2) / ndtr((y - 25) / 2), atol=0.02)
    assert set(factor.to_pandas()["threshold"]) == {100, 150}


def test_beyond_a_scan_and_in_its_file():
    scan = scan_of([100, 150])
    y = {scan.axes[0].name: 25.0}
    last = scan.evaluate(**y, threshold=150)
    with pytest.warns(ht.TriggerWarning, match="151 lies beyond the scanned thresholds"):
        assert scan.evaluate(**y, threshold=151) == last
    assert scan.evaluate(**y, threshold=151, outside="nearest") == last
    assert np.isnan(scan.evaluate(**y, threshold=[99, 151], outside="nan")).all()
    peer = scan.to_correctionlib("c").to_evaluator()
    assert peer.evaluate(25.0, 150.0, "nominal") == pytest.approx(last)
    for threshold in (99.0, 149.0, 151.0):
        with pytest.raises(RuntimeError, match="bounds"):
            peer.evaluate(25.0, threshold, "nominal")
    peer = scan.to_correctionlib("c", outside="nearest").to_evaluator()
    assert peer.evaluate(25.0, np.inf, "nominal") == pytest.approx(last)


# The comparison itself


@pytest.mark.slow
@pytest.mark.parametrize(("model", "count"), [(None, 150), ("erf", 60)])
def test_replicas_scatter_as_new_measurements_do(model, count):
    y = np.linspace(60, 199, 500)
    everywhere = np.linspace(0, 199, 500)

    def measure(seed):
        data = turn_on(58, n=500, seed=2 * seed)
        with caught():
            return data.compare(turn_on(60, n=500, seed=2 * seed + 1), model=model)

    factor = measure(0)
    replicas = [factor.replica(seed) for seed in range(count)]
    spread = np.std([replica.evaluate(pt=y).sum() for replica in replicas])
    true_spread = np.std([measure(seed).evaluate(pt=y).sum() for seed in range(count)])
    assert spread == pytest.approx(true_spread, rel=3 / np.sqrt(count))
    unknown = np.isnan(factor.evaluate(pt=everywhere))
    for replica in replicas:
        np.testing.assert_array_equal(np.isnan(replica.evaluate(pt=everywhere)), unknown)
    assert factor.replica(0).evaluate(pt=99) == replicas[0].evaluate(pt=99)


def test_a_source_of_both_efficiencies_does_not_cancel_in_replicas():
    eff = counted([5e7] * 3, 1e8, THREE).with_systematics(selection=np.full(3, 0.01))
    factors = [eff.compare(eff).replica(seed, total=True).evaluate(pt=1) for seed in range(100)]
    assert np.std(factors) == pytest.approx(0.02 * np.sqrt(2), rel=0.25)


@pytest.mark.parametrize("model", [None, "erf"])
def test_a_comparison_slices_like_an_efficiency(model):
    region = axis.StrCategory(["barrel", "endcap"], name="region")
    share = np.outer(ndtr((PT.centers - 60) / 10), [0.9, 0.7])
    rng = np.random.default_rng(1)
    data, simulation = (counted(rng.binomial(999, share), 999, PT, region) for _ in range(2))
    whole = data.compare(simulation, model=model)
    for index in ({"region": "endcap"}, np.s_[:150j:2j, 0]):
        alone = data[index].compare(simulation[index], model=model)
        assert whole[index].chi2 == alone.chi2
        np.testing.assert_array_equal(whole[index].ratio.values(), alone.ratio.values())
    assert whole[30, 1].value == whole.ratio.values()[30, 1]


@pytest.mark.slow
@pytest.mark.parametrize("negative", [0.15, 0.35])
def test_signed_weights_of_one_truth_give_uniform_p_values(negative):
    rng = np.random.default_rng(1)

    def sample():
        y = rng.uniform(0, 200, 10_000)
        fired = rng.random(y.size) < 0.95 * ndtr((y - 60) / 10)
        return weighted(y, fired, np.where(rng.random(y.size) < negative, -1.0, 1.0), PT)

    with caught():
        p_values = [sample().compare(sample()).p_value for _ in range(150)]
    assert min(p_values) > 1e-4
    assert stats.kstest(p_values, "uniform").pvalue > 1e-4
