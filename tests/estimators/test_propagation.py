"""Covariances against the scatter of the values when every cell of a small histogram is moved.

Each replica moves every cell up or down by its error, in the pattern of one row of a Hadamard
matrix. The cells are then exactly uncorrelated, so a few replicas give the linear propagation with
no noise. Single cells would move an iterative fit by little more than its tolerance.
"""

import hist
import numpy as np
import pytest
from hist.axis import Regular
from scipy import linalg, stats
from small_toys import falling, toy
from truth import bin_means, caught, poisson

from hist_trigger import binning
from hist_trigger.estimators import auto, continuation, measure, truncation
from hist_trigger.estimators.online_cut import plain_cut
from hist_trigger.estimators.options import Options

LEAST_EVENTS = 30  # emptier cells are not moved, as they would not stay positive


def replicas(h):
    moved = h.values(flow=True) > LEAST_EVENTS
    errors = np.sqrt(h.variances(flow=True)[moved])
    # Without irregular signs, some rows would be smooth. They are a fixed rule, and no sample.
    errors *= np.random.Generator(np.random.PCG64(0)).choice([-1, 1], len(errors))
    for signs in linalg.hadamard(2 ** len(errors).bit_length())[:, 1 : len(errors) + 1]:
        replica = h.copy()
        replica.view(flow=True).value[moved] += signs * errors
        yield replica


def scatter(rows):
    return np.cov(list(rows), rowvar=False, ddof=0)


def assert_agree(covariance, truth, bins, tolerance):
    """Every element, in units of the true errors."""
    errors = np.sqrt(truth.diagonal()[bins])
    difference = (covariance - truth)[np.ix_(bins, bins)] / np.outer(errors, errors)
    assert np.abs(difference).max() < tolerance


def counts_of(h):
    (counts,) = binning.split(binning.read(h), 0, 1)
    return counts


def expected_covariance(h, options, threshold=100):
    """The one that comparisons use."""
    curve = measure(counts_of(h), threshold, options).curve
    return curve.noise.expected_covariance(curve, curve.values)


# Pollmann's curve

COLUMNS = Regular(12, 100, 280)
BINS = Regular(18, 4, 76)


def test_a_linearized_curve():
    def curved(x):
        return stats.norm(0.2 * x + 2e-4 * (x - 100) ** 2, 2.5)

    def estimate(h):
        with caught():
            return h.trigger_efficiency(100, (32, 48), linearize=True)

    h = toy(curved, None, 1e6, COLUMNS, BINS)
    truth = scatter(estimate(replica).values() for replica in replicas(h))
    bins = np.arange(3, 11)
    assert_agree(estimate(h).covariance(), truth, bins, 0.05)
    assert_agree(expected_covariance(h, Options((32, 48), None, True, 1.0)), truth, bins, 0.2)


def test_the_steps_of_pollmanns_curve_with_weights_that_grow_with_the_offline_value():
    h = toy(None, None, 1e6, COLUMNS, BINS)
    weights = np.exp(0.2 * (BINS.centers - 0.2 * COLUMNS.centers[:, None]).clip(-12, 12))
    h.view().variance *= weights
    eff = h.trigger_efficiency(100, (32, 44))
    results = [replica.trigger_efficiency(100, (32, 44)) for replica in replicas(h)]
    bins = np.arange(3, 10)

    shares = np.var([result.normalized.values()[0] for result in results], axis=0)
    np.testing.assert_allclose(eff.normalized.variances()[0, 2:7], shares[2:7], rtol=0.02)
    heights = np.var([result.projection.values() for result in results], axis=0)
    np.testing.assert_allclose(eff.projection.variances()[bins], heights[bins], rtol=0.02)
    truth = scatter(result.values() for result in results)
    assert_agree(expected_covariance(h, Options((32, 44), None, False, 1.0)), truth, bins, 0.2)
    with caught():
        truth = scatter(result.correct().hist.values() for result in results)
    assert_agree(eff.correct().covariance, truth, bins, 0.02)


def multinomial_covariance(totals, shares, plateau):
    """That of the curve on even bins, if columns with these totals have these expected shares."""
    matrix = np.diag(1 / totals @ shares) - shares.T / totals @ shares
    heights = shares.sum(axis=0)
    height = plateau @ heights
    division = (np.eye(len(heights)) - np.outer(heights / height, plateau)) / height
    return division @ matrix @ division.T


@pytest.mark.parametrize(
    ("width", "n", "x_axis", "y_axis"),
    [
        (0.7, 1e5, Regular(50, 100, 300), BINS),
        (3, 2800, Regular(200, 100, 300), Regular(36, 4, 76)),
    ],
    ids=["bins wider than the response", "sparse columns"],
)
def test_the_noise_that_the_band_expects(width, n, x_axis, y_axis):
    mean = toy(lambda x: stats.norm(0.2 * x, width), None, n, x_axis, y_axis)
    shares = mean.values() / mean.values().sum(axis=1, keepdims=True)
    plateau = (y_axis.centers > 32) & (y_axis.centers < 48)
    totals = np.full(x_axis.size, round(n / x_axis.size))
    truth = multinomial_covariance(totals, shares, plateau / plateau.sum())

    rng = np.random.default_rng(0)
    bins = (y_axis.centers > 20) & (y_axis.centers < 48)
    ratios = []
    for _ in range(20):
        h = hist.Hist(x_axis, y_axis, data=rng.multinomial(totals, shares))
        covariance = expected_covariance(h, Options((32, 48), None, False, 1.0))
        ratios.append(covariance.diagonal()[bins] / truth.diagonal()[bins])
    assert np.mean(ratios) == pytest.approx(1, abs=0.04)


# The continuation


def continued(h, threshold, options):
    """Without its systematic errors, which take most of the time."""
    counts = counts_of(h)
    return continuation.continue_curve(counts, plain_cut(counts, threshold, options), options)


def test_the_continuation_of_a_trigger_that_opens_early_and_is_prescaled_at_the_top(monkeypatch):
    """So there are events before the fitted columns, in them, and beyond them that fail."""
    # The covariance holds for a given model, so no replica may add a term to it.
    monkeypatch.setattr(continuation.response, "EVIDENCE", np.inf)
    monkeypatch.setattr(continuation.online_spectrum, "EVIDENCE", np.inf)

    def opening(x):
        return np.select([x < 100, x < 250], [0.3, 1], 0.5)

    h = toy(None, lambda x: falling(x) * opening(x), 1e6, Regular(14, 85, 295), BINS, 85)
    options = Options(None, "exponential", False, opening)
    with caught():
        eff = h.trigger_efficiency(85, spectrum="exponential", online_efficiency=opening)
    values = np.array([continued(replica, 85, options).raw.values for replica in replicas(h)])
    triggered = np.array([replica[sum, :].values() for replica in replicas(h)])

    bins = np.array([2, 3, 4, 5, 11])
    assert_agree(eff.covariance(), scatter(values), bins, 0.05)
    assert_agree(expected_covariance(h, options, 85), scatter(values), bins, 0.05)
    corrected = triggered / np.where(values > 0, values, np.nan)
    assert_agree(eff.correct(minimum=0).covariance, scatter(corrected), bins, 0.05)


def test_the_continuation_knows_its_response_to_a_change_of_the_counts():
    """It gives the covariance between the two estimators of "auto"."""
    options = Options(None, "auto", False, 1.0)
    h = toy(None, falling, 1e6, COLUMNS, BINS)
    changed = h.copy()
    changed.view().value[:, 4] *= 1.02
    before = continued(h, 100, options)
    change = continued(changed, 100, options).raw.values - before.raw.values
    response = before.response_to(counts_of(changed).sumw - counts_of(h).sumw)
    np.testing.assert_allclose(response[2:7], change[2:7], atol=0.1 * np.abs(change[2:7]).max())


@pytest.mark.parametrize(("spectrum", "exact_bin"), [(None, 0), ("exponential", 10)])
def test_no_bin_is_expected_to_be_known_to_better_than_one_event(spectrum, exact_bin):
    """Far below the rise nothing fires, and on the continuation's plateau nothing fails."""
    h = toy(None, None, 1e5, COLUMNS, Regular(18, 0, 72))
    events_in_a_bin = 1e5 * 4 / (0.2 * 180)
    covariance = expected_covariance(h, Options(None, spectrum, False, 1.0))
    error = np.sqrt(covariance[exact_bin, exact_bin])
    assert error * events_in_a_bin == pytest.approx(1, rel=0.1)


# "auto"

RISE = np.arange(1, 5)
SMALL = toy(None, falling, 1e5, Regular(8, 100, 196), Regular(11, 8, 52))


@pytest.fixture(scope="module")
def average():
    """A function of the weight: the average for the expected events, and its values in replicas."""
    options = Options(None, "auto", False, 1.0)

    def both_fits(h):
        second = continued(h, 100, options)
        return truncation.estimate(second.cut), second

    first, second = both_fits(SMALL)
    pairs = [both_fits(replica) for replica in replicas(SMALL)]
    values = np.array([[one.values, other.raw.values] for one, other in pairs])

    def with_weight(weight):
        weighted = auto.WeightedContinuation(second, None, weight) if weight else None
        raw = auto._average(second.cut.counts, second.cut, first, weighted)
        return raw, np.array([1 - weight, weight]) @ values

    return with_weight


@pytest.mark.slow
@pytest.mark.parametrize("weight", [0, 0.5])
def test_the_average_of_both_estimators_for_a_given_weight(average, weight):
    raw, values = average(weight)
    assert_agree(raw.covariance.matrix(), scatter(values), RISE, 0.2)


@pytest.mark.parametrize("weight", [0, 0.5])
def test_a_fit_to_the_average_is_told_of_all_its_scatter(average, weight):
    """In any direction. Cutting the tie between place and shape can hide at most half of it."""
    raw, values = average(weight)
    rise = np.ix_(RISE, RISE)
    ratios = linalg.eigvalsh(scatter(values)[rise], raw.model_covariance.matrix()[rise])
    assert 0.5 < ratios.max() < 2


def test_a_fit_to_the_smooth_curve_gets_the_noise_of_counting(average):
    raw, _ = average(0)
    fired = SMALL[sum, :].values()[RISE]
    efficiency = bin_means(stats.norm(20.9, 3).cdf, SMALL.axes[1])[RISE]
    counting = np.diag(efficiency**2 * (1 - efficiency) / fired)
    ratios = linalg.eigvalsh(raw.model_covariance.matrix()[np.ix_(RISE, RISE)], counting)
    assert 1 < ratios.min() < 2  # the curve's own errors come on top


def test_the_average_moves_with_the_triggered_events(average):
    """Mostly the continuation, as the truncated fit is taken to be independent of them."""
    raw, values = average(0.9)
    triggered = np.array([replica[sum, :].values() for replica in replicas(SMALL)])
    truth = (values - values.mean(axis=0)).T @ triggered / len(values)
    cross = raw.cross.matrix()
    errors = np.outer(values.std(axis=0), triggered.std(axis=0))
    rise = np.ix_(RISE, RISE)
    assert np.abs((cross - truth)[rise] / errors[rise]).max() < 0.1


def test_the_error_holds_the_swing_of_the_weight_between_estimators_that_disagree():
    h = toy(spectrum=lambda x: falling(x) * np.exp(np.maximum(x - 170, 0) / 150), n=1e6)
    with caught():
        results = [poisson(h, seed).trigger_efficiency(100, spectrum="auto") for seed in range(16)]
    error = np.sqrt(np.mean([eff[21j].variance for eff in results]))
    spread = np.std([eff[21j].value for eff in results], ddof=1)
    assert spread / error == pytest.approx(1, abs=0.4)  # two errors of so small a study
