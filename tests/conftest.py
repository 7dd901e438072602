import os
from functools import partial
from pathlib import Path

os.environ["MPLBACKEND"] = "agg"
# Parallel test processes would otherwise fight over the cores. NumPy reads this on import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest
from hypothesis import settings

DEFAULT_RNG = np.random.default_rng


def pytest_addoption(parser):
    parser.addoption(
        "--shift-seeds",
        type=int,
        default=0,
        metavar="N",
        help="add N to every seed, to show that the tests hold for other samples",
    )


def shifted_rng(shift, seed=None):
    """NumPy's generator for a shifted seed. Anything but valid whole numbers is passed on."""
    numbers = np.asarray(seed)
    if numbers.dtype.kind not in "iu" or (numbers < 0).any():
        return DEFAULT_RNG(seed)
    return DEFAULT_RNG((numbers.astype(np.uint64) + np.uint64(shift)).tolist())


def pytest_configure(config):
    """Shift the seeds before any test is imported, as some modules draw their samples then."""
    shift = config.getoption("shift_seeds")
    if shift:
        np.random.default_rng = partial(shifted_rng, shift)
        config.option.hypothesis_seed = shift
    settings.register_profile(
        "seeded", derandomize=not shift, deadline=None, max_examples=25, database=None
    )
    settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _keep_recorded_seeds(request, monkeypatch):
    if request.node.get_closest_marker("recorded_seeds"):
        monkeypatch.setattr(np.random, "default_rng", DEFAULT_RNG)


@pytest.fixture(scope="session")
def data():
    """The folder of the public data files, which cannot be shipped."""
    folder = os.environ.get("HIST_TRIGGER_TEST_DATA")
    if not folder:
        pytest.skip("HIST_TRIGGER_TEST_DATA does not name the folder of the real data")
    return Path(folder)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
