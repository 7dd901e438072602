"""The recipes of docs/collider.md, against the truth of their practice events."""

import contextlib
from types import SimpleNamespace

import hist
import numpy as np
import pytest
from scipy.special import ndtr
from test_examples import ROOT, blocks
from truth import caught

import hist_trigger as ht


def chain(y, gain=0.9):
    return ndtr((gain * y - 110) / 18) * ndtr((y - 140) / 7)


def in_bins(axis, function):
    """The means of a function over the page's spectrum in each bin."""
    edges = np.minimum(axis.edges, 700)
    y = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(400) + 0.5) / 400
    return np.average(function(y), weights=np.exp(-y / 40), axis=1)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    names = {}
    with contextlib.chdir(tmp_path_factory.mktemp("collider")), caught():
        for block in blocks(ROOT / "docs" / "collider.md", "python"):
            exec(block, names)
    return SimpleNamespace(**names)


def test_the_least_ratio_gives_the_chain_and_the_hlt_value_alone_does_not(page):
    def gap(x):
        h = ht.histogram(x[page.fired], page.pt[page.fired], threshold=1)
        with caught():
            eff = h.trigger_efficiency(1, spectrum="auto")
        return np.nanmax(np.abs(eff.values() - in_bins(eff.axes[0], chain)))

    assert np.nanmax(np.abs(page.chain.values() - in_bins(page.chain.axes[0], chain))) < 0.04
    whole = np.floor(page.l1_pt / 2) + (1000 * page.pt) % 1
    assert gap(np.minimum(whole / 55, page.hlt_pt / 140)) < 0.04
    assert gap(page.hlt_pt / 140) > 0.06


def test_the_warning_for_an_l1_value_names_the_hlt(page):
    l1_pt = np.random.default_rng(2).normal(page.pt, 11)
    fired = (l1_pt >= 105) & (page.hlt_pt >= 140)
    with caught() as found:
        ht.histogram(l1_pt[fired], page.pt[fired], threshold=105).trigger_efficiency(
            105, spectrum="auto"
        )
    assert any("also passed the HLT" in str(warning.message) for warning in found)


@pytest.mark.parametrize("name", ["subtracted", "fitted"])
def test_tag_and_probe(page, name):
    eff = getattr(page, name)
    pulls = (eff.values() - 0.95 * in_bins(eff.axes[0], chain)) / np.sqrt(eff.variances())
    assert np.abs(pulls).max() < 4.5
    assert 0.5 < np.std(pulls) < 1.6


def test_scale_factors_from_coffea(page):
    ratio = page.factors.ratio
    axis = ratio.axes["pt"]
    true = in_bins(axis, chain) / in_bins(axis, lambda y: chain(y, 0.95))
    assert np.all(np.abs(ratio.values() - true[:, None]) < 4.5 * np.sqrt(ratio.variances()))
    varied = page.counted("data").values() / page.counted("QCD", "jesUp").values()
    assert page.trigger_sf.evaluate(145.0, 2.0, "second_jes_up") == pytest.approx(varied[1, 1])
    exported = page.trigger_sf.evaluate(page.mc_pt, page.eta, "total_up")
    np.testing.assert_allclose(exported, page.weights_up)


def test_one_file_for_each_run(page):
    assert {3, 4} <= set(page.trend.changes)
    plateaus = page.trend.parameter("plateau").values()
    assert plateaus == pytest.approx([1, 1, 0.8, 1], abs=0.03)


def test_matching_gives_each_electron_one_object(page, data):
    h = hist.new.Reg(1, 0, 200, name="online").Reg(1, 0, 200, name="offline").Double()
    pairs = ht.fill(h, data / "cms_nanoaod.root", tree="Events", columns=page.matched)
    assert pairs.sum(flow=True) == pytest.approx(1755, abs=10)
