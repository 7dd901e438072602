"""Saved results come back whole, or are refused with the cause."""

import base64
import json
import zlib
from pathlib import Path

import hist
import numpy as np
import pytest
import uproot
from hist import axis
from truth import X, Y, caught, counts, events, filled, sample

import hist_trigger as ht

H = sample()


def further(*axes):
    x, y = events()
    rng = np.random.default_rng(0)
    values = [rng.choice(list(a) if a.traits.discrete else a.centers, len(x)) for a in axes]
    return hist.Hist(X, Y, *axes).fill(x, y, *values).trigger_efficiency(100)


KINDS = {
    "paper": lambda: H.trigger_efficiency(100),
    "warned": lambda: H.trigger_efficiency(100, (22, 40)),
    "chained": lambda: H.trigger_efficiency(100)[11j:40j:3j],
    "spectrum": lambda: H.trigger_efficiency(100, spectrum=lambda x: 1),
    "linear": lambda: H.trigger_efficiency(100, linearize=True, online_efficiency=lambda x: 0.5),
    "log": lambda: filled(
        *events(), y_axis=axis.Regular(40, 7, 70, transform=axis.transform.log, label="é $x$ #mu")
    ).trigger_efficiency(100),
    "descending": lambda: filled(*events(), y_axis=axis.Regular(70, 70.1, 0.1)).trigger_efficiency(
        100
    ),
    "infinite": lambda: filled(
        *events(), y_axis=axis.Variable([-np.inf, *range(9, 60), np.inf])
    ).trigger_efficiency(100),
    "scan": lambda: ht.scan(H, [100, 120, 290]),
    "many axes": lambda: further(
        axis.Boolean(),
        axis.StrCategory(["<a>", "b"], name="era", growth=True),
        axis.IntCategory([7]),
        axis.Regular(2, 0, 6, circular=True),
        axis.Integer(3, 4),
    ),
    "counted": lambda: ht.count_efficiency(
        counts([0, 0, 9, 40, 70, 79, 80]), counts([80, 0, *[80] * 5])
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_efficiency_comes_back_whole(kind, tmp_path):
    with caught():
        eff = KINDS[kind]()
    eff.label, eff.metadata = "a <label>", {"fill": [1, 2]}
    eff.save(tmp_path / "a: b.root")
    again = ht.load(tmp_path / "a: b.root")
    assert again == eff
    assert repr(again) == repr(eff)
    assert (again.label, again.metadata) == ("a <label>", {"fill": [1, 2]})
    assert again.diagnostics == eff.diagnostics
    np.testing.assert_array_equal(again.interval(), eff.interval())
    first = dict.fromkeys(range(1, eff.ndim), 0)
    np.testing.assert_allclose(again[first].covariance(), eff[first].covariance(), atol=1e-18)
    with caught():
        assert again[first].fit("erf").values == pytest.approx(eff[first].fit("erf").values)
    if kind != "counted":
        assert again.normalized.values().tobytes() == eff.normalized.values().tobytes()
    with uproot.open(tmp_path / "a: b.root") as file:
        assert set(file.classnames().values()) <= {
            "TH1D",
            "TH2D",
            "TH3D",
            "TObjString",
            "TDirectory",
        }
        for stored in file.values(filter_classname="TH*"):
            numbers = [stored.values(flow=True), stored.member("fSumw2"), stored.member("fEntries")]
            assert all(np.isfinite(part).all() for part in numbers)


def test_plain_root_sees_the_values(tmp_path):
    eff = KINDS["paper"]()
    eff.save(tmp_path / "eff.root")
    with uproot.open(tmp_path / "eff.root") as file:
        np.testing.assert_array_equal(file["efficiency"].values(), np.nan_to_num(eff.values()))
        np.testing.assert_array_equal(
            file["efficiency"].variances(), np.nan_to_num(eff.variances())
        )
        np.testing.assert_array_equal(file["valid"].values(), eff.valid)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "eff.root"
    path.write_bytes(b"old")

    def full_disk(*args):
        raise OSError("disk full")

    monkeypatch.setattr(uproot.WritableDirectory, "__setitem__", full_disk)
    with pytest.raises(OSError, match="disk full"):
        KINDS["counted"]().save(path)
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [("eff.root", b"old")]
    with pytest.raises(FileNotFoundError, match="create the folder"):
        KINDS["counted"]().save(tmp_path / "no" / "eff.root")


def test_metadata_that_cannot_be_saved_is_reported(tmp_path):
    eff = KINDS["counted"]()
    eff.metadata = object()
    with pytest.warns(ht.TriggerWarning, match="'metadata' is not saved"):
        eff.save(tmp_path / "eff.root")


def test_foreign_newer_and_damaged_files(tmp_path):
    path = tmp_path / "x.root"
    with pytest.raises(FileNotFoundError, match=r"x\.root"):
        ht.load(path)
    newer = json.dumps({"format": "hist-trigger", "version": 99})
    for key, value, message in (
        ("h", H, "not written by"),
        ("hist_trigger", newer, "version 99.*upgrade"),
    ):
        with uproot.recreate(path) as file:
            file[key] = value
        with pytest.raises(ValueError, match=message):
            ht.load(path)
    path.unlink()
    KINDS["paper"]().save(path)
    for content in (path.read_bytes()[:9000], b"", b"text"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"x\.root.*damaged"):
            ht.load(path)


@pytest.mark.parametrize(
    ("key", "part"),
    [("hist_trigger", "manifest"), ("numbers0", "numbers"), ("efficiency", "histograms")],
)
def test_an_edited_file_is_refused(key, part, tmp_path):
    KINDS["paper"]().save(tmp_path / "eff.root")
    with uproot.open(tmp_path / "eff.root") as file:
        objects = {
            k: str(v) if isinstance(v, str) else v.to_hist() for k, v in file.items(cycle=False)
        }

    def rewritten():
        with uproot.recreate(tmp_path / "copy.root") as file:
            file.update(objects)
        return ht.load(tmp_path / "copy.root")

    assert rewritten() == KINDS["paper"]()
    old = objects[key]
    if part == "histograms":
        objects[key] = old * 1.01
    else:
        objects[key] = old.replace("low", "Low") if "low" in old else old.swapcase()
    with pytest.raises(ValueError, match=f"checksum of its {part} differs"):
        rewritten()


def test_no_changed_byte_changes_the_result(tmp_path):
    eff, path, refused = KINDS["spectrum"](), tmp_path / "eff.root", 0
    eff.save(path)
    whole = path.read_bytes()
    for place in range(400, len(whole), len(whole) // 60):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            again = ht.load(path)
        except ValueError:
            refused += 1
        else:
            np.testing.assert_array_equal(again.covariance(), eff.covariance())
    assert refused > 20


@pytest.mark.parametrize("options", [{}, {"linearize": True}])
@pytest.mark.parametrize("storage", ["double", "weight"])
def test_a_file_is_at_most_twice_its_input(options, storage, tmp_path):
    x_axis, y_axis = axis.Regular(100, 100, 300), axis.Regular(100, 0, 70)
    h = hist.Hist(x_axis, y_axis, axis.Integer(0, 20), storage=storage)
    for run in range(20):
        x, y = events(1e5, run)
        h.fill(x, y, run, weight=np.exp(-x / 200) if storage == "weight" else None)
    with caught(), uproot.recreate(tmp_path / "input.root") as file:
        file["h"] = h
        h.trigger_efficiency(100, **options).save(tmp_path / "eff.root")
    assert (tmp_path / "eff.root").stat().st_size < 2 * (tmp_path / "input.root").stat().st_size


@pytest.mark.parametrize("spectrum", ["auto", "exponential"])
def test_a_file_with_systematics_is_at_most_three_times_its_input(spectrum, tmp_path):
    h = hist.Hist(axis.Regular(100, 100, 300), axis.Regular(100, 0, 70), axis.Integer(0, 6))
    for run in range(6):
        h.fill(*events(1e5, run), run)
    with caught(), uproot.recreate(tmp_path / "input.root") as file:
        file["h"] = h
        h.trigger_efficiency(100, spectrum=spectrum).save(tmp_path / "eff.root")
    assert (tmp_path / "eff.root").stat().st_size < 3 * (tmp_path / "input.root").stat().st_size


def keys(value):
    if isinstance(value, dict):
        own = {k: v for k, v in value.items() if k != "attributes"}
        return set(value).union(*map(keys, own.values()))
    return set().union(*map(keys, value)) if isinstance(value, list) else set()


@pytest.mark.parametrize("kind", KINDS)
def test_every_key_is_documented(kind, tmp_path):
    with caught():
        KINDS[kind]().save(tmp_path / "eff.root")
    with uproot.open(tmp_path / "eff.root") as file:
        used = keys(json.loads(str(file["hist_trigger"])))
    page = (Path(__file__).parents[2] / "docs" / "format.md").read_text("utf-8")
    assert [key for key in used if f"`{key}`" not in page] == []


def test_the_documented_format_gives_the_counts_and_the_options(tmp_path):
    with caught():
        H.trigger_efficiency(100, (30, None), online_efficiency=0.5).save(tmp_path / "eff.root")
    with uproot.open(tmp_path / "eff.root") as file:
        result = json.loads(str(file["hist_trigger"]))["result"]
        numbers = zlib.decompress(base64.b64decode(str(file["numbers0"])))
    array = result["counts"][0]["values"]
    counts = np.ndarray(array["shape"], array["type"], numbers, array["offset"], order="F")
    np.testing.assert_array_equal(counts, H.values(flow=True))
    assert result["slices"][0]["threshold"] == 100
    assert result["options"] == {
        "plateau": [30, {"number": "inf"}],
        "spectrum": None,
        "linearize": False,
        "online_efficiency": 0.5,
    }
