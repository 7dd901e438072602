"""Triggers with several conditions: python benchmarks/chains.py FOLDER [SAMPLES]

The truth is counted in the same events before the trigger. See docs/validation.md.
"""

import sys
import warnings
from pathlib import Path

import hist
import numpy as np

import hist_trigger as ht


def simulated(seed):
    """For each trigger: the offline values, the one online value, and that of the last leg."""
    rng = np.random.default_rng(seed)
    pt = 60 + rng.exponential(rng.uniform(30, 50), 1_000_000)
    l1 = rng.normal(rng.uniform(0.85, 0.95) * pt, rng.uniform(12, 20))
    hlt = rng.normal(pt, rng.uniform(5, 9)) / 140
    steps = np.floor(l1 / 4) + rng.random(len(pt))
    other = np.where(l1 >= 125, l1 / 125, np.nan)
    return {
        "L1 and HLT": (pt, np.minimum(l1 / 110, hlt), hlt),
        "L1 in whole steps of 4 GeV": (pt, np.minimum(steps / 28, hlt), hlt),
        "An OR with a missing leg": (pt, np.fmax(other, hlt), None),
    }


def measured(y, x, fired):
    """The gap on the rise, the share of its bins in the total 95% interval, and any warning."""
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always", ht.TriggerWarning)
        eff = ht.histogram(x[fired], y[fired], threshold=1).trigger_efficiency(1, spectrum="auto")
    passed, total = (hist.Hist(eff.axes[0]).fill(values) for values in (y[fired], y))
    counted = ht.count_efficiency(passed, total)
    truth = counted.values()
    on_rise = (truth > 0.05) & (truth < 0.995) & eff.valid & (total.values() > 200)
    miss = np.abs(eff.values() - truth)
    reach = np.hypot(
        np.ptp(eff.interval(0.95, total=True), axis=0) / 2, 1.96 * counted.variances() ** 0.5
    )
    return miss[on_rise].max(), np.mean((miss <= reach)[on_rise]), bool(found)


def row(name, samples):
    gaps, covered, warned = np.transpose([measured(y, x, x >= 1) for y, x, _ in samples])
    alone = [measured(y, leg, x >= 1)[0] for y, x, leg in samples if leg is not None]
    last = f"{np.median(alone):.3f}" if alone else ""
    figures = (
        f"{np.median(gaps):.3f} | {gaps.max():.3f} | {covered.mean():.0%} | {warned.mean():.0%}"
    )
    print(f"| {name} | {figures} | {last} |", flush=True)


if __name__ == "__main__":
    print(
        "| Trigger | Gap | Largest | In 95% | Warned | Last condition alone |\n" + "|---" * 6 + "|"
    )
    count = int(sys.argv[2]) if sys.argv[2:] else 10
    for name in simulated(0):
        row(name, [simulated(seed)[name] for seed in range(count)])
    photons = np.load(Path(sys.argv[1]) / "nicer_photons.npz")
    spread = np.random.default_rng(0).random((3, len(photons["online"])))
    y, fast, raw = np.array([photons[key] for key in ("offline", "online", "online_raw")]) + spread
    row("NICER photons", [(y, np.minimum(raw / 750, fast / 150), fast / 150)])
