"""Products, ORs, averages and the user's own sources, against closed forms and experiments."""

import copy
import pickle

import correctionlib
import hist
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr
from truth import bin_means, caught, expected, fewest, poisson

import hist_trigger as ht

PT = hist.axis.Regular(4, 0, 40, name="pt")
ERA = hist.axis.StrCategory(["A", "B"], name="era")
P = np.array([0.1, 0.4, 0.8, 0.9])
Q = np.array([0.3, 0.5, 0.6, 0.7])
LOSS = ht.Estimate(0.9, 0.02)


def known(shares, *axes, n=200):
    axes = axes or (PT,)
    shares = np.asarray(shares)
    total = hist.Hist(*axes, data=np.full(shares.shape, n))
    return ht.count_efficiency(hist.Hist(*axes, data=np.rint(n * shares)), total)


def binomial(p):
    return p * (1 - p) / 200


@pytest.fixture(scope="module")
def triggered():
    return poisson(expected(spectrum=lambda x: np.exp(-x / 60), n=1e5), 1)


@pytest.fixture(scope="module")
def measured(triggered):
    return triggered.trigger_efficiency(100, spectrum="exponential")


def test_closed_forms():
    a, b = known(P), known(Q)
    for result, values, variances in (
        (a * b, P * Q, Q**2 * binomial(P) + P**2 * binomial(Q)),
        (a | b, P + Q - P * Q, (1 - Q) ** 2 * binomial(P) + (1 - P) ** 2 * binomial(Q)),
        (ht.average([a, b], [2, 6]), (P + 3 * Q) / 4, (binomial(P) + 9 * binomial(Q)) / 16),
    ):
        assert type(result) is ht.Efficiency
        np.testing.assert_allclose(result.values(), values)
        np.testing.assert_allclose(result.variances(), variances)
        np.testing.assert_allclose(result.covariance(), np.diag(variances))
    for scaled in (a * LOSS, LOSS * a):
        matrix = 0.81 * np.diag(binomial(P)) + 0.02**2 * np.outer(P, P)
        np.testing.assert_allclose(scaled.covariance(), matrix)
        np.testing.assert_allclose(
            scaled[::2j].covariance(), matrix.reshape(2, 2, 2, 2).mean((1, 3))
        )
    assert type(a * 0.93) is type(0.93 * a) is hist.Hist


def test_what_enters_twice_is_one_measurement(tmp_path):
    a, b = known(P), known(Q)
    a.save(tmp_path / "a.root")
    for same in (
        a,
        a[:],
        copy.copy(a),
        pickle.loads(pickle.dumps(a)),
        ht.load(tmp_path / "a.root"),
    ):
        np.testing.assert_allclose((a * same).variances(), 4 * P**2 * binomial(P))
    np.testing.assert_allclose((a * known(P)).variances(), 2 * P**2 * binomial(P))

    (a * b).save(tmp_path / "both.root")
    nested = ht.load(tmp_path / "both.root")[1:] * a[1:]
    variances = (2 * P * Q) ** 2 * binomial(P) + P**4 * binomial(Q)
    np.testing.assert_allclose(nested.variances(), variances[1:])
    first_scaled = ht.average([a * LOSS, b * LOSS], [1, 2])
    last_scaled = ht.average([a, b], [1, 2]) * LOSS
    np.testing.assert_allclose(first_scaled.covariance(), last_scaled.covariance())


def expression(rng, leaves, depth):
    """A random formula of efficiencies, and the same of arrays."""
    if not depth:
        number = rng.integers(len(leaves))
        return leaves[number], lambda values: values[number]
    (a, f), (b, g) = (expression(rng, leaves, depth - 1) for _ in range(2))
    kind = rng.integers(3)
    if kind == 0:
        return a * b, lambda values: f(values) * g(values)
    if kind == 1:
        return a | b, lambda values: 1 - (1 - f(values)) * (1 - g(values))
    return ht.average([a, b], [1, 4]), lambda values: 0.2 * f(values) + 0.8 * g(values)


@pytest.mark.parametrize("seed", range(10))
def test_any_formula_has_the_errors_of_its_derivatives(seed):
    rng = np.random.default_rng(seed)
    values = rng.integers(1, 200, (3, 4)) / 200
    result, formula = expression(rng, [known(row) for row in values], depth=3)
    slopes = np.array([formula(values + 1e-20j * step[:, None]).imag / 1e-20 for step in np.eye(3)])
    np.testing.assert_allclose(result.values(), formula(values))
    np.testing.assert_allclose(result.variances(), np.sum(slopes**2 * binomial(values), axis=0))


@pytest.mark.parametrize("spectrum", [None, "exponential"])
def test_correlations_are_carried(triggered, spectrum):
    with caught():
        eff = triggered.trigger_efficiency(100, spectrum=spectrum)
    values = eff.values()
    slopes = np.outer(2 * values, 2 * values)
    np.testing.assert_allclose((eff * eff).covariance(), slopes * eff.covariance(), atol=1e-10)
    matrix = 0.81 * eff.covariance() + 0.02**2 * np.outer(values, values)
    np.testing.assert_allclose((eff * LOSS).covariance(), matrix, atol=1e-10)


def test_sources_of_one_name_are_one_source():
    a = known(P).with_systematics(scale=0.01 * P, mine=0.02)
    b = known(Q).with_systematics(scale=known(Q - 0.05))
    shifts = (a * b).systematics
    np.testing.assert_allclose(shifts["scale"], 0.01 * P * Q - 0.05 * P)
    np.testing.assert_allclose(shifts["mine"], 0.02 * Q)
    np.testing.assert_allclose(ht.average([a, b], [1, 1]).systematics["mine"], 0.01)


def test_axes_are_matched_by_name_and_a_missing_one_is_shared():
    by_era = known(np.c_[P, Q], PT, ERA)
    swapped = known([Q, P], hist.axis.StrCategory(["B", "A"], name="era"), PT)
    np.testing.assert_allclose((by_era * swapped).values(), np.c_[P, Q] ** 2)
    np.testing.assert_allclose((known(Q) * by_era).values(), np.c_[P * Q, Q * Q])
    np.testing.assert_allclose((by_era * known([0.5, 1], ERA)).values(), np.c_[P / 2, Q])
    by_eta = known(np.c_[Q, Q, P], PT, hist.axis.Regular(3, 0, 3, name="eta"))
    assert (by_era | by_eta).axes.name == ("pt", "era", "eta")
    assert (by_era * by_eta).evaluate(pt=15, era="B", eta=2.5) == pytest.approx(0.5 * 0.4)

    scaled = known(np.c_[P, Q], PT, ERA, n=10**7) * LOSS
    changes = scaled.replica(1).values() / scaled.values()
    np.testing.assert_allclose(changes, changes[0, 0], atol=0.004)
    assert abs(changes[0, 0] - 1) > 0.004


@pytest.mark.parametrize("edges", [[0, 10, 20, 30, np.inf], [-np.inf, 10, 20, 30, np.inf]])
def test_infinite_bins_keep_their_values(edges, tmp_path):
    axis = hist.axis.Variable(edges, name="pt")
    (known(P, axis).with_systematics(mine=0.01) * known(Q, axis)).save(tmp_path / "e.root")
    product = ht.load(tmp_path / "e.root")
    np.testing.assert_allclose(product.values(), P * Q)
    np.testing.assert_allclose(product[1:].systematics["mine"], 0.01 * Q[1:])
    np.testing.assert_allclose(product.compare(known(Q, axis)).ratio.values(), P)
    assert product.evaluate(pt=1e3) == pytest.approx(0.63)


def test_an_infinite_bin_that_one_input_lacks_has_no_value():
    axis = hist.axis.Variable([*np.arange(0, 71, 2), np.inf], name="y")
    eff = poisson(expected(y_axis=axis), 1).trigger_efficiency(100)
    product = eff * known(np.full(axis.size, 0.5), axis)
    np.testing.assert_allclose(product.values(), eff.values() / 2)


def test_bins_at_zero_and_one_keep_an_error():
    a = known([0, 0, 1, 1], n=20)
    np.testing.assert_allclose((a * ht.Estimate(1, 0)).interval(), a.interval(), atol=1e-5)
    for result in (a * known([0, 1, 0, 1]), a | known([0, 1, 0, 1])):
        low, high = result.interval(0.95)
        assert (result.variances() > 0).all()
        assert ((low >= 0) & (low < high) & (high <= 1)).all()


def test_fits_of_products_have_the_right_errors():
    axis = hist.axis.Regular(30, 10, 40, name="pt")
    shape = bin_means(stats.norm(20, 3).cdf, axis)
    rng = np.random.default_rng(1)
    pulls = []
    for _ in range(120):
        a = known(rng.binomial(100, 0.95 * shape) / 100, axis, n=100)
        b = known(rng.binomial(50, 0.9, 30) / 50, axis, n=50)
        with caught():
            fit = (a * b * ht.Estimate(rng.normal(0.9, 0.01), 0.01)).fit("erf")
        truth = {"mu": 20, "sigma": 3, "plateau": 0.95 * 0.81}
        pulls.append([(fit.values[name] - truth[name]) / fit.errors[name] for name in truth])
    np.testing.assert_allclose(np.mean(pulls, axis=0), 0, atol=0.3)
    np.testing.assert_allclose(np.std(pulls, axis=0), 1, atol=0.25)


def test_a_factor_changes_only_the_height(measured, triggered, tmp_path):
    (measured * LOSS).save(tmp_path / "e.root")
    scaled = ht.load(tmp_path / "e.root")
    assert scaled.plateau.height == pytest.approx(0.9, abs=0.001)
    assert scaled.plateau.error == pytest.approx(0.02, rel=0.01)
    np.testing.assert_allclose(scaled.point(0.5), measured.point(0.5), rtol=0.001, atol=0.003)
    fit = scaled.fit("erf")
    assert fit.values["plateau"] == pytest.approx(0.9, abs=0.005)
    assert fit.errors["plateau"] == pytest.approx(0.02, rel=0.05)
    before = measured.fit("erf").point(0.5)
    assert fit.point(0.5).value == pytest.approx(before.value, abs=before.error / 2)
    assert fit.point(0.5).error == pytest.approx(before.error, rel=0.2)
    events = triggered[sum, :]
    assert scaled.correct(events).integral(30, 50).value == pytest.approx(
        events[30j:50j].sum() / 0.9, rel=1e-3
    )
    assert len(scaled.plot()) == 1


def test_a_mixture_of_unmeasured_heights_has_none_either(measured):
    fit = ht.average([measured, measured], [1, 3]).fit("erf")
    assert (fit.values["plateau"], fit.errors["plateau"]) == (1, 0)
    assert fit.errors["mu"] == pytest.approx(measured.fit("erf").errors["mu"], rel=0.2)


def test_own_sources_reach_every_use(tmp_path):
    axis = hist.axis.Regular(20, 10, 30, name="pt")
    shares = np.round(0.9 * bin_means(stats.norm(20, 2).cdf, axis), 3)
    plain = known(shares, axis, n=1000)
    plain.with_systematics(background=-0.05 * shares).save(tmp_path / "e.root")
    eff = ht.load(tmp_path / "e.root")
    assert eff == plain
    assert not plain.systematics
    added = eff.covariance(total=True) - plain.covariance()
    np.testing.assert_allclose(added, 0.05**2 * np.outer(shares, shares), atol=1e-15)
    assert np.ptp(eff.interval(total=True)[:, -1]) > 0.09
    assert eff.fit("erf").values == plain.fit("erf").values
    assert np.ptp(eff.fit("erf").band(29, total=True)) > 0.09
    np.testing.assert_allclose(eff[::5j].systematics["background"], -0.05 * eff[::5j].values())
    np.testing.assert_allclose(eff.to_pandas()["shift_background"], -0.05 * shares)
    assert eff.correct(total=True).integral(25, 30).error > 0.05 * 5000
    eff.compare(plain).export(tmp_path / "sf.json", name="sf")
    factors = correctionlib.CorrectionSet.from_file(str(tmp_path / "sf.json"))["sf"]
    assert factors.evaluate(25.0, "first_background_up") == pytest.approx(0.95)
    assert len(eff.plot()) == 1


def test_sources_of_a_rebinned_curve_and_of_the_papers(measured, triggered):
    coarse = measured[10:50:2j]
    shift = np.linspace(0, 0.01, 20)
    np.testing.assert_allclose(coarse.with_systematics(mine=shift).systematics["mine"], shift)
    with caught():
        paper = triggered.trigger_efficiency(100)
    assert np.ptp(paper.with_systematics(mine=0.1).interval(total=True)[:, 20]) > 0.199
    with pytest.raises(ValueError, match="no systematic"):
        (paper * measured).interval(total=True)
    assert len((paper * measured).plot()) == 1


def test_a_source_without_a_value_is_named():
    with pytest.warns(ht.TriggerWarning, match="'mine' has no value in 1 of 4"):
        known(P).with_systematics(mine=[np.nan, 0.1, 0.1, 0.1])


OTHER_BINS = hist.axis.Regular(4, 0, 80, name="pt")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda a: a * known(Q, OTHER_BINS), "bins of pt differ.*slice or rebin"),
        (lambda a: a | 0.5, "joins two efficiencies"),
        (lambda a: a / LOSS, "only be multiplied"),
        (lambda a: a * hist.Hist(PT), "plain one"),
        (lambda a: a * ht.Estimate(0.9, -0.1), "no efficiency"),
        (lambda a: a * ht.Estimate(np.nan, 0.1), "finite"),
        (lambda a: ht.average([a, a], [1]), "one weight for each"),
        (lambda a: ht.average([a, a], [1, -1]), "negative"),
        (lambda a: ht.average([], []), "all zero"),
        (lambda a: ht.average([a, 0.5], [1, 1]), "one is a float"),
        (lambda a: a.with_systematics(x=0.1).with_systematics(x=0.2), "is taken"),
        (lambda a: a.with_systematics(x=[0.1, 0.2]), r"'x'.*shape \(4,\)"),
        (lambda a: a.with_systematics(x=known(Q, OTHER_BINS)), "'x'.*slice or rebin"),
        (lambda a: a.with_systematics(x=a * 0.9), "is a Hist"),
    ],
)
def test_refusals(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call(known(P))


def counted_runs(rng, midpoints, trials, top=0.9):
    """Counted error functions: along an axis of runs, unless there is one midpoint."""
    y = hist.axis.Regular(40, 0, 40, name="y")
    passed = rng.binomial(trials, top * ndtr((y.centers[:, None] - midpoints) / 3))
    axes = y, hist.axis.Integer(0, len(midpoints), name="run")
    eff = ht.count_efficiency(*(hist.Hist(*axes, data=n) for n in (passed, 0 * passed + trials)))
    return eff if len(midpoints) > 1 else eff[{"run": 0}]


@pytest.mark.parametrize(
    "derive", [lambda a, b: a * b, lambda a, b: a | b, lambda a, b: ht.average([a, b], [1, 1])]
)
def test_an_input_that_all_runs_share_neither_hides_a_drift_nor_makes_one(derive):
    rng = np.random.default_rng(1)

    def p_value(midpoints, model="erf"):
        derived = derive(counted_runs(rng, midpoints, 3000), counted_runs(rng, [18], 50))
        with caught():
            return derived.track("run", model).p_value

    assert p_value([20, 20.3]) < 1e-4
    assert p_value([20, 20.3], "smooth") < 1e-3
    assert stats.kstest([p_value([20, 20]) for _ in range(20)], "uniform").pvalue > 1e-4


def test_a_systematic_error_of_the_height_moves_no_point():
    eff = counted_runs(np.random.default_rng(1), [20], 3000)
    fit = eff.with_systematics(scale=-0.05 * eff.values()).fit("erf")
    assert fit.point(0.95, total=True).error < 1.2 * fit.point(0.95).error


def test_turn_ons_in_different_variables_are_refused():
    met = hist.axis.Regular(4, 0, 40, name="met")
    with pytest.raises(ValueError, match="along met, and another along pt"):
        known(P) * known(Q, met)
    for name in ("", "offline"):
        anonymous = known(Q, hist.axis.Regular(4, 0, 40, name=name))
        np.testing.assert_allclose((known(P) * anonymous).values(), P * Q)


@pytest.mark.parametrize("index", [1, -1, "B", hist.loc("B")])
def test_a_picked_slice_is_the_measurement_that_it_was(index):
    eras = known(np.column_stack([Q, P]), PT, ERA)
    product = eras * eras[:, index]
    independent = Q**2 * binomial(P) + P**2 * binomial(Q)
    np.testing.assert_allclose(product.variances().T, [independent, 4 * P**2 * binomial(P)])


@pytest.mark.parametrize("names", [("eta", "phi"), ("", "")])
def test_other_picks_are_other_measurements(names):
    axes = [hist.axis.Regular(2, 0, 2, name=name) for name in names]
    eff = known(np.broadcast_to(P[:, None, None], (4, 2, 2)), PT, *axes)
    mean = ht.average([eff[:, 0, :][:, 1], eff[:, 1, :][:, 0]], [1, 1])
    np.testing.assert_allclose(mean.variances(), binomial(P) / 2)


def test_a_counted_factor_keeps_its_lopsided_errors():
    product = known(np.column_stack([P, P]), PT, ERA, n=10**8) * known([1, 0.8], ERA, n=5)
    low, high = product.interval()[:, -1, 0]
    assert low == pytest.approx(0.9 * 0.1587 ** (1 / 5), abs=1e-3)  # Clopper and Pearson
    assert high == pytest.approx(0.9, abs=1e-3)


def test_a_factor_that_lifts_the_plateau_above_one_is_warned_of(measured):
    assert (known(P) * ht.Estimate(1.05, 0.01)).values()[-1] == pytest.approx(0.945)
    with pytest.warns(ht.TriggerWarning, match="raises the plateau to 1.05"):
        measured * ht.Estimate(1.05, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["estimate", "source", "efficiency"])
def test_a_comparison_counts_an_error_that_all_slices_share_once(kind):
    eta = hist.axis.Regular(20, 0, 2, name="eta")
    rng = np.random.default_rng(1)

    def drawn(shares, *axes, n=5000):
        shares = np.broadcast_to(shares, [axis.size for axis in axes][::-1]).T
        return known(rng.binomial(n, shares) / n, *axes, n=n)

    p_values = []
    for _ in range(40):
        if kind == "estimate":
            first = drawn(P, PT, eta) * ht.Estimate(rng.normal(0.9, 0.03), 0.03)
        elif kind == "efficiency":
            first = drawn(P, PT, eta) * drawn(0.9, PT, n=300)
        else:
            first = drawn(rng.normal(0.9, 0.03) * P, PT, eta)
            first = first.with_systematics(scale=np.tile(0.03 * P[:, None], 20))
        p_values.append(first.compare(drawn(0.9 * P, PT, eta)).p_value)
    assert min(p_values) > 1e-5
    assert np.sum(np.less(p_values, 0.5)) >= fewest(40, 0.25)  # the test is somewhat conservative
    assert first.compare(drawn(0.9 * P[::-1], PT, eta)).p_value < 1e-6


def test_an_estimate_of_arrays_prints_each_with_its_error():
    estimate = ht.Estimate(np.array([1.0, 20.0]), np.array([0.25, 3.0]))
    assert str(estimate) == "[1.00 ± 0.25, 20.0 ± 3.0]"
    assert f"{estimate:.0f}" == "[1 ± 0, 20 ± 3]"
