"""Soft thresholds, against the efficiency that counting gives for simulated detectors."""

import families
import hist
import numpy as np
import pytest
import soft_edges
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.special import ndtr
from truth import caught, fewest, filled

import hist_trigger as ht
from hist_trigger.cli import main

AUTO = {"spectrum": "auto", "online_efficiency": "auto"}
REMEDY = 'online_efficiency="auto"'


def falling(seed=0, n=400_000, midpoint=100.0, width=3.0):
    """The events that fire. At offline y their share is Phi((y - midpoint) / hypot(12, width))."""
    rng = np.random.default_rng(seed)
    y = 40 + rng.exponential(30, n)
    x = rng.normal(y, 12)
    fired = x >= rng.normal(midpoint, width, n)
    return x[fired], y[fired]


def assert_covers(eff, midpoint=100.0, width=3.0, errors=3):
    true = ndtr((eff.axes[0].centers - midpoint) / np.hypot(12, width))
    rise = (true > 0.05) & (true < 0.98)
    low, high = eff.interval(total=True)
    assert (np.abs(eff.values() - true) < errors * (high - low) / 2 + 0.003)[rise].all()


X, Y = falling()
H = ht.histogram(X, Y, threshold=100)
MEASURED = H.trigger_efficiency(100, **AUTO)


# Measuring


@pytest.mark.slow
def test_edges_of_a_third_of_the_resolution():
    shapes = ["gaussian", "logistic", "channels", "recomputed"]
    names = soft_edges.NAMES
    trials = [soft_edges.trial(n, i, shape, 0.33) for n in names for i, shape in enumerate(shapes)]
    # docs/validation.md has medians of 0.009 to 0.014, so two detectors in three are within 0.015.
    assert sum(trial["error"] < 0.015 for trial in trials) >= fewest(len(trials), 2 / 3)
    assert np.mean([trial["covered"] for trial in trials]) > 0.9
    assert np.mean([trial["noticed"] for trial in trials]) > 0.9


def test_a_recomputed_value_is_allowed_for():
    """Taken as if the trigger had seen the recorded value, the curve would be 0.03 off."""
    case = families.case("decibels", 0).with_events(3e6)
    case = soft_edges.softened(case, "recomputed", 0.4).case
    eff = case.sample(0).trigger_efficiency(case.threshold, **AUTO)
    assert np.abs(eff.values() - case.truth)[(case.truth > 0.05) & eff.valid].max() < 0.015


@pytest.mark.slow
def test_a_wide_edge_has_errors_that_cover():
    figures = soft_edges.figures("gaussian", 1, seeds=range(3))
    assert figures["covered"] > 0.88  # 97%, less three errors of 21 detectors
    assert figures["refused"] < 0.15


def test_a_staircase_that_starts_abruptly_below_the_guess_is_an_edge():
    assert soft_edges.trial("decibels", 3, "channels", 0.33)["error"] < 0.05


def test_thresholds_that_are_spread_evenly():
    rng = np.random.default_rng(0)
    y = 40 + rng.exponential(30, 1_500_000)
    x = rng.normal(y, 12)
    fired = x >= rng.uniform(86, 114, len(x))
    edge = ht.histogram(x[fired], y[fired], threshold=100).trigger_efficiency(100, **AUTO).edge
    for estimate, true in ((edge.midpoint, 100), (edge.width, 28 / np.sqrt(12))):
        assert abs(estimate.value - true) < 3 * estimate.error < 1.5


def test_the_edge_is_reported_and_is_a_source_of_error():
    assert_covers(MEASURED)
    for estimate, true in ((MEASURED.edge.midpoint, 100), (MEASURED.edge.width, 3)):
        assert abs(estimate.value - true) < 3 * estimate.error < 1
    # At the midpoint, the curve's slope turns the edge's error into the efficiency's.
    expected = 0.4 * MEASURED.edge.midpoint.error / np.hypot(12, 3)
    assert np.nanmax(MEASURED.systematics["edge"]) == pytest.approx(expected, rel=0.3)
    assert "online edge" in repr(MEASURED)


@pytest.mark.parametrize("guess", [90, 108])
def test_the_threshold_is_only_a_first_guess(guess):
    eff = H.trigger_efficiency(guess, **AUTO)
    np.testing.assert_allclose(eff.values(), MEASURED.values(), atol=0.004)


def test_a_hard_cut_gives_the_result_of_a_hard_cut():
    h = ht.histogram(*falling(width=0), threshold=100)
    hard = h.trigger_efficiency(100, spectrum="auto")
    eff = h.trigger_efficiency(100, **AUTO)
    np.testing.assert_array_equal(eff.values(), hard.values())
    assert (eff.edge.midpoint.value, eff.edge.width.value) == (100, 0)
    assert hard.edge is None

    # From a wrong guess, the cut's place is a measurement with an error.
    found = h.trigger_efficiency(104, **AUTO)
    assert found.edge.midpoint.value == pytest.approx(100, abs=3 * found.edge.midpoint.error)
    assert max(found.edge.midpoint.error, found.edge.width.value) < 1
    assert_covers(found, width=0)


def test_pollmanns_curve():
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 300, 2_000_000)
    x = x[x >= rng.normal(100, 8, len(x))]
    eff = filled(x, rng.normal(0.2 * x, 3)).trigger_efficiency(100, online_efficiency="auto")
    assert eff.fit("erf").values["sigma"] == pytest.approx(np.hypot(3, 1.6), abs=0.06)
    point = eff.point(0.5, total=True)
    assert abs(point.value - 20) < 4 * point.error < 0.5
    assert len(eff.plot_steps().figure.axes) == 6 + 2  # with the colour bars


def test_weights_that_undo_a_prescale():
    weights = np.where(X > 115, 4, 1)
    kept = np.random.default_rng(1).random(len(X)) * weights < 1
    h = ht.histogram(X[kept], Y[kept], threshold=100, weight=weights[kept])
    with caught():
        eff = h.trigger_efficiency(100, **AUTO)
    assert_covers(eff)
    assert eff.diagnostics["prescale"].ok


@pytest.mark.parametrize("pool", [None, "run"])
def test_each_slice_has_its_own_edge(pool):
    midpoints = [100, 106] if pool is None else [100, 100, 100, 100, 106]
    parts = [falling(i, 400_000 // len(midpoints), m) for i, m in enumerate(midpoints)]
    run = np.repeat(np.arange(len(parts)), [len(x) for x, _ in parts])
    h = ht.histogram(*np.concatenate(parts, axis=1), threshold=100, run=run)
    with caught():
        eff = h.trigger_efficiency(100, pool=pool, **AUTO)
    assert (np.abs(eff.edge.midpoint.value - midpoints) < 3 * eff.edge.midpoint.error).all()
    for i, midpoint in enumerate(midpoints):
        assert_covers(eff[{"run": i}], midpoint)
    assert eff.track("run").changes == (len(midpoints) - 1,)


def test_a_result_is_a_template_across_an_edge():
    h = hist.Hist(*H.axes, storage="weight").fill(*falling(1, 30_000))
    assert_covers(h.trigger_efficiency(100, template=MEASURED, online_efficiency="auto"))


@pytest.mark.parametrize("kind", ["sliced", "without flow", "uncut"])
def test_a_histogram_without_the_edge_is_refused(kind):
    x, y = falling(midpoint=-100) if kind == "uncut" else (X, Y)
    online = hist.axis.Regular(100, 100 - 40 * (kind == "uncut"), 260, flow=kind != "without flow")
    with pytest.raises(ValueError, match=r"does not hold the edge.*use online bins of at most"):
        filled(x, y, online, H.axes[1]).trigger_efficiency(100, **AUTO)


def test_bad_options():
    with pytest.raises(ValueError, match=r"'Auto' is unknown.*\"auto\""):
        H.trigger_efficiency(100, online_efficiency="Auto")
    with pytest.raises(ValueError, match="scan thresholds above it"):
        ht.scan(H, [100, 120], online_efficiency="auto")


def test_the_edge_is_saved_and_drawn(tmp_path):
    MEASURED.save(tmp_path / "eff.root")
    loaded = ht.load(tmp_path / "eff.root")
    assert loaded.edge == MEASURED.edge
    panels = loaded.plot_steps().figure.axes[:7]
    assert [ax.get_title("left")[0] for ax in panels] == list("1234567")
    assert "edge" in panels[1].get_title("left")
    boxes = [ax.get_position() for ax in panels]
    assert boxes == sorted(boxes, key=lambda box: (-round(box.y0, 1), box.x0))


def test_the_command(tmp_path, capsys):
    np.savetxt(tmp_path / "t.csv", np.c_[X, Y][:20_000], "%.2f", ",", header="l1,pt", comments="")
    flags = "--threshold 100 --online l1 --offline pt --spectrum auto --online-efficiency auto"
    main(["measure", str(tmp_path / "t.csv"), *flags.split()])
    midpoint = capsys.readouterr().out.partition("midpoint ")[2].split()[0]
    assert float(midpoint) == pytest.approx(100, abs=1)


def test_an_edge_much_wider_than_the_resolution_is_not_trusted():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 400, 300_000)
    x = x[x >= rng.normal(100, 12, len(x))]
    with caught():
        eff = filled(x, rng.normal(0.2 * x, 1.2)).trigger_efficiency(100, online_efficiency="auto")
    assert "cannot be told from a rising spectrum" in eff.diagnostics["threshold"].message


def test_uneven_steps_of_the_online_value_do_not_spoil_the_edge():
    h = filled(X, Y, hist.axis.Regular(120, 60, 300), H.axes[1])
    rng = np.random.default_rng(0)
    step_widths = rng.lognormal(0, 0.1, (122, 1))
    uneven = hist.Hist(*h.axes, data=rng.poisson(5 * h.values(flow=True) * step_widths))
    with caught():
        midpoint = uneven.trigger_efficiency(100, online_efficiency="auto").edge.midpoint
    assert abs(midpoint.value - 100) < 4 * midpoint.error < 6


# Noticing


@pytest.mark.parametrize(("threshold", "width"), [(100, 1), (103, 3), (91, 3), (100, 12)])
def test_a_soft_edge_is_noticed(threshold, width):
    x, y = falling(width=width)
    if threshold == 91:  # given as the lowest value that fires
        x, y = x[x >= 91], y[x >= 91]
    with caught() as found:
        ht.histogram(x, y, threshold=threshold).trigger_efficiency(threshold)
    assert REMEDY in str(found[0].message)


@pytest.mark.parametrize("name", ["line", "edge", "photons", "weighted", "saturating"])
def test_hard_and_emulated_cuts_are_quiet(name):
    case = families.case(name, 1)
    edges = case.axes[0].edges
    raised = edges[edges.searchsorted(case.threshold) + 3]
    samples = [(case, case.threshold), (case, raised)]
    if name in ("line", "edge"):
        samples.append((case.uncut().with_events(1e6), case.threshold))
    for sample, threshold in samples:
        with caught():
            eff = sample.sample(0).trigger_efficiency(threshold)
        assert all(eff.diagnostics[check].ok for check in ("threshold", "prescale", "populations"))


@settings(max_examples=6)
@example(96.5, 2, True)
@given(st.floats(95, 105), st.sampled_from([1, 2, 3]), st.booleans())
def test_a_hard_cut_inside_a_bin_is_quiet(threshold, width, whole):
    x, y = falling(n=200_000, midpoint=90, width=0)
    x = np.round(x) if whole else x
    online = hist.axis.Regular(240 // width, 60, 300)
    with caught():
        eff = filled(x[x >= threshold], y[x >= threshold], online, H.axes[1]).trigger_efficiency(
            threshold
        )
    assert eff.diagnostics["threshold"].ok


@pytest.mark.parametrize("pool", [None, "run"])
def test_a_run_with_a_higher_cut_is_measured_at_its_own(pool):
    x, y = falling(width=0)
    run = np.arange(len(x)) % 2
    kept = x >= np.where(run, 103, 100)
    h = ht.histogram(x[kept], y[kept], threshold=100, run=run[kept])
    with caught():
        eff = h.trigger_efficiency(100, spectrum="auto", pool=pool)
    (failed,) = [check for check in eff.diagnostics if check.name == "threshold" and not check.ok]
    assert "1" in failed.where
    assert float(failed.message.partition("a cut at ")[2].split(". ")[0]) == pytest.approx(
        103, abs=0.2
    )
    assert_covers(eff[{"run": 0}], 100, 0)
    assert_covers(eff[{"run": 1}], 103, 0)


@pytest.mark.parametrize("online_efficiency", [1, "auto"])
def test_short_runs_with_higher_cuts_inside_a_bin(online_efficiency):
    x, y = falling(n=150_000, width=0)
    run = np.arange(len(x)) % 12
    cuts = np.array([100] * 10 + [103.5, 109])
    kept = x >= cuts[run]
    h = ht.histogram(x[kept], y[kept], threshold=100, run=run[kept])
    with caught():
        eff = h.trigger_efficiency(
            100, spectrum="auto", pool="run", online_efficiency=online_efficiency
        )
    points = eff.track("run").point(0.5, total=True)
    assert (np.abs(points.values() - cuts) < 3 * np.sqrt(points.variances())).all()


@pytest.mark.parametrize(
    ("cut", "online_efficiency", "measured", "warned"),
    [(120, 1, 120, True), (150, 1, 150, True), (95, 1, 100, False), (95, "auto", 95, False)],
)
def test_one_of_three_pooled_runs_far_above_or_below(cut, online_efficiency, measured, warned):
    x, y = falling(midpoint=90, width=0)
    run = np.arange(len(x)) % 3
    kept = x >= np.where(run == 2, cut, 100)
    h = ht.histogram(x[kept], y[kept], threshold=100, run=run[kept])
    with caught():
        eff = h.trigger_efficiency(
            100, spectrum="auto", pool="run", online_efficiency=online_efficiency
        )
    failed = [c.where for c in eff.diagnostics if c.name in ("threshold", "pool") and not c.ok]
    assert failed == ["run = 2"] * warned
    assert_covers(eff[{"run": 0}], 100, 0)
    assert_covers(eff[{"run": 2}], measured, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("peak", "width", "resolution"), [(120, 12, 5), (112, 6, 8)])
def test_a_cut_emulated_on_the_flank_of_an_uncut_peak_is_quiet(peak, width, resolution):
    rng = np.random.default_rng(0)
    y = np.append(rng.normal(peak, width, 200_000), 40 + rng.exponential(80, 20_000))
    h = ht.histogram(rng.normal(y, resolution), y, threshold=100)
    with caught():
        eff = h.trigger_efficiency(100, spectrum="auto")
    assert eff.diagnostics["threshold"].ok


def test_one_pooled_run_with_a_soft_edge_is_named():
    parts = [falling(i, 100_000, 100, 0) for i in range(5)] + [falling(5, 100_000, 103, 5)]
    run = np.repeat(np.arange(len(parts)), [len(x) for x, _ in parts])
    h = ht.histogram(*np.concatenate(parts, axis=1), threshold=100, run=run)
    with caught():
        eff = h.trigger_efficiency(100, spectrum="auto", pool="run")
    (failed,) = [check for check in eff.diagnostics if check.name == "threshold" and not check.ok]
    assert failed.where == "run = 5"
    assert REMEDY in failed.message


def test_two_groups_of_channels_above_the_guess():
    rng = np.random.default_rng(0)
    y = 40 + rng.exponential(30, 400_000)
    x = rng.normal(y, 12)
    fired = x >= rng.choice([93, 107], len(x))
    h = ht.histogram(x[fired], y[fired], threshold=91)
    with caught():
        midpoint = h.trigger_efficiency(91, **AUTO).edge.midpoint
    assert abs(midpoint.value - 100) < 3 * midpoint.error
    assert midpoint.error < 7 / 2  # so that each group lies 2 sigma away


def test_a_trigger_that_fires_below_its_threshold_is_told_to_flip_the_sign():
    x, y = falling(n=20_000, width=0)
    with pytest.raises(ValueError, match="flip the sign"):
        ht.histogram(-x, -y, threshold=-100)
    with pytest.raises(ValueError, match="flip the sign"):  # some of these are the threshold
        ht.histogram(-np.rint(x), -y, threshold=-100)
    axis = hist.axis.Regular(100, -300, 0)
    for bins, end in ((150, 0), (100, 0), (100, -100)):  # on an edge, inside a bin, at the end
        with pytest.raises(ValueError, match="flip the sign"):
            filled(-x, -y, hist.axis.Regular(bins, -300, end), axis).trigger_efficiency(-100)


@pytest.mark.parametrize("threshold", [101, 103])
def test_a_cut_that_is_raised_inside_the_first_bin(threshold):
    h = filled(*falling(n=1_500_000, width=0), hist.axis.Regular(50, 100, 300), H.axes[1])
    point = h.trigger_efficiency(threshold, spectrum="auto").point(0.5, total=True)
    assert abs(point.value - threshold) < 3 * point.error < 1.5


# Automatic bins


@pytest.mark.parametrize("width", [1, 10])
def test_automatic_bins_hold_and_resolve_the_edge(width):
    x, y = falling(width=width)
    h = ht.histogram(x, y, threshold=100)
    assert h.values(flow=True)[0].sum() < 1e-3 * len(x)
    assert h.axes[0].widths[h.axes[0].index(100)] < width


def test_a_function_is_taken_at_the_whole_numbers_that_occur():
    def opening(x):
        return ndtr((x - 40) / 8)

    rng = np.random.default_rng(1)
    y = rng.exponential(200, 3_000_000)
    x = rng.poisson(0.3 * y)
    fired = (rng.random(len(x)) < opening(x)) & (x >= 8)
    h = ht.histogram(x[fired], y[fired], threshold=8)
    eff = h.trigger_efficiency(8, spectrum="auto", online_efficiency=opening)
    edges = eff.axes[0].edges
    counted = np.histogram(y[fired], edges)[0] / np.maximum(np.histogram(y, edges)[0], 1)
    rise = (counted > 0.1) & (counted < 0.9)
    assert abs(np.mean((eff.values() - counted)[rise])) < 0.008  # half a step makes 0.02


# Real data


def test_hisparc_pulses(data):
    (first, second), implied = soft_edges.hisparc(data, guesses=(62, 66))
    assert abs(first.value - second.value) < first.error
    assert abs(first.value - implied) < 2 * first.error
    with np.load(data / "hisparc_pulses.npz") as file:
        x, y = file["online"][:, 1], file["offline"][:, 1]
    for threshold in (63, 66):
        with pytest.warns(ht.TriggerWarning, match=REMEDY):
            ht.histogram(x, y, threshold=threshold).trigger_efficiency(threshold, spectrum="auto")


@pytest.mark.parametrize("guess", [45, 57, 70])
def test_the_edge_of_nicer_cannot_be_told_from_its_rising_spectrum(data, guess):
    eff, _ = soft_edges.nicer(data, guess, online_efficiency="auto")
    assert "cannot be told from a rising spectrum" in eff.diagnostics["threshold"].message
    assert "emulate a cut above the rise" in eff.diagnostics["threshold"].message
    as_hard_cut, _ = soft_edges.nicer(data, guess)
    assert "do not start sharply" in as_hard_cut.diagnostics["threshold"].message


def test_a_cut_above_the_rise_of_nicer_agrees_with_counting(data):
    eff, counted = soft_edges.nicer(data, 100)
    rise = (eff.values() > 0.05) & (eff.values() < 0.95)
    assert eff.diagnostics["threshold"].ok
    assert eff.values()[rise] == pytest.approx(counted[rise], abs=0.04)
