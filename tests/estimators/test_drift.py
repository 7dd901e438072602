"""The drift test, on pseudo-experiments whose truth is known."""

import hist
import numpy as np
import pytest
import watching
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from truth import most
from watching import moved, runs, scores

import hist_trigger as ht

RECIPES = watching.recipes()
RUN = RECIPES.with_events(2000)
HIGHER = RUN.changed(gain=1.01)


def require_uniform(p_values):
    assert stats.kstest(p_values, "uniform").pvalue > 1e-4
    assert np.sum(np.less(p_values, 0.01)) <= most(len(p_values), 0.01)


@pytest.mark.parametrize("kind", ["step", "wider", "ramp"])
def test_a_small_change_is_seen_in_2000_events(kind):
    if kind == "ramp":
        cases = [RUN.changed(gain=gain) for gain in np.linspace(1, 1.015, 20)]
    else:
        cases = [RUN] * 10 + [HIGHER if kind == "step" else RUN.changed(width=1.15)] * 10
    assert all(scores(cases, seed).p_value < 1e-3 for seed in range(10))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("recipes", [100] * 10),
        ("long_tails", [1e6] * 10),
        ("weighted", [100, 1e4, 300, 1e5, 1000]),
        ("photons", [500] * 10),
    ],
)
def test_healthy_runs_have_a_uniform_p_value_and_no_change(name, sizes):
    case = watching.detector(name)
    tests = [scores([case.with_events(size) for size in sizes], seed) for seed in range(200)]
    require_uniform([test.p_value for test in tests])
    assert sum(bool(test.changes()) for test in tests) <= most(len(tests), 0.005)


def test_another_spectrum_is_no_drift():
    cases = [case.with_events(1e6) for case in (RECIPES, RECIPES.changed(hardening=6))] * 3
    require_uniform([scores(cases, seed).p_value for seed in range(200)])


def test_equal_pixels_with_five_injections_have_a_uniform_p_value():
    require_uniform([watching.counted_scores(5, 30, seed).p_value for seed in range(200)])


def test_a_counted_slice_that_moves_is_named():
    axes = hist.axis.Regular(20, 0, 100), hist.axis.IntCategory(range(100, 112), name="pixel")
    midpoints = np.where(np.arange(12) == 4, 56, 50)
    chances = special.ndtr((axes[0].centers[:, None] - midpoints) / 6)
    passed = hist.Hist(*axes, data=np.random.default_rng(0).binomial(100, chances))
    trend = ht.count_efficiency(passed, hist.Hist(*axes, data=100 + 0 * chances)).track("pixel")
    assert trend.p_value < 1e-6
    assert trend.changes == (104, 105)


@given(st.lists(st.booleans(), min_size=2, max_size=25))
def test_every_large_change_is_named(raised):
    cases = {False: RUN, True: moved(RUN, 0.5)}
    expected = [n for n in range(1, len(raised)) if raised[n] != raised[n - 1]]
    assert scores([cases[flag] for flag in raised], 0).changes() == expected


@pytest.mark.filterwarnings("ignore::hist_trigger.TriggerWarning")
@pytest.mark.parametrize(
    "options",
    [{"spectrum": "auto"}, {"spectrum": "auto", "pool": "run"}, {"spectrum": "exponential"}],
)
def test_track_names_the_run_whatever_the_estimator(options):
    cases = [case.with_events(6000) for case in [RUN] * 4 + [HIGHER] * 4]
    trend = runs(cases, 0).trigger_efficiency(100, **options).track("run")
    assert trend.p_value == pytest.approx(scores_of(cases).p_value)
    assert trend.p_value < 1e-6
    assert trend.changes == (4,)


def scores_of(cases):
    h = runs(cases, 0)
    cells = h.values(flow=True)[1:, 1:-1, 1:-1]
    slices = {n: watching.drift.Events(cells[..., n], cells[..., n]) for n in range(len(cases))}
    return watching.drift.triggered_scores(slices, h.axes[1].edges)


def test_compare_sees_one_percent_and_nothing_else():
    def measured(case, seed):
        return case.with_events(20_000).sample(seed).trigger_efficiency(100, spectrum="auto")

    reference = measured(RUN, 0)
    assert reference.compare(measured(HIGHER, 1)).p_value < 1e-6
    assert reference.compare(measured(RUN.changed(hardening=3), 2)).p_value > 1e-4
    coarser = HIGHER.with_events(20_000).sample(3)[::2j, :].trigger_efficiency(100, spectrum="auto")
    assert reference.compare(coarser).p_value < 1e-6


def test_a_change_of_a_counted_plateau_alone_is_seen():
    axes = hist.axis.Regular(20, 0, 100), hist.axis.Integer(0, 10, name="run")
    plateaus = np.where(np.arange(10) < 6, 0.95, 0.92)
    chances = plateaus * special.ndtr((axes[0].centers[:, None] - 40) / 6)
    passed = hist.Hist(*axes, data=np.random.default_rng(0).binomial(500, chances))
    trend = ht.count_efficiency(passed, hist.Hist(*axes, data=500 + 0 * chances)).track("run")
    assert trend.changes == (6,)
