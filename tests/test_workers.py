"""Slices on threads, processes and a dask cluster on the loopback interface."""

import os
import re
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest
from cluster import loopback_client
from threadpoolctl import threadpool_info, threadpool_limits
from truth import caught, events

import hist_trigger as ht

pytestmark = pytest.mark.filterwarnings("default")


@pytest.fixture(scope="module")
def h():
    x, y = events(1.2e5)
    run = np.arange(len(x)) % 3
    run[:5] = 3  # too few events to measure
    return ht.histogram(x, y, threshold=100, run=run)


def processes():
    return ProcessPoolExecutor(2, get_context("spawn"))


def results(h, executor):
    with caught() as found:
        eff = h.trigger_efficiency(100, spectrum="auto", executor=executor)
        scan = ht.scan(h[:, :, 0], [100, 120], executor=executor)
        trends = [eff.track("run", model, executor=executor) for model in ("erf", "best")]
    points = [trend.point(0.9, total=True) for trend in trends]
    numbers = [a for one in (eff, scan, *points) for a in (one.values(), one.variances())]
    return (
        numbers,
        eff.systematics,
        trends[1].model,
        trends[0].failed,
        [str(w.message) for w in found],
    )


@pytest.mark.parametrize("make", [partial(ThreadPoolExecutor, 2), processes, loopback_client])
def test_the_results_equal_the_serial_ones(h, make):
    with make() as executor:
        np.testing.assert_equal(results(h, executor), results(h, None))


def kept_unless_killed(marker, parent, x):
    if os.getpid() != parent and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)  # this worker, which the test has started
    return 0.5 + 0 * x


@pytest.mark.parametrize("make", [processes, loopback_client])
def test_a_killed_worker_loses_no_slice(h, make, tmp_path):
    kept = partial(kept_unless_killed, tmp_path / "killed", os.getpid())
    with make() as executor, caught() as found:
        eff = h.trigger_efficiency(100, online_efficiency=kept, executor=executor)
        serial = h.trigger_efficiency(100, online_efficiency=kept)
    assert (tmp_path / "killed").exists()
    np.testing.assert_equal(eff.values(), serial.values())
    assert any("has died" in str(w.message) for w in found) == (make is processes)


def test_overlapping_calls_give_back_the_threads_of_the_linear_algebra(h):
    import scipy.linalg  # noqa: F401

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool, caught():
        before = threadpool_info()
        list(pool.map(lambda _: h.trigger_efficiency(100), range(12)))
        assert threadpool_info() == before


def test_what_cannot_work_is_refused_with_the_remedy(h):
    with pytest.raises(TypeError, match=r"ProcessPoolExecutor.*not 4"):
        h.trigger_efficiency(100, executor=4)
    with processes() as pool, pytest.raises(TypeError, match="at the top of a module"):
        h.trigger_efficiency(100, spectrum=lambda x: x, executor=pool)


def test_long_work_shows_progress(h, capsys, monkeypatch):
    monkeypatch.setattr("hist_trigger._progress.PATIENCE", 0)
    monkeypatch.setattr("hist_trigger._progress._watched", lambda: True)
    with ThreadPoolExecutor(2) as pool, caught():
        h.trigger_efficiency(100, executor=pool).track("run", executor=pool)
    bars = capsys.readouterr().err
    assert re.search(r"4/4 .* slices/s", bars)
    assert re.search(r"4/4 .* fits/s", bars)
