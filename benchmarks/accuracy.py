"""The curves of spectrum= and linearize= against truth: python benchmarks/accuracy.py"""

import warnings
from dataclasses import replace

import hist
import numpy as np

import hist_trigger as ht

AXIS = hist.axis.Regular(200, 0, 400)


def uncut(form, resolution, smeared):
    """1e7 events. One value follows the spectrum, and the ``smeared`` one scatters about it."""
    rng, count = np.random.default_rng(0), 10**7
    true = 40 * rng.random(count) ** -0.25 if form == "power" else 40 + rng.exponential(20, count)
    other = true * (1 + resolution * rng.standard_normal(count))
    x, y = (other, true) if smeared == "online" else (true, other)
    return hist.Hist(AXIS, AXIS, storage="weight").fill(x, y)


def trigger(h):
    """The events from online 100 up, and the efficiency counted in all."""
    cells, first = h.values(flow=True)[:, 1:-1], h.axes[0].index(100 + 1e-9) + 1
    cut = h.copy()
    cut.view(flow=True).value[:first] = cut.view(flow=True).variance[:first] = 0
    return cut, cells[first:].sum(axis=0) / np.maximum(cells.sum(axis=0), 1)


def worst(eff, counted):
    """The largest difference on the rise; NaN unless all of it is valid."""
    rise = (counted > 0.01) & (counted < 0.995) & (np.abs(AXIS.centers - 115) < 55)
    return np.abs(eff.values() - counted)[rise].max()


def main():
    print("| spectrum | resolution | smeared value | default | with `spectrum=` |")
    print("|---" * 5 + "|")
    for form, name in (("power", "x⁻⁵"), ("exponential", "exp(-x / 20)")):
        for resolution, smeared in ((0.05, "online"), (0.15, "online"), (0.15, "offline")):
            h, counted = trigger(uncut(form, resolution, smeared))
            default = h.trigger_efficiency(100)
            off = np.nanmax(np.abs(default.values() - counted)[:70])
            corrected = worst(h.trigger_efficiency(100, spectrum=form), counted)
            print(f"| {name} | {resolution:.0%} | {smeared} | {off:.2f} | {corrected:.3f} |")
    h = replace(ht.toys.paper("curved-mean"), sigma=1.5).expected(1e6)
    y = h.axes[1].edges[:-1, None] + (np.arange(100) + 0.5) / 200
    for linearize in (False, True):
        values = h.trigger_efficiency(100, linearize=linearize).values()
        off = np.nanmax(np.abs(values - ht.models.erf(y, 20.5, 1.5).mean(axis=1)))
        print(f"curved mean, linearize={linearize}: {off:.4f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ht.TriggerWarning)
    main()
