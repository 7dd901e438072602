"""Programs written against any release keep working, and get the same numbers."""

import inspect
import json
import re
from operator import attrgetter

import hist
import matplotlib.pyplot as plt
import numpy as np
import pytest
import uproot
from released import (
    ALL_KINDS,
    Y,
    all_figures,
    assert_as_released,
    flat,
    further_axes,
    released_figures,
    soft_edge,
    steep,
    versions_with,
    weighted_counts,
)
from truth import caught

import hist_trigger as ht
from hist_trigger.cli import main

METHOD = "online=None, offline=None, spectrum=None, linearize=False, online_efficiency=1.0"
FIT = "range=None, start=None, fixed=None"
CALLS_OF_0_1 = {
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
# Those that 0.2.0 added or changed.
CALLS_OF_0_2 = {
    "Comparison.evaluate": "self, /, *, variation='nominal', **values",
    "Comparison.export": "self, path, *, name=None",
    "Comparison.plot": "self, ax=None, *, label=None, color=None",
    "Comparison.to_correctionlib": "self, name",
    "Comparison.to_pandas": "self",
    "Corrected.integral": "self, low, high",
    "Corrected.plot": "self, ax=None, **style",
    "Efficiency.allclose": "self, other, **options",
    "Efficiency.compare": "self, other, *, model=None",
    "Efficiency.correct": "self, h=None, *, minimum=0.1, total=False",
    "Efficiency.cost": "self, model, *, range=None, start=None, floor=False",
    "Efficiency.covariance": "self, *, total=False",
    "Efficiency.density": "self",
    "Efficiency.evaluate": "self, /, *, variation='nominal', **values",
    "Efficiency.export": "self, path, *, name=None",
    "Efficiency.fill": "self, *args, **options",
    "Efficiency.fill_flattened": "self, *args, **options",
    "Efficiency.fit": f"self, model='best', *, {FIT}, floor=False",
    "Efficiency.interval": "self, level=0.6827, *, method=None, total=False",
    "Efficiency.plot": "self, ax=None, *, kind='curves', threshold=False, points=(), **style",
    "Efficiency.plot1d": "self, **options",
    "Efficiency.plot_pie": "self, *args, **options",
    "Efficiency.plot_pull": "self, *args, **options",
    "Efficiency.plot_ratio": "self, *args, **options",
    "Efficiency.point": "self, level, *, total=False",
    "Efficiency.profile": "self, axis",
    "Efficiency.project": "self, *args, flow=True",
    "Efficiency.reset": "self, *args, **options",
    "Efficiency.sum": "self, flow=False",
    "Efficiency.to_correctionlib": "self, name",
    "Efficiency.to_pandas": "self",
    "Efficiency.track": f"self, axis, model='erf', *, {FIT}, floor=False, progress=None, "
    "executor=None",
    "Efficiency.values": "self, flow=False",
    "Efficiency.variances": "self, flow=False",
    "Efficiency.view": "self, flow=False",
    "Fit.band": "self, y, level=0.6827, *, total=False",
    "Fit.export": "self, path, *, name=None",
    "Fit.interval": "self, name, level=0.6827",
    "Fit.plot": "self, ax=None, *, threshold=False, points=(), **style",
    "Fit.point": "self, level, *, absolute=False, total=False",
    "Fit.to_pandas": "self",
    "Trend.evaluate": "self, /, *, variation='nominal', **values",
    "Trend.export": "self, path, *, name=None",
    "Trend.point": "self, level, *, absolute=False, total=False",
    "Trend.to_correctionlib": "self, name",
    "Trend.to_pandas": "self",
    "fill": "h, files, *, tree=None, columns, cut=None, weight=None, executor=None, "
    "progress=None, step=None",
    "histogram": "online, offline, *, threshold, weight=None, **further",
    "scan": f"h, thresholds, *, plateau=None, {METHOD}, executor=None",
    "trigger_efficiency": f"h, threshold, plateau=None, *, {METHOD}, executor=None",
}
EVALUATE = "self, /, *, variation='nominal', at_least=None, outside=None, **values"
EXPORT = "self, path, *, name=None, outside=None"
TO_CORRECTIONLIB = "self, name, *, outside=None"
METHOD_OF_0_3 = f"{METHOD}, pool=None, template=None, executor=None"
# Those that 0.3.0 added or changed.
CALLS_OF_0_3 = {
    "Check": "name, figure, value, limit, ok, message, category='TriggerWarning', where=''",
    "Comparison.evaluate": EVALUATE,
    "Comparison.export": EXPORT,
    "Comparison.replica": "self, seed, *, total=False",
    "Comparison.to_correctionlib": TO_CORRECTIONLIB,
    "Corrected.export": "self, path, *, name=None",
    "Corrected.to_pandas": "self",
    "Diagnostics": "checks",
    "Efficiency.evaluate": EVALUATE,
    "Efficiency.export": EXPORT,
    "Efficiency.replica": "self, seed, *, total=False",
    "Efficiency.to_correctionlib": TO_CORRECTIONLIB,
    "Efficiency.with_systematics": "self, /, **sources",
    "Fit.evaluate": EVALUATE,
    "Fit.export": EXPORT,
    "Fit.to_correctionlib": TO_CORRECTIONLIB,
    "Plateau": "low, high, height, error",
    "Trend.evaluate": EVALUATE,
    "Trend.export": EXPORT,
    "Trend.plot": "self, ax=None, *, level=0.5, kind=None, **style",
    "Trend.threshold_for": "self, offline, *, level=0.95, total=False",
    "Trend.to_correctionlib": TO_CORRECTIONLIB,
    "average": "efficiencies, weights",
    "combine": "*efficiencies",
    "scan": f"h, thresholds, *, plateau=None, {METHOD_OF_0_3}",
    "toys.liquid_argon": "count, *, seed, recoils=0.0",
    "trigger_efficiency": f"h, threshold, plateau=None, *, {METHOD_OF_0_3}",
}
# Those that 0.4.0 added or changed.
CALLS_OF_0_4 = {
    "Comparison.plot": "self, ax=None, *, label=None, color=None, kind='factors'",
    "Efficiency.cost": "self, model, *, range=None, start=None, floor=False, total=False",
    "Efficiency.export": f"{EXPORT}, fill=None",
    "Efficiency.for_spectrum": "self, spectrum, *, resolution, shared_noise",
    "Efficiency.to_correctionlib": f"{TO_CORRECTIONLIB}, fill=None",
    "Fit.nuisances": "self, *, name='trigger'",
    "Fit.plot": "self, ax=None, *, threshold=False, points=(), pulls=True, parameters=True, "
    "**style",
    "Nuisances.__call__": "self, y, *pulls",
    "Nuisances.to_pyhf": "self, expected, *, name",
    "Validation.plot": "self, ax=None",
    "from_values": "h, *, covariance=None, offline=None",
    "validate": "uncut, threshold, *, events=None, trials=20, seed=0, **options",
}
NAMES = (
    "Check Comparison Corrected Diagnostics Efficiency Estimate Fit FitWarning Plateau "
    "PlateauWarning SpectrumWarning Trend TriggerWarning average combine count_efficiency fill "
    "histogram load models scan toys trigger_efficiency Nuisances Validation from_values validate"
)

PLATEAU = "low high height error"
CHECK = "name figure value limit ok message category where"
SOURCES_OF_NAMED_SPECTRUM = [
    "spectrum form",
    "spectrum range",
    "spectrum curvature",
    "response",
    "resolution",
    "closure",
    "tail",
    "estimator",
]
SOURCES_OF_AUTO = [
    "extrapolation 1",
    "extrapolation 2",
    "extrapolation 3",
    *SOURCES_OF_NAMED_SPECTRUM,
]


def missing(names, found):
    """Those of the names, given as a list or as words, that are not found."""
    if isinstance(names, str):
        names = names.split()
    return [name for name in names if name not in found]


# Calls and members


def assert_same_call(name, released):
    now = inspect.signature(attrgetter(name)(ht)).parameters
    then = inspect.signature(eval(f"lambda {released}: 0")).parameters
    for place, old in enumerate(then.values()):
        assert now[old.name].kind == old.kind
        assert old.default in (old.empty, now[old.name].default)
        assert old.kind != old.POSITIONAL_OR_KEYWORD or list(now)[place] == old.name
    added = [new for new in now.values() if new.name not in then]
    assert [new for new in added if new.default is new.empty] == []


@pytest.mark.parametrize("name", CALLS_OF_0_1)
def test_calls_of_0_1(name):
    assert_same_call(name, CALLS_OF_0_1[name])


@pytest.mark.parametrize("name", CALLS_OF_0_2)
def test_calls_of_0_2(name):
    assert_same_call(name, CALLS_OF_0_2[name])


@pytest.mark.parametrize("name", CALLS_OF_0_3)
def test_calls_of_0_3(name):
    assert_same_call(name, CALLS_OF_0_3[name])


@pytest.mark.parametrize("name", CALLS_OF_0_4)
def test_calls_of_0_4(name):
    assert_same_call(name, CALLS_OF_0_4[name])


def test_names():
    assert missing(NAMES, ht.__all__) == []


@pytest.fixture(scope="module")
def results():
    """One result of each kind."""
    with caught():
        paper = flat().trigger_efficiency(100)
        auto = steep().trigger_efficiency(100, spectrum="auto")
        power = steep().trigger_efficiency(100, spectrum="power")
        runs = further_axes()[{"era": 0}]
        scan = ht.scan(steep(), [100, 120], spectrum="power")
        return {
            "paper": paper,
            "auto": auto,
            "power": power,
            "counted": weighted_counts(),
            "soft edge": soft_edge(),
            "runs": runs,
            "fit": paper.fit("erf"),
            "fit with shifts": auto.fit("erf"),
            "comparison": paper.compare(paper),
            "comparison with shifts": auto.compare(power),
            "trend": runs.track("run"),
            "trend with shifts": scan.track("threshold"),
            "corrected": auto.correct(),
        }


def test_members(results):
    eff = results["paper"]
    members = [
        (eff, "valid plateau normalized projection diagnostics"),
        (results["auto"], "systematics"),
        (eff.plateau, PLATEAU),
        (eff.diagnostics, "ok __iter__ __len__"),
        (eff.diagnostics["flatness"], CHECK),
        (results["fit"], "model values errors covariance valid chi2 ndof p_value minuit"),
        (results["comparison"], "ratio chi2 ndof p_value"),
        (results["trend"], "model p_value failed doubtful changes"),
        (results["soft edge"].edge, "midpoint width"),
        (eff.cost("erf"), "mask visualize errordef ndata grad has_grad"),
        (results["corrected"], "hist covariance"),
        (ht.toys.Toy(), "mean sigma lam spectrum threshold online offline"),
    ]
    for thing, names in members:
        assert [name for name in names.split() if not hasattr(thing, name)] == []


def test_operators(results):
    counted = results["counted"]
    other = weighted_counts()
    with pytest.warns(ht.TriggerWarning, match="on the same events"):
        joined = (counted * other, counted | other)
    for result in (*joined, counted * ht.Estimate(0.98, 0.01)):
        assert isinstance(result, ht.Efficiency)


def test_warning_classes():
    assert issubclass(ht.TriggerWarning, UserWarning)
    for name in ("PlateauWarning", "SpectrumWarning", "FitWarning"):
        assert issubclass(getattr(ht, name), ht.TriggerWarning)


def new_axes():
    return plt.figure().add_subplot()


def test_named_tuples_keep_their_order(results):
    tuples = [
        (results["fit"].point(0.5), "value error"),
        (results["fit"].plot(), "points curve band pulls"),
        (results["comparison"].plot(), "first second ratio"),
        (results["corrected"].plot(new_axes()), "triggered corrected"),
        (results["paper"].plot_steps(), "figure events normalized projection efficiency"),
        (results["runs"].plot(new_axes(), kind="map"), "pcolormesh cbar text"),
    ]
    for thing, names in tuples:
        assert list(thing._fields) == names.split()


# Tables

ERRORS = ["stat_error", "stat_lower", "stat_upper"]
TOTAL_ERRORS = [*ERRORS, "syst_error", "total_error"]
BINS = ["y_low", "y_high"]
FIT_COLUMNS = "mu mu_error sigma sigma_error plateau plateau_error chi2 ndof p_value status"


def shifts(sources, prefix="shift"):
    return [f"{prefix}_{source}" for source in sources]


def points(errors):
    columns = []
    for point in ("point50", "point95", "point99"):
        columns.append(point)
        columns += [f"{point}_{error}" for error in errors]
    return columns


COLUMNS = {
    "paper": [*BINS, "efficiency", *ERRORS],
    "counted": [*BINS, "efficiency", *ERRORS],
    "runs": [*BINS, "run", "efficiency", *ERRORS],
    "auto": [*BINS, "efficiency", *TOTAL_ERRORS, *shifts(SOURCES_OF_AUTO)],
    "power": [*BINS, "efficiency", *TOTAL_ERRORS, *shifts(SOURCES_OF_NAMED_SPECTRUM)],
    "fit": ["y", "efficiency", *ERRORS],
    "fit with shifts": ["y", "efficiency", *TOTAL_ERRORS, "shift_all"],
    "comparison": [*BINS, "ratio", *ERRORS],
    "comparison with shifts": [
        *BINS,
        "ratio",
        *TOTAL_ERRORS,
        *shifts(SOURCES_OF_AUTO, "shift_first"),
        *shifts(SOURCES_OF_NAMED_SPECTRUM, "shift_second"),
    ],
    "trend": ["run", *points(ERRORS), *FIT_COLUMNS.split()],
    "trend with shifts": ["threshold", *points([*TOTAL_ERRORS, "shift_all"])],
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_columns(kind, results):
    assert missing([*COLUMNS[kind], "valid"], results[kind].to_pandas().columns) == []


# The command

SHARED_FLAGS = (
    "help model floor range fixed reference strict plot style report output export json workers "
    "scheduler"
)
EVENT_FLAGS = "offline by offline-bins by-bins cut weight"
METHOD_FLAGS = (
    "threshold online online-bins plateau spectrum linearize online-efficiency pool template"
)
FLAGS = {
    "": "help version",
    "demo": "help",
    "measure": f"{SHARED_FLAGS} {EVENT_FLAGS} {METHOD_FLAGS}",
    "count": f"{SHARED_FLAGS} {EVENT_FLAGS} total passed",
    "show": SHARED_FLAGS,
}


@pytest.mark.parametrize("subcommand", FLAGS)
def test_flags(subcommand, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*subcommand.split(), "--help"])
    text = capsys.readouterr().out
    listed = re.findall(r"^  (?:-h, )?--([\w-]+)", text, re.MULTILINE)
    assert missing(FLAGS[subcommand], listed) == []
    if "model" in FLAGS[subcommand]:
        models = re.search(r"--model \{(.*?)\}", text)[1].split(",")
        assert missing("crystal_ball emg erf logistic smooth best", models) == []


# The keys of each part of the JSON, by the path to that part.
KEYS_OF_ALL = {
    "": "threshold model points plateau efficiency diagnostics objections",
    "points": "0.5 0.95 0.99",
    "points/0.5": "value error",
    "plateau": PLATEAU,
    "efficiency": "edges values errors interval",
    "diagnostics": "ok checks",
    "diagnostics/checks/0": CHECK,
}
KEYS_OF_FIT = {
    "fit": "valid values errors chi2 ndof p_value",
    "fit/values": "mu sigma plateau",
    "fit/errors": "mu sigma plateau",
}
KEYS_OF_TREND = {
    "trend": "labels events p_value changes steps failed doubtful parameters",
    "trend/parameters": "mu sigma plateau",
    "trend/parameters/mu": "value error",
}
KEYS_OF_TOTAL = {"points/0.5": "total_error", "efficiency": "systematics total_errors"}
MATCH = "p_value test chi2 ndof shift ratio"
KEYS = {
    "measure in.root:one --threshold 100": KEYS_OF_FIT,
    "measure in.root:one --threshold 100 --spectrum auto": (
        KEYS_OF_FIT | KEYS_OF_TOTAL | {"efficiency/systematics": SOURCES_OF_AUTO}
    ),
    "measure in.root:runs --threshold 100 --by 2": KEYS_OF_TREND,
    "measure in.root:runs --threshold 100 --by 2 --spectrum power --reference saved.root": (
        KEYS_OF_TREND
        | KEYS_OF_TOTAL
        | {"reference": "p_value slices is_template", "reference/slices/zaxis = [0, 1)": MATCH}
    ),
    "count in.root:passed --total total --floor": (
        KEYS_OF_FIT | KEYS_OF_TOTAL | {"fit/values": "mu sigma plateau floor"}
    ),
    "measure in.root:one --threshold 100 --reference saved.root": (
        {"reference": MATCH, "reference/shift": "value error"}
    ),
    "show saved.root": KEYS_OF_FIT,
}


def write_inputs():
    one = steep()
    runs = hist.Hist(*one.axes, hist.axis.Regular(1, 0, 1))
    runs.view()[..., 0] = one.values()
    passed = np.round(1000 * ht.models.erf(Y.centers, 20, 3, 0.9))
    with uproot.recreate("in.root") as file:
        file["one"] = one
        file["runs"] = runs
        file["passed"] = hist.Hist(Y, data=passed)
        file["total"] = hist.Hist(Y, data=np.full(Y.size, 1000))
    flat().trigger_efficiency(100).save("saved.root")


def part_at(path, whole):
    part = whole
    for key in re.findall("[^/]+", path):
        part = part[int(key)] if isinstance(part, list) else part[key]
    return part


@pytest.mark.parametrize("line", KEYS)
def test_json_keys(line, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_inputs()
    assert main([*line.split(), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    for path, names in [*KEYS_OF_ALL.items(), *KEYS[line].items()]:
        assert missing(names, part_at(path, printed)) == [], path


# Numbers


@pytest.mark.recorded_seeds
@pytest.mark.parametrize("kind", ALL_KINDS)
def test_numbers(kind):
    """Each kind is measured again, and compared with every release from 0.2.0 that had it."""
    with caught():
        now = all_figures(ALL_KINDS[kind]())
    for version in versions_with(kind):
        assert_as_released(now, released_figures(version, kind), loaded=False)
