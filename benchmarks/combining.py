"""ht.combine against counting and fitting: python benchmarks/combining.py [FOLDER of real data]

Its results are in docs/validation.md. Each detector loses 3 to 15% of its events at any offline
value, which only the calibration sample shows.
"""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import auto_study
import families
import hist
import numpy as np

import hist_trigger as ht

PLATEAUS = (0.85, 0.97)
SIZES = (300, 3000)
FOOT = 0.01  # a calibration on the real spectrum starts where the efficiency passes this
WIDE = ("cms_forward_jets", "cms_missing_energy", "miniboone_energy")
COARSE_BINS = 8


@dataclass(frozen=True)
class Detector:
    """A calibration-free curve with its truth, and all events in each offline bin."""

    eff: ht.Efficiency
    truth: np.ndarray  # NaN where it is not known
    events: np.ndarray

    @staticmethod
    def of(h, threshold, truth):
        triggered = h.values(flow=True).sum(axis=0)[1:-1]
        events = np.divide(triggered, truth, out=np.zeros(len(truth)), where=truth > FOOT)
        return Detector(auto_study.estimate(h, threshold), truth, events)

    def calibration(self, rng, size, height, kind):
        """Events that are spread evenly over the axis, or else as the real spectrum is."""
        (axis,) = self.eff.axes
        weights = axis.widths * np.isfinite(self.truth) if kind == "even" else self.events
        total = rng.multinomial(size, weights / weights.sum())
        passed = rng.binomial(total, height * np.clip(np.nan_to_num(self.truth), 0, 1))
        counted = ht.count_efficiency(hist.Hist(axis, data=passed), hist.Hist(axis, data=total))
        if kind == "coarse":
            return counted[:: hist.rebin(max(axis.size // COARSE_BINS, 1))]
        return counted


def simulated(seeds):
    for name in families.FAMILIES:
        for seed in seeds:
            case = families.case(name, seed)
            try:
                yield Detector.of(case.sample(seed), case.threshold, case.truth)
            except ValueError:  # the method refuses
                continue


def real(folder):
    for name in WIDE:
        for threshold in auto_study.CUTS[name]:
            h, truth, _ = auto_study.emulate(folder, name, threshold)
            yield Detector.of(h, threshold, truth)


def bin_means(fit, axis):
    if axis.traits.discrete:
        return fit(axis.edges[:-1])
    shares = (np.arange(5) + 0.5) / 5
    return fit(axis.edges[:-1, None] + axis.widths[:, None] * shares).mean(axis=1)


def experiment(detector, rng, size, kind):
    """The largest misses on the rise, the share of it that is covered, the pull and the verdict."""
    height = rng.uniform(*PLATEAUS)
    counted = detector.calibration(rng, size, height, kind)
    combined = ht.combine(detector.eff, counted)
    rise = (detector.truth > auto_study.RISE[0]) & (detector.truth < auto_study.RISE[1])
    rise &= combined.valid
    truth = height * detector.truth
    low, high = combined.interval(0.95, total=True)
    fitted = bin_means(counted.fit(), combined.axes[0])

    # A wide turn-on may not reach its full height on the axis.
    plateau = combined.plateau
    y = combined.axes[0].centers
    on_plateau = (y > plateau.low) & (y < plateau.high) & (detector.events > 0)
    top = np.nan
    if on_plateau.any():
        top = np.average(truth[on_plateau], weights=detector.events[on_plateau])
    return (
        np.abs(combined.values() - truth)[rise].max(),
        np.abs(fitted - truth)[rise].max(),
        np.mean(((low <= truth) & (truth <= high))[rise]),
        (plateau.height - top) / plateau.error,
        not combined.diagnostics["agreement"].ok,
    )


def rows(name, detectors, repeats, kinds, seed):
    for kind in kinds:
        for size in SIZES:
            rng = np.random.default_rng([seed, size])
            results = [experiment(each, rng, size, kind) for each in detectors * repeats]
            combined, alone, covered, pulls, warned = np.transpose(results)
            cells = [name, f"{size:,}, {kind}", f"{np.median(combined):.3f}"]
            cells += [f"{np.nanmedian(alone):.3f}", f"{covered.mean():.0%}"]
            cells += [f"{np.nanstd(pulls):.2f}", f"{warned.sum():.0f} of {len(warned)}"]
            print("| " + " | ".join(cells) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--detectors", type=int, default=10, help="of each family")
    parser.add_argument("--seed", type=int, default=100)
    args = parser.parse_args()
    warnings.simplefilter("ignore", ht.TriggerWarning)
    print("| sample | calibration | combined | alone | in 95% | plateau pull | warned |")
    print("|---" * 7 + "|")
    detectors = list(simulated(range(args.seed, args.seed + args.detectors)))
    rows("simulated", detectors, 1, ("even", "falling", "coarse"), args.seed)
    if args.folder:
        rows("wide, real", list(real(args.folder)), args.detectors, ("even", "falling"), args.seed)


if __name__ == "__main__":
    main()
