"""Time as a further axis: its slices, and its dates in plots, tables and messages."""

import datetime
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import yaml

import hist_trigger as ht

START = np.datetime64("2024-03-01")
RNG = np.random.default_rng(1)
DAYS = np.sort(RNG.uniform(0, 30, 140_000))
Y = 40 + RNG.exponential(30, len(DAYS))
X = RNG.normal(Y, 12) * (1.05 - 0.1 * (DAYS % 7.5) / 7.5)
X, Y, DAYS = (values[X >= 100] for values in (X, Y, DAYS))
DATES = START + (DAYS * 86_400e6).astype("timedelta64[us]")
SECONDS = (DATES - np.datetime64("1970")) / np.timedelta64(1, "s")


@pytest.fixture(scope="module")
def trend():
    h = ht.histogram(X, Y, threshold=100, taken=DATES)
    return h.trigger_efficiency(100, spectrum="auto", pool="taken").track("taken")


@pytest.mark.parametrize(
    "time",
    [
        SECONDS,
        SECONDS.astype(int),
        DATES.astype("datetime64[ns]"),
        DATES.astype("datetime64[s]").tolist(),
        pd.Series(DATES),
        pd.Series(DATES).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        pd.DatetimeIndex(DATES),
    ],
    ids=["float", "int", "numpy", "python", "pandas", "time zone", "index"],
)
def test_every_kind_of_time_stamp_gets_the_same_slices(time):
    h = ht.histogram(X, Y, threshold=100, time=time)
    counts = h.project("time").values(flow=True)
    assert counts[0] == counts[-1] == 0
    assert 25 < h.axes["time"].size <= 60
    assert counts[1:-1].min() > 200
    assert h.axes["time"].edges[0] == pytest.approx(SECONDS[0], abs=6 * 3600)
    assert not (h.axes["time"].edges % 3600).any()


def test_a_weekly_sawtooth_is_seen(trend):
    points = trend.point(0.5)
    days = (points.axes[0].centers - SECONDS[0]) / 86_400
    assert trend.p_value < 1e-6
    assert np.corrcoef(points.values(), days % 7.5)[0, 1] > 0.6


def test_a_trend_shows_dates(trend, tmp_path):
    assert "2024-03-0" in repr(trend)
    assert "e+09" not in repr(trend)
    assert SECONDS[0] < trend.changes[0] < SECONDS[-1]
    assert repr(pickle.loads(pickle.dumps(trend.changes[0]))).startswith("2024-03")
    assert trend.to_pandas()["taken_low"][0] == datetime.datetime(2024, 3, 1)
    trend.export(tmp_path / "trend.yaml")
    table = yaml.safe_load((tmp_path / "trend.yaml").read_text())
    assert table["independent_variables"][0]["values"][0]["value"].startswith("2024-03-01")
    trend.plot()
    labels = [label.get_text() for label in plt.gca().get_xticklabels()]
    assert labels[0] == "2024-03-01"
    assert plt.gca().get_xticks()[0] == pytest.approx(SECONDS[0], abs=600)


def test_events_may_give_dates_and_users_may_give_edges(trend):
    by_date = trend.evaluate(offline=Y[::500], taken=pd.Series(DATES[::500]))
    np.testing.assert_array_equal(by_date, trend.evaluate(offline=Y[::500], taken=SECONDS[::500]))
    weeks = pd.date_range("2024-03-01", periods=6, freq="7D")
    h = ht.histogram(X, Y, threshold=100, time=(DATES, weeks))
    np.testing.assert_array_equal(h.project("time").values(), np.bincount((DAYS // 7).astype(int)))


def test_other_times_get_slices_but_no_dates():
    for name, values in (("time", DAYS), ("gps_time", SECONDS - 315_964_800)):
        eff = ht.count_efficiency(
            *[ht.histogram(X, Y, threshold=100, **{name: values}).project("offline", name)] * 2
        )
        assert eff.axes[name].size > 25
        assert eff.to_pandas()[f"{name}_low"].dtype == float


def test_a_drift_time_is_no_time_of_data_taking():
    assert ht.histogram(X, Y, threshold=100, drift_time=DAYS).axes["drift_time"].size == 2


def test_a_missing_date_is_dropped_with_a_warning():
    dates = DATES.copy()
    dates[:3] = np.datetime64("NaT")
    with pytest.warns(ht.TriggerWarning, match="dropped 3"):
        ht.histogram(X, Y, threshold=100, time=dates)
