"""Soft thresholds: how often they are noticed, and how well online_efficiency="auto" measures them.

    python benchmarks/soft_edges.py [FOLDER of the real data]

The detectors are those of families.py, with a trigger that opens gradually. Its midpoint lies up to
a fifth of a resolution above the threshold that is given, and so anywhere in a bin.
"""

import itertools
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import families
import hist
import numpy as np
from scipy import special

import hist_trigger as ht

NAMES = ("edge", "blurred", "long_tails", "two_ridges", "decibels", "paper", "weighted")
PARTS = 6  # of each online bin, in which the edge is applied
BELOW = 5  # resolutions that the online axis reaches below the threshold

# The share that fires, at so many standard deviations of the thresholds above their mean.
SHAPES = {
    "gaussian": special.ndtr,
    "logistic": lambda z: special.expit(z * np.pi / np.sqrt(3)),
    "channels": lambda z: np.mean([z >= cut for cut in (-1.41, -0.35, 0.45, 1.31)], axis=0),
}
RECOMPUTED = "recomputed"  # the cut is hard, and noise is added to the value that is recorded


@dataclass(frozen=True)
class Soft:
    case: families.Case
    midpoint: float
    width: float


def resolution_of(case):
    """Half the central 68% range of the online value, where half of the events fire."""
    uncut = case.uncut()
    shares = uncut.mean[:, 1 + np.abs(case.truth - 0.5).argmin()].cumsum()
    low, high = np.interp([0.16, 0.84], shares[:-1] / shares[-1], uncut.axes[0].edges)
    return (high - low) / 2


def softened(case, shape, width, shift=0.0):
    """With an edge of that ``width`` at a ``shift`` from the threshold, in resolutions."""
    resolution = resolution_of(case)
    x, y = case.axes
    step = x.widths[0]
    below = case.threshold - step * np.arange(int(BELOW * resolution / step), 0, -1)
    edges = np.append(below, x.edges[x.edges >= case.threshold])
    numbers = np.arange(len(edges))
    fine = np.interp(np.arange(PARTS * numbers[-1] + 1) / PARTS, numbers, edges)
    cells = replace(case.detector, x=hist.axis.Variable(fine)).cells()

    midpoint = case.threshold + shift * resolution
    width *= resolution
    centres = np.r_[-1e9, (fine[1:] + fine[:-1]) / 2, 1e9]
    if shape == RECOMPUTED:
        below_edges = special.ndtr((fine - centres[:, None]) / width)
        moves = np.diff(below_edges, axis=1, prepend=0, append=1)
        fired = moves.T @ (cells * (centres >= midpoint)[:, None])
    else:
        fired = cells * SHAPES[shape]((centres - midpoint) / width)[:, None]
    truth = fired.sum(axis=0)[1:-1] / np.maximum(cells.sum(axis=0)[1:-1], 1e-300)
    mean = np.add.reduceat(fired, np.r_[0, 1 + PARTS * numbers])
    mean *= case.mean.sum() / mean.sum()
    axes = hist.axis.Variable(edges), y
    return Soft(replace(case, axes=axes, mean=mean, truth=truth), midpoint, width)


def trial(name, seed, shape, width):
    """The largest error on the rise, the share that the 95% interval covers, and more."""
    soft = softened(families.case(name, seed), shape, width, shift=0.1 * (seed % 3))
    case = soft.case
    h = case.sample(seed)
    with warnings.catch_warnings(action="ignore"):
        eff = ht.trigger_efficiency(h, case.threshold, spectrum="auto", online_efficiency="auto")
        try:
            noticed = not ht.trigger_efficiency(h, case.threshold).diagnostics["threshold"].ok
        except ValueError as error:
            noticed = "online_efficiency" in str(error)
    rise = (case.truth > 0.05) & (case.truth < 0.995) & eff.valid
    low, high = eff.interval(0.95, total=True)
    midpoint = eff.edge.midpoint
    return {
        "error": np.abs(eff.values() - case.truth)[rise].max(),
        "covered": np.mean(((low <= case.truth) & (case.truth <= high))[rise]),
        "noticed": noticed,
        "pull": (midpoint.value - soft.midpoint) / midpoint.error,
    }


def figures(shape, width, names=NAMES, seeds=range(6)):
    """Those of many detectors together."""
    trials = []
    for name, seed in itertools.product(names, seeds):
        with suppress(ValueError):  # the histogram may not hold a wide edge
            trials.append(trial(name, seed, shape, width))
    column = {key: np.array([found[key] for found in trials]) for key in trials[0]}
    return {
        "median error": np.median(column["error"]),
        "covered": column["covered"].mean(),
        "noticed": column["noticed"].mean(),
        "pull width": np.sqrt(np.mean(column["pull"] ** 2)),
        "refused": 1 - len(trials) / (len(names) * len(seeds)),
    }


def hisparc(folder, guesses=(62, 63, 64, 65, 66), clean=69):
    """The 50% point for each first guess, and the one that a clean cut implies by counting."""
    with np.load(Path(folder) / "hisparc_pulses.npz") as file:
        x, y = file["online"][:, 1], file["offline"][:, 1]
    points = []
    for guess in guesses:
        h = ht.histogram(x, y, threshold=guess)
        eff = h.trigger_efficiency(guess, spectrum="auto", online_efficiency="auto")
        points.append(eff.point(0.5, total=True))

    eff = ht.histogram(x, y, threshold=clean).trigger_efficiency(clean, spectrum="auto")
    axis = eff.axes[0]
    above = np.maximum(np.histogram(y[x >= clean], axis.edges)[0], 1)
    implied = eff.values() * np.histogram(y, axis.edges)[0] / above
    rise = (eff.values() > 0.1) & (eff.values() < 0.75)
    return points, np.interp(0.5, implied[rise], axis.centers[rise])


def nicer(folder, threshold, **options):
    """NICER's photons that fired: their efficiency, and the one counted among all photons.

    With ``online_efficiency`` that is the real trigger's, and without it that of a cut.
    """
    with np.load(Path(folder) / "nicer_photons.npz") as file:
        x, y = file["online"], file["offline"]
    h = ht.histogram(x[x > 0], y[x > 0], threshold=threshold)
    with warnings.catch_warnings(action="ignore"):
        eff = h.trigger_efficiency(threshold, spectrum="auto", **options)
    fired = x > 0 if options else x >= threshold
    passed, total = (np.histogram(values, eff.axes[0].edges)[0] for values in (y[fired], y))
    return eff, passed / np.maximum(total, 1)


def print_nicer(folder):
    print("| NICER | 50% point | Gap | In 95% | Checks that fail |\n|---|---|---|---|---|")
    edge = {"online_efficiency": "auto"}
    for threshold, options in ((45, edge), (57, edge), (70, edge), (100, {}), (120, {})):
        eff, counted = nicer(folder, threshold, **options)
        rise = (counted > 0.05) & (counted < 0.995) & eff.valid & (eff.values() < 0.995)
        low, high = eff.interval(0.95, total=True)
        cells = [
            f"{'Edge from a guess of' if options else 'Cut at'} {threshold}",
            eff.point(0.5, total=True),
            f"{np.abs(eff.values() - counted)[rise].max():.3f}",
            f"{np.mean(((low <= counted) & (counted <= high))[rise]):.0%}",
            ", ".join(check.name for check in eff.diagnostics if not check.ok),
        ]
        print("|", " | ".join(map(str, cells)), "|")


def main(folder=None):
    if folder:
        points, implied = hisparc(folder)
        print("HiSPARC:", ", ".join(map(str, points)), f"and from a clean cut {implied:.0f}\n")
        print_nicer(folder)
    print("| Edge | Width | Median of the largest error | Covered | Noticed | Pulls | Refused |")
    print("|---|---|---|---|---|---|---|")
    rows = [("gaussian", 0.1), *((shape, 0.33) for shape in (*SHAPES, RECOMPUTED))]
    for shape, width in [*rows, ("gaussian", 0.67), ("gaussian", 1)]:
        error, covered, noticed, pulls, refused = figures(shape, width).values()
        cells = [shape, width, f"{error:.3f}", f"{covered:.0%}", f"{noticed:.0%}", f"{pulls:.1f}"]
        print("|", " | ".join(map(str, cells)), f"| {refused:.0%} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
