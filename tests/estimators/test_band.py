"""Columns and bands that need more than the plain case, each against its closed form."""

import numpy as np
import pytest
from hist.axis import Regular
from scipy import stats
from truth import X, assert_follows, bin_means, caught, events, expected, filled

import hist_trigger as ht
from hist_trigger import binning
from hist_trigger.estimators.band import fit_band
from hist_trigger.estimators.columns import normalize_columns


def columns(h):
    return normalize_columns(binning.split(binning.read(h), 0, 1)[0], 100)


def test_a_spectral_line_keeps_a_column_of_its_own():
    x = np.append(np.arange(100.5, 300, 0.5), np.full(5000, 215.5))
    edges = columns(filled(x, 0.2 * x)).edges.tolist()
    assert edges[edges.index(216) - 1] == 215


def test_weights_that_grow_with_the_offline_value_shift_the_variance():
    x, y = events()
    band = fit_band(columns(filled(x, y, weight=np.exp(0.1 * (y - 0.2 * x)))))
    assert band.weight_shift == pytest.approx(0.3, abs=0.02)


def test_columns_that_a_lost_overflow_cuts_do_not_bend_the_band():
    band = fit_band(columns(filled(*events(1e6), X, Regular(50, 0, 50, flow=False))))
    assert band.location(np.array([100, 200])) == pytest.approx([20, 40], abs=0.02)


def test_an_axis_that_ends_just_above_all_events_loses_no_column():
    x, _ = events()
    y = 0.2 * x + np.random.default_rng(1).triangular(-6, 0, 6, len(x))
    assert columns(h := filled(x, y, X, Regular(67, 0, 67, flow=False))).edges[-1] == 300
    assert fit_band(columns(h)).columns.edges[-1] == 300


@pytest.mark.parametrize(
    "h",
    [
        expected(lambda x: stats.norm(0.2 * x, 0.025 * x), n=1e9),
        filled(*events(1e7, sigma=1, high=283), Regular(10, 100, 300)),
    ],
    ids=["a band that widens", "data that end inside a wide column"],
)
def test_no_valid_bin_lies_in_the_fall_at_the_top(h):
    with caught():
        eff = h.trigger_efficiency(100)
    assert eff.values()[eff.valid][-1] == pytest.approx(1, abs=0.005)


def test_long_tails_are_given_up_where_they_leave_no_plateau():
    h = expected(lambda x: stats.t(2, 0.2 * x, 1.5))
    with caught():
        eff = h.trigger_efficiency(100)
    true = bin_means(stats.t(2, 20, 1.5).cdf, eff.axes[0])
    assert eff.values()[:35] == pytest.approx(true[:35], abs=0.015)


def test_a_threshold_between_two_quantised_values_is_no_gap():
    x = 4.0 * np.random.default_rng(0).integers(25, 75, 10**6)
    h = filled(x, np.random.default_rng(1).normal(0.2 * x, 3), Regular(300, -0.5, 299.5))
    assert_follows(h.trigger_efficiency(96.5), stats.norm(19.6, 3).cdf, least=45)


@pytest.mark.parametrize(("bins", "start", "remedy"), [(3, 100, "bins$"), (10, 10, "an edge at")])
def test_columns_that_hide_the_spectrum_are_reported(bins, start, remedy):
    axis = Regular(bins, start, start + (200 if start == 100 else 360))
    with pytest.warns(ht.PlateauWarning, match=remedy):
        expected(lambda x: stats.norm(0.2 * x, 2), x_axis=axis, threshold=0).trigger_efficiency(100)
