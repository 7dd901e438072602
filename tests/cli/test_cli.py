import json
import subprocess
import sys

import hist
import numpy as np
import pytest
import uproot
from truth import X, Y, events, sample

import hist_trigger as ht
from hist_trigger.cli import main

TREE = "in.root:Events --threshold 100 --online x --offline y"
TREE += " --online-bins 300 0 300 --offline-bins 70 0 70"
PNG = b"\x89PNG"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x, y = events(1e5)
    number = np.arange(len(x)) % 3 + 7
    with uproot.recreate("in.root") as file:
        file["band"], file["dir/turned"] = sample(1e5), sample(1e5).T
        file["runs"] = hist.Hist(hist.axis.Regular(3, 7, 10), X, Y).fill(number, x, y)
        file["flat"] = hist.Hist(X, data=np.full(300, 1e4))
        file.mktree("Events", {"x": x, "y": y, "run": number})

    def run(line):
        try:
            status = main(["measure", *line.split()])
        except SystemExit as error:
            status = error.code
        return status, *capsys.readouterr()

    return run


def test_demo(tmp_path):
    command = [sys.executable, "-m", "hist_trigger", "demo"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8", check=True)
    _, value, _, error, truth = next(s for s in done.stdout.splitlines() if " mu " in s).split()
    assert float(value) == pytest.approx(float(truth), abs=4 * float(error))
    assert (tmp_path / "hist-trigger-demo.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize(
    "line",
    [
        "in.root:band --threshold 100",
        "in.root:dir/turned --threshold 100 --online 1 --offline 0",
        "in.root:dir/turned --threshold 100 --offline xaxis",
        TREE + " --cut x>0&&y>-99 --weight 0.5",
        TREE.replace("in.root", "i*.root") + " --workers 2",
    ],
)
def test_measure(run, tmp_path, line):
    status, out, err = run(line + " --json --plot out.png --output out.root")
    fit = sample(1e5).trigger_efficiency(100).fit("erf")
    assert (status, err) == (0, "")
    assert json.loads(out, parse_constant=pytest.fail)["fit"]["values"] == pytest.approx(fit.values)
    assert ht.load("out.root").fit("erf").values == pytest.approx(fit.values)
    assert (tmp_path / "out.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--spectrum auto", {"spectrum": "auto"}),
        ("--spectrum power", {"spectrum": "power"}),
        ("--spectrum in.root:flat", {"spectrum": hist.Hist(X, data=np.full(300, 1e4))}),
        ("--linearize --online-efficiency 1/4", {"linearize": True, "online_efficiency": 0.25}),
        (
            "--online-efficiency min(x/120,1)",
            {"online_efficiency": lambda x: np.minimum(x / 120, 1)},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::hist_trigger.TriggerWarning")
def test_method_flags(run, flags, options):
    result = json.loads(run(f"in.root:band --threshold 100 --json {flags}")[1])
    values = np.array(result["efficiency"]["values"], dtype=float)
    np.testing.assert_allclose(values, sample(1e5).trigger_efficiency(100, **options).values())


@pytest.mark.parametrize("line", [TREE + " --by run", "in.root:runs --threshold 100 --by 0"])
def test_tracking(run, line):
    result = json.loads(run(line + " --json --plot trend.png")[1])
    assert np.floor(result["trend"]["labels"]).tolist() == [7, 8, 9]
    assert result["points"]["0.5"]["value"] == pytest.approx([20] * 3, abs=0.2)
    assert "p(no drift)" in run(line)[1]


@pytest.mark.parametrize("source", ["in.root:band", "in.root:runs --by 0"])
def test_both_errors_are_reported(run, source):
    line = f"{source} --threshold 100 --spectrum auto"
    assert "(total ±" in run(line)[1]
    result = json.loads(run(line + " --json")[1])
    point, bins = result["points"]["0.5"], result["efficiency"]
    assert np.all(np.greater(point["total_error"], point["error"]))
    assert np.shape(bins["systematics"]["closure"]) == np.shape(bins["total_errors"])


def test_warnings_go_to_stderr(run):
    status, out, err = run("in.root:band --threshold 100 --plateau 21 40")
    assert status == 0
    assert err.startswith("PlateauWarning: the plateau range 21 to 40 lies on the rise")
    assert "FAILED" in out
    assert "99% point" in out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("in.root:bnad --threshold 100", "'band', "),
        ("in.root --threshold 100", "'dir/turned'"),
        ("in.root:flat --threshold 100", "is a TH1D"),
        ("no.root:band --threshold 100", "no file no.root"),
        ("in.root:band", "--threshold"),
        ("in.root:band --threshold abc", "'abc'"),
        ("in.root:band --threshold 900", "off the online axis"),
        ("in.root:band --threshold 100 --online 5", "unknown axis"),
        ("in.root:band --threshold 100 --model cubic", "'cubic'"),
        ("in.root:band --threshold 100 --spectrum steep", "power, exponential"),
        ("in.root:band --threshold 100 --cut x>1", "--cut applies to trees"),
        ("in.root:band --threshold 100 --plot no/a.png", "create the folder"),
        ("in.root:band --threshold 100 --plot a.doc", "no picture format"),
        ("in.root:band --threshold 100 --output ./in.root", "would write over"),
        ("in.root:band --threshold 100 --plot link.png", "would write over"),
        ("in.root:runs --threshold 100", "--by"),
        ("in.root:Events --threshold 100", "--online-bins"),
        (TREE + " --cut rnu>1", "'run'"),
        (TREE + " --workers 0", "at least 1"),
    ],
)
def test_bad_input_gets_one_line(run, tmp_path, line, message):
    before = (tmp_path / "in.root").read_bytes()
    (tmp_path / "link.png").symlink_to("in.root")
    status, out, err = run(line)
    assert status != 0
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert (tmp_path / "in.root").read_bytes() == before
