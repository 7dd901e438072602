"""Tables and files for other programs."""

import csv
import gzip
import sys

import correctionlib
import hist
import numpy as np
import pytest
import yaml
from hepdata_validator.data_file_validator import DataFileValidator

import hist_trigger as ht
from hist_trigger._text import Estimate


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
