"""Pooling and the drift test: python benchmarks/watching.py [STUDY ...] (see docs/validation.md)

The detectors are those of families.py. A change is stated in resolutions at the threshold, so that
it means the same for all of them: 1% of gain in the recipes' example is a twelfth of a resolution.
"""

import sys
import time
import tracemalloc
import warnings

import families
import hist
import numpy as np
from scipy import special, stats

import hist_trigger as ht
from hist_trigger.compare import drift

RUNS = 20
STEP = 1 / 12  # in resolutions
ALARM = 1e-3
# A count cannot be scaled or spread, and neither can the spectrum of an exact online value.
SCALABLE = [name for name in families.FAMILIES if name != "photons"]
SPREADABLE = [name for name in SCALABLE if name not in ("paper", "prescale_step")]


def quiet():
    return warnings.catch_warnings(action="ignore", category=ht.TriggerWarning)


def recipes():
    """The detector of the recipes' example."""
    e = np.linspace(40, 400, 3000)
    x = hist.axis.Regular(60, 100, 280)
    y = hist.axis.Regular(75, 50, 275)
    smearings = families.gauss(e, 12), families.gauss(e, 0.1)
    return families.fold(np.random.default_rng(0), 100, np.exp(-e / 30), *smearings, x, y)


def detector(name):
    return recipes() if name == "recipes" else families.case(name, 0)


def crossing(case, level):
    """Where the true efficiency first reaches a level."""
    rising = np.maximum.accumulate(np.clip(case.truth, 1e-9, 1 - 1e-9))
    return np.interp(special.ndtri(level), special.ndtri(rising), case.axes[1].centers)


def resolution(case):
    return (crossing(case, 0.8413) - crossing(case, 0.1587)) / 2


def moved(case, resolutions, kind="gain"):
    """With a gain or an offset that lowers the 50% point by about so many resolutions."""

    def change(size):
        if kind == "gain":
            return {"gain": 1 + size / case.threshold}
        return {"offset": size}

    probe = 0.1 * resolution(case)
    response = (crossing(case, 0.5) - crossing(case.changed(**change(probe)), 0.5)) / probe
    return case.changed(**change(resolutions * resolution(case) / response))


def runs(cases, seed):
    """One histogram with a run for each case."""
    h = hist.Hist(*cases[0].axes, hist.axis.Integer(0, len(cases), name="run"), storage="weight")
    for number, case in enumerate(cases):
        h.view(flow=True)[..., number + 1] = case.sample([seed, number]).view(flow=True)
    return h


def pooled(cases, seed):
    h = runs(cases, seed)
    with quiet():
        return ht.trigger_efficiency(h, cases[0].threshold, spectrum="auto", pool="run")


def scores(cases, seed):
    """The test that ``track`` makes, without the fits that it does not need."""
    rng = np.random.default_rng(seed)
    x, y = cases[0].axes
    first = 1 + x.edges.searchsorted(cases[0].threshold - 1e-9)
    slices = {}
    for number, case in enumerate(cases):
        events = rng.poisson(case.mean / case.weights)
        sums = (events * case.weights, events * case.weights**2)
        slices[number] = drift.Events(*(cells[first:, 1:-1] for cells in sums))
    return drift.triggered_scores(slices, y.edges)


def row(*cells):
    print("| " + " | ".join(str(cell) for cell in cells) + " |", flush=True)


def half_points(eff):
    """Each run's 50% point, with its statistical and its total error."""
    with quiet():
        trend = eff.track("run")
    point = trend.point(0.5)
    total = trend.point(0.5, total=True)
    return np.array([point.values(), np.sqrt(point.variances()), np.sqrt(total.variances())])


def points_of_bins(eff):
    """The 50% points with no model, of the runs that have a result."""
    measured = np.flatnonzero(eff.valid.any(axis=0))
    return [eff[:, int(number)].point(0.5, total=True) for number in measured]


def short_runs(case, events, trials, count=RUNS):
    """Figures for healthy pooled runs."""
    results = [pooled([case.with_events(events)] * count, seed) for seed in range(trials)]
    values, errors, totals = np.swapaxes([half_points(eff) for eff in results], 0, 1)
    residuals = (values - np.nanmean(values, axis=1, keepdims=True)) * np.sqrt(count / (count - 1))
    truth = crossing(case, 0.5)
    covered = np.abs(values - truth) < 1.96 * totals
    points = [point for eff in results for point in points_of_bins(eff)]
    checks = [check for eff in results for check in eff.diagnostics if check.name == "pool"]
    return {
        "failed": np.isnan(values).mean(),
        "scatter": np.nanstd(residuals) * np.sqrt(events) / resolution(case),
        "pulls": np.nanstd(residuals / errors),
        "covered": covered[np.isfinite(values)].mean(),
        "bins cover": np.mean([abs(point.value - truth) < 1.96 * point.error for point in points]),
        "named": np.mean([not check.ok for check in checks]),
    }


def pooling():
    row("detector", "events", "failed", "scatter", "pull width", "erf covers", "bins cover", "odd")
    for name in ["recipes", *families.FAMILIES]:
        for events in (200, 2000):
            figures = short_runs(detector(name), events, trials=6)
            row(name, events, *(f"{value:.2f}" for value in figures.values()))


def step_size(case, kind, seed, events=20_000):
    """The measured step of the 50% point over the true one, for a quarter of a resolution."""
    case = case.with_events(events)
    after = moved(case, 0.25, kind)
    points = points_of_bins(pooled([case] * 5 + [after] * 5, seed))
    values = np.array([point.value for point in points])
    return (values[5:].mean() - values[:5].mean()) / (crossing(after, 0.5) - crossing(case, 0.5))


def steps():
    row("detector", "gain", "offset")
    for name in ["recipes", *SCALABLE]:
        row(name, *(f"{step_size(detector(name), kind, 0):.2f}" for kind in ("gain", "offset")))


def power():
    row("detector", "step", "step named within a run", "15% wider", "ramp")
    for name in ["recipes", *SCALABLE]:
        case = detector(name).with_events(2000)
        half = RUNS // 2
        step = [case] * half + [moved(case, STEP)] * half
        wider = [case] * half + [case.changed(width=1.15)] * half
        ramp = [moved(case, 1.5 * STEP * number / (RUNS - 1)) for number in range(RUNS)]
        found = [scores(step, seed).changes() for seed in range(50)]
        named = np.mean([len(places) == 1 and abs(places[0] - half) <= 1 for places in found])
        seen = [
            f"{np.mean([scores(cases, seed).p_value < ALARM for seed in range(50)]):.2f}"
            for cases in (step, wider, ramp)
        ]
        row(
            name,
            seen[0],
            f"{named:.2f}",
            seen[1] if name in ["recipes", *SPREADABLE] else "",
            seen[2],
        )


def calibration(tests):
    """The shares below 0.05 and with a change, and the p-value of the p-values' uniformity."""
    p_values = np.array([test.p_value for test in tests])
    changed = np.mean([bool(test.changes()) for test in tests])
    uniform = stats.kstest(p_values, "uniform").pvalue
    return f"{np.mean(p_values < 0.05):.3f}", f"{changed:.3f}", f"{uniform:.2g}", len(tests)


def healthy():
    row("runs", "p < 0.05", "with a change", "uniformity", "trends")
    cases = [detector(name) for name in ["recipes", *families.FAMILIES]]
    sizes = {f"{events:,} events": [events] * RUNS for events in (100, 2000, 1_000_000)}
    sizes["100 to 100,000 events"] = np.geomspace(100, 100_000, RUNS)[np.arange(RUNS) * 7 % RUNS]
    for label, counts in sizes.items():
        trends = [[case.with_events(count) for count in counts] for case in cases]
        tests = [scores(trend, [n, seed]) for n, trend in enumerate(trends) for seed in range(60)]
        row(label, *calibration(tests))

    # Only an exact offline value leaves p(x | y) the same when the spectrum changes.
    harder = recipes().changed(hardening=6)
    for events in (2000, 1_000_000):
        trend = [case.with_events(events) for case in (recipes(), harder) for _ in range(RUNS // 2)]
        tests = [scores(trend, seed) for seed in range(400)]
        row(f"{events:,} events, two spectra", *calibration(tests))

    for injections, pixels in ((5, 20), (5, 500), (100, 20)):
        tests = [counted_scores(injections, pixels, seed) for seed in range(300)]
        row(f"{pixels} pixels, {injections} injections", *calibration(tests))


def counted_scores(injections, pixels, seed):
    """The test of equal pixels in a threshold scan."""
    axes = hist.axis.Regular(20, 0, 100), hist.axis.Integer(0, pixels, name="pixel")
    passed = hist.Hist(*axes)
    total = hist.Hist(*axes)
    chances = special.ndtr((axes[0].centers[:, None] - 50) / 6)
    passed[...] = np.random.default_rng(seed).binomial(injections, chances, passed.shape)
    total[...] = np.full(total.shape, injections)
    with quiet():
        return ht.count_efficiency(passed, total)._slices.drift_scores(None)


def scaling():
    row("runs", "CPU seconds", "peak MB")
    for count in (50, 500):
        cases = [recipes().with_events(1000)] * count
        start = time.process_time()
        half_points(pooled(cases, 0))
        seconds = time.process_time() - start
        tracemalloc.start()
        pooled(cases, 0)
        row(count, f"{seconds:.1f}", f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}")
        tracemalloc.stop()


STUDIES = {study.__name__: study for study in (pooling, steps, power, healthy, scaling)}

if __name__ == "__main__":
    for chosen in sys.argv[1:] or STUDIES:
        print(f"\n{chosen}")
        STUDIES[chosen]()
