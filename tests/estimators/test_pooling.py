"""pool=: against the efficiency that counting gives for simulated detectors."""

from concurrent.futures import ThreadPoolExecutor

import families
import hist
import numpy as np
import pytest
import watching
from truth import caught
from watching import crossing, half_points, moved, pooled, runs

import hist_trigger as ht

RECIPES = watching.recipes()
RUN = RECIPES.with_events(3000)


def measured(h, **options):
    return ht.trigger_efficiency(h, 100, spectrum="auto", **{"pool": "run", **options})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["recipes", "weighted", "decibels", "two_ridges"])
def test_runs_of_200_events_have_errors_that_cover(name):
    figures = watching.short_runs(watching.detector(name), 200, trials=3, count=40)
    assert figures["failed"] <= 0.02
    assert 0.8 < figures["pulls"] < 1.2
    assert figures["covered"] > 0.9
    assert figures["named"] == 0


def test_the_total_error_holds_what_the_model_misses():
    case = watching.detector("two_ridges").with_events(3000)
    values, errors, totals = half_points(pooled([case] * 10, seed=0))
    misses = np.abs(values - crossing(case, 0.5))
    assert misses.mean() > 2 * errors.mean()  # an erf is not this detector's shape
    assert (misses < 2 * totals).all()


@pytest.mark.parametrize("online_bins", [1j, 6j])
@pytest.mark.parametrize("offline_bins", [5j, 12j])
def test_coarse_bins_can_be_tracked(online_bins, offline_bins):
    with caught():
        eff = measured(runs([RUN] * 10, seed=0)[::online_bins, ::offline_bins, :])
    values, _, totals = half_points(eff)
    assert (np.abs(values - 100) < 3 * totals).all()


def test_a_run_reaches_the_cramer_rao_bound():
    """For this band, cut and spectrum it is 2.08 resolutions over the root of the events."""
    _, errors, _ = half_points(pooled([RUN] * 10, seed=0))
    assert 2.0 < errors.mean() * np.sqrt(3000) / 12 < 2.3


@pytest.mark.parametrize("name", ["recipes", "s_shaped"])
@pytest.mark.parametrize("kind", ["gain", "offset"])
def test_the_size_of_a_step_comes_out(name, kind):
    assert watching.step_size(watching.detector(name), kind, seed=0) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("change", [{"gain": 1.2}, {"offset": -15}, {"width": 1.5}])
def test_a_run_far_from_the_others_is_measured_too(change):
    far = RUN.changed(**change)
    with caught():
        eff = measured(runs([RUN] * 7 + [far], seed=1))
    for number, case in ((0, RUN), (7, far)):
        low, high = eff[:, number].interval(0.999, total=True)
        rise = (case.truth > 0.05) & (case.truth < 0.95)
        assert ((low < case.truth) & (case.truth < high))[rise].all()
        assert (high - low)[rise].max() < 0.25


def test_thin_and_empty_runs_are_nan_with_their_reasons():
    with caught() as warnings:
        eff = measured(runs([RUN] * 4 + [RUN.with_events(10), RUN.with_events(0)], seed=0))
    assert np.isnan(eff.values()[:, 4:]).all()
    assert "40 are needed" in " ".join(str(warning.message) for warning in warnings)
    alone = measured(runs([RUN] * 4, seed=0))
    np.testing.assert_allclose(eff.values()[:, :4], alone.values(), atol=1e-3)


@pytest.mark.parametrize("size", [1, 10])
def test_a_run_of_another_shape_is_named_and_bends_no_other(size):
    h = runs([RUN] * 8 + [RUN.with_events(3000 * size)], seed=2)
    second_ridge = RUN.changed(gain=1.35).with_events(1500 * size)
    h.view(flow=True)[..., 9] += second_ridge.sample(0).view(flow=True)
    with pytest.warns(ht.TriggerWarning, match="shape differs"):
        eff = measured(h)
    named = [not eff[:, number].diagnostics["pool"].ok for number in range(9)]
    assert named == [False] * 8 + [True]
    alone = measured(runs([RUN] * 8, seed=2))
    np.testing.assert_allclose(eff.values()[:, :8], alone.values(), atol=1e-3)


def test_the_scale_of_a_run_s_weights_changes_nothing():
    h = runs([RUN] * 4, seed=0)
    scaled = h.copy()
    scaled.view(flow=True)[..., 2] *= 1000.0
    np.testing.assert_allclose(measured(scaled).values(), measured(h).values(), atol=1e-4)


def two_regions():
    parts = [runs([case] * 3, seed=0) for case in (RUN, moved(RUN, 0.5))]
    h = hist.Hist(
        *parts[0].axes, hist.axis.StrCategory(["a", "b"], name="region"), storage="weight"
    )
    for number, part in enumerate(parts):
        h.view(flow=True)[..., number] = part.view(flow=True)
    return h


def test_an_axis_that_is_not_pooled_keeps_its_own_shapes():
    h = two_regions()
    assert measured(h)[{"region": "b"}] == measured(h[{"region": "b"}])


def test_several_axes_can_be_pooled():
    eff = measured(two_regions(), pool=("run", "region"))
    for region, case in (("a", RUN), ("b", moved(RUN, 0.5))):
        point = eff[{"run": 1, "region": region}].point(0.5, total=True)
        assert abs(point.value - crossing(case, 0.5)) < 3 * point.error < 2.5


def test_an_executor_changes_nothing():
    h = runs([RUN] * 4, seed=0)
    with ThreadPoolExecutor(2) as executor:
        assert measured(h, executor=executor) == measured(h)


def test_a_pooled_result_is_saved_whole(tmp_path):
    eff = measured(runs([RUN] * 3 + [moved(RUN, 0.5)] * 3, seed=0))
    eff.save(tmp_path / "runs.root")
    loaded = ht.load(tmp_path / "runs.root")
    assert loaded == eff
    assert "shared statistics" in loaded.systematics
    assert loaded.track("run").p_value == eff.track("run").p_value
    assert loaded[:, 2:].track("run").changes == (3,)
    np.testing.assert_array_equal(loaded[::2j, 4].values(), eff[::2j, 4].values())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"pool": "run"}, 'spectrum="auto"'),
        ({"pool": "run", "spectrum": "power"}, 'spectrum="auto"'),
        ({"pool": 0, "spectrum": "auto"}, "further axes"),
        ({"pool": (), "spectrum": "auto"}, "further axes"),
        ({"pool": "fill", "spectrum": "auto"}, "fill"),
    ],
)
def test_a_wrong_pool_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        ht.trigger_efficiency(runs([RUN] * 2, seed=0), 100, **options)


@pytest.mark.parametrize("gain", [0.8, 1.1])
def test_different_gains_bias_no_run_and_are_no_other_shape(gain):
    cases = [RECIPES.with_events(1e5), RECIPES.changed(gain=gain).with_events(1e5)] * 2
    eff = measured(runs(cases, seed=0))
    points = [eff[:, number].point(0.5, total=True) for number in range(4)]
    pulls = [
        (p.value - crossing(case, 0.5)) / p.error for p, case in zip(points, cases, strict=True)
    ]
    assert abs(np.mean(pulls)) < 2.5
    assert max(point.error for point in points) < 0.8


def test_aligning_runs_across_a_spectral_line_is_a_systematic_error():
    line = families.case("line", 2).with_events(10_000)
    cases = [line, line.changed(gain=1.15)] * 2
    with caught():
        eff = measured(runs(cases, seed=0))
    assert not all(check.ok for check in eff.diagnostics)
    for number, case in enumerate(cases):
        low, high = eff[:, number].interval(0.997, total=True)
        rise = (case.truth > 0.05) & (case.truth < 0.95)
        assert ((low < case.truth) & (case.truth < high))[rise].mean() > 0.9


@pytest.mark.parametrize(
    ("name", "cut", "count"),
    [("hisparc_pulses", 96, 13), ("hisparc_pulses", 213, 13), ("legend_germanium", 8001, 14)],
)
def test_real_slices_are_measured_where_their_sum_is(data, name, cut, count):
    with np.load(data / f"{name}.npz") as file:
        x, y = (file[key].reshape(len(file[key]), -1)[:, 0] for key in ("online", "offline"))
    x, y = x[x >= cut], y[x >= cut]
    h = ht.histogram(x, y, threshold=cut, run=np.arange(len(x)) * count // len(x))
    with caught():
        eff = h.trigger_efficiency(cut, spectrum="auto", pool="run")
    assert eff.valid.any(axis=0).all()
    assert all(check.ok for check in eff.diagnostics if check.name == "pool")
