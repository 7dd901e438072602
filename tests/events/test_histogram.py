import awkward as ak
import hist
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from truth import GAUSS, assert_follows, bin_means, events, filled

import hist_trigger as ht
from hist_trigger.events.automatic.counting import counting_axis

X, Y = events(1e5)
RNG = np.random.default_rng(5)


def assert_right(h, threshold=100, scale=1.0, shift=0.0):
    """The fitted turn-on is the true one, which has mu = 20 and sigma = 3."""
    fit = h.trigger_efficiency(threshold).fit("erf")
    assert (fit.values["mu"] - shift) / scale == pytest.approx(20, abs=0.1)
    assert fit.values["sigma"] / scale == pytest.approx(3, abs=0.1)


def test_the_bins_suit_the_method():
    h = ht.histogram(X, Y, threshold=100)
    assert h.axes.name == ("online", "offline")
    assert 100 in h.axes[0].edges
    assert h.sum(flow=True).value == len(X)
    assert 0.1 < h.axes[0].widths.max() / 15 < 0.5
    assert 0.1 < h.axes[1].widths.max() / 3 < 0.5
    assert_follows(h.trigger_efficiency(100), least=50)


def test_printed_numbers_get_round_edges():
    h = ht.histogram(X.round(3), Y.round(3), threshold=100)
    assert all(np.allclose(2 * axis.edges, np.rint(2 * axis.edges), 0, 1e-3) for axis in h.axes)


def test_fewer_events_get_wider_bins():
    few, many = (ht.histogram(X[:n], Y[:n], threshold=100) for n in (1000, None))
    assert all(a.widths[0] > 2 * b.widths[0] for a, b in zip(few.axes, many.axes, strict=True))


def test_it_is_as_accurate_as_bins_chosen_by_hand():
    automatic, by_hand = [], []
    for seed in range(25):
        x, y = events(2e4, seed)
        for found, h in ((automatic, ht.histogram(x, y, threshold=100)), (by_hand, filled(x, y))):
            found.append(h.trigger_efficiency(100).fit("erf").point(0.95).value - GAUSS.ppf(0.95))
    assert np.sqrt(np.mean(np.square(automatic))) < 1.15 * np.sqrt(np.mean(np.square(by_hand)))


def test_a_falling_spectrum_gives_what_counting_does():
    toy = ht.toys.Toy(sigma=2.0, spectrum=lambda x: x**-5.0, online=(250, 50, 400))
    h = ht.histogram(*toy.events(300_000, seed=1), threshold=100)
    eff = h.trigger_efficiency(100, spectrum="auto")
    true = toy.efficiency(eff.axes[0].centers)
    assert np.abs(eff.values() - true)[(true > 0.05) & (true < 0.995)].max() < 0.02


@given(st.floats(-15, 15), st.floats(-15, 15), st.floats(-1e3, 1e3))
def test_any_units_and_origin(x_power, y_power, origin):
    a, b = 10**x_power, 10**y_power
    h = ht.histogram(a * (X + origin), b * (Y + origin), threshold=a * (100 + origin))
    assert a * (100 + origin) in h.axes[0].edges
    assert_right(h, a * (100 + origin), b, b * origin)


SCALE = np.array([100, 105, 110, 120, 130, 140, 160, 180, 200, 230, 260, 300])


@pytest.mark.parametrize(
    ("x", "y", "threshold"),
    [
        (np.floor(X).astype(np.uint16), np.rint(Y).astype(int), 100),
        (np.floor(X), Y, 99.5),
        (np.floor(X / 10) * 10, np.rint(2 * Y) / 2, 100),
        (np.floor(X / 10) * 10, Y, 93),
        ((np.floor(X) * 0.007).astype("f4"), Y.round(1).astype("f4"), 0.7),
        (np.floor(X) * 0.1, Y.round(1), 10),
        (SCALE[np.searchsorted(SCALE, X, "right") - 1], Y, 100),
        (np.minimum(X, 255), Y, 100),
    ],
)
def test_quantised_values_leave_no_comb(x, y, threshold):
    h = ht.histogram(x, y, threshold=threshold)
    density = (h.project(0).values() / h.axes[0].widths)[5:]
    assert np.ptp(density) < 0.2 * density.mean()
    assert h.project(0).values(flow=True)[:6].sum() == 0
    assert_right(h, threshold)


@pytest.mark.parametrize("share", [0.002, 0.3])
@pytest.mark.parametrize(("role", "value"), [(1, -9999), (1, 9999), (1, 0), (1, -1), (0, 9999)])
def test_a_sentinel_is_no_part_of_the_band(role, value, share):
    """Fake triggers crowd at the threshold, where at the larger share they are the majority."""
    fake = np.random.default_rng(1).random(len(X)) < share * (100 / X) ** 4 * 4
    values = [np.append(v, np.where(i == role, value, v[fake])) for i, v in enumerate((X, Y))]
    with pytest.warns(ht.TriggerWarning, match=f"{fake.sum()} entries have the .* value {value}"):
        h = ht.histogram(*values, threshold=100)
    assert h.sum(flow=True).value == len(X) + fake.sum()
    assert h.axes[0].edges[-1] < 310
    assert 0 <= h.axes[1].edges[0] < h.axes[1].edges[-1] < 90
    assert_right(h)


def test_scattered_outliers_and_untriggered_events_go_to_the_flow():
    x, y = events(1.5e5, low=0)
    x[:50], y[50:300], y[300:310] = -9999, RNG.uniform(-1e6, 1e6, 250), np.inf
    h = ht.histogram(x, y, threshold=100)
    assert h.sum(flow=True).value == len(x)
    assert_right(h)


def test_many_far_outliers_do_not_widen_the_bins():
    rng = np.random.default_rng(1)
    y = np.where(rng.random(len(Y)) < 0.25, rng.uniform(1e3, 1e6, len(Y)), Y)
    assert ht.histogram(X, y, threshold=100).axes[1].widths.max() < 0.25 * 3


def test_a_very_sharp_response_keeps_enough_events_on_the_axes():
    y = np.random.default_rng(1).normal(X[:20_000], 0.002)
    h = ht.histogram(X[:20_000], y, threshold=100)
    assert h.sum().value > 800


def test_missing_values_are_counted():
    x, y, weight = X.copy(), np.ma.array(Y, mask=np.arange(len(Y)) < 3), np.full(len(X), 2.0)
    x[10:15], weight[20] = np.nan, np.inf
    with pytest.warns(ht.TriggerWarning, match=r"dropped 9 entries \(3 with a missing .* 6 with"):
        h = ht.histogram(x, y, threshold=100, weight=weight)
    assert h.sum(flow=True).value == 2 * (len(X) - 9)
    assert h.sum(flow=True).variance == 4 * (len(X) - 9)


def test_labels_of_bytes_may_be_missing():
    era = pd.Series([b"A", None, b"B", b"A"] * (len(X) // 4))
    with pytest.warns(ht.TriggerWarning, match=f"dropped {len(X) // 4} entries"):
        h = ht.histogram(X.astype(">f8"), Y, threshold=100, era=era)
    assert list(h.axes["era"]) == ["A", "B"]


@pytest.mark.parametrize("kind", [str, str.encode])
def test_long_labels_may_come_in_an_awkward_array(kind):
    labels = ["A" * 100, "B"] * (len(X) // 2)
    h = ht.histogram(X, Y, threshold=100, era=ak.Array([kind(label) for label in labels]))
    assert h == ht.histogram(X, Y, threshold=100, era=labels)


def test_pandas_columns_give_labels():
    era = pd.Categorical(np.array(["B", "A"])[np.arange(len(X)) % 2])
    table = pd.DataFrame({"L1 pT": X, "pT [GeV]": pd.array(Y), "Era": era})
    table.loc[0, "pT [GeV]"], table.loc[1, "Era"] = pd.NA, None
    with pytest.warns(ht.TriggerWarning, match="dropped 2 entries"):
        h = ht.histogram(table["L1 pT"], table["pT [GeV]"], threshold=100, era=table["Era"])
    assert h.axes.label == ("L1 pT", "pT [GeV]", "Era")
    assert list(h.axes["era"]) == ["A", "B"]
    assert_right(h[:, :, sum])


def test_other_kinds_of_column():
    lists = pa.array(X.reshape(-1, 2).tolist()), pa.array(Y.reshape(-1, 2).tolist())
    expected = ht.histogram(X[2:], Y[2:], threshold=100)
    assert ht.histogram(*(column[1:] for column in lists), threshold=100) == expected
    objects = pd.Series([pd.NA, None, *Y[2:]], dtype=object)
    with pytest.warns(ht.TriggerWarning, match="dropped 2 entries"):
        assert ht.histogram(X, objects, threshold=100) == expected
    n = np.arange(len(X))
    further = {"a": pd.Categorical(n % 2), "b": 2**40 + n % 3, "c": np.where(n % 10, 0, Y)}
    assert ht.histogram(X, Y, threshold=100, **further).shape[2:] == (2, 3, 5)
    halves = pd.cut(pd.Series(np.arange(len(X)) % 2 + 0.5), [0, 1, 2])
    assert list(ht.histogram(X, Y, threshold=100, half=halves).axes[2]) == ["(0, 1]", "(1, 2]"]


def test_event_values_are_broadcast_to_objects():
    sizes = np.tile([0, 1, 3], len(X) // 4)
    run, weight = np.arange(len(sizes)) % 2 + 316000, RNG.uniform(0.5, 2, len(sizes))
    flat = {"run": np.repeat(run, sizes), "weight": np.repeat(weight, sizes)}
    x, y = ak.unflatten(X, sizes), ak.unflatten(Y, sizes)
    expected = ht.histogram(X, Y, threshold=100, **flat)
    assert ht.histogram(x, y, threshold=100, run=run, weight=weight) == expected
    assert ht.histogram(x.tolist(), pd.Series(y.tolist()), threshold=100, run=run).ndim == 3
    square = ht.histogram(X.reshape(-1, 2), Y.reshape(-1, 2), threshold=100)
    assert square == ht.histogram(list(X), tuple(Y), threshold=100)


def test_further_axes():
    eta, n = RNG.uniform(-2.4, 2.4, len(X)), np.arange(len(X))
    eta[::3] = -9999
    h = ht.histogram(X, Y, threshold=100, eta=eta, barrel=n % 2 == 0, volts=n % 3 + 0.5)
    assert h.project("eta").values() == pytest.approx([2e4 * 2 / 3] * 5, rel=0.15)
    assert h.axes["eta"].edges[[0, -1]] == pytest.approx([-2.4, 2.4], abs=0.11)
    assert h.axes["volts"].centers.tolist() == [0.5, 1.5, 2.5]
    assert h.axes["barrel"].size == 2
    own = ht.histogram(
        X, Y, threshold=100, eta=(eta, [-2.4, 0, 2.4]), t=(n, hist.axis.Regular(2, 0, 1e5))
    )
    assert own.axes["eta"].edges.tolist() == [-2.4, 0, 2.4]
    points = own.trigger_efficiency(100).track(("eta", "t")).point(0.5).values()
    assert points == pytest.approx(np.full((2, 2), 20), abs=0.2)
    assert ht.histogram(X, Y, threshold=100, event=n + 1_700_000_000).axes["event"].size == 5


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (X, Y[1:], {}, "online has 100000, offline has 99999"),
        (X, Y, {"threshold": 1e5}, "run from 100.* to 299.*; give the threshold in their units"),
        (X, Y, {"threshold": -2000}, "start at 100.*far above"),
        (X, Y, {"weight": -1}, "check their sign"),
        (X[:9], Y[:9], {}, "only 9 events"),
        ([], [], {}, "are empty"),
        (X, -Y, {}, "does not rise"),
        (X, RNG.permutation(Y), {}, "does not rise"),
        (0 * X + 100, Y, {}, "does not rise"),
        (X, 0 * Y, {}, "does not rise"),
        (X.astype(str), Y, {}, "convert them to numbers"),
        (pd.DataFrame({"x": X}), Y, {}, "one column"),
        (ak.zip({"pt": X}), Y, {}, "one column"),
        (pd.Series(X), pd.Series(Y)[::-1], {}, "different pandas indices"),
        (ak.Array([[1, 2], [3]]), ak.Array([[1], [2, 3]]), {}, "do not line up"),
        (X, Y, {"eta": (Y, [1, 0])}, "rising numbers"),
        (X, Y, {"threshold": "100"}, "real number"),
    ],
)
def test_bad_input_is_refused(x, y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ht.histogram(x, y, **{"threshold": 100} | options)


@pytest.mark.parametrize("whole", [False, True])
def test_counted_bins_are_fine_on_the_rise(whole):
    rng = np.random.default_rng(2)
    y = 8 * (1 + rng.pareto(3, 200_000))
    y = np.rint(y) if whole else y
    passed = rng.random(len(y)) < GAUSS.cdf(y)
    y[::4] = -9999
    axis = counting_axis(y, passed, len(y), "y")
    true = bin_means(GAUSS.cdf, axis)
    assert ((true > 0.05) & (true < 0.99)).sum() >= 10
    assert axis.size < 100 or whole
    assert 7 <= axis.edges[0] <= 8
    assert axis.edges[-1] > 100
    assert isinstance(axis, hist.axis.Integer) == whole


def test_a_spike_at_zero_next_to_the_other_values_gets_a_bin():
    rng = np.random.default_rng(3)
    y = np.where(rng.random(50_000) < 0.6, 0, rng.geometric(0.3, 50_000) - 1)
    passed = rng.normal(y, 1) > 1.5
    assert counting_axis(y, passed, len(y), "y").edges[0] == 0
