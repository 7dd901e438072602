"""spectrum="auto" against counting: python benchmarks/auto_study.py [FOLDER of real data]

It prints the tables of docs/validation.md.
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import families
import hist
import numpy as np
import uproot

import hist_trigger as ht

RISE = (0.05, 0.995)
CUTS = {
    "atlas_jets": (130, 150, 175, 200),
    "alice_pixels": (200, 500, 800),
    "cms_forward_jets": (30, 40, 50),
    "cms_missing_energy": (100, 150),
    "miniboone_energy": (500, 700, 1000),
}
LEAST_EVENTS = 50  # a counted bin with fewer is no truth


@dataclass(frozen=True)
class Score:
    """One estimate against its truth, over the bins of the rise."""

    gap: float  # the largest difference
    inside_68: float
    inside_95: float
    half_width: float  # the largest of the total 68% interval
    warned: bool

    @property
    def silently_wrong(self):
        return self.gap > 0.03 and self.inside_95 < 0.9 and not self.warned


def estimate(h, threshold, spectrum="auto"):
    with warnings.catch_warnings(action="ignore", category=ht.TriggerWarning):
        return ht.trigger_efficiency(h, threshold, spectrum=spectrum)


def score(eff, truth, truth_errors=0.0):
    rise = (truth > RISE[0]) & (truth < RISE[1])
    difference, inside = (truth - eff.values())[rise], []
    for level, z in ((0.6827, 1), (0.95, 1.96)):
        halves = np.hypot(eff.interval(level, total=True) - eff.values(), z * truth_errors)[:, rise]
        inside.append(np.mean((-halves[0] <= difference) & (difference <= halves[1])))
    half = np.ptp(eff.interval(total=True), axis=0)[rise] / 2
    gap = np.nanmax(np.abs(difference))
    return Score(gap, *inside, np.nanmax(half), not eff.diagnostics.ok)


def score_toy(name, seed, spectrum="auto"):
    """None if the method refuses."""
    case = families.case(name, seed)
    try:
        return score(estimate(case.sample(seed), case.threshold, spectrum), case.truth)
    except ValueError:
        return None


def emulate(folder, name, threshold):
    """The events that pass a cut, and the efficiency counted with its errors."""
    if name == "atlas_jets":
        whole = uproot.open(folder / "atlas_jets.root")["scat_j150"].to_hist().T
    else:
        whole = uproot.open(folder / "uncut.root")[name].to_hist()
    h, cells = hist.Hist(*whole.axes), whole.values(flow=True)
    first = whole.axes[0].index(threshold + 1e-6) + 1
    h.view(flow=True)[first:] = cells[first:]
    total = cells.sum(axis=0)[1:-1]
    total = np.where(total >= LEAST_EVENTS, total, np.nan)
    share = cells[first:].sum(axis=0)[1:-1] / total
    if name in ("atlas_jets", "alice_pixels"):  # far above the rise only outliers pass as one
        share[np.abs(whole.axes[1].centers / threshold - 1.03) > 0.3] = np.nan
    return h, share, np.sqrt((share * (1 - share) + 1 / total) / total)


def score_real(folder, name, threshold, spectrum="auto"):
    h, truth, errors = emulate(folder, name, threshold)
    try:
        return score(estimate(h, threshold, spectrum), truth, errors)
    except ValueError:
        return None


def pulls(name, seed):
    """The bin nearest to 50% and the 50% point of one experiment, with their statistical errors."""
    case = families.case(name, 0)
    eff, i = estimate(case.sample(seed), case.threshold), np.argmin(np.abs(case.truth - 0.5))
    return (eff.values()[i], np.sqrt(eff.variances()[i])), eff.point(0.5)


def pull_widths(results):
    values, errors = np.array(results).T
    return np.std((values - values.mean(axis=1, keepdims=True)) / errors, axis=1)


def row(name, scores):
    known = [s for s in scores if s]
    cells = [name, f"{len(known)} of {len(scores)}"]
    if known:
        cells += [f"{np.median([getattr(s, k) for s in known]):.4f}" for k in ("gap", "half_width")]
        shares = ("inside_68", "inside_95", "warned", "silently_wrong")
        cells += [f"{np.mean([getattr(s, k) for s in known]):.0%}" for k in shares]
    print("| " + " | ".join(cells) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--detectors", type=int, default=20)
    parser.add_argument("--experiments", type=int, default=200)
    parser.add_argument("--spectrum", default="auto")
    args = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    print("| sample | answered | gap | total error | in 68% | in 95% | warned | wrong in silence |")
    print("|---" * 8 + "|")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        every = []
        for name in families.FAMILIES if args.detectors else ():
            work = partial(score_toy, name, spectrum=args.spectrum)
            row(name, scores := list(pool.map(work, range(args.detectors))))
            every += scores
        row("all families", every)
        for name, cuts in CUTS.items() if args.folder else ():
            work = partial(score_real, args.folder, name, spectrum=args.spectrum)
            row(name, list(pool.map(work, cuts)))
        print("\n| family | bin | 50% point |\n" + "|---" * 3 + "|")
        for name in ("blurred", "few_events", "weighted", "photons", "line") * bool(
            args.experiments
        ):
            widths = pull_widths(list(pool.map(partial(pulls, name), range(args.experiments))))
            print(f"| {name} | " + " | ".join(f"{w:.2f}" for w in widths) + " |", flush=True)


if __name__ == "__main__":
    main()
