"""A real cluster on the loopback interface, and what is sent to and from workers."""

import json
import os
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

import hist
import numpy as np
import pandas as pd
import pytest
import uproot
from cluster import loopback_client
from truth import X, Y, events

import hist_trigger as ht
from hist_trigger.cli import main

pytestmark = pytest.mark.filterwarnings("default")


@pytest.fixture(scope="module")
def client():
    with loopback_client() as client:
        yield client


@pytest.fixture
def path(tmp_path):
    x, y = events(1e5)
    with uproot.recreate(tmp_path / "events.root") as file:
        file.mktree("Events", {"x": x, "y": y, "entry": np.arange(len(x))})
    return tmp_path / "events.root"


def test_the_command_on_a_cluster(client, path, capsys):
    line = f"measure {path}:Events --threshold 100 --online x --offline y --json"
    line += " --online-bins 300 0 300 --offline-bins 70 0 70"
    results = []
    for extra in ("", f" --scheduler {client.scheduler.address}"):
        assert main((line + extra).split()) == 0
        results.append(json.loads(capsys.readouterr().out))
    assert results[0] == results[1]


def test_a_worker_that_is_killed_loses_nothing(client, path):
    marker = path.with_name("killed")

    def columns(chunk):
        if 50_000 in chunk["entry"].to_numpy() and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)  # this worker, which the fixture has started
        return {"x": chunk["x"], "y": chunk["y"]}

    filled = ht.fill(hist.Hist(X, Y), path, tree="Events", columns=columns, executor=client)
    assert marker.exists()
    assert filled == hist.Hist(X, Y).fill(*events(1e5))


def test_a_workers_error_reaches_the_user(client, path):
    with pytest.raises(ValueError, match="no branch 'z'"):
        ht.fill(hist.Hist(X), path, tree="Events", columns=lambda c: [c.z], executor=client)


@pytest.fixture
def small_files(tmp_path):
    with uproot.recreate(tmp_path / "small.root") as file:
        file.mktree("Events", {"x": np.arange(50.0), "y": np.arange(50.0), "entry": np.arange(50)})
    content = (tmp_path / "small.root").read_bytes()
    paths = [tmp_path / f"{i}.root" for i in range(40)]
    for i, path in enumerate(paths):
        path.write_bytes(content + bytes(i))  # so that none is an identical copy
    return paths


@pytest.mark.parametrize(
    ("storage", "weight"), [("double", None), ("int64", None), ("weight", "entry % 2 * 2 - 1")]
)
@pytest.mark.parametrize("bins", [2, 300])
def test_small_and_large_files_together(client, small_files, path, storage, weight, bins):
    h = hist.Hist(*(hist.axis.Regular(bins, 0, 300, name=name) for name in "xy"), storage=storage)
    options = {"tree": "Events", "columns": {"x": "x", "y": "y"}, "weight": weight}
    files = [*small_files[:20], path]
    filled = ht.fill(h.fill(1, 1), files, executor=client, **options)
    assert filled == ht.fill(h, files, **options)
    assert filled.variances(flow=True).sum() == 1 + 20 * 50 + len(events(1e5)[0])


def test_empty_cells_are_never_sent(small_files):
    sizes = []

    class Weighing(ThreadPoolExecutor):
        def submit(self, function, *args):
            future = super().submit(function, *args)
            sizes.append(len(pickle.dumps((args, future.result()))))
            return future

    h = hist.new.Reg(1000, 0, 100, name="x").Reg(1000, 0, 100, name="y").Double()
    with Weighing(2) as pool:
        filled = ht.fill(h, small_files, tree="Events", columns={0: "x", 1: "y"}, executor=pool)
    assert filled.sum() == 40 * 50
    assert len(sizes) <= 4
    assert sum(sizes) < h.view().nbytes / 100


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_table_on_a_cluster(client, tmp_path, suffix):
    x, y = events(1e5)
    path = tmp_path / f"events.{suffix}"
    getattr(pd.DataFrame({"x": x, "y": y}), f"to_{suffix}")(path)
    filled = ht.fill(hist.Hist(X, Y), path, columns={"x": "x", "y": "y"}, executor=client)
    assert filled == hist.Hist(X, Y).fill(x, y)
