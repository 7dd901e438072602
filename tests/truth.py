"""Samples and closed forms that owe nothing to hist_trigger."""

import warnings
from contextlib import contextmanager

import hist
import numpy as np
from scipy import stats

import hist_trigger as ht

X = hist.axis.Regular(300, 0, 300, name="x")
Y = hist.axis.Regular(70, 0, 70, name="y")
GAUSS = stats.norm(20, 3)
EMG = stats.exponnorm(1 / 2.1, 20, 3)


def events(n=300_000, seed=0, sigma=3.0, lam=None, low=100, high=300):
    rng = np.random.default_rng(seed)
    x = rng.uniform(low, high, int(n))
    y = 0.2 * x + sigma * rng.standard_normal(len(x))
    return x, y + (rng.exponential(1 / lam, len(x)) if lam else 0)


def filled(x, y, x_axis=X, y_axis=Y, weight=None):
    return hist.Hist(x_axis, y_axis, storage="weight").fill(x, y, weight=weight)


def sample(*args, **options):
    return filled(*events(*args, **options))


def expected(response=None, spectrum=None, n=1e6, x_axis=X, y_axis=Y, threshold=100):
    """Expected counts. ``response(x)`` is a scipy distribution of y."""
    response = response or (lambda x: stats.norm(0.2 * x, 3))
    edges = np.maximum(x_axis.edges, threshold)
    x = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(10) + 0.5) / 10
    shares = np.diff(response(x[..., None]).cdf(y_axis.edges), prepend=0, append=1)
    rates = np.diff(edges)[:, None] * (spectrum(x) if spectrum else np.ones_like(x))
    cells = np.maximum(np.einsum("ik,ikj->ij", rates, shares), 0)
    h = hist.Hist(x_axis, y_axis, storage="weight")
    h.view(flow=True)[1:-1] = np.stack([cells, cells], axis=-1) * n / cells.sum()
    return h


def poisson(h, seed):
    result = hist.Hist(*h.axes)
    result.view(flow=True)[...] = np.random.default_rng(seed).poisson(h.values(flow=True))
    return result


def bin_means(function, axis):
    edges = np.nan_to_num(axis.edges, posinf=1e6, neginf=-1e6)
    y = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(200) + 0.5) / 200
    return function(y).mean(axis=1)


def assert_follows(eff, function=GAUSS.cdf, least=10, slack=0.002):
    """Every valid bin is within 5 errors of the truth, and there are enough of them."""
    low, high = eff.interval(0.9999994)
    true = bin_means(function, eff.axes[0])
    assert eff.valid.sum() >= least
    assert np.all(((low - slack <= true) & (true <= high + slack))[eff.valid])


def fewest(trials, chance):
    """The fewest successes that a test may ask for: fewer occur in one case of 10,000."""
    return stats.binom.ppf(1e-4, trials, chance)


def most(trials, chance):
    """The most failures that a test must allow: more occur in one case of 10,000."""
    return stats.binom.isf(1e-4, trials, chance)


def counts(values, low=0, high=None):
    axis = hist.axis.Regular(len(values), low, high or len(values), name="y")
    return hist.Hist(axis, data=np.asarray(values, dtype=float))


def first_that_chooses(model, make, floor=False):
    """An efficiency from ``make(seed)`` for which ``fit()`` chooses this model, and that fit.

    Akaike's criterion prefers another model in one sample of ten, so four in a row are a fault.
    """
    for seed in range(4):
        eff = make(seed)
        fit = eff.fit()
        if (fit.model, "floor" in fit.values) == (model, floor):
            return eff, fit
    raise AssertionError(f"{model} is never chosen, but {fit}")


@contextmanager
def caught():
    """Collect our warnings, and leave the others as errors."""
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always", ht.TriggerWarning)
        yield found
