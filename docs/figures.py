"""Redraw the pictures of the README and the manual: python docs/figures.py [FOLDER of real data]"""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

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


def examples():
    for page, picture in (
        ("../README.md", "turn-on.png"),
        ("method.md", "steps.png"),
        ("curves.md", "closure.png"),
    ):
        text = (DOCS / page).read_text(encoding="utf-8")
        exec(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0], {})
        plt.savefig(DOCS / picture, dpi=80)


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
    examples()
    for argument in sys.argv[1:]:
        real_data(Path(argument))
