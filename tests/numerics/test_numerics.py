"""The numerical tools against dense matrices, closed forms and scipy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from hist_trigger.curves.covariance import Covariance
from hist_trigger.minimiser import Expansion, minimize
from hist_trigger.numerics import fit_polynomial, gauss_legendre, group_sums

SEEDS = st.integers(0, 10**6)


@given(SEEDS, st.integers(2, 40))
def test_a_covariance_equals_its_dense_matrix(seed, groups):
    rng = np.random.default_rng(seed)
    variances, gains, fitted = rng.random(50), rng.normal(size=(3, 50)), rng.normal(size=(3, 50))
    linear = np.eye(50) + gains.T @ fitted
    dense = linear * variances @ linear.T
    ours = Covariance.independent(variances).plus_fitted(
        gains, fitted * variances, fitted * variances @ fitted.T
    )
    bounds = np.sort(rng.choice(51, groups, replace=False))
    errors = np.sqrt(np.diag(dense))
    compact = ours.compact(errors**2)
    np.testing.assert_allclose(compact.variances(), errors**2)
    assert np.abs((compact.matrix() - dense) / np.outer(errors, errors)).max() < 1e-3
    np.testing.assert_allclose(ours.variances(), np.diag(dense))
    np.testing.assert_allclose(ours.times(gains), gains @ dense, atol=1e-9)
    summed = group_sums(group_sums(dense, bounds).T, bounds)
    np.testing.assert_allclose(ours.grouped(bounds).matrix(), summed, atol=1e-9)
    assert summed.sum() == pytest.approx(
        dense[bounds[0] : bounds[-1], bounds[0] : bounds[-1]].sum()
    )


def test_the_quadrature_is_exact_up_to_the_seventh_power():
    edges = np.array([-1, 0.5, 0.7, 3])
    x, weights = gauss_legendre(edges)
    np.testing.assert_allclose((weights * x**7).sum(axis=1), np.diff(edges**8) / 8)


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_a_polynomial_finds_its_degree_and_goes_on_straight(degree):
    x, true = np.linspace(1e6, 2e6, 60), np.polynomial.Polynomial(np.ones(degree + 1), [1e6, 2e6])
    y = true(x) + np.random.default_rng(0).normal(0, 1e-4, 60)
    fitted, _ = fit_polynomial(x, y, np.full(60, 1e8), (1, 7), 4)
    assert len(fitted.coefficients) == degree + 1
    assert fitted(3e6) == pytest.approx(true(2e6) + 1e6 * true.deriv()(2e6), rel=1e-3)


@given(SEEDS)
def test_the_minimum_inside_a_box_is_scipys(seed):
    rng = np.random.default_rng(seed)
    design, target, wall = rng.normal(size=(12, 4)), rng.normal(size=12), np.full(4, 0.2)

    def expand(point):
        residuals = design @ point - target
        return Expansion(residuals @ residuals, residuals @ design, design.T @ design)

    best = minimize(expand, np.zeros(4), np.ones(4, dtype=bool), -wall, wall)
    assert best.converged
    assert best.point == pytest.approx(optimize.lsq_linear(design, target, (-0.2, 0.2)).x, abs=1e-3)
