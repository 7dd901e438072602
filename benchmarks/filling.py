"""Time and memory of ht.fill: python benchmarks/filling.py [large | dask]

"large" writes 1.3 GB to a temporary folder. "dask" starts a cluster on the loopback address.
Memory is read from /proc, so this needs Linux.
"""

import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter

import hist
import numpy as np
import uproot
from speed import side_by_side

import hist_trigger as ht

TOY = ht.toys.Toy()
OPTIONS = {"tree": "Events", "columns": {"online": "x", "offline": "y"}, "cut": "abs(eta) < 2"}


def write(path, events):
    x, y = TOY.events(100_000, seed=1)
    eta = np.random.default_rng(2).normal(0, 1.5, len(x))
    basket = {name: a.astype(np.float32) for name, a in (("x", x), ("y", y), ("eta", eta))}
    with uproot.recreate(path) as file:
        tree = file.mktree("Events", dict.fromkeys(basket, np.float32))
        for _ in range(events // len(x)):
            tree.extend(basket)


def ours(path, executor=None):
    return ht.fill(TOY.histogram(), path, executor=executor, progress=False, **OPTIONS)


def bare(path):
    h = TOY.histogram()
    for chunk in uproot.iterate({path: "Events"}, ["x", "y", "eta"], library="np"):
        keep = np.abs(chunk["eta"]) < 2
        h.fill(chunk["x"][keep], chunk["y"][keep])
    return h


def peak_memory(path):
    """In MB, of a new process that fills once."""
    code = f"import filling; filling.ours({str(path)!r}); print(open('/proc/self/status').read())"
    status = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent)
    return int(status.split(b"VmHWM:")[1].split()[0]) / 1000


def large_files(folder):
    print("| events | ht.fill | bare loop | ratio | peak memory |\n|---|---|---|---|---|")
    for events in (10**7, 10**8):
        path = folder / f"{events}.root"
        write(path, events)
        if ours(path) != bare(path):
            raise SystemExit("the histograms differ")
        a, b = side_by_side(
            lambda p=path: ours(p), lambda p=path: bare(p), rounds=3, clock=perf_counter
        )
        print(
            f"| {events:.0e} | {a:.2f} s | {b:.2f} s | {a / b:.2f} | {peak_memory(path):.0f} MB |"
        )
    spawn = get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as one, ProcessPoolExecutor(2, spawn) as two:
        a, b = side_by_side(
            lambda: ours(path, one), lambda: ours(path, two), rounds=3, clock=perf_counter
        )
    print(f"1e8 events: one worker {a:.2f} s, two {b:.2f} s, {a / b:.2f} times as fast")


def own_peak():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000


def on_a_cluster(paths):
    """The serial time, that on two dask workers, and the peak memory of this side and theirs."""
    from cluster import loopback_client

    h = hist.new.Reg(1000, 0, 300, name="online").Reg(1000, 0, 70, name="offline").Double()

    def fill(executor=None):
        return ht.fill(h, paths, executor=executor, progress=False, **OPTIONS)

    with loopback_client() as client:
        if fill() != fill(client):
            raise SystemExit("the histograms differ")
        times = side_by_side(fill, lambda: fill(client), rounds=3, clock=perf_counter)
        return *times, own_peak(), max(client.run(own_peak).values())


def many_files(folder):
    """Small files into 8 MB of bins, where sending histograms about could cost the most."""
    x, y = (values[:1000] for values in TOY.events(10_000, seed=1))
    with uproot.recreate(folder / "small.root") as file:
        file.mktree("Events", {"x": x, "y": y, "eta": 0 * x})
    print(
        "| files | serial | dask | ratio | client and scheduler | a worker |\n" + "|---" * 6 + "|"
    )
    for count in (100, 400, 1600):
        paths = [folder / f"{i}.root" for i in range(count)]
        for i, path in enumerate(paths):  # identical files would be taken for copies
            path.write_bytes((folder / "small.root").read_bytes() + bytes(i))
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # with a peak of its own
            a, b, here, there = fresh.submit(on_a_cluster, paths).result()
        print(f"| {count} | {a:.2f} s | {b:.2f} s | {b / a:.2f} | {here:.0f} MB | {there:.0f} MB |")


if __name__ == "__main__":
    studies = {"large": large_files, "dask": many_files}
    for name in sys.argv[1:] or studies:
        with tempfile.TemporaryDirectory() as temporary:
            studies[name](Path(temporary))
