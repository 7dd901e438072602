"""--pool, --template, a reference as the template, and the report for someone on shift."""

import json
import re
from pathlib import Path

import hist
import numpy as np
import pandas as pd
import pytest
import uproot
from scipy import special
from test_monitoring import EVIL, Page

import hist_trigger as ht

MEASURE = "--threshold 100 --online x --offline y"
DATA = Path(__file__).parents[1] / "data"
SHIFT = 100 / 1.03 - 100  # of the 50% point, for a gain that is 3% higher


def triggered(events, seed, gain=1.0, tail=0.0):
    """The recipes' example. A share ``tail`` of the events lies in a wider Gaussian."""
    rng = np.random.default_rng(seed)
    y = 40 + rng.exponential(30, 8 * events + 100)
    x = gain * rng.normal(y, np.where(rng.random(len(y)) < tail, 24, 12 - 12 * tail))
    return pd.DataFrame({"x": x, "y": y})[x >= 100].head(events)


def write_runs(name, runs):
    pd.concat([table.assign(run=label) for label, table in runs.items()]).to_parquet(name)


def write_step(events=2000, gain=1.03):
    """30 runs, of which those from 19 on have another gain."""
    runs = {run: triggered(events + run, run, gain if run >= 19 else 1) for run in range(1, 31)}
    write_runs("runs.parquet", runs)


def save_reference(command, flags="--spectrum auto", events=100_000):
    triggered(events, 1000).to_parquet("good.parquet")
    assert command(f"measure good.parquet {MEASURE} {flags} --output good.root")[0] == 0


def job(command, table, flags=""):
    table.to_parquet("today.parquet")
    line = f"measure today.parquet {MEASURE} --reference good.root --strict --json {flags}"
    status, out, err = command(line)
    return status, json.loads(out), err


def uncut(order=("x", "y")):
    rng = np.random.default_rng(7)
    y = rng.uniform(40, 300, 200_000)
    values = {"x": rng.normal(y, 12), "y": y}
    axes = [hist.axis.Regular(90, 0, 360, label=label) for label in order]
    return hist.Hist(*axes).fill(*(values[label] for label in order))


def assert_is_true_midpoint(found):
    point = found["points"]["0.5"]
    assert np.all(np.abs(np.array(point["value"]) - 100) < 4 * np.array(point["total_error"]))
    assert np.max(point["total_error"]) < 2


# --pool and --template


def test_pooled_runs_name_their_change(command):
    write_step()
    line = f"measure runs.parquet {MEASURE} --by run --pool --strict"
    status, out, err = command(line + " --json")
    trend = json.loads(out)["trend"]
    assert status == 4
    assert trend["changes"] == [19]
    assert trend["events"] == list(range(2001, 2031))
    (step,) = trend["steps"]
    assert step["shift"]["value"] == pytest.approx(SHIFT, abs=3 * step["shift"]["error"])
    assert step["width"]["value"] == pytest.approx(0, abs=3 * step["width"]["error"])
    assert "the turn-on changes at run = 19" in err
    assert "check" not in err
    assert re.search(r"run = 19 to 30 +-\d\.\d+ ±", command(line)[1])


def test_runs_named_by_text_are_taken_in_the_order_of_their_numbers(command):
    runs = {f"run{i}": triggered(2000, i, 1.05 if i >= 8 else 1) for i in range(1, 13)}
    write_runs("runs.parquet", runs)
    line = f"measure runs.parquet {MEASURE} --by run --pool --json --report r.html"
    (step,) = json.loads(command(line)[1])["trend"]["steps"]
    assert step["label"] == "run8"
    assert step["shift"]["value"] == pytest.approx(100 / 1.05 - 100, abs=4 * step["shift"]["error"])
    assert "run = 'run8' to 'run12'" in opening("r.html")


def test_pool_takes_the_third_axis_of_a_histogram(command):
    h = hist.new.Reg(50, 100, 250).Reg(60, 40, 280).Reg(6, 0, 6).Double()
    for run in range(6):
        table = triggered(1500, run)
        h.fill(table.x, table.y, run)
    with uproot.recreate("in.root") as file:
        file["runs"] = h
    status, out, _ = command("measure in.root --threshold 100 --pool --strict --json")
    found = json.loads(out)
    assert status == 0
    assert "pool" in {check["name"] for check in found["diagnostics"]["checks"]}
    assert_is_true_midpoint(found)


@pytest.mark.parametrize("order", [("x", "y"), ("y", "x")])
def test_a_template_is_matched_by_its_titles(command, order):
    triggered(3000, 1).to_parquet("t.parquet")
    with uproot.recreate("mc.root") as file:
        file["band"] = uncut(order)
    _, out, err = command(f"measure t.parquet {MEASURE} --template mc.root:band --json")
    assert not err
    assert "template shape" in json.loads(out)["efficiency"]["systematics"]
    assert_is_true_midpoint(json.loads(out))


def test_a_template_follows_the_flags_of_a_histogram(command):
    table = triggered(3000, 1)
    with uproot.recreate("in.root") as file:
        file["data"] = hist.new.Reg(60, 40, 280).Reg(50, 100, 250).Double().fill(table.y, table.x)
        file["mc"] = uncut(("y", "x"))
    line = "measure in.root:data --threshold 100 --online 1 --offline 0 --template in.root:mc"
    assert_is_true_midpoint(json.loads(command(line + " --json")[1]))


def test_a_saved_result_is_a_template_and_is_not_written_over(command):
    save_reference(command)
    triggered(1000, 1).to_parquet("t.parquet")
    line = f"measure t.parquet {MEASURE} --template good.root"
    assert_is_true_midpoint(json.loads(command(line + " --json")[1]))
    before = Path("good.root").read_bytes()
    assert "would write over" in command(line + " --output good.root")[2]
    assert Path("good.root").read_bytes() == before


@pytest.mark.parametrize(
    ("flags", "printed"),
    [
        ("--pool", "--pool needs slices to pool; give --by"),
        ("--pool --by y --spectrum power", "leave out --spectrum power, or --pool"),
        ("--template mc.root:band --spectrum power", "leave out --spectrum power, or --template"),
        ("--template mc.root:bend", "--template mc.root:bend: in "),
        ("--template gone.root", "--template gone.root: there is no file"),
        ("--template t.parquet", "and a TH2 is needed here"),
        ("--template mc.root:cut", "--template has no events below online 100"),
        ("--template good.root", "--template is an efficiency that was not measured with --spec"),
        ("--template mc.root:band --output mc.root", "would write over"),
    ],
)
def test_bad_flags_are_named(command, flags, printed):
    save_reference(command, flags="", events=20_000)
    table = triggered(20_000, 1)
    table.to_parquet("t.parquet")
    with uproot.recreate("mc.root") as file:
        file["band"] = uncut()
        file["cut"] = uncut().reset().fill(table.x, table.y)
    status, _, err = command(f"measure t.parquet {MEASURE} {flags}")
    assert status == 1
    assert printed in err


# The daily job


@pytest.mark.slow
@pytest.mark.parametrize(("events", "flags"), [(2000, ""), (12_000, "--spectrum auto")])
def test_a_daily_job_passes_when_healthy_and_sees_three_percent(command, events, flags):
    save_reference(command)
    for seed in range(5):
        status, found, err = job(command, triggered(events, seed), flags)
        assert (status, err) == (0, "")
        assert found["reference"]["is_template"]
        status, found, _ = job(command, triggered(events, seed, gain=1.03), flags)
        shift = found["reference"]["shift"]
        assert status == 4
        assert shift["value"] == pytest.approx(SHIFT, abs=3.5 * shift["error"])
        assert shift["error"] < 3.5 * 12 / events**0.5


def test_a_run_that_is_far_off_is_still_a_mismatch(command):
    save_reference(command)
    status, found, err = job(command, triggered(30_000, 1).assign(y=lambda table: table.y + 110))
    assert status == 4
    assert not found["reference"]["is_template"]
    assert "so they are measured without it" in err
    assert found["reference"]["shift"]["value"] == pytest.approx(110, abs=2)


@pytest.mark.parametrize("spectrum", ["power", "exponential"])
def test_a_continued_spectrum_is_tested_on_its_events(command, spectrum):
    flags = f"--spectrum {spectrum}"
    save_reference(command, flags)
    _, healthy, _ = job(command, triggered(20_000, 1), flags)
    _, moved, _ = job(command, triggered(20_000, 1, gain=1.01), flags)
    assert (healthy["reference"]["test"], healthy["reference"]["is_template"]) == ("events", False)
    assert moved["reference"]["p_value"] < 1e-6 < 0.01 < healthy["reference"]["p_value"]


@pytest.mark.parametrize(("flags", "tail"), [("--pool", 0), ("--spectrum auto", 0.5)])
def test_each_slice_of_a_reference_judges_its_own(command, flags, tail):
    """Slices that were not pooled may have different shapes."""
    write_runs("good.parquet", {"a": triggered(60_000, 1), "b": triggered(60_000, 2, tail=tail)})
    command(f"measure good.parquet {MEASURE} --by run {flags} --output good.root")
    today = {
        "a": triggered(20_000, 3, gain=1.03),
        "b": triggered(20_000, 4, tail=tail),
        "c": triggered(5, 5),
    }
    write_runs("today.parquet", today)
    _, found, _ = job(command, pd.read_parquet("today.parquet"), "--by run --output today.root")
    matches = found["reference"]["slices"]
    assert matches["run = 'a'"]["p_value"] < 1e-6 < 0.01 < matches["run = 'b'"]["p_value"]
    checks = found["diagnostics"]["checks"]
    assert [check["ok"] for check in checks if check["name"] == "template"] == [True, True]
    assert list(found["trend"]["failed"]) == ["c"]
    assert found["trend"]["events"] == [20_000, 20_000, 5]
    assert json.loads(command("show today.root --json")[1])["trend"]["changes"] == ["b"]


def test_a_reference_from_a_template_needs_the_same_template(command):
    with uproot.recreate("mc.root") as file:
        file["band"] = uncut()
    save_reference(command, "--template mc.root")
    _, found, err = job(command, triggered(30_000, 1))
    assert "was measured with a template and cannot serve as one" in err
    assert found["reference"]["test"] == "events"
    assert job(command, triggered(2000, 1), "--template mc.root")[::2] == (0, "")
    assert job(command, triggered(2000, 1, gain=1.03), "--template mc.root")[0] == 4


def test_a_reference_at_another_threshold_is_no_template(command):
    save_reference(command)
    status, found, _ = job(command, triggered(50_000, 1), "--threshold 110 --spectrum auto")
    assert (status, found["reference"]["test"]) == (4, "bins")
    assert not found["reference"]["is_template"]


@pytest.mark.parametrize(
    ("name", "is_template"), [("version1/power", False), ("version2/auto", True)]
)
def test_references_in_old_formats(command, name, is_template):
    """Each is compared with the very events that it holds."""
    path = DATA / f"{name}.root"
    (outcome,) = ht.load(path)._outcomes
    counts = outcome.projection.columns.counts
    h = hist.new.Var(counts.x_edges).Var(counts.y_edges).Weight()
    h.view(flow=True).value = counts.sumw
    h.view(flow=True).variance = counts.sumw2
    with uproot.recreate("in.root") as file:
        file["band"] = h
    threshold = outcome.threshold or outcome.projection.columns.edges[0]
    flags = "" if is_template else "--spectrum power"
    line = f"measure in.root --threshold {threshold} {flags} --reference {path} --json"
    found = json.loads(command(line)[1])["reference"]
    assert found["is_template"] == is_template
    assert found["p_value"] > 0.1


# The report


def opening(path):
    """The text between the heading and the figure."""
    Path("top.html").write_text(Path(path).read_text().partition("</h1>")[2].partition("<img")[0])
    return Page("top.html").text


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--pool", "--spectrum auto", "--reference good.root"])
def test_the_report_opens_with_the_change_and_no_noise(command, flags):
    save_reference(command)
    write_step()
    command(f"measure runs.parquet {MEASURE} --by run {flags} --report r.html")
    top = opening("r.html")
    assert top.startswith("The turn-on changes at run = 19.")
    change, error = re.search(r"run = 19 to 30 \| [^|]+ \| (\S+) ± (\S+)", top).groups()
    assert float(change) == pytest.approx(SHIFT, abs=3 * float(error))
    is_alone = flags == "--spectrum auto"
    assert "closure" not in top
    assert "systematic" not in top
    assert ("With --pool" in top) == is_alone
    assert ("from the reference in 12 of 30 slices" in top) == ("reference" in flags)
    page = Page("r.html").text
    if not is_alone:
        assert "needs attention" not in top
        assert "Slices that failed | None." in page
    assert "run = 7 | 2,007 |" in page


def test_the_report_says_that_nothing_has_changed(command):
    write_step(events=500, gain=1)
    assert (
        command(f"measure runs.parquet {MEASURE} --by run --pool --report r.html --strict")[0] == 0
    )
    assert opening("r.html").startswith("Nothing has changed in the 30 slices along run.")


def test_a_check_that_pooled_runs_share_is_listed_once(command):
    write_step(gain=1)
    command(f"measure runs.parquet {MEASURE} --by run --pool --plateau 95 120 --report r.html")
    failed = Page("r.html").text.partition("Slices that failed")[2].partition("| Checks")[0]
    assert failed.count("check 'range'") == 1
    assert "run = 1 to 30 | check 'range'" in failed


def test_the_label_of_a_change_stays_text(command):
    write_runs("t.parquet", {"1": triggered(3000, 1), EVIL: triggered(3000, 2, gain=1.05)})
    command(f"measure t.parquet {MEASURE} --by run --pool --report r.html")
    assert "script" not in Page("r.html").tags
    assert f"changes at run = {EVIL!r}" in opening("r.html")


@pytest.mark.slow
def test_the_report_of_2000_runs_stays_short(command):
    y = np.arange(0.5, 20)
    middles = np.where(np.arange(2000) < 1500, 10, 10.5)
    total = hist.new.Reg(20, 0, 20).Int(0, 2000, name="run").Double(data=np.full((20, 2000), 100))
    passed = total.copy()
    passed[...] = np.random.default_rng(1).binomial(100, special.ndtr((y[:, None] - middles) / 2))
    ht.count_efficiency(passed, total).save("runs.root")
    command("show runs.root --report r.html")
    text = Path("r.html").read_text()
    assert opening("r.html").startswith("The turn-on changes at run = 1500.")
    assert re.sub("<details>.*?</details>", "", text, flags=re.DOTALL).count("<tr>") < 20
    assert "run = 1999 | 2,000 |" in Page("r.html").text
    assert len(text) < 1_000_000
