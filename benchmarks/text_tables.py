"""The time of ht.fill from a clean CSV file, in units of pandas.read_csv and Hist.fill."""

import tempfile
import time
from pathlib import Path

import hist
import numpy as np
import pandas as pd

import hist_trigger as ht

ROWS = 2_000_000
REPEATS = 5
H = hist.new.Reg(100, 0, 300, name="x").Reg(100, 0, 70, name="y").Double()


def tables():
    rng = np.random.default_rng(1)
    x = rng.uniform(100, 300, ROWS)
    exact = pd.DataFrame({"x": x, "y": rng.normal(0.2 * x, 3)})
    rounded = exact.round(3)
    mixed = rounded.assign(
        eta=rng.uniform(-2.5, 2.5, ROWS).round(3),
        run=rng.integers(355_000, 356_000, ROWS),
        era=rng.choice(["B", "C"], ROWS),
        fired=rng.random(ROWS) < 0.5,
    )
    return {"2 columns of 17 digits": exact, "2 of 6 digits": rounded, "6 of mixed types": mixed}


def ours(path):
    return ht.fill(H, path, columns={"x": "x", "y": "y"}, progress=False)


def peer(path):
    table = pd.read_csv(path)
    return H.copy().fill(table["x"], table["y"])


def seconds(function, path):
    """Of the processor, and on the clock. They differ where pandas uses threads."""
    start = np.array([time.process_time(), time.perf_counter()])
    function(path)
    return np.array([time.process_time(), time.perf_counter()]) - start


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "events.csv")
        for name, table in tables().items():
            table.to_csv(path, index=False)
            if ours(path) != H.copy().fill(table["x"], table["y"]):
                raise SystemExit(f"{name}: the histogram is wrong")
            times = [(seconds(ours, path), seconds(peer, path)) for _ in range(REPEATS)]
            our_time, peer_time = np.min(times, axis=0)
            cpu, clock = our_time / peer_time
            print(f"{name}: {our_time[1]:.2f} s; ratio {cpu:.2f} in CPU, {clock:.2f} by the clock")


if __name__ == "__main__":
    main()
