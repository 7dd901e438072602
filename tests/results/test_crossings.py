"""Features that meet in ways that the laws on all kinds of result do not reach."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import awkward as ak
import correctionlib
import hist
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import uproot
from iminuit import Minuit
from kinds import Sample, made
from scipy import special
from truth import caught

import hist_trigger as ht

PT = hist.axis.Regular(40, 0, 160, name="pt")
ETA = hist.axis.Regular(4, -2.4, 2.4, name="eta")
ERA = hist.axis.StrCategory(["B", "C1", "C2"], name="era")
RISE = 0.9 * special.ndtr((PT.centers - 60) / 10)


def counted(shares, *axes, trials=2000, seed=1):
    passed = np.random.default_rng(seed).binomial(trials, shares)
    total = np.full(passed.shape, trials)
    return ht.count_efficiency(hist.Hist(*axes, data=passed), hist.Hist(*axes, data=total))


def along(axis, **options):
    return counted(np.outer(RISE, np.ones(axis.size)), PT, axis, **options)


@pytest.mark.parametrize(
    ("labels", "changes"),
    [
        ([1, 10, 11, 2, 3, 9], (10,)),
        (["r1", "r10", "r11", "r2", "r3", "r9"], ("r10",)),
        (["0.1", "10", "10.25", "0.25", "3", "9.5"], ("10",)),
        (["a", "x", "y", "b", "c", "d"], ("x", "b")),  # other labels keep the axis' order
    ],
)
def test_changes_follow_the_numbers_in_labels(labels, changes):
    kind = hist.axis.IntCategory if isinstance(labels[0], int) else hist.axis.StrCategory
    midpoints = np.array([60, 63, 63, 60, 60, 60])
    shares = special.ndtr((PT.centers[:, None] - midpoints) / 10)
    trend = counted(shares, PT, kind(labels, name="run")).track("run")
    assert trend.changes == changes
    np.testing.assert_allclose(trend.point(0.5).values(), midpoints, atol=0.5)
    trend.plot()
    drawn = [label.get_text() for label in plt.gca().get_xticklabels()]
    assert drawn.index(str(labels[1])) == (1 if len(changes) == 2 else 4)


def test_a_change_of_the_plateau_is_found_in_any_derived_result():
    runs = hist.axis.Integer(0, 4, name="run")
    eff = counted(np.outer(RISE, [1, 1, 0.97, 0.97]), PT, runs)
    for derived in (eff * ht.Estimate(0.98, 0.05), eff * counted(0 * RISE + 0.9, PT, seed=2)):
        assert derived.track("run").changes == (2,)
    steady = along(runs) * counted(0 * RISE + 0.9, PT, seed=2)
    assert steady.track("run").p_value > 1e-4


def test_the_flow_bins_of_combined_counts_follow_their_axes():
    def sample(seed, *axes):
        rng = np.random.default_rng(seed)
        values = {"pt": rng.uniform(0, 160, 5000), "eta": rng.uniform(-5, 5, 5000)}
        fired = rng.random(5000) < np.where(abs(values["eta"]) < 2.4, 0.9, 0.3)
        passed = hist.Hist(*axes).fill(**{name: v[fired] for name, v in values.items()})
        return passed, hist.Hist(*axes).fill(**values)

    first, second = sample(1, PT, ETA), sample(2, ETA, PT)
    both = ht.combine(*(ht.count_efficiency(*pair, offline="pt") for pair in (first, second)))
    passed, total = (a.project("pt") + b.project("pt") for a, b in zip(first, second, strict=True))
    np.testing.assert_allclose(both.project("pt").values(), passed.values() / total.values())


def test_one_odd_run_among_many_fails_their_combination():
    runs = [counted(RISE, PT, seed=seed) for seed in range(200)]
    assert ht.combine(*runs).diagnostics["agreement"].value < 4
    with pytest.warns(ht.TriggerWarning, match="the measurements disagree"):
        ht.combine(*runs, counted(0.95 * RISE, PT))


def test_the_thresholds_of_a_scan_share_their_errors():
    scan = ht.scan(Sample(by_run=False).filled(1), [100, 104], spectrum="exponential")
    mean = ht.average([scan[:, 0], scan[:, 1]], [1, 1])
    errors = np.sqrt([scan[:, 0].variances(), scan[:, 1].variances()])
    np.testing.assert_allclose(np.sqrt(mean.variances()), errors.mean(axis=0))
    with pytest.raises(ValueError, match="rest on the same measurement"):
        ht.combine(scan[:, 0], scan[:, 1])


def test_a_factor_for_each_bin_stays_one_measurement_through_a_slice():
    factor = counted([0.9, 0.8, 0.7, 0.6], ETA, trials=200)
    early, late = along(ETA, seed=2), along(ETA, seed=3)
    last = ht.average([early * factor, late * factor], [1, 1])[:, 1:]
    first = ht.average([(early * factor)[:, 1:], late[:, 1:] * factor[1:]], [1, 1])
    np.testing.assert_allclose(first.variances(), last.variances())


def test_a_product_has_the_same_numbers_as_its_slices():
    product = along(ERA, trials=10) * along(ERA, trials=20, seed=2)
    for copy in (product, pickle.loads(pickle.dumps(product))):
        np.testing.assert_allclose(copy[:, "C1"].variances(), product.variances()[:, 1])
    assert product.variances().min() > 0


@pytest.mark.parametrize("trials", [2, 5])
def test_replicas_of_sparse_bins_have_the_true_spread(trials):
    axes = hist.axis.Regular(400, 0, 1), ETA
    eff = counted(np.full((400, 4), 0.8), *axes, trials=trials)
    means = [eff.replica(seed).values().mean() for seed in range(200)]
    error = np.sqrt(0.8 * 0.2 / trials / 1600)
    assert np.std(means) == pytest.approx(error, rel=0.25)
    assert np.mean(means) == pytest.approx(eff.values().mean(), abs=error)


ROWS = [[70.0, 120.0], [70.0, None], [None, None]]


@pytest.mark.parametrize(
    "jets",
    [
        ROWS,
        np.array(ROWS, dtype=object),
        np.ma.masked_invalid(np.array(ROWS, dtype=float)),
        pd.DataFrame(ROWS, dtype="Float64"),
        ak.Array(ROWS),
        ak.pad_none(ak.Array([[70.0, 120.0, 30.0], [70.0], []]), 2, clip=True),
        ak.mask(
            ak.Array([[70.0, 120.0], [70.0, 1.0], [1.0]]), [[True] * 2, [True, False], [False]]
        ),
        pa.array(ROWS),
    ],
    ids=lambda jets: type(jets).__name__,
)
def test_a_missing_object_is_no_object(jets):
    eff = along(ETA)
    p, q = eff.evaluate(pt=[70.0, 120.0], eta=0.5)
    found = np.asarray(eff.evaluate(pt=jets, eta=[0.5] * 3, at_least=1))
    np.testing.assert_allclose(found, [1 - (1 - p) * (1 - q), p, 0])


def test_an_object_without_a_value_leaves_its_event_unknown():
    assert np.isnan(counted(RISE, PT).evaluate(pt=[[70.0, np.nan]], at_least=1)).all()


def test_threads_leave_the_warning_filters_alone():
    data, simulation = along(ERA), along(hist.axis.StrCategory(["C2", "B", "C1"], name="era"))
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        p_values = set(pool.map(lambda _: data.compare(simulation).p_value, range(40)))
    assert warnings.filters == before
    assert len(p_values) == 1


@pytest.mark.parametrize(
    "axis", [hist.axis.Variable(np.array([0, 1, 2, 5, 12]) * 1e-15), hist.axis.Integer(20, 24)]
)
def test_uproot_writes_the_axis_as_that_of_a_hist(axis, tmp_path):
    with uproot.recreate(tmp_path / "eff.root") as file:
        file["eff"] = counted([0.1, 0.4, 0.8, 0.9], axis)
    with uproot.open(tmp_path / "eff.root") as file:
        np.testing.assert_array_equal(file["eff"].axes[0].edges(), axis.edges)


def test_a_pickle_names_a_module_that_can_be_imported():
    assert b"hist.trigger" not in pickle.dumps(counted(RISE, PT))


def test_hists_own_calls_work_or_refuse():
    eff = along(ERA, trials=10)
    with caught(), warnings.catch_warnings(action="ignore"):
        assert list(eff[{"era": "C*"}].axes["era"]) == ["C1", "C2"]
    with pytest.raises(ValueError, match="flow bins are not measured"):
        eff[500j, "B"]
    stack = hist.Stack(eff[:, "B"], eff[:, "C1"])
    with pytest.raises(TypeError, match="cannot be changed in place"):
        stack *= 100
    assert len(eff.plot(overlay="era")) == 3
    plt.figure()
    eff.plot1d()
    bars = [bar for lines in plt.gca().collections for bar in lines.get_segments() if len(bar)]
    assert min(bar[:, 1].min() for bar in bars) == 0


def test_a_scan_in_uneven_steps_is_exported_with_numbers(tmp_path):
    with caught():
        scan = ht.scan(Sample(by_run=False).filled(1), [100, 102.5, 130, 131])
    scan.export(tmp_path / "scan.json")
    exported = correctionlib.CorrectionSet.from_file(str(tmp_path / "scan.json"))["efficiency"]
    assert exported.evaluate(110.0, 102.5, "nominal") == scan.evaluate(offline=110, threshold=102.5)


def test_edges_in_a_table_are_free_of_rounding():
    table = along(hist.axis.Regular(12, -0.2, 1, name="t")).to_pandas()
    assert table["t_low"][:4].tolist() == [-0.2, -0.1, 0, 0.1]


def test_the_steps_of_auto_show_its_own_fit():
    """The online value is Gaussian about the offline one, with a width of 10."""
    steps = made("auto", Sample(by_run=False)).plot_steps()
    pulls = steps.normalized[0].get_array().compressed()
    assert 0.7 < pulls.std() < 1.3
    panel = steps.figure.axes[1]
    offline = float(panel.get_legend().get_texts()[0].get_text())
    x, density = next(line for line in panel.lines if line.get_linestyle() == "--").get_data()
    assert x[density.argmax()] == pytest.approx(offline, abs=2)
    assert density.max() == pytest.approx(1 / np.sqrt(2 * np.pi) / 10, rel=0.1)


def test_a_counted_plateau_uses_its_flat_bins_where_the_last_ones_are_sparse():
    rng = np.random.default_rng(1)
    pulls = []
    errors = []
    for _ in range(100):
        total = rng.poisson(2e4 * np.exp(-PT.centers / 20))
        counts = (hist.Hist(PT, data=k) for k in (rng.binomial(total, RISE), total))
        with caught():
            plateau = ht.count_efficiency(*counts).plateau
        pulls.append((plateau.height - 0.9) / plateau.error)
        errors.append(plateau.error)
    flat_events = 2e4 * np.exp(-PT.centers[PT.centers > 85] / 20).sum()
    assert np.quantile(errors, 0.9) < 1.6 * np.sqrt(0.09 / flat_events)
    assert abs(np.mean(pulls)) < 0.6
    assert 0.7 < np.std(pulls) < 1.3


def rise_in_bins(mu, sigma=10):
    y = PT.centers[:, None] + 4 * (np.arange(20) - 9.5) / 20
    return 0.9 * special.ndtr((y - mu) / sigma).mean(axis=1)


@pytest.mark.parametrize("as_pair", [False, True])
@pytest.mark.parametrize(("name", "change"), [("mu", (2, 0)), ("sigma", (0, 1))])
def test_precise_counts_do_not_constrain_a_source_that_moves_the_curve(name, change, as_pair):
    up, down = (
        rise_in_bins(60 + way * change[0], 10 * 1.1 ** (way * change[1])) - rise_in_bins(60)
        for way in (1, -1)
    )
    eff = counted(rise_in_bins(60), PT, trials=200_000)
    eff = eff.with_systematics(scale=(up, down) if as_pair else up)
    minuit = Minuit(eff.cost("erf", total=True), mu=60, sigma=10, plateau=0.9).migrad().hesse()
    assert minuit.errors[name] == pytest.approx(max(change), rel=0.2)


def test_a_source_named_total_is_told_what_it_hides():
    with pytest.warns(ht.TriggerWarning, match="total_up"):
        counted(RISE, PT).with_systematics(total=0.001)


@pytest.mark.parametrize("common_scale", [0, 0.03])
def test_given_values_agree_with_many_slices_of_their_truth(common_scale):
    rng = np.random.default_rng(1)
    covariance = 0.005**2 * np.eye(PT.size) + common_scale**2 * np.outer(RISE, RISE)
    regions = hist.axis.Regular(20, 0, 2.4, name="eta")
    for seed in range(10):
        h = hist.Hist(PT, storage="weight")
        h[...] = np.column_stack([rng.multivariate_normal(RISE, covariance), covariance.diagonal()])
        given = ht.from_values(h, covariance=covariance if common_scale else None)
        assert given.compare(along(regions, trials=5000, seed=seed)).p_value > 1e-5


def test_a_source_that_all_runs_share_hides_no_step():
    runs = hist.axis.Integer(0, 6, name="run")
    shares = np.column_stack([rise_in_bins(60 + (run > 2)) for run in runs])
    other_leg = counted(np.full(PT.size, 0.99), PT, trials=50_000)
    eff = counted(shares, PT, runs, trials=20_000) * other_leg
    shift = np.outer(rise_in_bins(63) - rise_in_bins(60), np.ones(runs.size))
    assert 3 in eff.with_systematics(scale=shift).track("run").changes


class TestAnotherSpectrum:
    """The offline resolution is 6 and the online one 9, and the trigger fires from 100."""

    AXIS = hist.axis.Regular(60, 40, 280)

    def counts(self, energies, seed, offline_cut=0):
        rng = np.random.default_rng(seed)
        x, y = rng.normal(energies, 9), rng.normal(energies, 6)
        kept = y > offline_cut
        return [hist.Hist(self.AXIS).fill(y[keep]) for keep in (kept & (x >= 100), kept)]

    def for_signal(self, signal):
        background = 40 + np.random.default_rng(1).exponential(50, 1_000_000)
        eff = ht.count_efficiency(*self.counts(background, 2))
        return eff.for_spectrum(signal, resolution=6, shared_noise=0)

    def steep(self, count, **options):
        return self.counts(50 + np.random.default_rng(3).exponential(12, count), 4, **options)

    def test_a_small_sample_of_the_signal_gives_its_yield(self):
        passed, total = self.steep(1_000_000)
        eff = self.for_signal(self.steep(10_000)[1])
        assert np.nansum(eff.values() * total.values()) == pytest.approx(passed.sum(), rel=0.08)

    @pytest.mark.parametrize("merged", [5, 6, 10])
    def test_a_signal_in_coarse_bins_gives_its_yield_within_the_total_error(self, merged):
        passed, total = self.steep(1_000_000)
        eff = self.for_signal(total[:: hist.rebin(merged)])
        events = total.values() * eff.valid
        error = np.sqrt(events @ np.nan_to_num(eff.covariance(total=True)) @ events)
        assert events @ np.nan_to_num(eff.values()) == pytest.approx(passed.sum(), abs=2 * error)
        assert error < 0.3 * passed.sum()

    @pytest.mark.parametrize(
        "edges", [[60, 70, 80, 85, 90, 95, 100, 105, 110, 120, 140, 200], range(60, 201, 20)]
    )
    def test_a_formula_describes_a_curve_in_wide_bins(self, edges, monkeypatch):
        _, signal = self.steep(1_000_000)
        monkeypatch.setattr(self, "AXIS", hist.axis.Variable(edges))
        background = 40 + np.random.default_rng(1).exponential(50, 100_000)
        eff = ht.count_efficiency(*self.counts(background, 2))
        fit = eff.for_spectrum(signal, resolution=6, shared_noise=0).fit("erf")
        assert fit.point(0.5).value == pytest.approx(100 + 6**2 / 12, abs=0.6)

    def test_a_cut_inside_a_bin_is_no_rising_spectrum(self):
        passed, total = self.steep(1_000_000, offline_cut=95)
        eff = self.for_signal(total)
        assert np.nansum(eff.values() * total.values()) == pytest.approx(passed.sum(), rel=0.05)

    def test_the_errors_allow_for_two_peaks(self):
        passed, total = self.counts(np.repeat([85.0, 112.0], 300_000), 5)
        eff = self.for_signal(total)
        misses = eff.values()[12:18] - passed.values()[12:18] / total.values()[12:18]
        assert np.all(misses**2 < 3**2 * eff.covariance(total=True).diagonal()[12:18])

    def test_a_formula_still_describes_the_curve(self):
        assert self.for_signal(self.steep(500_000)[1]).fit("erf").p_value > 1e-3


def test_wide_merged_bins_do_not_meet_counts_in_silence():
    rng = np.random.default_rng(1)
    y, other = 40 + rng.exponential(20, (2, 600_000))
    axis = hist.axis.Regular(50, 60, 260)
    h = hist.Hist(hist.axis.Regular(50, 100, 300), axis).fill(rng.normal(y, 10), y)
    eff = h.trigger_efficiency(100, spectrum="auto")
    fired = rng.normal(other, 10) >= 100
    counts = ht.count_efficiency(hist.Hist(axis).fill(other[fired]), hist.Hist(axis).fill(other))
    assert eff[::2j].compare(counts[::2j]).p_value > 1e-5
    with pytest.warns(ht.TriggerWarning, match="mean by width"):
        eff[::5j].compare(counts[::5j])

    triggered = hist.Hist(axis).fill(other[fired])
    eff.correct(triggered)
    with pytest.warns(ht.TriggerWarning, match="mean by width.*fine bins"):
        eff[::5j].correct(triggered[::5j])
