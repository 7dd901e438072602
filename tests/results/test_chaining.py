"""An Efficiency is never silently wrong after a chained call."""

import copy
import json
import pickle

import boost_histogram as bh
import hist
import mplhep
import numpy as np
import pytest
import uhi.io.json
import uproot
from hypothesis import given
from hypothesis import strategies as st
from truth import X, Y, counts, events, filled, sample

import hist_trigger as ht

H = sample()
EFF = H.trigger_efficiency(100, (32, 48))
COUNTED = ht.count_efficiency(counts([0, 1, 5, 30]), counts([10, 20, 10, 30]))


@given(st.integers(0, 20), st.integers(30, 70), st.integers(1, 5))
def test_a_slice_and_rebin_averages_values_and_covariance(start, stop, factor):
    part = EFF[start : stop : bh.rebin(factor)]
    size = (stop - start) // factor
    bins = slice(start, start + size * factor)
    covariance = EFF.covariance()[bins, bins].reshape(size, factor, size, factor).mean(axis=(1, 3))
    assert isinstance(part, ht.Efficiency)
    np.testing.assert_allclose(part.values(), EFF.values()[bins].reshape(size, factor).mean(axis=1))
    np.testing.assert_allclose(part.covariance(), covariance, atol=1e-15)
    filled = np.diag(covariance) > 0
    np.testing.assert_allclose(part.variances()[filled], np.diag(covariance)[filled], atol=1e-15)


def test_a_rebin_equals_measuring_coarser_bins():
    y_axis = hist.axis.Variable([0, 10, 15, 18, 19, 22, 26, 32, 33, 40, 48, 60, 70])
    h = filled(*events(), y_axis=y_axis)
    for rebin in (bh.rebin(2), bh.rebin(groups=[1, 2, 4, 1, 2, 2])):
        before = h.trigger_efficiency(100, (32, 48))[::rebin]
        cells = h[:, ::rebin].values(flow=True)[101:-1]
        projection = (cells / cells.sum(1, keepdims=True)).sum(0)[1:-1] / before.axes[0].widths
        np.testing.assert_allclose(before.values()[:5], projection[:5] / before.plateau.height)


def test_a_slice_keeps_the_plateaus_uncertainty():
    sliced, ranged = EFF[10j:28j].fit("erf"), EFF.fit("erf", range=(10, 28))
    assert sliced.values == pytest.approx(ranged.values, rel=1e-4)
    assert sliced.errors == pytest.approx(ranged.errors, rel=0.01)
    assert EFF[10j:40j][2:][::2j].plateau == EFF.plateau


@pytest.mark.parametrize("eff", [EFF, EFF[10j:40j:2j], COUNTED])
@pytest.mark.parametrize(
    "again", [copy.copy, copy.deepcopy, lambda e: pickle.loads(pickle.dumps(e))]
)
def test_copies_keep_everything(eff, again):
    other = again(eff)
    assert type(other) is ht.Efficiency
    assert other == eff
    assert other.diagnostics == eff.diagnostics
    np.testing.assert_array_equal(other.covariance(), eff.covariance())
    np.testing.assert_array_equal(other.interval(), eff.interval())


@pytest.mark.parametrize("eff", [EFF, COUNTED])
def test_arithmetic_gives_a_plain_hist(eff):
    before, alias = eff.values(), eff
    alias *= 2
    for result in (eff * 2, 2 * eff, eff / 0.5, eff + eff, alias, hist.Hist(eff) + eff):
        assert type(result) is hist.Hist
        assert "@state" not in vars(result)
        np.testing.assert_array_equal(result.values(), 2 * before)
    np.testing.assert_array_equal(eff.values(), before)


def test_it_cannot_be_changed():
    eff = EFF.copy()
    for change in (lambda: eff.fill([1.0]), eff.reset, lambda: eff.__setitem__(3, (1, 1))):
        with pytest.raises(TypeError, match="cannot be filled or changed"):
            change()
    with pytest.raises(ValueError, match="read-only"):
        eff.view()["value"] = 0
    eff.values()[:] = 0
    hist.Hist(eff).reset()
    bh.Histogram(eff).reset()
    assert eff == EFF
    with pytest.raises(TypeError, match="already an Efficiency"):
        ht.count_efficiency(eff, eff)


def test_slices_of_a_further_axis_are_not_added():
    h = hist.Hist(X, Y, hist.axis.Regular(4, 0, 4, name="run")).fill(
        *events(), np.arange(300_000) % 4
    )
    eff = h.trigger_efficiency(100)
    for index in (
        {"run": sum},
        {"y": sum},
        {"run": slice(0, 2, sum)},
        {"run": slice(None, None, 2j)},
    ):
        with pytest.raises(ValueError, match="histogram of events"):
            eff[index]
    with pytest.raises(ValueError, match="histogram of events"):
        eff.project("y")
    with pytest.raises(ValueError, match="flow bins"):
        eff[{"run": hist.overflow}]
    with pytest.raises(ValueError, match="pick a slice"):
        eff.fit("erf")
    assert eff[:, 1:3][:, 1] == eff[:, 2]
    assert type(eff[20j, :]) is hist.Hist
    assert eff[20j, 2].value == eff.values()[20, 2]


def test_a_counted_rebin_adds_counts():
    assert COUNTED[::2j].values().tolist() == [1 / 30, 35 / 40]
    with pytest.raises(ValueError, match="sum over an axis"):
        COUNTED[sum]
    with pytest.raises(AttributeError, match="counted efficiency has no projection"):
        _ = COUNTED.projection


@pytest.mark.parametrize("eff", [EFF, COUNTED])
def test_other_libraries_take_it(eff, tmp_path):
    with uproot.recreate(tmp_path / "eff.root") as file:
        file["eff"] = eff
    stored = uproot.open(tmp_path / "eff.root")["eff"]
    np.testing.assert_array_equal(stored.values(), eff.values())
    np.testing.assert_array_equal(stored.variances()[eff.valid], eff.variances()[eff.valid])
    text = json.dumps(eff, default=uhi.io.json.default)
    again = hist.Hist(json.loads(text, object_hook=uhi.io.json.object_hook))
    np.testing.assert_array_equal(again.values(), eff.values())
    (artists,) = mplhep.histplot(eff)
    np.testing.assert_array_equal(artists.stairs.get_data().values, eff.values())
