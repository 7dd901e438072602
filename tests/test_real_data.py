"""Public data of ATLAS, CMS and LEGEND, against counted truth."""

import json

import awkward as ak
import hist
import numpy as np
import pytest
import uproot
from auto_study import CUTS, score_real
from real_data import germanium, jet_counts, jet_differences, jet_resampling
from truth import caught

import hist_trigger as ht
from hist_trigger.cli import main


def test_the_command_on_jets(data, tmp_path, capsys):
    line = f"--threshold 110 --online 1 --offline 0 --plot {tmp_path}/jets.png --json"
    assert main(["measure", f"{data}/atlas_jets.root:scat_j150", *line.split()]) == 0
    out, err = capsys.readouterr()
    result, passed = json.loads(out), uproot.open(data / "atlas_jets.root")["HLT_j110"]
    counted = passed.passed.values()[17:29] / passed.total.values()[17:29]
    assert result["fit"]["values"]["mu"] == pytest.approx(110, abs=0.5)
    assert result["efficiency"]["values"][17:29] == pytest.approx(counted, abs=0.08)
    assert "SpectrumWarning" in err
    assert "PlateauWarning" not in err


def test_swapped_jet_axes_are_noticed(data):
    with caught() as found:
        ht.trigger_efficiency(uproot.open(data / "atlas_jets.root")["scat_j150"], 110)
    assert found[0].category is ht.PlateauWarning
    assert "swapped" in str(found[0].message)


@pytest.mark.parametrize("spectrum", [None, "power"])
def test_a_threshold_inside_a_jet_bin(data, spectrum):
    file = uproot.open(data / "atlas_jets.root")
    with caught():
        a, b = (
            ht.trigger_efficiency(file[name], 110, online=1, spectrum=spectrum).point(0.5).value
            for name in ("scat_j150", "scat_j175")
        )
    assert a == pytest.approx(b, abs=0.2)


@pytest.mark.parametrize("threshold", [110, 130, 150, 175, 200])
def test_jets_on_their_spectrum(data, threshold):
    assert np.abs(jet_differences(data, threshold, "power")[0]).max() < 0.04


@pytest.mark.slow
def test_jet_errors_match_resampling(data):
    for error, spread in jet_resampling(data, 200).values():
        assert error == pytest.approx(spread, rel=0.2)


@pytest.mark.parametrize("width", [12, 1])
def test_germanium(data, width):
    fit, true = germanium(data, width)
    assert fit.valid
    assert fit.point(0.5).value == pytest.approx(true, abs=4)


@pytest.mark.parametrize("name", ["HLT_j110", "HLT_j60", "L1_j100"])
def test_intervals_match_uproots(data, name):
    stored = uproot.open(data / "atlas_jets.root")[name]
    eff = ht.count_efficiency(stored)
    ours = eff.interval(stored.member("fConfLevel"))
    np.testing.assert_allclose(ours[:, eff.valid], np.array(stored.intervals())[:, eff.valid])


def test_missing_energy_plateau(data):
    folder = uproot.open(data / "cms_met_counts.root")["metTrigAnalyzerNanoAOD"]
    with caught():
        fit = ht.count_efficiency(folder["h_met_pt_passed"], folder["h_met_pt_all"]).fit("erf")
    assert fit.valid
    assert fit.values["plateau"] == pytest.approx(0.92, abs=0.02)
    planes = folder["h_met_pt_vs_pv_passed"], folder["h_met_pt_vs_pv_all"]
    assert ht.count_efficiency(*planes).ndim == 2


def matched(events):
    electrons = ak.zip({k: events[f"Electron_{k}"] for k in ("pt", "eta", "phi")})
    objects = ak.zip({k: events[f"TrigObj_{k}"] for k in ("pt", "eta", "phi")})
    e, o = ak.unzip(ak.cartesian([electrons, objects[events["TrigObj_id"] == 11]]))
    near = np.hypot(e.eta - o.eta, (e.phi - o.phi + np.pi) % (2 * np.pi) - np.pi) < 0.1
    return {"x": o.pt[near], "y": e.pt[near]}


def test_nanoaod_electrons(data):
    h = hist.new.Reg(100, 0, 200, name="x").Reg(100, 0, 200, name="y").Double()
    path = data / "cms_nanoaod.root"
    direct = matched(uproot.open(path)["Events"].arrays(filter_name=["Electron_*", "TrigObj_*"]))
    filled = ht.fill(h, path, tree="Events", columns=matched, step=300)
    assert filled == h.fill_flattened(**direct)
    assert filled.sum(flow=True) == 1755


def test_nanoaod_rntuple(data):
    h = hist.new.Reg(20, 0, 200, name="x").Reg(20, 0, 200, name="y").Double()
    path = data / "cms_nanoaod_rntuple.root"
    events = uproot.open(path)["Events"].arrays(filter_name=["Jet_pt", "Jet_eta", "MET_pt"])
    keep = (abs(events.Jet_eta) < 2) & (events.MET_pt > 20)
    columns, cut = {"x": "Jet_pt", "y": "MET_pt"}, "abs(Jet_eta) < 2 && MET_pt > 20 && nJet > 0"
    filled = ht.fill(h, path, tree="Events", columns=columns, cut=cut)
    assert filled == h.fill_flattened(events.Jet_pt[keep], events.MET_pt)
    assert filled.sum() > 20


@pytest.mark.parametrize("name", ["atlas_jets", "alice_pixels"])
def test_auto_on_narrow_responses(data, name):
    scores = [score_real(data, name, cut) for cut in CUTS[name]]
    assert np.median([s.gap for s in scores]) <= 0.012
    assert np.mean([s.inside_95 for s in scores]) >= 0.9
    assert np.median([s.half_width for s in scores]) <= 0.02


@pytest.mark.parametrize("name", ["cms_forward_jets", "cms_missing_energy", "miniboone_energy"])
def test_auto_on_wide_responses(data, name):
    scores = [score_real(data, name, cut) for cut in CUTS[name]]
    assert np.mean([s.inside_95 for s in scores]) >= 0.8
    assert not any(s.silently_wrong for s in scores)


@pytest.mark.parametrize("spectrum", ["auto", "power"])
def test_jets_agree_with_their_calibration_on_the_plateau_too(data, spectrum):
    h, counted = jet_counts(data, 110)
    assert h.trigger_efficiency(110, online=1, spectrum=spectrum).compare(counted).p_value > 1e-3
