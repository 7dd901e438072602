"""Speed as ratios to peers in the same run: python benchmarks/speed.py

The rows against TEfficiency need ROOT (pip install root), which is no dependency of the package.
"""

import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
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
    sizes = f"{ours * scale:,.1f} {unit} | {peer} | {theirs * scale:,.1f} {unit}"
    print(f"| {work} | {sizes} | {ours / theirs:.2f} | {verdict} |", flush=True)


def band(bins, events):
    return ht.toys.Toy(online=(bins, 100, 300), offline=(bins, 0, 70)).sample(events, seed=1)


def runs(count):
    mean = ht.toys.Toy(online=(100, 100, 300), offline=(100, 0, 70)).expected(1e5)
    h = hist.Hist(*mean.axes, hist.axis.Integer(0, count, name="run", flow=False))
    cells = mean.values(flow=True)[..., None]
    h.view(flow=True)[...] = np.random.default_rng(1).poisson(cells, (102, 102, count))
    return h


def large_histograms():
    h, larger = band(1000, 1e7), band(3162, 1e7)
    work = "efficiency and diagnostics, 1000 x 1000"
    ours, theirs = side_by_side(
        lambda: h.trigger_efficiency(100).diagnostics, lambda: h.project("offline")
    )
    report(work, "`h.project(offline)`", ours, theirs, 3)
    tracemalloc.start()
    h.trigger_efficiency(100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    report("its peak memory", "the input", peak, h.view(flow=True).nbytes, 3, "MB")
    calls = (lambda g=g: g.trigger_efficiency(100) for g in (larger, h))
    report("ten times the cells", "1000 x 1000", *side_by_side(*calls, rounds=7), 13)


def tracking():
    calls = (lambda h=runs(n): h.trigger_efficiency(100).track("run").p_value for n in (1000, 100))  # noqa: B008
    report("measure and track 1,000 runs", "100 runs", *side_by_side(*calls, rounds=2), 13)


def files():
    h = runs(100)
    with tempfile.TemporaryDirectory() as folder:
        saved, given = Path(folder, "efficiency.root"), Path(folder, "input.root")
        with uproot.recreate(given) as file:
            file["h"] = h
        for spectrum in ("exponential", None):
            h.trigger_efficiency(100, spectrum=spectrum).save(saved)
            sizes = saved.stat().st_size, given.stat().st_size
            report(f"saved file of 100 runs, `{spectrum=}`", "the input's file", *sizes, 2, "MB")
        times = side_by_side(lambda: ht.load(saved), lambda: h.trigger_efficiency(100), rounds=7)
        report("loading it", "estimating", *times, 0.5)


def fits():
    import ROOT

    ROOT.gErrorIgnoreLevel = ROOT.kWarning
    axis = hist.axis.Regular(100, 0, 50)
    passed = np.random.default_rng(1).binomial(1000, ht.models.erf(axis.centers, 20, 3, 0.95))
    counts = hist.Hist(axis, data=passed), hist.Hist(axis, data=np.full(100, 1000))
    pair = [ROOT.TH1D(name, "", 100, 0, 50) for name in ("passed", "total")]
    for theirs, ours in zip(pair, counts, strict=True):
        for i, value in enumerate(ours.values(), 1):
            theirs.SetBinContent(i, value)
    function = ROOT.TF1("erf", "[2]*0.5*(1+TMath::Erf((x-[0])/([1]*sqrt(2))))", 0, 50)
    efficiency, eff, h = ROOT.TEfficiency(*pair), ht.count_efficiency(*counts), band(100, 1e6)

    def root_fit(option):
        function.SetParameters(19, 2.5, 0.9)  # ROOT needs start values; these are good ones
        function.SetParErrors(np.zeros(3))
        efficiency.Fit(function, option + "QN")

    counted, free, centres, integrated = side_by_side(
        lambda: eff.fit("erf").errors,
        lambda: h.trigger_efficiency(100).fit("erf").errors,
        lambda: root_fit(""),
        lambda: root_fit("I"),
    )
    fit = eff.fit("erf")
    for i, name in enumerate(fit.values):
        if abs(function.GetParameter(i) - fit.values[name]) > 0.05 * fit.errors[name]:
            raise SystemExit(f"ROOT finds {name} = {function.GetParameter(i)}, and we find\n{fit}")
    peer = "`TEfficiency::Fit`"
    report("counted erf fit, 100 bins", f"{peer}, option I", counted, integrated, 0.2)
    report("the same", f"{peer} at bin centres", counted, centres, None)
    report("efficiency and erf fit, 100 x 100", f"{peer}, option I", free, integrated, 0.5)


def imports():
    calls = (
        lambda names=names: subprocess.run([sys.executable, "-c", f"import {names}"], check=True)
        for names in ("hist_trigger", "hist, iminuit.cost, scipy.special")
    )
    peer = "hist, iminuit.cost, scipy.special"
    report("`import hist_trigger`", peer, *side_by_side(*calls, rounds=15), 1.3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ht.TriggerWarning)
    print("| work | ours | peer | theirs | ratio | at most |\n|---|---|---|---|---|---|")
    for part in (large_histograms, tracking, files, imports, fits):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
