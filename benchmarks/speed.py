"""Speed as ratios to peers in the same run: python benchmarks/speed.py [PART ...]

The part `against_root` needs ROOT (pip install root), which is no dependency of the package.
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
import uproot

import hist_trigger as ht


def side_by_side(*calls, rounds=25):
    """The median time of each call. They take turns, so that a busy machine slows all alike."""
    times = [[] for _ in calls]
    for _ in range(rounds + 1):
        for call, record in zip(calls, times, strict=True):
            start = time.perf_counter()
            call()
            record.append(time.perf_counter() - start)
    return [statistics.median(record[1:]) for record in times]


def report(work, peer, ours, theirs, most, unit="ms"):
    verdict = "" if most is None else f"{most:g}" + " **missed**" * (ours / theirs > most)
    scale = 1e3 if unit == "ms" else 1e-6
    sizes = f"{ours * scale:,.2f} {unit} | {peer} | {theirs * scale:,.2f} {unit}"
    print(f"| {work} | {sizes} | {ours / theirs:.2f} | {verdict} |", flush=True)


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


def runs(count):
    mean = ht.toys.Toy(online=(100, 100, 300), offline=(100, 0, 70)).expected(1e5)
    h = hist.Hist(*mean.axes, hist.axis.Integer(0, count, name="run", flow=False))
    cells = mean.values(flow=True)[..., None]
    h.view(flow=True)[...] = np.random.default_rng(1).poisson(cells, (102, 102, count))
    return h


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
    report("estimate with checks, 1000 x 1000", "`h.project`", *times, 1.5)
    sizes = peak_memory(partial(estimate, h)), h.view(flow=True).nbytes
    report("its peak memory", "the input", *sizes, 3, "MB")


def growth():
    def cells(make, side):
        return make(side, side, 1e7), make(*[round(side * 10**0.5)] * 2, 1e7)

    def bins(make, count):
        return make(100, count, 1e7), make(100, 10 * count, 1e7)

    counts = passed_and_total(400), passed_and_total(4000)
    for work, call, (small, large) in (
        ("estimate, from 1000 x 1000 cells", estimate, cells(band, 1000)),
        ('"auto", from 100 x 100 cells', auto, cells(falling, 100)),
        ('"auto", from 316 x 316 cells', auto, cells(falling, 316)),
        ("measure and track, from 100 runs", track, (runs(100), runs(1000))),
        ('"auto" and an erf fit, from 100 offline bins', auto_and_fit, bins(falling, 100)),
        ('"auto" and an erf fit, from 400 offline bins', auto_and_fit, bins(falling, 400)),
        ("estimate and an erf fit, from 100 offline bins", estimate_and_fit, bins(band, 100)),
        ("estimate and an erf fit, from 400 offline bins", estimate_and_fit, bins(band, 400)),
        ('the same with "best"', partial(estimate_and_fit, model="best"), bins(band, 400)),
        ("counted erf fit, from 400 bins", counted_fit, counts),
        ('the same with "best"', partial(counted_fit, model="best"), counts),
    ):
        calls = partial(call, large), partial(call, small)
        (more, less), (most, least) = side_by_side(*calls, rounds=3), map(peak_memory, calls)
        missed = " **missed**" * (max(more / less, most / least) > 13)
        print(f"| {work} | {more / less:.1f} | {most / least:.1f}{missed} |", flush=True)


def workers():
    measure = partial(runs(200).trigger_efficiency, 100, spectrum="auto")
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        times = side_by_side(partial(measure, executor=pool), measure, rounds=1)
    report('200 slices of "auto" on two workers', "one process", *times, 1 / 1.6)


def files():
    h = runs(100)
    with tempfile.TemporaryDirectory() as folder:
        saved, given = Path(folder, "efficiency.root"), Path(folder, "input.root")
        with uproot.recreate(given) as file:
            file["h"] = h
        for spectrum, most in (("exponential", 3), (None, 2)):
            h.trigger_efficiency(100, spectrum=spectrum).save(saved)
            sizes = saved.stat().st_size, given.stat().st_size
            report(f"saved file of 100 runs, `{spectrum=}`", "the input's file", *sizes, most, "MB")
        times = side_by_side(lambda: ht.load(saved), lambda: h.trigger_efficiency(100), rounds=7)
        report("loading it", "estimating", *times, 0.5)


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
    report("`count_efficiency` and an erf fit, 100 bins", "ROOT, option I", *times, 0.2)
    best = partial(estimate_and_fit, band(100, 100), "best")
    for work, call, count, most in (
        ("the same", ten(erf), 10, 1),
        ("measure and track, for each run of 100 x 100", partial(track, runs(100)), 100, 3.5),
        ('"auto" with its total error, 100 x 100', partial(auto, falling(100, 100)), 1, 300),
        ('counted `fit("best")`, 100 bins', partial(counted_fit, counts, "best"), 1, 60),
        ('estimate and `fit("best")`, 100 x 100', best, 1, 60),
    ):
        ours, theirs = side_by_side(call, ten(root_fit), rounds=11)
        report(work, "ROOT", ours / count, theirs / 10, most)


def imports():
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package is compiled
    calls = (
        lambda names=names: subprocess.run([sys.executable, "-c", f"import {names}"], check=True)
        for names in ("hist_trigger", "hist, iminuit.cost, scipy.special")
    )
    peer = "hist, iminuit.cost, scipy.special"
    report("`import hist_trigger`", peer, *side_by_side(*calls, rounds=15), 1.3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ht.TriggerWarning)
    print("| work | ours | peer | theirs | ratio | at most |\n|---|---|---|---|---|---|")
    for part in (against_root, large_histograms, workers, files, imports, growth):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            if part is growth:
                print("\n| ten times the work | time | memory |\n|---|---|---|")
            part()
