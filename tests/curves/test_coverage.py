"""A small seeded version of the study in benchmarks/."""

import numpy as np
import pytest
from coverage_study import study
from scipy import stats

EXPERIMENTS = 200
# The targets, widened by three standard errors of so small a study.
MEAN = 0.2 + 3 / np.sqrt(EXPERIMENTS)
WIDTH = 0.1 + 3 / np.sqrt(2 * EXPERIMENTS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "row",
    [
        "erf, 5e3",
        "EMG, 1e6",
        "erf, x^-4 spectrum, 1e5",
        "erf, log-normal weights, 3e4",
        "erf, uneven bins, 1e5",
        "erf, width 0.015 x, 1e5",
        "linearize, curved mean, 1e5",
    ],
)
def test_pulls_and_p_values(row):
    pulls, p_values, valid = study(row, EXPERIMENTS)
    assert valid >= 0.99
    assert stats.kstest(p_values, "uniform").pvalue > 1e-4
    for name, values in pulls.items():
        assert abs(values.mean()) < MEAN, name
        assert abs(values.std() - 1) < WIDTH, name


@pytest.mark.slow
@pytest.mark.parametrize("row", ["spectrum=exponential, 3e4", "spectrum=power, 1e5"])
def test_pulls_with_a_spectrum(row):
    pulls, _, valid = study(row, EXPERIMENTS)
    assert valid >= 0.99
    for name in ("bin", "50%", "50%, no model"):
        assert abs(pulls[name].mean()) < MEAN, name
        assert 0.85 < pulls[name].std() < 1.15, name


def test_the_study_exposes_the_uncorrelated_recipe():
    pulls, _, _ = study("paper's recipe, erf, 1e6", 100)
    assert pulls["mu"].std() < 1 - WIDTH
    assert pulls["height"].std() < 1 - WIDTH
