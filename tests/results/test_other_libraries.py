"""An Efficiency in the hands of hist, mplhep, iminuit and correctionlib."""

import hist
import matplotlib.pyplot as plt
import mplhep
import numpy as np
import pytest
from hist.axis import Regular, StrCategory, Variable
from iminuit import Minuit
from scipy import stats
from truth import caught, counts, events, sample

import hist_trigger as ht

EFF = sample().trigger_efficiency(100)
PASSED, TOTAL = np.array([0, 1, 9, 17, 29, 40, 0]), np.array([10, 20, 20, 20, 30, 40, 0])
COUNTED = ht.count_efficiency(counts(PASSED), counts(TOTAL))
both = pytest.mark.parametrize("eff", [EFF, COUNTED])


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 1, 0), (1, 2, 0)])
def test_axes_named_online_and_offline_are_taken_as_such(order):
    axes = Regular(300, 0, 300, name="online"), Regular(70, 0, 70, name="offline")
    h = hist.Hist(*axes, Regular(1, 0, 1, name="eta")).fill(*events(), 0.5)
    eff = h.project(*order).trigger_efficiency(100)[{"eta": 0}]
    assert eff.allclose(h[..., 0].trigger_efficiency(100, online=0, offline=1))


@both
@pytest.mark.parametrize(
    "change", [lambda e: 1 - e, lambda e: e - 1, lambda e: np.float64(2) + e, lambda e: e + 0.5]
)
def test_a_number_adds_no_variance(eff, change):
    np.testing.assert_allclose(change(eff).values(), change(eff.values()))
    np.testing.assert_array_equal(change(eff).variances(), eff.variances())


def test_other_arithmetic():
    np.testing.assert_array_equal((COUNTED - np.ones(7)).variances(), COUNTED.variances())
    np.testing.assert_array_equal((COUNTED - COUNTED).variances(), 2 * COUNTED.variances())
    weight = (1 / COUNTED)[2]
    assert (weight.value, weight.variance) == pytest.approx((20 / 9, 0.55 / 20 / 0.45**3))
    with pytest.raises(TypeError, match=r"compare\(other\).ratio"):
        COUNTED / COUNTED


def bars(artists):
    return np.array([np.ptp(s[:, 1]) for s in artists[0].errorbar.lines[2][0].get_segments()[:6]])


@pytest.mark.parametrize("draw", [mplhep.histplot, ht.Efficiency.plot1d])
def test_error_bars_remain_at_zero_and_one(draw):
    lengths = bars(draw(COUNTED))
    reach = 1 - stats.norm.cdf(-1) ** (1 / TOTAL[[0, 5]])  # Clopper-Pearson
    assert lengths[[0, 5]] == pytest.approx(reach * (1 + (draw is mplhep.histplot)), rel=1e-4)


def test_no_caller_gets_a_variance_of_zero():
    reach = 1 - stats.norm.cdf(-1) ** (1 / TOTAL[[0, 5]])  # Clopper-Pearson
    for variances in (
        COUNTED.variances(),
        COUNTED.variances(flow=True)[1:],
        COUNTED.view().variance,
        hist.Hist(COUNTED).variances(),
        COUNTED.to_pandas()["stat_error"].to_numpy() ** 2,
    ):
        assert variances[[0, 5]] == pytest.approx(reach**2, rel=1e-4)
    one_event = 1 / (300_000 / 200 * 5)  # an offline bin spans five of the 200 online units
    assert EFF.values()[0] == 0
    assert EFF.variances()[0] ** 0.5 == pytest.approx(1.84 * one_event, rel=0.1)


@both
def test_the_methods_of_hist_skip_what_is_not_measured(eff):
    assert eff.allclose(eff.copy())
    assert eff.allclose(hist.Hist(eff))
    assert not eff.allclose(eff * 1.01)
    assert eff.sum().value == pytest.approx(np.nansum(eff.values()))
    assert eff.sum().variance == pytest.approx(np.nansum(eff.covariance()))
    assert np.nansum(eff.density() * eff.axes[0].widths) == pytest.approx(1)
    mean = np.average(eff.axes[0].centers[eff.valid], weights=eff.values()[eff.valid])
    assert eff.profile(axis=0).values() == pytest.approx(mean)


@both
def test_plots_for_counts_name_the_remedy(eff):
    with pytest.raises(ValueError, match=r"use eff.plot\(\)"):
        eff.plot_pie()
    with pytest.raises(ValueError, match=r"use eff.fit"):
        eff.plot_pull(lambda y, a: a * y)
    with caught() as found, np.errstate(all="ignore"):
        eff.plot_ratio(eff)
    assert "eff.compare" in str(found[0].message)
    with pytest.raises(TypeError, match="cannot be filled"):
        eff.fill_flattened([1.0])


def test_further_axes_work_with_the_methods_of_hist():
    axes = COUNTED.axes[0], StrCategory(["b", "a"], name="era")
    eff = ht.count_efficiency(
        hist.Hist(*axes, data=np.c_[PASSED, 0 * PASSED]), hist.Hist(*axes, data=np.c_[TOTAL, TOTAL])
    )
    for one in (eff.sort("era")[:, 1], eff.expand_cats()["b"], eff.stack("era")[0], eff.T[0, :]):
        assert one == COUNTED
    assert eff.integrate("era").values()[2] == 9 / 40
    assert len(ht.scan(sample(), [100, 120]).plot1d(ax=plt.gca())) == 2


def test_the_mask_of_a_counted_cost_selects_bins():
    cost, parameters = COUNTED.cost("erf"), (2.5, 1.2, 0.99)
    whole = cost(*parameters)
    cost.mask = np.arange(7) % 2 == 0
    even = cost(*parameters)
    assert cost.ndata == 3
    cost.mask = [1, 3, 5]
    assert 0 < even < whole == pytest.approx(even + cost(*parameters))
    cost.mask = None
    assert cost(*parameters) == whole
    for mask in ([True, False], [6]):
        with pytest.raises(ValueError, match="mask"):
            cost.mask = mask


def test_a_mask_counts_the_bins_of_the_axis_as_it_is():
    axis = Variable([-np.inf, 1, 2, 3, 4, 5, 6])
    eff = ht.count_efficiency(*(hist.Hist(axis, data=a[:6]) for a in (PASSED, TOTAL)))
    mine, plain = eff.cost("erf"), COUNTED.cost("erf")
    mine.mask, plain.mask = [0, 1, 2], [1, 2]
    assert mine(2, 1, 1) == pytest.approx(plain(2, 1, 1))


def test_a_mask_hides_a_spoilt_bin_without_a_calibration():
    h = sample().copy()
    h.view()[:, 22] *= 0.7
    eff = h.trigger_efficiency(100, (32, 48))
    cost = eff.cost("erf")
    before = Minuit(cost, mu=20, sigma=3).migrad().fmin.reduced_chi2
    cost.mask = np.ones(70, dtype=bool)
    assert Minuit(cost, mu=20, sigma=3).migrad().fmin.reduced_chi2 == pytest.approx(before)
    cost.mask = np.arange(70) != 22
    assert Minuit(cost, mu=20, sigma=3).migrad().fmin.reduced_chi2 < before / 4


def test_minos_profiles_a_weak_tail():
    eff = ht.toys.Toy(lam=3.0).sample(30_000, seed=1).trigger_efficiency(100)
    with caught():
        fit = eff.fit("emg")
    assert not any(fit.minuit.fixed)
    error = fit.minuit.minos("mu").merrors["mu"]
    assert error.upper - error.lower > fit.errors["mu"]


def test_an_exported_curve_has_no_efficiency_for_nan():
    table = EFF.fit("erf").to_correctionlib("e").to_evaluator()
    for variation in ("nominal", "up", "down"):
        values = table.evaluate(np.array([np.nan, -np.inf, np.inf]), variation)
        np.testing.assert_allclose(values, [np.nan, 0, 1], atol=1e-4)


def test_mplhep_marks_no_flow():
    axis = hist.axis.Regular(3, 0, 3)
    eff = ht.count_efficiency(hist.Hist(axis, data=[5, 10, 15]), hist.Hist(axis, data=[20] * 3))
    for h in (eff, 1 - eff, eff * eff, eff.correct().hist):
        _, (ours, plain) = plt.subplots(2)
        mplhep.histplot(h, ax=ours)
        mplhep.histplot(h, ax=plain, flow="none")
        assert len(ours.get_children()) == len(plain.get_children())
