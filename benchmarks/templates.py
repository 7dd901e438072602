"""Wide responses with a template: python benchmarks/templates.py [FOLDER] (see docs/validation.md)

Each template is wrong on purpose: its online value is scaled by up to 10%, and smeared. FOLDER
holds the public data; without it only simulated detectors are measured.
"""

import sys
import warnings
from pathlib import Path

import hist
import numpy as np
import uproot
from scipy import stats

import hist_trigger as ht

WIDE_SAMPLES = {
    "cms_forward_jets": (30, 40, 50),
    "cms_missing_energy": (100, 150),
    "miniboone_energy": (500, 700, 1000),
}
DISTORTIONS = ((0.9, 0.05), (0.95, 0.1), (1.0, 0.05), (1.05, 0.1), (1.1, 0.05))  # scale, smearing
LEAST_TRIALS = 200  # in an offline bin, for its counted efficiency to serve as the truth


def hardware_trigger(seed):
    """All events of a random wide response: skewed, bent, and with a floor of noise."""
    rng = np.random.default_rng(seed)
    events = int(stats.loguniform(4e4, 1e6).rvs(None, rng))
    y = 10 + rng.exponential(rng.uniform(40, 90), events)
    floor = rng.uniform(0, 35)
    spread = rng.uniform(0.15, 0.35) * (y / 100) ** -rng.uniform(0, 0.4)
    skew = rng.uniform(-0.5, 0.5)
    noise = np.expm1(skew * rng.normal(size=events)) / skew
    signal = 100 * (y / 100) ** rng.uniform(0.8, 1.15) * (1 + spread * noise)
    x = np.hypot(np.maximum(signal, 0), floor * rng.rayleigh(0.7, events))
    return hist.new.Reg(100, 0, 500).Reg(50, 0, 400).Double().fill(x, y)


def halves(h, rng):
    counts = np.rint(h.values(flow=True)).astype(int)
    first = rng.binomial(counts, 0.5)
    return first, counts - first


def distorted(axes, counts, scale, smearing, rng):
    """The events of these cells, each with its online value scaled and smeared by a share."""
    values = []
    cells = np.unravel_index(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape)
    for axis, bins in zip(axes, cells, strict=True):
        edges = np.pad(axis.edges, 1, "reflect", reflect_type="odd")
        values.append(rng.uniform(edges[bins], edges[bins + 1]))
    x, y = values
    return hist.Hist(*axes).fill(x * scale * rng.normal(1, smearing, len(x)), y)


def trial(h, threshold, scale, smearing, seed, share=1.0):
    """One half of ``h`` is cut and measured, and a ``share`` of the other is its template."""
    rng = np.random.default_rng(seed)
    data, other = halves(h, rng)
    template = distorted(h.axes, rng.binomial(other, share), scale, smearing, rng)
    fires = np.append(-np.inf, h.axes[0].edges)[:, None] >= threshold - 1e-9
    triggered = hist.Hist(*h.axes)
    triggered.view(flow=True)[...] = data * fires
    with warnings.catch_warnings(action="ignore", category=ht.TriggerWarning):
        eff = ht.trigger_efficiency(triggered, threshold, online=0, template=template)

    everything = h.values(flow=True)
    trials = everything.sum(axis=0)[1:-1]
    truth = (everything * fires).sum(axis=0)[1:-1] / np.maximum(trials, 1)
    known = eff.valid & (trials >= LEAST_TRIALS)
    rise = known & (truth > 0.02) & (truth < 0.98)
    misses = np.abs(eff.values() - truth)
    errors = np.sqrt(eff.variances() + sum(shift**2 for shift in eff.systematics.values()))
    low, high = eff.interval(0.95, total=True)
    return {
        "largest error": misses[known].max(),
        "95% covers": np.mean(((low <= truth) & (truth <= high))[rise]),
        "total error": errors[rise].max(),
        "check fails": not eff.diagnostics["template"].ok,
    }


def summary(label, trials):
    columns = {name: [figures[name] for figures in trials] for name in trials[0]}
    figures = (
        np.median(columns["largest error"]),
        np.mean(columns["95% covers"]),
        np.median(columns["total error"]),
        np.mean(columns["check fails"]),
    )
    print(f"| {label} | " + " | ".join(f"{value:.3f}" for value in figures) + " |", flush=True)


def trials_of(h, thresholds, share=1.0):
    return [
        trial(h, threshold, *distortion, seed, share)
        for threshold in thresholds
        for seed, distortion in enumerate(DISTORTIONS)
    ]


def main(folder):
    print("| sample | largest error | 95% covers | largest total error | check fails |")
    simulated = [hardware_trigger(seed) for seed in range(12)]
    for label, share in (("simulated", 1.0), ("simulated, a template of 2%", 0.02)):
        summary(label, [one for h in simulated for one in trials_of(h, [100], share)])
    if folder:
        file = uproot.open(folder / "uncut.root")
        results = {key: trials_of(file[key].to_hist(), cuts) for key, cuts in WIDE_SAMPLES.items()}
        for key, trials in results.items():
            summary(key, trials)
        summary("all three", [one for trials in results.values() for one in trials])


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else None)
