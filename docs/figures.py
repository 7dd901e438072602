"""Redraw the pictures of the README and the manual: python docs/figures.py [FOLDER of real data]"""

import sys
from pathlib import Path

import hist
import matplotlib.pyplot as plt
import numpy as np

import hist_trigger as ht

DOCS = Path(__file__).parent
REAL = {
    "atlas_jets": ("ATLAS jets", "Offline $E_T$ [GeV]", 150, (120, 190)),
    "alice_pixels": ("ALICE pixels", "Offline fired chips", 500, (500, 570)),
    "cms_forward_jets": ("CMS forward jets (simulation)", "Reference $p_T$ [GeV]", 40, (10, 120)),
    "cms_missing_energy": (
        "CMS missing energy (simulation)",
        "True $E_T^{miss}$ [GeV]",
        100,
        (0, 330),
    ),
    "miniboone_energy": ("MiniBooNE (simulation)", "True energy [MeV]", 700, (400, 1700)),
}


def steps():
    """Draw the steps of Pollmann's curve, and the steps of "auto" with its closure test."""
    ht.toys.paper("emg").sample(1_000_000, seed=1).trigger_efficiency(100).plot_steps()
    plt.savefig(DOCS / "steps.png", dpi=80)
    toy = ht.toys.Toy(spectrum=lambda x: np.exp(-x / 40))
    toy.sample(1_000_000, seed=1).trigger_efficiency(100, spectrum="auto").plot_steps()
    plt.savefig(DOCS / "closure.png", dpi=80)


def front_page():
    """What goes in, and what comes out beside what it could not know."""
    rng = np.random.default_rng(1)
    offline = 40 + rng.exponential(30, 400_000)
    online = rng.normal(offline, 12)
    fired = online >= 100
    h = ht.histogram(online[fired], offline[fired], threshold=100)
    eff = h.trigger_efficiency(100, spectrum="auto")
    figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 3.9), layout="constrained")
    left.pcolormesh(h.axes[1].edges, h.axes[0].edges, h.values(), norm="log", cmap="Blues")
    left.axhline(100, color="C3", linestyle="--")
    left.text(237, 96, "Threshold: the events below are lost", color="C3", ha="right", va="top")
    left.set(xlim=(50, 240), ylim=(60, 240), xlabel="Offline value", ylabel="Online value")
    left.set_title("You give: the triggered events")
    all_events = hist.Hist(eff.axes[0]).fill(offline)
    counted = ht.count_efficiency(hist.Hist(eff.axes[0]).fill(offline[fired]), all_events)
    y, bounds = eff.axes[0].centers, eff.interval(0.95, total=True)
    (line,) = right.plot(y, eff.values(), color="C0", linewidth=1)
    shade = right.fill_between(y, *bounds, color="C0", alpha=0.35, linewidth=0)
    errors = abs(counted.interval() - counted.values())
    truth = right.errorbar(y, counted.values(), errors, fmt="o", color="black", markersize=3)
    names = "Estimate, with its 95% interval", "Counted, with the lost events too"
    right.legend([(shade, line), truth], names, loc="lower right", frameon=False)
    right.set(xlim=(65, 160), ylim=(0, 1.05), xlabel="Offline value", ylabel="Efficiency")
    right.set_title("You get: the turn-on")
    figure.savefig(DOCS / "turn-on.png", dpi=90)


def real_data(folder):
    sys.path.append(str(DOCS.parent / "benchmarks"))
    from auto_study import emulate, estimate

    figure, axes = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
    for ax, (name, (title, label, cut, span)) in zip(axes.flat, REAL.items(), strict=False):
        h, truth, errors = emulate(folder, name, cut)
        (points,) = estimate(h, cut).plot(ax, color="C0")
        ax.get_legend().remove()  # the last panel has one for all
        counted = ax.errorbar(h.axes[1].centers, truth, errors, fmt="s", color="black", mfc="none")
        ax.set(title=f"{title}, cut at {cut}", xlabel=label, xlim=span, ylim=(-0.03, 1.08))
    band = next(c for c in ax.collections if c.get_alpha())
    names = 'spectrum="auto", statistical error', "Its total uncertainty", "Counted without the cut"
    axes[1, 2].legend([points.errorbar, band, counted], names, loc="center", fontsize="large")
    axes[1, 2].axis("off")
    figure.savefig(DOCS / "real-data.png", dpi=80)


if __name__ == "__main__":
    front_page()
    steps()
    for argument in sys.argv[1:]:
        real_data(Path(argument))
