"""The histograms that people really have, and those that must be refused."""

import copy
import pickle
from types import SimpleNamespace

import boost_histogram as bh
import hist
import numpy as np
import pytest
import uproot
from hist.axis import IntCategory, Integer, Regular, StrCategory, Variable
from scipy import stats
from truth import X, Y, assert_follows, events, expected, filled, sample

import hist_trigger as ht

LOG = hist.axis.transform.log
H = sample()
EFF = H.trigger_efficiency(100)


@pytest.mark.parametrize(
    ("x_axis", "y_axis"),
    [
        (Regular(60, 100, 300, transform=LOG), Regular(50, 5, 70, transform=LOG)),
        (
            Variable([0, 100, 101, 103, 110, *range(120, 301, 6)]),
            Variable([0, 15, 18, 20, 21, 24, *range(30, 70, 3)]),
        ),
        (Regular(200, 100, 300, flow=False), Regular(70, 0, 70, flow=False)),
        (Regular(300, 300, 0), Regular(70, 70, 0)),
        (
            Variable([-np.inf, *range(100, 281, 2), np.inf]),
            Variable([-np.inf, *range(10, 45), np.inf]),
        ),
        (Regular(1000, 0, 1000), Regular(200, 0, 200)),  # runs on past the data
        (Regular(47, 0, 299), Y),  # the threshold is inside a bin
        (X, Regular(25, 15, 40)),  # ends inside the band at both sides
        (X, Regular(52, 0, 52, flow=False)),  # and loses the events there
        (Regular(100_000, 0, 300), Y),  # sparse columns
        (X, Regular(7000, 0, 70)),
    ],
)
def test_axes(x_axis, y_axis):
    eff = filled(*events(), x_axis, y_axis).trigger_efficiency(100)
    assert eff.axes[0].edges.tolist() == y_axis.edges.tolist()
    assert_follows(eff)
    fit = eff.fit("erf", range=(12, 35) if y_axis.size > 5000 else None)
    assert fit.values["mu"] == pytest.approx(20, abs=4 * fit.errors["mu"])
    assert eff.normalized.axes.size == (x_axis.size, y_axis.size)


def test_an_empty_overflow_bin_counts_as_missing():
    x, y = events(1e6)
    eff = filled(x[y < 52], y[y < 52], y_axis=Regular(52, 0, 52)).trigger_efficiency(100)
    assert_follows(eff, least=30)


@pytest.mark.parametrize("threshold", [100, 99.5])
def test_integer_axes(threshold):
    x, y = events()
    h = filled(x.astype(int), np.floor(y).astype(int), Integer(0, 300), Integer(0, 70))
    eff = h.trigger_efficiency(threshold)
    assert isinstance(eff.axes[0], Integer)
    np.testing.assert_allclose(eff.values(), EFF.values())


def test_online_values_in_steps_wider_than_the_bins():
    rng = np.random.default_rng(0)
    x = 4.0 * rng.integers(25, 75, 10**6)
    h = filled(x, rng.normal(0.2 * x, 3), Regular(300, -0.5, 299.5))
    assert_follows(h.trigger_efficiency(98), stats.norm(19.6, 3).cdf, least=45)


def test_threshold_on_a_rounded_edge():
    x_axis = Regular(100, 0, 100)
    assert x_axis.index(29) == 28
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 100, 10**5)
    y = rng.normal(x, 3)
    uncut, cut = (
        filled(x[keep], y[keep], x_axis, Regular(50, 0, 100)) for keep in (x > 0, x >= 29)
    )
    assert uncut.trigger_efficiency(29) == cut.trigger_efficiency(29 - 1e-7)


@pytest.mark.parametrize("empty", [[150], [101, 140, 141, 142, 200]])
def test_empty_columns_dig_no_hole(empty):
    h = expected(n=1e8)
    h.view().value[empty] = h.view().variance[empty] = 0
    assert_follows(h.trigger_efficiency(100), least=49, slack=0.003)


def test_a_wide_gap_ends_the_usable_columns():
    h = expected(n=1e8)
    h.view().value[240:270] = h.view().variance[240:270] = 0
    eff = h.trigger_efficiency(100)
    assert_follows(eff, least=35)
    assert not eff.valid[40:].any()


def test_a_tail_that_runs_out():
    rng = np.random.default_rng(0)
    x = 100 + rng.exponential(30, 10**5)
    h = filled(x, rng.normal(0.2 * x, 1), Regular(2000, 0, 1000), Regular(200, 0, 200))
    with pytest.warns(ht.SpectrumWarning):
        eff = h.trigger_efficiency(100)
    assert_follows(eff, stats.norm(20, 1).cdf, least=45)
    assert not eff.valid[90:].any()
    assert eff.plateau.error / eff.plateau.height < 0.004


def test_negative_weights():
    x, y = events()
    weight = np.where(np.random.default_rng(1).random(len(x)) < 0.3, -1e-4, 1e-4)
    assert_follows(filled(x, y, weight=weight).trigger_efficiency(100), least=45)


def test_other_kinds_of_histogram(tmp_path):
    x, y = events()
    halves = [hist.Hist(X, Y).fill(x[part], y[part]) for part in (slice(1000), slice(1000, None))]
    boost = bh.Histogram(bh.axis.Regular(300, 0, 300), bh.axis.Regular(70, 0, 70)).fill(x, y)
    with uproot.recreate(tmp_path / "h.root") as file:
        file["h"] = H
    stored = uproot.open(tmp_path / "h.root")["h"]
    whole = hist.Hist(X, Y, storage="int64").fill(x, y)
    named = hist.NamedHist(X, Y).fill(x=x, y=y)
    for h in (halves[0] + halves[1], boost, stored, stored.to_hist(), whole, named):
        eff = ht.trigger_efficiency(h, 100)
        np.testing.assert_array_equal(eff.values(), EFF.values())
        np.testing.assert_array_equal(eff.variances(), EFF.variances())
    assert named.trigger_efficiency(100) == EFF
    assert not vars(boost.axes[1])


def test_a_plain_uhi_histogram():
    plain = SimpleNamespace(kind="COUNT", axes=H.axes, values=H.values, variances=H.variances)
    eff = ht.trigger_efficiency(plain, 100)
    assert eff.axes.name == ("y",)
    assert_follows(eff, least=45)


def test_the_input_is_neither_changed_nor_shared():
    h = H.copy()
    before = pickle.dumps(h)
    eff = h.trigger_efficiency(100)
    eff.axes[0].label = "changed"
    assert pickle.dumps(h) == before
    h.reset()
    assert eff.fit("erf").values == EFF.fit("erf").values


def test_further_axes_in_any_order():
    h = hist.Hist(StrCategory(["a", "b"], name="run"), Y, Regular(2, 0, 2, name="eta"), X)
    sigmas = {("a", 0): 1, ("a", 1): 2, ("b", 0): 2.5, ("b", 1): 3}
    for (run, eta), sigma in sigmas.items():
        x, y = events(1e5, sigma=sigma)
        h.fill(run=run, eta=eta + 0.5, x=x, y=y)
    eff = h.trigger_efficiency(100, online="x", offline=1)
    assert eff.axes.name == ("run", "y", "eta")
    assert eff.plateau.height.shape == (2, 2)
    assert eff.interval().shape == (2, 2, 70, 2)
    assert eff.normalized.axes.name == ("run", "y", "x", "eta")
    for (run, eta), sigma in sigmas.items():
        alone = h[run, :, eta, :].trigger_efficiency(100, online="x")
        for picked in (eff[run, :, eta], eff[{"eta": eta}][{"run": run}], eff.T[eta, ..., run]):
            assert picked == alone
            np.testing.assert_array_equal(picked.covariance(), alone.covariance())
        assert eff.normalized[run, :, :, eta] == alone.normalized
        assert_follows(alone, stats.norm(20, sigma).cdf)


def _with(value):
    h = H.copy()
    h.view().value[150, 30] = value
    return h


def _uncomputed():
    return type("Lazy", (hist.Hist,), {"__dask_graph__": dict})(X, Y)


@pytest.mark.parametrize(
    ("make", "options", "error", "message"),
    [
        (lambda: sample(high=140), {}, ValueError, "no room for a plateau"),
        (lambda: sample(15), {}, ValueError, "no room for a plateau"),
        (lambda: hist.Hist(X, Y), {}, ValueError, "empty"),
        (lambda: H.project("x"), {}, ValueError, "one-dimensional"),
        (lambda: _with(np.nan), {}, ValueError, r"non-finite.*\[150, 30\]"),
        (lambda: _with(np.inf), {}, ValueError, "non-finite"),
        (H.copy, {"threshold": 300}, ValueError, "300 is off the online axis"),
        (H.copy, {"threshold": -1}, ValueError, "off the online axis"),
        (H.copy, {"threshold": np.nan}, ValueError, "threshold must be a finite"),
        (H.copy, {"threshold": 100j}, TypeError, "threshold must be a real"),
        (H.copy, {"threshold": "100"}, TypeError, "threshold must be a real"),
        (H.copy, {"plateau": (50, 30)}, ValueError, "reversed"),
        (H.copy, {"plateau": (150, 250)}, ValueError, "offline units"),
        (H.copy, {"plateau": (0, 3)}, ValueError, "no triggered events"),
        (H.copy, {"plateau": 30}, TypeError, "pair"),
        (H.copy, {"online": "pt"}, ValueError, "'pt' is an unknown axis.*'x'"),
        (H.copy, {"offline": 2}, ValueError, "unknown axis"),
        (H.copy, {"online": 0, "offline": "x"}, ValueError, "same axis"),
        (lambda: H.T, {}, ValueError, "swapped"),
        (lambda: hist.Hist(X, Y, storage="mean"), {}, TypeError, "Mean storage"),
        (lambda: hist.Hist(X, Regular(7, 0, 70, circular=True)), {}, ValueError, "circular"),
        (lambda: hist.Hist(X, IntCategory([1]), Y), {"offline": 1}, TypeError, "category"),
        (_uncomputed, {}, TypeError, "uncomputed dask"),
        (lambda: hist.Hist(X, Y).fill(*events(), weight=0.3), {}, ValueError, "squares were lost"),
        (lambda: np.ones((3, 3)), {}, TypeError, "not ndarray"),
        (
            lambda: filled(*events(), y_axis=Regular(50, 20, 70, flow=False)),
            {},
            ValueError,
            "underflow",
        ),
        (lambda: filled(events()[0], events(seed=1)[1]), {}, ValueError, "does not rise|no room"),
        (lambda: filled(events()[0], 70 - events()[1]), {}, ValueError, "does not rise"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, options, error, message):
    with pytest.raises(error, match=message):
        ht.trigger_efficiency(make(), **({"threshold": 100} | options))


def test_a_file_does_not_hide_lost_squares(tmp_path):
    with uproot.recreate(tmp_path / "h.root") as file:
        file["h"] = hist.Hist(X, Y).fill(*events(), weight=0.3)
    stored = uproot.open(tmp_path / "h.root")["h"]
    for h in (stored, stored.to_hist()):
        with pytest.raises(ValueError, match="squares were lost"):
            ht.trigger_efficiency(h, 100)


def test_too_many_bins_for_a_covariance_are_refused_with_advice():
    eff = filled(*events(), y_axis=Regular(7000, 0, 70)).trigger_efficiency(100)
    with pytest.raises(ValueError, match=r"7,000 offline bins.*rebin"):
        eff.covariance()
    assert copy.copy(eff)[::100j].covariance().shape == (70, 70)


@pytest.mark.parametrize("spectrum", [None, "auto"])
def test_a_fit_loses_nothing_by_merging_very_fine_bins(spectrum):
    fine, coarse = (
        expected(n=1e7, y_axis=Regular(bins, 0, 70)).trigger_efficiency(100, spectrum=spectrum)
        for bins in (7000, 280)
    )
    fits = fine.fit("erf"), coarse.fit("erf")
    assert fits[0].ndof < 300
    for name, true in (("mu", 20), ("sigma", 3)):
        assert fits[0].values[name] == pytest.approx(true, abs=0.01)
        assert fits[0].errors[name] == pytest.approx(fits[1].errors[name], rel=0.15)
