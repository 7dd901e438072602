"""Time and memory of ht.fill: python benchmarks/filling.py (writes 1.3 GB to a temporary folder)"""

import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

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
    """In MB, of a new process that fills once. Reads /proc, so this needs Linux."""
    code = f"import filling; filling.ours({str(path)!r}); print(open('/proc/self/status').read())"
    status = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent)
    return int(status.split(b"VmHWM:")[1].split()[0]) / 1000


def main(folder):
    print("| events | ht.fill | bare loop | ratio | peak memory |\n|---|---|---|---|---|")
    for events in (10**7, 10**8):
        path = folder / f"{events}.root"
        write(path, events)
        if ours(path) != bare(path):
            raise SystemExit("the histograms differ")
        a, b = side_by_side(lambda p=path: ours(p), lambda p=path: bare(p), rounds=3)
        print(
            f"| {events:.0e} | {a:.2f} s | {b:.2f} s | {a / b:.2f} | {peak_memory(path):.0f} MB |"
        )
    spawn = get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as one, ProcessPoolExecutor(2, spawn) as two:
        a, b = side_by_side(lambda: ours(path, one), lambda: ours(path, two), rounds=3)
    print(f"1e8 events: one worker {a:.2f} s, two {b:.2f} s, {a / b:.2f} times as fast")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
