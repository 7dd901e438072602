"""A real cluster on the loopback interface."""

import json
import os
import signal

import hist
import numpy as np
import pytest
import uproot
from distributed import Client, LocalCluster
from truth import X, Y, events

import hist_trigger as ht
from hist_trigger.cli import main

pytestmark = pytest.mark.filterwarnings("default")


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster) as client,
    ):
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
