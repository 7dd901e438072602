"""The paper's method against closed forms and the design's formulas."""

import hist
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from truth import (
    EMG,
    GAUSS,
    X,
    Y,
    assert_follows,
    bin_means,
    caught,
    events,
    expected,
    fewest,
    filled,
    most,
    poisson,
    sample,
)

import hist_trigger as ht


@pytest.mark.parametrize("plateau", [None, (34, 48)])
@pytest.mark.parametrize(
    ("response", "curve"),
    [
        (lambda x: stats.norm(0.2 * x, 3), GAUSS),
        (lambda x: stats.exponnorm(1 / 2.1, 0.2 * x, 3), EMG),
    ],
)
def test_expected_counts_match_the_closed_forms(response, curve, plateau):
    eff = expected(response).trigger_efficiency(100, plateau)
    assert eff.valid[:49].all()
    assert not eff.valid[53:].any()
    assert np.nanmax(np.abs(eff.values() - bin_means(curve.cdf, Y))) < 0.002
    assert eff.plateau.height == pytest.approx(5, abs=0.002)
    assert eff.diagnostics.ok


@pytest.mark.parametrize(
    ("growth", "values"), [(0.02, (19.8, 2.0, 0.705)), (0.015, (19.89, 1.505, 0.701))]
)
def test_the_papers_fitted_emg(growth, values):
    h = expected(lambda x: stats.exponnorm(1 / (0.7 * growth * x), 0.2 * x, growth * x))
    fit = h.trigger_efficiency(100).fit("emg")
    assert fit.values["mu"] == pytest.approx(values[0], abs=0.03)
    assert fit.values["sigma"] == pytest.approx(values[1], abs=0.03)
    assert fit.values["lam"] == pytest.approx(values[2], abs=0.01)


def test_a_growing_width_raises_the_plateau():
    eff = expected(lambda x: stats.norm(0.2 * x, 0.015 * x)).trigger_efficiency(100)
    assert eff.plateau.height == pytest.approx(5.029, abs=0.001)


def test_covariance_equals_numerical_propagation():
    x, y = events(40_000)
    weight = np.random.default_rng(1).normal(1, 0.7, len(x))
    y_axis = hist.axis.Variable([12, 16, 19, 21, 25, 30, 37, 41, 48, 55])
    h = filled(x, y, hist.axis.Regular(20, 100, 300), y_axis, weight)
    cells, widths = h.values(flow=True)[1:-1].copy(), y_axis.widths

    def method(cells):
        projection = (10 * cells / cells.sum(axis=1, keepdims=True)).sum(axis=0)[1:-1] / widths
        height = np.average(projection[5:8], weights=widths[5:8])
        return np.append(projection / height, height)

    steps = 1e-3 * np.eye(cells.size).reshape(-1, *cells.shape)
    slopes = np.array([(method(cells + step) - method(cells - step)) / 2e-3 for step in steps])
    covariance = slopes.T * h.variances(flow=True)[1:-1].ravel() @ slopes
    eff = h.trigger_efficiency(100, (30, 48))
    assert eff.valid.tolist() == [True] * 8 + [False]
    np.testing.assert_allclose(eff.values()[:8], method(cells)[:8], rtol=1e-12)
    np.testing.assert_allclose(eff.covariance()[:8, :8], covariance[:8, :8], rtol=1e-5, atol=1e-12)
    np.testing.assert_allclose(eff.variances(), np.diag(eff.covariance()))
    assert eff.plateau.error == pytest.approx(np.sqrt(covariance[-1, -1]))
    assert np.isnan(eff.covariance()[8]).all()


def test_normalized_and_projection():
    h = sample()
    eff = h.trigger_efficiency(100)
    assert type(eff.normalized) is type(eff.projection) is hist.Hist
    assert eff.normalized.axes == h.axes
    cells = h.values(flow=True)[101:-1]
    np.testing.assert_allclose(
        eff.normalized.values(flow=True)[101:-1], cells / cells.sum(1)[:, None]
    )
    assert not eff.normalized.values()[:100].any()
    ratio = eff.projection.values() / eff.plateau.height
    np.testing.assert_allclose(ratio[eff.valid], eff.values()[eff.valid])
    assert ratio[60] < 0.6
    swapped = h.T.trigger_efficiency(100, online="x")
    assert swapped.normalized == eff.normalized.T


@given(st.integers(0, 10**6))
def test_any_spectrum_of_whole_columns_cancels(seed):
    h, factors = BASE.copy(), np.random.default_rng(seed).uniform(0.85, 1.15, (302, 1))
    h *= factors * 10.0 ** (seed % 13 - 6)
    with caught():
        eff = h.trigger_efficiency(100, (32, 48))
    np.testing.assert_allclose(eff.values()[:48], REFERENCE.values()[:48], atol=1e-10)
    np.testing.assert_allclose(eff.variances()[:48], REFERENCE.variances()[:48], atol=1e-12)


BASE = sample()
REFERENCE = BASE.trigger_efficiency(100, (32, 48))


@given(st.floats(0.05, 20), st.floats(0.01, 0.04), st.floats(0.3, 1.5), st.floats(-3, 3))
def test_any_linear_response_gives_its_closed_form(slope, resolution, bin_size, offset):
    sigma, middle = 200 * slope * resolution, slope * 100 * (1 + offset)
    y_axis = hist.axis.Regular(
        int(260 * slope / (bin_size * sigma)), middle - 40 * slope, middle + 220 * slope
    )
    h = expected(lambda x: stats.norm(middle + slope * (x - 100), sigma), y_axis=y_axis)
    eff = h.trigger_efficiency(100)
    assert (
        np.nanmax(np.abs(eff.values() - bin_means(stats.norm(middle, sigma).cdf, y_axis))) < 0.002
    )
    assert eff.plateau.height == pytest.approx(1 / slope, rel=1e-3)


def test_intervals_cover_in_nearly_empty_bins():
    h, true = expected(n=5000), bin_means(GAUSS.cdf, Y)[8:30]
    with caught():
        curves = [poisson(h, seed).trigger_efficiency(100) for seed in range(150)]
    assert sum(not eff.diagnostics.ok for eff in curves) <= most(150, 0.002)
    bounds = np.array([eff.interval()[:, 8:30] for eff in curves])
    covered = ((bounds[:, 0] <= true) & (true <= bounds[:, 1])).mean(axis=0)
    assert 150 * covered.min() >= fewest(150, 0.68)
    assert bounds.min() >= 0


@pytest.mark.parametrize("level", [0.05, 0.5, 0.95, 0.99])
@pytest.mark.parametrize("bins", [20, 70, 700])
def test_point_without_a_model(level, bins):
    y_axis = hist.axis.Regular(bins, 0, 70)
    h = expected(lambda x: stats.exponnorm(1 / 2.1, 0.2 * x, 3), y_axis=y_axis, n=1e8)
    assert h.trigger_efficiency(100).point(level).value == pytest.approx(EMG.ppf(level), abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.1, 0.5, 0.95])
def test_point_covers_on_a_sharp_skewed_turn_on(level):
    y_axis, true = hist.axis.Regular(280, 0, 70), stats.exponnorm(1 / 0.14, 20, 0.2).ppf(level)
    h = expected(lambda x: stats.exponnorm(1 / 0.14, 0.2 * x, 0.2), y_axis=y_axis)
    points = np.array([poisson(h, seed).trigger_efficiency(100).point(level) for seed in range(60)])
    pulls = (points[:, 0] - true) / points[:, 1]
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.3)


def test_point_outside_the_curve_is_an_error():
    with pytest.raises(ValueError, match=r"does not cross 0\.5"):
        REFERENCE[25j:].point(0.5)
    with pytest.raises(ValueError, match="95"):
        REFERENCE.point(95)


@pytest.mark.parametrize("share", [0.001, 0.01])
@pytest.mark.parametrize("stray_online", [False, True])
def test_outliers_do_not_move_the_plateau(share, stray_online):
    x, y = events(1e6)
    rng, count = np.random.default_rng(2), int(share * len(x))
    y[:count] = rng.uniform(0, 110, count)
    if stray_online:
        x[:count] = rng.uniform(100, 500, count)
    h = filled(x, y, hist.axis.Regular(500, 0, 500), hist.axis.Regular(110, 0, 110))
    eff = h.trigger_efficiency(100)
    assert 29 <= eff.plateau.low < 38
    assert 42 < eff.plateau.high <= 51
    assert_follows(eff, least=45, slack=share)


def test_events_without_an_offline_value_only_scale_the_plateau():
    x, y = events()
    y[::20] = np.nan
    eff = filled(x, y).trigger_efficiency(100)
    assert eff.plateau.height == pytest.approx(5 * 0.95, rel=0.01)
    assert_follows(eff, least=45)


def test_toys_match_the_closed_forms():
    toy = ht.toys.paper("emg")
    y = np.linspace(10, 35, 11)
    np.testing.assert_allclose(toy.efficiency(y), EMG.cdf(y), atol=1e-5)
    mean, seen = toy.expected(2e5).values(), toy.sample(2e5, seed=3).values()
    assert np.mean(((seen - mean) ** 2 / np.maximum(mean, 1))[mean > 5]) == pytest.approx(
        1, abs=0.06
    )
    assert toy.sample(100, seed=1) == toy.sample(100, seed=1) != toy.sample(100, seed=2)
    assert toy.histogram().axes[0].edges.tolist() == X.edges.tolist()
    with pytest.raises(ValueError, match="'gaussian'"):
        ht.toys.paper("gauss")


def test_the_plateau_of_a_widening_band_does_not_depend_on_the_units():
    rng = np.random.default_rng(0)
    x = 100 + rng.exponential(40, 300_000)
    y, axis, ends = rng.normal(x, 0.06 * x), hist.axis.Regular(250, 100, 600), []
    for unit in (1e-3, 1, 1e3):
        with caught():
            h = filled(x, unit * y, axis, hist.axis.Regular(300, 0, 600 * unit))
            ends.append(h.trigger_efficiency(100).plateau.high / unit)
    assert ends == pytest.approx([ends[1]] * 3)


def test_a_curve_with_no_valid_bin_is_refused():
    h = expected(lambda x: stats.norm(0.2 * x, 0.12 * x), y_axis=hist.axis.Regular(60, 10, 130))
    with pytest.raises(ValueError, match=r"no offline bin is valid.*auto"):
        h.trigger_efficiency(100, (30, 40))
