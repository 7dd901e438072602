"""The time that ``evaluate`` takes for ten million events.

With one value for each event the peer is correctionlib's evaluator. With lists of objects,
``at_least`` is measured against plain ``evaluate`` on the same lists.
"""

import timeit
from functools import partial

import awkward as ak
import hist
import numpy as np

import hist_trigger as ht

EVENTS = 10_000_000
OBJECTS = 2.5  # in an event, on average


def measure(rng, middle):
    pt, eta = rng.uniform(10, 60, 200_000), rng.uniform(-2.5, 2.5, 200_000)
    fired = rng.normal(pt, 3) > middle
    axes = hist.axis.Regular(50, 10, 60, name="pt"), hist.axis.Regular(5, -2.5, 2.5, name="eta")
    passed, total = hist.Hist(*axes).fill(pt[fired], eta[fired]), hist.Hist(*axes).fill(pt, eta)
    return ht.count_efficiency(passed, total)


def main():
    rng = np.random.default_rng(1)
    data, simulation = measure(rng, 31), measure(rng, 30)
    pt, eta = rng.uniform(0, 80, EVENTS), rng.uniform(-2.5, 2.5, EVENTS)
    results = {
        "efficiency": data,
        "trend": data.track("eta"),
        "scale factor": data.compare(simulation),
        "smooth scale factor": data.compare(simulation, model="erf"),
    }
    for name, result in results.items():
        peer = result.to_correctionlib("peer").to_evaluator()
        ours = timeit.timeit(partial(result.evaluate, pt=pt, eta=eta), number=1)
        theirs = timeit.timeit(partial(peer.evaluate, pt, eta, "nominal"), number=1)
        print(f"{name}: {ours:.2f} s, correctionlib {theirs:.2f} s, ratio {ours / theirs:.2f}")

    counts = rng.poisson(OBJECTS, EVENTS)
    pt = ak.unflatten(rng.uniform(0, 80, counts.sum()), counts)
    eta = ak.unflatten(rng.uniform(-2.5, 2.5, counts.sum()), counts)
    for name, result in results.items():
        plain, one, two = (
            min(
                timeit.repeat(
                    partial(result.evaluate, pt=pt, eta=eta, at_least=n), number=1, repeat=3
                )
            )
            for n in (None, 1, 2)
        )
        ratios = f"at_least=1 takes {one / plain:.2f} times that, and 2 takes {two / plain:.2f}"
        print(f"{name} of objects: {plain:.2f} s; {ratios}")


if __name__ == "__main__":
    main()
