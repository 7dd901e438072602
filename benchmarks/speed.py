"""Speed as ratios to peers in the same run: python benchmarks/speed.py [PART ...]

The part `against_root` needs ROOT (pip install root), which is no dependency of the package. The
part `chip` needs the folder of the real data in HIST_TRIGGER_TEST_DATA.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import hist
import numpy as np
import text_tables
import uproot
from scipy import optimize, special

import hist_trigger as ht


def side_by_side(*calls, rounds=25, clock=time.process_time):
    """The median time of each call. They take turns, so that a busy machine slows all alike."""
    times = [[] for _ in calls]
    for _ in range(rounds + 1):
        for call, record in zip(calls, times, strict=True):
            start = clock()
            call()
            record.append(clock() - start)
    return [statistics.median(record[1:]) for record in times]


def report(work, peer, ours, theirs, unit="ms"):
    scale = {"s": 1, "ms": 1e3, "MB": 1e-6}[unit]
    sizes = f"{ours * scale:.3g} {unit} | {peer} | {theirs * scale:.3g} {unit}"
    print(f"| {work} | {sizes} | {ours / theirs:.3g} |", flush=True)


def peak_memory(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def band(columns, bins, events=1e6):
    return ht.toys.Toy(online=(columns, 100, 300), offline=(bins, 0, 70)).sample(events, seed=1)


def falling(columns, bins, events=1e6):
    axes = {"online": (columns, 100, 300), "offline": (bins, 0, 70)}
    return ht.toys.Toy(sigma=2, spectrum=lambda x: x**-4.0, **axes).sample(events, seed=1)


def passed_and_total(bins):
    axis = hist.axis.Regular(bins, 0, 50)
    passed = np.random.default_rng(1).binomial(1000, ht.models.erf(axis.centers, 20, 3, 0.95))
    return hist.Hist(axis, data=passed), hist.Hist(axis, data=np.full(bins, 1000))


def counted_slices(count, spectrum=None):
    """Scans of 1,000 trials in each bin, or events that follow a ``spectrum``."""
    rng = np.random.default_rng(1)
    axes = hist.axis.Regular(100, 0, 50, name="offline"), hist.axis.Integer(0, count, name="run")
    y = axes[0].centers[:, None]
    total = rng.poisson(spectrum(y), (100, count)) if spectrum else np.full((100, count), 1000)
    passed = rng.binomial(total, ht.models.erf(y, 20, 3, 0.95))
    return hist.Hist(*axes, data=passed), hist.Hist(*axes, data=total)


def runs(count, events=1e5, **detector):
    mean = ht.toys.Toy(online=(100, 100, 300), offline=(100, 0, 70), **detector).expected(events)
    h = hist.Hist(*mean.axes, hist.axis.Integer(0, count, name="run", flow=False))
    cells = mean.values(flow=True)[..., None]
    h.view(flow=True)[...] = np.random.default_rng(1).poisson(cells, (102, 102, count))
    return h


def counted_track(counts):
    return ht.count_efficiency(*counts).track("run").point(0.5)


def pooled_track(h):
    return h.trigger_efficiency(100, spectrum="auto", pool="run").track("run").p_value


def counted_fit(counts, model="erf"):
    return ht.count_efficiency(*counts).fit(model).errors


def estimate(h):
    return h.trigger_efficiency(100).diagnostics


def estimate_and_fit(h, model="erf"):
    return h.trigger_efficiency(100).fit(model).errors


def track(h):
    return h.trigger_efficiency(100).track("run").p_value


def auto(h):
    return h.trigger_efficiency(100, spectrum="auto").interval(total=True)


def auto_and_fit(h):
    return h.trigger_efficiency(100, spectrum="auto").fit("erf").point(0.99, total=True)


def large_histograms():
    h = band(1000, 1000, 1e7)
    times = side_by_side(partial(estimate, h), lambda: h.project("offline"))
    report("estimate with checks, 1000 x 1000", "`h.project`", *times)
    sizes = peak_memory(partial(estimate, h)), h.view(flow=True).nbytes
    report("its peak memory", "the input", *sizes, "MB")


def growth():
    def cells(make, side):
        return make(side, side, 1e7), make(*[round(side * 10**0.5)] * 2, 1e7)

    def bins(make, count):
        return make(100, count, 1e7), make(100, 10 * count, 1e7)

    counts = passed_and_total(400), passed_and_total(4000)
    for work, call, (small, large) in (
        ("estimate, from 1000 x 1000 cells", estimate, cells(band, 1000)),
        ('"auto", from 316 x 316 cells', auto, cells(falling, 316)),
        ("measure and track, from 100 runs", track, (runs(100), runs(1000))),
        ("count and track, from 10,000 slices", counted_track, map(counted_slices, (10**4, 10**5))),
        ('"auto" and an erf fit, from 400 offline bins', auto_and_fit, bins(falling, 400)),
        ('counted "best" fit, from 400 bins', partial(counted_fit, model="best"), counts),
    ):
        calls = partial(call, large), partial(call, small)
        (more, less), (most, least) = side_by_side(*calls, rounds=3), map(peak_memory, calls)
        figures = f"{more / less:.1f} | {most / least:.1f} | {most / 1e6:,.0f} MB"
        print(f"| {work} | {figures} |", flush=True)


def workers():
    measure = partial(runs(40).trigger_efficiency, 100, spectrum="auto")
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        times = side_by_side(
            partial(measure, executor=pool), measure, rounds=1, clock=time.perf_counter
        )
    report('40 slices of "auto" on two workers', "one process", *times, "s")


def files():
    h = runs(100)
    with tempfile.TemporaryDirectory() as folder:
        saved, given = Path(folder, "efficiency.root"), Path(folder, "input.root")
        with uproot.recreate(given) as file:
            file["h"] = h
        for spectrum in ("exponential", None):
            h.trigger_efficiency(100, spectrum=spectrum).save(saved)
            sizes = saved.stat().st_size, given.stat().st_size
            report(f"saved file of 100 runs, `{spectrum=}`", "the input's file", *sizes, "MB")
        times = side_by_side(lambda: ht.load(saved), lambda: h.trigger_efficiency(100), rounds=7)
        report("loading it", "estimating", *times)


def against_root():
    import ROOT

    ROOT.gErrorIgnoreLevel = ROOT.kWarning
    counts, pair = passed_and_total(100), [ROOT.TH1D(name, "", 100, 0, 50) for name in "pt"]
    for theirs, ours in zip(pair, counts, strict=True):
        for i, value in enumerate(ours.values(), 1):
            theirs.SetBinContent(i, value)
    function = ROOT.TF1("erf", "[2]*0.5*(1+TMath::Erf((x-[0])/([1]*sqrt(2))))", 0, 50)
    efficiency = ROOT.TEfficiency(*pair)

    def root_fit(option=""):
        function.SetParameters(19, 2.5, 0.9)  # ROOT needs start values; these are good ones
        function.SetParErrors(np.zeros(3))
        efficiency.Fit(function, option + "QN")

    def ten(call):
        """A short call that follows other work finds its caches cold."""
        return lambda: [call() for _ in range(10)]

    erf = partial(counted_fit, counts)
    times = side_by_side(erf, partial(root_fit, "I"))
    fit = ht.count_efficiency(*counts).fit("erf")
    for i, name in enumerate(fit.values):
        if abs(function.GetParameter(i) - fit.values[name]) > 0.05 * fit.errors[name]:
            raise SystemExit(f"ROOT finds {name} = {function.GetParameter(i)}, and we find\n{fit}")
    report("count and erf fit, 100 bins", "ROOT, option I", *times)
    scans = partial(counted_track, counted_slices(4000))
    spectra = partial(counted_track, counted_slices(4000, lambda y: 5000 * np.exp(-y / 8)))
    pooled = partial(pooled_track, runs(500, 2000, sigma=2, spectrum=lambda x: x**-4.0))
    for work, call, count, rounds in (
        ("the same", ten(erf), 10, 25),
        ('the same with "best"', partial(counted_fit, counts, "best"), 1, 11),
        ("count, track and `point(0.5)`, each of 4,000 slices", scans, 4000, 11),
        ("the same on a falling spectrum", spectra, 4000, 5),
        ("Pollmann's curve and track, each of 300 runs", partial(track, runs(300)), 300, 7),
        ('"auto" with its total error', partial(auto, falling(100, 100)), 1, 11),
        ('pooled "auto" and its drift test, each of 500 runs', pooled, 500, 3),
    ):
        ours, theirs = side_by_side(call, ten(ten(root_fit)), rounds=rounds)
        report(work, "ROOT", ours / count, theirs / 100)


def chip():
    folder = os.environ.get("HIST_TRIGGER_TEST_DATA")
    if not folder:
        print("The chip is left out: HIST_TRIGGER_TEST_DATA is not set", file=sys.stderr)
        return
    scan = np.load(Path(folder, "pixel_scan.npz"))
    hits = scan["hits"]
    charge = scan["charge"]
    injections = int(scan["injections"])
    half_step = (charge[1] - charge[0]) / 2
    steps = hist.axis.Regular(len(charge), charge[0] - half_step, charge[-1] + half_step)
    axes = hist.axis.Integer(0, len(hits), name="run"), steps
    counts = hist.Hist(*axes, data=hits), hist.Hist(*axes, data=np.full(hits.shape, injections))
    some = hits[hits[:, -1] > injections / 2][::25]

    def s_curve(x, mu, sigma, top):
        return top * special.ndtr((x - mu) / sigma)

    def loop():
        for pixel in some:
            optimize.curve_fit(s_curve, charge, pixel, p0=(27, 3, injections))

    ours, theirs = side_by_side(partial(counted_track, counts), loop, rounds=5)
    work = f"count, track and `point(0.5)`, each of {len(hits):,} real pixels"
    report(work, "`curve_fit`", ours / len(hits), theirs / len(some))


def text():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "events.csv")
        text_tables.tables()["2 of 6 digits"].to_csv(path, index=False)
        calls = partial(text_tables.ours, path), partial(text_tables.peer, path)
        times = side_by_side(*calls, rounds=5)
    report("`fill` from a CSV of 2 million rows", "pandas", *times)


def imports():
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package is compiled
    calls = (
        lambda names=names: subprocess.run([sys.executable, "-c", f"import {names}"], check=True)
        for names in ("hist_trigger", "hist, iminuit.cost, scipy.special")
    )
    times = side_by_side(*calls, rounds=7, clock=time.perf_counter)
    report("`import hist_trigger`", "hist, iminuit, scipy", *times)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ht.TriggerWarning)
    print("| work | ours | peer | theirs | ratio |\n|---|---|---|---|---|")
    for part in (against_root, chip, text, large_histograms, workers, files, imports, growth):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            if part is growth:
                print("\n| ten times the work | time | memory | peak |\n|---|---|---|---|")
            part()
