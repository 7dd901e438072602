import json
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import hist
import numpy as np
import pytest
import uproot
from PIL import Image
from truth import X, Y, events, sample

import hist_trigger as ht
from hist_trigger.cli import main, pictures
from hist_trigger.events import histograms
from hist_trigger.events.files import split_source

TREE = "in.root:Events --threshold 100 --online x --offline y"
TREE += " --online-bins 300 0 300 --offline-bins 70 0 70"
PNG = b"\x89PNG"


@pytest.fixture(scope="module")
def input_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "in.root"
    x, y = events(1e5)
    number = np.arange(len(x)) % 3 + 7
    with uproot.recreate(path) as file:
        file["band"], file["dir/turned"] = sample(1e5), sample(1e5).T
        file["runs"] = hist.Hist(hist.axis.Regular(3, 7, 10), X, Y).fill(number, x, y)
        file["flat"] = hist.Hist(X, data=np.full(300, 1e4))
        file.mktree("Events", {"x": x, "y": y, "run": number, "event": np.arange(len(x))})
    return path


@pytest.fixture
def run(input_file, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(input_file, tmp_path)

    def run(line):
        try:
            status = main(["measure", *line.split()])
        except SystemExit as error:
            status = error.code
        return status, *capsys.readouterr()

    return run


def test_demo(tmp_path):
    command = [sys.executable, "-m", "hist_trigger", "demo"]
    (tmp_path / "hist-trigger-demo.png").write_text("mine")
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8", check=True)
    _, value, _, error, truth = next(s for s in done.stdout.splitlines() if " mu " in s).split()
    assert float(value) == pytest.approx(float(truth), abs=4 * float(error))
    assert (tmp_path / "hist-trigger-demo.png").read_bytes().startswith(PNG)
    assert (tmp_path / "hist-trigger-demo.kept1.png").read_text() == "mine"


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
        ("in.root:dir --threshold 100", "'dir/turned'"),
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
        ("in.root:Events --threshold 100", "--online EXPR and --offline EXPR"),
        (TREE + " --cut rnu>1", "'run'"),
        (TREE + " --workers 0", "at least 1"),
        ("file://{here}/in.root:band --threshold 100 --output in.root", "would write over"),
        ("file://localhost{here}/%69n.root:band --threshold 100 --output in.root", "write over"),
        ("simplecache::file://{here}/in.root:band --threshold 100 --output in.root", "write over"),
        ("link.png:band --threshold 100 --output hard.root", "would write over"),
        ("copy.root:band --threshold 100 --spectrum link.png:flat --output in.root", "write over"),
        ("in.root:band --threshold 100 --output a.png --plot ./a.png", "would write over"),
        ("in.root:band --threshold 100 --output file://{here}/in.root", "give a local path"),
        (
            TREE + " --online-bins 1e9 0 300",
            "1,000,000,000 online bins, and the limit is 1,000,000",
        ),
        (TREE + " --online-bins 1e300 0 300", "the limit is 1,000,000"),
        (TREE + " --online-bins nan 0 300", "a whole number of bins"),
        (TREE + " --offline-bins 10001 0 70", "the limit is 10,000"),
        (TREE + " --online-bins 1e6 0 300 --offline-bins 1000 0 70", "the limit is 100,000,000"),
        (TREE + " --by run --by-bins 100001 0 10", "100,001 slices, and the limit is 100,000"),
        (TREE + " --by run --by-bins 9000 0 10", "302 x 72 x 9,002 cells"),
        (TREE + " --by event", "; group them with --by-bins"),
        (TREE + " --by event --cut event<9000", "the limit is 100,000,000; group them"),
    ],
)
def test_bad_input_gets_one_line(run, tmp_path, line, message):
    before = (tmp_path / "in.root").read_bytes()
    (tmp_path / "link.png").symlink_to("in.root")
    (tmp_path / "hard.root").hardlink_to("in.root")
    shutil.copy("in.root", "copy.root")
    status, out, err = run(line.format(here=tmp_path))
    assert status != 0
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert (tmp_path / "in.root").read_bytes() == before


def test_slices_are_counted_after_the_cut(run):
    result = json.loads(run(TREE + " --by run+event*(run==9) --cut run<9 --json")[1])
    assert result["trend"]["labels"] == [7, 8]


def test_the_limits_hold_for_a_stored_histogram(run, monkeypatch):
    with uproot.recreate("many.root") as file:
        file["h"] = hist.new.Reg(2, 0, 200).Reg(2, 0, 70).Reg(100_001, 0, 1).Double()
    assert "100,001 slices, and the limit" in run("many.root:h --threshold 100 --by 2")[2]
    monkeypatch.setattr(histograms, "MOST_CELLS", 20_000)
    assert "302 x 72 cells" in run("in.root:band --threshold 100")[2]


def test_running_out_of_memory_gets_one_line(run, monkeypatch):
    monkeypatch.setattr("hist_trigger.cli.sources.fill", lambda *args, **options: bytes(2**62))
    assert run(TREE) == (1, "", "hist-trigger: error: out of memory; use fewer bins or slices\n")


def test_a_histogram_file_counts_once(run):
    Path("a::b.root").symlink_to("in.root")
    once, line = run("in.root:band --threshold 100 --json"), " --threshold 100 --json"
    assert once[0] == 0
    assert run("a::b.root:band in.root *.root:band" + line) == once
    shutil.copy("in.root", "copy.root")
    assert run("*.root:band" + line)[1] != once[1]


@pytest.mark.parametrize(
    "files",
    [
        "in.root",
        "a::b",
        "12:30/t.root.1",
        "12:30/t*",
        "in.root:old",
        "missing::file.root",
        "file:{here}/a::b",
        "root://127.0.0.1:1094//store/t.root",
        "root://[::1]:1094//store/t",
        "https://user:word@127.0.0.1:8443/12:30/t.root?key=a&next=/b",
        "https://127.0.0.1:8443?id=4",
        "simplecache::https://127.0.0.1:8443/t",
        "zip://t.root::all.zip",
        "zip://t.root::https://127.0.0.1:8443/all.zip",
    ],
)
def test_files_and_name_are_told_apart(files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("12:30").mkdir()
    for name in ("in.root", "a::b", "12:30/t.root.1", "in.root:old"):
        Path(name).touch()
    files = files.format(here=tmp_path)
    assert split_source(files) == (files, "")
    for name in ("Events", "dir/h;2", "ns::h"):
        assert split_source(f"{files}:{name}") == (files, name)


def test_colons_in_a_query_or_a_name():
    url = "https://127.0.0.1/t.root"
    assert split_source(f"{url}?at=12:30:Events") == (f"{url}?at=12:30", "Events")
    assert split_source(f"{url}:L1:pt") == (url, "L1:pt")


def test_other_files_are_kept_with_a_warning(run):
    shutil.copy("in.root", "events.root")
    Path("Makefile").write_text("all:")
    status, _, err = run("in.root:band --threshold 100 --output events.root --plot Makefile")
    assert (status, err.count("TriggerWarning")) == (0, 2)
    assert Path("events.kept1.root").read_bytes() == Path("in.root").read_bytes()
    assert Path("Makefile.kept1").read_text() == "all:"
    assert run("in.root:band --threshold 100 --output events.root --plot Makefile")[2] == ""


def blank(axes):
    axes.set_axis_off()


@pytest.mark.parametrize("kind", ["png", "PDF", "svg", "svgz", "eps", "ps", "jpg", "tif", "webp"])
def test_a_plot_replaces_only_a_plot(kind, tmp_path):
    path = tmp_path / f"fit.{kind}"
    Image.new("RGB", (4, 4)).save(path, format="png" if kind in ("svg", "svgz") else None)
    photograph = path.read_bytes()
    with pytest.warns(ht.TriggerWarning, match="other than a plot"):
        pictures.draw(blank, str(path))
    path.chmod(0o604)
    pictures.draw(blank, str(path))
    assert stat.S_IMODE(path.stat().st_mode) == 0o604
    assert [other.read_bytes() for other in tmp_path.glob("*kept*")] == [photograph]


@pytest.mark.parametrize("flags", [["--model", "best"], ["--model", "erf", "--floor"]])
def test_the_chosen_model_and_a_floor_are_reported(flags, tmp_path, capsys):
    with uproot.recreate(tmp_path / "band.root") as file:
        file["h"] = ht.toys.paper("gaussian").sample(100_000, seed=1)
    assert main(["measure", f"{tmp_path}/band.root:h", "--threshold", "100", "--json", *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["model"] == "erf"
    assert result["fit"]["values"].get("floor", 0) == pytest.approx(0, abs=1e-3)
    assert ("floor" in result["fit"]["values"]) == ("--floor" in flags)
