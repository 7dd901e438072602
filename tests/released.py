"""Seeded efficiencies of every kind, and the figures that a release gave for them.

``python tests/released.py FOLDER`` saves each one, with its figures, using the installed release.
The folders in ``tests/data`` were written so, and must never be written again.
"""

import json
import sys
from dataclasses import asdict, astuple
from pathlib import Path

import hist
import numpy as np
import pytest
from hist.axis import Integer, Regular, StrCategory, Variable
from scipy import special
from truth import caught, events, expected, filled, poisson

import hist_trigger as ht

X = Regular(55, 80, 300, name="x", label="Online")
Y = Regular(35, 0, 70, name="y", label="Offline $y$")


def falling(x):
    return np.exp(-x / 60)


def opening(x):
    return 0.8 * special.ndtr((x - 110) / 8)


def flat(n=1e5):
    return filled(*events(n), X, Y)


def steep():
    return poisson(expected(spectrum=falling, n=2e5, x_axis=X, y_axis=Y), 1)


def gradual():
    mean = expected(spectrum=opening, n=2e5, x_axis=X, y_axis=Y, threshold=80)
    return poisson(mean, 2)


def weighted():
    x, y = events(1e5)
    weight = np.random.default_rng(3).lognormal(0, 0.3, len(x)) * np.exp((0.2 * x - y) / 20)
    return filled(x, y, X, Y, weight)


def known_spectrum():
    axis = Regular(30, 0, 300)
    counts = np.random.default_rng(4).poisson(1e5 * falling(axis.centers))
    return steep().trigger_efficiency(100, spectrum=hist.Hist(axis, data=counts))


def further_axes():
    """The offline axis stands before the online one, and the era "empty" has no events."""
    h = hist.Hist(StrCategory(["a", "empty"], name="era"), Y, X, Integer(1, 3, name="run"))
    x, y = events(1e5)
    h.fill(era="a", y=y, x=x, run=1 + np.arange(len(x)) % 2)
    return h.trigger_efficiency(100, online="x", offline="y")


def weighted_counts():
    rng = np.random.default_rng(5)
    y, weight = rng.uniform(0, 70, 20_000), rng.lognormal(0, 0.5, 20_000)
    fired = rng.random(len(y)) < 0.9 * special.ndtr((y - 20) / 3)
    passed, total = (
        hist.Hist(Y, storage="weight").fill(y[keep], weight=weight[keep]) for keep in (fired, y > 0)
    )
    return ht.count_efficiency(passed, total)


KINDS = {
    "paper": lambda: flat().trigger_efficiency(100),
    "warned": lambda: steep().trigger_efficiency(100, (22, 40)),
    "weighted": lambda: weighted().trigger_efficiency(100),
    "sparse": lambda: filled(*events(1500), Regular(400, 0, 400), Y).trigger_efficiency(100),
    "uneven": lambda: filled(
        *events(1e5), X, Variable([8, 14, 17, 19, 21, 23, 26, 32, 40, 48, 60, np.inf])
    ).trigger_efficiency(101),
    "linearized": lambda: flat().trigger_efficiency(100, linearize=True),
    "prescaled": lambda: flat().trigger_efficiency(100, online_efficiency=0.25),
    "gradual": lambda: gradual().trigger_efficiency(80, online_efficiency=opening),
    "power": lambda: steep().trigger_efficiency(100, spectrum="power"),
    "exponential-gradual": lambda: gradual().trigger_efficiency(
        80, spectrum="exponential", online_efficiency=opening
    ),
    "known-function": lambda: steep().trigger_efficiency(100, spectrum=falling),
    "known-histogram": known_spectrum,
    "scan": lambda: ht.scan(flat(), [100, 120, 140]),
    "further-axes": further_axes,
    "sliced": lambda: flat().trigger_efficiency(100)[8j:44j:2j],
    "weighted-counts": weighted_counts,
}
SINCE_VERSION_2 = {
    "auto": lambda: steep().trigger_efficiency(100, spectrum="auto"),
    "auto-scan": lambda: ht.scan(steep(), [100, 120], spectrum="auto"),
}


def figures(eff):
    """Everything that a user can read from an efficiency, as arrays by name."""
    result = {"values": eff.values(), "variances": eff.variances(), "interval": eff.interval()}
    result["plateau"] = np.array(astuple(eff.plateau))
    result["checks"] = np.array(json.dumps([asdict(check) for check in eff.diagnostics]))
    for name in ("normalized", "projection"):
        if (h := getattr(eff, name, None)) is not None:
            result[name] = np.array([h.values(flow=True), h.variances(flow=True)])
    one = eff[{axis.name: 0 for axis in eff.axes if axis.name not in ("y", "")}]
    result["covariance"], result["point"] = one.covariance(), np.array(one.point(0.5))
    result["rebinned"] = one[1::2j].covariance()
    with caught():
        fits = {"fit": one.fit("erf"), "fit of a slice": one[1:-1].fit("logistic", range=(10, 34))}
    for name, fit in fits.items():
        result[name] = np.array([*fit.values.values(), *fit.errors.values(), fit.chi2, fit.ndof])
    return result


def figures_of_version_2(eff):
    """With the systematic errors and the corrected spectrum."""
    with caught():
        result = figures(eff) | {"corrected": eff.correct().covariance}
    if any(check.name == "closure" for check in eff.diagnostics):
        result |= {f"shift {name}": shift for name, shift in eff.systematics.items()}
        result["total"] = eff.interval(total=True)
    return result


def assert_as_released(eff, kind, loaded=True):
    """Every figure is that of 0.1.0 to 1e-9 of its scale, or to the minimiser's precision.

    There may be more checks. A new estimate may give other advice, and with a spectrum it has
    errors on its plateau.
    """
    now = figures(eff)
    with np.load(Path(__file__).parent / "data" / "version1" / f"{kind}.npz") as file:
        then = dict(file)
    before, after = (json.loads(str(f.pop("checks"))) for f in (then, now))
    for old, new in zip(before, after[: len(before)], strict=True):
        old["message"] = old["message"] if loaded else new["message"]
        assert new == old | {"value": pytest.approx(old["value"], abs=1e-9)}
    if not loaded and "closure" in [check["name"] for check in after]:
        for figure in (then, now):
            del figure["interval"], figure["covariance"], figure["rebinned"]
            figure["plateau"] = figure["plateau"][:3]
            figure["variances"] = figure["variances"][
                figure["values"] < 0.95 * figure["plateau"][2]
            ]
    for name, old in then.items():
        tolerance = {"rtol": 1e-7} if "fit" in name else {"rtol": 0, "atol": 1e-9 * np.nanmax(old)}
        np.testing.assert_allclose(now[name], old, err_msg=name, **tolerance)


if __name__ == "__main__":
    for kind, make in (KINDS | SINCE_VERSION_2).items():
        with caught():
            made = make()
        made.label, made.metadata = kind, {"fills": [1, 2]}
        path = Path(sys.argv[1]) / kind
        made.save(path.with_suffix(".root"))
        np.savez_compressed(path, **figures_of_version_2(made))
