"""How well fit() describes turn-ons: python benchmarks/model_choice.py [FOLDER [EXPERIMENTS]]"""

import sys
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import hist
import numpy as np
import uproot
from real_data import quiet
from scipy import optimize, special, stats

import hist_trigger as ht

AXIS = hist.axis.Regular(50, 0, 200)
LEVELS, HIGH_LEVELS = (0.5, 0.95, 0.99), (0.95, 0.99)
TRUTHS = {
    "erf": lambda y: special.ndtr((y - 60) / 10),
    "two steps": lambda y: 0.6 * special.ndtr((y - 50) / 6) + 0.4 * special.ndtr((y - 80) / 9),
    "log-normal": lambda y: special.ndtr(np.log(y / 60) / 0.25),
}


def counted(truth, events, seed, top=0.97, axis=AXIS):
    """A flat spectrum with so many events in each bin."""
    y = axis.edges[:-1, None] + axis.widths[:, None] * (np.arange(40) + 0.5) / 40
    passed = np.random.default_rng([seed, events]).binomial(events, top * truth(y).mean(axis=1))
    return ht.count_efficiency(*(hist.Hist(axis, data=k) for k in (passed, 0 * passed + events)))


def pulls(truth, events, experiments, model="best", **sample):
    """Those of the points at LEVELS, one row for each experiment, and the chosen models."""
    true = [optimize.brentq(lambda y, p=p: truth(y) - p, 1, 200) for p in LEVELS]
    with quiet():
        fits = [counted(truth, events, seed, **sample).fit(model) for seed in range(experiments)]
        points = np.array([[fit.point(level) for level in LEVELS] for fit in fits])
    return (points[..., 0] - true) / points[..., 1], Counter(fit.model for fit in fits)


def measured(toy, events, experiments):
    """Calibration-free efficiencies of Poisson fluctuations of the toy."""
    expected = toy.expected(events)
    for seed in range(experiments):
        h = hist.Hist(*expected.axes)
        h.view(flow=True)[...] = np.random.default_rng(seed).poisson(expected.values(flow=True))
        with quiet():
            eff = h.trigger_efficiency(100)
        yield eff


def high_point_pulls(toy, truth, events, experiments):
    """Those of eff.point at HIGH_LEVELS, without a calibration. A rare refusal gives no row."""
    rows = []
    for eff in measured(toy, events, experiments):
        with quiet(), suppress(ValueError):
            rows.append([eff.point(p) for p in HIGH_LEVELS])
    found = np.array(rows)
    return (found[..., 0] - truth.ppf(HIGH_LEVELS)) / found[..., 1]


def tail_coverage(lam, events, experiments):
    """The shares of 68% and 95% profile intervals that hold the true lam."""
    with quiet():
        fits = [eff.fit("emg") for eff in measured(ht.toys.Toy(lam=lam), events, experiments)]
    bounds = np.array([[fit.interval("lam", level) for level in (0.6827, 0.95)] for fit in fits])
    return np.mean((bounds[..., 0] < lam) & (lam < bounds[..., 1]), axis=0)


class Coverage(NamedTuple):
    within_one: float  # the share of experiments that hold the truth within one error
    within_two: float
    error_over_scatter: float  # the median error over the standard deviation of the estimates

    @classmethod
    def of(cls, values, errors, truth):
        pulls = np.abs(values - truth) / errors
        return cls(np.mean(pulls < 1), np.mean(pulls < 2), np.median(errors) / np.std(values))


def weak_tail(lam, events, experiments):
    """How the points of an EMG fit cover, and its band at those places. No lam means no tail."""
    truth = stats.exponnorm(1 / (3 * lam), 20, 3) if lam else stats.norm(20, 3)
    with quiet():
        fits = [eff.fit("emg") for eff in measured(ht.toys.Toy(lam=lam), events, experiments)]
        points = np.array([[fit.point(level) for level in LEVELS] for fit in fits])
    y = truth.ppf(LEVELS)
    curves = np.array([fit(y) for fit in fits])
    lower_bounds = np.array([fit.band(y)[0] for fit in fits])  # the upper ones stop at 1
    figures = {}
    for i, level in enumerate(LEVELS):
        figures[f"{level:.0%} point"] = Coverage.of(*points[:, i].T, y[i])
        errors = curves[:, i] - lower_bounds[:, i]
        figures[f"band at {level:.0%}"] = Coverage.of(curves[:, i], errors, level)
    return figures


def small_sample_coverage(passing, experiments):
    """How often two errors hold the 99% point of an EMG, counted on a falling spectrum."""
    truth, axis, held = stats.exponnorm(1.4, 50, 3.6), hist.axis.Regular(60, 0, 180), []
    for seed in range(experiments):
        rng = np.random.default_rng(seed)
        y = rng.exponential(30, 6 * passing)  # a sixth of them pass
        pair = (hist.Hist(axis).fill(v) for v in (y[rng.random(len(y)) < truth.cdf(y)], y))
        with quiet():
            value, error = ht.count_efficiency(*pair).fit().point(0.99)
        held.append(abs(value - truth.ppf(0.99)) < 2 * error)
    return np.mean(held)


def _deviance(passed, total):
    rising = optimize.isotonic_regression(passed / total, weights=total).x
    terms = special.rel_entr(passed, total * rising)
    return 2 * np.sum(terms + special.rel_entr(total - passed, total * (1 - rising))), rising


def can_rise(passed, total, draws=2000):
    """Whether the best rising curve describes the counts, judged by samples drawn from it."""
    (seen, rising), rng = _deviance(passed, total), np.random.default_rng(0)
    return any(_deviance(rng.binomial(total, rising), total)[0] >= seen for _ in range(draws // 2))


def jet_curves(folder):
    """Each counted turn-on of the ATLAS file that rises from below 20% to above 80%."""
    file = uproot.open(folder / "atlas_jets.root")
    for name in file.keys(filter_classname="TEfficiency", cycle=False):
        passed, total = (h.values().astype(int) for h in (file[name].passed, file[name].total))
        passed, total = passed[total > 0], total[total > 0]
        shares = (passed / total)[total >= 20]
        if len(shares) >= 10 and shares[:3].min() < 0.2 and shares.max() > 0.8:
            yield name, ht.count_efficiency(file[name]), can_rise(passed, total)


def jet_outcomes(folder):
    """For each curve: whether a rising one can describe it, the fit, and whether that warned."""
    for name, eff, rises in jet_curves(folder):
        with warnings.catch_warnings(record=True, action="always") as found:
            fit = eff.fit()
        yield name, rises, fit, bool(found)


def main(folder=None, experiments=400):
    print(
        "| truth | events a bin | 50% | 95% | 99% | most often chosen |\n|---|---|---|---|---|---|"
    )
    for name, truth in TRUTHS.items():
        for events in (500, 5000):
            found, chosen = pulls(truth, events, int(experiments))
            cells = [f"{column.mean():+.2f} / {column.std():.2f}" for column in found.T]
            often = ", ".join(f"{m} {n / len(found):.0%}" for m, n in chosen.most_common(2))
            print(f"| {name} | {events} | {' | '.join(cells)} | {often} |", flush=True)
    for events in (10_000, 30_000, 100_000):
        found = high_point_pulls(ht.toys.Toy(), stats.norm(20, 3), events, int(experiments))
        held = [np.mean(np.abs(found) < reach, axis=0).round(2) for reach in (1, 2)]
        print(f"eff.point, {events} events: means {found.mean(axis=0).round(2)}, held {held}")
    for events in (30_000, 100_000):
        print(f"lam, {events} events: held", tail_coverage(0.7, events, int(experiments)))
    print("EMG fits: within one error / within two / median error over scatter")
    for lam, events in ((None, 1e4), (None, 1e5), (0.7, 1e4), (0.7, 1e5), (0.45, 1e4)):
        figures = weak_tail(lam, events, int(experiments))
        cells = [
            f"{name} {one:.0%} / {two:.0%} / {ratio:.2f}"
            for name, (one, two, ratio) in figures.items()
        ]
        print(f"| lam {lam}, {events:.0e} events | {' | '.join(cells)} |", flush=True)
    for passing in (500, 1700):
        print(
            f"{passing} passing events: held {small_sample_coverage(passing, int(experiments)):.0%}"
        )
    if folder:
        outcomes = list(jet_outcomes(Path(folder)))
        described = [fit.model for _, rises, fit, _ in outcomes if rises and fit.p_value > 1e-3]
        rising = sum(rises for _, rises, _, _ in outcomes)
        print(f"ATLAS: {len(outcomes)} curves, {rising} rising, described {Counter(described)}")
        print(
            "silent misfits:",
            [n for n, _, f, warned in outcomes if not (f.p_value > 1e-3 or warned)],
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
