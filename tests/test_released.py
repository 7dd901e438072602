"""Programs written against 0.1.0 keep working, and get the same numbers."""

import inspect
import json
import re

import hist
import pytest
import uproot
from released import (
    KINDS,
    SINCE_VERSION_2,
    all_figures,
    assert_as_released,
    flat,
    further_axes,
    released_figures,
)
from truth import X, Y, caught, events

import hist_trigger as ht
from hist_trigger.cli import main

METHOD = "online=None, offline=None, spectrum=None, linearize=False, online_efficiency=1.0"
FIT = "range=None, start=None, fixed=None"
CALLS = {
    "trigger_efficiency": f"h, threshold, plateau=None, *, {METHOD}",
    "scan": f"h, thresholds, *, plateau=None, {METHOD}",
    "count_efficiency": "passed, total=None, *, offline=None",
    "fill": "h, files, *, tree, columns, cut=None, weight=None, executor=None, progress=None, "
    "step=None",
    "load": "path",
    "Efficiency.covariance": "self",
    "Efficiency.interval": "self, level=0.6827, *, method=None",
    "Efficiency.point": "self, level",
    "Efficiency.cost": "self, model, *, range=None, start=None",
    "Efficiency.fit": f"self, model, *, {FIT}",
    "Efficiency.compare": "self, other",
    "Efficiency.track": f"self, axis, model='erf', *, {FIT}, progress=None",
    "Efficiency.plot": "self, ax=None, **style",
    "Efficiency.plot_steps": "self",
    "Efficiency.save": "self, path",
    "Fit.__call__": "self, y",
    "Fit.band": "self, y, level=0.6827",
    "Fit.point": "self, level, *, absolute=False",
    "Fit.plot": "self, ax=None, **style",
    "Fit.to_correctionlib": "self, name",
    "Comparison.plot": "self, ax=None",
    "Trend.point": "self, level, *, absolute=False",
    "Trend.parameter": "self, name",
    "Trend.plot": "self, ax=None, *, level=0.5, **style",
    "Estimate": "value, error",
    "models.erf": "y, mu, sigma, plateau=1",
    "models.emg": "y, mu, sigma, lam, plateau=1",
    "models.logistic": "y, mu, sigma, plateau=1",
    "models.crystal_ball": "y, mu, sigma, alpha, n, plateau=1",
    "toys.paper": "name",
    "toys.Toy": "*, mean=(0.0, 0.2), sigma=3.0, lam=None, spectrum=None, threshold=100.0, "
    "online=(300, 0.0, 300.0), offline=(140, 0.0, 70.0)",
    "toys.Toy.histogram": "self",
    "toys.Toy.events": "self, count, *, seed, triggered=True",
    "toys.Toy.sample": "self, count, *, seed",
    "toys.Toy.expected": "self, count",
    "toys.Toy.efficiency": "self, y, *, flat=False",
}
FLAGS = (
    "threshold online offline by plateau spectrum linearize online-efficiency model online-bins "
    "offline-bins by-bins cut weight workers scheduler plot output json"
)
CHECK = "name figure value limit ok message category where"
PLATEAU = "low high height error"


@pytest.mark.parametrize("name", CALLS)
def test_calls(name):
    now = inspect.signature(eval(f"ht.{name}")).parameters
    for place, old in enumerate(
        inspect.signature(eval(f"lambda {CALLS[name]}: 0")).parameters.values()
    ):
        assert now[old.name].kind == old.kind
        assert old.default in (old.empty, now[old.name].default)
        assert old.kind != old.POSITIONAL_OR_KEYWORD or list(now)[place] == old.name
    added = [p for p in now.values() if not re.search(rf"\b{p.name}\b", CALLS[name])]
    assert [p for p in added if p.default is p.empty] == []


def test_members():
    eff = flat().trigger_efficiency(100)
    with caught():
        trend = further_axes()[{"era": 0}].track("run")
    fit, comparison = eff.fit("erf"), eff.compare(eff)
    members = [
        (eff, "valid plateau normalized projection diagnostics"),
        (eff.plateau, PLATEAU),
        (eff.diagnostics, "ok"),
        (eff.diagnostics["flatness"], CHECK),
        (fit, "values errors covariance valid chi2 ndof p_value minuit"),
        (comparison, "ratio chi2 ndof p_value"),
        (trend, "p_value failed"),
        (fit.plot(), "points curve band pulls"),
        (comparison.plot(), "first second ratio"),
        (eff.plot_steps(), "figure events normalized projection efficiency"),
    ]
    assert [n for thing, names in members for n in names.split() if not hasattr(thing, n)] == []
    for name in ("PlateauWarning", "SpectrumWarning", "FitWarning"):
        assert issubclass(getattr(ht, name), ht.TriggerWarning)


def test_flags(capsys):
    for line, flags in (("--help", "version demo measure"), ("measure --help", FLAGS)):
        with pytest.raises(SystemExit):
            main(line.split())
        words = re.findall(r"\w[\w-]*", capsys.readouterr().out)
        assert [flag for flag in flags.split() if flag not in words] == []


@pytest.mark.parametrize(
    ("flags", "own", "keys"),
    [
        ("in.root:one", "fit", "valid values errors chi2 ndof p_value"),
        ("in.root:runs --by 2", "trend", "labels p_value failed parameters"),
    ],
)
def test_json_keys(flags, own, keys, tmp_path, monkeypatch, capsys):

    monkeypatch.chdir(tmp_path)
    with uproot.recreate("in.root") as file:
        file["one"] = flat()
        file["runs"] = hist.Hist(X, Y, hist.axis.Regular(1, 0, 1)).fill(*events(), 0.5)
    assert main(["measure", *flags.split(), "--threshold", "100", "--json"]) == 0
    out = json.loads(capsys.readouterr().out)
    parts = [
        (out, "threshold model points plateau efficiency diagnostics"),
        (out[own], keys),
        (out["points"], "0.5 0.95 0.99"),
        (out["points"]["0.5"], "value error"),
        (out["plateau"], PLATEAU),
        (out["efficiency"], "edges values errors"),
        (out["diagnostics"], "ok checks"),
        (out["diagnostics"]["checks"][0], CHECK),
    ]
    assert [key for part, names in parts for key in names.split() if key not in part] == []


@pytest.mark.parametrize("kind", KINDS | SINCE_VERSION_2)
def test_numbers(kind):
    with caught():
        eff = (KINDS | SINCE_VERSION_2)[kind]()
    assert_as_released(all_figures(eff), released_figures(2, kind), loaded=False)
