"""--strict, --reference, --report and --style."""

import base64
import io
import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from truth import GAUSS, events

import hist_trigger as ht

EVIL = "<script>alert(1)</script> $x_{ & <b>"
MEASURE = "--threshold 100 --online x --offline y"


def write(name, seed, shifts=(0, 0, 0), labels=(1, 2, 3), **options):
    x, y = events(9e4, seed, **options)
    run = np.arange(len(x)) % 3
    table = {"x": x, "y": y + np.array(shifts)[run], "run": np.array(labels)[run]}
    pd.DataFrame(table).to_parquet(name)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(Path(path).read_text(encoding="utf-8"))
        self.text = " | ".join(filter(str.strip, self.texts))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.mark.parametrize(
    ("shifts", "flags", "objection"),
    [
        ((0, 0, 0), "--by run", ""),
        ((0, 0, 0), "--reference good.root", ""),
        ((0, 0, 0), "--by run --reference good.root", ""),
        ((0, 0, 0), "--plateau 21 40", "the check 'range' failed"),
        ((0, 0, 1), "--by run", "drifts along run"),
        ((1, 1, 1), "--reference good.root", "differs from the reference"),
        ((0, 0, 1), "--by run --reference good.root", "most in run = 3"),
    ],
)
def test_strict(command, shifts, flags, objection):
    write("good.parquet", 1)
    write("new.parquet", 2, shifts)
    assert command(f"measure good.parquet {MEASURE} --output good.root")[0] == 0
    status, out, err = command(f"measure new.parquet {MEASURE} {flags} --strict --json")
    assert status == 4 * bool(objection)
    assert objection in err
    assert bool(json.loads(out)["objections"]) == bool(objection)
    assert command(f"measure new.parquet {MEASURE} {flags}")[0] == 0


def test_a_reference_notices_a_small_shift_of_a_smooth_curve(command):
    write("good.parquet", 1)
    write("new.parquet", 2, (0.7, 0.7, 0.7))
    command(f"measure good.parquet {MEASURE} --spectrum auto --output good.root")
    line = f"measure new.parquet {MEASURE} --spectrum auto --reference good.root --strict --json"
    status, out, _ = command(line)
    shift = json.loads(out)["reference"]["shift"]
    assert status == 4
    assert shift["value"] == pytest.approx(0.7, abs=4 * shift["error"])


def test_a_reference_with_slices_is_matched_by_label(command):
    write("good.parquet", 1)
    command(f"measure good.parquet {MEASURE} --by run --output good.root")
    line = f"measure new.parquet {MEASURE} --by run --reference good.root --json"
    write("new.parquet", 2, (0, 1, 0), labels=(3, 2, 4))
    _, out, err = command(line)
    p_values = {name: m["p_value"] for name, m in json.loads(out)["reference"]["slices"].items()}
    assert p_values.keys() == {"run = 2", "run = 3"}
    assert p_values["run = 2"] < 1e-6 < 1e-2 < p_values["run = 3"]
    assert "has no slice for run = 4" in err
    write("new.parquet", 2, labels=(4, 5, 6))
    assert "error: --reference good.root has no slice" in command(line)[2]


def test_slices_of_time_stamps_keep_their_own_names(command):
    write("good.parquet", 1)
    command(f"measure good.parquet {MEASURE} --output good.root")
    write("new.parquet", 2, (1, 0, 0), labels=1.7e9 + np.array([1, 601, 1201]))
    bins = "--by run --by-bins 3 1700000000 1700001800"
    found = json.loads(
        command(f"measure new.parquet {MEASURE} {bins} --reference good.root --json")[1]
    )
    assert len(found["reference"]["slices"]) == 3
    assert "most in run = [1700000000, 1700000600)" in found["objections"][-1]


def test_a_reference_gives_its_bins_and_the_librarys_figures(command):
    write("good.parquet", 1)
    write("new.parquet", 2, sigma=4)
    command(f"measure good.parquet {MEASURE} --offline-bins 35 0 70 --output good.root")
    line = f"measure new.parquet {MEASURE} --reference good.root --output new.root --plot a.png"
    found = json.loads(command(line + " --json")[1])["reference"]
    expected = ht.load("new.root").compare(ht.load("good.root"))
    assert (found["chi2"], found["ndof"]) == (pytest.approx(expected.chi2), expected.ndof)
    assert "Against the reference good.root" in command(line)[1]
    assert "would write over" in command(line.replace("new.root", "good.root"))[2]
    assert "--reference good.root" in command(line + " --offline-bins 33 0 70")[2]


def test_the_report_of_a_fit(command):
    write("t.parquet", 1)
    _, out, _ = command(f"measure t.parquet {MEASURE} --spectrum auto --report r.html --json")
    page, found = Page("r.html"), json.loads(out)
    value, error, total = map(
        float, re.search(r"99% \| (\S+) \| (\S+) \| (\S+)", page.text).groups()
    )
    assert value == pytest.approx(GAUSS.ppf(0.99), abs=4 * total)
    point = found["points"]["0.99"]
    assert (error, total) == pytest.approx((point["error"], point["total_error"]), rel=0.05)
    for check in found["diagnostics"]["checks"]:
        assert re.search(rf"\| {check['name']} \|( [^|]+ \|){{3}} ok", page.text)
    assert len(page.links) == 2
    for link in page.links:
        kind, content = link.split(",")
        assert kind == "data:image/png;base64"
        assert np.ptp(Image.open(io.BytesIO(base64.b64decode(content))))


def test_the_report_of_a_trend_keeps_text_as_text(command):
    write("t.parquet", 1, labels=("a", "b", "c"))
    table = pd.read_parquet("t.parquet").rename(columns={"y": EVIL})
    table.loc[:5, "run"] = EVIL
    table.to_parquet("t.parquet")
    Path("r.html").write_text("<html>mine</html>")
    line = f"measure t.parquet --threshold 100 --online x --offline '`{EVIL}`' --by run"
    assert "r.kept1.html" in command(line + " --report r.html")[2]
    assert "kept" not in command(line + " --report r.html")[2]
    page = Page("r.html")
    assert "script" not in page.tags
    assert EVIL in page.texts[[text.startswith("Calib") for text in page.texts].index(True)]
    failed = page.text.partition("Slices that failed")[2].partition("| Checks")[0]
    assert f"run = {EVIL!r} | no result | no room for a plateau" in failed
    assert "run = 'a'" not in failed
    assert "needs attention" in page.text


def test_style(command):
    write("t.parquet", 1)
    for style in ("cms", "ATLAS"):
        assert command(f"measure t.parquet {MEASURE} --style {style} --plot {style}.png")[0] == 0
    with Image.open("cms.png") as square, Image.open("ATLAS.png") as wide:
        assert square.width == square.height
        assert wide.width > wide.height
