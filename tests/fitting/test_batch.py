"""Counted slices that are fitted as arrays, against single fits and against the truth."""

import hist
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from truth import caught

import hist_trigger as ht
from hist_trigger.fitting.batch.fits import inverses
from hist_trigger.slices import of_counts

REGULAR = hist.axis.Regular(24, 0, 48, name="y")
HEIGHTS = ("plateau", "floor")
AXES = {
    "regular": REGULAR,
    "whole": hist.axis.Integer(0, 48, name="y"),
    "logarithmic": hist.axis.Regular(16, 5, 80, name="y", transform=hist.axis.transform.log),
    "descending": hist.axis.Regular(24, 48, 0, name="y"),
}


def counted(axis, passed, total):
    axes = hist.axis.Integer(0, len(passed), name="pixel"), axis
    pair = (hist.Hist(*axes, data=np.broadcast_to(h, np.shape(passed))) for h in (passed, total))
    with caught():
        return ht.count_efficiency(*pair, offline="y")


def tracked(eff, *model, **options):
    with caught():
        return eff.track("pixel", *model, **options)


def require_as_single(eff, model="erf", **options):
    trend = tracked(eff, model, **options)
    table = trend.to_pandas()
    for number, row in table.iterrows():
        with caught():
            fit = eff[{"pixel": number}].fit(model, **options)
        assert row["valid"] == fit.valid
        if not fit.valid:
            continue
        for name, error in fit.errors.items():
            assert row[name] == pytest.approx(fit.values[name], abs=0.01 * error)
            # Minuit's transformation for a limit bends an error that reaches near to that limit.
            room = min(fit.values[name], 1 - fit.values[name]) if name in HEIGHTS else row["sigma"]
            tolerance = 0.01 if 3 * error < room else 0.25
            assert row[f"{name}_error"] == pytest.approx(error, rel=tolerance)
        value, error = fit._point(0.95)
        assert row["point95"] == pytest.approx(value, abs=0.01 * error)
        assert row["point95_stat_error"] == pytest.approx(error, rel=0.01)
        assert (row["chi2"], row["ndof"]) == pytest.approx((fit.chi2, fit.ndof), abs=0.01)
        assert row["p_value"] == pytest.approx(fit.p_value, abs=0.003)
    return trend


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("spectrum", ["scan", "flat", "falling"])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("erf", {}),
        ("logistic", {"range": (8, 40), "start": {"mu": 15}}),
        ("erf", {"floor": True, "fixed": {"plateau": 0.97}}),
    ],
)
def test_a_batch_agrees_with_single_fits(axis, spectrum, model, options):
    rng = np.random.default_rng(1)
    axis = AXES[axis]
    total = np.full((3, axis.size), 200)
    if spectrum != "scan":
        slope = 0.17 if spectrum == "falling" else 0
        total = rng.poisson(total * np.abs(axis.widths) * np.exp(slope * (10 - axis.centers)))
    floor = 0.05 if "floor" in options else 0
    plateaus = np.array([[0.97], [0.9], [1]])
    chances = floor + (plateaus - floor) * special.ndtr((axis.centers - 20) / 3)
    trend = require_as_single(counted(axis, rng.binomial(total, chances), total), model, **options)
    assert not trend._fits._single


def test_weights_and_a_subtraction_agree_with_single_fits():
    rng = np.random.default_rng(2)
    y = rng.uniform(0, 48, (3, 20_000))
    fired = rng.normal(y, 3) > 20
    weights = [np.ones(20_000), rng.exponential(1, 20_000), rng.choice([1, 1, 1, -1], 20_000)]
    total = hist.Hist(hist.axis.Integer(0, 3, name="pixel"), REGULAR, storage="weight")
    passed = total.copy()
    for pixel in range(3):
        total.fill(pixel, y[pixel], weight=weights[pixel])
        passed.fill(pixel, y[pixel], weight=weights[pixel] * fired[pixel])
    require_as_single(ht.count_efficiency(passed, total))


@given(st.integers(0, 1000), st.sampled_from([5, 50, 1000]), st.sampled_from(["regular", "whole"]))
def test_odd_slices_agree_with_single_fits_and_spoil_no_other(seed, trials, axis):
    rng = np.random.default_rng(seed)
    y = AXES[axis].centers
    chances = special.ndtr((y - rng.uniform(10, 30)) / np.array([[3], [0.3]]))
    passed = rng.binomial(trials, [*chances, 0 * y, 0 * y + 0.5])
    trend = require_as_single(counted(AXES[axis], passed, trials))
    alone = tracked(counted(AXES[axis], passed[:1], trials))
    assert trend.point(0.5).values()[0] == pytest.approx(alone.point(0.5).values()[0], rel=1e-9)
    assert "no rise" in trend.failed[2]


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("sigma", [0.05, 0.25, 0.4, 1.5])
def test_the_errors_of_a_scan_cover_however_sharp_it_is(whole, sigma):
    rng = np.random.default_rng(3)
    thresholds = rng.uniform(8, 12, 1000)
    passed = rng.binomial(50, special.ndtr((np.arange(20) - thresholds[:, None]) / sigma))
    axis = hist.axis.Integer(0, 20, name="y")
    if not whole:
        axis = hist.axis.Regular(20, -0.5, 19.5, name="y")
    points = tracked(counted(axis, passed, 50)).point(0.5)
    pulls = (points.values() - thresholds) / np.sqrt(points.variances())
    assert 0.5 < pulls.std() < 1.1
    assert np.mean(np.abs(pulls) < 1.96) > 0.93
    assert points.variances().max() < 1 / 3  # as if fit and truth lay anywhere within one step


def test_a_sharp_pixel_has_a_threshold_and_no_width():
    eff = counted(hist.axis.Integer(0, 5, name="y"), [[0, 0, 20, 50, 50], [0, 0, 0, 50, 50]], 50)
    trend = require_as_single(eff)
    # Any sigma up to 0.4 passes through 20 of 50 at 2, which puts mu from 2 to 2.1.
    points = trend.point(0.5)
    assert 2 < points.values()[0] < 2.1
    assert np.sqrt(points.variances()[0]) == pytest.approx(0.1, abs=0.02)
    assert points.values()[1] == pytest.approx(2.5)
    assert trend.point(0.5).variances()[1] == pytest.approx(1 / 12)
    assert trend.evaluate(pixel=0, y=2) == pytest.approx(20 / 50, abs=1e-4)
    assert "sigma is not constrained" in trend.doubtful[0]


def test_the_intervals_of_a_sharp_scan_span_the_gap_between_its_points():
    eff = counted(hist.axis.Regular(5, -0.5, 4.5, name="y"), [[0, 0, 0, 50, 50]], 50)
    with pytest.warns(ht.FitWarning, match="sigma is not constrained"):
        fit = eff[0, :].fit("erf")
    assert fit.interval("mu") == pytest.approx((2, 3), abs=0.02)
    # Each neighbour may expect a quarter of an event on the wrong side: Δχ² = 1 for the two.
    assert fit.interval("sigma")[1] == pytest.approx(0.5 / special.ndtri(1 - 0.25 / 50), rel=0.02)


def test_a_scan_that_ends_at_the_foot_is_no_sharp_pixel():
    trend = tracked(counted(hist.axis.Integer(0, 6, name="y"), [[0, 0, 0, 0, 2, 15]], 50))
    assert not trend.point(0.5).variances()[0] < 0.5**2


@pytest.mark.parametrize("hits", [[1, 0, 1, 2], [0, 0, 0, 5], [0, 0, 5, 9], [1, 3, 8, 9]])
def test_a_scan_that_levels_off_by_chance_is_doubtful(hits):
    eff = counted(hist.axis.Integer(0, 40, name="y"), [[0] * 36 + hits], 50)
    assert "may end before its plateau" in tracked(eff).doubtful[0]
    with pytest.warns(ht.FitWarning, match="may end before its plateau"):
        eff[0, :].fit("erf")


def test_a_low_plateau_that_the_scan_shows_is_not_doubtful():
    rng = np.random.default_rng(0)
    passed = rng.binomial(200, 0.3 * special.ndtr((np.arange(40) - 20) / 3), size=(200, 40))
    assert not tracked(counted(hist.axis.Integer(0, 40, name="y"), passed, 200)).doubtful


@pytest.mark.parametrize("injections", [1, 2, 5])
@pytest.mark.parametrize("sigma", [1, 3])
def test_few_injections_that_look_like_a_step_have_errors_that_cover(injections, sigma):
    rng = np.random.default_rng(0)
    thresholds = rng.uniform(15, 25, 500)
    passed = rng.binomial(injections, special.ndtr((np.arange(40) - thresholds[:, None]) / sigma))
    points = tracked(counted(hist.axis.Integer(0, 40, name="y"), passed, injections)).point(0.5)
    assert np.mean(np.abs(points.values() - thresholds) < 2 * np.sqrt(points.variances())) > 0.9


def test_a_stray_hit_is_reported_and_does_not_widen_the_curve():
    clean = np.rint(100 * special.ndtr((REGULAR.centers - 30) / 3))
    with_stray = clean + (np.arange(24) == 1)
    trend = require_as_single(counted(REGULAR, [clean, with_stray], 100))
    assert list(trend.doubtful) == [1]
    assert trend.parameter("sigma").values()[1] == pytest.approx(trend.parameter("sigma")[0].value)


def test_many_slices_have_uniform_p_values_and_need_no_curves(monkeypatch):
    monkeypatch.setattr(of_counts, "counted_curve", None)
    rng = np.random.default_rng(4)
    axis = hist.axis.Integer(0, 48, name="y")
    total = rng.poisson(100, (2000, 48))
    passed = rng.binomial(total, 0.95 * special.ndtr((np.arange(48) - 20) / 3))
    trend = counted(axis, passed, total).track("pixel")
    table = trend.to_pandas()
    assert np.histogram(table["p_value"], 4, (0, 1))[0] == pytest.approx([500] * 4, abs=70)
    for name, truth in {"mu": 20, "sigma": 3, "plateau": 0.95}.items():
        assert np.std((table[name] - truth) / table[f"{name}_error"]) == pytest.approx(1, abs=0.06)
    assert trend.p_value > 1e-4
    assert trend.changes == ()
    assert "2000 of 2000" in repr(trend)


@given(st.integers(0, 1000))
def test_inverses_of_the_active_coordinates(seed):
    factors = np.random.default_rng(seed).normal(size=(2, 4, 9))
    matrices = factors @ factors.swapaxes(1, 2)
    matrices[1] *= -1
    found = inverses(matrices, np.array([True, True, True, False]))
    assert found[0] == pytest.approx(np.pad(np.linalg.inv(matrices[0, :3, :3]), (0, 1)))
    assert np.isnan(found[1, 0, 0])
