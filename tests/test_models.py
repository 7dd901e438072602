import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hist_trigger as ht

Y = np.linspace(-8, 30, 77)


def test_models_match_scipy():
    np.testing.assert_allclose(ht.models.erf(Y, 1, 2, 0.9), 0.9 * stats.norm.cdf(Y, 1, 2))
    np.testing.assert_allclose(ht.models.logistic(Y, 1, 2), stats.logistic.cdf(Y, 1, 2))
    np.testing.assert_allclose(ht.models.emg(Y, 1, 2, 0.7), stats.exponnorm.cdf(Y, 1 / 1.4, 1, 2))
    mirrored = 1 - stats.crystalball.cdf(-Y, 1.2, 3, -1, 2)
    np.testing.assert_allclose(ht.models.crystal_ball(Y, 1, 2, 1.2, 3), mirrored, atol=1e-12)


@pytest.mark.parametrize("k", 10.0 ** np.arange(-3, 12))
def test_emg_matches_high_precision_arithmetic(k):
    z = np.concatenate([-np.geomspace(0.01, 100, 15), [0, k], np.geomspace(0.01, 1e6, 30)])
    with mpmath.workdps(80):
        exact = [
            float(mpmath.ncdf(v) - mpmath.exp(q * (q / 2 - v)) * mpmath.ncdf(v - q))
            for v, q in ((mpmath.mpf(value), mpmath.mpf(k)) for value in z)
        ]
    values = ht.models.emg(z, 0, 1, k)
    np.testing.assert_allclose(values, exact, rtol=0, atol=1e-14)
    np.testing.assert_allclose(values, exact, rtol=1e-10, atol=1e-300)


@given(
    st.floats(-9, 9),
    st.floats(-6, 12),
    st.floats(0.01, 50),
    st.floats(1.001, 1e4),
    st.floats(0.01, 1),
)
def test_models_are_finite_monotonic_and_bounded(log_sigma, log_k, alpha, n, plateau):
    sigma, far = 10**log_sigma, np.geomspace(1e-2, 1e200, 1500)
    y = np.sort(
        [-np.inf, *(-far * sigma), *(np.linspace(-40, 40, 2001) * sigma), *far * sigma, np.inf]
    )
    shapes = {"erf": (), "logistic": (), "emg": (10**log_k / sigma,), "crystal_ball": (alpha, n)}
    for name, shape in shapes.items():
        values = getattr(ht.models, name)(y, 0, sigma, *shape, plateau)
        assert values[0] == 0
        assert values[-1] <= plateau
        assert np.diff(values).min() >= -2e-16


def test_impossible_parameters_are_refused():
    with pytest.raises(ValueError, match="sigma must be above 0, not -1"):
        ht.models.erf(0, 0, -1)
    with pytest.raises(ValueError, match="n must be above 1"):
        ht.models.crystal_ball(0, 0, 1, 1, 0.5)
