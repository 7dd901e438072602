"""count, show, tables as sources, and bins that the command chooses."""

import json
import re
import shutil

import hist
import numpy as np
import pandas as pd
import pytest
import uproot
from truth import GAUSS, Y, events, sample

import hist_trigger as ht


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    x, y = events(6e4, low=0, high=250)
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"l1": x, "pt": y, "fired": x >= 100, "run": np.arange(len(x)) % 3 + 7})
    table["era"], table["eta"] = rng.choice(["A", "B"], len(x)), rng.uniform(-2, 2, len(x))
    table.to_parquet(folder / "all.parquet")
    table.to_csv(folder / "all.csv", index=False)
    runs = hist.axis.Regular(3, 7, 10, label="run")
    with uproot.recreate(folder / "counts.root") as file:
        for name, part in (("total", table), ("passed", table[table.fired])):
            file[name] = hist.Hist(Y).fill(part.pt)
            file[name + "2"] = hist.Hist(runs, Y).fill(part.run, part.pt)
    return folder


@pytest.fixture
def result(inputs, command, tmp_path):
    shutil.copytree(inputs, tmp_path, dirs_exist_ok=True)

    def result(line):
        status, out, _ = command(line + " --json")
        assert status == 0
        return json.loads(out, parse_constant=pytest.fail)

    return result


def assert_true_points(found, levels=(0.5, 0.95)):
    for level in levels:
        point = found["points"][str(level)]
        assert np.all(np.array(point["error"]) < 0.6)
        assert np.all(np.abs(point["value"] - GAUSS.ppf(level)) < 4 * np.array(point["error"]))


@pytest.mark.parametrize(
    "line",
    [
        "count counts.root:passed --total total",
        "count counts.root:passed --total counts.root:total --model best",
        "count counts.root:passed2 --total total2",
        "count counts.root:passed2 --total total2 --by run",
        "count all.csv --offline pt --passed fired",
        "count all.parquet --offline pt --passed 'l1 >= 100' --offline-bins 70 0 70 --by run",
        "count all.parquet --offline pt --passed 4*fired --weight 1+run --cut 'eta > 0' --by era",
        "measure all.csv --threshold 100 --online l1 --offline pt",
        "measure all.parquet --threshold 100 --online l1 --offline pt --spectrum auto",
        "measure all.parquet --threshold 100 --online l1 --offline pt --online-bins 50 0 250",
        "measure all.parquet --threshold 100 --online l1 --offline pt --by era",
        "measure all.parquet --threshold 100 --online l1 --offline pt --by eta",
    ],
)
def test_every_source_gives_the_true_curve_and_show_repeats_it(result, line, tmp_path):
    found = result(f"{line} --output eff.root --export eff.csv")
    assert_true_points(found)
    assert found["threshold"] == (100 if "measure" in line else None)
    model = " --model best" * ("best" in line)
    assert result("show eff.root --export again.csv" + model) == found
    assert (tmp_path / "eff.csv").read_text() == (tmp_path / "again.csv").read_text()


def test_counted_events_equal_counted_histograms(result):
    stored = result("count counts.root:passed --total total")
    filled = result("count all.parquet --offline pt --passed fired --offline-bins 70 0 70")
    assert filled["efficiency"]["interval"] == stored["efficiency"]["interval"]


def test_a_multiplicity_is_fitted_at_its_whole_values(command):
    rng = np.random.default_rng(1)
    n = rng.poisson(5, 100_000)
    pd.DataFrame({"n": n, "ok": rng.normal(n, 0.6) > 3.7}).to_parquet("t.parquet")
    fit = json.loads(command("count t.parquet --passed ok --offline n --json")[1])["fit"]
    assert (fit["values"]["mu"], fit["values"]["sigma"]) == pytest.approx((3.7, 0.6), abs=0.02)


def test_a_tefficiency(command, data):
    line = f"count {data}/atlas_jets.root:HLT_j110 --model best --json --plot fit.png"
    status, out, _ = command(line)
    stored = uproot.open(data / "atlas_jets.root")["HLT_j110"]
    filled = stored.total.values() > 0
    values = np.array(json.loads(out)["efficiency"]["values"], float)[filled]
    assert status == 0
    assert values == pytest.approx(stored.passed.values()[filled] / stored.total.values()[filled])


def test_stand_ins_are_left_out_with_a_count(command):
    x, y = events(6e4)
    x, y = np.append(x, x[x < 130]), np.append(y, np.full(np.sum(x < 130), -9999))
    pd.DataFrame({"x": x, "y": y.astype("f4")}).to_parquet("t.parquet")
    line = "measure t.parquet --threshold 100 --online x --offline y --cut 'x > 0 # all' --json"
    status, out, err = command(line)
    assert status == 0
    assert f"{np.sum(y < -999):,} entries have the offline value -9999" in err
    assert_true_points(json.loads(out))


def test_the_axis_of_by_is_called_by_its_expression(result, command):
    line = "count all.parquet --offline pt --passed fired --by run --output eff.root"
    assert "fits along run" in command(line)[1]
    assert ht.load("eff.root").axes["by"].label == "run"


def test_range_and_fixed(result):
    line = "count counts.root:passed --total total --range 10 30 --fixed plateau=1 --fixed sigma=3"
    fit = result(line)["fit"]
    assert (fit["ndof"], fit["values"]["sigma"], fit["errors"]["sigma"]) == (19, 3, 0)


def test_show_takes_any_number_of_axes(command):
    x, y = events(2e5)
    n = np.arange(len(x))
    h = ht.histogram(x, y, threshold=100, run=n % 2, side=n % 3)
    h.trigger_efficiency(100).save("eff.root")
    status, out, _ = command("show eff.root --json --plot trend.png --report page.html")
    assert status == 0
    assert json.loads(out)["trend"]["labels"][:2] == [[0, 0], [0, 1]]
    assert_true_points(json.loads(out))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("count counts.root:passed", "give the histogram of all events with --total"),
        ("count counts.root:total --total passed", "the passing events first, then --total"),
        ("count counts.root:passed --total totl", "'total'"),
        ("count counts.root:passed --total total --by 0", "two of|only one axis"),
        ("count counts.root:passed --total total --passed a", "--passed applies to trees"),
        ("count counts.root:passed --total total --output counts.root", "would write over"),
        ("count all.csv --offline pt --total total", "give its hits with --passed"),
        ("count all.csv --offline pt", "give --passed EXPR"),
        ("count all.parquet --offline pt --passed 2*fired-1", "is negative"),
        ("count all.parquet --offline pt --passed era", "text"),
        ("count all.parquet --offline pt --passed l1>1e9", "0 of 60000 events pass"),
        ("count all.parquet --offline pt --passed fired --cut run>9", "--cut 'run>9'"),
        ("count all.csv --offline pt --passed fired --export all.csv", "would write over"),
        ("count all.csv --offline pt --passed fired --fixed mu", "plateau=0.95"),
        ("measure all.parquet --threshold 1e4 --online l1 --offline pt", "in their units"),
        ("measure all.parquet --threshold 100 --online l1 --offline eta", "does not rise"),
        ("show eff.root --output eff.root", "would write over"),
        ("show eff.root --report eff.root", "would write over"),
        ("show eff.root --style CMSS", "use one of .*ATLAS.*CMS"),
        ("show counts.root", "counts.root"),
        ("show none.root", "none.root"),
    ],
)
def test_bad_input_gets_one_line_that_names_it(result, command, line, message):
    sample(1e4).trigger_efficiency(100).save("eff.root")
    status, out, err = command(line)
    assert (status in (1, 2), out, err.count("\n")) == (True, "", 1)
    assert re.search(message, err)
