"""From an offline cut to the threshold that serves it. The toy's offline value is x / 5 ± 3."""

import hist
import numpy as np
import pytest
from scipy.special import ndtri
from truth import X, Y, events, expected, poisson

import hist_trigger as ht

EXPECTED = expected(n=1e5)


@pytest.mark.slow
@pytest.mark.parametrize("thresholds", [[108, 111, 114], [100, 130]])
def test_the_threshold_has_an_error_that_covers(thresholds):
    true = 5 * (27 - 3 * ndtri(0.95))
    pulls = []
    for seed in range(20):
        found = ht.scan(poisson(EXPECTED, seed), thresholds).track("threshold").threshold_for(27)
        pulls.append((found.value - true) / found.error)
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.35


def test_other_axes_give_arrays():
    x, y = events()
    h = hist.Hist(X, Y, hist.axis.Integer(0, 2, name="run")).fill(x, y, 0).fill(x, y + 9, 1)
    trend = ht.scan(h, [100, 101, 150, 151]).track(("run", "threshold"))
    np.testing.assert_allclose(trend.threshold_for(26, level=0.5).value, [130, np.nan], atol=0.5)


def test_an_offline_cut_beyond_the_scan_is_refused():
    trend = ht.scan(EXPECTED, [100, 120]).track("threshold")
    with pytest.raises(ValueError, match=r"from 24.9\d* to 28.9\d*, and not at offline 40"):
        trend.threshold_for(40)
    with pytest.raises(ValueError, match="at least two thresholds"):
        ht.scan(EXPECTED, [100]).track("threshold").threshold_for(25)


def test_the_tables_of_a_scan_give_thresholds_as_values():
    scan = ht.scan(EXPECTED, [100, 130])
    for result in (scan, scan.correct(), scan.track("threshold")):
        table = result.to_pandas()
        assert sorted(set(table["threshold"])) == [100, 130]
        assert "threshold_low" not in table
