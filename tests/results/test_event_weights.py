"""Values for single events, against counts, closed forms and correctionlib's own evaluator."""

import os
from pathlib import Path

import awkward as ak
import correctionlib
import hist
import numpy as np
import pytest
import uproot
from hist import axis
from scipy import stats
from truth import caught

import hist_trigger as ht

PT = axis.Regular(25, 10, 60, name="pt")
ETA = axis.Variable([-np.inf, 0, 1, np.inf], name="eta")
ERA = axis.StrCategory(["B", "C"], name="era")


def counted(passed, total, *axes):
    return ht.count_efficiency(
        *(hist.Hist(*axes, data=np.array(n, float)) for n in (passed, total))
    )


def truth(pt, eta, middle):
    return 0.9 * stats.norm.cdf(pt, middle + (eta >= 0), 3)


def measured(middle, seed=0):
    rng = np.random.default_rng([middle, seed])
    pt, eta = rng.uniform(10, 60, 200_000), rng.normal(size=200_000)
    fired = rng.random(len(pt)) < truth(pt, eta, middle)
    passed, total = (hist.Hist(PT, ETA).fill(pt[k], eta[k]) for k in (fired, slice(None)))
    return ht.count_efficiency(passed, total)


def evaluator(result):
    with caught():  # some hold NaN
        text = result.to_correctionlib("c").model_dump_json(exclude_unset=True)
    assert not any(word in text for word in ("NaN", "null", "Infinity"))
    whole = f'{{"schema_version": 2, "corrections": [{text}]}}'
    return correctionlib.CorrectionSet.from_string(whole)["c"]


def test_holes_ends_and_empty_slices():
    passed, total = [[1, 0], [0, 0], [0, 0], [8, 0]], [[10, 0], [0, 0], [0, 0], [10, 0]]
    eff = counted(passed, total, axis.Regular(4, 0, 4, name="pt"), ERA)
    pt = np.array([-np.inf, 0, 1.5, 2.5, 4, np.inf, np.nan])
    for era, expected in (("B", [0.1, 0.1, 0.1, 0.8, 0.8, 0.8, np.nan]), ("C", pt * np.nan)):
        np.testing.assert_allclose(eff.evaluate(pt=pt, era=era), expected)
        np.testing.assert_allclose(evaluator(eff).evaluate(pt, era, "nominal"), expected)
    jagged = eff.evaluate(pt=ak.Array([[0, None], [], [3]]), era=ak.Array(["B", "C", "B"]))
    assert jagged.to_list() == [[0.1, None], [], [0.8]]
    with pytest.raises(ValueError, match="no category 'D'"):
        eff.evaluate(pt=1, era=["B", "D"])
    with pytest.raises(ValueError, match="no variation 'high'"):
        eff.evaluate(pt=1, era="B", variation="high")
    with pytest.raises(TypeError, match="each of"):
        eff.evaluate(pt=1)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.filterwarnings("ignore:events above the axis")  # random values may end on a rise
def test_any_binning_gives_the_bin_that_hist_finds(seed):
    rng = np.random.default_rng(seed)
    pt = axis.Variable(np.unique(rng.normal(size=rng.integers(3, 9)).round(3)), name="pt")
    passed = rng.integers(0, 11, pt.size)
    eff, values = counted(passed, [10] * pt.size, pt), np.append(rng.normal(size=50), pt.edges)
    expected = passed[np.clip(pt.index(values), 0, pt.size - 1)] / 10
    np.testing.assert_allclose(eff.evaluate(pt=values), expected)
    np.testing.assert_allclose(evaluator(eff).evaluate(values, "nominal"), expected)


def test_structure_is_kept():
    pd = pytest.importorskip("pandas")
    eff = measured(30)[:, 0]
    fit = eff.fit("erf")
    for call in (fit, lambda pt: eff.evaluate(pt=pt)):
        assert call(pd.Series([31.0, 50], index=[7, 3]))[3] == call(50) == pytest.approx(0.9, 0.02)
        assert call(ak.Array([[], [50.0]])).to_list() == [[], [call(50)]]


def test_fits_follow_the_truth_here_and_in_correctionlib():
    pt, eta = np.tile(np.linspace(28, 90, 300), 2), np.repeat([-1.0, 1.0], 300)
    data, expected = measured(31), truth(pt, eta, 31)
    with caught():
        trend, factor = data.track("eta"), data.compare(measured(30), model="erf")
    np.testing.assert_allclose(trend.evaluate(pt=pt, eta=eta), expected, atol=0.01)
    expected /= truth(pt, eta, 30)
    values, up = (factor.evaluate(pt=pt, eta=eta, variation=name) for name in ("nominal", "up"))
    assert 0.5 < np.max(np.abs(values - expected) / (up - values)) < 3.5
    assert factor.evaluate(pt=0, eta=1) == 1
    pt = np.append(np.linspace(0, 70, 597), [np.nan, np.inf, -np.inf])
    for result in (trend, factor):
        peer = evaluator(result)
        for name in ("nominal", "up", "down"):
            ours = result.evaluate(pt=pt, eta=eta, variation=name)
            np.testing.assert_allclose(peer.evaluate(pt, eta, name), ours, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("a", "b"), [(0.99, 0.999), (0.01, 0.5), (0.5, 0.5), (0.03, 0.1)])
def test_ratio_intervals_cover_near_0_and_1(a, b):
    rng, pt = np.random.default_rng(1), axis.Regular(600, 0, 1, name="pt")
    first, second = (counted(rng.binomial(50, p, 600), [50] * 600, pt) for p in (a, b))
    factor = first.compare(second)
    low, high = (factor.evaluate(pt=pt.centers, variation=name) for name in ("down", "up"))
    assert np.mean((low <= a / b) & (a / b <= high)) > 0.65
    assert np.nanmedian(high - low) < 1


def test_the_factor_is_1_where_both_vanish():
    first, second = (counted([0, n], [10, 10], axis.Regular(2, 0, 2)) for n in (4, 8))
    assert first.compare(second).evaluate(offline=[0.5, 1.5]).tolist() == [1, 0.5]


def test_each_systematic_is_a_variation():
    with caught():
        eff = ht.toys.Toy().sample(1e5, seed=1).trigger_efficiency(100, spectrum="power")
    peer, y = evaluator(eff), eff.axes[0].centers
    rise = (eff.values() > 0.2) & (eff.values() < 0.8)
    assert eff.systematics
    for source, shift in eff.systematics.items():
        expected = (eff.values() - shift)[rise]
        np.testing.assert_allclose(peer.evaluate(y[rise], f"{source}_down"), expected)
        factor = evaluator(eff.compare(eff)).evaluate(y[rise], f"first_{source}_down")
        np.testing.assert_allclose(factor, expected / eff.values()[rise])


def test_from_histograms_through_a_file_to_jagged_electrons(tmp_path):
    if not (folder := os.environ.get("HIST_TRIGGER_TEST_DATA")):
        pytest.skip("HIST_TRIGGER_TEST_DATA is not set")
    with uproot.open(Path(folder) / "cms_nanoaod.root") as file:
        pt, eta = (file["Events"][f"Electron_{name}"].array() for name in ("pt", "eta"))
    factor, path = measured(31).compare(measured(30)), tmp_path / "sf.json.gz"
    factor.export(path, name="sf")
    weights = correctionlib.CorrectionSet.from_file(str(path))["sf"].evaluate(pt, eta, "nominal")
    weights = ak.from_regular(ak.Array(weights))  # correctionlib 2.7 may return a NumPy array
    assert ak.almost_equal(weights, factor.evaluate(pt=pt, eta=eta), rtol=1e-12, atol=0)
    pt, eta, weights = (ak.to_numpy(ak.flatten(a[pt > 32])) for a in (pt, eta, weights))
    np.testing.assert_allclose(weights, truth(pt, eta, 31) / truth(pt, eta, 30), atol=0.08)


def test_the_smooth_scale_factor_of_a_prescaled_trigger_holds_down_its_rise():
    axis = hist.axis.Regular(40, 0, 40, name="pt")
    total = hist.Hist(axis, data=np.full(40, 1e8))
    y = axis.centers[:, None] + np.linspace(-0.495, 0.495, 100)
    first, second = (
        ht.count_efficiency(
            hist.Hist(axis, data=np.rint(1e8 * top * stats.norm(20, 3).cdf(y).mean(axis=1))), total
        )
        for top in (0.008, 0.01)
    )
    factor = first.compare(second, model="erf")
    assert factor.evaluate(pt=np.array([0, 13, 16, 30])) == pytest.approx([1, 0.8, 0.8, 0.8], 0.01)
    assert [factor.evaluate(pt=0, variation=way) for way in ("down", "up")] == [0, 2]
