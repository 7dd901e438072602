"""Seeded efficiencies of every kind, and the figures that a release gave for them.

``python tests/released.py FOLDER`` saves each one, with its figures, using the installed release.
The folders in ``tests/data`` were written so, and must never be written again.
"""

import json
import sys
from contextlib import suppress
from dataclasses import asdict, astuple
from pathlib import Path

import hist
import numpy as np
import pytest
from hist.axis import Integer, Regular, StrCategory, Variable
from scipy import special
from truth import caught, events, expected, filled, poisson

import hist_trigger as ht

CLOSE = 0.3  # of its uncertainty: the most that a measured value may move between releases
ROUNDING = 1e-6  # of its error: what follows from stored numbers may move so far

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


def soft_edge():
    x, y = events(1e5, low=80)
    fired = x >= np.random.default_rng(6).normal(105, 5, len(x))
    h = filled(x[fired], y[fired], X, Y)
    return h.trigger_efficiency(104, spectrum="auto", online_efficiency="auto")


def pooled():
    x, y = events(2e4)
    h = hist.Hist(X, Y, Integer(1, 4, name="run")).fill(x, y, 1 + np.arange(len(x)) % 3)
    return h.trigger_efficiency(100, spectrum="auto", pool="run")


SINCE_VERSION_3 = {
    "soft-edge": soft_edge,
    "pooled": pooled,
    "template": lambda: flat(1e4).trigger_efficiency(100, template=filled(*events(low=0), X, Y)),
    "combined": lambda: ht.combine(SINCE_VERSION_2["auto"](), weighted_counts()),
    "product": lambda: weighted_counts() * KINDS["power"]() * ht.Estimate(0.98, 0.005),
    "counts-with-source": lambda: weighted_counts().with_systematics(selection=0.01),
}


def for_signal():
    signal = hist.Hist(Y).fill(np.random.default_rng(7).exponential(10, 200_000))
    return SINCE_VERSION_2["auto"]().for_spectrum(signal, resolution=1.5, shared_noise=0)


def given_values():
    values = 0.9 * special.ndtr((Y.centers - 20) / 3)
    values += np.random.default_rng(8).normal(0, 0.01, len(values))
    h = hist.Hist(Y, storage="weight")
    h[...] = np.column_stack([values, np.full(len(values), 0.01**2)])
    return ht.from_values(h)


SINCE_VERSION_4 = {
    "scaled": lambda: pooled() * ht.Estimate(0.98, 0.005),
    "other-spectrum": for_signal,
    "values": given_values,
    "up-and-down": lambda: KINDS["power"]().with_systematics(selection=(-0.01, -0.03)),
}
ALL_KINDS = KINDS | SINCE_VERSION_2 | SINCE_VERSION_3 | SINCE_VERSION_4


def versions_with(kind):
    """The format versions from 2 on that have a fixture of this kind."""
    first = 4 if kind in SINCE_VERSION_4 else 3 if kind in SINCE_VERSION_3 else 2
    return range(first, 5)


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


def all_figures(eff):
    """With the systematic errors and the corrected spectrum, which version 1 lacks."""
    with caught():
        result = figures(eff)
        with suppress(ValueError):  # a derived result holds no events
            result["corrected"] = eff.correct().covariance
    if eff.edge:
        result["edge"] = np.array([eff.edge.midpoint, eff.edge.width])
    if eff.systematics:
        result |= {f"shift {name}": shift for name, shift in eff.systematics.items()}
        result["total"] = eff.interval(total=True)
    return result


def released_figures(version, kind):
    with np.load(Path(__file__).parent / "data" / f"version{version}" / f"{kind}.npz") as file:
        return dict(file)


def assert_same_checks(now, then, loaded):
    """There may be more checks, and a new estimate may have other words for them."""
    before = json.loads(str(then))
    names = {check["name"] for check in before}
    after = [check for check in json.loads(str(now)) if check["name"] in names]
    for old, new in zip(before, after[: len(before)], strict=True):
        if loaded:
            assert new == old | {"value": pytest.approx(old["value"], abs=1e-12)}
        else:
            value = pytest.approx(old["value"], abs=CLOSE * old["limit"])
            if new["figure"] != old["figure"]:  # the same verdict, from another figure
                value = new["value"]
            assert new == old | {"value": value, "message": new["message"], "figure": new["figure"]}


def assert_within(now, then, allowed, name):
    np.testing.assert_array_equal(np.isnan(now), np.isnan(then), err_msg=name)
    rounding = 1e-9 * np.nanmax(np.abs(then))
    assert not (np.abs(now - then) > allowed + rounding).any(), name


def assert_same_matrix(now, then, share, name):
    errors = np.sqrt(np.abs(np.diagonal(then, axis1=-2, axis2=-1)))
    assert_within(now, then, share * errors[..., None] * errors[..., None, :], name)


def assert_same_fit(now, then, name):
    """Each holds the parameters, their errors, the chi-square and the degrees of freedom."""
    errors = then[:-2].reshape(2, -1)[1]
    allowed = CLOSE * np.concatenate([errors, errors, [np.sqrt(2 * then[-1]), 0]])
    assert_within(now, then, allowed, name)


def with_old_plateau_errors(now, then):
    """The figures with the released errors on the plateau, whose bins now share their events.

    The new errors there must be no larger.
    """
    if "total" not in then:  # counting and Pollmann's curve are unchanged
        return now
    top = np.maximum.accumulate(then["values"] > 0.95 * then["plateau"][2], axis=0)
    assert not (now["variances"] > (1 + CLOSE) * then["variances"])[
        top & (then["variances"] > 0)
    ].any()
    first = top.reshape(len(top), -1)[:, 0]
    paired = first[2::2]
    masks = {"variances": top, "interval": top, "total": top}
    masks |= {"covariance": first | first[:, None], "rebinned": paired | paired[:, None]}
    masks["corrected"] = masks["covariance"]
    return now | {
        name: np.where(masks[name], then[name], now[name]) for name in masks.keys() & then
    }


def assert_as_released(now, then, loaded):
    """Stored numbers are those of the release, and measured ones within CLOSE of their error.

    A fit to a loaded curve is measured too. Variances that were zero are now the squared length
    of the interval.
    """
    share = ROUNDING if loaded else CLOSE
    now = now if loaded else with_old_plateau_errors(now, then)
    errors = np.sqrt(then["variances"])
    length = np.diff(then["interval"], axis=0)[0]
    for name, old in then.items():
        new = now[name]
        if name == "checks":
            assert_same_checks(new, old, loaded)
        elif name == "values" and loaded:
            np.testing.assert_allclose(new, old, rtol=1e-15)  # version 1 has stored their areas
        elif name == "variances":
            assert_within(new, np.where(old == 0, length**2, old), share * length**2, name)
        elif name in ("covariance", "rebinned", "corrected"):
            assert_same_matrix(new, old, share, name)
        elif name in ("normalized", "projection"):
            assert_within(new[0], old[0], share * np.sqrt(old[1]), name)
            assert_within(new[1], old[1], share * old[1], name)
        elif name == "plateau":
            assert_within(new, old, share * np.nan_to_num(old[3]), name)
        elif name == "edge":
            assert_within(new, old, share * old[:, 1:], name)
        elif name == "point":
            assert_within(new, old, CLOSE * old[1], name)
        elif name.startswith("fit"):
            assert_same_fit(new, old, name)
        else:  # the values, their intervals and their shifts
            assert_within(new, old, share * np.maximum(errors, length / 2), name)


if __name__ == "__main__":
    for kind, make in ALL_KINDS.items():
        with caught():
            made = make()
        made.label, made.metadata = kind, {"fills": [1, 2]}
        path = Path(sys.argv[1]) / kind
        made.save(path.with_suffix(".root"))
        np.savez_compressed(path, **all_figures(made))
