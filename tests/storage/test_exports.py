"""Tables and files for other programs."""

import csv
import gzip
import sys

import correctionlib
import hist
import numpy as np
import pytest
import uproot
import yaml
from hepdata_validator.data_file_validator import DataFileValidator

import hist_trigger as ht
from hist_trigger._text import Estimate
from hist_trigger.cli import main


def counted(passed=(0, 30, 100, 0)):
    axes = (
        hist.axis.Variable([0, 1, 2, 3, np.inf], name="pt"),
        hist.axis.StrCategory(["=1+1", "1-2"], name="era"),
    )
    some, total = hist.Hist(*axes), hist.Hist(*axes)
    some[...] = np.array([passed, passed]).T
    total[...] = np.array([[100, 100, 100, 0]] * 2).T
    return ht.count_efficiency(some, total)


@pytest.fixture(scope="module")
def eff():
    return ht.toys.Toy().sample(100_000, seed=1).trigger_efficiency(100, spectrum="power")


def test_rows_follow_the_bins_and_labels_stay_text(tmp_path):
    counted().export(tmp_path / "a.csv")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [rows[2][k] for k in ("pt_low", "era", "efficiency")] == ["1.0", "'=1+1", "0.3"]
    assert rows[7]["efficiency"] == ""
    assert counted().to_pandas().era[0] == "=1+1"


def test_errors_are_apart(eff):
    frame = eff.to_pandas()
    np.testing.assert_allclose(frame.stat_error**2, eff.variances())
    np.testing.assert_allclose(frame.total_error**2, np.diag(eff.covariance(total=True)))


@pytest.mark.parametrize("kind", ["counted", "spectrum", "fit"])
def test_hepdata_accepts(kind, eff, tmp_path):
    result = counted() if kind == "counted" else eff if kind == "spectrum" else eff.fit("erf")
    result.export(path := tmp_path / "a.yaml", name="x")
    validator = DataFileValidator()
    assert validator.validate(file_path=str(path), data=yaml.safe_load(path.read_text()))
    assert ("sys," in path.read_text()) == (kind != "counted")


def test_a_correction_set_loads(eff, tmp_path):
    (fit := eff.fit("erf")).export(path := tmp_path / "a.json.gz", name="x")
    assert b"null" not in gzip.decompress(path.read_bytes())
    y = fit.point(0.5).value
    loaded = correctionlib.CorrectionSet.from_file(str(path))["x"]
    assert loaded.evaluate(y, "nominal") == pytest.approx(fit(y), abs=1e-4)


@pytest.mark.parametrize("suffix", [".csv", ".yaml", ".json"])
def test_only_own_files_are_replaced(suffix, eff, tmp_path):
    (path := tmp_path / f"a{suffix}").write_text("notes")
    fit = eff.fit("erf")
    with pytest.warns(ht.TriggerWarning, match="kept1"):
        fit.export(path)
    fit.export(path)
    assert (tmp_path / f"a.kept1{suffix}").read_text() == "notes"
    assert len(list(tmp_path.iterdir())) == 2


def test_mistakes_name_the_remedy(tmp_path, monkeypatch):
    with pytest.warns(ht.TriggerWarning, match="use export"):
        counted().save(tmp_path / "a.csv")
    with pytest.raises(ValueError, match="use save"):
        counted().export(tmp_path / "a.root")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"hist-trigger\[pandas\]"):
        counted().to_pandas()


def test_an_estimate_takes_format_specs():
    assert f"{Estimate(1.234, 0.056):.2f}" == "1.23 ± 0.06"
    assert f"{Estimate(1.234, 0.056)}" == "1.234 ± 0.056"


@pytest.mark.parametrize("kind", ["efficiency", "scale_factor"])
def test_binned_results_export_to_all_formats(kind, tmp_path):
    result = counted() if kind == "efficiency" else counted().compare(counted((0, 60, 100, 0)))
    expected = 0.3 if kind == "efficiency" else 0.5
    row = result.to_pandas().iloc[2]
    assert row.stat_lower < expected < row.stat_upper
    result.export(path := tmp_path / "a.yaml")
    assert DataFileValidator().validate(file_path=str(path), data=yaml.safe_load(path.read_text()))
    result.export(path := tmp_path / "a.json")
    assert "null" not in path.read_text()
    loaded = correctionlib.CorrectionSet.from_file(str(path))[kind]
    assert loaded.evaluate(1.5, "=1+1", "nominal") == pytest.approx(expected)


def test_a_trend_has_a_row_for_each_slice(tmp_path):
    trend = ht.scan(ht.toys.Toy().sample(100_000, seed=1), [100, 110]).track("threshold")
    np.testing.assert_allclose(trend.to_pandas().point50, trend.point(0.5).values())
    trend.export(path := tmp_path / "a.json")
    assert list(correctionlib.CorrectionSet.from_file(str(path))) == ["efficiency"]


def test_the_command_exports(tmp_path):
    with uproot.recreate(source := tmp_path / "h.root") as file:
        file["h"] = ht.toys.Toy().sample(100_000, seed=1)
    for name, word in (("a.csv", "stat_error"), ("a.json", "corrections")):
        path = tmp_path / name
        assert main(["measure", f"{source}:h", "--threshold", "100", "--export", str(path)]) == 0
        assert word in path.read_text()


@pytest.mark.parametrize("model", [None, "erf"])
def test_a_shift_of_both_efficiencies_cancels_in_their_ratio(model, eff):
    frame = eff.compare(eff, model=model).to_pandas()
    for source, shift in eff.systematics.items():
        first, second = frame[f"shift_first_{source}"], frame[f"shift_second_{source}"]
        rise = (eff.values() > 0.3) & (eff.values() < 0.9)
        np.testing.assert_allclose(first[rise], (shift / eff.values())[rise], rtol=0.1)
        np.testing.assert_allclose(first[rise], -second[rise])
