"""Pulls of corrected spectra: python benchmarks/correction.py [FOLDER [EXPERIMENTS]]"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import hist
import numpy as np
import uproot

import hist_trigger as ht

RISE, BINS = (18, 27), (18.2, 21.2, 25.2)
FALLING = ht.toys.Toy(spectrum=lambda x: np.exp(-x / 50))
ROWS = {
    "default, flat spectrum": (ht.toys.Toy(), {}),
    "linearize, flat spectrum": (ht.toys.Toy(), {"linearize": True}),
    "exponential, falling spectrum": (FALLING, {"spectrum": "exponential"}),
    "auto, falling spectrum": (FALLING, {"spectrum": "auto"}),
    "counted, falling spectrum": (FALLING, None),
}


def pulls(name, experiments, events=200_000):
    """Those of the integral over the RISE and of single BINS, against the expected uncut events."""
    toy, options = ROWS[name]
    uncut = replace(toy, threshold=toy.online[1]).expected(1)
    scale = events / uncut[100j::sum, sum].value
    truth = uncut[sum, :] * scale
    true = [truth[RISE[0] * 1j : RISE[1] * 1j : sum].value, *(truth[y * 1j].value for y in BINS)]
    found, h = [], hist.Hist(*uncut.axes)
    for seed in range(experiments):
        h.view(flow=True)[...] = np.random.default_rng(seed).poisson(
            uncut.values(flow=True) * scale
        )
        with warnings.catch_warnings(action="ignore", category=ht.TriggerWarning):
            if options is None:
                eff = ht.count_efficiency(h[100j::sum, :], h[sum, :])
            else:
                eff = h.trigger_efficiency(100, **options)
            corrected = eff.correct()
        cells = [corrected.hist[y * 1j] for y in BINS]
        found.append([corrected.integral(*RISE), *((c.value, c.variance**0.5) for c in cells)])
    return (np.array(found)[..., 0] - true) / np.array(found)[..., 1]


def jet_pulls(folder, threshold):
    """The corrected less the uncut jets over the total error, from an efficiency of 0.2 to 0.99."""
    h = uproot.open(folder / "atlas_jets.root")["scat_j150"].to_hist()
    with warnings.catch_warnings(action="ignore", category=ht.TriggerWarning):
        eff = h.trigger_efficiency(threshold, online=1, spectrum="auto")
    corrected = eff.correct(minimum=0.2, total=True).hist
    rise = np.isfinite(corrected.values()) & (eff.values() < 0.99)
    return (corrected.values() - h[:, sum].values())[rise] / corrected.variances()[rise] ** 0.5


def main(folder=None, experiments=200):
    print("| efficiency | the rise | " + " | ".join(f"bin at {y}" for y in BINS) + " |")
    print("|---" * (len(BINS) + 2) + "|")
    for name in ROWS:
        cells = [f"{p.mean():+.2f} / {p.std():.2f}" for p in pulls(name, int(experiments)).T]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    for threshold in (130, 150, 175, 200) if folder else ():
        print(f"jets, cut at {threshold}:", jet_pulls(Path(folder), threshold).round(1))


if __name__ == "__main__":
    main(*sys.argv[1:])
