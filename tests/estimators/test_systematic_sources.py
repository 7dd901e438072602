"""Each source of systematic error, on a detector whose miss it is there for.

The samples are expected counts, so a miss is all bias. The truth is counted in the uncut events.
"""

from types import SimpleNamespace

import families
import hist
import numpy as np
import pytest
from scipy import special, stats
from small_toys import OFFLINE, falling, toy
from truth import bin_means, caught, events, filled

from hist_trigger import binning
from hist_trigger.estimators import auto, truncation
from hist_trigger.estimators.online_cut import plain_cut
from hist_trigger.estimators.options import Options
from hist_trigger.estimators.truncation import model

EXTRAPOLATIONS = ("extrapolation 1", "extrapolation 2", "extrapolation 3")
norm = np.linalg.norm


def detector(response=None, spectrum=falling, n=1e5):
    """The triggered events, and the efficiency that counting gives."""
    uncut = toy(response, spectrum, threshold=0)
    return toy(response, spectrum, n), uncut[100j::sum, :].values() / uncut[sum, :].values()


def family(name, seed):
    """The expected counts of one detector, which its seed names."""
    case = families.case(name, seed)
    h = hist.Hist(*case.axes, storage="weight")
    h.view(flow=True)[...] = np.stack([case.mean, case.mean], axis=-1)
    return h, case.truth


def on_the_rise(values, shifts, truth):
    """What must be added to the values to give the truth, and the shifts, in the rising bins."""
    rise = (truth > 0.05) & (truth < 0.99)
    return (truth - values)[rise], {source: shift[rise] for source, shift in shifts.items()}


def miss_and_shifts(h, truth, spectrum):
    with caught():
        eff = h.trigger_efficiency(100, spectrum=spectrum)
    return on_the_rise(eff.values(), eff.systematics, truth)


def truncated_fit(h):
    """By itself, as "auto" would give it little weight where it does badly."""
    (counts,) = binning.split(binning.read(h), 0, 1)
    return truncation.estimate(plain_cut(counts, 100, Options(None, "auto", False, 1.0)))


def power_law(x):
    return np.maximum(x, 40) ** -4.0


def bent(x):
    return stats.norm(4 * np.sqrt(x) - 20, 2.5)


def waving(x):
    return stats.norm(0.2 * x + 0.3 * np.sin(x / 7), 2)


# The spectrum, and the other estimator


@pytest.mark.parametrize(
    ("source", "response", "spectrum", "n"),
    [
        ("spectrum form", None, power_law, 5000),
        ("spectrum curvature", None, lambda x: falling(x) * np.exp(-(((x - 100) / 300) ** 2)), 1e4),
        ("spectrum range", None, lambda x: falling(x) * np.exp(np.maximum(x - 170, 0) / 150), 1e4),
        ("estimator", bent, falling, 1e6),
    ],
)
def test_the_shift_for_a_wrong_assumption_leads_to_the_truth(source, response, spectrum, n):
    miss, shifts = miss_and_shifts(*detector(response, spectrum, n), "exponential")
    assert np.abs(miss).max() > 0.005
    assert norm(miss - shifts[source]) < 0.15 * norm(miss)


def test_auto_carries_the_spectrum_sources_where_it_rests_on_the_continuation():
    """A step spoils the truncated fit, and leaves a short stretch that looks exponential."""
    h, truth = detector(spectrum=lambda x: power_law(x) * np.where(x > 140, 3, 1))
    miss, shifts = miss_and_shifts(h, truth, "auto")
    assert norm(miss - shifts["spectrum form"]) < 0.15 * norm(miss)
    # A curvature and a nearer range only come closer to the power law.
    assert norm(miss - shifts["spectrum curvature"]) < 0.5 * norm(miss)
    assert norm(miss - shifts["spectrum range"]) < 0.9 * norm(miss)


def test_the_disagreement_in_auto_is_what_the_worse_estimator_adds():
    miss, shifts = miss_and_shifts(*detector(bent), "auto")
    assert norm(shifts["estimator"]) == pytest.approx(norm(miss), rel=0.5)


# The fixed allowances


@pytest.mark.parametrize(
    ("spectrum", "least", "most"), [("exponential", 0.02, 0.02), ("auto", 0.005, 0.02)]
)
def test_the_allowances_move_and_widen_a_gaussian_turn_on(spectrum, least, most):
    """The place is off by ``least`` to ``most`` of the width, and the width by half as much."""
    eff = toy().trigger_efficiency(100, spectrum=spectrum)
    probits = special.ndtri(bin_means(stats.norm(20.9, 3).cdf, OFFLINE))[10:19]
    slopes = stats.norm.pdf(probits)
    moved = eff.systematics["response"][10:19] / slopes
    assert np.all((moved > 0.95 * least) & (moved < 1.05 * most))
    widened = -moved.mean() / 2 * probits * slopes
    np.testing.assert_allclose(eff.systematics["resolution"][10:19], widened, rtol=0.05, atol=1e-5)


def test_the_allowance_covers_the_truncated_fit_when_the_events_leave_nothing_else_open():
    h, truth = detector(spectrum=power_law, n=1e8)
    miss, shifts = miss_and_shifts(h, truth, "auto")
    others = [shift for source, shift in shifts.items() if source != "response"]
    assert norm(miss) > 3 * norm(others)
    assert norm(miss) < 3 * norm(shifts["response"])


# Closure


@pytest.mark.recorded_seeds
@pytest.mark.parametrize(
    "make",
    [lambda: detector(waving, n=1e6), lambda: family("s_shaped", 1)],
    ids=["mostly the continuation", "mostly the truncated fit"],
)
def test_closure_in_auto_is_as_large_as_the_miss_of_a_band_that_bends(make):
    miss, shifts = miss_and_shifts(*make(), "auto")
    assert norm(miss) < 2 * norm(shifts["closure"]) < 5 * norm(miss)


def test_closure_stands_in_for_the_miss_where_the_cut_cannot_be_raised():
    h, truth = detector()
    miss, shifts = miss_and_shifts(h[:120j, :], truth, "auto")
    assert np.abs(miss).max() > 0.02
    assert norm(miss) < 2 * norm(shifts["closure"])


@pytest.mark.recorded_seeds
def test_closure_of_the_truncated_fit_where_the_continuation_does_not_apply(monkeypatch):
    monkeypatch.setattr(auto, "_weighted_continuation", lambda *arguments: None)
    miss, shifts = miss_and_shifts(*family("s_shaped", 1), "auto")
    assert norm(miss) < 2 * norm(shifts["closure"]) < 5 * norm(miss)


# Misfits


def test_the_continuations_misfit_covers_a_band_that_waves():
    miss, shifts = miss_and_shifts(*detector(waving, n=1e6), "auto")
    assert norm(miss) < 2 * norm(shifts["response"])


def test_the_truncated_fits_misfit_covers_a_spectrum_with_ripples():
    h, truth = detector(spectrum=lambda x: falling(x) * (1 + 0.05 * np.sin(x / 5)), n=1e6)
    fit = truncated_fit(h)
    miss, shifts = on_the_rise(fit.values, fit.shifts(), truth)
    assert norm(miss) < 3 * norm([shifts[source] for source in EXTRAPOLATIONS])


# What the events leave open


@pytest.mark.recorded_seeds
def test_the_miss_of_a_smooth_bend_is_made_of_the_three_extrapolations():
    """The fit has no misfit here. Each of the three is needed, by a plausible amount."""
    miss, shifts = miss_and_shifts(*family("s_shaped", 2), "auto")
    modes = np.transpose([shifts[source] for source in EXTRAPOLATIONS])
    pulls, *_ = np.linalg.lstsq(modes, miss)
    assert norm(miss - modes @ pulls) < 0.05 * norm(miss)
    assert np.abs(pulls).max() < 4


@pytest.mark.recorded_seeds
def test_three_extrapolations_hold_the_error_of_all_modes():
    fit = truncated_fit(family("line", 2)[0])
    rng = np.random.default_rng(0)
    means = np.zeros(len(fit.fit.parameters))
    draws = rng.multivariate_normal(means, fit.systematic_covariance, 20_000, check_valid="ignore")
    named = norm([fit.shifts()[source] for source in EXTRAPOLATIONS], axis=0)
    rise = (fit.values > 0.02) & (fit.values < 0.995)
    np.testing.assert_allclose(named[rise], (fit.jacobian @ draws.T).std(axis=1)[rise], rtol=0.02)


def test_the_priors_part_is_what_the_noise_leaves_of_the_posterior():
    """One parameter, measured as 3 +- 1, under a narrow and a wide prior: summed on a grid."""
    variances = np.array([1.0, 25.0])
    grid = np.linspace(-15, 15, 3001)
    posteriors = stats.norm(0, np.sqrt(variances)[:, None]).pdf(grid) * stats.norm(3, 1).pdf(grid)
    posteriors /= posteriors.sum()
    variance = np.cov(grid, aweights=posteriors.sum(axis=0), ddof=0)
    from_noise = posteriors.sum(axis=1) @ (variances / (1 + variances)) ** 2

    point = SimpleNamespace(information=np.eye(1), parameters=np.array([3.0]), gradient=np.zeros(1))
    priors = variances[:, None, None]
    _, _, prior_part = model._average(model._under_each_prior(point, priors, 1.0), priors)
    assert prior_part.item() == pytest.approx(variance - from_noise)


# The unseen tail


@pytest.mark.parametrize("spectrum", ["auto", np.ones_like], ids=["auto", "known"])
def test_the_plateau_and_its_error_cover_the_events_lost_in_a_thin_low_tail(spectrum):
    x, y = events(1e6, low=0)
    x[::300] *= np.random.default_rng(1).random(len(x[::300]))
    fired = x >= 100
    with caught():
        eff = filled(x[fired], y[fired]).trigger_efficiency(100, spectrum=spectrum)
    lost = np.mean(~fired[(y > eff.plateau.low) & (y < eff.plateau.high)])
    assert eff.plateau.height == 1
    assert lost < 2 * eff.plateau.error < 8 * lost


def test_the_plateau_is_known_no_better_than_if_one_of_its_events_had_failed():
    h = toy(lambda x: stats.norm(0.2 * x, 1), None)
    eff = h.trigger_efficiency(100, spectrum="exponential")
    on_plateau = eff.valid & (OFFLINE.centers > eff.plateau.low)
    events_there = h[sum, :].values()[on_plateau]
    in_tail = events_there @ eff.systematics["tail"][on_plateau]
    assert eff.plateau.error * events_there.sum() == pytest.approx(np.hypot(1, in_tail), rel=0.05)
