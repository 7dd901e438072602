"""Saved results, and corrections evaluated by correctionlib itself."""

import json
from pathlib import Path

import hist
import numpy as np
import pytest
import uproot
from hist import axis
from scipy import special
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


@pytest.mark.parametrize("kind", ["paper", "spectrum", "counted"])
def test_files_of_version_1_open(kind):
    """Each was written from the expected counts of a Gaussian turn-on at 20 with a width of 3."""
    eff = ht.load(Path(__file__).parent / "data" / f"version1-{kind}.root")
    assert eff.axes[0].label == "Offline value y"
    assert eff.diagnostics.ok
    assert list(eff.fit("erf").values.values()) == pytest.approx([20, 3, 1], abs=0.01)
    assert np.sqrt(eff.covariance()[7, 7]) == pytest.approx(
        np.ptp(eff.interval()[:, 7]) / 2, rel=0.02
    )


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
    newer = json.dumps({"format": "hist-trigger", "version": 2})
    for key, value, message in (
        ("h", H, "not written by"),
        ("hist_trigger", newer, "version 2.*upgrade"),
    ):
        with uproot.recreate(path) as file:
            file[key] = value
        with pytest.raises(ValueError, match=message):
            ht.load(path)
    KINDS["paper"]().save(path)
    for content in (path.read_bytes()[:20_000], b"", b"text"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"x\.root.*damaged"):
            ht.load(path)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize(
    "model", [*ht.models.__all__, lambda y, a, b: special.ndtr(np.log(y / a) / b)]
)
def test_correctionlib_gives_the_fit(model, scale):
    x, y = events(sigma=2, lam=0.5)
    with caught():
        fit = (
            filled(x, y * scale, y_axis=axis.Regular(70, 0, 70 * scale))
            .trigger_efficiency(100)
            .fit(model)
        )
    correction = fit.to_correctionlib("turn_on")
    evaluator = type(correction).model_validate_json(correction.model_dump_json()).to_evaluator()
    y = scale * np.concatenate([np.linspace(1, 90, 5003), np.geomspace(1e-3, 1e15, 500)])
    y = y if callable(model) else np.append(y, -y)
    for name, values in zip(("nominal", "down", "up"), (fit(y), *fit.band(y)), strict=True):
        np.testing.assert_allclose(evaluator.evaluate(y, name), values, rtol=0, atol=1e-4)
