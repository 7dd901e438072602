"""Rare-event detectors: python benchmarks/rare_events.py [EXPERIMENTS] (see docs/validation.md)"""

import sys
import warnings

import numpy as np
from rare_detectors import DETECTORS, SIGNALS, THRESHOLD, yield_of

import hist_trigger as ht


def curves(experiments):
    print("| noise | events | deviation | in 95% | warned |\n|---|---|---|---|---|")
    for name, detector in DETECTORS.items():
        uncut = detector.uncut(4_000_000, np.random.default_rng(0))
        for events in (500, 3000, 20_000):
            v = ht.validate(uncut, THRESHOLD, events=events, trials=experiments, spectrum="auto")
            figures = f"{v.max_deviation:.3f} | {v.coverage:.0%} | {v.warned:.0%}"
            print(f"| {name} | {events:,} | {figures} |", flush=True)


def signal_yields(detector, seed):
    """For each signal, over its counted yield: that without and with for_spectrum, and errors."""
    rng = np.random.default_rng(seed)
    eff = detector.triggered(100_000, rng).trigger_efficiency(THRESHOLD, spectrum="auto")
    noise = {"resolution": detector.resolution, "shared_noise": detector.shared_noise}
    for name in SIGNALS:
        spectrum, counted = detector.signal(name, rng)
        moved = eff.for_spectrum(spectrum, **noise)
        yield np.array([yield_of(eff, spectrum)[0], *yield_of(moved, spectrum)]) / counted


def nuisance_pull(detector, seed):
    """The pull of a background's yield on the rise, from the nuisance parameters."""
    rng = np.random.default_rng(seed)
    eff = detector.triggered(30_000, rng).trigger_efficiency(THRESHOLD, spectrum="auto")
    turn_on = eff.fit().nuisances()
    online, offline = detector.background(1_000_000, rng)
    near = (offline > 70) & (offline < 130)
    pulls = np.eye(len(turn_on.names))
    changes = [np.mean(turn_on(offline[near], *p) - turn_on(offline[near], *-p)) / 2 for p in pulls]
    miss = turn_on(offline[near]).mean() - np.mean(online[near] >= THRESHOLD)
    return miss / np.linalg.norm(changes)


def signals(experiments):
    print("\n| noise | before | after | largest | total error | in 2 sigma | nuisance pulls |")
    print("|---" * 7 + "|")
    for name, detector in DETECTORS.items():
        rows = [row for seed in range(experiments) for row in signal_yields(detector, seed)]
        before, after, errors = np.abs(np.transpose(rows) - [[1], [1], [0]])
        pulls = [nuisance_pull(detector, seed) for seed in range(experiments)]
        cells = [np.median(before), np.median(after), after.max(), np.median(errors)]
        figures = " | ".join(f"{cell:.1%}" for cell in cells)
        covered = np.mean(after < 2 * errors)
        of_pulls = f"{np.mean(pulls):+.2f} / {np.std(pulls):.2f}"
        print(f"| {name} | {figures} | {covered:.0%} | {of_pulls} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ht.TriggerWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 40
    curves(count)
    signals(count)
