"""Pulls of pseudo-experiments against known truth: python benchmarks/coverage_study.py

Every experiment uses the default settings and finds its own plateau.
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from multiprocessing import get_context

import hist
import numpy as np
from scipy import integrate, optimize, stats

import hist_trigger as ht
from hist_trigger.toys import Toy

FLAT = Toy(offline=(70, 0, 70))
POWER = replace(FLAT, spectrum=lambda x: x**-4.0, online=(500, 0, 500), offline=(110, 0, 110))
EXPONENTIAL = replace(FLAT, spectrum=lambda x: np.exp(-x / 50), sigma=2.0)
EMG = replace(FLAT, lam=0.7)
UNEVEN = (
    hist.axis.Regular(24, 100, 300, transform=hist.axis.transform.log),
    hist.axis.Variable([0, 10, 14, 17, 19, 21, 24, 28, 33, 38, 44, 50, 60, 70]),
)


@dataclass(frozen=True)
class Row:
    toy: Toy
    events: float
    weight: object = None
    axes: tuple = ()
    options: dict = field(default_factory=dict)
    uncorrelated: bool = False

    @property
    def model(self):
        return "emg" if self.toy.lam else "erf"


ROWS = {
    "erf, 2e3": Row(FLAT, 2e3),
    "erf, 5e3": Row(FLAT, 5e3),
    "erf, 3e4": Row(FLAT, 3e4),
    "erf, 1e6": Row(FLAT, 1e6),
    "EMG, 1e5": Row(EMG, 1e5),
    "EMG, 4e5": Row(EMG, 4e5),
    "EMG, 1e6": Row(EMG, 1e6),
    "EMG with sigma 1.5, 1e5": Row(replace(EMG, sigma=1.5), 1e5),
    "EMG with sigma 2, 1e5": Row(replace(EMG, sigma=2.0), 1e5),
    "EMG with sigma 2, 3e5": Row(replace(EMG, sigma=2.0), 3e5),
    "EMG with sigma 0.2, 1e6": Row(ht.toys.paper("first"), 1e6),
    "erf, x^-4 spectrum, 5e3": Row(POWER, 5e3),
    "erf, x^-4 spectrum, 1e5": Row(POWER, 1e5),
    "erf, exponential spectrum, 3e4": Row(EXPONENTIAL, 3e4),
    "EMG, x^-4 spectrum, 1e5": Row(replace(POWER, lam=0.7), 1e5),
    "erf, log-normal weights, 3e4": Row(FLAT, 3e4, lambda r, x: r.lognormal(0, 0.6, len(x))),
    "erf, 10% negative weights, 1e5": Row(FLAT, 1e5, lambda r, x: np.sign(r.random(len(x)) - 0.1)),
    "erf, weights x^-5, 3e4": Row(FLAT, 3e4, lambda r, x: (x / 100) ** -5),
    "erf, bins of 1.7 sigma, 1e5": Row(
        replace(FLAT, online=(30, 0, 300), offline=(14, 0, 70)), 1e5
    ),
    "erf, uneven bins, 1e5": Row(FLAT, 1e5, axes=UNEVEN),
    "erf, width 0.015 x, 1e5": Row(replace(FLAT, sigma=(0, 0.015)), 1e5),
    "erf, width 0.015 x, 1e6": Row(replace(FLAT, sigma=(0, 0.015)), 1e6),
    "linearize, curved mean, 1e5": Row(
        replace(FLAT, mean=(-0.5, 0.2, 5e-5), sigma=2.0), 1e5, options={"linearize": True}
    ),
    "spectrum=exponential, 3e4": Row(EXPONENTIAL, 3e4, options={"spectrum": "exponential"}),
    "spectrum=exponential, 1e6": Row(EXPONENTIAL, 1e6, options={"spectrum": "exponential"}),
    "spectrum=power, 1e5": Row(
        replace(POWER, sigma=(0, 0.015), online=(470, 30, 500)), 1e5, options={"spectrum": "power"}
    ),
    "paper's recipe, erf, 3e4": Row(FLAT, 3e4, uncorrelated=True),
    "paper's recipe, erf, 1e6": Row(FLAT, 1e6, uncorrelated=True),
}
COLUMNS = ("mu", "sigma", "lam", "50%", "99%", "bin", "height", "50%, no model")
BIN = 20.4


def measure(row, h):
    return h.trigger_efficiency(100, **row.options)


def truth(row):
    """From closed forms; where the model is not exact, from the fit to expected counts."""
    toy = row.toy
    axis = (row.axes or toy.histogram().axes)[1]
    low, high = axis[axis.index(BIN)]
    corrected = "spectrum" in row.options

    def curve(y):
        if "linearize" in row.options:
            return stats.norm.cdf(y, 20, toy.sigma)
        return toy.efficiency(y, flat=not corrected)

    values = {"bin": integrate.fixed_quad(curve, low, high)[0] / (high - low)}
    if corrected:  # counting weighs the inside of the bin with the spectrum
        counts = replace(toy, threshold=toy.online[1]).expected(1)[:, hist.loc(BIN)]
        values["bin"] = counts[100j::sum].value / counts.sum().value
    values["50%, no model"] = optimize.brentq(lambda y: curve(y) - 0.5, 15, 25)
    if isinstance(toy.sigma, tuple):
        eff = measure(row, toy.expected(row.events))
        fit = eff.fit(row.model)
        points = {"50%": fit.point(0.5).value, "99%": fit.point(0.99).value}
        return values | fit.values | points | {"height": eff.plateau.height}
    # An exponential spectrum shifts a Gaussian turn-on and leaves its shape.
    mu = 20 + toy.sigma**2 / (0.2 * 50) * corrected
    exact = stats.norm(mu, toy.sigma)
    if toy.lam:
        exact = stats.exponnorm(1 / (toy.lam * toy.sigma), mu, toy.sigma)
    values |= {"mu": mu, "sigma": toy.sigma, "lam": toy.lam}
    height = 1 if "linearize" in row.options else 5
    return values | {"50%": exact.ppf(0.5), "99%": exact.ppf(0.99), "height": height}


def samples(row, seeds):
    """Poisson fluctuations of expected counts, or single events where they are weighted."""
    expected = row.toy.expected(row.events)
    for seed in seeds:
        rng = np.random.default_rng([seed, 1])
        if row.weight or row.axes:
            x, y = row.toy.events(rng.poisson(row.events), seed=seed)
            h = hist.Hist(*(row.axes or expected.axes), storage="weight")
            yield h.fill(x, y, weight=row.weight(rng, x) if row.weight else None)
        else:
            h = hist.Hist(*expected.axes)
            h.view(flow=True)[...] = rng.poisson(expected.values(flow=True))
            yield h


def uncorrelated_recipe(h, eff):
    """Section 4 of the paper: Poisson errors in each cell, and no correlations."""
    counts = h.values(flow=True)[101:-1]
    weight = h.axes[0].widths[100:, None] / counts.sum(axis=1, keepdims=True) / h.axes[1].widths
    values, variances = ((counts[:, 1:-1] * weight**k).sum(axis=0) for k in (1, 2))
    y, edges = h.axes[1].centers, h.axes[1].edges
    flat = (y > eff.plateau.low) & (y < eff.plateau.high)
    height, height_error = values[flat].mean(), np.sqrt(variances[flat].sum()) / flat.sum()
    values, errors = values / height, np.sqrt(variances) / height
    used = (values > 0) & (y < eff.plateau.high)

    def means(_, mu, sigma):
        z = (edges - mu) / sigma
        return (np.diff(z * stats.norm.cdf(z) + stats.norm.pdf(z)) / np.diff(z))[used]

    best, cov = optimize.curve_fit(means, y[used], values[used], (20, 3), errors[used], True)
    chi2 = np.sum(((means(None, *best) - values[used]) / errors[used]) ** 2)
    rows = {"mu": (1, 0), "sigma": (0, 1), "50%": (1, 0), "99%": (1, stats.norm.ppf(0.99))}
    found = {name: (best @ row, np.sqrt(row @ cov @ row)) for name, row in rows.items()}
    i = h.axes[1].index(BIN)
    found |= {"bin": (values[i], errors[i]), "height": (height, height_error)}
    return found, stats.chi2.sf(chi2, used.sum() - 2)


def estimates(row, h):
    """Values with errors by column and the p-value, or None if there is no valid fit."""
    try:
        eff = measure(row, h)
    except ValueError:
        return None
    if row.uncorrelated:
        return uncorrelated_recipe(h, eff)
    fit = eff.fit(row.model)
    if not fit.valid:
        return None
    found = {name: (fit.values[name], fit.errors[name]) for name in fit.values if name in COLUMNS}
    cell = eff[hist.loc(BIN)]
    found |= {"50%": fit.point(0.5), "99%": fit.point(0.99), "50%, no model": eff.point(0.5)}
    found["bin"] = cell.value, np.sqrt(cell.variance)
    if eff.plateau.error and "spectrum" not in row.options:
        found["height"] = eff.plateau.height, eff.plateau.error
    return found, fit.p_value


def study(name, experiments):
    """The pulls by column, the p-values, and the share of valid fits."""
    row = ROWS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ht.TriggerWarning)
        true = truth(row)
        results = [r for h in samples(row, range(experiments)) if (r := estimates(row, h))]
    pulls = {
        column: np.array([(r[column][0] - true[column]) / r[column][1] for r, _ in results])
        for column in results[0][0]
    }
    return pulls, np.array([p for _, p in results]), len(results) / experiments


def line(name, experiments):
    pulls, p_values, valid = study(name, experiments)
    cells = []
    for column in COLUMNS:
        cell = ""
        if column in pulls:
            mean, width = pulls[column].mean(), pulls[column].std()
            cell = f"{mean:+.2f} / {width:.2f}"
            cell = cell if abs(mean) <= 0.2 and 0.9 <= width <= 1.1 else f"**{cell}**"
        cells.append(cell)
    cells += [f"{valid:.1%}", f"{np.mean(p_values < 0.05):.1%}", f"{p_values.mean():.2f}"]
    return "| " + " | ".join([name, *cells]) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=2000)
    parser.add_argument("--rows", default="", help="run only the rows whose names contain this")
    args = parser.parse_args()
    header = ["sample, events", *COLUMNS, "valid", "p < 0.05", "mean p"]
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        names = [name for name in ROWS if args.rows in name]
        for text in pool.map(partial(line, experiments=args.experiments), names):
            print(text, flush=True)


if __name__ == "__main__":
    main()
