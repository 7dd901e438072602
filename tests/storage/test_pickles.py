"""Results that release 0.3.0 has pickled still load, and give its numbers."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
from pickled import numbers
from released import CLOSE
from truth import caught

SYSTEMATIC = ("syst_error", "total_error", "shift_all")

with lzma.open(Path(__file__).parents[1] / "data" / "pickles-0.3.0.xz") as file:
    PICKLES, TABLES = pickle.load(file)


@pytest.mark.parametrize("name", PICKLES)
def test_a_pickle_gives_the_table_of_its_release(name):
    result = pickle.loads(PICKLES[name])
    with caught():
        now = numbers(result)
    for column, then in TABLES[name].items():
        # A point's systematic uncertainty is not stored, but measured again.
        is_measured = column.startswith("point") and column.endswith(SYSTEMATIC)
        np.testing.assert_allclose(
            now[column], then, rtol=CLOSE if is_measured else 1e-6, atol=1e-9, err_msg=column
        )
    assert repr(result)


@pytest.mark.parametrize("name", ["fit", "chosen fit"])
def test_a_pickled_fit_reaches_minuit(name):
    fit = pickle.loads(PICKLES[name])
    error = fit.errors["mu"]
    assert fit.minuit.values["mu"] == pytest.approx(fit.values["mu"], abs=0.01 * error)
    assert np.ptp(fit.interval("mu")) == pytest.approx(2 * error, rel=0.05)
