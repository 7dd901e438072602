"""ht.histogram against bins chosen by hand: python benchmarks/automatic_bins.py [SAMPLES]

It prints the table of docs/validation.md.
"""

import sys
import warnings

import numpy as np
from scipy import optimize

import hist_trigger as ht

LEVEL = 0.95
CASES = {
    "flat spectrum": (ht.toys.paper("gaussian"), None, "erf"),
    "flat spectrum, long tail": (ht.toys.paper("first"), None, "emg"),
    "exponential spectrum": (ht.toys.Toy(spectrum=lambda x: np.exp(-x / 40)), "auto", "erf"),
    "x^-4 spectrum": (
        ht.toys.Toy(sigma=1.5, spectrum=lambda x: x**-4.0, online=(250, 50, 300)),
        "auto",
        "best",
    ),
}


def misses(toy, spectrum, model, events, samples):
    """The root mean square miss of the point, on automatic bins and on the toy's own."""
    true = optimize.brentq(lambda y: toy.efficiency(y, flat=spectrum is None) - LEVEL, 20, 40)
    found = []
    for seed in range(samples):
        x, y = toy.events(events, seed=seed)
        pair = ht.histogram(x, y, threshold=toy.threshold), toy.histogram().fill(x, y)
        fits = (h.trigger_efficiency(toy.threshold, spectrum=spectrum).fit(model) for h in pair)
        found.append([fit.point(LEVEL).value - true for fit in fits])
    return np.sqrt(np.mean(np.square(found), axis=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ht.TriggerWarning)
    print("| toy | events | automatic | by hand |\n|---|---|---|---|")
    for name, case in CASES.items():
        for events in (5_000, 200_000):
            automatic, by_hand = misses(*case, events, int(sys.argv[1]) if sys.argv[1:] else 100)
            print(f"| {name} | {events:,} | {automatic:.3f} | {by_hand:.3f} |", flush=True)
