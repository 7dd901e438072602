"""Counted curves and scale factors as a collider analysis meets them."""

import json

import correctionlib
import hist
import matplotlib.pyplot as plt
import numpy as np
import pytest
import uproot
import yaml
from scipy import stats
from scipy.special import ndtr
from truth import caught, most
from uproot.writing.identify import to_TAxis, to_TProfile

import hist_trigger as ht
from hist_trigger.cli import main

PT = hist.axis.Regular(20, 0, 100, name="pt")
ETA = hist.axis.Variable([0, 1.2, 1.5, 2.4], name="eta")


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def turn_on(y):
    return 0.9 * ndtr((y - 40) / 8)


def counted(axis, y, fired):
    return ht.count_efficiency(hist.Hist(axis).fill(y[fired]), hist.Hist(axis).fill(y))


def falling(axis, curve=turn_on, start=0, n=100_000, seed=1):
    rng = np.random.default_rng(seed)
    y = start + rng.exponential(30, n)
    return counted(axis, y, rng.random(n) < curve(y))


def regions(seed, trials=(2000, 2000, 2000), plateaus=(1, 1, 1), axis=ETA):
    total = np.outer(np.ones(20, int), trials)
    passed = np.random.default_rng(seed).binomial(total, np.outer(turn_on(PT.centers), plateaus))
    return ht.count_efficiency(hist.Hist(PT, axis, data=passed), hist.Hist(PT, axis, data=total))


# Counted curves


@pytest.mark.parametrize("start", [31, 34, 37])
def test_a_selection_that_starts_inside_a_bin(start):
    axis = hist.axis.Variable([0, 20, 28, 38, 44, 50, 60, 80, 120], name="pt")
    rng = np.random.default_rng(1)
    y = start + rng.exponential(30, 200_000)
    fired = rng.random(len(y)) < turn_on(y)
    run = hist.axis.Integer(0, 1, name="run")
    eff = ht.count_efficiency(*(hist.Hist(axis, run).fill(some, 0) for some in (y[fired], y)))
    point = eff[:, 0].fit("erf").point(0.5)
    assert point.value == pytest.approx(40, abs=4 * point.error)
    assert eff.track("run").point(0.5).values() == pytest.approx(point.value, abs=point.error / 10)


def test_smooth_follows_the_steps_of_an_or():
    def steps(y):
        return 0.85 * ndtr(y - 27) + 0.1 * ndtr((y - 62) / 2) + 0.04 * ndtr((y - 110) / 4)

    with caught():
        fit = falling(hist.axis.Regular(70, 20, 160), steps, 15, 600_000).fit("smooth")
    y = np.array([35, 55, 70, 100, 125])
    assert fit.p_value > 1e-5
    assert fit(y) == pytest.approx(steps(y), abs=0.01)


def test_a_falling_curve_is_told_how_to_rise():
    with pytest.warns(ht.FitWarning, match="If the curve falls, negate"):
        assert not falling(PT, lambda y: 0.9 - turn_on(y)).fit("erf").valid


def test_p_values_with_sweights():
    rng = np.random.default_rng(1)
    p_values = []
    for _ in range(60):
        mass = np.append(rng.normal(0, 1, 16_000), rng.uniform(-8, 8, 16_000))
        shapes = np.column_stack([stats.norm.pdf(mass), np.full(len(mass), 1 / 16)])
        shapes /= 16_000 * shapes.sum(axis=1, keepdims=True)
        weight = shapes @ np.linalg.inv(shapes.T @ shapes)[0]
        y = rng.uniform(0, 100, len(mass))
        chance = np.append(0.95 * ndtr((y[:16_000] - 30) / 5), 0.4 * ndtr((y[16_000:] - 35) / 10))
        both = (rng.random(len(y)) < chance, y > 0)
        sums = [hist.Hist(PT, storage="weight").fill(y[i], weight=weight[i]) for i in both]
        with caught():
            p_values.append(ht.count_efficiency(*sums).fit("erf").p_value)
    assert min(p_values) > 1e-6
    assert np.sum(np.less(p_values, 0.05)) <= most(60, 0.05)


@pytest.mark.parametrize("power", [0, 1])
def test_a_band_that_was_divided_by_its_bins_areas(power):
    rng = np.random.default_rng(1)
    y = 10 + rng.exponential(25, 100_000)
    x = rng.normal(y, 4)
    edges = 36 * 1.04 ** np.arange(-30, 35)
    h = hist.new.Var(edges).Var(edges).Weight()
    h.fill(x[x >= 36], y[x >= 36], weight=rng.uniform(0.5, 1.5, np.sum(x >= 36)))
    area = np.outer(np.diff(edges), np.diff(edges)) ** power
    h.view().value /= area
    h.view().variance /= area**2
    with caught() as found:
        h.trigger_efficiency(36)
    assert sum("density" in str(warning.message) for warning in found) == power


def test_conditions_that_were_counted_on_the_same_events():
    first = falling(PT)
    for join in (lambda a, b: a | b, lambda a, b: a * b):
        with pytest.warns(ht.TriggerWarning, match="counted on the same events"):
            join(first, falling(PT, lambda y: turn_on(y - 5)))
        join(first, falling(PT, seed=2))


# Scale factors


def test_events_above_an_axis_that_ends_on_the_rise():
    early = hist.axis.Regular(9, 0, 45, name="pt")
    factors = falling(early).compare(falling(early, seed=2))
    with pytest.warns(ht.TriggerWarning, match="differs in the overflow"):
        factors.evaluate(pt=[30, 60])
    with pytest.warns(ht.TriggerWarning, match="differs in the overflow"):
        factors.export("sf.json", fill=1)
    assert factors.evaluate(pt=60, outside="nearest") == factors.evaluate(pt=44)
    assert falling(PT).evaluate(pt=150) == pytest.approx(0.9, abs=0.05)


def test_a_side_that_lacks_an_axis_holds_for_all_its_bins():
    p_values = []
    for seed in range(40):
        data = regions(seed)
        simulation = regions(100 + seed, trials=(200, 200, 200))[:, 0]
        comparison = data.compare(simulation)
        p_values.append(comparison.p_value)
    np.testing.assert_allclose(
        comparison.ratio.values()[8:, 2], data.values()[8:, 2] / simulation.values()[8:]
    )
    np.testing.assert_allclose(
        simulation.compare(data).ratio.values()[8:], 1 / comparison.ratio.values()[8:]
    )
    assert np.sum(np.less(p_values, 0.01)) <= most(40, 0.01)
    assert regions(1, plateaus=(1, 1, 0.9)).compare(simulation).p_value < 1e-6


def test_an_up_and_a_down_stay_apart(tmp_path):
    nominal, up, down = (falling(PT, lambda y, s=s: turn_on(y + s)) for s in (0, 3, -1))
    nominal.with_systematics(scale=(up, down)).save("eff.root")
    eff = ht.load("eff.root")
    assert list(eff.systematics) == ["scale"]
    y = PT.centers
    for way, other in (("up", up), ("down", down)):
        assert eff.evaluate(pt=y, variation=f"scale_{way}") == pytest.approx(other.values())
        halved = (eff * ht.Estimate(0.5, 0))[4:16].evaluate(pt=42, variation=f"scale_{way}")
        assert halved == pytest.approx(other.values()[8] / 2)
        statistical = eff.evaluate(pt=y, variation=way) - eff.values()
        total = eff.evaluate(pt=y, variation=f"total_{way}") - eff.values()
        assert abs(total) == pytest.approx(np.hypot(statistical, other.values() - eff.values()))
    eff.export("eff.yaml")
    with (tmp_path / "eff.yaml").open() as file:
        _, source = yaml.safe_load(file)["dependent_variables"][0]["values"][8]["errors"]
    changes = [(other.values() - eff.values())[8] for other in (up, down)]
    assert list(source["asymerror"].values()) == pytest.approx(changes)


@pytest.mark.parametrize("model", [None, "erf"])
def test_totals_and_nan_in_an_export(model):
    data = regions(1, trials=(2000, 0, 2000)).with_systematics(a=0.01, b=(-0.02, -0.01))
    with caught():
        factors = data.compare(regions(2), model=model)
    with pytest.warns(ht.TriggerWarning, match="is NaN where"):
        factors.export("sf.json")
    factors.export("sf.json", fill=1)
    exported = correctionlib.CorrectionSet.from_file("sf.json")["scale_factor"]
    assert exported.evaluate(70.0, 1.3, "nominal") == 1
    names = ["nominal", "down", "first_a_down", "first_b_up", "total_down"]
    nominal, *parts, total = (factors.evaluate(pt=70, eta=2, variation=name) for name in names)
    assert total == pytest.approx(nominal - np.linalg.norm(nominal - np.array(parts)))
    assert exported.evaluate(70.0, 2.0, "total_down") == pytest.approx(total, abs=1e-4)


def test_pollmanns_curve_has_no_total():
    eff = ht.toys.paper("gaussian").expected(1e5).trigger_efficiency(100)
    with pytest.raises(ValueError, match="no systematic uncertainty"):
        eff.evaluate(offline=20, variation="total_up")


# The command


def run(capsys, line):
    assert main(["count", *line.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_table_of_hits_and_trials_and_a_profile(capsys):
    x = np.array([10, 25, 32, 38, 45, 55, 70, 100, 100])
    trials = np.arange(1000, 1900, 100)
    hits = np.rint(trials * turn_on(x))
    rows = np.column_stack([[*x, 45], [*hits, np.nan], [*trials, 5000]])
    np.savetxt("scan.csv", rows, "%g", ",", header="x,hits,n", comments="")
    fit = run(capsys, "scan.csv --offline x --passed hits --total n")["fit"]
    assert fit["values"] == pytest.approx({"mu": 40, "sigma": 8, "plateau": 0.9}, rel=0.01)

    n = np.pad(np.full(20, 50), 1).astype(">f8")
    k = np.rint(n * np.pad(turn_on(PT.centers), 1)).astype(">f8")
    axis = to_TAxis("xaxis", "", 20, 0, 100)
    with uproot.recreate("p.root") as file:
        file["p"] = to_TProfile(None, "", k, *np.ones(7), k, n, np.array([], ">f8"), axis)
    assert run(capsys, "p.root")["efficiency"]["values"] == pytest.approx(k[1:-1] / 50)


def test_counting_without_a_fit(capsys, tmp_path):
    rng = np.random.default_rng(1)
    eta = rng.uniform(-2.4, 2.4, 20_000)
    fired = rng.random(len(eta)) < np.where(eta > 0, 0.7, 0.95)
    np.savetxt("t.csv", np.column_stack([eta, fired]), "%g", ",", header="eta,ok", comments="")
    line = "t.csv --offline eta --passed ok --model none"
    bins = run(capsys, line + " --report r.html --export e.json --strict")["efficiency"]
    passed, total = (np.histogram(y, bins["edges"])[0] for y in (eta[fired], eta))
    assert bins["values"] == pytest.approx(passed / total, abs=0.005)
    assert total.sum() == len(eta)
    assert f"{bins['values'][3]:.4g}" in (tmp_path / "r.html").read_text()


def test_the_command_gives_the_drop_of_a_plateau(capsys):
    runs = hist.axis.IntCategory([1, 2, 3], name="run")
    regions(1, plateaus=(1, 1, 0.8), axis=runs).save("eff.root")
    assert main(["show", "eff.root", "--json"]) == 0
    step = json.loads(capsys.readouterr().out)["trend"]["steps"][-1]["plateau"]
    assert step["value"] == pytest.approx(-0.18, abs=4 * step["error"])


# Plots


def test_a_fit_without_pulls_and_parameters():
    falling(PT).fit("erf").plot(pulls=False, parameters=False)
    (ax,) = plt.gcf().axes
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Data", "Fit"]


def test_a_comparison_draws_its_fits_or_its_errors():
    factors = regions(1).compare(regions(2, plateaus=(0.8, 0.8, 0.8)), model="erf")
    factors[{"eta": 0}].plot()
    curves = [line.get_ydata() for line in plt.gcf().axes[0].lines if len(line.get_ydata()) > 100]
    assert [y[-1] for y in curves] == pytest.approx([0.9, 0.72], abs=0.02)
    drawn = factors.plot(kind="errors").pcolormesh.get_array()
    np.testing.assert_allclose(drawn.T[8:], np.sqrt(factors.ratio.variances()[8:]))


def test_a_trend_shows_its_plateaus_and_its_regions():
    trend = regions(1, plateaus=(1, 0.8, 1)).track("eta")
    trend.plot()
    _, lower = plt.gcf().axes
    assert lower.containers[0][0].get_ydata() == pytest.approx([0.9, 0.72, 0.9], abs=0.02)
    trend.plot(plt.subplots()[1], kind="curves")
    assert "1.2" in plt.gca().get_legend().get_texts()[0].get_text()
    assert "[1.2, 1.5)" in str(trend)
