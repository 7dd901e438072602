"""Each estimator fails the checks that it depends on for a broken sample, and not a sound one."""

import hist
import numpy as np
import pytest
from hist.axis import Regular
from scipy import special, stats
from small_toys import OFFLINE, falling, toy
from truth import caught

import hist_trigger as ht


def warning_of(check, h, *arguments, **options):
    """The message of a check that must fail, and must reach the user as a warning."""
    with caught() as found:
        verdict = h.trigger_efficiency(100, *arguments, **options).diagnostics[check]
    assert not verdict.ok
    assert any(verdict.message in str(warning.message) for warning in found)
    return verdict.message


@pytest.mark.parametrize("spectrum", ["exponential", "auto"])
def test_a_sound_sample_passes_every_check(spectrum):
    assert toy().trigger_efficiency(100, (36, 45), spectrum=spectrum).diagnostics.ok


@pytest.mark.parametrize("spectrum", ["exponential", "auto"])
def test_events_that_start_above_the_threshold(spectrum):
    assert "near online 108" in warning_of("threshold", toy(threshold=108), spectrum=spectrum)


@pytest.mark.parametrize(
    ("spectrum", "axes", "message"),
    [
        ("exponential", {"x_axis": Regular(8, 100, 500), "y_axis": Regular(40, 0, 120)}, "online"),
        ("auto", {"y_axis": Regular(6, 0, 72)}, "offline"),
    ],
)
def test_bins_that_hide_the_response(spectrum, axes, message):
    warning = warning_of("binning", toy(**axes), spectrum=spectrum)
    assert f"the {message} bins are too coarse" in warning


# The continuation


def test_an_offline_cut_through_the_band():
    h = toy(spectrum=None, y_axis=Regular(120, 0, 60))
    h.view(flow=True)[:, :40] *= 0
    assert "abruptly at offline 19.5" in warning_of("axes", h, spectrum="exponential")


def test_a_response_that_saturates():
    h = toy(lambda x: stats.norm(np.minimum(0.2 * x, 36), 1))
    assert "saturates" in warning_of("response", h, spectrum="exponential")


def test_a_response_that_changes_shape():
    def with_a_tail_above_160(x):
        tail = np.where(x < 160, 0.1, 3)
        core = np.sqrt(10 - tail**2)
        return stats.exponnorm(tail / core, 0.2 * x - tail, core)

    h = toy(with_a_tail_above_160)
    assert "changes shape" in warning_of("shape", h, spectrum="exponential")


def test_a_plateau_range_on_the_rise():
    assert "lies on the rise" in warning_of("range", toy(), (15, 24), spectrum="exponential")


def test_a_power_law_that_passes_for_an_exponential():
    h = toy(lambda x: stats.norm(0.2 * x, 4), lambda x: np.maximum(x, 40) ** -6.0, n=5000)
    assert 'spectrum="power" describes' in warning_of("spectrum form", h, spectrum="exponential")


def test_a_spectrum_that_has_another_slope_near_the_threshold():
    h = toy(spectrum=lambda x: falling(x) * (1 + 0.2 * np.cos(x / 18)))
    assert "half the range" in warning_of("spectrum range", h, spectrum="exponential")


# "auto"


def test_a_band_that_waves_fails_the_closure_test():
    h = toy(lambda x: stats.norm(0.2 * x + 0.3 * np.sin(x / 7), 2), n=3e4)
    assert "when the cut is raised" in warning_of("closure", h, spectrum="auto")


def test_online_values_that_follow_no_smooth_distribution():
    h = toy(spectrum=lambda x: falling(x) * (1 + 0.15 * np.sin(x / 10)), n=1e6)
    assert "one smooth distribution" in warning_of("online fit", h, spectrum="auto")


# Pollmann's curve


def narrow(x):
    return stats.norm(0.2 * x, 2)


def test_wide_columns_on_a_falling_spectrum():
    axis = Regular(12, 100, 340)
    assert toy(narrow, None, x_axis=axis).trigger_efficiency(100).diagnostics.ok
    assert "too coarse" in warning_of("binning", toy(narrow, x_axis=axis))


def test_a_wide_column_that_the_threshold_cuts():
    aligned = toy(narrow, None, x_axis=Regular(20, 4, 244), threshold=0)
    assert aligned.trigger_efficiency(100).diagnostics.ok
    cut = toy(narrow, None, x_axis=Regular(20, 10, 250), threshold=0)
    assert "an edge at the threshold" in warning_of("binning", cut)


def test_columns_so_wide_that_they_hide_the_spectrum():
    assert "too coarse" in warning_of("binning", toy(narrow, None, x_axis=Regular(5, 100, 400)))


def test_the_flat_curve_warns_of_a_slope_that_only_the_threshold_sees():
    """Above the rise the spectrum is flat, so the corrected events do not show it."""
    h = toy(spectrum=lambda x: falling(np.minimum(x, 116)), n=3e4)
    with pytest.warns(ht.SpectrumWarning):
        eff = h.trigger_efficiency(100)
    with pytest.warns(ht.SpectrumWarning, match="correction is wrong"):
        eff.correct()


# Counting


@pytest.mark.parametrize("weighted", ["passed", "total"])
def test_weights_in_one_histogram_of_a_pair(weighted):
    rng = np.random.default_rng(0)
    means = {"passed": 500 * special.ndtr((OFFLINE.centers - 20) / 3), "total": np.full(40, 2000)}
    pair = {name: rng.poisson(mean) for name, mean in means.items()}
    pair[weighted] = 5 * rng.poisson(means[weighted] / 5)
    with pytest.warns(ht.TriggerWarning, match=f"{weighted} seems to hold weights"):
        ht.count_efficiency(*(hist.Hist(OFFLINE, data=contents) for contents in pair.values()))
