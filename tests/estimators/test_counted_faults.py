"""Counted efficiencies that once gave a plausible wrong number: plateaus, weights and axes."""

import hist
import numpy as np
import pytest
import uproot
from hist.axis import IntCategory, Integer, Regular, StrCategory, Variable
from scipy.special import ndtr
from truth import caught

import hist_trigger as ht

PT = Regular(60, 0, 150, name="pt")
RISE = 0.96 * ndtr((PT.centers - 40) / 5)


def count(shares, n=10_000, axes=(PT,), seed=0):
    passed = np.random.default_rng(seed).binomial(n, shares)
    return ht.count_efficiency(*(hist.Hist(*axes, data=k) for k in (passed, 0 * passed + n)))


@pytest.mark.parametrize(
    ("shares", "message"),
    [
        (RISE * np.interp(PT.centers, [60, 150], [1, 0.9]), "droops"),
        (RISE * np.interp(PT.centers, [60, 150], [1, 0.3]), "not flat"),
        (RISE * np.interp(PT.centers, [50, 150], [0.85, 1]), "not flat|not reached"),
        (RISE * (1 - 0.1 * (np.arange(60) == 41)), "below its mean near 103"),
        (RISE * (1 - 0.5 * (np.abs(PT.centers - 65) < 6)), "below its mean"),
        (ndtr((PT.centers - 140) / 10), "not reached"),
        (ndtr((PT.centers - 160) / 20), "not reached"),
        (PT.centers / 200, "not reached"),
    ],
)
def test_a_doubtful_plateau_warns_when_it_is_used(shares, message):
    eff = count(shares)
    assert not eff.diagnostics.ok
    for use in (lambda: eff.plateau, lambda: eff.point(0.5)):
        with caught() as found:
            use()
        assert {w.category for w in found} == {ht.PlateauWarning}
        assert any(word in str(w.message) for w in found for word in message.split("|"))


@pytest.mark.parametrize("n", [20, 500, 10**7])
@pytest.mark.parametrize("top", [0.3, 0.96, 1])
def test_a_sound_plateau_is_quiet(n, top):
    for seed in range(10):
        eff = count(RISE / 0.96 * top, n, seed=seed)
        assert eff.plateau.height == pytest.approx(top, abs=4 * eff.plateau.error + 2e-3)
        assert eff.diagnostics.ok


def test_a_map_that_is_no_turn_on_has_no_plateau_to_fail():
    assert count(0.9 - 0.3 * np.cos(PT.centers / 10) ** 2).diagnostics.ok


def filled_pair(weights, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.uniform(0, 150, 60_000)
    fired, weight = rng.random(y.size) < 0.9 * ndtr((y - 40) / 8), weights(rng, y.size)
    if weight is None:
        return hist.Hist(PT).fill(y[fired]), hist.Hist(PT).fill(y)
    return hist.Hist(PT).fill(y[fired], weight=weight[fired]), hist.Hist(PT).fill(y, weight=weight)


@pytest.mark.parametrize(
    "weights", [lambda rng, n: np.full(n, 2), lambda rng, n: rng.choice([1, 7, 30], n)]
)
def test_whole_weights_without_their_squares_warn(weights):
    with pytest.warns(ht.TriggerWarning, match="Weight storage"):
        ht.count_efficiency(*filled_pair(weights))


def test_a_common_weight_is_found_after_a_trip_through_a_file(tmp_path):
    with uproot.recreate(tmp_path / "h.root") as file:
        file["passed"], file["total"] = filled_pair(lambda rng, n: np.full(n, 10))
    with uproot.open(tmp_path / "h.root") as file, pytest.warns(ht.TriggerWarning, match="of 10"):
        ht.count_efficiency(file["passed"], file["total"])


def test_whole_weights_warn_in_the_calibration_free_call_too():
    toy = ht.toys.paper("gaussian")
    h = hist.Hist(*toy.histogram().axes).fill(*toy.events(200_000, seed=1), weight=4)
    with caught() as found:  # with errors that are too small, other checks may fail too
        h.trigger_efficiency(100)
    assert "multiples of 4" in str(found[0].message)


@pytest.mark.parametrize("seed", range(5))
def test_a_plain_sum_of_counts_is_quiet(seed):
    first, second = (filled_pair(lambda rng, n: None, 2 * seed + i) for i in range(2))
    with caught() as found:
        ht.count_efficiency(first[0] + second[0], first[1] + second[1])
    assert not found


def subtracted(rng, signal, background, scale, top):
    """A sideband, weighted by ``-scale``, removes a background of which 30% passes."""
    fine = np.linspace(0, 150, 1201)
    p = top * ndtr(((fine[1:] + fine[:-1]) / 2 - 40) / 5).reshape(60, -1).mean(axis=1)
    sums = []
    for share, fake in ((p, 0.3 * background), (1 - p, 0.7 * background)):
        inside, outside = rng.poisson(signal * share + fake), rng.poisson(fake / scale, 60)
        sums.append(np.column_stack([inside - scale * outside, inside + scale**2 * outside]))
    passed, total = (hist.Hist(PT, storage="weight", data=a) for a in (sums[0], sum(sums)))
    return ht.count_efficiency(passed, total)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sample", [(3000, 1500, 1, 0.9), (3000, 20, 1, 0.9), (3000, 9000, 0.5, 0.9), (900, 300, 1, 1)]
)
def test_background_subtracted_counts_fit_without_bias(sample):
    rng, pulls = np.random.default_rng(0), []
    for _ in range(120):
        with caught():
            fit = subtracted(rng, *sample).fit("erf")
        pulls.append([(fit.values[k] - v) / fit.errors[k] for k, v in (("mu", 40), ("sigma", 5))])
    assert np.abs(np.mean(pulls, axis=0)).max() < 0.35
    assert np.std(pulls, axis=0) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("model", ["erf", lambda y, mu, sigma: ndtr((y - mu) / sigma)])
def test_a_bin_of_an_integer_axis_is_one_value(model):
    values = np.arange(-3, 17)
    eff = count(ndtr((values - 6.3) / 0.9), 10**7, [Integer(-3, 17)])
    fit = eff.fit(model)
    assert [fit.values["mu"], fit.values["sigma"]] == pytest.approx([6.3, 0.9], abs=2e-3)
    assert fit(values) == pytest.approx(eff.values(), abs=1e-3)
    assert eff.point(0.8413).value == pytest.approx(7.2, abs=5e-3)
    assert eff[2:].fit(model, range=(3, 9)).ndof == 7 - len(fit.values)
    drawn = eff.plot()[0].errorbar.lines[0].get_xdata()
    np.testing.assert_array_equal(drawn, values)


@pytest.mark.parametrize("spectrum", [None, "auto"])
def test_an_integer_offline_axis_without_a_calibration(spectrum, tmp_path):
    rng = np.random.default_rng(0)
    x = rng.uniform(100, 300, 10**6)
    h = hist.Hist(Regular(300, 0, 300), Integer(0, 70))
    eff = h.fill(x, np.rint(rng.normal(0.2 * x, 2)).astype(int)).trigger_efficiency(
        100, spectrum=spectrum
    )
    eff.save(tmp_path / "eff.root")
    for one in (eff, eff[5:], ht.load(tmp_path / "eff.root")):
        assert one.fit("erf").values["mu"] == pytest.approx(20, abs=0.1)
        assert one.point(0.5).value == pytest.approx(20, abs=0.1)


@pytest.mark.parametrize("named", [True, False])
def test_the_turn_on_axis_is_found_and_kept(named):
    axes = [Regular(3, -2, 2, name="eta" * named), Regular(60, 0, 150, name="pt" * named)]
    eff = count(np.tile(RISE, (2, 3, 1)), axes=[StrCategory(["a", "b"]), *axes])
    assert eff.plateau.height == pytest.approx(np.full((2, 3), 0.96), abs=3e-3)
    assert eff["a", :, :].track(0).point(0.5).values() == pytest.approx(40, abs=0.3)
    for one in (eff[0, 1, :], eff.project(2), eff[sum, sum, :], eff.project(2, 1)[:, 0]):
        assert one.point(0.5).value == pytest.approx(40, abs=0.3)
    assert eff.project(2).values() == pytest.approx(eff.values().mean(axis=(0, 1)))
    assert eff[0, :, 50].values() == pytest.approx(eff.values()[0, :, 50])


@pytest.mark.parametrize(
    ("axis", "labels"),
    [
        (StrCategory([], growth=True), ["x", "y", "z"]),
        (IntCategory([], growth=True), [7, 3, 5]),
        (Integer(4, 5, growth=True), [2, 3, 4]),
    ],
)
def test_categories_match_by_label(axis, labels):
    a, b, c = labels
    passed, total = (hist.Hist(axis).fill(v) for v in ([c, b, c], [a, b, b, c, c]))
    eff = ht.count_efficiency(passed, total)
    assert [eff[hist.loc(label)].value for label in labels] == [0, 0.5, 1]
    with pytest.raises(ValueError, match="which total lacks"):
        ht.count_efficiency(total, passed)


def test_a_comparison_matches_categories_by_label():
    first, second = (
        count(np.outer(RISE, tops), axes=[PT, StrCategory(list(labels))], seed=seed)
        for seed, (labels, tops) in enumerate((("ab", [1, 0.5]), ("cba", [0.1, 0.5, 1])))
    )
    result = first.compare(second)
    assert list(result.ratio.axes[1]) == ["a", "b"]
    assert result.ratio.values()[30:] == pytest.approx(1, abs=0.06)


def test_an_infinite_bin_keeps_its_value_in_a_comparison():
    axis = Variable([0, 10, 20, np.inf])
    first, second = (count([0.2, 0.6, top], axes=[axis]) for top in (0.9, 0.6))
    result = first.compare(second)
    assert result.ratio.values() == pytest.approx(first.values() / second.values())
    assert (result.ndof, result.ratio.axes[0]) == (3, first.axes[0])
    assert result.p_value < 1e-9


def test_a_further_axis_may_have_only_infinite_bins():
    eff = count(np.outer(RISE, [1, 0.5]), axes=[PT, Variable([-np.inf, 0, np.inf])])
    assert eff.plateau.height == pytest.approx([0.96, 0.48], abs=0.005)
